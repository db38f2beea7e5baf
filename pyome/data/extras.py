"""The arguments that give each row something beside its response and its predictors.

They are the weights, frequency weights, trials, offset and exposure, which are numbers, and labels
such as the strata. An argument's name is called its role. Each may be a column's name or a value
for each row, and a number may also be one value for all rows.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyome._numerics import Floats, Mask
from pyome.data.columns import Rows, as_vector, read_labels, read_numbers
from pyome.data.table import Table
from pyome.errors import DataError, did_you_mean

#: A count within this fraction of a whole number is that number, as 0.1 * 30 is 3.
WHOLE_TOLERANCE = 1e-12
_EXPRESSION = re.compile(r"\w\(.*\)|[*/+<>=]| - ")


class RowLabels(NamedTuple):
    """A label for each kept row, and what a message calls them."""

    what: str
    values: pd.Categorical


class Extras:
    """The arguments that were given, read for every row.

    They are read before the complete rows are known, since a value that is `missing` here drops
    its row too. `fields` then checks the rows that are kept.
    """

    def __init__(
        self,
        rows: Rows,
        table: Table | None,
        numbers: Mapping[str, Any],
        labels: Mapping[str, Any] | None = None,
    ) -> None:
        self.missing: dict[str, Mask] = {}
        self._numbers: dict[str, tuple[str, Floats]] = {}
        self._labels: dict[str, RowLabels] = {}
        for role, given in numbers.items():
            if given is not None:
                what = _describe(role, given)
                values = _read_numbers(given, what, rows, table)
                self._numbers[role], self.missing[what] = (what, values), np.isnan(values)
        for role, given in (labels or {}).items():
            what = _describe(role, given)
            column = read_labels(per_row(given, what, rows, table), what, rows)
            self._labels[role], self.missing[what] = RowLabels(what, column.values), column.missing

    def fields(self, rows: Rows, formula_offset: Floats | None = None) -> dict[str, Any]:
        """Return the kept rows' values as fields of a Design.

        The design's offset is the sum of the argument, the formula's offset and log(exposure).
        """
        fields: dict[str, Any] = {
            role: checked(role, what, np.array(rows.take(values)), rows)
            for role, (what, values) in self._numbers.items()
        }
        fields["labels"] = {
            role: RowLabels(what, rows.take(values))
            for role, (what, values) in self._labels.items()
        }
        fields["offset_is_derived"] = "offset" not in fields
        if formula_offset is not None:
            fields["formula_offset"] = formula_offset
            fields["offset"] = fields.get("offset", 0.0) + formula_offset
        if "exposure" in fields:
            fields["offset"] = fields.get("offset", 0.0) + np.log(fields["exposure"])
        return fields


def checked(role: str, what: str, values: Floats, rows: Rows) -> Floats:
    """Refuse values of the kept rows that the role does not allow. Counts come back rounded."""
    rows.check_finite(values, what)
    if role == "exposure":
        advice = "An exposure must be above 0. Leave out the rows that had none."
        rows.refuse(values <= 0, values, what, advice)
    elif role not in ("offset", "entry"):
        rows.refuse(values < 0, values, what, f"The {role} cannot be negative.")
        if not values.any():
            raise DataError(f"Every value of {what} is zero, so there is nothing to fit.")
    if role not in ("trials", "freq_weights"):
        return values
    whole, advice = np.rint(values), f"The {role} must be whole numbers."
    if role == "freq_weights":
        advice += " They count identical rows. For any other weight, use weights."
    rows.refuse(np.abs(values - whole) > WHOLE_TOLERANCE * whole, values, what, advice)
    return whole


def per_row(given: Any, what: str, rows: Rows, table: Table | None) -> Any:
    """Return the vector that an argument holds or names. It must match the rows given."""
    if not isinstance(given, str):
        vector = as_vector(given, what)
        rows.check_match(given, len(vector), what)
        return vector
    if table is None:
        raise DataError(
            f"There is no table in which to look up {given!r} for {what}. Give the values"
            " themselves, or use a formula."
        )
    if given not in table and _EXPRESSION.search(given) and not did_you_mean(given, table.names):
        raise DataError(
            f"The data have no column {given!r}, and an expression is computed only in the"
            " formula. Compute it first, and give the values or the name of the new column."
        )
    return table[given]


def _describe(role: str, given: Any) -> str:
    return f"the {role} column {given!r}" if isinstance(given, str) else f"the {role} argument"


def _read_numbers(given: Any, what: str, rows: Rows, table: Table | None) -> Floats:
    is_single = pd.api.types.is_scalar(given) or getattr(given, "ndim", None) == 0
    if is_single and not isinstance(given, str):
        return np.full(len(rows), read_numbers(np.reshape(given, 1), what, rows)[0])
    return read_numbers(per_row(given, what, rows, table), what, rows)
