"""The levels of a group: one column's labels, or combinations such as `A:a`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.errors import DataError, DataWarning, warn
from hglm.formula.labels import (
    as_index,
    as_texts,
    check_labels,
    combine,
    lookalike,
    match,
    show,
)
from hglm.formula.parse import Term, spell_term
from hglm.formula.rows import Rows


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

    def label(self, rows: Rows) -> tuple[Array, pd.Index]:
        """Codes, and the levels that occur in these rows."""
        if not self.group:
            return np.zeros(len(rows), dtype=np.intp), pd.RangeIndex(1)
        if len(self.group) == 1:
            return rows.labels(self.group[0])
        coded = [rows.labels(expression) for expression in self.group]
        codes, parts = combine(*(codes for codes, _ in coded))
        texts = []
        for (_, labels), known, part in zip(coded, self.parts, parts, strict=True):
            spelt = as_texts(labels)
            if labels is not known:  # spell each label as the fit did
                places = match(known, labels)
                spelt[places >= 0] = as_texts(known[places[places >= 0]])
            texts.append(spelt[part])
        levels = as_index(reduce(lambda left, right: left + ":" + right, texts))
        if not levels.is_unique:
            raise DataError(
                f"Two groups of {spell_term(self.group)} are both labelled "
                f"{show(levels[levels.duplicated()])}. Remove the colons from their labels."
            )
        return codes, levels

    def locate(self, rows: Rows, fitted: pd.Index) -> tuple[Array, Array]:
        """Codes, and each code's place among the fitted levels. Warn of a near match."""
        codes, labels = self.label(rows)
        places = match(fitted, labels)
        hint = lookalike(fitted, labels[places < 0]) if (places < 0).any() else ""
        for expression, known in zip(self.group, self.parts, strict=False):
            new = rows.labels(expression)[1]
            hint = hint or lookalike(known, new[match(known, new) < 0])
        if hint:
            warn(
                f"In {spell_term(self.group)!r},{hint} It counts as a new group; if it is the same "
                "one, spell it as in the fit.",
                DataWarning,
            )
        return codes, places
