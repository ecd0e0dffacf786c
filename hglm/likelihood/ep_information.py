"""The observed information of EP's ℓ in β and each Λ, where a dense rows × effects matrix is cheap.

With the sites' quadratics held, ℓ is that of a linear mixed model with V = W⁻¹ + Z(ΛΛ′)Z′. Let a
parameter change ΛΛ′ by E, and write M = Z′V⁻¹Z and u = Z′V⁻¹r. It then moves the prior mean of η
by s = ZEu, as a coefficient does by its column of X, and that model's information is

    s′V⁻¹s − ½ tr(MEME) − ⟨G, ∂²ΛΛ′⟩,   where G = ½ Σ (uu′ − M) over the levels.

The parameter also moves each site's mean and variance under q. Call that d, in the standardised
statistics x and (x² − 1)/√2. Their covariance is I + D under a site's tilted law, and between two
sites with correlation r it is R = diag(r, r²). The quadratics follow by the t = D(d + Rt), which
takes d′t from the information. Nothing here inverts Λ, so it may be singular.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from hglm._support.threads import map_threads
from hglm._support.typing import Array
from hglm.likelihood.ep_sites import RowSites, Tilted
from hglm.likelihood.extended import Point
from hglm.numerics.stacks import contract

_MOST_ROUNDS, _SETTLED = 12, 5e-3  # each round leaves about a tenth of the change that it makes
_TILE = 250_000  # correlations at once, to stay in the cache


class EpInformation:
    """The information at a fixed point of normal effects in one predictor.

    Attributes
    ----------
    rough : ndarray
        With Rt left out, which is right to a few per cent.
    """

    def __init__(self, point: Point, sites: RowSites, tilted: Tilted) -> None:
        joint, random = point.joint, point.joint.random
        parameters, weights = joint.extended.parameters, -point.rows[2][0, 0]

        # 1. Regress X and Z on the effects. What is left, times W, is V⁻¹X and V⁻¹Z.
        x, z = parameters.unit * joint.extended.columns, random.matrices[0]
        identity = np.eye(random.n_nodes)
        root = random.load(joint.loadings, point.factor.colour(identity)[..., None])[..., 0]
        self._covariance = root @ root.T  # of v under q
        cross = (z.T @ z.multiply(weights)).toarray()
        kept = identity - self._covariance @ cross
        x_left, z_left = x - z @ (self._covariance @ (z.T @ (weights * x))), z @ kept
        m = cross @ kept

        # 2. Give what each value of each Λ does to the effects' means and the rows' variances.
        changes, shifts, variances, bends = [], [], [0 * x], []
        for term, block, root in zip(
            random.terms, parameters.loadings, joint.loadings, strict=True
        ):
            slopes, u = block.slopes, term.view(point.sums)[..., 0]
            halves = slopes @ root[:, :, 0, 0].T
            changes.append(change := halves + halves.transpose(0, 2, 1))
            shifts.append(np.zeros((random.n_nodes, len(change))))
            term.view(shifts[-1])[...] = (change @ u).transpose(1, 2, 0)
            by_level = z_left[:, term.span].reshape(-1, *u.shape)
            variances.append(np.tensordot(by_level @ by_level.transpose(0, 2, 1), change.T))
            twice_g = u @ u.T - np.einsum("albl->ab", m[term.span, term.span].reshape(2 * u.shape))
            bends.append(np.einsum("ab,iac,jbc->ij", twice_g, slopes, slopes))
        means = np.hstack([x_left, z_left @ np.hstack(shifts)])

        # 3. The information of the linear mixed model
        def traces(a: int, b: int) -> Array:
            left, right = random.terms[a], random.terms[b]
            own = m[left.span, right.span].reshape(*left.nodes.shape, *right.nodes.shape)
            squares = np.tensordot(own, own, ((1, 3), (1, 3))).transpose(0, 2, 1, 3)
            return np.tensordot(np.tensordot(changes[a], squares), changes[b].T)

        indices, p = range(len(changes)), parameters.n_coefficients
        self._held = (weights * np.hstack([x, z @ np.hstack(shifts)])).T @ means
        expected = 0.5 * np.block([[traces(a, b) for b in indices] for a in indices])
        self._sizes = np.sqrt(np.abs(np.append(np.diag(self._held)[:p], np.diag(expected))))
        self._held[p:, p:] -= expected + block_diag(*bends)

        # 4. Give D and d.
        deviation, points = tilted.root[0, 0, :, None], tilted.points[0]
        statistics = np.array([points, (points**2 - 1) / 2**0.5])
        covariance = tilted.mean(statistics[:, None] * statistics)
        self._excess = (covariance - np.eye(2)[:, :, None])[..., None]
        self._moves = np.array([means, np.hstack(variances)])[:, sites.first]
        self._moves /= [deviation, deviation**2 * 2**0.5]
        self._standard = z[sites.first].multiply(1 / deviation).tocsr()
        self.rough = self._with(contract(self._excess, self._moves))

    def exact(self) -> Array | None:
        """Solve for t in rounds, each a pass over all pairs of sites. Give None if that fails."""
        standard, steps = self._standard, contract(self._excess, self._moves)
        # Single precision is ample for a correction of a correction, and twice as quick.
        short, count = standard.astype(np.float32), standard.shape[0]
        with_effects = np.ascontiguousarray((standard @ self._covariance).T, np.float32)
        tiles = np.array_split(np.arange(count), 1 + count**2 // _TILE)

        def by_squares(some: Array) -> Array:
            return np.asarray(np.square(short[some] @ with_effects) @ steps[1].astype(np.float32))

        information = self.rough
        for _ in range(_MOST_ROUNDS):
            in_means = standard @ (self._covariance @ (standard.T @ steps[0]))
            from_others = np.array([in_means, np.vstack(map_threads(by_squares, tiles))]) - steps
            steps = contract(self._excess, self._moves + from_others)
            before, information = information, self._with(steps)
            if np.all(np.abs(information - before) <= _SETTLED * np.outer(*2 * [self._sizes])):
                return information
        return None

    def _with(self, steps: Array) -> Array:
        information = self._held - np.tensordot(self._moves, steps, ((0, 1), (0, 1)))
        return np.asarray(0.5 * (information + information.T))
