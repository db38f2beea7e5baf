"""Bias-reducing scores for binomial and Poisson GLMs.

`FirthScore` reduces the mean bias (Firth 1993), and `MedianScore` the median bias (Kenne Pagui,
Salvan and Sartori 2017). Both give finite estimates for separated data.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dtrtri

from pyome._document import Formulas, Prose, TextBlock
from pyome._numerics import TINY, Floats
from pyome.families.glm import Family
from pyome.likelihoods.base import Equations, Evaluation, Likelihood
from pyome.likelihoods.bias_reduction.base import Adjusted, AdjustedScore
from pyome.likelihoods.regression import Regression
from pyome.matrix.base import BLOCK_CELLS, DesignMatrix, blocks, scale_rows
from pyome.matrix.views import scaled

#: For a sparse X, a pair of observations costs about as much as this many multiplications.
PAIR_COST = 150
#: And a column's sum of third moments, about this many.
COLUMN_COST = 2e7
#: Below this leverage, the adjustment's part of the Jacobian is about as small a fraction of it.
SLIGHT_LEVERAGE = 0.01
#: With fewer dense observations than this, the sum over their pairs is always the cheaper.
FEW_OBSERVATIONS = 64
#: The step of a central difference in η, as a fraction of the distance to the end of η's range.
SKEW_STEP = 1e-5
#: A coefficient with less than this fraction of its variance from the data is fixed by equalities.
FIXED_VARIANCE = 1e-14


@dataclass(eq=False)
class _Hat(Adjusted):
    """By observation: η, the working weight w, the leverage h, and c = μ″/μ′ with its slope."""

    eta: Floats
    weights: Floats
    leverage: Floats
    bend: Floats
    bend_slope: Floats
    #: The result of `_cheap_model`, once it has been asked for.
    model: Evaluation | None


class FirthScore(AdjustedScore[_Hat]):
    """U*(θ) = U(θ) + ½·Σ_i h_i·(μ″/μ′)_i·x_i, where h is the diagonal of the hat matrix.

    With the canonical link, U* is the gradient of ℓ + ½·log det I. With another link it is the
    gradient of nothing, and that sum only ranks starting points.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        # The adjustment needs the expected information, which is infinite on the boundary.
        super().__init__(Regression.required(likelihood, "Firth's score").interior())
        self.family = cast(Family, self.plain.response)
        self.has_objective = self.family.canonical

    def _adjust(self, point: Floats) -> _Hat | None:
        if (factored := self._with_log_det(point)) is None:
            return None
        (found, whitener), eta = factored, self.plain.inputs(point)[0]
        weights = scale_rows(self.family.expected(eta), self.plain.data.weights)
        leverage = weights * self.X.squared_row_lengths(whitener)
        bend, bend_slope = self.family.link.bend(eta)
        bend = np.where(leverage > 0, bend, 0.0)
        found = found._replace(score=found.score + self.X.rmatvec(leverage * bend / 2))
        return _Hat(point, found, whitener, eta, weights, leverage, bend, bend_slope, None)

    def _adjustment_jacobian(self, at: _Hat) -> Floats:
        """With a = w′/w and the hat matrix H, ∂h_i/∂η_l = a_l·(δ_il·h_i − H_il²)."""
        counts, growth = at.leverage > 0, at.bend
        if not self.family.canonical:
            growth = np.where(counts, self.family.expected_growth(at.eta), 0.0)
        own = at.leverage * np.where(counts, at.bend_slope + at.bend * growth, 0.0)
        # Seven digits of a slight part of the Jacobian are enough. The score never depends on it.
        precision = np.float32 if at.leverage.max() < SLIGHT_LEVERAGE else np.float64
        left, right = at.bend * at.weights, growth * at.weights
        others = through_squared_hat(self.X, at.whitener, left, right, precision)
        return (self.X.gram(own) - others) / 2

    def _cheap_model(self, at: _Hat) -> Evaluation:
        """With the leverages held fixed. For the logit, that adds h/2 successes and failures."""
        if at.model is None and at.leverage.max() >= SLIGHT_LEVERAGE:
            with np.errstate(all="ignore"):
                added = self.X.gram(np.fmax(-at.leverage * at.bend_slope / 2, 0.0))
            at.model = at.evaluation._replace(information=at.evaluation.information + added)
        return at.model or at.evaluation

    def merit(self, point: Floats) -> Callable[[Floats], float]:
        """With leverages held fixed, U* is the gradient of ℓ + ½·Σ h_i·log|μ′_i|."""
        hat, glm = self._at(point), self.plain
        if self.has_objective or hat is None:
            return super().merit(point)

        def value(trial: Floats) -> float:
            if self._at(trial) is None:
                return -np.inf
            eta = glm.inputs(trial)[0]
            slopes = abs(self.family.link.slope(eta)) * np.ones_like(eta)
            return glm.evaluate(trial).value + float(hat.leverage @ np.log(slopes + TINY)) / 2

        return value

    def surrogate(self) -> Equations | None:
        return super().surrogate() if np.isinf(self.family.eta_range).all() else None

    def _row_adjustments(self, point: Floats) -> Floats:
        """The a_i for which the adjustment is Σ a_i·x_i."""
        hat = self._inside(point)
        return hat.leverage * hat.bend / 2

    def score_matrix(self, point: Floats) -> DesignMatrix:
        return scaled(self.X, self.plain.row_slopes(point)[0] + self._row_adjustments(point))

    def log_det_penalty(self, point: Floats) -> tuple[Equations, DesignMatrix] | None:
        if not self.has_objective or self._at(point) is None:
            return None
        return self.plain, scaled(self.X, self._row_adjustments(point))

    def adjustment_text(self) -> list[TextBlock]:
        if self.has_objective:
            meaning = (
                f"With this link, $U^*$ is the gradient of {self.objective_name}, where $F$ is"
                " the expected information."
            )
        else:
            meaning = (
                "With this link, $U^*$ is in general the gradient of no function: the estimate is"
                " a root, and not a maximum."
            )
        return [
            Prose(
                "Firth's method adds a term that removes the leading part of the bias. $h_i$ is the"
                r" leverage of observation $i$. $\mu'$ and $\mu''$ are derivatives in $t$."
            ),
            Formulas(
                r"U^*(\theta) = U(\theta) + \frac{1}{2} \sum_i h_i \frac{\mu''(t_i)}{\mu'(t_i)}"
                r" \, x_i"
            ),
            Prose(meaning),
        ]


