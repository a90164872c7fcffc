"""Cohorts, weights and labels that could give a wrong result with no warning."""

import os
import signal
import subprocess
import sys
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

import mixspec as ms
from mixspec.data.ties import summarize_ties
from mixspec.report.summary import collect_fit_notes

COVARIATE_SPEC = "G = 2; y ~ t + common(age) + (1 | id); prop ~ sex"


def fit_model(spec, data, **options):
    return ms.fit(spec, data, **{"starts": 2, "n_jobs": 1} | options)


def has_note(fit, *texts):
    """Return whether one note contains all `texts`, without running the slow checks."""
    return any(all(text in note for text in texts) for note in collect_fit_notes(fit._estimate, []))


def has_advice(fit, *texts):
    return any(all(text in advice for text in texts) for advice in fit.check()["advice"])


def draw_cohort(n=60, seed=0, times=None):
    rng = np.random.default_rng(seed)
    times = np.arange(4.0) if times is None else times
    subject_indices = np.arange(n).repeat(len(times))
    table = pd.DataFrame(
        {"id": subject_indices, "t": np.tile(times, n), "rising": subject_indices % 10 < 3}
    )
    table["age"] = rng.uniform(40, 70, n)[subject_indices]
    table["sex"] = rng.choice(["f", "m"], n)[subject_indices]
    table["dose"] = rng.normal(size=len(subject_indices))
    level = (
        0.05 * table["age"]
        + rng.normal(0, 0.3, n)[subject_indices]
        + rng.normal(0, 0.3, len(subject_indices))
    )
    return table.assign(y=level + table["rising"] * (3 + table["t"]))


@pytest.fixture(scope="module")
def visits():
    return draw_cohort()


@pytest.fixture(scope="module")
def covariate_fit(visits):
    return fit_model(COVARIATE_SPEC, visits)


@pytest.fixture
def warnings_as_errors():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield


def mask_repeated_covariates(table, blank=None):
    is_later_row = table["id"].duplicated()
    return table.assign(
        age=table["age"].mask(is_later_row), sex=table["sex"].mask(is_later_row, blank)
    )


@pytest.mark.parametrize("blank", [None, " "])
def test_a_covariate_on_the_first_row_holds_for_a_new_subject(
    covariate_fit, blank, warnings_as_errors
):
    full = draw_cohort(5, seed=1)
    sparse = mask_repeated_covariates(full, blank).sample(frac=1, random_state=0).sort_values("id")
    assert_frame_equal(covariate_fit.predict_proba(sparse), covariate_fit.predict_proba(full))
    assert_series_equal(covariate_fit.logpdf(sparse), covariate_fit.logpdf(full))
    masked_tables = [table.assign(y=table["y"].mask(table["t"] == 3)) for table in (sparse, full)]
    assert_series_equal(
        *(covariate_fit.impute(new=table)["y"].sort_index() for table in masked_tables)
    )


def test_first_row_covariates_are_filled_in_by_fit_update_and_load(
    visits, covariate_fit, tmp_path, warnings_as_errors
):
    fit = fit_model(COVARIATE_SPEC, mask_repeated_covariates(visits))
    assert fit.loglik == pytest.approx(covariate_fit.loglik) and has_note(
        fit, "Filled in", "age", "180 rows"
    )
    updated_fit = fit_model("G = 2; y ~ t + (1 | id)", mask_repeated_covariates(visits)).update(
        COVARIATE_SPEC
    )
    assert updated_fit.loglik == pytest.approx(covariate_fit.loglik) and has_note(
        updated_fit, "Filled in", "sex"
    )
    fit.save(tmp_path / "fit", keep_unused=True)
    assert ms.load(tmp_path / "fit").loglik == fit.loglik


