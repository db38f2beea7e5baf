"""What is settled before the solver is called: the method, the supports and the warm start.

`Planner` checks that the constraints can hold, and takes a few Newton steps under the linear ones.
Those steps show whether an estimate exists, how wide the automatic supports must be, and which
constraints will bind. The result is a `Plan`.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from pyome._numerics import Floats, Mask
from pyome._progress import working
from pyome.constraints.feasibility import check_feasible
from pyome.constraints.linear import LinearConstraints
from pyome.constraints.projection import project
from pyome.errors import InfeasibleError, SeparationError, SolverError, SupportError
from pyome.fitting.identification import identified, identified_arbitrarily
from pyome.fitting.newton.cutting_planes import working_polyhedron
from pyome.fitting.newton.penalized import PenalizedObjective
from pyome.fitting.newton.step import Newton, maximize
from pyome.fitting.newton.warm_start import CLOSE, ROUGH, TIGHT, find_warm_start
from pyome.fitting.penalty.selection import Tuning, choose_penalty
from pyome.formulation.model import in_force
from pyome.formulation.model_constraints import ModelConstraints
from pyome.formulation.supports import Supports
from pyome.formulation.user_edits import check_objective_is_entropy
from pyome.likelihoods.base import Equations, Likelihood
from pyome.likelihoods.capabilities import (
    BiasReduction,
    ErrorSupports,
    RestrictedDomain,
    SeparationTest,
)
from pyome.likelihoods.methods import EXACT, PENALIZED, Method
from pyome.likelihoods.separation import Separation
from pyome.matrix.basis import Polyhedron

#: A warm start may be this many times its last step's length from the maximum.
WARM_START_ERROR = 3


@dataclass(frozen=True, eq=False)
class Plan:
    """All that a run of the solver needs. Constraints are given by their positions."""

    method: Method
    #: The warm start's last step, which gives a point near the estimate and the scale there. The
    #: point is in the working coordinates that `matrix/basis.py` defines, and is not θ itself.
    newton: Newton
    supports: Supports
    dispersion: float
    #: The active set: the constraints that are expected to bind.
    binding: list[int]
    #: The parameters that the likelihood determines: all, unless a score equation was changed.
    has_score: Mask
    #: The constraints that involve a parameter with no score equation. The solver gets them as is.
    as_written: list[int]
    #: Whether the warm start has fully converged, and the solver starts with its full barrier.
    cautious: bool
    separation: Separation = field(default_factory=Separation)
    #: The multipliers of the supports' ends, over τ. They add to η where θ is at such an end.
    end_multipliers: Floats | float = 0.0
    #: The inequalities that get complementarity conditions, for the solver to decide.
    undecided: tuple[int, ...] = ()
    #: The auxiliary variables that the active set does not determine, which stay where they are.
    undetermined: tuple[int, ...] = ()
    #: What penalty="auto" found, besides τ and the supports.
    tuning: Tuning | None = None

    def starting_at(self, point: Floats) -> "Plan":
        """The same plan and scale, with the solver's start at this working point."""
        return replace(self, newton=replace(self.newton, point=point, step=0 * point))

    def scaled_by(self, whitener: Floats) -> "Plan":
        """The same plan and start, with another scale."""
        return replace(self, newton=replace(self.newton, whitener=whitener))


