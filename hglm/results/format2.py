"""Saved results, format 2.

The names written here are the format, and must not follow a renaming in the package. θ is stored in
the user's units, and its information along stated directions, so no working value is in a file.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hglm._support.archive import write_archive
from hglm._support.typing import Array
from hglm.covariance.structures import structure_from_state
from hglm.design import Design, FollowUp, Grouping, Matrix, Visits
from hglm.design.parameters import ModelParameters, Parameters
from hglm.errors import HGLMError
from hglm.families import Response, get_family
from hglm.families.lookup import FAMILIES, with_settings
from hglm.fitting import Estimate, Integration
from hglm.fitting.findings import Finding
from hglm.fitting.specification import column_effects, with_levels
from hglm.formula import Encoder, encoder_from_state, labels_from_state, labels_to_state
from hglm.likelihood.local import Origin
from hglm.likelihood.problem import Counts, Recipe
from hglm.likelihood.saved import NormalApproximation
from hglm.results.backend import MemoryBackend, SavedBackend
from hglm.results.estimates import DesignEstimates

KIND, VERSION = "results", 2
_SAME_DIRECTIONS = 1e-9  # those of a file are then the working axes, but for rounding

# The names in a file of what is stored as it stands. Each is also the attribute that holds it.
_ESTIMATE = "loglike", "reml", "converged", "iterations"
_RECIPE = "method", "inner", "outer", "seed", "collapse", "draws", "proposal"
_LATER_RECIPE = "ep_nodes", "is_nested"  # which older files lack
_INTEGRATION = "rule", "size", "error", "parameter_error", "ess"
_FINDING = "kind", "text", "parameters"
_COUNTS = "n_rows", "n_observations", "n_events", "n_subjects", "n_trials"
_FIGURES = "scale", "df_model"

Arrays = dict[str, Array]
Record = dict[str, Any]


class UnknownFamilyError(HGLMError):
    """The file is of a family that the user wrote, and has not given."""


class Storage(DesignEstimates):
    """Saving a fit."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a file that `hglm.load` reads, in this release or any later one.

        The file is plain arrays and JSON, and holds the rows that were fitted. It is written whole
        or not at all. For a Dask fit of over 200,000 rows it holds the effects and only a few rows,
        which is enough to summarise the fit and to predict, with Wald intervals.

        Parameters
        ----------
        path : str or path
            Used as given; ".hglm" is the usual suffix.
        """
        model = self._portable_model()
        backend = model._backend
        encoder, learnt = backend.encoder.to_state()
        arrays = _under("encoder", learnt)
        header = {
            "formula": model.formula,
            "family": model.family.name,
            "link": model.family.link.name,
            "family_settings": model.family.settings,
            "random_dist": model.random_dist,
            "params": {"names": list(self.params.index), "values": self._natural.tolist()},
            "estimate": _write_estimate(self._estimate, self._fit.parameters, arrays),
            "design": _write_design(backend.outline, arrays),
            "encoder": encoder,
        }
        if isinstance(backend, SavedBackend):
            header["without_rows"] = _write_without_rows(backend, arrays)
        write_archive(path, KIND, VERSION, header, arrays)


def read_backend(header: Record, arrays: Arrays, context: Mapping[str, Any]) -> MemoryBackend:
    """Give the fitted table, with its family and what codes new rows."""
    family = with_settings(_named_family(header, context), **header["family_settings"])
    encoder = encoder_from_state(header["encoder"], within("encoder", arrays), context)
    design = _read_design(header["design"], arrays)
    if "without_rows" in header:
        return _read_without_rows(header, arrays, design, encoder, family)
    return MemoryBackend.of(design, encoder, family, header["random_dist"])


def _named_family(header: Record, context: Mapping[str, Any]) -> Response:
    """Find the family among ours, or else among the user's objects and classes."""
    name = header["family"]
    if name in FAMILIES:
        return get_family(name, header["link"])
    objects = [
        x for x in context.values() if isinstance(x, Response) and x.link.name == header["link"]
    ]
    classes = [x for x in context.values() if isinstance(x, type) and issubclass(x, Response)]
    for family in (*objects, *classes):
        if getattr(family, "name", None) == name:
            return get_family(family, header["link"])
    raise UnknownFamilyError(
        f"The fit is of the family {name!r}, which is not one of hglm's. Define it before you "
        'load the fit, or pass it as context={"family": ...}.'
    )


def _write_without_rows(backend: SavedBackend, arrays: Arrays) -> Record:
    """The standardised effects' slopes are along the directions of the estimate's information."""
    effects = backend.approximation
    stored = {
        "modes": effects.modes,
        "slopes": effects.slopes,
        "precision_diagonal": effects.diagonal,
        "precision_rows": effects.rows,
        "precision_columns": effects.cols,
        "precision_entries": effects.entries,
    }
    arrays |= _under("effects", stored)
    return {
        "typical_coefficients": backend.origin.centre.tolist(),
        "typical_variation": backend.origin.unit,
        **_attributes(backend.counts, _COUNTS),
        **_entries(backend.figures, _FIGURES),
    }


