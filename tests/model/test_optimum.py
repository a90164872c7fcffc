"""Each submodel reaches a maximum over exactly the set that it names, and counts its dimension.

The sets are parametrised independently of the package. A builder reads its unconstrained
parameters from `take_params(*shape)` and returns the corresponding means or covariances.
"""

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import mixspec as ms

G = 2
P = 5
Q = 2
TIME = np.array([1.0, 3, 6, 7, 9])
LAGS = abs(np.subtract.outer(range(P), range(P)))
R = 0.7 * np.eye(P) + 0.3 * np.cos(LAGS)
AXIS_SIZES = {"U": G, "V": G, "C": 1, "E": 1}


def build_volumes(take_params, letter):
    return np.exp(take_params(AXIS_SIZES[letter], 1)) if letter in AXIS_SIZES else np.ones((1, 1))


def build_profiles(take_params, letter):
    """Positive diagonals with a product of 1."""
    log_values = take_params(AXIS_SIZES[letter], P) if letter in AXIS_SIZES else np.zeros((1, P))
    return np.exp(log_values - log_values.mean(axis=1, keepdims=True))


def build_diagonal_matrices(values):
    return values[:, :, None] * np.eye(P)


def build_gram_matrices(take_params, letter, rows=P):
    cholesky_factor = np.zeros((AXIS_SIZES[letter], rows, rows))
    cholesky_factor[:, *np.tril_indices(rows)] = take_params(
        AXIS_SIZES[letter], rows * (rows + 1) // 2
    )
    cholesky_factor += np.eye(rows)
    return cholesky_factor @ cholesky_factor.mT


def make_epgmm_builder(code):
    def build_arrays(take_params):
        loadings = take_params(AXIS_SIZES[code[0]], P, Q)
        shape = build_profiles(take_params, "I" if code[3] == "C" else code[1])
        return loadings @ loadings.mT + build_diagonal_matrices(
            build_volumes(take_params, code[2]) * shape
        )

    return build_arrays


