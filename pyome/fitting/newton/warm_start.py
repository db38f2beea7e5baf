"""A rough fit that tells a solve where to start, how to scale, and whether a maximum exists."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from pyome._numerics import Floats
from pyome.constraints.projection import DEPENDENT, independent_rows
from pyome.errors import SolverError
from pyome.fitting.newton.step import Newton, Objective, PenalizedObjective, ascend, whitening
from pyome.likelihoods.base import Equations, Evaluation
from pyome.likelihoods.capabilities import StartingAids
from pyome.matrix.basis import Polyhedron

# Starting points from which to look for a higher local maximum than the one that was found.

#: Within this many standard errors of a top, the quadratic model gives its height well enough.
QUADRATIC_MODEL_RANGE = 0.7
#: A level this near the known peak's is that peak, and is not searched again.
SAME_LEVEL = 1e-12
#: Firth's objective is searched only if one row's share of the penalty moves the estimate by this
#: many standard errors. That is half the least that was seen at a lesser maximum in random data.
INFLUENTIAL = 0.15
#: How many such rows give a start, and how many standard errors that start is from the maximum.
ROWS_TRIED, DISTANCE = 3, 4.0
#: The number of random starts.
RANDOM_STARTS = 4


def firth_starts(likelihood: Equations, top: Newton, rows: Polyhedron) -> list[Floats]:
    """Starts near the other maxima of ℓ + ½·log det I, if it may have any.

    A row of high leverage makes a local maximum where its fitted value is moderate, since it adds
    much to det I there. Another lies where that row is fitted almost exactly and adds nothing. So
    the starts lie against the penalty's gradient in such rows, and on the way to the maximum of ℓ.
    """
    if (penalty := StartingAids.of(likelihood).log_det_penalty(top.point)) is None:
        return []
    plain, gradients = penalty
    whitener = whitening(plain.evaluate(top.point).information)[0]
    influence = gradients.row_lengths(whitener)
    chosen = np.flatnonzero(influence > INFLUENTIAL)
    if not chosen.size:
        return []
    chosen = chosen[np.argsort(-influence[chosen])[:ROWS_TRIED]]
    moves = gradients.rows(chosen).matvec(whitener) / influence[chosen, None]
    unpenalized = [step.point for step in islice(ascend(plain, top.point, rows), 2, 6, 3)]
    # The seed is fixed, so that the same data always give the same fit.
    random = np.random.default_rng(0)
    scattered = [
        top.point * random.uniform(1, 3) + whitener @ random.normal(0, DISTANCE / 2, len(whitener))
        for _ in range(RANDOM_STARTS)
    ]
    return [*(top.point - DISTANCE * moves @ whitener.T), *unpenalized, *scattered]


def rival_starts(likelihood: Equations, top: Newton, rows: Polyhedron) -> list[Floats]:
    """The other local maxima of a coarse profile in the last parameter.

    That suits an ℓ that is concave in all the other parameters.
    """
    levels, here = StartingAids.of(likelihood).levels_to_search(), top.target[-1]
    if not len(levels):
        return []
    below = list(_profile(likelihood, top.target, rows, levels[levels < here - SAME_LEVEL][::-1]))
    above = _profile(likelihood, top.target, rows, levels[levels > here + SAME_LEVEL])
    path = [*reversed(below), top, *above]
    heights = [-np.inf, *(step.value + step.size**2 / 2 for step in path), -np.inf]
    return [
        step.target
        for k, step in enumerate(path)
        if step is not top and heights[k] < heights[k + 1] > heights[k + 2]
    ]


def _profile(
    likelihood: Equations, point: Floats, rows: Polyhedron, levels: Floats
) -> Iterator[Newton]:
    """Each top sets out from the one before. A level that the constraints forbid has none."""
    last = np.eye(len(point))[-1:]
    for level in levels:
        held = rows.joined(Polyhedron(last, np.array([-level]), np.ones(1, bool)))
        steps = ascend(likelihood, np.append(point[:-1], level), held)
        if found := next((step for step in steps if step.size < QUADRATIC_MODEL_RANGE), None):
            point = found.target
            yield found


# A rough fit that tells a solve where to start, how to scale, and whether a maximum exists.

#: The solver takes over once the Newton step is shorter than this many standard errors.
ROUGH = 0.25
#: The same where the step must also tell which constraints bind.
CLOSE = 0.05
#: For the rare decisions that need the maximum itself, such as that it is outside a support.
TIGHT = 1e-7
#: Beside a wall, ℓ can be far from quadratic within a standard error.
BESIDE_WALLS = 1e-3
#: How many more steps may be spent on proving that a maximum exists, to spare a linear program.
PROOF_STEPS = 4
#: From this many parameters on, most of the solver's time goes to factoring matrices.
WIDE = 100
#: In standard errors, how closely a relaxation is climbed. It only starts the next one.
RELAXED = 1e-5
#: An ascent that comes within this many standard errors of a known maximum would end there.
SAME_MAXIMUM = 0.3


@dataclass(frozen=True)
class WarmStart:
    newton: Newton
    #: Whether the steps alone showed that a maximum exists.
    proven: bool


def maximize(
    objective: Objective,
    start: Floats,
    rows: Polyhedron,
    tolerance: float,
    proof: Callable[[Floats, Floats], bool] | None = None,
    spare: int = PROOF_STEPS,
) -> WarmStart | None:
    """Step until within `tolerance` of the top, and `proof` holds. None if no step is possible."""
    newton = None
    if objective.domain_constraints is not None:
        tolerance = min(tolerance, BESIDE_WALLS)
    for newton in ascend(objective, start, rows):
        if newton.size <= tolerance:
            if proof is None or (newton.curved and proof(newton.point, newton.step)):
                return WarmStart(newton, True)
            spare -= 1
            if spare == 0:
                break
    return None if newton is None else WarmStart(newton, False)


def find_warm_start(
    likelihood: Equations, rows: Polyhedron, tolerance: float, start: Floats | None = None
) -> WarmStart:
    if not likelihood.unimodal:
        return _highest_peak(likelihood, rows, min(tolerance, CLOSE))
    found = _nearest_peak(likelihood, rows, tolerance, start)
    if found.proven and (rivals := rival_starts(likelihood, found.newton, rows)):
        peaks = [
            maximize(likelihood, rival, rows, tolerance, likelihood.proves_maximum)
            for rival in rivals
        ]
        return _highest(likelihood, [found, *peaks])
    # A caller that gives a start is following one maximum, as a profile does.
    while start is None and (higher := _higher_maximum(likelihood, found.newton, rows, tolerance)):
        found = higher
    return found


def _higher_maximum(
    likelihood: Equations, top: Newton, rows: Polyhedron, tolerance: float
) -> WarmStart | None:
    """The highest other maximum of Firth's objective that is found, if it is above `top`."""
    best, tolerance = top, min(tolerance, StartingAids.of(likelihood).reliable_within)
    for start in firth_starts(likelihood, top, rows):
        in_errors = np.linalg.inv(best.whitener)
        for newton in ascend(likelihood, start, rows):
            if np.linalg.norm(in_errors @ (newton.target - best.target)) < SAME_MAXIMUM:
                break
            if newton.size <= tolerance:
                best = max(best, newton, key=lambda maximum: maximum.value)
                break
    return None if best is top else WarmStart(best, True)


