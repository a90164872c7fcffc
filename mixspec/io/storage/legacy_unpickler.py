"""Read a pickle or a joblib dump of an earlier release without importing any of its classes."""

import io
import re
import zoneinfo
from pathlib import Path
from typing import Any, Self

from joblib.numpy_pickle import NumpyUnpickler
from joblib.numpy_pickle_utils import _validate_fileobject_and_memmap as open_decompressed

#: Patterns of a module and of a name in it. Only these data types are imported.
_ALLOWED_GLOBALS = {
    r"builtins|__builtin__": r"bool|bytearray|bytes|complex|dict|float|frozenset|int|list|long"
    r"|object|range|set|slice|str|tuple|unicode|xrange",
    r"copyreg|copy_reg": r"_reconstructor",
    r"_codecs": r"encode",
    r"collections": r"OrderedDict",
    r"datetime": r"date|datetime|time|timedelta|timezone",
    r"decimal": r"Decimal",
    r"uuid": r"UUID",
    r"zoneinfo": r"ZoneInfo",
    r"pytz": r"_p|_UTC",
    r"joblib\.numpy_pickle": r"NumpyArrayWrapper",
    r"numpy|numpy\._?core\.(multiarray|numeric)": r"dtype|ndarray|scalar|_frombuffer|_reconstruct",
    r"pandas|pandas\.arrays|pandas\.core(\.\w+)+": r"DataFrame|Series|Categorical|NA|Interval"
    r"|Period|Timedelta|Timestamp|\w*(Array|BlockManager|Dtype|Index)",
    r"pandas\._libs\.(arrays|internals|interval|missing|tslibs\.\w+)": r"[A-Z]\w*|\w*unpickle\w*",
    r"pyarrow\.lib": r"_restore_array|chunked_array|py_buffer|type_for_alias",
}


class StandIn:
    """An inert replacement for an object of any class or function that is not allowed.

    Attributes
    ----------
    module_name, class_name : str
        The global that the pickle names.
    arguments : tuple
        What the pickle passed to it.
    state : dict
        The attributes of the pickled object.
    """

    module_name = ""
    class_name = ""
    arguments: tuple
    state: dict[str, Any]

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        """Record `arguments`. The unpickler does not call `__init__` for most objects."""
        stand_in = super().__new__(cls)
        stand_in.arguments = arguments
        return stand_in

    def __getattr__(self, name: str) -> Any:
        if name in ("state", "arguments"):  # protocols 0 and 1 bypass `__new__`
            return {"state": {}, "arguments": ()}[name]
        raise AttributeError(name)

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, dict):
            self.state = state

    def __call__(self, *arguments: Any) -> StandIn:
        """Return another stand-in, for a pickle that calls a method."""
        return StandIn(*arguments)

    def __setitem__(self, key: Any, value: Any) -> None:
        """Discard an item of a pickled subclass of dict."""

    def extend(self, items: Any) -> None:
        """Discard the items of a pickled subclass of list."""

    def append(self, item: Any) -> None:
        """Discard an item of a pickled subclass of list."""

    def __repr__(self) -> str:
        return f"<{self.module_name}.{self.class_name}>"


class _RestrictedUnpickler(NumpyUnpickler):
    """joblib's unpickler, which also reads plain pickles, with only `_ALLOWED_GLOBALS`."""

    def find_class(self, module: str, name: str) -> Any:
        if name == "getattr" and module in ("builtins", "__builtin__"):
            return _get_pickled_method
        for module_pattern, name_pattern in _ALLOWED_GLOBALS.items():
            if re.fullmatch(module_pattern, module) and re.fullmatch(name_pattern, name):
                return super().find_class(module, name)
        return type(name, (StandIn,), {"module_name": module, "class_name": name})


def _get_pickled_method(owner: Any, name: str) -> Any:
    """Replace `getattr`, through which a pickle names a method. Only time zones need a real one."""
    if owner is zoneinfo.ZoneInfo and name == "_unpickle":
        return lambda key, from_cache: zoneinfo.ZoneInfo(key)
    return StandIn(owner, name)


def read_legacy_pickle(path: Path) -> Any:
    """Return the object in a possibly compressed pickle, with a `StandIn` for each class."""
    content = io.BufferedReader(io.BytesIO(path.read_bytes()))
    with open_decompressed(content, str(path)) as (file, _):
        return _RestrictedUnpickler(str(path), file, ensure_native_byte_order=True).load()
