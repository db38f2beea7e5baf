"""The nearest point of a polyhedron, which names the constraints that bind there."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from pyome._numerics import SUM_ROUNDING, Floats, Indices, Mask

#: Rows of unit length count as dependent when less than this lies outside the others.
DEPENDENT = 1e-10
#: With less than this outside the others, they are orthogonalized before they are used.
NEARLY_PARALLEL = 1e-3
#: Each row is shortened by this share more than the last: above rounding, and harmless.
TAPER = 1e-9
#: Inequalities are loosened by a share of the problem's size, which covers rounding. The larger
#: share is tried only if they contradict each other with the smaller.
LEEWAYS = (SUM_ROUNDING, 1e-12)
#: A residual below this is 0, which proves that the rows cannot all hold.
CONTRADICTION = 1e-11


class Projection(NamedTuple):
    """point = target + matrixᵀ·multipliers. The `binding` rows are linearly independent."""

    point: Floats
    multipliers: Floats
    binding: Indices


def independent_rows(matrix: Floats, axes: Floats | None = None) -> tuple[Indices, Floats]:
    """A largest independent set of the rows of matrix·axes, and an orthonormal null space.

    If c has a far larger standard error than b and d, then b = c and c = d are almost parallel on
    the scale of standard errors. So rows that are nearly dependent after multiplying by `axes`
    still count as independent if they clearly are so before.
    """
    plain, matrix = matrix, matrix if axes is None else matrix @ axes
    if not len(matrix):
        return np.zeros(0, np.intp), np.eye(matrix.shape[1])
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    if len(matrix) == 1 and 0 < lengths[0, 0] < np.inf:
        # A profile asks this many times. One reflection turns the first axis onto the row.
        mirror = matrix[0] / lengths[0]
        mirror[0] += np.copysign(1.0, mirror[0])
        basis = np.eye(len(mirror)) - mirror[:, None] * mirror / abs(mirror[0])
        return np.zeros(1, np.intp), basis[:, 1:]
    # The slight taper makes the first of two equal rows the one that is kept.
    taper = 1 - TAPER * np.arange(len(matrix))
    basis, triangle, order = qr((matrix / np.where(lengths, lengths, 1)).T * taper, pivoting=True)
    rank = np.count_nonzero(abs(triangle.diagonal()) > DEPENDENT)
    if axes is not None:
        while rank < np.count_nonzero(abs(triangle.diagonal()) > SUM_ROUNDING):
            rows = plain[order[: rank + 1]]
            units = abs(rows).max(axis=0)
            if len(independent_rows(rows / np.where(units, units, 1))[0]) <= rank:
                break
            rank += 1
        if rank and abs(triangle[rank - 1, rank - 1]) < NEARLY_PARALLEL:
            # Combining the rows before multiplying by `axes` keeps the digits that cancel.
            scaled = (plain * taper[:, None])[order[:rank]] / lengths[order[:rank]]
            combined = np.linalg.inv(triangle[:rank, :rank]).T @ scaled
            basis = qr((combined @ axes).T)[0]
    return np.sort(order[:rank]), basis[:, rank:]


def project(
    target: Floats, matrix: Floats, constant: Floats, equality: Mask, axes: Floats | None = None
) -> Projection | None:
    """Minimize ‖x − target‖ subject to matrix·axes·x + constant ≥ 0, or = 0. None if no x does."""
    plain, matrix = matrix, matrix if axes is None else matrix @ axes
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

    chosen, space = independent_rows(plain[equality], axes)
    binding, others = np.flatnonzero(equality)[chosen], np.flatnonzero(~equality)
    move = np.linalg.lstsq(rows[binding], -gaps[binding])[0] if binding.size else 0 * target
    # A row that the equalities have settled cannot be helped here. Feasibility is checked apart.
    outside = np.linalg.norm(rows[others] @ space, axis=1)
    live = outside > DEPENDENT
    for k in np.flatnonzero(~live & (outside > SUM_ROUNDING)):
        live[k] = len(independent_rows(plain[[*binding, others[k]]], axes)[0]) > len(binding)
    others = others[live]
    # Rounding must not make a ≥ b and b ≥ a contradict each other.
    size = abs(target).max() + abs(move).max() + np.maximum(-gaps, 0).max()
    slopes, slack = rows[others] @ space, rows[others] @ move + gaps[others]
    for leeway in LEEWAYS:
        if (pressing := _pressing(slopes, slack + leeway * size)) is not None:
            break
    else:
        return None
    pressed = others[pressing]
    if len(independent_rows(plain[[*binding, *pressed]], axes)[0]) < len(binding) + len(pressed):
        pressed = pressed[independent_rows(slopes[pressing])[0]]
    binding = np.sort(np.concatenate([binding, pressed]))
    if not binding.size:
        return Projection(target, multipliers, binding)
    basis, triangle = np.linalg.qr(rows[binding].T)
    along = np.linalg.solve(triangle.T, -gaps[binding])
    multipliers[binding] = np.linalg.solve(triangle, along) / lengths[binding]
    return Projection(target + basis @ along, multipliers, binding)


def _pressing(rows: Floats, gaps: Floats) -> Indices | None:
    """The rows that hold up the shortest x with rows·x + gaps ≥ 0.

    Least-distance programming, through non-negative least squares (Lawson and Hanson, ch. 23).
    """
    from scipy.optimize import nnls

    lengths = np.linalg.norm(rows, axis=1)
    needs = -gaps / lengths
    if not (needs > 0).any():
        return np.zeros(0, np.intp)
    system = np.vstack([(rows / lengths[:, None]).T, needs / needs.max()])
    goal = np.append(np.zeros(rows.shape[1]), 1.0)
    weights, residual = nnls(system / np.linalg.norm(system, axis=0), goal, maxiter=30 * len(rows))
    return None if residual < CONTRADICTION else np.flatnonzero(weights > 0)
