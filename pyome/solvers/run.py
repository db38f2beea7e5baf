"""One call of a named solver on a ConcreteModel."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from pyome._arrays import Floats
from pyome.errors import ArgumentError, PyomeError, SolverError
from pyome.solvers.adapters.external import solve_external
from pyome.solvers.bridge import Bridge, TimeLimitReached
from pyome.solvers.callbacks import Guard
from pyome.solvers.finite import UndefinedDerivative, describe_undefined, with_finite_derivatives
from pyome.solvers.optimality import Residuals, recover_multipliers, residuals
from pyome.solvers.program import Program, SolverResult, Status
from pyome.solvers.registry import PYOMO, get_adapter, require
from pyome.solvers.scaling import Scaling

TOO_SLOW = "The time limit passed."
LOG_OPTIONS = ("print", "disp", "verbose", "logger", "tee")


@dataclass(frozen=True)
class SolverReport:
    """What the solver did. `recovered` marks multipliers that pyome found from the KKT system."""

    name: str
    status: Status
    message: str
    iterations: int | None
    #: At how many points the model was evaluated. None if another process did so, and kept quiet.
    evaluations: int | None
    seconds: float
    recovered: bool
    #: Whether the solver was given the pilot's scale and binding constraints.
    assist: bool = True


@dataclass
class Journal:
    """Collects every solver call of a fit: there are several if the active set is corrected."""

    #: Whether to fill `path`.
    recording: bool = False
    reports: list[SolverReport] = field(default_factory=list)
    #: The residuals at the start and after each iteration, with least-squares multipliers.
    path: list[Residuals] = field(default_factory=list)
    #: Called with True as each solver call begins, and with False as it ends.
    timing: Callable[[bool], None] = lambda running: None


@dataclass(frozen=True)
class SolverChoice:
    name: str = "ipopt"
    options: Mapping[str, Any] = field(default_factory=dict)
    time_limit: float | None = None
    journal: Journal | None = None
    assist: bool = True

    def __post_init__(self) -> None:
        options, limit = self.options, self.time_limit
        if not isinstance(options, Mapping) or not all(isinstance(key, str) for key in options):
            raise ArgumentError(f"options must be a dict of values by name, not {options!r}.")
        if limit is not None and not (isinstance(limit, Real) and 0 < limit < np.inf):
            raise ArgumentError(f"The time limit must be a positive number, not {limit!r}.")
        if not isinstance(self.assist, bool | np.bool_):
            raise ArgumentError(f"assist must be True or False, not {self.assist!r}.")
        require(self.name)

    @property
    def form(self) -> str:
        """The form of the model that this solver is given unless the user chooses."""
        return "algebraic" if self.name.startswith(PYOMO) else "kernel"

    @property
    def may_print(self) -> bool:
        """Whether the options ask the solver for a log of its own."""
        return any(word in name.lower() for name in self.options for word in LOG_OPTIONS)

    def check_form(self, form: str) -> None:
        if form == "kernel" and self.form != form:
            raise SolverError(
                f"{self.name} needs plain expressions, and this model holds its score as a kernel."
                ' Compile it with form="algebraic". An adjusted score, such as Firth\'s, has no'
                ' such form, and needs a solver that runs in process, such as "ipopt".'
            )


@dataclass(frozen=True, eq=False)
class Solution:
    report: SolverReport
    #: θ in working coordinates.
    point: Floats
    #: By the `id` of each constraint, d objective / d bound.
    sensitivities: dict[int, float]
    residuals: Residuals


def run_solver(
    model: Any, scaling: Scaling, choice: SolverChoice, judged_in: Scaling | None = None
) -> Solution:
    """Solve, and load the values into the model whether or not the solver converged.

    The residuals are measured in the solver's own scale, unless there is one `judged_in`.
    """
    bridge, journal = Bridge(model, scaling), choice.journal
    choice.check_form("kernel" if bridge.reading.kernel else "algebraic")
    iterates: list[Floats] = []
    recording = journal is not None and journal.recording
    program = bridge.program((lambda x: iterates.append(np.array(x))) if recording else None)
    if scaling.degenerate:
        program = replace(program, degenerate=True)
    result, report = _timed(model, bridge, program, choice)
    x = result.x
    with np.errstate(all="ignore"):
        if journal is not None:
            journal.reports.append(report)
            for point in [program.start, *iterates] if iterates else ():
                y = recover_multipliers(program, point, bridge.entropic)
                journal.path.append(residuals(program, point, y, bridge.entropic))
        if result.multipliers is None:
            y = recover_multipliers(program, x, bridge.entropic)
        else:
            y = result.multipliers
        measured = residuals(program, x, y, bridge.entropic)
        plain = bridge.rows.model_multipliers(np.append(y, 0.0))
        duals = bridge.reading.sense * -plain[:-1]
        for variable, value in zip(
            bridge.variables, bridge.units.model_values(x).tolist(), strict=True
        ):
            variable.set_value(value, skip_validation=True)
        point = bridge.units.working_point(x)
        if judged_in is not None:
            judge = Bridge(model, judged_in)
            x, y = judge.units.scaled(point), judge.rows.scaled_multipliers(plain)[:-1]
            measured = residuals(judge.program(), x, y, judge.entropic)
    sensitivities = dict(zip(map(id, bridge.reading.constraints), duals.tolist(), strict=True))
    return Solution(report, point, sensitivities, measured)


def _timed(
    model: Any, bridge: Bridge, program: Program, choice: SolverChoice
) -> tuple[SolverResult, SolverReport]:
    name, limit, guard = choice.name, choice.time_limit, Guard()
    external, evaluations = name.startswith(PYOMO), None
    timing = (choice.journal or Journal()).timing
    timing(True)
    began = time.perf_counter()
    bridge.deadline = began + (limit or np.inf)
    try:
        if external:
            own_name = name.removeprefix(PYOMO)
            result, evaluations = solve_external(own_name, model, bridge, choice.options, limit)
        else:
            result = _call_adapter(with_finite_derivatives(program), choice, guard)
    except TimeLimitReached:
        reached = program.start if guard.point is None else guard.point
        result = SolverResult(reached, Status.TIME_LIMIT, message=TOO_SLOW)
    except UndefinedDerivative:
        bridge.deadline, reached = np.inf, program.start if guard.point is None else guard.point
        cause = describe_undefined(bridge, program, reached)
        result = SolverResult(reached, Status.FAILED, message=cause)
    seconds, bridge.deadline = time.perf_counter() - began, np.inf
    timing(False)
    status, message = result.status, result.message
    if limit is not None and seconds > limit:
        status, message = Status.TIME_LIMIT, TOO_SLOW
    evaluations = evaluations if external else bridge.evaluations
    recovered = result.multipliers is None
    return result, SolverReport(
        name,
        status,
        message,
        result.iterations,
        evaluations,
        seconds,
        recovered,
        bool(choice.assist),
    )


def _call_adapter(program: Program, choice: SolverChoice, guard: Guard) -> SolverResult:
    """A callback's exception passes unchanged. The library's own becomes a SolverError."""
    try:
        result = get_adapter(choice.name)(guard.around(program), choice.options)
    except Exception as error:
        if guard.error is None:
            if isinstance(error, PyomeError):
                raise
            raise SolverError(f"{choice.name} raised {type(error).__name__}: {error}") from error
    guard.check()
    return _checked(result, program, choice.name)


def _checked(result: SolverResult, program: Program, name: str) -> SolverResult:
    if not isinstance(result, SolverResult):
        raise SolverError(f"{name} returned {result!r:.60}, which is not a SolverResult.")
    try:
        x = _vector(result.x, "x", len(program.start))
        y, iterations = result.multipliers, result.iterations
        return SolverResult(
            x,
            Status(result.status),
            None if y is None else _vector(y, "multipliers", len(program.row_lower)),
            None if iterations is None else int(iterations),
            str(result.message),
        )
    except (TypeError, ValueError, OverflowError) as error:
        raise SolverError(f"{name} returned a result that cannot be used: {error}.") from error


def _vector(values: Any, what: str, size: int) -> Floats:
    vector = np.asarray(values, float)
    if vector.shape != (size,):
        raise ValueError(f"{what} has the shape {vector.shape}, not ({size},)")
    return vector
