"""The likelihood of any regression: a design matrix joined to a response model."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from pyome._document import ModelFormulas, words
from pyome._numerics import Floats, Indices
from pyome.data.design import Design
from pyome.errors import ArgumentError, DataError
from pyome.families.backend import Maths
from pyome.families.base import (
    Inputs,
    Observations,
    ResponseModel,
    SeparationRows,
    Triangle,
    fractional,
)
from pyome.likelihoods import starts as guesses
from pyome.likelihoods.base import Evaluation, Likelihood
from pyome.likelihoods.capabilities import (
    AlgebraicForm,
    BiasReduction,
    Explainable,
    GoodnessOfFit,
    LeastSquares,
    Reporting,
    RestrictedDomain,
    SeparationTest,
    Simulator,
    StartingAids,
    UnitScores,
)
from pyome.likelihoods.collinearity import Dependence, examine_any_columns, separation_across
from pyome.likelihoods.layout import CurvatureSum, Layout, RowGradients
from pyome.likelihoods.separation import Separation, find_separation
from pyome.likelihoods.starts import MANY_COLUMNS, climb_without_information
from pyome.matrix.base import DesignMatrix
from pyome.matrix.basis import Polyhedron
from pyome.matrix.rank import examine_columns
from pyome.matrix.views import reparametrized, scaled

# A regression's ℓ and its derivatives, summed over the rows a block at a time.


class Block(NamedTuple):
    """Some rows at one point: their working columns, response, inputs and weights."""

    X: DesignMatrix
    y: Floats
    inputs: Inputs
    weights: Floats | None

    def weighted(self, terms: Floats) -> Floats:
        return terms if self.weights is None else terms * self.weights


class RowSums(Likelihood, UnitScores, AlgebraicForm, GoodnessOfFit):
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
        if self.response.ancillary_names and not Likelihood.allows(self, point):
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
        return found if self.identifiability is None else found + self.identifiability.information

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
        on_edge = (
            self.domain_constraints is not None and self.domain_constraints.reached(point).size > 0
        )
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

    def leverage(self, point: Floats, whitener: Floats) -> Floats:
        """tr(I_i·axes·axesᵀ) for each row's share I_i of the expected information."""

        def diagonal(block: Block) -> Floats:
            total = np.zeros(len(block.y))
            for a, b, curvature in self.layout.entries(self._standard_curvatures(block)):
                products = self.layout.input_products(block.X, whitener, a, b)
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


# From rows that each stand for several to single rows, and back. Each single row is drawn anew.

#: The weight of a separated observation tends to 0. This replaces it, and keeps a QR accurate.
LEAST_WEIGHT = 1e-12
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


# The likelihood of any regression: a design matrix joined to a response model.

#: A perfect fit leaves a deviance of rounding error alone, about this share of Σ θ_j²·I_jj.
PERFECT_FIT = 1e-30
#: A subsample takes every k-th row. Primes seldom fall in step with a pattern in the rows.
STRIDES = (17, 11, 7, 5)


