"""The names that a spec may call or use beyond the language's own."""

from collections.abc import Callable
from typing import Any

#: Mean functions, by the name that a formula calls.
functions: dict[str, Callable[..., Any]] = {}

#: User-defined covariance classes, by the stem of their symbol.
structures: dict[str, Any] = {}

#: The classes behind the words of `family`, `transform` and `censor`.
families: dict[str, Any] = {}
transforms: dict[str, Any] = {}
censors: dict[str, Any] = {}
