"""Loops that numba compiles, for tables that are large enough to repay it.

Importing this module imports numba, which takes longer than most fits. So it, and every module of
kernels, is imported only inside the functions that need it. Kernels are serial and release the GIL:
`map_threads` shares fixed pieces of work among them, so no result depends on the threads.
"""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused, which lets them use vector instructions. NaN and inf still hold.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
}


def kernel(*sources: Any, in_order: bool = False) -> Callable[[Function], Function]:
    """Compile a function at its first call, and cache it wherever numba finds it can write.

    numba renews its cache only when the function's own file changes, so `sources` lists the other
    modules or functions whose code it takes in. With `in_order`, no arithmetic is reordered.
    """
    options = _OPTIONS | ({"fastmath": {"contract"}} if in_order else {})

    def decorate(function: Function) -> Function:
        try:
            text = "".join(map(inspect.getsource, sources)) + repr(sorted(options["fastmath"]))
            function.__qualname__ += "_" + hashlib.sha256(text.encode()).hexdigest()[:8]
            return cast(Function, numba.njit(cache=True, **options)(function))
        except (RuntimeError, OSError):  # no folder can be written, or there is no source
            return cast(Function, numba.njit(**options)(function))

    return decorate
