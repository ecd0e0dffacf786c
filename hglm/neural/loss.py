"""The h-likelihood as a loss: a mean over a batch's rows, and a share of the terms in no row."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor, nn

from hglm._support.typing import Array
from hglm.errors import DataError
from hglm.neural.effects import EffectPosterior
from hglm.neural.tridiagonal import to_numpy

# Where λ stops on its way to zero, as a share of the sampling variance of a level's mean.
VARIANCE_FLOOR = 1e-9
# Each epoch's ℓ is compared with the last, so the search for the variances ends near rounding.
_SEARCH_OPTIONS = {"ftol": 1e-14, "gtol": 1e-6, "maxiter": 200}
_MOST_HALVINGS = 60  # of a Newton step, which is then lost in rounding
_ROUNDING = 1e-12  # a relative rise in the loss that does not count against a step


class HLikelihoodLoss(nn.Module, ABC):
    """The loss −h / N, estimated without bias from a batch of the N training rows.

    This is the base of `GaussianLoss` and `PoissonGammaLoss`. Its parameters are the random
    effects and the variances. Either give them to the optimiser along with the network's, or
    call `maximize` between epochs. Do not mix the two ways: Adam's steps are too coarse for
    effects whose variance `maximize` has set near zero.

    Keep weight decay off these parameters, and keep them in double precision.

    Before each `maximize`, move the network's constant by `regress`. Otherwise the effects take
    up its error, no gradient is left to correct it, and λ grows with the square of that error.

    Throughout, `output` is the linear predictor without the random effect: the network's
    output plus any offset, of shape (rows,) or (rows, 1).
    """

    y: Tensor
    groups: Tensor

    def __init__(self, y: Any, groups: Any, n_levels: int | None) -> None:
        super().__init__()
        response = as_vector(y, "y")
        if groups is None:  # every row points just past the levels, where `per_row` keeps a zero
            codes, n_levels = torch.zeros(len(response), dtype=torch.long), 0
        else:
            codes = as_whole(groups, "groups", len(response))
            n_levels = int(codes.max()) + 1 if n_levels is None else n_levels
            if codes.min() < 0 or codes.max() >= n_levels:
                raise DataError(
                    f"`groups` must number the levels from 0 to {n_levels - 1}, as "
                    "`pandas.factorize` does for labels with no missing value."
                )
        self.n_levels = n_levels
        self.register_buffer("y", response, persistent=False)
        self.register_buffer("groups", codes, persistent=False)
        # Adam's steps have a fixed size, so v is held in a unit that suits the response.
        self.unit = 1.0
        self.scaled_effects = nn.Parameter(response.new_zeros(n_levels))
        self.log_variance = nn.Parameter(response.new_zeros(()))

    @property
    def variance(self) -> Tensor:
        """λ, the variance of an effect u."""
        return self.log_variance.exp()

    @property
    def effects(self) -> Tensor:
        """v, what each level adds to the linear predictor."""
        return self.unit * self.scaled_effects

    def forward(self, output: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        """The loss of a batch.

        Parameters
        ----------
        output : Tensor
            For the batch's rows.
        rows : Tensor of int, optional
            Their positions in the `y` that the loss was built with. The default is all rows.
        """
        return self.row_loss(output, rows) - self.level_terms() / len(self.y)

    def row_loss(self, output: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        """The mean of −log f(y | v) over a batch: all of the loss that the network is in."""
        effects = self.per_row(self.effects, rows)
        return -self._log_density(self._flat(output, rows) + effects, rows).mean()

    def maximize(self, output: Tensor) -> float:
        """Move the effects and the variances to the maximum of h, given `output` for all rows.

        After one pass over the rows, the search costs time linear in the number of levels.

        Returns
        -------
        float
            h at that maximum, which is the marginal log-likelihood.
        """
        output = self._flat(output.detach(), slice(None))
        if not self.is_finite(output):
            raise DataError("`output` gives no finite loss. If training diverged, lower its rate.")
        with torch.enable_grad():
            return self._maximize(output)

    def estimates(self) -> dict[str, float]:
        """The present `variance`, `rho` and `scale`, as far as the model has them."""
        return {"variance": self.variance.item()} if self.n_levels else {}

    def is_finite(self, output: Tensor) -> bool:
        """Whether `output`, for all rows, gives a loss that can be worked with."""
        return bool(self._log_density(output, slice(None)).sum().isfinite())

    def per_row(self, values: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        """Each row's entry of `values`, which has one for each level."""
        return torch.cat([values, values.new_zeros(1)])[self.groups[rows]]

    def per_level(self, values: Tensor) -> Tensor:
        """Sums of `values`, which has one entry or one row for each row, within each level."""
        sums = values.new_zeros(self.n_levels + 1, *values.shape[1:])
        return sums.index_add(0, self.groups, values)[:-1]

    @torch.no_grad()
    def regress(self, output: Tensor, columns: Tensor) -> Tensor:
        """Newton's step δ towards the best mean `output + columns @ δ`, at the present variances.

        The effects move with it. A gradient alone is slow here: where a column is constant
        within levels, the effects take up nearly all of any error in its coefficient.

        Parameters
        ----------
        output : Tensor
            For all rows.
        columns : Tensor
            Of shape (rows, k). A column of ones gives the step in the network's constant.

        Returns
        -------
        Tensor
            δ, of shape (k,). The caller adds it to the coefficients of `columns`.
        """
        output, columns = self._flat(output, slice(None)), columns.to(self.y)
        if columns.ndim != 2 or len(columns) != len(output):
            raise DataError(
                f"`columns` must have shape ({len(output)}, k), not {tuple(columns.shape)}."
            )

        def loss_at(step: Tensor) -> Tensor:
            moved = output + columns @ step
            self._set_effects(self._mode(moved), self.variance)
            return self.forward(moved)

        before = loss_at(columns.new_zeros(columns.shape[1]))
        residual, weight = self._working(output + self.per_row(self.effects))
        weighted = weight[:, None] * columns
        cross = self.per_level(weighted)
        # The Schur complement of the h-information: X′WX − X′WZ (−∇²ᵥh)⁻¹ Z′WX.
        information = columns.T @ weighted - cross.T @ self._solve_curvature(cross)
        step: Tensor = torch.linalg.pinv(information, hermitian=True) @ (columns.T @ residual)
        for _ in range(_MOST_HALVINGS):
            if loss_at(step) <= before + _ROUNDING * before.abs():
                break
            step = step / 2
        return step

    @abstractmethod
    def posterior(self) -> EffectPosterior:
        """The distribution of v | y. The effects must be at their mode, as after `maximize`."""

    @abstractmethod
    def level_terms(self) -> Tensor:
        """The terms of h that belong to no row: log f(v) + a(θ; y)."""

    @abstractmethod
    def _log_density(self, predictor: Tensor, rows: Tensor | slice) -> Tensor:
        """Each row's log f(y | v)."""

    @abstractmethod
    def _working(self, predictor: Tensor) -> tuple[Tensor, Tensor]:
        """The slope of each row's log f(y | v) in its predictor, and minus its curvature."""

    @abstractmethod
    def _mode(self, output: Tensor) -> Tensor:
        """ṽ at the present variances."""

    @abstractmethod
    def _solve_curvature(self, right: Tensor) -> Tensor:
        """(−∇²ᵥh)⁻¹ right, at the mode of v."""

    @abstractmethod
    def _maximize(self, output: Tensor) -> float:
        """`maximize`, for a checked `output`."""

    def _flat(self, output: Tensor, rows: Tensor | slice) -> Tensor:
        size = len(self.y[rows])
        if output.shape not in {(size,), (size, 1)}:
            raise DataError(
                f"The network must give one number for each of the {size} rows, of shape "
                f"({size},) or ({size}, 1), but gave {tuple(output.shape)}."
            )
        return output.reshape(size).to(self.y.device).to(self.y.dtype)

    def _set_effects(self, effects: Tensor, variance: Tensor) -> None:
        with torch.no_grad():
            self.log_variance.copy_(variance.log())
            self.scaled_effects.copy_(effects / self.unit)

    def _climb(
        self,
        loglike: Callable[[Tensor], Tensor],
        start: Sequence[float],
        bounds: Sequence[tuple[float, float]],
        information: float,
    ) -> tuple[Tensor, float]:
        """The best point within bounds, and its value. A rough `information` scales the steps."""
        unit = np.sqrt(max(information, 1.0))

        def objective(scaled: Array) -> tuple[float, Array]:
            point = self.y.new_tensor(scaled / unit).requires_grad_()
            value = -loglike(point)
            return value.item(), to_numpy(torch.autograd.grad(value, point)[0]) / unit

        within = {"bounds": np.multiply(bounds, unit), "options": _SEARCH_OPTIONS}
        found = minimize(objective, np.multiply(start, unit), jac=True, method="L-BFGS-B", **within)
        return self.y.new_tensor(found.x / unit), -float(found.fun)


def as_vector(values: Any, name: str, size: int | None = None) -> Tensor:
    """A copy of an array, a Series or a tensor, as finite doubles."""
    try:
        array = to_numpy(values) if isinstance(values, Tensor) else np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"`{name}` must hold numbers. Number labels with `pandas.factorize`."
        ) from error
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1 or not len(array) or size not in {None, len(array)}:
        wanted = "one or more" if size is None else size
        raise DataError(f"`{name}` must be a vector of {wanted} numbers, not of {array.shape}.")
    if not np.isfinite(array).all():
        raise DataError(f"`{name}` has missing or infinite values. Drop those rows first.")
    return torch.from_numpy(array.copy())


def as_whole(values: Any, name: str, size: int | None = None) -> Tensor:
    """The same, as whole numbers."""
    vector = as_vector(values, name, size)
    if (vector != vector.round()).any():
        raise DataError(f"`{name}` must hold whole numbers.")
    return vector.long()
