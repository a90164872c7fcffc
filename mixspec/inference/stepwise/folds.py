"""Assign rows, or whole groups of them, to folds that are stratified by class."""

from collections.abc import Iterator

import numpy as np


def iter_test_counts(
    class_codes: np.ndarray, frequencies: np.ndarray, n_folds: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield, for each stratified fold, how many copies of each row it holds out.

    A row has `frequencies` copies. These are shuffled by row and sorted by class, and copy k is in
    fold k % n_folds.
    """
    order = rng.permutation(len(class_codes))
    order = order[np.argsort(class_codes[order], kind="stable")]
    first_copy_indices = np.empty(len(class_codes), np.int64)
    first_copy_indices[order] = frequencies[order].cumsum() - frequencies[order]
    for fold in range(n_folds):
        first_offsets = (fold - first_copy_indices) % n_folds
        yield (frequencies - first_offsets + n_folds - 1) // n_folds


def assign_group_folds(
    class_codes: np.ndarray, group_indices: np.ndarray, n_folds: int, rng: np.random.Generator
) -> np.ndarray:
    """Return each row's fold, which all rows of its group share.

    The groups are shuffled and sorted by the rarest class that they hold, and group k is in fold
    k % n_folds. So the few groups of a rare class lie in different folds.
    """
    group_codes = np.unique(group_indices, return_inverse=True)[1]
    has_class = np.zeros((group_codes.max() + 1, class_codes.max() + 1), bool)
    has_class[group_codes, class_codes] = True
    classes_by_rarity = np.argsort(has_class.sum(axis=0), kind="stable")
    rarest_class_ranks = has_class[:, classes_by_rarity].argmax(axis=1)
    order = rng.permutation(len(has_class))
    order = order[np.argsort(rarest_class_ranks[order], kind="stable")]
    return np.argsort(order)[group_codes] % n_folds
