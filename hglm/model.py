"""The model: options and a design give a likelihood, and fitting it gives results."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from hglm._support import limits
from hglm._support.caller import caller_variables
from hglm._support.options import Checked, whole_number
from hglm._support.typing import Array
from hglm.errors import ApproximationWarning, LimitError, ModelError, warn
from hglm.families import Response, get_family
from hglm.families.lookup import with_settings
from hglm.fitting import accurate_recipe, estimate
from hglm.fitting.specification import fit_recipe
from hglm.formula import build_design, design_from_arrays
from hglm.formula.values import read_effects, read_params
from hglm.inference.fit import DesignFit
from hglm.likelihood.h import HLikelihood
from hglm.likelihood.problem import Problem, Recipe
from hglm.numerics.optimize import MOST_ITERATIONS
from hglm.results import HGLMResults
from hglm.results.backend import Backend, MemoryBackend

# The error of ℓ, at values that the user gives, that is worth a warning
_QUADRATURE_ERROR, _SAMPLING_ERROR, _PARTITIONED_ERROR = 0.002, 0.05, 0.1


@dataclass(frozen=True)
class _Data:
    """The part of statsmodels' `model.data` that `summary_col` reads."""

    param_names: list[str]


class HGLM(Checked):
    """A hierarchical generalised linear model.

    Most users call `hglm.hglm` with a formula. This constructor takes arrays.

    Parameters
    ----------
    endog : array_like
        The response. For the binomial family, two columns are successes and failures. For a
        survival family the columns are time and event, or start, stop and event.
    exog : array_like
        The fixed effects' matrix, intercept included. DataFrames, and patsy or formulaic
        matrices, keep their column names.
    groups : array_like, DataFrame, dict or None
        Each row's group; several columns give several groupings, and None gives a GLM.
    exog_re : array_like, optional
        The columns that vary by group. The default is an intercept.
    family, link, random_dist, var_weights, freq_weights, offset, exposure, missing
        As for `hglm.hglm`.
    random_cov, scale
        Likewise.
    dispersion, random_dispersion, zero_inflation, hurdle : optional
        As for `hglm.hglm`, with matrices in place of formulas.

    Attributes
    ----------
    family : Response
        The response distribution, with its `name` and `link`.
    formula : str or None
    """

    family: Response
    formula: str | None
    _backend: Backend

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        exog_re: Any = None,
        *,
        family: Any = "gaussian",
        link: Any = None,
        random_dist: Any = "normal",
        var_weights: Any = None,
        freq_weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        missing: str = "drop",
        dispersion: Any = None,
        random_dispersion: Mapping[str, Any] | None = None,
        random_cov: Mapping[str, Any] | None = None,
        zero_inflation: Any = None,
        hurdle: Any = None,
        scale: float | None = None,
    ) -> None:
        family = _family(family, link, exposure, zero_inflation, hurdle, scale)
        design, encoder = design_from_arrays(
            endog,
            exog,
            groups,
            exog_re,
            **_needs_of(family),
            var_weights=var_weights,
            freq_weights=freq_weights,
            offset=offset,
            exposure=exposure,
            missing=missing,
            dispersion=dispersion,
            random_dispersion=random_dispersion,
            random_cov=random_cov,
        )
        self._backend = MemoryBackend.of(design, encoder, family, random_dist)
        self.family, self.formula = self._backend.family, None

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        family: Any = "gaussian",
        link: Any = None,
        random_dist: Any = "normal",
        var_weights: Any = None,
        freq_weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        missing: str = "drop",
        dispersion: str | None = None,
        random_dispersion: Mapping[str, str] | None = None,
        random_cov: Mapping[str, Any] | None = None,
        zero_inflation: str | None = None,
        hurdle: str | None = None,
        scale: float | None = None,
        residual_cov: str | None = None,
        context: Mapping[str, Any] | None = None,
    ) -> Self:
        """Describe a model by a formula and a table.

        Parameters
        ----------
        formula : str
            In lme4's syntax, such as ``"y ~ x + (1|id)"``. A formula is code: it must not come
            from an untrusted source.
        data : DataFrame, polars or Arrow table, Dask DataFrame, or dict
            It is never changed.
        family : str or statsmodels family
            "gaussian", "student_t", "binomial", "betabinomial", "ordinal", "poisson",
            "negativebinomial", "negativebinomial1", "gamma", "exponential", "inverse_gaussian",
            "tweedie", "beta", or for a response ``Surv(time, event)``, "cox" or "weibull".
        link : str or statsmodels link, optional
            The default is identity for gaussian and student_t; logit for binomial, betabinomial,
            ordinal and beta; and otherwise log.
        random_dist : str or dict
            "normal", "gamma", "beta" or "inverse_gamma", or a dict from group to one of them. It
            applies to random intercepts; slopes are normal.
        var_weights, freq_weights, offset, exposure : str or array_like, optional
            As in statsmodels' GLM: a column's name, or a value for each row.
        missing : {"drop", "raise"}
            What to do with rows that have a missing value. The summary counts the dropped ones.
        dispersion : str, optional
            A formula for log φ, such as ``"~ x"``. With random terms, as in ``"~ 1 + (1|id)"``, the
            model is a double HGLM, and their groups are named as in ``log_scale:id``.
        random_dispersion : dict, optional
            From group to a formula for log λ, in covariates that are constant in each level.
        random_cov : dict, optional
            From group to a labelled covariance DataFrame, `Covariance`, `Precision`, `CAR` or
            `SAR`.
        zero_inflation : str, optional
            A formula for the logit of the chance of a structural zero in a count, such as ``"~ 1"``
            or ``"~ x + (1|id)"``. Its coefficients are ``zero[x]``, and its groups ``zero:id``.
        hurdle : str, optional
            The same for the chance of any zero. The family then models the positive responses.
        scale : float, optional
            φ, if it is known. With ``scale=1`` and reciprocal variances as `var_weights`, a random
            intercept for each study gives a random-effects meta-analysis.
        residual_cov : str, optional
            The covariance of a subject's Gaussian residuals between visits, as in
            ``"us(visit|id)"``: the mixed model for repeated measures (MMRM). The structures are
            `us`, `cs`, `csh`, `ar1`, `ar1h` and `toep`. Random terms are optional.
        context : mapping, optional
            Functions and constants that the formula uses. The default is the caller's variables.

        Returns
        -------
        HGLM

        Examples
        --------
        >>> import hglm
        >>> data = hglm.datasets.load("sleepstudy")
        >>> round(hglm.hglm("Reaction ~ Days + (Days|Subject)", data).fit().llf, 2)
        -875.97
        """
        family = _family(family, link, exposure, zero_inflation, hurdle, scale)
        reading: dict[str, Any] = {
            **_needs_of(family),
            "var_weights": var_weights,
            "freq_weights": freq_weights,
            "offset": offset,
            "exposure": exposure,
            "missing": missing,
            "dispersion": dispersion,
            "random_dispersion": random_dispersion,
            "random_cov": random_cov,
            "residual_cov": residual_cov,
            "context": caller_variables() if context is None else context,
        }
        if _is_dask(data):
            from hglm.distributed import DaskBackend

            return cls._on(DaskBackend.read(formula, data, family, random_dist, **reading), formula)
        design, encoder = build_design(formula, data, **reading)
        return cls._on(MemoryBackend.of(design, encoder, family, random_dist), formula)

    @classmethod
    def _on(cls, backend: Backend, formula: str | None) -> Self:
        """Build a model on a table that is coded already, and so without `__init__`."""
        model = object.__new__(cls)
        model.family, model.formula, model._backend = backend.family, formula, backend
        return model

    def _refit(self, backend: Backend, recipe: Recipe, reml: bool) -> HGLMResults:
        options = recipe.method, reml, recipe.draws, recipe.proposal, recipe.seed
        return self._on(backend, self.formula).fit(*options, collapse=recipe.collapse)

    def __repr__(self) -> str:
        described = self.formula or self.endog_names
        return f"<HGLM {described!r}: {self.family.title}, {self.family.link.name} link>"

    @property
    def _problem(self) -> Problem:
        return self._backend.problem

    @property
    def random_dist(self) -> dict[str, str]:
        """The distribution of each group's intercept; slopes are always normal."""
        pairs = zip(self._backend.outline.groupings, self._backend.effects, strict=True)
        return {
            grouping.name: next((e.name for e in effects if not e.is_normal), "normal")
            for grouping, effects in pairs
        }

    @property
    def endog(self) -> Array:
        """The response in the rows that are used; or its proportion, level's position or event."""
        return _read_only(self._backend.whole("endog").response)

    @property
    def exog(self) -> Array:
        """The fixed effects' matrix."""
        return _read_only(self._backend.whole("exog").fixed.values)

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._backend.outline.response_name

    @property
    def exog_names(self) -> list[str]:
        """The names of the coefficients."""
        return list(self._backend.outline.fixed.names)

    @property
    def param_names(self) -> list[str]:
        """The names of all of θ, in the order that `params` takes."""
        return self._problem.parameters.names

    @property
    def data(self) -> _Data:
        """Holds `param_names`, where statsmodels' `summary_col` looks for them."""
        return _Data(param_names=self.param_names)

    def fit(
        self,
        method: str = "auto",
        reml: bool = False,
        draws: int | None = None,
        proposal: str | None = None,
        seed: int = 0,
        *,
        collapse: bool = True,
        start_params: Any = None,
        maxiter: int = MOST_ITERATIONS,
        progress: bool = True,
    ) -> HGLMResults:
        """Maximise the h-likelihood.

        Parameters
        ----------
        method : {"auto", "exact", "ela", "laplace"}
            "auto" uses a closed form where one exists and otherwise the ELA, whose rule grows
            until its error is small beside the standard errors. Both give the true maximum
            likelihood; "laplace" approximates it. `results.method` says what was used.
        reml : bool
            Whether to integrate the coefficients out when estimating the dispersions.
        draws : int, optional
            Use the plain Monte Carlo ELA with this many draws, in place of the adaptive rules.
        proposal : {"normal", "conjugate"}, optional
            What `draws` are drawn from. The default is normal.
        seed : int
            Fixes whatever is sampled.
        collapse : bool
            Whether a gamma effect for each row of a Poisson model is integrated out exactly, as a
            negative binomial. With False it is treated like any other effect.
        start_params : array_like, optional
            Values to start from, laid out like `results.params`.
        maxiter : int
            The most Newton steps in one search.
        progress : bool
            Whether a slow fit shows a progress bar, on a terminal or in a notebook.

        Returns
        -------
        HGLMResults
        """
        if reml and (self.family.levels or self.family.is_semiparametric):
            what = "an ordinal response" if self.family.levels else "a Cox model"
            raise ModelError(
                f"REML is not available for {what}. Use maximum likelihood, and with "
                'few groups method="h" for intervals that allow for estimating the coefficients.'
            )
        problem = self._problem.fresh()
        found = estimate(
            problem,
            fit_recipe(problem, method, draws, proposal, seed, collapse),
            reml=reml,
            start=None if start_params is None else self._working(start_params),
            maxiter=whole_number("maxiter", maxiter, least=0),
            progress=progress,
        )
        for finding in found.findings:
            if finding.warning is not None:
                warn(finding.text, finding.warning)
        return HGLMResults(self, DesignFit(problem, found))

    def loglike(self, params: Any) -> float:
        """Give the marginal log-likelihood ℓ(θ), in closed form or by the ELA.

        Parameters
        ----------
        params : array_like or Series
            Laid out like `results.params`; see `param_names`.

        Returns
        -------
        float
        """
        theta = self._working(params)
        problem, recipe = self._accurate(theta)
        return float(problem.likelihood(recipe).evaluate(theta[:, None], score=False)[0][0])

    def modification(self, params: Any) -> float:
        """Give the modification term a(θ) = ℓ(θ) − ℓe(θ, ṽ), which turns ℓe into h.

        Parameters
        ----------
        params : array_like or Series
            As for `loglike`.

        Returns
        -------
        float
        """
        theta = self._working(params)
        return self._h(theta).modification(theta)

    def hloglike(self, params: Any, v: Any) -> float:
        """Give the h-likelihood h(θ, v) = log f(y | v) + log f(v) + a(θ).

        Parameters
        ----------
        params : array_like or Series
            As for `loglike`.
        v : dict or array_like
            A dict like `results.random_effects`, or its tables flattened row by row and joined.

        Returns
        -------
        float
        """
        theta, groupings = self._working(params), self._backend.whole("hloglike()").groupings
        return self._h(theta).value(theta, read_effects(v, groupings))

    def h_information(self, params: Any, v: Any) -> pd.DataFrame:
        """Give the observed h-information −∇²h(θ, v).

        Parameters
        ----------
        params, v
            As for `hloglike`.

        Returns
        -------
        DataFrame
            Square, over θ and then the flattened v. At the estimates its inverse is the
            covariance of (θ̂ − θ, v̂ − v).
        """
        groupings = self._backend.whole("h_information()").groupings
        theta, v = self._working(params), read_effects(v, groupings)
        if len(v) > limits.DENSE_BLOCK:
            raise LimitError(
                f"The h-information of {len(v):,} effects is too large to hold as a table. Use "
                "results.cov_params(), results.ranef() or results.delta_method()."
            )
        names = self.param_names + [
            f"{grouping.name}[{level}]" + (f":{column}" if column != "Intercept" else "")
            for grouping in groupings
            for level in grouping.levels
            for column in grouping.columns.names
        ]
        return pd.DataFrame(self._h(theta).information(theta, v), index=names, columns=names)

    def _h(self, theta: Array) -> HLikelihood:
        problem, recipe = self._accurate(theta)
        return problem.h_likelihood(recipe)

    def _accurate(self, theta: Array) -> tuple[Problem, Recipe]:
        problem = self._problem.fresh()
        recipe, error = accurate_recipe(problem, theta)
        tolerated = _SAMPLING_ERROR if problem.shape(recipe).is_sampled else _QUADRATURE_ERROR
        if not isinstance(self._backend, MemoryBackend):
            tolerated = _PARTITIONED_ERROR
        if not error < tolerated:
            size = "of unknown size" if np.isnan(error) else f"of about {error:.2g}"
            warn(f"The integral over v has an error {size} on the log scale.", ApproximationWarning)
        return problem, recipe

    def _working(self, params: Any) -> Array:
        return self._problem.parameters.working(read_params(params, self.param_names))


