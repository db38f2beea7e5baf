"""The objective of generalized maximum entropy: Σ h(y_i − x_iᵀθ) takes the place of ℓ.

h is the entropy of `families/gme.py`, which exists only for residuals inside the error support. If
no θ puts them all there, a linear program finds what the user must widen.
"""

from typing import NamedTuple, Self

import numpy as np

from pyome._numerics import TINY, Floats
from pyome.data.design import Design
from pyome.errors import ArgumentError, SolverError, SupportError
from pyome.families.gme import ErrorEntropy, explained
from pyome.likelihoods.base import Equations
from pyome.likelihoods.capabilities import ErrorSupports
from pyome.likelihoods.domain import IdentifiabilityConstraints
from pyome.likelihoods.regression import Regression
from pyome.matrix.basis import Polyhedron

#: With less room than this fraction of the error support's width, no probabilities are all above 0.
NO_ROOM = 1e-9
#: The linear program meets its constraints to within this many widths.
LP_TOLERANCE = 1e-7
#: So many of the worst residuals join the linear program at a time, and one for each parameter.
ROWS_PER_ROUND = 200
#: A suggested support is this many times as wide as the least, so that no residual is at its end.
SUGGESTED_WIDENING = 1.2
MOST_NAMED = 5
#: A residual that the data force against an end passes it by about this fraction of the width. Its
#: multiplier grows with n, so the margin is this over n, but not below rounding error.
OVERSHOOT, LEAST_MARGIN = 1e-9, 1e-13
#: The warm start follows these margins in turn. With only the last, Newton's method would stall.
MARGINS = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10)


def no_inference(purpose: str) -> ArgumentError:
    """The error for anything that needs standard errors or a likelihood."""
    return ArgumentError(
        f"{purpose} needs a likelihood or standard errors, and GME has neither: its supports bias"
        ' it by an unknown amount. For inference, use a GLM with family="gaussian".'
    )


class BoundedErrors(Regression, ErrorSupports):
    """A linear regression whose errors have a support."""

    own_method = "gme"
    errors: ErrorEntropy
    objective_name = "the entropy"

    def __init__(self, design: Design, response: ErrorEntropy) -> None:
        rounding = LEAST_MARGIN * max(1.0, abs(design.y).max() / response.width)
        margin = min(max(OVERSHOOT / len(design.y), rounding), MARGINS[0])
        self.errors = response.with_margin(margin)
        super().__init__(design, self.errors)

    def check_inference(self, purpose: str) -> None:
        raise no_inference(purpose)

    def identified_by(self, identifiability: IdentifiabilityConstraints | None) -> Self:
        """The model itself, since entropy gives collinear columns a unique estimate."""
        return self

    def residuals(self, point: Floats) -> Floats:
        """y − offset − Xθ."""
        return explained(self.data.y, self.data.offset) - self.X.matvec(point)

    def continuation(self) -> list[Equations]:
        margins = [margin for margin in MARGINS if margin > self.errors.margin]
        return [self.altered(response=self.errors.with_margin(margin)) for margin in margins]

    def violation(self, point: Floats) -> float:
        return float(self.errors.excess(self.residuals(point)).max(initial=0))

    def check_attainable(self, point: Floats, low: Floats, high: Floats, rows: Polyhedron) -> None:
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


class Closest(NamedTuple):
    """The θ whose worst residual is least far outside the support."""

    theta: Floats
    #: How far that is, in widths. Negative inside.
    excess: float
    #: The observation that does most to decide it.
    row: int
    #: For each parameter, the gain from widening its support: negative if at the lower end.
    multipliers: Floats


