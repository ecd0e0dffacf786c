"""From a formula and a table, or from arrays, to a design and its encoder."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from hglm.design import Design, Grouping
from hglm.errors import DataError
from hglm.formula import _formulaic, layout
from hglm.formula.covariates import keep_covariates
from hglm.formula.encoder import Encoder
from hglm.formula.expressions import Expression
from hglm.formula.groups import GroupCoder, learn_field, learn_grouping, learn_smooths
from hglm.formula.layout import ArrayColumns, Layout
from hglm.formula.matrix import learn_matrix
from hglm.formula.parse import Formula
from hglm.formula.plan import OPTIONS, Plan, make_plan, read_plan
from hglm.formula.response import learn_ordinal, learn_response, response_columns
from hglm.formula.rows import StandIns, variables
from hglm.formula.sample import count_missing
from hglm.formula.smooths import with_multipliers
from hglm.formula.survival import learn_survival, survival_columns
from hglm.formula.table import Table
from hglm.formula.totals import check_table
from hglm.formula.visits import learn_visits


def build_design(formula: str, data: Any, **options: Any) -> tuple[Design, Encoder]:
    """Turn a formula and a table into arrays.

    Parameters
    ----------
    formula : str
        In lme4's syntax. It is code, and must not come from an untrusted source.
    data : DataFrame, Arrow table or dict
        It is never changed, and the design shares no values with it.

    Other Parameters
    ----------------
    binary : bool
        Whether the family is binomial, which allows two levels or `cbind` as the response.
    ordinal, survival : bool
        Whether the response is ordered levels, or times and events.
    hides_intercept : bool
        Whether thresholds or a baseline hazard stand in for the intercept.
    parameters : sequence of ResponseParameter
        The family's. Each that has a formula gets a matrix, and groupings for its random terms.
    var_weights, freq_weights, offset, exposure : str or array, optional
        A column's name, or a value for each row.
    missing : {"drop", "raise"}
        What to do with rows that have a missing value.
    dispersion : str, optional
        A formula for log φ.
    residual_cov : str, optional
        A covariance of the residuals between visits.
    random_dispersion, random_cov : dict, optional
        From group to a formula for log λ, and to a covariance structure.
    context : mapping, optional
        The caller's functions and constants. Only those that the formulas use are kept.

    Returns
    -------
    design : Design
    encoder : Encoder
        Codes new tables in the same way.
    """
    table = Table(data)
    return learn(read_plan(formula, table, **options), table)


def design_from_arrays(
    endog: Any, exog: Any, groups: Any, exog_re: Any = None, **options: Any
) -> tuple[Design, Encoder]:
    """Turn arrays, pandas objects, or patsy or formulaic matrices into a design.

    Parameters
    ----------
    endog : array-like
        The response, or two columns of successes and failures.
    exog : array-like or None
        The fixed columns. No intercept is added.
    groups : array-like, DataFrame, dict or None
        One vector of labels, several by name, or None for a GLM.
    exog_re : array-like or dict, optional
        The columns of correlated random effects; with several groups, a dict by group. The
        default is an intercept.
    **options
        As in `build_design`, with arrays in place of names and matrices in place of formulas.

    Returns
    -------
    design : Design
    encoder : Encoder
    """
    vectors = {option: options.get(option) for option in OPTIONS} | {"groups": groups}
    for option, given in vectors.items():
        if isinstance(given, str):
            raise DataError(f"Without a formula there is no table: pass {option} as an array.")

    # Put the arrays in one table.
    is_survival = options.pop("survival", False)
    given = getattr(endog, "__wrapped__", endog)
    responses = survival_columns(endog, "endog") if is_survival else response_columns(given)
    labels = layout.split_groups(groups)
    table = layout.empty_table(responses[0], getattr(exog, "__wrapped__", exog), *labels.values())
    names = _response_names(endog, responses, is_survival)
    response = tuple(Expression(name, (f"endog[{j}]",)) for j, name in enumerate(names))
    for part, values in zip(response, responses, strict=True):
        table.add(part.variables[0], values, part.name)
    arrays = Layout.of(exog, tuple(labels), exog_re)
    arrays.fill(table, exog, groups, exog_re, effects=True, slopes=True)

    def read_terms(matrix: Any, what: str) -> Formula:
        if isinstance(matrix, str):
            if matrix.replace(" ", "") != "~1":
                raise DataError(f"{what} must be a matrix or '~ 1', since there is no table.")
            return Formula((), ((),), ())
        columns = ArrayColumns.of(matrix, what, "x")
        columns.put(matrix, table)
        return Formula((), columns.terms, ())

    # Fit the formula that has a term for each column.
    formula = Formula(response, arrays.exog.terms, arrays.random_terms)
    if is_survival:
        formula = replace(formula, response=response[-1:], times=response[:-1])
    design, encoder = learn(make_plan(formula, table, read_terms, **options), table)
    return design, replace(encoder, layout=arrays)


def _response_names(endog: Any, columns: list[Any], is_survival: bool) -> list[str]:
    known = _formulaic.matrix_labels(endog)
    names = known[0] if known else [getattr(column, "name", None) for column in columns]
    if len(names) == 2 and all(isinstance(name, str) and name.endswith("]") for name in names):
        stems = {str(name).partition("[")[0] for name in names}
        if known and len(stems) == 1:  # the first column would be taken as the successes
            raise DataError(
                f"endog codes the two levels of a factor, {names[0]} and {names[1]}. Pass only "
                "the column of the level that counts as a success."
            )
    if all(isinstance(name, str) and name for name in names):
        return list(map(str, names))
    if is_survival:
        return ["time", "event"] if len(columns) == 2 else ["start", "stop", "event"]
    return ["y"] if len(columns) == 1 else ["successes", "failures"]


def learn(plan: Plan, table: Table, stand_ins: StandIns | None = None) -> tuple[Design, Encoder]:
    """Fix the levels, transforms, columns and bases.

    With `stand_ins`, the table is a few rows of a larger one, and they speak for its matrices.
    """
    formula, scope = plan.formula, plan.scope
    rows, dropped = plan.rows(table)
    if not len(rows):
        missing = count_missing(table, variables(plan.expressions))
        causes = [f"Values are missing: {missing}."] * bool(missing) + rows.notes
        raise DataError(f"There is no row to fit. {' '.join(causes) or 'The table is empty.'}")
    rows.stand_ins = stand_ins
    rows.notes += [
        f"{name} = {value!r} is your variable, not a column."
        for name, value in scope.context.items()
        if np.isscalar(value)
    ]

    follow_up = None
    if formula.times:
        outcome, follow_up = learn_survival(
            formula.times, formula.response[0], formula.strata, rows
        )
    elif plan.ordinal:
        outcome = learn_ordinal(formula.response[0], rows)
    else:
        outcome = learn_response(formula.response, plan.binary, rows)
    if stand_ins is None:
        check_table(rows, *outcome.values(rows))
    terms = {
        name: with_multipliers(own, [t for t in formula.random if t.adds_to == name], rows)
        for name, own in [(None, formula.fixed), *plan.predictors.items()]
    }
    absorbed = formula.strata if plan.hides_intercept else ()
    fixed, x = learn_matrix(terms[None], rows, ("fixed", ""), None, plan.hides_intercept, absorbed)
    predictors, matrices = {}, {}
    for name in plan.predictors:
        predictors[name], matrices[name] = learn_matrix(terms[name], rows, ("predictor", name))
    visits, scales = learn_visits(plan.visits, rows) if plan.visits else (None, None)
    if scales is not None:
        predictors["scale"], matrices["scale"] = scales, scales.matrix(scales.values(rows))
    groups: list[tuple[GroupCoder, Grouping]] = []
    for name, members in plan.members.items():
        if members[0].smooth:
            groups += learn_smooths(name, members[0], terms[members[0].adds_to], rows)
        elif members[0].field:
            groups.append(learn_field(name, members[0], rows))
        else:
            options = plan.covariances.get(name), plan.random_dispersion.get(name)
            groups.append(learn_grouping(name, members, rows, *options))
    coders, groupings = tuple(g[0] for g in groups), tuple(g[1] for g in groups)
    scope.dtypes = rows.dtypes(plan.expressions)
    used = None if stand_ins or len(rows) == len(table) or table.index.is_unique else rows.mask
    encoder = Encoder(
        outcome,
        fixed,
        coders,
        plan.extras,
        scope,
        plan.missing,
        predictors,
        used=used,
        follow_up=follow_up,
    )
    parts = {"fixed": x, "groupings": groupings, "predictors": matrices, "visits": visits}
    design = encoder.assemble(rows, dropped, **parts)
    return design, replace(encoder, covariates=keep_covariates(encoder, design, rows))
