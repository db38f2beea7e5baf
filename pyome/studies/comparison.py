"""One model given to several solvers, with a row of measurements for each."""

import inspect
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from statistics import median
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyomo.core as pyo

from pyome._progress import counted, now_at, working
from pyome._writing import write_figure
from pyome.errors import ArgumentError, InfeasibleError, PyomeError, SolverError, check_choice
from pyome.fitting.outcome import Attempt
from pyome.fitting.steps import STARTS, attempt
from pyome.formulation.problem import Problem
from pyome.models.model import Model
from pyome.solvers.program import Status
from pyome.solvers.registry import installed, is_registered
from pyome.solvers.run import Journal, SolverChoice
from pyome.studies import comparison_plots
from pyome.studies.isolation import CAN_FORK, Hung, Timing, in_a_fork
from pyome.studies.reference import Reference

T = TypeVar("T")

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
}
#: The statuses of a solver that raised or returned nonsense, and of one that cannot take the model.
ERROR, UNSUPPORTED = "error", "unsupported"
KILLED = "The time limit passed. The solver did not stop, so its process was killed."
#: A fork has only the thread that made it, so an adapter that hands work to another never returns.
NEEDS_THREADS = " If this adapter relies on other threads or on a GPU, give isolate=False."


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
    isolate: bool = True,
    **fit_arguments: Any,
) -> pd.DataFrame:
    """Solve one model with each solver. A failure is a row too. See docs/solver-reference.md.

    Args:
        model: a pyome model, or the ConcreteModel that one compiled, which is left as it is.
        solvers: their names. By default, all that are installed.
        options: each solver's options, by the solver's name.
        repeats: how many solves the median time is taken over. A failure is not repeated.
        time_limit: seconds for one call of a solver. Repeats end once they have used as much.
        start: "uniform" or "auto", for all solvers alike.
        record: put each iteration's residuals, from an untimed solve, in `attrs["history"]`.
        plot: a file in which to draw those residuals.
        assist: False gives each solver the inequalities, a uniform start and no scaling.
        isolate: run each solver in a fork of this process, so that a hang or a crash is a row.
        fit_arguments: support, points, prior, constraints, method, penalty and form, as in `fit`.
    """
    choices = [replace(c, assist=assist) for c in read_choices(solvers, options, time_limit)]
    check_choice("start", start, STARTS)
    if start != "uniform" and not assist:
        raise ArgumentError(f"Without assistance the start is uniform, so it cannot be {start!r}.")
    if not isinstance(repeats, int | np.integer) or repeats < 1:
        raise ArgumentError(f"repeats must be a whole number from 1, not {repeats!r}.")
    if plot is not None:
        comparison_plots.check_destination(plot)
    contest = _Contest(model, fit_arguments, start, isolate and CAN_FORK)
    rows = []
    for choice in counted("Comparing solvers", choices):
        rows.append(contest.row(choice, repeats) | {"assist": assist})
    names = pd.Index([choice.name for choice in choices], name="solver")
    table = pd.DataFrame(rows, names, list(COLUMNS)).astype(COLUMNS)
    if record or plot is not None:
        ran = [c for c in choices if table.status[c.name] not in (ERROR, UNSUPPORTED)]
        ran = [choice for choice in ran if KILLED not in table.note[choice.name]]
        table.attrs["history"] = [step for choice in ran for step in contest.history(choice)]
    if plot is not None:
        write_figure(comparison_plots.convergence(table), plot)
    return table


def read_choices(solvers: Any, options: Any, time_limit: float | None) -> list[SolverChoice]:
    names = installed() if solvers is None else solvers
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
    choices = [SolverChoice(name, options.get(name, {}), time_limit) for name in names]
    return list({choice.name: choice for choice in choices}.values())


