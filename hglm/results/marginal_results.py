"""Marginal means, marginal effects and their contrasts, as tables and plots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.iolib.summary import Summary

from hglm._support.options import Checked, check_alpha, check_choice
from hglm._support.typing import Array
from hglm.errors import ApproximationWarning, DataWarning, ModelError, warn
from hglm.formula.grid import Estimability
from hglm.formula.labels import show
from hglm.inference.averages import Estimands
from hglm.inference.ddf import Reference
from hglm.inference.multiplicity import Family
from hglm.inference.prediction import Prediction
from hglm.results.contrast_weights import KINDS, of_pairs, of_weights
from hglm.results.markup import p_value, statistic
from hglm.results.plots import drawing
from hglm.results.summary_tables import Numbers, Report, estimate_cells, limit_headings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ADJUSTMENTS = {
    "tukey": "P-values and limits are adjusted by Tukey's method",
    "holm": "P-values are adjusted by Holm's method, and limits by Bonferroni's",
    "bonferroni": "P-values and limits are adjusted by Bonferroni's method",
}
_LEAST_BEYOND = 5  # effective draws beyond a limit, with which it is within about 0.2 errors


class Layout(NamedTuple):
    """What the rows are."""

    title: str
    labels: pd.DataFrame
    compared: list[str]  # the columns that contrasts go across; the others set them apart
    notes: list[str]
    are_means: bool  # then they have no tests, and their limits are formed under the link


class Inference(NamedTuple):
    """How the rows are judged."""

    reference: Reference
    prediction: Prediction
    estimability: Estimability
    families: Sequence[Family] = ()


class MarginalResults(Checked):
    """What `marginal_means`, `marginal_effects` and `contrast` return. It prints as `summary()`."""

    def __init__(self, layout: Layout, estimands: Estimands, inference: Inference) -> None:
        self._layout, self._estimands, self._inference = layout, estimands, inference
        self._is_estimable = inference.estimability.holds
        if not self._is_estimable.all():
            lost = np.array(self._names(list(layout.labels)))[~self._is_estimable]
            warn(
                f"The data cannot estimate {show(lost)}, as when a cell that is averaged over has "
                'no rows. The result there is NaN. For means, weights="cells" or at= can keep to '
                "the cells that have rows.",
                DataWarning,
            )

    def __repr__(self) -> str:
        return str(self.summary().as_text())

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())

    def _repr_latex_(self) -> str:
        return str(self.summary().as_latex())

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the rows as a tidy table.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        DataFrame
            The labels, then `estimate`, `se`, `df`, `lower` and `upper`. Effects and contrasts
            also have `statistic` and `pvalue`.
        """
        columns = self._columns(check_alpha(alpha))
        labels = self._layout.labels.rename(columns=lambda name: name + "_" * (name in columns))
        return labels.assign(**columns)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Give the table with notes on how it was made, as `HGLMResults.summary` does."""
        columns, layout = self._columns(check_alpha(alpha)), self._layout
        values = np.column_stack([columns[name] for name in ("estimate", "se", "lower", "upper")])
        estimates, errors, lower, upper = zip(*map(estimate_cells, values), strict=True)
        cells, has_df = {"estimate": estimates, "std err": errors}, np.isfinite(columns["df"]).any()
        if has_df:
            cells["df"] = tuple(statistic(value, 1) for value in columns["df"])
        if "pvalue" in columns:
            name = "t" if has_df else "z"
            cells[name] = tuple(statistic(value, 3) for value in columns["statistic"])
            cells["p-value"] = tuple(map(p_value, columns["pvalue"]))
        cells |= dict(zip(limit_headings(alpha), (lower, upper), strict=True))
        rows = list(zip(self._names(list(layout.labels)), *cells.values(), strict=True))
        notes = list(layout.notes)
        if not self._is_estimable.all():
            notes.append("A blank row is not estimable.")
        if self._estimands.sample and (columns.get("pvalue", np.ones(1)) < 0.01).any():
            least = self._estimands.resolution
            notes += [f"The draws can show no unadjusted p-value below {least:.1g}."] * bool(least)
        within = [name for name in layout.labels if name not in layout.compared]
        title = layout.title + f" by {', '.join(within)}" * bool(within and layout.are_means)
        return Report([Numbers(title, list(cells), rows)], notes)

    def cov(self) -> pd.DataFrame:
        """Give the covariance matrix of the estimates, in the order of the rows."""
        root, names = self._root, self._names(list(self._layout.labels))
        return pd.DataFrame(root @ root.T, names, names)

    def contrast(self, kind: Any = "pairwise", adjust: str | None = "auto") -> MarginalResults:
        """Compare the rows, by differences on their own scale, within each level of `by`.

        Parameters
        ----------
        kind : {"pairwise", "reference", "consecutive"}, array_like, dict or DataFrame
            Each level less each later one; each less the first; or each less the one before. Or
            rows of weights, which a dict or a table names, with a column for each level. With a
            column for every row of this table, they go across the levels of `by`.
        adjust : {"auto", "tukey", "holm", "bonferroni", None}
            For the multiplicity within each level of `by`. "auto" is Tukey's method for all pairs,
            and otherwise Holm's. Holm's has no limits, and takes Bonferroni's.

        Returns
        -------
        MarginalResults
        """
        layout, inference = self._layout, self._inference
        kind = check_choice("kind", kind, KINDS) if isinstance(kind, str) else kind
        adjust = check_choice("adjust", adjust or "none", ("auto", *_ADJUSTMENTS, "none"))
        if adjust == "auto":
            adjust = "tukey" if isinstance(kind, str) and kind == "pairwise" else "holm"
        if adjust == "tukey" and not isinstance(kind, str):
            raise ModelError('Tukey\'s method is for differences of pairs. Use adjust="holm".')
        within = [name for name in layout.labels if name not in layout.compared]
        sets = np.zeros(len(layout.labels), np.intp)
        if within:
            sets = layout.labels.groupby(within, sort=False, observed=True).ngroup().to_numpy()
        members = [np.flatnonzero(sets == each) for each in range(sets.max() + 1)]
        levels = self._names(layout.compared, " ")
        if isinstance(kind, str):
            names, owners, matrix = of_pairs(kind, levels, members)
        else:
            names, owners, matrix = of_weights(kind, levels, members)
            within = within if owners.any() or len(members) == 1 else []

        estimability, families = inference.estimability.combined(matrix), []
        for owner in range(len(members) * (adjust != "none")):
            rows = np.flatnonzero((owners == owner) & estimability.holds)
            n_means = len(np.unique(matrix[rows].indices))
            families += [Family(adjust, rows, n_means)] * (len(rows) > 1)
        notes = [note for note in layout.notes if not note.startswith(tuple(_ADJUSTMENTS.values()))]
        if families:
            where = f", within each {' and '.join(within)}" * bool(within)
            notes.append(f"{_ADJUSTMENTS[adjust]}{where}.")
        labels = layout.labels[within].iloc[[members[owner][0] for owner in owners]]
        labels = labels.rename(columns=lambda name: name + "_" * name.startswith("contrast"))
        labels = labels.reset_index(drop=True).assign(contrast=names)[["contrast", *labels]]
        title = f"Contrasts of {layout.title[0].lower()}{layout.title[1:]}"
        return MarginalResults(
            Layout(title, labels, ["contrast"], notes, are_means=False),
            self._estimands.combined(matrix),
            inference._replace(estimability=estimability, families=families),
        )

    def plot(self, alpha: float = 0.05, *, ax: Any = None) -> Figure:
        """Draw means against their first factor, or effects and contrasts beside a line at zero.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.
        ax : Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        columns, layout = self._columns(check_alpha(alpha)), self._layout
        values = np.column_stack([columns[name] for name in ("estimate", "lower", "upper")])
        figure, (one,) = drawing.panels(ax, 1)
        heading, names = f"Estimate, with {drawing.percent(alpha)} limits", list(layout.labels)
        if not (layout.are_means and layout.compared):
            drawing.forest(one, self._names(names), values)
            drawing.name_axes(one, heading, "", layout.title)
            return figure
        x = layout.labels[names[0]]
        by = pd.Series(self._names(names[1:]), name=", ".join(names[1:]))
        if x.dtype.kind not in "fM":
            x = pd.Series(pd.Categorical(x.astype(object), x.astype(object).unique()))
        drawing.predictions(one, x, by.astype(pd.CategoricalDtype(by.unique())), values)
        drawing.name_axes(one, names[0], heading, layout.title)
        return figure

    @property
    def _root(self) -> Array:
        """A root of the covariance, with NaN for a row that has no standard error."""
        wald, slopes = self._inference.reference.wald, self._estimands.slopes
        is_known = self._is_estimable & ~wald.rests_on_irregular(slopes)
        with np.errstate(invalid="ignore"):
            return np.where(is_known[:, None], self._estimands.root(wald.root), np.nan)

    def _columns(self, alpha: float) -> dict[str, Array]:
        estimands, inference = self._estimands, self._inference
        values = np.where(self._is_estimable, estimands.values, np.nan)
        errors = np.linalg.norm(self._root, axis=1)
        freedom = np.where(np.isnan(errors), np.nan, inference.reference.each(estimands.slopes))
        with np.errstate(all="ignore"):
            scores = values / errors
        tails = 2 * special.stdtr(freedom, -np.abs(scores))
        alphas, referred = np.where(self._is_estimable, alpha, np.nan), freedom
        if estimands.sample is not None:  # its tails allow for the variances already
            tails, referred = estimands.tails() + 0 * alphas, np.full(len(values), np.inf)
        for family in inference.families:
            if len(rows := family.rows[np.isfinite(tails[family.rows])]):
                tails[rows] = family.pvalues(tails[rows], referred[rows])
                alphas[rows] = family.levels(alpha, referred[rows])

        multiples = -special.stdtrit(freedom, alphas / 2)
        if estimands.sample is not None:
            lower, upper = estimands.limits(alphas)
            if (alphas / 2 < _LEAST_BEYOND * estimands.resolution).any():
                text = "Few draws lie beyond these limits, so they are rough. Ask for more draws."
                warn(text, ApproximationWarning)
        elif self._layout.are_means:
            lower, upper = inference.prediction.limits(values, errors, multiples)
        else:
            lower, upper = values - multiples * errors, values + multiples * errors
        columns = {"estimate": values, "se": errors, "df": freedom, "lower": lower, "upper": upper}
        tests = {} if self._layout.are_means else {"statistic": scores, "pvalue": tails}
        return columns | tests

    def _names(self, columns: Sequence[str], gap: str = ", ") -> list[str]:
        """Join some labels. A number says what it is the value of."""
        labels = self._layout.labels
        texts = [
            [f"{name}={x:.10g}" for x in labels[name]]
            if labels[name].dtype.kind in "fiu"
            else [f"{name}={x}" if isinstance(x, bool) else str(x) for x in labels[name].tolist()]
            for name in columns
        ]
        return [gap.join(row) for row in zip(*texts, strict=True)] or ["overall"] * len(labels)
