"""The test for separation: whether a likelihood rises without end along some direction.

A response model gives a matrix with rows x_i, and signs s_i. Row i is separated if some direction
d has s_i·x_iᵀd > 0, while no row has s_i·x_iᵀd < 0, rows with s_i = 0 have x_iᵀd = 0, and the
constraints allow d (Albert and Anderson 1984). Linear programs decide that, by constraint
generation. `find_separation` is the entry.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from pyome._numerics import TINY, Floats, Mask
from pyome._pickling import Picklable
from pyome.errors import SolverError
from pyome.families.base import SeparationRows
from pyome.matrix.base import DesignMatrix
from pyome.matrix.basis import Basis, Polyhedron
from pyome.matrix.rank import upper_root

#: Rows that are still undecided after this many steps are left to the linear programs.
MOST_NEWTON_STEPS = 30
#: Once a step gains less than this in ℓ, only the separated rows are still moving.
LEAST_GAIN = 0.1
#: This fraction of the mean curvature is added in each direction, as some may have none.
RIDGE = 1e-11
#: A residual shorter than the first is 0. One shorter than the second has too few digits to use.
ZERO_RESIDUAL, CLEAR_RESIDUAL = 1e-11, 1e-4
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

    It is true if the data are separated, and prints as a sentence.

    Attributes
    ----------
    kind : {"none", "unknown", "quasi-complete", "complete"}
        "unknown" is for a model that has no such test.
    diverging : tuple of str
        The coefficients that have no finite estimate.
    directions : dict
        +1 or −1 for a coefficient that can only run that way, and 0 if it can run either way.
    cause : str
        What in the data causes it.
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
    whitener: Floats
    #: The inequalities that a direction must meet.
    cone: Floats


def diverging_directions(X: DesignMatrix, signs: Floats) -> Floats:
    """Columns that span the directions which move only separated rows. X must have full rank."""
    found = _divergence(X, signs, Polyhedron.none(X.shape[1]), None)
    return np.zeros((X.shape[1], 0)) if found is None else found.span


def _divergence(
    X: DesignMatrix, signs: Floats, rows: Polyhedron, hint: Floats | None
) -> _Divergence | None:
    """The separated rows with the directions that separate them, or None if there are none."""
    # In whitened coordinates the verdict cannot depend on the units of columns or constraints.
    whitener = np.linalg.inv(np.linalg.cholesky(X.gram())).T
    limits = rows.matrix / np.linalg.norm(rows.matrix @ whitener, axis=1).clip(min=TINY)[:, None]
    cone = limits[~rows.equality]
    equalities = np.vstack([_triangle(X, signs == 0), limits[rows.equality]])
    space = whitener @ _null_space(equalities @ whitener)
    if not space.size:
        return None
    movable = signs != 0
    overlapping = np.zeros(len(X), bool)
    if space.shape[1] > FEW_DIMENSIONS:
        movable &= X.row_lengths(space) > ZERO_MARGIN * X.row_lengths(whitener)
        overlapping = proven_overlap(X, signs * movable, space, CLEAR_MARGIN / len(space) ** 0.5)
        space = space @ _null_space(_triangle(X, overlapping) @ space)
        if not space.size:
            return None
        movable &= ~overlapping
    if len(equalities) or overlapping.any():
        # What is left of a row that cannot move is rounding error, and must not restrict the cone.
        movable &= X.row_lengths(space) > ZERO_MARGIN * X.row_lengths(whitener)
    allowed, overlap = _Cone(X, signs * movable, space, cone), movable.copy()
    if hint is not None:
        overlap &= ~allowed.cleared_by(allowed.coordinates(hint))
    while overlap.any() and (cleared := allowed.clear_some(overlap)).any():
        overlap &= ~cleared
    separated = movable & ~overlap
    if not separated.any():
        return None
    # The directions span all that the overlapping rows leave undetermined.
    return _Divergence(
        separated, space @ _null_space(_triangle(X, overlap) @ space), whitener, cone
    )


def find_separation(
    tested: SeparationRows,
    basis: Basis,
    names: tuple[str, ...],
    rows: Polyhedron,
    hint: Floats | None,
    directions: bool,
) -> Separation:
    """Test within the constraints `rows`.

    See `SeparationTest.separation` for the other arguments.
    """
    X, signs = tested.matrix, tested.signs
    if (divergence := _divergence(X, signs, rows, hint)) is None:
        return Separation()
    separated, span, whitener, cone = divergence
    reach = basis.to_user(span) / np.linalg.norm(basis.to_user(whitener), axis=1, keepdims=True)
    moving = np.flatnonzero(np.linalg.norm(reach, axis=1) > CLEAR_MARGIN)
    found: dict[str, int] = {}
    if directions or len(cone):
        ways = _Cone(X, signs * separated, span, cone).signs_reached(reach[moving], hint)
        found = {names[j]: sum(way) for j, way in zip(moving, ways, strict=True) if way}
    return Separation(
        "complete" if separated.all() else "quasi-complete",
        tuple(found) or tuple(names[j] for j in moving),
        found,
        tested.cause(separated),
    )


class Witnesses(NamedTuple):
    """Directions that show all that `find_separation` reports. Further rows can be held to them."""

    #: As columns. Some one of them separates each separated row, and moves each diverging
    #: coefficient each way that it can go.
    directions: Floats
    span: Floats
    whitener: Floats


def find_witnesses(tested: SeparationRows, basis: Basis, rows: Polyhedron) -> Witnesses | None:
    """Those of the rows `tested` within the constraints `rows`, or None with no separation."""
    X, signs = tested.matrix, tested.signs
    if (divergence := _divergence(X, signs, rows, None)) is None:
        return None
    separated, span, whitener, cone = divergence
    allowed, reach = _Cone(X, signs * separated, span, cone), basis.to_user(span)
    lengths = np.linalg.norm(reach, axis=1, keepdims=True)
    moves = lengths > CLEAR_MARGIN * np.linalg.norm(basis.to_user(whitener), axis=1, keepdims=True)
    goals = reach[moves[:, 0]] / lengths[moves[:, 0]]
    found = [allowed._furthest(goal, separated) for goal in (*goals, *-goals)]
    left = separated.copy()
    while left.any():
        found.append(allowed._furthest(X.rmatvec(allowed.scale * left) @ span, separated))
        if not (cleared := left & (allowed.margins(found[-1]) > CLEAR_MARGIN)).any():
            break
        left &= ~cleared
    return Witnesses(span @ np.transpose(found), span, whitener)


def _triangle(X: DesignMatrix, chosen: Mask) -> Floats:
    """A small matrix with the null space of the chosen rows."""
    return upper_root(X.rows(chosen)) if chosen.any() else np.zeros((0, X.shape[1]))


def _null_space(matrix: Floats) -> Floats:
    if not len(matrix):
        return np.eye(matrix.shape[1])
    _, sizes, directions = np.linalg.svd(matrix)
    return directions[np.count_nonzero(sizes > ZERO_MARGIN) :].T


class _Cone:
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
        #: The rows that the programs hold, and those rows written out with the `limits`.
        self.held = np.zeros(len(X), bool)
        self._facets: Floats | None = None
        self.held[:: max(len(X) // (2 * self.batch), 1)] = True

    def coordinates(self, direction: Floats) -> Floats:
        """The u that comes nearest to this direction."""
        return np.linalg.lstsq(self.space, direction)[0]

    def margins(self, direction: Floats) -> Floats:
        """Each row's s_i·x_iᵀ·space·u, with the row scaled to length 1."""
        return self.scale * self.X.matvec(self.space @ direction)

    def cleared_by(self, direction: Floats) -> Mask:
        """The rows that a guessed direction separates: none, unless it lies in the cone."""
        direction = direction / (abs(direction).max() or 1.0)
        margins = self.margins(direction)
        inside = margins.min() >= 0 and (self.limits @ direction >= 0).all()
        return (margins > CLEAR_MARGIN) & inside

    def clear_some(self, among: Mask) -> Mask:
        """Some rows of `among` that a direction separates, or none if there are none.

        Rows that are known to be separated do not restrict it, since any multiple of their own
        direction can be added.
        """
        total = self.X.rmatvec(self.scale * among) @ self.space
        return among & (self.margins(self._furthest(total, among)) > CLEAR_MARGIN)

    def signs_reached(self, gradients: Floats, hint: Floats | None) -> list[set[int]]:
        """For each row of `gradients`, the signs that its product takes on the cone."""
        gradients = gradients / np.linalg.norm(gradients, axis=1, keepdims=True)
        ways: list[set[int]] = [set() for _ in gradients]
        used = self.scale != 0
        self._hold_distinct(used, hint)
        for j, sign in ((j, sign) for j in range(len(gradients)) for sign in (1, -1)):
            if sign not in ways[j]:
                values = gradients @ self._furthest(sign * gradients[j], used, any_will_do=True)
                for i in np.flatnonzero(abs(values) > CLEAR_MARGIN):
                    ways[i].add(int(np.sign(values[i])))
        return ways

    def _hold_distinct(self, used: Mask, hint: Floats | None) -> None:
        """Hold one row of each kind if there are few kinds, as for a factor's levels.

        Otherwise hold those with the least margins along the hint, which are the likeliest facets.
        """
        rows = np.flatnonzero(used)
        marks = self.margins(np.sin(np.arange(1.0, self.space.shape[1] + 1)))[rows]
        distinct = rows[~pd.Index(marks.round(10)).duplicated()]
        if len(distinct) > 2 * self.batch:
            if hint is None:
                return
            margins = self.margins(self.coordinates(hint))[distinct]
            distinct = distinct[np.argpartition(margins, self.batch)[: self.batch]]
        self.held[:], self._facets = False, None
        self.held[distinct] = True

    def _furthest(self, objective: Floats, among: Mask, *, any_will_do: bool = False) -> Floats:
        """The direction in the cone and the unit box that goes furthest along `objective`.

        With `any_will_do`, it may be any direction that goes some way, or 0 if there is none.
        """
        while True:
            held = self.held & among
            if self._facets is None or not any_will_do:
                rows = self.X.rows(held).matvec(self.space) * self.scale[held, None]
                self._facets = np.vstack([rows, self.limits])
            found = _farkas_direction(self._facets, objective) if any_will_do else None
            if found is None:
                found = _linear_program(self._facets, objective)
            if not found.any():
                return found
            margins = self.margins(found)
            broken = np.flatnonzero(among & ~held & (margins < -ZERO_MARGIN))
            if not broken.size:
                return found
            self.held[broken[np.argsort(margins[broken])[: self.batch]]] = True
            self._facets = None


