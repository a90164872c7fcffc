"""A prior lets models be fitted that would collapse."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import mixspec as ms

RIDGE = "cov ~ full; prior ~ ridge"


def draw_questionnaire():
    rng = np.random.default_rng(0)
    attitude = rng.normal(np.repeat([1.5, 4.2], [120, 80])[:, None], 0.4)
    return rng.normal(attitude, 0.6, (200, 5)).round().clip(1, 5)


@pytest.mark.parametrize(
    "data", [draw_questionnaire(), np.random.default_rng(0).normal(size=(20, 100))]
)
def test_no_candidate_fails(data):
    assert (ms.fit(f"G = 1:6; {RIDGE}", data).candidates["status"] == "ok").all()


def test_bootstrap_replicates_use_the_prior():
    table = ms.sequential_lrt(f"G = 1:2; {RIDGE}", draw_questionnaire(), bootstrap=19).table
    assert table["p_value"][0] == 0.05 and table["failures"][0] == 0


@pytest.mark.parametrize("prior", ["ridge", "conjugate"])
def test_the_units_of_a_column_change_no_label(prior):
    data = draw_questionnaire()
    spec = f"G = 3; cov ~ full; prior ~ {prior}"
    assert_array_equal(ms.fit(spec, data).labels, ms.fit(spec, data * [1, 1e4, 1, 1e-3, 7]).labels)


def test_common_t_factors_fit_the_tumours_only_with_a_prior():
    data = ms.datasets.load("chowdary").data
    spec = "G = 2; q = 6; mean ~ Lambda_common * xi_g; cov ~ Lambda_common * Phi_g + Psi_common"
    with pytest.raises(ms.FitError, match="prior ~ ridge"):
        ms.fit(f"{spec}; family ~ t", data)
    fit = ms.fit(f"{spec}; family ~ t; prior ~ ridge", data)
    assert fit.converged and np.isclose(fit.logpdf(data).sum(), fit.loglik)
