"""What a solve found, as plain arrays that hold no reference to the Pyomo model."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyome._numerics import SUM_ROUNDING, Floats, Indices, Mask
from pyome.constraints.linear import LinearConstraints
from pyome.fitting.newton.step import whitening, with_entropy
from pyome.fitting.penalty.selection import Tuning
from pyome.formulation.specification import Specification
from pyome.formulation.supports import Supports
from pyome.likelihoods.base import Evaluation, Likelihood
from pyome.likelihoods.capabilities import RestrictedDomain
from pyome.likelihoods.methods import Method
from pyome.likelihoods.separation import Separation

#: A constraint may be violated by this much, or by less where its standard error is below 0.01.
CONSTRAINT_TOLERANCE = 1e-9
#: The arrays of a ConstraintState that have an entry for each constraint.
BY_ROW = ("is_linear", "multipliers", "imposed", "as_written")
#: As a share of the squared width. It keeps 1/variance finite at the end of a support.
LEAST_VARIANCE = 1e-13
#: An inequality that the solver was left with binds within this many standard errors.
BARRIER_GAP = 1e-7
#: A value within this many standard errors of 0 is 0 but for rounding.
DUST = 1e-10


class Duals(NamedTuple):
    """λ, λ0 and η by parameter. nan where the solver was not given that row."""

    score: Floats
    normalization: Floats
    expectation: Floats


class FittedErrors(NamedTuple):
    """Where the errors have a support: each row's w, and the λ of w ∝ u·exp(λv)."""

    w: Floats
    multipliers: Floats


class OtherConstraint(NamedTuple):
    """A user's constraint that involves more than θ, and went to the solver as written."""

    label: str
    slack: float
    multiplier: float


@dataclass(frozen=True, eq=False)
class ConstraintState:
    #: The constraints on θ, each nonlinear one as its tangent at the estimate.
    tangent: LinearConstraints
    is_linear: Mask
    multipliers: Floats
    #: The rows that were solved as equalities, or that an unassisted solver found to bind.
    imposed: Mask
    as_written: Mask
    #: Σ ν_i·∇²g_i, or None if all are linear.
    curvature: Floats | None

    def take(self, rows: Indices) -> "ConstraintState":
        parts = {name: getattr(self, name)[rows] for name in BY_ROW}
        return replace(self, tangent=self.tangent.take(rows), **parts)

    def joined(self, linear: "ConstraintState") -> "ConstraintState":
        parts: Any = {
            name: np.append(getattr(self, name), getattr(linear, name)) for name in BY_ROW
        }
        return replace(self, tangent=self.tangent + linear.tangent, **parts)

    def reported(self) -> Floats:
        """The multipliers, without the sign that rounding gives to one that is 0."""
        return np.where(self.tangent.equality, self.multipliers, np.maximum(self.multipliers, 0))


