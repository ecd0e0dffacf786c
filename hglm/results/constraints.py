"""Read a linear hypothesis Rθ = q from text, a matrix or labelled rows.

statsmodels' own reader cannot find names such as `I(x ** 2)` or `cov(Intercept,x|g)` in a string.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hglm._support.options import did_you_mean
from hglm._support.typing import Array
from hglm.errors import ModelError

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_EXAMPLE = "'x1 = 0, x2 = 2 * x3'"


@dataclass(frozen=True)
class Constraints:
    """`matrix @ params == values`, with a name for each row."""

    matrix: Array
    values: Array
    names: list[str]


def read_constraints(hypothesis: Any, names: Sequence[str], n_coefficients: int) -> Constraints:
    """Read any of the forms that statsmodels takes, or a table whose columns are names."""
    if isinstance(hypothesis, list | tuple) and {type(part) for part in hypothesis} == {str}:
        hypothesis = ",".join(hypothesis)
    with np.errstate(all="ignore"):
        if isinstance(hypothesis, str):
            matrix, values = _from_text(hypothesis, names)
        elif isinstance(hypothesis, Mapping):
            matrix = np.eye(len(names))[_places(list(hypothesis), names)]
            values = _numbers(list(hypothesis.values()))
        elif isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0]):
            matrix, values = _matrix(hypothesis[0], names, n_coefficients), _numbers(hypothesis[1])
        else:
            matrix, values = _matrix(hypothesis, names, n_coefficients), np.zeros(1)
    if values.size not in (1, len(matrix)):
        raise ModelError(f"The hypothesis has {len(matrix)} rows but {values.size} values.")
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise ModelError("The hypothesis holds numbers that are not finite.")
    if not len(matrix) or not matrix.any(axis=1).all():
        raise ModelError(f"Each constraint must involve a parameter, as in {_EXAMPLE}.")
    values = np.broadcast_to(values.ravel(), len(matrix))
    labels = [_in_words(row, value, names) for row, value in zip(matrix, values, strict=True)]
    return Constraints(matrix, values, labels)


def _matrix(rows: Any, names: Sequence[str], n_coefficients: int) -> Array:
    table = rows.to_frame().T if isinstance(rows, pd.Series) else rows
    given = np.atleast_2d(_numbers(table))
    if isinstance(table, pd.DataFrame) and table.columns.inferred_type == "string":
        return np.asarray(given @ np.eye(len(names))[_places(list(table.columns), names)])
    if given.ndim != 2 or given.shape[1] not in (n_coefficients, len(names)):
        raise ModelError(
            f"A hypothesis matrix has a column for each coefficient ({n_coefficients}) or each "
            f"element of params ({len(names)}), but this one has the shape {given.shape}."
        )
    return np.pad(given, [(0, 0), (0, len(names) - given.shape[1])])


def _numbers(values: Any) -> Array:
    try:
        return np.array(values, float)
    except (TypeError, ValueError):
        raise ModelError(
            f"A hypothesis is a string such as {_EXAMPLE}, a matrix R, or a pair (R, q)."
        ) from None


def _places(wanted: Sequence[Any], names: Sequence[str]) -> list[int]:
    for name in wanted:
        if name not in names:
            raise _unknown(str(name), names)
    return [names.index(name) for name in wanted]


def _unknown(name: str, names: Sequence[str]) -> ModelError:
    levels = [other for other in names if other.startswith(f"{name}[")]
    return ModelError(
        f"There is no parameter {name!r}.{did_you_mean(name, names)} Use the names in "
        f"results.params, such as {(levels or list(names))[:10]}; wald_test_terms() tests whole "
        "terms."
    )


def _from_text(text: str, names: Sequence[str]) -> tuple[Array, Array]:
    rows = []
    for equation in filter(str.strip, _with_placeholders(text, names).split(",")):
        first = equation.partition("=")[0]
        if first.count("(") > first.count(")"):  # "(a = b), (c = d)"
            equation = equation.strip().removeprefix("(").removesuffix(")")
        try:
            trees = [ast.parse(side.strip(), mode="eval") for side in re.split("==?", equation)]
            sides = [_linear(tree.body, len(names)) for tree in trees]
        except (SyntaxError, RecursionError, MemoryError):
            raise ModelError(
                f"{text!r} is not a set of linear constraints, such as {_EXAMPLE}. For a function "
                "that is not linear, use delta_method."
            ) from None
        rows += [left - right for left, right in pairwise(sides)] or sides
    table = np.reshape(rows, (len(rows), len(names) + 1))
    return table[:, :-1], -table[:, -1]


def _with_placeholders(text: str, names: Sequence[str]) -> str:
    """Write parameter j as `pj`. The longest name wins, and spaces within it are optional."""
    plain = [name for name in names if not re.fullmatch(_NUMBER, name)]
    plain.sort(key=len, reverse=True)
    spelt = [r"\s*".join(map(re.escape, re.findall(r"\w+|\S", name))) for name in plain]
    token = re.compile(
        rf"(?P<name>{'|'.join(spelt) or '(?!)'})(?![\w.\[:])|`(?P<quoted>[^`]*)`"
        rf"|(?P<number>{_NUMBER})|(?P<other>[^\s,=+*/()-][^\s,=+*/)-]*)"
    )
    squeezed = {"".join(name.split()): name for name in names}

    def replace(match: re.Match[str]) -> str:
        if match["number"]:
            return f" {float(match['number'])!r} "
        name = match["name"] or match["quoted"] or match[0]
        name = name if name in names else squeezed.get("".join(name.split()), name)
        return f" p{_places([name], names)[0]} "

    return " ".join(token.sub(replace, text).split())


def _linear(node: ast.expr, size: int) -> Array:
    """Give an expression's multiple of each parameter, and then its constant."""
    match node:
        case ast.Name(id=name) if name[1:].isdigit():
            return np.eye(1, size + 1, int(name[1:])).ravel()
        case ast.Constant(value=float() as number):
            return np.asarray(number * np.eye(1, size + 1, size)[0])
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return np.asarray((-1 if isinstance(sign, ast.USub) else 1) * _linear(operand, size))
        case ast.BinOp():
            left, right = _linear(node.left, size), _linear(node.right, size)
            match node.op, bool(left[:-1].any()), bool(right[:-1].any()):
                case ast.Add(), _, _:
                    return np.asarray(left + right)
                case ast.Sub(), _, _:
                    return np.asarray(left - right)
                case ast.Mult(), False, _:
                    return np.asarray(left[-1] * right)
                case ast.Mult(), _, False:
                    return np.asarray(left * right[-1])
                case ast.Div(), _, False:
                    return np.asarray(left / right[-1])
    raise SyntaxError


def _in_words(row: Array, value: float, names: Sequence[str]) -> str:
    terms = [
        ("- " if row[j] < 0 else "+ ") + (f"{abs(row[j]):g} * " * int(abs(row[j]) != 1)) + names[j]
        for j in np.flatnonzero(row).tolist()
    ]
    return f"{' '.join(terms).removeprefix('+ ')} = {value + 0.0:g}"
