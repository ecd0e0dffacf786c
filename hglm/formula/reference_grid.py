"""The reference grid of marginal means: all the levels of the factors, at the covariates' means."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hglm._support import limits
from hglm.errors import DataError, LimitError, ModelError
from hglm.formula.grid import Grid, Survey, Variables, count_cells
from hglm.formula.labels import as_index, match_all

_MOST_CELLS = 5e7  # numbers in a coded grid: 400 MB
_CELL, _WEIGHT, _COUNT = "``cell", "``weight", "``count"  # columns that no variable is named as


class ReferenceGrid:
    """The `values` of each variable. There is a mean for each cell of those that are `shown`."""

    def __init__(
        self, variables: Variables, survey: Survey, shown: Sequence[str], at: Mapping[str, Any]
    ) -> None:
        self._variables, self._survey, self._shown = variables, survey, shown
        values = {
            name: self._given(name, at[name]) if name in at else self._levels(name)
            for name in variables.covariates
        }
        means = self._means([name for name, own in values.items() if own is None])
        self.values = {name: means[name] if own is None else own for name, own in values.items()}

    def _means(self, names: list[str]) -> dict[str, pd.Index]:
        if not names:
            return {}
        counts, means = zip(*self._survey(partial(_part_means, names)), strict=True)
        shares = np.divide(counts, sum(counts))
        return {  # as steps from the first, which suits times too
            name: sum((w * (x - own[0]) for w, x in zip(shares, own, strict=True)), own[0])
            for name, own in zip(names, zip(*means, strict=True), strict=True)
        }

    def _levels(self, name: str) -> pd.Index | None:
        covariate = self._variables.covariate(name)
        if name in self._shown and not covariate.is_factor:
            covariate = covariate.as_factor()
            if covariate.values.max() > 1:
                raise ModelError(
                    f"{name!r} is a number, so say where: at={{{name!r}: [...]}}. For its slope, "
                    "use marginal_effects."
                )
        return covariate.levels if covariate.is_factor else None

    def _given(self, name: str, given: Any) -> pd.Index:
        values = as_index(list(given) if pd.api.types.is_list_like(given) else [given])
        covariate = self._variables.covariates[name]
        if covariate is not None and covariate.is_factor and covariate.levels is not None:
            fault = "which the fit never saw"
            values = covariate.levels[match_all(covariate.levels, values, f"at[{name!r}]", fault)]
        elif covariate is not None and values.dtype.kind in "iu":
            values = values.astype(float)
        if not len(values) or values.hasnans or values.has_duplicates:
            raise ModelError(f"at= needs distinct values of {name!r}; got {given!r:.60}.")
        return values

    def means(self, weights: str, is_linked: bool) -> Grid:
        """Give the means, the first variable fastest. With `is_linked`, average the predictor."""
        shown, covariates = self._shown, self._variables.covariates
        factors = [name for name, c in covariates.items() if c is not None and c.is_factor]
        counted = [
            n for n in factors if weights != "equal" and (weights == "cells" or n not in shown)
        ]
        free = [name for name in self.values if name not in (*shown, *counted)]
        cells = self._product(shown[::-1])
        cells[_CELL] = np.arange(len(cells))
        # The predictor adds over blocks of variables, so each can be averaged with the rest held.
        parts = list(map(self._product, self._blocks(free) if is_linked else [free]))
        parts = [part.assign(**{_WEIGHT: 1 / len(part)}) for part in parts]
        parts += [pd.DataFrame({_WEIGHT: [1.0 - len(parts)]})] * (len(parts) != 1)
        frame = self._crossed(cells, pd.concat(parts).fillna(0))
        if counted:
            counts, shared = self._counts(counted), [name for name in counted if name in shown]
            frame = frame.merge(counts, on=shared) if shared else self._crossed(frame, counts)
            if frame.empty:
                raise DataError('No fitted row has the levels in at=. Use weights="equal".')
            frame[_WEIGHT] *= frame[_COUNT]
            frame[_WEIGHT] /= frame.groupby(_CELL)[_WEIGHT].transform("sum")
        places = frame.reindex(columns=list(self.values), fill_value=0).astype(np.intp)
        columns = {name: own[places[name]] for name, own in self.values.items()}
        labels = pd.DataFrame({name: self.values[name][cells[name]] for name in shown}, cells.index)
        entries = frame[_WEIGHT], (frame[_CELL], np.arange(len(frame)))
        matrix = sparse.csr_array(entries, (len(cells), len(frame)))
        grid = self._variables.coded(labels, columns, matrix, is_linked)
        return grid.collapsed() if is_linked else grid

    def _blocks(self, names: Sequence[str]) -> list[list[str]]:
        """Split the variables that have several values into sets that share no term."""
        blocks = [[name] for name in names if len(self.values[name]) > 1]
        for term in self._variables.terms:
            joined = [name for block in blocks if term & set(block) for name in block]
            blocks = [block for block in blocks if not term & set(block)] + [joined] * bool(joined)
        return blocks

    def _product(self, names: Sequence[str]) -> pd.DataFrame:
        """Give every combination of positions in `values`."""
        sizes = {name: len(self.values[name]) for name in names}
        self._check_size(total := math.prod(sizes.values()))
        columns, rest = {}, np.arange(total)
        for name in reversed(names):
            rest, columns[name] = np.divmod(rest, sizes[name])
        return pd.DataFrame(columns, range(total))

    def _crossed(self, left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
        self._check_size(len(left) * len(right))
        return left.merge(right, how="cross")

    def _check_size(self, n_rows: int) -> None:
        width = sum(len(p.names) for m in self._variables.coders.values() for p in m.products)
        if n_rows > (most := min(int(_MOST_CELLS / max(width, 1)), limits.DRAWS)):
            raise LimitError(
                f"The grid would have {n_rows:,} rows, past the limit of {most:,}. Hold some "
                'factors at fewer levels with at=, or use weights="cells".'
            )

    def _counts(self, names: Sequence[str]) -> pd.DataFrame:
        """Count the fitted rows in each cell of some factors."""
        frame, counts = pd.DataFrame(), count_cells(self._survey, names)
        for place, name in enumerate(names, 1):
            places = self.values[name].get_indexer(self._variables.covariate(name).levels)
            frame[name] = places[counts.index.get_level_values(place)]
        frame[_COUNT] = counts.to_numpy()
        return frame[(frame >= 0).all(axis=1)].sort_values(list(names))


def _part_means(names: list[str], part: Variables) -> list[tuple[float, list[pd.Index]]]:
    weights = part.design.freq_weights
    count = len(part.design.response) if weights is None else weights.sum()
    return [(count, [part.covariate(name).mean(weights) for name in names])]
