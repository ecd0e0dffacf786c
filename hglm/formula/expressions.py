"""The pieces of a formula that compute a value, translated from R or Python to Python."""

from __future__ import annotations

import ast
import keyword
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from types import ModuleType
from typing import Any

import pandas as pd

from hglm.errors import DataError, FormulaError
from hglm.formula.functions import CONSTANTS, FUNCTIONS, MODULES, NUMERIC, OVERRIDABLE
from hglm.formula.labels import fold
from hglm.formula.table import Table
from hglm.formula.tokens import WORD_OPERATORS, Token, bracket_special_operators, spell, tokenize

# As words, & | and ! bind more loosely than comparisons, which is what R's users expect.
_OPERATORS = {"^": "**", "%%": "%", "%/%": "//", "%in%": " in ", "!": " not "}
_OPERATORS |= {"&": " and ", "&&": " and ", "|": " or ", "||": " or "}
_NAME_PARTS = 20  # dotted parts of a column's name; the bound keeps the search for it linear


@dataclass(frozen=True)
class Expression:
    """A column, or a computation on columns."""

    name: str  # as formulaic spells it
    variables: tuple[str, ...]
    code: str | None = None  # Python, where _0, _1, ... are the variables; None for a column
    numeric: tuple[str, ...] = ()  # the variables that must hold numbers


class Translator:
    """Decides what each name means: a column first, then a function or the caller's variable."""

    def __init__(self, table: Table, context: Mapping[str, Any] | None) -> None:
        self.table = table
        self.context = {} if context is None else context
        self.borrowed: dict[str, Any] = {}  # the part of the context that is used
        self.strata: set[Expression] = set()  # those that `stratum` has given

    def is_users(self, name: str) -> bool:
        """Whether the caller has a function of this name."""
        return callable(self.context.get(name))

    def number(self, tokens: list[Token]) -> float:
        """The value of an option: a number, a fraction or the caller's variable; else NaN."""
        text = spell(tokens)
        try:
            return float(
                self.context[text] if text in self.context else Fraction(text.replace(" ", ""))
            )
        except (TypeError, ValueError, ZeroDivisionError, OverflowError):
            return float("nan")

    def stratum(self, tokens: list[Token]) -> Expression:
        """The factor that `strata(...)` makes of one expression."""
        factor = self.expression(tokenize(f"factor({spell(tokens)})"))
        self.strata.add(named := replace(factor, name=f"strata({_canonical(tokens)})"))
        return named

    def column(self, name: str) -> Expression:
        """The expression that reads one column."""
        if name not in self.table and name in self.context:
            raise DataError(
                f"{self.table.absence(name)} Your variable {name!r} is not used in its place: "
                f"to use it, add it with data.assign({name}={name})."
            )
        self.table.require(name)
        return Expression(name, (name,))

    def expression(self, tokens: list[Token]) -> Expression:
        """Translate the tokens of one expression."""
        if len(tokens) == 1 and tokens[0].kind in ("name", "quoted"):
            return self.column(tokens[0].text.strip("`"))
        text, borrowed = spell(tokens), dict(self.borrowed)
        variables: list[str] = []
        tree = _parse("".join(self._pieces(bracket_special_operators(tokens), variables)))
        if tree is None:
            hint = "Put a column name with spaces or symbols in `backticks`."
            if re.search(r"\d\s*:\s*\d", text):
                hint = "For R's 1:3, write c(1, 2, 3)."
            raise FormulaError(f"Cannot read {text!r}. {hint}")
        if not variables:
            for name in self.borrowed.keys() - borrowed.keys():
                if not callable(self.borrowed[name]):
                    self.column(name)
            raise FormulaError(f"{text!r} uses no column of the table.")
        _check_subscripts(tree, text)
        numeric = tuple(variables[i] for i in sorted(_used_as_numbers(tree)))
        code = None if isinstance(tree, ast.Name) else ast.unparse(tree)
        return Expression(_canonical(tokens), tuple(variables), code, numeric)

    def _pieces(self, tokens: list[Token], variables: list[str]) -> list[str]:
        def placeholder(name: str) -> str:
            self.column(name)
            if name not in variables:
                variables.append(name)
            return f" _{variables.index(name)} "

        pieces, i = [], 0
        while i < len(tokens):
            token, ahead = tokens[i], [t.text for t in tokens[i + 1 : i + 4]]
            text = token.text
            if text == "Q" and ahead[::2] == ["(", ")"] and tokens[i + 2].kind == "string":
                text, i = placeholder(ahead[1][1:-1]), i + 3
            elif token.kind == "quoted":
                text = placeholder(text[1:-1])
            elif token.kind == "symbol":
                if text in "#$;\\":
                    raise FormulaError(
                        f"{text!r} has no meaning in {spell(tokens)!r}. Name columns on their own."
                    )
                text = _OPERATORS.get(text, text)
            elif text in ("T", "F") and text not in self.table and tokens[i - 1].text == "=":
                text = str(text == "T")  # anywhere else it is more likely a lost column
            elif token.kind == "name" and ahead[:1] == ["="]:
                text = text.replace(".", "_")
            elif token.kind == "name" and not (text[0] == "." and text not in self.table):
                is_passed = [t.text for t in tokens[max(i - 2, 0) : i]] == ["FUN", "="]
                called = ahead[:1] == ["("] or is_passed
                column = self._column_in(text, called)
                if column is None:
                    text = self._other(text, called)
                else:
                    text = placeholder(column) + text[len(column) :]
            pieces.append(" " * token.spaced + text)
            i += 1
        return pieces

    def _column_in(self, word: str, called: bool) -> str | None:
        """The longest column that a dotted word starts with: `day.no` in `day.no.max()`."""
        parts = word.split(".")
        if word in WORD_OPERATORS or (called and (parts[0] in MODULES or word in FUNCTIONS)):
            return None
        prefixes = (
            ".".join(parts[:k]) for k in range(min(len(parts) - called, _NAME_PARTS), 0, -1)
        )
        return next((prefix for prefix in prefixes if prefix in self.table), None)

    def _other(self, word: str, called: bool) -> str:
        """Python for a word that is not a column."""
        root = word.partition(".")[0]
        is_users = word in OVERRIDABLE and self.is_users(word)
        if called and word in FUNCTIONS and not is_users:
            return word.replace(".", "_")
        if word in WORD_OPERATORS or word in ("True", "False", "None"):
            return word
        if (root in MODULES and root != word) or word in CONSTANTS:
            return word
        value = self.context.get(root)
        if called and root == word:
            if not callable(value) and word in ("frailty", "cluster"):
                raise FormulaError(f"In place of {word}(g), write a random intercept: (1|g).")
            if not callable(value):
                raise FormulaError(
                    f"The formula calls {word}(), which is neither built in nor one of your "
                    f"functions. To multiply, write I({word} * ...)."
                )
        elif root not in self.context or not self._may_borrow(root, value, root != word):
            self.column(root if root in self.context else word)
        if re.fullmatch(r"_\d+", root) or keyword.iskeyword(root):
            raise FormulaError(f"A formula cannot use a variable named {root!r}. Rename it.")
        self.borrowed[root] = value
        return word

    def _may_borrow(self, name: str, value: Any, dotted: bool) -> bool:
        """Constants may come from the caller; data, and what looks like a lost column, may not."""
        if isinstance(value, ModuleType):
            return dotted
        if callable(value) or isinstance(value, pd.Series | pd.DataFrame):
            return False
        if not isinstance(value, str | Mapping) and hasattr(value, "__len__"):
            shape = getattr(value, "shape", None)
            if (len(value) if shape is None else shape and shape[0]) == len(self.table):
                return False
        return fold(name) not in map(fold, self.table.names)


