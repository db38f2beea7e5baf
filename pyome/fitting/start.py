"""One solver run from a plan: set the start, impose the binding constraints, scale, and solve."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pyome._arrays import Floats
from pyome.errors import PyomeError
from pyome.fitting import pilot
from pyome.fitting.active_set import Imposed, imposed
from pyome.fitting.plan import Plan, Planner, check_constraints
from pyome.fitting.scale import choose_scaling, run_scaled, run_unscaled
from pyome.formulation.restrictions import Restrictions
from pyome.solvers.run import Solution, SolverChoice

#: p is set to match the start's θ about as closely as that θ matches the estimate,
#: within these limits.
START_ACCURACY = 1e-6, 1e-4
#: From within this many standard errors, the solver needs one step, as it would from nearer.
NEAR_ENOUGH = 3e-5


class Launch(NamedTuple):
    solution: Solution
    imposed: Imposed


def launch(restrictions: Restrictions, plan: Plan, choice: SolverChoice, uniform: bool) -> Launch:
    start = load_start(restrictions, plan, uniform)
    with imposed(restrictions, plan) as parts:
        scaling = choose_scaling(restrictions, plan, parts, start, uniform)
        run = run_scaled if choice.assist else run_unscaled
        return Launch(run(restrictions.problem.model, scaling, choice), parts)


def prepare(restrictions: Restrictions) -> None:
    """Give a new model the supports and values that a solve would start from.

    Where there is no solution yet, the start is uniform: the user may still edit the model, and
    a solve reports whatever fault remains.
    """
    problem = restrictions.problem
    check_constraints(problem.spec.likelihood, restrictions.linear)
    problem.set_uniform()
    with suppress(PyomeError, np.linalg.LinAlgError), problem.spec.likelihood.one_thread():
        plan = Planner(problem, restrictions, tight=False).plan()
        if not plan.separation:
            load_start(restrictions, plan, uniform=False)


def load_start(restrictions: Restrictions, plan: Plan, uniform: bool) -> Floats:
    """Put the plan's supports and start into the model, and give the start as a working point."""
    problem, supports, newton = restrictions.problem, plan.supports, plan.newton
    likelihood, basis = problem.spec.equations, problem.spec.equations.basis
    problem.set_supports(supports)
    problem.set_dispersion(plan.dispersion)
    if uniform:
        return basis.to_working(problem.set_uniform())
    # With many rows, the pilot's own point saves a pass over the data. Its target is nearer, and
    # meets the constraints.
    start = newton.point
    cheap = len(newton.binding) or newton.size <= pilot.ROUGH
    worthwhile = cheap and newton.size > NEAR_ENOUGH
    if worthwhile and np.isfinite(likelihood.evaluate(newton.target).value):
        start = newton.target
    accuracy = np.clip(newton.size**2 / 100, *START_ACCURACY)
    eta = supports.tilt(basis.to_user(start), accuracy).eta
    problem.set_values(basis.to_user(start), supports.start(eta + plan.pressure))
    return start
