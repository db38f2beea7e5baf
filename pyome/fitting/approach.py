"""From a uniform start at which exponentials are huge, to a point where the score rows can work.

There a Newton step on U = 0 only lowers the intercept by 1, whatever the scale of the rows, until
it meets the end of its support. Maximizing H + ℓ/τ slides along such an end. So the named solver
first takes that form, with a τ that falls in stages. It does the same where ℓ curves upward at
the start, as in a Normal sample's σ, since a Newton step on U = 0 leads away from the root there.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from pyome._arrays import Floats
from pyome.fitting.ascent import PenalizedHill, whitening
from pyome.fitting.outcome import LIMITS
from pyome.fitting.plan import Plan
from pyome.fitting.start import launch
from pyome.formulation.restrictions import Restrictions
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.equations import Equations
from pyome.solvers.run import SolverChoice

#: A start is far if its information is this many times that at the estimate, and near below NEAR.
FAR, NEAR = 1e10, 10.0
#: Each stage aims to divide by this what ℓ lacks of its maximum.
FALL = 1e6
#: A negative curvature of less than this share of the largest may be rounding error.
UPWARD = 1e-8
#: Enough to come down from the largest number.
STAGES = 60


def approach(restrictions: Restrictions, plan: Plan, choice: SolverChoice) -> Plan | None:
    """A plan that starts where the solver has got to. None if the uniform start is not far."""
    problem, axes = restrictions.problem, plan.newton.axes
    equations, supports = problem.spec.equations, plan.supports
    if problem.spec.likelihood.errors is not None and problem.errors is None:
        return _by_gentler_walls(restrictions, plan, choice)
    if problem.penalty or restrictions.edited:
        return None

    def steepness(point: Floats) -> float:
        information = equations.evaluate(point).information / plan.dispersion
        return float((axes.T @ information @ axes).diagonal().max())

    point = equations.basis.to_working(supports.mean(supports.uniform))
    far = steepness(point)
    if not far > FAR:
        if not _misleads_newton(equations, point, axes):
            return None
        far = np.inf
    for stage in range(STAGES):
        lack = (plan.newton.value - equations.evaluate(point).value) / plan.dispersion
        problem.penalize(max(lack / FALL, 1.0))
        try:
            run = launch(
                restrictions, plan.starting_at(point) if stage else plan, choice, not stage
            )
        finally:
            problem.unpenalize()
        if not (now := steepness(run.solution.point)) < far:
            return plan.starting_at(point) if stage else None
        point, far = run.solution.point, now
        if far < NEAR or lack < FALL or run.solution.report.status in LIMITS:
            break
    return plan.starting_at(point)


def _misleads_newton(equations: Equations, point: Floats, axes: Floats) -> bool:
    """Whether ℓ curves upward here, or so little that a Newton step leaves a parameter's range.

    With several maxima, the start is left to decide which root the solver finds.
    """
    here = equations.evaluate(point)
    information = axes.T @ here.information @ axes
    if not (equations.single_peaked and equations.has_objective and np.isfinite(information).all()):
        return False
    sizes = np.linalg.eigvalsh(information)
    root = axes @ whitening(information)[0]
    target = point + root @ (here.score @ root)
    theta, (low, high) = equations.basis.to_user(target), equations.ranges()
    return bool(sizes[0] < -UPWARD * abs(sizes).max() or ((theta <= low) | (theta >= high)).any())


def _by_gentler_walls(restrictions: Restrictions, plan: Plan, choice: SolverChoice) -> Plan | None:
    """A line search jams on a steep wall, so the solver first takes ones that steepen in stages."""
    problem, supports = restrictions.problem, plan.supports
    likelihood = problem.spec.likelihood
    point = likelihood.basis.to_working(supports.mean(supports.uniform))
    reached = None
    for relaxed in likelihood.relaxations():
        ends = (point, plan.newton.target)
        if all(relaxed.evaluate(at).value == likelihood.evaluate(at).value for at in ends):
            break
        hill = PenalizedHill(relaxed, supports, problem.penalty, plan.dispersion)
        axes = whitening(hill.model_of_ascent(plan.newton.target).information)[0]
        stage = replace(reached or plan, newton=replace((reached or plan).newton, axes=axes))
        problem.set_likelihood(cast(Likelihood, relaxed))
        try:
            run = launch(restrictions, stage, choice, reached is None)
        finally:
            problem.set_likelihood(likelihood)
        point = run.solution.point
        reached = plan.starting_at(point)
        if run.solution.report.status in LIMITS:
            break
    return reached
