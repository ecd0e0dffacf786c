"""Profile intervals, for θ and for targets."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy import special

from hglm._support.progress import Progress
from hglm._support.typing import Array
from hglm.errors import ApproximationWarning, warn
from hglm.families.quantiles import mixture_quantile
from hglm.inference.profile.bounded import LevelAtBounds
from hglm.inference.profile.density import Densities
from hglm.inference.profile.limits import profile_limits
from hglm.inference.profile.natural import NaturalCoordinates
from hglm.inference.profile.paths import profile_points, trace_profiles
from hglm.inference.profile.shared import SharedProfiles
from hglm.inference.protocol import Fit
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.posterior import LocalPosterior, Pin
from hglm.likelihood.targets import Targets
from hglm.numerics.penalty import Penalised, PenalisedObjective

_EXACT_WORK = 400_000  # targets × rows, up to which each target has its own search: a few seconds
_ONE_POINT = 8  # times as many can still have one exact point on each side
_LEAST_EXACT = 2  # so few targets cost no more than sharing does
_USUAL = np.array([[-2.0, 2.0]])  # the signed roots of 95% limits, roughly
_CHECKED = 4  # shared profiles that are compared with their own search
_SHARED_AIM = 0.03  # of a limit's distance from the estimate
_MARGIN = 1.5  # profiles that are not checked may be so much worse than those that are
_HEAVY_ROOT = 3.0  # of a 95% limit: 2.0 for a normal profile, 2.6 for t₂ and 3.2 for a Cauchy
_POINTS_PER_PATH = 5  # a whole side of a profile costs about so many single points
_NODES, _NODES_BEYOND = 161, 2.5  # normal scores of η to mix over, and how far past the limit's


class ProfileIntervals:
    """The profile likelihood for θ, and the normalised profile h-likelihood for a target.

    Under REML, ℓ(β, τ) − ½ log |I_ββ(τ)| stands in for ℓ. Its profile for a dispersion is the
    restricted likelihood's, and its profile for a coefficient peaks at the estimate.
    """

    draws = None
    progress = True

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self._limits: dict[float, Array] = {}

    def parameters(self, alpha: float) -> tuple[Array, Array]:
        """Give the values at which the likelihood ratio test rejects, or the ends of the range."""
        if alpha not in self._limits:
            with Progress("Profiling", enabled=self.progress):
                self._limits[alpha] = _parameter_limits(self._fit, alpha)
        lower, upper = self._limits[alpha].copy()
        return lower, upper

    def targets(self, posterior: LocalPosterior, targets: Any, alpha: float) -> Array:
        """Give the standard deviation and the quantiles of each normalised profile."""
        densities, places = self._densities(posterior, targets)
        limits = densities.at_scores(special.ndtri(alpha / 2) * np.array([1, -1]))
        return np.vstack([densities.deviation, limits.T])[:, places]

    def observations(self, posterior: DesignPosterior, rows: Targets, alpha: float) -> Array:
        """Mix the family, at its estimated parameters, over each normalised profile."""
        assert rows.var_weights is not None
        densities, places = self._densities(posterior, rows)
        parameters = posterior.parameters_at(rows, posterior.theta[:, None])
        scores = np.linspace(-1, 1, _NODES) * (_NODES_BEYOND - special.ndtri(alpha / 2))
        with np.errstate(all="ignore"):
            eta, shares = densities.at_scores(scores)[places], special.softmax(-0.5 * scores**2)
            given = posterior.family, eta, parameters, shares, rows.var_weights
            return np.stack([mixture_quantile(*given, p) for p in (alpha / 2, 1 - alpha / 2)])

    def _densities(self, posterior: LocalPosterior, targets: Any) -> tuple[Densities, Array]:
        """Give the densities of the distinct targets, and each target's place among them."""
        first, places = posterior.distinct(targets)
        targets = targets.subset(first)
        compute = partial(_TargetProfiles(self._fit, posterior).compute, targets)
        with Progress("Profiling", enabled=self.progress):
            densities = posterior.remember(("profile", targets.digest), compute)
        _check_tails(densities)
        return densities, places


def _parameter_limits(fit: Fit, alpha: float) -> Array:
    scales, restarts = NaturalCoordinates(fit.parameters, fit.peak), fit.restarts
    objective = LevelAtBounds(fit.objective, fit.parameters, fit.peak.theta, restarts)
    reached, ends = profile_limits(
        objective, fit.peak, scales, scales.edges, alpha, scales.names, restarts
    )
    if (ends := objective.clip(ends)[:, np.isfinite(reached)]).size:
        # The rule was chosen at the estimates, and a larger variance may need more nodes.
        widest = ends[:, (ends[fit.parameters.may_vanish] ** 2).sum(axis=0).argmax()]
        with np.errstate(all="ignore"):
            finer = fit.refine(widest)
        if finer is not fit:
            return _parameter_limits(finer, alpha)
    return np.array(scales.limits(reached))


