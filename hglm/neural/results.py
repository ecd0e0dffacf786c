"""What a training run gives: predictions, variances, effects and its history."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from torch import nn

from hglm._support.caller import caller_variables
from hglm._support.options import check_alpha, check_choice, position
from hglm.errors import ModelError
from hglm.families import get_family
from hglm.neural.storage import StoredFit
from hglm.results.markup import statistic
from hglm.results.plots import drawing
from hglm.results.summary_tables import Facts, Numbers, Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

_RANEF_COLUMNS = ["group", "level", "term", "estimate", "se", "lower", "upper"]
_AT_BOUNDARY = 1 - 1e-6  # λ is zero if the data leave every effect this share of its variance
_NO_NOISE = 1e-3  # φ/λ below which AR(1) effects have taken up the noise
_MOST_MARKED = 50  # epochs in a plot, from which their markers would run together


class NeuralResults(StoredFit):
    """The results of `NeuralHGLM.fit`.

    The effects and variances are the exact maximum of h on all rows, given the trained mean.

    Attributes
    ----------
    formula, family, hidden
        As in the model.
    llf : float
        The marginal log-likelihood of all rows, with every constant.
    converged : bool
        For a linear mean, whether it reached the maximum. For a network, whether the validation
        loss stopped falling; without validation rows that is unknown, and this is False.
    history : DataFrame
        A row for each epoch: `epoch`, `seconds`, `learning_rate`, `loss` (−ℓ for each training
        row), `validation_loss` (the mean of minus the log predictive density), `validation_rmse`,
        `variance`, `rho` and `scale`, as far as the fit has them.
    best_epoch : int
        The epoch whose weights were kept. It is 0 if none did better than the start.
    notes : tuple of str
        What was assumed in reading the table, and why the fit has not converged.
    """

    @property
    def nobs(self) -> int:
        """The number of rows used, with those held out."""
        return len(self._index)

    @property
    def validation_index(self) -> pd.Index:
        """The labels of the rows that were held out from training the mean."""
        return self._index[self._held_out]

    @property
    def scale(self) -> float:
        """φ: the residual variance, or 1 for counts."""
        return self._estimates.get("scale", 1.0)

    @property
    def rho(self) -> float | None:
        """The correlation of AR(1) effects one step apart, or None for independent ones."""
        return self._estimates.get("rho")

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """λ, the variance of an effect, as a 1 × 1 table under the group's name."""
        if self._effects is None:
            return {}
        terms = [self._effects.term]
        return {self._effects.name: pd.DataFrame(self._estimates["variance"], terms, terms)}

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """v̂, indexed by the levels' labels, under the group's name."""
        if (effects := self._effects) is None:
            return {}
        return {effects.name: pd.DataFrame({effects.term: effects.posterior.mode}, effects.levels)}

    @property
    def fe_params(self) -> pd.Series:
        """The coefficients of a linear mean."""
        if self._mean.network is not None:
            raise AttributeError("Only a linear mean has fe_params. Fit one with hidden=().")
        return pd.Series(self._mean.coefficients, self._encoder.fixed.names, copy=True)

    @property
    def module(self) -> nn.Module | None:
        """The trained module, on the CPU, or None for a linear mean. `predict` does its scaling."""
        return self._mean.network.module if self._mean.network else None

    @property
    def fittedvalues(self) -> pd.Series:
        """The mean of each fitted row, with its effect."""
        return self.predict()

    def predict(
        self,
        data: Any = None,
        which: str = "mean",
        marginal: bool = False,
        *,
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.Series:
        """Predict for the rows of a table.

        An unseen group or series gets v = 0. An unseen time in an AR(1) series gets its
        expectation given the fitted times.

        Parameters
        ----------
        data : DataFrame, optional
            The default is the fitted rows.
        which : {"mean", "linear"}
            The mean of the response, or the linear predictor.
        marginal : bool
            Average the mean over the effects, which in these models is to set v = 0. The table
            then needs no group labels.
        offset, exposure : str or array, optional
            For `data`. Needed if the model was given them as arrays.

        Returns
        -------
        Series
            With the table's index. A row with a missing value gets NaN.
        """
        which = check_choice("which", which, ("mean", "linear"))
        effects = None if marginal else self._effects
        if data is None:
            if offset is not None or exposure is not None:
                raise ModelError("offset and exposure are for new rows: give `data` as well.")
            index = self._index
            predictor = self._output + (effects.posterior.mode[effects.codes] if effects else 0)
        else:
            new = self._encoder.encode(data, offset=offset, exposure=exposure, effects=not marginal)
            output = self._mean(new.fixed) + (0 if new.offset is None else new.offset)
            v = effects.at(new.groupings[0], self.rho or 0.0) if effects else 0
            index, predictor = new.index, np.full(len(new.index), np.nan)
            predictor[new.complete] = output + v
        if which == "mean":
            predictor = get_family(self.family).link.inverse(predictor)
        return pd.Series(predictor, index)

    def ranef(
        self, group: str | None = None, scale: str = "v", *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The effects, with intervals that are conditional on the network and the variances.

        They are exact quantiles of v | y at the fitted values. They leave out the error of those
        values, so they are too short where that is large, as it is with few groups.

        Parameters
        ----------
        group : str, optional
            The model's one group.
        scale : {"v", "u"}
            v adds to the linear predictor. u is the rate ratio exp(v) for counts, and else v.
        alpha : float
            The intervals hold 1 − alpha.

        Returns
        -------
        DataFrame
            `group`, `level`, `term`, `estimate`, `se`, `lower` and `upper`. It prints under
            the heading "conditional", which ``attrs["intervals"]`` spells out.
        """
        if group is not None:
            position("group", group, self.cov_re)
        scale, alpha = check_choice("scale", scale, ("v", "u")), check_alpha(alpha)
        table = pd.DataFrame(columns=_RANEF_COLUMNS)
        if effects := self._effects:
            labels = effects.name, effects.levels.to_flat_index(), effects.term
            values = *labels, *effects.posterior.describe(scale, alpha)
            table = pd.DataFrame(dict(zip(_RANEF_COLUMNS, values, strict=True)))
        table.columns.name = "conditional"
        table.attrs["intervals"] = "conditional on the network and the variances"
        return table

    def summary(self) -> Summary:
        """The fit as a statsmodels `Summary`: text, HTML, LaTeX or CSV."""
        held, llf = len(self.validation_index), statistic(self.llf, 3)
        layers = " x ".join(map(str, self.hidden or ()))
        mean = f"linear + perceptron {layers}" if layers else "linear"
        facts = [
            ["Formula:", " ".join(self.formula.split())],
            ["Family:", self.family],
            ["Mean:", "user's module" if self.hidden is None else mean],
            *(["Effects:", f"{name}: {len(v):,}"] for name, v in self.random_effects.items()),
            ["Rows:", f"{self.nobs:,}", "Held out for validation:", f"{held:,}"],
            ["Epochs run:", str(len(self.history)), "Epoch kept:", str(self.best_epoch)],
            ["Converged:", "yes" if self.converged else "NO", "Log-likelihood:", llf],
        ]
        estimates = list(self.fe_params.items()) if self.hidden == () else []
        estimates += [(f"{name} Var", table.iloc[0, 0]) for name, table in self.cov_re.items()]
        estimates += [(key, value) for key, value in self._estimates.items() if key != "variance"]
        tables: list[Facts | Numbers] = [Facts("HGLM trained by mini-batches", facts)]
        if estimates:
            rows = [[str(name), f"{value:.6g}"] for name, value in estimates]
            tables.append(Numbers("Parameters", ["estimate"], rows))
        return Report(tables, list(self._summary_notes()))

    def plot_history(self, ax: Axes | None = None) -> Figure:
        """Draw the training and validation losses against the epoch, and return the figure."""
        (figure, (ax,)), history = drawing.panels(ax, 1), self.history
        marker = "." if len(history) < _MOST_MARKED else None
        ax.plot(history["epoch"], history["loss"], marker=marker, label="training")
        if "validation_loss" in history:
            ax.plot(history["epoch"], history["validation_loss"], marker=marker, label="validation")
            ax.axvline(self.best_epoch, label="epoch kept", **drawing.GUIDE)
        ax.set(xlabel="epoch", ylabel="−log-likelihood per row")
        ax.locator_params(axis="x", integer=True)
        ax.legend(frameon=False)
        return figure

    def __repr__(self) -> str:
        return f"<NeuralResults {self.formula!r}, {self.nobs:,} rows, llf {self.llf:.3f}>"

    def _summary_notes(self) -> Iterator[str]:
        yield from self.notes
        if self._n_dropped:
            yield f"Rows dropped for missing values: {self._n_dropped:,}."
        if held := len(self.validation_index):
            yield (
                f"The mean was trained without the {held:,} rows held out. The effects, the "
                "variances and the log-likelihood use all rows."
            )
        if self.hidden != () and self.best_epoch == 0:
            yield "No epoch predicted the held-out rows better than the start, which was kept."
        if effects := self._effects:
            if effects.posterior.variance.min() > _AT_BOUNDARY * self._estimates["variance"]:
                yield f"The variance of {effects.name} is at its boundary, zero."
            if self.rho is not None and self.scale < _NO_NOISE * self._estimates["variance"]:
                yield "`scale` is near zero: the effects have taken up the noise of the rows."
            yield "Intervals from ranef() are conditional on the network and the variances."


def load(
    path: str | os.PathLike[str],
    *,
    module: nn.Module | None = None,
    context: Mapping[str, Any] | None = None,
) -> NeuralResults:
    """Read what `NeuralResults.save` wrote.

    Parameters
    ----------
    path : str or path
        The file holds the formula, which `predict` evaluates: load only files that you trust.
    module : torch.nn.Module, optional
        For a fit with your own module, whose code is not in the file: one of the same
        architecture. The saved weights go into a copy of it.
    context : mapping, optional
        Your own functions that the formula calls, which are not saved. The default is the
        caller's variables.

    Returns
    -------
    NeuralResults
    """
    if context is None:
        context = caller_variables()
    return NeuralResults._read(path, module, context)
