"""Median bias reduction (Kenne Pagui, Salvan and Sartori 2017) for binomial and Poisson GLMs."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pyome._arrays import Floats
from pyome._passages import Passage, display, words
from pyome.data.matrix import DesignMatrix, blocks
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.equations import Evaluation, brought_to
from pyome.likelihoods.firth import FirthScore
from pyome.likelihoods.turned import scaled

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

    written_score = "U^M"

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
        moves = self.X.times(self.basis.to_working(shift * errors))
        directions = columns * per_error
        return _Shift(hat.eta, hat.weights, growth, skew, inverse, directions, errors, shift, moves)

    def _reaches(self, columns: Floats) -> Iterator[tuple[Any, DesignMatrix, Floats]]:
        """X·columns, a block of rows at a time."""
        for rows in blocks(len(self.X)):
            X = self.X.rows(rows)
            yield rows, X, X.times(columns)

    def _added(self, shift: _Shift) -> Floats:
        return self.X.transposed_times(shift.weights * shift.moves)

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
            through += X.transposed_times((at.weights[rows] * at.skew[rows])[:, None] * reach**2)
        through = at.inverse @ through
        for rows, X, reach in self._reaches(at.directions):
            indirect = rising[rows, None] * (at.shift * reach - 3 * X.times(through))
            slopes += X.transposed_times(reach * (own[rows, None] * reach * reach + indirect)).T
        slopes = self.basis.to_working(at.errors[:, None] * slopes)
        return self.X.gram(rising * at.moves) + self.X.gram(at.weights) @ slopes

    def _skew_slope(self, at: _Shift) -> Floats:
        """c′. Only the speed of convergence depends on it, so w′/w is differenced."""
        family, (low, high) = self.family, self.family.eta_range
        room = np.minimum(at.eta - low, high - at.eta)
        step = STEP * np.where(np.isfinite(room), room, 1.0)
        rise = family.expected_growth(at.eta + step) - family.expected_growth(at.eta - step)
        return np.where(at.weights > 0, -(family.link.bend(at.eta)[1] + rise / (2 * step)) / 6, 0.0)

    def model_of_ascent(self, point: Floats) -> Evaluation:
        firth, shift = super().model_of_ascent(point), self._shift_at(point)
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

    def written_adjustment(self) -> list[Passage]:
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
