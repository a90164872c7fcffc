import gc
import shutil
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import mixspec.api.spec  # noqa: F401  (fills the registry before a test copies it)

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
gc.set_threshold(10_000)
SLOW_MODULES = ("test_tutorials", "test_docs", "test_references", "test_demo", "test_install")


def pytest_collection_modifyitems(items):
    """Schedule `SLOW_MODULES` first, to balance the load of the workers."""
    items.sort(key=lambda item: item.path.stem not in SLOW_MODULES)
    gc.freeze()  # exclude the objects loaded so far from garbage collection


@pytest.fixture(scope="session")
def shared():
    """Return the directory of reference data beside the checkout."""
    directory = Path(__file__).resolve().parents[2] / "shared"
    if not (directory / "data").is_dir():
        pytest.skip("needs the reference data in ../shared")
    return directory


@pytest.fixture
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(scope="module")
def browser():
    executable_names = ("chromium", "chromium-browser", "google-chrome")
    path = next(filter(None, map(shutil.which, executable_names)), None)
    if path is None:
        pytest.skip("needs chromium or google-chrome on the PATH")
    playwright_api = pytest.importorskip(
        "playwright.sync_api", reason="needs playwright to drive the browser"
    )
    browser_args = [
        "--disable-gpu",
        "--disable-quic",
        "--disable-background-networking",
        "--disable-sync",
    ]
    with playwright_api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=browser_args)
