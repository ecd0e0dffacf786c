"""The package as a whole: what importing it costs, and that its documentation runs."""

import doctest
import importlib
import pkgutil
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import hglm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def run(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_import_loads_no_extra():
    loaded = run("import sys, hglm; print(*sys.modules)").split()
    assert "hglm.model" in loaded
    assert not {"matplotlib", "torch", "dask", "distributed"} & set(loaded)


def test_the_first_command_of_the_readme_prints_the_epilepsy_fit():
    command = re.search(r"^python3 -m venv .*$", PAGES[0].read_text("utf-8"), re.MULTILINE)[0]
    printed = run(shlex.split(command)[-1])
    assert "-665.9035" in printed
    assert "0.2540" in printed


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)


def test_the_examples_in_docstrings_hold(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [module.name for module in pkgutil.walk_packages(hglm.__path__, "hglm.")]
    outcomes = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(outcome.attempted for outcome in outcomes) > 0
    assert sum(outcome.failed for outcome in outcomes) == 0