def _nearest_peak(
    likelihood: Equations, rows: Polyhedron, tolerance: float, start: Floats | None
) -> WarmStart:
    if start is None or not np.isfinite(likelihood.evaluate(start).value):
        if found := _from_surrogate(likelihood, rows, tolerance):
            return found
        start = None if len(rows.constant) else StartingAids.of(likelihood).quasi_newton_start()
        if start is None or not np.isfinite(likelihood.evaluate(start).value):
            start = _best(likelihood, likelihood.starts())
    tolerance = min(tolerance, StartingAids.of(likelihood).reliable_within)
    for relaxed in StartingAids.of(likelihood).continuation():
        found = maximize(relaxed, start, rows, RELAXED)
        if not (found and found.proven):
            break
        if np.isfinite(likelihood.evaluate(found.newton.point).value):
            start = found.newton.point
    return _required(maximize(likelihood, start, rows, tolerance, likelihood.proves_maximum))


def _from_surrogate(likelihood: Equations, rows: Polyhedron, tolerance: float) -> WarmStart | None:
    cheaper = StartingAids.of(likelihood).surrogate()
    if cheaper is None:
        return None
    same_rows = cheaper.nobs == likelihood.nobs
    # Its top is not the one sought, so one step from a subsample's is as near as is useful.
    part = _from_surrogate(cheaper, rows, np.inf) if same_rows else None
    part = part or find_warm_start(cheaper, rows, ROUGH)
    if not part.proven:
        return None
    if tolerance == ROUGH and not same_rows and len(part.newton.point) < WIDE:
        # With many rows, ℓ is nearly quadratic over many standard errors.
        tolerance = 0.03 * np.sqrt(likelihood.nobs)
    elif same_rows:
        tolerance = min(tolerance, StartingAids.of(likelihood).reliable_within)
    found = maximize(likelihood, part.newton.target, rows, tolerance)
    return found if found and found.proven else None


def _highest_peak(likelihood: Equations, rows: Polyhedron, tolerance: float) -> WarmStart:
    # Walls just inside the ranges let the steps slide along an end that would otherwise jam them.
    rows = rows.joined(Polyhedron.box(*likelihood.inner_ranges()))
    proof = likelihood.proves_maximum
    peaks = [maximize(likelihood, start, rows, tolerance, proof) for start in likelihood.starts()]
    return _highest(likelihood, peaks)


