"""The model of a Dask DataFrame."""

from __future__ import annotations

from functools import wraps
from typing import Any, NoReturn

from hglm.distributed.results import DaskResults
from hglm.distributed.split import split
from hglm.errors import DataError, ModelError
from hglm.families import Family
from hglm.formula.plan import OPTIONS, read_plan
from hglm.formula.table import Table
from hglm.likelihood.problem import Problem, Recipe
from hglm.model import HGLM


class DaskHGLM(HGLM):
    """A model whose rows stay on Dask's workers. `hglm.hglm` builds it from a Dask DataFrame.

    Building it shuffles the table, so that each outermost group lies in one partition, and keeps
    the partitions on the workers for as long as the model or its results are in use.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        family: Family,
        random_dist: Any,
        options: tuple[Any, ...],
        **reading: Any,
    ) -> None:
        for option, given in zip(OPTIONS, options, strict=True):
            if not isinstance(given, str | None):
                raise DataError(
                    f"With a Dask DataFrame, {option} must be the name of a column, so that it "
                    f"travels with its rows. Add it with data.assign({option}=...)."
                )
        binary = family.name == "binomial"
        plan = read_plan(formula, Table(data._meta), options, binary=binary, **reading)
        self.family, self.formula = family, formula
        self._split = split(data, plan, family, random_dist)
        self._problem, self._encoder = self._split.problem, self._split.encoder
        self._design, self._effects = self._problem.design, list(map(tuple, self._problem.effects))

    def __getstate__(self) -> NoReturn:
        raise ModelError(
            "A Dask fit cannot be saved or copied, because its rows are on the workers. Store "
            "results.summary_frame(), results.cov_params() or results.ranef(); to fit it again "
            "quickly, pass results.params as start_params."
        )

    @wraps(HGLM.fit)
    def fit(self, *args: Any, **options: Any) -> DaskResults:
        found = super().fit(*args, **options)
        return DaskResults(self, found._problem, found._estimate)

    @wraps(HGLM.loglike)
    def loglike(self, params: Any) -> float:
        theta = self._working(params)
        likelihood = self._accurate_likelihood(self._problem.fresh(), theta)
        return float(likelihood.evaluate(theta[:, None], score=False)[0][0])

    def _tolerated_error(self, problem: Problem, recipe: Recipe) -> float:
        return 0.1
