"""What inference may ask about v given y and θ, wherever the data are and whatever the model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, Protocol, Self, TypeVar

import numpy as np

from hglm._support.typing import Array
from hglm.families import Effect
from hglm.numerics.sampling.mixture import Mixture
from hglm.numerics.sampling.sample import Sample

if TYPE_CHECKING:
    import pandas as pd

Answer = TypeVar("Answer")
Local = TypeVar("Local", bound="LocalPosterior", covariant=True)

#: From θ (size, B), one target for each θ, and each one's aim and width, to the maximum over v of
#: h − ℓ − ½((target − aim) / width)², its score in θ, the target's value there, and width² plus its
#: variance.
Pin = Callable[[Array, Array, Array, Array], tuple[Array, Array, Array, Array]]

_WORK_SECONDS = 3e-8  # for one number of `work`
_REMEMBERED = 16  # answers, each for one set of targets


class TargetSet(Protocol):
    """Quantities that are linear in v, such as effects or the linear predictors of some rows."""

    @property
    def size(self) -> int: ...

    @property
    def digest(self) -> bytes:
        """What tells this set from any other."""

    def subset(self, rows: slice | Array) -> Self: ...


class EffectScale(Protocol):
    """The map from an effect v to u, the effect on its own scale."""

    def to_u(self, v: Array) -> Array: ...

    def u_slope(self, v: Array) -> Array: ...


@dataclass(frozen=True)
class Group:
    """The names of one grouping's effects. Those of a level lie together, in this order."""

    name: str
    terms: tuple[str, ...]
    scales: Sequence[EffectScale]
    is_smooth: bool = False  # whether they are the coefficients of a curve, and no one's effects


class Posterior(ABC, Generic[Local]):
    """v | y at the estimate `theta`. The data may be in parts that share no effect.

    A *question* is a function of one part's `LocalPosterior`, and travels to where that is.
    """

    theta: Array
    groups: Sequence[Group]
    is_local: bool

    @property
    @abstractmethod
    def description(self) -> str:
        """How the laws of the effects are found, in words."""

    @abstractmethod
    def levels(self, index: int) -> pd.Index:
        """Give the labels of one group's levels."""

    @abstractmethod
    def by_level(self, index: int, question: Callable[[Local], Array]) -> Array:
        """Join the parts' answers, whose first axis is over their levels of one group."""

    @abstractmethod
    def of_level(self, index: int, level: int, question: Callable[[Local, int], Answer]) -> Answer:
        """Ask the part that holds one level, and tell it that level's place among its own."""

    @abstractmethod
    def total(self, question: Callable[[Local], Answer]) -> Answer:
        """Add up the parts' answers."""

    @abstractmethod
    def local(self, purpose: str) -> Local:
        """Give the whole as one part, or refuse `purpose` because it needs that."""

    @property
    @abstractmethod
    def population(self) -> Local:
        """A part in this process that can answer for any group that the data never saw.

        Its rows have every level of each factor, and the ends of each number's range.
        """


class LocalPosterior(Posterior[Any]):
    """v | y for data that are all in this process. Its targets are of its own making."""

    is_local = True
    n_effects: int
    part = 0  # tells it from the other parts of one table, so that it has its own random numbers
    is_normal = False  # whether v | y, θ is normal, so that its laws need no tables

    def by_level(self, index: int, question: Callable[[Self], Array]) -> Array:
        return question(self)

    def of_level(self, index: int, level: int, question: Callable[[Self, int], Answer]) -> Answer:
        return question(self, level)

    def total(self, question: Callable[[Self], Answer]) -> Answer:
        return question(self)

    def local(self, purpose: str) -> Self:
        return self

    @property
    def population(self) -> Self:
        return self

    @abstractmethod
    def at(self, theta: Array) -> Self:
        """Give v | y at another θ."""

    @abstractmethod
    def effects(self, index: int) -> TargetSet:
        """Give one group's effects as targets, level by level."""

    @abstractmethod
    def modes(self, targets: Any) -> Array:
        """Give the targets at ṽ, with any effects that the data never saw at zero."""

    @abstractmethod
    def variances(self, targets: Any) -> Array:
        """Give the targets' variances under I_vv⁻¹, without any unseen effects."""

    @abstractmethod
    def slopes(self, targets: Any) -> Array:
        """Differentiate `modes` in the working θ, as (n, size)."""

    @abstractmethod
    def covariance_times(self, matrix: Array) -> Array:
        """Multiply by I_vv⁻¹. The first axis is over all the effects, group after group."""

    @abstractmethod
    def work(self, with_coefficients: bool = False) -> int:
        """Count the numbers that one θ takes in `mixture`."""

    def seconds(self, with_coefficients: bool = False) -> float:
        """Estimate the time that it takes."""
        return _WORK_SECONDS * self.work(with_coefficients)

    @abstractmethod
    def mixture(self, targets: Any, sample: Sample) -> Mixture:
        """Give the targets' distributions, with θ averaged over a sample."""

    @abstractmethod
    def draw(self, theta: Array, standard: Array) -> list[Array]:
        """Turn standard normal points, one for each θ, into v: (levels, terms, B) by group.

        Each effect has its own conditional law, and they depend on each other as in the normal
        approximation. That is exact in a linear model, and wherever a block is a single effect.
        """

    @abstractmethod
    def pin(self, targets: Any) -> Pin:
        """Prepare to profile h in each target."""

    def effect_modes(self, index: int) -> Array:
        """Give one group's ṽ, as (levels, terms)."""
        return self.modes(self.effects(index)).reshape(-1, len(self.groups[index].terms)) + 0.0

    def unseen(self, targets: Any) -> list[tuple[Effect, Array]]:
        """List the independent effects in the targets that the data never saw, each with its σ."""
        return []

    def unseen_peak(self, targets: Any) -> tuple[Array, Array]:
        """Give the mode of the sum of those effects, and its variance by the curvature there."""
        return np.zeros(targets.size), np.zeros(targets.size)

    def coefficient_slopes(self, targets: Any, n_coefficients: int) -> Array:
        """Give the first columns of `slopes`."""
        return self.slopes(targets)[:, :n_coefficients]

    def departures(self, targets: Any, offsets: Array) -> list[tuple[Array, Array]]:
        """Give each independent part's standard deviation, and how far from normal it is.

        That is √(2·fall of ℓe), as (side, n, offset), when it is so many deviations from its mode.
        """
        return []

    def distinct(self, targets: Any) -> tuple[Array, Array]:
        """Give the first of each distinct target, and each target's place among those."""
        return np.arange(targets.size), np.arange(targets.size)

    def remember(self, key: Hashable, compute: Callable[[], Answer]) -> Answer:
        """Compute an answer, unless it is among the last few."""
        memory = self._memory
        if key not in memory:
            memory[key] = compute()
        answer: Answer = memory[key]
        for old in list(memory)[:-_REMEMBERED]:
            del memory[old]
        return answer

    @cached_property
    def _memory(self) -> dict[Hashable, Any]:
        return {}
