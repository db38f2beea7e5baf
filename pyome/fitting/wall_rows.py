"""Walls of the likelihood's domain as restrictions, listed after those of the user."""

from dataclasses import dataclass

import numpy as np

from pyome._arrays import Floats, Indices
from pyome.constraints.feasibility import check_feasible
from pyome.constraints.linear import LinearConstraints
from pyome.constraints.projection import project
from pyome.errors import InfeasibleError, SolverError
from pyome.formulation.quick_expressions import linear_expression
from pyome.formulation.restriction_row import Restriction
from pyome.formulation.restrictions import Restrictions
from pyome.likelihoods.base import Likelihood


@dataclass(frozen=True, eq=False, kw_only=True)
class WallRow(Restriction):
    #: Its position among the likelihood's walls.
    wall: int


def walls_in(restrictions: Restrictions) -> dict[int, int]:
    """For each wall that has been added, its position among the restrictions."""
    return {row.wall: i for i, row in enumerate(restrictions.rows) if isinstance(row, WallRow)}


def add_walls(restrictions: Restrictions, chosen: Indices) -> list[int]:
    """Make these walls restrictions, unless they are already, and give their positions."""
    likelihood = restrictions.problem.spec.equations
    if (walls := likelihood.walls) is None or not len(chosen):
        return []
    firsts = [int(walls.copies(wall)[0]) for wall in chosen]
    new = np.setdiff1d(firsts, list(walls_in(restrictions))).astype(np.intp)
    rows = list(restrictions.rows)
    for wall, label in zip(new.tolist(), likelihood.wall_labels(new), strict=True):
        slopes, constant = walls.in_theta.rows(np.array([wall])).dense()[0], walls.constant[wall]
        g = linear_expression(slopes, restrictions.theta, constant)
        linear = np.append(slopes, constant)
        rows.append(WallRow(label, None, g, False, np.flatnonzero(slopes), linear, wall=wall))
    restrictions.set_rows(rows)
    positions = walls_in(restrictions)
    return sorted({positions[wall] for wall in firsts})


def check_domain(likelihood: Likelihood, constraints: LinearConstraints) -> None:
    """Name the constraints, if they leave no point in the likelihood's domain."""
    if limits := likelihood.open_limits():
        check_feasible(constraints + _inequalities(limits))
    origin, rows = np.zeros(len(likelihood.names)), constraints
    while True:
        matrix = likelihood.basis.gradients_to_working(rows.matrix)
        if (near := project(origin, matrix, rows.constant, rows.equality)) is None:
            break
        broken = likelihood.limits_broken(near.point)
        if not (new := tuple(label for label in broken if label not in rows.labels)):
            break
        rows += _inequalities({label: broken[label] for label in new})
    try:
        if len(rows) > len(constraints):
            check_feasible(rows)
    except InfeasibleError as error:
        raise SolverError(
            "The constraints allow no valid mean, since these cannot hold together:"
            f" {'; '.join(error.conflict)}. Loosen a constraint, or use another link."
        ) from None


def _inequalities(limits: dict[str, Floats]) -> LinearConstraints:
    table = np.array(list(limits.values()))
    return LinearConstraints(table[:, :-1], table[:, -1], np.zeros(len(table), bool), tuple(limits))


def drop_walls(restrictions: Restrictions) -> None:
    restrictions.set_rows([row for row in restrictions.rows if not isinstance(row, WallRow)])
