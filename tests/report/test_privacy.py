"""Outputs hold only the row labels and the model's variables, unless `keep_unused` names more."""

import base64
import io
import pickle
import re
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import mixspec as ms
from mixspec.cli import main

MARKER = "Zq7marker"
NUMERIC_MARKER = 8675309.015625
UNUSED_COLUMNS = ["full_name", "dob", "hiv"]
ROW_COUNT = 40
FAST = {"starts": 1, "n_jobs": 1}
WIDE_SPEC = "G = 2; cov ~ omega_common * I; mean ~ minute; prop ~ age"
LONG_SPEC = "G = 2; log(y) ~ minute + (1 | id)"


def make_unused_columns(row_count):
    """Return marked columns. The spellings of `hiv` and the word in `dob` make notes quote them."""
    return {
        "full_name": [f"{MARKER} Person{row}" for row in range(row_count)],
        "dob": [f"{MARKER}-unknown", *map(str, range(1950, 1949 + row_count))],
        "hiv": np.resize([f"{MARKER} positive", f"{MARKER} Positive"], row_count),
    }


def make_inputs():
    """Return a wide table, its covariates, its sample sheet and the same data in long format."""
    rng = np.random.default_rng(0)
    index = pd.Index([f"P{row:02}" for row in range(ROW_COUNT)], name="id")
    values = 10 + rng.normal(size=(ROW_COUNT, 8)) + 6 * (np.arange(ROW_COUNT) % 2)[:, None]
    measurements = pd.DataFrame(values, index, list("ABCDEFGH"))
    unused = make_unused_columns(ROW_COUNT)
    wide = measurements.assign(full_name=unused["full_name"], hiv=unused["hiv"])
    covariates = pd.DataFrame({"age": rng.normal(50, 9, ROW_COUNT), "dob": unused["dob"]}, index)
    covariates["salary"] = NUMERIC_MARKER
    sheet = pd.DataFrame({"sample": list("ABCDEFGH"), "minute": [0, 10] * 4})
    sheet["donor"] = make_unused_columns(8)["full_name"]
    sheet["strain"] = np.repeat([f"{MARKER} wild", f"{MARKER} mutant"], 4)
    long = pd.DataFrame({"id": index.repeat(4), "minute": np.tile([0, 5, 10, 20], ROW_COUNT)})
    long["y"] = values[:, :4].ravel()
    long = long.assign(**{name: np.repeat(cells, 4) for name, cells in unused.items()})
    return wide, covariates, sheet, long.assign(salary=NUMERIC_MARKER)


def unpack_payloads(content):
    """Yield `content`, and recursively its zip entries, base64 payloads and PNG image data."""
    yield content
    if content.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            for name in archive.namelist():
                yield from unpack_payloads(archive.read(name))
    elif content.startswith(b"\x89PNG"):
        yield zlib.decompressobj().decompress(content.partition(b"IDAT")[2][:1000])
    for payload in re.findall(rb"base64,([A-Za-z0-9+/=\s]+)", content):
        yield from unpack_payloads(base64.b64decode(payload))


def contains_marker(content):
    patterns = [MARKER.encode(encoding) for encoding in ("utf-8", "utf-16-le", "utf-32-le")]
    patterns += [np.float64(NUMERIC_MARKER).tobytes(), str(int(NUMERIC_MARKER)).encode()]
    return any(pattern in part for part in unpack_payloads(content) for pattern in patterns)


def write_input_files(directory):
    wide, covariates, sheet, long = make_inputs()
    table = wide.reset_index()[["full_name", "id", *"ABCDEFGH", "hiv"]]
    (directory / "wide.csv").write_text(f"Exported for {MARKER}\n\n{table.to_csv(index=False)}")
    covariates.to_csv(directory / "covariates.csv")
    sheet.loc[8] = [f"{MARKER}-excluded", 0, "none", "none"]
    sheet.to_csv(directory / "sheet.csv", index=False)
    long.to_csv(directory / "long.csv", index=False)