def _linear_program(facets: Floats, objective: Floats) -> Floats:
    """Maximize objectiveᵀu subject to facets·u ≥ 0 and −1 ≤ u ≤ 1."""
    from scipy.optimize import linprog

    found = linprog(
        -objective / max(abs(objective).max(), 1.0),
        A_ub=-facets,
        b_ub=np.zeros(len(facets)),
        bounds=(-1, 1),
        options={"primal_feasibility_tolerance": ZERO_MARGIN / 10, "presolve": False},
    )
    if not found.success:
        raise SolverError(f"The linear program for separation failed: {found.message}")
    return found.x


def _farkas_direction(facets: Floats, gradient: Floats) -> Floats | None:
    """A u with facets·u ≥ 0 and gᵀu > 0, or 0 if there is none. None if rounding error hides which.

    By Farkas's lemma, either there is such a u, or g + facetsᵀλ = 0 for some λ ≥ 0. The residual of
    non-negative least squares is one or the other, and costs far less than a linear program.
    """
    from scipy.optimize import nnls

    if not facets.size:
        return None
    try:
        residual = gradient + nnls(facets.T, -gradient)[0] @ facets
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    length = np.linalg.norm(residual)
    if length < ZERO_RESIDUAL:
        return np.zeros(len(gradient))
    direction = np.asarray(residual / abs(residual).max())
    inside = (facets @ direction).min() > -ZERO_MARGIN
    return direction if inside and min(length, gradient @ direction) > CLEAR_RESIDUAL else None


