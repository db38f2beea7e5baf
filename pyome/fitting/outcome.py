"""How a solve ended. A failure is a result here, until `check` makes it an error."""

from dataclasses import dataclass

import numpy as np

from pyome.errors import SolverError
from pyome.fitting.certificate import Certificate
from pyome.fitting.estimate import Estimate
from pyome.solvers.program import Status
from pyome.solvers.run import SolverReport

LIMITS = (Status.ITERATION_LIMIT, Status.TIME_LIMIT)


@dataclass(frozen=True, eq=False)
class Attempt:
    estimate: Estimate
    certificate: Certificate
    report: SolverReport

    @property
    def succeeded(self) -> bool:
        return self.certificate.passed and self.report.status not in (*LIMITS, Status.INFEASIBLE)

    def check(self, start: str = "auto") -> None:
        """Raise a SolverError unless this is a certified solution."""
        if self.succeeded:
            return
        report, faults = self.report, "; ".join(self.certificate.failures[:2])
        with np.errstate(all="ignore"):
            cause = self.estimate.spec.likelihood.why_stuck(self.estimate.point)
        if cause:
            advice = cause
        elif report.status in LIMITS:
            advice = "Raise the limit in options."
        elif self.estimate.edited:
            advice = (
                "Check that the changes to the model can hold: while the score rows are active,"
                " they fix theta, and only a constraint on theta alone can move it."
            )
        elif not report.assist:
            advice = "Try assist=True."
        elif start == "uniform":
            advice = 'Try start="auto", or narrower supports.'
        elif report.name != "ipopt":
            advice = 'Try solver="ipopt".'
        else:
            advice = (
                "The likelihood may have no single maximum, or constraints may force fitted values"
                ' far from the data. method="penalized" always has a finite solution.'
            )
        raise SolverError(
            f"{report.name} gave no certified solution"
            + (f": at its last point, {faults}." if faults else ".")
            + f" {advice} (Its own status: {report.status}. {report.message})"
        )
