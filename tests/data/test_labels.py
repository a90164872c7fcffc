"""Row weights, known labels and starting labels, and their alignment with the data."""

import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mixspec as ms

STATEMENTS = [
    "cov ~ Sigma_g",
    "cov ~ Sigma_common; family ~ t(df_common); prop ~ equal",
    "cov ~ diag; family ~ t; noise ~ uniform",
    "q = 1; cov ~ epgmm(CCUU); mean ~ poly(time, 2)",
    "q = 2; cov ~ epgmm(UCUC); family ~ t",
    "q = 1; cov ~ Lambda_common * Phi_g + Psi_common; mean ~ Lambda_common * xi_g",
    "cov ~ corr(UUE); mean[2] = -mean[1]",
    "cov ~ sigma2_g * ar1(rho_g, time); noise ~ uniform",
    "cov ~ mclust(VVE); mean ~ 1 + common(time)",
    "cov ~ mclust(VEV); family ~ t(df = 5)",
]
CASES = [(statement, 5) for statement in STATEMENTS] + [
    (statement, 20) for statement in STATEMENTS[2:6]
]


@pytest.fixture
def labelled_data():
    data, labels = oracle.draw_clusters(separation=5)
    data.index = [f"gene{i}" for i in data.index]
    return data, pd.Series(labels, data.index)


@pytest.mark.parametrize(("statement", "p"), CASES)
def test_integer_weights_equal_repeated_rows_and_zero_drops_the_row(statement, p):
    data, labels = oracle.draw_clusters(
        p=p, missing_fraction=0.08, df=5, outliers=6 * ("noise" in statement)
    )
    weights = np.resize([1, 0, 3, 2, 1], len(data))
    data.iloc[1] = 500.0  # has weight 0, so it must not enlarge the noise region
    rows = data.index.repeat(weights)
    weighted = ms.fit(f"G = 2; {statement}", data, weights=weights, init=labels, tol=1e-8)
    copied = ms.fit(f"G = 2; {statement}", data.loc[rows], init=labels[rows], tol=1e-8)
    oracle.assert_valid_fit(weighted, data, weights)
    for attribute in ("n", "loglik", "bic"):
        assert getattr(weighted, attribute) == pytest.approx(getattr(copied, attribute), abs=1e-4)
    assert weighted.awe == pytest.approx(copied.awe, abs=0.01)
    assert weighted.strength() == pytest.approx(copied.strength())
    assert_allclose(weighted.means, copied.means, atol=1e-3)
    assert_allclose(weighted.membership.loc[rows], copied.membership, atol=1e-3)


@pytest.mark.parametrize("scale", [1e-3, 1e6])
def test_the_scale_of_the_weights_moves_no_estimate(labelled_data, scale):
    weights = np.random.default_rng(0).uniform(0.4, 2.5, 120)
    unscaled, scaled = (
        ms.fit("G = 2", labelled_data[0], weights=weights * k, rescale_weights=False, starts=2)
        for k in (1, scale)
    )
    assert scaled.n == pytest.approx(scale * weights.sum())
    assert scaled.loglik / scale == pytest.approx(unscaled.loglik, abs=1e-3)
    assert_allclose(scaled.means, unscaled.means, atol=1e-3)


@pytest.mark.parametrize(("statement", "p"), CASES)
def test_known_labels_hold_in_every_model(statement, p):
    data, labels = oracle.draw_clusters(
        p=p, missing_fraction=0.08, df=5, outliers=6 * ("noise" in statement)
    )
    # The smaller group has label 1, and row 0 is deliberately mislabelled.
    known = np.where(np.arange(len(data)) % 4 == 0, (3 - labels) % 3, np.nan)
    known[0] = 1
    weights = np.resize([1, 0.4, 2.5], len(data))
    is_known = ~np.isnan(known)
    fit = ms.fit(
        f"G = 2; {statement}",
        data,
        known=known,
        weights=weights,
        rescale_weights=False,
        starts=2,
        max_iter=30,
    )
    oracle.assert_valid_fit(fit, data, weights, known)
    assert_array_equal(fit.labels[is_known], known[is_known])
    assert_allclose(fit.membership, oracle.compute_membership(fit, data, weights, known), atol=1e-9)
    assert (fit.labels[labels == 2] == 1).mean() > 0.7


def test_all_labels_known_is_discriminant_analysis():
    data, labels = oracle.draw_clusters(separation=0.5)
    fit = ms.fit("G = 2", data, known=labels)
    assert_allclose(fit.proportions, [70 / 120, 50 / 120])
    assert_allclose(fit.means, data.groupby(labels).mean())
    assert_allclose(fit.covariance(2), data[labels == 2].cov(ddof=0))
    assert fit.icl == pytest.approx(fit.bic)
    assert_allclose(fit.predict_proba(data), oracle.compute_membership(fit, data), atol=1e-9)


