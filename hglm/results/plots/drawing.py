"""Draw arrays on matplotlib axes. Nothing here knows a model, and matplotlib loads on use."""

from __future__ import annotations

from collections.abc import Sequence
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from hglm._support.typing import Array
from hglm.errors import LimitError, ModelError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_LABELS = 40  # more would overlap
_MOST_COLOURS = 10  # matplotlib's cycle
_MOST_PANELS = 24  # more would be too small to read
_LONGEST_LABEL, _AXIS_LENGTH = 30, 45  # characters; labels that overrun an axis are turned upright
_MOST_VECTOR_POINTS = 5000  # more are rasterised, or a PDF would be slow to open
_MOST_BOLD_POINTS = 200  # more would hide each other
_CURVE_POINTS = 300  # look smooth at any usual size
_TAIL, _MARGIN = 0.002, 0.4  # a curve ends at this tail, or this share past the confidence limits
_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}  # a $ is a dollar
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "linestyle": "--", "zorder": 1}


def panels(ax: Any, count: int, *, height: float = 3.4) -> tuple[Figure, list[Axes]]:
    """Give a figure and its axes: the caller's, which may be fewer than `count`, or new ones."""
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        message = "Plots need matplotlib: pip install 'hglm[plots]'"
        raise ModuleNotFoundError(message, name="matplotlib") from error
    if ax is not None:
        axes = list(np.ravel(ax))
        if not axes or not all(isinstance(one, Axes) for one in axes):
            raise ModelError(f"ax must be a matplotlib Axes, or a list of them; got {ax!r}.")
        return axes[0].figure.figure, axes[:count]
    if count > _MOST_PANELS:
        raise LimitError(f"That would be {count} panels. Name at most {_MOST_PANELS} to draw.")
    from matplotlib import pyplot

    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    size = 1.4 + 3.4 * columns, height * rows
    figure = pyplot.figure(figsize=size, layout="constrained")
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes


def name_axes(ax: Axes, x: str, y: str, title: str | None = None) -> None:
    """Label the axes."""
    ax.set_xlabel(x, **_AS_TEXT)
    ax.set_ylabel(y, **_AS_TEXT)
    if title is not None:
        ax.set_title(title, fontsize="medium", **_AS_TEXT)


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[Any], title: str = "") -> None:
    """Add a legend. The texts go in afterwards, or matplotlib would drop any that start with _."""
    made = ax.legend(handles, ["-"] * len(labels), title=title, fontsize="small", frameon=False)
    made.get_title().set(fontsize="small", **_AS_TEXT)
    for text, label in zip(made.get_texts(), labels, strict=True):
        text.set(text=_short(label), **_AS_TEXT)


def label_ticks(axis: Any, labels: Sequence[Any], **style: Any) -> None:
    """Name the positions 0, 1, 2, ..., or none of them if they would overlap."""
    shown = labels if len(labels) <= MOST_LABELS else []
    axis.set_ticks(range(len(shown)), [_short(label) for label in shown], **style, **_AS_TEXT)


def caterpillar(ax: Axes, labels: Array, values: Array, reference: float) -> None:
    """Draw the rows (estimate, lower, upper) of `values`, in the order of the estimates."""
    order, is_many = np.argsort(values[:, 0], kind="stable"), len(labels) > MOST_LABELS
    (estimate, lower, upper), places = values[order].T, np.arange(len(order))
    width = float(np.clip(120 / len(order), 0.4, 1.4))
    style: dict[str, Any] = {"color": "C0", "rasterized": len(order) > _MOST_VECTOR_POINTS}
    ax.hlines(places, lower, upper, linewidth=width, alpha=0.4 if is_many else 1, **style)
    ax.plot(estimate, places, "o", markersize=1.5 if is_many else 4, **style)
    ax.axvline(reference, **GUIDE)
    ax.locator_params("x", nbins=6)
    label_ticks(ax.yaxis, list(labels[order]), fontsize="small")
    ax.set_ylim(-0.6 - 0.01 * len(order), 1.01 * len(order) - 0.4)


