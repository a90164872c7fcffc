"""`transform ~ log | sqrt`: a mixture for the transformed values, and a likelihood of the data."""

import csv

import long_oracle
import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mixspec as ms

#: Each transformation, its inverse, and the log of its derivative.
TRANSFORMS = {
    "log": (np.log, np.exp, lambda y: -np.log(y)),
    "sqrt": (np.sqrt, np.square, lambda y: -np.log(2 * np.sqrt(y))),
}
parametrize_transforms = pytest.mark.parametrize("name", TRANSFORMS)
TIGHT_OPTIONS = {"tol": 1e-9, "n_jobs": 1}


def draw_positive_clusters(name, **options):
    data, labels = oracle.draw_clusters((70, 50), 3, **options)
    return TRANSFORMS[name][1](0.3 * (data - data.min().min()) + 0.5), labels


def test_log_transform_matches_reference_likelihood(shared):
    rows = csv.DictReader((shared / "reference" / "responses.csv").read_text().splitlines())
    (row,) = (row for row in rows if row["spec"] == "G = 1; transform ~ log")
    fit = ms.fit(row["spec"], pd.read_csv(shared / "data" / f"{row['data']}.csv", index_col=0))
    assert fit.n_params == int(row["n_params"])
    assert fit.loglik == pytest.approx(float(row["loglik"]), abs=1e-3)


def test_one_column_is_scipy_s_lognormal():
    y = pd.DataFrame({"y": np.random.default_rng(0).lognormal(1, 0.8, 200)})
    fit = ms.fit("G = 1; transform ~ log", y)
    distribution = stats.lognorm(*stats.lognorm.fit(y, floc=0))
    assert fit.loglik == pytest.approx(distribution.logpdf(y).sum(), abs=1e-8)
    assert_allclose(fit.logpdf(3 * y), distribution.logpdf(3 * y["y"]))
    assert stats.kstest(fit.sample(5000)["y"], distribution.cdf).pvalue > 1e-3


@parametrize_transforms
@pytest.mark.parametrize(
    "text", ["cov ~ Sigma_g", "cov ~ diag; family ~ t", "cov ~ epgmm(CCUU); q = 1; prior ~ ridge"]
)
def test_wide_rows_with_gaps_and_weights_fit_as_their_transformed_values(name, text):
    forward, _, log_derivative = TRANSFORMS[name]
    data, labels = draw_positive_clusters(name, missing_fraction=0.1, df=5)
    weights = np.resize([1, 2, 0.5, 0], len(data))
    options = {"weights": weights, "init": labels, **TIGHT_OPTIONS}
    fit = ms.fit(f"G = 2; {text}; transform ~ {name}", data, **options)
    latent_fit = ms.fit(f"G = 2; {text}", forward(data), **options)
    jacobian = log_derivative(data).sum(axis=1)
    expected = oracle.compute_loglik(fit, forward(data), weights) + weights @ jacobian
    assert fit.loglik == pytest.approx(expected, abs=1e-7)
    assert fit.loglik == pytest.approx(latent_fit.loglik + weights @ jacobian, abs=1e-4)
    assert fit.n_params == latent_fit.n_params
    assert_allclose(fit.logpdf(data), latent_fit.logpdf(forward(data)) + jacobian, atol=1e-3)
    pd.testing.assert_frame_equal(fit.outliers(), latent_fit.outliers(), rtol=1e-3)
    pd.testing.assert_frame_equal(fit.tidy(), latent_fit.tidy(), rtol=5e-3)
    imputed = forward(fit.impute(hard=True))[data.notna().any(axis=1)]
    assert_allclose(imputed, latent_fit.impute(hard=True).loc[imputed.index], atol=1e-4)


@parametrize_transforms
def test_subjects_fit_as_their_transformed_values(name):
    forward, inverse, log_derivative = TRANSFORMS[name]
    latent, labels = long_oracle.draw_cohort(df=5)
    latent["y"] = (0.2 * (latent["y"] - latent["y"].min()) + 0.5).mask(latent.index % 11 == 5)
    table = latent.assign(y=inverse(latent["y"]))
    weights = 1 + labels.index.to_series() % 3
    text = "G = 2; y ~ time + (1 | id); family ~ t"
    options = {"weights": weights, "init": labels}
    fit = ms.fit(f"{text}; transform ~ {name}", table, **options, **TIGHT_OPTIONS)
    latent_fit = ms.fit(text, latent, **options, **TIGHT_OPTIONS)
    jacobian = (log_derivative(table["y"]) * table["id"].map(weights)).sum()
    expected = long_oracle.ReferenceMixture(latent, weights=weights).compute_loglik(
        long_oracle.get_reported_params(fit)
    )
    assert fit.loglik == pytest.approx(expected + jacobian, abs=1e-7)
    assert fit.loglik == pytest.approx(latent_fit.loglik + jacobian, abs=1e-4)
    pd.testing.assert_frame_equal(fit.tidy(), latent_fit.tidy(), rtol=5e-3)
    assert_allclose(fit.random_effects(), latent_fit.random_effects(), atol=1e-4)
    assert_allclose(
        forward(fit.impute(hard=True)["y"]), latent_fit.impute(hard=True)["y"], atol=1e-4
    )
    assert_allclose(fit.sample(90)["y"], inverse(latent_fit.sample(90)["y"]), rtol=1e-3, atol=1e-4)


