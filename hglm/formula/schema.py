"""The saved encoder: JSON whose names are fixed here, whatever the classes call their fields.

Each record below reads `name_in_the_file=("attribute", kind)`. When an attribute is renamed, only
the text in quotes changes. A field that a file lacks takes its default, so one can be added. Any
other change makes a new version, which needs a converter.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from hglm._support.typing import Array
from hglm.errors import HGLMError
from hglm.formula import format1
from hglm.formula.columns import Covariate
from hglm.formula.evaluate import Scope
from hglm.formula.expressions import Expression
from hglm.formula.groups import GroupCoder
from hglm.formula.layout import ArrayColumns, Layout
from hglm.formula.levels import Labeller
from hglm.formula.matrix import Factor, MatrixCoder, Product
from hglm.formula.response import ResponseCoder
from hglm.formula.sample import Extras
from hglm.formula.smooths import Spline
from hglm.formula.state import labels_from_state, labels_to_state, pack, unpack
from hglm.formula.survival import FollowUpCoder
from hglm.formula.times import Clock, TimeSeries

VERSION = 2


class _Kind(NamedTuple):
    """How a value is written and read. Both functions also take the arrays beside the JSON."""

    write: Callable[[Any, Any], Any]
    read: Callable[[Any, Any], Any]


def _list_of(kind: _Kind) -> _Kind:
    return _Kind(
        lambda values, arrays: [kind.write(value, arrays) for value in values],
        lambda data, arrays: tuple(kind.read(item, arrays) for item in data),
    )


def _map_of(kind: _Kind, key: type = str) -> _Kind:
    return _Kind(
        lambda values, arrays: {str(k): kind.write(value, arrays) for k, value in values.items()},
        lambda data, arrays: {key(k): kind.read(item, arrays) for k, item in data.items()},
    )


def _record(build: Callable[..., Any], /, **fields: tuple[str, _Kind]) -> _Kind:
    def write(record: Any, arrays: Any) -> dict[str, Any]:
        return {
            name: None if (value := getattr(record, field)) is None else kind.write(value, arrays)
            for name, (field, kind) in fields.items()
        }

    def read(data: Any, arrays: Any) -> Any:
        values = {
            field: None if data[name] is None else kind.read(data[name], arrays)
            for name, (field, kind) in fields.items()
            if name in data
        }
        return build(**values)

    return _Kind(write, read)


_JSON = _Kind(lambda value, _: value, lambda data, _: data)
_LIST = _list_of(_JSON)
_VALUE = _Kind(pack, unpack)
_ARRAY = _Kind(lambda values, arrays: pack(values, arrays)["array"], lambda k, arrays: arrays[k])
_LABELS = _Kind(lambda index, _: labels_to_state(index), lambda data, _: labels_from_state(data))

_EXPRESSION = _record(
    Expression,
    name=("name", _JSON),
    columns=("variables", _LIST),
    python=("code", _JSON),
    numeric_columns=("numeric", _LIST),
)
_EXPRESSIONS = _list_of(_EXPRESSION)
_FACTOR = _record(
    Factor,
    expression=("expression", _EXPRESSION),
    names=("names", _LIST),
    levels=("levels", _LABELS),
    contrasts=("coding", _ARRAY),
)
_PRODUCT = _record(Product, term=("term", _JSON), factors=("factors", _list_of(_FACTOR)))
_MATRIX = _record(
    MatrixCoder,
    products=("products", _list_of(_PRODUCT)),
    kept=("kept", _ARRAY),
    basis=("basis", _ARRAY),
    aliases=("aliases", _ARRAY),
    hides_intercept=("hides_intercept", _JSON),
)
_RESPONSE = _record(
    ResponseCoder,
    name=("name", _JSON),
    expressions=("parts", _EXPRESSIONS),
    binomial=("binary", _JSON),
    levels=("levels", _LABELS),
)
_CLOCK = _record(
    Clock,
    unit=("unit", _JSON),
    origin=("origin", _JSON),
    step=("step", _JSON),
    day_of_month=("day", _JSON),
    time_zone=("zone", _JSON),
    levels=("levels", _LABELS),
)
_AR1 = _record(
    TimeSeries,
    time=("time", _EXPRESSION),
    clock=("clock", _CLOCK),
    series=("series", _ARRAY),
    steps=("steps", _ARRAY),
)
_SPLINE = _record(
    Spline,
    x=("x", _EXPRESSION),
    line=("line", _JSON),
    centre=("centre", _JSON),
    knots=("knots", _ARRAY),
    values=("values", _ARRAY),
    by=("by", _EXPRESSION),
    level=("level", _LABELS),
)
_KEY = _record(Labeller, expressions=("group", _EXPRESSIONS), levels=("parts", _list_of(_LABELS)))
_GROUP = _record(
    GroupCoder,
    name=("name", _JSON),
    key=("labeller", _KEY),
    levels=("labels", _LABELS),
    effects=("columns", _MATRIX),
    block_sizes=("blocks", _LIST),
    ar1=("series", _AR1),
    has_random_cov=("linked", _JSON),
    dispersion=("dispersion", _MATRIX),
    predictor=("predictor", _JSON),
    spline=("spline", _SPLINE),
    coordinates=("coordinates", _EXPRESSIONS),
)
_FOLLOW_UP = _record(
    FollowUpCoder,
    times=("times", _EXPRESSIONS),
    strata=("labeller", _KEY),
    levels=("levels", _LABELS),
    typical_time=("unit", _JSON),
)
_OFFSETS_AND_WEIGHTS = _record(
    Extras,
    formula_offsets=("offsets", _EXPRESSIONS),
    offset=("offset", _EXPRESSION),
    exposure=("exposure", _EXPRESSION),
    var_weights=("var_weights", _EXPRESSION),
    freq_weights=("freq_weights", _EXPRESSION),
)
_SCOPE = _record(
    Scope,
    user_names=("borrowed", _LIST),
    constants=("context", _map_of(_VALUE)),
    modules=("modules", _map_of(_JSON)),
    transforms=("memory", _map_of(_map_of(_VALUE, key=int))),
    not_rowwise=("not_rowwise", _LIST),
    dtypes=("dtypes", _map_of(_LABELS)),
)
_ARRAY_COLUMNS = _record(
    ArrayColumns, argument=("what", _JSON), names=("names", _LIST), by_name=("named", _JSON)
)
_ARRAYS = _record(
    Layout,
    exog=("exog", _ARRAY_COLUMNS),
    groups=("groups", _LIST),
    exog_re=("slopes", _map_of(_ARRAY_COLUMNS)),
    terms=("terms", _map_of(_LIST)),
)
_COVARIATE = _record(
    Covariate, values=("values", _ARRAY), levels=("levels", _LABELS), is_factor=("is_factor", _JSON)
)
_ENCODER = _record(
    dict,
    response=("outcome", _RESPONSE),
    fixed=("fixed", _MATRIX),
    groups=("groups", _list_of(_GROUP)),
    predictors=("predictors", _map_of(_MATRIX)),
    offsets_and_weights=("extras", _OFFSETS_AND_WEIGHTS),
    missing=("missing", _JSON),
    array_model=("layout", _ARRAYS),
    fitted_rows=("used", _ARRAY),
    follow_up=("follow_up", _FOLLOW_UP),
    covariates=("covariates", _map_of(_COVARIATE)),
)


def write_encoder(encoder: Any) -> tuple[dict[str, Any], dict[str, Array]]:
    """An encoder as JSON data, and the arrays that the data names."""
    arrays: dict[str, Array] = {}
    state = _ENCODER.write(encoder, arrays) | _SCOPE.write(encoder.scope, arrays)
    return {"version": VERSION, **state}, arrays


def read_encoder(state: Mapping[str, Any], arrays: Mapping[str, Array]) -> dict[str, Any]:
    """An encoder's fields, from the data of this version or an earlier one."""
    if "version" not in state:
        state = format1.convert(state)
    if state["version"] != VERSION:
        raise HGLMError(
            f"The saved formula is in version {state['version']!r}, and this release reads up to "
            f"version {VERSION}. Upgrade hglm."
        )
    return dict(_ENCODER.read(state, arrays), scope=_SCOPE.read(state, arrays))
