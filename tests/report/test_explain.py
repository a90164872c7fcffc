import pandas as pd
import pytest

import mixspec as ms
from mixspec.language.covariances import get_forms_by_code
from mixspec.report.display import MathBlock, TableBlock

TIMES = {"time": [0.0, 1, 2, 4, 6, 9, 13]}


def get_parameter_counts(report):
    """Return the table of parameters, by part."""
    grid = [block for block in report.blocks if isinstance(block, TableBlock)][-1]
    return pd.DataFrame(grid.rows, columns=grid.header).set_index("part")


def get_math_blocks(text):
    return [block for block in ms.parse(text).explain().blocks if isinstance(block, MathBlock)]


PUBLISHED_COVARIANCES = [
    f"{catalogue}({code})"
    for catalogue in ("mclust", "epgmm", "corr")
    for code in get_forms_by_code(catalogue)
]
CUSTOM_COVARIANCES = [
    "Lambda_common * Phi_g + Psi_common; mean ~ Lambda_common * xi_g",
    "Lambda_common * Phi_g + Psi_g",
    "sigma2_g * ar1(rho_common, time); family ~ t",
    "2 * equicorr(0.3); family ~ t(df_common); noise ~ uniform; prop ~ equal",
    "diag; mean ~ poly(time, 2); mean[1] ~ 1",
    "diag; mean ~ common(time); mean[3] = -mean[1]",
    "ante_g(2); family ~ contaminated(alpha_common, eta_g); prior ~ ridge",
    "ante_common(9); family ~ contaminated(alpha = 0.9); prior ~ conjugate",
    "volume_g * random_common(1 + time) + sigma2_g * ar1(rho_common, time) + Psi_common",
    "random_g(1 + mean) + random_common(0 + time) + omega_g * Delta_g(I(time > 3))",
    "random_g(poly(time, 2), independent = TRUE) + omega_g * I",
    "diag; mean ~ exp(-rate_g * time); mean[3] ~ 1; rate_g ~ range(0, 1)",
    "diag; mean ~ harmonic(time, period = period_common); period_common = 9",
    "diag; mean ~ impulse(time); mean[2] = k_common * mean[1]",
    "diag; mean ~ logistic(time, mid_g, width_common); mean[2] = delay(mean[1], time, lag_g)",
]


@pytest.mark.parametrize("cov", PUBLISHED_COVARIANCES + CUSTOM_COVARIANCES)
def test_the_parts_sum_to_the_count_of_a_fit(cov):
    text = f"G = 3; cov ~ {cov}"
    if "Lambda" in cov or "epgmm" in cov:
        text += "; q = 2"
    spec = ms.parse(text)
    data, labels = spec.sample(300, conditions=TIMES, labels=True)
    fit = ms.fit(spec, data, init=labels, tol=0, max_iter=1, n_jobs=1)
    table = get_parameter_counts(spec.explain(conditions=TIMES))["count"].astype(int)
    assert table["total"] == table.drop("total").sum() == fit.n_params
    if cov in PUBLISHED_COVARIANCES:
        assert cov in spec.explain().replace("\n", " ")


def test_counts_agree_with_the_published_formula():
    # McNicholas and Murphy (2010), Table 2: CCUU has pq − q(q − 1)/2 + G + (p − 1).
    table = get_parameter_counts(ms.parse("G = 4; q = 2; cov ~ epgmm(CCUU)").explain(p=10))
    parts = ["Lambda_common", "omega_g", "Delta_common"]
    assert table.loc[parts, "count"].tolist() == ["19", "4", "9"]
    assert table.loc[parts, "owner"].tolist() == ["shared", "each component", "shared"]


def test_without_p_the_counts_are_symbolic():
    table = get_parameter_counts(ms.parse("G = 2").explain())
    assert "count" not in table
    assert table["parameters"].tolist() == ["G − 1", "G × p", "G × p(p + 1)/2"]


def test_a_pattern_is_not_counted_without_its_variable():
    table = get_parameter_counts(ms.parse("G = 2; mean ~ dose").explain(p=4))
    assert table.loc["means", "count"] == ""
    assert "total" not in table.index


@pytest.mark.parametrize(
    ("cov", "latex"),
    [
        ("epgmm(CCUU)", r"\Sigma_g = \Lambda \Lambda^\top + \omega_g \Delta"),
        ("mclust(VEV)", r"\Sigma_g = \lambda_g D_g A D_g^\top"),
        ("corr(UUE)", r"\Sigma_g = \sigma^2_g \mathrm{diag}(\nu_g) \Omega \mathrm{diag}(\nu_g)"),
        ("spherical", r"\Sigma_g = \omega_g I"),
        ("random_g(1 + time) + omega_common * I", r"\Sigma_g = Z D_g Z^\top + \omega I"),
        (
            "volume_g * random_common(1) + random_g(0 + time) + Psi_g",
            r"\Sigma_g = Z1 D1_g Z1^\top + \lambda_g Z2 D2 Z2^\top + \omega_g \Delta_g",
        ),
        ("tied", r"\Sigma_g = \Sigma"),
    ],
)
def test_formulas_subscript_component_specific_parameters(cov, latex):
    assert get_math_blocks(f"cov ~ {cov}")[-1].latex_source == latex


