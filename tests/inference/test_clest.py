"""Clest, and its parts against brute force and scikit-learn."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import nan_euclidean_distances
from sklearn.naive_bayes import GaussianNB

import mixspec as ms
from mixspec.engine import encode_one_hot
from mixspec.inference.stepwise.clest import (
    classify_by_diagonal_lda,
    compute_pairwise_distances,
    find_medoids,
)

FAST_OPTIONS = {"splits": 10, "references": 10}


def draw_three_clusters(cluster_size=30):
    centres = np.repeat([[0, 0, 0], [0, 7, 0], [7, 0, 7]], cluster_size, axis=0)
    return centres + np.random.default_rng(0).standard_normal(centres.shape)


@pytest.mark.parametrize("missing_fraction", [0, 0.1])
def test_distances_match_scikit_learn(missing_fraction):
    rng = np.random.default_rng(0)
    values = np.where(rng.random((30, 8)) < missing_fraction, np.nan, rng.standard_normal((30, 8)))
    actual = compute_pairwise_distances(values[None, :10], values[None])[0]
    assert_allclose(actual, nan_euclidean_distances(values[:10], values), atol=1e-6)


def test_no_swap_improves_the_medoids():
    distances = np.array([cdist(x, x) for x in np.random.default_rng(0).random((6, 25, 2))])
    for medoid_count, batch in enumerate(find_medoids(distances, 4), 2):
        for matrix, medoid_indices in zip(distances, batch, strict=True):
            swaps = itertools.product(range(medoid_count), range(25))
            totals = [
                matrix[[*np.delete(medoid_indices, k), row]].min(axis=0).sum() for k, row in swaps
            ]
            assert len(set(medoid_indices)) == medoid_count
            assert matrix[medoid_indices].min(axis=0).sum() == pytest.approx(min(totals), rel=2e-5)


def test_the_discriminant_is_naive_bayes_with_pooled_variances():
    rng = np.random.default_rng(0)
    labels = rng.choice(3, 60, p=[0.6, 0.3, 0.1])
    learning, test = rng.standard_normal((2, 60, 4)) * [1, 2, 5, 10] + labels[:, None]
    bayes = GaussianNB(priors=np.full(3, 1 / 3)).fit(learning, labels)
    bayes.var_[:] = (learning - bayes.theta_[labels]).var(axis=0)
    actual = classify_by_diagonal_lda(learning[None], encode_one_hot(labels[None], 3), test[None])[
        0
    ]
    assert_array_equal(actual, bayes.predict(test))


def test_three_clusters_are_found_by_the_greatest_gain():
    result = ms.clest(draw_three_clusters())
    table = result.table.set_index("G")
    assert result.G == 3 == table["gain"].idxmax() and list(table.index) == [2, 3, 4, 5]
    assert table.loc[3, "agreement"] == 1 and table.loc[3, "p_value"] == 0
    assert_allclose(table["gain"], table["agreement"] - table["uniform"])
    assert ms.clest(draw_three_clusters(), min_gain=0.9, **FAST_OPTIONS).G == 1


def test_uniform_data_have_one_cluster():
    rng = np.random.default_rng(0)
    selected_counts = [ms.clest(rng.random((90, 10)), max_G=3, splits=10).G for _ in range(10)]
    assert selected_counts.count(1) >= 8


def test_result_is_invariant_to_units_and_n_jobs():
    original = ms.clest(draw_three_clusters(), **FAST_OPTIONS).table
    rescaled = ms.clest(1e-6 * draw_three_clusters() + 1, n_jobs=2, **FAST_OPTIONS).table
    assert_allclose(rescaled, original, atol=0.01)
    assert not original.equals(ms.clest(draw_three_clusters(), seed=1, **FAST_OPTIONS).table)


def test_missing_values_constant_columns_and_many_rows_are_accepted():
    values = np.tile(draw_three_clusters(300), 2)
    values[np.random.default_rng(1).random(values.shape) < 0.1] = np.nan
    result = ms.clest(pd.DataFrame(values).assign(baseline=0.0), max_G=4, splits=3, references=3)
    assert result.G == 3 and "baseline" in result.notes[0]


def test_ties_leave_the_table_finite():
    values = np.repeat(np.eye(5), [40, 40, 1, 1, 1], axis=0)
    assert np.isfinite(ms.clest(values, **FAST_OPTIONS).table.to_numpy()).all()


@pytest.mark.parametrize(
    "invalid_options", [{"max_G": 1}, {"max_G": 30}, {"splits": 0}, {"alpha": 2}]
)
def test_bad_arguments_are_named(invalid_options):
    with pytest.raises(ms.DataError, match=next(iter(invalid_options))):
        ms.clest(draw_three_clusters(), **invalid_options)
