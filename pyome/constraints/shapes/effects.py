"""The design along one variable, at every setting of the variables that it interacts with."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from pyome._numerics import Floats, Indices, Mask
from pyome.constraints.shapes.splines import Polygon, find_curve
from pyome.data.design import Design, Factor
from pyome.data.level_order import LevelOrder, find_order
from pyome.data.reference_grid import (
    Predictor,
    all_columns_at,
    cells,
    encoder_of,
    ignoring_others,
    predictors,
    value_in_rows,
)
from pyome.errors import ConstraintError
from pyome.likelihoods.layout import Layout

# The design along one variable, at every setting of the variables that it interacts with.

#: The made-up rows may have this many cells, which is 400 MB.
MOST_CELLS = 50_000_000
#: A weighted sum below this share of its largest term is rounding error.
CANCELLED = 1e-10


class Axis(NamedTuple):
    """Made-up values of some columns. Each label stands for one of them, or a weighted sum."""

    values: dict[str, Any]
    labels: Sequence[str]
    weights: Floats | None = None

    @property
    def size(self) -> int:
        return len(next(iter(self.values.values())))


def example_axis(design: Design, columns: Sequence[str], rows: Indices, labels: list[str]) -> Axis:
    return Axis({name: cells(design, name, rows) for name in columns}, labels)


def polygon_axis(name: str, polygon: Polygon) -> Axis:
    labels = [f"{name} near {place:.4g}" for place in polygon.places]
    return Axis({name: polygon.x}, labels, polygon.weights)


def rows_along(design: Design, variables: Sequence[str], axis: Axis) -> tuple[list[str], Floats]:
    """Each setting in words, and what the variables add to a row: by setting, label and column.

    The columns include any that the fit dropped as aliased.
    """
    others = _partners(design, variables, set(axis.values))
    axes = [*(_axis(design, *group) for group in _sharing_columns(design, others)), axis]
    sizes = [each.size for each in axes]
    if prod(sizes) * len(design.names) > MOST_CELLS:
        raise ConstraintError(
            f"With {', '.join(others) or 'its levels'}, this comes to {prod(sizes):,} combinations,"
            " which is too many. Merge levels, or drop an interaction."
        )
    positions = np.indices(sizes).reshape(len(sizes), -1)
    changes = {
        name: values[where]
        for each, where in zip(axes, positions, strict=True)
        for name, values in each.values.items()
    }
    usable = ignoring_others(design, {*variables, *others})
    table = all_columns_at(usable, np.zeros(prod(sizes), np.intp), changes).dense()
    table = table.reshape(*sizes, -1)
    moving = np.ptp(table, axis=-2).reshape(-1, table.shape[-1]).any(axis=0)
    # A curve matters only up to a constant, which could drown its digits.
    table = table * moving if axis.weights is None else table - table[..., :1, :]
    size = abs(table).reshape(-1, table.shape[-1]).max(axis=0)
    for k, each in enumerate(axes):
        if each.weights is not None:
            table = np.moveaxis(np.tensordot(each.weights, table, (1, k)), 0, k)
            table[abs(table) < CANCELLED * size] = 0.0
    settings = [", ".join(labels) for labels in product(*(each.labels for each in axes[:-1]))]
    return settings, table.reshape(len(settings), len(axis.labels), -1)


def columns_of(design: Design, variable: str) -> list[str]:
    inputs = encoder_of(design).formula.variables[variable].inputs
    return list(dict.fromkeys(key.column for key in inputs))


def _partners(design: Design, variables: Sequence[str], columns: set[str]) -> list[str]:
    if design.table is None:
        return []
    formula, own = encoder_of(design).formula, set(variables)
    for name in formula.variables:
        read = set(columns_of(design, name))
        if read & columns and (name not in own or read - columns):
            raise ConstraintError(
                f"The term {name} ties {', '.join(sorted(read & columns))} to something else, so"
                " its effect cannot be followed alone. Write a product as an interaction, such as"
                " x:z, or compute that term as a column before the fit."
            )
    terms = (term for term in formula.terms if not own.isdisjoint(term))
    return list(dict.fromkeys(name for term in terms for name in term if name not in own))


def _sharing_columns(design: Design, variables: list[str]) -> Iterator[tuple[list[str], list[str]]]:
    """Groups of variables that cannot be set apart from each other, with their columns."""
    groups: list[tuple[list[str], set[str]]] = []
    for name in variables:
        names, columns = [name], set(columns_of(design, name))
        for group in [group for group in groups if group[1] & columns]:
            groups.remove(group)
            names, columns = group[0] + names, group[1] | columns
        groups.append((names, columns))
    return ((names, sorted(columns)) for names, columns in groups)


def _axis(design: Design, variables: list[str], columns: list[str]) -> Axis:
    """Settings whose hull holds all others. A constraint that holds at each then holds at all."""
    column, name = predictors(design)[columns[0]], variables[0]
    if len(columns) == 1 and column.is_factor:
        labels = [f"{column.name} = {level}" for level in column.order.levels]
        return example_axis(design, columns, column.examples, labels)
    if len(variables) == 1:
        value = value_in_rows(design, name)
        if name in encoder_of(design).levels:
            rows = np.unique(value.labels.codes, return_index=True)[1]
            labels = [f"{name} = {value.labels[row]}" for row in rows]
            return example_axis(design, columns, rows, labels)
        if len(value.columns) == 1:
            values = value.columns[0]
            rows = np.array([values.argmin(), values.argmax()])
            shown = [f"{v}" if values.dtype == bool else f"{v:.6g}" for v in values[rows]]
            return example_axis(design, columns, rows, [f"{name} = {v}" for v in shown])
    if len(columns) > 1 or any(each in encoder_of(design).levels for each in variables):
        raise ConstraintError(
            f"This interacts with {' and '.join(variables)}, whose values cannot be set one at a"
            " time. Compute them as columns before the fit."
        )
    return polygon_axis(column.name, find_curve(column, variables).polygon())


# What a shape or a level can be of: the model's factors, and its numeric columns.


@dataclass(frozen=True, eq=False)
class Levels:
    """A factor. Its levels are counted from the lowest."""

    #: The formula's name for it.
    term: str
    #: The column that holds the levels, unless they are computed.
    column: Predictor | None
    #: Given if the factor is a main effect and nothing more.
    alone: Factor | None
    design: Design | None

    @cached_property
    def order(self) -> LevelOrder:
        if self.alone is not None:
            return self.alone.order
        if self.column is not None:
            return self.column.order
        value = value_in_rows(self._design, self.term)
        return find_order(value.levels, value.declared)

    @property
    def _design(self) -> Design:
        if self.design is None:
            raise ConstraintError(f"{self.term} is part of an interaction. Write it out by name.")
        return self.design

    @property
    def meets_only_factors(self) -> bool:
        """Whether all the variables that it interacts with are factors."""
        encoder = encoder_of(self._design)
        own = [self.term] if self.column is None else self.column.variables
        terms = (term for term in encoder.formula.terms if set(own).intersection(term))
        return all(name in encoder.levels for term in terms for name in term)

    @cached_property
    def effects(self) -> tuple[list[str], Floats]:
        """The settings of other variables, and the design's rows by setting and level."""
        positions, labels = list(self.order.positions), list(self.order.levels)
        if self.alone is not None:
            return [""], self.alone.effects[None, positions]
        design = self._design
        if self.column is not None:
            axis = example_axis(design, [self.column.name], self.column.examples, labels)
            return rows_along(design, self.column.variables, axis)
        rows = np.unique(value_in_rows(design, self.term).labels.codes, return_index=True)[1]
        axis = example_axis(design, columns_of(design, self.term), rows[positions], labels)
        return rows_along(design, [self.term], axis)


