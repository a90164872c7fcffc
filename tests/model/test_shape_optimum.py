"""At G = 1, shapes and nonlinear means reach the maximum that a general optimiser finds.

A shape is given to SLSQP as inequalities on the means themselves, and a curve to least squares as
its formula, from many starts. The covariance is profiled out in closed form.
"""

import itertools

import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import expit

import mixspec as ms

TIME = np.array([0.0, 1, 2, 4, 6, 9, 12, 16, 20])
N = 60
P = len(TIME)
COVARIANCES = ["omega_common * I", "Sigma_common"]
FIRST_DIFFERENCES = np.diff(np.eye(P), axis=0)
SECOND_DIFFERENCES = np.diff(FIRST_DIFFERENCES / np.diff(TIME)[:, None], axis=0)
PEAKS = [np.where(np.arange(P - 1) < top, 1, -1)[:, None] * FIRST_DIFFERENCES for top in range(P)]
#: Each shape is a union of cones, and a cone is the means μ with A μ ≥ 0.
SHAPES = {
    "increasing(time)": [FIRST_DIFFERENCES],
    "decreasing(time)": [-FIRST_DIFFERENCES],
    "peak(time)": PEAKS,
    "trough(time)": [-cone for cone in PEAKS],
    "peak(time, at = 9)": [PEAKS[5]],
    "trough(time, at = 2)": [-PEAKS[2]],
    "convex(time)": [SECOND_DIFFERENCES],
    "concave(time)": [-SECOND_DIFFERENCES],
}
TRUE_MEANS = {
    "rising": np.sqrt(TIME) / 4,
    "waving": np.sin(TIME / 2.2),
    "flat": 0 * TIME,
}


def compute_impulse(h0, h1, h2, t1, gap, beta):
    first = expit(abs(beta) * (TIME - t1))
    second = expit(abs(beta) * (t1 + abs(gap) - TIME))
    return (h0 + (h1 - h0) * first) * (h2 + (h1 - h2) * second) / h1


def compute_harmonic(a, b, c, period):
    return a + b * np.sin(2 * np.pi * TIME / period) + c * np.cos(2 * np.pi * TIME / period)


#: Each curve, its true parameters, and starting values for the last few of them.
CURVES = {
    "exp(-rate_g * time)": (
        lambda a, b, rate: a + b * np.exp(-rate * TIME),
        (1, 2, 0.3),
        [(-0.1, 0.05, 0.3, 2)],
    ),
    "harmonic(time, period = period_common)": (
        compute_harmonic,
        (1, 1, 0.7, 13),
        [np.geomspace(5, 40, 12)],
    ),
    "pmin(time, plateau_g)": (
        lambda a, b, top: a + b * np.minimum(TIME, top),
        (1, 0.3, 7.5),
        [TIME[:-1] + 0.5],
    ),
    "pmax(time - onset_g, 0)": (
        lambda a, b, onset: a + b * np.maximum(TIME - onset, 0),
        (1, -0.2, 5),
        [TIME[:-1] + 0.5],
    ),
    "logistic(time, mid_g, width_g)": (
        lambda a, b, mid, width: a + b * expit((TIME - mid) / width),
        (1, 2, 7, 2),
        [(3, 8, 14), (1, 3)],
    ),
    "impulse(time)": (compute_impulse, (1, 4, 2, 3, 9, 0.9), [(2, 5), (5, 11), (0.5, 1.5)]),
    "I(time / (half_g + time))": (
        lambda a, b, half: a + b * TIME / (half + TIME),
        (1, 3, 4),
        [(0.5, 3, 20)],
    ),
}


def draw_rows(mean, seed=0):
    """Draw correlated rows with unequal variances, so that Σ affects the optimal mean."""
    rng = np.random.default_rng(seed)
    cholesky_factor = np.linalg.cholesky(0.7 ** abs(np.subtract.outer(range(P), range(P))))
    errors = rng.normal(size=(N, P)) @ cholesky_factor.T * rng.uniform(0.5, 2, P)
    return pd.DataFrame(mean + errors, columns=[f"t{t:g}" for t in TIME])


def build_whitening_matrix(data, cov):
    """The best mean is nearest to the average in this metric, as det(S + dd') ∝ 1 + d'S⁻¹d."""
    return np.linalg.cholesky(np.linalg.inv(data.cov())).T if "Sigma" in cov else np.eye(P)


def compute_profile_loglik(data, cov, mean):
    residuals = data.to_numpy() - mean
    matrix = residuals.T @ residuals / N if "Sigma" in cov else np.mean(residuals**2) * np.eye(P)
    return oracle.compute_component_logpdf(data.to_numpy(), mean, matrix).sum()


def fit_single_component(data, cov, mean):
    fit = ms.fit(f"G = 1; cov ~ {cov}; mean ~ {mean}", data)
    assert fit.converged
    assert oracle.compute_loglik(fit, data) == pytest.approx(fit.loglik, abs=1e-6)
    return fit


