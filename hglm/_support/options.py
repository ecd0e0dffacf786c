"""Checks of the options that users pass, and hints for the names that they mistype."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Callable, Collection, Iterable
from functools import wraps
from numbers import Integral, Real
from typing import Any

import numpy as np

from hglm.errors import ModelError

_MOST_LISTED = 20
_NONE_MISLEADS = ("effects",)  # lme4's re.form = NULL keeps the effects, where False drops them


def did_you_mean(given: Any, names: Iterable[Any], *, closeness: float = 0.6) -> str:
    """Give " Did you mean 'x'?" for the name nearest to a mistyped one, or "" if none is near."""
    folded = {str(name).casefold(): name for name in names}
    nearest = difflib.get_close_matches(str(given).casefold(), folded, n=1, cutoff=closeness)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def position(kind: str, given: Any, names: Iterable[Any]) -> int:
    """Find a name among the model's groups, terms or parameters."""
    known = list(names)
    if np.ndim(given) or given not in known:
        listed = ", ".join(map(repr, known[:_MOST_LISTED])) + ", ..." * (len(known) > _MOST_LISTED)
        raise ModelError(
            f"There is no {kind} {given!r:.60}.{did_you_mean(given, known)} "
            f"The model has {listed or 'none'}."
        )
    return known.index(given)


def check_choice(name: str, given: Any, choices: Collection[str]) -> str:
    """Give the choice that was meant, in whatever case it was typed."""
    if not isinstance(given, str) or given.lower() not in choices:
        raise ModelError(
            f"{name} must be one of {', '.join(map(repr, choices))}; got {given!r:.60}."
            + did_you_mean(given, choices)
        )
    return given.lower()


def check_flag(name: str, value: Any) -> bool:
    """Check an option that is true or false. Text is refused, since "False" would be true."""
    if value is None and name not in _NONE_MISLEADS:
        return False
    if not isinstance(value, Real | np.bool_) or value not in (0, 1):
        raise ModelError(f"{name} must be True or False; got {value!r:.60}.")
    return bool(value)


def whole_number(name: str, value: Any, *, least: int) -> int:
    """Check an option that counts something."""
    is_whole = isinstance(value, Integral) or (is_number(value) and float(value).is_integer())
    if isinstance(value, bool) or not is_whole or value < least:
        raise ModelError(f"{name} must be a whole number, at least {least}; got {value!r:.60}.")
    return int(value)


def check_jobs(n_jobs: Any) -> None:
    """Refuse what joblib cannot take as a number of processes."""
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral | None) or n_jobs == 0:
        raise ModelError(f"n_jobs must be a number of processes, or -1 for all; got {n_jobs!r}.")


def check_alpha(alpha: Any) -> float:
    """Refuse what is not a probability."""
    if not is_number(alpha) or not 0 < alpha < 1:
        raise ModelError(
            f"alpha must lie between 0 and 1, such as 0.05 for a 95% interval; got {alpha!r}."
        )
    return float(alpha)


def is_number(value: Any) -> bool:
    """Say whether a value is a real number, and not True or False."""
    return isinstance(value, Real) and not isinstance(value, bool)


class Checked:
    """A base for public classes, whose methods' signatures are then enforced.

    An argument annotated `bool` goes through `check_flag`, and a mistyped keyword gets a hint.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if not cls.__module__.startswith("hglm."):  # a user's own methods are left as written
            return
        for name, member in list(vars(cls).items()):
            if name.startswith("_") and name != "__init__":
                continue
            if isinstance(member, classmethod):
                setattr(cls, name, classmethod(_checked(member.__func__)))
            elif inspect.isfunction(member):
                setattr(cls, name, _checked(member))


def _checked(function: Callable[..., Any]) -> Callable[..., Any]:
    parameters = inspect.signature(function).parameters
    flags = {name for name, p in parameters.items() if p.annotation in ("bool", bool)}
    positional = [name for name, p in parameters.items() if p.kind == p.POSITIONAL_OR_KEYWORD]
    is_open = any(p.kind == p.VAR_KEYWORD for p in parameters.values())

    def read(name: str, value: Any) -> Any:
        if not is_open and name not in parameters:
            raise unexpected_keyword(function.__name__, name, list(parameters)[1:])
        return check_flag(name, value) if name in flags else value

    @wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        given = *map(read, positional, args), *args[len(positional) :]
        return function(*given, **{name: read(name, value) for name, value in options.items()})

    return call


def unexpected_keyword(function: str, given: str, names: Iterable[str]) -> TypeError:
    """Give Python's own error for an unknown keyword, with a hint."""
    hint = did_you_mean(given, names)
    return TypeError(f"{function}() got an unexpected keyword argument {given!r}.{hint}")