def _read_without_rows(
    header: Record, arrays: Arrays, design: Design, encoder: Encoder, family: Response
) -> SavedBackend:
    """Give the back end of a fit whose design holds only a few of its rows."""
    record, stored = header["without_rows"], within("effects", arrays)
    family = with_levels(family, encoder)
    origin = Origin(np.array(record["typical_coefficients"], float), record["typical_variation"])
    parameters = ModelParameters(design, family, origin.centre, origin.unit)
    n_levels = np.array([len(grouping.levels) for grouping in design.groupings], int)
    size = sum(len(g.levels) * len(g.columns.names) for g in design.groupings)
    rows, cols = (stored[f"precision_{name}"].astype(np.intp) for name in ("rows", "columns"))
    places = np.r_[rows, cols]
    if len(stored["modes"]) != size or not np.all((places >= 0) & (places < size)):
        raise IndexError("the effects are not those of the levels")
    slopes = stored["slopes"] @ np.linalg.inv(_read_position(arrays, parameters)[1])
    diagonal, entries = stored["precision_diagonal"], stored["precision_entries"]
    effects = NormalApproximation(stored["modes"], slopes, diagonal, rows, cols, entries)
    counts = Counts(n_levels=n_levels, n_seen=n_levels, **_entries(record, _COUNTS))
    given = design, encoder, family, column_effects(design, header["random_dist"])
    return SavedBackend(*given, origin, counts, effects, _entries(record, _FIGURES))


def _write_estimate(estimate: Estimate, parameters: Parameters, arrays: Arrays) -> Record:
    axes = np.eye(parameters.size)
    parts = [b.to_stored(estimate.theta[s, None], axes[s]) for b, s in parameters.spans.items()]
    values, directions = map(np.concatenate, zip(*parts, strict=True))
    stored = {"values": values[:, 0], "directions": directions, "information": estimate.information}
    arrays |= _under("estimate", stored)
    return {
        **_attributes(estimate, _ESTIMATE),
        "recipe": _attributes(estimate.recipe, _RECIPE + _LATER_RECIPE),
        "integration": _attributes(estimate.integration, _INTEGRATION),
        "findings": [_attributes(finding, _FINDING) for finding in estimate.findings],
    }


def read_estimate(record: Record, arrays: Arrays, parameters: Parameters) -> Estimate:
    """Give the estimate in the working values of these parameters."""
    theta, directions = _read_position(arrays, parameters)
    information = arrays["estimate/information"]
    if not np.allclose(directions, np.eye(len(theta)), rtol=0, atol=_SAME_DIRECTIONS):
        inverse = np.linalg.inv(directions)
        information = inverse.T @ information @ inverse
    later = {name: x for name, x in record["recipe"].items() if name in _LATER_RECIPE}
    return Estimate(
        theta=theta[:, 0],
        information=information,
        **_entries(record, _ESTIMATE),
        recipe=Recipe(**_entries(record["recipe"], _RECIPE), **later).anchored_at(theta[:, 0]),
        integration=Integration(**_entries(record["integration"], _INTEGRATION)),
        findings=tuple(
            Finding(kind=f["kind"], text=f["text"], parameters=tuple(f["parameters"]))
            for f in record["findings"]
        ),
    )


def _read_position(arrays: Arrays, parameters: Parameters) -> tuple[Array, Array]:
    """Give the estimate and the stored directions, in working values."""
    stored = within("estimate", arrays)
    ends = np.cumsum([block.n_stored for block in parameters.spans])[:-1]
    pieces = np.split(stored["values"][:, None], ends), np.split(stored["directions"], ends)
    parts = [b.from_stored(*piece) for b, *piece in zip(parameters.spans, *pieces, strict=True)]
    theta, directions = map(np.concatenate, zip(*parts, strict=True))
    return theta, directions


def _write_design(design: Design, arrays: Arrays) -> Record:
    arrays |= _present(design, ("response", "offset", "var_weights", "freq_weights"))
    return {
        "response_name": design.response_name,
        "fixed": _write_matrix(design.fixed, "fixed", arrays),
        "predictors": {
            name: _write_matrix(matrix, f"predictors/{name}", arrays)
            for name, matrix in design.predictors.items()
        },
        "groupings": [
            _write_grouping(grouping, f"group{place}", arrays)
            for place, grouping in enumerate(design.groupings)
        ],
        "index": labels_to_state(design.index),
        "n_dropped": design.n_dropped,
        "success": design.success,
        "notes": design.notes,
        "follow_up": design.follow_up and _write_follow_up(design.follow_up, arrays),
        "visits": design.visits and _write_visits(design.visits, arrays),
    }


