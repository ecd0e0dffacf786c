import json
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import constants

from hglm.errors import DataError, FormulaError, ModelError
from hglm.formula import build_design, encoder_from_state

RICH = (
    "y ~ poly(x, 2) + bs(z, df=4) + cr(u, df=3, constraints='center'):f + ns(v, 2) + cut(u, 2)"
    " + I(u*v - mean(u)) + C(h, Sum) + offset(log(x + 1)) + (scale(x)|g) + (1|g:f) + ar1(day|g)"
)


@pytest.fixture
def rich(sleep):
    u, v = np.random.default_rng(1).normal(size=(2, 180))
    day = pd.to_datetime(7 * sleep.x, unit="D")
    return sleep.assign(u=u, v=v, day=day, g="Žofie 患者 " + sleep.g.astype(str))


def through_json(encoder, context=None):
    state, arrays = encoder.to_state()
    assert not any(array.dtype.hasobject for array in arrays.values())
    return encoder_from_state(json.loads(json.dumps(state, allow_nan=False)), arrays, context)


@pytest.mark.parametrize(
    "copy", [lambda e: e, lambda e: pickle.loads(pickle.dumps(e)), through_json]
)
def test_new_rows_are_coded_as_the_fitted_ones(rich, copy):
    design, encoder = build_design(RICH, rich, dispersion="~ scale(z)")
    rows = [77, 3, 150]
    new = copy(encoder).encode(rich.iloc[rows].drop(columns="y"))
    np.testing.assert_allclose(new.fixed, design.fixed.values[rows], atol=1e-12)
    np.testing.assert_allclose(new.offset, design.offset[rows])
    np.testing.assert_allclose(new.predictors["scale"], design.dispersion.values[rows])
    for found, fitted in zip(new.groupings, design.groupings, strict=True):
        np.testing.assert_array_equal(found.codes, fitted.codes[rows])
        np.testing.assert_allclose(found.columns, fitted.columns.values[rows])
    assert copy(encoder).terms == encoder.terms


def test_stored_constants_stay_and_functions_come_from_the_caller(sleep):
    context = {"k": np.array([2.0]), "half": lambda v: v / 2, "numpy": np}
    design, encoder = build_design("y ~ I(half(numpy.sin(x)) * k[0])", sleep, context=context)
    loaded = through_json(encoder, {**context, "k": [5]})
    np.testing.assert_array_equal(loaded.encode(sleep).fixed, design.fixed.values)
    with pytest.raises(FormulaError, match=r"'half'.*context"):
        through_json(encoder).encode(sleep)


def test_missing_values_are_marked(sleep):
    encoder = build_design("y ~ x + f + (1|g)", sleep)[1]
    data = pd.DataFrame({"x": [1, np.nan, 2, 3], "f": "odd", "g": [308, 308, 999, None]}, [*"abca"])
    new = encoder.encode(data)
    assert (new.index.tolist(), new.complete.tolist()) == ([*"abca"], [True, False, True, False])
    assert new.fixed.tolist() == [[1, 1, 1], [1, 2, 1]]
    assert new.groupings[0].codes.tolist() == [0, -1]
    population = encoder.encode(data.drop(columns="g"), effects=False).groupings[0]
    assert (population.codes.tolist(), population.unseen.tolist()) == ([-1] * 3, [0, 1, 2])


def test_no_complete_row(rich):
    design, encoder = build_design(RICH, rich, dispersion="~ z", var_weights=np.ones(180))
    for data in (rich.head(0), rich.head(2).assign(x=None)):
        new = encoder.encode(data)
        assert new.fixed.shape == (0, len(design.fixed.names))
        assert new.groupings[2].times.shape == new.offset.shape == (0,)


def test_offsets_at_prediction(herds):
    named = build_design("y ~ x", herds, exposure="n")[1]
    np.testing.assert_allclose(named.encode({"x": [1], "n": [5]}).offset, np.log([5]))
    np.testing.assert_allclose(named.encode({"x": [1]}, exposure=7).offset, np.log([7]))
    given = build_design("y ~ x", herds, offset=herds.n.to_numpy())[1]
    assert given.encode({"x": [1, 2]}, offset=[3, None]).offset.tolist() == [3]
    with pytest.raises(DataError, match="pass offset="):
        given.encode(herds)


def test_text_where_the_fit_had_numbers(sleep):
    encoder = build_design("y ~ x", sleep)[1]
    assert encoder.encode({"x": ["2"]}).fixed.tolist() == [[1, 2]]
    with pytest.raises(DataError, match="decimal"):
        encoder.encode({"x": ["2,5"]})


def test_parts_of_a_table_share_columns_and_bases(rich):
    options = {"var_weights": "w", "random_dispersion": {"g:f": "~ f"}}
    data = rich.assign(w=1.0 + rich.x)
    whole, encoder = build_design(RICH, data, **options)
    chosen = ((data.index < 40) & (data.h != "p")).to_numpy()
    part = encoder.design(data.loc[chosen, encoder.variables])
    np.testing.assert_allclose(part.fixed.values, whole.fixed.values[chosen], atol=1e-12)
    np.testing.assert_array_equal(part.fixed.basis, whole.fixed.basis)
    np.testing.assert_array_equal(part.var_weights, whole.var_weights[chosen])
    assert len(part.groupings[0].levels) == 4
    for some, full in zip(part.groupings, whole.groupings, strict=True):
        assert some.levels[some.codes].tolist() == full.levels[full.codes[chosen]].tolist()
    empty = encoder.design(data.head(3).assign(y=np.nan))
    assert (empty.fixed.values.shape, empty.n_dropped) == ((0, len(whole.fixed.names)), 3)


@pytest.mark.parametrize(
    ("term", "fitted", "given"),
    [
        ("offset(log(n))", {}, "offset"),
        ("offset(log(n))", {}, "exposure"),
        ("1", {"exposure": "n"}, "offset"),
        ("1", {"offset": "n"}, "exposure"),
    ],
)
def test_an_offset_is_not_counted_twice(herds, term, fitted, given):
    encoder = build_design(f"y ~ x + {term}", herds, **fitted)[1]
    with pytest.raises(ModelError, match=f"{given}= would be added"):
        encoder.encode(herds, **{given: herds.n})


def test_a_stored_module_is_imported_only_to_code_new_rows(sleep, monkeypatch):
    design, encoder = build_design("y ~ I(x * units.inch)", sleep, context={"units": constants})
    monkeypatch.delitem(sys.modules, "scipy.constants")
    loaded = through_json(through_json(encoder))
    assert "scipy.constants" not in sys.modules
    np.testing.assert_array_equal(loaded.encode(sleep).fixed, design.fixed.values)
