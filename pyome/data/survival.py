"""The times, the event indicator and the strata of survival data.

The time is a design's response. The event and each variable of the strata are among its `labels`,
and `FollowUp` interprets them.
"""

import ast
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyome._numerics import Floats, Indices, Mask
from pyome.data.columns import Rows, listing, read_labels, recode, to_pandas, used_levels
from pyome.data.design import Design
from pyome.data.extras import RowLabels, per_row
from pyome.data.table import Table
from pyome.errors import ArgumentError, DataError

#: Times that differ by this fraction or less are tied, as 0.1 + 0.2 is with 0.3.
SAME_TIME = 1e-11
_SURV = re.compile(r"\s*(Surv\((?:`[^`]*`|[^~`])*)~(.*)", re.DOTALL)
_YES, _NO = ("1", "1.0", "true", "yes", "y"), ("0", "0.0", "false", "no", "n")


@dataclass(frozen=True)
class FollowUp:
    """How the event and the strata were given."""

    #: The label that marks the event. None if the labels say yes or no.
    marker: str | None
    #: For each variable of the strata, its column's name if it was given by one.
    strata: tuple[str | None, ...]

    @classmethod
    def given(cls, event: Any, strata: Any, table: Table | None) -> tuple["FollowUp", dict]:
        """Interpret a Cox model's arguments. Also return those to be read as labels, by role."""
        if event is None:
            raise ArgumentError(
                'A Cox model needs to know which rows had the event, as in event="dead" or --event'
                " dead: a column with 1 for the event and 0 for a censored time. If no time is"
                " censored, give a column of ones."
            )
        marker = None
        if isinstance(event, str) and table is not None and event not in table and "==" in event:
            event, marker = (part.strip().strip("'\"`") for part in event.split("==", 1))
        variables = _variables(strata, table)
        names = tuple(given if isinstance(given, str) else None for given in variables)
        roles = {_role(k): given for k, given in enumerate(variables)}
        return cls(marker, names), {"event": event, **roles}

    def events(self, design: Design) -> Mask:
        """Mark the rows whose time ended in the event. The others are censored."""
        what, labels = design.labels["event"]
        labels = used_levels(labels)
        levels = [str(level).removesuffix(".0") for level in labels.categories]
        if self.marker is not None:
            spellings = (self.marker, self.marker.removesuffix(".0"))
            marked = np.array([level.strip() in spellings for level in levels])
            if not marked.any():
                raise DataError(
                    f"There are no events: {what} is never {self.marker!r}. Its values are"
                    f" {listing(levels)}."
                )
            return marked[labels.codes]
        words = [level.strip().casefold() for level in levels]
        odd = np.array([word not in _YES + _NO for word in words])[labels.codes]
        if odd.any():
            raise DataError(
                f"An event is 1 or 0, true or false, or yes or no, but {what} holds"
                f" {listing(levels)}, with {levels[labels.codes[odd.argmax()]]!r} first in"
                f" {design.rows.first(odd)}. Recode it, or say which value marks the event, as in"
                ' event="status == 2" with a formula.'
            )
        return np.array([word in _YES for word in words])[labels.codes]

    def _fitted_strata(self, design: Design) -> list[RowLabels]:
        return [design.labels[_role(k)] for k in range(len(self.strata))]

    def strata_columns(self, design: Design) -> dict[str, pd.CategoricalDtype]:
        """Return the levels of each variable of the strata that was given by a column's name."""
        pairs = zip(self.strata, self._fitted_strata(design), strict=True)
        return {name: labels.dtype for name, (_, labels) in pairs if name is not None}

    def stratum_codes(self, design: Design) -> Indices:
        """Number each row's stratum from 0, in the order of first appearance."""
        return _combined([labels.codes for _, labels in self._fitted_strata(design)], len(design.y))

    def new_strata(self, design: Design, given: Any, rows: Rows, table: Table | None) -> Indices:
        """Return the fitted stratum of each new row that is kept, or −1 if a label is missing."""
        fitted, count = self._fitted_strata(design), len(design.y)
        variables = _variables(given, table)
        if given is None:
            variables = [name if table and name and name in table else None for name in self.strata]
        names = [name for name in self.strata if name]
        named = f", or the columns {listing(names)}" * (len(names) == len(fitted))
        if len(variables) != len(fitted) or any(variable is None for variable in variables):
            raise DataError(
                "Each stratum has its own baseline, so new data need the model's strata: give"
                f" the argument strata, as for the fit{named}."
                if fitted
                else "The model was fitted without strata, so new data cannot have them."
            )
        every, columns = Rows(rows.labels, rows.labelled), []
        for variable, (what, _) in zip(variables, fitted, strict=True):
            is_column = isinstance(variable, str) and table is not None and variable in table
            is_label = np.isscalar(variable) and not is_column
            values = [variable] * len(every) if is_label else variable
            columns.append(read_labels(per_row(values, what, every, table), what, every))
        known = np.zeros(len(every), bool)
        known[rows.take(np.arange(len(every)))] = True
        for column in columns:
            known &= ~column.missing
        used, codes = every.without(~known), []
        for column, (what, labels) in zip(columns, fitted, strict=True):
            new = recode(used.take(column.values), labels.dtype, what, used)
            codes.append(np.append(labels.codes, new.codes))
        # The fitted rows come first, so they keep their numbers.
        combined = _combined(codes, count + len(used))
        if (unseen := combined[count:] > combined[:count].max()).any():
            raise DataError(f"No fitted row is in the stratum of {used.first(unseen)}.")
        found = np.full(len(every), -1)
        found[known] = combined[count:]
        return rows.take(found)


