"""What it means for a term to have no effect, in words that no coding of the factors changes.

The columns that share their covariates give a function on the cells of the factors. With equal
weights on the cells, it splits into *components*: a mean, main effects and interactions. A term
has the components that the terms before it lack.
"""

from __future__ import annotations

import ast
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import combinations

import numpy as np
from scipy.linalg import helmert

from hglm._support.typing import Array
from hglm.errors import ModelError
from hglm.formula.matrix import Factor, MatrixCoder, Product

_DEPENDENT = 1e-9  # relative: a singular value that is rounding, among codings of order one
_BOOLEAN = np.array([[0.0], [1.0]])  # its coding


@dataclass(frozen=True)
class Hypothesis:
    """Rows over all of a matrix's columns, redundant ones included."""

    variables: frozenset[str]  # a term contains those whose variables are among its own
    rows: Array


def term_hypotheses(coder: MatrixCoder, booleans: Collection[str]) -> dict[str, Hypothesis]:
    """Set each term's components to zero. `booleans` are columns that count as factors."""

    def coding(factor: Factor) -> Array | None:
        is_boolean = factor.expression.name in booleans or _is_condition(factor.expression.code)
        return _BOOLEAN if is_boolean else factor.coding

    def split(part: Product) -> tuple[frozenset[tuple[str, ...]], set[str]]:
        covariates = frozenset(f.names for f in part.factors if coding(f) is None)
        return covariates, {f.expression.name for f in part.factors if coding(f) is not None}

    def component(covariates: frozenset[tuple[str, ...]], factors: frozenset[str]) -> Array:
        blocks: list[Array | None] = []
        for part in coder.products:
            own, has = split(part)
            if own != covariates or not factors <= has:
                blocks.append(None)
                continue
            # Each product lists its factors in an order of its own, so put the rows in one order.
            maps = [_of_factor(f, coding(f), factors) for f in reversed(part.factors)]
            names = [f.expression.name for f in reversed(part.factors)]
            block = reduce(np.kron, maps).reshape(*map(len, maps), -1)
            blocks.append(block.transpose(*np.argsort(names), -1).reshape(-1, len(part.names)))
        size = max(len(block) for block in blocks if block is not None)
        pairs = zip(blocks, coder.products, strict=True)
        return np.hstack([np.zeros((size, len(p.names))) if b is None else b for b, p in pairs])

    rows: dict[str, list[Array]] = {}
    variables: dict[str, set[str]] = {}
    taken: set[tuple[frozenset[tuple[str, ...]], frozenset[str]]] = {(frozenset(), frozenset())}
    for part in coder.products:
        covariates, factors = split(part)
        variables.setdefault(part.term, set()).update(f.expression.name for f in part.factors)
        reduced = {
            f.expression.name
            for f in part.factors
            if f.coding is not None and len(f.names) < len(f.coding)
        }
        for size in range(len(factors) + 1):
            for chosen in map(frozenset, combinations(sorted(factors), size)):
                if reduced <= chosen and (covariates, chosen) not in taken:
                    taken.add((covariates, chosen))
                    rows.setdefault(part.term, []).append(component(covariates, chosen))
    return {
        term: Hypothesis(frozenset(variables[term]), _independent(np.vstack(own)))
        for term, own in rows.items()
    }


def column_hypotheses(
    coder: MatrixCoder, terms: Mapping[str, list[int]], kind: int
) -> dict[str, Hypothesis]:
    """Set each term's coefficients to zero, in a model that was given as arrays."""
    names = [name for part in coder.products[coder.hides_intercept :] for name in part.names]
    coded = [t for t, places in terms.items() if ":" in t and "[" in names[places[0]]]
    if coded and kind == 3:
        raise ModelError(
            f"A type 3 test beside {coded[0]!r} needs the coding of its factors, which arrays do "
            "not tell. Fit the model from a formula, or use type=2."
        )
    identity = np.eye(len(names) + coder.hides_intercept)[coder.hides_intercept :]
    return {
        term: Hypothesis(frozenset(term.split(":")), identity[places])
        for term, places in terms.items()
        if term not in ("Intercept", "const", "1")
    }


def estimable(coder: MatrixCoder, rows: Array, others: Array) -> tuple[Array, Array]:
    """Give what the data can test of some rows when `others` hold, and of those others alone.

    Both are over the columns that have a coefficient.
    """
    both = np.vstack([rows, others])
    kept, defects, slack = coder.split(both, are_rows=False)
    axes, sizes, _ = np.linalg.svd(
        defects / np.linalg.norm(slack, axis=0).clip(np.finfo(float).tiny)
    )
    allowed = axes[:, np.count_nonzero(sizes > 1) :].T
    axes, sizes, _ = np.linalg.svd(allowed[:, : len(rows)])
    count, found = np.count_nonzero(sizes > np.sqrt(_DEPENDENT)), axes.T @ allowed @ kept
    return found[:count] / sizes[:count, None], found[count:]


def _is_condition(code: str | None) -> bool:
    """Say whether an expression is a comparison, such as I(x > 2)."""
    match ast.parse(code or "_0", mode="eval").body:
        case ast.Call(ast.Name("I"), [node]) | node:
            is_negation = isinstance(getattr(node, "op", None), ast.Not)
            return is_negation or isinstance(node, ast.Compare | ast.BoolOp)


def _of_factor(factor: Factor, coding: Array | None, chosen: frozenset[str]) -> Array:
    if coding is None:
        return np.eye(len(factor.names))
    if factor.expression.name in chosen:
        return np.asarray(helmert(len(coding)) @ coding)
    return np.asarray(coding.mean(axis=0, keepdims=True))


def _independent(rows: Array) -> Array:
    _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
    return np.asarray((sizes[:, None] * axes)[sizes > _DEPENDENT * sizes.max(initial=0)])
