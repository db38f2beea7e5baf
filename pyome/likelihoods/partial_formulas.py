"""The partial likelihood and its score as formulas, for the algebraic form."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyome._arrays import Floats
from pyome.families.maths import Maths
from pyome.likelihoods.risk_sets import RiskSets


class PartialFormulas:
    """ℓ = Σ_events (w·η − w̄·log Σ r) and U = Σ_events (w·x − w̄·Σ r·x/Σ r), for r = w·exp(η)."""

    def __init__(
        self, sets: RiskSets, cells: Floats, offset: Floats | None, theta: Sequence[Any], f: Maths
    ) -> None:
        self.sets, self.f = sets, f
        # A constant within a stratum cancels, and without it exp(η) stays far from overflow.
        self.cells = np.column_stack([self._centred(column) for column in cells.T])
        shifts = np.zeros(len(sets)) if offset is None else self._centred(offset)
        sums = [f.dot(x, theta) + o for x, o in zip(self.cells, shifts.tolist(), strict=True)]
        self.eta = f.named("linear_predictor", sums)
        self.hazards = f.named("relative_hazard", [f.exp(eta) for eta in self.eta])
        self.risk = self._risk_sums("at_risk", np.ones(len(sets)))

    def _centred(self, column: Floats) -> Floats:
        stratum = np.cumsum(self.sets.opens) - 1
        return column - (np.bincount(stratum, column) / np.bincount(stratum))[stratum]

    def _risk_sums(self, name: str, column: Floats) -> Sequence[Any]:
        """Σ r·column over each event's risk set.

        A running sum would nest as deep as there are rows. So, as in a Fenwick tree, part i holds
        the last 2^k rows up to row i, and a risk set is a few parts.
        """
        sets, f, factors = self.sets, self.f, column * self.sets.weights
        rows = np.arange(len(sets))
        count = rows + 1 - np.maximum.accumulate(np.where(sets.opens, rows, 0))
        starts = (rows + 1 - (count & -count)).tolist()

        def summed(first: int, last: int) -> Any:
            return f.dot(factors[first : last + 1], self.hazards[first : last + 1])

        parts = f.named(f"{name}_part", [summed(start, i) for i, start in enumerate(starts)])

        def up_to(row: int) -> Any:
            found = [parts[row]]
            while not sets.opens[starts[row]]:
                row = starts[row] - 1
                found.append(parts[row])
            return f.dot(np.ones(len(found)), found)

        ends = list(zip(sets.first.tolist(), sets.last.tolist(), strict=True))
        tied = (
            f.named(f"{name}_tied", [summed(*pair) for pair in ends]) if sets.removed.any() else ()
        )
        sums = [
            up_to(ends[tie][1]) - removed * tied[tie] if removed else up_to(ends[tie][1])
            for tie, removed in zip(sets.tie.tolist(), sets.removed.tolist(), strict=True)
        ]
        return f.named(name, sums)

    def value(self) -> Any:
        sets, f = self.sets, self.f
        own = f.dot(sets.weights * sets.event, self.eta)
        return own - f.dot(sets.mean_weight, [f.log(risk) for risk in self.risk])

    def score(self) -> list[Any]:
        sets, scores = self.sets, []
        for j, column in enumerate(self.cells.T):
            sums = self._risk_sums(f"at_risk_x{j + 1}", column)
            means = [total / risk for total, risk in zip(sums, self.risk, strict=True)]
            observed = float((sets.weights * sets.event) @ column)
            scores.append(observed - self.f.dot(sets.mean_weight, means))
        return scores
