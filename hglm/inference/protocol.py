"""What results may ask of any fit and of any method of interval, without knowing which it is."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from hglm._support.typing import Array
from hglm.inference.wald import Wald
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.posterior import LocalPosterior, Posterior
from hglm.likelihood.targets import Targets
from hglm.numerics.optimize import Objective
from hglm.numerics.penalty import Peak
from hglm.numerics.sampling.sample import Sample

#: From a stream of random numbers to θ̂ of a simulated response, or the reason why there is none.
Replicate = Callable[[np.random.Generator], Array | str]


class Fit(ABC):
    """A maximised likelihood, and v | y at its maximum."""

    def __init__(self, wald: Wald, posterior: Posterior[Any]) -> None:
        self.wald, self.posterior = wald, posterior
        self.parameters, self.estimate = wald.parameters, wald.estimate

    @property
    @abstractmethod
    def objective(self) -> Objective:
        """The function of all of θ that the estimate maximises."""

    @property
    @abstractmethod
    def profile_work(self) -> float:
        """The work of one θ in the profile of a target, in rows."""

    @abstractmethod
    def normalised(self, method: str, draws: int | None, seed: int) -> Sample:
        """Sample C1 or C2: the likelihood times a prior."""

    @abstractmethod
    def replicator(self) -> Replicate:
        """Prepare the parametric bootstrap, as a function of a stream of random numbers."""

    @property
    def is_portable(self) -> bool:
        """Whether that function can go to another process."""
        return True

    @cached_property
    def peak(self) -> Peak:
        """Where every profile starts from."""
        theta, objective = self.estimate.theta, self.objective
        with np.errstate(all="ignore"):
            value = float(objective.evaluate(theta[:, None])[0][0])
        root = Peak.root_of(self.estimate.information)
        return Peak(theta, value, root, self.parameters.may_vanish, objective.noise)

    @property
    def restarts(self) -> list[Array]:
        """Values of θ that may lie below other ridges of the likelihood than the estimate's."""
        return []

    def check_asymptotic(self) -> None:  # noqa: B027
        """Refuse C3, if that cannot hold a parameter that has no standard error at its estimate."""

    def refine(self, theta: Array) -> Fit:
        """Give this fit with a rule of integration that is accurate at another θ too."""
        return self


class Intervals(Protocol):
    """Equal-tailed limits at level 1 − alpha. A method holds no data, so it can travel to them."""

    def parameters(self, alpha: float) -> tuple[Array, Array]:
        """Give the lower and upper limits of each natural value of θ."""

    def targets(self, posterior: LocalPosterior, targets: Any, alpha: float) -> Array:
        """Give each target's standard error and its limits, as (3, n)."""

    def observations(self, posterior: DesignPosterior, rows: Targets, alpha: float) -> Array:
        """Give limits for a future response in each row, as (2, n)."""

    @property
    def draws(self) -> Sample | None:
        """Weighted draws of θ for any function of it, or None for the delta method."""
