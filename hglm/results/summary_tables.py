"""statsmodels' summary and tables, laid out within 80 columns and with their labels escaped."""

from __future__ import annotations

import csv
import io
from collections.abc import Callable, Sequence
from functools import partial
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from hglm._support.typing import Array
from hglm.results.markup import (
    latex,
    number,
    p_value,
    printed_width,
    spreadsheet,
    statistic,
    visible,
    width,
    wrap,
)

WIDTH = 78  # as in statsmodels
_LEAST_STUB, _FACT_LABEL, _NUMBER_COLUMN = 12, 14, 11  # characters, which keep tables in line
# The digits of each size that fit in a line of LaTeX's article class, at 10, 11 and 12 points
_SIZES = {"small": 71, "footnotesize": 77, "scriptsize": 84}
_PAGE = _SIZES["small"]
_PAGE_LINES = 35  # rows that fit on a page at any of those sizes
_LONG_LABEL = 30  # digits; a longer one takes a line of its own sooner than shrink the type
_GUTTER = 1.6  # between columns, in digits
_COMPARISON_STYLE = {
    "na_rep": "",
    "float_format": partial(statistic, decimals=4),
    "formatters": {"df": "{:g}".format, "pvalue": lambda p: f"{p:.3g}" if p else "<1e-300"},
}
_LEFT = ' style="text-align: left"'