@parametrize_transforms
def test_noise_is_uniform_on_the_original_scale(name):
    forward, _, log_derivative = TRANSFORMS[name]
    data, labels = draw_positive_clusters(name, missing_fraction=0.1, outliers=8)
    fit = ms.fit(f"G = 2; noise ~ uniform; transform ~ {name}", data, init=labels, **TIGHT_OPTIONS)
    log_joint = oracle.compute_log_joint(fit, forward(data)).add(
        log_derivative(data).sum(axis=1).to_numpy(), axis=0
    )
    log_joint[0] = np.log(fit.proportions[0]) - data.notna().to_numpy() @ np.log(
        data.max() - data.min()
    )
    assert fit.loglik == pytest.approx(special.logsumexp(log_joint, axis=1).sum(), abs=1e-7)
    assert_allclose(fit.membership, special.softmax(log_joint, axis=1), atol=1e-9)
    assert_allclose(fit.membership[data.notna().any(axis=1)].mean(), fit.proportions, atol=1e-5)
    sample, components = fit.sample(20_000, labels=True)
    column = data.iloc[:, 0]
    distribution = stats.uniform(column.min(), column.max() - column.min())
    assert stats.kstest(sample[components == 0].iloc[:, 0], distribution.cdf).pvalue > 1e-3


@parametrize_transforms
def test_replicates_are_those_of_the_transformed_values(name):
    data, labels = draw_positive_clusters(name)
    data = data * 20  # far enough from 0 that no draw is folded
    fits = [
        ms.fit(f"G = 2; cov ~ diag; transform ~ {scale}", values, init=labels, **TIGHT_OPTIONS)
        for scale, values in ((name, data), ("none", TRANSFORMS[name][0](data)))
    ]
    actual, expected = (fit.test("prop ~ equal", "bootstrap", 9, n_jobs=1) for fit in fits)
    assert actual.statistic == pytest.approx(expected.statistic, abs=1e-5)
    assert_allclose(actual.replicates, expected.replicates, atol=0.02)


@parametrize_transforms
@pytest.mark.parametrize("value", [0.0, -1.0])
def test_a_value_outside_the_domain_is_named_and_never_dropped(name, value):
    data, _ = draw_positive_clusters(name)
    fit = ms.fit(f"G = 1; transform ~ {name}", data)
    data.iloc[7, 1] = value
    for call in (lambda: ms.fit(fit.spec, data), lambda: fit.predict(data)):
        with pytest.raises(ms.MixspecError, match=f"{value:g} in column {data.columns[1]}"):
            call()


@pytest.mark.usefixtures("close_figures")
def test_a_search_over_scales_works_through_every_output(shared, tmp_path):
    athletes = pd.read_csv(shared / "data" / "athletes.csv", index_col=0)
    fit = ms.fit("G = 1:4; transform ~ none | log", athletes, n_jobs=1)
    assert len(fit.candidates) == 8 and "transform ~ log" in str(fit.spec)
    log_values = np.log(athletes)
    assert fit.loglik == pytest.approx(
        oracle.compute_loglik(fit, log_values) - log_values.sum().sum()
    )
    assert "log(y)" in fit.summary() and fit.tidy()["std_error"].notna().all()
    assert fit.test("cov ~ diag", n_jobs=1).p_value < 1e-6
    assert_allclose(fit.sample(5000).median(), athletes.median(), rtol=0.08)
    x, heights = fit.plot.density(athletes.columns[0]).lines[0].get_data()
    normal_params = [
        (fit.means.loc[g].iloc[0], fit.covariance(g).iloc[0, 0] ** 0.5) for g in fit.means.index
    ]
    assert_allclose(
        heights,
        fit.proportions @ np.array([stats.norm.pdf(x, *params) for params in normal_params]),
    )
    fit.save(tmp_path / "fit.mixspec")
    loaded = ms.load(tmp_path / "fit.mixspec")
    assert loaded.summary() == fit.summary() and loaded.sample(5).equals(fit.sample(5))
