"""A fit's likelihood solved again, for profiles, likelihood-ratio tests and sensitivity plots."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pyomo.core as pyo

from pyome._arrays import Floats
from pyome.constraints.linear import LinearConstraints
from pyome.errors import SeparationError, SolverError
from pyome.fitting import pilot
from pyome.fitting.estimate import Estimate, Peak
from pyome.fitting.identification import in_kept_columns
from pyome.fitting.plan import working_rows
from pyome.fitting.steps import attempt
from pyome.formulation.problem import Problem
from pyome.formulation.specification import Specification
from pyome.formulation.supports import Supports
from pyome.likelihoods.base import Equations, Likelihood
from pyome.likelihoods.basis import LinearRows
from pyome.solvers.run import SolverChoice

#: An ascent whose step is this many standard errors long has only about its square left to gain.
LEVEL = 1e-4


@dataclass(frozen=True, eq=False)
class Refitter:
    """Solves with the fit's own solver. A peak has automatic supports, since it ignores them."""

    estimate: Estimate
    choice: SolverChoice

    def on_supports(self, supports: Supports, method: str, penalty: float) -> Floats:
        """θ under the fit's constraints, which must be linear."""

        def by_name(table: Floats) -> dict[str, Floats]:
            return {name: table[j, supports.used[j]] for j, name in enumerate(supports.names)}

        spec = Specification(
            self.estimate.spec.likelihood,
            self.estimate.constraints.tangent,
            by_name(supports.points),
            points=2,  # A pair is then the whole support, not the ends of one.
            prior=by_name(supports.prior) if supports.weighted else None,
            method=method,
            penalty=penalty,
            form=self.choice.form,
        )
        with Problem(spec) as problem:
            result = attempt(problem, self.choice)
        result.check()
        return result.estimate.theta

    def under(self, constraints: LinearConstraints) -> Estimate:
        """The fit under other constraints. Only a penalized one depends on the user's supports."""
        spec = replace(self.estimate.spec, constraints=constraints, form=self.choice.form)
        if not self.estimate.penalty:
            method = self.estimate.method.name if self.estimate.method.adjusts else "auto"
            spec = Specification(spec.likelihood, constraints, method=method, form=spec.form)
        with Problem(spec) as problem:
            result = attempt(problem, self.choice)
        result.check()
        return result.estimate

    def of_full_rank(self) -> "tuple[Estimate, Refitter]":
        """The same fit without collinear columns, and without equalities that only identify."""
        estimate, likelihood = self.estimate, self.estimate.spec.likelihood
        if likelihood.free_directions is None:
            return estimate, self
        stated = in_kept_columns(likelihood, estimate.constraints.tangent)
        method = estimate.method.name if estimate.method.adjusts else "auto"
        spec = Specification(
            likelihood.of_full_rank(), stated, method=method, form=self.choice.form
        )
        with Problem(spec) as problem:
            result = attempt(problem, self.choice)
        result.check()
        return result.estimate, Refitter(result.estimate, self.choice)

    def peak_of(self, likelihood: Likelihood) -> Peak:
        """Of another likelihood, with no constraints or adjustment."""
        free = LinearConstraints.none(len(likelihood.names))
        spec = Specification(likelihood, free, points=2, method="exact", form=self.choice.form)
        with Problem(spec) as problem:
            return self._peak(problem, free, None)

    def _problem(self, constraints: LinearConstraints) -> Problem:
        method = self.estimate.method.unpenalized.name
        likelihood, form = self.estimate.spec.likelihood, self.choice.form
        # A peak does not depend on the supports, so the smallest model will do.
        return Problem(Specification(likelihood, constraints, points=2, method=method, form=form))

    def peak(self, constraints: LinearConstraints) -> Peak:
        with self._problem(constraints) as problem:
            return self._peak(problem, constraints, None)

    @contextmanager
    def holding(
        self, constraints: LinearConstraints
    ) -> Iterator[Callable[[int, float, Floats], Peak]]:
        """Gives the peak with θ_j held at a level, from a start. One model serves every call."""
        with self._problem(constraints) as problem:
            held = problem.model.held = pyo.Constraint(expr=problem.theta[0] == 0)

            def solve(j: int, level: float, hint: Floats) -> Peak:
                held.set_value(problem.theta[j] == float(level))
                row = np.eye(1, len(problem.theta), j)
                holding = LinearConstraints(row, np.array([-level]), np.ones(1, bool), ("held",))
                return self._peak(problem, constraints + holding, hint)

            yield solve

    def _peak(self, problem: Problem, constraints: LinearConstraints, hint: Floats | None) -> Peak:
        equations = problem.spec.equations
        try:
            result = attempt(problem, self.choice, hint=hint)
        except (SeparationError, SolverError) as error:
            # No solver can reach a supremum at infinity, but its value is the limit of any ascent.
            # The same holds where a constraint stops the divergence only after ℓ has gone flat.
            rows = working_rows(equations, constraints)
            ascent = pilot.run_pilot(equations, rows, pilot.TIGHT, hint)
            near, free = ascent.newton, LinearRows.none(len(problem.theta))
            flat = not ascent.proven and near.size < LEVEL
            if not isinstance(error, SeparationError) and not (
                flat and equations.separation(free, None, False)
            ):
                raise
            return Peak(near.point, near.value, near.multipliers * near.dispersion, attained=False)
        result.check()
        found = result.estimate
        slopes = found.constraints.multipliers * found.dispersion
        return Peak(found.point, equations.evaluate(found.point).value, slopes, attained=True)


def drawn_peak(equations: Equations, constraints: LinearConstraints, start: Floats) -> Peak:
    """By the pilot's Newton steps alone, for the thousands of data sets of a bootstrap."""
    ascent = pilot.run_pilot(equations, working_rows(equations, constraints), LEVEL, start)
    near = ascent.newton
    if not near.size <= LEVEL:
        raise SolverError("Newton's method found no maximum.")
    return Peak(near.point, near.value, near.multipliers * near.dispersion, attained=ascent.proven)
