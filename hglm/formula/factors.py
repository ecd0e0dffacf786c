"""R's functions that make or read a factor."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.errors import DataWarning, warn
from hglm.formula import _formulaic, text
from hglm.formula.columns import as_numbers, is_numeric
from hglm.formula.labels import (
    Labelled,
    as_index,
    as_text,
    as_texts,
    combine,
    declared_levels,
    factorize,
    first_rows,
    match,
    show,
)

_POLYNOMIAL = _formulaic.CONTRASTS["Poly"]  # the contrasts of an ordered factor


def unlabelled(value: Any) -> Any:
    """The values under a `C(...)`."""
    return value.values if isinstance(value, Labelled) else value


def _coded(value: Any) -> tuple[Array, pd.Index]:
    return factorize(value if isinstance(value, Labelled) else pd.Series(value), "the factor")


def _labels(given: Any) -> tuple[Any, ...]:
    labels = tuple(given) if pd.api.types.is_list_like(given) else (given,)
    if not all(isinstance(label, Hashable) for label in labels):
        raise TypeError("a level must be a label in quotes, not a column.")
    return labels


def is_among(values: Any, wanted: Any) -> pd.Series:
    """R's `%in%`, under which 1 and "1" are one label."""
    codes, distinct = pd.factorize(pd.Series(unlabelled(values)))
    found = match(as_index(list(_labels(wanted))).unique(), as_index(np.asarray(distinct))) >= 0
    return pd.Series(found[codes])


