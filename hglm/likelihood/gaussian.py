"""The linear mixed model, from cross-products that are formed once.

With Λ relative to √φ, H = Λ′Z′WZΛ + Q and any column r of the data [X, y],
φ·r′V⁻¹r = r′Wr − (Λ′Z′Wr)′ H⁻¹ (Λ′Z′Wr), and log |V| = log |H| − log |Q| + Σ log(φ/w).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hglm._support.typing import Array
from hglm.likelihood.dispersions import Loading
from hglm.likelihood.extended import Extended
from hglm.likelihood.parameters import State
from hglm.likelihood.protocol import Likelihood
from hglm.numerics.optimize import Objective
from hglm.numerics.special import LOG_2PI
from hglm.numerics.stacks import inner_products, positive_cholesky


class GaussianLikelihood(Likelihood):
    """ℓ of a linear mixed model with one φ. No evaluation touches the rows."""

    knows_exactly = True

    def __init__(self, extended: Extended) -> None:
        observations, columns = extended.observations, extended.columns
        self.random, self.parameters = extended.random, extended.parameters
        self.n_rows = observations.n_rows
        self.n_coefficients = p = columns.shape[1]
        self.work = int(self.random.pattern.cost + (self.random.n_nodes + p) * (1 + p // 4))

        counts, precisions, weights = (
            observations.counts,
            observations.var_weights,
            observations.weights,
        )
        self.n_observations = observations.count
        log_weights = 0.0 if precisions is None else float((counts * np.log(precisions)).sum())
        self.constant = 0.5 * (log_weights - self.n_observations * LOG_2PI)

        y = observations.y - extended.offset
        unweighted = precisions is None and observations.freq_weights is None
        weighted_columns, weighted_y = (x if unweighted else weights * x for x in (columns, y))
        mixed = columns.T @ weighted_y
        self.gram = np.block([[columns.T @ weighted_columns, mixed], [mixed.T, y.T @ weighted_y]])
        self.linked = np.empty((self.random.n_nodes, p + 1), order="F")
        for place, column in enumerate([*weighted_columns.T, weighted_y[:, 0]]):
            self.linked[:, place] = self.random.collect(column)
        self.cross = self.random.cross(weights)

    def _evaluate(self, theta: Array, score: bool, follow: bool) -> tuple[Array, Array]:
        system = _System(self, theta)
        residual = np.vstack([-system.state.coefficients, np.ones(theta.shape[1])])
        return system.evaluate(residual[:, None], score)

    def _coefficient_information(self, theta: Array) -> Array:
        return _System(self, theta).coefficient_information

    def profile(self, dispersions: Array, *, reml: bool, score: bool) -> tuple[Array, Array, Array]:
        """Maximise or integrate the coefficients out: give θ, the value and the score."""
        theta = np.vstack([np.zeros((self.n_coefficients, dispersions.shape[1])), dispersions])
        parts = self._in_chunks(lambda chunk: _System(self, chunk).profile(reml, score), theta)
        theta, value, slope = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
        return theta, value, slope[self.n_coefficients :]


class GaussianProfile(Objective):
    """The profile or the restricted likelihood of the dispersions."""

    def __init__(self, likelihood: GaussianLikelihood, *, reml: bool) -> None:
        self.likelihood, self._reml = likelihood, reml
        self._last: _System | None = None

    @property
    def batch_size(self) -> int:
        return self.likelihood.batch_size

    def evaluate(self, theta: Array, *, score: bool = True) -> tuple[Array, Array]:
        if theta.shape[1] > 1:
            return self.likelihood.profile(theta, reml=self._reml, score=score)[1:]
        _, value, slope = self._system(theta[:, 0]).profile(self._reml, score)
        return value, slope[self.likelihood.n_coefficients :]

    def guess_information(self, theta: Array) -> Array | None:
        return self._system(theta).levelwise_information()

    def complete(self, dispersions: Array) -> tuple[Array, Array]:
        """Give the whole θ that goes with these dispersions, and the information in β."""
        system = self._system(dispersions)
        return system.profile(reml=False, score=False)[0][:, 0], system.coefficient_information[0]

    def _system(self, dispersions: Array) -> _System:
        theta = np.append(np.zeros(self.likelihood.n_coefficients), dispersions)[:, None]
        if self._last is None or not np.array_equal(self._last.theta, theta):
            self._last = None  # free its factor before the next is made
            self._last = _System(self.likelihood, theta)
        return self._last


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

    @cached_property
    def _schur(self) -> Array:
        """[X, y]′V⁻¹[X, y] as (B, p + 1, p + 1)."""
        linked, batch = self.likelihood.linked, len(self.scale)

        def whiten(columns: Array) -> Array:
            return self.factor.whiten(self.random.load(self.loadings, columns, transposed=True))

        if batch == 1 and len(linked) > 1000 * linked.shape[1]:  # long columns go faster singly
            whitened = np.empty_like(linked)
            for place in range(linked.shape[1]):
                whitened[:, place] = whiten(linked[:, place, None])[:, 0]
            explained = (whitened.T @ whitened)[None]
        else:
            explained = inner_products(
                whiten(np.broadcast_to(linked[:, :, None], (*linked.shape, batch)))
            )
        return np.asarray((self.likelihood.gram - explained) / self.scale[:, None, None])

    @property
    def coefficient_information(self) -> Array:
        return np.asarray(self.likelihood.parameters.unit**2 * self._schur[:, :-1, :-1])

    def profile(self, reml: bool, score: bool) -> tuple[Array, Array, Array]:
        """Give θ at the best coefficients, the profile or restricted likelihood, and its score."""
        parameters, schur = self.likelihood.parameters, self._schur
        p, unit = parameters.n_coefficients, parameters.unit
        root = positive_cholesky(schur[:, :p, :p])
        spread = np.linalg.inv(root).transpose(0, 2, 1)  # spread·spread′ = (X′V⁻¹X)⁻¹
        coefficients = (spread @ (spread.transpose(0, 2, 1) @ schur[:, :p, p:]))[:, :, 0].T

        # −½ log |X′V⁻¹X| has the slope of the quadratic forms of the columns X·spread.
        combinations = np.zeros((p + 1, 1 + reml * p, len(self.scale)))
        combinations[:p, 0], combinations[p, 0] = -coefficients, 1
        if reml:
            combinations[:p, 1:] = spread.transpose(1, 2, 0)
        value, slope = self.evaluate(combinations, score)
        if reml:
            log_root = np.log(unit * np.einsum("bii->bi", root)).sum(axis=1)
            value = value + 0.5 * p * (1 + LOG_2PI) - log_root + parameters.log_volume
        theta = np.vstack([coefficients / unit, self.theta[p:]])
        return theta, np.where(np.isfinite(value), value, -np.inf), slope

    def levelwise_information(self) -> Array | None:
        """Approximate the dispersions' Fisher information at one θ, taking each level by itself.

        A level's Λ′Z′V⁻¹ZΛ is R = I − H⁻¹. A change Λ·E in Λ has the information ½ tr(RSRS), with
        S = E + E′; scaling all of V has ½N, and that gives the row of log φ.
        """
        parameters, random = self.likelihood.parameters, self.random
        information = np.zeros((parameters.size, parameters.size))
        information[-1, -1] = 0.5 * self.likelihood.n_observations
        blocks = random.blocks(self.factor.selected_inverse())
        for factor, model, loading, block in zip(
            random.factors, parameters.loadings, self.state.loadings, blocks, strict=False
        ):
            root = loading[:, :, 0, 0]
            if factor.neighbours or not isinstance(model, Loading) or not np.diag(root).all():
                return None
            span, k = parameters.spans[model], factor.width
            changes = np.linalg.solve(
                root, model.value(np.eye(len(model.labels)))[:, :, 0].transpose(2, 0, 1)
            )
            changes = np.concatenate([changes + changes.transpose(0, 2, 1), np.eye(k)[None]])
            shares = (np.eye(k)[:, :, None] - block[..., 0]).reshape(k * k, -1)
            squares = (shares @ shares.T).reshape(k, k, k, k)
            pairs = 0.5 * np.tensordot(
                np.tensordot(changes, squares, ([1, 2], [1, 2])), changes, ([1, 2], [1, 2])
            )
            traces = 0.5 * np.tensordot(changes, shares.sum(axis=1).reshape(k, k))
            information[span, span] = pairs[:-1, :-1]
            information[span, -1] = information[-1, span] = traces[:-1] - pairs[:-1, -1]
            information[-1, -1] += pairs[-1, -1] - 2 * traces[-1]
        return information[parameters.n_coefficients :, parameters.n_coefficients :]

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
