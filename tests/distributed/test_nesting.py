import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from hglm.distributed.nesting import find_nesting
from hglm.distributed.source import Source
from hglm.errors import ModelError
from hglm.formula.parse import spell_term
from hglm.formula.plan import read_plan
from hglm.formula.table import Table

ROW = np.arange(48)
TABLE = pd.DataFrame({"y": np.sin(ROW), "school": ROW // 12, "pupil": ROW // 3, "item": ROW % 3})


def nesting(terms):
    plan = read_plan(f"y ~ {terms}", Table(TABLE))
    source = Source(dd.from_pandas(TABLE, 5), list(TABLE))
    return find_nesting(plan, source.parts, source.read())


@pytest.mark.parametrize(
    ("terms", "key", "implicit"),
    [
        ("(1|school/item)", "school", []),
        ("(1|pupil) + (1|school)", "school", ["pupil"]),
        ("(1|school:item) + (1|pupil:item)", "item", []),
    ],
)
def test_the_outermost_labels(terms, key, implicit):
    found = nesting(terms)
    assert (spell_term(found.key), list(map(spell_term, found.implicit))) == (key, implicit)


def test_crossed_groups_are_refused():
    with pytest.raises(ModelError, match="'school' and 'item' are crossed"):
        nesting("(1|school) + (1|item)")
