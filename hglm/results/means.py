"""Marginal means and marginal effects."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hglm._support.options import check_choice
from hglm.errors import ApproximationWarning, ModelError, warn
from hglm.formula import Encoder
from hglm.formula.counterfactuals import Counterfactuals
from hglm.formula.grid import Estimability, Grid, Survey, Variables
from hglm.formula.reference_grid import ReferenceGrid
from hglm.inference.averages import Averages, Draws, Estimands
from hglm.inference.prediction import Prediction
from hglm.likelihood.conditional import DesignPosterior
from hglm.results.marginal_results import Inference, Layout, MarginalResults
from hglm.results.options import SAMPLED_METHODS, check_interval_method
from hglm.results.prediction import Predicting
from hglm.results.testing import Testing

_METHODS = ("wald", *(method for method in SAMPLED_METHODS if method != "plugin"))
_WEIGHTS = {
    "equal": "with equal weights",
    "proportional": "in proportion to the fitted rows",
    "cells": "as in each mean's own fitted rows",
}


@dataclass(frozen=True)
class _Sums:
    """Those of some grids. They add over the parts of the fitted rows."""

    labels: pd.DataFrame
    estimands: Estimands
    estimability: Estimability
    is_thinned: bool

    @classmethod
    def of(cls, averages: Averages, grids: Iterable[Grid], draws: Draws | None) -> _Sums:
        # Each level of an ordinal response has all of a grid's rows.
        levels = averages.prediction.quantity.labels
        response = averages.posterior.design.response_name
        estimands, tables, estimability, is_thinned = [], [], [], False
        for grid in grids:
            estimands.append(averages.estimate(grid.rows, grid.weights, draws))
            tables += [grid.labels.assign(**{response: x}) for x in levels or ()] or [grid.labels]
            estimability += [grid.estimability] * len(levels or [None])
            is_thinned |= averages.thins(grid.weights)
        stacked = Estimability(*map(np.concatenate, zip(*estimability, strict=True)))
        labels = pd.concat(tables, ignore_index=True)
        return cls(labels, Estimands.stacked(estimands), stacked, is_thinned)

    def __add__(self, other: _Sums) -> _Sums:
        both = self.estimands + other.estimands, self.estimability.plus(other.estimability)
        return _Sums(self.labels, *both, self.is_thinned or other.is_thinned)


class Means(Testing, Predicting):
    """Averages of predictions, and their differences."""

    def marginal_means(
        self,
        of: str | Sequence[str] | None = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        weights: str = "equal",
        which: str = "linear",
        ddf: str | None = None,
        method: str = "wald",
        **options: Any,
    ) -> MarginalResults:
        """Estimate the mean at each level of some factors: least-squares means, as in R's emmeans.

        The other factors are averaged over, and covariates are held at their mean over the fitted
        rows. That is done before any transformation, and to the variables of offsets too.

        Parameters
        ----------
        of : str or list of str, optional
            The columns whose levels are to be compared; the first varies fastest. A number needs
            `at`, unless it has only two values. The default gives the overall mean.
        by : str or list of str, optional
            The columns within whose levels they are compared.
        at : dict, optional
            From a column to its value or values. For a factor it selects and orders the levels.
            An offset or exposure that was given as an array is "offset" or "exposure".
        weights : {"equal", "proportional", "cells"}
            Of the levels that are averaged over: equal, as they occur in all the fitted rows, or as
            they occur in each mean's own rows.
        which : {"linear", "response", "population", "conditional", "zero"}
            The linear predictor; the mean of a typical group, whose effects are zero; the mean over
            all groups; or a part of a two-part model, as in `predict`.
        ddf : {None, "satterthwaite", "kenward-roger"}
            As for `t_test`.
        method : {"wald", "h", "c1", "c2", "c3", "bootstrap"}
            How limits and p-values are found. Standard errors are always Wald's.
        **options
            `draws`, `seed`, `n_jobs` and `progress`, for the methods that sample.

        Returns
        -------
        MarginalResults
            With `summary_frame()`, `contrast()` and `plot()`. A mean that is not estimable, as with
            an empty cell, is NaN, and a warning says so.

        Examples
        --------
        >>> import hglm
        >>> cake = hglm.datasets.load("cake")
        >>> fit = hglm.hglm("angle ~ recipe + temp + (1|recipe:replicate)", cake).fit(reml=True)
        >>> fit.marginal_means("recipe").summary_frame()["estimate"].round(1).tolist()
        [33.1, 31.6, 31.6]
        """
        weights, prediction = check_choice("weights", weights, _WEIGHTS), self._on_scale(which)
        averages = Averages(prediction, self._fit.posterior.population)
        variables = self._variables(averages)
        if not isinstance(at, Mapping | None):
            raise ModelError(f'at takes a dict, such as {{"x": [0, 1]}}; got {at!r:.60}.')
        of, given = variables.find(of), dict(at or {})
        for name in of:
            variables.check_comparable(name)
        shown = variables.find([*of, *variables.find(by)])
        given = dict(zip(variables.find(list(given)), given.values(), strict=True))
        reference = ReferenceGrid(variables, self._survey(variables), shown, given)
        # As in emmeans, the inverse link of one predictor is taken after that is averaged.
        is_linked = prediction.quantity.place is not None and not prediction.is_marginal
        grid = reference.means(weights, is_linked or averages.is_linear)

        others, notes = {n: own for n, own in reference.values.items() if n not in shown}, []
        if averaged := [name for name, own in others.items() if len(own) > 1]:
            notes.append(f"Averaged over {', '.join(averaged)}, {_WEIGHTS[weights]}.")
        held = [
            f"{name} = {own[0]:.6g}" if own.dtype.kind == "f" else f"{name} = {own[0]}"
            for name, own in others.items()
            if len(own) == 1 and (name in given or not variables.is_constant(name))
        ]
        if prediction.quantity.needs_trials and grid.rows.var_weights is not None:
            held.append(f"{grid.rows.var_weights[0]:g} trials")
        notes += [f"Held at {', '.join(held)}."] * bool(held)
        title = "Marginal means" + f" of {', '.join(of)}" * bool(of)
        layout = Layout(title, grid.labels, of, notes, are_means=True)
        sums = partial(_Sums.of, averages, [grid])
        return self._averaged(averages, sums, layout, ddf, method, options)

    def marginal_effects(
        self,
        variables: str | Sequence[str] | None = None,
        by: str | Sequence[str] | None = None,
        method: str = "wald",
        *,
        which: str = "population",
        ddf: str | None = None,
        **options: Any,
    ) -> MarginalResults:
        """Estimate average marginal effects: how the mean changes, averaged over the fitted rows.

        A number's effect is the slope, through every term that it is in. A factor's is the change
        if every row had one level in place of the first.

        Parameters
        ----------
        variables : str or list of str, optional
            Columns of the table. The default is all that the terms use.
        by : str or list of str, optional
            Average within each of these columns' levels. `contrast()` then compares those.
        method, which, ddf, **options
            As for `marginal_means`. By default the mean is that over all groups, as
            ``predict(marginal=True)`` gives it.

        Returns
        -------
        MarginalResults
            Its `summary_frame()` names each `variable` and `contrast`.
        """
        averages = Averages(self._on_scale(which), self._fit.posterior.population)
        known = self._variables(averages)
        names, by = known.modelled if variables is None else known.find(variables), known.find(by)
        survey = self._survey(known)
        changes = [Counterfactuals(known, survey, name, by, averages.is_linear) for name in names]
        if not changes:
            raise ModelError("There is no variable whose effect could be estimated.")

        def sums(draws: Draws | None) -> _Sums:
            n_rows = self._problem.counts.n_rows
            question = partial(_effects, averages.prediction, n_rows, known, changes, draws)
            return self.model._backend.total(self._fit.posterior, question)

        title = "Average marginal effects" + f" by {', '.join(by)}" * bool(by)
        layout = Layout(title, changes[0].cells, list(changes[0].cells), [], are_means=False)
        return self._averaged(averages, sums, layout, ddf, method, options)

    def _on_scale(self, which: str) -> Prediction:
        names = ["linear", "response", "population", *self.model.family.quantities(), "link"]
        is_population = (which := check_choice("which", which, names)) == "population"
        return self._prediction("mean" if is_population else which, is_population)

    def _variables(self, averages: Averages) -> Variables:
        predictors = [None, *(parameter.name for parameter in self.model.family.parameters)]
        if (place := averages.prediction.quantity.place) is not None:
            predictors = [predictors[place]]
        effects = averages.prediction.is_marginal and not averages.is_linear
        encoder, counts = self.model._backend.encoder, self._problem.counts
        trials = counts.n_trials / counts.n_observations
        return Variables(encoder, averages.posterior.design, predictors, effects, trials)

    def _survey(self, variables: Variables) -> Survey:
        total, posterior = self.model._backend.total, self._fit.posterior
        return lambda question: total(posterior, partial(_of_part, variables, question))

    def _averaged(
        self,
        averages: Averages,
        sums_at: Callable[[Draws | None], _Sums],
        layout: Layout,
        ddf: str | None,
        method: str,
        options: dict[str, Any],
    ) -> MarginalResults:
        method = check_interval_method(check_choice("method", method, _METHODS), options)
        reference, prediction = self._reference(ddf), averages.prediction
        self._repeat_doubts()
        draws = None if method == "wald" else self._draws(averages, method, options)
        sums = sums_at(draws)
        estimands, estimability = sums.estimands, sums.estimability
        if not np.isfinite(estimands.values).all():
            warn(
                f"Some means do not exist: under the {self.model.family.link.name} link they, or "
                'their averages over the effects, are infinite or undefined. Use which="linear".',
                ApproximationWarning,
            )

        if not averages.is_linear:
            estimability = estimability._replace(is_lost=~estimability.holds)

        notes = [self._describe_scale(prediction), *layout.notes, *filter(None, [reference.note])]
        if ddf is not None and estimands.given_theta.any():
            notes.append("They leave out the curves of the smooths, and so are approximate.")
        if method != "wald":
            notes.append(f'Limits and p-values are by method="{method}"; the rest is Wald\'s.')
        if draws is not None and sums.is_thinned:
            notes.append("Each draw uses a share of the rows, and a linear term for the others.")
        layout = layout._replace(labels=sums.labels, notes=notes)
        return MarginalResults(layout, estimands, Inference(reference, prediction, estimability))

    def _draws(self, averages: Averages, method: str, options: dict[str, Any]) -> Draws:
        confidence = self.h_confidence(method, **options)
        distribution = confidence._distribution
        if averages.smooths:
            chosen, effects = confidence._joint_draws
            smooths = np.vstack([effects[index][:, 0] for index in averages.smooths])
            return Draws(distribution.sample.take(chosen), smooths)
        sample = distribution.sample if averages.is_linear else distribution.draws
        return Draws(sample, sample.theta[:0])

    def _describe_scale(self, prediction: Prediction) -> str:
        family, response, success = self.model.family, self.model.endog_names, self._outline.success
        response += f" (success is {success})" * (success is not None and not family.is_survival)
        if prediction.which is None and family.link.name != "identity":
            return f"On the {family.link.name} scale of {response}."
        mean = "hazard, relative to η = 0," if family.is_survival else "mean"
        parts = {"zero": "chance of the zero part", "conditional": "conditional mean"}
        what = "chance of each level" if family.levels else parts.get(prediction.which or "", mean)
        if self._problem.is_linear or not self._group_indices(None):
            return f"The {what} of {response}."
        if prediction.is_marginal:
            return f"The {what} of {response}, averaged over the groups."
        return f"The {what} of {response}, where the random effects are zero."


def _of_part(
    variables: Variables,
    question: Callable[[Variables], list[Any]],
    encoder: Encoder,
    posterior: DesignPosterior,
) -> list[Any]:
    return question(variables.on(encoder, posterior.design))


def _effects(
    prediction: Prediction,
    n_rows: int,
    variables: Variables,
    changes: list[Counterfactuals],
    draws: Draws | None,
    encoder: Encoder,
    posterior: DesignPosterior,
) -> _Sums:
    part = variables.on(encoder, posterior.design)
    grids = (grid for change in changes for grid in change.grids(part))
    averages = Averages(prediction, posterior, len(posterior.design.response) / n_rows)
    return _Sums.of(averages, grids, draws)
