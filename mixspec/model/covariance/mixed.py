"""Estimate the covariances of mixed models by Newton steps on the expected log-likelihood Q.

The score is taken in each component's "score coordinates": the estimated entries of D's root,
followed by the m log parameters of `compute_log_variance_params`. In shapes, n is the number of
subjects, N of observations, and r of random effects.
"""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import scipy

from mixspec.data.observation_index import ObservationIndex
from mixspec.model import linalg
from mixspec.model.blocks import Params, pack_params, unpack_params
from mixspec.model.covariance.base import VarianceComponent
from mixspec.model.covariance.mixed_parameterization import (
    MAX_DECAY_EXPONENT,
    LogBoundsConstraint,
    MixedParameterization,
    center_log_values,
)
from mixspec.model.operators.mixed_scores import (
    MixedCovarianceScore,
    SubjectResiduals,
    compute_log_variance_params,
)
from mixspec.model.operators.subjects import MixedCovariance
from mixspec.model.priors import CovariancePrior
from mixspec.model.statistics import SufficientStatistics

if TYPE_CHECKING:
    from mixspec.model.mixture_params import MixtureParams

_JACOBIAN_STEP = 1e-7
_INFORMATION_RIDGE = 1e-7
_MIN_INITIAL_EIGENVALUE = 1e-12  # of D, because a root of exactly 0 is a stationary point
_PROJECTION_STEPS = 40


