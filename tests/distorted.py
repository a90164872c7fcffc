"""The likelihood of transformed, censored and skewed data by scipy alone, and such data.

A skewed row is a normal or t row with one more cell, of which only the sign is known (Azzalini and
Capitanio, 2003). A row's likelihood is thus a density times a conditional orthant probability.
"""

import re

import numpy as np
import oracle
import pandas as pd
from scipy import interpolate, special, stats

KNOTS = [0, 1.5, 4, 60]
SPLINE = f"spline(knots = {KNOTS})"


def draw_wide_table(n=40, p=3, gaps=False, seed=0):
    """Positive, correlated and skewed rows from two groups, and their labels."""
    rng = np.random.default_rng(seed)
    labels = 1 + (np.arange(n) % 5 < 2)
    values = 0.6 * rng.normal(size=(n, p)) + 0.4 * rng.normal(size=(n, 1))
    values += 0.7 * np.abs(rng.normal(size=(n, 1))) + np.outer(labels - 1, 2 + np.arange(p) / p)
    values /= np.where(np.arange(n) % 9, 1, 0.7)[:, None]
    table = pd.DataFrame(np.exp(values / 2), columns=[f"t{k + 1}" for k in range(p)])
    return table.mask(gaps & (np.add.outer(np.arange(n), 3 * np.arange(p)) % 11 == 0)), labels


def draw_long_table(n=30, seed=0):
    """Draw subjects with two to four visits at irregular times, and their labels."""
    rng = np.random.default_rng(seed)
    labels = 1 + (np.arange(n) % 5 < 2)
    subject_indices = np.arange(n).repeat(2 + np.arange(n) % 3)
    time = rng.uniform(0, 3, len(subject_indices))
    effects = rng.normal(size=(2, n)) * [[0.6], [0.25]] + [[0.7], [0]] * rng.random(n)
    level, slope = effects[:, subject_indices]
    values = level + slope * time + (labels[subject_indices] - 1) * (2 + 0.4 * time)
    values = np.exp((values + 0.5 * rng.normal(size=len(subject_indices))) / 2)
    lod = np.where(subject_indices % 2, 0.8, 1.1)
    return pd.DataFrame({"id": subject_indices, "time": time, "lod": lod, "y": values}), labels


def get_estimates(fit, parameter, g=None):
    """The estimates of one parameter by term: those of component `g`, or the shared ones."""
    table = oracle.get_estimate_table(fit)
    is_selected = (table["parameter"] == parameter) & (
        table["component"].fillna(g or 0) == (g or 0)
    )
    return table[is_selected].set_index("term")["estimate"]


def _build_spline(spline_weights):
    padded = np.pad(np.array(KNOTS, float), 2, mode="edge")
    coefficients = (
        np.ptp(KNOTS) * spline_weights * 3 / (padded[3:] - padded[:-3])
    )  # M-splines integrate to 1
    antiderivative = interpolate.BSpline(padded, coefficients, 2).antiderivative()
    return lambda y: KNOTS[0] + antiderivative(y) - antiderivative(KNOTS[0])


def build_transform(fit, column):
    """The function h of one column, from the reported parameters."""
    transform_name = re.search(r"transform ~ (\w+)|$", str(fit.spec))[1]
    if transform_name == "spline":
        spline_weights = get_estimates(fit, "spline")
        return _build_spline(
            spline_weights[spline_weights.index.str.match(f"({column}, |, )?I")].to_numpy()
        )
    if transform_name in ("boxcox", "yeojohnson"):
        powers = get_estimates(fit, "lambda")
        power = powers.iloc[0] if len(powers) == 1 else powers[column]
        return lambda y: getattr(stats, transform_name)(np.atleast_1d(y), power)[0]
    return {"log": np.log, "sqrt": np.sqrt, None: lambda y: y}[transform_name]


def _compute_orthant_probability(limits, scale, df):
    std = np.sqrt(scale.diagonal())
    limits = limits / std
    scale = scale / np.outer(std, std)
    if len(limits) == 1:
        return special.stdtr(df, limits[0])
    distribution = stats.multivariate_t(shape=scale, df=min(df, 1e7), seed=0)
    return distribution.cdf(limits, maxpts=3000)


