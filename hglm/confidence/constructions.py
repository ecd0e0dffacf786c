"""The h-confidence of a future or a realised value, from the user's distribution functions.

Both are a chain of two links. The distribution function of a statistic, read as a function of its
parameter, gives the confidence distribution of one unknown; the other unknown follows given that.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from hglm._support.typing import Array
from hglm.confidence.distributions import JointConfidence, Size
from hglm.confidence.laws import Law, Mixture, Support
from hglm.confidence.numerical import Numerical, warn_if_thin
from hglm.errors import ApproximationWarning, DataError, ModelError, warn

Cdf: TypeAlias = Callable[[Array, Array], ArrayLike]

_POSITIVE = (0.0, np.inf)
# The log-odds at which a model is examined: from about 2% to 98%.
_PROBES = np.array([-4.0, -1.0, 0.0, 1.0, 4.0])
_ROUNDING = 1e-9  # how far a user's probability may stray from [0, 1], or from rising
_GRID_POINTS = 65  # at which a function is checked to be monotone
_SAFE_RADIUS = 64  # on the line; further out, special functions may give up
_ATOM_STEPS = np.array([4, 4_000])  # in units of t's last digit
_LEAST_ATOM, _ATOM_GROWTH = 1e-6, 10  # a continuous rise would grow a thousandfold between them
_OTHER_T_OFFSETS = np.geomspace(1e-14, 1e14, 600)  # relative to t, in steps of about 11%
_OTHER_T_SHIFTS = (0.25, 0.49)  # of the cdf from ½: clearly apart from t, yet inside T's range
_PIVOT_TOLERANCE = 1e-6  # in probability, well above the error of the quantiles


def future_value(
    t: float,
    statistic_cdf: Cdf,
    future_cdf: Cdf,
    *,
    theta_support: tuple[float, float] = _POSITIVE,
    u_support: tuple[float, float] = _POSITIVE,
) -> JointConfidence:
    """Build the h-confidence of θ and a future value u (Lee and Lee's Theorem 6.1).

    The joint density is c(θ) f(u; θ), where c(θ) = |∂ P(T ≤ t; θ) / ∂θ|. Intervals for θ are
    exact. So are those for u if T and U have a pivot, as location and scale families do. That is
    checked numerically; without one, there is a warning and ``exact`` is False.

    Parameters
    ----------
    t : float
        The observed value of a continuous statistic T, ideally sufficient for θ.
    statistic_cdf : callable
        ``statistic_cdf(t, theta)`` is P(T ≤ t), monotone in θ. It must take arrays.
    future_cdf : callable
        ``future_cdf(u, theta)`` is P(U ≤ u), for a continuous U that is independent of T.
    theta_support, u_support : (float, float)
        The ranges of θ and u. By default both are positive.

    Returns
    -------
    JointConfidence
    """
    t = _observed(t)
    statistic = _UserCdf(statistic_cdf, "statistic_cdf", "theta", of_parameter=True)
    first = _law(statistic, theta_support, [t])
    theta = first.quantile(_PROBES, t)
    second = _law(_UserCdf(future_cdf, "future_cdf", "u", of_parameter=False), u_support, theta)
    exact = _is_continuous(statistic, first, t) and _has_pivot(statistic, first, second, t)
    return _Chain(first, second, t, theta_first=True, exact=exact)


def realised_value(
    t: float,
    statistic_cdf: Cdf,
    effect_cdf: Cdf,
    *,
    theta_support: tuple[float, float] = _POSITIVE,
    u_support: tuple[float, float] = _POSITIVE,
) -> JointConfidence:
    """Build the h-confidence of θ and a realised value u (Lee and Lee's Theorem 6.2).

    The joint density is |∂ P(T ≤ t | u) / ∂u| × |∂ P(U ≤ u; θ) / ∂θ|. Intervals for θ are exact,
    and so are those for u, whatever value it has taken.

    Parameters
    ----------
    t : float
        The observed value of a continuous statistic T, ideally sufficient for u.
    statistic_cdf : callable
        ``statistic_cdf(t, u)`` is P(T ≤ t | u), monotone in u. It must take arrays.
    effect_cdf : callable
        ``effect_cdf(u, theta)`` is P(U ≤ u), monotone in θ, for a continuous U.
    theta_support, u_support : (float, float)
        The ranges of θ and u. By default both are positive.

    Returns
    -------
    JointConfidence
    """
    t = _observed(t)
    statistic = _UserCdf(statistic_cdf, "statistic_cdf", "u", of_parameter=True)
    first = _law(statistic, u_support, [t])
    effect = _UserCdf(effect_cdf, "effect_cdf", "theta", of_parameter=True)
    second = _law(effect, theta_support, first.quantile(4 * _PROBES, t))
    return _Chain(first, second, t, theta_first=False, exact=_is_continuous(statistic, first, t))


class _Chain(JointConfidence):
    """One unknown given t, and the other given the first."""

    def __init__(self, first: Law, second: Law, t: float, theta_first: bool, exact: bool) -> None:
        self._first, self._second, self._t = first, second, t
        self._order = slice(None, None, 1 if theta_first else -1)
        mixture = Law(Mixture(first, second, t).log_odds, second.support)
        marginals = Numerical(first, t, self._draw_first), Numerical(mixture, t, self._draw_second)
        theta, u = marginals[self._order]
        super().__init__(theta, u, exact)

    def logpdf(self, theta: ArrayLike, u: ArrayLike) -> Any:
        pair = np.broadcast_arrays(np.asarray(theta, float), np.asarray(u, float))
        first, second = pair[self._order]
        inside = self._first.support.contains(first) & self._second.support.contains(second)
        first, second = first[inside], second[inside]
        levels = self._first.log_odds(first, np.full_like(first, self._t))
        warn_if_thin(np.append(levels, self._second.log_odds(second, first)))
        return super().logpdf(theta, u)

    def _logpdf(self, theta: Array, u: Array) -> Array:
        first, second = (theta, u)[self._order]
        density = self._first.density(first, self._t)
        inside = density > 0
        density[inside] *= self._second.density(second[inside], first[inside])
        return np.asarray(np.log(density))

    def _draw(self, size: Size, rng: Any) -> tuple[Any, Any]:
        first = self._draw_first(size, rng)
        theta, u = (first, self._second.quantile(rng.logistic(size=size), first))[self._order]
        return theta[()], u[()]

    def _draw_first(self, size: Size, rng: Any) -> Array:
        return self._first.quantile(rng.logistic(size=size), self._t)

    def _draw_second(self, size: Size, rng: Any) -> Array:
        return np.asarray(self._draw(size, rng)[self._order][1])


@dataclass(frozen=True)
class _UserCdf:
    """A user's ``cdf(value, parameter)``, as log-odds in whichever argument is the `unknown`."""

    cdf: Cdf
    name: str
    unknown: str
    of_parameter: bool
    sign: float = 1.0

    def __call__(self, x: Array, given: Array) -> Array:
        probability = self.unchecked(x, given)
        if len(bad := np.flatnonzero(~(np.abs(probability - 0.5) <= 0.5 + _ROUNDING))):
            value, parameter = self._arguments(x[bad[0]], given[bad[0]])
            raise ModelError(
                f"{self.name}({value:g}, {parameter:g}) is {probability[bad[0]]:g}, which is not a "
                "probability. Check the function, theta_support and u_support."
            )
        return np.asarray(self.sign * logit(probability.clip(0, 1)))

    def unchecked(self, x: Array, given: Array) -> Array:
        if not len(x):
            return x
        try:
            with np.errstate(all="ignore"):
                values = self.cdf(*self._arguments(x.copy(), given.copy()))
            return np.broadcast_to(np.asarray(values, float), x.shape)
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"{self.name} must take two arrays, a value and then its parameter, and return "
                f"probabilities; np.vectorize adapts a scalar function. It raised: {error}"
            ) from error

    def _arguments(self, x: Any, given: Any) -> tuple[Any, Any]:
        return (given, x) if self.of_parameter else (x, given)


def _observed(t: Any) -> float:
    value = np.asarray(t)
    if value.ndim or value.dtype.kind not in "iuf" or not np.isfinite(value):
        raise DataError("t must be one finite number: the observed statistic, such as y.sum().")
    return float(value)


def _law(cdf: _UserCdf, ends: tuple[float, float], given: ArrayLike) -> Law:
    """Check that `cdf` is a distribution function at each `given`, and make it increasing."""
    option = f"{cdf.unknown}_support"
    try:
        support = Support(*map(float, ends))
    except (TypeError, ValueError):
        support = Support(np.nan, np.nan)
    if not support.low < support.high:
        raise ModelError(f"{option} must be (low, high) with low < high; got {ends!r}.")
    given = np.asarray(given)
    # Widen a grid until the function runs from 0 to 1 across it.
    for radius in support.radii:
        x, at = np.meshgrid(support.from_line(np.linspace(-radius, radius, _GRID_POINTS)), given)
        try:
            curve = expit(cdf(x.ravel(), at.ravel())).reshape(x.shape)
        except ModelError:
            if radius < _SAFE_RADIUS:
                raise
            break  # judge by the last grid
        rise = curve[:, -1] - curve[:, 0]
        if (np.abs(rise) > 1 - _ROUNDING).all():
            break
    sign = -1.0 if cdf.of_parameter and rise[0] < 0 else 1.0
    if (sign * np.diff(curve) < -_ROUNDING).any():
        raise ModelError(
            f"{cdf.name} must {'be monotone' if cdf.of_parameter else 'rise'} in "
            f"{cdf.unknown}, but does not. Check the function, and narrow {option}."
        )
    if (np.abs(rise) <= 1 - _ROUNDING).any():
        start, stop = curve[np.abs(rise).argmin(), [0, -1]]
        raise ModelError(
            f"{cdf.name} runs only from {start:.10g} to {stop:.10g} as {cdf.unknown} "
            f"crosses ({support.low:g}, {support.high:g}), so some confidence lies outside that "
            f"range or on its edge. Give the whole range as {option}."
        )
    return Law(replace(cdf, sign=sign), support)


def _is_continuous(statistic: _UserCdf, first: Law, t: float) -> bool:
    """Look for an atom at t, where the rise of the cdf does not shrink with the step."""
    median = np.repeat(first.quantile(0.0, t), 2)
    step = np.spacing(abs(t)) * _ATOM_STEPS
    near, far = np.abs(np.nan_to_num(statistic.unchecked(median, t - step)) - 0.5)
    if near > _LEAST_ATOM and far < _ATOM_GROWTH * near:
        warn(
            "The statistic is discrete, so coverage is not exact. It comes closest when "
            "statistic_cdf is the mid-p function P(T < t) + P(T = t)/2.",
            ApproximationWarning,
        )
        return False
    return True


def _has_pivot(statistic: _UserCdf, first: Law, second: Law, t: float) -> bool:
    """Check the condition for exact prediction, against other values that T might have had.

    Let θ(p, t) be the p-quantile of the confidence distribution. At the true θ, p is uniform. So
    coverage is exact if P(U ≤ u; θ(p, t)), as a family of curves in p, does not depend on t.
    """

    def curves(value: float) -> Array:
        theta = first.quantile(_PROBES, value)
        u, theta = np.meshgrid(second.quantile(_PROBES, first.quantile(0.0, value)), theta)
        return np.asarray(expit(second.log_odds(u.ravel(), theta.ravel())))

    # The range of T is not known, so walk away from t on each side until the cdf has moved.
    walks = t + np.outer([-1, 1], (abs(t) or 1.0) * _OTHER_T_OFFSETS)
    median = np.full(walks.size, first.quantile(0.0, t))
    shift = np.abs(statistic.unchecked(median, walks.ravel()) - 0.5).reshape(walks.shape)
    least, most = _OTHER_T_SHIFTS
    stop = np.arange(2), (shift > least).argmax(axis=1)
    others, observed = walks[stop][(shift[stop] > least) & (shift[stop] < most)], curves(t)
    if len(others) and all(abs(curves(x) - observed).max() < _PIVOT_TOLERANCE for x in others):
        return True
    warn(
        "No pivot links the statistic and the future value, so intervals for u have only "
        "approximate coverage. Those for theta are exact.",
        ApproximationWarning,
    )
    return False