hglm = HGLM.from_formula


def _is_dask(data: Any) -> bool:
    module = sys.modules.get("dask.dataframe")  # loaded already, if this is one of its tables
    return module is not None and isinstance(data, module.DataFrame)


def _family(
    family: Any, link: Any, exposure: Any, zero_inflation: Any, hurdle: Any, scale: Any
) -> Response:
    found = get_family(family, link)
    if scale is not None:
        if found.scale is None:
            raise ModelError(f"The {found.name} family has no scale to fix. Leave scale= out.")
        if isinstance(scale, bool) or not (isinstance(scale, Real) and 0 < float(scale) < np.inf):
            raise ModelError(
                f"scale must be one positive number; got {scale!r:.40}. For a known variance in "
                "each row, pass scale=1 and their reciprocals as var_weights."
            )
        found = with_settings(found, known_scale=float(scale))
    found = with_settings(found, zero_inflation, hurdle)
    if exposure is not None and found.is_survival:
        raise ModelError(
            "The times in Surv() are the exposure already. To multiply the hazard by a known "
            "factor, pass its logarithm as offset."
        )
    if exposure is not None and found.link.name != "log":
        raise ModelError(
            f"exposure needs the log link, but the link is {found.link.name}. Use offset to add "
            "a known term to the linear predictor."
        )
    return found


def _needs_of(family: Response) -> dict[str, Any]:
    """Tell the formula what the family takes as its response, and which predictors it has."""
    is_ordinal = family.levels is not None
    return {
        "binary": family.has_trials,
        "ordinal": is_ordinal,
        "survival": family.is_survival,
        "hides_intercept": is_ordinal or family.is_semiparametric,
        "parameters": family.parameters,
    }


def _read_only(values: Array) -> Array:
    view = values.view()
    view.flags.writeable = False
    return view
