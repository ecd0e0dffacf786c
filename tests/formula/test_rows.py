import numpy as np
import pandas as pd
import pytest

from hglm.errors import DataError, FormulaError
from hglm.formula import build_design


def test_ordered_numbers_are_compared_by_size_only_where_the_orders_agree(table):
    rising, falling = (
        table.assign(k=pd.Categorical(table.k, order, ordered=True))
        for order in ([2, 3, 10], [10, 3, 2])
    )
    design, encoder = build_design("y ~ I(k > 2)", rising)
    np.testing.assert_array_equal(design.fixed.values[:, 1], table.k > 2)
    assert encoder.encode({"k": [10, 1]}).fixed[:, 1].tolist() == [1, 0]
    with pytest.raises(FormulaError, match="by size or by the order"):
        build_design("y ~ I(k > 2)", falling)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("log(x)", r"log\(x\) is infinite or undefined in 18 rows.*x is 0"),
        ("sqrt(z)", r"sqrt\(z\)"),
        ("I(f * 2)", "'f' holds text"),
        ("C(h, levels=['p', 'q'])", "'r'"),
        ("relevel(h, 's')", "reference 's'"),
        ("cut(x, [2, 5, 9])", "undefined"),
    ],
)
def test_values_that_do_not_exist(sleep, term, message):
    with pytest.raises(DataError, match=message):
        build_design(f"y ~ {term}", sleep)
