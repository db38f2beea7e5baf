"""Who is at risk at each event, and running sums over those rows that cannot overflow.

Rows are sorted by stratum, then from the latest time to the earliest, with the events of a time
after its censored rows. The risk set at a row is then its stratum up to that row. With the
relative hazards r = weight·exp(η), and S_i their sum over that set, everything is written in the
shares r_i/S_i and S_(i−1)/S_i, which lie between 0 and 1.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.linalg.lapack import dtbtrs

from pyome._numerics import Floats, Indices, Mask
from pyome.families.backend import Maths
from pyome.matrix.base import DesignMatrix, cross_product

# Who is at risk at each event, and running sums over those rows that cannot overflow.


def risk_order(time: Floats, event: Mask, stratum: Indices) -> Indices:
    return np.lexsort((event, -time, stratum))


def running(carried: Floats, terms: Floats, *, backward: bool = False) -> Floats:
    """s_i = terms_i + carried_i·s_(i−1), or backward, s_i = terms_i + carried_(i+1)·s_(i+1).

    That is a bidiagonal system, which LAPACK solves for all columns with no loop over strata.
    """
    if not terms.size:
        # SciPy's wrapper writes outside its memory if there is no column.
        return terms
    band = np.zeros((2, len(carried)), order="F")
    band[1, :-1] = -carried[1:]
    columns = terms.reshape(len(terms), -1)
    found = dtbtrs(band, columns, uplo="L", trans="T" if backward else "N", diag="U")[0]
    return found.reshape(terms.shape)


class RiskSets:
    """The part that does not depend on θ, for rows in `risk_order`.

    A *tie* is all the events at one time in one stratum, be they one or many.
    """

    def __init__(
        self, time: Floats, event: Mask, stratum: Indices, weights: Floats | None, efron: bool
    ) -> None:
        self.time, self.event, self.stratum = time, event, stratum
        self.weights = np.ones(len(time)) if weights is None else weights
        self.log_weights = np.log(self.weights)
        #: Whether a row is the first of its stratum.
        self.opens = np.append(True, stratum[1:] != stratum[:-1])
        follows = np.append(False, event[:-1] & (time[1:] == time[:-1])) & ~self.opens
        self.events = np.flatnonzero(event)
        #: Each event's tie, and each tie's first and last row.
        self.tie = np.cumsum(~follows[self.events]) - 1
        self.first = self.events[~follows[self.events]]
        sizes = np.bincount(self.tie)
        self.last = self.first + sizes - 1
        self.tie_weight = self.by_tie(self.weights[self.events])
        self.mean_weight = (self.tie_weight / sizes)[self.tie]
        #: Efron takes the share k/d of a tie's d events out of the risk set of its k-th event.
        self.removed = efron * (self.events - self.first[self.tie]) / sizes[self.tie]

    def __len__(self) -> int:
        return len(self.time)

    def by_tie(self, per_event: Floats) -> Floats:
        return np.bincount(self.tie, per_event)

    def running_maximum(self, values: Floats) -> Floats:
        """Within each stratum, to within rounding error."""
        lift = self.stratum * (np.ptp(values) + 1)
        return np.maximum.accumulate(values + lift) - lift

    def orderings(self) -> tuple[Indices, Indices, Mask]:
        """Pairs of rows (higher, lower), and which pairs are two events of one tie.

        If η is no less in the higher row of each pair, and equal within ties, then every event
        has the highest η of its risk set. No more pairs are needed than there are rows.
        """
        rows = np.arange(len(self))
        following = np.searchsorted(self.last, rows, side="right")
        higher = np.append(self.last, 0)[following]
        paired = (following < len(self.last)) & (self.stratum[higher] == self.stratum)
        tied = self.event & (rows >= np.append(self.first, 0)[following])
        return higher[paired], rows[paired], tied[paired]


class Shares:
    """The risk sets at one η.

    An event's risk set is a mixture of two: that at the last row of its tie, which has the part
    `whole`, and that before the tie's first row. Under Breslow's rule, `whole` is 1.
    """

    def __init__(self, sets: RiskSets, eta: Floats) -> None:
        self.sets, log_hazard = sets, eta + sets.log_weights
        level = sets.running_maximum(log_hazard)
        decay = np.exp(np.where(sets.opens, -np.inf, np.roll(level, 1) - level))
        hazard = np.exp(log_hazard - level)
        total = running(decay, hazard)
        #: r_i/S_i, and S_(i−1)/S_i.
        self.own, self.carried = hazard / total, np.roll(total, 1) * decay / total
        log_total, before = level + np.log(total), sets.first - 1
        lost = np.where(sets.opens[sets.first], -np.inf, log_total[before] - log_total[sets.last])
        left = 1 - sets.removed + sets.removed * np.exp(lost)[sets.tie]
        #: For each event, the logarithm of its risk set's Σ r.
        self.log_risk = log_total[sets.last][sets.tie] + np.log(left)
        self.whole = (1 - sets.removed) / left
        self.value = float(
            sets.weights[sets.events] @ eta[sets.events] - sets.mean_weight @ self.log_risk
        )
        #: For each tie, Σ weight·whole, Σ weight·(1 − whole) and Σ weight·whole·(1 − whole).
        self.at_last, self.at_before, self.mixed = (
            sets.by_tie(sets.mean_weight * part)
            for part in (self.whole, 1 - self.whole, self.whole * (1 - self.whole))
        )
        #: S_i times the baseline hazard that row i has accumulated.
        self._accumulated = self._gathered(self.at_last, self.at_before)
        #: Each row's expected number of events, times its weight.
        self.expected = self.own * self._accumulated
        #: ∂ℓ/∂η, which is the weight times the martingale residual.
        self.slopes = sets.weights * sets.event - self.expected

    def _gathered(self, at_last: Floats, at_before: Floats) -> Floats:
        """Σ_(k ≥ i) v_k·S_i/S_k, for values v at each tie's last row and before its first."""
        values = np.zeros((len(self.sets), *at_last.shape[1:]))
        values[self.sets.last] = at_last
        # Where no row of the stratum comes before a tie, at_before is 0.
        values[self.sets.first - 1] += at_before
        return running(self.carried, values, backward=True)

    def _running_means(self, X: DesignMatrix) -> Iterator[tuple[int, Floats, Floats]]:
        """By block: its first row, its cells, and the means from the row before it to its last."""
        latest = np.zeros(X.shape[1])
        for rows, cells in X.dense_blocks():
            terms = np.empty((len(cells) + 1, len(latest)), order="F")
            terms[0] = latest
            np.multiply(cells, self.own[rows, None], out=terms[1:])
            means = running(np.append(0.0, self.carried[rows]), terms)
            yield rows.start, cells, means
            latest = means[-1]

    def information(self, X: DesignMatrix) -> Floats:
        """Σ weight·Cov(x) over the events' risk sets, by Welford's update, so nothing cancels."""
        total, weights = np.zeros((X.shape[1],) * 2), self.expected * self.carried
        mixed = self.mixed > 0
        firsts, lasts, spread = self.sets.first[mixed], self.sets.last[mixed], self.mixed[mixed]
        waiting = np.zeros((0, X.shape[1]))
        for start, cells, means in self._running_means(X):
            ends = (start, start + len(cells))
            total += cross_product(cells - means[:-1], weights[slice(*ends)])
            # A mixture also varies between its two means, which may lie in different blocks.
            begun, ended = (slice(*np.searchsorted(rows, ends)) for rows in (firsts, lasts))
            waiting = np.vstack([waiting, means[firsts[begun] - start]])
            if count := ended.stop - ended.start:
                gaps = means[lasts[ended] - start + 1] - waiting[:count]
                total += cross_product(gaps, spread[ended])
                waiting = waiting[count:]
        return total

    def event_means(self, cells: Floats) -> Floats:
        """The mean of each column over each event's risk set, a row for each event."""
        sets, means = self.sets, running(self.carried, cells * self.own[:, None])
        found, split = means[sets.last[sets.tie]], np.flatnonzero(self.whole < 1)
        before = means[sets.first[sets.tie[split]] - 1]
        found[split] += (1 - self.whole[split, None]) * (before - found[split])
        return found

    def _tie_sums(self, per_event: Floats) -> Floats:
        return np.add.reduceat(per_event, np.searchsorted(self.sets.events, self.sets.first))

    def shared_out(self, per_event: Floats) -> Floats:
        """Σ_e weight_e·p_ei·v_e for each row i, where p_ei is its share in event e's risk set."""
        weighted, whole = per_event * self.sets.mean_weight[:, None], self.whole[:, None]
        parts = (self._tie_sums(weighted * part) for part in (whole, 1 - whole))
        return self.own[:, None] * self._gathered(*parts)

    def score_residuals(self, cells: Floats) -> Floats:
        """weight_i·∫ (x_i − x̄(t)) dM_i(t): the slope of U in the logarithm of row i's weight."""
        sets, means = self.sets, self.event_means(cells)
        found = cells * self.slopes[:, None] + self.shared_out(means)
        tie_means = self._tie_sums(means) / np.bincount(sets.tie)[:, None]
        found[sets.events] -= sets.weights[sets.events, None] * tie_means[sets.tie]
        return found


# The partial likelihood and its score as formulas, for the algebraic form.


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
