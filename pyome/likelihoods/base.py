"""What every likelihood offers, and the part of it that an adjusted score offers too."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from copy import copy
from operator import add
from typing import Any, NamedTuple, Self

import numpy as np

from pyome._arrays import Floats, Indices
from pyome._passages import Passage, Written
from pyome._threads import one_blas_thread
from pyome.data.design import Design
from pyome.data.matrix import DenseMatrix, DesignMatrix
from pyome.errors import ArgumentError
from pyome.families.error_entropy import ErrorEntropy
from pyome.families.maths import Maths
from pyome.likelihoods.basis import IDENTITY, Basis, LinearRows
from pyome.likelihoods.least_squares import LeastSquares
from pyome.likelihoods.pins import Pins
from pyome.likelihoods.separation import Separation
from pyome.likelihoods.walls import Walls

#: An open range is closed this share inside its end, which is well clear of rounding.
END_SHARE = 1e-10
#: The same for an end at 0, where powers of 1/θ must stay finite.
END_GAP = 1e-30
#: In standard errors. Near the cube root of rounding, which suits a central difference.
DIFFERENCE_STEP = 1e-5


class Evaluation(NamedTuple):
    """ℓ, its gradient U and the observed information −∇U, in working coordinates."""

    value: float
    score: Floats
    information: Floats

    @classmethod
    def undefined(cls, size: int) -> "Evaluation":
        return cls(-np.inf, np.full(size, np.nan), np.full((size, size), np.nan))

    def divided_by(self, dispersion: float) -> "Evaluation":
        if dispersion == 1:
            return self
        return Evaluation(*(part / dispersion for part in self))  # type: ignore[arg-type]


class Equations(ABC):
    """What a solve needs: a score U(θ), its Jacobian, and the function ℓ that it climbs.

    A `point` is θ in working coordinates (see `Basis`). Where there is a dispersion φ, values and
    derivatives are those at φ = 1, and callers divide by φ.
    """

    title: str
    names: tuple[str, ...]
    nobs: int
    basis: Basis = IDENTITY
    has_dispersion = False
    #: False where ℓ may have several maxima, so that every start must be followed up.
    single_peaked = True
    #: False where the score is the gradient of no function.
    has_objective = True
    #: The score's symbol and the function that it is the gradient of, as `explain` words them.
    written_score, written_objective = "U", "the log-likelihood"
    #: Within this many standard errors of a root, Newton's method can be trusted to reach it.
    reliable_within = 1.0
    #: Equalities that settle what collinear columns leave free. `evaluate` adds their terms.
    pins: Pins | None = None
    _latest: tuple[bytes, Evaluation] | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # A clone of a Pyomo model shares the data.
        return self

    def one_thread(self) -> AbstractContextManager[None]:
        return one_blas_thread(self.nobs, len(self.names))

    def evaluate(self, point: Floats) -> Evaluation:
        """One pass over the data, shared by all who ask about the same point in a row."""
        key, latest = point.tobytes(), self._latest
        if latest is None or latest[0] != key:
            with np.errstate(all="ignore"):
                found = self._evaluate(point)
                if self.pins is not None:
                    found = Evaluation(*map(add, found, self.pins.terms(point)))
                if not np.isfinite(found.value + found.information.sum()):
                    found = Evaluation.undefined(len(point))
            self._latest = latest = (key, found)
        return latest[1]

    @abstractmethod
    def _evaluate(self, point: Floats) -> Evaluation: ...

    @abstractmethod
    def starts(self) -> list[Floats]:
        """Cheap guesses at the maximum."""

    @abstractmethod
    def row_scores(self, point: Floats) -> Floats:
        """Each observation's share of the score, a row each."""

    def score_matrix(self, point: Floats) -> DesignMatrix:
        """`row_scores`, which a model with a coded or sparse design need not write out."""
        return DenseMatrix(self.row_scores(point))

    def ranges(self) -> tuple[Floats, Floats]:
        """The open interval on which each parameter is defined."""
        return np.full(len(self.names), -np.inf), np.full(len(self.names), np.inf)

    def inner_ranges(self) -> tuple[Floats, Floats]:
        """The ranges as closed intervals."""
        low, high = self.ranges()
        sizes = np.abs([low, high])
        gaps = END_SHARE * np.where(np.isfinite(sizes), sizes, 0) + END_GAP
        return low + gaps[0], high - gaps[1]

    def feasible_ranges(self) -> tuple[Floats, Floats]:
        """Those that constraints must meet. A wall on one parameter may narrow them."""
        return self.inner_ranges()

    @property
    def walls(self) -> Walls | None:
        """The closed edges of the domain. A solve treats them as constraints."""
        return None

    def wall_labels(self, chosen: Indices) -> list[str]:
        """What these walls demand, in the user's terms."""
        return []

    def limits_broken(self, point: Floats) -> dict[str, Floats]:
        """By label, a few limits of the domain that the point is beyond, walls or not.

        Each is g(θ) ≥ 0, as its slopes in the user's coordinates followed by its constant.
        """
        return {}

    def stiffened(self, found: Evaluation, dispersion: float = 1.0) -> Evaluation:
        """With an information that can set a scale even where ℓ rises straight to a wall."""
        if self.walls is None:
            return found
        return found._replace(information=found.information + self.walls.stiffness / dispersion)

    def rounding_error(self, point: Floats) -> float:
        """About how far rounding may have moved ℓ, where its formula is not known to be stable."""
        return 0.0

    def dispersion(self, point: Floats) -> float:
        """The φ for which U/φ is the gradient of `llf`."""
        return 1.0

    def expected_information(self, point: Floats) -> Floats:
        return self.evaluate(point).information

    def least_squares(self, point: Floats) -> LeastSquares | None:
        """The regression that Fisher scoring solves at this point, if the model is of that kind."""
        return None

    def least_squares_for(self, point: Floats, contrasts: Floats) -> LeastSquares | None:
        """The same, if it need only serve these linear functions of the point."""
        return self.least_squares(point)

    def curvature(self, point: Floats, direction: Floats) -> Floats:
        """Σ_j direction_j·∇²U_j, here by a central difference of the information.

        Only the speed of convergence depends on it. Third derivatives of ℓ are symmetric, so
        the sum is the derivative of ∇U along `direction`.
        """
        length = np.sqrt(abs(direction @ self.evaluate(point).information @ direction))
        if not length > 0:
            return np.zeros((len(point), len(point)))
        step = DIFFERENCE_STEP / length
        with np.errstate(all="ignore"):
            behind, ahead = (self._evaluate(point + s * direction) for s in (-step, step))
        change = np.nan_to_num((behind.information - ahead.information) / (2 * step))
        return (change + change.T) / 2

    def model_of_ascent(self, point: Floats) -> Evaluation:
        """`evaluate`, or a version with a cheaper matrix that will do for finding a start."""
        return self.stiffened(self.evaluate(point))

    def merit(self, point: Floats) -> Callable[[Floats], float]:
        """A function whose gradient at `point` is the score, for a line search."""
        return lambda trial: self.model_of_ascent(trial).value

    def levels_to_search(self) -> Floats:
        """Rising values of the last parameter, if ℓ may have several peaks in that one alone."""
        return np.zeros(0)

    def stand_in(self) -> "Equations | None":
        """A much cheaper likelihood whose maximum, if it has one, is near this one's."""
        return None

    def close_start(self) -> Floats | None:
        """A point near the free maximum, if there is a cheaper way to it than Newton's steps."""
        return None

    def along(self, axes: Floats) -> "Equations | None":
        """The same ℓ with point = axes·u, if summing in u keeps digits of the information."""
        return None

    def relaxations(self) -> list["Equations"]:
        """Likelihoods that tend to this one, and whose maxima avoid the edge of its domain."""
        return []

    def allows(self, point: Floats) -> bool:
        """Whether the point is inside the domain of ℓ, its `walls` aside."""
        low, high = self.ranges()
        return bool(((low < point) & (point < high)).all())

    def proves_maximum(self, point: Floats, step: Floats) -> bool:
        """Whether the Newton step from this point shows that a maximum exists, off any edge."""
        return self.allows(point + 2 * step)

    def separation(self, rows: LinearRows, hint: Floats | None, directions: bool) -> Separation:
        """Whether ℓ rises without end within the constraints `rows`. `hint` is far uphill."""
        return Separation()

    def check_interior(self, point: Floats) -> None:
        """Raise a DataError if this near-maximum is on an edge of the domain that is no wall."""
        return None

    def written_adjustment(self) -> list[Passage]:
        """What `explain` says of the term that this score adds to the likelihood's own."""
        return []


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