def proven_overlap(X: DesignMatrix, signs: Floats, space: Floats, margin: float) -> Mask:
    """Rows that no direction of `space` can separate by more than `margin`, by Newton's method.

    If Σ λ_i·s_i·x_i = 0 for some λ ≥ 0, then a direction that lowers no s_i·x_iᵀd can raise none
    that
    has λ_i > 0 (Stiemke's lemma). The residuals of a logistic regression of the signs are such a λ.
    In a wide design this leaves the linear programs a few dimensions in place of hundreds.
    """
    odds, among = np.zeros(len(X)), signs != 0
    for _ in range(MOST_NEWTON_STEPS):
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
        multipliers = residuals - weights * moves
        diverging = among & (multipliers < residuals / 2)
        if not diverging.any():
            left = X.rmatvec(signs * multipliers) @ space
            multipliers -= weights * signs * X.matvec(space @ np.linalg.solve(curvature, left))
            multipliers = np.maximum(multipliers, 0)
            miss = np.linalg.norm(X.rmatvec(signs * multipliers) @ space)
            return miss < margin * multipliers * X.row_lengths(space)
        if slope @ step < LEAST_GAIN:
            among &= ~diverging
        odds += _step_length(odds[among], moves[among]) * moves
    return np.zeros(len(X), bool)


def _step_length(odds: Floats, moves: Floats) -> float:
    """The first of 1, ½, ¼ … that does not raise the logistic loss."""
    loss = np.logaddexp(0, -odds).sum()
    lengths = (0.5**k for k in range(20))
    return next((t for t in lengths if np.logaddexp(0, -odds - t * moves).sum() <= loss), 0.0)
