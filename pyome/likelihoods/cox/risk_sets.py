"""Who is at risk at each event, and running sums over the risk sets that cannot overflow.

Observations are sorted by stratum, then from the latest time to the earliest, with the events of a
time after its censored ones. The risk set at position i is then its stratum up to i. With the
relative hazards r = weight·exp(η), and S_i their sum over that set, everything is written in the
ratios r_i/S_i and S_(i−1)/S_i, which lie between 0 and 1.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.linalg.lapack import dtbtrs

from pyome._numerics import Floats, Indices, Mask
from pyome.families.backend import Maths
from pyome.matrix.base import (
    BLOCK_CELLS,
    DenseMatrix,
    DesignMatrix,
    Selection,
    blocks,
    cross_product,
    scale_rows,
)

#: The score residuals of a coded or sparse X are written out only up to this many cells (32 MB).
MOST_DENSE_CELLS = 2**22
#: A drawn hazard is capped at this, which keeps its sums finite.
LARGEST_HAZARD = 1e150


def risk_order(time: Floats, event: Mask, stratum: Indices) -> Indices:
    """The order of the observations that the module's docstring describes."""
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


def running_maximum(values: Floats, opens: Mask) -> Floats:
    """Within each run of values, to within rounding error. `opens` marks the first of a run."""
    lift = (np.cumsum(opens) - 1) * (np.ptp(values) + 1)
    return np.maximum.accumulate(values + lift) - lift


def running_shares(log_hazard: Floats, opens: Mask) -> tuple[Floats, Floats, Floats]:
    """r_i/S_i, S_(i−1)/S_i and log S_i, where S is the running sum of r within each run."""
    level = running_maximum(log_hazard, opens)
    decay = np.exp(np.where(opens, -np.inf, np.roll(level, 1) - level))
    hazard = np.exp(log_hazard - level)
    total = running(decay, hazard)
    return hazard / total, np.roll(total, 1) * decay / total, level + np.log(total)


