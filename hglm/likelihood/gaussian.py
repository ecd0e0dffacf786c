"""The linear mixed model, from the cross-products of its whitened data.

With Var(y | v) = φR, Λ relative to √φ, H = Λ′Z′R⁻¹ZΛ + Q and any column r of the data [X, y],
φ·r′V⁻¹r = r′R⁻¹r − (Λ′Z′R⁻¹r)′ H⁻¹ (Λ′Z′R⁻¹r), and log |V| = log |H| − log |Q| + log |φR|.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hglm._support.typing import Array
from hglm.design.parameters import State
from hglm.likelihood.extended import Extended, Joint, Point
from hglm.likelihood.fields import FieldAndNoise, is_lone_field
from hglm.likelihood.information import Changes
from hglm.likelihood.likelihood import Likelihood
from hglm.likelihood.residuals import CorrelatedVisits, Fitted, KnownWeights, Residual, RowVariances
from hglm.numerics.profile import Profile
from hglm.numerics.special import LOG_2PI
from hglm.numerics.stacks import inner_products, positive_cholesky

_NANOSECONDS = 15.0  # for each number, with no search for a mode and no pass over the rows
_LONG_COLUMNS = 1000  # effects for each column of [X, y], past which columns go faster singly


class GaussianLikelihood(Likelihood):
    """ℓ of a linear mixed model."""

    knows_exactly = has_closed_profile = True

    def __init__(self, extended: Extended) -> None:
        parameters, self.residual = extended.parameters, _residual(extended)
        self.random = self.residual.random
        self.n_observations, p = extended.observations.count, parameters.n_coefficients
        work = int(self.random.pattern.cost + (self.random.n_nodes + p) * (1 + p // 4))
        super().__init__(parameters, work + self.residual.work, extended.observations.n_rows)
        if self.residual.is_fixed:
            self.nanoseconds = _NANOSECONDS

    def profile(self, theta: Array, *, reml: bool) -> Profile:
        return _GaussianProfile(self, reml)

    def near_best(self, theta: Array, rough: float) -> tuple[Array, Array, Array, Array]:
        def best(chunk: Array) -> tuple[Array, Array, Array]:
            system = _System(self, chunk)
            return *system.profile(reml=False, score=False)[:2], system.coefficient_information.T

        theta, value, information = _side_by_side(self._in_chunks(best, theta))
        return theta, value, np.zeros_like(theta[: self.n_coefficients]), information.T

    def _evaluate(self, theta: Array, score: bool, follow: bool) -> tuple[Array, Array]:
        system = _System(self, theta)
        residual = np.vstack([-system.state.coefficients, np.ones(theta.shape[1])])
        return system.evaluate(residual[:, None], score)

    def _coefficient_information(self, theta: Array) -> Array:
        return _System(self, theta).coefficient_information


class LinearPoint(Point):
    """The mode of a linear model with a fixed R, from cross-products. It has no values for rows."""

    def __init__(self, likelihood: GaussianLikelihood, joint: Joint) -> None:
        system, self.joint = _System(likelihood, joint.theta), joint
        shape = *system.data.linked.shape[:2], len(system.scale)
        linked = np.broadcast_to(system.data.linked, shape)
        loaded = joint.random.load(
            [x / system.scale for x in joint.loadings], linked, transposed=True
        )
        self.factor, solved = system.factor, system.factor.solve(loaded)
        self.z = solved[:, -1] - np.einsum("npb,pb->nb", solved[:, :-1], joint.state.coefficients)
        self._system = system
        self.coefficient_slopes = -likelihood.parameters.unit * solved[:, :-1]

    @property
    def squares(self) -> float:
        """r′V⁻¹r, at one θ."""
        residual = np.append(-self.joint.state.coefficients, 1)
        return float(residual @ self._system._schur[0] @ residual)


def _residual(extended: Extended) -> Residual:
    if extended.visits is not None:
        return CorrelatedVisits(extended)
    if extended.parameters.response[0].covariates is not None:
        return RowVariances(extended)
    return FieldAndNoise(extended) if is_lone_field(extended) else KnownWeights(extended)


class _GaussianProfile(Profile):
    """The coefficients come from generalised least squares."""

    def __init__(self, likelihood: GaussianLikelihood, reml: bool) -> None:
        self._likelihood, self._reml = likelihood, reml
        self._last: _System | None = None
        is_lone = len(likelihood.random.terms) == 1 and likelihood.random.leading is not None
        self.has_information = is_lone and likelihood.residual.is_fixed and not reml

    @property
    def batch_size(self) -> int:
        return self._likelihood.batch_size

    def evaluate(self, theta: Array, *, score: bool = True) -> tuple[Array, Array]:
        def of_chunk(dispersions: Array) -> tuple[Array, ...]:
            return self._system(dispersions, keep=theta.shape[1] == 1).profile(self._reml, score)

        _, value, slope = _side_by_side(self._likelihood._in_chunks(of_chunk, theta))
        return value, slope[self._likelihood.n_coefficients :]

    def guess_information(self, theta: Array) -> Array | None:
        return self._system(theta[:, None]).information(self._reml, is_exact=False)

    def exact_information(self, theta: Array) -> Array:
        found = (
            self._system(theta[:, None]).information(False, True) if self.has_information else None
        )
        return super().exact_information(theta) if found is None else found

    def complete(self, dispersions: Array) -> tuple[Array, Array, Array]:
        system = self._system(dispersions[:, None])
        theta = np.append(system._best[0] / self._likelihood.parameters.unit, dispersions)
        information = system.coefficient_information[0]
        return theta, information, np.zeros((len(dispersions), len(information)))

    def _system(self, dispersions: Array, keep: bool = True) -> _System:
        zeros = np.zeros((self._likelihood.n_coefficients, dispersions.shape[1]))
        theta = np.vstack([zeros, dispersions])
        if not keep:
            return _System(self._likelihood, theta)
        if self._last is None or not np.array_equal(self._last.theta, theta):
            self._last = None  # free its factor before the next is made
            self._last = _System(self._likelihood, theta)
        return self._last


class _System:
    """H, factored at a batch of dispersions."""

    _fitted: tuple[Array, list[Array], float] | None = None  # z̃, and the slopes in Λ and log φ

    def __init__(self, likelihood: GaussianLikelihood, theta: Array) -> None:
        self.likelihood, self.random, self.theta = likelihood, likelihood.random, theta
        self.state = state = likelihood.parameters.unpack(theta)
        self.scale, self.data = likelihood.residual.whiten(state)
        loadings = state.loadings[: len(self.random.terms)]
        self.loadings = [loading / np.sqrt(self.scale) for loading in loadings]
        parts = zip(self.random.terms, self.loadings, state.rhos, strict=False)
        self.priors = [term.prior(loading, rho) for term, loading, rho in parts]
        diagonal, off = self.random.curvature(self.data.cross, self.loadings, self.priors)
        self.factor = self.random.pattern.factor(diagonal, off)

    @cached_property
    def _schur(self) -> Array:
        """[X, y]′V⁻¹[X, y] as (B, p + 1, p + 1)."""
        linked, batch = self.data.linked, len(self.scale)

        def whiten(columns: Array) -> Array:
            return self.factor.whiten(self.random.load(self.loadings, columns, transposed=True))

        if not len(linked):
            explained = np.zeros(1)
        elif batch == 1 and len(linked) > _LONG_COLUMNS * linked.shape[1]:
            whitened = np.stack([whiten(column)[:, 0] for column in linked.swapaxes(0, 1)])
            explained = (whitened @ whitened.T)[None]
        else:
            explained = inner_products(whiten(np.broadcast_to(linked, (*linked.shape[:2], batch))))
        return np.asarray((self.data.gram.T - explained) / self.scale[:, None, None])

    @property
    def coefficient_information(self) -> Array:
        return np.asarray(self.likelihood.parameters.unit**2 * self._schur[:, :-1, :-1])

    @cached_property
    def _best(self) -> tuple[Array, Array, Array]:
        """The best coefficients, and roots of X′V⁻¹X and of its inverse."""
        root = positive_cholesky(self._schur[:, :-1, :-1])
        cov_root = np.linalg.inv(root).transpose(0, 2, 1)
        whitened = cov_root.transpose(0, 2, 1) @ self._schur[:, :-1, -1:]
        return (cov_root @ whitened)[:, :, 0].T, root, cov_root

    def profile(self, reml: bool, score: bool) -> tuple[Array, Array, Array]:
        """Give θ at the best coefficients, the profile or restricted likelihood, and its score."""
        parameters, (coefficients, root, cov_root) = self.likelihood.parameters, self._best
        p, unit = parameters.n_coefficients, parameters.unit
        # −½ log |X′V⁻¹X| has the slope of the quadratic forms of the columns X·cov_root.
        combinations = np.zeros((p + 1, 1 + reml * p, len(self.scale)))
        combinations[:p, 0], combinations[p, 0] = -coefficients, 1
        if reml:
            combinations[:p, 1:] = cov_root.transpose(1, 2, 0)
        value, slope = self.evaluate(combinations, score)
        if reml:
            log_root = np.log(unit * np.einsum("bii->bi", root)).sum(axis=1)
            value = value + 0.5 * p * (1 + LOG_2PI) - log_root + parameters.log_volume
        theta = np.vstack([coefficients / unit, self.theta[p:]])
        return theta, np.where(np.isfinite(value), value, -np.inf), slope

    def information(self, reml: bool, is_exact: bool) -> Array | None:
        """Give the profile's information at one θ. Unless `is_exact`, the average stands in."""
        parameters, random, theta = self.likelihood.parameters, self.random, self.theta[:, 0]
        if not self.likelihood.residual.is_fixed:
            return self.likelihood.residual.information(theta, self.data)
        if (changes := Changes.at(random, parameters, theta)) is None:
            return None
        if self._fitted is None:
            self.profile(reml, True)
        assert self._fitted is not None
        z, slopes, in_scale = self._fitted
        # 1. The changes of each Λ, and then a change of all of V in proportion
        p, n = parameters.n_coefficients, self.likelihood.n_observations
        average, with_all, solved = changes.average(self.factor, self.priors, z)
        linked = (
            self.data.linked[:, :p, 0].T @ random.load(self.loadings, solved[..., None])[..., 0]
        )
        linked = np.linalg.solve(np.linalg.cholesky(self._schur[0, :p, :p] * self.scale), linked)
        squares = self._schur[0, p, p] - self._schur[0, p, :p] @ self._best[0][:, 0]
        information = _bordered(average - 0.5 * linked.T @ linked, 0.5 * with_all, 0.5 * squares)
        if is_exact:
            expected, traces = changes.expected(self.factor)
            information = 2 * information - _bordered(expected, 0.5 * traces, 0.5 * n)
        # 2. log φ changes all of V but the terms' part. The covariances are not linear in θ.
        moves = np.eye(len(information))
        moves[:-1, -1] = -changes.in_all_of_v()
        pairs = zip(self.loadings, slopes, strict=True)
        bends = changes.second_order([0.5 * a[:, :, 0, 0].T @ b[:, :, 0, 0] for a, b in pairs])
        information = moves.T @ information @ moves - _bordered(bends, 0 * with_all, in_scale)
        return np.asarray(information[: len(theta) - p, : len(theta) - p])

    def evaluate(self, combinations: Array, score: bool) -> tuple[Array, Array]:
        """Give −½ log |2πV| − ½ Σ r′V⁻¹r over the columns r of [X, y]·combinations, and its score.

        The score in the coefficients takes the first column as the residual.
        """
        likelihood, random, data = self.likelihood, self.random, self.data
        n, root = likelihood.n_observations, np.sqrt(self.scale)
        combinations = combinations / root
        linked, gram = _combine(data.linked, combinations), _combine(data.gram, combinations)
        loaded = random.load(self.loadings, linked, transposed=True)
        z = self.factor.solve(loaded) if len(loaded) else loaded
        quadratic = _dot(combinations, gram) - _dot(loaded, z)
        log_det = n * (LOG_2PI + np.log(self.scale)) + data.log_det + self.factor.logdet
        value = sum(prior.normal_precision[1] for prior in self.priors) - 0.5 * (
            log_det + quadratic
        )
        value = np.where(self.factor.positive, value, -np.inf)
        if not score:
            return value, self.theta

        # r′V⁻¹r is a minimum over z, so z stays put; its zz′ joins H⁻¹ in one trace.
        inverse, squares = self.factor.selected_inverse(), random.outer(z, z)
        moments = (inverse[0] + squares[0].sum(axis=1), inverse[1] + squares[1].sum(axis=1))
        slopes = random.trace_slopes(data.cross, self.loadings, random.blocks(moments))
        in_scale, rhos = 0.5 * (quadratic - n), []
        for index, (term, prior) in enumerate(zip(random.terms, self.priors, strict=True)):
            slope = slopes[index]
            layout = "alcn,blcn->abn" if slope.shape[2] == 1 else "alcn,blcn->abln"
            slope += np.einsum(layout, term.view(linked), term.view(z)).reshape(slope.shape)
            in_scale -= 0.5 * (slope * self.loadings[index]).sum(axis=(0, 1, 2))
            shapes = zero = np.zeros_like(term.view(moments[0]))
            if prior.n_shapes:
                entries = random.prior_entries(index, moments)
                shapes = prior.shape_score(zero) + prior.shape_correction(zero, zero, *entries)
            rhos.append(prior.gradient(slope, shapes)[1])

        self._fitted = z[:, 0, 0], slopes, in_scale[0]

        def row_effects() -> tuple[Array, Array]:
            covariances = random.row_covariances(self.loadings, random.blocks(inverse))[0, 0]
            return random.z_times(random.load(self.loadings, z))[0], covariances

        effects = random.load(self.loadings, z[:, :1])
        coefficients = (gram - _combine(data.linked.swapaxes(0, 1), effects))[:-1, 0] / root
        gradient = State(coefficients, [slope / root for slope in slopes], rhos, [])
        fitted = Fitted(combinations, in_scale, row_effects)
        gradient = likelihood.residual.slopes(self.state, data, fitted, gradient)
        return value, likelihood.parameters.pullback(self.theta, gradient)


def _combine(matrices: Array, columns: Array) -> Array:
    """Multiply (m, n, B or 1) by (n, c, B)."""
    if matrices.shape[2] == 1:
        return np.tensordot(matrices[:, :, 0], columns, 1)
    return np.asarray(np.einsum("mnb,ncb->mcb", matrices, columns))


def _bordered(matrix: Array, border: Array, corner: float) -> Array:
    return np.block([[matrix, border[:, None]], [border, corner]])


def _dot(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("ncb,ncb->b", left, right))


def _side_by_side(parts: Sequence[tuple[Array, ...]]) -> list[Array]:
    return [np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)]
