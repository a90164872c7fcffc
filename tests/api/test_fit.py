"""What a fit reports, each figure recomputed from its parameters."""

import pickle

import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import special, stats

import mixspec as ms

DATA, LABELS = oracle.draw_clusters(
    (90, 60), 6, missing_fraction=0.1, df=5, outliers=8, separation=2
)
NEW_DATA = oracle.draw_clusters((5, 5), 6, seed=1, missing_fraction=0.2, outliers=3)[0] * 1.5
MCFA = "q = 2; cov ~ Lambda_common * Phi_g + Psi_common; mean ~ Lambda_common * xi_g"


@pytest.fixture(scope="module")
def factor_fit():
    text = "G = 2; q = 2; cov ~ epgmm(CCUU); mean ~ poly(time, 2); family ~ t; noise ~ uniform"
    return ms.fit(text, DATA, starts=2)


@pytest.fixture(scope="module")
def gaussian_fit():
    return ms.fit("G = 2", DATA[LABELS > 0], starts=2)


def test_information_criteria_match_their_definitions(factor_fit):
    # 2 proportions, 6 coefficients, 11 loadings, 2 sizes, 5 for the profile and 2 df.
    assert (
        factor_fit.G,
        factor_fit.q,
        factor_fit.n,
        factor_fit.n_params,
        factor_fit.converged,
    ) == (2, 2, 158, 28, True)
    deviance = -2 * oracle.compute_loglik(factor_fit, DATA)
    entropy = special.entr(factor_fit.membership).to_numpy().sum()
    expected = {
        "bic": deviance + 28 * np.log(158),
        "aic": deviance + 56,
        "icl": deviance + 28 * np.log(158) + 2 * entropy,
        "awe": deviance + 2 * entropy + 56 * (1.5 + np.log(158)),
    }
    glance = factor_fit.glance()
    released_columns = ["spec", "G", "q", "n", "loglik", "n_params", *expected, "converged"]
    assert list(glance) == [*released_columns, "sabic", "caic", "entropy"]
    assert list(glance["spec"]) == [str(factor_fit.spec)]
    for name, value in expected.items():
        assert getattr(factor_fit, name) == glance[name][0] == pytest.approx(value, rel=1e-10)
    assert {"spec", "G", "q", "loglik", "n_params", *expected, "status"} <= set(
        factor_fit.candidates
    )


def test_parameters_are_labelled(factor_fit, gaussian_fit):
    assert list(factor_fit.proportions.index) == list(factor_fit.membership) == [0, 1, 2]
    assert (
        list(factor_fit.df.index)
        == list(factor_fit.means.index)
        == list(gaussian_fit.proportions.index)
        == [1, 2]
    )
    assert factor_fit.df.between(1, 200).all()
    assert list(factor_fit.conditions["time"]) == [1, 3, 6, 7, 9, 12]
    for index in (
        factor_fit.means.T.index,
        *factor_fit.covariance(2).axes,
        factor_fit.loadings(2).index,
    ):
        assert index.equals(DATA.columns)
    assert list(factor_fit.coef) == ["component", "term", "estimate"]
    for g, rows in factor_fit.coef.groupby("component"):
        assert_allclose(
            factor_fit.design(g) @ rows.set_index("term")["estimate"], factor_fit.means.loc[g]
        )


def test_one_gaussian_is_the_sample_mean_and_covariance():
    data = oracle.draw_clusters()[0]
    fit = ms.fit("G = 1", data)
    assert_allclose(fit.means.loc[1], data.mean())
    assert_allclose(fit.covariance(1), data.cov(ddof=0))
    assert fit.q is None


def test_named_components_keep_their_numbers_and_others_are_sorted_by_size():
    rng = np.random.default_rng(0)
    time = np.arange(4.0)
    means = np.repeat([0 * time, 4 * time, -4 * time], [20, 30, 60], axis=0)
    values = means + rng.normal(size=means.shape)
    for text, sizes in (
        ("", [60, 30, 20]),
        ("mean[1] ~ 1", [20, 60, 30]),
        ("mean[2] ~ 0", [60, 20, 30]),
    ):
        fit = ms.fit(f"G = 3; cov ~ spherical; {text}", values)
        assert_allclose(fit.proportions * 110, sizes, atol=0.01)


