"""The check of a solution, made apart from what the solver says of it.

The solver's program has its own residuals of feasibility and stationarity. Here they are joined by
the Karush–Kuhn–Tucker conditions of the constrained maximum in θ, evaluated from the data:

    U − τη + Σ ν_i·∇g_i = 0,   g ≥ 0,   ν ≥ 0,   ν_i·g_i = 0,

and by the second-order condition. `kkt_residuals` and `is_local_maximum` judge refits too.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pyome._numerics import LAST_DIGITS, SUM_ROUNDING, Floats
from pyome._pickling import Picklable
from pyome.constraints.projection import independent_rows
from pyome.errors import ConstraintError, SolverError
from pyome.fitting.estimate import CONSTRAINT_TOLERANCE, Estimate, KKTPoint
from pyome.fitting.newton.step import rounding_unit
from pyome.formulation.model_constraints import ModelConstraints, unsteady
from pyome.likelihoods.capabilities import ErrorSupports, RandomEffects, RestrictedDomain
from pyome.solvers.optimality import Residuals
from pyome.solvers.program import THRESHOLD, Status
from pyome.solvers.run import SolverReport

#: Each check's limit, and what it means to exceed the limit.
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
#: The statuses of a solver that was stopped before it had finished.
LIMITS = (Status.ITERATION_LIMIT, Status.TIME_LIMIT)
#: A solver that met its constraints this closely solved the problem that it was given.
ROUGHLY_SOLVED = 1e-4
#: A drift below this is far within its limit.
NEGLIGIBLE_DRIFT = 1e-9
#: At a maximum, the curvature in standard errors exceeds this in each free direction.
LEAST_CURVATURE = 1e-3
#: The objective may be lower than at the warm start by this fraction, as neither is exact.
SAME_VALUE = 1e-7
#: The distances, in standard errors, at which ℓ is compared with its quadratic model. A narrow
#: maximum is quadratic only over the shorter ones.
PROBE_DISTANCES = (0.1, 1e-2, 1e-3, 1e-4)


@dataclass(frozen=True)
class Certificate(Picklable):
    """The residuals of the optimality conditions at a solution. This is `fit.certificate`.

    It is true if every check passed. The manual's page on the formulation gives the limits.

    Attributes
    ----------
    score : float
        The Newton step that remains, in standard errors.
    drift : float
        That step as a fraction of a support's width.
    normalization : float
        The largest error in Σp = 1.
    feasibility : float
        The largest violation of a constraint of the scaled model.
    stationarity : float
        The largest error in the gradient of the Lagrangian, which tests p and the multipliers.
    violation : float
        The largest violation of a constraint on θ, as a multiple of its tolerance.
    multiplier_sign : float
        How far an inequality's multiplier is below 0, in nats per standard error.
    complementarity : float
        The largest product of a constraint's slack and its multiplier.
    is_maximum : bool
        Whether the root is a local maximum, and no lower than any other that was found.
    """

    score: float
    drift: float
    normalization: float
    feasibility: float
    stationarity: float
    violation: float
    multiplier_sign: float
    complementarity: float
    is_maximum: bool

    def _fails(self, name: str) -> bool:
        return not getattr(self, name) <= CHECKS[name][0]

    @property
    def failures(self) -> tuple[str, ...]:
        """A phrase for each check that failed."""
        if np.isnan(self.score):
            return ("the likelihood is undefined",)
        failed = filter(self._fails, CHECKS)
        found = [CHECKS[name][1].format(getattr(self, name)) for name in failed]
        if not self.is_maximum and not self._fails("score"):
            found.append("the score has a root that is not the maximum of the likelihood")
        return tuple(found)

    @property
    def passed(self) -> bool:
        """Whether every check passed."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        if self.passed:
            return f"passed (score residual {self.score:.0e} standard errors)"
        return "failed: " + "; ".join(self.failures)


