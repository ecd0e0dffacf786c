"""Expressions computed on rows, so that new rows are transformed as the fitted ones were."""

from __future__ import annotations

import ast
import pickle
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, reduce
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd

from hglm._support import limits
from hglm.errors import DataError, DataWarning, FormulaError, HGLMError, LimitError
from hglm.formula import _formulaic
from hglm.formula.columns import is_numeric
from hglm.formula.expressions import Expression
from hglm.formula.factors import comparable, is_among, unlabelled
from hglm.formula.functions import BASES, CONSTANTS, FUNCTIONS, MODULES, OVERRIDABLE
from hglm.formula.labels import Labelled, show

Value: TypeAlias = pd.Series | pd.DataFrame | Labelled

_NAMES = {name.replace(".", "_"): value for name, value in FUNCTIONS.items()} | MODULES | CONSTANTS
# How many rows are tried alone to see whether unknown code mixes rows. Each costs a computation.
_LONE_ROWS = 24
_ROUNDING = 1e-9  # relative to the largest value; a larger change means that rows were mixed
_WRONG_CALL = re.compile(r"^(_\w+|<lambda>)\(\) takes .* given$")  # under a name that no user typed


@dataclass(frozen=True)
class Call:
    """One call of a function in an expression."""

    place: int  # its key in the expression's memory
    function: Any
    args: tuple[Any, ...]
    options: dict[str, Any]

    def learns(self, size: int) -> bool:
        """Whether it takes something from all the rows, as `scale(x)` and `mean(x)` do."""
        is_stateful = _formulaic.is_stateful(self.function)
        return is_stateful or _is_summary(self.function(*self.args, **self.options), size)


class _Interrupted(HGLMError):
    """Carries a call out of the expression that was being computed."""


@dataclass
class Scope:
    """What expressions need beside the rows."""

    context: dict[str, Any] = field(default_factory=dict)  # the caller's functions and constants
    borrowed: tuple[str, ...] = ()  # their names, which outlast what cannot be stored
    memory: dict[str, dict[int, Any]] = field(default_factory=dict)  # by expression and call
    not_rowwise: tuple[str, ...] = ()  # expressions in which a row's value depends on other rows
    modules: dict[str, str] = field(default_factory=dict)  # of a stored model; imported on use
    dtypes: dict[str, pd.Index] = field(default_factory=dict)  # of the columns computed on

    def evaluate(self, expression: Expression, columns: list[pd.Series]) -> Value:
        """Compute an expression. The first time, remember what it learns from the rows."""
        if expression.name in self.not_rowwise:
            raise _mixes_rows(expression, "repeated on a new table")
        learning = expression.name not in self.memory
        self.memory.setdefault(expression.name, {})
        value = self._run(expression, columns, learning)
        if learning and not self._is_rowwise(expression, columns, value):
            self.not_rowwise += (expression.name,)
        self._check_unseen(expression, columns, value)
        return value

    def next_call(
        self, expression: Expression, columns: list[pd.Series], place: int | None = None
    ) -> Call | None:
        """Compute an expression on a part of a table, up to the first call that is not in memory.

        The caller learns that call from all the parts, and puts the result in `memory`. Where
        `place` is given, stop there: a part of a few rows cannot tell a summary from a column.
        """
        memory, size = self.memory.get(expression.name, {}), len(columns[0])
        summaries = {at for at, learnt in memory.items() if not isinstance(learnt, dict)}
        pending = _calls_on_rows(expression.code or "_0", summaries) - memory.keys()

        def watch(call: Call) -> None:
            is_next = place is None and call.place in pending and call.learns(size)
            if is_next or call.place == place:
                raise _Interrupted(call)

        trial = replace(self, memory={expression.name: dict(memory)})
        try:
            value = trial._run(expression, columns, False, watch)
        except _Interrupted as interrupted:
            return cast(Call, interrupted.args[0])
        if not trial._is_rowwise(expression, columns, value):
            raise _mixes_rows(expression, "computed in parts")
        return None

    def _run(
        self,
        expression: Expression,
        columns: list[pd.Series],
        learning: bool,
        watch: Callable[[Call], None] | None = None,
    ) -> Value:
        memory, size = self.memory[expression.name], len(columns[0])

        def call(place: int, function: Any, /, *args: Any, **options: Any) -> Any:
            if is_stateful := _formulaic.is_stateful(function):
                args = (_widened(unlabelled(args[0]), True), *args[1:])
                if function in BASES:
                    widths = [*args[1:2], options.get("df"), options.get("degree")]
                    _check_width(expression, widths, size)
            if watch is not None:
                watch(Call(place, function, args, options))
            if is_stateful:
                state = memory.setdefault(place, {})
                return _formulaic.unwrap(function(*args, **options, _state=state))
            if place in memory:
                return memory[place]
            result = function(*args, **options)
            if learning and _is_summary(result, size):  # such as the mean in I(x - mean(x))
                memory[place] = result
            return result

        names = {k: v for k, v in _NAMES.items() if k not in OVERRIDABLE or k not in self.borrowed}
        names = {**self.context, **names, **_HELPERS, "_call": call, "__builtins__": {}}
        for i, column in enumerate(columns):
            names[f"_{i}"] = column.copy()  # the caller's function may write to it
        try:
            names |= {name: import_module(path) for name, path in self.modules.items()}
            with np.errstate(all="ignore"):
                return _as_value(eval(_compile(expression.code), names), size)
        except (HGLMError, DataWarning):
            raise
        except NameError as error:
            raise FormulaError(
                f"{expression.name} uses {error.name!r}, which could not be stored with the model. "
                "Load the model with it in `context`."
            ) from error
        except Exception as error:
            reason = _WRONG_CALL.sub("a function got more arguments than it takes.", str(error))
            raise FormulaError(f"Cannot compute {expression.name}: {reason}") from error

    def _is_rowwise(self, expression: Expression, columns: list[pd.Series], value: Value) -> bool:
        """Whether rows get the same values in other company as they got in the whole table."""
        whole = unlabelled(value)
        for rows in _trial_rows(whole, columns, _is_built_in(expression.code)):
            part = [column.iloc[rows].reset_index(drop=True) for column in columns]
            if not self._gives(expression, part, whole.iloc[rows]):
                return False
        return True

    def _check_unseen(self, expression: Expression, columns: list[pd.Series], value: Value) -> None:
        """A label outside the fitted categories has no place in their order, so none may matter."""
        for i, (name, column) in enumerate(zip(expression.variables, columns, strict=True)):
            fitted = getattr(self.dtypes.get(name), "categories", None)
            if fitted is None or not hasattr(column, "cat"):
                continue
            if len(unseen := column.cat.categories[len(fitted) :]):
                moved = column.cat.reorder_categories(unseen.append(fitted))
                others = [*columns[:i], moved, *columns[i + 1 :]]
                if not self._gives(expression, others, unlabelled(value)):
                    raise DataError(
                        f"{expression.name} needs the place of {show(unseen)} among the categories "
                        f"of {name!r}, which in the fit were {show(fitted, 10)}."
                    )

    def _gives(self, expression: Expression, columns: list[pd.Series], expected: Any) -> bool:
        try:
            found = unlabelled(self._run(expression, columns, False)).to_numpy()
        except HGLMError:
            return False
        expected = expected.to_numpy()
        if found.shape != expected.shape:
            return False
        if is_numeric(found) and is_numeric(expected):
            with np.errstate(all="ignore"):
                slack = _ROUNDING * np.abs(expected).max()
                return not (np.abs(1.0 * found - expected) > slack).any()
        return bool((found.astype(str) == expected.astype(str)).all())

    def stored_by(self, store: Callable[[Any], Any]) -> Scope:
        """A copy to store. Modules go by name; what `store` refuses is missed on use."""
        context, modules = {}, dict(self.modules)
        for name, value in self.context.items():
            if isinstance(value, ModuleType):
                modules[name] = value.__name__
                continue
            with suppress(DataError, pickle.PicklingError, TypeError, AttributeError):
                store(value)
                context[name] = value
        return replace(self, context=context, modules=modules)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self.stored_by(pickle.dumps))


