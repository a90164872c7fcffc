"""The features that starts cluster: imputed, winsorized, and scaled in several ways."""

from functools import cached_property

import numpy as np

from mixspec.data.model_data import ColumnScaling, ModelData, compute_sorted_quantiles
from mixspec.engine.em.kernel_cache import KernelCache
from mixspec.model import linalg
from mixspec.model.mixture import MixtureModel

# A gross outlier lies outside the central 96% of its column by this multiple of that range.
_OUTLIER_FENCE = 3.0
_MAX_PRINCIPAL_COMPONENTS = 40
_MAX_SUBJECT_SUMMARIES = 10
_MAX_FEATURES = 200
_IMPUTATION_ITERATIONS = 5
_MAX_IMPUTATION_RANK = 5
_MAX_EXACT_PCA_SIZE = 500


def get_initialization_features(
    kernel_cache: KernelCache, model: MixtureModel
) -> InitializationFeatures:
    """Return the cached features from which the starts of `model` are made."""
    latent_cache = kernel_cache.get_latent_cache(model)
    model_data = latent_cache.model_data
    if model_data.is_on_grid:
        return latent_cache.get_or_compute("features", lambda: InitializationFeatures(model_data))
    return latent_cache.get_or_compute(
        ("features", model.search_hints.features_key),
        lambda: InitializationFeatures(_summarize_subjects(model_data, model)),
    )


def _summarize_subjects(model_data: ModelData, model: MixtureModel) -> ModelData:
    """Describe each subject by the ridge coefficients of its residuals from a pooled regression."""
    index = model_data.observation_index
    scale = model_data.scaling.scale[index.column_indices]
    column_indicators = index.column_indices == np.arange(len(model_data.scaling.scale))[:, None]
    regressors = np.vstack(
        [
            column_indicators,
            model.mean.build_initialization_features() / scale,
            model.structure.build_initialization_features() / scale,
        ]
    )
    weights = np.full(len(index), 1 / len(index))
    pooled_basis = linalg.run_gram_schmidt(regressors, weights)[0]
    residuals = model_data.observed_values / scale
    residuals = residuals - (residuals * weights) @ pooled_basis.T @ pooled_basis

    # A regressor that is constant within subjects adds nothing to a subject's intercept.
    subject_means = index.sum_by_subject(regressors) / index.subject_sizes
    deviations = regressors - index.repeat_by_subject(subject_means)
    is_varying = np.vecdot(deviations, deviations) > 1e-10 * np.vecdot(regressors, regressors)
    is_informative = is_varying | (index.subject_sizes.max() == 1)
    subject_regressors = np.vstack([column_indicators, regressors[is_informative]])
    basis = linalg.run_gram_schmidt(subject_regressors, weights)[0][:_MAX_SUBJECT_SUMMARIES]

    ridge = 0.5 * np.eye(len(basis))
    grams = np.moveaxis(index.sum_by_subject(basis[:, None] * basis), -1, 0) + ridge
    projections = index.sum_by_subject(residuals[:, None] * basis).mT
    coefficients = np.vecdot(linalg.invert_with_logdet(grams)[0], projections[:, :, None])
    std = coefficients[0].std(axis=0) + 1e-12
    scaling = ColumnScaling(np.zeros(len(basis)), std, 1e-8 * std**2)
    return ModelData(coefficients, scaling, model_data.weights, model_data.known)


