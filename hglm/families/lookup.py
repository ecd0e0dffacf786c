"""From what the user names to a family, a link or an effect distribution."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

from hglm._support.options import did_you_mean
from hglm.errors import DataWarning, ModelError, warn
from hglm.families.binomial import Binomial
from hglm.families.continuous import Exponential, Gamma, Gaussian, InverseGaussian
from hglm.families.counts import NegativeBinomial, NegativeBinomial1, Poisson
from hglm.families.effects import BetaEffect, Effect, GammaEffect, InverseGammaEffect, NormalEffect
from hglm.families.links import Link
from hglm.families.ordinal import Ordinal
from hglm.families.proportions import Beta, BetaBinomial
from hglm.families.response import Response
from hglm.families.student import StudentT
from hglm.families.survival import Cox, Weibull
from hglm.families.tweedie import Tweedie
from hglm.families.two_part import Hurdle, ZeroInflated

_T = TypeVar("_T")

FAMILIES: dict[str, type[Response]] = {
    family.name: family
    for family in (
        Gaussian,
        Binomial,
        Poisson,
        NegativeBinomial,
        Gamma,
        Exponential,
        InverseGaussian,
        NegativeBinomial1,
        Beta,
        BetaBinomial,
        Tweedie,
        StudentT,
        Ordinal,
        Cox,
        Weibull,
    )
}
EFFECTS: dict[str, type[Effect]] = {
    effect.name: effect for effect in (NormalEffect, GammaEffect, BetaEffect, InverseGammaEffect)
}
LINKS: dict[str, type[Link]] = {
    link.name: link for family in FAMILIES.values() for link in family.links
}

# Other packages' names for the same things.
_SYNONYMS = {
    "normal": "gaussian",
    "gaussian": "normal",
    "bernoulli": "binomial",
    "nb": "negativebinomial",
    "negbin": "negativebinomial",
    "nbinom2": "negativebinomial",
    "nbinom1": "negativebinomial1",
    "t": "student_t",
    "student": "student_t",
    "coxph": "cox",
    "cumulative": "ordinal",
    "cauchy": "cauchit",
    "inversepower": "inverse",
    "1/mu^2": "inverse_squared",
}


def get_family(family: Any, link: Any = None) -> Response:
    """Return the family that a name or an object stands for.

    Parameters
    ----------
    family : str, Response or statsmodels family
        An object brings its own link. A statsmodels class brings statsmodels' default link,
        unless `link` is given. In a name, case and separators do not matter, and other packages'
        names are taken too, such as "normal", "t", "bernoulli", "cumulative" and "negbin".
    link : str, Link or statsmodels link, optional
        By default identity for gaussian, logit for binomial, and else log.

    Raises
    ------
    ModelError
        If either is unknown, they do not suit each other, or two different links are given.
    """
    chosen = None if link is None else _get_link(link)
    if isinstance(family, Response):
        kind, brought = type(family), family.link
    elif isinstance(family, type) and issubclass(family, Response):
        kind, brought = family, None
    elif isinstance(family, str):
        if _plain(family).startswith("quasi"):
            raise ModelError(
                f"{family!r} is a quasi-likelihood, and hglm needs a full one. For overdispersion "
                "use family='negativebinomial', or a random effect with one level for each row."
            )
        kind, brought = _find(family, FAMILIES, "family"), None
    else:
        kind, brought = _from_statsmodels(family, has_link=chosen is not None)
    if brought is not None and chosen is not None and brought != chosen:
        raise ModelError(
            f"The family object has the {brought.name} link, but link is {chosen.name!r}. "
            f"Give the link once: family={kind.name!r}, link={chosen.name!r}."
        )
    chosen = chosen or brought or kind.links[0]()
    if not isinstance(chosen, family.links if isinstance(family, Response) else kind.links):
        raise ModelError(
            f"The {chosen.name} link has no meaning for the {kind.name} family. "
            f"Choose from: {', '.join(option.name for option in kind.links)}."
        )
    if kind is Tweedie and hasattr(family, "var_power"):  # an object of statsmodels' fixes p
        return Tweedie(chosen, float(family.var_power))
    return family if isinstance(family, Response) else kind(chosen)


def with_settings(
    family: Response, zero_inflation: Any = None, hurdle: Any = None, **fields: Any
) -> Response:
    """Give a family its further zeros, and whatever else `Response.settings` lists."""
    family = replace(family, **fields) if fields else family
    if family.is_survival and not (zero_inflation is None and hurdle is None):
        raise ModelError("A survival response has no zeros to model. Leave that option out.")
    if zero_inflation is not None and hurdle is not None:
        raise ModelError(
            "Give zero_inflation or hurdle, not both. With a hurdle, its formula is the model of "
            "every zero."
        )
    if zero_inflation is not None:
        return ZeroInflated.of(family, zero_inflation)
    return family if hurdle is None else Hurdle.of(family, hurdle)


def get_effect(effect: Any) -> Effect:
    """Return the distribution of a random effect from its name.

    Raises
    ------
    ModelError
        If there is none of that name.
    """
    return effect if isinstance(effect, Effect) else _find(effect, EFFECTS, "random_dist")()


def _plain(name: str) -> str:
    return re.sub(r"[\s_.-]", "", name).lower()


def _find(name: Any, options: Mapping[str, _T], what: str) -> _T:
    """Look a name up, whatever its case and separators."""
    hint = ""
    if isinstance(name, str):
        known = {_plain(option): option for option in options}
        known |= {other: option for other, option in _SYNONYMS.items() if option in options}
        if _plain(name) in known:
            return options[known[_plain(name)]]
        hint = did_you_mean(name, options)
    raise ModelError(f"Unknown {what} {name!r}.{hint} Choose from: {', '.join(options)}.")


def _from_statsmodels(family: Any, has_link: bool) -> tuple[type[Response], Link | None]:
    from statsmodels.genmod import families

    is_class = isinstance(family, type)
    given = family if is_class else type(family)
    is_family = issubclass(given, families.Family)
    kind = _find(given.__name__ if is_family else family, FAMILIES, "family")
    if is_class:
        # statsmodels' NegativeBinomial warns when it is made without alpha; its link is ours.
        return kind, None if has_link or kind is NegativeBinomial else _get_link(family().link)
    if kind is NegativeBinomial and family.alpha != 1.0:
        warn(
            f"alpha={family.alpha:g} of the NegativeBinomial family is ignored: it is estimated, "
            "and reported as `scale`. Use family='negativebinomial' to silence this.",
            DataWarning,
        )
    return kind, _get_link(family.link)


def _get_link(link: Any) -> Link:
    if isinstance(link, Link):
        return link
    if isinstance(link, str):
        return _find(link, LINKS, "link")()

    from statsmodels.genmod.families import links

    if isinstance(link, type) and issubclass(link, links.Link):
        link = link()
    # Go by the exact class: in statsmodels, probit and cloglog are subclasses of logit.
    if type(link) is links.Power:
        powers = {getattr(option, "power", None): name for name, option in LINKS.items()}
        link = powers.get(link.power, f"Power({link.power:g})")
    elif type(link) is links.CDFLink:
        quantiles = {"norm": "probit", "cauchy": "cauchit", "logistic": "logit"}
        link = quantiles.get(getattr(link.dbn, "name", ""), "CDFLink")
    elif isinstance(link, links.Link):
        link = type(link).__name__
    return _find(link, LINKS, "link")()
