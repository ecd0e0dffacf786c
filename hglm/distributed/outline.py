"""The client's view of a design: every name, basis and count, but no rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NoReturn

from hglm.design import Design, Matrix
from hglm.errors import ModelError


def needs_rows(what: str = "This") -> ModelError:
    """Make the error for whatever cannot be done partition by partition."""
    return ModelError(
        f"{what} needs all the rows in one place, and those of a Dask fit stay on the workers. "
        "Fit the model in memory for it, on data.compute() or on a sample of the groups."
    )


class Remote:
    """Stands for an array that is on the workers. It has a length, and refuses any other use."""

    def __init__(self, length: int) -> None:
        self._length = length

    def __len__(self) -> int:
        return self._length

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(name) if name.startswith("_") else needs_rows()

    def _refuse(self, *args: Any, **options: Any) -> NoReturn:
        raise needs_rows()

    __array__ = __getitem__ = __iter__ = __eq__ = __ne__ = _refuse
    __add__ = __sub__ = __mul__ = __matmul__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse


def outline(design: Design, n_rows: int, n_levels: Sequence[int]) -> Design:
    """Give a design the sizes of the whole table, with `Remote` in place of every array of rows."""
    rows: Any = Remote(n_rows)

    def remote(matrix: Matrix, values: Any = rows) -> Matrix:
        return replace(matrix, values=values)

    groupings = tuple(
        replace(
            grouping,
            codes=rows,
            levels=Remote(count),
            columns=remote(grouping.columns),
            dispersion=grouping.dispersion and remote(grouping.dispersion, Remote(count)),
        )
        for grouping, count in zip(design.groupings, n_levels, strict=True)
    )
    return replace(
        design,
        response=rows,
        fixed=remote(design.fixed),
        groupings=groupings,
        offset=None if design.offset is None else rows,
        var_weights=None if design.var_weights is None else rows,
        freq_weights=None if design.freq_weights is None else rows,
        dispersion=design.dispersion and remote(design.dispersion),
        index=rows,
    )
