"""Whether a likelihood rises for ever along some direction, decided by linear programs.

Row i is separated if some direction d has s_i·x_iᵀd > 0, while no row has s_i·x_iᵀd < 0, rows with
s_i = 0 have x_iᵀd = 0, and the constraints allow d (Albert and Anderson 1984).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from pyome._arrays import Floats, Mask
from pyome._pickling import Picklable
from pyome._rounding import TINY
from pyome.data.matrix import DesignMatrix
from pyome.errors import SolverError
from pyome.families.response import SeparationRows
from pyome.likelihoods.basis import Basis, LinearRows
from pyome.likelihoods.cone_signs import direction_along
from pyome.likelihoods.overlap import proven_overlap
from pyome.likelihoods.qr_factor import upper_root

#: Margins are cosines between whitened rows and a direction, so they have no unit.
ZERO_MARGIN = 1e-9
#: A margin counts as positive only above this, well clear of what counts as 0.
CLEAR_MARGIN = 1e-7
#: In more dimensions than this, a linear program costs more than some of Newton's steps.
FEW_DIMENSIONS = 30
ARROWS = {1: "runs up", -1: "runs down", 0: "runs either way"}


@dataclass(frozen=True)
class Separation(Picklable):
    """Whether the maximum-likelihood estimate is infinite, and in which coefficients.

    `directions` gives +1 or −1 for a coefficient that can only run that way, and 0 for one that
    the data leave free to run either way.
    """

    kind: Literal["none", "quasi-complete", "complete"] = "none"
    diverging: tuple[str, ...] = ()
    directions: Mapping[str, int] = field(default_factory=dict)
    cause: str = ""

    def __bool__(self) -> bool:
        return self.kind != "none"

    def __str__(self) -> str:
        if not self:
            return "No separation."
        names = [
            f"{name} ({ARROWS[self.directions[name]]})" if name in self.directions else name
            for name in self.diverging
        ]
        return (
            f"{self.kind.capitalize()} separation: {self.cause}."
            f" No maximum-likelihood estimate exists for {', '.join(names)}."
        )


class _Divergence(NamedTuple):
    separated: Mask
    #: Columns that span the directions which move only separated rows.
    span: Floats
    whiten: Floats
    #: The inequalities that a direction must meet.
    cone: Floats


def diverging_directions(X: DesignMatrix, signs: Floats) -> Floats:
    """Columns that span the directions which move only separated rows. X must have full rank."""
    found = _divergence(X, signs, LinearRows.none(X.shape[1]), None)
    return np.zeros((X.shape[1], 0)) if found is None else found.span


def _divergence(
    X: DesignMatrix, signs: Floats, rows: LinearRows, hint: Floats | None
) -> _Divergence | None:
    # In whitened coordinates the verdict cannot depend on the units of columns or constraints.
    whiten = np.linalg.inv(np.linalg.cholesky(X.gram())).T
    limits = rows.matrix / np.linalg.norm(rows.matrix @ whiten, axis=1).clip(min=TINY)[:, None]
    cone = limits[~rows.equality]
    pinned = np.vstack([_triangle(X, signs == 0), limits[rows.equality]])
    space = whiten @ _null_space(pinned @ whiten)
    if not space.size:
        return None
    movable = signs != 0
    overlapping = np.zeros(len(X), bool)
    if space.shape[1] > FEW_DIMENSIONS:
        movable &= X.row_lengths(space) > ZERO_MARGIN * X.row_lengths(whiten)
        overlapping = proven_overlap(X, signs * movable, space, CLEAR_MARGIN / len(space) ** 0.5)
        space = space @ _null_space(_triangle(X, overlapping) @ space)
        if not space.size:
            return None
        movable &= ~overlapping
    if len(pinned) or overlapping.any():
        # What is left of a row that cannot move is rounding error, and must not act as a wall.
        movable &= X.row_lengths(space) > ZERO_MARGIN * X.row_lengths(whiten)
    walls, overlap = _Walls(X, signs * movable, space, cone), movable.copy()
    if hint is not None:
        overlap &= ~walls.cleared_by(np.linalg.lstsq(space, hint)[0])
    while overlap.any() and (cleared := walls.clear_some(overlap)).any():
        overlap &= ~cleared
    separated = movable & ~overlap
    if not separated.any():
        return None
    # The directions span all that the overlapping rows leave undetermined.
    return _Divergence(separated, space @ _null_space(_triangle(X, overlap) @ space), whiten, cone)


def find_separation(
    tested: SeparationRows,
    basis: Basis,
    names: tuple[str, ...],
    rows: LinearRows,
    hint: Floats | None,
    directions: bool,
) -> Separation:
    X, signs = tested.matrix, tested.signs
    if (divergence := _divergence(X, signs, rows, hint)) is None:
        return Separation()
    separated, span, whiten, cone = divergence
    reach = basis.to_user(span)
    reach /= np.linalg.norm(basis.to_user(whiten), axis=1, keepdims=True)
    moving = np.flatnonzero(np.linalg.norm(reach, axis=1) > CLEAR_MARGIN)
    found: dict[str, int] = {}
    if directions or len(cone):
        ways = _Walls(X, signs * separated, span, cone).signs_reached(reach[moving])
        found = {names[j]: sum(way) for j, way in zip(moving, ways, strict=True) if way}
    return Separation(
        "complete" if separated.all() else "quasi-complete",
        tuple(found) or tuple(names[j] for j in moving),
        found,
        tested.cause(separated),
    )


def _triangle(X: DesignMatrix, chosen: Mask) -> Floats:
    """A small matrix with the null space of the chosen rows."""
    return upper_root(X.rows(chosen)) if chosen.any() else np.zeros((0, X.shape[1]))


def _null_space(matrix: Floats) -> Floats:
    if not len(matrix):
        return np.eye(matrix.shape[1])
    _, sizes, axes = np.linalg.svd(matrix)
    return axes[np.count_nonzero(sizes > ZERO_MARGIN) :].T


class _Walls:
    """The cone of directions u with s_i·x_iᵀ·space·u ≥ 0 that the constraints allow.

    Each linear program holds only the rows that an earlier answer violated, so its size does not
    grow with the data.
    """

    def __init__(self, X: DesignMatrix, signs: Floats, space: Floats, cone: Floats) -> None:
        self.X, self.space = X, space
        lengths = X.row_lengths(space)
        self.scale = np.divide(signs, lengths, out=np.zeros(len(X)), where=lengths > 0)
        lengths = np.linalg.norm(cone @ space, axis=1)
        used = lengths > ZERO_MARGIN
        self.limits = cone[used] @ space / lengths[used, None]
        self.batch = max(100, 10 * space.shape[1])
        self.held = np.zeros(len(X), bool)
        self.held[:: max(len(X) // (2 * self.batch), 1)] = True

    def margins(self, direction: Floats) -> Floats:
        return self.scale * self.X.times(self.space @ direction)

    def cleared_by(self, direction: Floats) -> Mask:
        """The rows that a guessed direction separates: none, unless it lies in the cone."""
        direction = direction / (abs(direction).max() or 1.0)
        margins = self.margins(direction)
        inside = margins.min() >= 0 and (self.limits @ direction >= 0).all()
        return (margins > CLEAR_MARGIN) & inside

    def clear_some(self, among: Mask) -> Mask:
        """Rows cleared earlier need no wall: their direction can be added at any length."""
        total = self.X.transposed_times(self.scale * among) @ self.space
        return among & (self.margins(self._furthest(total, among)) > CLEAR_MARGIN)

    def signs_reached(self, gradients: Floats) -> list[set[int]]:
        """For each row of `gradients`, the signs that it takes on the cone."""
        gradients = gradients / np.linalg.norm(gradients, axis=1, keepdims=True)
        ways: list[set[int]] = [set() for _ in gradients]
        walls = self._distinct_walls()
        for j, sign in ((j, sign) for j in range(len(gradients)) for sign in (1, -1)):
            if sign not in ways[j]:
                direction = direction_along(walls, sign * gradients[j])
                if direction is None or self.margins(direction).min() < -ZERO_MARGIN:
                    direction = self._furthest(sign * gradients[j], self.scale != 0)
                    walls = self._distinct_walls()
                values = gradients @ direction
                for i in np.flatnonzero(abs(values) > CLEAR_MARGIN):
                    ways[i].add(int(np.sign(values[i])))
        return ways

    def _distinct_walls(self) -> Floats:
        """One of each kind if there are few, as for a factor's levels, and else those held."""
        rows = np.flatnonzero(self.scale)
        marks = self.margins(np.sin(np.arange(1.0, self.space.shape[1] + 1)))[rows]
        rows = rows[np.unique(marks.round(10), return_index=True)[1]]
        if len(rows) > 2 * self.batch:
            rows = np.flatnonzero(self.held & (self.scale != 0))
        walls = self.X.rows(rows).times(self.space) * self.scale[rows, None]
        return np.vstack([walls, self.limits])

    def _furthest(self, objective: Floats, among: Mask) -> Floats:
        """The direction in the cone and the unit box that goes furthest along `objective`."""
        from scipy.optimize import linprog

        while True:
            held = self.held & among
            walls = self.X.rows(held).times(self.space) * self.scale[held, None]
            walls = np.vstack([walls, self.limits])
            found = linprog(
                -objective / max(abs(objective).max(), 1.0),
                A_ub=-walls,
                b_ub=np.zeros(len(walls)),
                bounds=(-1, 1),
                options={"primal_feasibility_tolerance": ZERO_MARGIN / 10, "presolve": False},
            )
            if not found.success:
                raise SolverError(f"The linear program for separation failed: {found.message}")
            margins = self.margins(found.x)
            broken = np.flatnonzero(among & ~held & (margins < -ZERO_MARGIN))
            if not broken.size:
                return found.x
            self.held[broken[np.argsort(margins[broken])[: self.batch]]] = True
