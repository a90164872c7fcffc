"""Standard errors, against closed forms and the numerical Hessian of a scipy likelihood."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mixspec as ms

TIME = np.arange(3.0)
LINE = np.column_stack([np.ones(3), TIME])
UPPER = np.triu_indices(3)


def draw_two_lines(n=300, df=None, missing_fraction=0.0, outliers=0):
    """Two clusters that overlap, so that memberships are uncertain."""
    rng = np.random.default_rng(0)
    residuals = 0.8 * rng.standard_normal((n, 3)) + 0.6 * rng.standard_normal((n, 1))
    if df:
        residuals *= np.sqrt(df / rng.chisquare(df, (n, 1)))
    values = np.where(rng.random((n, 1)) < 0.65, 1 + 1.2 * TIME, 0.0) + residuals
    values[:outliers] = rng.uniform(-10, 10, (outliers, 3))
    values[rng.random(values.shape) < missing_fraction] = np.nan
    return pd.DataFrame(values, columns=["t0", "t1", "t2"]).dropna(how="all")


def compute_mixture_loglik(data, proportions, means, covariances, dfs=None, noise=0.0):
    values = data.to_numpy()
    total = 0.0
    ranges = np.nanmax(values, axis=0) - np.nanmin(values, axis=0)
    for is_observed in np.unique(~np.isnan(values), axis=0):
        rows = values[(~np.isnan(values) == is_observed).all(axis=1)][:, is_observed]
        terms = []
        for g, proportion in enumerate(proportions):
            moments = means[g][is_observed], covariances[g][np.ix_(is_observed, is_observed)]
            distribution = (
                stats.multivariate_t(*moments, dfs[g])
                if dfs
                else stats.multivariate_normal(*moments)
            )
            terms.append(np.log(proportion) + np.atleast_1d(distribution.logpdf(rows)))
        if noise:
            terms.append(np.full(len(rows), np.log(noise / ranges[is_observed].prod())))
        total += special.logsumexp(terms, axis=0).sum()
    return total


def compute_hessian_errors(compute_loglik, params, step=1e-3):
    steps = step * np.diag(np.maximum(np.abs(params), 0.1))
    hessian = np.empty((len(params), len(params)))
    for j, k in itertools.combinations_with_replacement(range(len(params)), 2):
        corners = itertools.product((1, -1), repeat=2)
        change = sum(
            a * b * compute_loglik(params + a * steps[j] + b * steps[k]) for a, b in corners
        )
        hessian[j, k] = hessian[k, j] = change / (4 * steps[j, j] * steps[k, k])
    return np.sqrt(np.diag(np.linalg.inv(-hessian)))


def build_symmetric_matrix(upper):
    matrix = np.zeros((3, 3))
    matrix[UPPER] = upper
    return matrix + np.triu(matrix, 1).T


def assert_errors(fit, rows, compute_loglik):
    """Compare some rows of `tidy` with the errors of a likelihood in just those parameters."""
    assert len(rows) == fit.n_params
    params = rows["estimate"].to_numpy()
    assert compute_loglik(params) == pytest.approx(fit.loglik)
    assert_allclose(rows["std_error"], compute_hessian_errors(compute_loglik, params), rtol=2e-3)


def test_growth_matches_nlme():
    """nlme::gls scales maximum likelihood errors by √(N / (N − 2)), here with N = 108."""
    growth = ms.datasets.load("growth").data
    table = ms.fit(
        "G = 1; mean ~ time; cov ~ sigma2_common * equicorr(rho_common)", growth
    ).confint()
    assert_allclose(table["estimate"], [16.7611, 0.66019], rtol=1e-5)
    assert_allclose(table["std_error"], [0.7946, 0.06122], rtol=2e-4)


def test_one_component_has_the_textbook_errors():
    data = draw_two_lines()
    fit = ms.fit("G = 1", data)
    covariance = np.cov(data.T, bias=True)
    table = fit.tidy().set_index("parameter")
    intervals = fit.confint(level=0.9)
    variances = np.diag(covariance)
    wishart = np.sqrt((covariance**2 + np.outer(variances, variances)) / 300)[UPPER]
    assert_allclose(table.loc["Sigma", "std_error"], wishart, rtol=1e-4)
    limits = stats.norm.interval(0.9, data.mean(), np.sqrt(variances / 300))
    assert_allclose(intervals[["lower", "upper"]].T, limits, rtol=1e-5)
    assert intervals.attrs["method"] == "information"


def test_errors_allow_for_uncertain_membership():
    data = draw_two_lines()
    fit = ms.fit("G = 2; mean ~ time", data, tol=1e-9)

    def compute_loglik(x):
        means = x[1:5].reshape(2, 2) @ LINE.T
        covariances = [build_symmetric_matrix(x[5:11]), build_symmetric_matrix(x[11:])]
        return compute_mixture_loglik(data, [1 - x[0], x[0]], means, covariances)

    table = fit.tidy()
    assert_errors(fit, table[1:], compute_loglik)
    assert table["std_error"][0] > np.sqrt(fit.proportions.prod() / 300)  # as if labelled


def test_errors_with_missing_values_t_family_and_negated_mean():
    data = draw_two_lines(df=4, missing_fraction=0.1) - (0.5 + 0.6 * TIME)
    spec = "G = 2; cov ~ Sigma_common; family ~ t(df_common); mean[2] = -mean[1]"
    fit = ms.fit(spec, data, tol=1e-9)

    def compute_loglik(x):
        scales = [build_symmetric_matrix(x[4:10])] * 2
        return compute_mixture_loglik(
            data, [1 - x[0], x[0]], [x[1:4], -x[1:4]], scales, [x[10]] * 2
        )

    assert_errors(
        fit, fit.tidy().drop(index=[0, 5, 6, 7]), compute_loglik
    )  # less the mirrored means


def test_errors_with_noise_and_a_correlation_pattern():
    data = draw_two_lines(outliers=25)
    spec = "G = 2; mean ~ time; cov ~ sigma2_g * ar1(rho_common); noise ~ uniform"
    fit = ms.fit(spec, data, tol=1e-9)
    lags = np.abs(TIME[:, None] - TIME)

    def compute_loglik(x):
        means = x[2:6].reshape(2, 2) @ LINE.T
        covariances = x[6:8, None, None] * x[8] ** lags
        return compute_mixture_loglik(data, [x[1], 1 - x[0] - x[1]], means, covariances, noise=x[0])

    assert_errors(fit, fit.tidy().drop(index=2), compute_loglik)


def test_errors_of_a_factor_model():
    data = draw_two_lines()
    fit = ms.fit(
        "G = 2; q = 1; mean ~ time; cov ~ Lambda_common + omega_common * I", data, tol=1e-9
    )

    def compute_loglik(x):
        covariances = [np.outer(x[5:8], x[5:8]) + x[8] * np.eye(3)] * 2
        return compute_mixture_loglik(
            data, [1 - x[0], x[0]], x[1:5].reshape(2, 2) @ LINE.T, covariances
        )

    assert_errors(fit, fit.tidy()[1:], compute_loglik)


def test_errors_follow_units_and_weights():
    data = draw_two_lines()
    spec = "G = 2; mean ~ time"
    original = ms.fit(spec, data, starts=2, tol=1e-8).confint()["std_error"]
    scaled = ms.fit(spec, 1e-6 * data + 1, starts=2, tol=1e-8).confint()["std_error"]
    weighted = ms.fit(spec, data, starts=2, tol=1e-8, weights=np.full(300, 4)).confint()[
        "std_error"
    ]
    assert_allclose(1e6 * scaled, original, rtol=1e-3)
    assert_allclose(2 * weighted, original, rtol=1e-3)


def test_the_bootstrap_matches_labels_and_agrees_with_the_information():
    """Equal clusters would swap labels in half the replicates, were they ordered by size."""
    rng = np.random.default_rng(0)
    data = rng.standard_normal((400, 2)) + np.repeat([0, 3], 200)[:, None]
    fit = ms.fit("G = 2", data, starts=2)
    resampled = fit.tidy("bootstrap", bootstrap=399)
    table = fit.tidy()
    assert (resampled.attrs["method"], table.attrs["method"]) == ("bootstrap", "information")
    assert_allclose(resampled["std_error"], table["std_error"], rtol=0.25)


def test_a_large_model_uses_the_bootstrap():
    data = np.random.default_rng(0).standard_normal((50, 900))
    fit = ms.fit("G = 1; cov ~ diag", data)
    table = fit.confint(bootstrap=49)
    assert table.attrs["method"] == "bootstrap"
    assert np.mean(table["std_error"] / (data.std(axis=0) / 50**0.5)) == pytest.approx(1, abs=0.02)
    assert fit.tidy()["std_error"].isna().all()
    with pytest.raises(ms.DataError, match="too large"):
        fit.confint(method="information")


def test_what_the_data_do_not_identify_has_no_error():
    data = draw_two_lines()
    data.iloc[:150, 0] = data.iloc[150:, 2] = np.nan
    table = ms.fit("G = 1", data).tidy()
    assert list(table["term"][table["std_error"].isna()]) == ["t0, t2"]
    data = draw_two_lines()
    data.iloc[:150, 0] = np.nan
    fit = ms.fit("G = 2; cov ~ spherical", data, known=np.repeat([1, 2], 150))
    with pytest.warns(UserWarning, match="1 of 6 coefficients"):
        assert list(fit.confint()["lower"].isna()) == [True] + [False] * 5


def test_a_bound_has_no_error_and_a_fixed_value_has_zero():
    data = np.random.default_rng(0).random((200, 2))  # tails lighter than a Gaussian's
    table = ms.fit("G = 1; family ~ t", data).tidy().set_index("parameter")
    assert table.loc["df", "estimate"] == pytest.approx(200)
    assert np.isnan(table.loc["df", "std_error"]) and table.loc["proportion", "std_error"] == 0
    assert (table.loc["mean", "std_error"] > 0).all()


def test_collapsed_replicates_are_reported():
    data = np.random.default_rng(0).standard_normal((16, 3)) + np.repeat([0, 6], [10, 6])[:, None]
    with pytest.warns(UserWarning, match="of 99 bootstrap replicates collapsed"):
        table = ms.fit("G = 2", data, starts=1).confint(method="bootstrap", bootstrap=99)
    assert (table["std_error"] < 1).all()


@pytest.mark.parametrize(
    "invalid_options", [{"level": 95}, {"method": "sandwich"}, {"bootstrap": 0.5}]
)
def test_bad_arguments_are_named(invalid_options):
    with pytest.raises(ms.DataError, match=next(iter(invalid_options))):
        ms.fit("G = 1", draw_two_lines()).confint(**invalid_options)
