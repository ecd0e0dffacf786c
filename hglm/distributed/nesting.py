"""Find the labels that split a model into independent parts, or say why there are none."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd

from hglm.distributed.parts import Parts
from hglm.distributed.routing import as_collection, hash_labels, shuffle_options
from hglm.errors import DataError, ModelError
from hglm.formula.evaluate import Scope
from hglm.formula.parse import Term, spell_term
from hglm.formula.plan import Plan
from hglm.formula.rows import Rows, variables
from hglm.formula.table import Table

_IN_MEMORY = "Fit it in memory, on data.compute() or on a sample of the groups."


@dataclass(frozen=True)
class Nesting:
    """The outermost labels, and the groups that only the data show to lie inside them."""

    key: Term
    implicit: tuple[Term, ...] = ()  # such as pupil in (1|school) + (1|pupil)
    cells: Any = None  # lazy: the hashes of the key and of each implicit group, in the fitted rows

    def moved(self, scope: Scope, frames: Parts[pd.DataFrame]) -> Any:
        """Count, lazily, the new rows that put a fitted level inside another outermost group."""
        groups = (self.key, *self.implicit)
        new = _cells(frames.map(partial(_new_cells, groups, scope)), len(groups))
        count: Any = 0
        for inner in new.columns[1:]:
            columns = [new.columns[0], inner]
            both = new[columns].merge(self.cells[columns], on=inner, **shuffle_options())
            count += (both[f"{columns[0]}_x"] != both[f"{columns[0]}_y"]).sum()
        return count.to_delayed()

    def unless_moved(self, answer: Any, moved: int) -> Any:
        """Pass an answer on, if `moved` found no such rows."""
        if moved:
            inner = " or ".join(repr(spell_term(group)) for group in self.implicit)
            raise DataError(
                f"The new table has a fitted level of {inner} in another {spell_term(self.key)!r} "
                "than the fit had it, so its effects lie in two partitions. Give it a new label, "
                "or add the effects yourself from results.random_effects."
            )
        return answer


def find_nesting(plan: Plan, frames: Parts[pd.DataFrame]) -> Nesting:
    """Look at the formula, and where that does not tell, at the data."""
    if plan.covariances:
        raise ModelError(
            f"random_cov ties the levels of {next(iter(plan.covariances))!r} together, so the "
            f"likelihood is not a sum over groups and cannot be split. {_IN_MEMORY}"
        )
    terms = [members[0] for members in plan.members.values()]
    if lone := [term.text for term in terms if not term.group]:
        raise ModelError(
            f"{lone[0]} ties all the rows together, so the likelihood is not a sum over groups "
            f"and cannot be split. {_IN_MEMORY}"
        )
    groups = list({frozenset(term.group): term.group for term in terms}.values())
    shared = tuple(e for e in (groups[0] if groups else ()) if all(e in g for g in groups))
    if shared or not groups:
        return Nesting(shared)

    cells = _cells(frames.map(partial(_fitted_cells, tuple(groups), plan)), len(groups))
    names, how = list(cells.columns), shuffle_options()
    # b lies inside a if there are as many pairs (a, b) as there are b.
    pairs = [[cells[sorted({a, b})].drop_duplicates(**how).shape[0] for b in names] for a in names]
    counts = np.array(dask.compute(pairs)[0])
    holds = counts == np.diag(counts)
    outer = int(holds.sum(axis=1).argmax())
    if not holds[outer].all():
        other = spell_term(groups[int(holds[outer].argmin())])
        raise ModelError(
            f"{spell_term(groups[outer])!r} and {other!r} are crossed: neither has each of its "
            "levels inside one level of the other. The likelihood is then not a sum over groups, "
            "and cannot be split. If the labels only repeat by chance, write (1|outer/inner). If "
            f"one has few levels, make it a fixed effect. {_IN_MEMORY}"
        )
    implicit = [i for i, group in enumerate(groups) if not set(groups[outer]) <= set(group)]
    kept = cells[[names[i] for i in (outer, *implicit)]]
    kept = kept.rename(columns=dict(zip(kept.columns, names, strict=False)))
    return Nesting(groups[outer], tuple(groups[i] for i in implicit), kept)


def _cells(parts: Parts[pd.DataFrame], width: int) -> Any:
    return as_collection(parts, _table([np.zeros(0, np.uint64)] * width))


def _table(hashes: list[Any]) -> pd.DataFrame:
    return pd.DataFrame({f"g{i}": values for i, values in enumerate(hashes)}).drop_duplicates()


def _fitted_cells(groups: tuple[Term, ...], plan: Plan, frame: pd.DataFrame) -> pd.DataFrame:
    rows, _ = replace(plan, scope=Scope(plan.scope.context)).rows(Table(frame))
    return _table([hash_labels(group, rows, exact=True) for group in groups])


def _new_cells(groups: tuple[Term, ...], scope: Scope, frame: pd.DataFrame) -> pd.DataFrame:
    rows = Rows.complete(Table(frame), variables(e for group in groups for e in group), scope)
    return _table([hash_labels(group, rows, exact=True) for group in groups])
