"""The sparse inverse of a pedigree's additive relationship matrix.

With P holding ½ for each parent, the relationship matrix is A = T D T′, where T = (I − P)⁻¹ and
D holds the Mendelian sampling variances. So A⁻¹ = (I − P)′ D⁻¹ (I − P), and all the work lies in
the inbreeding coefficients F that D depends on.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.csgraph import connected_components

from hglm._support.typing import Array
from hglm.covariance.labelled import as_text, distinct_labels, some
from hglm.covariance.matrices import SINGULAR, Precision
from hglm.covariance.structures import Known
from hglm.errors import DataError, DataWarning, warn

__all__ = ["pedigree_precision"]

_UNKNOWN = ["", "0", "-1", ".", "-", "*", "NA", "nan"]
_BLOCK = 128  # animals at a time: enough for BLAS, and few enough to bound the memory
# Sparse rows of T pay until they hold this many entries, or are copied for this many generations.
_SPARSE_ENTRIES, _SPARSE_GENERATIONS = 2**22, 16


def pedigree_precision(
    pedigree: Any,
    animal: Hashable | None = None,
    sire: Hashable | None = None,
    dam: Hashable | None = None,
) -> Precision:
    """Build the inverse additive relationship matrix of a pedigree, inbreeding included.

    Parameters
    ----------
    pedigree : DataFrame
        One row for each animal, in any order. An unknown parent is missing, empty, or one of
        ``0``, ``-1``, ``.``, ``-``, ``*`` and ``NA``, unless an animal has that name. A parent
        with no row of its own is added as a founder.
    animal, sire, dam : column labels, optional
        By default, the first three columns.

    Returns
    -------
    Precision
        For ``random_cov``. Its levels are the animals in their rows' order, then added founders.
    """
    labels, parents = _read(*_columns(pedigree, [animal, sire, dam]))
    halves = _halves(parents)
    inbreeding = _inbreeding(parents, _generations(halves, labels))
    variance = _mendelian_variance(parents, halves, inbreeding)
    if (fixed := variance <= SINGULAR).any():
        raise DataError(
            f"The parents of {some(labels[fixed])} are completely inbred, so the relationship "
            "matrix is singular. Treat each pure line as one animal."
        )
    contrast = sparse.identity(len(labels), format="csr") - halves
    precision = sparse.csr_array(contrast.T @ sparse.diags(1 / variance) @ contrast)
    return Precision._from_structure(labels, Known.from_matrix(precision, -np.log(variance).sum()))


def _columns(pedigree: Any, names: list[Hashable | None]) -> list[pd.Series]:
    if not isinstance(pedigree, pd.DataFrame):
        try:
            columns = getattr(pedigree, "columns", None)
            pedigree = pd.DataFrame(
                pedigree if columns is None else {name: list(pedigree[name]) for name in columns}
            )
        except (TypeError, ValueError) as error:
            raise DataError(f"The pedigree must be a table of animal, sire, dam: {error}") from None
    if pedigree.shape[1] < 3 or pedigree.empty:
        raise DataError(
            "The pedigree needs a row for each animal and three columns (animal, sire, dam), but "
            f"has shape {pedigree.shape}. If the animals are the index, use reset_index()."
        )
    for name in names:
        if name is not None and name not in pedigree.columns:
            raise DataError(f"The pedigree has no column {name!r}, only {some(pedigree.columns)}.")
    chosen = [pedigree.columns[i] if name is None else name for i, name in enumerate(names)]
    if len(set(chosen)) < 3 or any(pedigree[name].ndim > 1 for name in chosen):
        raise DataError(
            f"The animal, sire and dam must be three different columns, not {chosen}. "
            "Name them with animal=, sire= and dam=."
        )
    return [pedigree[name] for name in chosen]


def _read(animal: pd.Series, sire: pd.Series, dam: pd.Series) -> tuple[pd.Index, Array]:
    """Return all labels, and the positions (n, 2) of each one's parents, −1 where unknown."""
    listed = distinct_labels(animal, "animals of the pedigree")
    keys = distinct_labels(as_text(listed), "animals of the pedigree")
    given = pd.Index([*sire, *dam], dtype=object, tupleize_cols=False)
    text = as_text(given)
    known = ~given.isna() & (text.isin(keys) | ~text.isin(_UNKNOWN))
    unlisted = known & ~text.isin(keys)
    added = text[unlisted].unique()
    both = added.intersection(text[: len(sire)]).intersection(text[len(sire) :])
    if len(both):
        warn(
            f"{some(both)} has no row in the pedigree, is both a sire and a dam, and was added as "
            "a founder. If it stands for an unknown parent, replace it with a missing value.",
            DataWarning,
        )
    parents = np.full((len(keys) + len(added), 2), -1)
    places = np.where(known, keys.append(added).get_indexer(text), -1)
    parents[: len(keys)] = places.reshape(2, -1).T
    # Missing values turn a column of whole numbers into floats or text; undo that.
    founders = added.tolist()
    if pd.api.types.is_numeric_dtype(listed):
        founders = [int(name) if name.isdecimal() else name for name in founders]
    return pd.Index(listed.tolist() + founders, tupleize_cols=False), parents


