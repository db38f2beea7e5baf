"""The optional parts of a likelihood. `base.py` has the core that every solve needs.

A likelihood offers a capability by deriving from its class, and overriding the members that apply:

    SeparationTest     whether the estimate is infinite
    UnitScores         robust standard errors
    Simulator          the parametric bootstrap
    GoodnessOfFit      the deviance, and an estimated dispersion
    AlgebraicForm      form="algebraic", and so .nl files and every Pyomo solver
    Explainable        `Fit.explain`
    BiasReduction      method="firth" and method="median"
    Reporting          further facts for summaries and tests
    StartingAids       a faster or safer warm start
    RestrictedDomain   messages about the boundary of the domain
    ErrorSupports      generalized maximum entropy
    RandomEffects      variances between groups, which tests and intervals must allow for

Callers write `SeparationTest.of(likelihood).separation(...)`. Where the likelihood does not derive
from the class, `of` gives the defaults written here: "unknown", nothing, or an error that says what
the model lacks. No default claims something about the data.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from pyome._document import ModelFormulas, TextBlock
from pyome._numerics import Floats, Indices
from pyome.errors import ArgumentError
from pyome.families.backend import Maths
from pyome.families.gme import ErrorEntropy
from pyome.likelihoods.separation import Separation
from pyome.matrix.base import DenseMatrix, DesignMatrix
from pyome.matrix.basis import Polyhedron

if TYPE_CHECKING:
    from pyome.likelihoods.base import Equations, Likelihood

NO_ALGEBRAIC_FORM = (
    'This model has no algebraic form. Use form="kernel" and a solver that takes it.'
)


class LeastSquares(NamedTuple):
    """The weighted regression of a step of Fisher scoring.

    At φ = 1, columnsᵀ·columns is the expected information, and columnsᵀ·residuals is the score.
    """

    columns: DesignMatrix
    #: Pearson's, with the sign of the score.
    residuals: Floats
    #: The weights that the user gave, if any.
    given_weights: Floats | None
    #: Whether some fitted mean is on the boundary of what the link allows.
    on_edge: bool
    #: The frequency weights. Each row of `columns` and `residuals` carries the root of its own.
    repeats: Floats | None = None


class CovarianceError(NamedTuple):
    """How the inverse information suffers from estimated variances, in working coordinates."""

    #: What must be added to it.
    bias: Floats
    #: Matrices N_k, for which its random error is Σ z_k·N_k with independent z_k of variance 1.
    noise: Floats


class Capability:
    """The base of the optional parts."""

    @classmethod
    def of(cls, equations: object) -> Self:
        """The likelihood or adjusted score if it offers this capability, and else the defaults."""
        return equations if isinstance(equations, cls) else cls()


class StartingAids(Capability):
    """Cheaper or safer ways to a warm start than Newton's method from `starts`."""

    #: Within this many standard errors of a root, Newton's method can be trusted to reach it.
    reliable_within = 1.0
    #: A point near the free maximum that costs nothing, and so is worth using under constraints.
    known_start: Floats | None = None

    def surrogate(self) -> "Equations | None":
        """A much cheaper likelihood whose maximum, if it has one, is near this one's."""
        return None

    def quasi_newton_start(self) -> Floats | None:
        """A point near the free maximum, if there is a cheaper way to it than Newton's steps."""
        return None

    def continuation(self) -> list["Equations"]:
        """Likelihoods that tend to this one, and whose maxima are inside its domain."""
        return []

    def levels_to_search(self) -> Floats:
        """Rising values of the last parameter, if ℓ may have several local maxima in it."""
        return np.zeros(0)

    def log_det_penalty(self, point: Floats) -> "tuple[Equations, DesignMatrix] | None":
        """For Firth's ℓ + ½·log det I: ℓ, and the penalty's gradient by observation."""
        return None

    def along(self, whitener: Floats) -> "Equations | None":
        """The same ℓ in the coordinates u of point = whitener·u, if that is more accurate."""
        return None

    def rounding_error(self, point: Floats) -> float:
        """About how far rounding may have moved ℓ, where its formula is not known to be stable."""
        return 0.0


