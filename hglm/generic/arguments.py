"""Read and check what the user says about the parameters and the effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from hglm._support import limits
from hglm._support.typing import Array
from hglm.covariance.labelled import distinct_labels
from hglm.errors import DataError, LimitError, ModelError
from hglm.generic.densities import Layout
from hglm.generic.ranges import Ranges
from hglm.numerics.stacks import Groups


def read_data(values: Any, name: str) -> Array | None:
    """Copy numbers, and make the copy read-only so that no function can change it by mistake."""
    if values is None:
        return None
    try:
        array = np.array(values, float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must hold numbers, with none missing: {error}.") from None
    if np.isnan(array).any():
        raise DataError(
            f"{name} has {np.isnan(array).sum()} missing values. Drop their rows first."
        )
    array.flags.writeable = False
    return array


def read_parameters(start: Any, bounds: Any) -> tuple[tuple[str, ...], Ranges]:
    """Give the parameters' names and ranges."""
    if not isinstance(start, Mapping | pd.Series) or not len(start):
        raise ModelError('start must name each parameter with a first guess, as in {"theta": 1.0}.')
    names, bounds = tuple(map(str, start.keys())), {} if bounds is None else bounds
    if not isinstance(bounds, Mapping) or not set(bounds) <= set(names):
        raise ModelError(f"bounds must be a dict from some of {list(names)} to pairs (low, high).")
    return names, Ranges.of([bounds.get(name) for name in names], names)


def read_values(params: Any, names: Sequence[str], ranges: Ranges) -> Array:
    """Put values of θ in order, and refuse any outside its bounds."""
    if isinstance(params, Mapping | pd.Series) and set(map(str, params.keys())) == set(names):
        params = [{str(key): value for key, value in params.items()}[name] for name in names]
    elif isinstance(params, pd.Series) and not isinstance(params.index, pd.RangeIndex):
        params = None
    values = _numbers(params, len(names), f"Give one number for each of {list(names)}.")
    for place in np.flatnonzero(~ranges.contains(values)).tolist():
        raise ModelError(
            f"{names[place]} must lie strictly between {ranges.low[place]:g} and "
            f"{ranges.high[place]:g}; got {values[place]:g}."
        )
    return values


def read_layout(blocks: Any, groups: Any, terms: Any, support: Any) -> tuple[Layout, Groups | None]:
    """Give the layout of the effects, and the block of each row if there are `groups`."""
    rows, name = None, "v"
    if groups is not None:
        if blocks is not None or np.ndim(groups) != 1:
            raise ModelError("Give either groups, with one label for each row, or blocks.")
        codes, blocks = pd.factorize(pd.Series(groups), sort=True)
        if (codes < 0).any():
            raise DataError("Some of the groups are missing. Drop their rows first.")
        rows, name = Groups(codes, len(blocks)), str(getattr(groups, "name", None) or name)
    levels, columns = _labels(blocks, "blocks"), _labels(terms, "terms")
    if len(columns) > limits.RANDOM_COLUMNS:
        raise LimitError(
            f"A block may hold {limits.RANDOM_COLUMNS} effects, not {len(columns):,}. Give "
            "independent effects as blocks or groups."
        )
    names = ("v",) if terms is None else tuple(map(str, columns))
    if isinstance(support, Mapping) and not set(support) <= set(names):
        raise ModelError(f"support must be a pair, or a dict from some of {list(names)} to pairs.")
    pairs = [support.get(term) if isinstance(support, Mapping) else support for term in names]
    shape = (len(levels),) * (blocks is not None) + (len(names),) * (terms is not None)
    return Layout(name, levels, names, shape, Ranges.of(pairs, ["the effects"] * len(names))), rows


def read_effects(v: Any, layout: Layout) -> Array:
    """Give effects as (blocks, terms), from a dict like `random_effects` or from numbers."""
    if isinstance(v, Mapping) and set(v) == {layout.name}:
        v = v[layout.name]
    if isinstance(v, pd.DataFrame | pd.Series) and set(v.index) == set(layout.levels):
        v = v.loc[layout.levels]
    size = int(np.prod(layout.size))
    return _numbers(v, size, f"v must hold {size:,} finite numbers.").reshape(layout.size)


def _labels(given: Any, what: str) -> pd.Index:
    given = 1 if given is None else given
    labels = (
        pd.RangeIndex(int(given)) if isinstance(given, Integral) else distinct_labels(given, what)
    )
    if not len(labels):
        raise ModelError(f"{what} must be a positive number or a list of labels; got {given!r}.")
    return labels


def _numbers(given: Any, size: int, demand: str) -> Array:
    try:
        values = np.array(given, float).ravel()
    except (TypeError, ValueError):
        raise ModelError(demand) from None
    if values.size != size or not np.isfinite(values).all():
        raise ModelError(demand)
    return values
