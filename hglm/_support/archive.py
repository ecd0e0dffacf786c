"""The file that saved results live in: a zip of one JSON record and NumPy arrays.

Nothing in it is pickled, so reading a file runs none of its content.
"""

from __future__ import annotations

import io
import json
import math
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from hglm._support.typing import Array
from hglm._version import __version__
from hglm.errors import HGLMError

_RECORD = "hglm.json"
_OPENING_BYTES = 64  # hold the header and the name of a zip's first member
_LOADERS = {"results": "hglm.load", "neural": "hglm.neural.load"}
# JSON has no NaN or infinity, so each is written as {"$float": "nan"} and the like.
_FLOAT = "$float"
# What zipfile, json and NumPy raise between them on bytes that are not what was written.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def write_archive(
    path: str | os.PathLike[str],
    kind: str,
    version: int,
    header: Mapping[str, Any],
    arrays: Mapping[str, Array],
) -> None:
    """Write a file whole or not at all: an existing one survives a failure.

    Parameters
    ----------
    path : str or path
        Used as given; no suffix is added. A link is followed.
    kind : str
        What the file holds: ``"results"`` or ``"neural"``.
    version : int
        The format of that kind.
    header : dict
        Anything JSON can hold, with NumPy scalars and non-finite floats. Tuples return as lists.
    arrays : dict of ndarray
        Of any dtype but object.
    """
    record = {
        "kind": kind,
        "version": version,
        "written_by": __version__,
        "arrays": list(arrays),
        "header": _plain(header),
    }
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}: it is a folder. Give a file name.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: there is no folder {target.parent}.")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"Cannot save to {path}: the file is read-only.")
    draft = target.with_name(f".hglm-{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            _write_zip(file, record, arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read_archive(
    path: str | os.PathLike[str], kind: str, newest_version: int
) -> tuple[int, dict[str, Any], dict[str, Array]]:
    """Read what `write_archive` wrote: the version, the header and the arrays.

    Raises
    ------
    HGLMError
        If the file is damaged, is not hglm's, holds another kind, or has a later format.
    """
    with Path(path).expanduser().open("rb") as file:
        opening = file.read(_OPENING_BYTES)
        # The record comes first, so its name shows even in a file that has lost its end.
        ours = opening.startswith(b"PK") and _RECORD.encode() in opening
        try:
            with zipfile.ZipFile(file) as archive:
                record = json.loads(archive.read(_RECORD), object_hook=_restore_float)
                ours = True
                _check_record(path, record, kind, newest_version)
                arrays = {
                    name: np.load(io.BytesIO(archive.read(f"{place}.npy")), allow_pickle=False)
                    for place, name in enumerate(record["arrays"])
                }
                return record["version"], record["header"], arrays
        except HGLMError:
            raise
        except _DAMAGE as error:
            if ours or not opening:
                raise HGLMError(
                    f"{path} is damaged or incomplete. Copy it again, or save the results again."
                ) from error
            raise HGLMError(
                f"{path} is not a file of hglm results. Only what `results.save` wrote can be read."
            ) from error


def _write_zip(file: IO[bytes], record: dict[str, Any], arrays: Mapping[str, Array]) -> None:
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        with archive.open(_RECORD, "w") as member:
            member.write(json.dumps(record, allow_nan=False).encode())
        # Members are numbered, since an array's name may hold what a file's name cannot.
        for place, (name, values) in enumerate(arrays.items()):
            if np.asarray(values).dtype.hasobject:
                raise HGLMError(f"Cannot save {name!r}: it holds Python objects, not numbers.")
            with archive.open(f"{place}.npy", "w", force_zip64=True) as member:
                np.save(member, values, allow_pickle=False)


def _check_record(path: object, record: dict[str, Any], kind: str, newest_version: int) -> None:
    found = record["kind"]
    if found != kind:
        remedy = f"Read it with {_LOADERS[found]}." if found in _LOADERS else "Upgrade hglm."
        raise HGLMError(f"{path} is an hglm file of kind {found!r}, not {kind!r}. {remedy}")
    if record["version"] > newest_version:
        raise HGLMError(
            f"{path} was saved by hglm {record['written_by']} in format {record['version']}, and "
            f"hglm {__version__} reads formats up to {newest_version}. Upgrade hglm."
        )


def _plain(value: Any) -> Any:
    """The value in strict JSON's terms. What would not come back the same is refused."""
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        if list(value) == [_FLOAT]:  # a user's column may have any name
            return {_FLOAT: [_plain(value[_FLOAT])]}
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {_FLOAT: str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    raise HGLMError(
        f"Cannot save {value!r:.80}: only numbers, text, lists and dicts keyed by text are stored."
    )


def _restore_float(entry: dict[str, Any]) -> Any:
    if list(entry) != [_FLOAT]:
        return entry
    content = entry[_FLOAT]
    return {_FLOAT: content[0]} if isinstance(content, list) else float(content)
