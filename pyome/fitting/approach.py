"""From a uniform start at which exponentials are huge, to a point where the score rows can work.

There a Newton step on U = 0 only lowers the intercept by 1, whatever the scale of the rows, until
it meets the end of its support. Maximizing H + ℓ/τ slides along such an end. So the named solver
first takes that form, with a τ that falls in stages.
"""

from dataclasses import replace
from typing import cast

from pyome._arrays import Floats
from pyome.fitting.ascent import PenalizedHill, whitening
from pyome.fitting.outcome import LIMITS
from pyome.fitting.plan import Plan
from pyome.fitting.start import launch
from pyome.formulation.restrictions import Restrictions
from pyome.likelihoods.base import Likelihood
from pyome.solvers.run import SolverChoice

#: A start is far if its information is this many times that at the estimate, and near below NEAR.
FAR, NEAR = 1e10, 10.0
#: Each stage aims to divide by this what ℓ lacks of its maximum.
FALL = 1e6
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

    def starting_at(point: Floats) -> Plan:
        return replace(plan, newton=replace(plan.newton, point=point, step=0 * point))

    point = equations.basis.to_working(supports.mean(supports.uniform))
    if not (far := steepness(point)) > FAR:
        return None
    for stage in range(STAGES):
        lack = (plan.newton.value - equations.evaluate(point).value) / plan.dispersion
        problem.penalize(max(lack / FALL, 1.0))
        try:
            run = launch(restrictions, starting_at(point) if stage else plan, choice, not stage)
        finally:
            problem.unpenalize()
        if not (now := steepness(run.solution.point)) < far:
            return starting_at(point) if stage else None
        point, far = run.solution.point, now
        if far < NEAR or lack < FALL or run.solution.report.status in LIMITS:
            break
    return starting_at(point)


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
        reached = replace(plan, newton=replace(plan.newton, point=point, step=0 * point))
        if run.solution.report.status in LIMITS:
            break
    return reached
