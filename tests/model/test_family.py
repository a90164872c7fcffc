"""The families that docs/extending.md writes outside the package, against scipy's densities."""

import functools
import re
from pathlib import Path

import long_oracle
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import mixspec as ms
from mixspec.language import registry

PAGE = Path(__file__).resolve().parents[2] / "docs" / "extending.md"
TIP = 0.5
pytestmark = pytest.mark.usefixtures("close_figures")


@pytest.fixture(autouse=True, scope="module")
def registered_families():
    """Define the page's classes as a notebook would: a worker cannot import them."""
    blocks = re.findall(r"^```python\n(.*?)^```", PAGE.read_text(encoding="utf-8"), re.S | re.M)
    namespace = {"__name__": "__main__"}
    original_families = dict(registry.families)
    for block in blocks:
        if "class Laplace" in block or "class Hyperbolic" in block:
            exec(block.partition("\nfit = ")[0], namespace)
    yield
    registry.families.clear()
    registry.families.update(original_families)


def get_squared_scale_distribution(tip):
    return stats.geninvgauss(1, tip, scale=tip / 2)


class ScaleMixtureReference(long_oracle.ReferenceMixture):
    """Integrates normal densities over s², and so needs no Bessel function of the data."""

    def compute_logpdf(self, theta, g):
        cholesky_factor, whitened = self.whiten_residuals(theta, g)
        tip = self.get_scalar(theta, g, "tip", TIP)
        grid = np.exp(np.arange(-12, 7, 0.1))[:, None]
        log_weights = stats.geninvgauss.logpdf(grid, 1, tip, scale=tip / 2) + np.log(0.1 * grid)
        normal_log_densities = -0.5 * (
            (whitened**2).sum(axis=1) / grid + self.observation_counts * np.log(2 * np.pi * grid)
        )
        return special.logsumexp(log_weights + normal_log_densities, 0) - np.log(
            np.linalg.diagonal(cholesky_factor)
        ).sum(1)


@functools.cache
def fit_with_reference(layout, family):
    """Return a fit of incomplete wide data or of irregular long data, and its reference."""
    rng = np.random.default_rng(0)
    labels = np.repeat([1, 2], [90, 60])
    scales = np.sqrt(get_squared_scale_distribution(TIP).rvs((150, 1), random_state=rng))
    options = {"init": labels, "tol": 1e-9, "n_jobs": 1}
    if layout == "wide":
        data = pd.DataFrame(3 * labels[:, None] + scales * rng.normal(size=(150, 2)))
        data = data.add_prefix("v").mask(np.arange(300).reshape(150, 2) % 9 == 0)
        fit = ms.fit(f"G = 2; cov ~ omega_g * I; family ~ {family}", data, **options)
        return fit, ScaleMixtureReference(long_oracle.melt_wide_table(data), column=True)
    time = rng.uniform(0, 3, (150, 4))
    errors = scales * (rng.normal(size=(150, 1)) + 0.7 * rng.normal(size=time.shape))
    columns = {"id": np.arange(600) // 4, "time": time, "y": 2 * labels[:, None] * time + errors}
    table = pd.DataFrame({name: np.ravel(v) for name, v in columns.items()}).query("index % 7 > 0")
    text = f"G = 2; y ~ time; cov ~ random_common(1) + omega_common * I; family ~ {family}"
    return ms.fit(text, table, id="id", **options), ScaleMixtureReference(table)


def compute_gradient_and_hessian(function, point, steps):
    dimension = len(point)
    offsets = np.diag(steps)
    forward_values, backward_values = (
        np.array([function(point + sign * m) for m in offsets]) for sign in (1, -1)
    )
    second_differences = forward_values + backward_values - 2 * function(point)
    hessian = np.zeros((dimension, dimension))
    for i, j in zip(*np.triu_indices(dimension, 1), strict=True):
        pair_offset = offsets[i] + offsets[j]
        pair_sum = function(point + pair_offset) + function(point - pair_offset)
        hessian[i, j] = (
            pair_sum - forward_values[i] - backward_values[i] - second_differences[j]
        ) / 2
    gradient = (forward_values - backward_values) / (2 * steps)
    hessian = (hessian + hessian.T + np.diag(second_differences)) / np.outer(steps, steps)
    return gradient, hessian


@pytest.mark.parametrize("family", ["laplace", "hyperbolic(tip_common)"])
@pytest.mark.parametrize("layout", ["wide", "long"])
def test_the_fit_is_a_maximum_and_its_errors_are_the_curvature_there(layout, family):
    fit, reference = fit_with_reference(layout, family)
    theta = long_oracle.get_reported_params(fit)
    table = fit.tidy(method="information")
    assert fit.converged and fit.loglik == pytest.approx(reference.compute_loglik(theta), abs=1e-6)
    assert len(theta) == len(table) == fit.n_params + 1
    first_key, *free_keys = theta  # the first proportion follows from the second

    def compute_loglik(point):
        return reference.compute_loglik(
            {first_key: 1 - point[0]} | dict(zip(free_keys, point, strict=True))
        )

    point, errors = table[["estimate", "std_error"]].to_numpy()[1:].T
    gradient, hessian = compute_gradient_and_hessian(compute_loglik, point, 2e-3 * errors)
    assert abs(gradient * errors).max() < 2e-3
    assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=0.02)


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_the_bootstrap_agrees_with_the_information(layout):
    fit, _ = fit_with_reference(layout, "laplace")
    bootstrap_errors, information_errors = (
        fit.tidy(m, 40, n_jobs=1)["std_error"] for m in ("bootstrap", "information")
    )
    # From 40 replicates, the log of an error has a standard deviation of 0.11.
    assert abs(np.log(bootstrap_errors / information_errors)).max() < 0.4


