"""The site builds with no broken link, and works from disk with no network."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    pytest.importorskip("material", reason="needs the extra `docs`")
    site_directory = tmp_path_factory.mktemp("site")
    command = [
        sys.executable,
        "-m",
        "mkdocs",
        "build",
        "--site-dir",
        site_directory,
        "--config-file",
    ]
    process = subprocess.run(
        [*command, ROOT / "docs/site/mkdocs.yml"], capture_output=True, text=True
    )
    assert process.returncode == 0, process.stderr
    return site_directory


def test_site_contains_tutorials_and_docstrings(site):
    for notebook in (ROOT / "tutorials").glob("*.ipynb"):
        page = (site / "tutorials" / f"{notebook.stem}.html").read_text(encoding="utf-8")
        assert f'src="{notebook.stem}-1.png"' in page and "```" not in page
        assert (site / "tutorials" / f"{notebook.stem}-1.png").read_bytes().startswith(b"\x89PNG")
    assert 'id="mixspec.Fit.check"' in (site / "reference/fitting.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_mathematics_and_search_work_from_disk(site, browser, scheme):
    tab = browser.new_page(color_scheme=scheme, viewport={"width": 1300, "height": 800})
    requests = []
    errors = []
    tab.on("request", lambda request: requests.append(request.url))
    tab.on("pageerror", lambda error: errors.append(error.message))
    tab.goto((site / "language.html").as_uri(), timeout=300_000)

    assert tab.locator("math mfrac").first.bounding_box()["height"] > 20
    assert "\\|" not in tab.inner_text("article")
    is_dark = tab.get_attribute("body", "data-md-color-scheme") == "slate"
    assert is_dark == (scheme == "dark")
    tab.locator("input[name=query]").press_sequentially("antedependence")
    tab.locator(".md-search-result__link[href*='language.html']").first.wait_for(timeout=300_000)
    assert errors == []
    assert [url for url in requests if not url.startswith(("file:", "data:"))] == []
    tab.close()
