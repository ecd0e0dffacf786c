"""Profile intervals for a formula model."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from hglm._support.typing import Array
from hglm.errors import ApproximationWarning, warn
from hglm.fitting.accuracy import Gauge
from hglm.inference.future import mixture_quantile, response_means
from hglm.inference.profile.adjusted import AdjustedLikelihood
from hglm.inference.profile.chains import Peak
from hglm.inference.profile.density import Densities
from hglm.inference.profile.limits import profile_limits
from hglm.inference.profile.natural import NaturalCoordinates
from hglm.inference.profile.paths import follow, reach
from hglm.inference.profile.pinned import PinnedH, unseen_modes
from hglm.inference.profile.shared import SharedProfiles
from hglm.inference.targets import Targets
from hglm.inference.wald import Wald
from hglm.likelihood.dispersions import LogLinear
from hglm.likelihood.extended import Joint
from hglm.likelihood.gaussian import GaussianLikelihood
from hglm.numerics.optimize import Objective

_EXACT_WORK = 400_000  # targets × rows, up to which each target has its own search: a few seconds
_ONE_POINT = 8  # times as many can still have one exact point on each side
_LEAST_EXACT = 2  # so few targets cost no more than sharing does
_USUAL = np.array([[-2.0, 2.0]])  # the depths of 95% limits, roughly
_CHECKED = 4  # shared profiles that are compared with their own search
_SHARED_AIM = 0.03  # of a limit's distance from the estimate
_MARGIN = 1.5  # profiles that are not checked may be so much worse than those that are
_HEAVY_DEPTH = 3.0  # of a 95% limit: 2.0 for a normal profile, 2.6 for t₂ and 3.2 for a Cauchy


class ProfileIntervals:
    """The profile likelihood for θ, and the normalised profile h-likelihood for a target.

    Under REML, ℓ(β, τ) − ½ log |I_ββ(τ)| stands in for ℓ. Its profile for a dispersion is the
    restricted likelihood's, and its profile for a coefficient peaks at the estimate.
    """

    def __init__(self, wald: Wald) -> None:
        self._wald, self._problem = wald, wald.problem
        self._likelihood = wald.problem.likelihood(wald.estimate.recipe)
        self._limits: dict[float, tuple[Array, Array]] = {}
        self._known: dict[bytes, Densities] = {}

    def parameters(self, alpha: float) -> tuple[Array, Array]:
        """Give the values at which the likelihood ratio test rejects, or the ends of the range."""
        if alpha not in self._limits:
            self._limits[alpha] = self._find_limits(alpha)
        lower, upper = self._limits[alpha]
        return lower.copy(), upper.copy()

    def targets(self, targets: Targets, alpha: float) -> tuple[Array, Array, Array]:
        """Give the standard deviation and the quantiles of each normalised profile."""
        densities, places = self._densities(targets)
        limits = densities.at_scores(special.ndtri(alpha / 2) * np.array([1, -1]))[places]
        return densities.deviation[places], limits[:, 0], limits[:, 1]

    def observations(
        self, targets: Targets, var_weights: Array | None, dispersion: Array | None, alpha: float
    ) -> tuple[Array, Array]:
        """Mix the family, at the estimated φ, over each normalised profile."""
        family, (densities, places) = self._problem.family, self._densities(targets)
        scale = self._scale(targets.size, dispersion)
        weights = np.ones(targets.size) if var_weights is None else var_weights
        scores = np.linspace(-1, 1, 161) * (2.5 - special.ndtri(alpha / 2))
        shares = special.softmax(-0.5 * scores**2)
        with np.errstate(all="ignore"):
            means = response_means(family, densities.at_scores(scores))[places]
            lower, upper = (
                mixture_quantile(family, means, scale[:, None], shares, weights, p)
                for p in (alpha / 2, 1 - alpha / 2)
            )
        return lower, upper

    def _find_limits(self, alpha: float) -> tuple[Array, Array]:
        problem, estimate = self._problem, self._wald.estimate
        scales = NaturalCoordinates(problem.parameters, self._peak)
        reached, ends = profile_limits(
            self._objective, self._peak, scales, scales.edges, alpha, scales.names
        )
        recipe, ends = estimate.recipe, ends[:, np.isfinite(reached)]
        is_quadrature = recipe.method == "ela" and recipe.draws is None and ends.size > 0
        if is_quadrature and not problem.shape(recipe).is_sampled:
            # The rule was chosen at the estimates, and a larger variance may need more nodes.
            widest = ends[:, (ends[problem.parameters.may_vanish] ** 2).sum(axis=0).argmax()]
            with np.errstate(all="ignore"):
                gauge = Gauge(problem, widest, estimate.information, lambda _: None)
                finer, _ = gauge.enough(recipe, patience=10)
            if finer != recipe:
                wald = Wald(problem, replace(estimate, recipe=finer))
                return ProfileIntervals(wald).parameters(alpha)
        return scales.limits(reached)

    def _scale(self, size: int, dispersion: Array | None) -> Array:
        parameters, model = self._problem.parameters, self._problem.parameters.scale
        if model is None:
            return np.ones(size)
        own = self._peak.theta[parameters.spans[model], None]
        if isinstance(model, LogLinear):
            assert dispersion is not None
            return model.value_for(own, dispersion)[:, 0]
        return np.full(size, model.value(own)[0, 0])

    @cached_property
    def _objective(self) -> Objective:
        estimate = self._wald.estimate
        if not estimate.reml:
            return self._likelihood
        log_volume = self._problem.parameters.log_volume
        return AdjustedLikelihood(self._likelihood, estimate.theta, log_volume)

    @cached_property
    def _peak(self) -> Peak:
        estimate = self._wald.estimate
        with np.errstate(all="ignore"):
            value = float(self._objective.evaluate(estimate.theta[:, None])[0][0])
        root, may_vanish = Peak.root_of(estimate.information), self._problem.parameters.may_vanish
        return Peak(estimate.theta, value, root, may_vanish, self._objective.slack)

    def _densities(self, targets: Targets) -> tuple[Densities, Array]:
        """Give the densities of the distinct targets, and each target's place among them."""
        # Two targets are the same if they agree at a point with nothing special about it.
        rng, extended = np.random.default_rng(0), self._problem.extended
        theta = self._peak.theta + rng.uniform(0.1, 0.2, len(self._peak.theta))
        terms = targets.terms(Joint(extended, theta[:, None]))
        z = rng.standard_normal((extended.random.n_nodes, 1))
        prints = (terms.at(z) + 1j * terms.unseen_variance)[:, 0]
        distinct, first, places = np.unique(prints, return_index=True, return_inverse=True)
        key = distinct.tobytes()
        if key not in self._known:
            self._known[key] = self._compute(targets.subset(first))
        _check_tails(self._known[key])
        return self._known[key], places

    def _compute(self, targets: Targets) -> Densities:
        affordable = _EXACT_WORK / self._cost
        if targets.size <= max(affordable, _LEAST_EXACT):
            return follow(self._peak, *self._pinned(targets))
        shared = SharedProfiles(self._objective, self._likelihood, self._problem.search, self._peak)
        densities = shared.densities(targets)
        if targets.size <= _ONE_POINT * affordable:
            corrected = densities.through(*self._reach(targets, densities))
            self._check_corrected(targets, densities, corrected, 2 + 2 * (affordable > 2))
            return corrected
        self._check(targets, densities, int(np.clip(5 * affordable, 1, _CHECKED)))
        return densities

    @property
    def _cost(self) -> float:
        """The work of one θ, in rows."""
        likelihood, work = self._likelihood, self._problem.extended.work
        is_differenced = self._wald.estimate.reml and not isinstance(likelihood, GaussianLikelihood)
        passes = 10 + 4 * likelihood.n_coefficients if is_differenced else 1
        return work + 0.2 * passes * likelihood.work

    def _pinned(self, targets: Targets) -> tuple[PinnedH, Array, Array, Array]:
        """Give the spring, and each target's estimate, slopes in θ and rough error given θ."""
        peak, search, mode = self._peak, self._problem.search, self._wald.mode
        terms = targets.terms(mode.joint)
        sigmas, modes = unseen_modes(terms)
        centre = (terms.at(mode.z) + (sigmas * modes).sum(axis=0))[:, 0]
        near = search.find(peak.off_saddles(peak.theta[:, None])).point
        terms = targets.terms(near.joint)
        variance = terms.variance(near.factor) + sum(sigma**2 for _, sigma in terms.unseen)
        slopes = self._wald.sensitivity(targets).T
        spring = PinnedH(self._objective, search, targets, slopes)
        return spring, centre, slopes, np.sqrt(np.maximum(variance[:, 0], 0))

    def _reach(self, targets: Targets, densities: Densities) -> tuple[Array, Array, Array]:
        """Find exact points of the profiles, near where the limits will be."""
        return reach(self._peak, *self._pinned(targets), densities.at_depths(_USUAL))

    def _check(self, targets: Targets, densities: Densities, count: int) -> None:
        """Compare some shared profiles, those most at risk first, with their own searches."""
        ends, centre = densities.at_depths(_USUAL), densities.centre
        widths, passed_on = (
            np.ptp(ends, axis=1),
            self._wald.propagate(self._wald.sensitivity(targets)),
        )
        leaning = passed_on / np.where(
            widths > 0, widths**2, np.inf
        )  # on θ, which is what is shared
        rows = np.unique([x.argmax() for x in (leaning, -centre, centre, widths)[:count]])
        chosen = Densities(densities.values[rows])
        depths, exact, _ = self._reach(targets.subset(rows), chosen)
        _report(targets.size, _errors(chosen.at_depths(depths), exact, chosen.centre))

    def _check_corrected(
        self, targets: Targets, shared: Densities, corrected: Densities, count: int
    ) -> None:
        """Follow some profiles whole: one exact point a side says nothing of their tails."""
        ends, centre = corrected.at_scores(_USUAL[0]), corrected.centre
        risks = [
            _errors(other, ends, centre)
            for other in (shared.at_scores(_USUAL[0]), corrected.at_depths(_USUAL))
        ]
        rows = np.unique([risk.argmax() for risk in (*risks, -centre, centre)[:count]])
        exact = follow(self._peak, *self._pinned(targets.subset(rows))).at_scores(_USUAL[0])
        _report(targets.size, _errors(ends[rows], exact, centre[rows]))


