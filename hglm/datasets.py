"""Example tables from published studies."""

from __future__ import annotations

import textwrap
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from hglm._support.options import did_you_mean
from hglm.errors import DataError

__all__ = ["Description", "describe", "load", "names"]

# A wheel holds the tables inside the package; a checkout holds them beside it.
_INSTALLED = Path(__file__).with_name("_datasets")
_FOLDER = _INSTALLED if _INSTALLED.is_dir() else Path(__file__).parents[1] / "datasets"
_GPL = "the GNU General Public License (GPL)"


@dataclass(frozen=True, repr=False)
class Description:
    """What a table holds, whom to credit for it, and its terms of use."""

    name: str
    description: str
    columns: dict[str, str]
    credit: str
    terms: str

    def __repr__(self) -> str:
        width = max(map(len, self.columns))
        columns = [f"  {name:<{width}}  {meaning}" for name, meaning in self.columns.items()]
        paragraphs = [
            textwrap.fill(f"{self.name}: {self.description}", 80),
            "\n".join(columns),
            textwrap.fill(f"Credit: {self.credit} {self.terms}", 80),
        ]
        return "\n\n".join(paragraphs)


def names() -> list[str]:
    """List the tables that `load` and `describe` take.

    Returns
    -------
    list of str
        In alphabetical order.
    """
    return sorted(_catalogue())


def load(name: str) -> pd.DataFrame:
    """Read an example table.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    pandas.DataFrame
        A fresh copy, as `pandas.read_csv` reads the file.
    """
    _entry(name)
    return pd.read_csv(_FOLDER / f"{name}.csv")


def describe(name: str) -> Description:
    """Describe an example table.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    Description
        Its `description`, `columns`, `credit` and `terms`. It prints as a short page.
    """
    entry = _entry(name)
    package, licence = entry.get("package"), entry.get("licence", _GPL)
    return Description(
        name=name,
        description=entry["description"],
        columns=entry["columns"],
        credit=entry["study"] + (f", from the R package {package}." if package else "."),
        terms=entry.get("terms", f"The table is under that package's licence, {licence}."),
    )


def _catalogue() -> dict[str, Any]:
    return tomllib.loads((_FOLDER / "tables.toml").read_text(encoding="utf-8"))


def _entry(name: str) -> Any:
    catalogue = _catalogue()
    if isinstance(name, str) and name in catalogue:
        return catalogue[name]
    hint = did_you_mean(name, catalogue)
    raise DataError(f"There is no table {name!r}.{hint} The tables are {', '.join(names())}.")
