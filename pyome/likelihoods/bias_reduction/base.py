"""What the adjusted scores share: U*(θ) = U(θ) + A(θ), for a regression's score U.

A subclass states the adjustment A, its Jacobian, and each observation's term of U*. This class
caches them, and leaves the starts, the domain and the expected information to the regression.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from pyome._numerics import Floats
from pyome.likelihoods.base import Equations, Evaluation
from pyome.likelihoods.capabilities import Explainable, RestrictedDomain, StartingAids, UnitScores
from pyome.likelihoods.regression import Regression

#: A Jacobian that is right to this fraction of the information costs Newton's method no step.
JACOBIAN_TOLERANCE = 1e-8
#: With this many observations to each parameter, the adjustment moves the estimate little.
MANY_OBSERVATIONS = 50


@dataclass(eq=False)
class Adjusted:
    """The adjusted score at one point. A subclass adds what its Jacobian needs again."""

    point: Floats
    #: The adjusted objective and score, with the information of ℓ alone.
    evaluation: Evaluation
    #: The upper triangular T with TᵀFT = 1, for the expected information F.
    whitener: Floats


State = TypeVar("State", bound=Adjusted)


class AdjustedScore(
    Equations, StartingAids, RestrictedDomain, UnitScores, Explainable, Generic[State]
):
    """U* = U + A, with the Jacobian ∇U + ∇A."""

    reliable_within = 0.01
    score_symbol, objective_name = "U^*", r"$\ell + \frac{1}{2} \log \det F$"
    _state: tuple[bytes, State | None] = (b"", None)
    #: A point, ∇A there, and the size of ∇A as a fraction of the information.
    _jacobian: tuple[Floats, Floats, float] | None = None

    def __init__(self, plain: Regression) -> None:
        self.plain, self.X, self.basis = plain, plain.X, plain.basis
        self.title, self.names, self.nobs = plain.title, plain.names, plain.nobs

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_state": (b"", None), "_jacobian": None}

    @abstractmethod
    def _adjust(self, point: Floats) -> State | None:
        """U* at this point, or None outside its domain."""

    @abstractmethod
    def _adjustment_jacobian(self, at: State) -> Floats:
        """∇A. It is the costly part, and only the speed of convergence depends on it."""

    def _with_log_det(self, point: Floats) -> tuple[Evaluation, Floats] | None:
        """ℓ's evaluation with ½·log det F added to its value, and the whitener of F."""
        found = self.plain.evaluate(point)
        if not np.isfinite(found.value):
            return None
        # There is an objective only under a canonical link, where F is the observed information.
        F = found.information if self.has_objective else self.plain.expected_information(point)
        factor, failed = dpotrf(F, lower=True)
        if failed or not np.isfinite(factor).all():
            return None
        value = found.value + float(np.log(factor.diagonal()).sum())
        return found._replace(value=value), dtrtri(factor, lower=True)[0].T

    def _at(self, point: Floats) -> State | None:
        """`_adjust`, cached for the latest point."""
        key, latest = point.tobytes(), self._state
        if latest[0] != key:
            with np.errstate(all="ignore"):
                self._state = latest = key, self._adjust(point.copy())
        return latest[1]

    def _inside(self, point: Floats) -> State:
        """The same for a point that is known to be in the domain, such as an estimate."""
        at = self._at(point)
        assert at is not None
        return at

    def _evaluate(self, point: Floats) -> Evaluation:
        at, kept = self._at(point), self._jacobian
        if at is None:
            return Evaluation.undefined(len(point))
        # ∇A changes by about its own size for each unit that a linear predictor moves.
        if kept is None or not self._largest_move(point - kept[0]) * kept[2] < JACOBIAN_TOLERANCE:
            jacobian = self._adjustment_jacobian(at)
            size = abs(at.whitener.T @ jacobian @ at.whitener).max()
            self._jacobian = kept = at.point, jacobian, size
        return at.evaluation._replace(information=at.evaluation.information - kept[1])

    def _largest_move(self, step: Floats) -> float:
        return max(abs(move).max() for move in self.plain.layout.inputs(self.X, step))

    def quadratic_model(self, point: Floats) -> Evaluation:
        at = self._at(point)
        return Evaluation.undefined(len(point)) if at is None else self._cheap_model(at)

    def _cheap_model(self, at: State) -> Evaluation:
        """U* with a matrix that costs less than its Jacobian."""
        return at.evaluation

    @property
    def _is_slight(self) -> bool:
        return self.plain.sample_size() >= MANY_OBSERVATIONS * len(self.names)

    def surrogate(self) -> Equations | None:
        return self.plain if self._is_slight else None

    def starts(self) -> list[Floats]:
        return self.plain.starts()

    def continuation(self) -> list[Equations]:
        return self.plain.continuation()[:2]

    def expected_information(self, point: Floats) -> Floats:
        return self.plain.expected_information(point)

    def allows(self, point: Floats) -> bool:
        return self.plain.allows(point)

    def check_interior(self, point: Floats) -> None:
        self.plain.check_interior(point)

    def row_scores(self, point: Floats) -> Floats:
        return self.score_matrix(point).dense()
