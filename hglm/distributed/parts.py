"""A list of values that live wherever Dask computed them, and the few ways to ask about them."""

from __future__ import annotations

import gc
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import CancelledError
from functools import partial, reduce
from operator import itemgetter
from typing import Any, Generic, TypeVar
from uuid import uuid4

import dask
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from distributed import Client, wait

from hglm._support.progress import tick
from hglm._support.threads import share_cores
from hglm.distributed.allocator import reused_memory
from hglm.errors import DataError, ModelError, warn

Part = TypeVar("Part")
Result = TypeVar("Result")
Caught = list[tuple[str, type[Warning]]]

FAN = 32  # the most values that one task combines, or cuts a value into
_REFRESH = 0.5  # seconds between looks at a cluster's progress
_CATCHING = threading.Lock()  # Python's warning filters are shared by all threads


class Parts(Generic[Part]):
    """A Dask collection with a key for each part, so Dask can compute one again if it is lost."""

    def __init__(self, graph: Mapping[Any, Any], keys: Sequence[Any]) -> None:
        self.graph, self.keys = graph, list(keys)

    @staticmethod
    def of(values: Iterable[Result]) -> Parts[Result]:
        """Hand some values that are here to Dask."""
        return _layer(_same, {}, [(_Task(_same, value),) for value in values])

    @staticmethod
    def of_collection(collection: Any) -> Parts[Any]:
        """Take the partitions of a Dask DataFrame or Series."""
        with dask.config.set({"optimization.tune.active": False}):
            items = collection.to_delayed()
        if len(items) != collection.npartitions:  # the optimiser merged files
            items = collection.to_delayed(optimize_graph=False)
        return Parts(dict(items[0].dask), [item.key for item in items])

    def __len__(self) -> int:
        return len(self.keys)

    def select(self, numbers: Iterable[int]) -> Parts[Part]:
        return Parts(self.graph, [self.keys[number] for number in numbers])

    def map(
        self, function: Callable[..., Result], *beside: Parts[Any] | Iterable[Any]
    ) -> Parts[Result]:
        """Apply a function lazily to each part, and to its member of each list `beside`."""
        graph, lists = self.graph, []
        for other in beside:
            if isinstance(other, Parts):
                graph = {**graph, **other.graph}
                lists.append(other.keys)
            else:
                lists.append([(_Task(_same, value),) for value in other])
        run = _Task(function)
        return _layer(function, graph, [(run, *x) for x in zip(self.keys, *lists, strict=True)])

    def joined(
        self, function: Callable[..., Result], batches: Iterable[Iterable[int]], *beside: Any
    ) -> Parts[Result]:
        """Apply a function lazily to lists of the parts, and to their members of lists `beside`."""
        tasks = [
            (_Task(function, *others), [self.keys[number] for number in batch])
            for batch, *others in zip(batches, *beside, strict=True)
        ]
        return _layer(function, self.graph, tasks)

    def items(self, counts: Sequence[int]) -> Parts[Any]:
        """Make a part of each item of each part, which are lists of these lengths."""
        pairs = zip(self.keys, counts, strict=True)
        return _layer(
            itemgetter, self.graph, [(itemgetter(j), k) for k, n in pairs for j in range(n)]
        )

    def persist(self) -> Parts[Part]:
        """Compute the parts, and keep them where they are for as long as the result is in use."""
        with Callback(posttask=_count_task):
            kept: Parts[Part] = dask.persist(self)[0]
        return kept

    def gather(self) -> list[Part]:
        """Bring every part here. They must be small."""
        client = getattr(get_scheduler(), "__self__", None)
        if not isinstance(client, Client):
            with Callback(posttask=_count_task):
                return list(dask.compute(self)[0])
        futures = []
        try:
            futures = client.get(_culled(self.graph, self.keys), self.keys, sync=False)
            while any(waiting := [not future.done() for future in futures]):
                tick(f"{waiting.count(False)} of {len(waiting)} partitions", steps=0)
                try:
                    wait(futures, timeout=_REFRESH)
                except TimeoutError as error:
                    error.__traceback__ = None  # a cycle, which would keep these parts in memory
            tick()
            return list(client.gather(futures))
        except CancelledError as error:
            raise ModelError(
                "The partitions of this model are gone: its Dask client was closed or restarted. "
                "Build the model again."
            ) from error
        finally:
            for future in futures:
                future.release()

    def reduce(self, combine: Callable[[Part, Part], Part]) -> Part:
        """Combine the parts here, in an order that does not depend on the workers."""
        parts = self
        while len(parts) > FAN:
            starts = range(0, len(parts), FAN)
            batches = [range(start, min(start + FAN, len(parts))) for start in starts]
            parts = parts.joined(partial(reduce, combine), batches)
        return reduce(combine, parts.gather())

    def to_delayed(self) -> list[Any]:
        name = f"hglm-{uuid4().hex}"
        graph = HighLevelGraph.from_collections(name, _culled(self.graph, self.keys))
        return [Delayed(key, graph, layer=name) for key in self.keys]

    # Dask's interface for collections

    __dask_scheduler__ = staticmethod(dask.threaded.get)

    @staticmethod
    def __dask_optimize__(graph: Any, keys: Any, **options: Any) -> Any:
        return _culled(dict(graph), keys)

    def __dask_graph__(self) -> Mapping[Any, Any]:
        return self.graph

    def __dask_keys__(self) -> list[Any]:
        return self.keys

    def __dask_postcompute__(self) -> tuple[Any, ...]:
        return list, ()

    def __dask_postpersist__(self) -> tuple[Any, ...]:
        return Parts, (self.keys,)

    def __dask_tokenize__(self) -> Any:
        return self.keys


class Held(Generic[Part]):
    """Parts that stay on the workers. After a `release` they are built again when next used."""

    def __init__(self, build: Callable[[], Parts[Part]], parts: Parts[Part] | None = None) -> None:
        self._build, self._parts = build, parts

    @property
    def parts(self) -> Parts[Part]:
        if self._parts is None:
            self._parts = self._build().persist()
        return self._parts

    def release(self) -> None:
        self._parts = None


def forget_locals() -> None:
    """Drop the variables that the error being handled keeps alive, and so their parts."""
    error = sys.exception()
    while error is not None:
        traceback.clear_frames(error.__traceback__)
        error = error.__context__
    gc.collect()


def _layer(function: Any, graph: Mapping[Any, Any], tasks: list[Any]) -> Parts[Any]:
    function = getattr(function, "func", function)
    name = getattr(function, "__name__", type(function).__name__).strip("_<>")
    name = f"hglm_{name}-{uuid4().hex}"
    keys = [(name, number) for number in range(len(tasks))]
    return Parts({**graph, **dict(zip(keys, tasks, strict=True))}, keys)


def _culled(graph: Mapping[Any, Any], keys: Any) -> Any:
    return cull(graph, keys)[0]


def _same(value: Result) -> Result:
    return value


def _count_task(*arguments: Any) -> None:
    tick()


class _Task:
    """A function as Dask runs it."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self._function, self._args, self._token = function, args, uuid4().hex

    def __dask_tokenize__(self) -> str:  # or Dask would pickle it several times over to name it
        return self._token

    def __call__(self, *args: Any) -> Any:
        try:
            with share_cores(with_blas=True), reused_memory():  # Dask's threads fill the cores
                return self._function(*self._args, *args)
        except DataError as error:
            if any(words in str(error) for words in (" rows: ", " rows.", " (index ")):
                note = "Rows are counted in one partition; others may have more."
                error.args = (f"{error} ({note})",)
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
