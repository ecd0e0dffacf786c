import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import hglm
from hglm.errors import HGLMError
from hglm.sklearn import HGLMClassifier, HGLMRegressor
from tests.results.analysis_models import DATA, linear

X, Y = DATA[["x", "g", "w"]], DATA.y


def test_a_regressor_clones_pickles_and_predicts_as_the_fit_does():
    model = clone(HGLMRegressor("x + (1|g)", reml=True))
    with pytest.raises(NotFittedError):
        model.predict(X)
    model = pickle.loads(pickle.dumps(model.fit(X, Y.to_numpy())))
    assert_allclose(model.predict(X), linear("intercept", reml=True).fittedvalues)
    assert_allclose(clone(model).fit(pl.from_pandas(X), Y).predict(X), model.predict(X))
    arrays = HGLMRegressor("x0 + (1|x1)", reml=True).fit(X.to_numpy(), Y)
    assert_allclose(arrays.predict(X.to_numpy()), model.predict(X))
    named = HGLMRegressor("y + (1|g)", reml=True).fit(X.assign(y=X.x), Y)
    assert_allclose(named.results_.params, model.results_.params)
    assert HGLMRegressor("x").fit(X, Y, DATA.f).results_.nobs == DATA.f.sum()


def test_a_pipeline_is_scored_on_new_groups_and_searched():
    scale = make_column_transformer(
        (StandardScaler(), ["x"]), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(scale.set_output(transform="pandas"), HGLMRegressor("x + (1|g)"))
    options = {"cv": GroupKFold(2), "scoring": "neg_mean_squared_error"}
    scores = cross_val_score(pipeline, X, Y, groups=X.g, **options)
    for score, (train, test) in zip(scores, GroupKFold(2).split(X, Y, X.g), strict=True):
        fit = hglm.hglm("y ~ x + (1|g)", DATA.iloc[train]).fit()
        errors = Y.iloc[test] - fit.predict(X.iloc[test], effects=False)
        assert score == pytest.approx(-(errors**2).mean(), rel=1e-5)
    grid = {"hglmregressor__formula": ["1 + (1|g)", "x + (1|g)"]}
    search = GridSearchCV(pipeline, grid, **options).fit(X, Y, groups=X.g)
    assert search.cv_results_["mean_test_score"][1] == pytest.approx(scores.mean())


def test_a_classifier_keeps_the_order_of_its_classes():
    labels = np.where(DATA["count"] > 2, "many", "some")
    model = HGLMClassifier("x + (1|g)", marginal=True).fit(X, labels)
    fit = hglm.hglm("I(count > 2) ~ x + (1|g)", DATA, family="binomial").fit()
    chances = fit.predict(marginal=True)
    assert_allclose(model.predict_proba(X[["x"]])[:, 0], chances, rtol=1e-4)
    assert model.predict(X).tolist() == np.where(chances > 0.5, "many", "some").tolist()

    grades = pd.qcut(Y, 3, ["low", "fair", "high"])
    model = HGLMClassifier("x", family="ordinal").fit(X, grades)
    fit = hglm.hglm("grade ~ x", X.assign(grade=grades), family="ordinal").fit()
    assert_allclose(model.predict_proba(X), fit.predict()[["fair", "high", "low"]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: HGLMRegressor("y ~ x").fit(X, Y), "right-hand side"),
        (lambda: HGLMRegressor("x").fit(X.shift(), Y), "missing"),
        (lambda: HGLMRegressor("x").fit(X, Y).predict(X.shift()), "1 of 87 rows"),
        (lambda: HGLMClassifier("x").fit(X, DATA.h), "two classes"),
        (
            lambda: HGLMClassifier("x", family="ordinal").fit(X, np.array(list("abc"))[DATA.h]),
            "order",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(HGLMError, match=message):
        call()
