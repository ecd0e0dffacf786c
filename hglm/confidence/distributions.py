"""What the constructions return: a joint h-confidence and its two marginal distributions."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hglm._support import limits
from hglm._support.typing import Array
from hglm.errors import LimitError, ModelError

Size: TypeAlias = int | tuple[int, ...] | None
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None


class ConfidenceDistribution:
    """The confidence distribution of one unknown, with the methods of a frozen SciPy distribution.

    It also has `confidence_curve`, which is |1 − 2 cdf(x)|. Arguments may be arrays.
    """

    def __init__(self, name: str, distribution: Any) -> None:
        self.name, self._distribution = name, distribution

    def pdf(self, x: ArrayLike) -> Any:
        """Return the confidence density."""
        return self._at("pdf", x)

    def logpdf(self, x: ArrayLike) -> Any:
        """Return the log of the confidence density."""
        return self._at("logpdf", x)

    def cdf(self, x: ArrayLike) -> Any:
        """Return the confidence that the unknown is at most `x`."""
        return self._at("cdf", x)

    def logcdf(self, x: ArrayLike) -> Any:
        """Return the log of `cdf`."""
        return self._at("logcdf", x)

    def sf(self, x: ArrayLike) -> Any:
        """Return the confidence that the unknown is above `x`."""
        return self._at("sf", x)

    def logsf(self, x: ArrayLike) -> Any:
        """Return the log of `sf`."""
        return self._at("logsf", x)

    def ppf(self, q: ArrayLike) -> Any:
        """Return the quantile: the inverse of `cdf`."""
        return self._at("ppf", q)

    def isf(self, q: ArrayLike) -> Any:
        """Return the inverse of `sf`."""
        return self._at("isf", q)

    def interval(self, confidence: ArrayLike = 0.95) -> tuple[Any, Any]:
        """Return the confidence limits that hold this much confidence, with equal tails."""
        level = np.asarray(confidence, float)
        if not ((level >= 0) & (level <= 1)).all():
            raise ModelError(f"confidence must be from 0 to 1, such as 0.95; got {level}.")
        return self.ppf((1 - level) / 2), self.isf((1 - level) / 2)

    def confidence_curve(self, x: ArrayLike) -> Any:
        """Return |1 − 2 cdf(x)|, the level of the interval that ends at `x`."""
        return np.abs(1 - 2 * self.cdf(x))

    def support(self) -> Any:
        """Return the ends of the unknown's range."""
        return self._distribution.support()

    def median(self) -> Any:
        """Return the median, which is as likely to fall above the unknown as below it."""
        return self.ppf(0.5)

    def mean(self) -> Any:
        """Return the mean, which in a small sample may be infinite."""
        return self._distribution.mean()

    def var(self) -> Any:
        """Return the variance, which in a small sample may be infinite."""
        return self._distribution.var()

    def std(self) -> Any:
        """Return the standard deviation."""
        return self._distribution.std()

    def moment(self, order: int) -> Any:
        """Return a moment about zero."""
        return self._distribution.moment(order)

    def expect(self, func: Callable[[float], float] | None = None, **options: Any) -> Any:
        """Return the mean of a function of the unknown, with the options of SciPy's ``expect``."""
        return self._distribution.expect(func, **options)

    def rvs(self, size: Size = None, random_state: Seed = None) -> Any:
        """Draw values. NumPy's global random state is never used."""
        return self._distribution.rvs(size=size, random_state=_generator(size, random_state))

    def __repr__(self) -> str:
        median = self.median()
        if np.ndim(median):
            return f"<{self.name}: confidence distributions of shape {np.shape(median)}>"
        low, high = self.interval(0.95)
        return f"<{self.name}: median {median:.4g}, 95% interval ({low:.4g}, {high:.4g})>"

    def _at(self, method: str, x: ArrayLike) -> Any:
        with np.errstate(divide="ignore", over="ignore"):
            return getattr(self._distribution, method)(x)


class JointConfidence(ABC):
    """The h-confidence of a fixed unknown θ and a random unknown u.

    Attributes
    ----------
    theta : ConfidenceDistribution
        The confidence distribution of θ.
    u : ConfidenceDistribution
        The predictive distribution of u.
    exact : bool
        False if the model was found not to meet the conditions for exact coverage.
    """

    def __init__(self, theta: Any, u: Any, exact: bool = True) -> None:
        self.theta = ConfidenceDistribution("theta", theta)
        self.u = ConfidenceDistribution("u", u)
        self.exact = exact

    def pdf(self, theta: ArrayLike, u: ArrayLike) -> Any:
        """Return the joint density. The arguments broadcast."""
        return np.exp(self._log_density(theta, u))

    def logpdf(self, theta: ArrayLike, u: ArrayLike) -> Any:
        """Return the log of the joint density."""
        return self._log_density(theta, u)

    def rvs(self, size: Size = None, random_state: Seed = None) -> tuple[Any, Any]:
        """Draw pairs, and return ``(theta, u)``. NumPy's global random state is never used."""
        return self._draw(size, _generator(size, random_state))

    def __repr__(self) -> str:
        kind = "Exact" if self.exact else "Approximate"
        return f"{kind} h-confidence\n  {self.theta!r}\n  {self.u!r}"

    def _log_density(self, theta: ArrayLike, u: ArrayLike) -> Any:
        theta, u = np.broadcast_arrays(np.asarray(theta, float), np.asarray(u, float))
        with np.errstate(all="ignore"):
            return np.where(np.isnan(theta) | np.isnan(u), np.nan, self._logpdf(theta, u))[()]

    @abstractmethod
    def _logpdf(self, theta: Array, u: Array) -> Array: ...

    @abstractmethod
    def _draw(self, size: Size, rng: Any) -> tuple[Any, Any]: ...


def _generator(size: Size, seed: Seed) -> np.random.Generator | np.random.RandomState:
    if size is not None and np.prod(size, dtype=float) > limits.DRAWS:
        raise LimitError(f"size={size} is past the limit of {limits.DRAWS:,} draws. Ask for fewer.")
    return seed if isinstance(seed, np.random.RandomState) else np.random.default_rng(seed)
