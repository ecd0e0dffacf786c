"""Numbers that were read as text: tell them from labels, and say how to read them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np

from hglm._support.typing import Array
from hglm.errors import DataError, DataWarning, warn
from hglm.formula.labels import TOTAL, show

SHORT_LIST = 8  # so many labels that look like numbers can be a factor without C()
_SAMPLE = 200  # distinct texts that are enough to guess a format from
_RARE = 0.2  # a share of the rows, below which a word among numbers looks like a mistake
# "none" is left out: among doses it is a zero.
MARKERS = {"", ".", "NA", "na", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None"}

_PLAIN = re.compile(r"\s*[-+−]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)\s*", re.I | re.A)
_CODE = re.compile(r"0\d+|\d{16,}")  # as a number it would lose its zeros or its last digits
_RANGE = re.compile(r"[<>≤≥]=? ?[\d.]+|[\d.]+ ?\+|[\d.]+ ?[-–] ?[\d.]+")
_DATE = re.compile(
    r"\d{1,4}([-/. ])(\d{1,2}|[^\W\d]{3,9})\1\d{1,4}([ T].*)?|\d\d?:\d\d(:\d\d)?"
    r"|[^\W\d]{3,9}\.? \d\d?, \d{4}|\d{4}[年년] ?\d\d?[月월] ?\d\d?[日일]"
)
_ORDINAL = re.compile(r"\d+(st|nd|rd|th|er|e|ème|º|ª)", re.I)
_LETTERED = re.compile(r"\d+[.]?([A-Za-z]{1,2})")  # classes such as 4B, unless all end alike
_CURRENCY = r"([A-Z]{0,2}[$¢-¥\u20a0-\u20bf฿]|(CHF|EUR|GBP|USD|[DNS][EKO]K|[Kk]r|Rs|Rp)\.?\s)"
_UNIT = r"([$¢-¥\u20a0-\u20bf฿*†‰]+|[°℃]\s?[CF]?|[^\W\d]{1,12}\.?|(?<=\s)[^\W\d]{1,3}[23])"
_COMMA = re.compile(r"[-+−]?(\d{1,3}([.\s'’]\d{3})+|\d*),\d+([eE][-+]?\d+)?(\s*[%€])?")
_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}\.\d{3}")
_IF_THOUSANDS = "If the point separates thousands, read the file with thousands='.', decimal=','."
_FORMATS = (
    (
        re.compile(r"[-+−]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?"),
        "If the commas separate thousands, read the file with thousands=','; if they are decimal "
        "commas, with decimal=','.",
    ),
    (
        _COMMA,
        "These look like decimal commas: read the file with decimal=','. If points separate "
        "thousands in it, add thousands='.'.",
    ),
    (
        re.compile(r"[-+−]?\d{1,3}([\s'’.]\d{3})+([.,]\d+)?"),
        "These look like thousands separators: name the separator in thousands= when you read "
        "the file.",
    ),
    (
        re.compile(r"[-+−]?[\d.,]+\s*%"),
        "Remove the per cent signs: pd.to_numeric(column.str.rstrip('% ')).",
    ),
    (
        re.compile(r"\([$€£¥]?[\d.,]+\)|[\d.,]+-"),
        "These look like negative numbers: write them with a leading minus sign.",
    ),
    (
        re.compile(
            rf"[-+−–'\"~≈]?{_CURRENCY}?\s*-?\d([\d.,·٫٬，．]|[\s'’]\d{{3}})*\s*"
            rf"({_UNIT}(/\w{{1,6}})?|(±|\+/-)\s*[\d.,]+)?['\"]?"
        ),
        "Remove the units or symbols, then convert with pd.to_numeric.",
    ),
)


def is_number(text: str) -> bool:
    """Whether text is a number in plain notation."""
    return _PLAIN.fullmatch(text.strip()) is not None


def parse_numbers(texts: Sequence[str]) -> Array:
    """The values of plain numbers."""
    return np.array([float(text.replace("−", "-")) for text in texts])


def check_points(name: str, texts: Sequence[str]) -> None:
    """Warn if every point in some plain numbers could separate thousands, as in 1.067 for 1067."""
    if pointed := _thousands(texts):
        warn(
            f"{name!r} holds text such as {show(pointed, 3)}, which was read with a decimal point. "
            f"{_IF_THOUSANDS} If it is a decimal point, convert the column with pd.to_numeric.",
            DataWarning,
        )


def _thousands(texts: Sequence[str]) -> list[str]:
    """The numbers with a point, unless one of them shows that it is a decimal point."""
    pointed = [text for text in texts if "." in text and is_number(text)]
    return pointed if all(_THOUSANDS.fullmatch(text.strip()) for text in pointed) else []


def are_codes(texts: Sequence[str]) -> bool:
    """Whether plain numbers would lose something as numbers, as 007 does, or 1.10 beside 1.1."""
    if any(_CODE.fullmatch(text.strip()) for text in texts):
        return True
    return len(np.unique(parse_numbers(texts))) < len({text.strip() for text in texts})


def not_numbers(name: str, texts: Sequence[str], alternative: str = "") -> DataError:
    """The error for text that should be numbers, with the likely cause."""
    bad = [text for text in texts if not is_number(text)]
    sample = [text.strip() for text in bad[:_SAMPLE]]
    remedy = (
        "Correct them, or if they mark missing values, list them in na_values when you read the "
        "file."
    )
    if name in sample:
        remedy = "The header seems to be repeated among the rows: remove those rows."
    elif any(TOTAL.fullmatch(text.casefold()) for text in sample):
        remedy = "The table seems to hold a row of totals: remove it."
    elif all(_DATE.fullmatch(text) for text in sample):
        remedy = "These look like dates or times: use pd.to_datetime, then count days from a start."
    else:
        counts = [sum(bool(form.fullmatch(text)) for text in sample) for form, _ in _FORMATS]
        if 2 * max(counts) >= len(sample):
            remedy = _FORMATS[counts.index(max(counts))][1]
    return DataError(
        f"{name!r} holds text where numbers are expected: {show(bad)}. {remedy}{alternative}"
    )


def _are_names(texts: Sequence[str]) -> Array:
    """Which texts start with a number and yet are names: 3rd, or 4B beside 4A."""
    lettered = [_LETTERED.fullmatch(text) for text in texts]
    vary = len({found[1].casefold() for found in lettered if found}) > 1
    ordinal = np.array([bool(_ORDINAL.fullmatch(text)) for text in texts])
    return np.asarray(ordinal | [vary and bool(found) for found in lettered])


def means_numbers(name: str, texts: Sequence[str]) -> bool:
    """Whether a covariate of text is numbers or labels. Raise an error where it is unclear."""
    as_factor = f" If they are labels, write C({name})."
    stripped = [text.strip() for text in texts]
    plain = np.array([is_number(text) for text in stripped])
    if plain.all():
        if len(texts) <= SHORT_LIST and all(text.lstrip("-").isdigit() for text in stripped):
            return False
        if len(texts) > SHORT_LIST and not all(text.isdigit() for text in stripped):
            return True
        thousands = f" {_IF_THOUSANDS}" if _thousands(texts) else ""
        raise DataError(
            f"{name!r} holds numbers stored as text: {show(texts)}. If they are quantities, "
            f"convert them with pd.to_numeric.{thousands}{as_factor}"
        )
    forms = [_DATE, *(form for form, _ in _FORMATS)]
    numeric = plain | [any(form.fullmatch(text) for form in forms) for text in stripped]
    numeric &= ~_are_names(stripped)
    is_majority = 2 * numeric.sum() > len(texts)
    is_telling = len(texts) > SHORT_LIST or any(map(_COMMA.fullmatch, stripped))
    if (is_majority and is_telling) or numeric.sum() > SHORT_LIST:
        raise not_numbers(name, texts, as_factor)
    return False


def check_stray_words(name: str, counts: Mapping[str, int]) -> None:
    """Warn of a factor of a few numbers, and of words that are rare among them."""
    if len(counts) > SHORT_LIST:
        return
    others = [text for text in counts if not is_number(text)]
    words = sorted(text for text in others if not _RANGE.fullmatch(text.strip()))
    share = sum(counts[word] for word in words) / max(sum(counts.values()), 1)
    if len(counts) - len(others) >= 2 and 0 < share < _RARE:
        warn(
            f"{name!r} is used as a factor because it holds {show(words)} among its numbers. If "
            f"it is a quantity, correct those values. If they are labels, write C({name}).",
            DataWarning,
        )
