"""Results under default settings: event codes, landmarks, weights, outliers, memory, refusals."""

import itertools
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixspec as ms
from mixspec.api.fitting import build_dataset, parse_spec_for_data
from mixspec.model.compile import ModelCompiler
from mixspec.model.linalg import configure_numerics
from mixspec.results.validation import align_grid_and_dataset, compile_distinct_models
from mixspec.support import limits

pytestmark = pytest.mark.usefixtures("close_figures")
QUICK_OPTIONS = {"starts": 2, "n_jobs": 1}


@pytest.fixture(scope="module")
def visits():
    """Return visits of 80 subjects at times from 0 to 3.7, which end with their follow-up."""
    rng = np.random.default_rng(0)
    subjects = pd.DataFrame({"id": range(80), "duration": rng.uniform(0.5, 4.5, 80)})
    subjects["died"] = rng.integers(0, 2, 80)
    subjects["age"] = rng.normal(60, 5, 80)
    table = subjects.merge(pd.DataFrame({"time": [0, 0.4, 1, 2, 3, 3.7]}), how="cross")
    table["y"] = 6 * (table["id"] % 2) + rng.normal(size=len(table))
    return table.query("time < duration")


@pytest.fixture(scope="module")
def cohort_fit(visits):
    return ms.fit("G = 2; y ~ time", visits, id="id", **QUICK_OPTIONS)


def test_event_coding_is_decided_on_the_whole_column(cohort_fit, visits):
    subjects = visits.groupby("id").first()
    covariates = pd.DataFrame(
        {"status": subjects["died"] + 1, "score": subjects["age"].where(subjects["died"] == 0)}
    )
    with pytest.raises(ms.DataError, match="no subject has an event"):
        cohort_fit.relate("Surv(duration, status) ~ score", covariates=covariates)

    covariates["score"] = subjects["age"].where(subjects["died"] == 1)
    actual = cohort_fit.relate("Surv(duration, status) ~ score", covariates=covariates)
    expected = cohort_fit.relate("Surv(duration, died) ~ score", covariates=covariates)
    assert_allclose(actual.table, expected.table)


def test_a_third_event_code_is_refused_even_in_incomplete_rows(cohort_fit, visits):
    subjects = visits.groupby("id").first()
    is_third_code = subjects.index < 5
    covariates = pd.DataFrame(
        {
            "status": subjects["died"].mask(is_third_code, 2),
            "score": subjects["age"].mask(is_third_code),
        }
    )
    with pytest.raises(ms.SpecError, match="status == 2"):
        cohort_fit.relate("Surv(duration, status) ~ score", covariates=covariates)


def test_a_landmark_outside_the_times_is_refused(cohort_fit):
    with pytest.raises(ms.DataError, match=r"runs from 0 to 3\.7"):
        cohort_fit.relate("Surv(duration + 74, died)", landmark=75)
    assert cohort_fit.relate("Surv(duration + 1, died)", landmark=4).landmark == 4


@pytest.mark.parametrize("duration", ["duration * 365", "duration * 12", "duration / 12"])
def test_a_landmark_with_follow_up_in_other_units_is_refused(cohort_fit, duration):
    with pytest.raises(ms.SpecError, match="same units"):
        cohort_fit.relate(f"Surv({duration}, died)", landmark=0.2)


def test_a_long_follow_up_after_a_short_measurement_period_is_accepted(cohort_fit):
    assert cohort_fit.relate("Surv(age, died)", landmark=2).events["subjects"].sum() == (
        pytest.approx(80)
    )


@pytest.fixture(scope="module")
def patterns():
    """Return the 16 answer patterns of Stouffer and Toby (1951), with their frequencies."""
    answers = pd.DataFrame(itertools.product([1, 0], repeat=4), columns=list("abcd"))
    return answers, np.array([42, 23, 6, 25, 6, 24, 7, 38, 1, 4, 1, 6, 2, 9, 2, 20])


def repeat_rows(table, frequencies):
    return table.iloc[np.arange(len(table)).repeat(frequencies)].reset_index(drop=True)