def maximize_over_cone(data, cov, cone):
    whitening_matrix = build_whitening_matrix(data, cov)
    average = data.mean().to_numpy()
    solution = optimize.minimize(
        lambda mean: np.sum((whitening_matrix @ (mean - average)) ** 2),
        np.zeros(P),
        jac=lambda mean: 2 * whitening_matrix.T @ whitening_matrix @ (mean - average),
        constraints=optimize.LinearConstraint(cone, 0),
        method="SLSQP",
        options={"ftol": 1e-13},
    )
    return compute_profile_loglik(data, cov, solution.x)


@pytest.mark.parametrize("truth", TRUE_MEANS)
@pytest.mark.parametrize("cov", COVARIANCES)
@pytest.mark.parametrize("shape", SHAPES)
def test_a_shape_reaches_the_constrained_maximum_and_counts_its_face(shape, cov, truth):
    data = draw_rows(TRUE_MEANS[truth])
    cones = SHAPES[shape]
    fit = fit_single_component(data, cov, shape)
    mean = fit.means.loc[1].to_numpy()
    assert any((cone @ mean > -1e-9).all() for cone in cones)
    assert fit.loglik == pytest.approx(
        max(maximize_over_cone(data, cov, c) for c in cones), abs=1e-4
    )
    face_dimension = P - (abs(cones[0] @ mean) < 1e-9).sum()
    assert fit.n_params == face_dimension + (P * (P + 1) // 2 if "Sigma" in cov else 1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("truth", TRUE_MEANS)
def test_with_one_variance_increasing_is_isotonic_regression(truth, seed):
    data = draw_rows(TRUE_MEANS[truth], seed)
    fit = fit_single_component(data, "omega_common * I", "increasing(time)")
    assert_allclose(fit.means.loc[1], optimize.isotonic_regression(data.mean()).x, atol=1e-8)


def test_replicates_share_a_mean_and_are_weighted_by_count():
    data = draw_rows(TRUE_MEANS["waving"])
    time = np.array([0, 0, 0, 1, 2, 2, 3, 4, 4])
    fit = ms.fit("G = 1; cov ~ omega_common * I; mean ~ increasing(time)", data, {"time": time})
    pooled = optimize.isotonic_regression(
        data.mean().groupby(time).mean(), weights=np.bincount(time)
    )
    assert_allclose(fit.means.loc[1], pooled.x[time], atol=1e-8)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("cov", COVARIANCES)
@pytest.mark.parametrize("form", CURVES)
def test_a_curve_reaches_the_maximum_of_least_squares_from_many_starts(form, cov, seed):
    curve, true_params, grids = CURVES[form]
    data = draw_rows(curve(*true_params), seed)
    whitening_matrix = build_whitening_matrix(data, cov)
    average = data.mean().to_numpy()
    starts = [
        true_params,
        *((*true_params[: -len(grids)], *grid_point) for grid_point in itertools.product(*grids)),
    ]
    with np.errstate(all="ignore"):
        solutions = [
            optimize.leastsq(
                lambda x: whitening_matrix @ (curve(*x) - average), s, full_output=True
            )[0]
            for s in starts
        ]
    expected_loglik = max(compute_profile_loglik(data, cov, curve(*params)) for params in solutions)
    fit = fit_single_component(data, cov, form)
    assert fit.loglik == pytest.approx(expected_loglik, abs=0.01)
    assert fit.n_params == len(true_params) + (P * (P + 1) // 2 if "Sigma" in cov else 1)


TIES = {
    "k_common * mean[1]": (lambda time, k: k * np.exp(-0.3 * time), 0.5),
    "delay(mean[1], time, lag_common)": (lambda time, lag: np.exp(-0.3 * (time - lag)), 2),
}


@pytest.mark.parametrize("cov", ["omega_g * I", "Sigma_g"])
@pytest.mark.parametrize("tie", TIES)
def test_a_tie_with_a_number_reaches_the_maximum_for_known_classes(tie, cov):
    second_mean, true_param = TIES[tie]
    groups = [draw_rows(3 * np.exp(-0.3 * TIME)), draw_rows(3 * second_mean(TIME, true_param), 1)]
    text = f"G = 2; cov ~ {cov}; mean[1] ~ 0 + exp(-0.3 * time); mean[2] = {tie}"
    fit = ms.fit(text, pd.concat(groups, ignore_index=True), known=np.repeat([1, 2], N))

    def compute_loss(x):
        means = x[0] * np.exp(-0.3 * TIME), x[0] * second_mean(TIME, x[1])
        return -sum(
            compute_profile_loglik(data, cov, mean)
            for data, mean in zip(groups, means, strict=True)
        )

    optimum = optimize.minimize(compute_loss, [3, true_param])
    assert fit.loglik == pytest.approx(2 * N * np.log(0.5) - optimum.fun, abs=1e-3)
    assert_allclose(fit.coef["estimate"].iloc[[0, -1]], optimum.x, atol=2e-3)
