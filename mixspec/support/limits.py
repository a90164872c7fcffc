"""Stated limits, set well above real use. Past one, the refusal is immediate."""

MAX_SPEC_LENGTH = 100_000  # characters
MAX_BRACKET_DEPTH = 32
MAX_EXPRESSION_DEPTH = 150  # operators chained or nested in one statement
MAX_COMPONENTS = 500  # G
MAX_FACTORS = 200  # q
MAX_DEGREE = 100  # polynomial degree, spline degree and df, harmonic order
MAX_TERMS = 1_000  # terms in one expanded formula
MAX_MODELS = 5_000  # models in one set
MAX_STARTS = 100_000
MAX_REPLICATES = 1_000_000
MAX_MODEL_BYTES = 4 * 2**30  # working memory of one run of one model, beyond the data
MAX_FILE_BYTES = 2**30  # what a compressed file may expand to
MAX_FILE_LINES = 20_000_000  # of a text file
MAX_LINE_BYTES = 2**24  # of a text file
