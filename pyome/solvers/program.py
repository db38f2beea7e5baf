"""The nonlinear program that a solver's adapter receives, and the result that it returns.

An adapter is a function `adapter(program, options)`. It sees only arrays and callbacks, and needs
to know nothing of Pyomo or of likelihoods. `standard_form` rewrites the constraints for the
libraries that want them as h(x) = 0 and g(x) ≤ 0.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from pyome._numerics import Floats, Indices
from pyome._pickling import Picklable

#: The accuracy that `fit` demands of a solver. It is the certificate's limit for the score, in
#: standard errors. The other limits, and the solvers' default tolerances, are multiples of it.
THRESHOLD = 1e-7


class Status(StrEnum):
    """How a solver says that it stopped. pyome checks the result whatever the status is.

    Attributes
    ----------
    OPTIMAL
        The solver met its own tolerances.
    ACCEPTABLE
        It stopped near a solution, or could get no nearer.
    INFEASIBLE
        It concluded that the constraints cannot hold.
    ITERATION_LIMIT, TIME_LIMIT
        It reached that limit.
    FAILED
        It stopped for any other reason.
    """

    OPTIMAL = "optimal"
    ACCEPTABLE = "acceptable"
    INFEASIBLE = "infeasible"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    FAILED = "failed"


@dataclass(frozen=True)
class Program:
    """Minimize f(x) subject to row_lower ≤ c(x) ≤ row_upper and lower ≤ x ≤ upper.

    The Lagrangian is σ·f(x) + yᵀc(x). Variables and constraints are scaled to order one, so that
    absolute tolerances are meaningful. With `assist=False` they are in the model's own units.

    Attributes
    ----------
    start : ndarray
        The x at which to start.
    lower, upper : ndarray
        The bounds on x. An absent bound is infinite.
    row_lower, row_upper : ndarray
        The bounds on c(x). An equality has equal bounds.
    objective, constraints : callable
        f(x) and c(x). Outside the likelihood's domain they give nan or inf.
    gradient : callable
        ∇f(x).
    jacobian : callable
        `jacobian(x)` gives the derivatives of c at the positions in `jacobian_structure`.
    hessian : callable
        `hessian(x, y, σ)` gives the second derivatives of the Lagrangian at the positions in
        `hessian_structure`, which lie in the lower triangle.
    jacobian_structure, hessian_structure : tuple of two ndarray
        The row and column indices of the entries that can be nonzero. No position repeats.
    warm : bool
        True if `start` is near the solution, so that a barrier method should stay close to it.
    record : callable or None
        If it is set, call it with the x that each iteration reaches.
    degenerate : bool
        True if the constraints include complementarity conditions, whose gradients are linearly
        dependent at the solution.
    threshold : float
        The accuracy by which the result will be judged. Set the solver's own tolerances to about
        a hundredth of it.
    tee : bool
        True if the user has asked to see the solver's log.
    """

    start: Floats
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats
    objective: Callable[[Floats], float]
    gradient: Callable[[Floats], Floats]
    constraints: Callable[[Floats], Floats]
    jacobian: Callable[[Floats], Floats]
    jacobian_structure: tuple[Indices, Indices]
    hessian: Callable[[Floats, Floats, float], Floats]
    hessian_structure: tuple[Indices, Indices]
    warm: bool = False
    record: Callable[[Floats], None] | None = None
    degenerate: bool = False
    threshold: float = THRESHOLD
    tee: bool = False


@dataclass(frozen=True)
class SolverResult(Picklable):
    """What an adapter returns.

    Parameters
    ----------
    x : array_like
        The point at which the solver stopped.
    status : Status
        Why it stopped.
    multipliers : array_like, optional
        The y in ∇f + Jᵀy = 0, one for each constraint. If the solver has none, pyome estimates
        them by least squares.
    iterations : int, optional
        The solver's own count of its iterations.
    message : str, optional
        The solver's own words, which are shown if the solve fails.
    """

    x: Floats
    status: Status
    multipliers: Floats | None = None
    iterations: int | None = None
    message: str = ""


Adapter = Callable[[Program, Mapping[str, Any]], SolverResult]


def dense_jacobian(program: Program, x: Floats) -> Floats:
    """The Jacobian of c at x, with a row for each constraint."""
    jacobian = np.zeros((len(program.row_lower), len(x)))
    jacobian[program.jacobian_structure] = program.jacobian(x)
    return jacobian


class OneSided(NamedTuple):
    """The functions sign·(c_i(x) − bound), for the constraints i in `indices`."""

    program: Program
    indices: Indices
    sign: Floats
    bound: Floats

    def values(self, x: Floats) -> Floats:
        return self.sign * (self.program.constraints(x)[self.indices] - self.bound)

    def jacobian(self, x: Floats) -> Floats:
        return self.sign[:, None] * dense_jacobian(self.program, x)[self.indices]

    def program_multipliers(self, multipliers: Floats) -> Floats:
        """The program's y that corresponds to the Lagrangian f + multipliersᵀ·values."""
        return np.bincount(self.indices, self.sign * multipliers, len(self.program.row_lower))


def standard_form(program: Program) -> tuple[OneSided, OneSided]:
    """The h and g of h(x) = 0 and g(x) ≤ 0. A constraint with two finite bounds is in g twice."""
    low, high = program.row_lower, program.row_upper
    equal = np.flatnonzero(low == high)
    above, below = (np.flatnonzero(np.isfinite(end) & (low != high)) for end in (low, high))
    signs = np.repeat([-1.0, 1.0], [len(above), len(below)])
    return (
        OneSided(program, equal, np.ones(len(equal)), low[equal]),
        OneSided(program, np.append(above, below), signs, np.append(low[above], high[below])),
    )