class Regression(
    RowSums,
    StartingAids,
    RestrictedDomain,
    SeparationTest,
    Explainable,
    Simulator,
    Reporting,
    BiasReduction,
):
    """ℓ(θ) = Σ_i w_i·ℓ_i(η_i1 … η_iK, own parameters), with η_ik = x_iᵀβ_k + offset_i."""

    design: Design
    dependence: Dependence | None = None

    def __init__(self, design: Design, response: ResponseModel) -> None:
        self.design, self.response, self.title = design, response, response.title
        self.has_dispersion, self.adjustments = response.has_dispersion, response.adjustments
        self.falling_link, self.adjusted_as = response.falling_link, response.adjusted_as
        (y, weights), repeats = response.read(design), response.repeats(design)
        if repeats is not None:
            weights = repeats if weights is None else weights * repeats
            if not weights.any():
                raise DataError("Every row has a weight of zero, so there is nothing to fit.")
        self.kept = slice(None)
        if weights is not None and not weights.all():
            self.kept = np.flatnonzero(weights)
        self.data = Observations(y, weights, design.offset).take(self.kept)
        self.layout = Layout(design.names, response)
        self.repeats = None if repeats is None else repeats[self.kept]
        self.names, self.nobs = self.layout.names, _count(len(self.data.y), self.repeats)
        with self.one_thread():
            rows = design.X.rows(self.kept)
            if design.check_rank:
                self.columns = examine_columns(rows, self.data.weights, design.names)
            else:
                found = examine_any_columns(rows, self.data.weights, design.names)
                self.columns, self.dependence = found
        if self.dependence is not None:
            self.null_space = self.layout.directions(self.dependence.free)
        self.X = self.layout.with_coefficients(self.columns.working)
        self.basis = self.layout.basis(self.columns.basis)

    @classmethod
    def required(cls, likelihood: Likelihood, purpose: str) -> Self:
        """The likelihood itself, or an ArgumentError if it has no predictors."""
        if not isinstance(likelihood, cls):
            raise ArgumentError(
                f"{purpose} is for a GLM or another regression, and this is a {likelihood.title}."
            )
        return likelihood

    def row(self, i: int) -> str:
        """What a message calls row i of those that count."""
        return self.design.row(int(np.arange(len(self.design.y))[self.kept][i]))

    def user_inputs(self, X: DesignMatrix, theta: Floats, offset: Floats | None) -> Inputs:
        """The inputs of rows that have the design's own columns."""
        return self.layout.inputs(self.layout.with_coefficients(X), theta, offset)

    def without_walls(self) -> Self:
        """The same likelihood on the inside of its domain."""
        return self

    def ranges(self) -> tuple[Floats, Floats]:
        low, high = super().ranges()
        low[self.layout.own], high[self.layout.own] = self.response.ancillary_ranges()
        return low, high

    def open_limits(self) -> dict[str, Floats]:
        before = np.zeros(self.layout.own.start)
        return {label: np.append(before, g) for label, g in self.response.own_limits().items()}

    def flat_parameters(self, point: Floats) -> dict[str, str]:
        inputs = self.layout.inputs(self.X, point, self.data.offset)
        return self.response.flat_parameters(self.data.y, inputs)

    def why_stuck(self, point: Floats) -> str:
        inputs = self.layout.inputs(self.X, point, self.data.offset)
        return self.response.why_stuck(self.data.y, inputs)

    def _own(self, point: Floats) -> Floats:
        return self.basis.to_user(point)[self.layout.own]

    def deviance(self, point: Floats) -> float:
        return self.response.deviance(self.design, self.evaluate(point).value, self._own(point))

    def llf(self, point: Floats) -> float:
        return self.response.llf(self.design, self.evaluate(point).value, self._own(point))

    def dispersion(self, point: Floats) -> float:
        if not self.has_dispersion:
            return 1.0
        # φ must stay above 0.
        rounding = PERFECT_FIT * float(point**2 @ abs(self.evaluate(point).information.diagonal()))
        deviance = max(self.deviance(point), rounding) or PERFECT_FIT
        return self.response.dispersion(self.design, deviance)

    def starts(self) -> list[Floats]:
        null = guesses.null_model(self.layout, self.columns, self.data)
        found = [self.basis.to_working(null)]
        fitted = guesses.least_squares(self.response, self.X, self.data, self.dependence is None)
        if fitted is not None:
            found.append(np.append(fitted, found[0][self.layout.own]))
        return found

    def quasi_newton_start(self) -> Floats | None:
        """At the null model all rows have about the same curvature, so XᵀX shows the way."""
        gram, plain = self.columns.gram, self.domain_constraints is None and not self.has_dispersion
        if gram is None or len(gram) < MANY_COLUMNS or len(self.layout.parts) > 1 or not plain:
            return None
        null = self.basis.to_working(guesses.null_model(self.layout, self.columns, self.data))
        curvatures = self.per_row(null, lambda block: self._standard_curvatures(block)[0][0])
        with np.errstate(all="ignore"):
            guess = gram * np.average(curvatures, weights=self.data.weights)
            return climb_without_information(self._value_and_score, null, guess)

    def default_supports(self) -> tuple[Floats, Floats]:
        return guesses.supports(self.layout, self.columns, self.data)

    def slope_units(self) -> Floats:
        return guesses.slope_units(self.layout, self.columns, self.data)

    def with_response(self, response: Any) -> Self:
        design = self.design.with_response(response)
        y = self.response.read(design)[0][self.kept]
        return self.altered(design=design, data=self.data._replace(y=y))

    def drawn(self, point: Floats, dispersion: float, random: np.random.Generator) -> Self:
        if self.repeats is None:
            inputs = self.layout.inputs(self.X, point, self.data.offset)
            y = self.response.draw(self.data, inputs, dispersion, random)
            return self.altered(data=self.data._replace(y=y))
        rows, data = written_out(self.data, self.repeats)
        each = self.altered(X=self.X.rows(rows), data=data, repeats=None)
        rows, data, repeats = tallied(rows, each.drawn(point, dispersion, random).data)
        return self.altered(X=self.X.rows(rows), data=data, repeats=repeats)

    def surrogate(self) -> Self | None:
        """A subsample. If some of the rows are not separated, then all of them together are not."""
        wanted = max(100 * len(self.names), 1000)
        stride = next((s for s in STRIDES if len(self.X) >= s * wanted), None)
        if stride is None:
            return None
        X = self.X.rows(slice(None, None, stride))
        data = self.data.take(np.arange(0, len(self.X), stride))
        repeats = None if self.repeats is None else self.repeats[::stride]
        return self.altered(nobs=_count(len(X), repeats), X=X, data=data, repeats=repeats)

    def of_full_rank(self) -> Likelihood:
        if self.dependence is None:
            return self
        return type(self)(self.dependence.without_repeats(self.design), self.response)

    def along(self, whitener: Floats) -> Self | None:
        if len(self.layout.parts) > 1 or self.identifiability is not None:
            return None
        return self.altered(X=reparametrized(self.X, whitener), basis=self.basis.along(whitener))

    def allows(self, point: Floats) -> bool:
        return not self.response.ancillary_names or super().allows(point)

    def proves_maximum(self, point: Floats, step: Floats) -> bool:
        if not self.allows(point + 2 * step):
            return False
        proves = self.response.step_proves_overlap
        with np.errstate(all="ignore"):
            return all(
                proves(block.y, block.inputs, self.layout.inputs(block.X, step))
                for block in self.blocks(point)
            )

    def separation_rows(self) -> SeparationRows | None:
        return self.response.separation_rows(self.design, self.X, self.data)

    def separation(self, rows: Polyhedron, hint: Floats | None, directions: bool) -> Separation:
        tested = self.separation_rows()
        if tested is None:
            return Separation()
        if self.null_space is not None:
            fixed = (
                self.null_space.T if self.identifiability is None else self.identifiability.matrix
            )
            return separation_across(fixed, tested, self.basis, self.names, rows, directions)
        return find_separation(tested, self.basis, self.names, rows, hint, directions)

    def notes(self) -> list[str]:
        idle = len(self.design.y) - len(self.X)
        found = super().notes() + self.response.notes(self.design)
        if self.design.aliasing is not None:
            found.append(self.design.aliasing.note)
        return found + [f"Rows with no weight or no trials: {idle}."] * (idle > 0)

    def formulas(self, dispersion: float, shown: Sequence[int]) -> ModelFormulas:
        found = self.response.formulas(self.design, self.data, dispersion)
        if self.design.formula:
            found.likelihood.insert(0, words("The model is %s.", self.design.formula))
        return found


def _count(rows: int, repeats: Floats | None) -> int:
    return rows if repeats is None else max(round(float(repeats.sum())), 1)
