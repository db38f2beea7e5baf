"""Whether any θ puts every residual inside its support, and what to widen if none does."""

from typing import NamedTuple

import numpy as np

from pyome._arrays import Floats
from pyome._rounding import TINY
from pyome.data.design import Design
from pyome.errors import SolverError, SupportError
from pyome.families.error_entropy import ErrorEntropy, explained
from pyome.likelihoods.basis import LinearRows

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
    design: Design, errors: ErrorEntropy, near: Floats, low: Floats, high: Floats, rows: LinearRows
) -> None:
    """θ must lie between `low` and `high`, and meet `rows`, which are in the user's units."""

    def closest(boxed: bool, stated: LinearRows) -> Closest:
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
    elif len(rows.constant) and closest(True, LinearRows.none(len(low))).excess < -NO_ROOM:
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
    rows: LinearRows,
) -> Closest:
    """Minimize t, with every residual within t widths of the support, in θ = near + half·s.

    Few rows decide that, so the program starts with the worst at `near`, and adds any it breaks.
    """
    from scipy.optimize import linprog

    y, half = explained(design.y, design.offset), (high - low) / 2
    start = y - design.X.times(near)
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
        excess = errors.excess(y - design.X.times(theta))
    weights = -solved.ineqlin.marginals[: 2 * len(chosen)].reshape(2, -1).sum(axis=0)
    deciding = chosen[weights > NO_ROOM] if weights.any() else chosen
    prices = -(solved.lower.marginals + solved.upper.marginals)[:-1]
    unusual = abs(y[deciding] - np.median(y))
    return Closest(theta, float(level), int(deciding[unusual.argmax()]), prices)
