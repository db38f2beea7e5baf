"""One call of a named solver on a ConcreteModel."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyome._arrays import Floats
from pyome.errors import ArgumentError
from pyome.solvers.bridge import Bridge, TimeLimitReached
from pyome.solvers.optimality import Residuals, recover_multipliers, residuals
from pyome.solvers.program import SolverResult, Status
from pyome.solvers.registry import get_adapter
from pyome.solvers.scaling import Scaling


@dataclass(frozen=True)
class SolverChoice:
    name: str = "ipopt"
    options: Mapping[str, Any] = field(default_factory=dict)
    time_limit: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.options, Mapping):
            raise ArgumentError(f"options must be a dict, not {self.options!r}.")
        get_adapter(self.name)

    @property
    def form(self) -> str:
        """The form of the model that this solver is given unless the user chooses."""
        return "kernel"


@dataclass(frozen=True)
class SolverReport:
    """What the solver did. `recovered` marks multipliers that pyome found from the KKT system."""

    name: str
    status: Status
    message: str
    iterations: int | None
    evaluations: int
    seconds: float
    recovered: bool


@dataclass(frozen=True, eq=False)
class Solution:
    report: SolverReport
    #: θ in working coordinates.
    point: Floats
    #: By the `id` of each constraint, d objective / d bound.
    sensitivities: dict[int, float]
    residuals: Residuals


def run_solver(model: Any, scaling: Scaling, choice: SolverChoice) -> Solution:
    """Solve, and load the values into the model whether or not the solver converged."""
    bridge = Bridge(model, scaling)
    program = bridge.program()
    began = time.perf_counter()
    if choice.time_limit is not None:
        bridge.deadline = began + choice.time_limit
    try:
        result = get_adapter(choice.name)(program, choice.options)
    except TimeLimitReached:
        result = SolverResult(program.start, Status.TIME_LIMIT, message="The time limit passed.")
    seconds, evaluations = time.perf_counter() - began, bridge.evaluations
    bridge.deadline = np.inf

    x, y = result.x, result.multipliers
    with np.errstate(all="ignore"):
        if y is None:
            y = recover_multipliers(program, x, bridge.entropic)
        measured = residuals(program, x, y, bridge.entropic)
        duals = bridge.reading.sense * -bridge.row_multipliers(np.append(y, 0.0))[:-1]
        for variable, value in zip(bridge.variables, bridge.model_values(x).tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
    recovered = result.multipliers is None
    return Solution(
        SolverReport(
            choice.name,
            result.status,
            result.message,
            result.iterations,
            evaluations,
            seconds,
            recovered,
        ),
        bridge.working_point(x),
        dict(zip(map(id, bridge.reading.constraints), duals.tolist(), strict=True)),
        measured,
    )
