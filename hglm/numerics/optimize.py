"""Newton's method with a safeguard, and the record of what it did.

Scores are analytic. So is the information, where the objective has it; otherwise it is the
difference of scores, taken for a whole batch of θ in one call. Where that is costly, the steps use
a guide such as the average information, which secants correct. Convergence is always judged on
the observed information.

A small model differences its score. A large one avoids that where it can:

- One grouping of normal effects, by quadrature, has Louis' identity for the steps and the standard
  errors. Only a parameter of the family, such as φ, is differenced.
- A linear mixed model steps by the average information. Its observed information has a closed form
  for one term under maximum likelihood, and is otherwise differenced in the dispersions.
- Expectation propagation has its observed information in closed form, for a modest number of
  normal effects. Otherwise it steps, as Laplace does, by the average information of the working
  linear model, and the score is differenced once, at the end.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hglm._support.typing import Array

MOST_ITERATIONS = 200
ROUNDING = 1e-11  # the relative error of a log-likelihood that is summed over many rows
_STALLED = "no step improves the likelihood as its gradient promises"

# Stopping. A step's gain is twice the rise of ℓ that it promises: its squared length, in
# standard errors.
_CONVERGED = 1e-5  # the estimates are then within 0.003 standard errors
_STOP, _STOP_IF_CHEAP = 0.1 * _CONVERGED, 1e-13  # aim past that; to rounding if steps cost little
_POLISH, _POLISH_IF_CHEAP = 1e-8, 1e-12  # a last step that gains less is not worth evaluating
_LAST_GAIN = 0.01  # an information that is right to 0.1% then leaves 1e-4 standard errors
_LEVEL_GAIN, _LONG_STEP = 1e-7, 0.3  # so little from so long a step: ℓ has reached its limit
_RUNAWAY = 1e3  # working units; no finite maximum lies this far out
_TINY_STEP, _MOST_TINY_STEPS = 0.003, 6  # so many steps cut to this share mean a stalled search
# Curvature, in working units
_LEAST_CURVATURE = 1e-9  # keeps the step along a flat direction finite
_SADDLE, _NO_MAXIMUM = 1e-4, 1e-2  # upward: more than rounding, and more than differencing error
_SADDLE_STEP = 0.3  # standard errors: far enough off a saddle for the score to lead on
# Towards a maximum at infinity, Newton's steps are all alike, and each leaves 1/e of the gain.
_ALIKE, _TAIL_GAIN, _TAIL_STRIDE = 0.1, 0.01, 4  # steps so alike that gain so little go in fours
# Line search
_BACKTRACKS, _BACKTRACKS_IF_CONVERGED = 20, 4  # at the maximum, more would only chase rounding
_DEEPEST_CUT, _BLIND_CUT, _MILDEST_CUT = 0.1, 0.25, 0.5  # shares that one backtrack leaves
_LEAST_RADIUS = 0.1  # working units, so that one bad step does not slow all that follow
# Measuring the information
_FIRST_GUIDE = 100  # with nothing to go by, take each standard error to be 0.1
_FORWARD_SHORTENING = 10  # a forward difference has an error of first order in its step
_SLIGHT_GAIN, _SLIGHT_STEP = 0.05, 4e-4  # a move, relative to θ, that leaves it as it was
_LEAST_SCALE = 0.02  # that a dispersion near zero counts as, for that purpose
_WINDOW, _PROGRESS = 4, 0.1  # measure again unless so many BFGS steps cut the gain to this share


class Objective(ABC):
    """A log-likelihood of free parameters that are of order one."""

    noise = 0.0  # how far the value may fall along a step that the score says is uphill
    score_error = 0.0  # in standard errors, where the score comes from an unfinished iteration
    difference_step = 1e-3  # in standard errors
    n_coefficients = 0  # the first values of θ, whose information is known, if only roughly
    knows_exactly = True  # whether `coefficient_information` is −∂²ℓ/∂β² itself
    has_information = False  # whether `exact_information` is the whole, and comes with the score
    coarse: Objective | None = None  # a cheaper likelihood with all but the same curvature

    @property
    def batch_size(self) -> int:
        """How many θ cost little more than one."""
        return 1

    def sizes(self, theta: Array) -> Array:
        """Give the move of each value over which the information may change by its own size."""
        return np.where(np.arange(len(theta)) < self.n_coefficients, 1, np.abs(theta))

    def take_traits(self, other: Objective) -> None:
        """Be as exact as another objective, on which this one is built."""
        self.noise, self.score_error = other.noise, other.score_error
        self.difference_step, self.knows_exactly = other.difference_step, other.knows_exactly

    @abstractmethod
    def evaluate(self, theta: Array, *, score: bool = True) -> tuple[Array, Array]:
        """Give the values (B,), −inf where θ is not valid, and the scores (size, B)."""

    def coefficient_information(self, theta: Array) -> Array:
        """Give the coefficients' block of the information, as (B, p, p), at little cost."""
        return np.zeros((theta.shape[1], 0, 0))

    def informed(self, theta: Array) -> tuple[Array, Array, Array]:
        """Evaluate for a rough search in β, which uses only the coefficients' rows of the score.

        Add a guide to I_ββ if one pass gives it, else NaN.
        """
        blank = np.full((theta.shape[1], self.n_coefficients, self.n_coefficients), np.nan)
        return *self.evaluate(theta), blank

    def step_to(self, theta: Array) -> tuple[Array, Array]:
        """Evaluate at one θ, as (size, 1), whose information a search is likely to want next."""
        return self.evaluate(theta)

    def exact_information(self, theta: Array) -> Array:
        """Give as large a leading block of the information at one θ as needs no differences."""
        return (
            self.coefficient_information(theta[:, None])[0]
            if self.knows_exactly
            else np.zeros((0, 0))
        )

    def known_curvature(self, theta: Array, score: Array) -> tuple[Array, float] | None:
        """Give a direction d with d′·information·d, if that needs no difference."""
        return None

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
        tolerance = rough or (_STOP_IF_CHEAP if search.is_cheap else _STOP)
        message, iteration = f"it stopped at the limit of {maxiter} iterations", 0
        while iteration < maxiter and np.isfinite(search.value):
            step, gain = _propose(search.information, search.score, search.trust_radius)
            if np.abs(search.theta).max(initial=0) > _RUNAWAY:
                message = "an estimate grows without bound"
                break
            if search.tiny_steps >= _MOST_TINY_STEPS:
                message = _STALLED
                break
            is_near = gain < tolerance or (not search.is_measured and search.is_slight(step, gain))
            is_near |= search.is_last(step, gain)
            is_near |= gain < _LEVEL_GAIN and float(np.linalg.norm(step)) > _LONG_STEP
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
    objective: Objective,
    theta: Array,
    score: Array,
    guide: Array | None,
    known: Array | None = None,
) -> Array:
    """Differentiate the score, with steps scaled by `guide`, a guess at the answer.

    A leading block that is `known`, by default the objective's exact one, is not differentiated.
    """
    size, known = len(theta), objective.exact_information(theta) if known is None else known
    if len(known) == size and objective.has_information:
        return known
    if not np.isfinite(known).all():
        known = np.eye(len(known))
    p = len(known)
    guide = _FIRST_GUIDE * np.eye(size) if guide is None else guide
    curvatures, axes = np.linalg.eigh(guide[p:, p:])
    widths = 1 / np.sqrt(np.maximum(np.abs(curvatures), 1))
    directions = np.vstack([np.zeros((p, size - p)), axes * widths])

    if not p and (along := objective.known_curvature(theta, score)):
        return _with_known_curvature(objective, theta, score, directions, *along)
    slopes = _directional_slopes(objective, theta, score, directions)
    # Symmetrise where each direction has a curvature near one, so that none drowns another.
    whitened, back = -directions.T @ slopes, axes / widths
    information = np.empty((size, size))
    information[:p, :p] = known
    information[p:, p:] = back @ (0.5 * (whitened + whitened.T)) @ back.T
    information[:p, p:] = -slopes[:p] @ back.T
    information[p:, :p] = information[:p, p:].T
    return information if np.isfinite(information).all() else np.full((size, size), np.nan)


