"""A rough fit that tells a solve where to start, how to scale, and whether a maximum exists."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyome._arrays import Floats
from pyome.errors import SolverError
from pyome.fitting.ascent import Hill, Newton, PenalizedHill, ascend
from pyome.fitting.other_peaks import firth_starts, rival_starts
from pyome.likelihoods.basis import LinearRows
from pyome.likelihoods.equations import Equations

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
class Pilot:
    newton: Newton
    #: Whether the steps alone showed that a maximum exists.
    proven: bool


def climb(
    hill: Hill,
    start: Floats,
    rows: LinearRows,
    tolerance: float,
    proof: Callable[[Floats, Floats], bool] | None = None,
    spare: int = PROOF_STEPS,
) -> Pilot | None:
    """Step until within `tolerance` of the top, and `proof` holds. None if no step is possible."""
    newton = None
    if hill.walls is not None:
        tolerance = min(tolerance, BESIDE_WALLS)
    for newton in ascend(hill, start, rows):
        if newton.size <= tolerance:
            if proof is None or (newton.curved and proof(newton.point, newton.step)):
                return Pilot(newton, True)
            spare -= 1
            if spare == 0:
                break
    return None if newton is None else Pilot(newton, False)


def run_pilot(
    likelihood: Equations, rows: LinearRows, tolerance: float, start: Floats | None = None
) -> Pilot:
    if not likelihood.single_peaked:
        return _highest_peak(likelihood, rows, min(tolerance, CLOSE))
    found = _nearest_peak(likelihood, rows, tolerance, start)
    if found.proven and (rivals := rival_starts(likelihood, found.newton, rows)):
        peaks = [
            climb(likelihood, rival, rows, tolerance, likelihood.proves_maximum) for rival in rivals
        ]
        return _highest(likelihood, [found, *peaks])
    # A caller that gives a start is following one maximum, as a profile does.
    while start is None and (higher := _higher_maximum(likelihood, found.newton, rows, tolerance)):
        found = higher
    return found


def _higher_maximum(
    likelihood: Equations, top: Newton, rows: LinearRows, tolerance: float
) -> Pilot | None:
    """The highest other maximum of Firth's objective that is found, if it is above `top`."""
    best, tolerance = top, min(tolerance, likelihood.reliable_within)
    for start in firth_starts(likelihood, top, rows):
        in_errors = np.linalg.inv(best.axes)
        for newton in ascend(likelihood, start, rows):
            if np.linalg.norm(in_errors @ (newton.target - best.target)) < SAME_MAXIMUM:
                break
            if newton.size <= tolerance:
                best = max(best, newton, key=lambda maximum: maximum.value)
                break
    return None if best is top else Pilot(best, True)


def _nearest_peak(
    likelihood: Equations, rows: LinearRows, tolerance: float, start: Floats | None
) -> Pilot:
    if start is None or not np.isfinite(likelihood.evaluate(start).value):
        if found := _from_stand_in(likelihood, rows, tolerance):
            return found
        start = None if len(rows.constant) else likelihood.close_start()
        if start is None or not np.isfinite(likelihood.evaluate(start).value):
            start = _best(likelihood, likelihood.starts())
    tolerance = min(tolerance, likelihood.reliable_within)
    for relaxed in likelihood.relaxations():
        found = climb(relaxed, start, rows, RELAXED)
        if not (found and found.proven):
            break
        if np.isfinite(likelihood.evaluate(found.newton.point).value):
            start = found.newton.point
    return _required(climb(likelihood, start, rows, tolerance, likelihood.proves_maximum))


def _from_stand_in(likelihood: Equations, rows: LinearRows, tolerance: float) -> Pilot | None:
    cheaper = likelihood.stand_in()
    if cheaper is None:
        return None
    same_rows = cheaper.nobs == likelihood.nobs
    # Its top is not the one sought, so one step from a subsample's is as near as is useful.
    part = _from_stand_in(cheaper, rows, np.inf) if same_rows else None
    part = part or run_pilot(cheaper, rows, ROUGH)
    if not part.proven:
        return None
    if tolerance == ROUGH and not same_rows and len(part.newton.point) < WIDE:
        # With many rows, ℓ is nearly quadratic over many standard errors.
        tolerance = 0.03 * np.sqrt(likelihood.nobs)
    elif same_rows:
        tolerance = min(tolerance, likelihood.reliable_within)
    found = climb(likelihood, part.newton.target, rows, tolerance)
    return found if found and found.proven else None


def _highest_peak(likelihood: Equations, rows: LinearRows, tolerance: float) -> Pilot:
    # Walls just inside the ranges let the steps slide along an end that would otherwise jam them.
    rows = rows.joined(LinearRows.box(*likelihood.inner_ranges()))
    proof = likelihood.proves_maximum
    peaks = [climb(likelihood, start, rows, tolerance, proof) for start in likelihood.starts()]
    return _highest(likelihood, peaks)


def run_penalized_pilot(
    hill: PenalizedHill, rows: LinearRows, tolerance: float, top: Floats | None = None
) -> Pilot:
    """`top` is a point that is known to be near a peak."""
    likelihood, supports, rows = hill.likelihood, hill.supports, rows.joined(hill.box())
    if top is not None and likelihood.single_peaked:
        return _required(climb(hill, top, rows, tolerance))
    basis, margin = likelihood.basis, 0.01 * (supports.high - supports.low)
    guesses = [
        basis.to_working(np.clip(theta, supports.low + margin, supports.high - margin))
        for theta in [supports.mean(supports.prior), *map(basis.to_user, likelihood.starts())]
    ]
    if not likelihood.single_peaked:
        if top is not None:
            guesses.append(top)
        peaks = [climb(hill, guess, rows, min(tolerance, CLOSE)) for guess in guesses]
        return _highest(likelihood, peaks)
    start = _best(likelihood, guesses)
    if not np.isfinite(likelihood.evaluate(start).value):
        start = _best(likelihood, likelihood.starts())
    if cheaper := likelihood.stand_in():
        # With fewer rows, a smaller penalty keeps the balance between the two terms.
        penalty = hill.penalty * cheaper.nobs / likelihood.nobs
        if found := climb(PenalizedHill(cheaper, supports, penalty, hill.phi), start, rows, ROUGH):
            start = _best(likelihood, [start, found.newton.point])
    for relaxed in likelihood.relaxations():
        found = climb(
            PenalizedHill(relaxed, supports, hill.penalty, hill.phi), start, rows, RELAXED
        )
        if not (found and found.proven):
            break
        start = found.newton.point
    return _required(climb(hill, start, rows, tolerance))


def _highest(likelihood: Equations, peaks: list[Pilot | None]) -> Pilot:
    def height(peak: Pilot) -> tuple[bool, float]:
        # Far out, terms such as log Γ(y + 1/α) − log Γ(1/α) cancel, and leave peaks of noise.
        top = peak.newton
        return top.size <= ROUGH, top.value - likelihood.rounding_error(top.point)

    found = [peak for peak in peaks if peak is not None]
    return _required(max(found, key=height, default=None))


def _best(likelihood: Equations, guesses: list[Floats]) -> Floats:
    if len(guesses) == 1:
        return guesses[0]
    return max(guesses, key=lambda guess: likelihood.evaluate(guess).value)


def _required(found: Pilot | None) -> Pilot:
    if found is None:
        raise SolverError(
            "No starting point was found at which the likelihood is finite. Look for extreme values"
            " in the data or the offset, and check that the supports allow a valid mean."
        )
    return found
