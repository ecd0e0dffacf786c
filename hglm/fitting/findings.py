"""What a reader must know about a fit: boundaries, separation, and what the data cannot tell."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from hglm.errors import ApproximationWarning, ConvergenceWarning

Kind = Literal["boundary", "separation", "unidentified", "convergence", "approximation", "method"]

_WARNINGS: dict[Kind, type[Warning]] = {
    "separation": ConvergenceWarning,
    "unidentified": ConvergenceWarning,
    "convergence": ConvergenceWarning,
    "approximation": ApproximationWarning,
}


@dataclass(frozen=True)
class Finding:
    """One note for the summary."""

    kind: Kind
    text: str
    parameters: tuple[int, ...] = ()  # places in the natural θ whose Wald errors mean nothing

    @property
    def warning(self) -> type[Warning] | None:
        """The warning that it also raises, if it does."""
        return _WARNINGS.get(self.kind)
