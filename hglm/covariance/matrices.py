"""The covariance structures that ``random_cov`` takes: known matrices and spatial models."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hglm._support import limits
from hglm._support.typing import Array
from hglm.covariance import structures
from hglm.covariance.labelled import (
    as_text,
    distinct_labels,
    is_numbered,
    positions,
    some,
    symmetric_matrix,
)
from hglm.errors import DataError, LimitError, ModelError
from hglm.numerics.linalg import Pattern

__all__ = ["CAR", "SAR", "Covariance", "Precision"]

# A Cholesky pivot below this share of its diagonal entry is a zero that rounding has disguised.
SINGULAR = 1e-10
# So is an eigenvalue, or an entry of an inverse, below this once the diagonal is scaled to 1.
_ROUNDING = 1e-13


class _Labelled:
    """A structure, and the labels of its levels."""

    labels: pd.Index
    _structure: structures.Structure

    @classmethod
    def _from_structure(cls, labels: pd.Index, structure: structures.Structure) -> Self:
        made = cls.__new__(cls)
        made.labels, made._structure = labels, structure
        return made

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self.labels)} levels: {some(self.labels)}>"


class Covariance(_Labelled):
    """A known covariance K between the levels of a grouping: Cov(v) = λK.

    Parameters
    ----------
    matrix : DataFrame, sparse matrix or array
        Symmetric and positive definite. It is inverted one connected block at a time.
    labels : sequence, optional
        The level of each row. By default a DataFrame's own labels, else 0, 1, 2, ...
    """

    def __init__(self, matrix: Any, labels: Any = None) -> None:
        self.labels, values = _known_matrix(matrix, labels, "covariance")
        self._structure = structures.Known.from_matrix(*_invert(values))


class Precision(_Labelled):
    """A known inverse covariance Q between the levels of a grouping: Cov(v) = λQ⁻¹.

    Parameters
    ----------
    matrix : DataFrame, sparse matrix or array
        Symmetric and positive definite. It is never inverted, and a sparse one stays sparse.
    labels : sequence, optional
        The level of each row. By default a DataFrame's own labels, else 0, 1, 2, ...
    """

    def __init__(self, matrix: Any, labels: Any = None) -> None:
        self.labels, values = _known_matrix(matrix, labels, "precision")
        self._structure = structures.Known.from_matrix(values, _log_determinant(values))

    @property
    def matrix(self) -> sparse.csr_array:
        """A sparse copy of Q, in the order of `labels`."""
        known = self._structure
        diagonal, off = known.precision(None)
        upper = sparse.csr_array((off[:, 0], (known.rows, known.cols)), (known.n_levels,) * 2)
        return sparse.csr_array(upper + upper.T + sparse.diags(diagonal[:, 0]))


class _Spatial(_Labelled):
    _kind: ClassVar[type[structures.CAR] | type[structures.SAR]]

    def __init__(self, neighbours: Any, labels: Any = None) -> None:
        self.labels, weights = _adjacency(neighbours, labels)
        self._structure = self._kind(len(self.labels), *structures.upper_entries(weights))

    @property
    def bounds(self) -> tuple[float, float] | None:
        """The open range of ρ: the reciprocals of the extreme eigenvalues of A."""
        return self._structure.bounds


class CAR(_Spatial):
    """Conditional spatial autoregression: the effects have precision (I − ρA)/λ.

    Parameters
    ----------
    neighbours : edge list, dict or matrix
        Which areas touch. An edge list is a two-column DataFrame, array or list of pairs, in one
        direction or both. A dict maps each area to a list of its neighbours. A matrix is A itself,
        symmetric with a zero diagonal: a labelled DataFrame, a sparse matrix or an array.
    labels : sequence, optional
        Every area: the rows of a matrix (by default 0, 1, 2, ...), or those of an edge list
        together with the islands that it cannot show.
    """

    _kind = structures.CAR


class SAR(_Spatial):
    """Simultaneous spatial autoregression: the effects have precision (I − ρA)′(I − ρA)/λ.

    Parameters
    ----------
    neighbours, labels
        As for `CAR`.
    """

    _kind = structures.SAR


def resolve(spec: Any, group_name: str) -> tuple[pd.Index, structures.Structure]:
    """Return the levels and the structure that one entry of ``random_cov`` describes."""
    try:
        if isinstance(spec, pd.DataFrame):
            spec = Covariance(spec)
        elif isinstance(spec, tuple | list) and len(spec) == 2 and _is_table(spec[0]):
            spec = Covariance(*spec)
    except (DataError, LimitError) as error:
        raise type(error)(f"random_cov[{group_name!r}]: {error}") from None
    if not isinstance(spec, _Labelled):
        raise ModelError(
            f"random_cov[{group_name!r}] must say which level each row belongs to, which this "
            f"{type(spec).__name__} does not. Give a labelled DataFrame, "
            "hglm.Covariance(matrix, labels), hglm.Precision(matrix, labels), "
            "hglm.CAR(neighbours) or hglm.SAR(neighbours)."
        )
    return spec.labels, spec._structure


def _is_table(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return len(value) > 0 and isinstance(value[0], list | tuple | np.ndarray)
    return getattr(value, "ndim", 0) == 2


def _known_matrix(matrix: Any, labels: Any, kind: str) -> tuple[pd.Index, sparse.csr_array]:
    labels, values = symmetric_matrix(matrix, labels, f"{kind} matrix")
    if (bad := values.diagonal() <= 0).any():
        raise DataError(
            f"The {kind} matrix is not positive definite: its diagonal is not positive at "
            f"{some(labels[bad])}. If it marks neighbours, use hglm.CAR or hglm.SAR."
        )
    return labels, values


def _not_positive_definite(kind: str) -> DataError:
    return DataError(
        f"The {kind} matrix is not positive definite: it is singular or has a negative "
        "eigenvalue. Merge levels that duplicate each other, or add a little to the diagonal."
    )


def _log_determinant(precision: sparse.csr_array) -> float:
    diagonal = precision.diagonal()[:, None]
    rows, cols, off = structures.upper_entries(precision)
    factor = Pattern(len(diagonal), rows, cols).factor(diagonal, off[:, None])
    if not factor.positive[0]:
        raise _not_positive_definite("precision")
    # Rounding can leave a singular matrix with positive pivots. Inverse iteration, on the scale
    # of a unit diagonal, finds the eigenvalue that should have been zero.
    root = np.sqrt(diagonal)
    probe = np.random.default_rng(0).standard_normal(root.shape)
    for _ in range(2):
        probe = root * factor.solve(root * probe / np.linalg.norm(probe))
    if not np.linalg.norm(probe) * _ROUNDING < 1:
        raise _not_positive_definite("precision")
    return float(factor.logdet[0])


def _invert(covariance: sparse.csr_array) -> tuple[sparse.csr_array, float]:
    """Return the inverse and its log-determinant, taking blocks of one size as one batch."""
    _, block = connected_components(covariance, directed=False)
    size_of = np.bincount(block)[block]
    if size_of.max() > limits.DENSE_BLOCK:
        raise LimitError(
            f"The covariance matrix links {size_of.max():,} levels in one block, and the limit for "
            f"a dense inverse is {limits.DENSE_BLOCK:,}. Give the sparse inverse to hglm.Precision."
        )
    order = np.argsort(block, kind="stable")
    parts, log_determinant = [], 0.0
    for size in np.unique(size_of):
        members = order[size_of[order] == size]
        entries = covariance[members][:, members].tocoo()
        stack = np.zeros((len(members), size))
        stack[entries.row, entries.col % size] = entries.data
        inverse, stack_log_determinant = _invert_stack(stack.reshape(-1, size, size))
        which, i, j = np.nonzero(inverse)
        members = members.reshape(-1, size)
        parts.append((inverse[which, i, j], members[which, i], members[which, j]))
        log_determinant -= stack_log_determinant
    values, rows, cols = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, cols)), covariance.shape), log_determinant


def _invert_stack(stack: Array) -> tuple[Array, float]:
    try:
        pivots = np.einsum("bii->bi", np.linalg.cholesky(stack)) ** 2
    except np.linalg.LinAlgError:
        raise _not_positive_definite("covariance") from None
    if (pivots <= SINGULAR * np.einsum("bii->bi", stack)).any():
        raise _not_positive_definite("covariance")
    inverse = np.linalg.inv(stack)
    inverse = (inverse + inverse.transpose(0, 2, 1)) / 2
    # A dense relationship matrix has a sparse inverse, once rounding is cleared away.
    root = np.sqrt(np.einsum("bii->bi", inverse))
    inverse[np.abs(inverse) < _ROUNDING * root[:, :, None] * root[:, None, :]] = 0
    return inverse, float(np.log(pivots).sum())


def _adjacency(neighbours: Any, labels: Any) -> tuple[pd.Index, sparse.csr_array]:
    """Return the areas and the checked weights A."""
    if labels is not None:
        labels = distinct_labels(labels, "labels of the areas")
    if isinstance(neighbours, Mapping | pd.Series):
        areas, weights = _from_lists(dict(neighbours.items()), labels)
    elif sparse.issparse(neighbours) or _is_matrix(neighbours := _as_frame(neighbours), labels):
        areas, weights = symmetric_matrix(neighbours, labels, "neighbour matrix")
    else:
        areas, links = _from_edges(neighbours.to_numpy(dtype=object), labels, [])
        weights = links.maximum(links.T)
    if (looped := weights.diagonal() != 0).any():
        raise DataError(
            f"An area cannot be its own neighbour, but {some(areas[looped])} is listed so. "
            "Drop those pairs, or set the diagonal to 0."
        )
    if (weights.data < 0).any():
        raise DataError("The neighbour matrix has negative weights. Use 1 for neighbours, else 0.")
    if not weights.count_nonzero():
        raise DataError("No two areas are neighbours, so rho has no meaning. Drop the structure.")
    return areas, weights


def _as_frame(neighbours: Any) -> pd.DataFrame:
    if isinstance(neighbours, pd.DataFrame):
        return neighbours
    if isinstance(neighbours, Iterable) and not isinstance(neighbours, str):
        table = np.asarray(neighbours) if hasattr(neighbours, "__array__") else list(neighbours)
        if _is_table(table):
            return pd.DataFrame(table)
    raise DataError(
        "The neighbours must be a two-column edge list, a dict of lists or a square matrix, "
        f"and not empty; this {type(neighbours).__name__} is none of them."
    )


def _is_matrix(frame: pd.DataFrame, labels: pd.Index | None) -> bool:
    """Tell a matrix from an edge list, which can look alike when there are two of each."""
    n_rows, n_columns = frame.shape
    if n_columns != 2:
        if n_rows != n_columns:
            raise DataError(
                f"The neighbours have {n_rows} rows and {n_columns} columns. Give an edge list "
                "of two columns, or a square matrix with its labels in the index."
            )
        return True
    if n_rows != 2:
        return False
    labelled = not (is_numbered(frame.index) and is_numbered(frame.columns))
    if labelled and set(as_text(frame.index)) == set(as_text(frame.columns)):
        return True
    # Read as edges, [[0, w], [w, 0]] would only give one link twice.
    zero_diagonal = all(str(frame.iat[i, i]) in ("0", "0.0", "False") for i in range(2))
    symmetric = str(frame.iat[0, 1]) == str(frame.iat[1, 0])
    return zero_diagonal and symmetric and (labels is None or len(labels) == 2)


def _from_lists(
    lists: dict[Any, Any], labels: pd.Index | None
) -> tuple[pd.Index, sparse.csr_array]:
    for area, others in lists.items():
        if isinstance(others, str | Mapping) or not isinstance(others, Iterable):
            raise DataError(f"The neighbours of {area!r} must be a list; use [] for an island.")
    pairs = [(area, other) for area, others in lists.items() for other in others]
    edges = pd.DataFrame(pairs, columns=["area", "other"], dtype=object).to_numpy()
    areas, links = _from_edges(edges, labels, list(lists))
    one_way = sparse.coo_array(links > links.T)
    # Listing every link once is a convention. Listing only some of them twice is a mistake.
    if 0 < one_way.nnz < links.nnz - np.count_nonzero(links.diagonal()):
        area, other = areas[[one_way.row[0], one_way.col[0]]].tolist()
        raise DataError(
            f"The neighbour lists are not symmetric: {area!r} lists {other!r}, which does not "
            "list it back. Add the link to both lists, or to neither."
        )
    return areas, links.maximum(links.T)


def _from_edges(
    edges: Array, labels: pd.Index | None, islands: list[Any]
) -> tuple[pd.Index, sparse.csr_array]:
    """Return the areas, and a matrix with 1 for each directed edge."""
    named = pd.Index(islands + edges.ravel().tolist(), tupleize_cols=False)
    if named.hasnans:
        raise DataError(
            "The edge list has missing values. Drop those rows, and name islands in labels=."
        )
    if labels is None:
        labels = named.unique()
        labels = pd.Index(labels[~as_text(labels).duplicated()].tolist(), tupleize_cols=False)
        labels = labels[pd.factorize(labels, sort=True)[0].argsort()]
    found = positions(labels, named)
    if (found < 0).any():
        raise DataError(
            f"The neighbours name {some(named[found < 0].unique())}, which labels= does not. "
            "List every area in labels=."
        )
    rows, cols = found[len(islands) :].reshape(-1, 2).T
    counts = sparse.csr_array((np.ones(len(rows)), (rows, cols)), (len(labels),) * 2)
    return labels, counts.sign()
