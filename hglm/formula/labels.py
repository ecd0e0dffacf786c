"""Labels of factors and groups: their order, and how new ones match the known ones."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.errors import DataError, DataWarning, warn

EXACT_INTEGERS = 2**53  # below this size, a float holds every whole number
_MANY_LABELS, _SPARSEST = 1000, 8  # rows, and integers for each, at which a table beats hashing
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u2060\ufeff\u00ad"))
_ZERO_DECIMALS = re.compile(r"(-?\d+)\.0*")
_DECIMAL = re.compile(r"[-+]?((0|[1-9]\d*)(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.A)  # not 007, a code
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d.*)?", re.A)
_DURATION = re.compile(r"-?\d+ days( [-+\d:.]+)?", re.A)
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
    references: tuple[Any, ...] = ()  # levels put first, in turn; a number is a position
    spans_intercept: bool = True
    is_text: bool = False  # from as.character, so that as.numeric reads the labels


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


def as_texts(labels: pd.Index) -> Array:
    """Labels as an array of text, in which those that were text are as they came."""
    return np.array([v if isinstance(v, str) else as_text(v) for v in labels.tolist()], object)


def as_written(single: Array) -> Array:
    """Single-precision numbers as the shortest decimals that give them."""
    distinct, codes = np.unique(single, return_inverse=True)
    return np.where(single == np.rint(single), single, distinct.astype(str).astype(float)[codes])


def fold(label: Any) -> str:
    """A label without its case, spaces and Unicode form."""
    text = as_text(label)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_INVISIBLE)
    return "".join(text.split()).casefold()


def as_index(labels: Any) -> pd.Index:
    """An index that keeps tuples as single labels."""
    return pd.Index(labels, tupleize_cols=False)


def zone_name(zone: object) -> str:
    """A time zone as text that pandas reads back."""
    path = getattr(zone, "_filename", None)  # dateutil's zones have no name
    return str(zone) if path is None else str(path).rpartition("zoneinfo/")[2]


def distinct_values(values: pd.Series) -> tuple[Array, Any]:
    """Codes, with −1 for a missing value, and an array of the values in order of appearance."""
    plain = isinstance(values.dtype, np.dtype)
    codes, distinct = pd.factorize(values.to_numpy() if plain else values.array)
    return codes, distinct


def combine(first: Array, *others: Array) -> tuple[Array, list[Array]]:
    """Number the combinations of codes that occur, the first varying slowest.

    Return each row's number, and for each argument its code in each combination.
    """
    codes, parts = first, [np.arange(first.max(initial=-1) + 1)]
    for inner in others:
        base = int(inner.max(initial=0)) + 1
        codes, pairs = pd.factorize(codes.astype(np.int64) * base + inner, sort=True)
        parts = [*(part[pairs // base] for part in parts), pairs % base]
    return codes, parts


def first_rows(codes: Array) -> Array:
    """The first row that has each code."""
    if (places := _dense_places(codes)) is None:
        return np.unique(codes, return_index=True)[1]
    firsts = np.full(places.max() + 1, len(codes))
    np.minimum.at(firsts, places, np.arange(len(codes)))
    return firsts[firsts < len(codes)]


def _dense_places(values: Array) -> Array | None:
    """Many integers less their least, if their range is short enough to index a table by."""
    if values.dtype != np.int64 or len(values) < _MANY_LABELS:
        return None
    least = int(values.min())
    return values - least if int(values.max()) - least < _SPARSEST * len(values) else None


def factorize(
    value: pd.Series | Labelled, name: str, *, strict: bool = False
) -> tuple[Array, pd.Index]:
    """Codes, and the levels that occur: in category order, else sorted.

    With `strict`, a reference level must occur. It must in a fit, but need not in new rows.
    """
    if isinstance(value, Labelled):
        codes, levels = factorize(value.values, name)
        order = _chosen_order(value, levels, name, strict)
        return np.argsort(order)[codes], levels[order]
    if isinstance(value.dtype, pd.CategoricalDtype):
        codes, labels = value.array.codes.astype(np.intp), value.array.categories
        if codes.min(initial=0) >= 0 and np.bincount(codes, minlength=len(labels)).all():
            return codes, labels
        codes, used = pd.factorize(codes, sort=True)
        return codes, labels[used]
    if value.dtype == np.int64 and (places := _dense_places(value.to_numpy())) is not None:
        numbers = np.zeros(places.max() + 1, np.intp)
        numbers[places] = 1
        present = np.flatnonzero(numbers)
        numbers[present] = np.arange(len(present))
        return numbers[places], pd.Index(present + (value.iloc[0] - places[0]))
    codes, distinct = distinct_values(value)
    levels = as_index(distinct)
    if levels.is_monotonic_increasing:
        return codes, levels
    try:
        order = levels.argsort()
    except TypeError:
        order = np.argsort([str(level) for level in levels])
    return np.argsort(order)[codes], levels[order]


def declared_levels(value: pd.Series | Labelled, occurring: pd.Index) -> pd.Index:
    """A factor's levels before any `relevel`, with those that do not occur."""
    if isinstance(value, Labelled):
        if value.levels is not None:
            return as_index(list(value.levels)).unique()
        value = value.values
    return value.cat.categories if hasattr(value, "cat") else occurring


