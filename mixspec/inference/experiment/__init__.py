"""Designed experiments: replicates, and conclusions that extend to new samples."""