def find_penalized_warm_start(
    objective: PenalizedObjective, rows: Polyhedron, tolerance: float, top: Floats | None = None
) -> WarmStart:
    """`top` is a point that is known to be near a peak."""
    likelihood, supports, rows = (
        objective.likelihood,
        objective.supports,
        rows.joined(objective.box()),
    )
    if top is not None and likelihood.unimodal:
        return _required(maximize(objective, top, rows, tolerance))
    basis, margin = likelihood.basis, 0.01 * (supports.high - supports.low)
    guesses = [
        basis.to_working(np.clip(theta, supports.low + margin, supports.high - margin))
        for theta in [supports.mean(supports.prior), *map(basis.to_user, likelihood.starts())]
    ]
    if not likelihood.unimodal:
        if top is not None:
            guesses.append(top)
        peaks = [maximize(objective, guess, rows, min(tolerance, CLOSE)) for guess in guesses]
        return _highest(likelihood, peaks)
    start = _best(likelihood, guesses)
    if not np.isfinite(likelihood.evaluate(start).value):
        start = _best(likelihood, likelihood.starts())
    if cheaper := StartingAids.of(likelihood).surrogate():
        # With fewer rows, a smaller penalty keeps the balance between the two terms.
        penalty = objective.penalty * cheaper.nobs / likelihood.nobs
        if found := maximize(
            PenalizedObjective(cheaper, supports, penalty, objective.phi), start, rows, ROUGH
        ):
            start = _best(likelihood, [start, found.newton.point])
    for relaxed in StartingAids.of(likelihood).continuation():
        found = maximize(
            PenalizedObjective(relaxed, supports, objective.penalty, objective.phi),
            start,
            rows,
            RELAXED,
        )
        if not (found and found.proven):
            break
        start = found.newton.point
    return _required(maximize(objective, start, rows, tolerance))


def _highest(likelihood: Equations, peaks: list[WarmStart | None]) -> WarmStart:
    def height(peak: WarmStart) -> tuple[bool, float]:
        # Far out, terms such as log Γ(y + 1/α) − log Γ(1/α) cancel, and leave peaks of noise.
        top = peak.newton
        return top.size <= ROUGH, top.value - StartingAids.of(likelihood).rounding_error(top.point)

    found = [peak for peak in peaks if peak is not None]
    return _required(max(found, key=height, default=None))


def _best(likelihood: Equations, guesses: list[Floats]) -> Floats:
    if len(guesses) == 1:
        return guesses[0]
    return max(guesses, key=lambda guess: likelihood.evaluate(guess).value)


def _required(found: WarmStart | None) -> WarmStart:
    if found is None:
        raise SolverError(
            "No starting point was found at which the likelihood is finite. Look for extreme values"
            " in the data or the offset, and check that the supports allow a valid mean."
        )
    return found


# Finishes an ascent where ℓ is level to within rounding error, up to a constraint.
#
# Where fitted values saturate, ℓ rises towards a constraint by less than can be computed. Newton's
# steps stop anywhere on that plateau, where the score equations are singular.

#: Only a constraint within this many standard errors can lie at the end of a plateau.
NEAR = 1e-3
#: ℓ is level if it falls by less than this share of itself.
LEVEL = 1e-12


def cross_plateaus(likelihood: Equations, newton: Newton, rows: Polyhedron) -> Newton:
    """The top, with every constraint binding that can be reached from it at no loss."""
    while (found := _level_way(likelihood, newton, rows)) is not None:
        reached, point = found
        rows = rows._replace(equality=rows.equality | (np.arange(len(rows.equality)) == reached))
        if (top := maximize(likelihood, point, rows, TIGHT)) is None:
            break
        newton = top.newton
    return newton


def _level_way(
    likelihood: Equations, newton: Newton, rows: Polyhedron
) -> tuple[int, Floats] | None:
    """The nearest such constraint, and the point at which it is met."""
    top, whitened = newton.target, rows.matrix @ newton.whitener
    free = independent_rows(whitened[newton.binding])[1]
    slopes, slack = whitened @ free, rows.matrix @ top + rows.constant
    errors = np.linalg.norm(slopes, axis=1)
    movable = ~rows.equality & (errors > DEPENDENT * np.linalg.norm(whitened, axis=1))
    near = np.flatnonzero(movable & (slack < NEAR * errors))
    floor = newton.value - LEVEL * (1 + abs(newton.value))
    for i in near[np.argsort(slack[near] / errors[near])]:
        point = top - slack[i] / errors[i] ** 2 * (newton.whitener @ free @ slopes[i])
        if likelihood.evaluate(point).value >= floor:
            return int(i), point
    return None


# Tells a peak from a plateau far out, where a user's formula can round the score to exactly 0.

#: Distances in standard errors. A narrow peak is quadratic only over the shorter ones.
PROBES = (0.1, 1e-2, 1e-3, 1e-4)


def changes_as_predicted(
    equations: Equations, point: Floats, here: Evaluation, axis: Floats
) -> bool:
    """Whether ℓ changes on both sides as its derivatives say, along an axis of one standard error.

    At the distance t, the miss must be below t²/4, which is half of the predicted bend.
    """
    slope, bend = here.score @ axis, axis @ here.information @ axis

    def agrees(t: float) -> bool:
        predicted = here.value + t * slope - t * t * bend / 2
        return bool(abs(equations.evaluate(point + t * axis).value - predicted) < t * t / 4)

    return any(agrees(t) and agrees(-t) for t in PROBES)
