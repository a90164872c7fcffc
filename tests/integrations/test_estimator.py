import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import mixspec as ms
from mixspec.integrations.estimator import Mixture, MixtureClassifier


@pytest.fixture(scope="module")
def blobs():
    """Three clusters of 60, 40 and 25 rows."""
    labels = np.repeat([0, 1, 2], [60, 40, 25])
    centres = np.array([[0.0, 0.0], [8.0, 1.0], [3.0, 9.0]])
    return centres[labels] + np.random.default_rng(0).standard_normal((125, 2)), labels


@parametrize_with_checks(
    [Mixture(n_jobs=1), Mixture("G = 2", n_jobs=1), MixtureClassifier(n_jobs=1)]
)
def test_passes_the_checks_of_scikit_learn(estimator, check):
    check(estimator)


def test_agrees_with_gaussian_mixture():
    data = ms.datasets.load("faithful").data.to_numpy()
    actual = Mixture("G = 2", tol=1e-9).fit(data)
    expected = GaussianMixture(2, tol=1e-12, reg_covar=0, random_state=0).fit(data)
    order = np.argsort(-expected.weights_)
    assert_allclose(actual.weights_, expected.weights_[order], atol=1e-5)
    assert_allclose(actual.means_, expected.means_[order], rtol=1e-5)
    assert_allclose(actual.predict_proba(data), expected.predict_proba(data)[:, order], atol=1e-4)
    for method in ("score", "score_samples", "bic", "aic"):
        assert_allclose(getattr(actual, method)(data), getattr(expected, method)(data), rtol=1e-4)


def test_labels_start_at_zero_and_noise_is_minus_one(blobs):
    data = np.vstack([blobs[0], [[40, -30], [-35, 25], [np.nan, np.nan]]])
    model = Mixture("G = 3; cov ~ spherical; noise ~ uniform")
    labels = model.fit_predict(data)
    assert_array_equal(labels, [*blobs[1], -1, -1, -1])
    assert_array_equal(model.predict(data), labels)
    probabilities = model.predict_proba(data[:-1])
    assert probabilities.shape == (127, 4)
    assert_array_equal(probabilities[np.arange(127), labels[:-1]], probabilities.max(axis=1))
    assert model.weights_.sum() == pytest.approx(1 - model.result_.proportions[0])
    assert model.bic(data) == pytest.approx(model.result_.bic)


def test_a_search_over_a_pipeline_finds_the_clusters(blobs):
    pipeline = make_pipeline(StandardScaler(), Mixture(starts=2))
    grid = {
        "mixture__n_components": [1, 2, 3],
        "mixture__spec": ["cov ~ tied", "G = 7; cov ~ diag"],
    }
    search = GridSearchCV(pipeline, grid, cv=KFold(3, shuffle=True, random_state=0)).fit(blobs[0])
    assert search.best_estimator_[-1].n_components_ == 3
    assert_array_equal(search.predict(blobs[0]), blobs[1])


def test_times_come_from_column_names_or_from_conditions():
    growth = ms.datasets.load("growth")
    spec = "G = 1; mean ~ time"
    expected = ms.fit(spec, growth.data).means
    frame_model = Mixture(spec).fit(growth.data)
    array_model = Mixture(spec, conditions=growth.conditions).fit(growth.data.to_numpy())
    assert_allclose(frame_model.means_, expected)
    assert_allclose(array_model.means_, expected)
    with pytest.raises(ValueError, match="feature names"):
        frame_model.predict(growth.data.iloc[:, ::-1])


def test_weights_count_as_copies(blobs):
    weights = 1 + np.arange(125) % 3
    weighted = Mixture("G = 3").fit(blobs[0], weights=weights)
    copied = Mixture("G = 3").fit(np.repeat(blobs[0], weights, axis=0))
    assert_allclose(weighted.means_, copied.means_, atol=1e-4)


def test_invalid_use_raises_a_specific_error(blobs):
    with pytest.raises(NotFittedError):
        Mixture().predict(blobs[0])
    with pytest.raises(ms.SpecError, match="Sigma_comon"):
        Mixture("cov ~ Sigma_comon").fit(blobs[0])
    with pytest.raises(ms.DataError, match="n_components must be a whole number"):
        Mixture(n_components=0).fit(blobs[0])


def test_without_scikit_learn_the_error_says_what_to_install():
    code = "import sys; sys.modules['sklearn'] = None; from mixspec import Mixture"
    process = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "need scikit-learn: pip install" in process.stderr.splitlines()[-1]


def test_no_column_is_dropped_and_empty_rows_do_not_count(blobs):
    data = pd.DataFrame(blobs[0], columns=["x", "y"]).assign(ID=np.arange(125) * 7 % 125)
    model = Mixture("G = 1").fit(data)
    assert_allclose(model.means_, [data.mean()])
    padded = data.reindex(range(140))
    for method in (model.score, model.bic, model.aic):
        assert method(padded) == pytest.approx(method(data))
