"""A model's formulas and options, read and checked but not yet computed on any rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from hglm._support.options import did_you_mean
from hglm.errors import FormulaError, ModelError
from hglm.families import ResponseParameter
from hglm.formula.evaluate import Scope
from hglm.formula.expressions import Expression, Translator
from hglm.formula.labels import show
from hglm.formula.parse import Formula, RandomTerm, Terms, parse_formula, parse_terms
from hglm.formula.response import check_pair
from hglm.formula.rows import Role, Rows, variables
from hglm.formula.sample import Extras, read_option, select_rows
from hglm.formula.sites import check_coordinates
from hglm.formula.table import Table
from hglm.formula.visits import VisitTerm, parse_visits

OPTIONS = ("offset", "exposure", "var_weights", "freq_weights")


@dataclass(frozen=True)
class Plan:
    """What a fit is to learn from a table."""

    formula: Formula
    scope: Scope
    extras: Extras
    binary: bool
    ordinal: bool
    hides_intercept: bool
    missing: str
    predictors: dict[str, Terms]  # the fixed terms of each parameter of the response that has some
    random_dispersion: dict[str, Terms]
    covariances: dict[str, Any]
    visits: VisitTerm | None = None

    @property
    def members(self) -> dict[str, list[RandomTerm]]:
        """The terms of each grouping."""
        return _gather(self.formula.random)

    @property
    def matrices(self) -> dict[Role, list[Terms]]:
        """The terms of each matrix. A grouping has a sum of terms for each of its random terms."""
        matrices = {("fixed", ""): [self.formula.fixed]}
        matrices |= {("predictor", name): [terms] for name, terms in self.predictors.items()}
        matrices |= {("variance", g): [terms] for g, terms in self.random_dispersion.items()}
        return matrices | {("effects", g): [r.terms for r in rs] for g, rs in self.members.items()}

    @property
    def covariates(self) -> list[Expression]:
        """The expressions that give columns of a matrix."""
        terms = [term for sums in self.matrices.values() for terms in sums for term in terms]
        return [expression for term in terms for expression in term]

    @property
    def expressions(self) -> list[Expression]:
        """Everything that is read from the table."""
        keys = [e for term in self.formula.random for e in term.keys]
        keys += [self.visits.visit, *self.visits.subject] if self.visits else []
        extras = [*self.extras.all_offsets, *self.extras.weights]
        response = [*self.formula.times, *self.formula.response, *self.formula.strata]
        return list(dict.fromkeys([*response, *self.covariates, *keys, *extras]))

    def rows(self, table: Table) -> tuple[Rows, int]:
        """The rows to fit, and how many others have a missing value."""
        names = variables(self.expressions)
        for term in self.formula.random:
            if term.field is not None:
                others = [name for name in names if name not in variables(term.keys)]
                check_coordinates(term, Rows.complete(table, others, self.scope))
        rows = Rows.complete(table, names, self.scope)
        return select_rows(rows, names, self.missing, self.extras, self.formula.response)


def read_plan(
    formula: str,
    table: Table,
    *,
    context: Mapping[str, Any] | None = None,
    survival: bool = False,
    residual_cov: Any = None,
    **model: Any,
) -> Plan:
    """Parse the formulas against a table's column names. The rest is as for `make_plan`."""
    translator = Translator(table, context)
    reserved = [model[option] for option in OPTIONS if isinstance(model.get(option), str)]
    visits = None if residual_cov is None else parse_visits(residual_cov, translator)
    if visits is not None:
        reserved += variables(visits.subject)
        if model.get("dispersion") is not None:
            raise ModelError(
                "residual_cov models the residual variances, so leave `dispersion` out. For one "
                "at each visit, use us, csh or ar1h."
            )
    parsed = parse_formula(formula, translator, reserved, is_survival=survival)
    plan = make_plan(parsed, table, partial(parse_terms, translator), **model)
    scope = Scope(translator.borrowed, tuple(translator.borrowed))
    return replace(plan, scope=scope, visits=visits)


