"""The model that the user writes down."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hglm._support import limits
from hglm._support.options import Checked, check_choice, did_you_mean, whole_number
from hglm._support.typing import Array
from hglm.errors import ApproximationWarning, DataWarning, LimitError, ModelError, warn
from hglm.generic import arguments, bartlett
from hglm.generic.densities import TRIAL_BATCHES, Function, Joint
from hglm.generic.fit import GenericFit
from hglm.generic.fitting import maximum, with_units
from hglm.generic.information import h_information
from hglm.generic.marginal import Marginal, accurate, first_rule
from hglm.generic.ranges import Frame
from hglm.generic.results import GenericHLikelihoodResults
from hglm.numerics.optimize import MOST_ITERATIONS

_HOOKS = ("log_conditional", "log_effects", "closed_modification", "log_prior", "simulate")
_ROUGH = 0.01  # an error in ℓ that the user should hear of
_TYPO = 0.88  # so similar a name is a mistyped hook, and not a function of the user's
_NUDGE = 1e-3  # relative: trial values of θ differ, but stay as valid as the start
_FIRST_UNIT = 0.1  # of a starting value: a guess at its standard error, until that is measured


class GenericHLikelihoodModel(Checked):
    """A model with random effects, given by its log densities.

    Subclass it and write the methods below, or pass them as keywords, as functions whose first
    argument is the model. In each, `params` is a dict of numbers, and `u` holds the effects on the
    scale of `support`. Read the response from ``self.endog``, which the bootstrap replaces.

    ``log_conditional(params, u)``
        log f(y | u): a value for each block or, with `groups`, for each row.
    ``log_effects(params, u)``
        log f(u): a value for each block.
    ``closed_modification(params)``, optional
        a = −log f(ṽ | y) on the v scale. The method is then "exact". The fit compares it with the
        integral at the estimates, and warns if they differ.
    ``simulate(params, rng)``, optional
        A new response and its effects, ``(y, u)``, for Jeffreys' prior and the bootstrap.
    ``log_prior(params)``, optional
        The log of C1's prior, as a density of the parameters as they are named.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like, optional
        Covariates, kept as ``self.exog``.
    start : dict
        Each parameter's name and a first guess.
    bounds : dict, optional
        The open range of some parameters, such as ``{"theta": (0, None)}``.
    support : tuple or dict, optional
        The open range of u, or of each term. Inference is on the Bartlizable scale v, the
        logarithm or logit that maps this range to the whole line: log(u − a) for ``(a, None)``,
        −log(b − u) for ``(None, b)``, and their sum for ``(a, b)``.
    blocks : int or list, optional
        The number or the labels of independent blocks, which form the first axis of u. By default
        there is one block, and no such axis. Blocks that turn out to depend on each other are
        refused.
    groups : array_like, optional
        In place of `blocks`, each row's label. ``self.codes`` then holds each row's block.
    terms : int or list, optional
        The number or the names of the effects in a block, which form the last axis of u. By
        default there is one, and no such axis.
    **extra
        Kept as attributes, for the functions to use.
    """

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        start: Mapping[str, float],
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        support: Any = None,
        blocks: Any = None,
        groups: ArrayLike | None = None,
        terms: Any = None,
        **extra: Any,
    ) -> None:
        self.endog: Any = arguments.read_data(endog, "endog")
        self.exog: Any = arguments.read_data(exog, "exog")
        self._names, self._ranges = arguments.read_parameters(start, bounds)
        self._start = self._values(start)
        self._layout, self._rows = arguments.read_layout(blocks, groups, terms, support)
        self.codes = None if self._rows is None else self._rows.codes
        self._hooks: dict[str, Callable[..., Any]] = {}
        for name, value in extra.items():
            if name in _HOOKS:
                self._hooks |= {} if value is None else {name: value}
            elif hasattr(type(self), name) or name in vars(self):
                raise ModelError(f"{name} cannot be passed; the functions are {list(_HOOKS)}.")
            else:
                if callable(value) and (hint := did_you_mean(name, _HOOKS, closeness=_TYPO)):
                    warn(f"{name} is kept as an attribute, and is not called.{hint}", DataWarning)
                setattr(self, name, value)
        for name in _HOOKS[:2]:
            if self._hook(name) is None:
                raise ModelError(
                    f"Write the method {name}(self, params, u), or pass it by keyword."
                )

    @property
    def param_names(self) -> list[str]:
        """The names of θ, in order."""
        return list(self._names)

    def fit(
        self,
        method: str = "auto",
        seed: int = 0,
        *,
        start_params: Any = None,
        maxiter: int = MOST_ITERATIONS,
    ) -> GenericHLikelihoodResults:
        """Maximise the h-likelihood.

        Parameters
        ----------
        method : {"auto", "exact", "ela"}
            "auto" is "exact" if the model has `closed_modification`, and otherwise "ela".
        seed : int
            For the Sobol points, in a block of more than three effects.
        start_params : dict or array_like, optional
            In place of `start`.
        maxiter : int

        Returns
        -------
        GenericHLikelihoodResults
        """
        method = check_choice("method", method, ("auto", "exact", "ela"))
        seed = whole_number("seed", seed, least=0)
        is_closed = self._joint.modification is not None
        if method == "exact" and not is_closed:
            raise ModelError('method="exact" needs closed_modification. Write it, or use "ela".')
        rule = None if is_closed and method != "ela" else first_rule(len(self._layout.terms), seed)
        start = self._start if start_params is None else self._values(start_params)
        maxiter = whole_number("maxiter", maxiter, least=0)
        found = maximum(Marginal(self._joint, rule), self._frame(start), seed, maxiter)
        for finding in found.estimate.findings:
            if finding.warning is not None:
                warn(finding.text, finding.warning)
        simulator = self._simulated if self._hook("simulate") else None
        return GenericHLikelihoodResults(self, GenericFit(found, simulator, self._log_prior))

    def loglike(self, params: Any) -> float:
        """Give the marginal log-likelihood ℓ(θ), for `params` laid out like `results.params`."""
        values = self._values(params)
        return float(self._marginal(values).values(values[None])[0])

    def modification(self, params: Any) -> float:
        """Give the modification term a(θ) = ℓ(θ) − ℓe(θ, ṽ), on the v scale."""
        values = self._values(params)
        marginal = self._marginal(values)
        return float(marginal.values(values[None])[0] - marginal.start_modes.values.sum())

    def hloglike(self, params: Any, v: Any) -> float:
        """Give h(θ, v), for v on the v scale, as numbers or like `results.random_effects`."""
        joint = self._joint(self._values(params), arguments.read_effects(v, self._layout))
        return float(joint.sum()) + self.modification(params)

    def h_information(self, params: Any, v: Any) -> pd.DataFrame:
        """Give the observed h-information −∇²h(θ, v), over θ and then the flattened v."""
        values, layout = self._values(params), self._layout
        if (size := int(np.prod(layout.size))) > limits.DENSE_BLOCK:
            raise LimitError(f"The information of {size:,} effects is too large to hold.")
        marginal, effects = self._marginal(values), arguments.read_effects(v, layout)
        with np.errstate(all="ignore"):
            matrix = h_information(marginal, values, effects, self._steps(marginal, values))
        names = [*self._names, *layout.labels]
        return pd.DataFrame(matrix, index=names, columns=names)

    def to_v(self, u: ArrayLike) -> Any:
        """Map effects from their support to the Bartlizable scale."""
        return self._mapped(self._layout.support.free, u)

    def to_u(self, v: ArrayLike) -> Any:
        """Map effects from the Bartlizable scale to their support."""
        return self._mapped(self._layout.support.bounded, v)

    def check_bartlett(
        self, params: Any = None, scale: str = "v", draws: int = 2000, seed: int = 0
    ) -> pd.DataFrame:
        """Check that the score S of ℓe has E S = 0 and E(S² + S′) = 0.

        The effects are checked given the observed y, by integration. If the model can `simulate`,
        the parameters are checked too, which shows up a density that lacks a normalising term.

        Parameters
        ----------
        params : dict or array_like, optional
            The default is `start`.
        scale : {"v", "u"}
            The scale of the effects to check.
        draws, seed : int
            For the simulation.

        Returns
        -------
        DataFrame
            A row for each parameter and each term: the standardised means `first` and `second`,
            their Monte Carlo errors `first_se` and `second_se`, and whether each identity `holds`.
        """
        values = self._start if params is None else self._values(params)
        scale = check_choice("scale", scale, ("v", "u"))
        marginal, tables = self._marginal(values), []
        draws, seed = whole_number("draws", draws, least=2), whole_number("seed", seed, least=0)
        with np.errstate(all="ignore"):
            if self._hook("simulate") is not None:
                steps, names = self._steps(marginal, values), self.param_names
                table = bartlett.of_parameters(self._simulated, values, steps, names, draws, seed)
                tables.append(table)
            tables.append(bartlett.of_effects(marginal, values, scale))
        return pd.concat(tables)

    def _hook(self, name: str) -> Callable[..., Any] | None:
        if name in self._hooks:
            return partial(self._hooks[name], self)
        return getattr(self, name, None)

    def _function(self, name: str, *blocks: Any) -> Any:
        hook = self._hook(name)
        return hook and Function(hook, name, self._names, *blocks)

    def _log_prior(self) -> Function | None:
        function: Function | None = self._function("log_prior")
        if function is not None:
            function.probe(self._probes)
        return function

    @cached_property
    def _joint(self) -> Joint:
        """ℓe. It is built on first use, after a subclass has finished its own `__init__`."""
        count = len(self._layout.levels)
        joint = Joint(
            self._function("log_conditional", count, self._rows),
            self._function("log_effects", count),
            self._function("closed_modification"),
            self._layout,
        )
        joint.check(self._probes)
        return joint

    @property
    def _probes(self) -> Array:
        """The start, and a few values of θ beside it."""
        free, count = self._ranges.free(self._start), max(TRIAL_BATCHES)
        shifts = np.random.default_rng(0).random((count, len(free)))
        moves = _NUDGE * np.arange(count)[:, None] * shifts * (np.abs(free) + _NUDGE)
        return self._ranges.bounded(free + moves)

    def _simulated(self, params: Array, rng: np.random.Generator) -> tuple[Joint, Array]:
        """Give the ℓe of a new response, and the v that it came from."""
        simulate, other = self._hook("simulate"), copy.copy(self)
        assert simulate is not None
        drawn = simulate(dict(zip(self._names, params, strict=True)), rng)
        is_pair = isinstance(drawn, tuple) and len(drawn) == 2
        if not is_pair or np.shape(drawn[0]) != self.endog.shape:
            raise ModelError("simulate must return a pair (y, u), with y shaped like endog.")
        if np.size(drawn[1]) != np.prod(self._layout.size):
            raise ModelError(f"simulate must return a u of shape {self._layout.shape}.")
        other.endog = np.asarray(drawn[0], float)
        u = np.reshape(drawn[1], self._layout.size)
        return self._joint.using(other._hook), self._layout.support.free(u)

    def _values(self, params: Any) -> Array:
        return arguments.read_values(params, self._names, self._ranges)

    def _frame(self, params: Array) -> Frame:
        free = self._ranges.free(params)
        unit = np.where(self._ranges.is_bounded | (free == 0), 1, _FIRST_UNIT * np.abs(free))
        return Frame(self._names, self._ranges, free, unit)

    def _steps(self, marginal: Marginal, params: Array) -> Array:
        """Give rough standard errors of the natural θ, to scale differences by."""
        return with_units(marginal, self._frame(params)).slopes(np.zeros(len(params)))

    def _marginal(self, params: Array) -> Marginal:
        """Give a likelihood that is accurate at this θ."""
        marginal = Marginal(self._joint, None)
        marginal.settle(params)
        if self._joint.modification is not None:
            return marginal
        marginal, error = accurate(marginal, params[None])
        if not error < _ROUGH:
            text = f"The log-likelihood here has an estimated error of {error:.2g}."
            warn(text, ApproximationWarning)
        return marginal

    def _mapped(self, function: Callable[[Array], Array], values: ArrayLike) -> Any:
        array = np.array(values, float)
        if len(self._layout.terms) > 1:
            return function(array)
        return function(array[..., None])[..., 0][()]