@pytest.fixture(scope="module")
def pattern_fits(patterns):
    answers, frequencies = patterns
    spec = "G = 2; family ~ binomial"
    weighted = ms.fit(spec, answers, weights=frequencies, tol=1e-9, **QUICK_OPTIONS)
    return weighted, ms.fit(spec, repeat_rows(answers, frequencies), tol=1e-9, **QUICK_OPTIONS)


def test_tables_use_frequency_weights(pattern_fits):
    weighted, repeated = pattern_fits
    assert weighted.enumerate()["sizes"].tolist() == ["216", "145, 71"]
    assert weighted.solutions["sizes"][0] == (145, 71)
    pd.testing.assert_frame_equal(weighted.adequacy(), repeated.adequacy(), rtol=1e-2)
    assert str(weighted.merge(2).summary()) == str(repeated.merge(2).summary())
    weighted_title, *weighted_lines = weighted.summary().partition("Notes")[0].strip().splitlines()
    repeated_title, *repeated_lines = repeated.summary().partition("Notes")[0].strip().splitlines()
    assert weighted_title == f"{repeated_title}, from 16 weighted rows"
    assert weighted_lines == repeated_lines


def test_agreement_and_relate_use_frequency_weights(pattern_fits, patterns):
    weighted, repeated = pattern_fits
    answers, frequencies = patterns
    outcome = pd.Series(np.cos(np.arange(16))).mask(answers.index == 0)
    actual = weighted.relate(outcome)
    assert actual.notes == repeated.relate(repeat_rows(outcome, frequencies)).notes
    assert "42 rows" in actual.notes[0]
    expected = ms.agreement(repeated, repeat_rows(answers["a"], frequencies))
    assert str(ms.agreement(weighted, answers["a"])) == str(expected)


def test_a_cluster_of_one_frequent_pattern_has_enough_members(patterns):
    answers = patterns[0].iloc[[0, 7, 11, 13, 14, 15]]
    fit = ms.fit("G = 2; family ~ binomial", answers, weights=[90, 9, 9, 9, 9, 60])
    assert sorted(fit.labels.value_counts()) == [1, 5]
    assert_allclose(fit.bch_weights().sum(axis=1), 1)


@pytest.fixture(scope="module")
def continuous_table():
    """Return two overlapping clusters, their labels, and frequencies that depend on the values."""
    rng = np.random.default_rng(0)
    labels = pd.Series(np.arange(60) % 2 + 1)
    table = pd.DataFrame(rng.standard_t(4, (60, 3)), columns=list("xyz")).add(3 * labels, axis=0)
    table.loc[0, "z"] = 25.0
    return table, labels, (1 + 2 * (table["x"] > 4) + 3 * (labels == 1)).to_numpy()


@pytest.fixture(scope="module")
def continuous_fits(continuous_table):
    table, labels, frequencies = continuous_table
    spec = "G = 2; cov ~ diag; family ~ t(df = 3)"
    weighted = ms.fit(spec, table, weights=frequencies, init=labels, tol=1e-10)
    repeated_labels = repeat_rows(labels, frequencies)
    return weighted, ms.fit(spec, repeat_rows(table, frequencies), init=repeated_labels, tol=1e-10)


def get_plot_content(axes):
    """Return the texts of some Axes, and the coordinates of their bars, boxes and images."""
    texts = []
    numbers = [np.empty(0)]
    for ax in np.ravel(axes):
        texts += [ax.get_title("left"), ax.get_title(), ax.get_xlabel(), ax.get_ylabel()]
        texts += [text.get_text() for text in ax.texts]
        numbers += [patch.get_path().vertices.ravel() for patch in ax.patches]
        numbers += [np.ravel(image.get_array()) for image in ax.images]
    return texts, np.concatenate(numbers)


