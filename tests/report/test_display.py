import pickle
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import mixspec as ms
from mixspec.engine import CRITERIA
from mixspec.report.display import TableBlock
from mixspec.report.result_table import ResultTable
from mixspec.report.summary import build_failed_check_blocks

SPECIAL_NAMES = ["<b>x</b>", "$a_1$", r"\end{x}", "5% & #1", "a|b", "[`c*~"]


class ParsedHtml(HTMLParser):
    """The tags, text and table rows of some HTML."""

    def __init__(self, source):
        super().__init__()
        self.tags = set()
        self.text = ""
        self.rows = []
        self.in_cell = False
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        if tag == "tr":
            self.rows.append([])
        if tag in ("td", "th"):
            self.rows[-1].append("")
            self.in_cell = True

    def handle_endtag(self, tag):
        self.in_cell = False

    def handle_data(self, data):
        self.text += data
        if self.in_cell:
            self.rows[-1][-1] += data


@pytest.fixture(scope="module")
def displayable_results():
    """One instance of each result class that has a display."""
    growth = ms.datasets.load("growth")
    line = ms.fit("G = 1; mean ~ time", growth.data)
    search = ms.fit("G = 1:2; cov ~ diag; mean ~ time | free", growth.data, n_jobs=1)
    named_data = growth.data.assign(a=np.arange(27) % 5 + 0.5, b=1.0).set_axis(
        SPECIAL_NAMES, axis=1
    )
    classes = growth.labels.map(dict(zip(growth.labels.unique(), SPECIAL_NAMES, strict=False)))
    return {
        "fit": line,
        "search": search,
        "candidates": search.candidates,
        "spec": ms.parse("G = 2; cov ~ Lambda_common * Phi_g + Psi_g; mean ~ `a_$`; family ~ t"),
        "set": ms.parse("cov ~ corr(?) | mclust(?) | sigma2_g * ar1(rho_g)"),
        "lag": ms.parse("G = 2; cov ~ sigma2_g * ar1(rho_g); noise ~ uniform"),
        "comparison": ms.compare(line, search),
        "ratio": line.test("mean ~ 1"),
        "wald": line.wald("coef[1, time] = 0.5"),
        "agreement": ms.agreement(search, classes),
        "special_names": ms.fit("G = 2; cov ~ spherical", named_data, init=classes),
    }


def test_every_result_renders_as_text_html_markdown_and_latex(displayable_results):
    for name, result in displayable_results.items():
        page = ParsedHtml(result._repr_html_())
        assert len(page.rows) > 1, name
        markdown = [row for row in result.to_markdown().splitlines() if row.startswith("| ")]
        assert len([row for row in markdown if "--" not in row]) == len(page.rows), name
        assert result.to_latex().count(" \\\\\n") == len(page.rows), name
        assert "object at 0x" not in repr(result)


def test_html_sets_no_colour_that_a_theme_would_clash_with(displayable_results):
    for result in displayable_results.values():
        source = result._repr_html_()
        assert "background" not in source
        assert set(re.findall(r"color:([^;\"]*)", source)) == {"inherit"}


def test_the_forms_of_a_table_hold_the_same_cells():
    table = ResultTable(
        {"model": ["a", "b"], "bic": [1234.567, np.nan], "ari": [1.0, 0.25], "G": [2, 10]}
    )
    cells = [["model", "bic", "ari", "G"], ["a", "1234.57", "1.00", "2"], ["b", "", "0.25", "10"]]
    assert ParsedHtml(table._repr_html_()).rows == cells
    assert [row.split() for row in repr(table).splitlines()] == [
        [*filter(None, expected_row)] for expected_row in cells
    ]
    markdown = [
        [cell.strip() for cell in row.split("|")[1:-1]] for row in table.to_markdown().split("\n")
    ]
    assert markdown == [cells[0], [":--", "--:", "--:", "--:"], *cells[1:]]
    assert [row[:-3].split(" & ") for row in table.to_latex().split("\n") if "&" in row] == cells


def test_a_small_p_value_is_not_rounded_to_zero():
    assert TableBlock.from_frame(pd.DataFrame({"p_value": [0.5, 3e-12]})).rows == [
        ["0.5"],
        ["3e-12"],
    ]


def test_a_long_table_reports_truncation_and_exports_all_rows():
    table = ResultTable({"G": range(100)})
    assert "and 85 more rows" in repr(table)
    assert "and 85 more rows" in table._repr_html_()
    assert len(table.to_markdown().splitlines()) == 102
    wide = ms.agreement(np.arange(50) % 25, np.arange(50) % 2)
    assert "Only the first 20" in repr(wide)


def test_users_text_stays_text_in_html_and_markdown(displayable_results):
    page = ParsedHtml(displayable_results["special_names"]._repr_html_())
    assert "b" not in page.tags
    assert ["cluster", *SPECIAL_NAMES] in page.rows
    assert f"constant: column {SPECIAL_NAMES[-1]}." in page.text
    header = r"| cluster | \<b\>x\</b\> | \$a\_1\$ | \\end{x} | 5% \& \#1 | a\|b | \[\`c\*\~ |"
    assert header in displayable_results["special_names"].to_markdown()


def test_users_text_stays_text_in_latex(displayable_results):
    source = displayable_results["special_names"].to_latex()
    assert r"\$a\_1\$ & \textbackslash{}end\{x\} & 5\% \& \#1" in source
    assert all(result.to_latex().isascii() for result in displayable_results.values())


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex (texlive-latex-base)")
def test_latex_compiles_without_packages(displayable_results, tmp_path):
    body = "\n\n".join(result.to_latex() for result in displayable_results.values())
    document = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "all.tex").write_text(document, encoding="utf-8")
    command = ["pdflatex", "-draftmode", "-halt-on-error", "-interaction=nonstopmode", "all.tex"]
    process = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, errors="replace"
    )
    assert process.returncode == 0, process.stdout[-1500:]


