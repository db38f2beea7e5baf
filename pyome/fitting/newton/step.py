"""Newton's method for a maximum under linear constraints.

Each step maximizes the quadratic model Uᵀd − ½dᵀId within the constraints. With a whitening matrix
T, for which TᵀIT = 1, that is the projection of TᵀU on a polyhedron, which also gives the active
set and its multipliers. A backtracking line search on an exact penalty function follows (Nocedal
and Wright 2006, chapter 18). Lengths are in standard errors, so no tolerance depends on a unit.

`maximize` is the only Newton iteration in θ. Warm starts, refits, profiles and the choice of a
penalty all call it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import bandwidth
from scipy.linalg.lapack import dpotrf, dtrtri

from pyome._numerics import HEIGHT_ROUNDING, LAST_DIGITS, Floats, Indices
from pyome.constraints.projection import project
from pyome.likelihoods.base import Evaluation
from pyome.likelihoods.domain import DomainConstraints
from pyome.matrix.basis import Polyhedron

MAX_STEPS = 200
#: How many more steps may be spent on proving that a maximum exists, to spare a linear program.
PROOF_STEPS = 4
#: A constrained step proves nothing once a standard error has grown by this factor since the start.
#: The constraints are then nearly parallel after whitening, and the step has lost its accuracy.
MOST_GROWTH = 1e6
#: A Cholesky pivot below this fraction of its diagonal entry is rounding error.
LOST_PIVOT = 1e-13
#: A diagonal entry below this is so near underflow that it counts as 0.
NO_CURVATURE = 1e-290
#: A parameter with no curvature is scaled as if it had this fraction of the largest.
LEAST_DIAGONAL = 1e-12
#: Scaled eigenvalues are raised to this, so that a flat direction gets a finite step.
LEAST_EIGENVALUE = 1e-10
#: A step must gain this fraction of what its slope promises. It is the customary value.
ARMIJO = 1e-4
#: The fractions of a step that the line search tries. Where fitted values saturate, a step can be
#: too long by many powers of ten, so the later ones fall faster.
STEP_FRACTIONS = (*(0.5**k for k in range(7)), *(0.5**6 / 16**k for k in range(1, 18)))
#: No unit of distance is less than this fraction of θ's own size, because of rounding in θ.
LEAST_RELATIVE_UNIT = 1e-5


class Objective(Protocol):
    """What Newton's method needs of the function that it maximizes. Any `Equations` has it."""

    @property
    def domain_constraints(self) -> DomainConstraints | None: ...
    def quadratic_model(self, point: Floats) -> Evaluation: ...
    def merit(self, point: Floats) -> Callable[[Floats], float]: ...
    def dispersion(self, point: Floats) -> float: ...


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
    #: The positions of the active constraints, and the multiplier of every constraint.
    binding: Indices
    multipliers: Floats
    #: The positions of the likelihood's domain constraints that are active, and their multipliers.
    domain_constraints: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    domain_multipliers: Floats = field(default_factory=lambda: np.zeros(0))

    @property
    def target(self) -> Floats:
        """Where the full step ends."""
        return self.point + self.step

    def binding_among(self, positions: Indices) -> list[int]:
        """Those of `positions` that are active, if they number the step's first constraints."""
        return positions[self.binding[self.binding < len(positions)]].tolist()


class Ascent(NamedTuple):
    """How an iteration ended."""

    newton: Newton
    #: Whether it met its tolerance, and its steps showed that a maximum exists.
    proven: bool


def maximize(
    objective: Objective,
    start: Floats,
    polyhedron: Polyhedron,
    tolerance: float,
    proof: Callable[[Floats, Floats], bool] | None = None,
    exists: bool = False,
    abandon: Callable[[Newton], bool] | None = None,
    most_steps: int = MAX_STEPS,
) -> Ascent | None:
    """Iterate until a step is shorter than `tolerance` standard errors.

    Parameters
    ----------
    proof : callable, optional
        Tells from a point and its step whether a maximum exists. Under separation the steps get
        short too. A few more steps are taken to satisfy it.
    exists : bool
        Whether a maximum is known to exist, so that the steps go on until `proof` shows it near.
    abandon : callable, optional
        Tells from a step that the iteration is of no further use.

    Returns
    -------
    Ascent or None
        None if it was abandoned, or if no step is possible from `start`.
    """
    newton = first = None
    proof_steps = MAX_STEPS if exists else PROOF_STEPS
    for newton in islice(newton_steps(objective, start, polyhedron), most_steps):
        first = newton if exists else first or newton
        if abandon is not None and abandon(newton):
            return None
        if newton.size <= tolerance:
            if proof is None or (_is_accurate(newton, first) and proof(newton.point, newton.step)):
                return Ascent(newton, True)
            proof_steps -= 1
            if proof_steps == 0:
                break
    return None if newton is None else Ascent(newton, False)


def _is_accurate(newton: Newton, first: Newton) -> bool:
    if not (newton.curved and len(newton.binding)):
        return newton.curved
    now, before = (abs(each.whitener).max(axis=1) for each in (newton, first))
    return bool((now < MOST_GROWTH * before).all())


