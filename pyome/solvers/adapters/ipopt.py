"""IPOPT, through cyipopt."""

import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from pyome._arrays import Floats
from pyome.errors import ArgumentError
from pyome.solvers.adapters.options import set_option
from pyome.solvers.callbacks import CALLBACKS, Guard
from pyome.solvers.program import Program, SolverResult, Status

# MUMPS, IPOPT's linear solver, keeps global state.
_LOCK = threading.RLock()
_IDLE: dict[Any, tuple[Any, "_Relay"]] = {}
KEPT_INSTANCES, KEPT_VARIABLES = 8, 500

#: These serve POUNCE too.
SHARED: dict[str, Any] = {
    "sb": "yes",
    "print_level": 0,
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
}
DEFAULTS = SHARED | {
    # An ipopt.opt in the working folder must not change a fit unasked.
    "option_file_name": "",
    "mumps_mem_percent": 100,
    "mumps_pivot_order": 0,
}
WARM: dict[str, Any] = {
    "mu_init": 1e-15,
    "bound_push": 1e-30,
    "bound_mult_init_method": "mu-based",
    "constr_mult_init_max": 0.0,
    # The scaled system is well conditioned there, and needs no iterative refinement.
    "fast_step_computation": "yes",
}
#: Regularize every step, and not only once the KKT matrix has been found singular. The last
#: steps are then slower, so it must not settle for an acceptable point as soon.
DEGENERATE: dict[str, Any] = {"perturb_always_cd": "yes", "acceptable_iter": 15}
LBFGS: dict[str, Any] = {
    "hessian_approximation": "limited-memory",
    "limited_memory_max_history": 10,
    "max_iter": 1000,
}
INVALID_OPTION = -12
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


class Callbacks:
    """A program as cyipopt wants it. The guard's first exception stops the solve."""

    def __init__(self, program: Program, guard: Guard) -> None:
        self.iterations, self._guard, self._record = 0, guard, program.record
        for name in CALLBACKS:
            setattr(self, name, guard.wrap(getattr(program, name)))
        self.jacobianstructure = lambda: program.jacobian_structure
        self.hessianstructure = lambda: program.hessian_structure
        if program.record is not None:
            self._iterate = program.start

            # The Jacobian is asked for at accepted points only. Before 3.14, IPOPT has no other
            # way to reveal them.
            def jacobian(x: Floats) -> Floats:
                self._iterate = x.copy()
                return program.jacobian(x)

            self.jacobian = guard.wrap(jacobian)

    def intermediate(self, alg_mod: int, iter_count: int, *progress: Any, **named: Any) -> bool:
        if self._record is not None and iter_count > self.iterations:
            self._record(self._iterate)
        self.iterations = iter_count
        return self._guard.error is None


def new_problem(library: Any, program: Program, callbacks: object) -> Any:
    bounds = program.lower, program.upper, program.row_lower, program.row_upper
    return library.Problem(len(program.start), len(program.row_lower), callbacks, *bounds)


@cache
def _option_tester() -> Any:
    """A problem on which to try options. IPOPT prints its refusals until it has solved once."""
    import cyipopt

    flat = SimpleNamespace(objective=lambda x: 0.0, gradient=np.zeros_like)
    problem = cyipopt.Problem(1, 0, flat)
    for name in ("sb", "print_level", "option_file_name"):
        problem.add_option(name, DEFAULTS[name])
    problem.solve(np.zeros(1))
    return problem


class _Relay:
    """Passes IPOPT's calls on to the callbacks of whichever solve is under way."""

    def __init__(self, target: Callbacks) -> None:
        self.target: Callbacks | None = target
        for name in (*CALLBACKS, "jacobianstructure", "hessianstructure"):
            setattr(self, name, partial(self._call, name))

    def _call(self, name: str, *arguments: Any) -> Any:
        return getattr(self.target, name)(*arguments)

    def intermediate(self, alg_mod: int, iter_count: int, *progress: Any, **named: Any) -> bool:
        return self._call("intermediate", alg_mod, iter_count)


@contextmanager
def _instance(program: Program, callbacks: Callbacks, settings: dict[str, Any]) -> Iterator[Any]:
    """An IPOPT with these options. Making one is a tenth of a small fit, so a few are kept."""
    import cyipopt

    bounds = program.lower, program.upper, program.row_lower, program.row_upper
    shape = *bounds, *program.jacobian_structure, *program.hessian_structure
    # An option of the user's, such as an output file, may hold more than a value.
    keep = len(program.start) <= KEPT_VARIABLES and settings == DEFAULTS | WARM
    key = tuple(part.tobytes() for part in shape) if keep else None
    if key in _IDLE:
        problem, relay = _IDLE.pop(key)
        relay.target = callbacks
    else:
        relay = _Relay(callbacks)
        problem = new_problem(cyipopt, program, relay)
        for name, value in settings.items():
            problem.add_option(name, value)
    try:
        yield problem
    finally:
        relay.target = None
        if keep:
            _IDLE[key] = problem, relay
        else:
            problem.close()
        if len(_IDLE) > KEPT_INSTANCES:
            _IDLE.pop(next(iter(_IDLE)))[0].close()


def solve_ipopt(program: Program, options: Mapping[str, Any]) -> SolverResult:
    return _solve(program, DEFAULTS, options)


def solve_lbfgs(program: Program, options: Mapping[str, Any]) -> SolverResult:
    return _solve(program, DEFAULTS | LBFGS, options)


def _solve(program: Program, defaults: dict[str, Any], options: Mapping[str, Any]) -> SolverResult:
    import cyipopt

    guard = Guard(cyipopt.CyIpoptEvaluationError)
    callbacks, settings = Callbacks(program, guard), defaults | (WARM if program.warm else {})
    settings |= DEGENERATE if program.degenerate else {}
    # Ctrl-C in a structure callback would leave IPOPT with unset indices, and crash the process.
    with _LOCK, guard.holding_interrupts():
        for name, value in options.items():
            settings[name] = set_option("IPOPT", _option_tester().add_option, name, value)
        with _instance(program, callbacks, settings) as problem:
            x, info = problem.solve(program.start)
    if info["status"] == INVALID_OPTION:
        raise ArgumentError(f"This build of IPOPT cannot run with the options {dict(options)}.")
    status = STATUSES.get(info["status"], Status.FAILED)
    return SolverResult(
        x, status, info["mult_g"], callbacks.iterations, info["status_msg"].decode()
    )
