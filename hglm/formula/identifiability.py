"""Refuse the random terms of one group if no data could tell their variances apart."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from hglm._support.typing import Array
from hglm.errors import DataError
from hglm.formula.basis import find_span
from hglm.formula.labels import show

_SINGULAR = 1e-11  # an eigenvalue that is rounding, in a Gram matrix with entries of order one
_INVOLVED = 1e-4  # the share of a null vector that is more than rounding


def block_basis(group: str, names: Sequence[str], blocks: Sequence[int], values: Array) -> Array:
    """Give the block-diagonal basis that makes each block of correlated columns orthogonal.

    Columns of different blocks may be collinear, as in `(1|g) + (0 + f||g)`. What must be linearly
    independent is the covariances between rows that the variances and covariances each add.
    """
    owners = np.repeat(np.arange(len(blocks)), blocks)
    bases = []
    for block, part in enumerate(np.split(values, np.cumsum(blocks)[:-1], axis=1)):
        span = find_span(part)
        if len(span.kept) < blocks[block]:
            redundant = np.delete(np.array(names)[owners == block], span.kept)
            raise DataError(
                f"The random effect {show(redundant)} of {group!r} is zero, or a combination of "
                "the effects before it in its term. Remove it."
            )
        bases.append(span.basis)
    basis: Array = block_diag(*bases)
    if len(blocks) > 1 and len(find_span(values).kept) < len(names):
        confounded = _confounded_blocks(values @ basis, owners)
        if confounded.size:
            other = f", or make its effects independent, as in (1|{group}) + (0 + f||{group})"
            raise DataError(
                f"The variances of {show(np.array(names)[np.isin(owners, confounded)], 10)} in "
                f"{group!r} cannot be told apart: what one of these terms adds to the covariance "
                "of the rows, the others can add too. Remove one term"
                f"{other if np.max(np.take(blocks, confounded)) > 1 else ''}."
            )
    return basis


def _confounded_blocks(columns: Array, owners: Array) -> Array:
    """Find the blocks whose matrices z_a z_b′ + z_b z_a′ are linearly dependent."""
    cosines = columns.T @ columns / len(columns)
    a, b = np.nonzero(np.triu(np.equal.outer(owners, owners)))
    gram = cosines[a][:, a] * cosines[b][:, b] + cosines[a][:, b] * cosines[b][:, a]
    eigenvalues, vectors = np.linalg.eigh(gram)
    shares = np.linalg.norm(vectors[:, eigenvalues < _SINGULAR], axis=1)
    return np.unique(owners[a[shares > _INVOLVED]])
