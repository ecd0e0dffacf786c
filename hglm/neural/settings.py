"""The options of one training run: checked, and with defaults that suit the table's size."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch

from hglm._support.options import is_number, whole_number
from hglm.errors import DataError, ModelError

_STEPS_PER_EPOCH = 20  # so that an epoch means much the same at any size
_BATCH_RANGE = (32, 1024)  # smaller batches are noisy, and larger ones no quicker for each row
_LINEAR_STEPS, _LINEAR_EPOCH_RANGE = 300, (3, 30)  # few, since Newton's method finishes
_EPOCHS, _EPOCHS_WITHOUT_VALIDATION = 500, 100  # only validation can stop a run early
_LARGE_TABLE = 10_000  # rows, from which a tenth judges an epoch as well as a fifth


class Settings:
    """What `NeuralHGLM.fit` documents, with nothing left to choose, and the split of the rows."""

    def __init__(
        self,
        n_rows: int,
        linear: bool,
        *,
        epochs: Any,
        batch_size: Any,
        learning_rate: Any,
        validation: Any,
        seed: Any,
        device: Any,
        patience: Any,
        progress: bool,
    ) -> None:
        try:
            self.rng = np.random.default_rng(seed)  # the one source of a run's random numbers
        except (TypeError, ValueError) as error:
            raise ModelError(f"seed must be a whole number of at least 0, not {seed!r}.") from error
        n_held = _rows_to_hold_out(validation, n_rows, linear)
        if batch_size is None:
            batch_size = np.clip((n_rows - n_held) // _STEPS_PER_EPOCH, *_BATCH_RANGE)
        self.batch_size = whole_number("batch_size", batch_size, least=1)
        if epochs is None and linear:
            needed = math.ceil(_LINEAR_STEPS * self.batch_size / (n_rows - n_held))
            epochs = np.clip(needed, *_LINEAR_EPOCH_RANGE)
        elif epochs is None:
            epochs = _EPOCHS if n_held else _EPOCHS_WITHOUT_VALIDATION
        self.epochs = whole_number("epochs", epochs, least=1)
        if not is_number(learning_rate) or not 0 < learning_rate < math.inf:
            raise ModelError(f"learning_rate must be a positive number, not {learning_rate!r}.")
        self.learning_rate = float(learning_rate)
        self.patience = whole_number("patience", patience, least=1)
        self.device, self.progress = _usable_device(device), progress
        self.is_held_out = self.rng.permutation(n_rows) < n_held
        self.training, self.validation = map(np.flatnonzero, (~self.is_held_out, self.is_held_out))


def _rows_to_hold_out(share: Any, n_rows: int, linear: bool) -> int:
    if isinstance(share, str) and share == "auto":
        share = 0 if linear else 0.2 if n_rows < _LARGE_TABLE else 0.1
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
