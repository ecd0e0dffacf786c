"""An lme4 formula as a response, fixed terms, random terms and offsets."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import NamedTuple, TypeAlias

from hglm._support import limits
from hglm.covariance.matern import SMOOTHNESSES
from hglm.errors import FormulaError, LimitError
from hglm.families import ResponseParameter
from hglm.formula.expressions import Expression, Translator
from hglm.formula.tokens import Token, arguments, call_arguments, closing, spell, split, tokenize

Term: TypeAlias = tuple[Expression, ...]  # a product; the empty one is the intercept
Terms: TypeAlias = tuple[Term, ...]  # a sum


_KNOTS, _NU = 10, 1.5  # by default


class Smooth(NamedTuple):
    """The parts of `s(x, k=, by=)`. `line` is x less its mean, which is a fixed term."""

    x: Expression
    line: Expression
    k: int
    by: Expression | None


class Field(NamedTuple):
    """The parts of `matern(east, north, nu=)`."""

    coordinates: tuple[Expression, ...]
    nu: float


@dataclass(frozen=True)
class RandomTerm:
    """`(terms | group)`, `ar1(time | group)`, a field, or the wiggly part of a smooth."""

    text: str
    terms: Terms
    group: Term
    independent: bool = False
    time: Expression | None = None
    by_level: bool = False  # spelt ar1(time + 0|group), as in R, where a category is one step
    predictor: ResponseParameter | None = None  # what it adds to, if not the mean's predictor
    smooth: Smooth | None = None
    field: Field | None = None

    @property
    def keys(self) -> list[Expression]:
        """The expressions that say which level a row is in."""
        times = [self.time] if self.time else []
        return [*self.group, *times, *(self.field.coordinates if self.field else ())]

    @property
    def adds_to(self) -> str | None:
        """The name of its `predictor`."""
        return self.predictor.name if self.predictor else None

    @property
    def name(self) -> str:
        """What its grouping is called, unless that is taken."""
        if self.smooth:
            by = f":{self.smooth.by.name}" if self.smooth.by else ""
            return f"s({self.smooth.x.name}){by}"
        if self.field:
            return f"matern({', '.join(e.name for e in self.keys)})"
        return ":".join(e.name for e in self.group or self.keys)


@dataclass(frozen=True)
class Formula:
    """The parts of a model."""

    response: tuple[Expression, ...]  # one, or successes and failures
    fixed: Terms
    random: tuple[RandomTerm, ...]
    offsets: tuple[Expression, ...] = ()
    times: tuple[Expression, ...] = ()  # of a survival response, whose events are the `response`
    strata: Term = ()


@dataclass
class _Sum:
    terms: list[Term] = field(default_factory=list)
    intercept: bool | None = None  # None where the text says nothing
    random: list[RandomTerm] = field(default_factory=list)
    offsets: list[Expression] = field(default_factory=list)

    def ordered(self) -> Terms:
        intercept: list[Term] = [] if self.intercept is False else [()]
        return (*intercept, *sorted(self.terms, key=len))


def parse_formula(
    text: str, translator: Translator, reserved: Iterable[str] = (), *, is_survival: bool = False
) -> Formula:
    """Parse `response ~ terms`. A `.` is every column with no other role, bar the reserved."""
    sides = _sides(text)
    if len(sides) != 2 or not all(sides):
        raise FormulaError(
            f"A formula has a response, one ~ and terms, as in 'y ~ x + (1|g)'; got {text!r}."
        )
    pair = arguments(sides[0], "cbind")
    parts = [sides[0]] if pair is None else split(pair, ",")
    if pair is not None and (len(parts) != 2 or not all(parts)):
        raise FormulaError("cbind() takes two counts: cbind(successes, failures).")
    if len(split(sides[0], "|")) > 1:
        raise FormulaError(
            "The response cannot hold a bar. For trials write cbind(successes, failures)."
        )
    times: tuple[Expression, ...] = ()
    if is_survival:
        *starts_and_stops, event = _survival_parts(sides[0])
        times, parts = tuple(map(translator.expression, starts_and_stops)), [event]
    elif arguments(sides[0], "Surv") is not None and not translator.is_users("Surv"):
        raise FormulaError('A Surv() response needs family="cox" or family="weibull".')
    response = tuple(map(translator.expression, parts))
    right = _Parser(translator, []).sum(sides[1])
    if any(token.text == "." for token in sides[1]):
        roles = [*response, *times, *translator.strata, *right.offsets]
        for term in right.random:
            roles += [term.smooth.x] if term.smooth else term.group if term.time else term.keys
        taken = {*reserved, *(name for e in roles for name in e.variables)}
        rest = [name for name in translator.table.names if name not in taken]
        right = _Parser(translator, rest).sum(sides[1])
    if any(term == response for term in right.terms):
        raise FormulaError(f"The response {response[0].name!r} is also a term. Remove that term.")
    offsets = tuple(dict.fromkeys(right.offsets))
    strata = tuple(e for term in right.terms if set(term) <= translator.strata for e in term)
    if translator.strata and not is_survival:
        raise FormulaError(
            'strata() gives each level a baseline hazard, so it needs family="cox" or "weibull". '
            "For a coefficient for each level, write factor()."
        )
    return Formula(response, right.ordered(), tuple(right.random), offsets, times, _product(strata))


def _survival_parts(tokens: list[Token]) -> list[list[Token]]:
    """The times and then the events of `Surv(...)`, whose arguments have R's names."""
    usage = (
        "A survival response is Surv(time, event), or Surv(start, stop, event), for times that are "
        f"censored on the right; got {spell(tokens)!r}."
    )
    if not (called := arguments(tokens, "Surv")):
        raise FormulaError(usage)
    ordered, named = call_arguments(called, ("time", "time2", "event", "type"), usage)
    if spell(named.pop("type", [])).strip("'\"") not in ("", "right", "counting"):
        raise FormulaError(usage)
    for name in ("time", "time2", "event"):
        if name not in named and ordered:
            named[name] = ordered.pop(0)
    if ordered or "time" not in named:
        raise FormulaError(usage)
    parts = [named[name] for name in ("time", "time2", "event") if name in named]
    return parts if parts[1:] else [*parts, tokenize(f"({spell(parts[0])}) >= 0")]  # no censoring


