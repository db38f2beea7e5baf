"""Before a solve: choose the method, settle the supports, and find a start."""

from dataclasses import dataclass, field, replace

import numpy as np

from pyome._arrays import Floats, Mask
from pyome._progress import working
from pyome.constraints.feasibility import check_feasible
from pyome.constraints.linear import LinearConstraints
from pyome.constraints.projection import project
from pyome.errors import InfeasibleError, SeparationError, SolverError, SupportError
from pyome.fitting import pilot
from pyome.fitting.ascent import MAX_STEPS, Newton, PenalizedHill
from pyome.fitting.identification import identified, pinned_anyhow
from pyome.fitting.plateau import cross_plateaus
from pyome.fitting.tuning import Tuning, choose_penalty
from pyome.fitting.wall_rows import add_walls, check_domain
from pyome.formulation.own_parts import check_objective_is_entropy
from pyome.formulation.problem import Problem, in_force
from pyome.formulation.restrictions import Restrictions
from pyome.formulation.supports import Supports
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.basis import LinearRows
from pyome.likelihoods.equations import Equations
from pyome.likelihoods.methods import EXACT, PENALIZED, Method
from pyome.likelihoods.separation import Separation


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
    scored: Mask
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


def working_rows(likelihood: Equations, constraints: LinearConstraints) -> LinearRows:
    matrix = likelihood.basis.gradients_to_working(constraints.matrix)
    return LinearRows(matrix, constraints.constant, constraints.equality)


def holding(likelihood: Equations, held: Mask, theta: Floats) -> LinearRows:
    """Equalities that keep some parameters at their values in θ."""
    matrix = likelihood.basis.gradients_to_working(np.eye(len(held))[held])
    return LinearRows(matrix, -theta[held], np.ones(len(matrix), bool))


def check_constraints(likelihood: Likelihood, constraints: LinearConstraints) -> None:
    if len(constraints):
        ranges = likelihood.feasible_ranges()
        if np.isfinite(ranges).any():
            constraints = constraints + _box(likelihood.names, *ranges, "its range")
        check_feasible(constraints)


def find_separation(likelihood: Likelihood, rows: LinearRows) -> Separation:
    with working("Testing for separation"), likelihood.one_thread():
        found = pilot.run_pilot(likelihood, rows, pilot.ROUGH)
        if found.proven:
            return Separation()
        return likelihood.separation(rows, found.newton.target, directions=True)