def certify(estimate: Estimate, residuals: Residuals, floor: float) -> Certificate:
    """Check a solution. `floor` is a value of the objective that a feasible point reaches."""
    with np.errstate(all="ignore"):
        sums = estimate.p.sum(axis=1)[estimate.normalized]
        found = residuals._asdict() | {"normalization": float(abs(sums - 1).max(initial=0))}
        found |= kkt_residuals(estimate)
        if np.isnan(found["score"]):
            return Certificate(**found, drift=np.nan, is_maximum=False)
        if estimate.errors is None:
            # GME's kernel holds the errors within their support only by a steep penalty.
            hidden = ErrorSupports.of(estimate.spec.likelihood).violation(estimate.point)
            found["feasibility"] = max(residuals.feasibility, hidden)
        if estimate.penalty and estimate.edited:
            # The user's terms are in the score equation too. The stationarity check covers them.
            found["score"] = 0.0
            return Certificate(**found, drift=0.0, is_maximum=_curves_downward(estimate))
        if estimate.penalty or estimate.method.adjusts:
            is_maximum = _curves_downward(estimate)
        else:
            is_maximum = is_local_maximum(estimate)
        is_maximum = is_maximum and _reaches(estimate, floor)
        return Certificate(**found, drift=_drift(estimate), is_maximum=is_maximum)


def worst_ratio(residuals: Mapping[str, float]) -> float:
    """The largest of these residuals as a multiple of its limit. It is infinite if any is nan."""
    ratios = [residuals[name] / limit for name, (limit, _) in CHECKS.items() if name in residuals]
    return np.inf if np.isnan(sum(ratios)) else max(ratios)


def kkt_residuals(found: KKTPoint) -> dict[str, float]:
    """The first-order conditions in θ, by their names in `CHECKS`. nan where ℓ is undefined."""
    names = ("score", "violation", "multiplier_sign", "complementarity")
    if not np.isfinite(found.local.information.sum() + found.slack.sum()):
        return dict.fromkeys(names, np.nan)
    unit = rounding_unit(found.point, found.whitened[0])
    score = float(abs(_remaining_step(found)).max()) / unit
    if not len(slack := found.slack):
        return dict.fromkeys(names, 0.0) | {"score": score}
    equality, nu = found.constraints.tangent.equality, found.constraints.multipliers
    exact = equality if found.undecided else equality | found.constraints.imposed
    excess = np.where(exact, abs(slack), -slack)
    # A slope that overflows makes the tolerance infinite, which must excuse nothing.
    tolerance = np.where(np.isfinite(found.slack_tolerance), found.slack_tolerance, 0.0)
    violation = np.where(excess > 0, excess / tolerance, 0).max()
    below_zero = np.maximum(-nu * ~equality, 0)
    if below_zero.any():
        below_zero = np.maximum(below_zero - _multiplier_rounding(found), 0)
    wrong_sign = (below_zero * found.slack_errors).max() / unit
    complementarity = (abs(nu) * np.maximum(abs(slack) - found.slack_tolerance, 0)).max()
    values = score, violation, wrong_sign, complementarity
    return dict(zip(names, map(float, values), strict=True))


def _remaining_step(found: KKTPoint) -> Floats:
    """The whitened Newton step for U − τη + Σ ν·∇g = 0."""
    nu = found.constraints.multipliers * ~found.constraints.as_written
    residual = found.local.score + nu @ found.gradients
    # Two large multipliers may cancel in one equation, which then holds only their rounding.
    rounding = LAST_DIGITS * abs(nu) @ abs(found.gradients)
    step = np.where(abs(residual) <= rounding, 0.0, residual) @ found.whitened[0]
    return step if found.has_score.all() else _orthogonal_to(found.held, found, step)


def _orthogonal_to(gradients: Floats, found: KKTPoint, step: Floats) -> Floats:
    """The part of a whitened step that leaves the functions with these gradients unchanged."""
    null_space = independent_rows(gradients, found.whitened[0])[1]
    return null_space @ (step @ null_space)


