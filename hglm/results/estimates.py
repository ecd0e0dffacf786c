"""The estimates of a fit and their standard errors, on which every other part of results builds."""

from __future__ import annotations

from copy import copy, deepcopy
from functools import cached_property, partial
from operator import methodcaller
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from hglm._support.options import Checked, check_flag, position
from hglm._support.typing import Array
from hglm.errors import ConvergenceWarning, ModelError, warn
from hglm.fitting import Integration
from hglm.inference.fit import DesignFit
from hglm.inference.protocol import Fit
from hglm.likelihood.conditional import DesignPosterior
from hglm.results.backend import Model, Question

_CONSTANT = 1e-9  # the share of a constant's sum of squares that columns which span it may miss


class Estimates(Checked):
    """Point estimates and standard errors, of any fit."""

    def __init__(self, fit: Fit, n_observations: float) -> None:
        self._fit, self._n_observations = fit, n_observations
        self._wald, self._estimate, self._labels = fit.wald, fit.estimate, fit.parameters.labels

    @property
    def params(self) -> pd.Series:
        """All of θ: the coefficients, then variances, covariances and the scale."""
        return self._labelled(self._natural)

    @property
    def bse(self) -> pd.Series:
        """Standard errors of `params`; NaN on a boundary, or if the search stopped short."""
        return self._labelled(np.sqrt(np.diag(self._wald.natural_covariance)))

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance matrix of `params`, from the inverse h-information."""
        names = [label.name for label in self._labels]
        return pd.DataFrame(self._wald.natural_covariance, index=names, columns=names, copy=True)

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided normal p-values of the coefficients, those of dispersion models included.

        Variances, covariances, correlations and the scale get NaN: test them by `hglm.anova`.
        """
        statistics = self.tvalues.where([label.is_coefficient for label in self._labels])
        return 2 * special.ndtr(-statistics.abs())

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The predictions v̂ for each group, indexed by its labels."""
        posterior = self._fit.posterior
        return {
            group.name: pd.DataFrame(
                posterior.by_level(index, methodcaller("effect_modes", index)),
                posterior.levels(index),
                list(group.terms),
            )
            for index, group in enumerate(posterior.groups)
        }

    @property
    def llf(self) -> float:
        """The maximised log-likelihood, with every constant; the restricted one under REML."""
        return self._estimate.loglike

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting all of θ."""
        return -2 * self.llf + 2 * len(self._labels)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting all of θ and `nobs`, or in a survival model the events."""
        return float(-2 * self.llf + np.log(self._sample_size) * len(self._labels))

    @property
    def nobs(self) -> int | float:
        """The number of rows used, or the sum of their frequency weights."""
        total = float(self._n_observations)
        return int(total) if total.is_integer() else total

    @property
    def converged(self) -> bool:
        """Whether the gradient and the curvature show a maximum."""
        return self._estimate.converged

    @property
    def method(self) -> str:
        """What was really used: "exact", "ela" or "laplace"."""
        return self._estimate.recipe.method

    @property
    def integration(self) -> Integration:
        """The rule that integrated the effects out, its size and its estimated error."""
        return self._estimate.integration

    @property
    def _sample_size(self) -> float:
        return self.nobs

    @cached_property
    def _natural(self) -> Array:
        return self._fit.parameters.natural(self._estimate.theta)

    def _labelled(self, values: Array) -> pd.Series:
        return pd.Series(values, index=[label.name for label in self._labels], copy=True)

    def _gathered(self, purpose: str) -> Self:
        """Give these results with all their rows in this process, or refuse `purpose`."""
        return self

    def _group_indices(self, group: Any) -> list[int]:
        """Give the place of one group, or of all but the smooths."""
        if group is not None:
            return [self._group_index(group)]
        return [i for i, each in enumerate(self._fit.posterior.groups) if not each.is_smooth]

    def _group_index(self, group: Any) -> int:
        return position("group", group, (each.name for each in self._fit.posterior.groups))


class DesignEstimates(Estimates):
    """Those of a model with coefficients, variances and rows."""

    _fit: DesignFit

    def __init__(self, model: Model, fit: DesignFit) -> None:
        super().__init__(fit, fit.problem.counts.n_observations)
        self.model, self._problem, self._outline = model, fit.problem, fit.problem.outline

    def __repr__(self) -> str:
        model, method = self.model, self.method + ", REML" * self.reml
        return (
            f"<{type(self).__name__} {model.formula or model.endog_names!r}: {model.family.title}, "
            f"{method}, {self.nobs} observations, llf {self.llf:.3f}"
            f"{'' if self.converged else ', NOT converged'}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the problem and whatever is cached: they are large, and can be rebuilt."""
        public = {n: v for n, v in vars(self).items() if n[0] != "_" and not hasattr(type(self), n)}
        public["model"] = self._portable_model()
        frame = self._fit.parameters.centre, self._fit.parameters.unit
        return {"attributes": public, "frame": frame, "estimate": self._estimate}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state["attributes"])
        problem = self.model._backend.problem_at(*state["frame"])
        problem.settle(state["estimate"].theta)
        DesignEstimates.__init__(self, self.model, DesignFit(problem, state["estimate"]))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # The encoder never changes, and a copy of it would lose the formula's local functions.
        state = self.__getstate__()
        encoder = state["attributes"]["model"]._backend.encoder
        memo.setdefault(id(encoder), encoder)
        clone = memo[id(self)] = type(self).__new__(type(self))
        clone.__setstate__(deepcopy(state, memo))
        return clone

    @property
    def fe_params(self) -> pd.Series:
        """The coefficients."""
        return self.params.iloc[: len(self._outline.fixed.names)]

    @property
    def bse_fe(self) -> pd.Series:
        """Standard errors of the coefficients."""
        return self.bse.iloc[: len(self._outline.fixed.names)]

    @property
    def df_model(self) -> int:
        """The number of coefficients beside a constant, as in statsmodels."""
        if (known := self.model._backend.figures.get("df_model")) is not None:
            return int(known)
        sums = self._fit.posterior.total(lambda part: part.rows().columns.sum(axis=0))
        means = sums / self._problem.counts.n_rows
        return len(means) - bool(means @ means > 1 - _CONSTANT)

    @property
    def df_resid(self) -> int | float:
        """`nobs` less the coefficients and thresholds, as in statsmodels. No test uses it."""
        return self.nobs - sum(label.kind in ("coefficient", "threshold") for label in self._labels)

    @property
    def is_singular(self) -> dict[str, str]:
        """Each group with a variance of zero or a correlation of ±1, and what was found there.

        It is empty, and so false, if there is none. A straight smooth is not counted.
        """
        parameters, theta, found = self._fit.parameters, self._estimate.theta, {}
        for grouping, block in zip(self._outline.groupings, parameters.loadings, strict=True):
            span = parameters.spans[block]
            texts = [text for text, _ in block.boundaries(theta[span])] or [
                finding.text  # a model for log λ has no zero, but can run off towards it
                for finding in self._estimate.findings
                if finding.kind == "boundary"
                and any(span.start <= place < span.stop for place in finding.parameters)
            ]
            if texts and not grouping.is_smooth:
                found[grouping.name] = " ".join(texts)
        return found

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """Each group's covariance matrix, or λ for an effect that is not normal.

        Where log λ has a model, this holds the mean of λ over the levels.
        """
        parameters, tables = self._fit.parameters, {}
        loadings = parameters.unpack(self._estimate.theta[:, None]).loadings
        for index, grouping in enumerate(self._outline.groupings):
            covariance = _covariances(grouping.columns.basis, loadings[index])[0]
            if grouping.dispersion is not None:
                by_level = self._fit.posterior.by_level(index, partial(_level_covariances, index))
                covariance = by_level.mean(axis=0)
            names = list(grouping.columns.names)
            tables[grouping.name] = pd.DataFrame(covariance, index=names, columns=names)
        return tables

    @property
    def cov_resid(self) -> pd.DataFrame:
        """The covariance matrix of a subject's residuals between visits, under `residual_cov`."""
        matrix = self._fit.parameters.unpack(self._estimate.theta[:, None]).visits
        if matrix is None or self._outline.visits is None:
            raise ModelError(
                'cov_resid is for a model with residual_cov, such as "us(visit|id)". The variance '
                "of independent residuals is `scale`."
            )
        levels = self._outline.visits.levels.rename(self._outline.visits.name)
        return pd.DataFrame(matrix[..., 0], levels, levels)

    @cached_property
    def scale(self) -> float:
        """φ: as given, or 1 for a family with none, or its mean over the rows if it varies."""
        parameters = self._fit.parameters
        if parameters.scale is None:
            return self.model.family.known_scale or 1.0
        if parameters.scale.covariates is None:
            return float(self._natural[parameters.spans[parameters.scale]][0])
        if (known := self.model._backend.figures.get("scale")) is not None:
            return known
        place = parameters.response.index(parameters.scale)
        return self._fit.posterior.total(partial(_summed_parameter, place)) / self._n_observations

    @property
    def fittedvalues(self) -> pd.Series:
        """The mean of each row that was used, given v̂; for a survival response, exp(η)."""
        return self._by_row(lambda posterior, rows: posterior.fitted(rows))

    @property
    def reml(self) -> bool:
        """Whether the dispersions were estimated by REML."""
        return self._estimate.reml

    @property
    def _sample_size(self) -> float:
        return self._problem.counts.n_events if self.model.family.is_survival else self.nobs

    def _portable_model(self) -> Model:
        """Give the model with what can be pickled or saved of its table."""
        model = self.model
        backend = model._backend.portable(
            self._fit.posterior, lambda: {"scale": self.scale, "df_model": self.df_model}
        )
        return model if backend is model._backend else model._on(backend, model.formula)

    def _gathered(self, purpose: str) -> Self:
        if self._fit.posterior.is_local:
            return self
        self._problem.whole(purpose)  # refuses, if the rows are too many
        return self._copy

    @cached_property
    def _copy(self) -> Self:
        return copy(self)

    def _effects_option(self, effects: Any) -> dict[str, Any]:
        """Read `effects`: whether any are kept, and which groups' are not."""
        names = [group.name for group in self._fit.posterior.groups]
        if isinstance(effects, str) and effects in names:
            effects = [effects]
        if not pd.api.types.is_list_like(effects):
            return {"effects": check_flag("effects", effects)}
        kept = {names[self._group_index(group)] for group in effects}
        return {"effects": bool(kept), "without": [name for name in names if name not in kept]}

    def _repeat_doubts(self) -> None:
        """A figure that carries no notes must repeat what undermines it."""
        for finding in self._estimate.findings:
            if finding.kind in ("separation", "unidentified", "convergence"):
                warn(f"This figure may mean nothing. {finding.text}", ConvergenceWarning)

    def _by_row(self, question: Question) -> Any:
        """Answer for each fitted row, as a Series, which on Dask is lazy."""
        return self.model._backend.rows(self._fit.posterior, None, {}).answer(question)


def _covariances(basis: Array, loading: Array) -> Array:
    root = np.tensordot(basis, loading[..., 0], 1)
    return np.asarray(np.einsum("acl,bcl->lab", root, root))


def _level_covariances(index: int, posterior: DesignPosterior) -> Array:
    loading = posterior.parameters.unpack(posterior.theta[:, None]).loadings[index]
    return _covariances(posterior.design.groupings[index].columns.basis, loading)


def _summed_parameter(place: int, posterior: DesignPosterior) -> float:
    values, counts = posterior.arguments(posterior.rows())[1][place], posterior.design.freq_weights
    return float(values.sum() if counts is None else values @ counts)
