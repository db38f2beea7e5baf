"""A fit's likelihood maximized again, for tests, bootstraps, profiles and the free fit.

These need a constrained maximum of ℓ, and none of p or its multipliers. So `newton_maximum` finds
it in θ alone, by Newton's method with an active set, and judges it by the certificate's own
conditions. `Refitter` calls that first. If the check fails, it hands over to the full solve, in
which the fit's solver solves a ConcreteModel.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyome._numerics import Floats
from pyome.constraints.linear import LinearConstraints, stated_label
from pyome.errors import ArgumentError, SeparationError, SolverError
from pyome.fitting.certificate import certify, is_local_maximum, kkt_residuals, worst_ratio
from pyome.fitting.estimate import (
    ConstraintState,
    Duals,
    Estimate,
    KKTPoint,
    Maximum,
    on_exact_bounds,
)
from pyome.fitting.identification import identified, in_kept_columns
from pyome.fitting.newton.cutting_planes import CuttingPlanes
from pyome.fitting.newton.step import Ascent
from pyome.fitting.newton.warm_start import TIGHT, find_warm_start
from pyome.fitting.solve import attempt
from pyome.formulation.model import Problem
from pyome.formulation.specification import Specification
from pyome.formulation.supports import Supports
from pyome.likelihoods.base import Equations, Likelihood
from pyome.likelihoods.capabilities import SeparationTest
from pyome.likelihoods.methods import Method, first_method
from pyome.likelihoods.separation import Separation
from pyome.matrix.basis import Polyhedron
from pyome.solvers.optimality import Residuals
from pyome.solvers.run import SolverChoice

#: Newton's method first stops at a step of this many standard errors, which leaves an error of
#: about the square. With an approximate information it converges linearly, and goes on to the last.
FIRST_TOLERANCE, LAST_TOLERANCE = 1e-5, 1e-9
#: It does not go on if the first result is within this fraction of the certificate's limits.
WELL_WITHIN = 0.03
#: After a step of this many standard errors, only about its square is left to gain.
FLAT_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class NewtonMaximum(KKTPoint):
    """Where Newton's method ended. It is a maximum only if it is `certified`.

    Its `constraints` are those of `planes`, followed by any domain constraints that bind.
    """

    objective: Equations
    planes: CuttingPlanes
    ascent: Ascent

    @classmethod
    def of(cls, equations: Equations, planes: CuttingPlanes, ascent: Ascent) -> "NewtonMaximum":
        """The end of the last step, with that step's active set and multipliers."""
        newton, linear = ascent.newton, planes.constraints
        multipliers, imposed = newton.multipliers[: len(linear)], np.zeros(len(linear), bool)
        imposed[newton.binding[newton.binding < len(linear)]] = True
        if (domain := equations.domain_constraints) and len(active := newton.domain_constraints):
            slopes, ones = domain.in_theta.rows(active).dense(), np.ones(len(active), bool)
            linear += LinearConstraints(slopes, domain.constant[active], ~ones, ("",) * len(ones))
            multipliers = np.append(multipliers, newton.domain_multipliers)
            imposed = np.append(imposed, ones)
        every = np.ones(len(linear), bool)
        state = ConstraintState(linear, every, multipliers, imposed, ~every, None)
        # Where ℓ is flat, a step of few standard errors can still be too long to take.
        point = newton.target if ascent.proven else newton.point
        theta, has_score = equations.basis.to_user(point), np.ones(len(point), bool)
        return cls(point, theta, newton.dispersion, state, has_score, equations, planes, ascent)

    @property
    def equations(self) -> Equations:
        return self.objective

    @cached_property
    def residuals(self) -> dict[str, float]:
        """Those of the certificate's checks that concern θ, by name."""
        with np.errstate(all="ignore"):
            return kkt_residuals(self)

    @cached_property
    def certified(self) -> bool:
        """Whether a maximum was shown to exist, and this point passes the checks for one."""
        return self.ascent.proven and worst_ratio(self.residuals) <= 1 and is_local_maximum(self)

    @cached_property
    def separation(self) -> Separation:
        """Whether ℓ keeps rising along a direction that the constraints allow."""
        if self.ascent.proven:
            return Separation()
        test, far = SeparationTest.of(self.equations), self.ascent.newton.target
        return test.separation(self.planes.polyhedron, far, False)

    def as_maximum(self) -> Maximum:
        """The result at φ = 1, with the facets' multipliers added up for each ℓ1 constraint."""
        origins = np.array(self.planes.origins, np.intp)
        slopes = np.bincount(origins, self.constraints.multipliers[: len(origins)])
        value = self.equations.quadratic_model(self.point).value
        return Maximum(self.point, value, slopes * self.dispersion, self.ascent.proven)


