"""Refuse a model whose arrays by row and component would exceed the memory limit."""

from mixspec.data.model_data import ModelData
from mixspec.errors import UnsuitableModelError
from mixspec.model.mixture import MixtureModel
from mixspec.support import limits

# How many float64 arrays are alive at the peak of a fit, as measured with tracemalloc.
_MEMBERSHIP_ARRAYS = 3  # of shape (G, rows)
_PROPORTION_ARRAYS = 5  # more of that shape, if `prop` has covariates
_OBSERVATION_ARRAYS = 10  # of shape (G, observations), if means or covariances vary by row


def estimate_peak_bytes(model: MixtureModel, model_data: ModelData) -> int:
    """Return the peak size of the arrays that grow with both `G` and the number of rows."""
    values_per_component = _MEMBERSHIP_ARRAYS * model_data.n_rows
    if model.latent_structure.term_names:
        values_per_component += _PROPORTION_ARRAYS * model_data.n_rows
    if model.layout.observation_index is not None:
        values_per_component += _OBSERVATION_ARRAYS * len(model.layout.observation_index)
    return 8 * model.n_components * values_per_component


def check_peak_memory(model: MixtureModel, model_data: ModelData) -> None:
    """Raise `UnsuitableModelError` if fitting `model` would exceed `limits.MAX_MODEL_BYTES`."""
    peak_bytes = estimate_peak_bytes(model, model_data)
    if peak_bytes <= limits.MAX_MODEL_BYTES:
        return
    advice = "fit a sample of the rows, and `predict` the others in batches"
    max_component_count = model.n_components * limits.MAX_MODEL_BYTES // peak_bytes
    if max_component_count:
        advice = f"write `G = {max_component_count}` or less; or {advice}"
    raise UnsuitableModelError(
        f"G = {model.n_components} on {model_data.n_rows:,} rows needs about "
        f"{peak_bytes / 2**30:,.1f} GiB of memory, and the limit is "
        f"{limits.MAX_MODEL_BYTES / 2**30:.3g} GiB; {advice}"
    )
