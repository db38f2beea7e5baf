"""Firth's penalty for Cox's model (Heinze and Schemper 2001)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyome._document import Formulas, Prose, TextBlock
from pyome._numerics import Floats
from pyome.likelihoods.base import Equations, Evaluation, Likelihood
from pyome.likelihoods.bias_reduction.base import Adjusted, AdjustedScore
from pyome.likelihoods.cox.likelihood import PartialLikelihood
from pyome.matrix.base import DesignMatrix

#: The step of the differences, as the most that it moves one observation's η from another's.
HESSIAN_STEP = 1e-4


@dataclass(eq=False)
class _Penalty(Adjusted):
    #: The penalty's derivative in each η, and its gradient.
    slopes: Floats
    gradient: Floats


class PartialFirth(AdjustedScore[_Penalty]):
    """ℓ*(θ) = ℓ(θ) + ½·log det I(θ), whose maximum is finite even where ℓ is monotone."""

    plain: PartialLikelihood
    objective_name = r"$\ell + \frac{1}{2} \log \det I$"

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(PartialLikelihood.required(likelihood, "This penalty"))

    def _adjust(self, point: Floats) -> _Penalty | None:
        """The penalty's derivative in η_i is ½·Σ_e w_e·p_ei·(q_ei − Σ_j p_ej·q_ej).

        Here q_ei = ‖z_i − z̄_e‖² for z = Tᵀx, and p_ei is i's weight in event e's risk set.
        """
        if (factored := self._with_log_det(point)) is None:
            return None
        (found, whitener), shares = factored, self.plain.shares(point)
        squares, crossed, mean_squares = shares.second_moments(self.X, whitener)
        mean_gaps = shares.event_means(squares[:, None]) - 2 * mean_squares[:, None]
        slopes = (shares.expected * squares - 2 * crossed - shares.shared_out(mean_gaps)[:, 0]) / 2
        gradient = self.X.rmatvec(slopes)
        found = found._replace(score=found.score + gradient)
        return _Penalty(point, found, whitener, slopes, gradient)

    def _adjustment_jacobian(self, at: _Penalty) -> Floats:
        """By differences of the exact gradient, along each column of the whitener."""

        def gradient(move: Floats) -> Floats:
            moved = self._adjust(at.point + move)
            return np.nan * move if moved is None else moved.gradient

        changes = []
        for direction in at.whitener.T:
            step = HESSIAN_STEP / np.ptp(self.X.matvec(direction))
            # For a slight part of the information, a forward difference is accurate enough.
            behind = at.gradient if self._is_slight else gradient(-step * direction)
            changes.append((gradient(step * direction) - behind) / (step * (2 - self._is_slight)))
        whitened, back = np.array(changes) @ at.whitener, np.linalg.inv(at.whitener)
        return back.T @ (whitened + whitened.T) @ back / 2

    def _cheap_model(self, at: _Penalty) -> Evaluation:
        return at.evaluation if self._is_slight else self.evaluate(at.point)

    def merit(self, point: Floats) -> Callable[[Floats], float]:
        return lambda trial: -np.inf if (at := self._at(trial)) is None else at.evaluation.value

    def log_det_penalty(self, point: Floats) -> tuple[Equations, DesignMatrix] | None:
        if (at := self._at(point)) is None:
            return None
        return self.plain, self.plain.shares(point).score_matrix(self.X, at.slopes, residuals=False)

    def score_matrix(self, point: Floats) -> DesignMatrix:
        return self.plain.shares(point).score_matrix(self.X, self._inside(point).slopes)

    def adjustment_text(self) -> list[TextBlock]:
        return [
            Prose(
                "Firth's method adds a term that removes the leading part of the bias, and keeps"
                " the estimate finite. $I$ is the information of the partial likelihood, and"
                r" $\partial_j I$ its slope in $\theta_j$."
            ),
            Formulas(
                r"U^*_j(\theta) = U_j(\theta) + \frac{1}{2} \text{tr} \left( I^{-1}"
                r" \partial_j I \right)"
            ),
            Prose(f"$U^*$ is the gradient of {self.objective_name}."),
        ]
