"""A statement that an error suggests gives a valid model."""

import re

import numpy as np
import pytest

import mixspec as ms

GROWTH = ms.datasets.load("growth").data
CHICKS = ms.datasets.load("chick_weight").data.rename(columns={"Time": "time", "Chick": "id"})
CHICKS = CHICKS.rename(columns={"weight": "y", "Diet": "group"})
INVALID_WIDE_COVARIANCES = [
    *("ar1", "ar1()", "ar1(x)", "equicorr()", "equicorr(2, 3)", "Sigma", "foo_g", "Lambda_g"),
    *("Psi_g + omega_g", "Lambda_g + ar1(rho_g)", "corAR1()", "corSymm()", "unstructured"),
]
INVALID_LONG_COVARIANCES = ["corCAR1()", "varIdent()", "random_g(1 + time)", "Sigma_g"]


def get_suggested_covariances(spec, data, **options):
    """Return the complete covariances that the error suggests: sums, products, statements."""
    with pytest.raises(ms.MixspecError) as caught:
        ms.fit(spec, data, **options)
    message = getattr(caught.value, "message", str(caught.value))
    suggestions = re.findall(r"`([^`]+)`", re.split("[;.] |as in", message, maxsplit=1)[-1])
    covariances = (
        text for text in suggestions if re.match(r"cov ~ |\w+(\(.*\))? [*+] |ar1|equicorr", text)
    )
    return [text.removeprefix("cov ~ ") for text in covariances]


def assert_scale_equivariant(fit_scaled, cell_count):
    """Assert that scaling the data by 1000 lowers the log-likelihood by log 1000 per cell."""
    assert np.isclose(
        fit_scaled(1).loglik - fit_scaled(1000).loglik, cell_count * np.log(1000), atol=0.1
    )


def test_covariances_suggested_for_wide_data_have_a_free_scale():
    suggestions = {
        suggestion
        for invalid in INVALID_WIDE_COVARIANCES
        for suggestion in get_suggested_covariances(f"cov ~ {invalid}", GROWTH)
    }
    assert len(suggestions) >= 6
    for suggestion in suggestions:
        spec = f"G = 1; cov ~ {suggestion}"
        assert_scale_equivariant(lambda scale, spec=spec: ms.fit(spec, GROWTH * scale), GROWTH.size)


def test_covariances_suggested_for_long_data_have_a_free_scale():
    specs = (f"G = 1; y ~ time; cov ~ {invalid}" for invalid in INVALID_LONG_COVARIANCES)
    suggestions = {
        suggestion
        for spec in specs
        for suggestion in get_suggested_covariances(spec, CHICKS, id="id")
    }
    assert len(suggestions) >= 3
    for suggestion in suggestions:

        def fit_scaled(scale, spec=f"G = 1; y ~ time; cov ~ {suggestion}"):
            return ms.fit(spec, CHICKS.assign(y=CHICKS["y"] * scale), id="id")

        assert_scale_equivariant(fit_scaled, len(CHICKS))


def test_statements_suggested_for_a_collapse_prevent_it():
    data = np.random.default_rng(0).normal(size=(12, 4)).round().repeat(2, axis=0)
    with pytest.raises(ms.FitError, match="`prior ~ ridge`"):
        ms.fit("G = 4; cov ~ full", data)
    assert ms.fit("G = 4; cov ~ full; prior ~ ridge", data).converged
    search = ms.fit("G = 1:4; cov ~ full", data)
    statuses = search.candidates["status"]
    collapsed = statuses[statuses.str.startswith("collapsed")]
    assert len(collapsed) and collapsed.str.contains("prior ~ ridge").all()
    assert all("prior ~ ridge" in note for note in search.notes if "collapse" in note)
