"""What every likelihood offers, beyond the `Equations` that a solve needs."""

from abc import abstractmethod
from collections.abc import Sequence
from copy import copy
from typing import Any, Self

import numpy as np

from pyome._arrays import Floats
from pyome._passages import Written
from pyome.data.design import Design
from pyome.errors import ArgumentError
from pyome.families.error_entropy import ErrorEntropy
from pyome.families.maths import Maths
from pyome.likelihoods.basis import LinearRows
from pyome.likelihoods.equations import Equations
from pyome.likelihoods.pins import Pins


class Likelihood(Equations):
    """A model's log-likelihood with its data. ℓ may omit a constant, and `llf` does not."""

    design: Design
    #: How many identical rows each row of `row_scores` stands for, if not 1. `nobs` is their sum.
    repeats: Floats | None = None
    #: How many of the last parameters describe the variance, and so take no residual df.
    spread_parameters = 0
    #: A note for a fit on a wall, if that is an ordinary model. It stands in for the warning.
    edge_meaning: str | None = None
    #: The methods that adjust the score, such as "firth", which this model takes.
    adjustments: tuple[str, ...] = ()
    #: Which version of such a method is this model's. See `methods.py`.
    adjusted_as = "glm"
    #: Whether the summary lists exp(θ) unasked, as is the custom for hazard ratios.
    shows_ratios = False
    #: The link's name, if the mean falls as the linear predictor rises.
    falling_link: str | None = None
    #: Columns, in working coordinates, along which collinear predictors leave ℓ flat.
    free_directions: Floats | None = None
    #: The name of the one method that the model has, if it takes none of the usual ones.
    own_method: str | None = None
    #: Where ℓ is the entropy of errors that have a support, as in GME, that support.
    errors: ErrorEntropy | None = None

    def check_inference(self, purpose: str) -> None:
        """Raise an ArgumentError if the model has no standard errors or likelihood for this."""
        return None

    def check_attainable(self, point: Floats, low: Floats, high: Floats, rows: LinearRows) -> None:
        """Raise a SupportError if no θ from `low` to `high` meets `rows` and has no `violation`."""
        return None

    def violation(self, point: Floats) -> float:
        """How far the point breaks rows of the model that the kernel holds only by a steep wall."""
        return 0.0

    def pinned(self, pins: Pins | None) -> Self:
        other = copy(self)
        other.pins, other._latest = pins, None
        return other

    def of_full_rank(self) -> "Likelihood":
        """The same model without the columns that repeat earlier ones."""
        return self

    @abstractmethod
    def value_formula(self, theta: Sequence[Any], f: Maths) -> Any:
        """ℓ(θ) in the user's coordinates, written with the functions of `f`."""

    @abstractmethod
    def score_formula(self, theta: Sequence[Any], f: Maths) -> Sequence[Any]:
        """U(θ) in the user's coordinates, written with the functions of `f`."""

    def open_limits(self) -> dict[str, Floats]:
        """By label, limits that ℓ falls without end towards, in the form of `limits_broken`."""
        return {}

    def flat_parameters(self, point: Floats) -> dict[str, str]:
        """The parameters in which ℓ is flat to within rounding here, each with the cause."""
        return {}

    def why_stuck(self, point: Floats) -> str:
        """What keeps a solver from going on at this point, and the remedy, if the model knows."""
        return ""

    def formula_size(self) -> int:
        """About how many terms the algebraic form has."""
        return len(self.names)

    @abstractmethod
    def default_supports(self) -> tuple[Floats, Floats]:
        """The low and high ends of the automatic supports."""

    def slope_units(self) -> Floats | None:
        """For a regression, the size of a strong effect in each coefficient. inf for no slope."""
        return None

    def llf(self, point: Floats) -> float:
        return self.evaluate(point).value

    def deviance(self, point: Floats) -> float:
        """Twice the log-likelihood lost against the saturated model, where there is one."""
        return np.nan

    def pearson(self, point: Floats) -> float:
        """The sum of squared Pearson residuals, where there are any."""
        return np.nan

    @abstractmethod
    def written(self, dispersion: float, shown: Sequence[int]) -> Written:
        """ℓ and U with this model's own data, for `explain`. `shown` picks parameters."""

    def with_response(self, response: Any) -> "Likelihood":
        raise ArgumentError("Only a GLM can take another response. Build a new model.")

    def drawn(self, point: Floats, dispersion: float, random: np.random.Generator) -> "Likelihood":
        """The same ℓ for data simulated at this point. Its `llf` may lack the new constant."""
        raise ArgumentError(f"pyome does not know how to draw data from this model: {self.title}.")

    def similar_columns(self, point: Floats) -> Floats | None:
        """Where there is no `least_squares`, the columns of one in which rows have about the same
        leverage. The first is for a constant, and the others for the point's coordinates.
        """
        return None

    def counts(self) -> dict[str, int]:
        """What the reports count besides the rows, such as "events"."""
        return {}

    def sample_size(self) -> float:
        """The n of the BIC."""
        return self.nobs

    def notes(self) -> list[str]:
        """What a reader of the summary must know about the data."""
        design, notes = self.design, []
        if design.event is not None:
            notes.append(f"The event is {design.response} = {design.event}.")
        if design.dropped:
            notes.append(f"Rows dropped for missing values: {design.dropped}.")
        return notes
