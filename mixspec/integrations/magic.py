"""The `%%mixspec` cell magic, whose cell is a spec."""

import ast
import keyword
import re
from typing import Any

from mixspec.api.fit import Fit
from mixspec.api.fitting import fit
from mixspec.api.spec import Spec, parse

_USAGE = "write `%%mixspec [data, option=value, ...] [as name]`, with the spec on the lines below"


def load_ipython_extension(shell: Any) -> None:
    """Add `%%mixspec` to IPython; `%load_ext mixspec` calls this."""
    from IPython.core.magic import no_var_expand

    @no_var_expand
    def run_cell_magic(line: str, cell: str) -> Spec | Fit:
        """Read the cell as a spec, and explain it or fit it.

        The rest of the first line is Python: the arguments of `mixspec.fit` after the spec.
        `as name` at its end keeps the result in a variable.

        - `%%mixspec` explains the spec.
        - `%%mixspec genes, starts=20 as fit` fits it to `genes`.
        """
        return _run_spec_cell(shell, line, cell)

    shell.register_magic_function(run_cell_magic, magic_kind="cell", magic_name="mixspec")


def _run_spec_cell(shell: Any, line: str, cell: str) -> Spec | Fit:
    """Parse `cell`, fit it if `line` has arguments, and assign the result to any `as name`."""
    from IPython.core.error import UsageError

    if not re.search("['\"]", line):  # within quotes, `#` may not start a comment
        line = line.partition("#")[0]
    arguments_text, *target_names = re.split(r"(?:^|\s)as\s+(\w+)\s*$", line.strip())
    target_name = target_names[0] if target_names else None
    if target_name and (not target_name.isidentifier() or keyword.iskeyword(target_name)):
        raise UsageError(f"{target_name} cannot be a variable's name; {_USAGE}")
    try:
        call = ast.parse(f"dict({arguments_text}\n)", mode="eval").body
    except SyntaxError:
        call = None
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
        raise UsageError(f"{arguments_text} is not a list of arguments; {_USAGE}")
    spec = parse(cell)
    result: Spec | Fit = spec
    if call.args or call.keywords:
        # Only this line is evaluated as Python, and never the cell.
        args, options = shell.ev(f"(lambda *args, **options: (args, options))({arguments_text}\n)")
        if not args and "data" not in options:
            raise UsageError(f"there are options but no data; {_USAGE}")
        result = fit(spec, *args, **options)
    if target_name:
        shell.push({target_name: result})
    return result
