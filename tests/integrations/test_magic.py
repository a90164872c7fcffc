import nbformat
import pytest
from IPython.core.error import UsageError
from IPython.core.interactiveshell import InteractiveShell
from nbclient import NotebookClient
from traitlets.config import Config

import mixspec as ms


@pytest.fixture
def shell(tmp_path):
    config = Config({"HistoryManager": {"enabled": False}})
    shell = InteractiveShell.instance(config=config, ipython_dir=str(tmp_path))
    shell.run_line_magic("load_ext", "mixspec")
    shell.push({"growth": ms.datasets.load("growth").data})
    yield shell
    shell.restore_sys_module_state()
    InteractiveShell.clear_instance()


def test_a_bare_cell_gives_its_spec(shell):
    result = shell.run_cell("%%mixspec as spec\nG = 2  # two\ncov ~ diag\n").result
    assert result == ms.parse("G = 2; cov ~ diag")
    assert shell.user_ns["spec"] is result


@pytest.mark.parametrize(
    "line",
    [
        "growth, conditions={'age': [1, 2, 3, 4]}, seed=3 as fit",
        "data=growth[:], conditions=dict(age=range(1, 5)), seed=1 + 2   as fit  # a comment",
    ],
)
def test_the_line_holds_the_arguments_of_fit(shell, line):
    shell.run_cell(f"%%mixspec {line}\nG = 1\nmean ~ age\n").raise_error()
    expected = ms.fit("G = 1; mean ~ age", shell.user_ns["growth"], {"age": [1, 2, 3, 4]}, seed=3)
    assert shell.user_ns["fit"].coef.equals(expected.coef)


@pytest.mark.parametrize(
    "line", ["growth as", "growth as 2", "as for", "starts=3", "1), (2", "-o x"]
)
def test_a_malformed_line_gets_the_usage(shell, line):
    with pytest.raises(UsageError, match=r"write `%%mixspec \[data"):
        shell.run_cell_magic("mixspec", line, "G = 1")


def test_cell_text_is_not_interpolated(shell):
    shell.push({"count": 2})
    with pytest.raises(ms.SpecError):
        shell.run_cell_magic("mixspec", "", "G = {count}")


def test_spec_error_in_a_notebook_shows_no_traceback():
    sources = [
        "import mixspec as ms\nms.parse('cov ~ Sigma_comon')",
        "%load_ext mixspec",
        "%%mixspec\nG = 2\ncov ~ Sigma_comon",
    ]
    notebook = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, sources)])
    NotebookClient(notebook, allow_errors=True, timeout=600).execute()
    for cell in notebook.cells[::2]:
        (error,) = cell.outputs
        message, line, caret = error.traceback
        assert message.startswith("SpecError: ")
        assert line[caret.index("^") : caret.rindex("^") + 1] == "Sigma_comon"
