"""The package as a whole: what importing it costs, and that its manual runs and builds."""

import doctest
import importlib
import inspect
import json
import pkgutil
import re
import shlex
import shutil
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import pytest
import yaml
from matplotlib import pyplot

import hglm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NAV = yaml.safe_load((ROOT / "mkdocs.yml").read_text("utf-8"))["nav"]
WORKED = next(part["Worked analyses"] for part in NAV if list(part) == ["Worked analyses"])
PUBLIC_MODULES = [
    "confidence",
    "datasets",
    "errors",
    "families",
    "generic",
    "neural",
    "results",
    "sklearn",
]
# What a reader types into the search box, and the page that must come first.
SEARCHES = {
    "standard error": "intervals",
    "missing values": "data",
    "spatial": "structures",
    "least-squares means": "means",
    "MMRM": "trial",
    "frailty": "frailty",
}
# Runs the site's own search worker, with the little of a browser that it needs.
SEARCH = """
const fs = require("fs"), vm = require("vm");
const read = (name) => fs.readFileSync(name, "utf8");
const importScripts = (...names) => names.forEach((name) => vm.runInContext(read(name), worker));
const worker = vm.createContext({ importScripts, postMessage() {} });
importScripts("worker.js");
worker.onJSONLoaded.call({ responseText: read("search_index.json") });
const pages = process.argv.slice(1).map((query) => worker.search(query)[0].location.split("/")[0]);
process.stdout.write(JSON.stringify(pages));
"""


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
    assert not {"matplotlib", "torch", "dask", "distributed", "sklearn", "scipy.stats"} & set(
        loaded
    )


def test_the_first_command_of_the_readme_prints_the_epilepsy_fit():
    command = re.search(r"^python3 -m venv .*$", PAGES[0].read_text("utf-8"), re.MULTILINE)[0]
    printed = run(shlex.split(command)[-1])
    assert "-665.9035" in printed
    assert "0.2540" in printed


@pytest.fixture
def run_page(tmp_path, monkeypatch, capsys):
    def run_page(page):
        namespace = {"__name__": "example"}
        for example, shown in examples(page):
            exec(compile(example, page.name, "exec"), namespace)
            printed = capsys.readouterr().out
            if shown:
                assert_same_output(printed, shown)

    monkeypatch.chdir(tmp_path)
    yield run_page
    pyplot.close("all")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if examples(p) and p.name not in WORKED], ids=lambda page: page.name
)
def test_a_page_runs_and_prints_what_it_shows(page, run_page):
    run_page(page)


@pytest.mark.parametrize("name", WORKED)
def test_a_worked_analysis_runs_and_prints_what_it_shows(name, run_page):
    """.ci/run leaves these out of the suite, and runs them on an installed wheel."""
    page = ROOT / "docs" / name
    assert any(shown for _, shown in examples(page))
    run_page(page)


def is_our_class(thing):
    return inspect.isclass(thing) and thing.__module__.startswith("hglm.")


def returned_classes(owner):
    """Give our classes that a function, or a class's public methods and properties, can return."""
    members = inspect.getmembers(owner) if inspect.isclass(owner) else [("function", owner)]
    for name, member in members:
        function = inspect.unwrap(getattr(member, "fget", getattr(member, "func", member)))
        if name.startswith("_") or not hasattr(function, "__globals__"):
            continue
        for word in re.findall(r"\w+", str(function.__annotations__.get("return"))):
            found = function.__globals__.get(word)
            if is_our_class(found) and not word.startswith("_"):
                yield found


def assert_the_reference_is_complete(html):
    headings = re.findall(r'<h\d id="(hglm\.[\w.]+)"', html)
    classes = [name for name in headings if re.search(r"\.[A-Z]\w*$", name)]
    shown = {pkgutil.resolve_name(name) for name in classes}
    modules = [hglm, *(importlib.import_module(f"hglm.{name}") for name in PUBLIC_MODULES)]
    public = [getattr(module, name) for module in modules for name in module.__all__]
    assert not [each for each in public if is_our_class(each) and each not in shown]
    returned = {found for each in public for found in returned_classes(each)}
    assert hglm.results.HConfidence in returned
    assert not [each for each in returned if not shown & {each, *each.__bases__}]


def test_the_site_is_complete_and_can_be_searched(tmp_path):
    """One test, because the site takes seconds to build."""
    build = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    site = {page.parent.name: page.read_text("utf-8") for page in tmp_path.rglob("index.html")}
    assert_the_reference_is_complete(site["api"])
    from_the_network, stray_backslash = r'<(script|link|img)[^>]*="(https?:)?//', r"\\[|*_]"
    for fault in (from_the_network, stray_backslash):
        assert not [name for name, html in site.items() if re.search(fault, html)], fault

    if not shutil.which("node"):
        pytest.skip("The search needs Node.js.")
    pages = subprocess.check_output(["node", "-e", SEARCH, *SEARCHES], cwd=tmp_path / "search")
    assert dict(zip(SEARCHES, json.loads(pages), strict=True)) == SEARCHES


def test_the_examples_in_docstrings_hold(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [module.name for module in pkgutil.walk_packages(hglm.__path__, "hglm.")]
    outcomes = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(outcome.attempted for outcome in outcomes) > 0
    assert sum(outcome.failed for outcome in outcomes) == 0
