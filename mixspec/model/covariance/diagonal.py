"""Diagonal covariances as a scale times a profile; also the variances of other structures."""

import numpy as np

from mixspec.model.blocks import LogParameterBlock, ModelLayout, Params
from mixspec.model.covariance.base import CovarianceStructure, EntryFormatter, build_volume_entries
from mixspec.model.linalg import compute_axis_mean
from mixspec.model.operators.matrices import LowRankCovariance
from mixspec.model.statistics import SufficientStatistics
from mixspec.model.submodel import ParameterTableEntry


def compute_geometric_mean(values: np.ndarray) -> np.ndarray:
    """Reduce (..., p) to (..., 1), in logs because the product can overflow."""
    return np.exp(compute_axis_mean(np.log(values)))


def estimate_scales(
    traces: np.ndarray, statistics: SufficientStatistics, n_scales: int, fixed_scale: float
) -> np.ndarray:
    """Maximise Q over ω in Σ_g = ω_g C_g, given `traces` tr(C_g⁻¹ S_g) / p, (batch, G, 1)."""
    if not n_scales:
        return np.full((len(traces), 1, 1), fixed_scale)
    return statistics.pool_components(traces, n_scales)


class DiagonalStructure(CovarianceStructure):
    """Σ_g = ω Δ, with a scale ω and a diagonal profile Δ for which det Δ = 1.

    Parameters
    ----------
    n_scales, n_profiles : int
        How many ω and Δ are estimated: G, 1, or 0 to use `fixed_scale` and `fixed_profile`.
    fixed_scale : float
    fixed_profile : ndarray of shape (p,), optional
        Ones by default. Its geometric mean is absorbed into `fixed_scale`.
    entry_formatter : callable
        Decomposes the variances for the parameter tables.
    variance_floor : ndarray of shape (p,), optional
        The minimum variances; by default those of `layout.scaling`.
    """

    is_low_rank = True

    def __init__(
        self,
        layout: ModelLayout,
        n_scales: int,
        n_profiles: int,
        fixed_scale: float = 1.0,
        fixed_profile: np.ndarray | None = None,
        entry_formatter: EntryFormatter = build_volume_entries,
        variance_floor: np.ndarray | None = None,
    ) -> None:
        n_features = layout.n_features
        if fixed_profile is None:
            fixed_profile = np.ones(n_features)
        if variance_floor is None:
            variance_floor = layout.scaling.variance_floor
        profile_volume = compute_geometric_mean(fixed_profile)
        self.layout = layout
        self.n_scales = n_scales
        self.n_profiles = n_profiles if n_features > 1 else 0
        self.entry_formatter = entry_formatter
        self.fixed_scale = fixed_scale * float(profile_volume[0])
        self.fixed_profile = fixed_profile / profile_volume
        self.variance_floor = variance_floor
        self.component_axis_size = max(n_scales, self.n_profiles, 1)
        self.n_params = n_scales + self.n_profiles * (n_features - 1)
        shape = (self.component_axis_size, n_features)
        self.blocks = [
            LogParameterBlock("variances", shape, constraint=self._constrain_log_variances)
        ]
        self.min_rows_per_component = 2 if self.component_axis_size > 1 else 0
        self.is_scale_invariant = bool(self.n_profiles)
        self.has_component_variances = self.n_profiles > 1

    @property
    def key(self) -> tuple:
        fixed_values = (0.0 if self.n_scales else self.fixed_scale, self.fixed_profile.tobytes())
        return "diagonal", self.n_scales, self.n_profiles, fixed_values

    @property
    def _has_free_variances(self) -> bool:
        """Whether ω and Δ are both estimated with the same sharing, so that ω Δ is free."""
        return self.n_scales == self.n_profiles == self.component_axis_size

    def _constrain_log_variances(self, log_variances: np.ndarray) -> np.ndarray:
        """Project `log_variances` (batch, G, p) onto the floor and the sharing constraints."""
        log_floor = np.log(self.variance_floor)
        log_variances = np.maximum(log_variances, log_floor)
        if self._has_free_variances:
            return log_variances
        log_scales = compute_axis_mean(log_variances)
        log_profiles = log_variances - log_scales if self.n_profiles else np.log(self.fixed_profile)
        if self.n_profiles == 1:
            log_profiles = compute_axis_mean(log_profiles, 1)
        if not self.n_scales:
            log_scales = 0 * log_scales + np.log(self.fixed_scale)
        elif self.n_scales < self.component_axis_size:
            log_scales = compute_axis_mean(log_scales, 1)
        log_variances = log_scales + log_profiles
        if self.n_profiles == 1 and self.n_scales:
            # With a shared profile, a column is raised to its floor in all components at once.
            log_variances += np.maximum(log_floor - log_variances, 0).max(axis=1, keepdims=True)
        return log_variances

    def build_covariance(self, params: Params) -> LowRankCovariance:
        return LowRankCovariance.from_diagonal(params["variances"])

    def fit_variances(
        self,
        variances: np.ndarray,
        statistics: SufficientStatistics,
        previous_variances: np.ndarray | None,
    ) -> np.ndarray:
        """Raise Q over Δ given ω, then over ω given Δ (Celeux and Govaert, 1995).

        `variances` (batch, G, p) are the diagonals of the S_g, and are floored first. The result
        is the maximum, except for ω_g with a shared Δ: then it is one sweep from
        `previous_variances`.
        """
        variances = np.maximum(variances, self.variance_floor)
        if self._has_free_variances:
            return statistics.pool_components(variances, self.component_axis_size)
        profiles = self.fixed_profile
        if self.n_profiles:
            relative_variances = variances
            if self.n_scales > self.n_profiles:
                reference = variances if previous_variances is None else previous_variances
                relative_variances = variances / compute_axis_mean(reference)
            profiles = statistics.pool_components(relative_variances, self.n_profiles)
            profiles = profiles / compute_geometric_mean(profiles)
        traces = compute_axis_mean(variances / profiles)
        return estimate_scales(traces, statistics, self.n_scales, self.fixed_scale) * profiles

    def initialize_params(self, statistics: SufficientStatistics) -> Params:
        scatter_diagonal = statistics.scatter.compute_diagonal()
        return {"variances": self.fit_variances(scatter_diagonal, statistics, None)}

    def update_params(self, params: Params, statistics: SufficientStatistics) -> Params:
        scatter_diagonal = statistics.scatter.compute_diagonal()
        return {"variances": self.fit_variances(scatter_diagonal, statistics, params["variances"])}

    def rescale_params(self, params: Params, factors: np.ndarray) -> Params:
        return {"variances": params["variances"] * factors[..., None]}

    def build_table_entries(
        self, params: Params, mixing_proportions: np.ndarray
    ) -> dict[str, ParameterTableEntry]:
        return self.entry_formatter(params["variances"])
