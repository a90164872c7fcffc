"""Convert files and frames to a Dataset of values, names, conditions and missing entries."""
