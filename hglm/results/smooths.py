"""The curves of `s(x)` terms, and their effective degrees of freedom."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hglm._support.options import check_alpha, position
from hglm._support.typing import Array
from hglm.design import NewGrouping
from hglm.errors import ModelError
from hglm.formula.labels import match
from hglm.formula.matrix import MatrixCoder
from hglm.formula.smooths import Spline
from hglm.likelihood.targets import Targets
from hglm.results.estimates import DesignEstimates
from hglm.results.intervals import Limits

_POINTS = 200  # along a curve: it looks smooth at any usual size


class Smooths(DesignEstimates, Limits):
    """What `s(x)` terms add to a fit."""

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each smooth: 1 for a line, and at most k − 1."""
        counts = {}
        for name, (index, spline) in self._splines.items():
            wiggles = self._fit.posterior.local("edf").working_model.effective_counts(index)
            counts[name] = wiggles + 1 + (spline.by is not None and spline.level is None)
        return pd.Series(counts, dtype=float, name="edf")

    def smooth(
        self,
        term: str | None = None,
        x: Any = None,
        *,
        method: str = "wald",
        alpha: float = 0.05,
        **options: Any,
    ) -> pd.DataFrame:
        """Give what a smooth adds to its linear predictor, with pointwise limits.

        A curve sums to zero over the fitted rows. With a numeric `by`, it is that variable's
        coefficient. The limits allow for estimating the smoothness.

        Parameters
        ----------
        term : str, optional
            One of the names in `edf`. The default is every smooth, one after another.
        x : array_like, optional
            The default is 200 values over the range of the data.
        method : {"wald", "h", "c1", "c2", "c3", "bootstrap", "profile", "plugin"}
        alpha : float
            One less the level.
        **options
            `draws`, `seed`, `n_jobs` and `progress`, for the methods that sample.

        Returns
        -------
        DataFrame
            With the columns `term`, `x`, `estimate`, `se`, `lower` and `upper`.
        """
        splines, alpha = self._splines, check_alpha(alpha)
        if not splines:
            raise ModelError("The model has no smooth. Add one to the formula, as in s(x).")
        names = list(splines)
        if term is not None:
            names = [names[position("smooth", term, names)]]
        posterior = self._fit.posterior.local("smooth()")
        intervals, tables = self._intervals(method, **options), []
        for name in names:
            index, spline = splines[name]
            whole = np.linspace(spline.knots[0], spline.knots[-1], _POINTS)
            at = whole if x is None else _read_values(x)
            targets = self._curve(index, spline, at)
            band = posterior.modes(targets), *intervals.targets(posterior, targets, alpha)
            columns = dict(zip(["estimate", "se", "lower", "upper"], band, strict=True))
            tables.append(pd.DataFrame({"term": name, "x": at} | columns))
        return pd.concat(tables, ignore_index=True)

    @property
    def _splines(self) -> dict[str, tuple[int, Spline]]:
        groups = enumerate(self.model._backend.encoder.groups)
        return {group.name: (index, group.spline) for index, group in groups if group.spline}

    def _curve(self, index: int, spline: Spline, x: Array) -> Targets:
        """Give rows that have only this smooth's line and wiggles."""
        encoder, predictor = self.model._backend.encoder, self._outline.groupings[index].predictor
        weights, size, fixed = spline.at(x), len(x), self._outline.fixed
        levels = np.broadcast_to(np.arange(weights.shape[1]), weights.shape)
        places = np.zeros(size, np.intp), np.full(size, -1), np.ones((size, 1))
        groupings = {index: NewGrouping(*places, levels=levels, weights=weights)}
        if predictor is None:
            columns = _line(encoder.fixed, spline, x) @ fixed.basis
            return Targets(columns, columns @ self._fit.parameters.centre[:, None], groupings, [])
        names = [parameter.name for parameter in self.model.family.parameters]
        covariates: list[Array | None] = [
            _line(encoder.predictors[name], spline, x) if name in encoder.predictors else None
            for name in names
        ]
        nothing = np.zeros((size, len(fixed.names))), np.zeros((1, 1))
        return Targets(*nothing, groupings, covariates, place=1 + names.index(predictor))


def _line(coder: MatrixCoder, spline: Spline, x: Array) -> Array:
    """Give the fixed columns of a smooth's straight part, with zeros in all the others."""
    by, columns = [] if spline.by is None else [spline.by.name], []
    for product in coder.products:
        factors = {factor.expression.name: factor for factor in product.factors}
        values = np.zeros((len(x), len(product.names)))
        if factors.keys() == {spline.line, *by}:
            values += (x - spline.centre)[:, None]
            if spline.level is not None:
                factor = factors[by[0]]
                assert factor.coding is not None
                values *= factor.coding[match(factor.levels, spline.level)]
        elif list(factors) == by and by and spline.level is None:
            values += 1
        columns.append(values)
    every = np.hstack(columns)
    # A line that was redundant, as in x + s(x), is left to the term that has it.
    return np.asarray(every[:, coder.shown])


def _read_values(x: Any) -> Array:
    try:
        values = np.atleast_1d(np.asarray(x, float))
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise ModelError(f"x must be one or more finite numbers; got {x!r:.60}.")
    return values
