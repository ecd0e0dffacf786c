"""What a fit learnt from its table, applied to other tables."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from hglm._support.typing import Array
from hglm.design import Design, NewGrouping, NewRows
from hglm.errors import DataError
from hglm.formula.columns import Covariate
from hglm.formula.evaluate import Scope
from hglm.formula.expressions import Expression
from hglm.formula.groups import GroupCoder
from hglm.formula.layout import WITHOUT_GROUPS, Layout
from hglm.formula.matrix import MatrixCoder
from hglm.formula.response import ResponseCoder, optional_numbers
from hglm.formula.rows import Rows, variables
from hglm.formula.sample import Extras, select_rows
from hglm.formula.schema import read_encoder, write_encoder
from hglm.formula.state import pack
from hglm.formula.survival import FollowUpCoder, recode_survival
from hglm.formula.table import Table


@dataclass(frozen=True, eq=False, repr=False)
class Encoder:
    """Turns new tables into arrays with the fitted levels, transforms, columns and bases."""

    outcome: ResponseCoder
    fixed: MatrixCoder
    groups: tuple[GroupCoder, ...]
    extras: Extras
    scope: Scope
    missing: str
    predictors: Mapping[str, MatrixCoder] = field(default_factory=dict)  # as in `Design`
    layout: Layout | None = None  # of the arrays, where there is no formula
    used: Array | None = None  # the mask of the fitted rows, where a repeated index cannot tell
    follow_up: FollowUpCoder | None = None
    # The fitted rows' values in the columns that the design does not show as they are
    covariates: Mapping[str, Covariate] = field(default_factory=dict)

    @property
    def booleans(self) -> set[str]:
        """The columns that held True and False."""
        return {name for name, fitted in self.scope.dtypes.items() if fitted.dtype.kind == "b"}

    @property
    def terms(self) -> dict[str, list[int]]:
        """The positions of each fixed term's columns."""
        if self.layout is None:
            return self.fixed.terms
        return self.layout.kept_terms(self.fixed.shown - self.fixed.hides_intercept)

    @property
    def variables(self) -> list[str]:
        """The columns that `design` reads."""
        matrices = [*self.predictors.values(), *(group.dispersion for group in self.groups)]
        optional = [e for matrix in matrices if matrix for e in matrix.expressions]
        optional += self.follow_up.expressions if self.follow_up else []
        needed = self._expressions(self.extras)
        return variables([*self.outcome.parts, *needed, *optional, *self.extras.weights])

    def encode(
        self,
        data: Any,
        *,
        groups: Any = None,
        exog_re: Any = None,
        offset: Any = None,
        exposure: Any = None,
        effects: bool = True,
        slopes: bool = True,
        predictors: bool = False,
        without: Collection[str] = (),
    ) -> NewRows:
        """Code rows to predict for.

        Parameters
        ----------
        data : table or array
            A table for a model with a formula, else the new `exog`.
        groups, exog_re : optional
            For a model without a formula, in the form that the fit took.
        offset, exposure : str or array, optional
            Take the place of the fit's options. Required where the fit was given arrays.
        effects : bool
            If False, no group labels are needed and each row is in a separate unseen level.
        slopes : bool
            If False, only smooths get columns, so the variables of random slopes are not needed.
        predictors : bool
            Whether the covariates of the response's other parameters, or its strata, are needed.
        without : collection of str
            Groups that get no columns, so that neither their labels nor their slopes are needed.

        Returns
        -------
        NewRows
            Rows with a missing value are marked, not dropped.
        """
        if self.layout is not None:
            table = self.layout.new_table(data)
            self.layout.fill(table, data, groups, exog_re, effects, slopes, without)
        elif groups is None and exog_re is None:
            table = Table(data)
        else:
            raise DataError("A model with a formula reads groups and slopes from the new table.")
        extras = self.extras.renewed(table, offset=offset, exposure=exposure)
        others = [e for matrix in self.predictors.values() for e in matrix.expressions] * predictors
        follow_up = self.follow_up if predictors else None
        others += follow_up.labeller.group if follow_up else ()
        if others and self.layout is not None:
            raise DataError(
                "This prediction depends on the covariates of the zero or dispersion model, which "
                "new arrays cannot give. Fit the model from a formula."
            )
        without_groups = variables(self._expressions(extras, effects=False, slopes=False) + others)
        needed = variables(self._expressions(extras, effects, slopes, without) + others)
        if lost := next((name for name in needed if name not in table), None):
            raise DataError(table.absence(lost) + WITHOUT_GROUPS * (lost not in without_groups))
        rows = Rows.complete(table, needed, self.scope)
        weights = extras.var_weights
        var_weights = optional_numbers((weights,), rows) if weights else self.outcome.trials(rows)
        absent = NewGrouping.absent(len(rows))
        return NewRows(
            index=table.index,
            complete=rows.mask,
            fixed=self.fixed.values(rows),
            groupings=tuple(
                g.locate(rows, effects)
                if g.spline or (slopes and g.name not in without)
                else absent
                for g in self.groups
            ),
            offset=extras.total_offset(rows),
            var_weights=var_weights,
            predictors={name: m.optional_values(rows) for name, m in self.predictors.items()},
            strata=None if follow_up is None else follow_up.strata(rows),
        )

    def design(self, data: Any) -> Design:
        """Code another table, such as one partition, with the same columns and bases.

        Parameters
        ----------
        data : table
            It has every column in `variables`, and may have no complete row.

        Returns
        -------
        Design
            Its groupings have the levels that occur in this table.
        """
        if self.layout is not None or any(name.startswith("`") for name in self.variables):
            raise DataError("To split a table, use a formula and name its weights and offsets.")
        rows = Rows.complete(Table(data), self.variables, self.scope)
        chosen = select_rows(rows, self.variables, self.missing, self.extras, self.outcome.parts)
        return self.design_of(*chosen)

    def design_of(self, rows: Rows, n_dropped: int) -> Design:
        """Code the rows that `select_rows` chose."""
        groups = tuple(group.grouping(rows) for group in self.groups)
        fixed = self.fixed.matrix(self.fixed.values(rows))
        predictors = {name: m.matrix(m.values(rows)) for name, m in self.predictors.items()}
        return self.assemble(rows, n_dropped, fixed=fixed, groupings=groups, predictors=predictors)

    def assemble(self, rows: Rows, n_dropped: int, **matrices: Any) -> Design:
        """Add the response, weights and offsets to the matrices and groupings of some rows."""
        response, trials = self.outcome.values(rows)
        var_weights, freq_weights = (
            None if e is None else rows.numbers(e)
            for e in (self.extras.var_weights, self.extras.freq_weights)
        )
        return Design(
            response=response,
            response_name=self.outcome.name,
            offset=self.extras.total_offset(rows),
            var_weights=var_weights if trials is None else trials,
            freq_weights=freq_weights,
            index=rows.index,
            success=self.outcome.success,
            notes=tuple(dict.fromkeys(rows.notes)),
            n_dropped=n_dropped,
            follow_up=self.follow_up.values(rows) if self.follow_up else None,
            **matrices,
        )

    def on_rows(self, rows: Array) -> Encoder:
        """The encoder of a design that has these of the fitted rows, which may repeat."""
        kept = {name: replace(c, values=c.values[rows]) for name, c in self.covariates.items()}
        return replace(self, covariates=kept)

    def response(self, values: Any) -> tuple[Array, Array | None]:
        """Code a new response as the fitted one was coded.

        Parameters
        ----------
        values : array-like
            Numbers on the scale of the fitted response, its two labels, or two columns of
            successes and failures, or of times and events. They are taken by position.

        Returns
        -------
        response : ndarray
        trials : ndarray or None
            Only where two columns were given.
        """
        return (recode_survival(values), None) if self.follow_up else self.outcome.recode(values)

    def to_state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Describe the encoder for `encoder_from_state`.

        Returns
        -------
        state : dict
            Data that JSON can hold.
        arrays : dict of ndarray
            Arrays that hold no Python objects.
        """
        scope = self.scope.stored_by(lambda constant: pack(constant, {}))
        return write_encoder(replace(self, scope=scope))

    def _expressions(
        self,
        extras: Extras,
        effects: bool = True,
        slopes: bool = True,
        without: Collection[str] = (),
    ) -> list[Expression]:
        groups = [group for group in self.groups if group.name not in without]
        columns = [e for group in groups for e in group.columns.expressions] if slopes else []
        keys = [e for group in groups for e in group.keys] if effects else []
        columns += [e for group in self.groups if group.spline for e in group.spline.expressions]
        return [*self.fixed.expressions, *columns, *keys, *extras.all_offsets]


# A saved formula finds these modules by itself. Any other must come from the caller.
_LIBRARIES = ("math", "numpy", "pandas", "scipy")


def encoder_from_state(
    state: Mapping[str, Any], arrays: Mapping[str, Array], context: Mapping[str, Any] | None = None
) -> Encoder:
    """Rebuild an encoder. No formula runs, and no module is imported, until it codes new rows.

    Parameters
    ----------
    state, arrays : dict
        From `Encoder.to_state`, of this release or an earlier one.
    context : mapping, optional
        The caller's own functions that the formulas use. Constants keep their fitted values.

    Returns
    -------
    Encoder
    """
    encoder = Encoder(**read_encoder(state, arrays))
    scope = encoder.scope
    given = {name: context[name] for name in scope.borrowed if context and name in context}
    scope.context = given | scope.context
    modules = scope.modules.items()
    scope.modules = {name: path for name, path in modules if path.partition(".")[0] in _LIBRARIES}
    return encoder
