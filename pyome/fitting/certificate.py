"""The check of a solution, made apart from what the solver says of it."""

from dataclasses import dataclass

import numpy as np

from pyome._numerics import LAST_DIGITS, SUM_ROUNDING, Floats
from pyome._pickling import Picklable
from pyome.constraints.projection import independent_rows
from pyome.errors import ConstraintError, SolverError
from pyome.fitting.estimate import CONSTRAINT_TOLERANCE, Estimate
from pyome.fitting.newton.step import rounding_unit
from pyome.fitting.newton.warm_start import changes_as_predicted
from pyome.formulation.model_constraints import ModelConstraints, unsteady
from pyome.likelihoods.capabilities import ErrorSupports, RestrictedDomain
from pyome.solvers.optimality import Residuals
from pyome.solvers.program import THRESHOLD, Status
from pyome.solvers.run import SolverReport

# The check of a solution, made apart from what the solver says of it.

#: Each check's limit, and what it means to pass the limit.
CHECKS = {
    "score": (1e-7, "the score is {:.1e} standard errors from 0"),
    "drift": (1e-6, "a Newton step would still move θ by {:.1e} of a support's width"),
    "normalization": (1e-8, "probabilities miss a sum of 1 by {:.1e}"),
    "feasibility": (1e-7, "a row of the scaled model is violated by {:.1e}"),
    "stationarity": (1e-6, "p and the multipliers miss the optimality conditions by {:.1e}"),
    "violation": (1.0, "a constraint is violated by {:.2g} times its tolerance"),
    "multiplier_sign": (1e-7, "a multiplier has the wrong sign, by {:.1e} nats per standard error"),
    "complementarity": (1e-7, "a constraint has both slack and a multiplier ({:.1e})"),
}
#: A solver that met its rows this closely solved the problem that it was given.
ROUGHLY_SOLVED = 1e-4
#: At a peak, the curvature in standard errors exceeds this in each free direction.
CURVED = 1e-3
#: The estimate may be lower than the pilot by this share, as both stop short of the top.
SAME_HEIGHT = 1e-7


@dataclass(frozen=True)
class Certificate(Picklable):
    """The residuals of the optimality conditions. `CHECKS` holds their limits and meanings."""

    score: float
    drift: float
    normalization: float
    feasibility: float
    stationarity: float
    violation: float
    multiplier_sign: float
    complementarity: float
    #: Whether the root is a maximum: curved downward, and no lower than any other that was found.
    is_maximum: bool

    def _fails(self, name: str) -> bool:
        return not getattr(self, name) <= CHECKS[name][0]

    @property
    def failures(self) -> tuple[str, ...]:
        if np.isnan(self.score):
            return ("the likelihood is undefined",)
        found = [
            CHECKS[name][1].format(getattr(self, name)) for name in CHECKS if self._fails(name)
        ]
        if not self.is_maximum and not self._fails("score"):
            found.append("the score has a root that is not the maximum of the likelihood")
        return tuple(found)

    @property
    def passed(self) -> bool:
        return not self.failures

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        if self.passed:
            return f"passed (score residual {self.score:.0e} standard errors)"
        return "failed: " + "; ".join(self.failures)


def blames_active_set(certificate: Certificate) -> bool:
    """Whether the solver did its work, but on the wrong set of binding constraints."""
    wrong = certificate._fails("violation") or certificate._fails("multiplier_sign")
    return wrong and certificate.feasibility < ROUGHLY_SOLVED


def certify(estimate: Estimate, residuals: Residuals, floor: float) -> Certificate:
    """`floor` is a value of the objective that a feasible point is known to reach."""
    with np.errstate(all="ignore"):
        sums = estimate.p.sum(axis=1)[estimate.normalized]
        normalization = float(abs(sums - 1).max(initial=0))
        if not np.isfinite(estimate.local.information.sum() + estimate.slack.sum()):
            nan = float("nan")
            return Certificate(nan, nan, normalization, *residuals, nan, nan, nan, False)
        if estimate.errors is None:
            hidden = ErrorSupports.of(estimate.spec.likelihood).violation(estimate.point)
            residuals = residuals._replace(feasibility=max(residuals.feasibility, hidden))
        unit = rounding_unit(estimate.point, estimate.whitened[0])
        return Certificate(
            *_score_checks(estimate, unit),
            normalization,
            *residuals,
            *_constraint_checks(estimate, unit),
            _curves_downward(estimate) and _is_highest_peak(estimate, floor),
        )


def _score_checks(estimate: Estimate, unit: float) -> tuple[float, float]:
    """The Newton step for U − τη + Σ ν·∇g = 0, in standard errors and in support widths.

    Far out under separation the first is tiny and the second is not.
    """
    if estimate.penalty and estimate.edited:
        # The user's terms are in the equation too. The stationarity check covers them.
        return 0.0, 0.0
    state, whitener, supports = estimate.constraints, estimate.whitened[0], estimate.supports
    nu = state.multipliers * ~state.as_written
    residual = estimate.local.score + nu @ estimate.gradients
    # Two large multipliers may cancel in one row, which then holds no more than their rounding.
    rounding = LAST_DIGITS * abs(nu) @ abs(estimate.gradients)
    step = np.where(abs(residual) <= rounding, 0.0, residual) @ whitener
    if len(estimate.held):
        step = _within(estimate.held, whitener, step)
    size = float(abs(step).max())
    if state.imposed.any():
        step = _within(estimate.gradients[state.imposed], whitener, step)
    move = abs(estimate.spec.equations.basis.to_user(whitener @ step))
    move = np.maximum(move - 4 * np.spacing(abs(estimate.theta)), 0)
    return size / unit, float((move / (supports.high - supports.low)).max())


