"""The nonlinear parameters of a formula, and the expressions that depend on them."""

import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

#: A parameter's name, with its component from 0, or None if the components share it.
NonlinearParamKey = tuple[str, int | None]

_RESTRICTED_GRID_SIZE = 42  # the size to which a grid is refilled under a user's bounds
_MIN_ADDED_POINTS = 7


class ParamRole(NamedTuple):
    """What a nonlinear parameter means in its expression, which sets its search range.

    Attributes
    ----------
    name : str
        A case of `suggest_search_range`, such as "rate"; empty if unknown.
    reference_values : ndarray or None
        The values of the variable that the parameter is combined with.
    """

    name: str = ""
    reference_values: Any = None


UNKNOWN_ROLE = ParamRole()


@dataclass(frozen=True, eq=False)
class ParametricExpression:
    """A `function` of `arguments`, some of which are nonlinear parameters or depend on them.

    `evaluate_at_params` returns it as (..., rows), or (..., rows, columns).

    Attributes
    ----------
    typical_value : Any
        Its value at typical parameters, from which the names and the number of columns are read.
    """

    function: Callable[..., Any]
    arguments: tuple
    typical_value: Any
    keywords: dict[str, Any] = field(default_factory=dict)

    __array_ufunc__ = None  # so that arrays leave their arithmetic with it to the methods below

    def iter_nonlinear_params(self) -> Iterator[NonlinearParam]:
        """Yield the parameters that the expression depends on."""
        for value in (*self.arguments, *self.keywords.values()):
            if isinstance(value, ParametricExpression):
                yield from value.iter_nonlinear_params()

    def __add__(self, other: Any) -> ParametricExpression:
        return ParametricExpression(
            operator.add,
            (self, _mark_rowwise(other)),
            self.typical_value + get_typical_value(other),
        )

    def __mul__(self, other: Any) -> ParametricExpression:
        return ParametricExpression(
            operator.mul,
            (self, _mark_rowwise(other)),
            self.typical_value * get_typical_value(other),
        )

    def __neg__(self) -> ParametricExpression:
        return self * -1.0

    __radd__ = __add__
    __rmul__ = __mul__


@dataclass(frozen=True, eq=False)
class RowwiseArgument:
    """An argument with a value for each row, unlike a list of knots."""

    values: Any


@dataclass(frozen=True)
class SearchRange:
    """The range in which a nonlinear parameter is searched for.

    Attributes
    ----------
    grid : ndarray
        Values to try first.
    typical_interval : pair of float
        Between which a value is drawn for a simulation.
    step_scale : float
        The size of a large step; 0 for a positive parameter on a log scale. If negative, its
        magnitude is the value beyond which steps are multiplicative.
    bounds : pair of float
        Beyond these the data cannot tell values apart.
    sampling_interval : float
        For a period, the even spacing of the times, if they have one.
    """

    grid: np.ndarray
    typical_interval: tuple[float, float]
    step_scale: float
    bounds: tuple[float, float] = (-np.inf, np.inf)
    sampling_interval: float = 0.0

    def restrict_to_bounds(self, low: float, high: float) -> SearchRange:
        """Return the range under a user's bounds; an infinite one keeps its default."""
        is_log_scale = not self.step_scale
        if low == -np.inf or (is_log_scale and low <= 0):
            low = self.bounds[0]
        if high == np.inf:
            high = self.bounds[1]
        if not low < high:
            raise ValueError(f"it is estimated from {self.bounds[0]:g} to {self.bounds[1]:g}")
        grid = self.grid[(self.grid > low) & (self.grid < high)]
        if np.isfinite(high - low):
            start = low
            stop = high
        else:
            start, stop = np.clip([self.grid.min(), self.grid.max()], low, high)
        point_count = max(_RESTRICTED_GRID_SIZE - len(grid), _MIN_ADDED_POINTS)
        if is_log_scale:
            points = np.geomspace(start, stop, point_count)
        else:
            points = np.linspace(start, stop, point_count)
        grid = np.unique(np.append(grid, points[1:-1]))
        typical_interval = self.typical_interval
        if not (low <= typical_interval[0] and typical_interval[1] <= high):
            typical_interval = tuple(np.quantile(grid, [0.3, 0.7]))
        return replace(self, grid=grid, typical_interval=typical_interval, bounds=(low, high))


