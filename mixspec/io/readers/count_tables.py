"""Count tables: the rows and columns that bioinformatics tools write beside the samples.

The functions take names and values, so that a file and a DataFrame follow the same rules.
"""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mixspec.errors import DataError, format_count
from mixspec.io.readers.name_patterns import IDENTIFIER_PATTERN, ROW_NUMBER_PATTERN, SUMMARY_LABELS
from mixspec.io.readers.number_parsing import ParsedTable, is_integer_valued
from mixspec.io.readers.options import ReadOptions
from mixspec.io.readers.quality_checks import MEASURED_COLUMNS
from mixspec.io.readers.text_table import format_quoted_list

# Before 0.5.4, HTSeq wrote these without underscores; they count only beside `no_feature`.
_OLD_HTSEQ_LABELS = frozenset(label[2:] for label in SUMMARY_LABELS if label.startswith("__"))
_SAMPLE_ROWS = 2000
_SAMPLE_LABELS = 20
_MAX_LABEL_COLUMNS = 3  # columns of text that are searched for summary labels
_MAX_TRANSPOSED_ROWS = 5000
_MAX_SCALE_RATIO = 5  # between the columns of samples
_MIN_GENE_LENGTH = 200  # the median, in bases
_MIN_LARGEST_COUNT = 100

# These match names in lower case, with everything but letters and digits removed.
_GENE_NAME = re.compile(
    r"(ensembl|entrez|ncbi|hgnc|external)?(gene|transcript)s?(id|name|symbol)?s?(version)?|"
    r"(hgnc|mgi)symbol|ensembl(id)?|entrez(id)?|(probe|peak)id|probeset(id)?|y?orf|locustag"
)
_CHROMOSOME = re.compile(r"chr|chrom|chromosome(name)?|seqnames?|seqid|contig|scaffold")
_START = re.compile(r"(chrom|gene|tx|transcript|peak|thick)?start(pos|position|bp)?")
_END = re.compile(r"(chrom|gene|tx|transcript|peak|thick)?(end|stop)(pos|position|bp)?")
_POSITION = re.compile(r"pos|position|bp|tss|summit|(distanceto|dist)tss|peakscore")
_LENGTH = re.compile(r"length|len|width|lengthk?bp?")
_GC_CONTENT = re.compile(r"(percentagegene|percent|pct)?gc(content|percent|pct)?")
_GENE_LENGTH = re.compile(r"(gene|transcript|tx|exon|exonic|cds)(length|len)(k?bp?)?")
_EFFECTIVE_LENGTH = re.compile(r"eff(ective)?(length|len)")
_GENE_ID = re.compile(r"(entrez|ncbi)(gene)?(id)?|geneid|hgncid|tax(onomy)?id")
_ROW_STATISTIC = re.compile(r"(row)?(total|sum|mean|average|avg)s?(counts?|reads)?")
# A contrast's name may come before or after these.
_FOLD_CHANGE = re.compile(r".*(log2?fc|log2?foldchange|log2ratio).*|foldchange|lfc")
_P_VALUE = re.compile(r".*(pvalue|padj|adjpval|qvalue).*|.*(pval|qval|fdr)|fdr.*|svalue")
_MEAN_OR_ERROR = re.compile(r".*(basemean|lfcse|aveexpr).*|(ave)?logcpm")
_TEST_STATISTIC = re.compile(r".*stat|statistic|lr|[tfb]")
_EXPRESSION_UNIT = re.compile(r"tpm|fpkm|rpkm|cpm|numreads|(est|expected|read|raw)?counts?")
_OTHER_QUANTITY = re.compile(r"cov|coverage|isopct|fpkmconf(lo|hi)")
_STRANDEDNESS = frozenset({"unstranded", "strandedfirst", "strandedsecond"})
_UNIT_IN_NAME = re.compile(
    r"(?<![a-z])(tpm|fpkm|rpkm|cpm|numreads|(est_|expected_|read_?|raw_?)?counts?|"
    r"(eff(ective)?_?)?length)(?![a-z])"
)
_GENE_LABEL = re.compile(r"ENS[A-Z]*[GT]\d{5,}|[NX][MR]_\d+|FB(gn|tr)\d+|AT\dG\d+|WBGene\d+")
_CHROMOSOME_LABEL = re.compile(r"chr(\d+|[XYMZW]|MT|[IVX]+|Un)\w*", re.IGNORECASE)
_NOT_ALPHANUMERIC = re.compile(r"[\W_]+")
# A prefilter: a table whose names have none of these keywords has no annotation columns.
_KEYWORD = re.compile(
    r"chr|seq|contig|scaffold|start|end|stop|pos|len|width|gc|entrez|ncbi|id|total|sum|mean|av|"
    r"fc|fold|ratio|val|adj|fdr|pm|pkm|count|reads|strand",
    re.IGNORECASE,
)


