"""One model given to several solvers, with a row of measurements for each.

Every solver gets the same compiled model and the same start, and the certificate judges them all.
A solver's point and its multipliers are judged separately. If it returns no multipliers, or wrong
ones, its point is judged with the multipliers that fit that point best.
"""

import inspect
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from statistics import median
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyomo.core as pyo

from pyome._progress import counted, now_at, working
from pyome._writing import write_figure
from pyome.errors import ArgumentError, InfeasibleError, PyomeError, SolverError, check_choice, warn
from pyome.fitting.certificate import Attempt
from pyome.fitting.solve import STARTS, attempt
from pyome.formulation.model import Problem
from pyome.models.base import Model
from pyome.solvers import registry
from pyome.solvers.program import THRESHOLD, Program, SolverResult, Status
from pyome.solvers.run import Journal, SolverChoice
from pyome.studies import comparison_plots
from pyome.studies.isolation import CAN_ISOLATE, Hung, NotSent, Timing, in_a_worker
from pyome.studies.reference import Reference

T = TypeVar("T")
#: A row of the table of results, by column.
Run = dict[str, Any]

COLUMNS = {
    "status": "str",
    "certified": "bool",
    "iterations": "Int64",
    "evaluations": "Int64",
    "seconds": "float",
    "compile_seconds": "float",
    "score": "float",
    "entropy": "float",
    "estimate_error": "float",
    "multiplier_error": "float",
    "recovered": "boolean",
    "note": "str",
    "assist": "bool",
    "solved": "bool",
    "right_point": "bool",
    "right_multipliers": "boolean",
    "accuracy": "float",
    "multiplier_accuracy": "float",
    "start_passes": "bool",
}
#: The statuses of a solver that raised or returned nonsense, and of one that cannot take the model.
ERROR, UNSUPPORTED = "error", "unsupported"
KILLED = "The time limit passed. The solver did not stop, so its process was killed."
START_PASSES = "The start already passes, so this problem does not count as solved."


def compare_solvers(
    model: Any,
    solvers: str | Sequence[str] | None = None,
    *,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    repeats: int = 5,
    time_limit: float | None = 30.0,
    start: str = "uniform",
    record: bool = False,
    plot: str | os.PathLike[str] | None = None,
    assist: bool = True,
    isolate: bool | None = None,
    threshold: float = THRESHOLD,
    **fit_arguments: Any,
) -> pd.DataFrame:
    """Solve one model with each of several solvers, and measure how each did.

    A solver that fails gets a row too. docs/solver-reference.md describes every column.

    Parameters
    ----------
    model : Model or ConcreteModel
        A pyome model, or the Pyomo model that one compiled, which is left as it is.
    solvers : str or list of str, optional
        The solvers' names. By default, all that are installed.
    options : dict, optional
        Each solver's options, by the solver's name, as in ``{"ipopt": {"max_iter": 50}}``.
    repeats : int, default 5
        The number of solves over which the median time is taken. A failure is not repeated.
    time_limit : float or None, default 30
        The seconds allowed for one call of a solver. Repeats end once they have used as much.
    start : {"uniform", "auto"}, default "uniform"
        Equal probabilities, or the warm start that `fit` uses.
    record : bool, default False
        Put each iteration's residuals in ``attrs["history"]``. They come from one more solve.
    plot : path, optional
        A file in which to draw those residuals.
    assist : bool, default True
        False gives each solver all the inequalities, a uniform start and no scaling.
    isolate : bool, optional
        By default, built-in solvers run in a worker process, so that a hang or a crash becomes a
        row, and your own adapters run in this process. True also tries your adapters in the worker
        before they run here. False runs every solver here.
    threshold : float, default 1e-7
        The `accuracy` that counts as right. The default is what `fit` demands. The built-in
        solvers' tolerances are set in proportion to it.
    **fit_arguments
        `support`, `points`, `prior`, `constraints`, `method`, `penalty` and `form`, as in `fit`.

    Returns
    -------
    DataFrame
        A row for each solver. `solved` is true if it went from a start that does not pass to a
        right point, and `certified` if `fit` would accept its result.

    See Also
    --------
    benchmark_solvers : Give many problems to several solvers.

    Examples
    --------
    >>> import pyome
    >>> model = pyome.Poisson([2, 3, 5, 9])
    >>> table = pyome.compare_solvers(model, ["ipopt", "slsqp"], support=(1, 20), repeats=1)
    >>> table.solved.tolist()
    [True, True]
    """
    protocol = Protocol(assist, start, repeats, time_limit, threshold, isolate)
    choices = [protocol.choice(*solver) for solver in read_solvers(solvers, options).items()]
    if plot is not None:
        comparison_plots.check_destination(plot)
    comparison, runs = Comparison(model, fit_arguments, protocol), []
    for choice in counted("Comparing solvers", choices):
        runs.append(comparison.run(choice))
    names = pd.Index([choice.name for choice in choices], name="solver")
    table = pd.DataFrame(runs, names, list(COLUMNS)).astype(COLUMNS)
    if record or plot is not None:
        ran = [c for c in choices if table.status[c.name] not in (ERROR, UNSUPPORTED)]
        ran = [choice for choice in ran if KILLED not in table.note[choice.name]]
        table.attrs["history"] = [step for choice in ran for step in comparison.history(choice)]
    if plot is not None:
        write_figure(comparison_plots.convergence(table), plot)
    return table


