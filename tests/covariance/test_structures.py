import pickle

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from hglm.covariance.structures import AR1, CAR, SAR, Known, structure_from_state, upper_entries
from hglm.errors import ModelError

SERIES = np.array([0, 0, 0, 0, 1, 2, 2, 2])
TIMES = np.array([-3, -2, 0, 3, 7, 1, 2, 6])


def dense(structure, entries):
    diagonal, off = entries
    matrices = diagonal.T[:, :, None] * np.eye(structure.n_levels)
    matrices[:, structure.rows, structure.cols] += off.T
    matrices[:, structure.cols, structure.rows] += off.T
    return matrices


def ar1_covariance(rho, series, times):
    return (series[:, None] == series) * rho ** np.abs(times[:, None] - times)


def weighted_map():
    rng = np.random.default_rng(0)
    upper = np.triu(rng.uniform(0.5, 2, (9, 9)) * (rng.random((9, 9)) < 0.4), 1)
    upper[:, -1] = 0  # an island
    return upper + upper.T


def grid(height, width):
    paths = [sparse.diags([1.0, 1.0], [-1, 1], (n, n)) for n in (height, width)]
    return height * width, *upper_entries(sparse.kronsum(*paths))


A = weighted_map()
MAP = (9, *upper_entries(sparse.csr_array(A)))
CASES = {
    "ar1": (AR1(SERIES, TIMES), lambda rho: np.linalg.inv(ar1_covariance(rho, SERIES, TIMES))),
    "ar1 without links": (AR1([0, 1], [4, 4]), lambda rho: np.eye(2)),
    "car": (CAR(*MAP), lambda rho: np.eye(9) - rho * A),
    "sar": (SAR(*MAP), lambda rho: (np.eye(9) - rho * A) @ (np.eye(9) - rho * A)),
}


def inside(structure):
    low, high = structure.bounds
    return np.array([0.95 * low, 0.3 * low, 0, 0.5 * high, 0.95 * high])


@pytest.mark.parametrize("name", CASES)
def test_matches_dense_algebra(name):
    structure, exact = CASES[name]
    rho = inside(structure)
    expected = np.array([exact(value) for value in rho])
    assert_allclose(dense(structure, structure.precision(rho)), expected, atol=1e-11)
    assert_allclose(structure.log_det(rho)[0], np.linalg.slogdet(expected)[1], atol=1e-11)
    variances = np.einsum("bii->ib", np.linalg.inv(expected))
    assert_allclose(structure.factor(rho).selected_inverse()[0], variances)


@pytest.mark.parametrize("name", CASES)
def test_slopes_match_finite_differences(name):
    structure, exact = CASES[name]
    rho, step = inside(structure), 1e-6
    slope = np.array([exact(value + step) - exact(value - step) for value in rho]) / (2 * step)
    assert_allclose(dense(structure, structure.precision_slope(rho)), slope, rtol=1e-6, atol=1e-6)
    change = structure.log_det(rho + step)[0] - structure.log_det(rho - step)[0]
    assert_allclose(structure.log_det(rho)[1], change / (2 * step), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("name", CASES)
def test_state_and_pickle_round_trip(name):
    structure, _ = CASES[name]
    rho = inside(structure)
    kind, arrays = structure.to_state()
    assert all(value.dtype.kind in "if" for value in arrays.values())
    for copy in structure_from_state(kind, arrays), pickle.loads(pickle.dumps(structure)):
        assert (copy.name, copy.bounds) == (structure.name, structure.bounds)
        assert_array_equal(
            dense(copy, copy.precision(rho)), dense(structure, structure.precision(rho))
        )


def test_known_has_no_parameter():
    matrix = A + 9 * np.eye(9)
    log_det = np.linalg.slogdet(matrix)[1]
    known = pickle.loads(pickle.dumps(Known.from_matrix(sparse.csr_array(matrix), log_det)))
    assert known.bounds is None
    assert_array_equal(dense(known, known.precision(None)), [matrix])
    assert not dense(known, known.precision_slope(None)).any()
    assert_allclose(known.log_det(None), [known.factor(None).logdet, [0]])


@pytest.mark.parametrize("rho", [1 - 1e-13, -1 + 1e-13, 1e-200])
def test_ar1_keeps_its_digits_at_the_extremes(rho):
    with mpmath.workdps(60):
        r = mpmath.mpf(rho) ** 3
        expected = [float(x) for x in (1 / (1 - r**2), -r / (1 - r**2), -mpmath.log(1 - r**2))]
    structure, batch = AR1([0, 0], [0, 3]), np.array([rho])
    diagonal, off = structure.precision(batch)
    assert_allclose([diagonal[0, 0], off[0, 0], structure.log_det(batch)[0][0]], expected, 1e-13)


def test_bridge_is_the_conditional_normal():
    rho = np.array([-0.8, 0, 0.6])
    series, times = (axis.ravel() for axis in np.meshgrid([-1, 0, 1, 2], np.arange(-5, 10)))
    index, weight, variance = AR1(SERIES, TIMES).bridge(rho, series, times)
    for b, value in enumerate(rho):
        joint = ar1_covariance(value, np.r_[SERIES, series], np.r_[TIMES, times])
        regression = np.linalg.solve(joint[:8, :8], joint[:8, 8:]).T
        spread = (np.eye(8)[index] * weight[:, :, b, None]).sum(axis=0)
        assert_allclose(spread, regression, atol=1e-13)
        assert_allclose(variance[:, b], 1 - np.diag(regression @ joint[:8, 8:]), atol=1e-13)


@pytest.mark.parametrize("shape", [(40, 50), (2, 3000)])
def test_large_map_matches_the_spectrum_of_a_grid(shape):
    spectrum = np.add.outer(*(2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1)) for n in shape))
    spectrum = spectrum.reshape(-1, 1)
    structure = CAR(*grid(*shape))
    assert_allclose(structure.bounds, [1 / spectrum.min(), 1 / spectrum.max()], rtol=1e-10)
    rho = inside(structure)
    value, slope = structure.log_det(rho)
    assert_allclose(value, np.log1p(-spectrum * rho).sum(axis=0), atol=1e-8)
    assert_allclose(slope, -(spectrum / (1 - spectrum * rho)).sum(axis=0), atol=1e-8)


def test_bounds_of_a_large_irregular_map():
    points = np.random.default_rng(1).random((1600, 2))
    close = np.linalg.norm(points[:, None] - points, axis=-1) < 0.03
    adjacency = close - np.eye(1600)
    structure = CAR(1600, *upper_entries(sparse.csr_array(adjacency)))
    assert_allclose(structure.bounds, 1 / np.linalg.eigvalsh(adjacency)[[0, -1]], rtol=1e-10)


@pytest.mark.parametrize("shape", [(4, 5), (40, 40)])
def test_log_det_is_nan_out_of_range(shape):
    structure = SAR(*grid(*shape))
    assert np.isnan(structure.log_det(1.01 * np.array(structure.bounds))).all()


def test_misuse_is_refused():
    with pytest.raises(ModelError, match="sorted"):
        AR1([0, 0], [2, 2])
    with pytest.raises(ModelError, match="needs a value of rho"):
        AR1([0, 0], [1, 2]).precision(None)
    with pytest.raises(ModelError, match="Unknown covariance structure 'spherical'"):
        structure_from_state("spherical", {})
