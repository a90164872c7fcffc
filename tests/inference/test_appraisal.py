"""External outcomes, the adequacy table, merged clusters and each cluster's shape."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose

import mixspec as ms


def fit_two_clusters(separation, row_count, seed=0):
    rng = np.random.default_rng(seed)
    truth = (rng.random(row_count) < 0.35) * 1
    data = rng.normal(separation * truth[:, None], 1, (row_count, 1))
    return ms.fit("G = 2; cov ~ Sigma_common", data), truth, rng


def test_without_overlap_relate_is_welchs_test():
    fit, truth, rng = fit_two_clusters(30, 120)
    outcome = rng.normal(0.4 * truth, 1 + truth)
    relation = fit.relate(outcome)
    groups = [outcome[truth == k] for k in (0, 1)]
    assert_allclose(relation.table["estimate"], [group.mean() for group in groups])
    assert_allclose(relation.table["std_error"], [scipy.stats.sem(group) for group in groups])
    assert_allclose(relation.statistic, scipy.stats.ttest_ind(*groups, equal_var=False)[0] ** 2)
    assert relation.df == 1 and np.isclose(
        relation.p_value, scipy.stats.chi2.sf(relation.statistic, 1)
    )
    assert_allclose(relation.pairs["p_value"], relation.p_value)


def test_relate_corrects_misclassification_bias():
    fit, truth, rng = fit_two_clusters(2, 20_000)
    outcome = pd.Series(rng.normal(truth, 0.5))
    assert np.ptp(outcome.groupby(fit.labels).mean()) < 0.75
    assert_allclose(fit.relate(outcome).table["estimate"], [0, 1], atol=0.05)


def test_level_proportions_equal_the_means_of_dummy_variables():
    fit, truth, rng = fit_two_clusters(3, 300)
    outcome = pd.Series(np.where(truth, "a", rng.choice(["a", "b", "c"], 300)))
    relation = fit.relate(outcome)
    for level, rows in relation.table.groupby("level"):
        dummy_table = fit.relate(outcome == level).table
        assert_allclose(rows[["estimate", "std_error"]], dummy_table[["estimate", "std_error"]])
    assert relation.df == 2


def test_an_outcome_is_aligned_and_missing_values_are_counted():
    fit, truth, rng = fit_two_clusters(3, 200)
    outcome = pd.Series(rng.normal(truth)).mask(np.arange(200) < 7)
    relation = fit.relate(outcome.sample(frac=1, random_state=0))
    assert relation.statistic == fit.relate(outcome).statistic and "7 rows" in relation.notes[0]
    with pytest.raises(ms.DataError, match="does not vary"):
        fit.relate(np.ones(200))


def test_the_adequacy_table_and_the_criteria_follow_their_definitions():
    fit = fit_two_clusters(2.5, 300)[0]
    table = fit.adequacy().set_index("component")
    membership = fit.membership
    n = 300
    average = membership.max(axis=1).groupby(fit.labels).mean().to_numpy()
    proportions = fit.proportions.to_numpy()
    assert_allclose(table["membership"], average)
    assert_allclose(table["odds"], average / (1 - average) / (proportions / (1 - proportions)))
    assert list(table["size"]) == list(fit.labels.value_counts().sort_index())
    assert np.isclose(
        fit.entropy, 1 - scipy.stats.entropy(membership, axis=1).sum() / (n * np.log(2))
    )
    assert np.isclose(fit.sabic, -2 * fit.loglik + fit.n_params * np.log((n + 2) / 24))
    assert np.isclose(fit.caic, fit.bic + fit.n_params)


@pytest.mark.parametrize("noise", ["none", "uniform"])
def test_each_merger_lowers_the_entropy_the_most(noise):
    fit = ms.fit(f"G = 5; cov ~ diag; noise ~ {noise}", ms.datasets.load("faithful").data)
    for k in range(5, 1, -1):
        merged = fit.merge(k)
        next_merged = fit.merge(k - 1)
        membership = merged.membership
        entropies = []
        for a, b in itertools.combinations(range(1, k + 1), 2):
            joined = np.column_stack(
                [membership.drop(columns=[a, b]), membership[a] + membership[b]]
            )
            entropies.append(scipy.stats.entropy(joined, axis=1).sum())
        assert np.isclose(next_merged.table.set_index("clusters")["entropy"][k - 1], min(entropies))
        assert (merged.labels == membership.idxmax(axis=1)).all()
        for cluster, components in merged.components.items():
            assert_allclose(membership[cluster], fit.membership[list(components)].sum(axis=1))


def test_merging_joins_the_components_of_a_skewed_cluster():
    rng = np.random.default_rng(0)
    data = np.vstack([rng.lognormal(0, 0.6, (400, 2)), rng.normal(-8, 1, (200, 2))])
    fit = ms.fit("G = 4", data)
    assert ms.agreement(fit.merge(2).labels, np.repeat([1, 2], [400, 200])).ari == 1
    with pytest.raises(ms.DataError, match="k must"):
        fit.merge(5)


TIME = np.arange(8.0) * 2
PATTERNS = {
    "increasing": TIME / 4,
    "peak": 4 - np.abs(TIME / 2 - 3),
    "flat": 0 * TIME - 2,
    "free": 6 + (-1) ** (TIME / 2),
}


@pytest.fixture(scope="module")
def fit_and_shapes():
    means = np.array(list(PATTERNS.values())).repeat([80, 70, 60, 50], axis=0)
    data = pd.DataFrame(np.random.default_rng(0).normal(means, 0.5), columns=TIME)
    fit = ms.fit("G = 4; cov ~ omega_common * I", data)
    return fit, fit.shapes()


def test_each_cluster_gets_its_shape_in_words(fit_and_shapes):
    best = fit_and_shapes[1].groupby("component").first()
    assert list(best["shape"]) == list(PATTERNS) and (best["behind"] == 0).all()
    assert re.match(
        r"rises from 1\.\d to a peak of [34]\.\d at time 6, then", best["description"][2]
    )


def test_the_table_of_shapes_holds_the_fits_of_its_statements(fit_and_shapes):
    fit, table = fit_and_shapes
    for row in table.query("component == 2 and behind < 50").itertuples():
        refit = fit.update(row.statement)
        assert np.isclose(refit.bic, row.bic, atol=0.01) and refit.n_params == row.n_params


def test_a_shape_is_judged_on_its_own_cluster_and_cannot_move_to_another():
    rng = np.random.default_rng(0)
    means = np.array([0 * TIME, 3 * np.exp(-TIME / 4)]).repeat([160, 140], axis=0)
    data = pd.DataFrame(rng.normal(means, 0.5), columns=TIME)
    table = ms.fit("G = 2; cov ~ omega_common * I; mean ~ exp(-rate_g * time)", data).shapes()
    bic_differences = table.set_index(["component", "shape"])["behind"]
    assert bic_differences[2, "decreasing"] == 0 and bic_differences[2, "flat"] > 500


def test_shapes_keep_the_covariates_of_a_cohort():
    chicks = ms.datasets.load("chick_weight").data
    table = ms.fit("G = 1; weight ~ Time + common(Diet) + (1 | Chick)", chicks).shapes()
    assert table["shape"][0] == "increasing" and table["statement"].str.contains("Diet").all()
    with pytest.raises(ms.DataError, match="runs along"):
        ms.fit("G = 1", ms.datasets.load("iris").data).shapes()


def test_a_component_of_one_subject_has_a_note():
    chicks = ms.datasets.load("chick_weight").data
    is_first_chick = chicks["Chick"] == chicks["Chick"][0]
    scaled_chicks = chicks.assign(weight=chicks["weight"] * np.where(is_first_chick, 30, 1))
    fit = ms.fit("G = 2; log(weight) ~ Time + (1 | Chick)", scaled_chicks, init=is_first_chick + 1)
    assert any("Component 2 holds a single subject" in note for note in fit.notes)
    assert "std\\_error" in fit.tidy().to_latex(escape=True)
    with pytest.raises(ms.DataError, match="new="):
        fit.impute(scaled_chicks)
