"""β of a linear mixed model by generalised least squares, and the profile or REML that it gives.

Everything here comes from sums over the groups, so the table may be in parts.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hglm._support.typing import Array
from hglm.design.parameters import ModelParameters
from hglm.likelihood.likelihood import Likelihood
from hglm.numerics.profile import Profile
from hglm.numerics.special import LOG_2PI
from hglm.numerics.stacks import positive_cholesky


@dataclass(frozen=True)
class Forms:
    """−½ log |2πV| − ½ Σ r′V⁻¹r over some columns r, at a batch of θ."""

    value: Array
    score: Array  # in the coefficients, it takes the first column as the residual
    # At one θ, the information in the dispersions is `information` − links′(X′V⁻¹X)⁻¹links.
    information: Array | None = None
    links: Array | None = None

    def __add__(self, other: Forms) -> Forms:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        value, score, *rest = (None if a is None or b is None else a + b for a, b in pairs)
        return Forms(np.asarray(value), np.asarray(score), *rest)


class System(ABC):
    """V at a batch of θ."""

    def __init__(self, parameters: ModelParameters, theta: Array) -> None:
        self.parameters, self.theta = parameters, theta

    @property
    @abstractmethod
    def schur(self) -> Array:
        """[X, y]′V⁻¹[X, y] as (B, p + 1, p + 1)."""

    @abstractmethod
    def forms(self, combinations: Array, score: bool, is_exact: bool | None = None) -> Forms:
        """Evaluate for the columns of [X, y]·combinations, which are (p + 1, columns, B).

        Unless `is_exact` is None, try for the information too: the observed, or else the average.
        """

    @property
    def coefficient_information(self) -> Array:
        return np.asarray(self.parameters.unit**2 * self.schur[:, :-1, :-1])

    @cached_property
    def best(self) -> tuple[Array, Array, Array]:
        """The best coefficients, and roots of X′V⁻¹X and of its inverse."""
        root = positive_cholesky(self.schur[:, :-1, :-1])
        cov_root = np.linalg.inv(root).transpose(0, 2, 1)
        whitened = cov_root.transpose(0, 2, 1) @ self.schur[:, :-1, -1:]
        return (cov_root @ whitened)[:, :, 0].T, root, cov_root

    def profile(self, reml: bool, score: bool) -> tuple[Array, Array, Array]:
        """Give θ at the best coefficients, the profile or restricted likelihood, and its score."""
        parameters, (coefficients, root, _) = self.parameters, self.best
        p, unit = parameters.n_coefficients, parameters.unit
        forms = self.forms(self._combinations(reml), score)
        value = forms.value
        if reml:
            log_root = np.log(unit * np.einsum("bii->bi", root)).sum(axis=1)
            value = value + 0.5 * p * (1 + LOG_2PI) - log_root + parameters.log_volume
        theta = np.vstack([coefficients / unit, self.theta[p:]])
        return theta, np.where(np.isfinite(value), value, -np.inf), forms.score

    def information(self, reml: bool, is_exact: bool) -> Array | None:
        """Give the profile's information at one θ. Unless `is_exact`, the average stands in."""
        forms = self.forms(self._combinations(reml), True, is_exact)
        if forms.information is None or forms.links is None:
            return forms.information
        links = self.best[2][0].T @ forms.links
        return np.asarray(forms.information - links.T @ links)

    def _combinations(self, reml: bool) -> Array:
        # −½ log |X′V⁻¹X| has the slope of the quadratic forms of the columns X·cov_root.
        (coefficients, _, cov_root), p = self.best, self.parameters.n_coefficients
        combinations = np.zeros((p + 1, 1 + reml * p, self.theta.shape[1]))
        combinations[:p, 0], combinations[p, 0] = -coefficients, 1
        if reml:
            combinations[:p, 1:] = cov_root.transpose(1, 2, 0)
        return combinations


