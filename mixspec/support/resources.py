"""Locate the grammar and the bundled data."""

from pathlib import Path


def get_resource_directory(name: str) -> Path:
    """Return `grammar` or `datasets`: inside an installed package, or beside it in a checkout."""
    package_directory = Path(__file__).parents[1]
    installed_directory = package_directory / f"_{name}"
    return installed_directory if installed_directory.is_dir() else package_directory.parent / name
