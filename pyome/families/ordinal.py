"""The cumulative link model, for levels that have an order (McCullagh 1980)."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pyome._arrays import Floats, Indices
from pyome._passages import Written, display, words
from pyome.data.columns import listing
from pyome.data.design import Design
from pyome.errors import ArgumentError
from pyome.families.categories import Categories
from pyome.families.links import LINKS
from pyome.families.maths import NUMPY, Maths
from pyome.families.response import Inputs, Observations, RowTerms

ORDINAL_LINKS = ("logit", "probit", "cloglog")
#: Constraints must leave two cuts this far apart. Where they meet, a level has no chance.
LEAST_GAP = 1e-6
#: A chance this small changes ℓ by less than its rounding error.
NEGLIGIBLE = 1e-14

weigh = NUMPY.weigh


class _Slopes(NamedTuple):
    """ℓ as a function of its two ends: ∂ℓ/∂high, −∂ℓ/∂low, and minus the second derivatives."""

    value: Floats
    up: Floats
    down: Floats
    high_high: Floats
    low_low: Floats
    high_low: Floats


class CumulativeLink(Categories):
    """P(y ≤ k) = F(cut_k − η), so ℓ = log(F(high) − F(low)) for the ends on either side of y."""

    def __init__(self, design: Design, link: str) -> None:
        super().__init__(design)
        self.link_name, self.link = link, LINKS[link]
        self.effect_size = self.link.effect_size
        self.title = f"Ordinal model, {link} link"
        self.own_names = tuple(f"{low}|{high}" for low, high in pairwise(self.mean_names))
        self.intercept_shift = -np.ones(len(self.own_names))

    def _log_between(self, low: Any, high: Any, f: Maths = NUMPY) -> Any:
        """F(high) − F(low) = F(high)·S(low) − F(low)·S(high), which keeps both tails. S = 1 − F."""
        link = self.link
        larger = link.log_mean(high, f) + link.log_complement(low, f)
        smaller = link.log_mean(low, f) + link.log_complement(high, f)
        return larger + f.log_one_minus_exp(smaller - larger)

    def _ends(self, y: Any, inputs: Inputs, beyond: float = np.inf) -> tuple[Floats, Floats]:
        eta, cuts = inputs[0], np.array([-beyond, *inputs[1:], beyond])
        below = np.asarray(y, np.intp)
        return cuts[below] - eta, cuts[below + 1] - eta

    def _density_over(self, end: Floats, log_chance: Floats) -> Floats:
        return np.where(np.isinf(end), 0.0, np.exp(self.link.log_slope(end) - log_chance))

    def _slopes(self, y: Floats, inputs: Inputs) -> _Slopes:
        low, high = self._ends(y, inputs)
        value = self._log_between(low, high)
        up, down = self._density_over(high, value), self._density_over(low, value)
        high_high = weigh(up, up - self.link.bend(high)[0])
        low_low = weigh(down, down + self.link.bend(low)[0])
        return _Slopes(value, up, down, high_high, low_low, -up * down)

    def row_terms(self, y: Floats, inputs: Inputs) -> RowTerms:
        value, up, down, high_high, low_low, high_low = self._slopes(y, inputs)
        if not (np.diff(inputs[1:]) > 0).all():
            value = np.full(len(y), -np.inf)
        by_high, by_low = high_high + high_low, low_low + high_low
        score, curvature = [down - up], [[by_high + by_low]]
        # Cut k is the high end of level k, and the low end of level k + 1.
        is_level = [y == k for k in range(len(self.mean_names))]
        for k, (below, above) in enumerate(pairwise(is_level)):
            score.append(below * up - above * down)
            row: list[Any] = [-(below * by_high + above * by_low), *[None] * k]
            if k:
                row[k] = below * high_low
            curvature.append([*row, below * high_high + above * low_low])
        return RowTerms(value, score, curvature)

    def row_value(self, y: Any, inputs: Inputs, f: Maths = NUMPY) -> Any:
        if np.ndim(y):
            return self._log_between(*self._ends(y, inputs))
        k, (eta, *cuts) = int(y), inputs
        if k == 0:
            return self.link.log_mean(cuts[0] - eta, f)
        if k == len(cuts):
            return self.link.log_complement(cuts[-1] - eta, f)
        return self._log_between(cuts[k - 1] - eta, cuts[k] - eta, f)

    def row_score(self, y: Any, inputs: Inputs, f: Maths = NUMPY) -> Sequence[Any]:
        if np.ndim(y):
            return self.row_terms(y, inputs).score
        k, (eta, *cuts), value = int(y), inputs, self.row_value(y, inputs, f)
        slopes: list[Any] = [0.0] * len(cuts)
        for j, sign in ((k - 1, -1), (k, 1)):
            if 0 <= j < len(cuts):
                slopes[j] = sign * f.exp(self.link.log_slope(cuts[j] - eta, f) - value)
        return [-sum(slopes), *slopes]

    def formula_terms(self) -> int:
        return 10 * self.link.formula_terms

    def own_limits(self) -> dict[str, Floats]:
        steps = np.diff(np.eye(len(self.own_names)), axis=0)
        return {
            f"{low} < {high} (the cuts must rise)": np.append(step, -LEAST_GAP)
            for (low, high), step in zip(pairwise(self.own_names), steps, strict=True)
        }

    def null_inputs(self, data: Observations) -> Floats:
        shift = 0.0 if data.offset is None else np.average(data.offset, weights=data.weights)
        return np.append(0.0, self.link.eta(self.shares(data).cumsum()[:-1]) + shift)

    def rising_differences(self, y: Indices) -> tuple[Indices, Indices, Indices]:
        """cut_y − η and η − cut_(y−1), where those cuts exist. Cut k is input k + 1."""
        capped, floored = np.flatnonzero(y < len(self.own_names)), np.flatnonzero(y > 0)
        plus, minus = np.append(y[capped] + 1, 0 * floored), np.append(0 * capped, y[floored])
        return np.append(capped, floored), plus, minus

    def step_proves_overlap(self, y: Floats, inputs: Inputs, moves: Inputs) -> bool:
        """The Newton equations weigh each end by the linear forecast of ℓ's slope in it.

        If no forecast loses its sign, no direction can raise all rows (Stiemke's lemma).
        """
        at, (low, high) = self._slopes(y, inputs), self._ends(y, moves, beyond=0.0)
        up_lost = at.high_high * high + at.high_low * low > at.up / 2
        down_lost = at.low_low * low + at.high_low * high < -at.down / 2
        return not (up_lost | down_lost).any()

    def why_stuck(self, y: Floats, inputs: Inputs) -> str:
        if not (np.diff(inputs[1:]) > 0).all():
            return (
                'The cuts must rise, and there they do not. Use start="auto", or give the cuts'
                " supports whose centres rise."
            )
        for cause in self.flat_parameters(y, inputs).values():
            return (
                f"The data cannot place a cut: {cause}. Fit the rows on each side apart, or use"
                ' method="penalized".'
            )
        return ""

    def flat_parameters(self, y: Floats, inputs: Inputs) -> dict[str, str]:
        widest = self.link.eta(1 - NEGLIGIBLE) - self.link.eta(NEGLIGIBLE)
        eta = inputs[0]
        return {
            cut: f"the predictors set the levels below the cut {cut} so far from those above it"
            " that the likelihood is flat in that cut"
            for k, cut in enumerate(self.own_names)
            if eta[y > k].min(initial=np.inf) - eta[y <= k].max(initial=-np.inf) > widest
        }

    def log_probabilities(self, inputs: Inputs) -> Floats:
        levels = range(len(self.mean_names))
        logs = np.array([self._log_between(*self._ends(k, inputs)) for k in levels])
        # Far out in the cloglog's short tail, both terms are 0 and their ratio is undefined.
        return np.where(np.isnan(logs), -np.inf, logs)

    def log_odds(self, inputs: Inputs) -> Iterator[tuple[Floats, Sequence[Floats | None]]]:
        link, count = self.link, len(self.own_names)
        for k, inside in enumerate(self.log_probabilities(inputs)):
            low, high = self._ends(k, inputs)
            outside = np.logaddexp(link.log_mean(low), link.log_complement(high))
            up, down = (self._density_over(end, inside + outside) for end in (high, low))
            by_cut = {k: up, k - 1: -down}
            yield inside - outside, [down - up, *map(by_cut.get, range(count))]

    def ratio_name(self) -> str:
        if self.link_name == "probit":
            raise ArgumentError("With the probit link, exp of a coefficient is no ratio.")
        # η is subtracted, so under the cloglog link exp(β) divides the hazard of stopping.
        return "odds_ratio" if self.link_name == "logit" else "inverse_hazard_ratio"

    def notes(self, design: Design) -> list[str]:
        return [
            f"The levels of {design.response} rise in the order {listing(list(self.mean_names))}."
            " A positive coefficient favours higher levels, and the cuts stand in for the"
            " intercept.",
            *super().notes(design),
        ]

    def written(self, design: Design, data: Observations, dispersion: float) -> Written:
        weighted, offset = data.weights is not None, data.offset is not None
        summed = r"\sum_i " + "a_i " * weighted
        text = (
            rf"The response %s has ${len(data.y)}$ rows, and the rising levels %s, numbered from 1."
            r" Row $i$ has the level $y_i$ and the predictors $x_i$. The cut $c_m$ lies above level"
            r" $m$, and $\theta$ holds the coefficients $\beta$ and then the cuts. Below the first"
            r" level $F$ is 0, and above the last it is 1."
        )
        text += " $o_i$ is the row's offset." * offset + " The row counts $a_i$ times." * weighted
        chance = r"P_i = F(c_{y_i} - t_i) - F(c_{y_i - 1} - t_i)"
        return Written(
            [
                words(text, design.response, listing(list(self.mean_names))),
                display(
                    rf"t_i = x_i^\top \beta{' + o_i' * offset}, \quad F(u) ="
                    f" {self.link.written.replace('t_i', 'u')}",
                    rf"{chance}, \quad \ell(\theta) = {summed}\log P_i",
                ),
            ],
            [
                display(
                    r"A_i = \frac{F'(c_{y_i} - t_i)}{P_i}, \quad"
                    r" B_i = \frac{F'(c_{y_i - 1} - t_i)}{P_i}",
                    rf"U_\beta = {summed}(B_i - A_i) \, x_i, \quad"
                    rf" U_{{c_m}} = {summed}(d_{{im}} A_i - d_{{i,m+1}} B_i)",
                ),
                words("$d_{im}$ is 1 if $y_i = m$, and else 0."),
            ],
        )
