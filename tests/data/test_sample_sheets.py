"""Sample sheets, conditions in column names, and count normalization."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixspec as ms
from mixspec.data.conditions import ColumnMetadata

SAMPLE_NAMES = [
    f"{strain}_{hour}h_r{k}" for strain in ("WT", "KO") for hour in (0, 12) for k in (1, 2)
]
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 8)), columns=SAMPLE_NAMES)
SHEET = pd.DataFrame({"strain": [name[:2] for name in SAMPLE_NAMES], "hour": [0, 0, 12, 12] * 2})
SHEET["sample"] = SAMPLE_NAMES
SPEC = "G = 1; cov ~ omega_g * I"


def build_csv_text(names):
    rows = [",".join(["gene", *names])]
    rows += [
        f"g{k}," + ",".join(map(str, np.resize(row, len(names)))) for k, row in DATA.iterrows()
    ]
    return "\n".join(rows)


@pytest.mark.parametrize("through_pandas", [False, True])
def test_a_repeated_time_is_a_replicate(through_pandas, tmp_path):
    path = tmp_path / "genes.csv"
    path.write_text(build_csv_text(list("000222444")))
    fit = ms.fit(f"{SPEC}; mean ~ time", pd.read_csv(path, index_col=0) if through_pandas else path)
    assert list(fit.conditions["time"]) == [0, 0, 0, 2, 2, 2, 4, 4, 4]
    assert (
        any("replicates" in note for note in fit.notes) and fit.anova().attrs["unit"] == "columns"
    )


@pytest.mark.parametrize(
    ("names", "times"),
    [
        ("0 0.5 0.5 1", [0, 0.5, 0.5, 1]),
        ("0h 2h 0h 2h", [0, 2, 0, 2]),
        ("0 0.1 0.2 0.5 1 1.1", [0, 0.1, 0.2, 0.5, 1, 1.1]),
        ("0 0.1 1 10", [0, 0.1, 1, 10]),
        (" ".join(f"{k / 10:g}" for k in range(14)), np.arange(14) / 10),
    ],
)
def test_only_renamed_repeats_lose_their_decimals(names, times):
    columns = pd.read_csv(io.StringIO(build_csv_text(names.split())), index_col=0).columns
    assert_allclose(ColumnMetadata.from_arguments(columns).conditions["time"], times)


@pytest.mark.parametrize("form", ["column", "index", "dict", "file"])
def test_a_sheet_is_matched_by_name_and_may_list_more(form, tmp_path):
    sheet = SHEET.sample(frac=1, random_state=0).reset_index(drop=True)
    sheet.to_csv(tmp_path / "samples.csv", index=False)
    forms = {"column": sheet, "index": sheet.set_index("sample"), "dict": sheet.to_dict("list")}
    conditions = forms.get(form, tmp_path / "samples.csv")
    fit = ms.fit(SPEC, DATA.drop(columns="KO_0h_r2"), conditions)
    assert fit.conditions[["strain", "hour"]].equals(SHEET.set_index("sample").drop("KO_0h_r2"))
    assert any("1 sample that the data lack" in note for note in fit.notes)


def test_a_sheet_that_nearly_matches_is_not_taken_by_position():
    with pytest.raises(ms.DataError, match="lacks WT_0h_r1"):
        ms.fit(SPEC, DATA, SHEET.replace("WT_0h_r1", "WT_0h_R1"))
    with pytest.raises(ms.DataError, match="WT_0h_r1 twice"):
        ms.fit(SPEC, DATA, pd.concat([SHEET, SHEET[:1]]))
    with pytest.raises(ms.DataError, match="drop sample to match the rows by position"):
        ms.fit(SPEC, DATA, SHEET.assign(sample=list("abcdefgh")))


def test_conditions_are_read_from_the_names():
    conditions = ms.fit(SPEC, DATA, "{strain}_{hour}h_r{replicate}").conditions
    assert (
        conditions[["strain", "hour"]].to_numpy().tolist() == SHEET.iloc[:, :2].to_numpy().tolist()
    )
    assert list(ms.fit(SPEC, DATA, "{strain}_{}").conditions) == ["strain"]
    with pytest.raises(ms.DataError, match="WT_0h_r1"):
        ms.fit(SPEC, DATA, "{strain}-{hour}")
    with pytest.raises(ms.DataError, match="between"):
        ms.fit(SPEC, DATA, "{strain}{hour}")


@pytest.mark.usefixtures("close_figures")
@pytest.mark.parametrize(
    ("template", "mean"),
    [("{:02d}d", "ns(time, df = 2)"), ("ZT{}", "harmonic(time, 24)"), ("{}", "increasing(time)")],
)
def test_times_as_text_are_numbers_where_numbers_are_needed(template, mean):
    times = np.array([16, 0, 4, 100] * 2)
    labels = {"time": [template.format(time) for time in times]}
    text_fit, numeric_fit = (
        ms.fit(f"{SPEC}; mean ~ {mean}", DATA, conditions)
        for conditions in (labels, {"time": times})
    )
    assert text_fit.loglik == pytest.approx(numeric_fit.loglik)
    assert any(f"{template.format(4)} = 4" in note for note in text_fit.notes)
    factor_fit = ms.fit(f"{SPEC}; mean ~ time", DATA, labels)
    assert len(factor_fit.coef) == 4 and len(factor_fit.shapes()) == 6
    ticks = [tick.get_text() for tick in factor_fit.plot.means()[0].get_xticklabels()]
    assert ticks == [template.format(time) for time in (0, 4, 16, 100)]


def test_a_shape_runs_along_an_ordered_categorical(tmp_path):
    order = ["egg", "larva", "pupa", "adult"]
    stage = {"stage": pd.Categorical(order * 2, order, ordered=True)}
    data = DATA + np.array([0, 3, 2, 1] * 2)
    for shape in ("increasing", "peak"):
        fit = ms.fit(f"{SPEC}; mean ~ {shape}(stage)", data, stage)
        numeric_fit = ms.fit(f"{SPEC}; mean ~ {shape}(stage)", data, {"stage": [1, 2, 3, 4] * 2})
        assert fit.loglik == pytest.approx(numeric_fit.loglik)
    fit.save(tmp_path / "fit")
    assert "at stage larva" in ms.load(tmp_path / "fit").shapes()["description"][0]
    assert_allclose(fit.curves({"stage": order})["estimate"], fit.means.iloc[0, :4])
    with pytest.raises(ms.SpecError, match="numbers"):
        ms.fit(f"{SPEC}; mean ~ peak(stage)", data, {"stage": order * 2})


def test_standardised_rows_are_fitted_by_every_mclust_model():
    data = ms.genes.profiles(ms.datasets.load("heat_shock").data[:150], standardise=True)
    fit = ms.fit("G = 2; cov ~ mclust(?)", data, starts=1, n_jobs=1)
    common_covariance_fit = ms.fit("G = 2; cov ~ Sigma_common", data)
    assert fit.candidates["loglik"].notna().all() and fit.bic <= common_covariance_fit.bic + 0.01
    assert ms.lrt(fit.update("cov ~ diag"), fit.update("cov ~ full"), method="chisq").df > 0


def test_profiles_normalize_for_sequencing_depth():
    rng = np.random.default_rng(0)
    depth = np.array([1, 2, 4, 0.5, 1, 2])
    level = rng.uniform(500, 5000, (200, 1))
    level[:5] = 1
    log_fold_changes = np.outer(np.arange(200) >= 180, [0, 0, 0, 2, 2, 2])
    counts = pd.DataFrame(rng.poisson(level * depth * 2**log_fold_changes), columns=list("abcdef"))
    profiles = ms.genes.profiles(counts)
    factors = np.array(list(profiles.attrs["size_factors"].values()))
    assert_allclose(factors, depth / np.exp(np.log(depth).mean()), rtol=0.02)
    assert profiles.attrs["removed"]["low"] == [0, 1, 2, 3, 4] and len(profiles) == 195
    assert_allclose(profiles.loc[180:].mean(), [-1, -1, -1, 1, 1, 1], atol=0.05)
    top = ms.genes.profiles(counts, top=20, standardise=True)
    assert list(top.index) == list(range(180, 200))
    assert_allclose(top.std(axis=1), 1)
    assert any("size factors" in note for note in ms.fit(SPEC, profiles).notes)


def test_profiles_refuse_ambiguous_or_invalid_counts():
    assert_allclose(ms.genes.profiles(DATA), DATA.sub(DATA.mean(axis=1), axis=0))
    with pytest.raises(ms.DataError, match="counts=True"):
        ms.genes.profiles(np.exp(DATA + 6))
    with pytest.raises(ms.DataError, match="negative"):
        ms.genes.profiles(DATA, counts=True)
    with pytest.raises(ms.DataError, match="KO_0h_r1 has no counts"):
        ms.genes.profiles(np.exp(DATA + 6).round().assign(KO_0h_r1=0))