def newton_steps(objective: Objective, point: Floats, polyhedron: Polyhedron) -> Iterator[Newton]:
    """Yield the step from each iterate, until the line search gains nothing."""
    domain, active = objective.domain_constraints, None
    for _ in range(MAX_STEPS):
        with np.errstate(all="ignore"):
            here = objective.quadratic_model(point)
            newton = newton_step(
                point, here, polyhedron, domain, objective.dispersion(point), active
            )
        if newton is None:
            return
        yield newton
        with np.errstate(all="ignore"):
            reached = _line_search(objective, newton, polyhedron)
        if reached is None or (reached == point).all():
            return
        point, active = reached, newton.binding


def newton_step(
    point: Floats,
    here: Evaluation,
    polyhedron: Polyhedron,
    domain: DomainConstraints | None = None,
    dispersion: float = 1.0,
    active: Indices | None = None,
) -> Newton | None:
    """The step to the constrained maximum of the quadratic model `here`.

    There may be a domain constraint for each observation, so one is added only once the step
    crosses it. The result is None where ℓ is undefined, or no point meets the constraints.
    `active` is a guess at the active set, such as the last step's.
    """
    if not np.isfinite(here.value):
        return None
    whitener, curved = whitening(here.information / dispersion)
    free_move, count = here.score @ whitener / dispersion, len(polyhedron.constant)
    added = binding = np.zeros(0, np.intp)
    move, multipliers = free_move, np.zeros(0)
    while True:
        if len(polyhedron.constant):
            matrix, equality = polyhedron.matrix, polyhedron.equality
            rounding = LAST_DIGITS * (abs(matrix) @ abs(point) + abs(polyhedron.constant))
            slack = polyhedron.slack(point) + rounding * ~equality
            if (found := project(free_move, matrix, slack, equality, whitener, active)) is None:
                return None
            move, multipliers, binding = found
            active = binding
        step = whitener @ move
        if domain is None or not (new := np.setdiff1d(domain.crossed(point + step), added)).size:
            break
        added, polyhedron = np.append(added, new), polyhedron.joined(domain.rows(new))
    size = float(move @ move) ** 0.5
    newton = Newton(
        point, here.value, step, size, whitener, dispersion, curved, binding, multipliers
    )
    if not added.size:
        return newton
    on_boundary = binding[binding >= count]
    return replace(
        newton,
        binding=binding[binding < count],
        multipliers=multipliers[:count],
        domain_constraints=added[on_boundary - count],
        domain_multipliers=multipliers[on_boundary],
    )


def _line_search(objective: Objective, newton: Newton, polyhedron: Polyhedron) -> Floats | None:
    """Shorten the step until it raises ℓ/φ − Σ 2|ν_i|·violation_i. None if no length does."""
    merit = objective.merit(newton.point)
    base = merit(newton.point) / newton.dispersion
    penalty, rounding = 0.0, HEIGHT_ROUNDING * (1 + abs(base))
    if len(newton.binding):
        penalty = float(2 * abs(newton.multipliers) @ polyhedron.violation(newton.point))
    if objective.domain_constraints is not None:
        active = objective.domain_constraints.rows(newton.domain_constraints)
        penalty += float(2 * abs(newton.domain_multipliers) @ active.violation(newton.point))
    for fraction in STEP_FRACTIONS:
        trial = newton.point + fraction * newton.step
        gain = merit(trial) / newton.dispersion - base + fraction * penalty
        # Near the maximum, rounding hides the gain of a full step. A shorter one must show a gain.
        if gain >= ARMIJO * fraction * newton.size**2 + (rounding if fraction < 1 else -rounding):
            return trial
    return None


def whitening(information: Floats) -> tuple[Floats, bool]:
    """T with TᵀIT = 1, and whether I is positive definite.

    If it is, T is the inverse of its Cholesky factor. Otherwise the magnitudes of its eigenvalues
    are used, so that a Newton step still goes uphill.
    """
    if not information.size:
        # LAPACK rejects an empty matrix, which arises where constraints fix every parameter.
        return information, True
    factor, failed = dpotrf(information, lower=True)
    diagonal = abs(information.diagonal())
    if not failed and (factor.diagonal() ** 2 > LOST_PIVOT * diagonal + NO_CURVATURE).all():
        return dtrtri(factor, lower=True, overwrite_c=True)[0].T, True
    least = diagonal.max() * LEAST_DIAGONAL or 1.0
    scale = np.sqrt(np.where(diagonal > NO_CURVATURE, diagonal, least))
    sizes, vectors = np.linalg.eigh(information / scale / scale[:, None])
    return vectors / scale[:, None] / np.sqrt(np.maximum(abs(sizes), LEAST_EIGENVALUE)), False


def rounding_unit(point: Floats, whitener: Floats) -> float:
    """How many standard errors to count as one, so that tolerances stay above rounding error.

    It exceeds 1 only where θ lies more than 100,000 standard errors from 0.
    """
    # The whitener of a definite information is upper triangular, and any other is full.
    inverse = np.linalg.inv(whitener) if bandwidth(whitener)[0] else dtrtri(whitener)[0]
    return max(1.0, LEAST_RELATIVE_UNIT * float((abs(inverse) @ abs(point)).max()))
