"""The command line."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

from mixspec.errors import MixspecError

_FLAGS_BY_ARGUMENT = {
    "rescale_weights=True": "--rescale-weights",
    "rescale_weights=False": "--no-rescale-weights",
}


def _translate_arguments(message: str) -> str:
    """Return `message` with the command line's flags in place of Python's arguments."""
    for argument, flag in _FLAGS_BY_ARGUMENT.items():
        message = message.replace(argument, flag)
    return message


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Return 0 on success, 2 on a MixspecError or MemoryError, 130 on Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a terminal may lack Greek letters
            stream.reconfigure(errors="backslashreplace")
    try:
        # Imported here, so that Ctrl-C during the slow import is handled too.
        from mixspec.cli.arguments import build_parser

        arguments = build_parser().parse_args(argv)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(message, file=sys.stderr)
            arguments.run_command(arguments)
        sys.stdout.flush()
    except MixspecError as error:
        print(f"{type(error).__name__}: {_translate_arguments(str(error))}", file=sys.stderr)
        return 2
    except MemoryError:
        print("Out of memory: use fewer rows, columns or `--jobs`.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Stopped.", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as under `| head`; Python would complain again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
