"""The marginal likelihood of a user's model: from its modification term, or by the ELA."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from hglm._support.typing import Array
from hglm.errors import ModelError
from hglm.generic.densities import Joint
from hglm.generic.differences import line_derivatives, stencil
from hglm.generic.modes import Modes, find_modes
from hglm.generic.ranges import Frame
from hglm.numerics.optimize import Objective
from hglm.numerics.rules import REPLICATES, BlockPoints, ProductPoints, SobolPoints, node_ladder
from hglm.numerics.stacks import Groups

_CELLS = 1_000_000  # effects in one array of points
_MOST_POINTS = 20_000
# By the dimension of a block: the error in ℓ that is aimed for.
_QUADRATURE_AIMS, _SAMPLING_AIM = {1: 1e-6, 2: 1e-4, 3: 1e-3}, 5e-3
_FIRST_NODES, _FIRST_DRAWS = {1: 9, 2: 5, 3: 5}, 256
_USUAL_STEPS = 5  # of a search for the modes


@dataclass(frozen=True)
class Rule:
    """Nodes in each dimension of a block of up to three effects, or Sobol draws of a larger one."""

    size: int
    seed: int = 0
    replicate: int | None = None

    def points(self, blocks: int, k: int) -> BlockPoints:
        groups = Groups(np.repeat(np.arange(blocks), k), blocks)
        if is_sampled(k):
            return SobolPoints(groups, self.size, self.seed, self.replicate)
        return ProductPoints(groups, self.size, False)


def is_sampled(k: int) -> bool:
    """Say whether a block of this dimension is past quadrature."""
    return k not in _QUADRATURE_AIMS


def first_rule(k: int, seed: int) -> Rule:
    """Give a rule that will do for the approach to a maximum."""
    return Rule(_FIRST_NODES.get(k, _FIRST_DRAWS), seed)


class Marginal:
    """ℓ at natural values of θ, as (B, size). Without a rule it is ℓe(θ, ṽ) + a(θ)."""

    def __init__(self, joint: Joint, rule: Rule | None, start_modes: Modes | None = None) -> None:
        self.joint, self.rule = joint, rule
        self.k = len(joint.layout.terms)  # effects in a block
        self.start_modes = start_modes or Modes.at_zero(*joint.layout.size)
        self.points = None if rule is None else rule.points(*joint.layout.size)

    @property
    def work(self) -> int:
        """Roughly how many numbers one θ takes."""
        searching = _USUAL_STEPS * len(stencil(self.k))
        return self.joint.work * (searching + (self.points.size if self.points else 0))

    def using(self, rule: Rule | None) -> Marginal:
        return Marginal(self.joint, rule, self.start_modes)

    def modes(self, params: Array, start: Modes | None = None) -> Modes:
        start, (blocks, k) = start or self.start_modes, self.joint.layout.size
        step = max(_CELLS // (blocks * k * k * len(stencil(k))), 1)
        if len(params) > step:
            pieces = [slice(at, at + step) for at in range(0, len(params), step)]
            parts = [
                self.modes(params[x], start.take(x) if len(start.v) > 1 else start) for x in pieces
            ]
            return Modes(*map(np.concatenate, zip(*(vars(x).values() for x in parts), strict=True)))
        with np.errstate(all="ignore"):
            return find_modes(lambda live, v: self.joint(params[live], v), start, len(params))

    def settle(self, params: Array) -> None:
        """Start every later search from the modes at one θ, or say why there may be none."""
        modes = self.modes(params[None])
        if not modes.found[0]:
            raise ModelError(
                "The effects given y have no smooth mode at these parameters. If they are bounded, "
                "give `support`, so that they move to a Bartlizable scale."
            )
        self.start_modes = modes

    def values(self, params: Array, modes: Modes | None = None) -> Array:
        """Give ℓ as (B,), and −inf where there is none."""
        return np.asarray(self.block_values(params, modes or self.modes(params)).sum(axis=1))

    def block_values(self, params: Array, modes: Modes) -> Array:
        """Give each block's share of ℓ. A modification term is shared out evenly."""
        if self.points is None:
            assert self.joint.modification is not None
            return np.asarray(modes.values + self.joint.modification(params) / modes.v.shape[1])
        with np.errstate(all="ignore"):
            parts = [special.logsumexp(x, axis=0) for _, x in self.weighted_points(params, modes)]
            total = special.logsumexp(parts, axis=0) + np.linalg.slogdet(modes.root)[1]
        return np.where(np.isfinite(total + modes.values), total, -np.inf)

    def weighted_points(self, params: Array, modes: Modes) -> Iterator[tuple[Array, Array]]:
        """Yield some of the rule's points, (S, B, blocks, k), and their log importance weights."""
        assert self.points is not None
        step = max(_CELLS // modes.root.size, 1)
        for start in range(0, self.points.size, step):
            e, log_weights = self.points.take(start, start + step)
            v = modes.around(e.T.reshape(-1, 1, *modes.v.shape[1:]))
            yield v, self.joint(params, v) + log_weights.T[:, None]

    def effective_size(self, params: Array) -> float:
        """Give the least effective sample size of any block, at one θ."""
        with np.errstate(all="ignore"):
            logs = np.concatenate([x for _, x in self.weighted_points(params, self.modes(params))])
            return float((1 / (special.softmax(logs, axis=0) ** 2).sum(axis=0)).min())

    def comparisons(self) -> list[Marginal]:
        """Give the likelihoods whose departure from this one shows its error."""
        assert self.rule is not None
        if is_sampled(self.k):
            return [self.using(replace(self.rule, replicate=r)) for r in range(REPLICATES)]
        larger = [size for size in node_ladder(False) if size > self.rule.size]
        return [self.using(Rule(size)) for size in larger[:2]]

    def error(self, values: Array, comparisons: Array) -> Array:
        """Estimate the error of any values, from what the comparisons give for them."""
        if is_sampled(self.k):
            variance = ((comparisons - values) ** 2).mean(axis=0) / (REPLICATES - 1)
            return np.asarray(np.sqrt(variance))
        return np.asarray(np.abs(comparisons - values).max(axis=0))


def accurate(marginal: Marginal, params: Array, seed: int = 0) -> tuple[Marginal, float]:
    """Enlarge the rule until ℓ is accurate at one θ, if affordable. Give the error too."""
    k, modes = marginal.k, marginal.modes(params)
    sizes = [n for n in node_ladder(False)[:-2] if n**k <= _MOST_POINTS]
    if is_sampled(k):
        sizes = [2**power for power in range(_MOST_POINTS.bit_length()) if 2**power >= _FIRST_DRAWS]
    least, error = marginal.rule.size if marginal.rule else 0, np.inf
    for size in (size for size in sizes if size >= least):
        marginal = marginal.using(Rule(size, seed))
        value = marginal.values(params, modes)[0]
        comparisons = [other.values(params, modes)[0] for other in marginal.comparisons()]
        with np.errstate(invalid="ignore"):
            error = float(marginal.error(value, np.array(comparisons)))
        if not error > _QUADRATURE_AIMS.get(k, _SAMPLING_AIM):
            break
    return marginal, error


class MarginalObjective(Objective):
    """ℓ and its score in the working θ, for the optimiser."""

    noise = 1e-9  # what the tolerance of the modes leaves in ℓ

    def __init__(self, marginal: Marginal, frame: Frame, *, follow: bool = False) -> None:
        self.marginal, self.frame, self._follow = marginal, frame, follow

    def values(self, theta: Array) -> Array:
        return self.marginal.values(self.frame.natural(theta).T)

    def evaluate(self, theta: Array, *, score: bool = True) -> tuple[Array, Array]:
        if not score:
            return self.values(theta), theta[:0]
        params, marginal = self.frame.natural(theta).T, self.marginal
        modes = marginal.modes(params)
        if self._follow and len(params) == 1 and modes.found[0]:
            marginal.start_modes = modes
        offsets = stencil(len(theta), mixed=False)
        near = self.frame.natural((theta.T + offsets[:, None]).reshape(-1, len(theta)).T).T
        start = modes.take(np.tile(np.arange(len(params)), len(offsets)))
        values = marginal.values(near, marginal.modes(near, start)).reshape(len(offsets), -1)
        is_valid = np.isfinite(values).all(axis=0)
        slopes = line_derivatives(np.where(is_valid, values, 0))[0].T
        return np.where(is_valid, values[0], -np.inf), slopes
