"""The estimators, on a batch of responses that share a design."""

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from pyome._arrays import Floats, Mask
from pyome.errors import PyomeError, SeparationError, SolverError, SupportError
from pyome.fit import solve
from pyome.models.glm import GLM
from pyome.solvers.run import SolverChoice
from pyome.studies.simulation.baseline import irls

ESTIMATORS = ("NR", "NRF", "ME", "ME-penalized")
#: A study has this one too if it is asked for. It comes last.
AUTO = "ME-auto"
SUPPORT, POINTS = (-10.0, 10.0), 7
CONVERGED, NOT_CONVERGED, FAILED = "converged", "not converged", "failed"
#: The limit on BLAS threads is the process's, and a Dask worker may run tasks in several threads.
_ONE_BATCH = threading.Lock()


class Fits(NamedTuple):
    """Axis 0 is the response, axis 1 the estimator, and axis 2 the coefficient."""

    separated: Mask
    estimate: Floats
    #: The method that gave the estimate, FAILED, or for NR whether it converged.
    status: NDArray[np.str_]
    #: Why a fit failed.
    message: NDArray[np.str_]

    @property
    def estimators(self) -> tuple[str, ...]:
        return (*ESTIMATORS, AUTO)[: self.status.shape[1]]


class Outcome(NamedTuple):
    estimate: Floats
    status: str
    error: PyomeError | None = None


class Fitter:
    """Compiles each model once, and gives it one response after another."""

    def __init__(self, X: Floats, solver: str, penalty: float, add: Sequence[str] = ()) -> None:
        self.X, self.solver, self.penalty, self.add = X, solver, penalty, add
        self.models: dict[tuple[str, Any, Any], Any] = {}

    def fit(self, y: Floats, method: str, support: Any = SUPPORT, penalty: Any = None) -> Outcome:
        key = method, support, penalty
        if key not in self.models:
            self.models[key] = GLM(y, self.X).compile(
                support=support, points=POINTS, method=method, penalty=penalty or self.penalty
            )
        try:
            fit = solve(self.models[key], self.solver, response=y)
        except PyomeError as error:
            return Outcome(np.full(self.X.shape[1], np.nan), FAILED, error)
        return Outcome(fit.params.to_numpy(), method)

    def fit_all(self, y: Floats) -> tuple[bool, list[Outcome]]:
        """Whether the data are separated, and an outcome for each estimator."""
        beta, converged = irls(self.X, y)
        baseline = Outcome(beta, CONVERGED if converged else NOT_CONVERGED)
        firth = self.fit(y, "firth")
        if isinstance(firth.error, SupportError):
            # Firth's root does not depend on the supports, so they may widen to hold it.
            firth = self.fit(y, "firth", support=None)
        exact, penalized = self.fit(y, "exact"), self.fit(y, "penalized")
        separated = isinstance(exact.error, SeparationError)
        if isinstance(exact.error, SeparationError | SupportError):
            exact = penalized
        elif exact.error is not None:
            separated = bool(GLM(y, self.X).separation())
        added = [self.fit(y, "penalized", None, "auto")] if AUTO in self.add else []
        return separated, [baseline, firth, exact, penalized, *added]


def fit_responses(
    X: Floats, responses: Mask, solver: str, penalty: float, add: Sequence[str] = ()
) -> Fits:
    """The result depends on the arguments alone, so any worker may compute it."""
    try:
        SolverChoice(solver)
    except PyomeError as error:
        # This must stop the run, and not be recorded as failed fits.
        raise SolverError(
            f"A worker lacks the solver. {error} One that was added by register_solver exists only"
            " in its own process, so it needs workers=1."
        ) from error
    fitter = Fitter(X, solver, penalty, add)
    with _ONE_BATCH, threadpool_limits(1):
        separated, rows = zip(*(fitter.fit_all(y.astype(float)) for y in responses), strict=True)
    return Fits(
        np.array(separated),
        np.array([[outcome.estimate for outcome in row] for row in rows]),
        np.array([[outcome.status for outcome in row] for row in rows]),
        np.array([[str(outcome.error or "") for outcome in row] for row in rows]),
    )
