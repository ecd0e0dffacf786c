"""From a formula and a table, or from arrays, to a design and its encoder."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hglm.design import Design
from hglm.errors import DataError
from hglm.formula import _formulaic
from hglm.formula.encoder import Encoder
from hglm.formula.evaluate import Scope
from hglm.formula.expressions import Expression
from hglm.formula.groups import by_group, learn_grouping
from hglm.formula.layout import (
    Block,
    Layout,
    empty_table,
    group_key,
    split_groups,
    split_matrix,
    split_slopes,
)
from hglm.formula.matrix import learn_matrix
from hglm.formula.parse import Formula, RandomTerm, Term
from hglm.formula.plan import OPTIONS, Plan, read_extras, read_plan
from hglm.formula.response import learn_response, response_columns
from hglm.formula.rows import StandIns, variables
from hglm.formula.sample import (
    count_gaps,
)
from hglm.formula.table import Table
from hglm.formula.totals import check_table


def build_design(
    formula: str,
    data: Any,
    *,
    binary: bool = False,
    var_weights: Any = None,
    freq_weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    missing: str = "drop",
    dispersion: str | None = None,
    random_dispersion: Mapping[str, str] | None = None,
    random_cov: Mapping[str, Any] | None = None,
    context: Mapping[str, Any] | None = None,
) -> tuple[Design, Encoder]:
    """Turn a formula and a table into arrays.

    Parameters
    ----------
    formula : str
        In lme4's syntax. It is code, and must not come from an untrusted source.
    data : DataFrame, Arrow table or dict
        It is never changed, and the design shares no values with it.
    binary : bool
        Whether the family is binomial, which allows two levels or `cbind` as the response.
    var_weights, freq_weights, offset, exposure : str or array, optional
        A column's name, or a value for each row.
    missing : {"drop", "raise"}
        What to do with rows that have a gap.
    dispersion : str, optional
        A formula for log φ.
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
    plan = read_plan(
        formula,
        table,
        (offset, exposure, var_weights, freq_weights),
        binary=binary,
        missing=missing,
        dispersion=dispersion,
        random_dispersion=random_dispersion,
        random_cov=random_cov,
        context=context,
    )
    return learn(plan, table)


def design_from_arrays(
    endog: Any,
    exog: Any,
    groups: Any,
    exog_re: Any = None,
    *,
    binary: bool = False,
    var_weights: Any = None,
    freq_weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    missing: str = "drop",
    dispersion: Any = None,
    random_dispersion: Mapping[str, Any] | None = None,
    random_cov: Mapping[str, Any] | None = None,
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
    binary, var_weights, freq_weights, offset, exposure, missing, random_cov
        As in `build_design`, with arrays in place of names.
    dispersion, random_dispersion : optional
        As in `build_design`, with matrices in place of formulas.

    Returns
    -------
    design : Design
    encoder : Encoder
    """
    options = (offset, exposure, var_weights, freq_weights)
    for option, given in zip((*OPTIONS, "groups"), (*options, groups), strict=True):
        if isinstance(given, str):
            raise DataError(f"Without a formula there is no table: pass {option} as an array.")
    responses, labels = response_columns(getattr(endog, "__wrapped__", endog)), split_groups(groups)
    table = empty_table(responses[0], getattr(exog, "__wrapped__", exog), *labels.values())
    names = _response_names(endog, responses)
    response = tuple(Expression(name, (f"endog[{j}]",)) for j, name in enumerate(names))
    for part, values in zip(response, responses, strict=True):
        table.add(part.variables[0], values, part.name)

    fixed = _block(exog, "exog", "x", "const")
    slopes = split_slopes(exog_re, tuple(labels))
    blocks = {g: _block(z, f"exog_re of {g!r}", "z", "Intercept") for g, z in slopes.items()}
    known = _formulaic.matrix_labels(exog)
    whole = known is not None and tuple(known[0]) == fixed.names
    terms = known[1] if known and whole else {name: [j] for j, name in enumerate(fixed.names)}
    layout = Layout(fixed, tuple(labels), blocks, terms)
    layout.fill(table, exog, groups, exog_re)
    random = tuple(
        RandomTerm(g, blocks[g].terms if g in blocks else ((),), (Expression(g, (group_key(g),)),))
        for g in labels
    )

    def put(matrix: Any, what: str) -> tuple[Term, ...]:
        block = _block(matrix, what, "x", "Intercept")
        block.put(matrix, table)
        return block.terms

    scale = None if dispersion is None else put(dispersion, "dispersion")
    variances = by_group("random_dispersion", random_dispersion, labels)
    variances = {g: put(z, f"random_dispersion of {g!r}") for g, z in variances.items()}
    name = names[0] if len(names) == 1 else f"cbind({names[0]}, {names[1]})"
    parsed = Formula(response, name, fixed.terms, random, ())
    extras, covariances = (
        read_extras(parsed, options, table),
        by_group("random_cov", random_cov, labels),
    )
    plan = Plan(parsed, Scope(), extras, binary, missing, scale, variances, covariances)
    design, encoder = learn(plan, table)
    return design, replace(encoder, layout=layout)


def _response_names(endog: Any, columns: list[Any]) -> list[str]:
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
    return ["y"] if len(columns) == 1 else ["successes", "failures"]


def _block(matrix: Any, what: str, prefix: str, constant: str) -> Block:
    """Name a matrix's columns. Those without names are x1, x2, ..., as in statsmodels."""
    columns, names = split_matrix(matrix, what)
    if names is not None:
        return Block(what, tuple(names), named=True)
    ones = next((j for j, c in enumerate(columns) if np.all(c[:1] == 1) and np.all(c == 1)), None)
    names = [f"{prefix}{j + 1}" for j in range(len(columns) - (ones is not None))]
    if ones is not None:
        names.insert(ones, constant)
    return Block(what, tuple(names), named=False)


def learn(plan: Plan, table: Table, stand_ins: StandIns | None = None) -> tuple[Design, Encoder]:
    """Fix the levels, transforms, columns and bases.

    With `stand_ins`, the table is a few rows of a larger one, and they speak for its matrices.
    """
    formula, scope = plan.formula, plan.scope
    rows, dropped = plan.rows(table)
    if not len(rows):
        gaps = count_gaps(table, variables(plan.expressions))
        causes = [f"Values are missing: {gaps}."] * bool(gaps) + rows.notes
        raise DataError(f"There is no row to fit. {' '.join(causes) or 'The table is empty.'}")
    rows.stand_ins = stand_ins
    rows.notes += [
        f"{name} = {value!r} is your variable, not a column."
        for name, value in scope.context.items()
        if np.isscalar(value)
    ]

    outcome = learn_response(formula.response_name, formula.response, plan.binary, rows)
    if stand_ins is None:
        check_table(rows, *outcome.values(rows))
    fixed, values = learn_matrix(formula.fixed, rows, ("fixed", ""))
    scale, scale_values = None, None
    if plan.dispersion is not None:
        scale, scale_values = learn_matrix(plan.dispersion, rows, ("dispersion", ""))
    groups = [
        learn_grouping(
            name, own, rows, plan.covariances.get(name), plan.random_dispersion.get(name)
        )
        for name, own in plan.members.items()
    ]
    coders, groupings = tuple(g[0] for g in groups), tuple(g[1] for g in groups)
    scope.dtypes = rows.dtypes(plan.expressions)
    used = None if stand_ins or len(rows) == len(table) or table.index.is_unique else rows.mask
    encoder = Encoder(outcome, fixed, coders, scale, plan.extras, scope, plan.missing, used=used)
    return encoder.assemble(rows, values, groupings, scale_values, dropped), encoder
