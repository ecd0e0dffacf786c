"""The results of a Dask fit. What is about θ is inherited; what is about rows goes to them."""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial, wraps
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from hglm._support.options import whole_number
from hglm._support.typing import Array
from hglm.distributed.confidence import DaskHConfidence, SummedDistribution
from hglm.distributed.local import Fit, LocalResults
from hglm.distributed.outline import needs_rows
from hglm.distributed.prediction import DaskPredictionResults, Rows
from hglm.distributed.problem import PartitionedProblem
from hglm.errors import ModelError
from hglm.formula.rows import Rows as TableRows
from hglm.formula.table import Table
from hglm.inference.wald import Wald
from hglm.results import HGLMResults
from hglm.results.delta import DeltaResults, takes_effects
from hglm.results.options import SAMPLING_OPTIONS, Sampling

if TYPE_CHECKING:
    from hglm.distributed.model import DaskHGLM

_VALUES = pd.Series([], dtype=float)


def _by_row(name: str) -> Any:
    def lazy(self: DaskResults) -> Any:
        return self._for_fitted_rows(lambda results, _: getattr(results, name))

    return property(lazy, doc=f"{getattr(HGLMResults, name).__doc__} It is a lazy Dask Series.")


def _refused(name: str) -> Any:
    def refuse(self: DaskResults, *args: Any, **options: Any) -> NoReturn:
        """Raise an error: a Dask fit does not have this."""
        raise needs_rows(f"{name}()")

    return refuse


