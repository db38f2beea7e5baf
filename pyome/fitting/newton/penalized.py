"""The penalized problem as a function of θ alone, for Newton's method.

For a given θ, the p of most entropy is p ∝ w·exp(ηz). So the penalized fit maximizes

    ℓ(θ)/φ + τ·max{H(p) : zᵀp = θ},

whose gradient is U/φ − τη, and whose negative Hessian is I/φ + τ/var(z).
"""

import numpy as np

from pyome._numerics import Floats
from pyome.formulation.supports import Supports
from pyome.likelihoods.base import Equations, Evaluation
from pyome.likelihoods.capabilities import StartingAids
from pyome.likelihoods.domain import DomainConstraints
from pyome.matrix.basis import Basis

#: A start keeps this fraction of a support's width from its ends, where the entropy is steep.
START_MARGIN = 0.01


def with_entropy(
    plain: Evaluation, basis: Basis, penalty: float, eta: Floats, variance: Floats
) -> Evaluation:
    """The penalized score U − τη, and the penalized information I + τ/var(z)."""
    return Evaluation(
        plain.value,
        plain.score - penalty * basis.gradients_to_working(eta),
        plain.information + basis.hessian_to_working(np.diag(penalty / variance)),
    )


class PenalizedObjective(Equations, StartingAids):
    """That function, for a fixed τ = `penalty` and φ = `phi`. Its ranges are the supports."""

    def __init__(self, plain: Equations, supports: Supports, penalty: float, phi: float) -> None:
        self.plain, self.supports, self.penalty, self.phi = plain, supports, penalty, phi
        self.names, self.nobs, self.basis = plain.names, plain.nobs, plain.basis
        self.unimodal, self._aids = plain.unimodal, StartingAids.of(plain)

    def _evaluate(self, point: Floats) -> Evaluation:
        plain = self.plain.quadratic_model(point).divided_by(self.phi)
        tilt = self.supports.tilt(self.basis.to_user(point))
        found = with_entropy(plain, self.basis, self.penalty, tilt.eta, tilt.variance)
        return found._replace(value=plain.value + self.penalty * self.supports.entropy(tilt.p))

    def quadratic_model(self, point: Floats) -> Evaluation:
        return self.evaluate(point)

    @property
    def domain_constraints(self) -> DomainConstraints | None:
        return self.plain.domain_constraints

    def inner_ranges(self) -> tuple[Floats, Floats]:
        return self.supports.inner_box()

    def starts(self) -> list[Floats]:
        """The prior's mean and the likelihood's own starts, moved inside the supports."""
        supports, basis = self.supports, self.basis
        margin = START_MARGIN * (supports.high - supports.low)
        inside = [
            basis.to_working(np.clip(theta, supports.low + margin, supports.high - margin))
            for theta in [supports.mean(supports.prior), *map(basis.to_user, self.plain.starts())]
        ]
        defined = (np.isfinite(self.plain.evaluate(start).value) for start in inside)
        return inside if any(defined) else self.plain.starts()

    def surrogate(self) -> Equations | None:
        if (cheaper := self._aids.surrogate()) is None:
            return None
        # With fewer observations, a smaller penalty keeps the balance between the two terms.
        penalty = self.penalty * cheaper.nobs / self.nobs
        return PenalizedObjective(cheaper, self.supports, penalty, self.phi)

    def continuation(self) -> list[Equations]:
        stages = self._aids.continuation()
        return [PenalizedObjective(each, self.supports, self.penalty, self.phi) for each in stages]

    def rounding_error(self, point: Floats) -> float:
        return self._aids.rounding_error(point)
