"""A covariance structure and a mean function added from outside the package."""

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import mixspec as ms
from mixspec.language import registry

DATA, LABELS = oracle.draw_clusters(missing_fraction=0.1, df=4, outliers=6)
ROBUST = "G = 2; family ~ t; noise ~ uniform"


@pytest.fixture(autouse=True)
def restored_registry():
    tables = [(table, dict(table)) for table in (registry.functions, registry.structures)]
    yield
    for table, original_entries in tables:
        table.clear()
        table.update(original_entries)


def make_exchangeable_class():
    """A local class, as in a notebook: a worker cannot import it."""

    class Exchangeable(ms.CovariancePart):
        def n_params(self, p):
            return 2

        def estimate(self, scatter):
            p = scatter.shape[-1]
            variance = np.einsum("...ii", scatter)[..., None, None] / p
            covariance = (scatter.sum(axis=(-2, -1), keepdims=True) / p - variance) / (p - 1)
            return np.where(np.eye(p, dtype=bool), variance, covariance)

    return Exchangeable


def decay(time, half_life):
    return 0.5 ** (time / half_life)


@pytest.mark.parametrize("owner", ["g", "common"])
def test_added_parts_equal_their_built_in_twins_with_t_noise_and_gaps(owner):
    ms.register("Even", make_exchangeable_class())
    ms.register(decay)
    registered_spec = f"{ROBUST}; cov ~ Even_{owner}; mean ~ decay(time, half_life = 3)"
    built_in_spec = (
        f"{ROBUST}; cov ~ sigma2_{owner} * equicorr(rho_{owner}); mean ~ I(0.5^(time / 3))"
    )
    fit = ms.fit(registered_spec, DATA, starts=2)
    expected = ms.fit(built_in_spec, DATA, starts=2)
    oracle.assert_valid_fit(fit, DATA)
    assert fit.n_params == expected.n_params
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-4)
    assert_allclose(fit.covariance(2), expected.covariance(2), atol=0.01)
    assert_allclose(fit.confint()["std_error"], expected.confint()["std_error"], rtol=0.01)
    assert ms.parse(str(fit.spec)) == fit.spec
    assert f"Even_{owner}" in fit.summary()


def test_added_parts_join_a_search_on_several_cores():
    ms.register("Even", make_exchangeable_class())
    ms.register("ramp")(lambda time: np.column_stack([time, np.maximum(time - 5, 0)]))
    text = "G = 1:2; cov ~ Even_?; mean ~ ramp(time)"
    serial_table, parallel_table = (
        ms.fit(text, DATA, starts=1, n_jobs=jobs).candidates for jobs in (1, 2)
    )
    assert sorted(serial_table["n_params"]) == [5, 9, 11]
    assert set(serial_table["status"]) == {"ok"}
    assert serial_table.equals(parallel_table)


def test_failing_submodel_does_not_abort_a_search():
    class Broken(make_exchangeable_class()):
        def estimate(self, scatter):
            raise ZeroDivisionError("a bug")

    ms.register(Broken)
    table = ms.fit("G = 2; cov ~ Broken_g | diag", DATA, starts=1, n_jobs=1).candidates
    assert table["status"][0] == "ok"
    assert "a bug" in table["status"][1]


def test_estimate_without_leading_axes_is_rejected():
    class Flat(make_exchangeable_class()):
        def estimate(self, scatter):
            return np.eye(scatter.shape[-1])

    ms.register(Flat)
    with pytest.raises(ms.SpecError, match="leading axes"):
        ms.fit("G = 2; cov ~ Flat_g", DATA)


def test_a_call_is_checked_like_a_built_in_one():
    with pytest.raises(ms.SpecError, match="unknown function"):
        ms.parse("mean ~ decay(time, 3)")
    ms.register(decay)
    ms.register("short", lambda time: time[:2])
    for call, message in [
        ("decay(time)", "half_life"),
        ("decy(time, 3)", "did you mean `decay`"),
        ("short(time)", "5 rows"),
    ]:
        with pytest.raises(ms.SpecError, match=message):
            ms.fit(f"G = 1; mean ~ {call}", DATA)


@pytest.mark.parametrize(
    ("name", "part", "message"),
    [
        ("poly", decay, "built in"),
        ("Sigma", make_exchangeable_class(), "built in"),
        ("two words", decay, "letters"),
        ("Base", ms.CovariancePart, "`estimate`"),
        ("three", 3, "function"),
    ],
)
def test_invalid_registration_is_rejected(name, part, message):
    with pytest.raises(ms.SpecError, match=message):
        ms.register(name, part)
