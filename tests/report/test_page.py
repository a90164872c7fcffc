import html
import json
import re
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import mixspec as ms
from mixspec.report.display import TextBlock
from mixspec.report.page import figures, members, render_fit_page

TITLE = "Flowers <i>& $x$ #010203"
COLUMN_NAMES = ["<b>length</b>", r"$\width$", "</svg>", '"petal" & 花']
ROW_LABELS = ["</script><b>one</b>", "<!-- two", "`three` & $x$"]
HEADINGS = [
    *("Means", "The model and its members", "Projection", "Pairs", "Factor scores", "Membership"),
    *("Criteria", "Heat map", "Boxes", "Covariances", "History"),
]
# Lists SVG text that is clipped by its figure or overlaps other axis-aligned text.
FIND_LAYOUT_ERRORS_JS = """() => [...document.querySelectorAll('figure > svg')].flatMap(svg => {
    const frame = svg.getBoundingClientRect(), faults = [];
    const texts = [...svg.querySelectorAll('text')].map(
        t => [t.textContent, t.getBoundingClientRect(), t.getCTM()]);
    texts.forEach(([text, a, matrix], k) => {
        if (a.left < frame.left - 1 || a.right > frame.right + 1 ||
            a.top < frame.top - 1 || a.bottom > frame.bottom + 1) faults.push('clipped: ' + text);
        for (const [other, b, otherMatrix] of texts.slice(0, k))
            if (Math.abs(matrix.a * matrix.b) + Math.abs(otherMatrix.a * otherMatrix.b) < 1e-3 &&
                Math.min(a.right, b.right) - Math.max(a.left, b.left) > 2 &&
                Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 2)
                faults.push('overlap: ' + text + ' and ' + other);
    });
    return faults;
})"""


@pytest.fixture(scope="module")
def fit():
    data = ms.datasets.load("iris").data.set_axis(COLUMN_NAMES, axis=1)
    data.iloc[::9, 1] = np.nan
    data.iloc[60] = np.nan
    data.iloc[70] = [5, 4.4, 5.5, 1.2]
    data.index = pd.Index([*ROW_LABELS, *map(str, range(3, 150))], name="<u>flower</u>")
    data["<s>remark</s>"] = np.where(np.arange(150) % 50, "plain", "first <of> its kind")
    return ms.fit("G = 2:3; q = 1; cov ~ epgmm(UCU)", data, starts=1, max_iter=60, n_jobs=1)


@pytest.fixture(scope="module")
def source(fit):
    return render_fit_page(fit._analysis, TITLE, kept_columns=["<s>remark</s>"])


def test_the_page_holds_the_summary_and_every_plot(fit, source):
    assert fit.summary().to_html() in source
    assert re.findall(r'<svg role="img" aria-label="([^"]*)"', source) == HEADINGS
    assert "$$" not in source


def test_the_page_has_no_external_resources(source):
    assert source.count("<script") == source.count("</script>") == 2  # the rows, and their search
    links = re.findall(r'(?:href|src)="(.{0,5})', source) + re.findall(r"url\((.)", source)
    assert links
    assert all(link.startswith(("#", "data:")) for link in links)


def test_a_page_ignores_the_style_and_preserves_pyplot_state():
    fit = ms.fit("G = 1", ms.datasets.load("faithful").data["waiting"])
    figures = plt.get_fignums()
    with plt.style.context("dark_background"):
        styled = render_fit_page(fit._analysis, "one column")
        assert plt.rcParams["text.color"] == "white"
    assert styled == render_fit_page(fit._analysis, "one column")
    assert plt.get_fignums() == figures


def get_table_cells(source, heading):
    """Return the body of the first table after a heading."""
    body = re.search(rf"{heading}.*?<tbody>(.*?)</tbody>", source, re.S)[1]
    rows = [re.findall(r"<td[^>]*>(.*?)</td>", row) for row in body.split("</tr>")[:-1]]
    return [list(map(html.unescape, row)) for row in rows]


def test_the_page_names_typical_uncertain_and_outlying_rows():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.standard_normal((200, 2)) + [5, 0] * (np.arange(200) < 80)[:, None])
    data.loc[7] = [5, 6]
    data.loc[8] = [np.nan, 0]
    fit = ms.fit("G = 2; cov ~ spherical", data.rename(index="r{}".format), starts=1)
    source = members.render_members_section(fit._analysis, "gene")
    labels = fit.labels.to_numpy()
    squared_distances = ((data - fit.means.loc[labels].to_numpy()) ** 2).sum(axis=1, skipna=False)
    for g, (_, size, row_names) in enumerate(get_table_cells(source, "most typical"), 1):
        assert row_names == ", ".join(
            f"r{k}" for k in squared_distances[labels == g].nsmallest(10).index
        )
        assert int(size) == (labels == g).sum()
    max_membership = fit.membership.max(axis=1).sort_values()
    uncertain = get_table_cells(source, f"Uncertain: {(max_membership < 0.8).sum()} genes")
    assert [row[0] for row in uncertain] == list(max_membership.index[max_membership < 0.8])
    assert all({row[1], row[3]} == {"1", "2"} for row in uncertain)
    assert get_table_cells(source, "Outliers")[0][0] == "r7"