@dataclass(eq=False)
class _Shift(_Hat):
    """The shift u at one point, with what its Jacobian needs again."""

    #: Each observation's w′/w and c.
    growth: Floats
    skew: Floats
    #: A column for each of the user's coefficients: its f_j, divided by its standard error.
    directions: Floats
    errors: Floats
    #: u_j in standard errors, and each observation's x_iᵀu.
    shift: Floats
    moves: Floats


class MedianScore(FirthScore):
    """U†(θ) = U*(θ) + F·u, where U* is Firth's score and F = XᵀWX the expected information.

    u_j = Σ_i w_i·c_i·(x_iᵀf_j)³/f_jj, with f_j column j of F⁻¹ and c = −(μ″/μ′ + w′/w)/6. Each
    coefficient is then about as likely to be too high as too low. u belongs to the user's own
    coefficients, and U† is the gradient of no function.
    """

    score_symbol = "U^M"

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        self.has_objective = False

    def _adjust(self, point: Floats) -> _Shift | None:
        if (hat := super()._adjust(point)) is None:
            return None
        size = len(point)
        growth = np.where(hat.leverage > 0, self.family.expected_growth(hat.eta), 0.0)
        skew, inverse = -(hat.bend + growth) / 6, hat.whitener @ hat.whitener.T
        coefficients = self.basis.gradients_to_working(np.eye(size)).T
        columns, (variances, cubes) = inverse @ coefficients, np.zeros((2, size))
        for rows, _, reach in self._reaches(columns):
            squares = reach * reach
            variances += hat.weights[rows] @ squares
            cubes += (hat.weights[rows] * skew[rows]) @ (squares * reach)
        errors = np.sqrt(variances)
        is_free = variances > FIXED_VARIANCE * (columns * coefficients).sum(axis=0)
        per_error = np.where(is_free, 1 / errors, 0)
        shift = cubes * per_error**3
        moves = self.X.matvec(self.basis.to_working(shift * errors))
        score = hat.evaluation.score + self.X.rmatvec(hat.weights * moves)
        hat.evaluation = hat.evaluation._replace(score=score)
        fields: Any = (*vars(hat).values(), growth, skew, columns * per_error, errors, shift, moves)
        return _Shift(*fields)

    def _reaches(self, columns: Floats) -> Iterator[tuple[Any, DesignMatrix, Floats]]:
        """X·columns, a block of rows at a time."""
        for rows in blocks(len(self.X)):
            X = self.X.rows(rows)
            yield rows, X, X.matvec(columns)

    def _adjustment_jacobian(self, at: _Hat) -> Floats:
        return super()._adjustment_jacobian(at) + self._shift_jacobian(cast(_Shift, at))

    def _shift_jacobian(self, at: _Shift) -> Floats:
        """∇(F·u), from ∂F/∂θ_k = Xᵀ·diag(w′·x_k)·X and ∂F⁻¹ = −F⁻¹·∂F·F⁻¹."""
        size, rising = len(at.shift), at.weights * at.growth
        own = rising * at.skew + at.weights * self._skew_slope(at)
        through, slopes = np.zeros((2, size, size))
        for rows, X, reach in self._reaches(at.directions):
            through += X.rmatvec((at.weights[rows] * at.skew[rows])[:, None] * reach**2)
        through = at.whitener @ (at.whitener.T @ through)
        for rows, X, reach in self._reaches(at.directions):
            indirect = rising[rows, None] * (at.shift * reach - 3 * X.matvec(through))
            slopes += X.rmatvec(reach * (own[rows, None] * reach * reach + indirect)).T
        slopes = self.basis.to_working(at.errors[:, None] * slopes)
        return self.X.gram(rising * at.moves) + self.X.gram(at.weights) @ slopes

    def _skew_slope(self, at: _Shift) -> Floats:
        """c′. Only the speed of convergence depends on it, so w′/w is differenced."""
        family, (low, high) = self.family, self.family.eta_range
        room = np.minimum(at.eta - low, high - at.eta)
        step = SKEW_STEP * np.where(np.isfinite(room), room, 1.0)
        rise = family.expected_growth(at.eta + step) - family.expected_growth(at.eta - step)
        return np.where(at.weights > 0, -(family.link.bend(at.eta)[1] + rise / (2 * step)) / 6, 0.0)

    def merit(self, point: Floats) -> Callable[[Floats], float]:
        """Firth's, plus the linear term whose gradient is F·u at this point."""
        at, firth = cast(_Shift | None, self._at(point)), super().merit(point)
        added = 0 * point if at is None else self.X.rmatvec(at.weights * at.moves)
        return lambda trial: firth(trial) + float(added @ (trial - point))

    def _row_adjustments(self, point: Floats) -> Floats:
        at = cast(_Shift, self._inside(point))
        return super()._row_adjustments(point) + at.weights * at.moves

    def adjustment_text(self) -> list[TextBlock]:
        return [
            Prose(
                "Median bias reduction adds two terms, so that each estimate is about as likely to"
                r" be too high as too low. $h_i$ is the leverage of observation $i$,"
                r" $v_i$ its weight in"
                r" the expected information $F$, and $f_j$ is column $j$ of $F^{-1}$. A prime is a"
                " derivative in $t$."
            ),
            Formulas(
                r"U^M(\theta) = U(\theta) + \frac{1}{2} \sum_i h_i"
                r" \frac{\mu''(t_i)}{\mu'(t_i)} \, x_i + F u"
            ),
            Formulas(
                r"u_j = -\frac{1}{6 f_{jj}} \sum_i \left( v_i \frac{\mu''(t_i)}{\mu'(t_i)} + v_i'"
                r" \right) (x_i^\top f_j)^3"
            ),
            Prose(
                r"$U^M$ is the gradient of no function: the estimate is a root, and not a"
                " maximum."
            ),
        ]


