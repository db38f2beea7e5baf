"""The core of a likelihood: a log-likelihood ℓ(θ), its score U = ∇ℓ and its information −∇U.

To write a likelihood, derive from `Likelihood` and state four members:

    title, names, nobs    what the summary calls the model, its parameters and its sample size
    _evaluate(point)      ℓ, U and −∇U

It can then be fitted under constraints, summarized, profiled, tested and saved. `estimates.py` is
a short example. Six more members have defaults, which a model overrides if they do not suit it:

    ranges                the open interval of each parameter; by default, all numbers
    starts                guesses at the maximum; by default, 0 or another value in the range
    default_supports      the automatic supports; by default, well around a rough estimate
    expected_information  what standard errors use; by default, the observed information
    llf                   ℓ with the constants that `_evaluate` leaves out
    basis                 working coordinates, for ill-conditioned parameters

The other members serve the solve, and are derived from these. Anything further that a model can
do, such as a test for separation or scores for robust errors, is a class in `capabilities.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from copy import copy
from functools import cached_property
from operator import add
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pyome._numerics import Floats
from pyome._threads import one_blas_thread
from pyome.data.columns import Rows
from pyome.data.design import Design
from pyome.likelihoods.domain import DomainConstraints, IdentifiabilityConstraints
from pyome.matrix.base import DenseMatrix
from pyome.matrix.basis import IDENTITY, Basis

#: An open range is closed at this fraction inside its end, which is well clear of rounding error.
RELATIVE_END_GAP = 1e-10
#: The same for an end at 0, where powers of 1/θ must stay finite.
ABSOLUTE_END_GAP = 1e-30
#: In standard errors. It is near the cube root of rounding error, as suits a central difference.
DIFFERENCE_STEP = 1e-5
#: An automatic support reaches this many standard errors beyond twice a rough estimate.
SUPPORT_ERRORS = 10


class Evaluation(NamedTuple):
    """ℓ, its gradient U and the observed information −∇U, in working coordinates."""

    value: float
    score: Floats
    information: Floats

    @classmethod
    def undefined(cls, size: int) -> "Evaluation":
        """The result at a point outside the domain of ℓ."""
        return cls(-np.inf, np.full(size, np.nan), np.full((size, size), np.nan))

    def divided_by(self, dispersion: float) -> "Evaluation":
        """The same at a dispersion other than 1."""
        if dispersion == 1:
            return self
        return Evaluation(*(part / dispersion for part in self))  # type: ignore[arg-type]


class Equations(ABC):
    """Estimating equations U(θ) = 0: a likelihood's own, or a score that a method has adjusted.

    A `point` is θ in working coordinates (see `Basis`). Where there is a dispersion φ, values and
    derivatives are those at φ = 1, and callers divide by φ.
    """

    title: str
    names: tuple[str, ...]
    nobs: int
    basis: Basis = IDENTITY
    has_dispersion = False
    #: False where ℓ may have several local maxima, so that every start must be tried.
    unimodal = True
    #: False where the score is the gradient of no function.
    has_objective = True
    #: Equalities that determine what collinear columns leave free. `evaluate` adds their terms.
    identifiability: IdentifiabilityConstraints | None = None
    _latest: tuple[bytes, Evaluation] | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # A clone of a Pyomo model shares the data.
        return self

    # What a model states.

    @abstractmethod
    def _evaluate(self, point: Floats) -> Evaluation:
        """ℓ, U and −∇U. Outside the domain, return `Evaluation.undefined` or anything infinite."""

    def ranges(self) -> tuple[Floats, Floats]:
        """The low and high ends of the open interval on which each parameter is defined."""
        return np.full(len(self.names), -np.inf), np.full(len(self.names), np.inf)

    def starts(self) -> list[Floats]:
        """Cheap guesses at the maximum."""
        return [self.basis.to_working(np.array(list(map(_simple_value, *self.ranges()))))]

    def expected_information(self, point: Floats) -> Floats:
        """The information that standard errors use."""
        return self.evaluate(point).information

    def dispersion(self, point: Floats) -> float:
        """The φ for which U/φ is the gradient of `llf`."""
        return 1.0

    @property
    def domain_constraints(self) -> DomainConstraints | None:
        """Linear boundaries of the domain on which ℓ is finite, so that a maximum can lie there."""
        return None

    # What a solve derives from that.

    def evaluate(self, point: Floats) -> Evaluation:
        """ℓ, U and −∇U. The latest result is cached, since each costs a pass over the data."""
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

    def one_thread(self) -> AbstractContextManager[None]:
        """A context in which BLAS uses one thread, if more would slow a problem of this size."""
        return one_blas_thread(self.nobs, len(self.names))

    def inner_ranges(self) -> tuple[Floats, Floats]:
        """The ranges as closed intervals."""
        low, high = self.ranges()
        sizes = np.abs([low, high])
        gaps = RELATIVE_END_GAP * np.where(np.isfinite(sizes), sizes, 0) + ABSOLUTE_END_GAP
        return low + gaps[0], high - gaps[1]

    def feasible_ranges(self) -> tuple[Floats, Floats]:
        """The intervals in which constraints must be met. A domain constraint may narrow one."""
        return self.inner_ranges()

    def allows(self, point: Floats) -> bool:
        """Whether the point is inside the domain of ℓ, its `domain_constraints` aside."""
        low, high = self.ranges()
        return bool(((low < point) & (point < high)).all())

    def proves_maximum(self, point: Floats, step: Floats) -> bool:
        """Whether the Newton step from this point shows that an interior maximum exists."""
        return self.allows(point + 2 * step)

    def regularized(self, found: Evaluation, dispersion: float = 1.0) -> Evaluation:
        """With an information that can set a scale even where ℓ is linear up to a boundary."""
        if self.domain_constraints is None:
            return found
        added = self.domain_constraints.regularization / dispersion
        return found._replace(information=found.information + added)

    def quadratic_model(self, point: Floats) -> Evaluation:
        """`evaluate`, or a version with a cheaper matrix that is good enough for a warm start."""
        return self.regularized(self.evaluate(point))

    def merit(self, point: Floats) -> Callable[[Floats], float]:
        """A function whose gradient at `point` is the score, for a line search."""
        return lambda trial: self.quadratic_model(trial).value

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


class Likelihood(Equations):
    """A model's log-likelihood with its data. The module's docstring says how to write one."""

    #: Columns, in working coordinates, that span the directions in which collinearity makes ℓ flat.
    null_space: Floats | None = None
    #: The smoothing parameter of each smooth curve, once chosen. They do not enter ℓ itself.
    smoothing: Floats | None = None

    @cached_property
    def design(self) -> Design:
        """The observations, and the call that built the model. By default there are none."""
        X, rows = DenseMatrix(np.zeros((0, 0))), Rows(pd.RangeIndex(0), False)
        return Design(np.zeros(0), X, (), "the data", None, rows, None)  # type: ignore[arg-type]

    def llf(self, point: Floats) -> float:
        """The log-likelihood with all its constants."""
        return self.evaluate(point).value

    def sample_size(self) -> float:
        """The n of the BIC."""
        return self.nobs

    def default_supports(self) -> tuple[Floats, Floats]:
        """The low and high ends of the automatic supports.

        They are the ranges, with each infinite end replaced by one well beyond a rough estimate.
        """
        (low, high), (theta, errors) = self.ranges(), self._rough_estimate()
        anchor = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0.0))
        reach = 2 * abs(theta - anchor) + SUPPORT_ERRORS * errors
        low = np.where(np.isfinite(low), low, anchor - reach)
        return low, np.where(np.isfinite(high), high, anchor + reach)

    def _rough_estimate(self) -> tuple[Floats, Floats]:
        """θ at the first start, and its standard errors. A solve widens narrow supports."""
        start = self.starts()[0]
        information = self.basis.hessian_to_user(self.evaluate(start).information)
        curvatures = abs(information.diagonal())
        return self.basis.to_user(start), np.where(curvatures > 0, curvatures, 1.0) ** -0.5

    def notes(self) -> list[str]:
        """What a reader of the summary must know about the data."""
        design, notes = self.design, []
        if design.event is not None:
            notes.append(f"The event is {design.response} = {design.event}.")
        if design.dropped:
            notes.append(f"Rows dropped for missing values: {design.dropped}.")
        return notes

    def altered(self, **attributes: Any) -> Self:
        """A copy with other values of these attributes, and with nothing cached."""
        other = copy(self)
        for name in vars(self).keys() - {"design"}:
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(other, name)
        vars(other).update(attributes, _latest=None)
        return other

    def identified_by(self, identifiability: IdentifiabilityConstraints | None) -> Self:
        """A copy whose ℓ includes the terms of these identifiability constraints."""
        return self.altered(identifiability=identifiability)

    def of_full_rank(self) -> "Likelihood":
        """The same model without the columns that are combinations of earlier ones."""
        return self


def _simple_value(low: float, high: float) -> float:
    """0 or 1 if the range allows, since a formula is likely to be defined there."""
    low, high = float(low), float(high)
    values = (0.0, 1.0, (low + high) / 2, low + abs(low) + 1, high - abs(high) - 1)
    return next(value for value in values if low < value < high)
