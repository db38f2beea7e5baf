"""A likelihood whose log-density the user wrote in SymPy."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pyome._arrays import Floats
from pyome._passages import Passage, Written, display, words
from pyome._rounding import LAST_DIGITS
from pyome.data.design import Design
from pyome.errors import DataError, SupportError
from pyome.families.maths import Maths
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.equations import Evaluation
from pyome.likelihoods.symbolic import Density, Output

MOST_STARTS = 16
#: `explain` shows no derivative of more characters than this.
LONGEST_DERIVATIVE = 300
MAGNITUDES = 10.0 ** np.arange(-8, 8.5, 0.5)
#: A parameter within this share of an end of its range has run into that end.
ON_EDGE = 1e-9
#: An end at or near 0 has no size of its own, and is judged as if it had this one.
LEAST_END = 1e-3


class CustomLikelihood(Likelihood):
    """ℓ(θ) = Σ_i log f(row i; θ), with U and I by symbolic differentiation."""

    title = "Custom likelihood"
    single_peaked = False

    def __init__(self, density: Density, design: Design) -> None:
        self.density, self.design, self.names = density, design, density.names
        self.nobs, self.data = len(design.y), list(np.ascontiguousarray(design.X.dense().T))
        #: A rough estimate and its standard errors, which size the automatic supports.
        self.scale = self.starts()[0], np.zeros(len(self.names))

    def ranges(self) -> tuple[Floats, Floats]:
        return self.density.low, self.density.high

    def _by_row(self, wanted: Output, theta: Floats) -> list[Floats]:
        with np.errstate(all="ignore"):
            found = self.density.numeric(wanted)(*theta, *self.data)
        terms = [np.broadcast_to(term, self.nobs) for term in found]
        return [
            np.where(term.imag, np.nan, term.real) if np.iscomplexobj(term) else term
            for term in terms
        ]

    def _height(self, theta: Floats) -> float:
        with np.errstate(all="ignore"):
            total = self._by_row("value", theta)[0].sum()
        return float(total) if np.isfinite(total) else -np.inf

    def _evaluate(self, point: Floats) -> Evaluation:
        size = len(point)
        if not self.allows(point):
            return Evaluation.undefined(size)
        sums = np.array([term.sum() for term in self._by_row("derivatives", point)], float)
        if not np.isfinite(sums).all():
            return Evaluation.undefined(size)
        hessian = np.zeros((size, size))
        hessian[np.tril_indices(size)] = sums[1 + size :]
        return Evaluation(float(sums[0]), sums[1 : 1 + size], -hessian - np.tril(hessian, -1).T)

    def rounding_error(self, point: Floats) -> float:
        return LAST_DIGITS * float(np.nansum(self._by_row("magnitude", point)[0]))

    def row_scores(self, point: Floats) -> Floats:
        return np.column_stack(self._by_row("derivatives", point)[1 : 1 + len(point)])

    def value_formula(self, theta: Sequence[Any], f: Maths) -> Any:
        return self.density.summed([self.density.expression], theta, self.data, f, "shared_l")[0]

    def score_formula(self, theta: Sequence[Any], f: Maths) -> Sequence[Any]:
        return self.density.summed(self.density.score, theta, self.data, f, "shared_U")

    def formula_size(self) -> int:
        return self.nobs * self.density.operations()

    def starts(self) -> list[Floats]:
        return self._starts

    @cached_property
    def _starts(self) -> list[Floats]:
        """Improves one parameter at a time over a grid, and keeps the other peaks it passes."""
        grids = [self._grid(low, high) for low, high in zip(*self.ranges(), strict=True)]
        best = np.array([_plain_value(low, high) for low, high in zip(*self.ranges(), strict=True)])
        plain, peaks = best, {}
        for _ in range(3):
            for j, grid in enumerate(grids):
                trials = np.tile(best, (len(grid), 1))
                trials[:, j] = grid
                heights = np.array([self._height(trial) for trial in trials])
                if heights.max() > self._height(best):
                    best = trials[heights.argmax()]
                beside = np.pad(heights, 1, constant_values=-np.inf)
                for i in np.flatnonzero((heights > beside[:-2]) & (heights >= beside[2:])):
                    peaks[tuple(trials[i])] = heights[i]
        if not np.isfinite(self._height(best)):
            row = int((~np.isfinite(self._by_row("value", best)[0])).argmax())
            raise DataError(
                f"The log-density is not finite in {self.design.row(row)}, and no values of the"
                " parameters were found that make it so in all rows. Check that row and the ranges."
            )
        ranked = sorted(peaks, key=peaks.__getitem__, reverse=True)[:MOST_STARTS]
        return [best, plain, *(np.array(peak) for peak in ranked if peak != tuple(best))]

    def _grid(self, low: float, high: float) -> Floats:
        """Values of all magnitudes, and values in the data, where a location's peaks lie."""
        levels = np.linspace(0, 1, max(200 // len(self.data), 11))
        seen = np.quantile(self.data, levels, axis=1, method="nearest").ravel()
        with np.errstate(invalid="ignore"):
            spread = [low + MAGNITUDES, high - MAGNITUDES, low + (high - low) * np.arange(41) / 40]
        values = np.concatenate([seen, MAGNITUDES, -MAGNITUDES, [0.0], *spread])
        return np.unique(values[(low < values) & (values < high)])

    def default_supports(self) -> tuple[Floats, Floats]:
        """The range. An infinite end becomes twice the estimate, plus 10 standard errors."""
        (low, high), (theta, errors) = self.ranges(), self.scale
        anchor = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0.0))
        reach = 2 * abs(theta - anchor) + 10 * errors
        low = np.where(np.isfinite(low), low, anchor - reach)
        return low, np.where(np.isfinite(high), high, anchor + reach)

    def proves_maximum(self, point: Floats, step: Floats) -> bool:
        return self.allows(point + 2 * step) and not self._on_edge(point + step).any()

    def _on_edge(self, theta: Floats) -> Any:
        low, high = self.ranges()
        ends = np.where(theta - low < high - theta, low, high)
        return np.isfinite(ends) & (abs(theta - ends) <= ON_EDGE * np.maximum(abs(ends), LEAST_END))

    def check_interior(self, point: Floats) -> None:
        for j in np.flatnonzero(self._on_edge(point)):
            raise SupportError(
                f"The likelihood is largest at the end of the range of {self.names[j]},"
                f" ({self.density.low[j]:g}, {self.density.high[j]:g}), where the score has no"
                " root. Widen the range if the model allows it, or put that value in the density."
            )

    def written(self, dispersion: float, shown: Sequence[int]) -> Written:
        """The expression is given as text, since its symbols' names are the user's own."""
        density = self.density.written
        value: list[Passage] = [
            words(rf"The data are $n = {self.nobs}$ independent rows with the density $f$."),
            display(r"\ell(\theta) = \sum_i \log f(y_i; \theta)"),
            words(r"Here $\log f$ = %s.", density),
        ]
        score: list[Passage] = [display(r"U(\theta) = \sum_i \nabla \log f(y_i; \theta)")]
        for name in (self.names[j] for j in shown):
            derivative = str(sum(density.diff(s) for s in density.free_symbols if s.name == name))
            if len(derivative) <= LONGEST_DERIVATIVE:
                score.append(words("One row's score for %s is %s.", name, derivative))
        return Written(value, score)


def _plain_value(low: float, high: float) -> float:
    """0 or 1 if the range allows: a formula is likely to be defined there."""
    low, high = float(low), float(high)
    values = (0.0, 1.0, (low + high) / 2, low + abs(low) + 1, high - abs(high) - 1)
    return next(value for value in values if low < value < high)
