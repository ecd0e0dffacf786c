"""The h-confidence on Dask: θ is sampled on the client, and v | y, θ is found on the workers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from hglm._support.options import whole_number
from hglm.distributed import priors
from hglm.distributed.outline import needs_rows
from hglm.distributed.partition import Partition, Session
from hglm.distributed.problem import PartitionedProblem
from hglm.errors import ModelError
from hglm.inference.hconfidence import Distribution, methods
from hglm.inference.hconfidence.conditional import Conditional
from hglm.inference.hconfidence.distribution import sample_theta
from hglm.inference.hconfidence.mixture import Mixture
from hglm.inference.hconfidence.priors import LogPrior
from hglm.inference.hconfidence.propriety import check_estimate, check_tails
from hglm.inference.hconfidence.sample import Sample
from hglm.inference.wald import Wald
from hglm.likelihood.problem import Problem
from hglm.results.joint import HConfidence


@dataclass(frozen=True)
class Drawn:
    """A distribution of θ, as it travels to the workers."""

    attributes: dict[str, Any]  # of a `Distribution`, less those that need rows
    use_all: bool

    def on(self, problem: Problem) -> Distribution:
        """Give the distribution of θ and of one partition's effects."""
        own = Distribution.__new__(Distribution)
        vars(own).update(self.attributes, problem=problem, _limits={})
        own.conditional = Conditional(problem, own.sample, use_all=self.use_all)
        return own


class SummedDistribution(Distribution):
    """The distribution of θ from the summed likelihood. That of v | y, θ is left to `drawn`."""

    problem: PartitionedProblem

    def __init__(
        self, wald: Wald, n_observations: float, method: str, draws: int | None, seed: int
    ) -> None:
        assert isinstance(wald.problem, PartitionedProblem)
        self.problem, self.method = wald.problem, method
        self.sample = _sample(wald, n_observations, method, draws, seed)
        self._review(wald)
        light = {n: value for n, value in vars(self).items() if n not in ("problem", "natural")}
        self.drawn = Drawn(light, use_all=draws is not None)
        first = self.problem.layout.partitions.select([0])
        description = first.map(partial(_describe, self.problem.session, self.drawn)).gather()[0]
        self.conditional = cast(Conditional, _Elsewhere(description))


@dataclass(frozen=True)
class _Elsewhere:
    """The client's view of v | y, θ."""

    description: str

    @property
    def work(self) -> int:
        raise needs_rows("A function of several effects")


def _sample(wald: Wald, n_observations: float, method: str, draws: int | None, seed: int) -> Sample:
    problem = wald.problem
    assert isinstance(problem, PartitionedProblem)
    if method == "bootstrap":
        raise ModelError(
            "A bootstrap would refit the whole Dask table for every replicate. With many groups, "
            'method="h" gives much the same intervals. For a table that fits in memory, fit '
            "data.compute() and run the bootstrap under joblib.parallel_config(backend='dask')."
        )
    if method not in ("c1", "c2"):
        return sample_theta(wald, method, draws, seed, 1, False)
    check_estimate(wald.estimate, method)
    check_tails(problem, method, partial(priors.summed_bounds, problem))
    prior: LogPrior = (
        priors.SummedJeffreys(problem)
        if method == "c1"
        else priors.FlatPrior(problem, n_observations)
    )
    return methods.normalised(wald, prior, draws, np.random.default_rng(seed))


class DaskHConfidence(HConfidence):
    """The h-confidence of θ, of functions of θ, and of any one effect."""

    _distribution: SummedDistribution

    def draws(self, size: int = 1000, *, seed: int | None = None) -> pd.DataFrame:
        """Draw θ, with equal weights. The effects stay on the workers, and are left out.

        Parameters
        ----------
        size : int
        seed : int, optional
            The default is the seed of this distribution.

        Returns
        -------
        DataFrame
        """
        rng = np.random.default_rng([self._seed if seed is None else seed, 1])
        chosen = self._distribution.resample(whole_number("size", size, least=1), rng)
        return pd.DataFrame(self._distribution.natural[:, chosen].T, columns=self._names)

    def _of_effect(self, group: Any, level: Any, term: Any = None) -> Mixture:
        problem, drawn = self._distribution.problem, self._distribution.drawn
        partitions = problem.layout.partitions
        holds = partitions.map(partial(_holds, group, level)).gather()
        # If none holds the level, the first partition says what is wrong.
        host = partitions.select([int(np.argmax(holds))])
        ask = partial(_effect, problem.session, drawn, (group, level, term))
        return host.map(ask).gather()[0]


def _describe(session: Session, drawn: Drawn, partition: Partition) -> str:
    return drawn.on(partition.problem(session)).conditional.description


def _holds(group: Any, level: Any, partition: Partition) -> bool:
    return any(g.name == group and level in g.levels for g in partition.design.groupings)


def _effect(session: Session, drawn: Drawn, what: tuple[Any, ...], partition: Partition) -> Mixture:
    return HConfidence(drawn.on(partition.problem(session)), 0)._of_effect(*what)