@dataclass(frozen=True, eq=False)
class NonlinearParam(ParametricExpression):
    """One scalar parameter. With an `offset_param_key`, it is reported plus that parameter."""

    key: NonlinearParamKey = field(kw_only=True)
    search_range: SearchRange = field(kw_only=True)
    offset_param_key: NonlinearParamKey | None = field(default=None, kw_only=True)

    @classmethod
    def from_search_range(
        cls,
        key: NonlinearParamKey,
        search_range: SearchRange,
        offset_param_key: NonlinearParamKey | None = None,
    ) -> NonlinearParam:
        """Return a parameter whose typical value is the middle of the typical interval."""
        return cls(
            function=float,
            arguments=(),
            typical_value=np.float64(np.mean(search_range.typical_interval)),
            key=key,
            search_range=search_range,
            offset_param_key=offset_param_key,
        )

    def iter_nonlinear_params(self) -> Iterator[NonlinearParam]:
        yield self


def _mark_rowwise(value: Any) -> Any:
    return RowwiseArgument(value) if isinstance(value, np.ndarray) and value.ndim else value


def get_typical_value(value: Any) -> Any:
    """Return `value` at typical parameters; a constant is returned unchanged."""
    return value.typical_value if isinstance(value, ParametricExpression) else value


def evaluate_at_params(
    value: Any, param_values: Mapping[NonlinearParamKey, np.ndarray], cache: dict | None = None
) -> Any:
    """Evaluate `value` at `param_values`, each (..., 1). `cache` holds subexpressions by `id`."""
    if not isinstance(value, ParametricExpression):
        return value.values if isinstance(value, RowwiseArgument) else value
    if isinstance(value, NonlinearParam):
        return param_values[value.key]
    cache = {} if cache is None else cache
    if id(value) not in cache:
        arguments = [
            evaluate_at_params(argument, param_values, cache) for argument in value.arguments
        ]
        keywords = {
            name: evaluate_at_params(argument, param_values, cache)
            for name, argument in value.keywords.items()
        }
        cache[id(value)] = value.function(*arguments, **keywords)
    return cache[id(value)]


def select_value_rows(value: Any, row_indices: np.ndarray) -> Any:
    """Return `value`, which has an entry per row, at `row_indices`."""
    if isinstance(value, NonlinearParam):
        return value
    if isinstance(value, RowwiseArgument):
        return RowwiseArgument(select_value_rows(value.values, row_indices))
    if not isinstance(value, ParametricExpression):
        if hasattr(value, "iloc"):
            return value.iloc[row_indices]
        return value[row_indices] if np.ndim(value) else value

    def select_argument_rows(argument: Any) -> Any:
        if isinstance(argument, ParametricExpression | RowwiseArgument):
            return select_value_rows(argument, row_indices)
        return argument

    return ParametricExpression(
        function=value.function,
        arguments=tuple(map(select_argument_rows, value.arguments)),
        typical_value=select_value_rows(value.typical_value, row_indices),
        keywords={
            name: select_argument_rows(argument) for name, argument in value.keywords.items()
        },
    )


def call_per_param_set(
    function: Callable[..., Any],
    ranks: tuple[int, ...],
    keyword_names: tuple[str, ...],
    *values: Any,
) -> np.ndarray:
    """Call a user's `function`, which does not broadcast, once per parameter set in a batch.

    `ranks` has an entry for each of `values`: 0 for a scalar and 1 for a vector that depend on the
    parameters, and -1 for a constant. The last `values` are passed by `keyword_names`.
    """
    batch_shape = np.broadcast_shapes(
        *(np.shape(value)[:-1] for value, rank in zip(values, ranks, strict=True) if rank >= 0)
    )
    batched_values = []
    for value, rank in zip(values, ranks, strict=True):
        if rank >= 0:
            length = np.shape(value)[-1] if np.ndim(value) else 1
            value = np.broadcast_to(value, (*batch_shape, length))
        batched_values.append(value)
    positional_count = len(values) - len(keyword_names)
    results = []
    for batch_index in np.ndindex(batch_shape):
        arguments = []
        for value, rank in zip(batched_values, ranks, strict=True):
            if rank < 0:
                arguments.append(value)
            elif rank == 0:
                arguments.append(value[batch_index][0])
            else:
                arguments.append(value[batch_index])
        keywords = dict(zip(keyword_names, arguments[positional_count:], strict=True))
        try:
            results.append(np.asarray(function(*arguments[:positional_count], **keywords), float))
        except ValueError, ArithmeticError:  # a parameter outside the function's domain
            results.append(np.array(np.nan))
    stacked = np.stack(np.broadcast_arrays(*results))
    result_shape = stacked.shape[1:] or (1,)
    return stacked.reshape(*batch_shape, *result_shape)


