"""A linear regression whose errors have a support: Σ h(y_i − x_iᵀθ) stands in for ℓ."""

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

# Whether any θ puts every residual inside its support, and what to widen if none does.

#: With less room than this share of the error support's width, no probabilities are all above 0.
NO_ROOM = 1e-9
#: The linear program meets its rows to within this many widths.
LP_TOLERANCE = 1e-7
#: So many of the worst rows join the linear program at a time, besides one for each parameter.
ROWS_PER_ROUND = 200
#: A suggested support is this many times as wide as the least, so that no residual is at its end.
ROOMY = 1.2
MOST_NAMED = 5


class Closest(NamedTuple):
    """The θ whose worst residual is least far outside the support."""

    theta: Floats
    #: How far that is, in widths. Negative inside.
    excess: float
    #: The row that does most to decide it.
    row: int
    #: For each parameter, the gain from widening its support: negative if at the lower end.
    prices: Floats


def check_some_theta_fits(
    design: Design, errors: ErrorEntropy, near: Floats, low: Floats, high: Floats, rows: Polyhedron
) -> None:
    """θ must lie between `low` and `high`, and meet `rows`, which are in the user's units."""

    def closest(boxed: bool, stated: Polyhedron) -> Closest:
        return _closest(design, errors, near, low, high, boxed, stated)

    found = closest(True, rows)
    if found.excess < -NO_ROOM:
        return
    centre, needed = (errors.low + errors.high) / 2, errors.width * (0.5 + found.excess)
    unit = 10 ** (np.floor(np.log10(needed)) - 1)
    ends = [np.floor((centre - ROOMY * needed) / unit), np.ceil((centre + ROOMY * needed) / unit)]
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
        order = np.argsort(-abs(found.prices))[:MOST_NAMED]
        sides = [
            f"{design.names[j]} " + (f"above {high[j]:.6g}" if up else f"below {low[j]:.6g}")
            for j, up in zip(order, found.prices[order] > 0, strict=True)
            if abs(found.prices[j]) > NO_ROOM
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

    Few rows decide that, so the program starts with the worst at `near`, and adds any it breaks.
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
    prices = -(solved.lower.marginals + solved.upper.marginals)[:-1]
    unusual = abs(y[deciding] - np.median(y))
    return Closest(theta, float(level), int(deciding[unusual.argmax()]), prices)


# A linear regression whose errors have a support: Σ h(y_i − x_iᵀθ) stands in for ℓ.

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


class BoundedErrors(Regression, ErrorSupports):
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
        """Entropy settles collinear columns. Pins as stiff as h's ends would add only rounding."""
        return self

    def residuals(self, point: Floats) -> Floats:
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