def _drift(estimate: Estimate) -> float:
    """The remaining step in support widths. Under separation, only this measure of it is large."""
    step, imposed = _remaining_step(estimate), estimate.constraints.imposed
    widths = estimate.supports.high - estimate.supports.low
    # The projection is costly, and is left out where it cannot bring the result near its limit.
    most = np.sqrt(step @ step) * (estimate.free_errors / widths).max()
    if imposed.any() and most > NEGLIGIBLE_DRIFT:
        step = _orthogonal_to(estimate.gradients[imposed], estimate, step)
    move = abs(estimate.equations.basis.to_user(estimate.whitened[0] @ step))
    move = np.maximum(move - 4 * np.spacing(abs(estimate.theta)), 0)
    return float((move / widths).max())


def _multiplier_rounding(found: KKTPoint) -> Floats:
    """How far rounding in U moves each ν that solves U + Σ ν·∇g = 0. A smaller ν has no sign.

    U_j sums terms of about √I_jj in all. This matters only along a direction in which ℓ is flat.
    """
    whitener, imposed = found.whitened[0], found.constraints.imposed
    terms = np.sqrt(abs(found.local.information.diagonal()))
    in_score = np.finfo(float).eps * np.linalg.norm(terms @ abs(whitener))
    active, rounding = found.gradients[imposed] @ whitener, np.zeros(len(imposed))
    if active.size and np.isfinite(active).all():
        rounding[imposed] = in_score * np.linalg.norm(np.linalg.pinv(active), axis=0)
    return rounding


def is_local_maximum(found: KKTPoint) -> bool:
    """Whether a root of the first-order conditions is a maximum.

    Far out, a user's formula can round the score to exactly 0 where ℓ is merely flat. So if ℓ is
    not known to be unimodal, its values must also agree with its derivatives.
    """
    if not _curves_downward(found):
        return False
    if found.equations.unimodal:
        return True
    return all(_is_quadratic_along(found, axis) for axis in _free_directions(found).T)


def _free_directions(found: KKTPoint) -> Floats:
    """Columns, each a standard error long, that span the null space of the active constraints."""
    whitener = found.whitened[0]
    active = np.vstack([found.gradients[found.constraints.imposed], found.held])
    free = whitener @ independent_rows(active, whitener)[1]
    # Rounding must not move a parameter that is on its bound: ℓ may be undefined beyond it.
    free[np.linalg.norm(free, axis=1) < SUM_ROUNDING * np.linalg.norm(whitener, axis=1)] = 0.0
    return free


def _curves_downward(found: KKTPoint) -> bool:
    """Whether I − Σ ν·∇²g is positive definite on the null space of the active constraints."""
    equations, curvature = found.equations, found.constraints.curvature
    # Entropy is strictly concave, also where a residual at its end leaves no digits to show that.
    definite = found.whitened[1] or isinstance(equations, ErrorSupports)
    if not equations.has_objective or (definite and curvature is None):
        return True
    information, free = found.local.information, _free_directions(found)
    if curvature is not None:
        information = information - equations.basis.hessian_to_working(curvature)
    return bool((np.linalg.eigvalsh(free.T @ information @ free) > LEAST_CURVATURE).all())


def _is_quadratic_along(found: KKTPoint, axis: Floats) -> bool:
    """Whether ℓ changes on both sides as its derivatives say, along an axis of one standard error.

    At the distance t, the error must be below t²/4, which is half of the quadratic term.
    """
    value, score, information = found.local
    slope, curvature = score @ axis, axis @ information @ axis

    def agrees(t: float) -> bool:
        reached = found.equations.evaluate(found.point + t * axis).value / found.dispersion
        return bool(abs(reached - (value + t * slope - t * t * curvature / 2)) < t * t / 4)

    return any(agrees(t) and agrees(-t) for t in PROBE_DISTANCES)