def newton_maximum(
    equations: Equations, constraints: LinearConstraints, start: Floats | None = None
) -> NewtonMaximum:
    """Maximize ℓ, or solve an adjusted score, under linear and ℓ1 constraints.

    Parameters
    ----------
    equations : Equations
        Any likelihood or adjusted score.
    constraints : LinearConstraints
        In the user's coordinates.
    start : ndarray, optional
        A working point near the maximum. It need not meet the constraints.

    Returns
    -------
    NewtonMaximum
        Use it only if it is `certified`, or shows `separation`.

    Raises
    ------
    SolverError
        If no step is possible, as when the constraints contradict each other.
    """
    if any(constraints.equality[i] for i, _ in constraints.l1_constraints):
        raise ArgumentError("A sum of absolute values can be bounded, but not held at a value.")
    planes = CuttingPlanes(equations, constraints)

    def maximize() -> NewtonMaximum:
        nonlocal start
        ascent = find_warm_start(equations, planes.polyhedron, FIRST_TOLERANCE, start)
        found, start = NewtonMaximum.of(equations, planes, ascent), ascent.newton.point
        if ascent.proven and worst_ratio(found.residuals) <= WELL_WITHIN:
            return found
        tolerance = LAST_TOLERANCE if ascent.proven else TIGHT
        ascent = find_warm_start(equations, planes.polyhedron, tolerance, start)
        # So far out, rounding can make a step seem to prove a maximum that does not exist.
        proven = ascent.proven and not found.separation
        return NewtonMaximum.of(equations, planes, Ascent(ascent.newton, proven))

    with equations.one_thread(), np.errstate(all="ignore"):
        return planes.solve(maximize, lambda found: (found.point, found.local))