def test_a_long_table_is_truncated_with_a_note(fit, monkeypatch):
    monkeypatch.setattr(members, "_MAX_TABLE_ROWS", 30)
    source = members.render_members_section(fit._analysis, "row")
    assert "The first 30 of 150 rows" in source
    assert len(json.loads(re.search(r'json">(.*)</script>', source)[1])["rows"]) == 30


def test_the_page_of_a_cohort_shows_its_curves_subjects_and_failed_checks():
    chicks = ms.datasets.load("chick_weight").data.rename(columns={"Diet": "<b>diet"})
    fit = ms.fit("G = 2; weight ~ Time; prop ~ `<b>diet`", chicks, id="Chick", starts=1)
    source = render_fit_page(fit._analysis)
    failed = fit.check().query("not ok")["advice"]
    assert re.findall(r'<svg role="img" aria-label="([^"]*)"', source) == [
        *("Means", "The model and its members", "Membership"),
        *("Membership by &lt;b&gt;diet", "History"),
    ]
    assert "<b>diet" not in source
    assert "All 50 subjects" in source
    assert len(failed) > 1
    checks = source[source.index("<h2>Checks") :]
    assert all(TextBlock(advice, "warning").render_html() in checks for advice in failed)


def test_a_plot_that_is_refused_is_named(fit):
    source = figures.render_gallery([("Odd", "", partial(fit.plot.boxes, "<i>"))])
    assert "<b>Odd.</b> Not drawn: there is no column &lt;i&gt;" in source


def test_rows_can_be_searched_filtered_and_sorted(browser, fit, source, tmp_path):
    path = tmp_path / "report.html"
    path.write_text(source, encoding="utf-8")
    tab = browser.new_page()
    tab.goto(path.as_uri(), timeout=300_000)

    def get_row_names():
        return tab.locator("#finder td:first-child").all_text_contents()

    assert get_row_names()[:3] == ROW_LABELS
    tab.click("#more")
    assert get_row_names() == list(fit.labels.index[:100])
    for query, expected in [
        ("12, 7", ["7", "12"]),
        ("<OF>", [ROW_LABELS[0], "50", "100"]),
        ("nil", []),
    ]:
        tab.fill("#search", query)
        assert get_row_names() == expected
    tab.fill("#search", "")
    for value, expected in [
        ("no data", ["60"]),
        ("2", fit.labels.index[fit.labels.eq(2).fillna(False)]),
    ]:
        tab.select_option("#cluster", value)
        assert get_row_names() == list(expected[:20])
        assert tab.inner_text("#count") == f"{len(expected)} of 150"
    tab.select_option("#cluster", "")
    tab.get_by_role("button", name="p-value").click()
    assert get_row_names()[:3] == list(fit.outliers()["p_value"].nsmallest(3).index)
    tab.select_option("#flag", "outlier")
    assert set(get_row_names()) == set(fit.outliers().query("outlier").index) != set()
    tab.close()


def compute_brightness(css):
    return np.mean([float(number) for number in re.findall(r"[\d.]+", css)[:3]])


@pytest.mark.parametrize(("scheme", "width"), [("light", 1200), ("dark", 1200), ("light", 400)])
def test_the_page_renders_without_errors_in_a_browser(browser, source, tmp_path, scheme, width):
    path = tmp_path / "report.html"
    path.write_text(source, encoding="utf-8")
    tab = browser.new_page(color_scheme=scheme, viewport={"width": width, "height": 800})
    requests = []
    errors = []
    tab.on("request", lambda request: requests.append(request.url))
    tab.on("console", lambda message: errors.append(message.text))
    tab.goto(path.as_uri(), timeout=300_000)

    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert errors == []
    assert tab.title() == tab.inner_text("h1") == TITLE
    assert set(COLUMN_NAMES) <= set(tab.locator("th").all_text_contents())
    assert set(COLUMN_NAMES) <= set(tab.locator("svg text").all_text_contents())
    assert {*ROW_LABELS, "first <of> its kind"} <= set(tab.locator("td").all_text_contents())
    assert tab.locator("td *, th :not(button)").count() == 0
    assert tab.locator("figure > svg").count() == len(HEADINGS)
    assert tab.evaluate(FIND_LAYOUT_ERRORS_JS) == []
    assert tab.evaluate("document.documentElement.scrollWidth") <= width

    background = compute_brightness(tab.evaluate("getComputedStyle(document.body).backgroundColor"))
    assert (background < 60) if scheme == "dark" else (background > 200)
    text_colors = tab.eval_on_selector_all(
        "td, svg text",
        "all => all.map(e => getComputedStyle(e)[e.tagName == 'TD' ? 'color' : 'fill'])",
    )
    assert (
        min(abs(compute_brightness(text_color) - background) for text_color in set(text_colors))
        > 150
    )
    tab.close()


def test_report_writes_an_html_file(tmp_path):
    fit = ms.fit("G = 2", ms.datasets.load("faithful").data)
    fit.report(tmp_path / "report.html", "Old & faithful")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Old &amp; faithful" in text and "2 clusters in 272 rows" in text
