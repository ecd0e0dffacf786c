import copy
import dataclasses
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hglm
from hglm._support.archive import read_archive, write_archive
from hglm.errors import HGLMError
from hglm.likelihood import local
from tests.results.analysis_models import DATA, LINEAR, cbpp, counts, linear

VALUES = "estimate/values"


def reloaded(results, tmp_path):
    results.save(tmp_path / "fit.hglm")
    return hglm.load(tmp_path / "fit.hglm")


def assert_same(got, want, data):
    assert str(got.summary()) == str(want.summary())
    pd.testing.assert_series_equal(got.params, want.params, check_exact=True)
    pd.testing.assert_series_equal(got.fittedvalues, want.fittedvalues, rtol=1e-7)
    pd.testing.assert_frame_equal(got.ranef(method="wald"), want.ranef(method="wald"))
    frames = [results.get_prediction(data).summary_frame() for results in (got, want)]
    pd.testing.assert_frame_equal(*frames)


@pytest.mark.parametrize("name", LINEAR)
def test_a_loaded_fit_is_the_saved_one(name, tmp_path):
    results = linear(name, reml=True)
    loaded = reloaded(results, tmp_path)
    assert_same(loaded, results, DATA.assign(g=DATA.g + 3))
    assert loaded.refit(DATA.x + DATA.t).llf == pytest.approx(results.refit(DATA.x + DATA.t).llf)


def test_the_rule_of_an_ela_fit_is_kept(tmp_path):
    for results in (cbpp(), cbpp().model.fit(draws=200, seed=3)):
        loaded = reloaded(results, tmp_path)
        assert loaded._estimate.recipe == results._estimate.recipe
        assert loaded.integration == results.integration
    np.testing.assert_allclose(loaded.conf_int(), results.conf_int())


def test_other_starting_values_do_not_change_a_file(tmp_path, monkeypatch):
    results, baseline = counts(), local.fit_baseline
    results.save(tmp_path / "fit")

    def shifted(*arguments):
        found = baseline(*arguments)
        return dataclasses.replace(found, centre=found.centre + 0.3, unit=found.unit * 2)

    monkeypatch.setattr(local, "fit_baseline", shifted)
    assert_same(hglm.load(tmp_path / "fit"), results, DATA)


def test_the_users_own_function_is_found_at_loading(tmp_path):
    results = hglm.hglm("y ~ bend(x) + (1|g)", DATA, context={"bend": np.tanh}).fit()
    without = reloaded(results, tmp_path)
    assert str(without.summary()) == str(results.summary())
    with pytest.raises(HGLMError, match="bend"):
        without.predict(DATA)
    assert_same(hglm.load(tmp_path / "fit.hglm", context={"bend": np.tanh}), results, DATA)


@pytest.mark.parametrize(
    "damage",
    [
        lambda header, arrays: header.pop("link"),
        lambda header, arrays: arrays.update({VALUES: arrays[VALUES] + 0.1}),
        lambda header, arrays: arrays.update({VALUES: arrays[VALUES][:-1]}),
        lambda header, arrays: arrays.update({"group0/codes": arrays["group0/codes"] + 5}),
    ],
)
def test_parts_that_do_not_fit_are_refused(damage, tmp_path):
    cbpp().save(path := tmp_path / "fit")
    _, header, arrays = read_archive(path, "results", 2)
    damage(header, arrays)
    write_archive(path, "results", 2, header, arrays)
    with pytest.raises(HGLMError, match="damaged"):
        hglm.load(path)


def test_a_cut_file_and_a_later_format_are_refused(tmp_path):
    cbpp().save(path := tmp_path / "fit")
    with zipfile.ZipFile(path) as archive:
        assert {Path(name).suffix for name in archive.namelist()} == {".json", ".npy"}
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(HGLMError, match="damaged"):
        hglm.load(path)
    write_archive(path, "results", 3, {}, {})
    with pytest.raises(HGLMError, match="Upgrade"):
        hglm.load(path)


@pytest.mark.parametrize("clone", [lambda r: pickle.loads(pickle.dumps(r)), copy.deepcopy])
@pytest.mark.parametrize("name", ["slopes", "ar1", "car", "random dispersion"])
def test_pickles_and_copies(name, clone):
    assert_same(clone(linear(name)), linear(name), DATA)


def test_a_pickle_keeps_the_users_attributes_and_nothing_computed():
    results = cbpp().model.fit()
    results.label = "first try"
    size = len(pickle.dumps(results))
    limits = results.conf_int(method="profile")
    assert len(pickle.dumps(results)) < 1.1 * size < 20_000
    clone = pickle.loads(pickle.dumps(results))
    assert clone.label == "first try"
    pd.testing.assert_frame_equal(clone.conf_int(method="profile"), limits)


def test_a_copy_keeps_a_local_function():
    results = hglm.hglm("y ~ bend(x) + (1|g)", DATA, context={"bend": lambda x: x**3}).fit()
    assert_same(copy.deepcopy(results), results, DATA)