class Planner:
    """Makes the plans for a model. With `tight`, the warm start converges fully."""

    def __init__(self, constraints: ModelConstraints, tight: bool) -> None:
        problem, linear = constraints.problem, constraints.linear
        check_constraints(problem.spec.likelihood, linear)
        #: With penalty="auto", the penalized fit also stands in where the exact one is not unique.
        self.may_shrink = problem.spec.chooses_penalty and problem.spec.method == "auto"
        if not problem.came_identified:
            penalized = bool(problem.penalty) or self.may_shrink
            problem.set_likelihood(identified(problem.spec.likelihood, linear, penalized=penalized))
        self.problem, self.constraints, self.spec = problem, constraints, problem.spec
        self.likelihood, self.equations = self.spec.likelihood, self.spec.equations
        self.has_score, self.as_written = problem.has_score(), constraints.as_written
        #: The linear constraints in working coordinates, and their positions among all.
        self.polyhedron = working_polyhedron(self.likelihood, linear)
        self.positions = np.flatnonzero(constraints.is_linear)
        self.tolerance = TIGHT if tight else CLOSE if len(constraints) else ROUGH

    def plan(self, hint: Floats | None = None) -> Plan:
        """The plan for the model's own method. For separated data it just says so."""
        likelihood, problem, polyhedron = self.likelihood, self.problem, self.polyhedron
        if len(self.positions):
            _check_domain(likelihood, self.constraints.linear)
        unidentified = likelihood.null_space is not None and likelihood.identifiability is None
        if unidentified and self.may_shrink and not problem.penalty:
            check_objective_is_entropy(problem, "The columns are collinear.")
            problem.penalize(self.spec.penalty)
        if problem.penalty:
            return self.penalized(problem.penalty)
        if not self.has_score.all():
            polyhedron = polyhedron.joined(self._held_without_score())
        newton, proven = find_warm_start(self.equations, polyhedron, self.tolerance, hint)
        if not proven and self.has_score.all():
            # Directions cost a linear program each, and are for the warning of method="auto".
            directions, test = self.spec.method == "auto", SeparationTest.of(self.equations)
            if separation := test.separation(polyhedron, newton.target, directions):
                return replace(self._plan(EXACT, newton, self.spec.supports), separation=separation)
            newton = self._converged(newton)
        to_user = likelihood.basis.to_user
        if self._may_be_outside_supports(newton):
            newton = self._converged(newton)
            given = self.spec.supports.covering(to_user(newton.target), likelihood.ranges())
            if newton.size < CLOSE:
                given.check_contains(to_user(newton.target))
        supports = self.spec.supports.covering(to_user(newton.target), likelihood.ranges())
        return self._plan(self.spec.first_method.unpenalized, newton, supports)

    def for_separated_data(self, separation: Separation) -> Plan:
        """Turn the model into the penalized one, unless the user asked for an exact estimate."""
        if self.spec.method == "exact":
            raise SeparationError(
                f'{separation} Use method="penalized" with penalty="auto",'
                f" {alternatives(self.likelihood)}."
            )
        check_objective_is_entropy(self.problem, str(separation))
        self.problem.penalize(self.spec.penalty)
        return replace(self.penalized(self.spec.penalty), separation=separation)

    def penalized(self, penalty: float) -> Plan:
        """The plan for the penalized problem. With penalty="auto", this chooses τ."""
        likelihood, polyhedron, count = self.likelihood, self.polyhedron, len(self.positions)
        if count:
            self._check_feasible_within_supports()
        start = tuning = None
        if self.spec.chooses_penalty and self.problem.penalty:
            objective, start, tuning = choose_penalty(self.spec, polyhedron)
            self.problem.set_penalty(objective.penalty)
        else:
            phi = self._free_dispersion()
            objective = PenalizedObjective(self.equations, self.spec.supports, penalty, phi)
        newton = find_warm_start(objective, polyhedron, self.tolerance, start).newton
        if not (self.problem.errors and self.constraints.edited):
            low, high = objective.supports.inner_box()
            ErrorSupports.of(likelihood).check_attainable(newton.target, low, high, polyhedron)
        if not likelihood.allows(newton.point + 2 * newton.step):
            newton = find_warm_start(objective, polyhedron, TIGHT, start).newton
            RestrictedDomain.of(likelihood).check_interior(newton.point)
        at_low, at_high = np.split(newton.multipliers[count:], 2)
        method = self.spec.first_method if self.spec.first_method.penalized else PENALIZED
        plan = self._plan(method, newton, objective.supports)
        ends = (at_high - at_low) / objective.penalty
        return replace(plan, dispersion=objective.phi, end_multipliers=ends, tuning=tuning)

    def _plan(self, method: Method, newton: Newton, supports: Supports) -> Plan:
        binding = [i for i in newton.binding_among(self.positions) if i not in self.as_written]
        binding += self.constraints.add_domain_constraints(newton.domain_constraints)
        phi, cautious = newton.dispersion, self.tolerance == TIGHT
        return Plan(
            method, newton, supports, phi, binding, self.has_score, self.as_written, cautious
        )

    def _free_dispersion(self) -> float:
        """The dispersion of the fit with no penalty or constraint."""
        if not self.likelihood.has_dispersion:
            return 1.0
        free, none = identified_arbitrarily(self.likelihood), Polyhedron.none(len(self.has_score))
        return free.dispersion(find_warm_start(free, none, TIGHT).newton.point)

    def _may_be_outside_supports(self, newton: Newton) -> bool:
        """Whether the estimate may lie beyond an end of a support that the user gave.

        That can be told only if the warm start has seen everything that determines θ.
        """
        supports, to_user = self.spec.supports, self.likelihood.basis.to_user
        has_seen_all = self.has_score.all() and self.constraints.is_linear.all()
        if supports.automatic.all() or not has_seen_all:
            return False
        theta, (low, high) = to_user(newton.target), supports.inner_box()
        error = WARM_START_ERROR * newton.size * np.linalg.norm(to_user(newton.whitener), axis=1)
        near = (theta - error <= low) | (theta + error >= high)
        return bool(near[~supports.automatic].any())

    def _converged(self, newton: Newton) -> Newton:
        """Go on to the maximum itself. Raise an error if the steps show that U has no root."""
        equations, constrained = self.equations, len(self.positions) > 0
        # Under separation, a far bound is reached only long after ℓ has stopped rising visibly.
        proof = equations.proves_maximum if constrained else None
        found = maximize(equations, newton.point, self.polyhedron, TIGHT, proof, exists=True)
        newton = newton if found is None else found.newton
        if found and found.proven and equations.proves_maximum(newton.point, newton.step):
            return newton
        RestrictedDomain.of(equations).check_interior(newton.point)
        free = Polyhedron.none(len(newton.point))
        if constrained and (cause := SeparationTest.of(equations).separation(free, None, False)):
            raise SolverError(
                f"{cause} The constraints do bound it, but so far out that the likelihood is flat"
                ' to within rounding error. Use a nearer bound, or method="penalized".'
            )
        return newton

    def _held_without_score(self) -> Polyhedron:
        """With its score equation deactivated, a parameter goes near the mean of its prior."""
        supports, linear = self.spec.supports, self.constraints.linear
        deactivated = np.array([not in_force(equation) for equation in self.problem.score])
        width, centre = supports.high - supports.low, supports.mean(supports.prior)
        nearest = project(0 * centre, linear.matrix * width, linear.slack(centre), linear.equality)
        theta = centre if nearest is None else centre + width * nearest.point
        return holding(self.likelihood, deactivated, theta)

    def _check_feasible_within_supports(self) -> None:
        supports = self.spec.supports
        box = _labelled_box(supports.names, *supports.inner_box(), "its support")
        try:
            check_feasible(self.constraints.linear + box)
        except InfeasibleError as error:
            raise SupportError(
                f"These cannot hold together: {'; '.join(error.conflict)}. A penalized estimate"
                " lies strictly inside its supports and depends on them, so give wider ones."
            ) from None


