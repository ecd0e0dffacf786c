import numpy as np
import pandas as pd
import pytest

from hglm.covariance.matrices import Covariance, Precision
from hglm.errors import DataError

K = np.array([[2.0, 0.5, 0.2], [0.5, 1.0, -0.3], [0.2, -0.3, 1.5]])
NAMES = ["x", "y", "z"]
FRAME = pd.DataFrame(K, NAMES, NAMES)


@pytest.mark.parametrize("kind", [Covariance, Precision])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((FRAME.rename(columns={"z": "w"}),), "'z' only in the rows, 'w' only in the columns"),
        ((FRAME.reset_index(),), "index_col=0"),
        ((FRAME, ["x", "y", "w"]), "labels= holds 'w'"),
        ((K, ["x", "y", "x"]), "repeat 'x'"),
        ((K, ["x", None, "z"]), "missing"),
        ((K, ["x", "y"]), "3 rows but 2 labels"),
        ((K, "xyz"), "must be a list"),
        ((FRAME.mask(FRAME == 0.2),), r"missing or infinite entries.*'x', 'z'"),
        ((FRAME.mask(FRAME == 0.2).astype("Float64"),), "missing or infinite entries"),
        ((np.tril(K), NAMES), r"not symmetric: entry \('x', 'y'\)"),
        ((K[:2],), "square"),
        (([["a", "b"], ["b", "a"]],), "real numbers"),
    ],
)
def test_bad_labels_and_entries_name_the_cause(kind, arguments, message):
    with pytest.raises(DataError, match=message):
        kind(*arguments)
