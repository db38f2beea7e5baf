"""Uno, through unopy."""

import signal
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pyome._numerics import Floats
from pyome.errors import ArgumentError, check_choice
from pyome.solvers.adapters.options import refusal, set_option, tolerances
from pyome.solvers.guards import Guard
from pyome.solvers.program import Program, SolverResult, Status

# Uno's logger, BQPD and MUMPS keep global state.
_LOCK = threading.RLock()

#: The options whose values are text. Uno crashes the process if one names a component that it
#: cannot build, so only these values are passed on.
TEXT_OPTIONS = {
    "preset": ("ipopt", "filtersqp", "funnelsqp", "filterslp"),
    "hessian_model": ("exact", "LBFGS", "LSR1", "identity"),
    "linear_solver": ("MUMPS", "SSIDS"),
    "QP_solver": ("BQPD", "HiGHS"),
    "logger": ("SILENT", "DISCRETE", "WARNING", "INFO", "DEBUG"),
}
TOLERANCES = {
    "primal_tolerance": 1e-9,
    "dual_tolerance": 1e-9,
    # Uno widens each inequality by this much, and its answer then violates a binding one by as
    # much. Its default, 1e-8, is more than the certificate allows. With 0 it seldom converges.
    "bound_relaxation_factor": 1e-10,
}
DEFAULTS: dict[str, Any] = {
    # The SQP presets use BQPD, which can loop for ever where no time limit or Ctrl-C reaches it.
    "preset": "ipopt",
    "logger": "SILENT",
    "max_iterations": 500,
}
STATUSES = {
    "FEASIBLE_KKT_POINT": Status.OPTIMAL,
    "FEASIBLE_SMALL_STEP": Status.ACCEPTABLE,
    "INFEASIBLE_STATIONARY_POINT": Status.INFEASIBLE,
    "ITERATION_LIMIT": Status.ITERATION_LIMIT,
    "TIME_LIMIT": Status.TIME_LIMIT,
}


def solve_uno(program: Program, options: Mapping[str, Any]) -> SolverResult:
    """The adapter of Uno, which is told to use the Lagrangian f + yᵀc."""
    import unopy

    settings, guard = DEFAULTS | tolerances(program, TOLERANCES), Guard(ArithmeticError)
    settings |= ({"logger": "INFO"} if program.tee else {}) | dict(options)
    _check_options(options)
    with _LOCK:
        solver = unopy.UnoSolver()
        solver.set_preset(settings.pop("preset"))
        for name, value in settings.items():
            set_option("Uno", solver.set_option, name, value)
        solver.set_termination_callback(lambda *state: _must_stop(guard))
        if (record := program.record) is not None:
            size = len(program.start)
            solver.set_notify_acceptable_iterate_callback(lambda x, *rest: record(x[:size]))
        model = _model(unopy, guard.around(program))
        with guard.holding_interrupts():
            result = solver.optimize(model)
            if result.optimization_status.name == "USER_INTERRUPTION":
                signal.raise_signal(signal.SIGINT)
    stop = result.optimization_status.name
    stop = result.solution_status.name if stop == "SUCCESS" else stop
    return SolverResult(
        np.array(result.primal_solution)[: len(program.start)],
        STATUSES.get(stop, Status.FAILED),
        np.array(result.constraint_dual_solution),
        result.number_iterations,
        stop.replace("_", " ").lower(),
    )


def _must_stop(guard: Guard) -> bool:
    """Whether a callback has failed. Uno calls this at each iteration.

    It also restores Python's handler of Ctrl-C. Uno installs its own, which loses an interrupt in
    the last iteration.
    """
    handler = signal.getsignal(signal.SIGINT)
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, handler)
    return guard.error is not None


def _check_options(options: Mapping[str, Any]) -> None:
    for name, value in options.items():
        if name in TEXT_OPTIONS:
            check_choice(f"Uno {name}", value, TEXT_OPTIONS[name])
        elif isinstance(value, str):
            raise ArgumentError(
                f"Uno cannot be given {name}={value!r}. The options that take text are:"
                f" {', '.join(TEXT_OPTIONS)}."
            )
        elif name == "quasi_newton_memory_size" and value == 0:
            raise refusal("Uno", name, value)


def _model(unopy: Any, program: Program) -> Any:
    size = len(program.start)

    def filling(callback: Callable[[Floats], Floats]) -> Callable[[Floats, Floats], None]:
        return lambda x, out: np.copyto(out, callback(x[:size]))

    def hessian(x: Floats, factor: float, y: Floats, out: Floats) -> None:
        out[:] = program.hessian(x[:size], y, factor)

    model = unopy.Model(
        unopy.PROBLEM_NONLINEAR, size, program.lower, program.upper, unopy.ZERO_BASED_INDEXING
    )
    model.set_objective(
        unopy.MINIMIZE, lambda x: program.objective(x[:size]), filling(program.gradient)
    )
    rows, columns = program.jacobian_structure
    model.set_constraints(
        len(program.row_lower),
        filling(program.constraints),
        program.row_lower,
        program.row_upper,
        len(rows),
        rows,
        columns,
        filling(program.jacobian),
    )
    rows, columns = program.hessian_structure
    model.set_lagrangian_hessian(len(rows), unopy.LOWER_TRIANGLE, rows, columns, hessian)
    model.set_lagrangian_sign_convention(unopy.MULTIPLIER_POSITIVE)
    model.set_initial_primal_iterate(program.start)
    return model
