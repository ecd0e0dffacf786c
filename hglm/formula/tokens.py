"""Formula text as tokens, with brackets paired and quotes kept whole."""

from __future__ import annotations

import re
from typing import NamedTuple

from hglm._support import limits
from hglm.errors import FormulaError, LimitError

_LETTER = r"(?:[\w.]|[^\x00-\x7f\s])"  # \w alone leaves out combining marks
_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    |(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<quoted>`[^`]*`)
    |(?P<number>(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?+(?!{_LETTER}))
    |(?P<name>{_LETTER}+)
    |(?P<symbol>%in%|%/%|%%|\*\*|//|\|\||&&|[<>=!]=|.)""",
    re.VERBOSE | re.DOTALL,
)
WORD_OPERATORS = {"and", "or", "not", "in", "is", "if", "else"}
_SPECIAL = ("%%", "%/%", "%in%")
_CLOSING = {"(": ")", "[": "]", "{": "}"}


class Token(NamedTuple):
    """A word or symbol. `depth` counts the brackets around it; a bracket is outside itself."""

    kind: str
    text: str
    depth: int
    spaced: bool  # whether white space comes before it


def tokenize(formula: str) -> list[Token]:
    """Split a formula into tokens, and check its size, brackets and quotes."""
    if len(formula) > limits.FORMULA_LENGTH:
        raise LimitError(
            f"The formula has {len(formula):,} characters and the limit is "
            f"{limits.FORMULA_LENGTH:,}. Was data pasted into it?"
        )
    tokens: list[Token] = []
    expected: list[str] = []
    spaced = False
    for found in _TOKEN.finditer(formula):
        kind, text = str(found.lastgroup), found.group()
        if kind == "space":
            spaced = True
            continue
        place = f"character {found.start() + 1} of the formula"
        if text in ("'", '"', "`"):
            raise FormulaError(f"The quote {text} at {place} is never closed.")
        if text in _CLOSING.values() and (not expected or expected.pop() != text):
            raise FormulaError(f"The {text!r} at {place} has no bracket to match.")
        tokens.append(Token(kind, text, len(expected), spaced))
        spaced = False
        if text in _CLOSING:
            expected.append(_CLOSING[text])
        if len(expected) > limits.FORMULA_DEPTH:
            raise LimitError(
                f"The formula nests brackets more than {limits.FORMULA_DEPTH} deep. "
                "Compute the term as a column of the table."
            )
    if expected:
        raise FormulaError(f"The formula lacks a closing {expected[-1]!r}.")
    return tokens


def spell(tokens: list[Token]) -> str:
    """The tokens as they were typed, on one line."""
    return "".join(" " * token.spaced + token.text for token in tokens).strip()


def bracket_special_operators(tokens: list[Token]) -> list[Token]:
    """Bracket each `a %% b` and its like, which bind more tightly in R than `*` and `/` do."""

    def ends_operand(i: int, depth: int) -> bool:
        token = tokens[i]
        if token.depth != depth:
            return token.depth < depth
        if token.text in ("+", "-"):  # unless it is a sign
            return i > 0 and (tokens[i - 1].kind != "symbol" or tokens[i - 1].text in ")]}")
        if token.kind == "symbol":
            return token.text not in (*_SPECIAL, "^", "**", *"()[]{}")
        return token.text in WORD_OPERATORS

    spans = set()
    for i, token in enumerate(tokens):
        if token.text in _SPECIAL:
            start = next((j + 1 for j in range(i, -1, -1) if ends_operand(j, token.depth)), 0)
            stops = (j for j in range(i, len(tokens)) if ends_operand(j, token.depth))
            spans.add((start, next(stops, len(tokens)) - 1))
    bracketed: list[Token] = []
    for i, token in enumerate(tokens):
        bracketed += [Token("symbol", "(", 0, True) for start, _ in spans if start == i]
        bracketed += [token, *(Token("symbol", ")", 0, False) for _, end in spans if end == i)]
    return bracketed


def closing(tokens: list[Token], start: int) -> int:
    """The position of the bracket that closes the one at `start`."""
    depth = tokens[start].depth
    return next(i for i in range(start + 1, len(tokens)) if tokens[i].depth == depth)


def split(tokens: list[Token], *separators: str) -> list[list[Token]]:
    """Split at the separators that are outside all brackets."""
    parts: list[list[Token]] = [[]]
    for token in tokens:
        if token.text in separators and token.depth == tokens[0].depth:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def arguments(tokens: list[Token], function: str) -> list[Token] | None:
    """What is between the brackets, if the tokens are one call of `function`."""
    called = [token.text for token in tokens[:2]] == [function, "("]
    return tokens[2:-1] if called and closing(tokens, 1) == len(tokens) - 1 else None


def call_arguments(
    tokens: list[Token], keywords: tuple[str, ...], usage: str
) -> tuple[list[list[Token]], dict[str, list[Token]]]:
    """The positional and the named arguments of a call. `usage` is the error for any others."""
    ordered, named = [], {}
    for part in split(tokens, ","):
        is_named = len(part) > 2 and part[1].text == "="
        if not part or (is_named and (part[0].text not in keywords or part[0].text in named)):
            raise FormulaError(usage)
        if is_named:
            named[part[0].text] = part[2:]
        else:
            ordered.append(part)
    return ordered, named
