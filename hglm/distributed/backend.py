"""A Dask DataFrame as the back end of a model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NoReturn

from hglm.distributed.posterior import PartitionedPosterior
from hglm.distributed.problem import PartitionedProblem
from hglm.distributed.rows import PartitionedRows
from hglm.distributed.split import split
from hglm.errors import DataError, ModelError
from hglm.families import Response
from hglm.formula.plan import OPTIONS, read_plan
from hglm.formula.table import Table
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.posterior import Posterior
from hglm.results.backend import Backend, Rows


class DaskBackend(Backend):
    """A table whose rows stay on Dask's workers.

    Building it shuffles the table, so that each outermost group lies in one partition, and keeps
    the partitions on the workers for as long as the model or its results are in use.
    """

    def __init__(
        self, formula: str, data: Any, family: Response, random_dist: Any, **reading: Any
    ) -> None:
        if family.levels is not None or family.is_survival:
            what = "A survival" if family.is_survival else "An ordinal"
            raise ModelError(f"{what} response needs its table in memory. Pass data.compute().")
        options = tuple(reading.pop(option) for option in OPTIONS)
        for option, given in zip(OPTIONS, options, strict=True):
            if not isinstance(given, str | None):
                raise DataError(
                    f"With a Dask DataFrame, {option} must be the name of a column, so that it "
                    f"travels with its rows. Add it with data.assign({option}=...)."
                )
        plan = read_plan(formula, Table(data._meta), options, **reading)
        if plan.visits is not None:
            raise ModelError("residual_cov needs its table in memory. Pass data.compute().")
        if whole := [term.text for term in plan.formula.random if term.smooth or term.field]:
            raise ModelError(
                f"{whole[0]} ties all the rows together, so the table cannot be split. Pass "
                "data.compute(), or for a curve use fixed terms such as ns(x, 5)."
            )
        self._split = split(data, plan, family, random_dist)
        self.encoder, self.outline = self.problem.layout.encoder, self.problem.outline
        self.effects = self.problem.effects

    def __getstate__(self) -> NoReturn:
        raise ModelError(
            "A Dask fit cannot be saved or copied, because its rows are on the workers. Store "
            "results.summary_frame(), results.cov_params() or results.ranef(); to fit it again "
            "quickly, pass results.params as start_params."
        )

    @property
    def problem(self) -> PartitionedProblem:
        return self._split.problem

    def rows(
        self, posterior: Posterior[DesignPosterior], data: Any, options: Mapping[str, Any]
    ) -> Rows:
        assert isinstance(posterior, PartitionedPosterior)
        return PartitionedRows(self._split, posterior.session, data, options)
