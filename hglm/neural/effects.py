"""The fitted effects with their labels: as tables, and at new rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.covariance.structures import AR1
from hglm.design import NewGrouping
from hglm.neural.posterior import Posterior

RANEF_COLUMNS = ("group", "level", "term", "estimate", "se", "lower", "upper")


@dataclass(frozen=True)
class Effects:
    """The one grouping of a neural fit."""

    name: str
    term: str
    levels: pd.Index
    codes: Array  # of the fitted rows
    posterior: Posterior
    structure: AR1 | None

    def at(self, new: NewGrouping, rho: float) -> Array:
        """The predicted v of new rows: zero in an unseen group or series."""
        mode = self.posterior.mode
        if self.structure is None or new.series is None or new.times is None:
            return np.where(new.codes >= 0, mode[new.codes], 0.0)
        neighbours, weights, _ = self.structure.bridge(np.array([rho]), new.series, new.times)
        return np.asarray((weights[..., 0] * mode[neighbours]).sum(axis=0))

    def table(self, scale: str, alpha: float) -> pd.DataFrame:
        """One row for each level, with `RANEF_COLUMNS`."""
        labels = (self.name, self.levels.to_flat_index(), self.term)
        values = (*labels, *self.posterior.describe(scale, alpha))
        return pd.DataFrame(dict(zip(RANEF_COLUMNS, values, strict=True)))
