"""Give each row a *home*: the partition that holds all the rows of its outermost group."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.util import hash_array

from hglm._support.typing import Array
from hglm.errors import FormulaError
from hglm.formula.columns import is_numeric
from hglm.formula.evaluate import Scope
from hglm.formula.labels import as_text, fold, meaning
from hglm.formula.parse import Term
from hglm.formula.rows import Rows, variables
from hglm.formula.table import Table

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.A)
_INTEGER, _LONG = re.compile(r"0|-?[1-9]\d{0,17}", re.A), 10**18  # as Python spells one below that


def hash_labels(key: Term, rows: Rows, *, exact: bool = False) -> Array:
    """Hash each row's labels, with 7, 7.0 and "7" as one. Unless `exact`, so are lookalikes."""
    hashes = np.zeros(len(rows), np.uint64)
    for expression in key if len(rows) else ():
        fresh = Scope(rows.scope.context)
        if expression.code and fresh.next_call(expression, rows.inputs(expression)):
            raise FormulaError(
                f"The group {expression.name} depends on the whole table, so rows cannot be sent "
                "to it one partition at a time. Compute it as a column."
            )
        own = Rows(rows.table, rows.mask, fresh)
        if isinstance(value := own.value(expression), pd.Series) and value.dtype == np.int64:
            each = _hash_labels(pd.Index(value), exact)  # quicker than finding the distinct ones
        else:
            codes, labels = own.labels(expression)
            each = _hash_labels(labels, exact)[codes]
        hashes = hash_array(hashes ^ each, categorize=False)
    return hashes


def _hash_labels(labels: pd.Index, exact: bool) -> Array:
    if exact and labels.dtype == np.int64 and -_LONG < labels.min() <= labels.max() < _LONG:
        return np.asarray(hash_array(labels.to_numpy()))
    if exact:
        texts = np.array(list(map(as_text, labels.tolist())), dtype=object)
        hashes = hash_array(texts)
        is_integer = np.array([bool(_INTEGER.fullmatch(text)) for text in texts])
        hashes[is_integer] = hash_array(texts[is_integer].astype(np.int64))
        return np.asarray(hashes)
    if labels.dtype == np.int64:
        return np.asarray(hash_array(labels.to_numpy(dtype=float)))
    if is_numeric(labels):
        return _hash_numbers(labels.to_numpy(dtype=float))
    texts = np.array(list(map(_loose_text, labels.tolist())), dtype=object)
    numbers = np.array([float(t) if _NUMBER.fullmatch(t) else np.nan for t in texts])
    return np.asarray(np.where(np.isnan(numbers), hash_array(texts), _hash_numbers(numbers)))


def _hash_numbers(numbers: Array) -> Array:
    """A fraction hashes as its float32 does, since the two are one label."""
    with np.errstate(over="ignore"):
        single = np.where(numbers == np.rint(numbers), numbers, numbers.astype(np.float32))
    return np.asarray(hash_array(single + 0.0))


def _loose_text(label: Any) -> str:
    value = meaning(label)
    if getattr(value, "tz", None) is not None:
        value = value.tz_convert(None)
    return fold(int(value) if isinstance(value, bool) else value)


@dataclass(frozen=True)
class Router:
    """Knows the home of any row, in the fitted table or a new one."""

    key: Term  # its labels are shared by all the rows that share any effect
    scope: Scope
    n_homes: int

    def homes(self, table: Table) -> Array:
        """Give each row's home. Rows that name no group are dealt out in turn."""
        homes, names = np.arange(len(table), dtype=np.int32) % self.n_homes, variables(self.key)
        if names and all(name in table for name in names):
            rows = Rows.complete(table, names, self.scope)
            high = hash_labels(self.key, rows) >> np.uint64(32)
            homes[rows.mask] = high * np.uint64(self.n_homes) >> np.uint64(32)
        return homes
