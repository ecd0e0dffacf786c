"""The user's variables, in which a formula finds its functions and constants."""

from __future__ import annotations

import sys
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

_PACKAGE = __name__.partition(".")[0]


def caller_variables() -> Mapping[str, Any]:
    """Give the local and global variables of the nearest caller outside this package."""
    frame = sys._getframe()
    while frame.f_back is not None and _is_ours(frame.f_globals):
        frame = frame.f_back
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def _is_ours(namespace: Mapping[str, Any]) -> bool:
    return str(namespace.get("__name__")).partition(".")[0] == _PACKAGE
