"""Public objects pickle as their saved record, and `mixspec migrate` converts older pickles."""

import copy
import enum
import io
import lzma
import pickle
import pickletools
import zipfile
from functools import cache

import joblib
import numpy as np
import pandas as pd
import pytest
import released
from pandas.testing import assert_frame_equal, assert_index_equal
from test_register import make_exchangeable_class, restored_registry  # noqa: F401
from test_storage import INDEXES, draw_table

import mixspec as ms
from mixspec.cli import main
from mixspec.io.storage.legacy_unpickler import read_legacy_pickle
from mixspec.language import registry

SAVED_FITS = [
    path
    for path in sorted(released.SAVED_DIRECTORY.glob("version-[123]/*.mixspec"))
    if path.stem != "views"
]


def copy_by_pickle(value):
    return pickle.loads(pickle.dumps(value))


def list_mixspec_globals(value):
    """Return the `module name` of each global of mixspec in the pickle of `value`."""
    operations = pickletools.genops(pickle.dumps(value, protocol=3))
    names = {argument for opcode, argument, _ in operations if opcode.name == "GLOBAL"}
    return {name for name in names if name.startswith("mixspec")}


def get_training_data():
    data, labels = released.draw_wide_data()
    data = data.dropna()
    return data, pd.Series(labels).map({1: "one", 2: "two"})[data.index]


@cache
def build_public_objects():
    data, classes = get_training_data()
    spec = ms.parse("G = 2; cov ~ diag")
    return {
        "Spec": spec,
        "Fit": ms.fit(spec, data.assign(site=classes), starts=1),
        "Views": ms.load(released.SAVED_DIRECTORY / "version-3" / "views.mixspec"),
        "Discriminant": ms.discriminant("cov ~ diag", data, classes, 2, starts=1),
        "Mixture": ms.Mixture(spec, starts=1).fit(data),
        "MixtureClassifier": ms.MixtureClassifier().fit(data, classes),
    }


@pytest.mark.parametrize(
    "class_names",
    [
        ["Spec"],
        ["Fit"],
        ["Views"],
        ["Discriminant"],
        ["Mixture", "Fit", "Spec"],
        ["MixtureClassifier", "Discriminant"],
    ],
    ids=lambda class_names: class_names[0],
)
def test_pickle_names_only_public_classes(class_names):
    value = build_public_objects()[class_names[0]]
    assert list_mixspec_globals(value) == {f"mixspec {name}" for name in class_names}


@pytest.mark.parametrize("name", ["Fit", "Discriminant", "Mixture", "MixtureClassifier"])
def test_unpickled_model_predicts_as_the_original(name):
    original = build_public_objects()[name]
    data, _ = get_training_data()
    buffer = io.BytesIO()
    joblib.dump(original, buffer)
    buffer.seek(0)
    for restored in (copy_by_pickle(original), joblib.load(buffer), copy.deepcopy(original)):
        np.testing.assert_array_equal(restored.predict_proba(data), original.predict_proba(data))


def test_pickle_keeps_unused_columns():
    fit = build_public_objects()["Fit"]
    assert_frame_equal(copy_by_pickle(fit).relate("site").table, fit.relate("site").table)


def test_declared_real_values_survive_a_pickle_and_a_file(tmp_path):
    data = draw_table().dropna()
    new_rows = data.head(20).assign(a=[9999.0] * 3 + [0.5] * 17)
    with pytest.raises(ms.DataError, match="9999"):
        ms.fit("G = 1", data).logpdf(new_rows)
    data.attrs["real_values"] = [9999]
    fit = ms.fit("G = 1", data)
    fit.save(tmp_path / "fit.mixspec")
    for restored in (copy_by_pickle(fit), ms.load(tmp_path / "fit.mixspec")):
        assert restored.logpdf(new_rows).equals(fit.logpdf(new_rows))


def test_unpickled_classifier_cross_validates_as_the_original():
    data, classes = get_training_data()
    original = ms.discriminant("cov ~ diag | tied", data, classes.mask(data.index % 7 == 0))
    restored = copy_by_pickle(original)
    assert restored.summary() == original.summary()
    assert restored.cross_validate(2).summary() == original.cross_validate(2).summary()


