import csv
import io
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import hglm
from hglm.results.markup import width
from tests.results.analysis_models import DATA, X

AWKWARD = ["=cmd()", "+1", "-x", "@a", "x<b>50%&", "λ_a^2~|{$}#\\", "a\nb", "a b", "[x]", 'q"q,r']


def awkward_summary():
    columns = pd.DataFrame(np.random.default_rng(0).normal(size=(len(DATA), 10)), columns=AWKWARD)
    groups = pd.DataFrame({"=<g>": DATA.g.to_numpy()})
    return hglm.HGLM(pd.Series(DATA.y.to_numpy(), name="@y"), columns, groups).fit().summary()


def test_long_names_are_never_cut():
    names = ["患者" * 30 + end for end in "ab"] + ["x" * 60 + end + "x" * 60 for end in "ab"]
    columns = pd.DataFrame(np.random.default_rng(0).normal(size=(len(DATA), 4)), columns=names)
    text = str(hglm.HGLM(DATA.y.to_numpy(), columns, DATA.g.to_numpy(), X).fit().summary())
    assert max(map(width, text.splitlines())) <= 80
    assert all(name in text.replace("\n", "") for name in names)


def test_labels_stay_text_in_html():
    page = ElementTree.fromstring(f"<div>{awkward_summary()._repr_html_()}</div>")
    assert {node.tag for node in page.iter()} == {"div", "table", "caption", "tr", "th", "td", "p"}
    assert {name.replace("\n", "\\n") for name in AWKWARD} <= {th.text for th in page.iter("th")}


def test_labels_stay_text_in_latex():
    latex = awkward_summary().as_latex()
    assert latex.isascii()
    assert not set(latex) & set('|<>~^"')
    assert not re.search(r"(?<!\\)[%#_]|^\[", latex, re.MULTILINE)
    assert r"$\lambda$\_a\textasciicircum{}2" in latex
    assert len(re.findall(r"(?<!\\){", latex)) == len(re.findall(r"(?<!\\)}", latex))


def test_labels_stay_text_in_csv():
    rows = list(csv.reader(io.StringIO(awkward_summary().as_csv())))
    assert {"'=cmd()", "'+1", "'-x", "'@a", 'q"q,r'} <= {row[0] for row in rows if row}
    risky = [cell for row in rows for cell in row if cell.startswith(tuple("=+-@"))]
    assert risky
    assert all(float(cell) < 0 for cell in risky)


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs pdflatex")
@pytest.mark.parametrize("points", [10, 11, 12])
def test_latex_fits_the_page(tmp_path, points):
    (tmp_path / "report.tex").write_text(
        rf"\documentclass[{points}pt]{{article}}\begin{{document}}"
        + "\n\n".join(summary.as_latex() for summary in (wide_summary(), awkward_summary()))
        + r"\end{document}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "report.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
    assert b"Overfull" not in run.stdout


def wide_summary():
    columns = pd.DataFrame(np.random.default_rng(0).normal(size=(len(DATA), 30)))
    columns.columns = [f"{'Wm_' * k}{k}" for k in range(30)]
    model = hglm.HGLM(DATA.y.to_numpy() * 1e-9, columns, DATA.g.to_numpy())
    return model.fit(reml=True).summary(ddf="satterthwaite")


def test_a_wide_latex_table_loses_no_number():
    table = wide_summary().tables[1]
    latex = table.as_latex_tabular()
    assert latex.count(r"\begin{tabular}") > 1
    written = latex.replace("$-$", "-").replace(r"\textless{}", "<")
    assert all(cell in written for row in table.cells[1:] for cell in row[1:])
