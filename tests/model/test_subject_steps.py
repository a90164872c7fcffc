"""Submodels for subjects, covariates, shapes and nonlinear means, against `long_oracle.py`.

Plain EM steps must raise the oracle's objective, and the fit must end where no reported parameter
can be moved to raise it further. The oracle is given nothing but the rows of `tidy`.
"""

import itertools
import re
from functools import partial

import long_oracle
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixspec as ms
from mixspec.data.observation_index import ObservationIndex
from mixspec.model.operators.serial import SerialProcess, TimeIndex

SERIAL = "sigma2_{0} * ar1(rho_{1}, time)"
COVARIANCES = [
    "omega_g * I",
    "omega_common * I",
    "omega_g * Delta_common(sex)",
    "omega_common * Delta_g(sex)",
    "random_common(1) + omega_common * I",
    "random_g(1 + time) + omega_g * I",
    "random_common(1 + time, independent = TRUE) + omega_g * I",
    "volume_g * random_common(1 + time) + omega_common * I",
    "random_g(1) + random_common(0 + time) + omega_g * Delta_g(sex)",
    "random_g(1 + mean) + omega_g * I",
    "random_common(0 + mean) + omega_common * I",
    SERIAL.format("g", "g"),
    SERIAL.format("common", "g") + " + omega_common * I",
    "random_g(1) + " + SERIAL.format("g", "common"),
    "random_common(1) + sigma2_g * ar1(0.5, time) + omega_common * I",
]
#: Each mean, with the function for a component whose mean is tied to another's.
MEANS = {
    "mean ~ poly(time, 2) + sex": None,
    "mean ~ time * sex + common(age)": None,
    "mean ~ time + dose; mean[2] ~ 1": None,
    "mean ~ time; mean[2] = -0.5 * mean[1]": lambda mixture, theta: (
        -0.5 * mixture.sum_mean_terms(theta, 1)
    ),
    "mean ~ exp(-rate_g * time)": None,
    "mean ~ exp(-rate_common * time) + common(age)": None,
    "mean ~ time; mean[2] = k_common * mean[1]": lambda mixture, theta: (
        theta[None, "mean", "k_common"] * mixture.sum_mean_terms(theta, 1)
    ),
}
CURVES = {
    "mean ~ logistic(time, mid_g, width_common)": None,
    "mean ~ pmin(time, plateau_common) + sex": None,
    "mean ~ harmonic(time, period = period_common)": None,
    "mean ~ exp(-rate_g * time) + sex; rate_g ~ range(0, 0.3)": None,
}
SHAPES = {
    "mean[1] ~ increasing(time); mean[2] ~ decreasing(time)": None,
    "mean[1] ~ increasing(time) + sex; mean[2] ~ time": None,
    "mean ~ peak(time) + common(age)": None,
    "mean[1] ~ concave(time); mean[2] ~ trough(time, at = 2)": None,
    "mean[1] ~ time; mean[2] ~ convex(time)": None,
    "mean[1] ~ increasing(time); mean[2] = -0.5 * mean[1]": lambda mixture, theta: (
        -0.5 * mixture.sum_mean_terms(theta, 1)
    ),
}
COLUMN_MEANS = {"mean ~ free": None, "mean ~ free + sex": None, "mean ~ free + common(dose)": None}
GRID_COVARIANCES = [
    "Sigma_g",
    "Sigma_common",
    "ante_g(1)",
    "omega_g * I",
    "random_g(1 + time) + omega_common * I",
    "random_g(1 + mean) + omega_g * I",
    "random_common(1) + " + SERIAL.format("g", "common"),
]
STACKED_COVARIANCES = [
    "omega_g * Delta_g(variable)",
    "random_common(0 + variable) + omega_common * Delta_common(variable)",
    "random_g(1) + " + SERIAL.format("common", "common") + " + omega_g * Delta_common(variable)",
]
FAMILIES = ["gaussian", "t", "contaminated", "t(df = 4)", "contaminated(alpha_common, eta_common)"]
EXTRAS = {
    "noise": "noise ~ uniform",
    "prop": "prop ~ sex + age",
    "ridge": "prior ~ ridge(rows = 2)",
    "weights": "",
    "known": "",
    "gaps": "",
}


