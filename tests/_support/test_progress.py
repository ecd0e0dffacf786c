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
