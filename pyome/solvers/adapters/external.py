"""`pyomo:NAME`: a solver that Pyomo's SolverFactory knows. It gets the model itself, unscaled."""

import logging
import re
import subprocess
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.common.tempfiles import TempfileManager

from pyome._arrays import Floats
from pyome.errors import SolverError
from pyome.solvers.adapters.options import refusal
from pyome.solvers.bridge import Bridge, TimeLimitReached
from pyome.solvers.program import SolverResult, Status

# Pyomo's temporary files and loggers are the process's.
_LOCK = threading.RLock()

_INTERIOR_POINT: dict[str, Any] = {
    "bound_relax_factor": 0.0,
    "tol": 1e-10,
    "compl_inf_tol": 1e-14,
    "max_iter": 500,
}
#: Options for the solvers whose options are known. Others run with their own defaults.
DEFAULTS = {"ipopt": _INTERIOR_POINT, "pounce": _INTERIOR_POINT}
STATUSES = {
    "optimal": Status.OPTIMAL,
    "locallyOptimal": Status.OPTIMAL,
    "globallyOptimal": Status.OPTIMAL,
    "feasible": Status.ACCEPTABLE,
    "infeasible": Status.INFEASIBLE,
    "maxIterations": Status.ITERATION_LIMIT,
    "maxEvaluations": Status.ITERATION_LIMIT,
    "maxTimeLimit": Status.TIME_LIMIT,
}


@contextmanager
def _quietly() -> Iterator[None]:
    """Mute Pyomo's log, and remove the temporary files that a failed solve leaves."""
    logger = logging.getLogger("pyomo")
    with _LOCK:
        level, files = logger.level, TempfileManager.push()
        logger.setLevel(logging.CRITICAL)
        try:
            yield
        finally:
            logger.setLevel(level)
            while TempfileManager.pop() is not files:
                pass


def find(name: str) -> Any:
    """Pyomo's interface to this solver, or None if it cannot run."""
    from pyomo.environ import SolverFactory

    with _quietly():
        if name == "pounce":
            # Its plugin registers itself on import.
            try:
                import pyomo_pounce  # noqa: F401
            except ImportError:
                return None
        solver = SolverFactory(name)
        return solver if solver.available(exception_flag=False) else None


def solve_external(
    name: str, model: Any, bridge: Bridge, options: Mapping[str, Any], time_limit: float | None
) -> tuple[SolverResult, int | None]:
    """The result in the bridge's scale, and the count of evaluations if the log gives it."""
    from pyomo.environ import SolverFactory

    # Not every interface knows these two arguments.
    wishes = {"options": DEFAULTS.get(name, {}) | dict(options), "timelimit": time_limit}
    given = {key: wish for key, wish in wishes.items() if wish}
    with _quietly(), _minimizing(model, bridge.reading.sense):
        solver = SolverFactory(name)
        try:
            found = solver.solve(model, load_solutions=False, **given)
            stop, duals = found.solver.termination_condition, _load(model, found, bridge)
        except subprocess.TimeoutExpired:
            raise TimeLimitReached from None
        except Exception as error:
            _check_log(name, solver, options)
            raise SolverError(f"pyomo:{name} failed: {error}. {_log(solver)[-300:]}") from error
        finally:
            model.solutions.clear()
            model.dual.clear()
    _check_log(name, solver, options)
    scaling = bridge.scaling
    theta = np.array([variable.value for variable in scaling.theta], float)
    result = SolverResult(
        bridge.units.scaled(scaling.likelihood.basis.to_working(theta)),
        STATUSES.get(str(stop), Status.FAILED),
        None if duals is None else bridge.rows.scaled_multipliers(np.append(-duals, 0.0))[:-1],
        _count(solver, "Iterations"),
        str(found.solver.message or stop).replace("\\x3a", ":"),
    )
    return result, _count(solver, "objective function evaluations")


@contextmanager
def _minimizing(model: Any, sense: float) -> Iterator[None]:
    """Solvers agree on the sign of the duals of a minimization, but not of a maximization."""
    own = next(model.component_data_objects(pyo.Objective, active=True))
    name = unique_component_name(model, "minimized")
    model.add_component(name, pyo.Objective(expr=sense * own.expr))
    own.deactivate()
    try:
        yield
    finally:
        model.del_component(name)
        own.activate()


def _load(model: Any, found: Any, bridge: Bridge) -> Floats | None:
    """Put the values into the model, and give d objective / d bound for each row."""
    if not len(found.solution):
        raise SolverError(f"it gave no point ({found.solver.termination_condition})")
    # Pyomo refuses to load the point of a failed solve, which the certificate is to judge.
    found.solver.status = "ok"
    model.solutions.load_from(found)
    # A presolve may have removed some rows, and with them their duals.
    duals = [model.dual.get(row) for row in bridge.reading.constraints]
    return None if None in duals else np.array(duals)


def _log(solver: Any) -> str:
    return str(getattr(solver, "_log", None) or "").strip()


def _count(solver: Any, what: str) -> int | None:
    """A figure from a log in IPOPT's layout."""
    counts = re.findall(rf"^Number of {what}[ .]*[:=] *(\d+)", _log(solver), re.MULTILINE)
    return sum(map(int, counts)) if counts else None


def _check_log(name: str, solver: Any, options: Mapping[str, Any]) -> None:
    """A solver in another process can refuse an option only in words."""
    for line in _log(solver).splitlines() if options else ():
        if re.search("unknown|invalid|not a valid|bad value|unrecognized", line, re.IGNORECASE):
            for option, value in options.items():
                if re.search(rf"(?<!\w){re.escape(option)}(?!\w)", line):
                    raise refusal(f"pyomo:{name}", option, value)
