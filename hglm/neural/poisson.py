"""The h-likelihood of counts with gamma effects and a log link."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from hglm.errors import DataError
from hglm.neural.effects import LogGamma
from hglm.neural.loss import VARIANCE_FLOOR, HLikelihoodLoss
from hglm.neural.tridiagonal import to_numpy
from hglm.numerics.special import HALF_LOG_2PI

_SEARCH_BOUNDS = (VARIANCE_FLOOR, 40.0)  # of log(1 + λ × a level's count): e⁴⁰ passes 2⁵³
_SERIES_FROM = 30  # where four terms of Stirling's series reach double precision


class PoissonGammaLoss(HLikelihoodLoss):
    """−h / N for y ~ Poisson(exp(output) u), with gamma effects u = exp(v) of mean 1, variance λ.

    Call it as ``loss(output, rows)``; see `HLikelihoodLoss`. It keeps its own copy of the data.

    Parameters
    ----------
    y : array_like
        The counts of all N training rows.
    groups : array_like of int, or None
        Each row's level, numbered from 0. None leaves the effects out.
    n_levels : int, optional
        Needed only where the last levels have no rows.

    Attributes
    ----------
    effects, variance : Tensor
        The present v and λ.
    """

    totals: Tensor  # y₊, each level's count

    def __init__(self, y: Any, groups: Any, *, n_levels: int | None = None) -> None:
        super().__init__(y, groups, n_levels)
        if (self.y < 0).any() or (self.y != self.y.round()).any():
            raise DataError("`y` must hold counts: whole numbers, none negative.")
        self.register_buffer("totals", self.per_level(self.y), persistent=False)

    def level_terms(self) -> Tensor:
        return self._level_terms(self.effects, self.variance)

    @torch.no_grad()
    def posterior(self) -> LogGamma:
        return LogGamma(to_numpy(self.effects), to_numpy(1 / (self.totals + 1 / self.variance)))

    def _level_terms(self, v: Tensor, variance: Tensor) -> Tensor:
        """Written with Stirling's remainder, since the log Γ terms cancel as λ → 0."""
        shape = 1 / variance
        remainders = _stirling_remainder(shape + self.totals) - _stirling_remainder(shape)
        return (shape * (v - v.expm1()) + remainders - (variance * self.totals).log1p() / 2).sum()

    def _log_density(self, predictor: Tensor, rows: Tensor | slice) -> Tensor:
        y = self.y[rows]
        return y * predictor - predictor.exp() - (y + 1).lgamma()

    def _working(self, predictor: Tensor) -> tuple[Tensor, Tensor]:
        mean = predictor.exp()
        return self.y - mean, mean

    def _mode(self, output: Tensor) -> Tensor:
        return self._mode_at(self.per_level(output.exp()), self.variance)

    def _mode_at(self, expected: Tensor, variance: Tensor) -> Tensor:
        """ṽ = log (1/λ + y₊) / (1/λ + μ₊), where μ₊ is the count expected at v = 0."""
        return (variance * self.totals).log1p() - (variance * expected).log1p()

    def _solve_curvature(self, right: Tensor) -> Tensor:
        return right / (self.totals + 1 / self.variance)[:, None]

    def _maximize(self, output: Tensor) -> float:
        expected = self.per_level(output.exp())
        # With v = 0 the rows give this, and v adds y₊v − μ₊(eᵛ − 1) to it.
        constant = self._log_density(output, slice(None)).sum()
        typical_total = float(self.y.sum().clamp(min=1)) / max(self.n_levels, 1)

        def unpack(point: Tensor) -> tuple[Tensor, Tensor]:
            # expm1 is linear near 0, so the slope at λ = 0 does not vanish as it does in log λ.
            variance = point[0].expm1() / typical_total
            # h is flat in v at its mode, so autograd need not follow it.
            return self._mode_at(expected, variance.detach()), variance

        def loglike(point: Tensor) -> Tensor:
            v, variance = unpack(point)
            return self.totals @ v - expected @ v.expm1() + self._level_terms(v, variance)

        start = [math.log1p(typical_total / 2)]  # λ = ½
        point, value = self._climb(loglike, start, [_SEARCH_BOUNDS], self.n_levels / 2)
        self._set_effects(*unpack(point))
        return value + float(constant)


def _stirling_remainder(x: Tensor) -> Tensor:
    """The remainder log Γ(x) − (x − ½) log x + x − ½ log 2π, in a form that autograd follows."""
    small, large = x.clamp(max=_SERIES_FROM), x.clamp(min=_SERIES_FROM)
    direct = small.lgamma() - (small - 0.5) * small.log() + small - HALF_LOG_2PI
    s = large**-2
    series = (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s / 1680))) / large
    return torch.where(x < _SERIES_FROM, direct, series)
