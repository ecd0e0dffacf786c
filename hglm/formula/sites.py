"""`matern(east, north)`: the distinct sites of a field."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.covariance.matern import EXACT_SITES, FIELD_NEIGHBOURS, RESPONSE_NEIGHBOURS, Matern
from hglm.errors import DataError
from hglm.formula.expressions import Expression
from hglm.formula.parse import RandomTerm
from hglm.formula.rows import Rows, variables

_LEAST_SITES = 3  # two have one distance, which cannot show both a variance and a range


def check_coordinates(term: RandomTerm, rows: Rows) -> None:
    """Refuse rows that lack only their place."""
    assert term.field is not None
    is_placed = rows.having(term.field.coordinates)
    if is_placed is not None and not is_placed.all():
        raise DataError(
            f"The coordinates of {term.text} are missing in {rows.cite(~is_placed)}. Fill them "
            "in, or leave those rows out with "
            f"data.dropna(subset={variables(term.field.coordinates)})."
        )


def read_sites(coordinates: tuple[Expression, ...], rows: Rows) -> Array:
    """The place of each row, as (rows, coordinates)."""
    if not len(rows):
        return np.zeros((0, len(coordinates)))
    return np.column_stack([rows.numbers(e) + 0.0 for e in coordinates])  # −0 is 0


def learn_sites(term: RandomTerm, rows: Rows) -> tuple[Array, pd.Index, Matern]:
    """Give each row's site, the sites, and the field on them."""
    assert term.field is not None
    coordinates, nu = term.field
    places = pd.MultiIndex.from_arrays(
        read_sites(coordinates, rows).T, names=[e.name for e in coordinates]
    )
    levels = places.unique().sort_values()
    if len(levels) < _LEAST_SITES:
        raise DataError(f"{term.text} has {len(levels)} distinct sites, and needs at least 3.")
    field = Matern(levels.to_frame().to_numpy(), nu)
    if not field.is_exact:
        rows.notes.append(
            f"With over {EXACT_SITES:,} sites, {term.text} takes Vecchia's approximation: the "
            f"field at each site depends on {FIELD_NEIGHBOURS} neighbours. If it is the only "
            "random term of a linear model, the likelihood takes each site's responses to depend "
            f"on those of {RESPONSE_NEIGHBOURS}."
        )
    return levels.get_indexer(places), levels, field