class _Contest:
    """What the solvers share: the compiled model in each form, and the start."""

    def __init__(self, model: Any, arguments: dict[str, Any], start: str, isolate: bool) -> None:
        self.isolate = isolate
        self.start, self.model, self.arguments = start, model, arguments
        self._problems: dict[str, tuple[Problem, float]] = {}
        if isinstance(model, Model):
            for name in arguments:
                check_choice("argument", name, inspect.signature(model.compile).parameters)
            self.form = arguments.pop("form", None)
            # A fault in the arguments is the caller's, and no solver's.
            self._problem(self.form or "kernel")
        elif not isinstance(getattr(model, "_pyome", None), Problem):
            raise ArgumentError(
                "compare_solvers takes a pyome model or the ConcreteModel that one compiled,"
                f" not this {type(model).__name__}."
            )
        elif arguments:
            raise ArgumentError(f"This model is compiled. Give {', '.join(arguments)} to compile.")
        else:
            problem = Problem.of(model.clone())
            self.form = problem.spec.form
            self._problems[self.form] = problem, np.nan

    def _problem(self, form: str) -> tuple[Problem, float]:
        if form not in self._problems:
            began = time.perf_counter()
            compiled = self.model.compile(form, **self.arguments)
            self._problems[form] = Problem.of(compiled), time.perf_counter() - began
        return self._problems[form]

    def _solve(self, choice: SolverChoice, journal: Journal) -> Attempt:
        problem = self._problem(self.form or choice.form)[0]
        with _values_restored(problem.model):
            return attempt(problem, replace(choice, journal=journal), self.start)

    def row(self, choice: SolverChoice, repeats: int) -> dict[str, Any]:
        try:
            problem, compile_seconds = self._problem(self.form or choice.form)
            choice.check_form(problem.spec.form)
        except (ArgumentError, SolverError) as error:
            return {"status": UNSUPPORTED, "certified": False, "note": str(error)}
        try:
            row = self._isolated(choice, partial(self._measured, choice, repeats))
        except Hung:
            note = KILLED + (NEEDS_THREADS if is_registered(choice.name) else "")
            row = {"status": Status.TIME_LIMIT.value, "certified": False, "note": note}
        except SolverError as error:
            return {"status": ERROR, "certified": False, "note": str(error)}
        return row if row["status"] == ERROR else row | {"compile_seconds": compile_seconds}

    def _isolated(self, choice: SolverChoice, work: Callable[[Timing], T]) -> T:
        """A user's adapter may keep a log or other state, which would be lost with the fork.

        So once it has been seen to neither hang nor crash, it does the same work in this process.
        """
        if self.isolate:
            with working("Solving", hidden=choice.may_print):
                now_at(choice.name)
                found = in_a_fork(work, choice.time_limit)
            if not is_registered(choice.name):
                return found
        return work(lambda running: None)

    def _measured(self, choice: SolverChoice, repeats: int, timing: Timing) -> dict[str, Any]:
        journal = Journal(timing=timing)
        try:
            result, seconds = self._repeated(choice, repeats, journal)
        except Exception as error:
            if isinstance(error, InfeasibleError) and journal.reports:
                # That is this solver's verdict on nonlinear constraints, and another's may differ.
                return {"status": Status.INFEASIBLE.value, "certified": False, "note": str(error)}
            if isinstance(error, PyomeError) and not isinstance(error, SolverError):
                raise
            note = str(error) if isinstance(error, SolverError) else repr(error)
            return {"status": ERROR, "certified": False, "note": note}
        report, estimate = result.report, result.estimate
        faults = "; ".join(result.certificate.failures) or report.message
        with np.errstate(all="ignore"):
            entropy = estimate.supports.entropy(estimate.p)
            return {
                "status": report.status.value,
                "certified": result.succeeded,
                "iterations": _total([call.iterations for call in journal.reports]),
                "evaluations": _total([call.evaluations for call in journal.reports]),
                "seconds": seconds,
                "score": result.certificate.score,
                "entropy": entropy if np.isfinite(estimate.p).all() else np.nan,
                "recovered": report.recovered,
                "note": "" if result.succeeded else faults,
            } | self._errors(result)

    def _repeated(
        self, choice: SolverChoice, repeats: int, journal: Journal
    ) -> tuple[Attempt, float]:
        times: list[float] = []
        for _ in range(repeats):
            journal.reports.clear()
            result = self._solve(choice, journal)
            times.append(sum(report.seconds for report in journal.reports))
            if not result.succeeded or sum(times) > (choice.time_limit or np.inf):
                break
        return result, median(times)

    def _errors(self, result: Attempt) -> dict[str, float]:
        estimate = result.estimate
        if (reference := Reference.of(estimate)) is None:
            return {}
        return {
            "estimate_error": reference.estimate_error(estimate),
            "multiplier_error": reference.multiplier_error(estimate),
        }

    def history(self, choice: SolverChoice) -> list[dict[str, Any]]:
        with suppress(Hung, SolverError):
            return self._isolated(choice, partial(self._recorded, choice))
        return []

    def _recorded(self, choice: SolverChoice, timing: Timing) -> list[dict[str, Any]]:
        journal = Journal(recording=True, timing=timing)
        with suppress(SolverError):
            self._solve(choice, journal)
        return [
            {"solver": choice.name, "iteration": i, **step._asdict()}
            for i, step in enumerate(journal.path)
        ]


@contextmanager
def _values_restored(model: Any) -> Iterator[None]:
    """A user's own variables would otherwise start where the solver before left them."""
    values = [(variable, variable.value) for variable in model.component_data_objects(pyo.Var)]
    try:
        yield
    finally:
        for variable, value in values:
            variable.set_value(value, skip_validation=True)


def _total(counts: list[int | None]) -> int | None:
    return None if None in counts else sum(count or 0 for count in counts)
