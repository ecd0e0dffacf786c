"""What a neural fit consists of, and the schema of its file. The names in quotes are the format."""

from __future__ import annotations

import copy
import os
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from hglm._support.archive import read_archive, write_archive
from hglm._support.options import Checked
from hglm._support.typing import Array
from hglm.covariance.structures import AR1
from hglm.errors import ModelError
from hglm.formula import Encoder, encoder_from_state, labels_from_state, labels_to_state
from hglm.neural.effects import Effects, LogGamma, Normal
from hglm.neural.network import Mean, Network, Scaler, perceptron

_KIND, _FORMAT = "neural", 2


@dataclass(frozen=True, repr=False, eq=False)
class StoredFit(Checked):
    """The fields of `NeuralResults`, which documents them."""

    formula: str
    family: str
    hidden: tuple[int, ...] | None
    llf: float
    converged: bool
    history: pd.DataFrame
    best_epoch: int
    notes: tuple[str, ...]
    _n_dropped: int
    _estimates: dict[str, float]
    _index: pd.Index
    _held_out: Array
    _output: Array  # of the fitted rows: the linear predictor without the effects
    _mean: Mean
    _effects: Effects | None
    _encoder: Encoder

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results, without pickle, for `hglm.neural.load`."""
        encoder, encoder_arrays = self._encoder.to_state()
        header: dict[str, Any] = {
            "formula": self.formula,
            "family": self.family,
            "hidden": self.hidden,
            "llf": self.llf,
            "converged": self.converged,
            "best_epoch": self.best_epoch,
            "notes": self.notes,
            "n_dropped": self._n_dropped,
            "estimates": self._estimates,
            "index": labels_to_state(self._index),
            "constant": self._mean.constant,
            "encoder": encoder,
        }
        rows = {"held_out": self._held_out, "output": self._output}
        parts = {
            "fit": rows | {"coefficients": self._mean.coefficients},
            "history": {name: column.to_numpy() for name, column in self.history.items()},
            "encoder": encoder_arrays,
        }
        if network := self._mean.network:
            header["unit"], s = network.unit, network.scaler
            parts["scaler"] = {"columns": s.columns, "location": s.location, "scale": s.scale}
            parts["weights"] = _weights(network.module)
        if effects := self._effects:
            header["effects"] = [effects.name, effects.term, labels_to_state(effects.levels)]
            mode, variance = effects.posterior.mode, effects.posterior.variance
            parts["effects"] = {"codes": effects.codes, "mode": mode, "variance": variance}
            if ar1 := effects.structure:
                parts["ar1"] = {"series": ar1.series, "times": ar1.times}
        arrays = {f"{part}/{name}": a for part in parts for name, a in parts[part].items()}
        write_archive(path, _KIND, _FORMAT, header, arrays)

    @classmethod
    def _read(
        cls, path: str | os.PathLike[str], module: nn.Module | None, context: Mapping[str, Any]
    ) -> Self:
        version, header, arrays = read_archive(path, _KIND, _FORMAT)
        if version == 1 and "effects" in header:
            arrays["effects/variance"] = arrays.pop("effects/spread")
        parts: dict[str, dict[str, Array]] = defaultdict(dict)
        for key, values in arrays.items():
            part, _, name = key.partition("/")
            parts[part][name] = values
        hidden = None if header["hidden"] is None else tuple(header["hidden"])
        if hidden is None and not isinstance(module, nn.Module):
            raise ModelError(
                f"{path} was fitted with your own module, and holds its weights but not its code. "
                "Pass one of the same architecture: hglm.neural.load(path, module=...)."
            )
        if hidden is not None and module is not None:
            raise ModelError(f"{path} was fitted with hidden={hidden}, so leave `module` out.")
        network, effects = None, None
        if saved := parts["scaler"]:
            scaler = Scaler(saved["columns"], saved["location"], saved["scale"])
            if module is None:
                rng = np.random.default_rng(0)  # its draws are overwritten
                module = perceptron(len(scaler.columns), hidden or (), rng).double()
            network = Network(_with_weights(module, parts["weights"]), scaler, header["unit"])
        if saved := parts["effects"]:
            (name, term, levels), ar1 = header["effects"], parts["ar1"]
            kind = LogGamma if header["family"] == "poisson" else Normal
            posterior, levels = kind(saved["mode"], saved["variance"]), labels_from_state(levels)
            structure = AR1(ar1["series"], ar1["times"]) if ar1 else None
            effects = Effects(name, term, levels, saved["codes"], posterior, structure)
        return cls(
            formula=header["formula"],
            family=header["family"],
            hidden=hidden,
            llf=header["llf"],
            converged=header["converged"],
            history=pd.DataFrame(parts["history"]),
            best_epoch=header["best_epoch"],
            notes=tuple(header["notes"]),
            _n_dropped=header["n_dropped"],
            _estimates=header["estimates"],
            _index=labels_from_state(header["index"]),
            _held_out=parts["fit"]["held_out"],
            _output=parts["fit"]["output"],
            _mean=Mean(header["constant"], parts["fit"]["coefficients"], network),
            _effects=effects,
            _encoder=encoder_from_state(header["encoder"], parts["encoder"], context),
        )


def _weights(module: nn.Module) -> dict[str, Array]:
    weights = {}
    for name, value in module.state_dict().items():
        if not isinstance(value, Tensor):
            raise ModelError(f"Cannot save the module: its state {name!r} is not a tensor.")
        # NumPy has no bfloat16, and float32 holds it exactly.
        weights[name] = (value.float() if value.dtype == torch.bfloat16 else value).cpu().numpy()
    return weights


def _with_weights(module: nn.Module, weights: Mapping[str, Array]) -> nn.Module:
    module = copy.deepcopy(module).cpu()
    try:
        module.load_state_dict({name: torch.from_numpy(a) for name, a in weights.items()})
    except RuntimeError as error:
        raise ModelError(f"The module's architecture is not the saved one. {error}") from error
    return module.eval()
