"""SciPy's SLSQP and trust-constr."""

import threading
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyome._numerics import Floats, Indices
from pyome._threads import one_blas_thread
from pyome.errors import SolverError
from pyome.solvers.adapters.options import check_numbers, tolerances
from pyome.solvers.program import Program, SolverResult, Status, standard_form

# A solve changes the warning filters, which all threads share.
_LOCK = threading.RLock()

#: SLSQP's memory grows with the square of the variables, and the time of a step with the cube.
SLSQP_MAX_VARIABLES = 3000
#: pyome adds the option `xtol`: a full step this short ends the solve. SciPy's `ftol` cannot do
#: that, because near the solution the change in the objective is rounding error.
SLSQP_TOLERANCES = {"xtol": 1e-8}
SLSQP: dict[str, Any] = {"ftol": 1e-15, "maxiter": 1000, "disp": False, "iprint": 1}
SLSQP_STATUSES = {0: Status.OPTIMAL, 9: Status.ITERATION_LIMIT}

TRUST_TOLERANCES = {"gtol": 1e-9, "xtol": 1e-13, "barrier_tol": 1e-12}
TRUST: dict[str, Any] = {
    "maxiter": 1000,
    "initial_tr_radius": 10.0,
    "initial_constr_penalty": 1.0,
    # SciPy can stop on gtol while the barrier is still large, so the barrier starts too small to
    # move p. The entropy already keeps p away from 0.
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
}
TRUST_BARRIER_TOLERANCES = {"gtol": 1e-12}
#: Up to this many variables, dense matrices are the faster.
TRUST_MAX_DENSE = 100
TRUST_STATUSES = {0: Status.ITERATION_LIMIT, 1: Status.OPTIMAL, 2: Status.ACCEPTABLE}


class _Steps:
    """Follows SLSQP's steps, to record them and to stop at a short one.

    SLSQP asks for the gradient at each point that it accepts, and calls back with its next trial.
    """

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
    """The adapter of SLSQP, which wants −g ≥ 0 and whose Lagrangian is f − λᵀh − μᵀ(−g)."""
    check_numbers("slsqp", options, SLSQP | SLSQP_TOLERANCES)
    if len(program.start) > SLSQP_MAX_VARIABLES:
        raise SolverError(
            f"slsqp holds dense matrices, so it takes at most {SLSQP_MAX_VARIABLES:,} variables,"
            f' and this model has {len(program.start):,}. Use fewer points, or solver="ipopt".'
        )
    h, g = standard_form(program)
    constraints = [{"type": "eq", "fun": h.values, "jac": h.jacobian}]
    if len(g.indices):
        constraints += [
            {"type": "ineq", "fun": lambda x: -g.values(x), "jac": lambda x: -g.jacobian(x)}
        ]
    settings = SLSQP | tolerances(program, SLSQP_TOLERANCES)
    settings |= ({"disp": True, "iprint": 2} if program.tee else {}) | dict(options)
    steps = _Steps(program, settings.pop("xtol"))
    watched = replace(program, gradient=steps.gradient)
    found = _minimize(
        watched, "SLSQP", constraints=constraints, options=settings, callback=steps.check
    )
    if program.record is not None:
        program.record(found.x)
    of_h, of_g = np.split(found.multipliers, [len(h.indices)])
    y = g.program_multipliers(of_g) - h.program_multipliers(of_h)
    if steps.short:
        return SolverResult(found.x, Status.OPTIMAL, y, found.nit, "The step is below xtol.")
    status = SLSQP_STATUSES.get(found.status, Status.FAILED)
    return SolverResult(found.x, status, y, found.nit, found.message)


def solve_trust_constr(program: Program, options: Mapping[str, Any]) -> SolverResult:
    """The adapter of trust-constr, whose Lagrangian is f + yᵀc. It counts the start as an
    iteration.
    """
    from scipy.optimize import NonlinearConstraint
    from scipy.sparse import csr_array

    check_numbers("trust-constr", options, TRUST | TRUST_TOLERANCES, ["factorization_method"])
    size, count = len(program.start), len(program.row_lower)
    rows, columns = program.hessian_structure
    mirrored = rows != columns
    cells = np.append(rows, columns[mirrored]), np.append(columns, rows[mirrored])

    def matrix(values: Floats, cells: tuple[Indices, Indices], length: int) -> Any:
        if size > TRUST_MAX_DENSE:
            return csr_array((values, cells), (length, size))
        dense = np.zeros((length, size))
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
    settings = TRUST | tolerances(program, TRUST_TOLERANCES) | {"verbose": 2 * program.tee}
    if barrier := _has_inequalities(program):
        settings |= TRUST_BARRIER | tolerances(program, TRUST_BARRIER_TOLERANCES)
    found = _minimize(
        program,
        "trust-constr",
        # If it must keep within the bounds, it stalls at a start that violates an inequality.
        keep_feasible=not barrier,
        hess=lambda x: hessian(x, np.zeros(count), 1.0),
        constraints=constraint,
        options=settings | dict(options),
        callback=record,
    )
    status = TRUST_STATUSES.get(found.status, Status.FAILED)
    return SolverResult(found.x, status, found.v[0], found.nit - 1, found.message)


def _has_inequalities(program: Program) -> bool:
    """Whether there is any inequality other than the bounds p ≥ 0."""
    bounded = np.isfinite(program.upper) | (np.isfinite(program.lower) & (program.lower != 0))
    return bool(bounded.any() or (program.row_lower != program.row_upper).any())


def _minimize(program: Program, method: str, keep_feasible: bool = True, **arguments: Any) -> Any:
    from scipy.optimize import Bounds, minimize

    bounds = Bounds(program.lower, program.upper, keep_feasible)
    start = np.clip(program.start, program.lower, program.upper)
    # These methods call routines that start threads even for tiny matrices, and then wait on them.
    one_thread = one_blas_thread(rows=10**6, columns=len(start))
    with _LOCK, one_thread, warnings.catch_warnings():
        # SciPy warns of singular matrices and clipped steps at intermediate points. Only the final
        # point matters, and the certificate checks that.
        warnings.filterwarnings("ignore", module=r"scipy\.|pyome\.solvers\.adapters\.")
        return minimize(
            program.objective, start, (), method, program.gradient, bounds=bounds, **arguments
        )