def read_solvers(solvers: Any, options: Any) -> dict[str, Mapping[str, Any]]:
    """Each solver's options by its name, from the arguments of `compare_solvers`."""
    names = registry.installed() if solvers is None else solvers
    if isinstance(names, str):
        names = [names]
    if not isinstance(names, Sequence) or not names:
        raise ArgumentError(f"solvers must be a list of one or more names, not {solvers!r}.")
    options = {} if options is None else options
    if not isinstance(options, Mapping) or any(name not in names for name in options):
        raise ArgumentError(
            "Solvers differ in their options, so give them by solver, as in"
            f' {{"ipopt": {{"max_iter": 50}}}}, not as {options!r}. Compared are: {names}.'
        )
    for name in names:
        registry.require(name)
    return {name: options.get(name, {}) for name in names}


@dataclass(frozen=True)
class Protocol:
    """The settings that all solvers share. `compare_solvers` describes them."""

    assist: bool
    start: str
    repeats: int
    time_limit: float | None
    threshold: float
    isolate: bool | None

    def __post_init__(self) -> None:
        check_choice("start", self.start, STARTS)
        if self.start != "uniform" and not self.assist:
            raise ArgumentError(
                f"Without assistance the start is uniform, so it cannot be {self.start!r}."
            )
        if not isinstance(self.repeats, int | np.integer) or self.repeats < 1:
            raise ArgumentError(f"repeats must be a whole number from 1, not {self.repeats!r}.")
        if not (isinstance(self.threshold, Real) and 0 < self.threshold < 1):
            raise ArgumentError(f"threshold must be between 0 and 1, not {self.threshold!r}.")

    def choice(self, name: str, options: Mapping[str, Any]) -> SolverChoice:
        return SolverChoice(name, options, self.time_limit, assist=self.assist)

    def solve(
        self, problem: Problem, choice: SolverChoice, **observing: Any
    ) -> tuple[Attempt, Journal]:
        """One solve, which leaves the model's values as they were."""
        journal = Journal(threshold=float(self.threshold), replace_multipliers=True, **observing)
        with _values_restored(problem.model):
            try:
                return attempt(problem, replace(choice, journal=journal), self.start), journal
            except InfeasibleError as error:
                if journal.reports:
                    raise _FoundInfeasible(str(error)) from error
                raise


class _FoundInfeasible(SolverError):
    """One solver's verdict on nonlinear constraints. Another solver's may differ."""


