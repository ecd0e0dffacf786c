"""The h-confidence of a user's model, through the classes that serve formula models."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np

from hglm._support.typing import Array
from hglm.errors import ApproximationWarning, ModelError, warn
from hglm.generic.conditional import conditional_laws, description, points_for_each
from hglm.generic.fitting import Fit
from hglm.generic.sampling import BUDGET
from hglm.inference.hconfidence import Distribution
from hglm.inference.hconfidence.mixture import Mixture
from hglm.inference.hconfidence.sample import Sample
from hglm.inference.hconfidence.sampler import power_of_two
from hglm.inference.hconfidence.warp import normal_points
from hglm.results.joint import HConfidence

_LEAST_ESS, _WORST_ERROR = 100, 0.01
_MOST_LAWS = 2_000_000  # effects times draws


class GenericDistribution(Distribution):
    """A sample of θ, with v | y at each draw."""

    def __init__(self, fit: Fit, sample: Sample, method: str) -> None:
        self._marginal, self.sample, self.method = fit.marginal, sample, method
        self.layout = layout = fit.marginal.joint.layout
        # All that the base classes ask of a formula model's problem
        columns, k = SimpleNamespace(names=layout.terms), len(layout.terms)
        grouping = SimpleNamespace(name=layout.name, levels=layout.levels, columns=columns)
        design = SimpleNamespace(groupings=(grouping,))
        self.problem: Any = SimpleNamespace(parameters=fit.frame, design=design)
        work = fit.marginal.joint.work * points_for_each(k)
        self.conditional: Any = SimpleNamespace(description=description(k), work=work)
        self.is_held = np.zeros(len(sample.theta), bool)
        self.cautions = () if method == "plugin" else tuple(self._doubts(fit))
        for caution in self.cautions:
            warn(caution, ApproximationWarning)

    def _doubts(self, fit: Fit) -> Iterator[str]:
        sample, method = self.sample, self.method
        if not fit.converged:
            yield f"The fit did not converge, so the {method} intervals cannot be trusted."
        if sample.ess < _LEAST_ESS or self.mc_error > _WORST_ERROR:
            yield (
                f"The {method} intervals are rough: the effective sample size is {sample.ess:.0f} "
                f"of {len(sample.weights)} draws. Ask for more draws."
            )

    @cached_property
    def mixture(self) -> Mixture:
        """The distributions of the flattened v, from as many draws of θ as are affordable."""
        affordable = min(BUDGET / self.conditional.work, _MOST_LAWS / np.prod(self.layout.size))
        count = min(power_of_two(affordable, 256, 2**20), len(self.sample.weights))
        laws, modes = conditional_laws(self._marginal, self.natural[:, :count].T)
        weights = self.sample.weights[:count] * modes.found
        if weights.sum() < 0.99 * self.sample.weights[:count].sum():
            raise ModelError(
                f"The effects have no mode at over 1% of the {self.method} draws of the "
                "parameters. Give `bounds` that keep the parameters where the model is defined."
            )
        return Mixture(laws, weights / weights.sum())

    def effects(self, alpha: float) -> tuple[Array, Array, Array]:
        """Give each effect's standard deviation and limits."""
        return self.mixture.sd, *self.mixture.limits(alpha)

    def draw_effects(self, draws: Array, rng: np.random.Generator) -> list[Array]:
        """Draw each effect from its own law, tied to its block as in the normal approximation."""
        laws, modes = conditional_laws(self._marginal, self.natural[:, draws].T)
        standard = normal_points(modes.v[0].size, len(draws), rng).T.reshape(modes.v.shape)
        scores = (modes.around(standard) - modes.v) / modes.deviations
        v = np.where(modes.found, laws.at_scores(scores.reshape(len(draws), -1).T), np.nan)
        return [v.reshape(*self.layout.size, -1)]


class GenericHConfidence(HConfidence):
    """The h-confidence of a `GenericHLikelihoodModel`. Effects are on the v scale."""

    _distribution: GenericDistribution

    @property
    def _n_effects(self) -> int:
        return int(np.prod(self._distribution.layout.size))

    def _of_effect(self, group: Any, level: Any, term: Any = None) -> Mixture:
        layout = self._distribution.layout
        term = layout.terms[0] if term is None and len(layout.terms) == 1 else term
        if group != layout.name or level not in layout.levels or term not in layout.terms:
            raise ModelError(
                f"Name an effect as in ({layout.name!r}, {layout.levels.tolist()[0]!r}, "
                f"{layout.terms[0]!r}); `results.ranef()` lists them all."
            )
        place = layout.levels.get_loc(level) * len(layout.terms) + layout.terms.index(term)
        mixture = self._distribution.mixture
        return Mixture(mixture.laws.take(np.array([place])), mixture.weights)
