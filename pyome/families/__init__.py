"""Response distributions for regressions."""

import re
from collections.abc import Iterable

from pyome.errors import ArgumentError, check_choice
from pyome.families.binomial import Binomial
from pyome.families.family import Family
from pyome.families.links import LINKS
from pyome.families.power import Gamma, Gaussian, InverseGaussian, Poisson

FAMILIES: dict[str, type[Family]] = {
    family.name: family for family in (Gaussian, Binomial, Poisson, Gamma, InverseGaussian)
}
# In lower case, with nothing between the words.
_FAMILY_SYNONYMS = {
    **dict.fromkeys(("normal", "gauss"), "gaussian"),
    **dict.fromkeys(("bernoulli", "binary", "binom"), "binomial"),
    **dict.fromkeys(("inversenormal", "invgauss", "igaussian", "wald"), "inverse_gaussian"),
}
_LINK_SYNONYMS = {
    **dict.fromkeys(("reciprocal", "inversepower", "1/mu"), "inverse"),
    "1/mu^2": "inverse_squared",
    "logistic": "logit",
    "complementaryloglog": "cloglog",
    "squareroot": "sqrt",
}


def get_family(name: str, link: str | None) -> Family:
    spelled = _our_name(name, FAMILIES, _FAMILY_SYNONYMS)
    if isinstance(name, str) and name.lower() in ("logistic", "logit", "probit", "cloglog"):
        meant = link_name(name)
        raise ArgumentError(f'{name!r} names a link. Use family="binomial" and link="{meant}".')
    if isinstance(name, str) and name.lower() in ("ordinal", "multinomial"):
        raise ArgumentError(f"{name!r} is a model of its own: use pyome.{name.capitalize()}.")
    check_choice("family", spelled, FAMILIES)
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


def link_name(given: str) -> str:
    return _our_name(given, LINKS, _LINK_SYNONYMS)


def _our_name(given: str, names: Iterable[str], synonyms: dict[str, str]) -> str:
    """The name however it is cased and joined: R has "Gamma" and "inverse.gaussian"."""
    if not isinstance(given, str):
        return given
    known = {name.replace("_", ""): name for name in names} | synonyms
    return known.get(re.sub(r"[-_.\s]", "", given.lower()), given)
