"""Log-likelihoods from other software, in the tables of ../shared/reference."""

import contextlib
import csv
import re
from pathlib import Path

import long_oracle
import numpy as np
import oracle
import pandas as pd
import pytest

import mixspec as ms

REFERENCE_DIRECTORY = Path(__file__).resolve().parents[3] / "shared" / "reference"
MCTFA = "cov ~ Lambda_common * Phi_g + Psi_common; mean ~ Lambda_common * xi_g; family ~ t"


def read_reference_cases(*names):
    if not REFERENCE_DIRECTORY.is_dir():
        return [None]
    tables = [
        csv.DictReader((REFERENCE_DIRECTORY / f"{name}.csv").read_text().splitlines())
        for name in names
    ]
    return [pytest.param(row, id=f"{row['data']}: {row['spec']}") for t in tables for row in t]


def assert_matches_reference(fit, row, tolerance):
    assert fit.n_params == int(row["n_params"])
    if row["rule"] == "equal":
        assert fit.loglik == pytest.approx(float(row["loglik"]), abs=0.01)
    else:
        assert fit.loglik >= float(row["loglik"]) - tolerance


@pytest.mark.parametrize("row", read_reference_cases("long_likelihoods"))
def test_reference_likelihood_of_long_data(shared, row):
    data = pd.read_csv(shared / "data" / "long" / f"{row['data']}.csv")
    values = row["value"].split()
    fit = ms.fit(row["spec"], data, id=row["id"] or None, value=values or None, n_jobs=1)
    assert_matches_reference(fit, row, 0.01)
    assert fit.converged
    subject = data.columns.intersection(["Subject", "Chick", "Mare", "id"])
    table = data.assign(id=data[subject[0]] if len(subject) else data.index)
    if not values:
        table = table.assign(y=data.eval(row["spec"].split("; ")[1].split("~")[0]))
        values = ["y"]
    mixture = long_oracle.ReferenceMixture(
        table, values, time="years" if "years" in data else "Time"
    )
    theta = long_oracle.get_reported_params(fit)
    assert mixture.compute_loglik(theta) == pytest.approx(fit.loglik, abs=1e-6)
    assert fit.bic == pytest.approx(-2 * fit.loglik + fit.n_params * np.log(len(mixture.ids)))
    membership = fit.membership.loc[mixture.ids]
    np.testing.assert_allclose(membership, mixture.compute_membership(theta), atol=1e-8)


def fit_to_target_loglik(target_loglik, spec, data, starts):
    """More starts are never worse, as test_hard_cases.py shows; so if ten suffice, all do."""
    with contextlib.suppress(ms.FitError):
        fit = ms.fit(spec, data, starts=10, n_jobs=1)
        if fit.loglik >= target_loglik:
            return fit
    return ms.fit(spec, data, starts=starts, n_jobs=1)


@pytest.mark.parametrize("row", read_reference_cases("likelihoods", "extensions"))
def test_reference_likelihood(shared, row):
    data = pd.read_csv(shared / "data" / f"{row['data']}.csv", index_col=0)
    options = {"starts": int(row["start"])} if row["start"].isdigit() else {}
    if row["start"] == "labels":
        labels = pd.read_csv(shared / "data" / f"{row['data']}_labels.csv", index_col=0)
        options = {"init": labels["class"]}
    if "starts" in options and row["rule"] == "at least":
        fit = fit_to_target_loglik(float(row["loglik"]) - 0.5, row["spec"], data, options["starts"])
    else:
        fit = ms.fit(row["spec"], data, n_jobs=1, **options)
    assert_matches_reference(fit, row, 0.5)
    assert oracle.compute_loglik(fit, data) == pytest.approx(fit.loglik, rel=1e-8)
    if "prior" in row["spec"]:
        assert oracle.compute_objective(fit, data) == pytest.approx(fit.objective, rel=1e-8)
    if "time" in row["spec"] and not re.search("sigma2|Lambda|corr", row["spec"]):
        # Recompute from the linear and nonlinear coefficients instead of `means`.
        mixture = long_oracle.ReferenceMixture(long_oracle.melt_wide_table(data), column=True)
        assert mixture.compute_loglik(long_oracle.get_reported_params(fit)) == pytest.approx(
            fit.loglik, abs=1e-6
        )


def test_mctfa_on_chowdary_has_the_published_agreement_or_a_named_cause():
    tissues = ms.datasets.load("chowdary")
    fit = ms.fit(f"G = 2; q = 2; {MCTFA}", tissues.data)
    assert ms.agreement(fit.labels, tissues.labels).ari == pytest.approx(0.8505, abs=1e-4)
    table = ms.fit(f"G = 2; q = 1:9; {MCTFA}", tissues.data, n_jobs=1).candidates
    assert sorted(table["q"]) == list(range(1, 10))
    is_fitted = table["loglik"].notna()
    assert (table["status"][is_fitted] == "ok").all() and is_fitted[table["q"] <= 3].all()
    assert table["status"][~is_fitted].str.startswith("collapsed: ").all()


@pytest.mark.parametrize("q", [4, 6, 8])
def test_stalled_degenerate_run_is_not_reported_as_a_maximum(q):
    data = ms.datasets.load("chowdary").data
    try:
        fit = ms.fit(f"G = 2; q = {q}; {MCTFA}", data, starts=30)
    except ms.FitError as error:
        assert "collapsed" in str(error)
        return
    g = 1  # the larger component
    residuals = (data[fit.labels == g] - fit.means.loc[g]).to_numpy()
    distances = (residuals * np.linalg.solve(fit.covariance(g), residuals.T).T).sum(axis=1)
    assert np.median(distances) < 100 * data.shape[1]  # a Cauchy expects 2.2 for each column


def test_mctfa_with_three_factors_has_no_bound_on_chowdary():
    """With loadings that span three rows, the likelihood diverges as the uniquenesses shrink."""
    tissues = ms.datasets.load("chowdary")
    fit = ms.fit(f"G = 2; q = 3; {MCTFA}", tissues.data)
    assert fit.bic < 228106  # Baek and McLachlan (2011), Table 1
    assert ms.agreement(fit.labels, tissues.labels).ari == pytest.approx(0.8505, abs=1e-4)
    scale = tissues.data.std().to_numpy()
    values = tissues.data.to_numpy() / scale

    def compute_loglik(width):
        covariance = values[:3].T @ values[:3] + width * np.eye(len(scale))
        return oracle.compute_component_logpdf(values, 0 * scale, covariance, 1).sum()

    # Three rows gain (p - 3) / 2 each as log(width) falls by 1, and the other 101 lose 2 each.
    assert compute_loglik(1e-6) - compute_loglik(1e-5) == pytest.approx(
        (3 * 179 / 2 - 202) * np.log(10), abs=1
    )
