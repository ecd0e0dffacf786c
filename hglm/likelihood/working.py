"""How the fitted values follow the data: effective degrees of freedom, and deleting a level.

With the dispersions held, (β, z) solve a weighted linear model. Write its predictor as
η = Sβ + ZΛ(z − Dβ), where D = dz̃/dβ and S = X + ZΛD. The two parts are then uncorrelated, with the
covariances (X′WS)⁻¹ and H⁻¹.
"""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from hglm._support.typing import Array
from hglm.design import Design
from hglm.errors import LimitError
from hglm.likelihood.extended import Point
from hglm.likelihood.laplace import laplace_slopes
from hglm.likelihood.mode import ModeSearch
from hglm.likelihood.targets import Targets
from hglm.numerics.stacks import Groups

_STEP = 1e-5  # of a central difference in the working dispersions
_NO_INFORMATION = 1e-12  # a curvature, relative to the largest, that is rounding error
_MOST_PAIRS = 50_000_000  # entries of H⁻¹ held at once
_CHUNK = 2_000_000  # numbers in one stack of matrices
_UNDETERMINED = 1e7  # growth of a variance that shows that a deletion lost a coefficient


class WorkingModel:
    """The weighted linear model at a mode. Arrays over the rows have the K predictors in front."""

    def __init__(self, design: Design, search: ModeSearch, mode: Point) -> None:
        self._design, self._search, self._mode = design, search, mode
        self._columns = search.extended.parameters.unit * search.extended.columns
        self._p, self._mode_slopes = self._columns.shape[1], mode.coefficient_slopes
        if design.fixed.means is not None:  # the thresholds, moving together, are an intercept
            joint, ones = mode.joint, np.ones((len(self._columns), 1))
            sums = joint.random.zt_times(mode.rows[2][0])
            slopes = mode.factor.solve(joint.loaded(sums))
            self._columns = np.hstack([self._columns, ones])
            self._mode_slopes = np.hstack([self._mode_slopes, slopes[:, None]])

    @property
    def loglike(self) -> float:
        """Log f(y | ṽ)."""
        return float(self._mode.rows[0].sum() + self._mode.joint.constant[0])

    @cached_property
    def _slopes(self) -> Array:
        """S, as (K, rows, p)."""
        slopes = self._mode.joint.z_times(self._mode_slopes)[..., 0]
        slopes[0] += self._columns
        return slopes

    def _weighted(self, changes: Array) -> Array:
        return self._mode.weigh(changes[..., None])[..., 0]

    @cached_property
    def information(self) -> Array:
        """X′WS, which adds over the parts of a table."""
        return np.asarray(self._columns.T @ self._weighted(self._slopes)[0])

    def within(self, information: Array) -> WorkingModel:
        """Give this model as a part of a table that has this `information`."""
        part = copy.copy(self)
        part.information = information
        return part

    @property
    def _root(self) -> Array:
        return covariance_root(self.information)

    def trace(self) -> float:
        """Give the trace of the hat matrix: the effective number of coefficients and effects."""
        joint, whitened = self._mode.joint, self._slopes @ self._root
        trace = np.vdot(whitened, self._weighted(whitened))
        if joint.random.terms:  # ⟨H⁻¹, Λ′Z′WZΛ⟩, which is quadratic in Λ
            blocks = self._mode.covariance_blocks()
            slopes = joint.random.trace_slopes(self._mode.cross, joint.loadings, blocks)
            trace -= sum(map(np.vdot, slopes, joint.loadings))
        return float(trace)

    def effective_counts(self, index: int) -> float:
        """Give what one term of independent normal effects adds to `trace`: Σ 1 − Var z."""
        term, factor = self._mode.joint.random.terms[index], self._mode.factor
        through_coefficients = self._mode_slopes[term.span, :, 0] @ self._root
        variances = factor.selected_inverse()[0][term.span]
        return float((1 - variances).sum() - (through_coefficients**2).sum())

    def dispersion_products(self) -> Array:
        """Give [∂η̂/∂τ, S, X]′[∂g/∂τ, WS], with β held, where g is the rows' score in η."""
        theta = self._mode.joint.theta
        steps = _STEP * np.eye(len(theta))[:, self._p :]
        point = self._search.find(theta + np.hstack([steps, -steps])).point
        eta, score = (
            np.subtract(*np.split(x, 2, axis=2)) / (2 * _STEP) for x in (point.eta, point.rows[1])
        )
        left = np.dstack([eta, self._slopes])
        right = np.dstack([score, self._weighted(self._slopes)])
        return np.vstack([np.tensordot(left, right, ([0, 1], [0, 1])), self._columns.T @ right[0]])

    def deletion_steps(self, index: int) -> Array:
        """Give β̂ − β̂₍₋ₗ₎ in working values for each level of a grouping, by one Newton step.

        The step is in β and all effects at once, so it is exact in a linear mixed model with known
        dispersions. If the level's rows have the matrix T in the unknowns that they touch, whose
        covariance is C, it is C(I − T′WTC)⁻¹T′g. It is NaN where the rest cannot determine β.
        """
        if self._design.visits is not None:
            raise LimitError(
                'The one-step approximation needs independent residuals: use method="refit".'
            )

        # 1. Find the effects that each level's rows touch.
        point, grouping, n_nodes = self._mode, self._design.groupings[index], len(self._mode.z)
        codes, n_levels = grouping.codes.astype(np.int64), len(grouping.levels)
        linear = Targets.of_fitted_rows(self._search.extended, self._design).linear(point.joint)
        cells, places = np.unique(codes * n_nodes + linear.nodes, return_inverse=True)
        sizes = np.bincount(cells // n_nodes, minlength=n_levels)
        firsts, fixed = np.cumsum(sizes) - sizes, self._slopes[0] @ self._root
        p = fixed.shape[1]
        if len(point.eta) > 1:
            raise LimitError(
                'The one-step approximation needs all random terms in the mean: use method="refit".'
            )
        if (sizes**2).sum() > _MOST_PAIRS:
            raise LimitError(
                f"Each level of {grouping.name!r} shares rows with up to {sizes.max():,} effects, "
                'too many for the one-step approximation. Use method="refit", or a sample of the '
                "rows."
            )
        # 2. Give each row's entries of T, and their columns among its level's unknowns.
        values = np.hstack([fixed, linear.weights[:, :, 0].T])
        slots = places.reshape(linear.nodes.shape) - firsts[codes] + p
        slots = np.hstack([np.broadcast_to(np.arange(p), fixed.shape), slots.T])
        scores = laplace_slopes(point).predictors[0]  # these sum to zero at β̂, as ℓe's do not

        # 3. Solve, for stacks of levels of one size.
        chunks = _chunks(sizes, p)
        nodes = [cells[firsts[c, None] + np.arange(sizes[c[0]])] % n_nodes for c in chunks]
        by_level = Groups(codes, n_levels).indicator.tocsr()
        steps = np.zeros((n_levels, p))
        for levels, covariance in zip(chunks, _covariances(point, nodes), strict=True):
            owners, rows = by_level[levels].nonzero()
            width = p + covariance.shape[1]
            starts = np.arange(len(rows) + 1) * values.shape[1]
            entries = values[rows].ravel(), (owners[:, None] * width + slots[rows]).ravel(), starts
            matrix = sparse.csr_array(entries, (len(rows), len(levels) * width))
            steps[levels] = _step(matrix, -point.rows[2][0, 0, rows], scores[rows], covariance, p)
        return np.asarray(steps @ self._root[: self._p].T)


def covariance_root(information: Array) -> Array:
    """Give R, with RR′ = (X′WS)⁻¹. A direction with no information counts as fixed."""
    curvatures, axes = np.linalg.eigh(information)
    is_curved = curvatures > _NO_INFORMATION * curvatures.max(initial=0)
    return np.asarray(axes[:, is_curved] / np.sqrt(curvatures[is_curved]))


def _chunks(sizes: Array, p: int) -> list[Array]:
    """Split the levels that have rows into stacks that touch equally many effects."""
    chunks = []
    for size in np.unique(sizes[sizes > 0]):
        levels = np.flatnonzero(sizes == size)
        count = min(len(levels), 1 + len(levels) * (size + p) ** 2 // _CHUNK)
        chunks += np.array_split(levels, count)
    return chunks


def _covariances(point: Point, stacks: list[Array]) -> list[Array]:
    """Give H⁻¹ among each row of nodes. One request lets all of them share the solves."""
    pairs = [(nodes, *np.triu_indices(nodes.shape[1])) for nodes in stacks]
    rows = np.concatenate([nodes[:, i].ravel() for nodes, i, _ in pairs])
    cols = np.concatenate([nodes[:, j].ravel() for nodes, _, j in pairs])
    entries, blocks = point.factor.inverse_entries(rows, cols)[:, 0], []
    for nodes, i, j in pairs:
        some, entries = np.split(entries, [len(nodes) * len(i)])
        blocks.append(np.empty((*nodes.shape, nodes.shape[1])))
        blocks[-1][:, i, j] = blocks[-1][:, j, i] = some.reshape(len(nodes), -1)
    return blocks


def _step(
    matrix: sparse.csr_array, weights: Array, scores: Array, covariance: Array, p: int
) -> Array:
    """Solve for a stack of levels, in coefficients whose covariance is the identity."""
    count, width = len(covariance), p + covariance.shape[1]
    cross = (matrix.T @ matrix.multiply(weights)).tocoo()
    system = np.zeros((count * width, width))
    system[cross.row, cross.col % width] = cross.data
    system = system.reshape(count, width, width)
    system[:, :, p:] = system[:, :, p:] @ covariance
    identities = np.tile(np.eye(width, p), (count, 1, 1))
    sides = np.dstack([(matrix.T @ scores).reshape(count, width), identities])
    solved = np.linalg.solve((1 + _NO_INFORMATION) * np.eye(width) - system, sides)[:, :p]
    is_lost = np.abs(solved[:, :, 1:]).max(axis=(1, 2)) > _UNDETERMINED
    return np.where(is_lost[:, None], np.nan, solved[:, :, 0])
