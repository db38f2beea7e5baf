"""Which likelihood a formula with a random-effects term gets, and which models take none."""

from pyome.data.design import Design
from pyome.errors import ArgumentError
from pyome.families.base import ResponseModel
from pyome.families.glm import Family
from pyome.likelihoods.mixed.base import MixedRegression
from pyome.likelihoods.mixed.gaussian import LinearMixed
from pyome.likelihoods.mixed.generalized import GeneralizedMixed, OrdinalMixed, OverdispersedMixed

#: The families and links that take random effects. Each link allows any linear predictor.
LINKS = {
    "gaussian": ("identity",),
    "binomial": ("logit", "probit", "cloglog"),
    "poisson": ("log",),
    "negative_binomial": ("log",),
}


def mixed_likelihood(design: Design, response: ResponseModel) -> MixedRegression:
    """The marginal likelihood of a GLM or an ordinal model whose design has groups."""
    if not design.check_rank:
        raise ArgumentError("check_rank=False is not offered with random effects.")
    if not isinstance(response, Family):
        return OrdinalMixed(design, response)
    if response.link_name not in LINKS.get(response.name, ()):
        offered = "; ".join(f"{name} ({', '.join(links)})" for name, links in LINKS.items())
        raise ArgumentError(
            f"Random effects are not offered for the {response.name} family with the"
            f" {response.link_name} link. The families and links that take them are: {offered}."
            ' Without them, cov_type="cluster" allows for the groups.'
        )
    if response.name == "gaussian":
        return LinearMixed(design, response)
    return (OverdispersedMixed if response.ancillary_names else GeneralizedMixed)(design, response)
