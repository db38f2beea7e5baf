"""Before a solve: choose the method, settle the supports, and find a start."""

from dataclasses import dataclass, field, replace

import numpy as np

from pyome._numerics import Floats, Indices, Mask
from pyome._progress import working
from pyome.constraints.feasibility import check_feasible
from pyome.constraints.linear import LinearConstraints
from pyome.constraints.projection import project
from pyome.errors import InfeasibleError, SeparationError, SolverError, SupportError
from pyome.fitting.identification import identified, identified_arbitrarily
from pyome.fitting.newton import warm_start
from pyome.fitting.newton.cutting_planes import working_polyhedron
from pyome.fitting.newton.penalized import PenalizedObjective
from pyome.fitting.newton.step import MAX_STEPS, Newton, maximize
from pyome.fitting.penalty.selection import Tuning, choose_penalty
from pyome.formulation.expressions import linear_expression
from pyome.formulation.model import Problem, in_force
from pyome.formulation.model_constraints import ModelConstraint, ModelConstraints, needed_equalities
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

# Walls of the likelihood's domain as restrictions, listed after those of the user.


@dataclass(frozen=True, eq=False, kw_only=True)
class DomainConstraint(ModelConstraint):
    #: Its position among the likelihood's walls.
    domain_constraint: int


def domain_constraints_in(restrictions: ModelConstraints) -> dict[int, int]:
    """For each wall that has been added, its position among the restrictions."""
    return {
        row.domain_constraint: i
        for i, row in enumerate(restrictions.rows)
        if isinstance(row, DomainConstraint)
    }


def add_domain_constraints(restrictions: ModelConstraints, chosen: Indices) -> list[int]:
    """Make these walls restrictions, unless they are already, and give their positions."""
    likelihood = restrictions.problem.spec.equations
    if (domain_constraints := likelihood.domain_constraints) is None or not len(chosen):
        return []
    firsts = [int(domain_constraints.copies(domain_constraint)[0]) for domain_constraint in chosen]
    new = np.setdiff1d(firsts, list(domain_constraints_in(restrictions))).astype(np.intp)
    rows = list(restrictions.rows)
    for domain_constraint, label in zip(
        new.tolist(), RestrictedDomain.of(likelihood).domain_labels(new), strict=True
    ):
        slopes, constant = (
            domain_constraints.in_theta.rows(np.array([domain_constraint])).dense()[0],
            domain_constraints.constant[domain_constraint],
        )
        g = linear_expression(slopes, restrictions.theta, constant)
        linear = np.append(slopes, constant)
        rows.append(
            DomainConstraint(
                label,
                None,
                g,
                False,
                np.flatnonzero(slopes),
                linear,
                domain_constraint=domain_constraint,
            )
        )
    restrictions.set_rows(rows)
    positions = domain_constraints_in(restrictions)
    return sorted({positions[domain_constraint] for domain_constraint in firsts})


def check_domain(likelihood: Likelihood, constraints: LinearConstraints) -> None:
    """Name the constraints, if they leave no point in the likelihood's domain."""
    if limits := RestrictedDomain.of(likelihood).open_limits():
        check_feasible(constraints + _inequalities(limits))
    origin, rows = np.zeros(len(likelihood.names)), constraints
    while True:
        matrix = likelihood.basis.gradients_to_working(rows.matrix)
        if (near := project(origin, matrix, rows.constant, rows.equality)) is None:
            break
        broken = RestrictedDomain.of(likelihood).limits_broken(near.point)
        if not (new := tuple(label for label in broken if label not in rows.labels)):
            break
        rows += _inequalities({label: broken[label] for label in new})
    try:
        if len(rows) > len(constraints):
            check_feasible(rows)
    except InfeasibleError as error:
        raise SolverError(
            "The constraints allow no valid mean, since these cannot hold together:"
            f" {'; '.join(error.conflict)}. Loosen a constraint, or use another link."
        ) from None


def _inequalities(limits: dict[str, Floats]) -> LinearConstraints:
    table = np.array(list(limits.values()))
    return LinearConstraints(table[:, :-1], table[:, -1], np.zeros(len(table), bool), tuple(limits))


def drop_domain_constraints(restrictions: ModelConstraints) -> None:
    restrictions.set_rows(
        [row for row in restrictions.rows if not isinstance(row, DomainConstraint)]
    )


