"""Numbers and labels as the text of a report: legible at any size, and never markup or code."""

from __future__ import annotations

import math
import re
import unicodedata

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
    """Write a number with two figures or more, and enough to show its error. NaN is blank."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    if value == 0:
        return "0"
    # The decimal place of the error's second figure
    needed = 1 - math.floor(math.log10(error)) if 0 < error < math.inf else -400
    exponent = math.floor(math.log10(abs(value)))
    if -4 <= exponent < 5:
        return f"{value:.{min(max(needed, 4, 1 - exponent), 9 - exponent)}f}"
    return f"{value:.{min(max(needed + exponent, 3), 9)}e}"


def statistic(value: float, decimals: int) -> str:
    """Write a number whose differences matter more than its first figures."""
    if math.isnan(value):
        return ""
    is_plain = value == 0 or 10**-decimals <= abs(value) < 10 ** (12 - 2 * decimals)
    return f"{value:.{decimals}f}" if is_plain else f"{value:.1e}"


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


def wrap(text: str, columns: int) -> list[str]:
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