def test_a_covariate_that_varied_within_subjects_is_not_filled_in(visits):
    incomplete = visits.assign(dose=visits["dose"].mask(visits["t"] > 1))
    with pytest.warns(UserWarning, match="lack of dose: 120 measurements"):
        fit = fit_model("G = 1; y ~ t + dose", incomplete, id="id")
    new = visits[:4].assign(dose=[0.1, None, None, None])
    for call in (fit.predict, fit.predict_proba, fit.logpdf, lambda new: fit.impute(new=new)):
        with pytest.warns(UserWarning, match="lack of dose: 3 measurements"):
            call(new)
    with pytest.warns(UserWarning, match="Not forecast for lack of dose: 1 empty value"):
        fit.impute(new=new[:2].assign(y=[2, None]))


@pytest.mark.parametrize("missing_column", ["age", "y"])
def test_a_new_subject_with_no_usable_measurement(visits, covariate_fit, missing_column):
    new = visits[:8].copy()
    new.loc[:3, missing_column] = np.nan
    with pytest.warns(UserWarning) as caught:
        labels = covariate_fit.predict(new)
        densities = covariate_fit.logpdf(new)
    assert labels.isna().tolist() == densities.isna().tolist() == [True, False]
    assert any("labelled NA: 1 subject" in str(warning.message) for warning in caught)


def test_new_wide_rows_get_the_warnings_of_a_fit():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(60, 2)), columns=["a", "b"]).assign(base=0.0)
    ages = pd.DataFrame({"age": rng.uniform(40, 70, 60)})
    fit = fit_model("G = 1; mean ~ free + age", data, covariates=ages)
    new = data[:1].assign(age=50.0)
    changes = {"lack of age": {"age": np.nan}, "column base": {"base": 1}}
    for text, change in (changes | {"fitted range of 4": {"age": 18_000}}).items():
        with pytest.warns(UserWarning, match=text):
            density = fit.logpdf(new.assign(**change))
        assert density.isna().all() == (text == "lack of age")


@pytest.mark.parametrize("convert_id", [str, float, "{} ".format, "{}.0".format])
def test_an_identifier_spelled_in_two_ways_is_one_subject(visits, covariate_fit, convert_id):
    is_last_visit = visits["t"] == 3
    ids = [
        convert_id(k) if is_last else k
        for k, is_last in zip(visits["id"], is_last_visit, strict=True)
    ]
    waves = visits.assign(id=pd.Series(ids, dtype=object))
    fit = fit_model(COVARIATE_SPEC, waves)
    assert fit.loglik == pytest.approx(covariate_fit.loglik) and list(fit.labels.index) == list(
        range(60)
    )
    assert convert_id is float or has_note(fit, "one subject", f"0 and {convert_id(0)!r}")
    assert ms.from_long(waves, "id", "t", "y").shape == (60, 4)
    with warnings.catch_warnings(action="ignore"):
        assert_allclose(covariate_fit.logpdf(waves), covariate_fit.logpdf(visits))


@pytest.mark.parametrize(("first", "other"), [(7, "007"), ("p7", "P07"), ("7", "07")])
def test_identifiers_that_are_only_alike_are_shown(visits, first, other):
    ids = visits["id"].astype(object).mask(visits["id"] == 7, first)
    ids[(visits["id"] == 7) & (visits["t"] == 3)] = other
    fit = fit_model("G = 1; y ~ t", visits.assign(id=ids), id="id")
    assert fit.n == 61 and has_note(fit, "different subjects", f"{first!r} and {other!r}")


def test_a_time_that_is_text_in_one_wave_is_no_factor(visits, covariate_fit):
    fit = fit_model(COVARIATE_SPEC, visits.assign(t=[str(t) if t == 3 else t for t in visits["t"]]))
    assert fit.loglik == pytest.approx(covariate_fit.loglik) and has_note(
        fit, "All are read as numbers"
    )


@pytest.fixture(scope="module")
def histogram():
    x = np.arange(-3, 9, 0.5)
    count = np.round(60 * np.exp(-(x**2) / 2) + 30 * np.exp(-((x - 5) ** 2) / 2)).astype(int)
    return pd.DataFrame({"x": x, "count": count})


