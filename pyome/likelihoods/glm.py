"""The likelihood of a generalized linear model."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyome._arrays import Floats, Indices
from pyome.data.design import Design
from pyome.errors import DataError
from pyome.families import Family
from pyome.families.maths import NUMPY, Maths
from pyome.likelihoods import glm_edges, glm_guesses
from pyome.likelihoods.base import Evaluation, Likelihood
from pyome.likelihoods.basis import LinearRows
from pyome.likelihoods.conditioning import blocks, cross_product, examine_columns
from pyome.likelihoods.least_squares import LeastSquares, linearize
from pyome.likelihoods.separation import Separation, find_separation
from pyome.likelihoods.walls import Walls


class Block(NamedTuple):
    """Some rows at one point: their working columns, response, linear predictor and weights."""

    X: Floats
    y: Floats
    eta: Floats
    weights: Floats | None

    def weighted(self, terms: Floats) -> Floats:
        return terms if self.weights is None else terms * self.weights


class GLMLikelihood(Likelihood):
    """ℓ(θ) = Σ_i w_i·ℓ_i(x_iᵀθ + offset_i), which is minus half the deviance."""

    design: Design
    #: Whether a row may reach an end of the link's range at which its ℓ is finite.
    closed = True

    def __init__(self, design: Design, family: Family) -> None:
        if design.trials is not None and family.name != "binomial":
            raise DataError(f"Trials belong to the binomial family, not to {family.name}.")
        self.design, self.family, self.names = design, family, design.names
        self.title = f"GLM, {family.name} family, {family.link_name} link"
        self.has_dispersion = family.has_dispersion
        self.eta_range = family.eta_range()
        self.bounded = self.eta_range != (-np.inf, np.inf)
        y, weights = family.response(design)
        #: The design's rows that count. One with no weight says nothing, as in R.
        self.kept: Indices | slice = slice(None)
        if weights is not None and not weights.all():
            self.kept = np.flatnonzero(weights)
        self.y = y[self.kept]
        self.weights = None if weights is None else weights[self.kept]
        self.offset = None if design.offset is None else design.offset[self.kept]
        self.nobs = len(self.y)
        with self.one_thread():
            self.columns = examine_columns(design.X[self.kept], self.weights, self.names)
        self.X, self.basis = self.columns.working, self.columns.basis

    def row(self, i: int) -> str:
        """What a message calls row i of those that count."""
        return self.design.row(int(np.arange(len(self.design.y))[self.kept][i]))

    def blocks(self, point: Floats) -> Iterator[Block]:
        for rows in blocks(len(self.y)):
            X = self.X[rows]
            eta = X @ point if self.offset is None else X @ point + self.offset[rows]
            yield Block(X, self.y[rows], eta, None if self.weights is None else self.weights[rows])

    @cached_property
    def walls(self) -> Walls | None:
        return glm_edges.walls(self) if self.closed and self.bounded else None

    def wall_labels(self, chosen: Indices) -> list[str]:
        return glm_edges.wall_labels(self, chosen)

    def limits_broken(self, point: Floats) -> dict[str, Floats]:
        return glm_edges.limits_broken(self, point) if self.bounded else {}

    def without_walls(self) -> "GLMLikelihood":
        """The same likelihood on the open range of the link."""
        return self._altered(closed=False) if self.bounded else self

    def _room(self, block: Block) -> Floats:
        """Each row's distance from the low and the high end of η. A wall counts as no end."""
        room = np.array([block.eta - self.eta_range[0], self.eta_range[1] - block.eta])
        return np.where(self.family.on_edge(block.y), np.inf, room) if self.closed else room

    def _in_range(self, block: Block) -> bool:
        return bool(self._room(block).min() > 0)

    def _evaluate(self, point: Floats) -> Evaluation:
        size = len(point)
        value, score, information = 0.0, np.zeros(size), np.zeros((size, size))
        for block in self.blocks(point):
            if self.bounded and not self._in_range(block):
                return Evaluation.undefined(size)
            values, scores, curvatures = map(block.weighted, self.family.terms(block.y, block.eta))
            value += values.sum()
            score += scores @ block.X
            information += cross_product(block.X, curvatures)
        return Evaluation(float(value), score, information)

    def _weighted_gram(self, point: Floats, weight: Callable[[Block], Floats]) -> Floats:
        total = np.zeros((len(point), len(point)))
        with np.errstate(all="ignore"):
            for block in self.blocks(point):
                total += cross_product(block.X, block.weighted(weight(block)))
        return total

    def per_row(self, point: Floats, term: Callable[[Block], Floats]) -> Floats:
        with np.errstate(all="ignore"):
            return np.concatenate([term(block) for block in self.blocks(point)])

    def expected_information(self, point: Floats) -> Floats:
        if self.family.canonical:
            return self.evaluate(point).information
        return self._weighted_gram(point, self.expected_weights)

    def expected_weights(self, block: Block) -> Floats:
        """Each row's E[−ℓ″]. On a wall, a large number stands in for infinity."""
        return self.family.expected(glm_edges.just_inside(self, block.eta))

    def least_squares(self, point: Floats) -> LeastSquares:
        return linearize(self, point)

    def curvature(self, point: Floats, direction: Floats) -> Floats:
        return self._weighted_gram(
            point, lambda block: self.family.third(block.y, block.eta) * (block.X @ direction)
        )

    def row_scores(self, point: Floats) -> Floats:
        return self.per_row(
            point, lambda b: b.X * b.weighted(self.family.score(b.y, b.eta))[:, None]
        )

    def _predictor_formulas(self, theta: Sequence[Any], f: Maths) -> Sequence[Any]:
        offsets = np.zeros(self.nobs) if self.offset is None else self.offset
        rows = zip(self.design.X[self.kept], offsets.tolist(), strict=True)
        return f.named("linear_predictor", [f.dot(x, theta) + offset for x, offset in rows])

    def value_formula(self, theta: Sequence[Any], f: Maths) -> Any:
        rows = zip(self.y.tolist(), self._predictor_formulas(theta, f), strict=True)
        weights = np.ones(self.nobs) if self.weights is None else self.weights
        return f.dot(weights, [self.family.value(y, eta, f) for y, eta in rows])

    def score_formula(self, theta: Sequence[Any], f: Maths) -> Sequence[Any]:
        rows = zip(self.y.tolist(), self._predictor_formulas(theta, f), strict=True)
        residuals = f.named("row_score", [self.family.score(y, eta, f) for y, eta in rows])
        weights = 1.0 if self.weights is None else self.weights
        return [f.dot(column * weights, residuals) for column in self.design.X[self.kept].T]

    def formula_size(self) -> int:
        # A row's own formula is about as large as ten coefficients, and a probit's as a hundred.
        return self.nobs * (len(self.names) + (100 if self.family.link_name == "probit" else 10))

    def deviance(self, point: Floats) -> float:
        return max(-2 * self.evaluate(point).value, 0.0)

    def llf(self, point: Floats) -> float:
        with np.errstate(divide="ignore"):
            return self.family.llf(self.design, self.deviance(point))

    def dispersion(self, point: Floats) -> float:
        if not self.has_dispersion:
            return 1.0
        # A perfect fit leaves rounding error alone, and φ must stay above 0.
        rounding = 1e-30 * float(point**2 @ abs(self.evaluate(point).information.diagonal()))
        return self.family.dispersion(self.design, max(self.deviance(point), rounding) or 1e-30)

    def starts(self) -> list[Floats]:
        return glm_guesses.starts(self)

    def default_supports(self) -> tuple[Floats, Floats]:
        return glm_guesses.supports(self)

    def _altered(self, **parts: Any) -> "GLMLikelihood":
        other = copy(self)
        vars(other).update(parts, _latest=None)
        vars(other).pop("walls", None)
        return other

    def with_response(self, response: Any) -> "GLMLikelihood":
        design = self.design.with_response(response)
        return self._altered(design=design, y=self.family.response(design)[0][self.kept])

    def stand_in(self) -> "GLMLikelihood | None":
        """A subsample. If some of the rows are not separated, then all of them together are not."""
        # Prime strides seldom fall in step with a pattern in the rows.
        wanted = max(100 * len(self.names), 1000)
        stride = next((s for s in (17, 11, 7, 5) if len(self.y) >= s * wanted), None)
        if stride is None or self.bounded:
            return None
        parts = {name: getattr(self, name) for name in ("X", "y", "weights", "offset")}
        parts = {name: part[::stride].copy() for name, part in parts.items() if part is not None}
        return self._altered(nobs=len(parts["y"]), **parts)

    def along(self, axes: Floats) -> "GLMLikelihood":
        return self._altered(X=self.X @ axes, basis=self.basis.along(axes))

    def relaxations(self) -> list[Likelihood]:
        """Moving y off the edge of its range adds a logarithmic barrier to ℓ."""
        if not self.bounded or self.walls is not None:
            return []
        if np.array_equal(self.family.nudged(self.y, 0.1), self.y):
            return []
        return [self._altered(y=self.family.nudged(self.y, 10.0**-k)) for k in range(1, 10)]

    def allows(self, point: Floats) -> bool:
        return not self.bounded or all(map(self._in_range, self.blocks(point)))

    def check_interior(self, point: Floats) -> None:
        # Where rows have walls, ℓ falls without limit at every other end.
        if not self.bounded or self.walls is not None:
            return
        eta = self.per_row(point, lambda block: block.eta)
        room = abs(eta[:, None] - np.array(self.eta_range))
        row, end = np.unravel_index(room.argmin(), room.shape)
        if room[row, end] < 1e-5 * max(room.min(axis=1).mean(), 0 if self.has_dispersion else 0.1):
            place = self.row(int(row))
            with np.errstate(divide="ignore"):
                mean = self.family.link.mean(np.float64(self.eta_range[end]))
            raise DataError(
                f"The likelihood is largest on the edge of what the {self.family.link_name} link"
                f" allows: the fitted mean of {self.design.response} in {place} reaches {mean:g}."
                " The score has no root there, and standard errors do not apply. Use the"
                f" {self.family.links[0]} link, or constraints that keep the mean inside its range."
            )

    def proves_maximum(self, point: Floats, step: Floats) -> bool:
        """The Newton equations say Σ x_i·(ℓ′_i + ℓ″_i·x_iᵀstep) = 0, up to the constraints' pull.

        If no bracket loses the sign of ℓ′_i, no direction can raise all rows (Stiemke's lemma).
        """
        if not self.allows(point + 2 * step):
            return False
        if self.family.escapes(self.y[:1]) is None:
            return True
        with np.errstate(all="ignore"):
            for block in self.blocks(point):
                _, scores, curvatures = self.family.terms(block.y, block.eta)
                signs = self.family.escapes(block.y)
                if (signs * (NUMPY.weigh(curvatures, block.X @ step) - scores / 2) > 0).any():
                    return False
        return True

    def separation(self, rows: LinearRows, hint: Floats | None, directions: bool) -> Separation:
        signs = self.family.escapes(self.y)
        if signs is None:
            return Separation()
        return find_separation(self, signs, rows, hint, directions)

    def notes(self) -> list[str]:
        idle = len(self.design.y) - self.nobs
        return super().notes() + [f"Rows with no weight or no trials: {idle}."] * (idle > 0)