def _chosen_order(value: Labelled, levels: pd.Index, name: str, strict: bool) -> Array:
    declared = declared_levels(value, levels)
    for reference in value.references:
        is_number = isinstance(reference, int | float | np.number) and reference is not True
        if is_number and 1 <= reference <= len(declared):
            reference = declared[int(reference) - 1]
        if strict:
            position(levels, reference, name)
        is_first = np.arange(len(declared)) == match(declared, as_index([reference]))[0]
        declared = declared[np.argsort(~is_first, kind="stable")]
    return np.argsort(match_all(declared, levels, name, "which its levels leave out"))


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
    if not lost.size or known.inferred_type == labels.inferred_type == "string":
        return places
    if numbers:
        if known.dtype.kind == labels.dtype.kind == "f":  # one may have been stored as float32
            ours, theirs = known.to_numpy(dtype=float), labels[lost].to_numpy(dtype=float)
            near = _match_single(ours, theirs)
            lost, theirs, near = (values[near >= 0] for values in (lost, theirs, near))
            places[lost] = np.where(_is_rounded(ours[near]) | _is_rounded(theirs), near, -1)
        return places
    for key in (_spelling, meaning):
        found: dict[Any, int] = {}
        for place, label in enumerate(map(key, known.tolist())):
            found[label] = -1 if label in found else place
        lost = np.flatnonzero(places < 0)
        places[lost] = [found.get(key(label), -1) for label in labels[lost].tolist()]
    return places


def match_all(known: pd.Index, labels: pd.Index, name: str, fault: str, remedy: str = "") -> Array:
    """Each label's position among the known ones. `fault` says why any other is an error."""
    places = match(known, labels)
    if len(unseen := labels[places < 0]):
        raise DataError(
            f"{name} has {show(unseen)}, {fault}.{lookalike(known, unseen)} "
            f"Its levels are {show(known, 10)}. {remedy}".rstrip()
        )
    return places


def _spelling(label: Any) -> str:
    return as_text(float(label) if isinstance(label, bool) else label)


def meaning(label: Any) -> Any:
    """The number, truth value or time that a label stands for; else the label as it is."""
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    if isinstance(label, str):
        with suppress(ValueError, OverflowError):
            if _DECIMAL.fullmatch(label):
                return int(label) if label.lstrip("+-").isdigit() else meaning(float(label))
            if _ISO_DATE.fullmatch(label):
                return pd.Timestamp(label)
            if _DURATION.fullmatch(label):
                return pd.Timedelta(label)
        return {"true": True, "false": False}.get(label.lower(), label)
    if isinstance(label, float) and _is_rounded(np.array([label]))[0]:
        return float(str(np.float32(label)))
    return pd.Timestamp(label) if isinstance(label, datetime.date) else label


