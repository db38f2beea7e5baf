"""The design's rows on a reference grid, and the columns that constraint text can name.

A constraint on an effect must hold at every value of the variables that it interacts with. So each
such variable gets an axis: a few settings whose convex hull holds all its values. These are a
factor's levels, a number's two ends, or the control polygon of a spline. A term is linear in each
of its variables, so a linear constraint that holds on the grid of these axes holds everywhere.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from pyome._numerics import Floats, Indices, Mask
from pyome.constraints.shapes.splines import Curve, Polygon, find_curve, is_monotone
from pyome.data.design import Design, Factor
from pyome.data.level_order import LevelOrder, find_order
from pyome.data.reference_grid import (
    Predictor,
    all_columns_at,
    cells,
    encoder_of,
    ignoring_others,
    offset_columns,
    predictor_or_offset,
    predictors,
    value_in_rows,
)
from pyome.errors import ConstraintError
from pyome.likelihoods.layout import Layout

#: A grid's rows may have this many cells, which is 400 MB.
MOST_CELLS = 50_000_000
#: A weighted sum below this share of its largest term is rounding error.
CANCELLED = 1e-10
#: For a bound on a curve, it is cut into this many pieces. The gap between a curve and its control
#: polygon falls with the square of their number. Curves that interact get fewer.
PIECES_FOR_BOUNDS = 64


class Setting(NamedTuple):
    """A column at one value: a number, or the position of a level counted from the lowest."""

    column: Predictor
    value: float

    @property
    def cell(self) -> Any:
        """The value as the data would hold it, in an array of length 1."""
        column = self.column
        return column.level_cells[[int(self.value)]] if column.is_factor else np.array([self.value])

    def __str__(self) -> str:
        column = self.column
        shown = column.order.levels[int(self.value)] if column.is_factor else f"{self.value:.12g}"
        return f"{column.name} = {shown}"


class Axis(NamedTuple):
    """Values of some columns. Each label stands for one of them, or for a weighted sum of them."""

    values: dict[str, Any]
    labels: Sequence[str]
    weights: Floats | None = None
    #: Whether the settings are all the values that there are, as a factor's levels are.
    is_discrete: bool = False
    #: Whether their hull is larger than it need be, as is that of a curve's control polygon.
    is_strict: bool = False

    @property
    def size(self) -> int:
        return len(next(iter(self.values.values())))


class Term(NamedTuple):
    """A term of the model, as its variables and the columns that they read."""

    variables: tuple[str, ...]
    columns: set[str]


def example_axis(design: Design, columns: Sequence[str], rows: Indices, labels: list[str]) -> Axis:
    """The columns' values in some observations, which stand for the levels of a factor."""
    return Axis({name: cells(design, name, rows) for name in columns}, labels, is_discrete=True)


def polygon_axis(name: str, polygon: Polygon) -> Axis:
    labels = [f"{name} near {place:.4g}" for place in polygon.places]
    return Axis({name: polygon.x}, labels, polygon.weights, is_strict=polygon.degree > 1)


def columns_of(design: Design, variable: str) -> list[str]:
    """The data's columns that a variable reads. Without a formula, the two are the same."""
    if design.table is None:
        return [variable]
    inputs = encoder_of(design).formula.variables[variable].inputs
    return list(dict.fromkeys(key.column for key in inputs))


def terms_of(design: Design) -> list[Term]:
    is_array = design.table is None
    terms = [(name,) for name in design.names] if is_array else encoder_of(design).formula.terms
    return [Term(term, {c for name in term for c in columns_of(design, name)}) for term in terms]


def connected(sets: Sequence[set[str]]) -> list[list[int]]:
    """The positions of the sets that are not empty, in groups that are linked by shared members."""
    groups: list[tuple[list[int], set[str]]] = []
    for k, members in enumerate(sets):
        positions = [k]
        for group in [group for group in groups if group[1] & members]:
            groups.remove(group)
            positions, members = group[0] + positions, group[1] | members
        groups.append((positions, members))
    return [positions for positions, members in groups if members]


