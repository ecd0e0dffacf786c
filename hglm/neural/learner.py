"""A mean while it is trained: a module moved by Adam, beside columns that are fitted exactly."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from hglm._support.typing import Array
from hglm.errors import ModelError
from hglm.neural.loss import HLikelihoodLoss
from hglm.neural.network import as_inputs, evaluate
from hglm.neural.sample import Sample
from hglm.neural.settings import Settings

_START_TOLERANCE = 0.01  # in ℓ; the columns are refitted after every epoch anyway
_MOST_ALTERNATIONS = 200  # a few are usual; a coefficient on its way to infinity takes them all


class Learner:
    """offset + columns @ coefficients + unit × module(inputs), for every row of a sample.

    It starts from the fit of the columns alone to the training rows.
    """

    def __init__(
        self, sample: Sample, settings: Settings, module: nn.Module, inputs: Array, columns: Array
    ) -> None:
        self.sample, self.settings, self.module = sample, settings, module.to(settings.device)
        self.training = training = settings.training
        self.inputs = as_inputs(inputs, module)
        self.columns, self.offset = torch.tensor(columns), torch.tensor(sample.offset)
        self.loss = sample.loss(training)
        level = np.full(len(training), sample.null_predictor(training))
        start = torch.tensor(np.linalg.lstsq(columns[training], level, rcond=None)[0])
        self.coefficients, _ = self.fit_columns(self.columns, start, _START_TOLERANCE)
        self.unit = sample.unit(training, self.linear(training).numpy())

    def linear(self, rows: Array) -> Tensor:
        """The part of `output` that is not the module's."""
        return (self.offset + self.columns @ self.coefficients)[rows]

    def output(self, rows: Array) -> Tensor:
        """The linear predictor without the effects."""
        return self.linear(rows) + self.unit * evaluate(self.module, self.inputs[rows])

    def fit_columns(self, columns: Tensor, start: Tensor, tolerance: float) -> tuple[Tensor, bool]:
        """Maximise h with the mean `offset + columns @ coefficients`, and say if that converged.

        Steps in the coefficients alternate with the variances, to which they are nearly orthogonal.
        """
        loss, offset, columns = self.loss, self.offset[self.training], columns[self.training]
        coefficients, value = start, loss.maximize(offset + columns @ start)
        for _ in range(_MOST_ALTERNATIONS):
            coefficients = coefficients + loss.regress(offset + columns @ coefficients, columns)
            before, value = value, loss.maximize(offset + columns @ coefficients)
            if value - before < tolerance:
                return coefficients, True
        return coefficients, False

    def exact_step(self) -> float:
        """Fit the columns, the effects and the variances to the module. Returns ℓ."""
        output, columns = self.checked_output(self.loss, self.training), self.columns[self.training]
        step = self.loss.regress(output, columns)
        self.coefficients = self.coefficients + step
        return self.loss.maximize(output + columns @ step)

    def checked_output(self, loss: HLikelihoodLoss, rows: Array) -> Tensor:
        """`output` for the rows of a loss, or an error if training has diverged."""
        output = self.output(rows)
        if not loss.is_finite(output):
            raise ModelError(
                "Training diverged: the loss is no longer finite. Lower learning_rate, and look "
                "for extreme values among the covariates."
            )
        return output

    def snapshot(self) -> tuple[dict[str, Any], Tensor]:
        return copy.deepcopy(self.module.state_dict()), self.coefficients

    def restore(self, snapshot: tuple[dict[str, Any], Tensor]) -> None:
        weights, self.coefficients = snapshot
        self.module.load_state_dict(weights)


class AveragedAdam:
    """Adam on a copy of a learner's module. The learner gets each epoch's average weights.

    The effects are refitted to the learner after every epoch, so they would take up the noise
    of the last few steps, and pass it on to the next epoch as if it were signal.
    """

    def __init__(self, learner: Learner) -> None:
        self._learner, self._moving = learner, copy.deepcopy(learner.module).train()
        pairs = zip(learner.module.parameters(), self._moving.parameters(), strict=True)
        self._pairs = [(average, moving) for average, moving in pairs if moving.requires_grad]
        self._adam = torch.optim.Adam([moving for _, moving in self._pairs], foreach=True)

    def run_epoch(self, loss: HLikelihoodLoss, rows: Array, rate: float) -> None:
        """One pass over `rows`, which are the rows of `loss`."""
        learner, settings = self._learner, self._learner.settings
        linear, places = learner.linear(rows), torch.from_numpy(rows)
        self._adam.param_groups[0]["lr"] = rate
        for step, batch in enumerate(batches(len(rows), settings.batch_size, settings.rng), 1):
            self._adam.zero_grad()
            with torch.enable_grad():
                output = self._moving(learner.inputs[places[batch]]).reshape(-1).cpu().double()
                value = loss.row_loss(linear[batch] + learner.unit * output, batch)
            value.backward()  # type: ignore[no-untyped-call]
            self._adam.step()
            for average, moving in self._pairs:
                average.data.lerp_(moving.data, 2 / (step + 1))  # step t has weight ∝ t
        for kept, buffer in zip(learner.module.buffers(), self._moving.buffers(), strict=True):
            kept.copy_(buffer)


def batches(n_rows: int, batch_size: int, rng: np.random.Generator) -> Iterator[Tensor]:
    """Every row once, in batches of nearly equal size: no noisy short batch ends the epoch."""
    order = torch.from_numpy(rng.permutation(n_rows))
    return iter(order.tensor_split(math.ceil(n_rows / batch_size)))
