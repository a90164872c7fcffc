import html
import re

import pandas as pd

import mixspec as ms
from mixspec.cli import demo, main


def test_demo_improves_a_poor_fit_to_a_model_that_separates_the_genes(tmp_path, capsys):
    assert main(["demo", "--jobs", "1", "--out", str(tmp_path)]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    report = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
    fit = ms.load(tmp_path / "fit.mixspec")
    genes = ms.datasets.load("heat_shock").data

    average = genes.mean(axis=1)[lambda values: values.abs() > 0.5]
    counts = pd.crosstab(fit.labels[average.index], average > 0)
    purity = counts.max(axis=1).sum() / len(average)
    assert purity >= 0.95
    assert fit.check()["ok"].all()

    steps = [
        demo.INITIAL_SPEC,
        "does not follow its members",
        f"Its BIC is {fit.bic:,.0f}",
        "It passes all",
        f"{purity:.0%} are of their cluster's main kind",
        "to a peak of",
        "Likelihood ratio test",
    ]
    for text in (printed, report):
        assert re.search(".*".join(map(re.escape, steps)), text, re.S)
    assert "Which genes?" in report
    assert all(f'["{name}","{label}",' in report for name, label in fit.labels.items())
