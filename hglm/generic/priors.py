"""The priors of C1 and C2 for a user's model, as log densities of the working θ."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hglm._support.typing import Array
from hglm.errors import ImproperError, ModelError
from hglm.generic.densities import Function, Joint
from hglm.generic.differences import line_derivatives, stencil
from hglm.generic.fitting import Maximum
from hglm.generic.marginal import Marginal, first_rule
from hglm.numerics.spline import natural_spline

Simulator = Callable[[Array, np.random.Generator], tuple[Joint, Array]]  # new data's ℓe, and its v

_NEAR, _FAR = 8.0, 14.0  # where a tail is judged: in a free value, or in the log of an open one
_SCORES = 500  # independent scores behind each expected information
_LEAST_RESPONSES, _MOST_RESPONSES = 8, 60
_EXTRA_RESPONSES = 4  # for each bounded parameter, so that the information has full rank
_STOPS = np.array([-6, -3.4, -1.5, 0, 1.2, 2.5, 4, 6])  # standard errors
_WIDEST = 1.5  # the most that one of those errors counts for, in a logarithm
_STREAM = 3  # keeps the simulations' random numbers apart from the sampler's
_LEAST_DECAY = 0.1  # of log mass between `_NEAR` and `_FAR`; a slower tail counts as level
_NEGLIGIBLE = 20  # log mass below the peak


@dataclass(frozen=True)
class Prior:
    """A log density for a (size, B) batch, and how to describe it."""

    log_density: Callable[[Array], Array]
    note: str


def flat(found: Maximum) -> Prior:
    """Give C2's prior."""
    frame = found.frame
    return Prior(
        lambda theta: frame.ranges.log_slope(frame.free(theta)).sum(axis=1),
        "The likelihood is normalised on the scale of the parameters as they are named.",
    )


def given(found: Maximum, function: Function) -> Prior:
    """Give the user's prior, which is a density of the natural values."""
    jacobian = flat(found).log_density
    return Prior(
        lambda theta: function(found.frame.natural(theta).T)[:, 0] + jacobian(theta),
        "The prior is the model's log_prior.",
    )


def default(found: Maximum) -> Prior:
    """Be flat in the free values, unless the likelihood levels out at an end of a range."""
    frame, ranges = found.frame, found.frame.ranges
    below, above = _level_tails(found, lambda theta: np.zeros(theta.shape[1]))
    at_bound = (below & np.isfinite(ranges.low)) | (above & np.isfinite(ranges.high))
    at_infinity = (below | above) & ranges.is_bounded & ~at_bound
    note = "The prior is flat in each parameter, or in its logarithm or logit if it is bounded"
    for is_level, scale in (at_bound, "square root"), (at_infinity, "inverse square root"):
        if is_level.any():
            note += f", but in the {scale} of {', '.join(np.array(frame.names)[is_level])}"
    powers = 0.5 * at_bound - 0.5 * at_infinity
    return Prior(
        lambda theta: ranges.log_slope(frame.free(theta)) @ powers,
        note + ". For Jeffreys' prior, give the model log_prior or simulate.",
    )


def jeffreys(found: Maximum, simulator: Simulator, seed: int) -> Prior:
    """Give |I|^½ of the bounded parameters, as a product of curves through simulated points."""
    frame, bounded = found.frame, np.flatnonzero(found.frame.ranges.is_bounded)
    if not (d := len(bounded)):
        return default(found)
    widths = np.minimum(np.linalg.norm(found.rough_root, axis=1), _WIDEST / frame.unit)[bounded]
    count = _SCORES // len(found.marginal.joint.layout.levels)
    count = min(max(count, _LEAST_RESPONSES), _MOST_RESPONSES) + _EXTRA_RESPONSES * d
    seeds, curves = np.random.SeedSequence([seed, _STREAM]).spawn(count), []
    for place, width in zip(bounded, widths, strict=True):
        stops = found.inward + width * _STOPS[:, None] * np.eye(len(found.inward))[place]
        heights = np.array([_log_root_information(found, simulator, at, seeds) for at in stops])
        if (usable := np.isfinite(heights)).sum() < len(heights) / 2:
            raise ModelError(
                "The expected information cannot be found from `simulate` near the estimates. "
                "Check it with model.check_bartlett, or give the model a log_prior."
            )
        curves.append((place, natural_spline(stops[usable, place], heights[usable])))

    return Prior(
        lambda theta: np.sum([curve(theta[place]) for place, curve in curves], axis=0),
        f"The prior is Jeffreys' for the bounded parameters, from {count} simulated responses at "
        f"each of {len(_STOPS)} points on each one's axis, and flat in any others.",
    )


def check_proper(found: Maximum, prior: Prior, method: str) -> None:
    """Refuse a density whose mass does not die away along some parameter's axis."""
    is_heavy = _level_tails(found, prior.log_density).any(axis=0)
    if is_heavy.any():
        raise ImproperError(
            f"The {method} distribution is improper: the likelihood times the prior has infinite "
            f"mass in {', '.join(np.array(found.frame.names)[is_heavy])}. Give the model "
            '`bounds` or a log_prior that falls away there, or use method="profile".'
        )


def _level_tails(found: Maximum, log_prior: Callable[[Array], Array]) -> Array:
    """Say where the mass fails to die away far out along each axis, as (side, size)."""
    frame, size, reaches = found.frame, len(found.inward), np.array([_NEAR, _FAR])[:, None]
    is_bounded = frame.ranges.is_bounded
    distances = np.where(is_bounded, reaches / frame.unit, np.exp(reaches))
    moves = np.array([-1, 1])[:, None, None, None] * distances[:, :, None] * np.eye(size)
    theta = (found.inward + moves).reshape(-1, size).T
    with np.errstate(all="ignore"):
        values = found.objective.values(theta) + log_prior(theta)
        masses = values.reshape(2, 2, size) + reaches * ~is_bounded
        # A plateau this far below the peak holds no mass that a sample could find.
        peak = found.estimate.loglike + log_prior(found.inward[:, None])[0]
        rates = (masses[:, 1] - masses[:, 0]) / (_FAR - _NEAR)
        return np.asarray((masses[:, 1] > peak - _NEGLIGIBLE) & (rates > -_LEAST_DECAY))


def _log_root_information(
    found: Maximum, simulator: Simulator, theta: Array, seeds: list[np.random.SeedSequence]
) -> float:
    """Give ½ log |I|. Every θ uses the same random numbers, so the result is smooth in θ."""
    axes = np.eye(len(theta))[found.frame.ranges.is_bounded]
    offsets = stencil(len(axes), mixed=False) @ axes
    near, scores = found.frame.natural((theta + offsets).T).T, []
    for seed in seeds:
        joint, _ = simulator(near[0], np.random.default_rng(seed))
        rule = found.marginal.rule or first_rule(found.marginal.k, 0)
        marginal = Marginal(joint, rule, found.marginal.start_modes)
        with np.errstate(all="ignore"):
            scores.append(line_derivatives(marginal.block_values(near, marginal.modes(near)))[0])
    stacked = np.concatenate(scores)
    if not np.isfinite(stacked).all():
        return np.nan
    return float(0.5 * np.linalg.slogdet(stacked.T @ stacked)[1])
