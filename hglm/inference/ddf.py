"""Denominator degrees of freedom for the coefficients of a linear mixed model.

The variance s²(τ) = c′Φc of a contrast, with Φ = (X′V⁻¹X)⁻¹, is matched to a scaled chi-squared:
ν = 2s⁴ / Var(s²), with Var(s²) by the delta method in the dispersions τ. Contrasts are rows over
the working θ, of which only the coefficients count.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from hglm._support.typing import Array
from hglm.errors import ApproximationWarning, warn
from hglm.inference.fit import DesignFit
from hglm.inference.wald import Wald
from hglm.numerics.stacks import positive_cholesky

_STEP = 1e-4  # in the working dispersions
_SAME = 1e-6  # relative: degrees of freedom that differ only by the error of differencing
_CONFOUNDED = 1e-8  # the share of a variance's information that is left by rounding alone


class Reference:
    """The errors and the distribution that Wald statistics are referred to: here, the normal."""

    note: str | None = None

    def __init__(self, fit: DesignFit) -> None:
        self.wald = fit.wald

    def each(self, contrasts: Array) -> Array:
        """Give ν for each row."""
        return np.full(len(contrasts), np.inf)

    def joint(self, contrasts: Array, rank: int) -> tuple[float, float]:
        """Give the denominator's ν for an F test, and a factor for the statistic."""
        return np.inf, 1.0


class Satterthwaite(Reference):
    """With τ̂'s observed information. A variance of zero drops out: s² is even in its root."""

    note = "The degrees of freedom are Satterthwaite's."

    def __init__(self, fit: DesignFit) -> None:
        super().__init__(fit)
        p = fit.parameters.n_coefficients
        self._root = positive_cholesky(fit.wald.covariance[None, :p, :p])[0]  # of Φ
        # The changes of Φ⁻¹, where Φ is I, over one standard error along each axis of τ̂
        self._slopes = self._find_slopes(fit)

    def _find_slopes(self, fit: DesignFit) -> Array:
        p, theta = len(self._root), fit.estimate.theta[:, None]
        steps = _STEP * np.eye(len(theta))[:, p:]
        if not steps.size:
            return np.zeros((0, p, p))
        around = fit.likelihood.coefficient_information(theta + np.hstack([steps, -steps]))
        slopes = self._root.T @ np.subtract(*np.split(around, 2)) @ self._root / (2 * _STEP)
        return np.tensordot(_observed_axes(fit.wald)[p:].T, slopes, 1)

    def each(self, contrasts: Array) -> Array:
        rows = self._whitened(contrasts)
        changes = [((rows @ slope) * rows).sum(axis=1) for slope in self._slopes]
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(2 * (rows**2).sum(axis=1) ** 2 / np.square(changes).sum(axis=0))

    def joint(self, contrasts: Array, rank: int) -> tuple[float, float]:
        """Follow Fai and Cornelius: F is a mean of squared t statistics, and ν matches its mean."""
        axes = np.linalg.svd(self._whitened(contrasts), full_matrices=False)[0][:, :rank]
        each = self.each(axes.T @ contrasts)
        if np.allclose(each, each[0], rtol=_SAME):
            return float(each.mean()), 1.0
        if each.min() <= 2:  # F has no mean
            return 2.0, 1.0
        return float(2 + rank / (1 / (each - 2)).sum()), 1.0

    def _whitened(self, contrasts: Array) -> Array:
        return np.asarray(contrasts[:, : len(self._root)] @ self._root)


class KenwardRoger(Satterthwaite):
    """Kenward and Roger (1997), less the second derivatives of V, so no coding of τ matters.

    Φ becomes Φ + 2Φ{Σ Wᵢⱼ(Qᵢⱼ − PᵢΦPⱼ)}Φ. W is the inverse of the expected information, as in
    pbkrtest, or with correlated residuals of the observed one, as in mmrm.
    """

    note = "The standard errors and degrees of freedom are Kenward and Roger's."

    def _find_slopes(self, fit: DesignFit) -> Array:
        p, is_expected = len(self._root), fit.problem.outline.visits is None
        if p == fit.parameters.size or not np.isfinite(fit.wald.root).all():
            return super()._find_slopes(fit)
        axes = self._expected_axes(fit) if is_expected else _observed_axes(fit.wald)
        products = _products(fit, self._root, axes, linear=is_expected)
        slopes = products[:-1]
        adjusted = np.eye(p) + 2 * (products[-1] - (slopes @ slopes).sum(axis=0))
        root = block_diag(self._root @ np.linalg.cholesky(adjusted), _observed_axes(fit.wald)[p:])
        self.wald = Wald(fit.parameters, fit.estimate, root)
        return slopes

    def _expected_axes(self, fit: DesignFit) -> Array:
        """Give a root of W, as columns over θ."""
        root, moves = self._root, np.eye(fit.parameters.size)[:, len(self._root) :]
        slopes = _products(fit, root, moves, linear=True)[:-1]
        whole, explained = fit.posterior.total(lambda part: part.marginal_covariance.traces(root))
        information = (whole - 2 * explained + np.einsum("iab,jba->ij", slopes, slopes)) / 2
        sizes = np.sqrt(np.abs(np.diag(whole)))
        sizes[sizes == 0] = 1  # the ρ of effects that have no variance
        values, axes = np.linalg.eigh(information / np.outer(sizes, sizes))
        is_kept = values > _CONFOUNDED
        return np.asarray(moves / sizes @ axes[:, is_kept] / np.sqrt(values[is_kept]))

    def joint(self, contrasts: Array, rank: int) -> tuple[float, float]:
        """Match the first two moments of the scaled statistic to those of F."""
        rows, q = self._whitened(contrasts), rank
        rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        axes = np.linalg.svd(rows, full_matrices=False)[2][:q]
        changes = axes @ self._slopes @ axes.T
        a1, a2 = (np.trace(changes, axis1=1, axis2=2) ** 2).sum(), (changes**2).sum()
        if a1 >= (1 - _SAME) * q * a2:  # F is exact, and the general form is 0/0 at some ν
            return 2 * q / a2 if a2 else np.inf, 1.0
        b, g = (a1 + 6 * a2) / (2 * q), ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        rho = ((1 - a2 / q) / (1 - c2 * b)) ** 2 * (1 + c1 * b) / (1 - c3 * b) / q
        freedom = 4 + (q + 2) / (q * rho - 1)
        factor = freedom * (1 - a2 / q) / (freedom - 2)
        if freedom > 0 and factor > 0:
            return float(freedom), float(factor)
        warn(
            "The variances are so poorly determined that no F distribution has Kenward and Roger's "
            'moments, so the test is NaN. Use ddf="satterthwaite", or simulate the test.',
            ApproximationWarning,
        )
        return np.nan, np.nan


def _observed_axes(wald: Wald) -> Array:
    """Give a root of the covariance of τ̂, as columns over θ."""
    p = wald.parameters.n_coefficients
    root = np.asarray(np.linalg.qr(wald.root[p:].T, mode="r")).T
    return np.pad(root, [(p, 0), (0, 0)])


def _products(fit: DesignFit, root: Array, moves: Array, *, linear: bool) -> Array:
    return fit.posterior.total(lambda x: x.marginal_covariance.products(root, moves, linear=linear))
