"""The linear mixed model, from cross-products that are formed once.

With Λ relative to √φ, H = Λ′Z′WZΛ + Q and any column r of the data [X, y],
φ·r′V⁻¹r = r′Wr − (Λ′Z′Wr)′ H⁻¹ (Λ′Z′Wr), and log |V| = log |H| − log |Q| + Σ log(φ/w).
"""

from __future__ import annotations

import numpy as np

from hglm._typing import Array
from hglm.likelihood.extended import Extended
from hglm.likelihood.parameters import State
from hglm.likelihood.priors import LOG_2PI
from hglm.likelihood.protocol import Likelihood
from hglm.likelihood.stacks import inner_products, positive_cholesky
from hglm.optimize import Objective


class GaussianLikelihood(Likelihood):
    """ℓ of a linear mixed model with one φ. No evaluation touches the rows."""

    knows_exactly = True

    def __init__(self, extended: Extended) -> None:
        observations, columns = extended.observations, extended.columns
        self.random, self.parameters = extended.random, extended.parameters
        self.n_coefficients = p = columns.shape[1]
        self.work = int(self.random.pattern.cost + (self.random.n_nodes + p) * (1 + p // 4))

        counts, precisions = observations.counts, observations.var_weights
        weights = counts if precisions is None else counts * precisions
        self.n_observations = float(counts.sum())
        log_weights = 0.0 if precisions is None else float((counts * np.log(precisions)).sum())
        self.constant = 0.5 * (log_weights - self.n_observations * LOG_2PI)

        y = observations.y - extended.offset
        unweighted = precisions is None and observations.freq_weights is None
        weighted_columns, weighted_y = columns if unweighted else weights * columns, weights * y
        mixed = columns.T @ weighted_y
        self.gram = np.block([[columns.T @ weighted_columns, mixed], [mixed.T, y.T @ weighted_y]])
        self.linked = np.hstack([self.random.collect(x) for x in (weighted_columns, weighted_y)])
        self.cross = self.random.cross(weights)

    def _evaluate(self, theta: Array, score: bool, follow: bool) -> tuple[Array, Array]:
        system = _System(self, theta)
        residual = np.vstack([-system.state.coefficients, np.ones(theta.shape[1])])
        return system.evaluate(residual[:, None], score)

    def _coefficient_information(self, theta: Array) -> Array:
        return np.asarray(self.parameters.unit**2 * _System(self, theta).schur()[:, :-1, :-1])

    def profile(self, dispersions: Array, *, reml: bool, score: bool) -> tuple[Array, Array, Array]:
        """Maximise or integrate the coefficients out: give θ, the value and the score."""
        theta = np.vstack([np.zeros((self.n_coefficients, dispersions.shape[1])), dispersions])
        parts = self._in_chunks(lambda chunk: self._profile(chunk, reml, score), theta)
        theta, value, slope = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
        return theta, np.where(np.isfinite(value), value, -np.inf), slope[self.n_coefficients :]

    def _profile(self, theta: Array, reml: bool, score: bool) -> tuple[Array, Array, Array]:
        system, p, unit = _System(self, theta), self.n_coefficients, self.parameters.unit
        schur = system.schur()
        root = positive_cholesky(schur[:, :p, :p])
        spread = np.linalg.inv(root).transpose(0, 2, 1)  # spread·spread′ = (X′V⁻¹X)⁻¹
        coefficients = (spread @ (spread.transpose(0, 2, 1) @ schur[:, :p, p:]))[:, :, 0].T

        # −½ log |X′V⁻¹X| has the slope of the quadratic forms of the columns X·spread.
        combinations = np.zeros((p + 1, 1 + reml * p, theta.shape[1]))
        combinations[:p, 0], combinations[p, 0] = -coefficients, 1
        if reml:
            combinations[:p, 1:] = spread.transpose(1, 2, 0)
        value, slope = system.evaluate(combinations, score)
        if reml:
            log_root = np.log(unit * np.einsum("bii->bi", root)).sum(axis=1)
            value = value + 0.5 * p * (1 + LOG_2PI) - log_root + self.parameters.log_volume
        return np.vstack([coefficients / unit, theta[p:]]), value, slope


class GaussianProfile(Objective):
    """The profile or the restricted likelihood of the dispersions."""

    def __init__(self, likelihood: GaussianLikelihood, *, reml: bool) -> None:
        self.likelihood, self._reml = likelihood, reml

    @property
    def batch_size(self) -> int:
        return self.likelihood.batch_size

    def evaluate(self, theta: Array, *, score: bool = True) -> tuple[Array, Array]:
        return self.likelihood.profile(theta, reml=self._reml, score=score)[1:]

    def complete(self, dispersions: Array) -> tuple[Array, Array]:
        """Give the whole θ that goes with these dispersions, and the information in β."""
        theta = self.likelihood.profile(dispersions[:, None], reml=False, score=False)[0]
        return theta[:, 0], self.likelihood.coefficient_information(theta)[0]


class _System:
    """H, factored at a batch of dispersions."""

    def __init__(self, likelihood: GaussianLikelihood, theta: Array) -> None:
        self.likelihood, self.random, self.theta = likelihood, likelihood.random, theta
        self.state = state = likelihood.parameters.unpack(theta)
        assert state.scale is not None
        self.scale = state.scale[0]
        self.loadings = [loading / np.sqrt(self.scale) for loading in state.loadings]
        parts = zip(self.random.factors, self.loadings, state.rhos, strict=True)
        self.priors = [factor.prior(loading, rho) for factor, loading, rho in parts]

        own, self.log_prior = np.ones((self.random.n_nodes, 1)), np.zeros(theta.shape[1])
        for factor, prior in zip(self.random.factors, self.priors, strict=True):
            if factor.neighbours is not None:
                own = own * np.ones(theta.shape[1])
                value, _, curvature = prior.log_density(np.zeros_like(factor.view(own)), 2)
                factor.view(own)[...] = -curvature
                self.log_prior += (value + 0.5 * LOG_2PI).sum(axis=(0, 1))  # ½ log |Q|
        own = np.broadcast_to(own, (len(own), theta.shape[1]))
        entries = self.random.curvature(likelihood.cross, self.loadings, self.priors, own)
        self.factor = self.random.pattern.factor(*entries)

    def schur(self) -> Array:
        """Give [X, y]′V⁻¹[X, y] as (B, p + 1, p + 1)."""
        linked = self.likelihood.linked[:, :, None]
        linked = np.broadcast_to(linked, (*linked.shape[:2], len(self.scale)))
        whitened = self.factor.whiten(self.random.load(self.loadings, linked, transposed=True))
        reduced = self.likelihood.gram - inner_products(whitened)
        return np.asarray(reduced / self.scale[:, None, None])

    def evaluate(self, combinations: Array, score: bool) -> tuple[Array, Array]:
        """Give −½ log |2πV| − ½ Σ r′V⁻¹r over the columns r of [X, y]·combinations, and its score.

        The score in the coefficients takes the first column as the residual.
        """
        likelihood, random = self.likelihood, self.random
        combinations = combinations / np.sqrt(self.scale)
        linked = np.tensordot(likelihood.linked, combinations, 1)
        gram = np.tensordot(likelihood.gram, combinations, 1)
        loaded = random.load(self.loadings, linked, transposed=True)
        z = self.factor.solve(loaded)
        quadratic = _dot(combinations, gram) - _dot(loaded, z)
        log_det = likelihood.n_observations * np.log(self.scale) + self.factor.logdet
        value = likelihood.constant + self.log_prior - 0.5 * (log_det + quadratic)
        value = np.where(self.factor.positive, value, -np.inf)
        if not score:
            return value, self.theta

        # r′V⁻¹r is a minimum over z, so z stays put; its zz′ joins H⁻¹ in one trace.
        diagonal, off = self.factor.selected_inverse()
        squares = random.outer(z, z)
        spread = (diagonal + squares[0].sum(axis=1), off + squares[1].sum(axis=1))
        slopes = random.trace_slopes(likelihood.cross, self.loadings, random.blocks(spread))
        log_scale = 0.5 * (quadratic - likelihood.n_observations)
        for factor, slope, loading in zip(random.factors, slopes, self.loadings, strict=True):
            layout = "alcn,blcn->abn" if slope.shape[2] == 1 else "alcn,blcn->abln"
            slope += np.einsum(layout, factor.view(linked), factor.view(z)).reshape(slope.shape)
            log_scale -= 0.5 * (slope * loading).sum(axis=(0, 1, 2))
        effects = random.load(self.loadings, z[:, 0])
        coefficients = (gram[:, 0] - likelihood.linked.T @ effects)[:-1] / np.sqrt(self.scale)
        loadings = [slope / np.sqrt(self.scale) for slope in slopes]
        gradient = State(coefficients, loadings, self._rho_slopes(*spread), log_scale[None])
        return value, likelihood.parameters.pullback(self.theta, gradient)

    def _rho_slopes(self, diagonal: Array, off: Array) -> list[Array | None]:
        slopes: list[Array | None] = []
        parts = zip(self.random.factors, self.priors, self.random.prior_spans, strict=True)
        for factor, prior, span in parts:
            if not prior.has_shape:
                slopes.append(None)
                continue
            own, links = factor.view(diagonal), off[span].reshape(factor.width, -1, off.shape[1])
            zero = np.zeros_like(own)
            slope = prior.shape_score(zero) + prior.shape_correction(zero, zero, own, links)
            slopes.append(slope.sum(axis=(0, 1)))
        return slopes


def _dot(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("ncb,ncb->b", left, right))
