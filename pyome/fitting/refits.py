"""A fit's likelihood solved again, for profiles, likelihood-ratio tests and sensitivity plots."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.core as pyo

from pyome._numerics import Floats
from pyome.constraints.linear import LinearConstraints, stated_label
from pyome.errors import SeparationError, SolverError
from pyome.fitting.estimate import Estimate, Maximum
from pyome.fitting.identification import in_kept_columns
from pyome.fitting.newton import warm_start
from pyome.fitting.plan import working_polyhedron
from pyome.fitting.solve import attempt
from pyome.formulation.model import Problem
from pyome.formulation.specification import Specification
from pyome.formulation.supports import Supports
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.capabilities import SeparationTest
from pyome.likelihoods.methods import Method, first_method
from pyome.matrix.basis import Polyhedron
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
        return self.varied(supports, method=first_method(method), penalty=penalty).theta

    def stated(self) -> LinearConstraints:
        """The fit's constraints, which must be linear, as another solve needs them.

        A solve writes only the sign rows of a long sum of absolute values that it needs itself.
        Here the whole sum takes their place.
        """
        solved, given = self.estimate.constraints.tangent, self.estimate.spec.constraints
        labels = [stated_label(label) for label in solved.labels]
        sums = {
            row: l1_constraint
            for row, l1_constraint in given.l1_constraints
            if l1_constraint.label in labels
        }
        if not sums:
            return solved
        plain = ~np.isin(labels, [l1_constraint.label for l1_constraint in sums.values()])
        whole = replace(
            given.take(np.array(list(sums))), l1_constraints=tuple(enumerate(sums.values()))
        )
        return solved.take(np.flatnonzero(plain)) + whole

    def varied(
        self,
        supports: Supports | None = None,
        constraints: LinearConstraints | None = None,
        method: Method | None = None,
        penalty: float | None = None,
    ) -> Estimate:
        """The fit with whatever is given changed. A τ that was chosen is not chosen again."""
        fitted = self.estimate
        method = method or fitted.method
        if supports is None and method.penalized:
            supports = fitted.supports
        if supports is not None:
            arguments = _as_arguments(supports)
        elif method == fitted.method:
            arguments = {key: getattr(fitted.spec, key) for key in ("support", "points", "prior")}
        else:
            arguments = {}  # Another root may lie outside the user's supports.
        spec = Specification(
            fitted.spec.likelihood,
            self.stated() if constraints is None else constraints,
            method=method.name,
            penalty=penalty or fitted.penalty or 1.0,
            form=self.choice.form,
            **arguments,
        )
        return self._solved(spec)

    def under(self, constraints: LinearConstraints) -> Estimate:
        """The fit under other constraints. Only a penalized one depends on the user's supports."""
        spec = replace(self.estimate.spec, constraints=constraints, form=self.choice.form)
        if not self.estimate.penalty:
            spec = self._on_automatic_supports(spec.likelihood, constraints)
        return self._solved(spec)

    def of_full_rank(self) -> "tuple[Estimate, Refitter]":
        """The same fit without collinear columns, and without equalities that only identify."""
        estimate, likelihood = self.estimate, self.estimate.spec.likelihood
        if likelihood.null_space is None:
            return estimate, self
        stated = in_kept_columns(likelihood, estimate.constraints.tangent)
        solved = self._solved(self._on_automatic_supports(likelihood.of_full_rank(), stated))
        return solved, Refitter(solved, self.choice)

    def _on_automatic_supports(
        self, likelihood: Likelihood, constraints: LinearConstraints
    ) -> Specification:
        method = self.estimate.method.name if self.estimate.method.adjusts else "auto"
        return Specification(likelihood, constraints, method=method, form=self.choice.form)

    def _solved(self, spec: Specification) -> Estimate:
        with Problem(spec) as problem:
            result = attempt(problem, self.choice)
        result.check()
        return result.estimate

    def maximum_of(self, likelihood: Likelihood) -> Maximum:
        """Of another likelihood, with no constraints or adjustment."""
        free = LinearConstraints.none(len(likelihood.names))
        spec = Specification(likelihood, free, points=2, method="exact", form=self.choice.form)
        with Problem(spec) as problem:
            return self._peak(problem, free, None)

    def _problem(
        self, constraints: LinearConstraints, likelihood: Likelihood | None = None
    ) -> Problem:
        method = self.estimate.method.unpenalized.name
        likelihood, form = likelihood or self.estimate.spec.likelihood, self.choice.form
        # A peak does not depend on the supports, so the smallest model will do.
        return Problem(Specification(likelihood, constraints, points=2, method=method, form=form))

    def maximum(self, constraints: LinearConstraints) -> Maximum:
        with self._problem(constraints) as problem:
            return self._peak(problem, constraints, None)

    def simulated_maximum(
        self, drawn: Likelihood, constraints: LinearConstraints, hint: Floats
    ) -> Maximum:
        """Of the same model on other data."""
        with self._problem(constraints, drawn) as problem:
            return self._peak(problem, constraints, hint)

    @contextmanager
    def holding(
        self, constraints: LinearConstraints
    ) -> Iterator[Callable[[int, float, Floats], Maximum]]:
        """Gives the peak with θ_j held at a level, from a start. One model serves every call."""
        with self._problem(constraints) as problem:
            held = problem.model.held = pyo.Constraint(expr=problem.theta[0] == 0)

            def solve(j: int, level: float, hint: Floats) -> Maximum:
                held.set_value(problem.theta[j] == float(level))
                row = np.eye(1, len(problem.theta), j)
                holding = LinearConstraints(row, np.array([-level]), np.ones(1, bool), ("held",))
                return self._peak(problem, constraints + holding, hint)

            yield solve

    def _peak(
        self, problem: Problem, constraints: LinearConstraints, hint: Floats | None
    ) -> Maximum:
        equations = problem.spec.equations
        try:
            result = attempt(problem, self.choice, hint=hint)
        except (SeparationError, SolverError) as error:
            # No solver can reach a supremum at infinity, but its value is the limit of any ascent.
            # The same holds where a constraint stops the divergence only after ℓ has gone flat.
            rows = working_polyhedron(equations, constraints)
            ascent = warm_start.find_warm_start(equations, rows, warm_start.TIGHT, hint)
            near, free = ascent.newton, Polyhedron.none(len(problem.theta))
            flat = not ascent.proven and near.size < LEVEL
            if not isinstance(error, SeparationError) and not (
                flat and SeparationTest.of(equations).separation(free, None, False)
            ):
                raise
            return Maximum(
                near.point, near.value, near.multipliers * near.dispersion, attained=False
            )
        result.check()
        found = result.estimate
        slopes = found.constraints.multipliers * found.dispersion
        return Maximum(found.point, equations.evaluate(found.point).value, slopes, attained=True)


def _as_arguments(supports: Supports) -> dict[str, Any]:
    def by_name(table: Floats) -> dict[str, Floats]:
        return {name: table[j, supports.used[j]] for j, name in enumerate(supports.names)}

    prior = by_name(supports.prior) if supports.weighted else None
    # With points=2, a pair is the whole support, and not the ends of one.
    return {"support": by_name(supports.points), "points": 2, "prior": prior}
