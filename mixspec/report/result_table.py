"""The DataFrame subclass in which results are returned."""

from typing import Any

from mixspec.report.display import Report, ReportBlock, TableBlock, TextBlock
from mixspec.support.exports import Frame

_MAX_ROWS = 60  # a longer table is truncated
_MAX_RANKING_ROWS = 20  # the same for a table with a `spec` column, whose top rows matter most
_TRUNCATED_ROW_COUNT = 15
_MAX_COLUMNS = 30  # a wider table is displayed by pandas


class ResultTable(Frame):
    """A DataFrame that shows long text in full, and exports without further packages."""

    @property
    def _constructor(self) -> type:
        return ResultTable

    def _build_report(self) -> Report:
        """Return the rows and columns to display, with a note if rows are omitted."""
        max_rows = _MAX_RANKING_ROWS if "spec" in self else _MAX_ROWS
        row_count = len(self) if len(self) <= max_rows else _TRUNCATED_ROW_COUNT
        displayed = self.iloc[:row_count]
        if "spec" in displayed and displayed.columns.is_unique:  # the long column goes last
            displayed = displayed[[*displayed.columns.drop("spec"), "spec"]]
            if "q" in displayed and self["q"].isna().all():
                displayed = displayed.drop(columns="q")
        blocks: list[ReportBlock] = [TableBlock.from_frame(displayed)]
        if row_count < len(self):
            blocks.append(TextBlock(f"... and {len(self) - row_count:,} more rows."))
        return Report(blocks)

    def _uses_pandas_display(self) -> bool:
        return self.size == 0 or self.shape[1] > _MAX_COLUMNS

    def __repr__(self) -> str:
        if self._uses_pandas_display():
            return super().__repr__()
        return str(self._build_report())

    def _repr_html_(self) -> str | None:
        if self._uses_pandas_display():
            return super()._repr_html_()
        return self._build_report().to_html()

    def to_markdown(self, *args: Any, **options: Any) -> Any:
        """Return every row as Markdown. With arguments, the layout is that of pandas."""
        if args or options:
            return super().to_markdown(*args, **options)
        return TableBlock.from_frame(self).render_markdown()

    def to_latex(self, *args: Any, **options: Any) -> Any:
        """Return every row as LaTeX. With arguments, the layout is that of pandas."""
        if args or options:
            return super().to_latex(*args, **options)
        return TableBlock.from_frame(self).render_latex()
