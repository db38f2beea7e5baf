"""Designs with collinear columns, which `check_rank=False` lets through."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyome._arrays import Floats, Indices
from pyome.data.design import Design
from pyome.data.matrix import DesignMatrix
from pyome.errors import DataError
from pyome.families.response import SeparationRows
from pyome.likelihoods.basis import IDENTITY, Basis, LinearRows
from pyome.likelihoods.conditioning import RANK_TOLERANCE, Columns, examine_columns
from pyome.likelihoods.qr_factor import upper_root
from pyome.likelihoods.separation import Separation, find_separation
from pyome.likelihoods.turned import turned

#: A column with less than this share in a dependence has no part in it but by rounding.
NO_SHARE = 1e-12


class Dependence(NamedTuple):
    """X·free = 0, in working coordinates. Each column not `kept` repeats earlier ones."""

    kept: Indices
    free: Floats

    def without_repeats(self, design: Design) -> Design:
        names = tuple(design.names[j] for j in self.kept)
        return replace(design, X=design.X.columns(self.kept), names=names, factors={})


def examine_any_columns(
    X: DesignMatrix, weights: Floats | None, names: Sequence[str]
) -> tuple[Columns, Dependence | None]:
    """`examine_columns` for a design of any rank."""
    count, size = X.shape
    triangle = upper_root(X, weights)
    norms = np.linalg.norm(triangle, axis=0)
    if not (np.isfinite(norms).all() and norms.any()):
        raise DataError("The columns are all 0, or too large to square. Rescale them.")
    norms[norms == 0] = 1.0
    kept = _independent_columns(triangle / norms)
    if len(kept) == size:
        return examine_columns(X, weights, names), None
    others = np.setdiff1d(np.arange(size), kept)
    found = examine_columns(X.columns(kept), weights, [names[j] for j in kept])
    shares = np.linalg.lstsq((triangle / norms)[:, kept], (triangle / norms)[:, others])[0]
    shares[abs(shares) < NO_SHARE] = 0.0
    free = np.eye(size)[:, others]
    free[kept] = -shares * norms[others] / norms[kept, None]

    mean, spread, constant = np.zeros((3, size))
    mean[kept], spread[kept] = found.mean, found.spread
    for j in others.tolist():
        mean[j], spread[j] = _mean_and_spread(X.column(j), weights)
    if found.constant is not None:
        constant[kept] = found.constant
    working, basis = X, IDENTITY
    # Where there are more columns than rows, the first few would make a poor basis for the rest.
    if found.basis.matrix is not None and size <= count:
        matrix = np.zeros((size, size))
        matrix[np.ix_(kept, kept)] = found.basis.matrix
        matrix[:, others], free = free, np.eye(size)[:, others]
        working = turned(found.working, np.eye(size)[kept])
        basis = Basis(matrix, np.linalg.inv(matrix))
    columns = Columns(working, basis, mean, spread, None if found.constant is None else constant)
    return columns, Dependence(kept, free)


def separation_across(
    fixed: Floats,
    tested: SeparationRows,
    basis: Basis,
    names: tuple[str, ...],
    rows: LinearRows,
    directions: bool,
) -> Separation:
    """The test among the directions d with fixed·d = 0, in which the design has full rank."""
    space = np.linalg.qr(fixed.T, mode="complete")[0][:, len(fixed) :]
    limits = rows.matrix @ space
    # Of an equality that only identifies, rounding error is left, which must not act as a limit.
    limits[np.linalg.norm(limits, axis=1) < NO_SHARE * np.linalg.norm(rows.matrix, axis=1)] = 0.0
    tested = tested._replace(matrix=turned(tested.matrix, space))
    # Nor can a parameter diverge that the equalities fix.
    moves, whole = basis.to_user(space), basis.to_user(np.eye(len(space)))
    moving = np.linalg.norm(moves, axis=1) > NO_SHARE * np.linalg.norm(whole, axis=1)
    names = tuple(name for name, kept in zip(names, moving, strict=True) if kept)
    rows, basis = rows._replace(matrix=limits), Basis(moves[moving])
    return find_separation(tested, basis, names, rows, None, directions)


def _independent_columns(unit_columns: Floats) -> Indices:
    """Those that are no combination of earlier ones, by Gram–Schmidt."""
    axes, kept = np.zeros((len(unit_columns),) * 2), list[int]()
    for j, column in enumerate(unit_columns.T):
        known = axes[: len(kept)]
        # The second pass removes the rounding error of the first.
        for _ in range(2):
            column = column - (known @ column) @ known
        if len(kept) < len(axes) and (length := np.linalg.norm(column)) > RANK_TOLERANCE:
            axes[len(kept)] = column / length
            kept.append(j)
    return np.array(kept, np.intp)


def _mean_and_spread(column: Floats, weights: Floats | None) -> tuple[float, float]:
    low, high, mean = column.min(), column.max(), float(np.average(column, weights=weights))
    if low == high == 0:
        # An empty cell of an interaction gets the support of any other dummy.
        return 0.0, 1.0
    if ((column == low) | (column == high)).all():
        return mean, high - low
    return mean, float(np.sqrt(np.average((column - mean) ** 2, weights=weights)))
