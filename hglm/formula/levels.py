"""The levels of a group: one column's labels, or combinations such as `A:a`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.errors import DataError, DataWarning, warn
from hglm.formula.labels import as_index, as_text, check_labels, lookalike, match, show
from hglm.formula.parse import Term
from hglm.formula.rows import Rows


class Located(NamedTuple):
    """Rows as codes into their distinct labels, and the place of each label among the fitted."""

    codes: Array
    labels: pd.Index
    places: Array


def combine(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Number the distinct pairs of two codes in order. Return the numbers and the pairs."""
    base = int(second.max(initial=0)) + 1
    codes, pairs = pd.factorize(first.astype(np.int64) * base + second, sort=True)
    return codes, pairs // base, pairs % base


@dataclass(frozen=True)
class Labeller:
    """Labels rows by a group `a` or `a:b`. With no group, all rows have one label."""

    group: Term
    parts: tuple[pd.Index, ...]  # the fitted labels of each column of a:b

    @classmethod
    def learn(cls, group: Term, rows: Rows) -> Labeller:
        parts = tuple(rows.levels(expression) for expression in group)
        for expression, labels in zip(group, parts, strict=True):
            check_labels(labels, expression.name)
        return cls(group, parts if len(group) > 1 else ())

    @property
    def name(self) -> str:
        return ":".join(expression.name for expression in self.group)

    def label(self, rows: Rows) -> tuple[Array, pd.Index]:
        """Codes, and the levels that occur in these rows."""
        if not self.group:
            return np.zeros(len(rows), dtype=np.intp), pd.RangeIndex(1)
        if len(self.group) == 1:
            return rows.labels(self.group[0])
        codes, texts = np.zeros(len(rows), dtype=np.intp), list[Array]()
        for expression, known in zip(self.group, self.parts, strict=True):
            inner, labels = rows.labels(expression)
            spelt = _texts(labels)
            if labels is not known:  # spell each label as the fit did
                places = match(known, labels)
                spelt[places >= 0] = _texts(known[places[places >= 0]])
            codes, outer, own = combine(codes, inner)
            texts = [*(text[outer] for text in texts), spelt[own]]
        levels = as_index(reduce(lambda left, right: left + ":" + right, texts))
        if not levels.is_unique:
            raise DataError(
                f"Two groups of {self.name} are both labelled {show(levels[levels.duplicated()])}. "
                "Remove the colons from their labels."
            )
        return codes, levels

    def locate(self, rows: Rows, fitted: pd.Index) -> Located:
        """Match rows to the fitted levels. Warn of new labels that nearly match."""
        codes, labels = self.label(rows)
        places = match(fitted, labels)
        hint = lookalike(fitted, labels[places < 0]) if (places < 0).any() else ""
        for expression, known in zip(self.group, self.parts, strict=False):
            own = rows.labels(expression)[1]
            hint = hint or lookalike(known, own[match(known, own) < 0])
        if hint:
            warn(
                f"In {self.name!r},{hint} It counts as a new group; if it is the same one, spell "
                "it as in the fit.",
                DataWarning,
            )
        return Located(codes, labels, places)


def _texts(labels: pd.Index) -> Array:
    return np.array(
        [v if isinstance(v, str) else as_text(v) for v in labels.tolist()], dtype=object
    )
