"""The likelihood of any regression: a design matrix joined to a response model."""

from collections.abc import Sequence
from copy import copy
from typing import Any, Self

import numpy as np

from pyome._arrays import Floats
from pyome._passages import Written, words
from pyome.data.design import Design
from pyome.data.matrix import DesignMatrix
from pyome.errors import ArgumentError, DataError
from pyome.families.response import Inputs, Observations, ResponseModel, SeparationRows
from pyome.likelihoods import guesses
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.basis import LinearRows
from pyome.likelihoods.conditioning import examine_columns
from pyome.likelihoods.dependence import Dependence, examine_any_columns, separation_across
from pyome.likelihoods.layout import Layout
from pyome.likelihoods.quasi_newton import MANY_COLUMNS, climb_without_information
from pyome.likelihoods.repeated_rows import tallied, written_out
from pyome.likelihoods.row_sums import RowSums
from pyome.likelihoods.separation import Separation, find_separation
from pyome.likelihoods.turned import turned

#: A perfect fit leaves a deviance of rounding error alone, about this share of Σ θ_j²·I_jj.
PERFECT_FIT = 1e-30
#: A subsample takes every k-th row. Primes seldom fall in step with a pattern in the rows.
STRIDES = (17, 11, 7, 5)


class Regression(RowSums):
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
            self.free_directions = self.layout.directions(self.dependence.free)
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
        low[self.layout.own], high[self.layout.own] = self.response.own_ranges()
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

    def close_start(self) -> Floats | None:
        """At the null model all rows have about the same curvature, so XᵀX shows the way."""
        gram, plain = self.columns.gram, self.walls is None and not self.has_dispersion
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

    def altered(self, **parts: Any) -> Self:
        other = copy(self)
        vars(other).update(parts, _latest=None)
        return other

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

    def stand_in(self) -> Self | None:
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

    def along(self, axes: Floats) -> Self | None:
        if len(self.layout.parts) > 1 or self.pins is not None:
            return None
        return self.altered(X=turned(self.X, axes), basis=self.basis.along(axes))

    def allows(self, point: Floats) -> bool:
        return not self.response.own_names or super().allows(point)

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

    def separation(self, rows: LinearRows, hint: Floats | None, directions: bool) -> Separation:
        tested = self.separation_rows()
        if tested is None:
            return Separation()
        if self.free_directions is not None:
            fixed = self.free_directions.T if self.pins is None else self.pins.matrix
            return separation_across(fixed, tested, self.basis, self.names, rows, directions)
        return find_separation(tested, self.basis, self.names, rows, hint, directions)

    def notes(self) -> list[str]:
        idle = len(self.design.y) - len(self.X)
        found = super().notes() + self.response.notes(self.design)
        if self.design.aliasing is not None:
            found.append(self.design.aliasing.note)
        return found + [f"Rows with no weight or no trials: {idle}."] * (idle > 0)

    def written(self, dispersion: float, shown: Sequence[int]) -> Written:
        found = self.response.written(self.design, self.data, dispersion)
        if self.design.formula:
            found.likelihood.insert(0, words("The model is %s.", self.design.formula))
        return found


def _count(rows: int, repeats: Floats | None) -> int:
    return rows if repeats is None else max(round(float(repeats.sum())), 1)
