"""Count tables as tools write them, and cells that resemble separators or decimals."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import mixspec as ms

GENE_COUNT = 40
RNG = np.random.default_rng(0)
COUNTS = pd.DataFrame(
    RNG.poisson(RNG.uniform(50, 3000, (GENE_COUNT, 1)) * RNG.uniform(0.5, 2, (GENE_COUNT, 4))),
    pd.Index([f"g{k}" for k in range(GENE_COUNT)], name="Geneid"),
    ["wt_1", "wt_2", "ko_1", "ko_2"],
)
STARTS = RNG.integers(1000, 10**7, GENE_COUNT)
LENGTHS = RNG.integers(300, 9000, GENE_COUNT)
FRACTIONS = RNG.uniform(0, 1, GENE_COUNT).round(4)
EFFECTS = RNG.normal(0, 2, GENE_COUNT).round(4)
SPEC = "G = 1; cov ~ diag"
HTSEQ_LABELS = ["__no_feature", "__ambiguous", "__too_low_aQual", "__not_aligned"]
STAR_LABELS = ["N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"]

ANNOTATIONS = {
    "featureCounts": {
        "Chr": 1,
        "Start": STARTS,
        "End": STARTS + LENGTHS,
        "Strand": "+",
        "Length": LENGTHS,
    },
    "featureCounts with exons": {
        "Chr": ["1;1", "2", "X;X;X", "1;1"] * 10,
        "Start": [
            f"{start};{start + 9}" if k % 4 != 1 else start for k, start in enumerate(STARTS)
        ],
        "End": [f"{start};{start + 99}" if k % 4 != 1 else start for k, start in enumerate(STARTS)],
        "Strand": "+;+",
        "Length": LENGTHS,
    },
    "GRanges": {"seqnames": "chr1", "start": STARTS, "end": STARTS + LENGTHS, "width": LENGTHS + 1},
    "length": {"Length": LENGTHS},
    "biomaRt": {"entrezgene": [np.nan, *STARTS[1:]], "gene_length": LENGTHS, "gc": FRACTIONS},
    "DESeq2": {
        "baseMean": LENGTHS / 7,
        "log2FoldChange": EFFECTS,
        "lfcSE": FRACTIONS,
        "stat": EFFECTS,
        "pvalue": FRACTIONS,
        "padj": FRACTIONS,
    },
    "edgeR": {
        "logFC": EFFECTS,
        "logCPM": EFFECTS,
        "F": EFFECTS,
        "PValue": FRACTIONS,
        "FDR": FRACTIONS,
    },
    "limma": {
        "logFC": EFFECTS,
        "AveExpr": EFFECTS,
        "t": EFFECTS,
        "P.Value": FRACTIONS,
        "adj.P.Val": FRACTIONS,
        "B": EFFECTS,
    },
    "total": {"Total": COUNTS.sum(axis=1)},
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.txt"


def annotate_counts(annotation_name):
    return pd.DataFrame(ANNOTATIONS[annotation_name], COUNTS.index).join(COUNTS)


def make_summary_rows(labels):
    values = np.arange(1, 5) * 10**5 + np.arange(len(labels))[:, None]
    return pd.DataFrame(values, pd.Index(labels, name="Geneid"), COUNTS.columns)


def assert_fits_counts(data):
    assert_allclose(ms.fit(SPEC, data).means.to_numpy(), [COUNTS.mean()])


@pytest.mark.parametrize("annotation_name", ANNOTATIONS)
def test_annotation_columns_are_not_samples(path, annotation_name):
    table = annotate_counts(annotation_name)
    for separator in "\t,;":
        path.write_text("# Program:featureCounts v2.0.6\n" + table.to_csv(sep=separator))
        assert_frame_equal(ms.read(path), COUNTS.astype(float))
    assert_fits_counts(table)
    expected = ms.genes.profiles(COUNTS)
    for data in (path, table, table.reset_index()):
        assert_frame_equal(ms.genes.profiles(data), expected)


def test_annotation_is_set_aside_when_samples_are_clustered(path):
    table = annotate_counts("featureCounts")
    table.to_csv(path)
    assert_array_equal(ms.read(path, transpose=True), COUNTS.T)
    assert_frame_equal(ms.genes.preprocess(table.T), ms.genes.preprocess(COUNTS.T))


def test_bed_coordinates_without_a_header_are_not_samples(path):
    coordinates = {
        "a": "chr1",
        "b": STARTS,
        "c": STARTS + LENGTHS,
        "d": COUNTS.index,
        "e": LENGTHS,
        "f": "+",
    }
    pd.DataFrame(coordinates, COUNTS.index).join(COUNTS).to_csv(path, header=False, index=False)
    assert_array_equal(ms.read(path), COUNTS)
    assert_fits_counts(pd.read_csv(path, header=None))


def test_annotation_can_be_requested(path):
    table = annotate_counts("length")
    table.to_csv(path)
    selected = ms.read(path, columns=["Length", "wt_1", "wt_2"])
    assert list(ms.fit(SPEC, selected).means.columns) == ["Length", "wt_1", "wt_2"]
    assert list(ms.fit(SPEC, table, covariates=["Length"]).means.columns) == list(COUNTS.columns)


@pytest.mark.parametrize(
    "columns",
    [
        {"Length": LENGTHS, "Width": LENGTHS // 3, "Height": STARTS},
        {"start": STARTS, "end": STARTS + LENGTHS, "a": EFFECTS, "b": FRACTIONS},
        {
            "gene": COUNTS.index,
            "length": LENGTHS,
            "conservation": FRACTIONS,
            "expression": EFFECTS * 50,
        },
        {
            "gene": COUNTS.index,
            "pos": LENGTHS,
            "GC": STARTS,
            "start": LENGTHS,
            "end": LENGTHS[::-1],
        },
        {"count": LENGTHS, "coverage": FRACTIONS, "total": STARTS, "t": EFFECTS},
    ],
)
def test_ordinary_tables_keep_their_columns(path, columns):
    table = pd.DataFrame(columns)
    table.to_csv(path, index=False)
    expected = [name for name in columns if name != "gene"]
    assert list(ms.read(path).columns) == expected
    assert list(ms.fit(SPEC, table).means.columns) == expected


@pytest.mark.parametrize(
    "labels", [HTSEQ_LABELS, STAR_LABELS, ["no_feature", "ambiguous"]], ids=["HTSeq", "STAR", "old"]
)
def test_summary_rows_are_not_genes(path, labels):
    parts = [COUNTS, make_summary_rows(labels)]
    table = pd.concat(parts[::-1] if labels is STAR_LABELS else parts)
    for has_header in (False, True):
        table.to_csv(path, sep="\t", header=has_header)
        assert_array_equal(ms.read(path), COUNTS)
        assert_array_equal(ms.read(path, transpose=True), COUNTS.T)
    fit = ms.fit(SPEC, COUNTS)
    for data in (path, table, table.reset_index()):
        assert_fits_counts(data)
        assert_frame_equal(ms.genes.profiles(data), ms.genes.profiles(COUNTS))
        assert len(fit.predict(data)) == GENE_COUNT
    assert list(ms.genes.preprocess(table.T).columns) == list(COUNTS.index)
    long_table = table.reset_index().melt("Geneid")
    fit = ms.fit("G = 1; mean ~ 1", long_table, id="Geneid", value="value")
    assert len(fit.labels) == GENE_COUNT


def test_the_estimator_refuses_summary_rows():
    from mixspec.integrations.estimator import Mixture

    with pytest.raises(ms.DataError, match="__no_feature"):
        Mixture(SPEC).fit(pd.concat([COUNTS, make_summary_rows(HTSEQ_LABELS)]))


@pytest.mark.parametrize(
    "header",
    [
        "Name Length EffectiveLength TPM NumReads",
        "target_id length eff_length est_counts tpm",
        "gene_id length effective_length expected_count TPM FPKM",
        "Gene_ID Start End Coverage FPKM TPM",
        "gene_id unstranded stranded_first stranded_second tpm_unstranded",
    ],
)
def test_one_sample_is_refused(path, header):
    label, *names = header.split()
    table = pd.DataFrame({name: LENGTHS * (k + 0.5) for k, name in enumerate(names)}, COUNTS.index)
    table.rename_axis(label).to_csv(path, sep="\t")
    for data in (path, pd.read_csv(path, sep="\t"), pd.read_csv(path, sep="\t", index_col=0)):
        with pytest.raises(ms.DataError, match="one sample"):
            ms.fit(SPEC, data)
    assert list(ms.fit(SPEC, ms.read(path, columns=names[-2:])).means.columns) == names[-2:]


def test_the_three_columns_of_star_are_one_sample(path):
    summary = make_summary_rows(STAR_LABELS)
    summary.iloc[:2] = 5000
    table = pd.concat([summary, COUNTS]).iloc[:, :3]
    table.to_csv(path, sep="\t", header=False)
    for data in (path, table):
        with pytest.raises(ms.DataError, match="one sample"):
            ms.fit(SPEC, data)
    assert_array_equal(ms.read(path, columns="V2"), COUNTS.iloc[:, :1])


def test_results_alone_and_mixed_units_are_refused():
    with pytest.raises(ms.DataError, match="no column is a sample"):
        ms.fit(SPEC, pd.DataFrame(ANNOTATIONS["DESeq2"], COUNTS.index))
    with pytest.raises(ms.DataError, match="several units"):
        ms.fit(SPEC, COUNTS.add_suffix("_count").join((COUNTS / 7).add_suffix("_fpkm")))


def write_survey(path, answers, separator=","):
    table = pd.DataFrame({"age": np.arange(len(answers)) % 5 * 7 + 20, "used": answers})
    table.assign(score=table["age"] % 3).to_csv(path, sep=separator, index=False)


@pytest.mark.parametrize("separator", ",;\t")
def test_two_choices_or_a_decimal_is_ambiguous(path, separator):
    write_survey(path, ["1", "4", "1,4"] * 4, separator)
    for is_long in (False, True):
        with pytest.raises(ms.DataError, match=r"`1,4`.*decimal="):
            ms.read(path, long=is_long)
    assert ms.read(path, decimal=",")["used"].tolist()[:3] == [1, 4, 1.4]
    assert list(ms.read(path, decimal=".").columns) == ["age", "score"]
    assert ms.read(path, decimal=".", long=True)["used"].tolist()[:3] == ["1", "4", "1,4"]


def test_three_choices_are_text(path):
    write_survey(path, ["1", "4", "1,4", "1,2,4"] * 3)
    assert list(ms.read(path).columns) == ["age", "score"]


@pytest.mark.parametrize(
    "cells", [["0,05", "12,75", "3"], ["1,5", "2", "2,5", "3,5"], ["0,5", "1,2", "2"]]
)
def test_plain_decimal_commas_are_numbers(path, cells):
    write_survey(path, cells * 3)
    expected = [float(cell.replace(",", ".")) for cell in cells * 3]
    assert ms.read(path)["used"].tolist() == expected


@pytest.mark.parametrize("name", ["terms", "a|b"])
@pytest.mark.parametrize(
    "cells", [["a|b", "c|d|e", "f"], ["A|1", "B|2", "C|3"], ["1;2;x", "3;y", "z"]]
)
def test_bars_and_semicolons_inside_cells_do_not_separate(path, name, cells):
    COUNTS[:6].assign(**{name: cells * 2}).to_csv(path)
    assert_frame_equal(ms.read(path), COUNTS[:6].astype(float))


def test_points_that_may_group_thousands_are_ambiguous(path):
    text = "gene;a;b\ng1;987;1.234\ng2;12.005;33\ng3;4;70\n"
    path.write_text(text)
    with pytest.raises(ms.DataError, match=r"12005 or 12.005.*decimal="):
        ms.read(path)
    assert ms.read(path, decimal=",")["b"].tolist() == [1234, 33, 70]
    assert_array_equal(
        ms.read(path, decimal="."), pd.read_csv(io.StringIO(text), sep=";", index_col=0)
    )
    path.write_text(text + "g4;1.234.567;5\n")
    assert ms.read(path)["a"].tolist() == [987, 12005, 4, 1234567]


def test_profiles_keep_the_genes_of_sparse_counts():
    rng = np.random.default_rng(1)
    depths = rng.uniform(0.3, 3, 100)
    counts = pd.DataFrame(rng.poisson(rng.uniform(0.2, 1.5, (300, 1)) * depths))
    counts.iloc[:2] = 0
    counts.iloc[1, :2] = 1
    profiles = ms.genes.profiles(counts)
    assert profiles.attrs["removed"]["low"] == [0, 1]
    assert np.corrcoef(list(profiles.attrs["size_factors"].values()), depths)[0, 1] > 0.97


def test_profiles_warn_of_a_large_loss():
    counts = COUNTS.copy()
    counts.iloc[:30] = counts.iloc[:30] % 4 + 1
    with pytest.warns(UserWarning, match="30 of the 40 genes.*min_count"):
        assert len(ms.genes.profiles(counts)) == 10
    with warnings.catch_warnings(action="error"):
        assert len(ms.genes.profiles(counts, min_count=0)) == GENE_COUNT


def test_genes_on_the_wrong_axis_are_refused():
    counts = COUNTS.set_axis([f"ENSG{k:011d}" for k in range(GENE_COUNT)])
    with pytest.raises(ms.DataError, match=r"data\.T"):
        ms.genes.profiles(counts.T)
    with pytest.raises(ms.DataError, match=r"data\.T"):
        ms.genes.preprocess(counts)


def test_statistics_below_the_table_are_not_genes(path):
    statistics = COUNTS.agg(["mean", "std", "min", "max"]).round(2)
    pd.concat([COUNTS, statistics]).to_csv(path)
    assert_array_equal(ms.read(path), COUNTS)
    path.write_text(COUNTS.to_csv() + "Total,1,2,3,4\n")
    with pytest.raises(ms.DataError, match=r"`Total` on line 42.*delete it"):
        ms.read(path)
