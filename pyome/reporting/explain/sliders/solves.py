"""The solves behind a slider: the fit's own problem, with one thing changed."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyome._arrays import Floats
from pyome._report import Table, number
from pyome.errors import PyomeError, SeparationError, SolverError
from pyome.fitting.estimate import Estimate
from pyome.reporting.explain.case import Case

#: The processor time that one slider may take. A classroom example needs a tenth of it.
MOST_SECONDS = 4.0
#: How many parameters are listed beside a picture.
MOST_LISTED = 4
#: Two solves agree if they are within this many standard errors.
SAME = 1e-5

#: A solution, or why there is none.
Outcome = Estimate | str
#: A solve is no more exact than this share of the scale, so less is shown as 0.
LEFT_OF_ZERO = 1e-9


class LeftOut(Exception):
    """Why a page has no slider of some kind."""


def _processor_time() -> float:
    """With that of solvers that run in another process."""
    return sum(os.times()[:4])


class Solves:
    def __init__(self, case: Case) -> None:
        self.fitted, self.refits = case.estimate, case.fit._refits
        #: The position of the parameter that is drawn, and its name.
        self.j = case.shown[0] if case.chosen else _most_telling(case)
        self.name, self.chosen = case.names[self.j], case.chosen
        self._shown = case.shown
        #: Whether the method weighs entropy against the data in a way of its own, with no τ.
        self.entropy_only = case.likelihood.own_method is not None
        self._deadline = _processor_time() + MOST_SECONDS

    def changing(self, **changes: Any) -> Outcome:
        """`changes` are the arguments of `Refits.varied`."""
        if _processor_time() > self._deadline:
            raise LeftOut(f"its solves would take more than {MOST_SECONDS:g} seconds.")
        try:
            return self.refits.varied(**changes)
        except SeparationError:
            return "The data are separated, so the likelihood rises without end."
        except SolverError as error:
            return f"One may exist, but none was found. {error}"
        except PyomeError as error:
            # A contradiction lists its constraints on lines of their own.
            head, *listed = (line.strip() for line in str(error).splitlines())
            return f"{head} {'; '.join(listed)}".strip()

    def is_the_fit(self, outcome: Outcome) -> bool:
        if isinstance(outcome, str):
            return False
        return bool((abs(outcome.theta - self.fitted.theta) < SAME * self.fitted.free_errors).all())

    def table(self, columns: Mapping[str, Floats], first: Sequence[int] = ()) -> Table:
        """A row for each of a few parameters, which include the `first` if there is room."""
        listed = sorted(list(dict.fromkeys([*first, self.j, *self._shown]))[:MOST_LISTED])
        names, scale = self.fitted.supports.names, self.fitted.free_errors
        rows = [
            [names[j], *(tidy(column[j], scale[j]) for column in columns.values())] for j in listed
        ]
        return Table(["Parameter", *columns], rows)

    def estimate(self, found: Estimate) -> str:
        return tidy(found.theta[self.j], self.fitted.free_errors[self.j])


def tidy(value: float, scale: float = 1.0, digits: int = 5) -> str:
    """With digits enough to show a hundredth of `scale`, and 0 for what rounding leaves of 0."""
    if abs(value) < LEFT_OF_ZERO * scale:
        return "0"
    return number(value, int(np.clip(np.log10(abs(value) / scale) + 4, digits, 15)))


def log_likelihood(found: Estimate) -> float:
    """nan for a model that has none."""
    return float(found.spec.likelihood.llf(found.point))


def nearest_solved(outcomes: Sequence[Outcome], wanted: int) -> int:
    """Where a slider starts. One with nothing to move between is left out."""
    solved = [k for k, outcome in enumerate(outcomes) if not isinstance(outcome, str)]
    if len(solved) < 2:
        reasons = [outcome for outcome in outcomes if isinstance(outcome, str)]
        raise LeftOut(" ".join(["too few of its positions have a solution.", *reasons[:1]]))
    return min(solved, key=lambda k: abs(k - wanted))


def _most_telling(case: Case) -> int:
    """The slope, or else any parameter, that the data move furthest from its support's centre."""
    supports, units = case.supports, case.likelihood.slope_units()
    moved = abs(case.estimate.theta - supports.mean(supports.prior)) / (
        supports.high - supports.low
    )
    return max(case.shown, key=lambda j: (units is None or np.isfinite(units[j]), moved[j]))
