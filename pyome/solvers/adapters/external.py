"""`pyomo:NAME`: a solver from Pyomo's SolverFactory, which is given the model itself, unscaled."""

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

from pyome._numerics import Floats
from pyome.errors import SolverError
from pyome.formulation.pyomo_internals import solver_log
from pyome.solvers.adapters.options import refusal, tolerances
from pyome.solvers.bridge import Bridge
from pyome.solvers.guards import TimeLimitReached
from pyome.solvers.program import Program, SolverResult, Status

# All threads share Pyomo's temporary files and loggers.
_LOCK = threading.RLock()

#: The solvers that take IPOPT's options. Any other runs with its own defaults.
LIKE_IPOPT = ("ipopt", "pounce")
DEFAULTS: dict[str, Any] = {"bound_relax_factor": 0.0, "max_iter": 500}
TOLERANCES = {"tol": 1e-10, "compl_inf_tol": 1e-14}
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
#: The message of a step that has shrunk to rounding error, which Pyomo reports as a failure.
TINY_STEP = re.compile("search ?direction ?becomes ?too ?small", re.IGNORECASE)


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


def factory() -> Any:
    """Pyomo's SolverFactory. It is imported late, because that loads all of Pyomo's plugins."""
    from pyomo.environ import SolverFactory

    return SolverFactory


def find(name: str) -> Any:
    """Pyomo's interface to this solver, or None if it cannot run."""
    with _quietly():
        if name == "pounce":
            # Its plugin registers itself on import.
            try:
                import pyomo_pounce  # noqa: F401
            except ImportError:
                return None
        solver = factory()(name)
        return solver if solver.available(exception_flag=False) else None


def solve_external(
    name: str,
    model: Any,
    bridge: Bridge,
    program: Program,
    options: Mapping[str, Any],
    time_limit: float | None,
) -> tuple[SolverResult, int | None]:
    """The result in the bridge's scale, and the count of evaluations if the log gives it."""
    defaults = DEFAULTS | tolerances(program, TOLERANCES) if name in LIKE_IPOPT else {}
    arguments = {"options": defaults | dict(options), "timelimit": time_limit, "tee": program.tee}
    # Not every interface of Pyomo's knows these arguments, so only those that are set are passed.
    given = {key: value for key, value in arguments.items() if value}
    with _quietly(), _minimizing(model, bridge.terms.sense):
        solver = factory()(name)
        try:
            found = solver.solve(model, load_solutions=False, **given)
            stop, duals = found.solver.termination_condition, _load(model, found, bridge)
        except subprocess.TimeoutExpired:
            raise TimeLimitReached from None
        except Exception as error:
            _check_log(name, solver, options)
            raise SolverError(
                f"pyomo:{name} failed: {error}. {solver_log(solver)[-300:]}"
            ) from error
        finally:
            model.solutions.clear()
            model.dual.clear()
    _check_log(name, solver, options)
    scaling = bridge.scaling
    theta = np.array([variable.value for variable in scaling.theta], float)
    if duals is not None:
        duals = bridge.f_scale.scaled_multipliers(np.append(-duals, 0.0))[:-1]
    message = str(found.solver.message or stop).replace("\\x3a", ":")
    result = SolverResult(
        bridge.x_scale.scaled(scaling.likelihood.basis.to_working(theta)),
        Status.ACCEPTABLE if TINY_STEP.search(message) else STATUSES.get(str(stop), Status.FAILED),
        duals,
        _count(solver, "Iterations"),
        message,
    )
    return result, _count(solver, "objective function evaluations")


@contextmanager
def _minimizing(model: Any, sense: float) -> Iterator[None]:
    """Give the model a minimization for the time being.

    Solvers agree on the sign of the duals of a minimization, but not of a maximization.
    """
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
    """Put the values into the model, and return the derivative of the objective in each bound."""
    if not len(found.solution):
        raise SolverError(f"it gave no point ({found.solver.termination_condition})")
    # Pyomo refuses to load the point of a failed solve, but the certificate must see it.
    found.solver.status = "ok"
    model.solutions.load_from(found)
    # A presolve may have removed some constraints, and with them their duals.
    duals = [model.dual.get(constraint) for constraint in bridge.terms.constraints]
    return None if None in duals else np.array(duals)


def _count(solver: Any, what: str) -> int | None:
    """A count from a log in IPOPT's layout, or None if the log has none."""
    counts = re.findall(rf"^Number of {what}[ .]*[:=] *(\d+)", solver_log(solver), re.MULTILINE)
    return sum(map(int, counts)) if counts else None


def _check_log(name: str, solver: Any, options: Mapping[str, Any]) -> None:
    """Raise if the log says that an option was refused. An executable cannot say so otherwise."""
    for line in solver_log(solver).splitlines() if options else ():
        if re.search("unknown|invalid|not a valid|bad value|unrecognized", line, re.IGNORECASE):
            for option, value in options.items():
                if re.search(rf"(?<!\w){re.escape(option)}(?!\w)", line):
                    raise refusal(f"pyomo:{name}", option, value)
