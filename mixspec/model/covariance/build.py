"""Build a covariance structure from the symbols of a `CovarianceForm`."""

from dataclasses import replace

import numpy as np

from mixspec.errors import SpecError
from mixspec.formulas.scope import EvaluationScope
from mixspec.language import registry
from mixspec.language.covariance_forms import CovarianceForm, CovarianceSymbol
from mixspec.model import linalg
from mixspec.model.blocks import ModelLayout
from mixspec.model.covariance import base, correlations
from mixspec.model.covariance.antedependence import AntedependenceStructure
from mixspec.model.covariance.base import CovarianceStructure
from mixspec.model.covariance.continuous_subset import SubsetDenseStructure, SubsetDiagonalStructure
from mixspec.model.covariance.correlated import VarianceCorrelationStructure
from mixspec.model.covariance.custom import CustomStructure
from mixspec.model.covariance.diagonal import DiagonalStructure
from mixspec.model.covariance.factors import CommonFactorStructure, FactorStructure
from mixspec.model.covariance.full import ScaledStructure, UnconstrainedStructure
from mixspec.model.covariance.mixed_terms import build_mixed_structure, is_mixed_form
from mixspec.model.covariance.oriented import CommonAxesStructure, OrientedStructure

_MIN_CORRELATION_EIGENVALUE = 1e-10


def needs_dense_matrices(form: CovarianceForm) -> bool:
    """Return whether the structure of `form` stores p × p arrays."""
    frame_symbol = form.get_symbol("frame")
    return bool(
        form.get_symbol("whole")
        or is_mixed_form(form)
        or (frame_symbol and frame_symbol.stem != "I")
        or _has_fixed_mean_variance(form)
    )


def _has_fixed_mean_variance(form: CovarianceForm) -> bool:
    """Return whether ν is estimated while σ², the mean of the variances, is fixed."""
    scale_symbol = form.get_symbol("size")
    profile_symbol = form.get_symbol("profile")
    if profile_symbol is None or profile_symbol.stem != "nu" or profile_symbol.sharing == "fixed":
        return False
    return scale_symbol is None or scale_symbol.sharing == "fixed"


def build_covariance_structure(
    form: CovarianceForm,
    n_factors: int | None,
    has_factor_means: bool,
    layout: ModelLayout,
    scope: EvaluationScope,
) -> CovarianceStructure:
    """Return the structure of `form`. Forms that are the same model get the same `key`."""
    if is_mixed_form(form) or layout.observation_index is not None:
        return build_mixed_structure(form, layout, scope)
    if layout.is_discrete_column is not None:
        return _build_continuous_subset_structure(form, n_factors, has_factor_means, layout, scope)
    matrix_symbol = form.get_symbol("whole")
    if matrix_symbol:
        return _build_matrix_structure(matrix_symbol, layout)
    diagonal = _build_diagonal_structure(form, layout, scope)
    if form.get_symbol("loadings"):
        assert n_factors is not None
        if _has_fixed_mean_variance(form):
            raise SpecError("after loadings, `nu_common` needs `sigma2_common`", form.span)
        return _build_factor_structure(form, diagonal, n_factors, has_factor_means)
    frame_symbol = form.get_symbol("frame")
    if frame_symbol is None or not needs_dense_matrices(form) or layout.n_features == 1:
        return diagonal
    return _build_decomposed_structure(frame_symbol, diagonal, scope)


def _build_matrix_structure(symbol: CovarianceSymbol, layout: ModelLayout) -> CovarianceStructure:
    """Return the structure of one symbol for all of Σ: free, antedependent or registered."""
    component_axis_size = layout.get_component_axis_size(symbol.sharing)
    if symbol.argument is not None:
        order = int(symbol.argument.value)
        if order < layout.n_features - 1:
            return AntedependenceStructure(layout, component_axis_size, order)
    elif symbol.stem in registry.structures:
        return CustomStructure(layout, registry.structures[symbol.stem](), component_axis_size)
    return UnconstrainedStructure(layout, component_axis_size)


