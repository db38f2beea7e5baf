"""The binomial family."""

from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from pyome._numerics import Floats, Mask
from pyome.data.design import Design
from pyome.errors import ArgumentError
from pyome.families.backend import NUMPY, Maths
from pyome.families.base import Inputs, Observations, fractional, refuse_rows
from pyome.families.glm import Family

weigh = NUMPY.weigh


class Binomial(Family):
    """ℓ = y·log μ + (1 − y)·log(1 − μ) + const, for the share y of successes.

    With A = μ′/μ, B = μ′/(1 − μ) and c = μ″/μ′: ℓ′ = yA − (1 − y)B, A′ = A(c − A), B′ = B(c + B).
    """

    name = "binomial"
    links = ("logit", "probit", "cloglog", "log", "identity")
    mean_range = (0.0, 1.0)
    counts_successes = True
    adjustments: tuple[str, ...] = ("firth", "median")
    log_ratio_name = "risk_ratio"
    written_value = r"y_i \log \mu_i + (1 - y_i) \log(1 - \mu_i)"
    written_variance = r"\mu (1 - \mu)"

    @property
    def canonical(self) -> bool:
        return self.link_name == "logit"

    def response(self, design: Design) -> tuple[Floats, Floats | None]:
        y, trials, weights = design.y, design.trials, design.weights
        if trials is None:
            advice = (
                "a binomial response is 0 or 1. For counts of successes, give the trials. The"
                " quasibinomial family takes any share"
            )
            if y.min() < 0 or (y.max() > 1 and fractional(y).any()):
                advice = (
                    "a binomial response is 0 or 1, and binomial is the default family. For a"
                    ' measurement, give family="gaussian". A percentage must be divided by 100 for'
                    " the quasibinomial family, and two other codes must be made 0 and 1"
                )
            elif y.max() > 1:
                advice = (
                    "a binomial response is 0 or 1, and binomial is the default family. For counts"
                    ' of successes, give the trials. For other counts give family="poisson", and'
                    ' for a measurement family="gaussian". Two other codes must be made 0 and 1'
                )
            odd = (y != 0) & (y != 1)
            if weights is not None:
                # As in R, a share of successes may come with its number of trials as the weight.
                odd &= (y < 0) | (y > 1)
            refuse_rows(design, odd, advice)
            if weights is not None:
                _check_shares(design, weights)
            return y, weights
        refuse_rows(design, (y < 0) | fractional(y), "with trials it counts successes: 0, 1, 2, …")
        return self._proportions(design, trials)

    @staticmethod
    def _proportions(design: Design, trials: Floats) -> tuple[Floats, Floats]:
        """The successes over the trials, which then join the weights."""
        y, weights = design.y, design.weights
        above = y > trials
        most = trials[above.argmax()]
        refuse_rows(design, above, f"successes cannot exceed the trials, which are {most:.12g}")
        return y / np.maximum(trials, 1), trials if weights is None else trials * weights

    def value(self, y: Any, eta: Any, f: Maths = NUMPY) -> Any:
        hits = f.weigh(y, self.link.log_mean(eta, f))
        return hits + f.weigh(1 - y, self.link.log_complement(eta, f)) - _saturated(y)

    def score(self, y: Any, eta: Any, f: Maths = NUMPY) -> Any:
        return f.weigh(y, self.link.growth(eta, f)) - f.weigh(1 - y, self.link.hazard(eta, f))

    def observed(self, y: Floats, eta: Floats) -> Floats:
        a, b, (c, _) = self.link.growth(eta), self.link.hazard(eta), self.link.bend(eta)
        return weigh(y, weigh(a, a - c)) + weigh(1 - y, weigh(b, b + c))

    def third(self, y: Floats, eta: Floats) -> Floats:
        a, b, (c, dc) = self.link.growth(eta), self.link.hazard(eta), self.link.bend(eta)
        hits = weigh(a, (c - a) * (c - 2 * a) + dc)
        return weigh(y, hits) - weigh(1 - y, weigh(b, (c + b) * (c + 2 * b) + dc))

    def expected(self, eta: Floats) -> Floats:
        if self.canonical:
            odds = np.exp(-abs(eta))
            return odds / np.square(1 + odds)
        return weigh(self.link.growth(eta), self.link.hazard(eta))

    def expected_growth(self, eta: Floats) -> Floats:
        return 2 * self.link.bend(eta)[0] - self.link.growth(eta) + self.link.hazard(eta)

    def terms(self, y: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
        if not self.canonical:
            return super().terms(y, eta)
        # The logit is most of all large fits. This needs one exp and one log for all three terms.
        odds = np.exp(-abs(eta))
        total = 1 + odds
        rarer = odds / total
        gap = y - ~np.signbit(eta)
        value = gap * eta - np.log(total) - _saturated(y)
        return value, gap + np.copysign(rarer, eta), rarer / total

    def variance(self, mu: Floats) -> Floats:
        return mu * (1 - mu)

    def log_likelihood(self, design: Design, deviance: float) -> float:
        share, weights = self.response(design)
        if weights is None:
            return -deviance / 2
        trials = weights if design.trials is None else design.trials
        hits = share * trials
        ways = gammaln(trials + 1) - gammaln(hits + 1) - gammaln(trials - hits + 1)
        repeats = 1.0 if design.trials is None or design.weights is None else design.weights
        terms = repeats * ways + weights * _saturated(share)
        return design.total(terms, weighted=False) - deviance / 2

    def draw(
        self, data: Observations, inputs: Inputs, dispersion: float, random: np.random.Generator
    ) -> Floats:
        trials = np.ones(len(data.y)) if data.weights is None else data.weights
        if fractional(trials).any():
            raise ArgumentError(
                "Binomial data cannot be drawn with weights that are not whole numbers of trials."
            )
        return random.binomial(np.rint(trials).astype(np.int64), self.mean(inputs)) / trials

    def nudged(self, y: Floats, share: float) -> Floats:
        return (y + share / 2) / (1 + share)

    def on_edge(self, y: Floats) -> tuple[Mask, Mask]:
        return (y == 0) & (self.link.power is not None), (y == 1) & (not self.link.is_cdf)

    def separation_signs(self, y: Floats) -> Floats | None:
        if self.link.power is not None:
            return None
        return (y == 1) * float(self.link.is_cdf) - (y == 0)


def _check_shares(design: Design, trials: Floats) -> None:
    """Each share must be a whole number of successes out of a whole number of trials."""
    shares = (design.y > 0) & (design.y < 1)
    uneven = shares & fractional(trials)
    refuse_rows(
        design,
        uneven,
        "the weight of a share is its number of trials, and"
        f" {trials[uneven.argmax()]:.12g} is not a whole number",
    )
    successes = design.y * trials
    rounded = shares & fractional(successes)
    first = rounded.argmax()
    refuse_rows(
        design,
        rounded,
        f"that share of {trials[first]:.12g} trials (its weight) is {successes[first]:.12g}"
        " successes, not a whole number. If the shares were rounded, make the response"
        " round(share * trials), and give trials in place of weights",
    )


def _saturated(y: Any) -> Any:
    """y·log y + (1 − y)·log(1 − y), which binary data need not compute."""
    return xlogy(y, y) + xlogy(1 - y, 1 - y) if np.dot(y, 1 - y) else 0.0
