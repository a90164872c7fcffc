"""Simulated gene experiments: two strains at six times."""

import numpy as np
import pandas as pd

MINUTES = np.array([0, 15, 30, 60, 120, 180])
_RISE = np.linspace(0, 1, 6)
_EARLY = np.array([0, 1, 0.7, 0.3, 0.1, 0])
_LATE = np.array([0, 0.1, 0.4, 1, 0.5, 0.1])
#: Each pattern in the wild type and in the mutant, with the names of their shapes.
PATTERNS = {
    "up": (_RISE, _RISE, "increasing", "increasing"),
    "down": (-_RISE, -_RISE, "decreasing", "decreasing"),
    "up in the mutant": (0 * _RISE, _RISE, "flat", "increasing"),
    "down in the wild type": (-_RISE, 0 * _RISE, "decreasing", "flat"),
    "peak": (_EARLY, _EARLY, "peak", "peak"),
    "later peak": (_EARLY, _LATE, "peak", "peak"),
}


def build_sample_sheet(wild=3, mutant=3):
    """Return a sample sheet with `wild` and `mutant` replicates of the two strains at each time."""
    rows = [
        (f"{strain}_{minute}_r{k}", strain, minute, k)
        for strain, replicate_count in (("wt", wild), ("mut", mutant))
        for minute in MINUTES
        for k in range(1, replicate_count + 1)
    ]
    return pd.DataFrame(rows, columns=["sample", "strain", "minute", "replicate"])


def build_pattern_means(samples, names, amplitude=1.0):
    """Return the patterns' means in each sample."""
    time_indices = np.searchsorted(MINUTES, samples["minute"])
    is_wild_type = samples["strain"] == "wt"
    return amplitude * np.array(
        [
            np.where(is_wild_type, PATTERNS[name][0][time_indices], PATTERNS[name][1][time_indices])
            for name in names
        ]
    )


def draw_genes(rng, samples, means, genes_per_cluster=60, by_sample=0.0, by_cluster=0.0, noise=0.3):
    """Return `genes_per_cluster` genes around each of the `means`, and each gene's pattern index.

    Each sample has an offset of SD `by_sample`, and each cluster one of SD `by_cluster` in it.
    """
    shifted = rng.normal(means, by_cluster) + rng.normal(0, by_sample, len(samples))
    true_labels = np.arange(len(means)).repeat(genes_per_cluster)
    names = pd.Index([f"g{k}" for k in range(len(true_labels))], name="gene")
    return pd.DataFrame(
        rng.normal(shifted[true_labels], noise), names, list(samples["sample"])
    ), true_labels


def match_patterns(fit, true_labels):
    """Return the pattern that most of each component's genes have."""
    return (fit.membership.to_numpy().T @ np.eye(true_labels.max() + 1)[true_labels]).argmax(axis=1)
