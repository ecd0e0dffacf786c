"""Neural results to a file and back, as arrays and JSON."""

from __future__ import annotations

import copy
import os
import sys
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from hglm._support.archive import read_archive, write_archive
from hglm._support.typing import Array
from hglm.covariance.structures import AR1
from hglm.errors import ModelError
from hglm.formula import encoder_from_state, labels_from_state, labels_to_state
from hglm.neural.effects import Effects
from hglm.neural.network import Mean, Network, Scaler, perceptron
from hglm.neural.posterior import LogGamma, Normal
from hglm.neural.results import NeuralResults

_KIND, _FORMAT = "neural", 1


def save(results: NeuralResults, path: str | os.PathLike[str]) -> None:
    """Write all that `load` needs but the code of a user's module."""
    encoder, encoder_arrays = results._encoder.to_state()
    mean, effects = results._mean, results._effects
    header: dict[str, Any] = {
        "formula": results.formula,
        "family": results.family,
        "hidden": results.hidden,
        "llf": results.llf,
        "converged": results.converged,
        "best_epoch": results.best_epoch,
        "notes": results.notes,
        "n_dropped": results._n_dropped,
        "estimates": results._estimates,
        "index": labels_to_state(results._index),
        "constant": mean.constant,
        "encoder": encoder,
    }
    rows = {"held_out": results._held_out, "output": results._output}
    parts = {
        "fit": rows | {"coefficients": mean.coefficients},
        "history": {name: column.to_numpy() for name, column in results.history.items()},
        "encoder": encoder_arrays,
    }
    if network := mean.network:
        header["unit"] = network.unit
        parts |= {"scaler": vars(network.scaler), "weights": _weights(network.module)}
    if effects:
        header["effects"] = [effects.name, effects.term, labels_to_state(effects.levels)]
        parts["effects"] = {"codes": effects.codes} | vars(effects.posterior)
        parts["ar1"] = effects.structure.to_state()[1] if effects.structure else {}
    arrays = {f"{part}/{name}": a for part, own in parts.items() for name, a in own.items()}
    write_archive(path, _KIND, _FORMAT, header, arrays)


def load(
    path: str | os.PathLike[str],
    *,
    module: nn.Module | None = None,
    context: Mapping[str, Any] | None = None,
) -> NeuralResults:
    """Read what `NeuralResults.save` wrote.

    Parameters
    ----------
    path : str or path
        The file holds the formula, which `predict` evaluates: load only files that you trust.
    module : torch.nn.Module, optional
        For a fit with your own module, whose code is not in the file: one of the same
        architecture. The saved weights go into a copy of it.
    context : mapping, optional
        Your own functions that the formula calls, which are not saved. The default is the
        caller's variables.

    Returns
    -------
    NeuralResults
    """
    _, header, arrays = read_archive(path, _KIND, _FORMAT)
    if context is None:
        caller = sys._getframe(1)
        context = ChainMap(dict(caller.f_locals), caller.f_globals)

    def part(name: str) -> dict[str, Array]:
        prefix = f"{name}/"
        return {key.removeprefix(prefix): a for key, a in arrays.items() if key.startswith(prefix)}

    hidden = None if header["hidden"] is None else tuple(header["hidden"])
    if hidden is None and not isinstance(module, nn.Module):
        raise ModelError(
            f"{path} was fitted with your own module, and holds its weights but not its code. "
            "Pass one of the same architecture: hglm.neural.load(path, module=...)."
        )
    if hidden is not None and module is not None:
        raise ModelError(f"{path} was fitted with hidden={hidden}, so leave `module` out.")
    fit, network, effects = part("fit"), None, None
    if hidden != ():
        scaler = Scaler(**part("scaler"))
        if module is None:
            module = perceptron(
                len(scaler.columns), hidden or (), np.random.default_rng(0)
            ).double()
        network = Network(_with_weights(module, part("weights")), scaler, header["unit"])
    if "effects" in header:
        (name, term, levels), saved, ar1 = header["effects"], part("effects"), part("ar1")
        kind = LogGamma if header["family"] == "poisson" else Normal
        posterior, structure = kind(saved["mode"], saved["spread"]), AR1(**ar1) if ar1 else None
        effects = Effects(
            name, term, labels_from_state(levels), saved["codes"], posterior, structure
        )
    return NeuralResults(
        formula=header["formula"],
        family=header["family"],
        hidden=hidden,
        llf=header["llf"],
        converged=header["converged"],
        history=pd.DataFrame(part("history")),
        best_epoch=header["best_epoch"],
        notes=tuple(header["notes"]),
        _n_dropped=header["n_dropped"],
        _estimates=header["estimates"],
        _index=labels_from_state(header["index"]),
        _held_out=fit["held_out"],
        _output=fit["output"],
        _mean=Mean(header["constant"], fit["coefficients"], network),
        _effects=effects,
        _encoder=encoder_from_state(header["encoder"], part("encoder"), context),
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
