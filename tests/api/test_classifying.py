"""Discriminant analysis, against scikit-learn's and mclust's figures."""

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import LeaveOneOut, cross_val_predict
from sklearn.naive_bayes import GaussianNB

import mixspec as ms

IRIS = ms.datasets.load("iris")
X = IRIS.data
SPECIES = IRIS.labels.astype(str)


@pytest.mark.parametrize(
    ("cov", "peer"),
    [
        ("Sigma_common", LinearDiscriminantAnalysis(solver="lsqr")),
        ("diag", GaussianNB(var_smoothing=0)),
    ],
)
def test_class_probabilities_match_scikit_learn(cov, peer):
    rows = slice(20, 140)  # so that the classes differ in size
    classifier = ms.discriminant(f"cov ~ {cov}", X[rows], SPECIES[rows])
    peer.fit(X[rows], SPECIES[rows])
    assert_allclose(classifier.predict_proba(X), peer.predict_proba(X), atol=1e-8)
    assert list(classifier.predict(X)) == list(peer.predict(X))


def test_iris_gives_the_figures_of_mclust():
    """MclustDA(modelType = "EDDA") of mclust 6.0.0 picks VEV, with 3 errors, and 4 left out."""
    classifier = ms.discriminant("cov ~ mclust(?)", X, SPECIES)
    assert classifier.fit.candidates["cov"][0] == "mclust(VEV)"
    assert (classifier.fit.candidates["status"] == "ok").all()
    assert (classifier.predict(X) != SPECIES).sum() == 3
    leave_one_out = classifier.cross_validate(150, reselect=False)
    assert leave_one_out.error_rate == 4 / 150 and "chosen once" in str(leave_one_out)


def test_held_out_row_is_excluded_from_training():
    data = X.iloc[50::4]
    classes = SPECIES.iloc[50::4]
    data = data + np.random.default_rng(0).normal(0, 0.6, data.shape)
    classifier = ms.discriminant("cov ~ diag", data, classes)
    expected = cross_val_predict(GaussianNB(var_smoothing=0), data, classes, cv=LeaveOneOut())
    assert list(classifier.cross_validate(len(data)).predicted) == list(expected)
    assert list(classifier.predict(data)) != list(expected)


def test_cross_validation_repeats_and_reports_model_selection():
    cross_validation = ms.discriminant("cov ~ diag | Sigma_common", X, SPECIES).cross_validate(3)
    assert (
        cross_validation.reselected
        and "afresh" in str(cross_validation)
        and cross_validation.table.to_numpy().sum() == 150
    )


def test_bimodal_class_gets_two_components():
    rng = np.random.default_rng(0)
    classes = np.repeat(["outer", "inner", "outer"], [60, 80, 60])
    data = pd.DataFrame(rng.normal(np.repeat([-6, 0, 6], [60, 80, 60])[:, None], 1, (200, 2)))
    classifier = ms.discriminant("cov ~ omega_g * I", data, classes, components=range(1, 4))
    assert {name: fit.G for name, fit in classifier.fit.items()} == {"inner": 1, "outer": 2}
    log_joint = np.column_stack([fit.logpdf(data) for fit in classifier.fit.values()]) + np.log(
        [0.4, 0.6]
    )
    assert_allclose(classifier.predict_proba(data), scipy.special.softmax(log_joint, axis=1))


@pytest.mark.parametrize("components", [1, (1, 2)])
def test_unlabelled_rows_and_missing_values_are_accepted(components):
    sparse_labels = SPECIES.where(np.arange(150) % 5 == 0)
    incomplete_data = X.mask(np.random.default_rng(0).random(X.shape) < 0.05)
    classifier = ms.discriminant(
        "cov ~ diag; family ~ t; prior ~ ridge",
        incomplete_data,
        sparse_labels,
        components,
        starts=2,
    )
    assert (classifier.predict(X) == SPECIES).mean() > 0.85 and "120 without" in str(classifier)


def test_subjects_are_classified_by_their_curves():
    chicks = ms.datasets.load("chick_weight").data
    classifier = ms.discriminant("weight ~ Time + (1 + Time | Chick)", chicks, "Diet")
    assert len(classifier.predict(chicks)) == 50 and set(classifier.predict(chicks)) <= set(
        chicks["Diet"]
    )
    assert classifier.cross_validate(3).table.to_numpy().sum() == 50


def test_bad_classes_are_refused():
    with pytest.raises(ms.DataError, match="2 to"):
        ms.discriminant("", X, ["a"] * 150)
    with pytest.raises(ms.SpecError, match="classes decide"):
        ms.discriminant("G = 2", X, SPECIES)
    with pytest.raises(ms.DataError, match="has one row"):
        ms.discriminant("cov ~ Sigma_common", X[:101], SPECIES[:101]).cross_validate()


def test_the_classes_may_be_a_column_of_a_file(tmp_path):
    path = tmp_path / "flowers.csv"
    X.assign(kind=SPECIES.factorize()[0] + 1).to_csv(path)
    classifier = ms.discriminant("cov ~ diag", path, "kind")
    assert classifier.classes == [1, 2, 3] and list(classifier.fit.means) == list(X)
    with pytest.raises(ms.DataError, match="names no column"):
        ms.discriminant("cov ~ diag", path, "labels.csv")