@dataclass(frozen=True, eq=False)
class Estimate:
    spec: Specification
    method: Method
    #: τ, or 0 for a fit that is not penalized.
    penalty: float
    point: Floats
    theta: Floats
    supports: Supports
    p: Floats
    #: The φ by which the model divides the score.
    dispersion: float
    duals: Duals
    constraints: ConstraintState
    others: tuple[OtherConstraint, ...]
    #: The parameters whose score row, and whose normalization row, are as pyome built them.
    has_score: Mask
    normalized: Mask
    edited: bool
    separation: Separation
    #: The walls of the likelihood that the solve ran into, and their positions among its walls.
    edges: ConstraintState | None = None
    domain_constraints: tuple[int, ...] = ()
    #: Whether the solver had the inequalities as such, and so stops just short of them.
    undecided: bool = False
    #: Set if τ was chosen from the data.
    tuning: Tuning | None = None
    #: Set if the solver was given the errors' probabilities and the data rows.
    errors: FittedErrors | None = None

    @property
    def with_edges(self) -> "Estimate":
        """The problem as it was solved: with the walls as further constraints, after the user's."""
        return self if self.edges is None else self._with_edges

    @property
    def mean_on_edge(self) -> bool:
        """Whether a wall binds that leaves standard errors too small, as a spread's does not."""
        return (
            bool(self.on_edge.any()) and not RestrictedDomain.of(self.spec.likelihood).edge_meaning
        )

    @cached_property
    def _with_edges(self) -> "Estimate":
        assert self.edges is not None
        return replace(
            self, constraints=self.constraints.joined(self.edges), edges=None, domain_constraints=()
        )

    @property
    def on_edge(self) -> Mask:
        """Which of `domain_constraints` bind."""
        return self.with_edges.binds[len(self.constraints.tangent) :]

    @property
    def eta(self) -> Floats:
        return np.nan_to_num(self.duals.expectation)

    def with_penalty(self, plain: Evaluation) -> Evaluation:
        if not self.penalty:
            return plain
        width = self.supports.high - self.supports.low
        variance = np.maximum(self.supports.variance(self.p), LEAST_VARIANCE * width**2)
        return with_entropy(plain, self.spec.equations.basis, self.penalty, self.eta, variance)

    @cached_property
    def local(self) -> Evaluation:
        """The score and information of the problem that was solved, in nats."""
        found = self.spec.equations.evaluate(self.point).divided_by(self.dispersion)
        if self.errors is not None:
            # At an end of its support, a residual no longer shows how hard its row pulls.
            likelihood = self.spec.likelihood
            pull = likelihood.design.X.rmatvec(np.nan_to_num(self.errors.multipliers))
            found = found._replace(score=likelihood.basis.gradients_to_working(pull))
        return self.with_penalty(found)

    @cached_property
    def whitened(self) -> tuple[Floats, bool]:
        """Axes one standard error long, and whether the information is surely definite."""
        equations = self.spec.equations
        whitener, definite = whitening(
            equations.regularized(self.local, self.dispersion).information
        )
        return whitener, definite and equations.domain_constraints is None

    @cached_property
    def free_errors(self) -> Floats:
        """Each parameter's standard error if no constraint bound: a scale that is never 0."""
        return np.linalg.norm(self.spec.equations.basis.to_user(self.whitened[0]), axis=1)

    def without_dust(self, values: Floats) -> Floats:
        """Values of the parameters, along the last axis, with 0 for what is 0 but for rounding."""
        sizes = abs(values)
        # The standard errors cost a factorization, which few fits need for this.
        if not ((sizes > 0) & (sizes < DUST * max(abs(self.theta).max(), 1))).any():
            return values
        return np.where(sizes < DUST * self.free_errors, 0.0, values)

    @cached_property
    def gradients(self) -> Floats:
        """The constraints' gradients in working coordinates."""
        return self.spec.equations.basis.gradients_to_working(self.constraints.tangent.matrix)

    @cached_property
    def held(self) -> Floats:
        """The gradients, in working coordinates, of the parameters with no score row."""
        return self.spec.equations.basis.gradients_to_working(
            np.eye(len(self.theta))[~self.has_score]
        )

    @cached_property
    def slack(self) -> Floats:
        return self.constraints.tangent.slack(self.theta)

    @cached_property
    def slack_errors(self) -> Floats:
        """The standard error of each g(θ), if no constraint bound."""
        return np.linalg.norm(self.gradients @ self.whitened[0], axis=1)

    @cached_property
    def slack_tolerance(self) -> Floats:
        tangent, errors = self.constraints.tangent, self.slack_errors
        rounding = abs(tangent.matrix) @ abs(self.theta) + abs(tangent.constant) + errors
        return CONSTRAINT_TOLERANCE * np.minimum(100 * errors, 1) + SUM_ROUNDING * rounding

    @cached_property
    def binds(self) -> Mask:
        state = self.constraints
        # An interior-point solver stops just short of a row that it was given as an inequality.
        tolerance = np.where(
            state.as_written, BARRIER_GAP * self.slack_errors, self.slack_tolerance
        )
        return state.imposed | (self.slack <= tolerance)

    @property
    def inequality_binds(self) -> bool:
        return bool((self.binds & ~self.constraints.tangent.equality).any())


class Maximum(NamedTuple):
    """The supremum of ℓ at φ = 1 under some constraints, and its slope in each of them."""

    point: Floats
    value: float
    slopes: Floats
    attained: bool


class Refits(Protocol):
    """Solves a fit's likelihood again, under other constraints or supports."""

    def on_supports(self, supports: Supports, method: str, penalty: float) -> Floats: ...

    def stated(self) -> LinearConstraints: ...

    def varied(
        self,
        supports: Supports | None = None,
        constraints: LinearConstraints | None = None,
        method: Method | None = None,
        penalty: float | None = None,
    ) -> Estimate: ...

    def under(self, constraints: LinearConstraints) -> Estimate: ...

    def of_full_rank(self) -> "tuple[Estimate, Refits]": ...

    def maximum(self, constraints: LinearConstraints) -> Maximum: ...

    def maximum_of(self, likelihood: Likelihood) -> Maximum: ...

    def simulated_maximum(
        self, drawn: Likelihood, constraints: LinearConstraints, hint: Floats
    ) -> Maximum: ...

    def holding(
        self, constraints: LinearConstraints
    ) -> AbstractContextManager[Callable[[int, float, Floats], Maximum]]: ...
