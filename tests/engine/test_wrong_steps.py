"""A wrong update is never reported as a maximum, nor a bug in a submodel as a failed start."""

import contextlib

import numpy as np
import oracle
import pytest
from test_register import make_exchangeable_class, restored_registry  # noqa: F401

import mixspec as ms
from mixspec.engine import KernelCache
from mixspec.engine.em.acceleration import Accelerator
from mixspec.model.covariance.diagonal import DiagonalStructure
from mixspec.model.covariance.full import UnconstrainedStructure
from mixspec.model.degeneracy import VARIANCE_FLOOR_MARGIN
from mixspec.model.linalg import configure_numerics

IRIS = ms.datasets.load("iris").data
DATA, LABELS = oracle.draw_clusters()
DECREASE_MESSAGE = "an EM step lowered the likelihood"


def inflate_updates(monkeypatch, structure, factor):
    update = structure.update_params

    def update_inflated_params(self, params, moments):
        return {name: factor * value for name, value in update(self, params, moments).items()}

    monkeypatch.setattr(structure, "update_params", update_inflated_params)


@pytest.mark.parametrize("options", [{}, {"starts": 1}, {"tol": 0, "max_iter": 50}], ids=str)
@pytest.mark.parametrize("factor", [50, 1.2])
@pytest.mark.parametrize(
    ("cov", "structure"), [("full", UnconstrainedStructure), ("diag", DiagonalStructure)]
)
def test_an_inflated_covariance_update_is_an_error(monkeypatch, cov, structure, factor, options):
    inflate_updates(monkeypatch, structure, factor)
    with (
        pytest.warns(RuntimeWarning, match=DECREASE_MESSAGE),
        pytest.raises(ms.FitError, match=DECREASE_MESSAGE),
    ):
        ms.fit(f"G = 3; cov ~ {cov}", IRIS, **options)


@pytest.mark.parametrize("factor", [50, 1.2])
def test_an_inflated_update_is_an_error_with_t_tails_too(monkeypatch, factor):
    inflate_updates(monkeypatch, UnconstrainedStructure, factor)
    with (
        pytest.warns(RuntimeWarning, match=DECREASE_MESSAGE),
        pytest.raises(ms.FitError, match=DECREASE_MESSAGE),
    ):
        ms.fit("G = 3; family ~ t", IRIS)


def test_search_names_the_model_whose_objective_decreased(monkeypatch):
    inflate_updates(monkeypatch, UnconstrainedStructure, 50)
    with pytest.warns(RuntimeWarning, match=DECREASE_MESSAGE):
        table = ms.fit("G = 3; cov ~ full | diag", IRIS, n_jobs=1).candidates
    assert list(table["converged"]) == [True, False]
    assert DECREASE_MESSAGE in table["status"][1] and np.isnan(table["loglik"][1])


@pytest.mark.filterwarnings(f"ignore:{DECREASE_MESSAGE}")
@pytest.mark.parametrize("text", ["G = 1; cov ~ Wrong_g", "G = 2; cov ~ Wrong_common"])
@pytest.mark.parametrize("fault", ["too large", "too small", "ridge"])
def test_a_wrong_part_is_an_error_or_not_converged(fault, text):
    class Wrong(make_exchangeable_class()):
        def estimate(self, scatter):
            correct_estimate = super().estimate(scatter)
            ridged = correct_estimate + 0.5 * np.eye(scatter.shape[-1])
            return {
                "too large": 1.2 * correct_estimate,
                "too small": 0.8 * correct_estimate,
                "ridge": ridged,
            }[fault]

    ms.register(Wrong)
    try:
        fit = ms.fit(text, DATA)
    except ms.FitError as error:
        assert DECREASE_MESSAGE in str(error)
    else:
        assert not fit.converged and not fit.candidates["converged"].any()
        assert any("`estimate`" in note for note in fit.notes)


def build_state_near_floor(form, floor_multiple):
    """Return a model, its E-step, and parameters with a uniqueness at a multiple of its floor."""
    data, labels = oracle.draw_clusters(p=24)
    estimate = ms.fit(f"G = 2; q = 3; cov ~ {form} + Psi_common", data, init=labels)._estimate
    model = estimate.model
    variances = estimate.params["variances"].copy()
    variances[..., 0] = floor_multiple * model.layout.scaling.variance_floor[0]
    params = estimate.params | {"variances": variances}
    with configure_numerics():
        e_step_result = KernelCache(estimate.dataset.model_data).run_e_step(
            model, model.build_mixture(params)
        )
    return model, e_step_result, params


@pytest.mark.parametrize("form", ["Lambda_g", "Lambda_common", "Lambda_common * Phi_g"])
def test_update_of_a_heywood_case_is_numerically_stable(form):
    """EM moves a uniqueness by a multiple of its square, so one near zero all but stays."""
    model, (_, moments), params = build_state_near_floor(form, 3)
    with configure_numerics():
        updated_params = model.update_params(params, moments)
    assert updated_params["variances"][0, 0, 0] == pytest.approx(
        params["variances"][0, 0, 0], rel=2e-4
    )


def test_variance_floor_cost_is_small_at_the_floor_and_zero_above_it():
    model, e_step_result, _ = build_state_near_floor("Lambda_g", 1)
    assert (
        0
        < model.structure.compute_variance_floor_cost(
            e_step_result.statistics, VARIANCE_FLOOR_MARGIN
        )
        < 1e-3
    )
    model, e_step_result, _ = build_state_near_floor("Lambda_g", 100)
    assert (
        model.structure.compute_variance_floor_cost(e_step_result.statistics, VARIANCE_FLOOR_MARGIN)
        == 0
    )


def test_a_shortened_step_does_not_jump_to_the_bound_of_a_shape():
    point = np.array([[3.0, 0.0]])
    mapped = np.zeros((1, 2))
    accelerator = Accelerator(
        point, mapped, np.ones(2, bool), is_enabled=True, is_resumed=False, preserve_active_set=True
    )
    accelerator.record_step(
        accelerator.propose_step(), mapped, is_accepted=np.array([False]), is_valid=np.array([True])
    )
    assert accelerator.propose_step()[0] == pytest.approx([2, 0])


@pytest.mark.parametrize("error_class", [TypeError, KeyError, IndexError, AttributeError])
@pytest.mark.parametrize("successful_call_count", [0, 5])
def test_programming_error_in_a_submodel_ends_a_search(error_class, successful_call_count):
    remaining_calls = iter(range(successful_call_count))

    class Buggy(make_exchangeable_class()):
        def estimate(self, scatter):
            with contextlib.suppress(StopIteration):
                next(remaining_calls)
                return super().estimate(scatter)
            raise error_class("a bug")

    ms.register(Buggy)
    with pytest.raises(error_class, match="a bug"):
        ms.fit("G = 1:3; cov ~ Buggy_g | diag", DATA, n_jobs=1)
