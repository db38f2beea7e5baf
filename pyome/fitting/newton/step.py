"""Damped Newton steps uphill, under linear constraints. They find a start, not the estimate."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from pyome._numerics import HEIGHT_ROUNDING, LAST_DIGITS, Floats, Indices
from pyome.constraints.projection import project
from pyome.formulation.supports import Supports
from pyome.likelihoods.base import Equations, Evaluation
from pyome.likelihoods.domain import DomainConstraints
from pyome.matrix.basis import Basis, Polyhedron

MAX_STEPS = 200
#: A Cholesky pivot below this share of its diagonal entry is rounding error.
LOST_PIVOT = 1e-13
#: A diagonal entry below this is so near underflow that it counts as 0.
NO_CURVATURE = 1e-290
#: A parameter with no curvature is scaled as if it had this share of the largest.
LENT_CURVATURE = 1e-12
#: Scaled eigenvalues are raised to this, so that a flat direction gets a finite step.
LEAST_EIGENVALUE = 1e-10
#: A step must gain this share of what its slope promises. It is the customary value.
ARMIJO = 1e-4
#: Rounding blurs θ, so no unit of distance is less than this share of θ's own size.
RESOLVED = 1e-5


class Objective(Protocol):
    """What can be climbed: a likelihood, or one with the entropy added."""

    @property
    def domain_constraints(self) -> DomainConstraints | None: ...
    def quadratic_model(self, point: Floats) -> Evaluation: ...
    def merit(self, point: Floats) -> Callable[[Floats], float]: ...
    def dispersion(self, point: Floats) -> float: ...


def with_entropy(
    plain: Evaluation, basis: Basis, penalty: float, eta: Floats, variance: Floats
) -> Evaluation:
    """The penalized score U − τη, and the penalized information I + τ/var(z)."""
    return Evaluation(
        plain.value,
        plain.score - penalty * basis.gradients_to_working(eta),
        plain.information + basis.hessian_to_working(np.diag(penalty / variance)),
    )


class PenalizedObjective:
    """ℓ(θ)/φ + τ·max{H(p) : zᵀp = θ}."""

    def __init__(
        self, likelihood: Equations, supports: Supports, penalty: float, phi: float
    ) -> None:
        self.likelihood, self.supports, self.penalty, self.phi = likelihood, supports, penalty, phi
        self.domain_constraints = likelihood.domain_constraints
        self._latest: tuple[Floats, Evaluation] | None = None

    def box(self) -> Polyhedron:
        box = Polyhedron.box(*self.supports.inner_box())
        return box._replace(matrix=self.likelihood.basis.gradients_to_working(box.matrix))

    def quadratic_model(self, point: Floats) -> Evaluation:
        if self._latest is None or self._latest[0] is not point:
            plain = self.likelihood.quadratic_model(point).divided_by(self.phi)
            basis, tau = self.likelihood.basis, self.penalty
            tilt = self.supports.tilt(basis.to_user(point))
            found = with_entropy(plain, basis, tau, tilt.eta, tilt.variance)
            found = found._replace(value=plain.value + tau * self.supports.entropy(tilt.p))
            self._latest = point, found
        return self._latest[1]

    def merit(self, point: Floats) -> Callable[[Floats], float]:
        return lambda trial: self.quadratic_model(trial).value

    def dispersion(self, point: Floats) -> float:
        return 1.0


@dataclass(frozen=True, eq=False)
class Newton:
    """The quadratic model at one point, and the step to its constrained maximum."""

    point: Floats
    value: float
    step: Floats
    #: The step's length in standard errors.
    size: float
    #: T with TᵀIT = 1, for the information I in nats: each column is one standard error long.
    whitener: Floats
    dispersion: float
    #: Whether the information was positive definite by a safe margin, with no repair.
    curved: bool
    binding: Indices
    multipliers: Floats
    #: The likelihood's walls that bind, and their multipliers.
    domain_constraints: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    domain_multipliers: Floats = field(default_factory=lambda: np.zeros(0))

    @property
    def target(self) -> Floats:
        return self.point + self.step

    def binding_among(self, positions: Indices) -> list[int]:
        """Of `positions`, which stand for the step's first rows, those whose rows bind."""
        rows = self.binding[self.binding < len(positions)]
        return positions[rows].tolist()


