"""The symmetric families: Gaussian, t and contaminated. Each has its weights in closed form."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import scipy

from mixspec.language import registry
from mixspec.language.nodes import format_number
from mixspec.language.settings import Parameter, SettingSpec
from mixspec.model.blocks import Params
from mixspec.model.family.base import (
    LOG_DIFFERENCE_STEP,
    Family,
    MixingQuadrature,
    PriorTermsFunction,
    QuadraticForms,
    RowSizeGroups,
    WeightFunction,
)
from mixspec.model.quadrature import build_normal_quadrature
from mixspec.model.statistics import SufficientStatistics
from mixspec.model.submodel import sum_if_shared

if TYPE_CHECKING:
    from mixspec.model.mixture_params import MixtureParams

# Below this derivative of a row's log-likelihood in ν, a typical squared distance is over a
# hundred times its expectation.
_MIN_DF_GRADIENT = -2.5


class GaussianFamily(Family):
    """Normal components."""

    has_heavy_tails = False
    words = "Gaussian"
    display_symbols = (r"\mathcal{N}", "N")
    has_mixing_quadrature = True

    def log_density(self, distances: np.ndarray, sizes: np.ndarray, **values: Any) -> np.ndarray:
        return -0.5 * (distances + sizes * np.log(2 * np.pi))

    def draw_scales(self, size: int, rng: np.random.Generator, **values: Any) -> np.ndarray:
        return np.ones(size)

    def compute_tail_probability(
        self, distances: np.ndarray, sizes: np.ndarray, **values: Any
    ) -> np.ndarray:
        return scipy.special.chdtrc(sizes, distances)

    def build_mixing_quadrature(
        self, forms: QuadraticForms, family_params: Params, node_count: int
    ) -> MixingQuadrature:
        return MixingQuadrature(
            log_densities=self.log_density(forms.distances, forms.sizes) - 0.5 * forms.logdet,
            precision_nodes=np.ones((1, 1, 1, 1)),
            skew_nodes=None,
            log_weights=np.zeros((1, 1, 1, 1)),
            compute_statistics=lambda node_responsibilities, skew_derivative: None,
        )

    def compute_predictive_cdf(
        self, thresholds: np.ndarray, distances: np.ndarray, sizes: np.ndarray, /, **values: Any
    ) -> np.ndarray:
        return scipy.special.ndtr(thresholds)

    def compute_log_density_and_weights(
        self,
        distances: np.ndarray,
        offset: np.ndarray,
        size_groups: RowSizeGroups,
        family_params: Params,
    ) -> tuple[np.ndarray, WeightFunction]:
        distances *= -0.5
        log_normalizers = 0.5 * np.log(2 * np.pi) * size_groups.unique_sizes
        distances += offset - size_groups.expand_to_rows(log_normalizers)
        return distances, lambda responsibilities: (responsibilities, None)


class StudentTFamily(Family):
    """t components."""

    display_symbols = (r"t_{\mathrm{df}}", "t")
    has_mixing_quadrature = True
    parameters: ClassVar = {
        "df": Parameter(
            low=1.0,
            high=200.0,
            first=10.0,
            meaning="weight of the tails",
            gaussian=200.0,
            typical=(3, 8),
            fixed=(0.01, 1e6, "fixed degrees of freedom must be positive, from 0.01 to 1e6"),
            at_bounds=("very heavy tails", "as good as Gaussian"),
            plural="The degrees of freedom",
        )
    }

    @classmethod
    def describe_distribution(cls, setting: SettingSpec) -> str:
        sharing = str(dict(setting.parameters)["df"])
        qualifier = {"g": "each with its own", "common": "with shared"}.get(sharing, "with fixed")
        return f"{cls.words or 't'}, {qualifier} degrees of freedom"

    def log_density(self, distances: np.ndarray, sizes: np.ndarray, **values: Any) -> np.ndarray:
        df = values["df"]
        return _compute_t_log_constant(df, sizes) - 0.5 * (df + sizes) * np.log(df + distances)

    def draw_scales(self, size: int, rng: np.random.Generator, **values: Any) -> np.ndarray:
        return np.sqrt(values["df"] / np.maximum(rng.chisquare(values["df"], size), 1e-60))

    def compute_tail_probability(
        self, distances: np.ndarray, sizes: np.ndarray, **values: Any
    ) -> np.ndarray:
        return scipy.special.fdtrc(sizes, values["df"], distances / sizes)

    def compute_predictive_cdf(
        self, thresholds: np.ndarray, distances: np.ndarray, sizes: np.ndarray, /, **values: Any
    ) -> np.ndarray:
        df = values["df"] + sizes
        return scipy.special.stdtr(df, thresholds * np.sqrt(df / (values["df"] + distances)))

    def _compute_min_df(self, row_counts: np.ndarray) -> np.ndarray:
        """Return the ν under which a component of `row_counts` rows has an unbounded likelihood.

        The factors can interpolate q + 1 rows. As the uniquenesses shrink, those gain p − q each
        and the others lose ν + q each.
        """
        n_factors = self.n_factors
        total_gain = (n_factors + 1) * (self.layout.n_features - n_factors)
        return total_gain / np.maximum(row_counts - n_factors - 1, 1)

    def initialize_params(self, statistics: SufficientStatistics) -> Params:
        """Start ν high enough that EM does not converge at once to a singularity."""
        min_df = self._compute_min_df(statistics.counts).max(axis=1, keepdims=True)
        initial_df = np.maximum(self.parameters["df"].first, 2 * min_df)
        return self.project_params({"df": initial_df}, len(initial_df))

    def detect_degenerate_components(
        self, params: Params, row_counts: np.ndarray, family_statistic: np.ndarray
    ) -> np.ndarray | bool:
        """Detect components that stopped near a singularity only because precision ran out.

        Nearly all their rows then lie far out in the tails, so that a row's log-likelihood has a
        large negative derivative in ν. At a true maximum that derivative is 0 or small.
        """
        df = self.get_param_values(params, len(row_counts))["df"]
        is_unbounded = (df < self._compute_min_df(row_counts)) & (row_counts > self.n_factors + 2)
        has_steep_gradient = family_statistic / df < _MIN_DF_GRADIENT
        return is_unbounded & has_steep_gradient & (self.layout.observation_index is None)

    def compute_log_density_and_weights(
        self,
        distances: np.ndarray,
        offset: np.ndarray,
        size_groups: RowSizeGroups,
        family_params: Params,
    ) -> tuple[np.ndarray, WeightFunction]:
        # Given a row, u is gamma with shape (ν + size) / 2 and rate (ν + distance) / 2.
        df = family_params["df"][..., None]
        gamma_shapes = 0.5 * (df + size_groups.unique_sizes)
        row_shapes = size_groups.expand_to_rows(gamma_shapes)
        shifted_distances = np.add(distances, df, out=distances)
        log_shifted_distances = np.log(shifted_distances)
        log_densities = log_shifted_distances * -row_shapes
        log_constants = _compute_t_log_constant(df, size_groups.unique_sizes)
        log_densities += offset + size_groups.expand_to_rows(log_constants)

        def compute_weights(responsibilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            scaled_responsibilities = responsibilities / shifted_distances
            weights = scaled_responsibilities * (2 * row_shapes)
            counts = size_groups.sum_by_size(responsibilities)

            digammas = scipy.special.digamma(gamma_shapes) - scipy.special.digamma(0.5 * df)
            twice_gradient = np.vecdot(counts, digammas + np.log(df) + 1)
            twice_gradient -= np.vecdot(responsibilities, log_shifted_distances)
            twice_gradient -= weights.sum(axis=-1)

            trigammas = _approximate_trigamma(gamma_shapes) - _approximate_trigamma(0.5 * df)
            hessian_terms = np.vecdot(counts, 0.5 * trigammas + 1 / df)
            reciprocals = np.reciprocal(shifted_distances, out=shifted_distances)
            hessian_terms += np.vecdot(weights, reciprocals)
            hessian = 0.5 * hessian_terms - scaled_responsibilities.sum(axis=-1)

            derivatives = np.empty((*hessian.shape, 2))  # first and second, in log ν
            derivatives[..., 0] = 0.5 * twice_gradient * df[..., 0]
            derivatives[..., 1] = hessian * df[..., 0] ** 2 + derivatives[..., 0]
            return weights, derivatives

        return log_densities, compute_weights

    def build_mixing_quadrature(
        self, forms: QuadraticForms, family_params: Params, node_count: int
    ) -> MixingQuadrature:
        if not node_count:
            return super().build_mixing_quadrature(forms, family_params, node_count)

        def compute_log_densities(df: np.ndarray) -> np.ndarray:
            return self.log_density(forms.distances, forms.sizes, df=df) - 0.5 * forms.logdet

        df = family_params["df"][..., None]
        log_densities = compute_log_densities(df)
        precision_nodes, log_weights = build_gamma_quadrature(
            df, forms.distances, forms.sizes, node_count
        )

        def compute_statistics(
            node_responsibilities: np.ndarray, skew_derivative: np.ndarray | None
        ) -> np.ndarray:
            return compute_df_statistics(
                compute_log_densities,
                df,
                log_densities,
                precision_nodes,
                log_weights,
                node_responsibilities,
            )

        return MixingQuadrature(
            log_densities=log_densities,
            precision_nodes=precision_nodes,
            skew_nodes=None,
            log_weights=log_weights,
            compute_statistics=compute_statistics,
        )

    def compute_expansion_factors(
        self,
        params: Params,
        statistics: SufficientStatistics,
        component_axis_size: int,
        compute_prior_terms: PriorTermsFunction,
    ) -> np.ndarray | None:
        """Return the inverse of the mean weight, for each free scale of the covariances.

        Multiplying Σ by it keeps EM monotone, and makes it many times faster when p is large (Liu,
        Rubin and Wu, 1998). With a prior, the factor is the positive root c of
        (Σ ν z u) c² − (Σ ν z − pseudo-observations) c − trace = 0.
        """
        df = self.get_param_values(params, len(statistics.counts))["df"]
        pseudo_observation_count, prior_traces = compute_prior_terms()
        weights = statistics.weights
        if weights.ndim > 2:
            weights = weights.sum(axis=2)
        scaled_weights = df * weights
        scaled_counts = df * statistics.counts - pseudo_observation_count
        quadratic = sum_if_shared(scaled_weights, component_axis_size)
        linear = sum_if_shared(scaled_counts, component_axis_size)
        constant = sum_if_shared(prior_traces + 0 * scaled_weights, component_axis_size)
        return (linear + np.sqrt(linear * linear + 4 * constant * quadratic)) / (2 * quadratic)

    def whiten_differences(
        self, differences: list[np.ndarray], mixture: MixtureParams, n_rows: float
    ) -> list:
        return [
            difference * np.sqrt(n_rows / mixture.family_params["df"]) for difference in differences
        ]


class _ContaminationSums(NamedTuple):
    """Sums over the rows of z v, z v × distance, z v × size and z, where v = P(bad point)."""

    bad_counts: np.ndarray
    bad_distances: np.ndarray
    bad_sizes: np.ndarray
    counts: np.ndarray

    @classmethod
    def from_stacked(cls, family_statistics: np.ndarray) -> _ContaminationSums:
        """Split `family_statistics`, (batch, G or 1, 4), along its last axis."""
        return cls(*family_statistics.transpose(2, 0, 1))


class ContaminatedGaussianFamily(Family):
    """α N(μ, Σ) + (1 − α) N(μ, ηΣ): good points and bad ones (Punzo and McNicholas, 2016)."""

    classifies_outliers = True
    words = "Gaussian with a share of bad points"
    display_symbols = (r"\mathrm{CN}", "CN")
    display_definition = (
        r"\mathrm{CN}(y;\ \mu,\ \Sigma) = \alpha\, \mathcal{N}(y;\ \mu,\ \Sigma)"
        r" + (1 - \alpha)\, \mathcal{N}(y;\ \mu,\ \eta \Sigma)",
        "CN(y; μ, Σ) = α N(y; μ, Σ) + (1 − α) N(y; μ, η Σ)",
    )
    parameters: ClassVar = {
        "alpha": Parameter(
            low=0.5,
            high=0.999,
            first=0.9,
            meaning="share of good points",
            gaussian=0.999,
            typical=(0.85, 0.95),
            fixed=(0.5, 1 - 1e-9, "alpha is the share of good points, from 0.5 to under 1"),
            at_bounds=("half of the points count as bad", "no point counts as bad"),
        ),
        "eta": Parameter(
            low=1.001,
            high=1e4,
            first=5.0,
            meaning="spread of bad points",
            gaussian=1.001,
            typical=(5, 15),
            fixed=(1 + 1e-9, 1e9, "eta inflates the bad points' covariance, so it must exceed 1"),
            at_bounds=("as good as Gaussian", "the bad points are gross; try `noise ~ uniform`"),
        ),
    }

    @classmethod
    def describe_parameters(cls, setting: SettingSpec) -> str:
        def describe_estimation(sharing_or_value: str | float) -> str:
            if not isinstance(sharing_or_value, str):
                return f"fixed at {format_number(sharing_or_value)}"
            if sharing_or_value == "g":
                return "estimated for each component"
            return "estimated once for all components"

        parameters = dict(setting.parameters)
        alpha = describe_estimation(parameters["alpha"])
        eta = describe_estimation(parameters["eta"])
        return (
            f"The share of good points, α, is {alpha}. Bad points have the same mean and η times "
            f"the covariance; η is {eta}."
        )

    @staticmethod
    def _compute_bad_log_odds(
        distances: np.ndarray, sizes: np.ndarray, alpha: np.ndarray, eta: np.ndarray
    ) -> np.ndarray:
        """Return the posterior log-odds that a row is a bad point."""
        prior_log_odds = np.log1p(-alpha) - np.log(alpha)
        return prior_log_odds + 0.5 * (distances * (1 - 1 / eta) - sizes * np.log(eta))

    def log_density(self, distances: np.ndarray, sizes: np.ndarray, **values: Any) -> np.ndarray:
        # Factor out the bad points' density, which dominates at large distances.
        log_odds = self._compute_bad_log_odds(distances, sizes, **values)
        eta = values["eta"]
        bad_deviance = distances / eta + sizes * np.log(2 * np.pi * eta)
        return np.logaddexp(0, -log_odds) - 0.5 * bad_deviance + np.log1p(-values["alpha"])

    def draw_scales(self, size: int, rng: np.random.Generator, **values: Any) -> np.ndarray:
        return np.where(rng.random(size) < values["alpha"], 1.0, np.sqrt(values["eta"]))

    def compute_tail_probability(
        self, distances: np.ndarray, sizes: np.ndarray, **values: Any
    ) -> np.ndarray:
        good_tail = scipy.special.chdtrc(sizes, distances)
        bad_tail = scipy.special.chdtrc(sizes, distances / values["eta"])
        return values["alpha"] * good_tail + (1 - values["alpha"]) * bad_tail

    def detect_outliers(
        self, distances: np.ndarray, sizes: np.ndarray, significance_level: float, /, **values: Any
    ) -> np.ndarray:
        return self._compute_bad_log_odds(distances, sizes, **values) > 0

    def compute_log_density_and_weights(
        self,
        distances: np.ndarray,
        offset: np.ndarray,
        size_groups: RowSizeGroups,
        family_params: Params,
    ) -> tuple[np.ndarray, WeightFunction]:
        param_values = {name: values[..., None] for name, values in family_params.items()}
        sizes = size_groups.expand_to_rows(size_groups.unique_sizes)

        def compute_weights(responsibilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            log_odds = self._compute_bad_log_odds(distances, sizes, **param_values)
            bad_responsibilities = responsibilities * scipy.special.expit(log_odds)
            weights = responsibilities - bad_responsibilities * (1 - 1 / param_values["eta"])
            sums = _ContaminationSums(
                bad_counts=bad_responsibilities.sum(axis=-1),
                bad_distances=np.vecdot(bad_responsibilities, distances),
                bad_sizes=(bad_responsibilities * sizes).sum(axis=-1),
                counts=responsibilities.sum(axis=-1),
            )
            return weights, np.stack(sums, axis=-1)

        return self.log_density(distances, sizes, **param_values) + offset, compute_weights

    def compute_score(
        self, mixture: MixtureParams, statistics: SufficientStatistics
    ) -> list[np.ndarray]:
        sums = _ContaminationSums.from_stacked(statistics.family_statistics)
        family_params = mixture.family_params
        gradients = {
            "alpha": sums.counts - sums.bad_counts / (1 - family_params["alpha"]),
            "eta": 0.5 * (sums.bad_distances / family_params["eta"] - sums.bad_sizes),
        }
        return [
            sum_if_shared(gradients[name], axis_size)
            for name, axis_size in self.component_axis_sizes.items()
        ]

    def update_params(self, params: Params, statistics: SufficientStatistics) -> Params:
        """Maximise Q over α, and over η with μ and Σ as they were in the E-step."""

        def pool_sums(name: str) -> _ContaminationSums:
            axis_size = self.component_axis_sizes.get(name, 0)
            return _ContaminationSums.from_stacked(
                sum_if_shared(statistics.family_statistics, axis_size)
            )

        alpha_sums = pool_sums("alpha")
        eta_sums = pool_sums("eta")
        maximizers = {
            "alpha": 1 - alpha_sums.bad_counts / alpha_sums.counts,
            "eta": eta_sums.bad_distances / (eta_sums.bad_sizes + 1e-300),
        }
        return self.project_params(maximizers, len(statistics.counts))


def build_gamma_quadrature(
    df: np.ndarray, distances: np.ndarray, sizes: np.ndarray, node_count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and log weights, (n_nodes, ...), for a t's u given the uncensored values.

    The nodes are the quantiles of u's gamma posterior at the Gauss-Hermite points.
    """
    normal_nodes, log_weights = build_normal_quadrature(1, node_count)
    probabilities = scipy.special.ndtr(normal_nodes)[..., None, None]
    unique_sizes, size_indices = np.unique(sizes, return_inverse=True)
    quantiles_by_size = scipy.special.gammaincinv((df + unique_sizes) / 2, probabilities)
    size_indices = np.broadcast_to(
        size_indices.reshape(sizes.shape), (1, len(df), 1, sizes.shape[-1])
    )
    precision_nodes = 2 * np.take_along_axis(quantiles_by_size, size_indices, -1) / (df + distances)
    return precision_nodes, log_weights[:, None, None, None]


