"""Plots in the original units, the marks of censored values, and skewed contours."""

import distorted
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.path import Path
from numpy.testing import assert_allclose
from scipy import stats

import mixspec as ms

pytestmark = pytest.mark.usefixtures("close_figures")


def get_censoring_marks(ax):
    marks = [
        collection
        for collection in ax.collections
        if isinstance(collection, PathCollection) and collection.zorder == 2.5
    ]
    return np.vstack([collection.get_offsets() for collection in marks])


@pytest.mark.parametrize(
    "statement", ["family ~ skew_normal", "family ~ skew_t(df = 4)", "transform ~ boxcox"]
)
def test_a_contour_has_its_nominal_coverage(statement):
    fit = ms.fit(f"G = 1; {statement}", distorted.draw_wide_table(100, p=2)[0], max_iter=15)
    (line,) = fit.plot.projection(level=0.8, back_transform=True).lines
    inside = Path(line.get_xydata()).contains_points(fit.sample(20_000).to_numpy())
    assert inside.mean() == pytest.approx(0.8, abs=0.015)
    if "skew" in statement:  # and it follows one height of the density
        assert np.ptp(fit.logpdf(line.get_xydata())) < 0.05


def test_a_density_in_the_units_of_the_data_is_the_lognormal_one():
    values = distorted.draw_wide_table(100)[0]["t1"]
    fit = ms.fit("G = 1; transform ~ log; censor ~ below(1)", values)
    ax = fit.plot.density(back_transform=True)
    x, y = ax.lines[-1].get_data()
    distribution = stats.lognorm(
        np.sqrt(fit.covariance(1).iloc[0, 0]), scale=np.exp(fit.means.iloc[0, 0])
    )
    assert_allclose(y, distribution.pdf(x), rtol=1e-4)
    assert f"{(values <= 1).mean():.0%} at or below" in ax.texts[0].get_text()


@pytest.mark.parametrize("back_transform", [False, True])
def test_members_curves_and_marks_are_on_one_scale(back_transform):
    data = distorted.draw_long_table()[0]
    to_scale = np.asarray if back_transform else np.log
    fit = ms.fit("G = 1; y ~ time + (1 | id); transform ~ log; censor ~ below(lod)", data)
    ax = fit.plot.means(back_transform=back_transform)
    (members,) = (
        collection for collection in ax.collections if isinstance(collection, LineCollection)
    )
    plotted_values = np.sort(np.vstack(members.get_segments())[:, 1])
    assert_allclose(plotted_values, np.sort(to_scale(data["y"].clip(data["lod"]))))
    assert sorted(get_censoring_marks(ax)[:, 0]) == sorted(data.query("y <= lod")["time"])
    x, y = ax.lines[0].get_data()
    assert_allclose(y, fit.curves({"time": x}, back_transform=back_transform)["estimate"])
    assert ax.get_ylabel() == ("y" if back_transform else "log(y)")
    subject = data.query("id == 5 and time < 2.8")
    _, dots, forecast_line = fit.plot.forecast(
        subject, until=2.9, back_transform=back_transform
    ).lines
    new = pd.concat([subject, subject.tail(1).assign(time=2.9, y=np.nan)])
    assert_allclose(
        forecast_line.get_ydata()[-1], fit.forecast(new, back_transform=back_transform)["estimate"]
    )
    assert_allclose(dots.get_ydata(), to_scale(subject["y"]))


def test_profiles_and_points_mark_the_censored_cells():
    data = distorted.draw_wide_table()[0]
    fit = ms.fit("G = 1; cov ~ diag; transform ~ log; censor ~ below(1)", data)
    ax = fit.plot.means(back_transform=True)
    assert_allclose(ax.lines[0].get_ydata(), np.exp(fit.means.loc[1]))
    assert_allclose(get_censoring_marks(ax), [[1, 1], [2, 1], [3, 1]])
    assert fit.plot.heatmap().images[1].get_array().count() == (data <= 1).to_numpy().sum()
    marks = get_censoring_marks(fit.plot.projection(["t1", "t3"]))
    assert len(marks) == (data[["t1", "t3"]] <= 1).to_numpy().sum()


def test_subjects_with_missing_visits_appear_in_a_projection():
    data = distorted.draw_long_table()[0]
    data["visit"] = data.groupby("id").cumcount()
    ax = ms.fit("G = 1; y ~ visit + (1 | id)", data, column="visit").plot.projection()
    assert len(ax.collections[0].get_offsets()) == 30


def test_successes_are_drawn_as_proportions_along_a_variable_of_the_mean():
    rng = np.random.default_rng(0)
    herds = pd.DataFrame({"herd": np.arange(60) // 3, "period": list("abc") * 20})
    herds["size"] = rng.integers(10, 30, 60)
    herds["ill"] = rng.binomial(herds["size"], 0.3)
    fit = ms.fit("G = 1; ill ~ period; family ~ binomial(trials = size)", herds, id="herd")
    ax = fit.plot.means(back_transform=True)
    heights = np.concatenate([path[:, 1] for path in ax.collections[0].get_segments()])
    assert ax.get_xlabel() == "period"
    np.testing.assert_allclose(heights, herds["ill"] / herds["size"])
