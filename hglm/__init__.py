"""Hierarchical generalised linear models by the h-likelihood."""
