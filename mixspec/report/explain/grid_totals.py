"""The models of a set side by side: their names, and their numbers of parameters."""

from collections.abc import Callable
from dataclasses import replace

import pandas as pd

from mixspec.language.covariance_codes import CODE_FAMILIES
from mixspec.language.covariances import list_published_codes
from mixspec.language.model_specs import ModelSpec, format_model_spec
from mixspec.model.mixture import MixtureModel
from mixspec.report import tables
from mixspec.report.display import ReportBlock, TableBlock, TextBlock
from mixspec.report.explain.counts import build_parameter_count_table

#: Compiles a model spec, or returns None if its variables are unknown.
CompileFunction = Callable[[ModelSpec], MixtureModel | None]
_MAX_TABLE_ROWS = 30
_MAX_TABLE_COLUMNS = 9


def _get_publication_index(model_spec: ModelSpec) -> int:
    """Return the position of the covariance among the published codes; the end if it has none."""
    codes = [
        f"{family}({code})"
        for family, family_codes in CODE_FAMILIES.items()
        for code in family_codes
    ]
    return next(
        (codes.index(code) for code in list_published_codes(model_spec.cov) if code in codes),
        len(codes),
    )


def group_models_by_name(model_specs: list[ModelSpec]) -> dict[str, list[ModelSpec]]:
    """Group the specs that differ only in G and q, keyed by what distinguishes the groups."""
    groups: dict[ModelSpec, list[ModelSpec]] = {}
    for model_spec in model_specs:
        groups.setdefault(replace(model_spec, G=1, q=None), []).append(model_spec)
    groups = dict(sorted(groups.items(), key=lambda pair: _get_publication_index(pair[0])))
    spec_and_cov_texts = [
        (
            format_model_spec(model_spec),
            (*list_published_codes(model_spec.cov), str(model_spec.cov))[0],
        )
        for model_spec in groups
    ]
    names = tables.describe_candidate_differences(
        pd.DataFrame(spec_and_cov_texts, columns=["spec", "cov"])
    )
    return {
        name.removeprefix("cov ~ ") or cov: group
        for name, (_, cov), group in zip(names, spec_and_cov_texts, groups.values(), strict=True)
    }


def _get_model_size(model_spec: ModelSpec) -> tuple[int, int]:
    return model_spec.G, model_spec.q or 0


def describe_parameter_totals(
    model_specs: list[ModelSpec], n_features: int | None, compile_model: CompileFunction
) -> list[ReportBlock]:
    """Count the parameters of each model: at each G and q, or else as a formula."""
    groups = group_models_by_name(model_specs)
    sizes = sorted(set(map(_get_model_size, model_specs)))
    rows = []
    for name, group in list(groups.items())[:_MAX_TABLE_ROWS]:
        row = {"model": name}
        for model_spec in group:
            if _get_model_size(model_spec) not in sizes[:_MAX_TABLE_COLUMNS]:
                continue
            table = build_parameter_count_table(model_spec, n_features, compile_model(model_spec))
            if not n_features or table["part"].iloc[-1] != "total":
                is_summand = (table["part"] != "total") & (table["parameters"] != "0")
                row["parameters"] = " + ".join(table["parameters"][is_summand])
                break
            column_name = f"G = {model_spec.G}"
            if model_spec.q:
                column_name += f", q = {model_spec.q}"
            row[column_name] = table["count"].iloc[-1]
        rows.append(row)
    table = pd.DataFrame(rows).convert_dtypes()
    has_formulas = "parameters" in table
    if has_formulas and len(groups) == 1:  # the table by parameter group has the same formulas
        return []
    notes = []
    if len(groups) > _MAX_TABLE_ROWS or (len(sizes) > _MAX_TABLE_COLUMNS and not has_formulas):
        notes.append("Only the first models are counted; explain a smaller set for the others.")
    if has_formulas and not n_features:
        notes.append("Pass p=, the number of columns, to have these as numbers.")
    heading = "Parameters of each model" + (
        ", for p columns" if has_formulas else f" for p = {n_features:,}"
    )
    return [TextBlock(heading, "heading"), TableBlock.from_frame(table), *map(TextBlock, notes)]
