"""Importance sampling, and distributions held in bulk. Nothing here knows a model."""
