"""Newton steps that walk a profile to about its end. They find a start, and the solver the end.

The region inside an interval is ℓ/φ ≥ top − quantile²/2. Any point in it shows that its θ_j is
inside, so where ℓ may have several peaks, the walk goes on from any such point past its end.
"""

from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np

from pyome._arrays import Floats
from pyome.constraints.projection import project
from pyome.fitting.ascent import ascend, walled_step, whitening
from pyome.fitting.estimate import Estimate
from pyome.likelihoods.basis import LinearRows
from pyome.likelihoods.equations import Equations, Evaluation

#: A climb stops this many standard errors from its peak. Its value is then right to about the cube.
CLOSE = 0.02
#: A walk stops within this share of the quantile. Its last correction leaves about the square.
NEAR = 2e-3
#: If the first stride from the summit misses by less than this, ℓ is so nearly quadratic that the
#: correction leaves about the cube.
NEAR_AT_ONCE = 1e-2
#: A stride is too long if it lands more than this many times as far down as the interval's end.
PLUNGE = 4.0
#: ℓ counts as quadratic, with one peak, while no curvature has changed by more than this factor.
QUADRATIC = 1.5
#: Other peaks are sought from these multiples of a point, since they differ in which rows saturate,
STRETCHES = (0.0, 0.6, 1.5, 2.5)
#: and from this many random points around it, in each of at most so many rounds.
SCATTERED, ROUNDS = 8, 5
#: Peaks less than this many standard errors apart are taken to be one.
SAME = 0.3
MAX_STRIDES = 60
MAX_STEPS = 40
#: An eigenvalue is negative beyond rounding if it is below 0 by this share of the largest.
NEGATIVE = 1e-8


class Spot(NamedTuple):
    """The peak with θ_j held at `level`: how far ℓ/φ has dropped, and that drop's slope."""

    level: float
    point: Floats
    drop: float
    slope: float
    #: The quadratic model nearby, and the point where it was made.
    model: tuple[Floats, Evaluation]


class _InNats:
    """ℓ/φ − top as a hill, at a fixed dispersion."""

    def __init__(self, likelihood: Equations, summit: Floats, scale: float) -> None:
        self.likelihood, self.scale, self.walls = likelihood, scale, likelihood.walls
        self.top = likelihood.evaluate(summit).value
        #: Whether the likelihood's cheaper model of ascent will do.
        self.rough = False

    def model_of_ascent(self, point: Floats) -> Evaluation:
        plain = self.likelihood
        found = (
            plain.model_of_ascent(point) if self.rough else plain.stiffened(plain.evaluate(point))
        )
        return found._replace(value=found.value - self.top).divided_by(self.scale)

    def merit(self, point: Floats) -> Callable[[Floats], float]:
        return lambda trial: self.model_of_ascent(trial).value

    def dispersion(self, point: Floats) -> float:
        return 1.0