def _mixes_rows(expression: Expression, impossible: str) -> FormulaError:
    return FormulaError(
        f"{expression.name} gives a row a value that depends on the other rows, so it cannot be "
        f"{impossible}. Compute it as a column, and fit with that."
    )


def _is_built_in(code: str | None) -> bool:
    """Whether code calls only built-in functions and NumPy's elementwise ones, and has no index."""
    for node in ast.walk(ast.parse(code or "_0")):
        match node:
            case ast.Attribute(ast.Name("contr")):
                pass
            case ast.Attribute(ast.Name("np"), name) if isinstance(getattr(np, name, 0), np.ufunc):
                pass
            case ast.Attribute() | ast.Subscript():
                return False
            case ast.Call(ast.Name(name)) if name not in _NAMES or name in OVERRIDABLE:
                return False
    return True


def _trial_rows(value: Any, columns: list[pd.Series], is_built_in: bool) -> Iterator[Any]:
    """Sets of rows on which a term that mixes rows would come out differently."""
    size = len(value)
    yield [size // 2]
    yield [size * k // 7 for k in (5, 1, 4, 2)]
    if is_built_in:
        return
    # Rare values show most, such as the few rows that a rule flags or clips.
    outputs = [value] if value.ndim == 1 else [value.iloc[:, 0], value.iloc[:, -1]]
    lone = {0, size - 1}
    for values in (*outputs, *columns):
        codes = pd.factorize(values, sort=values.dtype.kind in "fiubmM")[0]
        lasts = size - 1 - np.unique(codes[::-1], return_index=True)[1]
        count = _LONE_ROWS if values is outputs[0] else 2
        lone |= set(lasts[np.linspace(0, len(lasts) - 1, count).astype(int)])
    yield from ([row] for row in sorted(lone))
    yield from np.array_split(np.random.default_rng(0).permutation(size), min(size, 3))


def _check_width(expression: Expression, arguments: list[Any], size: int) -> None:
    limit = min(limits.DESIGN_COLUMNS, limits.DESIGN_CELLS // size)
    if any(type(argument) is int and argument > limit for argument in arguments):
        raise LimitError(f"{expression.name} asks for more than the limit of {limit:,} columns.")


def _is_summary(result: Any, size: int) -> bool:
    if isinstance(result, np.ndarray | pd.Series):
        return result.dtype.kind in "fiu" and result.shape[:1] != (size,)
    return isinstance(result, int | float | np.number | pd.Timestamp | pd.Timedelta)


def _as_value(result: Any, size: int) -> Value:
    values = unlabelled(result)
    if np.ndim(values) not in (1, 2) or len(values) != size:
        raise ValueError("it does not give one value for each row.")
    if np.ndim(values) == 2:
        return (values if isinstance(values, pd.DataFrame) else pd.DataFrame(values)).astype(float)
    values = pd.Series(values)
    if values.dtype == object:
        values = values.infer_objects()
    if values.dtype.kind in "OVc" and not isinstance(values.dtype, pd.CategoricalDtype):
        cells = values.unique()  # raises if a cell holds a list or a column
        if not all(isinstance(c, str | tuple) or pd.api.types.is_scalar(c) for c in cells):
            raise ValueError("it gives neither numbers nor labels.")
    return result if isinstance(result, Labelled) else values


def _widened(operand: Any, multiplied: bool) -> Any:
    """Booleans add as numbers, and products and powers of integers do not overflow."""
    kind = getattr(getattr(operand, "dtype", None), "kind", "O")
    if kind == "b" or (multiplied and kind in "iu"):
        return operand.astype(float if multiplied else np.int64)
    return operand


def _defined(operand: Any) -> Any:
    """A comparison would turn NaN into False."""
    values = unlabelled(operand)
    if isinstance(values, pd.Series | np.ndarray) and np.any(pd.isna(values)):
        raise ValueError("it compares values that are undefined in some rows.")
    return operand


def _equal(left: Any, right: Any) -> Any:
    left, right = unlabelled(left), unlabelled(right)
    if np.ndim(left) == 0:
        left, right = right, left
    return is_among(left, right) if np.ndim(left) == 1 and np.ndim(right) == 0 else left == right


_HELPERS = {
    "_widened": _widened,
    "_defined": _defined,
    "_comparable": comparable,
    "_And": lambda *tests: reduce(np.logical_and, tests),
    "_Or": lambda *tests: reduce(np.logical_or, tests),
    "_Not": np.logical_not,
    "_Eq": _equal,
    "_NotEq": lambda left, right: np.logical_not(_equal(left, right)),
    "_In": is_among,
    "_NotIn": lambda left, right: ~is_among(left, right),
}


def _helper(name: str, *args: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(args), [])


class _Vectorise(ast.NodeTransformer):
    """Make logic work on columns, and number the calls so that each can have a memory."""

    calls = 0

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        self.calls += 1
        call = _helper("_call", ast.Constant(self.calls), node.func, *node.args)
        call.keywords = node.keywords
        return call

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        multiplied = ast.Constant(isinstance(node.op, ast.Mult | ast.Pow))
        sides = (node.left, node.right)
        node.left, node.right = (_helper("_widened", side, multiplied) for side in sides)
        return node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        return _helper(f"_{type(node.op).__name__}", *node.values)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub):  # pandas would negate a boolean logically
            node.operand = _helper("_widened", node.operand, ast.Constant(False))
        return _helper("_Not", node.operand) if isinstance(node.op, ast.Not) else node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        tests: list[ast.expr] = []
        sides = [_helper("_defined", side) for side in (node.left, *node.comparators)]
        for (left, right), op in zip(pairwise(sides), node.ops, strict=True):
            name = f"_{type(op).__name__}"
            plain = ast.Compare(_helper("_comparable", left), [op], [_helper("_comparable", right)])
            tests.append(_helper(name, left, right) if name in _HELPERS else plain)
        return _helper("_And", *tests)


def _calls_on_rows(code: str, summaries: set[int]) -> set[int]:
    """The places of the calls whose arguments hold a column, other than inside `summaries`."""
    places = set()

    def reads_rows(node: ast.AST) -> bool:
        if isinstance(node, ast.Name):
            return bool(re.fullmatch(r"_\d+", node.id))
        reads = any(list(map(reads_rows, ast.iter_child_nodes(node))))
        if reads and isinstance(node, ast.Call) and getattr(node.func, "id", None) == "_call":
            place = ast.literal_eval(node.args[0])
            places.add(place)
            return place not in summaries
        return reads

    reads_rows(_Vectorise().visit(ast.parse(code, mode="eval")))
    return places


@lru_cache(maxsize=1024)
def _compile(code: str) -> CodeType:
    tree = _Vectorise().visit(ast.parse(code, mode="eval"))
    inside = str(Path(__file__).with_name("<formula>"))  # so that warnings point at the caller
    return compile(ast.fix_missing_locations(tree), inside, "eval")
