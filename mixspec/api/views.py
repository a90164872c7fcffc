"""The public `Views` class."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mixspec.api.fit import Fit
from mixspec.data.alignment import align_by_key, align_to_index
from mixspec.data.covariates import align_covariates
from mixspec.data.dataset import Dataset, compute_row_totals
from mixspec.data.frames import as_frame, match_fitted_columns
from mixspec.formulas.dataset_loading import load_wide_table
from mixspec.inference.redaction import KeepUnused, resolve_kept_columns
from mixspec.io import storage
from mixspec.io.storage.atomic import open_atomic, validate_file_path
from mixspec.io.storage.pickles import build_pickle_state, restore_pickle_state
from mixspec.language.statements import ModelGrid
from mixspec.multiview.comparison import compare_with_known_labels
from mixspec.multiview.partition import ViewPartition
from mixspec.report import multiview_summary as reports
from mixspec.report.display import Report, SummaryDisplayMixin
from mixspec.report.omitted import explain_omitted_columns
from mixspec.report.result_table import ResultTable
from mixspec.support.validation import validate_integer


@explain_omitted_columns(lambda views: views._partition.all_fits[0].dataset)
class Views(SummaryDisplayMixin):
    """Several clusterings of one table's rows. Make them with `views` or `load`.

    Views are numbered from 1, so view `k` is `fits[k - 1]`. Those with distinct clusters come
    first, and among equals the one whose columns gain most.
    """

    __module__ = "mixspec"  # the public path, which pickles store

    def __init__(self, found: ViewPartition) -> None:
        self._partition = found
        self._fits = [Fit(view) for view in self._partition.views]

    def __getstate__(self) -> dict[str, Any]:
        return build_pickle_state(self._partition)

    def __setstate__(self, state: dict[str, Any]) -> None:
        restored = type(self)(restore_pickle_state(state))
        vars(self).update(vars(restored))

    @property
    def fits(self) -> list[Fit]:
        """An ordinary fit for each view. Its tests do not allow for the choice of its columns."""
        return list(self._fits)

    @property
    def rest(self) -> Fit | None:
        """The fit of one component to the columns in no view; None if there are none."""
        return None if self._partition.remainder is None else Fit(self._partition.remainder)

    @property
    def labels(self) -> pd.DataFrame:
        """Each row's cluster, with a column per view."""
        return reports.build_view_label_table(
            [fit.labels for fit in self._fits], self._partition.row_index
        )

    @property
    def columns(self) -> ResultTable:
        """Each `column`, its `view` (0 for the rest), and its `gain` in BIC over the rest."""
        return ResultTable(self._partition.column_table.copy())

    @property
    def table(self) -> ResultTable:
        """A row per `view`: `columns`, `gain`, `G`, `sizes`, `distinct` and `spec`."""
        return ResultTable(reports.build_view_table(self._partition))

    @property
    def loglik(self) -> float:
        """The log-likelihood of the whole table: the sum over the views and the rest."""
        return float(sum(estimate.loglik for estimate in self._partition.all_fits))

    @property
    def n_params(self) -> int:
        """The number of free parameters of the views and the rest."""
        return sum(estimate.n_params for estimate in self._partition.all_fits)

    @property
    def bic(self) -> float:
        """Of the whole table, to compare with a fit on all its columns; smaller is better."""
        return self._partition.sum_criterion("bic")

    @property
    def notes(self) -> list[str]:
        """What a user should know. Each fit has its own `notes` too."""
        return reports.collect_view_notes(self._partition)

    def summary(self) -> Report:
        """Return the views on one screen, as a string that also renders in a notebook."""
        return reports.build_views_summary(self._partition)

    def compare(self, annotations: Any, *, seed: int = 0) -> ResultTable:
        """Ask how far each view agrees with each known variable, such as tissue or batch.

        Parameters
        ----------
        annotations : DataFrame, Series, array, dict, path, or names of columns
            Classes of the rows, aligned as `weights` is. Rows that lack one are left out.
        seed : int
            Of the shuffles behind the p-values.

        Returns
        -------
        DataFrame
            `view`, `variable`, the adjusted Rand index `ari`, and its `p_value`, which allows for
            the number of views and for any sampling design, but not for the number of variables.
        """
        labels = [view.labels for view in self._partition.views]
        dataset = self._partition.all_fits[0].dataset
        known_labels = _load_annotations(annotations, dataset)
        seed = validate_integer(seed, "seed", 0)
        return ResultTable(compare_with_known_labels(labels, known_labels, seed, dataset=dataset))

    def predict(self, new: Any, *, covariates: Any = None) -> pd.DataFrame:
        """Return labels for new rows, with a column per view.

        Columns are matched by name, and those of the rest are not needed.
        """
        partition = self._partition
        names = pd.Index(self._partition.column_table["column"]).rename(None)
        if isinstance(new, pd.Series) and len(names) > 1:
            new = new.to_frame().T.infer_objects()
        elif isinstance(new, np.ndarray | list | tuple):
            new = match_fitted_columns(new, names)
        elif not isinstance(new, pd.DataFrame):
            # If any view has discrete columns, its model reads the file, so that text is allowed.
            model_grids = [estimate.model.model_spec.model_grid for estimate in partition.all_fits]
            model_grid = max(model_grids, key=_has_discrete_family)
            new = as_frame(load_wide_table(model_grid, new, names))
        if partition.uses_row_totals:
            table = new[[]] if covariates is None else align_covariates(covariates, new.index)
            row_totals = compute_row_totals(match_fitted_columns(new, names))
            covariates = table.assign(row_total=row_totals.array)
        labels_by_view = [fit.predict(new, covariates=covariates) for fit in self._fits]
        return reports.build_view_label_table(labels_by_view, new.index)

    def plot(self, view: int | None = None, ax: Any = None) -> np.ndarray:
        """Draw a heat map for each view, or for one, and return the Axes."""
        from mixspec.report.plots.multiview_heatmaps import plot_view_heatmaps

        view_numbers = list(range(1, len(self._fits) + 1))
        if view is not None and view_numbers:
            view_numbers = [validate_integer(view, "the view", 1, len(view_numbers))]
        return plot_view_heatmaps(self._partition, view_numbers, ax)

    def save(self, path: str | os.PathLike, *, keep_unused: KeepUnused = None) -> None:
        """Write the views, with their data, to one file that `load` opens, as `Fit.save` does."""
        storage.save_archive(self._partition, path, keep_unused)

    def report(
        self,
        path: str | os.PathLike,
        title: str = "mixspec views",
        *,
        annotations: Any = None,
        keep_unused: KeepUnused = None,
    ) -> None:
        """Write the views to one HTML file that works offline, with `compare(annotations)`.

        The columns that `keep_unused` names are listed beside the labels, as in `Fit.report`.
        """
        from mixspec.report.page.multiview_page import render_views_page

        kept_columns = resolve_kept_columns(self._partition.all_fits, keep_unused)
        comparison = None if annotations is None else self.compare(annotations)
        with open_atomic(validate_file_path(path)) as file:
            page = render_views_page(self._partition, title, comparison, kept_columns=kept_columns)
            file.write(page.encode())


