"""Analyses after clustering: odds of membership, survival, pooling and forecasts.

Each kind of data comes at an entropy of about 0.6 and of about 0.8. The true log-odds and log
hazard ratios are 1, so a bias in them is also about the relative bias of the ratio.
"""

from functools import partial

import numpy as np
import pandas as pd
import scipy

import mixspec as ms
from calibrating.common import Metrics, Series, compute_coverage, is_rejected

ROW_COUNT = 500
SUBJECT_COUNT = 300
IMPUTATION_COUNT = 5
PROPORTIONS = np.array([0.4, 0.33, 0.27])
SPEC = "G = 3; cov ~ omega_common * I"
MEASURES = {
    "ratio bias": ("bias of a corrected log-ratio", (-0.1, 0.1)),
    "plain bias": ("bias of a log-ratio by label", None),
    "covered": ("covered by the 95% interval", (0.92, 0.975)),
    # Which visit is the last depends on its value, so its coverage need not be 95%.
    "covered last": ("last visits covered by the 95% interval", None),
    "entropy": ("entropy", None),
}


def draw_clusters(separation: float, logits: np.ndarray, rng: np.random.Generator) -> tuple:
    """Return three clusters' labels, and three columns of which each cluster is high in one."""
    true_labels = (np.log(PROPORTIONS) + logits + rng.gumbel(size=(ROW_COUNT, 3))).argmax(axis=1)
    values = separation * np.eye(3)[true_labels] + rng.standard_normal((ROW_COUNT, 3))
    return true_labels, pd.DataFrame(values, columns=list("abc"))


def match_components(fit: ms.Fit, true_labels: np.ndarray) -> np.ndarray:
    """Return the component that matches each true cluster."""
    overlap = np.eye(fit.G)[true_labels].T @ fit.membership.to_numpy()
    return scipy.optimize.linear_sum_assignment(overlap, maximize=True)[1] + 1


