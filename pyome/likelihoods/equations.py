"""What a solve needs of a likelihood, or of a score that a method has adjusted."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from operator import add
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from pyome._arrays import Floats, Indices
from pyome._passages import Passage
from pyome._threads import one_blas_thread
from pyome.data.matrix import DenseMatrix, DesignMatrix
from pyome.likelihoods.basis import IDENTITY, Basis, LinearRows
from pyome.likelihoods.least_squares import LeastSquares
from pyome.likelihoods.pins import Pins
from pyome.likelihoods.separation import Separation
from pyome.likelihoods.walls import Walls

T = TypeVar("T")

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


def brought_to(
    point: Floats, latest: tuple[bytes, T], find: Callable[[Floats], T]
) -> tuple[bytes, T]:
    """The point's bytes and `find(point)`. That is `latest` itself, if it is of the same point."""
    key = point.tobytes()
    if latest[0] == key:
        return latest
    with np.errstate(all="ignore"):
        return key, find(point)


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

    def log_det_penalty(self, point: Floats) -> "tuple[Equations, DesignMatrix] | None":
        """If this is Firth's ℓ + ½·log det I: ℓ, and each row's share of the penalty's gradient."""
        return None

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
