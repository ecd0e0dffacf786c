"""A list of values that live wherever Dask computed them, and the few ways to ask about them."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Generic, TypeVar
from uuid import uuid4

import dask

from hglm._support.threads import share_cores
from hglm.errors import DataError, ModelError, warn

Part = TypeVar("Part")
Result = TypeVar("Result")
Caught = list[tuple[str, type[Warning]]]

_FAN_IN = 32  # results that one task combines
_CATCHING = threading.Lock()  # Python's warning filters are shared by all threads


@dataclass(frozen=True)
class Parts(Generic[Part]):
    """Each part is a `dask.delayed` value, so Dask can compute it again if it is lost."""

    items: Sequence[Any]

    @staticmethod
    def of(values: Iterable[Result]) -> Parts[Result]:
        """Hand some values that are here to Dask."""
        return Parts([dask.delayed(value, pure=False, traverse=False) for value in values])

    def __len__(self) -> int:
        return len(self.items)

    def select(self, numbers: Iterable[int]) -> Parts[Part]:
        return Parts([self.items[number] for number in numbers])

    def map(self, function: Callable[..., Result], *beside: Iterable[Any]) -> Parts[Result]:
        """Apply a function lazily to each part, and to its member of each list `beside`."""
        task = _task(function)
        return Parts([task(*each) for each in zip(self.items, *beside, strict=True)])

    def persist(self) -> Parts[Part]:
        """Compute the parts, and keep them where they are."""
        return Parts(dask.persist(*self.items, optimize_graph=False))

    def gather(self) -> list[Part]:
        """Bring every part here. They must be small."""
        try:
            return list(dask.compute(*self.items, optimize_graph=False))
        except CancelledError as error:
            raise ModelError(
                "The partitions of this model are gone: its Dask client was closed or restarted. "
                "Build the model again."
            ) from error

    def joined(self, function: Callable[[list[Part]], Result]) -> Parts[Result]:
        """Apply a function lazily to all the parts at once, on one worker."""
        return Parts([_task(function)(list(self.items))])

    def reduced(self, combine: Callable[[Part, Part], Part]) -> Parts[Part]:
        """Combine the parts lazily into one, in an order that does not depend on the workers."""
        items, task = self.items, _task(partial(reduce, combine))
        while len(items) > 1:
            items = [task(list(items[i : i + _FAN_IN])) for i in range(0, len(items), _FAN_IN)]
        return Parts(items)

    def reduce(self, combine: Callable[[Part, Part], Part]) -> Part:
        """Combine the parts on the workers, and bring the result here."""
        return self.reduced(combine).gather()[0]


def _task(function: Callable[..., Any]) -> Any:
    name = getattr(getattr(function, "func", function), "__name__", "task").strip("_")
    task = dask.delayed(partial(_run, function), pure=False, traverse=False)
    return lambda *args: task(*args, dask_key_name=f"hglm-{name}-{uuid4().hex}")


def _run(function: Callable[..., Result], *args: Any) -> Result:
    try:
        with share_cores(with_blas=True):  # no threads of ours: Dask's own fill the cores
            return function(*args)
    except DataError as error:
        if any(words in str(error) for words in (" rows: ", " rows.", " (index ")):
            error.args = (f"{error} (Rows are counted in one partition; others may have more.)",)
        raise


def catch_warnings(function: Callable[..., Result], *args: Any) -> tuple[Result, Caught]:
    """Run a function on a worker, and keep its warnings for `replay` to show to the user."""
    with _CATCHING, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*args)
    return result, [(str(warning.message), warning.category) for warning in caught]


def replay(caught: Caught, most: int = 10) -> None:
    """Raise each distinct warning once."""
    for message, category in list(dict.fromkeys(caught))[:most]:
        warn(message, category)
