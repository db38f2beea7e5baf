"""Designs with collinear columns.

`without_aliased` drops the columns that the empty cells of an interaction make collinear. Under
`check_rank=False` all columns stay, and `examine_any_columns` finds the null space.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyome._numerics import Floats, Indices, Mask
from pyome.data.design import Aliasing, Design
from pyome.data.reference_grid import encoder_of, value_in_rows
from pyome.errors import DataError
from pyome.families.base import SeparationRows
from pyome.likelihoods.separation import Separation, find_separation
from pyome.matrix.base import DesignMatrix
from pyome.matrix.basis import IDENTITY, Basis, Polyhedron
from pyome.matrix.rank import (
    SLIGHT_SHARE,
    Columns,
    dependent_columns,
    examine_columns,
    first_dependence,
    upper_factor,
    upper_root,
)
from pyome.matrix.views import RowDifferences, reparametrized

#: A column whose coefficient in a dependence is below this has a part in it only by rounding.
ZERO_COEFFICIENT = 1e-12
#: The length given to a column of zeros, so that any other value in it is seen to be large.
ZERO_LENGTH = 1e-100


class Dependence(NamedTuple):
    """X·free = 0, in working coordinates. Each column not `kept` depends on earlier ones."""

    kept: Indices
    free: Floats

    def without_repeats(self, design: Design) -> Design:
        """The design with only the kept columns."""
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
    kept, others, coefficients = _combinations(triangle / norms)
    if len(kept) == size:
        return examine_columns(X, weights, names), None
    found = examine_columns(X.columns(kept), weights, [names[j] for j in kept])
    free = np.eye(size)[:, others]
    free[kept] = -coefficients * norms[others] / norms[kept, None]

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
        working = reparametrized(found.working, np.eye(size)[kept])
        basis = Basis(matrix, np.linalg.inv(matrix))
    columns = Columns(working, basis, mean, spread, None if found.constant is None else constant)
    return columns, Dependence(kept, free)


class Comparisons(NamedTuple):
    """The pairs of rows that a Cox model compares, each row's stratum, and a row in each."""

    higher: Indices
    lower: Indices
    strata: Indices
    examples: Indices


def without_aliased(design: Design, comparisons: Comparisons | None = None) -> Design:
    """The design without the columns that its interactions leave aliased, as R's `glm` drops them.

    Of a set of dependent columns the last is dropped. A copy of other columns stays, for the rank
    check to refuse. In a Cox model only the differences in its `comparisons` count.
    """
    X, terms = design.X, design.column_terms
    weighted = np.ones(len(X), bool)
    for factor in (design.weights, design.freq_weights, design.trials):
        weighted &= True if factor is None else factor > 0
    with np.errstate(all="ignore"):
        norms = np.sqrt(X.gram(weighted.astype(float)).diagonal())
    if not (np.isfinite(norms).all() and norms.any()):
        return design
    norms = np.where(norms > 0, norms, ZERO_LENGTH)
    if comparisons is None:
        triangle = upper_root(X, weighted.astype(float))
    else:
        triangle = upper_root(RowDifferences(X, comparisons.higher, comparisons.lower))
    kept, others, coefficients = _combinations(triangle / norms)
    vectors = np.eye(len(norms))[:, others]
    vectors[kept] = -coefficients
    vectors /= abs(vectors).max(axis=0)
    is_aliased = _are_aliased(design, others, abs(vectors) > SLIGHT_SHARE, bool(comparisons))
    if not is_aliased.any():
        return design
    vectors, kept = vectors[:, is_aliased], np.setdiff1d(np.arange(len(norms)), others[is_aliased])
    null_vectors, scales = (sparse.csc_array(v / norms[:, None]) for v in (vectors, vectors != 0))
    aliasing = Aliasing(design.names, kept, null_vectors, scales)
    if comparisons is not None:
        aliasing = replace(
            aliasing, strata=comparisons.strata, examples=X.rows(comparisons.examples)
        )
    left_out = aliasing.inestimable(X, aliasing.strata)
    return replace(
        design,
        X=X.columns(kept),
        names=tuple(design.names[j] for j in kept),
        column_terms=tuple(terms[j] for j in kept),
        factors={
            name: replace(f, effects=f.effects[:, kept]) for name, f in design.factors.items()
        },
        aliasing=replace(aliasing, left_out=left_out if left_out.any() else None),
    )