def _read_design(record: Record, arrays: Arrays) -> Design:
    return Design(
        response=arrays["response"],
        offset=arrays.get("offset"),
        var_weights=arrays.get("var_weights"),
        freq_weights=arrays.get("freq_weights"),
        response_name=record["response_name"],
        fixed=_read_matrix(record["fixed"], "fixed", arrays),
        predictors={
            name: _read_matrix(matrix, f"predictors/{name}", arrays)
            for name, matrix in record["predictors"].items()
        },
        groupings=tuple(
            _read_grouping(grouping, within(f"group{place}", arrays))
            for place, grouping in enumerate(record["groupings"])
        ),
        index=labels_from_state(record["index"]),
        n_dropped=record["n_dropped"],
        success=record["success"],
        notes=tuple(record["notes"]),
        follow_up=_read_follow_up(record.get("follow_up"), within("follow_up", arrays)),
        visits=_read_visits(record.get("visits"), within("visits", arrays)),
    )


def _write_visits(visits: Visits, arrays: Arrays) -> Record:
    arrays |= _under("visits", _attributes(visits, ("subjects", "codes")))
    names = _attributes(visits, ("structure", "name", "text"))
    return names | {"levels": labels_to_state(visits.levels)}


def _read_visits(record: Record | None, arrays: Arrays) -> Visits | None:
    if record is None:
        return None
    levels = labels_from_state(record["levels"])
    subjects, codes = (arrays[name].astype(np.intp) for name in ("subjects", "codes"))
    if codes.min() < 0 or codes.max() >= len(levels) or subjects.max() >= len(subjects):
        raise IndexError("a row has no visit")
    return Visits(record["structure"], record["name"], record["text"], subjects, codes, levels)


def _write_follow_up(follow_up: FollowUp, arrays: Arrays) -> Record:
    arrays |= _under("follow_up", _present(follow_up, ("start", "stop", "strata", "shifts")))
    levels = None if follow_up.levels is None else labels_to_state(follow_up.levels)
    return {"levels": levels, "typical_time": follow_up.unit}


def _read_follow_up(record: Record | None, arrays: Arrays) -> FollowUp | None:
    if record is None:
        return None
    levels = None if record["levels"] is None else labels_from_state(record["levels"])
    start, stop, strata = arrays.get("start"), arrays["stop"], arrays["strata"].astype(np.intp)
    follow_up = FollowUp(start, stop, strata, levels, record["typical_time"], arrays.get("shifts"))
    if strata.min() < 0 or strata.max() >= follow_up.n_strata:
        raise IndexError("a row has no stratum")
    return follow_up


def _write_grouping(grouping: Grouping, prefix: str, arrays: Arrays) -> Record:
    structure, state = grouping.structure.to_state() if grouping.structure else (None, {})
    part = {"codes": grouping.codes} | _under("structure", state)
    if grouping.is_smooth and grouping.memberships:
        part["spline"] = grouping.memberships[1]
    record = {
        "name": grouping.name,
        "levels": labels_to_state(grouping.levels),
        "columns": _write_matrix(grouping.columns, "columns", part),
        "blocks": grouping.blocks,
        "predictor": grouping.predictor,
        "structure": structure,
        "dispersion": grouping.dispersion
        and _write_matrix(grouping.dispersion, "dispersion", part),
    }
    arrays |= _under(prefix, part)
    return record


def _read_grouping(record: Record, arrays: Arrays) -> Grouping:
    structure, dispersion = record["structure"], record["dispersion"]
    levels, codes = labels_from_state(record["levels"]), arrays["codes"].astype(np.intp)
    if codes.min() < 0 or codes.max() >= len(levels):  # sparse products would not check
        raise IndexError("a row has no level")
    spline, places = arrays.get("spline"), np.arange(len(levels))
    return Grouping(
        memberships=None if spline is None else (np.broadcast_to(places, spline.shape), spline),
        is_smooth=spline is not None,
        name=record["name"],
        codes=codes,
        levels=levels,
        columns=_read_matrix(record["columns"], "columns", arrays),
        blocks=tuple(record["blocks"]),
        predictor=record["predictor"],
        structure=structure and structure_from_state(structure, within("structure", arrays)),
        dispersion=dispersion and _read_matrix(dispersion, "dispersion", arrays),
    )


def _write_matrix(matrix: Matrix, prefix: str, arrays: Arrays) -> Record:
    arrays |= _under(prefix, _present(matrix, ("values", "basis", "means")))
    return {"names": matrix.names}


def _read_matrix(record: Record, prefix: str, arrays: Arrays) -> Matrix:
    part = within(prefix, arrays)
    return Matrix(part["values"], tuple(record["names"]), part["basis"], part.get("means"))


def _attributes(value: object, names: Iterable[str]) -> Record:
    return {name: getattr(value, name) for name in names}


def _present(value: object, names: Iterable[str]) -> Arrays:
    return {name: x for name, x in _attributes(value, names).items() if x is not None}


def _entries(record: Mapping[str, Any], names: Iterable[str]) -> Record:
    return {name: record[name] for name in names}


def _under(prefix: str, arrays: Arrays) -> Arrays:
    return {f"{prefix}/{name}": values for name, values in arrays.items()}


def within(prefix: str, arrays: Arrays) -> Arrays:
    """Select the arrays in one folder of the names."""
    prefix += "/"
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}
