"""Labels and learnt values as JSON data and plain arrays, so that storage needs no pickle."""

from __future__ import annotations

import datetime
import math
import uuid
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.errors import DataError
from hglm.formula.labels import as_index, zone_name

# name: (type, to text, from text)
_AS_TEXT: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "float": (float, str, float),  # JSON has no NaN or infinity
    "decimal": (Decimal, str, Decimal),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "time": (datetime.time, str, datetime.time.fromisoformat),
}
_AS_INDEX = (datetime.datetime, datetime.timedelta, pd.Period, pd.Interval)


def pack(value: Any, arrays: dict[str, Array] | None = None) -> Any:
    """A value as JSON data. Its arrays go into `arrays`, under the names that the data gives."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Index([value])[0]
    elif isinstance(value, np.generic):
        value = value.item()
    if value is None or type(value) in (bool, int, str):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    if value is pd.NA:
        return {"missing": None}
    if value is pd.NaT or isinstance(value, _AS_INDEX):
        return {"label": labels_to_state(pd.Index([value]))}
    for tag, (kind, spell, _) in _AS_TEXT.items():
        if isinstance(value, kind):
            return {tag: spell(value)}
    if isinstance(value, list):
        return [pack(item, arrays) for item in value]
    if isinstance(value, tuple | range):
        return {"tuple": pack(list(value), arrays)}
    if isinstance(value, Mapping):
        return {"dict": [[pack(key), pack(item, arrays)] for key, item in value.items()]}
    if isinstance(value, pd.Index):
        return {"labels": labels_to_state(value)}
    if isinstance(value, pd.Series):
        return {"series": pack([value.to_numpy(), value.index], arrays)}
    if isinstance(value, np.ndarray) and arrays is not None:
        if value.dtype.hasobject:
            return {"objects": pack(value.tolist())}
        arrays[name := f"array{len(arrays)}"] = value
        return {"array": name}
    raise DataError(
        f"Cannot store {value!r:.60}, a {type(value).__name__}. Use labels that are text, numbers "
        "or dates."
    )


def unpack(data: Any, arrays: Mapping[str, Array]) -> Any:
    """The value that `pack` described."""
    if isinstance(data, list):
        return [unpack(item, arrays) for item in data]
    if not isinstance(data, dict):
        return data
    ((tag, body),) = data.items()
    if tag in _AS_TEXT:
        return _AS_TEXT[tag][2](body)
    readers: dict[str, Callable[[], Any]] = {
        "missing": lambda: pd.NA,
        "label": lambda: labels_from_state(body)[0],
        "labels": lambda: labels_from_state(body),
        "tuple": lambda: tuple(unpack(body, arrays)),
        "dict": lambda: dict(unpack(body, arrays)),
        "series": lambda: pd.Series(*unpack(body, arrays)),
        "objects": lambda: np.array(unpack(body, arrays), dtype=object),
        "array": lambda: arrays[body],
    }
    return readers[tag]()


def labels_to_state(index: pd.Index) -> dict[str, Any]:
    """Describe an index as data that JSON can hold.

    Parameters
    ----------
    index : pandas.Index
        Of any dtype; a MultiIndex too.

    Returns
    -------
    dict
        `labels_from_state` rebuilds the labels, their dtype and their names from it.
    """
    state: dict[str, Any]
    if isinstance(index, pd.MultiIndex):
        levels, codes = list(map(labels_to_state, index.levels)), [c.tolist() for c in index.codes]
        state = {"kind": "multi", "levels": levels, "codes": codes}
    elif isinstance(index, pd.RangeIndex):
        state = {"kind": "range", "range": [int(index.start), int(index.stop), int(index.step)]}
    elif isinstance(index, pd.CategoricalIndex):
        state = {"kind": "categories", "levels": labels_to_state(index.categories)}
        state |= {"codes": index.codes.tolist(), "ordered": bool(index.ordered)}
    elif isinstance(index, pd.IntervalIndex):
        ends = [labels_to_state(index.left), labels_to_state(index.right)]
        state = {"kind": "intervals", "ends": ends, "closed": index.closed}
    elif isinstance(index, pd.PeriodIndex):
        state = {"kind": "periods", "ticks": index.asi8.tolist(), "frequency": index.freqstr}
    elif isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        zone = getattr(index, "tz", None)
        state = {"kind": "times", "dtype": f"{index.dtype.kind}8[{index.unit}]"}
        state |= {"ticks": index.asi8.tolist(), "zone": zone and zone_name(zone)}
    else:
        values = index.tolist()
        plain = index.inferred_type in ("integer", "string") and not index.hasnans
        plain = plain and set(map(type, values)) <= {int, str}
        # Arrow's dtypes become objects, so that the file opens where pyarrow is not installed.
        dtype = "object" if isinstance(index.dtype, pd.ArrowDtype) else str(index.dtype)
        state = {"kind": "values", "dtype": dtype, "values": values if plain else pack(values)}
    return {**state, "names": pack(list(index.names))}


def labels_from_state(state: Mapping[str, Any]) -> pd.Index:
    """Rebuild an index.

    Parameters
    ----------
    state : dict
        From `labels_to_state`.

    Returns
    -------
    pandas.Index
    """
    kind = state["kind"]
    if kind == "multi":
        index = pd.MultiIndex(list(map(labels_from_state, state["levels"])), state["codes"])
    elif kind == "range":
        index = pd.RangeIndex(*state["range"])
    elif kind == "categories":
        levels = labels_from_state(state["levels"])
        index = pd.Index(pd.Categorical.from_codes(state["codes"], levels, state["ordered"]))
    elif kind == "intervals":
        left, right = map(labels_from_state, state["ends"])
        index = pd.IntervalIndex.from_arrays(left, right, closed=state["closed"])
    elif kind == "periods":
        index = pd.PeriodIndex.from_ordinals(state["ticks"], freq=state["frequency"])
    elif kind == "times":
        index = pd.Index(np.array(state["ticks"], dtype=np.int64).view(state["dtype"]))
        if state["zone"]:
            index = index.tz_localize("UTC").tz_convert(state["zone"])
    else:
        values = unpack(state["values"], {})
        if state["dtype"] == "str":  # pandas 2 has no such dtype, and would spell NaN out
            index = as_index(values)
        else:
            index = pd.Index(values, dtype=state["dtype"], tupleize_cols=False)
    return index.set_names(unpack(state["names"], {}))