def test_labels_and_classes_follow_membership_thresholds(factor_fit):
    max_membership = factor_fit.membership.max(axis=1)
    assert_array_equal(factor_fit.labels, factor_fit.membership.idxmax(axis=1))
    assert set(factor_fit.labels) == {0, 1, 2}
    for threshold in (0.8, 0.99):
        is_confident = max_membership >= threshold
        classes = factor_fit.classify(threshold)
        assert 0 < factor_fit.strength(threshold) == pytest.approx(is_confident.mean())
        assert list(classes[is_confident]) == list(factor_fit.labels[is_confident])
        assert set(classes[~is_confident]) == {"uncertain"}


def test_new_rows_keep_the_noise_volume_of_the_fit(factor_fit):
    log_joint = oracle.compute_log_joint(factor_fit, DATA, new=NEW_DATA)
    assert_allclose(factor_fit.logpdf(NEW_DATA), special.logsumexp(log_joint, axis=1), rtol=1e-10)
    assert_allclose(
        factor_fit.predict_proba(NEW_DATA), special.softmax(log_joint, axis=1), atol=1e-10
    )
    assert_array_equal(factor_fit.predict(NEW_DATA), log_joint.idxmax(axis=1))
    assert_array_equal(factor_fit.predict(NEW_DATA.to_numpy()), factor_fit.predict(NEW_DATA))
    assert factor_fit.logpdf(NEW_DATA[:1])[0] == pytest.approx(factor_fit.logpdf(NEW_DATA)[0])
    assert factor_fit.predict(NEW_DATA[:0]).empty


def get_membership_weights(fit, hard):
    membership = fit.membership.to_numpy()
    return membership == membership.max(axis=1, keepdims=True) if hard else membership


@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize("statements", ["cov ~ Sigma_g; family ~ t", "cov ~ epgmm(UCUU); q = 2"])
def test_missing_values_are_imputed_with_conditional_means(statements, hard):
    fit = ms.fit(f"G = 2; {statements}", DATA[:150], init=LABELS[:150], max_iter=5)
    values = DATA[:150].to_numpy()
    expected = 0
    for g, component_weights in enumerate(get_membership_weights(fit, hard).T, 1):
        mean = fit.means.loc[g].to_numpy()
        covariance = fit.covariance(g).to_numpy()
        filled = [oracle.compute_conditional_mean(row, mean, covariance) for row in values]
        expected += component_weights[:, None] * filled
    assert_allclose(fit.impute(hard), expected, atol=1e-10)
    assert_array_equal(fit.impute(hard).to_numpy()[~np.isnan(values)], values[~np.isnan(values)])


def compute_uniquenesses(fit, g):
    residual_covariance = (
        fit.covariance(g).to_numpy() - (fit.loadings(g) @ fit.loadings(g).T).to_numpy()
    )
    assert_allclose(residual_covariance, np.diag(np.diag(residual_covariance)), atol=1e-10)
    return np.diag(residual_covariance)


@pytest.mark.parametrize("code", ["UUUU", "CUUU"])
def test_loadings_are_in_one_rotation_and_give_the_scores(code):
    data, labels = oracle.draw_clusters((200, 150), 8, missing_fraction=0.1, separation=2)
    text = f"G = 2; q = 2; cov ~ epgmm({code})"
    fit = ms.fit(text, data, init=labels, tol=1e-7)
    multistart_fit = ms.fit(text, data, starts=2, tol=1e-7)
    component_uniquenesses = np.array([compute_uniquenesses(fit, g) for g in (1, 2)])
    scores = np.zeros((2, 350, 2))
    for g in (1, 2):
        loadings = fit.loadings(g).to_numpy()
        covariance = fit.covariance(g).to_numpy()
        assert_allclose(multistart_fit.loadings(g), loadings, atol=0.01)
        metric = (
            component_uniquenesses[g - 1]
            if code[0] == "U"
            else fit.proportions.to_numpy() @ component_uniquenesses
        )
        inner = loadings.T @ (loadings / metric[:, None])
        assert abs(inner[0, 1]) < 1e-8 * inner[0, 0]
        assert inner[0, 0] > inner[1, 1]
        for i, residual in enumerate((data - fit.means.loc[g]).to_numpy()):
            is_observed = ~np.isnan(residual)
            precision_residuals = np.linalg.solve(
                covariance[np.ix_(is_observed, is_observed)], residual[is_observed]
            )
            scores[g - 1, i] = precision_residuals @ loadings[is_observed]
    for hard in (False, True):
        expected = np.einsum("ig,gik->ik", get_membership_weights(fit, hard), scores)
        assert_allclose(fit.scores(hard), expected, atol=1e-7)


