"""Ordinary fits of the user's spec to some of a table's columns."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mixspec.data.dataset import Dataset
from mixspec.engine import FitOptions
from mixspec.errors import MixspecError
from mixspec.language import model_specs
from mixspec.language.settings import NONE_SETTING, SettingSpec
from mixspec.language.statements import ModelGrid, parse_model_grid
from mixspec.results.estimate import Estimate
from mixspec.results.fitting import fit_models
from mixspec.results.messages import COLUMN_SELECTION_NOTE

#: Up to this many columns, a view's fit uses automatic starts and selects G. With more, the
#: highest maximum has components that only model the columns' correlations.
MAX_NARROW_VIEW_COLUMNS = 20
_COARSE_TOL = 1e-2  # of the log-likelihood, in refits that only score one column

FitOrError = Estimate | MixspecError


@dataclass(frozen=True)
class ColumnSubsetFitter:
    """Fits a spec to subsets of a table's columns, indexed among the modelled columns.

    A fit that fails is returned as its error, since other columns may do better.
    """

    model_grid: ModelGrid
    dataset: Dataset
    options: FitOptions

    @property
    def component_counts(self) -> list[int]:
        """The numbers of clusters that a view may have."""
        return [count for count in sorted(self.model_grid.G or model_specs.DEFAULT_G) if count > 1]

    @property
    def design_effect(self) -> float:
        """The design effect of the whole table, which the fits to all subsets share."""
        return self.dataset.model_data.design.design_effect

    def get_criterion(self, fit: FitOrError | None) -> float:
        """Return a fit's criterion over the design effect: infinite if it failed, 0 for None."""
        if isinstance(fit, Estimate):
            return fit.criteria[self.options.criterion] / self.design_effect
        return 0.0 if fit is None else np.inf

    def fit_view(self, columns: np.ndarray, labels: np.ndarray) -> FitOrError:
        """Fit clusters from `labels`, which count from 0 and are negative where unknown."""
        is_narrow = len(columns) <= MAX_NARROW_VIEW_COLUMNS
        component_counts = tuple(self.component_counts) if is_narrow else (int(labels.max()) + 1,)
        model_grid = replace(self.model_grid, G=component_counts)
        return self._fit_subset(
            model_grid, columns, replace(self.options, automatic=is_narrow), labels
        )

    def fit_remainder(self, columns: np.ndarray) -> FitOrError | None:
        """Fit one component: with the spec's covariance, or with independent columns."""
        if not len(columns):
            return None
        model_grid = self._single_component_grid
        options = replace(self.options, starts=1)
        independence = parse_model_grid(
            "cov ~ none" if model_grid.family[0].is_all_discrete else "cov ~ Psi_common"
        )
        grids = dict.fromkeys([model_grid, replace(model_grid.apply_overrides(independence), q=())])
        return min(
            (self._fit_subset(grid, columns, options) for grid in grids), key=self.get_criterion
        )

    def refit_on_columns(self, fit: Estimate | None, columns: np.ndarray) -> FitOrError | None:
        """Refit the model of a view, or of the remainder, to `columns` with a coarse tolerance."""
        if fit is None or not len(columns):
            return self.fit_remainder(columns)
        model_spec = fit.model.model_spec
        options = replace(self.options, starts=1, tol=_COARSE_TOL)
        model_grid = (
            self._single_component_grid
            if model_spec.G == 1
            else replace(self.model_grid, G=(model_spec.G,))
        )
        if not model_spec.family.is_all_discrete:
            model_grid = replace(
                model_grid,
                cov=(model_spec.declared_cov,),
                q=model_spec.model_grid.q,
                is_default_cov=False,
            )
        if model_spec.G == 1:
            return self._fit_subset(model_grid, columns, options)
        options = replace(options, starts=None, automatic=False)
        return self._fit_subset(model_grid, columns, options, fit.labels - 1)

    @property
    def _single_component_grid(self) -> ModelGrid:
        """The model grid with G = 1, no noise, and no statements on named components."""
        mean_statements = tuple(
            statement
            for statement in self.model_grid.mean_statements
            if not model_specs.find_named_components([statement])
        )
        overrides = parse_model_grid("G = 1; noise ~ none; prop ~ free")
        return replace(self.model_grid, mean_statements=mean_statements).apply_overrides(overrides)

    def _fit_subset(
        self,
        model_grid: ModelGrid,
        columns: np.ndarray,
        options: FitOptions,
        labels: np.ndarray | None = None,
    ) -> FitOrError:
        """Fit `model_grid` to `columns`, starting from `labels` if they are given."""
        dataset = _select_dataset_columns(
            self.dataset, np.flatnonzero(self.dataset.is_modeled_column)[columns]
        )
        init = None
        if labels is not None:
            dataset = replace(dataset, read_notes=(COLUMN_SELECTION_NOTE,))
            init = pd.Series(labels + 1, dataset.frame.index).where(labels >= 0)
        try:
            model_grid = _restrict_model_grid(
                model_grid, {str(name) for name in dataset.frame.columns}
            )
            return fit_models(model_grid, dataset, options, init, n_jobs=1, progress=False)
        except MixspecError as error:
            return error


def _select_dataset_columns(dataset: Dataset, column_indices: np.ndarray) -> Dataset:
    """Return `dataset` with only the columns of `frame` at `column_indices`."""
    frame = dataset.frame.iloc[:, column_indices]
    column_metadata = dataset.column_metadata
    names = {str(name) for name in frame.columns}
    return replace(
        dataset,
        frame=frame,
        column_metadata=replace(
            column_metadata,
            names=frame.columns,
            conditions=column_metadata.conditions.iloc[column_indices],
        ),
        read_notes=(),
        levels={name: levels for name, levels in dataset.levels.items() if name in names},
        marks=None if dataset.marks is None else dataset.marks[:, column_indices],
        has_row_totals=False,  # a row's total stays that of the whole table
    )


def _restrict_model_grid(model_grid: ModelGrid, names: set[str]) -> ModelGrid:
    """Restrict `model_grid` to `names`; drop its continuous settings if all are discrete."""
    families = tuple(dict.fromkeys(_restrict_family(family, names) for family in model_grid.family))
    restricted_grid = replace(model_grid, family=families)
    discrete_names = {name for term in families[0].discrete_terms for name in term.columns}
    is_all_discrete = families[0].is_all_discrete or names <= discrete_names
    if not is_all_discrete or model_grid.family[0].is_all_discrete:
        return restricted_grid
    no_covariance = parse_model_grid("cov ~ none").cov
    return replace(
        restricted_grid, cov=no_covariance, q=(), transform=(NONE_SETTING,), censor=(NONE_SETTING,)
    )


def _restrict_family(family: SettingSpec, names: set[str]) -> SettingSpec:
    """Return `family` with only the terms that apply to a column in `names`."""
    unlisted_names = names - {name for term in family.terms for name in term.columns}
    terms = []
    for term in family.terms:
        listed_names = tuple(name for name in term.columns if name in names)
        if listed_names or (unlisted_names and not term.columns):
            terms.append(replace(term, columns=listed_names))
    if not terms:
        terms = [SettingSpec()]
    if len(terms) == 1 and (not unlisted_names or not terms[0].columns):
        return replace(terms[0], columns=())
    return replace(terms[0], additional_terms=tuple(terms[1:]))
