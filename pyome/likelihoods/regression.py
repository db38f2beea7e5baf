"""The likelihood of a regression: a design matrix joined to a response model.

    ℓ(θ) = Σ_i w_i·ℓ_i(η_i1 … η_iK, ancillary parameters),   η_ik = x_iᵀβ_k + offset_i

The response model gives each ℓ_i with its derivatives in those inputs, `Layout` applies the chain
rule, and `Regression.summed` adds up the observations.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from pyome._document import ModelFormulas, Prose
from pyome._numerics import Floats, Indices
from pyome.data.design import Design
from pyome.errors import ArgumentError, DataError
from pyome.families.backend import Maths
from pyome.families.base import (
    Inputs,
    Observations,
    ResponseModel,
    RowTerms,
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
from pyome.likelihoods.layout import Layout, RowGradients
from pyome.likelihoods.separation import Separation, find_separation
from pyome.likelihoods.smoothing import examine_design, penalty_roots
from pyome.likelihoods.starts import MANY_COLUMNS, quasi_newton_maximum
from pyome.matrix.base import DesignMatrix
from pyome.matrix.basis import Polyhedron
from pyome.matrix.views import reparametrized, scaled

#: The weight of a separated observation tends to 0. This replaces it, and keeps a QR accurate.
LEAST_WEIGHT = 1e-12
#: More single observations than this would take gigabytes, and a bootstrap would add nothing.
MOST_ROWS = 10**7
#: A perfect fit leaves a deviance of rounding error alone, about this fraction of Σ θ_j²·I_jj.
PERFECT_FIT = 1e-30
#: A subsample takes every k-th observation. A prime seldom coincides with a pattern in the data.
STRIDES = (17, 11, 7, 5)


class Block(NamedTuple):
    """Some observations at one point: their working columns, response, inputs and weights."""

    X: DesignMatrix
    y: Floats
    inputs: Inputs
    weights: Floats | None

    def weighted(self, terms: Any) -> Floats:
        return terms if self.weights is None else terms * self.weights


class Regression(
    Likelihood,
    UnitScores,
    AlgebraicForm,
    GoodnessOfFit,
    StartingAids,
    RestrictedDomain,
    SeparationTest,
    Explainable,
    Simulator,
    Reporting,
    BiasReduction,
):
    """A regression whose observations are independent. It has every capability that needs data."""

    response: ResponseModel
    #: The positions in the design of the observations that count. As in R, a weight of 0 does not.
    kept: Indices | slice
    #: The columns that have coefficients, in working coordinates.
    X: DesignMatrix
    #: How the columns are collinear, if they are.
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
                self.columns = examine_design(design, rows, self.data.weights)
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

    def require_rows(self) -> None:
        """Raise an ArgumentError if the observations are not in memory."""

    def example_rows(self) -> "Regression":
        """The same model with rows in memory, which have each level and each end of a range."""
        return self

    def row(self, i: int) -> str:
        """What a message calls observation i of those that count."""
        return self.design.row(int(np.arange(len(self.design.y))[self.kept][i]))

    def user_inputs(self, X: DesignMatrix, theta: Floats, offset: Floats | None) -> Inputs:
        """The inputs for an X and a θ in the user's coordinates, as for a prediction."""
        return self.layout.inputs(self.layout.with_coefficients(X), theta, offset)

    def design_inputs(self, theta: Floats) -> Inputs:
        """The inputs of all the design's rows, from which their residuals are measured."""
        return self.user_inputs(self.design.X, theta, self.design.offset)

    def interior(self) -> Self:
        """The same likelihood without the boundary of its domain."""
        return self

    # Passes over the observations.

    def inputs(self, point: Floats) -> Inputs:
        """Every observation's linear predictors, and then the ancillary parameters."""
        return self.layout.inputs(self.X, point, self.data.offset)

    def blocks(self, point: Floats) -> Iterator[Block]:
        """The observations in parts that fit the processor's cache."""
        for rows, X in self.X.blocks():
            y, weights, offset = self.data.take(rows)
            yield Block(X, y, self.layout.inputs(X, point, offset), weights)

    def per_row(self, point: Floats, term: Callable[[Block], Floats]) -> Floats:
        """The value of `term` for each observation."""
        with np.errstate(all="ignore"):
            return np.concatenate([term(block) for block in self.blocks(point)])

    def summed(self, point: Floats, terms: Callable[[Block], RowTerms | None]) -> Evaluation | None:
        """The weighted sum of the observations' terms, with their derivatives taken to θ.

        Every sum over the observations goes through this loop. It gives None if `terms` does.
        """
        size, layout, deferred = len(point), self.layout, []
        value, score, information = 0.0, np.zeros(size), np.zeros((size, size))
        with np.errstate(all="ignore"):
            for block in self.blocks(point):
                if (found := terms(block)) is None:
                    return None
                value += np.add.reduce(block.weighted(found.value), axis=None)
                layout.add_slopes(score, block.X, found.score, block.weights)
                # A compact X is summed once, since each XᵀWX has a cost that fewer rows do not cut.
                if self.X.is_compact:
                    deferred.append(found.curvature)
                else:
                    layout.add_curvatures(information, block.X, found.curvature, block.weights)
            if deferred:
                layout.add_curvatures(information, self.X, _joined(deferred), self.data.weights)
        return Evaluation(float(value), score, information)

    def _row_terms(self, block: Block) -> RowTerms | None:
        """None where ℓ is not defined."""
        return self.response.row_terms(block.y, block.inputs)

    def _evaluate(self, point: Floats) -> Evaluation:
        return self.summed(point, self._row_terms) or Evaluation.undefined(len(point))

    def _value_and_score(self, point: Floats) -> tuple[float, Floats]:
        def first_order(block: Block) -> RowTerms | None:
            terms = self._row_terms(block)
            return terms and terms._replace(curvature=())

        found = self.summed(point, first_order)
        return (-np.inf, 0 * point) if found is None else found[:2]

    def _matrix_sum(self, point: Floats, term: Callable[[Block], Triangle | None]) -> Floats | None:
        def second_order(block: Block) -> RowTerms | None:
            return None if (curvature := term(block)) is None else RowTerms(curvature=curvature)

        found = self.summed(point, second_order)
        return None if found is None else found.information

    def expected_curvatures(self, block: Block) -> Triangle | None:
        """Each observation's expected information, or None if that is the observed one."""
        return self.response.row_expected(block.y, block.inputs)

    def _standard_curvatures(self, block: Block) -> Any:
        """The curvatures that standard errors use, whether expected or observed."""
        expected = self.expected_curvatures(block)
        return expected or self.response.row_terms(block.y, block.inputs).curvature

    def expected_information(self, point: Floats) -> Floats:
        found = self._matrix_sum(point, self.expected_curvatures)
        if found is None:
            return self.evaluate(point).information
        return found if self.identifiability is None else found + self.identifiability.information

    def curvature(self, point: Floats, direction: Floats) -> Floats:
        def third(block: Block) -> Triangle | None:
            moves = self.layout.inputs(block.X, direction)
            return self.response.row_third(block.y, block.inputs, moves)

        found = self._matrix_sum(point, third)
        return super().curvature(point, direction) if found is None else found

    def pearson(self, point: Floats) -> float:
        def squares(block: Block) -> RowTerms:
            return RowTerms(self.response.residuals(block.y, block.inputs, "pearson") ** 2)

        found = self.summed(point, squares)
        return np.nan if found is None else found.value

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
        domain = self.domain_constraints
        on_edge = domain is not None and domain.reached(point).size > 0
        return LeastSquares(scaled(self.X, roots), residuals, given, on_edge, self.repeats)

    def row_scores(self, point: Floats) -> Floats:
        return self.score_matrix(point).dense()

    def row_slopes(self, point: Floats) -> list[Floats]:
        """For each input, the derivative of every observation's w_i·ℓ_i in it."""

        def slopes(block: Block) -> Floats:
            found = self.response.row_score(block.y, block.inputs)
            return np.column_stack([block.weighted(slope) for slope in found])

        return list(self.per_row(point, slopes).T)

    def score_matrix(self, point: Floats) -> DesignMatrix:
        return RowGradients(self.layout, self.X, self.row_slopes(point))

    def coupled_residuals(self, point: Floats, kind: str) -> Floats | None:
        """The residuals of a model in which each depends on the others, such as Cox's."""
        return None

    def leverage(self, point: Floats, whitener: Floats) -> Floats:
        """tr(I_i·TTᵀ) for each observation's expected information I_i, where T is the whitener."""

        def diagonal(block: Block) -> Floats:
            total = np.zeros(len(block.y))
            for a, b, curvature in self.layout.entries(self._standard_curvatures(block)):
                products = self.layout.input_products(block.X, whitener, a, b)
                total += (1 if a == b else 2) * curvature * products
            return block.weighted(total)

        return self.per_row(point, diagonal)

    def _row_formulas(self, theta: Sequence[Any], f: Maths) -> tuple[Floats, list[Any]]:
        """The user's columns, and each response with its inputs as expressions."""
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

    # The fit as a whole, and where to start it.

    def deviance(self, point: Floats) -> float:
        return self.response.deviance(
            self.design, self.evaluate(point).value, point[self.layout.own]
        )

    def llf(self, point: Floats) -> float:
        return self.response.llf(self.design, self.evaluate(point).value, point[self.layout.own])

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
        """BFGS from the null model, where the information is about a multiple of XᵀX."""
        gram, plain = self.columns.gram, self.domain_constraints is None and not self.has_dispersion
        if gram is None or len(gram) < MANY_COLUMNS or len(self.layout.parts) > 1 or not plain:
            return None
        null = self.basis.to_working(guesses.null_model(self.layout, self.columns, self.data))
        curvatures = self.per_row(null, lambda block: self._standard_curvatures(block)[0][0])
        with np.errstate(all="ignore"):
            guess = gram * np.average(curvatures, weights=self.data.weights)
            return quasi_newton_maximum(self._value_and_score, null, guess)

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
            y = self.response.draw(self.data, self.inputs(point), dispersion, random)
            return self.altered(data=self.data._replace(y=y))
        rows, data = written_out(self.data, self.repeats)
        each = self.altered(X=self.X.rows(rows), data=data, repeats=None)
        rows, data, repeats = tallied(rows, each.drawn(point, dispersion, random).data)
        return self.altered(X=self.X.rows(rows), data=data, repeats=repeats)

    def surrogate(self) -> Self | None:
        """A subsample. If it is not separated, then neither are all the data."""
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
        return self.rebuilt(self.dependence.without_repeats, self.response)

    def rebuilt(self, change: Callable[[Design], Design], response: ResponseModel) -> "Regression":
        """The regression of the same observations with other columns, or with a fixed variance."""
        kind = type(self) if response is self.response else Regression
        return kind(change(self.design), response)

    def along(self, whitener: Floats) -> Self | None:
        if len(self.layout.parts) > 1 or self.identifiability is not None:
            return None
        return self.altered(X=reparametrized(self.X, whitener), basis=self.basis.along(whitener))

    def allows(self, point: Floats) -> bool:
        return True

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
        """The inequalities of the separation test, or None if ℓ cannot rise without end."""
        return self.response.separation_rows(self.design, self.X, self.data)

    def separation(self, rows: Polyhedron, hint: Floats | None, directions: bool) -> Separation:
        tested = self.separation_rows()
        if tested is None:
            return Separation()
        if (fixed := self.fixed_directions()) is not None:
            return separation_across(fixed, tested, self.basis, self.names, rows, directions)
        return find_separation(tested, self.basis, self.names, rows, hint, directions)

    def fixed_directions(self) -> Floats | None:
        """Any rows F for which only a direction d with F·d = 0 can separate the data."""
        if self.smoothing is not None:
            # The penalty lets a smooth curve diverge only as a straight line.
            return np.vstack(penalty_roots(self))
        if self.null_space is None:
            return None
        return self.null_space.T if self.identifiability is None else self.identifiability.matrix

    def notes(self) -> list[str]:
        unused = len(self.design.y) - len(self.X)
        found = super().notes() + self.response.notes(self.design)
        if self.design.aliasing is not None:
            found.append(self.design.aliasing.note)
        return found + [f"Rows with no weight or no trials: {unused}."] * (unused > 0)

    def formulas(self, dispersion: float, shown: Sequence[int]) -> ModelFormulas:
        found = self.response.formulas(self.design, self.data, dispersion)
        if self.design.formula:
            found.likelihood.insert(0, Prose("The model is %s.", self.design.formula))
        return found


