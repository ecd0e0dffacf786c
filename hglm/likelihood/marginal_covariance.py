"""V = R + ZΛKΛ′Z′ of a linear mixed model, and its derivatives, as products with a few columns.

K is the inverse of the precision Q of any structure. A *move* is a direction in the working θ, and
Vᵢ is the derivative of V along the i-th. No matrix over all pairs of rows is formed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hglm._support.typing import Array
from hglm.design import Design
from hglm.design.parameters import State
from hglm.errors import LimitError
from hglm.likelihood.extended import Point

_STEP = 1e-5  # of a central difference in the working dispersions
_CELLS = 200_000  # numbers in one block of columns, which then stays in the cache
_MOST_WORK = 5e9  # rows times unit vectors: about ten minutes


@dataclass(frozen=True)
class _Derivative:
    """One Vᵢ, as the derivative of R and a product with that of the effects' covariance."""

    residual: sparse.csr_array
    effects: Callable[[Array], Array]


class MarginalCovariance:
    """V at the θ of a mode. A row of frequency f stands for the mean of f observations.

    Every answer adds up over parts of a table that share no effect. With `linear`, the moves of a
    group's Λ are taken from the identity. They then span all changes of its covariance matrix, even
    where that is singular.
    """

    def __init__(self, design: Design, mode: Point) -> None:
        self._design, self._factor, self._joint = design, mode.factor, mode.joint
        self._extended, self._random = mode.joint.extended, mode.joint.random
        self._parameters, self._state = self._extended.parameters, mode.joint.state
        self._z, self._loading = self._random.matrices[0], self._loadings(self._state.loadings)
        self._residual = self._residual_at(self._state)
        pairs = zip(self._random.terms, self._state.rhos, strict=True)
        self._structures = [(t, t.structure.factor(rho)) for t, rho in pairs if t.structure]

    def products(self, root: Array, moves: Array, *, linear: bool) -> Array:
        """Give Pᵢ = T′VᵢT for each move, and last Σ T′VᵢV⁻¹VᵢT, where T = V⁻¹X·root."""
        solved = self._solve(self._parameters.unit * self._extended.columns @ root)
        products = np.zeros((moves.shape[1] + 1, len(root.T), len(root.T)))
        for place, derivative in enumerate(self._derivatives(moves, linear)):
            changed = self._times(derivative, solved)
            products[place] = solved.T @ changed
            products[-1] += changed.T @ self._solve(changed)
        return products

    def traces(self, root: Array) -> Array:
        """Give tr(V⁻¹VᵢV⁻¹Vⱼ) and tr(T′VᵢV⁻¹VⱼT), for the `linear` move of each dispersion."""
        parameters = self._parameters
        moves = np.eye(parameters.size)[:, parameters.n_coefficients :]
        derivatives = list(self._derivatives(moves, linear=True))
        solved = self._solve(parameters.unit * self._extended.columns @ root)
        changed = [self._times(derivative, solved) for derivative in derivatives]
        whole = self._probed_traces(derivatives)
        if self._design.freq_weights is not None:  # the contrasts among a row's observations
            shares = np.stack([d.residual.diagonal() for d in derivatives])
            shares /= self._residual.diagonal()
            whole += shares * (self._design.freq_weights - 1) @ shares.T
        return np.stack([whole, _inner(changed, list(map(self._solve, changed)))])

    def _probed_traces(self, derivatives: Sequence[_Derivative]) -> Array:
        """Sum over unit vectors. Independent blocks share them, so the largest sets the cost.

        Where R is a multiple of φ they can run over the effects, which are fewer than the rows.
        """
        random, n_rows = self._random, self._z.shape[0]
        total = np.zeros((len(derivatives),) * 2)
        rows = _places_within(random.row_blocks.codes) if random.terms else np.zeros(n_rows, int)
        nodes = _places_within(random.node_blocks.codes) if random.terms else rows
        scale = self._parameters.scale
        by_rows = rows.max() <= nodes.max() or (scale is not None and scale.covariates is not None)
        places, shrunk = rows if by_rows else nodes, 0.0
        n_probes = places.max() + 1
        if n_rows * n_probes > _MOST_WORK:
            raise LimitError(
                f"Kenward and Roger's method needs {n_probes:,} solves with {n_rows:,} "
                'rows, which is past its limit. Use ddf="satterthwaite".'
            )
        step = max(_CELLS // max(n_rows, len(places)), 1)
        for start in range(0, n_probes, step):
            probes = 1.0 * (places[:, None] == np.arange(start, min(start + step, n_probes)))
            solved = self._solve(probes if by_rows else self._z @ probes)
            if by_rows:
                right = [self._times(derivative, probes) for derivative in derivatives]
            else:
                right = [self._z @ derivative.effects(probes) for derivative in derivatives]
                if scale is not None:
                    right[-1] = self._z @ (self._loading @ self._prior(self._loading.T @ probes))
                    shrunk += np.vdot(solved, right[-1])
            left = [self._times(derivative, solved) for derivative in derivatives]
            total += _inner(left, list(map(self._solve, right)))
        if not by_rows and scale is not None:  # the last column holds V − R, where R is wanted
            total[:, -1] = *total[-1, :-1], n_rows - shrunk - total[-1, -1]
        return total

    def _solve(self, columns: Array) -> Array:
        """Multiply by V⁻¹ = R⁻¹ − R⁻¹ZΛH⁻¹Λ′Z′R⁻¹."""
        weighted = self._over_residual(columns)
        if not self._random.terms:
            return weighted
        effects = self._factor.solve(self._loading.T @ (self._z.T @ weighted))
        weighted -= self._over_residual(self._z @ (self._loading @ effects))
        return weighted

    def _over_residual(self, columns: Array) -> Array:
        if (inverse := self._joint.residual_inverse) is None:
            return np.asarray(columns / self._residual.diagonal()[:, None])
        return inverse.times(columns[:, :, None])[:, :, 0]

    def _times(self, derivative: _Derivative, columns: Array) -> Array:
        product = self._z @ derivative.effects(self._z.T @ columns)
        return np.asarray(product + derivative.residual @ columns)

    def _prior(self, nodes: Array) -> Array:
        """Multiply by K."""
        nodes = nodes.copy()
        for term, factor in self._structures:
            for column in term.view(nodes):
                column[...] = factor.solve(column)
        return nodes

    def _derivatives(self, moves: Array, linear: bool) -> Iterator[_Derivative]:
        parameters, theta = self._parameters, self._joint.theta
        origin = theta.copy()
        for block in parameters.loadings if linear else ():
            origin[parameters.spans[block], 0] = block.restart(theta[parameters.spans[block], 0], 1)
        anchor = self._loadings(parameters.unpack(origin).loadings)
        for move in moves.T:
            step = _STEP / (np.linalg.norm(move) or 1)
            ahead, behind = (parameters.unpack(theta + s * move[:, None]) for s in (step, -step))
            yield self._derivative(ahead, behind, 2 * step, anchor)

    def _derivative(
        self, ahead: State, behind: State, width: float, anchor: sparse.csr_array
    ) -> _Derivative:
        loading = (self._loadings(ahead.loadings) - self._loadings(behind.loadings)) / width
        parts = []
        rhos = zip(self._random.terms, self._state.rhos, ahead.rhos, behind.rhos, strict=True)
        for term, rho, *ends in rhos:
            if term.structure and ends[0] is not None and (ends[0] != ends[1]).any():
                change = (ends[0] - ends[1])[:, 0] / width
                diagonal, off = (
                    np.tile(change @ slope.reshape(len(change), -1), term.width)
                    for slope in term.structure.precision_slope(rho)
                )
                nodes, links = term.nodes.ravel(), term.prior_links
                parts += [(diagonal, nodes, nodes), (off, *links), (off, *links[::-1])]
        precision = self._over_nodes(parts)

        def effects(nodes: Array) -> Array:
            product = loading @ self._prior(anchor.T @ nodes)
            product += anchor @ self._prior(loading.T @ nodes)
            if precision.nnz:  # dK = −K·dQ·K
                inner = precision @ self._prior(self._loading.T @ nodes)
                product -= self._loading @ self._prior(inner)
            return np.asarray(product)

        return _Derivative((self._residual_at(ahead) - self._residual_at(behind)) / width, effects)

    def _loadings(self, loadings: Sequence[Array]) -> sparse.csr_array:
        """Give Λ for all the effects."""
        parts = [
            (np.broadcast_to(loading[a, b, :, 0], term.n_levels), term.nodes[a], term.nodes[b])
            for term, loading in zip(self._random.terms, loadings, strict=True)
            for a, b in zip(*np.tril_indices(term.width), strict=True)
        ]
        return self._over_nodes(parts)

    def _over_nodes(self, parts: Sequence[tuple[Array, Array, Array]]) -> sparse.csr_array:
        shape = (self._random.n_nodes,) * 2
        if not parts:
            return sparse.csr_array(shape)
        values, rows, cols = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, (rows, cols)), shape)

    def _residual_at(self, state: State) -> sparse.csr_array:
        visits, n_rows = self._design.visits, self._z.shape[0]
        weights = np.broadcast_to(self._extended.observations.weights[:, 0], n_rows)
        if visits is None or state.visits is None:
            return sparse.diags_array(np.exp(state.response[0][:, 0]) / weights, format="csr")
        first, second = visits.patterns.links
        values = state.visits[visits.codes[first], visits.codes[second], 0]
        values = values / np.sqrt(weights[first] * weights[second])
        return sparse.csr_array((values, (first, second)))


def _places_within(blocks: Array) -> Array:
    """Number the members of each block from 0."""
    order = np.argsort(blocks, kind="stable")
    places = np.empty_like(order)
    places[order] = np.arange(len(order)) - np.searchsorted(blocks[order], blocks[order])
    return places


def _inner(left: Sequence[Array], right: Sequence[Array]) -> Array:
    return np.array([[np.vdot(a, b) for b in right] for a in left])