@pytest.mark.parametrize(("p", "n_components"), [(4, 3), (4000, 3), (12, 9), (4, 30)])
def test_a_summary_is_at_most_45_lines_of_100_characters(p, n_components):
    rng = np.random.default_rng(0)
    values = (
        rng.standard_normal((5 * n_components, p))
        + 30 * np.repeat(np.arange(n_components), 5)[:, None]
    )
    data = pd.DataFrame(values).add_prefix("a gene with a rather long name, number ")
    spec = f"G = {n_components - 1}:{n_components}; cov ~ omega_? * I; noise ~ uniform"
    lines = repr(ms.fit(spec, data, starts=1, n_jobs=1)).splitlines()
    assert len(lines) <= 45
    assert max(map(len, lines)) <= 100


def test_a_summary_leads_with_the_model_its_warnings_and_the_clusters():
    fit = ms.fit("G = 3", ms.datasets.load("iris").data, max_iter=2, starts=1)
    lines = repr(fit).splitlines()
    assert lines[:2] == ["3 clusters in 150 rows × 4 columns", f"  {fit.spec}  # VVV"]
    assert f"BIC {fit.bic:.1f}" in lines[2]
    assert lines[3].startswith("! EM had not converged")
    first_row_index = lines.index("  cluster  rows  share  firm  spread") + 1
    rows = [line.split() for line in lines[first_row_index : first_row_index + 3]]
    assert [int(row[1]) for row in rows] == fit.labels.value_counts().sort_index().tolist()
    assert [row[2] for row in rows] == [f"{share:.1%}" for share in fit.proportions]
    assert (
        f"{(fit.membership.max(axis=1) >= 0.8).mean():.0%} of rows are firm"
        in lines[first_row_index - 2]
    )


def test_nearly_all_is_not_rounded_to_all():
    fit = ms.fit("G = 2", ms.datasets.load("faithful").data)
    assert (fit.classify() == "uncertain").sum() == 1
    assert ">99% of rows are firm" in repr(fit)


def test_a_wide_summary_shows_the_columns_that_differ():
    data = pd.DataFrame(np.random.default_rng(0).standard_normal((40, 50))).add_prefix("c")
    data.iloc[:20, [3, 17, 21, 30, 44, 45]] += 10
    rows = ParsedHtml(ms.fit("G = 2; cov ~ diag", data, starts=2)._repr_html_()).rows
    assert ["cluster", "c3", "c17", "c21", "c30", "c44", "c45"] in rows


def test_candidates_are_named_by_differing_statements_including_defaults(displayable_results):
    candidate_names = [
        row[0] for row in ParsedHtml(displayable_results["search"]._repr_html_()).rows[-3:]
    ]
    expected = [
        f"G = {G}; mean ~ {'time' if 'time' in spec else 'free'}"
        for G, spec in displayable_results["search"].candidates[["G", "spec"]].to_numpy()
    ]
    assert candidate_names == expected[:3]


def test_a_test_summary_pluralises_the_parameter_count(displayable_results):
    assert "with 1 more parameter in the alternative" in repr(displayable_results["ratio"])
    assert "with 2 more parameters in" in repr(displayable_results["fit"].test("mean ~ free"))


def test_a_report_is_a_string_that_survives_pickling(displayable_results):
    report = displayable_results["fit"].summary()
    assert isinstance(report, str)
    assert pickle.loads(pickle.dumps(report)).to_html() == report.to_html()


def test_coefficients_export_without_further_packages():
    chicks = ms.datasets.load("chick_weight").data
    fit = ms.fit("G = 2; log(weight) ~ Time + (1 + Time | Chick); prop ~ Diet", chicks, starts=1)
    for table in (fit.coef, fit.prop_coef, fit.curves()):
        assert "estimate |" in table.round(2).to_markdown(index=False)
        assert "estimate" in table.to_latex(index=False, escape=True)
    assert "random variance Time " in repr(fit)
    assert "random covariance (Intercept), Time " in repr(fit)


def test_all_criteria_have_two_decimals():
    table = ResultTable({name: [-1356.789] for name in CRITERIA})
    assert TableBlock.from_frame(table).rows == [["-1356.79"] * len(CRITERIA)]


def test_a_class_has_the_same_format_as_row_and_column_label():
    table = pd.DataFrame(1, pd.Index([1.0, 10.0], name="class"), [1.0, 10.0, 2.5, "v1.0"])
    assert TableBlock.from_frame(table).header == ["class", "1", "10", "2.5", "v1.0"]


def test_truncated_column_names_stay_distinct():
    names = [f"absorbance_ratio_of_{end}" for end in ("wine", "must", "skin", "seed")]
    data = pd.DataFrame(np.random.default_rng(0).standard_normal((30, 4)), columns=names)
    header = ParsedHtml(ms.fit("G = 1; cov ~ diag", data)._repr_html_()).rows[-2]
    assert [name[-4:] for name in header[1:]] == ["wine", "must", "skin", "seed"]


def test_many_failed_means_do_not_hide_the_checks_of_the_whole_model():
    failed = ["mean 1", "mean 2", "covariance", "tails", "one component"]
    displayed_texts = [block.text for block in build_failed_check_blocks(failed)]
    assert displayed_texts == ["mean 1", *failed[2:], "1 more check failed; see `check()`."]
    assert [block.text for block in build_failed_check_blocks(failed[1:])] == failed[1:]