def has_gene_labels(labels: list[str] | pd.Index) -> bool:
    """Return whether most of the first labels are accessions of genes or transcripts."""
    first_labels = list(labels[:_SAMPLE_LABELS])
    match_count = sum(bool(_GENE_LABEL.match(str(label))) for label in first_labels)
    return 2 * match_count > len(first_labels)


@dataclass
class _TableColumns:
    """A table's columns: `get_values` returns the first rows of one, or None if it is text."""

    names: list[str]
    get_values: Callable[[int], np.ndarray | None]
    index_names: list[str]
    first_labels: list[str]
    rows_are_genes: bool = False

    @cached_property
    def normalized_names(self) -> list[str]:
        return [_normalize_name(name) for name in self.names]

    @cached_property
    def normalized_names_with_index(self) -> list[str]:
        return self.normalized_names + [_normalize_name(name) for name in self.index_names]

    @cached_property
    def numeric_values(self) -> dict[int, np.ndarray]:
        """The values of the columns of numbers, other than identifiers."""
        columns = {}
        for index, name in enumerate(self.names):
            is_label = (
                (index == 0 and not name)
                or IDENTIFIER_PATTERN.fullmatch(name)
                or ROW_NUMBER_PATTERN.fullmatch(name)
            )
            if not is_label and not _GENE_NAME.fullmatch(self.normalized_names[index]):
                values = self.get_values(index)
                if values is not None and np.isfinite(values).any():
                    columns[index] = values[np.isfinite(values)]
        return columns

    @cached_property
    def is_gene_table(self) -> bool:
        return (
            self.rows_are_genes or self.has_name(_GENE_NAME) or has_gene_labels(self.first_labels)
        )

    def has_name(self, pattern: re.Pattern[str]) -> bool:
        """Return whether `pattern` matches the normalized name of a column or an index level."""
        return any(map(pattern.fullmatch, self.normalized_names_with_index))

    def find_indices(self, *patterns: re.Pattern[str]) -> set[int]:
        """Return the indices of the columns whose normalized name matches any of `patterns`."""
        return {
            index
            for pattern in patterns
            for index, name in enumerate(self.normalized_names)
            if pattern.fullmatch(name)
        }

    def list_numeric_except(self, indices: set[int]) -> list[int]:
        """Return the indices of the numeric columns that are not in `indices`."""
        return [index for index in self.numeric_values if index not in indices]


def _normalize_name(name: str) -> str:
    return _NOT_ALPHANUMERIC.sub("", name.lower())


def _find_annotation(columns: _TableColumns, remedy: str) -> set[int]:
    """Return the columns that describe the genes, and refuse a table that has no set of samples."""
    bed_columns = _find_bed_coordinates(columns)
    if not bed_columns and not _KEYWORD.search(" ".join(columns.names)):
        return set()
    _reject_single_sample(columns, remedy)
    annotation = bed_columns | _find_named_coordinates(columns)
    is_genomic = bool(annotation) or columns.is_gene_table
    annotation |= _find_test_results(columns, annotation, remedy)

    descriptors = columns.find_indices(_GENE_LENGTH, _EFFECTIVE_LENGTH)
    gene_ids = columns.find_indices(_GENE_ID)
    if is_genomic or gene_ids or descriptors or _has_gene_lengths(columns):
        annotation |= gene_ids
        descriptors |= columns.find_indices(_LENGTH, _CHROMOSOME) | _find_interval(columns)
        descriptors |= _find_gc_content(columns)
        descriptors |= columns.find_indices(_FOLD_CHANGE, _P_VALUE, _MEAN_OR_ERROR)
        if (
            len(columns.find_indices(_FOLD_CHANGE)) > 1
        ):  # one for each contrast: these may be the data
            descriptors -= columns.find_indices(_FOLD_CHANGE)
        descriptors |= _find_row_statistics(columns, annotation | descriptors)
        # Beside other properties of the genes, a length is a variable like them.
        if descriptors and _has_sample_columns(
            columns, columns.list_numeric_except(annotation | descriptors)
        ):
            annotation |= descriptors
        _reject_mixed_units(columns, annotation, remedy)
    return annotation if annotation and columns.list_numeric_except(annotation) else set()


