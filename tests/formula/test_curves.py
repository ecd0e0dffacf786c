import numpy as np
import pytest

from hglm.errors import DataWarning
from hglm.formula import build_design


def test_bases_agree_with_r():
    # R 4: predict(ns(x, df=3), c(-1, 3, 14)), predict(poly(x, 2), 3), predict(bs(x, df=4), 3)
    data = {"x": [0, 1, 2, 4, 7, 9, 12], "y": [3, 1, 4, 1, 5, 9, 2]}

    def at(term, x):
        return build_design(f"y ~ 0 + {term}", data)[1].encode({"x": x}).fixed

    natural = [
        [0.0869656553479, -0.260896966044, 0.173931310696],
        [-0.0300480204527, 0.538286918501, -0.357524612334],
        [-0.5714285714286, 0.514285714286, 1.057142857143],
    ]
    np.testing.assert_allclose(at("ns(x, df=3)", [-1, 3, 14]), natural)
    np.testing.assert_allclose(at("poly(x, 2)", [3]), [[-0.182574185835, -0.278158134004]])
    np.testing.assert_allclose(at("bs(x, df=4)", [3]), [[0.609375, 0.328125, 0.046875, 0]])


def test_b_spline_warns_outside_its_boundaries(table):
    encoder = build_design("y ~ bs(x, 4)", table[:12])[1]
    with pytest.warns(DataWarning, match="outside its boundary knots, 1 and 9") as caught:
        encoder.encode(table)
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("ignore")
def test_b_spline_extrapolates_past_a_knot_on_its_boundary():
    x = [0, 0, 0, 0, 0, 0, 1, 2, 3, 4, 5, 5, 5, 5, 5, 5]
    encoder = build_design("y ~ 0 + bs(x, df=6)", {"x": x, "y": np.sin(x)})[1]
    expected = [2.744, -2.032, 0.304, -0.016, 0]  # R: predict(bs(x, df=6), -1), less a zero column
    np.testing.assert_allclose(encoder.encode({"x": [-1]}).fixed[0], expected, atol=1e-12)
