"""One partition on its worker: its arrays, and an ordinary `Problem` on them."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field, replace
from typing import Any, Self
from uuid import UUID, uuid4

import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.design import Design
from hglm.design.rows import source_rows, take_rows, with_response
from hglm.distributed.coding import Coding
from hglm.distributed.shuffle import POSITION
from hglm.families.family import is_whole
from hglm.formula.covariates import keep_covariates
from hglm.formula.labels import first_rows
from hglm.formula.rows import variables
from hglm.formula.table import Table
from hglm.formula.totals import Amounts
from hglm.formula.visits import place_visits
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.gaussian import GaussianLikelihood
from hglm.likelihood.local import LocalProblem, Origin
from hglm.likelihood.problem import Counts, Recipe

# Numbers held for each row beside the columns of X and Z: the response, codes, sparse matrices,
# the quadrature's packing, and the last mode that the next search starts from.
_NUMBERS_PER_ROW = 28
_COPIES_OF_X, _COPIES_OF_Z = 2, 5  # numbers held for each entry of those columns
_NUMBERS_PER_NODE = 12  # of the cross-products beside those with X: Z′Z, and the plan of its factor


@dataclass(frozen=True)
class Session:
    """One fit. It travels with every request, so a worker needs no memory of the earlier ones."""

    origin: Origin
    settled: Array | None = None
    token: UUID = field(default_factory=uuid4)  # a new session forgets the history of searches


@dataclass(frozen=True)
class Census:
    """What the client knows of a partition."""

    counts: Counts
    is_whole: bool  # whether its responses are whole numbers
    amounts: Amounts


def numbers_per_row(n_fixed: int, n_random: int) -> int:
    """Estimate what a row takes on a worker during a fit."""
    return _NUMBERS_PER_ROW + _COPIES_OF_X * n_fixed + _COPIES_OF_Z * n_random


@dataclass(frozen=True)
class CrossProducts:
    """A linear model's ℓ for one partition. It stays in memory when the rows go to disk."""

    likelihood: GaussianLikelihood

    def __sizeof__(self) -> int:
        """Tell Dask, which would otherwise move it between workers as if it cost nothing."""
        numbers = self.likelihood.n_coefficients + _NUMBERS_PER_NODE
        return 8 * self.likelihood.random.n_nodes * numbers


class Partition:
    """Whole outermost groups, coded.

    Its problem is a cache, and no answer depends on it. It is left out when Dask moves the
    partition or spills it to disk, and built again when it is next needed.
    """

    _cached: tuple[Session, LocalProblem] | None = None

    def __init__(self, coding: Coding, frame: pd.DataFrame) -> None:
        table, encoder, plan, outline = Table(frame), coding.encoder, coding.plan, coding.outline
        rows, dropped = plan.rows(table)
        design = encoder.design_of(rows, dropped)
        if plan.visits and outline.visits:
            design = replace(design, visits=place_visits(plan.visits, outline.visits.levels, rows))
        if design.follow_up and (shared := outline.follow_up):
            follow_up = replace(design.follow_up, unit=shared.unit, shifts=shared.shifts)
            design = replace(design, follow_up=follow_up)
        self.design: Design = design
        self.encoder = replace(
            encoder,
            groups=tuple(group.fitted_to(rows) for group in encoder.groups),
            covariates=keep_covariates(encoder, design, rows),
        )
        self.family, self.effects = coding.family, coding.effects
        self.positions = frame[POSITION].to_numpy()[rows.mask]
        self.amounts = Amounts.of(rows, *encoder.outcome.values(rows), self.positions)
        self.level_rows = []  # for each grouping, the labels of each level as the table has them
        for coder, grouping in zip(encoder.groups, design.groupings, strict=True):
            firsts = np.flatnonzero(rows.mask)[first_rows(grouping.codes)]
            names = [table.label(name) for name in variables(coder.keys)]
            self.level_rows.append(frame[names].take(firsts).reset_index(drop=True))

    @classmethod
    def for_fitting(cls, coding: Coding, frame: pd.DataFrame) -> Self:
        """Put each level's rows together, where every pass of a fit will read them."""
        partition = cls(coding, frame)
        groupings = partition.design.groupings
        if not groupings or (coding.family.is_linear and not coding.plan.predictors):
            return partition
        codes, size = max(groupings, key=lambda g: len(g.levels)).codes, len(partition.positions)
        order = np.sort(codes * size + np.arange(size)) % size  # a stable argsort, but quicker
        return partition._on(take_rows(partition.design, order), order)

    def with_response(self, y: Array, trials: Array | None = None) -> Self:
        """Put in a value for each row or each observation."""
        design = with_response(self.design, y, trials)
        return self._on(design, source_rows(self.design, design))

    def without_rows(self) -> Self:
        """Keep only what is known of the levels."""
        none = np.zeros(0, np.intp)
        return self._on(take_rows(self.design, none), none)

    def _on(self, design: Design, rows: Array) -> Self:
        other = copy.copy(self)
        other.design, other.positions = design, self.positions[rows]
        other.encoder = self.encoder.on_rows(rows)
        return other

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
        return Census(Counts.of(design), bool(is_whole(design.response).all()), self.amounts)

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

    def cross_products(self, origin: Origin) -> CrossProducts:
        problem = LocalProblem(self.design, self.family, self.effects, origin=origin)
        likelihood = problem.likelihood(Recipe("exact"))
        assert isinstance(likelihood, GaussianLikelihood)
        return CrossProducts(likelihood.without_rows())