class _TargetProfiles:
    """Follows each target's profile where that is affordable, and otherwise shares one search."""

    def __init__(self, fit: Fit, posterior: LocalPosterior) -> None:
        self._fit, self._posterior, self._peak = fit, posterior, fit.peak

    def compute(self, targets: Any) -> Densities:
        fit, affordable = self._fit, _EXACT_WORK / self._fit.profile_work
        if targets.size <= max(affordable, _LEAST_EXACT):
            return trace_profiles(self._peak, *self._pinned(targets))
        p = fit.parameters.n_coefficients
        densities = SharedProfiles(fit.objective, self._posterior, self._peak, p).densities(targets)
        if targets.size <= _ONE_POINT * affordable:
            count = _CHECKED if affordable > _LEAST_EXACT else _LEAST_EXACT
            corrected = densities.through(*self._exact_points(targets, densities))
            self._check_corrected(targets, densities, corrected, count)
            return corrected
        self._check(targets, densities, int(np.clip(_POINTS_PER_PATH * affordable, 1, _CHECKED)))
        return densities

    def _pinned(self, targets: Any) -> tuple[PenalisedObjective, Array, Array, Array]:
        """Give the penalised h, and each target's estimate, slopes in θ and error given θ."""
        posterior, peak = self._posterior, self._peak
        centre = posterior.modes(targets) + posterior.unseen_peak(targets)[0]
        near = posterior.at(peak.off_saddles(peak.theta[:, None])[:, 0])
        variance = near.variances(targets) + sum(sigma**2 for _, sigma in near.unseen(targets))
        slopes = posterior.slopes(targets).T
        objective = partial(self._penalised, posterior.pin(targets), slopes)
        return objective, centre, slopes, np.sqrt(variance)

    def _penalised(
        self, pin: Pin, slopes: Array, theta: Array, searches: Array, aim: Array, width: Array
    ) -> Penalised:
        rows = searches % slopes.shape[1]
        change, slope, reached, variance = pin(theta, rows, aim, width)
        value, score = self._fit.objective.evaluate(theta)
        value, score = value + change, score + slope
        is_valid = np.isfinite(value) & np.isfinite(score).all(axis=0)
        penalty_root = slopes[:, rows] / np.sqrt(variance)
        return Penalised(np.where(is_valid, value, -np.inf), score, reached, penalty_root)

    def _exact_points(self, targets: Any, densities: Densities) -> tuple[Array, Array, Array]:
        """Find exact points of the profiles, near where the limits will be."""
        return profile_points(self._peak, *self._pinned(targets), densities.at_signed_roots(_USUAL))

    def _check(self, targets: Any, densities: Densities, count: int) -> None:
        """Compare some shared profiles, those most at risk first, with their own searches."""
        ends, centre = densities.at_signed_roots(_USUAL), densities.centre
        widths = np.ptp(ends, axis=1)
        passed_on = self._fit.wald.propagate(self._posterior.slopes(targets))
        # How much each depends on θ, which is what is shared
        dependence = passed_on / np.where(widths > 0, widths**2, np.inf)
        rows = np.unique([x.argmax() for x in (dependence, -centre, centre, widths)[:count]])
        chosen = Densities(densities.values[rows])
        signed_roots, exact, _ = self._exact_points(targets.subset(rows), chosen)
        _report(targets.size, _errors(chosen.at_signed_roots(signed_roots), exact, chosen.centre))

    def _check_corrected(
        self, targets: Any, shared: Densities, corrected: Densities, count: int
    ) -> None:
        """Follow some profiles whole: one exact point a side says nothing of their tails."""
        ends, centre = corrected.at_scores(_USUAL[0]), corrected.centre
        risks = [
            _errors(other, ends, centre)
            for other in (shared.at_scores(_USUAL[0]), corrected.at_signed_roots(_USUAL))
        ]
        rows = np.unique([risk.argmax() for risk in (*risks, -centre, centre)[:count]])
        exact = trace_profiles(self._peak, *self._pinned(targets.subset(rows))).at_scores(_USUAL[0])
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
    far = densities.at_signed_roots(np.array([[-_HEAVY_ROOT, _HEAVY_ROOT]]))
    if np.any((ends[:, 0] < far[:, 0]) | (ends[:, 1] > far[:, 1])):
        warn(
            "Some profile h-likelihoods have very heavy tails, as when few groups bound a "
            "variance. Their limits rest on parameters far from the estimates and are unstable, "
            'and their se means nothing. Use method="h", or make the term a fixed effect.',
            ApproximationWarning,
        )
