"""Detect runs that approach a singularity of the mixture likelihood, and not a maximum.

A run status is an integer array (batch, 3): the `RunStatus` code, a component index and a column
index.
"""

import numpy as np

from mixspec.data.model_data import ModelData
from mixspec.model.blocks import Params
from mixspec.model.mixture import MixtureModel, get_batch_size
from mixspec.model.statistics import SufficientStatistics

VARIANCE_FLOOR_MARGIN = 10.0
_COLLAPSED_VARIANCE = 1e4  # in multiples of the variance floor
_MIN_VARIANCE_RATIO = 3e-3  # of a small component to the geometric mean of all components
# In multiples of the squared spacing of a column's values: the next value is 10 deviations away.
_MIN_VARIANCE_PER_RESOLUTION = 1e-2
_MIN_UNEXPLAINED_FRACTION = 1e-4  # of a column's variance, given the other columns


class RunStatus:
    """Why a run failed. These are plain integers, as NumPy is slow to compare with an enum."""

    OK = 0
    SINGULAR_COVARIANCE = 1
    ZERO_VARIANCE = 2
    TOO_FEW_ROWS = 3
    COLLAPSED = 4
    OVERFLOW = 5
    #: An EM step lowered the likelihood: a bug in a submodel, not a property of the data.
    OBJECTIVE_DECREASED = 6


def _make_ok_status(batch_size: int) -> np.ndarray:
    return np.zeros((batch_size, 3), int)


def detect_final_degeneracy(
    model: MixtureModel,
    model_data: ModelData,
    params: Params,
    counts: np.ndarray,
    family_statistic: np.ndarray,
) -> np.ndarray:
    """Return the run status for the degeneracies that are detectable only after a run stops.

    `model_data` holds latent values. `family_statistic` is the family's first sum, (batch, G).
    """
    row_counts = counts / model_data.unit_row_weight
    if model.prior is not None:  # the objective is bounded
        return _make_ok_status(len(row_counts))
    has_known_labels = model_data.known is not None
    status = _detect_small_components(model, params, row_counts, has_known_labels)
    collapse_status = _detect_submodel_collapse(
        model, params, row_counts, family_statistic / counts
    )
    status = merge_run_status(collapse_status, status)
    if model.n_components > 1 and not has_known_labels and model_data.is_on_grid:
        status = merge_run_status(status, _detect_collapse_on_ties(model, params, model_data))
    if model_data.has_missing:
        status = merge_run_status(
            _detect_underdetermined_covariance(model, params, model_data), status
        )
    return status


def merge_run_status(status: np.ndarray, fallback_status: np.ndarray) -> np.ndarray:
    """Return each run's `status`, or its `fallback_status` where the former is OK."""
    return np.where(status[:, :1] == RunStatus.OK, fallback_status, status)


def detect_step_degeneracy(
    model: MixtureModel,
    loglik: np.ndarray,
    statistics: SufficientStatistics,
    margin: float = VARIANCE_FLOOR_MARGIN,
) -> np.ndarray:
    """Return the run status for a singular covariance, or a column with no variance.

    A uniqueness at its floor is valid as long as the other columns do not determine that column.
    """
    floor = margin * model.layout.scaling.variance_floor
    n_features = len(floor)
    should_check_scatter = (
        model.structure.has_component_variances
        and model.prior is None
        and model.layout.observation_index is None
    )
    scatter_variances = statistics.scatter.compute_diagonal() if should_check_scatter else np.inf
    conditional_variances = statistics.covariance.compute_conditional_variances(floor)
    conditional_ratios = np.minimum(conditional_variances, scatter_variances) / floor
    if model.layout.is_discrete_column is not None:  # these have no residual variance
        conditional_ratios = np.where(model.layout.is_discrete_column, np.inf, conditional_ratios)
    status = _make_ok_status(len(loglik))
    is_regular = (conditional_ratios.min(axis=(1, 2)) > 1) & np.isfinite(loglik)
    if is_regular.all():
        return status

    # Where the inverse failed, report the column with the least marginal variance.
    is_singular = np.isnan(conditional_ratios).any(axis=2)
    marginal_variances = np.minimum(statistics.covariance.compute_diagonal(), scatter_variances)
    marginal_ratios = np.nan_to_num(marginal_variances / floor)
    ratios = np.where(is_singular[..., None], 1e-30 * marginal_ratios, conditional_ratios)
    run_indices = np.arange(len(ratios))
    flat_indices = ratios.reshape(len(ratios), -1).argmin(axis=1)
    component_indices, column_indices = np.divmod(flat_indices, n_features)

    # Classify each run by the component that has the least ratio.
    worst_ratios = ratios[run_indices, component_indices]
    worst_marginal_ratios = np.broadcast_to(marginal_ratios, ratios.shape)[
        run_indices, component_indices
    ]
    median_ratios = np.median(
        worst_ratios if model.structure.is_low_rank else worst_marginal_ratios, axis=1
    )
    conditions = {
        RunStatus.OK: is_regular,
        RunStatus.OVERFLOW: worst_ratios.min(axis=1) > 1,
        RunStatus.COLLAPSED: (median_ratios < _COLLAPSED_VARIANCE) & (n_features > 2),
        RunStatus.ZERO_VARIANCE: worst_marginal_ratios[run_indices, column_indices]
        < _COLLAPSED_VARIANCE,
    }
    status[:, 0] = np.select(
        list(conditions.values()), list(conditions), RunStatus.SINGULAR_COVARIANCE
    )
    status[:, 1] = component_indices
    status[:, 2] = column_indices
    return status