def test_common_loadings_are_orthonormal_and_span_the_means():
    data, labels = oracle.draw_clusters((100, 80), 8)
    fit = ms.fit(f"G = 2; {MCFA}", data, init=labels, max_iter=30)
    loadings = fit.loadings().to_numpy()
    table = fit.tidy(None)
    assert_allclose(loadings.T @ loadings, np.eye(2), atol=1e-10)
    factor_covariances = table[table["parameter"] == "Phi"]["estimate"].to_numpy()[
        [0, 1, 1, 2, 3, 4, 4, 5]
    ]
    factor_covariances = factor_covariances.reshape(2, 2, 2)
    expected = 0
    assert np.dot(fit.proportions, factor_covariances[:, 0, 1]) == pytest.approx(0, abs=1e-10)
    for g, factor_covariance in enumerate(factor_covariances, 1):
        mean = fit.means.loc[g].to_numpy()
        covariance = fit.covariance(g).to_numpy()
        centre = fit.coef.query(f"component == {g}")["estimate"].to_numpy()
        assert_allclose(loadings @ centre, mean, atol=1e-10)
        residual_covariance = covariance - loadings @ factor_covariance @ loadings.T
        assert_allclose(residual_covariance, np.diag(np.diag(residual_covariance)), atol=1e-10)
        conditional_scores = centre + (data.to_numpy() - mean) @ np.linalg.solve(
            covariance, loadings @ factor_covariance
        )
        expected += fit.membership[[g]].to_numpy() * conditional_scores
    assert_allclose(fit.scores(), expected, atol=1e-8)


def test_sample_follows_the_fitted_distribution(factor_fit):
    sample, labels = factor_fit.sample(20_000, labels=True)
    assert sample.equals(factor_fit.sample(20_000))
    assert not factor_fit.sample(5).equals(factor_fit.sample(5, seed=1))
    assert stats.chisquare(np.bincount(labels), 20_000 * factor_fit.proportions).pvalue > 1e-3
    for g in (1, 2):
        residuals = (sample[labels == g] - factor_fit.means.loc[g]).to_numpy()
        squared_distances = (
            residuals * np.linalg.solve(factor_fit.covariance(g), residuals.T).T
        ).sum(axis=1)
        assert stats.kstest(squared_distances / 6, stats.f(6, factor_fit.df[g]).cdf).pvalue > 1e-3
    scaled_noise = (sample[labels == 0] - DATA.min()) / (DATA.max() - DATA.min())
    assert stats.kstest(scaled_noise.to_numpy().ravel(), "uniform").pvalue > 1e-3


def test_augment_tidy_and_summary_match_the_fit(factor_fit, gaussian_fit):
    augmented = factor_fit.augment()
    tidy = gaussian_fit.tidy()
    summary = factor_fit.summary()
    assert_frame_equal(augmented[DATA.columns], DATA)
    assert_array_equal(augmented["label"], factor_fit.labels)
    assert len(tidy) == gaussian_fit.n_params + 1  # the proportions sum to 1
    assert_allclose(
        tidy.query("parameter == 'mean'")["estimate"], gaussian_fit.means.to_numpy().ravel()
    )
    figures = f"{factor_fit.loglik:,.2f}", f"{factor_fit.bic:,.1f}"
    for expected_text in (*str(factor_fit.spec).split("; "), *figures, *factor_fit.notes):
        assert " ".join(expected_text.split()) in " ".join(summary.split())


