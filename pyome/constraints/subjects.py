"""What a shape or a level can be of: the model's factors, and its numeric columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyome._arrays import Floats, Mask
from pyome.constraints.settings import columns_of, example_axis, rows_along
from pyome.data.design import Design, Factor
from pyome.data.level_order import LevelOrder, find_order
from pyome.data.predictors import Predictor, predictors, recipe_of, value_in_rows
from pyome.errors import ConstraintError
from pyome.likelihoods.layout import Layout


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
        recipe = recipe_of(self._design)
        own = [self.term] if self.column is None else self.column.variables
        terms = (term for term in recipe.formula.terms if set(own).intersection(term))
        return all(name in recipe.levels for term in terms for name in term)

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
            recipe = recipe_of(design)
            held = {name: recipe.formula.variables[name].column for name in recipe.levels}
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
