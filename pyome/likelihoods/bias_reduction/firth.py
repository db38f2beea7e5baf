"""Firth's (1993) bias-reducing score for binomial and Poisson regressions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpotrf, dtrtri

from pyome._document import TextBlock, display, words
from pyome._numerics import TINY, Floats
from pyome.families.glm import Family
from pyome.likelihoods.base import Equations, Evaluation, Likelihood, brought_to
from pyome.likelihoods.capabilities import (
    Explainable,
    RestrictedDomain,
    SeparationTest,
    StartingAids,
    UnitScores,
)
from pyome.likelihoods.regression import Regression
from pyome.matrix.base import BLOCK_CELLS, DesignMatrix, blocks, scale_rows
from pyome.matrix.views import scaled

# Xᵀ·diag(c)·(H∘H)·diag(a)·X for a coded or sparse X, where H = W^½·X·V·Xᵀ·W^½.
#
# It is the costly part of the Jacobian of an adjusted score. With the weights W taken into c and a,
# its cell j, k is Σ_il c_i·x_ij·(x_iᵀ·V·x_l)²·a_l·x_lk.

#: A pair of rows costs about as much as this many products in a multiplication of matrices.
PAIR_COST = 150
#: And a column's sum of third moments, about this many.
COLUMN_COST = 2e7


def through_squared_hat(X: DesignMatrix, V: Floats, left: Floats, right: Floats) -> Floats:
    """By whichever of two orders of work is cheaper. `left` is c·w, and `right` is a·w."""
    count, size = X.shape
    if PAIR_COST * count**2 < size**4 + COLUMN_COST * size:
        return _by_pairs_of_rows(X, V, left, right)
    return _by_third_moments(X, V, left, right)


def _by_pairs_of_rows(X: DesignMatrix, V: Floats, left: Floats, right: Floats) -> Floats:
    total = np.zeros_like(V)
    for rows in blocks(len(X), max(4 * BLOCK_CELLS // len(X), 16)):
        part = X.rows(rows)
        squares = X.matvec(part.matvec(V).T)
        np.square(squares, out=squares)
        squares *= right[:, None]
        total += part.rmatvec(left[rows, None] * X.rmatvec(squares).T)
    return total


def _by_third_moments(X: DesignMatrix, V: Floats, left: Floats, right: Floats) -> Floats:
    """Cell j, k is tr(C_j·V·A_k·V), with C_j = Σ_i c_i·x_ij·x_i·x_iᵀ, and A_k likewise.

    Few rows have any one level, so these matrices are sparse.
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


# Firth's (1993) bias-reducing score for binomial and Poisson regressions.

#: The adjustment's share of the Jacobian is at most about the largest leverage.
SLIGHT = 0.01
#: A Jacobian that is right to this share costs Newton's method no step.
UNCHANGED = 1e-8


@dataclass(eq=False)
class _Hat:
    """The hat matrix at one point, its diagonal, and the score that it gives.

    It is QᵀQ for Q = whiten·Xᵀ·W^½.
    """

    eta: Floats
    weights: Floats
    whiten: Floats
    leverage: Floats
    bend: Floats
    bend_slope: Floats
    rough: Evaluation
    #: The model of ascent, once it has been asked for.
    ascent: Evaluation | None = None


