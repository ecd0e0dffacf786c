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
_THIN_TAIL = 1e-11
# Moments are integrated out to these log-odds. The rest of each tail is taken to be a power law.
_TAIL_LOG_ODDS = 21.0
_PANEL_NODES = 8  # of Gauss–Legendre, for each two units of log-odds
_INDEX_STEP = 3  # in log-odds, between the three quantiles that give a tail's index
_DIVERGENT = 0.005  # order × index this near to 1 cannot be told from an infinite moment
_HEAVY_SHARE = 0.01  # of a moment, past which the extrapolated tails earn a warning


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
        nodes, weights = np.polynomial.legendre.leggauss(_PANEL_NODES)
        level = np.add.outer(np.arange(1 - _TAIL_LOG_ODDS, _TAIL_LOG_ODDS, 2), nodes)
        depths = _TAIL_LOG_ODDS - _INDEX_STEP * np.arange(3)
        marks = self._law.quantile(np.outer(depths, [-1, 1]), self._t)
        outer, inner = np.abs(np.diff(marks, axis=0)) + np.finfo(float).tiny
        index = (np.log(outer) - np.log(inner)).clip(0) / _INDEX_STEP
        index[np.isfinite([self.a, self.b])] = 0  # the rest of a bounded tail is nearly constant
        mass = weights * expit(level) * expit(-level)
        return self._law.quantile(level, self._t), mass, marks[0], index

    def _moment_about(self, centre: float, order: int) -> float:
        quantiles, mass, last, index = self._moment_rule
        margin = np.where(1 - order * index > _DIVERGENT, 1 - order * index, 0.0)
        with np.errstate(all="ignore"):
            body = mass * (quantiles - centre) ** order
            tails = (last - centre) ** order * expit(-_TAIL_LOG_ODDS) / margin
            moment = float(body.sum() + tails.sum())
        if np.isfinite(moment) and np.abs(tails).sum() > _HEAVY_SHARE * np.abs(body).sum():
            warn(
                f"The moment of order {order} rests on a very heavy tail, which was extrapolated. "
                "Prefer the median and intervals.",
                ApproximationWarning,
            )
        return moment


def warn_if_thin(log_odds: Array) -> Array:
    """Return the log-odds, with a warning if any lies where few digits survive."""
    if (np.abs(log_odds) > -np.log(_THIN_TAIL)).any():
        warn(
            f"Where a tail holds less than {_THIN_TAIL:g}, quantiles and logarithms computed "
            "from distribution functions may have few correct digits.",
            ApproximationWarning,
        )
    return log_odds
