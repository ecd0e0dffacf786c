"""A design that mini-batch training supports, and the loss of any part of its rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from hglm._support.typing import Array
from hglm.covariance.structures import AR1
from hglm.design import Design, Grouping
from hglm.errors import DataError, ModelError
from hglm.families import Family
from hglm.neural.gaussian import GaussianLoss
from hglm.neural.loss import HLikelihoodLoss
from hglm.neural.poisson import PoissonGammaLoss

# With fewer clusters than this, none can be spared to judge what the network learns of them.
ENOUGH_CLUSTERS = 8


def unsupported(what: str) -> ModelError:
    """The error for a model that has no exact modification term here."""
    return ModelError(
        f"NeuralHGLM does not support {what}. It fits family='gaussian' (identity link) with one "
        "term (1|g), ar1(time) or ar1(time|g), and family='poisson' (log link) with one term "
        "(1|g) and random_dist='gamma'. For a linear mean, hglm.hglm fits other models."
    )


@dataclass(frozen=True)
class Sample:
    """A design with at most one random intercept, and its family."""

    design: Design
    family: Family

    def __post_init__(self) -> None:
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
        self._check_response()

    @property
    def counts(self) -> bool:
        """Whether the response is Poisson."""
        return self.family.discrete

    @property
    def grouping(self) -> Grouping | None:
        return self.design.groupings[0] if self.design.groupings else None

    @property
    def structure(self) -> AR1 | None:
        structure = self.grouping.structure if self.grouping else None
        return structure if isinstance(structure, AR1) else None

    @cached_property
    def codes(self) -> Array:
        """Each row's level; 0, the position after the last, where there are no levels."""
        return self.grouping.codes if self.grouping else np.zeros(len(self), dtype=np.intp)

    @cached_property
    def offset(self) -> Array:
        return np.zeros(len(self)) if self.design.offset is None else self.design.offset

    @cached_property
    def weights(self) -> Array:
        return np.ones(len(self)) if self.design.var_weights is None else self.design.var_weights

    @cached_property
    def clusters(self) -> Array:
        """Each row's set of rows that move together: its series if there are many, or its level."""
        if self.structure and self.structure.series[-1] + 1 >= ENOUGH_CLUSTERS:
            return np.asarray(self.structure.series[self.codes])
        return self.codes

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
            return float(np.log(y.sum() + 0.1) - logsumexp(offset))
        return float(np.mean(y - offset))

    def unit(self, rows: Array, output: Array) -> float:
        """The size of what `output` leaves for a network to explain, on the predictor's scale."""
        if self.counts:
            return 1.0
        y = self.design.response[rows]
        unit = float(np.sqrt(np.mean((y - output) ** 2)))
        if unit <= 1e-14 * np.abs(y).max():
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

    def _check_response(self) -> None:
        design, grouping = self.design, self.grouping
        name = design.response_name
        self.family.validate(design.response, design.var_weights, name)
        if self.counts and not design.response.any():
            raise DataError(f"{name!r} is zero in every row, so its rate has no estimate.")
        if not self.counts and np.ptp(design.response - self.offset) == 0:
            raise DataError(f"{name!r} is the same in every row, so there is nothing to fit.")
        tells_apart = self.counts or self.structure or np.ptp(self.weights) > 0
        if grouping and len(grouping.levels) == len(self) and not tells_apart:
            raise DataError(
                f"Every level of {grouping.name!r} has one row, so its variance cannot be told "
                "from the residual's. Remove the term."
            )
