"""Whether a likelihood rises for ever along some direction, decided by linear programs.

Row i is separated if some direction d has s_i·x_iᵀd > 0, while no row has s_i·x_iᵀd < 0, rows with
s_i = 0 have x_iᵀd = 0, and the constraints allow d (Albert and Anderson 1984).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import expit

from pyome._numerics import TINY, Floats, Mask
from pyome._pickling import Picklable
from pyome.errors import SolverError
from pyome.families.base import SeparationRows
from pyome.matrix.base import DesignMatrix
from pyome.matrix.basis import Basis, Polyhedron
from pyome.matrix.rank import upper_root

# Rows that no direction can separate, found by Newton's method ahead of the linear programs.
#
# If Σ λ_i·s_i·x_i = 0 for some λ ≥ 0, then a direction that lowers no s_i·x_iᵀd can raise none that
# has λ_i > 0 (Stiemke's lemma). The residuals of a logistic regression of the signs are such a λ.
# In a wide design this leaves the linear programs a few dimensions in place of hundreds.

#: Rows that are still unsettled after this many steps are left to the linear programs.
MOST_STEPS = 30
#: Once a step gains less than this many nats, only separated rows are still on the move.
SETTLED = 0.1
#: This share of the mean curvature is added in each direction, for those that no row has a part in.
RIDGE = 1e-11


def proven_overlap(X: DesignMatrix, signs: Floats, space: Floats, margin: float) -> Mask:
    """The rows whose cosine with any direction of `space` that lowers no row is below `margin`."""
    odds, among = np.zeros(len(X)), signs != 0
    for _ in range(MOST_STEPS):
        residuals = expit(-odds) * among
        weights = residuals * (1 - residuals)
        curvature = space.T @ X.gram(weights) @ space
        if not curvature.trace() > 0:
            break
        curvature += RIDGE * curvature.diagonal().mean() * np.eye(len(curvature))
        slope = X.rmatvec(signs * residuals) @ space
        step = np.linalg.solve(curvature, slope)
        moves = signs * X.matvec(space @ step)
        # By the Newton equations, these add up to 0 with s_i·x_i.
        shares = residuals - weights * moves
        running = among & (shares < residuals / 2)
        if not running.any():
            left = X.rmatvec(signs * shares) @ space
            shares -= weights * signs * X.matvec(space @ np.linalg.solve(curvature, left))
            shares = np.maximum(shares, 0)
            miss = np.linalg.norm(X.rmatvec(signs * shares) @ space)
            return miss < margin * shares * X.row_lengths(space)
        if slope @ step < SETTLED:
            among &= ~running
        odds += _step_length(odds[among], moves[among]) * moves
    return np.zeros(len(X), bool)


def _step_length(odds: Floats, moves: Floats) -> float:
    """The first of 1, ½, ¼ … that does not raise the logistic loss."""
    loss = np.logaddexp(0, -odds).sum()
    lengths = (0.5**k for k in range(20))
    return next((t for t in lengths if np.logaddexp(0, -odds - t * moves).sum() <= loss), 0.0)


# Whether a linear function can be positive on a cone, at a small part of a linear program's cost.
#
# By Farkas's lemma, either gᵀu > 0 for some u with walls·u ≥ 0, or g + wallsᵀλ = 0 for some λ ≥ 0.
# Non-negative least squares settles which: its residual g + wallsᵀλ is such a u, or else 0.

#: A residual shorter than the first is 0. One shorter than the second has too few digits to use.
NONE, CLEAR = 1e-11, 1e-4
#: A direction may cross a wall by this much, which is rounding.
CROSSING = 1e-9


def direction_along(domain_constraints: Floats, gradient: Floats) -> Floats | None:
    """A u in the cone with gᵀu > 0, or 0 if there is none. None if rounding leaves it in doubt."""
    from scipy.optimize import nnls

    if not domain_constraints.size:
        return None
    try:
        residual = gradient + nnls(domain_constraints.T, -gradient)[0] @ domain_constraints
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    length = np.linalg.norm(residual)
    if length < NONE:
        return np.zeros(len(gradient))
    direction = np.asarray(residual / abs(residual).max())
    inside = (domain_constraints @ direction).min() > -CROSSING
    return direction if length > CLEAR and inside and gradient @ direction > CLEAR else None


# Whether a likelihood rises for ever along some direction, decided by linear programs.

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
    the data leave free to run either way. `kind` is "unknown" for a model that has no such test.
    """

    kind: Literal["none", "unknown", "quasi-complete", "complete"] = "none"
    diverging: tuple[str, ...] = ()
    directions: Mapping[str, int] = field(default_factory=dict)
    cause: str = ""

    def __bool__(self) -> bool:
        return self.kind not in ("none", "unknown")

    def __str__(self) -> str:
        if self.kind == "unknown":
            return "Unknown: this model has no test for separation."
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
    found = _divergence(X, signs, Polyhedron.none(X.shape[1]), None)
    return np.zeros((X.shape[1], 0)) if found is None else found.span