def check_some_theta_fits(
    design: Design, errors: ErrorEntropy, near: Floats, low: Floats, high: Floats, rows: Polyhedron
) -> None:
    """Raise a SupportError, with the remedy, if no θ puts every residual inside its support.

    θ must lie between `low` and `high`, and meet the constraints `rows`, in the user's units.
    """

    def closest(boxed: bool, stated: Polyhedron) -> Closest:
        return _closest(design, errors, near, low, high, boxed, stated)

    found = closest(True, rows)
    if found.excess < -NO_ROOM:
        return
    centre, needed = (errors.low + errors.high) / 2, errors.width * (0.5 + found.excess)
    unit = 10 ** (np.floor(np.log10(needed)) - 1)
    ends = [
        np.floor((centre - SUGGESTED_WIDENING * needed) / unit),
        np.ceil((centre + SUGGESTED_WIDENING * needed) / unit),
    ]
    origin = ", which is 3 standard deviations of the response each way" * errors.automatic
    message = (
        "No coefficients within their supports"
        + " and the constraints" * bool(len(rows.constant))
        + f" put every residual strictly inside the error support ({errors.low:.6g},"
        f" {errors.high:.6g}){origin}. At best it would have to reach beyond"
        f" ({centre - needed:.6g}, {centre + needed:.6g}), and {design.row(found.row)} is among the"
        f" rows that decide this. Widen it: error_support=({ends[0] * unit:.12g},"
        f" {ends[1] * unit:.12g}) would do."
    )
    if closest(False, rows).excess < -NO_ROOM:
        order = np.argsort(-abs(found.multipliers))[:MOST_NAMED]
        sides = [
            f"{design.names[j]} " + (f"above {high[j]:.6g}" if up else f"below {low[j]:.6g}")
            for j, up in zip(order, found.multipliers[order] > 0, strict=True)
            if abs(found.multipliers[j]) > NO_ROOM
        ]
        first = f", first of all for {', '.join(sides)}" if sides else ""
        message += f" Or widen the supports of the coefficients{first}."
    elif len(rows.constant) and closest(True, Polyhedron.none(len(low))).excess < -NO_ROOM:
        message += " Or loosen the constraints: without them, the supports are wide enough."
    else:
        message += " Wider supports for the coefficients would not be enough."
    raise SupportError(message)


def _closest(
    design: Design,
    errors: ErrorEntropy,
    near: Floats,
    low: Floats,
    high: Floats,
    boxed: bool,
    rows: Polyhedron,
) -> Closest:
    """Minimize t, with every residual within t widths of the support, in θ = near + half·s.

    Few observations decide that, so the program starts with the worst at `near`, and adds any that
    its answer violates.
    """
    from scipy.optimize import linprog

    y, half = explained(design.y, design.offset), (high - low) / 2
    start = y - design.X.matvec(near)
    box = np.column_stack([low - near, high - near]) / half[:, None]
    bounds = [*(box if boxed else [(None, None)] * len(half)), (-0.5, None)]
    lengths = np.linalg.norm(rows.matrix * half, axis=1).clip(min=TINY)
    stated = np.column_stack([-rows.matrix * half, 0 * lengths]) / lengths[:, None]
    slack, equal = (rows.matrix @ near + rows.constant) / lengths, rows.equality
    chosen, excess, level = np.zeros(0, np.intp), errors.excess(start), -np.inf
    while (broken := np.setdiff1d(np.flatnonzero(excess > level + LP_TOLERANCE), chosen)).size:
        chosen = np.append(
            chosen, broken[np.argsort(-excess[broken])[: ROWS_PER_ROUND + len(half)]]
        )
        cells, ones = design.X.rows(chosen).dense() * half / errors.width, np.ones((len(chosen), 1))
        room = np.append(start[chosen] - errors.low, errors.high - start[chosen]) / errors.width
        solved = linprog(
            np.eye(1, len(half) + 1, len(half))[0],
            np.vstack([np.block([[cells, -ones], [-cells, -ones]]), stated[~equal]]),
            np.append(room, slack[~equal]),
            stated[equal],
            slack[equal],
            bounds,
        )
        if not solved.success:
            raise SolverError(
                "Some residuals are outside the error support, and the search for coefficients"
                f" that bring them in failed ({solved.message}). Widen error_support."
            )
        theta, level = near + half * solved.x[:-1], solved.fun
        excess = errors.excess(y - design.X.matvec(theta))
    weights = -solved.ineqlin.marginals[: 2 * len(chosen)].reshape(2, -1).sum(axis=0)
    deciding = chosen[weights > NO_ROOM] if weights.any() else chosen
    multipliers = -(solved.lower.marginals + solved.upper.marginals)[:-1]
    unusual = abs(y[deciding] - np.median(y))
    return Closest(theta, float(level), int(deciding[unusual.argmax()]), multipliers)
