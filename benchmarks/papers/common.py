"""Helpers for the scripts: their arguments, the data directory, and their sections of the docs."""

import argparse
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd

import mixspec as ms

DOCS = Path(__file__).resolve().parents[2] / "docs"


class Study:
    """The data directory and the options of one run of a script."""

    def __init__(self, data_directory: Path, jobs: int | None, write: bool) -> None:
        self.data_directory = data_directory
        self.jobs = jobs
        self.write = write

    def _get_path(self, name: str) -> Path:
        path = self.data_directory / f"{name}.csv"
        if not path.is_file():
            sys.exit(f"{path} is missing; docs/papers.md says where to get the data")
        return path

    def read_data(self, name: str) -> pd.DataFrame:
        return ms.read(self._get_path(name))

    def read_labels(self, name: str, column: str = "class") -> pd.Series:
        return pd.read_csv(self._get_path(f"{name}_labels"), index_col=0)[column]

    def fit_model(self, spec: str, data: pd.DataFrame, **options: Any) -> ms.Fit:
        return ms.fit(spec, data, n_jobs=self.jobs, **options)

    def try_fit(self, spec: str, data: pd.DataFrame, **options: Any) -> ms.Fit | ms.FitError:
        """Fit, or return the error if every start failed."""
        try:
            return self.fit_model(spec, data, **options)
        except ms.FitError as error:
            return error

    def render_figure(self, figure: Any, name: str, caption: str) -> str:
        """Return the Markdown for a figure, which is saved if the page is being written."""
        if self.write:
            from PIL import Image

            path = DOCS / "images" / f"{name}.png"
            path.parent.mkdir(exist_ok=True)
            figure.savefig(path, dpi=90)
            Image.open(path).convert("RGB").quantize(256).save(path, optimize=True)
        return f"![{caption}](images/{name}.png)"


def drop_duplicate_genes(data: pd.DataFrame) -> pd.DataFrame:
    """Keep one of each set of identical genes, on which a factor model would collapse."""
    return data.T.drop_duplicates().T


def count_misclassified(fit: ms.Fit | pd.Series, truth: pd.Series) -> int:
    return round(ms.agreement(fit, truth).error_rate * len(truth))


def format_agreement(fit: ms.Fit | pd.Series, truth: pd.Series, decimals: int = 3) -> str:
    """Return the adjusted Rand index, with the number of misclassified rows in brackets."""
    return f"{ms.agreement(fit, truth).ari:.{decimals}f} ({count_misclassified(fit, truth)})"


def format_criterion(fit: ms.Fit, name: str = "bic", decimals: int = 0) -> str:
    """Return a criterion or the log-likelihood, with a dagger if EM had not converged."""
    text = f"{getattr(fit, name):.{decimals}f}"
    return text if fit.converged else f"{text}†"


def format_table(
    header: Iterable[str], rows: Iterable[Iterable[object]], left_aligned_count: int = 1
) -> str:
    """Return a Markdown table with padded cells, left-aligned in the first columns."""
    lines = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, [":--" if k < left_aligned_count else "--:" for k in range(len(widths))])
    padded = (
        [
            cell.ljust(widths[k]) if k < left_aligned_count else cell.rjust(widths[k])
            for k, cell in enumerate(line)
        ]
        for line in lines
    )
    return "\n".join(f"| {' | '.join(line)} |" for line in padded)


def format_specs(*texts: str) -> str:
    return "\n".join(["```text", *texts, "```"])


def replace_section(page: Path, name: str, text: str) -> None:
    """Replace the text between a script's two markers in a page."""
    begin_marker = f"<!-- begin {name} -->"
    end_marker = f"<!-- end {name} -->"
    before, begin_match, rest = page.read_text(encoding="utf-8").partition(begin_marker)
    _, end_match, after = rest.partition(end_marker)
    if not (begin_match and end_match):
        sys.exit(f"{page} lacks the markers {begin_marker} and {end_marker}")
    page.write_text(f"{before}{begin_marker}\n\n{text}\n\n{end_marker}{after}", encoding="utf-8")


def run_script(
    script: str, description: str | None, generate_blocks: Callable[[Study], Iterable[str]]
) -> None:
    """Print a script's blocks as they come, and with `--write` put them in docs/papers.md."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "data_directory", metavar="folder", type=Path, help="the directory of data files"
    )
    parser.add_argument("--write", action="store_true", help="update docs/papers.md")
    parser.add_argument("--jobs", type=int, help="cores to use; the figures do not depend on it")
    arguments = parser.parse_args()
    start_time = time.perf_counter()
    markdown_blocks = []
    for block in generate_blocks(Study(arguments.data_directory, arguments.jobs, arguments.write)):
        print(block, end="\n\n", flush=True)
        markdown_blocks.append(block)
    if arguments.write:
        replace_section(DOCS / "papers.md", Path(script).name, "\n\n".join(markdown_blocks))
    print(f"Took {time.perf_counter() - start_time:.0f} s.", file=sys.stderr)
