"""Firth's bias-reducing score for the multinomial logit model (Kosmidis and Firth 2011)."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement, permutations
from typing import NamedTuple

import numpy as np

from pyome._document import Formulas, Prose, TextBlock
from pyome._numerics import Floats
from pyome.errors import ArgumentError
from pyome.likelihoods.base import Equations, Evaluation, Likelihood
from pyome.likelihoods.bias_reduction.base import Adjusted, AdjustedScore
from pyome.likelihoods.layout import RowGradients
from pyome.likelihoods.regression import Regression
from pyome.matrix.base import DesignMatrix, blocks

#: The Jacobian needs the cube of the number of parameters in memory: here, about 500 MB.
MOST_PARAMETERS = 400
#: Work arrays are cut into blocks of about this many numbers.
BLOCK_SIZE = 2**19


class _Rows(NamedTuple):
    """Some observations at one point. Arrays are indexed by observation, and then by level."""

    X: DesignMatrix
    weights: Floats
    chances: Floats
    #: The covariance of the levels' log probabilities, under the inverse of the information.
    spread: Floats

    @property
    def leverages(self) -> Floats:
        return self.weights[:, None] * self.chances * np.einsum("ikk->ik", self.spread)

    @property
    def slopes(self) -> Floats:
        """The adjustment in each linear predictor."""
        each = self.leverages
        return (each - self.chances * each.sum(axis=1, keepdims=True))[:, 1:].T / 2

    @property
    def gaps(self) -> Floats:
        """For each level k, ∂log π_k/∂η."""
        return np.eye(self.chances.shape[1])[:, 1:] - self.chances[:, None, 1:]


@dataclass(eq=False)
class _Adjusted(Adjusted):
    #: Minus the Jacobian of U*, with the leverages held fixed.
    information: Floats


class MultinomialFirth(AdjustedScore[_Adjusted]):
    """U* = ∇(ℓ + ½·log det I), which adds h_ik/2 to the count of level k in observation i.

    The leverage h_ik is the observation's weight times π_ik times the variance of log π̂_ik.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(Regression.required(likelihood, "Firth's score"))
        if len(self.names) > MOST_PARAMETERS:
            raise ArgumentError(
                f'In a multinomial model, method="firth" takes up to {MOST_PARAMETERS} parameters,'
                f' and this one has {len(self.names):,}. Use method="penalized", or merge levels.'
            )

    def _rows(self, point: Floats, whitener: Floats) -> Iterator[_Rows]:
        plain, count = self.plain, len(self.plain.response.mean_names)
        for part in blocks(len(plain.X), max(BLOCK_SIZE // (count * len(point)), 16)):
            X, weights = plain.X.rows(part), plain.data.take(part).weights
            chances = plain.response.mean(plain.layout.inputs(X, point))
            moves = np.zeros((len(X), count, len(point)))
            for k, move in enumerate(plain.layout.inputs(X, whitener), 1):
                moves[:, k] = move
            moves -= chances[:, None, :] @ moves
            weights = np.ones(len(X)) if weights is None else weights
            yield _Rows(X, weights, chances, moves @ moves.transpose(0, 2, 1))

    def _adjust(self, point: Floats) -> _Adjusted | None:
        if (factored := self._with_log_det(point)) is None:
            return None
        (found, whitener), layout = factored, self.plain.layout
        score, information = found.score.copy(), found.information.copy()
        for rows in self._rows(point, whitener):
            leverage, chances = rows.leverages.sum(axis=1), rows.chances[:, 1:, None]
            layout.add_slopes(score, rows.X, list(rows.slopes), None)
            curvatures = _triangle(chances * rows.gaps[:, 1:])
            layout.add_curvatures(information, rows.X, curvatures, leverage / 2)
        return _Adjusted(point, found._replace(score=score), whitener, information)

    def _cheap_model(self, at: _Adjusted) -> Evaluation:
        return at.evaluation._replace(information=at.information)

    def _adjustment_jacobian(self, at: _Adjusted) -> Floats:
        """∇²(½·log det I) = ½·tr(V·∂²I) − ½·tr(V·∂I·V·∂I), with V = I⁻¹.

        ∂I and ∂²I hold the third and fourth cumulants of an observation's indicators of its level.
        """
        layout, direct = self.plain.layout, np.zeros_like(at.whitener)
        slopes = _InformationSlopes(len(layout.predictors), self.plain.X.shape[1])
        for rows in self._rows(at.point, at.whitener):
            chances, gaps, variances = rows.chances, rows.gaps, np.einsum("ikk->ik", rows.spread)
            inner = -2 * chances[:, :, None] * rows.spread * chances[:, None, :]
            mean = (chances * variances).sum(axis=1, keepdims=True)
            np.einsum("ikk->ik", inner)[:] += chances * (variances - mean)
            fourth = gaps.transpose(0, 2, 1) @ inner @ gaps
            layout.add_curvatures(direct, rows.X, _triangle(fourth), rows.weights)
            slopes.add(rows)
        return (direct - slopes.products(at.whitener)) / 2

    def _row_adjustments(self, point: Floats) -> Floats:
        """The adjustment in each linear predictor, with a column for each observation."""
        return np.hstack([rows.slopes for rows in self._rows(point, self._inside(point).whitener)])

    def log_det_penalty(self, point: Floats) -> tuple[Equations, DesignMatrix]:
        slopes = self._row_adjustments(point)
        return self.plain, RowGradients(self.plain.layout, self.X, list(slopes))

    def score_matrix(self, point: Floats) -> DesignMatrix:
        slopes = self._row_adjustments(point) + self.plain.row_slopes(point)
        return RowGradients(self.plain.layout, self.X, list(slopes))

    def adjustment_text(self) -> list[TextBlock]:
        return [
            Prose(
                "Firth's method adds a term that removes the leading part of the bias. $h_{im}$ is"
                r" the leverage of level $m$ in observation $i$, and $h_i$ is its sum over $m$."
            ),
            Formulas(
                r"U^*_m(\theta) = U_m(\theta) + \frac{1}{2} \sum_i (h_{im} - h_i \pi_{im}) \, x_i"
            ),
            Prose(f"$U^*$ is the gradient of {self.objective_name}, where $F$ is the information."),
        ]


class _InformationSlopes:
    """∂I/∂θ. Its cells are Σ_i w_i·κ_iabc·x_ij·x_ik·x_il, symmetric in a, b, c and in j, k, l."""

    def __init__(self, predictors: int, width: int) -> None:
        self.predictors, self.width = predictors, width
        self.triples = np.array(list(combinations_with_replacement(range(predictors), 3)))
        # For each j, the cells with k ≤ j and l ≤ j.
        self.sums = [np.zeros((len(self.triples) * (j + 1), j + 1)) for j in range(width)]

    def add(self, rows: _Rows) -> None:
        a, b, c = self.triples.T
        chances, columns = rows.chances[:, 1:].T, np.ascontiguousarray(rows.X.dense().T)
        ab, ac, bc = ((first == second)[:, None] for first, second in ((a, b), (a, c), (b, c)))
        cumulants = (ab - chances[b]) * (ac - chances[c]) - chances[b] * (bc - chances[c])
        cumulants *= chances[a] * rows.weights
        for j, total in enumerate(self.sums):
            left = (cumulants * columns[j])[:, None] * columns[: j + 1]
            total += left.reshape(len(total), -1) @ columns[: j + 1].T

    def products(self, whitener: Floats) -> Floats:
        """tr(V·∂_r I·V·∂_s I) for each r and s."""
        count, width, size = self.predictors, self.width, len(whitener)
        cubes = np.empty((len(self.triples), width, width, width))
        for j, total in enumerate(self.sums):
            face, end = total.reshape(-1, j + 1, j + 1), j + 1
            cubes[:, j, :end, :end] = cubes[:, :end, j, :end] = cubes[:, :end, :end, j] = face
        place = np.empty((count,) * 3, np.intp)
        for order in permutations(self.triples.T):
            place[order] = np.arange(len(self.triples))
        upper = np.triu_indices(size)
        twice = np.where(upper[0] == upper[1], 1.0, np.sqrt(2))
        whitened = np.empty((size, len(twice)))
        for r in range(size):
            slope = cubes[place[r // width], r % width].transpose(0, 2, 1, 3).reshape(size, size)
            whitened[r] = (whitener.T @ slope @ whitener)[upper] * twice
        return whitened @ whitened.T


def _triangle(matrices: Floats) -> list[list[Floats]]:
    return [[matrices[:, a, b] for b in range(a + 1)] for a in range(matrices.shape[1])]