# Before a solve: choose the method, settle the supports, and find a start.


@dataclass(frozen=True, eq=False)
class Plan:
    method: Method
    #: The pilot's last step: a start near the estimate, and the scale there.
    newton: Newton
    supports: Supports
    dispersion: float
    #: The restrictions that are expected to bind, by position.
    binding: list[int]
    #: The parameters that the likelihood determines: all, unless a score row was changed.
    has_score: Mask
    #: The restrictions on other parameters, which go to the solver as written.
    as_written: list[int]
    #: Whether the pilot went all the way, and the solver starts with its full barrier.
    cautious: bool
    separation: Separation = field(default_factory=Separation)
    #: What the η of a parameter has in excess, where the likelihood presses it against an end.
    pressure: Floats | float = 0.0
    #: The inequalities of which the solver has to find out whether they bind.
    undecided: tuple[int, ...] = ()
    #: The auxiliary variables that the binding rows leave open, which stay where they are.
    idle: tuple[int, ...] = ()
    #: What penalty="auto" found, besides τ and the supports.
    tuning: Tuning | None = None

    def starting_at(self, point: Floats) -> "Plan":
        """The same plan and scale, with the solver's start at this working point."""
        return replace(self, newton=replace(self.newton, point=point, step=0 * point))


def holding(likelihood: Equations, held: Mask, theta: Floats) -> Polyhedron:
    """Equalities that keep some parameters at their values in θ."""
    matrix = likelihood.basis.gradients_to_working(np.eye(len(held))[held])
    return Polyhedron(matrix, -theta[held], np.ones(len(matrix), bool))


def check_constraints(likelihood: Likelihood, constraints: LinearConstraints) -> None:
    if len(constraints):
        ranges = likelihood.feasible_ranges()
        if np.isfinite(ranges).any():
            constraints = constraints + _box(likelihood.names, *ranges, "its range")
        check_feasible(constraints)


def find_separation(likelihood: Likelihood, rows: Polyhedron) -> Separation:
    with working("Testing for separation"), likelihood.one_thread():
        found = warm_start.find_warm_start(likelihood, rows, warm_start.ROUGH)
        if found.proven and isinstance(likelihood, SeparationTest):
            return Separation()
        return SeparationTest.of(likelihood).separation(rows, found.newton.target, directions=True)