def suggest_search_range(role_name: str, variable: np.ndarray) -> SearchRange:
    """Return the search range of a parameter, from its `ParamRole` name and reference values."""
    values = np.unique(variable[np.isfinite(variable)])
    if len(values) < 2:
        values = np.array([0.0, 1.0])
    low = values[0]
    high = values[-1]
    span = high - low
    gaps = np.diff(values)
    resolution = max(gaps.min(), span / 200)
    rates = np.geomspace(0.15 / span, min(3 / resolution, 60 / span), 14)
    locations = np.quantile(values, np.linspace(0, 1, 3 * min(len(gaps), 12) + 1)[1:-1])
    match role_name:
        case "location":
            return SearchRange(
                grid=locations,
                typical_interval=(low + 0.3 * span, low + 0.6 * span),
                step_scale=span,
                bounds=(low - span, high + span),
            )
        case "shift":  # as in log(time + shift)
            return SearchRange(
                grid=np.append(-locations, span * np.geomspace(0.01, 3, 8) - low),
                typical_interval=(0.1 * span - low, 0.5 * span - low),
                step_scale=span,
            )
        case "lag":
            return SearchRange(
                grid=span * np.linspace(-0.6, 0.6, 37),
                typical_interval=(0.1 * span, 0.25 * span),
                step_scale=span,
                bounds=(-span, span),
            )
        case "rate":
            max_rate = min(12 / resolution, 200 / np.abs(values).max())
            return SearchRange(
                grid=np.concatenate([-rates[::-1], rates]).clip(-max_rate, max_rate),
                typical_interval=(min(1.5 / span, max_rate / 2), min(4 / span, max_rate)),
                step_scale=-3 / span,
                bounds=(-max_rate, max_rate),
            )
        case "speed":
            return SearchRange(
                grid=rates[4:],
                typical_interval=(8 / span, 16 / span),
                step_scale=0,
                bounds=(0.01 / span, 30 / resolution),
            )
        case "width":
            return SearchRange(
                grid=1 / rates[3:],
                typical_interval=(span / 12, span / 5),
                step_scale=0,
                bounds=(resolution / 30, 100 * span),
            )
        case "duration":
            return SearchRange(
                grid=np.geomspace(resolution, span, 10),
                typical_interval=(0.25 * span, 0.35 * span),
                step_scale=0,
                bounds=(resolution / 100, 3 * span),
            )
        case "period":  # cycles over the span in steps of 1/8, up to the Nyquist frequency
            cycle_counts = np.arange(0.5, min(span / np.median(gaps), 60) / 2, 0.125)
            is_evenly_spaced = np.ptp(gaps) < 1e-9 * span
            return SearchRange(
                grid=span / cycle_counts if len(cycle_counts) else span * np.array([2.5, 4.0]),
                typical_interval=(span / 2.2, span / 1.2),
                step_scale=0,
                bounds=(2 * resolution, 100 * span),
                sampling_interval=gaps[0] if is_evenly_spaced else 0.0,
            )
        case "level":
            grid = np.quantile(variable, np.linspace(0.02, 0.98, 9)) + 1e-3 * span
            return SearchRange(grid=grid, typical_interval=(grid[2], grid[-1]), step_scale=-span)
        case "factor":
            return SearchRange(
                grid=np.array([-3, -1, -0.5, -0.2, 0.2, 0.5, 1, 2, 3]),
                typical_interval=(0.4, 0.8),
                step_scale=3,
            )
    # The role is unknown, so the grid combines those of the other roles.
    grid = np.concatenate(
        [locations[::2], rates, 1 / rates, -rates[::2], [-1, 0.5, 0.8, 0.95, 1, 2, 3]]
    )
    return SearchRange(
        grid=np.unique(grid), typical_interval=(0.8, 1.2), step_scale=-min(1 / span, span, 1.0)
    )
