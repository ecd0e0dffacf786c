"""Refuse a survival model that its times cannot determine."""

from __future__ import annotations

import numpy as np

from hglm._support import limits
from hglm.design import Design
from hglm.errors import DataError, LimitError, ModelError
from hglm.families import Response
from hglm.likelihood.hazards import BreslowHazard
from hglm.numerics.risk_sets import SAME_TIME

_NO_VARIATION = 1e-9  # of a column's variance within the risk sets, where that over the rows is one
_INVOLVED = 1e-4  # the share of a null vector that is more than rounding


def check_follow_up(design: Design, family: Response) -> None:
    """Check the options and the times of a survival model."""
    follow_up = design.follow_up
    assert follow_up is not None
    if design.var_weights is not None:
        raise ModelError(
            "A survival response has no variance for var_weights to scale. If a row stands for "
            "several subjects, use freq_weights."
        )
    if follow_up.start is not None and (follow_up.stop <= follow_up.start * (1 + SAME_TIME)).any():
        raise DataError("A row's stop must be after its start. Correct the new times.")
    (_check_cox if family.is_semiparametric else _check_weibull)(design)


def _check_weibull(design: Design) -> None:
    follow_up, is_event = design.follow_up, design.response > 0
    assert follow_up is not None
    if count := np.count_nonzero(is_event & (follow_up.stop == 0)):
        raise DataError(
            f"{count:,} of the events are at time 0, where a Weibull hazard has no finite "
            'logarithm. Give them a time within the first unit, or use family="cox".'
        )
    if follow_up.n_strata > limits.WEIBULL_STRATA:
        raise LimitError(
            f"Each of the {follow_up.n_strata:,} strata would have a Weibull shape, and the limit "
            f'is {limits.WEIBULL_STRATA}. Use family="cox", or make them a group, as in (1|g).'
        )
    # The likelihood rises for ever with the shape, unless some event comes before the end.
    ends = follow_up.last_times * (1 - SAME_TIME)
    is_early = is_event & (follow_up.stop < ends[follow_up.strata])
    is_free = np.bincount(follow_up.strata, is_early, follow_up.n_strata) == 0
    if is_free.any():
        levels = follow_up.levels
        where = "" if levels is None else f" in the strata {levels[is_free][:10].tolist()}"
        raise DataError(
            f"There is no event before the last time{where}, so nothing fixes the Weibull shape. "
            + ("Check the times." if levels is None else 'Merge strata, or use family="cox".')
        )


def _check_cox(design: Design) -> None:
    hazard = BreslowHazard(design)
    risk, counts, strata = hazard.risk, hazard.counts, hazard.follow_up.strata
    for grouping in (grouping for grouping in design.groupings if not grouping.is_smooth):
        level_of_stratum = np.zeros(hazard.follow_up.n_strata, np.intp)
        level_of_stratum[strata] = grouping.codes
        has_intercept = "Intercept" in grouping.columns.names
        if has_intercept and (level_of_stratum[strata] == grouping.codes).all():
            raise ModelError(
                f"Each stratum lies within one level of {grouping.name!r}, so its baseline hazard "
                "takes up that level's intercept. Drop the strata or the random intercept; for a "
                f"slope alone, write (0 + x|{grouping.name})."
            )

    # The information at β = 0 is the variance of X within the risk sets.
    columns, sizes = design.fixed.orthogonal(), risk.over_risk_sets(counts)
    means = risk.over_risk_sets(counts * columns) / sizes
    weights = counts * risk.while_at_risk(risk.counts[:, None] / sizes)
    information = columns.T @ (weights * columns) - means.T @ (risk.counts[:, None] * means)
    variances, axes = np.linalg.eigh(information / risk.counts.sum())
    if (flat := axes[:, variances < _NO_VARIATION]).size:
        basis = design.fixed.basis
        moves = np.linalg.norm(np.linalg.inv(basis), axis=0) * np.linalg.norm(basis @ flat, axis=1)
        names = np.array(design.fixed.names)[moves > _INVOLVED * moves.max()].tolist()
        raise DataError(
            f"A Cox model compares the rows that are at risk at each event, and {names} cannot be "
            "estimated from that: they, or a combination of them, vary only with the time or the "
            "stratum, or only in rows that are at risk at no event. Remove such terms."
        )