def _with_known_curvature(
    objective: Objective, theta: Array, score: Array, axes: Array, along: Array, curvature: float
) -> Array:
    """Put `along` in place of the axis most like it. The other axes' slopes give its row."""
    coordinates = np.linalg.solve(axes, along)
    length, others = np.linalg.norm(coordinates), np.delete(axes, np.abs(coordinates).argmax(), 1)
    directions = np.column_stack([others, along / length])
    columns = -directions.T @ _directional_slopes(objective, theta, score, others)
    whitened = np.column_stack([columns, np.append(columns[-1], curvature / length**2)])
    back = np.linalg.inv(directions)
    return np.asarray(back.T @ (0.5 * (whitened + whitened.T)) @ back)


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
        step /= _FORWARD_SHORTENING
        values, ahead = objective.evaluate(theta[:, None] + step * directions)
        slopes = (ahead - score[:, None]) / step
    else:
        values, both = objective.evaluate(
            theta[:, None] + step * np.hstack([directions, -directions])
        )
        slopes = (both[:, :count] - both[:, count:]) / (2 * step)
    return np.asarray(slopes if np.isfinite(values).all() else slopes * np.nan)


def _propose(information: Array, score: Array, trust_radius: float) -> tuple[Array, float]:
    """Give an uphill Newton step, no longer than `trust_radius` on any axis, and its gain."""
    curvatures, axes = np.linalg.eigh(information)
    slopes = axes.T @ score
    sizes = np.maximum(np.abs(curvatures), _LEAST_CURVATURE)
    # The score vanishes at a zero variance even where that is a minimum, so step off saddles.
    escape = np.where(curvatures < -_SADDLE, _SADDLE_STEP / np.sqrt(sizes), 0)
    lengths = np.minimum(np.maximum(np.abs(slopes) / sizes, escape), trust_radius)
    gain = np.abs(slopes) @ lengths + sizes @ np.where(escape > 0, lengths, 0) ** 2
    return axes @ np.copysign(lengths, slopes), float(gain)


