"""Add mean functions, covariance structures and families to the language."""

import inspect
import re
from functools import partial
from typing import Any

from mixspec.errors import SpecError
from mixspec.formulas.functions import RESERVED_FUNCTIONS
from mixspec.language import formula, registry
from mixspec.language.covariances import SYMBOL_STEMS
from mixspec.model.covariance.custom import CovariancePart
from mixspec.model.family.base import Family

_BUILT_IN_NAMES = frozenset(
    [*RESERVED_FUNCTIONS, *formula.SPECIAL_TERMS, *SYMBOL_STEMS, "c", "ar1", "equicorr", "fixed"]
)
_REQUIRED_FAMILY_METHODS = ("log_density", "draw_scales")


def register(name: Any, part: Any = None) -> Any:
    """Add a mean function, a covariance structure or a family, under a name.

    Call it as `register("name", part)`, or use it as a decorator, with or without a name.
    Registering a name again replaces it; the names of R's functions cannot be replaced.

    Parameters
    ----------
    name : str
    part : callable, or subclass of CovariancePart or of Family
        A function gets arrays with a value per data column, and the numbers written in the
        call, which may be estimated ones such as `rate_g`. It returns one column of a design,
        or an array or DataFrame of several. A `CovariancePart` is then written `name_g` or
        `name_common`, and a `Family` is written `family ~ name`.

    Returns
    -------
    The part, unchanged.

    Examples
    --------
    >>> @register("decay")
    ... def decay(time, half_life):
    ...     return 0.5 ** (time / half_life)
    """
    if part is None:
        if isinstance(name, str):  # @register("name")
            return partial(register, name)
        part = name  # @register
        name = getattr(part, "__name__", "")
    if not isinstance(name, str) or not re.fullmatch(r"[^\W\d]\w*", name):
        raise SpecError(f"{name!r} cannot be written in a spec; use letters, digits and _")
    if name in _BUILT_IN_NAMES:
        raise SpecError(f"`{name}` is built in; choose another name")
    is_class = inspect.isclass(part)
    if is_class and issubclass(part, Family):
        _register_family(name, part)
    elif is_class and issubclass(part, CovariancePart) and not inspect.isabstract(part):
        registry.structures[name] = part
    elif callable(part) and not is_class:
        registry.functions[name] = part
    else:
        raise SpecError(
            "register a function, a subclass of Family, or a subclass of CovariancePart with "
            "`n_params` and `estimate`"
        )
    return part


def _register_family(name: str, family_class: type[Family]) -> None:
    if registry.families.get(name, family_class).__module__.startswith("mixspec."):
        raise SpecError(f"`{name}` is built in; choose another name")
    for method_name in _REQUIRED_FAMILY_METHODS:
        if getattr(family_class, method_name) is getattr(Family, method_name):
            raise SpecError("a family needs the methods `log_density` and `draw_scales`")
    registry.families[name] = family_class
