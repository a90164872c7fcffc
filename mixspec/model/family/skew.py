"""The skew normal and the skew t of Azzalini and Capitanio (2003), about their true means.

A row is μ + δ(τ − b) + e / √u, where τ √u is half normal and b is the mean of τ.
"""

import copy
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import scipy

from mixspec.data.observation_index import ObservationIndex
from mixspec.errors import format_list
from mixspec.language import registry
from mixspec.language.settings import Parameter, SettingSpec
from mixspec.model import linalg
from mixspec.model.blocks import ColumnSelection, ModelLayout, ParameterBlock, Params
from mixspec.model.covariance.base import CovarianceStructure
from mixspec.model.family.base import (
    LOG_DIFFERENCE_STEP,
    Family,
    MixingQuadrature,
    QuadraticForms,
    RowSampler,
    factorize_marginal_scale,
)
from mixspec.model.family.elliptical import (
    GaussianFamily,
    StudentTFamily,
    build_gamma_quadrature,
    compute_df_statistics,
)
from mixspec.model.operators.conversions import build_covariance_operator
from mixspec.model.quadrature import (
    build_normal_quadrature,
    compute_normal_log_cdf,
    normalize_log_weights,
    truncate_normal_nodes,
)
from mixspec.model.scalars import ScalarSubmodel
from mixspec.model.statistics import SkewnessStatistics, SufficientStatistics
from mixspec.model.submodel import InitialPartition, ParameterTableEntry, sum_if_shared

if TYPE_CHECKING:
    from mixspec.model.mixture_params import MixtureParams

# The δ'Σ⁻¹δ that counts as the boundary: along δ, e then has under 0.5% of the variance.
_BOUNDARY_SQUARED_NORM = 200.0
_STALLED_BOUNDARY_RATIO = 5  # the multiple of that norm from which a slow run may stop
_HALF_NORMAL_THIRD_MOMENT = 0.218  # central
_HALF_NORMAL_VARIANCE = 0.36
# The empty range in `fixed` rejects every fixed value.
_SKEWNESS_PARAMETER = Parameter(
    low=0,
    high=0,
    first=0,
    meaning="skew",
    fixed=(1, 0, "`delta` is estimated; write `delta_common` or `delta_g`"),
)


class _SkewPosterior(NamedTuple):
    """The posterior of τ given u: normal with `location` and `scale` / √u, truncated at 0.

    `distances` are the rows' squared distances under Σ + δδ', and `sizes` their dimensions.
    """

    distances: np.ndarray
    sizes: np.ndarray
    location: np.ndarray
    scale: np.ndarray
    standardized_location: np.ndarray

    @classmethod
    def from_forms(cls, forms: QuadraticForms) -> _SkewPosterior:
        location = forms.skew_cross_product / (1 + forms.skew_squared_norm)
        scale = (1 + forms.skew_squared_norm) ** -0.5
        return cls(
            distances=np.maximum(forms.distances - location * forms.skew_cross_product, 0),
            sizes=forms.sizes,
            location=location,
            scale=scale,
            standardized_location=location / scale,
        )


class _MixingNodes(NamedTuple):
    """Nodes for u and τ with their log weights, (n_nodes, batch, G, n_rows)."""

    precisions: np.ndarray
    skew_variables: np.ndarray
    log_weights: np.ndarray


