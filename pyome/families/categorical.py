"""Responses that are one of K levels.

`CumulativeLink` is the model for ordered levels (McCullagh 1980), and `BaselineLogits` is the
multinomial logit model, for levels with no order.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from pyome._document import Formulas, ModelFormulas, Prose
from pyome._numerics import Floats, Indices, Mask
from pyome.data.build import levels_of
from pyome.data.columns import listing
from pyome.data.design import Design, check_size
from pyome.errors import ArgumentError, DataError
from pyome.families.backend import NUMPY, Maths
from pyome.families.base import (
    Inputs,
    Observations,
    ResponseModel,
    RowTerms,
    SeparationRows,
    Triangle,
    are_counts,
)
from pyome.families.links import LINKS
from pyome.matrix.base import DesignMatrix
from pyome.matrix.views import InputDifferences

ORDINAL_LINKS = ("logit", "probit", "cloglog")
weigh = NUMPY.weigh


class Categories(ResponseModel):
    """ℓ = log P(y), where y is a level's position from 0.

    Weights that are all whole are frequencies. Any others are sampling weights.
    """

    centres_supports = False
    has_joint_leverage = True

    def __init__(self, design: Design) -> None:
        self.mean_names = levels_of(design).labels

    @abstractmethod
    def log_probabilities(self, inputs: Inputs) -> Floats:
        """A row for each level, and a column for each observation."""

    @abstractmethod
    def rising_differences(self, y: Indices) -> tuple[Indices, Indices, Indices]:
        """(observation, plus, minus) for each difference of two inputs that its ℓ rises with."""

    def repeats(self, design: Design) -> Floats | None:
        weights = design.weights
        return weights if weights is not None and are_counts(weights) else None

    def read(self, design: Design) -> tuple[Floats, Floats | None]:
        columns = len(design.names) - (self.intercept_shift is not None)
        size = len(self.predictors) * columns + len(self.ancillary_names)
        check_size(size, size, f" The response has {len(self.mean_names):,} levels: merge some.")
        totals = self._totals(Observations(design.y, design.weights, None))
        if not totals.all():
            raise DataError(
                f"No row of {design.response!r} has the level {self.mean_names[totals.argmin()]!r},"
                " which this model has parameters for. Build a new model."
            )
        return design.y, design.weights if self.repeats(design) is None else None

    def _totals(self, data: Observations) -> Floats:
        positions = np.maximum(data.y, 0).astype(np.intp)
        return 1.0 * np.bincount(positions, data.weights, len(self.mean_names))

    def _proportions(self, data: Observations) -> Floats:
        """Each level's relative frequency. One that a subsample lacks counts as the rarest."""
        totals = self._totals(data)
        totals = np.maximum(totals, totals[totals > 0].min())
        return totals / totals.sum()

    def separation_rows(
        self, design: Design, X: DesignMatrix, data: Observations
    ) -> SeparationRows | None:
        source, plus, minus = self.rising_differences(data.y.astype(np.intp))
        rows = InputDifferences(
            X, len(self.predictors), len(self.ancillary_names), source, plus, minus
        )
        return SeparationRows(rows, np.ones(len(rows)), partial(_cause, design.response, source))

    def mean(self, inputs: Inputs) -> Floats:
        with np.errstate(all="ignore"):
            return np.exp(self.log_probabilities(inputs)).T

    def draw(
        self, data: Observations, inputs: Inputs, dispersion: float, random: np.random.Generator
    ) -> Floats:
        if data.weights is not None and (data.weights != 1).any():
            raise ArgumentError("To draw data, the weights must be whole numbers that count rows.")
        at_most = self.mean(inputs).cumsum(axis=1)[:, :-1]
        return 1.0 * (random.random((len(at_most), 1)) >= at_most).sum(axis=1)

    def notes(self, design: Design) -> list[str]:
        found = []
        if unused := listing(list(levels_of(design).unused)):
            found.append(f"Levels of {design.response} left out, as no row has them: {unused}.")
        return found


