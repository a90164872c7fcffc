"""Parameter counts, refusals and tables of models that the data do not identify."""

import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import mixspec as ms
from mixspec.inference.standard_errors.geometry import compute_tangent_basis
from mixspec.language.statements import parse_model_grid
from mixspec.model.compile import ModelCompiler
from mixspec.model.linalg import configure_numerics
from mixspec.results import validation

DIAGONALS = [
    f"omega_{owner} * {profile}"
    for owner in ("g", "common")
    for profile in ("I", "Delta_g", "Delta_common")
]
LOADINGS = [
    "cov ~ Lambda_g",
    "cov ~ Lambda_common",
    "cov ~ Lambda_common * Phi_g",
    "mean ~ Lambda_common * xi_g; cov ~ Lambda_common * Phi_g",
]


def make_wide_table(column_count):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(60, column_count)) + rng.normal(size=(60, 1))
    return pd.DataFrame(values, columns=list("abcdef"[:column_count]))


def compute_generic_rank(model):
    """Return the maximum rank of the Jacobian over random parameter values."""
    rng = np.random.default_rng(0)
    ranks = []
    with configure_numerics():
        for _ in range(3):
            unconstrained_params = model.encode_params(model.draw_params(rng))
            unconstrained_params += rng.normal(scale=0.2, size=unconstrained_params.shape)
            vars(model)["n_params"] = unconstrained_params.size  # the rank is capped at `n_params`
            ranks.append(len(compute_tangent_basis(model, unconstrained_params, 1e4).directions))
    return max(ranks)


@pytest.fixture(scope="module")
def compilers():
    fits = {p: ms.fit("G = 1; cov ~ diag", make_wide_table(p)) for p in (2, 3, 4, 5)}
    return {p: ModelCompiler.from_dataset(fit._estimate.dataset) for p, fit in fits.items()}


@pytest.fixture
def visits():
    rng = np.random.default_rng(0)
    time = rng.uniform(0, 4, 80)
    response = 3 * np.exp(-time) + rng.normal(scale=0.2, size=80)
    return pd.DataFrame({"id": np.arange(80), "time": time, "y": response})


@pytest.mark.parametrize("diagonal", DIAGONALS)
@pytest.mark.parametrize("loadings", LOADINGS)
def test_factor_parameter_count_equals_jacobian_rank(compilers, loadings, diagonal):
    shapes = [(2, 1), (3, 2), (4, 2), (5, 3), (5, 4)]
    for (p, q), component_count in itertools.product(shapes, (1, 2, 3)):
        model_grid = parse_model_grid(f"G = {component_count}; q = {q}; {loadings} + {diagonal}")
        model = compilers[p].compile_model(compilers[p].list_model_specs(model_grid, 60)[0])
        expected = model.n_params
        assert compute_generic_rank(model) == expected, (p, q, component_count)


def test_saturated_factor_model_has_parameter_count_of_full_covariance():
    fit = ms.fit("G = 1; q = 2; cov ~ Lambda_g + Psi_g", make_wide_table(3))
    assert fit.n_params == ms.fit("G = 1; cov ~ Sigma_g", make_wide_table(3)).n_params


def test_number_that_resembles_variable_requires_declaration(visits):
    spec = "G = 1; y ~ exp(-time / time_g); cov ~ omega_g * I"
    declaration = "time_g ~ range(-Inf, Inf)"
    with pytest.raises(ms.SpecError, match="did you mean `time`") as error:
        ms.fit(spec, visits, id="id")
    assert declaration in error.value.message
    declared = ms.fit(f"{spec}; {declaration}", visits, id="id")
    renamed = ms.fit(spec.replace("time_g", "tau_g"), visits, id="id")
    assert declared.loglik == pytest.approx(renamed.loglik, abs=1e-3)


@pytest.mark.parametrize("effects", ["1", "1 + time"])
@pytest.mark.parametrize("decimals", [0, 6])
def test_random_intercept_requires_repeated_measurements(visits, effects, decimals):
    spec = f"G = 1; y ~ time; cov ~ random_g({effects}) + omega_g * I"
    with pytest.raises(ms.SpecError, match="pass id="):
        ms.fit(spec, visits.round({"time": decimals}), id="id")


@pytest.mark.parametrize("cov", ["random_g(0 + time) + omega_g * I", "random_g(1) + 0.01 * I"])
def test_effects_identified_by_single_measurements_are_fitted(visits, cov):
    assert np.isfinite(ms.fit(f"G = 1; y ~ time; cov ~ {cov}", visits, id="id").loglik)


def test_load_skips_identifiability_validation(visits, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(validation, "_refuse_unidentified_effects", lambda *_: None)
        fit = ms.fit("G = 1; y ~ time + (1 | id)", visits)
    fit.save(tmp_path / "fit")
    assert ms.load(tmp_path / "fit").loglik == pytest.approx(fit.loglik)


@pytest.mark.parametrize(("cov", "masked_count"), [("Sigma_g", 1), ("mclust(VVV)", 13)])
def test_covariance_of_columns_never_observed_together_is_nan(cov, masked_count):
    table = make_wide_table(3)
    table.loc[:29, "a"] = np.nan
    table.loc[30:, "c"] = np.nan
    fit = ms.fit(f"G = 1; cov ~ {cov}", table)
    assert np.argwhere(fit.covariance(1).isna()).tolist() == [[0, 2], [2, 0]]
    assert fit.tidy()["estimate"].isna().sum() == masked_count
    image = fit.plot.covariances(ax=Figure().subplots()).images[0]
    assert image.get_array().mask.sum() == 2
    assert "never observed together" in str(fit.summary())