class FirthScore(
    Equations, StartingAids, RestrictedDomain, SeparationTest, UnitScores, Explainable
):
    """U*(θ) = U(θ) + ½·Σ_i h_i·(μ″/μ′)_i·x_i, where h is the diagonal of the hat matrix.

    With the canonical link, U* is the gradient of ℓ + ½·log det I. With another link it is the
    gradient of nothing, and that sum only ranks starting points.
    """

    reliable_within = 0.01
    score_symbol, objective_name = "U^*", r"$\ell + \frac{1}{2} \log \det F$"

    def __init__(self, likelihood: Likelihood) -> None:
        # The adjustment needs the expected information, which is infinite on a wall.
        glm = self.glm = Regression.required(likelihood, "Firth's score").without_walls()
        self.family, self.X = cast(Family, glm.response), glm.X
        self.title, self.names, self.nobs, self.basis = glm.title, glm.names, glm.nobs, glm.basis
        self.has_objective = self.family.canonical
        self._hat: tuple[bytes, _Hat | None] = (b"", None)
        self._kept: tuple[Floats, Floats] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_hat": (b"", None), "_kept": None}

    def _hat_at(self, point: Floats) -> _Hat | None:
        self._hat = latest = brought_to(point, self._hat, self._find_hat)
        return latest[1]

    def _find_hat(self, point: Floats) -> _Hat | None:
        glm, plain = self.glm, self.glm.evaluate(point)
        if not np.isfinite(plain.value):
            return None
        family, (_, prior, offset) = self.family, glm.data
        expected = plain.information if family.canonical else glm.expected_information(point)
        factor, failed = dpotrf(expected, lower=True)
        if failed or not np.isfinite(factor).all():
            return None
        eta, whiten = glm.layout.inputs(self.X, point, offset)[0], dtrtri(factor, lower=True)[0]
        weights = scale_rows(family.expected(eta), prior)
        leverage = weights * self.X.squared_row_lengths(whiten.T)
        bend, bend_slope = family.link.bend(eta)
        bend = np.where(leverage > 0, bend, 0.0)
        rough = Evaluation(
            plain.value + float(np.log(factor.diagonal()).sum()),
            plain.score + self.X.rmatvec(leverage * bend / 2),
            plain.information,
        )
        return _Hat(eta, weights, whiten, leverage, bend, bend_slope, rough)

    def _evaluate(self, point: Floats) -> Evaluation:
        hat, kept = self._hat_at(point), self._kept
        if hat is None:
            return Evaluation.undefined(len(point))
        # The costly part of the Jacobian is kept while it can hardly have changed.
        if kept is None or not abs(hat.eta - kept[0]).max() * hat.leverage.max() < UNCHANGED:
            self._kept = kept = hat.eta, self._adjustment_jacobian(hat)
        return hat.rough._replace(information=hat.rough.information - kept[1])

    def _adjustment_jacobian(self, hat: _Hat) -> Floats:
        """With c = μ″/μ′, a = w′/w and H = QᵀQ: ∂h_i/∂η_l = a_l·(δ_il·h_i − H_il²)."""
        X, family, counts, growth = self.X, self.family, hat.leverage > 0, hat.bend
        if not family.canonical:
            growth = np.where(counts, family.expected_growth(hat.eta), 0.0)
        own = hat.leverage * np.where(counts, hat.bend_slope + hat.bend * growth, 0.0)
        if not X.is_dense:
            inverse = hat.whiten.T @ hat.whiten
            others = through_squared_hat(X, inverse, hat.bend * hat.weights, growth * hat.weights)
        else:
            others = _through_dense_hat(hat, X.dense(), growth)
        return (X.gram(own) - others) / 2

    def quadratic_model(self, point: Floats) -> Evaluation:
        """Holds the leverages fixed, which adds h/2 successes and failures to a logistic row."""
        hat = self._hat_at(point)
        if hat is None:
            return Evaluation.undefined(len(point))
        if hat.ascent is None:
            hat.ascent = hat.rough if hat.leverage.max() < SLIGHT else self._with_added_rows(hat)
        return hat.ascent

    def _with_added_rows(self, hat: _Hat) -> Evaluation:
        with np.errstate(all="ignore"):
            added = -hat.leverage * hat.bend_slope / 2
        extra = self.X.gram(np.where(added > 0, added, 0.0))
        return hat.rough._replace(information=hat.rough.information + extra)

    def merit(self, point: Floats) -> Callable[[Floats], float]:
        """With leverages held fixed, U* is the gradient of ℓ + ½·Σ h_i·log|μ′_i|."""
        hat, glm = self._hat_at(point), self.glm
        if self.has_objective or hat is None:
            return super().merit(point)

        def value(trial: Floats) -> float:
            if self._hat_at(trial) is None:
                return -np.inf
            eta = glm.per_row(trial, lambda block: block.inputs[0])
            slopes = abs(self.family.link.slope(eta)) * np.ones_like(eta)
            return glm.evaluate(trial).value + float(hat.leverage @ np.log(slopes + TINY)) / 2

        return value

    def starts(self) -> list[Floats]:
        return self.glm.starts()

    def surrogate(self) -> Equations | None:
        """With many rows to each parameter, the adjustment is small."""
        unbounded = np.isinf(self.family.eta_range).all()
        return self.glm if unbounded and self.nobs >= 50 * len(self.names) else None

    def continuation(self) -> list[Equations]:
        return self.glm.continuation()[:2]

    def row_scores(self, point: Floats) -> Floats:
        return self.score_matrix(point).dense()

    def score_matrix(self, point: Floats) -> DesignMatrix:
        hat = self._hat_at(point)
        assert hat is not None
        return scaled(self.X, self.glm.row_slopes(point)[0] + hat.leverage * hat.bend / 2)

    def log_det_penalty(self, point: Floats) -> tuple[Equations, DesignMatrix] | None:
        hat = self._hat_at(point) if self.has_objective else None
        return None if hat is None else (self.glm, scaled(self.X, hat.leverage * hat.bend / 2))

    def expected_information(self, point: Floats) -> Floats:
        return self.glm.expected_information(point)

    def allows(self, point: Floats) -> bool:
        return self.glm.allows(point)

    def check_interior(self, point: Floats) -> None:
        self.glm.check_interior(point)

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
            words(
                "Firth's method adds a term that removes the leading part of the bias. $h_i$ is the"
                r" leverage of row $i$, and $\mu'$ and $\mu''$ are derivatives of $\mu$ in $t$."
            ),
            display(
                r"U^*(\theta) = U(\theta) + \frac{1}{2} \sum_i h_i \frac{\mu''(t_i)}{\mu'(t_i)}"
                r" \, x_i"
            ),
            words(meaning),
        ]


