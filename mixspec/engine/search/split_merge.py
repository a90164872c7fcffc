"""Partitions near a fitted one, (n_datasets, G + noise, n_rows), to escape a local maximum."""

import numpy as np

from mixspec.engine.em.kernel_cache import KernelCache
from mixspec.engine.estep.responsibilities import RowPosterior
from mixspec.engine.search.initialization import (
    build_starts_from_partitions,
    make_task_rng,
    sample_categorical,
)
from mixspec.engine.search.initialization_features import (
    InitializationFeatures,
    get_initialization_features,
)
from mixspec.engine.search.policy import SEARCH_POLICY
from mixspec.model.blocks import Params
from mixspec.model.mixture import MixtureModel

_RESIZE_STREAM = 2
_MIN_NEW_CLUSTER_ROWS = 8

# The methods of `split_component`, which successive variants take in this order.
_SPLIT_METHODS = ("principal_axis", "radius", "new_cluster")


def split_component(
    features: InitializationFeatures,
    dataset_indices: np.ndarray,
    posterior: RowPosterior,
    empty_component: int | np.ndarray,
    n_components: int,
    variant: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return memberships in which `empty_component` has rows of the other components.

    By `variant`, a random component is split along its principal axis, or into core and tails;
    or a new cluster takes the neighbours of a row with a low density.
    """
    method = _SPLIT_METHODS[variant % len(_SPLIT_METHODS)]
    membership = posterior.membership.copy()
    run_indices = np.arange(len(dataset_indices))
    values = features.standardized
    if len(values) > 1:
        values = values[dataset_indices]

    if method == "new_cluster":
        is_moved = _select_new_cluster_rows(
            values, features.row_weights, posterior.log_density, n_components, rng
        )
        membership *= ~is_moved[:, None]
        membership[run_indices, empty_component] = is_moved
        return membership

    weights = membership[:, :n_components] * features.row_weights
    parent = sample_categorical(np.sqrt(weights.sum(axis=2)), rng.random())
    parent_weights = weights[run_indices, parent][:, None]
    parent_weights = parent_weights / (parent_weights.sum(axis=2, keepdims=True) + 1e-300)
    centered = values - parent_weights @ values
    if method == "principal_axis":  # a few power iterations from random scores
        scores = rng.standard_normal(parent_weights.shape[2])[:, None]
        for _ in range(rng.integers(1, 4)):
            scores = centered @ (centered.mT @ (parent_weights.mT * scores))
    else:
        scores = np.log(np.vecdot(centered, centered)[..., None] + 1e-9)
    is_moved = (scores > parent_weights @ scores)[..., 0]
    membership[run_indices, empty_component] = membership[run_indices, parent] * is_moved
    membership[run_indices, parent] *= ~is_moved
    return membership


def _select_new_cluster_rows(
    values: np.ndarray,
    row_weights: np.ndarray,
    log_density: np.ndarray,
    n_components: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return a mask (batch, n_rows) of the nearest neighbours of a random row of low density."""
    batch_size, n_rows = log_density.shape
    density_deficit = np.median(log_density, axis=1, keepdims=True) - log_density
    seed_weights = np.clip(density_deficit, 0.1, 30) ** 2 * row_weights
    seed_rows = sample_categorical(seed_weights, rng.random())
    seed_values = values[np.arange(batch_size) % len(values), seed_rows]
    distances = ((values - seed_values[:, None]) ** 2).sum(axis=2)
    random_size = n_rows / n_components * 0.4 * rng.random() ** 2
    cluster_size = int(np.clip(random_size, _MIN_NEW_CLUSTER_ROWS, n_rows // 2))
    return distances <= np.partition(distances, cluster_size, axis=1)[:, cluster_size, None]


def remove_component(membership: np.ndarray, component: int | np.ndarray) -> np.ndarray:
    """Set the memberships of `component` to 0, and renormalize each row that has others."""
    membership = membership.copy()
    membership[np.arange(len(membership)), component] = 0.0
    return membership / (membership.sum(axis=1, keepdims=True) + 1e-300)


def adjust_partition_size(
    features: InitializationFeatures,
    dataset_indices: np.ndarray,
    posterior: RowPosterior,
    source_n_components: int,
    target_n_components: int,
    variant: int,
    seed: int,
) -> np.ndarray:
    """Split or remove components of `posterior`, until there are `target_n_components`."""
    membership = posterior.membership
    n_rows = membership.shape[2]
    rng = make_task_rng(seed, _RESIZE_STREAM, target_n_components, variant)
    for n_components in range(source_n_components, target_n_components):
        components = membership[:, :n_components]
        empty_component = 0 * membership[:, :1]
        noise = membership[:, n_components:]
        extended = np.concatenate([components, empty_component, noise], axis=1)
        membership = split_component(
            features,
            dataset_indices,
            RowPosterior(extended, posterior.log_density),
            empty_component=n_components,
            n_components=n_components + 1,
            variant=variant,
            rng=rng,
        )
    for n_components in range(source_n_components, target_n_components, -1):
        order_by_size = np.argsort(membership[:, :n_components].sum(axis=2))
        removed = order_by_size[:, variant % n_components]
        is_retained = np.arange(membership.shape[1]) != removed[:, None]
        membership = remove_component(membership, removed)[is_retained]
        membership = membership.reshape(len(dataset_indices), -1, n_rows)
    return membership


def build_starts_from_fit(
    kernel_cache: KernelCache,
    model: MixtureModel,
    posterior: RowPosterior,
    source_n_components: int,
    dataset_indices: np.ndarray,
    n_variants: int,
    seed: int,
    keep_component_order: bool = False,
) -> Params:
    """Return starts from another fit's `posterior`: one, or up to `n_variants` if G differs."""
    target_n_components = model.n_components
    if target_n_components == source_n_components:
        partitions = [posterior.membership]
    elif target_n_components == 1 < source_n_components:
        partitions = [np.ones_like(posterior.membership[:, :1])]
    else:
        features = get_initialization_features(kernel_cache, model)
        if target_n_components < source_n_components:
            n_variants = min(n_variants, source_n_components)
        partitions = [
            adjust_partition_size(
                features,
                dataset_indices,
                posterior,
                source_n_components,
                target_n_components,
                variant,
                seed,
            )
            for variant in range(n_variants)
        ]
    return build_starts_from_partitions(
        kernel_cache, model, partitions, dataset_indices, keep_component_order
    )


def propose_neighbor_partitions(
    features: InitializationFeatures,
    model: MixtureModel,
    dataset_indices: np.ndarray,
    posterior: RowPosterior,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """Return partitions that differ from `posterior` by one move."""
    n_components = model.n_components
    n_rows = posterior.membership.shape[2]
    # With many parameters, a component overfits each of its rows, so EM never reassigns one.
    is_high_dimensional = model.n_params > n_rows
    n_moves = SEARCH_POLICY.n_split_merge_moves
    if is_high_dimensional:
        n_moves //= 2

    partitions = []
    component_sizes = posterior.membership[:, :n_components] @ features.row_weights
    for variant in range(n_moves):  # remove one component, and split another
        removed = sample_categorical(1 / np.sqrt(component_sizes + 1), rng.random())
        reduced = RowPosterior(
            remove_component(posterior.membership, removed), posterior.log_density
        )
        partitions.append(
            split_component(features, dataset_indices, reduced, removed, n_components, variant, rng)
        )
    if not is_high_dimensional:
        return partitions

    # Rows that are left out are classified by parameters that were estimated without them.
    for fraction in SEARCH_POLICY.leave_out_fractions:
        partitions.append(posterior.membership * (rng.random(n_rows) >= fraction))
    for row_count in SEARCH_POLICY.transfer_row_counts:
        membership = posterior.membership.copy()
        is_transferred = rng.permutation(n_rows) < row_count
        shift = int(rng.integers(1, n_components))
        rotated = np.roll(membership[:, :n_components], shift, axis=1)
        np.copyto(membership[:, :n_components], rotated, where=is_transferred)
        partitions.append(membership)
    return partitions
