import numpy as np
import pytest

from hglm._support import limits
from hglm.errors import LimitError
from tests.numerics.linalg.graphs import cross_product, pattern_of


@pytest.mark.parametrize("rows", [8000, 60_000])
def test_a_dense_block_past_the_limit_is_refused(monkeypatch, rows):
    monkeypatch.setattr(limits, "DENSE_BLOCK", 200)
    rng = np.random.default_rng(0)
    matrix = cross_product(rng.integers(0, 2000, rows), rng.integers(2000, 3000, rows))
    with pytest.raises(LimitError, match="row identifier"):
        pattern_of(matrix, first=2000)
