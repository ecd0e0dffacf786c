"""Newton's method with a safeguard, and the record of what it did.

Scores are analytic. The information is the difference of scores, taken for a whole batch of θ in
one call. Where that is cheap it is measured at every step; elsewhere BFGS carries it between
measurements. Convergence is always judged on a measured information.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hglm._support.typing import Array

MOST_ITERATIONS = 200
ROUNDING = 1e-11  # the relative error of a log-likelihood that is summed over many rows
_CONVERGED = 1e-5  # twice the gain that is left: the estimates are within 0.003 standard errors
_FLAT = 1e-9  # curvature, in working units
_MOST_CRAWLS = 6
_RUNAWAY = 1e3  # working units; no finite maximum lies this far out
_SADDLE = 1e-4  # upward curvature that is more than rounding
_STALLED = "no step improves the likelihood as its gradient promises"


class Objective(ABC):
    """A log-likelihood of free parameters that are of order one."""

    slack = 0.0  # how far the value may fall along a step that the score says is uphill
    difference_step = 1e-3  # in standard errors
    n_coefficients = 0  # the first values of θ, whose information is known, if only roughly
    knows_exactly = True  # whether `coefficient_information` is −∂²ℓ/∂β² itself
    coarse: Objective | None = None  # a cheaper likelihood with all but the same curvature

    @property
    def batch_size(self) -> int:
        """How many θ cost little more than one."""
        return 1

    @abstractmethod
    def evaluate(self, theta: Array, *, score: bool = True) -> tuple[Array, Array]:
        """Give the values (B,), −inf where θ is not valid, and the scores (size, B)."""

    def coefficient_information(self, theta: Array) -> Array:
        """Give the coefficients' block of the information, as (B, p, p), at little cost."""
        return np.zeros((theta.shape[1], 0, 0))

    def guess_information(self, theta: Array) -> Array | None:
        """Guess the whole information, just after `evaluate`, if that beats measuring it."""
        return None


@dataclass(frozen=True)
class Optimum:
    """Where a search ended, and how."""

    theta: Array
    value: float
    score: Array
    information: Array
    converged: bool
    iterations: int
    message: str

    @property
    def is_stalled(self) -> bool:
        """Whether the value and the score disagreed, as they do under too coarse a rule."""
        return self.message == _STALLED


def maximise(
    objective: Objective,
    start: Array,
    information: Array | None = None,
    *,
    rough: float | None = None,
    maxiter: int = MOST_ITERATIONS,
    report: Callable[[float], None] = lambda value: None,
) -> Optimum:
    """Maximise from `start`, with a guess at the information there if one is at hand.

    With `rough`, stop as soon as twice the gain left looks smaller than that, and check nothing.
    """
    with np.errstate(all="ignore"):
        search = _Search(objective, start, information)
        tolerance = rough or (1e-13 if search.is_cheap else 0.1 * _CONVERGED)
        message, iteration = f"it stopped at the limit of {maxiter} iterations", 0
        while iteration < maxiter and np.isfinite(search.value):
            step, gain = _propose(search.information, search.score, search.radius)
            if np.abs(search.theta).max(initial=0) > _RUNAWAY:
                message = "an estimate grows without bound"
                break
            if search.crawls >= _MOST_CRAWLS:
                message = _STALLED
                break
            is_near = gain < tolerance or (not search.is_measured and search.is_slight(step, gain))
            if not is_near and search.advance(step, gain):
                iteration += 1
                report(search.value)
            elif rough and is_near:
                message = "it stopped near the maximum, as asked"
                break
            elif search.is_measured:
                message = _STALLED
                break
            else:
                search.measure(exact=True)
        if not np.isfinite(search.value):
            message = "the likelihood is not finite at the starting values"
        converged = not rough and np.isfinite(search.value) and search.finish()
    return Optimum(
        search.theta,
        search.value,
        search.score,
        search.information,
        bool(converged),
        iteration,
        "converged" if converged else message,
    )


