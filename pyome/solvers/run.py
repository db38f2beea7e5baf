"""One call of a named solver on a ConcreteModel.

`run_solver` turns the model into a `Program`, calls the solver's adapter under the time limit,
loads the point that it returns into the model, and measures the optimality conditions there.
Whether those residuals are small enough is for the certificate to decide.
"""

import sys
import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from pyome._numerics import Floats
from pyome._pickling import Picklable
from pyome.errors import ArgumentError, PyomeError, SolverError
from pyome.solvers.adapters.external import solve_external
from pyome.solvers.bridge import Bridge
from pyome.solvers.guards import (
    Guard,
    TimeLimitReached,
    UndefinedDerivative,
    with_finite_derivatives,
)
from pyome.solvers.optimality import STATIONARITY_FACTOR, Residuals, estimate_multipliers, residuals
from pyome.solvers.program import THRESHOLD, Adapter, Program, SolverResult, Status
from pyome.solvers.registry import PYOMO, get_adapter, require
from pyome.solvers.scaling import Scaling

OUT_OF_TIME = "The time limit passed."
#: An option whose name contains one of these words is taken to turn on the solver's log.
LOG_OPTIONS = ("print", "disp", "verbose", "logger", "tee")


@dataclass(frozen=True)
class SolverReport(Picklable):
    """What the solver did in its last call. This is `fit.solver`.

    Attributes
    ----------
    name : str
        The solver's name.
    status : Status
        How the solver says that it stopped.
    message : str
        The solver's own words.
    iterations : int or None
        The solver's own count, if it gives one.
    evaluations : int or None
        At how many points the model was evaluated. None if an executable did not report it.
    seconds : float
        The elapsed time in the solver and its callbacks.
    recovered : bool
        True if the multipliers are not the solver's, but were estimated by least squares.
    assist : bool
        Whether the solver was given a scaled problem and told which constraints bind.
    """

    name: str
    status: Status
    message: str
    iterations: int | None
    evaluations: int | None
    seconds: float
    recovered: bool
    assist: bool = True


@dataclass
class Journal:
    """How one solve is to be observed, and what was observed. It is never saved with a fit.

    A solve can call the solver several times, as it does when it corrects the active set.
    """

    #: Whether the solver prints its log.
    tee: bool = False
    #: The accuracy that the solver is asked for, and judged by.
    threshold: float = THRESHOLD
    #: Whether multipliers that fail are replaced by estimates, so that the point is judged alone.
    replace_multipliers: bool = False
    #: If set, it is called in place of the named solver's adapter.
    adapter: Adapter | None = None
    #: Called with True as each call of the solver begins, and with False as it ends.
    timing: Callable[[bool], None] = lambda running: None
    #: If this is a list, it gets the residuals at the start and after each iteration.
    history: list[Residuals] | None = None
    reports: list[SolverReport] = field(default_factory=list)
    #: Whether any call returned a point other than its start.
    moved: bool = False
    #: The accuracy of the solver's own multipliers in the last call, or None if it gave none.
    multiplier_accuracy: float | None = None


@dataclass(frozen=True)
class SolverChoice:
    """A solver and its settings, which are checked as the choice is made."""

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
        """Whether the solver has been asked for its log."""
        by_option = any(word in name.lower() for name in self.options for word in LOG_OPTIONS)
        return by_option or (self.journal is not None and self.journal.tee)

    @property
    def threshold(self) -> float:
        """The accuracy that a solution must reach."""
        return THRESHOLD if self.journal is None else self.journal.threshold

    def check_form(self, form: str) -> None:
        """Raise a SolverError if this solver cannot take a model in this form."""
        if form == "kernel" and self.form != form:
            raise SolverError(
                f"{self.name} needs plain expressions, and this model holds its score as a kernel."
                ' Compile it with form="algebraic". An adjusted score, such as Firth\'s, has no'
                ' such form, and needs a solver that runs in process, such as "ipopt".'
            )


@dataclass(frozen=True, eq=False)
class Solution:
    """Where a call of the solver ended, whether or not it converged."""

    report: SolverReport
    #: θ in working coordinates.
    point: Floats
    #: The derivative of the objective in each constraint's bound, keyed by the constraint's `id`.
    sensitivities: dict[int, float]
    residuals: Residuals


def run_solver(
    model: Any, scaling: Scaling, choice: SolverChoice, judged_in: Scaling | None = None
) -> Solution:
    """Solve, and load the values into the model whether or not the solver converged.

    The solver sees the model under `scaling`. The residuals are measured, and missing multipliers
    are estimated, under `judged_in` if that is given.
    """
    bridge, journal = Bridge(model, scaling), choice.journal or Journal()
    choice.check_form("kernel" if bridge.terms.kernel else "algebraic")
    program = replace(bridge.program(), threshold=journal.threshold, tee=journal.tee)
    iterates: list[Floats] = []
    if journal.history is not None:
        program = replace(program, record=lambda x: iterates.append(np.array(x)))
    result, report = _timed_call(model, bridge, program, choice, journal)
    with np.errstate(all="ignore"):
        judge = _Judge(bridge, program, None if judged_in is None else Bridge(model, judged_in))
        if journal.history is not None and iterates:
            journal.history += [judge.measure(x)[1] for x in (program.start, *iterates)]
        y, measured = judge.measure(result.x, result.multipliers)
        if scaling.warm and not bridge.has_full_jacobian(result.x):
            # The multipliers then belong to another Jacobian. The next attempt keeps every entry.
            measured = measured._replace(stationarity=np.inf)
        own = None if report.recovered else measured.stationarity / STATIONARITY_FACTOR
        if journal.replace_multipliers and own is not None and not own <= journal.threshold:
            estimated, remeasured = judge.measure(result.x)
            if remeasured.stationarity <= STATIONARITY_FACTOR * journal.threshold:
                y, report = estimated, replace(report, recovered=True)
            measured = min(remeasured, measured)
        point = bridge.x_scale.working_point(result.x)
    journal.reports.append(report)
    journal.moved |= not np.array_equal(result.x, program.start)
    journal.multiplier_accuracy = own
    duals = (-bridge.terms.sense * y).tolist()
    sensitivities = dict(zip(map(id, bridge.terms.constraints), duals, strict=True))
    return Solution(report, point, sensitivities, measured)


