import csv
import gzip
import io
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import psutil
import pytest

import mixspec as ms
from mixspec.cli import main

SPEC = "G = 2; mean ~ time; cov ~ tied"
OUTPUT_FILE_NAMES = (
    "assignments.csv candidates.csv fit.mixspec imputed.csv parameters.csv report.html"
)


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    slopes = np.repeat([0.3, -0.2], [50, 30])[:, None]
    values = (slopes * [0, 5, 10, 20] + rng.standard_normal((80, 4))).round(3)
    values[rng.random(values.shape) < 0.05] = np.nan
    names = pd.Index([f"gène{k}" for k in range(80)], name="gene")
    return pd.DataFrame(values, names, ["0", "5", "10", "20"])


@pytest.fixture
def run_cli(table, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table.to_csv("data.csv")

    def run_cli(*arguments, code=0):
        assert main(arguments) == code
        return capsys.readouterr()

    return run_cli


def test_fit_prints_the_summary_and_json_is_the_glance(run_cli):
    fit = ms.fit(SPEC, "data.csv", seed=3, starts=2, criterion="icl")
    flags = "--seed", "3", "--starts", "2", "--criterion", "icl", "--jobs", "1"
    assert run_cli("fit", SPEC, "data.csv", *flags).out.strip() == fit.summary().strip()
    output = run_cli("fit", SPEC, "data.csv", "--json", *flags)
    glance = json.loads(output.out)
    assert list(glance) == list(fit.glance().columns)
    assert (glance["loglik"], glance["q"], glance["converged"]) == (fit.loglik, None, True)
    assert "time was read from the column names" in output.err


def test_the_same_table_saved_in_other_ways_gives_the_same_json(run_cli, table, tmp_path):
    text = table.to_csv()
    files = {
        "tabs.txt": table.to_csv(sep="\t", na_rep="NA").encode(),
        "zipped.csv.gz": gzip.compress(text.encode()),
        "wide.csv": text.encode("utf-16"),
        "marked.csv": text.encode("utf-8-sig"),
        "european.csv": table.to_csv(sep=";", decimal=",").encode("cp1252"),
        "titled.csv": f"Results\n\n{text}\n\n".encode(),
        "padded.csv": text.replace(",", " , ").encode(),
        "from_r.txt": table.to_csv(sep="\t", index_label=False, na_rep="NA").encode(),
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    table.to_excel("book.xlsx")
    table.T.to_csv("turned.csv")
    table.assign(extra=1.5).to_csv("more.csv")
    other_arguments = [
        ["book.xlsx"],
        ["turned.csv", "--transpose"],
        ["more.csv", "--columns", "0,5,10,20"],
    ]
    expected = run_cli("fit", SPEC, "data.csv", "--json").out
    for arguments in [[name] for name in files] + other_arguments:
        assert run_cli("fit", SPEC, *arguments, "--json").out == expected, arguments


def test_a_mix_file_and_a_file_of_conditions(run_cli, tmp_path):
    (tmp_path / "model.mix").write_bytes(
        b"\xef\xbb\xbfG = 2 # two\r\nmean ~ dose\r\ncov ~ tied\r\n"
    )
    (tmp_path / "doses.csv").write_text("column,dose\n20,2\n10,1\n5,0.5\n0,0\n")
    actual = json.loads(
        run_cli("fit", "model.mix", "data.csv", "--conditions", "doses.csv", "--json").out
    )
    assert actual["loglik"] == pytest.approx(ms.fit(SPEC, "data.csv").loglik, abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "cov ~ omega_g * Delta_comon", "data.csv"], "^^^^^^^^^^^"),
        (["fit", SPEC, "absent.csv"], "absent.csv"),
        (["fit", "absent.mix", "data.csv"], "cannot read the model in absent.mix"),
        (["fit", "data.csv", SPEC], "the model comes first"),
        (["fit", SPEC, "data.csv", "--starts", "0"], "starts must be"),
        (["fit", SPEC, "data.csv", "--columns", "0,7"], "7"),
        (["fit", SPEC, "data.csv", "--out", "data.csv/results"], "is a file"),
        (["fit", "G = 1:1000000000", "data.csv"], "500"),
        (["test", "G = 2; cov ~ diag", SPEC, "data.csv", "--method", "chisq"], "nested"),
        (["explain", "mean ~ poly(time"], "never closed"),
    ],
)
def test_a_mistake_exits_2_with_a_message(run_cli, arguments, message):
    output = run_cli(*arguments, code=2)
    assert message in output.err and not output.out