def measure_information(
    objective: Objective, theta: Array, score: Array, guide: Array | None, *, exact: bool = True
) -> Array:
    """Differentiate the score, with steps scaled by `guide`, a guess at the answer.

    The block that the objective knows is not differentiated, if it is exact or need not be.
    """
    size, known = len(theta), np.zeros((0, 0))
    if guide is None or not exact or objective.knows_exactly:
        known = objective.coefficient_information(theta[:, None])[0]
        if not np.isfinite(known).all():
            known = np.eye(len(known))
    p = len(known)
    guide = 100 * np.eye(size) if guide is None else guide
    curvatures, axes = np.linalg.eigh(guide[p:, p:])
    widths = 1 / np.sqrt(np.maximum(np.abs(curvatures), 1))
    directions = np.vstack([np.zeros((p, size - p)), axes * widths])

    slopes = _directional_slopes(objective, theta, score, directions)
    # Symmetrise where each direction has a curvature near one, so that none drowns another.
    whitened, back = -directions.T @ slopes, axes / widths
    information = np.empty((size, size))
    information[:p, :p] = known
    information[p:, p:] = back @ (0.5 * (whitened + whitened.T)) @ back.T
    information[:p, p:] = -slopes[:p] @ back.T
    information[p:, :p] = information[:p, p:].T
    return information if np.isfinite(information).all() else np.full((size, size), np.nan)


def _directional_slopes(
    objective: Objective, theta: Array, score: Array, directions: Array
) -> Array:
    count, step = directions.shape[1], objective.difference_step
    if count == 0:
        return directions
    if objective.coarse is not None:
        objective = objective.coarse
        score = objective.evaluate(theta[:, None])[1][:, 0]
    if objective.batch_size < 2 * count:
        step /= 10
        values, ahead = objective.evaluate(theta[:, None] + step * directions)
        slopes = (ahead - score[:, None]) / step
    else:
        values, both = objective.evaluate(
            theta[:, None] + step * np.hstack([directions, -directions])
        )
        slopes = (both[:, :count] - both[:, count:]) / (2 * step)
    return np.asarray(slopes if np.isfinite(values).all() else slopes * np.nan)


def _propose(information: Array, score: Array, radius: float) -> tuple[Array, float]:
    """Give an uphill Newton step, no longer than `radius` on any axis, and its gain."""
    curvatures, axes = np.linalg.eigh(information)
    slopes = axes.T @ score
    sizes = np.maximum(np.abs(curvatures), _FLAT)
    # The score vanishes at a zero variance even where that is a minimum, so push off saddles.
    push = np.where(curvatures < -_SADDLE, 0.3 / np.sqrt(sizes), 0)
    lengths = np.minimum(np.maximum(np.abs(slopes) / sizes, push), radius)
    gain = np.abs(slopes) @ lengths + sizes @ np.where(push > 0, lengths, 0) ** 2
    return axes @ np.copysign(lengths, slopes), float(gain)


