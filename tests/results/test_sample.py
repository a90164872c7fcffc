"""Rows drawn from a spec satisfy its constraints, and a fit recovers their parameters."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixspec as ms

TIMES = {"time": [0.0, 1, 2, 4, 6, 9, 13]}
TIME = np.array(TIMES["time"])


def test_samples_have_the_moments_that_are_given():
    means = np.array([[0.0, 5], [3, -1]])
    matrix = np.array([[2, 0.6], [0.6, 1]])
    data, labels = ms.parse("G = 2").sample(
        40_000, means=means, covariances=matrix, proportions=[0.25, 0.75], labels=True
    )
    # Four standard errors, for the 10,000 rows of the smaller component.
    assert (labels == 1).mean() == pytest.approx(0.25, abs=0.009)
    assert_allclose(data.groupby(labels).mean(), means, atol=0.06)
    assert_allclose(data[labels == 1].cov(), matrix, atol=0.12)


def test_drawn_parameters_satisfy_the_constraints():
    spec = ms.parse("G = 2; cov ~ Psi_common; mean[1] ~ time; mean[2] = -mean[1]")
    data, labels = spec.sample(40_000, conditions=TIMES, labels=True)
    first, second = (data[labels == g] for g in (1, 2))
    line = np.polyval(np.polyfit(TIMES["time"], first.mean(), 1), TIMES["time"])
    assert_allclose((first.mean() - line) / first.std(), 0, atol=0.04)
    assert_allclose((first.mean() + second.mean()) / first.std(), 0, atol=0.05)
    assert_allclose(first.std() / second.std(), 1, atol=0.04)
    assert_allclose(first.corr(), np.eye(7), atol=0.04)


def test_sampling_errors_name_the_missing_argument():
    with pytest.raises(ms.DataError, match="give p"):
        ms.parse("G = 2").sample(10)
    with pytest.raises(ms.SpecError, match="set of models"):
        ms.parse("G = 2; cov ~ Sigma_?").sample(10, p=2)
    with pytest.raises(ms.DataError, match="pass visits="):
        ms.parse("y ~ time + (1 | id)").sample(10, p=3)
    with pytest.raises(ms.DataError, match="no column `id`"):
        ms.parse("y ~ time + (1 | id)").sample(visits=TIMES)
    with pytest.raises(ms.SpecError, match="plain name"):
        ms.parse("sqrt(y) ~ time").sample(visits=TIMES)
    with pytest.raises(ms.DataError, match="known mean"):
        ms.parse("G = 1; y ~ time").sample(visits=TIMES, means=[[0]])
    for text in ("mean ~ time + sex", "prop ~ sex"):
        with pytest.raises(ms.SpecError, match="covariates="):
            ms.parse(text).sample(10, p=3)


def sample_component_means(text, seed=0):
    """Return the components' means, from rows with negligible variance."""
    spec = ms.parse(f"G = 2; cov ~ 1e-20 * I; {text}")
    data, labels = spec.sample(50, conditions=TIMES, labels=True, seed=seed)
    return data.groupby(labels).mean().to_numpy()


def is_increasing(values):
    return (np.diff(values) > -1e-8).all()


def is_unimodal(values, peak_index=None):
    peak_index = values.argmax() if peak_index is None else peak_index
    return is_increasing(values[: peak_index + 1]) and is_increasing(-values[peak_index:])


SHAPE_PREDICATES = {
    "increasing(time)": is_increasing,
    "decreasing(time, df = 4)": lambda mean: is_increasing(-mean),
    "peak(time)": is_unimodal,
    "peak(time, at = 2)": lambda mean: is_unimodal(mean, 2),
    "trough(time)": lambda mean: is_unimodal(-mean),
    "convex(time)": lambda mean: is_increasing(np.diff(mean) / np.diff(TIME)),
    "concave(time, df = 4)": lambda mean: is_increasing(-np.diff(mean) / np.diff(TIME)),
}


@pytest.mark.parametrize("shape", SHAPE_PREDICATES)
def test_drawn_means_have_their_shape(shape):
    for mean in np.vstack([sample_component_means(f"mean ~ {shape}", seed) for seed in range(4)]):
        assert SHAPE_PREDICATES[shape](mean)
        assert np.ptp(mean) > 0.1


def test_drawn_numbers_keep_their_bounds_and_ties():
    for mean in sample_component_means("mean ~ 0 + exp(-rate_g * time); rate_g ~ range(0.5, 0.6)"):
        assert 0.5 <= np.log(mean[0] / mean[1]) <= 0.6
    first, second = sample_component_means("mean[2] = k_common * mean[1]")
    assert np.ptp(second / first) < 1e-6
    first, second = sample_component_means(
        "mean ~ poly(time, 2); mean[2] = delay(mean[1], time, 2)"
    )
    assert_allclose(second[[2, 3, 4]], first[[0, 2, 3]], atol=1e-6)


def test_antedependence_leaves_no_distant_partial_correlation():
    data = ms.parse("G = 1; cov ~ ante_g(1)").sample(40_000, p=5)
    precision = np.linalg.inv(data.cov())
    partial_correlations = precision / np.sqrt(np.outer(*[np.diag(precision)] * 2))
    assert_allclose(np.triu(partial_correlations, 2), 0, atol=0.02)  # four standard errors
    assert np.abs(np.diag(partial_correlations, 1)).max() > 0.2