def grid_rows(
    design: Design,
    variables: set[str],
    axes: Sequence[Axis],
    fixed: Iterable[Setting] = (),
    as_effect: bool = False,
) -> Floats:
    """The design's rows, by each axis's labels and then by column, with any aliased columns.

    Columns that are neither on an axis nor `fixed` have their values in the first observation.
    `as_effect` leaves out what does not change along the last axis.
    """
    sizes = [axis.size for axis in axes]
    if prod(sizes) * len(design.names) > MOST_CELLS:
        columns = ", ".join(name for axis in axes for name in axis.values)
        raise ConstraintError(
            f"With {columns}, this comes to {prod(sizes):,} combinations, which is too many."
            " Merge levels, or drop an interaction."
        )
    first = np.zeros(prod(sizes), np.intp)
    changes = {
        name: values[positions.ravel()]
        for axis, positions in zip(axes, np.indices(sizes), strict=True)
        for name, values in axis.values.items()
    }
    changes |= {setting.column.name: setting.cell[first] for setting in fixed}
    table = all_columns_at(ignoring_others(design, variables), first, changes).dense()
    table = table.reshape(*sizes, -1)
    if as_effect and axes[-1].weights is None:
        table = table * np.ptp(table, axis=-2).reshape(-1, table.shape[-1]).any(axis=0)
    elif as_effect:
        # A curve's shape does not depend on its constant, which could drown its digits.
        table = table - table[..., :1, :]
    size = abs(table).reshape(-1, table.shape[-1]).max(axis=0)
    for k, axis in enumerate(axes):
        if axis.weights is not None:
            table = np.moveaxis(np.tensordot(axis.weights, table, (1, k)), 0, k)
            table[abs(table) < CANCELLED * size] = 0.0
    return table


def effect_along(
    design: Design, variables: Sequence[str], axis: Axis, where: Sequence[Setting] = ()
) -> tuple[list[str], Floats]:
    """The settings of what these variables interact with, and their effect along the axis.

    The effect is a table of the design's rows, by setting and label. `where` fixes some columns.
    """
    partners, own = _partners(design, variables, set(axis.values)), ", ".join(axis.values)
    for column, _ in where:
        if not set(column.variables).intersection(partners):
            raise ConstraintError(
                f"In this model {own} does not interact with {column.name}, so its shape cannot"
                " hold in one subgroup alone. Add the interaction, or leave out where=."
            )
    axes = free_axes(design, partners, [{setting.column.name for setting in where}])
    table = grid_rows(design, {*variables, *partners}, [*axes, axis], where, as_effect=True)
    combinations = product(*(each.labels for each in axes))
    settings = [", ".join([*map(str, where), *labels]) for labels in combinations]
    return settings, table.reshape(len(settings), len(axis.labels), -1)


def _partners(design: Design, variables: Sequence[str], columns: set[str]) -> list[str]:
    """The other variables in the terms that hold these, which read `columns`."""
    terms, own = terms_of(design), set(variables)
    for name in (name for term in terms for name in term.variables):
        read = set(columns_of(design, name))
        if read & columns and (name not in own or read - columns):
            raise ConstraintError(
                f"The term {name} ties {', '.join(sorted(read & columns))} to something else, so"
                " its effect cannot be followed alone. Write a product as an interaction, such as"
                " x:z, or compute that term as a column before the fit."
            )
    shared = (term.variables for term in terms if own.intersection(term.variables))
    return list(dict.fromkeys(name for term in shared for name in term if name not in own))


def free_axes(
    design: Design, variables: list[str], fixed: Sequence[set[str]], tight: bool = False
) -> list[Axis]:
    """An axis for each group of the variables that share columns, unless these are always fixed.

    `tight` is for a bound on the curves themselves, which must be close on the observed range.
    """
    read, found = [set(columns_of(design, name)) for name in variables], []
    for group in connected(read):
        names, columns = [variables[k] for k in group], set.union(*(read[k] for k in group))
        if not all(columns <= each for each in fixed):
            is_divided = any(columns & each and columns - each for each in fixed)
            if is_divided or (axis := _axis(design, names, sorted(columns), tight)) is None:
                raise ConstraintError(
                    f"This involves {' and '.join(names)}, whose values cannot be set one at a"
                    " time. Compute them as columns before the fit."
                )
            found.append(axis)
    pieces = PIECES_FOR_BOUNDS // max(sum(isinstance(each, Curve) for each in found), 1) ** 2
    for k, each in enumerate(found):
        if isinstance(each, Curve):
            curve = each.refined(pieces) if tight and each.degree > 1 else each
            found[k] = polygon_axis(curve.column.name, curve.polygon())
    return found  # type: ignore[return-value]