def holding(equations: Equations, held: Mask, theta: Floats) -> Polyhedron:
    """Equalities that keep some parameters at their values in θ."""
    matrix = equations.basis.gradients_to_working(np.eye(len(held))[held])
    return Polyhedron(matrix, -theta[held], np.ones(len(matrix), bool))


def find_separation(likelihood: Equations, polyhedron: Polyhedron) -> Separation:
    """Test for separation. A linear program is needed only if Newton's steps find no maximum."""
    with working("Testing for separation"), likelihood.one_thread():
        newton, proven = find_warm_start(likelihood, polyhedron, ROUGH)
        if proven and isinstance(likelihood, SeparationTest):
            return Separation()
        return SeparationTest.of(likelihood).separation(polyhedron, newton.target, True)


def alternatives(likelihood: Likelihood) -> str:
    """The remedies for separation other than a penalty, as a phrase."""
    methods = "".join(f'method="{name}", ' for name in BiasReduction.of(likelihood).adjustments)
    return f"{methods}or a constraint that bounds what diverges"


def check_constraints(likelihood: Likelihood, constraints: LinearConstraints) -> None:
    """Raise an InfeasibleError unless the constraints can hold within the parameters' ranges."""
    if len(constraints):
        ranges = likelihood.feasible_ranges()
        if np.isfinite(ranges).any():
            constraints = constraints + _labelled_box(likelihood.names, *ranges, "its range")
        check_feasible(constraints)


def _check_domain(likelihood: Likelihood, constraints: LinearConstraints) -> None:
    """Name the constraints in an error, if they leave no point in the likelihood's domain."""
    domain = RestrictedDomain.of(likelihood)
    if limits := domain.open_limits():
        check_feasible(constraints + _inequalities(limits))
    # The domain has a limit for each observation, so only those that a point breaks are added.
    origin, known = np.zeros(len(likelihood.names)), constraints
    while True:
        region = working_polyhedron(likelihood, known)
        near = project(origin, region.matrix, region.constant, region.equality)
        broken = {} if near is None else domain.limits_broken(near.point)
        if not (new := {label: g for label, g in broken.items() if label not in known.labels}):
            break
        known += _inequalities(new)
    try:
        if known is not constraints:
            check_feasible(known)
    except InfeasibleError as error:
        raise SolverError(
            "The constraints allow no valid mean, since these cannot hold together:"
            f" {'; '.join(error.conflict)}. Loosen a constraint, or use another link."
        ) from None


def _inequalities(limits: dict[str, Floats]) -> LinearConstraints:
    return LinearConstraints.from_table(np.array(list(limits.values())), list(limits))


def _labelled_box(
    names: tuple[str, ...], low: Floats, high: Floats, reason: str
) -> LinearConstraints:
    box = Polyhedron.box(low, high)
    labels = [
        f"{name} {sign} {round(end, 25) + 0.0:.6g} ({reason})"
        for sign, ends in ((">", low), ("<", high))
        for name, end in zip(names, ends, strict=True)
        if np.isfinite(end)
    ]
    return LinearConstraints(box.matrix, box.constant, box.equality, tuple(labels))
