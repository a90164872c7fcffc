"""The reference likelihood of discrete data, by scipy and quadrature on a uniform grid."""

import itertools

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, logsumexp

TIME = np.arange(5.0)
TRIALS = 6


def draw_table(family, row_count=90, missing_fraction=0.0, effect_std=0.0, seed=0):
    """Draw two clusters at five times. Return the table, and each row's cluster from 1."""
    rng = np.random.default_rng(seed)
    group = rng.random(row_count) < 0.4
    eta = np.where(group[:, None], 0.8 + 0.4 * TIME, -0.3) + effect_std * rng.normal(
        size=(row_count, 1)
    )
    if family.startswith(("poisson", "negbin")):
        y = rng.poisson(
            np.exp(eta + 0.5) * (rng.gamma(4, 0.25, eta.shape) if "neg" in family else 1)
        )
        y = y * (rng.random(eta.shape) > 0.2 * ("zero" in family))
    elif family.startswith("binomial"):
        y = rng.binomial(TRIALS if "trials" in family else 1, expit(2 * eta - 1.5))
    else:
        y = np.searchsorted([0.0, 2.0], 1.5 * eta + rng.logistic(size=eta.shape))
    data = pd.DataFrame(y * 1.0, columns=[f"t{time:.0f}" for time in TIME])
    return data.mask(rng.random(data.shape) < missing_fraction), group + 1


def stack_table(data):
    """Return the wide table `data` as long data."""
    visits = data.set_axis(TIME, axis=1).rename_axis(index="id", columns="time")
    return visits.stack().dropna().rename("y").reset_index()


class ReportedParams:
    """A fit's `tidy` table, by parameter and component."""

    def __init__(self, fit):
        self.table = fit.tidy(method=None)

    def __call__(self, parameter, g, default=None):
        estimates = self.table[self.table["parameter"] == parameter]
        estimates = estimates[estimates["component"].fillna(g) == g].set_index("term")["estimate"]
        return estimates if len(estimates) else default


def compute_log_pmf(family, y, eta, reported, g, name=""):
    """Return log p(y | η) for the cells of one column."""
    if family.startswith(("poisson", "negbin")):
        mean = np.exp(eta)
        zero_probability = np.sum(reported("zero", g, 0.0))
        if family.startswith("negbin"):
            theta = reported("theta", g).item()
            probabilities = stats.nbinom.pmf(y, theta, theta / (theta + mean))
        else:
            probabilities = stats.poisson.pmf(y, mean)
        probabilities = zero_probability * (y == 0) + (1 - zero_probability) * probabilities
    elif family.startswith("binomial"):
        probabilities = stats.binom.pmf(y, TRIALS if "trials" in family else 1, expit(eta))
    elif family.startswith("ordinal"):
        thresholds = reported("threshold", g)
        distribution = stats.norm if "probit" in family else stats.logistic
        edges = np.r_[-np.inf, thresholds[thresholds.index.str.startswith(name)], np.inf]
        probabilities = distribution.cdf(edges[y.astype(int) + 1] - eta) - distribution.cdf(
            edges[y.astype(int)] - eta
        )
    else:
        estimates = reported("probability", g)
        probabilities = (
            estimates[estimates.index.str.startswith(name)].to_numpy()[y.astype(int)] + 0 * eta
        )
    return np.log(probabilities + 1e-300)


def build_quadrature_grid(dimensions):
    """Return evenly spaced points for standard normal effects, and the logs of their weights."""
    axis = np.linspace(-6, 6, 61 if dimensions < 2 else 41)
    points = np.array(list(itertools.product(axis, repeat=dimensions)))
    log_weights = -0.5 * (points**2).sum(axis=1)
    return points, log_weights - logsumexp(log_weights)


def build_effect_design(fit, reported, g):
    """Return the design that maps standard normal effects to the five times, (5, r)."""
    if fit.q:
        return fit.loadings(g).to_numpy()
    estimates = reported("random", g)
    if estimates is None:
        return np.empty((len(TIME), 0))
    if len(estimates) == 1:
        return np.full((len(TIME), 1), np.sqrt(estimates.item()))
    values, vectors = np.linalg.eigh(estimates.to_numpy()[[[0, 1], [1, 2]]])
    return np.c_[TIME**0, TIME] @ vectors * np.sqrt(values.clip(0))


def compute_component_logliks(fit, family, data, long=False):
    """Return the log-probability of each row under each component, (G, rows)."""
    reported = ReportedParams(fit)
    component_logliks = []
    for g in range(1, fit.G + 1):
        means = np.polyval(reported("mean", g)[::-1], TIME) if long else fit.means.loc[g]
        design = build_effect_design(fit, reported, g)
        points, log_integrand = build_quadrature_grid(design.shape[1])
        log_integrand = log_integrand + np.zeros((len(data), 1))
        for (name, y), mean, row in zip(data.items(), means, design, strict=True):
            is_observed = y.notna().to_numpy()
            eta = mean + points @ row
            observed_values = y.to_numpy()[is_observed, None]
            log_integrand[is_observed] += compute_log_pmf(
                family, observed_values, eta, reported, g, "" if long else name
            )
        component_logliks.append(logsumexp(log_integrand, axis=1))
    return np.array(component_logliks)


def compute_loglik(fit, family, data, long=False, weights=1.0, known=None, x=None):
    """Return the likelihood. `known` has a label or NaN for each row, and `x` is in `prop`."""
    log_proportions = np.log(fit.proportions.to_numpy())[:, None]
    if x is not None:
        intercept, slope = fit.prop_coef.query("component == 2")["estimate"]
        log_proportions = np.log(expit(np.outer([-1, 1], intercept + slope * x)))
    log_joint = log_proportions + compute_component_logliks(fit, family, data, long)
    if known is not None:
        log_joint = np.where(np.isnan(known) | (known == np.c_[1 : fit.G + 1]), log_joint, -np.inf)
    return np.sum(weights * logsumexp(log_joint, axis=0))