class Planner:
    def __init__(self, problem: Problem, restrictions: ModelConstraints, tight: bool) -> None:
        #: With penalty="auto", the penalized fit also stands in where the exact one is not unique.
        self.may_shrink = problem.spec.chooses_penalty and problem.spec.method == "auto"
        if not problem.came_identified:
            plain, penalized = problem.spec.likelihood, bool(problem.penalty) or self.may_shrink
            problem.set_likelihood(identified(plain, restrictions.linear, penalized=penalized))
        self.problem, self.restrictions, self.spec = problem, restrictions, problem.spec
        self.likelihood, self.equations = self.spec.likelihood, self.spec.equations
        self.has_score, self.as_written = problem.has_score(), restrictions.as_written
        self.linear = np.flatnonzero(restrictions.is_linear)
        self.rows = working_polyhedron(self.likelihood, restrictions.linear)
        self.tolerance = warm_start.CLOSE if len(restrictions) else warm_start.ROUGH
        if tight:
            self.tolerance = warm_start.TIGHT

    def plan(self, hint: Floats | None = None) -> Plan:
        """For separated data this is an exact plan that carries the separation."""
        if len(self.linear):
            check_domain(self.likelihood, self.restrictions.linear)
        loose = self.likelihood.null_space is not None and self.likelihood.identifiability is None
        if loose and self.may_shrink and not self.problem.penalty:
            check_objective_is_entropy(self.problem, "The columns are collinear.")
            self.problem.penalize(self.spec.penalty)
        if self.problem.penalty:
            return self.penalized(self.problem.penalty)
        rows = self.rows if self.has_score.all() else self.rows.joined(self._unscored_rows())
        found = warm_start.find_warm_start(self.equations, rows, self.tolerance, hint)
        newton = found.newton
        if not found.proven and self.has_score.all():
            # Directions cost a linear program each, and are for the warning of method="auto".
            directions = self.spec.method == "auto"
            if separation := SeparationTest.of(self.equations).separation(
                rows, newton.target, directions
            ):
                return self._plan(EXACT, newton, self.spec.supports, separation)
            newton = self._refined(newton, rows)
        to_user, ranges = self.likelihood.basis.to_user, self.likelihood.ranges()
        supports = self.spec.supports.covering(to_user(newton.target), ranges)
        if self._pins_theta() and self._near_a_given_end(newton, supports):
            newton = self._refined(newton, rows)
            supports = self.spec.supports.covering(to_user(newton.target), ranges)
            if newton.size < warm_start.CLOSE:
                supports.check_contains(to_user(newton.target))
        return self._plan(self.spec.first_method.unpenalized, newton, supports)

    def penalized(self, penalty: float, separation: Separation | None = None) -> Plan:
        if len(self.rows.constant):
            self._check_reachable(self.spec.supports)
        start = tuning = None
        if self.spec.chooses_penalty and self.problem.penalty:
            objective, start, tuning = choose_penalty(self.spec, self.rows)
            self.problem.set_penalty(objective.penalty)
        else:
            objective = PenalizedObjective(
                self.equations, self.spec.supports, penalty, self._free_phi()
            )
        newton = warm_start.find_penalized_warm_start(
            objective, self.rows, self.tolerance, start
        ).newton
        if not (self.problem.errors and self.restrictions.edited):
            ErrorSupports.of(self.likelihood).check_attainable(
                newton.target, *objective.supports.inner_box(), self.rows
            )
        if not self.likelihood.allows(newton.point + 2 * newton.step):
            newton = warm_start.find_penalized_warm_start(
                objective, self.rows, warm_start.TIGHT, start
            ).newton
            RestrictedDomain.of(self.likelihood).check_interior(newton.point)
        # After the constraints' multipliers come those of the supports' low ends, then the high.
        low, high = np.split(newton.multipliers[len(self.rows.constant) :], 2)
        method = self.spec.first_method if self.spec.first_method.penalized else PENALIZED
        plan = self._plan(method, newton, objective.supports, separation)
        pressure = (high - low) / objective.penalty
        return replace(plan, dispersion=objective.phi, pressure=pressure, tuning=tuning)

    def _free_phi(self) -> float:
        """The dispersion of the fit with no penalty or constraint."""
        if not self.likelihood.has_dispersion:
            return 1.0
        whole = identified_arbitrarily(self.likelihood)
        free = warm_start.find_warm_start(
            whole, Polyhedron.none(len(self.has_score)), warm_start.TIGHT
        )
        return whole.dispersion(free.newton.point)

    def _plan(
        self,
        method: Method,
        newton: Newton,
        supports: Supports,
        separation: Separation | None = None,
    ) -> Plan:
        binding = [i for i in newton.binding_among(self.linear) if i not in self.as_written]
        binding += add_domain_constraints(self.restrictions, newton.domain_constraints)
        return Plan(
            method=method,
            newton=newton,
            supports=supports,
            dispersion=newton.dispersion,
            binding=binding,
            has_score=self.has_score,
            as_written=self.as_written,
            cautious=self.tolerance == warm_start.TIGHT,
            separation=separation or Separation(),
        )

    def _pins_theta(self) -> bool:
        """Whether the pilot has seen all that determines θ."""
        return bool(self.has_score.all() and self.restrictions.is_linear.all())

    def _near_a_given_end(self, newton: Newton, supports: Supports) -> bool:
        if supports.automatic.all():
            return False
        to_user, (low, high) = self.likelihood.basis.to_user, supports.inner_box()
        target = to_user(newton.target)
        doubt = 3 * newton.size * np.linalg.norm(to_user(newton.whitener), axis=1)
        near = (target - doubt <= low) | (target + doubt >= high)
        return bool((near & ~supports.automatic).any())

    def _refined(self, newton: Newton, rows: Polyhedron) -> Newton:
        """The top itself, unless the way there shows that the score has no root."""
        # Under separation, a far bound is reached only long after ℓ has stopped rising visibly.
        equations, bounded = self.equations, len(rows.constant) > 0
        proof = equations.proves_maximum if bounded else None
        found = maximize(equations, newton.point, rows, warm_start.TIGHT, proof, MAX_STEPS)
        top = newton if found is None else found.newton
        if found and found.proven and equations.proves_maximum(top.point, top.step):
            return top
        RestrictedDomain.of(equations).check_interior(top.point)
        if not bounded:
            return top
        cause = SeparationTest.of(equations).separation(
            Polyhedron.none(len(top.point)), hint=None, directions=False
        )
        if cause:
            raise SolverError(
                f"{cause} The constraints do bound it, but so far out that the likelihood is flat"
                ' to within rounding error. Use a nearer bound, or method="penalized".'
            )
        return top

    def _unscored_rows(self) -> Polyhedron:
        """With its score row deactivated, a parameter goes near the mean of its prior."""
        supports, linear = self.spec.supports, self.restrictions.linear
        idle = np.array([not in_force(row) for row in self.problem.score])
        width = supports.high - supports.low
        centre = supports.mean(supports.prior)
        no_move = np.zeros(len(centre))
        nearest = project(no_move, linear.matrix * width, linear.slack(centre), linear.equality)
        theta = centre if nearest is None else centre + width * nearest.point
        return holding(self.likelihood, idle, theta)

    def _check_reachable(self, supports: Supports) -> None:
        box = _box(supports.names, *supports.inner_box(), "its support")
        try:
            check_feasible(self.restrictions.linear + box)
        except InfeasibleError as error:
            raise SupportError(
                f"These cannot hold together: {'; '.join(error.conflict)}. A penalized estimate"
                " lies strictly inside its supports and depends on them, so give wider ones."
            ) from None


