"""The interface of a family: a component's density, weights, score, draws and marginals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import scipy

from mixspec.data.observation_index import ObservationIndex
from mixspec.language.settings import Parameter, SettingSpec
from mixspec.model.blocks import ColumnSelection, ModelLayout, Params
from mixspec.model.covariance.base import CovarianceStructure
from mixspec.model.scalars import ScalarSubmodel
from mixspec.model.statistics import SkewnessStatistics, SufficientStatistics

# This import would be circular. Its annotations are quoted, so that `inspect.signature` works on
# the methods of the public class `Family`.
# ruff: noqa: UP037
if TYPE_CHECKING:
    from mixspec.model.mixture_params import MixtureParams

#: The step in a log parameter or a log distance, for central differences.
LOG_DIFFERENCE_STEP = 1e-4
_MIN_DISTANCE = 1e-12  # a user's density may be singular at 0

#: Maps z to z u, and the family's sums over the rows, (batch, G, n_statistics).
WeightFunction = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | None]]
#: Calls a sampler with the number of rows, and expands its draws to the rows' observations.
RowSampler = Callable[[Callable[[Any], Any]], np.ndarray]
#: Returns a prior's pseudo-rows × columns, and its trace term for each component.
PriorTermsFunction = Callable[[], tuple[float, np.ndarray | float]]


@dataclass(frozen=True)
class RowSizeGroups:
    """Rows grouped by their size, the number of observed columns.

    Attributes
    ----------
    unique_sizes : ndarray of shape (n_groups,)
    group_indices : ndarray of shape (n_rows,) or None
    group_indicator : ndarray of shape (n_rows, n_groups) or None
        Each row's group as an index, and one-hot. Both are None if there is only one group.
    """

    unique_sizes: np.ndarray
    group_indices: np.ndarray | None
    group_indicator: np.ndarray | None

    @classmethod
    def from_counts(cls, row_sizes: np.ndarray) -> RowSizeGroups:
        """Group rows by `row_sizes`, their numbers of observed columns."""
        if row_sizes.min() == row_sizes.max():
            return cls(row_sizes[:1].astype(float), None, None)
        unique_sizes, group_indices = np.unique(row_sizes, return_inverse=True)
        group_indicator = np.eye(len(unique_sizes))[group_indices]
        return cls(unique_sizes.astype(float), group_indices, group_indicator)

    def expand_to_rows(self, group_values: np.ndarray) -> np.ndarray:
        """Index (..., n_groups) by each row's group. A single group is left to broadcast."""
        if self.group_indices is None:
            return group_values
        return group_values.take(self.group_indices, axis=-1)

    def sum_by_size(self, row_values: np.ndarray) -> np.ndarray:
        """Sum (..., n_rows) within each group."""
        if self.group_indicator is None:
            return row_values.sum(-1, keepdims=True)
        return row_values @ self.group_indicator


class QuadraticForms(NamedTuple):
    """Quadratic forms of each row's uncensored residuals r, each (batch, G, n_rows).

    `distances` is r'Σ⁻¹r, `logdet` is log det Σ, and `sizes` is the length of r. For a skewed
    family, `skew_cross_product` is δ'Σ⁻¹r and `skew_squared_norm` is δ'Σ⁻¹δ.
    """

    distances: np.ndarray
    logdet: np.ndarray
    sizes: np.ndarray
    skew_cross_product: Any = None
    skew_squared_norm: Any = None

    @property
    def size_groups(self) -> RowSizeGroups:
        """The rows grouped by `sizes`, which must be the same in all runs."""
        return RowSizeGroups.from_counts(self.sizes[0, 0])


class MixingQuadrature(NamedTuple):
    """The rows' log-densities, and a quadrature rule for the mixing variables u and τ.

    The nodes and `log_weights` are (n_nodes, batch, G, n_rows). `compute_statistics` returns the
    family's statistics, given z times the nodes' posterior weights, and the derivative of the
    log-likelihood along δ.
    """

    log_densities: np.ndarray
    precision_nodes: np.ndarray
    skew_nodes: np.ndarray | None
    log_weights: np.ndarray
    compute_statistics: Callable[[np.ndarray, np.ndarray | None], np.ndarray | None]