def test_workers_run_a_family_that_they_cannot_import(monkeypatch):
    monkeypatch.setattr("mixspec.inference.bootstrap._MAX_BATCH_ELEMENTS", 600)  # two batches
    fit, _ = fit_with_reference("wide", "laplace")
    tables = [fit.solution(0).tidy("bootstrap", 4, n_jobs=jobs) for jobs in (1, 2)]
    pd.testing.assert_frame_equal(*tables)


def get_marginal_distribution(fit, g, tip):
    """In one dimension, a component is scipy's hyperbolic distribution."""
    scale = tip * np.sqrt(fit.covariance(g).at["v1", "v1"] / 2)
    return stats.genhyperbolic(1, tip, 0, fit.means.at[g, "v1"], scale)


@pytest.mark.parametrize(("family", "tip"), [("laplace", TIP), ("hyperbolic(tip = 2)", 2)])
def test_the_density_plot_and_the_draws_follow_the_family(family, tip):
    fit, _ = fit_with_reference("wide", family)

    def compute_density(x):
        return sum(
            fit.proportions[g] * get_marginal_distribution(fit, g, tip).pdf(x) for g in (1, 2)
        )

    x, heights = fit.plot.density("v1").lines[0].get_data()
    assert_allclose(heights, compute_density(x), rtol=1e-8)
    x = np.linspace(-20, 30, 5001)
    cumulative = integrate.cumulative_simpson(compute_density(x), x=x, initial=0)
    assert stats.kstest(fit.sample(20_000)["v1"], lambda y: np.interp(y, x, cumulative))[1] > 1e-3


def test_outlier_p_values_follow_the_family():
    fit, reference = fit_with_reference("wide", "laplace")
    table = fit.outliers()
    distribution = get_squared_scale_distribution(TIP)
    for row in (0, 1, table["distance"].idxmax()):
        distance = table.at[row, "distance"]
        dimension = reference.observation_counts[row]
        expected_p_value = distribution.expect(
            lambda w, d=distance, p=dimension: special.chdtrc(p, d / w)
        )
        assert table.at[row, "p_value"] == pytest.approx(expected_p_value, rel=1e-4)


def test_a_parameter_is_counted_tested_explained_and_saved(tmp_path):
    fit, _ = fit_with_reference("wide", "hyperbolic(tip_common)")
    fixed = fit.update(f"family ~ hyperbolic(tip = {TIP})")
    assert fixed.loglik == pytest.approx(fit_with_reference("wide", "laplace")[0].loglik, abs=1e-6)
    assert fixed.n_params + 1 == fit.n_params == fit.update("family ~ hyperbolic").n_params - 1
    test = ms.lrt(fixed, fit, method="chisq")
    assert (test.df, test.statistic) == (1, pytest.approx(2 * (fit.loglik - fixed.loglik)))
    assert "roundness of the peak" in fit.spec.explain(2)
    fit.save(tmp_path / "fit.mixspec")
    pd.testing.assert_frame_equal(ms.load(tmp_path / "fit.mixspec").tidy(), fit.tidy())


def test_family_requires_both_methods_and_an_unused_name():
    with pytest.raises(ms.SpecError, match="log_density"):
        ms.register("half", type("Half", (ms.Family,), {"draw_scales": print}))
    with pytest.raises(ms.SpecError, match="built in"):
        ms.register("t", registry.families["laplace"])
