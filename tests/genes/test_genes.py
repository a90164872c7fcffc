import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from sklearn.cluster import KMeans

import mixspec as ms
from mixspec import genes
from mixspec.genes import screening

TISSUE_COUNT = 60


def build_quantile_clusters(sizes, centres, stds=1.0):
    """Return clusters of exact Gaussian quantiles, which have no sampling error."""
    stds = np.broadcast_to(stds, len(sizes))
    parts = zip(sizes, centres, stds, strict=True)
    return np.concatenate(
        [stats.norm.ppf((np.arange(size) + 0.5) / size, centre, std) for size, centre, std in parts]
    )


def maximize_t_mixture_loglik(values, centres):
    """Return the maximum log-likelihood near `centres`, by scipy's optimiser and t density."""
    component_count = len(centres)

    def compute_loss(unconstrained_params):
        logits, means, log_scales, log_df = unconstrained_params.reshape(4, component_count)
        log_densities = stats.t.logpdf(values[:, None], np.exp(log_df), means, np.exp(log_scales))
        return -special.logsumexp(log_densities + special.log_softmax(logits), axis=1).sum()

    start = np.concatenate(
        [
            np.zeros(component_count),
            centres,
            np.zeros(component_count),
            np.full(component_count, 2.0),
        ]
    )
    bounds = [(None, None)] * 3 * component_count + [(0, np.log(200))] * component_count
    return -optimize.minimize(compute_loss, start, bounds=bounds, options={"ftol": 1e-13}).fun


@pytest.fixture
def raw_expression():
    values = np.exp(np.random.default_rng(0).normal(6, 1.5, (12, 30)))
    return pd.DataFrame(values, [f"t{i}" for i in range(12)], [f"g{j}" for j in range(30)])


class TestPreprocess:
    def test_default_logs_then_scales_tissues_then_genes(self, raw_expression):
        before = raw_expression.copy()
        result = genes.preprocess(raw_expression)
        assert_allclose(
            result, stats.zscore(stats.zscore(np.log(raw_expression), axis=1, ddof=1), ddof=1)
        )
        assert result.index.equals(raw_expression.index) and result.columns.equals(
            raw_expression.columns
        )
        assert result.attrs["notes"] == [] and raw_expression.equals(before)

    @pytest.mark.parametrize(("margin", "axis"), [("tissues", 1), ("genes", 0)])
    def test_one_margin(self, raw_expression, margin, axis):
        result = genes.preprocess(raw_expression, log=False, standardise=margin)
        assert_allclose(result, stats.zscore(raw_expression, axis=axis, ddof=1))

    def test_every_step_can_be_left_out(self, raw_expression):
        assert genes.preprocess(-raw_expression, log=False, standardise=False).equals(
            -raw_expression
        )

    def test_filters_see_clipped_values_and_report_their_genes(self):
        data = pd.DataFrame(
            {
                "good": [200.0, 900, 20_000],
                "flat_once_floored": [-5.0, 1, 400],
                "fold_exactly": [1000.0, 5000, 2000],
                "range_exactly": [100.0, 700, 300],
            }
        )
        limits = {"floor": 100, "ceiling": 16_000, "min_fold": 5, "min_range": 600}
        result = genes.preprocess(data, **limits, standardise=False)
        assert_allclose(result, np.log([[200], [900], [16_000]]))
        assert result.attrs["removed"] == {
            "min_fold": ["flat_once_floored", "fold_exactly"],
            "min_range": ["range_exactly"],
        }
        floor_note, ceiling_note, fold_note, range_note = result.attrs["notes"]
        assert "2 values" in floor_note and "1 value " in ceiling_note
        assert "2 genes" in fold_note and "range_exactly" in range_note

    def test_missing_values_stay_and_constant_or_empty_genes_are_reported(self, raw_expression):
        raw_expression.iloc[2, 3] = raw_expression.iloc[5] = np.nan
        result = genes.preprocess(raw_expression.assign(flat=7.0, empty=np.nan))
        by_tissue = np.log(raw_expression).apply(lambda row: (row - row.mean()) / row.std(), axis=1)
        assert_allclose(result, (by_tissue - by_tissue.mean()) / by_tissue.std())
        assert result.attrs["removed"] == {"standardise": ["flat", "empty"]}

    def test_zero_cannot_be_logged(self, raw_expression):
        raw_expression.loc["t4", "g7"] = 0
        with pytest.raises(ms.DataError, match=r"tissue t4, gene g7.*floor=.*log=False"):
            genes.preprocess(raw_expression)
        with pytest.raises(ms.DataError, match="leave out min_fold"):
            genes.preprocess(raw_expression, min_fold=2, log=False)
        assert np.isfinite(genes.preprocess(raw_expression, floor=1)).all(axis=None)

    def test_flat_tissue_is_named(self, raw_expression):
        raw_expression.loc["t3"] = 5.0
        with pytest.raises(ms.DataError, match="tissue t3 cannot be standardised"):
            genes.preprocess(raw_expression)

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"floor": 10, "ceiling": 5}, "floor must be below"),
            ({"floor": "low"}, "floor must be a finite number"),
            ({"ceiling": np.nan}, "ceiling must be a finite number"),
            ({"min_fold": 0.5}, "min_fold must be a finite number from 1"),
            ({"min_range": 1e12}, "no gene is left.*min_range"),
            ({"log": 2}, "log must be True or False"),
            ({"standardise": "rows"}, "tissues, genes"),
        ],
    )
    def test_bad_arguments(self, raw_expression, options, message):
        with pytest.raises(ms.DataError, match=message):
            genes.preprocess(raw_expression, **options)

    def test_colon_matches_the_reference_matrix(self, shared):
        reference = ms.read(shared / "data" / "colon461.csv")
        result = genes.preprocess(shared / "data" / "colon.csv")
        assert_allclose(result[reference.columns], reference, atol=1e-6)  # it has six decimals