def _is_rounded(values: Array) -> Array:
    """Which fractions were stored as float32: 0.10000000149 was, and 0.5 lost nothing."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return np.asarray((single == values) & (as_written(single) != values))


def _match_single(known: Array, labels: Array) -> Array:
    """The one known number that equals each label in single precision, or −1."""
    with np.errstate(over="ignore"):
        ours, theirs = pd.Index(known.astype(np.float32)), labels.astype(np.float32)
    alone = np.flatnonzero(~ours.duplicated(keep=False))
    return np.asarray(np.append(alone, -1)[ours[alone].get_indexer(theirs)])


def lookalike(known: pd.Index, labels: pd.Index) -> str:
    """A sentence on unmatched labels that nearly match a known one, if there are any."""
    if known.dtype.kind in "iuf" and labels.dtype.kind in "iuf":
        ours, theirs = known.to_numpy(dtype=float), labels.to_numpy(dtype=float)
        places = _match_single(ours, theirs)
        with np.errstate(over="ignore"):  # long identifiers can be close and yet distinct
            was_single = any(
                side.dtype.kind == "f" and (side.astype(np.float32) == side).all()
                for side in (known, labels)
            )
        for j in np.flatnonzero((places >= 0) & (was_single | (theirs != np.rint(theirs))))[:1]:
            return f" {show([labels[j]])} looks like {show([known[places[j]]])}, but for rounding."
        return ""
    folded = {fold(label).lstrip("0"): label for label in known.tolist()}
    kinds = set(map(_kind_of_time, known[:1]))
    for label in labels.tolist():
        if (key := fold(label).lstrip("0")) in folded:
            return f" {show([label])} looks like {show([folded[key]])}."
        if kinds - {_kind_of_time(label)}:
            return f" {show([label])} is not of the same type as {show(known[:1])}."
    return ""


def _kind_of_time(label: Any) -> tuple[type, bool] | None:
    """Times match only those of their own type, both with a time zone or both without."""
    time = meaning(label)
    if isinstance(time, pd.Timestamp | pd.Timedelta | pd.Period):
        return type(time), getattr(time, "tz", None) is None
    return None


def doubtful_labels(levels: pd.Index) -> Array:
    """The positions of the labels that `check_labels` may warn of, with lookalikes together."""
    if levels.dtype.kind == "f":
        return np.flatnonzero(np.abs(levels) >= EXACT_INTEGERS)
    if levels.inferred_type != "string":
        return np.zeros(0, np.intp)
    folded = [fold(label) for label in levels.tolist()]
    counts, suspects = Counter(folded), _NO_VALUE | _TOTALS
    doubtful = [i for i, key in enumerate(folded) if counts[key] > 1 or key in suspects]
    doubtful.sort(key=lambda i: (folded[i] not in suspects, folded[i]))
    return np.array(doubtful, np.intp)


def check_labels(levels: pd.Index, name: str) -> None:
    """Warn of labels that look like mistakes."""
    if not len(places := doubtful_labels(levels)):
        return
    doubtful = levels[places]
    if levels.dtype.kind == "f":
        warn(
            f"{name!r} has labels too long to be exact as floats, so some may have merged. Read "
            "the column as text.",
            DataWarning,
        )
    folded = pd.Index([fold(label) for label in doubtful], dtype=object)
    if folded.has_duplicates:
        warn(
            f"{name!r} has labels that differ only by case, spaces or form: "
            f"{show(doubtful[folded.duplicated(keep=False)], 6)}. They count as different levels. "
            "If they are one, tidy the column first, as with .str.strip().str.lower().",
            DataWarning,
        )
    # A total needs two others to sum: beside "partial" alone it is an ordinary word.
    totals = _TOTALS if len(levels) > 2 else set()
    for suspects, sense, remedy in (
        (_NO_VALUE, "a missing value", "list it in na_values when you read the file"),
        (totals, "a row of totals", "remove those rows"),
    ):
        if len(found := doubtful[folded.isin(suspects)]):
            warn(
                f"{name!r} has the label {found[0]!r}, which counts as a "
                f"level. If it marks {sense}, {remedy}.",
                DataWarning,
            )