def _find_named_coordinates(columns: _TableColumns) -> set[int]:
    has_strand = "strand" in columns.normalized_names_with_index
    has_interval = columns.has_name(_START) and columns.has_name(_END)
    if not (has_strand or columns.has_name(_CHROMOSOME)):
        return set()
    if not (has_interval or (columns.has_name(_CHROMOSOME) and columns.has_name(_POSITION))):
        return set()
    indices = columns.find_indices(_CHROMOSOME, _START, _END, _POSITION, _LENGTH, _GENE_LENGTH)
    if has_interval:  # `pos` is then a sample, as `neg` is
        indices -= columns.find_indices(re.compile("pos"))
    if has_strand:
        indices |= columns.find_indices(re.compile("strand|score|phase|frame"))
    return indices


def _find_interval(columns: _TableColumns) -> set[int]:
    """Find `start` and `end` where their values are coordinates, since samples have those names."""
    indices = [*columns.find_indices(_START), *columns.find_indices(_END)]
    if len(indices) != 2:
        return set()
    start, end = map(columns.get_values, indices)
    if start is None or end is None or not (is_integer_valued(start) and is_integer_valued(end)):
        return set()
    return set() if (start >= end).any() else set(indices)


def _find_gc_content(columns: _TableColumns) -> set[int]:
    """Find `GC` where its values are fractions or percentages, since samples have that name."""
    return {
        index
        for index in columns.find_indices(_GC_CONTENT)
        if index in columns.numeric_values
        for low, high in ((0, 1), (10, 100))
        if low <= columns.numeric_values[index].min()
        and columns.numeric_values[index].max() <= high
    }


def _find_bed_coordinates(columns: _TableColumns) -> set[int]:
    """Find BED's columns by their content, since `bedtools multicov` writes no header."""
    labels = columns.first_labels
    if len(columns.names) < 4 or not labels or not all(map(_CHROMOSOME_LABEL.fullmatch, labels)):
        return set()
    start = columns.get_values(1)
    end = columns.get_values(2)
    if columns.get_values(0) is not None or start is None or end is None:
        return set()
    if not (is_integer_valued(start) and is_integer_valued(end) and (start < end).all()):
        return set()
    has_name_and_strand = (
        len(columns.names) > 6 and columns.get_values(3) is None and columns.get_values(5) is None
    )
    return {0, 1, 2, 4} if has_name_and_strand else {0, 1, 2}


def _find_test_results(columns: _TableColumns, annotation: set[int], remedy: str) -> set[int]:
    """Find the columns of DESeq2, edgeR and limma: a p-value with an effect size or a mean."""
    p_values = columns.find_indices(_P_VALUE)
    fold_changes = columns.find_indices(_FOLD_CHANGE) - p_values
    means = columns.find_indices(_MEAN_OR_ERROR)
    if not p_values or not (fold_changes or means):
        return set()
    # `B`, `F` and `t` may name samples, so they count only next to a p-value.
    statistics = {
        index
        for index in columns.find_indices(_TEST_STATISTIC) & set(columns.numeric_values)
        if p_values & {index - 1, index + 1}
        and not is_integer_valued(columns.numeric_values[index])
    }
    results = p_values | means | statistics
    descriptors = columns.find_indices(_LENGTH, _GENE_LENGTH, _GENE_ID)
    if columns.list_numeric_except(annotation | descriptors | results | fold_changes):
        return results | fold_changes
    if len(fold_changes) > 1:
        return results
    names = [columns.names[index] for index in sorted(results | fold_changes)]
    raise DataError(
        f"the columns {format_quoted_list(names)} are the results of a differential expression "
        "test, and no column is a sample; give the counts, with a column for each sample, or "
        f"{remedy}"
    )