class MixedStructure(MixedParameterization):
    """The initialization, M-step and score of a mixed covariance."""

    def _build_subject_residuals(self, statistics: SufficientStatistics) -> SubjectResiduals:
        """Return the subjects' residuals; on a grid, one subject with rows R such that R'R = S."""
        if self.is_subject_specific:
            return cast(SubjectResiduals, statistics.subject_scatter)
        eigenvalues, eigenvectors = linalg.decompose_symmetric(statistics.scatter.to_dense())
        scatter_root = np.sqrt(np.abs(eigenvalues))[..., None] * eigenvectors
        counts = statistics.counts[..., None]
        return SubjectResiduals(
            values=scatter_root + 0 * counts[..., None],
            membership=counts,
            weighted_membership=counts,
        )

    def update_params(self, params: Params, statistics: SufficientStatistics) -> Params:
        """Take a Newton step on Q, in a square root of D and the logs of the other parameters.

        The root lets D become singular, and its curvature gives fast convergence there, where EM
        is slow. The EM loop backtracks if the step lowers the objective.
        """
        if not self.blocks:
            return {}
        operator = self.build_operator(params, statistics.centers)
        score = self._build_subject_residuals(statistics).compute_score(operator, self.root_indices)
        if statistics.uniqueness_prior is not None:
            self._add_prior_derivatives(score, operator, statistics.uniqueness_prior)
        if self.random_effect_terms:
            self._add_root_curvature(score)
        rows, columns = self.root_indices
        root_gradient = (score.effects_gradient @ operator.root)[..., rows, columns]
        gradient = np.concatenate([root_gradient, score.log_variance_gradient], axis=-1)
        unconstrained_params = pack_params(self.blocks, params)
        step = self._solve_newton_step(unconstrained_params, gradient, score.information)
        return unpack_params(self.blocks, unconstrained_params + step)

    def _compute_penalized_log_variances(self, covariance: MixedCovariance) -> np.ndarray:
        """Return the logs of the residual variances, or else of σ², (batch, G, n_levels)."""
        log_params = compute_log_variance_params(covariance, self.layout.n_components)
        return log_params[..., : len(self.residual_term.level_names)]

    def _add_prior_derivatives(
        self, score: MixedCovarianceScore, covariance: MixedCovariance, prior: CovariancePrior
    ) -> None:
        """Add the gradient and the curvature of the log prior to `score`, in place."""
        log_variances = self._compute_penalized_log_variances(covariance)
        n_levels = log_variances.shape[-1]
        prior_variances = self.pool_column_variances(prior.pseudo_row_variances)
        curvature = 0.5 * prior.n_pseudo_rows * (prior_variances * np.exp(-log_variances))
        score.log_variance_gradient[..., :n_levels] += curvature - 0.5 * prior.n_pseudo_rows
        level_indices = self.root_indices.shape[1] + np.arange(n_levels)
        score.information[..., level_indices, level_indices] += curvature

    def _add_root_curvature(self, score: MixedCovarianceScore) -> None:
        """Add the curvature of D = L L' in L to `score.information`, in place.

        That term is the gradient in D. Absolute eigenvalues make it positive semidefinite.
        """
        curvature = score.effects_gradient * self.root_mask
        for term, term_slice in zip(self.random_effect_terms, self.term_slices, strict=True):
            if term.component_axis_size == 1:
                term_curvature = curvature[..., term_slice, term_slice]
                curvature[..., term_slice, term_slice] = linalg.compute_axis_mean(term_curvature, 1)
        eigenvalues, eigenvectors = linalg.decompose_symmetric(curvature)
        curvature = (eigenvectors.mT * np.abs(eigenvalues)[..., None, :]) @ eigenvectors
        rows, columns = self.root_indices
        is_same_column = columns[:, None] == columns
        entry_curvature = curvature[..., rows[:, None], rows] * is_same_column
        score.information[..., : len(rows), : len(rows)] += entry_curvature

    def _solve_newton_step(
        self, unconstrained_params: np.ndarray, gradient: np.ndarray, information: np.ndarray
    ) -> np.ndarray:
        """Return the step in `unconstrained_params` (batch, K), scaled to a max norm <= 1.

        `gradient` and `information` are in each component's score coordinates.
        """
        if any(term.n_volumes for term in self.random_effect_terms):
            jacobian = self._compute_jacobian(unconstrained_params)
        else:
            jacobian = self._constant_jacobian
        gradient = np.vecdot(jacobian, gradient[..., None, :]).sum(axis=1)
        information = (jacobian @ information @ jacobian.mT).sum(axis=1)
        # The log transform adds a curvature of the size of the gradient.
        log_curvature = np.abs(gradient) * self._is_log_coordinate
        information += linalg.get_identity(unconstrained_params.shape[1]) * log_curvature[:, None]
        step = linalg.solve_with_ridge(information, gradient, _INFORMATION_RIDGE)
        return step / np.maximum(1, np.abs(step).max(axis=1, keepdims=True))

    def _compute_score_coordinates(self, params: Params) -> np.ndarray:
        """Return the score coordinates, (batch, G, n_root_entries + m)."""
        operator = self.build_operator(params, None)
        n_components = self.layout.n_components
        rows, columns = self.root_indices
        root_entries = operator.root[..., rows, columns] + np.zeros((n_components, 1))
        log_params = compute_log_variance_params(operator, n_components)
        return np.concatenate([root_entries, log_params], axis=-1)

    def _compute_jacobian(self, unconstrained_params: np.ndarray) -> np.ndarray:
        """Differentiate the score coordinates, giving (batch, G, K, n_root_entries + m).

        This uses forward differences in `unconstrained_params` (batch, K), ignoring the bounds.
        """
        batch_size, n_coordinates = unconstrained_params.shape
        # Row 0 is the unperturbed point.
        perturbations = _JACOBIAN_STEP * np.eye(n_coordinates + 1, n_coordinates, -1)
        points = (unconstrained_params[:, None] + perturbations).reshape(-1, n_coordinates)
        unbounded_blocks = []
        for block in self.blocks:
            has_bounds = isinstance(block.constraint, LogBoundsConstraint)
            unbounded_blocks.append(replace(block, constraint=None) if has_bounds else block)
        values = self._compute_score_coordinates(unpack_params(unbounded_blocks, points))
        values = values.reshape(batch_size, n_coordinates + 1, *values.shape[1:]).swapaxes(1, 2)
        return (values[:, :, 1:] - values[:, :, :1]) / _JACOBIAN_STEP

    @cached_property
    def _constant_jacobian(self) -> np.ndarray:
        """The Jacobian when no term has volumes, so that the score coordinates are linear."""
        return self._compute_jacobian(np.zeros((1, len(self._is_log_coordinate))))

    @cached_property
    def _is_log_coordinate(self) -> np.ndarray:
        """A mask of the unconstrained parameters that are logs, (K,)."""
        block_sizes = [np.prod(block.shape) for block in self.blocks]
        return np.repeat([block.is_unbounded for block in self.blocks], block_sizes)

    def get_distribution_params(self, mixture: MixtureParams) -> list[np.ndarray]:
        """Without a grid, return the flattened D and the log parameters, (batch, G, r² + m)."""
        if not self.is_subject_specific:
            return super().get_distribution_params(mixture)
        n_components = self.layout.n_components
        matrices = mixture.covariance.effects_covariance
        flat_matrices = matrices.reshape(*matrices.shape[:2], -1) + np.zeros((n_components, 1))
        log_params = compute_log_variance_params(mixture.covariance, n_components)
        return [np.concatenate([flat_matrices, log_params], axis=-1)]

    def compute_score(
        self, mixture: MixtureParams, statistics: SufficientStatistics
    ) -> list[np.ndarray]:
        if not self.is_subject_specific:
            return super().compute_score(mixture, statistics)
        if not self.blocks:
            return [np.zeros(values.shape) for values in self.get_distribution_params(mixture)]
        no_root_indices = np.empty((2, 0), int)
        score = statistics.subject_scatter.compute_score(mixture.covariance, no_root_indices)
        log_gradient = score.log_variance_gradient
        effects_gradient = 0.5 * score.effects_gradient.reshape(*log_gradient.shape[:2], -1)
        return [np.concatenate([effects_gradient, log_gradient], axis=-1)]

    def _standardize_difference(self, difference: np.ndarray, covariance: Any) -> np.ndarray:
        if not self.is_subject_specific:
            return super()._standardize_difference(difference, covariance)
        n_effects = len(self.root_mask)
        n_entries = n_effects**2
        batch_shape = difference.shape[:2]
        eigenvalues, eigenvectors = linalg.decompose_symmetric(
            covariance.design_precision.mean(axis=-1)
        )
        precision_root = np.sqrt(np.abs(eigenvalues))[..., None] * eigenvectors
        effects_difference = difference[..., :n_entries].reshape(*batch_shape, n_effects, n_effects)
        effects_difference = precision_root @ effects_difference @ precision_root.mT

        visits_per_level = (
            self.observation_index.subject_sizes.mean() / covariance.variances.shape[-1]
        )
        log_difference = difference[..., n_entries:] * np.sqrt(visits_per_level)
        if covariance.serial is not None:
            # Weight the serial and residual terms by their fractions of the within variance.
            serial_variance = covariance.serial[..., :1]
            within_variance = covariance.variances.mean(axis=-1, keepdims=True) + serial_variance
            log_difference[..., -2:] *= serial_variance / within_variance
            if log_difference.shape[-1] > 2:
                log_difference[..., :-2] *= covariance.variances / within_variance
        flat_difference = effects_difference.reshape(*batch_shape, n_entries)
        return np.concatenate([flat_difference, log_difference], axis=-1)

    def standardize_mean_shifts(self, shifts: np.ndarray, mixture: MixtureParams) -> np.ndarray:
        if not self.is_subject_specific:
            return super().standardize_mean_shifts(shifts, mixture)
        return shifts / np.sqrt(mixture.covariance.marginal_variances)

    def _build_basis_transform(self) -> np.ndarray:
        """Return the map from the named columns of all terms to `design`, (r, r)."""
        return scipy.linalg.block_diag(*(term.basis_transform for term in self.random_effect_terms))

    def list_variance_components(
        self, params: Params, means: np.ndarray
    ) -> list[VarianceComponent]:
        operator = self.build_operator(params, means)
        components = []
        if self.random_effect_terms:
            transform = self._build_basis_transform()
            components.append(
                VarianceComponent(
                    kind="random",
                    names=[name for term in self.random_effect_terms for name in term.names],
                    matrix=transform.T @ operator.effects_covariance @ transform,
                    free_entry_mask=self.root_mask.copy(),
                )
            )
        if operator.serial is not None:
            components.append(
                VarianceComponent(
                    kind="serial",
                    names=[""],
                    matrix=operator.serial[..., :1, None],
                    free_entry_mask=np.eye(1),
                    lag_one_correlation=np.exp(-operator.serial[..., 1:]),
                )
            )
        if operator.variances.any():
            n_levels = operator.variances.shape[-1]
            components.append(
                VarianceComponent(
                    kind="residual",
                    names=list(self.residual_term.level_names) if n_levels > 1 else [""],
                    matrix=operator.variances[..., None] * np.eye(n_levels),
                    free_entry_mask=np.eye(n_levels),
                )
            )
        return components

    def predict_latent_effects(
        self,
        params: Params,
        mixture: MixtureParams,
        observation_index: ObservationIndex,
        precision_residuals: np.ndarray,
    ) -> np.ndarray:
        """Return D Z'Σ⁻¹r in the basis of the named columns, (1, G, r, n)."""
        if self.is_subject_specific:
            operator = mixture.covariance
            design = operator.design
        else:
            operator = self.build_operator(params, mixture.means)
            design = operator.design[..., observation_index.column_indices]
        projections = observation_index.sum_by_subject(precision_residuals * design)
        return self._build_basis_transform().T @ operator.effects_covariance @ projections

    def pool_column_variances(self, column_variances: np.ndarray) -> np.ndarray:
        """Return the geometric mean of `column_variances` (p,) over each level's observations."""
        level_indices = self.residual_term.variance_indices
        log_variances = np.log(column_variances[self.observation_index.column_indices])
        level_counts = np.maximum(np.bincount(level_indices), 1)
        return np.exp(np.bincount(level_indices, weights=log_variances) / level_counts)

    def add_prior_to_statistics(
        self, prior: CovariancePrior, statistics: SufficientStatistics
    ) -> SufficientStatistics:
        if self.is_subject_specific:
            return replace(statistics, uniqueness_prior=prior)
        return prior.add_to_statistics(statistics)

    def compute_log_prior(
        self, prior: CovariancePrior, means: np.ndarray, covariance: Any
    ) -> np.ndarray:
        """Without a grid, the prior is on the residual variances, or else on the serial one."""
        if not self.is_subject_specific:
            return prior.compute_log_density(means, covariance)
        log_variances = self._compute_penalized_log_variances(covariance)
        prior_variances = self.pool_column_variances(prior.pseudo_row_variances)
        deviances = log_variances + prior_variances * np.exp(-log_variances)
        return -0.5 * prior.n_pseudo_rows * deviances.sum(axis=(1, 2))

    def prepare_mean_statistics(
        self,
        params_or_covariance: Params | MixedCovariance,
        means: np.ndarray,
        statistics: SufficientStatistics,
    ) -> SufficientStatistics:
        """Account for the dependence of Σ on `means` through the amplitude effects.

        Subjects are weighted by their expected squared amplitude, and the target is shifted by
        the full score. Least squares then gives an ascent direction of Q that is near Newton's.
        """
        if isinstance(params_or_covariance, MixedCovariance):
            operator = params_or_covariance
        else:
            operator = self.build_operator(params_or_covariance, means)
        residuals = self._build_subject_residuals(statistics.with_centers(means))
        mean_residuals = (statistics.means - means)[..., None, :]
        weights = statistics.weights.reshape(residuals.weighted_membership.shape)

        # The amplitude is 1 + a. Predict a from the mean residual and from each residual vector.
        indicator = self.amplitude_indicator
        mean_effects = indicator @ operator.decompose_effects(mean_residuals).predicted_effects
        residual_effects = (
            indicator @ operator.decompose_effects(residuals.values).predicted_effects
        )
        shrinkage = np.einsum("i,...ijn,j->...n", indicator, operator.shrinkage_matrix, indicator)
        posterior_variances = shrinkage * operator.residual_scale
        new_weights = (
            weights * (1 + 2 * mean_effects[..., 0, :]) + residuals.membership * posterior_variances
        )
        new_weights += residuals.weighted_membership * (residual_effects**2).sum(axis=-2)

        # Σ times the gradient of Q in the means, (batch, G, N).
        repeat_by_subject = self.observation_index.repeat_by_subject
        effect_products = linalg.sum_column_products(
            repeat_by_subject(residual_effects), residuals.values
        )
        prior_covariances = (indicator @ operator.effects_covariance)[
            ..., None, :
        ] @ operator.design
        scaled_gradient = repeat_by_subject(weights) * mean_residuals[..., 0, :]
        scaled_gradient += repeat_by_subject(residuals.weighted_membership) * effect_products
        scaled_gradient -= repeat_by_subject(residuals.membership) * prior_covariances[..., 0, :]
        target_means = means + scaled_gradient / repeat_by_subject(new_weights)
        return replace(
            statistics, means=target_means, weights=new_weights.reshape(statistics.weights.shape)
        )

    def initialize_params(self, statistics: SufficientStatistics) -> Params:
        """Divide the variance of the residuals equally among the terms."""
        residuals = self._build_subject_residuals(statistics)
        index = self.observation_index
        weights = index.repeat_by_subject(residuals.membership) + 1e-300
        squares = (residuals.values**2).sum(axis=-2) * index.repeat_by_subject(
            residuals.weighted_membership
        )
        level_indicator = self.residual_term.build_level_indicator().T
        level_variances = (squares @ level_indicator) / (weights @ level_indicator)
        scale = self.layout.scaling.scale[index.column_indices]
        standardized_variance = (squares / scale**2).sum(axis=-1) / weights.sum(axis=-1)

        n_effects = len(self.root_mask)
        n_terms = len(self.random_effect_terms)
        n_terms += int(self.serial_term is not None) + int(self.residual_term.is_present)
        effect_variances = standardized_variance[..., None] / n_terms / np.ones(n_effects)
        for term, term_slice in zip(self.random_effect_terms, self.term_slices, strict=True):
            effect_variances[..., term_slice] /= len(term.names)
            if term.has_amplitude:
                # The amplitude's design column is the mean, which is not normalized and may be 0.
                mean_square = linalg.compute_axis_mean((statistics.centers / scale) ** 2)[..., 0]
                effect_variances[..., term_slice.stop - 1] /= mean_square + 0.1
        serial = None
        if self.serial_term is not None:
            serial_variance = linalg.compute_axis_mean(level_variances) / n_terms
            serial = _stack_serial_params(
                serial_variance, 0.5 / np.median(self._positive_time_gaps)
            )
        effects_covariance = effect_variances[..., None] * np.eye(n_effects)
        return self._convert_to_params(
            effects_covariance, level_variances / n_terms, serial, statistics
        )

    def _convert_to_params(
        self,
        effects_covariance: np.ndarray,
        residual_variances: np.ndarray,
        serial: np.ndarray | None,
        statistics: SufficientStatistics,
    ) -> Params:
        """Return feasible parameters near per-component values, pooling those that are shared.

        The shapes are (batch, G, r, r) for `effects_covariance`, (batch, G, n_levels) for
        `residual_variances`, and (batch, G, 2) for `serial`, which holds σ² and the decay rate.
        """
        if not self.blocks:
            return {}
        params = self._convert_effects_to_params(effects_covariance, statistics)
        min_variance = self.layout.scaling.variance_floor.min()
        log_variances = np.log(np.maximum(residual_variances, min_variance))
        component_values = {
            "residual": np.exp(linalg.compute_axis_mean(log_variances)),
            "profile": np.exp(center_log_values(log_variances, axis=2)),
        }
        if serial is not None:
            component_values["serial"] = np.maximum(serial[..., :1], min_variance)
            component_values["rate"] = serial[..., 1:]
        for block in self.blocks:
            if block.name in component_values:
                params[block.name] = statistics.pool_components(
                    component_values[block.name], block.shape[0]
                )
        # The round trip applies the blocks' constraints.
        return unpack_params(self.blocks, pack_params(self.blocks, params))

    def _convert_effects_to_params(
        self, effects_covariance: np.ndarray, statistics: SufficientStatistics
    ) -> Params:
        """Return each term's volumes and symmetric root, for D of shape (batch, G, r, r)."""
        params = {}
        for term_number, term in enumerate(self.random_effect_terms, 1):
            term_slice = self.term_slices[term_number - 1]
            matrices = effects_covariance[..., term_slice, term_slice] * term.root_mask
            if term.n_volumes:
                traces = linalg.get_diagonals(matrices).sum(axis=-1)
                log_volumes = np.log(statistics.pool_components(traces, term.n_volumes) + 1e-100)
                volumes = np.exp(center_log_values(log_volumes, axis=1))[..., None, None]
                params[f"volumes{term_number}"] = volumes
                matrices = matrices / volumes
            matrices = statistics.pool_components(matrices, term.component_axis_size)
            eigenvalues, eigenvectors = linalg.decompose_symmetric(matrices)
            stds = np.sqrt(np.maximum(eigenvalues, 0) + _MIN_INITIAL_EIGENVALUE)
            params[f"effects{term_number}"] = (eigenvectors.mT * stds[..., None, :]) @ eigenvectors
        return params

    def project_params(self, statistics: SufficientStatistics) -> Params:
        if not self.is_subject_specific:
            params = self.initialize_params(statistics)
            for _ in range(_PROJECTION_STEPS):
                params = self.update_params(params, statistics)
            return params
        source = statistics.covariance
        if isinstance(source, MixedCovariance):
            design = np.nan_to_num(self._build_design(statistics.centers))
            transform = source.design @ np.linalg.pinv(design)
            effects_covariance = transform.mT @ source.effects_covariance @ transform
            serial = source.serial
            observation_variances = source.residual_variances
        else:
            effects_covariance = np.zeros((len(statistics.counts), 1, *self.root_mask.shape))
            serial = None
            observation_variances = source.compute_diagonal()[
                ..., self.observation_index.column_indices
            ]
        level_indicator = self.residual_term.build_level_indicator()
        level_weights = level_indicator / level_indicator.sum(axis=1, keepdims=True)
        level_variances = observation_variances @ level_weights.T
        if self.serial_term is not None and serial is None:
            # At the maximum decay rate, a serial term is equivalent to a residual variance.
            serial_fraction = 0 if self.residual_term.variance.component_axis_size else 1
            serial_variance = linalg.compute_axis_mean(level_variances) * serial_fraction
            max_decay_rate = MAX_DECAY_EXPONENT / self._positive_time_gaps.min()
            serial = _stack_serial_params(serial_variance, max_decay_rate)
        return self._convert_to_params(effects_covariance, level_variances, serial, statistics)

    def draw_params(self, statistics: SufficientStatistics, rng: np.random.Generator) -> Params:
        n_components = self.layout.n_components
        n_effects = len(self.root_mask)
        roots = 0.25 * rng.standard_normal((1, n_components, n_effects, n_effects))
        roots += 0.5 * np.eye(n_effects)
        roots *= 1 - 0.6 * self.amplitude_indicator[:, None]  # amplitudes vary less
        data_variances = self.pool_column_variances(self.layout.scaling.scale**2)
        log_fractions = rng.uniform(-2.5, -1, (1, n_components, len(data_variances)))
        residual_variances = data_variances * np.exp(log_fractions)
        serial = None
        if self.serial_term is not None:
            serial_scales = np.array(
                [data_variances.mean(), 1 / np.median(self._positive_time_gaps)]
            )
            serial = serial_scales * rng.uniform(0.2, 0.6, (1, n_components, 2))
        return self._convert_to_params(roots @ roots.mT, residual_variances, serial, statistics)


def _stack_serial_params(variances: np.ndarray, decay_rate: float) -> np.ndarray:
    """Combine `variances` (batch, G, 1) and one `decay_rate` into (batch, G, 2)."""
    return np.concatenate([variances, 0 * variances + decay_rate], axis=-1)
