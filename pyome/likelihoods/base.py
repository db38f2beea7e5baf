"""What every likelihood offers, beyond the `Equations` that a solve needs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from copy import copy
from operator import add
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from pyome._numerics import Floats
from pyome._threads import one_blas_thread
from pyome.data.design import Design
from pyome.likelihoods.domain import DomainConstraints, IdentifiabilityConstraints
from pyome.matrix.basis import IDENTITY, Basis

#: The weight of a separated row tends to 0. This stands in for it, and keeps a QR accurate.
LEAST_WEIGHT = 1e-12


# What a solve needs of a likelihood, or of a score that a method has adjusted.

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
    unimodal = True
    #: False where the score is the gradient of no function.
    has_objective = True
    #: Equalities that settle what collinear columns leave free. `evaluate` adds their terms.
    identifiability: IdentifiabilityConstraints | None = None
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
                if self.identifiability is not None:
                    found = Evaluation(*map(add, found, self.identifiability.terms(point)))
                if not np.isfinite(found.value + found.information.sum()):
                    found = Evaluation.undefined(len(point))
            self._latest = latest = (key, found)
        return latest[1]

    @abstractmethod
    def _evaluate(self, point: Floats) -> Evaluation: ...

    @abstractmethod
    def starts(self) -> list[Floats]:
        """Cheap guesses at the maximum."""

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
    def domain_constraints(self) -> DomainConstraints | None:
        """The closed edges of the domain. A solve treats them as constraints."""
        return None

    def regularized(self, found: Evaluation, dispersion: float = 1.0) -> Evaluation:
        """With an information that can set a scale even where ℓ rises straight to a wall."""
        if self.domain_constraints is None:
            return found
        return found._replace(
            information=found.information + self.domain_constraints.stiffness / dispersion
        )

    def dispersion(self, point: Floats) -> float:
        """The φ for which U/φ is the gradient of `llf`."""
        return 1.0

    def expected_information(self, point: Floats) -> Floats:
        return self.evaluate(point).information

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

    def quadratic_model(self, point: Floats) -> Evaluation:
        """`evaluate`, or a version with a cheaper matrix that will do for finding a start."""
        return self.regularized(self.evaluate(point))

    def merit(self, point: Floats) -> Callable[[Floats], float]:
        """A function whose gradient at `point` is the score, for a line search."""
        return lambda trial: self.quadratic_model(trial).value

    def allows(self, point: Floats) -> bool:
        """Whether the point is inside the domain of ℓ, its `domain_constraints` aside."""
        low, high = self.ranges()
        return bool(((low < point) & (point < high)).all())

    def proves_maximum(self, point: Floats, step: Floats) -> bool:
        """Whether the Newton step from this point shows that a maximum exists, off any edge."""
        return self.allows(point + 2 * step)


# What every likelihood offers, beyond the `Equations` that a solve needs.


class Likelihood(Equations):
    """A model's log-likelihood with its data. ℓ may omit a constant, and `llf` does not."""

    design: Design
    #: Columns, in working coordinates, along which collinear predictors leave ℓ flat.
    null_space: Floats | None = None

    def identified_by(self, identifiability: IdentifiabilityConstraints | None) -> Self:
        other = copy(self)
        other.identifiability, other._latest = identifiability, None
        return other

    def of_full_rank(self) -> "Likelihood":
        """The same model without the columns that repeat earlier ones."""
        return self

    @abstractmethod
    def default_supports(self) -> tuple[Floats, Floats]:
        """The low and high ends of the automatic supports."""

    def llf(self, point: Floats) -> float:
        return self.evaluate(point).value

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
