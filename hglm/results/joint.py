"""The joint confidence distribution of the parameters and the effects, with the user's labels."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hglm._support import limits
from hglm._support.options import Checked, check_alpha, did_you_mean, position, whole_number
from hglm._support.typing import Array
from hglm.errors import ApproximationWarning, LimitError, ModelError, warn
from hglm.inference.hconfidence.distribution import Distribution
from hglm.inference.protocol import Fit
from hglm.likelihood.posterior import LocalPosterior, Posterior
from hglm.numerics.sampling.laws import Laws
from hglm.numerics.sampling.mixture import Mixture

if TYPE_CHECKING:
    from hglm.confidence.distributions import ConfidenceDistribution

Function: TypeAlias = Callable[[pd.Series, Mapping[str, pd.DataFrame]], Any]
Unknown: TypeAlias = str | tuple[Any, ...] | Function

_FUNCTION_DRAWS = 4096  # of θ
_FUNCTION_BUDGET = 5e8  # `LocalPosterior.work`, over all the draws of the effects
_MOST_EFFECTS = 2e7  # held at once, over all those draws
_LEAST_DRAWS, _ENOUGH_DRAWS = 256, 1000  # for any limits, and for limits without a warning
_TAIL_POINTS = 100 * np.sqrt(0.025 * 0.975)  # the standard error of a 2.5% tail from one draw
_MOST_VALUES = 20 * limits.DRAWS  # in one table of draws: 1.6 GB


class HConfidence(Checked):
    """The h-confidence c(θ) f(v | y, θ), from `HGLMResults.h_confidence`.

    An unknown is named in one of three ways:

    - a parameter, by its name in ``results.params``;
    - an effect v, by ``(group, level)`` or ``(group, level, term)``;
    - a function ``f(params, effects)`` that returns a number, where the arguments are like
      ``results.params`` and ``results.random_effects``.

    Attributes
    ----------
    method : str
        "c1" (which "h" stands for), "c2", "c3", "bootstrap" or "plugin".
    ess : float
        The effective sample size of the draws of θ.
    mc_error : float
        The largest standard error, over the parameters, of the 0.025 beyond a 95% limit. It
        includes the misfit of any smoothing.
    notes : tuple of str
        What was approximated or dropped.

    Examples
    --------
    >>> import hglm
    >>> data = hglm.datasets.load("sleepstudy")
    >>> h = hglm.hglm("Reaction ~ Days + (1|Subject)", data).fit().h_confidence()
    >>> [round(limit) for limit in h.interval("Days")]
    [9, 12]
    >>> round(float(h.cdf(("Subject", 337), 0.0)), 2)  # the confidence that this effect is negative
    0.0
    """

    def __init__(self, fit: Fit, distribution: Distribution) -> None:
        self._distribution, self._posterior = distribution, fit.posterior
        self._labels, self._names = fit.parameters.labels, pd.Index(fit.parameters.names)
        self.method, _, self._seed = distribution.sampling
        self.ess, self.mc_error = distribution.sample.ess, distribution.mc_error
        self._mixtures: dict[Any, Mixture] = {}

    @property
    def notes(self) -> tuple[str, ...]:
        """What was approximated or dropped."""
        notes = self._distribution.sample.notes + self._distribution.cautions
        if not self._posterior.groups:
            return notes
        return (*notes, f"v given y and θ: {self._posterior.description}.")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give every parameter's equal-tailed limits, as `HGLMResults.conf_int` does."""
        limits = self._distribution.parameters(check_alpha(alpha))
        return pd.DataFrame(np.column_stack(limits), index=self._names)

    def marginal(self, what: Unknown) -> ConfidenceDistribution:
        """Give one unknown's distribution, with the methods of a frozen SciPy distribution.

        Parameters
        ----------
        what : str, tuple or callable
            A parameter's name, ``(group, level)``, ``(group, level, term)`` or a function.

        Returns
        -------
        ConfidenceDistribution
        """
        # These import scipy.stats, which is slow.
        from hglm.confidence.distributions import ConfidenceDistribution
        from hglm.results.marginals import Marginal

        if callable(what):
            name = getattr(what, "__name__", "function")
            return ConfidenceDistribution(name, Marginal(self._of_function(what)))
        if isinstance(what, tuple) and len(what) in (2, 3):
            return ConfidenceDistribution(str(what), Marginal(self._of_effect(*what)))
        if not isinstance(what, str) or what not in self._names:
            raise ModelError(
                f"{what!r} names no unknown.{did_you_mean(what, self._names)} Give one of "
                f"{list(self._names)}, a tuple (group, level) "
                "or (group, level, term), or a function f(params, effects)."
            )
        place = self._names.get_loc(what)
        mixture = self._distribution.parameter_mixture(np.array([place]))
        low = 0.0 if self._labels[place].is_variance else -np.inf
        return ConfidenceDistribution(what, Marginal(mixture, low))

    def interval(self, what: Unknown, alpha: float = 0.05) -> tuple[float, float]:
        """Give one unknown's equal-tailed limits at level 1 − alpha."""
        lower, upper = self.marginal(what).interval(1 - check_alpha(alpha))
        return float(lower), float(upper)

    def cdf(self, what: Unknown, x: ArrayLike) -> Any:
        """Give the confidence that one unknown is at most `x`."""
        return self.marginal(what).cdf(x)

    def pdf(self, what: Unknown, x: ArrayLike) -> Any:
        """Give one unknown's confidence density at `x`."""
        return self.marginal(what).pdf(x)

    def draws(self, size: int = 1000, *, seed: int | None = None) -> pd.DataFrame:
        """Draw the parameters and the effects jointly, with equal weights.

        Parameters
        ----------
        size : int
            The number of draws.
        seed : int, optional
            The default is the seed of this distribution.

        Returns
        -------
        DataFrame
            One row for each draw. The columns are the names of `params`, then one for each effect
            v, such as ``subject[25]`` or, where a group has several terms, ``Subject[308]:Days``.
            On Dask the effects stay on the workers, and are left out.
        """
        size = whole_number("size", size, least=1)
        seed = self._seed if seed is None else whole_number("seed", seed, least=0)
        distribution = self._distribution
        posterior = self._posterior.local("draws()") if self._posterior.is_local else None
        if size * (len(self._names) + (posterior.n_effects if posterior else 0)) > _MOST_VALUES:
            raise LimitError(f"{size:,} draws of every unknown are too many. Ask for fewer.")
        rng = np.random.default_rng([seed, 1])
        chosen = distribution.resample(size, rng)
        values, names = [distribution.natural[:, chosen]], list(self._names)
        if posterior is not None:
            effects = distribution.draw_effects(posterior, chosen, rng)
            values += [v.reshape(-1, size) for v in effects]
            names += [
                f"{group.name}[{level}]" + f":{term}" * (len(group.terms) > 1)
                for index, group in enumerate(posterior.groups)
                for level in posterior.levels(index)
                for term in group.terms
            ]
        return pd.DataFrame(np.vstack(values).T, columns=names)

    def __repr__(self) -> str:
        size = len(self._distribution.sample.weights)
        head = (
            f"h-confidence by {self.method}: {size:,} draws, effective size {self.ess:,.0f}, "
            f"Monte Carlo error {self.mc_error:.2g}"
        )
        return "\n  ".join([head, *self.notes])

    def _of_effect(self, group: Any, level: Any, term: Any = None) -> Mixture:
        index = position("group", group, (each.name for each in self._posterior.groups))
        levels, terms = self._posterior.levels(index), self._posterior.groups[index].terms
        if level not in levels or not isinstance(levels.get_loc(level), Integral):
            raise ModelError(
                f"{group!r} has no level {level!r}; its levels begin {list(levels[:3])}. For a new "
                "level, use results.get_prediction."
            )
        if term not in terms and (term is not None or len(terms) > 1):
            hint = did_you_mean(term, terms)
            raise ModelError(f"Name one of {list(terms)} in ({group!r}, {level!r}, term).{hint}")
        key = index, levels.get_loc(level), 0 if term is None else terms.index(term)
        if key not in self._mixtures:
            question = partial(self._distribution.of_effect, index, key[2])
            self._mixtures = {key: self._posterior.of_level(index, key[1], question)}
        return self._mixtures[key]

    def _of_function(self, function: Function) -> Mixture:
        """Evaluate at the weighted draws; effects are drawn only if the function looks at them."""
        distribution = self._distribution
        draws = np.arange(min(len(distribution.sample.weights), _FUNCTION_DRAWS))
        untouched = _Effects(self._posterior, None, 0)
        try:
            values = [self._call(function, draw, untouched) for draw in draws]
        except _Touched:
            draws, effects = self._joint_draws
            values = [
                self._call(function, draw, _Effects(self._posterior, effects, place))
                for place, draw in enumerate(draws)
            ]
        weights, row = distribution.sample.weights[draws], np.array([values])
        if not np.isfinite(row).all():
            raise ModelError(
                f"The function is not finite at {np.count_nonzero(~np.isfinite(row))} of "
                f"{row.size} draws. Define it for every value that the unknowns can take."
            )
        return Mixture(Laws(row, np.zeros_like(row)), weights / weights.sum())

    def _call(self, function: Function, draw: Any, effects: Mapping[str, pd.DataFrame]) -> float:
        params = pd.Series(self._distribution.natural[:, draw], index=self._names, copy=True)
        value = np.asarray(function(params, effects), dtype=float)
        if value.size != 1:
            raise ModelError(
                f"The function must return one number, not {value.size}. For several, use draws()."
            )
        return float(value.item())

    @cached_property
    def _joint_draws(self) -> tuple[Array, list[Array]]:
        distribution, posterior = self._distribution, self._posterior
        work, n_effects = posterior.total(lambda part: np.array([part.work(), part.n_effects]))
        affordable = min(_FUNCTION_BUDGET / work, _MOST_EFFECTS / n_effects)
        size = int(np.clip(affordable, _LEAST_DRAWS, _FUNCTION_DRAWS))
        if size < _ENOUGH_DRAWS:
            warn(
                f"In a model this large, a function of the effects gets only {size} draws, so the "
                f"2.5% beyond a 95% limit may be off by {_TAIL_POINTS / np.sqrt(size):.1f} points. "
                "For a single effect or a group's mean, ranef and get_prediction are more precise.",
                ApproximationWarning,
            )
        draws = np.arange(size) % len(distribution.sample.weights)
        ask = partial(_draw_effects, distribution, draws, self._seed)
        return draws, [posterior.by_level(i, partial(ask, i)) for i in range(len(posterior.groups))]