def make_plan(
    formula: Formula,
    table: Table,
    read_terms: Callable[[Any, str], Formula],
    *,
    binary: bool = False,
    ordinal: bool = False,
    hides_intercept: bool = False,
    parameters: Sequence[ResponseParameter] = (),
    missing: str = "drop",
    dispersion: Any = None,
    random_dispersion: Mapping[str, Any] | None = None,
    random_cov: Mapping[str, Any] | None = None,
    **columns: Any,
) -> Plan:
    """Check a model's options. `read_terms` takes a further formula and its name in messages.

    `columns` are among `OPTIONS`, and those that are arrays join the table.
    """

    def fixed_terms(given: Any, option: str) -> Terms:
        if (read := read_terms(given, option)).random:
            raise FormulaError(f"{option} takes one or more fixed terms only; got {given!r}.")
        return read.fixed

    main, predictors = formula, {}
    models = {
        p.name: (p, p.formula, f"The {p.name} model") for p in parameters if p.formula is not None
    }
    if dispersion is not None:  # a family with no scale is refused later, by its name
        scale = next((p for p in parameters if p.name == "scale"), ResponseParameter("scale"))
        models["scale"] = scale, dispersion, "dispersion"
    for name, (parameter, given, option) in models.items():
        is_dot = isinstance(given, str) and "".join(given.split()) in ("~.", ".")  # as glmmTMB
        read = main if is_dot and name != "scale" else read_terms(given, option)
        terms = (replace(term, predictor=parameter) for term in read.random)
        formula = replace(formula, random=(*formula.random, *terms))
        predictors[name] = read.fixed
    if hides_intercept:  # thresholds or a baseline span one, so code factors as if it were there
        formula = replace(formula, fixed=((), *filter(None, formula.fixed)))
    groups = _gather(formula.random)
    groups = {
        name: terms for name, terms in groups.items() if not (terms[0].smooth or terms[0].field)
    }
    variances = _by_group("random_dispersion", random_dispersion, groups)
    variances = {g: fixed_terms(v, f"random_dispersion of {g!r}") for g, v in variances.items()}
    columns = dict.fromkeys(OPTIONS) | columns
    sources = {option: read_option(option, given, table) for option, given in columns.items()}
    extras = Extras(formula.offsets, **sources)
    covariances = _by_group("random_cov", random_cov, groups)
    check_pair(formula.response, binary)
    if len(formula.response) == 2 and extras.var_weights is not None:
        raise ModelError(
            "Successes and failures already give the trials, so leave var_weights out. To repeat "
            "rows, use freq_weights."
        )
    return Plan(
        formula,
        Scope(),
        extras,
        binary,
        ordinal,
        hides_intercept,
        missing,
        predictors,
        variances,
        covariances,
    )


def _gather(terms: tuple[RandomTerm, ...]) -> dict[str, list[RandomTerm]]:
    """The terms of each grouping by its name, in order of first appearance."""
    gathered: dict[Any, list[RandomTerm]] = {}
    for term in terms:
        key = frozenset(term.group), term.time, term.predictor, term.smooth, term.field
        gathered.setdefault(key, []).append(term)
    firsts = [members[0] for members in gathered.values()]
    prefixes = [f"{t.predictor.predictor_name}:" if t.predictor else "" for t in firsts]
    names = [prefix + first.name for prefix, first in zip(prefixes, firsts, strict=True)]
    names = [
        prefix + first.text if (first.time or first.field) and names.count(name) > 1 else name
        for first, prefix, name in zip(firsts, prefixes, names, strict=True)
    ]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise FormulaError(
            f"Two groups are both named {repeated[0]!r}. Drop one, or rename a column."
        )
    return dict(zip(names, gathered.values(), strict=True))


def _by_group(option: str, given: Any, groups: Mapping[str, Any]) -> dict[str, Any]:
    """Check an option that maps the names of groupings to values."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        example = next(iter(groups), "group")
        raise ModelError(f"{option} takes a dict by group, such as {{{example!r}: ...}}.")
    if unknown := [key for key in given if key not in groups]:
        raise ModelError(
            f"{option} names {show(unknown)}, but the groups are {show(groups, 20) or 'none'}."
            + did_you_mean(unknown[0], groups)
        )
    return dict(given)
