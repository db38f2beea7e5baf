"""What a solve found, as plain arrays that hold no reference to the Pyomo model.

A `KKTPoint` is θ with the multipliers ν of its constraints g(θ) ≥ 0. That is all that the
Karush–Kuhn–Tucker conditions in θ need, so the certificate judges a refit as it does a solve. An
`Estimate` adds the supports, p, and the multipliers of the maximum-entropy problem.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyome._numerics import SUM_ROUNDING, Floats, Indices, Mask
from pyome._threads import product
from pyome.constraints.linear import LinearConstraints, at_kinks, stated_label
from pyome.fitting.newton.penalized import with_entropy
from pyome.fitting.newton.step import whitening
from pyome.fitting.penalty.selection import Tuning
from pyome.formulation.specification import Specification
from pyome.formulation.supports import Supports
from pyome.likelihoods.base import Equations, Evaluation
from pyome.likelihoods.capabilities import RestrictedDomain
from pyome.likelihoods.methods import Method
from pyome.likelihoods.separation import Separation

#: A constraint may be violated by this much, or by less where its standard error is below 0.01.
CONSTRAINT_TOLERANCE = 1e-9
#: The arrays of a ConstraintState that have an entry for each constraint.
PER_CONSTRAINT = ("is_linear", "multipliers", "imposed", "as_written")
#: The least variance of a support's distribution, as a fraction of its squared width. It keeps
#: 1/variance finite at the end of a support.
LEAST_VARIANCE = 1e-13
#: An inequality that was passed to the solver as such binds within this many standard errors.
BARRIER_GAP = 1e-7
#: A value within this many standard errors of 0 is 0 but for rounding.
DUST = 1e-10
#: This fraction of a support's width is far below rounding: it is what a solve leaves of 0.
REMAINDER_OF_ZERO = 1e-20


class Duals(NamedTuple):
    """λ, λ0 and η by parameter. nan where no solver was given that equation."""

    score: Floats
    normalization: Floats
    expectation: Floats


class FittedErrors(NamedTuple):
    """Where the errors have a support: each observation's w, and the λ of w ∝ u·exp(λv)."""

    w: Floats
    multipliers: Floats


class OtherConstraint(NamedTuple):
    """A user's constraint that involves more than θ, and went to the solver as written."""

    label: str
    slack: float
    multiplier: float


@dataclass(frozen=True, eq=False)
class ConstraintState:
    """The constraints on θ at a solution."""

    #: The constraints, each nonlinear one as its tangent at the estimate. An ℓ1 constraint of many
    #: terms is there as some of its facets.
    tangent: LinearConstraints
    #: False for such a tangent, and for the linear part that holds an ℓ1 constraint's place.
    is_linear: Mask
    multipliers: Floats
    #: The active set: those solved as equalities, or that an unassisted solver found to bind.
    imposed: Mask
    #: Those that involve a parameter with no score equation, and so went to the solver unchanged.
    as_written: Mask
    #: Σ ν_i·∇²g_i, or None if all are linear.
    curvature: Floats | None

    def take(self, chosen: Indices) -> "ConstraintState":
        """Only the constraints at these positions."""
        parts = {name: getattr(self, name)[chosen] for name in PER_CONSTRAINT}
        return replace(self, tangent=self.tangent.take(chosen), **parts)

    def joined(self, linear: "ConstraintState") -> "ConstraintState":
        """These constraints, followed by some linear ones."""
        parts: Any = {
            name: np.append(getattr(self, name), getattr(linear, name)) for name in PER_CONSTRAINT
        }
        return replace(self, tangent=self.tangent + linear.tangent, **parts)

    def reported(self) -> Floats:
        """The multipliers, without the sign that rounding gives to one that is 0."""
        return np.where(self.tangent.equality, self.multipliers, np.maximum(self.multipliers, 0))


