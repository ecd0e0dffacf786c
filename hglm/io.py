"""Reading saved results."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from hglm._support.archive import read_archive
from hglm._support.caller import caller_variables
from hglm.errors import HGLMError
from hglm.inference.fit import DesignFit
from hglm.model import HGLM
from hglm.results import HGLMResults, format1, format2

_SAME_PARAMETERS = 1e-9  # relative: what a file's two records of θ may differ by, from rounding


def load(path: str | os.PathLike[str], *, context: Mapping[str, Any] | None = None) -> HGLMResults:
    """Read what `HGLMResults.save` wrote.

    Parameters
    ----------
    path : str or path
        Reading runs nothing in the file. But it holds the formula, which is code and is run by a
        prediction for new rows: predict only from files that you trust.
    context : mapping, optional
        Your own functions that the formula calls, and your own family, which are not saved. The
        default is the caller's variables.

    Returns
    -------
    HGLMResults

    Raises
    ------
    HGLMError
        If the file is damaged, is not hglm's, or is in a later format.
    """
    if context is None:
        context = caller_variables()
    version, header, arrays = read_archive(path, format2.KIND, format2.VERSION)
    damaged = HGLMError(f"{path} is damaged: its parts do not fit together. Save the fit again.")
    try:
        if version == 1:
            header, arrays = format1.convert(header, arrays)
        model = HGLM._on(format2.read_backend(header, arrays, context), header["formula"])
        problem = model._backend.problem.fresh()
        estimate = format2.read_estimate(header["estimate"], arrays, problem.parameters)
        problem.settle(estimate.theta)
        results = HGLMResults(model, DesignFit(problem, estimate))
        saved = np.array(header["params"]["values"], float)
        slack = _SAME_PARAMETERS * np.abs(problem.parameters.jacobian(estimate.theta)).sum(axis=1)
        is_same = np.isclose(results.params, saved, _SAME_PARAMETERS, slack, equal_nan=True).all()
    except format2.UnknownFamilyError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise damaged from error
    if not is_same:
        raise damaged
    results._natural = saved  # to the last digit
    return results
