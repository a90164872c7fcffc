import io
import itertools
import tracemalloc

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from matplotlib.collections import LineCollection, PathCollection, PolyCollection
from matplotlib.colors import to_hex, to_rgb
from matplotlib.contour import ContourSet
from matplotlib.patches import Ellipse
from numpy.testing import assert_allclose, assert_array_equal
from pictures import filter_by_type, get_legend_labels, render_axes
from sklearn.decomposition import PCA

import mixspec as ms
from mixspec.report.plots import diagnostics
from mixspec.report.plots.palette import get_component_color
from mixspec.report.plots.points import LinearProjection

PLOT_NAMES = [
    *("means", "criteria", "membership", "projection", "scores", "heatmap", "boxes"),
    *("covariances", "history", "density", "uncertainty", "entropy"),
]
FACTORS = "cov ~ Lambda_common + Psi_common"


pytestmark = pytest.mark.usefixtures("close_figures")


def draw_clustered_table(n, p, n_components=2):
    rng = np.random.default_rng(0)
    shift = 6 * (np.arange(n) % n_components)[:, None]
    return pd.DataFrame(rng.standard_normal((n, p)) + rng.standard_normal((n, 1)) + shift)


@pytest.fixture(scope="module")
def iris():
    flowers = ms.datasets.load("iris")
    return ms.fit("G = 3", flowers.data, init=flowers.labels), flowers


@pytest.fixture(scope="module")
def edge_case_fit():
    """Missing values, an empty row, an outlier, constant and empty columns, special names."""
    data = draw_clustered_table(80, 7)
    data.iloc[::7, 2] = np.nan
    data.iloc[5] = np.nan
    data.iloc[9] = [40, -40, 40, 0, 0, -40, 9]
    data[3] = 1.0
    data[4] = np.nan
    data.columns = [r"$\nonsense$", "_a", "$x^2$", "flat", "empty", "b" * 90, r"\$5"]
    labels = np.where(np.arange(80) % 2, r"$\no$", "_yes")
    spec = f"G = 2; q = 3; {FACTORS}; family ~ t(df = 5); noise ~ uniform"
    return ms.fit(spec, data, init=labels, starts=1, max_iter=50, n_jobs=1)


@pytest.mark.parametrize("plot_name", PLOT_NAMES)
def test_every_plot_accepts_edge_case_data_and_an_axes(edge_case_fit, plot_name):
    render_axes(getattr(edge_case_fit.plot, plot_name)())
    ax = plt.subplots()[1]
    figures = plt.get_fignums()
    assert getattr(edge_case_fit.plot, plot_name)(ax=ax) is ax
    assert ax.has_data()
    assert plt.get_fignums() == figures


@pytest.mark.parametrize(("p", "n_components"), [(1, 2), (2, 1), (4, 14)])
def test_every_plot_takes_few_columns_and_any_number_of_clusters(p, n_components):
    fit = ms.fit(
        f"G = {n_components}; cov ~ spherical",
        draw_clustered_table(20 * n_components, p, n_components),
        starts=1,
    )
    for plot_name in (plot_name for plot_name in PLOT_NAMES if plot_name != "scores"):
        render_axes(getattr(fit.plot, plot_name)())


def test_no_plot_of_20000_columns_makes_a_square_array():
    fit = ms.fit(
        f"G = 2; q = 1; {FACTORS}", draw_clustered_table(12, 20_000), starts=1, max_iter=3, n_jobs=1
    )
    tracemalloc.start()
    try:
        plots = [getattr(fit.plot, plot_name)() for plot_name in PLOT_NAMES] + [fit.plot.check()[0]]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20_000**2 / 2  # bytes: a sixteenth of such an array
    for ax in plots:
        render_axes(ax)


@pytest.mark.parametrize("parse_math", [True, False])
def test_names_are_drawn_as_they_are_written(edge_case_fit, parse_math):
    with matplotlib.rc_context({"svg.fonttype": "none", "text.parse_math": parse_math}):
        svg_buffer = io.StringIO()
        edge_case_fit.plot.means(classes=["_odd", "$even$"] * 40).figure.savefig(
            svg_buffer, format="svg"
        )
    for name in (r"$\nonsense$", "$x^2$", r"\$5", "_odd", "$even$", r"cluster 1: $\no$"):
        assert f">{name}</text>" in svg_buffer.getvalue()


