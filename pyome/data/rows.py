"""Which of the user's rows are in use, and what to call them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyome._arrays import Floats, Indices, Mask
from pyome.errors import DataError


@dataclass(frozen=True, eq=False)
class Rows:
    labels: pd.Index  # of all the rows given
    labelled: bool = True  # False if the labels are mere positions in an array
    kept: Indices | None = None  # None if every row is kept

    @classmethod
    def of(cls, count: int, *inputs: Any) -> "Rows":
        """`count` rows, labelled as the first pandas input of that length is."""
        for given in inputs:
            if isinstance(given, pd.Series | pd.DataFrame) and len(given) == count:
                return cls(given.index)
        return cls(pd.RangeIndex(count), labelled=False)

    def __len__(self) -> int:
        return len(self.labels if self.kept is None else self.kept)

    @property
    def index(self) -> pd.Index:
        return self.take(self.labels)

    @property
    def dropped(self) -> int:
        return len(self.labels) - len(self)

    def take(self, values: Any) -> Any:
        """The kept part of an array that has an entry for every row given."""
        return values if self.kept is None else values[self.kept]

    def without(self, missing: Mask) -> "Rows":
        if not np.count_nonzero(missing):
            return self
        return Rows(self.labels, self.labelled, np.flatnonzero(~missing))

    def complete(self, missing: Mapping[str, Mask]) -> "Rows":
        """The rows that no input misses. There must be one."""
        if not len(self.labels):
            raise DataError("The data have no rows.")
        rows = self.without(np.logical_or.reduce(list(missing.values())))
        if not len(rows):
            worst = max(missing, key=lambda what: missing[what].sum())
            raise DataError(
                f"No rows are left, because each has a missing value: {worst} is missing in"
                f" {missing[worst].sum():,} of {len(self.labels):,} rows,"
                f" first in {self.first(missing[worst])}."
            )
        return rows

    def name(self, i: int) -> str:
        position = int(i if self.kept is None else self.kept[i])
        label = self.labels[position : position + 1].tolist()[0]
        word = self.labels.name if isinstance(self.labels.name, str) else "row"
        name = f"{word or 'row'} {repr(label) if isinstance(label, str) else label}"
        return name if self.labels.is_unique else f"{name} (position {position})"

    def first(self, where: Mask) -> str:
        return self.name(int(np.argmax(where)))

    def check_match(self, given: Any, count: int, what: str) -> None:
        """Refuse an input of `count` rows that does not line up with the rows given."""
        if count != len(self.labels):
            raise DataError(
                f"The data have {len(self.labels):,} rows, but {what} has {count:,}."
                " Give one value for each row."
            )
        indexed = self.labelled and isinstance(given, pd.Series | pd.DataFrame)
        if indexed and not given.index.equals(self.labels):
            raise DataError(
                f"The index of {what} differs from that of the other data, so their rows may not"
                " belong together. Align them with .loc or .reindex, or match them by position"
                " with .to_numpy()."
            )

    def refuse(self, where: Mask, values: Floats, what: str, rule: str) -> None:
        """Raise for the first kept row that breaks a rule, if there is one."""
        if np.count_nonzero(where):
            value = values[np.argmax(where)]
            raise DataError(f"In {self.first(where)}, {what} is {value:.15g}. {rule}")

    def check_finite(self, values: Floats, what: str) -> None:
        self.refuse(~np.isfinite(values), values, what, "Correct the value or leave the row out.")
