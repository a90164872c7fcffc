"""Reference mixture densities, computed by scipy from reported parameters; and test data."""

import re
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

EPGMM = "CCCC CCUC UCCC UCUC CCCU CCUU UCCU UCUU CUCU CUUU UUCU UUUU"
CORR = "UUU UUE UUF UEE UEF UFF EEE EEF EFF FFF"
MCLUST = "EII VII EEI VEI EVI VVI EEE VEE EVE VVE EEV VEV EVV VVV"


@lru_cache
def get_standard_distribution(dimension, df):
    origin = np.zeros(dimension)
    return stats.multivariate_t(origin, df=df) if df < np.inf else stats.multivariate_normal(origin)


def compute_component_logpdf(values, mean, covariance, df=np.inf):
    """Return the log-density of each row's observed values, or 0 for an empty row."""
    result = np.zeros(len(values))
    observed = ~np.isnan(values)
    for is_observed in {row.tobytes(): row for row in observed}.values():
        if not is_observed.any():
            continue
        rows = (observed == is_observed).all(axis=1)
        # Whiten first: scipy rejects a covariance with very unequal scales as singular.
        cholesky_factor = np.linalg.cholesky(covariance[np.ix_(is_observed, is_observed)])
        whitened = linalg.solve_triangular(
            cholesky_factor, (values[np.ix_(rows, is_observed)] - mean[is_observed]).T, lower=True
        )
        distribution = get_standard_distribution(len(cholesky_factor), float(df))
        result[rows] = (
            distribution.logpdf(whitened.T).reshape(-1) - np.log(np.diag(cholesky_factor)).sum()
        )
    return result


def compute_contaminated_logpdf(values, mean, covariance, alpha, eta):
    log_densities = [
        compute_component_logpdf(values, mean, inflation * covariance) for inflation in (1, eta)
    ]
    return special.logsumexp(log_densities, axis=0, b=[[alpha], [1 - alpha]])


@lru_cache(maxsize=8)
def get_estimate_table(fit):
    return fit.tidy(method=None)


def get_contamination_params(fit, g):
    """The α and η of a contaminated component, estimated or set by the spec; else None."""
    family = re.search(r"contaminated.*", str(fit.spec))
    if family is None:
        return None
    params = {name: float(v) for name, v in re.findall(r"(alpha|eta) = ([\d.]+)", family[0])}
    table = get_estimate_table(fit).fillna({"component": g})
    params |= dict(table[table["component"] == g][["parameter", "estimate"]].to_numpy())
    return params["alpha"], params["eta"]


def compute_ridge_variance(values):
    """A quarter of the squared MAD of the distinct values."""
    distinct = np.unique(values[~np.isnan(values)])
    return (1.4826 * stats.median_abs_deviation(distinct)) ** 2 / 4


def compute_log_prior(text, values, means, covariances):
    """Return the log prior of the spec `text`. A ridge applies to factor uniquenesses."""
    ridge = re.search(r"ridge(\(rows = ([\d.]+)\))?", text)
    if ridge:
        prior_row_count = float(ridge[2] or 1)
        shrinkage = 0
        centre = 0
        scatter = prior_row_count * np.diag([compute_ridge_variance(column) for column in values.T])
    elif "conjugate" in text:
        table = pd.DataFrame(values)
        p = values.shape[1]
        prior_row_count = 2 * p + 4
        shrinkage = 0.01
        centre = table.mean().to_numpy()
        deviations = (table - centre).fillna(0)
        is_observed = table.notna() * 1
        scatter = (deviations.T @ deviations / (is_observed.T @ is_observed - 1)).to_numpy() / len(
            means
        ) ** (2 / p)
        scatter = np.diag(np.diag(scatter)) if re.search("Lambda|epgmm", text) else scatter
    else:
        return 0.0
    return -0.5 * sum(
        prior_row_count * np.linalg.slogdet(matrix)[1]
        + np.trace(np.linalg.solve(matrix, scatter + shrinkage * np.outer(deviation, deviation)))
        for deviation, matrix in zip(means - centre, covariances, strict=True)
    )


def get_penalized_matrix(fit, g):
    """Σ_g, or for a ridge the uniquenesses of a factor model."""
    if fit.q is None or "ridge" not in str(fit.spec):
        return fit.covariance(g).to_numpy()
    # Solve for the diagonal that equals Σ_g on the null space of the loadings.
    null_space = linalg.null_space(fit.loadings(g).to_numpy().T)
    terms = np.array([np.outer(row, row).ravel() for row in null_space]).T
    projected_covariance = null_space.T @ fit.covariance(g).to_numpy() @ null_space
    return np.diag(np.linalg.lstsq(terms, projected_covariance.ravel())[0])


def compute_objective(fit, data, weights=None, known=None):
    """Return log-likelihood plus log prior. Integer `weights` repeat rows in the prior too."""
    total = compute_loglik(fit, data, weights, known)
    text = str(fit.spec)
    if "prior" not in text:
        return total
    values = get_modelled_values(fit, data).repeat(1 if weights is None else weights, axis=0)
    matrices = [get_penalized_matrix(fit, g) for g in fit.means.index]
    return total + compute_log_prior(text, values, fit.means.to_numpy(), matrices)


