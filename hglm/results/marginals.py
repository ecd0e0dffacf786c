"""One unknown's confidence distribution, in the form of a SciPy distribution."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats

from hglm._support.typing import Array
from hglm.numerics.sampling.mixture import Mixture
from hglm.numerics.sampling.sample import effective_size


class Marginal(stats.rv_continuous):  # type: ignore[misc]
    """The one target of a mixture: of smooth conditional laws, or of weighted draws."""

    def __init__(self, mixture: Mixture, low: float = -np.inf) -> None:
        # A seed of its own keeps SciPy from holding on to the global random state.
        super().__init__(a=low, name="marginal", seed=0)
        self._mixture, self._is_smooth = mixture, bool(mixture.laws.sd.any())

    def _cdf(self, x: Array) -> Array:
        if self._is_smooth:
            return self._tail(x, 1.0)[0]
        return np.asarray(np.interp(x, *self._steps, left=0, right=1))

    def _sf(self, x: Array) -> Array:
        return self._tail(x, -1.0)[0] if self._is_smooth else 1 - self._cdf(x)

    def _pdf(self, x: Array) -> Array:
        if self._is_smooth:
            return self._tail(x, 1.0)[1]
        # Draws have no density of their own: difference their quantiles in the normal score.
        (values, levels), width = self._steps, effective_size(self._mixture.weights) ** -0.2
        scores = special.ndtri(np.interp(x, values, levels))
        ends = [np.clip(special.ndtr(scores + s * width), levels[0], levels[-1]) for s in (-1, 1)]
        with np.errstate(all="ignore"):
            slope = (special.ndtri(ends[1]) - special.ndtri(ends[0])) / (
                self._ppf(ends[1]) - self._ppf(ends[0])
            )
        density = stats.norm.pdf(scores) * np.nan_to_num(slope, nan=np.inf, posinf=np.inf)
        return np.where((x >= values[0]) & (x <= values[-1]), density, 0)

    def _ppf(self, q: Array) -> Array:
        if not self._is_smooth:
            return np.asarray(np.interp(q, *self._steps[::-1]))
        scores = special.ndtri(np.ravel(q))
        return self._mixture.quantile(scores, np.zeros(len(scores), np.intp)).reshape(np.shape(q))

    def _rvs(self, size: Any = None, random_state: Any = None) -> Array:
        draws = random_state.choice(len(self._mixture.weights), size, p=self._mixture.weights)
        laws = self._mixture.laws.at_draws(np.ravel(draws))
        return laws.at_scores(random_state.standard_normal(laws.mean.shape)).reshape(size)

    def _stats(self) -> tuple[float, float, None, None]:
        return float(self._mixture.mean[0]), float(self._mixture.sd[0] ** 2), None, None

    def _tail(self, x: Array, sign: float) -> list[Array]:
        flat = np.ravel(x)
        parts = self._mixture.tail(flat, np.zeros(len(flat), np.intp), np.full(len(flat), sign))
        return [part.reshape(np.shape(x)) for part in parts]

    @cached_property
    def _steps(self) -> tuple[Array, Array]:
        """The draws in order, and the weight below the middle of each."""
        values, weights = self._mixture.laws.mean[0], self._mixture.weights
        order = np.argsort(values)
        order = order[weights[order] > 0]
        return values[order], np.cumsum(weights[order]) - 0.5 * weights[order]