class LinearLikelihood(Likelihood):
    """ℓ of a linear mixed model."""

    knows_exactly = has_closed_profile = True
    n_observations: float
    has_observed_information: bool  # whether a `System` can give that of the profile

    @abstractmethod
    def system(self, theta: Array) -> System: ...

    def profile(self, theta: Array, *, reml: bool) -> Profile:
        return _LinearProfile(self, reml)

    def near_best(self, theta: Array, rough: float) -> tuple[Array, Array, Array, Array]:
        def best(chunk: Array) -> tuple[Array, Array, Array]:
            system = self.system(chunk)
            return *system.profile(reml=False, score=False)[:2], system.coefficient_information.T

        theta, value, information = _side_by_side(self._in_chunks(best, theta))
        return theta, value, np.zeros_like(theta[: self.n_coefficients]), information.T

    def _evaluate(self, theta: Array, score: bool, follow: bool) -> tuple[Array, Array]:
        coefficients = self.parameters.coefficients.value(theta[: self.n_coefficients])
        residual = np.vstack([-coefficients, np.ones(theta.shape[1])])
        forms = self.system(theta).forms(residual[:, None], score)
        return forms.value, forms.score

    def _coefficient_information(self, theta: Array) -> Array:
        return self.system(theta).coefficient_information


class _LinearProfile(Profile):
    """The coefficients come from generalised least squares."""

    def __init__(self, likelihood: LinearLikelihood, reml: bool) -> None:
        self._likelihood, self._reml = likelihood, reml
        self._last: System | None = None
        self.has_information = likelihood.has_observed_information and not reml

    @property
    def batch_size(self) -> int:
        return self._likelihood.batch_size

    def sizes(self, theta: Array) -> Array:
        return self._likelihood.parameters.dispersions.sizes(theta)

    def evaluate(self, theta: Array, *, score: bool = True) -> tuple[Array, Array]:
        def of_chunk(dispersions: Array) -> tuple[Array, ...]:
            return self._system(dispersions, keep=theta.shape[1] == 1).profile(self._reml, score)

        _, value, slope = _side_by_side(self._likelihood._in_chunks(of_chunk, theta))
        return value, slope[self._likelihood.n_coefficients :]

    def guess_information(self, theta: Array) -> Array | None:
        return self._system(theta[:, None]).information(self._reml, is_exact=False)

    def known_curvature(self, theta: Array, score: Array) -> tuple[Array, float] | None:
        parameters = self._likelihood.parameters
        scale, layout = parameters.scale, parameters.dispersions
        if scale is None or scale.covariates is not None or parameters.visits is not None:
            return None
        if not all(loading.may_vanish for loading in parameters.loadings):
            return None
        # Times eᵗ, V gives ℓ = −½ (nt + r′V⁻¹r·e⁻ᵗ) and a constant, so ℓ″ = −ℓ′ − n/2.
        direction = 0.5 * theta * layout.may_vanish
        bend = 0.5 * direction @ score  # of that path in θ
        direction[layout.spans[scale]] = 1
        freedom = self._likelihood.n_observations - self._reml * parameters.n_coefficients
        return direction, float(0.5 * freedom + direction @ score + bend)

    def exact_information(self, theta: Array) -> Array:
        found = (
            self._system(theta[:, None]).information(False, True) if self.has_information else None
        )
        return super().exact_information(theta) if found is None else found

    def complete(self, dispersions: Array) -> tuple[Array, Array, Array]:
        system = self._system(dispersions[:, None])
        theta = np.append(system.best[0] / self._likelihood.parameters.unit, dispersions)
        information = system.coefficient_information[0]
        return theta, information, np.zeros((len(dispersions), len(information)))

    def _system(self, dispersions: Array, keep: bool = True) -> System:
        zeros = np.zeros((self._likelihood.n_coefficients, dispersions.shape[1]))
        theta = np.vstack([zeros, dispersions])
        if not keep:
            return self._likelihood.system(theta)
        if self._last is None or not np.array_equal(self._last.theta, theta):
            self._last = None  # free its factor before the next is made
            self._last = self._likelihood.system(theta)
        return self._last


def _side_by_side(parts: Sequence[tuple[Array, ...]]) -> list[Array]:
    return [np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)]