@pytest.mark.parametrize(
    "get_weights", [lambda d: "count", lambda d: d["count"], lambda d: [*d["count"]]]
)
def test_a_column_of_weights_is_not_clustered(histogram, get_weights):
    fit = fit_model("G = 2", histogram, weights=get_weights(histogram))
    copies = fit_model("G = 2", histogram["x"].repeat(histogram["count"]).to_numpy())
    assert list(fit.means.columns) == ["x"] and has_note(fit, "weights=: count")
    assert fit.loglik == pytest.approx(copies.loglik, abs=1e-3)
    assert_series_equal(fit.predict(histogram), fit.labels)


@pytest.mark.parametrize("role", ["known", "init"])
@pytest.mark.parametrize("label_form", ["name", "column", "part"])
def test_a_column_of_labels_is_not_clustered(role, label_form):
    iris = ms.datasets.load("iris")
    table = iris.data.assign(kind=pd.factorize(iris.labels)[0] + 1)
    labels = table["kind"].where(np.arange(150) % 2 == 0) if label_form == "part" else table["kind"]
    fit = ms.fit("G = 3", table, **{role: "kind" if label_form == "name" else labels})
    assert fit.loglik == ms.fit("G = 3", iris.data, **{role: labels}).loglik
    assert has_note(fit, f"{role}=: kind")


def test_class_column_is_not_clustered_and_a_clustered_covariate_gets_a_note():
    iris = ms.datasets.load("iris")
    table = iris.data.assign(kind=pd.factorize(iris.labels)[0])
    assert "kind" not in ms.discriminant("cov ~ tied", table, table["kind"]).fit.means
    assert has_note(fit_model("G = 1", table, covariates=table[["kind"]]), "Both clustered")


def test_weights_that_sum_to_one_warn_in_model_selection(histogram):
    proportions = histogram["count"] / histogram["count"].sum()
    options = {"weights": proportions, "rescale_weights": False}
    with pytest.warns(UserWarning, match="sum to 1.*rescale_weights=True"):
        fit_model("G = 1:3", histogram[["x"]], **options)
    fits = [fit_model(f"G = {count}", histogram[["x"]], **options) for count in (1, 2)]
    with pytest.warns(UserWarning, match="rescale_weights=True"):
        ms.compare(fits)
    with warnings.catch_warnings(action="error"):
        assert fit_model("G = 1:3", histogram[["x"]], weights=proportions).G == 2


@pytest.fixture(scope="module")
def dropouts():
    table = draw_cohort(100, times=np.arange(0, 8, 0.5))
    return table[~table["rising"] | (table["t"] <= 2.5)]


@pytest.mark.parametrize("layout", ["own", "jittered", "grid", "free"])
def test_curve_is_not_identified_after_dropout(dropouts, layout):
    shifts = np.random.default_rng(0).uniform(0, 0.4, len(dropouts)) * (layout == "jittered")
    mean = "free; cov ~ spherical" if layout == "free" else "ns(t, df = 4) + (1 | id)"
    column = "t" if layout in ("grid", "free") else None
    table = dropouts.assign(t=dropouts["t"] - shifts)
    fit = fit_model(f"G = 2; y ~ {mean}", table, id="id", column=column)
    curves = fit.curves({"t": [1, 2, 7]}).set_index(["component", "t"])
    assert curves["estimate"].isna().tolist() == [False] * 5 + [True]
    assert curves.loc[(2, 7)].isna().all()
    assert has_note(fit, "cluster 2, if any, were measured where t is over 2.")
    assert layout != "own" or "identified" in fit.summary()
    with pytest.warns(UserWarning, match="mean of cluster 2 is not identified"):
        fit.impute(new=table[:2].assign(t=[0, 7], y=[6, None]))


