"""A model's predictors, random terms and parameter blocks, as arrays."""

from hglm.design.arrays import Design, FollowUp, Grouping, Matrix, NewGrouping, NewRows, Visits

__all__ = ["Design", "FollowUp", "Grouping", "Matrix", "NewGrouping", "NewRows", "Visits"]
