"""statsmodels' summary and tables, laid out within 80 columns and with their labels escaped."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from html import escape
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from hglm.results.markup import latex, spreadsheet, visible, width, wrap

WIDTH = 78
_LEAST_STUB = 12
_LEFT = ' style="text-align: left"'


class _Table(SimpleTable):  # type: ignore[misc]
    """Rows of text, each led by its label. Format options are accepted and ignored."""

    title: str

    @property
    def cells(self) -> list[list[str]]:
        return [[visible(str(cell.data)) for cell in row] for row in self]

    def as_csv(self, **_: Any) -> str:
        file = io.StringIO()
        csv.writer(file, lineterminator="\n").writerows(
            [spreadsheet(text, may_be_number=place > 0) for place, text in enumerate(row)]
            for row in [[visible(self.title)], *self.cells]
        )
        return file.getvalue().rstrip("\n")

    def _html(self, rows: Sequence[str]) -> str:
        caption = f"<caption>{escape(visible(self.title), quote=False)}</caption>"
        lines = [caption, *(f"<tr>{row}</tr>" for row in rows)]
        # The extra classes keep a notebook from reading $...$ in a label as mathematics.
        opening = '<table class="simpletable tex2jax_ignore mathjax_ignore">'
        return "\n".join([opening, *lines, "</table>"])

    def _latex(self, columns: str, rows: Sequence[str], center: bool) -> str:
        title = rf"\multicolumn{{{len(columns)}}}{{l}}{{\textbf{{{latex(visible(self.title))}}}}}"
        lines = [rf"\begin{{tabular}}{{{columns}}}", title + r" \\", r"\hline", *rows]
        lines += [r"\hline", r"\end{tabular}"]
        return "\n".join([r"\begin{center}\small", *lines, r"\end{center}"] if center else lines)


class Facts(_Table):
    """Labelled facts: rows of one that spans the table, or of two side by side."""

    def __init__(self, title: str, rows: Sequence[Sequence[str]]) -> None:
        super().__init__([[*row, "", ""][:4] for row in rows], title=title)

    def as_text(self, **_: Any) -> str:
        lines, indent = [self.title.center(WIDTH).rstrip(), "=" * WIDTH], 14
        for label, value, other, other_value in self.cells:
            if other:
                left = label.ljust(indent) + value
                lines.append(left.ljust(WIDTH // 2) + other + other_value.rjust(39 - len(other)))
                continue
            for place, line in enumerate(wrap(value, WIDTH - indent)):
                lines.append(("" if place else label).ljust(indent) + line)
        return "\n".join([*lines, "=" * WIDTH])

    def as_html(self, **_: Any) -> str:
        rows = []
        for row in self.cells:
            label, value, other, other_value = (escape(text, quote=False) for text in row)
            span = "" if other else ' colspan="3"'
            rest = f"<th{_LEFT}>{other}</th><td>{other_value}</td>" if other else ""
            rows.append(f"<th{_LEFT}>{label}</th><td{span}{_LEFT}>{value}</td>{rest}")
        return self._html(rows)

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        rows = []
        for row in self.cells:
            cells = [latex(text) for text in row]
            if not row[2]:
                span = rf"\multicolumn{{3}}{{p{{0.72\linewidth}}}}{{\raggedright {cells[1]}}}"
                cells = [cells[0], span]
            rows.append(" & ".join(cells) + r" \\")
        return self._latex("lllr", rows, center)


class Numbers(_Table):
    """Labelled rows of numbers under a row of headings."""

    def __init__(self, title: str, headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        data, stubs = [list(row[1:]) for row in rows], [row[0] for row in rows]
        super().__init__(data, list(headings), stubs, title=title)

    def as_text(self, **_: Any) -> str:
        stubs, *columns = zip(*self.cells, strict=True)
        panels: list[list[Sequence[str]]] = [[]]
        for column in columns:  # very long numbers continue in a panel below
            if sum(max(map(len, c)) + 2 for c in [*panels[-1], column]) > WIDTH - 2:
                panels.append([])
            panels[-1].append(column)
        lines = [line for panel in panels for line in _panel(stubs, panel)]
        return "\n".join([*wrap(visible(self.title), WIDTH), *lines, "=" * WIDTH])

    def as_html(self, **_: Any) -> str:
        headings, *rows = [[escape(text, quote=False) for text in row] for row in self.cells]
        body = [
            f"<th{_LEFT}>{label}</th>" + "".join(f"<td>{text}</td>" for text in cells)
            for label, *cells in rows
        ]
        return self._html(["".join(f"<th>{text}</th>" for text in headings), *body])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        headings, *rows = [" & ".join(map(latex, row)) + r" \\" for row in self.cells]
        return self._latex("l" + "r" * (len(self[0]) - 1), [headings, r"\hline", *rows], center)


class Report(Summary):  # type: ignore[misc]
    """A summary whose extra text is a list of notes, one to a line."""

    def __init__(self, tables: Sequence[SimpleTable], notes: Sequence[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        self.extra_txt = "\n".join(map(visible, notes)) or None

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Give the summary as plain text, within 80 columns."""
        lines = [table.as_text() for table in self.tables]
        for note in self._notes:
            first, *rest = wrap(note, WIDTH - 2) if width(note) > WIDTH else [note]
            lines += [first, *("  " + line for line in rest)]
        return "\n".join(lines)

    def as_html(self) -> str:
        """Give the summary as HTML."""
        notes = [f"<p>{escape(note, quote=False)}</p>" for note in self._notes]
        return "\n".join([*(table.as_html() for table in self.tables), *notes])

    def as_latex(self) -> str:
        """Give the summary as LaTeX that needs no package."""
        notes = [rf"\noindent {latex(note)}" for note in self._notes]
        return "\n\n".join([*(table.as_latex_tabular() for table in self.tables), *notes])

    def as_csv(self) -> str:
        """Give the summary as comma-separated values."""
        file = io.StringIO()
        notes = ([spreadsheet(note, may_be_number=False)] for note in self._notes)
        csv.writer(file, lineterminator="\n").writerows(notes)
        return "\n\n".join([*(table.as_csv() for table in self.tables), file.getvalue()])

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []


def _panel(stubs: Sequence[str], columns: Sequence[Sequence[str]]) -> list[str]:
    """Lay columns out to the right of their labels. A label with no room takes lines of its own."""
    widths = [max(map(len, column)) + 2 for column in columns]
    spare = WIDTH - sum(widths) - max(_LEAST_STUB, *map(width, stubs))
    widths = [own + min(max(spare, 0) // len(widths), max(11 - own, 0)) for own in widths]
    lines = []
    for stub, *cells in zip(stubs, *columns, strict=True):
        text = "".join(cell.rjust(own) for cell, own in zip(cells, widths, strict=True))
        text = " " + text.lstrip()
        *above, stub = wrap(stub, WIDTH)
        if width(stub) > WIDTH - max(len(text), sum(widths[1:])):
            above, stub = [*above, stub], ""
        lines += [*above, (stub + text.rjust(WIDTH - width(stub))).rstrip()]
    return [lines[0], "-" * WIDTH, *lines[1:]]
