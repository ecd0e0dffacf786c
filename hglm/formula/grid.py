"""Rows that are made up from a fit's variables, coded for weighted sums of their predictions."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from hglm._support.options import position
from hglm._support.typing import Array
from hglm.design import Design, NewGrouping, NewRows
from hglm.errors import DataError, ModelError
from hglm.formula.columns import Covariate
from hglm.formula.covariates import read_covariate
from hglm.formula.encoder import Encoder
from hglm.formula.labels import show
from hglm.formula.matrix import MatrixCoder, write_columns
from hglm.formula.rows import Rows, variables


class Estimability(NamedTuple):
    """Of m sums. One that is linear in β may have defects that cancel in a contrast."""

    defects: Array  # (m, redundant columns), as from `MatrixCoder.split`
    slack: Array
    is_lost: Array  # (m,) whether it spoils every contrast that it is in

    @property
    def holds(self) -> Array:
        return np.asarray((np.abs(self.defects) <= self.slack).all(axis=1) & ~self.is_lost)

    def plus(self, other: Estimability) -> Estimability:
        """Give that of the same sums over the rows of both."""
        slack = np.maximum(self.slack, other.slack)
        return Estimability(self.defects + other.defects, slack, self.is_lost | other.is_lost)

    def combined(self, matrix: sparse.csr_array) -> Estimability:
        sizes = abs(matrix)
        return Estimability(matrix @ self.defects, sizes @ self.slack, sizes @ self.is_lost > 0)


@dataclass(frozen=True)
class Grid:
    """m weighted sums over some rows. A group that plays no part has no columns."""

    labels: pd.DataFrame
    rows: NewRows
    weights: sparse.csr_array  # (m, rows)
    estimability: Estimability

    def collapsed(self) -> Grid:
        """Average the rows themselves, for a quantity that is a function of the mean predictor."""
        rows, weights, first = self.rows, self.weights, np.zeros(len(self.labels), np.intp)

        def of_group(g: NewGrouping) -> NewGrouping:
            own = replace(g, **{k: v[first] for k, v in vars(g).items() if v is not None})
            return own if g.weights is None else replace(own, weights=weights @ g.weights)

        averaged = replace(
            rows,
            fixed=weights @ rows.fixed,
            groupings=tuple(map(of_group, rows.groupings)),
            offset=None if rows.offset is None else weights @ rows.offset,
            predictors={name: weights @ values for name, values in rows.predictors.items()},
        )
        return replace(self, rows=averaged, weights=sparse.eye_array(len(first), format="csr"))


class Variables:
    """What some `predictors` depend on, under the user's names. None stands for the mean's.

    With `effects`, the variances of the random effects count too. The design need have only
    enough rows to show what values occur; `trials` is the mean variance weight of all the rows.
    """

    def __init__(
        self,
        encoder: Encoder,
        design: Design,
        predictors: Collection[str | None],
        effects: bool,
        trials: float,
    ) -> None:
        self._encoder, self.design, self._trials = encoder, design, trials
        self._models: dict[str | None, MatrixCoder] = {None: encoder.fixed}
        self._models.update(encoder.predictors.items())
        self.coders = {name: coder for name, coder in self._models.items() if name in predictors}
        groups = [g for g in encoder.groups if g.predictor in predictors and (effects or g.spline)]
        self._groups = {group.name for group in groups}
        self.uneven = {  # the groups whose structure gives each level a variance of its own
            g.name: g.codes
            for g in design.groupings
            if g.name in self._groups and g.structure and not g.structure.has_unit_variance
        }
        self._every_coder = coders = [
            *self.coders.values(),
            *(m for g in groups for m in (g.columns, g.dispersion) if m),
        ]
        terms = [[f.expression for f in p.factors] for coder in coders for p in coder.products]
        terms += [g.spline.expressions for g in groups if g.spline]
        modelled = variables(e for term in terms for e in term)
        terms += [[e] for e in encoder.extras.all_offsets if None in predictors]
        self.expressions = list(dict.fromkeys(e for term in terms for e in term))

        self.names: dict[str, str] = {}  # by the table's name for a column
        self.covariates: dict[str, Covariate | None] = {}
        for key in variables(self.expressions):
            covariate = read_covariate(encoder, design, key, coders)
            self.names[key] = self._name(key, covariate)
            self.covariates.setdefault(self.names[key], covariate)
        self.terms = [{self.names[key] for key in variables(term)} for term in terms]
        names = dict.fromkeys(self.names[key] for key in modelled)
        self._strata = variables(encoder.follow_up.labeller.group if encoder.follow_up else ())
        self.modelled = [n for n in names if not self.is_constant(n) and n not in self._strata]

    def on(self, encoder: Encoder, design: Design) -> Variables:
        """Give the same variables in one part of the fitted rows."""
        if design is self.design:
            return self
        part = copy.copy(self)
        part.design, part.covariates = design, {}
        for key, name in self.names.items():
            own = read_covariate(encoder, design, key, self._every_coder)
            part.covariates[name] = own and own.like(self.covariate(name), name)
        return part

    def cells(self, names: Sequence[str]) -> pd.DataFrame:
        """Give a column of zeros, and then each variable's values, or a factor's positions."""
        own = map(self.covariate, names)
        columns = [c.values if c.is_factor else c.take(slice(None)) for c in own]
        return pd.DataFrame(dict(enumerate([np.zeros(len(self.design.response), int), *columns])))

    def _name(self, key: str, covariate: Covariate | None) -> str:
        """Name a column. Among arrays, equal columns of exog and exog_re are one variable."""
        if self._encoder.layout is None or key.startswith("`") or covariate is None:
            name = key.strip("`")
        else:
            for name, other in self.covariates.items():
                if other is not None and np.array_equal(other.values, covariate.values):
                    return name
            name = next(e.name for e in self.expressions if key in e.variables)
        return key if name in self.covariates else name

    def is_constant(self, name: str) -> bool:
        covariate = self.covariates[name]
        return covariate is not None and not np.ptp(covariate.values)

    def covariate(self, name: str) -> Covariate:
        if (found := self.covariates[name]) is None:
            raise DataError(
                "The fit was saved by an earlier release, which did not keep the values of "
                f"{name!r}. Fit the model again; for marginal means, at= can give them instead."
            )
        return found

    def find(self, given: Any) -> list[str]:
        """Read one name or several. A term of one variable, such as C(x), stands for it."""
        listed = list(given) if pd.api.types.is_list_like(given) else [given] * (given is not None)
        terms = {
            e.name: self.names[e.variables[0]] for e in self.expressions if not e.variables[1:]
        }
        known, names = list(self.covariates), []
        for name in listed:
            is_term = isinstance(name, str) and name not in known and name in terms
            names.append(known[position("variable", terms[name] if is_term else name, known)])
            self.check_alone(names[-1])
        if len(set(names)) < len(names):
            raise ModelError(f"Name each variable once; got {show(names, 10)}.")
        return names

    def check_alone(self, name: str) -> None:
        """Refuse to move a column of an array that others were evidently computed with."""
        if (layout := self._encoder.layout) is None:
            return
        columns, word = layout.exog.names, re.compile(rf"(?<![\w.]){re.escape(name)}(?![\w.])")
        terms = [[columns[j] for j in places] for places in layout.terms.values()]
        tied = [column for term in terms if name in term for column in term]
        tied += [column for column in columns if word.search(column) or column in name.split(":")]
        if others := [column for column in dict.fromkeys(tied) if column != name]:
            raise ModelError(
                f"The column {name!r} cannot change without {show(others)}, and arrays do not "
                "tell how. Fit the model from a formula."
            )

    def check_comparable(self, name: str) -> None:
        if name in self._strata:
            raise ModelError(
                f"Each level of {name!r} has a baseline hazard of its own, so η does not compare "
                f"them. Use by={name!r}, or predict_survival()."
            )

    def rows(self, columns: Mapping[str, Any], size: int) -> Rows:
        frame = pd.DataFrame({key: columns[name] for key, name in self.names.items()}, range(size))
        return Rows.every(frame, self._encoder.scope)

    def coded(
        self,
        labels: pd.DataFrame,
        columns: Mapping[str, Any],
        weights: sparse.csr_array,
        is_additive: bool,
        fitted: Array | None = None,
        unit: float = 1.0,
    ) -> Grid:
        """Code rows, which may stand for some `fitted` ones. `unit` is the size of the sums.

        Unless the quantity `is_additive` in the predictor, a sum needs each row to be estimable.
        """
        encoder, design, size = self._encoder, self.design, weights.shape[1]
        rows = self.rows(columns, size)
        parts = {name: m.split(write_columns(m.products, rows)) for name, m in self.coders.items()}
        values = {
            name: parts[name][0] if name in parts else np.zeros((size, len(coder.shown)))
            for name, coder in self._models.items()
        }
        groupings = []
        for group in encoder.groups:
            own = NewGrouping.absent(size)
            own = group.locate(rows, effects=False) if group.name in self._groups else own
            if fitted is not None and group.name in self.uneven:
                own = replace(own, codes=self.uneven[group.name][fitted])
            groupings.append(own)
        if (trials := design.var_weights) is not None:
            typical = np.rint(self._trials).clip(1)
            trials = np.full(size, typical) if fitted is None else trials[fitted]
        offset = encoder.extras.total_offset(rows) if None in parts else None
        others = {name: own for name, own in values.items() if name is not None}
        coded = NewRows(
            rows.index, rows.mask, values[None], tuple(groupings), offset, trials, others
        )

        blocks: Sequence[Sequence[Array]] = [(values[None][:, :0],) * 3, *parts.values()]
        defects, slack = (np.hstack([block[k] for block in blocks]) for k in (1, 2))
        totals = abs(weights).sum(axis=1)
        is_lost = (totals == 0) & (fitted is None)  # another part of the fitted rows has that sum
        if not is_additive:
            is_lost |= abs(weights) @ (np.abs(defects) > slack).any(axis=1) > 0
        slack = unit * (abs(weights) @ slack) / np.where(totals > 0, totals, 1)[:, None]
        return Grid(labels, coded, weights, Estimability(weights @ defects, slack, is_lost))


#: Joins the lists that a function gives for the variables of each part of the fitted rows.
Survey = Callable[[Callable[[Variables], list[Any]]], list[Any]]


def count_cells(survey: Survey, names: Sequence[str]) -> pd.Series:
    """Count the observations in each of the `Variables.cells` that occur, the last name fastest."""
    counts = pd.concat(survey(partial(_count_cells, names)))
    return counts.groupby(level=list(range(1 + len(names)))).sum()


def _count_cells(names: Sequence[str], part: Variables) -> list[pd.Series]:
    cells, weights = part.cells(names), part.design.freq_weights
    counts = pd.Series(1.0 if weights is None else weights, cells.index)
    return [counts.groupby([cells[column] for column in cells]).sum()]
