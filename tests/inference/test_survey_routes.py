"""Sampling weights, groups and strata in the checks, and in every route other than `fit`."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy

import mixspec as ms
from mixspec.api.fit import get_analysis
from mixspec.cli import main
from mixspec.inference.stepwise.clest import split_groups
from mixspec.inference.stepwise.folds import assign_group_folds

ROW_COUNT = 240
GROUP_COUNT = 20
MEASURED_COLUMNS = ["a", "b", "c"]
DESIGN = {"weights": "weight", "groups": "school", "strata": "region"}
DESIGN_FLAGS = ["--weights", "weight", "--groups", "school", "--strata", "region"]
SPEC = "G = 2; cov ~ omega_common * I"


@pytest.fixture(scope="module")
def pupils():
    """Two classes of pupils, with sampling weights, in 20 schools of two regions."""
    rng = np.random.default_rng(0)
    school_indices = np.arange(ROW_COUNT) % GROUP_COUNT
    is_upper = rng.random(ROW_COUNT) < 0.4
    values = rng.normal(size=(ROW_COUNT, 3)) + 3 * is_upper[:, None]
    return pd.DataFrame(values.round(3), columns=MEASURED_COLUMNS).assign(
        weight=rng.lognormal(0, 0.7, ROW_COUNT).round(3),
        school=[f"Academy {index}" for index in school_indices],
        region=np.where(school_indices < 10, "north", "south"),
    )


@pytest.fixture
def pupil_path(pupils, tmp_path):
    path = tmp_path / "pupils.csv"
    pupils.to_csv(path, index=False)
    return str(path)


def list_failed_checks(fit):
    return fit.check().query("~ok")["check"].tolist()


def draw_grouped_normals(rng, n_columns, group_count):
    """Return 450 standard normal rows with an intraclass correlation of 0.6, and their groups."""
    groups = np.arange(450) % group_count
    group_effects = rng.normal(size=(group_count, n_columns))[groups]
    row_errors = rng.normal(size=(450, n_columns))
    return np.sqrt(0.6) * group_effects + np.sqrt(0.4) * row_errors, groups


@pytest.mark.parametrize("rescale_weights", [None, False])
def test_weights_near_one_raise_no_dependence_alarm(rescale_weights):
    rng = np.random.default_rng(0)
    is_upper = rng.random(600) < 0.5
    items = pd.DataFrame(1 * (rng.random((600, 6)) < np.where(is_upper, 0.85, 0.15)[:, None]))
    weights = rng.uniform(0.8, 1.2, 600)
    fit = ms.fit(
        "G = 2; family ~ categorical",
        items,
        weights=weights / weights.mean(),
        rescale_weights=rescale_weights,
        init=1 + is_upper,
    )
    assert list_failed_checks(fit) == []


def test_model_data_follows_repeated_rows(pupils):
    dataset = get_analysis(ms.fit("G = 1", pupils[MEASURED_COLUMNS])).estimate.dataset
    row_indices = np.arange(ROW_COUNT) // 2
    expected = pupils[MEASURED_COLUMNS].to_numpy()[row_indices]
    np.testing.assert_array_equal(dataset.build_model_data(row_indices).values[0], expected)


@pytest.mark.parametrize(("is_categorical", "n_columns"), [(False, 4), (True, 20)])
def test_checks_ignore_group_effects_and_find_dependence(is_categorical, n_columns):
    spec = "G = 1; family ~ categorical" if is_categorical else "G = 1; cov ~ diag"

    def has_failure(values, groups):
        table = pd.DataFrame(1 * (values > 0) if is_categorical else values)
        return bool(list_failed_checks(ms.fit(spec, table, groups=groups)))

    outcomes = []
    for rng in np.random.default_rng(0).spawn(4):
        values, groups = draw_grouped_normals(rng, n_columns, 15)
        dependent_values = values.copy()
        dependent_values[:, 1] = 0.9 * values[:, 0] + np.sqrt(0.19) * values[:, 1]
        outcomes.append(
            {
                "without groups": has_failure(values, None),
                "with groups": has_failure(values, groups),
                "dependent": has_failure(dependent_values, groups),
            }
        )
    failure_counts = pd.DataFrame(outcomes).sum()
    assert failure_counts["without groups"] >= 3
    assert failure_counts["with groups"] == 0
    assert failure_counts["dependent"] >= 3


def test_group_folds_keep_groups_whole_and_spread_a_rare_class():
    groups = np.arange(120) % 12
    class_codes = np.zeros(120, int)
    class_codes[[3, 7]] = 1
    for rng in np.random.default_rng(0).spawn(10):
        folds = assign_group_folds(class_codes, groups, 3, rng)
        assert (pd.Series(folds).groupby(groups).nunique() == 1).all()
        assert np.bincount(folds).tolist() == [40, 40, 40]
        assert folds[3] != folds[7]


def test_cross_validation_holds_out_whole_groups():
    rng = np.random.default_rng(0)
    groups = np.arange(200) % 20
    table = pd.DataFrame(rng.normal(size=(20, 60))[groups] + 0.3 * rng.normal(size=(200, 60)))
    classes = groups % 2  # unrelated to the measurements, except through the groups
    by_rows = ms.discriminant("cov ~ diag", table, classes).cross_validate(5)
    classifier = ms.discriminant("cov ~ diag", table, classes, groups=groups)
    by_groups = classifier.cross_validate(50)
    assert by_rows.error_rate < 0.1
    assert by_groups.error_rate > 0.25
    assert by_groups.folds == 20
    assert by_groups.table.to_numpy().sum() == 200


def test_cross_validation_refuses_a_class_in_one_group(pupils):
    classes = pupils["school"] == "Academy 0"
    classifier = ms.discriminant("cov ~ diag", pupils, classes, **DESIGN)
    with pytest.raises(ms.DataError, match="class True has one group"):
        classifier.cross_validate()


@pytest.mark.parametrize("components", [1, (1, 2)])
def test_discriminant_ignores_the_scale_of_sampling_weights(pupils, components):
    classes = pupils["a"] + pupils["b"] > 3
    results = []
    for scale in (1, 1000.5):
        table = pupils.assign(weight=scale * pupils["weight"])
        classifier = ms.discriminant("cov ~ diag", table, classes, components, starts=1, **DESIGN)
        results.append(classifier.cross_validate(2).table)
    pd.testing.assert_frame_equal(*results)
    assert results[0].to_numpy().sum() == pytest.approx(ROW_COUNT)


def test_every_route_refuses_ambiguous_weights(pupils):
    table = pupils[MEASURED_COLUMNS]
    weights = np.random.default_rng(0).integers(500, 3000, ROW_COUNT)
    classes = table["a"] > 1
    routes = [
        lambda: ms.discriminant("cov ~ diag", table, classes, weights=weights),
        lambda: ms.views(None, table, weights=weights),
        lambda: ms.sequential_lrt("G = 2", table, weights=weights),
        lambda: ms.Mixture(SPEC).fit(table, weights=weights),
        lambda: ms.MixtureClassifier().fit(table, classes, weights),
    ]
    for run_route in routes:
        with pytest.raises(ms.DataError, match="rescale_weights=True"):
            run_route()


def test_estimator_passes_the_design_on(pupils):
    estimator = ms.Mixture(SPEC, starts=2).fit(
        pupils[MEASURED_COLUMNS].to_numpy(),
        weights=pupils["weight"],
        groups=pupils["school"],
        strata=pupils["region"],
    )
    expected = ms.fit(SPEC, pupils, starts=2, **DESIGN)
    assert estimator.result_.bic == pytest.approx(expected.bic)


def test_views_ignore_the_scale_of_sampling_weights(pupils):
    noise = np.random.default_rng(1).normal(size=(ROW_COUNT, 2))
    results = []
    for scale in (1, 1000.5):
        table = pupils.assign(weight=scale * pupils["weight"], d=noise[:, 0], e=noise[:, 1])
        results.append(ms.views(SPEC, table, 1, starts=4, n_jobs=1, **DESIGN))
    assert results[0].columns["view"].tolist()[:3] == [1, 1, 1]
    assert results[0].columns["view"].equals(results[1].columns["view"])
    np.testing.assert_allclose(results[0].columns["gain"], results[1].columns["gain"], atol=0.1)


def test_views_compare_a_variable_of_the_groups_by_groups():
    rng = np.random.default_rng(0)
    groups = np.arange(400) % 20
    is_upper = groups < 10
    table = pd.DataFrame(rng.normal(size=(400, 3)) + 5 * is_upper[:, None])
    annotations = pd.DataFrame(
        {f"chance {index}": rng.permutation(20)[groups] < 10 for index in range(40)}
    )
    views = ms.views(SPEC, table, 1, groups=groups, starts=4, n_jobs=1)
    assert (views.compare(annotations)["p_value"] < 0.05).sum() <= 5
    assert views.compare(pd.Series(is_upper, name="truth"))["p_value"].item() < 0.001


def test_clest_splits_whole_groups(pupils):
    groups = pd.factorize(pupils["school"])[0]
    training_rows, test_rows = split_groups(groups, np.random.default_rng(0))
    assert set(groups[training_rows[0]]).isdisjoint(groups[test_rows[0]])
    assert training_rows.size + test_rows.size == ROW_COUNT
    assert test_rows.size == 84
    table = pupils[[*MEASURED_COLUMNS, "school"]]
    assert ms.clest(table, 3, splits=5, references=5, groups="school", n_jobs=1).G == 2
    with pytest.raises(ms.DataError, match="one of the groups has 230 of the 240 rows"):
        ms.clest(pupils[MEASURED_COLUMNS], groups=np.arange(ROW_COUNT) < 10)


def test_stability_resamples_whole_groups():
    groups = np.arange(200) % 10
    values = np.random.default_rng(0).normal(size=200) + 10 * (groups == 0)
    options = {"init": 1 + (groups == 0), "n_jobs": 1}
    by_rows = ms.fit(SPEC, values, **options).stability(12, n_jobs=1)
    by_groups = ms.fit(SPEC, values, groups=groups, **options).stability(12, n_jobs=1)
    # A resample without group 0 lacks the cluster that it forms.
    assert len(by_rows.replicates.dropna()) == 12
    assert len(by_groups.replicates.dropna()) < 12


def test_pool_limits_df_to_that_of_the_design(pupils):
    fit = ms.fit(SPEC, pupils, starts=2, **DESIGN)
    table = ms.pool([fit, fit]).table
    expected_df = 18 * 19 / 21
    np.testing.assert_allclose(table["df"], expected_df)
    half_widths = scipy.stats.t.ppf(0.975, expected_df) * table["std_error"]
    np.testing.assert_allclose(table["upper"] - table["estimate"], half_widths)


def test_fits_of_different_designs_are_refused(pupils):
    fits = [
        ms.fit(SPEC, pupils[MEASURED_COLUMNS], starts=1, groups=groups)
        for groups in (None, pupils["school"])
    ]
    for combine_fits in (ms.pool, ms.compare):
        with pytest.raises(ms.DataError, match="different sampling designs"):
            combine_fits(fits)


def test_text_columns_of_a_file_name_the_design(pupils, pupil_path):
    expected = ms.fit(SPEC, pupils, starts=1, **DESIGN).bic
    assert ms.fit(SPEC, pupil_path, starts=1, **DESIGN).bic == pytest.approx(expected)
    result = ms.sequential_lrt(SPEC, pupil_path, 19, starts=1, n_jobs=1, **DESIGN)
    assert result.fit.bic == pytest.approx(expected)


def test_command_line_takes_the_design_and_saves_no_labels(pupils, pupil_path, tmp_path, capsys):
    output_directory = tmp_path / "results"
    options = ["--starts", "1", "--json", "--out", str(output_directory)]
    assert main(["fit", SPEC, pupil_path, *DESIGN_FLAGS, *options]) == 0
    expected = ms.fit(SPEC, pupils, starts=1, **DESIGN).bic
    assert json.loads(capsys.readouterr().out)["bic"] == pytest.approx(expected)
    contents = [path.read_bytes() for path in output_directory.iterdir()]
    with zipfile.ZipFile(output_directory / "fit.mixspec") as archive:
        contents += [archive.read(name) for name in archive.namelist()]
    assert not any(b"Academy" in content for content in contents)
    assert ms.load(output_directory / "fit.mixspec").bic == pytest.approx(expected)


def test_command_line_names_the_flags_that_settle_ambiguous_weights(pupils, tmp_path, capsys):
    path = tmp_path / "expanded.csv"
    weights = (1000 * pupils["weight"]).round()
    pupils.assign(weight=weights).to_csv(path, index=False)
    command = ["fit", "G = 1", str(path), "--weights", "weight", "--json"]
    assert main(command) == 2
    assert "Pass --rescale-weights if" in capsys.readouterr().err
    for flag, expected in (
        ("--rescale-weights", ROW_COUNT),
        ("--no-rescale-weights", weights.sum()),
    ):
        assert main([*command, flag]) == 0
        assert json.loads(capsys.readouterr().out)["n"] == pytest.approx(expected)
