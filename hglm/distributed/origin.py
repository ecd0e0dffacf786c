"""Starting values for a whole table, from a sample of its groups."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hglm._support.typing import Array
from hglm.design import Design, Matrix
from hglm.distributed.coding import Coding
from hglm.fitting.specification import check_design
from hglm.formula.basis import find_span
from hglm.likelihood.local import LocalProblem, Origin

_SAMPLE_ROWS = 100_000  # enough to start within a few standard errors of any table's estimates


def choose_sample(sizes: Array) -> list[int]:
    """Take partitions until they hold enough rows; all of them, if the table is small.

    Those of the usual size come first, since a large one may be little more than one group.
    """
    order = np.argsort(np.abs(sizes - np.median(sizes)), kind="stable")
    return sorted(order[: np.searchsorted(np.cumsum(sizes[order]), _SAMPLE_ROWS) + 1].tolist())


def find_origin(coding: Coding, design: Design) -> tuple[Origin, Array]:
    """Start where a fit of these rows would, in the coordinates of the whole table.

    Give a Weibull model's `time_shifts` too.
    """
    check_design(design, coding.family, coding.effects)
    fixed, follow_up = design.fixed, design.follow_up and replace(design.follow_up, shifts=None)
    # The cell of an interaction may be absent here.
    kept, basis, _ = find_span(fixed.values if fixed.means is None else fixed.values - fixed.means)
    means = None if fixed.means is None else fixed.means[kept]
    present = Matrix(fixed.values[:, kept], tuple(fixed.names[j] for j in kept), basis, means)
    design = replace(design, fixed=present, follow_up=follow_up)
    problem = LocalProblem(design, coding.family, coding.effects)

    to_whole = np.linalg.solve(fixed.basis, np.eye(len(fixed.names))[:, kept] @ basis)
    coefficients, dispersions = np.split(problem.start, [len(kept)])
    start = np.concatenate([to_whole @ coefficients, dispersions])
    origin = replace(problem.origin, centre=to_whole @ problem.origin.centre, start=start)
    shifts = problem.parameters.time_shifts
    return origin, to_whole @ shifts if follow_up else shifts
