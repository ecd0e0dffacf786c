"""The h-likelihood of a Gaussian response with independent or AR(1) normal effects."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from hglm.errors import DataError
from hglm.neural.effects import Normal
from hglm.neural.loss import VARIANCE_FLOOR, HLikelihoodLoss, as_vector, as_whole
from hglm.neural.tridiagonal import Tridiagonal, to_numpy
from hglm.numerics.special import LOG_2PI

# The search is in atanh ρ and log F, where F = 1 + (a level's weight) λ/φ is the analysis of
# variance's expected F ratio.
_MAX_ATANH_RHO = 9.0  # 1 − |ρ| stays above 3e-8
_BOUNDS = ((VARIANCE_FLOOR, 32.0), (-_MAX_ATANH_RHO, _MAX_ATANH_RHO))  # e³² leaves φ two digits
_FIRST_F_RANGE = (2.0, 1e12)  # the search starts well inside its bounds
_FIRST_CORRELATIONS = (0.3, 0.8, 0.98)  # of typical neighbours: a short, middling and long memory
_LEAST_VARIANCE = 1e-100  # of a constant response, so that logarithms stay finite
_ROUNDING = 1e-30  # the share of Σwy² that rounding leaves even of a perfect fit


class GaussianLoss(HLikelihoodLoss):
    """−h / N for y ~ N(output + v, φ / weight), with normal effects v of variance λ.

    Call it as ``loss(output, rows)``; see `HLikelihoodLoss`. It keeps its own copy of the data.

    Parameters
    ----------
    y : array_like
        The response of all N training rows.
    groups : array_like of int, or None
        Each row's level, numbered from 0. None leaves the effects out.
    times : array_like of int, optional
        Each *level's* time, increasing within a series. It makes the effects AR(1): levels
        k steps apart have correlation ρᵏ.
    series : array_like of int, optional
        Each level's series, in increasing order. Series are independent; the default is one.
    var_weights : array_like, optional
        Each row's positive weight.
    n_levels : int, optional
        Needed only where the last levels have no rows and `times` is not given.

    Attributes
    ----------
    effects, variance, scale, rho : Tensor
        The present v, λ, φ and ρ.
    """

    weights: Tensor
    counts: Tensor  # each level's total weight
    gaps: Tensor  # steps from each level to the next
    linked: Tensor  # whether the next level is in the same series

    def __init__(
        self,
        y: Any,
        groups: Any,
        *,
        times: Any = None,
        series: Any = None,
        var_weights: Any = None,
        n_levels: int | None = None,
    ) -> None:
        if times is not None and n_levels is None:
            n_levels = len(times)
        super().__init__(y, groups, n_levels)
        weights = torch.ones_like(self.y)
        if var_weights is not None:
            weights = as_vector(var_weights, "var_weights", len(self.y))
        if (weights <= 0).any():
            raise DataError("`var_weights` must be positive. Drop the rows of weight zero.")
        gaps, linked = _spacing(times, series, self.n_levels)
        buffers = {"weights": weights, "counts": self.per_level(weights)}
        for name, values in (buffers | {"gaps": gaps, "linked": linked}).items():
            self.register_buffer(name, values, persistent=False)
        half = (self.y.var(correction=0) / 2).clamp(min=_LEAST_VARIANCE)
        self.unit = math.sqrt(2 * half)
        self.log_variance.data.copy_(half.log())
        self.log_scale = nn.Parameter((half * weights.mean()).log())
        # ρ starts away from 0, where its slope vanishes unless some times are one step apart.
        self.atanh_rho = nn.Parameter(self.y.new_tensor(self._first_atanh_rhos()[0]))

    @property
    def scale(self) -> Tensor:
        """φ, the variance of a row of weight one about its mean."""
        return self.log_scale.exp()

    @property
    def rho(self) -> Tensor:
        """ρ, the correlation of effects one step apart."""
        return self.atanh_rho.tanh()

    def level_terms(self) -> Tensor:
        z = self.effects / self.variance.sqrt()
        return self._level_terms(z, self.variance / self.scale, self.rho)

    @torch.no_grad()
    def posterior(self) -> Normal:
        inverse = self._curvature(self.variance / self.scale, self.rho).selected_inverse()
        return Normal(to_numpy(self.effects), to_numpy(self.variance * inverse.diagonal))

    def estimates(self) -> dict[str, float]:
        rho = {"rho": self.rho.item()} if self.linked.any() else {}
        return super().estimates() | rho | {"scale": self.scale.item()}

    def _neighbours(self, rho: Tensor) -> Tensor:
        """r: each level's correlation with the next."""
        return self.linked * rho**self.gaps

    def _curvature(self, ratio: Tensor, rho: Tensor) -> Tridiagonal:
        """−λ∇²ᵥh = R⁻¹ + (λ/φ) Z′WZ, where R is the effects' correlation matrix."""
        r = self._neighbours(rho)
        off = -r / (1 - r**2)
        excess = -r * off
        from_neighbours = (pad(excess, (1, 0)) + pad(excess, (0, 1)))[: self.n_levels]
        return Tridiagonal(1 + from_neighbours + ratio * self.counts, off)

    def _level_terms(self, z: Tensor, ratio: Tensor, rho: Tensor) -> Tensor:
        """−½ (z′R⁻¹z + log|R| + log|curvature|). The powers of 2πλ in f(v) and in a cancel."""
        r = self._neighbours(rho)
        innovation = 1 - r**2  # the variance of a z given the one before
        quadratic = z[:1].square().sum() + ((z[1:] - r * z[:-1]).square() / innovation).sum()
        return -(quadratic + innovation.log().sum() + self._curvature(ratio, rho).log_det()) / 2

    def _log_density(self, predictor: Tensor, rows: Tensor | slice) -> Tensor:
        precision = self.weights[rows] / self.scale
        return (precision.log() - LOG_2PI - precision * (self.y[rows] - predictor).square()) / 2

    def _working(self, predictor: Tensor) -> tuple[Tensor, Tensor]:
        precision = self.weights / self.scale
        return precision * (self.y - predictor), precision

    def _mode(self, output: Tensor) -> Tensor:
        return self._solve_curvature(self.per_level(self._working(output)[0]))

    def _solve_curvature(self, right: Tensor) -> Tensor:
        return self.variance * self._curvature(self.variance / self.scale, self.rho).solve(right)

    def _maximize(self, output: Tensor) -> float:
        # Reduce the rows to each level's mean residual, and the sum of squares within levels.
        residual, n = self.y - output, len(self.y)
        totals = self.per_level(self.weights * residual)
        means = torch.where(self.counts > 0, totals / self.counts, 0.0)
        within = (self.weights * (residual - self.per_row(means)).square()).sum()
        within = within + _ROUNDING * (self.weights * self.y.square()).sum() + _LEAST_VARIANCE**2
        constant = (self.weights.log().sum() - n * LOG_2PI) / 2
        seen = max(int((self.counts > 0).sum()), 1)
        typical_count = self.weights.sum() / seen

        # Profile v and φ out of h, which leaves λ/φ and ρ.
        def unpack(point: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
            # expm1 is linear near 0, so the slope at λ = 0 does not vanish as it does in log λ.
            ratio, rho = point[0].expm1() / typical_count, point[1].tanh()
            # h is flat in v and φ at their maximum, so autograd need not follow them.
            with torch.no_grad():
                v = ratio * self._curvature(ratio, rho).solve(totals)
                squares = within + (self.counts * (means - v).square()).sum()
                scale = (squares + (self.counts * (means - v) * v).sum()) / n
            return v, squares, ratio, scale, rho

        def loglike(point: Tensor) -> Tensor:
            v, squares, ratio, scale, rho = unpack(point)
            rows = constant - (n * scale.log() + squares / scale) / 2
            return rows + self._level_terms(v / (ratio * scale).sqrt(), ratio, rho)

        # Always start from the moments: a zero λ of an earlier epoch is then no trap.
        f_ratio = float(totals @ means / seen / (within / (n - seen))) if n > seen else 1.0
        log_f = math.log(np.clip(f_ratio, *_FIRST_F_RANGE))
        point, value = self._highest_peak(loglike, log_f, seen / 2)
        v, _, ratio, scale, _ = unpack(point)
        self._set_effects(v, ratio * scale)
        self.log_scale.data.copy_(scale.log())
        self.atanh_rho.data.copy_(point[1])
        return value

    def _highest_peak(
        self, loglike: Callable[[Tensor], Tensor], log_f: float, information: float
    ) -> tuple[Tensor, float]:
        """Under AR(1), ℓ can have several peaks: climb from a coarse grid, for each sign of ρ."""
        if not self.linked.any():
            return self._climb(loglike, (log_f, 0.0), _BOUNDS, information)
        log_fs = (0.1, log_f, log_f + 3)  # λ near zero, at the moments, and far above them
        peaks = []
        for sign in (1, -1) if (self.gaps[self.linked] % 2 == 1).any() else (1,):
            grid = product(log_fs, [sign * start for start in self._first_atanh_rhos()])
            best = max(grid, key=lambda point: loglike(self.y.new_tensor(point)).item())
            peaks.append(self._climb(loglike, best, _BOUNDS, information))
        return max(peaks, key=lambda peak: peak[1])

    def _first_atanh_rhos(self) -> list[float]:
        """The values of atanh ρ that give typical neighbours the `_FIRST_CORRELATIONS`."""
        if not self.linked.any():
            return [0.0]
        power = 1 / self.gaps[self.linked].median()
        return [float((r**power).atanh().clamp(max=_MAX_ATANH_RHO)) for r in _FIRST_CORRELATIONS]


def _spacing(times: Any, series: Any, n_levels: int) -> tuple[Tensor, Tensor]:
    """The steps between neighbouring levels, and whether they share a series."""
    ones = torch.ones(max(n_levels - 1, 0), dtype=torch.float64)
    if times is None:
        if series is not None:
            raise DataError("`series` needs `times`: give each level's time as well.")
        return ones, ones == 0
    gaps = as_whole(times, "times", n_levels).diff()
    changes = 0 * gaps if series is None else as_whole(series, "series", n_levels).diff()
    linked = changes == 0
    if (changes < 0).any() or (gaps[linked] <= 0).any():
        raise DataError(
            "Number the levels in order of series and then time. `times` and `series` have one "
            "entry for each level, not for each row."
        )
    return torch.where(linked, gaps, ones), linked
