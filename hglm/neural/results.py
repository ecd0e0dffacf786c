"""What a training run gives: predictions, variances, effects and its history."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from torch import nn

from hglm._support.options import Checked, check_alpha, check_choice, position
from hglm._support.typing import Array
from hglm.errors import ModelError
from hglm.families import get_family
from hglm.formula import Encoder
from hglm.neural import report
from hglm.neural.effects import RANEF_COLUMNS, Effects
from hglm.neural.network import Mean

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


@dataclass(frozen=True, repr=False, eq=False)
class NeuralResults(Checked):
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

    formula: str
    family: str
    hidden: tuple[int, ...] | None
    llf: float
    converged: bool
    history: pd.DataFrame
    best_epoch: int
    notes: tuple[str, ...]
    _n_dropped: int
    _estimates: dict[str, float]
    _index: pd.Index
    _held_out: Array
    _output: Array  # of the fitted rows: the linear predictor without the effects
    _mean: Mean
    _effects: Effects | None
    _encoder: Encoder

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
        empty = pd.DataFrame(columns=list(RANEF_COLUMNS))
        table = self._effects.table(scale, alpha) if self._effects else empty
        table.columns.name = "conditional"
        table.attrs["intervals"] = "conditional on the network and the variances"
        return table

    def summary(self) -> Summary:
        """The fit as a statsmodels `Summary`: text, HTML, LaTeX or CSV."""
        return report.summary(self)

    def plot_history(self, ax: Axes | None = None) -> Figure:
        """Draw the training and validation losses against the epoch, and return the figure."""
        return report.plot_history(self, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results, without pickle, for `hglm.neural.load`."""
        from hglm.neural.storage import save  # it builds this class

        save(self, path)

    def __repr__(self) -> str:
        return f"<NeuralResults {self.formula!r}, {self.nobs:,} rows, llf {self.llf:.3f}>"
