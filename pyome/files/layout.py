"""Find where a table's data begin and end, and assemble them into a DataFrame.

People put titles above a table, units below its header, and notes or totals under its last row.
This file tells those from the observations, for text files and workbooks alike.

- `split_header` finds the column names. Where another row could be meant, it gives a warning.
- `without_notes` drops the notes that an empty row separates from the data.
- `build_frame` converts the columns, and then looks for a summary row, such as a row of totals.
  Such a row is never dropped. It is an error if the evidence is strong, and else a warning.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyome._numerics import Floats, Mask
from pyome.data.cells import WORD, clean, kind_of
from pyome.errors import DataError
from pyome.files.columns import (
    ALWAYS_MISSING,
    OFTEN_MISSING,
    Column,
    ColumnReader,
    Typed,
)
from pyome.files.table_options import TableOptions, copy_name

# The header is sought among this many rows, and below at most this many titles that resemble it.
_HEADER_SEARCH_ROWS, _MOST_TITLES = 200, 5
_YEAR = re.compile(r"(19|20)\d\d")
_UNIT = re.compile(r"\(.+\)|\[.+\]")
# Qualtrics writes each column's question below its name.
_QUALTRICS = {("StartDate", "Start Date"), ("ResponseId", "Response ID"), ("V1", "ResponseID")}

# Summary rows are sought among the last 12 rows, which leaves room for several and for notes.
# The distribution of an observation is estimated from the last 1,000.
_SUMMARY_SEARCH_ROWS, _REFERENCE_ROWS = 12, 1000
# A sum of rounded cells differs a little from the rounded sum.
_RELATIVE_ROUNDING = 1e-3
# A row without a label is an error below the first probability, and a warning below the second.
_ERROR_LEVEL, _WARNING_LEVEL = 2e-4, 1e-2
# The probability is multiplied by the first factor if an empty line or label sets the row apart.
# It is multiplied by the second for each cell that matches no statistic, up to three times.
_SET_APART_FACTOR, _UNMATCHED_FACTOR, _MOST_UNMATCHED = 0.02, 30, 3
# A row with a label often holds a ratio, so its unmatched cells count only once, and for less.
_UNMATCHED_FACTOR_WITH_LABEL = 4
# A value that fills more than this fraction of its column is typical of an observation.
_COMMON_FRACTION = 0.05
# Two columns that are correlated more strongly than this count as one piece of evidence.
_COLLINEAR = 0.99
# In a dilution series, rounding leaves each value within this fraction of twice the one before.
_DOUBLING_TOLERANCE = 0.01
# Decimal places are counted up to 12, ignoring the error of writing a decimal in binary.
_MOST_DECIMALS, _FLOAT_ROUNDING = 12, 1e-14

_TOTAL = r"\b(total[es]?|totaal|sums?|summ[ae]|somme|suma|gesamt|insgesamt|итого|всего|合計|合计)\b"
_TOTAL += "|^(all|overall):?$"
# For each statistic: the labels that name it, and the probability below which a row with such a
# label is an error. That is lowest for labels that are also ordinary levels, such as SD and max.
_LABELS = {
    "total": (_TOTAL, 0.25),
    "mean": (rf"\b(means?|averages?|avg|mittelwert|moyenne|promedio)\b|{_TOTAL}", 0.01),
    "count": ("^(n|count):?$", 0.05),
    "median": ("^median:?$", 0.1),
    "standard deviation": (r"\b(sd|std|stdev|standard deviation)\b", 1e-3),
    "variance": ("^variance:?$", 0.05),
    "minimum": ("^(min|minimum):?$", 1e-3),
    "maximum": ("^(max|maximum):?$", 1e-3),
}


class Record(NamedTuple):
    """A row of the file: the number of its first line, counted from 1, and its cells."""

    line: int
    cells: list[Any]


def is_filled(cell: Any) -> bool:
    """Return True unless the cell is None or holds only white space."""
    return bool(clean(cell)) if isinstance(cell, str) else cell is not None


def is_blank(cells: Sequence[Any]) -> bool:
    """Return True if no cell is filled."""
    return not any(map(is_filled, cells))


def is_name(cell: Any) -> bool:
    """Return True for text that is neither a number nor a spelling of a missing value."""
    text = clean(cell) if isinstance(cell, str) else ""
    return not (text in ALWAYS_MISSING or text.lower() in OFTEN_MISSING) and kind_of(text) == WORD


def names_of(cells: Sequence[Any]) -> list[str]:
    """Return each cell as clean text on one line."""
    return ["" if cell is None else clean(str(cell)).replace("\n", " ") for cell in cells]


def needed_names(record: Record, options: TableOptions) -> int:
    """Count the cells that name a column which the user asked for."""
    names = set(names_of(record.cells))
    return sum(is_name(name) and options.uses(name) for name in names) if options.uses else 0


# The header


def split_header(
    records: list[Record], options: TableOptions, unit: str
) -> tuple[Record, list[Record], str | None]:
    """Return the header, the records of data below it, and a warning or None.

    `records` holds no blank rows. `unit` is "line" or "row", for the messages. With --names and
    no --header-line, the header is taken to stand just above the first record.
    """
    if not records:
        raise DataError("It is empty.")
    lines, warning = [record.line for record in records], None
    if options.header_line is not None:
        if options.header_line not in lines:
            raise DataError(f"--header-line names {unit} {options.header_line}, which is empty.")
        position = lines.index(options.header_line)
    elif options.names is not None:
        if _words_above_numbers(records[:_HEADER_SEARCH_ROWS]):
            warning = (
                f"The first {unit} is read as data, but looks like a header. Give --header-line"
                f" {lines[0]} to replace its names with yours."
            )
        return Record(lines[0] - 1, list(options.names)), records, warning
    elif any(map(_is_qualtrics_ids, records[1:3])):
        position = 0
    else:
        position, warning = _find_header(records[:_HEADER_SEARCH_ROWS], options, unit)
    header = records[position]
    body = _without_descriptions(header, records[position + 1 :])
    return Record(header.line, list(options.names or header.cells)), body, warning


def _find_header(top: list[Record], options: TableOptions, unit: str) -> tuple[int, str | None]:
    """Return the position of the header, and a warning if the choice is uncertain.

    The header is the row that names the most columns that the user asked for. Failing that, it
    is the first row that spans the table and holds only words, or else the first that spans it.
    """
    filled = [{k for k, cell in enumerate(record.cells) if is_filled(cell)} for record in top]
    width = Counter(map(len, reversed(filled))).most_common(1)[0][0]
    counts = Counter(column for columns in filled for column in columns)
    usual = {column for column in counts if 2 * counts[column] >= len(top)}
    # A header may leave a column unnamed, such as an index, so a row covers every column of the
    # table up to its last filled cell. A note in the margin is not a column of the table.
    covered = [usual.intersection(range(max(columns) + 1)) for columns in filled]

    def merit(k: int) -> tuple[int, bool, bool]:
        is_wide = len(covered[k] | filled[k]) >= min(width, max(2, width - 1))
        spans = is_wide and 2 * len(filled[k]) >= width
        only_words = all(is_name(top[k].cells[column]) for column in filled[k])
        return needed_names(top[k], options), spans, spans and only_words

    merits = [merit(k) for k in range(len(top))]
    best, other = _past_titles(top, merits, filled, covered)
    if merits[best][0]:
        return best, None
    if best and other is None:
        words = sum(map(is_name, top[best - 1].cells))
        is_as_long = len(top[best - 1].cells) >= len(top[best].cells)
        if is_as_long and words == len(filled[best - 1]) > 1 and _looks_like_data(top[best:]):
            return best - 1, None  # a header that leaves its last columns unnamed
        if len(filled[best - 1]) >= width > 1 and not _follows_blank(top, best):
            other = best - 1
    line = top[best].line
    advice = f"Name the columns with --names, or give --header-line {line} if these are the names."
    if not any(map(is_name, top[best].cells)):
        raise DataError(f"It has no column names: {unit} {line} holds only numbers. {advice}")
    chosen = f"The column names are taken from {unit} {line}"
    if _looks_like_data(top[best:]):
        return best, f"{chosen}, which looks like data. {advice}"
    if other is None:
        return best, None
    return best, f"{chosen}, but could be in {unit} {top[other].line}. Choose with --header-line."


def _past_titles(
    top: list[Record], merits: list[Any], filled: list[set[int]], covered: list[set[int]]
) -> tuple[int, int | None]:
    """Choose among consecutive rows of the highest merit. Also return a close second, if any.

    The first of them may be a title, or the others may be data. A later row is considered if it
    is fuller or follows an empty row, has words above numbers, and has no cell that recurs below.
    """
    first = merits.index(max(merits))
    end = next((k for k in range(first, len(top)) if merits[k] != merits[first]), first)
    rows = range(first, end if end - first <= _MOST_TITLES else first)
    later = max(rows, key=lambda k: (len(filled[k]), _follows_blank(top, k), -k), default=first)
    if later == first or _recurs_below(top[later:]):
        return first, None
    if not (score := _words_above_numbers(top[later:])):
        return first, None
    # Each word above numbers has scored a point. It takes three to win, and four to be certain.
    if len(covered[later]) > len(covered[first]):
        score += 2 + _follows_blank(top, later)
    # Spaces after its commas suggest that the first row is a sentence.
    score += str(top[first].cells[-1])[:1] == " " != str(top[later].cells[-1])[:1]
    return (first, later) if score < 3 else (later, first if score == 3 else None)


def _follows_blank(records: list[Record], k: int) -> bool:
    return k > 0 and records[k].line > records[k - 1].line + 1


def _columns_below(records: list[Record]) -> Iterator[tuple[str, list[str]]]:
    """Yield each filled cell of the first record, with the cells below it."""
    for k, cell in enumerate(names_of(records[0].cells)):
        if cell:
            yield cell, names_of([row.cells[k] for row in records[1:] if k < len(row.cells)])


def _words_above_numbers(records: list[Record]) -> int:
    """Count the first record's words that stand above mostly numbers, as a column's name does."""
    return sum(
        is_name(cell) and sum(kind_of(each) != WORD for each in below) > sum(map(is_name, below))
        for cell, below in _columns_below(records)
    )


def _recurs_below(records: list[Record]) -> bool:
    """Return True if a cell of the first record occurs again in its column, as a level does."""
    return any(cell in below for cell, below in _columns_below(records))


def _looks_like_data(records: list[Record]) -> bool:
    """Return True if the first record resembles those below it, and shows no sign of a header."""
    numbers = [cell for cell in names_of(records[0].cells) if kind_of(cell) != WORD]
    # Years, and three or more consecutive integers, are ordinary column names.
    steps = [int(b) - int(a) for a, b in pairwise(filter(str.isdecimal, numbers))]
    are_years = len(numbers) > 1 and all(map(_YEAR.fullmatch, numbers))
    if are_years or (len(steps) > 1 and set(steps) == {1}) or _words_above_numbers(records):
        return False
    return bool(numbers) or _recurs_below(records)


def _without_descriptions(header: Record, body: list[Record]) -> list[Record]:
    """Drop a row of units, or the rows of questions and IDs that Qualtrics adds."""
    if len(body) > 1 and _holds_units(body[0], body[1]):
        return body[1:]
    for k, record in enumerate(body[:2]):
        if _is_qualtrics_ids(record):
            return body[k + 1 :]
    pairs = zip(names_of(header.cells), names_of(body[0].cells) if body else [], strict=False)
    return body[1:] if _QUALTRICS.intersection(pairs) else body


def _holds_units(record: Record, below: Record) -> bool:
    """Return True if all cells are like (mg) or [cm], and one of them stands above a number."""
    cells = names_of(record.cells)
    if not all(_UNIT.fullmatch(cell) for cell in cells if cell not in ("", "-")):
        return False
    pairs = zip(cells, names_of(below.cells), strict=False)
    return any(is_name(unit[1:-1]) and kind_of(cell) != WORD for unit, cell in pairs)


def _is_qualtrics_ids(record: Record) -> bool:
    return any(str(cell).startswith('{"ImportId"') for cell in record.cells)


# The data


def without_notes(body: list[Record], names: list[str]) -> list[Record]:
    """Drop the notes below the data, which an empty row must separate from them.

    A note is a single cell. It either holds text, or lies outside the named columns.
    """
    end = len(body)
    for k in range(len(body) - 1, 0, -1):
        filled = [column for column, cell in enumerate(body[k].cells) if is_filled(cell)]
        is_text = sum(map(bool, names)) > 1 and is_name(body[k].cells[filled[0]])
        if len(filled) > 1 or not (is_text or not any(names[filled[0] :])):
            break
        if _follows_blank(body, k):
            end = k
    return body[:end]


def build_frame(
    names: Sequence[str],
    columns: Sequence[Column | Typed],
    index: pd.Index,
    options: TableOptions,
    point_is_usual: bool = False,
) -> pd.DataFrame:
    """Convert the named columns. An ambiguous one is an error if it is needed, or else left out."""
    if not len(index):
        raise DataError("It has column names, but no rows of data.")
    reader = ColumnReader(columns, index, options, point_is_usual)
    counts, found = Counter(names), {}
    for name, column in zip(names, columns, strict=True):
        try:
            if name and counts[name] > 1:
                places = " and ".join(str(k + 1) for k, each in enumerate(names) if each == name)
                raise DataError(
                    f"Columns {places} are all named {name!r}. Rename them, or give --header-line"
                    " if the names are on another line."
                )
            if name:
                found[name] = reader.values(name, column)
        except DataError as error:
            if options.in_python and options.uses is None:
                raise DataError(f"{error} Or name the columns you need in columns=.") from error
            if options.needs(name) or (name in options.copied and counts[name] > 1):
                raise
    frame = pd.DataFrame(found, index=index, copy=False)
    if options.last_line is None:
        with np.errstate(all="ignore"):  # empty columns and huge values give NaN, which is no match
            _check_summary_rows(frame, options)
    for name, column in zip(names, columns, strict=True):
        if name in options.copied:
            frame[copy_name(name)] = column.as_written()
    return frame


# Summary rows


def _check_summary_rows(frame: pd.DataFrame, options: TableOptions) -> None:
    """Raise an error or warn if one of the last rows holds statistics of the rows above it.

    A cell can equal the sum or the mean of those above it by luck. So each row is tested like a
    null hypothesis: how likely is it that an observation would match as well as this row does?
    An error needs a small probability both from the needed columns and from all the columns.
    """
    numeric = frame.loc[:, [dtype.kind in "iuf" for dtype in frame.dtypes]]
    needed = np.array([options.needs(name) for name in numeric], dtype=bool)
    offset = max(0, len(frame) - _REFERENCE_ROWS)
    recent = frame.iloc[offset:]
    values = numeric.iloc[offset:].to_numpy(dtype=float, na_value=np.nan)
    values = np.where(np.isfinite(values), values, np.nan)
    labels = recent.drop(columns=numeric.columns).astype(object).to_numpy(na_value=None)
    is_left_out = recent[[name for name in frame if options.uses and options.needs(name)]].isna()
    for row, sums in _running_statistics(numeric):
        at = row - offset
        if is_left_out.to_numpy()[at].any():
            continue  # a fit leaves this row out anyway
        # Each test has its statistics, and the probabilities that give an error and a warning.
        named = _named_statistics(labels[at], labels[:at])
        tests = [(_statistic(name, numeric.iloc[:row]), _LABELS[name][1], 1.0) for name in named]
        # Few rows follow a summary, so a row that is further from the end needs more evidence.
        is_apart = _is_apart(recent.index[: at + 1], labels[: at + 1])
        factor = (len(frame) - row) * (_SET_APART_FACTOR if is_apart else 1)
        tests.append((sums, _ERROR_LEVEL / factor, _WARNING_LEVEL / factor))
        findings = []
        for statistics, error_level, warning_level in tests:
            match = _Match(values[at], values[:at], statistics, has_label=statistics is not sums)
            logs = match.log_probability(needed), match.log_probability(np.ones_like(needed))
            if min(logs) < math.log(warning_level) or (match.has_label and match.is_complete):
                column = int(np.argmin(match.probabilities))
                found = f"the {match.statistics[column]} of {numeric.columns[column]!r}"
                findings.append((max(logs) < math.log(error_level), found))
        if findings:
            _report(frame.index, row, *max(findings, key=lambda finding: finding[0]), options)
            return


def _report(index: pd.Index, row: int, is_error: bool, found: str, options: TableOptions) -> None:
    message = (
        f"A row at the end ({index.name} {index[row]}) {'holds' if is_error else 'may hold'}"
        f" {found}, not an observation. Give --last-line {index[row] - 1} to end the data above it,"
        f" or --last-line {index[-1]} to keep every row."
    )
    if is_error:
        raise DataError(message)
    options.warn(message)


_Statistics = list[tuple[str, Floats]]  # the name of each statistic, and its value in each column


def _running_statistics(numeric: pd.DataFrame) -> Iterator[tuple[int, _Statistics]]:
    """Yield each of the last rows, with the total, mean and standard deviation of those above."""
    start = max(2, len(numeric) - _SUMMARY_SEARCH_ROWS)
    if len(numeric) <= start or numeric.empty:
        return
    origins, moments = [], []
    for _, column in numeric.items():
        values = column.to_numpy(dtype=float, na_value=np.nan)
        is_finite = np.isfinite(values)
        # Moments are taken about one of the values, so that the variance suffers no cancellation.
        origins.append(values[is_finite.argmax()])
        shifted = values - origins[-1]
        shifted[~is_finite] = 0
        powers = (is_finite, shifted, shifted**2)
        moments.append([np.cumsum([p[:start].sum(), *p[start:-1]]) for p in powers])
    for row, (count, first, second) in enumerate(np.transpose(moments), start):
        mean, squares = origins + first / count, second - first * (first / count)
        spreads = [("standard deviation", np.sqrt(squares / n)) for n in (count - 1, count)]
        yield row, [("total", count * mean), ("mean", mean), *spreads]


def _named_statistics(labels: Any, above: Any) -> list[str]:
    """Return the statistics that a row's text names. A level that also occurs above names none."""
    texts = [x for k, x in enumerate(labels) if isinstance(x, str) and x not in above[:, k]]
    text = "\n".join(texts).lower()
    return [name for name, (words, _) in _LABELS.items() if re.search(words, text, re.MULTILINE)]


