"""How far two partitions of the same rows agree."""

import numpy as np
import scipy


def build_contingency_table(
    first: np.ndarray, second: np.ndarray, *, frequencies: np.ndarray | None = None
) -> np.ndarray:
    """Count the rows in each pair of classes, for labels that are whole numbers from 0.

    Each row counts as often as its entry in the integer array `frequencies`; by default once.
    """
    n_columns = int(second.max()) + 1
    counts = np.bincount(
        first * n_columns + second, frequencies, (int(first.max()) + 1) * n_columns
    )
    return counts.astype(np.int64, copy=False).reshape(-1, n_columns)


def _count_pairs(tables: np.ndarray) -> list[np.ndarray]:
    """Count the pairs of rows that are together in both partitions, the first, and the second."""
    cell_and_margin_counts = (
        tables.reshape(*tables.shape[:-2], -1),
        tables.sum(axis=-1),
        tables.sum(axis=-2),
    )
    return [(counts * (counts - 1.0)).sum(axis=-1) / 2 for counts in cell_and_margin_counts]


def compute_fowlkes_mallows(tables: np.ndarray) -> np.ndarray:
    """Return the index of Fowlkes and Mallows (1983) for cross tables, over any leading axes."""
    joint_pairs, first_pairs, second_pairs = _count_pairs(tables)
    return joint_pairs / np.sqrt(np.maximum(first_pairs * second_pairs, 1))


def compute_pair_counting_scores(table: np.ndarray) -> dict[str, float]:
    """Return the adjusted Rand (Hubert and Arabie, 1985), Rand and Fowlkes-Mallows indices."""
    joint_pairs, first_pairs, second_pairs = map(float, _count_pairs(table))
    n_rows = float(table.sum())
    ari = 1.0
    rand = 1.0
    if not joint_pairs == first_pairs == second_pairs:
        total_pairs = n_rows * (n_rows - 1) / 2
        expected_pairs = first_pairs * second_pairs / total_pairs
        ari = (joint_pairs - expected_pairs) / ((first_pairs + second_pairs) / 2 - expected_pairs)
        rand = 1 + (2 * joint_pairs - first_pairs - second_pairs) / total_pairs
    return {"ari": ari, "rand": rand, "fowlkes_mallows": float(compute_fowlkes_mallows(table))}


def compute_adjusted_rand(
    first: np.ndarray, second: np.ndarray, *, frequencies: np.ndarray | None = None
) -> float:
    """Return the adjusted Rand index of two arrays of whole numbers from 0."""
    return compute_pair_counting_scores(
        build_contingency_table(first, second, frequencies=frequencies)
    )["ari"]


def compute_error_rate(table: np.ndarray) -> float:
    """Return the share of rows that the best one-to-one matching of classes misplaces."""
    matched_count = table[scipy.optimize.linear_sum_assignment(table, maximize=True)].sum()
    return float(1 - matched_count / table.sum())
