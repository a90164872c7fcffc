"""Every covariance form, with means, families, noise and gaps in a covering design."""

import itertools

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import mixspec as ms

SHARING_SUFFIXES = ("g", "common")
DIAGONALS = [
    f"omega_{size} * {profile}"
    for size in SHARING_SUFFIXES
    for profile in ("Delta_g", "Delta_common", "I")
]
SCALES = [
    "sigma2_g * nu_g",
    "sigma2_g * nu_common",
    "sigma2_common * nu_common",
    "sigma2_g",
    "sigma2_common * nu([1, 1, 2, 2, 3])",
    "2 * nu_common",
    "1.5",
]
CORRELATIONS = [
    "ar1(rho_g)",
    "ar1(rho_common)",
    "ar1(rho_g, time)",
    "ar1(rho_common, time)",
    "equicorr(rho_g)",
    "equicorr(rho_common)",
    "ar1(0.5)",
    "ar1(0.5, time)",
    "equicorr(0.3)",
    "fixed(R)",
]
FORMS = [
    "Sigma_g",
    "Sigma_common",
    *DIAGONALS,
    *(f"epgmm({code})" for code in oracle.EPGMM.split()),
    *(f"Lambda_common * Phi_g + {diagonal}" for diagonal in DIAGONALS),
    *(f"corr({code})" for code in oracle.CORR.split()),
    *(f"mclust({code})" for code in oracle.MCLUST.split()),
    *(f"{SCALES[k % 7]} * {CORRELATIONS[k % 10]}" for k in range(21)),
    "ante_g(1)",
    "ante_common(2)",
    "random_g(1 + time) + omega_g * I",
    "volume_g * random_common(1) + omega_common * Delta_g",
    "random_g(1 + mean) + omega_g * I",
    "random_common(1) + sigma2_g * ar1(rho_common, time) + omega_common * I",
]
MEANS = [
    "mean ~ free",
    "mean ~ poly(time, 2)",
    "mean ~ time; mean[2] ~ 1",
    "mean ~ 1 + common(time)",
    "mean[2] = -mean[1]",
    "mean[1] ~ bs(time, df = 3); mean[2] ~ offset(mean[1])",
    "mean ~ where(time <= 6, time)",
    "mean[1] = [0.5, 1, 2, 2.5, 3]",
]
FAMILIES = ["gaussian", "t", "t(df_common)", "t(df = 4)"]
CONSTANTS = {"R": 0.7 * np.eye(5) + 0.3 * np.cos(np.subtract.outer(range(5), range(5)))}


def generate_covering_cases():
    """Each form is Gaussian and t, with and without noise, and gaps; the rest rotates."""
    for (i, form), j in itertools.product(enumerate(FORMS), (0, 1)):
        family = FAMILIES[j * (1 + i % 3)]
        noise, gaps = ((bit + j) % 2 for bit in divmod(i % 4, 2))
        prop = "equal" if (i + 2 * j) % 5 < 2 else "free"
        yield form, MEANS[(i // 4 + 3 * j) % len(MEANS)], family, bool(noise), bool(gaps), prop


def assert_fit_matches_oracle(form, mean, family, noise, gaps, prop="free"):
    data, labels = oracle.draw_clusters(missing_fraction=0.12 * gaps, df=6, outliers=4 * noise)
    text = f"G = 2; cov ~ {form}; {mean}; family ~ {family}; prop ~ {prop}"
    if noise:
        text += "; noise ~ uniform"
    if "Lambda" in form or "epgmm" in form:
        text += "; q = 2"
    # tol=0 disables acceleration, which could hide a step that lowers the objective.
    unaccelerated_fit = ms.fit(text, data, constants=CONSTANTS, init=labels, tol=0, max_iter=8)
    assert len(unaccelerated_fit.history) == 8
    assert unaccelerated_fit.history[-1] > unaccelerated_fit.history[0] - 1e-9
    oracle.assert_valid_fit(unaccelerated_fit, data)
    fit = ms.fit(text, data, constants=CONSTANTS, starts=1, max_iter=12)
    oracle.assert_valid_fit(fit, data)
    assert_allclose(fit.membership, oracle.compute_membership(fit, data), atol=1e-9)


def test_the_design_covers_every_pair_of_the_other_choices():
    cases = [case[1:] for case in generate_covering_cases()]
    for a, b in itertools.combinations(zip(*cases, strict=True), 2):
        assert len(set(zip(a, b, strict=True))) == len(set(a)) * len(set(b))


@pytest.mark.parametrize(
    ("form", "mean", "family", "noise", "gaps", "prop"), list(generate_covering_cases())
)
def test_likelihood_rises_and_is_that_of_the_parameters(form, mean, family, noise, gaps, prop):
    assert_fit_matches_oracle(form, mean, family, noise, gaps, prop)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize("family", ["gaussian", "t"])
@pytest.mark.parametrize("diagonal", ["Psi_common", "omega_g * I"])
def test_means_in_the_span_of_the_loadings(diagonal, family, noise, gaps):
    assert_fit_matches_oracle(
        f"Lambda_common * Phi_g + {diagonal}", "mean ~ Lambda_common * xi_g", family, noise, gaps
    )


CURVES = [
    "mean ~ free",
    "mean[1] ~ increasing(time); mean[2] ~ trough(time)",
    "mean ~ exp(-rate_g * time)",
    "mean[2] = k_common * mean[1]",
    "mean ~ convex(time, df = 3)",
]
PRIORS = ["ridge", "conjugate", "none"]


@pytest.mark.parametrize("k", range(len(FORMS)), ids=FORMS)
def test_priors_contaminated_components_shapes_and_numbers(k):
    family = ["contaminated", "gaussian", "contaminated(alpha_common, eta_common)", "t"][k % 4]
    noise, gaps = divmod(k // 4 % 4, 2)
    assert_fit_matches_oracle(
        FORMS[k], f"{CURVES[k % 5]}; prior ~ {PRIORS[k % 3]}", family, noise, gaps
    )
