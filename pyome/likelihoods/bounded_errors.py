"""A linear regression whose errors have a support: Σ h(y_i − x_iᵀθ) stands in for ℓ."""

from typing import Self

import numpy as np

from pyome._arrays import Floats
from pyome.data.design import Design
from pyome.errors import ArgumentError
from pyome.families.error_entropy import ErrorEntropy, explained
from pyome.likelihoods.basis import LinearRows
from pyome.likelihoods.equations import Equations
from pyome.likelihoods.narrow_supports import check_some_theta_fits
from pyome.likelihoods.pins import Pins
from pyome.likelihoods.regression import Regression

#: A residual that is pressed against an end passes it by about this share of the width. The
#: pressure grows with the rows, so the margin is this over their number, but above rounding error.
OVERSHOOT, LEAST_MARGIN = 1e-9, 1e-13
#: The margins by which the pilot comes near an end. Newton's steps would jam on the last at once.
MARGINS = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10)


def no_inference(purpose: str) -> ArgumentError:
    return ArgumentError(
        f"{purpose} needs a likelihood or standard errors, and GME has neither: its supports bias"
        ' it by an unknown amount. For inference, use a GLM with family="gaussian".'
    )


class BoundedErrors(Regression):
    own_method = "gme"
    errors: ErrorEntropy
    written_objective = "the entropy"

    def __init__(self, design: Design, response: ErrorEntropy) -> None:
        rounding = LEAST_MARGIN * max(1.0, abs(design.y).max() / response.width)
        margin = min(max(OVERSHOOT / len(design.y), rounding), MARGINS[0])
        self.errors = response.with_margin(margin)
        super().__init__(design, self.errors)

    def check_inference(self, purpose: str) -> None:
        raise no_inference(purpose)

    def pinned(self, pins: Pins | None) -> Self:
        """Entropy settles collinear columns. Pins as stiff as h's ends would add only rounding."""
        return self

    def residuals(self, point: Floats) -> Floats:
        return explained(self.data.y, self.data.offset) - self.X.times(point)

    def relaxations(self) -> list[Equations]:
        margins = [margin for margin in MARGINS if margin > self.errors.margin]
        return [self.altered(response=self.errors.with_margin(margin)) for margin in margins]

    def violation(self, point: Floats) -> float:
        return float(self.errors.excess(self.residuals(point)).max(initial=0))

    def check_attainable(self, point: Floats, low: Floats, high: Floats, rows: LinearRows) -> None:
        if self.violation(point) > 0:
            theta = self.basis.to_user(point)
            stated = rows._replace(matrix=self.basis.gradients_to_user(rows.matrix))
            check_some_theta_fits(self.design, self.errors, theta, low, high, stated)

    def why_stuck(self, point: Floats) -> str:
        excess = self.errors.excess(self.residuals(point))
        if not np.max(excess) > -MARGINS[1]:
            return ""
        return (
            f"The residual of {self.row(int(excess.argmax()))} is at or beyond an end of its"
            ' support there. Widen error_support, or try form="algebraic" with solver="ipopt".'
        )