def parse_terms(translator: Translator, text: str, option: str) -> Formula:
    """Parse a formula with no response, such as `~ x + (1|g)`."""
    sides = _sides(text)
    if len(sides) > 2 or (len(sides) == 2 and sides[0]):
        raise FormulaError(f"{option} takes a formula with no response, such as '~ x'.")
    right = _Parser(translator, None).sum(sides[-1])
    if right.offsets or not right.ordered():
        raise FormulaError(f"{option} takes one or more fixed terms and no offset; got {text!r}.")
    return Formula((), right.ordered(), tuple(right.random))


def spell_term(term: Term) -> str:
    """A term's name."""
    return ":".join(expression.name for expression in term) or "Intercept"


def _sides(text: str) -> list[list[Token]]:
    if not isinstance(text, str):
        raise FormulaError(f"A formula is text such as 'y ~ x'; got a {type(text).__name__}.")
    return split(tokenize(text), "~")


def _key(term: Term) -> frozenset[str]:
    return frozenset(factor.name for factor in term)


def _distinct(terms: Iterable[Term]) -> list[Term]:
    found: dict[frozenset[str], Term] = {}
    for term in terms:
        found.setdefault(_key(term), term)
        if len(found) > limits.DESIGN_COLUMNS:
            raise LimitError(
                f"The formula expands to more than {limits.DESIGN_COLUMNS:,} terms. "
                "Was * typed for +? For all pairs only, write (a + b + c)^2."
            )
    return list(found.values())


def _product(*terms: Term) -> Term:
    return tuple({factor.name: factor for factor in chain(*terms)}.values())


def _interact(left: list[Term], right: list[Term]) -> list[Term]:
    return _distinct(_product(a, b) for a in left for b in right)


_RULES: dict[str, Callable[[list[Term], list[Term]], Iterable[Term]]] = {
    "*": lambda a, b: a + b + _interact(a, b),
    "/": lambda a, b: a + _interact([_product(*a)], b),
    "%in%": lambda a, b: _interact(a, [_product(*b)]),
    ":": _interact,
}
_OF_VISITS = ("us", "cs", "csh", "ar1h", "toep")
_PRECEDENCE = (("*", "/"), ("%in%",), (":",))


