import numpy as np
import pytest
import torch

from hglm.neural.tridiagonal import Tridiagonal


@pytest.mark.parametrize("size", [1, 2, 9])
def test_matches_the_dense_matrix(size):
    rng = np.random.default_rng(size)
    diagonal = torch.tensor(rng.uniform(2, 4, size), requires_grad=True)
    off = torch.tensor(rng.uniform(-1, 1, size - 1), requires_grad=True)
    matrix, dense = (
        Tridiagonal(diagonal, off),
        diagonal.diag() + off.diag(1) + off.diag(-1),
    )
    for right in (torch.tensor(rng.normal(size=shape)) for shape in [size, (size, 3)]):
        torch.testing.assert_close(matrix.solve(right), torch.linalg.solve(dense, right))
    torch.testing.assert_close(
        tuple(matrix.selected_inverse()), (dense.inverse().diag(), dense.inverse().diag(1))
    )
    torch.testing.assert_close(matrix.log_det(), dense.logdet())
    torch.testing.assert_close(
        torch.autograd.grad(3 * matrix.log_det(), matrix),
        torch.autograd.grad(3 * dense.logdet(), matrix),
    )


def test_an_indefinite_matrix_has_no_log_determinant():
    assert Tridiagonal(torch.ones(3), torch.full((2,), 2.0)).log_det().isnan()
