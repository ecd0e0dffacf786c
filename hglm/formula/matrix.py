"""Terms as columns of numbers, coded the same way for any rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain, islice, product

import numpy as np
import pandas as pd

from hglm._support import limits
from hglm._support.threads import map_threads
from hglm._support.typing import Array
from hglm.design import Matrix
from hglm.errors import DataError, DataWarning, FormulaError, LimitError, warn
from hglm.formula import _formulaic
from hglm.formula.basis import find_span
from hglm.formula.expressions import Expression
from hglm.formula.labels import check_labels, match_all, show
from hglm.formula.parse import Term, Terms, spell_term
from hglm.formula.rows import Role, Rows

# Relative. Looser than the test that found a column redundant, so that the fitted rows pass.
_ALIAS_ROUNDING = 1e-5
_MANY_CELLS, _COLUMNS_AT_ONCE = 2**22, 32  # threads share the cost of touching so much new memory
_IN_WORDS = {"fixed": "", "predictor": " of the {} model", "variance": " for {!r}"}


@dataclass(frozen=True)
class Factor:
    """One expression's share of a product."""

    expression: Expression
    names: tuple[str, ...]
    levels: pd.Index | None = None
    coding: Array | None = None  # (levels, columns)

    def columns(self, rows: Rows) -> list[Array]:
        """Its columns on some rows."""
        if self.levels is None or self.coding is None:
            columns = rows.columns(self.expression)
            return columns[len(columns) - len(self.names) :]  # a reduced spline lacks its first
        codes, labels = rows.labels(self.expression)
        fault = "which the fit never saw, so there is no coefficient for it"
        places = match_all(self.levels, labels, repr(self.expression.name), fault)
        return [column[codes] for column in self.coding[places].T]


@dataclass(frozen=True)
class Product:
    """Every product of one column from each factor; the first factor varies fastest."""

    term: str
    factors: tuple[Factor, ...]

    @property
    def names(self) -> list[str]:
        combinations = product(*(factor.names for factor in reversed(self.factors)))
        return [":".join(reversed(parts)) or "Intercept" for parts in combinations]


@dataclass(frozen=True)
class MatrixCoder:
    """Writes the columns that a fit kept."""

    products: tuple[Product, ...]
    kept: Array
    basis: Array
    aliases: Array  # the redundant columns as combinations of the kept ones
    hides_intercept: bool = False  # thresholds or a baseline stand in for this first column

    @property
    def expressions(self) -> list[Expression]:
        return [factor.expression for part in self.products for factor in part.factors]

    @property
    def names(self) -> tuple[str, ...]:
        names = column_names(self.products)
        return tuple(names[j] for j in self.shown)

    @property
    def shown(self) -> Array:
        """The positions, among all the columns, of those that have a coefficient."""
        return self.kept[self.hides_intercept :]

    @property
    def terms(self) -> dict[str, list[int]]:
        owners = [part.term for part in self.products for _ in part.names]
        terms: dict[str, list[int]] = {}
        for place, j in enumerate(self.shown):
            terms.setdefault(owners[j], []).append(place)
        return terms

    def values(self, rows: Rows) -> Array:
        """The kept columns. Warn of rows on which a dropped column is not redundant."""
        kept, defects, slack = self.split(write_columns(self.products, rows))
        if (apart := np.abs(defects) > slack).any():
            names = np.delete(column_names(self.products), self.kept)[apart.any(axis=0)]
            warn(
                f"The fit could not estimate {show(names)}, which matters in "
                f"{rows.cite(np.asarray(apart.any(axis=1)))}. Predictions there take its "
                "coefficient as zero, and the data do not support them.",
                DataWarning,
            )
        return np.asfortranarray(kept)

    def split(self, values: Array, *, are_rows: bool = True) -> tuple[Array, Array, Array]:
        """Give the kept columns, the defects of the others, and what rounding may leave in those.

        A combination of all the columns is estimable if it has no defect. With `are_rows` the
        values were computed from data, and so are rounded on the scale of their columns.
        """
        if not self.aliases.shape[1]:
            return values[:, self.hides_intercept :], values[:, :0], values[:, :0]
        kept, dropped = values[:, self.kept], np.delete(values, self.kept, axis=1)
        scales = 1 / np.abs(self.basis).max(axis=1, initial=0)
        sizes = (np.abs(kept) + are_rows * scales) @ np.abs(self.aliases) + np.abs(dropped)
        if not are_rows:  # an alias that should be zero is rounded on the scale of its column
            spread = np.outer(np.abs(kept) @ (1 / scales), scales @ abs(self.aliases))
            sizes += _ALIAS_ROUNDING * spread
        defects = dropped - kept @ self.aliases
        return kept[:, self.hides_intercept :], defects, _ALIAS_ROUNDING * sizes

    def optional_values(self, rows: Rows) -> Array:
        """Columns that a prediction can do without: NaN where the table lacks their variables."""
        values = np.full((len(rows), len(self.shown)), np.nan)
        if (given := rows.having(self.expressions)) is not None:
            values[given] = self.values(rows.where(given))
        return values

    def matrix(self, values: Array) -> Matrix:
        """Values with the fitted names and basis."""
        if not self.hides_intercept:
            return Matrix(values, self.names, self.basis)
        basis = self.basis[1:, 1:]  # and the first row is what centres the columns
        return Matrix(values, self.names, basis, np.linalg.solve(basis.T, -self.basis[0, 1:]))