@dataclass
class _Parser:
    """R's algebra of terms. Each method takes the tokens of one level of the grammar."""

    translator: Translator
    dot: list[str] | None  # the columns that `.` stands for, where it is allowed

    def sum(self, tokens: list[Token]) -> _Sum:
        bar = split(tokens, "|", "||")
        if len(bar) > 1:
            effects, group = split(bar[0], "+")[-1], split(bar[1], "+")[0]
            raise FormulaError(
                f"A random term needs its own brackets: write ({spell(effects)}|{spell(group)})."
            )
        if not tokens or tokens[-1].text in ("+", "-"):
            raise FormulaError(f"A term is missing after {spell(tokens)!r}.")
        total, negative = _Sum(), False
        signs = ["+", *_operators(tokens, ("+", "-"))]
        for sign, part in zip(signs, split(tokens, "+", "-"), strict=True):
            negative ^= sign == "-"
            if not part:
                continue
            value = self.product(part)
            if negative:
                removed = set(map(_key, _plain(value, "-").terms))
                total.terms = [term for term in total.terms if _key(term) not in removed]
            else:
                total.terms += value.terms
                total.random += value.random
                total.offsets += value.offsets
            if value.intercept is not None:
                total.intercept = value.intercept != negative
            negative = False
        total.terms = _distinct(total.terms)
        return total

    def product(self, tokens: list[Token], level: int = 0) -> _Sum:
        if level == len(_PRECEDENCE):
            return self.power(tokens)
        first, *rest = _operands(tokens, _PRECEDENCE[level])
        left = self.product(first, level + 1)
        for operator, part in zip(_operators(tokens, _PRECEDENCE[level]), rest, strict=True):
            right = _plain(self.product(part, level + 1), operator)
            a, b = (side.terms + [()] * bool(side.intercept) for side in (left, right))
            dropped = False in (_plain(left, operator).intercept, right.intercept)
            terms = _distinct(filter(None, _RULES[operator](a, b)))
            left = _Sum(terms, False if dropped else None)
        return left

    def power(self, tokens: list[Token]) -> _Sum:
        base, *powers = _operands(tokens, ("^", "**"))
        value = self.atom(base)
        if not powers:
            return value
        order = spell(powers[0])
        if len(value.terms) == 1:  # R would silently drop the power
            raise FormulaError(
                f"{spell(tokens)} crosses a term with itself. For a power write I({spell(tokens)})."
            )
        if len(powers) > 1 or not (order.isascii() and order.isdigit()) or order[0] == "0":
            raise FormulaError(f"The power in {spell(tokens)!r} must be a positive whole number.")
        terms = _plain(value, "^").terms
        for _ in range(int(min(float(order), len(value.terms))) - 1):
            terms = _interact(terms, value.terms)
        return _Sum(terms, value.intercept)

    def atom(self, tokens: list[Token]) -> _Sum:
        text = spell(tokens)
        if text in ("0", "1"):
            return _Sum(intercept=text == "1")
        if text == ".":
            if self.dot is None:
                raise FormulaError("A dot cannot stand for other terms here. Write them out.")
            return _Sum([(self.translator.column(name),) for name in self.dot])
        if tokens[0].text in ("(", "{") and closing(tokens, 0) == len(tokens) - 1:
            inside = tokens[1:-1]
            if tokens[0].text == "{":
                return _Sum([(self.translator.expression(inside),)])
            if len(split(inside, "|", "||")) > 1:
                return _Sum(random=self.random(inside, text))
            return self.sum(inside)
        if (called := arguments(tokens, "offset")) is not None:
            return _Sum(offsets=[self.translator.expression(called)])
        if (called := arguments(tokens, "ar1")) is not None:
            return _Sum(random=[self.series(called, text)])
        if (called := self.special(tokens, "s")) is not None:
            return self.smooth(called, text)
        if (called := self.special(tokens, "matern")) is not None:
            return _Sum(random=[self.field(called, text)])
        if (called := self.special(tokens, "strata")) is not None:
            usage = f"{text} must list one or more columns, as in strata(sex)."
            return _Sum([tuple(map(self.translator.stratum, call_arguments(called, (), usage)[0]))])
        _check_factor(tokens)
        return _Sum([(self.translator.expression(tokens),)])

    def special(self, tokens: list[Token], name: str) -> list[Token] | None:
        """The arguments of one of our terms, unless the user has a function of that name."""
        return None if self.translator.is_users(name) else arguments(tokens, name)

    def smooth(self, tokens: list[Token], text: str) -> _Sum:
        usage = (
            f"{text} must be s(x), s(x, k=10) or s(x, by=f), with one variable; its basis is "
            "mgcv's bs='cr'. For a surface write matern(x, y), and for bs='re', (1|g)."
        )
        ordered, named = call_arguments(tokens, ("k", "by", "bs"), usage)
        if len(ordered) != 1 or spell(named.get("bs", [])).strip("'\"") not in ("", "cr"):
            raise FormulaError(usage)
        k = self.translator.number(named["k"]) if "k" in named else _KNOTS
        if k not in range(3, limits.KNOTS + 1):
            raise FormulaError(f"The k of {text} must be a whole number from 3 to {limits.KNOTS}.")
        x = self.translator.expression(ordered[0])
        has_by = spell(named.get("by", [])) not in ("", "None", "NA")
        by = self.translator.expression(named["by"]) if has_by else None
        line = self.translator.expression(tokenize(f"center({spell(ordered[0])})"))
        line = replace(line, name=f"s({x.name})")
        term = RandomTerm(text, ((),), (), smooth=Smooth(x, line, int(k), by))
        return _Sum([(line, by) if by else (line,)], random=[term])

    def field(self, tokens: list[Token], text: str) -> RandomTerm:
        usage = (
            f"{text} must be matern(east, north) or matern(east, north, nu=1.5), with one to three "
            f"coordinates and nu among {SMOOTHNESSES}."
        )
        ordered, named = call_arguments(tokens, ("nu",), usage)
        nu = self.translator.number(named["nu"]) if named else _NU
        if len(ordered) not in (1, 2, 3) or nu not in SMOOTHNESSES or split(tokens, "|")[1:]:
            raise FormulaError(usage)
        coordinates = tuple(map(self.translator.expression, ordered))
        return RandomTerm(text, ((),), (), field=Field(coordinates, nu))

    def beside_bar(self, tokens: list[Token]) -> _Sum:
        return _plain(_Parser(self.translator, None).sum(tokens), "|")

    def random(self, tokens: list[Token], text: str) -> list[RandomTerm]:
        parts = split(tokens, "|", "||")
        if len(parts) != 2 or not all(parts):
            raise FormulaError(f"{text} must have effects, one bar and a group, as in (1|g).")
        effects = self.beside_bar(parts[0]).ordered()
        if not effects:
            raise FormulaError(f"{text} has no effect before its bar. For intercepts write (1|g).")
        independent = _operators(tokens, ("|", "||")) == ["||"]
        return [RandomTerm(text, effects, g, independent) for g in self.groups(parts[1], text)]

    def groups(self, tokens: list[Token], text: str) -> list[Term]:
        groups = self.beside_bar(tokens)
        if groups.intercept is not None or not groups.terms:
            raise FormulaError(f"The group in {text} must be a column, a:b or a/b.")
        return groups.terms

    def series(self, tokens: list[Token], text: str) -> RandomTerm:
        parts = split(tokens, "|")
        if len(parts) <= 2 and all(parts):
            effects = self.beside_bar(parts[0])
            time, by_level = effects.terms, effects.intercept is False
            groups = self.groups(parts[1], text) if len(parts) == 2 else [()]
            if len(time) == len(time[0] if time else ()) == len(groups) == 1:
                return RandomTerm(text, ((),), groups[0], time=time[0][0], by_level=by_level)
        raise FormulaError(f"{text} must be ar1(time) or ar1(time|group), with one of each.")