def _positive(information: Array) -> Array:
    curvatures, axes = np.linalg.eigh(information)
    return np.asarray((axes * np.maximum(np.abs(curvatures), _LEAST_CURVATURE)) @ axes.T)


class _Search:
    def __init__(self, objective: Objective, start: Array, information: Array | None) -> None:
        self.objective, self.theta, self.trust_radius = objective, start, 1.0
        self.value, self.score = self._at(start, is_informed=information is not None)
        self.is_cheap = objective.batch_size >= 2 * len(start)
        self.information = np.eye(len(start)) if information is None else information
        self._has_guide = information is not None
        self._measured_at: Array | None = None  # the θ of the last exact measurement
        self._is_valid = False  # whether that measurement was finite
        self.tiny_steps = 0  # steps that had to be cut to almost nothing
        self._gains: list[float] = []
        self._proposed = np.zeros(len(start))  # the last Newton step
        self._guess: Array | None = None  # the objective's own, at this θ
        if information is None and np.isfinite(self.value):
            if (guess := self._new_guess()) is None:
                self.measure(exact=False)
            else:
                self.information, self._has_guide = guess, True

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
        scales = np.clip(self.objective.sizes(self.theta), _LEAST_SCALE, 1)
        return gain < _STOP or (
            gain < _SLIGHT_GAIN and bool(np.all(np.abs(step) < _SLIGHT_STEP * scales))
        )

    def is_last(self, step: Array, gain: float) -> bool:
        """Say whether ℓ is so nearly quadratic along a Newton step that its end needs no check."""
        is_long = float(np.abs(step).max(initial=0)) > _SLIGHT_STEP
        return self.is_measured and not is_long and gain < _LAST_GAIN and self.is_slight(step, gain)

    def measure(self, *, exact: bool) -> None:
        guide = self.information if self._has_guide else None
        known = self.objective.exact_information(self.theta)
        if not len(known) and (guide is None or not exact):
            known = self.objective.coefficient_information(self.theta[:, None])[0]
        measured = measure_information(self.objective, self.theta, self.score, guide, known)
        self._is_valid = bool(np.isfinite(measured).all())
        if self._is_valid:
            self.information = measured
        is_whole = len(known) == len(self.theta) and self.objective.has_information
        if is_whole or (guide is not None and (exact or self.objective.knows_exactly)):
            self._measured_at = self.theta
        self._has_guide, self._gains = True, []

    def advance(self, step: Array, gain: float) -> bool:
        """Move along the step as far as pays, and say whether any distance did."""
        noise = self.objective.noise + ROUNDING * (1 + abs(self.value))
        size, turn = np.linalg.norm(step), np.linalg.norm(step - self._proposed)
        is_tail = gain < _TAIL_GAIN and size > _LONG_STEP and turn < _ALIKE * size
        fraction, self._proposed = _TAIL_STRIDE if is_tail else 1.0, step
        for _ in range(_BACKTRACKS_IF_CONVERGED if gain < _CONVERGED else _BACKTRACKS):
            value, score = self._at(self.theta + fraction * step)
            rise = value - self.value
            # Where the value is too noisy to show a rise, the mean of the two slopes decides.
            if rise > noise or (rise > -noise and (self.score + score) @ step > 0):
                break
            slope = fraction * (self.score @ step)
            has_peak = np.isfinite(rise) and rise < slope  # the parabola through what is known
            best = 0.5 * slope / (slope - rise) if has_peak else _BLIND_CUT
            fraction *= min(max(best, _DEEPEST_CUT), _MILDEST_CUT)
        else:
            return False
        self.tiny_steps += fraction < _TINY_STEP
        step, change = fraction * step, self.score - score
        length = float(np.linalg.norm(step))
        self.trust_radius = (
            max(self.trust_radius, 2 * length) if fraction >= 1 else max(length, _LEAST_RADIUS)
        )
        self.theta, self.value, self.score = self.theta + step, value, score
        self._update(step, change, gain)
        return True

    def finish(self) -> bool:
        """Take the last small Newton step, and say whether this is a maximum."""
        if not self.is_measured:
            self.measure(exact=True)
        curvatures, axes = np.linalg.eigh(self.information)
        slopes = axes.T @ self.score
        lengths = np.clip(slopes / np.maximum(np.abs(curvatures), _LEAST_CURVATURE), -1, 1)
        gain = slopes @ lengths
        if not (self._is_valid and np.all(curvatures > -_NO_MAXIMUM)):
            return False
        step = axes @ np.where(curvatures > _SADDLE, lengths, 0)
        if self.is_last(step, gain):
            self.theta, self.value = self.theta + step, self.value + 0.5 * gain
            self.score = self.score - self.information @ step
            return True
        if not gain < _CONVERGED:
            return False
        if gain > (_POLISH_IF_CHEAP if self.is_cheap else _POLISH):
            theta = self.theta + step
            value, score = self._at(theta, is_informed=True)
            if value > self.value - _CONVERGED - self.objective.noise:
                self.theta, self.value, self.score = theta, value, score
        return True

    def _update(self, step: Array, change: Array, gain: float) -> None:
        self._gains.append(gain)
        is_slow = len(self._gains) >= _WINDOW and gain > _PROGRESS * self._gains[-_WINDOW]
        before, after = self._guess, self._new_guess()
        if self.is_cheap or self.objective.has_information:
            self.measure(exact=True)
        elif is_slow or (step @ change <= 0 and after is None):
            self.measure(exact=gain < 1)
        elif self.is_measured:
            return
        elif before is not None and after is not None:
            # Follow the guess, and learn what it lacks from the step by the DFP update, as NL2SOL
            # does (Dennis, Gay and Welsch, 1981). A long step says nothing of that.
            lack, along = self.information - before, _positive(after) @ step
            miss = change - (lack + 0.5 * (before + after)) @ step
            along /= along @ step
            lack += np.outer(miss, along) + np.outer(along, miss)
            lack -= (miss @ step) * np.outer(along, along)
            self.information = after + lack * (np.abs(step).max() < _LONG_STEP)
        elif step @ change > 0:  # the BFGS update
            positive = _positive(self.information)
            predicted = positive @ step
            self.information = (
                positive
                - np.outer(predicted, predicted) / (step @ predicted)
                + np.outer(change, change) / (step @ change)
            )

    def _new_guess(self) -> Array | None:
        is_wanted = not (self.is_cheap or self.objective.has_information)
        guess = self.objective.guess_information(self.theta) if is_wanted else None
        self._guess = guess if guess is not None and np.isfinite(guess).all() else None
        return self._guess

    def _at(self, theta: Array, *, is_informed: bool = False) -> tuple[float, Array]:
        evaluate = self.objective.evaluate if is_informed else self.objective.step_to
        value, score = evaluate(theta[:, None])
        return float(value[0]), score[:, 0]
