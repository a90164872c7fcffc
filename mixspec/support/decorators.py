"""Apply one decorator to the whole public interface of a class."""

import inspect
from collections.abc import Callable


def decorate_public_members(cls: type, decorator: Callable[[Callable], Callable]) -> None:
    """Wrap the public methods and read-only properties that `cls` itself defines."""
    for name, member in list(vars(cls).items()):
        if name.startswith("_"):
            continue
        if inspect.isfunction(member):
            setattr(cls, name, decorator(member))
        elif isinstance(member, property) and member.fget is not None and member.fset is None:
            setattr(cls, name, property(decorator(member.fget), doc=member.__doc__))