class Comparison:
    """One problem, compiled once in each form that a solver needs, and the runs on it."""

    def __init__(self, model: Any, arguments: Mapping[str, Any], protocol: Protocol) -> None:
        self.model, self.arguments, self.protocol = model, dict(arguments), protocol
        self._compiled: dict[str, tuple[Problem, float]] = {}
        if isinstance(model, Model):
            for name in arguments:
                check_choice("argument", name, inspect.signature(model.compile).parameters)
            self.form = self.arguments.pop("form", None)
        elif not isinstance(getattr(model, "_pyome", None), Problem):
            raise ArgumentError(
                "A comparison takes a pyome model or the ConcreteModel that one compiled,"
                f" not this {type(model).__name__}."
            )
        elif arguments:
            raise ArgumentError(f"This model is compiled. Give {', '.join(arguments)} to compile.")
        else:
            problem = Problem.of(model.clone())
            self.form = problem.spec.form
            self._compiled[self.form] = problem, np.nan
        # Compiling now makes a fault in the arguments an error, and not a failure of each solver.
        self.problem = self._compile(self.form or "kernel")[0]

    def _compile(self, form: str) -> tuple[Problem, float]:
        if form not in self._compiled:
            began = time.perf_counter()
            compiled = self.model.compile(form, **self.arguments)
            self._compiled[form] = Problem.of(compiled), time.perf_counter() - began
        return self._compiled[form]

    @cached_property
    def start_passes(self) -> bool:
        """Whether a solver that does nothing would be right.

        This happens with start="auto" in a Gaussian model, where one Newton step is exact, and
        with a uniform start if the supports are centred on the estimate.
        """
        choice = self.protocol.choice("ipopt", {})
        with suppress(PyomeError):
            result, _ = self.protocol.solve(self.problem, choice, adapter=_stop_at_once)
            return result.accuracy <= self.protocol.threshold
        return False

    def run(self, choice: SolverChoice) -> Run:
        """This solver's row of the table."""
        run: Run = dict.fromkeys(("certified", "solved", "right_point"), False)
        run |= {"assist": bool(choice.assist), "start_passes": self.start_passes}
        try:
            problem, compile_seconds = self._compile(self.form or choice.form)
            choice.check_form(problem.spec.form)
        except (ArgumentError, SolverError) as error:
            return run | {"status": UNSUPPORTED, "note": str(error)}
        try:
            run |= self._placed(choice, partial(_measure, problem, choice, self.protocol))
        except Hung:
            run |= {"status": Status.TIME_LIMIT.value, "note": KILLED}
        except _FoundInfeasible as error:
            run |= {"status": Status.INFEASIBLE.value, "note": str(error)}
        except SolverError as error:
            return run | {"status": ERROR, "note": str(error)}
        if run["start_passes"]:
            run |= {"solved": False, "note": f"{START_PASSES} {run['note']}".strip()}
        return run | {"compile_seconds": compile_seconds}

    def history(self, choice: SolverChoice) -> list[dict[str, Any]]:
        """The residuals at each iteration of one more solve."""
        problem = self._compile(self.form or choice.form)[0]
        with suppress(Hung, SolverError):
            return self._placed(choice, partial(_record, problem, choice, self.protocol))
        return []

    def _placed(self, choice: SolverChoice, work: Callable[[Timing], T]) -> T:
        """Do the work in a worker process or in this one, as `isolate` says.

        A user's adapter may keep a log or other state, which the user expects to find afterwards.
        So it runs here in any case, once the worker has shown that it neither hangs nor crashes.
        """
        name, isolate = choice.name, self.protocol.isolate
        built_in = registry.is_built_in(name)
        if CAN_ISOLATE and (built_in if isolate is None else isolate):
            sent = partial(_registered, name, registry.definition(name), work)
            try:
                with working("Solving", hidden=choice.may_print):
                    now_at(name)
                    found = in_a_worker(sent, choice.time_limit)
                if built_in:
                    return found
            except NotSent as error:
                warn(
                    f"The solve cannot be sent to a worker process ({error}), so {name} runs in"
                    " this one, where it cannot be killed if it hangs. To choose that without a"
                    " warning, give isolate=False.",
                    UserWarning,
                )
        return work(lambda running: None)