def compute_df_statistics(
    compute_log_densities: Callable[[np.ndarray], np.ndarray],
    df: np.ndarray,
    log_densities: np.ndarray,
    precision_nodes: np.ndarray,
    log_weights: np.ndarray,
    node_responsibilities: np.ndarray,
) -> np.ndarray:
    """Return the first and second derivative of the log-likelihood in log ν, (batch, G, 2).

    The first is that of the uncensored values' `log_densities`, plus the change that the censored
    values make to the expected derivative of u's log-density. `node_responsibilities` is z times
    the nodes' posterior weights, (n_nodes, batch, G, n_rows).
    """
    step = LOG_DIFFERENCE_STEP
    change_up = compute_log_densities(df * np.exp(step)) - log_densities
    change_down = compute_log_densities(df * np.exp(-step)) - log_densities
    responsibilities = node_responsibilities.sum(axis=0)
    node_gradients = 0.5 * df * (np.log(precision_nodes) - precision_nodes)
    weight_changes = node_responsibilities / responsibilities - np.exp(log_weights)
    row_gradients = (change_up - change_down) / (2 * step) + (node_gradients * weight_changes).sum(
        axis=0
    )
    difference_hessian = np.vecdot(responsibilities, change_up + change_down) / step**2
    outer_product_hessian = -np.vecdot(responsibilities, row_gradients**2)
    hessian = np.minimum(difference_hessian, outer_product_hessian)
    return np.stack([np.vecdot(responsibilities, row_gradients), hessian], axis=-1)


def _compute_t_log_constant(df: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the log of the factor before (ν + distance)^(−(ν + size) / 2) in a t density."""
    log_gamma_ratio = scipy.special.gammaln(0.5 * (df + sizes)) - scipy.special.gammaln(0.5 * df)
    return log_gamma_ratio - 0.5 * sizes * np.log(np.pi) + 0.5 * df * np.log(df)


def _approximate_trigamma(x: np.ndarray) -> np.ndarray:
    """Apply two recurrences and the asymptotic series, 20 times faster than SciPy's trigamma.

    The accuracy is sufficient for the Hessian of a Newton step.
    """
    inverse = 1 / (x + 2)
    series = inverse * (1 + inverse * (0.5 + inverse * (1 / 6 - inverse * inverse / 30)))
    return 1 / (x * x) + 1 / ((x + 1) * (x + 1)) + series


registry.families.update(
    gaussian=GaussianFamily, t=StudentTFamily, contaminated=ContaminatedGaussianFamily
)
