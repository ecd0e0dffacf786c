import sys

import pytest

import hglm
from hglm._support import progress


@pytest.mark.parametrize(
    ("is_terminal", "is_slow", "wanted", "is_shown"),
    [
        (True, True, True, True),
        (True, True, False, False),
        (True, False, True, False),
        (False, True, True, False),
    ],
)
def test_a_bar_shows_only_for_a_slow_watched_fit(
    capsys, monkeypatch, is_terminal, is_slow, wanted, is_shown
):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setattr(progress, "_PATIENCE", -1 if is_slow else float("inf"))
    data = hglm.datasets.load("epilepsy")
    hglm.hglm("y ~ lbase + (1|subject)", data, family="poisson").fit(progress=wanted)
    assert ("Fitting" in capsys.readouterr().err) == is_shown


@pytest.mark.parametrize("wanted", [True, False])
def test_slow_intervals_show_a_bar(capsys, monkeypatch, wanted):
    results = hglm.hglm("y ~ 1 + (1|subject)", hglm.datasets.load("epilepsy")).fit()
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(progress, "_PATIENCE", -1)
    results.ranef(draws=256, progress=wanted)
    shown = capsys.readouterr().err
    assert ("Sampling the parameters" in shown) == ("Intervals" in shown) == wanted


@pytest.mark.parametrize("ticks", [0, 3, 6])
def test_intervals_that_were_interrupted_can_be_asked_for_again(monkeypatch, ticks):
    model = hglm.hglm("y ~ 1 + (1|subject)", hglm.datasets.load("epilepsy"), family="poisson")
    results, count = model.fit(), iter(range(ticks))

    def interrupt():
        if next(count, None) is None:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("hglm._support.threads.tick", interrupt)
        with pytest.raises(KeyboardInterrupt):
            results.ranef(draws=256)
    assert results.ranef(draws=256).equals(model.fit().ranef(draws=256))
