"""Large sparse patterns, for the tests of the elimination order."""

import numpy as np
from scipy import sparse

from hglm.numerics.linalg import Pattern


def pattern_of(matrix, first=0):
    upper = sparse.triu(matrix, 1, format="coo")
    return Pattern(matrix.shape[0], upper.row, upper.col, first), upper.data[:, None]


def path(n):
    return sparse.diags([1.0, 1.0], [-1, 1], shape=(n, n), format="csr")


def cross_product(*columns):
    """Z'Z, where each argument gives one nonzero column of each row of Z."""
    rows = np.tile(np.arange(len(columns[0])), len(columns))
    z = sparse.csr_array((np.ones(len(rows)), (rows, np.concatenate(columns))))
    return z.T @ z
