"""Default settings read a table correctly or refuse it: sheets, keys, codes and layouts."""

import numpy as np
import pandas as pd
import pytest

import mixspec as ms
from mixspec.cli import main
from mixspec.integrations.estimator import Mixture

ROW_COUNT = 60
SAMPLES = ["mut_r1", "mut_r10", "wt_r1", "wt_r10"]
SHEET = pd.DataFrame({"sample": SAMPLES[::-1], "strain": ["wt", "wt", "mut", "mut"]})
SPEC = "G = 1; cov ~ diag"


def make_table(column_names="ab"):
    values = np.random.default_rng(0).normal(size=(ROW_COUNT, len(column_names)))
    return pd.DataFrame(values, columns=list(column_names))


def make_visits():
    visits = pd.DataFrame({"id": np.arange(ROW_COUNT) // 4, "time": np.arange(ROW_COUNT) % 4})
    return visits.assign(y=make_table()["a"] + 10, age=40.0 + visits["id"])


def get_columns(data):
    return list(ms.fit(SPEC, data).means.columns)


@pytest.fixture
def write_csv(tmp_path):
    def write_table(table, name="table.csv", index=False):
        table.to_csv(tmp_path / name, index=index)
        return str(tmp_path / name)

    return write_table


@pytest.mark.parametrize(
    "template", ["bam/{}.bam", "{}_S3_L001.sorted.bam", r"C:\run 2\{}Aligned_out.bam", "X.{}"]
)
def test_sample_sheet_matches_names_inside_paths(template, write_csv):
    data = make_table([template.format(name) for name in SAMPLES])
    for sheet in (SHEET, SHEET.set_index("sample"), write_csv(SHEET)):
        strains = ms.fit(SPEC, data, sheet).conditions["strain"]
        assert strains.tolist() == ["mut", "mut", "wt", "wt"]


def test_sample_sheet_of_paths_matches_short_names():
    sheet = SHEET.assign(sample="bam/" + SHEET["sample"].str.replace("_", "-") + ".bam")
    strains = ms.fit(SPEC, make_table(SAMPLES), sheet).conditions["strain"]
    assert strains.tolist() == ["mut", "mut", "wt", "wt"]


def test_sample_sheet_that_contradicts_the_names_is_refused():
    data = make_table(SAMPLES)
    with pytest.raises(ms.DataError, match="drop sample"):
        ms.fit(SPEC, data, SHEET.assign(sample=["p", "q", "s", "u"]))
    with pytest.raises(ms.DataError, match="strain of conditions contradicts"):
        ms.fit(SPEC, data, SHEET[["strain"]])
    assert len(ms.fit(SPEC, data, {"strain": ["mut", "mut", "wt", "wt"]}).conditions) == 4


@pytest.mark.parametrize("ids", [np.arange(ROW_COUNT), [f"p{k}" for k in range(ROW_COUNT)]])
def test_shuffled_tables_are_joined_by_id(ids, write_csv):
    data = make_table().assign(id=ids)[["id", "a", "b"]]
    covariates = pd.DataFrame({"age": 50 + 5 * data["a"].round(1), "id": ids})
    shuffled = covariates.sample(frac=1, random_state=0).reset_index(drop=True)
    spec = "G = 1; mean ~ free * age"
    expected = ms.fit(spec, data[["a", "b"]], covariates=covariates[["age"]]).loglik
    weighted = ms.fit(SPEC, data[["a", "b"]], weights=covariates["age"].to_numpy()).loglik
    for table in (data, data.set_index("id"), write_csv(data)):
        for source in (shuffled, shuffled.set_index("id"), write_csv(shuffled, "covariates.csv")):
            assert ms.fit(spec, table, covariates=source).loglik == pytest.approx(expected)
        for source in (shuffled, shuffled.set_index("id")["age"]):
            assert ms.fit(SPEC, table, weights=source).loglik == pytest.approx(weighted)


def test_shared_index_outranks_a_column_of_ranks():
    data = make_table().sample(frac=1, random_state=0)
    ranks = pd.DataFrame({"rank": data["a"].rank().astype(int) - 1, "id": data.index + 1})
    spec = "G = 1; mean ~ free * rank"
    expected = ms.fit(spec, data, covariates={"x": [0] * ROW_COUNT, "rank": ranks["rank"].tolist()})
    for source in (ranks, ranks.sort_index(), ranks.sort_index().reset_index(drop=True)):
        assert ms.fit(spec, data, covariates=source).loglik == pytest.approx(expected.loglik)


def test_covariates_with_other_identifiers_are_refused(write_csv):
    data = make_table().rename(index="p{}".format)
    covariates = pd.DataFrame({"age": data["a"].to_numpy(), "patient_id": range(ROW_COUNT)})
    with pytest.raises(ms.DataError, match="drop patient_id"):
        ms.fit(SPEC, data, covariates=write_csv(covariates))


@pytest.mark.parametrize("code", [-999, 9999, 99, -99.9])
def test_undeclared_code_is_refused_until_declared(code, write_csv):
    data = make_table()
    data.loc[[3, 8], "b"] = code
    path = write_csv(data)
    for source in (data, data.to_numpy(), path, ms.read(path)):
        with pytest.raises(ms.DataError, match=rf"{code} is in 2 cells.*na_values.*real_values"):
            ms.fit(SPEC, source)
    missing = ms.fit(SPEC, ms.read(path, na_values=[code]))
    assert missing.means["b"].item() == pytest.approx(data["b"].drop([3, 8]).mean(), abs=1e-3)
    data.attrs["real_values"] = [code]
    for source in (data, ms.read(path, real_values=[code])):
        fit = ms.fit(SPEC, source)
        assert fit.means["b"].item() == pytest.approx(data["b"].mean())
        assert len(fit.predict(path)) == ROW_COUNT


def test_code_is_refused_by_every_route():
    data = make_table("abcd")
    fit = ms.fit(SPEC, data)
    data.loc[3, "b"] = -999
    calls = [
        lambda: fit.predict(data.iloc[[3]]),
        lambda: ms.genes.screen(data),
        lambda: ms.genes.profiles(data),
        lambda: ms.views(None, data),
        lambda: ms.discriminant(SPEC, data, np.arange(ROW_COUNT) % 2),
        lambda: Mixture(SPEC).fit(data.to_numpy()),
        lambda: ms.fit("G = 1; mean ~ free + b", data, covariates=["b"]),
        lambda: fit.update("mean ~ free + z", covariates={"z": data["b"].tolist()}),
        lambda: ms.fit("G = 2; cov ~ Sigma_common", data[["a"]], starts=1).relate(data["b"]),
    ]
    for call in calls:
        with pytest.raises(ms.DataError, match="-999 is in 1 cell"):
            call()
    assert Mixture(SPEC, real_values=[-999]).fit(data.to_numpy()).means_.min() < -10


@pytest.mark.parametrize("name", ["y", "age"])
def test_code_in_long_data_is_refused_only_where_used(name):
    visits = make_visits().assign(unused=[-999, *range(1, ROW_COUNT)])
    spec = "G = 1; log(y) ~ time + age"
    fit = ms.fit(spec, visits, id="id")
    assert "999" not in " ".join(fit.notes)
    visits.loc[:3, name] = 9999
    for call in (lambda: ms.fit(spec, visits, id="id"), lambda: fit.predict(visits[:8])):
        with pytest.raises(ms.DataError, match=rf"9999 is in 4 cells \(column {name}\)"):
            call()
    visits.attrs["real_values"] = [9999]
    assert np.isfinite(ms.fit(spec, visits, id="id").loglik)


def test_command_line_declares_codes_in_both_files(write_csv, capsys):
    data = make_table("abc")
    data.loc[3] = -999
    arguments = ["fit", "G = 1; mean ~ free + c", write_csv(data[["a", "b"]])]
    arguments += ["--covariates", write_csv(data[["c"]], "covariates.csv")]
    assert main(arguments) != 0
    assert "--real-values -999" in capsys.readouterr().err
    assert main([*arguments, "--na-values", "-999"]) == 0
    assert main([*arguments, "--real-values", "-999"]) == 0


def test_outliers_and_extreme_values_are_not_missing_codes():
    data = make_table()
    data.loc[3, "b"] = 1234.5
    assert abs(ms.fit("G = 1; family ~ t", data).means["b"].item()) < 1
    counts = np.random.default_rng(0).lognormal(4, 1.5, (12, 3000)).round()
    counts[:, 0] = [*range(11), 999]
    assert np.isfinite(ms.fit(SPEC, counts).loglik)


@pytest.mark.parametrize("label", ["Don't know", "Vet ikke"])
def test_labelled_nonresponse_among_ratings_is_refused(label, tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    ratings = pd.DataFrame(np.random.default_rng(0).integers(1, 6, (ROW_COUNT, 2)) * 1.0)
    ratings = ratings.add_prefix("q")
    ratings.loc[:3, "q1"] = 8
    path = tmp_path / "survey.sav"
    labels = {"q1": {1: "Never", 5: "Always", 8: label}}
    pyreadstat.write_sav(ratings, path, variable_value_labels=labels)
    for spec in (SPEC, "G = 1; q1 ~ 1", "G = 1; family ~ ordinal"):
        with pytest.raises(ms.DataError, match=f'8, labelled "{label}"'):
            ms.fit(spec, path)
    for option, expected in (("na_values", ratings["q1"][4:]), ("real_values", ratings["q1"])):
        fit = ms.fit(SPEC, ms.read(path, **{option: [label]}))
        assert fit.means["q1"].item() == pytest.approx(expected.mean(), abs=1e-3)


def test_nonresponse_is_no_end_of_an_ordinal_scale():
    levels = ["low", "middle", "high", "Don't know"]
    answers = pd.DataFrame({"q": pd.Categorical(levels * 10, levels, ordered=True)})
    with pytest.raises(ms.DataError, match="Don't know"):
        ms.fit("G = 1; family ~ ordinal", answers)
    assert ms.fit("G = 1; family ~ categorical", answers).n_params == 3


@pytest.mark.parametrize("name", ["subject", "patient_no", "site_id", "counter"])
@pytest.mark.parametrize("position", [0, 1, 2])
def test_frame_and_file_set_aside_the_same_counter(name, position, write_csv):
    data = make_table()
    data.insert(position, name, np.arange(ROW_COUNT) + 1)
    assert get_columns(data) == get_columns(write_csv(data)) == ["a", "b"]
    assert name in get_columns(ms.read(write_csv(data), columns=list(data), index=False))
    data.attrs["measured_columns"] = [name]
    assert name in get_columns(data)


def test_shuffled_counter_of_unknown_name_is_refused(write_csv):
    data = make_table().assign(chip=np.random.default_rng(0).permutation(ROW_COUNT) + 100)
    for source in (data, write_csv(data)):
        with pytest.raises(ms.DataError, match=r"set_index\('chip'\)"):
            ms.fit(SPEC, source)


def test_frame_and_file_refuse_a_column_that_is_mostly_nd(write_csv):
    data = make_table().astype({"b": object})
    data.loc[:40, "b"] = "ND"
    for source in (data, write_csv(data)):
        with pytest.raises(ms.DataError, match="ND"):
            ms.fit(SPEC, source)


@pytest.mark.parametrize("id_format", [int, "p{}".format])
def test_long_table_fitted_as_wide_is_refused(id_format, write_csv):
    visits = make_visits()[["time", "id", "y"]]
    visits["id"] = visits["id"].map(id_format)
    path = write_csv(visits)
    for source in (visits, visits.set_index("id"), path, ms.read(path)):
        with pytest.raises(ms.DataError, match='id="id", value="y"'):
            ms.fit(SPEC, source)
    assert get_columns(ms.read(path, columns=["time", "y"])) == ["time", "y"]


def test_repeated_genes_and_classes_are_not_long():
    genes = make_table(["day_1", "day_2"]).assign(gene=[f"g{k // 3}" for k in range(ROW_COUNT)])
    assert get_columns(genes) == ["day_1", "day_2"]
    assert get_columns(make_table().assign(tissue=["liver", "lung"] * 30)) == ["a", "b"]


def test_fitted_columns_of_new_rows_are_data(write_csv, tmp_path):
    rng = np.random.default_rng(0)
    numbers = pd.DataFrame(rng.integers(1, 6, (ROW_COUNT, 3)), columns=["q1", "q2", "q3"])
    first_rows = numbers[:5].assign(q1=[1, 2, 3, 4, 5])
    cases = [
        ("family ~ categorical", numbers.map("abcdef".__getitem__), first_rows[:3], "abcdef"),
        ("family ~ ordinal", numbers, first_rows[:3], range(6)),
        ("cov ~ diag", numbers, first_rows, range(6)),
    ]
    for statement, data, rows, levels in cases:
        fit = ms.fit(f"G = 1; {statement}", data)
        new = rows.map(levels.__getitem__)
        assert fit.logpdf(write_csv(new)).tolist() == pytest.approx(fit.logpdf(new).tolist())
        fit.save(tmp_path / "fit.mixspec")
        assert main(["predict", str(tmp_path / "fit.mixspec"), write_csv(new)]) == 0


def test_all_zero_binary_rows_get_no_note(write_csv):
    items = (make_table("abcd") > 0.5).astype(int)
    assert (items.sum(axis=1) == 0).mean() > 0.15
    for source in (items, write_csv(items)):
        assert "zeros" not in " ".join(ms.fit("G = 1; family ~ binomial", source).notes)


def test_two_spellings_of_a_used_level_are_refused():
    visits = make_visits().assign(sex=np.repeat(["male", "Male", "female"], 20))
    assert "Male" not in " ".join(ms.fit("G = 1; y ~ time", visits, id="id").notes)
    with pytest.raises(ms.DataError, match="both 'Male' and 'male'"):
        ms.fit("G = 1; y ~ sex", visits, id="id")
    with pytest.raises(ms.DataError, match="both 'Male' and 'male'"):
        ms.fit("G = 1; family ~ categorical", visits[["sex"]])
    for levels in (pd.Categorical(visits["sex"]), np.repeat(["AA", "Aa", "aa"], 20)):
        assert len(ms.fit("G = 1; y ~ sex", visits.assign(sex=levels), id="id").coef) == 3


def test_clustered_column_in_a_second_role_is_refused():
    data = make_table("abc").abs()
    with pytest.raises(ms.DataError, match=r"covariates=\['c'\]"):
        ms.fit("G = 2; prop ~ c", data, covariates=data[["c"]])
    with pytest.raises(ms.DataError, match=r"np.delete\(data, 2, axis=1\)"):
        ms.fit(SPEC, data.to_numpy(), weights=data["c"].to_numpy())
