"""Firth's (1993) bias-reducing score for binomial and Poisson regressions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from pyome._arrays import Floats
from pyome._passages import Passage, display, words
from pyome._rounding import TINY
from pyome.data.matrix import DesignMatrix, blocks, scale_rows
from pyome.families.family import Family
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.equations import Equations, Evaluation, brought_to
from pyome.likelihoods.regression import Regression
from pyome.likelihoods.squared_hat import through_squared_hat
from pyome.likelihoods.turned import scaled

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


class FirthScore(Equations):
    """U*(θ) = U(θ) + ½·Σ_i h_i·(μ″/μ′)_i·x_i, where h is the diagonal of the hat matrix.

    With the canonical link, U* is the gradient of ℓ + ½·log det I. With another link it is the
    gradient of nothing, and that sum only ranks starting points.
    """

    reliable_within = 0.01
    written_score, written_objective = "U^*", r"$\ell + \frac{1}{2} \log \det F$"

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
            plain.score + self.X.transposed_times(leverage * bend / 2),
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

    def model_of_ascent(self, point: Floats) -> Evaluation:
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

    def stand_in(self) -> Equations | None:
        """With many rows to each parameter, the adjustment is small."""
        unbounded = np.isinf(self.family.eta_range).all()
        return self.glm if unbounded and self.nobs >= 50 * len(self.names) else None

    def relaxations(self) -> list[Equations]:
        return self.glm.relaxations()[:2]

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

    def written_adjustment(self) -> list[Passage]:
        if self.has_objective:
            meaning = (
                f"With this link, $U^*$ is the gradient of {self.written_objective}, where $F$ is"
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
