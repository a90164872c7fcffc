"""The command `mixspec views`, and `mixspec predict` with the views that it saved."""

from argparse import Namespace
from pathlib import Path

import pandas as pd

import mixspec as ms
from mixspec.cli.inputs import (
    apply_preprocessing,
    read_covariates,
    read_data,
    read_specs,
    split_design_columns,
)
from mixspec.cli.output_directory import OutputDirectory, write_csv
from mixspec.cli.outputs import (
    append_columns,
    get_output_directory,
    print_reader_notes,
    print_report_path,
    print_result,
    print_row_table,
    to_json_value,
)
from mixspec.cli.unused import merge_kept_columns, parse_kept_names, read_kept_columns
from mixspec.data.covariates import align_covariates
from mixspec.report.display import Report, TableBlock, TextBlock, format_label

VIEWS_FILE_NAME = "views.mixspec"
_OUTPUT_FILE_NAMES = ("labels.csv", "columns.csv", "comparison.csv", VIEWS_FILE_NAME, "report.html")


def find_views(arguments: Namespace) -> None:
    """Find several clusterings of the rows (tissues), and the columns (genes) that carry each."""
    spec = None if arguments.spec is None else read_specs([arguments.spec], arguments)[0]
    output_directory = get_output_directory(arguments, _OUTPUT_FILE_NAMES)
    data, design_arguments = split_design_columns(read_data(arguments), arguments)
    data = apply_preprocessing(data, arguments)
    annotations = None
    if arguments.annotations is not None:  # read first, so that an error precedes the long search
        annotations = align_covariates(arguments.annotations, data.index)
    views = ms.views(
        spec,
        data,
        arguments.n,
        arguments.seed,
        conditions=arguments.conditions,
        covariates=merge_kept_columns(arguments, data),
        starts=arguments.starts,
        n_jobs=arguments.jobs,
        **design_arguments,
    )
    json_fields = {
        "loglik": views.loglik,
        "n_params": views.n_params,
        "bic": views.bic,
        "views": _to_json_records(views.table),
    }
    comparison = None
    if annotations is not None:
        comparison = views.compare(annotations)
        json_fields["comparison"] = _to_json_records(comparison)
    print_result(views, json_fields, views.notes, arguments)
    if comparison is not None and views.fits and not arguments.json:
        heading = TextBlock("Known variables", "heading")
        print(Report([heading, TableBlock.from_frame(comparison)]), flush=True)
    if output_directory is not None:
        _write_view_files(views, annotations, comparison, output_directory, arguments)


def _write_view_files(
    views: ms.Views,
    annotations: pd.DataFrame | None,
    comparison: pd.DataFrame | None,
    output_directory: OutputDirectory,
    arguments: Namespace,
) -> None:
    kept_names = parse_kept_names(arguments)
    column_labels = [format_label(label) for label in views.columns["column"]]
    column_table = views.columns.assign(column=column_labels)
    with output_directory.open_staging_directory() as staging_path:
        write_csv(_add_view_prefix(views.labels), staging_path / "labels.csv")
        write_csv(column_table, staging_path / "columns.csv", include_index=False)
        if comparison is not None:
            write_csv(comparison, staging_path / "comparison.csv", include_index=False)
        views.save(staging_path / VIEWS_FILE_NAME, keep_unused=kept_names)
        views.report(
            staging_path / "report.html",
            Path(arguments.file).name,
            annotations=annotations,
            keep_unused=kept_names,
        )
    print_report_path(output_directory)


def predict_with_views(
    views: ms.Views, output_directory: OutputDirectory | None, arguments: Namespace
) -> None:
    """Label the rows of a file in every view."""
    data = read_data(arguments, fitted_columns=views.columns["column"])
    table = _add_view_prefix(views.predict(data, covariates=read_covariates(arguments, data)))
    table = append_columns(table, read_kept_columns(arguments, data))
    print_reader_notes(data, list(views.columns["column"]))
    print_row_table(table, output_directory, arguments)
    if output_directory is not None:
        with output_directory.open_staging_directory() as staging_path:
            write_csv(table, staging_path / "assignments.csv")


def _add_view_prefix(labels: pd.DataFrame) -> pd.DataFrame:
    return labels.add_prefix("view_").rename_axis(columns=None)


def _to_json_records(table: pd.DataFrame) -> list[dict]:
    return [
        {name: to_json_value(value) for name, value in row.items()}
        for row in table.to_dict("records")
    ]
