"""The results of fitting a model that the user wrote down."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.iolib.summary import Summary

from hglm._support.options import Checked, check_alpha, check_choice, position
from hglm._support.typing import Array
from hglm.errors import ApproximationWarning, ModelError, warn
from hglm.fitting import Integration
from hglm.generic import priors, sampling
from hglm.generic.confidence import GenericDistribution, GenericHConfidence
from hglm.generic.fitting import Fit
from hglm.generic.profile import Profile
from hglm.generic.summary import summarise
from hglm.generic.wald import Linearised, Wald
from hglm.inference.hconfidence.propriety import ImproperError
from hglm.inference.hconfidence.sample import Sample
from hglm.results.delta import DeltaResults, takes_effects, value_labels, value_numbers
from hglm.results.options import (
    METHODS,
    SAMPLED_METHODS,
    Sampling,
    check_interval_method,
    check_sampling,
)

if TYPE_CHECKING:
    from hglm.generic.model import GenericHLikelihoodModel


class GenericHLikelihoodResults(Checked):
    """The results of `GenericHLikelihoodModel.fit`, under the names that `HGLMResults` uses.

    Attributes
    ----------
    model : GenericHLikelihoodModel
    llf : float
        The maximised log-likelihood.
    converged : bool
    method : str
        "exact" or "ela".
    integration : Integration
        The rule that integrated the effects out, its size and its estimated error.
    """

    def __init__(self, model: GenericHLikelihoodModel, fit: Fit) -> None:
        self.model, self._fit, self._layout = model, fit, fit.marginal.joint.layout
        self.llf = fit.loglike
        self.converged = fit.converged and all(f.kind != "separation" for f in fit.findings)
        self.method = "exact" if fit.marginal.rule is None else "ela"
        self.integration: Integration = fit.integration
        self._wald = Wald(fit)
        self._profile = Profile(self._wald)
        self._confidences: dict[Sampling, GenericHConfidence] = {}

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT converged"
        return f"<{type(self).__name__}: {self.method}, llf {self.llf:.3f}{state}>"

    @property
    def params(self) -> pd.Series:
        """The estimates of θ."""
        return pd.Series(self._fit.params, index=self.model.param_names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Standard errors of `params`; NaN on a bound, where they have no meaning."""
        return pd.Series(np.sqrt(np.diag(self._wald.covariance)), index=self.model.param_names)

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance matrix of `params`, from the inverse h-information."""
        names = self.model.param_names
        return pd.DataFrame(self._wald.covariance, index=names, columns=names, copy=True)

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided normal p-values; NaN for a parameter, such as a variance, that cannot be 0."""
        ranges = self._fit.frame.ranges
        return 2 * special.ndtr(-self.tvalues.abs().where((ranges.low < 0) & (ranges.high > 0)))

    @property
    def nobs(self) -> int:
        """The length of the response."""
        return len(np.atleast_1d(self.model.endog))

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return -2 * self.llf + 2 * len(self._fit.root)

    @property
    def bic(self) -> float:
        """Schwarz's criterion."""
        return float(-2 * self.llf + np.log(self.nobs) * len(self._fit.root))

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The predictions v̂, on the Bartlizable scale: a row for each block."""
        return self._layout.table(self._wald.modes.v)

    def conf_int(self, alpha: float = 0.05, method: str = "wald", **options: Any) -> pd.DataFrame:
        """Give intervals for `params`, as `HGLMResults.conf_int` does.

        Wald limits of a bounded parameter are formed on its log or logit scale.
        """
        alpha = check_alpha(alpha)
        if check_choice("method", method, METHODS) == "plugin":
            raise ModelError('method="plugin" has no intervals for the parameters. Use "h".')
        limits = self._intervals(method, options).parameters(alpha)
        return pd.DataFrame(np.column_stack(limits), index=self.model.param_names)

    def ranef(
        self,
        group: str | None = None,
        scale: str = "v",
        method: str = "h",
        alpha: float = 0.05,
        **options: Any,
    ) -> pd.DataFrame:
        """Give the predicted effects with their intervals, as `HGLMResults.ranef` does.

        The u scale is that of the model's `support`.
        """
        alpha, scale, layout = (
            check_alpha(alpha),
            check_choice("scale", scale, ("v", "u")),
            self._layout,
        )
        if group is not None:
            position("group", group, [layout.name])
        values = np.full((4, self._wald.modes.v.size), np.nan)
        values[0] = self._wald.modes.v.ravel()
        try:
            values[1:] = self._intervals(method, options).effects(alpha)
        except ImproperError as reason:
            reason.warn_instead()
        if scale == "u":
            own = values.reshape(4, *layout.size)
            own[1] *= np.exp(layout.support.log_slope(own[0]))
            own[[0, 2, 3]] = layout.support.bounded(own[[0, 2, 3]])
        labels = {
            "group": layout.name,
            "level": layout.levels.repeat(len(layout.terms)),
            "term": list(layout.terms) * len(layout.levels),
        }
        return pd.DataFrame(
            labels | dict(zip(("estimate", "se", "lower", "upper"), values, strict=True))
        )

    def h_confidence(
        self,
        method: str = "h",
        draws: int | None = None,
        seed: int = 0,
        *,
        n_jobs: int = 1,
        progress: bool = True,
    ) -> GenericHConfidence:
        """Give the joint confidence distribution, as `HGLMResults.h_confidence` does.

        The prior of "h" is the model's `log_prior`; else Jeffreys', if the model can `simulate`;
        else flat in the logarithm or logit of each bounded parameter. Its `notes` say which.
        """
        key = check_sampling(method, draws, seed, n_jobs)
        if key not in self._confidences:
            with np.errstate(all="ignore"):
                sample = self._sample(*key, n_jobs, progress)
            distribution = GenericDistribution(self._fit, sample, key.method)
            self._confidences[key] = GenericHConfidence(distribution, key.seed)
        return self._confidences[key]

    def delta_method(self, f: Callable[..., Any]) -> DeltaResults:
        """Estimate ``f(params)`` or ``f(params, effects)``, as `HGLMResults.delta_method` does."""
        uses_effects = takes_effects(f)

        def call(natural: Array, v: Array) -> Any:
            params = pd.Series(natural, self.model.param_names, copy=True)
            return f(params, self._layout.table(v)) if uses_effects else f(params)

        first = call(self._fit.params, self._wald.modes.v)
        size = len(value_numbers(first, None))
        with np.errstate(all="ignore"):
            linearised: Any = Linearised(
                self._wald, lambda *at: value_numbers(call(*at), size), uses_effects=uses_effects
            )
        if not np.isfinite(linearised.variances).all():
            warn(
                "f has no standard error: it is not finite beside the estimates, or depends on a "
                "parameter that has none. Use results.h_confidence() for its interval.",
                ApproximationWarning,
            )
        return DeltaResults(linearised, value_labels(first), np.ndim(first) == 0 and size == 1)

    def summary(self, alpha: float = 0.05, method: str = "wald", **options: Any) -> Summary:
        """Summarise the fit, with intervals by any method of `conf_int`."""
        limits, method = self.conf_int(alpha, method, **options), method.lower()
        notes = [finding.text for finding in self._fit.findings]
        if method in SAMPLED_METHODS:
            notes += repr(self.h_confidence(method, **options)).split("\n  ")
        return summarise(self, self._layout, limits, alpha, method, notes)

    def _intervals(
        self, method: str, options: dict[str, Any]
    ) -> Wald | Profile | GenericDistribution:
        method = check_interval_method(method, options)
        if method in SAMPLED_METHODS:
            return self.h_confidence(method, **options)._distribution
        return self._wald if method == "wald" else self._profile

    def _sample(
        self, method: str, draws: int | None, seed: int, n_jobs: int, progress: bool
    ) -> Sample:
        fit, model = self._fit, self.model
        can_simulate = model._hook("simulate") is not None
        if method == "plugin":
            return Sample(np.zeros((len(fit.root), 1)), np.ones(1))
        if method == "c3":
            return sampling.asymptotic(fit, draws, seed)
        if method == "bootstrap":
            if not can_simulate:
                raise ModelError("The bootstrap needs the model's simulate(self, params, rng).")
            return sampling.bootstrap(fit, model._simulated, draws, seed, n_jobs, progress)
        if method == "c2":
            prior = priors.flat(fit)
        elif (function := model._function("log_prior")) is not None:
            function.probe(model._probes)
            prior = priors.given(fit, function)
        else:
            prior = (
                priors.jeffreys(fit, model._simulated, seed)
                if can_simulate
                else priors.default(fit)
            )
        return sampling.normalised(fit, prior, method, draws, seed)
