"""Risk sets with delayed entry, where a row is at risk in the interval (entry, time].

Such sets are not nested. The usual running sum subtracts the rows that have not yet entered, and
loses every digit if their hazards are far larger than the others'. Here nothing is subtracted.

Number the ties, and halve their range again and again. A row is at risk at a range of ties, which
one of these divisions is the first to cut. That leaves two *pieces*: the end of one block of ties,
and the start of the next. The pieces in one block all reach the same end of it, so they are nested,
and have running sums like a stratum. Each risk set is then the union of one such sum for each size
of block. This is the data structure called a disjoint sparse table.
"""

from typing import Any

import numpy as np
from scipy import sparse

from pyome._numerics import Floats, Indices, Mask
from pyome.errors import DataError
from pyome.likelihoods.cox.risk_sets import RiskSets, Shares, running, running_shares
from pyome.matrix.base import DesignMatrix

#: A test for separation with more pairs of rows than this would take gigabytes.
MOST_PAIRS = 20_000_000


class DelayedRiskSets(RiskSets):
    """The rows are in `risk_order`. Each tie's own events are a run of pieces by themselves."""

    def __init__(self, entry: Floats, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.entry, count = entry, len(self.last)
        # Complex numbers sort by stratum first. Times fall along the arrays, hence the signs.
        ties = (self.stratum - 1j * self.time)[self.last]
        #: Apart from its own tie, a row is at risk at the ties from `start` to `end` − 1.
        self.start = np.searchsorted(self.last, np.arange(len(self))) + self.event
        self.end = np.searchsorted(ties, self.stratum - 1j * entry)
        rows = np.flatnonzero(self.start < self.end)
        low, high = self.start[rows], self.end[rows] - 1
        level, cut = np.maximum(np.frexp(low ^ high)[1] - 1, 0).astype(np.intp), low < high
        top = count.bit_length()

        def place(tie: Indices, level: Any) -> Indices:
            """A piece that ends at a tie covers the ties of its block that have a later place."""
            is_odd = (tie >> level) & 1
            return (level << top) + (tie ^ (is_odd * ((1 << level) - 1)))

        events = np.flatnonzero(self.event)
        own = (top << top) + self.start[events] - 1
        places = np.concatenate([place(low, level), place(high, level)[cut], own])
        levels = np.concatenate([level, level[cut], 0 * own])
        order = np.argsort(places, kind="stable")
        places, block_starts = places[order], (places >> levels << levels)[order]
        self.source = np.concatenate([rows, rows[cut], events])[order]
        self.run_opens = np.append(True, np.diff(block_starts) != 0)
        # For each tie, the last piece that covers it at each level, and then that of its events.
        every = np.arange(count)
        wanted = np.column_stack([place(every[:, None], np.arange(top)), (top << top) + every])
        pieces = np.searchsorted(places, wanted, "right") - 1
        sizes = np.append(np.arange(top), 0)
        covers = (pieces >= 0) & (block_starts[pieces] == wanted >> sizes << sizes)
        self.parts, self.part_bounds = pieces[covers], np.append(0, covers.sum(axis=1).cumsum())

    def shares(self, eta: Floats) -> "DelayedShares":
        return DelayedShares(self, eta)

    def orderings(self) -> tuple[Indices, Indices, Mask]:
        """A row that is below an event is below the events at which that one was at risk, too."""
        events = np.flatnonzero(self.event)
        own, reach = self.start[events] - 1, np.zeros(len(self.last), np.intp)
        np.maximum.at(reach, own, self.end[events])
        differ = self.last[own] != events
        higher, lower = [self.last[own][differ]], [events[differ]]
        rows, ties, count = np.arange(len(self)), self.start, 0
        while (left := ties < self.end[rows]).any():
            rows, ties = rows[left], ties[left]
            higher.append(self.last[ties])
            lower.append(rows)
            ties, count = reach[ties], count + len(rows)
            if count > MOST_PAIRS:
                raise DataError(
                    "The estimate may be infinite, or the columns collinear, and these risk sets"
                    f" need more than {MOST_PAIRS:,} comparisons to tell. Look for a group with no"
                    " events, or round the times."
                )
        return (
            np.concatenate(higher),
            np.concatenate(lower),
            np.arange(count + differ.sum()) < differ.sum(),
        )


class DelayedShares(Shares):
    """`own` and `carried` are those of the pieces, and a risk set is a mixture of its parts."""

    sets: DelayedRiskSets

    def _sum_hazards(self, log_hazard: Floats) -> tuple[Floats, Floats]:
        sets, bounds = self.sets, self.sets.part_bounds
        self.own, self.carried, log_total = running_shares(log_hazard[sets.source], sets.run_opens)

        def mixture(logs: Floats) -> tuple[Floats, sparse.csr_array]:
            total = np.logaddexp.reduceat(logs, bounds[:-1])
            shares = np.exp(logs - np.repeat(np.nan_to_num(total), np.diff(bounds)))
            return total, sparse.csr_array(
                (shares, sets.parts, bounds), (len(total), len(self.own))
            )

        logs = log_total[sets.parts]
        log_whole, self._whole_mixture = mixture(logs)
        logs[bounds[1:] - 1] = -np.inf
        log_before, self._before_mixture = mixture(logs)
        entries = (self.own, sets.source, np.arange(len(self.own) + 1))
        self._pieces = sparse.csr_array(entries, (len(self.own), len(sets)))
        return log_whole, log_before

    def _spread(self, at_last: Floats, at_before: Floats) -> Floats:
        values = self._whole_mixture.T @ at_last + self._before_mixture.T @ at_before
        return self._pieces.T @ running(self.carried, values, backward=True)

    def _two_means(self, cells: Floats) -> tuple[Floats, Floats]:
        means = running(self.carried, self._pieces @ cells)
        return self._whole_mixture @ means, self._before_mixture @ means

    def information(self, X: DesignMatrix) -> Floats:
        """XᵀHX, for the H of `hessian_times`, which no constant in a column changes."""
        parts = (X.columns(columns).dense() for columns in self.column_blocks(X))
        total = np.hstack([X.rmatvec(self.hessian_times(self.centred(part))) for part in parts])
        return (total + total.T) / 2