def _operators(tokens: list[Token], wanted: tuple[str, ...]) -> list[str]:
    return [t.text for t in tokens if t.text in wanted and t.depth == tokens[0].depth]


def _operands(tokens: list[Token], operators: tuple[str, ...]) -> list[list[Token]]:
    parts = split(tokens, *operators)
    if not all(parts):
        hint = " Leave out R's package::." * ("::" in spell(tokens))
        raise FormulaError(f"An operator in {spell(tokens)!r} lacks a term on one side.{hint}")
    return parts


def _plain(value: _Sum, operator: str) -> _Sum:
    if value.random or value.offsets:
        what = value.random[0].text if value.random else f"offset({value.offsets[0].name})"
        is_smooth = any(term.smooth for term in value.random)
        hint = " For a curve in each level, write s(x, by=f)." * is_smooth
        raise FormulaError(f"{what} can only be added with +, not used with {operator!r}.{hint}")
    return value


def _check_factor(tokens: list[Token]) -> None:
    """A factor is a name and any calls, subscripts and attributes that follow it."""
    text = spell(tokens)
    outer = [token for token in tokens[1:] if token.depth == tokens[0].depth]
    if tokens[0].kind == "string" and not outer:
        raise FormulaError(f"Quote a column's name with backticks: `{text[1:-1]}`, not {text}.")
    if tokens[0].kind not in ("name", "quoted") or any(t.text[0] not in "()[]." for t in outer):
        raise FormulaError(
            f"Cannot read the term {text!r}. Join terms with +, put arithmetic inside I(...), "
            "and put a name with spaces or symbols in `backticks`."
        )
    called = arguments(tokens, tokens[0].text)
    if called and tokens[0].text in (*_OF_VISITS, "diag", "ou") and split(called, "|")[1:]:
        remedy = f'residual_cov="{text}" for the residuals' if tokens[0].text in _OF_VISITS else ""
        raise FormulaError(
            f"{text} is not a known structure. Use (x|g), (x||g) or ar1(time|g)"
            f"{f', or {remedy}' if remedy else ''}."
        )
