"""The table's own columns in the fitted rows, which marginal means and effects start from.

Most can be read back from the design's matrices. The encoder keeps the others, such as the x of
log(x).
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.design import Design
from hglm.formula.columns import Covariate, as_numbers, is_numeric, is_time
from hglm.formula.encoder import Encoder
from hglm.formula.labels import as_index, factorize, first_rows
from hglm.formula.matrix import Factor, MatrixCoder
from hglm.formula.rows import Rows

_KEEPS_LABELS = re.compile(r"_0|(factor|as_factor)\(_0\)|C\(_0(, .*)?\)")


def keep_covariates(encoder: Encoder, design: Design, rows: Rows) -> dict[str, Covariate]:
    """Copy the covariates that the design does not show."""
    shown, kept = _readers(encoder, design), {}
    coders = [coder for coder, _ in _matrices(encoder, design)]
    expressions = [e for coder in coders for e in coder.expressions]
    expressions += [e for g in encoder.groups if g.spline for e in g.spline.expressions]
    expressions += encoder.extras.all_offsets
    quantities = {name for e in expressions for name in e.numeric}
    quantities |= {e.variables[0] for e in expressions if e.code is None}
    for name in dict.fromkeys(name for e in expressions for name in e.variables):
        if name in shown:
            continue
        column = rows.table.column(name).take(rows.positions)
        own = _factors(coders, name)
        codes = rows.labels(own[0].expression)[0] if own else None
        is_label = column.dtype.kind == "b" or is_time(column)
        if codes is not None and column.nunique() == codes.max() + 1:  # in the factor's order
            kept[name] = Covariate(codes, as_index(column.array[first_rows(codes)]), True)
        elif not is_label and (is_numeric(column) or (name in quantities and not own)):
            kept[name] = Covariate(as_numbers(column, name).copy())
        else:
            kept[name] = Covariate(*factorize(column, name), column.dtype.kind not in "mM")
    return kept


def read_covariate(
    encoder: Encoder, design: Design, name: str, coders: Sequence[MatrixCoder]
) -> Covariate | None:
    """Give a covariate as some matrices see it; None if an earlier release did not save it.

    Numbers are a factor only where one of those has a level for each of their values.
    """
    if (found := encoder.covariates.get(name)) is None:
        if (reader := _readers(encoder, design).get(name)) is None:
            return None
        found = reader()
    if name in encoder.booleans and found.levels is None:
        return Covariate(found.values.astype(np.intp), pd.Index([False, True]), True)
    counts = [len(f.levels) for f in _factors(coders, name) if f.levels is not None]
    if found.levels is None:
        has_levels = counts and len(np.unique(found.values)) <= max(counts)
        return found.as_factor() if has_levels else found
    is_categorical = isinstance(encoder.scope.dtypes.get(name), pd.CategoricalIndex)
    if counts or is_categorical or found.levels.dtype.kind not in "fiu":
        return found
    return Covariate(found.levels.to_numpy(float)[found.values])


def _matrices(
    encoder: Encoder, design: Design
) -> Iterator[tuple[MatrixCoder, Callable[[], Array]]]:
    """Yield each matrix's coder, and what gives its values in the fitted rows."""
    yield encoder.fixed, partial(np.asarray, design.fixed.values)
    for name, coder in encoder.predictors.items():
        yield coder, partial(np.asarray, design.predictors[name].values)
    for group, grouping in zip(encoder.groups, design.groupings, strict=True):
        yield group.columns, partial(np.asarray, grouping.columns.values)
        if group.dispersion and grouping.dispersion:
            yield group.dispersion, partial(np.take, grouping.dispersion.values, grouping.codes, 0)


def _factors(coders: Sequence[MatrixCoder], name: str) -> list[Factor]:
    """Find the factors that are made of one column alone."""
    every = (factor for coder in coders for part in coder.products for factor in part.factors)
    return [f for f in every if f.levels is not None and f.expression.variables == (name,)]


def _readers(encoder: Encoder, design: Design) -> dict[str, Callable[[], Covariate]]:
    """Find the covariates that are a term by themselves, or are all of the offset."""
    readers: dict[str, Callable[[], Covariate]] = {}
    for coder, values in _matrices(encoder, design):
        start = 0
        for part in coder.products:
            width = len(part.names)
            places = np.flatnonzero((coder.shown >= start) & (coder.shown < start + width))
            start += width
            if len(part.factors) != 1 or len(places) < max(width, 1):
                continue
            (factor,), read = part.factors, partial(_read, part.factors[0], values, places)
            name, code = factor.expression.variables[0], factor.expression.code
            if factor.coding is None and code is None:
                readers.setdefault(name, read)
            elif (
                factor.coding is not None
                and _KEEPS_LABELS.fullmatch(code or "_0")
                and len(np.unique(factor.coding, axis=0)) == len(factor.coding)
            ):
                readers[name] = read
    sources, offset = encoder.extras.all_offsets, design.offset
    if len(sources) == 1 and offset is not None and sources[0].code is None:
        undo = np.asarray if encoder.extras.exposure is None else np.exp
        readers.setdefault(sources[0].variables[0], lambda: Covariate(undo(offset)))
    return readers


def _read(factor: Factor, values: Callable[[], Array], places: Array) -> Covariate:
    columns = values()[:, places]
    if factor.coding is None:
        return Covariate(columns[:, 0])
    # Each row is the nearest row of the coding.
    codes = (2 * columns @ factor.coding.T - (factor.coding**2).sum(axis=1)).argmax(axis=1)
    return Covariate(codes, factor.levels, True)