def forest(ax: Axes, labels: Sequence[str], values: Array) -> None:
    """Draw the rows (estimate, lower, upper) from the top down, with their labels in full."""
    places = np.arange(len(labels))
    ax.hlines(places, values[:, 1], values[:, 2], color="C0")
    ax.plot(values[:, 0], places, "o", color="C0", markersize=4)
    ax.axvline(0, **GUIDE)
    shown = [fill(label, _LONGEST_LABEL) for label in labels] * (len(labels) <= MOST_LABELS)
    ax.set_yticks(places[: len(shown)], shown, fontsize="small", **_AS_TEXT)
    ax.set_ylim(len(labels) - 0.5, -0.5)


def points(ax: Axes, x: Array, y: Array) -> None:
    """Scatter points, the smaller and fainter the more there are."""
    size, alpha = np.clip(50 / np.sqrt(len(x)), 1.5, 5), np.clip(25 / np.sqrt(len(x)), 0.15, 0.9)
    style: dict[str, Any] = {"markeredgewidth": 0, "rasterized": len(x) > _MOST_VECTOR_POINTS}
    ax.plot(x, y, "o", color="C0", markersize=size, alpha=alpha, **style)


def trend(ax: Axes, x: Array, y: Array) -> None:
    """Join the means of y in bins that hold equally many points."""
    edges = np.quantile(x, np.linspace(0, 1, int(np.clip(len(x) ** 0.4, 2, 20)) + 1)[1:-1])
    _, bins, counts = np.unique(np.searchsorted(edges, x), return_inverse=True, return_counts=True)
    ax.plot(np.bincount(bins, x) / counts, np.bincount(bins, y) / counts, color="C1", linewidth=1.6)


def curve(ax: Axes, x: Array, y: Array, lower: Array, upper: Array) -> None:
    """Draw an effect with its band, and the line of no effect."""
    (line,) = ax.plot(x, y)
    ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.axhline(0, **GUIDE)


def quantiles(ax: Axes, observed: Array, expected: Array, lower: Array, upper: Array) -> None:
    """Draw sorted values against where they are expected, within a band."""
    grid = np.linspace(expected[0], expected[-1], _CURVE_POINTS)
    kept = np.unique(np.searchsorted(expected, grid))
    ax.fill_between(expected[kept], lower[kept], upper[kept], color="0.88", linewidth=0, zorder=0)
    ax.plot(expected[[0, -1]], expected[[0, -1]], **GUIDE)
    points(ax, expected, np.sort(observed))


def normal_quantiles(ax: Axes, values: Array, deviation: float) -> None:
    """Draw a normal quantile plot, with the exact 95% band of each order statistic."""
    ranks = np.arange(1, len(values) + 1)
    band = (special.betaincinv(ranks, ranks[::-1], p) for p in (0.5, 0.025, 0.975))
    quantiles(ax, values, *(deviation * special.ndtri(p) for p in band))


def confidence(ax: Axes, laws: Sequence[Any], alpha: float, *, as_density: bool) -> list[Any]:
    """Draw distributions as confidence curves or as densities, and mark the level 1 − alpha."""
    tail = min(_TAIL, alpha / 4)
    marks = np.array([law.ppf([tail, alpha / 2, 0.5, 1 - alpha / 2, 1 - tail]) for law in laws])
    lower, upper = marks[:, 1].min(), marks[:, 3].max()
    room = _MARGIN * (upper - lower)  # a heavy tail must not squeeze the body out of sight
    ends = max(marks[:, 0].min(), lower - room), min(marks[:, 4].max(), upper + room)
    lines = []
    for law, (_, low, median, high, _) in zip(laws, marks, strict=True):
        x = np.unique([*np.linspace(*ends, _CURVE_POINTS), *np.linspace(low, median, 50), high])
        y = np.asarray(law.pdf(x) if as_density else law.confidence_curve(x))
        lines += ax.plot(x, y, linewidth=1.5)
        style: dict[str, Any] = {"color": lines[-1].get_color()}
        if as_density:
            ax.fill_between(x, y, where=(x >= low) & (x <= high), alpha=0.15, linewidth=0, **style)
        else:
            ax.plot([low, high], [1 - alpha] * 2, "o", markersize=3.5, **style)
    if not as_density:
        ax.axhline(1 - alpha, **GUIDE)
    ax.set_ylim(0, None if as_density else 1.03)
    return lines


