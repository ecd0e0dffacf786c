"""The delta method for any function ζ(θ, v), under the inverse h-information.

With S = dṽ/dθ, the variance of ζ̂ − ζ is ζ_v I_vv⁻¹ ζ_v′ + (ζ_θ + ζ_v S) I⁻¹ (ζ_θ + ζ_v S)′. Each
difference is taken over a fixed share of a standard error, so no choice of units matters.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from hglm._support.typing import Array
from hglm.inference.wald import Wald
from hglm.likelihood.posterior import LocalPosterior

_STEP = 1e-3  # standard errors
_CELLS = 2_000_000  # numbers in one block of solves
_SHORT_RUN = 8  # effects; halving so few saves no calls


class Linearised:
    """A function of the natural θ and of all v; without a `posterior`, of θ alone."""

    def __init__(
        self,
        wald: Wald,
        posterior: LocalPosterior | None,
        function: Callable[[Array, Array], Array],
    ) -> None:
        self._wald, self._posterior, self._function = wald, posterior, function
        self._natural = wald.parameters.natural(wald.estimate.theta)
        effects, slopes, deviations = [np.zeros(0)], [np.zeros((0, len(wald.root)))], [np.zeros(0)]
        if posterior is not None:
            for targets in map(posterior.effects, range(len(posterior.groups))):
                effects.append(posterior.modes(targets))
                slopes.append(posterior.slopes(targets))
                deviations.append(np.sqrt(posterior.variances(targets)))
        self._v, self._v_slopes = np.concatenate(effects), np.concatenate(slopes)
        self._v_steps = _STEP * np.concatenate(deviations)
        self.value = function(self._natural, self._v)
        self._by_theta = self._theta_root()
        self._by_v = self._effect_slopes()
        self.is_irregular = self._find_irregular()

    @cached_property
    def variances(self) -> Array:
        variances = (self._by_theta**2).sum(axis=1)
        for rows, solved in self._solves():
            variances[rows] += self._by_v[rows].multiply(solved.T).sum(axis=1)
        return np.where(self.is_irregular, np.nan, variances)

    def covariance(self) -> Array:
        covariance = self._by_theta @ self._by_theta.T
        for rows, solved in self._solves():
            covariance[:, rows] += self._by_v @ solved
        is_unknown = self.is_irregular[:, None] | self.is_irregular
        return np.where(is_unknown, np.nan, 0.5 * (covariance + covariance.T))

    def _solves(self) -> Iterator[tuple[slice, Array]]:
        """Yield I_vv⁻¹ ζ_v′, for a few elements of ζ at a time."""
        size, n_effects = self._by_v.shape
        length = max(_CELLS // max(n_effects, 1), 1)
        for start in range(0, size if self._by_v.nnz else 0, length):
            rows = slice(start, start + length)
            assert self._posterior is not None
            yield rows, self._posterior.covariance_times(self._by_v[rows].toarray().T)

    def _theta_root(self) -> Array:
        """Give the change of ζ over one standard error along each axis of θ̂, with v following."""
        parameters, theta = self._wald.parameters, self._wald.estimate.theta
        changes = np.zeros((len(self.value), len(theta)))
        for place, axis in enumerate(self._wald.root.T):
            share = _STEP / max(float(np.linalg.norm(axis)), 1.0)
            ahead, behind = (
                self._function(parameters.natural(theta + step), self._v + self._v_slopes @ step)
                for step in (share * axis, -share * axis)
            )
            changes[:, place] = (ahead - behind) / (2 * share)
        return changes

    def _effect_slopes(self) -> sparse.csr_array:
        """Differentiate ζ in v. Halving skips every run of effects that ζ does not depend on."""
        # Uneven nudges, so that they cannot cancel in a contrast
        nudges = self._v_steps * np.random.default_rng(0).uniform(1, 2, len(self._v))
        entries = [(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))]
        pending = [np.flatnonzero(self._v_steps > 0)]
        while pending:
            run = pending.pop()
            if len(run) > _SHORT_RUN:
                if not np.array_equal(self._moved(run, nudges[run]), self.value, equal_nan=True):
                    pending += np.array_split(run, 2)
                continue
            for place in run:
                step = self._v_steps[place]
                slopes = (self._moved(place, step) - self._moved(place, -step)) / (2 * step)
                rows = np.flatnonzero(slopes)
                entries.append((rows, np.full(len(rows), place), slopes[rows]))
        rows, cols, values = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, cols)), (len(self.value), len(self._v)))

    def _moved(self, places: Array | np.intp, steps: Array) -> Array:
        v = self._v.copy()
        v[places] += steps
        return self._function(self._natural, v)

    def _find_irregular(self) -> Array:
        """Say which elements of ζ depend on a parameter that has no Wald error."""
        wald, is_irregular = self._wald, np.zeros(len(self.value), bool)
        nearby = wald.parameters.natural(wald.estimate.theta + _STEP)
        for place in np.flatnonzero(~wald.is_regular):
            natural = self._natural.copy()
            natural[place] = nearby[place]
            is_irregular |= self._function(natural, self._v) != self.value
        return is_irregular
