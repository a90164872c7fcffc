"""`agreement` against scikit-learn and brute force, and `compare`."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics

import mixspec as ms


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=1, max_size=40))
def test_indices_match_scikit_learn_and_brute_force(pairs):
    labels, truth = np.array(pairs).T
    result = ms.agreement(labels, truth)
    assert result.ari == pytest.approx(metrics.adjusted_rand_score(truth, labels))
    assert result.rand == pytest.approx(metrics.rand_score(truth, labels))
    assert result.fowlkes_mallows == pytest.approx(metrics.fowlkes_mallows_score(truth, labels))
    matchings = itertools.permutations(range(4))
    min_error_rate = min(np.mean(np.array(order)[labels] != truth) for order in matchings)
    assert result.error_rate == pytest.approx(min_error_rate)
    assert (result.table.to_numpy() == metrics.cluster.contingency_matrix(labels, truth)).all()


def test_large_counts_do_not_overflow():
    labels = np.arange(300_000) % 2
    truth = np.arange(300_000) % 4
    assert ms.agreement(labels, truth).ari == pytest.approx(0.5, abs=1e-4)


def test_series_align_by_label_and_lists_by_position():
    labels = pd.Series([1, 1, 2, 2, 3], index=list("abcde"))
    truth = pd.Series(list("xxyyz"), index=list("abcde"))[::-1]
    assert ms.agreement(labels, truth).ari == 1
    assert ms.agreement(labels, list(truth)).ari < 1
    with pytest.raises(ms.DataError, match="aligned by label"):
        ms.agreement(labels, truth[1:])
    with pytest.raises(ms.DataError, match="one value per row"):
        ms.agreement([1, 2, 3], [1, 2])


def test_noise_is_a_class_and_na_is_left_out():
    labels = pd.Series([0, 1, 1, 2, 2, pd.NA, 1], dtype="Int64")
    result = ms.agreement(labels, ["a", "a", "a", "b", "b", "b", None])
    assert (result.left_out, result.error_rate) == (2, pytest.approx(1 / 5))
    assert list(result.table.index) == [0, 1, 2]
    with pytest.raises(ms.DataError, match="no row"):
        ms.agreement([1, None], [None, 1])


@pytest.fixture(scope="module")
def iris():
    return ms.datasets.load("iris")


def test_a_fit_and_its_uncertain_classes_can_be_scored(iris):
    """mclust's unconstrained three-component fit misplaces 5 of the 150 flowers."""
    fit = ms.fit("G = 3", iris.data)
    assert ms.agreement(fit, iris.labels).error_rate == pytest.approx(5 / 150)
    assert "uncertain" in ms.agreement(fit.classify(0.99), iris.labels).table.index


def test_compare_follows_the_definitions(iris):
    fits = [ms.fit(text, iris.data, starts=2) for text in ("G = 3; noise ~ uniform", "G = 2")]
    table = ms.compare(*fits)
    for (_, row), fit in zip(table.iterrows(), fits, strict=True):
        traces = [np.trace(fit.covariance(g)) / 4 for g in range(1, fit.G + 1)]
        assert row["dispersion"] == pytest.approx(
            np.average(traces, weights=fit.proportions.loc[1:])
        )
        assert row["strength"] == pytest.approx((fit.membership.max(axis=1) >= 0.8).mean())
        assert row["noise"] == fit.proportions.get(0, 0)
        assert row["bic"] == pytest.approx(-2 * fit.loglik + fit.n_params * np.log(150))
    assert table.equals(ms.compare(fits))
    with pytest.warns(UserWarning, match="different data"):
        ms.compare(fits[0], ms.fit("G = 1", iris.data[:100]))
    with pytest.raises(ms.DataError, match="takes fits"):
        ms.compare()
