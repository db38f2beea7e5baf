"""SciPy's SLSQP and trust-constr."""

import threading
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyome._arrays import Floats, Indices
from pyome._threads import one_blas_thread
from pyome.errors import SolverError
from pyome.solvers.adapters.options import check_numbers
from pyome.solvers.dense import sides
from pyome.solvers.program import Program, SolverResult, Status

# The warning filters are the process's.
_LOCK = threading.RLock()

#: SLSQP's memory grows with the square of the variables, and the time of a step with the cube.
SLSQP_MAX_VARIABLES = 3000
#: `xtol` is pyome's: a full step this short ends the solve. Near the solution, the change in the
#: objective that `ftol` watches is rounding error.
SLSQP: dict[str, Any] = {"xtol": 1e-8, "ftol": 1e-15, "maxiter": 1000, "disp": False, "iprint": 1}
SLSQP_STATUSES = {0: Status.OPTIMAL, 9: Status.ITERATION_LIMIT}

TRUST: dict[str, Any] = {
    "gtol": 1e-9,
    "xtol": 1e-13,
    "barrier_tol": 1e-12,
    "maxiter": 1000,
    "initial_tr_radius": 10.0,
    "initial_constr_penalty": 1.0,
    # gtol is tested whatever the barrier is, so it starts too low to move p. Entropy is one itself.
    "initial_barrier_parameter": 1e-12,
    "initial_barrier_tolerance": 1e-8,
    "verbose": 0,
    "disp": False,
}
#: For inequalities other than p ≥ 0, which do need a barrier.
TRUST_BARRIER = {
    "initial_barrier_parameter": 0.1,
    "initial_barrier_tolerance": 0.1,
    "initial_tr_radius": 1.0,
    "gtol": 1e-12,
}
#: Up to this many variables, dense matrices are the faster.
TRUST_MAX_DENSE = 100
TRUST_STATUSES = {0: Status.ITERATION_LIMIT, 1: Status.OPTIMAL, 2: Status.ACCEPTABLE}


class _Steps:
    """SLSQP asks for the gradient at each point it accepts, and calls back with its next trial."""

    def __init__(self, program: Program, tolerance: float) -> None:
        self.program, self.tolerance = program, tolerance
        self.accepted, self.started, self.short = program.start, False, False

    def gradient(self, x: Floats) -> Floats:
        self.accepted = x.copy()
        return self.program.gradient(x)

    def check(self, intermediate_result: Any) -> None:
        if self.started and self.program.record is not None:
            self.program.record(self.accepted)
        self.started = True
        self.short = abs(intermediate_result.x - self.accepted).max() < self.tolerance
        if self.short:
            raise StopIteration


def solve_slsqp(program: Program, options: Mapping[str, Any]) -> SolverResult:
    """SLSQP wants −g ≥ 0, and its multipliers are those of f − λᵀh − μᵀ(−g)."""
    check_numbers("slsqp", options, SLSQP)
    if len(program.start) > SLSQP_MAX_VARIABLES:
        raise SolverError(
            f"slsqp holds dense matrices, so it takes at most {SLSQP_MAX_VARIABLES:,} variables,"
            f' and this model has {len(program.start):,}. Use fewer points, or solver="ipopt".'
        )
    h, g = sides(program)
    rows = [{"type": "eq", "fun": h.values, "jac": h.jacobian}]
    if len(g.rows):
        rows += [{"type": "ineq", "fun": lambda x: -g.values(x), "jac": lambda x: -g.jacobian(x)}]
    settings = SLSQP | dict(options)
    steps = _Steps(program, settings.pop("xtol"))
    watched = replace(program, gradient=steps.gradient)
    found = _minimize(watched, "SLSQP", constraints=rows, options=settings, callback=steps.check)
    if program.record is not None:
        program.record(found.x)
    of_h, of_g = np.split(found.multipliers, [len(h.rows)])
    y = g.row_multipliers(of_g) - h.row_multipliers(of_h)
    if steps.short:
        return SolverResult(found.x, Status.OPTIMAL, y, found.nit, "The step is below xtol.")
    status = SLSQP_STATUSES.get(found.status, Status.FAILED)
    return SolverResult(found.x, status, y, found.nit, found.message)


def solve_trust_constr(program: Program, options: Mapping[str, Any]) -> SolverResult:
    """Its multipliers are those of f + yᵀc, and it counts the start as an iteration."""
    from scipy.optimize import NonlinearConstraint
    from scipy.sparse import csr_array

    check_numbers("trust-constr", options, TRUST, ["factorization_method"])
    size, count = len(program.start), len(program.row_lower)
    rows, columns = program.hessian_structure
    mirrored = rows != columns
    cells = np.append(rows, columns[mirrored]), np.append(columns, rows[mirrored])

    def matrix(values: Floats, cells: tuple[Indices, Indices], height: int) -> Any:
        if size > TRUST_MAX_DENSE:
            return csr_array((values, cells), (height, size))
        dense = np.zeros((height, size))
        dense[cells] = values
        return dense

    def hessian(x: Floats, y: Floats, factor: float) -> Any:
        lower = program.hessian(x, y, factor)
        return matrix(np.append(lower, lower[mirrored]), cells, size)

    def record(intermediate_result: Any) -> None:
        if program.record is not None and intermediate_result.nit > 1:
            program.record(intermediate_result.x)

    constraint = NonlinearConstraint(
        program.constraints,
        program.row_lower,
        program.row_upper,
        lambda x: matrix(program.jacobian(x), program.jacobian_structure, count),
        lambda x, y: hessian(x, y, 0.0),
    )
    barrier = _has_inequalities(program)
    found = _minimize(
        program,
        "trust-constr",
        # Kept inside its bounds, it stalls where the start violates an inequality.
        keep_feasible=not barrier,
        hess=lambda x: hessian(x, np.zeros(count), 1.0),
        constraints=constraint,
        options=TRUST | (TRUST_BARRIER if barrier else {}) | dict(options),
        callback=record,
    )
    status = TRUST_STATUSES.get(found.status, Status.FAILED)
    return SolverResult(found.x, status, found.v[0], found.nit - 1, found.message)


def _has_inequalities(program: Program) -> bool:
    bounded = np.isfinite(program.upper) | (np.isfinite(program.lower) & (program.lower != 0))
    return bool(bounded.any() or (program.row_lower != program.row_upper).any())


def _minimize(program: Program, method: str, keep_feasible: bool = True, **arguments: Any) -> Any:
    from scipy.optimize import Bounds, minimize

    bounds = Bounds(program.lower, program.upper, keep_feasible)
    start = np.clip(program.start, program.lower, program.upper)
    # These methods call routines that start threads even for tiny matrices, and then wait on them.
    one_thread = one_blas_thread(rows=10**6, columns=len(start))
    with _LOCK, one_thread, warnings.catch_warnings():
        # SciPy warns of singular matrices and clipped steps on its way. The certificate judges.
        warnings.filterwarnings("ignore", module=r"scipy\.|pyome\.solvers\.scipy_methods")
        return minimize(
            program.objective, start, (), method, program.gradient, bounds=bounds, **arguments
        )
