"""Likelihoods of one sample with no predictors. Each depends on the data through a few sums."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import polygamma

from pyome._document import CONSTANT, Formulas, ModelFormulas, Prose, formula_number
from pyome._numerics import Floats
from pyome.data.design import Design
from pyome.errors import ArgumentError, DataError
from pyome.families import get_family
from pyome.families.backend import NUMPY, Maths
from pyome.families.base import Observations
from pyome.likelihoods.base import Evaluation, Likelihood
from pyome.likelihoods.capabilities import (
    AlgebraicForm,
    Explainable,
    GoodnessOfFit,
    SeparationTest,
    Simulator,
    UnitScores,
)
from pyome.likelihoods.separation import Separation
from pyome.matrix.basis import Polyhedron

POSITIVE = (0.0, np.inf)
#: The shape is about 1/(2M), and an M below this is mostly rounding error.
LEAST_LOG_GAP = 1e-13
#: How far rounding may carry a mean past the end of its range.
BEYOND_EDGE = 1e-12


class Sample(
    Likelihood, SeparationTest, UnitScores, AlgebraicForm, Explainable, Simulator, GoodnessOfFit
):
    """A subclass writes ℓ and U once, as formulas that serve both forms of the model."""

    #: The range of each parameter.
    limits: Sequence[tuple[float, float]]

    def __init__(self, design: Design) -> None:
        self.design, self.y, self.nobs = design, design.y, len(design.y)
        self.mean = float(design.y.mean())

    @abstractmethod
    def information(self, theta: Floats) -> Any:
        """−∇U."""

    def ranges(self) -> tuple[Floats, Floats]:
        low, high = np.array(self.limits).T
        return low, high

    def formula_size(self) -> int:
        return len(self.names)

    def _computable(self, point: Floats) -> bool:
        return self.allows(point)

    def _evaluate(self, point: Floats) -> Evaluation:
        if not self._computable(point):
            return Evaluation.undefined(len(point))
        theta = list(point)
        return Evaluation(
            float(self.value_formula(theta, NUMPY)),
            np.array(self.score_formula(theta, NUMPY), float),
            np.array(self.information(point), float),
        )

    def _refuse_equal_values(self, parameter: str) -> None:
        if self.y.min() == self.y.max():
            raise DataError(
                f"{self.design.response} is {self.y[0]:.12g} in every row, from"
                f" {self.design.row(0)} on. When all values are equal, {parameter} has no estimate."
            )


class NormalSample(Sample):
    """ℓ = −n·log σ − Σ(y − μ)²/(2σ²) − (n/2)·log 2π."""

    def __init__(self, design: Design, sigma: float | None) -> None:
        super().__init__(design)
        self.sigma, self.variance = sigma, float(design.y.var())
        if sigma is None:
            self._refuse_equal_values("sigma")
        elif not isinstance(sigma, int | float | np.number) or not 0 < sigma < np.inf:
            raise ArgumentError(f"sigma must be a positive number or None, not {sigma!r}.")
        self.title = "Normal sample" + ("" if sigma is None else f", sigma = {sigma:g}")
        self.names = ("mu", "sigma") if sigma is None else ("mu",)
        self.limits = [(-np.inf, np.inf), POSITIVE][: len(self.names)]

    def _parts(self, theta: Any) -> tuple[Any, Any, Any]:
        """σ, the standardized error of the mean, and the mean standardized square."""
        sigma = theta[1] if self.sigma is None else self.sigma
        error = (self.mean - theta[0]) / sigma
        return sigma, error, error**2 + self.variance / sigma**2

    def value_formula(self, theta: Sequence[Any], f: Maths) -> Any:
        sigma, _, square = self._parts(theta)
        return -self.nobs * (f.log(sigma) + square / 2 + np.log(2 * np.pi) / 2)

    def score_formula(self, theta: Sequence[Any], f: Maths) -> Sequence[Any]:
        sigma, error, square = self._parts(theta)
        return [self.nobs * error / sigma, self.nobs * (square - 1) / sigma][: len(theta)]

    def information(self, theta: Floats) -> Any:
        sigma, error, square = self._parts(theta)
        full = np.array([[1, 2 * error], [2 * error, 3 * square - 1]]) * self.nobs / sigma**2
        return full[: len(theta), : len(theta)]

    def expected_information(self, point: Floats) -> Floats:
        return np.diag([1.0, 2.0][: len(point)]) * self.nobs / self._parts(point)[0] ** 2

    def row_scores(self, point: Floats) -> Floats:
        sigma = self._parts(point)[0]
        error = (self.y - point[0]) / sigma
        return np.column_stack([error, error**2 - 1][: len(point)]) / sigma

    def deviance(self, point: Floats) -> float:
        return float(self.nobs * (self.variance + (self.mean - point[0]) ** 2))

    def drawn(self, point: Floats, dispersion: float, random: np.random.Generator) -> Likelihood:
        y = random.normal(point[0], self._parts(point)[0], self.nobs)
        return NormalSample(replace(self.design, y=y), self.sigma)

    def starts(self) -> list[Floats]:
        return [np.array([self.mean, np.sqrt(self.variance)][: len(self.names)])]

    def default_supports(self) -> tuple[Floats, Floats]:
        low, high = self.y.min(), self.y.max()
        if low == high and self.sigma is not None:
            low, high = low - self.sigma, high + self.sigma
        size = len(self.names)
        return np.array([low, 0.0][:size]), np.array([high, high - low][:size])

    def formulas(self, dispersion: float, shown: Sequence[int]) -> ModelFormulas:
        n, mean, sigma = self.nobs, formula_number(self.mean), self.sigma
        if sigma is not None:
            slope = formula_number(n / sigma**2)
            value = rf"\ell(\mu) = -\frac{{n (\bar y - \mu)^2}}{{2 \sigma^2}}{CONSTANT}"
            score = rf"U(\mu) = \frac{{n (\bar y - \mu)}}{{\sigma^2}} = {slope} \, ({mean} - \mu)"
            data = Prose(
                rf"The data are $n = {n}$ Normal values with the mean $\bar y = {mean}$, and"
                rf" $\sigma = {formula_number(sigma)}$ is known."
                r" The one parameter is $\theta = \mu$."
            )
            return ModelFormulas([data, Formulas(value)], [Formulas(score)])
        squares = r"S + n (\bar y - \mu)^2"
        data = Prose(
            rf"The data are $n = {n}$ Normal values with the mean $\bar y = {mean}$ and"
            rf" $S = \sum_i (y_i - \bar y)^2 = {formula_number(n * self.variance)}$."
            r" The parameters are $\theta = (\mu, \sigma)$."
        )
        value = rf"\ell(\mu, \sigma) = -n \log \sigma - \frac{{{squares}}}{{2 \sigma^2}}{CONSTANT}"
        scores = Formulas(
            r"U_\mu = \frac{n (\bar y - \mu)}{\sigma^2}",
            rf"U_\sigma = \frac{{{squares}}}{{\sigma^3}} - \frac{{n}}{{\sigma}}",
        )
        return ModelFormulas([data, Formulas(value)], [scores])


class GammaSample(Sample):
    """ℓ = n·(α·log ρ − log Γ(α)) + (α − 1)·Σ log y − ρ·Σ y, for shape α and rate ρ."""

    title = "Gamma sample"
    names = ("shape", "rate")
    limits = (POSITIVE, POSITIVE)

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self.family = get_family("gamma", "identity")
        self.family.response(design)
        self._refuse_equal_values("the shape")
        #: M = log ȳ − mean(log y), summed so that it stays accurate when the values are close.
        self.log_gap = float(-self.family.value(self.y, self.mean).mean())
        if self.log_gap < LEAST_LOG_GAP:
            raise DataError(f"The values of {design.response} are too close to estimate a shape.")

    def value_formula(self, theta: Sequence[Any], f: Maths) -> Any:
        shape, scaled = theta[0], theta[1] * self.mean
        each = shape * (f.log(scaled) - self.log_gap) - scaled - f.log_gamma(shape)
        return self.nobs * (each + self.log_gap - np.log(self.mean))

    def score_formula(self, theta: Sequence[Any], f: Maths) -> Sequence[Any]:
        shape, rate = theta
        by_shape = f.log(rate * self.mean / shape) + f.digamma_gap(shape) - self.log_gap
        return [self.nobs * by_shape, self.nobs * (shape / rate - self.mean)]

    def information(self, theta: Floats) -> Any:
        shape, rate = theta
        return self.nobs * np.array(
            [[polygamma(1, shape), -1 / rate], [-1 / rate, shape / rate**2]]
        )

    def row_scores(self, point: Floats) -> Floats:
        shape, rate = point
        by_shape = np.log(rate * self.y / shape) + NUMPY.digamma_gap(shape)
        return np.column_stack([by_shape, shape / rate - self.y])

    def deviance(self, point: Floats) -> float:
        return float(-2 * self.family.value(self.y, point[0] / point[1]).sum())

    def drawn(self, point: Floats, dispersion: float, random: np.random.Generator) -> Likelihood:
        rows, mean = Observations(self.y, None, None), np.full(self.nobs, point[0] / point[1])
        y = self.family.draw(rows, [mean], 1 / point[0], random)
        return GammaSample(replace(self.design, y=y))

    def starts(self) -> list[Floats]:
        """Solves log α − ψ(α) ≈ 1/(2α) + 1/(12α + 2) = M."""
        gap = self.log_gap
        shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
        return [np.array([shape, shape / self.mean])]

    def default_supports(self) -> tuple[Floats, Floats]:
        """The shape's ends at 1/(2M) + 3, and the rate's at that over ȳ, so it follows y's unit."""
        shape = 1 / (2 * self.log_gap) + 3
        return np.zeros(2), np.array([shape, shape / self.mean])

    def formulas(self, dispersion: float, shown: Sequence[int]) -> ModelFormulas:
        n, total = self.nobs, formula_number(self.nobs * self.mean)
        logs = formula_number(n * (np.log(self.mean) - self.log_gap))
        data = Prose(
            rf"The data are $n = {n}$ Gamma values, with $S = \sum_i y_i = {total}$ and"
            rf" $T = \sum_i \log y_i = {logs}$. The parameters are the shape and the rate,"
            r" $\theta = (\alpha, \rho)$."
        )
        value = Formulas(
            r"\ell(\alpha, \rho) = n \alpha \log \rho - n \log \Gamma(\alpha)"
            r" + (\alpha - 1) T - \rho S"
        )
        scores = Formulas(
            r"U_\alpha = n \log \rho - n \psi(\alpha) + T", r"U_\rho = \frac{n \alpha}{\rho} - S"
        )
        return ModelFormulas(
            [data, value], [scores, Prose(r"$\psi$ is the derivative of $\log \Gamma$.")]
        )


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
        """A penalized estimate can be within rounding error of the end, where ℓ is smooth."""
        return self.allows(point) or (self.on_edge and abs(point[0] - self.mean) < BEYOND_EDGE)

    def value_formula(self, theta: Sequence[Any], f: Maths) -> Any:
        return self.total * self.family.value(self.mean, theta[0], f)

    def score_formula(self, theta: Sequence[Any], f: Maths) -> Sequence[Any]:
        return [self.total * self.family.score(self.mean, theta[0], f)]

    def information(self, theta: Floats) -> Any:
        return [self.total * self.family.observed(np.array([self.mean]), theta)]

    def expected_information(self, point: Floats) -> Floats:
        return np.array([self.total * self.family.expected(np.clip(point, *self.inner_ranges()))])

    def quadratic_model(self, point: Floats) -> Evaluation:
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
        y, used = np.zeros(len(self.y)), self.trials > 0
        rows = Observations(self.y[used], self.trials[used], None)
        y[used] = self.family.draw(rows, [np.full(self.nobs, point[0])], 1.0, random)
        mean = float(self.trials @ y) / self.total
        return self.altered(y=y, mean=mean, on_edge=mean in self.family.mean_range)

    def starts(self) -> list[Floats]:
        mean = np.array([self.mean])
        return [self.family.nudged(mean, 1 / self.total) if self.on_edge else mean]

    def default_supports(self) -> tuple[Floats, Floats]:
        return np.zeros(1), np.array([max(self.y.max(), 1.0)])

    def separation(self, rows: Polyhedron, hint: Floats | None, directions: bool) -> Separation:
        if not self.on_edge or rows.violation(np.array([self.mean])).any():
            return Separation()
        state = "a success in every trial" if self.mean else "0 in every row"
        cause = f"{self.design.response} is {state}, and {self.names[0]} runs to {self.mean:g}"
        return Separation("complete", self.names, {self.names[0]: 1 if self.mean else -1}, cause)

    def formulas(self, dispersion: float, shown: Sequence[int]) -> ModelFormulas:
        events, total = round(self.total * self.mean), round(self.total)
        if self.family.name == "poisson":
            data = Prose(
                rf"The {total} counts add up to {events}. The parameter $\theta$ is the rate."
            )
            value, score = rf"- {total} \theta", str(total)
        else:
            data = Prose(
                rf"Of {total} trials, {events} succeed, each with the probability $\theta$."
            )
            value = rf"+ {total - events} \log(1 - \theta)"
            score = rf"\frac{{{total - events}}}{{1 - \theta}}"
        return ModelFormulas(
            [data, Formulas(rf"\ell(\theta) = {events} \log \theta {value}{CONSTANT}")],
            [Formulas(rf"U(\theta) = \frac{{{events}}}{{\theta}} - {score}")],
        )
