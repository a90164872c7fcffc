"""The validated options of a fit."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from mixspec.data.model_data import ModelData
from mixspec.engine.search.candidate import CRITERIA
from mixspec.engine.search.policy import OptimizerSettings
from mixspec.errors import DataError
from mixspec.support import limits
from mixspec.support.validation import validate_choice, validate_integer

INIT_METHODS = ("kmeans", "random", "sequential")

_MIN_TOL_PER_ROW = 1e-9


@dataclass(frozen=True)
class FitOptions:
    """The options that determine a fit, besides the model and the data.

    `kind` is the initialization method: `mixed`, or one of `INIT_METHODS`. `automatic` is False if
    the user's start is the only one. None stands for the default in `OptimizerSettings`.
    """

    starts: int | None = None
    seed: int = 0
    criterion: str = "bic"
    tol: float | None = None
    max_iter: int | None = None
    kind: str = "mixed"
    automatic: bool = True

    def __post_init__(self) -> None:
        validated: dict[str, Any] = {
            "seed": validate_integer(self.seed, "seed", 0),
            "criterion": validate_choice(self.criterion, "criterion", CRITERIA),
        }
        if self.starts is not None:
            validated["starts"] = validate_integer(self.starts, "starts", 1, limits.MAX_STARTS)
        if self.max_iter is not None:
            validated["max_iter"] = validate_integer(self.max_iter, "max_iter", 1)
        if self.tol is not None:
            if not isinstance(self.tol, Real) or not 0 <= self.tol < math.inf:
                raise DataError(f"tol must be a number from 0, in log-likelihood; not {self.tol!r}")
            validated["tol"] = float(self.tol)
        vars(self).update(validated)

    def build_settings(
        self, model_data: ModelData, tol: float = OptimizerSettings.tol
    ) -> OptimizerSettings:
        """Fill in the defaults. The default `tol` grows with the rows, to stay above rounding."""
        if self.tol is None:
            tol = max(tol * model_data.unit_row_weight, _MIN_TOL_PER_ROW * model_data.total_weight)
        else:
            tol = self.tol
        return OptimizerSettings(
            n_starts=self.starts or OptimizerSettings.n_starts,
            seed=self.seed,
            tol=tol,
            max_iter=self.max_iter or OptimizerSettings.max_iter,
            init_method=self.kind,
        )
