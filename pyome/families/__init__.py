"""Response distributions for regressions.

The public classes are those with a parameter that the user can fix: the negative binomial's α and
Tweedie's power. `GLM` knows the others by name. The top of `glm.py` says how to add a family.
"""

import re
from collections.abc import Iterable

from pyome.errors import ArgumentError, check_choice
from pyome.families.binomial import Binomial
from pyome.families.glm import Family
from pyome.families.links import LINKS
from pyome.families.negative_binomial import EstimatedAlpha, NegativeBinomial
from pyome.families.power import Gamma, Gaussian, InverseGaussian, Poisson
from pyome.families.quasi import QuasiBinomial, QuasiPoisson, Tweedie

__all__ = ["NegativeBinomial", "Tweedie"]

FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (
        Gaussian,
        Binomial,
        Poisson,
        Gamma,
        InverseGaussian,
        EstimatedAlpha,
        QuasiPoisson,
        QuasiBinomial,
    )
}
# In lower case, with nothing between the words.
_FAMILY_SYNONYMS = {
    **dict.fromkeys(("normal", "gauss"), "gaussian"),
    **dict.fromkeys(("bernoulli", "binary", "binom"), "binomial"),
    **dict.fromkeys(("inversenormal", "invgauss", "igaussian", "wald"), "inverse_gaussian"),
    **dict.fromkeys(("negbin", "negbinom", "nbinom", "nbinom2", "nb", "nb2"), "negative_binomial"),
}
_LINK_SYNONYMS = {
    **dict.fromkeys(("reciprocal", "inversepower", "1/mu"), "inverse"),
    "1/mu^2": "inverse_squared",
    "logistic": "logit",
    "complementaryloglog": "cloglog",
    "squareroot": "sqrt",
}


def __dir__() -> list[str]:
    return list(__all__)


def family_name(given: str) -> str:
    """pyome's spelling of a family's name, or the given one if it is unknown."""
    return _our_name(given, [*FAMILIES, Tweedie.name], _FAMILY_SYNONYMS)


def get_family(name: str | Family, link: str | None) -> Family:
    """The family that `family=` and `link=` ask for, or an ArgumentError that lists the choices."""
    if isinstance(name, Family):
        return _given_family(name, link)
    spelled = family_name(name)
    if spelled == Tweedie.name or name is Tweedie:
        raise ArgumentError(
            "The Tweedie family needs its power, such as family=pyome.families.Tweedie(1.5)."
        )
    if name is NegativeBinomial:
        spelled = NegativeBinomial.name
    if isinstance(name, str) and name.lower() in ("logistic", "logit", "probit", "cloglog"):
        meant = link_name(name)
        raise ArgumentError(f'{name!r} names a link. Use family="binomial" and link="{meant}".')
    if isinstance(name, str) and name.lower() in ("ordinal", "multinomial"):
        raise ArgumentError(f"{name!r} is a model of its own: use pyome.{name.capitalize()}.")
    check_choice("family", spelled, [*FAMILIES, Tweedie.name])
    family = FAMILIES[spelled]
    if link is None:
        return family(family.links[0])
    link = link_name(link)
    check_choice("link", link, LINKS)
    if link not in family.links:
        raise ArgumentError(
            f"The {spelled} family does not take the {link} link."
            f" Its links are: {', '.join(family.links)}."
        )
    return family(link)


def _given_family(family: Family, link: str | None) -> Family:
    if link is not None and link_name(link) != family.link_name:
        raise ArgumentError(
            f"{family!r} has the {family.link_name} link, and cannot take {link!r}."
        )
    if family.estimates_constant:
        return FAMILIES[family.name](family.link_name)
    return family


def link_name(given: str) -> str:
    """pyome's spelling of a link's name, or the given one if it is unknown."""
    return _our_name(given, LINKS, _LINK_SYNONYMS)


def _our_name(given: str, names: Iterable[str], synonyms: dict[str, str]) -> str:
    """The name however it is cased and joined: R has "Gamma" and "inverse.gaussian"."""
    if not isinstance(given, str):
        return given
    known = {name.replace("_", ""): name for name in names} | synonyms
    return known.get(re.sub(r"[-_.\s]", "", given.lower()), given)
