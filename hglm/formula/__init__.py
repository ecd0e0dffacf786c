"""Formulas and tables to arrays: the only part that knows formulaic and pandas' dtypes."""

from hglm.formula.build import build_design, design_from_arrays
from hglm.formula.encoder import Encoder, encoder_from_state
from hglm.formula.state import labels_from_state, labels_to_state

__all__ = [
    "Encoder",
    "build_design",
    "design_from_arrays",
    "encoder_from_state",
    "labels_from_state",
    "labels_to_state",
]
