"""Maximise a user's likelihood, and say what a reader must know about the maximum."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hglm._support.typing import Array
from hglm.fitting import Estimate, Integration
from hglm.fitting.accuracy import CLOSED_FORM, ERROR_MARGIN, accuracy_findings
from hglm.fitting.findings import Finding
from hglm.generic.differences import derivatives, stencil
from hglm.generic.marginal import Marginal, MarginalObjective, Rule, accurate, is_sampled
from hglm.generic.ranges import Frame
from hglm.likelihood.problem import Recipe
from hglm.numerics.optimize import maximise

_FAR = 8.0  # in the logarithm of a parameter's distance from its bound
_MOST_ROUNDS = 30
_UNDETERMINED = 1e-7  # curvature, where each parameter's own is about one
_INVOLVED = 1e-4  # a parameter's squared share in such a direction that is more than rounding
_LEAST_CURVATURE, _LEAST_VARIANCE = 1e-4, 1e-2  # keep steps finite, and first draws apart
_ROUGH, _LAST_STEP = 1e-3, 0.1  # the gain that ends an approach; units of a step taken on trust
_UNITS_HOLD = 3  # units that θ may move before they are measured again
_UNIT_ROUNDS, _LARGEST_UNIT = 20, 1e12  # enough to reach a unit that far from the start's
_UNIT_CHANGES, _UNIT_RETREAT = (0.03, 30), 0.1  # factors in one round; that where ℓ is undefined
_SCAN_END, _SCAN_BATCH = 60, 4  # how far a logarithm is scanned, and how many values at a time
_LEVEL, _ONE_ERROR = 1e-4, 0.5  # falls of ℓ: none to speak of, and that of one standard error
_HIGHER, _NO_HIGHER = 0.01, 0.02  # rises of ℓ along a scan: worth moving for, and tolerated
_MOST_ERROR = 10  # of ℓ, in units of the aim for the estimates
_SAME_VALUE, _SAME_ERRORS = 1e-3, 5  # within which a closed form agrees with the integral


@dataclass(frozen=True)
class Maximum:
    """What a fit found. The frame is centred on the estimates, so the working θ̂ is zero."""

    marginal: Marginal
    frame: Frame
    estimate: Estimate
    root: Array  # root·root′ = Cov θ̂ in the working values; zero where θ is not regular
    is_regular: Array
    inward: Array  # the working value at which a parameter on its bound has cost ℓ about ½; else 0

    @property
    def objective(self) -> MarginalObjective:
        return MarginalObjective(self.marginal, self.frame)

    @property
    def rough_root(self) -> Array:
        """Like `root`, but with some room in the directions that are not regular."""
        variances, axes = np.linalg.eigh(self.root @ self.root.T + np.diag(1.0 * ~self.is_regular))
        return np.asarray(axes * np.sqrt(np.maximum(variances, _LEAST_VARIANCE)))


def maximum(marginal: Marginal, frame: Frame, seed: int, maxiter: int) -> Maximum:
    """Fit from the centre of `frame`."""
    zero = np.zeros(len(frame.names))
    marginal.settle(frame.params)
    with np.errstate(all="ignore"):
        # 1. Come near, then size the rule and maximise in turn until the rule stays as it is.
        frame, error = _approach(marginal, frame, maxiter), 0.0
        solved: list[Rule | None] = []
        while True:
            if marginal.rule is not None:
                marginal, error = accurate(marginal, frame.params[None], seed)
            if marginal.rule in solved:
                break
            objective = MarginalObjective(marginal, frame, follow=True)
            optimum = maximise(objective, zero, maxiter=maxiter)
            frame, solved = frame.moved(optimum.theta), [marginal.rule]
        # 2. Settle what lies on a bound, measure the information, and take a last Newton step.
        frame, inward = _at_bounds(marginal, frame)
        marginal.settle(frame.params)
        objective = MarginalObjective(marginal, frame)
        root, is_flat, step = _measure(objective, optimum.information, inward == 0)
        if optimum.converged and np.abs(step).max() < _LAST_STEP:
            frame = frame.moved(step)
            marginal.settle(frame.params)
        # 3. Assess the result.
        loglike = float(marginal.values(frame.params[None])[0])
        integration = _integration(marginal, frame, root, error)
        findings = _findings(marginal, frame, inward, is_flat, integration)
    if not optimum.converged:
        text = f"The fit did not converge: {optimum.message}. Try other starting values."
        findings.append(Finding("convergence", text, tuple(range(len(zero)))))
    is_regular = (inward == 0) & ~is_flat & optimum.converged
    estimate = Estimate(
        zero,
        loglike,
        np.linalg.pinv(root @ root.T, hermitian=True),
        Recipe("exact" if marginal.rule is None else "ela"),
        False,
        integration,
        optimum.converged and all(finding.kind != "separation" for finding in findings),
        optimum.iterations,
        tuple(findings),
    )
    return Maximum(marginal, frame, estimate, root, is_regular, inward)


def with_units(marginal: Marginal, frame: Frame) -> Frame:
    """Choose units in which ℓ has a curvature near one; if bounded, at most a factor of e."""
    size, unit = len(frame.names), frame.unit
    most = np.where(frame.ranges.is_bounded, 1.0, _LARGEST_UNIT * (1 + np.abs(frame.centre)))
    offsets = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    for _ in range(_UNIT_ROUNDS):
        values = marginal.values(frame.ranges.bounded(frame.centre + unit * offsets))
        curvatures = np.abs(values[1 : size + 1] + values[size + 1 :] - 2 * values[0])
        factors = np.clip(curvatures**-0.5, *_UNIT_CHANGES)
        factors[~np.isfinite(curvatures)] = _UNIT_RETREAT
        factors[np.abs(np.log(factors)) < 1] = 1
        unit, before = np.minimum(unit * factors, most), unit
        if np.array_equal(unit, before):
            break
    return replace(frame, unit=unit)


def _approach(marginal: Marginal, frame: Frame, maxiter: int) -> Frame:
    """Come close to the maximum. The units depend on θ, so they are renewed on the way."""
    zero = np.zeros(len(frame.names))
    for _ in range(_MOST_ROUNDS):
        frame = with_units(marginal, frame)
        objective = MarginalObjective(marginal, frame, follow=True)
        near = maximise(objective, zero, rough=_ROUGH, maxiter=maxiter)
        frame, is_near = frame.moved(near.theta), np.abs(near.theta).max() < _UNITS_HOLD
        for place in np.flatnonzero(frame.ranges.is_bounded).tolist():
            # Close to a bound ℓ may be level, which hides a higher point from the optimiser.
            moves, falls = _scan(marginal, frame, place)
            if falls.min(initial=0) < -_HIGHER:
                centre = frame.centre + moves[falls.argmin()] * np.eye(len(zero))[place]
                frame, is_near = replace(frame, centre=centre), False
        if is_near or near.iterations >= maxiter:
            break
    return frame


def _scan(marginal: Marginal, frame: Frame, place: int) -> tuple[Array, Array]:
    """If ℓ is level towards a bound, give moves of the free value away from it and how ℓ falls."""

    def along(moves: Array) -> Array:
        free = frame.centre + moves[:, None] * np.eye(len(frame.names))[place]
        return marginal.values(frame.ranges.bounded(free))

    top, down, up = along(np.array([0, -_FAR, _FAR]))
    if not max(down, up) > top - _LEVEL:
        return np.zeros(0), np.zeros(0)
    moves = np.arange(-_FAR, _SCAN_END) * (1 if down >= up else -1)
    falls = np.zeros(0)
    while len(falls) < len(moves) and not (falls > _ONE_ERROR).any():
        falls = np.append(falls, top - along(moves[len(falls) :][:_SCAN_BATCH]))
    return moves[: len(falls)], falls


def _at_bounds(marginal: Marginal, frame: Frame) -> tuple[Frame, Array]:
    """Find the parameters whose likelihood is highest at an end of their range, and go there."""
    inward = np.zeros(len(frame.names))
    for place in np.flatnonzero(frame.ranges.is_bounded).tolist():
        moves, falls = _scan(marginal, frame, place)
        if (falls > _ONE_ERROR).any() and falls.min() > -_NO_HIGHER:
            costly, sign = moves[np.argmax(falls > _ONE_ERROR)], moves[1] - moves[0]
            shift = costly - sign * 2 * _FAR
            frame = replace(frame, centre=frame.centre + shift * np.eye(len(inward))[place])
            inward[place] = sign * (2 * _FAR - 0.5) / frame.unit[place]
    return frame, inward


def _measure(
    objective: MarginalObjective, guide: Array, is_inside: Array
) -> tuple[Array, Array, Array]:
    """Measure ℓ in the units of `guide`: give a root of Cov θ̂, what is flat, and a Newton step."""
    size, inside = len(guide), np.flatnonzero(is_inside)
    root, is_flat = np.zeros((size, size)), np.zeros(size, bool)
    if not inside.size:
        return root, is_flat, np.zeros(size)
    sizes, axes = np.linalg.eigh(np.nan_to_num(guide[np.ix_(inside, inside)]))
    widths = np.maximum(np.abs(sizes), _LEAST_CURVATURE) ** -0.5
    steps = np.eye(size)[:, inside] @ (axes * widths)
    values = objective.values(steps @ stencil(len(inside)).T)
    back = axes / widths
    slope, curvature = derivatives(values, len(inside))
    information = back @ curvature @ back.T
    sizes, axes = np.linalg.eigh(np.nan_to_num(information, posinf=0, neginf=0))
    root[np.ix_(inside, inside)] = axes * np.where(sizes > _UNDETERMINED, sizes, np.inf) ** -0.5
    is_flat[inside] = (axes[:, sizes <= _UNDETERMINED] ** 2).sum(axis=1) > _INVOLVED
    return root, is_flat, root @ root[inside].T @ back @ slope


def _integration(marginal: Marginal, frame: Frame, root: Array, error: float) -> Integration:
    if marginal.rule is None or marginal.points is None:
        return CLOSED_FORM
    score, *comparisons = (
        MarginalObjective(m, frame).evaluate(np.zeros((len(root), 1)))[1][:, 0]
        for m in (marginal, *marginal.comparisons())
    )
    to_shifts = root @ root.T / np.maximum(np.linalg.norm(root, axis=1), np.finfo(float).tiny)
    shift = float(marginal.error(score @ to_shifts, np.array(comparisons) @ to_shifts).max())
    k, points = marginal.k, marginal.points
    error, shift = ERROR_MARGIN * error, ERROR_MARGIN * shift
    if is_sampled(k):
        ess = marginal.effective_size(frame.params[None])
        return Integration(f"{points.size} Sobol draws", points.size, error, shift, ess)
    words = f"{'x'.join([str(marginal.rule.size)] * k)} adaptive {points.name} nodes"
    return Integration(words, points.size, error, shift)


def _findings(
    marginal: Marginal, frame: Frame, inward: Array, is_flat: Array, integration: Integration
) -> list[Finding]:
    findings = []
    for place in np.flatnonzero(inward).tolist():
        bound = (frame.ranges.low if inward[place] > 0 else frame.ranges.high)[place]
        text = (
            f"The likelihood is highest as {frame.names[place]} tends to {bound:g}, so it has no "
            'standard error. Use method="profile" or "h" for its interval.'
        )
        findings.append(Finding("boundary" if np.isfinite(bound) else "separation", text, (place,)))
    if is_flat.any():
        names = ", ".join(np.array(frame.names)[is_flat])
        text = f"The data do not determine {names}: the likelihood is flat or still rising there."
        findings.append(Finding("unidentified", text, tuple(np.flatnonzero(is_flat).tolist())))
    findings += accuracy_findings(integration, _MOST_ERROR)
    if marginal.rule is None:
        params = frame.params[None]
        integrated, error = accurate(marginal, params)
        difference = float(marginal.values(params)[0] - integrated.values(params)[0])
        if abs(difference) > _SAME_VALUE + _SAME_ERRORS * error:
            text = (
                f"closed_modification is {difference:+.4g} from its value by integration. It must "
                "be -log f(mode | y) on the v scale, with its constants; a wrong one gives wrong "
                "estimates."
            )
            findings.append(Finding("approximation", text))
    return findings
