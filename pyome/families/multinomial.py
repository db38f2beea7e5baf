"""The multinomial logit model, for levels that have no order."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import logsumexp

from pyome._arrays import Floats, Indices
from pyome._passages import Written, display, words
from pyome.data.columns import listing
from pyome.data.design import Design
from pyome.families.categories import Categories
from pyome.families.maths import NUMPY, Maths
from pyome.families.response import Inputs, Observations, RowTerms, Triangle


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
        shares = self.shares(data)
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

    def written(self, design: Design, data: Observations, dispersion: float) -> Written:
        weighted = data.weights is not None
        summed = r"\sum_i " + "a_i " * weighted
        text = (
            rf"The response %s has ${len(data.y)}$ rows, and the levels %s, numbered from 0. Row"
            r" $i$ has the level $y_i$ and the predictors $x_i$, and $\pi_{ic}$ is its chance of"
            r" level $c$. Each level has its own coefficients $\beta_c$, with $\beta_0 = 0$, and"
            r" $\theta$ holds the others in turn."
        )
        text += " The row counts $a_i$ times." * weighted
        return Written(
            [
                words(text, design.response, listing(list(self.mean_names))),
                display(
                    r"\pi_{ic} = \frac{\exp(x_i^\top \beta_c)}{\sum_m \exp(x_i^\top \beta_m)}",
                    rf"\ell(\theta) = {summed}\log \pi_{{i y_i}}",
                ),
            ],
            [
                display(rf"U_c(\theta) = {summed}(d_{{ic}} - \pi_{{ic}}) \, x_i"),
                words(r"$U_c$ is the part for $\beta_c$. $d_{ic}$ is 1 if $y_i = c$, and else 0."),
            ],
        )


def _with_reference(predictors: Inputs) -> Floats:
    return np.array([np.zeros_like(predictors[0]), *predictors])