def categorical(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Labelled:
    """`C`, as R and patsy have it."""
    value = data if isinstance(data, Labelled) else Labelled(pd.Series(data))
    if levels is not None:
        value = replace(value, levels=_labels(levels), references=())
    if contrasts is None and value.contrasts is _POLYNOMIAL:
        contrasts = _POLYNOMIAL
    return replace(value, contrasts=contrasts, spans_intercept=spans_intercept, is_text=False)


def factor(x: Any, levels: Any = None, labels: Any = None, ordered: bool | None = None) -> Labelled:
    """R's `factor`, which forgets the levels that do not occur unless it is given them."""
    if not isinstance(ordered, bool | np.bool_ | None):  # R has `exclude` in this position
        raise ValueError("ordered must be TRUE or FALSE. To exclude a level, leave its rows out.")
    if labels is not None:
        if levels is None or len(_labels(levels)) != len(_labels(labels)):
            raise ValueError("give levels too, one for each of the labels.")
        codes, distinct = _coded(unlabelled(x))
        places = match(as_index(list(_labels(levels))), distinct)
        if (places < 0).any():
            raise ValueError(f"its levels leave out {show(distinct[places < 0])}.")
        x, levels = np.array(_labels(labels), dtype=object)[places[codes]], labels
    value = categorical(x, levels=levels)
    if levels is None and isinstance(value.values.dtype, pd.CategoricalDtype):
        value = replace(value, values=value.values.cat.remove_unused_categories())
    return value if ordered is None else replace(value, contrasts=_POLYNOMIAL if ordered else None)


def comparable(value: Any) -> Any:
    """A factor as pandas compares it: by the order of its levels, if it is ordered."""
    if not isinstance(value, Labelled):
        return value
    if value.is_text:
        return value.values
    codes, levels = _coded(value)
    declared, is_ordered = declared_levels(value, levels), value.contrasts is _POLYNOMIAL
    if is_ordered and declared is levels:
        raise ValueError("to compare a factor, list its levels, as in ordered(f, levels=c(...)).")
    places = match(declared, levels)[codes]
    return pd.Series(pd.Categorical.from_codes(places, declared, is_ordered))


def as_factor(x: Any, *arguments: Any, **options: Any) -> Labelled:
    """R's `as.factor`, which leaves a factor as it is. With more arguments it is `factor`."""
    if arguments or options:
        return factor(x, *arguments, **options)
    return categorical(x, x.contrasts if isinstance(x, Labelled) else None)


def relevel(x: Any, ref: Any) -> Labelled:
    """R's `relevel`, where a number is a position. R has no levels for plain numbers."""
    (reference,) = _labels([ref])
    if not isinstance(x, Labelled) and is_numeric(pd.Series(x)):
        reference = as_text(reference)
    value = categorical(x)
    return replace(value, contrasts=None, references=(*value.references, reference))


def as_character(x: Any) -> Labelled:
    """R's `as.character`. As a term it is a factor in alphabetical order."""
    codes, levels = _coded(unlabelled(x))
    return Labelled(pd.Series(as_texts(levels)[codes]), is_text=True)


def interaction(
    *factors: Any, drop: bool = False, sep: str = ".", lex_order: bool = False
) -> Labelled:
    """R's `interaction`. A fit leaves out the combinations that do not occur, whatever `drop`."""
    coded = list(map(_coded, factors))
    order = 1 if lex_order else -1
    codes, parts = combine(*(codes for codes, _ in coded[::order]))
    texts = (
        as_texts(levels)[part] for part, (_, levels) in zip(parts[::order], coded, strict=True)
    )
    labels = as_index(reduce(lambda left, right: left + sep + right, texts))
    if not labels.is_unique:
        raise ValueError("two combinations get the same label. Choose another sep.")
    return Labelled(pd.Series(pd.Categorical.from_codes(codes, labels)))


def as_numeric(x: Any) -> pd.Series:
    """R's `as.numeric`, except that a factor whose labels are numbers gives those numbers."""
    values = pd.Series(unlabelled(x))
    is_factor = not x.is_text if isinstance(x, Labelled) else hasattr(values, "cat")
    if not is_factor:
        return pd.Series(as_numbers(values, "its argument"))
    declared = None
    if not isinstance(x, Labelled):
        declared = values.cat.categories
    elif x.levels is not None and not x.references:
        declared = as_index(list(x.levels)).unique()
    codes, levels = _coded(x)
    positions = None if declared is None else match(declared, levels)[codes] + 1.0
    labels = levels if declared is None else declared
    if is_numeric(labels) or all(text.is_number(str(label)) for label in labels):
        numbers = as_numbers(values, "its argument")
        if positions is None or (numbers != positions).any():
            warn(
                "as.numeric() and as.integer() of a factor whose labels are numbers give those "
                "numbers, where R gives the levels' positions. To say that you mean the numbers, "
                "write as.numeric(as.character(f)); for positions, compute a column.",
                DataWarning,
            )
        return pd.Series(numbers)
    if positions is None:
        raise ValueError("to number the levels, list them, as in factor(f, levels=c('a', 'b')).")
    return pd.Series(positions)


@_formulaic.stateful
def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
    *,
    _state: dict[str, Any],
    **options: Any,
) -> Labelled | pd.Series:
    """R's `cut`, which takes the further options of `pandas.cut` too."""
    if not _state:
        is_vector = np.ndim(breaks) == 1 and not isinstance(breaks, pd.IntervalIndex)
        _state["breaks"] = sorted(breaks) if is_vector else breaks
        _state["numbered"] = labels is False
    breaks = _state["breaks"]
    if include_lowest and not right and np.ndim(breaks):  # R then closes the last interval
        x = np.where(x == breaks[-1], np.nextafter(breaks[-1], -np.inf), x)
    options = {"precision": dig_lab, "include_lowest": include_lowest, **options}
    values, _state["breaks"] = pd.cut(x, breaks, right, labels, retbins=True, **options)
    values = pd.Series(values)
    if labels is False:
        return values + 1 if _state["numbered"] else Labelled(values)
    return Labelled(values, _POLYNOMIAL if ordered_result else None, tuple(values.cat.categories))


@_formulaic.stateful
def ave(x: Any, *groups: Any, FUN: Any = np.mean, _state: dict[str, Any]) -> pd.Series:
    """R's `ave`: a summary of `x` in each group, which new rows take from the fitted ones."""
    coded = [_coded(group) for group in groups or [np.zeros(len(x))]]
    known = _state.setdefault("levels", [levels for _, levels in coded])
    keys = [match(old, new)[codes] for old, (codes, new) in zip(known, coded, strict=True)]
    if "values" not in _state:
        by_group = pd.Series(as_numbers(pd.Series(x), "its first argument")).groupby(keys)
        summaries = by_group.mean() if FUN is np.mean else [FUN(part) for _, part in by_group]
        if any(map(np.ndim, summaries)):
            raise ValueError("FUN must give one number for each group.")
        _state["values"] = np.array(summaries, dtype=float)
        _state["keys"] = np.array(keys)[:, first_rows(by_group.ngroup())]
    fitted = pd.MultiIndex.from_arrays(list(_state["keys"]))
    places = fitted.get_indexer(pd.MultiIndex.from_arrays(keys))
    if (places < 0).any():
        unseen = [levels[codes[places.argmin()]] for codes, levels in coded]
        raise ValueError(
            f"the fit never saw the group {show(unseen)}, so has no summary of it. To predict for "
            "new groups, compute the summary as a column, and fit with that."
        )
    return pd.Series(_state["values"][places])