class Planner:
    def __init__(self, problem: Problem, restrictions: Restrictions, tight: bool) -> None:
        #: With penalty="auto", the penalized fit also stands in where the exact one is not unique.
        self.may_shrink = problem.spec.chooses_penalty and problem.spec.method == "auto"
        if not problem.came_pinned:
            plain, penalized = problem.spec.likelihood, bool(problem.penalty) or self.may_shrink
            problem.set_likelihood(identified(plain, restrictions.linear, penalized=penalized))
        self.problem, self.restrictions, self.spec = problem, restrictions, problem.spec
        self.likelihood, self.equations = self.spec.likelihood, self.spec.equations
        self.scored, self.as_written = problem.scored(), restrictions.as_written
        self.linear = np.flatnonzero(restrictions.is_linear)
        self.rows = working_rows(self.likelihood, restrictions.linear)
        self.tolerance = pilot.CLOSE if len(restrictions) else pilot.ROUGH
        if tight:
            self.tolerance = pilot.TIGHT

    def plan(self, hint: Floats | None = None) -> Plan:
        """For separated data this is an exact plan that carries the separation."""
        if len(self.linear):
            check_domain(self.likelihood, self.restrictions.linear)
        loose = self.likelihood.free_directions is not None and self.likelihood.pins is None
        if loose and self.may_shrink and not self.problem.penalty:
            check_objective_is_entropy(self.problem, "The columns are collinear.")
            self.problem.penalize(self.spec.penalty)
        if self.problem.penalty:
            return self.penalized(self.problem.penalty)
        rows = self.rows if self.scored.all() else self.rows.joined(self._unscored_rows())
        found = pilot.run_pilot(self.equations, rows, self.tolerance, hint)
        newton = found.newton
        if not found.proven and self.scored.all():
            # Directions cost a linear program each, and are for the warning of method="auto".
            directions = self.spec.method == "auto"
            if separation := self.equations.separation(rows, newton.target, directions):
                return self._plan(EXACT, newton, self.spec.supports, separation)
            newton = self._refined(newton, rows)
        if self.tolerance == pilot.TIGHT and len(rows.constant) and self.equations.single_peaked:
            newton = cross_plateaus(self.equations, newton, rows)
        to_user, ranges = self.likelihood.basis.to_user, self.likelihood.ranges()
        supports = self.spec.supports.covering(to_user(newton.target), ranges)
        if self._pins_theta() and self._near_a_given_end(newton, supports):
            newton = self._refined(newton, rows)
            supports = self.spec.supports.covering(to_user(newton.target), ranges)
            if newton.size < pilot.CLOSE:
                supports.check_contains(to_user(newton.target))
        return self._plan(self.spec.first_method.unpenalized, newton, supports)

    def penalized(self, penalty: float, separation: Separation | None = None) -> Plan:
        if len(self.rows.constant):
            self._check_reachable(self.spec.supports)
        start = tuning = None
        if self.spec.chooses_penalty and self.problem.penalty:
            hill, start, tuning = choose_penalty(self.spec, self.rows)
            self.problem.set_penalty(hill.penalty)
        else:
            hill = PenalizedHill(self.equations, self.spec.supports, penalty, self._free_phi())
        newton = pilot.run_penalized_pilot(hill, self.rows, self.tolerance, start).newton
        if not (self.problem.errors and self.restrictions.edited):
            self.likelihood.check_attainable(newton.target, *hill.supports.inner_box(), self.rows)
        if not self.likelihood.allows(newton.point + 2 * newton.step):
            newton = pilot.run_penalized_pilot(hill, self.rows, pilot.TIGHT, start).newton
            self.likelihood.check_interior(newton.point)
        # After the constraints' multipliers come those of the supports' low ends, then the high.
        low, high = np.split(newton.multipliers[len(self.rows.constant) :], 2)
        method = self.spec.first_method if self.spec.first_method.penalized else PENALIZED
        plan = self._plan(method, newton, hill.supports, separation)
        pressure = (high - low) / hill.penalty
        return replace(plan, dispersion=hill.phi, pressure=pressure, tuning=tuning)

    def _free_phi(self) -> float:
        """The dispersion of the fit with no penalty or constraint."""
        if not self.likelihood.has_dispersion:
            return 1.0
        whole = pinned_anyhow(self.likelihood)
        free = pilot.run_pilot(whole, LinearRows.none(len(self.scored)), pilot.TIGHT)
        return whole.dispersion(free.newton.point)

    def _plan(
        self,
        method: Method,
        newton: Newton,
        supports: Supports,
        separation: Separation | None = None,
    ) -> Plan:
        binding = [i for i in newton.binding_among(self.linear) if i not in self.as_written]
        binding += add_walls(self.restrictions, newton.walls)
        return Plan(
            method=method,
            newton=newton,
            supports=supports,
            dispersion=newton.dispersion,
            binding=binding,
            scored=self.scored,
            as_written=self.as_written,
            cautious=self.tolerance == pilot.TIGHT,
            separation=separation or Separation(),
        )

    def _pins_theta(self) -> bool:
        """Whether the pilot has seen all that determines θ."""
        return bool(self.scored.all() and self.restrictions.is_linear.all())

    def _near_a_given_end(self, newton: Newton, supports: Supports) -> bool:
        if supports.automatic.all():
            return False
        to_user, (low, high) = self.likelihood.basis.to_user, supports.inner_box()
        target = to_user(newton.target)
        doubt = 3 * newton.size * np.linalg.norm(to_user(newton.axes), axis=1)
        near = (target - doubt <= low) | (target + doubt >= high)
        return bool((near & ~supports.automatic).any())

    def _refined(self, newton: Newton, rows: LinearRows) -> Newton:
        """The top itself, unless the way there shows that the score has no root."""
        # Under separation, a far bound is reached only long after ℓ has stopped rising visibly.
        equations, bounded = self.equations, len(rows.constant) > 0
        proof = equations.proves_maximum if bounded else None
        found = pilot.climb(equations, newton.point, rows, pilot.TIGHT, proof, MAX_STEPS)
        top = newton if found is None else found.newton
        if found and found.proven and equations.proves_maximum(top.point, top.step):
            return top
        equations.check_interior(top.point)
        if not bounded:
            return top
        cause = equations.separation(LinearRows.none(len(top.point)), hint=None, directions=False)
        if cause:
            raise SolverError(
                f"{cause} The constraints do bound it, but so far out that the likelihood is flat"
                ' to within rounding error. Use a nearer bound, or method="penalized".'
            )
        return top

    def _unscored_rows(self) -> LinearRows:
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
    methods = "".join(f'method="{name}", ' for name in likelihood.adjustments)
    return f"{methods}or a constraint that bounds what diverges"


def _box(names: tuple[str, ...], low: Floats, high: Floats, reason: str) -> LinearConstraints:
    box = LinearRows.box(low, high)
    labels = [
        f"{name} {sign} {round(end, 25) + 0.0:.6g} ({reason})"
        for sign, ends in ((">", low), ("<", high))
        for name, end in zip(names, ends, strict=True)
        if np.isfinite(end)
    ]
    return LinearConstraints(*box, tuple(labels))
