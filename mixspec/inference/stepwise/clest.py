"""Clest (Dudoit and Fridlyand, 2002), as McLachlan and Khan (2004, section 5) describe it.

The rows are split at random, and each part is partitioned around medoids. A diagonal linear
discriminant, trained on the larger part, predicts the clusters of the smaller. The number of
clusters is the one whose predictions beat those on uniform data by the most.
"""

import numpy as np

from mixspec.engine import TaskPool, encode_one_hot, make_task_rng
from mixspec.inference.bootstrap import BootstrapSettings
from mixspec.inference.stepwise.agreement import compute_fowlkes_mallows

# These identify random streams.
_SPLIT_STREAM_ID = 4
_REFERENCE_STREAM_ID = 5
_MAX_MEDOID_CANDIDATES = 400  # the cost of PAM is quadratic in the number of rows
_MAX_BATCH_ELEMENTS = 200_000


def _fill_missing_with_zero(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `values` with 0 for NaN, and the mask of observed entries."""
    is_observed = ~np.isnan(values)
    if is_observed.all():
        return values, is_observed
    return np.where(is_observed, values, 0.0), is_observed


def compute_pairwise_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return Euclidean distances between rows, (batch, a, b), for centred values with gaps.

    Squares over the columns that both rows observe are scaled up to all columns. Rows with no
    such column are at the average distance.
    """
    first_values, first_mask = _fill_missing_with_zero(first)
    second_values, second_mask = _fill_missing_with_zero(second)
    squares = -2 * first_values @ second_values.mT
    if first_mask.all() and second_mask.all():
        squares += np.vecdot(first_values, first_values)[:, :, None]
        squares += np.vecdot(second_values, second_values)[:, None]
    else:
        squares += first_values**2 @ second_mask.mT + first_mask @ (second_values**2).mT
        shared_counts = first_mask.astype(float) @ second_mask.mT
        squares *= first.shape[2] / np.maximum(shared_counts, 1)
        mean_square = squares.sum(axis=(1, 2)) / np.maximum((shared_counts > 0).sum(axis=(1, 2)), 1)
        squares = np.where(shared_counts > 0, squares, mean_square[:, None, None])
    return np.sqrt(np.abs(squares, out=squares), out=squares)  # rounding can leave a 0 negative


def find_medoids(distances: np.ndarray, max_clusters: int) -> list[np.ndarray]:
    """Return the medoids (batch, k) for k = 2..`max_clusters`, from `distances` (batch, n, n).

    This is Kaufman and Rousseeuw's PAM: medoids are added greedily, and then swapped.
    """
    batch_indices = np.arange(len(distances))
    medoids = []
    nearest_distances = np.full(distances.shape[:2], np.inf, distances.dtype)
    for _ in range(max_clusters):
        medoids.append(
            np.minimum(distances, nearest_distances[:, :, None]).sum(axis=1).argmin(axis=1)
        )
        nearest_distances = np.minimum(nearest_distances, distances[batch_indices, medoids[-1]])
    return [
        _swap_medoids(distances, np.column_stack(medoids[:n_clusters]))
        for n_clusters in range(2, max_clusters + 1)
    ]


def _swap_medoids(distances: np.ndarray, medoids: np.ndarray) -> np.ndarray:
    """Make the best swap of a medoid for another row, until none lowers the total distance."""
    active_runs = np.arange(len(distances))
    n_clusters = medoids.shape[1]
    while len(active_runs):
        medoid_distances = np.take_along_axis(distances, medoids[active_runs, :, None], axis=1)
        nearest, second_nearest = np.sort(medoid_distances, axis=1)[:, :2].swapaxes(0, 1)
        memberships = encode_one_hot(medoid_distances.argmin(axis=1), n_clusters).astype(
            distances.dtype
        )
        # A row joins the new medoid, or else its nearest one; its second if the nearest is removed.
        swap_costs = (1 - memberships) @ np.minimum(distances, nearest[:, :, None])
        swap_costs += memberships @ np.minimum(distances, second_nearest[:, :, None])
        swap_costs = swap_costs.reshape(len(active_runs), -1)
        is_improved = swap_costs.min(axis=1) < (1 - 1e-5) * nearest.sum(axis=1)
        removed_indices, added_rows = np.divmod(
            swap_costs.argmin(axis=1)[is_improved], distances.shape[1]
        )
        active_runs = active_runs[is_improved]
        distances = distances if is_improved.all() else distances[is_improved]
        medoids[active_runs, removed_indices] = added_rows
    return medoids


def _partition_around_medoids(values: np.ndarray, max_clusters: int) -> list[np.ndarray]:
    """Label shuffled rows (batch, n, p) by nearest medoid, for 2 to `max_clusters` clusters."""
    candidates = values[:, : max(_MAX_MEDOID_CANDIDATES, 4 * max_clusters)]
    distances = compute_pairwise_distances(candidates, candidates).astype(np.float32)
    return [
        compute_pairwise_distances(
            np.take_along_axis(candidates, medoids[..., None], axis=1), values
        ).argmin(axis=1)
        for medoids in find_medoids(distances, max_clusters)
    ]


def classify_by_diagonal_lda(
    training: np.ndarray, memberships: np.ndarray, test: np.ndarray
) -> np.ndarray:
    """Classify `test` rows by the class means and pooled variances of the `training` rows."""
    values, is_observed = _fill_missing_with_zero(training)
    test_values, is_test_observed = _fill_missing_with_zero(test)
    means = memberships @ values / np.maximum(memberships @ is_observed, 1)
    sums_of_squares = (((values - memberships.mT @ means) * is_observed) ** 2).sum(
        axis=1, keepdims=True
    )
    observed_counts = is_observed.sum(axis=1, keepdims=True)
    # A column that is constant within every class decides alone; the floor keeps that finite.
    precision_means = (
        means
        * observed_counts
        / (sums_of_squares + 1e-12 * (values**2).sum(axis=1, keepdims=True) + 1e-200)
    )
    scores = (
        precision_means @ test_values.mT - 0.5 * (precision_means * means) @ is_test_observed.mT
    )
    return np.where(memberships.any(axis=2, keepdims=True), scores, -np.inf).argmax(axis=1)


def _split_rows(
    n_rows: int, split_count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return shuffled training and test indices, (`split_count`, rows), in the ratio 2:1."""
    orders = np.array([rng.permutation(n_rows) for _ in range(split_count)])
    training_size = n_rows - n_rows // 3
    return orders[:, :training_size], orders[:, training_size:]


def split_groups(
    group_indices: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return shuffled training and test indices, (1, rows), with each group in one part."""
    n_rows = len(group_indices)
    group_sizes = np.bincount(group_indices)
    group_order = rng.permutation(len(group_sizes))
    test_group_count = 1 + np.abs(group_sizes[group_order].cumsum() - n_rows // 3).argmin()
    order = rng.permutation(n_rows)
    is_test_row = np.isin(group_indices[order], group_order[:test_group_count])
    return order[None, ~is_test_row], order[None, is_test_row]


def _compute_median_agreement(
    shared_data: tuple[np.ndarray, np.ndarray | None, int, int, int], dataset_index: int
) -> np.ndarray:
    """Return the median Fowlkes-Mallows index for each G.

    `dataset_index` 0 is the observed data; any other is a uniform reference data set.
    """
    values, group_indices, max_clusters, split_count, seed = shared_data
    n_rows, n_columns = values.shape
    if dataset_index > 0:
        reference_rng = make_task_rng(seed, _REFERENCE_STREAM_ID, dataset_index)
        uniform = reference_rng.uniform(
            np.nanmin(values, axis=0), np.nanmax(values, axis=0), (n_rows, n_columns)
        )
        values = np.where(np.isnan(values), np.nan, uniform)
    values = values - np.nanmean(values, axis=0)
    values /= np.nanmax(np.abs(values))
    rng = make_task_rng(seed, _SPLIT_STREAM_ID, dataset_index)
    training_size = n_rows - n_rows // 3
    elements_per_split = max(n_rows * n_columns, min(training_size, _MAX_MEDOID_CANDIDATES) ** 2)
    batch_size = max(1, _MAX_BATCH_ELEMENTS // elements_per_split)
    if group_indices is not None:  # the parts differ in size between splits
        batch_size = 1
    score_batches = []
    for start in range(0, split_count, batch_size):
        if group_indices is None:
            training_rows, test_rows = _split_rows(
                n_rows, min(batch_size, split_count - start), rng
            )
        else:
            training_rows, test_rows = split_groups(group_indices, rng)
        training = values[training_rows]
        test = values[test_rows]
        label_pairs = zip(
            _partition_around_medoids(training, max_clusters),
            _partition_around_medoids(test, max_clusters),
            strict=True,
        )
        scores = []
        for n_clusters, (training_labels, test_labels) in enumerate(label_pairs, 2):
            memberships = encode_one_hot(training_labels, n_clusters)
            predicted = classify_by_diagonal_lda(training, memberships, test)
            tables = (
                encode_one_hot(predicted, n_clusters) @ encode_one_hot(test_labels, n_clusters).mT
            )
            scores.append(compute_fowlkes_mallows(tables))
        score_batches.append(scores)
    return np.median(np.hstack(score_batches), axis=1)


def compute_median_agreements(
    values: np.ndarray,
    max_clusters: int,
    split_count: int,
    bootstrap_settings: BootstrapSettings,
    *,
    group_indices: np.ndarray | None = None,
) -> np.ndarray:
    """Return median agreements, (1 + n_replicates, max_clusters - 1); row 0 is of the data."""
    n_rows, n_columns = values.shape
    dataset_count = 1 + bootstrap_settings.n_replicates
    operations_per_partition = 5 * n_rows * n_columns + min(n_rows, _MAX_MEDOID_CANDIDATES) ** 2
    seconds = 2e-9 * dataset_count * split_count * max_clusters * operations_per_partition
    shared_data = (values, group_indices, max_clusters, split_count, bootstrap_settings.seed)
    tasks = [(dataset_index,) for dataset_index in range(dataset_count)]
    with TaskPool(
        shared_data, bootstrap_settings.n_jobs, seconds, bootstrap_settings.progress, "Clest"
    ) as pool:
        pool.add_progress_total(dataset_count)
        return np.array(pool.map_tasks(_compute_median_agreement, tasks))