def test_update_replaces_statements_and_keeps_the_numbers():
    data, labels = oracle.draw_clusters(separation=6)
    fit = ms.fit("G = 2; q = 1; cov ~ epgmm(CCUU); mean ~ time", data, init=3 - labels)
    updated = fit.update("cov ~ diag; mean[2] ~ free")
    assert updated.spec == ms.parse("G = 2; cov ~ diag; mean ~ time; mean[2] ~ free")
    assert_array_equal(updated.labels, 3 - labels)
    oracle.assert_valid_fit(updated, data)
    assert fit.update("mean ~ free").loglik > fit.loglik
    assert fit.update("G = 3").loglik > fit.loglik
    assert fit.update("G = 2").loglik == pytest.approx(fit.loglik, abs=1e-4)


def test_tol_and_max_iter_control_termination():
    data, labels = oracle.draw_clusters(separation=0.8)
    fits = {tol: ms.fit("G = 2; cov ~ diag", data, init=labels, tol=tol) for tol in (1e-3, 1e-10)}
    assert 0 <= fits[1e-10].loglik - fits[1e-3].loglik < 1e-2  # the distance is an estimate
    assert len(fits[1e-3].history) < len(fits[1e-10].history)
    assert len(ms.fit("G = 1", data, tol=0, max_iter=25).history) == 25
    truncated_fit = ms.fit("G = 2; cov ~ diag", data, init=labels, max_iter=3)
    assert not truncated_fit.converged
    assert any("max_iter" in note for note in truncated_fit.notes)


def test_bounds_that_are_reached_are_noted():
    rng = np.random.default_rng(0)
    light_tailed_fit = ms.fit("G = 1; family ~ t", rng.uniform(size=(200, 2)))
    assert light_tailed_fit.df[1] == pytest.approx(200)
    assert any("200" in note for note in light_tailed_fit.notes)
    # These correlations would need a loading above 1 on the first column.
    correlation = [[1, 0.8, 0.8], [0.8, 1, 0.4], [0.8, 0.4, 1]]
    data = pd.DataFrame(rng.multivariate_normal([0, 0, 0], correlation, 300), columns=list("abc"))
    heywood = ms.fit("G = 1; q = 1; cov ~ Lambda_g + Psi_g", data)
    assert heywood.converged
    assert any("Heywood" in note and "column a" in note for note in heywood.notes)


def test_a_fit_shares_no_memory_with_its_input_or_outputs():
    values = DATA.to_numpy(copy=True)
    fit = ms.fit("G = 2; cov ~ diag", values, starts=1)
    assert_array_equal(values, DATA)
    names = ("means", "membership", "proportions", "labels", "candidates", "coef")
    snapshots = [getattr(fit, name).copy() for name in names]
    filled = fit.impute().copy()
    values[:] = 0
    for output in (*(getattr(fit, name) for name in names), fit.impute()):
        output.iloc[0] = output.iloc[-1]
    assert all(
        getattr(fit, name).equals(snapshot) for name, snapshot in zip(names, snapshots, strict=True)
    )
    assert fit.impute().equals(filled)


def test_a_fit_pickles(factor_fit):
    unpickled = pickle.loads(pickle.dumps(factor_fit))
    assert unpickled.summary() == factor_fit.summary()
    assert_frame_equal(
        unpickled.predict_proba(NEW_DATA), factor_fit.predict_proba(NEW_DATA), check_exact=True
    )
    assert unpickled.update("mean ~ time").loglik == factor_fit.update("mean ~ time").loglik


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.covariance(0), "from 1 to 2"),
        (lambda fit: fit.design(3), "from 1 to 2"),
        (lambda fit: fit.loadings(1), "no factors"),
        (lambda fit: fit.scores(), "no factors"),
        (lambda fit: fit.classify(80), "between 0 and 1"),
        (lambda fit: fit.sample(-1), "whole number"),
        (lambda fit: fit.predict(np.zeros((2, 3))), "6 columns"),
        (lambda fit: fit.update("mean[3] ~ 1"), "no component 3"),
        (lambda fit: ms.fit("G = 2", DATA, criterion="dic"), "bic"),
        (lambda fit: ms.fit("G = 2", DATA, tol=-1), "tol"),
        (lambda fit: ms.fit("G = 2", np.zeros((2, 2, 2))), "rows × columns"),
        (lambda fit: ms.fit(DATA, "G = 2"), "text"),
    ],
)
def test_a_wrong_argument_is_explained(gaussian_fit, call, message):
    with pytest.raises(ms.MixspecError, match=message):
        call(gaussian_fit)
