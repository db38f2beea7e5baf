"""A GLM's family: a response model with one linear predictor, a link and a variance function.

To add a family:

1. Derive from `Family`, and set `name`, `links`, `written_value` and `written_variance`. Set
   `mean_range` too, unless the mean may be any positive number.
2. Write the abstract methods. `self.link` gives μ and its derivatives from the linear predictor η.
   If the variance is μ^k, derive from `PowerVariance` in `power.py` and set `k`. The only abstract
   methods are then `response`, `value` and `log_likelihood`.
3. If a response can be at an end of the mean's range, as a count of 0 is, override
   `separation_signs`. Without it, separated data are reported as not separated, and the solver
   fails on them. If a link reaches that end at a finite η, as the identity does, override `on_edge`
   too.
4. Override `draw`, which simulates responses. If the dispersion φ is estimated, set
   `has_dispersion` and override `dispersion`.
5. List the class in `FAMILIES` in `__init__.py`, and its name in the docstrings of `models/glm.py`
   and the help in `cli/flags.py`.

`tests/likelihoods/test_conformance.py` then checks its derivatives with each of its links. Those
tests pass without steps 3 and 4, so test these yourself.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyome._document import CONSTANT, Formulas, ModelFormulas, Prose, TextBlock, number
from pyome._numerics import Floats, Mask
from pyome.data.design import Design
from pyome.errors import ArgumentError, DataError
from pyome.families.backend import NUMPY, Maths
from pyome.families.base import (
    Inputs,
    Observations,
    ResponseModel,
    RowTerms,
    SeparationRows,
    Triangle,
)
from pyome.families.links import LINKS, Link
from pyome.matrix.base import DesignMatrix

#: A response whose spread is this fraction of its mean is constant but for rounding.
NO_SPREAD = 1e-12
#: For a least-squares start, a response at an end of its range moves in by this fraction.
START_NUDGE = 0.3


class Family(ResponseModel):
    """A distribution with a link.

    ℓ is one observation's log-likelihood less that of the saturated model, at a weight and a
    dispersion of 1. So it is minus half the unit deviance, and 0 at μ = y. A prime stands for d/dη.
    """

    #: What a user gives as `family=`.
    name: str
    #: The names of the links that the family takes, from `LINKS`. The first is the default.
    links: tuple[str, ...]
    #: The means that the family allows.
    mean_range = (0.0, np.inf)
    #: Whether the response counts successes: it may then be two labels, or come with trials.
    counts_successes = False
    #: In LaTeX, for `explain`: ℓ up to a constant in terms of y_i and μ_i, and V in terms of μ.
    written_value: str
    written_variance: str
    #: What exp of a coefficient is called under the log link.
    log_ratio_name = "mean_ratio"
    #: Whether the user left out the family's parameter, as in `NegativeBinomial()`. `get_family`
    #: then substitutes the class of the same name in `FAMILIES`, which estimates it.
    estimates_constant = False

    def __init__(self, link: str) -> None:
        self.link_name, self.link = link, LINKS[link]
        self.title = f"GLM, {self.name} family, {link} link"
        self.centres_supports, self.effect_size = not self.link.is_cdf, self.link.effect_size
        self.falling_link = link if (self.link.power or 0) < 0 else None
        #: The linear predictors that give a mean inside the family's range.
        self.eta_range = self._eta_range()

    def constants(self) -> tuple[float, ...]:
        """The fixed parameters that the user gave, such as Tweedie's power. A fit saves them."""
        return ()

    @property
    def canonical(self) -> bool:
        """Whether μ′ ∝ V(μ), which makes the observed information the expected one."""
        return False

    @abstractmethod
    def response(self, design: Design) -> tuple[Floats, Floats | None]:
        """The response on the scale of the mean, and the prior weights or None.

        Most families return `design.y` and `design.weights`, after rejecting impossible responses
        with `refuse_rows`. The binomial returns proportions, with the trials in the weights.
        """

    @abstractmethod
    def value(self, y: Any, eta: Any, f: Maths = NUMPY) -> Any:
        """ℓ, which must include the saturated model's term, since the deviance is −2·Σ weight·ℓ.

        y is always numeric, but η may be a Pyomo expression. So apply only arithmetic and the
        functions of `f` to η, and pass `f` on to the link.
        """

    @abstractmethod
    def score(self, y: Any, eta: Any, f: Maths = NUMPY) -> Any:
        """ℓ′ = (y − μ)·μ′/V(μ), written with the functions of `f` as `value` is."""

    @abstractmethod
    def observed(self, y: Floats, eta: Floats) -> Floats:
        """−ℓ″, the observed information about η."""

    @abstractmethod
    def third(self, y: Floats, eta: Floats) -> Floats:
        """ℓ‴, the third derivative. It is minus the derivative of `observed`."""

    @abstractmethod
    def expected(self, eta: Floats) -> Floats:
        """w = E[−ℓ″] = μ′²/V(μ), the expected information about η, or the working weight."""

    @abstractmethod
    def expected_growth(self, eta: Floats) -> Floats:
        """w′/w, the derivative of the logarithm of `expected`."""

    @abstractmethod
    def variance(self, mu: Floats) -> Floats:
        """V(μ), the variance function."""

    @abstractmethod
    def log_likelihood(self, design: Design, deviance: float) -> float:
        """The whole sample's log-likelihood with all its constants, as R's `logLik` gives it.

        With no dispersion, this is the saturated model's log-likelihood less half the deviance.
        `design.total` sums a term over the observations with their weights.
        """

    @abstractmethod
    def nudged(self, y: Floats, share: float) -> Floats:
        """The response, moved inside the mean's range so that its link is finite, for a start.

        `share` is the size of the move, as a fraction of a typical response. For example, a count
        of 0 becomes `share` times the mean count.
        """

    def terms(self, y: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """ℓ, ℓ′ and −ℓ″."""
        return self.value(y, eta), self.score(y, eta), self.observed(y, eta)

    def on_edge(self, y: Floats) -> tuple[Mask, Mask]:
        """Which observations may have their η at the low end of `eta_range`, and which at the high.

        The end must be finite, and so must ℓ there, as for a count of 0 under the identity link.
        """
        return np.zeros(len(y), bool), np.zeros(len(y), bool)

    def separation_signs(self, y: Floats) -> Floats | None:
        """For each y, the sign s for which ℓ keeps rising as η → s·∞, or 0.

        The separation test rests on these signs. Under the log link, a count of 0 has s = −1 and
        any other count has 0. None declares that no data can be separated under this link.
        """
        return None

    def _eta_range(self) -> tuple[float, float]:
        low, high = self.mean_range
        if self.link.is_cdf or (low < 0 and self.link_name != "sqrt"):
            return -np.inf, np.inf
        top = float(self.link.eta(high)) if np.isfinite(high) else np.inf
        return (-np.inf if self.link.power is None else 0.0), top

    # The methods below derive a response model from those above.

    def read(self, design: Design) -> tuple[Floats, Floats | None]:
        if design.trials is not None and not self.counts_successes:
            raise DataError(f"Trials belong to the binomial family, not to {self.name}.")
        return self.response(design)

    def row_value(self, y: Any, inputs: Inputs, f: Maths = NUMPY) -> Any:
        return self.value(y, inputs[0], f)

    def row_score(self, y: Any, inputs: Inputs, f: Maths = NUMPY) -> Sequence[Any]:
        return [self.score(y, inputs[0], f)]

    def row_terms(self, y: Floats, inputs: Inputs) -> RowTerms:
        value, score, curvature = self.terms(y, inputs[0])
        return RowTerms(value, [score], [[curvature]])

    def row_expected(self, y: Floats, inputs: Inputs) -> Triangle | None:
        return None if self.canonical else [[self.expected(inputs[0])]]

    def row_third(self, y: Floats, inputs: Inputs, moves: Inputs) -> Triangle | None:
        return [[self.third(y, inputs[0]) * moves[0]]]

    def formula_terms(self) -> int:
        return self.link.formula_terms

    def deviance(self, design: Design, value: float, own: Floats) -> float:
        return max(-2 * value, 0.0)

    def llf(self, design: Design, value: float, own: Floats) -> float:
        with np.errstate(divide="ignore"):
            return self.log_likelihood(design, self.deviance(design, value, own))

    def null_mean(self, data: Observations) -> float:
        """The weighted mean of the response, kept where the link is defined."""
        y, weights = data.y, data.weights
        mean = float(y.mean() if weights is None else weights @ y / weights.sum())
        if 0 < mean < self.mean_range[1]:
            return mean
        return float(self.nudged(np.array([mean]), 0.5 / len(y))[0])

    def null_inputs(self, data: Observations) -> Floats:
        level, offset = float(self.link.eta(self.null_mean(data))), data.offset
        if offset is not None and self.link_name == "log":
            top = offset.max()
            level -= top + np.log(np.average(np.exp(offset - top), weights=data.weights))
        elif offset is not None:
            level -= float(np.average(offset, weights=data.weights))
        return np.array([level])

    def predictor_unit(self, data: Observations, has_constant: bool) -> float:
        """A power link carries the response's unit: this is y's spread on the link's scale."""
        if self.link.power is None:
            return 1.0
        mean = self.null_mean(data)
        spread = np.sqrt(np.average((data.y - mean) ** 2, weights=data.weights))
        if not has_constant or spread <= NO_SPREAD * abs(mean):
            spread = np.hypot(spread, mean)
        return float((spread or 1.0) / abs(self.link.slope(self.link.eta(mean))))

    def working_response(self, data: Observations) -> tuple[Floats, Floats] | None:
        if self.link.is_cdf and data.offset is None:
            return None
        eta = self.link.eta(self.nudged(data.y, START_NUDGE))
        return eta, self.expected(eta)

    def separation_rows(
        self, design: Design, X: DesignMatrix, data: Observations
    ) -> SeparationRows | None:
        signs = self.separation_signs(data.y)
        return None if signs is None else SeparationRows(X, signs, partial(_cause, design, signs))

    def extreme(self, y: Floats) -> Mask:
        return self.variance(y) == 0

    def step_proves_overlap(self, y: Floats, inputs: Inputs, moves: Inputs) -> bool:
        """The Newton equations say Σ x_i·(ℓ′_i + ℓ″_i·x_iᵀstep) = 0, apart from any multipliers.

        If no bracket loses the sign of ℓ′_i, no direction can raise all rows (Stiemke's lemma).
        """
        signs = self.separation_signs(y)
        if signs is None:
            return True
        _, scores, curvatures = self.terms(y, inputs[0])
        return not (signs * (NUMPY.weigh(curvatures, moves[0]) - scores / 2) > 0).any()

    def mean(self, inputs: Inputs) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            return self.link.mean(np.clip(inputs[0], *self.eta_range))

    def mean_link(self) -> Link:
        return self.link

    def mean_interval(self, low: Floats, high: Floats, own: Floats) -> Floats:
        ends = super().mean_interval(low, high, own)
        if self.link_name == "inverse" and self.eta_range[0] < 0:
            ends[low * high < 0] = -np.inf, np.inf
        return ends

    def check_predictors(self, inputs: Inputs, labels: pd.Index) -> None:
        outside = (inputs[0] < self.eta_range[0]) | (inputs[0] > self.eta_range[1])
        if outside.any():
            raise DataError(
                f"For row {labels[outside.argmax()]} the {self.link_name} link gives no mean that"
                f" the {self.name} family allows: the row is too far from the data."
                ' which="link" gives its linear predictor.'
            )

    def residuals(self, y: Floats, inputs: Inputs, kind: str) -> Floats:
        eta = inputs[0]
        mean = self.link.mean(eta)
        gap = y - mean
        if kind == "working":
            return np.where(gap == 0, 0.0, gap / self.link.slope(eta))
        if kind == "pearson":
            return np.where(gap == 0, 0.0, gap / np.sqrt(self.variance(mean)))
        if kind == "deviance":
            return np.sign(gap) * np.sqrt(np.maximum(-2 * self.value(y, eta), 0))
        if kind == "anscombe":
            return np.where(gap == 0, 0.0, anscombe_residuals(y, mean, self.variance))
        return gap

    def ratio_name(self) -> str:
        names = {"logit": "odds_ratio", "cloglog": "hazard_ratio", "log": self.log_ratio_name}
        if self.link_name not in names:
            raise ArgumentError(
                f"With the {self.link_name} link, exp of a coefficient is no ratio."
            )
        return names[self.link_name]

    def formulas(self, design: Design, data: Observations, dispersion: float) -> ModelFormulas:
        weighted, offset = data.weights is not None, data.offset is not None
        summed = r"\frac{1}{\phi} " * self.has_dispersion + r"\sum_i " + "a_i " * weighted
        text = rf"The response %s has $n = {len(data.y)}$ observations. Number $i$ has the mean"
        text += r" $\mu_i$, the predictors $x_i$ and the linear predictor $t_i$."
        text += " $o_i$ is its offset." * offset
        if weighted and self.counts_successes:
            text += " $y_i$ is its share of successes, and $a_i$ its trials times any weight."
        elif weighted:
            text += " $a_i$ is its weight."
        if self.has_dispersion:
            text += (
                r" The dispersion $\phi$ is held at %s. That value makes $\ell$ the log-likelihood,"
                " and is not Pearson's estimate, which the standard errors use."
            )
        model: list[TextBlock] = [
            Prose(text, design.response, number(dispersion, 6)),
            Formulas(
                rf"t_i = x_i^\top \theta{' + o_i' * offset}, \quad \mu_i = {self.link.written}",
                rf"\ell(\theta) = {summed}\left( {self.written_value} \right){CONSTANT}",
            ),
        ]
        if self.canonical and self.link_name in ("identity", "log", "logit"):
            return ModelFormulas(model, [Formulas(rf"U(\theta) = {summed}(y_i - \mu_i) \, x_i")])
        score = rf"U(\theta) = {summed}\frac{{y_i - \mu_i}}{{V(\mu_i)}} \, \mu'(t_i) \, x_i"
        note = (
            rf"$V(\mu) = {self.written_variance}$ is the variance function, and $\mu'$ the slope"
            r" of $\mu$ in $t$."
        )
        return ModelFormulas(model, [Formulas(score), Prose(note)])


def _cause(design: Design, signs: Floats, separated: Mask) -> str:
    if abs(signs.sum()) == len(signs):
        state = "0" if signs[0] < 0 else "1" if design.trials is None else "equal to the trials"
        if design.event is not None:
            state = design.event if signs[0] > 0 else f"other than {design.event}"
        return f"{design.response} is {state} in every row"
    count = separated.sum()
    return f"the predictors give {design.response} exactly in {count} of {len(signs)} rows"


def family_constant(name: str, given: Any, least: float) -> float:
    """A number that the user gave a family, such as its power, once it has been checked."""
    if (
        isinstance(given, bool)
        or not isinstance(given, Real)
        or not least <= float(given) < math.inf
    ):
        raise ArgumentError(f"{name} must be a finite number of at least {least}, not {given!r}.")
    return float(given)


def anscombe_residuals(y: Floats, mean: Floats, variance: Callable[[Floats], Floats]) -> Floats:
    """∫ V(t)^(−1/3) dt from μ to y, over V(μ)^(1/6). The tanh-sinh rule allows V(y) = 0."""
    step, total = 1 / 16, np.zeros(len(y))
    for u in np.arange(-3, 3 + step / 2, step):
        share = 1 / (1 + np.exp(np.pi * np.sinh(u)))
        spread = variance(y + share * (mean - y))
        height = np.divide(1, np.cbrt(spread), out=np.zeros(len(y)), where=spread > 0)
        total += step * np.pi * np.cosh(u) * share * (1 - share) * height
    return (y - mean) * total / variance(mean) ** (1 / 6)
