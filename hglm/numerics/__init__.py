"""Factorisation, Newton's method, quadrature and special functions. No statistics."""
