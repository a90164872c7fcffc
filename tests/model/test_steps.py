"""Unaccelerated EM raises scipy's likelihood for every submodel, and ends at a zero score.

Nothing here reads the engine's likelihood. The score is taken along the model's coordinates;
`test_optimum.py` shows that those span the right set.
"""

import itertools
import re

import numpy as np
import oracle
import pytest
from scipy import special
from test_kernels import force_kernel
from test_sweep import CONSTANTS, DIAGONALS, FORMS, MEANS

import mixspec as ms
from mixspec.model.linalg import configure_numerics

MCFA = "cov ~ Lambda_common * Phi_g + {}; mean ~ Lambda_common * xi_g"
OTHER_STATEMENTS = [
    *MEANS,
    "family ~ t",
    "family ~ t(df_common)",
    "family ~ t(df = 4)",
    "noise ~ uniform",
    "prop ~ equal",
    "prop ~ equal; noise ~ uniform",
    "family ~ t; noise ~ uniform; mean ~ time",
]
CONTAMINATED_FAMILIES = ["family ~ contaminated", "family ~ contaminated(alpha_common, eta = 5)"]
SPECS = [
    *(f"cov ~ {form}" for form in FORMS),
    *(
        f"cov ~ {form}; {statement}"
        for statement in OTHER_STATEMENTS
        for form in ("Sigma_g", "epgmm(UCUC)")
    ),
    # With a free size, the t weights average 1 at the maximum, which would hide their loss.
    "cov ~ corr(FFF); family ~ t(df = 4); mean ~ 1 + common(time)",
    MCFA.format("Psi_common"),
    MCFA.format("omega_g * I") + "; family ~ t",
    *(f"cov ~ {form}; family ~ t" for form in ("mclust(VEE)", "mclust(EEV)", "corr(UUE)", "diag")),
]
#: One of each class of structure, since each implements the prior separately.
STRUCTURES = [
    *("Sigma_g", "Sigma_common", "omega_g * Delta_common", "ante_g(1)", "epgmm(UCUC)"),
    *("epgmm(CUUU)", "mclust(VEE)", "mclust(EVE)", "mclust(VEV)", "corr(UUE)"),
    *("sigma2_g * ar1(rho_g)", *(f"random_g(1 + {x}) + omega_g * I" for x in ("time", "mean"))),
]
PRIORS = ["ridge(rows = 5)", "conjugate"]
EXTRA_STATEMENTS = ["", "; family ~ t", "; mean ~ time; noise ~ uniform", "; family ~ contaminated"]
SPECS += [
    *(
        f"cov ~ {form}; {statement}"
        for statement in CONTAMINATED_FAMILIES
        for form in ("Sigma_g", "epgmm(UCUC)")
    ),
    *(
        f"cov ~ {form}; prior ~ {prior}{EXTRA_STATEMENTS[(i + 2 * j + i // 4) % 4]}"
        for (i, form), (j, prior) in itertools.product(enumerate(STRUCTURES), enumerate(PRIORS))
    ),
    *(f"cov ~ {form}; prior ~ {prior}; family ~ t" for form in STRUCTURES[:2] for prior in PRIORS),
    *(f"{MCFA.format('Psi_common')}; prior ~ {prior}; family ~ t" for prior in PRIORS),
]


def generate_cases():
    for text in dict.fromkeys(SPECS):
        is_low_rank = re.search(r"Lambda|epgmm|diag|mclust\(..I|corr\([UEF]{2}F", text)
        supports_both_kernels = is_low_rank or text.removeprefix("cov ~ ") in DIAGONALS
        for kernel in ("dense", "low_rank") if supports_both_kernels else ("dense",):
            yield text, kernel, "complete"
            # The dense kernel's statistics have the same form with and without missing values.
            if kernel == "low_rank" or ";" in text or re.search("VVV|UUUU|Sigma|mean", text):
                yield text, kernel, "missing"


