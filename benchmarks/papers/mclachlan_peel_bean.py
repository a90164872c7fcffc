"""McLachlan, Peel and Bean (2003): factor analysers on screened colon genes."""

from collections.abc import Iterator

import pandas as pd
from common import (
    Study,
    drop_duplicate_genes,
    format_agreement,
    format_criterion,
    format_specs,
    format_table,
    run_script,
)

from mixspec import genes

SPEC = "G = 2; q = {}; cov ~ Lambda_g + Psi_common"
PUBLISHED_GENE_COUNT = 446
PUBLISHED_Q = 6
STARTS = 100
# The first cluster of the paper's equation 22, by position from 1.
PUBLISHED_CLUSTER = [*range(1, 13), 20, 25, *range(41, 53)]


def generate_blocks(study: Study) -> Iterator[str]:
    all_genes = genes.preprocess(study.read_data("colon"))
    selected_genes = genes.screen(all_genes, n_jobs=study.jobs).kept
    data = drop_duplicate_genes(all_genes[selected_genes])
    tissue = study.read_labels("colon")
    protocol = study.read_labels("colon", "protocol")
    published = pd.Series([k + 1 in PUBLISHED_CLUSTER for k in range(len(data))], data.index)

    def build_row(start: str, q: int, **options: object) -> list:
        fit = study.fit_model(SPEC.format(q), data, **options)
        scores = (format_agreement(fit, truth) for truth in (tissue, protocol, published))
        return [start, q, format_criterion(fit, "loglik", 1), format_criterion(fit), *scores]

    yield (
        "On the distinct colon genes that `screen` keeps, as above "
        f"(published: {PUBLISHED_GENE_COUNT} genes). "
        f"Blind fits have `starts={STARTS}`, as in the paper. C₁ is the clustering that it prints."
    )
    yield format_specs(SPEC.format(PUBLISHED_Q) + "  # and q from 2 to 8")
    rows = [
        [
            "published (C₁)",
            PUBLISHED_Q,
            "",
            "",
            format_agreement(published, tissue),
            format_agreement(published, protocol),
            "",
        ]
    ]
    rows += [build_row("blind", q, starts=STARTS) for q in range(2, 9)]
    initial_partitions = {"tissue type": tissue, "protocol": protocol, "C₁": published}
    rows += [
        build_row(f"from {name}", PUBLISHED_Q, init=labels)
        for name, labels in initial_partitions.items()
    ]
    yield format_table(["Start", "q", "loglik", "BIC", "ARI: tissue type", "Protocol", "C₁"], rows)


if __name__ == "__main__":
    run_script(__file__, __doc__, generate_blocks)