def _parse(code: str) -> ast.expr | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(code.strip(), mode="eval").body
        ast.unparse(tree)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None
    return tree


def _check_subscripts(tree: ast.expr, text: str) -> None:
    """R counts from 1 and Python from 0, so `x[1]` has two meanings."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Subscript) and re.fullmatch(r"-?[1-9]\d*", ast.unparse(node.slice)):
            owner = ast.unparse(getattr(node.value, "func", node.value))
            if owner in FUNCTIONS or re.fullmatch(r"_\d+", owner):
                raise FormulaError(
                    f"The subscript in {text!r} would count from 1 in R and from 0 in Python. "
                    "Write the value itself, or for a row, x.iloc[0]."
                )


def _canonical(tokens: list[Token]) -> str:
    """The expression with Python's spacing, so that two spellings of it are one term."""
    hidden: dict[str, str] = {}
    pieces = []
    for token in tokens:
        text = "**" if token.text == "^" else token.text
        if token.kind == "quoted" or (keyword.iskeyword(text) and text not in WORD_OPERATORS):
            text = hidden.setdefault(text, f"_hidden{len(hidden)}_")
        pieces.append(" " * token.spaced + text)
    tree = _parse("".join(pieces))
    if tree is None:
        return spell(tokens)
    name = ast.unparse(tree)
    for text, stand_in in hidden.items():
        name = name.replace(stand_in, text)
    return name


def _used_as_numbers(tree: ast.expr) -> set[int]:
    """The variables that enter arithmetic directly. Text times two must not repeat the text."""
    operands: list[ast.AST] = []
    for node in ast.walk(tree):
        match node:
            case ast.BinOp() | ast.UnaryOp() | ast.BoolOp():
                operands += ast.iter_child_nodes(node)
            case ast.Compare(left, [ast.Lt() | ast.LtE() | ast.Gt() | ast.GtE(), *_], others):
                if not any(isinstance(getattr(s, "value", 0), str) for s in (left, *others)):
                    operands += [left, *others]
            case ast.Call(function, args) if ast.unparse(function).removeprefix("np.") in NUMERIC:
                operands += args
    names = (node.id for node in operands if isinstance(node, ast.Name))
    return {int(name[1:]) for name in names if re.fullmatch(r"_\d+", name)}
