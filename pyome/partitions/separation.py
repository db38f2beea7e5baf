"""The test for separation over partitions, by constraint generation.

Each row restricts the cone of directions in which ℓ rises without end. The test in memory finds
that cone for the rows at hand, with directions that show each of its findings. A pass then looks
for rows that contradict one of those. They join the rows at hand, until there are none.
"""

import re
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from pyome._numerics import TINY, Floats
from pyome.errors import SolverError
from pyome.likelihoods.collinearity import ZERO_COEFFICIENT
from pyome.likelihoods.regression import Regression
from pyome.likelihoods.separation import (
    CLEAR_MARGIN,
    ZERO_MARGIN,
    Separation,
    Witnesses,
    find_witnesses,
)
from pyome.matrix.basis import Basis, Polyhedron
from pyome.matrix.views import reparametrized
from pyome.partitions.parts import rows_of
from pyome.partitions.sample import stacked

if TYPE_CHECKING:
    from pyome.partitions.likelihood import PartitionedRegression

#: A pass brings back this many of the rows that contradict the directions most.
ROWS_ADDED = 1000
MOST_PASSES = 100


def separation_of(
    whole: "PartitionedRegression", rows: Polyhedron, hint: Floats | None, directions: bool
) -> Separation:
    """The result that the test in memory would give for all the rows."""
    frame, parts = whole.sampled.rows, whole.parts
    for _ in range(MOST_PASSES):
        design = parts.coding.coded(frame).design
        assert design is not None
        held = parts.regression_of(design)
        held = held.altered(identifiability=whole.identifiability, smoothing=whole.smoothing)
        if not held.separation(rows, hint, False) or (witnesses := _witnesses(held, rows)) is None:
            return Separation()
        separated, misses, found = whole.reduce(partial(_checked, witnesses), _joined)
        if misses.index.isin(frame.index).all():
            result = held.separation(rows, hint, directions)
            counts = f"in {separated} of {whole.totals.rows} rows"
            return replace(result, cause=re.sub(r"in \d+ of \d+ rows$", counts, result.cause))
        frame = stacked(frame, found)
    raise SolverError(f"The test for separation did not end within {MOST_PASSES} passes.")


def _witnesses(held: Regression, rows: Polyhedron) -> Witnesses | None:
    """Those among the directions that `Regression.separation` tests."""
    tested, fixed = held.separation_rows(), held.fixed_directions()
    assert tested is not None
    if fixed is None:
        return find_witnesses(tested, held.basis, rows)
    space = null_space(fixed)
    limits = rows.matrix @ space
    # Of an equality that only identifies, rounding error is left, which must not act as a limit.
    limits[abs(limits) < ZERO_COEFFICIENT * abs(rows.matrix).sum(axis=1, keepdims=True)] = 0.0
    tested = tested._replace(matrix=reparametrized(tested.matrix, space))
    found = find_witnesses(tested, Basis(held.basis.to_user(space)), replace(rows, matrix=limits))
    return found and Witnesses(*(space @ part for part in found))


def _checked(witnesses: Witnesses, part: Regression) -> tuple[int, pd.Series, pd.DataFrame]:
    """How many rows the directions separate, and the rows that contradict them, with how far."""
    tested = part.separation_rows()
    assert tested is not None
    X, signs = tested.matrix, tested.signs
    lengths = X.row_lengths(witnesses.span)
    moves = lengths > ZERO_MARGIN * X.row_lengths(witnesses.whitener)
    least, most = np.zeros((2, len(X)))
    for direction in witnesses.directions.T:
        margins = signs * moves * X.matvec(direction) / np.maximum(lengths, TINY)
        least, most = np.minimum(least, margins), np.maximum(most, margins)
    separated = most > CLEAR_MARGIN
    # A row that can move, and that no direction separates, may narrow the cone too.
    wrong = np.flatnonzero((least < -ZERO_MARGIN) | (moves & ~separated))
    wrong = wrong[np.argsort(least[wrong])[:ROWS_ADDED]]
    # A categorical response has several inequalities for each observation.
    observations = getattr(X, "source", np.arange(len(X)))
    found = rows_of(part, observations[wrong])
    return len(np.unique(observations[separated])), pd.Series(least[wrong], found.index), found


def _joined(first: Any, second: Any) -> tuple[int, pd.Series, pd.DataFrame]:
    misses = pd.concat([first[1], second[1]]).nsmallest(ROWS_ADDED)
    return first[0] + second[0], misses, stacked(first[2], second[2]).loc[misses.index.unique()]