def compute_latent_loglik(values, censoring_directions, mean, scale, delta, df):
    """Return the log-likelihood of `values`; one with a nonzero direction is a bound."""
    is_skewed = len(delta) > 0
    if is_skewed:
        half_normal_mean = np.sqrt(2 / np.pi)
        if df < np.inf:
            half_normal_mean = np.sqrt(df / np.pi) * np.exp(
                special.gammaln([(df - 1) / 2, df / 2]) @ [1, -1]
            )
        values = np.r_[values, 0]
        censoring_directions = np.r_[censoring_directions, 1]
        mean = np.r_[mean - half_normal_mean * delta, 0]
        scale = np.pad(scale, (0, 1)) + np.outer(np.r_[delta, 1], np.r_[delta, 1])
    residuals = values - mean
    is_observed = censoring_directions == 0
    is_censored = censoring_directions != 0
    total = (
        is_skewed * np.log(2)
        + oracle.compute_component_logpdf(
            np.where(is_observed, values, np.nan)[None], mean, scale, df
        )[0]
    )
    if not is_censored.any():
        return total
    inverse = np.linalg.inv(scale[np.ix_(is_observed, is_observed)])
    regression_coefficients = scale[np.ix_(is_censored, is_observed)] @ inverse
    conditional_scale = (
        scale[np.ix_(is_censored, is_censored)]
        - regression_coefficients @ scale[np.ix_(is_observed, is_censored)]
    )
    if df < np.inf:
        conditional_scale = (
            conditional_scale
            * (df + residuals[is_observed] @ inverse @ residuals[is_observed])
            / (df + is_observed.sum())
        )
    limits = censoring_directions[is_censored] * (
        regression_coefficients @ residuals[is_observed] - residuals[is_censored]
    )
    probability = _compute_orthant_probability(
        limits,
        conditional_scale
        * np.outer(censoring_directions[is_censored], censoring_directions[is_censored]),
        df + is_observed.sum(),
    )
    return total + np.log(max(probability, 1e-300))


def _iterate_wide_units(fit, data):
    component_params = {
        g: (fit.means.loc[g], fit.covariance(g), get_estimates(fit, "delta", g))
        for g in fit.means.index
    }
    component_params = {
        g: [part.to_numpy() for part in params] for g, params in component_params.items()
    }
    for row in data.to_numpy():
        is_observed = ~np.isnan(row)
        unit_params = {
            g: (
                mean[is_observed],
                scale[np.ix_(is_observed, is_observed)],
                delta[is_observed] if len(delta) else delta,
            )
            for g, (mean, scale, delta) in component_params.items()
        }
        yield row[is_observed], data.columns[is_observed], None, unit_params


def _iterate_long_units(fit, data):
    """For `y ~ time`, with a random intercept, both random effects or none."""
    names = "mean", "random", "omega", "delta"
    component_params = {
        g: [get_estimates(fit, name, g).to_numpy() for name in names] for g in range(1, fit.G + 1)
    }
    for _, rows in data.groupby("id"):
        design = np.c_[np.ones(len(rows)), rows["time"]]
        unit_params = {}
        for g, (coefficients, random, omega, delta) in component_params.items():
            random = np.r_[random, 0, 0, 0][[0, 1, 1, 2]].reshape(2, 2)
            scale = design @ random @ design.T + omega * np.eye(len(rows))
            skewness = design[:, : len(delta)] @ delta if len(delta) else delta
            unit_params[g] = design @ coefficients, scale, skewness
        yield rows["y"].to_numpy(), ["y"] * len(rows), rows["lod"].to_numpy(), unit_params


def compute_log_joint(fit, data):
    """log π_g + log f_g of each row or subject, with the noise last."""
    text = str(fit.spec)
    is_long = "id" in data
    floor, ceiling = (
        re.search(rf"{keyword}\((.*?)\)|$", text)[1] for keyword in ("below", "above")
    )
    columns = ["y"] if is_long else data.columns
    transforms = {name: build_transform(fit, name) for name in columns}
    log_joint_rows = []
    proportions = fit.proportions
    dfs = fit.df
    for values, names, lod, component_params in (
        _iterate_long_units if is_long else _iterate_wide_units
    )(fit, data):
        low = lod if floor == "lod" else float(floor or "-inf")
        high = float(ceiling or "inf")
        censoring_directions = (values >= high) * 1 - (values <= low)
        values = values.clip(low, high)
        down, latent, up = (
            np.array([transforms[name](y + step) for name, y in zip(names, values, strict=True)])
            for step in (-1e-5, 0, 1e-5)
        )
        jacobian = np.log((up - down) / 2e-5)[censoring_directions == 0].sum()
        row = [
            np.log(proportions[g])
            + jacobian
            + compute_latent_loglik(latent, censoring_directions, *params, dfs[g])
            for g, params in component_params.items()
        ]
        if 0 in proportions.index:  # uniform, extended by 10% of the range past each limit
            ranges = (data[names].max().clip(low, high) - data[names].min().clip(low, high)).array
            range_factor = 1 + 0.1 * (bool(floor) + bool(ceiling))
            density = np.where(censoring_directions, 0.1, 1 / ranges) / range_factor
            row.append(np.log(proportions[0] + 1e-300) + np.log(density).sum())
        log_joint_rows.append(row)
    return np.array(log_joint_rows)
