"""Merge components into clusters, so that the entropy falls the most (Baudry et al., 2010)."""

import itertools

import numpy as np
import scipy

from mixspec.results.estimate import Estimate

ComponentGroups = list[tuple[int, ...]]


def sum_group_memberships(membership: np.ndarray, groups: ComponentGroups) -> np.ndarray:
    """Return the memberships of groups of components; the noise stays last."""
    noise_membership = membership[sum(map(len, groups)) :]
    return np.vstack([*(membership[list(group)].sum(axis=0) for group in groups), noise_membership])


def build_merge_hierarchy(estimate: Estimate) -> list[tuple[ComponentGroups, float]]:
    """Return the groups and their entropy, for G clusters down to one. The largest come first."""
    membership = estimate.membership
    weights = estimate.row_weights
    entropy_cache: dict[tuple[int, ...], float] = {}

    def compute_entropy(group: tuple[int, ...]) -> float:
        if group not in entropy_cache:
            group_membership = membership[list(group)].sum(axis=0).clip(max=1)
            entropy_cache[group] = float(scipy.special.entr(group_membership.round(14)) @ weights)
        return entropy_cache[group]

    n_components = estimate.model.n_components
    sizes = membership @ weights
    noise_entropy = compute_entropy((n_components,)) if len(membership) > n_components else 0.0
    hierarchy: list[ComponentGroups] = [[(component,) for component in range(n_components)]]

    def compute_entropy_reduction(pair: tuple[tuple[int, ...], tuple[int, ...]]) -> float:
        first, second = pair
        return compute_entropy(first) + compute_entropy(second) - compute_entropy(first + second)

    while len(hierarchy[-1]) > 1:
        first, second = max(itertools.combinations(hierarchy[-1], 2), key=compute_entropy_reduction)
        unmerged_groups = [group for group in hierarchy[-1] if group not in (first, second)]
        groups = [tuple(sorted(first + second)), *unmerged_groups]
        hierarchy.append(sorted(groups, key=lambda group: -sizes[list(group)].sum()))
    return [(groups, noise_entropy + sum(map(compute_entropy, groups))) for groups in hierarchy]
