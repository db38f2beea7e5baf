"""The nearest point of a polyhedron, and the rank of a set of constraints.

A Newton step under linear constraints is a projection: in coordinates where the information is the
identity, minimize ‖x − target‖ subject to Ax + b ≥ 0. The solution is x = target + Aᵀν, with ν ≥ 0
and ν_i = 0 wherever constraint i has slack.

`project` is the dual active-set method of Goldfarb and Idnani (1983, Mathematical Programming 27).
It holds a set of independent constraints as equalities, all with ν ≥ 0, and enlarges the distance
from the target until no other constraint is violated. Their method adds one constraint at a time.
Here each round first tries to add all the violated ones at once, as in block principal pivoting, so
that an ordering of thousands of levels takes about ten rounds.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.linalg.lapack import dgeqrf, dormqr, dtrtrs

from pyome._numerics import SUM_ROUNDING, Floats, Indices, Mask
from pyome._threads import product

#: Gradients of unit length count as dependent when less than this lies outside the others' span.
DEPENDENT = 1e-10
#: With less than this outside the others' span, they are orthogonalized before they are used.
NEARLY_PARALLEL = 1e-3
#: A block takes only gradients with more than this outside the span. The rest enter one by one.
CLEARLY_INDEPENDENT = 1e-6
#: Each gradient is shortened by this share more than the last, so that ties go to the first.
TAPER = 1e-9
#: A constraint that depends on the active ones contradicts them if it is violated by more than this
#: share of the problem's size. Rounding must not make a ≥ b and b ≥ a contradict each other.
CONTRADICTION = 1e-12
#: Two multipliers with a higher correlation than this are not dropped together.
CORRELATED = 0.3
#: In this round, and in twice as many and so on, a block also takes nearly violated constraints.
FIRST_BOLD_ROUND = 8
#: LAPACK's workspace for each column, which lets it work in blocks.
WORKSPACE = 128


class Projection(NamedTuple):
    """point = target + matrixᵀ·multipliers. The `binding` constraints are linearly independent."""

    point: Floats
    multipliers: Floats
    binding: Indices


def project(
    target: Floats,
    matrix: Floats,
    constant: Floats,
    equality: Mask,
    whitener: Floats | None = None,
    start: Indices | None = None,
) -> Projection | None:
    """Minimize ‖x − target‖ subject to matrix·whitener·x + constant ≥ 0, or = 0 where `equality`.

    Returns None if no x meets the constraints. One that the equalities alone settle is ignored, as
    no choice of x can change it: `check_feasible` judges those.

    `start` lists the constraints that are expected to bind, such as the `binding` of the previous
    Newton step. A wrong guess costs only time.
    """
    gradients = matrix if whitener is None else product(matrix, whitener)
    slack = gradients @ target + constant
    multipliers = np.zeros(len(slack))
    if not equality.any() and (slack >= 0).all():
        return Projection(target, multipliers, np.zeros(0, np.intp))
    lengths = np.sqrt(np.einsum("ij,ij->i", gradients, gradients))
    if len(slack) == 1 and lengths[0] > 0:
        # A profile asks this many times: the nearest point of one plane.
        multipliers = -slack / (gradients[0] @ gradients[0])
        return Projection(target + multipliers @ gradients, multipliers, np.zeros(1, np.intp))
    lengths[lengths == 0] = np.inf
    method = _DualMethod(gradients / lengths[:, None], slack / lengths, equality, matrix, whitener)
    if (found := method.solve(abs(target).max(initial=0), start)) is None:
        return None
    multipliers[found.members] = found.multipliers / lengths[found.members]
    return Projection(target + found.move(), multipliers, np.sort(found.members))


class _ActiveSet:
    """Independent constraints held as equalities, with the QR factorization of their gradients.

    `packed` and `tau` are LAPACK's Householder form of Aᵀ = QR, with a column for each member.
    """

    def __init__(self, members: Indices, packed: Floats, tau: Floats, slack: Floats) -> None:
        self.members, self.packed, self.tau = members, packed, tau
        #: The shortest move that takes the members' slack to 0, in the first columns of Q.
        self.along = self.solve(-slack[members], transposed=True)
        self.multipliers = self.solve(self.along)

    def solve(self, right: Floats, transposed: bool = False) -> Floats:
        """R⁻¹·right, or R⁻ᵀ·right."""
        return dtrtrs(self.packed, right, trans=int(transposed))[0] if len(right) else right

    def worst_of(self, negative: Mask) -> Mask:
        """Of the members with ν ≤ 0, those whose ν is lower than every closely correlated one.

        Dropping one constraint of a long convex curve can mend the sign of hundreds of others.
        """
        if np.count_nonzero(negative) == 1:
            return negative
        # The covariance of the multipliers is R⁻¹R⁻ᵀ, if that of the target is the identity.
        roots = self.solve(np.eye(len(negative))[:, negative], transposed=True)
        errors = np.linalg.norm(roots, axis=0)
        z = self.multipliers[negative] / errors
        outdone = (roots.T @ roots > CORRELATED * errors * errors[:, None]) & (z < z[:, None])
        worst = negative.copy()
        worst[negative] = ~outdone.any(axis=1)
        return worst

    def move(self) -> Floats:
        column = np.zeros((len(self.packed), 1))
        column[: len(self.along), 0] = self.along
        return _reflect(self.packed, self.tau, column, "N")[:, 0]


def _reflect(packed: Floats, tau: Floats, columns: Floats, transposed: str) -> Floats:
    """Q·columns for "N", and Qᵀ·columns for "T"."""
    if not (len(tau) and columns.size):
        return columns
    # LAPACK is faster without blocks for a single column.
    workspace = 1 if columns.shape[1] == 1 else WORKSPACE * (columns.shape[1] + WORKSPACE)
    return dormqr("L", transposed, packed, tau, columns, workspace)[0]


class _DualMethod:
    """Finds the shortest move with gradients·move + slack ≥ 0. The gradients have unit length."""

    def __init__(
        self,
        gradients: Floats,
        slack: Floats,
        equality: Mask,
        unwhitened: Floats,
        whitener: Floats | None,
    ) -> None:
        self.gradients, self.slack, self.equality = gradients, slack, equality
        self.unwhitened, self.whitener = unwhitened, whitener

    def solve(self, target_size: float, start: Indices | None) -> _ActiveSet | None:
        equality = self.equality
        equal = np.flatnonzero(equality)
        active = _ActiveSet(equal[:0], self.gradients[:0].T, np.zeros(0), self.slack)
        if equal.size:
            kept = independent_rows(self.unwhitened[equal], self.whitener)[0]
            active = self._extended(active, equal[kept])
        size = target_size - min(self.slack.min(), 0)
        if start is not None:
            active = self._with_block(active, np.sort(start[~equality[start]]), size)
        # The distance grows with each change of the set, so only rounding could bring one back.
        visited = {np.sort(active.members).tobytes()}
        while True:
            move = active.move()
            scale = size + abs(move).max(initial=0)
            slack = self.gradients @ move + self.slack
            slack[active.members] = slack[equal] = np.inf
            if not (slack < -SUM_ROUNDING * scale).any():
                return active
            for found in self._successors(active, slack / scale, scale, len(visited)):
                if found is None:
                    return None
                if (key := np.sort(found.members).tobytes()) not in visited:
                    break
            else:
                return active
            visited.add(key)
            active = found

    def _successors(
        self, active: _ActiveSet, slack: Floats, scale: float, rounds: int
    ) -> Iterator[_ActiveSet | None]:
        """Sets that lie further from the target, the boldest first. `slack` is over `scale`."""
        # In single precision, two copies of a constraint tie, and the first is taken.
        order = np.argsort(slack.astype(np.float32), kind="stable")
        # Constraints with no slack join the block, or a run of ties would enter one in each round.
        # For the same reason, so do the nearly violated ones at ever longer intervals.
        is_bold = rounds >= FIRST_BOLD_ROUND and rounds.bit_count() == 1
        for margin in [-slack.min()] * is_bold + [SUM_ROUNDING]:
            block = self._with_block(active, order[: np.count_nonzero(slack < margin)], scale)
            if block.along @ block.along > active.along @ active.along:
                yield block
        for new in order[: np.count_nonzero(slack < -SUM_ROUNDING)].tolist():
            yield self._with_one(active, new, CONTRADICTION * scale)

    def _with_block(self, active: _ActiveSet, block: Indices, scale: float) -> _ActiveSet:
        """Add the independent ones of `block`, and drop inequalities until each has ν > 0."""
        room = self.gradients.shape[1] - len(active.members)
        active = self._extended(active, block[:room], CLEARLY_INDEPENDENT)
        least = SUM_ROUNDING * scale
        while (negative := (active.multipliers <= least) & ~self.equality[active.members]).any():
            active = self._without(active, active.worst_of(negative))
        return active

    def _with_one(self, active: _ActiveSet, new: int, tolerance: float) -> _ActiveSet | None:
        """Raise one violated constraint's ν until it holds, and drop each member whose ν reaches 0.

        The set comes back unchanged if the violation is rounding or is settled by the equalities,
        and None if the constraint contradicts the members.
        """
        multipliers, own = active.multipliers, 0.0
        while True:
            count, column = len(active.members), self.gradients[new, :, None]
            rotated = _reflect(active.packed, active.tau, column, "T")[:, 0]
            rates, outside = active.solve(rotated[:count]), np.linalg.norm(rotated[count:])
            violation = -(self.slack[new] + rotated[:count] @ active.along + own * outside**2)
            inequality, full = ~self.equality[active.members], np.inf
            if self._is_independent(active, new, float(outside)):
                full = violation / outside**2
            elif not own and (
                violation <= tolerance * (1 + abs(rates).sum())
                or (abs(rates[inequality]) < DEPENDENT).all()
            ):
                return active
            limits = np.full(count, np.inf)
            np.divide(multipliers, rates, out=limits, where=inequality & (rates > SUM_ROUNDING))
            if full <= (step := limits.min(initial=np.inf)):
                return self._extended(active, np.array([new])) if full < np.inf else None
            dropped = np.arange(count) == limits.argmin()
            multipliers, own = (multipliers - step * rates)[~dropped], own + step
            active = self._without(active, dropped)

    def _is_independent(self, active: _ActiveSet, new: int, outside: float) -> bool:
        if outside > DEPENDENT or outside <= SUM_ROUNDING:
            return outside > DEPENDENT
        together = self.unwhitened[[*active.members, new]]
        return len(independent_rows(together, self.whitener)[0]) == len(together)

    def _without(self, active: _ActiveSet, dropped: Mask) -> _ActiveSet:
        """The factorization up to the first dropped member still holds, and the rest is redone."""
        first = int(dropped.argmax())
        members, packed, tau = active.members, active.packed[:, :first], active.tau[:first]
        before = _ActiveSet(members[:first], packed, tau, self.slack)
        return self._extended(before, members[first:][~dropped[first:]])

    def _extended(self, active: _ActiveSet, new: Indices, least: float = 0.0) -> _ActiveSet:
        """Continue the factorization with those of `new` that have `least` outside the span."""
        count = len(active.members)
        rotated = _reflect(active.packed, active.tau, self.gradients[new].T, "T")
        while new.size:
            lower, tau = dgeqrf(rotated[count:], WORKSPACE * len(new))[:2]
            if (kept := abs(lower.diagonal()) >= least).all():
                packed = np.empty((len(rotated), count + len(new)), order="F")
                packed[:, :count] = active.packed
                packed[:count, count:], packed[count:, count:] = rotated[:count], lower
                members = np.concatenate([active.members, new])
                return _ActiveSet(members, packed, np.concatenate([active.tau, tau]), self.slack)
            new, rotated = new[kept], rotated[:, kept]
        return active


def independent_rows(matrix: Floats, whitener: Floats | None = None) -> tuple[Indices, Floats]:
    """A largest independent set of the rows of matrix·whitener, and an orthonormal null space.

    If c has a far larger standard error than b and d, then b = c and c = d are almost parallel on
    the scale of standard errors. So rows that are nearly dependent after whitening still count as
    independent if they clearly are so before.
    """
    plain, matrix = matrix, matrix if whitener is None else matrix @ whitener
    if not len(matrix):
        return np.zeros(0, np.intp), np.eye(matrix.shape[1])
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    if len(matrix) == 1 and 0 < lengths[0, 0] < np.inf:
        # A profile asks this many times. One Householder reflection maps the first axis to the row.
        mirror = matrix[0] / lengths[0]
        mirror[0] += np.copysign(1.0, mirror[0])
        basis = np.eye(len(mirror)) - mirror[:, None] * mirror / abs(mirror[0])
        return np.zeros(1, np.intp), basis[:, 1:]
    taper = 1 - TAPER * np.arange(len(matrix))
    basis, triangle, order = qr((matrix / np.where(lengths, lengths, 1)).T * taper, pivoting=True)
    rank = np.count_nonzero(abs(triangle.diagonal()) > DEPENDENT)
    if whitener is not None:
        while rank < np.count_nonzero(abs(triangle.diagonal()) > SUM_ROUNDING):
            rows = plain[order[: rank + 1]]
            units = abs(rows).max(axis=0)
            if len(independent_rows(rows / np.where(units, units, 1))[0]) <= rank:
                break
            rank += 1
        if rank and abs(triangle[rank - 1, rank - 1]) < NEARLY_PARALLEL:
            # Combining the rows before whitening them keeps the digits that cancel.
            scaled = (plain * taper[:, None])[order[:rank]] / lengths[order[:rank]]
            combined = np.linalg.inv(triangle[:rank, :rank]).T @ scaled
            basis = qr((combined @ whitener).T)[0]
    return np.sort(order[:rank]), basis[:, rank:]
