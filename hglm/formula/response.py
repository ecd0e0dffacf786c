"""The response as numbers: as it is, as 0 and 1, as proportions, or as positions of levels."""

from __future__ import annotations

from collections.abc import Sized
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hglm._support import limits
from hglm._support.typing import Array
from hglm.errors import DataError, LimitError, ModelError
from hglm.formula import text
from hglm.formula.columns import as_numbers, is_numeric, is_time
from hglm.formula.evaluate import Scope
from hglm.formula.expressions import Expression
from hglm.formula.factors import unlabelled
from hglm.formula.labels import Labelled, declared_levels, match, match_all, show
from hglm.formula.rows import Rows

_COUNT_ROUNDING = 1e-8  # relative; a count computed as proportion × trials is not quite whole


@dataclass(frozen=True)
class ResponseCoder:
    """Codes the response of any rows as the fit's was coded."""

    name: str
    parts: tuple[Expression, ...]  # one, or successes and failures
    binary: bool
    levels: pd.Index | None = None  # failure and success, or those of an ordinal response

    @property
    def success(self) -> str | None:
        return str(self.levels[1]) if self.binary and self.levels is not None else None

    @property
    def ordinal_levels(self) -> pd.Index | None:
        return None if self.binary else self.levels

    def decode(self, values: Array) -> Any:
        """Give the levels of an ordinal response from their positions."""
        assert self.levels is not None
        levels, codes = self.levels, values.astype(np.intp)
        if levels.dtype.kind in "iuf" and levels.is_monotonic_increasing:
            return levels.to_numpy()[codes]
        return pd.Categorical.from_codes(codes, levels, ordered=True)

    def values(self, rows: Rows) -> tuple[Array, Array | None]:
        """The response, and its trials if it has any."""
        if not len(rows):
            return np.empty(0), np.empty(0) if len(self.parts) == 2 else None
        if len(self.parts) == 2:
            trials = count_trials(self.parts, rows)
            return rows.numbers(self.parts[0]) / trials, trials
        if self.levels is None:
            return rows.numbers(self.parts[0]), None
        codes, labels = rows.labels(self.parts[0])
        places = match_all(self.levels, labels, "The response", "which the fit never saw")
        return places[codes].astype(np.float64), None

    def recode(self, values: Any) -> tuple[Array, Array | None]:
        """Code a new response that is given as one or two columns."""
        columns = response_columns(values)
        check_pair(columns, self.binary)
        names = ["the response"] if len(columns) == 1 else ["successes", "failures"]
        rows, parts = read_new_response(names, columns)
        if len(parts) == 2 and not (trials := count_trials(parts, rows)).all():
            raise DataError(f"The new response has no trials in {rows.cite(trials == 0)}.")
        first = unlabelled(rows.value(parts[0]))
        is_coded = self.binary and is_numeric(first) and first.between(0, 1).all()
        return replace(self, parts=parts, levels=None if is_coded else self.levels).values(rows)

    def trials(self, rows: Rows) -> Array | None:
        """The trials of new rows, where the table tells them; NaN where a value is missing."""
        if len(self.parts) == 1:
            return None
        successes, failures = self.parts
        for name in failures.variables:  # cbind(y, n - y) has n trials, whatever y is
            if failures.name.replace("`", "") == f"{name} - {successes.name}":
                return optional_numbers((Expression(name, (name,)),), rows)
        return optional_numbers(self.parts, rows)


def optional_numbers(parts: tuple[Expression, ...], rows: Rows) -> Array | None:
    """The sum of expressions: NaN where one is missing, and None if the table lacks a column."""
    if (given := rows.having(parts)) is None:
        return None
    values = np.full(len(rows), np.nan)
    if given.any():
        values[given] = sum(map(rows.where(given).numbers, parts))
    return values


def response_columns(values: Any) -> list[Any]:
    """One column, or successes and failures."""
    if isinstance(values, list | tuple) and values and np.ndim(values[0]):
        values = pd.DataFrame(list(values))
    shape = getattr(values, "shape", ())
    if len(shape) < 2:
        return [values]
    if shape[1:] not in ((1,), (2,)):
        raise DataError(
            f"A response is one column, or two of successes and failures; got shape {shape}."
        )
    if isinstance(values, pd.DataFrame):
        return [column for _, column in values.items()]
    return list(np.asarray(values.toarray() if hasattr(values, "toarray") else values).T)


def read_new_response(names: list[str], columns: list[Any]) -> tuple[Rows, tuple[Expression, ...]]:
    """Its rows, which must all be complete, and an expression for each of its columns."""
    rows = Rows.every(dict(zip(names, columns, strict=True)), Scope())
    if not (complete := rows.table.has_values(names)).all():
        raise DataError(f"The new response is missing in {rows.cite(~complete)}.")
    return rows, tuple(Expression(name, (name,)) for name in names)