def _registered(name: str, definition: Any, work: Callable[[Timing], T], timing: Timing) -> T:
    registry.define(name, definition)
    # The user may have told Pyomo where an executable is, which only their own process knows.
    if not registry.is_installed(name):
        raise NotSent(f"the worker cannot find {name}")
    return work(timing)


def _stop_at_once(program: Program, options: Mapping[str, Any]) -> SolverResult:
    return SolverResult(program.start, Status.ITERATION_LIMIT)


def _measure(problem: Problem, choice: SolverChoice, protocol: Protocol, timing: Timing) -> Run:
    """Solve repeatedly for the time, and judge the last result."""
    times: list[float] = []
    for _ in range(protocol.repeats):
        try:
            result, journal = protocol.solve(problem, choice, timing=timing)
        except PyomeError:
            raise
        except Exception as error:
            raise SolverError(repr(error)) from error
        times.append(sum(report.seconds for report in journal.reports))
        if not result.succeeded or sum(times) > (choice.time_limit or np.inf):
            break
    report, estimate = result.report, result.estimate
    with np.errstate(all="ignore"):
        entropy = estimate.supports.entropy(estimate.p)
        run = {
            "status": report.status.value,
            "iterations": _total([call.iterations for call in journal.reports]),
            "evaluations": _total([call.evaluations for call in journal.reports]),
            "seconds": median(times),
            "score": result.certificate.score,
            "entropy": entropy if np.isfinite(estimate.p).all() else np.nan,
            "recovered": report.recovered,
        }
        run |= _verdicts(result, journal)
        if (reference := Reference.of(estimate)) is not None:
            run["estimate_error"] = reference.estimate_error(estimate)
            # If the solver's multipliers were replaced, the error would not be theirs.
            if not (report.recovered and run["right_multipliers"] is False):
                run["multiplier_error"] = reference.multiplier_error(estimate)
    return run


def _verdicts(result: Attempt, journal: Journal) -> Run:
    accuracy, own = result.accuracy, journal.multiplier_accuracy
    right_multipliers = None if own is None else bool(own <= journal.threshold)
    certified, note = result.succeeded, ""
    if not result.succeeded:
        note = "; ".join(result.certificate.failures) or result.report.message
    elif right_multipliers is False:
        certified = False
        note = "The point is right, but the solver's multipliers miss the optimality conditions."
    elif own is None and not journal.moved:
        certified, note = False, "The solver returned only its start."
    run = {
        "certified": certified,
        "solved": result.succeeded,
        "right_point": accuracy <= journal.threshold,
        "right_multipliers": right_multipliers,
        "accuracy": accuracy,
        "multiplier_accuracy": own,
        "note": note,
    }
    # After a failure, a solve from start="auto" refines its start, which may then pass.
    return run | ({"start_passes": True} if result.succeeded and not journal.moved else {})


def _record(
    problem: Problem, choice: SolverChoice, protocol: Protocol, timing: Timing
) -> list[dict[str, Any]]:
    history: list[Any] = []
    with suppress(SolverError):
        protocol.solve(problem, choice, timing=timing, history=history)
    return [
        {"solver": choice.name, "iteration": i, **step._asdict()} for i, step in enumerate(history)
    ]


@contextmanager
def _values_restored(model: Any) -> Iterator[None]:
    """Without this, a user's own variables would start where the previous solver left them."""
    values = [(variable, variable.value) for variable in model.component_data_objects(pyo.Var)]
    try:
        yield
    finally:
        for variable, value in values:
            variable.set_value(value, skip_validation=True)


def _total(counts: list[int | None]) -> int | None:
    return None if None in counts else sum(count or 0 for count in counts)
