"""Σ_g = ΛΛ' + Ψ: factor loadings, shared or not, added to any diagonal structure.

`params["loadings"]` stores Λ', (batch, G, q, p), and `params["variances"]` the uniquenesses
diag Ψ, (batch, G, p). The component axis G has length 1 for a shared parameter.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mixspec.data.observation_index import ObservationIndex
from mixspec.errors import format_list
from mixspec.model import linalg
from mixspec.model.blocks import ParameterBlock, Params
from mixspec.model.covariance.base import CovarianceStructure
from mixspec.model.covariance.diagonal import DiagonalStructure
from mixspec.model.operators.matrices import Covariance, DenseCovariance, LowRankCovariance
from mixspec.model.priors import CovariancePrior
from mixspec.model.statistics import SufficientStatistics
from mixspec.model.submodel import InitialPartition, ParameterTableEntry, sum_if_shared

if TYPE_CHECKING:
    from mixspec.model.mixture_params import MixtureParams

_HEYWOOD_RATIO = 1e-3  # a uniqueness below this fraction of the conditional variance counts as 0
_MIN_FACTOR_VARIANCE = 1e-10  # of a common factor, relative to the error variance along it
_MIN_INITIAL_UNIQUENESS = 0.05  # as a fraction of the column's variance
_ADDED_FACTOR_SCALE = 1e-5  # of the loadings that extend a fit with fewer factors
_SKETCH_OVERSAMPLING = 3
_INITIAL_COVARIANCE_RIDGE = 1e-3  # the multiple of the pooled Φ that is added to each initial Φ_g


class FactorProducts(NamedTuple):
    """Expected products of the factors v and the errors e in y − μ = Λv + e."""

    cross_products: np.ndarray  # E[v e'], (batch, G, q, p)
    factor_products: np.ndarray  # E[v v'], (batch, G, q, q)
    error_variances: np.ndarray  # diag E[e e'], (batch, G, p)


def compute_expected_products(
    covariance: LowRankCovariance,
    score_weights: np.ndarray,
    data_products: np.ndarray,
    statistics: SufficientStatistics,
) -> FactorProducts:
    """Return the E-step statistics of standard normal factors v under `covariance`.

    `score_weights` is Λ'Σ⁻¹. `data_products` is E[v (y − μ)'], and is overwritten. It must be
    computed as `score_weights` times S, so that rounding errors cancel at a uniqueness near 0.
    """
    loadings = covariance.loadings
    posterior_covariance = covariance.capacitance_inverse_and_logdet[0]
    factor_products = posterior_covariance + data_products @ score_weights.mT
    cross_products = data_products - factor_products @ loadings
    data_products += cross_products
    explained_variances = linalg.sum_column_products(loadings, data_products)
    error_variances = statistics.scatter.compute_diagonal() - explained_variances
    return FactorProducts(cross_products, factor_products, error_variances)


class FactorStructure(CovarianceStructure):
    """The twelve EPGMM models, with `component_axis_size` loading matrices: G or 1."""

    is_low_rank = True
    restarts_per_start = 1

    def __init__(
        self, diagonal: DiagonalStructure, component_axis_size: int, n_factors: int
    ) -> None:
        layout = diagonal.layout
        self.layout = layout
        self.diagonal_structure = diagonal
        self.component_axis_size = component_axis_size
        self.n_factors = n_factors
        self.n_scales = min(component_axis_size, diagonal.n_scales)
        n_rotation_params = n_factors * (n_factors - 1) // 2
        n_loading_params = layout.n_features * n_factors - n_rotation_params
        self.n_params = diagonal.n_params + component_axis_size * n_loading_params
        self.has_component_variances = diagonal.has_component_variances
        self.is_scale_invariant = diagonal.is_scale_invariant
        min_rows = 0
        if component_axis_size > 1:
            min_rows = n_factors + 2 if diagonal.component_axis_size > 1 else 2
        self.min_rows_per_component = max(min_rows, diagonal.min_rows_per_component)
        self.min_total_rows = n_factors + 2
        shape = (component_axis_size, n_factors, layout.n_features)
        self.blocks = [*diagonal.blocks, ParameterBlock("loadings", shape, layout.scaling.scale)]

    @property
    def key(self) -> tuple:
        return "factors", self.component_axis_size, self.n_factors, self.diagonal_structure.key

    def build_covariance(self, params: Params) -> LowRankCovariance:
        return LowRankCovariance(params["loadings"], params["variances"])

    def add_prior_to_statistics(
        self, prior: CovariancePrior, statistics: SufficientStatistics
    ) -> SufficientStatistics:
        """Apply a prior that does not shrink the means to the uniquenesses only."""
        if prior.shrinkage:
            return prior.add_to_statistics(statistics)
        return replace(statistics, uniqueness_prior=prior)

    def get_penalized_covariance(
        self, prior: CovariancePrior, covariance: LowRankCovariance
    ) -> Covariance:
        if prior.shrinkage:
            return covariance
        return LowRankCovariance.from_diagonal(covariance.uniquenesses)

    def _fit_uniquenesses(
        self,
        error_variances: np.ndarray,
        statistics: SufficientStatistics,
        previous_variances: np.ndarray | None,
    ) -> np.ndarray:
        """Fit the diagonal structure to `error_variances` (batch, G, p), under any prior."""
        prior = statistics.uniqueness_prior
        if prior is not None:
            error_variances, statistics = prior.add_to_variances(error_variances, statistics)
        return self.diagonal_structure.fit_variances(
            error_variances, statistics, previous_variances
        )

    def _pool_like_loadings(
        self, values: np.ndarray, statistics: SufficientStatistics
    ) -> np.ndarray:
        """Average `values` (batch, G, ...) over the components, if they share the loadings."""
        return statistics.pool_components(values, self.component_axis_size)

    def compute_ppca_loadings(self, statistics: SufficientStatistics) -> np.ndarray:
        """Return the probabilistic PCA loadings of the standardized scatter, (batch, G, q, p).

        As in McLachlan, Peel and Bean (2003), but by subspace iteration, so that only
        products with the scatter are needed.
        """
        scatter = statistics.scatter
        variances = self._fit_uniquenesses(scatter.compute_diagonal(), statistics, None)
        stds = np.sqrt(self._pool_like_loadings(variances, statistics))[..., None, :]

        def multiply_standardized(rows: np.ndarray) -> np.ndarray:
            return self._pool_like_loadings(scatter.multiply_rows(rows / stds), statistics) / stds

        sketch = scatter.compute_sketch(self.n_factors + _SKETCH_OVERSAMPLING)
        basis = self._pool_like_loadings(sketch, statistics)
        if not isinstance(scatter, DenseCovariance):
            basis = linalg.compute_orthonormal_basis(basis / stds)
            basis = linalg.compute_orthonormal_basis(multiply_standardized(basis))
        images = multiply_standardized(basis)
        eigenvalues, eigenvectors = linalg.decompose_symmetric(images @ basis.mT)
        eigenvalues = np.maximum(eigenvalues[..., : self.n_factors], 1e-12)
        eigenvectors = eigenvectors[..., : self.n_factors, :]

        pooled_variances = self._pool_like_loadings(scatter.compute_diagonal(), statistics)
        trace = (pooled_variances / stds[..., 0, :] ** 2).sum(axis=-1)
        n_error_dimensions = self.layout.n_features - self.n_factors
        error_variance = (trace - eigenvalues.sum(axis=-1))[..., None] / n_error_dimensions
        # Each factor explains between 5% and 98% of the variance along its eigenvector.
        factor_variances = np.clip(
            eigenvalues - error_variance, 0.05 * eigenvalues, 0.98 * eigenvalues
        )
        multipliers = np.sqrt(factor_variances) / eigenvalues
        return (eigenvectors * multipliers[..., None]) @ images * stds

    def initialize_params(self, statistics: SufficientStatistics) -> Params:
        loadings = self.compute_ppca_loadings(statistics)
        return self.add_initial_uniquenesses({"loadings": loadings}, statistics)

    def draw_restart(
        self, partition: InitialPartition, start_index: int, rng: np.random.Generator
    ) -> Params:
        """Initialize each factor as one column, since each set of columns has a local maximum.

        Successive starts cycle through the columns for the first factor, and draw the others at
        random. A factor's loadings are the regression of all columns on its column's residual.
        """
        n_features = self.layout.n_features
        residuals = self._compute_weighted_residuals(partition)
        # Ordering by variance makes the result independent of the order of the columns.
        relative_variances = (
            linalg.sum_column_products(residuals, residuals) / self.layout.scaling.scale**2
        )
        column_order = np.argsort(relative_variances, axis=-1)
        ranks = (start_index + np.append(0, 1 + rng.permutation(n_features - 1))) % n_features
        loadings = []
        for rank in ranks[: self.n_factors]:
            scores = np.take_along_axis(residuals, column_order[..., None, rank, None], axis=-1)
            scores /= np.linalg.norm(scores, axis=-2, keepdims=True) + 1e-300
            loadings.append(scores.mT @ residuals)
            residuals -= scores * loadings[-1]
        return {"loadings": np.concatenate(loadings, axis=2)}

    def _compute_weighted_residuals(self, partition: InitialPartition) -> np.ndarray:
        """Return R, (batch, G, k, p), such that R'R is the scatter, pooled like the loadings."""
        index = partition.observation_index
        n_features = self.layout.n_features
        residuals = np.zeros((*partition.membership.shape, n_features))
        residuals[..., index.subject_indices, index.column_indices] = partition.compute_residuals()
        residuals *= np.sqrt(partition.membership)[..., None]
        residuals = residuals.reshape(len(residuals), self.component_axis_size, -1, n_features)
        counts = sum_if_shared(partition.membership.sum(axis=-1), self.component_axis_size)
        residuals /= np.sqrt(counts)[..., None, None] + 1e-300
        return residuals

    def add_initial_uniquenesses(self, params: Params, statistics: SufficientStatistics) -> Params:
        """Add uniquenesses to `params`: the variances that its loadings do not explain."""
        variances = statistics.scatter.compute_diagonal()
        loadings = self.build_covariance(params | {"variances": variances}).loadings
        error_variances = variances - linalg.sum_column_products(loadings, loadings)
        error_variances = np.maximum(error_variances, _MIN_INITIAL_UNIQUENESS * variances)
        return params | {"variances": self._fit_uniquenesses(error_variances, statistics, None)}

    def project_params(self, statistics: SufficientStatistics) -> Params:
        source = statistics.grid_covariance
        if not isinstance(source, LowRankCovariance) or source.loadings.shape[2] > self.n_factors:
            return self.initialize_params(statistics)
        # Added loadings are small but nonzero, because 0 is a fixed point of EM.
        n_source_factors = source.loadings.shape[2]
        sketch = source.compute_sketch(self.n_factors - n_source_factors)
        added_loadings = _ADDED_FACTOR_SCALE * sketch[:, :, n_source_factors:]
        loadings = np.concatenate([source.loadings, added_loadings], axis=2)
        variances = self.diagonal_structure.fit_variances(source.uniquenesses, statistics, None)
        return self.convert_loadings_to_params(loadings, statistics) | {"variances": variances}

    def convert_loadings_to_params(
        self, loadings: np.ndarray, statistics: SufficientStatistics
    ) -> Params:
        """Return the low-rank parameters that reproduce `loadings`, if the constraint allows."""
        return {"loadings": self._pool_like_loadings(loadings, statistics)}

    def update_params(self, params: Params, statistics: SufficientStatistics) -> Params:
        """Take an EM step with the factors as missing data: Λ, then Ψ.

        This is the second cycle of McNicholas and Murphy (2010). The factors' covariance is
        also estimated and absorbed into Λ (parameter expansion; Liu, Rubin and Wu, 1998), which
        saves the thousands of iterations that plain EM spends on the norm of the loadings.
        """
        covariance = statistics.grid_covariance
        assert isinstance(covariance, LowRankCovariance)
        score_weights = covariance.factor_score_weights
        data_products = statistics.scatter.multiply_rows(score_weights)
        products = compute_expected_products(covariance, score_weights, data_products, statistics)
        loadings_step, error_variances = self.solve_loadings_update(
            products, covariance.uniquenesses, statistics
        )
        factor_covariance = self._pool_like_loadings(products.factor_products, statistics)
        factor_root = linalg.compute_cholesky(factor_covariance)
        return {
            "loadings": factor_root.mT @ (covariance.loadings + loadings_step),
            "variances": self._fit_uniquenesses(
                error_variances, statistics, covariance.uniquenesses
            ),
        }

    def solve_loadings_update(
        self, products: FactorProducts, uniquenesses: np.ndarray, statistics: SufficientStatistics
    ) -> tuple[np.ndarray, np.ndarray]:
        """Regress the errors on the factors; return the step in Λ' and the new error variances.

        With shared loadings, component g has the weight n_g / ψ_gj in column j. That needs a
        separate solve for each column only if the components' profiles differ.
        """
        cross_products, factor_products, error_variances = products
        if self.component_axis_size == statistics.counts.shape[1]:
            step = linalg.invert_with_logdet(factor_products)[0] @ cross_products
            return step, error_variances - linalg.sum_column_products(step, cross_products)

        if not self.has_component_variances:
            uniquenesses = uniquenesses[..., :1]
        weights = statistics.mixing_proportions[..., None] / uniquenesses
        right_hand_side = np.einsum("bgp,bgqp->bqp", weights, cross_products)[:, None]
        grams = factor_products.reshape(*factor_products.shape[:2], -1).mT @ weights
        grams = grams.reshape(len(grams), 1, self.n_factors, self.n_factors, -1)
        inverses = linalg.invert_stacked(grams)[0]
        if self.has_component_variances:
            step = linalg.sum_column_products(inverses, right_hand_side[:, :, None])
        else:
            step = inverses[..., 0] @ right_hand_side
        # A column's error variance changes by d'(E[v v'] d − 2 E[v e]), for its step d.
        variance_terms = factor_products @ step
        variance_terms -= 2 * cross_products
        return step, error_variances + linalg.sum_column_products(step, variance_terms)

    def rescale_params(self, params: Params, factors: np.ndarray) -> Params:
        loadings = params["loadings"] * np.sqrt(factors)[..., None, None]
        return self.diagonal_structure.rescale_params(params, factors) | {"loadings": loadings}

    def compute_identified_rotation(
        self, params: Params, mixing_proportions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the reported Λ', and the map (batch, G, q, q) from standard to reported factors.

        Λ'Ψ⁻¹Λ is diagonal and decreasing, with Ψ averaged by proportion if Λ is shared.
        """
        loadings = params["loadings"]
        uniquenesses = params["variances"]
        if self.component_axis_size == 1:
            uniquenesses = (mixing_proportions[..., None] * uniquenesses).sum(axis=1, keepdims=True)
        rotation = linalg.decompose_symmetric(
            (loadings / uniquenesses[..., None, :]) @ loadings.mT
        )[1]
        rotation = rotation * linalg.compute_canonical_signs(rotation @ loadings)
        return rotation @ loadings, rotation

    def compute_factor_means(self, params: Params, mixing_proportions: np.ndarray) -> np.ndarray:
        """Return the means of the reported factors, (batch, G, q)."""
        return np.zeros((len(mixing_proportions), 1, self.n_factors))

    def compute_identified_loadings(
        self, params: Params, mixing_proportions: np.ndarray
    ) -> np.ndarray:
        return self.compute_identified_rotation(params, mixing_proportions)[0]

    def predict_latent_effects(
        self,
        params: Params,
        mixture: MixtureParams,
        observation_index: ObservationIndex,
        precision_residuals: np.ndarray,
    ) -> np.ndarray:
        loadings = mixture.covariance.loadings[..., observation_index.column_indices]
        standard_factors = observation_index.sum_by_subject(precision_residuals * loadings)
        rotation = self.compute_identified_rotation(params, mixture.normalized_proportions)[1]
        factor_means = self.compute_factor_means(params, mixture.normalized_proportions)
        return rotation @ standard_factors + factor_means[..., None]

    def build_table_entries(
        self, params: Params, mixing_proportions: np.ndarray
    ) -> dict[str, ParameterTableEntry]:
        loadings = self.compute_identified_loadings(params, mixing_proportions)
        entries = {"loadings": ParameterTableEntry(loadings.mT, ("column", "factor"))}
        return entries | self.diagonal_structure.build_table_entries(params, mixing_proportions)

    def list_warnings(self, params: Params, column_names: list[str]) -> list[str]:
        covariance = self.build_covariance(params)
        thresholds = _HEYWOOD_RATIO * covariance.compute_conditional_variances()
        is_heywood_column = (covariance.uniquenesses < thresholds)[0].any(axis=0)
        if not is_heywood_column.any():
            return []
        heywood_names = format_list(np.array(column_names)[is_heywood_column])
        return [
            f"The factors explain column {heywood_names} entirely: the "
            "uniqueness is at its bound of 0 (a Heywood case)."
        ]


class CommonFactorStructure(FactorStructure):
    """Σ_g = ΛΦ_gΛ' + Ψ, where Φ_g = R_g'R_g and `params["roots"]` is R, (batch, G, q, q).

    If `has_factor_means`, the means are Λξ_g and the update of Λ accounts for them: the MCFA of
    Baek and McLachlan (2011).
    """

    def __init__(self, diagonal: DiagonalStructure, n_factors: int, has_factor_means: bool) -> None:
        super().__init__(diagonal, component_axis_size=1, n_factors=n_factors)
        n_components = self.layout.n_components
        # Random loadings would not match the initial factor means and covariances.
        self.restarts_per_start = int(n_components == 1 and not has_factor_means)
        self.has_factor_means = has_factor_means
        self.n_scales = diagonal.n_scales
        self.n_params += (n_components - 1) * n_factors * (n_factors + 1) // 2
        self.min_rows_per_component = 2 if n_components > 1 else 0
        self.blocks.append(ParameterBlock("roots", (n_components, n_factors, n_factors)))

    @property
    def key(self) -> tuple:
        if self.layout.n_components == 1 and not self.has_factor_means:
            return super().key
        return ("common", self.has_factor_means, *super().key)

    def build_covariance(self, params: Params) -> LowRankCovariance:
        return LowRankCovariance(params["roots"] @ params["loadings"], params["variances"])

    def initialize_params(self, statistics: SufficientStatistics) -> Params:
        if self.has_factor_means:
            # The loadings must also span the means, so take the scatter about 0.
            loadings = self.compute_ppca_loadings(statistics.with_centers(0 * statistics.means))
        else:
            loadings = self.compute_ppca_loadings(statistics)
        variances = self._fit_uniquenesses(statistics.scatter.compute_diagonal(), statistics, None)
        score_weights = self.compute_bartlett_weights(
            loadings, statistics.pool_components(variances)
        )
        factor_covariances = statistics.scatter.multiply_rows(score_weights) @ score_weights.mT
        ridge = _INITIAL_COVARIANCE_RIDGE * statistics.pool_components(factor_covariances)
        factor_covariances = statistics.pool_components(
            factor_covariances + ridge, self.layout.n_components
        )
        params = {"loadings": loadings, "roots": linalg.compute_cholesky(factor_covariances).mT}
        if self.has_factor_means:
            params["factor_means"] = statistics.means @ score_weights[:, 0].mT
            statistics = statistics.with_centers(params["factor_means"] @ loadings[:, 0])
        return self.add_initial_uniquenesses(params, statistics)

    @staticmethod
    def compute_bartlett_weights(loadings: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Return (Λ'Ψ⁻¹Λ)⁻¹Λ'Ψ⁻¹, (batch, G, q, p): factor scores by weighted least squares."""
        scaled_loadings = loadings / variances[..., None, :]
        return linalg.invert_with_logdet(scaled_loadings @ loadings.mT)[0] @ scaled_loadings

    def convert_loadings_to_params(
        self, loadings: np.ndarray, statistics: SufficientStatistics
    ) -> Params:
        scale = self.layout.scaling.scale
        spanning_rows = loadings.reshape(len(loadings), 1, -1, len(scale))
        if self.has_factor_means:
            spanning_rows = np.concatenate([spanning_rows, statistics.means[:, None]], axis=2)
        axes = np.linalg.svd(np.nan_to_num(spanning_rows / scale), full_matrices=False)[2]
        axes = axes[:, :, : self.n_factors]
        roots = statistics.pool_components(loadings / scale @ axes.mT, self.layout.n_components)
        params = {"loadings": axes * scale, "roots": roots}
        if self.has_factor_means:
            params["factor_means"] = statistics.means / scale @ axes[:, 0].mT
        return params

    def update_params(self, params: Params, statistics: SufficientStatistics) -> Params:
        """Maximise Q over Φ_g; then update Λ and Ψ, with the factors ξ_g + R_g'v as missing data.

        The steps for Λ and Ψ are the conditional maximisers; the paper's printed updates are not.
        """
        loadings = params["loadings"]
        uniquenesses = params["variances"]
        scaled_loadings = loadings / uniquenesses[..., None, :]
        metric_root = linalg.compute_cholesky(scaled_loadings @ loadings.mT)
        whitener = linalg.apply_batched(np.linalg.inv, metric_root)
        whitened_weights = whitener @ scaled_loadings
        whitened_products = statistics.scatter.multiply_rows(whitened_weights)
        roots = _estimate_factor_roots(whitened_products @ whitened_weights.mT, whitener)

        covariance = LowRankCovariance(roots @ loadings, uniquenesses)
        posterior_map = covariance.capacitance_inverse_and_logdet[0] @ roots @ metric_root
        score_weights = posterior_map @ whitened_weights
        standard_products = compute_expected_products(
            covariance, score_weights, posterior_map @ whitened_products, statistics
        )
        cross_products = roots.mT @ standard_products.cross_products
        factor_products = roots.mT @ standard_products.factor_products @ roots
        if self.has_factor_means:
            cross_term, factor_term = _compute_factor_mean_terms(
                params["factor_means"], roots, covariance, score_weights, statistics
            )
            cross_products += cross_term
            factor_products += factor_term
        products = FactorProducts(
            cross_products, factor_products, standard_products.error_variances
        )
        loadings_step, error_variances = self.solve_loadings_update(
            products, uniquenesses, statistics
        )
        variances = self._fit_uniquenesses(error_variances, statistics, uniquenesses)
        return {"loadings": loadings + loadings_step, "roots": roots, "variances": variances}

    def rescale_params(self, params: Params, factors: np.ndarray) -> Params:
        roots = params["roots"] * np.sqrt(factors)[..., None, None]
        return self.diagonal_structure.rescale_params(params, factors) | {"roots": roots}

    def _compute_canonical_basis(
        self, params: Params, mixing_proportions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return Λ' with Λ'Λ = I and a diagonal average Φ, and the map to its factors."""
        left_vectors, singular_values, axes = np.linalg.svd(params["loadings"], full_matrices=False)
        factor_transform = (left_vectors * singular_values[..., None, :]).mT
        roots = params["roots"] @ factor_transform.mT
        weighted_covariances = mixing_proportions[..., None, None] * (roots.mT @ roots)
        rotation = linalg.decompose_symmetric(weighted_covariances.sum(axis=1, keepdims=True))[1]
        rotation = rotation * linalg.compute_canonical_signs(rotation @ axes)
        return rotation @ axes, rotation @ factor_transform

    def compute_identified_rotation(
        self, params: Params, mixing_proportions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        loadings, factor_transform = self._compute_canonical_basis(params, mixing_proportions)
        return loadings, factor_transform @ params["roots"].mT

    def compute_factor_means(self, params: Params, mixing_proportions: np.ndarray) -> np.ndarray:
        if not self.has_factor_means:
            return super().compute_factor_means(params, mixing_proportions)
        factor_transform = self._compute_canonical_basis(params, mixing_proportions)[1]
        return params["factor_means"] @ factor_transform[:, 0].mT

    def build_table_entries(
        self, params: Params, mixing_proportions: np.ndarray
    ) -> dict[str, ParameterTableEntry]:
        roots = self.compute_identified_rotation(params, mixing_proportions)[1]
        covariance_entry = ParameterTableEntry(roots @ roots.mT, ("factor", "factor"), 0)
        return super().build_table_entries(params, mixing_proportions) | {
            "spread": covariance_entry
        }


def _estimate_factor_roots(whitened_scatter: np.ndarray, whitener: np.ndarray) -> np.ndarray:
    """Return the symmetric roots of the Φ_g that maximise Q given Λ and Ψ, (batch, G, q, q).

    With K = Λ'Ψ⁻¹Λ, that Φ_g is the positive part, in K's metric, of K⁻¹Λ'Ψ⁻¹ S_g Ψ⁻¹ΛK⁻¹ − K⁻¹.
    EM's step converges slowly where it is singular. `whitener` is W with W K W' = I, and
    `whitened_scatter` is W Λ'Ψ⁻¹ S_g Ψ⁻¹Λ W'.
    """
    eigenvalues, eigenvectors = linalg.decompose_symmetric(whitened_scatter)
    factor_stds = np.sqrt(np.maximum(eigenvalues - 1, _MIN_FACTOR_VARIANCE))
    roots = factor_stds[..., None] * (eigenvectors @ whitener)
    # The symmetric root is continuous in Φ_g, which acceleration needs.
    eigenvalues, eigenvectors = linalg.decompose_symmetric(roots.mT @ roots)
    return (eigenvectors.mT * np.sqrt(np.abs(eigenvalues))[..., None, :]) @ eigenvectors


def _compute_factor_mean_terms(
    factor_means: np.ndarray,
    roots: np.ndarray,
    covariance: LowRankCovariance,
    score_weights: np.ndarray,
    statistics: SufficientStatistics,
) -> tuple[np.ndarray, np.ndarray]:
    """Return what `factor_means` ξ, (batch, G, q), add to E[u e'] and E[u u'], for u = ξ + R'v."""
    mean_weights = (statistics.weights / statistics.counts)[..., None]
    mean_residuals = (mean_weights * (statistics.means - statistics.centers))[:, :, None]
    mean_scores = mean_residuals @ score_weights.mT
    mean_errors = mean_residuals - mean_scores @ covariance.loadings
    half_term = linalg.compute_outer_products(
        factor_means, (mean_scores @ roots)[:, :, 0] + 0.5 * mean_weights * factor_means
    )
    return factor_means[..., None] * mean_errors, half_term + half_term.mT