@pytest.mark.parametrize(
    ("plot_name", "options"),
    [
        ("means", {"panels": True}),
        ("boxes", {"scale": True}),
        ("heatmap", {"scale": True}),
        ("projection", {}),
        ("projection", {"columns": "x"}),
        ("pairs", {"columns": ["x", "y"]}),
        ("density", {"columns": "x"}),
        ("membership", {}),
    ],
)
def test_plots_use_frequency_weights(continuous_fits, plot_name, options):
    weighted, repeated = continuous_fits
    actual_texts, actual_numbers = get_plot_content(getattr(weighted.plot, plot_name)(**options))
    texts, numbers = get_plot_content(getattr(repeated.plot, plot_name)(**options))
    assert actual_texts == texts
    assert_allclose(actual_numbers, numbers, atol=1e-4)


def test_long_data_use_frequency_weights(visits):
    frequencies = visits["id"] % 3 + 1
    repeated_visits = pd.concat(
        visits[frequencies > copy].assign(id=visits["id"] + 100 * copy) for copy in range(3)
    )
    options = {"id": "id", **QUICK_OPTIONS}
    weighted = ms.fit("G = 2; y ~ time", visits.assign(w=frequencies), weights="w", **options)
    repeated = ms.fit("G = 2; y ~ time", repeated_visits.reset_index(drop=True), **options)
    assert weighted.summary().startswith(repeated.summary().splitlines()[0])
    actual_texts, _ = get_plot_content(weighted.plot.means(panels=True, members=False))
    assert actual_texts == get_plot_content(repeated.plot.means(panels=True, members=False))[0]
    formula = "Surv(duration, died)"
    actual = weighted.relate(formula, landmark=1)
    expected = repeated.relate(formula, landmark=1)
    assert actual.notes == expected.notes
    assert_allclose(actual.events, expected.events, rtol=1e-3)


def test_the_checks_find_a_floor_in_a_frequency_table():
    values = pd.DataFrame({"y": np.linspace(0, 3, 31)})
    frequencies = np.append(150, np.full(30, 5))
    actual = ms.fit("G = 1", values, weights=frequencies).check().set_index("check")
    expected = ms.fit("G = 1", repeat_rows(values, frequencies)).check().set_index("check")
    assert not actual.at["bounds", "ok"]
    assert actual.at["bounds", "advice"] == expected.at["bounds", "advice"]


def test_classifier_uses_frequency_weights(patterns):
    answers, frequencies = patterns
    items = answers[["b", "c", "d"]]
    weighted = ms.discriminant("family ~ binomial", items, answers["a"], weights=frequencies)
    repeated_classes = repeat_rows(answers["a"], frequencies)
    repeated = ms.discriminant(
        "family ~ binomial", repeat_rows(items, frequencies), repeated_classes
    )
    assert weighted.summary().splitlines()[:7] == repeated.summary().splitlines()[:7]
    assert weighted.cross_validate(3).table.sum(axis=1).tolist() == [45, 171]


def test_cross_validation_holds_out_people_and_not_patterns():
    items = pd.DataFrame({"a": [0, 1], "b": [0, 1], "c": [1, 0]})
    classifier = ms.discriminant("family ~ binomial", items, ["u", "v"], weights=[7, 5])
    assert classifier.cross_validate(3).table.to_numpy().tolist() == [[7, 0], [0, 5]]


def test_views_use_frequency_weights():
    rng = np.random.default_rng(0)
    classes = pd.Series(np.arange(60) % 2)
    table = pd.DataFrame(rng.normal(size=(60, 4))).add(6 * classes, axis=0).add_prefix("v")
    views = ms.views("G = 2; cov ~ diag", table, weights=1 + classes)
    assert views.table["sizes"][0] == "60 30"
    assert "of 90 rows" in views.summary()
    noisy_classes = classes.mask(classes.index < 10, 0)
    expected = ms.agreement(*(repeat_rows(c, 1 + classes) for c in (classes, noisy_classes)))
    assert views.compare(noisy_classes)["ari"][0] == pytest.approx(expected.ari)


def test_fractional_weights_give_weighted_sizes(continuous_table):
    table, labels, frequencies = continuous_table
    weights = frequencies / frequencies.mean()
    fit = ms.fit("G = 2; cov ~ diag", table, weights=frequencies / 3.3, init=labels)
    assert_allclose(fit.adequacy()["size"], pd.Series(weights).groupby(fit.labels).sum())
    assert fit.plot.heatmap().get_ylim()[0] == pytest.approx(weights.sum())
    assert f"{fit.adequacy()['size'][0]:.1f}" in fit.summary()


