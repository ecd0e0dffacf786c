"""A model's predictors, random terms and parameter blocks, as arrays."""

from hglm.design.arrays import Design, Grouping, Matrix, NewGrouping, NewRows

__all__ = ["Design", "Grouping", "Matrix", "NewGrouping", "NewRows"]