def generate_covering_cases(covariances, means, rounds):
    """Means, families and extras rotate, and each covariance has every extra and its absence."""
    extra_subsets = [*itertools.combinations(EXTRAS, 3), (), *itertools.combinations(EXTRAS, 2)]
    for (i, cov), j in itertools.product(enumerate(covariances), range(rounds)):
        extras = extra_subsets[(11 * i + 7 * (j // 2)) % len(extra_subsets)]
        extras = [extra for extra in EXTRAS if (extra in extras) == (j % 2 == 0)]
        yield cov, means[(3 * i + j) % len(means)], FAMILIES[(i + j) % len(FAMILIES)], extras


def parametrize_cases(covariances, means, rounds):
    cases = list(generate_covering_cases(covariances, means, rounds))
    names = ["; ".join([*case[:3], *case[3]]) for case in cases]
    return pytest.mark.parametrize(("cov", "mean", "family", "extras"), cases, ids=names)


def test_the_design_covers_every_pair_of_means_families_and_extras():
    rows = [
        (mean, family, *(extra in extras for extra in EXTRAS))
        for _, mean, family, extras in generate_covering_cases(COVARIANCES, list(MEANS), 4)
    ]
    for a, b in itertools.combinations(zip(*rows, strict=True), 2):
        assert len(set(zip(a, b, strict=True))) == len(set(a)) * len(set(b))


def build_problem(
    cov, mean, family, extras, values=("y",), grid=False, rounded=False, subjects=True, seed=0
):
    """Return the text, the table, the arguments of `fit` and the oracle."""
    is_heavy_tailed = family != "gaussian"
    has_noise = "noise" in extras
    table, labels = long_oracle.draw_cohort(
        (50, 40), seed, 4 if is_heavy_tailed else None, 5 * has_noise, grid or rounded
    )
    labels[labels.index[:90:9]] = 3 - labels.iloc[:90:9]
    if not subjects:
        labels = labels[table["id"]].set_axis(table.index)
        table["id"] = table.index
    options = {"weights": None, "known": None}
    if "weights" in extras:
        options["weights"] = pd.Series(
            np.resize([1, 2.5, 0.5, 1, 0, 1, 3], len(labels)), labels.index
        )
    if "known" in extras:
        options["known"] = labels.where(labels.index % 6 == 2)
    if "gaps" in extras:  # and all of one subject's values
        table.loc[(table.index % 19 == 5) | (table["id"] == 6), values[0]] = np.nan
    statements = [
        "G = 2",
        f"cov ~ {cov}",
        mean,
        f"family ~ {family}",
        *map(EXTRAS.get, sorted(extras)),
    ]
    text = "; ".join(filter(None, statements))
    tied_mean = (MEANS | SHAPES).get(mean)
    reference_options = {
        "means": {2: tied_mean} if tied_mean else {},
        "fixed": {"df": 4.0 * ("df = 4" in family), "rho": 0.5},
        "by": "sex" if "(sex)" in cov else "variable",
        "ridge": 2 * ("ridge" in extras),
        "column": grid,
        "shared": grid and not ("mean" in cov and re.search("sex|age|dose", mean)),
    }
    mixture = long_oracle.ReferenceMixture(table, values, **options, **reference_options)
    options |= {
        "id": "id" if subjects else None,
        "value": list(values),
        "init": labels,
        "n_jobs": 1,
    }
    return text, table, options | ({"column": "visit"} if grid else {}), mixture


def satisfies_constraints(text, theta, key, value):
    """Return whether `value` satisfies the shape or range constraint on the parameter `key`."""
    if key[1] == "alpha":  # beside an η at its bound of 1.001, any α is as good as Gaussian
        return value == theta[key] or theta[key[0], "eta", ""] > 1.0011
    if key[2] == "rate_g" and "range" in text:
        return 0 <= value <= 0.3
    step = re.fullmatch(r"(\w+)\(time(, at = 2)?\)\[(\d)\]", key[2])
    if not step or f"mean[{key[0]}] =" in text:
        return True
    if step[1] == "peak":  # a step keeps its sign, and the sign allowed at 0 is unknown
        return value * theta[key] > 0
    is_nonnegative = int(step[3]) > 2 if step[2] else step[1] in ("increasing", "convex")
    return value >= 0 if is_nonnegative else value <= 0


def assert_fit_is_maximum(text, table, options, mixture):
    unaccelerated_fit = ms.fit(text, table, tol=0, max_iter=5, rescale_weights=False, **options)
    assert (
        len(unaccelerated_fit.history) == 5 and np.diff(unaccelerated_fit.history).min() > -1e-9
    )  # rounding
    early_objective = mixture.compute_objective(long_oracle.get_reported_params(unaccelerated_fit))
    assert early_objective == pytest.approx(unaccelerated_fit.history[-1], abs=1e-6)
    fit = ms.fit(text, table, tol=1e-8, rescale_weights=False, **options)
    theta = long_oracle.get_reported_params(fit)
    assert fit.converged
    assert mixture.compute_objective(theta) == pytest.approx(fit.objective, abs=1e-6)
    assert mixture.compute_loglik(theta) == pytest.approx(fit.loglik, abs=1e-6)
    has_observation = mixture.observation_counts > 0
    assert fit.n == pytest.approx(mixture.weights @ has_observation)
    membership = fit.membership.loc[mixture.ids].to_numpy()
    assert_allclose(
        membership[has_observation], mixture.compute_membership(theta)[has_observation], atol=1e-8
    )
    assert all(
        satisfies_constraints(text, theta, key, value) or not value for key, value in theta.items()
    )
    gains = long_oracle.compute_coordinate_gains(
        mixture, theta, partial(satisfies_constraints, text, theta)
    )
    assert gains.max() < 1e-4, gains.nlargest(3)
    return fit, theta


@parametrize_cases(COVARIANCES, list(MEANS), rounds=4)
def test_subjects_with_their_own_times(cov, mean, family, extras):
    assert_fit_is_maximum(*build_problem(cov, mean, family, extras))


@parametrize_cases(COVARIANCES[::2], list(CURVES), rounds=2)
def test_estimated_numbers(cov, mean, family, extras):
    assert_fit_is_maximum(*build_problem(cov, mean, family, extras))


@parametrize_cases(STACKED_COVARIANCES, ["mean ~ variable * time"], rounds=3)
def test_several_measured_variables(cov, mean, family, extras):
    assert_fit_is_maximum(*build_problem(cov, mean, family, extras, values=("y", "w")))


@parametrize_cases(GRID_COVARIANCES, [*COLUMN_MEANS, *SHAPES, *MEANS], rounds=4)
def test_a_shared_grid(cov, mean, family, extras):
    assert_fit_is_maximum(*build_problem(cov, mean, family, extras, grid=True))


@parametrize_cases(COVARIANCES[::2], list(SHAPES), rounds=2)
def test_shapes_without_a_grid(cov, mean, family, extras):
    assert_fit_is_maximum(*build_problem(cov, mean, family, extras, rounded=True))


@parametrize_cases(COVARIANCES[:3], list(MEANS), rounds=4)
def test_mixtures_of_regressions(cov, mean, family, extras):
    assert_fit_is_maximum(*build_problem(cov, mean, family, extras, subjects=False))


@parametrize_cases(
    GRID_COVARIANCES, ["mean ~ free * sex", "mean ~ free", *SHAPES, *CURVES], rounds=2
)
def test_wide_data_with_covariates(cov, mean, family, extras):
    text, table, options, mixture = build_problem(cov, mean, family, extras, grid=True)
    wide = table.pivot(index="id", columns="visit", values="y")
    options = {name: options[name] for name in ("weights", "known", "init", "n_jobs")}
    options |= {"covariates": table.groupby("id")[["sex", "age"]].first()}
    assert_fit_is_maximum(text, wide, options | {"conditions": {"time": wide.columns}}, mixture)


@parametrize_cases(
    ["epgmm(UCUC); q = 1", "mclust(VEV)", "corr(UUE)", "sigma2_g * nu_common * equicorr(rho_g)"],
    ["mean ~ free + sex", "mean ~ time + common(dose)"],
    rounds=2,
)
def test_covariates_beside_the_structures_of_wide_data(cov, mean, family, extras):
    """`test_steps.py` covers their updates, so here the oracle takes their matrices as they are."""
    text, table, options, mixture = build_problem(
        cov, mean, family, set(extras) - {"ridge"}, grid=True
    )
    unaccelerated_fit = ms.fit(text, table, tol=0, max_iter=5, rescale_weights=False, **options)
    assert np.diff(unaccelerated_fit.history).min() > -1e-9
    fit = ms.fit(text, table, tol=1e-8, rescale_weights=False, **options)
    mixture.matrices = {g: fit.covariance(g) for g in (1, 2)}
    param_names = ("proportion", "prop", "mean", "df", "alpha", "eta")
    theta = {
        key: value
        for key, value in long_oracle.get_reported_params(fit).items()
        if key[1] in param_names
    }
    assert mixture.compute_loglik(theta) == pytest.approx(fit.loglik, abs=1e-6)
    assert long_oracle.compute_coordinate_gains(mixture, theta).max() < 1e-4


@pytest.mark.parametrize(
    ("text", "param_counts"),
    [  # of the proportions, the means and the covariances, counted by hand
        ("y ~ time + common(age) + (1 + time | id); prop ~ sex + age", (2 * 3, 3 * 2 + 1, 3 + 1)),
        ("y ~ time * sex + (1 + time || id); noise ~ uniform", (2 + 1, 3 * 4, 2 + 1)),
        ("y ~ 1; cov ~ volume_g * random_common(1 + time) + omega_g * I", (2, 3, 2 + 3 + 3)),
        ("y ~ 1; cov ~ random_g(1 + mean) + omega_g * Delta_common(sex)", (2, 3, 9 + 3 + 1)),
        (f"y ~ logistic(time, mid_g, width_common); cov ~ {SERIAL.format('g', 'g')}", (2, 10, 6)),
    ],
)
def test_the_count_of_parameters(text, param_counts):
    table, _ = long_oracle.draw_cohort((50, 40))
    assert ms.fit(f"G = 3; {text}", table, id="id", starts=1, max_iter=2).n_params == sum(
        param_counts
    )


def test_the_count_of_antedependence_is_that_of_its_band():
    table, _ = long_oracle.draw_cohort((50, 40), grid=True)
    fit = ms.fit("G = 1; y ~ 1; cov ~ ante_g(2)", table, id="id", column="visit")
    band = np.abs(np.triu(np.linalg.inv(fit.covariance(1)))) > 1e-9
    assert fit.n_params == 1 + band.sum() == 1 + 6 + 5 + 4


@pytest.mark.parametrize("sizes", [[3, 1, 70, 4], [3, 1, 7, 4]])
def test_the_filter_gives_the_variances_of_a_cholesky_factor(sizes):
    rng = np.random.default_rng(0)
    observation_index = ObservationIndex(np.array(sizes), np.zeros(sum(sizes), int))
    times = np.concatenate([np.sort(rng.random(size).round(2)) for size in sizes])
    residual = rng.uniform(0.1, 1, (1, 1, len(times)))
    serial = SerialProcess(
        TimeIndex(observation_index, times),
        np.full((1, 1, 1), 2.0),
        np.full((1, 1, 1), 3.0),
        residual,
    )
    matrix = (
        2
        * np.exp(-3 * np.abs(times[:, None] - times))
        * (observation_index.subject_indices[:, None] == observation_index.subject_indices)
    )
    cholesky_factor = np.linalg.cholesky(matrix + np.diag(residual[0, 0]))
    np.testing.assert_allclose(serial.innovation_variances[0, 0], cholesky_factor.diagonal() ** 2)
