"""Transformations: increasing functions h, such that h(y) follows the mixture."""

from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from mixspec.data.observation_index import ObservationIndex
from mixspec.language import registry
from mixspec.language.settings import NONE_SETTING, SettingSpec
from mixspec.model.blocks import ColumnSelection, Params
from mixspec.model.observation.response_variables import ResponseVariables
from mixspec.model.submodel import Submodel

#: Inverse transformations clip log y to ± this value, so that squares of y stay finite.
MAX_LOG_VALUE = 130


class AffineInvariances(NamedTuple):
    """The affine maps of the latent values under which a model is invariant.

    Attributes
    ----------
    allows_shift : bool
        Whether the means absorb a shift.
    scale_sharing : "per_variable", "common" or None
        Whether the model absorbs a factor for each variable, one for all, or none.
    needs_common_reference : bool
        Whether all variables must be mapped about the same typical value.
    """

    allows_shift: bool = True
    scale_sharing: Literal["per_variable", "common"] | None = "per_variable"
    needs_common_reference: bool = False


class Transform(Submodel):
    """The identity transformation, and the base class of the others.

    A subclass overrides `transform_values`, `compute_log_jacobian` and `invert_values`. Each takes
    (batch, N) observations, their `column_indices` (N,), and the batch's parameters.
    """

    options: ClassVar[dict[str, tuple[str, ...]]] = {}
    #: The format of the label of a transformed column.
    label_template: ClassVar[str] = "{}"
    #: The exclusive lower bound of its domain.
    domain_lower_bound: ClassVar[float] = -np.inf
    #: Whether the bound itself is valid where a `censor` statement makes it left-censored.
    is_domain_closed: ClassVar[bool] = False

    #: Its Box-Cox power, if it has one.
    box_cox_power: ClassVar[float | None] = 1.0

    #: The λ at which the latent values equal h(y), for a power transformation; else None.
    anchor: Any = None

    def __init__(
        self,
        setting: SettingSpec = NONE_SETTING,
        response_variables: ResponseVariables | None = None,
    ) -> None:
        self.setting = setting

    def project_params(self, source: Transform, source_params: Params, batch_size: int) -> Params:
        """Return the parameters that best approximate `source` at `source_params`."""
        return {}

    def contains_transform(self, other: Transform) -> bool:
        """Return whether `other` is a special case of this one, up to an affine map."""
        return self.setting == other.setting

    def get_initial_params(self) -> Params:
        """Return the parameters under which initial partitions are computed."""
        return {}

    def draw_params(self, rng: np.random.Generator) -> Params:
        """Return typical parameters."""
        return {}

    def get_anchor(self, params: Params) -> np.ndarray | None:
        """Return the anchor at which the first run's latent values equal h(y), or None."""
        return None

    def with_anchoring(
        self,
        *,
        anchor: np.ndarray | None = None,
        invariances: AffineInvariances | None = None,
        frozen: bool = False,
    ) -> Transform:
        """Return a copy with a new `anchor` or `invariances`. If `frozen`, EM does not update λ."""
        return self

    def compute_shift_and_scale(self, params: Params) -> tuple[Any, Any]:
        """Return each column's a and b, such that its latent value is a + b h(y)."""
        return 0.0, 1.0

    def compute_reference_values(self) -> np.ndarray:
        """Return two values in its domain for each column, (2, p), if it is estimated."""
        raise NotImplementedError

    def compute_row_scores(
        self,
        values: np.ndarray,
        observation_index: ObservationIndex,
        params: Params,
        latent_gradient: np.ndarray,
        jacobian_weights: np.ndarray,
    ) -> np.ndarray:
        """Return each row's gradient in the parameters, (batch, k, n).

        `latent_gradient` is the derivative of the row's log-density in each latent value, and
        `jacobian_weights` is the weight of each observation's log Jacobian.
        """
        raise NotImplementedError

    def transform_values(
        self, values: np.ndarray, column_indices: ColumnSelection, params: Params
    ) -> np.ndarray:
        """Return h(y)."""
        return values

    def compute_log_jacobian(
        self, values: np.ndarray, column_indices: ColumnSelection, params: Params
    ) -> np.ndarray:
        """Return log h'(y), each observation's term of the log Jacobian."""
        return np.zeros(values.shape)

    def invert_values(
        self, latent_values: np.ndarray, column_indices: ColumnSelection, params: Params
    ) -> np.ndarray:
        """Return a finite y for any latent value, also one outside the range of h."""
        return latent_values

    def map_into_range(
        self, latent_values: np.ndarray, column_indices: ColumnSelection, params: Params
    ) -> np.ndarray:
        """Reflect draws into the range of h. Clipping them would create a point mass."""
        return latent_values


class LogTransform(Transform):
    """The natural logarithm."""

    label_template = "log({})"
    domain_lower_bound = 0.0
    box_cox_power = 0.0

    def transform_values(
        self, values: np.ndarray, column_indices: ColumnSelection, params: Params
    ) -> np.ndarray:
        return np.log(values)

    def compute_log_jacobian(
        self, values: np.ndarray, column_indices: ColumnSelection, params: Params
    ) -> np.ndarray:
        return -np.log(values)

    def invert_values(
        self, latent_values: np.ndarray, column_indices: ColumnSelection, params: Params
    ) -> np.ndarray:
        return np.exp(np.clip(latent_values, -MAX_LOG_VALUE, MAX_LOG_VALUE))


class SqrtTransform(Transform):
    """The square root. Its derivative at 0 is infinite, so an exact 0 has no density."""

    label_template = "sqrt({})"
    domain_lower_bound = 0.0
    is_domain_closed = True
    box_cox_power = 0.5

    def transform_values(
        self, values: np.ndarray, column_indices: ColumnSelection, params: Params
    ) -> np.ndarray:
        return np.sqrt(values)

    def compute_log_jacobian(
        self, values: np.ndarray, column_indices: ColumnSelection, params: Params
    ) -> np.ndarray:
        return -0.5 * np.log(4 * values)

    def invert_values(
        self, latent_values: np.ndarray, column_indices: ColumnSelection, params: Params
    ) -> np.ndarray:
        return np.maximum(latent_values, 1e-30) ** 2

    def map_into_range(
        self, latent_values: np.ndarray, column_indices: ColumnSelection, params: Params
    ) -> np.ndarray:
        return np.abs(latent_values)


registry.transforms.update(log=LogTransform, sqrt=SqrtTransform)
