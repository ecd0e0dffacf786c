import inspect

import numpy as np
import pandas as pd
import pytest

import hglm
from hglm._support.options import check_flag, did_you_mean, whole_number
from hglm.errors import HGLMError, ModelError

DATA = hglm.datasets.load("sleepstudy")
FORMULA = "Reaction ~ Days + (1|Subject)"
MODEL = hglm.hglm(FORMULA, DATA)
FIT = MODEL.fit()


def flags_of(*owners):
    return [
        pytest.param(getattr(owner, name), option, id=f"{name}-{option}")
        for owner in owners
        for name, method in inspect.getmembers(type(owner), inspect.isfunction)
        for option, parameter in inspect.signature(method).parameters.items()
        if name[0] != "_" and isinstance(parameter.default, bool)
    ]


@pytest.mark.parametrize(("method", "option"), flags_of(MODEL, FIT, FIT.get_prediction()))
def test_no_flag_takes_text(method, option):
    table = {"data": DATA} if "data" in inspect.signature(method).parameters else {}
    with pytest.raises(ModelError, match=f"{option} must be True or False; got 'False'"):
        method(**table, **{option: "False"})


def test_a_flag_is_checked_in_its_position_too():
    with pytest.raises(ModelError, match="reml"):
        MODEL.fit("auto", "False")
    assert MODEL.fit("auto", np.True_).reml is True


@pytest.mark.parametrize("value", [True, False, 0, 1, 1.0, np.True_, np.int8(0), None])
def test_flags_of_other_types(value):
    assert check_flag("reml", value) is bool(value)


@pytest.mark.parametrize("value", ["", "no", b"0", 2, -1, np.nan, pd.NA, [False], np.ones(2)])
def test_what_is_no_flag(value):
    with pytest.raises(ModelError, match="reml"):
        check_flag("reml", value)


def test_none_does_not_drop_the_effects():
    with pytest.raises(ModelError, match="effects"):
        FIT.predict(effects=None)


def test_whole_numbers():
    assert [whole_number("n", n, least=1) for n in (3, 3.0, np.float32(3), np.uint8(3))] == [3] * 4
    for value in (0, 2.5, "3", True, np.True_, np.inf, np.nan, None):
        with pytest.raises(ModelError, match="n must be a whole number, at least 1"):
            whole_number("n", value, least=1)


@pytest.mark.parametrize(
    "options", [{"draws": "9"}, {"seed": -1}, {"n_jobs": 0}, {"progress": "no"}]
)
@pytest.mark.parametrize("method", ["wald", "c3"])
def test_sampling_options_are_checked_under_any_method(method, options):
    with pytest.raises(ModelError, match=next(iter(options))):
        FIT.conf_int(method=method, **options)


@pytest.mark.parametrize(
    ("call", "meant"),
    [
        (lambda: hglm.hglm(FORMULA, DATA, family="poison"), "poisson"),
        (lambda: hglm.hglm(FORMULA, DATA, link="identiy"), "identity"),
        (lambda: hglm.hglm(FORMULA, DATA, missing="rase"), "raise"),
        (lambda: hglm.hglm(FORMULA, DATA, var_weights="days_"), "Days"),
        (lambda: hglm.hglm(FORMULA, DATA, random_dist={"subject": "normal"}), "Subject"),
        (lambda: hglm.hglm("Reaction ~ Dyas", DATA), "Days"),
        (lambda: hglm.datasets.load("sleepstuddy"), "sleepstudy"),
        (lambda: MODEL.fit("laplce"), "laplace"),
        (lambda: FIT.ranef("Subjct"), "Subject"),
        (lambda: FIT.conf_int(method="profil"), "profile"),
        (lambda: FIT.conf_int(alhpa=0.1), "alpha"),
        (lambda: FIT.summary(ddf="satterthwait"), "satterthwaite"),
        (lambda: FIT.t_test("Day = 0"), "Days"),
        (lambda: FIT.h_confidence("c3").interval("Scale"), "scale"),
    ],
)
def test_a_mistyped_name_gets_the_nearest(call, meant):
    with pytest.raises(HGLMError, match=f"Did you mean '{meant}'"):
        call()


def test_a_mistyped_keyword_is_still_a_type_error():
    with pytest.raises(TypeError, match=r"fit\(\) .* 'REML'. Did you mean 'reml'"):
        MODEL.fit(REML=True)
    with pytest.raises(TypeError, match="Did you mean 'family'"):
        hglm.hglm(FORMULA, DATA, famly="gamma")
    assert did_you_mean("zzz", ["reml", 3]) == ""