class _Table(SimpleTable):  # type: ignore[misc]
    """Rows of text, each led by its label. Format options are accepted and ignored."""

    title: str

    @property
    def cells(self) -> list[list[str]]:
        return [[visible(str(cell.data)) for cell in row] for row in self]

    def as_csv(self, **_: Any) -> str:
        return _csv([[visible(self.title)], *self.cells]).rstrip("\n")

    def _html(self, rows: Sequence[str]) -> str:
        caption = f"<caption>{escape(visible(self.title), quote=False)}</caption>"
        lines = [caption, *(f"<tr>{row}</tr>" for row in rows)]
        # The extra classes keep a notebook from reading $...$ in a label as mathematics.
        opening = '<table class="simpletable tex2jax_ignore mathjax_ignore">'
        return "\n".join([opening, *lines, "</table>"])

    def _latex(self, columns: str, rows: Sequence[str], center: bool, size: str = "small") -> str:
        title = wrap(visible(self.title), _PAGE * 5 // 6, printed_width)  # bold type is wider
        lines = [rf"\begin{{tabular}}{{{columns}}}"]
        lines += [_multicolumn(len(columns), rf"\textbf{{{latex(line)}}}") for line in title]
        lines += [r"\hline", *rows, r"\hline", r"\end{tabular}"]
        opening = rf"\begin{{center}}\{size}\setlength{{\tabcolsep}}{{{_GUTTER / 4:g}em}}"
        return "\n".join([opening, *lines, r"\end{center}"] if center else lines)


class Facts(_Table):
    """Labelled facts: rows of one that spans the table, or of two side by side."""

    def __init__(self, title: str, rows: Sequence[Sequence[str]]) -> None:
        super().__init__([[*row, "", ""][:4] for row in rows], title=title)

    def as_text(self, **_: Any) -> str:
        lines, half = [self.title.center(WIDTH).rstrip(), "=" * WIDTH], WIDTH // 2
        for label, value, other, other_value in self.cells:
            if other:
                left = label.ljust(_FACT_LABEL) + value
                lines.append(left.ljust(half) + other + other_value.rjust(half - len(other)))
                continue
            for place, line in enumerate(wrap(value, WIDTH - _FACT_LABEL)):
                lines.append(("" if place else label).ljust(_FACT_LABEL) + line)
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
        rows, room = [], int(_PAGE - _printed([row[0] for row in self.cells]) - _GUTTER)
        for row in self.cells:
            if row[2]:
                rows.append(" & ".join(map(latex, row)) + r" \\")
                continue
            for place, line in enumerate(wrap(row[1], room, printed_width)):
                rows.append(f"{'' if place else latex(row[0])} & {_multicolumn(3, latex(line))}")
        return self._latex("lllr", rows, center)


class Numbers(_Table):
    """Labelled rows of numbers under a row of headings."""

    def __init__(self, title: str, headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        data, stubs = [list(row[1:]) for row in rows], [row[0] for row in rows]
        super().__init__(data, list(headings), stubs, title=title)

    def as_text(self, **_: Any) -> str:
        stubs, *columns = zip(*self.cells, strict=True)
        panels = _panels(columns, lambda column: max(map(len, column)) + 2, WIDTH - 2)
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
        stubs, *columns = zip(*self.cells, strict=True)
        needed = sum(map(_printed, columns)) + min(_printed(stubs), _LONG_LABEL)
        size = next((name for name, page in _SIZES.items() if needed <= page), "scriptsize")
        tables = []
        for panel in _panels(columns, _printed, _SIZES[size] - _GUTTER):
            room = _SIZES[size] - _GUTTER - sum(map(_printed, panel))
            headings, *rows = [_latex_row(row, room) for row in zip(stubs, *panel, strict=True)]
            pages: list[list[str]] = [[]]
            for lines in rows:  # a tabular cannot break across pages
                if pages[-1] and len(pages[-1]) + len(lines) > _PAGE_LINES:
                    pages.append([])
                pages[-1] += lines
            layout = "l" + "r" * len(panel)
            tables += [
                self._latex(layout, [*headings, r"\hline", *page], center, size) for page in pages
            ]
        return "\n\n".join(tables)


def coefficient_table(
    title: str, names: Sequence[str], values: Array, scores: Array, alpha: float, df: Array | None
) -> Numbers:
    """Lay out estimates, standard errors and limits, as (n, 4), with their z or t tests."""
    tails = special.ndtr(-abs(scores)) if df is None else special.stdtr(df, -abs(scores))
    rows = []
    for place, name in enumerate(names):
        estimate, error, lower, upper = estimate_cells(values[place])
        test = [statistic(scores[place], 3), p_value(2 * tails[place])]
        freedom = [] if df is None else [statistic(df[place], 1)]
        rows.append([name, estimate, error, *freedom, *test, lower, upper])
    tests = ["z", "P>|z|"] if df is None else ["df", "t", "P>|t|"]
    return Numbers(title, ["coef", "std err", *tests, *limit_headings(alpha)], rows)


def estimate_cells(values: Array) -> list[str]:
    """Write an estimate, its standard error and its limits."""
    estimate, error, lower, upper = values
    unit = np.fmin(error, (upper - lower) / 2) if np.isfinite([lower, upper]).all() else error
    return [number(estimate, unit), number(error), number(lower, unit), number(upper, unit)]


def limit_headings(alpha: float) -> list[str]:
    """Head the columns of confidence limits, as statsmodels does."""
    return [f"[{alpha / 2:.14g}", f"{1 - alpha / 2:.14g}]"]


def withhold_errors(values: Array, method: str) -> str:
    """Blank, in (n, 4), what a fit that did not converge cannot support, and give the note."""
    values[:, 1 : 4 if method == "wald" else 2] = np.nan
    return "The fit did not converge, so standard errors, tests and Wald limits are left out."


class Comparison(pd.DataFrame):  # type: ignore[misc]
    """A table of likelihoods, which pandas would print to seven figures, less its middle."""

    def __repr__(self) -> str:
        return str(self.to_string(**_COMPARISON_STYLE))

    def _repr_html_(self) -> str:
        return str(self.to_html(**_COMPARISON_STYLE))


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
        notes = [rf"{{\raggedright {_breakable(note)}\par}}" for note in self._notes]
        return "\n\n".join([*(table.as_latex_tabular() for table in self.tables), *notes])

    def as_csv(self) -> str:
        """Give the summary as comma-separated values."""
        notes = _csv([[note] for note in self._notes])
        return "\n\n".join([*(table.as_csv() for table in self.tables), notes])

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []


def _csv(rows: Sequence[Sequence[str]]) -> str:
    """Write rows that each start with a label, as comma-separated values."""
    file = io.StringIO()
    csv.writer(file, lineterminator="\n").writerows(
        [spreadsheet(text, may_be_number=place > 0) for place, text in enumerate(row)]
        for row in rows
    )
    return file.getvalue()


def _panels(
    columns: Sequence[Sequence[str]], size: Callable[[Sequence[str]], float], room: float
) -> list[list[Sequence[str]]]:
    """Share columns among panels, so that very long numbers continue in a panel below."""
    panels: list[list[Sequence[str]]] = [[]]
    for column in columns:
        if panels[-1] and sum(map(size, [*panels[-1], column])) > room:
            is_upper_limit = column[0].endswith("]") and len(panels[-1]) > 1
            panels.append([panels[-1].pop()] if is_upper_limit else [])
        panels[-1].append(column)
    return panels


def _printed(column: Sequence[str]) -> float:
    """Give a column's width in LaTeX, where a number's minus sign is as wide as a plus."""
    return max(printed_width(text.replace("-", "+")) for text in column) + _GUTTER


def _multicolumn(count: int, text: str) -> str:
    return rf"\multicolumn{{{count}}}{{l}}{{{text}}} \\"


def _latex_row(row: Sequence[str], room: float) -> list[str]:
    """Write a row. A label with no room takes lines of its own."""
    label, *cells = row
    above = wrap(label, int(_PAGE - _GUTTER), printed_width) if printed_width(label) > room else []
    numbers = " & ".join(map(latex, ["" if above else label, *cells])) + r" \\"
    return [*(_multicolumn(len(row), latex(line)) for line in above), numbers]


def _breakable(note: str) -> str:
    """Write a note so that LaTeX can break a word that is longer than the line."""
    words = (map(latex, wrap(word, _PAGE, printed_width)) for word in note.split(" "))
    return " ".join(map(r"\allowbreak{}".join, words))


def _panel(stubs: Sequence[str], columns: Sequence[Sequence[str]]) -> list[str]:
    """Lay columns out to the right of their labels. A label with no room takes lines of its own."""
    widths = [max(map(len, column)) + 2 for column in columns]
    spare = WIDTH - sum(widths) - max(_LEAST_STUB, *map(width, stubs))
    extra = max(spare, 0) // len(widths)
    widths = [max(size, min(size + extra, _NUMBER_COLUMN)) for size in widths]
    lines = []
    for stub, *cells in zip(stubs, *columns, strict=True):
        text = "".join(cell.rjust(size) for cell, size in zip(cells, widths, strict=True))
        text = " " + text.lstrip()
        *above, stub = wrap(stub, WIDTH)
        if width(stub) > WIDTH - max(len(text), sum(widths[1:])):
            above, stub = [*above, stub], ""
        lines += [*above, (stub + text.rjust(WIDTH - width(stub))).rstrip()]
    return [lines[0], "-" * WIDTH, *lines[1:]]