def predictions(ax: Axes, x: pd.Series, by: pd.Series, values: Array) -> bool:
    """Draw predictions for each value of `by`, and say whether their intervals had room."""
    groups = pd.Categorical(by).remove_unused_categories()
    codes, count = groups.codes.astype(np.intp), len(groups.categories)
    is_ordered = x.dtype.kind in "fiuM"
    if is_ordered:
        places = x.to_numpy("datetime64[us]" if x.dtype.kind == "M" else float)
    else:
        levels = pd.Categorical(x).remove_unused_categories()
        places = levels.codes + 0.5 * ((codes + 0.5) / count - 0.5)  # side by side
        is_crowded = sum(len(_short(label)) + 2 for label in levels.categories) > _AXIS_LENGTH
        label_ticks(ax.xaxis, list(levels.categories), rotation=90 * is_crowded)
        ax.set_xlim(-0.5, len(levels.categories) - 0.5)
    joined = is_ordered and _is_curve(places, values[:, 0], codes)
    if count > _MOST_COLOURS:
        _spaghetti(ax, places, values[:, 0], codes, joined=joined)
        return False
    lines = [
        _band(ax, places[codes == code], values[codes == code], f"C{code}", joined=joined)
        for code in range(count)
    ]
    if count > 1:
        legend(ax, lines, list(groups.categories), str(by.name or ""))
    return True


def _is_curve(x: Array, y: Array, codes: Array) -> bool:
    """Say whether each code's points trace a curve. Rows that differ in more than x zigzag."""
    order = np.lexsort((x, codes))
    x, y, is_linked = x[order], y[order], np.diff(codes[order]) == 0
    is_tied = is_linked & (x[1:] == x[:-1])
    if not np.allclose(y[1:][is_tied], y[:-1][is_tied], atol=0):
        return False
    rises = np.sign(np.diff(y))[is_linked & ~is_tied]
    turns = np.count_nonzero(rises[1:] * rises[:-1] < 0)
    return bool(len(rises) and turns <= max(2 * (codes.max() + 1), len(rises) / 3))


def _band(ax: Axes, x: Array, values: Array, colour: str, *, joined: bool) -> Any:
    """Draw the rows (mean, lower, upper) or (mean, lower, upper, wider lower, wider upper)."""
    order = np.argsort(x, kind="stable")
    x, (mean, *limits) = x[order], values[order].T
    size, opacity = (5, 1.0) if len(x) <= _MOST_BOLD_POINTS else (1.5, 0.1)
    for lower, upper, weight in zip(limits[::2], limits[1::2], (1.0, 0.5), strict=False):
        if joined:
            ax.fill_between(x, lower, upper, color=colour, alpha=0.2 * weight, linewidth=0)
        else:
            ax.vlines(x, lower, upper, color=colour, alpha=opacity * weight, linewidth=2 * weight)
    return ax.plot(x, mean, "-" if joined else "o", color=colour, markersize=size)[0]


def _spaghetti(ax: Axes, x: Array, y: Array, codes: Array, *, joined: bool) -> None:
    """Draw a faint line for each code, as one path broken by NaN."""
    order = np.lexsort((x, codes))
    breaks = np.flatnonzero(np.diff(codes[order])) + 1
    path = np.insert(x[order], breaks, x[0]), np.insert(y[order], breaks, np.nan)
    alpha = float(np.clip(8 / np.sqrt(len(breaks) + 1), 0.1, 0.8))
    ax.plot(*path, "-" if joined else ".", color="C0", linewidth=0.6, alpha=alpha)


def percent(alpha: float) -> str:
    """Write the level 1 − alpha."""
    return f"{100 * (1 - alpha):g}%"


def _short(label: Any) -> str:
    text = ":".join(map(str, label)) if isinstance(label, tuple) else str(label)
    half = _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[: half - 1]}…{text[-half:]}"
