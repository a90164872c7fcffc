"""Partition the columns into views, each with its own clustering."""

from typing import Any

from mixspec.api.fitting import parse_spec_for_data
from mixspec.api.spec import Spec
from mixspec.api.views import Views
from mixspec.data.survey_arguments import apply_sampling_design
from mixspec.engine import FitOptions
from mixspec.errors import warn_user
from mixspec.formulas.dataset_loading import build_dataset
from mixspec.multiview.partition import partition_into_views
from mixspec.support.validation import validate_integer, validate_n_jobs

DEFAULT_SPEC = "G = 2:6; q = 1; cov ~ Psi_common | Lambda_common + Psi_common"
_MAX_VIEWS = 100
_MAX_STARTS = 10_000


def views(
    spec: str | Spec | None,
    data: Any,
    n: int = 5,
    seed: int = 0,
    *,
    conditions: Any = None,
    constants: Any = None,
    weights: Any = None,
    covariates: Any = None,
    rescale_weights: bool | None = None,
    groups: Any = None,
    strata: Any = None,
    starts: int | None = None,
    criterion: str = "bic",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Views:
    """Split the columns into views, each with its own clustering of the rows, and a rest.

    The model is that of Marbac and Vandewalle (2019). With `n=1` it selects variables.

    Parameters
    ----------
    spec : str, Spec or None
        The models that each view chooses from. None stands for
        `"G = 2:6; q = 1; cov ~ Psi_common | Lambda_common + Psi_common"`.
    data : DataFrame, array or path
        A wide table, such as tissues × genes. NaN is a missing value.
    n : int
        The most views. Fewer are returned, or none, if the data support no more.
    seed : int
        The same seed gives the same views.
    starts : int, optional
        How many groups of correlated columns the search starts from, 80 by default.
    conditions, constants, weights, covariates, rescale_weights, groups, strata
    criterion, n_jobs, progress
        As for `fit`.

    Returns
    -------
    Views

    Raises
    ------
    SpecError, DataError, FitError
    """
    n = validate_integer(n, "n", 1, _MAX_VIEWS)
    if starts is not None:
        starts = validate_integer(starts, "starts", 1, _MAX_STARTS)
    model_grid = parse_spec_for_data(DEFAULT_SPEC if spec is None else spec, data, covariates)
    if model_grid.response is not None:
        raise model_grid.response.make_error(
            "views share out the columns of a wide table; make one with `from_long`, and write "
            "`mean ~` in place of the response"
        )
    dataset = build_dataset(
        model_grid,
        data,
        conditions,
        constants,
        weights,
        covariates=covariates,
        labels={"groups": groups, "strata": strata},
    )
    dataset = apply_sampling_design(
        dataset,
        model_grid.variable_names,
        rescale_weights=rescale_weights,
        groups=groups,
        strata=strata,
    )
    options = FitOptions(starts=starts, seed=seed, criterion=criterion)
    partition = partition_into_views(
        model_grid, dataset, options, n, validate_n_jobs(n_jobs), progress
    )
    for note in partition.all_fits[0].dataset.missing_variable_notes:
        warn_user(note)
    return Views(partition)