def test_random_effects_add_low_rank_variance_to_a_spherical_covariance():
    spec = ms.parse("G = 1; cov ~ random_g(1 + time) + omega_g * I")
    basis = np.linalg.qr(np.vander(TIME, 2), mode="complete")[0]
    variances = (spec.sample(40_000, conditions=TIMES) @ basis).var().to_numpy()
    assert_allclose(variances[2:], variances[2:].mean(), rtol=0.03)
    assert variances[:2].min() > 1.5 * variances[2]


def test_a_fit_recovers_the_contamination():
    data = ms.parse("G = 1; family ~ contaminated(alpha = 0.8, eta = 9)").sample(5000, p=4)
    estimates = ms.fit("G = 1; family ~ contaminated", data, n_jobs=1).tidy(None)
    estimates = estimates.set_index("parameter")["estimate"]
    assert_allclose([estimates["alpha"], estimates["eta"]], [0.8, 9], rtol=0.08)


@pytest.mark.parametrize(
    "text",
    [
        "mean[1] ~ peak(time); mean[2] ~ decreasing(time); cov ~ diag",
        "mean ~ logistic(time, mid_g, width_common); cov ~ spherical",
        "cov ~ random_g(1 + mean) + omega_g * I",
        "cov ~ ante_g(1); family ~ contaminated",
    ],
)
def test_a_fit_recovers_the_clusters(text):
    spec = ms.parse(f"G = 2; {text}")
    data, labels = spec.sample(300, conditions=TIMES, labels=True)
    assert ms.agreement(ms.fit(spec, data, starts=2, n_jobs=1).labels, labels).ari > 0.85


def test_subjects_share_one_schedule_and_a_fit_recovers_them():
    spec = ms.parse("G = 2; log(y) ~ time + (1 | id); mean[1] = 1 + 0.5 * time; mean[2] = 0")
    data, labels = spec.sample(200, visits=TIMES, labels=True)
    assert list(data) == ["id", "time", "y"]
    assert labels.index.tolist() == list(range(1, 201))
    fit = ms.fit("G = 2; log(y) ~ time + (1 | id)", data, starts=2, n_jobs=1)
    assert ms.agreement(fit.labels, labels).ari == 1
    slopes = fit.coef.query("term == 'time'")["estimate"]
    assert_allclose(sorted(slopes), [0, 0.5], atol=0.02)


def test_a_table_of_visits_keeps_its_rows():
    visits = pd.DataFrame({"who": list("babcacb"), "time": [*TIME[:6], np.nan]}, range(7, 0, -1))
    spec = ms.parse("G = 1; y ~ 0 + offset(2 * time); cov ~ 1e-20 * I")
    data, labels = spec.sample(visits=visits, id="who", labels=True)
    pd.testing.assert_frame_equal(data, visits.assign(y=2 * visits["time"]), atol=1e-6)
    assert labels.index.tolist() == ["b", "a", "c"]
    assert spec.sample(1, visits=visits, id="who")["who"].tolist() == ["b"] * 3


@pytest.mark.parametrize(
    ("text", "roles"),
    [
        ("mean ~ variable * time; noise ~ uniform", {"value": ["a", "b"]}),
        ("cov ~ Sigma_common; family ~ t", {"value": "y", "column": "time"}),
    ],
)
def test_every_long_layout_can_be_drawn_and_fitted(text, roles):
    spec = ms.parse(f"G = 2; {text}")
    data, labels = spec.sample(150, visits=TIMES, id="id", labels=True, **roles)
    fit = ms.fit(spec, data, id="id", starts=2, n_jobs=1, **roles)
    assert ms.agreement(fit.labels, labels).ari > 0.85


def test_covariates_move_the_means_and_the_proportions():
    covariates = pd.DataFrame({"dose": np.tile([0.0, 1.0], 2000)}, [f"p{k}" for k in range(4000)])
    spec = ms.parse("G = 2; cov ~ 1e-20 * I; mean ~ time + offset(3 * dose); prop ~ dose")
    data, labels = spec.sample(conditions=TIMES, covariates=covariates, labels=True)
    assert data.index.equals(covariates.index)
    means = data.groupby([covariates["dose"], labels]).mean()
    assert_allclose(means.loc[1.0] - means.loc[0.0], 3, atol=1e-6)
    assert np.ptp((labels == 1).groupby(covariates["dose"]).mean()) > 0.06  # four standard errors


@pytest.mark.parametrize(
    "text",
    [
        "mean ~ peak(time); mean[2] = delay(mean[1], time, lag_common)",
        "cov ~ random_g(1 + mean) + omega_g * I",
        "cov ~ ante_g(1); family ~ contaminated; prior ~ conjugate",
        "weight ~ exp(-rate_g * day) + (1 + day | chick); prop ~ diet",
    ],
)
def test_every_statement_can_be_plotted(text):
    assert ms.parse(text).plot(60).has_data()
    plt.close("all")
