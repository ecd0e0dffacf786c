"""Call the user's log densities for a batch of θ and v, and sum what they give into blocks."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.errors import ModelError
from hglm.generic.ranges import Ranges
from hglm.numerics.stacks import Groups

_CELLS = 200_000  # numbers in one call with a batch
_CALL = 1_500  # what one Python call costs, in numbers
TRIAL_BATCHES = 2, 5
_SAME, _UNMOVED = 1e-11, 1e-10  # rounding: between ways of calling, and in a block's sum
_NUDGE = 0.1  # of v in a trial: enough to show, and too little to overflow


@dataclass(frozen=True)
class Layout:
    """The labels of the effects, and the shape in which the user's functions take them."""

    name: str
    levels: pd.Index
    terms: tuple[str, ...]
    shape: tuple[int, ...]
    support: Ranges

    @property
    def size(self) -> tuple[int, int]:
        return len(self.levels), len(self.terms)

    @property
    def labels(self) -> list[str]:
        """The names of the flattened effects."""
        endings = [f":{term}" for term in self.terms] if len(self.terms) > 1 else [""]
        return [f"{self.name}[{level}]{ending}" for level in self.levels for ending in endings]


class Function:
    """A function of the user's, of θ alone or of θ and the effects.

    It is called with the whole batch if that gives the same answers as one call for each member.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        title: str,
        names: Sequence[str],
        count: int = 1,
        rows: Groups | None = None,
    ) -> None:
        self.function, self.title, self._names = function, title, names
        self._count, self._rows = count, rows
        self._is_batched = False
        self._shape: tuple[int, ...] = ()  # of one member's values

    @property
    def _cells(self) -> int:
        return max(math.prod(self._shape), 1)

    @property
    def work(self) -> int:
        """Roughly how many numbers one member takes."""
        return self._cells + _CALL * (not self._is_batched)

    def __call__(self, params: Array, *effects: Array) -> Array:
        """Give each block's value as (B, blocks), and −inf where there is none."""
        with np.errstate(all="ignore"):
            if self._is_batched:
                step = max(_CELLS // self._cells, 1)
                parts = [
                    self._together(*(x[start : start + step] for x in (params, *effects)))
                    for start in range(0, len(params), step)
                ]
            else:
                members = [self._guarded(*member) for member in zip(params, *effects, strict=True)]
                parts = [self._gather(np.stack(members))]
        values = np.concatenate(parts)
        return np.where(np.isfinite(values), values, -np.inf)

    def using(self, function: Any) -> Function:
        """Swap in the same function for other data, and keep what is known of how to call it."""
        other = copy.copy(self)
        other.function = function
        return other

    def probe(self, params: Array, *effects: Array) -> Array:
        """Try the function on a few members, the first unguarded, and give its first value."""
        with np.errstate(all="ignore"), warnings.catch_warnings():
            first = self._alone(params[0], *(x[0] for x in effects))
            self._shape = first.shape
            expected = self(params, *effects)
            warnings.simplefilter("ignore")
            try:  # two lengths, so that the batch cannot pass for an axis of the data
                found = [
                    self._together(*(x[:n] for x in (params, *effects))) for n in TRIAL_BATCHES
                ]
                self._is_batched = all(
                    np.isfinite(x).all() and np.allclose(x, expected[: len(x)], _SAME, _SAME)
                    for x in found
                )
            except Exception:  # any failure means only that it takes no batch
                self._is_batched = False
        return first

    def _alone(self, params: Array, *effects: Array) -> Array:
        named = dict(zip(self._names, params, strict=True))
        given = self.function(named, *(x.copy() for x in effects))
        if given is None:
            raise ModelError(f"{self.title} returned None. It must return a log density.")
        return np.asarray(given, float)

    def _guarded(self, params: Array, *effects: Array) -> Array:
        try:
            values = self._alone(params, *effects)
            return values if values.ndim else np.full(self._shape, values)  # such as a lone −inf
        except (ArithmeticError, ValueError) as error:
            is_domain = isinstance(error, np.linalg.LinAlgError) or "math domain" in str(error)
            if isinstance(error, ArithmeticError) or is_domain:
                return np.full(self._shape, np.nan)
            raise

    def _together(self, params: Array, *effects: Array) -> Array:
        columns = dict(zip(self._names, params.T.copy()[:, :, None], strict=True))
        arguments = (np.array(x[:, None] if x.ndim == 1 else x) for x in effects)
        values = np.asarray(self.function(columns, *arguments), float)
        if values.shape[:1] != params.shape[:1]:
            raise ModelError(f"{self.title} did not keep the leading axis of its arguments.")
        return self._gather(values)

    def _gather(self, values: Array) -> Array:
        if self._count == 1:
            return np.asarray(values.reshape(len(values), -1).sum(axis=1, keepdims=True))
        length = self._count if self._rows is None else len(self._rows.codes)
        if values.shape[1:2] != (length,):
            what = "blocks" if self._rows is None else "rows"
            raise ModelError(
                f"{self.title} must return a value for each of the {length:,} {what}, along its "
                f"first axis; it gave the shape {values.shape[1:]}. Do not sum over them."
            )
        values = values.reshape(len(values), length, -1).sum(axis=2)
        return np.asarray(values if self._rows is None else self._rows.sum(values.T).T)


@dataclass(frozen=True)
class Joint:
    """ℓe on the Bartlizable scale v, from densities written for u."""

    conditional: Function
    effects: Function
    modification: Function | None
    layout: Layout

    @property
    def work(self) -> int:
        return self.conditional.work + self.effects.work

    def __call__(self, params: Array, v: Array) -> Array:
        """Give each block's ℓe, (..., blocks), for θ (..., size) and v (..., blocks, terms)."""
        batch = np.broadcast_shapes(params.shape[:-1], v.shape[:-2])
        params = np.broadcast_to(params, (*batch, params.shape[-1])).reshape(-1, params.shape[-1])
        v = np.broadcast_to(v, (*batch, *self.layout.size)).reshape(-1, *self.layout.size)
        support = self.layout.support
        u = support.bounded(v).reshape(len(v), *self.layout.shape)
        values = self.conditional(params, u) + self.effects(params, u)
        return np.asarray(values + support.log_slope(v).sum(axis=2)).reshape(*batch, -1)

    def using(self, hooks: Callable[[str], Any]) -> Joint:
        """Give the same ℓe for other data, whose functions `hooks` finds by their titles."""
        conditional, effects = (f.using(hooks(f.title)) for f in (self.conditional, self.effects))
        closed = self.modification and self.modification.using(hooks(self.modification.title))
        return Joint(conditional, effects, closed, self.layout)

    def check(self, params: Array) -> None:
        """Try the functions near the start, the first of `params`, and refuse what cannot work."""
        rng, layout = np.random.default_rng(0), self.layout
        v = rng.uniform(-_NUDGE, _NUDGE, (len(params), *layout.size))
        u = layout.support.bounded(v).reshape(len(v), *layout.shape)
        trials = (self.conditional, u), (self.effects, u), (self.modification,)
        for function, *effects in trials:
            if function is not None and not np.isfinite(function.probe(params, *effects)).all():
                raise ModelError(
                    f"{function.title} is not finite at the starting values. Check `start` and "
                    "`bounds`, and give `support` if the effects cannot take every real value."
                )
        if (count := len(layout.levels)) > 1:
            # Any two blocks differ in some binary digit, so one of these moves parts them.
            digits = (np.arange(count) >> np.arange(count.bit_length())[:, None]) & 1
            stays = np.vstack([digits, 1 - digits]) == 0
            before = self(params[0], v[0])
            after = self(params[0], v[0] + _NUDGE * ~stays[:, :, None])
            if not np.isclose(after, before, _UNMOVED, _UNMOVED)[stays].all():
                raise ModelError(
                    "The blocks are not independent: one block's value changed with another's "
                    "effects. Put effects that share data or a density into one block, as `terms`."
                )