def _through_dense_hat(hat: _Hat, X: Floats, growth: Floats) -> Floats:
    """Xᵀ·diag(c)·(H∘H)·diag(a)·X, by whichever of two orders of work is cheaper."""
    count, size = X.shape
    if count < max(size * size / 4, 64):
        Q = hat.whiten @ X.T * np.sqrt(hat.weights)
        left, right = X * hat.bend[:, None], X * growth[:, None]
        parts = (left[rows].T @ (np.square(Q.T[rows] @ Q) @ right) for rows in blocks(count, 512))
        return sum(parts, np.zeros((size, size)))

    # With z = whiten·x, H_il² = w_i·w_l·Σ_ab z_ia·z_ib·z_la·z_lb, which splits into two sums.
    # Seven digits of a slight share of the Jacobian are enough. The score never depends on it.
    kind = np.float32 if hat.leverage.max() < SLIGHT else np.float64
    left = right = _third_moments(X, hat.whiten, hat.bend * hat.weights, kind)
    if growth is not hat.bend:
        right = _third_moments(X, hat.whiten, growth * hat.weights, kind)
    factor = dtrtri(hat.whiten, lower=True)[0]
    return factor @ (left.reshape(size, -1) @ right.reshape(size, -1).T) @ factor.T


def _third_moments(X: Floats, whiten: Floats, weights: Floats, kind: Any) -> Floats:
    """Σ_i weight_i·z_ia·z_ib·z_ic. By symmetry, only a ≥ b ≥ c need be summed."""
    size, roots = len(whiten), np.cbrt(weights)
    sums = [np.zeros((size - b, b + 1)) for b in range(size)]
    for rows in blocks(len(X), 2048):
        z = (whiten @ X[rows].T * roots[rows]).astype(kind, copy=False)
        for b, total in enumerate(sums):
            above, below = z[b:], z[: b + 1]
            total += (above * z[b]) @ below.T if 2 * b > size else above @ (below * z[b]).T
    moments = np.empty((size, size, size))
    for b, total in enumerate(sums):
        a, c = slice(b, None), slice(b + 1)
        moments[b, a, c] = moments[a, b, c] = moments[a, c, b] = total
        moments[b, c, a] = moments[c, b, a] = moments[c, a, b] = total.T
    return moments


# Median bias reduction (Kenne Pagui, Salvan and Sartori 2017) for binomial and Poisson GLMs.

#: The step of a central difference in η, as a share of the distance to the end of η's range.
STEP = 1e-5
#: A coefficient with less than this share of its variance from the data is fixed by equalities.
FIXED = 1e-14