def on_exact_bounds(
    theta: Floats, linear: LinearConstraints, active: Mask, supports: Supports
) -> Floats:
    """θ, with each parameter that active constraints put on a bound or at 0 set exactly there."""
    theta, width = theta.copy(), supports.high - supports.low
    for i in np.flatnonzero(active & (np.count_nonzero(linear.matrix, axis=1) == 1)):
        j = abs(linear.matrix[i]).argmax()
        # Adding 0 turns −0 into 0.
        bound = -linear.constant[i] / linear.matrix[i, j] + 0.0
        if abs(theta[j] - bound) < SUM_ROUNDING * width[j]:
            theta[j] = bound
    theta[at_kinks(linear.labels, linear.matrix * active[:, None], theta)] = 0.0
    theta[abs(theta) < REMAINDER_OF_ZERO * width] = 0.0
    return theta


@dataclass(frozen=True, eq=False)
class KKTPoint:
    """A candidate for a constrained maximum, and the quantities by which it is judged."""

    #: θ in working coordinates, and in the user's.
    point: Floats
    theta: Floats
    #: The φ by which the score is divided.
    dispersion: float
    constraints: ConstraintState
    #: The parameters whose score equation holds. A user can deactivate or rewrite the others'.
    has_score: Mask
    #: Whether the solver had the inequalities as such, and so stops just short of them.
    undecided: bool = field(default=False, kw_only=True)

    @property
    def equations(self) -> Equations:
        """The likelihood or adjusted score that was solved."""
        raise NotImplementedError

    @cached_property
    def local(self) -> Evaluation:
        """The score and information of the problem that was solved, in nats."""
        return self.equations.quadratic_model(self.point).divided_by(self.dispersion)

    @cached_property
    def whitened(self) -> tuple[Floats, bool]:
        """The whitening matrix of that information, and whether it is surely positive definite."""
        regularized = self.equations.regularized(self.local, self.dispersion)
        whitener, definite = whitening(regularized.information)
        return whitener, definite and self.equations.domain_constraints is None

    @cached_property
    def gradients(self) -> Floats:
        """The constraints' gradients in working coordinates."""
        return self.equations.basis.gradients_to_working(self.constraints.tangent.matrix)

    @cached_property
    def held(self) -> Floats:
        """The gradients, in working coordinates, of the parameters with no score equation."""
        return self.equations.basis.gradients_to_working(np.eye(len(self.theta))[~self.has_score])

    @cached_property
    def slack(self) -> Floats:
        """Each g(θ)."""
        return self.constraints.tangent.slack(self.theta)

    @cached_property
    def slack_errors(self) -> Floats:
        """The standard error of each g(θ), if no constraint bound."""
        return np.linalg.norm(product(self.gradients, self.whitened[0]), axis=1)

    @cached_property
    def slack_tolerance(self) -> Floats:
        """By how much each constraint may be violated."""
        tangent, errors = self.constraints.tangent, self.slack_errors
        rounding = abs(tangent.matrix) @ abs(self.theta) + abs(tangent.constant) + errors
        return CONSTRAINT_TOLERANCE * np.minimum(100 * errors, 1) + SUM_ROUNDING * rounding


