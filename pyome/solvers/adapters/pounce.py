"""POUNCE, a port of IPOPT to Rust. It has cyipopt's interface, statuses and signs."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pyome.solvers.adapters.ipopt import DEGENERATE, SHARED, STATUSES, Callbacks, new_problem
from pyome.solvers.adapters.options import refusal, set_option
from pyome.solvers.callbacks import Guard
from pyome.solvers.program import Program, SolverResult, Status

# Without this, it logs to standard error each time that it declines to stop early.
DEFAULTS = SHARED | {"acceptable_progress_kappa": 0.0}
WARM: dict[str, Any] = {"mu_init": 1e-9, "bound_push": 1e-15}


def _quiet_callbacks(program: Program, guard: Guard) -> Callbacks:
    """POUNCE prints each exception that it sees, so a failed callback gives it nan instead."""

    def quiet(callback: Callable[..., Any], shape: tuple[int, ...]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            try:
                return callback(*arguments)
            except ArithmeticError:
                return np.full(shape, np.nan)

        return call

    callbacks = Callbacks(program, guard)
    for name, shape in {
        "objective": (),
        "gradient": program.start.shape,
        "constraints": program.row_lower.shape,
        "jacobian": program.jacobian_structure[0].shape,
        "hessian": program.hessian_structure[0].shape,
    }.items():
        setattr(callbacks, name, quiet(getattr(callbacks, name), shape))
    return callbacks


def solve_pounce(program: Program, options: Mapping[str, Any]) -> SolverResult:
    import pounce

    guard = Guard(ArithmeticError)
    problem = new_problem(pounce, program, _quiet_callbacks(program, guard))
    settings = DEFAULTS | (WARM if program.warm else {})
    settings |= (DEGENERATE if program.degenerate else {}) | dict(options)
    for name, value in settings.items():
        settings[name] = set_option("POUNCE", problem.add_option, name, value)
    with guard.holding_interrupts():
        try:
            x, info = problem.solve(program.start)
        except RuntimeError as error:
            # It looks at the options only now, before its first evaluation.
            refused = re.match(r"option (.*?)=.*OPTION_INVALID", str(error))
            if refused is None or (name := refused[1]) not in settings:
                raise
            if "not an integer option" not in str(error):
                raise refusal("POUNCE", name, settings[name]) from error
            return solve_pounce(program, settings | {name: float(settings[name])})
    status = STATUSES.get(info["status"], Status.FAILED)
    return SolverResult(x, status, info["mult_g"], info["iter_count"], info["status_msg"])