def _errors(limits: Array, exact: Array, centre: Array) -> Array:
    """Give each target's larger error, as a share of that limit's distance from the estimate."""
    distances = np.abs(exact - centre[:, None])
    return np.asarray((np.abs(limits - exact) / np.where(distances > 0, distances, np.inf)).max(1))


def _report(size: int, errors: Array) -> None:
    if _MARGIN * errors.max() > _SHARED_AIM:
        warn(
            f"These {size:,} profiles share their search over the parameters, which puts some "
            f"limits out by {errors.max():.0%} or more of their distance from the estimate. "
            'Ask for fewer rows at a time, or use method="h".',
            ApproximationWarning,
        )


def _check_tails(densities: Densities) -> None:
    """Warn where the mass lies so far out that the limits hang on absurd values of θ."""
    ends = densities.at_scores(_USUAL[0])
    deep = densities.at_depths(np.array([[-_HEAVY_DEPTH, _HEAVY_DEPTH]]))
    if np.any((ends[:, 0] < deep[:, 0]) | (ends[:, 1] > deep[:, 1])):
        warn(
            "Some profile h-likelihoods have very heavy tails, as when few groups bound a "
            "variance. Their limits rest on parameters far from the estimates and are unstable, "
            'and their se means nothing. Use method="h", or make the term a fixed effect.',
            ApproximationWarning,
        )