def _find_row_statistics(columns: _TableColumns, annotation: set[int]) -> set[int]:
    """Find columns that are named as the sum or mean of the samples, and equal it."""
    candidates = {
        index for index in columns.find_indices(_ROW_STATISTIC) if index in columns.numeric_values
    }
    if not candidates:
        return set()
    samples = [
        columns.numeric_values[index]
        for index in columns.list_numeric_except(annotation | candidates)
    ]
    if len(samples) < 2 or len(set(map(len, samples))) > 1:
        return set()
    total = np.sum(samples, axis=0)
    return {
        index
        for index in candidates
        for expected in (total, total / len(samples))
        if len(columns.numeric_values[index]) == len(total)
        and np.allclose(columns.numeric_values[index], expected, rtol=0.01, atol=0.051)
    }


def _has_gene_lengths(columns: _TableColumns) -> bool:
    """Recognize `Length` beside numbered samples of counts, where nothing names the genes."""
    length_indices = [
        index
        for index in columns.find_indices(_LENGTH)
        if columns.normalized_names[index] == "length"
    ]
    if len(length_indices) != 1 or length_indices[0] not in columns.numeric_values:
        return False
    gene_lengths = columns.numeric_values[length_indices[0]]
    sample_indices = columns.list_numeric_except(set(length_indices))
    return (
        len(sample_indices) > 1
        and is_integer_valued(gene_lengths)
        and np.median(gene_lengths) >= _MIN_GENE_LENGTH
        and all(re.search(r"\d|\.bam$", columns.names[index]) for index in sample_indices)
        and all(_is_count_column(columns.numeric_values[index]) for index in sample_indices)
        and all(
            columns.numeric_values[index].max() >= _MIN_LARGEST_COUNT for index in sample_indices
        )
    )


def _is_count_column(values: np.ndarray) -> bool:
    return bool(values.min() >= 0) and is_integer_valued(values)


def _has_sample_columns(columns: _TableColumns, indices: list[int]) -> bool:
    """Return whether columns hold one quantity: they are counts, numbered, or on one scale."""
    if len(indices) < 2:
        return False
    if all(_is_count_column(columns.numeric_values[index]) for index in indices):
        return True
    if all(re.search(r"\d", columns.names[index]) for index in indices):
        return True
    scales = [np.quantile(np.abs(columns.numeric_values[index]), 0.9) for index in indices]
    return bool(max(scales) <= _MAX_SCALE_RATIO * min(scales))


def _reject_single_sample(columns: _TableColumns, remedy: str) -> None:
    """Refuse the output of Salmon, kallisto, RSEM, StringTie or Cufflinks for one sample."""
    unit_indices = columns.find_indices(_EXPRESSION_UNIT)
    quantity_indices = unit_indices | columns.find_indices(_OTHER_QUANTITY)
    length_indices = columns.find_indices(_LENGTH, _EFFECTIVE_LENGTH)
    is_stranded = _STRANDEDNESS.issubset(columns.normalized_names)
    has_expression_unit = any(
        columns.normalized_names[index] in ("tpm", "fpkm", "rpkm") for index in unit_indices
    )
    if not is_stranded:
        if not has_expression_unit or len(quantity_indices) < 2:
            return
        if not (columns.is_gene_table or columns.has_name(_EFFECTIVE_LENGTH)):
            return
    indices = (
        list(columns.numeric_values) if is_stranded else sorted(quantity_indices | length_indices)
    )
    if columns.has_name(re.compile(r"sample(id|name)?")):
        return  # several samples, one below another
    raise DataError(_describe_single_sample([columns.names[index] for index in indices], remedy))


def _describe_single_sample(names: list[str], remedy: str) -> str:
    return (
        f"this table is one sample: its columns {format_quoted_list(names)} are different "
        "quantities, not samples. Join one column from each sample's file into a table of genes "
        f"× samples, or {remedy}"
    )