def draw_survival_times(
    log_hazards: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw times with S(t) = exp(−(t / 8)^1.5 × ratio), censored uniformly between 2 and 10."""
    event_times = 8 * (rng.exponential(size=len(log_hazards)) / np.exp(log_hazards)) ** (1 / 1.5)
    censoring_times = rng.uniform(2, 10, len(event_times))
    return np.minimum(event_times, censoring_times), event_times < censoring_times


def fit_hard_labels(fit: ms.Fit) -> ms.Fit:
    """Return a fit with the labels of `fit` as known classes."""
    values = pd.DataFrame({"any": np.cos(np.arange(len(fit.labels)))}, fit.labels.index)
    return ms.fit(f"G = {fit.G}", values, known=fit.labels, n_jobs=1)


def evaluate_log_ratio(
    fit: ms.Fit, text: str, target_component: int, **options: object
) -> tuple[Metrics, object]:
    """Return the bias and coverage of `target_component`'s last log-ratio, which is truly 1."""
    corrected, uncorrected = (
        source_fit.relate(text, **options) for source_fit in (fit, fit_hard_labels(fit))
    )
    corrected_row, uncorrected_row = (
        relation.table[relation.table["component"] == target_component].iloc[-1:]
        for relation in (corrected, uncorrected)
    )
    return {
        ("ratio bias", text): corrected_row["estimate"].item() - 1,
        ("plain bias", text): uncorrected_row["estimate"].item() - 1,
        ("covered", text): compute_coverage(corrected_row, np.e),
    }, corrected


def compute_curve_coverage(curves: pd.DataFrame, component: int, log_hazard: float) -> float:
    """Return 1 if a cluster's band contains its true survival at time 4."""
    curve_row = curves[(curves["component"] == component) & (curves["time"] <= 4)].iloc[-1:]
    return compute_coverage(curve_row, np.exp(-(0.5**1.5) * np.exp(log_hazard)))


def run_external_variable_trial(separation: float, rng: np.random.Generator) -> Metrics:
    """Relate the clusters to variables that are not in the model."""
    age, noise = rng.standard_normal((2, ROW_COUNT))
    true_labels, data = draw_clusters(separation, np.outer(age, [0, 1, 0]), rng)
    fit = ms.fit(SPEC, data, starts=2, n_jobs=1)
    is_second_cluster = true_labels == 1
    reference_component, target_component, _ = match_components(fit, true_labels)
    table = pd.DataFrame({"age": age, "noise": noise, "cost": age + rng.standard_normal(ROW_COUNT)})
    table["t"], table["d"] = draw_survival_times(1.0 * is_second_cluster, rng)
    table["t_age"], table["d_age"] = draw_survival_times(0.7 * age, rng)
    options = {"covariates": table, "reference": reference_component}
    odds, _ = evaluate_log_ratio(fit, "prop ~ age", target_component, **options)
    hazards, survival = evaluate_log_ratio(fit, "Surv(t, d)", target_component, **options)
    nulls = "prop ~ noise", "cost ~ age", "Surv(t_age, d_age) ~ age"
    return {
        ("entropy", ""): fit.entropy,
        **odds,
        **hazards,
        ("covered", "survival at time 4"): compute_curve_coverage(
            survival.curves, target_component, 1.0
        ),
        **{("relate", text): is_rejected(fit.relate(text, **options).p_value) for text in nulls},
    }


def run_model_variable_trial(separation: float, rng: np.random.Generator) -> Metrics:
    """Relate the clusters to a variable `z` of the model, which truly has no effect on them."""
    z = rng.standard_normal(ROW_COUNT)
    metrics = {}
    true_labels, data = draw_clusters(separation, np.zeros(3), rng)
    options = {"covariates": pd.DataFrame({"z": z}), "starts": 2, "n_jobs": 1}
    for text, effect in (("prop ~ z", 0.0), ("mean ~ free + z", 0.5)):
        fit = ms.fit(
            f"{SPEC}; {text}", data.add(effect * z * (true_labels - 0.5), axis=0), **options
        )
        metrics["entropy", text] = fit.entropy
        for name, outcome in (("z", "z"), ("z > 0", z > 0), ("prop ~ z", "prop ~ z")):
            metrics["relate", f"{name}, with {text}"] = is_rejected(fit.relate(outcome).p_value)
    return metrics


def run_two_cluster_trial(rng: np.random.Generator) -> Metrics:
    """Relate two univariate clusters to a model variable `z`, at an entropy of about 0.6."""
    z = rng.standard_normal(SUBJECT_COUNT)
    is_high = rng.random(SUBJECT_COUNT) < 0.4
    y = rng.normal(2.4 * is_high)
    metrics = {}
    for text, effect in (("prop ~ z", 0.0), ("mean ~ 1 + z", 0.5)):
        spec = f"G = 2; cov ~ omega_common * I; {text}"
        data = y + effect * z
        fit = ms.fit(spec, data, covariates={"z": z}, starts=1, n_jobs=1)
        metrics["entropy", text] = fit.entropy
        metrics["relate", f"z, with {text}"] = is_rejected(fit.relate("z").p_value)
    return metrics


def draw_visits(
    separation: float, true_labels: np.ndarray, end_times: np.ndarray, rng: np.random.Generator
) -> pd.DataFrame:
    """Draw yearly visits until `end_times`. Cluster 1 has mean `separation` × (1 + time / 2)."""
    subject, time = np.nonzero(np.arange(8) < end_times[:, None])
    y = (
        separation * true_labels[subject] * (1 + time / 2)
        + 0.7 * rng.standard_normal(len(true_labels))[subject]
    )
    return pd.DataFrame({"id": subject, "time": time, "y": y + rng.standard_normal(len(y))})


def run_cohort_trial(separation: float, rng: np.random.Generator) -> Metrics:
    """Relate survival to trajectories truncated by death, and to an age term of their mean."""
    true_labels = (rng.random(SUBJECT_COUNT) < 0.45) * 1
    age = rng.standard_normal(SUBJECT_COUNT)
    metrics: Metrics = {}
    for effect in (1.0, 0.0):
        table = pd.DataFrame(
            dict(zip("td", draw_survival_times(effect * true_labels, rng), strict=True))
        )
        data = draw_visits(separation, true_labels, table["t"].to_numpy(), rng)
        data = data.assign(age=age[data["id"]], y=data["y"] + 0.5 * age[data["id"]])
        fit = ms.fit("G = 2; y ~ time + common(age) + (1 | id)", data, starts=2, n_jobs=1)
        reference_component, target_component = match_components(fit, true_labels)
        options = {"covariates": table, "reference": reference_component}
        if effect:
            hazards, survival = evaluate_log_ratio(fit, "Surv(t, d)", target_component, **options)
            metrics |= hazards | {("entropy", ""): fit.entropy}
            metrics["covered", "survival at time 4"] = compute_curve_coverage(
                survival.curves, target_component, 1.0
            )
        else:
            metrics["relate", "Surv(t, d)"] = is_rejected(
                fit.relate("Surv(t, d)", **options).p_value
            )
            metrics["relate", "age, with age in the mean"] = is_rejected(fit.relate("age").p_value)
    return metrics


def run_pooling_trial(separation: float, rng: np.random.Generator) -> Metrics:
    """Pool fits to tables whose missing cells were drawn from fits to resampled rows."""
    true_labels, data = draw_clusters(separation, np.zeros(3), rng)
    data["a"] = data["a"].mask(rng.random(ROW_COUNT) < scipy.special.expit(data["b"] - 1.5))
    fits = []
    for _ in range(IMPUTATION_COUNT):
        bootstrap_weights = rng.multinomial(ROW_COUNT, np.full(ROW_COUNT, 1 / ROW_COUNT))
        source = ms.fit(SPEC, data, weights=bootstrap_weights, starts=2, n_jobs=1)
        drawn_components = (
            rng.random((ROW_COUNT, 1)) > source.membership.to_numpy().cumsum(axis=1)
        ).sum(axis=1)
        std = np.sqrt(source.covariance(1).iloc[0, 0])
        imputed_values = pd.Series(rng.normal(source.means["a"].to_numpy()[drawn_components], std))
        fits.append(ms.fit(SPEC, data.fillna({"a": imputed_values}), starts=2, n_jobs=1))
    pooled = ms.pool(fits)
    cluster = np.argsort(match_components(pooled.fits[0], true_labels))
    parameter_groups = pooled.table.groupby("parameter")
    true_values = {
        "mean": separation * np.eye(3)[cluster].ravel(),
        "proportion": PROPORTIONS[cluster],
        "omega": 1.0,
    }
    return {
        ("covered", f"pooled {parameter}"): compute_coverage(
            parameter_groups.get_group(parameter), true_value
        )
        for parameter, true_value in true_values.items()
    }


def compute_forecast_coverage(
    fit: ms.Fit, table: pd.DataFrame, name: str, is_held_out: pd.Series
) -> float:
    """Return the fraction of held-out values that lie in their forecast intervals."""
    forecast = fit.forecast(
        table.assign(**{name: table[name].mask(is_held_out)}), back_transform=True
    )
    return compute_coverage(forecast, table[name][forecast.index])


def run_forecast_trial(separation: float, rng: np.random.Generator) -> Metrics:
    """Forecast new subjects' later visits from their first two, with normal and with t tails."""
    metrics: Metrics = {}
    for family in "gaussian", "t":
        true_labels = (rng.random(2 * SUBJECT_COUNT) < 0.45) * 1
        data = draw_visits(0.0, true_labels, np.full(len(true_labels), 4), rng)
        scales = (
            np.sqrt(4 / rng.chisquare(4, len(true_labels)))
            if family == "t"
            else np.ones(len(true_labels))
        )
        data["y"] = data["y"] * scales[data["id"]] + separation * true_labels[data["id"]] * (
            1 + data["time"] / 2
        )
        training_data = data[data["id"] < SUBJECT_COUNT]
        test_data = data[data["id"] >= SUBJECT_COUNT]
        fit = ms.fit(
            f"G = 2; y ~ time + (1 | id); family ~ {family}", training_data, starts=2, n_jobs=1
        )
        metrics["entropy", family] = fit.entropy
        metrics["covered", f"forecast, {family}"] = compute_forecast_coverage(
            fit, test_data, "y", test_data["time"] > 1
        )
    return metrics


def run_pbc_trial(rng: np.random.Generator) -> Metrics:
    """Fit half of the patients, and forecast the others' visits from those of their first years."""
    data = ms.datasets.load("pbc").data
    metrics = {}
    is_training = data["id"].isin(rng.permutation(data["id"].unique())[::2])
    spec = "G = 3; log(bili) ~ ns(years, df = 3) + (1 | id)"
    spec += "; cov ~ sigma2_g * ar1(rho_common, years) + omega_g * I"
    test_data = data[~is_training]
    for family in "gaussian", "t":
        fit = ms.fit(f"{spec}; family ~ {family}", data[is_training], starts=2, n_jobs=1)
        is_last_visit = test_data["years"] == test_data.groupby("id")["years"].transform("max")
        metrics["covered", f"after 2 years, {family}"] = compute_forecast_coverage(
            fit, test_data, "bili", test_data["years"] > 2
        )
        metrics["covered last", family] = compute_forecast_coverage(
            fit, test_data, "bili", is_last_visit
        )
    return metrics


SETTINGS = {
    f"{name}-{entropy}": [Series(partial(run_trial, separation), dataset_count)]
    for name, run_trial, dataset_count, separations in (
        ("outside", run_external_variable_trial, 300, (1.72, 2.35)),
        ("inside", run_model_variable_trial, 300, (1.72, 2.35)),
        ("cohort", run_cohort_trial, 200, (0.95, 1.6)),
        ("pooling", run_pooling_trial, 300, (1.72, 2.35)),
        ("forecasts", run_forecast_trial, 40, (1.1, 1.6)),
    )
    for entropy, separation in zip((0.6, 0.8), separations, strict=True)
} | {
    "pbc-forecasts": [Series(run_pbc_trial, 20)],
    "inside-two": [Series(run_two_cluster_trial, 600)],
}
