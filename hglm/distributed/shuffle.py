"""Move rows between partitions, with their index and dtypes as they are."""

from __future__ import annotations

import math
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.distributed.parts import FAN, Parts

# Columns that travel with the rows, under names that no formula can spell
POSITION, HOME = "`position`", "`home`"


def shuffle(frames: Parts[pd.DataFrame], n_homes: int) -> Parts[pd.DataFrame]:
    """Send each row to the partition that its `HOME` numbers. Rows keep their order.

    Dask's own shuffles hash or sort the key, which is known here, and take four times as long.
    """
    n_stages = max(math.ceil(math.log(n_homes, FAN)), 1)
    # Each range of homes has the parts that hold its rows. A stage cuts every range into a few.
    ranges = {(0, n_homes): list(range(len(frames)))}
    for left in range(n_stages, 0, -1):
        batches, cuts, count = [], [], 0
        narrower: dict[tuple[int, int], list[int]] = {}
        for (low, high), numbers in ranges.items():
            edges = np.linspace(low, high, 1 + math.ceil((high - low) ** (1 / left))).astype(int)
            for batch in np.array_split(numbers, min(len(numbers), high - low)):
                batches.append(batch)
                cuts.append(edges)
                for piece in pairwise(edges.tolist()):
                    narrower.setdefault(piece, []).append(count)
                    count += 1
        frames = frames.joined(partial(_cut, left == 1), batches, cuts)
        frames, ranges = frames.items([len(edges) - 1 for edges in cuts]), narrower
    return frames.joined(_concatenate, ranges.values())


def join(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Put partitions together, in the order of the user's table."""
    frame = _concatenate(frames)
    return frame.take(np.argsort(frame[POSITION].to_numpy(), kind="stable"))


def union(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Do the same for partitions that may share rows."""
    return (frame := join(frames))[~frame[POSITION].duplicated().to_numpy()]


def _concatenate(frames: list[pd.DataFrame]) -> pd.DataFrame:
    first, *others = [frame for frame in frames if len(frame)] or frames[:1]
    return pd.concat([first, *others]) if others else first


def _cut(is_last: bool, edges: Array, frames: list[pd.DataFrame]) -> list[pd.DataFrame]:
    frame, count = _concatenate(frames), len(edges) - 1
    pieces = np.repeat(np.arange(count, dtype=np.uint8), np.diff(edges))
    pieces = pieces[frame[HOME].to_numpy() - edges[0]]
    order, ends = np.argsort(pieces, kind="stable"), np.bincount(pieces, minlength=count).cumsum()
    frame = frame.drop(columns=HOME) if is_last else frame
    return [frame.take(rows) for rows in np.split(order, ends[:-1])]