def _reject_mixed_units(columns: _TableColumns, annotation: set[int], remedy: str) -> None:
    """Refuse a table that gives each sample in several units, as `a_count` and `a_fpkm` do."""
    names_by_sample = defaultdict(list)
    for index, name in enumerate(columns.names):
        sample, match_count = _UNIT_IN_NAME.subn("", name.lower())
        if match_count and index not in annotation and index in columns.numeric_values:
            names_by_sample[_normalize_name(sample)].append(name)
    mixed_samples = [names for names in names_by_sample.values() if len(set(names)) > 1]
    if len(mixed_samples) > 1:
        raise DataError(
            "each sample has columns in several units, such as "
            f"{format_quoted_list(mixed_samples[0])}; keep those of one unit, by selecting them "
            "from the DataFrame or with columns= (--columns)"
        )


def _find_summary_labels(labels: pd.Index) -> np.ndarray:
    """Return a mask of the labels that are a read counter's summary categories."""
    mask = labels.isin(SUMMARY_LABELS | {"no_feature"})
    if mask.any() and "no_feature" in labels[mask]:
        return mask | labels.isin(_OLD_HTSEQ_LABELS)
    return mask


def _reject_star_columns(labels: pd.Index, values: np.ndarray, names: list[str]) -> None:
    """Refuse STAR's three columns for each sample, which share their counts of unmapped reads."""
    unmapped_counts = values[labels.isin(["N_unmapped", "N_multimapping"])]
    if not names or len(names) % 3 or not (unmapped_counts > 0).any():
        return
    triples = unmapped_counts.reshape(len(unmapped_counts), -1, 3)
    if (triples == triples[..., :1]).all():
        subject = "this table is one sample" if len(names) == 3 else "each sample is given thrice"
        raise DataError(
            f"{subject}: {format_quoted_list(names[:3])} are STAR's unstranded, forward and "
            "reverse counts. Take the one that suits the library from each sample, and join "
            "those into a table of genes × samples; columns= (--columns) selects columns from a "
            "file"
        )


def _describe_summary(labels: pd.Index, axis_name: str) -> str:
    return (
        f"Set aside {format_count(len(labels), axis_name)} of reads that were assigned to no gene: "
        f"{format_quoted_list(labels.unique())}."
    )


def clean_parsed_table(parsed: ParsedTable, options: ReadOptions) -> None:
    """Drop a file's summary rows, and mark its annotation columns, in place."""
    layout = parsed.layout
    is_selected = options.columns is not None and not options.transpose
    _drop_parsed_summary_rows(parsed, check_star=not is_selected and not options.long)
    if options.long or is_selected:
        return

    def get_values(index: int) -> np.ndarray | None:
        column = parsed.columns[index]
        if (
            column.is_text
            or index in layout.annotation_columns
            or index == layout.identifier_column
        ):
            return None
        return column.values[:_SAMPLE_ROWS]

    first_column = parsed.columns[0]
    n_labels = min(_SAMPLE_LABELS, len(first_column.values))
    first_labels = first_column.select_leading_rows(n_labels).labels
    columns = _TableColumns(layout.column_names, get_values, [], first_labels.tolist())
    annotation = _find_annotation(columns, "name the columns to cluster in columns= (--columns)")
    for index in sorted(annotation & columns.find_indices(_GENE_ID)):
        column = parsed.columns[index]
        if index == 0 and layout.identifier_column is None:
            layout.identifier_column = 0
        elif IDENTIFIER_PATTERN.fullmatch(layout.column_names[index]):
            is_unique = column.n_distinct == len(column.values)
            if is_unique:
                annotation.remove(index)  # it remains a candidate for the row labels
    layout.annotation_columns |= annotation


def _drop_parsed_summary_rows(parsed: ParsedTable, *, check_star: bool) -> None:
    label_columns = [column for column in parsed.columns if column.non_numeric_cells]
    for label_column in label_columns[:_MAX_LABEL_COLUMNS]:
        mask = _find_summary_labels(label_column.labels)
        if not mask.any() or mask.all():
            continue
        labels = label_column.labels[mask]
        if check_star:
            indices = [
                index for index, column in enumerate(parsed.columns) if not column.non_numeric_cells
            ]
            values = np.array([parsed.columns[index].values[mask] for index in indices]).T
            names = [parsed.layout.column_names[index] or f"V{index + 1}" for index in indices]
            _reject_star_columns(labels, values.reshape(len(labels), len(names)), names)
        parsed.layout.notes.append(_describe_summary(labels, "row"))
        parsed.columns = [column.select_rows(~mask) for column in parsed.columns]
        parsed.matrix = None
        if parsed.line_numbers is not None:
            parsed.line_numbers = parsed.line_numbers[~mask]
        return