class RiskSets:
    """The part that does not depend on θ, for rows in `risk_order`.

    A *tie* is all the events at one time in one stratum, be they one or many. The `weights`
    include the `repeats`, which are the frequency weights.
    """

    #: With delayed entry, the time after which each row is at risk.
    entry: Floats | None = None

    def __init__(
        self,
        time: Floats,
        event: Mask,
        stratum: Indices,
        weights: Floats | None,
        efron: bool,
        repeats: Floats | None = None,
    ) -> None:
        self.time, self.event, self.stratum = time, event, stratum
        self.weights = np.ones(len(time)) if weights is None else weights
        self.log_weights, self.event_weights = np.log(self.weights), self.weights * event
        #: Whether a row is the first of its stratum.
        self.opens = np.append(True, stratum[1:] != stratum[:-1])
        follows = np.append(False, event[:-1] & (time[1:] == time[:-1])) & ~self.opens
        rows = np.flatnonzero(event)
        tie, is_first = np.cumsum(~follows[rows]) - 1, ~follows[rows]
        #: Each tie's first and last row.
        self.first, self.last = rows[is_first], rows[np.roll(is_first, -1)]
        # Under Efron's rule, each repeat of an event has a risk set of its own.
        copies = repeats[rows].astype(np.intp) if efron and repeats is not None else 1
        #: Each event's row, and its tie.
        self.events, self.tie = np.repeat(rows, copies), np.repeat(tie, copies)
        sizes = np.bincount(self.tie)
        self.tie_weight = np.bincount(tie, self.weights[rows])
        self.mean_weight = (self.tie_weight / sizes)[self.tie]
        earlier = np.arange(len(self.tie)) - (np.cumsum(sizes) - sizes)[self.tie]
        #: Efron takes the share k/d of a tie's d events out of the risk set of its k-th event.
        self.removed = efron * earlier / sizes[self.tie]
        #: The running sums go over the rows `source`, and start again at each of `run_opens`.
        self.source, self.run_opens = np.arange(len(time)), self.opens
        #: Tie t's risk set joins the sums at parts[part_bounds[t]:part_bounds[t + 1]].
        self.parts, self.part_bounds = self.last, np.arange(len(sizes) + 1)

    def __len__(self) -> int:
        return len(self.time)

    def by_tie(self, per_event: Floats) -> Floats:
        """The sum over each tie."""
        return np.bincount(self.tie, per_event)

    def shares(self, eta: Floats) -> "Shares":
        """The risk sets at these linear predictors."""
        return Shares(self, eta)

    def reweighted(self, factors: Floats) -> Self:
        """The same sets, in which a row's event counts its factor times as much in ℓ.

        The factors are positive, and equal within a tie.
        """
        other = copy(self)
        other.event_weights = self.event_weights * factors
        other.mean_weight = self.mean_weight * factors[self.events]
        return other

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
    """The risk sets at one η, with the weight p_ei = r_i/Σ r of observation i in that of event e.

    An event's risk set is a mixture of two: that at the last position of its tie, with the weight
    `whole`, and that before the tie's first position. Under Breslow's rule, `whole` is 1.
    """

    def __init__(self, sets: RiskSets, eta: Floats) -> None:
        self.sets = sets
        log_whole, log_before = self._sum_hazards(eta + sets.log_weights)
        left = 1 - sets.removed + sets.removed * np.exp(log_before - log_whole)[sets.tie]
        #: For each event, the logarithm of its risk set's Σ r.
        self.log_risk = log_whole[sets.tie] + np.log(left)
        self.whole = (1 - sets.removed) / left
        events = sets.event
        self.value = float(
            sets.event_weights[events] @ eta[events] - sets.mean_weight @ self.log_risk
        )
        #: For each tie, Σ weight·whole, Σ weight·(1 − whole) and Σ weight·whole·(1 − whole).
        self.at_last, self.at_before, self.mixed = (
            sets.by_tie(sets.mean_weight * part)
            for part in (self.whole, 1 - self.whole, self.whole * (1 - self.whole))
        )
        #: Each row's expected number of events, times its weight.
        self.expected = self._spread(self.at_last, self.at_before)
        #: ∂ℓ/∂η, which is the weight times the martingale residual.
        self.slopes = sets.event_weights - self.expected

    def _sum_hazards(self, log_hazard: Floats) -> tuple[Floats, Floats]:
        """Make the running sums. For each tie, return log Σ r with and without its own events."""
        sets = self.sets
        #: r_i/S_i, and S_(i−1)/S_i.
        self.own, self.carried, log_total = running_shares(log_hazard, sets.opens)
        log_before = np.where(sets.opens[sets.first], -np.inf, log_total[sets.first - 1])
        return log_total[sets.last], log_before

    def _two_means(self, cells: Floats) -> tuple[Floats, Floats]:
        """For each tie, the means over its risk set with and without its own events."""
        means = running(self.carried, cells * self.own[:, None])
        return means[self.sets.last], means[self.sets.first - 1]

    def _spread(self, at_last: Floats, at_before: Floats) -> Floats:
        """Σ_(k ≥ i) v_k·r_i/S_k, for values v at each tie's last row and before its first."""
        values = np.zeros((len(self.sets), *at_last.shape[1:]))
        values[self.sets.last] = at_last
        # Where no row of the stratum comes before a tie, at_before is 0.
        values[self.sets.first - 1] += at_before
        return scale_rows(running(self.carried, values, backward=True), self.own)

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
        tie, (whole, before) = self.sets.tie, self._two_means(cells)
        found, split = whole[tie], np.flatnonzero(self.whole < 1)
        found[split] += (1 - self.whole[split, None]) * (before[tie[split]] - found[split])
        return found

    def _tie_sums(self, per_event: Floats) -> Floats:
        return np.add.reduceat(per_event, np.searchsorted(self.sets.events, self.sets.first))

    def shared_out(self, per_event: Floats) -> Floats:
        """Σ_e weight_e·p_ei·v_e for each observation i."""
        weighted, whole = per_event * self.sets.mean_weight[:, None], self.whole[:, None]
        parts = (self._tie_sums(weighted * part) for part in (whole, 1 - whole))
        return self._spread(*parts)

    def hessian_times(self, cells: Floats) -> Floats:
        """H·cells for H = −∂²ℓ/∂η², whose row i is Σ_e weight_e·p_ei·(x_i − x̄_e)."""
        return self.expected[:, None] * cells - self.shared_out(self.event_means(cells))

    def centred(self, cells: Floats) -> Floats:
        """Less those of a typical observation, about which moments lose fewer digits."""
        return cells - self.expected @ cells / self.expected.sum()

    def column_blocks(self, X: DesignMatrix) -> Iterator[slice]:
        """As many columns at a time as keep the running sums small."""
        return _column_blocks(X, max(len(X), len(self.own), len(self.whole)))

    def schoenfeld(self, cells: Floats) -> Floats:
        """x_i − x̄ for each row that had the event, where x̄ is the mean over its tie's risk sets."""
        firsts = np.searchsorted(self.sets.events, np.flatnonzero(self.sets.event))
        return cells[self.sets.event] - self._tie_means(self.event_means(cells))[firsts]

    def _tie_means(self, per_event: Floats) -> Floats:
        """For each event, the mean over its tie."""
        return (self._tie_sums(per_event) / np.bincount(self.sets.tie)[:, None])[self.sets.tie]

    def second_moments(self, X: DesignMatrix, whitener: Floats) -> tuple[Floats, Floats, Floats]:
        """For z = Tᵀx: ‖z_i‖² and Σ_e weight_e·p_ei·z_iᵀz̄_e for each i, and each ‖z̄_e‖²."""
        (squares, crossed), mean_squares = np.zeros((2, len(X))), np.zeros(len(self.sets.events))
        for columns in self.column_blocks(X):
            Z = self.centred(X.matvec(whitener[:, columns]))
            means = self.event_means(Z)
            squares += np.einsum("ij,ij->i", Z, Z)
            crossed += np.einsum("ij,ij->i", Z, self.shared_out(means))
            mean_squares += np.einsum("ij,ij->i", means, means)
        return squares, crossed, mean_squares

    def score_matrix(
        self, X: DesignMatrix, added: Floats | None = None, *, residuals: bool = True
    ) -> DesignMatrix:
        """The score residuals w_i·∫ (x_i − x̄(t)) dM_i(t), plus added_i·(x_i − x̄).

        A score residual is the derivative of U in the logarithm of one observation's weight.
        `added` is a penalty's derivative in each η. It sums to 0, so x̄ leaves the total alone.
        """
        sets, event_weights = self.sets, self.sets.event_weights[self.sets.events, None]
        copies = np.bincount(sets.events)[sets.events, None]
        extra = np.zeros(len(X)) if added is None else added
        own, centre = (
            (extra + residuals * self.slopes)[:, None],
            self.expected / self.expected.sum(),
        )

        def forward(cells: Floats) -> Floats:
            found = own * cells - np.outer(extra, centre @ cells)
            if residuals:
                means = self.event_means(cells)
                found += self.shared_out(means)
                found[sets.events] -= event_weights * self._tie_means(means)
            return found

        def transposed(cells: Floats) -> Floats:
            found = own * cells - np.outer(centre, extra @ cells)
            if residuals:
                tied = self._tie_means(event_weights / copies * cells[sets.events])
                found += self.shared_out(self.event_means(cells) - tied / sets.mean_weight[:, None])
            return found

        return mixed_rows(X, forward, transposed)

    def drawn(self, eta: Floats, random: np.random.Generator) -> tuple[Floats, Mask]:
        """New times and events, by the conditional bootstrap of Davison and Hinkley (1997, §7.3).

        Each event time comes from the fitted baseline hazard. A censored observation keeps its
        censoring time, and any other draws a later one from the censoring times' own hazard. ℓ
        depends only on the order of the times, so they are given as ranks.
        """
        sets, size = self.sets, len(eta)
        stratum, same = np.cumsum(sets.opens), 1.0 * ~sets.opens
        ranks = np.unique(sets.time, return_inverse=True)[1]

        def reached(jumps: Floats, start: Any, waits: Floats) -> tuple[Floats, Floats]:
            """When the cumulative hazard passes start·(its own value) + waits, and by how much."""
            hazard = running(same, jumps, backward=True)
            targets = start * hazard + waits
            # Complex numbers sort by stratum first. Times fall along the arrays, hence the signs.
            rows = np.searchsorted(stratum - 1j * hazard, stratum - 1j * targets, "right") - 1
            happens = (rows >= 0) & (stratum[rows] == stratum)
            left = (hazard[rows] - targets) / np.where(happens, jumps[rows], 1.0)
            return np.where(happens, ranks[rows], np.inf), np.where(happens, left, 0.0)

        level = np.maximum.reduceat(eta, np.flatnonzero(sets.opens))[stratum - 1]
        jumps, waits = np.zeros(size), random.exponential(size=(2, size))
        with np.errstate(over="ignore"):
            jumps[sets.events] = np.exp(level[sets.events] - self.log_risk).clip(max=LARGEST_HAZARD)
            time, left = reached(
                jumps, 0.0, waits[0] * np.exp(level - eta).clip(max=LARGEST_HAZARD)
            )
        if len(sets.first) == len(sets.events):
            # Data without tied events get none.
            time -= left / 2
        later = reached(~sets.event / running(same, np.ones(size)), 1.0, waits[1])[0]
        longest = ranks[sets.opens][stratum - 1]
        censored = np.where(sets.event, np.minimum(later, longest), ranks)
        return np.minimum(time, censored), time <= censored


