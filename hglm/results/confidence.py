"""The h-confidence of a fit, and the intervals that sample θ."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from hglm._support import limits
from hglm.errors import LimitError
from hglm.inference.hconfidence.distribution import Distribution, Sampling
from hglm.results.estimates import Estimates
from hglm.results.joint import HConfidence
from hglm.results.options import check_sampling


class Confidence(Estimates):
    """The joint confidence distribution of θ and v."""

    def h_confidence(
        self,
        method: str = "h",
        draws: int | None = None,
        seed: int = 0,
        *,
        n_jobs: int = 1,
        progress: bool = True,
    ) -> HConfidence:
        """Give the joint confidence distribution of the parameters and the random effects.

        It is c(θ) f(v | y, θ), and is computed once for each method, `draws` and `seed`.

        Parameters
        ----------
        method : {"h", "c1", "c2", "c3", "bootstrap", "plugin"}
            What c(θ) is. "h" and "c1": the likelihood times Jeffreys' prior, adjusted for
            correlated effects. "c2": the normalised likelihood. "c3": the normal approximation.
            "bootstrap": the estimates from responses simulated by the fit. "plugin": all at the
            estimate.
        draws : int, optional
            How many values of θ to draw; the likelihood is then evaluated at every one. By default
            1,024 to 16,384 by the model's cost, or 1,000 bootstrap replicates, and a large model's
            likelihood is evaluated at fewer points and smoothed.
        seed : int
            One seed gives one answer.
        n_jobs : int
            The bootstrap's processes, as in joblib; -1 uses every core. It never changes a result.
        progress : bool
            Whether slow work shows a progress bar, on a terminal or in a notebook.

        Returns
        -------
        HConfidence

        Raises
        ------
        ModelError
            If the distribution is improper, as with too few groups or with separation.
        """
        sampling = check_sampling(method, draws, seed, n_jobs)
        if sampling not in self._confidences:
            if len(self._labels) * (sampling.draws or 0) > 10 * limits.DRAWS:
                raise LimitError(f"{draws:,} draws of every parameter are too many. Ask for fewer.")
            distribution = Distribution(self._fit, sampling, n_jobs, progress)
            self._confidences[sampling] = HConfidence(self._fit, distribution)
        self._confidences[sampling]._distribution.progress = progress
        return self._confidences[sampling]

    def _confidence(self, method: str, **options: Any) -> Distribution:
        return self.h_confidence(method, **options)._distribution

    @cached_property
    def _confidences(self) -> dict[Sampling, HConfidence]:
        return {}
