"""Missing and infinite cells of a matrix, found without a temporary of its size."""

from collections.abc import Sequence

import numpy as np

from pyome._arrays import Floats, Mask
from pyome.data.rows import Rows

_BLOCK_ROWS = 4096


def scan(X: Floats) -> tuple[Mask, Mask]:
    """The rows that hold a NaN, and those that hold any cell that is not finite."""
    with np.errstate(all="ignore"):
        flawed = ~np.isfinite(X @ np.ones(X.shape[1]))
    missing = np.zeros(len(X), dtype=bool)
    # A sum can also overflow, or be inf - inf, so these rows are only suspects.
    suspects = flawed.nonzero()[0]
    for start in range(0, len(suspects), _BLOCK_ROWS):
        block = suspects[start : start + _BLOCK_ROWS]
        cells = X[block]
        missing[block] = np.isnan(cells).any(axis=1)
        flawed[block] = ~np.isfinite(cells).all(axis=1)
    return missing, flawed


def refuse_flawed(X: Floats, flawed: Mask, names: Sequence[str], rows: Rows) -> None:
    if np.count_nonzero(flawed):
        column = int(np.argmin(np.isfinite(X[np.argmax(flawed)])))
        rows.check_finite(X[:, column], f"column {names[column]!r}")