class RestrictedDomain(Capability):
    """What a likelihood says about the boundary of its domain."""

    #: If a fit on the boundary is an ordinary model, a note that replaces the warning.
    edge_meaning: str | None = None

    def domain_labels(self, chosen: Indices) -> list[str]:
        """What the chosen domain constraints demand, in the user's terms."""
        return []

    def limits_broken(self, point: Floats) -> dict[str, Floats]:
        """By label, a few boundaries of the domain that the point is beyond, open or closed.

        Each is g(θ) ≥ 0, as its slopes in the user's coordinates followed by its constant.
        """
        return {}

    def open_limits(self) -> dict[str, Floats]:
        """By label, the boundaries at which ℓ is −∞, in the form of `limits_broken`."""
        return {}

    def check_interior(self, point: Floats) -> None:
        """Raise an error if this near-maximum is on a boundary that is no domain constraint."""
        return None

    def why_stuck(self, point: Floats) -> str:
        """What keeps a solver from going on at this point, and the remedy, if the model knows."""
        return ""


class SeparationTest(Capability):
    """A test of whether the maximum-likelihood estimate is infinite."""

    def separation(self, rows: Polyhedron, hint: Floats | None, directions: bool) -> Separation:
        """Whether ℓ rises without end along a direction that the constraints allow.

        `hint` is a point that Newton's method reached, which may be such a direction. With
        `directions`, the result also says which way each diverging coefficient runs.
        """
        return Separation("unknown")

    def flat_parameters(self, point: Floats) -> dict[str, str]:
        """The parameters in which ℓ is flat to within rounding here, each with the cause."""
        return {}


class UnitScores(Capability):
    """The score of each independent unit, which robust standard errors need."""

    #: The frequency weight of each row of `row_scores`, if not 1. `nobs` is their sum.
    repeats: Floats | None = None

    def row_scores(self, point: Floats) -> Floats:
        """Each observation's term of the score, as one row of a matrix."""
        raise ArgumentError(
            "This model has no scores of single observations, which robust standard errors need."
        )

    def score_matrix(self, point: Floats) -> DesignMatrix:
        """`row_scores`, which a model with a coded or sparse design need not write out."""
        return DenseMatrix(self.row_scores(point))

    def least_squares(self, point: Floats) -> LeastSquares | None:
        """The regression that Fisher scoring solves at this point, if the model is of that kind."""
        return None

    def least_squares_for(self, point: Floats, contrasts: Floats) -> LeastSquares | None:
        """The same, if it need only serve these linear functions of the point."""
        return self.least_squares(point)

    def similar_design(self, point: Floats) -> DesignMatrix | None:
        """For a model with no `least_squares`, a regression with about the same leverages.

        Its first column is for a constant, and the others are for the point's coordinates. Each
        row is that of one of its `repeats`.
        """
        return None


class AlgebraicForm(Capability):
    """ℓ and U as formulas, from which form="algebraic" makes Pyomo expressions."""

    def value_formula(self, theta: Sequence[Any], f: Maths) -> Any:
        """ℓ(θ) in the user's coordinates, written with the functions of `f`."""
        raise ArgumentError(NO_ALGEBRAIC_FORM)

    def score_formula(self, theta: Sequence[Any], f: Maths) -> Sequence[Any]:
        """U(θ) in the user's coordinates, written with the functions of `f`."""
        raise ArgumentError(NO_ALGEBRAIC_FORM)

    def formula_size(self) -> int:
        """About how many terms the algebraic form has."""
        raise ArgumentError(NO_ALGEBRAIC_FORM)