def test_a_component_keeps_its_colour_and_noise_is_grey(edge_case_fit):
    expected = [get_component_color(1), get_component_color(2), get_component_color(0)]
    assert np.ptp(to_rgb(get_component_color(0))) == 0
    for plot_name in ("means", "projection", "scores"):
        handles = getattr(edge_case_fit.plot, plot_name)().get_legend().legend_handles
        assert [to_hex(handle.get_color()) for handle in handles[:3]] == expected
    for plot_name in ("membership", "heatmap"):
        patches = getattr(edge_case_fit.plot, plot_name)().patches
        assert [to_hex(patch.get_facecolor()) for patch in patches] == expected


@pytest.mark.parametrize(
    "vision_matrix",
    [  # Machado, Oliveira and Fernandes (2009): another model than the one that chose the colours
        np.eye(3),
        [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
        [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    ],
)
def test_twelve_colours_are_distinguishable_with_colour_blindness(vision_matrix):
    linear = np.array([to_rgb(get_component_color(g)) for g in range(1, 13)]) ** 2.2
    perceived = (linear @ np.transpose(vision_matrix)).clip(0, 1) ** (1 / 2.2)
    assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(perceived, 2)) > 0.1
    assert len({get_component_color(g) for g in range(501)}) == 501


def test_means_and_confidence_bands_are_plotted_against_time():
    data = ms.datasets.load("growth").data.iloc[:, [2, 0, 3, 1]]
    ax = ms.fit("G = 1", data).plot.means(level=0.9)
    ordered = data[["8", "10", "12", "14"]]
    assert ax.get_xlabel() == "time"
    assert_allclose(ax.lines[0].get_xydata(), np.c_[[8, 10, 12, 14], ordered.mean()])
    band = pd.DataFrame(filter_by_type(ax.collections, PolyCollection)[0].get_paths()[0].vertices)
    half_width = scipy.stats.norm.ppf(0.95) * ordered.std(ddof=0) / np.sqrt(27)
    assert_allclose(band.groupby(0)[1].max(), ordered.mean() + half_width, rtol=1e-5)
    assert_allclose(band.groupby(0)[1].min(), ordered.mean() - half_width, rtol=1e-5)
    members = filter_by_type(ax.collections, LineCollection)[0].get_segments()
    assert_allclose(np.array(members)[:, :, 1], ordered)


def test_arms_and_replicates_have_separate_lines():
    conditions = {"time": [0, 5, 20] * 4, "arm": pd.Categorical(np.repeat(["a", "b"], 6))}
    fit = ms.fit("G = 1; cov ~ diag; mean ~ arm * time", draw_clustered_table(30, 12), conditions)
    ax = fit.plot.means(members=False, level=None, panels=False)
    assert not ax.collections
    assert [line.get_linestyle() for line in ax.lines] == ["-", "-", "--", "--"]
    assert_allclose([line.get_ydata() for line in ax.lines], fit.means.to_numpy().reshape(4, 3))
    assert get_legend_labels(ax) == ["1", "arm = a", "arm = b"]


def test_panels_hold_one_component_each(iris):
    fit, _ = iris
    grid = plt.subplots(2, 2)[1]
    for panels in (fit.plot.means(panels=True), fit.plot.means(panels=True, ax=grid)):
        assert_allclose([ax.lines[0].get_ydata() for ax in panels], fit.means)
        assert panels[0].get_title("left") == "cluster 1: setosa (50 rows)"


@pytest.mark.parametrize("shape", [(50, 6), (250, 220)])
def test_the_projection_matches_principal_components(shape):
    values = draw_clustered_table(*shape).to_numpy()
    expected = PCA(2, svd_solver="full").fit_transform(values)
    assert_allclose(
        np.abs(LinearProjection.from_principal_axes(values, standardize=False)(values)),
        np.abs(expected),
        atol=1e-7,
    )


@pytest.mark.parametrize("family", ["gaussian", "t(df = 3)", "contaminated"])
def test_an_ellipse_has_its_nominal_coverage(iris, family):
    fit = iris[0].update(f"family ~ {family}")
    ax = fit.plot.projection(["petal_width", "sepal_length"], level=0.8)
    rows, labels = fit.sample(30_000, labels=True)
    for g, ellipse in enumerate(filter_by_type(ax.patches, Ellipse), 1):
        component_rows = rows.loc[labels == g, ["petal_width", "sepal_length"]].to_numpy()
        radii = np.hypot(*ellipse.get_patch_transform().inverted().transform(component_rows).T)
        assert (radii < 1).mean() == pytest.approx(0.8, abs=0.016)  # four standard errors
    assert g == 3


def test_a_sample_of_many_rows_is_declared_and_holds_every_cluster():
    fit = ms.fit(
        "G = 2; cov ~ tied",
        draw_clustered_table(39_999, 2),
        init=np.arange(39_999) % 2 + 1,
        n_jobs=1,
    )
    ax = fit.plot.projection(threshold=0)
    assert [len(c.get_offsets()) for c in ax.collections] == pytest.approx([10_000] * 2, rel=0.03)
    assert "20,000 of\n39,999 rows" in ax.get_legend().get_title().get_text()


def test_uncertain_rows_have_hollow_markers(iris):
    fit, flowers = iris
    ax = fit.plot.projection(["sepal_length", "petal_length"], threshold=0.95)
    hollow = np.vstack([c.get_offsets() for c in ax.collections if not len(c.get_facecolor())])
    weak = flowers.data.loc[fit.membership.max(axis=1) < 0.95, ["sepal_length", "petal_length"]]
    assert sorted(hollow.tolist()) == sorted(weak.to_numpy().tolist())


def test_classes_align_by_label_and_take_the_colour_of_their_cluster(iris):
    fit, flowers = iris
    renamed = flowers.labels.map({"setosa": "c", "versicolor": "a", "virginica": "b"})[::-1]
    ax = fit.plot.projection(["petal_length", "petal_width"], threshold=0, classes=renamed)
    assert get_legend_labels(ax) == ["a", "b", "c"]
    for points, g, (start, stop) in zip(
        ax.collections, (2, 3, 1), [(50, 100), (100, 150), (0, 50)], strict=True
    ):
        assert to_hex(points.get_facecolor()[0]) == get_component_color(g)
        assert_array_equal(points.get_offsets(), flowers.data.iloc[start:stop, 2:])


def test_one_column_is_a_histogram_under_densities_of_the_same_area():
    ax = ms.fit("G = 2", ms.datasets.load("faithful").data["waiting"]).plot.projection()
    heights, edges, _ = ax.patches[-1].get_data()
    curves = sum(np.trapezoid(line.get_ydata(), line.get_xdata()) for line in ax.lines)
    assert heights.sum() == 272
    assert_allclose(edges % 1, 0.5)  # the waits are whole minutes
    assert curves == pytest.approx(heights @ np.diff(edges), rel=0.002)


def test_scores_in_two_and_three_dimensions(edge_case_fit):
    ax = edge_case_fit.plot.scores(factors=[3, 1])
    points = np.vstack([c.get_offsets() for c in filter_by_type(ax.collections, PathCollection)])
    expected = edge_case_fit.scores().dropna()[["factor3", "factor1"]]
    assert_allclose(np.sort(points, axis=0), np.sort(expected, axis=0))
    assert render_axes(edge_case_fit.plot.scores(3)).get_zlabel() == "factor 3"
    axes_3d = plt.figure().add_subplot(projection="3d")
    assert edge_case_fit.plot.scores(ax=axes_3d).get_zlabel() == "factor 3"


def test_the_histogram_of_memberships_counts_every_row(iris):
    heights, edges, _ = iris[0].plot.membership().patches[-1].get_data()
    assert heights.sum() == 150
    assert_array_equal(heights, np.histogram(iris[0].membership.max(axis=1), edges)[0])


def test_the_heat_map_sorts_rows_by_cluster(iris):
    fit, flowers = iris
    image = np.asarray(fit.plot.heatmap().images[0].get_array())
    ends = fit.labels.value_counts().sort_index().cumsum().to_numpy()
    blocks = [block.mean(axis=0) for block in np.split(image, ends[:-1])]
    assert_allclose(blocks, flowers.data.groupby(fit.labels).mean())


def test_boxes_span_the_quartiles(iris):
    fit, flowers = iris
    boxes = [patch.get_path().vertices[:, 1] for patch in fit.plot.boxes("sepal_width").patches]
    quartiles = flowers.data["sepal_width"].groupby(fit.labels).quantile([0.25, 0.75]).unstack()
    assert_allclose([(box.min(), box.max()) for box in boxes], quartiles)


def test_a_column_of_a_multiindex_is_named_by_its_tuple():
    names = pd.MultiIndex.from_product([["a", "b"], [0, 5]], names=["arm", "time"])
    fit = ms.fit("G = 1", draw_clustered_table(30, 4).set_axis(names, axis=1))
    ax = fit.plot.projection([("b", 5), ("a", 0)])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b 5", "a 0")
    assert fit.plot.projection(("a", 5)).get_xlabel() == "a 5"


def test_covariances_are_those_of_the_fit(iris, edge_case_fit):
    for g, image in enumerate(iris[0].plot.covariances().images, 1):
        assert_allclose(image.get_array(), iris[0].covariance(g))
    assert g == 3
    (shared,) = edge_case_fit.plot.covariances(["$x^2$", "_a"], scale=True).images
    matrix = edge_case_fit.covariance(2).loc[["$x^2$", "_a"], ["$x^2$", "_a"]].to_numpy()
    assert_allclose(shared.get_array(), matrix / np.sqrt(np.outer(*[matrix.diagonal()] * 2)))


def test_criteria_have_a_line_per_model_and_a_ring_on_the_best(iris):
    fit = ms.fit("G = 2:4; cov ~ diag; prop ~ free | equal", iris[1].data, starts=1, n_jobs=1)
    ax = render_axes(fit.plot.criteria("icl"))
    table = fit.candidates.sort_values("G")
    lines = dict(zip(get_legend_labels(ax), ax.lines, strict=True))
    equal = table["spec"].str.contains("equal")
    assert_allclose(lines["prop ~ equal"].get_xydata(), table.loc[equal, ["G", "icl"]])
    assert_allclose(lines["prop ~ free"].get_xydata(), table.loc[~equal, ["G", "icl"]])
    assert lines["best"].get_ydata() == table["icl"].min()
    assert_allclose(
        render_axes(fit.plot.criteria(by="model")).lines[0].get_xdata(), fit.candidates["bic"]
    )


def test_criteria_are_plotted_against_q_when_G_is_fixed():
    fit = ms.fit(f"G = 1; q = 1:3; {FACTORS}", draw_clustered_table(60, 8), max_iter=20, n_jobs=1)
    assert_array_equal(render_axes(fit.plot.criteria()).lines[0].get_xdata(), [1, 2, 3])


def test_outlying_criteria_do_not_set_the_axis_limits(iris):
    fit = ms.fit("G = 1:5; cov ~ mclust(EEE) | mclust(VEV) | mclust(VVV)", iris[1].data, n_jobs=1)
    similar_candidates = fit.candidates.query("G > 1")
    assert (
        diagnostics.plot_criteria(None, similar_candidates, "bic", "G").get_ylim()[1]
        > similar_candidates["bic"].max()
    )
    table = fit.candidates.assign(bic=fit.candidates["bic"].mask(fit.candidates["G"] == 1, 1e6))
    ax, ranking = (
        render_axes(diagnostics.plot_criteria(None, table, "bic", by)) for by in ("G", None)
    )
    regular_bics = table.loc[table["G"] > 1, "bic"]
    for low, high in (ax.get_ylim(), ranking.get_xlim()):
        assert (
            low
            < regular_bics.min()
            < regular_bics.median()
            < high
            < regular_bics.min() + 4 * np.ptp(regular_bics)
        )
    off_scale = table.loc[table["bic"] > ax.get_ylim()[1], "bic"]
    assert ax.get_title("left").startswith(f"Best at G = 2; {len(off_scale)} model")
    assert ax.get_title("left").endswith(" off the scale") and len(off_scale) <= 2
    assert get_legend_labels(ax) == ["VEV", "VVV", "EEE", "best"]
    assert len(ranking.texts) == len(off_scale) and ranking.texts[-1].get_text() == "1000000"


def test_pairs_show_points_and_ellipses_for_every_column_pair(iris):
    fit, flowers = iris
    names = ["petal_width", "sepal_length", "sepal_width"]
    grid = fit.plot.pairs(names, threshold=0)
    render_axes(grid[-1, 0])
    for i, j in itertools.permutations(range(3), 2):
        pair = [names[j], names[i]]
        assert_array_equal(grid[i, j].collections[0].get_offsets(), flowers.data[pair][:50])
        ellipse = grid[i, j].patches[1]
        variances = np.linalg.eigvalsh(fit.covariance(2).loc[pair, pair])
        assert_allclose(ellipse.center, fit.means.loc[2, pair])
        radii = np.sqrt(scipy.stats.chi2.ppf(0.9, 2) * variances)
        assert_allclose([ellipse.height, ellipse.width], 2 * radii)


@pytest.mark.parametrize(
    "statement", ["family ~ t(df = 4)", "family ~ contaminated", "noise ~ uniform"]
)
def test_the_density_of_one_column_matches_logpdf(statement):
    waits = np.append(ms.datasets.load("faithful").data["waiting"], [5, 130, 160])
    fit = ms.fit(f"G = 2; {statement}", waits, starts=2)
    x, density = render_axes(fit.plot.density()).lines[0].get_data()
    inside = (x > 5) & (x < 160)
    assert_allclose(density[inside], np.exp(fit.logpdf(x[inside])), rtol=1e-6)


def test_contours_have_their_nominal_coverage():
    fit = ms.fit("G = 2", ms.datasets.load("faithful").data)
    (contours,) = filter_by_type(render_axes(fit.plot.density()).collections, ContourSet)
    heights = np.exp(fit.logpdf(fit.sample(20_000))).to_numpy()
    coverages = (heights > np.array(contours.levels)[:, None]).mean(axis=1)
    assert_allclose(coverages, [0.95, 0.75, 0.5, 0.25], atol=0.014)  # four standard errors


def test_uncertain_rows_are_large_or_last(iris):
    fit, flowers = iris
    uncertainty = 1 - fit.membership.max(axis=1)
    dots = fit.plot.uncertainty(["petal_length", "petal_width"]).collections[1]
    assert np.corrcoef(dots.get_sizes(), uncertainty[fit.labels == 2])[0, 1] == pytest.approx(1)
    ax = fit.plot.uncertainty(ranked=True, classes=flowers.labels)
    assert_allclose(
        np.array(ax.collections[0].get_segments())[:, 1, 1], np.sort(uncertainty), atol=1e-12
    )
    is_misclassified = fit.labels.map(fit.classes) != flowers.labels
    assert_allclose(ax.lines[0].get_ydata(), np.sort(uncertainty[is_misclassified]), atol=1e-12)


def test_the_entropy_is_that_of_the_merged_memberships(iris):
    fit = iris[0]
    ax = render_axes(fit.merge(2).plot())
    expected = [
        (k, scipy.special.entr(fit.merge(k).membership.to_numpy()).sum()) for k in (3, 2, 1)
    ]
    assert_allclose(ax.lines[0].get_xydata(), expected, atol=1e-9)
    assert [text.get_text() for text in ax.texts] == ["2+3", "all"]


def test_the_check_shows_a_misfit_and_names_it():
    data = ms.datasets.load("heat_shock").data[:300]
    fit = ms.fit("G = 1; cov ~ diag; mean ~ time", data)
    means, stds, correlations, tails = map(render_axes, fit.plot.check())
    assert_allclose([line.get_ydata() for line in means.lines], [fit.means.loc[1], data.mean()])
    expected = [np.sqrt(np.diag(fit.covariance(1))), data.std(ddof=0)]
    assert_allclose([line.get_ydata() for line in stds.lines], expected)
    sample_correlations = data.corr().to_numpy()[np.triu_indices(8, 1)]
    assert_allclose(
        correlations.collections[0].get_offsets(),
        np.c_[0 * sample_correlations, sample_correlations],
    )
    distances = (((data - fit.means.loc[1]) / expected[0]) ** 2).sum(axis=1)
    scores = scipy.stats.norm.isf(scipy.stats.chi2.sf(np.sort(distances), 8))
    assert_allclose(tails.collections[0].get_offsets()[:290, 1], scores[:290], atol=1e-6)
    assert correlations.get_title("left") == "Correlations: the check fails"


@pytest.mark.parametrize("family", ["gaussian", "contaminated"])
def test_the_check_of_an_unconstrained_fit_matches_sample_moments(iris, family):
    grid = iris[0].update(f"family ~ {family}").plot.check()
    for ax in grid[:2]:
        model, members = np.reshape([line.get_ydata() for line in ax.lines], (3, 2, 4)).swapaxes(
            0, 1
        )
        assert_allclose(model, members, rtol=0.01)
    assert [ax.get_title("left") for ax in grid] == ["Means", "Spreads", "Correlations", "Tails"]


def test_multi_panel_plots_accept_edge_case_data_and_axes(edge_case_fit):
    render_axes(edge_case_fit.plot.check()[0])
    user_axes = plt.subplots(2, 2)[1]
    assert (edge_case_fit.plot.pairs(["_a", "$x^2$"], ax=user_axes) == user_axes).all()
    user_axes = plt.subplots(2, 2)[1]
    assert (edge_case_fit.plot.check(ax=user_axes) == user_axes.ravel()).all()


def test_the_history_plot_matches_the_fit_history(iris):
    assert_array_equal(iris[0].plot.history().lines[0].get_ydata(), iris[0].history)


def test_a_test_is_drawn_against_its_null_distribution():
    fit = ms.fit("G = 1; mean ~ time", ms.datasets.load("growth").data)
    test = fit.test("mean ~ free", method="bootstrap", bootstrap=39, n_jobs=1)
    ax = render_axes(test.plot())
    heights, edges, _ = ax.patches[0].get_data()
    assert_allclose(39 * heights * np.diff(edges), np.histogram(test.replicates, edges)[0])
    x, density = ax.lines[0].get_data()
    assert_allclose(density, np.exp(-x / 2) / 2)  # chi-squared on 2 df
    assert ax.lines[1].get_xdata()[0] == test.statistic
    assert "far to the right" in get_legend_labels(render_axes(fit.test("mean ~ 0").plot()))[-1]
    ax = render_axes(
        fit.update("mean ~ free").test("mean ~ decreasing(time)", method="chibar").plot()
    )
    assert ax.get_title("left").endswith("by chi-bar-squared")
    assert ax.lines[0].get_linestyle() == "--"


def test_the_plot_of_a_spec_shows_its_constraint():
    def get_ellipse_geometry(code):
        ax = ms.parse(f"G = 3; cov ~ mclust({code})").plot()
        return np.array([(e.width, e.height, e.angle % 180) for e in ax.patches])

    assert_allclose(np.ptp(get_ellipse_geometry("EEE"), axis=0), 0, atol=1e-9)
    assert_allclose(*get_ellipse_geometry("VII").T[:2])
    widths, heights, angles = get_ellipse_geometry("VEV").T
    assert_allclose(widths / heights, widths[0] / heights[0])
    assert np.ptp(angles) > 1


def test_the_plot_of_a_mean_pattern_uses_the_time_axis():
    times = pd.DataFrame({"time": [0, 1, 5, 20]}, index=list("abcd"))
    ax = render_axes(ms.parse("G = 2; mean ~ time; mean[1] ~ 1").plot(conditions=times))
    (_, flat), (x, line) = (artist.get_data() for artist in ax.lines)
    assert_array_equal(x, times["time"])
    assert_allclose(flat, flat[0])
    assert_allclose(np.polyval(np.polyfit(x, line, 1), x), line)


@pytest.mark.parametrize(
    ("text", "p"), [("cov ~ epgmm(UUUU)", None), ("family ~ t; noise ~ uniform", 1), ("G = 9", 5)]
)
def test_any_single_model_can_be_plotted(text, p):
    assert render_axes(ms.parse(text).plot(p=p)).get_legend()


@pytest.mark.parametrize(
    ("plot_name", "options", "message"),
    [
        ("boxes", {"columns": ["_b"]}, "there is no column _b"),
        ("boxes", {"columns": "flat"}, "constant or empty"),
        ("heatmap", {"columns": []}, "columns is empty"),
        ("projection", {"columns": ["_a"] * 3}, "one or two columns"),
        ("projection", {"classes": [1, 2]}, "one value per row"),
        ("projection", {"classes": np.arange(80)}, "80 distinct values"),
        ("projection", {"level": 95}, "between 0 and 1"),
        ("means", {"x": "dose"}, "x must name a condition"),
        ("means", {"panels": True, "ax": []}, "3 panels"),
        ("scores", {"factors": [1, 4]}, "has 3 factors"),
        ("criteria", {"criterion": "dic"}, "one of bic"),
        ("history", {"ax": "left"}, "one matplotlib Axes"),
    ],
)
def test_invalid_options_raise_and_leave_no_figure(edge_case_fit, plot_name, options, message):
    with pytest.raises(ms.DataError, match=message):
        getattr(edge_case_fit.plot, plot_name)(**options)
    assert not plt.get_fignums()


def test_scores_need_factors_and_suitable_axes(iris, edge_case_fit):
    with pytest.raises(ms.SpecError, match="no factors"):
        iris[0].plot.scores()
    with pytest.raises(ms.DataError, match='projection="3d"'):
        edge_case_fit.plot.scores(3, ax=plt.gca())
