"""Small degenerate tables give a finite, valid fit or a MixspecError, and never a warning."""

import warnings

import numpy as np
import oracle
import pandas as pd
from hypothesis import event, given, settings
from hypothesis import strategies as st

import mixspec as ms

COVARIANCES = [
    "Sigma_g",
    "Sigma_common",
    "diag",
    "spherical",
    "epgmm(CCUU); q = 1",
    "epgmm(UUUU); q = 1",
    "epgmm(UCUC); q = 2",
    "Lambda_common * Phi_g + Psi_common; q = 1",
    "corr(UUE)",
    "corr(UEE)",
    "corr(FFF)",
    "mclust(EVI)",
    "mclust(VEV)",
    "mclust(EVE)",
    "mclust(EVV)",
    "sigma2_g * ar1(rho_g)",
    "sigma2_g * nu_g * equicorr(rho_common)",
]
MEANS = ["mean ~ free", "mean ~ 1", "mean ~ time", "mean[1] ~ 0", "mean ~ 1 + common(time)"]


@st.composite
def draw_column(draw, n, rng):
    kind = draw(st.sampled_from(["plain", "plain", "ties", "rare", "constant", "heavy", "gross"]))
    values = {
        "plain": rng.normal(size=n) + 4 * (np.arange(n) % 2),
        "ties": rng.integers(3, size=n),
        "rare": np.arange(n) == 0,
        "constant": np.ones(n),
        "heavy": rng.standard_cauchy(n) ** 3,
        "gross": rng.normal(size=n) + 1e9 * (np.arange(n) == n - 1),
    }[kind].astype(float)
    values += draw(st.sampled_from([0, 0, 0, 1e4, -1e9]))
    return values * 10.0 ** draw(st.sampled_from([0, 0, 0, 0, 0, 3, -8, 8, -40, 40]))


@st.composite
def draw_table(draw):
    n = draw(st.sampled_from([30, 16, 9, 5, 3, 2, 1]))
    p = draw(st.sampled_from([3, 4, 2, 1, 18]))
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    columns = [draw(draw_column(n, rng)) for _ in range(min(p, 4))]
    values = np.column_stack([*columns, rng.normal(size=(n, p - len(columns)))])
    if draw(st.integers(0, 5)) == 5:
        values[:, -1] = values[:, 0]
    if draw(st.integers(0, 5)) == 5:
        values[n // 2 :] = values[0]
    values *= 10.0 ** draw(st.sampled_from([0] * 8 + [-20, 20, -200, 200]))
    values[rng.random((n, p)) < draw(st.sampled_from([0, 0, 0.1, 0.5]))] = np.nan
    weights = rng.choice(draw(st.sampled_from([[1], [1], [0, 1, 3], [0.01, 1, 500]])), n)
    return pd.DataFrame(values, columns=[f"t{j}" for j in range(p)]), weights


specs = st.builds(
    "G = {}; cov ~ {}; {}; family ~ {}; noise ~ {}".format,
    st.sampled_from(["2", "1", "3", "1:2"]),
    st.sampled_from(COVARIANCES),
    st.sampled_from(MEANS[:1] * 3 + MEANS),
    st.sampled_from(["gaussian", "gaussian", "t", "t(df = 3)"]),
    st.sampled_from(["none", "none", "uniform"]),
)


def assert_valid_fit_or_error(text, data, weights):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            fit = ms.fit(
                text, data, weights=weights, rescale_weights=False, starts=2, max_iter=40, n_jobs=1
            )
        except ms.MixspecError as error:
            event(type(error).__name__)
            assert "failed:" not in str(error)  # an unforeseen exception, caught by the search
            return
        event("fitted")
        names = fit.covariance(1).columns
        outputs = [fit.means[names], fit.membership, fit.impute()[names], fit.sample(3)[names]]
        outputs += [fit.logpdf(data), [fit.loglik, fit.bic, fit.icl, fit.awe], fit.coef["estimate"]]
        assert all(np.isfinite(np.asarray(output)).all() for output in outputs)
        assert not fit.candidates["status"].str.startswith("failed").any()
        assert "nan" not in fit.summary().lower().split()
        assert np.allclose(fit.membership.sum(axis=1), 1)
    # A mean near 1e9 is reported to 1e-7, and a matrix to the rounding of its largest direction.
    matrices = [fit.covariance(g).to_numpy() for g in fit.means.index]
    condition = max(
        np.linalg.cond(m / np.sqrt(np.diag(m)) / np.sqrt(np.diag(m))[:, None]) for m in matrices
    )
    assert condition < 1e14
    oracle.assert_valid_fit(fit, data, weights, rtol=1e-6 + 1e-16 * condition)


@settings(max_examples=150)
@given(specs, draw_table())
def test_degenerate_table_gives_a_valid_fit_or_a_mixspec_error(text, table):
    assert_valid_fit_or_error(text, *table)


def test_rows_that_were_standardised_and_then_rounded_are_recognised():
    values = np.random.default_rng(0).normal(size=(120, 4))
    values = (values - values.mean(axis=1, keepdims=True)) / values.std(1, ddof=1, keepdims=True)
    exact, rounded = (ms.fit("G = 1; cov ~ full", table) for table in (values, values.round(2)))
    assert rounded.n_params == exact.n_params and abs(rounded.loglik - exact.loglik) < 2
