"""Two exponential models whose h-confidence has a closed form."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from hglm._support.typing import Array
from hglm.confidence.distributions import JointConfidence, Size
from hglm.errors import DataError


def exponential_future(y: ArrayLike, *, axis: int | None = None) -> JointConfidence:
    """Infer the mean θ of an exponential sample, and the next value u (Lee and Lee's Example 3).

    With t the sum of the n values, t/θ is Gamma(n) and u/t is Lomax(n). Intervals for u cover
    exactly when the sample and u are both drawn afresh. The joint density is
    tⁿ exp(−(t + u)/θ) / (θⁿ⁺² Γ(n)), and Lomax(k) has the survival function (1 + x)⁻ᵏ.

    Parameters
    ----------
    y : array_like
        The sample. One value is enough.
    axis : int, optional
        For many samples at once, the axis along which each one lies.

    Returns
    -------
    JointConfidence
    """
    return _Future(*_size_and_total(y, axis))


def exponential_realised(y: ArrayLike, *, axis: int | None = None) -> JointConfidence:
    """Infer the rate u of an exponential sample, and θ, where u is exponential with rate θ.

    This is Lee and Lee's Example 4. With t the sum of the m values, tu is Gamma(m) and θ/t is
    Lomax(m). Intervals for u cover exactly, whatever value it has taken. The joint density is
    tᵐ uᵐ exp(−u(θ + t)) / Γ(m).

    Parameters
    ----------
    y : array_like
        The sample. One value is enough.
    axis : int, optional
        For many samples at once, the axis along which each one lies.

    Returns
    -------
    JointConfidence
    """
    return _Realised(*_size_and_total(y, axis))


class _Future(JointConfidence):
    def __init__(self, n: int, total: Array) -> None:
        super().__init__(theta=stats.invgamma(n, scale=total), u=stats.lomax(n, scale=total))

    def _logpdf(self, theta: Array, u: Array) -> Array:
        return np.asarray(self.theta.logpdf(theta) + _log_exponential(u, mean=theta))

    def _draw(self, size: Size, rng: Any) -> tuple[Any, Any]:
        theta = self.theta.rvs(size, rng)
        return theta, rng.exponential(theta)


class _Realised(JointConfidence):
    def __init__(self, m: int, total: Array) -> None:
        super().__init__(theta=stats.lomax(m, scale=total), u=stats.gamma(m, scale=1 / total))

    def _logpdf(self, theta: Array, u: Array) -> Array:
        return np.asarray(self.u.logpdf(u) + _log_exponential(theta, mean=1 / u))

    def _draw(self, size: Size, rng: Any) -> tuple[Any, Any]:
        u = self.u.rvs(size, rng)
        return rng.exponential(1 / u), u


def _log_exponential(x: Array, mean: Array) -> Array:
    return np.where((x >= 0) & (mean > 0), -np.log(mean) - x / mean, -np.inf)


def _size_and_total(y: ArrayLike, axis: int | None) -> tuple[int, Array]:
    try:
        if np.asarray(y).dtype.kind in "cmM":
            raise TypeError("divide durations by a unit of time")
        sample: Array = np.atleast_1d(np.ma.filled(np.ma.asarray(y, float), np.nan))
    except (TypeError, ValueError) as error:
        raise DataError(f"y must hold real numbers, with none missing: {error}.") from None
    if axis is None and sample.ndim > 1:
        raise DataError(
            f"y has shape {sample.shape}. Give one column, or say with axis= along which axis "
            "each sample lies."
        )
    if sample.size == 0:
        raise DataError("y is empty. Give at least one value.")
    if not np.isfinite(sample).all():
        raise DataError("y has missing or infinite values. Drop them first.")
    total = sample.sum(axis=axis)
    if (sample < 0).any() or (total == 0).any():
        raise DataError("Exponential values cannot be negative, or all zero. Check y.")
    return sample.size // total.size, total
