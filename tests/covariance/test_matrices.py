import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from hglm._support import limits
from hglm.covariance.matrices import CAR, SAR, Covariance, Precision, resolve
from hglm.errors import DataError, LimitError, ModelError

K = np.array([[2.0, 0.5, 0.2], [0.5, 1.0, -0.3], [0.2, -0.3, 1.5]])
NAMES = ["x", "y", "z"]
FRAME = pd.DataFrame(K, NAMES, NAMES)
PATH = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])


def precision_of(spec, rho=None):
    labels, structure = resolve(spec, "g")
    diagonal, off = structure.precision(rho)
    matrix = np.diag(diagonal[:, 0])
    matrix[structure.rows, structure.cols] = matrix[structure.cols, structure.rows] = off[:, 0]
    assert_allclose(structure.log_det(rho)[0], np.linalg.slogdet(matrix)[1], atol=1e-10)
    return pd.DataFrame(matrix, labels, labels)


@pytest.mark.parametrize(
    "spec",
    [
        FRAME,
        FRAME[["z", "x", "y"]],
        FRAME.loc[["z", "x", "y"]],
        FRAME.astype("Float64"),
        FRAME.astype(pd.SparseDtype(float, 0)),
        pd.DataFrame(K, columns=NAMES),
        (K, NAMES),
        (K.tolist(), NAMES),
        (sparse.coo_matrix(K), np.array(NAMES)),
        Covariance(FRAME, ["z", "y", "x"]),
        Covariance(pd.DataFrame(K), NAMES),
        Precision(np.linalg.inv(K), NAMES),
        pickle.loads(pickle.dumps(Precision(sparse.csc_array(np.linalg.inv(K)), NAMES))),
    ],
)
def test_every_form_of_a_known_matrix(spec):
    assert_allclose(precision_of(spec).loc[NAMES, NAMES], np.linalg.inv(K))


def test_numbers_that_a_file_turned_into_text_are_aligned():
    text = pd.DataFrame(K, [30, 10, 2], [30, 10, 2])[[2, 30, 10]].to_csv()
    found = precision_of(pd.read_csv(io.StringIO(text), index_col=0))
    assert found.index.tolist() == [30, 10, 2]
    assert_allclose(found, np.linalg.inv(K))


def test_blocks_stay_sparse_in_any_order(monkeypatch):
    order = np.random.default_rng(0).permutation(12)
    matrix = sparse.block_diag([K, [[4.0]], 2 * K, K[:2, :2], 3 * K]).toarray()[order][:, order]
    monkeypatch.setattr(limits, "DENSE_BLOCK", 3)
    found = precision_of(Covariance(sparse.csr_array(matrix)))
    assert_allclose(found, np.linalg.inv(matrix), atol=1e-14)
    assert np.count_nonzero(found) == np.count_nonzero(matrix)
    monkeypatch.setattr(limits, "DENSE_BLOCK", 2)
    with pytest.raises(LimitError, match=r"3 levels in one block.*hglm\.Precision"):
        Covariance(matrix)


def test_a_sparse_inverse_is_recognised():
    steps = np.arange(200)
    assert len(resolve(Covariance(0.7 ** np.abs(steps[:, None] - steps)), "g")[1].rows) == 199


def test_the_users_matrix_is_not_changed():
    matrix = sparse.csr_array(([1.0, 1.0, 0.0, 3.0], [0, 0, 1, 1], [0, 3, 4]))
    assert_array_equal(Precision(matrix).matrix.toarray(), np.diag([2, 3]))
    assert matrix.data.tolist() == [1, 1, 0, 3]


@pytest.mark.parametrize("kind", [Covariance, Precision])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((PATH,), "not positive definite.*CAR"),
        (([[1, 2], [2, 1]],), "not positive definite"),
        ((np.ones((3, 3)),), "not positive definite"),
        ((np.eye(7) - 1 / 7,), "not positive definite"),
        (([[1, 1, 1], [1, 1, 2], [1, 2, 1]],), "not positive definite"),
    ],
)
def test_bad_matrices_name_the_cause(kind, arguments, message):
    with pytest.raises(DataError, match=message):
        kind(*arguments)


