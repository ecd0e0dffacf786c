"""Find the labels that split a model into independent parts, or say why there are none."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd

from hglm.distributed.parts import Parts
from hglm.distributed.routing import hash_labels
from hglm.distributed.source import as_collection
from hglm.errors import DataError, ModelError
from hglm.families import Response
from hglm.formula.evaluate import Scope
from hglm.formula.parse import Term, spell_term
from hglm.formula.plan import Plan
from hglm.formula.rows import Rows, variables
from hglm.formula.table import Table

_IN_MEMORY = "Fit it in memory, on data.compute() or on a sample of the groups."
_SHUFFLE = {"shuffle_method": "tasks"}  # which works on every scheduler, and survives a lost worker


@dataclass(frozen=True)
class Nesting:
    """The outermost labels, and the groups that only the data show to lie inside them."""

    key: Term
    implicit: tuple[Term, ...] = ()  # such as pupil in (1|school) + (1|pupil)
    cells: Any = None  # lazy: the hashes of the key and of each implicit group, in the fitted rows

    def moved(self, scope: Scope, frames: Parts[pd.DataFrame]) -> Parts[int]:
        """Count, lazily, the new rows that put a fitted level inside another outermost group."""
        groups = (self.key, *self.implicit)
        new = _cells(frames.map(partial(_new_cells, groups, scope)), len(groups))
        count: Any = 0
        for inner in new.columns[1:]:
            columns = [new.columns[0], inner]
            both = new[columns].merge(self.cells[columns], on=inner, **_SHUFFLE)
            count += (both[f"{columns[0]}_x"] != both[f"{columns[0]}_y"]).sum()
        lazy = count.to_delayed()
        return Parts(dict(lazy.dask), [lazy.key])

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


def check_splits(plan: Plan, family: Response) -> None:
    """Refuse a model whose formula or family shows that its likelihood is no sum over groups."""
    whole = [term for term in plan.formula.random if not term.group]
    if family.is_semiparametric:
        tie, remedy = "A Cox model's baseline hazard ties all the rows", 'Use family="weibull". '
    elif plan.covariances:
        tie, remedy = f"random_cov ties the levels of {next(iter(plan.covariances))!r}", ""
    elif whole:
        tie = f"{whole[0].text} ties all the rows"
        remedy = "For a curve, use fixed terms such as ns(x, 5). " * bool(whole[0].smooth)
    else:
        return
    raise ModelError(
        f"{tie} together, so the likelihood is not a sum over groups and cannot be split. "
        f"{remedy}{_IN_MEMORY}"
    )


def check_first_partition(plan: Plan, frames: Parts[pd.DataFrame]) -> None:
    """Refuse crossed groups before the table is read, if its first partition shows them."""
    groups = _groups(plan)
    if not _shared(groups) and groups:
        first = frames.select([0]).map(partial(_fitted_cells, groups, plan))
        _outermost(groups, first.map(_count_pairs).gather()[0])


def find_nesting(plan: Plan, frames: Parts[pd.DataFrame], read: Parts[pd.DataFrame]) -> Nesting:
    """Look at the formula, and where that does not tell, at the frames as they were `read`."""
    groups = _groups(plan)
    if _shared(groups) or not groups:
        return Nesting(_shared(groups))
    cells = _cells(read.map(partial(_fitted_cells, groups, plan)), len(groups))
    outer = groups[_outermost(groups, dask.compute(_count_pairs(cells, **_SHUFFLE))[0])]
    random = {frozenset(term.group) for term in plan.formula.random}
    implicit = [g for g in groups if frozenset(g) in random and not set(outer) <= set(g)]
    kept = frames.map(partial(_fitted_cells, (outer, *implicit), plan))
    return Nesting(outer, tuple(implicit), _cells(kept, 1 + len(implicit)))


def _groups(plan: Plan) -> tuple[Term, ...]:
    """List the groups whose rows depend on each other."""
    groups = [term.group for term in plan.formula.random]
    groups += [plan.visits.subject] if plan.visits else []
    return tuple({frozenset(group): group for group in groups}.values())


def _shared(groups: tuple[Term, ...]) -> Term:
    return tuple(e for e in (groups[0] if groups else ()) if all(e in g for g in groups))


def _count_pairs(cells: Any, **options: Any) -> list[list[Any]]:
    names = list(cells.columns)
    return [
        [cells[sorted({a, b})].drop_duplicates(**options).shape[0] for b in names] for a in names
    ]


def _outermost(groups: tuple[Term, ...], n_pairs: list[list[int]]) -> int:
    # b lies inside a if there are as many pairs (a, b) as there are b.
    holds = np.array(n_pairs) == np.diag(n_pairs)
    outer = int(holds.sum(axis=1).argmax())
    if not holds[outer].all():
        other = spell_term(groups[int(holds[outer].argmin())])
        raise ModelError(
            f"{spell_term(groups[outer])!r} and {other!r} are crossed: neither has each of its "
            "levels inside one level of the other. The likelihood is then not a sum over groups, "
            "and cannot be split. If the labels only repeat by chance, write (1|outer/inner). If "
            f"one has few levels, make it a fixed effect. {_IN_MEMORY}"
        )
    return outer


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