def test_out_writes_all_files_and_overwrites_only_with_force(run_cli, table, tmp_path):
    run_cli("fit", SPEC, "data.csv", "--out", "a/b")
    output_directory = tmp_path / "a" / "b"
    assert sorted(path.name for path in output_directory.iterdir()) == OUTPUT_FILE_NAMES.split()
    fit = ms.load(output_directory / "fit.mixspec")
    rows = pd.read_csv(output_directory / "assignments.csv", index_col=0)
    assert rows["label"].to_dict() == fit.labels.to_dict()
    np.testing.assert_allclose(rows[["membership_1", "membership_2"]], fit.membership)
    np.testing.assert_allclose(ms.read(output_directory / "imputed.csv"), fit.impute())
    assert pd.read_csv(output_directory / "parameters.csv")["std_error"].notna().all()

    (output_directory / "mine.txt").write_text("keep")
    before = {path: path.read_bytes() for path in output_directory.iterdir()}
    assert "--force" in run_cli("fit", "G = 1", "data.csv", "--out", "a/b", code=2).err
    assert before == {path: path.read_bytes() for path in output_directory.iterdir()}
    run_cli("fit", "G = 1", "data.csv", "--out", "a/b", "--force")
    assert (
        ms.load(output_directory / "fit.mixspec").G == 1
        and (output_directory / "mine.txt").exists()
    )


def test_out_handles_days_with_one_observation(run_cli, tmp_path):
    rng = np.random.default_rng(0)
    days = np.concatenate([rng.choice(60, 4, replace=False) for _ in range(25)])
    visits = pd.DataFrame({"subject": np.repeat(np.arange(25), 4), "day": days})
    visits["weight"] = 0.2 * days + rng.standard_normal(100)
    with pytest.warns(UserWarning, match="id="):
        wide = ms.from_long(visits, "subject", "day", "weight").rename(index="subject {}".format)
    wide.rename_axis(index="subject", columns=None).to_csv("visits.csv")
    run_cli("fit", "G = 1; mean ~ time; cov ~ spherical", "visits.csv", "--out", "out")
    fit = ms.load(tmp_path / "out" / "fit.mixspec")
    np.testing.assert_allclose(
        fit.coef["estimate"], np.polyfit(days, visits["weight"], 1)[::-1], atol=1e-3
    )
    assert np.isfinite(fit.plot.heatmap(scale=True).images[0].get_array()).sum() == 100


def test_csv_output_escapes_spreadsheet_formulas(run_cli, table, tmp_path):
    names = ["=1+1", "@SUM(A1)", "+x", "-x", "-12", "a\r=2", *table.index[6:]]
    table.set_axis(pd.Index(names, name="=id")).rename(columns={"5": "=5"}).to_csv(
        "odd.csv", quoting=csv.QUOTE_NONNUMERIC
    )
    assert "apostrophe" in run_cli("fit", "G = 2", "odd.csv", "--out", "out").err
    for path in (tmp_path / "out").glob("*.csv"):
        with path.open(newline="", encoding="utf-8") as file:
            formula_like_cells = [
                c for row in csv.reader(file) for c in row if c.startswith(tuple("=+-@"))
            ]
        assert np.isfinite(np.array(formula_like_cells, float)).all()
    written = pd.read_csv(tmp_path / "out" / "assignments.csv", dtype=str).iloc[:5, 0]
    assert list(written) == ["'=1+1", "'@SUM(A1)", "'+x", "'-x", "-12"]
    assert ms.load(tmp_path / "out" / "fit.mixspec").labels.index[0] == "=1+1"


def test_test_command_gives_the_p_value_of_nlme(run_cli):
    ms.datasets.load("growth").data.to_csv("growth.csv")
    arguments = "test", "G = 1; mean ~ time", "G = 1", "growth.csv"
    result = json.loads(run_cli(*arguments, "--json").out)
    assert (result["df"], result["method"]) == (2, "chisq")
    assert result["p_value"] == pytest.approx(0.4701, abs=1e-4)
    assert "19 replicates" in run_cli(*arguments, "--method", "bootstrap", "--bootstrap", "19").out


@pytest.fixture
def visits(tmp_path):
    table = ms.datasets.load("pbc").data.query("id <= 60")
    table.to_csv(tmp_path / "visits.csv", index=False, sep=";", decimal=",")
    return table


