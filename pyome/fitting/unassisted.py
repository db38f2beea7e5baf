"""`assist=False`: the solver gets every inequality, and has to find those that bind.

The pilot still settles what the problem is: the supports, φ, and whether an estimate exists.
"""

from dataclasses import replace

import numpy as np

from pyome.errors import SolverError
from pyome.fitting.plan import Plan
from pyome.fitting.wall_rows import add_walls
from pyome.formulation.complementarity import needed_equalities
from pyome.formulation.restrictions import Restrictions

#: Each wall brings a multiplier, and the bridge holds the Hessian in those as a dense matrix.
MOST_WALLS = 1000
#: An inequality is left out if its slack is this many times what the supports let it change by,
#: as with a bound of 1e20 that stands for infinity. Its multiplier is 0, and the product of the
#: two would magnify a solver's rounding beyond any tolerance. The certificate still checks it.
REMOTE = 1000.0


def forget_binding(restrictions: Restrictions, plan: Plan) -> Plan:
    add_all_walls(restrictions, MOST_WALLS)
    treated = [i for i in range(len(restrictions)) if i not in plan.as_written]
    theta = restrictions.problem.spec.equations.basis.to_user(plan.newton.target)
    tangent = restrictions.tangent(theta)
    reach = abs(tangent.matrix) @ (plan.supports.high - plan.supports.low)
    remote = tangent.slack(theta) > REMOTE * (1 + reach)
    # The supports do not limit an auxiliary variable.
    remote[[i for i in treated if len(restrictions.rows[i].auxiliary)]] = False
    undecided = tuple(i for i in treated if not (restrictions.rows[i].equality or remote[i]))
    return replace(plan, binding=needed_equalities(restrictions, treated), undecided=undecided)


def add_all_walls(restrictions: Restrictions, most: float = np.inf) -> None:
    if (walls := restrictions.problem.spec.equations.walls) is None:
        return
    distinct = walls.distinct(np.arange(len(walls.constant)))
    if len(distinct) > most:
        raise SolverError(
            f"{len(distinct):,} distinct rows can reach the edge of the link's range. With"
            f" assist=False each is an inequality, and the limit is {most:,}. Use assist=True,"
            " or give pyome.standalone(m) to a Pyomo solver."
        )
    add_walls(restrictions, distinct)