class _Shift(NamedTuple):
    """The shift u at one point, with what its Jacobian needs again."""

    eta: Floats
    weights: Floats
    #: Each row's w′/w and c.
    growth: Floats
    skew: Floats
    inverse: Floats
    #: A column for each of the user's coefficients: its f_j, divided by its standard error.
    directions: Floats
    errors: Floats
    #: u_j in standard errors, and each row's x_iᵀu.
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
        self._shift: tuple[bytes, _Shift | None] = (b"", None)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_shift": (b"", None)}

    def _shift_at(self, point: Floats) -> _Shift | None:
        self._shift = latest = brought_to(point, self._shift, self._find_shift)
        return latest[1]

    def _find_shift(self, point: Floats) -> _Shift | None:
        hat = self._hat_at(point)
        if hat is None:
            return None
        growth = np.where(hat.leverage > 0, self.family.expected_growth(hat.eta), 0.0)
        skew, inverse = -(hat.bend + growth) / 6, hat.whiten.T @ hat.whiten
        coefficients = self.basis.gradients_to_working(np.eye(len(point))).T
        columns, (variances, cubes) = inverse @ coefficients, np.zeros((2, len(point)))
        for rows, _, reach in self._reaches(columns):
            squares = reach * reach
            variances += hat.weights[rows] @ squares
            cubes += (hat.weights[rows] * skew[rows]) @ (squares * reach)
        errors = np.sqrt(variances)
        per_error = np.where(
            variances > FIXED * (columns * coefficients).sum(axis=0), 1 / errors, 0
        )
        shift = cubes * per_error**3
        moves = self.X.matvec(self.basis.to_working(shift * errors))
        directions = columns * per_error
        return _Shift(hat.eta, hat.weights, growth, skew, inverse, directions, errors, shift, moves)

    def _reaches(self, columns: Floats) -> Iterator[tuple[Any, DesignMatrix, Floats]]:
        """X·columns, a block of rows at a time."""
        for rows in blocks(len(self.X)):
            X = self.X.rows(rows)
            yield rows, X, X.matvec(columns)

    def _added(self, shift: _Shift) -> Floats:
        return self.X.rmatvec(shift.weights * shift.moves)

    def _evaluate(self, point: Floats) -> Evaluation:
        firth, shift = super()._evaluate(point), self._shift_at(point)
        if shift is None:
            return firth
        information = firth.information - self._added_jacobian(shift)
        return Evaluation(firth.value, firth.score + self._added(shift), information)

    def _added_jacobian(self, at: _Shift) -> Floats:
        """∇(F·u), from ∂F/∂θ_k = Xᵀ·diag(w′·x_k)·X and ∂F⁻¹ = −F⁻¹·∂F·F⁻¹."""
        size, rising = len(at.shift), at.weights * at.growth
        own = rising * at.skew + at.weights * self._skew_slope(at)
        through, slopes = np.zeros((2, size, size))
        for rows, X, reach in self._reaches(at.directions):
            through += X.rmatvec((at.weights[rows] * at.skew[rows])[:, None] * reach**2)
        through = at.inverse @ through
        for rows, X, reach in self._reaches(at.directions):
            indirect = rising[rows, None] * (at.shift * reach - 3 * X.matvec(through))
            slopes += X.rmatvec(reach * (own[rows, None] * reach * reach + indirect)).T
        slopes = self.basis.to_working(at.errors[:, None] * slopes)
        return self.X.gram(rising * at.moves) + self.X.gram(at.weights) @ slopes

    def _skew_slope(self, at: _Shift) -> Floats:
        """c′. Only the speed of convergence depends on it, so w′/w is differenced."""
        family, (low, high) = self.family, self.family.eta_range
        room = np.minimum(at.eta - low, high - at.eta)
        step = STEP * np.where(np.isfinite(room), room, 1.0)
        rise = family.expected_growth(at.eta + step) - family.expected_growth(at.eta - step)
        return np.where(at.weights > 0, -(family.link.bend(at.eta)[1] + rise / (2 * step)) / 6, 0.0)

    def quadratic_model(self, point: Floats) -> Evaluation:
        firth, shift = super().quadratic_model(point), self._shift_at(point)
        return firth if shift is None else firth._replace(score=firth.score + self._added(shift))

    def merit(self, point: Floats) -> Callable[[Floats], float]:
        """Firth's, tilted by F·u as it is at this point."""
        firth, shift = super().merit(point), self._shift_at(point)
        if shift is None:
            return firth
        added = self._added(shift)
        return lambda trial: firth(trial) + float(added @ (trial - point))

    def score_matrix(self, point: Floats) -> DesignMatrix:
        hat, shift = self._hat_at(point), self._shift_at(point)
        assert hat is not None and shift is not None
        added = hat.leverage * hat.bend / 2 + shift.weights * shift.moves
        return scaled(self.X, self.glm.row_slopes(point)[0] + added)

    def adjustment_text(self) -> list[TextBlock]:
        return [
            words(
                "Median bias reduction adds two terms, so that each estimate is about as likely to"
                r" be too high as too low. $h_i$ is the leverage of row $i$, $w_i$ its weight in"
                r" the expected information $F$, and $f_j$ is column $j$ of $F^{-1}$. A prime is a"
                " derivative in $t$."
            ),
            display(
                r"U^M(\theta) = U(\theta) + \frac{1}{2} \sum_i h_i"
                r" \frac{\mu''(t_i)}{\mu'(t_i)} \, x_i + F u"
            ),
            display(
                r"u_j = -\frac{1}{6 f_{jj}} \sum_i \left( w_i \frac{\mu''(t_i)}{\mu'(t_i)} + w_i'"
                r" \right) (x_i^T f_j)^3"
            ),
            words(
                r"$U^M$ is the gradient of no function: the estimate is a root, and not a"
                " maximum."
            ),
        ]
