"""Finishes an ascent where ℓ is level to within rounding error, up to a constraint.

Where fitted values saturate, ℓ rises towards a constraint by less than can be computed. Newton's
steps stop anywhere on that plateau, where the score equations are singular.
"""

import numpy as np

from pyome._arrays import Floats
from pyome.constraints.projection import DEPENDENT, independent_rows
from pyome.fitting import pilot
from pyome.fitting.ascent import Newton
from pyome.likelihoods.basis import LinearRows
from pyome.likelihoods.equations import Equations

#: Only a constraint within this many standard errors can lie at the end of a plateau.
NEAR = 1e-3
#: ℓ is level if it falls by less than this share of itself.
LEVEL = 1e-12


def cross_plateaus(likelihood: Equations, newton: Newton, rows: LinearRows) -> Newton:
    """The top, with every constraint binding that can be reached from it at no loss."""
    while (found := _level_way(likelihood, newton, rows)) is not None:
        reached, point = found
        rows = rows._replace(equality=rows.equality | (np.arange(len(rows.equality)) == reached))
        if (top := pilot.climb(likelihood, point, rows, pilot.TIGHT)) is None:
            break
        newton = top.newton
    return newton


def _level_way(
    likelihood: Equations, newton: Newton, rows: LinearRows
) -> tuple[int, Floats] | None:
    """The nearest such constraint, and the point at which it is met."""
    top, whitened = newton.target, rows.matrix @ newton.axes
    free = independent_rows(whitened[newton.binding])[1]
    slopes, slack = whitened @ free, rows.matrix @ top + rows.constant
    errors = np.linalg.norm(slopes, axis=1)
    movable = ~rows.equality & (errors > DEPENDENT * np.linalg.norm(whitened, axis=1))
    near = np.flatnonzero(movable & (slack < NEAR * errors))
    floor = newton.value - LEVEL * (1 + abs(newton.value))
    for i in near[np.argsort(slack[near] / errors[near])]:
        point = top - slack[i] / errors[i] ** 2 * (newton.axes @ free @ slopes[i])
        if likelihood.evaluate(point).value >= floor:
            return int(i), point
    return None
