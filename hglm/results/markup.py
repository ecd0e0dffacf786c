"""Numbers and labels as the text of a report: legible at any size, and never markup or code."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable

_MOST_FIGURES = 14  # the rest of a double is rounding
_PLAIN_EXPONENTS = range(-4, 5)  # beyond these powers of ten, zeros would be hard to count
_NUMBER = re.compile(r"-?(\d[\d,]*(\.\d*)?(e[-+]\d+)?|inf)")
_LATEX = {character: "\\" + character for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "±": r"$\pm$",
    "×": r"$\times$",
    "−": "$-$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "≈": r"$\approx$",
    "∞": r"$\infty$",
    "√": r"$\surd$",
    "ℓ": r"$\ell$",
    "µ": r"$\mu$",
    "ς": r"$\varsigma$",
    "′": "$'$",
    "²": "$^2$",
    "³": "$^3$",
}
_PRINTED_WIDTHS = {  # in Computer Modern, where they are far from a digit's
    character: size
    for characters, size in (
        ("MW", 2.1),
        ("m%@#&+=<>w", 1.7),
        ("bdhknpquvxy", 1.12),
        ("ijl.,:|[] ", 0.7),
    )
    for character in characters
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
_CAPITAL_GREEK = (
    "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
)
for _first, _names in (("α", _GREEK), ("Α", _CAPITAL_GREEK)):
    _LATEX |= {
        chr(ord(_first) + place): name if len(name) == 1 else f"$\\{name}$"
        for place, name in enumerate(_names.split())
    }


def number(value: float, error: float = math.nan) -> str:
    """Write a number with three figures or more, and enough to show its error. NaN is blank."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    if value == 0:
        return "0"
    exponent = math.floor(math.log10(abs(value)))
    # The figures that reach the second one of the error
    needed = exponent + 2 - math.floor(math.log10(error)) if 0 < error < math.inf else 0
    figures = min(needed, _MOST_FIGURES)
    if exponent in _PLAIN_EXPONENTS:
        return f"{value:.{max(max(figures, 3) - exponent - 1, 4)}f}"
    return f"{value:.{max(figures, 4) - 1}e}"


def statistic(value: float, decimals: int) -> str:
    """Write a number whose differences matter more than its first figures. NaN is blank."""
    if math.isnan(value):
        return ""
    if abs(value) >= 10 ** (_MOST_FIGURES - decimals):
        return f"{value:.{_MOST_FIGURES - 1}g}"
    return f"{value:.1e}" if 0 < abs(value) < 10**-decimals else f"{value:.{decimals}f}"


def p_value(value: float) -> str:
    """Write a p-value, never as 0.000."""
    return "" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def visible(text: str) -> str:
    """Spell out line breaks, tabs and the other characters that print as nothing."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def width(text: str) -> int:
    """Count the columns that text takes on a terminal."""
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    return len(text) + wide


def printed_width(text: str) -> float:
    """Bound the width of text in TeX's roman type, in units of one digit."""
    return sum(_PRINTED_WIDTHS.get(c, 1.6 if c.isupper() or not c.isascii() else 1) for c in text)


def wrap(text: str, columns: int, width: Callable[[str], float] = width) -> list[str]:
    """Break text into lines, at spaces where there are any. Nothing is left out."""
    lines = []
    while width(text) > columns:
        end = columns
        while width(text[:end]) > columns:
            end -= 1
        space = text.rfind(" ", columns // 3, end + 1)
        lines.append(text[: end if space < 0 else space])
        text = text[end if space < 0 else space + 1 :]
    return [*lines, text]


def latex(text: str) -> str:
    """Write text so that LaTeX prints it as it is."""
    if _NUMBER.fullmatch(text):
        return text.replace("-", "$-$")
    text = "".join(_latex_character(character) for character in unicodedata.normalize("NFC", text))
    text = re.sub(r"-(?=-)", "-{}", text)
    return "{}" + text if text.startswith(("[", "*")) else text  # or they would belong to a \\


def spreadsheet(text: str, *, may_be_number: bool) -> str:
    """Keep a spreadsheet from running a cell as a formula."""
    is_risky = text.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + text if is_risky and not (may_be_number and _NUMBER.fullmatch(text)) else text


def _latex_character(character: str) -> str:
    base = unicodedata.normalize("NFD", character)[0]
    if base != character and base in _LATEX and base.isalpha():  # Greek with an accent
        return r"$\acute{" + _LATEX[base].strip("$") + "}$"
    if unicodedata.combining(character):  # as in v̂, which has no composed form
        return {"\u0302": r"\llap{\^{}}", "\u0303": r"\llap{\~{}}"}.get(character, character)
    return _LATEX.get(character, character)