@pytest.fixture(scope="module")
def example_genes():
    return pd.DataFrame(
        {
            "gaussian": build_quantile_clusters([TISSUE_COUNT], [0]),
            "heavy": stats.t.ppf((np.arange(TISSUE_COUNT) + 0.5) / TISSUE_COUNT, 2),
            "two": build_quantile_clusters([38, 22], [0, 7]),
            "three": build_quantile_clusters([30, 24, 6], [0, 7, 60]),
            "few": build_quantile_clusters([54, 6], [0, 12]),
            "tied": np.maximum(build_quantile_clusters([TISSUE_COUNT], [0]), 0.5),
            "constant": 3.0,
            "sparse": np.where(
                np.arange(TISSUE_COUNT) < 15, build_quantile_clusters([7, 53], [0, 9]), np.nan
            ),
            "empty": np.nan,
        }
    )


@pytest.fixture(scope="module")
def screen_result(example_genes):
    return genes.screen(example_genes, n_jobs=1)


class TestScreen:
    def test_each_kind_of_gene_gets_its_reason(self, screen_result):
        assert screen_result.table["reason"].to_dict() == {
            "gaussian": "one cluster",
            "heavy": "one cluster",
            "two": "two clusters",
            "three": "three clusters",
            "few": "small cluster",
            "tied": "collapsed",
            "constant": "constant",
            "sparse": "too few values",
            "empty": "too few values",
        }
        assert set(screen_result.kept) == {"two", "three"}
        assert screen_result.table.loc["two", "sizes_2"] == (38, 22)
        assert screen_result.table.loc["three", "sizes_3"] == (30, 24, 6)
        assert screen_result.table.loc["sparse", "n"] == 15
        assert "1 gene: tied" in screen_result.notes[0]

    def test_statistics_match_an_optimiser(self, example_genes, screen_result):
        bimodal = example_genes["two"].to_numpy()
        trimodal = example_genes["three"].to_numpy()
        two_cluster_gain = maximize_t_mixture_loglik(bimodal, [0, 7]) - maximize_t_mixture_loglik(
            bimodal, [3]
        )
        three_cluster_gain = maximize_t_mixture_loglik(
            trimodal, [0, 7, 60]
        ) - maximize_t_mixture_loglik(trimodal, [3, 60])
        statistics = screen_result.table.loc[["two", "three"], "statistic"]
        assert_allclose(
            statistics, [2 * two_cluster_gain, 2 * three_cluster_gain], atol=0.01
        )  # EM stops within 0.001

    def test_threshold_and_min_size_determine_the_retained_genes(
        self, example_genes, screen_result
    ):
        assert "few" in genes.screen(example_genes[["few"]], min_size=6).kept
        assert "few" not in genes.screen(example_genes[["few"]], min_size=7).kept
        statistic = screen_result.table.loc["two", "statistic"]
        assert len(genes.screen(example_genes[["two"]], threshold=statistic - 0.1).kept) == 1
        empty_result = genes.screen(example_genes[["two"]], threshold=statistic + 0.1)
        assert len(empty_result.kept) == 0 and "Kept 0 of 1 gene" in repr(empty_result)

    def test_units_and_the_order_of_tissues_do_not_matter(self, example_genes, screen_result):
        scales = 10.0 ** np.linspace(-12, 12, example_genes.shape[1])
        transformed = ((example_genes + 1e4) * scales).sample(frac=1, random_state=0)
        table = genes.screen(transformed).table.loc[screen_result.table.index]
        assert table["reason"].equals(screen_result.table["reason"])
        assert_allclose(table["statistic"], screen_result.table["statistic"], atol=0.01)

    def test_gene_with_missing_values_is_screened_on_its_observed_values(self):
        rng = np.random.default_rng(0)
        data = pd.DataFrame(
            rng.normal(size=(TISSUE_COUNT, 6)) + 5 * (rng.random((TISSUE_COUNT, 6)) < 0.4)
        )
        data = data.mask(rng.random(data.shape) < 0.15)
        table = genes.screen(data).table
        for gene in data:
            single_gene_row = genes.screen(data[gene].dropna()).table.iloc[0]
            assert table.loc[gene, "statistic"] == pytest.approx(
                single_gene_row["statistic"], abs=1e-6
            )
            assert sum(table.loc[gene, "sizes_2"]) == data[gene].count()

    def test_rates_and_ranking(self):
        rng = np.random.default_rng(0)
        size = (62, 150)
        bimodal = rng.normal(size=size) + 6 * (np.arange(62) < 25)[:, None]
        result = genes.screen(np.hstack([bimodal, rng.normal(size=size), rng.standard_t(3, size)]))
        rates = result.table["kept"].sort_index().to_numpy().reshape(3, -1).mean(axis=1)
        assert rates[0] > 0.98 and rates[1:].max() < 0.15
        assert result.table["kept"].is_monotonic_decreasing
        assert result.table.loc[result.kept, "statistic"].is_monotonic_decreasing

    def test_parallel_result_equals_the_serial_result(self, monkeypatch):
        monkeypatch.setattr(screening, "_BATCH_CELLS", 500)
        data = np.random.default_rng(0).standard_t(4, (40, 36))
        serial, parallel = (genes.screen(data, seed=3, n_jobs=jobs) for jobs in (1, 2))
        pd.testing.assert_frame_equal(serial.table, parallel.table, check_exact=True)

    def test_display_keeps_names_as_text(self, example_genes):
        result = genes.screen(example_genes.rename(columns={"two": "<b>two</b>"}))
        assert "Kept 2 of 9 genes" in repr(result) and "38 + 22" in repr(result)
        assert "&lt;b&gt;two" in result._repr_html_() and "<b>" not in result._repr_html_()
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"threshold": -1}, "threshold must be"),
            ({"min_size": 0}, "min_size must be"),
            ({"min_size": 31}, "needs 62 tissues.*min_size to 30"),
            ({"starts": 0}, "starts must be"),
            ({"n_jobs": 0}, "n_jobs must be"),
        ],
    )
    def test_bad_arguments(self, example_genes, options, message):
        with pytest.raises(ms.DataError, match=message):
            genes.screen(example_genes, **options)

    def test_copies_are_kept_and_named(self, example_genes):
        result = genes.screen(example_genes[["two", "gaussian"]].assign(again=example_genes["two"]))
        assert list(result.kept) == ["two", "again"]
        assert "identical to another gene: again." in result.notes[0]

    def test_repeated_names_are_refused(self, example_genes):
        with pytest.raises(ms.DataError, match="gene names repeat: two"):
            genes.screen(example_genes[["two", "few", "two"]])

    def test_colon_as_published(self, shared):
        """McNicholas and Murphy (2010) keep 461 genes, and misclassify 5 tissues."""
        data = genes.preprocess(shared / "data" / "colon.csv")
        classes = pd.read_csv(shared / "data" / "colon_labels.csv", index_col=0)["class"]
        retained_genes = genes.screen(data, n_jobs=1).kept
        assert 380 <= len(retained_genes) <= 520
        fit = ms.fit("G = 2; q = 6; cov ~ epgmm(CCUC)", data[retained_genes], init=classes)
        assert round(62 * ms.agreement(fit, classes).error_rate) <= 6

    def test_leukaemia_as_published(self, shared):
        """McNicholas and Murphy (2010) keep 2030 genes."""
        assert 1850 <= len(genes.screen(shared / "data" / "leukaemia.csv", n_jobs=1).kept) <= 2200


