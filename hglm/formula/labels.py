"""Labels of factors and groups: their order, and how new ones match the known ones."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.errors import DataError, DataWarning, warn

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u2060\ufeff\u00ad"))
_ZERO_DECIMALS = re.compile(r"(-?\d+)\.0*")
_NO_VALUE = {".", "?", "n/a", "#n/a", "nan", "null", "<na>", "n.a.", "k.a."}
_NO_VALUE |= {"#value!", "#div/0!", "#ref!", "#name?", "#num!", "#null!"}  # a spreadsheet's errors
_TOTALS = {"total", "totals", "subtotal", "grandtotal"}
TOTAL = re.compile(
    r"((grand |sub-?)?totals?|totale|totaal|totalt|sum|summe|summa|(ins)?gesamt|razem|celkem"
    r"|итого|всего|合计|总计|合計|합계):?"
)
AVERAGE = re.compile(r"(mean|average|mittelwert|moyenne|promedio|平均):?")


@dataclass(frozen=True)
class Labelled:
    """Values marked as a factor, by `C` or its synonyms."""

    values: pd.Series
    contrasts: Any = None
    levels: tuple[Any, ...] | None = None
    reference: Any = None  # a level to put first
    spans_intercept: bool = True


def show(values: Iterable[Any], most: int = 5) -> str:
    """A few values for a message."""
    first = [v.item() if isinstance(v, np.generic) else v for v in islice(values, most + 1)]
    texts = [repr(v[:60]) if isinstance(v, str) else str(v) for v in first[:most]]
    return ", ".join(texts + ["..."] * (len(first) > most))


def as_text(label: Any) -> str:
    """One spelling for 7, 7.0 and "7.0"."""
    if isinstance(label, str):
        whole = "." in label and _ZERO_DECIMALS.fullmatch(label)
        return whole[1] if whole else label
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label).removesuffix(" 00:00:00")


def fold(label: Any) -> str:
    """A label without its case, spaces and Unicode form."""
    text = as_text(label)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_INVISIBLE)
    return "".join(text.split()).casefold()


def as_index(labels: Any) -> pd.Index:
    """An index that keeps tuples as single labels."""
    return pd.Index(labels, tupleize_cols=False)


def distinct_values(values: pd.Series) -> tuple[Array, Any]:
    """Codes, with −1 for a gap, and an array of the values in order of appearance."""
    plain = isinstance(values.dtype, np.dtype)
    codes, distinct = pd.factorize(values.to_numpy() if plain else values.array)
    return codes, distinct


def factorize(value: pd.Series | Labelled, name: str) -> tuple[Array, pd.Index]:
    """Codes, and the levels that occur: in category order, else sorted."""
    if isinstance(value, Labelled):
        codes, levels = factorize(value.values, name)
        order = _chosen_order(value, levels, name)
        return np.argsort(order)[codes], levels[order]
    if isinstance(value.dtype, pd.CategoricalDtype):
        codes, used = pd.factorize(value.array.codes, sort=True)
        return codes, value.array.categories[used]
    codes, distinct = distinct_values(value)
    levels = as_index(distinct)
    if levels.is_monotonic_increasing:
        return codes, levels
    try:
        order = levels.argsort()
    except TypeError:
        order = np.argsort([str(level) for level in levels])
    return np.argsort(order)[codes], levels[order]


def _chosen_order(value: Labelled, levels: pd.Index, name: str) -> Array:
    order = np.arange(len(levels))
    if value.levels is not None:
        places = match(as_index(list(value.levels)).unique(), levels)
        if (places < 0).any():
            raise DataError(f"{name} has {show(levels[places < 0])}, which its levels leave out.")
        order = np.argsort(places)
    if value.reference is not None:
        first = position(levels, value.reference, name)
        order = np.r_[first, order[order != first]]
    return order


def position(levels: pd.Index, reference: Any, name: str) -> int:
    """Where a reference level is."""
    found = int(match(levels, as_index([reference]))[0])
    if found < 0:
        raise DataError(
            f"The reference {reference!r} of {name} is in no complete row. "
            f"Choose one of {show(levels, 10)}."
        )
    return found


def match(known: pd.Index, labels: pd.Index) -> Array:
    """Each label's position among the known ones, or −1. 7, 7.0 and "7" are one label."""
    numbers = known.dtype.kind in "iuf" and labels.dtype.kind in "iuf"
    if numbers or known.dtype == labels.dtype:
        places: Array = known.get_indexer(labels)
    else:  # as objects, so that pandas guesses no date from text such as 01/02/2024
        places = known.astype(object).get_indexer(labels.astype(object))
    lost = np.flatnonzero(places < 0)
    if numbers or not lost.size or known.inferred_type == labels.inferred_type == "string":
        return places
    spellings = {_spelling(label): i for i, label in enumerate(known.tolist())}
    places[lost] = [spellings.get(_spelling(label), -1) for label in labels[lost].tolist()]
    return places


def _spelling(label: Any) -> str:
    return as_text(float(label) if isinstance(label, bool) else label)


def lookalike(known: pd.Index, labels: pd.Index) -> str:
    """A sentence on unmatched labels that nearly match a known one, if there are any."""
    if known.dtype.kind in "iuf" and labels.dtype.kind in "iuf":
        return ""
    folded = {fold(label).lstrip("0"): label for label in known.tolist()}
    for label in labels.tolist():
        if (key := fold(label).lstrip("0")) in folded:
            return f" {show([label])} looks like {show([folded[key]])}."
    return ""


def doubtful_labels(levels: pd.Index) -> Array:
    """The positions of the labels that `check_labels` may warn of, with lookalikes together."""
    if levels.inferred_type != "string":
        is_float = levels.dtype.kind == "f"
        return np.flatnonzero(np.abs(levels) >= 2**53) if is_float else np.zeros(0, np.intp)
    folded = pd.Index([fold(label) for label in levels.tolist()])
    twins = np.flatnonzero(folded.duplicated(keep=False))
    marked = np.flatnonzero(folded.isin(_NO_VALUE | _TOTALS))
    return np.concatenate([marked, twins[folded[twins].argsort()]])


def check_labels(levels: pd.Index, name: str) -> None:
    """Warn of labels that look like slips."""
    if levels.dtype.kind == "f" and np.abs(levels).max() >= 2**53:
        warn(
            f"{name!r} has labels too long to be exact as floats, so some may have merged. Read "
            "the column as text.",
            DataWarning,
        )
    if levels.inferred_type != "string":
        return
    labels = levels.tolist()
    folded = [fold(label) for label in labels]
    distinct = set(folded)
    if len(distinct) < len(labels):
        twins = np.flatnonzero(pd.Index(folded).duplicated(keep=False))
        alike = (labels[i] for i in sorted(twins, key=folded.__getitem__))
        warn(
            f"{name!r} has labels that differ only by case, spaces or form: {show(alike, 6)}. "
            "They count as different levels. If they are one, tidy the column first, as with "
            ".str.strip().str.lower().",
            DataWarning,
        )
    # A total needs two others to sum: beside "partial" alone it is an ordinary word.
    totals = _TOTALS if len(labels) > 2 else set()
    for suspects, meaning, remedy in (
        (_NO_VALUE, "a missing value", "list it in na_values when you read the file"),
        (totals, "a row of totals", "remove those rows"),
    ):
        if found := sorted(distinct & suspects):
            warn(
                f"{name!r} has the label {labels[folded.index(found[0])]!r}, which counts as a "
                f"level. If it marks {meaning}, {remedy}.",
                DataWarning,
            )
