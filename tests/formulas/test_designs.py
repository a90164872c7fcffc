"""Mean formulas give R's design matrices, and the means that their definitions imply."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate

import mixspec as ms

TIME = np.array([5.0, 10, 15, 20, 30, 40, 60, 80])
ARM = np.array(list("abcabcab"))
CONDITIONS = {"time": TIME, "arm": ARM}
DATA = np.random.default_rng(0).normal(size=(30, 8)) + np.sqrt(TIME)
ONES = np.ones(8)
IS_ARM_B = ARM == "b"
IS_ARM_C = ARM == "c"


def fit_mean_formula(formula, conditions=CONDITIONS, data=DATA, **options):
    return ms.fit(f"G = 1; cov ~ spherical; mean ~ {formula}", data, conditions, **options)


def compute_projection_matrix(*columns):
    matrix = np.column_stack(columns).astype(float)
    matrix /= np.linalg.norm(matrix, axis=0)
    return matrix @ np.linalg.pinv(matrix)


def test_all_nineteen_designs_equal_those_of_r(shared):
    reference = json.loads((shared / "reference" / "model_matrix.json").read_text())
    assert len(reference["designs"]) == 19
    for expected in reference["designs"]:
        design = fit_mean_formula(expected["formula"], reference["conditions"]).design(1)
        assert list(design) == expected["columns"]
        assert_allclose(design, expected["matrix"], atol=1e-11, err_msg=expected["formula"])


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("0", {}),
        ("time - 1", {"time": TIME}),
        ("0 + arm", {"arma": ARM == "a", "armb": IS_ARM_B, "armc": IS_ARM_C}),
        ("time:arm - 1", {f"time:arm{level}": TIME * (level == ARM) for level in "abc"}),
        (
            "(arm + time)^2",
            {"(Intercept)": ONES, "armb": IS_ARM_B, "armc": IS_ARM_C, "time": TIME}
            | {"armb:time": IS_ARM_B * TIME, "armc:time": IS_ARM_C * TIME},
        ),
        (
            "arm * time - arm:time",
            {"(Intercept)": ONES, "armb": IS_ARM_B, "armc": IS_ARM_C, "time": TIME},
        ),
        ("0 + I(-time^2/2)", {"I(-time^2/2)": -(TIME**2) / 2}),
        ("0 + I(2^-1 * time - 1 - 2)", {"I(2^-1 * time - 1 - 2)": TIME / 2 - 3}),
        ("I(time > 20)", {"(Intercept)": ONES, "I(time > 20)TRUE": TIME > 20}),
        ("0 + exp(-sqrt(time))", {"exp(-sqrt(time))": np.exp(-np.sqrt(TIME))}),
        ("0 + pmax(time, 20)", {"pmax(time, 20)": np.maximum(TIME, 20)}),
    ],
)
def test_design_has_the_expected_column_names_and_values(formula, expected):
    design = fit_mean_formula(formula).design(1)
    assert list(design) == list(expected)
    for name, column in expected.items():
        assert_allclose(design[name], column)


IS_EARLY = TIME <= 30
ANGLE = 2 * np.pi * TIME / 70
NATURAL_SPLINE_BASIS = interpolate.CubicSpline([5, 20, 40, 80], np.eye(4), bc_type="natural")(TIME)
SPANS = {
    "poly(time, 3)": [TIME**k for k in range(4)],
    "bs(time, knots = 25)": [*(TIME**k for k in range(4)), np.maximum(TIME - 25, 0) ** 3],
    "bs(time, df = 2, degree = 1)": [ONES, TIME, np.maximum(TIME - np.median(TIME), 0)],
    "ns(time, knots = c(20, 40))": list(NATURAL_SPLINE_BASIS.T),
    "harmonic(time, period = 70, order = 2)": [
        ONES,
        *(wave(k * ANGLE) for k in (1, 2) for wave in (np.sin, np.cos)),
    ],
    "factor(pmin(time, 15))": [TIME == 5, TIME == 10, TIME >= 15],
    "where(time <= 30, poly(time, 2))": [*(IS_EARLY * TIME**k for k in range(3)), *np.eye(8)[5:]],
    "where(time <= 30, time) + where(time > 30, 1)": [IS_EARLY, IS_EARLY * TIME, ~IS_EARLY],
    "where(time > 5 & arm == 'a', 0)": list(np.delete(np.eye(8), [3, 6], axis=0)),
    "X": [np.log(TIME), TIME],
    "1 + X": [ONES, np.log(TIME), TIME],
}


@pytest.mark.parametrize("formula", SPANS)
def test_a_spherical_fit_is_least_squares_on_the_span(formula):
    fit = fit_mean_formula(formula, constants={"X": np.column_stack([np.log(TIME), TIME])})
    assert fit.n_params == len(SPANS[formula]) + 1
    assert_allclose(
        fit.means.loc[1], compute_projection_matrix(*SPANS[formula]) @ DATA.mean(axis=0), atol=1e-8
    )
    assert list(fit.coef["term"]) == list(fit.design(1))
    assert_allclose(fit.design(1) @ fit.coef["estimate"].to_numpy(), fit.means.loc[1], atol=1e-8)


def test_a_block_builds_its_basis_on_its_own_columns():
    design = (
        fit_mean_formula("where(time <= 30, poly(time, 2))")
        .design(1)
        .filter(like="poly")
        .to_numpy()
    )
    assert_allclose(design.T @ design, np.eye(2), atol=1e-12)
    assert_allclose(design[IS_EARLY].sum(axis=0), 0, atol=1e-12)


def test_aliased_columns_are_dropped_with_a_note():
    fit = fit_mean_formula("time + I(3 * time - 1) + log(time)")
    assert list(fit.design(1)) == ["(Intercept)", "time", "log(time)"]
    assert fit.n_params == 4
    assert any("I(3 * time - 1)" in note for note in fit.notes)


def test_the_first_level_of_a_categorical_is_the_reference():
    arm = pd.Categorical(ARM, categories=["c", "a", "b"])
    assert list(fit_mean_formula("arm", {"arm": arm}).design(1)) == ["(Intercept)", "arma", "armb"]


def test_conditions_come_before_constants_and_those_before_built_ins():
    constants = {"time": -TIME, "pi": 3}
    assert_allclose(
        fit_mean_formula("0 + I(pi * time)", constants=constants).design(1).iloc[:, 0], 3 * TIME
    )


def test_the_levels_of_a_column_index_are_variables():
    data = pd.DataFrame(DATA, columns=pd.MultiIndex.from_frame(pd.DataFrame(CONDITIONS)))
    assert_allclose(
        fit_mean_formula("arm * time", None, data).design(1),
        fit_mean_formula("arm * time").design(1),
    )


@pytest.mark.parametrize(
    ("names", "times"),
    [
        ([5, 10, 30], [5, 10, 30]),
        (["0", "0.5", "2"], [0, 0.5, 2]),
        (["t5", "t10", "t30"], [5, 10, 30]),
        (["day 3", "day 7", "day 14"], [3, 7, 14]),
        (["10 min", "20 min", "45 min"], [10, 20, 45]),
        (["0", "15min", "1hour"], [0, 15, 60]),
    ],
)
def test_time_is_read_from_clear_names(names, times):
    fit = fit_mean_formula("time", None, pd.DataFrame(DATA[:, :3], columns=names))
    assert list(fit.conditions["time"]) == list(fit.design(1)["time"]) == times
    assert "column names" in fit.summary()


@pytest.mark.parametrize(
    "names", [None, ["V1", "V2", "V3"], ["rep1", "rep2", "rep3"], ["5", "10", "control"]]
)
def test_time_is_not_guessed_from_other_names(names):
    with pytest.raises(ms.SpecError, match="conditions="):
        fit_mean_formula("time", None, pd.DataFrame(DATA[:, :3], columns=names))