class _Search:
    def __init__(self, objective: Objective, start: Array, information: Array | None) -> None:
        self.objective, self.theta, self.radius = objective, start, 1.0
        self.value, self.score = self._at(start)
        self.is_cheap = objective.batch_size >= 2 * len(start)
        self.information = np.eye(len(start)) if information is None else information
        self._has_guide = information is not None
        self._measured_at: Array | None = None  # the θ of the last exact measurement
        self._is_valid = False  # whether that measurement was finite
        self.crawls = 0  # steps that had to be cut to almost nothing
        self._gains: list[float] = []
        if information is None and np.isfinite(self.value):
            guess = None if self.is_cheap else objective.guess_information(start)
            if guess is not None and np.isfinite(guess).all():
                self.information, self._has_guide = guess, True
            else:
                self.measure(exact=False)

    @property
    def is_measured(self) -> bool:
        """Whether the information was measured here, or near enough to be the same."""
        if self._measured_at is None:
            return False
        moved = self.theta - self._measured_at
        return not moved.any() or self.is_slight(
            moved / 2, abs(moved @ self.information @ moved) / 4
        )

    def is_slight(self, step: Array, gain: float) -> bool:
        """Say whether a step changes the information by too little to pay for measuring again."""
        if self.is_cheap:
            return False
        # The information varies on the scale of θ itself, however small its standard errors are.
        scales = np.clip(np.abs(self.theta), 0.02, 1)
        scales[: self.objective.n_coefficients] = 1
        return gain < 0.1 * _CONVERGED or (
            gain < 0.05 and bool(np.all(np.abs(step) < 4e-4 * scales))
        )

    def measure(self, *, exact: bool) -> None:
        guide = self.information if self._has_guide else None
        measured = measure_information(self.objective, self.theta, self.score, guide, exact=exact)
        self._is_valid = bool(np.isfinite(measured).all())
        if self._is_valid:
            self.information = measured
        if guide is not None and (exact or self.objective.knows_exactly):
            self._measured_at = self.theta
        self._has_guide, self._gains = True, []

    def advance(self, step: Array, gain: float) -> bool:
        """Move along the step as far as pays, and say whether any distance did."""
        slack = self.objective.slack + ROUNDING * (1 + abs(self.value))
        fraction = 1.0
        for _ in range(4 if gain < _CONVERGED else 20):
            value, score = self._at(self.theta + fraction * step)
            rise = value - self.value
            # Where the value is too noisy to show a rise, the mean of the two slopes decides.
            if rise > slack or (rise > -slack and (self.score + score) @ step > 0):
                break
            slope = fraction * (self.score @ step)
            best = 0.5 * slope / (slope - rise) if np.isfinite(rise) and rise < slope else 0.25
            fraction *= min(max(best, 0.1), 0.5)
        else:
            return False
        self.crawls += fraction < 0.003
        step, change = fraction * step, self.score - score
        length = float(np.linalg.norm(step))
        self.radius = max(self.radius, 2 * length) if fraction == 1 else max(length, 0.1)
        self.theta, self.value, self.score = self.theta + step, value, score
        self._update(step, change, gain)
        return True

    def finish(self) -> bool:
        """Take the last small Newton step, and say whether this is a maximum."""
        if not self.is_measured:
            self.measure(exact=True)
        curvatures, axes = np.linalg.eigh(self.information)
        slopes = axes.T @ self.score
        lengths = np.clip(slopes / np.maximum(np.abs(curvatures), _FLAT), -1, 1)
        gain = slopes @ lengths
        if not (self._is_valid and gain < _CONVERGED and np.all(curvatures > -100 * _SADDLE)):
            return False
        if gain > (1e-12 if self.is_cheap else 1e-8):
            theta = self.theta + axes @ np.where(curvatures > _SADDLE, lengths, 0)
            value, score = self._at(theta)
            if value > self.value - _CONVERGED - self.objective.slack:
                self.theta, self.value, self.score = theta, value, score
        return True

    def _update(self, step: Array, change: Array, gain: float) -> None:
        self._gains.append(gain)
        is_slow = len(self._gains) > 3 and gain > 0.1 * self._gains[-4]
        if self.is_cheap:
            self.measure(exact=True)
        elif is_slow or step @ change <= 0:
            self.measure(exact=gain < 1)
        elif not self.is_measured:
            curvatures, axes = np.linalg.eigh(self.information)
            positive = (axes * np.maximum(np.abs(curvatures), _FLAT)) @ axes.T
            pushed = positive @ step
            self.information = (
                positive
                - np.outer(pushed, pushed) / (step @ pushed)
                + np.outer(change, change) / (step @ change)
            )

    def _at(self, theta: Array) -> tuple[float, Array]:
        value, score = self.objective.evaluate(theta[:, None])
        return float(value[0]), score[:, 0]
