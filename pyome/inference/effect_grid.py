"""The values of a column at which its effect is shown, and the data's rows at each of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyome._arrays import Floats, Indices
from pyome.constraints.linear import LinearConstraints
from pyome.data.columns import listing
from pyome.data.design import Design
from pyome.data.matrix import DenseMatrix, DesignMatrix
from pyome.data.predictors import (
    Predictor,
    all_columns_at,
    cells,
    ignoring_others,
    matrix_at,
    offset_change,
    offset_columns,
    predictor_or_offset,
    predictors,
)
from pyome.errors import ArgumentError
from pyome.likelihoods.regression import Regression

GRID_POINTS = 50
#: A number that splits the effect does so at these quantiles, unless it has as few values.
SPLITS = (0.1, 0.5, 0.9)
#: Less than this share of a row's largest entry is the pseudoinverse's rounding error.
NO_WEIGHT = 1e-8


@dataclass(frozen=True, eq=False)
class Axis:
    predictor: Predictor
    #: A factor's levels as text, or numbers.
    labels: pd.Index
    #: The same, as the data would hold them.
    cells: Any


class MadeUpRows(NamedTuple):
    """The rows are X + shift, for a single row `shift`."""

    X: DesignMatrix
    shift: DesignMatrix
    #: What the made-up values add to each row's offset, through an offset or an exposure.
    offset_change: Floats | None


def grid_axes(
    regression: Regression, stated: LinearConstraints, column: str, by: str | None, at: Any
) -> list[Axis]:
    axes: list[Axis] = []
    for name in [column] if by is None else [column, by]:
        if not isinstance(name, str):
            raise ArgumentError(f"Give one column's name, not {name!r}. A second goes in by=.")
        found = predictor_or_offset(regression.design, name)
        if not axes and at is not None:
            axes.append(_chosen(found, at))
        elif found.is_factor:
            axes.append(_levels(found, _constraint_order(regression, found, stated)))
        else:
            axes.append(_numbers(found, _splits(found) if axes else _grid(found)))
    if by is not None and axes[0].predictor.name == axes[1].predictor.name:
        raise ArgumentError(f"by must be another column than {column!r}.")
    return axes


def _levels(found: Predictor, positions: Any) -> Axis:
    labels = pd.Index(found.order.levels, name=found.name)
    return Axis(found, labels[positions], found.level_cells[positions])


def _numbers(found: Predictor, values: Floats) -> Axis:
    return Axis(found, pd.Index(values, name=found.name), values)


def _grid(found: Predictor) -> Floats:
    distinct = np.unique(found.values)
    return distinct if len(distinct) <= 2 else np.linspace(*found.range, GRID_POINTS)


def _splits(found: Predictor) -> Floats:
    distinct = np.unique(found.values)
    if len(distinct) <= len(SPLITS):
        return distinct
    return np.unique(np.quantile(found.values, SPLITS, method="nearest"))


def _chosen(found: Predictor, at: Any) -> Axis:
    values = list(at) if pd.api.types.is_list_like(at) else [at]
    if not values:
        raise ArgumentError(f"at must hold at least one value of {found.name}.")
    if found.is_factor:
        levels = list(found.order.levels)
        known = dict(zip(found.level_cells, range(len(levels)), strict=True))
        known |= {level: position for position, level in enumerate(levels)}
        if unknown := [value for value in values if value not in known]:
            raise ArgumentError(f"{unknown[0]!r} is no level of {found.name}: {listing(levels)}.")
        return _levels(found, [known[value] for value in values])
    numbers = np.asarray(pd.to_numeric(pd.Series(values), errors="coerce"), float)
    if not np.isfinite(numbers).all():
        raise ArgumentError(f"{found.name} is a number, so at must hold finite numbers.")
    return _numbers(found, numbers)


def _constraint_order(
    regression: Regression, found: Predictor, stated: LinearConstraints
) -> Indices:
    """The levels' own order, unless the constraints chain them in another, as `order=` does."""
    own = np.arange(len(found.order.levels))
    if not len(stated):
        return own
    design = ignoring_others(regression.design, set(found.variables))
    X = all_columns_at(design, 0 * own, {found.name: found.level_cells})
    X = X if design.aliasing is None else X.columns(design.aliasing.kept)
    effects = regression.layout.in_theta(X.dense())
    effects -= effects.mean(axis=0)
    # A row that compares two levels is a sum of their effects, with two weights that are not 0.
    weights = stated.matrix @ np.linalg.pinv(effects)
    sizes = NO_WEIGHT * abs(stated.matrix).max(axis=1, keepdims=True)
    within = (abs(weights @ effects - stated.matrix) <= sizes).all(axis=1)
    compared = abs(weights) > sizes
    pairs = [tuple(own[row]) for row in compared[within & (compared.sum(axis=1) == 2)]]
    links = list(dict.fromkeys(pairs))
    if len(links) < 2:
        return own
    chain = sorted(links[0], key=lambda level: level in links[1])
    for link in links[1:]:
        if chain[-1] not in link or set(link) <= set(chain):
            return own
        chain.append(sum(link) - chain[-1])
    if sorted(chain) in (chain, chain[::-1]):
        return own
    return np.append(chain, np.setdiff1d(own, chain))


