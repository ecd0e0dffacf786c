"""All that hglm takes from formulaic: transforms, contrasts and the coding of interactions.

`matrix.py` writes the columns themselves, because formulaic's materialiser drops rows and recodes
unseen levels by itself, and keeps its state in objects that only pickle can store.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence, Set
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, contrasts

from hglm._support.typing import Array
from hglm.errors import FormulaError
from hglm.formula.labels import position

STATEFUL = {
    name: TRANSFORMS[name] for name in ("bs", "cc", "center", "cr", "poly", "scale", "standardize")
}
CONTRASTS = {name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")}


@dataclasses.dataclass(frozen=True)
class Contr:
    """One of R's `contr.` functions with its arguments, which are read once the levels are known.

    R's first argument gives the levels. Calls that R would refuse keep formulaic's meaning.
    """

    scheme: type
    args: tuple[Any, ...] = ()
    options: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __call__(self, *args: Any, **options: Any) -> Contr:
        return Contr(self.scheme, args, options)

    def resolve(self, labels: list[Any]) -> Any:
        """The scheme for a factor of these levels."""
        options, rest = dict(self.options), list(self.args)
        n = options.pop("n", None) if "n" in options or not rest else rest.pop(0)
        is_count = isinstance(n, int | float | np.number) and not isinstance(n, bool)
        is_listed = np.ndim(n) and self.scheme is not contrasts.CustomContrasts
        if self.scheme is contrasts.PolyContrasts and isinstance(n, list | tuple | range):
            is_listed = False  # formulaic's scores; R's c() gives an array
        if not (is_count or is_listed):
            return self.scheme(*self.args, **self.options)
        if (count := n if is_count else len(n)) != len(labels):
            raise ValueError(
                f"as in R, the first argument says that there are {count}. To name a reference "
                "level, write Treatment(reference=...)."
            )
        second = _SECOND_ARGUMENT.get(self.scheme)
        given = (rest.pop(0) if rest else options.pop(second, None)) if second else None
        if rest or not options.pop("contrasts", True) or options:
            raise ValueError(f"only n{f' and {second}' * bool(second)} can be given.")
        if second == "base" and given is not None and not isinstance(given, str):
            if given not in range(1, len(labels) + 1):
                raise ValueError(f"base is a position, from 1 to {len(labels)}.")
            given = labels[int(given) - 1]
        return self.scheme() if given is None else self.scheme(given)


_SECOND_ARGUMENT = {contrasts.TreatmentContrasts: "base", contrasts.PolyContrasts: "scores"}
CONTR = SimpleNamespace(
    **{
        name: Contr(getattr(TRANSFORMS["contr"], name))
        for name in ("treatment", "SAS", "sum", "helmert", "poly", "diff", "custom")
    },
    sdif=Contr(contrasts.DiffContrasts),
)


def is_stateful(function: Any) -> bool:
    """Whether a function keeps what it learns from the fitted rows in a `_state` argument."""
    return bool(getattr(function, "__is_stateful_transform__", False))


def stateful(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function as one that takes `_state`."""
    function.__is_stateful_transform__ = True  # type: ignore[attr-defined]
    return function


def unwrap(result: Any) -> Any:
    """A transform's result as a Series, or as a DataFrame with formulaic's column suffixes."""
    metadata = getattr(result, "__formulaic_metadata__", None)
    values = getattr(result, "__wrapped__", result)
    if isinstance(values, np.ndarray) and values.ndim == 1:
        return pd.Series(values)
    if metadata is None:
        return values
    frame = pd.DataFrame(values, columns=metadata.column_names)
    frame.attrs["spans_intercept"] = metadata.spans_intercept
    return frame


def contrast_coding(
    given: Any, levels: pd.Index, name: str, reduced: bool
) -> tuple[Array, list[str]]:
    """A factor's (levels, columns) coding, with or without the constant, and the columns' names."""
    scheme = contrasts.TreatmentContrasts() if given is None else given
    labels = levels.tolist()
    if reduced and len(labels) == 1:
        return np.empty((1, 0)), []
    try:
        if isinstance(scheme, str):
            raise ValueError(f"write {scheme} without quotes.")
        if isinstance(scheme, Contr):
            scheme = scheme.resolve(labels)
        if isinstance(scheme, type) or scheme is CONTRASTS["Treatment"]:
            scheme = scheme()
        if not isinstance(scheme, contrasts.Contrasts):
            scheme = contrasts.CustomContrasts(scheme)
        if getattr(scheme, "base", contrasts.UNSET) is not contrasts.UNSET:
            scheme = dataclasses.replace(scheme, base=labels[position(levels, scheme.base, name)])
        if getattr(scheme, "scores", None) is not None:
            scheme = dataclasses.replace(scheme, scores=list(scheme.scores))
        coding = scheme.get_coding_matrix(labels, reduced_rank=reduced).to_numpy(dtype=np.float64)
        fields = scheme.get_coding_column_names(labels, reduced_rank=reduced)
    except (TypeError, IndexError, ValueError) as error:
        raise FormulaError(
            f"The contrasts of {name} do not suit its {len(labels)} levels: {error}"
        ) from error
    pattern = scheme.get_factor_format(labels, reduced_rank=reduced)
    return coding, [pattern.format(name=name, field=field) for field in fields]


def full_rank_products(
    terms: Sequence[Sequence[Any]], spanning: Set[Any]
) -> list[list[list[tuple[Any, bool]]]]:
    """For each term, the products of (factor, reduced) that add its span to the earlier terms.

    The `spanning` factors hold the constant.
    """
    factors = list(dict.fromkeys(factor for term in terms for factor in term))
    numbers = {factor: i for i, factor in enumerate(factors)}
    numbered = tuple(tuple(numbers[factor] for factor in term) for term in terms)
    each = _full_rank_products(numbered, frozenset(numbers[factor] for factor in spanning))
    return [[[(factors[i], reduced) for i, reduced in part] for part in parts] for parts in each]


@lru_cache(maxsize=256)
def _full_rank_products(terms: tuple[tuple[int, ...], ...], spanning: frozenset[int]) -> Any:
    """The answer does not depend on the data, so formulaic decides on a table of two rows."""
    if not spanning:
        return [[[(factor, False) for factor in term]] for term in terms]
    levels, numbers = pd.Categorical(["a", "b"]), [1.0, 2.0]
    table = pd.DataFrame({f"f{f}": levels if f in spanning else numbers for t in terms for f in t})
    spelt = [":".join(f"f{factor}" for factor in term) or "1" for term in terms]
    spec = formulaic.Formula(spelt).get_model_matrix(table, output="numpy").model_spec
    return [
        [[(int(f.factor.expr[1:]), f.reduced) for f in part.factors] for part in term.scoped_terms]
        for term in spec.structure
    ]


def matrix_labels(matrix: Any) -> tuple[list[str], dict[str, list[int]]] | None:
    """The column names and the terms of a formulaic or patsy matrix."""
    if (spec := getattr(matrix, "model_spec", None)) is not None:
        terms = {str(term): list(places) for term, places in spec.term_indices.items()}
        terms = {"Intercept" if name == "1" else name: places for name, places in terms.items()}
        return list(spec.column_names), terms
    if (info := getattr(matrix, "design_info", None)) is not None:
        slices = info.term_name_slices.items()
        return list(info.column_names), {name: list(range(s.start, s.stop)) for name, s in slices}
    return None
