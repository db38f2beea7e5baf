"""NLopt's augmented Lagrangian method. NLopt reports no multipliers, and has no log of its own."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from pyome._numerics import Floats
from pyome.errors import check_choice
from pyome.solvers.adapters.options import check_numbers, tolerances
from pyome.solvers.guards import Guard
from pyome.solvers.optimality import violation
from pyome.solvers.program import OneSided, Program, SolverResult, Status, standard_form

INNER = ("LD_LBFGS", "LD_VAR2", "LD_TNEWTON_PRECOND_RESTART", "LD_CCSAQ", "LD_MMA")
TOLERANCES = {"constraint_tol": 1e-9}
DEFAULTS: dict[str, Any] = {
    "inner": "LD_LBFGS",
    "inner_ftol_rel": 1e-16,
    "inner_maxeval": 2000,
    "maxeval": 20_000,
    # NLopt gives up if one line search of the inner method fails. pyome restarts it from there.
    "restarts": 10,
}


class _Converged(Exception):
    """Stops NLopt, whose own tests watch only the change in x and f and can run long past a
    solution.
    """


class _Objective:
    """The objective as NLopt calls it, which also detects the end of each outer iteration.

    NLopt asks for a value without a gradient only at its start and after each outer iteration.
    """

    def __init__(self, program: Program, tolerance: float) -> None:
        self.program, self.tolerance = program, tolerance
        self.x = np.clip(program.start, program.lower, program.upper)
        self.evaluations = self.iterations = 0
        self.moved = False

    def __call__(self, x: Floats, gradient: Floats) -> float:
        program, self.x = self.program, x.copy()
        self.evaluations += 1
        if gradient.size:
            gradient[:], self.moved = program.gradient(x), True
        elif self.moved:
            self.iterations += 1
            if program.record is not None:
                program.record(x)
            missed = violation(program, x)
            if program.tee:
                print(f"outer iteration {self.iterations}: constraint violation {missed:.2e}")
            if missed <= self.tolerance:
                raise _Converged
        return program.objective(x)


def solve_auglag(program: Program, options: Mapping[str, Any]) -> SolverResult:
    """The adapter of NLopt's AUGLAG."""
    check_numbers("auglag", options, {*DEFAULTS, *TOLERANCES} - {"inner"}, ["inner"])
    settings = DEFAULTS | tolerances(program, TOLERANCES) | dict(options)
    check_choice("inner method", settings["inner"], INNER)
    guard = Guard()
    with guard.holding_interrupts():
        return _solve(guard.around(program), settings)


def _solve(program: Program, settings: dict[str, Any]) -> SolverResult:
    """Run until a minimum of the augmented Lagrangian meets the constraints."""
    import nlopt

    objective = _Objective(program, settings["constraint_tol"])
    status, message = Status.FAILED, "The inner method failed."
    for restart in range(int(settings["restarts"]) + 1):
        # A line search fails when the gain that it seeks is below rounding error, so ask for less.
        tolerance = settings["inner_ftol_rel"] * 10 ** min(restart, 3)
        optimizer = _optimizer(nlopt, program, objective, settings | {"inner_ftol_rel": tolerance})
        # To NLopt, 0 would mean no limit.
        optimizer.set_maxeval(max(int(settings["maxeval"]) - objective.evaluations, 1))
        objective.moved = False
        try:
            with suppress(nlopt.RoundoffLimited, nlopt.runtime_error):
                optimizer.optimize(objective.x)
        except _Converged:
            status, message = Status.OPTIMAL, "An inner minimum met the constraints."
            break
        if objective.evaluations >= settings["maxeval"]:
            status, message = Status.ITERATION_LIMIT, "It reached maxeval."
            break
    return SolverResult(objective.x, status, None, objective.iterations, message)


def _optimizer(
    nlopt: Any, program: Program, objective: _Objective, settings: dict[str, Any]
) -> Any:
    inner = nlopt.opt(getattr(nlopt, settings["inner"]), len(program.start))
    inner.set_ftol_rel(float(settings["inner_ftol_rel"]))
    inner.set_maxeval(int(settings["inner_maxeval"]))
    outer = nlopt.opt(nlopt.AUGLAG, len(program.start))
    outer.set_local_optimizer(inner)
    outer.set_min_objective(objective)
    outer.set_lower_bounds(program.lower)
    outer.set_upper_bounds(program.upper)
    adders = outer.add_equality_mconstraint, outer.add_inequality_mconstraint
    for add, side in zip(adders, standard_form(program), strict=True):
        if len(side.indices):
            add(_filling(side), np.zeros(len(side.indices)))
    return outer


def _filling(side: OneSided) -> Callable[[Floats, Floats, Floats], None]:
    """The constraints as a callback that writes into NLopt's arrays."""

    def fill(values: Floats, x: Floats, jacobian: Floats) -> None:
        values[:] = side.values(x)
        if jacobian.size:
            jacobian[:] = side.jacobian(x)

    return fill