class Scout:
    def __init__(self, estimate: Estimate, quantile: float, scale: float) -> None:
        equations, constraints = estimate.spec.equations, estimate.constraints.tangent
        self.estimate, self.quantile, self.depth = estimate, quantile, quantile**2 / 2
        self.rows = LinearRows(estimate.gradients, constraints.constant, constraints.equality)
        self.gradients = equations.basis.gradients_to_working(np.eye(len(estimate.theta)))
        self.rugged = estimate.method.adjusts or not equations.single_peaked
        self.hill = _InNats(equations, estimate.point, scale)
        self.axes = whitening(self.hill.model_of_ascent(estimate.point).information)[0]
        cheaper = equations.model_of_ascent(estimate.point).information / scale
        self.hill.rough = self._changed_by(cheaper) < 1 + CLOSE
        self.summit = estimate.point, self.hill.model_of_ascent(estimate.point)
        #: How far above the estimate the highest point seen lies, in nats.
        self.excess = 0.0
        #: Whether ℓ has shown a second peak anywhere.
        self.several = False
        # The seed is fixed, so that a fit always gives the same intervals.
        self.random = np.random.default_rng(0)

    def end(self, j: int, side: int, limit: float, natural: float) -> Spot | None:
        """About where θ_j leaves its interval, or meets `limit`. None if the walk gets nowhere."""
        spot = Spot(self.estimate.theta[j], self.estimate.point, 0.0, 0.0, self.summit)
        stride = side * self.quantile * float(np.linalg.norm(self.gradients[j] @ self.axes))
        found = None
        for _ in range(MAX_STRIDES):
            further = self._walk(j, spot, stride, limit, natural)
            if further is None:
                return found
            found = further
            rival = None if found.level == limit else self._rival(j, side, found)
            if rival is None:
                break
            spot, stride = rival, stride / 4
        return found

    def _walk(self, j: int, last: Spot, stride: float, limit: float, wall: float) -> Spot | None:
        """Newton's method on √(2·drop), between the last level inside and the first outside."""
        side, inside, outside = np.sign(stride), last.level, wall
        for count in range(MAX_STRIDES):
            near = NEAR_AT_ONCE if not count and last.model is self.summit else NEAR
            level = last.level + stride
            if not side * inside < side * level < side * outside:
                level = (inside + outside) / 2
            level = side * min(side * level, side * limit)
            if not np.isfinite(level) or (start := self._predict(j, last, level)) is None:
                return None
            if not self.hill.model_of_ascent(start).value > -PLUNGE * self.depth:
                if last.drop > self.depth:
                    return None
                stride = (level - last.level) / 4
                continue
            if (spot := self._climb(j, start, self._holding(j, level))) is None:
                return None
            height, last = np.sqrt(2 * max(spot.drop, 0)), spot._replace(level=level)
            if height < self.quantile and level == limit:
                return last
            longest = 4 * abs(level - self.estimate.theta[j])
            inside, outside = (level, outside) if height < self.quantile else (inside, level)
            stride = side * longest
            if side * spot.slope > 0 and height:
                stride = np.clip((self.quantile - height) * height / spot.slope, -longest, longest)
            if abs(height - self.quantile) < near * self.quantile and abs(stride) < near * longest:
                level = side * min(side * (level + stride), side * limit)
                start = self._predict(j, last, level)
                return last if start is None else last._replace(level=level, point=start)
        return None

    def _holding(self, j: int, level: float, side: int = 0) -> LinearRows:
        """The constraints, and last θ_j = level, or θ_j past that level on one side."""
        sign = side or 1
        held = LinearRows(
            sign * self.gradients[j : j + 1], np.array([-sign * level]), np.array([not side])
        )
        return self.rows.joined(held) if len(self.rows.constant) else held

    def _predict(self, j: int, spot: Spot, level: float) -> Floats | None:
        newton = walled_step(*spot.model, self._holding(j, level), self.hill.walls)
        return None if newton is None else newton.target

    def _climb(
        self,
        j: int,
        start: Floats,
        rows: LinearRows,
        is_known: Callable[[Floats], bool] | None = None,
    ) -> Spot | None:
        """None if the climb fails, or heads for a peak that is known."""
        for newton in islice(ascend(self.hill, start, rows), MAX_STEPS):
            if is_known and is_known(newton.target):
                return None
            if newton.size < CLOSE:
                here, point = self.hill.model_of_ascent(newton.point), newton.target
                drop = newton.size**2 / 2 - here.value - here.score @ newton.step
                level = float(self.gradients[j] @ point)
                return Spot(level, point, drop, newton.multipliers[-1], (newton.point, here))
        return None

    def _changed_by(self, information: Floats) -> float:
        """The largest factor between a curvature and the same one at the estimate."""
        sizes = np.linalg.eigvalsh(self.axes.T @ information @ self.axes)
        return float(max(sizes[-1], 1 / sizes[0])) if sizes[0] > 0 else np.inf

    def _rival(self, j: int, side: int, end: Spot) -> Spot | None:
        """The highest other peak at or past this end, if it is inside the interval."""
        if self._changed_by(end.model[1].information) < QUADRATIC:
            return None
        rows, axes = self._holding(j, end.level, side), whitening(end.model[1].information)[0]
        starts = self._within(rows, [stretch * end.point for stretch in STRETCHES])
        if not (self.rugged or any(map(self._bends_up, starts))):
            return None
        known, ruler = [end.point], np.linalg.inv(axes)

        def is_known(point: Floats) -> bool:
            return bool(np.linalg.norm((np.array(known) - point) @ ruler.T, axis=1).min() < SAME)

        for round_ in range(ROUNDS):
            moves = self.random.normal(size=(SCATTERED, len(axes))) @ axes.T
            stretches, spreads = self.random.uniform([0.6, 1], [2.5, 4], (SCATTERED, 2)).T
            scattered = np.outer(stretches, end.point) + spreads[:, None] * moves
            for start in starts + self._within(rows, list(scattered)):
                if peak := self._climb(j, start, rows, is_known):
                    known.append(peak.point)
                    height = self.hill.model_of_ascent(peak.point).value
                    self.excess, self.several = max(self.excess, height), True
                    if height > -(1 - NEAR) * self.depth:
                        return peak
            # The search goes on only as long as it may be expected to find more.
            if len(known) + self.several < round_ + 2:
                break
            starts = []
        return None

    def _within(self, rows: LinearRows, points: list[Floats]) -> list[Floats]:
        """The nearest points that meet the rows."""
        moved, matrix = [], rows.matrix @ self.axes
        for point in points:
            slack = rows.matrix @ point + rows.constant
            if found := project(np.zeros(len(point)), matrix, slack, rows.equality):
                moved.append(point + self.axes @ found.point)
        return moved

    def _bends_up(self, point: Floats) -> bool:
        """Whether ℓ is not concave here, by more than rounding error."""
        here = self.hill.model_of_ascent(point)
        if not np.isfinite(here.value):
            return False
        sizes = np.linalg.eigvalsh(self.axes.T @ here.information @ self.axes)
        return bool(sizes[0] < -NEGATIVE * abs(sizes[-1]))
