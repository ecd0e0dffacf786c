"""One partition on its worker: its arrays, and an ordinary `Problem` on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.design.sketch import covariance_gram
from hglm.distributed.coding import Coding
from hglm.distributed.parts import Parts
from hglm.distributed.routing import POSITION
from hglm.errors import DataError, ModelError
from hglm.families import Response
from hglm.families.family import is_whole
from hglm.fitting.specification import check_design
from hglm.formula import Encoder
from hglm.formula.plan import Plan
from hglm.formula.rows import variables
from hglm.formula.table import Table
from hglm.formula.totals import Amounts
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.local import LocalProblem, Origin
from hglm.likelihood.problem import Counts

# Numbers held for each row beside the columns of X and Z: the response, codes, sparse matrices,
# the quadrature's packing, and the last mode that the next search starts from.
_NUMBERS_PER_ROW = 28
_COPIES_OF_X, _COPIES_OF_Z = 2, 5  # numbers held for each entry of those columns


@dataclass(frozen=True)
class Session:
    """One fit. It travels with every request, so a worker needs no memory of the earlier ones."""

    origin: Origin
    token: str  # new whenever the history of searches is to be forgotten
    settled: Array | None = None


@dataclass(frozen=True)
class Census:
    """What the client knows of a partition."""

    counts: Counts
    stands_alone: bool  # whether it would pass the checks of a whole table
    is_whole: bool  # whether its responses are whole numbers
    amounts: Amounts


@dataclass(frozen=True)
class Layout:
    """The partitions that hold rows, and what is known of them."""

    partitions: Parts[Partition]
    encoder: Encoder
    counts: Counts
    sample: Sequence[int]  # those that gave the starting values
    sample_share: float  # of the rows


def needs_rows(purpose: str) -> ModelError:
    """Make the error for whatever cannot be done partition by partition."""
    return ModelError(
        f"{purpose} needs all the rows in one place, and those of a Dask fit stay on the workers. "
        "Fit the model in memory for it, on data.compute() or on a sample of the groups."
    )


def numbers_per_row(n_fixed: int, n_random: int) -> int:
    """Estimate what a row takes on a worker during a fit."""
    return _NUMBERS_PER_ROW + _COPIES_OF_X * n_fixed + _COPIES_OF_Z * n_random


class Partition:
    """Whole outermost groups, coded.

    Its problem is a cache, and no answer depends on it. It is left out when Dask moves the
    partition or spills it to disk, and built again when it is next needed.
    """

    def __init__(self, plan: Plan, coding: Coding, family: Response, frame: pd.DataFrame) -> None:
        table, encoder = Table(frame), coding.encoder
        rows, dropped = plan.rows(table)
        self.design = encoder.design_of(rows, dropped)
        self.encoder = replace(encoder, groups=tuple(g.fitted_to(rows) for g in encoder.groups))
        self.family, self.effects = family, coding.effects
        self.positions = frame[POSITION].to_numpy()[rows.mask]
        self.amounts = Amounts.of(rows, *encoder.outcome.values(rows), self.positions)
        self.level_rows = []  # for each grouping, the labels of each level as the table has them
        for coder, grouping in zip(encoder.groups, self.design.groupings, strict=True):
            firsts = np.flatnonzero(rows.mask)[np.unique(grouping.codes, return_index=True)[1]]
            names = [table.label(name) for name in variables(coder.keys)]
            self.level_rows.append(frame[names].iloc[firsts].reset_index(drop=True))
        self._cached: tuple[Session, LocalProblem] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_cached": None}

    def __sizeof__(self) -> int:
        """Tell Dask's memory manager the size with the problem built."""
        design = self.design
        n_fixed = sum(len(m.names) for m in (design.fixed, *design.predictors.values()))
        n_random = sum(len(grouping.columns.names) for grouping in design.groupings)
        return 8 * len(design.response) * numbers_per_row(n_fixed, n_random)

    def census(self) -> Census:
        """Refuse responses that the family cannot give, and count."""
        design, family = self.design, self.family
        if np.isfinite(family.mean_range).any():  # else its demands are on the whole table
            family.validate(design.response, design.var_weights, design.response_name)
        try:
            check_design(design, family)
            stands_alone = True
        except DataError:
            stands_alone = False
        has_counts = bool(is_whole(design.response).all())
        return Census(Counts.of(design), stands_alone, has_counts, self.amounts)

    def problem(self, session: Session) -> LocalProblem:
        """Give this partition's problem, with the history of this session's searches only."""
        last, problem = self._cached or (None, None)
        if last is None or problem is None:
            problem = LocalProblem(self.design, self.family, self.effects, origin=session.origin)
        elif last.token == session.token:
            return problem
        problem = problem.fresh()
        if session.settled is not None:
            problem.settle(session.settled)
        self._cached = session, problem
        return problem

    def posterior(self, session: Session) -> DesignPosterior:
        """Give v | y for these rows, at the θ where the session has settled."""
        assert session.settled is not None
        return self.problem(session).posterior(session.settled, part=int(self.positions[0]))

    def covariance_gram(self) -> Array:
        """Give this partition's share of `Problem.covariance_gram`."""
        return covariance_gram(self.design, self.family, self.effects)