@dataclass(frozen=True, eq=False)
class Estimate(KKTPoint):
    """The solution of the maximum-entropy problem."""

    spec: Specification
    method: Method
    #: τ, or 0 for a fit that is not penalized.
    penalty: float
    supports: Supports
    p: Floats
    duals: Duals
    others: tuple[OtherConstraint, ...]
    #: The parameters whose equation Σp = 1 is as pyome built it.
    normalized: Mask
    #: Whether the user changed the model, other than by constraints on θ.
    edited: bool
    separation: Separation
    #: The domain constraints that the solve reached, and their positions among the likelihood's.
    edges: ConstraintState | None = None
    domain_constraints: tuple[int, ...] = ()
    #: Set if τ was chosen from the data.
    tuning: Tuning | None = None
    #: Set if the solver was given the errors' probabilities and an equation for each observation.
    errors: FittedErrors | None = None

    @property
    def equations(self) -> Equations:
        return self.spec.equations

    @property
    def method_label(self) -> str:
        """The method, as a report describes it."""
        label = self.method.label.format(tau=self.penalty)
        if self.spec.likelihood.smoothing is None:
            return label
        return label.replace("maximum likelihood", "maximum penalized likelihood")

    @property
    def with_edges(self) -> "Estimate":
        """The problem as it was solved: with the domain constraints listed after the user's."""
        return self if self.edges is None else self._with_edges

    @cached_property
    def _with_edges(self) -> "Estimate":
        assert self.edges is not None
        joined = self.constraints.joined(self.edges)
        return replace(self, constraints=joined, edges=None, domain_constraints=())

    @property
    def on_edge(self) -> Mask:
        """Which of `domain_constraints` bind."""
        return self.with_edges.binds[len(self.constraints.tangent) :]

    @property
    def mean_on_edge(self) -> bool:
        """Whether an observation's mean is on the boundary of the link's range.

        That makes Wald standard errors too small. A variance parameter at 0 does not count.
        """
        ordinary = RestrictedDomain.of(self.spec.likelihood).edge_meaning
        return bool(self.on_edge.any()) and not ordinary

    @cached_property
    def stated_constraints(self) -> LinearConstraints | None:
        """The constraints as a refit needs them, or None if any is not linear or an ℓ1 constraint.

        Each ℓ1 constraint is whole again, in place of its facets, and comes last.
        """
        state, given = self.constraints, self.spec.constraints
        if state.is_linear.all():
            return state.tangent
        labels = [stated_label(label) for label in state.tangent.labels]
        sums = {i: l1 for i, l1 in given.l1_constraints if l1.label in labels}
        plain = ~np.isin(labels, [l1.label for l1 in sums.values()])
        if not state.is_linear[plain].all():
            return None
        whole = replace(
            given.take(np.array(list(sums))), l1_constraints=tuple(enumerate(sums.values()))
        )
        return state.tangent.take(np.flatnonzero(plain)) + whole

    @property
    def eta(self) -> Floats:
        """The multipliers of zᵀp = θ, with 0 for an equation that was deactivated."""
        return np.nan_to_num(self.duals.expectation)

    def with_penalty(self, plain: Evaluation) -> Evaluation:
        """With the entropy's terms added to the score and information, if the fit is penalized."""
        if not self.penalty:
            return plain
        width = self.supports.high - self.supports.low
        variance = np.maximum(self.supports.variance(self.p), LEAST_VARIANCE * width**2)
        return with_entropy(plain, self.equations.basis, self.penalty, self.eta, variance)

    @cached_property
    def local(self) -> Evaluation:
        found = self.equations.evaluate(self.point).divided_by(self.dispersion)
        if self.errors is not None:
            # A residual at an end of its support no longer determines its multiplier, so the score
            # is taken from the solver's multipliers.
            likelihood = self.spec.likelihood
            score = likelihood.design.X.rmatvec(np.nan_to_num(self.errors.multipliers))
            found = found._replace(score=likelihood.basis.gradients_to_working(score))
        return self.with_penalty(found)

    @cached_property
    def free_errors(self) -> Floats:
        """Each parameter's standard error if no constraint bound: a scale that is never 0."""
        return np.linalg.norm(self.equations.basis.to_user(self.whitened[0]), axis=1)

    def without_dust(self, values: Floats) -> Floats:
        """Values of the parameters, along the last axis, with 0 for what is 0 but for rounding."""
        sizes = abs(values)
        # The standard errors cost a factorization, which few fits need for this.
        if not ((sizes > 0) & (sizes < DUST * max(abs(self.theta).max(), 1))).any():
            return values
        return np.where(sizes < DUST * self.free_errors, 0.0, values)

    @cached_property
    def binds(self) -> Mask:
        """Which constraints hold as equalities."""
        state = self.constraints
        # An interior-point solver stops just short of a constraint that it has as an inequality.
        gap = BARRIER_GAP * self.slack_errors
        return state.imposed | (self.slack <= np.where(state.as_written, gap, self.slack_tolerance))

    @property
    def inequality_binds(self) -> bool:
        """Whether any inequality holds as an equality."""
        return bool((self.binds & ~self.constraints.tangent.equality).any())


class Maximum(NamedTuple):
    """The result of a refit."""

    #: In working coordinates.
    point: Floats
    #: ℓ at φ = 1. If the maximum is not attained, this is the supremum to within rounding.
    value: float
    #: The gain in that value per unit by which each constraint is loosened, in the order given.
    slopes: Floats
    #: False under separation, where `point` is only far out on the way to the supremum.
    attained: bool
