"""A long sum of absolute values, solved with a few of its sign rows.

Every sign row is a valid constraint. So a maximum under some of them that meets the sum itself is
the maximum under all of them. Where z terms are 0 at that maximum, z + 1 rows are enough.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pyome._arrays import Floats
from pyome.constraints.absolute import Budget, stated_label
from pyome.constraints.projection import project
from pyome.errors import SolverError
from pyome.fitting import pilot
from pyome.fitting.ascent import whitening
from pyome.fitting.outcome import Attempt
from pyome.fitting.plan import Planner
from pyome.fitting.wall_rows import drop_walls
from pyome.formulation.restrictions import Restrictions
from pyome.likelihoods.equations import Evaluation

#: Rows are added at most this often. Each time is a Newton step, so a handful is usual.
ROUNDS = 40
#: The known rows describe a sum at θ if they miss it by less than this share of its terms.
ROUNDING = 1e-11
#: The bound on a term is this much cheaper to move than the term, so it hardly resists.
SUPPLE = 1e3


def within_budgets(
    restrictions: Restrictions, planner: Callable[[], Planner], solve: Callable[[Planner], Attempt]
) -> Attempt:
    """Solve, with sign rows added until every sum holds. `planner` plans for the rows so far."""
    if not restrictions.budgets:
        return solve(planner())
    for source, budget in restrictions.budgets:
        # Each term alone is within the budget, so that none can diverge.
        alone = np.eye(len(budget.terms))
        _add(restrictions, source, budget, np.vstack([alone, -alone]))
    point = None
    for _ in range(0 if restrictions.problem.penalty else ROUNDS):
        planned = planner()
        top = pilot.run_pilot(planned.equations, planned.rows, pilot.TIGHT, point).newton
        point, here = top.point, planned.equations.model_of_ascent(top.point)
        if not _add_missing(restrictions, point, here.divided_by(top.dispersion)):
            break
    for _ in range(ROUNDS):
        result = solve(planner())
        found = result.estimate
        here = found.spec.equations.stiffened(found.local, found.dispersion)
        if not (result.succeeded and _add_missing(restrictions, found.point, here)):
            return result
        restrictions.problem.model.dual.clear()
    raise SolverError(f"The signs of the absolute values did not settle in {ROUNDS} solves.")


def _add_missing(restrictions: Restrictions, point: Floats, here: Evaluation) -> bool:
    """Add rows, unless those known already give each sum's slack at this point."""
    theta = restrictions.problem.spec.equations.basis.to_user(point)
    known, missing = restrictions.linear, False
    labels = np.array([stated_label(label) for label in known.labels])
    for _, budget in restrictions.budgets:
        slack = budget.linear @ np.append(theta, 1) - abs(budget.values(theta)).sum()
        size = (abs(budget.linear) + abs(budget.terms).sum(axis=0)) @ np.append(abs(theta), 1)
        missing |= known.slack(theta)[labels == budget.label].min() > slack + ROUNDING * size
    if missing:
        ahead = _signs_ahead(restrictions, theta, here)
        for (source, budget), signs in zip(restrictions.budgets, ahead, strict=True):
            present = np.where(budget.values(theta) < 0, -1.0, 1.0)
            _add(restrictions, source, budget, np.vstack([*signs, present]))
    return missing


def _signs_ahead(restrictions: Restrictions, theta: Floats, here: Evaluation) -> list[list[Floats]]:
    """For each sum, the signs of the rows that hold up the maximum of ℓ's quadratic model.

    That is a projection, once each term L has a variable t of its own with −t ≤ L ≤ t.
    """
    budgets, axes = [budget for _, budget in restrictions.budgets], whitening(here.information)[0]
    to_theta = restrictions.problem.spec.equations.basis.to_user(axes)
    rows = restrictions.tangent(theta)
    rows = rows.take(np.flatnonzero([stated_label(label) == label for label in rows.labels]))
    terms = np.vstack([budget.terms[:, :-1] for budget in budgets]) @ to_theta
    values = np.concatenate([budget.values(theta) for budget in budgets])
    reach = np.diag(SUPPLE * np.linalg.norm(terms, axis=1))
    totals = block_diag(*(np.ones(len(budget.terms)) for budget in budgets))
    linear = np.array([budget.linear for budget in budgets])
    matrix = np.block(
        [
            [-terms, reach],
            [terms, reach],
            [linear[:, :-1] @ to_theta, -totals @ reach],
            [rows.matrix @ to_theta, np.zeros((len(rows), len(values)))],
        ]
    )
    left = linear @ np.append(theta, 1) - totals @ abs(values)
    slack = np.concatenate([abs(values) - values, abs(values) + values, left, rows.slack(theta)])
    equality = np.append(np.zeros(len(slack) - len(rows), bool), rows.equality)
    found = project(np.append(here.score @ axes, 0 * values), matrix, slack, equality)
    if found is None:
        return [[] for _ in budgets]
    above, below = np.maximum(found.multipliers[: 2 * len(values)], 0).reshape(2, -1)
    slopes = np.where(values + terms @ found.point[: len(axes)] < 0, -1.0, 1.0)
    np.divide(above - below, above + below, out=slopes, where=above + below > 0)
    return [_staircase(slopes[part > 0]) for part in totals]


def _staircase(slopes: Floats) -> list[Floats]:
    """Signs of which these slopes of |L|, each from −1 to 1, are a weighted mean."""
    steps = [np.where(slopes < 1, -1.0, 1.0)]
    for k in np.argsort(-slopes):
        if abs(slopes[k]) < 1:
            steps.append(steps[-1].copy())
            steps[-1][k] = 1.0
    return steps


def _add(restrictions: Restrictions, source: Any, budget: Budget, signs: Floats) -> None:
    # Walls are listed last, and a plan adds them again.
    drop_walls(restrictions)
    table, labels = budget.sign_rows(signs)
    known = {row.label for row in restrictions.rows}
    new = {label: row for label, row in zip(labels, table, strict=True) if label not in known}
    added = [restrictions.linear_row(label, source, row) for label, row in new.items()]
    restrictions.set_rows(restrictions.rows + added)