def _count(rows: int, repeats: Floats | None) -> int:
    return rows if repeats is None else max(round(float(repeats.sum())), 1)


def _joined(parts: list[Triangle]) -> Triangle:
    """The curvatures of consecutive blocks, as those of one."""
    entries: Any = [zip(*rows, strict=True) for rows in zip(*parts, strict=True)]
    return [[None if each[0] is None else np.concatenate(each) for each in row] for row in entries]


def written_out(data: Observations, repeats: Floats) -> tuple[Indices, Observations]:
    """Undo frequency weights: the source of each single observation, and their data."""
    if fractional(repeats).any() or repeats.sum() > MOST_ROWS:
        raise ArgumentError(
            "To draw data, weights that count rows must be whole numbers that add up to at most"
            f" {MOST_ROWS:,}."
        )
    rows = np.repeat(np.arange(len(repeats)), np.rint(repeats).astype(np.intp))
    assert data.weights is not None  # They include the repeats.
    return rows, data._replace(weights=data.weights / repeats).take(rows)


def tallied(rows: Indices, data: Observations) -> tuple[Indices, Observations, Floats]:
    """Merge observations with the same source and response: the sources, data and frequencies."""
    _, first, counts = np.unique(rows + 1j * data.y, return_index=True, return_counts=True)
    kept = data.take(first)
    assert kept.weights is not None
    return rows[first], kept._replace(weights=kept.weights * counts), 1.0 * counts