def _within(rows: Floats, whitener: Floats, step: Floats) -> Floats:
    space = independent_rows(rows, whitener)[1]
    return space @ (step @ space)


def _constraint_checks(estimate: Estimate, unit: float) -> tuple[float, float, float]:
    state, slack = estimate.constraints, estimate.slack
    if not len(slack):
        return 0.0, 0.0, 0.0
    equality, nu = state.tangent.equality, state.multipliers
    exact = equality if estimate.undecided else equality | state.imposed
    excess = np.where(exact, abs(slack), np.maximum(-slack, 0))
    # A slope that overflows makes the tolerance infinite, which must excuse nothing.
    tolerance = np.where(np.isfinite(estimate.slack_tolerance), estimate.slack_tolerance, 0.0)
    violation = np.where(excess > 0, excess / tolerance, 0).max()
    below_zero = np.maximum(-nu * ~equality, 0)
    if below_zero.any():
        below_zero = np.maximum(below_zero - _multiplier_rounding(estimate), 0)
    wrong_sign = (below_zero * estimate.slack_errors).max() / unit
    complementarity = (abs(nu) * np.maximum(abs(slack) - estimate.slack_tolerance, 0)).max()
    return float(violation), float(wrong_sign), float(complementarity)


def _multiplier_rounding(estimate: Estimate) -> Floats:
    """How far rounding in U moves each ν that solves U + Σ ν·∇g = 0. A smaller ν has no sign.

    U_j sums terms of about √I_jj in all. This matters only along a direction in which ℓ is level.
    """
    whitener, imposed = estimate.whitened[0], estimate.constraints.imposed
    terms = np.sqrt(abs(estimate.local.information.diagonal()))
    in_score = np.finfo(float).eps * np.linalg.norm(terms @ abs(whitener))
    rows = estimate.gradients[imposed] @ whitener
    found = np.zeros(len(imposed))
    if rows.size and np.isfinite(rows).all():
        found[imposed] = in_score * np.linalg.norm(np.linalg.pinv(rows), axis=0)
    return found


def _free_axes(estimate: Estimate) -> Floats:
    """Columns, each a standard error long, that span the directions the constraints allow."""
    whitener = estimate.whitened[0]
    blocked = np.vstack([estimate.gradients[estimate.constraints.imposed], estimate.held])
    free = whitener @ independent_rows(blocked, whitener)[1]
    # Rounding must not move a parameter that is on its bound: ℓ may be undefined beyond it.
    free[np.linalg.norm(free, axis=1) < SUM_ROUNDING * np.linalg.norm(whitener, axis=1)] = 0.0
    return free


def _curves_downward(estimate: Estimate) -> bool:
    """Whether I − Σ ν·∇²g is positive definite along the directions that the constraints allow."""
    state, definite = estimate.constraints, estimate.whitened[1]
    # Entropy is strictly concave, also where a residual at its end leaves no digits to show that.
    definite |= isinstance(estimate.spec.likelihood, ErrorSupports)
    if not estimate.spec.equations.has_objective or (definite and state.curvature is None):
        return True
    information = estimate.local.information
    if state.curvature is not None:
        basis = estimate.spec.equations.basis
        information = information - basis.hessian_to_working(state.curvature)
    free = _free_axes(estimate)
    return bool((np.linalg.eigvalsh(free.T @ information @ free) > CURVED).all())


def _is_highest_peak(estimate: Estimate, floor: float) -> bool:
    equations = estimate.spec.equations
    firth = estimate.method.adjusts and equations.has_objective
    if (equations.unimodal and not firth) or (estimate.penalty and estimate.edited):
        return True
    height = estimate.local.value + estimate.penalty * estimate.supports.entropy(estimate.p)
    if height < floor - SAME_HEIGHT * (1 + abs(floor)):
        return False
    return bool(estimate.penalty or firth) or all(
        changes_as_predicted(equations, estimate.point, estimate.local, axis)
        for axis in _free_axes(estimate).T
    )


# How a solve ended. A failure is a result here, until `check` makes it an error.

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
            cause = RestrictedDomain.of(self.estimate.spec.likelihood).why_stuck(
                self.estimate.point
            )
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


# A steep constraint has a wide tolerance, which is sound only where its slope is steady.


def check_slopes(restrictions: ModelConstraints, estimate: Estimate) -> None:
    if restrictions.is_linear.all():
        return
    wide = ~(estimate.slack_tolerance <= 2 * CONSTRAINT_TOLERANCE)
    doubtful = wide & (estimate.constraints.imposed | ~(estimate.slack > 0))
    if doubtful.any():
        doubtful &= unsteady(restrictions.tangent, estimate.theta, estimate.free_errors)
    if doubtful.any():
        raise ConstraintError(
            f"The constraint {restrictions.rows[int(doubtful.argmax())].label} has no finite slope"
            " at the estimate, as sqrt(x) has none at 0, so it cannot be shown to hold. Write it"
            " without the root or power, or bound its argument away from that point."
        )
