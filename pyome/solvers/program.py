"""What passes between the bridge and a solver adapter."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from pyome._arrays import Floats, Indices


class Status(StrEnum):
    """A solver's own account of how it stopped. The certificate has the last word."""

    OPTIMAL = "optimal"
    ACCEPTABLE = "acceptable"
    INFEASIBLE = "infeasible"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    FAILED = "failed"


@dataclass(frozen=True)
class Program:
    """minimize f(x)  subject to  row_lower ≤ c(x) ≤ row_upper,  lower ≤ x ≤ upper.

    The Lagrangean is σ·f(x) + yᵀc(x). Absent bounds are ±inf, and an equality has equal bounds.
    `jacobian(x)` and `hessian(x, y, σ)` give the values at the (rows, columns) of their
    structure, in which no position repeats. The Hessian's structure is its lower triangle.
    Outside the likelihood's domain, `objective` and `constraints` give nan or inf.
    Variables and rows are scaled to order one, so absolute tolerances are meaningful.
    With `assist=False` they are in the model's own units.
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
    #: True where `start` is near the solution, so a barrier method should not move away from it.
    warm: bool = False
    #: If set, an adapter calls it with the point that each iteration reaches.
    record: Callable[[Floats], None] | None = None
    #: True where the rows hold complementarity conditions, so that their gradients are dependent.
    degenerate: bool = False


@dataclass(frozen=True)
class SolverResult:
    """Where a solver stopped. `multipliers` is y in ∇f + Jᵀy = 0, or None if it gives none."""

    x: Floats
    status: Status
    multipliers: Floats | None = None
    iterations: int | None = None
    message: str = ""


Adapter = Callable[[Program, Mapping[str, Any]], SolverResult]
