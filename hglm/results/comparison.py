"""Likelihood-ratio tests between nested fits."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from hglm._support.typing import Array
from hglm.design import Design
from hglm.design.rows import take_rows
from hglm.errors import ApproximationWarning, ConvergenceWarning, ModelError, warn
from hglm.inference.nesting import (
    Model,
    NotNestedError,
    Restriction,
    has_coefficients_within,
    restriction,
)
from hglm.results.estimates import DesignEstimates
from hglm.results.summary_tables import Comparison

_NO_GAIN = 1e-6  # twice a difference of log-likelihoods that is the optimiser's rounding
_LOSS, _NOISE_MULTIPLE = 1e-3, 3  # a negative statistic within these is no sign of a wrong maximum
_SAME_DATA = 1e-10  # relative: two readings of one table
_SAME_VOLUME = 1e-6  # of log |∂β|


def anova(*fits: DesignEstimates) -> pd.DataFrame:
    """Compare nested fits by likelihood-ratio tests.

    A variance of zero is on the edge of its range, so the usual chi-squared is too conservative.
    With one such variance the reference is an equal mixture of two chi-squared distributions. With
    several, that mixture gives an upper bound on the p-value. Random terms are nested if the larger
    model can give every covariance that the smaller can, as `(f|g)` can for `(1|g/f)`.

    Parameters
    ----------
    *fits : HGLMResults
        Two or more fits to the same rows, in any order. REML fits must share their coefficients.

    Returns
    -------
    DataFrame
        A row for each fit, from the smallest: `npar`, `llf`, `aic` and `bic`, then the test
        against the row above: `statistic`, `df`, `pvalue`, and the `reference` distribution.

    Examples
    --------
    >>> import hglm
    >>> data = hglm.datasets.load("sleepstudy")
    >>> small = hglm.hglm("Reaction ~ Days + (1|Subject)", data).fit()
    >>> large = hglm.hglm("Reaction ~ Days + (Days|Subject)", data).fit()
    >>> hglm.anova(small, large)["reference"].iloc[1]
    '0.5 chi2(1) + 0.5 chi2(2)'
    """
    if len(fits) < 2 or not all(isinstance(fit, DesignEstimates) for fit in fits):
        raise ModelError(
            "anova compares two or more results of HGLM.fit, as in hglm.anova(a, b). For the "
            "terms of one fit, use results.anova()."
        )
    if len({fit.reml for fit in fits}) > 1:
        raise ModelError("A REML fit cannot be compared with an ML fit. Give both the same reml.")
    ordered = sorted(zip(_names(fits), fits, strict=True), key=lambda pair: len(pair[1].params))
    tests = [(np.nan, np.nan, np.nan, "")] + [_test(*a, *b) for a, b in pairwise(ordered)]
    _warn_of_methods(ordered)
    return Comparison(
        [
            (len(fit.params), fit.llf, fit.aic, fit.bic, *test)
            for (_, fit), test in zip(ordered, tests, strict=True)
        ],
        index=[name for name, _ in ordered],
        columns=["npar", "llf", "aic", "bic", "statistic", "df", "pvalue", "reference"],
    )


def _names(fits: tuple[DesignEstimates, ...]) -> list[str]:
    """Name the fits by their formulas, or by their places where those do not tell them apart."""
    formulas = [fit.model.formula or "" for fit in fits]
    if all(formulas) and len(set(formulas)) == len(fits):
        return formulas
    return [f"model {place + 1}" for place in range(len(fits))]


def _test(
    name: str, small: DesignEstimates, other: str, large: DesignEstimates
) -> tuple[float, int, float, str]:
    if (counts := [fit._problem.counts.n_rows for fit in (small, large)])[0] != counts[1]:
        raise ModelError(
            f"The fits use different rows: {counts[0]:,} and {counts[1]:,}. "
            "Drop the rows with a missing value in any model's variables, then fit each again."
        )
    remedy = "Compare them by AIC, or test each against a model that contains both."
    question = partial(_place, _model(small), _model(large), small.reml)
    try:
        place = small.model._backend.compare(large.model._backend, question)
    except NotNestedError as lacking:
        raise ModelError(
            f"{name!r} is not nested in {other!r}, which cannot give {lacking}. {remedy}"
        ) from None
    df = len(large.params) - len(small.params) - place.redundant
    if df <= 0:
        raise ModelError(
            f"{name!r} and {other!r} are the same model on these data, or differ only in the "
            "range of their variances, so there is nothing to test."
        )

    statistic = 2 * (large.llf - small.llf)
    noise = _NOISE_MULTIPLE * np.nansum([small.integration.error, large.integration.error])
    if statistic < -_LOSS - noise:
        warn(
            f"{other!r} has a lower likelihood than {name!r}, which it contains, so it is not at "
            "its maximum. Fit it again with start_params.",
            ConvergenceWarning,
        )
    if place.has_lost_parameter:
        warn(
            f"Where {other!r} reduces to {name!r}, some of its parameters have no effect, so no "
            "mixture of chi-squared distributions is exact. Calibrate the test with simulate() "
            "and refit().",
            ApproximationWarning,
        )
    statistic = statistic if statistic > _NO_GAIN else 0.0
    return statistic, df, *_reference(statistic, df, place)


def _model(fit: DesignEstimates) -> Model:
    problem = fit._problem
    gram = problem.covariance_gram() if problem.effects else None
    return Model(problem.outline, fit.model.family, problem.effects, problem.is_linear, gram)


def _place(small: Model, large: Model, reml: bool, own: Design, other: Design) -> Restriction:
    own = _on_same_rows(own, other)
    if reml:
        _check_same_coefficients(own, other)
    return restriction(replace(small, design=own), replace(large, design=other))


def _reference(statistic: float, df: int, place: Restriction) -> tuple[float, str]:
    """Give the p-value and name its distribution."""
    # Where the larger model's variances are confounded, a zero among them need not be a boundary.
    if not place.boundaries or place.redundant > 0:
        words = f"chi2({df})" + ", upper bound" * bool(place.boundaries)
        return float(special.chdtrc(df, statistic)), words
    below = special.chdtrc(df - 1, statistic) if df > 1 else float(statistic == 0)
    words = f"0.5 chi2({df - 1}) + 0.5 chi2({df})"
    if place.has_lost_parameter:
        words += ", approximate"
    elif place.boundaries > 1:
        words += ", upper bound"
    return float(0.5 * (below + special.chdtrc(df, statistic))), words


def _on_same_rows(small: Design, large: Design) -> Design:
    """Put one design's rows in the other's order, and refuse it if the data differ."""
    has_same_labels = small.index.equals(large.index)
    if not has_same_labels and small.index.is_unique:
        places = small.index.get_indexer(large.index)
        has_same_labels = bool(places.min() >= 0)
        if has_same_labels and np.array_equal(_outcomes(small)[places], _outcomes(large)):
            small = take_rows(small, places)
    own, other = _outcomes(small), _outcomes(large)
    if own.shape != other.shape or not np.allclose(own, other, rtol=_SAME_DATA, atol=0):
        cause = "responses" if has_same_labels else "rows"
        raise ModelError(
            f"The fits have different {cause}, so their likelihoods cannot be compared. Fit each "
            "model to the same response in the same table."
        )
    for kind in ("var_weights", "freq_weights"):
        weights = [1 if w is None else w for w in (getattr(small, kind), getattr(large, kind))]
        if not np.allclose(weights[0], weights[1], rtol=_SAME_DATA, atol=0):
            raise ModelError(f"The fits have different {kind} or trials. Give each the same.")
    return small


def _outcomes(design: Design) -> Array:
    """Give the response, with any times at risk beside it."""
    if (follow_up := design.follow_up) is None:
        return design.response
    start = 0 * follow_up.stop if follow_up.start is None else follow_up.start
    return np.column_stack([design.response, start, follow_up.stop])


def _check_same_coefficients(small: Design, large: Design) -> None:
    """Refuse other coefficients, even in other units: REML's constant is log |∂β|."""
    is_same = has_coefficients_within(small, large) and has_coefficients_within(large, small)
    volumes = [np.log(np.abs(np.diag(design.fixed.basis))).sum() for design in (small, large)]
    if not is_same or abs(volumes[0] - volumes[1]) > _SAME_VOLUME:
        raise ModelError(
            "REML likelihoods can be compared only between fits with the same coefficients. Fit "
            "each model with reml=False, or use wald_test."
        )


def _warn_of_methods(fits: list[tuple[str, DesignEstimates]]) -> None:
    if failed := [name for name, fit in fits if not fit.converged]:
        warn(f"{failed} did not converge, so the tests may be wrong.", ConvergenceWarning)
    # With no effects, or in a linear mixed model, Laplace is the true likelihood.
    inexact = [fit for _, fit in fits if fit._outline.groupings and not fit._problem.is_linear]
    if len({fit.method == "laplace" for fit in inexact}) > 1:
        warn(
            "Some of these likelihoods are Laplace approximations and some are not, so the "
            'statistic includes the error of the approximation. Fit all with method="laplace", '
            'or all with method="auto".',
            ApproximationWarning,
        )
