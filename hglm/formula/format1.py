"""Convert the saved encoder of format 1 to version 2 of its schema: JSON in, JSON out.

Format 1 wrote each object as `{"record": [class, fields]}`, under the names that the first release
had in Python. The arrays beside the JSON need no change.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

# For each record, the fields that version 2 names differently.
_RENAMED = {
    "Block": {"what": "argument", "named": "by_name"},
    "Clock": {"day": "day_of_month", "zone": "time_zone"},
    "Encoder": {"outcome": "response", "extras": "offsets_and_weights", "layout": "array_model"},
    "Expression": {"variables": "columns", "code": "python", "numeric": "numeric_columns"},
    "Extras": {"offsets": "formula_offsets"},
    "Factor": {"coding": "contrasts"},
    "GroupCoder": {
        "labeller": "key",
        "labels": "levels",
        "columns": "effects",
        "blocks": "block_sizes",
        "series": "ar1",
        "linked": "has_random_cov",
    },
    "Labeller": {"group": "expressions", "parts": "levels"},
    "Layout": {"slopes": "exog_re"},
    "ResponseCoder": {"parts": "expressions", "binary": "binomial"},
}
_ADDED: dict[str, dict[str, Any]] = {
    "Clock": {"levels": None},
    "Encoder": {"follow_up": None, "covariates": {}},
    "GroupCoder": {"predictor": None, "spline": None, "coordinates": []},
    "MatrixCoder": {"hides_intercept": False},
}


def convert(state: Mapping[str, Any]) -> dict[str, Any]:
    """The same encoder in version 2."""
    encoder = _untagged(state["encoder"])
    scope = encoder.pop("scope") | {"constants": state["constants"], "modules": state["modules"]}
    encoder["predictors"] = {"scale": scale} if (scale := encoder.pop("dispersion")) else {}
    return {"version": 2, **encoder, **scope, "fitted_rows": None, "dtypes": {}}


def _untagged(data: Any) -> Any:
    """Version 2 knows each field's type, and so does without the tags."""
    match data:
        case {"record": ["Scope", fields]}:
            return {
                "user_names": _untagged(fields["borrowed"]),
                "not_rowwise": fields["whole_table"],
                "transforms": {
                    expression: {str(call): _transform(learnt) for call, learnt in calls["dict"]}
                    for expression, calls in fields["memory"]["dict"]
                },
            }
        case {"record": [kind, fields]}:
            names = _RENAMED.get(kind, {})
            record = {names.get(name, name): _untagged(value) for name, value in fields.items()}
            return record | _ADDED.get(kind, {})
        case {"tuple": items}:
            return list(map(_untagged, items))
        case {"dict": pairs}:
            return {key: _untagged(value) for key, value in pairs}
        case {"array": body} | {"labels": body}:
            return body
    return data


def _transform(learnt: Any) -> Any:
    """`cut(labels=FALSE)` gave a factor in format 1, and gives numbers in later fits."""
    match learnt:
        case {"dict": [["breaks", _] as breaks]}:
            return {"dict": [breaks, ["numbered", False]]}
    return learnt