def _axis(
    design: Design, variables: list[str], columns: list[str], tight: bool
) -> Axis | Curve | None:
    """Settings whose hull holds all the values of these variables, or the curve that gives them."""
    name = variables[0]
    if design.table is None:
        ends = Predictor(design, name, (), (), False).range
        return Axis({name: np.array(ends)}, [f"{name} = {end:.6g}" for end in ends])
    column, categorical = predictors(design)[columns[0]], encoder_of(design).levels.keys()
    if len(columns) == 1 and column.is_factor:
        labels = [f"{column.name} = {level}" for level in column.order.levels]
        return example_axis(design, columns, column.examples, labels)
    if len(variables) == 1:
        value = value_in_rows(design, name)
        if name in categorical:
            rows = np.unique(value.labels.codes, return_index=True)[1]
            labels = [f"{name} = {value.labels[row]}" for row in rows]
            return example_axis(design, columns, rows, labels)
        # Between the observations, a term such as x² or x·z can go beyond its observed extremes.
        if len(value.columns) == 1 and (
            not tight
            or value.columns[0].dtype == bool
            or (len(columns) == 1 and is_monotone(column, name))
        ):
            values = value.columns[0]
            rows = np.array([values.argmin(), values.argmax()])
            shown = [f"{v}" if values.dtype == bool else f"{v:.6g}" for v in values[rows]]
            axis = example_axis(design, columns, rows, [f"{name} = {v}" for v in shown])
            return axis._replace(is_discrete=values.dtype == bool)
    if len(columns) > 1 or categorical & set(variables):
        return None
    return find_curve(column, variables, observed_range=tight)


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
        return self.effects_where(())

    def effects_where(self, where: Sequence[Setting]) -> tuple[list[str], Floats]:
        positions, labels = list(self.order.positions), list(self.order.levels)
        if self.alone is not None and not where:
            return [""], self.alone.effects[None, positions]
        design = self._design
        if self.column is not None:
            axis = example_axis(design, [self.column.name], self.column.examples, labels)
            return effect_along(design, self.column.variables, axis, where)
        rows = np.unique(value_in_rows(design, self.term).labels.codes, return_index=True)[1]
        axis = example_axis(design, columns_of(design, self.term), rows[positions], labels)
        return effect_along(design, [self.term], axis, where)


class Subjects:
    """What constraint text can name besides parameters, and the map from the design's rows to θ.

    A factor is known by its term and by its column, and a number by its column.
    """

    def __init__(
        self,
        factors: Mapping[str, Factor],
        design: Design | None = None,
        layout: Layout | None = None,
    ) -> None:
        self.design, self.layout = design, layout
        self.aliasing = None if design is None else design.aliasing
        #: The link's name, if the mean falls as the linear predictor rises.
        self.falling_link = None if layout is None else layout.response.falling_link
        self._predictors = columns = {} if design is None else predictors(design)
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

    @cached_property
    def columns(self) -> dict[str, Predictor]:
        """The columns that can be given a value, with those of the offset and the exposure."""
        if (design := self.design) is None:
            return {}
        found = {term: each.column for term, each in self.factors.items() if each.column}
        found |= {name: predictor_or_offset(design, name) for name in offset_columns(design)}
        has_offset = design.offset is not None and not design.offset_is_derived
        for role, name, is_given in [
            ("offset", design.offset_column or "offset", has_offset),
            ("exposure", design.exposure_column or "exposure", design.exposure is not None),
        ]:
            if is_given:
                column = self._predictors.get(name, Predictor(design, name, (), (), False))
                found[name] = found[role] = column
        return found | self._predictors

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
