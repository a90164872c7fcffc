import datetime
import json
import pickle
import zipfile
from functools import partial
from pathlib import Path

import long_oracle
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal

import mixspec as ms
from mixspec.support import limits

SAVED_DIRECTORY = Path(__file__).parents[1] / "saved"
SPECS = [
    "G = 1:3; cov ~ mclust(V?V)",
    "G = 2; cov ~ mclust(VVE); family ~ t; noise ~ uniform",
    "G = 2; cov ~ mclust(VEE); prop ~ equal",
    "G = 2; q = 1; cov ~ epgmm(CCUU); mean ~ poly(time, 2); mean[2] ~ 1",
    "G = 2; q = 2; cov ~ Lambda_common * Phi_g + Psi_common; mean ~ Lambda_common * xi_g",
    "G = 2; cov ~ sigma2_g * nu_common * ar1(rho_g, time); mean ~ arm + time",
    "G = 2; cov ~ corr(UUE); mean ~ X; family ~ t(df = 4)",
    "G = 2; cov ~ sigma2_g * fixed(R); mean[2] = -mean[1]",
]


def draw_table(row_count=90):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((row_count, 5)) + rng.standard_normal((row_count, 1))
    values[: row_count // 3] += np.arange(2, 7)
    values[rng.random(values.shape) < 0.05] = np.nan
    return pd.DataFrame(values, [f"gene {k}" for k in range(row_count)], list("abcde"))


def fit_model(spec, data=None, **options):
    data = draw_table() if data is None else data
    arm = pd.Categorical(list("yxyxy"), categories=["y", "x"])
    conditions = pd.DataFrame({"time": [0, 1, 2, 4, 8], "arm": arm})
    design = pd.DataFrame({"level": 1.0, "late": [0, 0, 0, 1, 1]})
    constants = {"X": design, "R": 0.5 + 0.5 * np.eye(5)}
    return ms.fit(spec, data, conditions, constants, starts=2, **options)


def save_and_load(fit, directory):
    fit.save(directory / "fit.mixspec", keep_unused=True)
    return ms.load(directory / "fit.mixspec")


def assert_fits_equal(restored, original):
    assert (
        restored.spec == original.spec
        and restored.notes == original.notes
        and restored.classes == original.classes
    )
    assert restored.summary() == original.summary()
    np.testing.assert_array_equal(restored.history, original.history)
    for name in ("candidates", "solutions", "means", "coef", "membership", "conditions"):
        assert_frame_equal(getattr(restored, name), getattr(original, name), check_exact=True)
    for name in ("glance", "augment", "impute", "tidy"):
        assert_frame_equal(getattr(restored, name)(), getattr(original, name)(), check_exact=True)
    rows = original.sample(10, seed=1)
    assert_frame_equal(restored.sample(10, seed=1), rows)
    assert_series_equal(restored.logpdf(rows), original.logpdf(rows), check_exact=True)


@pytest.mark.filterwarnings("ignore:the clusters overlap")
@pytest.mark.parametrize("spec", SPECS)
def test_a_loaded_or_unpickled_fit_is_the_original(spec, tmp_path):
    fit = fit_model(spec)
    assert_fits_equal(save_and_load(fit, tmp_path), fit)
    assert_fits_equal(pickle.loads(pickle.dumps(fit)), fit)


def draw_visits():
    """Return a shuffled long table with text ids, categories, dates and missing values."""
    rows, _ = long_oracle.draw_cohort(df=5, grid=True)
    rows["id"] = "s" + rows["id"].astype(str)
    rows["sex"] = pd.Categorical(rows["sex"], ["m", "f"])
    rows["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(30 * rows["time"], "D")
    rows["count"] = rows["id"].str.len() - 1
    rows["size"] = np.exp(rows["y"] / 4)
    rows["class"] = rows["id"].map({"s1": "up", "s2": "up", "s69": "down"})
    rows.loc[::11, "y"] = rows.loc[5::40, "dose"] = np.nan
    return rows.sample(frac=1, random_state=0)


def fit_cohort_model(text, wide=False, **options):
    data = draw_visits()
    if wide:
        options["covariates"] = data.groupby("id")[["sex", "age"]].first()
        data = data.pivot(index="id", columns="visit", values="y").add_prefix("t")
    return ms.fit(f"G = 2; {text}", data, starts=1, **options), data, options.get("covariates")


COHORT_CASES = {
    "growth": ("log(size) ~ ns(time, df = 2) + common(dose) + (1 + time | id); prop ~ sex", {}),
    "serial": (
        "y ~ date + (1 | id); cov ~ sigma2_g * ar1(rho_common, date); family ~ t; noise ~ uniform",
        {"weights": "count", "known": "class"},
    ),
    "variables": (
        "mean ~ variable * time; cov ~ volume_g * random_common(1) + omega_g * Delta_g(variable)",
        {"id": "id", "value": ["y", "w"], "weights": "count", "rescale_weights": True},
    ),
    "regressions": ("y ~ poly(age, 2) | age; family ~ contaminated; prior ~ ridge", {}),
    "panel": ("y ~ free + sex; cov ~ ante_g(1)", {"id": "id", "column": "visit"}),
    "curves": ("y ~ logistic(time, mid_g, width_common) + (1 + time || id)", {}),
    "delayed": (
        "mean[1] ~ exp(-rate_g * time); mean[2] = k_common * delay(mean[1], time, 1)",
        {"id": "id", "value": "y"},
    ),
    "shapes": ("mean[1] ~ peak(time); mean[2] ~ convex(time); prior ~ conjugate", {"wide": True}),
    "amplitude": ("cov ~ random_g(1 + mean) + omega_g * I; prop ~ age", {"wide": True}),
    "covariates": ("mean ~ free * sex; mean[2] ~ time; cov ~ tied", {"wide": True}),
}


def iter_tables(fit, data, covariates):
    """Yield every table of `fit`, or the error message if the table is undefined."""
    calls = ["candidates", "solutions", "means", "coef", "prop_coef", "proportions", "conditions"]
    calls += ["glance", "augment", "impute", "tidy", "curves", "random_effects", "outliers"]
    calls += ["check", "adequacy", partial(fit.covariance, 2), partial(fit.design, 1)]
    calls += [partial(fit.sample, 9), partial(fit.predict_proba, data, covariates=covariates)]
    calls += [lambda: fit.update("family ~ t(df = 9)").coef, partial(fit.anova, "information")]
    for call in calls:
        try:
            value = getattr(fit, call) if isinstance(call, str) else call
            yield pd.DataFrame(value() if callable(value) else value)
        except ms.MixspecError as error:
            yield pd.DataFrame([str(error)])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", COHORT_CASES)
def test_long_data_covariates_shapes_and_priors_round_trip(name, tmp_path):
    original, *data = fit_cohort_model(COHORT_CASES[name][0], **COHORT_CASES[name][1])
    restored = save_and_load(original, tmp_path)
    assert (restored.spec, restored.notes, restored.classes) == (
        original.spec,
        original.notes,
        original.classes,
    )
    assert restored.summary() == original.summary() and restored.objective == original.objective
    pairs = list(zip(iter_tables(restored, *data), iter_tables(original, *data), strict=True))
    for pair in pairs:
        assert_frame_equal(*pair, check_exact=True)
    assert (
        sum(restored_table.shape == (1, 1) for restored_table, _ in pairs) <= 3
    )  # means, Σ and random effects
    assert_frame_equal(
        pickle.loads(pickle.dumps(original)).augment(), original.augment(), check_exact=True
    )


def test_a_loaded_fit_tests_updates_and_plots_as_the_original(tmp_path):
    known = pd.Series(["high"] * 5 + [None] * 80 + ["low"] * 5, draw_table().index)
    data = draw_table().assign(e=3.0)
    data.iloc[40] = np.nan
    fit = fit_model("G = 2; mean ~ time; cov ~ tied", data, known=known, weights=np.arange(90) % 3)
    restored = save_and_load(fit, tmp_path)
    assert_fits_equal(restored, fit)
    assert restored.test("mean[2] ~ 1").summary() == fit.test("mean[2] ~ 1").summary()
    assert ms.lrt(restored, fit.update("mean ~ free")).df == 4
    lines = [[line.get_ydata() for line in f.plot.history().lines] for f in (restored, fit)]
    np.testing.assert_equal(*lines)


def test_alternative_solution_is_saved_as_the_selected_solution(tmp_path):
    fit = ms.fit("G = 4", ms.datasets.load("iris").data).solution(1)
    restored = save_and_load(fit, tmp_path)
    assert restored.loglik == fit.loglik < restored.solution(0).loglik


INDEXES = {
    "range": pd.RangeIndex(5, 185, 2, name="row"),
    "whole": pd.Index(np.arange(90)[::-1] + 2**60),
    "float": pd.Index([np.nan, np.inf, *np.linspace(0, 1, 88)]),
    "mixed": pd.Index([None, 1, 2.5, "é\ud800", ("a", 1), True, b"x", pd.NA, *range(2, 84)]),
    "repeated": pd.Index(["a", "b", None] * 30, name=("gene", 1)),
    "nullable": pd.Index([None, *range(89)], dtype="Int64"),
    "string": pd.Index([None, *map(str, range(89))], dtype="string"),
    "category": pd.CategoricalIndex(["b", "a", None] * 30, ["b", "a", "c"], ordered=True),
    "times": pd.date_range("2020-01-01", periods=90),
    "zoned": pd.date_range("2020-03-01", periods=90, tz="Europe/Paris"),
    "dates": pd.Index([datetime.date(2020, 1, 1 + k % 28) for k in range(90)]),
    "durations": pd.to_timedelta(np.arange(90) ** 2, "min"),
    "periods": pd.period_range("2020-01", periods=90, freq="M"),
    "intervals": pd.interval_range(0, 90),
    "levels": pd.MultiIndex.from_product([["u", "t", None], range(30)], names=["arm", None]),
}


@pytest.mark.parametrize("name", INDEXES)
def test_every_kind_of_index_round_trips(name, tmp_path):
    data = draw_table().set_axis(INDEXES[name]).set_axis(INDEXES[name][-5:], axis=1)
    restored = save_and_load(ms.fit("G = 1; cov ~ diag", data), tmp_path)
    assert_index_equal(restored.labels.index, data.index, exact=True)
    assert_index_equal(restored.impute().columns, data.columns, exact=True)


def test_a_label_that_needs_pickle_is_refused_and_the_old_file_kept(tmp_path):
    path = tmp_path / "fit.mixspec"
    path.write_text("old")
    fit = ms.fit("G = 1", draw_table().set_axis([frozenset([k]) for k in range(90)]))
    with pytest.raises(ms.DataError, match=r"frozenset.*astype\(str\)"):
        fit.save(path)
    assert path.read_text() == "old"


def test_an_interrupted_save_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    fit = fit_model("G = 1")
    path = tmp_path / "fit.mixspec"
    path.write_text("old")

    def raise_interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(np.lib.format, "write_array", raise_interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_bad_paths_are_named(tmp_path):
    fit = fit_model("G = 1")
    with pytest.raises(ms.DataError, match="make its directory first"):
        fit.save(tmp_path / "absent" / "fit.mixspec")
    with pytest.raises(ms.DataError, match="is a directory"):
        fit.save(tmp_path)
    with pytest.raises(ms.DataError, match="there is no file"):
        ms.load(tmp_path / "absent")
    (tmp_path / "pickled").write_bytes(pickle.dumps(fit))
    with pytest.raises(ms.DataError, match="not a saved fit"):
        ms.load(tmp_path / "pickled")


@pytest.fixture(scope="module")
def saved_fit(tmp_path_factory):
    fit = fit_model("G = 2; mean ~ time")
    path = tmp_path_factory.mktemp("saved") / "fit.mixspec"
    fit.save(path)
    return fit, path


@settings(max_examples=150)
@given(st.floats(0, 1, exclude_max=True), st.integers(1, 255), st.booleans())
def test_damage_anywhere_is_an_error_or_harmless(
    saved_fit, relative_offset, bit_mask, is_truncated
):
    fit, path = saved_fit
    content = bytearray(path.read_bytes())
    damaged = path.with_name("damaged")
    offset = int(relative_offset * len(content))
    content[offset] ^= bit_mask
    damaged.write_bytes(content[:offset] if is_truncated else content)
    try:
        restored = ms.load(damaged)
    except ms.DataError as error:
        assert "damaged" in str(error)
    else:
        assert_frame_equal(restored.augment(), fit.augment(), check_exact=True)


def rewrite_archive(path, target, record=None, arrays=None, compression=zipfile.ZIP_STORED):
    with (
        zipfile.ZipFile(path) as source_archive,
        zipfile.ZipFile(target, "w", compression) as target_archive,
    ):
        target_archive.writestr(
            "fit.json", json.dumps(json.loads(source_archive.read("fit.json")) | (record or {}))
        )
        for name in set(source_archive.namelist()) - {"fit.json"}:
            with target_archive.open(name, "w") as entry:
                np.save(entry, (arrays or {}).get(name, np.load(source_archive.open(name))))
    return target


def test_newer_altered_pickled_and_oversized_files_are_refused(saved_fit, tmp_path, monkeypatch):
    path = saved_fit[1]
    target = tmp_path / "other"
    assert ms.load(rewrite_archive(path, target, {"added": 1})).loglik == saved_fit[0].loglik
    with pytest.raises(ms.DataError, match=r"version 5, newer.*upgrade"):
        ms.load(rewrite_archive(path, target, {"version": 5}))
    with pytest.raises(ms.DataError, match="altered"):
        ms.load(rewrite_archive(path, target, arrays={"parameters/means.npy": np.zeros((1, 2, 5))}))
    with pytest.raises(ms.DataError, match="allow_pickle"):
        ms.load(rewrite_archive(path, target, arrays={"data/values.npy": np.array([{}])}))
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 1000)
    with pytest.raises(ms.DataError, match="would expand"):
        ms.load(rewrite_archive(path, target, compression=zipfile.ZIP_DEFLATED))


def test_load_requires_the_same_registered_function(tmp_path, monkeypatch):
    from mixspec.language import registry

    monkeypatch.setattr(registry, "functions", dict(registry.functions))
    ms.register("bend", np.sqrt)
    fit = fit_model("G = 2; mean ~ bend(time)")
    assert_fits_equal(save_and_load(fit, tmp_path), fit)
    ms.register("bend", np.square)
    with pytest.raises(ms.DataError, match="not the one that it was fitted with"):
        ms.load(tmp_path / "fit.mixspec")
    del registry.functions["bend"]
    with pytest.raises(ms.DataError, match=r"mixspec\.register"):
        ms.load(tmp_path / "fit.mixspec")


@pytest.mark.parametrize(
    "path", sorted(SAVED_DIRECTORY.glob("version-1/*.mixspec")), ids=lambda p: p.stem
)
def test_files_of_version_1_load_completely(path):
    """These files are never written again. Their log-likelihoods are checked against scipy's."""
    import oracle

    fit = ms.load(path)
    with zipfile.ZipFile(path) as archive:
        record = json.loads(archive.read("fit.json"))
        values, weights, known = (
            record["data"][name] and np.load(archive.open(f"data/{name}.npy"))
            for name in ("values", "weights", "known")
        )
    assert fit.spec == ms.parse(record["spec"])
    assert fit.solutions["loglik"].tolist() == record["solutions"]["loglik"]
    data = pd.DataFrame(values, fit.labels.index, fit.means.columns)
    known = None if known is None else np.where(known < 0, np.nan, known)
    assert oracle.compute_loglik(fit, data, weights, known) == pytest.approx(fit.loglik, abs=1e-6)
    assert list(fit.classes.values()) == list(record["classes"].values())
    assert fit.labels.index[7] == "gene 7" and list(fit.conditions["time"]) == [0, 1, 2, 4, 8]
    assert fit.candidates["bic"].iloc[0] == pytest.approx(fit.bic)
    assert fit.update("prop ~ equal").loglik <= fit.loglik + 1e-4


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", COHORT_CASES)
def test_files_of_version_2_load_completely(name):
    """These files are never written again, nor is the table of their parameters."""
    fit = ms.load(SAVED_DIRECTORY / "version-2" / f"{name}.mixspec")
    expected = pd.read_csv(SAVED_DIRECTORY / "version-2" / "estimates.csv").query("file == @name")
    actual = fit.tidy(None)
    assert actual["term"].tolist() == expected["term"].fillna("").tolist()
    np.testing.assert_allclose(actual["estimate"], expected["estimate"], rtol=1e-6, atol=1e-9)
    assert fit.candidates["bic"].iloc[0] == pytest.approx(fit.bic)
    assert len(fit.augment()) >= len(fit.labels) and fit.summary()
