"""The reference likelihood of long data with irregular times, from `tidy`; and test data.

A `ReferenceMixture` reads only the reported parameters, and builds every subject's dense
covariance matrix from them.
"""

import functools
import itertools
import re

import numpy as np
import oracle
import pandas as pd
from scipy import special, stats

POSITIVE_PARAMS = {"proportion", "omega", "Delta", "sigma2", "volume", "df", "eta"}
BOUNDS = {"df": (1, 200), "alpha": (0.5, 0.999), "eta": (1.001, 1e4), "rho": (1e-9, 1 - 1e-9)}


def draw_cohort(sizes=(40, 30), seed=0, df=None, outliers=0, grid=False):
    """A long table of unequal groups with two measured variables, `y` and `w`; and the labels."""
    return tuple(frame.copy() for frame in _draw_cached_cohort(sizes, seed, df, outliers, grid))


@functools.cache
def _draw_cached_cohort(sizes, seed, df, outliers, grid, visits=6):
    rng = np.random.default_rng(seed)
    labels = np.repeat([*range(1, len(sizes) + 1), 0], [*sizes, outliers])
    tables = []
    for k, g in enumerate(labels):
        visit = np.sort(rng.permutation(visits)[: rng.integers(visits // 2, visits + 1)])
        if k % 17 == 3:
            visit = visit[:1]
        elif grid and k % 4:
            visit = np.arange(visits)
        time = visit + (0 if grid else rng.uniform(0, 0.8, len(visit)))
        sex = rng.choice(["f", "m"], p=[0.6, 0.4] if g == 1 else [0.35, 0.65])
        age = rng.normal(g)
        growth = 4 * (1 - np.exp(-0.6 * time))
        mean = (
            (1 + growth if g == 1 else 2 * (1 - g) - 0.6 * growth) + 0.5 * (sex == "m") + 0.2 * age
        )
        serial = np.linalg.cholesky(0.5 * 0.6 ** abs(time[:, None] - time))
        errors = (
            rng.normal(0, 0.9) + rng.normal(0, 0.3) * time + serial @ rng.normal(size=len(time))
        )
        errors = errors + rng.normal(size=(2, len(time))) * [[0.3 + 0.15 * g], [0.9]]
        errors[1] += rng.normal(0, 0.8)
        errors /= 1 if df is None else np.sqrt(rng.chisquare(df) / df)
        y, w = (
            errors + np.array([mean, 0.7 * mean + 1]) if g else rng.uniform(-14, 14, (2, len(time)))
        )
        columns = {"id": k + 1, "visit": visit, "time": time, "sex": sex, "age": age}
        tables.append(pd.DataFrame(columns | {"dose": rng.normal(size=len(time)), "y": y, "w": w}))
    index = pd.RangeIndex(1, len(labels) + 1, name="id")
    return pd.concat(tables, ignore_index=True), pd.Series(labels, index)


def get_reported_params(fit):
    """The estimates by (component, parameter, term), with None for what components share."""
    params = {}
    for row in fit.tidy(method=None).itertuples():
        is_shared = pd.isna(row.component) or re.match(r"common\(|\w+_common$", row.term)
        params[None if is_shared else int(row.component), row.parameter, row.term] = row.estimate
    return params


def get_component_params(theta, g, parameter):
    return {t: value for (h, p, t), value in theta.items() if p == parameter and h in (g, None)}


def melt_wide_table(wide, covariates=None):
    """A wide table as a long one. `time` is the number in a column's name."""
    table = wide.rename_axis(index="id", columns="visit").stack(future_stack=True).rename("y")
    table = table.reset_index().astype({"visit": str})
    table["time"] = table["visit"].str.extract(r"(\d+)")[0].astype(float)
    return table if covariates is None else table.join(covariates, on="id")


class ReferenceMixture:
    """A model of a long table. Arrays are (subjects, measurements), masked by `is_observed`.

    `means` maps a component to a function of this object and θ, for a mean tied to another;
    `fixed` holds the parameters that the spec sets, `by` names the factor of `Delta`, and `time`
    the variable of `ar1`. With `column`, the `visit` puts the measurements on a grid, and
    `shared` says that the subjects have one covariance on it.
    """

    def __init__(self, table, values=("y",), weights=None, known=None, **model):
        id_columns = [name for name in table if name not in values]
        rows = table.melt(id_columns, list(values), "variable", "measured", ignore_index=False)
        rows = rows.rename_axis("row").reset_index()
        subject, self.ids = pd.factorize(rows["id"])
        visit_indices = rows.groupby("id").cumcount().to_numpy()
        self.row_indices = np.full((len(self.ids), visit_indices.max() + 1), -1)
        self.row_indices[subject, visit_indices] = range(len(rows))
        self.x = {name: rows[name].to_numpy()[self.row_indices] for name in rows}
        self.is_observed = (self.row_indices >= 0) & ~np.isnan(self.x["measured"])
        self.y = self.x["measured"]
        self.rows = rows
        self.observation_counts = self.is_observed.sum(axis=1)
        self.weights = np.ones(len(self.ids)) if weights is None else weights[self.ids].to_numpy()
        self.known = None if known is None else known[self.ids].to_numpy(float, na_value=np.nan)
        self.means = model.get("means", {})
        self.fixed = model.get("fixed", {})
        self.matrices = {}  # by component, for covariances supplied as dense matrices
        self.on_grid = model.get("column", False)
        self.shared = model.get("shared", False)
        self.by = model.get("by", "variable")
        self.ridge = model.get("ridge", 0)
        self.time = self.x.get(model.get("time", "time"))
        self.columns = {
            "(Intercept)": np.ones(self.row_indices.shape),
            "": np.ones(self.row_indices.shape),
        }
        for factor in rows.select_dtypes(exclude="number").columns.drop("id", errors="ignore"):
            for level in rows[factor].dropna().unique():
                self.columns[factor + level] = (self.x[factor] == level) * 1.0
        for visit in rows["visit"].unique() if model.get("column") else ():
            self.columns[str(visit)] = (self.x["visit"] == visit) * 1.0
        self.is_counted = is_counted = self.is_observed & (self.weights > 0)[:, None]
        self.is_table_row = (self.row_indices >= 0) & (self.weights > 0)[:, None]
        # The measurements that share a range and a scale.
        scale_groups = self.x["visit" if self.on_grid else "variable"]
        self.scale_groups = [
            scale_groups == scale_group for scale_group in pd.unique(scale_groups[is_counted])
        ]
        ranges = sum(
            np.ptp(self.y[is_counted & scale_group]) * scale_group
            for scale_group in self.scale_groups
        )
        self.noise_log_density = -(np.log(ranges) * self.is_observed).sum(axis=1)
        self.prior_variances = sum(
            oracle.compute_ridge_variance(self.y[is_counted & k]) * k for k in self.scale_groups
        )

    def evaluate_term(self, term, nonlinear_params=None, lag=0.0):
        if term in self.columns:
            return self.columns[term]
        if term.startswith("free"):
            return self.columns[term[4:]]
        if ":" in term:
            return np.prod(
                [self.evaluate_term(part, nonlinear_params, lag) for part in term.split(":")],
                axis=0,
            )
        if power := re.fullmatch(r"poly\((\w+), \d\)(\d)", term):
            powers = self.x[power[1]][..., None] ** np.arange(int(power[2]) + 1)
            design_rows = powers[self.is_counted if self.on_grid else self.is_table_row]  # as in R
            triangle = np.linalg.qr(
                np.unique(design_rows, axis=0) if self.on_grid else design_rows, "r"
            )
            return powers @ np.linalg.inv(triangle)[:, -1] * np.sign(triangle[-1, -1])
        if wave := re.fullmatch(r"harmonic\((\w+), period = (\w+)\)(sin|cos)1", term):
            period = nonlinear_params[wave[2]] if wave[2] in nonlinear_params else float(wave[2])
            return getattr(np, wave[3])(2 * np.pi * (self.x[wave[1]] - lag) / period)
        if step := re.fullmatch(r"(\w+)\(time(?:, at = \w+)?\)\[(\w+)\]", term):
            time = self.x["time"]
            knot = 0 if step[2] == "slope" else float(step[2])
            return np.maximum(time - knot, 0) if step[1].startswith("con") else 1.0 * (time >= knot)
        functions = {
            "I": np.asarray,
            "common": np.asarray,
            "exp": np.exp,
            "pmin": np.minimum,
            "pmax": np.maximum,
            "logistic": lambda time, mid, width: special.expit((time - mid) / width),
        }
        names = self.columns | self.x | functions | (nonlinear_params or {})
        return eval(term.replace("^", "**"), names | ({"time": self.time - lag} if lag else {}))

    def sum_mean_terms(self, theta, g, lag=0.0):
        terms = get_component_params(theta, g, "mean")
        nonlinear_params = {
            t: terms.pop(t) for t in list(terms) if re.fullmatch(r"\w+_(g|common)", t)
        }
        return sum(
            value * self.evaluate_term(term, nonlinear_params, lag) for term, value in terms.items()
        )

    def compute_mean(self, theta, g):
        return self.means[g](self, theta) if g in self.means else self.sum_mean_terms(theta, g)

    def get_scalar(self, theta, g, name, default=0.0):
        return get_component_params(theta, g, name).get("", self.fixed.get(name, default))

    def build_random_effects(self, theta, g):
        """The names of the random effects, Z and D."""
        entries = {
            tuple(t.split(", ")): value
            for t, value in get_component_params(theta, g, "random").items()
        }
        names = list(dict.fromkeys(name for pair in entries for name in pair))
        matrix = np.zeros((len(names), len(names)))
        for pair, value in entries.items():
            i = names.index(pair[0])
            j = names.index(pair[-1])
            matrix[i, j] = matrix[j, i] = value * self.get_scalar(theta, g, "volume", 1.0)
        design = np.zeros((*self.row_indices.shape, len(names)))
        for k, name in enumerate(names):
            design[..., k] = (
                self.compute_mean(theta, g) if name == "mean" else self.evaluate_term(name)
            )
        return names, design, matrix

    def compute_residual_variances(self, theta, g):
        profile = get_component_params(theta, g, "Delta") or {None: 1.0}
        volume = self.get_scalar(theta, g, "omega") / np.exp(np.log(list(profile.values())).mean())
        return {level: volume * value for level, value in profile.items()}

    def build_covariance(self, theta, g):
        _, design, matrix = self.build_random_effects(theta, g)
        time = self.time
        identity = np.eye(self.row_indices.shape[1])
        total = design @ matrix @ design.mT
        serial_variance = self.get_scalar(theta, g, "sigma2")
        if serial_variance:
            total += serial_variance * self.get_scalar(theta, g, "rho") ** abs(
                time[..., None] - time[:, None]
            )
        for level, variance in self.compute_residual_variances(theta, g).items():
            is_level = self.columns["" if level is None else self.by + level]
            total += variance * is_level[..., None] * identity
        if g in self.matrices:
            selection_matrix = np.stack(
                [self.columns[str(name)] for name in self.matrices[g]], axis=-1
            )
            return selection_matrix @ self.matrices[g].to_numpy() @ selection_matrix.mT
        entries = get_component_params(theta, g, "Sigma") | get_component_params(theta, g, "ante")
        if entries:
            names = list(dict.fromkeys(term.split(", ")[1] for term in entries))
            matrix = np.zeros((len(names), len(names)))
            matrix[np.triu_indices(len(names))] = list(entries.values())
            # Antedependence of order 1: beyond the neighbours, correlations multiply.
            for j in range(2, len(names)) if get_component_params(theta, g, "ante") else ():
                matrix[: j - 1, j] = (
                    matrix[: j - 1, j - 1] * matrix[j - 1, j] / matrix[j - 1, j - 1]
                )
            selection_matrix = np.stack([self.columns[name] for name in names], axis=-1)
            total += selection_matrix @ (matrix + np.triu(matrix, 1).T) @ selection_matrix.mT
        return total

    def whiten_residuals(self, theta, g):
        """Return the Cholesky factors of the observed covariances, and whitened residuals."""
        is_observed_pair = self.is_observed[..., None] & self.is_observed[:, None]
        cholesky_factor = np.linalg.cholesky(
            np.where(
                is_observed_pair, self.build_covariance(theta, g), np.eye(is_observed_pair.shape[1])
            )
        )
        residuals = np.where(self.is_observed, self.y - self.compute_mean(theta, g), 0)
        return cholesky_factor, np.linalg.solve(cholesky_factor, residuals[..., None])[..., 0]

    def compute_logpdf(self, theta, g):
        if g == 0:
            return self.noise_log_density
        cholesky_factor, whitened = self.whiten_residuals(theta, g)
        observation_counts = self.observation_counts
        df = self.get_scalar(theta, g, "df")
        if df:
            density = special.gammaln((df + observation_counts) / 2) - special.gammaln(df / 2)
            density -= observation_counts / 2 * np.log(np.pi * df) + (
                df + observation_counts
            ) / 2 * np.log1p((whitened**2).sum(1) / df)
        else:
            alpha, eta = (self.get_scalar(theta, g, name, 1.0) for name in ("alpha", "eta"))
            log_densities = stats.norm.logpdf(whitened, scale=np.sqrt([[[1]], [[eta]]]))
            density = special.logsumexp(
                (log_densities * self.is_observed).sum(2), 0, [[alpha], [1 - alpha]]
            )
        return density - np.log(np.linalg.diagonal(cholesky_factor)).sum(axis=1)

    def list_components(self, theta):
        return [g for g, parameter, _ in theta if parameter == "proportion"]

    def compute_proportions(self, theta):
        """π, (components, subjects)."""
        components = self.list_components(theta)
        proportions = np.array([[theta[g, "proportion", ""]] * len(self.ids) for g in components])
        proportions = proportions / proportions.sum(axis=0)
        first_component = int(0 in components)
        if any(parameter == "prop" for _, parameter, _ in theta):
            logits = np.zeros(proportions[first_component:].shape)
            for g in components[first_component:]:
                for term, value in get_component_params(theta, g, "prop").items():
                    logits[g - 1] += value * self.evaluate_term(term)[:, 0]
            proportions[first_component:] = proportions[first_component:].sum(
                axis=0
            ) * special.softmax(logits, axis=0)
        return proportions

    def compute_log_joint(self, theta):
        components = np.array(self.list_components(theta))
        with np.errstate(divide="ignore"):
            log_joint = np.log(self.compute_proportions(theta)) + [
                self.compute_logpdf(theta, g) for g in components
            ]
        if self.known is None:
            return log_joint
        return np.where(
            np.isnan(self.known) | (self.known == components[:, None]), log_joint, -np.inf
        )

    def compute_membership(self, theta):
        return special.softmax(self.compute_log_joint(theta), axis=0).T

    def compute_loglik(self, theta):
        return self.weights @ (
            special.logsumexp(self.compute_log_joint(theta), axis=0) * (self.observation_counts > 0)
        )

    def compute_log_prior(self, theta, g):
        """The ridge prior: on a shared Σ, or else on the residual variances or the serial one."""
        if self.shared:
            complete_subject = self.observation_counts.argmax()
            matrix = self.build_covariance(theta, g)[complete_subject]
            trace = np.diag(np.linalg.inv(matrix)) @ self.prior_variances[complete_subject]
            return -self.ridge / 2 * (np.linalg.slogdet(matrix)[1] + trace)
        total = 0.0
        for level, variance in self.compute_residual_variances(theta, g).items():
            variance = variance or self.get_scalar(theta, g, "sigma2")
            is_level = self.is_counted & (
                self.columns["" if level is None else self.by + level] > 0
            )
            total += np.log(variance) + stats.gmean(self.prior_variances[is_level]) / variance
        return -self.ridge / 2 * total

    def compute_objective(self, theta):
        components = filter(None, self.list_components(theta) if self.ridge else ())
        return self.compute_loglik(theta) + sum(
            self.compute_log_prior(theta, g) for g in components
        )


def perturb_param(theta, key, step):
    """Return θ with the parameter `key` perturbed by `step`, or None if out of bounds."""
    g, parameter, term = key
    perturbed = theta | {key: theta[key] + step * max(abs(theta[key]), 0.05)}
    if parameter in POSITIVE_PARAMS:
        perturbed[key] = theta[key] * np.exp(step)
    if parameter == "random":  # perturb a factor of D, so that D stays positive semidefinite
        a, b = (term.split(", ") * 2)[:2]
        for other_key, value in theta.items():
            if other_key[:2] == key[:2]:
                pair = (other_key[2].split(", ") * 2)[:2]
                get_entry = _make_entry_getter(theta, g)
                perturbed[other_key] = value + step * sum(
                    get_entry(a, pair[1 - k]) for k in (0, 1) if pair[k] == b
                )
                perturbed[other_key] += step**2 * get_entry(a, a) * (pair == [b, b])
    low, high = BOUNDS.get(parameter, (-np.inf, np.inf))
    return perturbed if low <= perturbed[key] <= high else None


def _make_entry_getter(theta, g):
    terms = {t: value for (h, p, t), value in theta.items() if (h, p) == (g, "random")}
    return lambda a, b: terms.get(f"{a}, {b}", terms.get(f"{b}, {a}", terms.get(a)))


def compute_coordinate_gains(mixture, theta, is_allowed=lambda key, value: True):
    """Return the objective's gain from a line search with doubling steps, per parameter."""
    base_objective = mixture.compute_objective(theta)
    best_gains = dict.fromkeys(theta, 0.0)
    for key, sign in itertools.product(theta, (1, -1)):
        for step in sign * 1e-4 * 2.0 ** np.arange(12):
            perturbed = perturb_param(theta, key, step)
            if perturbed is None or not is_allowed(key, perturbed[key]):
                break
            gain = mixture.compute_objective(perturbed) - base_objective
            if gain <= best_gains[key] + 1e-10:
                break
            best_gains[key] = gain
    return pd.Series(list(best_gains.values()), list(map(str, best_gains)))