def follow_up_times(design: Design) -> tuple[Floats | None, Floats]:
    """Return the times of entry, if there are any, and those of the event or censoring."""
    if design.entry is None:
        return None, merged_times(design.y)
    entry, time = merged_times(np.append(design.entry, design.y)).reshape(2, -1)
    if (backward := time <= entry).any():
        first = int(backward.argmax())
        raise DataError(
            f"A row must end after it starts, but {design.row(first)} starts at"
            f" {design.entry[first]:.12g} and ends at {design.y[first]:.12g}. Rows like this:"
            f" {int(backward.sum())}. Both times count from the same origin, and a row is at risk"
            " only after its start."
        )
    return entry, time


def without_surv(formula: str, table: Table) -> tuple[str, dict[str, str]]:
    """Rewrite Surv(time, event) ~ x or Surv(start, stop, event) ~ x with only the time on the left.

    Also return the text of the event and of any entry, by the names of those arguments.
    """
    from pyome.data.formula.expressions import parse_python, spell  # imports formulaic

    if not (match := _SURV.match(formula)):
        return formula, {}
    tree, quoted = parse_python(match[1])
    given: dict[str | None, ast.expr] = {}
    if isinstance(call := tree.body, ast.Call) and isinstance(call.func, ast.Name):
        given = {named.arg: named.value for named in call.keywords}
        roles = ["time", "time2", "event"] if len(call.args) + len(given) > 2 else ["time", "event"]
        given |= zip([role for role in roles if role not in given], call.args, strict=False)
    if not given or len(call.args) > len(roles) or set(given) != set(roles):  # type: ignore[attr-defined]
        raise DataError(
            f"Write Surv(time, event) or Surv(start, stop, event), and not {match[1].strip()}."
        )
    *entry, time, event = (spell(given[role], quoted) for role in roles)
    time = time if time.strip("`") in table else f"I({time})"
    return f"{time} ~{match[2]}", dict(zip(("event", "entry"), (event, *entry), strict=False))


def merged_times(time: Floats) -> Floats:
    """Replace times that differ only by rounding error with the earliest of them."""
    if (time == np.rint(time)).all():
        return time
    distinct, codes = np.unique(time, return_inverse=True)
    is_new = np.append(True, np.diff(distinct) > SAME_TIME * abs(distinct[1:]))
    return distinct[is_new][np.cumsum(is_new) - 1][codes]


def _variables(strata: Any, table: Table | None) -> list[Any]:
    """List the variables of the strata. Several come as a table, or a list of columns' names."""
    if strata is None:
        return []
    if isinstance(strata, pd.DataFrame):
        return [column for _, column in strata.items()]
    if isinstance(foreign := to_pandas(strata), pd.DataFrame):
        return [column.array for _, column in foreign.items()]
    if isinstance(strata, list | tuple) and table is not None:
        is_text = all(isinstance(name, str) for name in strata)
        if is_text and (len(strata) != len(table.rows) or all(name in table for name in strata)):
            return list(strata)
    return [strata]


def _role(k: int) -> str:
    return f"strata ({k + 1})" if k else "strata"


def _combined(variables: list[Any], count: int) -> Indices:
    """Number the combinations of the variables' codes, in the order of first appearance."""
    combined = np.zeros(count, np.intp)
    for codes in variables:
        combined = pd.factorize(combined * (int(codes.max()) + 1) + codes)[0]
    return combined
