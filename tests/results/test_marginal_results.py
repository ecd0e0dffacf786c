import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from hglm.errors import ModelError
from tests.results.means_models import R, assert_matches, binomial, cake


def test_tukeys_method_with_kenward_roger_is_that_of_emmeans():
    means = cake().marginal_means("heat", ddf="kenward-roger")
    assert_matches(means, R["cake"]["means"])
    assert_matches(means.contrast(), R["cake"]["pairs"])


def test_other_contrasts_and_adjustments_are_those_of_emmeans():
    means, want = binomial().marginal_means("livch", by="urban"), R["binomial"]
    assert_matches(means.contrast("reference"), want["reference"])
    assert_matches(means.contrast("consecutive", adjust="bonferroni"), want["consecutive"])
    labelled = pd.DataFrame({"3+": 3, "2": 1, "1": -1, "0": -3}, ["trend"])
    for weights in ([-3, -1, 1, 3], {"trend": [-3, -1, 1, 3]}, labelled):
        assert_matches(means.contrast(weights), want["trend"])
    table = means.contrast("reference").summary_frame()
    assert table.loc[3, ["contrast", "urban"]].tolist() == ["1 - 0", "Y"]


def test_weights_for_every_row_give_an_interaction():
    fit = binomial()
    across = fit.marginal_means("livch", by="urban").contrast([1, -1, 0, 0, -1, 1, 0, 0])
    name = "urban[T.Y]:livch[T.1]"
    table = across.summary_frame()
    assert "urban" not in table
    assert_allclose(
        table.loc[0, ["estimate", "se"]].astype(float), [fit.params[name], fit.bse[name]]
    )
    effects = fit.marginal_effects("livch", by="urban", which="linear").contrast("reference")
    assert effects.summary_frame()["estimate"][0] == pytest.approx(fit.params[name])


def test_it_prints_as_text_html_and_latex():
    pairs = cake().marginal_means("recipe", at={"heat": [175, 185]}, ddf="satterthwaite").contrast()
    text = repr(pickle.loads(pickle.dumps(pairs)))
    assert max(map(len, text.splitlines())) <= 80
    for words in ("A - B", "Averaged over heat", "Satterthwaite", "Tukey"):
        assert words in text
        assert words in pairs._repr_html_()
        assert words in pairs.summary().as_latex()


def test_plots_draw_the_estimates():
    means = cake().marginal_means("heat", by="recipe")
    ax = Figure().add_subplot()
    means.plot(ax=ax)
    drawn = np.concatenate([line.get_ydata() for line in ax.lines])
    assert_allclose(drawn, means.summary_frame()["estimate"])
    pairs, ax = cake().marginal_means("recipe").contrast(), Figure().add_subplot()
    pairs.plot(ax=ax)
    assert_allclose(ax.lines[0].get_xdata(), pairs.summary_frame()["estimate"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("pairs",), "'pairwise'"),
        (([1, -1],), "rows of 3 finite"),
        (([1, -1, 0], "tukey"), "pairs"),
        (("pairwise", "sidak"), "adjust must be"),
        ((pd.Series({"A": 1, "D": -1}),), "no level 'D'.*'A', 'B', 'C'"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ModelError, match=message):
        cake().marginal_means("recipe").contrast(*arguments)