@pytest.fixture(scope="module")
def grouped_data():
    """Four sets of genes: the first separates the tissues strongly, the second weakly."""
    rng = np.random.default_rng(0)
    profiles = [
        build_quantile_clusters([20, 20], [-3, 3], 0.3),
        build_quantile_clusters([25, 15], [-2, 2], 0.7),
    ]
    profiles += [build_quantile_clusters([40], [0], 2), build_quantile_clusters([40], [0], 2)]
    profiles = np.array([profiles[0], *map(rng.permutation, profiles[1:])])
    true_labels = rng.permutation(np.repeat(np.arange(4), [9, 14, 20, 12]))
    values = profiles[true_labels].T + rng.normal(0, 0.5, (40, len(true_labels)))
    return pd.DataFrame(values).add_prefix("g"), true_labels


@pytest.fixture(scope="module")
def grouping(grouped_data):
    return genes.group(grouped_data[0], 4, n_jobs=1)


class TestGroup:
    @pytest.mark.parametrize("method", ["mixture", "kmeans"])
    @pytest.mark.parametrize("missing", [0, 0.15])
    def test_finds_and_ranks_planted_groups(self, grouped_data, method, missing):
        data, true_labels = grouped_data
        data = data.mask(np.random.default_rng(1).random(data.shape) < missing)
        result = genes.group(data, 4, method, n_jobs=1)
        assert ms.agreement(result.labels, true_labels).ari == 1
        assert set(result.labels[true_labels == 0]) == {1} and set(
            result.labels[true_labels == 1]
        ) == {2}
        assert_allclose(result.means, data.T.groupby(result.labels).mean().T, atol=1e-12)
        assert result.table["size"].to_dict() == result.labels.value_counts().to_dict()
        statistics = genes.screen(result.means).table["statistic"].sort_index()
        assert_allclose(result.table["statistic"], statistics, atol=1e-6)
        assert statistics.is_monotonic_decreasing

    def test_mixture_method_equals_a_fit_of_its_spec(self):
        data = pd.DataFrame(np.random.default_rng(0).normal(size=(6, 80)))
        fit = ms.fit("G = 5; cov ~ omega_common * I; prop ~ equal", data.T, seed=4)
        result = genes.group(data, 5, seed=4)
        assert ms.agreement(result.labels, fit.labels).ari == 1
        assert result.table["size"].is_monotonic_decreasing and "by size" in result.notes[0]

    def test_k_means_result_is_a_fixed_point_of_scikit_learn(self):
        data = np.random.default_rng(0).normal(size=(5, 600))
        result = genes.group(data, 8, "kmeans")
        reference_kmeans = KMeans(8, init=result.means.T.to_numpy(), n_init=1).fit(data.T)
        assert (reference_kmeans.labels_ + 1 == result.labels).all()
        assert (
            reference_kmeans.inertia_
            < 1.02 * KMeans(8, n_init=10, random_state=0).fit(data.T).inertia_
        )

    def test_genes_come_in_the_order_of_the_screen(self, grouped_data, grouping):
        order = genes.screen(grouped_data[0]).table.index
        assert list(grouping.genes(2)) == [gene for gene in order if grouping.labels[gene] == 2]
        assert tuple(grouping.genes(2, top=3)) == grouping.table.loc[2, "top_genes"]
        with pytest.raises(ms.DataError, match="from 1 to 4"):
            grouping.genes(5)

    def test_tissues_can_be_fitted_on_a_group_or_on_the_means(self, grouped_data, grouping):
        for data in (grouped_data[0][grouping.genes(1)], grouping.means):
            assert ms.agreement(ms.fit("G = 2; cov ~ diag", data), np.arange(40) < 20).ari == 1

    @pytest.mark.parametrize("method", ["mixture", "kmeans"])
    def test_empty_genes_and_tissues(self, grouped_data, method):
        data = grouped_data[0].assign(empty=np.nan)
        data.iloc[3] = np.nan
        result = genes.group(data, 4, method)
        assert pd.isna(result.labels["empty"]) and "gene empty" in result.notes[0]
        assert ms.agreement(result.labels.iloc[:-1], grouped_data[1]).ari == 1
        assert list(result.means.isna().any(axis=1)) == list(data.index == 3)

    def test_heat_map_shows_the_genes_with_tissues_by_class(self, grouped_data, grouping):
        classes = pd.Series(["b", "a"] * 20)
        ax = grouping.plot(2, top=5, classes=classes[::-1])
        names = grouping.genes(2, 5)
        tissues = [*range(1, 40, 2), *range(0, 40, 2)]
        assert_allclose(ax.images[0].get_array(), grouped_data[0].loc[tissues, names].T)
        assert [label.get_text() for label in ax.get_yticklabels()] == list(names)
        assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "b"]
        ax.figure.canvas.draw()
        assert grouping.plot().images[0].get_array().shape == (9, 40)
        plt.close("all")

    def test_display(self, grouping):
        assert "55 genes in 4 groups" in repr(grouping) and "20 + 20" in grouping._repr_html_()

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"groups": 0}, "groups must be a whole number"),
            ({"groups": 55}, "fewer than the 55 distinct genes"),
            ({"method": "ward"}, "mixture, kmeans"),
        ],
    )
    def test_bad_arguments(self, grouped_data, options, message):
        with pytest.raises(ms.DataError, match=message):
            genes.group(grouped_data[0], **options)