def moves_offset(design: Design, axes: list[Axis]) -> bool:
    """Whether the offset or the exposure reads a column of the grid, and so must follow it."""
    read = {*offset_columns(design), design.offset_column, design.exposure_column}
    return not read.isdisjoint(axis.predictor.name for axis in axes)


def _offset_change(design: Design, rows: Indices, values: dict[str, Any]) -> Floats:
    change = np.zeros(len(rows))
    if not offset_columns(design).isdisjoint(values):
        change += offset_change(design, rows, values)
    if (name := design.offset_column) in values:
        change += np.asarray(values[name], float) - np.asarray(cells(design, name, rows), float)
    if (name := design.exposure_column) in values and design.exposure is not None:
        if not (exposure := np.asarray(values[name], float)).min() > 0:
            raise ArgumentError(f"{name} is the exposure, so its values must be above 0.")
        change += np.log(exposure / design.exposure[rows])
    return change


def made_up_rows(regression: Regression, axes: list[Axis]) -> Iterator[MadeUpRows]:
    """The rows that count, had they all each combination of the axes' values in turn."""
    design, names = regression.design, [axis.predictor.name for axis in axes]
    rows = np.arange(len(design.y))[regression.kept]
    if len(rows) == len(design.y) and not design.dropped:
        # On all the rows together, another column's x - x.mean() comes out as it did in the fit.
        design = ignoring_others(design, {v for axis in axes for v in axis.predictor.variables})
    places = np.array(list(product(*(range(len(axis.labels)) for axis in axes))))
    changes = {name: axis.cells[k] for name, axis, k in zip(names, axes, places.T, strict=True)}

    def values_at(i: int) -> dict[str, Any]:
        same = np.full(len(rows), i)
        return {name: values[same] for name, values in changes.items()}

    def everyone_at(i: int) -> DesignMatrix:
        return matrix_at(design, rows, values_at(i))

    def offset_at(i: int) -> Floats | None:
        return _offset_change(design, rows, values_at(i)) if moves_offset(design, axes) else None

    terms = {term for axis in axes for term in axis.predictor.terms}
    others = (each for name, each in predictors(design).items() if name not in names)
    if any(terms.intersection(each.terms) for each in others):
        still = DenseMatrix(np.zeros((1, len(design.names))))
        yield from (MadeUpRows(everyone_at(i), still, offset_at(i)) for i in range(len(places)))
        return
    # With no interaction, a change of value moves all rows alike. One matrix serves every value.
    first, one = everyone_at(0), matrix_at(design, np.full(len(places), rows[0]), changes).dense()
    for i, shift in enumerate(one - one[0]):
        yield MadeUpRows(first, DenseMatrix(shift[None]), offset_at(i))