@dataclass(frozen=True, eq=False)
class Refitter:
    """Refits of one fit. `choice` is the solver for those that need a full solve."""

    estimate: Estimate
    choice: SolverChoice

    def stated(self) -> LinearConstraints:
        """The fit's own constraints, or an ArgumentError if any is not linear or ℓ1."""
        if (stated := self.estimate.stated_constraints) is None:
            raise ArgumentError("A refit needs linear constraints, with no variable but theta.")
        return stated

    def maximum(
        self,
        constraints: LinearConstraints | None = None,
        *,
        extra: LinearConstraints | None = None,
        likelihood: Likelihood | None = None,
        start: Floats | None = None,
    ) -> Maximum:
        """The maximum of ℓ with the fit's adjustment, if it has one, and without its penalty.

        Parameters
        ----------
        constraints : LinearConstraints, optional
            By default, the fit's own.
        extra : LinearConstraints, optional
            More constraints. Their slopes are the last of the result's.
        likelihood : Likelihood, optional
            Another in the same parameters, such as that of simulated data.
        start : ndarray, optional
            A working point of that likelihood near the maximum.
        """
        constraints = self.stated() if constraints is None else constraints
        constraints = constraints if extra is None else constraints + extra
        likelihood = likelihood or self.estimate.spec.likelihood
        return self._maximum(likelihood, constraints, self.estimate.method.unpenalized.name, start)

    def maximum_of(self, likelihood: Likelihood) -> Maximum:
        """The maximum of any other likelihood, with no constraints or adjustment."""
        return self._maximum(likelihood, LinearConstraints.none(len(likelihood.names)), "exact")

    def under(self, constraints: LinearConstraints) -> Estimate:
        """The fit under other constraints, such as the free fit.

        Its `duals` are nan unless it needed a full solve. Only a penalized fit depends on the
        user's supports, so any other gets automatic ones.
        """
        spec = self.estimate.spec
        if self.estimate.penalty:
            return self._solved(replace(spec, constraints=constraints, form=self.choice.form))
        return self._unpenalized(spec.likelihood, constraints)

    def of_full_rank(self) -> "tuple[Estimate, Refitter]":
        """The same fit without collinear columns, and without equalities that only identify."""
        estimate, likelihood = self.estimate, self.estimate.spec.likelihood
        if likelihood.null_space is None:
            return estimate, self
        stated = in_kept_columns(likelihood, estimate.constraints.tangent)
        solved = self._unpenalized(likelihood.of_full_rank(), stated)
        return solved, Refitter(solved, self.choice)

    def varied(
        self,
        supports: Supports | None = None,
        constraints: LinearConstraints | None = None,
        method: Method | None = None,
        penalty: float | None = None,
    ) -> Estimate:
        """A full solve with whatever is given changed. A τ that was chosen is not chosen again."""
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

    def on_supports(self, supports: Supports, method: str, penalty: float) -> Floats:
        """θ from a full solve on other supports."""
        return self.varied(supports, method=first_method(method), penalty=penalty).theta

    def _solved(self, spec: Specification, start: Floats | None = None) -> Estimate:
        with Problem(spec) as problem:
            result = attempt(problem, self.choice, hint=start)
        result.check()
        return result.estimate

    def _specification(
        self, likelihood: Likelihood, constraints: LinearConstraints, method: str
    ) -> Specification:
        # A refit keeps the equalities that identified the fit, also if it drops all constraints.
        if likelihood.identifiability is None:
            likelihood = identified(likelihood, constraints)
        return Specification(likelihood, constraints, method=method, form=self.choice.form)

    def _maximum(
        self,
        likelihood: Likelihood,
        constraints: LinearConstraints,
        method: str,
        start: Floats | None = None,
    ) -> Maximum:
        spec, found = self._specification(likelihood, constraints, method), None
        with suppress(SolverError, np.linalg.LinAlgError):
            found = newton_maximum(spec.equations, constraints, start)
            if found.certified or (found.separation and found.residuals["violation"] <= 1):
                return found.as_maximum()
        try:
            solved = self._solved(spec, start)
        except (SeparationError, SolverError) as error:
            if found is None or not (isinstance(error, SeparationError) or _is_flat(found)):
                raise
            return found.as_maximum()
        state, value = solved.constraints, solved.equations.evaluate(solved.point).value
        slopes = state.multipliers[: len(constraints)].copy()
        facets = np.array([stated_label(label) for label in state.tangent.labels])
        for i, l1 in constraints.l1_constraints:
            slopes[i] = state.multipliers[facets == l1.label].sum()
        return Maximum(solved.point, value, slopes * solved.dispersion, attained=True)

    def _unpenalized(self, likelihood: Likelihood, constraints: LinearConstraints) -> Estimate:
        """The default fit, or the fit's adjusted one. Only for separated data is it penalized."""
        method = self.estimate.method.name if self.estimate.method.adjusts else "auto"
        spec = self._specification(likelihood, constraints, method)
        with suppress(SolverError, np.linalg.LinAlgError):
            found = newton_maximum(spec.equations, constraints)
            # A full solve names the domain constraints that it reaches, and the facets as such.
            domain = spec.equations.domain_constraints
            on_boundary = domain is not None and domain.reached(found.point).size
            if found.ascent.proven and not (on_boundary or constraints.l1_constraints):
                estimate = _as_estimate(spec, found)
                if certify(estimate, Residuals(0.0, 0.0), -np.inf):
                    return estimate
        return self._solved(spec)


def _is_flat(found: NewtonMaximum) -> bool:
    """Whether a constraint stops a divergence only after ℓ has stopped rising visibly.

    No solver can find such a maximum, but its value is the limit of Newton's steps.
    """
    if found.ascent.proven or found.ascent.newton.size >= FLAT_STEP:
        return False
    free = Polyhedron.none(len(found.point))
    return bool(SeparationTest.of(found.equations).separation(free, None, False))


def _as_estimate(spec: Specification, found: NewtonMaximum) -> Estimate:
    """With p from its closed form, and with no multipliers but those of the constraints on θ."""
    supports = spec.supports.covering(found.theta, spec.likelihood.ranges())
    state, dispersion = found.constraints, spec.likelihood.dispersion(found.point)
    return Estimate(
        point=found.point,
        theta=on_exact_bounds(found.theta, state.tangent, state.imposed, supports),
        dispersion=dispersion,
        constraints=replace(state, multipliers=state.multipliers * found.dispersion / dispersion),
        has_score=found.has_score,
        spec=spec,
        method=spec.first_method,
        penalty=0.0,
        supports=supports,
        p=supports.tilt(found.theta).p,
        duals=Duals(*np.full((3, len(found.theta)), np.nan)),
        others=(),
        normalized=found.has_score,
        edited=False,
        separation=Separation(),
    )


def _as_arguments(supports: Supports) -> dict[str, Any]:
    """The `support`, `points` and `prior` arguments that give these supports."""

    def by_name(table: Floats) -> dict[str, Floats]:
        return {name: table[j, supports.used[j]] for j, name in enumerate(supports.names)}

    prior = by_name(supports.prior) if supports.weighted else None
    # With points=2, a pair is the whole support, and not the ends of one.
    return {"support": by_name(supports.points), "points": 2, "prior": prior}