def _load_annotations(annotations: Any, dataset: Dataset) -> pd.DataFrame:
    """Return the argument of `Views.compare` as a table on the index of `dataset`."""
    index = dataset.frame.index
    names = [annotations] if isinstance(annotations, str) else annotations
    if _is_column_list(names, dataset):
        columns = [dataset.align_row_argument(name, "annotations").rename(name) for name in names]
        return pd.concat(columns, axis=1)
    if isinstance(annotations, Mapping):
        arrays = {
            name: dataset.align_row_argument(values, "annotations").array
            for name, values in annotations.items()
        }
        return pd.DataFrame(arrays, index)
    if isinstance(annotations, str | os.PathLike):
        return align_covariates(annotations, index, dataset.excluded_columns)
    if isinstance(annotations, pd.DataFrame):
        return _align_annotation_table(annotations, dataset)
    series = dataset.align_row_argument(annotations, "annotations")
    return series.to_frame("class" if series.name is None else series.name)


def _is_column_list(names: object, dataset: Dataset) -> bool:
    """Return whether `names` lists columns of `dataset`, and not one label for each row."""
    available = [*dataset.unused_columns, *dataset.available_variables, *dataset.omitted_columns]
    if not isinstance(names, list) or not 0 < len(names) <= len(available):
        return False
    return all(name in available for name in names)


def _align_annotation_table(table: pd.DataFrame, dataset: Dataset) -> pd.DataFrame:
    """Align `table` with the rows of `dataset`: by a key column if it has one, or by its index."""
    index = dataset.frame.index
    if table.shape[1] > 1:
        key_match = align_by_key(table, index, "annotations", dataset.excluded_columns)
        if key_match:
            aligned_table, key_column = key_match
            return aligned_table.drop(columns=key_column)
    return align_to_index(table, index, "annotations")


def _has_discrete_family(model_grid: ModelGrid) -> bool:
    return any(family.discrete_terms for family in model_grid.family)