def _are_aliased(design: Design, dependent: Indices, involved: Mask, is_cox: bool) -> Mask:
    """Whether each dependence comes from the cells of interactions, and is not a mere copy.

    It must lie among the variables of interactions, and its numeric variables must not be
    collinear themselves. A main effect is aliased only by a Cox model's strata.
    """
    terms, factors = design.column_terms, encoder_of(design).levels
    interacting = {name for term in terms if len(term) > 1 for name in term}

    @cache
    def are_independent(numbers: frozenset[str]) -> bool:
        columns = [each for name in sorted(numbers) for each in value_in_rows(design, name).columns]
        table = np.column_stack([np.ones(len(design.y)), *columns])
        table /= np.linalg.norm(table, axis=0).clip(min=ZERO_LENGTH)
        return first_dependence(upper_factor(table)) is None

    found = []
    for j, columns in zip(dependent.tolist(), involved.T, strict=True):
        names = {name for k in np.flatnonzero(columns).tolist() for name in terms[k]}
        may_drop = len(terms[j]) > 1 or (is_cox and len(names) == 1)
        numbers = frozenset(names - factors.keys())
        found.append(may_drop and names <= interacting and are_independent(numbers))
    return np.array(found, bool)


def _combinations(unit_columns: Floats) -> tuple[Indices, Indices, Floats]:
    """The independent columns, the others, and the coefficients that make each of the others."""
    others = np.array(list(dependent_columns(unit_columns)), np.intp)
    kept = np.setdiff1d(np.arange(unit_columns.shape[1]), others)
    coefficients = np.zeros((len(kept), len(others)))
    if coefficients.size:
        coefficients = np.linalg.lstsq(unit_columns[:, kept], unit_columns[:, others])[0]
    return kept, others, np.where(abs(coefficients) < ZERO_COEFFICIENT, 0.0, coefficients)


def separation_across(
    fixed: Floats,
    tested: SeparationRows,
    basis: Basis,
    names: tuple[str, ...],
    rows: Polyhedron,
    directions: bool,
) -> Separation:
    """The test among the directions d with fixed·d = 0, in which the design has full rank."""
    space = np.linalg.qr(fixed.T, mode="complete")[0][:, len(fixed) :]
    limits = rows.matrix @ space
    # Of an equality that only identifies, rounding error is left, which must not act as a limit.
    limits[
        np.linalg.norm(limits, axis=1) < ZERO_COEFFICIENT * np.linalg.norm(rows.matrix, axis=1)
    ] = 0.0
    tested = tested._replace(matrix=reparametrized(tested.matrix, space))
    # Nor can a parameter diverge that the equalities fix.
    moves, whole = basis.to_user(space), basis.to_user(np.eye(len(space)))
    moving = np.linalg.norm(moves, axis=1) > ZERO_COEFFICIENT * np.linalg.norm(whole, axis=1)
    names = tuple(name for name, kept in zip(names, moving, strict=True) if kept)
    rows, basis = rows._replace(matrix=limits), Basis(moves[moving])
    return find_separation(tested, basis, names, rows, None, directions)


def _mean_and_spread(column: Floats, weights: Floats | None) -> tuple[float, float]:
    low, high, mean = column.min(), column.max(), float(np.average(column, weights=weights))
    if low == high == 0:
        # An empty cell of an interaction gets the support of any other dummy.
        return 0.0, 1.0
    if ((column == low) | (column == high)).all():
        return mean, high - low
    return mean, float(np.sqrt(np.average((column - mean) ** 2, weights=weights)))
