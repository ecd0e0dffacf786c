"""The linear mixed model, from the cross-products of its whitened data.

With Var(y | v) = φR, Λ relative to √φ, H = Λ′Z′R⁻¹ZΛ + Q and any column r of the data [X, y],
φ·r′V⁻¹r = r′R⁻¹r − (Λ′Z′R⁻¹r)′ H⁻¹ (Λ′Z′R⁻¹r), and log |V| = log |H| − log |Q| + log |φR|.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hglm._support.typing import Array
from hglm.design.parameters import State
from hglm.likelihood.extended import Extended, Joint, Point
from hglm.likelihood.fields import FieldAndNoise, is_lone_field
from hglm.likelihood.information import Changes
from hglm.likelihood.least_squares import Forms, LinearLikelihood, System
from hglm.likelihood.residuals import CorrelatedVisits, Fitted, KnownWeights, Residual, RowVariances
from hglm.numerics.special import LOG_2PI
from hglm.numerics.stacks import inner_products

_NANOSECONDS = 15.0  # for each number, with no search for a mode and no pass over the rows
_LONG_COLUMNS = 1000  # effects for each column of [X, y], past which columns go faster singly


class GaussianLikelihood(LinearLikelihood):
    """ℓ of a linear mixed model whose table is in this process."""

    def __init__(self, extended: Extended) -> None:
        parameters, self.residual = extended.parameters, _residual(extended)
        self.random = self.residual.random
        self.n_observations, p = extended.observations.count, parameters.n_coefficients
        work = int(self.random.pattern.cost + (self.random.n_nodes + p) * (1 + p // 4))
        super().__init__(parameters, work + self.residual.work, extended.observations.n_rows)
        if self.residual.is_fixed:
            self.nanoseconds = _NANOSECONDS
        is_lone = len(self.random.terms) == 1 and self.random.leading is not None
        self.has_observed_information = is_lone and self.residual.is_fixed

    def system(self, theta: Array) -> System:
        return _System(self, theta)

    def without_rows(self) -> GaussianLikelihood:
        """Keep only the cross-products, which is all that a fixed R needs."""
        assert isinstance(self.residual, KnownWeights)
        lean = copy.copy(self)
        lean.residual = self.residual.without_rows()
        lean.random = lean.residual.random
        return lean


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
        return float(residual @ self._system.schur[0] @ residual)


def _residual(extended: Extended) -> Residual:
    if extended.visits is not None:
        return CorrelatedVisits(extended)
    if extended.parameters.response[0].covariates is not None:
        return RowVariances(extended)
    return FieldAndNoise(extended) if is_lone_field(extended) else KnownWeights(extended)


class _Fitted(NamedTuple):
    """What the score leaves for the information, at the first θ of a batch."""

    z: Array
    slopes: list[Array]  # of ℓ in each Λ
    in_scale: float  # and in log φ
    squares: float  # r′V⁻¹r of the first column


class _System(System):
    """H, factored at a batch of dispersions."""

    _last: tuple[Array, Forms, _Fitted] | None = None  # the information follows the score

    def __init__(self, likelihood: GaussianLikelihood, theta: Array) -> None:
        super().__init__(likelihood.parameters, theta)
        self.likelihood, self.random = likelihood, likelihood.random
        self.state = state = likelihood.parameters.unpack(theta)
        self.scale, self.data = likelihood.residual.whiten(state)
        loadings = state.loadings[: len(self.random.terms)]
        self.loadings = [loading / np.sqrt(self.scale) for loading in loadings]
        parts = zip(self.random.terms, self.loadings, state.rhos, strict=False)
        self.priors = [term.prior(loading, rho) for term, loading, rho in parts]
        diagonal, off = self.random.curvature(self.data.cross, self.loadings, self.priors)
        self.factor = self.random.pattern.factor(diagonal, off)

    @cached_property
    def schur(self) -> Array:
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

    def forms(self, combinations: Array, score: bool, is_exact: bool | None = None) -> Forms:
        if (
            is_exact is None
            or self._last is None
            or not np.array_equal(self._last[0], combinations)
        ):
            forms, fitted = self._evaluate(combinations, score)
            if fitted is None:
                return forms
            self._last = combinations, forms, fitted
        _, forms, fitted = self._last
        if is_exact is None:
            return forms
        if not self.likelihood.residual.is_fixed:
            known = self.likelihood.residual.information(self.theta[:, 0], self.data)
            return replace(forms, information=known)
        return self._with_information(forms, fitted, is_exact)

    def _with_information(self, forms: Forms, fitted: _Fitted, is_exact: bool) -> Forms:
        parameters, random, theta = self.parameters, self.random, self.theta[:, 0]
        if (changes := Changes.at(random, parameters, theta)) is None:
            return forms
        # 1. The changes of each Λ, and then a change of all of V in proportion
        p, n = parameters.n_coefficients, self.likelihood.n_observations
        average, with_all, solved = changes.average(self.factor, self.priors, fitted.z)
        links = self.data.linked[:, :p, 0].T @ random.load(self.loadings, solved[..., None])[..., 0]
        links = np.pad(links, [(0, 0), (0, 1)]) * np.sqrt((1 if is_exact else 0.5) / self.scale)
        information = _bordered(average, 0.5 * with_all, 0.5 * fitted.squares)
        if is_exact:
            expected, traces = changes.expected(self.factor)
            information = 2 * information - _bordered(expected, 0.5 * traces, 0.5 * n)
        # 2. log φ changes all of V but the terms' part. The covariances are not linear in θ.
        moves = np.eye(len(information))
        moves[:-1, -1] = -changes.in_all_of_v()
        pairs = zip(self.loadings, fitted.slopes, strict=True)
        bends = changes.second_order([0.5 * a[:, :, 0, 0].T @ b[:, :, 0, 0] for a, b in pairs])
        information = moves.T @ information @ moves - _bordered(
            bends, 0 * with_all, fitted.in_scale
        )
        own = slice(len(theta) - p)
        return replace(forms, information=information[own, own], links=(links @ moves)[:, own])

    def _evaluate(self, combinations: Array, score: bool) -> tuple[Forms, _Fitted | None]:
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
            return Forms(value, self.theta), None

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

        def row_effects() -> tuple[Array, Array]:
            covariances = random.row_covariances(self.loadings, random.blocks(inverse))[0, 0]
            return random.z_times(random.load(self.loadings, z))[0], covariances

        effects = random.load(self.loadings, z[:, :1])
        coefficients = (gram - _combine(data.linked.swapaxes(0, 1), effects))[:-1, 0] / root
        gradient = State(coefficients, [slope / root for slope in slopes], rhos, [])
        fitted = Fitted(combinations, in_scale, row_effects)
        gradient = likelihood.residual.slopes(self.state, data, fitted, gradient)
        forms = Forms(value, self.parameters.pullback(self.theta, gradient))
        squares = combinations[:, 0, 0] @ gram[:, 0, 0] - loaded[:, 0, 0] @ z[:, 0, 0]
        return forms, _Fitted(z[:, 0, 0], slopes, in_scale[0], squares)


def _combine(matrices: Array, columns: Array) -> Array:
    """Multiply (m, n, B or 1) by (n, c, B)."""
    if matrices.shape[2] == 1:
        return np.tensordot(matrices[:, :, 0], columns, 1)
    return np.asarray(np.einsum("mnb,ncb->mcb", matrices, columns))


def _bordered(matrix: Array, border: Array, corner: float) -> Array:
    return np.block([[matrix, border[:, None]], [border, corner]])


def _dot(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("ncb,ncb->b", left, right))
