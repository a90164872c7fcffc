"""McLachlan and Khan (2004): the bootstrap test of G on leukaemia, lymphoma and melanoma."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import Study, format_agreement, format_criterion, format_specs, format_table, run_script

import mixspec as ms
from mixspec import genes

SPEC = "G = {}; q = 4; cov ~ Lambda_g + Psi_common"
MIN_SIZE = 5
STARTS = 20


class Case(NamedTuple):
    """One analysis of section 7, with what the paper reports of it."""

    labels: str
    groups: int
    replicates: int
    shape: str
    selected_gene_count: str
    tests: dict[int, str]  # the p-value for each G against one more
    from_classes: str


CASES = {
    "leukaemia": Case("subclass", 40, 39, "72 × 3731", "2069", {2: "< 0.025"}, "almost exact"),
    "lymphoma": Case("class", 40, 39, "80 × 4062", "", {2: "", 3: "0.075 to 0.1"}, "1.000 (0)"),
    "melanoma": Case("class", 15, 99, "31 × 3613", "571", {2: "0.04 to 0.05"}, "1.000 (0)"),
}
# The blind clusterings that the paper describes in words: tissues by cluster and class.
PUBLISHED_CONTINGENCY_TABLES = {
    "leukaemia": [[2, 9, 25], [18, 0, 0], [18, 0, 0]],
    "lymphoma": [[29, 0, 0], [0, 9, 7], [0, 0, 35]],
    "melanoma": [[19, 4], [0, 8]],
}


def format_published_agreement(name: str) -> str:
    counts = np.array(PUBLISHED_CONTINGENCY_TABLES[name])
    return format_agreement(
        *(pd.Series(np.repeat(axis, counts.ravel())) for axis in np.indices(counts.shape))
    )


def select_columns(
    name: str, data: pd.DataFrame, grouping: genes.Grouping
) -> dict[str, pd.DataFrame]:
    """Choose columns as the paper does. It picks a group by eye; we take the first two."""
    if name == "lymphoma":
        return {f"{len(grouping.table)} group means": grouping.means}
    genes_by_group = {k: grouping.genes(k, top=40 if name == "leukaemia" else None) for k in (1, 2)}
    return {f"{len(names)} genes of group {k}": data[names] for k, names in genes_by_group.items()}


def generate_blocks(study: Study) -> Iterator[str]:
    reductions = []
    clusterings = []
    tests = []
    figure_markdown = ""
    for name, case in CASES.items():
        data = study.read_data(name)
        truth = study.read_labels(name, case.labels)
        shape = " × ".join(map(str, data.shape))
        data = data if name == "leukaemia" else genes.preprocess(data, log=False)
        selected_genes = genes.screen(data, min_size=MIN_SIZE, n_jobs=study.jobs).kept
        grouping = genes.group(
            data[selected_genes], case.groups, min_size=MIN_SIZE, n_jobs=study.jobs
        )
        reductions.append(
            [name, case.shape, shape, case.selected_gene_count, len(selected_genes), case.groups]
        )
        if name == "leukaemia":
            group_figure = grouping.plot(1, top=40, classes=truth).figure
            figure_markdown = study.render_figure(
                group_figure, "leukaemia-group", "The first group of leukaemia genes"
            )
        for description, selected_data in select_columns(name, data, grouping).items():
            component_counts = {truth.nunique(), *case.tests, max(case.tests) + 1}
            fits = {
                G: study.fit_model(SPEC.format(G), selected_data, starts=STARTS)
                for G in component_counts
            }
            default_fit = fits[truth.nunique()]
            class_init_fit = study.try_fit(SPEC.format(default_fit.G), selected_data, init=truth)
            clusterings.append([name, description, default_fit.G])
            for fit, published in (
                (default_fit, format_published_agreement(name)),
                (class_init_fit, case.from_classes),
            ):
                if isinstance(fit, ms.FitError):
                    clusterings[-1] += [published, "collapsed", ""]
                else:
                    clusterings[-1] += [
                        published,
                        format_agreement(fit, truth),
                        format_criterion(fit, "loglik", 1),
                    ]
            for G, published in case.tests.items():
                test = ms.lrt(fits[G], fits[G + 1], "bootstrap", case.replicates, n_jobs=study.jobs)
                valid_replicates_text = f"{len(test.replicates)} of {case.replicates}"
                result_cells = f"{test.p_value:.3f}", f"{test.statistic:.1f}", valid_replicates_text
                tests.append([name, description, f"{G} against {G + 1}", published, *result_cells])

    yield (
        f"`screen` and `group` with `min_size={MIN_SIZE}`, after `preprocess(log=False)` for "
        "lymphoma and melanoma."
    )
    header = ["Data", "Published shape", "Ours", "Published genes kept", "Ours", "Groups"]
    yield format_table(header, reductions)
    yield figure_markdown
    yield f"Clusters against the classes. Blind fits have `starts={STARTS}`, as in the paper."
    yield format_specs(SPEC.format(3) + "  # and the other G")
    header = ["Data", "Columns", "G", "Published, blind", "Ours", "loglik"]
    yield format_table(
        [*header, "Published, from classes", "Ours", "loglik"], clusterings, left_aligned_count=2
    )
    yield "`ms.lrt` on the blind fits. Each replicate gets as many starts as the data."
    header = ["Data", "Columns", "G", "Published p", "Ours", "−2 log λ", "Sound replicates"]
    yield format_table(header, tests, left_aligned_count=3)


if __name__ == "__main__":
    run_script(__file__, __doc__, generate_blocks)