def _divergence(
    X: DesignMatrix, signs: Floats, rows: Polyhedron, hint: Floats | None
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
    domain_constraints, overlap = _Walls(X, signs * movable, space, cone), movable.copy()
    if hint is not None:
        overlap &= ~domain_constraints.cleared_by(np.linalg.lstsq(space, hint)[0])
    while overlap.any() and (cleared := domain_constraints.clear_some(overlap)).any():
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
    rows: Polyhedron,
    hint: Floats | None,
    directions: bool,
) -> Separation:
    X, signs = tested.matrix, tested.signs
    if (divergence := _divergence(X, signs, rows, hint)) is None:
        return Separation()
    separated, span, whiten, cone = divergence
    reach = basis.to_user(span) / np.linalg.norm(basis.to_user(whiten), axis=1, keepdims=True)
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
    _, sizes, whitener = np.linalg.svd(matrix)
    return whitener[np.count_nonzero(sizes > ZERO_MARGIN) :].T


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
        return self.scale * self.X.matvec(self.space @ direction)

    def cleared_by(self, direction: Floats) -> Mask:
        """The rows that a guessed direction separates: none, unless it lies in the cone."""
        direction = direction / (abs(direction).max() or 1.0)
        margins = self.margins(direction)
        inside = margins.min() >= 0 and (self.limits @ direction >= 0).all()
        return (margins > CLEAR_MARGIN) & inside

    def clear_some(self, among: Mask) -> Mask:
        """Rows cleared earlier need no wall: their direction can be added at any length."""
        total = self.X.rmatvec(self.scale * among) @ self.space
        return among & (self.margins(self._furthest(total, among)) > CLEAR_MARGIN)

    def signs_reached(self, gradients: Floats) -> list[set[int]]:
        """For each row of `gradients`, the signs that it takes on the cone."""
        gradients = gradients / np.linalg.norm(gradients, axis=1, keepdims=True)
        ways: list[set[int]] = [set() for _ in gradients]
        domain_constraints = self._distinct_walls()
        for j, sign in ((j, sign) for j in range(len(gradients)) for sign in (1, -1)):
            if sign not in ways[j]:
                direction = direction_along(domain_constraints, sign * gradients[j])
                if direction is None or self.margins(direction).min() < -ZERO_MARGIN:
                    direction = self._furthest(sign * gradients[j], self.scale != 0)
                    domain_constraints = self._distinct_walls()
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
        domain_constraints = self.X.rows(rows).matvec(self.space) * self.scale[rows, None]
        return np.vstack([domain_constraints, self.limits])

    def _furthest(self, objective: Floats, among: Mask) -> Floats:
        """The direction in the cone and the unit box that goes furthest along `objective`."""
        from scipy.optimize import linprog

        while True:
            held = self.held & among
            domain_constraints = self.X.rows(held).matvec(self.space) * self.scale[held, None]
            domain_constraints = np.vstack([domain_constraints, self.limits])
            found = linprog(
                -objective / max(abs(objective).max(), 1.0),
                A_ub=-domain_constraints,
                b_ub=np.zeros(len(domain_constraints)),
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
