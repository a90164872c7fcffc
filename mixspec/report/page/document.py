"""Render the templates of a page: the document, and the layouts within it."""

import base64
import hashlib
from collections.abc import Sequence
from typing import Any

import jinja2

from mixspec.report.display import Report, TableBlock
from mixspec.support.exports import replace_control_characters
from mixspec.support.version import __version__

_INITIAL_ROW_COUNT = 20  # rows of a searchable table that are visible without JavaScript

_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.PackageLoader("mixspec.report.page"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_ENVIRONMENT.policies["json.dumps_kwargs"] = {"separators": (",", ":")}


def render_template(template_name: str, **context: Any) -> str:
    """Render a file of `templates/`. Values are escaped, unless the template marks them `safe`."""
    return _ENVIRONMENT.get_template(template_name).render(context)


def render_document(title: str, sections: dict[str, str]) -> str:
    """Return a complete page. `sections` maps each heading, as text, to its content, as HTML."""
    script = render_template("search.js")
    script_digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return render_template(
        "document.html",
        title=replace_control_characters(title),
        sections=sections,
        script=script,
        script_digest=script_digest,
        version=__version__,
    )


def render_side_by_side(reports: Sequence[Report]) -> str:
    """Return `reports` as columns, which wrap on a narrow screen."""
    return render_template("side_by_side.html", reports=reports)


def render_searchable_table(
    table: TableBlock, *, text_column_count: int, clusters: list[str], flags: list[str]
) -> str:
    """Return a table that can be searched, filtered and sorted.

    The first `text_column_count` columns are searched. The next column holds one of `clusters`,
    and the last column holds any of `flags`.
    """
    return render_template(
        "searchable_table.html",
        initial_table=TableBlock(
            table.header, table.rows[:_INITIAL_ROW_COUNT], table.is_left_aligned
        ),
        table_data={"rows": table.rows, "texts": text_column_count, "left": table.is_left_aligned},
        clusters=clusters,
        flags=flags,
    )
