"""Saved results, format 1.

The names written here are the format, and must not follow a renaming in the package. θ is stored
in its working values with the frame that defines them, so starting values play no part in loading.
"""

from __future__ import annotations

import os
import sys
from collections import ChainMap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hglm._support.archive import read_archive, write_archive
from hglm._support.typing import Array
from hglm.covariance.structures import structure_from_state
from hglm.design import Design, Grouping, Matrix
from hglm.errors import HGLMError
from hglm.families import get_family
from hglm.fitting import Estimate, Integration
from hglm.fitting.findings import Finding
from hglm.formula import encoder_from_state, labels_from_state, labels_to_state
from hglm.likelihood.problem import Recipe
from hglm.model import HGLM
from hglm.results.estimates import Estimates, settled_problem

if TYPE_CHECKING:
    from hglm.results.results import HGLMResults

_KIND, _FORMAT = "results", 1

Arrays = dict[str, Array]
Record = dict[str, Any]


class Storage(Estimates):
    """Saving a fit."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a file that `hglm.load` reads, in this release or any later one.

        The file is plain arrays and JSON, and holds the rows that were fitted. It is written whole
        or not at all.

        Parameters
        ----------
        path : str or path
            Used as given; ".hglm" is the usual suffix.
        """
        model, parameters = self.model, self._problem.parameters
        encoder, learnt = model._encoder.to_state()
        arrays = _under("encoder", learnt) | {"centre": parameters.centre}
        header = {
            "formula": model.formula,
            "family": model.family.name,
            "link": model.family.link.name,
            "random_dist": model.random_dist,
            "params": {"names": list(self.params.index), "values": self._natural.tolist()},
            "unit": parameters.unit,
            "estimate": _write_estimate(self._estimate, arrays),
            "design": _write_design(self._design, arrays),
            "encoder": encoder,
        }
        write_archive(path, _KIND, _FORMAT, header, arrays)


def load(path: str | os.PathLike[str], *, context: Mapping[str, Any] | None = None) -> HGLMResults:
    """Read what `HGLMResults.save` wrote.

    Parameters
    ----------
    path : str or path
        Reading runs nothing in the file. But it holds the formula, which is code and is run by a
        prediction for new rows: predict only from files that you trust.
    context : mapping, optional
        Your own functions that the formula calls, which are not saved. The default is the
        caller's variables.

    Returns
    -------
    HGLMResults

    Raises
    ------
    HGLMError
        If the file is damaged, is not hglm's, or is in a later format.
    """
    from hglm.results.results import HGLMResults

    if context is None:
        caller = sys._getframe(1)
        context = ChainMap(dict(caller.f_locals), caller.f_globals)
    _, header, arrays = read_archive(path, _KIND, _FORMAT)
    damaged = HGLMError(f"{path} is damaged: its parts do not fit together. Save the fit again.")
    try:
        model = HGLM._from_design(
            _read_design(header["design"], arrays),
            encoder_from_state(header["encoder"], _within("encoder", arrays), context),
            get_family(header["family"], header["link"]),
            header["random_dist"],
            header["formula"],
        )
        estimate = _read_estimate(header["estimate"], arrays)
        problem = settled_problem(model, (arrays["centre"], header["unit"]), estimate)
        results = HGLMResults(model, problem, estimate)
        saved = np.array(header["params"]["values"], float)
        slack = 1e-9 * np.abs(problem.parameters.jacobian(estimate.theta)).sum(axis=1)
        is_same = np.isclose(results._natural, saved, rtol=1e-9, atol=slack, equal_nan=True).all()
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise damaged from error
    if not is_same:
        raise damaged
    return results


def _write_estimate(estimate: Estimate, arrays: Arrays) -> Record:
    recipe, integration = estimate.recipe, estimate.integration
    arrays |= {"theta": estimate.theta, "information": estimate.information}
    return {
        "loglike": estimate.loglike,
        "reml": estimate.reml,
        "converged": estimate.converged,
        "iterations": estimate.iterations,
        "recipe": {
            "method": recipe.method,
            "inner": recipe.inner,
            "outer": recipe.outer,
            "seed": recipe.seed,
            "collapse": recipe.collapse,
            "draws": recipe.draws,
            "proposal": recipe.proposal,
        },
        "integration": {
            "rule": integration.rule,
            "size": integration.size,
            "error": integration.error,
            "parameter_error": integration.parameter_error,
            "ess": integration.ess,
        },
        "findings": [
            {"kind": finding.kind, "text": finding.text, "parameters": finding.parameters}
            for finding in estimate.findings
        ],
    }


