"""The estimators that the simulation compares, applied to responses that share a design matrix.

NR is maximum likelihood by iteratively reweighted least squares, started and stopped as R's `glm`
does. NRF is Firth's estimator. ME is the ME-score estimate, or the penalized one where the maximum
likelihood estimate is infinite or outside the supports. ME-penalized is always penalized, and
ME-auto also chooses its penalty from the data.
"""

import math
import threading
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from pyome._numerics import Floats, Mask
from pyome.errors import (
    ArgumentError,
    PyomeError,
    SeparationError,
    SolverError,
    SupportError,
    check_choice,
)
from pyome.fit import solve
from pyome.models.glm import GLM
from pyome.solvers.run import SolverChoice

ESTIMATORS = ("NR", "NRF", "ME", "ME-penalized")
#: A fifth estimator, which a study has only if it is asked for.
AUTO = "ME-auto"
SUPPORT, POINTS = (-10.0, 10.0), 7
CONVERGED, NOT_CONVERGED, FAILED = "converged", "not converged", "failed"
#: The most iterations that R's `glm` takes.
MAX_ITERATIONS = 25
#: The relative change in deviance at which R's `glm` stops.
TOLERANCE = 1e-8
#: Beyond this |η|, R holds the odds and dμ/dη at machine precision.
SATURATED = 30.0
EPSILON = float(np.finfo(float).eps)
#: All threads share the limit on BLAS threads, and a Dask worker may run several tasks at once.
_ONE_BATCH = threading.Lock()


class Fits(NamedTuple):
    """The results on a batch. Axis 0 is the response, 1 the estimator, and 2 the coefficient."""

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
    """One estimator's result on one response."""

    estimate: Floats
    status: str
    error: PyomeError | None = None


def fit_settings(solver: str, penalty: float | str, add: Any = None) -> dict[str, Any]:
    """Check the arguments that affect the fits, and give them as the manifest stores them."""
    added = []
    if add is not None:
        added = list(add) if isinstance(add, list | tuple) else [add]
    for name in added:
        check_choice("estimator to add", name, (AUTO,))
    if isinstance(penalty, str) and penalty == "auto":
        penalty, added = 1.0, [AUTO]
    if isinstance(penalty, bool) or not isinstance(penalty, Real) or not 0 < penalty < math.inf:
        raise ArgumentError(f'penalty must be a positive number or "auto", not {penalty!r}.')
    if SolverChoice(solver).form != "kernel":
        raise ArgumentError(
            f"{solver} needs plain expressions, which cannot hold Firth's score."
            ' Choose a solver that runs in process, such as "ipopt".'
        )
    return {"solver": solver, "penalty": float(penalty)} | ({"add": [AUTO]} if added else {})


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
    """Apply every estimator to each response.

    The result depends on the arguments alone, so any worker may compute it.
    """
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
        separated, fitted = zip(*(fitter.fit_all(y.astype(float)) for y in responses), strict=True)
    return Fits(
        np.array(separated),
        np.array([[outcome.estimate for outcome in each] for each in fitted]),
        np.array([[outcome.status for outcome in each] for each in fitted]),
        np.array([[str(outcome.error or "") for outcome in each] for each in fitted]),
    )


def irls(X: Floats, y: Floats) -> tuple[Floats, bool]:
    """Logistic regression as in R: the last coefficients, and whether they converged.

    Convergence means |D − D_before| < 1e-8·(D + 0.1), where D is the deviance.
    """
    eta = np.log((y + 0.5) / (1.5 - y))
    mu, slope = _mean_and_slope(eta)
    deviance = _deviance(y, mu)
    for _ in range(MAX_ITERATIONS):
        root = slope / np.sqrt(mu * (1 - mu))
        working = eta + (y - mu) / slope
        beta = np.linalg.lstsq(X * root[:, None], working * root, rcond=EPSILON)[0]
        eta = X @ beta
        mu, slope = _mean_and_slope(eta)
        before, deviance = deviance, _deviance(y, mu)
        if abs(deviance - before) < TOLERANCE * (deviance + 0.1):
            return beta, True
    return beta, False


def _mean_and_slope(eta: Floats) -> tuple[Floats, Floats]:
    odds = np.exp(eta.clip(-SATURATED, SATURATED))
    odds[eta < -SATURATED], odds[eta > SATURATED] = EPSILON, 1 / EPSILON
    return odds / (1 + odds), np.where(abs(eta) > SATURATED, EPSILON, odds / (1 + odds) ** 2)


def _deviance(y: Floats, mu: Floats) -> float:
    return float(-2 * np.log(np.where(y == 1, mu, 1 - mu)).sum())