def test_t_outliers_are_the_injected_rows():
    geyser = ms.datasets.load("faithful").data.to_numpy()
    outlying_rows = np.random.default_rng(0).uniform([0, 0], [12, 200], (20, 2))
    fit = ms.fit("G = 2; family ~ t", np.vstack([geyser, outlying_rows]), n_jobs=1)
    is_outlier = fit.outliers()["outlier"]
    assert is_outlier[272:].sum() == 19  # one of the random rows lies among the real ones
    assert is_outlier[:272].sum() <= 2


@pytest.mark.parametrize("df", [2, 4, 200])
def test_ordinary_members_of_a_t_component_are_not_outliers(df):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(1000, 30)) / np.sqrt(rng.chisquare(df, (1000, 1)) / df)
    table = ms.fit("G = 1; cov ~ diag; family ~ t", values, **QUICK_OPTIONS).outliers()
    assert table["outlier"].mean() < 0.06
    assert table["outlier"][table["p_value"] < 0.001].all()


def test_a_large_contaminated_fraction_is_not_called_outliers():
    values = np.random.default_rng(0).normal(size=(500, 10))
    values[:200] *= 3
    spec = "G = 1; cov ~ diag; family ~ contaminated"
    table = ms.fit(spec, values, **QUICK_OPTIONS).outliers()
    assert table["bad_point"].mean() == pytest.approx(0.4, abs=0.03)
    assert table["outlier"].mean() < 0.02

    table = ms.fit(spec, values[170:], **QUICK_OPTIONS).outliers()
    assert table["outlier"].tolist() == table["bad_point"].tolist()
    assert table["outlier"][:30].mean() > 0.9


def test_outliers_are_the_same_for_weights_and_repeated_rows(continuous_fits, continuous_table):
    weighted, repeated = continuous_fits
    is_outlier = weighted.outliers()["outlier"]
    assert is_outlier.any()
    assert repeat_rows(is_outlier, continuous_table[2]).equals(repeated.outliers()["outlier"])


def test_too_many_rows_times_components_are_refused_before_fitting(monkeypatch):
    monkeypatch.setattr(limits, "MAX_MODEL_BYTES", 2**23)
    values = np.random.default_rng(0).normal(size=(20_000, 2))
    options = {"starts": 1, "max_iter": 1, "n_jobs": 1}
    tracemalloc.start()
    try:
        with pytest.raises(ms.SpecError, match=r"GiB; write `G = 17` or less"):
            ms.fit("G = 500", values, **options)
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak_bytes < 8 * 500 * len(values)
    fit = ms.fit("G = 17, 18; cov ~ omega_common * I", values, **options)
    assert fit.G == 17
    assert "GiB" in fit.candidates["status"][1]


@pytest.mark.parametrize("label", [-1, "NA", "Unknown"])
def test_a_label_that_may_mean_unknown_is_refused(continuous_table, label):
    table, classes, _ = continuous_table
    labels = classes.astype(object).mask(classes.index >= 20, label)
    with pytest.raises(ms.DataError, match="may be a class or a missing label"):
        ms.fit("G = 3; cov ~ diag", table, known=labels)
    with pytest.raises(ms.DataError, match="may be a class or a missing label"):
        ms.discriminant("cov ~ diag", table, labels)
    assert ms.discriminant("cov ~ diag", table, labels.mask(labels == label)).classes == [1, 2]
    renamed = labels.astype(object).replace({label: "other"})
    assert ms.fit("G = 3; cov ~ diag", table, known=renamed).classes[3] == "other"


def test_blank_labels_are_unknown_and_two_labels_are_classes(continuous_table):
    table, classes, _ = continuous_table
    labels = (
        classes.map({1: "a", 2: "b"}).mask(classes.index >= 20, "?").mask(classes.index > 50, "")
    )
    assert ms.fit("G = 2; cov ~ diag", table, known=labels).classes == {1: "a", 2: "b"}
    assert ms.discriminant("cov ~ diag", table, labels).classes == ["a", "b"]
    assert ms.discriminant("cov ~ diag", table, 2 * classes - 3).classes == [-1, 1]


