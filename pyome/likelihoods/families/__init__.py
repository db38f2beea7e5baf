"""Response distributions for regressions."""

from pyome.errors import ArgumentError, check_choice
from pyome.likelihoods.families.base import Family
from pyome.likelihoods.families.binomial import Binomial
from pyome.likelihoods.families.power import Gamma, Gaussian, InverseGaussian, Poisson
from pyome.likelihoods.links import LINKS

FAMILIES: dict[str, type[Family]] = {
    family.name: family for family in (Gaussian, Binomial, Poisson, Gamma, InverseGaussian)
}


def get_family(name: str, link: str | None) -> Family:
    # R spells two of them "Gamma" and "inverse.gaussian".
    spelled = name.lower().replace(".", "_") if isinstance(name, str) else name
    check_choice("family", spelled, FAMILIES)
    family = FAMILIES[spelled]
    if link is None:
        return family(family.links[0])
    check_choice("link", link, LINKS)
    if link not in family.links:
        raise ArgumentError(
            f"The {spelled} family does not take the {link} link."
            f" Its links are: {', '.join(family.links)}."
        )
    return family(link)
