"""One sample of counts, whose mean may lie on the edge of its range."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np

from pyome._arrays import Floats
from pyome._passages import CONSTANT, Written, display, words
from pyome.data.design import Design
from pyome.errors import DataError
from pyome.families import get_family
from pyome.families.maths import Maths
from pyome.families.response import Observations
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.basis import LinearRows
from pyome.likelihoods.equations import Evaluation
from pyome.likelihoods.samples import Sample
from pyome.likelihoods.separation import Separation

#: How far rounding may carry a mean past the edge of its range.
BEYOND_EDGE = 1e-12


class CountSample(Sample):
    """A Poisson or binomial sample. Its one parameter is the mean, as under the identity link."""

    def __init__(self, design: Design, family: str, name: str) -> None:
        super().__init__(design)
        self.family = get_family(family, "identity")
        self.title, self.names = f"{family.capitalize()} sample", (name,)
        self.limits = [self.family.mean_range]
        self.y, trials = self.family.response(design)
        self.trials = np.ones(self.nobs) if trials is None else trials
        self.total, self.nobs = float(self.trials.sum()), int(np.count_nonzero(self.trials))
        if not self.total:
            raise DataError("The trials are 0 in every row, so there is nothing to fit.")
        self.mean = float(self.trials @ self.y) / self.total
        self.on_edge = self.mean in self.family.mean_range

    def _computable(self, point: Floats) -> bool:
        """A penalized estimate can be nearer to the edge than rounding. ℓ is smooth across it."""
        return self.allows(point) or (self.on_edge and abs(point[0] - self.mean) < BEYOND_EDGE)

    def value_formula(self, theta: Sequence[Any], f: Maths) -> Any:
        return self.total * self.family.value(self.mean, theta[0], f)

    def score_formula(self, theta: Sequence[Any], f: Maths) -> Sequence[Any]:
        return [self.total * self.family.score(self.mean, theta[0], f)]

    def information(self, theta: Floats) -> Any:
        return [self.total * self.family.observed(np.array([self.mean]), theta)]

    def expected_information(self, point: Floats) -> Floats:
        return np.array([self.total * self.family.expected(np.clip(point, *self.inner_ranges()))])

    def model_of_ascent(self, point: Floats) -> Evaluation:
        # A scoring step lands on the mean, and the observed information of all zeros is 0.
        found = self.evaluate(point)
        if not np.isfinite(found.value):
            return found
        return found._replace(information=self.expected_information(point))

    def row_scores(self, point: Floats) -> Floats:
        point = np.clip(point, *self.inner_ranges())
        return (self.trials * self.family.score(self.y, point))[self.trials > 0, None]

    def deviance(self, point: Floats) -> float:
        with np.errstate(divide="ignore", invalid="ignore"):
            terms = self.family.value(self.y, np.clip(point, *self.ranges()))
        return float(-2 * self.trials @ terms)

    def llf(self, point: Floats) -> float:
        return self.family.log_likelihood(self.design, self.deviance(point))

    def drawn(self, point: Floats, dispersion: float, random: np.random.Generator) -> Likelihood:
        other, used = copy(self), self.trials > 0
        rows = Observations(self.y[used], self.trials[used], None)
        other.y, other._latest = np.zeros(len(self.y)), None
        other.y[used] = self.family.draw(rows, [np.full(self.nobs, point[0])], 1.0, random)
        other.mean = float(self.trials @ other.y) / self.total
        other.on_edge = other.mean in self.family.mean_range
        return other

    def starts(self) -> list[Floats]:
        mean = np.array([self.mean])
        return [self.family.nudged(mean, 1 / self.total) if self.on_edge else mean]

    def default_supports(self) -> tuple[Floats, Floats]:
        return np.zeros(1), np.array([max(self.y.max(), 1.0)])

    def separation(self, rows: LinearRows, hint: Floats | None, directions: bool) -> Separation:
        if not self.on_edge or rows.violation(np.array([self.mean])).any():
            return Separation()
        state = "a success in every trial" if self.mean else "0 in every row"
        cause = f"{self.design.response} is {state}, and {self.names[0]} runs to {self.mean:g}"
        return Separation("complete", self.names, {self.names[0]: 1 if self.mean else -1}, cause)

    def written(self, dispersion: float, shown: Sequence[int]) -> Written:
        events, total = round(self.total * self.mean), round(self.total)
        if self.family.name == "poisson":
            data = words(
                rf"The {total} counts add up to {events}. The parameter $\theta$ is the rate."
            )
            value, score = rf"- {total} \theta", str(total)
        else:
            data = words(
                rf"Of {total} trials, {events} succeed, each with the probability $\theta$."
            )
            value = rf"+ {total - events} \log(1 - \theta)"
            score = rf"\frac{{{total - events}}}{{1 - \theta}}"
        return Written(
            [data, display(rf"\ell(\theta) = {events} \log \theta {value}{CONSTANT}")],
            [display(rf"U(\theta) = \frac{{{events}}}{{\theta}} - {score}")],
        )