def test_test_against_a_set_adjusts_for_multiplicity():
    values = np.random.default_rng(0).normal(size=(60, 3))
    values += [0, 0.2, 0.4] - values.mean(axis=0)
    fit = ms.fit("G = 1; mean ~ 1", values, {"time": [0, 1, 2]})
    result = fit.test("mean ~ time | free")
    single = fit.test("mean ~ time")
    assert result.statistic == pytest.approx(single.statistic, abs=1e-3)
    assert single.p_value < 0.5
    assert result.p_value == pytest.approx(min(1, 2 * single.p_value), rel=1e-3)


RIGHT_HAND_SIDES = {
    "family": [
        *["t", "contaminated", "skew_normal", "skew_t", "poisson", "ordinal", "categorical"],
        *["t + poisson(y)", "skew_normal + poisson(y)"],
    ],
    "cov": [
        *["none", "Sigma_g", "Lambda_common", "Lambda_g + Psi_g; q = 1", "random_common(1)"],
        "sigma2_g * ar1(rho_common, time)",
        "sigma2_g * ar1(rho_common, time) + omega_g * I",
    ],
    "mean": ["free", "increasing(time, df = 4)", "time + age", "Lambda_common * xi_g"],
    "transform": ["log", "boxcox"],
    "censor": ["below(min)"],
    "noise": ["uniform"],
    "prior": ["ridge", "conjugate"],
    "prop": ["age"],
}


def read_documented_refusals():
    """Return the column "The error says" of the manual's table of refused pairs."""
    page = (Path(__file__).parents[2] / "docs" / "language.md").read_text(encoding="utf-8")
    section = page.partition("### Statements that do not combine")[2].partition("\n#")[0]
    rows = [line for line in section.splitlines() if line.startswith("| ")]
    return {row.split(" | ")[1] for row in rows[1:]}


def get_compile_error(spec, dataset):
    """Compile `spec` without fitting it, and return the message of any `SpecError`."""
    try:
        model_grid, dataset = align_grid_and_dataset(parse_spec_for_data(spec, None), dataset)
        with configure_numerics():
            compile_distinct_models(ModelCompiler.from_dataset(dataset), model_grid, dataset)
    except ms.SpecError as error:
        return error.message
    return None


def test_the_manual_lists_every_refused_pair_of_statements():
    rng = np.random.default_rng(0)
    ages = pd.DataFrame({"age": rng.normal(size=80)})
    wide_table = pd.DataFrame(rng.integers(1, 6, (80, 5)), columns=list("vwxyz"))
    long_table = pd.DataFrame(rng.integers(1, 6, (240, 2)), columns=list("xy"))
    long_table["id"] = np.arange(240) // 3
    long_table["time"] = rng.random(240)
    long_table["age"] = ages["age"].to_numpy().repeat(3)
    model_grid = parse_spec_for_data("G = 2", None)
    datasets = [
        build_dataset(model_grid, wide_table, {"time": range(5)}, None, None, covariates=ages),
        build_dataset(model_grid, long_table, None, None, None, id="id", value=["x", "y"]),
    ]
    documented_phrases = read_documented_refusals()
    observed_phrases = set()
    undocumented_errors = {}
    for first, second in itertools.combinations(RIGHT_HAND_SIDES, 2):
        for pair in itertools.product(RIGHT_HAND_SIDES[first], RIGHT_HAND_SIDES[second]):
            for dataset in datasets:
                spec = f"G = 2; {first} ~ {pair[0]}; {second} ~ {pair[1]}"
                if dataset.is_long and "mean" not in (first, second):
                    spec += "; mean ~ variable"
                message = get_compile_error(spec, dataset)
                if message is None:
                    continue
                phrases = {phrase for phrase in documented_phrases if phrase in message}
                observed_phrases |= phrases
                if not phrases:
                    undocumented_errors[message] = spec
    assert not undocumented_errors, list(undocumented_errors.items())
    assert observed_phrases == documented_phrases