def _cause(response: str, source: Indices, separated: Mask) -> str:
    if separated.all():
        return f"the predictors give {response} exactly in every row"
    count, total = len(np.unique(source[separated])), source.max() + 1
    return f"the predictors rule out a level of {response} in {count} of {total} rows"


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
        self.ancillary_names = tuple(f"{low}|{high}" for low, high in pairwise(self.mean_names))
        self.intercept_shift = -np.ones(len(self.ancillary_names))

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

    def null_inputs(self, data: Observations) -> Floats:
        shift = 0.0 if data.offset is None else np.average(data.offset, weights=data.weights)
        return np.append(0.0, self.link.eta(self._proportions(data).cumsum()[:-1]) + shift)

    def rising_differences(self, y: Indices) -> tuple[Indices, Indices, Indices]:
        """cut_y − η and η − cut_(y−1), where those cuts exist. Cut k is input k + 1."""
        capped, floored = np.flatnonzero(y < len(self.ancillary_names)), np.flatnonzero(y > 0)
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

    def log_probabilities(self, inputs: Inputs) -> Floats:
        levels = range(len(self.mean_names))
        logs = np.array([self._log_between(*self._ends(k, inputs)) for k in levels])
        # Far out in the cloglog's short tail, both terms are 0 and their ratio is undefined.
        return np.where(np.isnan(logs), -np.inf, logs)

    def log_odds(self, inputs: Inputs) -> Iterator[tuple[Floats, Sequence[Floats | None]]]:
        link, count = self.link, len(self.ancillary_names)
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

    def formulas(self, design: Design, data: Observations, dispersion: float) -> ModelFormulas:
        weighted, offset = data.weights is not None, data.offset is not None
        summed = r"\sum_i " + "a_i " * weighted
        text = (
            rf"The response %s has ${len(data.y)}$ rows, and the rising levels %s, numbered from 1."
            r" Row $i$ has the level $y_i$ and the predictors $x_i$. The cut $\gamma_m$ lies above"
            r" level $m$, and $\theta$ holds the coefficients $\beta$ and then the cuts. Below the"
            r" first level $F$ is 0, and above the last it is 1."
        )
        text += " $o_i$ is the row's offset." * offset + " The row counts $a_i$ times." * weighted
        chance = r"P_i = F(\gamma_{y_i} - t_i) - F(\gamma_{y_i - 1} - t_i)"
        return ModelFormulas(
            [
                Prose(text, design.response, listing(list(self.mean_names))),
                Formulas(
                    rf"t_i = x_i^\top \beta{' + o_i' * offset}, \quad F(u) ="
                    f" {self.link.written.replace('t_i', 'u')}",
                    rf"{chance}, \quad \ell(\theta) = {summed}\log P_i",
                ),
            ],
            [
                Formulas(
                    r"A_i = \frac{F'(\gamma_{y_i} - t_i)}{P_i}, \quad"
                    r" B_i = \frac{F'(\gamma_{y_i - 1} - t_i)}{P_i}",
                    rf"U_\beta = {summed}(B_i - A_i) \, x_i, \quad"
                    rf" U_{{\gamma_m}} = {summed}(d_{{im}} A_i - d_{{i,m+1}} B_i)",
                ),
                Prose("$d_{im}$ is 1 if $y_i = m$, and else 0."),
            ],
        )


