"""A design that mini-batch training supports, and the loss of any part of its rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from hglm._support.options import position
from hglm._support.typing import Array
from hglm.covariance.structures import AR1
from hglm.design import Design
from hglm.errors import DataError, ModelError
from hglm.families import Response, get_effect
from hglm.neural.gaussian import GaussianLoss
from hglm.neural.loss import HLikelihoodLoss
from hglm.neural.poisson import PoissonGammaLoss

# With fewer clusters than this, none can be held out to judge what the network learns of them.
ENOUGH_CLUSTERS = 8
CONJUGATE_EFFECTS = {("gaussian", "identity"): "normal", ("poisson", "log"): "gamma"}
_ROUNDING = 1e-14  # residuals below this share of the response mean an exact fit
_PSEUDO_COUNT = 0.1  # gives training rows that are all zero a finite log rate


def unsupported(what: str) -> ModelError:
    """The error for a model that has no exact modification term here."""
    return ModelError(
        f"NeuralHGLM does not support {what}. It fits family='gaussian' (identity link) with one "
        "term (1|g), ar1(time) or ar1(time|g), and family='poisson' (log link) with one term "
        "(1|g) and random_dist='gamma'. For a linear mean, hglm.hglm fits other models."
    )


class Sample:
    """A design with at most one random intercept, and its family."""

    def __init__(self, design: Design, family: Response, random_dist: Any) -> None:
        n = len(design.response)
        self.design, self.family, self.counts = design, family, family.discrete
        self.offset = np.zeros(n) if design.offset is None else design.offset
        self.weights = np.ones(n) if design.var_weights is None else design.var_weights
        self.grouping = grouping = design.groupings[0] if design.groupings else None
        structure = grouping.structure if grouping else None
        self.structure = structure if isinstance(structure, AR1) else None
        # Each row's level; 0, the position after the last, where there are no levels.
        self.codes = grouping.codes if grouping else np.zeros(n, dtype=np.intp)
        # Each row's set of rows that move together: its series if there are many, or its level.
        self.clusters = self.codes
        if self.structure and self.structure.series[-1] + 1 >= ENOUGH_CLUSTERS:
            self.clusters = self.structure.series[self.codes]
        self._check_terms()
        self._check_response()
        if grouping:
            self._check_effect(grouping.name, random_dist)

    def __len__(self) -> int:
        return len(self.design.response)

    def loss(self, rows: Array, *, effects: bool = True) -> HLikelihoodLoss:
        """The loss of some rows, with all levels. Only `maximize` will move its parameters."""
        y, structure = self.design.response[rows], self.structure if effects else None
        groups, n_levels = None, None
        if effects and self.grouping:
            groups, n_levels = self.codes[rows], len(self.grouping.levels)
        if self.counts:
            return PoissonGammaLoss(y.round(), groups, n_levels=n_levels).requires_grad_(False)
        times, series = (structure.times, structure.series) if structure else (None, None)
        loss = GaussianLoss(
            y, groups, times=times, series=series, var_weights=self.weights[rows], n_levels=n_levels
        )
        return loss.requires_grad_(False)

    def null_predictor(self, rows: Array) -> float:
        """The constant that fits these rows, beside their offset and without effects."""
        y, offset = self.design.response[rows], self.offset[rows]
        if self.counts:
            return float(np.log(y.sum() + _PSEUDO_COUNT) - logsumexp(offset))
        return float(np.mean(y - offset))

    def unit(self, rows: Array, output: Array) -> float:
        """The size of what `output` leaves for a network to explain, on the predictor's scale."""
        if self.counts:
            return 1.0
        y = self.design.response[rows]
        unit = float(np.sqrt(np.mean((y - output) ** 2)))
        if unit <= _ROUNDING * np.abs(y).max():
            raise DataError(
                f"{self.design.response_name!r} is constant in the training rows, or an exact "
                "function of the covariates. Check that it is not among them."
            )
        return unit

    def between_shares(self, columns: Array) -> Array:
        """The share of each column's variance that lies between clusters, from about 0 to 1."""
        n, sizes = len(self), np.bincount(self.clusters)
        if len(sizes) < 2 or sizes.max() < 2:
            return np.zeros(columns.shape[1])
        means = sparse.csr_array((1 / sizes[self.clusters], (self.clusters, np.arange(n))))
        within = ((columns - (means @ columns)[self.clusters]) ** 2).sum(axis=0)
        return np.asarray(1 - within / (n - np.count_nonzero(sizes)) / columns.var(axis=0, ddof=1))

    def _check_terms(self) -> None:
        design, grouping = self.design, self.grouping
        if len(design.groupings) > 1:
            names = ", ".join(repr(each.name) for each in design.groupings)
            raise unsupported(f"more than one grouping ({names})")
        if grouping and (grouping.blocks != (1,) or (grouping.columns.values != 1).any()):
            raise unsupported(f"random slopes ({', '.join(grouping.columns.names)})")
        if self.counts and self.structure:
            raise unsupported("AR(1) effects for counts")
        if self.counts and design.var_weights is not None:
            raise unsupported("var_weights for counts, where `exposure` serves for rates")
        if not design.fixed.names:
            raise ModelError("The formula leaves no mean to train. Keep at least the intercept.")

    def _check_effect(self, group: str, random_dist: Any) -> None:
        if isinstance(random_dist, Mapping):
            for key in random_dist:
                position("group", key, [group])
            random_dist = random_dist.get(group, "normal")
        effect, family = get_effect(random_dist).name, self.family
        if effect != CONJUGATE_EFFECTS[family.name, family.link.name]:
            raise unsupported(f"{effect} effects with the {family.name} family")

    def _check_response(self) -> None:
        design, grouping = self.design, self.grouping
        name = design.response_name
        self.family.validate(design.response, design.var_weights, name)
        if self.counts and not design.response.any():
            raise DataError(f"{name!r} is zero in every row, so its rate has no estimate.")
        if not self.counts and np.ptp(design.response - self.offset) == 0:
            raise DataError(f"{name!r} is the same in every row, so there is nothing to fit.")
        is_identified = self.counts or self.structure or np.ptp(self.weights) > 0
        if grouping and len(grouping.levels) == len(self) and not is_identified:
            raise DataError(
                f"Every level of {grouping.name!r} has one row, so its variance cannot be told "
                "from the residual's. Remove the term."
            )
