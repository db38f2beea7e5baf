"""Notice a closing row of sums, means or other summaries, which would pass for an observation.

One cell can equal a summary of those above it by luck. So each row gets a rough chance that an
observation would agree as well as it does, and its label and place count as evidence too.
"""

import math
import re
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pyome._arrays import Floats
from pyome.errors import DataError
from pyome.files.table_options import TableOptions

_ROWS_SEARCHED = 12  # room for several summaries, and notes below them
_ROWS_COMPARED = 1000
_FEWEST_ABOVE = 2
# A sum of rounded cells differs a little from the rounded sum.
_RELATIVE_ROUNDING = 1e-3
# Chances below which a row is refused, and warned of.
_CERTAIN, _SUSPECT = 1e-4, 5e-3
# Factors on the chance. A cell that summarizes nothing may be a ratio of two sums.
_NAMED_AS_SUMMARY, _SET_APART, _UNEXPLAINED_CELL = 1e-6, 0.02, 30

_SUMMARY_WORD = re.compile(
    r"\b(total[es]?|totaal|sums?|summ[ae]|somme|suma|gesamt|insgesamt|итого|всего|合計|合计"
    r"|means?|averages?|avg|mittelwert|moyenne|promedio|sd|std|stdev|standard deviation)\b"
    r"|^(all|overall|n|count|median|min|max|minimum|maximum|variance):?$",
    re.IGNORECASE,
)


def check_closing_rows(frame: pd.DataFrame, options: TableOptions) -> None:
    if options.last_line is not None:
        return
    start = max(_FEWEST_ABOVE, len(frame) - _ROWS_SEARCHED)
    numbers = {n: _Numbers(v, start) for n, v in frame.items() if v.dtype.kind in "iuf"}
    needed = [name for name in frame if options.needs(name)]
    recent = frame.iloc[-_ROWS_COMPARED:]
    offset, gaps = len(frame) - len(recent), recent.isna()
    words = {name: recent[name].tolist() for name in frame if name not in numbers}
    for row in range(start, len(frame)):
        at = row - offset
        if options.uses is not None and gaps[needed].iloc[at].any():
            continue  # a fit leaves it out anyway
        is_named = any(_names_a_summary(cells, at) for cells in words.values())
        filled = [name for name, column in numbers.items() if np.isfinite(column.values[row])]
        found = {name: best for name in filled if (best := numbers[name].match(row, is_named))}
        if not found:
            continue
        chance = math.prod(chance for chance, _ in found.values())
        if is_named:
            chance *= _NAMED_AS_SUMMARY
        else:
            chance *= _UNEXPLAINED_CELL ** min(len(filled) - len(found), _ROWS_SEARCHED)
            chance *= _chance_of_its_gaps(gaps, at)
            # Only other summaries and notes follow a summary, and they are seldom many.
            chance *= len(frame) - row
        if chance < _SUSPECT:
            name = min(found, key=lambda name: found[name][0])
            _report(frame.index, row, f"the {found[name][1]} of {name!r}", chance, options)
            return


def _report(index: pd.Index, row: int, summary: str, chance: float, options: TableOptions) -> None:
    verb = "holds" if chance < _CERTAIN else "may hold"
    message = (
        f"A closing row ({index.name} {index[row]}) {verb} {summary}, not an observation."
        f" Give --last-line {index[row] - 1} to end the data above it, or --last-line {index[-1]}"
        " to keep every row."
    )
    if chance < _CERTAIN:
        raise DataError(message)
    options.warn(message)


def _names_a_summary(cells: list[Any], at: int) -> bool:
    """A level of a factor, such as "total" beside "partial", also occurs further up."""
    cell = cells[at]
    return isinstance(cell, str) and bool(_SUMMARY_WORD.search(cell)) and cell not in cells[:at]


def _chance_of_its_gaps(gaps: pd.DataFrame, at: int) -> float:
    """That an observation has an empty line above it, or an empty cell where no other has."""
    steps, empty = np.diff(gaps.index[: at + 1]), gaps.to_numpy()
    chance = _SET_APART if steps[-1] > steps[:-1].max() else 1.0
    if (empty[at] & ~empty[:at].any(axis=0)).any():
        chance *= max(_SET_APART, 1 / (at + 1))
    return chance


class _Numbers:
    """A column, with the moments of its rows before `start`, which are summed only once."""

    def __init__(self, column: pd.Series, start: int) -> None:
        self.values = column.to_numpy(dtype=float, na_value=np.nan)
        self._start = start
        self._origin = next(iter(_finite(self.values[:_ROWS_COMPARED])), 0.0)
        self._moments = self._moments_of(self.values[:start])

    def match(self, row: int, is_named: bool) -> tuple[float, str] | None:
        """The chance of the summary that the cell agrees with best, and its name."""
        value = self.values[row]
        near = _finite(self.values[max(0, row - _ROWS_COMPARED) : row])
        if len(near) < _FEWEST_ABOVE:
            return None
        allowed = max(_last_place(value) / 2, _RELATIVE_ROUNDING * abs(value))
        errors = [(abs(value - s), name) for name, s in self._summaries(row, is_named)]
        error, name = min(errors, default=(np.inf, ""))
        if not error <= allowed:
            return None
        # How often an observation falls this near: by the column's spread, or by its ties.
        width = max(2 * error, min(map(_last_place, [value, *near[-_ROWS_SEARCHED:]])))
        low, high = np.quantile(near, [0.25, 0.75])
        chance = width / max(high - low, abs(value - np.median(near)), width)
        if not near.min() <= value <= near.max():
            chance /= len(near) + 1
        return max(chance, float(np.mean(np.abs(near - value) <= width / 2))), name

    def _summaries(self, row: int, is_named: bool) -> Iterator[tuple[str, float]]:
        moments = self._moments + self._moments_of(self.values[self._start : row])
        if not np.isfinite(moments).all():
            return
        count, first, second = moments.tolist()
        mean, squares = self._origin + first / count, max(second - first * (first / count), 0)
        yield from (("total", count * mean), ("mean", mean))
        yield from (("standard deviation", math.sqrt(squares / n)) for n in (count - 1, count))
        if is_named:  # these agree by luck too often to count without a label
            above = _finite(self.values[:row])
            yield from (("total", count * mean / 2), ("count", count))  # half: below subtotals
            yield from (("median", np.median(above)), ("variance", squares / (count - 1)))
            yield from (("minimum", above.min()), ("maximum", above.max()))

    def _moments_of(self, values: Floats) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            shifted = _finite(values) - self._origin
            return np.array([len(shifted), shifted.sum(), np.einsum("i,i", shifted, shifted)])


def _finite(values: Floats) -> Floats:
    kept = np.isfinite(values)
    return values if kept.all() else values[kept]


def _last_place(value: float) -> float:
    """0.01 for 2.75, and 1 for a whole number."""
    return 10.0 ** min(0, int(Decimal(f"{value:.12g}").as_tuple().exponent))
