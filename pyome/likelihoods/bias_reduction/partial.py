"""Firth's penalty for Cox's model (Heinze and Schemper 2001)."""

from collections.abc import Callable

import numpy as np

from pyome._document import TextBlock, display, words
from pyome._numerics import Floats
from pyome.likelihoods.base import Equations, Evaluation, Likelihood
from pyome.likelihoods.capabilities import Explainable, SeparationTest, StartingAids, UnitScores
from pyome.likelihoods.cox.likelihood import PartialLikelihood
from pyome.matrix.base import DenseMatrix, DesignMatrix

#: The step of the differences, as the most that it moves one row's η from another's.
STEP = 1e-4
#: The penalty's Hessian is kept while it cannot have changed by this share of the information.
UNCHANGED = 1e-8
#: With this many events to each parameter, the penalty moves the estimate little.
MANY_EVENTS = 50


class PartialFirth(Equations, StartingAids, SeparationTest, UnitScores, Explainable):
    """ℓ*(θ) = ℓ(θ) + ½·log det I(θ), whose maximum is finite even where ℓ is monotone."""

    reliable_within = 0.01
    score_symbol, objective_name = "U^*", r"$\ell + \frac{1}{2} \log \det I$"

    def __init__(self, likelihood: Likelihood) -> None:
        cox = self.cox = PartialLikelihood.required(likelihood, "This penalty")
        self.title, self.names, self.nobs, self.basis = cox.title, cox.names, cox.nobs, cox.basis
        #: A point, the penalty's Hessian there, and that Hessian's size beside the information.
        self._kept: tuple[Floats, Floats, float] | None = None

    def _axes(self, point: Floats) -> Floats:
        """T with TᵀIT = 1. It is nan where I is singular to within rounding error."""
        information = self.cox.evaluate(point).information
        try:
            return np.linalg.inv(np.linalg.cholesky(information)).T
        except np.linalg.LinAlgError:
            return np.full_like(information, np.nan)

    def _slopes(self, point: Floats, whitener: Floats) -> Floats:
        """The penalty's slope in each η_i: ½·Σ_e w_e·p_ei·(q_ei − Σ_j p_ej·q_ej).

        Here q_ei = ‖z_i − z̄_e‖² for z = xᵀ·axes, and p_ei is row i's share of event e's risk set.
        """
        shares, Z = self.cox.shares(point), self.cox.X.matvec(whitener)
        # Moments about a typical row lose fewer digits.
        Z -= shares.expected @ Z / shares.expected.sum()
        squares = np.einsum("ij,ij->i", Z, Z)
        means = shares.event_means(np.column_stack([Z, squares]))
        means[:, -1] -= 2 * np.einsum("ij,ij->i", means[:, :-1], means[:, :-1])
        shared = shares.shared_out(means)
        crossed = np.einsum("ij,ij->i", Z, shared[:, :-1])
        return (shares.expected * squares - 2 * crossed - shared[:, -1]) / 2

    def _gradient(self, point: Floats) -> Floats:
        return self.cox.X.rmatvec(self._slopes(point, self._axes(point)))

    def _height(self, point: Floats) -> float:
        value = self.cox.evaluate(point).value - np.log(self._axes(point).diagonal()).sum()
        return float(value) if np.isfinite(value) else -np.inf

    def _hessian(self, point: Floats, whitener: Floats) -> Floats:
        """The penalty's, by differences of its exact gradient, along each of `whitener`."""
        X, kept = self.cox.X, self._kept
        if kept is None or not np.ptp(X.matvec(point - kept[0])) * kept[2] < UNCHANGED:
            steps = STEP / np.ptp(X.matvec(whitener), axis=0)
            moves = (whitener * steps).T
            ahead = np.array([self._gradient(point + move) for move in moves])
            if self._slight:
                # Four digits of a slight part of the information are enough.
                changes = ahead - self._gradient(point)
            else:
                changes = (ahead - [self._gradient(point - move) for move in moves]) / 2
            whitened = changes @ whitener / steps[:, None]
            whitened, back = (whitened + whitened.T) / 2, np.linalg.inv(whitener)
            self._kept = kept = point.copy(), back.T @ whitened @ back, abs(whitened).max()
        return kept[1]

    def _rough(self, point: Floats) -> Evaluation:
        """With the information of ℓ alone."""
        plain, height = self.cox.evaluate(point), self._height(point)
        if not np.isfinite(height):
            return Evaluation.undefined(len(point))
        return Evaluation(height, plain.score + self._gradient(point), plain.information)

    def _evaluate(self, point: Floats) -> Evaluation:
        rough = self._rough(point)
        if not np.isfinite(rough.value):
            return rough
        return rough._replace(
            information=rough.information - self._hessian(point, self._axes(point))
        )

    @property
    def _slight(self) -> bool:
        return len(self.cox.sets.events) >= MANY_EVENTS * len(self.names)

    def quadratic_model(self, point: Floats) -> Evaluation:
        return self._rough(point) if self._slight else self.evaluate(point)

    def merit(self, point: Floats) -> Callable[[Floats], float]:
        return self._height

    def starts(self) -> list[Floats]:
        return self.cox.starts()

    def surrogate(self) -> Equations | None:
        return self.cox if self._slight else None

    def log_det_penalty(self, point: Floats) -> tuple[Equations, DesignMatrix]:
        slopes = self._slopes(point, self._axes(point))
        cells = self.cox.X.dense()
        # The slopes add up to 0, so centring leaves the sum alone, and no origin matters.
        centred = cells - np.average(cells, axis=0, weights=self.cox.shares(point).expected)
        return self.cox, DenseMatrix(centred * slopes[:, None])

    def row_scores(self, point: Floats) -> Floats:
        return self.cox.row_scores(point) + self.log_det_penalty(point)[1].dense()

    def expected_information(self, point: Floats) -> Floats:
        return self.cox.evaluate(point).information

    def adjustment_text(self) -> list[TextBlock]:
        return [
            words(
                "Firth's method adds a term that removes the leading part of the bias, and keeps"
                " the estimate finite. $I$ is the information of the partial likelihood, and"
                r" $\partial_j I$ its slope in $\theta_j$."
            ),
            display(
                r"U^*_j(\theta) = U_j(\theta) + \frac{1}{2} \text{tr} \left( I^{-1}"
                r" \partial_j I \right)"
            ),
            words(f"$U^*$ is the gradient of {self.objective_name}."),
        ]
