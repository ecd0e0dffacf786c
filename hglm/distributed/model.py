"""The model of a Dask DataFrame."""

from __future__ import annotations

from functools import wraps
from typing import Any, NoReturn

import numpy as np

from hglm.distributed.results import DaskResults
from hglm.distributed.split import split
from hglm.errors import ApproximationWarning, DataError, ModelError, warn
from hglm.families import Family
from hglm.fitting import accurate_recipe
from hglm.formula.plan import OPTIONS, read_plan
from hglm.formula.table import Table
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
        theta, problem = self._working(params), self._problem.fresh()
        recipe, error = accurate_recipe(problem, theta)
        if not error < 0.1:
            size = "of unknown size" if np.isnan(error) else f"of about {error:.2g}"
            warn(f"The integral over v has an error {size} on the log scale.", ApproximationWarning)
        return float(problem.likelihood(recipe).evaluate(theta[:, None], score=False)[0][0])