class BaselineLogits(Categories):
    """π_k = exp η_k / Σ_m exp η_m, with η_0 = 0 for the first level.

    ∂ℓ/∂η_k = [y = k] − π_k. The curvature diag(π) − ππᵀ does not depend on y, so the observed
    information is the expected one.
    """

    title = "Multinomial logit model"
    adjustments, adjusted_as = ("firth",), "multinomial"

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self.link_names = self.mean_names[1:]
        self.predictors = tuple(f"{design.response}[{level}]:" for level in self.link_names)

    def log_probabilities(self, inputs: Inputs) -> Floats:
        logits = _with_reference(inputs)
        logits -= logits.max(axis=0)
        return logits - np.log(np.exp(logits).sum(axis=0))

    def row_value(self, y: Any, inputs: Inputs, f: Maths = NUMPY) -> Any:
        chosen = sum(f.weigh(1.0 * (y == k), eta) for k, eta in enumerate(inputs, 1))
        return chosen - f.log_one_plus_exps(inputs)

    def row_score(self, y: Any, inputs: Inputs, f: Maths = NUMPY) -> Sequence[Any]:
        total = f.log_one_plus_exps(inputs)
        return [1.0 * (y == k) - f.exp(eta - total) for k, eta in enumerate(inputs, 1)]

    def row_terms(self, y: Floats, inputs: Inputs) -> RowTerms:
        logs = self.log_probabilities(inputs)
        chances = np.exp(logs)
        # Summing the others keeps the digits of 1 − π where π is near 1.
        others = (1 - np.eye(len(chances)))[1:] @ chances
        chances = chances[1:]
        score = np.where(y == np.arange(1, len(logs))[:, None], others, -chances)
        curvature = [
            [*(-chance * chances[:k]), chance * others[k]] for k, chance in enumerate(chances)
        ]
        return RowTerms(logs[y.astype(np.intp), np.arange(len(y))], list(score), curvature)

    def row_third(self, y: Floats, inputs: Inputs, moves: Inputs) -> Triangle | None:
        chances, growth = (part[1:] for part in self._growth(inputs, moves))
        return [
            [
                chances[a] * (chances[b] * (growth[a] + growth[b]) - (a == b) * growth[a])
                for b in range(a + 1)
            ]
            for a in range(len(chances))
        ]

    def _growth(self, inputs: Inputs, moves: Inputs) -> tuple[Floats, Floats]:
        """Each level's π, and the change in its logarithm along `moves`."""
        chances, changes = np.exp(self.log_probabilities(inputs)), _with_reference(moves)
        return chances, changes - (chances * changes).sum(axis=0)

    def formula_terms(self) -> int:
        return 10 * len(self.predictors) ** 2

    def null_inputs(self, data: Observations) -> Floats:
        shares = self._proportions(data)
        return np.log(shares[1:] / shares[0])

    def rising_differences(self, y: Indices) -> tuple[Indices, Indices, Indices]:
        """η_y − η_k for each other level k. Level k has input k − 1, so the first has −1."""
        rows, others = np.nonzero(y[:, None] != np.arange(len(self.mean_names)))
        return rows, y[rows] - 1, others - 1

    def step_proves_overlap(self, y: Floats, inputs: Inputs, moves: Inputs) -> bool:
        """The Newton equations weigh each η_y − η_k by the linear forecast of π_k, and sum to 0.

        If all those weights stay positive, no direction can raise all rows (Stiemke's lemma).
        """
        chances, growth = self._growth(inputs, moves)
        is_other = y != np.arange(len(chances))[:, None]
        return not (is_other & (chances > 0) & (growth < -0.5)).any()

    def log_odds(self, inputs: Inputs) -> Iterator[tuple[Floats, Sequence[Floats | None]]]:
        logits = _with_reference(inputs)
        for k, own in enumerate(logits):
            others = np.where(np.arange(len(logits))[:, None] == k, -np.inf, logits)
            rest = logsumexp(others, axis=0)
            slopes = -np.exp(others - rest)
            slopes[k] = 1
            yield own - rest, list(slopes[1:])

    def ratio_name(self) -> str:
        return "odds_ratio"

    def notes(self, design: Design) -> list[str]:
        reference = f"{design.response} = {self.mean_names[0]}"
        return [
            f"Coefficients are on the log odds of each level against {reference}.",
            *super().notes(design),
        ]

    def formulas(self, design: Design, data: Observations, dispersion: float) -> ModelFormulas:
        weighted = data.weights is not None
        summed = r"\sum_i " + "a_i " * weighted
        text = (
            rf"The response %s has ${len(data.y)}$ rows, and the levels %s, numbered from 0. Row"
            r" $i$ has the level $y_i$ and the predictors $x_i$, and $\pi_{im}$ is its chance of"
            r" level $m$. Each level has its own coefficients $\beta_m$, with $\beta_0 = 0$, and"
            r" $\theta$ holds the others in turn."
        )
        text += " The row counts $a_i$ times." * weighted
        return ModelFormulas(
            [
                Prose(text, design.response, listing(list(self.mean_names))),
                Formulas(
                    r"\pi_{im} = \frac{\exp(x_i^\top \beta_m)}{\sum_l \exp(x_i^\top \beta_l)}",
                    rf"\ell(\theta) = {summed}\log \pi_{{i y_i}}",
                ),
            ],
            [
                Formulas(rf"U_m(\theta) = {summed}(d_{{ic}} - \pi_{{ic}}) \, x_i"),
                Prose(r"$U_m$ is the part for $\beta_m$. $d_{im}$ is 1 if $y_i = m$, and else 0."),
            ],
        )


def _with_reference(predictors: Inputs) -> Floats:
    return np.array([np.zeros_like(predictors[0]), *predictors])
