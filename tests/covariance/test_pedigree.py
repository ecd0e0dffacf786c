import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hglm.covariance.matrices import resolve
from hglm.covariance.pedigree import pedigree_precision
from hglm.errors import DataError, DataWarning

SMALL = pd.DataFrame({"id": range(1, 7), "sire": [0, 0, 1, 1, 4, 5], "dam": [0, 0, 2, 0, 3, 2]})


def tabular(pedigree):
    """The relationship matrix of animals 1, 2, ..., listed parents first; 0 is unknown."""
    matrix = np.zeros((len(pedigree) + 1,) * 2)
    for animal, sire, dam in pedigree.to_numpy():
        matrix[animal] = matrix[:, animal] = (matrix[sire] + matrix[dam]) / 2
        matrix[animal, animal] = 1 + matrix[sire, dam] / 2
    return matrix[1:, 1:]


def in_order(precision, labels):
    order = precision.labels.get_indexer(labels)
    assert sorted(order) == list(range(len(precision.labels)))
    return precision.matrix.toarray()[order][:, order]


@pytest.mark.parametrize("window", [8, 60, 200])
def test_matches_the_tabular_method_with_overlapping_generations(window):
    rng = np.random.default_rng(window)
    animals = np.arange(1, 701)
    parents = (animals - rng.integers(1, window, (2, 700))).clip(0) * (rng.random((2, 700)) > 0.03)
    pedigree = pd.DataFrame({"id": animals, "sire": parents[0], "dam": parents[1]})
    relationship = tabular(pedigree)
    assert relationship.diagonal().max() > 1.1
    precision = pedigree_precision(pedigree.sample(frac=1, random_state=0))
    assert_allclose(in_order(precision, animals) @ relationship, np.eye(700), atol=1e-10)
    log_det = resolve(precision, "id")[1].log_det(None)[0]
    assert_allclose(log_det, -np.linalg.slogdet(relationship)[1])


def test_selfing_halves_the_mendelian_variance_until_none_is_left():
    line = pd.DataFrame({"id": range(1, 61), "sire": range(60), "dam": range(60)})
    assert_allclose(pedigree_precision(line[:10]).matrix[9, 9], 2**9)
    with pytest.raises(DataError, match="completely inbred"):
        pedigree_precision(line)


@pytest.mark.parametrize(
    "table",
    [
        SMALL,
        SMALL.to_numpy(),
        SMALL.to_dict("list"),
        SMALL.mask(SMALL == 0),
        SMALL.mask(SMALL == 0).astype("Int64"),
        SMALL.mask(SMALL == 0)[2:],
        SMALL.replace(0, -1),
        SMALL.astype({"sire": str, "dam": str}).replace("0", ".")[2:],
    ],
)
def test_ways_to_write_numbered_animals(table):
    precision = pedigree_precision(table)
    assert precision.labels.dtype.kind == "i"
    assert_allclose(in_order(precision, range(1, 7)), np.linalg.inv(tabular(SMALL)), atol=1e-13)


@pytest.mark.parametrize("unknown", ["", " ", None, "0", 0])
def test_named_animals_and_columns(unknown):
    table = SMALL.map(lambda i: f"a{i}" if i else unknown)[["dam", "id", "sire"]][1:]
    before = table.copy()
    precision = pedigree_precision(table, animal="id", sire="sire", dam="dam")
    found = in_order(precision, [f"a{i}" for i in range(1, 7)])
    assert_allclose(found, np.linalg.inv(tabular(SMALL)), atol=1e-13)
    pd.testing.assert_frame_equal(table, before)


def test_an_animal_may_be_called_zero():
    precision = pedigree_precision(SMALL.mask(SMALL == 0) - 1)
    assert_allclose(in_order(precision, range(6)), np.linalg.inv(tabular(SMALL)), atol=1e-13)


def test_founders_alone_are_unrelated():
    assert_allclose(pedigree_precision(SMALL[:2]).matrix.toarray(), np.eye(2))


def test_a_strange_code_for_unknown_parents_is_pointed_out():
    with pytest.warns(DataWarning, match="'-999'.*both a sire and a dam"):
        pedigree_precision(SMALL.replace(0, -999))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (SMALL.assign(sire=[0, 0, 1, 5, 4, 5]), {}, "cycle: each of 4, 5 is"),
        (SMALL.assign(dam=[0, 0, 3, 0, 3, 2]), {}, "cycle: each of 3 is"),
        (SMALL.assign(id=[1, 2, 3, 4, 5, 5]), {}, "repeat 5"),
        (SMALL.assign(id=[1, 2, 3, 4, 5, None]), {}, "missing"),
        (SMALL.set_index("id"), {}, "reset_index"),
        (SMALL, {"sire": "father"}, "no column 'father'"),
        (SMALL, {"animal": "dam"}, "three different columns"),
        ("pedigree.csv", {}, "must be a table"),
    ],
)
def test_bad_pedigrees_name_the_cause(table, options, message):
    with pytest.raises(DataError, match=message):
        pedigree_precision(table, **options)