@pytest.mark.parametrize(
    ("spec", "flags", "roles"),
    [
        ("G = 2; log(bili) ~ years + (1 | id); prop ~ age", "", {}),
        ("G = 1; mean ~ years", "--id id --value bili", {"id": "id", "value": "bili"}),
        ("G = 1; mean ~ variable", "--value bili,albumin", {"value": ["bili", "albumin"]}),
        ("G = 1; mean ~ variable", "--value bili --value age", {"value": ["bili", "age"]}),
    ],
)
def test_long_data_give_the_fit_of_python(run_cli, visits, spec, flags, roles):
    actual = json.loads(run_cli("fit", spec, "visits.csv", "--json", *flags.split()).out)
    expected = ms.fit(spec, visits, **roles)
    assert (actual["n"], actual["loglik"]) == pytest.approx((expected.n, expected.loglik))


def test_column_puts_long_data_on_the_grid(run_cli, table):
    table.reset_index().melt("gene", var_name="time").to_csv("long.csv", index=False)
    roles = "--id", "gene", "--value", "value", "--column", "time"
    long = run_cli("fit", SPEC, "long.csv", "--json", *roles)
    wide = run_cli("fit", SPEC, "data.csv", "--json")
    assert json.loads(long.out)["bic"] == pytest.approx(json.loads(wide.out)["bic"])


def test_name_similar_to_a_keyword_is_a_response_only_if_the_file_has_it(run_cli, visits):
    visits.rename(columns={"bili": "covariance"}).to_csv("odd.csv", index=False)
    assert "1 cluster" in run_cli("fit", "G = 1; covariance ~ years", "odd.csv").out
    assert "`cov`" in run_cli("fit", "G = 1; covariance ~ years", "visits.csv", code=2).err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "G = 2; mean ~ years", "visits.csv", "--id", "id"], "--value"),
        (["fit", "G = 2; mean ~ years", "visits.csv"], "--id and --value"),
        (["fit", "G = 2; bili ~ years", "visits.csv", "--id", "ID"], "did you mean `id`"),
        (["fit", "G = 2; bili ~ years", "visits.csv", "--covariates", "data.csv"], "their own"),
        (["predict", "absent", "visits.csv"], "absent"),
        (["predict", "visits.csv", "visits.csv"], "visits.csv"),
    ],
)
def test_a_mistake_with_long_data_exits_2(run_cli, visits, arguments, message):
    output = run_cli(*arguments, code=2)
    assert message in output.err and not output.out


def test_test_keeps_the_rows_and_subjects_that_both_models_have(run_cli, visits):
    null = "G = 1; bili ~ years"
    alt = "G = 1; bili ~ years + platelet + (1 | id)"
    output = run_cli("test", null, alt, "visits.csv", "--json", "--bootstrap", "9")
    null_loglik, alternative_loglik = (
        ms.fit(spec, visits.dropna(), id="id").loglik for spec in (null, alt)
    )
    assert json.loads(output.out)["statistic"] == pytest.approx(
        2 * (alternative_loglik - null_loglik)
    )
    assert f"lack of platelet: {visits['platelet'].isna().sum()} rows" in output.err


def test_a_long_fit_is_written_and_forecasts_new_subjects(run_cli, visits, tmp_path):
    run_cli("fit", "G = 2; bili ~ years + (1 | id)", "visits.csv", "--out", "out")
    fit = ms.load("out/fit.mixspec")
    output_directory = tmp_path / "out"
    model_variables = visits[["id", "years", "bili"]]
    pd.testing.assert_frame_equal(pd.read_csv(output_directory / "imputed.csv"), model_variables)
    pd.testing.assert_frame_equal(pd.read_csv(output_directory / "curves.csv"), fit.curves())
    effects = pd.read_csv(output_directory / "random_effects.csv", index_col="id")
    pd.testing.assert_frame_equal(effects, fit.random_effects())
    printed = pd.read_csv(io.StringIO(run_cli("predict", "out", "visits.csv").out))
    pd.testing.assert_frame_equal(printed, pd.read_csv(output_directory / "assignments.csv"))

    new = pd.DataFrame({"id": list("aab"), "years": [0.3, 7.7, 1], "bili": [9, None, None]})
    new.to_csv("new.csv", index=False)
    output = run_cli("predict", "out/fit.mixspec", "new.csv", "--json", "--out", "new")
    table = json.loads(output.out)
    assert (table["id"], table["label"]) == (["a", "b"], [fit.predict(new)["a"], None])
    assert "labelled NA: 1 subject" in output.err
    np.testing.assert_allclose(pd.read_csv("new/imputed.csv")["bili"], fit.impute(new=new)["bili"])

    run_cli("fit", "G = 1; bili ~ years", "visits.csv", "--id", "id", "--out", "out", "--force")
    assert not (output_directory / "random_effects.csv").exists()


