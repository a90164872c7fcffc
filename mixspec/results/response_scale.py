"""The components' means in the units of the data, as a function of all parameters."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mixspec.formulas.dataset_loading import get_response_inverse
from mixspec.model.blocks import Params
from mixspec.model.linalg import configure_numerics
from mixspec.results.estimate import Estimate

_DIFFERENCE_STEP = 1e-4  # relative to the scale of the column


class ResponseScale:
    """Maps latent means to the data's units, at points that lie in the columns `column_indices`.

    The means of all components are one flat array, component by component. Only `clip_values`
    applies the censoring bounds.
    """

    def __init__(self, estimate: Estimate, column_indices: np.ndarray) -> None:
        self.estimate = estimate
        self.column_indices = column_indices
        self.observation_model = replace(estimate.model.observation_model, censoring_bounds=None)
        response = estimate.model.model_spec.response
        self.invert_response = get_response_inverse(
            None if self.observation_model.discrete_families else response
        )

    @property
    def has_params(self) -> bool:
        """Whether the map may depend on estimates, such as thresholds or a power."""
        return any(submodel.n_params for submodel in self.observation_model.submodels)

    def transform_means(
        self, latent_means: np.ndarray, observation_params: Params | None = None
    ) -> np.ndarray:
        """Map `latent_means` with one run's `observation_params`; by default the fitted ones."""
        if observation_params is None:
            observation_params = self.estimate.mixture.observation_params
        with configure_numerics():
            values = self.observation_model.to_response_scale(
                latent_means.reshape(self.estimate.model.n_components, -1),
                self.column_indices,
                observation_params,
            )
            return self.invert_response(values).ravel()

    def compute_derivatives(self, latent_means: np.ndarray) -> np.ndarray:
        """Return the derivative of the fitted map at each of `latent_means`."""
        model = self.estimate.model
        column_scales = model.layout.scaling.scale[self.column_indices]
        steps = _DIFFERENCE_STEP * np.tile(column_scales, model.n_components)
        forward = self.transform_means(latent_means + steps)
        backward = self.transform_means(latent_means - steps)
        with configure_numerics():
            return (forward - backward) / (2 * steps)

    def compose_with(
        self, mean_function: Callable[[Params], np.ndarray]
    ) -> Callable[[Params], np.ndarray]:
        """Return the function that maps each run's `mean_function` with that run's parameters."""

        def compute_response_means(params: Params) -> np.ndarray:
            latent_means = mean_function(params)
            observation_params = self.observation_model.get_param_values(params, len(latent_means))
            response_means = []
            for run_index, run_means in enumerate(latent_means):
                run_params = {
                    name: values[[run_index]] for name, values in observation_params.items()
                }
                response_means.append(self.transform_means(run_means, run_params))
            return np.array(response_means)

        return compute_response_means

    def clip_values(self, values: np.ndarray) -> np.ndarray:
        """Clip `values` (..., G × points) to the censoring bounds."""
        model = self.estimate.model
        censoring_bounds = model.observation_model.censoring_bounds
        if censoring_bounds is None:
            return values
        bounds = censoring_bounds.column_bounds[:, np.tile(self.column_indices, model.n_components)]
        with configure_numerics():
            bounds = np.where(np.isfinite(bounds), self.invert_response(bounds), bounds)
        return values.clip(*bounds)