def get_modelled_values(fit, data):
    """The values of the columns that are in the likelihood."""
    return pd.DataFrame(data)[fit.covariance(1).columns].to_numpy(dtype=float, na_value=np.nan)


def compute_log_joint(fit, data, weights=None, new=None):
    """log π_g + log f_g(row), a column per component, for `new` rows or else the fitted ones."""
    fitted_values = get_modelled_values(fit, data)
    values = fitted_values if new is None else get_modelled_values(fit, new)
    means = fit.means[fit.covariance(1).columns]
    columns = {}
    for g, proportion in fit.proportions.items():
        if g == 0:
            weighted_values = (
                fitted_values if weights is None else fitted_values[np.asarray(weights) > 0]
            )
            ranges = np.nanmax(weighted_values, axis=0) - np.nanmin(weighted_values, axis=0)
            # A modelled column with one distinct value uses the range of all columns.
            ranges[ranges == 0] = np.nanmax(weighted_values) - np.nanmin(weighted_values)
            density = -(~np.isnan(values) @ np.log(ranges))
        else:
            logpdf_args = values, means.loc[g].to_numpy(), fit.covariance(g).to_numpy()
            contamination = get_contamination_params(fit, g)
            density = (
                compute_contaminated_logpdf(*logpdf_args, *contamination)
                if contamination
                else compute_component_logpdf(*logpdf_args, fit.df[g])
            )
        columns[g] = density + (np.log(proportion) if proportion else -np.inf)
    return pd.DataFrame(columns)


def _apply_known_labels(log_joint, known):
    if known is None:
        return log_joint.to_numpy()
    known = np.asarray(known, dtype=float)[:, None]
    return np.where(np.isnan(known) | (known == log_joint.columns.to_numpy()), log_joint, -np.inf)


def compute_loglik(fit, data, weights=None, known=None):
    """The total log-likelihood. `known` holds component numbers, and NaN elsewhere."""
    row_logliks = special.logsumexp(
        _apply_known_labels(compute_log_joint(fit, data, weights), known), axis=1
    )
    is_counted = ~np.isnan(get_modelled_values(fit, data)).all(axis=1)
    weights = np.ones(len(row_logliks)) if weights is None else np.asarray(weights, dtype=float)
    is_counted &= weights > 0
    return float(weights[is_counted] @ row_logliks[is_counted])


def compute_membership(fit, data, weights=None, known=None):
    return special.softmax(
        _apply_known_labels(compute_log_joint(fit, data, weights), known), axis=1
    )


def compute_conditional_mean(row, mean, covariance):
    """Return `row` with missing values replaced by their conditional means."""
    is_missing = np.isnan(row)
    filled = row.copy()
    precision_residuals = np.linalg.solve(
        covariance[np.ix_(~is_missing, ~is_missing)], (row - mean)[~is_missing]
    )
    filled[is_missing] = (
        mean[is_missing] + covariance[np.ix_(is_missing, ~is_missing)] @ precision_residuals
    )
    return filled


def assert_valid_fit(fit, data, weights=None, known=None, rtol=1e-9):
    """Assert that the history is monotone and ends at the reported parameters' objective."""
    history = fit.history
    tolerance = rtol * (abs(fit.loglik) + fit.n)
    assert np.isfinite(history).all()
    assert np.diff(history).min(initial=0) >= -tolerance
    assert abs(history[-1] - fit.objective) <= tolerance
    if fit.objective != fit.loglik:
        assert abs(compute_objective(fit, data, weights, known) - fit.objective) <= tolerance
    assert abs(compute_loglik(fit, data, weights, known) - fit.loglik) <= tolerance
    assert abs(fit.proportions.sum() - 1) < 1e-12


def draw_clusters(
    sizes=(70, 50), p=5, seed=0, missing_fraction=0.0, df=None, outliers=0, separation=3.0
):
    """Draw rows and labels of unequal, correlated clusters, at unevenly spaced times."""
    rng = np.random.default_rng(seed)
    times = np.cumsum(1 + np.arange(p) % 3)
    position = times / times[-1]
    blocks = []
    for g, size in enumerate(sizes):
        mean = separation * ((-1) ** g * (1 + g // 2) * position + 0.3 * g) + 0.2 * rng.normal(
            size=p
        )
        loadings = rng.normal(0.3, 0.45, (2, p))
        std = rng.uniform(0.5, 1, p) * (1 + 0.25 * g)
        noise = rng.normal(size=(size, 2)) @ loadings + rng.normal(size=(size, p)) * std
        if df is not None:
            noise /= np.sqrt(rng.chisquare(df, (size, 1)) / df)
        blocks.append(mean + noise)
    values = np.vstack([*blocks, rng.uniform(-12, 12, (outliers, p))])
    labels = np.repeat([*range(1, len(sizes) + 1), 0], [*sizes, outliers])
    missing = rng.random(values.shape) < missing_fraction
    missing[np.arange(len(values)), rng.integers(p, size=len(values))] = False
    return pd.DataFrame(np.where(missing, np.nan, values), columns=[f"t{t}" for t in times]), labels
