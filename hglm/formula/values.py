"""Read the values of θ and v that a user gives to a model, by label where they have labels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.design import Grouping
from hglm.errors import ModelError


def read_params(params: Any, names: list[str]) -> Array:
    """Give θ in the order of `names`."""
    if isinstance(params, Mapping | pd.Series) and set(params.keys()) == set(names):
        params = [params[name] for name in names]
    return _numbers(params, len(names), f"params must hold one number for each of {names}")


def read_effects(v: Any, groupings: Sequence[Grouping]) -> Array:
    """Give v as one vector: each grouping's table, row by row."""
    sizes = {g.name: len(g.levels) * len(g.columns.names) for g in groupings}
    if isinstance(v, Mapping) and set(v) == set(sizes):
        v = np.concatenate([[], *(_in_order(v[g.name], g.levels) for g in groupings)])
    elif len(groupings) == 1 and not isinstance(v, Mapping):
        v = _in_order(v, groupings[0].levels)
    return _numbers(v, sum(sizes.values()), f"v must hold this many numbers by group: {sizes}")


def _in_order(effects: Any, levels: pd.Index) -> Array:
    is_labelled = isinstance(effects, pd.DataFrame | pd.Series) and len(effects) == len(levels)
    if is_labelled and levels.isin(effects.index).all():
        effects = effects.reindex(levels)
    return np.ravel(effects)


def _numbers(values: Any, size: int, demand: str) -> Array:
    try:
        numbers = np.array(values, float).ravel()
    except (TypeError, ValueError):
        raise ModelError(f"{demand}.") from None
    if len(numbers) != size or not np.isfinite(numbers).all():
        raise ModelError(f"{demand}; got {np.isfinite(numbers).sum()} finite values.")
    return numbers