def _halves(parents: Array) -> sparse.csr_array:
    """Return P."""
    child, side = np.nonzero(parents >= 0)
    entries = (np.full(len(child), 0.5), (child, parents[child, side]))
    return sparse.csr_array(entries, (len(parents),) * 2)


def _mendelian_variance(parents: Array, halves: sparse.csr_array, inbreeding: Array) -> Array:
    return np.asarray(1 - (parents >= 0).sum(axis=1) / 4 - halves @ inbreeding / 2)


def _generations(halves: sparse.csr_array, labels: pd.Index) -> list[Array]:
    """Return the animals that have offspring, by generation."""
    _, cycle = connected_components(halves, connection="strong")
    if (looped := (np.bincount(cycle)[cycle] > 1) | (halves.diagonal() > 0)).any():
        raise DataError(
            f"The pedigree has a cycle: each of {some(labels[looped])} is its own ancestor. "
            "Look for a label used twice, or a code for unknown parents that also names an animal."
        )
    children = halves.T.tocsr()
    waiting = np.diff(halves.indptr)
    generations = [np.flatnonzero(waiting == 0)]
    while len(generations[-1]):
        born, count = np.unique(children[generations[-1]].indices, return_counts=True)
        waiting[born] -= count
        generations.append(born[waiting[born] == 0])
    has_offspring = np.diff(children.indptr) > 0
    return [animals[has_offspring[animals]] for animals in generations]


def _inbreeding(all_parents: Array, generations: list[Array]) -> Array:
    """Return F for the animals in `generations`, and 0 for the rest, whose F nothing depends on.

    F = ½ Σₖ T[sire, k] T[dam, k] D[k].
    """
    order = np.concatenate(generations)
    rank = np.full(len(all_parents) + 1, -1)
    rank[order] = np.arange(len(order))
    parents = rank[all_parents[order]]
    halves = _halves(parents)
    inbreeding = np.zeros(len(order))
    known = _by_sparse_rows(inbreeding, parents, halves, [len(g) for g in generations if len(g)])
    if known < len(order):
        _by_dense_blocks(inbreeding, parents, halves, known - known % _BLOCK)
    return np.asarray(np.append(inbreeding, 0.0)[rank[:-1]])


def _by_sparse_rows(
    inbreeding: Array, parents: Array, halves: sparse.csr_array, sizes: list[int]
) -> int:
    """Fill in F for as long as animals have few ancestors, and return how many are done."""
    n, done = len(parents), 0
    identity = sparse.csr_array(sparse.identity(n, format="csr"))
    ancestry = identity[:0]  # the rows of T so far
    for size in sizes[:_SPARSE_GENERATIONS]:
        born = slice(done, done + size)
        links = halves[born, :done]
        if ancestry.nnz + np.diff(ancestry.indptr)[links.indices].sum() > _SPARSE_ENTRIES:
            break
        mated = done + np.flatnonzero((parents[born] >= 0).all(axis=1))
        if len(mated):
            common = ancestry[parents[mated, 0]].multiply(ancestry[parents[mated, 1]])
            inbreeding[mated] = common @ _mendelian_variance(parents, halves, inbreeding) / 2
        ancestry = sparse.vstack([ancestry, identity[born] + links @ ancestry], format="csr")
        done += size
    return done


def _by_dense_blocks(
    inbreeding: Array, parents: Array, halves: sparse.csr_array, first: int
) -> None:
    """Fill in F from the block that starts at `first`.

    The rows of T are formed for one block of animals at a time, so memory grows with the number of
    animals and not with its square.
    """
    n, children = len(parents), halves.T.tocsr()
    inbreeding[first:] = 0
    share = np.zeros((n, 2 * _BLOCK))
    steps: list[tuple[slice, sparse.csr_array, Array | None]] = []
    for start in range(0, n, _BLOCK):
        block = slice(start, min(start + _BLOCK, n))
        # Prepare this block's step of the solve with (I − P)′.
        within = halves[block, block].toarray()
        identity = np.eye(len(within))
        closure = solve_triangular(identity - within.T, identity) if within.any() else None
        steps.append((block, children[block, block.stop :], closure))
        mated = np.flatnonzero((parents[block] >= 0).all(axis=1))
        if start < first or not len(mated):
            continue
        # Column j of `share` becomes the row of T for the j-th parent, youngest ancestors first.
        share[: block.stop] = 0
        share[parents[block][mated].T, mated + np.array([[0], [_BLOCK]])] = 1
        variance = _mendelian_variance(parents, halves, inbreeding)
        kinship = np.zeros(_BLOCK)
        for rows, from_children, inside in reversed(steps):
            share[rows] += from_children @ share[rows.stop :]
            if inside is not None:
                share[rows] = inside @ share[rows]
            kinship += variance[rows] @ (share[rows, :_BLOCK] * share[rows, _BLOCK:]) / 2
        # The block's own F lowers D inside the block, which leaves a triangular system.
        common = (share[block, :_BLOCK] * share[block, _BLOCK:])[:, : len(within)]
        system = identity + common.T @ within / 4
        inbreeding[block] = solve_triangular(system, kinship[: len(within)], lower=True)