def _reaches(estimate: Estimate, floor: float) -> bool:
    """Whether the objective is as high as `floor`, if it can have several maxima."""
    firth = estimate.method.adjusts and estimate.equations.has_objective
    # A mixed model's score has a root at a variance of 0, also where that is no maximum.
    mixed = RandomEffects.of(estimate.equations).variance_names
    if estimate.equations.unimodal and not (firth or mixed):
        return True
    value = estimate.local.value + estimate.penalty * estimate.supports.entropy(estimate.p)
    return not value < floor - SAME_VALUE * (1 + abs(floor))


def check_slopes(constraints: ModelConstraints, estimate: Estimate) -> None:
    """Refuse a binding constraint that has no finite slope at the estimate.

    A steep constraint has a wide tolerance, which is sound only where its slope is steady.
    """
    if constraints.is_linear.all():
        return
    wide = ~(estimate.slack_tolerance <= 2 * CONSTRAINT_TOLERANCE)
    suspect = wide & (estimate.constraints.imposed | ~(estimate.slack > 0))
    if suspect.any():
        suspect &= unsteady(constraints.tangent, estimate.theta, estimate.free_errors)
    if suspect.any():
        label = estimate.constraints.tangent.labels[int(suspect.argmax())]
        raise ConstraintError(
            f"The constraint {label} has no finite slope at the estimate, as sqrt(x) has none at"
            " 0, so it cannot be shown to hold. Write it without the root or power, or bound its"
            " argument away from that point."
        )


@dataclass(frozen=True, eq=False)
class Attempt:
    """How a solve ended. A failure is a result too, until `check` makes it an error."""

    estimate: Estimate
    certificate: Certificate
    report: SolverReport
    #: The accuracy that counts as success. Only a comparison of solvers changes it.
    threshold: float = THRESHOLD

    @property
    def accuracy(self) -> float:
        """The least threshold that the result meets, if all limits are scaled in proportion."""
        certificate = self.certificate
        return THRESHOLD * worst_ratio(vars(certificate)) if certificate.is_maximum else np.inf

    @property
    def succeeded(self) -> bool:
        """Whether the solver finished, at a certified solution."""
        gave_up = self.report.status in (*LIMITS, Status.INFEASIBLE)
        return bool(self.accuracy <= self.threshold) and not gave_up

    @property
    def has_wrong_active_set(self) -> bool:
        """Whether the solver did its work, but with the wrong constraints as equalities."""
        wrong = any(map(self.certificate._fails, ("violation", "multiplier_sign")))
        return wrong and self.certificate.feasibility < ROUGHLY_SOLVED

    def check(self, start: str = "auto") -> None:
        """Raise a SolverError unless this is a certified solution."""
        if self.succeeded:
            return
        report, faults = self.report, "; ".join(self.certificate.failures[:2])
        raise SolverError(
            f"{report.name} gave no certified solution"
            + (f": at its last point, {faults}." if faults else ".")
            + f" {self._advice(start)} (Its own status: {report.status}. {report.message})"
        )

    def _advice(self, start: str) -> str:
        estimate, report = self.estimate, self.report
        with np.errstate(all="ignore"):
            if cause := RestrictedDomain.of(estimate.spec.likelihood).why_stuck(estimate.point):
                return cause
        if report.status in LIMITS:
            return "Raise the limit in options."
        if estimate.edited:
            return (
                "Check that the changes to the model can hold: while the score rows are active,"
                " they fix theta, and only a constraint on theta alone can move it."
            )
        if not report.assist:
            return "Try assist=True."
        if start == "uniform":
            return 'Try start="auto", or narrower supports.'
        if report.name != "ipopt":
            return 'Try solver="ipopt".'
        return (
            "The likelihood may have no single maximum, or constraints may force fitted values"
            ' far from the data. method="penalized" always has a finite solution.'
        )
