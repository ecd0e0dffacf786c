"""How the fitted values follow the data: effective degrees of freedom, and deleting a level.

With the dispersions held, (β, z) solve a weighted linear model. Write its predictor as
η = Sβ + ZΛ(z − Dβ), where D = dz̃/dβ and S = X + ZΛD. The two parts are then uncorrelated, with the
covariances (X′WS)⁻¹ and H⁻¹.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from hglm._support.typing import Array
from hglm.errors import LimitError
from hglm.inference.targets import Targets
from hglm.inference.wald import Wald
from hglm.likelihood.laplace import add_moving_mode, slopes_at
from hglm.likelihood.mode import Point

_STEP = 1e-5
_MOST_PAIRS = 50_000_000  # entries of H⁻¹ held at once
_CHUNK = 2_000_000  # numbers in one stack of matrices
_UNDETERMINED = 1e7  # growth of a variance that shows that a deletion lost a coefficient


class Smoother:
    """The linear model at a mode."""

    def __init__(self, point: Point) -> None:
        self.point, self.weights = point, -point.rows[2]
        joint, extended = point.joint, point.joint.extended
        self.columns = extended.parameters.unit * extended.columns
        collected = joint.random.collect(self.weights * self.columns)[:, :, None]
        moved = point.factor.solve(joint.random.load(joint.loadings, collected, transposed=True))
        self.slopes = self.columns - joint.random.spread(joint.effects(moved)[:, :, 0])  # S

    @cached_property
    def root(self) -> Array:
        """R, with RR′ = (X′WS)⁻¹. A direction with no information counts as fixed."""
        curvatures, axes = np.linalg.eigh(self.columns.T @ (self.weights * self.slopes))
        is_curved = curvatures > 1e-12 * curvatures.max(initial=0)
        return np.asarray(axes[:, is_curved] / np.sqrt(curvatures[is_curved]))

    def trace(self) -> float:
        """Give the trace of the hat matrix: the effective number of coefficients and effects."""
        joint, variances = self.point.joint, ((self.slopes @ self.root) ** 2).sum(axis=1)
        if joint.random.factors:
            blocks = joint.random.blocks(self.point.factor.selected_inverse())
            variances += joint.random.leverage(joint.loadings, blocks)[:, 0]
        return float(self.weights[:, 0] @ variances)


def dispersion_freedom(wald: Wald) -> float:
    """Give what estimating the dispersions τ adds to Σ ∂μ̂/∂y, which is Greven and Kneib's term.

    If g is the rows' score in η, the data move τ̂ by −Cov(τ̂) ∂g/∂τ, and τ̂ moves η̂ by ∂η̂/∂τ.
    """
    problem, theta = wald.problem, wald.estimate.theta
    p, smoother = problem.parameters.n_coefficients, Smoother(wald.mode)
    if p == len(theta):
        return 0.0
    steps = _STEP * np.eye(len(theta))[:, p:]
    point = problem.search.find(theta[:, None] + np.hstack([steps, -steps])).point
    eta, score = (
        np.subtract(*np.split(x, 2, axis=1)) / (2 * _STEP) for x in (point.eta, point.rows[1])
    )
    followed = smoother.slopes @ (smoother.root @ (smoother.root.T @ (smoother.columns.T @ score)))
    moves = (eta + followed).T @ (score - smoother.weights * followed)  # as β̂ follows τ
    return -float((wald.covariance[p:, p:] * moves).sum())


def deletion_steps(wald: Wald, index: int) -> Array:
    """Give β̂ − β̂₍₋ₗ₎ in working values for each level of a grouping, by one Newton step.

    The step is in β and all effects at once, so it is exact in a linear mixed model with known
    dispersions. If the level's rows have the matrix T in the unknowns that they touch, whose
    covariance is K, it is K(I − T′WTK)⁻¹T′g. It is NaN where the rest cannot determine β.
    """
    point, smoother = wald.mode, Smoother(wald.mode)
    grouping, n_nodes = wald.problem.design.groupings[index], len(point.z)
    codes, n_levels = grouping.codes.astype(np.int64), len(grouping.levels)
    terms = Targets.of_fitted_rows(wald.problem).terms(point.joint)
    cells, places = np.unique(codes * n_nodes + terms.nodes, return_inverse=True)
    sizes = np.bincount(cells // n_nodes, minlength=n_levels)
    firsts, fixed = np.cumsum(sizes) - sizes, smoother.slopes @ smoother.root
    p = fixed.shape[1]
    if (sizes**2).sum() > _MOST_PAIRS:
        raise LimitError(
            f"Each level of {grouping.name!r} shares rows with up to {sizes.max():,} effects, too "
            'many for the one-step approximation. Use method="refit", or a sample of the rows.'
        )
    # Each row's entries of T, and their columns among its own level's unknowns.
    values = np.hstack([fixed, terms.weights[:, :, 0].T])
    slots = places.reshape(terms.nodes.shape) - firsts[codes] + p
    slots = np.hstack([np.broadcast_to(np.arange(p), fixed.shape), slots.T])
    scores = slopes_at(point)  # Laplace's, which sum to zero at β̂ as those of ℓe do not
    add_moving_mode(scores, point, point.gradient, point.factor.selected_inverse())

    chunks = _chunks(sizes, p)
    nodes = [cells[firsts[c, None] + np.arange(sizes[c[0]])] % n_nodes for c in chunks]
    by_level = sparse.csr_array(
        (np.ones(len(codes)), (codes, np.arange(len(codes)))), (n_levels, len(codes))
    )
    steps = np.zeros((n_levels, p))
    for levels, covariance in zip(chunks, _covariances(point, nodes), strict=True):
        own, rows = by_level[levels].nonzero()
        width = p + covariance.shape[1]
        starts = np.arange(len(rows) + 1) * values.shape[1]
        entries = values[rows].ravel(), (own[:, None] * width + slots[rows]).ravel(), starts
        matrix = sparse.csr_array(entries, (len(rows), len(levels) * width))
        steps[levels] = _step(matrix, smoother.weights[rows], scores.predictor[rows], covariance, p)
    return np.asarray(steps @ smoother.root.T)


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
    pairs = [np.triu_indices(nodes.shape[1]) for nodes in stacks]
    ends = [
        np.concatenate(
            [nodes[:, pair[side]].ravel() for nodes, pair in zip(stacks, pairs, strict=True)]
        )
        for side in (0, 1)
    ]
    entries, blocks = point.factor.inverse_entries(*ends)[:, 0], []
    for nodes, (i, j) in zip(stacks, pairs, strict=True):
        own, entries = np.split(entries, [len(nodes) * len(i)])
        blocks.append(np.empty((*nodes.shape, nodes.shape[1])))
        blocks[-1][:, i, j] = blocks[-1][:, j, i] = own.reshape(len(nodes), -1)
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
    sides = np.dstack(
        [(matrix.T @ scores).reshape(count, width), np.tile(np.eye(width, p), (count, 1, 1))]
    )
    solved = np.linalg.solve((1 + 1e-12) * np.eye(width) - system, sides)[:, :p]
    is_lost = np.abs(solved[:, :, 1:]).max(axis=(1, 2)) > _UNDETERMINED
    return np.where(is_lost[:, None], np.nan, solved[:, :, 0])