class Family(ScalarSubmodel):
    """A distribution for the components, to subclass and pass to `register`.

    A row is μ + s e, where e is normal with covariance Σ, and s is one positive number for the
    whole row. A subclass writes `log_density` and `draw_scales`, and may declare `parameters`.
    Everything else follows from those, on wide and long data. The other methods are provisional.

    Attributes
    ----------
    parameters : dict of Parameter
        Positive numbers, by name. Each is estimated for every component, unless the spec shares
        or fixes it. They reach the two methods as keywords, in arrays that broadcast.
    """

    parameters: ClassVar[dict[str, Parameter]] = {}
    #: Whether distant rows are downweighted, so that outliers need no separate cluster.
    has_heavy_tails: ClassVar[bool] = True
    #: Whether `detect_outliers` is a model-based classification into good and bad points.
    classifies_outliers: ClassVar[bool] = False
    #: Whether `build_mixing_quadrature` can return nodes, which censored observations need.
    has_mixing_quadrature: ClassVar[bool] = False
    #: Whether the family has a skewness vector δ.
    is_skewed: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = False
    #: What `explain` calls the components, and their symbol in LaTeX and in plain text.
    words: ClassVar[str] = ""
    display_symbols: ClassVar[tuple[str, str]] = ("f_0", "f₀")
    display_definition: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self,
        setting: SettingSpec,
        layout: ModelLayout,
        structure: CovarianceStructure | None = None,
    ) -> None:
        super().__init__(setting, layout, self.parameters)
        self.n_factors = 0 if structure is None else structure.n_factors

    def log_density(self, distances: np.ndarray, sizes: np.ndarray, **values: Any) -> np.ndarray:
        """Return the log-density of rows, for a Σ whose determinant is 1.

        Parameters
        ----------
        distances : ndarray
            Each row's squared Mahalanobis distance, (y − μ)' Σ⁻¹ (y − μ).
        sizes : ndarray
            How many values each row has.
        """
        raise NotImplementedError

    def draw_scales(self, size: int, rng: np.random.Generator, **values: Any) -> Any:
        """Draw s for `size` rows."""
        raise NotImplementedError

    @classmethod
    def describe_distribution(cls, setting: SettingSpec) -> str:
        """Return the name of the distribution, for `explain`."""
        return cls.words or f"of the family {setting.name}"

    @classmethod
    def describe_parameters(cls, setting: SettingSpec) -> str:
        """Return a description of the parameters for `explain`; empty if none is needed."""
        return ""

    def contains_family(self, other: Family, include_limits: bool) -> bool:
        """Return whether `other` is a special case; with `include_limits`, also a limiting one."""
        if type(self) is type(other):
            return True
        return include_limits and not other.has_heavy_tails and self.has_gaussian_limit

    @property
    def has_gaussian_limit(self) -> bool:
        """Whether estimated parameters can make it Gaussian."""
        return any(self.parameters[name].gaussian is not None for name in self.component_axis_sizes)

    def describe_nonregularity(self, null_family: Family, null_params: Params) -> str | None:
        """Return why the likelihood ratio against `null_family` is not chi-squared, or None."""
        if null_family.has_heavy_tails != self.has_heavy_tails:
            return f"a Gaussian is a {self.setting.name} only in the limit"
        if null_family.key != self.key and null_family.list_warnings(null_params, []):
            return "a parameter of the null's tails is at a bound"
        return None

    def compute_log_density_and_weights(
        self,
        distances: np.ndarray,
        offset: np.ndarray,
        size_groups: RowSizeGroups,
        family_params: Params,
    ) -> tuple[np.ndarray, WeightFunction]:
        """Return `offset` + log f, and a function for the weights u; may overwrite `distances`.

        The weight is −2 times the derivative of log f in the squared distance. This default takes
        it by central differences, as it does the first and second derivatives of Σ z log f in the
        log of each parameter.
        """
        param_values = {name: values[..., None] for name, values in family_params.items()}
        sizes = size_groups.expand_to_rows(size_groups.unique_sizes)
        distances = np.maximum(distances, _MIN_DISTANCE)
        log_densities = self.log_density(distances, sizes, **param_values)
        step = LOG_DIFFERENCE_STEP
        up_factor, down_factor = np.exp([step, -step])

        def compute_change(name: str, factor: float) -> np.ndarray:
            perturbed_values = param_values | {name: param_values[name] * factor}
            return self.log_density(distances, sizes, **perturbed_values) - log_densities

        def compute_weights(responsibilities: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
            derivative_sums = []
            for name in param_values:
                change_up = compute_change(name, up_factor)
                change_down = compute_change(name, down_factor)
                gradients = (change_up - change_down) / (2 * step)
                hessians = (change_up + change_down) / step**2
                derivative_sums.append(np.vecdot(responsibilities, gradients))
                derivative_sums.append(np.vecdot(responsibilities, hessians))
            outer_log_densities = self.log_density(distances * up_factor, sizes, **param_values)
            inner_log_densities = self.log_density(distances * down_factor, sizes, **param_values)
            weights = (
                responsibilities * (inner_log_densities - outer_log_densities) / (step * distances)
            )
            return weights, np.stack(derivative_sums, axis=-1) if derivative_sums else None

        return log_densities + offset, compute_weights

    def count_statistics(self) -> int:
        """Return how many sums the weight function gives for each component; at least 1."""
        return max(self.n_statistics, 1)

    def compute_expansion_factors(
        self,
        params: Params,
        statistics: SufficientStatistics,
        component_axis_size: int,
        compute_prior_terms: PriorTermsFunction,
    ) -> np.ndarray | None:
        """Return the covariances' factors in parameter-expanded EM, (batch, G or 1), or None."""
        return None

    def get_statistics(self, statistics: SufficientStatistics) -> np.ndarray:
        return statistics.family_statistics

    def get_params_from_mixture(self, mixture: "MixtureParams") -> Params:
        return mixture.family_params

    def select_observations(self, layout: ModelLayout, observation_indices: np.ndarray) -> Family:
        """Return the family restricted to `observation_indices`."""
        return self

    def compute_skewness(
        self, family_params: Params, column_indices: ColumnSelection
    ) -> tuple[Any, Any]:
        """Return δ for each observation, and b = E[τ], where a row is μ + δ(τ − b) + s e.

        A symmetric family returns None and 0.
        """
        return None, 0.0

    def compute_skewness_loading(
        self, family_params: Params, column_indices: ColumnSelection
    ) -> Any:
        """Return the d for which a row's covariance is about Σ + d d', ignoring heavy tails."""
        skewness, skew_variable_mean = self.compute_skewness(family_params, column_indices)
        if skewness is None:
            return 0.0
        second_moment = 1 - 2 * skew_variable_mean * np.sqrt(2 / np.pi) + skew_variable_mean**2
        return skewness * np.sqrt(second_moment)

    def build_mixing_quadrature(
        self, forms: QuadraticForms, family_params: Params, node_count: int
    ) -> MixingQuadrature:
        """Return the density of the uncensored values, and the posterior of u = 1 / s² and τ.

        If `node_count` is 0, only the first two moments of that posterior need be exact.
        """

        def evaluate_density() -> tuple[np.ndarray, WeightFunction]:
            # A weight function overwrites its arrays, so each can be called only once.
            return self.compute_log_density_and_weights(
                forms.distances.copy(), -0.5 * forms.logdet, forms.size_groups, family_params
            )

        def compute_statistics(
            node_responsibilities: np.ndarray, skew_derivative: np.ndarray | None
        ) -> np.ndarray | None:
            _, compute_weights = evaluate_density()
            _, family_statistics = compute_weights(node_responsibilities[0])
            return family_statistics

        log_densities, compute_weights = evaluate_density()
        expected_precisions, _ = compute_weights(np.ones(log_densities.shape))
        return MixingQuadrature(
            log_densities=log_densities,
            precision_nodes=expected_precisions[None],
            skew_nodes=None,
            log_weights=0 * expected_precisions[None],
            compute_statistics=compute_statistics,
        )

    def compute_skewness_statistics(
        self,
        observation_gradient: np.ndarray,
        row_weights: np.ndarray,
        observation_index: ObservationIndex,
        metric: Any,
    ) -> SkewnessStatistics:
        """Return the statistics that update δ, from the gradient in each observation's δ."""
        raise NotImplementedError

    def is_at_boundary(self, mixture: "MixtureParams") -> np.ndarray | bool:
        """Return a mask of runs near a valid limit of the family, which EM would never reach."""
        return False

    def list_boundary_warnings(self, mixture: "MixtureParams") -> list[str]:
        """Return warnings about the first run's components that are near such a limit."""
        return []

    def rescale_params(self, family_params: Params, factors: np.ndarray) -> Params:
        """Return the parameters for columns multiplied by `factors`."""
        return family_params

    def to_comparable_params(
        self, family_params: Params, column_indices: ColumnSelection
    ) -> Params:
        """Return the parameters in a form that is 0 for a Gaussian."""
        return {name: 1 / family_params[name] for name in self.scalar_definitions}

    def compute_marginal_params(self, family_params: Params, directions: np.ndarray) -> Params:
        """Return one component's parameters for its projection on (k, p) directions."""
        return family_params

    def transform_normal_draws(
        self,
        normal_draws: np.ndarray,
        draw_per_row: RowSampler,
        column_indices: ColumnSelection,
        family_params: Params,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Convert one component's centred `normal_draws` to draws from this family."""
        scales = draw_per_row(lambda size: self.draw_scales(size, rng, **family_params))
        return normal_draws * scales

    def compute_marginal_density(
        self, deviations: np.ndarray, scale_matrix: np.ndarray, family_params: Params
    ) -> np.ndarray:
        """Return the density of a projection of one component, at `deviations` (n, k) from μ."""
        cholesky_factor = factorize_marginal_scale(scale_matrix)
        whitened = np.linalg.solve(cholesky_factor, deviations.T)
        distances = np.maximum((whitened**2).sum(axis=0), _MIN_DISTANCE)
        n_dimensions = np.array(float(len(cholesky_factor)))
        log_densities = self.log_density(distances, n_dimensions, **family_params)
        return np.exp(log_densities) / cholesky_factor.diagonal().prod()

    def compute_tail_probability(
        self, distances: np.ndarray, sizes: np.ndarray, **values: Any
    ) -> np.ndarray:
        """Return the probability that a row of `sizes` values exceeds these squared `distances`."""
        lower_limits = np.maximum(distances, _MIN_DISTANCE)[..., None]
        sizes = sizes[..., None]
        values = {name: np.asarray(value)[..., None] for name, value in values.items()}
        # Integrate the radial density over the log distance, with nodes dense at the lower limit.
        nodes, weights = np.polynomial.legendre.leggauss(400)
        log_offsets = 20 * (nodes + 1) ** 2
        weights = weights * 40 * (nodes + 1)
        log_integrand = self.log_density(lower_limits * np.exp(log_offsets), sizes, **values)
        log_scaled_distances = np.log(np.pi * lower_limits) + log_offsets
        log_integrand += sizes / 2 * log_scaled_distances - scipy.special.gammaln(sizes / 2)
        return np.minimum(np.exp(np.nan_to_num(log_integrand, nan=-np.inf)) @ weights, 1.0)

    def compute_predictive_cdf(
        self, thresholds: np.ndarray, distances: np.ndarray, sizes: np.ndarray, /, **values: Any
    ) -> np.ndarray:
        """Return the probability that one more value of a row lies below `thresholds`.

        The row has `sizes` observed values, at squared Mahalanobis `distances`. `thresholds` are
        standardized by the new value's conditional location and scale.
        """
        nodes, weights = np.polynomial.legendre.leggauss(64)
        lower_limits = np.abs(thresholds)[..., None]
        values = {name: value[..., None] for name, value in values.items()}
        points = lower_limits + (1 + lower_limits) * (1 + nodes) / (1 - nodes)  # up to infinity
        distances = np.maximum(distances, _MIN_DISTANCE)[..., None]
        sizes = sizes[..., None]
        log_conditional = self.log_density(distances + points**2, sizes + 1, **values)
        log_conditional -= np.where(sizes > 0, self.log_density(distances, sizes, **values), 0.0)
        upper_tail = (np.exp(log_conditional) * (1 + lower_limits)) @ (
            2 * weights / (1 - nodes) ** 2
        )
        return np.where(thresholds < 0, upper_tail, 1 - upper_tail)

    def detect_outliers(
        self, distances: np.ndarray, sizes: np.ndarray, significance_level: float, /, **values: Any
    ) -> np.ndarray:
        """Return a mask of outliers: by default, rows with a low chi-squared tail probability."""
        return scipy.special.chdtrc(sizes, distances) < significance_level


def factorize_marginal_scale(scale_matrix: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor of `scale_matrix`, which a projection may have made singular."""
    return np.linalg.cholesky(scale_matrix + 1e-12 * np.diag(scale_matrix.diagonal()))