@pytest.mark.parametrize("seed", range(4))
def test_misclassified_subjects_do_not_identify_a_curve_after_dropout(seed):
    rng = np.random.default_rng(seed)
    subject_indices = np.arange(100).repeat(6)
    table = pd.DataFrame(
        {"id": subject_indices, "t": rng.uniform(0, np.where(subject_indices < 30, 2.5, 7.5))}
    )
    noise = rng.normal(0, 0.7, 100)[subject_indices] + rng.normal(0, 0.5, 600)
    table["y"] = (subject_indices < 30) * (2 + 0.8 * table["t"]) + noise
    curves = fit_model("G = 2; y ~ ns(t, df = 4) + (1 | id)", table).curves({"t": [2, 7]}, None)
    assert curves["estimate"].isna().tolist() == [False, False, False, True]


@pytest.mark.parametrize("mean", ["t", "poly(t, 2)", "common(ns(t, df = 4))"])
def test_polynomial_or_common_curve_is_identified_after_dropout(dropouts, mean):
    fit = fit_model(f"G = 2; y ~ {mean} + (1 | id)", dropouts)
    assert (
        fit.curves({"t": [7]})["estimate"].notna().all() and not fit._estimate.mean_support.warnings
    )


def test_effect_of_a_level_absent_from_a_cluster_is_not_identified(visits):
    fit = fit_model(
        "G = 2; y ~ t + sex", visits.assign(sex=visits["sex"].mask(visits["rising"], "m")), id="id"
    )
    curves = fit.curves({"t": [1]})
    assert curves.loc[curves["estimate"].isna(), ["sex", "component"]].values.tolist() == [["f", 2]]
    assert has_note(fit, "cluster 2, if any, were measured where sex is f")


def test_times_far_outside_the_fitted_ones_get_a_warning(visits, covariate_fit):
    out_of_range = visits[:4].assign(t=visits["t"] * 365)
    calls = [
        covariate_fit.predict,
        covariate_fit.predict_proba,
        covariate_fit.logpdf,
        lambda new: covariate_fit.impute(new=new),
    ]
    for call in [*calls, lambda new: covariate_fit.curves(new[["t"]])]:
        with pytest.warns(
            UserWarning, match="t reaches 1095, far outside the fitted range of 0 to 3"
        ):
            call(out_of_range)
        with warnings.catch_warnings(action="error"):
            call(out_of_range.assign(t=[0, 1, 2, 3.5]))


def test_curves_warn_of_overlap_as_tidy_does():
    data = np.random.default_rng(0).normal(size=(150, 3)) + np.arange(150)[:, None] % 2 * 0.7
    fit = fit_model("G = 2; mean ~ time; cov ~ tied", data, conditions={"time": [0, 1, 2]})
    for call in (fit.tidy, fit.curves):
        with pytest.warns(UserWarning, match="standard errors tend to be too small"):
            call(method="information")


@pytest.mark.parametrize("column", [None, "t"])
def test_a_fit_on_some_subjects_starts_a_fit_on_all(column):
    table = draw_cohort(400)
    spec = "G = 2; y ~ t + common(age) + (1 | id); prop ~ sex"
    subset_fit = fit_model(spec, table[:400], column=column)
    step = ms.fit(spec, table, init=subset_fit, column=column, tol=0, max_iter=1)
    assert step.loglik >= subset_fit.logpdf(table).sum()  # one EM step from the subset's estimate
    full_fit = ms.fit(spec, table, init=subset_fit, column=column)
    assert full_fit.loglik == pytest.approx(fit_model(spec, table, column=column).loglik, abs=1e-3)
    assert_array_equal(full_fit.labels[:100], subset_fit.labels)


def test_init_accepts_a_fit_with_covariates_fewer_levels_or_another_response(visits, covariate_fit):
    iris = ms.datasets.load("iris").data
    ages = pd.DataFrame({"age": np.arange(150) % 7}, iris.index)
    subset_fit = fit_model("G = 2; prop ~ age", iris[::3], covariates=ages[::3])
    expected_loglik = fit_model("G = 2; prop ~ age", iris, covariates=ages).loglik
    assert ms.fit(subset_fit.spec, iris, covariates=ages, init=subset_fit).loglik == pytest.approx(
        expected_loglik
    )
    subset_cohort_fit = fit_model("G = 2; y ~ t + (1 | id)", visits[:100])
    other = ms.fit("G = 2; w ~ t + (1 | id)", visits.assign(w=-visits["y"]), init=subset_cohort_fit)
    assert ms.agreement(other, covariate_fit).ari == 1
    with_third_level = visits.assign(sex=visits["sex"].mask(visits["id"] > 50, "x"))
    assert (
        ms.agreement(
            ms.fit(
                COVARIATE_SPEC,
                with_third_level,
                init=fit_model(COVARIATE_SPEC, with_third_level[:160]),
            ),
            covariate_fit,
        ).ari
        == 1
    )