def make_mclust_builder(code):
    def build_arrays(take_params):
        values = build_diagonal_matrices(
            build_volumes(take_params, code[0]) * build_profiles(take_params, code[1])
        )
        if code[2] == "I":
            return values
        skew = np.zeros((AXIS_SIZES[code[2]], P, P))
        skew[:, *np.triu_indices(P, 1)] = take_params(len(skew), P * (P - 1) // 2)
        skew = skew - skew.mT
        axes = np.linalg.solve(np.eye(P) - skew, np.eye(P) + skew)  # Cayley's rotation
        return axes @ values @ axes.mT

    return build_arrays


def make_correlation_builder(letter):
    def build_arrays(take_params):
        matrix = (
            build_gram_matrices(take_params, letter) if letter in AXIS_SIZES else np.eye(P)[None]
        )
        std = np.sqrt(np.diagonal(matrix, axis1=1, axis2=2))
        return matrix / std[:, :, None] / std[:, None]

    return build_arrays


def make_ar1_builder(letter):
    return lambda take_params: np.tanh(take_params(AXIS_SIZES[letter], 1, 1)) ** LAGS


def make_continuous_ar1_builder(letter):
    return lambda take_params: (
        special.expit(take_params(AXIS_SIZES[letter], 1, 1)) ** abs(TIME - TIME[:, None])
    )


def make_equicorr_builder(letter):
    def build_arrays(take_params):
        rho = (P * special.expit(take_params(AXIS_SIZES[letter], 1, 1)) - 1) / (P - 1)
        return np.where(LAGS == 0, 1, rho)

    return build_arrays


def make_scaled_builder(code, correlation, fixed_profile=1):
    def build_arrays(take_params):
        nu = build_profiles(take_params, code[1]) * fixed_profile
        nu = nu * np.sqrt(P / (nu**2).sum(axis=1, keepdims=True))
        std = np.sqrt(build_volumes(take_params, code[0])) * nu
        return std[:, :, None] * correlation(take_params) * std[:, None]

    return build_arrays


def make_common_factor_builder(code, loadings=None):
    def build_arrays(take_params):
        shared = take_params(P, Q) if loadings is None else loadings
        unique = build_diagonal_matrices(
            build_volumes(take_params, code[0]) * build_profiles(take_params, code[1])
        )
        return shared @ build_gram_matrices(take_params, "U", Q) @ shared.T + unique

    return build_arrays


COVARIANCES = {
    "Sigma_g": lambda take_params: build_gram_matrices(take_params, "U"),
    "Sigma_common": lambda take_params: build_gram_matrices(take_params, "E"),
    "Psi_g": make_mclust_builder("VVI"),
    "omega_common * Delta_g": make_mclust_builder("EVI"),
    "omega_g * Delta_common": make_mclust_builder("VEI"),
    **{f"epgmm({code}); q = {Q}": make_epgmm_builder(code) for code in oracle.EPGMM.split()},
    **{f"mclust({code})": make_mclust_builder(code) for code in oracle.MCLUST.split()},
    **{
        f"corr({code})": make_scaled_builder(code, make_correlation_builder(code[2]))
        for code in oracle.CORR.split()
    },
    "sigma2_g * ar1(rho_g)": make_scaled_builder("UF", make_ar1_builder("U")),
    "sigma2_g * nu_g * ar1(rho_common)": make_scaled_builder("UU", make_ar1_builder("E")),
    "sigma2_common * nu_common * ar1(rho_g, time)": make_scaled_builder(
        "EE", make_continuous_ar1_builder("U")
    ),
    "sigma2_g * nu_common * ar1(rho_common, time)": make_scaled_builder(
        "UE", make_continuous_ar1_builder("E")
    ),
    "sigma2_common * equicorr(rho_g)": make_scaled_builder("EF", make_equicorr_builder("U")),
    "sigma2_g * nu_g * equicorr(rho_common)": make_scaled_builder("UU", make_equicorr_builder("E")),
    "1 * nu_common * equicorr(rho_g)": make_scaled_builder("FE", make_equicorr_builder("U")),
    "sigma2_g * nu_common * ar1(0.5)": make_scaled_builder("UE", lambda take_params: 0.5**LAGS),
    "sigma2_g * nu_g * fixed(R)": make_scaled_builder("UU", lambda take_params: R),
    "sigma2_g * nu([1, 1, 2, 2, 3]) * equicorr(0.3)": make_scaled_builder(
        "UF", lambda take_params: np.where(LAGS == 0, 1, 0.3), np.array([1, 1, 2, 2, 3])
    ),
    f"Lambda_common * Phi_g + Psi_common; q = {Q}": make_common_factor_builder("EE"),
    f"Lambda_common * Phi_g + Psi_g; q = {Q}": make_common_factor_builder("UU"),
    f"Lambda_common * Phi_g + omega_g * I; q = {Q}": make_common_factor_builder("UI"),
}


def build_polynomial_means(take_params, degree, count=G):
    return take_params(count, degree + 1) @ (TIME / 5) ** np.arange(degree + 1)[:, None]


MEANS = {
    "mean ~ 0": lambda take_params: np.zeros((G, P)),
    "mean ~ poly(time, 2)": lambda take_params: build_polynomial_means(take_params, 2),
    "mean ~ time + I(2 * time)": lambda take_params: build_polynomial_means(take_params, 1),
    "mean[2] ~ 1": lambda take_params: np.vstack(
        [take_params(1, P), build_polynomial_means(take_params, 0, 1)]
    ),
    "mean ~ common(time)": lambda take_params: take_params(G, 1) + take_params(1) * TIME,
    "mean ~ common(1) + time": lambda take_params: take_params(1) + take_params(G, 1) * TIME,
    "mean[2] = -0.5 * mean[1]": lambda take_params: np.array([[1], [-0.5]]) * take_params(P),
    "mean[2] ~ offset(mean[1])": lambda take_params: (
        take_params(P) + np.array([[0], [1]]) * take_params(1)
    ),
    "mean[1] ~ time; mean[2] = 1 - mean[1]": lambda take_params: (
        np.array([[1], [-1]]) * build_polynomial_means(take_params, 1, 1) + [[0], [1]]
    ),
    "mean[1] = [0, 1, 2, 2, 3]": lambda take_params: np.vstack([[0, 1, 2, 2, 3], take_params(P)]),
    "mean ~ where(time <= 6, time)": lambda take_params: np.where(
        TIME <= 6, build_polynomial_means(take_params, 1), take_params(G, P)
    ),
    "mean ~ harmonic(time, period = 12)": lambda take_params: (
        take_params(G, 3) @ [np.ones(P), np.sin(TIME * np.pi / 6), np.cos(TIME * np.pi / 6)]
    ),
}


def combine_builders(mean, covariance):
    return lambda take_params: (mean(take_params), covariance(take_params))


def make_loading_span_builder(code):
    def build_arrays(take_params):
        loadings = take_params(P, Q)
        return take_params(G, Q) @ loadings.T, make_common_factor_builder(code, loadings)(
            take_params
        )

    return build_arrays


def build_free_means(take_params):
    return take_params(G, P)


class ParameterSpace:
    """A set of mixtures, as a function of a flat vector of unconstrained parameters."""

    def __init__(self, build_arrays, df=np.inf, noise=False, equal=False):
        self.build = build_arrays
        self.df = df
        self.noise = noise
        self.equal = equal
        self(np.full(1000, 0.1))
        self.param_count = self.consumed_count

    def __call__(self, vector):
        self.consumed_count = 0

        def take_params(*shape):
            first = self.consumed_count
            self.consumed_count = self.consumed_count + int(np.prod(shape))
            return vector[first : self.consumed_count].reshape(shape)

        means, covariances = self.build(take_params)
        proportions = np.full(G, 1 / G) if self.equal else special.softmax(take_params(G))
        noise = special.expit(take_params(1)) if self.noise else np.zeros(1)
        df = (
            1 + 199 * special.expit(take_params(AXIS_SIZES[self.df]))
            if self.df in AXIS_SIZES
            else self.df
        )
        return (
            np.append(noise, (1 - noise) * proportions),
            means,
            np.broadcast_to(covariances, (G, P, P)),
            1 / np.broadcast_to(df, G),
        )

    def flatten_mixture(self, vector):
        return np.concatenate([part.ravel() for part in self(vector)])

    def solve_params(self, fit):
        """Return the vector that reproduces the parameters of `fit`, or raise if none does."""
        target = np.concatenate(
            [
                fit.proportions.reindex(range(G + 1), fill_value=0),
                fit.means.to_numpy().ravel(),
                *(fit.covariance(g + 1).to_numpy().ravel() for g in range(G)),
                1 / fit.df,
            ]
        )
        for start in np.random.default_rng(0).normal(0, 0.4, (20, self.param_count)):
            solution = optimize.least_squares(
                lambda vector: self.flatten_mixture(vector) - target, start, max_nfev=60, gtol=1e-12
            )
            if abs(solution.fun).max() < 1e-6:
                return solution.x
        raise AssertionError("the reported parameters do not obey the constraints")

    def compute_rank(self):
        point = np.random.default_rng(1).normal(0, 0.5, self.param_count)
        differences = [
            self.flatten_mixture(point + step) - self.flatten_mixture(point - step)
            for step in 1e-5 * np.eye(self.param_count)
        ]
        return np.linalg.matrix_rank(np.array(differences) / 2e-5, tol=1e-6)


def make_loglik_function(values):
    """Return a fast log-likelihood for the optimiser, which is checked against the oracle."""
    patterns, pattern_indices = np.unique(~np.isnan(values), axis=0, return_inverse=True)
    is_observed = patterns[pattern_indices]
    is_observed_pair = patterns[:, :, None] & patterns[:, None]
    counts = is_observed.sum(axis=1)
    uniform = -is_observed.astype(float) @ np.log(
        np.nanmax(values, axis=0) - np.nanmin(values, axis=0)
    )

    def compute_loglik(proportions, means, covariances, inverse_df):
        marginal = np.where(is_observed_pair, covariances[:, None], np.eye(P))
        residuals = np.where(is_observed, values - means[:, None], 0)[..., None]
        squared_distances = (
            residuals.mT @ np.linalg.inv(marginal)[:, pattern_indices] @ residuals
        )[..., 0, 0]
        log_densities = -0.5 * np.linalg.slogdet(marginal)[1][:, pattern_indices]
        if inverse_df.any():
            df = 1 / inverse_df[:, None]
            log_densities += special.gammaln((df + counts) / 2) - special.gammaln(df / 2)
            log_densities -= counts / 2 * np.log(df * np.pi) + (df + counts) / 2 * np.log1p(
                squared_distances / df
            )
        else:
            log_densities -= 0.5 * (counts * np.log(2 * np.pi) + squared_distances)
        return np.log(proportions @ np.exp(np.vstack([uniform, log_densities]))).sum()

    return compute_loglik


def assert_fit_is_maximum(text, space, gaps=0.0):
    data_df = None if space.df == np.inf else 4
    data, labels = oracle.draw_clusters(
        (150, 110), missing_fraction=gaps, df=data_df, outliers=12 * space.noise
    )
    fit = ms.fit(f"G = {G}; {text}", data, constants={"R": R}, init=labels, tol=1e-7)
    assert fit.converged
    assert fit.n_params == space.compute_rank()
    start = space.solve_params(fit)
    compute_loglik = make_loglik_function(data.to_numpy())
    assert_allclose(compute_loglik(*space(start)), oracle.compute_loglik(fit, data), atol=1e-4)
    optimum = optimize.minimize(
        lambda v: -compute_loglik(*space(v)), start, options={"maxiter": 15}
    )
    assert -optimum.fun < fit.loglik + 1e-3


@pytest.mark.parametrize("cov", COVARIANCES)
def test_covariances_reach_the_maximum(cov):
    assert_fit_is_maximum(
        f"cov ~ {cov}", ParameterSpace(combine_builders(build_free_means, COVARIANCES[cov]))
    )


@pytest.mark.parametrize("mean", MEANS)
def test_means_under_unequal_covariances_with_gaps(mean):
    assert_fit_is_maximum(
        mean, ParameterSpace(combine_builders(MEANS[mean], COVARIANCES["Sigma_g"])), gaps=0.1
    )


@pytest.mark.parametrize(("diagonal", "code"), [("Psi_common", "EE"), ("omega_g * I", "UI")])
@pytest.mark.parametrize(("family", "df", "gaps"), [("gaussian", np.inf, 0), ("t", "U", 0.1)])
def test_means_in_the_span_of_the_loadings(diagonal, code, family, df, gaps):
    text = f"q = {Q}; cov ~ Lambda_common * Phi_g + {diagonal}; mean ~ Lambda_common * xi_g"
    assert_fit_is_maximum(
        f"{text}; family ~ {family}", ParameterSpace(make_loading_span_builder(code), df), gaps
    )


@pytest.mark.parametrize(
    ("cov", "statements", "options"),
    [
        ("Sigma_g", "family ~ t", {"df": "U"}),
        ("Sigma_common", "family ~ t(df_common)", {"df": "E"}),
        ("mclust(VEV)", "family ~ t(df = 3)", {"df": 3.0}),
        ("corr(UUE)", "prop ~ equal", {"equal": True}),
        ("corr(FFF)", "family ~ t", {"df": "U"}),
        ("Psi_g", "noise ~ uniform", {"noise": True}),
        ("sigma2_g * ar1(rho_g)", "noise ~ uniform; prop ~ equal", {"noise": True, "equal": True}),
        ("epgmm(CCUU); q = 2", "family ~ t; noise ~ uniform", {"df": "U", "noise": True}),
    ],
)
def test_families_noise_and_proportions_with_gaps(cov, statements, options):
    build_arrays = combine_builders(MEANS["mean ~ poly(time, 2)"], COVARIANCES[cov])
    assert_fit_is_maximum(
        f"cov ~ {cov}; mean ~ poly(time, 2); {statements}",
        ParameterSpace(build_arrays, **options),
        gaps=0.1,
    )