class _Judge:
    """Measures a solver's points, in its own scale or in that of an `other` bridge."""

    def __init__(self, bridge: Bridge, program: Program, other: Bridge | None) -> None:
        self.solved, self.judged, self.program = bridge, other or bridge, program
        if other is not None:
            self.program = replace(other.program(), threshold=program.threshold)

    def measure(self, x: Floats, y: Floats | None = None) -> tuple[Floats, Residuals]:
        """Load x into the model, and give the multipliers in the model's units and the residuals.

        Without the solver's multipliers y, they are estimated.
        """
        solved, judged = self.solved, self.judged
        solved.load(x)
        if judged is not solved:
            x = judged.x_scale.scaled(solved.x_scale.working_point(x))
        source = judged if y is None else solved
        if y is None:
            y = estimate_multipliers(self.program, x, judged.entropic)
        unscaled = source.f_scale.model_multipliers(np.append(y, 0.0))
        if source is not judged:
            y = judged.f_scale.scaled_multipliers(unscaled)[:-1]
        return unscaled[:-1], residuals(self.program, x, y, judged.entropic)


def _timed_call(
    model: Any, bridge: Bridge, program: Program, choice: SolverChoice, journal: Journal
) -> tuple[SolverResult, SolverReport]:
    name, limit, guard = choice.name, choice.time_limit, Guard()
    external, evaluations = name.startswith(PYOMO), None
    journal.timing(True)
    began = time.perf_counter()
    bridge.deadline = began + (limit or np.inf)
    try:
        if external:
            result, evaluations = solve_external(
                name.removeprefix(PYOMO), model, bridge, program, choice.options, limit
            )
        else:
            adapter = journal.adapter or get_adapter(name)
            with _showing_log() if journal.tee else nullcontext():
                result = _call_adapter(adapter, with_finite_derivatives(program), choice, guard)
    except (TimeLimitReached, UndefinedDerivative) as stop:
        bridge.deadline, reached = np.inf, program.start if guard.point is None else guard.point
        result = SolverResult(reached, Status.TIME_LIMIT, message=OUT_OF_TIME)
        if isinstance(stop, UndefinedDerivative):
            cause = _undefined_derivative_message(bridge, program, reached)
            result = SolverResult(reached, Status.FAILED, message=cause)
    seconds, bridge.deadline = time.perf_counter() - began, np.inf
    journal.timing(False)
    if limit is not None and seconds > limit:
        result = replace(result, status=Status.TIME_LIMIT, message=OUT_OF_TIME)
    return result, SolverReport(
        name,
        result.status,
        result.message,
        result.iterations,
        evaluations if external else bridge.evaluations,
        seconds,
        recovered=result.multipliers is None,
        assist=bool(choice.assist),
    )


def _showing_log() -> AbstractContextManager[Any]:
    """Send what compiled code prints to `sys.stdout`, which a notebook or a user may replace."""
    from pyomo.common.tee import capture_output

    # Compiled code bypasses Python's buffer, so earlier output would otherwise follow its log.
    sys.stdout.flush()
    replaced = sys.stdout is not sys.__stdout__
    return capture_output(sys.stdout, capture_fd=True) if replaced else nullcontext()


def _undefined_derivative_message(bridge: Bridge, program: Program, x: Floats) -> str:
    undefined = program.jacobian_structure[0][~np.isfinite(program.jacobian(x))]
    if len(undefined):
        name = _label(bridge.terms.constraints[undefined[0]])
        what = f"The constraint {name} has no finite derivative"
    elif not np.isfinite(program.gradient(x)).all():
        what = "The objective has no finite derivative"
    else:
        what = "A constraint or the objective has no finite second derivative"
    return (
        f"{what} at the point reached, so pyome stopped the solver. If it holds a root or a power,"
        " start its variables elsewhere with set_value, or write it without the root."
    )


def _label(constraint: Any) -> str:
    """The user's name for a constraint, also for its copy in the block of the active set."""
    labels = getattr(constraint.parent_block(), "_pyome_labels", None)
    if labels is None or constraint.parent_component().local_name != "row":
        return constraint.name
    return labels[constraint.index()]


def _call_adapter(
    adapter: Adapter, program: Program, choice: SolverChoice, guard: Guard
) -> SolverResult:
    """An exception from a callback passes unchanged. One from the library becomes a SolverError."""
    try:
        result = adapter(guard.around(program), choice.options)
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