class Subjects:
    """Factors by their terms and columns, numbers by their columns, and the way into θ."""

    def __init__(
        self,
        factors: Mapping[str, Factor],
        design: Design | None = None,
        layout: Layout | None = None,
    ) -> None:
        self.design, self.layout = design, layout
        self.aliasing = None if design is None else design.aliasing
        columns = {} if design is None else predictors(design)
        held = {name: factor.column for name, factor in factors.items()}
        if design is not None and design.table is not None:
            encoder = encoder_of(design)
            held = {name: encoder.formula.variables[name].column for name in encoder.levels}
        self.factors: dict[str, Levels] = {}
        for term, name in held.items():
            factor, column = factors.get(term), columns.get(name or "")
            if factor and (factor.in_interaction or (column and len(column.variables) > 1)):
                factor = None
            self.factors[term] = Levels(term, column, factor, design)
        self.terms = list(self.factors)
        for term, name in held.items():
            if name is not None:
                self.factors.setdefault(name, self.factors[term])
        self.numbers = {
            name: column
            for name, column in columns.items()
            if name not in self.factors
            and not (column.is_factor or held.keys() & set(column.variables))
        }
        #: What the names of each linear predictor's coefficients begin with.
        self.prefixes = ("",) if layout is None else tuple(layout.response.predictors)

    @property
    def categories(self) -> list[str]:
        """The response's levels, the reference first, if each other has a linear predictor."""
        if self.layout is None or not self.prefixes[0]:
            return []
        return list(self.layout.response.mean_names)

    def inestimable(self, rows: Floats) -> Mask:
        """Which contrasts of the design's rows rest on a column that was dropped as aliased."""
        if self.aliasing is None or rows.shape[1] != len(self.aliasing.names):
            return np.zeros(len(rows), bool)
        return self.aliasing.inestimable_contrasts(rows)

    def check_estimable(self, rows: Floats, labels: Sequence[str]) -> None:
        if self.aliasing is not None and (unknown := self.inestimable(rows)).any():
            raise ConstraintError(
                f"The data cannot estimate what is constrained in {labels[int(unknown.argmax())]}."
                f" {self.aliasing.reason} Constrain the remaining parameters by name, or fit the"
                " model without the interaction."
            )

    def in_theta(self, rows: Floats, predictor: int) -> Floats:
        """Rows of the design's columns, with or without the aliased ones, as functions of θ."""
        if self.aliasing is not None and rows.shape[1] == len(self.aliasing.names):
            rows = rows[:, self.aliasing.kept]
        return rows if self.layout is None else self.layout.in_theta(rows, predictor)
