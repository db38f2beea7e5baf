"""The methods of estimation. Each says which equations the ConcreteModel holds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from pyome.errors import ArgumentError
from pyome.likelihoods.base import Equations, Likelihood
from pyome.likelihoods.bias_reduction.firth import FirthScore, MedianScore
from pyome.likelihoods.bias_reduction.multinomial import MultinomialFirth
from pyome.likelihoods.bias_reduction.partial import PartialFirth
from pyome.likelihoods.capabilities import BiasReduction
from pyome.likelihoods.smoothing import PenalizedScore


@dataclass(frozen=True)
class Method:
    """A choice of `method=`: maximum likelihood, a penalized fit, or an adjusted score."""

    #: As `method=` spells it.
    name: str
    #: As a title or a legend spells it.
    word: str
    #: As the summary describes it. {tau} stands for the penalty.
    label: str
    #: What makes the adjusted score that replaces U, by a model's `adjusted_as`. None leaves U.
    adjustment: Mapping[str, Callable[[Likelihood], Equations]] | None = field(
        default=None, compare=False
    )
    #: The models that take the adjustment, for the message that refuses another.
    models: str = ""
    #: Whether ℓ/τ joins the entropy in the objective, in place of the score equations.
    penalized: bool = False

    def equations(self, likelihood: Likelihood) -> Equations:
        """The equations that this method solves for a model."""
        if self.adjustment is None:
            return likelihood if likelihood.smoothing is None else PenalizedScore(likelihood)
        if self.name not in BiasReduction.of(likelihood).adjustments:
            raise ArgumentError(f'method="{self.name}" is for {self.models}.')
        return self.adjustment[BiasReduction.of(likelihood).adjusted_as](likelihood)

    @property
    def adjusts(self) -> bool:
        """Whether the method changes the score."""
        return self.adjustment is not None

    @property
    def unpenalized(self) -> "Method":
        """The method that solves the same score equation with no penalty."""
        return EXACT if self is PENALIZED else self


EXACT = Method("exact", "exact", "exact (maximum likelihood)")
PENALIZED = Method("penalized", "penalized", "penalized (tau = {tau:g})", penalized=True)
FIRTH = Method(
    "firth",
    "Firth",
    "firth (bias-reduced score)",
    {"glm": FirthScore, "cox": PartialFirth, "multinomial": MultinomialFirth},
    "binomial and Poisson GLMs, Cox models, and multinomial models",
)
MEDIAN = Method(
    "median",
    "median",
    "median (median bias-reduced score)",
    {"glm": MedianScore},
    "binomial and Poisson GLMs",
)
REML = Method(
    "reml",
    "REML",
    "reml (restricted maximum likelihood)",
    {"mixed": lambda likelihood: likelihood.altered(restricted=True)},
    "Gaussian models with random effects",
)
METHODS = {method.name: method for method in (EXACT, PENALIZED, FIRTH, MEDIAN, REML)}
GME = Method("gme", "GME", "generalized maximum entropy (GME)", penalized=True)
#: Those that belong to one model, as its `own_method`. They have no τ.
OWN_METHODS = {GME.name: GME}
#: What `method=` takes. "auto" is exact where that estimate exists, and penalized elsewhere.
CHOICES = ("auto", *METHODS)


def first_method(choice: str) -> Method:
    """The method that a solve tries first."""
    return EXACT if choice == "auto" else (METHODS | OWN_METHODS)[choice]