def _draw_effects(
    distribution: Distribution, draws: Array, seed: int, index: int, posterior: LocalPosterior
) -> Array:
    """Give one group's share of a joint draw, which is the same each time that it is made."""
    rng = np.random.default_rng([seed + (posterior.part << 64), 2])
    draw = partial(distribution.draw_effects, posterior, draws, rng)
    return posterior.remember((distribution.sampling, "effects"), draw)[index]


class _Touched(BaseException):
    """A function looked at the effects. The function's own `except Exception` lets this pass."""


class _Effects(Mapping[str, pd.DataFrame]):
    """One draw of the effects, if any were drawn. A group's table is built only when asked for."""

    def __init__(self, posterior: Posterior[Any], values: list[Array] | None, place: int) -> None:
        self._posterior, self._values, self._place = posterior, values, place

    @property
    def _parts(self) -> dict[str, tuple[int, Array]]:
        if self._values is None:
            raise _Touched
        return {g.name: (i, self._values[i]) for i, g in enumerate(self._posterior.groups)}

    def __getitem__(self, group: str) -> pd.DataFrame:
        index, values = self._parts[group]
        labels = self._posterior.levels(index), list(self._posterior.groups[index].terms)
        return pd.DataFrame(values[:, :, self._place], *labels, copy=True)

    def __iter__(self) -> Iterator[str]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)
