"""A regression's ℓ and its derivatives, summed over the rows a block at a time."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyome._arrays import Floats, Indices
from pyome.data.matrix import DesignMatrix
from pyome.families.maths import Maths
from pyome.families.response import Inputs, Observations, ResponseModel, Triangle
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.curvature_sum import CurvatureSum
from pyome.likelihoods.equations import Evaluation
from pyome.likelihoods.layout import Layout
from pyome.likelihoods.least_squares import LEAST_WEIGHT, LeastSquares
from pyome.likelihoods.row_gradients import RowGradients
from pyome.likelihoods.turned import scaled


class Block(NamedTuple):
    """Some rows at one point: their working columns, response, inputs and weights."""

    X: DesignMatrix
    y: Floats
    inputs: Inputs
    weights: Floats | None

    def weighted(self, terms: Floats) -> Floats:
        return terms if self.weights is None else terms * self.weights


class RowSums(Likelihood):
    """The passes over the data. `Regression` reads the design into the parts that they need."""

    response: ResponseModel
    layout: Layout
    #: The design's rows that count. One with no weight says nothing, as in R.
    kept: Indices | slice
    data: Observations
    #: The columns that have coefficients, in working coordinates.
    X: DesignMatrix

    def blocks(self, point: Floats) -> Iterator[Block]:
        for rows, X in self.X.blocks():
            y, weights, offset = self.data.take(rows)
            yield Block(X, y, self.layout.inputs(X, point, offset), weights)

    def per_row(self, point: Floats, term: Callable[[Block], Floats]) -> Floats:
        with np.errstate(all="ignore"):
            return np.concatenate([term(block) for block in self.blocks(point)])

    def in_range(self, block: Block) -> bool:
        return True

    def _evaluate(self, point: Floats) -> Evaluation:
        size = len(point)
        if self.response.own_names and not Likelihood.allows(self, point):
            return Evaluation.undefined(size)
        value, score, curvatures = 0.0, np.zeros(size), CurvatureSum(self.layout, self.X)
        for block in self.blocks(point):
            if not self.in_range(block):
                return Evaluation.undefined(size)
            terms = self.response.row_terms(block.y, block.inputs)
            value += block.weighted(terms.value).sum()
            self.layout.add_slopes(score, block.X, terms.score, block.weights)
            curvatures.add(block.X, terms.curvature, block.weights)
        information = curvatures.total()
        return Evaluation(float(value), score, information)

    def _value_and_score(self, point: Floats) -> tuple[float, Floats]:
        value, score = 0.0, np.zeros(len(point))
        for block in self.blocks(point):
            if not self.in_range(block):
                return -np.inf, score
            terms = self.response.row_terms(block.y, block.inputs)
            value += block.weighted(terms.value).sum()
            self.layout.add_slopes(score, block.X, terms.score, block.weights)
        return value, score

    def _summed(self, point: Floats, term: Callable[[Block], Triangle | None]) -> Floats | None:
        """The matrix in θ that the rows' matrices add up to. None if `term` gives none."""
        total = CurvatureSum(self.layout, self.X)
        with np.errstate(all="ignore"):
            for block in self.blocks(point):
                if (curvatures := term(block)) is None:
                    return None
                total.add(block.X, curvatures, block.weights)
            return total.total()

    def expected_curvatures(self, block: Block) -> Triangle | None:
        return self.response.row_expected(block.y, block.inputs)

    def _standard_curvatures(self, block: Block) -> Any:
        """Those that standard errors use, also where they are the observed ones."""
        expected = self.expected_curvatures(block)
        return expected or self.response.row_terms(block.y, block.inputs).curvature

    def expected_information(self, point: Floats) -> Floats:
        found = self._summed(point, self.expected_curvatures)
        if found is None:
            return self.evaluate(point).information
        return found if self.pins is None else found + self.pins.information

    def least_squares(self, point: Floats) -> LeastSquares | None:
        if len(self.layout.parts) > 1:
            return None
        response, (y, weights, _) = self.response, self.data
        expected = self.per_row(point, lambda block: self._standard_curvatures(block)[0][0])
        scores = self.per_row(point, lambda block: response.row_score(block.y, block.inputs)[0])
        roots = np.sqrt(np.where(response.extreme(y), np.maximum(expected, LEAST_WEIGHT), expected))
        residuals = np.divide(scores, roots, out=np.zeros(len(y)), where=roots > 0)
        if weights is not None:
            roots, residuals = roots * np.sqrt(weights), residuals * np.sqrt(weights)
        given = None if self.design.weights is None else self.design.weights[self.kept]
        on_edge = self.walls is not None and self.walls.reached(point).size > 0
        return LeastSquares(scaled(self.X, roots), residuals, given, on_edge, self.repeats)

    def curvature(self, point: Floats, direction: Floats) -> Floats:
        def third(block: Block) -> Triangle | None:
            moves = self.layout.inputs(block.X, direction)
            return self.response.row_third(block.y, block.inputs, moves)

        found = self._summed(point, third)
        return super().curvature(point, direction) if found is None else found

    def row_scores(self, point: Floats) -> Floats:
        return self.score_matrix(point).dense()

    def row_slopes(self, point: Floats) -> list[Floats]:
        """For each of a row's inputs, the slope of w_i·ℓ_i in it."""

        def slopes(block: Block) -> Floats:
            found = self.response.row_score(block.y, block.inputs)
            return np.column_stack([block.weighted(slope) for slope in found])

        return list(self.per_row(point, slopes).T)

    def score_matrix(self, point: Floats) -> DesignMatrix:
        return RowGradients(self.layout, self.X, self.row_slopes(point))

    def coupled_residuals(self, point: Floats, kind: str) -> Floats | None:
        """One for each of the design's rows, in a model where they depend on the other rows."""
        return None

    def pearson(self, point: Floats) -> float:
        def squares(block: Block) -> Floats:
            return block.weighted(self.response.residuals(block.y, block.inputs, "pearson") ** 2)

        return float(self.per_row(point, squares).sum())

    def leverage(self, point: Floats, axes: Floats) -> Floats:
        """tr(I_i·axes·axesᵀ) for each row's share I_i of the expected information."""

        def diagonal(block: Block) -> Floats:
            total = np.zeros(len(block.y))
            for a, b, curvature in self.layout.entries(self._standard_curvatures(block)):
                products = self.layout.input_products(block.X, axes, a, b)
                total += (1 if a == b else 2) * curvature * products
            return block.weighted(total)

        return self.per_row(point, diagonal)

    def _row_formulas(self, theta: Sequence[Any], f: Maths) -> tuple[Floats, list[Any]]:
        """The user's columns, and each row's response with its inputs as expressions."""
        cells = self.layout.with_coefficients(self.design.X.rows(self.kept)).dense()
        inputs = self.layout.input_formulas(cells, theta, self.data.offset, f)
        return cells, list(zip(self.data.y.tolist(), inputs, strict=True))

    def value_formula(self, theta: Sequence[Any], f: Maths) -> Any:
        rows = self._row_formulas(theta, f)[1]
        weights = np.ones(len(rows)) if self.data.weights is None else self.data.weights
        return f.dot(weights, [self.response.row_value(y, inputs, f) for y, inputs in rows])

    def score_formula(self, theta: Sequence[Any], f: Maths) -> Sequence[Any]:
        cells, rows = self._row_formulas(theta, f)
        weights = np.ones(len(rows)) if self.data.weights is None else self.data.weights
        slopes = [self.response.row_score(y, inputs, f) for y, inputs in rows]
        return self.layout.score_formulas(cells, slopes, weights, f)

    def formula_size(self) -> int:
        return len(self.data.y) * (len(self.names) + self.response.formula_terms())
