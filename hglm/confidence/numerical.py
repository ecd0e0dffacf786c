"""A numerical `Law` as a SciPy distribution, which brings SciPy's handling of arguments."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import expit, log_expit, logit

from hglm._support.typing import Array
from hglm.confidence.laws import Law
from hglm.errors import ApproximationWarning, warn

# In tails thinner than this, rounding in a distribution function near 1 takes most of the digits.
_THIN = 1e-11
# Moments are integrated out to these log-odds. The rest of each tail is taken to be a power law.
_REACH = 21.0


class Numerical(stats.rv_continuous):  # type: ignore[misc]
    """The distribution of `law` given `t`, which ``draw(size, rng)`` samples."""

    def __init__(self, law: Law, t: float, draw: Callable[[Any, Any], Array]) -> None:
        # A seed of its own keeps SciPy from holding NumPy's global random state.
        super().__init__(a=law.support.low, b=law.support.high, seed=0)
        self._law, self._t, self._draw = law, t, draw

    def _log_odds(self, x: Array) -> Array:
        return self._law.log_odds(x.ravel(), np.full(x.size, self._t)).reshape(x.shape)

    def _cdf(self, x: Array) -> Any:
        return expit(self._log_odds(x))

    def _sf(self, x: Array) -> Any:
        return expit(-self._log_odds(x))

    def _pdf(self, x: Any) -> Array:
        return self._law.density(x, self._t)

    def _logcdf(self, x: Array) -> Any:
        return log_expit(warn_if_thin(self._log_odds(x)))

    def _logsf(self, x: Array) -> Any:
        return log_expit(-warn_if_thin(self._log_odds(x)))

    def _logpdf(self, x: Array) -> Any:
        warn_if_thin(self._log_odds(x[self._law.support.contains(x)]))
        return np.log(self._pdf(x))

    def _ppf(self, q: Any) -> Array:
        return self._law.quantile(warn_if_thin(logit(q)), self._t)

    def _isf(self, q: Any) -> Array:
        return self._law.quantile(-warn_if_thin(logit(q)), self._t)

    def _rvs(self, size: Any = None, random_state: Any = None) -> Array:
        return self._draw(size, random_state)

    def _stats(self, moments: str = "mv") -> tuple[float, float | None, None, None]:
        median = float(self._ppf(0.5))
        mean = median + self._moment_about(median, 1)
        if "v" not in moments:
            return mean, None, None, None
        return mean, self._moment_about(mean, 2) if np.isfinite(mean) else np.inf, None, None

    def _munp(self, n: int) -> float:
        return self._moment_about(0.0, int(n))

    @cached_property
    def _moment_rule(self) -> tuple[Array, Array, Array, Array]:
        """Quantiles and their weights; the last quantile of each tail and its power-law index."""
        nodes, weights = np.polynomial.legendre.leggauss(8)
        level = np.add.outer(np.arange(1 - _REACH, _REACH, 2), nodes)
        marks = self._law.quantile(np.outer(_REACH - np.array([0, 3, 6]), [-1, 1]), self._t)
        outer, inner = np.abs(np.diff(marks, axis=0)) + np.finfo(float).tiny
        # Beside a finite end, the rest of the tail is as good as constant.
        index = np.where(np.isinf([self.a, self.b]), (np.log(outer) - np.log(inner)).clip(0) / 3, 0)
        mass = weights * expit(level) * expit(-level)
        return self._law.quantile(level, self._t), mass, marks[0], index

    def _moment_about(self, centre: float, order: int) -> float:
        quantiles, mass, last, index = self._moment_rule
        room = 1 - order * index
        with np.errstate(all="ignore"):
            body = mass * (quantiles - centre) ** order
            tails = (last - centre) ** order * expit(-_REACH) / np.where(room > 0.005, room, 0.0)
            moment = float(body.sum() + tails.sum())
        if np.isfinite(moment) and np.abs(tails).sum() > 0.01 * np.abs(body).sum():
            warn(
                f"The moment of order {order} rests on a very heavy tail, which was extrapolated. "
                "Prefer the median and intervals.",
                ApproximationWarning,
            )
        return moment


def warn_if_thin(log_odds: Array) -> Array:
    """Return the log-odds, with a warning if any lies where few digits survive."""
    if (np.abs(log_odds) > -np.log(_THIN)).any():
        warn(
            f"Where a tail holds less than {_THIN:g}, quantiles and logarithms computed from "
            "distribution functions may have few correct digits.",
            ApproximationWarning,
        )
    return log_odds
