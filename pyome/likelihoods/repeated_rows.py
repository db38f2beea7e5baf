"""From rows that each stand for several to single rows, and back. Each single row is drawn anew."""

import numpy as np

from pyome._arrays import Floats, Indices
from pyome.errors import ArgumentError
from pyome.families.response import Observations, fractional

#: More rows than this would take gigabytes, and a bootstrap adds nothing with so many.
MOST_ROWS = 10**7


def written_out(data: Observations, repeats: Floats) -> tuple[Indices, Observations]:
    """The row that each single one comes from, and their data."""
    if fractional(repeats).any() or repeats.sum() > MOST_ROWS:
        raise ArgumentError(
            "To draw data, weights that count rows must be whole numbers that add up to at most"
            f" {MOST_ROWS:,}."
        )
    rows = np.repeat(np.arange(len(repeats)), np.rint(repeats).astype(np.intp))
    assert data.weights is not None  # They include the repeats.
    return rows, data._replace(weights=data.weights / repeats).take(rows)


def tallied(rows: Indices, data: Observations) -> tuple[Indices, Observations, Floats]:
    """Single rows with the same source and response as one: the sources, data and repeats."""
    _, first, counts = np.unique(rows + 1j * data.y, return_index=True, return_counts=True)
    kept = data.take(first)
    assert kept.weights is not None
    return rows[first], kept._replace(weights=kept.weights * counts), 1.0 * counts
