"""The fitted mean, and the handling of the PyTorch module inside it."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from hglm._support.typing import Array
from hglm.errors import ModelError
from hglm.neural.tridiagonal import to_numpy

_CHUNK = 8_192  # rows in one forward pass outside training, which bounds the memory


@dataclass(frozen=True)
class Scaler:
    """Picks the columns that vary, and puts each on a standard scale."""

    columns: Array
    location: Array
    scale: Array

    @classmethod
    def learn(cls, fixed: Array) -> Scaler:
        columns = np.flatnonzero(np.ptp(fixed, axis=0) > 0)
        values = fixed[:, columns]
        # Dividing a rare indicator by its standard deviation would make it huge.
        scale = np.where(is_indicator(values), np.ptp(values, axis=0), values.std(axis=0))
        return cls(columns, values.mean(axis=0), scale)

    def __call__(self, fixed: Array) -> Array:
        return np.asarray((fixed[:, self.columns] - self.location) / self.scale)


@dataclass(frozen=True)
class Network:
    """A module between standardised covariates and the scale of the linear predictor."""

    module: nn.Module
    scaler: Scaler
    unit: float

    def __call__(self, fixed: Array) -> Array:
        inputs = as_inputs(self.scaler(fixed), self.module)
        return self.unit * to_numpy(evaluate(self.module, inputs))


@dataclass(frozen=True)
class Mean:
    """The linear predictor without offset and effect: constant + Xβ + network(X)."""

    constant: float
    coefficients: Array
    network: Network | None

    def __call__(self, fixed: Array) -> Array:
        linear: Array = self.constant + fixed @ self.coefficients
        return linear if self.network is None or not len(fixed) else linear + self.network(fixed)


def is_indicator(values: Array) -> Array:
    """Which columns take no more than two values."""
    return np.asarray(((values == values.min(axis=0)) | (values == values.max(axis=0))).all(axis=0))


def perceptron(width: int, hidden: tuple[int, ...], rng: np.random.Generator) -> nn.Sequential:
    """ReLU layers whose output starts at zero. PyTorch's own generator is not used."""
    layers: list[nn.Module] = []
    for depth, (inputs, outputs) in enumerate(pairwise((width, *hidden, 1))):
        # The last layer needs no bias: the mean has its own constant.
        last = depth == len(hidden)
        layer = nn.Linear(inputs, outputs, bias=not last, device="meta", dtype=torch.float32)
        for parameter in layer.to_empty(device="cpu").parameters():
            draws = 0 if last else rng.uniform(-1, 1, parameter.shape) / np.sqrt(inputs)
            parameter.data.copy_(torch.as_tensor(draws))
        layers += [layer, nn.ReLU()]
    return nn.Sequential(*layers[:-1])


def checked_copy(module: nn.Module, examples: Array, names: Sequence[str]) -> nn.Module:
    """A copy of the user's module, tried on a few rows, which also gives lazy layers their size."""
    module = copy.deepcopy(module).cpu()
    if not any(parameter.requires_grad for parameter in module.parameters()):
        raise ModelError("The module has no parameters to train.")
    contract = (
        f"The module must take a tensor of shape (rows, {len(names)}), which holds "
        f"{', '.join(names[:8])}{', ...' * (len(names) > 8)} without an intercept, and return "
        "one of shape (rows,) or (rows, 1)."
    )
    try:
        with torch.no_grad():
            output = module.eval()(as_inputs(examples, module))
    except (IndexError, RuntimeError, TypeError, ValueError) as error:
        raise ModelError(f"{contract} It raised: {error}") from error
    if not isinstance(output, Tensor):
        raise ModelError(f"{contract} It returned a {type(output).__name__}.")
    if output.shape not in {(len(examples),), (len(examples), 1)}:
        raise ModelError(f"{contract} For {len(examples)} rows it gave {tuple(output.shape)}.")
    return module


def as_inputs(values: Array, module: nn.Module) -> Tensor:
    """The values by rows, in the module's precision and on its device."""
    like = next(parameter for parameter in module.parameters() if parameter.is_floating_point())
    return torch.tensor(np.ascontiguousarray(values), dtype=like.dtype, device=like.device)


@torch.no_grad()
def evaluate(module: nn.Module, inputs: Tensor) -> Tensor:
    """One double on the host for each row, with dropout and the like turned off."""
    module.eval()
    parts = [module(part).reshape(-1).cpu() for part in torch.split(inputs, _CHUNK)]
    return torch.cat(parts).double()


@contextmanager
def seeded_generators(rng: np.random.Generator, device: torch.device) -> Iterator[None]:
    """Seed the global generators that dropout and lazy layers draw from, then put them back."""
    seed, on_host = int(rng.integers(2**63)), device.type == "cpu"
    with torch.random.fork_rng(
        devices=[] if on_host else [device], device_type="cuda" if on_host else device.type
    ):
        torch.default_generator.manual_seed(seed)
        if not on_host:
            state = torch.Generator(device).manual_seed(seed).get_state()
            getattr(torch, device.type).set_rng_state(state, device)
        yield
