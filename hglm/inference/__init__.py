"""Errors, intervals and tests, written once for every method of fitting."""