@dataclass(eq=False)
class MixedRows(DesignMatrix):
    """The `chosen` rows of A·X, for a linear map A that mixes X's rows. It works by columns."""

    X: DesignMatrix
    #: A and Aᵀ, each applied to the columns of an array.
    forward: Callable[[Floats], Floats]
    transposed: Callable[[Floats], Floats]
    chosen: Indices
    is_compact = True

    def __post_init__(self) -> None:
        self.shape = (len(self.chosen), self.X.shape[1])

    def _columns(self) -> Iterator[Floats]:
        for columns in _column_blocks(self.X, len(self.X)):
            yield self.forward(self.X.columns(columns).dense())[self.chosen]

    def matvec(self, values: Floats) -> Floats:
        found = self.forward(self.X.matvec(values).reshape(len(self.X), -1))
        return found[self.chosen].reshape(len(self), *values.shape[1:])

    def rmatvec(self, values: Floats) -> Floats:
        spread = np.zeros((len(self.X), *values.shape[1:]))
        np.add.at(spread, self.chosen, values)
        found = self.transposed(spread.reshape(len(spread), -1))
        return self.X.rmatvec(found.reshape(spread.shape))

    def gram(self, weights: Floats | None = None) -> Floats:
        total = np.hstack([self.rmatvec(scale_rows(part, weights)) for part in self._columns()])
        return (total + total.T) / 2

    def rows(self, chosen: Selection) -> "MixedRows":
        return replace(self, chosen=self.chosen[chosen])

    def columns(self, chosen: Selection) -> "MixedRows":
        return replace(self, X=self.X.columns(chosen))

    def dense(self) -> Floats:
        return np.hstack(list(self._columns()))

    def _short_blocks(self, width: int) -> Iterator[slice]:
        # Any rows cost as much as all of them, so the blocks are as long as memory allows.
        return blocks(len(self), max(MOST_DENSE_CELLS // max(width, 1), 1))

    def _combined(self, shares: Any) -> Floats:
        return np.hstack([shares @ part for part in self._columns()])


def mixed_rows(
    X: DesignMatrix, forward: Callable[[Floats], Floats], transposed: Callable[[Floats], Floats]
) -> DesignMatrix:
    """A·X as `MixedRows`, or written out if that takes little more memory than X."""
    matrix = MixedRows(X, forward, transposed, np.arange(len(X)))
    is_small = len(X) * X.shape[1] <= MOST_DENSE_CELLS
    return DenseMatrix(matrix.dense()) if X.is_dense or is_small else matrix


def _column_blocks(X: DesignMatrix, rows: int) -> Iterator[slice]:
    return blocks(X.shape[1], max(BLOCK_CELLS // rows, 1))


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
        places, opens = np.arange(len(sets.source)), sets.run_opens
        count = places + 1 - np.maximum.accumulate(np.where(opens, places, 0))
        starts = (places + 1 - (count & -count)).tolist()

        def summed(rows: Indices) -> Any:
            return f.dot(factors[rows], [self.hazards[row] for row in rows.tolist()])

        runs = (sets.source[start : i + 1] for i, start in enumerate(starts))
        parts = f.named(f"{name}_part", list(map(summed, runs)))

        def at_risk(tie: int) -> Any:
            found = []
            for place in sets.parts[sets.part_bounds[tie] : sets.part_bounds[tie + 1]].tolist():
                found.append(parts[place])
                while not opens[starts[place]]:
                    place = starts[place] - 1
                    found.append(parts[place])
            return f.dot(np.ones(len(found)), found)

        ties = map(np.arange, sets.first, sets.last + 1)
        tied = f.named(f"{name}_tied", list(map(summed, ties))) if sets.removed.any() else ()
        sums = [
            at_risk(tie) - removed * tied[tie] if removed else at_risk(tie)
            for tie, removed in zip(sets.tie.tolist(), sets.removed.tolist(), strict=True)
        ]
        return f.named(name, sums)

    def value(self) -> Any:
        sets, f = self.sets, self.f
        own = f.dot(sets.event_weights, self.eta)
        return own - f.dot(sets.mean_weight, [f.log(risk) for risk in self.risk])

    def score(self) -> list[Any]:
        sets, scores = self.sets, []
        for j, column in enumerate(self.cells.T):
            sums = self._risk_sums(f"at_risk_x{j + 1}", column)
            means = [total / risk for total, risk in zip(sums, self.risk, strict=True)]
            observed = float(sets.event_weights @ column)
            scores.append(observed - self.f.dot(sets.mean_weight, means))
        return scores