class Explainable(Capability):
    """The words and formulas that `Fit.explain` shows."""

    #: The score's symbol and the function that it is the gradient of, as `explain` words them.
    score_symbol, objective_name = "U", "the log-likelihood"

    def formulas(self, dispersion: float, shown: Sequence[int]) -> ModelFormulas:
        """ℓ and U with this model's own data, for `explain`. `shown` picks parameters."""
        raise ArgumentError("This model has no formulas for explain() to show.")

    def adjustment_text(self) -> list[TextBlock]:
        """What `explain` says of the term that this score adds to the likelihood's own."""
        return []


class Simulator(Capability):
    """The same model with another response, for the bootstrap and for simulations."""

    def with_response(self, response: Any) -> "Likelihood":
        """The same model and predictors, with the user's new response."""
        raise ArgumentError("Only a GLM can take another response. Build a new model.")

    def drawn(self, point: Floats, dispersion: float, random: np.random.Generator) -> "Likelihood":
        """The same ℓ for data simulated at this point. Its `llf` may lack the new constant."""
        raise ArgumentError("pyome does not know how to draw data from this model.")


class GoodnessOfFit(Capability):
    """The deviance and Pearson's statistic, from which a dispersion is estimated."""

    def deviance(self, point: Floats) -> float:
        """Twice the log-likelihood lost against the saturated model, where there is one."""
        return np.nan

    def pearson(self, point: Floats) -> float:
        """The sum of squared Pearson residuals, where there are any."""
        return np.nan

    #: How many of the last parameters describe the variance, and so take no residual df.
    spread_parameters = 0


class Reporting(Capability):
    """Facts about the model that the summary and the constraints' reader use."""

    #: Whether the summary lists exp(θ) unasked, as is the custom for hazard ratios.
    shows_ratios = False
    #: The link's name, if the mean falls as the linear predictor rises.
    falling_link: str | None = None
    #: If the information was itself estimated, its degrees of freedom. Tests then use t and F.
    reference_df: float | None = None

    def counts(self) -> dict[str, int]:
        """What the reports count besides the observations, such as "events"."""
        return {}

    def slope_units(self) -> Floats | None:
        """For a regression, the size of a strong effect in each coefficient. inf for no slope."""
        return None


class BiasReduction(Capability):
    """The adjusted scores, such as Firth's, that a model takes."""

    #: The methods that adjust the score, such as "firth", which this model takes.
    adjustments: tuple[str, ...] = ()
    #: Which version of such a method is this model's. See `methods.py`.
    adjusted_as = "glm"


class RandomEffects(Capability):
    """The variances of a mixed model, whose observations are dependent within groups."""

    #: The parameters of those variances, which come last in θ. They get no Wald test or interval.
    variance_names: tuple[str, ...] = ()
    #: Whether this is the restricted likelihood of REML.
    restricted = False

    def residual_variance(self, point: Floats) -> float | None:
        """σ², if that is one of those parameters."""
        return None

    def covariance_error(self, point: Floats) -> CovarianceError | None:
        """What their estimation does to the covariance of the other parameters."""
        return None

    def check_independent(self, purpose: str) -> None:
        """Raise an ArgumentError if there are random effects, which this purpose would ignore."""
        return None


class ErrorSupports(Capability):
    """The errors of generalized maximum entropy, whose entropy takes the place of ℓ."""

    #: Where ℓ is the entropy of errors that have a support, as in GME, that support.
    errors: ErrorEntropy | None = None
    #: The name of the one method that the model has, if it takes none of the usual ones.
    own_method: str | None = None

    def check_inference(self, purpose: str) -> None:
        """Raise an ArgumentError if the model has no standard errors or likelihood for this."""
        return None

    def check_attainable(self, point: Floats, low: Floats, high: Floats, rows: Polyhedron) -> None:
        """Raise a SupportError if every θ within the supports and `rows` has a `violation`."""
        return None

    def violation(self, point: Floats) -> float:
        """How far the worst residual is outside the error support, in widths of that."""
        return 0.0
