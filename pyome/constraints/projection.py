"""The nearest point of a polyhedron, which names the constraints that bind there."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from pyome._arrays import Floats, Indices, Mask

#: Rows of unit length count as dependent when less than this lies outside the others.
DEPENDENT = 1e-10
#: Each row is shortened by this share more than the last: above rounding, and harmless.
TAPER = 1e-9
#: Inequalities are loosened by this share of the problem's size, which covers rounding.
LEEWAY = 1e-12
#: A residual below this is 0, which proves that the rows cannot all hold.
CONTRADICTION = 1e-11


class Projection(NamedTuple):
    """point = target + matrixᵀ·multipliers. The `binding` rows are linearly independent."""

    point: Floats
    multipliers: Floats
    binding: Indices


def independent_rows(matrix: Floats) -> tuple[Indices, Floats]:
    """A largest independent set of rows, and an orthonormal basis of their null space."""
    if not len(matrix):
        return np.zeros(0, np.intp), np.eye(matrix.shape[1])
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    if len(matrix) == 1 and 0 < lengths[0, 0] < np.inf:
        # A profile asks this many times. One reflection turns the first axis onto the row.
        mirror = matrix[0] / lengths[0]
        mirror[0] += np.copysign(1.0, mirror[0])
        axes = np.eye(len(mirror)) - mirror[:, None] * mirror / abs(mirror[0])
        return np.zeros(1, np.intp), axes[:, 1:]
    # The slight taper makes the first of two equal rows the one that is kept.
    taper = 1 - TAPER * np.arange(len(matrix))
    axes, triangle, order = qr((matrix / np.where(lengths, lengths, 1)).T * taper, pivoting=True)
    rank = np.count_nonzero(abs(triangle.diagonal()) > DEPENDENT)
    return np.sort(order[:rank]), axes[:, rank:]


def project(target: Floats, matrix: Floats, constant: Floats, equality: Mask) -> Projection | None:
    """Minimize ‖x − target‖ subject to matrix·x + constant ≥ 0, or = 0. None if nothing does."""
    gaps = matrix @ target + constant
    multipliers = np.zeros(len(gaps))
    if not equality.any() and (gaps >= 0).all():
        return Projection(target, multipliers, np.zeros(0, np.intp))
    if len(gaps) == 1 and (square := matrix[0] @ matrix[0]) > 0:
        # A profile asks this many times: the nearest point of one plane.
        multipliers = -gaps / square
        return Projection(target + multipliers @ matrix, multipliers, np.zeros(1, np.intp))
    lengths = np.linalg.norm(matrix, axis=1)
    lengths[lengths == 0] = 1
    rows, gaps = matrix / lengths[:, None], gaps / lengths

    chosen, space = independent_rows(rows[equality])
    binding, others = np.flatnonzero(equality)[chosen], np.flatnonzero(~equality)
    move = np.linalg.lstsq(rows[binding], -gaps[binding])[0] if binding.size else 0 * target
    # Rounding must not make a ≥ b and b ≥ a contradict each other.
    leeway = LEEWAY * (abs(target).max() + abs(move).max() + np.maximum(-gaps, 0).max())
    pressing = _pressing(rows[others] @ space, rows[others] @ move + gaps[others] + leeway)
    if pressing is None:
        return None
    binding = np.sort(np.concatenate([binding, others[pressing]]))
    if not binding.size:
        return Projection(target, multipliers, binding)
    axes, triangle = np.linalg.qr(rows[binding].T)
    along = np.linalg.solve(triangle.T, -gaps[binding])
    multipliers[binding] = np.linalg.solve(triangle, along) / lengths[binding]
    return Projection(target + axes @ along, multipliers, binding)


def _pressing(rows: Floats, gaps: Floats) -> Indices | None:
    """The rows that hold up the shortest x with rows·x + gaps ≥ 0.

    Least-distance programming, through non-negative least squares (Lawson and Hanson, ch. 23).
    """
    from scipy.optimize import nnls

    lengths = np.linalg.norm(rows, axis=1)
    # A row that the equalities have settled cannot be helped here. Feasibility is checked apart.
    live = np.flatnonzero(lengths > DEPENDENT)
    needs = -gaps[live] / lengths[live]
    if not (needs > 0).any():
        return np.zeros(0, np.intp)
    system = np.vstack([(rows[live] / lengths[live, None]).T, needs / needs.max()])
    goal = np.append(np.zeros(rows.shape[1]), 1.0)
    weights, residual = nnls(system / np.linalg.norm(system, axis=0), goal, maxiter=30 * len(live))
    if residual < CONTRADICTION:
        return None
    found = live[weights > 0]
    return found[independent_rows(rows[found])[0]]