class DaskResults(HGLMResults):
    """The results of a fit on Dask.

    Estimates, tests, intervals and the summary are as in memory. Whatever has a value for each row
    is a lazy Dask collection, with the partitions, order and index of the table. The effects come
    to the client only when `random_effects` or `ranef` asks for them.
    """

    model: DaskHGLM
    _problem: PartitionedProblem

    fittedvalues = _by_row("fittedvalues")
    resid_response = _by_row("resid_response")
    resid_pearson = _by_row("resid_pearson")
    resid_deviance = _by_row("resid_deviance")

    coef = _refused("coef")
    conditional_aic = _refused("conditional_aic")
    icc = _refused("icc")
    influence = _refused("influence")
    plot_effect_distribution = _refused("plot_effect_distribution")
    plot_prediction = _refused("plot_prediction")
    plot_residuals = _refused("plot_residuals")
    r_squared = _refused("r_squared")
    refit = _refused("refit")
    simulate = _refused("simulate")
    test_overdispersion = _refused("test_overdispersion")

    def __getstate__(self) -> NoReturn:
        self.model.__getstate__()

    def save(self, path: Any) -> NoReturn:
        """Raise an error: the rows that a saved fit holds are on the workers."""
        self.model.__getstate__()

    @property
    def nobs(self) -> int | float:
        """The number of rows used, or the sum of their frequency weights."""
        total = self.model._split.n_observations
        return int(total) if total.is_integer() else total

    @property
    def scale(self) -> float:
        """φ: 1 for a family that has none, and its mean over the rows where log φ has a model."""
        if self._design.dispersion is None:
            has_scale = self._problem.parameters.scale is not None
            return float(self._natural[-1]) if has_scale else 1.0
        return self._mean_scale

    @cached_property
    def _mean_scale(self) -> float:
        shares = self._each(lambda results: results.scale * results.nobs)
        return float(shares.reduce(operator.add) / self.nobs)

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """Each group's covariance matrix; where log λ has a model, the mean of λ over levels."""
        tables = super().cov_re
        for index, grouping in enumerate(self._design.groupings):
            if grouping.dispersion is not None:
                total = self._each(partial(_summed_variance, index)).reduce(operator.add)
                tables[grouping.name] = total / len(grouping.levels)
        return tables

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The predictions v̂ for each group, indexed by its labels, brought from the workers."""
        parts, tables = self._each(operator.attrgetter("random_effects")).gather(), {}
        for grouping, (order, levels) in zip(self._design.groupings, self._levels, strict=True):
            values = np.concatenate([part[grouping.name].to_numpy() for part in parts])
            tables[grouping.name] = pd.DataFrame(
                values[order], levels, list(grouping.columns.names)
            )
        return tables

    @wraps(HGLMResults.resid_quantile)
    def resid_quantile(self, seed: int = 0) -> Any:
        seed = whole_number("seed", seed, least=0)

        def residuals(results: LocalResults, _: None) -> pd.Series:
            return results.resid_quantile(seed << 64 | int(results.partition.positions[0]))

        return self._for_fitted_rows(residuals)

    @wraps(HGLMResults.predict)
    def predict(
        self, data: Any = None, which: str = "mean", marginal: bool = False, **options: Any
    ) -> Any:
        options |= {"which": which, "marginal": marginal}
        fit, rows = self._fit(), Rows(self.model._split, data, options)
        rows.try_out(fit, LocalResults.predict)
        return rows.answer(fit, LocalResults.predict, _VALUES)

    @wraps(HGLMResults.get_prediction)
    def get_prediction(
        self,
        data: Any = None,
        which: str = "mean",
        marginal: bool = False,
        method: str = "wald",
        **options: Any,
    ) -> Any:
        sampling = {n: options[n] for n in SAMPLING_OPTIONS if n in options}
        fit = self._fit(self._intervals(method, **sampling))
        options |= {"which": which, "marginal": marginal, "method": method}
        rows = Rows(self.model._split, data, options)
        rows.try_out(fit, LocalResults.get_prediction)
        return DaskPredictionResults(rows, fit)

    @wraps(HGLMResults.delta_method)
    def delta_method(self, f: Callable[..., Any]) -> DeltaResults:
        if takes_effects(f):
            raise needs_rows("A function of the effects")
        # To a function of θ alone, the model may as well have no effects.
        problem: Any = copy.copy(self._problem)
        problem.extended = SimpleNamespace(random=SimpleNamespace(n_nodes=0))
        wald = Wald(problem, self._estimate)
        vars(wald)["mode"] = None
        return super(DaskResults, self._with(_wald=wald)).delta_method(f)

    def _new_confidence(self, sampling: Sampling, n_jobs: int, progress: bool) -> DaskHConfidence:
        return DaskHConfidence(SummedDistribution(self._wald, self.nobs, *sampling), sampling.seed)

    def _facts(self, *args: Any, **options: Any) -> list[list[str]]:
        """The summary counts the levels that have rows from their codes. Here all of them have."""
        design = self._design
        groupings = tuple(replace(g, codes=np.arange(len(g.levels))) for g in design.groupings)
        view = self._with(_design=replace(design, groupings=groupings))
        return super(DaskResults, view)._facts(*args, **options)

    def _with(self, **attributes: Any) -> DaskResults:
        view = object.__new__(DaskResults)
        vars(view).update(vars(self), **attributes)
        return view

    def _effects_table(self, index: int, scale: str, intervals: Any, alpha: float) -> pd.DataFrame:
        fit = self._fit(intervals)
        tables = self._each(partial(_effects_table, index, scale, alpha), fit).gather()
        (order, levels), width = self._levels[index], len(self._problem.effects[index])
        table = pd.concat(tables).iloc[(width * order[:, None] + np.arange(width)).ravel()]
        table.insert(1, "level", levels.to_flat_index().repeat(width))
        return table.reset_index(drop=True)

    @cached_property
    def _levels(self) -> list[tuple[Array, pd.Index]]:
        """For each grouping, its levels in the usual order, and their places in the partitions."""
        parts = self._problem.layout.partitions.map(operator.attrgetter("level_rows")).gather()
        encoder, found = self.model._encoder, []
        for coder, frames in zip(encoder.groups, zip(*parts, strict=True), strict=True):
            table = Table(pd.concat(frames, ignore_index=True))
            codes, levels, _ = coder.label(
                TableRows(table, np.ones(len(table), bool), encoder.scope)
            )
            if levels.dtype.kind == "f" and coder.labels.dtype.kind == "i":  # floats for the gaps
                levels = levels.astype(np.int64) if (levels % 1 == 0).all() else levels
            found.append((np.argsort(codes), levels))
        return found

    def _fit(self, intervals: Any = None, scale: float | None = None) -> Fit:
        """Pack what the workers need, with any sample of θ that lies behind these intervals."""
        if intervals is not None and intervals is vars(self).get("_profile"):
            raise ModelError(
                'method="profile" would search the whole Dask table again for every effect or row. '
                'Use method="h" or "wald".'
            )
        drawn = getattr(intervals, "drawn", None)
        return Fit(self._problem.session, self._estimate, self.model.formula, scale, drawn)

    def _each(self, question: Callable[[LocalResults], Any], fit: Fit | None = None) -> Any:
        return self._problem.layout.partitions.map(partial((fit or self._fit()).ask, question))

    def _for_fitted_rows(self, question: Callable[[LocalResults, None], pd.Series]) -> Any:
        fit = self._fit(scale=self.scale)
        return Rows(self.model._split, None, {}).answer(fit, question, _VALUES)


def _summed_variance(index: int, results: LocalResults) -> pd.DataFrame:
    grouping = results._design.groupings[index]
    return results.cov_re[grouping.name] * len(grouping.levels)


def _effects_table(index: int, scale: str, alpha: float, results: LocalResults) -> pd.DataFrame:
    intervals = results._intervals("h" if results.fit.drawn else "wald")
    return results._effects_table(index, scale, intervals, alpha).drop(columns="level")