def _build_decomposed_structure(
    frame_symbol: CovarianceSymbol, diagonal: DiagonalStructure, scope: EvaluationScope
) -> CovarianceStructure:
    """Combine `diagonal` with the orientation or correlation matrix named by `frame_symbol`."""
    layout = diagonal.layout
    component_axis_size = layout.get_component_axis_size(frame_symbol.sharing)
    is_orientation = frame_symbol.stem == "orientation"
    if frame_symbol.stem in ("orientation", "Omega") and diagonal.n_profiles == component_axis_size:
        # A profile and a frame with the same sharing make a free matrix, up to its scale.
        formatter = base.build_eigen_entries if is_orientation else base.build_correlation_entries
        if diagonal.n_scales == component_axis_size:
            return UnconstrainedStructure(layout, component_axis_size, formatter)
        return ScaledStructure(
            layout,
            n_scales=diagonal.n_scales,
            n_shapes=component_axis_size,
            fixed_scale=diagonal.fixed_scale,
            entry_formatter=formatter,
        )
    if not is_orientation:
        correlation = _build_correlation(frame_symbol, component_axis_size, scope)
        return VarianceCorrelationStructure(diagonal, correlation)
    eigenvalue_structure = DiagonalStructure(
        layout,
        n_scales=diagonal.n_scales,
        n_profiles=diagonal.n_profiles,
        fixed_scale=diagonal.fixed_scale,
        variance_floor=np.full(layout.n_features, layout.scaling.variance_floor.min()),
    )
    if component_axis_size == 1:
        return CommonAxesStructure(eigenvalue_structure, component_axis_size)
    return OrientedStructure(eigenvalue_structure, component_axis_size)


def _build_continuous_subset_structure(
    form: CovarianceForm,
    n_factors: int | None,
    has_factor_means: bool,
    layout: ModelLayout,
    scope: EvaluationScope,
) -> CovarianceStructure:
    """Apply the factors of `form` to all columns, and its other symbols to the continuous ones."""
    assert layout.is_discrete_column is not None
    is_continuous = ~layout.is_discrete_column
    is_modeled = scope.is_modeled.copy()
    is_modeled[scope.is_modeled] = is_continuous
    inner_layout = ModelLayout(layout.n_components, layout.scaling.select_columns(is_continuous))
    inner_scope = replace(scope, is_modeled=is_modeled)
    column_names = [str(name) for name in scope.metadata.names[is_modeled]]
    if is_continuous.any() and needs_dense_matrices(form):
        inner_structure = build_covariance_structure(
            form, n_factors=None, has_factor_means=False, layout=inner_layout, scope=inner_scope
        )
        return SubsetDenseStructure(layout, inner_structure, is_continuous, column_names)
    inner_diagonal = None
    if is_continuous.any():
        inner_diagonal = _build_diagonal_structure(form, inner_layout, inner_scope)
    diagonal = SubsetDiagonalStructure(layout, inner_diagonal, is_continuous, column_names)
    if form.get_symbol("loadings") is None or n_factors is None:
        return diagonal
    return _build_factor_structure(form, diagonal, n_factors, has_factor_means)


def _build_factor_structure(
    form: CovarianceForm, diagonal: DiagonalStructure, n_factors: int, has_factor_means: bool
) -> FactorStructure:
    """Return a factor structure whose `n_params` excludes the redundant parameters."""
    loadings_symbol = form.get_symbol("loadings")
    assert loadings_symbol is not None
    structure: FactorStructure
    if form.get_symbol("spread"):
        structure = CommonFactorStructure(diagonal, n_factors, has_factor_means)
    else:
        component_axis_size = diagonal.layout.get_component_axis_size(loadings_symbol.sharing)
        structure = FactorStructure(diagonal, component_axis_size, n_factors)
    structure.n_params -= count_redundant_parameters(structure)
    return structure


def count_redundant_parameters(structure: CovarianceStructure) -> int:
    """Return the rank deficiency of a factor structure's Jacobian at generic parameter values.

    A change of Ψ is redundant if a change of Λ cancels it. Rotations of Λ are not included.
    """
    if not isinstance(structure, FactorStructure):
        return 0
    diagonal = structure.diagonal_structure
    if isinstance(diagonal, SubsetDiagonalStructure):
        if diagonal.inner_structure is None:
            return 0
        diagonal = diagonal.inner_structure
    component_count = structure.layout.n_components
    null_dimension = structure.layout.n_features - structure.n_factors
    # The codimension of the matrices ΛΛ' among the symmetric p × p matrices.
    codimension = null_dimension * (null_dimension + 1) // 2
    if isinstance(structure, CommonFactorStructure):
        # The components share the column space of Λ, and means Λξ_g constrain it further.
        subspace_count = null_dimension * structure.n_factors
        unknown_count = diagonal.n_params + subspace_count
        constraint_count = component_count * (codimension + subspace_count)
        if structure.has_factor_means:
            constraint_count += component_count * null_dimension
    elif structure.component_axis_size == component_count:
        unknown_count = diagonal.n_params
        constraint_count = component_count * codimension
    elif diagonal.n_profiles == 0 or diagonal.n_scales > diagonal.n_profiles:
        return 0
    else:
        # A shared Λ cancels only a change of Ψ_g that is equal in all components.
        unknown_count = diagonal.layout.n_features - (diagonal.n_profiles - diagonal.n_scales)
        constraint_count = codimension
    return max(unknown_count - constraint_count, 0)


