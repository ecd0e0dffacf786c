"""A linear predictor that is known but for a sum of independent effects.

Averages over it use the trapezoidal rule in each effect's normal scores. Its error falls
exponentially with the step, so a step that follows the effect's size holds at any variance, where
Gauss–Hermite nodes would stride over the place at which the function turns.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
from scipy import special

from hglm._support.typing import Array
from hglm.families.effects import Effect, NormalEffect
from hglm.families.links import Identity, Link, Log, Probit, Sqrt
from hglm.families.response import Response

_CELLS = 500_000  # nodes in one chunk of rows
_MOST_NODES = 2**15  # for one row
# For the average of an inverse link: the widest step in η, and the reach and widest step in scores
_MEAN_GRID = 0.35, 8.0, 0.6
_PARAMETER_GRID = 16, 6.0  # nodes on each side of a parameter's predictor, and their reach
_POLE_SHARE = 1e-3  # the most that may be left out beside a pole of the mean
_POLE_GRID = 0.01  # the step, and the nearest node to a pole, as shares of the distance to it
_POLE_FADE = 0.1, 0.015  # where, and how gently, nodes near a pole lose their weight
_QUANTILE_GRID = 0.7, 6.0, 1.0  # as for the mean, but the first is in standard deviations
_RUNGS = 64  # more than any rule has, so that the rungs of several effects make one key
_THINNING = 0.9  # of the finest rule, at each step towards the budget
_ROOT_TOLERANCE, _ROOT_STEPS = 1e-9, 200  # of a quantile's normal score; enough to bisect any range


@dataclass(frozen=True)
class UncertainPredictor:
    """n predictors, each a centre plus independent effects, of which the first is normal."""

    centre: Array  # (n,)
    parts: tuple[tuple[Effect, Array], ...]  # each with its λ, as (n,)

    @classmethod
    def of(
        cls, centre: Array, unseen: Sequence[tuple[Effect, Array]], variance: Array | float = 0.0
    ) -> Self:
        """Gather effects, each with its σ, and a normal error. The arrays are flattened."""
        normal = variance + sum(sigma**2 for effect, sigma in unseen if effect.is_normal)
        parts: list[tuple[Effect, Array | float]] = [(NormalEffect(), normal)]
        parts += [(effect, sigma**2) for effect, sigma in unseen if not effect.is_normal]
        return cls(
            centre.ravel(), tuple((e, np.broadcast_to(v, centre.shape).ravel()) for e, v in parts)
        )

    @property
    def is_normal(self) -> bool:
        return len(self.parts) == 1

    @property
    def mean(self) -> Array:
        return np.asarray(self.centre + sum(effect.mean(lam) for effect, lam in self.parts))

    @property
    def variance(self) -> Array:
        return np.asarray(sum(effect.variance(lam) for effect, lam in self.parts))

    def subset(self, rows: Array) -> Self:
        return type(self)(self.centre[rows], tuple((e, lam[rows]) for e, lam in self.parts))

    def grids(
        self, detail: Array | float, reach: float, coarsest: float
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Yield some rows' positions, their nodes as (rows, K), and the nodes' weights.

        The nodes cover normal scores up to `reach`. They are at most `coarsest` apart in the score
        and, as far as is affordable, `detail` apart in the predictor.
        """
        steepness = np.stack([_steepness(*part) for part in self.parts], axis=1)
        wanted = np.hypot(1 / coarsest, steepness / np.reshape(detail, (-1, 1)))
        # Rows share a rule if they need about as many nodes: the counts go up by factors of √2.
        rungs = np.ceil(2 * np.log2(np.clip(np.nan_to_num(reach * wanted), 1, _MOST_NODES)))
        rungs = np.where(steepness > 0, rungs, 0).astype(np.intp)
        keys = rungs @ _RUNGS ** np.arange(len(self.parts))
        for key, first in zip(*np.unique(keys, return_index=True), strict=True):
            rules = [_rule(half, reach) for half in _affordable(rungs[first])]
            members = np.flatnonzero(keys == key)
            length = max(_CELLS // int(np.prod([len(scores) for scores, _ in rules])), 1)
            for start in range(0, len(members), length):
                rows = members[start : start + length]
                nodes, weights = self.centre[rows, None], np.ones(1)
                for (effect, lam), (scores, masses) in zip(self.parts, rules, strict=True):
                    values = _at_scores(effect, lam[rows], scores)
                    nodes = (nodes[:, :, None] + values[:, None]).reshape(len(rows), -1)
                    weights = np.outer(weights, masses).ravel()
                yield rows, nodes, weights

    def quantile(self, p: float) -> Array:
        """Give each predictor's quantile."""
        deviation = np.sqrt(self.variance)
        quantiles = np.array(self.mean + special.ndtri(p) * deviation)
        if self.is_normal:
            return quantiles
        # The widest effect's own distribution function is smooth over the nodes of the others.
        widest = np.argmax([effect.variance(lam) for effect, lam in self.parts], axis=0)
        for place in range(len(self.parts)):
            rows = np.flatnonzero((widest == place) & (deviation > 0))
            quantiles[rows] = self.subset(rows)._quantile(p, place, quantiles[rows])
        return quantiles

    def _quantile(self, p: float, widest: int, guess: Array) -> Array:
        effect, lam = self.parts[widest]
        others = tuple((e, v * (i != widest)) for i, (e, v) in enumerate(self.parts))
        deviation, found = np.sqrt(effect.variance(lam)), np.empty_like(guess)
        detail = _QUANTILE_GRID[0] * np.minimum(deviation, np.inf if effect.is_normal else 1)
        rest = UncertainPredictor(self.centre, others)
        for rows, nodes, weights in rest.grids(detail, *_QUANTILE_GRID[1:]):

            def cdf(x: Array, at: Array) -> Array:
                return np.asarray(effect.cdf(x[:, None] - nodes[at], lam[rows[at], None]) @ weights)  # noqa: B023

            found[rows] = invert(cdf, p, guess[rows], deviation[rows])
        return found


def average_mean(link: Link, predictor: UncertainPredictor) -> Array:
    """Give E g⁻¹(η): inf where it diverges, and NaN where η can reach a pole of g⁻¹.

    The identity, square-root and log links have closed forms, as has the probit with normal
    effects. The rest take quadrature, whose step follows the variance. Under an inverse link, if
    less than 0.1% of the distribution comes within a tenth of η of the pole, the rest is averaged.
    """
    if not predictor.parts:
        return np.asarray(link.inverse(predictor.centre))
    if link == Identity():
        return predictor.mean
    if link == Sqrt():
        return np.asarray(predictor.mean**2 + predictor.variance)
    if link == Log():
        factors = [effect.mean_exp(lam) for effect, lam in predictor.parts]
        return np.asarray(np.exp(predictor.centre) * np.prod(factors, axis=0))
    if link == Probit() and predictor.is_normal:
        return np.asarray(special.ndtr(predictor.centre / np.sqrt(1 + predictor.variance)))

    has_pole = link.has_pole
    detail = _POLE_GRID * np.abs(predictor.centre) if has_pole else _MEAN_GRID[0]
    means = np.empty_like(predictor.centre)
    for rows, nodes, weights in predictor.grids(detail, *_MEAN_GRID[1:]):
        if not has_pole:
            means[rows] = link.inverse(nodes) @ weights
            continue
        # Strictly there is no mean. Where the pole is far out in the tail, the rest has one.
        centre = predictor.centre[rows, None]
        fade = special.ndtr((nodes / centre - _POLE_FADE[0]) / _POLE_FADE[1])
        kept = fade * (nodes / centre > _POLE_GRID) * weights
        values = link.inverse(np.where(kept > 0, nodes, centre))
        share = kept.sum(axis=1)
        means[rows] = np.where(share > 1 - _POLE_SHARE, (values * kept).sum(axis=1) / share, np.nan)
    return means


def average_function(
    family: Response,
    function: Callable[[Array, Array, Sequence[Array]], Array],
    weights: Array,
    predictors: Sequence[UncertainPredictor],
) -> Array:
    """Average a `Quantity`'s function, where η and the parameters' predictors are independent."""
    eta, *others = predictors
    scores, shares = _rule(*_PARAMETER_GRID)
    choices = [
        list(zip(map(x.quantile, special.ndtr(scores)), shares, strict=True))
        if x.parts and x.variance.any()
        else [(x.centre, 1.0)]
        for x in others
    ]
    parts, places = [], []
    for rows, nodes, masses in eta.grids(*_MEAN_GRID):
        total = np.zeros(1)
        for choice in product(*choices):
            parameters = family.natural([values[..., rows, None] for values, _ in choice])
            mass = np.prod([share for _, share in choice]) * masses
            total = total + function(weights[rows, None], nodes, parameters) @ mass
        parts.append(total)
        places.append(rows)
    return np.concatenate(parts, axis=-1)[..., np.argsort(np.concatenate(places))]


def invert(
    cdf: Callable[[Array, Array], Array], p: float, guess: Array, step: Array, whole: bool = False
) -> Array:
    """Find for each row the least x, or the least `whole` x, at which `cdf(x, rows)` reaches p.

    It strides out from the guess until the answer is enclosed, and then takes secant steps on the
    probit scale (the Illinois rule).
    """
    size, target = len(guess), special.ndtri(p)
    ends = np.array([[-np.inf], [np.inf]]).repeat(size, axis=1)
    residuals, last_side = ends.copy(), np.full(size, -1)
    tolerance, stride = _ROOT_TOLERANCE * step, step.copy()
    x, rows = guess.copy(), np.flatnonzero(np.isfinite(guess + step))
    for _ in range(_ROOT_STEPS):
        if not len(rows):
            break
        residual = special.ndtri(np.clip(cdf(x[rows], rows), 0, 1)) - target
        side = (residual >= 0).astype(np.intp)
        residuals[1 - side, rows] *= np.where(side == last_side[rows], 0.5, 1)
        ends[side, rows], residuals[side, rows], last_side[rows] = x[rows], residual, side
        (low, high), (below, above) = ends[:, rows], residuals[:, rows]
        with np.errstate(all="ignore"):
            share = np.where(np.isfinite(above - below), below / (below - above), 0.5)
            outward = x[rows] + (1 - 2 * side) * stride[rows]
            trial = np.where(np.isfinite(high - low), low + share * (high - low), outward)
            if whole:
                trial = np.clip(np.rint(trial), low + 1, high - 1)
                is_done = high - low <= np.maximum(1, 4 * np.spacing(np.abs(x[rows])))
            else:
                is_done = (np.abs(residual) < _ROOT_TOLERANCE) | (high - low <= tolerance[rows])
        x[rows] = np.where(is_done, high if whole else x[rows], trial)
        x[rows[np.isnan(residual)]] = np.nan
        stride[rows] *= 2
        rows = rows[~is_done & np.isfinite(x[rows])]
    return np.where(np.isfinite(step), x, np.nan)


def _at_scores(effect: Effect, lam: Array, scores: Array) -> Array:
    if effect.is_normal:
        return np.asarray(np.sqrt(lam)[:, None] * scores)
    distinct, places = np.unique(lam, return_inverse=True)  # quantiles are slow, and λ is shared
    return effect.ppf(special.ndtr(scores), distinct[:, None])[places]


def _steepness(effect: Effect, lam: Array) -> Array:
    """Say how far an effect moves for one unit of normal score, in its longer tail."""
    values = _at_scores(effect, lam, np.array([-3.0, -2.0, 2.0, 3.0]))
    return np.asarray(np.maximum(values[:, 1] - values[:, 0], values[:, 3] - values[:, 2]))


def _affordable(rungs: Array) -> list[int]:
    """Give the nodes on each side of each effect, thinning the finest rules to fit the budget."""
    halves = np.where(rungs > 0, 2 ** (rungs / 2), 0)
    while np.prod(2 * halves + 1) > _MOST_NODES:
        halves[halves.argmax()] *= _THINNING
    return [int(np.ceil(half)) for half in halves]


def _rule(half: int, reach: float) -> tuple[Array, Array]:
    scores = np.arange(-half, half + 1) * reach / max(half, 1)
    weights = np.exp(-0.5 * scores**2)
    return scores, weights / weights.sum()
