"""The estimates of a fit and their Wald errors: the base that every other part of results uses."""

from __future__ import annotations

from copy import deepcopy
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import special

from hglm._support.options import Checked, position
from hglm._support.typing import Array
from hglm.fitting import Estimate, Integration
from hglm.inference.targets import Targets
from hglm.inference.wald import Wald
from hglm.likelihood.h import user_effects
from hglm.likelihood.problem import Problem

if TYPE_CHECKING:
    from hglm.model import HGLM

_TESTED = ("coefficient", "log_variance", "log_scale")  # kinds that a Wald test of zero suits


class Estimates(Checked):
    """Point estimates and Wald errors."""

    def __init__(self, model: HGLM, problem: Problem, estimate: Estimate) -> None:
        self.model = model
        self._design, self._problem, self._estimate = model._design, problem, estimate
        self._labels = problem.parameters.labels
        self._wald = Wald(problem, estimate)

    def __repr__(self) -> str:
        model, method = self.model, self.method + ", REML" * self.reml
        return (
            f"<{type(self).__name__} {model.formula or model.endog_names!r}: {model.family.name}, "
            f"{method}, {self.nobs} observations, llf {self.llf:.3f}"
            f"{'' if self.converged else ', NOT converged'}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the problem and whatever is cached: they are large, and can be rebuilt."""
        own = {n: v for n, v in vars(self).items() if n[0] != "_" and not hasattr(type(self), n)}
        frame = self._problem.parameters.centre, self._problem.parameters.unit
        return {"attributes": own, "frame": frame, "estimate": self._estimate}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state["attributes"])
        problem = settled_problem(self.model, state["frame"], state["estimate"])
        Estimates.__init__(self, self.model, problem, state["estimate"])

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # The encoder never changes, and a copy of it would lose the formula's local functions.
        memo.setdefault(id(self.model._encoder), self.model._encoder)
        clone = memo[id(self)] = type(self).__new__(type(self))
        clone.__setstate__(deepcopy(self.__getstate__(), memo))
        return clone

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
        return 2 * special.ndtr(-self._wald_statistics.abs())

    @property
    def fe_params(self) -> pd.Series:
        """The coefficients."""
        return self.params.iloc[: len(self._design.fixed.names)]

    @property
    def bse_fe(self) -> pd.Series:
        """Standard errors of the coefficients."""
        return self.bse.iloc[: len(self._design.fixed.names)]

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """Each group's covariance matrix, or λ for an effect that is not normal.

        Where log λ has a model, this holds the mean of λ over the levels.
        """
        state = self._problem.parameters.unpack(self._estimate.theta[:, None])
        tables = {}
        for grouping, loading in zip(self._design.groupings, state.loadings, strict=True):
            root = np.tensordot(grouping.columns.basis, loading[..., 0], 1)
            covariance = np.einsum("acl,bcl->ab", root, root) / root.shape[2]
            names = list(grouping.columns.names)
            tables[grouping.name] = pd.DataFrame(covariance, index=names, columns=names)
        return tables

    @property
    def scale(self) -> float:
        """φ: 1 for a family that has none, and its mean over the rows where log φ has a model."""
        if self._labels and self._labels[-1].kind == "scale":
            return float(self._natural[-1])
        scales = self._problem.parameters.unpack(self._estimate.theta[:, None]).scale
        if scales is None:
            return 1.0
        return float(np.average(scales[:, 0], weights=self._design.freq_weights))

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The predictions v̂ for each group, indexed by its labels."""
        effects = user_effects(self._wald.mode.joint, self._wald.mode.z)
        return {
            g.name: pd.DataFrame(v[:, :, 0] + 0.0, index=g.levels, columns=list(g.columns.names))
            for g, v in zip(self._design.groupings, effects, strict=True)
        }

    @property
    def fittedvalues(self) -> pd.Series:
        """The mean of each row that was used, given v̂."""
        eta = self._wald.estimates(Targets.of_fitted_rows(self._problem))
        return pd.Series(self.model.family.link.inverse(eta), index=self._design.index)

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
        """Schwarz's criterion, counting all of θ and `nobs`."""
        return float(-2 * self.llf + np.log(self.nobs) * len(self._labels))

    @property
    def nobs(self) -> int | float:
        """The number of rows used, or the sum of their frequency weights."""
        counts = self._design.freq_weights
        total = float(len(self._design.response) if counts is None else counts.sum())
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
    def reml(self) -> bool:
        """Whether the dispersions were estimated by REML."""
        return self._estimate.reml

    @property
    def integration(self) -> Integration:
        """The rule that integrated the effects out, its size and its estimated error."""
        return self._estimate.integration

    @cached_property
    def _natural(self) -> Array:
        return self._problem.parameters.natural(self._estimate.theta)

    @property
    def _wald_statistics(self) -> pd.Series:
        return self.tvalues.where([label.kind in _TESTED for label in self._labels])

    def _labelled(self, values: Array) -> pd.Series:
        return pd.Series(values, index=[label.name for label in self._labels], copy=True)

    def _group_index(self, group: Any) -> int:
        return position("group", group, (grouping.name for grouping in self._design.groupings))


def settled_problem(model: HGLM, frame: tuple[Array, float], estimate: Estimate) -> Problem:
    """Rebuild the problem that an estimate belongs to, as the fit left it."""
    problem = Problem(model._design, model.family, model._effects, frame=frame)
    problem.settle(estimate.theta)
    return problem