def test_an_intrinsic_autoregression_is_singular():
    path = sparse.diags([0.3, 0.3], [-1, 1], (30, 30))
    laplacian = sparse.csgraph.laplacian(sparse.kronsum(path, path))
    with pytest.raises(DataError, match="singular"):
        Precision(laplacian)
    assert len(Precision(laplacian + 1e-9 * sparse.identity(900)).labels) == 900


def test_resolve_names_the_group():
    with pytest.raises(ModelError, match=r"random_cov\['animal'\].*which level"):
        resolve(K, "animal")
    with pytest.raises(DataError, match=r"random_cov\['animal'\].*not symmetric"):
        resolve((np.triu(K), NAMES), "animal")


@pytest.mark.parametrize(
    "arguments",
    [
        ([("x", "y"), ("y", "z")],),
        ([("y", "x"), ("x", "y"), ("z", "y"), ("z", "y")],),
        (np.array([["x", "y"], ["z", "y"]]),),
        (zip("xy", "yz", strict=True),),
        (pd.DataFrame({"a": ["x", "y"], "b": ["y", "z"]}, dtype="category"),),
        ({"x": ["y"], "y": {"x", "z"}, "z": ["y"]},),
        ({"x": ["y"], "y": ["z"]},),
        (pd.DataFrame(PATH, NAMES, NAMES)[["y", "z", "x"]],),
        (PATH.astype(bool), NAMES),
        (sparse.lil_matrix(PATH), NAMES),
    ],
)
def test_every_form_of_a_map(arguments):
    found = precision_of(CAR(*arguments), np.array([0.4]))
    assert_allclose(found.loc[NAMES, NAMES], np.eye(3) - 0.4 * PATH)


def test_sar_with_an_island():
    root = np.eye(4) - 0.4 * np.pad(PATH, (0, 1))
    for spec in SAR([(1, 2), (2, 3)], [1, 2, 3, 9]), SAR({1: [2], 2: [1, 3], 3: [2], 9: []}):
        found = precision_of(spec, np.array([0.4]))
        assert found.index.tolist() == [1, 2, 3, 9]
        assert_allclose(found, root.T @ root)
        assert_allclose(spec.bounds, [-(0.5**0.5), 0.5**0.5])


@pytest.mark.parametrize(
    ("arguments", "areas"),
    [
        ((np.array([[0, 1], [1, 2]]),), [0, 1, 2]),
        ((np.array([[0, 1], [1, 0]]),), [0, 1]),
        ((np.array([[0, 1], [1, 0]]), ["p", "q"]), ["p", "q"]),
        ((np.array([[0, 1], [1, 0]]), [0, 1, 2]), [0, 1, 2]),
        (([(0, 1), (2, 0)],), [0, 1, 2]),
        ((pd.DataFrame({"from": [0, 2], "to": [1, 0]}),), [0, 1, 2]),
        ((pd.DataFrame([[0, 1], [1, 0]], ["p", "q"], ["p", "q"]),), ["p", "q"]),
    ],
)
def test_two_by_two(arguments, areas):
    assert CAR(*arguments).labels.tolist() == areas


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([("x", "x"), ("x", "y"), ("y", "z")],), "own neighbour, but 'x'"),
        ((PATH + np.eye(3),), "own neighbour"),
        ((PATH / PATH.sum(axis=1, keepdims=True),), "not symmetric.*standardise"),
        ((-PATH,), "negative"),
        ((np.zeros((3, 3)),), "No two areas"),
        (({"x": [], "y": []},), "No two areas"),
        (({"x": ["y"], "y": ["x", "z"], "z": []},), "'y' lists 'z'"),
        (({"x": "y"},), "must be a list"),
        (([("x", "y"), ("z", None)],), "missing values"),
        (([("x", "y"), ("y", "w")], NAMES), "name 'w'"),
        ((np.ones((5, 3)),), "two columns"),
        (("map.csv",), "edge list"),
        (([],), "not empty"),
    ],
)
def test_bad_maps_name_the_cause(arguments, message):
    with pytest.raises(DataError, match=message):
        CAR(*arguments)
