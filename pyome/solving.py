"""`pyome.solve`: from a ConcreteModel to a fit, or to an error that says why there is none."""

from collections.abc import Mapping
from typing import Any

from pyome.errors import ConstraintWarning, SeparationWarning, warn
from pyome.fit import Fit
from pyome.fitting.plan import alternatives
from pyome.fitting.refits import Refitter
from pyome.fitting.steps import attempt
from pyome.formulation.problem import Problem
from pyome.inference.covariance import CovarianceChoice
from pyome.inference.edges import edge_note, edge_table
from pyome.solvers.run import SolverChoice


def solve(
    model: Any,
    solver: str = "ipopt",
    *,
    options: Mapping[str, Any] | None = None,
    start: str = "auto",
    cov_type: str = "nonrobust",
    cov_kwds: Mapping[str, Any] | None = None,
    response: Any = None,
) -> Fit:
    """Solve a compiled model as it now stands, and load its values and `model.dual`.

    `response` puts another response into a GLM first, so that one compiled design serves a whole
    simulation or bootstrap. The other arguments are those of `fit`.
    """
    problem = Problem.of(model)
    choice = SolverChoice(solver, {} if options is None else options)
    covariance = CovarianceChoice.read(cov_type, cov_kwds, problem.spec.likelihood)
    if response is not None:
        problem.set_response(response)
    result = attempt(problem, choice, start)
    result.check(start)
    estimate = result.estimate
    if estimate.separation:
        warn(
            f'{estimate.separation} This fit is method="penalized" with'
            f" penalty={estimate.penalty:g}, which depends on the supports."
            f" Alternatives: other supports, {alternatives(problem.spec.likelihood)}.",
            SeparationWarning,
        )
    if estimate.edges is not None and estimate.on_edge.any():
        warn(edge_note(edge_table(estimate)), ConstraintWarning)
    return Fit(estimate, result.certificate, result.report, covariance, Refitter(estimate, choice))
