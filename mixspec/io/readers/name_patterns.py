"""Patterns for the column names of identifiers, times and other design variables."""

import re

# What pandas and readr call a first column that has no name.
UNNAMED_COLUMN_PATTERN = re.compile(r"unnamed: 0(\.\d+)*|\.\.\.1", re.IGNORECASE)
ROW_NUMBER_PATTERN = re.compile(
    rf"#|no\.?|nr\.?|index|idx|row([ ._]?(names?|num|number|no))?|{UNNAMED_COLUMN_PATTERN.pattern}",
    re.IGNORECASE,
)
_COUNTABLE_UNITS = "case|record|obs|observation|spot"
_SAMPLING_UNITS = (
    "gene|probe|probeset|clone|tissue|sample|specimen|subject|patient|participant|"
    f"respondent|individual|person|child|animal|mouse|customer|user|{_COUNTABLE_UNITS}"
)
IDENTIFIER_PATTERN = re.compile(
    rf"(?i:(.*[ ._-])?id([ ._-]ref)?|({_SAMPLING_UNITS}|entrez)[ ._-]?(id|no\.?|number|code)|"
    r"[gu]id|identifier|accession|entrez|y?orf)|.*[a-z]I[dD]"
)
SAMPLING_UNIT_PATTERN = re.compile(rf"{_SAMPLING_UNITS}|name|symbol|genes", re.IGNORECASE)
# These name measurements as well: NO is a gas, and cases are counted.
AMBIGUOUS_IDENTIFIER_PATTERN = re.compile(
    rf"{ROW_NUMBER_PATTERN.pattern}|{_COUNTABLE_UNITS}", re.IGNORECASE
)

_TIME_WORDS = (
    r"(.*[\W_])?time[ ._]?(points?)?|times|t|zeit|temps|tiempo|tempo|tijd|"
    r"(sec|second|min|minute|hr|hour|day|week|month|year)s?"
)
TIME_PATTERN = re.compile(rf"({_TIME_WORDS})([\W_].*)?", re.IGNORECASE)
OCCASION_PATTERN = re.compile(
    rf"(.*[\W_])?({_TIME_WORDS}|age|visit|date|datum|wave|occasion|session)([\W_].*)?",
    re.IGNORECASE,
)
DESIGN_VARIABLE_PATTERN = re.compile(
    rf"({_TIME_WORDS}|age|dose|conc|concentration|temp|temperature|rep|replicates?|batch|run|block|"
    r"groups?|class|arm|conditions?|treatments?|genotype|strain|phase|stage|visit|wave|"
    r"sex|gender|diet|diagnosis|subtype|cell[ ._]?(type|line))([\W_].*)?",
    re.IGNORECASE,
)

# The rows in which HTSeq, DEXSeq and STAR count the reads that they assigned to no gene.
_HTSEQ_LABELS = ("no_feature", "ambiguous", "too_low_aQual", "not_aligned", "alignment_not_unique")
SUMMARY_LABELS = frozenset(
    {
        *(f"__{label}" for label in _HTSEQ_LABELS),
        *(f"X__{label}" for label in _HTSEQ_LABELS),  # after R's make.names
        *("_ambiguous", "_ambiguous_readpair_position", "_empty", "_lowaqual", "_notaligned"),
        *("N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"),
    }
)


def is_identifier_name(name: str) -> bool:
    """Return whether a column's name is one that people give to identifiers."""
    name = name.lstrip("# ") or name
    return any(
        pattern.fullmatch(name)
        for pattern in (ROW_NUMBER_PATTERN, IDENTIFIER_PATTERN, SAMPLING_UNIT_PATTERN)
    )