def _read_estimate(record: Record, arrays: Arrays) -> Estimate:
    recipe, integration = record["recipe"], record["integration"]
    return Estimate(
        theta=arrays["theta"],
        information=arrays["information"],
        loglike=record["loglike"],
        reml=record["reml"],
        converged=record["converged"],
        iterations=record["iterations"],
        recipe=Recipe(
            method=recipe["method"],
            inner=recipe["inner"],
            outer=recipe["outer"],
            seed=recipe["seed"],
            collapse=recipe["collapse"],
            draws=recipe["draws"],
            proposal=recipe["proposal"],
        ),
        integration=Integration(
            rule=integration["rule"],
            size=integration["size"],
            error=integration["error"],
            parameter_error=integration["parameter_error"],
            ess=integration["ess"],
        ),
        findings=tuple(
            Finding(kind=f["kind"], text=f["text"], parameters=tuple(f["parameters"]))
            for f in record["findings"]
        ),
    )


def _write_design(design: Design, arrays: Arrays) -> Record:
    vectors = {
        "response": design.response,
        "offset": design.offset,
        "var_weights": design.var_weights,
        "freq_weights": design.freq_weights,
    }
    arrays |= {name: values for name, values in vectors.items() if values is not None}
    return {
        "response_name": design.response_name,
        "fixed": _write_matrix(design.fixed, "fixed", arrays),
        "dispersion": design.dispersion and _write_matrix(design.dispersion, "dispersion", arrays),
        "groupings": [
            _write_grouping(grouping, f"group{place}", arrays)
            for place, grouping in enumerate(design.groupings)
        ],
        "index": labels_to_state(design.index),
        "n_dropped": design.n_dropped,
        "success": design.success,
        "notes": design.notes,
    }


def _read_design(record: Record, arrays: Arrays) -> Design:
    dispersion = record["dispersion"]
    return Design(
        response=arrays["response"],
        offset=arrays.get("offset"),
        var_weights=arrays.get("var_weights"),
        freq_weights=arrays.get("freq_weights"),
        response_name=record["response_name"],
        fixed=_read_matrix(record["fixed"], "fixed", arrays),
        dispersion=dispersion and _read_matrix(dispersion, "dispersion", arrays),
        groupings=tuple(
            _read_grouping(grouping, _within(f"group{place}", arrays))
            for place, grouping in enumerate(record["groupings"])
        ),
        index=labels_from_state(record["index"]),
        n_dropped=record["n_dropped"],
        success=record["success"],
        notes=tuple(record["notes"]),
    )


def _write_grouping(grouping: Grouping, prefix: str, arrays: Arrays) -> Record:
    structure, state = grouping.structure.to_state() if grouping.structure else (None, {})
    own = {"codes": grouping.codes} | _under("structure", state)
    record = {
        "name": grouping.name,
        "levels": labels_to_state(grouping.levels),
        "columns": _write_matrix(grouping.columns, "columns", own),
        "blocks": grouping.blocks,
        "structure": structure,
        "dispersion": grouping.dispersion and _write_matrix(grouping.dispersion, "dispersion", own),
    }
    arrays |= _under(prefix, own)
    return record


def _read_grouping(record: Record, arrays: Arrays) -> Grouping:
    structure, dispersion = record["structure"], record["dispersion"]
    levels, codes = labels_from_state(record["levels"]), arrays["codes"].astype(np.intp)
    if codes.min() < 0 or codes.max() >= len(levels):  # sparse products would not check
        raise IndexError("a row has no level")
    return Grouping(
        name=record["name"],
        codes=codes,
        levels=levels,
        columns=_read_matrix(record["columns"], "columns", arrays),
        blocks=tuple(record["blocks"]),
        structure=structure and structure_from_state(structure, _within("structure", arrays)),
        dispersion=dispersion and _read_matrix(dispersion, "dispersion", arrays),
    )


def _write_matrix(matrix: Matrix, prefix: str, arrays: Arrays) -> Record:
    arrays |= _under(prefix, {"values": matrix.values, "basis": matrix.basis})
    return {"names": matrix.names}


def _read_matrix(record: Record, prefix: str, arrays: Arrays) -> Matrix:
    own = _within(prefix, arrays)
    return Matrix(values=own["values"], names=tuple(record["names"]), basis=own["basis"])


def _under(prefix: str, arrays: Arrays) -> Arrays:
    return {f"{prefix}/{name}": values for name, values in arrays.items()}


def _within(prefix: str, arrays: Arrays) -> Arrays:
    prefix += "/"
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}