def _detect_small_components(
    model: MixtureModel, params: Params, row_counts: np.ndarray, has_known_labels: bool
) -> np.ndarray:
    """Return the run status for components with too low `row_counts`, (batch, G).

    A count is too low under `model.min_rows_per_component`, or under twice that if the component
    is far narrower than the others in some direction: the spurious maxima of McLachlan and Peel
    (2000). If heavy tails or noise can absorb outliers, so is a single row without known labels.
    """
    min_row_count = model.min_rows_per_component
    tolerates_outliers = model.family.has_heavy_tails or model.latent_structure.has_noise
    is_single_row = np.abs(row_counts - 1) < 0.5
    is_too_small = is_single_row & (tolerates_outliers and not has_known_labels)
    is_near_minimum = row_counts < 2 * min_row_count + 0.5
    if min_row_count and is_near_minimum.any():
        variances = model.build_mixture(params).covariance.compute_conditional_variances()
        variances = variances * np.ones(row_counts.shape)[..., None]
        proportions = row_counts / row_counts.sum(axis=1, keepdims=True)
        geometric_means = np.exp(proportions[:, None] @ np.log(variances))
        is_narrow = (variances / geometric_means).min(axis=2) < _MIN_VARIANCE_RATIO
        is_too_small |= (row_counts < min_row_count - 0.5) | (is_near_minimum & is_narrow)
    status = _make_ok_status(len(row_counts))
    status[is_too_small.any(axis=1), 0] = RunStatus.TOO_FEW_ROWS
    status[:, 1] = is_too_small.argmax(axis=1)
    return status


def _detect_collapse_on_ties(
    model: MixtureModel, params: Params, model_data: ModelData
) -> np.ndarray:
    """Return the run status for components far narrower than the spacing of a column's values.

    They fit tied values. Under a constraint on volume or shape, such a run approaches the
    singularity so slowly that it never reaches the variance floor.
    """
    status = _make_ok_status(get_batch_size(params))
    resolution_variances = model_data.resolution_variances
    if resolution_variances is None:
        return status
    mixture = model.build_mixture(params)
    if model.family.is_skewed:  # at the boundary of the skewness, Σ is singular in a valid fit
        skewness_loading = model.family.compute_skewness_loading(mixture.family_params, slice(None))
        variances = mixture.covariance.compute_diagonal() + skewness_loading**2
    else:
        variances = mixture.covariance.compute_conditional_variances()
    if model.layout.is_discrete_column is not None:
        resolution_variances = resolution_variances * ~model.layout.is_discrete_column
    min_variances = _MIN_VARIANCE_PER_RESOLUTION * resolution_variances
    deficit_ratios = (min_variances / variances).reshape(len(status), -1)
    status[deficit_ratios.max(axis=1) > 1, 0] = RunStatus.ZERO_VARIANCE
    status[:, 1], status[:, 2] = np.divmod(deficit_ratios.argmax(axis=1), len(min_variances))
    return status


def _detect_underdetermined_covariance(
    model: MixtureModel, params: Params, model_data: ModelData
) -> np.ndarray:
    """Return the run status for dense covariances that too few complete rows leave near singular.

    The check is skipped if two columns are never observed together, as their covariance is then
    unidentified and may take any value.
    """
    status = _make_ok_status(get_batch_size(params))
    lacks_complete_rows = model_data.n_complete_rows < model.min_total_rows
    if (
        model.structure.is_dense
        and lacks_complete_rows
        and not len(model_data.unobserved_column_pairs)
    ):
        covariance = model.structure.build_covariance(params)
        fractions = covariance.compute_conditional_variances() / covariance.compute_diagonal()
        fractions = fractions.reshape(len(status), -1)
        status[fractions.min(axis=1) < _MIN_UNEXPLAINED_FRACTION, 0] = RunStatus.SINGULAR_COVARIANCE
        status[:, 1], status[:, 2] = np.divmod(fractions.argmin(axis=1), model.layout.n_features)
    return status


def _detect_submodel_collapse(
    model: MixtureModel, params: Params, row_counts: np.ndarray, family_statistic: np.ndarray
) -> np.ndarray:
    """Return the run status for the components that any submodel reports as degenerate."""
    status = _make_ok_status(len(row_counts))
    is_degenerate = np.zeros(row_counts.shape, bool)
    for submodel in model.submodels:
        is_degenerate |= submodel.detect_degenerate_components(params, row_counts, family_statistic)
    if is_degenerate.any():
        variances = model.build_mixture(params).covariance.compute_conditional_variances()
        floor_ratios = variances / model.layout.scaling.variance_floor
        status[is_degenerate.any(axis=1), 0] = RunStatus.COLLAPSED
        status[:, 1] = is_degenerate.argmax(axis=1)
        status[:, 2] = floor_ratios.min(axis=1).argmin(axis=1)
    return status
