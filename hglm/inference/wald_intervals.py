"""Wald limits, each formed on a scale that keeps it in range."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from hglm._support.typing import Array
from hglm.design.blocks import Parameter
from hglm.families.predictor import UncertainPredictor
from hglm.families.quantiles import response_quantile
from hglm.inference.wald import Wald
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.posterior import LocalPosterior
from hglm.likelihood.targets import Targets

# Past this half-width on the log scale, the upper limit of a variance stops following the
# logarithm, under which it would run to infinity as the estimate nears zero.
_WIDEST_LOG = 3.0
_PERFECT = 1 - 1e-9  # a correlation that is ±1 but for rounding


@dataclass(frozen=True)
class WaldIntervals:
    """The intervals of the normal approximation."""

    wald: Wald
    draws = None

    def parameters(self, alpha: float) -> tuple[Array, Array]:
        wald, z = self.wald, -special.ndtri(alpha / 2)
        parameters, theta = wald.parameters, wald.estimate.theta
        natural = parameters.natural(theta)
        margin = z * np.linalg.norm(wald.natural_root, axis=1)
        lower, upper = natural - margin, natural + margin

        is_variance = np.array([label.is_variance for label in parameters.labels], bool)
        is_zero = is_variance & (natural == 0)
        with np.errstate(all="ignore"):
            log_margin = margin / natural
            anchor = np.maximum(natural, margin / _WIDEST_LOG)
            lower = np.where(is_variance, natural * np.exp(-log_margin), lower)
            upper = np.where(is_variance, anchor * np.exp(margin / anchor), upper)
        lower[is_zero], upper[is_zero] = 0.0, z**2 * self._root_variances()[is_zero]

        is_correlation = [label.kind == "correlation" for label in parameters.labels]
        with np.errstate(all="ignore"):  # by Fisher's transformation
            fisher = np.tanh(np.arctanh(natural) + np.outer([-1, 1], margin / (1 - natural**2)))
        lower, upper = np.where(is_correlation, fisher, [lower, upper])
        for place, first, second in covariance_places(parameters.labels):
            most = np.sqrt(upper[first] * upper[second])
            if is_zero[first] or is_zero[second]:
                lower[place], upper[place] = -most, most
            else:
                lower[place], upper[place] = np.clip([lower[place], upper[place]], -most, most)

        # On its boundary, a value that is worked on a log scale has no curvature to give a width.
        is_lost = ~wald.is_regular & ~parameters.may_vanish
        lower[is_lost], upper[is_lost] = np.where(is_variance, 0, np.nan)[is_lost], np.nan
        errors = np.where(is_lost, np.inf, np.linalg.norm(wald.root, axis=1))
        with np.errstate(all="ignore"):
            mapped = parameters.natural(theta[:, None] + z * np.outer(errors, [-1, 1])).T
        mapped[(theta == parameters.ends)[::-1]] = np.nan  # put on one bound, it has no other limit
        is_transformed = [label.is_transformed for label in parameters.labels]
        lower, upper = np.where(is_transformed, mapped, [lower, upper])
        for finding in wald.estimate.findings:
            if finding.kind != "boundary":
                lower[list(finding.parameters)] = upper[list(finding.parameters)] = np.nan
        return lower, upper

    def correlations(self, alpha: float) -> tuple[Array, Array, Array]:
        """Give the error and Fisher's limits of the correlation that each covariance implies."""
        wald, parameters = self.wald, self.wald.parameters
        natural = parameters.natural(wald.estimate.theta)
        places = covariance_places(parameters.labels)
        values = correlations_of(natural, parameters.labels)
        with np.errstate(all="ignore"):
            deviations = np.sqrt(natural[places[:, 1]] * natural[places[:, 2]])
            by_variances = -0.5 * values[:, None] / natural[places[:, 1:]]
            slopes = np.column_stack([1 / deviations, by_variances])
            covariance = wald.natural_covariance[places[:, :, None], places[:, None]]
            errors = np.sqrt(np.einsum("na,nab,nb->n", slopes, covariance, slopes))
            errors[~(np.abs(values) < _PERFECT)] = np.nan
            margin = -special.ndtri(alpha / 2) * errors / (1 - values**2)
            centre = np.arctanh(values)
            return errors, np.tanh(centre - margin), np.tanh(centre + margin)

    def targets(self, posterior: LocalPosterior, targets: Any, alpha: float) -> Array:
        law = self._law(posterior, targets)
        limits = map(law.quantile, (alpha / 2, 1 - alpha / 2))
        return np.stack([np.sqrt(law.variance), *limits])

    def observations(self, posterior: DesignPosterior, rows: Targets, alpha: float) -> Array:
        assert rows.var_weights is not None
        law, parameters = self._law(posterior, rows), posterior.arguments(rows)[1]
        given = posterior.family, law, parameters, rows.var_weights
        return np.stack([response_quantile(*given, p) for p in (alpha / 2, 1 - alpha / 2)])

    def _law(self, posterior: LocalPosterior, targets: Any) -> UncertainPredictor:
        """Take the estimate's error as normal, and an unseen effect as it really is."""
        variances = self.wald.variances(posterior, targets)
        return UncertainPredictor.of(posterior.modes(targets), posterior.unseen(targets), variances)

    def _root_variances(self) -> Array:
        """Give the error variance of the square root of each variance that is zero.

        A variance is a quadratic form in θ, so this is its mean where θ has the Wald covariance.
        """
        parameters, theta = self.wald.parameters, self.wald.estimate.theta
        free = np.flatnonzero(parameters.may_vanish)
        values, axes = np.linalg.eigh(np.nan_to_num(self.wald.covariance[np.ix_(free, free)]))
        steps = np.zeros((len(theta), len(free)))
        steps[free] = axes * np.sqrt(np.maximum(values, 0))
        total = parameters.natural(theta[:, None] + steps).sum(axis=1) if len(free) else 0 * theta
        return np.where(total > 0, total, np.nan)


def covariance_places(labels: list[Parameter]) -> Array:
    """Give the place in θ of each covariance and of its two variances, as (n, 3)."""
    variances = {(p.group, *p.columns): i for i, p in enumerate(labels) if p.kind == "variance"}
    places = [
        (place, *(variances[label.group, column] for column in label.columns))
        for place, label in enumerate(labels)
        if label.kind == "covariance"
    ]
    return np.array(places, np.intp).reshape(-1, 3)


def correlations_of(natural: Array, labels: list[Parameter]) -> Array:
    """Turn each covariance into a correlation, which is NaN where a variance is zero."""
    covariance, first, second = natural[covariance_places(labels).T]
    with np.errstate(all="ignore"):
        return np.asarray(np.clip(covariance / np.sqrt(first) / np.sqrt(second), -1, 1))