def test_covariates_of_wide_data_are_matched_by_name(run_cli, table):
    arms = pd.Series(np.resize(["ctl", "LPS", "LPS"], 80), table.index, name="arm")
    arms.iloc[:2] = None
    arms.iloc[::-1].to_csv("arms.csv")
    flags = ["--covariates", "arms.csv", "--json"]
    spec = "G = 1; mean ~ time + arm"
    expected = ms.fit(spec, table, covariates=arms)
    null = ms.fit("G = 1; mean ~ time", table[2:])
    assert json.loads(run_cli("fit", spec, "data.csv", *flags).out)["loglik"] == expected.loglik
    test_result = json.loads(run_cli("test", "G = 1; mean ~ time", spec, "data.csv", *flags).out)
    assert test_result["statistic"] == pytest.approx(2 * (expected.loglik - null.loglik), abs=1e-4)
    expected.save("saved.mixspec")
    assert "--covariates" in run_cli("predict", "saved.mixspec", "data.csv", code=2).err
    labels = json.loads(run_cli("predict", "saved.mixspec", "data.csv", *flags).out)["label"]
    assert labels == [None, None] + [1] * 78


def test_explain_counts_and_renders(run_cli):
    assert "44" in run_cli("explain", "G = 3", "-p", "4").out
    assert r"\Sigma" in run_cli("explain", "G = 3", "--format", "latex").out


def test_screen_keeps_the_bimodal_gene(run_cli, tmp_path):
    rng = np.random.default_rng(0)
    genes = pd.DataFrame(rng.standard_normal((60, 4)), columns=["a", "split", "c", "d"])
    genes["split"] += np.repeat([0, 8], 30)
    genes.rename(index="tissue {}".format).T.to_csv("genes.csv")
    result = json.loads(run_cli("screen", "genes.csv", "--transpose", "--json", "--out", "out").out)
    assert result["kept"][0] == "split" and (result["tissues"], result["genes"]) == (60, 4)
    assert set(ms.read(tmp_path / "out" / "kept.csv").columns) == set(result["kept"])


def test_screen_can_preprocess(run_cli, tmp_path):
    raw = pd.DataFrame(np.random.default_rng(0).lognormal(5, 1, (40, 9))).add_prefix("gene ")
    raw.assign(flat=np.linspace(100, 110, 40)).rename(index="t{}".format).to_csv("raw.csv")
    output = run_cli("screen", "raw.csv", "--min-fold", "2", "--json")
    assert json.loads(output.out)["genes"] == 9 and "flat" in output.err


def test_importing_loads_no_heavy_library():
    heavy_modules = "{'matplotlib', 'sklearn', 'lark', 'joblib', 'IPython', 'scipy.stats', 'tqdm'}"
    code = f"import sys; from mixspec import *; print(*{heavy_modules} & set(sys.modules))"
    assert not subprocess.check_output([sys.executable, "-c", code]).strip()


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.skipif(os.name != "posix", reason="sends a signal to a process group")
def test_ctrl_c_leaves_no_worker_and_no_file(tmp_path):
    ms.datasets.load("heat_shock").data.to_csv(tmp_path / "genes.csv")
    arguments = ["genes.csv", "--starts", "99999", "--jobs", "2", "--out", "out"]
    process = subprocess.Popen(
        [sys.executable, "-m", "mixspec", "fit", "G = 5:9; cov ~ mclust(?)", *arguments],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    try:
        children = []
        while sum(child.cpu_times().user > 3 for child in children) < 2:
            assert process.poll() is None
            time.sleep(0.1)
            children = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        message = process.communicate(timeout=60)[1]  # the search itself would take days
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
    assert (process.returncode, message.strip()) == (130, "Stopped.")
    psutil.wait_procs(children, timeout=5)
    assert not any(map(is_running, children)) and not (tmp_path / "out").exists()
