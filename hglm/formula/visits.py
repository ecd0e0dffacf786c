"""`residual_cov="us(visit|subject)"`: the subject and the visit of each row."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hglm._support import limits
from hglm._support.typing import Array
from hglm.design import Visits
from hglm.errors import DataError, FormulaError, LimitError
from hglm.formula import text
from hglm.formula.columns import is_time
from hglm.formula.expressions import Expression, Translator
from hglm.formula.labels import Labelled, check_labels, match, show
from hglm.formula.levels import Labeller
from hglm.formula.matrix import Factor, MatrixCoder, Product
from hglm.formula.parse import Term, parse_terms, spell_term
from hglm.formula.rows import Rows
from hglm.formula.tokens import arguments, spell, split, tokenize

STRUCTURES = ("us", "cs", "csh", "ar1", "ar1h", "toep")


@dataclass(frozen=True)
class VisitTerm:
    """The parts of `structure(visit|subject)`."""

    structure: str
    visit: Expression
    subject: Term

    @property
    def text(self) -> str:
        return f"{self.structure}({self.visit.name}|{spell_term(self.subject)})"


def parse_visits(given: object, translator: Translator) -> VisitTerm:
    """Read the option."""
    usage = (
        f'residual_cov is a structure with a visit and a subject, as in "us(visit|id)"; got '
        f"{given!r:.80}. The structures are {', '.join(STRUCTURES)}."
    )
    tokens = tokenize(given.strip().removeprefix("~")) if isinstance(given, str) else []
    is_known = bool(tokens) and tokens[0].text in STRUCTURES
    if not is_known or not (inside := arguments(tokens, tokens[0].text)):
        raise FormulaError(usage)
    if len(parts := split(inside, "|")) != 2 or not all(parts):
        raise FormulaError(usage)
    if split(parts[1], "/")[1:]:
        raise FormulaError(
            f"{given} would give each group a matrix of its own, which is not available. For "
            "subjects whose labels repeat between groups, write group:subject."
        )
    visit, subject = (
        [t for t in parse_terms(translator, spell(x), "residual_cov").fixed if t] for x in parts
    )
    if not len(visit) == len(subject) == len(visit[0] if visit else ()) == 1:
        raise FormulaError(usage)
    return VisitTerm(tokens[0].text, visit[0][0], subject[0])


def learn_visits(term: VisitTerm, rows: Rows) -> tuple[Visits, MatrixCoder | None]:
    """Place each row. Also give what codes a column for each visit, if their variances differ."""
    Labeller.learn(term.subject, rows)  # checks their labels
    levels = rows.levels(term.visit)
    check_labels(levels, term.visit.name)
    limit = limits.RANDOM_COLUMNS if term.structure in ("us", "toep") else limits.VISITS
    if len(levels) > limit:
        raise LimitError(
            f"{term.text} has {len(levels):,} visits, and the limit is {limit}. The visits must be "
            "those of a common schedule. For times of each subject's own, write ar1(time|id) in "
            "the formula."
        )
    matters = term.structure in ("ar1", "ar1h", "toep")
    levels = _in_order(term, levels, rows, matters=matters)
    visits = place_visits(term, levels, rows)
    if np.bincount(visits.subjects).max() < 2:
        raise DataError(f"{term.text} needs some subject with more than one visit.")
    if not visits.is_heterogeneous:
        return visits, None
    columns = tuple(f"{term.visit.name}[{level}]" for level in levels)
    product = Product(term.visit.name, (Factor(term.visit, columns, levels, np.eye(len(levels))),))
    basis = np.diag(np.sqrt(len(rows) / np.bincount(visits.codes)))
    kept, aliases = np.arange(len(levels)), np.empty((len(levels), 0))
    return visits, MatrixCoder((product,), kept, basis, aliases)


def place_visits(term: VisitTerm, levels: pd.Index, rows: Rows) -> Visits:
    """Give each row its subject, and its place among the visits."""
    subjects = rows.cells(term.subject)
    codes, labels = rows.labels(term.visit)
    codes = match(levels, labels)[codes]
    is_repeated = pd.Index(subjects * len(levels) + codes).duplicated(keep=False)
    if is_repeated.any():
        first, names = is_repeated.argmax(), Labeller.learn(term.subject, rows).label(rows)[1]
        raise DataError(
            f"{term.text} needs at most one row for each subject and visit, but "
            f"{spell_term(term.subject)} {show([names[subjects[first]]])} has {term.visit.name} "
            f"{show([levels[codes[first]]])} more than once; repeats are in "
            f"{rows.cite(is_repeated)}. Drop or average them; if labels repeat between centres, "
            "write centre:id."
        )
    return Visits(term.structure, term.visit.name, term.text, subjects, codes, levels)


def _in_order(term: VisitTerm, levels: pd.Index, rows: Rows, *, matters: bool) -> pd.Index:
    """Order the visits as the user has, or else by their numbers, as in V2 and V10."""
    value, labels = rows.value(term.visit), [str(level).strip() for level in levels.tolist()]
    is_chosen = hasattr(value, "cat") or getattr(value, "levels", None) is not None
    is_text = not (is_time(levels) or levels.dtype.kind == "b")
    numbers = _numbers(labels) if is_text else np.arange(len(levels))
    if is_chosen:
        is_out_of_order = numbers is not None and (np.diff(numbers) < 0).any()
        if matters and labels == sorted(labels) and is_out_of_order:
            rows.report(
                f"{term.text} takes its visits in alphabetical order: {show(levels, 12)}. If that "
                "is not their order in time, list the categories."
            )
        return levels
    if numbers is None:
        if matters and not isinstance(value, Labelled):
            raise DataError(
                f"{term.text} needs the order of {show(levels)}. Make {term.visit.name!r} an "
                "ordered pandas.Categorical, or numbers."
            )
        return levels
    steps = np.diff(np.sort(numbers))
    if matters and not np.allclose(steps, steps[:1]):
        rows.notes.append(
            f"{term.text} takes its visits as one step apart, whatever their numbers."
        )
    return levels[np.argsort(numbers, kind="stable")]


def _numbers(labels: list[str]) -> Array | None:
    """Give the number in each label, if they are numbers, or differ in nothing else."""
    if all(map(text.is_number, labels)):
        return np.asarray(pd.to_numeric(labels), float)
    parts = [re.fullmatch(r"(\D*?)((?<!\w)-)?(\d+(?:\.\d+)?)(\D*)", label) for label in labels]
    found = [part for part in parts if part]
    if len(found) < len(labels) or len({(part[1], part[4]) for part in found}) > 1:
        return None
    return np.array([float((part[2] or "") + part[3]) for part in found])
