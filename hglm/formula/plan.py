"""A model's formulas and options, read and checked but not yet computed on any rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hglm.errors import ModelError
from hglm.formula.evaluate import Scope
from hglm.formula.expressions import Expression, Translator
from hglm.formula.groups import by_group, gather
from hglm.formula.parse import Formula, RandomTerm, Term, parse_formula, parse_terms
from hglm.formula.response import check_pair
from hglm.formula.rows import Rows
from hglm.formula.sample import Extras, complete_rows, informative_rows, read_option
from hglm.formula.table import Table

OPTIONS = ("offset", "exposure", "var_weights", "freq_weights")


@dataclass(frozen=True)
class Plan:
    """What a fit is to learn from a table."""

    formula: Formula
    scope: Scope
    extras: Extras
    binary: bool
    missing: str
    dispersion: tuple[Term, ...] | None
    random_dispersion: dict[str, tuple[Term, ...]]
    covariances: dict[str, Any]

    def __post_init__(self) -> None:
        check_pair(self.formula.response, self.binary)
        if len(self.formula.response) == 2 and self.extras.var_weights is not None:
            raise ModelError(
                "Successes and failures already give the trials, so leave var_weights out. To "
                "repeat rows, use freq_weights."
            )

    @property
    def members(self) -> dict[str, list[RandomTerm]]:
        """The terms of each grouping."""
        return gather(self.formula.random)

    @property
    def covariates(self) -> list[Expression]:
        """The expressions that give columns of a matrix."""
        terms = [*self.formula.fixed, *(self.dispersion or ())]
        terms += [term for own in self.random_dispersion.values() for term in own]
        terms += [term for random in self.formula.random for term in random.terms]
        return [expression for term in terms for expression in term]

    @property
    def expressions(self) -> list[Expression]:
        """Everything that is read from the table."""
        keys = [e for term in self.formula.random for e in (*term.group, term.time) if e]
        extras = [*self.extras.shifts, *self.extras.weights]
        return list(dict.fromkeys([*self.formula.response, *self.covariates, *keys, *extras]))

    def rows(self, table: Table) -> tuple[Rows, int]:
        """The rows to fit, and how many others have a gap."""
        complete = complete_rows(table, self.expressions, self.missing, self.scope)
        rows = informative_rows(complete, self.extras, self.formula.response)
        return rows, len(table) - len(complete)


def read_plan(
    formula: str,
    table: Table,
    options: tuple[Any, ...],
    *,
    binary: bool,
    missing: str,
    dispersion: str | None,
    random_dispersion: Mapping[str, str] | None,
    random_cov: Mapping[str, Any] | None,
    context: Mapping[str, Any] | None,
) -> Plan:
    """Parse the formulas against a table's column names. `options` are in the order of OPTIONS."""
    translator = Translator(table, context)
    parsed = parse_formula(formula, translator, [o for o in options if isinstance(o, str)])
    members = gather(parsed.random)
    variances = by_group("random_dispersion", random_dispersion, members)
    variances = {g: parse_terms(f, translator, "random_dispersion") for g, f in variances.items()}
    scale = None if dispersion is None else parse_terms(dispersion, translator, "dispersion")
    scope = Scope(translator.borrowed, tuple(translator.borrowed))
    extras = read_extras(parsed, options, table)
    covariances = by_group("random_cov", random_cov, members)
    return Plan(parsed, scope, extras, binary, missing, scale, variances, covariances)


def read_extras(formula: Formula, options: tuple[Any, ...], table: Table) -> Extras:
    """Find the weights and offsets; those given as arrays join the table."""
    sources = (read_option(*pair, table) for pair in zip(OPTIONS, options, strict=True))
    return Extras(formula.offsets, *sources)