def whitening(information: Floats) -> tuple[Floats, bool]:
    """T with TᵀIT = 1, and whether I allowed it. If not, its eigenvalues' magnitudes are used."""
    if not information.size:
        # LAPACK rejects an empty matrix, which arises where constraints fix every parameter.
        return information, True
    factor, failed = dpotrf(information, lower=True)
    diagonal = abs(information.diagonal())
    if not failed and (factor.diagonal() ** 2 > LOST_PIVOT * diagonal + NO_CURVATURE).all():
        return dtrtri(factor, lower=True)[0].T, True
    lent = diagonal.max() * LENT_CURVATURE or 1.0
    scale = np.sqrt(np.where(diagonal > NO_CURVATURE, diagonal, lent))
    sizes, whitener = np.linalg.eigh(information / scale / scale[:, None])
    return whitener / scale[:, None] / np.sqrt(np.maximum(abs(sizes), LEAST_EIGENVALUE)), False


def newton_step(
    point: Floats, here: Evaluation, rows: Polyhedron, phi: float = 1.0
) -> Newton | None:
    """None where the likelihood is undefined, or no point meets the constraints."""
    if not np.isfinite(here.value):
        return None
    whitener, curved = whitening(here.information / phi)
    move = here.score @ whitener / phi
    multipliers, binding = np.zeros(0), np.zeros(0, np.intp)
    if len(rows.constant):
        slack = rows.matrix @ point + rows.constant
        rounding = LAST_DIGITS * (abs(rows.matrix) @ abs(point) + abs(rows.constant))
        slack = np.where(rows.equality, slack, slack + rounding)
        found = project(move, rows.matrix, slack, rows.equality, whitener)
        if found is None:
            return None
        move, multipliers, binding = found
    size = float(np.sqrt(move @ move))
    return Newton(
        point, here.value, whitener @ move, size, whitener, phi, curved, binding, multipliers
    )


def walled_step(
    point: Floats,
    here: Evaluation,
    rows: Polyhedron,
    domain_constraints: DomainConstraints | None,
    phi: float = 1.0,
) -> Newton | None:
    """The Newton step that also stays within the walls. Each is added once the step crosses it."""
    newton = newton_step(point, here, rows, phi)
    if domain_constraints is None:
        return newton
    met, count = np.zeros(0, np.intp), len(rows.constant)
    while newton is not None:
        new = np.setdiff1d(domain_constraints.crossed(newton.target), met)
        if not new.size:
            on_boundary = newton.binding >= count
            return replace(
                newton,
                binding=newton.binding[~on_boundary],
                multipliers=newton.multipliers[:count],
                domain_constraints=met[newton.binding[on_boundary] - count],
                domain_multipliers=newton.multipliers[newton.binding[on_boundary]],
            )
        met = np.append(met, new)
        newton = newton_step(point, here, rows.joined(domain_constraints.rows(met)), phi)
    return None


def ascend(objective: Objective, point: Floats, rows: Polyhedron) -> Iterator[Newton]:
    """Yields the model at each point on the way up, until no step gains anything."""
    for _ in range(MAX_STEPS):
        with np.errstate(all="ignore"):
            here = objective.quadratic_model(point)
            newton = walled_step(
                point, here, rows, objective.domain_constraints, objective.dispersion(point)
            )
        if newton is None:
            return
        yield newton
        with np.errstate(all="ignore"):
            reached = _line_search(objective, newton, rows)
        if reached is None or np.array_equal(reached, point):
            return
        point = reached


def _line_search(objective: Objective, newton: Newton, rows: Polyhedron) -> Floats | None:
    """Shorten the step until it raises ℓ/φ − Σ 2|ν_i|·violation_i."""
    merit = objective.merit(newton.point)
    base = merit(newton.point) / newton.dispersion
    owed, rounding = 0.0, HEIGHT_ROUNDING * (1 + abs(base))
    if len(rows.constant):
        owed = float(2 * abs(newton.multipliers) @ rows.violation(newton.point))
    if objective.domain_constraints is not None:
        crossed = objective.domain_constraints.rows(newton.domain_constraints).violation(
            newton.point
        )
        owed += float(2 * abs(newton.domain_multipliers) @ crossed)
    share = 1.0
    for halvings in range(24):
        trial = newton.point + share * newton.step
        gain = merit(trial) / newton.dispersion - base + share * owed
        # Near the top, rounding hides the gain of a full step. A short one must show its gain.
        if gain >= ARMIJO * share * newton.size**2 + (rounding if halvings else -rounding):
            return trial
        # Where fitted values saturate, a step can be too long by many powers of ten.
        share /= 2 if halvings < 6 else 16
    return None


def rounding_unit(point: Floats, whitener: Floats) -> float:
    """How many standard errors to count as one, so that tolerances stay above rounding error.

    It exceeds 1 only where θ lies more than 100,000 standard errors from 0.
    """
    triangular = not np.tril(whitener, -1).any()
    inverse = dtrtri(whitener)[0] if triangular else np.linalg.inv(whitener)
    return max(1.0, RESOLVED * float((abs(inverse) @ abs(point)).max()))
