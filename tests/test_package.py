"""The package as a whole: what importing it costs, and that its documentation runs."""

import doctest
import importlib
import pkgutil
import re
import shlex
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import pytest

import hglm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    """Give each block of code, with the output that is shown straight after it, if any."""
    pattern = r"^```python\n(.*?)^```(?:\n\n```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def assert_same_output(printed, shown):
    """Match the words exactly, and the numbers as nearly as sampling on any machine allows."""
    number = r"-?\d+\.?\d*(?:e[-+]\d+)?"
    words = [re.sub(number, " # ", text).split() for text in (printed, shown)]
    assert words[0] == words[1]
    for got, figure in zip(re.findall(number, printed), re.findall(number, shown), strict=True):
        last_place = 10.0 ** Decimal(figure).as_tuple().exponent * ("." in figure)
        assert float(got) == pytest.approx(float(figure), rel=0.02, abs=1.5 * last_place)


def run(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_import_loads_no_extra():
    loaded = run("import sys, hglm; print(*sys.modules)").split()
    assert "hglm.model" in loaded
    assert not {"matplotlib", "torch", "dask", "distributed", "sklearn"} & set(loaded)


def test_the_first_command_of_the_readme_prints_the_epilepsy_fit():
    command = re.search(r"^python3 -m venv .*$", PAGES[0].read_text("utf-8"), re.MULTILINE)[0]
    printed = run(shlex.split(command)[-1])
    assert "-665.9035" in printed
    assert "0.2540" in printed


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_a_page_runs_and_prints_what_it_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for example, shown in examples(page):
        exec(compile(example, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        if shown:
            assert_same_output(printed, shown)


def test_the_examples_in_docstrings_hold(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [module.name for module in pkgutil.walk_packages(hglm.__path__, "hglm.")]
    outcomes = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(outcome.attempted for outcome in outcomes) > 0
    assert sum(outcome.failed for outcome in outcomes) == 0