def test_unpickled_spec_keeps_a_covariance_that_depends_on_the_data():
    spec = ms.parse("G = 1; mean ~ time")
    original, restored = (
        ms.fit(candidate, released.build_visits(), id="id", value="y")
        for candidate in (spec, copy_by_pickle(spec))
    )
    assert restored.spec == original.spec


class Tissue(enum.IntEnum):
    LIVER = 7
    LUNG = 8


def test_labels_that_save_refuses_survive_a_pickle():
    data = draw_table().set_axis([frozenset([number]) for number in range(90)])
    data = data.set_axis([Tissue.LIVER, Tissue.LUNG, "c", ("d", 1), 2j], axis=1)
    restored = copy_by_pickle(ms.fit("G = 1; cov ~ diag", data))
    assert_index_equal(restored.labels.index, data.index)
    assert list(map(type, restored.means.columns)) == list(map(type, data.columns))


def test_registered_extensions_are_restored_from_the_pickle():
    ms.register("bend", lambda time: np.sqrt(time))
    ms.register("Mine", make_exchangeable_class())
    fit = released.fit_model("G = 2; mean ~ bend(time); cov ~ Mine_g")
    for original in (fit, fit.spec):
        content = pickle.dumps(original)
        del registry.functions["bend"], registry.structures["Mine"]
        assert pickle.loads(content).summary() == original.summary()

    content = pickle.dumps(fit)
    ms.register("bend", np.square)
    with pytest.raises(ms.DataError, match="not the one that it was fitted with"):
        pickle.loads(content)


def test_state_of_another_release_is_refused():
    spec = ms.parse("G = 2")
    with pytest.raises(ms.DataError, match="mixspec migrate OLD NEW"):
        ms.Spec.__new__(ms.Spec).__setstate__({"_text": "G = 2"})
    state = spec.__getstate__()
    state["record"]["version"] += 1
    with pytest.raises(ms.DataError, match="newer than this release"):
        ms.Spec.__new__(ms.Spec).__setstate__(state)


@cache
def read_released_pickles(directory):
    return pickle.loads(lzma.decompress((directory / "pickles.xz").read_bytes()))


@pytest.fixture
def migrate_content(tmp_path):
    """Return a function that runs `mixspec migrate` on some bytes and returns its exit status."""

    def run_command(content):
        (tmp_path / "old.pkl").write_bytes(content)
        return main(["migrate", str(tmp_path / "old.pkl"), str(tmp_path / "new.mixspec")])

    return run_command


