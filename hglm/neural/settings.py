"""The options of one training run: checked, and with defaults that suit the table's size."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from hglm._support.options import is_number, whole_number
from hglm.errors import DataError, ModelError


@dataclass(frozen=True)
class Settings:
    """What `NeuralHGLM.fit` documents, with nothing left to choose."""

    epochs: int
    batch_size: int
    learning_rate: float
    n_validation: int
    patience: int
    device: torch.device
    progress: bool


def choose(
    n_rows: int,
    linear: bool,
    *,
    epochs: Any,
    batch_size: Any,
    learning_rate: Any,
    validation: Any,
    patience: Any,
    device: Any,
    progress: bool,
) -> Settings:
    """Check the options, and fill in the ones that were left open."""
    n_validation = _rows_to_hold_out(validation, n_rows, linear)
    n_training = n_rows - n_validation
    if batch_size is None:  # about 20 steps an epoch, so that epochs mean much the same at any size
        batch_size = min(max(n_training // 20, 32), 1024)
    batch_size = whole_number("batch_size", batch_size, least=1)
    if epochs is None:
        linear_epochs = min(max(math.ceil(300 * batch_size / n_training), 3), 30)
        epochs = linear_epochs if linear else 500 if n_validation else 100
    if not is_number(learning_rate) or not 0 < learning_rate < math.inf:
        raise ModelError(f"learning_rate must be a positive number, not {learning_rate!r}.")
    return Settings(
        epochs=whole_number("epochs", epochs, least=1),
        batch_size=batch_size,
        learning_rate=float(learning_rate),
        n_validation=n_validation,
        patience=whole_number("patience", patience, least=1),
        device=_usable_device(device),
        progress=progress,
    )


def generator(seed: Any) -> np.random.Generator:
    """The one source of a run's random numbers."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise ModelError(f"seed must be a whole number of at least 0, not {seed!r}.") from error


def _rows_to_hold_out(share: Any, n_rows: int, linear: bool) -> int:
    if isinstance(share, str) and share == "auto":
        share = 0 if linear else 0.2 if n_rows < 10_000 else 0.1
    if share is None or share is False:
        return 0
    if not is_number(share) or not 0 <= share < 1:
        raise ModelError(
            "validation is the share of rows to hold out, at least 0 and below 1, such as 0.2; "
            f"got {share!r:.60}."
        )
    held = max(round(float(share) * n_rows), 1) if share else 0
    if held and n_rows - held < 2:
        raise DataError(f"validation={share} leaves too few of the {n_rows} rows to train on.")
    return held


def _usable_device(device: Any) -> torch.device:
    if device is None or (isinstance(device, str) and device == "auto"):
        on_apple = torch.backends.mps.is_available()
        device = "cuda" if torch.cuda.is_available() else "mps" if on_apple else "cpu"
    try:
        chosen = torch.device(device)
        torch.zeros(1, device=chosen).cpu()
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        raise ModelError(
            f"PyTorch cannot use the device {device!r} here. Give 'cpu', 'auto', or one that this "
            "machine and this build of PyTorch have, such as 'cuda:0'."
        ) from error
    return chosen