def run_command(*arguments):
    assert main(list(arguments)) == 0


@pytest.fixture(scope="module")
def wide_fit():
    wide, covariates, sheet, _ = make_inputs()
    return ms.fit(WIDE_SPEC, wide, sheet, covariates=covariates, **FAST)


@pytest.fixture(scope="module")
def long_fit():
    return ms.fit(LONG_SPEC, make_inputs()[3], **FAST)


def test_no_output_contains_a_marker_from_an_unused_input(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_input_files(tmp_path)
    wide, covariates, sheet, long = make_inputs()
    Path("out").mkdir()
    filtered_index = pd.CategoricalIndex(wide.index, [*wide.index, MARKER], name="id")
    constants = {"salaries": [NUMERIC_MARKER]}
    diagonal = "G = 2; cov ~ omega_common * I"
    free_fit = ms.fit(diagonal, wide.set_axis(filtered_index), sheet, constants, **FAST)
    views = ms.views(diagonal, wide, 1, conditions=sheet, covariates=covariates, **FAST)
    grid_sheet = {"donor": make_unused_columns(4)["full_name"]}
    grid_roles = {"id": "id", "value": "y", "column": "minute", "conditions": grid_sheet}
    grid_fit = ms.fit(diagonal, long.set_index("full_name"), **grid_roles, **FAST)
    classes = pd.Series(np.arange(ROW_COUNT) % 2, wide.index)
    classifier = ms.discriminant("y ~ minute", long, classes, id="id", **FAST)
    results = {"free": free_fit, "views": views, "grid": grid_fit, "classifier": classifier.fit}
    for name, result in results.items():
        result.save(f"out/{name}.mixspec")
    free_fit.report("out/free.html")
    views.report("out/views.html")
    for result in (*results.values(), classifier):
        print(result, result._repr_html_(), result.to_markdown(), result.to_latex())

    tables = ["--covariates", "covariates.csv", "--conditions", "sheet.csv"]
    effort = ["--starts", "1", "--jobs", "1"]
    run_command("fit", WIDE_SPEC, "wide.csv", *tables, *effort, "--out", "out/wide")
    run_command("predict", "out/wide", "wide.csv", *tables[:2], "--out", "out/wide_new")
    run_command("fit", LONG_SPEC, "long.csv", *effort, "--out", "out/long")
    run_command("predict", "out/long", "long.csv", "--out", "out/long_new")
    view_options = ["--spec", diagonal, "-n", "1", *tables, *effort]
    run_command("views", "wide.csv", *view_options, "--out", "out/views")
    run_command("screen", "wide.csv", *effort, "--out", "out/screen")

    outputs = {str(path): path.read_bytes() for path in Path("out").rglob("*.*")}
    outputs["terminal"] = "".join(capsys.readouterr()).encode()
    assert len(outputs) > 25
    assert [name for name, content in outputs.items() if contains_marker(content)] == []
    for name, result in results.items():
        result.save(f"{name}.mixspec", keep_unused=True)
        assert contains_marker(Path(f"{name}.mixspec").read_bytes())
        assert contains_marker(pickle.dumps(result))


def test_a_loaded_fit_has_the_same_checks_and_standard_errors(wide_fit, tmp_path):
    wide, _, sheet, _ = make_inputs()
    free_fit = ms.fit("G = 2; cov ~ omega_common * I", wide, sheet, **FAST)
    for fit in (wide_fit, free_fit):
        fit.save(tmp_path / "fit")
        loaded = ms.load(tmp_path / "fit")
        assert "strain" not in loaded.conditions
        assert loaded.summary() == fit.summary()
        assert_frame_equal(loaded.tidy(), fit.tidy(), check_frame_type=False)
        assert loaded.check()["ok"].equals(fit.check()["ok"])


def test_keep_unused_writes_only_the_named_columns(wide_fit, long_fit, tmp_path):
    for fit in (wide_fit, long_fit):
        fit.save(tmp_path / "fit", keep_unused="hiv")
        saved_columns = ms.load(tmp_path / "fit").augment().columns
        assert saved_columns.intersection(UNUSED_COLUMNS).tolist() == ["hiv"]
    long_fit.report(tmp_path / "report.html", keep_unused=["hiv"])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"{MARKER} positive" in page
    assert f"{MARKER} Person" not in page
    with pytest.raises(ms.DataError, match=r"keep_unused.*did you mean `full_name`"):
        wide_fit.save(tmp_path / "fit", keep_unused=["fullname"])


def test_the_command_line_keeps_a_text_column_of_a_wide_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_input_files(tmp_path)
    command = ["fit", "G = 1; cov ~ omega_common * I", "wide.csv", "--out", "out"]
    assert main([*command, "--keep-unused", "hvi"]) == 2
    assert "--keep-unused names `hvi`" in capsys.readouterr().err
    run_command(*command, "--keep-unused", "hiv")
    run_command("predict", "out", "wide.csv", "--keep-unused", "hiv", "--out", "new")
    expected = make_inputs()[0]["hiv"].to_dict()
    for directory in ("out", "new"):
        assignments = pd.read_csv(f"{directory}/assignments.csv", index_col="id")
        assert assignments["hiv"].to_dict() == expected
        assert "full_name" not in assignments
    assert ms.load("out/fit.mixspec").augment()["hiv"].to_dict() == expected


@pytest.mark.usefixtures("close_figures")
def test_a_loaded_fit_says_how_to_get_an_omitted_column(wide_fit, long_fit, tmp_path):
    hiv = make_inputs()[0][["hiv"]].replace(" Positive", " negative", regex=True)
    for fit in (long_fit, wide_fit):
        fit.save(tmp_path / "fit")
        loaded = ms.load(tmp_path / "fit")
        with pytest.raises(ms.DataError, match=r"keep_unused=\['hiv'\].*covariates="):
            loaded.relate("hiv")
        with pytest.raises(ms.SpecError, match=r"keep_unused=\['hiv'\].*covariates="):
            loaded.update("prop ~ hiv")
        expected = fit.relate(hiv["hiv"]).table
        assert_frame_equal(loaded.relate("hiv", covariates=hiv).table, expected)
    with pytest.raises(ms.MixspecError, match=r"keep_unused=\['strain'\].*conditions="):
        loaded.contrast("strain")
    with pytest.raises(ms.MixspecError, match=r"keep_unused=\['strain'\]"):
        loaded.plot.means(x="strain")
    with pytest.raises(ms.MixspecError, match=r"^no row has a value"):
        loaded.relate("prop ~ hiv", covariates=hiv.assign(hiv=np.nan))


@pytest.mark.parametrize("heading", ["full_name", "Patient Name", "name", "email", "DOB"])
@pytest.mark.parametrize("labels", [["P7", "P3", "P9", "P1"], [7, 3, 9, 1]])
def test_an_identifier_is_preferred_to_personal_data_as_row_labels(heading, labels, tmp_path):
    names = make_unused_columns(4)["full_name"]
    table = pd.DataFrame({heading: names, "patient_id": labels, "x": [0.5, 1.5, 0.2, 3.1]})
    table.to_csv(tmp_path / "table.csv", index=False)
    assert ms.read(tmp_path / "table.csv").index.tolist() == labels
    assert ms.read(tmp_path / "table.csv", index=heading).index.tolist() == names


def test_a_file_of_text_items_also_prefers_its_identifier(tmp_path):
    wide = make_inputs()[0]
    table = (wide[list("ABC")] > 13).replace({True: "yes", False: "no"}).reset_index()
    table.insert(0, "full_name", wide["full_name"].array)
    table.to_csv(tmp_path / "items.csv", index=False)
    fit = ms.fit("G = 1; family ~ categorical", tmp_path / "items.csv", **FAST)
    assert fit.labels.index.tolist() == wide.index.tolist()
    assert fit.impute().columns.tolist() == list("ABC")
