"""The error for a column that a loaded fit lacks, because `save` omitted it."""

import contextlib
import re
from collections.abc import Callable
from functools import wraps
from typing import Any

from mixspec.data.dataset import Dataset
from mixspec.data.frames import as_long_frame
from mixspec.errors import DataError, SpecError
from mixspec.support.decorators import decorate_public_members


def explain_omitted_columns[T: type](get_dataset: Callable[[Any], Dataset]) -> Callable[[T], T]:
    """Decorate a class, so that a failed call that names an omitted column says how to get it."""

    def decorate_method(method: Callable) -> Callable:
        @wraps(method)
        def call_method(self: Any, *args: Any, **options: Any) -> Any:
            try:
                return method(self, *args, **options)
            except (DataError, SpecError) as error:
                message = _describe_omission(get_dataset(self), error, args, options)
                if message is None:
                    raise
                if isinstance(error, SpecError):
                    raise SpecError(message, error.span) from error
                raise DataError(message) from error

        return call_method

    def decorate_class(cls: T) -> T:
        decorate_public_members(cls, decorate_method)
        return cls

    return decorate_class


def _describe_omission(
    dataset: Dataset, error: Exception, args: tuple, options: dict[str, Any]
) -> str | None:
    """Return the message for the first omitted column that caused `error`, if one did."""
    omitted = (*dataset.omitted_columns, *dataset.omitted_conditions)
    if not omitted:
        return None
    argument_texts = _collect_texts([args, options])
    argument_text = "\n".join(argument_texts)
    present = list(dataset.available_variables)
    if options.get("covariates") is not None:
        with contextlib.suppress(DataError):  # `error` already describes invalid covariates
            present += list(as_long_frame(options["covariates"]).columns)
    error_text = getattr(error, "message", str(error))
    for name in omitted:
        pattern = rf"(?<!\w){re.escape(name)}(?!\w)"
        if name in present or not re.search(pattern, argument_text):
            continue
        if name not in argument_texts and not re.search(pattern, error_text):
            continue
        message = (
            f"the column `{name}` was not saved with this fit, because the model does not use it. "
            f"Save the original fit with keep_unused=[{name!r}] (--keep-unused)"
        )
        if name in dataset.omitted_conditions:
            return f"{message}, or fit again with conditions="
        return (
            f"{message}, or supply its values: as a table in covariates= of `update` or `relate`, "
            f"and elsewhere as a Series in place of the name. The cause: {error_text}"
        )
    return None


def _collect_texts(argument: Any) -> list[str]:
    if isinstance(argument, str):
        return [argument]
    if isinstance(argument, dict):
        return _collect_texts([*argument, *argument.values()])
    if isinstance(argument, list | tuple):
        return [text for item in argument for text in _collect_texts(item)]
    return []