def _statistic(name: str, above: pd.DataFrame) -> _Statistics:
    """Compute the statistic that a label names, in each of its usual versions."""
    if name == "total":
        # Below subtotals, which take at least two groups of three rows, the total is half the sum.
        versions = [above.sum(), above.sum() / 2] if len(above) >= 6 else [above.sum()]
    elif name in ("standard deviation", "variance"):
        versions = [above.agg("var" if name == "variance" else "std", ddof=k) for k in (1, 0)]
    else:
        versions = [above.agg({"minimum": "min", "maximum": "max"}.get(name, name))]
    return [(name, values.to_numpy(dtype=float, na_value=np.nan)) for values in versions]


def _is_apart(lines: pd.Index, labels: Any) -> bool:
    """Return True if only the last row follows an empty line, or has no text in some column."""
    steps, empty = np.diff(lines), pd.isna(labels)
    return bool(steps[-1] > steps[:-1].max() or (empty[-1] & ~empty[:-1].any(axis=0)).any())


class _Match:
    """Compares each cell of a row with statistics of the cells above it.

    Attributes
    ----------
    probabilities
        For each column, roughly the probability that an observation is as close to a statistic
        as this cell is. It is infinite if the cell matches none to within rounding.
    statistics
        For each column, the name of the closest statistic.
    is_complete
        True if the row has numbers, and every one of them matches.
    """

    def __init__(
        self, row: Floats, above: Floats, candidates: _Statistics, has_label: bool
    ) -> None:
        self.has_label, self._above = has_label, above
        self._filled = np.isfinite(row) & (np.isfinite(above).sum(axis=0) > 1)
        errors = np.nan_to_num([np.abs(row - value) for _, value in candidates], nan=np.inf)
        self.statistics = np.array([name for name, _ in candidates])[errors.argmin(axis=0)]
        self._is_common = (above == row).mean(axis=0) > _COMMON_FRACTION
        error = errors.min(axis=0)
        allowed = np.maximum(_last_place(row) / 2, _RELATIVE_ROUNDING * np.abs(row))
        matches = self._filled & (error <= allowed + _FLOAT_ROUNDING * np.abs(row))
        self.is_complete = matches.any() and (matches == self._filled).all()
        self.probabilities = np.where(matches, 1.0, np.inf)
        if not has_label:
            # These match for reasons of their own: 3 is the rounded mean of a scale from 1 to 5,
            # and 64 is nearly the sum of 1, 2, 4, 8, 16 and 32.
            doubled = np.isclose(above[-2:] * [[4], [2]], row, rtol=_DOUBLING_TOLERANCE, atol=0)
            matches &= ~self._is_common & ~doubled.all(axis=0)
        for k in np.flatnonzero(matches):
            self.probabilities[k] = _probability_of_match(row[k], error[k], above[:, k])

    def log_probability(self, among: Mask) -> float:
        """Return the log of the probability that an observation matches as well in these columns.

        If k of m cells match, it is the product of their probabilities, times the C(m, k) ways to
        choose them (Bonferroni's correction). Without a label, three statistics were tried.
        """
        matched = among & np.isfinite(self.probabilities)
        unmatched = among & self._filled & ~matched
        evidence = np.flatnonzero(among & (self.probabilities < 1))
        # A label is no evidence if the row also holds a value that is typical of an observation.
        if not len(evidence) or (self.has_label and self._is_common[unmatched].any()):
            return 0.0
        # Of columns that are nearly collinear, only the weakest match counts.
        evidence = evidence[np.argsort(-self.probabilities[evidence])]
        centred = np.nan_to_num(self._above[:, evidence] - np.nanmean(self._above[:, evidence], 0))
        unit = centred / np.linalg.norm(centred, axis=0)
        evidence = evidence[~np.triu(np.abs(unit.T @ unit) > _COLLINEAR, 1).any(axis=0)]
        k, others = int(matched.sum()), int(unmatched.sum())
        tries = math.comb(k + others, k)
        if self.has_label:
            tries *= _UNMATCHED_FACTOR_WITH_LABEL if others else 1
        else:
            tries *= 3 ** len(set(self.statistics[evidence]))
            tries *= _UNMATCHED_FACTOR ** min(others, _MOST_UNMATCHED)
        return math.log(tries) + float(np.log(self.probabilities[evidence]).sum())


def _probability_of_match(value: float, error: float, column: Floats) -> float:
    """Estimate how often an observation falls in an interval of ± error about the value.

    The interval is no narrower than the last decimal place. The density is taken as uniform over
    the column's interquartile range, or over the distance from its median if that is larger. A new
    observation exceeds n others, in value or in decimal places, with a probability of 1 / (n + 1).
    """
    column = column[np.isfinite(column)]
    places = _last_place(np.append(column, value))
    width = max(2 * error, places.min())
    low, median, high = np.quantile(column, [0.25, 0.5, 0.75])
    probability = width / max(high - low, abs(value - median), width)
    if not column.min() <= value <= column.max() or places[-1] < places[:-1].min():
        probability /= len(column) + 1
    return max(probability, float(np.mean(np.abs(column - value) <= width / 2)))


def _last_place(values: Floats) -> Floats:
    """Return the unit of each value's last decimal place: 0.01 for 2.75, and 1 for an integer."""
    scaled = values[:, None] * 10.0 ** np.arange(_MOST_DECIMALS)
    is_whole = np.abs(scaled - np.rint(scaled)) <= _FLOAT_ROUNDING * np.abs(scaled)
    return 10.0 ** -np.sum(~is_whole, axis=1)
