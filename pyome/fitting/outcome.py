"""How a solve ended. A failure is a result here, until `check` makes it an error."""

from dataclasses import dataclass

import numpy as np

from pyome.errors import SolverError
from pyome.fitting.certificate import CHECKS, Certificate
from pyome.fitting.estimate import Estimate
from pyome.solvers.program import THRESHOLD, Status
from pyome.solvers.run import SolverReport

LIMITS = (Status.ITERATION_LIMIT, Status.TIME_LIMIT)


@dataclass(frozen=True, eq=False)
class Attempt:
    estimate: Estimate
    certificate: Certificate
    report: SolverReport
    #: The accuracy that counts as success. Only a comparison of solvers changes it.
    threshold: float = THRESHOLD

    @property
    def accuracy(self) -> float:
        """The least threshold that the result meets, if all limits are scaled in proportion."""
        ratios = [getattr(self.certificate, name) / limit for name, (limit, _) in CHECKS.items()]
        if not self.certificate.is_maximum or np.isnan(ratios).any():
            return np.inf
        return THRESHOLD * max(ratios)

    @property
    def succeeded(self) -> bool:
        gave_up = self.report.status in (*LIMITS, Status.INFEASIBLE)
        return bool(self.accuracy <= self.threshold) and not gave_up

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