class SkewNormalFamily(Family):
    """The skew normal. On a grid, δ has an entry for each column.

    Without a grid, δ holds the coefficients of `basis`, (k, n_observations): the design of the
    random effects, or else a constant. `basis_transform` maps those to `basis_names`.
    """

    has_heavy_tails = False
    has_mixing_quadrature = True
    is_skewed = True
    restarts_per_start = 3
    words = "skew normal"
    display_symbols = (r"\mathrm{SN}", "SN")
    display_definition = (
        r"y = \mu + \delta\, (|t| - \mathrm{E}|t|) + e, \quad t \sim \mathcal{N}(0, 1)",
        "y = μ + δ (|t| − E|t|) + e, where t is standard normal and e has covariance Σ",
    )
    parameters: ClassVar = {"delta": _SKEWNESS_PARAMETER}
    symmetric_family_class: ClassVar[type[Family]] = GaussianFamily

    def __init__(
        self,
        setting: SettingSpec,
        layout: ModelLayout,
        structure: CovarianceStructure | None = None,
    ) -> None:
        scalar_definitions = {
            name: definition for name, definition in self.parameters.items() if name != "delta"
        }
        ScalarSubmodel.__init__(self, setting, layout, scalar_definitions)
        assert structure is not None
        self.symmetric_family = self.symmetric_family_class(setting, layout, structure)
        self.is_subject_specific = structure.is_subject_specific
        skewness_sharing = str(dict(setting.parameters)["delta"])
        self.skewness_axis_size = layout.get_component_axis_size(skewness_sharing)
        self.basis: np.ndarray | None = None
        self.basis_transform: np.ndarray | None = None
        self.basis_names: tuple[str, ...] = ("",)
        if layout.is_on_grid:
            self.skewness_scale = layout.scaling.scale
        else:
            self.basis, self.basis_transform, self.basis_names = _build_skewness_basis(
                layout, structure
            )
            self.skewness_scale = np.ones(len(self.basis))
        self.skewness_shape = (self.skewness_axis_size, len(self.skewness_scale))
        self.blocks.append(
            ParameterBlock(
                "delta", self.skewness_shape, scale=self.skewness_scale, uses_newton_step=True
            )
        )
        self.n_params += self.skewness_axis_size * len(self.skewness_scale)

    @property
    def key(self) -> tuple:
        return *super().key, self.skewness_axis_size

    def contains_family(self, other: Family, include_limits: bool) -> bool:
        return type(other) is self.symmetric_family_class or super().contains_family(
            other, include_limits
        )

    def describe_nonregularity(self, null_family: Family, null_params: Params) -> str | None:
        if not null_family.is_skewed:
            return "the information is singular where there is no skew"
        return super().describe_nonregularity(null_family, null_params)

    def select_observations(self, layout: ModelLayout, observation_indices: np.ndarray) -> Family:
        family = copy.copy(self)
        if self.basis is not None:
            family.basis = self.basis[:, observation_indices]
        return family

    def _sum_if_shared(self, values: np.ndarray) -> np.ndarray:
        """Sum (batch, G, ...) over the components if they share δ."""
        return sum_if_shared(values, self.skewness_axis_size)

    def _compute_skew_variable_mean(self, df: np.ndarray) -> Any:
        """Return b = E[τ]."""
        return np.sqrt(2 / np.pi)

    def compute_skewness(
        self, family_params: Params, column_indices: ColumnSelection
    ) -> tuple[Any, Any]:
        if self.basis is None:
            skewness = family_params["delta"][..., column_indices]
        else:
            skewness = family_params["delta"] @ self.basis
        df = np.asarray(family_params.get("df", np.inf))[..., None]
        return skewness, self._compute_skew_variable_mean(df)

    def get_param_values(self, params: Params, batch_size: int) -> Params:
        return super().get_param_values(params, batch_size) | {"delta": params["delta"]}

    def project_params(self, source_params: Params, batch_size: int) -> Params:
        skewness = np.zeros((batch_size, *self.skewness_shape))
        if "delta" in source_params and source_params["delta"].shape[2] == len(self.skewness_scale):
            skewness += source_params["delta"][:, : self.skewness_axis_size]
        return super().project_params(source_params, batch_size) | {"delta": skewness}

    def initialize_params(self, statistics: SufficientStatistics) -> Params:
        symmetric_params = self.symmetric_family.initialize_params(statistics)
        return self.project_params(symmetric_params, len(statistics.counts))

    def initialize_from_partition(self, partition: InitialPartition) -> Params:
        """Match the third moments, as EM cannot leave δ = 0, and seldom changes its sign."""
        observation_index = partition.observation_index
        membership = observation_index.repeat_by_subject(partition.membership)
        residuals = partition.compute_residuals()

        def sum_residual_powers(exponent: int) -> np.ndarray:
            terms = membership * residuals**exponent
            return self._sum_if_shared(
                observation_index.sum_by_column(terms, self.layout.n_features)
            )

        counts = sum_residual_powers(0) + 1e-300
        std = np.sqrt(sum_residual_powers(2) / counts)
        third_moments = sum_residual_powers(3) / counts
        skewness = np.clip(np.cbrt(third_moments / _HALF_NORMAL_THIRD_MOMENT), -std, std)
        if self.basis is not None:
            skewness = skewness[..., observation_index.column_indices] @ np.linalg.pinv(self.basis)
        return {"delta": skewness}

    def draw_restart(
        self, partition: InitialPartition, start_index: int, rng: np.random.Generator
    ) -> Params:
        """Draw a direction for δ: the likelihood has a maximum for each long tail of the rows."""
        index = partition.observation_index
        membership = partition.membership
        if self.basis is not None:  # each random effect can be skewed to either side
            skewness = 0.5 * rng.standard_normal((1, *self.skewness_shape))
            return {"delta": skewness.repeat(len(membership), axis=0)}
        # A random sum of the residuals has their scatter, and is equivariant to column order.
        n_features = self.layout.n_features
        coefficients = rng.standard_normal(membership.shape[-1]) * np.sqrt(membership)
        sums = index.sum_by_column(
            index.repeat_by_subject(coefficients) * partition.compute_residuals(), n_features
        )
        counts = index.sum_by_column(index.repeat_by_subject(membership), n_features)
        return {"delta": self._sum_if_shared(sums) / np.sqrt(self._sum_if_shared(counts) + 1e-300)}

    def draw_params(self, rng: np.random.Generator) -> Params:
        skewness = self.skewness_scale * rng.uniform(0.8, 2.0, (1, *self.skewness_shape))
        return super().draw_params(rng) | {"delta": skewness}

    def log_density(self, distances: np.ndarray, sizes: np.ndarray, **values: Any) -> np.ndarray:
        return self.symmetric_family.log_density(distances, sizes, **values)

    def compute_tail_probability(
        self, distances: np.ndarray, sizes: np.ndarray, **values: Any
    ) -> np.ndarray:
        return self.symmetric_family.compute_tail_probability(distances, sizes, **values)

    def transform_normal_draws(
        self,
        normal_draws: np.ndarray,
        draw_per_row: RowSampler,
        column_indices: ColumnSelection,
        family_params: Params,
        rng: np.random.Generator,
    ) -> np.ndarray:
        skewness, skew_variable_mean = self.compute_skewness(family_params, column_indices)
        skewed_draws = normal_draws + skewness * np.abs(draw_per_row(rng.standard_normal))
        scaled_draws = self.symmetric_family.transform_normal_draws(
            skewed_draws, draw_per_row, column_indices, family_params, rng
        )
        return scaled_draws - skew_variable_mean * skewness

    def rescale_params(self, family_params: Params, factors: np.ndarray) -> Params:
        if self.basis is not None:  # the basis spans all columns, so use their geometric mean
            factors = np.exp(linalg.compute_axis_mean(np.log(factors)))
        return family_params | {"delta": family_params["delta"] * factors}

    def to_comparable_params(
        self, family_params: Params, column_indices: ColumnSelection
    ) -> Params:
        skewness, _ = self.compute_skewness(family_params, column_indices)
        relative_skewness = skewness / self.layout.scaling.scale[column_indices]
        return super().to_comparable_params(family_params, column_indices) | {
            "delta": relative_skewness
        }

    def compute_marginal_params(self, family_params: Params, directions: np.ndarray) -> Params:
        return family_params | {"delta": directions @ family_params["delta"]}

    def compute_marginal_density(
        self, deviations: np.ndarray, scale_matrix: np.ndarray, family_params: Params
    ) -> np.ndarray:
        cholesky_factor = factorize_marginal_scale(scale_matrix)
        skewness, skew_variable_mean = self.compute_skewness(family_params, slice(None))
        residuals = deviations + skew_variable_mean * skewness
        whitened_residuals = np.linalg.solve(cholesky_factor, residuals.T)
        whitened_skewness = np.linalg.solve(cholesky_factor, skewness)
        forms = QuadraticForms(
            distances=(whitened_residuals**2).sum(axis=0),
            logdet=2 * np.log(cholesky_factor.diagonal()).sum(),
            sizes=np.array(float(len(cholesky_factor))),
            skew_cross_product=whitened_skewness @ whitened_residuals,
            skew_squared_norm=whitened_skewness @ whitened_skewness,
        )
        return np.exp(self._compute_skew_log_density(forms, family_params.get("df")))

    def _compute_log_positive_probability(self, posterior: _SkewPosterior, df: Any) -> np.ndarray:
        """Return log P(τ > 0) under the posterior before its truncation."""
        log_probability, _ = compute_normal_log_cdf(posterior.standardized_location)
        return log_probability

    def _compute_skew_log_density(
        self,
        forms: QuadraticForms,
        df: np.ndarray | None,
        log_positive_probability: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the rows' log-densities, reusing `log_positive_probability` if it is passed."""
        posterior = _SkewPosterior.from_forms(forms)
        if log_positive_probability is None:
            log_positive_probability = self._compute_log_positive_probability(posterior, df)
        symmetric_log_density = (
            self.log_density(posterior.distances, forms.sizes, df=df) - 0.5 * forms.logdet
        )
        return symmetric_log_density + np.log(2 * posterior.scale) + log_positive_probability

    def _compute_posterior_moments(
        self, posterior: _SkewPosterior, df: Any, log_positive_probability: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return E[u], and the derivative of log P(τ > 0) in the standardized location."""
        location = posterior.standardized_location
        inverse_mills_ratio = np.exp(
            -0.5 * location * location - log_positive_probability
        ) / np.sqrt(2 * np.pi)
        return np.ones(location.shape), inverse_mills_ratio

    def _build_precision_quadrature(
        self, posterior: _SkewPosterior, df: Any, node_count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return nodes for u, and their log weights."""
        shape = (1, *posterior.location.shape)
        return np.ones(shape), np.zeros(shape)

    def _build_product_nodes(
        self, posterior: _SkewPosterior, df: np.ndarray | None, node_count: int
    ) -> _MixingNodes:
        """Return the product of a rule for u and a rule for τ given u."""
        precisions, precision_log_weights = self._build_precision_quadrature(
            posterior, df, node_count
        )
        # Under strong skewness, a censored value's probability is steep in τ: use more nodes.
        skew_node_count = node_count * (2 if self.has_heavy_tails else 5)
        normal_nodes, normal_log_weights = build_normal_quadrature(1, skew_node_count)
        root_precisions = np.sqrt(precisions)
        bound_log_cdf, _ = compute_normal_log_cdf(
            root_precisions * posterior.location / posterior.scale
        )
        truncated_nodes = truncate_normal_nodes(bound_log_cdf, normal_nodes[..., None, None, None])
        skew_variables = posterior.location - posterior.scale / root_precisions * truncated_nodes
        skew_variables = skew_variables.reshape(-1, *posterior.distances.shape)
        log_weights = precision_log_weights + normal_log_weights[:, None, None, None, None]
        return _MixingNodes(
            precisions=np.tile(precisions, (len(normal_nodes), 1, 1, 1)),
            skew_variables=skew_variables,
            log_weights=log_weights.reshape(skew_variables.shape),
        )

    def _build_moment_nodes(
        self, posterior: _SkewPosterior, df: np.ndarray | None, log_positive_probability: np.ndarray
    ) -> _MixingNodes:
        """Return two nodes that reproduce E[u], E[uτ] and E[uτ²]."""
        precision, inverse_mills_ratio = self._compute_posterior_moments(
            posterior, df, log_positive_probability
        )
        mean = posterior.location + posterior.scale * inverse_mills_ratio / precision
        variance = posterior.location * mean + posterior.scale**2 / precision - mean**2
        std = np.sqrt(np.maximum(variance, 0))
        return _MixingNodes(
            precisions=np.stack([precision, precision]),
            skew_variables=np.stack([mean - std, mean + std]),
            log_weights=np.full((2, 1, 1, 1), np.log(0.5)),
        )

    def build_mixing_quadrature(
        self, forms: QuadraticForms, family_params: Params, node_count: int
    ) -> MixingQuadrature:
        df = family_params["df"][..., None] if "df" in family_params else None
        posterior = _SkewPosterior.from_forms(forms)
        log_positive_probability = self._compute_log_positive_probability(posterior, df)
        log_densities = self._compute_skew_log_density(forms, df, log_positive_probability)
        if node_count:
            nodes = self._build_product_nodes(posterior, df, node_count)
        else:
            nodes = self._build_moment_nodes(posterior, df, log_positive_probability)

        def compute_statistics(
            node_responsibilities: np.ndarray, skew_derivative: np.ndarray | None
        ) -> np.ndarray | None:
            if df is None or skew_derivative is None:
                return None
            derivatives = compute_df_statistics(
                compute_log_densities=partial(self._compute_skew_log_density, forms),
                df=df,
                log_densities=log_densities,
                precision_nodes=nodes.precisions,
                log_weights=nodes.log_weights,
                node_responsibilities=node_responsibilities,
            )
            # b depends on ν, and shifts the rows' location along δ: apply the chain rule.
            step = LOG_DIFFERENCE_STEP
            mean_up = self._compute_skew_variable_mean(df * np.exp(step))
            mean_down = self._compute_skew_variable_mean(df * np.exp(-step))
            mean_derivative = ((mean_up - mean_down) / (2 * step))[..., 0]
            shift_information = np.vecdot(
                node_responsibilities.sum(axis=0), forms.skew_squared_norm * posterior.scale**2
            )
            derivatives[..., 0] -= mean_derivative * skew_derivative
            derivatives[..., 1] -= mean_derivative**2 * shift_information
            return derivatives

        return MixingQuadrature(
            log_densities=log_densities,
            precision_nodes=nodes.precisions,
            skew_nodes=nodes.skew_variables,
            log_weights=nodes.log_weights,
            compute_statistics=compute_statistics,
        )

    def compute_skewness_statistics(
        self,
        observation_gradient: np.ndarray,
        row_weights: np.ndarray,
        observation_index: ObservationIndex,
        metric: Any,
    ) -> SkewnessStatistics:
        """Return the gradient in δ, and EM's step for it."""
        n_features = self.layout.n_features
        if self.basis is None:
            gradient = observation_index.sum_by_column(observation_gradient, n_features)
        else:
            gradient = observation_gradient @ self.basis.T
        gradient = self._sum_if_shared(gradient)
        if self.is_subject_specific:
            basis = self.basis
            if basis is None:
                basis = np.eye(n_features)[:, observation_index.column_indices]
            equations = metric.build_normal_equations(
                basis[None, None], 0 * observation_gradient, row_weights
            )
            step = linalg.solve_with_ridge(self._sum_if_shared(equations.gram), gradient, 1e-10)
        else:
            total_weights = row_weights.sum(axis=-1, keepdims=True)
            direction = metric.multiply_rows(gradient[..., None, :])[..., 0, :]
            step = self._sum_if_shared(direction * total_weights)
            step /= self._sum_if_shared(total_weights) ** 2
        return SkewnessStatistics(gradient, step)

    def update_params(self, params: Params, statistics: SufficientStatistics) -> Params:
        """Regress the residuals on τ − b, which is missing data; take a Newton step in ν."""
        assert statistics.skewness is not None
        skewness = params["delta"] + statistics.skewness.step
        return super().update_params(params, statistics) | {"delta": skewness}

    def get_distribution_params(self, mixture: MixtureParams) -> list[np.ndarray]:
        return [*super().get_distribution_params(mixture), mixture.family_params["delta"]]

    def compute_score(
        self, mixture: MixtureParams, statistics: SufficientStatistics
    ) -> list[np.ndarray]:
        assert statistics.skewness is not None
        return [*super().compute_score(mixture, statistics), statistics.skewness.gradient]

    def whiten_differences(
        self, differences: list[np.ndarray], mixture: MixtureParams, n_rows: float
    ) -> list:
        information = _HALF_NORMAL_VARIANCE * n_rows / self.skewness_axis_size
        whitened_skewness = differences[-1] / self.skewness_scale * np.sqrt(information)
        whitened_scalars = self.symmetric_family.whiten_differences(
            differences[:-1], mixture, n_rows
        )
        return [*whitened_scalars, whitened_skewness]

    def build_table_entries(
        self, params: Params, mixing_proportions: np.ndarray
    ) -> dict[str, ParameterTableEntry]:
        is_shared = dict(self.setting.parameters)["delta"] == "common"
        if self.basis_transform is None:
            entry = ParameterTableEntry(params["delta"], ("column",), is_shared=is_shared)
        else:
            coefficients = params["delta"] @ self.basis_transform
            entry = ParameterTableEntry(coefficients, (self.basis_names,), is_shared=is_shared)
        return {"delta": entry} | super().build_table_entries(params, mixing_proportions)

    def _compute_boundary_ratios(self, mixture: MixtureParams) -> np.ndarray:
        """Return δ'Σ⁻¹δ as a multiple of its value at the boundary, (batch, G)."""
        observation_index = mixture.observation_index or ObservationIndex.from_grid_shape(
            1, self.layout.n_features
        )
        skewness, _ = self.compute_skewness(mixture.family_params, observation_index.column_indices)
        skewness = skewness + np.zeros((self.layout.n_components, 1))
        covariance = build_covariance_operator(mixture.covariance, observation_index)
        squared_norms = covariance.compute_squared_distances(skewness).mean(axis=-1)
        dimension_factor = max(1, observation_index.subject_sizes.mean() / 4)
        return squared_norms / (_BOUNDARY_SQUARED_NORM * dimension_factor)

    def is_at_boundary(self, mixture: MixtureParams) -> np.ndarray | bool:
        return self._compute_boundary_ratios(mixture).max(axis=1) > _STALLED_BOUNDARY_RATIO

    def list_boundary_warnings(self, mixture: MixtureParams) -> list[str]:
        labels = np.flatnonzero(self._compute_boundary_ratios(mixture)[0] > 1) + 1
        if not len(labels):
            return []
        return [
            f"The skew of component {format_list(labels)} is at its edge: in one "
            "direction it is a half distribution. The fit is valid, but its standard errors are "
            "not, and its likelihood could creep a little higher; a `transform` may suit these "
            "data better."
        ]


class SkewTFamily(SkewNormalFamily):
    """The skew t. Its mean exists only above one degree of freedom."""

    has_heavy_tails = True
    words = "skew t"
    display_symbols = (r"\mathrm{ST}", "ST")
    symmetric_family_class = StudentTFamily
    display_definition = (
        r"y = \mu - b \delta + (\delta\, |t| + e) / \sqrt{u}",
        "y = μ − b δ + (δ |t| + e) / √u, where u is the weight of a t, and b makes μ the mean",
    )
    parameters: ClassVar = {
        "df": replace(
            StudentTFamily.parameters["df"],
            low=1.5,
            fixed=(1.01, 1e6, "a skew t has a mean only with more than 1 degree of freedom"),
        ),
        "delta": _SKEWNESS_PARAMETER,
    }

    @classmethod
    def describe_distribution(cls, setting: SettingSpec) -> str:
        return f"skew {StudentTFamily.describe_distribution(setting)}"

    def detect_degenerate_components(
        self, params: Params, row_counts: np.ndarray, family_statistic: np.ndarray
    ) -> np.ndarray | bool:
        return self.symmetric_family.detect_degenerate_components(
            params, row_counts, family_statistic
        )

    def _compute_skew_variable_mean(self, df: np.ndarray) -> np.ndarray:
        return np.sqrt(df / np.pi) / scipy.special.poch((df - 1) / 2, 0.5)

    def _compute_log_positive_probability(
        self, posterior: _SkewPosterior, df: np.ndarray
    ) -> np.ndarray:
        posterior_df = df + posterior.sizes
        t_value = posterior.standardized_location * np.sqrt(
            posterior_df / (df + posterior.distances)
        )
        return np.log(scipy.special.stdtr(posterior_df, t_value) + 1e-300)

    def _compute_posterior_moments(
        self, posterior: _SkewPosterior, df: np.ndarray, log_positive_probability: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        location = posterior.standardized_location
        posterior_df = df + posterior.sizes
        symmetric_precision = posterior_df / (df + posterior.distances)
        t_log_density = self.symmetric_family.log_density(
            location * location * symmetric_precision, np.ones(1), df=posterior_df
        )
        inverse_mills_ratio = np.sqrt(symmetric_precision) * np.exp(
            t_log_density - log_positive_probability
        )
        # P(τ > 0) at two more degrees of freedom, over that here, by the recurrence of the
        # incomplete beta function.
        probability_ratio = np.maximum(1 + location * inverse_mills_ratio / posterior_df, 1e-12)
        return symmetric_precision * probability_ratio, inverse_mills_ratio

    def _build_precision_quadrature(
        self, posterior: _SkewPosterior, df: np.ndarray, node_count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        precisions, log_weights = build_gamma_quadrature(
            df, posterior.distances, posterior.sizes, node_count
        )
        log_probabilities, _ = compute_normal_log_cdf(
            np.sqrt(precisions) * posterior.standardized_location
        )
        _, posterior_weights = normalize_log_weights(log_weights + log_probabilities, 0)
        return precisions, np.log(posterior_weights)


def _build_skewness_basis(
    layout: ModelLayout, structure: CovarianceStructure
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """Return the basis of δ for data without a grid, its transform, and its term names."""
    terms = [term for term in structure.random_effect_terms if len(term.design)]
    if not terms:
        typical_scale = np.exp(np.log(layout.scaling.scale).mean())
        n_observations = len(layout.expand_to_observations(layout.scaling.scale))
        return np.full((1, n_observations), typical_scale), np.full((1, 1), typical_scale), ("",)
    basis = np.vstack([term.design for term in terms])
    transforms = [term.basis_transform[: len(term.design), : len(term.design)] for term in terms]
    names = tuple(name for term in terms for name in term.names[: len(term.design)])
    return basis, scipy.linalg.block_diag(*transforms), names


registry.families.update(skew_normal=SkewNormalFamily, skew_t=SkewTFamily)
