"""Formulas and tables to arrays: the only part that knows formulaic and pandas' dtypes."""

from hglm.formula.build import build_design, design_from_arrays
from hglm.formula.encoder import Encoder

__all__ = ["Encoder", "build_design", "design_from_arrays"]
