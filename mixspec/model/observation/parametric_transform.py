"""The base class of transformations with estimated parameters."""

from typing import TYPE_CHECKING, ClassVar

import numpy as np

from mixspec.data.observation_index import ObservationIndex, sum_by_bin
from mixspec.language.settings import SettingSpec
from mixspec.model import linalg
from mixspec.model.blocks import Params
from mixspec.model.observation.response_variables import ResponseVariables
from mixspec.model.observation.transforms import Transform
from mixspec.model.operators.matrices import LowRankCovariance
from mixspec.model.statistics import SufficientStatistics, TransformStatistics

if TYPE_CHECKING:
    from mixspec.model.mixture_params import MixtureParams

#: A row's approximate information about a parameter of a transformation.
INFORMATION_PER_ROW = 0.3
_MIN_ROWS_PER_PARAM = 4  # to estimate a full information matrix, and not only its diagonal


class ParametricTransform(Transform):
    """One block of parameters, `block_name`, with a row for each variable or one for all."""

    options: ClassVar[dict[str, tuple[str, ...]]] = {"same": ("FALSE", "TRUE")}
    box_cox_power = None
    block_name = ""

    def __init__(self, setting: SettingSpec, response_variables: ResponseVariables) -> None:
        self.setting = setting
        # Each column's variable, even where `same = TRUE` pools the variables into one.
        self.unpooled_variable_indices = response_variables.variable_indices.clip(0)
        if setting.get_option("same"):
            response_variables = response_variables.pool_variables()
        self.response_variables = response_variables
        self.variable_indices = response_variables.variable_indices.clip(0)
        self.n_variables = len(response_variables.names)

    def compute_reference_values(self) -> np.ndarray:
        """Return the quartiles of each column's distinct values, set 1 apart if they are equal."""
        quartiles = np.array(
            [
                values[[len(values) // 4, -1 - len(values) // 4]]
                for values in self.response_variables.unique_values
            ]
        )
        offsets = np.outer(quartiles[:, 0] == quartiles[:, 1], [0, 1])
        return (quartiles + offsets)[self.variable_indices].T

    @staticmethod
    def _sum_by_variable_and_row(
        values: np.ndarray, observation_index: ObservationIndex, variable_indices: np.ndarray
    ) -> np.ndarray:
        """Sum (..., N) to (..., n_variables, n_rows), given each column's variable index."""
        n_rows = len(observation_index.subject_sizes)
        n_variables = variable_indices.max() + 1
        observation_variables = variable_indices[observation_index.column_indices]
        bin_indices = observation_variables * n_rows + observation_index.subject_indices
        totals = sum_by_bin(values, bin_indices, n_variables * n_rows)
        return totals.reshape(*values.shape[:-1], n_variables, n_rows)

    @staticmethod
    def get_statistics(statistics: SufficientStatistics) -> TransformStatistics:
        """Return the rows' scores in the transformation's parameters, and the rows' weights."""
        assert statistics.transform is not None
        return statistics.transform

    def _compute_scoring_step(
        self, row_scores: np.ndarray, statistics: SufficientStatistics, *, is_damped: bool = False
    ) -> np.ndarray:
        """Return a scoring step of at most 1, by the rows' outer products (Berndt et al., 1974)."""
        row_weights = self.get_statistics(statistics).row_weights
        param_count = row_scores.shape[1]
        gradient = row_scores @ row_weights
        centered_scores = row_scores - (gradient / row_weights.sum())[..., None]
        damping = np.abs(gradient) * is_damped + 1e-12
        if _MIN_ROWS_PER_PARAM * param_count > len(row_weights):
            return np.clip(gradient / (centered_scores**2 @ row_weights + damping), -0.5, 0.5)
        outer_products = (centered_scores * row_weights) @ centered_scores.mT
        information = outer_products + damping[..., None] * np.eye(param_count)
        covariance = statistics.covariance
        if isinstance(covariance, LowRankCovariance) and not covariance.loadings.size:
            # The model treats the variables as independent, even if their scores are correlated.
            param_variables = np.arange(param_count) * self.n_variables // param_count
            information *= param_variables[:, None] == param_variables
        step = linalg.solve_with_ridge(information, gradient, 1e-9)
        return step / np.maximum(1, np.abs(step).max(axis=1, keepdims=True))

    def initialize_params(self, statistics: SufficientStatistics) -> Params:
        batch_size = len(statistics.counts)
        return {
            name: values.repeat(batch_size, axis=0)
            for name, values in self.get_initial_params().items()
        }

    def get_distribution_params(self, mixture: MixtureParams) -> list[np.ndarray]:
        return [mixture.observation_params[self.block_name]]

    def compute_score(
        self, mixture: MixtureParams, statistics: SufficientStatistics
    ) -> list[np.ndarray]:
        row_scores, row_weights = self.get_statistics(statistics)
        return [row_scores @ row_weights]

    def whiten_differences(
        self, differences: list[np.ndarray], mixture: MixtureParams, n_rows: float
    ) -> list:
        return [differences[0] * np.sqrt(INFORMATION_PER_ROW * n_rows)]