def test_a_class_without_a_known_row_is_found():
    data, labels = oracle.draw_clusters((50, 40, 60), separation=8)
    known = pd.Series(labels).map({1: "liver", 2: "kidney"}).where(data.index % 5 == 0)
    fit = ms.fit("G = 1:4; cov ~ Sigma_common", data, known=known, n_jobs=1)
    assert sorted(fit.candidates["G"]) == [2, 3, 4]
    assert fit.classes == {1: "kidney", 2: "liver"}
    fit = ms.fit("G = 3; cov ~ Sigma_common", data, known=known)
    assert (fit.labels == np.array([0, 2, 1, 3])[labels]).mean() > 0.97


def test_update_preserves_known_labels_and_weights(labelled_data):
    data, labels = labelled_data
    known = (3 - labels).where(np.arange(120) % 7 == 0)
    weights = np.resize([1, 2], 120)
    fit = ms.fit("G = 2", data, known=known, weights=weights, starts=1).update("cov ~ diag")
    oracle.assert_valid_fit(fit, data, weights, known)


@pytest.mark.parametrize("argument", ["init", "known"])
@pytest.mark.parametrize(
    ("majority_label", "minority_label", "classes"),
    [
        (2, 1, {}),
        (2.0, 1.0, {}),
        (1, 0, {1: 0, 2: 1}),
        (10, 9, {1: 9, 2: 10}),
        ("tumour", "normal", {1: "normal", 2: "tumour"}),
        (True, False, {1: False, 2: True}),
    ],
)
def test_labels_become_component_numbers(
    labelled_data, argument, majority_label, minority_label, classes
):
    data, labels = labelled_data
    fit = ms.fit("G = 2", data, **{argument: labels.map({1: majority_label, 2: minority_label})})
    assert fit.classes == classes
    assert (fit.labels == 3 - labels).mean() > 0.97


def test_more_known_classes_than_components_are_refused(labelled_data):
    known = labelled_data[1].where(np.arange(120) % 2 == 0, 9)
    with pytest.raises(ms.DataError, match=r"1, 2, 9.*NA"):
        ms.fit("G = 2", labelled_data[0], known=known)


def test_zero_is_the_noise_when_there_is_noise():
    data, labels = oracle.draw_clusters(outliers=8, separation=5)
    fit = ms.fit("G = 2; noise ~ uniform", data, known=labels)
    assert fit.classes == {}
    assert_allclose(fit.proportions, np.bincount(labels) / len(labels))


@pytest.mark.parametrize("argument", ["weights", "known", "init"])
def test_pandas_aligns_by_label_and_the_rest_by_position(labelled_data, argument):
    data, labels = labelled_data
    row_values = labels.mask(np.arange(120) % 9 == 0, 3 - labels)

    def compute_loglik(value):
        return ms.fit("G = 2", data, **{"init": labels, argument: value}, tol=0, max_iter=1).loglik

    shuffled = row_values.sample(frac=1, random_state=0)
    expected = compute_loglik(row_values)
    for equivalent in (shuffled, shuffled.to_frame(), row_values.to_numpy(), row_values.tolist()):
        assert compute_loglik(equivalent) == expected
    assert compute_loglik(shuffled.to_numpy()) != pytest.approx(expected)
    with pytest.raises(ms.DataError, match=f"{argument}.*gene3"):
        compute_loglik(row_values.drop("gene3"))
    with pytest.raises(ms.DataError, match=f"{argument}.*label"):
        compute_loglik(row_values.reset_index(drop=True))
    with pytest.raises(ms.DataError, match=f"{argument}.*120.*119"):
        compute_loglik(row_values.tolist()[1:])


def test_conditions_align_by_label_unless_they_have_a_default_index(labelled_data):
    data = labelled_data[0]
    dose = [0.0, 1, 5, 2, 9]
    table = pd.DataFrame({"dose": dose}, data.columns)

    def get_design_doses(conditions):
        return ms.fit("G = 1; mean ~ dose", data, conditions=conditions).design(1)["dose"].tolist()

    for equivalent in (table[::-1], {"dose": table["dose"][::-1]}, {"dose": dose}):
        assert get_design_doses(equivalent) == dose
    assert get_design_doses(table[::-1].reset_index(drop=True)) == dose[::-1]
    with pytest.raises(ms.DataError, match="t3"):
        get_design_doses(table.drop("t3"))
    with pytest.raises(ms.DataError, match="5, not 4"):
        get_design_doses({"dose": dose[1:]})


@pytest.mark.parametrize("invalid_weight", [-1, np.nan, np.inf, "heavy"])
def test_a_bad_weight_is_named(labelled_data, invalid_weight):
    with pytest.raises(ms.DataError, match="gene4"):
        ms.fit("G = 2", labelled_data[0], weights=[1] * 4 + [invalid_weight] + [1] * 115)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": np.zeros(120)}, "every weight is 0"),
        ({"known": np.resize(list("abc"), 120)}, "G must be 3 or more"),
        ({"init": np.resize(list("abc"), 120)}, "3 clusters"),
        ({"init": np.ones(120, int)}, "1 cluster"),
        ({"init": "kmean"}, "kmeans"),
    ],
)
def test_invalid_labels_and_weights_are_refused(labelled_data, arguments, message):
    with pytest.raises(ms.DataError, match=message):
        ms.fit("G = 2", labelled_data[0], **arguments)