def test_mathematics_in_html_needs_no_mathjax():
    rendered_html = get_math_blocks("cov ~ epgmm(CCUU)")[-1].render_html()
    assert "Σ<sub><i>g</i></sub> = Λ Λ<sup>T</sup> + <i>ω</i><sub><i>g</i></sub> Δ" in rendered_html
    assert "$" not in rendered_html
    assert (
        "<i>D</i><sub><i>g</i></sub><sup>T</sup>"
        in get_math_blocks("cov ~ mclust(VEV)")[-1].render_html()
    )


@pytest.mark.parametrize(
    ("text", "expected_phrase"),
    [
        ("G = 1", "a single component, which is Gaussian."),
        ("G = 2:5; family ~ t", "2 to 5 components, which are t, each with its own degrees"),
        ("G = 2; q = 1; cov ~ epgmm(CCCC)", "through 1 factor."),
        ("q = 2, 4; cov ~ epgmm(CCCC)", "through 2 or 4 factors."),
        ("G = 3; mean[2] ~ 1", "Component 2 has a mean that is flat. Each other component"),
        ("G = 2; mean[2] = -mean[1]", "is tied to `-mean[1]`"),
        ("noise ~ uniform", "π_0 / V"),
        ("G = 2:3; cov ~ mclust(?)", "A set of 28 models"),
        ("cov ~ Lambda_common * Phi_g + Psi_common; mean ~ Lambda_common * xi_g", "MCFA"),
        ("log(y) ~ t + (1 + t || id)", "measurement of `log(y)`. `id` names the subjects"),
        ("y ~ t + (1 + t || id)", "all components share one D. The effects are uncorrelated"),
        ("y ~ t + (1 | id)", "Each component has a mean that follows the pattern `t`."),
        ("y ~ t; cov ~ sigma2_g * ar1(rho_g, t)", "the further apart they lie in `t`"),
        ("cov ~ omega_g * Delta_g(arm)", "differs between the levels of `arm`"),
        ("cov ~ random_g(1 + mean) + omega_g * I", "at an amplitude of its own"),
        ("cov ~ ante_g(2)", "regressed on the 2 columns just before it"),
        ("prop ~ age + sex", "The proportions are set by `age + sex`."),
        ("mean ~ free + sex", "`free` gives every column a level of its own"),
        ("mean ~ increasing(time)", "has a mean that never falls as `time` grows."),
        ("mean ~ peak(time, at = 15) + arm", "then falls along `time`, turning at 15."),
        ("mean ~ trough(time, df = 5)", "a point that is estimated, as a spline with df = 5"),
        ("mean ~ impulse(time)", "settles at a third"),
        ("mean ~ exp(-k_g * time); k_g ~ range(0, Inf)", "for each component, and is at least 0."),
        ("mean ~ sin(time / w_common); w_common = 6", "`w_common` is fixed at 6."),
        ("mean[2] = k_common * mean[1]", "the same pattern at another size"),
        ("mean ~ time; mean[2] = delay(mean[1], time, lag_g)", "1, later in `time` by `lag_g`"),
        ("family ~ contaminated(alpha = 0.9)", "α, is fixed at 0.9."),
        ("prior ~ ridge(rows = 2)", "as if each component had 2 rows more"),
        ("prior ~ none | conjugate", "Fraley and Raftery"),
    ],
)
def test_the_explanation_contains_the_expected_phrase(text, expected_phrase):
    spec = ms.parse(text)
    assert expected_phrase in " ".join(spec.explain().split())
    assert "$$" in spec.to_markdown()
    assert spec.to_latex().isascii()


def test_the_parameter_count_of_a_shape_is_an_upper_bound():
    table = get_parameter_counts(
        ms.parse("G = 2; cov ~ spherical; mean ~ increasing(time)").explain(p=5)
    )
    assert table.loc["total", ["parameters", "count"]].tolist() == ["at most", "13"]


def test_long_data_are_counted_as_far_as_the_spec_tells():
    table = get_parameter_counts(ms.parse("G = 3; y ~ time + (1 | id); prop ~ sex").explain())
    assert table["count"].to_dict() == {
        "proportions": "",
        "means": "",
        "random_common(1)": "1",
        "omega_common": "1",
    }


def test_covariates_of_the_proportions_leave_the_rest_counted():
    table = get_parameter_counts(
        ms.parse("G = 2; mean ~ time; prop ~ age").explain(conditions=TIMES)
    )
    assert table["count"].tolist() == ["", "4", "56"]


def test_a_condition_with_a_parameter_suffix_is_not_a_parameter():
    spec = ms.parse("G = 2; mean ~ log(dose_g)")
    assert "is a number" not in spec.explain(conditions={"dose_g": [1, 2, 4]})


@pytest.mark.parametrize(
    "text",
    [
        "y ~ ns(time, df = 2) + common(arm) + (1 + time | id); prop ~ arm",
        "y ~ exp(-rate_g * time); cov ~ sigma2_g * ar1(rho_g, time) + omega_g * Delta_common(arm)",
    ],
)
def test_with_visits_the_parts_sum_to_the_count_of_a_fit(text):
    spec = ms.parse(f"G = 2; {text}")
    visits = {"id": [1] * 4 + [2] * 2 + [3], "arm": list("aaaabbc"), **TIMES}
    data, labels = spec.sample(60, visits=visits, id="id", labels=True)
    fit = ms.fit(spec, data, id="id", init=labels, tol=0, max_iter=1, n_jobs=1)
    table = get_parameter_counts(spec.explain(visits=visits, id="id"))["count"].astype(int)
    assert table["total"] == table.drop("total").sum() == fit.n_params
