"""Fits of long data are invariant to row order, subject names, units and table layout."""

import long_oracle
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mixspec as ms

MODELS = [
    "y ~ time + common(age) + (1 + time | id); prop ~ sex; family ~ t",
    "y ~ exp(-rate_g * time) + (1 | id); cov ~ sigma2_g * ar1(rho_common, time); noise ~ uniform",
    "y ~ poly(time, 2); cov ~ random_g(1 + mean) + omega_g * Delta_common(sex); prior ~ ridge",
    "y ~ peak(time, df = 4) + (1 + time || id); family ~ contaminated(alpha_common, eta = 6)",
]
parametrize_models = pytest.mark.parametrize("text", MODELS)
seeds = st.integers(0, 2**16)
scale_factors = st.floats(-6, 6).map(lambda power: 10**power)
few_examples = settings(max_examples=2)


def draw_t_cohort(seed):
    return long_oracle.draw_cohort(seed=seed % 4, df=5)


def fit_long_model(text, table, labels, **options):
    return ms.fit(f"G = 2; {text}", table, id="id", init=labels, tol=1e-8, **options)


def assert_equivalent_fits(actual, expected, shift=0.0, ids=None):
    assert actual.n_params == expected.n_params and actual.n == pytest.approx(expected.n)
    assert actual.loglik + shift == pytest.approx(expected.loglik, abs=1e-3)
    ids = expected.membership.index if ids is None else ids
    assert_allclose(actual.membership.loc[ids], expected.membership, atol=2e-3)


@parametrize_models
@few_examples
@given(seeds)
def test_fit_is_invariant_to_row_order_and_subject_names(text, seed):
    (table, labels) = draw_t_cohort(seed)
    rng = np.random.default_rng(seed)
    names = pd.Series([f"s{k}" for k in rng.permutation(len(labels))], labels.index)
    shuffled = table.assign(id=table["id"].map(names)).sample(frac=1, random_state=seed)
    actual = fit_long_model(text, shuffled, labels.set_axis(names).sort_index())
    assert_equivalent_fits(actual, fit_long_model(text, table, labels), ids=names)


@parametrize_models
@few_examples
@given(seeds, scale_factors, scale_factors, st.floats(-1e3, 1e3))
def test_fit_is_invariant_to_units_of_response_time_and_covariate(
    text, seed, response_scale, time_scale, origin
):
    table, labels = draw_t_cohort(seed)
    rescaled = table.assign(y=table["y"] * response_scale, time=table["time"] * time_scale)
    rescaled["age"] = (table["age"] + origin) / time_scale
    actual = fit_long_model(text, rescaled, labels)
    expected = fit_long_model(text, table, labels)
    assert_equivalent_fits(actual, expected, len(table) * np.log(response_scale))


@pytest.mark.parametrize("text", MODELS[:3])  # a spline's knots go by the rows, as in R
@few_examples
@given(seeds)
def test_integer_weight_equals_repeated_subject(text, seed):
    table, labels = draw_t_cohort(seed)
    weights = pd.Series(np.random.default_rng(seed).integers(1, 4, len(labels)), labels.index)
    copies = [table[table["id"].map(weights) > k].eval(f"id = id + {1000 * k}") for k in range(3)]
    copies = pd.concat(copies, ignore_index=True)
    ids = copies["id"].unique()
    actual = fit_long_model(text, copies, labels[ids % 1000].set_axis(ids))
    expected = fit_long_model(text, table, labels, weights=weights)
    assert_equivalent_fits(actual, expected)
    assert actual.bic == pytest.approx(expected.bic, abs=2e-3)


@parametrize_models
def test_a_missing_value_is_an_absent_row_and_a_weight_of_0_an_absent_subject(text):
    table, labels = draw_t_cohort(0)
    is_retained = table.index % 7 != 2
    weights = (labels.index.to_series() % 9 != 0) * 1.0
    subset = table[is_retained & (table["id"].map(weights) > 0)]
    expected = fit_long_model(text, subset, labels[subset["id"].unique()])
    actual = fit_long_model(
        text, table.assign(y=table["y"].where(is_retained)), labels, weights=weights
    )
    assert_equivalent_fits(actual, expected)


@pytest.mark.parametrize(
    "text",
    [
        "cov ~ Sigma_g; family ~ t; noise ~ uniform",
        "cov ~ epgmm(CUUU); q = 1; mean ~ poly(time, 2); prior ~ ridge",
        "cov ~ ante_g(1); mean ~ free + sex; prop ~ age",
        "cov ~ sigma2_g * ar1(rho_g); mean ~ peak(time); family ~ contaminated(eta = 6)",
        "cov ~ random_g(1 + time) + omega_g * I; mean ~ exp(-rate_g * time); prior ~ conjugate",
    ],
)
def test_a_table_gives_one_fit_wide_and_long(text):
    table, labels = long_oracle.draw_cohort(df=5, grid=True)
    wide = table.pivot(index="id", columns="visit", values="y")
    covariates = table.groupby("id")[["sex", "age"]].first()
    options = {"init": labels, "tol": 1e-8, "covariates": covariates}
    expected = ms.fit(f"G = 2; {text}", wide, {"time": wide.columns}, **options)
    actual = fit_long_model(text, table, labels, value="y", column="visit")
    assert_equivalent_fits(actual, expected)
    assert_allclose(actual.means, expected.means, atol=1e-3)


@pytest.mark.parametrize(
    "cov", ["random_g(1 + time) + omega_g * I", "sigma2_g * ar1(rho_common, time)"]
)
def test_shared_times_give_one_fit_with_and_without_a_grid(cov):
    table, labels = long_oracle.draw_cohort(df=5, grid=True)
    text = f"y ~ exp(-rate_g * time); cov ~ {cov}; family ~ t"
    assert_equivalent_fits(
        fit_long_model(text, table, labels), fit_long_model(text, table, labels, column="visit")
    )