@pytest.mark.parametrize("path", SAVED_FITS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_migrated_pickle_equals_the_saved_fit(path, migrate_content, tmp_path, capsys):
    assert migrate_content(read_released_pickles(path.parent)[path.name]) == 0
    assert not capsys.readouterr().err
    expected = ms.load(path)
    migrated = ms.load(tmp_path / "new.mixspec")
    # Equal files have equal data, options, parameters and notes.
    expected.save(tmp_path / "expected", keep_unused=True)
    for fit in (migrated, copy_by_pickle(migrated)):
        fit.save(tmp_path / "actual", keep_unused=True)
        assert read_entries(tmp_path / "actual") == read_entries(tmp_path / "expected")


def read_entries(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def test_compressed_joblib_dump_migrates(migrate_content, tmp_path):
    directory = released.SAVED_DIRECTORY / "version-3"
    assert migrate_content((directory / "long.joblib").read_bytes()) == 0
    expected = ms.load(directory / "long.mixspec")
    assert_frame_equal(ms.load(tmp_path / "new.mixspec").augment(), expected.augment())


def test_views_migrate(migrate_content, tmp_path):
    assert (
        migrate_content(
            read_released_pickles(released.SAVED_DIRECTORY / "version-3")["views.mixspec"]
        )
        == 0
    )
    migrated = ms.load(tmp_path / "new.mixspec")
    expected = build_public_objects()["Views"]
    assert_frame_equal(migrated.labels, expected.labels)
    assert_frame_equal(migrated.columns, expected.columns)
    assert migrated.bic == expected.bic


@pytest.mark.parametrize(
    ("version", "name", "spec", "component_count"),
    [
        (2, "discriminant", "cov ~ diag", 1),
        (2, "mixtures", "cov ~ diag", 2),
        (3, "mixtures", "cov ~ diag", 2),
        (3, "search", "cov ~ diag | tied", 1),
        (3, "classifier", "cov ~ Sigma_common; prior ~ ridge", 1),
    ],
)
def test_classifier_migrates(version, name, spec, component_count, migrate_content, tmp_path):
    assert (
        migrate_content(
            read_released_pickles(released.SAVED_DIRECTORY / f"version-{version}")[name]
        )
        == 0
    )
    migrated = ms.load(tmp_path / "new.mixspec")
    data, classes = get_training_data()
    expected = ms.discriminant(spec, data, classes, component_count, starts=1)
    np.testing.assert_allclose(
        migrated.predict_proba(data), expected.predict_proba(data), atol=0.01
    )
    if component_count == 1:
        assert migrated.cross_validate(2).summary() == expected.cross_validate(2).summary()


@pytest.mark.parametrize("version", [1, 2, 3])
def test_estimator_migrates_to_its_fit(version, migrate_content, tmp_path):
    pickles = read_released_pickles(released.SAVED_DIRECTORY / f"version-{version}")
    assert migrate_content(pickles["estimator"]) == 0
    expected = build_public_objects()["Mixture"].result_
    assert ms.load(tmp_path / "new.mixspec").loglik == pytest.approx(expected.loglik, abs=0.01)


def test_each_fit_in_a_container_gets_a_file(migrate_content, tmp_path):
    directory = released.SAVED_DIRECTORY / "version-3"
    assert migrate_content(read_released_pickles(directory)["dict of fits"]) == 0
    for number, name in enumerate(["wide", "boxcox"], 1):
        expected = ms.load(directory / f"{name}.mixspec")
        assert ms.load(tmp_path / f"new-{number}.mixspec").bic == expected.bic


def test_fit_with_an_unregistered_function_migrates(migrate_content, tmp_path, capsys, monkeypatch):
    directory = released.SAVED_DIRECTORY / "version-2"
    with monkeypatch.context() as patch:
        patch.delitem(registry.functions, "logistic")
        assert migrate_content(read_released_pickles(directory)["curves.mixspec"]) == 0
    assert "mixspec.register" in capsys.readouterr().err
    assert ms.load(tmp_path / "new.mixspec").bic == ms.load(directory / "curves.mixspec").bic


@pytest.mark.parametrize("name", INDEXES)
def test_restricted_unpickler_reads_every_kind_of_index(name, tmp_path):
    frame = draw_table().set_axis(INDEXES[name])
    joblib.dump(frame, tmp_path / "joblib")
    (tmp_path / "pickle").write_bytes(pickle.dumps(frame))
    for file_name in ("joblib", "pickle"):
        assert_frame_equal(read_legacy_pickle(tmp_path / file_name), frame)


def test_migrate_calls_no_function_of_the_pickle(migrate_content, tmp_path, capsys):
    class Writer:
        def __reduce__(self):
            return np.save, (str(tmp_path / "written.npy"), [1])

    assert migrate_content(pickle.dumps(Writer())) == 2
    assert "holds no fit" in capsys.readouterr().err
    assert not (tmp_path / "written.npy").exists()


def test_migrate_names_each_bad_input(migrate_content, tmp_path, capsys):
    content = read_released_pickles(released.SAVED_DIRECTORY / "version-3")["wide.mixspec"]
    assert migrate_content(content[:500]) == 2
    assert "damaged" in capsys.readouterr().err
    assert migrate_content(pickle.dumps(build_public_objects()["Fit"])) == 2
    assert "needs no migration" in capsys.readouterr().err
    (tmp_path / "new.mixspec").write_text("kept")
    assert migrate_content(content) == 2
    assert (tmp_path / "new.mixspec").read_text() == "kept"
    with pytest.raises(ms.DataError, match="mixspec migrate OLD NEW"):
        ms.load(tmp_path / "old.pkl")
