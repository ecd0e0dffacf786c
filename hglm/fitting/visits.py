"""Refuse a residual covariance that the family, the visits or the random terms rule out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement

import numpy as np

from hglm._support.typing import Array
from hglm.covariance.structures import AR1
from hglm.design import Design, Grouping, Visits
from hglm.design.blocks import complex_step
from hglm.design.visits import visit_correlation
from hglm.errors import DataError, ModelError
from hglm.families import Effect, Response

_ARBITRARY = 0.45  # a correlation with nothing special about it
_IN_SPAN = 1e-7  # relative: the distance from a span that is rounding


def check_visits(design: Design, family: Response, effects: Sequence[Sequence[Effect]]) -> None:
    """Check a model that has `residual_cov`."""
    visits = design.visits
    assert visits is not None
    if not family.is_linear:
        raise ModelError(
            f"residual_cov is for the gaussian family with the identity link, not {family.title} "
            f"with the {family.link.name} link. For other responses, correlate the visits through "
            "random terms, such as (1|id) or ar1(visit|id)."
        )
    if not all(effect.is_normal for columns in effects for effect in columns):
        raise ModelError("With residual_cov, the random effects must be normal.")
    if family.known_scale is not None:
        raise ModelError("residual_cov estimates the residual variance, so leave scale= out.")
    if design.freq_weights is not None:
        raise ModelError(
            "With residual_cov each row is one visit of one subject, so it cannot have "
            "freq_weights. For precisions, use var_weights."
        )
    is_seen = visits.patterns.together() > 0
    _check_pairs(visits, is_seen)
    for grouping in design.groupings:
        if _is_implied(visits, grouping, is_seen):
            raise ModelError(
                f"The random effects of {grouping.name!r} give a covariance between a subject's "
                f"visits that {visits.text} can give too, so the two cannot be told apart. Drop "
                "the random term, or choose a simpler residual_cov."
            )


def _check_pairs(visits: Visits, is_seen: Array) -> None:
    first, second = np.nonzero(np.triu(~is_seen))
    if visits.correlation == "us" and len(first):
        pair = visits.levels[[first[0], second[0]]].tolist()
        raise DataError(
            f"No subject was seen at both {pair[0]!r} and {pair[1]!r}, so {visits.text} cannot "
            "estimate their correlation. Merge or drop a visit, or choose a structure that shares "
            "correlations, such as ar1h or csh."
        )
    lags = [lag for lag in range(len(is_seen)) if not np.diagonal(is_seen, lag).any()]
    if visits.correlation == "toep" and lags:
        raise DataError(
            f"No subject was seen at two visits that are {lags[0]} steps apart, so {visits.text} "
            "cannot estimate their correlation. Choose ar1 or cs."
        )


def _is_implied(visits: Visits, grouping: Grouping, is_seen: Array) -> bool:
    """Say whether some change of a grouping's covariance is a change of the residual one too."""
    structure, codes = grouping.structure, grouping.codes
    if isinstance(structure, AR1) and visits.matches(structure.series[codes]):
        return visits.correlation != "cs" and visits.by_visit(structure.times[codes, None]).size > 0
    if structure is not None or grouping.is_smooth or not visits.matches(codes):
        return False
    own = np.array([change[is_seen] for change in _residual_changes(visits)]).T
    changes = []
    for columns in np.split(grouping.columns.orthogonal(), np.cumsum(grouping.blocks)[:-1], axis=1):
        for a, b in combinations_with_replacement(visits.by_visit(columns).T, 2):
            changes.append((np.outer(a, b) + np.outer(b, a))[is_seen])
    if not changes:
        return False
    spans = [x / np.linalg.norm(x, axis=0) for x in (own, np.transpose(changes))]
    ranks = [np.linalg.matrix_rank(x, _IN_SPAN) for x in (*spans, np.hstack(spans))]
    return bool(ranks[2] < ranks[0] + ranks[1])


def _residual_changes(visits: Visits) -> Iterator[Array]:
    """Span what the parameters can do to Σ, where the variances are equal."""
    block = visit_correlation(visits)
    x = block.start(_ARBITRARY**block.lags)[:, None]
    matrix = block.value(x)[..., 0]
    yield from np.moveaxis(complex_step(block.value, x)[..., 0], 2, 0)
    for weights in np.eye(len(matrix)) if visits.is_heterogeneous else np.ones((1, len(matrix))):
        yield np.add.outer(weights, weights) * matrix