def through_squared_hat(
    X: DesignMatrix, whitener: Floats, left: Floats, right: Floats, precision: Any
) -> Floats:
    """Σ_il left_i·x_i·(x_iᵀ·V·x_l)²·right_l·x_lᵀ for V = TTᵀ, in the cheaper order of work.

    The square is that of the hat matrix's cell i, l, less its weights. The sum runs over all pairs
    of observations, or splits into two third moments of X, which each take one pass.
    """
    count, size = X.shape
    if not X.is_dense:
        if PAIR_COST * count**2 >= size**4 + COLUMN_COST * size:
            return _by_sparse_moments(X, whitener @ whitener.T, left, right)
    elif count >= max(size * size / 4, FEW_OBSERVATIONS):
        first = second = _third_moments(X.dense(), whitener.T, left, precision)
        if not np.array_equal(left, right):
            second = _third_moments(X.dense(), whitener.T, right, precision)
        factor = dtrtri(whitener)[0].T
        return factor @ (first.reshape(size, -1) @ second.reshape(size, -1).T) @ factor.T
    total = np.zeros((size, size))
    for rows in blocks(count, max(4 * BLOCK_CELLS // count, 16)):
        part = X.rows(rows)
        squares = X.matvec(whitener @ part.matvec(whitener).T)
        np.square(squares, out=squares)
        squares *= right[:, None]
        total += part.rmatvec(left[rows, None] * X.rmatvec(squares).T)
    return total


def _by_sparse_moments(X: DesignMatrix, V: Floats, left: Floats, right: Floats) -> Floats:
    """Cell j, k is tr(C_j·V·A_k·V), with C_j = Σ_i c_i·x_ij·x_i·x_iᵀ, and A_k likewise.

    Few observations have any one level, so these matrices are sparse.
    """
    sides = [left] if np.array_equal(left, right) else [left, right]
    moments: list[list[sparse.csr_array]] = [[] for _ in sides]
    for j in range(len(V)):
        column = X.column(j)
        rows = np.flatnonzero(column)
        part = X.rows(rows)
        for found, side in zip(moments, sides, strict=True):
            found.append(sparse.csr_array(part.gram(side[rows] * column[rows])))
    stacked = sparse.vstack([moment.reshape((1, -1)) for moment in moments[0]], format="csr")
    total = np.empty_like(V)
    for k, moment in enumerate(moments[-1]):
        used = np.flatnonzero(np.diff(moment.indptr))
        total[:, k] = stacked @ (V[used].T @ (moment[used] @ V)).ravel()
    return total


def _third_moments(X: Floats, whitener: Floats, weights: Floats, precision: Any) -> Floats:
    """Σ_i weight_i·z_ia·z_ib·z_ic for z = whitener·x. Only a ≥ b ≥ c need be summed."""
    size, roots = len(whitener), np.cbrt(weights)
    sums = [np.zeros((size - b, b + 1)) for b in range(size)]
    for rows in blocks(len(X), 2048):
        z = (whitener @ X[rows].T * roots[rows]).astype(precision, copy=False)
        for b, total in enumerate(sums):
            above, below = z[b:], z[: b + 1]
            total += (above * z[b]) @ below.T if 2 * b > size else above @ (below * z[b]).T
    moments = np.empty((size, size, size))
    for b, total in enumerate(sums):
        a, c = slice(b, None), slice(b + 1)
        moments[b, a, c] = moments[a, b, c] = moments[a, c, b] = total
        moments[b, c, a] = moments[c, b, a] = moments[c, a, b] = total.T
    return moments