@pytest.mark.parametrize("code", ["EVE", "VEV", "VEE"])
def test_no_component_collapses_on_binary_values(code):
    rng = np.random.default_rng(0)
    items = rng.random((200, 8)) < np.where(np.arange(200)[:, None] < 80, 0.8, 0.25)
    fit = ms.fit(f"G = 1 | 3 | 5; cov ~ mclust({code})", items * 1.0, n_jobs=1, max_iter=200)
    assert min(np.linalg.eigvalsh(fit.covariance(g))[0] for g in fit.means.index) > 2e-3
    assert has_advice(fit, "only two values (0, 1)", "family ~ binomial", "`categorical`")


def test_check_advises_on_point_masses_and_ordinal_values():
    values = np.random.default_rng(0).normal(size=300)
    assert has_advice(fit_model("G = 1", values.clip(0)), "% of 0 is at 0", "`censor ~ below(0)`")
    assert has_advice(fit_model("G = 1", values.clip(-1, 1)), "`censor ~ below(-1) + above(1)`")
    assert has_advice(
        fit_model("G = 1", values.round().clip(-1, 1) + 1), "(0, 1, 2)", "family ~ ordinal"
    )
    with pytest.raises(ms.FitError, match="family ~ ordinal"):
        fit_model("G = 2", values.round().clip(-1, 1))


@pytest.mark.parametrize("row_count", [10, 30, 300, 3000])
def test_rounded_values_and_counts_are_not_point_masses(row_count):
    rng = np.random.default_rng(row_count)
    samples = (
        rng.normal(0, 9, (row_count, 50)),
        rng.exponential(9, (row_count, 50)),
        rng.uniform(0, 30, (row_count, 50)),
    )
    assert not summarize_ties(np.floor(np.hstack(samples)))


@pytest.mark.parametrize("formula", ["y ~ time", "y ~ arm", "y ~ time + (1 | id)"])
def test_a_factor_named_time(visits, formula):
    stages = np.array(["pre", "mid", "post", "late"])[visits["t"].astype(int)]
    fit = fit_model(f"G = 2; {formula}", visits.assign(time=stages, arm=visits["sex"]), id="id")
    assert "2 clusters" in repr(fit) and len(fit.check()) >= 5


@pytest.mark.parametrize(
    "text", ["y ~ t; prop ~ patient", "y ~ C(id) + (1 | id)", "y ~ t * patient", "y ~ t + record"]
)
def test_an_identifier_is_refused_as_a_factor(text):
    table = draw_cohort(3000, times=np.arange(2.0))
    table = table.assign(patient="p" + table["id"].astype(str), record=table.index.astype(str))
    with pytest.raises(ms.SpecError, match=r"`(patient|id|record)` has \d,000 levels"):
        ms.fit(f"G = 2; {text}", table, id="id")


