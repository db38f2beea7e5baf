"""Finds where to begin Newton's method, and which of several local maxima to keep.

`find_warm_start` maximizes a likelihood, an adjusted score's objective or a penalized likelihood to
a given tolerance. A solve uses a rough tolerance. The result tells the solver where to start, how
to scale the problem and which constraints bind, and it usually shows that a maximum exists. A refit
uses a tight tolerance.

The iteration begins at the first of these that exists: the caller's start, the maximum of a cheaper
likelihood such as a subsample's, a quasi-Newton estimate, and the model's own guess. Where there
may be several local maxima, it is repeated from other starts, and the highest is kept.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from pyome._numerics import Floats
from pyome.errors import SolverError
from pyome.fitting.newton.penalized import PenalizedObjective
from pyome.fitting.newton.step import Ascent, Newton, maximize, newton_steps, whitening
from pyome.likelihoods.base import Equations
from pyome.likelihoods.capabilities import SeparationTest, StartingAids
from pyome.matrix.basis import Polyhedron

# Tolerances for the length of the last Newton step, in standard errors.
#: Enough for the solver to take over.
ROUGH = 0.25
#: Enough to tell which constraints bind.
CLOSE = 0.05
#: For the rare decisions that need the maximum itself, such as that it is outside a support.
TIGHT = 1e-7
#: The most with domain constraints, near which ℓ can be far from quadratic.
DOMAIN_TOLERANCE = 1e-3
#: For a stage of a continuation, which only starts the next one.
STAGE_TOLERANCE = 1e-5
#: Enough for the quadratic model to give the value at the maximum, for comparing maxima.
COMPARISON_TOLERANCE = 0.7
#: With n observations, ℓ is nearly quadratic over this multiple of √n standard errors.
QUADRATIC_RANGE = 0.03

#: If a subsample has no maximum, and after this many steps on all the data a step is still this
#: many standard errors long, the separation test is cheaper than more steps.
STEPS_BEFORE_TEST, STILL_LONG = 4, 10.0
#: From this many parameters on, most of the solver's time goes to factoring matrices.
MANY_PARAMETERS = 100
#: An iteration that comes within this many standard errors of a known maximum would end there.
SAME_MAXIMUM = 0.3
#: A level of the last parameter this near the known maximum's is not searched again.
SAME_LEVEL = 1e-12
#: Firth's objective is searched only if one observation's term of the penalty moves the estimate by
#: this many standard errors. That is half the least seen at a lesser maximum in random data.
INFLUENTIAL = 0.15
#: How many such observations give a start, and its distance from the maximum in standard errors.
INFLUENTIAL_STARTS, START_DISTANCE = 3, 4.0
RANDOM_STARTS = 4


def find_warm_start(
    equations: Equations, polyhedron: Polyhedron, tolerance: float, start: Floats | None = None
) -> Ascent:
    """The highest maximum that is found within the constraints, to `tolerance` standard errors.

    If the objective is penalized or may have several maxima, the result's multipliers go on after
    those of `polyhedron`: to the finite lower ends of the parameters' ranges, and then the upper.
    """
    if isinstance(equations, PenalizedObjective) or not equations.unimodal:
        # As constraints, the ends let a step slide along them, where a line search would stall.
        box = Polyhedron.box(*equations.inner_ranges())
        matrix = equations.basis.gradients_to_working(box.matrix)
        polyhedron = polyhedron.joined(replace(box, matrix=matrix))
    if (found := _search(equations, polyhedron, tolerance, start)) is None:
        raise SolverError(
            "No starting point was found at which the likelihood is finite. Look for extreme values"
            " in the data or the offset, and check that the supports allow a valid mean."
        )
    return found


def _search(
    equations: Equations, polyhedron: Polyhedron, tolerance: float, start: Floats | None = None
) -> Ascent | None:
    if equations.domain_constraints is not None:
        tolerance = min(tolerance, DOMAIN_TOLERANCE)
    if not equations.unimodal:
        starts = equations.starts() + ([] if start is None else [start])
        return _multistart(equations, starts, polyhedron, min(tolerance, CLOSE))
    found = _local_maximum(equations, polyhedron, tolerance, start)
    if found and found.proven:
        starts = _profile_starts(equations, found.newton, polyhedron)
        found = _multistart(equations, starts, polyhedron, tolerance, found)
    # A caller that gives a start is following one maximum of Firth's objective, as a profile does.
    searched = None
    while start is None and found and found is not searched:
        searched, starts = found, firth_starts(equations, found.newton, polyhedron)
        found = _multistart(equations, starts, polyhedron, tolerance, found, skip_known=True)
    return found


def _local_maximum(
    equations: Equations, polyhedron: Polyhedron, tolerance: float, start: Floats | None
) -> Ascent | None:
    """One maximum, from the best start that is available."""
    aids, may_be_separated = StartingAids.of(equations), False
    if start is None or not _is_defined(equations, start):
        if (cheaper := aids.surrogate()) is not None:
            if found := _from_surrogate(equations, cheaper, polyhedron, tolerance):
                return found
            may_be_separated = isinstance(equations, SeparationTest) and tolerance >= CLOSE
        start = aids.known_start if len(polyhedron.constant) else aids.quasi_newton_start()
        if start is None or not _is_defined(equations, start):
            start, *others = equations.starts()
            if others:
                start = max(start, *others, key=lambda guess: equations.evaluate(guess).value)
    for stage in aids.continuation():
        found = maximize(stage, start, polyhedron, STAGE_TOLERANCE)
        if not (found and found.proven):
            break
        if _is_defined(equations, found.newton.point):
            start = found.newton.point
    tolerance = min(tolerance, aids.reliable_within)
    iterate = partial(maximize, equations, polyhedron=polyhedron, tolerance=tolerance)
    if may_be_separated and (found := iterate(start, most_steps=STEPS_BEFORE_TEST)):
        if found.newton.size > STILL_LONG:
            return found
        start = found.newton.point
    return iterate(start, proof=equations.proves_maximum)


def _is_defined(equations: Equations, point: Floats) -> bool:
    return bool(np.isfinite(equations.quadratic_model(point).value))


def _from_surrogate(
    equations: Equations, cheaper: Equations, polyhedron: Polyhedron, tolerance: float
) -> Ascent | None:
    """Go on from the maximum of a cheaper likelihood. If that has a maximum, then so has this one.

    The cheaper one is either a subsample, or the plain likelihood of an adjusted score.
    """
    is_subsample, rough = cheaper.nobs < equations.nobs, None
    if not is_subsample and (subsample := StartingAids.of(cheaper).surrogate()):
        # The plain maximum is not the one sought, so one step from its subsample's is near enough.
        rough = _from_surrogate(cheaper, subsample, polyhedron, np.inf)
    rough = rough or _search(cheaper, polyhedron, ROUGH)
    if not (rough and rough.proven):
        return None
    if not is_subsample:
        tolerance = min(tolerance, StartingAids.of(equations).reliable_within)
    elif tolerance == ROUGH and _solver_steps_are_cheap(equations):
        tolerance = QUADRATIC_RANGE * np.sqrt(equations.nobs)
    found = maximize(equations, rough.newton.target, polyhedron, tolerance)
    return found if found and found.proven else None


def _solver_steps_are_cheap(equations: Equations) -> bool:
    """Whether one more iteration of the solver costs no more than a Newton step would here."""
    return len(equations.names) < MANY_PARAMETERS and not isinstance(equations, PenalizedObjective)


def _multistart(
    equations: Equations,
    starts: Iterable[Floats],
    polyhedron: Polyhedron,
    tolerance: float,
    best: Ascent | None = None,
    skip_known: bool = False,
) -> Ascent | None:
    """The highest of `best` and the maxima from these starts.

    With `skip_known`, an iteration is abandoned as it nears the best maximum so far.
    """
    aids = StartingAids.of(equations)
    tolerance, proof = min(tolerance, aids.reliable_within), equations.proves_maximum

    def rank(found: Ascent) -> tuple[bool, float]:
        # Far out, terms such as log Γ(y + 1/α) − log Γ(1/α) cancel, and leave maxima of noise.
        newton = found.newton
        return newton.size <= ROUGH, newton.value - aids.rounding_error(newton.point)

    def is_known(newton: Newton) -> bool:
        if not (skip_known and best):
            return False
        move = np.linalg.solve(best.newton.whitener, newton.target - best.newton.target)
        return bool(move @ move < SAME_MAXIMUM**2)

    for start in starts:
        found = maximize(equations, start, polyhedron, tolerance, proof, abandon=is_known)
        if found and (best is None or rank(found) > rank(best)):
            best = found
    return best


def firth_starts(equations: Equations, known: Newton, polyhedron: Polyhedron) -> list[Floats]:
    """Starts near the other maxima of ℓ + ½·log det I, if it may have any.

    An observation of high leverage makes a local maximum where its fitted value is moderate, since
    it adds much to det I there. Another lies where it is fitted almost exactly and adds nothing. So
    the starts lie against the penalty's gradient in such observations, and on the way to the
    maximum of ℓ.
    """
    if (penalty := StartingAids.of(equations).log_det_penalty(known.point)) is None:
        return []
    plain, gradients = penalty
    whitener = whitening(plain.evaluate(known.point).information)[0]
    influence = gradients.row_lengths(whitener)
    chosen = np.flatnonzero(influence > INFLUENTIAL)
    if not chosen.size:
        return []
    chosen = chosen[np.argsort(-influence[chosen])[:INFLUENTIAL_STARTS]]
    moves = gradients.rows(chosen).matvec(whitener) / influence[chosen, None]
    iterates = islice(newton_steps(plain, known.point, polyhedron), 2, 6, 3)
    # The seed is fixed, so that the same data always give the same fit.
    random, size = np.random.default_rng(0), len(whitener)
    scattered = [
        known.point * random.uniform(1, 3) + whitener @ random.normal(0, START_DISTANCE / 2, size)
        for _ in range(RANDOM_STARTS)
    ]
    opposite = known.point - START_DISTANCE * moves @ whitener.T
    return [*opposite, *(newton.point for newton in iterates), *scattered]


def _profile_starts(equations: Equations, known: Newton, polyhedron: Polyhedron) -> list[Floats]:
    """The other local maxima of a coarse profile in the last parameter.

    That suits an ℓ that is concave in all the other parameters, as the negative binomial's is.
    """
    if not len(levels := StartingAids.of(equations).levels_to_search()):
        return []

    def profile(levels: Floats) -> Iterator[Newton]:
        point, last = known.target, np.eye(len(known.point))[-1:]
        for level in levels:
            held = polyhedron.joined(Polyhedron(last, np.array([-level]), np.ones(1, bool)))
            found = maximize(equations, np.append(point[:-1], level), held, COMPARISON_TOLERANCE)
            # A level that the constraints forbid has no maximum.
            if found and found.proven:
                point = found.newton.target
                yield found.newton

    below = list(profile(levels[levels < known.target[-1] - SAME_LEVEL][::-1]))
    path = [*reversed(below), known, *profile(levels[levels > known.target[-1] + SAME_LEVEL])]
    values = [-np.inf, *(newton.value + newton.size**2 / 2 for newton in path), -np.inf]
    return [
        newton.target
        for k, newton in enumerate(path)
        if newton is not known and values[k] < values[k + 1] > values[k + 2]
    ]