def check_pair(parts: Sized, binary: bool) -> None:
    """Refuse successes and failures outside the binomial family."""
    if len(parts) == 2 and not binary:
        raise ModelError(
            "A response of successes and failures needs family='binomial' or 'betabinomial'."
        )


def count_trials(parts: tuple[Expression, ...], rows: Rows) -> Array:
    """Successes plus failures, each checked to be a count."""
    total = np.zeros(len(rows))
    for part in parts:
        counts = rows.numbers(part)
        whole = np.rint(counts)
        if (bad := whole < 0).any():
            raise DataError(
                f"{part.name} is negative in {rows.cite(bad)}: {show(counts[bad])}. Successes "
                "cannot be below zero or exceed the trials."
            )
        is_fraction = np.abs(counts - whole) > _COUNT_ROUNDING * (1 + whole)
        remedy = "For proportions, give the trials as var_weights."
        rows.refuse(is_fraction, "Successes and failures are counts", part.name, counts, remedy)
        total += whole
    return total


def learn_response(parts: tuple[Expression, ...], binary: bool, rows: Rows) -> ResponseCoder:
    """Decide whether the response is numbers or two levels."""
    name = parts[0].name if len(parts) == 1 else f"cbind({parts[0].name}, {parts[1].name})"
    value, numeric = rows.value(parts[0]), ResponseCoder(name, parts, binary)
    if len(parts) == 2 or isinstance(value, pd.DataFrame):
        return numeric
    plain = unlabelled(value)
    declared = isinstance(value, Labelled) or isinstance(plain.dtype, pd.CategoricalDtype)
    if not declared and (is_numeric(plain) or is_time(plain)):
        is_boolean = binary and plain.dtype.kind == "b"
        return replace(numeric, levels=pd.Index([False, True])) if is_boolean else numeric
    levels = rows.levels(parts[0])
    if len(levels) == 1 and len(getattr(plain.dtype, "categories", ())) == 2:
        levels = plain.dtype.categories
    texts = [str(level) for level in levels.tolist()]
    numbers = sum(map(text.is_number, texts))
    if not declared and numbers == len(texts):
        return numeric
    if binary and len(levels) == 2:
        return replace(numeric, levels=levels)
    if not declared and (numbers or all(any(map(str.isdigit, label)) for label in texts)):
        raise text.not_numbers(name, texts)
    if binary:
        raise DataError(
            f"A binomial response has two levels, but {name!r} has {len(levels):,}: "
            f"{show(levels)}. Say which is the success, as in I({name} == {show(levels[-1:])})."
        )
    raise DataError(
        f"The response {name!r} holds labels: {show(levels)}. Convert it to numbers, or for two "
        "levels use family='binomial', or for ordered levels family='ordinal'."
    )


def learn_ordinal(response: Expression, rows: Rows) -> ResponseCoder:
    """Put the levels in order: that of their categories, or else that of their numbers."""
    name, value = response.name, rows.value(response)
    levels = rows.levels(response)
    declared, dtype = declared_levels(value, levels), unlabelled(value).dtype
    is_chosen = getattr(dtype, "ordered", False) or getattr(value, "levels", None) is not None
    texts = [str(level) for level in levels.tolist()]
    if not is_chosen and all(map(text.is_number, texts)):
        levels = levels[np.argsort(as_numbers(pd.Series(texts), name))]
    elif not is_chosen and levels.dtype.kind != "b":
        remedy = (
            f"Give their order, as in data[{name!r}] = pd.Categorical(data[{name!r}], "
            '["low", "medium", "high"], ordered=True).'
        )
        # Categories in alphabetical order are what pandas gives when nobody has chosen.
        if not isinstance(dtype, pd.CategoricalDtype) or texts == sorted(texts):
            raise DataError(f"The labels of {name!r} have no order: {show(levels)}. {remedy}")
        rows.report(
            f"The categories of {name!r} are not marked as ordered. They were taken to rise as "
            f"{show(levels, 20)}."
        )
    if len(levels) < 2:
        raise DataError(
            f"The response {name!r} is {show(levels)} in every row, so there is nothing to fit."
        )
    if len(levels) > limits.ORDINAL_LEVELS:
        raise LimitError(
            f"The response {name!r} has {len(levels):,} levels, and the limit for an ordinal one "
            f"is {limits.ORDINAL_LEVELS}. Merge them, as with pd.qcut, or use another family."
        )
    if len(unused := declared[match(levels, declared) < 0]):
        rows.report(
            f"No row has {name!r} at {show(unused)}. Such a level has a chance of zero, and is "
            "left out of the thresholds and the predictions."
        )
    return ResponseCoder(name, (response,), False, levels)
