"""v | y where it reaches the edge of a link's range, as a Poisson mean of zero under the identity.

The density is cut off there, so its mode may lie on the edge and its curvature says nothing of its
width. EP's normal law, which has its mean and variance, stands in for it.
"""

from __future__ import annotations

from typing import NoReturn, Self

import numpy as np

from hglm._support.typing import Array
from hglm.design import Design
from hglm.errors import ModelError
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.ep import FOR_SCORE, NormalPoint, Propagation
from hglm.likelihood.extended import Joint
from hglm.likelihood.far_modes import FarMode
from hglm.likelihood.mode import Mode, ModeSearch
from hglm.likelihood.targets import Targets

_REACH = 4.0  # standard deviations of a row's η, within which an edge matters
_JUST_INSIDE, _SLIGHT_FALL = 1e-9, 1e-3  # a density that falls less from twice as far has a cliff
_NODES = 33


def reaches_edge(search: ModeSearch, theta: Array) -> bool:
    """Say whether z | y has no mode, or is near an edge at which its density does not vanish."""
    with np.errstate(all="ignore"):
        mode, family = search.find(theta[:, None]), search.extended.observations.family
        if not mode.found[0]:
            return True
        point = mode.point
        deviations = np.sqrt(point.row_covariances()[0, 0])

        def density_at(eta: float) -> Array:
            return point.joint.density(np.vstack([0 * point.eta[:1] + eta, point.eta[1:]]), 0)[0]

        for inward, end in zip((1, -1), family.link.domain(*family.mean_range), strict=True):
            outer, inner = (density_at(end + inward * k * _JUST_INSIDE) for k in (1, 2))
            is_near = np.abs(point.eta[0] - end) < _REACH * deviations
            if (is_near & (inner - outer < _SLIGHT_FALL)).any():
                return True
    return False


class _MeanSearch(ModeSearch):
    """Gives EP's mean in place of the mode, with the sites as they are at one θ."""

    def __init__(self, search: ModeSearch, theta: Array) -> None:
        self.extended, self._modes = search.extended, search
        self._propagation = Propagation(search)
        self._fixed_point = self._propagation.find(theta[:, None], _NODES, FOR_SCORE, False)

    def find(self, theta: Array, *, follow: bool = False) -> Mode:
        if self._fixed_point is None:  # the fit has not converged, and says so
            return self._modes.find(theta)
        quadratics = [tilted.quadratics for tilted in self._fixed_point.tilted]
        with np.errstate(all="ignore"):
            point = NormalPoint(Joint(self.extended, theta), self._propagation.sites, quadratics)
        return Mode(point, point.factor.positive)


class EdgePosterior(DesignPosterior):
    """Takes v | y as normal, with EP's moments."""

    is_at_edge = True

    def __init__(self, design: Design, search: ModeSearch, theta: Array, part: int = 0) -> None:
        super().__init__(design, _MeanSearch(search, theta), theta, part)
        self._modes, self.is_normal = search, True

    def at(self, theta: Array) -> Self:
        return type(self)(self.design, self._modes, theta, self.part)

    @property
    def description(self) -> str:
        return "normal, which is rough near the edge of the link's range"

    def far_modes(self) -> list[FarMode]:
        return []

    def pin(self, targets: Targets) -> NoReturn:
        raise ModelError(
            "A profile of an effect or a mean needs a mode of v given y, and here that may lie on "
            'the edge of the link\'s range. Use method="h" or "wald", or the default link.'
        )

    def departures(self, targets: Targets, offsets: Array) -> NoReturn:
        self.pin(targets)