def drop_summary_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a DataFrame without HTSeq's and STAR's summary rows, with a note in its `attrs`."""
    candidates = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    text_indices = [index for index, dtype in enumerate(frame.dtypes) if dtype.kind == "O"]
    candidates += [frame.iloc[:, index] for index in text_indices[:_MAX_LABEL_COLUMNS]]
    for candidate in candidates:
        if candidate.dtype.kind != "O":
            continue
        labels = pd.Index(candidate, tupleize_cols=False)
        if labels.inferred_type not in ("string", "categorical", "mixed-integer"):
            continue
        mask = _find_summary_labels(labels)
        if mask.any() and not mask.all():
            summary = frame[mask].select_dtypes("number")
            values = summary.to_numpy(float, na_value=np.nan)
            _reject_star_columns(labels[mask], values, list(map(str, summary.columns)))
            return _add_note(frame[~mask], _describe_summary(labels[mask], "row"))
    return frame


def drop_annotation(frame: pd.DataFrame, *, rows_are_genes: bool = False) -> pd.DataFrame:
    """Return a DataFrame without a count table's annotation columns, with a note in its `attrs`."""
    if frame.columns.nlevels == 1 and (mask := _find_summary_labels(frame.columns)).any():
        frame = _add_note(frame.loc[:, ~mask], _describe_summary(frame.columns[mask], "column"))
    names = [str(name) for name in frame.columns.get_level_values(0)]
    measured_names = frame.attrs.get(MEASURED_COLUMNS, [])
    measured_names = (
        {measured_names} if isinstance(measured_names, str) else set(map(str, measured_names))
    )
    if frame.empty or measured_names.issuperset(names):
        return frame
    remedy = "select the columns to cluster, and list them in data.attrs['measured_columns']"
    annotation = _find_annotation(_get_frame_columns(frame, rows_are_genes), remedy)
    indices = [index for index in sorted(annotation) if names[index] not in measured_names]
    if not indices:
        return frame
    note = (
        f"Set aside {format_count(len(indices), 'column')} of annotation: "
        f"{format_quoted_list(names[index] for index in indices)}."
    )
    return _add_note(frame.iloc[:, np.delete(np.arange(len(names)), indices)], note)


def drop_transposed_annotation(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a DataFrame of samples × genes without rows such as `Length`, as `table.T` leaves."""
    if frame.index.inferred_type != "string" or len(frame) > _MAX_TRANSPOSED_ROWS:
        return frame
    if frame.shape[1] <= len(frame) or not _KEYWORD.search(" ".join(map(str, frame.index))):
        return frame
    columns = _get_frame_columns(frame.iloc[:, :_SAMPLE_ROWS].T, rows_are_genes=False)
    indices = sorted(_find_annotation(columns, "rename the rows to cluster them as they are"))
    if not indices:
        return frame
    label_list = format_quoted_list(frame.index[indices])
    note = f"Set aside {format_count(len(indices), 'row')} of annotation: {label_list}."
    return _add_note(frame.iloc[np.delete(np.arange(len(frame)), indices)].infer_objects(), note)


def _get_frame_columns(frame: pd.DataFrame, rows_are_genes: bool) -> _TableColumns:
    head = frame.iloc[:_SAMPLE_ROWS]

    def get_values(index: int) -> np.ndarray | None:
        column = head.iloc[:, index]
        if column.dtype.kind in "mMc":
            return None
        try:
            return column.to_numpy(float, na_value=np.nan)
        except TypeError, ValueError, OverflowError:
            return None

    has_label_column = frame.dtypes.iloc[0].kind == "O" and get_values(0) is None
    labels = head.iloc[:_SAMPLE_LABELS, 0] if has_label_column else head.index[:_SAMPLE_LABELS]
    return _TableColumns(
        [str(name) for name in frame.columns.get_level_values(0)],
        get_values,
        [str(name) for name in frame.index.names if name is not None],
        [str(label) for label in labels],
        rows_are_genes,
    )


def _add_note(frame: pd.DataFrame, note: str) -> pd.DataFrame:
    frame.attrs = {**frame.attrs, "notes": [*frame.attrs.get("notes", []), note]}
    return frame