def draw_table(text, completeness):
    """Unequal groups, and labels with errors. Missing cells lie in few patterns, for speed."""
    is_heavy_tailed = "family" in text
    has_noise = "noise" in text
    data, labels = oracle.draw_clusters(
        (150, 110), df=4 if is_heavy_tailed else None, outliers=12 * has_noise
    )
    if re.search("ar1|random", text):  # a random walk keeps ρ and D off their bounds
        data += np.random.default_rng(1).normal(0, 0.7, data.shape).cumsum(axis=1)
    labels[:260:7] = 3 - labels[:260:7]
    if completeness == "missing":
        data.iloc[::5, 1] = data.iloc[1::5, [0, 3]] = np.nan
    return data, labels


def compute_directional_scores(fit, data):
    """Return the derivatives of scipy's objective along random unit directions."""
    model = fit._estimate.model
    values = data.to_numpy()
    uniform = -(~np.isnan(values) @ np.log(np.nanmax(values, axis=0) - np.nanmin(values, axis=0)))

    def compute_objective(unconstrained_params):
        with configure_numerics():
            mixture = model.build_mixture(params := model.decode_params(unconstrained_params))
            matrices = np.broadcast_to(mixture.covariance.to_dense()[0], (2, 5, 5))
        density = (
            oracle.compute_contaminated_logpdf
            if "eta" in mixture.family_params
            else oracle.compute_component_logpdf
        )
        family_params = [np.broadcast_to(value[0], 2) for value in mixture.family_params.values()]
        component_params = zip(mixture.means[0], matrices, *family_params, strict=True)
        log_densities = [density(values, *arguments) for arguments in component_params]
        if fit.q and "ridge" in str(fit.spec):
            matrices = np.broadcast_to(params["variances"][0], (2, 5))[:, None] * np.eye(5)
        prior = oracle.compute_log_prior(str(fit.spec), values, mixture.means[0], matrices)
        proportions = np.append(
            mixture.proportions, 0 if mixture.noise_proportion is None else mixture.noise_proportion
        )
        return (
            special.logsumexp([*log_densities, uniform], b=proportions[:, None], axis=0).sum()
            + prior
        )

    unconstrained_params = model.encode_params(fit._estimate.params)
    directions = np.random.default_rng(0).normal(size=(3, unconstrained_params.size))
    directions[:, np.isclose(unconstrained_params[0], np.log(0.5), rtol=1e-12)] = (
        0  # an α at its bound
    )
    directions *= 1e-5 / np.linalg.norm(directions, axis=1, keepdims=True)
    return (
        np.array(
            [
                compute_objective(unconstrained_params + direction)
                - compute_objective(unconstrained_params - direction)
                for direction in directions
            ]
        )
        / 2e-5
    )


@pytest.mark.parametrize(("text", "kernel", "completeness"), list(generate_cases()))
def test_em_steps_are_monotone_and_the_score_vanishes(text, kernel, completeness, monkeypatch):
    force_kernel(monkeypatch, kernel)
    data, labels = draw_table(text, completeness)
    spec_text = f"G = 2; {text}"
    if "Lambda" in text or "epgmm" in text:
        spec_text += "; q = 1"
    spec = ms.parse(spec_text)

    def fit_spec(**options):
        return ms.fit(spec, data, constants=CONSTANTS, init=labels, **options)

    fits = [*(fit_spec(tol=0, max_iter=steps) for steps in (1, 2, 3)), fit_spec(tol=1e-9)]
    objectives = [oracle.compute_objective(fit, data) for fit in fits]
    assert np.diff(objectives).min() > -1e-9  # rounding
    assert objectives[2] > objectives[0]
    assert objectives == pytest.approx([fit.objective for fit in fits], abs=1e-6)
    assert fits[-1].converged
    # Within d of a maximum of curvature c, a slope is √(2 c d); here c is some hundreds.
    assert abs(compute_directional_scores(fits[-1], data)).max() < 5e-3


def test_the_score_does_not_vanish_short_of_the_maximum():
    data, labels = draw_table("", "missing")
    assert (
        abs(
            compute_directional_scores(ms.fit("G = 2", data, init=labels, tol=0, max_iter=1), data)
        ).max()
        > 0.1
    )
