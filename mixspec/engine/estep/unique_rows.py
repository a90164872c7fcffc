"""Equal rows have equal integrals, so each distinct row is integrated once, with a weight."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mixspec.data.model_data import ModelData
from mixspec.engine.estep.integrated import IntegratedKernel
from mixspec.engine.estep.responsibilities import (
    EStepKernel,
    EStepRequest,
    EStepResult,
    RowPosterior,
)
from mixspec.model.mixture import MixtureModel
from mixspec.model.mixture_params import MixtureParams


@dataclass(frozen=True)
class UniqueRowsKernel:
    """Runs `inner_kernel` on the distinct rows. `inverse_indices` maps each row to one of them."""

    inner_kernel: EStepKernel
    inverse_indices: np.ndarray

    def get_max_batch_size(self, model: MixtureModel) -> int:
        return self.inner_kernel.get_max_batch_size(model)

    def has_cancellation_risk(self, mixture: MixtureParams) -> np.ndarray:
        return self.inner_kernel.has_cancellation_risk(mixture)

    def run_e_step(self, request: EStepRequest) -> EStepResult:
        return self.inner_kernel.run_e_step(request)

    def compute_posterior(self, request: EStepRequest) -> RowPosterior:
        posterior = self.inner_kernel.compute_posterior(request)
        return RowPosterior(
            membership=posterior.membership[..., self.inverse_indices],
            log_density=posterior.log_density[..., self.inverse_indices],
        )


def build_unique_rows_kernel(
    model_data: ModelData, model: MixtureModel, coarse_quadrature: bool
) -> EStepKernel:
    """Return a kernel that merges equal rows, for a `model` without covariates by row."""
    if model_data.n_datasets > 1 or not model_data.is_on_grid:
        return IntegratedKernel(model_data, model, coarse_quadrature)
    rows = pd.DataFrame(model_data.values[0]).assign(
        known=0 if model_data.known is None else model_data.known
    )
    inverse_indices = rows.groupby(list(rows), dropna=False, sort=False).ngroup().to_numpy()
    first_indices = np.unique(inverse_indices, return_index=True)[1]
    if len(first_indices) == model_data.n_rows:
        return IntegratedKernel(model_data, model, coarse_quadrature)
    weights = np.bincount(inverse_indices, model_data.weights).astype(float)
    unique_data = replace(model_data.select_rows(first_indices), weights=weights)
    return UniqueRowsKernel(
        IntegratedKernel(unique_data, model, coarse_quadrature), inverse_indices
    )
