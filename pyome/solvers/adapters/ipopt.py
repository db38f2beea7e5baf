"""IPOPT through cyipopt, and POUNCE, a port of IPOPT to Rust.

POUNCE has cyipopt's interface, option names, statuses and signs of the multipliers, so the two
adapters share most of their code.
"""

import re
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from pyome._numerics import Floats
from pyome.errors import ArgumentError
from pyome.solvers.adapters.options import refusal, set_option, tolerances
from pyome.solvers.guards import CALLBACKS, Guard
from pyome.solvers.program import Program, SolverResult, Status

# MUMPS, IPOPT's linear solver, keeps global state.
_LOCK = threading.RLock()
#: Instances of IPOPT that are free to be reused, by the bounds and sparsity of their problems.
_SPARE: dict[Any, tuple[Any, "_Relay"]] = {}
#: How many instances are kept, and the most variables that a kept one may have.
KEPT_INSTANCES, KEPT_VARIABLES = 8, 500

TOLERANCES = {
    "tol": 1e-9,
    "constr_viol_tol": 1e-9,
    # The barrier term moves each p by about this much.
    "compl_inf_tol": 1e-14,
    "acceptable_tol": 1e-7,
}
#: The options of both IPOPT and POUNCE.
SHARED: dict[str, Any] = {
    "sb": "yes",
    "print_level": 0,
    # p·log p needs p > 0.
    "bound_relax_factor": 0.0,
    "nlp_scaling_method": "none",
    "acceptable_iter": 3,
    "max_iter": 500,
}
DEFAULTS = SHARED | {
    # An ipopt.opt in the working folder must not change a fit.
    "option_file_name": "",
    "mumps_mem_percent": 100,
    "mumps_pivot_order": 0,
}
#: For a start near the solution, the barrier must not push the point away from its bounds.
WARM: dict[str, Any] = {
    "mu_init": 1e-15,
    "bound_push": 1e-30,
    "bound_mult_init_method": "mu-based",
    "constr_mult_init_max": 0.0,
    # The scaled system is well conditioned there, and needs no iterative refinement.
    "fast_step_computation": "yes",
}
#: With complementarity conditions, regularize every step, and not only after the KKT matrix has
#: been found singular. The last steps then converge more slowly, so more of them are allowed.
DEGENERATE: dict[str, Any] = {"perturb_always_cd": "yes", "acceptable_iter": 15}
LBFGS: dict[str, Any] = {
    "hessian_approximation": "limited-memory",
    "limited_memory_max_history": 10,
    "max_iter": 1000,
}
# Without this, POUNCE writes to standard error each time that it declines to stop early.
POUNCE_DEFAULTS = SHARED | {"acceptable_progress_kappa": 0.0}
POUNCE_WARM: dict[str, Any] = {"mu_init": 1e-9, "bound_push": 1e-15}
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


def _settings(program: Program, defaults: dict[str, Any], warm: dict[str, Any]) -> dict[str, Any]:
    """pyome's options for this program, before the user's own are applied."""
    settings = defaults | tolerances(program, TOLERANCES) | (warm if program.warm else {})
    settings |= DEGENERATE if program.degenerate else {}
    return settings | ({"print_level": 5} if program.tee else {})


class Callbacks:
    """A program as the object that cyipopt wants. The first exception stops the solve."""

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


def _new_problem(library: Any, program: Program, callbacks: object) -> Any:
    bounds = program.lower, program.upper, program.row_lower, program.row_upper
    return library.Problem(len(program.start), len(program.row_lower), callbacks, *bounds)


@cache
def _option_tester() -> Any:
    """A trivial problem on which to check options.

    It is solved once first, because until then IPOPT prints a message for each option that it
    refuses.
    """
    import cyipopt

    flat = SimpleNamespace(objective=lambda x: 0.0, gradient=np.zeros_like)
    problem = cyipopt.Problem(1, 0, flat)
    for name in ("sb", "print_level", "option_file_name"):
        problem.add_option(name, DEFAULTS[name])
    problem.solve(np.zeros(1))
    return problem


class _Relay:
    """Forwards the calls of a reused instance of IPOPT to the callbacks of the current solve."""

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
    """An instance of IPOPT with these options.

    Making one takes a tenth of the time of a small fit, so a few are kept for reuse.
    """
    import cyipopt

    bounds = program.lower, program.upper, program.row_lower, program.row_upper
    shape = *bounds, *program.jacobian_structure, *program.hessian_structure
    # Only the default options are safe to reuse. Others may hold state, such as an open file.
    keep = len(program.start) <= KEPT_VARIABLES and settings == DEFAULTS | TOLERANCES | WARM
    key = tuple(part.tobytes() for part in shape) if keep else None
    if key in _SPARE:
        problem, relay = _SPARE.pop(key)
        relay.target = callbacks
    else:
        relay = _Relay(callbacks)
        problem = _new_problem(cyipopt, program, relay)
        for name, value in settings.items():
            problem.add_option(name, value)
    try:
        yield problem
    finally:
        relay.target = None
        if keep:
            _SPARE[key] = problem, relay
        else:
            problem.close()
        if len(_SPARE) > KEPT_INSTANCES:
            _SPARE.pop(next(iter(_SPARE)))[0].close()


def solve_lbfgs(program: Program, options: Mapping[str, Any]) -> SolverResult:
    """The adapter of IPOPT with a limited-memory approximation of the Hessian."""
    return solve_ipopt(program, LBFGS | dict(options))


def solve_ipopt(program: Program, options: Mapping[str, Any]) -> SolverResult:
    """The adapter of IPOPT."""
    import cyipopt

    guard = Guard(cyipopt.CyIpoptEvaluationError)
    callbacks, settings = Callbacks(program, guard), _settings(program, DEFAULTS, WARM)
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
    """The adapter of POUNCE."""
    import pounce

    guard = Guard(ArithmeticError)
    problem = _new_problem(pounce, program, _quiet_callbacks(program, guard))
    settings = _settings(program, POUNCE_DEFAULTS, POUNCE_WARM) | dict(options)
    for name, value in settings.items():
        settings[name] = set_option("POUNCE", problem.add_option, name, value)
    with guard.holding_interrupts():
        try:
            x, info = problem.solve(program.start)
        except RuntimeError as error:
            # POUNCE checks its options only now, before its first evaluation.
            refused = re.match(r"option (.*?)=.*OPTION_INVALID", str(error))
            if refused is None or (name := refused[1]) not in settings:
                raise
            if "not an integer option" not in str(error):
                raise refusal("POUNCE", name, settings[name]) from error
            return solve_pounce(program, settings | {name: float(settings[name])})
    status = STATUSES.get(info["status"], Status.FAILED)
    return SolverResult(x, status, info["mult_g"], info["iter_count"], info["status_msg"])