def test_a_few_rows_for_each_level_still_fit(visits):
    assert fit_model("G = 1; y ~ t + C(id)", visits).n_params == 62
    sites = visits.assign(site="s" + (visits["id"] // 2).astype(str))
    assert fit_model("G = 2; y ~ t; prop ~ site", sites, id="id", max_iter=20).n_params == 36


def test_a_level_with_a_line_break_is_one_row_of_markdown(visits):
    table = visits.assign(sex=visits["sex"].map({"f": "a\r\nb", "m": "c|\nd"}))
    fit = fit_model("G = 2; y ~ common(sex) + t; prop ~ sex", table, id="id")
    tables = [fit.coef, fit.prop_coef, fit.tidy(), fit.confint(method="information")]
    for result_table in [*tables, fit.curves({"t": 1}), fit.relate("rising").table, fit.candidates]:
        for text in (result_table.to_markdown(), result_table.to_markdown(index=False)):
            lines = text.replace("\\|", "").splitlines()
            assert (
                len(lines) == len(result_table) + 2
                and len({line.count("|") for line in lines}) == 1
            )


def test_a_forecast_starts_at_the_last_measurement(visits, covariate_fit, close_figures):
    new = mask_repeated_covariates(visits[:4]).assign(y=[6, 7, None, None])
    (line,) = [
        line for line in covariate_fit.plot.forecast(new).lines if line.get_linestyle() == "--"
    ]
    assert 1 < line.get_xdata()[0] < 1.1 and line.get_xdata()[-1] == 3
    assert line.get_ydata()[-1] == pytest.approx(covariate_fit.impute(new=new)["y"].iloc[-1])


def test_update_takes_covariates(visits, covariate_fit):
    base_fit = fit_model("G = 2; y ~ t + (1 | id)", visits[["id", "t", "y"]])
    subjects = visits.groupby("id")[["age", "sex"]].first()[::-1]
    for covariates in (
        subjects,
        subjects.reset_index(),
        visits[["age", "sex"]],
        visits[["id", "age", "sex"]],
    ):
        assert base_fit.update(COVARIATE_SPEC, covariates=covariates).loglik == pytest.approx(
            covariate_fit.loglik
        )
    wide = ms.from_long(visits, "id", "t", "y")
    expected_loglik = fit_model("G = 2; prop ~ age", wide, covariates=subjects).loglik
    assert fit_model("G = 2", wide).update(
        "prop ~ age", covariates=subjects
    ).loglik == pytest.approx(expected_loglik)
    with pytest.raises(ms.DataError, match="already have age, sex"):
        covariate_fit.update("G = 2", covariates=subjects)


@pytest.mark.parametrize("long", [True, False])
def test_save_omits_unused_columns_unless_they_are_kept(visits, long, tmp_path):
    table = visits.assign(name=["Ann Example", "ann example"] * 120)
    if long:
        fit = fit_model("G = 2; log(y) ~ t + (1 | id)", table)
    else:
        fit = fit_model("G = 2; prop ~ t", table[["y", "name"]], covariates=table[["t", "age"]])
    with warnings.catch_warnings(action="error"):
        fit.save(tmp_path / "all", keep_unused=True)
        fit.save(tmp_path / "bare")
    texts = [zipfile.ZipFile(tmp_path / name).read("fit.json") for name in ("all", "bare")]
    assert [b"Ann Example" in text or b'"age"' in text for text in texts] == [True, False]
    assert_series_equal(ms.load(tmp_path / "bare").logpdf(table), fit.logpdf(table))


def test_save_refuses_a_read_only_file_and_a_directory(covariate_fit, tmp_path):
    read_only_path = tmp_path / "old"
    read_only_path.write_text("kept")
    read_only_path.chmod(0o444)
    for write in (covariate_fit.save, covariate_fit.report):
        for path, text in {
            read_only_path: "read-only",
            f"{tmp_path}/new/": "names a directory",
        }.items():
            with pytest.raises(ms.DataError, match=text):
                write(path)
    assert read_only_path.read_text() == "kept" and os.listdir(tmp_path) == ["old"]


INTERRUPTED_IMPORT = """
import signal, sys

class Finder:
    def find_spec(self, name, *_):
        if name == "numpy":
            sys.meta_path.remove(self)
            signal.raise_signal(signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Finder())
from mixspec.cli import main
sys.exit(main(["explain", "G = 2"]))
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
def test_ctrl_c_during_the_imports_exits_without_a_traceback():
    process = subprocess.run(
        [sys.executable, "-c", INTERRUPTED_IMPORT], capture_output=True, text=True
    )
    assert (process.returncode, process.stderr.strip()) == (130, "Stopped.")