def _build_diagonal_structure(
    form: CovarianceForm, layout: ModelLayout, scope: EvaluationScope
) -> DiagonalStructure:
    """Return the structure of the scale and profile symbols of `form`."""
    n_scales = 0
    fixed_scale = 1.0
    scale_symbol = form.get_symbol("size")
    if scale_symbol:
        n_scales = layout.get_component_axis_size(scale_symbol.sharing)
        if scale_symbol.argument:
            fixed_scale = float(scale_symbol.argument.value)

    n_profiles = 0
    fixed_profile = None
    profile_symbol = form.get_symbol("profile")
    if profile_symbol:
        n_profiles = layout.get_component_axis_size(profile_symbol.sharing)
        if profile_symbol.argument:
            relative_stds = scope.evaluate_vector(profile_symbol.argument)[scope.is_modeled]
            if (relative_stds <= 0).any():
                raise profile_symbol.argument.make_error("`nu` must be positive in every column")
            fixed_profile = (relative_stds / relative_stds.max()) ** 2
            fixed_profile /= fixed_profile.mean()

    reports_stds = profile_symbol is not None and profile_symbol.stem == "nu"
    return DiagonalStructure(
        layout,
        n_scales=n_scales,
        n_profiles=n_profiles,
        fixed_scale=fixed_scale,
        fixed_profile=fixed_profile,
        entry_formatter=base.build_std_entries if reports_stds else base.build_volume_entries,
    )


def _build_correlation(
    symbol: CovarianceSymbol, component_axis_size: int, scope: EvaluationScope
) -> correlations.FixedCorrelation:
    """Return the correlation model of `Omega`, `I`, `fixed`, `equicorr` or `ar1`."""
    n_features = int(scope.is_modeled.sum())
    if symbol.stem == "Omega":
        return correlations.FreeCorrelation(n_features)
    if symbol.stem == "I":
        return correlations.FixedCorrelation(np.eye(n_features))
    if symbol.stem == "fixed":
        assert symbol.argument is not None
        matrix = scope.evaluate_square_matrix(symbol.argument)
        return _build_fixed_correlation(matrix[np.ix_(scope.is_modeled, scope.is_modeled)], symbol)
    rho = symbol.argument.numeric_value if symbol.argument else None
    if symbol.stem == "equicorr":
        if rho is None:
            return correlations.ExchangeableCorrelation(component_axis_size, n_features)
        return _build_fixed_correlation(rho + (1 - rho) * np.eye(n_features), symbol)
    times = _evaluate_distinct_times(symbol, scope)
    if rho is None:
        return correlations.AutoregressiveCorrelation(
            component_axis_size, times, allow_negative=symbol.index_variable is None
        )
    return _build_fixed_correlation(rho ** np.abs(times[:, None] - times), symbol)


def _evaluate_distinct_times(symbol: CovarianceSymbol, scope: EvaluationScope) -> np.ndarray:
    """Return the times of the modelled columns for `ar1`; by default, the column indices."""
    if symbol.index_variable is None:
        return np.arange(len(scope.is_modeled), dtype=float)[scope.is_modeled]
    times = scope.evaluate_vector(symbol.index_variable)
    if len(np.unique(times)) < len(times):
        advice = "with replicates, add a residual variance, `+ omega_common * I`"
        raise symbol.index_variable.make_error(
            f"`ar1` needs distinct times, and these repeat; {advice}"
        )
    return times[scope.is_modeled]


def _build_fixed_correlation(
    matrix: np.ndarray, symbol: CovarianceSymbol
) -> correlations.FixedCorrelation:
    """Validate that `matrix` is a positive definite correlation matrix, and wrap it."""
    if not (np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)):
        advice = "divide a covariance by its standard deviations"
        raise SpecError(
            f"a correlation matrix is symmetric with a unit diagonal; {advice}", symbol.span
        )
    min_eigenvalue = linalg.decompose_symmetric(matrix)[0][-1]
    if not min_eigenvalue > _MIN_CORRELATION_EIGENVALUE:
        message = f"this correlation matrix is not positive definite on {len(matrix)} columns"
        raise SpecError(f"{message}; use weaker correlations", symbol.span)
    return correlations.FixedCorrelation(0.5 * (matrix + matrix.T))
