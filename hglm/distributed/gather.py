"""Put coded partitions together, as the design and the encoder of their whole table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.design import Design, Grouping, Matrix
from hglm.distributed.partition import Partition
from hglm.formula import Encoder
from hglm.formula.columns import Covariate
from hglm.formula.groups import GroupCoder
from hglm.formula.labels import factorize
from hglm.formula.rows import Rows


@dataclass(frozen=True)
class Levels:
    """One grouping's levels in the usual order."""

    labels: pd.Index
    codes: list[Array]  # for each partition, the places of its own levels among those
    coder: GroupCoder

    def arrange(self, parts: Sequence[Array]) -> Array:
        """Join arrays whose first axis is over each partition's levels."""
        values = np.concatenate(parts)
        whole = np.empty_like(values, shape=(len(self.labels), *values.shape[1:]))
        whole[np.concatenate(self.codes)] = values
        return whole


def find_levels(encoder: Encoder, level_rows: Sequence[Sequence[pd.DataFrame]]) -> list[Levels]:
    """Join the `level_rows` of some partitions, which may share levels."""
    found = []
    for coder, frames in zip(encoder.groups, zip(*level_rows, strict=True), strict=True):
        frame = pd.concat(frames, ignore_index=True)
        floats = frame.select_dtypes("float")
        if coder.labels.dtype.kind == "i" and (floats % 1 == 0).all(axis=None):  # made so by a NaN
            frame = frame.astype(dict.fromkeys(floats.columns, np.int64))
        rows = Rows.every(frame, encoder.scope)
        codes, labels, _ = coder.label(rows)
        group = coder.labeller.group
        parts = tuple(rows.labels(expression)[1] for expression in group if len(group) > 1)
        coder = replace(coder.fitted_to(rows), labeller=replace(coder.labeller, parts=parts))
        found.append(Levels(labels, np.split(codes, np.cumsum(list(map(len, frames)))[:-1]), coder))
    return found


def join_partitions(
    partitions: Sequence[Partition], pilot: Partition, outline: Design
) -> tuple[Design, Encoder, list[Levels]]:
    """Give their rows in the table's order, with all their levels."""
    designs = [partition.design for partition in partitions]
    order = np.argsort(np.concatenate([x.positions for x in partitions]), kind="stable")
    levels = find_levels(pilot.encoder, [partition.level_rows for partition in partitions])

    def in_order(parts: Sequence[Any]) -> Any:
        if isinstance(first := parts[0], Matrix):
            return replace(first, values=in_order([part.values for part in parts]))
        return None if first is None else np.concatenate(parts)[order]

    def joined(parts: Sequence[Any], *names: str) -> dict[str, Any]:
        return {name: in_order([getattr(part, name) for part in parts]) for name in names}

    def grouping(own: Levels, parts: Sequence[Grouping]) -> Grouping:
        series, model = own.coder.series, parts[0].dispersion
        by_level = [part.dispersion.values for part in parts if part.dispersion]
        return replace(
            parts[0],
            codes=in_order([to[part.codes] for to, part in zip(own.codes, parts, strict=True)]),
            levels=own.labels,
            columns=in_order([part.columns for part in parts]),
            structure=series.structure if series else None,
            dispersion=model and replace(model, values=own.arrange(by_level)),
        )

    follow_up, visits = outline.follow_up, outline.visits
    if follow_up:
        times = joined([d.follow_up for d in designs], "start", "stop", "strata")
        follow_up = replace(follow_up, **times)
    if visits:
        each = [d.visits for d in designs if d.visits]
        subjects = in_order([own.subjects * len(each) + number for number, own in enumerate(each)])
        visits = replace(visits, subjects=pd.factorize(subjects)[0], **joined(each, "codes"))
    design = replace(
        outline,
        **joined(designs, "response", "fixed", "offset", "var_weights", "freq_weights"),
        groupings=tuple(map(grouping, levels, zip(*(d.groupings for d in designs), strict=True))),
        predictors={n: in_order([d.predictors[n] for d in designs]) for n in outline.predictors},
        index=designs[0].index.append([d.index for d in designs[1:]])[order],
        follow_up=follow_up,
        visits=visits,
    )
    covariates = {
        name: _join_covariates(known, [x.encoder.covariates[name] for x in partitions], name, order)
        for name, known in pilot.encoder.covariates.items()
    }
    groups = tuple(own.coder for own in levels)
    return design, replace(pilot.encoder, groups=groups, covariates=covariates), levels


def _join_covariates(
    known: Covariate, parts: list[Covariate], name: str, order: Array
) -> Covariate:
    first, *others = (part.like(known, name) for part in parts if len(part.values))
    if known.levels is None or known.is_factor:
        return replace(known, values=np.concatenate([x.values for x in (first, *others)])[order])
    times = first.take(slice(None)).append([part.take(slice(None)) for part in others])
    return Covariate(*factorize(pd.Series(times[order]), name))
