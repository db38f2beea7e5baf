"""IPOPT, through cyipopt."""

import threading
from collections.abc import Callable, Mapping
from typing import Any

from pyome.errors import ArgumentError
from pyome.solvers.program import Program, SolverResult, Status

# MUMPS, IPOPT's linear solver, keeps global state.
_LOCK = threading.RLock()

DEFAULTS: dict[str, Any] = {
    "sb": "yes",
    "print_level": 0,
    # An ipopt.opt in the working folder must not change a fit unasked.
    "option_file_name": "",
    # p·log p needs p > 0.
    "bound_relax_factor": 0.0,
    "nlp_scaling_method": "none",
    "tol": 1e-9,
    "constr_viol_tol": 1e-9,
    # The barrier moves each p by about this much.
    "compl_inf_tol": 1e-14,
    "acceptable_tol": 1e-7,
    "acceptable_iter": 3,
    "max_iter": 500,
    "mumps_mem_percent": 100,
    "mumps_pivot_order": 0,
}
WARM: dict[str, Any] = {
    "mu_init": 1e-15,
    "bound_push": 1e-15,
    "bound_mult_init_method": "mu-based",
    "constr_mult_init_max": 0.0,
}
STATUSES = {
    0: Status.OPTIMAL,
    1: Status.ACCEPTABLE,
    # The step has shrunk to rounding error.
    3: Status.ACCEPTABLE,
    2: Status.INFEASIBLE,
    -1: Status.ITERATION_LIMIT,
    -4: Status.TIME_LIMIT,
    -5: Status.TIME_LIMIT,
}


class _Callbacks:
    """cyipopt's view of a program. The first exception stops the solve, and is kept."""

    def __init__(self, program: Program) -> None:
        self.iterations = 0
        self.error: BaseException | None = None
        for name in ("objective", "gradient", "constraints", "jacobian", "hessian"):
            setattr(self, name, self._guarded(getattr(program, name)))
        self.jacobianstructure = lambda: program.jacobian_structure
        self.hessianstructure = lambda: program.hessian_structure

    def _guarded(self, callback: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            if self.error is None:
                try:
                    return callback(*arguments)
                except BaseException as error:
                    self.error = error
            from cyipopt import CyIpoptEvaluationError

            raise CyIpoptEvaluationError

        return call

    def intermediate(self, mode: int, iteration: int, *progress: Any) -> bool:
        self.iterations = iteration
        return self.error is None


def solve_ipopt(program: Program, options: Mapping[str, Any]) -> SolverResult:
    import cyipopt

    callbacks = _Callbacks(program)
    with _LOCK:
        problem = cyipopt.Problem(
            len(program.start),
            len(program.row_lower),
            callbacks,
            program.lower,
            program.upper,
            program.row_lower,
            program.row_upper,
        )
        try:
            for name, value in (DEFAULTS | (WARM if program.warm else {}) | dict(options)).items():
                try:
                    problem.add_option(name, value)
                except TypeError as error:
                    raise ArgumentError(f"IPOPT does not accept {name}={value!r}.") from error
            x, info = problem.solve(program.start)
        finally:
            problem.close()
    if callbacks.error is not None:
        raise callbacks.error
    status = STATUSES.get(info["status"], Status.FAILED)
    return SolverResult(
        x, status, info["mult_g"], callbacks.iterations, info["status_msg"].decode()
    )
