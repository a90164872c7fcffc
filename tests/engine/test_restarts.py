"""Parameters with several maxima under one partition get random starts of their own."""

import numpy as np
import pandas as pd
import pytest
import scipy

import mixspec as ms
from mixspec.engine.search import restarts


def read_wine(shared, columns):
    return pd.read_csv(shared / "data" / "wine_scaled.csv", index_col=0)[columns]


def draw_two_blocks(seed, row_count=150):
    """Draw two unrelated blocks of columns, so that one factor has a maximum for each block."""
    rng = np.random.default_rng(seed)
    tight_pair = rng.normal(size=(row_count, 1)) + 0.2 * rng.normal(size=(row_count, 2))
    loose_block = rng.normal(size=(row_count, 1)) + 1.1 * rng.normal(size=(row_count, 5))
    return np.hstack([tight_pair, loose_block])


def maximize_factor_loglik(values, initial_loadings):
    centered = values - values.mean(axis=0)

    def compute_loss(params):
        loadings, log_uniquenesses = np.split(params, 2)
        covariance = np.outer(loadings, loadings) + np.diag(np.exp(log_uniquenesses))
        return -scipy.stats.multivariate_normal(cov=covariance).logpdf(centered).sum()

    start = np.append(initial_loadings, np.zeros(len(initial_loadings)))
    bounds = [(-5, 5)] * len(initial_loadings) + [(-8, 3)] * len(initial_loadings)
    return -scipy.optimize.minimize(compute_loss, start, bounds=bounds).fun


@pytest.mark.parametrize("seed", range(5))
def test_one_factor_reaches_the_higher_of_two_maxima(seed):
    values = draw_two_blocks(seed)
    is_pair = np.arange(7) < 2
    maxima = [maximize_factor_loglik(values, 1.0 * block) for block in (is_pair, ~is_pair)]
    assert abs(maxima[0] - maxima[1]) > 10
    fit = ms.fit("G = 1; q = 1; cov ~ Lambda_g + Psi_g", values)
    assert fit.loglik == pytest.approx(max(maxima), abs=0.1)


@pytest.mark.parametrize("component_counts", ["1", "1:2"])
def test_a_skew_normal_reaches_the_maximum_of_sn(shared, component_counts):
    wine = read_wine(shared, ["Glycerol", "Magnesium", "Fixed_Acidity"])
    fit = ms.fit(f"G = {component_counts}; family ~ skew_normal", wine)
    loglik = fit.candidates.set_index("G").at[1, "loglik"]
    assert loglik == pytest.approx(-733.455, abs=0.01)  # msn.mle of R's sn


def test_restarts_on_a_subset_of_the_rows_reach_the_same_maximum(monkeypatch):
    values = draw_two_blocks(0)
    text = "G = 1; q = 1; cov ~ Lambda_g + Psi_g"
    expected = ms.fit(text, values).loglik
    monkeypatch.setattr(restarts, "_MAX_RESIDUALS", 300)
    assert ms.fit(text, values).loglik == pytest.approx(expected, abs=0.1)


def test_restarts_follow_the_order_of_the_columns():
    values = np.random.default_rng(0).gamma(4, size=(80, 4))
    first = ms.fit("G = 1; family ~ skew_normal", values)
    second = ms.fit("G = 1; family ~ skew_normal", values[:, ::-1])
    assert second.loglik == pytest.approx(first.loglik, abs=0.1)