def column_names(products: tuple[Product, ...]) -> list[str]:
    """The names of all columns, redundant ones included."""
    return [name for part in products for name in part.names]


def write_columns(products: tuple[Product, ...], rows: Rows) -> Array:
    """All columns in one new array of Fortran order."""
    names = column_names(products)
    values = np.empty((len(rows), len(names)), order="F")
    if not len(rows):
        return values

    def write(task: tuple[int, tuple[Array, ...]]) -> None:
        place, parts = task
        target = values[:, place]
        target[:] = parts[0] if parts else 1
        for other in parts[1:]:
            with np.errstate(all="ignore"):
                target *= other
        if parts[1:] and not np.isfinite(target).all():
            raise DataError(f"The product {names[place]} overflows. Rescale its variables.")

    each = (product(*(f.columns(rows) for f in reversed(part.factors))) for part in products)
    tasks = enumerate(chain.from_iterable(each))
    while some := list(islice(tasks, _COLUMNS_AT_ONCE if values.size >= _MANY_CELLS else 1)):
        map_threads(write, some)
    return values


def learn_products(terms: Terms, rows: Rows, role: Role) -> tuple[Product, ...]:
    """Fix the levels and contrasts of terms. Refuse too many columns before making any."""
    expressions = list(dict.fromkeys(e for term in terms for e in term))
    levels = {e: rows.levels(e) for e in expressions if rows.is_factor(e)}
    widths = {e: len(levels[e]) if e in levels else len(_fields(e, rows)) for e in expressions}
    limit = limits.RANDOM_COLUMNS if role[0] == "effects" else limits.DESIGN_COLUMNS
    limit = min(limit, limits.DESIGN_CELLS // len(rows))
    # A term and its margins span every product of its factors' columns.
    if any(math.prod(max(widths[e], 1 + (e in levels)) for e in term) > limit for term in terms):
        raise _too_wide(widths, limit, rows)

    # Decide which factors need contrasts, and which need a column for each level.
    spanning = {e for e in expressions if _spans(e, rows, e in levels)}
    if sum(_sizes(terms, spanning, widths)) > limit:
        raise _too_wide(widths, limit, rows)
    _compare_booleans(terms, spanning, widths, rows)
    for expression, labels in levels.items():
        check_labels(labels, expression.name)
        if len(labels) == 1:
            constant = f"{expression.name!r} is {show(labels)} in every row used"
            rows.report(f"{constant}, so its effect cannot be estimated.")
    return tuple(
        Product(spell_term(term), tuple(_factor(e, cut, levels.get(e), rows) for e, cut in part))
        for term, parts in zip(terms, _formulaic.full_rank_products(terms, spanning), strict=True)
        for part in parts
    )


def _sizes(terms: Terms, spanning: set[Expression], widths: dict[Expression, int]) -> list[int]:
    """The number of columns of each term."""
    each = _formulaic.full_rank_products(terms, spanning)
    return [sum(math.prod(widths[e] - cut for e, cut in part) for part in parts) for parts in each]


def _compare_booleans(
    terms: Terms, spanning: set[Expression], widths: dict[Expression, int], rows: Rows
) -> None:
    """A boolean is one column here and a factor in R. Say so where R's model is the larger."""
    dtypes = {e: getattr(rows.value(e), "dtype", None) for e in widths if e.code or not e.numeric}
    booleans = [e for e, dtype in dtypes.items() if getattr(dtype, "kind", None) == "b"]
    if not booleans:
        return
    ours = _sizes(terms, spanning, widths)
    theirs = _sizes(terms, spanning | set(booleans), widths | dict.fromkeys(booleans, 2))
    if sum(theirs) > sum(ours):
        term = next(t for t, a, b in zip(terms, ours, theirs, strict=True) if b > a)
        name = next((e for e in term if e in booleans), booleans[0]).name
        rows.report(
            f"The boolean {name} counts as 0 or 1, so {spell_term(term)} has no coefficient for "
            f"its False rows, where R has one. For R's model write factor({name}); "
            f"to keep this one, as.numeric({name})."
        )


def learn_matrix(
    terms: Terms,
    rows: Rows,
    role: Role,
    collapse: Callable[[Array, Sequence[str]], Array] | None = None,
    hides_intercept: bool = False,
    strata: Term = (),
) -> tuple[MatrixCoder, Matrix]:
    """Code terms and drop their redundant columns. `collapse` makes one row of each group.

    Terms of `strata` alone get no columns, but decide how their interactions are coded.
    """
    what = _IN_WORDS[role[0]].format(role[1])
    absorbed = [term for term in terms if term and set(term) <= set(strata)]
    others = tuple(term for term in terms if term not in absorbed)
    interacts = any(e in strata for term in others for e in term)
    products = learn_products(terms if interacts else others, rows, role)
    products = tuple(part for part in products if part.term not in map(spell_term, absorbed))
    values, names = write_columns(products, rows), column_names(products)
    if (repeated := pd.Index(names[hides_intercept:]).duplicated()).any():
        name = names[hides_intercept + repeated.argmax()]
        raise FormulaError(f"Two columns{what} are both named {name!r}. Rename one.")
    values = values if collapse is None else collapse(values, names)
    coder = MatrixCoder(products, *find_span(rows.whole(role, values)), hides_intercept)
    if len(coder.kept) < len(names):
        rows.report(
            f"Redundant columns{what} were dropped: {show(np.delete(names, coder.kept), 20)}. "
            "Each is zero, or a combination of the columns before it"
            f"{' and of a constant' * hides_intercept}."
        )
        values = np.asfortranarray(values[:, coder.kept])
    return coder, coder.matrix(values[:, hides_intercept:])


def _fields(expression: Expression, rows: Rows) -> list[str]:
    value = rows.value(expression)
    if isinstance(value, pd.DataFrame):
        return [f"{expression.name}[{field}]" for field in value.columns]
    return [expression.name]


def _spans(expression: Expression, rows: Rows, has_levels: bool) -> bool:
    value = rows.value(expression)
    if isinstance(value, pd.DataFrame):
        return bool(value.attrs.get("spans_intercept"))
    return has_levels and (isinstance(value, pd.Series) or value.spans_intercept)


def _factor(expression: Expression, reduced: bool, levels: pd.Index | None, rows: Rows) -> Factor:
    if levels is None:
        return Factor(expression, tuple(_fields(expression, rows)[reduced:]))
    value = rows.value(expression)
    contrasts = None if isinstance(value, pd.Series) else value.contrasts
    coding, names = _formulaic.contrast_coding(contrasts, levels, expression.name, reduced)
    return Factor(expression, tuple(names), levels, coding)


def _too_wide(widths: dict[Expression, int], limit: int, rows: Rows) -> LimitError:
    cause = "Use fewer terms."
    if widths and max(widths.values()) > 1:
        widest = max(widths, key=widths.__getitem__)
        cause = (
            f"{widest.name!r} has {widths[widest]:,} levels or columns. If it is an identifier, "
            f"make it a group, as in (1|{widest.variables[0]}); if it is a quantity, store it as "
            "numbers."
        )
    return LimitError(
        f"The terms need more than the limit of {limit:,} columns for {len(rows):,} rows. {cause}"
    )
