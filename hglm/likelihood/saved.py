"""A fit that was saved without its rows. Of v | y it has the normal approximation at θ̂."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np

from hglm._support.typing import Array
from hglm.design import Design, NewRows
from hglm.errors import ModelError
from hglm.families import Effect, Response
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.extended import Extended, Joint, Point
from hglm.likelihood.frailties import SurvivalPosterior
from hglm.likelihood.local import LocalProblem, Origin
from hglm.likelihood.mode import Mode, ModeSearch
from hglm.likelihood.problem import Counts, Recipe
from hglm.likelihood.targets import Targets
from hglm.numerics.linalg import Cholesky, Pattern

_NEAR = 1e-4  # in the working θ: further than a difference goes, and too near for z̃ to bend


@dataclass(frozen=True)
class NormalApproximation:
    """The mode of z | y, its slopes in θ, and H. The effects come as in `random_effects`."""

    modes: Array
    slopes: Array  # (effects, size)
    diagonal: Array
    rows: Array  # of the other entries of H, on one side of its diagonal
    cols: Array
    entries: Array

    @classmethod
    def of(cls, posterior: DesignPosterior) -> Self:
        point, slopes = posterior.mode_and_slopes()
        random = point.joint.random
        nodes, (diagonal, off) = random.effect_nodes, point.curvature()
        rows, cols = np.argsort(nodes)[[random.rows, random.cols]]
        return cls(point.z[nodes, 0], slopes[nodes], diagonal[nodes, 0], rows, cols, off[:, 0])

    @classmethod
    def joined(
        cls, parts: Sequence[Self], codes: Sequence[Sequence[Array]], design: Design
    ) -> Self:
        """`codes` gives, for each grouping and each part, its levels' places in the design."""
        places, first = [[np.zeros(0, np.intp)] for _ in parts], 0
        for grouping, own in zip(design.groupings, codes, strict=True):
            width = len(grouping.columns.names)
            for place, levels in zip(places, own, strict=True):
                place.append((first + width * levels[:, None] + np.arange(width)).ravel())
            first += width * len(grouping.levels)
        maps = list(map(np.concatenate, places))
        pairs = zip(parts, maps, strict=True)
        moved = [replace(x, rows=m[x.rows], cols=m[x.cols]) for x, m in pairs]
        arrays = list(map(np.concatenate, zip(*(vars(x).values() for x in moved), strict=True)))
        order = np.argsort(np.concatenate(maps))
        return cls(*(values[order] for values in arrays[:3]), *arrays[3:])


class SavedProblem(LocalProblem):
    """The design has all the levels, but only enough rows to show what occurred in the table."""

    can_gather = False

    def __init__(
        self,
        design: Design,
        family: Response,
        effects: Sequence[Sequence[Effect]],
        origin: Origin,
        counts: Counts,
        approximation: NormalApproximation,
    ) -> None:
        super().__init__(design, family, effects, origin=replace(origin, start=np.zeros(0)))
        self.counts, self._approximation = counts, approximation

    def total(self, question: Callable[[Design], Any]) -> NoReturn:
        raise needs_rows()

    def local(self, purpose: str) -> NoReturn:
        raise needs_rows(purpose)

    def whole(self, purpose: str) -> NoReturn:
        raise needs_rows(purpose)

    def likelihood(self, recipe: Recipe) -> NoReturn:
        raise needs_rows()

    def posterior(
        self, theta: Array, recipe: Recipe | None = None, part: int = 0
    ) -> DesignPosterior:
        search = _SavedSearch(self._extended, theta, self._approximation)
        if self.family.is_survival:
            likelihood = super().likelihood(Recipe("laplace"))
            return _SavedSurvivalPosterior(self.design, search, theta, likelihood)
        return _SavedPosterior(self.design, search, theta)


def needs_rows(purpose: str = "This") -> ModelError:
    """Make the error for whatever a fit without its rows cannot do."""
    return ModelError(
        f"{purpose} needs the fitted rows, and this is a copy of a Dask fit that had too many to "
        'keep. It can predict for a new table, and give intervals by method="wald". Ask the Dask '
        "fit itself for the rest."
    )


class _SavedSearch(ModeSearch):
    def __init__(self, extended: Extended, theta: Array, saved: NormalApproximation) -> None:
        self.extended, self._theta, self._saved = extended, theta[:, None], saved
        self._nodes = extended.random.effect_nodes
        self._order = np.argsort(self._nodes)

    @cached_property
    def factor(self) -> Cholesky:
        saved, nodes, first = self._saved, self._nodes, self.extended.random.n_leading
        pattern = Pattern(len(nodes), nodes[saved.rows], nodes[saved.cols], first=first)
        return pattern.factor(saved.diagonal[self._order, None], saved.entries[:, None].copy())

    @cached_property
    def slopes(self) -> Array:
        return np.asarray(self._saved.slopes[self._order])

    def find(self, theta: Array, *, follow: bool = False) -> Mode:
        if theta.shape[1] > 1 or np.abs(theta - self._theta).max(initial=0) > _NEAR:
            raise needs_rows()
        z = self._saved.modes[self._order, None] + self.slopes @ (theta - self._theta)
        return Mode(_SavedPoint(self, Joint(self.extended, theta), z), np.ones(1, bool))


class _SavedPoint(Point):
    def __init__(self, search: _SavedSearch, joint: Joint, z: Array) -> None:
        self._search, self.joint, self.z = search, joint, z
        self.coefficient_slopes = search.slopes[:, : joint.extended.parameters.n_coefficients, None]

    @cached_property
    def factor(self) -> Cholesky:
        return self._search.factor


class _SavedPosterior(DesignPosterior):
    is_local = False

    def total(self, question: Callable[[Self], Any]) -> NoReturn:
        raise needs_rows()

    def local(self, purpose: str) -> NoReturn:
        raise needs_rows(purpose)

    def rows(self, new: NewRows | None = None) -> Targets:
        if new is None:
            raise needs_rows()
        return super().rows(new)


class _SavedSurvivalPosterior(_SavedPosterior, SurvivalPosterior):
    pass
