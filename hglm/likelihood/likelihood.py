"""What every marginal likelihood offers, whatever its method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from hglm._support.threads import map_threads
from hglm._support.typing import Array
from hglm.design.parameters import ModelParameters
from hglm.numerics.optimize import Objective
from hglm.numerics.profile import BestCoefficients, NumericalProfile, Profile

Result = TypeVar("Result")

_BATCH_WORK = 150_000  # numbers in one batch: enough to hide Python, few enough for the cache
_MOST_ROWS_SIDE_BY_SIDE = 400_000  # past this, a θ for each thread takes too much memory
CALL_SECONDS = 1e-3  # what Python takes for a batch of any size
_LEAST_BATCH = 8  # NumPy is slow along a shorter last axis than this


def batch_size(work: int) -> int:
    """How many members to put in one batch, when each takes this many numbers."""
    size = _BATCH_WORK // max(work, 1)
    return size if size >= _LEAST_BATCH else 1


class Likelihood(Objective, ABC):
    """ℓ(θ), its score and the information in the coefficients, for any batch of working θ.

    A subclass works on one chunk of the batch at a time. `follow` tells it that the chunk is a
    single step of a search, and so a good place to start the next from.
    """

    knows_exactly = False
    has_closed_profile = False  # whether `profile` costs no more than `evaluate`
    is_by_louis = False  # whether `exact_information` comes from Louis' identity under a rule
    nanoseconds = 50.0  # that one number of `work` takes
    _last: tuple[Array, Array, Array] | None = None  # a search often asks for one θ twice

    def __init__(self, parameters: ModelParameters, work: int, n_rows: int = 0) -> None:
        self.parameters, self.n_coefficients = parameters, parameters.n_coefficients
        self.work = work  # roughly how many numbers one θ takes
        self.n_rows = n_rows  # of the table, where it is in this process

    @property
    def batch_size(self) -> int:
        return batch_size(self.work)

    @property
    def seconds(self) -> float:
        """Roughly what one value of a batch takes on a core. No clock is read, so seeds repeat."""
        return 1e-9 * self.nanoseconds * self.work + CALL_SECONDS / self.batch_size

    def sizes(self, theta: Array) -> Array:
        return self.parameters.sizes(theta)

    def evaluate(self, theta: Array, *, score: bool = True) -> tuple[Array, Array]:
        """Give ℓ as (B,), −inf where θ is not valid, and its score as (size, B) or empty."""
        follow, last = theta.shape[1] == 1, self._last
        if last is not None and np.array_equal(last[0], theta):
            return last[1].copy(), last[2].copy() if score else theta[:0]
        parts = self._in_chunks(lambda chunk: self._evaluate(chunk, score, follow), theta)
        value = np.concatenate([value for value, _ in parts])
        scores = np.concatenate([slope for _, slope in parts], axis=1) if score else theta[:0]
        value = _if_valid(value, scores)
        if follow and score:
            self._last = theta.copy(), value.copy(), scores.copy()
        return value, scores

    def coefficient_information(self, theta: Array) -> Array:
        """Give the h-information's Schur complement for the coefficients, as (B, p, p)."""
        return np.concatenate(self._in_chunks(self._coefficient_information, theta))

    def profile(self, theta: Array, *, reml: bool) -> Profile:
        """Maximise or integrate the coefficients out, starting from those of this θ."""
        return NumericalProfile(self, theta, self.parameters.log_volume, reml)

    def near_best(self, theta: Array, rough: float) -> tuple[Array, Array, Array, Array]:
        """Move each β of a batch to within `rough` standard errors of its best.

        Give θ, and ℓ with its score and information in the coefficients there.
        """
        best = BestCoefficients.find(self, theta, rough)
        return best.position, best.value, best.score[: self.n_coefficients], best.information

    def effective_size(self, theta: Array) -> float | None:
        """Give the least effective sample size of any block at one θ, if this method samples."""
        return None

    def remainder(self) -> Array:
        """Estimate what a series for ℓ leaves out, as rows of a value followed by its slopes.

        The first two rows are biases. The others are independent errors.
        """
        return np.zeros((2, 1 + self.parameters.size))

    def _informed_by(
        self, function: Callable[[Array], tuple[Array, Array, Array]], theta: Array
    ) -> tuple[Array, Array, Array]:
        """Give `informed` from a function that gives it for one chunk."""
        values, scores, guides = zip(*self._in_chunks(function, theta), strict=True)
        value, score = np.concatenate(values), np.hstack(scores)
        return _if_valid(value, score), score, np.concatenate(guides)

    def _in_chunks(self, function: Callable[[Array], Result], theta: Array) -> list[Result]:
        size = self.batch_size
        chunks = [theta[:, start : start + size] for start in range(0, theta.shape[1], size)]
        with np.errstate(all="ignore"):
            if self.n_rows > _MOST_ROWS_SIDE_BY_SIDE:
                return [function(chunk) for chunk in chunks]
            return map_threads(function, chunks)

    @abstractmethod
    def _evaluate(self, theta: Array, score: bool, follow: bool) -> tuple[Array, Array]:
        """Give ℓ and, if asked, its score; any array will do in its place otherwise."""

    @abstractmethod
    def _coefficient_information(self, theta: Array) -> Array: ...


def _if_valid(value: Array, score: Array) -> Array:
    return np.where(np.isfinite(value) & np.isfinite(score).all(axis=0), value, -np.inf)


class Reordered(Likelihood):
    """A likelihood whose θ is `theta[order]`. The coefficients stay first."""

    def __init__(self, likelihood: Likelihood, order: Array, parameters: ModelParameters) -> None:
        super().__init__(parameters, likelihood.work, likelihood.n_rows)
        self._likelihood, self._order = likelihood, order
        self.take_traits(likelihood)
        self.nanoseconds = likelihood.nanoseconds
        if isinstance(likelihood.coarse, Likelihood):
            self.coarse = Reordered(likelihood.coarse, order, parameters)

    @property
    def batch_size(self) -> int:
        return self._likelihood.batch_size

    def effective_size(self, theta: Array) -> float | None:
        return self._likelihood.effective_size(theta[self._order])

    def remainder(self) -> Array:
        return self._likelihood.remainder()[:, np.append(0, 1 + np.argsort(self._order))]

    def _evaluate(self, theta: Array, score: bool, follow: bool) -> tuple[Array, Array]:
        value, slope = self._likelihood._evaluate(theta[self._order], score, follow)
        return value, slope[np.argsort(self._order)]

    def _coefficient_information(self, theta: Array) -> Array:
        return self._likelihood._coefficient_information(theta[self._order])