class InitializationFeatures:
    """Feature arrays (n_datasets, n_rows, k): centred, and invariant to the column order."""

    def __init__(self, model_data: ModelData) -> None:
        self.model_data = model_data
        self.partition_cache: dict[tuple, np.ndarray] = {}
        n_datasets, n_rows, n_features = model_data.values.shape
        if model_data.weights is None:
            self.row_weights = np.ones(n_rows)
        else:
            self.row_weights = model_data.weights / model_data.weights.mean()

        values = model_data.values - model_data.scaling.center
        sorted_values = np.sort(values.swapaxes(0, 1).reshape(n_rows, -1), axis=0)
        trim_fraction = min(0.25, max(0.02, 1 / max(n_rows - 1, 1)))
        quantiles = compute_sorted_quantiles(sorted_values, [trim_fraction, 1 - trim_fraction])
        self.trimmed_range = quantiles.reshape(2, n_datasets, 1, n_features)
        lower, upper = self.trimmed_range
        margin = _OUTLIER_FENCE * np.maximum(upper - lower, model_data.scaling.scale)
        winsorized = np.clip(values, lower - margin, upper + margin)
        #: Rows with a value beyond the fences, (n_datasets, n_rows).
        self.is_gross_outlier = (np.abs(values - winsorized) > 0).any(axis=2)
        self.winsorized_values = self._center_columns(winsorized)

    def _compute_column_means(self, values: np.ndarray) -> np.ndarray:
        weights = self.row_weights[:, None]
        if self.model_data.has_missing:
            weights = weights * ~self.model_data.missing_mask
        sums = (np.nan_to_num(values) * weights).sum(axis=1, keepdims=True)
        return sums / (weights.sum(axis=0) + 1e-300)

    def _center_columns(self, values: np.ndarray) -> np.ndarray:
        return np.nan_to_num(values - self._compute_column_means(values))

    def _build_features(self, centered: np.ndarray, standardize: bool = True) -> np.ndarray:
        """Scale the columns, impute missing values, and keep no more features than rows."""
        variances = self._compute_column_means(centered**2)
        if not standardize:
            variances = variances.mean(axis=2, keepdims=True)
        features = centered / np.sqrt(variances + 1e-300)
        _, n_rows, n_features = features.shape
        if self.model_data.has_missing and n_features > 1:
            features = self._impute_by_pca(features)
        max_features = min(n_rows, _MAX_FEATURES)
        if n_features > max_features:
            return _compute_principal_scores(features, max_features)
        return features

    def _impute_by_pca(self, features: np.ndarray) -> np.ndarray:
        """Replace the missing values by their reconstruction from the leading components."""
        rank = min(_MAX_IMPUTATION_RANK, features.shape[2] // 3 + 1)
        for _ in range(_IMPUTATION_ITERATIONS):
            scores = _compute_principal_scores(features, rank)
            squared_norms = (scores**2 + 1e-300).sum(axis=1, keepdims=True)
            loadings = (scores / squared_norms).mT @ features
            features = np.where(self.model_data.missing_mask, scores @ loadings, features)
        return features

    @cached_property
    def standardized(self) -> np.ndarray:
        """Columns of unit variance."""
        return self._build_features(self.winsorized_values)

    @cached_property
    def raw(self) -> np.ndarray:
        """Columns in their original relative scales, for models that are not scale invariant."""
        return self._build_features(self.winsorized_values, standardize=False)

    @cached_property
    def arcsinh(self) -> np.ndarray:
        """Columns with their tails compressed."""
        scaling = self.model_data.scaling
        values = (self.model_data.values - scaling.center) / scaling.scale
        return self._build_features(self._center_columns(np.arcsinh(2 * values)))

    @cached_property
    def bimodal(self) -> np.ndarray:
        """Columns weighted by their bimodality, so that unimodal ones do not dominate.

        Kurtosis minus squared skewness is 3 for a Gaussian and 1 for two points (Pearson, 1916).
        """
        lower, upper = self.trimmed_range
        values = self.model_data.values - self.model_data.scaling.center
        values = self._center_columns(np.clip(values, lower, upper))
        values /= np.sqrt(self._compute_column_means(values**2) + 1e-300)
        squares = values**2
        kurtosis = self._compute_column_means(squares**2)
        skewness = self._compute_column_means(squares * values)
        unimodality = np.maximum(kurtosis - skewness**2, 1)
        return self._build_features(values / unimodality**3, standardize=False)

    @cached_property
    def principal_scores(self) -> np.ndarray:
        """The leading principal components, each of unit variance."""
        scores = _compute_principal_scores(self.standardized, _MAX_PRINCIPAL_COMPONENTS)
        std = np.sqrt((scores**2).mean(axis=1, keepdims=True))
        return scores / np.maximum(std, 1e-3 * std[..., :1] + 1e-300)


def _compute_principal_scores(features: np.ndarray, rank: int) -> np.ndarray:
    """Return `rank` principal component scores, from the smaller of the two Gram matrices."""
    n_rows, n_features = features.shape[1:]
    if min(n_rows, n_features) > max(_MAX_EXACT_PCA_SIZE, 2 * rank):
        # Randomized subspace iteration first reduces the number of features to `rank`.
        basis = np.random.default_rng(0).standard_normal((rank, n_rows)) @ features
        for _ in range(2):
            basis = linalg.compute_orthonormal_basis((basis @ features.mT) @ features)
        return _compute_principal_scores(features @ basis.mT, rank)
    if n_features <= n_rows:
        _, eigenvectors = linalg.decompose_symmetric(features.mT @ features)
        scores = eigenvectors[:, :rank] @ features.mT
    else:
        eigenvalues, eigenvectors = linalg.decompose_symmetric(features @ features.mT)
        scores = eigenvectors[:, :rank] * np.sqrt(np.abs(eigenvalues[:, :rank, None]))
    return np.ascontiguousarray((scores * linalg.compute_canonical_signs(scores)).mT)
