"""The results of a fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hglm.inference.targets import Targets
from hglm.results.estimates import Estimates


class HGLMResults(Estimates):
    """The results of `HGLM.fit`."""

    def ranef(self, group: str, method: str = "wald") -> pd.DataFrame:
        index = self._group_index(group)
        targets = Targets.of_effects(self._problem, index)
        grouping = self._design.groupings[index]
        return pd.DataFrame(
            {
                "level": grouping.levels.repeat(len(grouping.columns.names)),
                "estimate": self._wald.estimates(targets),
                "se": np.sqrt(self._wald.variances(targets)),
            }
        )