def separation_error(separation: Separation, likelihood: Likelihood) -> SeparationError:
    return SeparationError(
        f'{separation} Use method="penalized" with penalty="auto", {alternatives(likelihood)}.'
    )


def alternatives(likelihood: Likelihood) -> str:
    methods = "".join(f'method="{name}", ' for name in BiasReduction.of(likelihood).adjustments)
    return f"{methods}or a constraint that bounds what diverges"


def _box(names: tuple[str, ...], low: Floats, high: Floats, reason: str) -> LinearConstraints:
    box = Polyhedron.box(low, high)
    labels = [
        f"{name} {sign} {round(end, 25) + 0.0:.6g} ({reason})"
        for sign, ends in ((">", low), ("<", high))
        for name, end in zip(names, ends, strict=True)
        if np.isfinite(end)
    ]
    return LinearConstraints(*box, tuple(labels))


# `assist=False`: the solver gets every inequality, and has to find those that bind.
#
# The pilot still settles what the problem is: the supports, φ, and whether an estimate exists.

#: Each wall brings a multiplier, and the bridge holds the Hessian in those as a dense matrix.
MOST_WALLS = 1000
#: An inequality is left out if its slack is this many times what the supports let it change by,
#: as with a bound of 1e20 that stands for infinity. Its multiplier is 0, and the product of the
#: two would magnify a solver's rounding beyond any tolerance. The certificate still checks it.
REMOTE = 1000.0


def forget_binding(restrictions: ModelConstraints, plan: Plan) -> Plan:
    add_all_domain_constraints(restrictions, MOST_WALLS)
    treated = [i for i in range(len(restrictions)) if i not in plan.as_written]
    theta = restrictions.problem.spec.equations.basis.to_user(plan.newton.target)
    tangent = restrictions.tangent(theta)
    reach = abs(tangent.matrix) @ (plan.supports.high - plan.supports.low)
    remote = tangent.slack(theta) > REMOTE * (1 + reach)
    # The supports do not limit an auxiliary variable.
    remote[[i for i in treated if len(restrictions.rows[i].auxiliary)]] = False
    undecided = tuple(i for i in treated if not (restrictions.rows[i].equality or remote[i]))
    return replace(plan, binding=needed_equalities(restrictions, treated), undecided=undecided)


def add_all_domain_constraints(restrictions: ModelConstraints, most: float = np.inf) -> None:
    if (domain_constraints := restrictions.problem.spec.equations.domain_constraints) is None:
        return
    distinct = domain_constraints.distinct(np.arange(len(domain_constraints.constant)))
    if len(distinct) > most:
        raise SolverError(
            f"{len(distinct):,} distinct rows can reach the edge of the link's range. With"
            f" assist=False each is an inequality, and the limit is {most:,}. Use assist=True,"
            " or give pyome.standalone(m) to a Pyomo solver."
        )
    add_domain_constraints(restrictions, distinct)
