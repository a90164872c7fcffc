"""McNicholas and Murphy (2010): the twelve EPGMM models on screened colon and leukaemia genes."""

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

import mixspec as ms
from mixspec import genes

# Tables 6 and 3: each model's best q and its BIC (with our sign), for colon and for leukaemia.
PUBLISHED_Q_AND_BIC = {
    "CCCC": ((4, 79086), (3, 411646)),
    "CCUC": ((6, 70938), (3, 411566)),
    "UCCC": ((3, 77268), (1, 416955)),
    "UCUC": ((3, 77268), (1, 416804)),
    "CCCU": ((8, 71064), (4, 414615)),
    "CCUU": ((7, 71064), (5, 413207)),
    "UCCU": ((3, 77310), (1, 423355)),
    "UCUU": ((4, 77533), (1, 422089)),
    "CUCU": ((8, 71609), (4, 413967)),
    "CUUU": ((8, 71631), (5, 413978)),
    "UUCU": ((2, 78459), (1, 423933)),
    "UUUU": ((2, 78306), (1, 423532)),
}
# Tables 5, 8 and 10: the model, the labels that it is compared with, and its ARI (misplaced).
SELECTED_MODELS = {
    "colon": [
        ("q = 6; cov ~ epgmm(CCUC)", "class", "0.697 (5)"),
        ("q = 7; cov ~ epgmm(CCUU)", "protocol", "0.542 (8)"),
        ("cov ~ mclust(VII)", "class", "-0.006"),
    ],
    "leukaemia": [
        ("q = 3; cov ~ epgmm(CCUC)", "class", "0.738 (5)"),
        ("cov ~ mclust(VII)", "class", "0.186"),
    ],
}
PUBLISHED_GENE_COUNTS = {"colon": 461, "leukaemia": 2030}
MAX_FACTORS = {"colon": 10, "leukaemia": 6}


def generate_selected_model_rows(study: Study, name: str, data: pd.DataFrame) -> Iterator[list]:
    for text, column, published in SELECTED_MODELS[name]:
        spec = f"G = 2; {text}"
        truth = study.read_labels(name, column)
        fits = study.fit_model(spec, data), study.fit_model(spec, data, init=truth)
        result_cells = [
            cell
            for fit in fits
            for cell in (format_agreement(fit, truth), format_criterion(fit, "loglik", 1))
        ]
        yield [name, f"`{spec}`", column, published, *result_cells]


def compare_epgmm_models(study: Study, name: str, data: pd.DataFrame) -> Iterator[str]:
    truth = study.read_labels(name)
    spec = f"G = 2; q = 1:{MAX_FACTORS[name]}; cov ~ epgmm({{}})"
    published = {
        code: pair[list(PUBLISHED_GENE_COUNTS).index(name)]
        for code, pair in PUBLISHED_Q_AND_BIC.items()
    }
    fits_by_init = [
        {code: study.try_fit(spec.format(code), data, init=init) for code in PUBLISHED_Q_AND_BIC}
        for init in (None, truth)
    ]
    rows = []
    for code, (q, bic) in published.items():
        rows.append(
            [
                code,
                q,
                f"**{bic}**"
                if bic == min(model_bic for _, model_bic in published.values())
                else bic,
            ]
        )
        for fits in fits_by_init:
            fit = fits[code]
            if not isinstance(fit, ms.Fit):
                rows[-1] += ["", "collapsed", ""]
                continue
            min_bic = min(
                candidate.bic for candidate in fits.values() if isinstance(candidate, ms.Fit)
            )
            mark = "**" if fit.bic == min_bic else ""
            rows[-1] += [
                fit.q,
                f"{mark}{format_criterion(fit)}{mark}",
                format_agreement(fit, truth),
            ]
    yield f"The twelve models on {name}, each at its best `q`; the best BIC of a column is bold."
    yield format_specs(spec.format("CCCC") + "  # and so on")
    header = ["Model", "Published q", "BIC", "Blind q", "BIC", "ARI", "Classes q", "BIC", "ARI"]
    yield format_table(header, rows)


def generate_blocks(study: Study) -> Iterator[str]:
    full_tables = {
        "colon": genes.preprocess(study.read_data("colon")),
        "leukaemia": study.read_data("leukaemia"),
    }
    screened_tables = {
        name: data[genes.screen(data, n_jobs=study.jobs).kept] for name, data in full_tables.items()
    }
    distinct_tables = {name: drop_duplicate_genes(data) for name, data in screened_tables.items()}
    yield (
        "Genes kept by `screen` with its defaults, after `preprocess` for colon. The fits use the "
        "distinct ones, as copies of a gene make the likelihood unbounded."
    )
    rows = [
        [
            name,
            data.shape[1],
            PUBLISHED_GENE_COUNTS[name],
            screened_tables[name].shape[1],
            distinct_tables[name].shape[1],
        ]
        for name, data in full_tables.items()
    ]
    yield format_table(["Data", "Genes", "Published", "Kept", "Distinct"], rows)
    yield "The paper's chosen models, on the kept genes (Tables 5, 8 and 10)."
    rows = [
        row
        for name, data in distinct_tables.items()
        for row in generate_selected_model_rows(study, name, data)
    ]
    header = ["Data", "Spec", "Against", "Published ARI", "Blind", "loglik", "Classes", "loglik"]
    yield format_table(header, rows, left_aligned_count=3)
    for name, data in distinct_tables.items():
        yield from compare_epgmm_models(study, name, data)


if __name__ == "__main__":
    run_script(__file__, __doc__, generate_blocks)
