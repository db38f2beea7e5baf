"""Decide whether linear constraints can all hold, and name a smallest set that cannot."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyome._numerics import SUM_ROUNDING, Floats, Indices, Mask
from pyome.constraints.linear import LinearConstraints
from pyome.errors import ConstraintError, InfeasibleError, SolverError

# Judge linear constraints in a way that does not depend on the units of rows or parameters.

#: A slack is trusted to this share of its terms' sizes, some hundreds of roundings.
_ROUNDING = 1e-13
_LARGEST_EXPONENT = 900
#: Makes the normal equations regular, and is too small to move a rounded exponent.
_RIDGE = 1e-9


def allowance(constraints: LinearConstraints, theta: Floats) -> Floats:
    """How far rounding alone could move each slack: a multiple of |A||θ| + |b|."""
    return _ROUNDING * (np.abs(constraints.matrix) @ np.abs(theta) + np.abs(constraints.constant))


def violated(constraints: LinearConstraints, theta: Floats) -> Mask:
    slack = constraints.slack(theta)
    return np.where(constraints.equality, np.abs(slack), -slack) > allowance(constraints, theta)


def balanced(constraints: LinearConstraints) -> LinearConstraints:
    """The same constraints in units that bring the coefficients near 1.

    Exponents r and c minimize Σ (log₂|A_ij| − r_i − c_j)² over the nonzero coefficients (Curtis and
    Reid's scaling), which undoes any change of units. Scaling by powers of two is exact.
    """
    matrix = constraints.matrix[:, constraints.matrix.any(axis=0)]
    present = matrix != 0
    logs = np.log2(np.abs(matrix), out=np.zeros(matrix.shape), where=present)
    share = present / np.maximum(present.sum(axis=1, keepdims=True), 1)
    # The small ridge settles the shift that rows and columns could otherwise trade freely.
    normal = np.diag(present.sum(axis=0) + _RIDGE) - share.T @ present
    exponents = np.linalg.solve(normal, logs.sum(axis=0) - share.T @ logs.sum(axis=1))
    columns = np.rint(exponents).astype(int)
    largest = np.max(logs - columns, axis=1, where=present, initial=-np.inf)
    rows = np.rint(np.where(present.any(axis=1), largest, 0)).astype(int)
    constant_exponents = (np.frexp(constraints.constant)[1] - rows)[constraints.constant != 0]
    if np.abs(constant_exponents).max(initial=0) > _LARGEST_EXPONENT:
        return replace(constraints, matrix=matrix)
    return replace(
        constraints,
        matrix=np.ldexp(matrix, -rows[:, None] - columns),
        constant=np.ldexp(constraints.constant, -rows),
    )


# Decide whether linear constraints can all hold, and name a smallest set that cannot.

_MOST_LISTED = 20


def check_feasible(constraints: LinearConstraints) -> None:
    """Raise InfeasibleError unless some θ satisfies every row, up to rounding."""
    finite = np.isfinite(constraints.matrix).all(axis=1) & np.isfinite(constraints.constant)
    if not finite.all():
        label = constraints.labels[int(np.argmin(finite))]
        raise ConstraintError(f"The constraint {label} holds a number that is not finite.")
    if len(constraints) == 1 and constraints.matrix.any():
        return
    if not violated(constraints, np.zeros(constraints.matrix.shape[1])).any():
        return
    constraints = balanced(constraints)
    rows, columns = constraints.matrix.shape
    if rows <= columns and np.linalg.matrix_rank(constraints.matrix) == rows:
        return
    conflict = constraints.take(irreducible_infeasible_subsystem(constraints)).labels
    if conflict:
        raise InfeasibleError(_message(conflict), conflict=conflict)


def _message(conflict: tuple[str, ...]) -> str:
    if len(conflict) == 1:
        return f"The constraint {conflict[0]} can never hold. Correct it or remove it."
    lines = list(conflict)
    if len(lines) > _MOST_LISTED:
        half = _MOST_LISTED // 2
        lines[half:-half] = [f"... and {len(lines) - _MOST_LISTED} more ..."]
    return (
        f"These {len(conflict)} constraints contradict each other."
        " Remove or loosen at least one of them:\n    " + "\n    ".join(lines)
    )


# Search for the fewest linear constraints that contradict each other.

# The search for a still smaller conflict is bounded by counts, so that its answer is repeatable.
_MOST_TRIALS = 300
_ROWS_PER_TRIAL = 500
_MOST_NODES = 200
_MOST_REFINEMENTS = 40
#: Rows cancel if their weighted sum is this share of its terms' sizes, which is rounding error.
_CANCELS = 1e-12
_FAR = 1e9
_INFEASIBLE = 2
#: A row with less weight than this in a dependence takes no part in it.
_NO_PART = 1e-8


def irreducible_infeasible_subsystem(constraints: LinearConstraints) -> Indices:
    """Rows that cannot all hold, though they can once any one is removed. Empty if all can hold.

    They are also the fewest such rows, unless the bounded search for fewer runs out first.
    """
    theta, feasible = _approach(constraints, np.zeros(constraints.matrix.shape[1]))
    if feasible:
        return np.zeros(0, np.intp)
    rows = _farkas_rows(constraints, theta)
    if not _contradict(constraints.take(rows)):
        rows = np.arange(len(constraints))
    if not _is_circuit(constraints.take(rows)):
        rows = _irreducible(constraints, rows)
    if not _proven(constraints.take(rows)):
        return rows[:0]
    if len(rows) == 1 or _dependencies(constraints) == 1:
        return rows
    return _Shrinker(constraints).fewer_than(rows)


def _approach(constraints: LinearConstraints, theta: Floats) -> tuple[Floats, bool]:
    """Move θ until every row holds. False if a linear program proves that no move can do it.

    A solver's tolerance is absolute, so each round magnifies the worst remaining violation to 1
    and takes the shortest step that mends it. That finds a conflict of 1e-9 beside a bound of 1e9.
    """
    from scipy.optimize import LinearConstraint, milp

    for _ in range(_MOST_REFINEMENTS):
        if not violated(constraints, theta).any():
            break
        matrix, slack, _, unit = _magnified(constraints, theta)
        if not theta.size:
            return theta, False
        both_ways = LinearConstraint(sparse.hstack([matrix, -matrix]), lb=-slack)
        result = milp(np.ones(2 * theta.size), constraints=both_ways)
        if not result.success:
            return theta, result.status != _INFEASIBLE
        step = unit * (result.x[: theta.size] - result.x[theta.size :])
        theta = np.where(np.abs(theta + step) < SUM_ROUNDING * np.abs(step), 0, theta + step)
    return theta, True


def _magnified(
    constraints: LinearConstraints, theta: Floats
) -> tuple[sparse.csr_array, Floats, Indices, float]:
    """Inequalities matrix·δ + slack ≥ 0 on a step unit·δ from θ, and the row that each is from."""
    rows = np.concatenate([np.arange(len(constraints)), np.flatnonzero(constraints.equality)])
    signs = np.where(np.arange(len(rows)) < len(constraints), 1.0, -1.0)
    slack = signs * constraints.slack(theta)[rows] + allowance(constraints, theta)[rows] / 2
    unit = -float(slack.min())
    near = slack / _FAR < unit
    matrix = sparse.csr_array(signs[near, None] * constraints.matrix[rows[near]])
    return matrix, slack[near] / unit, rows[near], unit


def _contradict(constraints: LinearConstraints) -> bool:
    constraints = balanced(constraints)
    return not _approach(constraints, np.zeros(constraints.matrix.shape[1]))[1]


def _farkas_rows(constraints: LinearConstraints, theta: Floats) -> Indices:
    """The rows with y > 0 at a vertex of y ≥ 0, Aᵀy = 0, bᵀy = −1: they add up to 0 ≥ 1."""
    from scipy.optimize import LinearConstraint, milp

    matrix, slack, rows, _ = _magnified(constraints, theta)
    target = np.append(np.zeros(theta.size), -1)
    system = sparse.vstack([matrix.T, sparse.csr_array(slack[None, :])])
    result = milp(np.ones(len(rows)), constraints=LinearConstraint(system, target, target))
    return np.unique(rows[result.x > 0] if result.success else rows)


def _dependencies(constraints: LinearConstraints) -> int:
    # NumPy 2.0 gives no rank for a matrix with no columns.
    matrix = constraints.matrix
    return len(constraints) - (int(np.linalg.matrix_rank(matrix)) if matrix.size else 0)


def _is_circuit(constraints: LinearConstraints) -> bool:
    """Whether removing any one row leaves independent rows, which can always hold."""
    constraints = balanced(constraints)
    if _dependencies(constraints) != 1:
        return False
    return bool(np.abs(np.linalg.svd(constraints.matrix)[0][:, -1]).min() > _NO_PART)


def _proven(constraints: LinearConstraints) -> bool:
    """Check an irreducible conflict apart from the solver: Aᵀy = 0 and bᵀy < 0 beyond rounding.

    Nearly dependent rows can look contradictory to a solver that drops tiny coefficients.
    """
    constraints = balanced(constraints)
    matrix, constant = constraints.matrix, constraints.constant
    weights = np.linalg.svd(matrix)[0][:, -1]
    # A second pass, on rows weighted by the first, gets the small weights right as well.
    weighted = weights[:, None] * matrix
    sizes = np.abs(weighted).sum(axis=0)
    weights = weights * np.linalg.svd(weighted / np.where(sizes > 0, sizes, 1))[0][:, -1]
    weights *= -np.sign(weights @ constant)
    return bool(
        (weights[~constraints.equality] > 0).all()
        and (np.abs(weights @ matrix) <= _CANCELS * (np.abs(weights) @ np.abs(matrix))).all()
        and -weights @ constant > np.abs(weights) @ allowance(constraints, 0 * sizes) / 2
    )


def _irreducible(constraints: LinearConstraints, rows: Indices) -> Indices:
    """Drop every block of rows that the conflict can do without, halving those it cannot."""
    blocks = [rows]
    while blocks:
        block = blocks.pop()
        rest = np.setdiff1d(rows, block)
        if _contradict(constraints.take(rest)):
            rows = rest
        elif len(block) > 1:
            blocks += np.array_split(block, 2)
    return rows


class _Shrinker:
    """The implicit hitting-set method.

    Every conflict holds one of the rows that any given θ violates. So the fewest rows that meet
    all such sets found so far are either a smallest conflict, or lead to a θ with a new set.
    """

    def __init__(self, constraints: LinearConstraints) -> None:
        self.constraints = constraints
        self.trials = 0

    def fewer_than(self, known: Indices) -> Indices:
        chosen = np.zeros(len(self.constraints), bool)
        sets: list[Mask] = []
        while self.trials < _MOST_TRIALS and chosen.sum() < len(known):
            theta, feasible = self._try(chosen, np.zeros(self.constraints.matrix.shape[1]))
            if not feasible:
                rows = np.flatnonzero(chosen)
                return rows if _proven(self.constraints.take(rows)) else known
            sets.append(self._left_out(chosen, theta))
            result = _hitting_set(sets)
            if not result.success:
                break
            chosen = result.x > 0.5
        return known

    def _try(self, rows: Mask, theta: Floats) -> tuple[Floats, bool]:
        self.trials += 1 + len(self.constraints) // _ROWS_PER_TRIAL
        return _approach(self.constraints.take(np.flatnonzero(rows)), theta)

    def _left_out(self, chosen: Mask, theta: Floats) -> Mask:
        """The rows that remain when as many as possible are added to those that hold at θ."""
        held = chosen | ~violated(self.constraints, theta)
        blocks = [np.flatnonzero(~held)]
        while blocks and self.trials < _MOST_TRIALS:
            block = blocks.pop()
            wider = held.copy()
            wider[block] = True
            moved, feasible = (theta, False) if wider.all() else self._try(wider, theta)
            if feasible:
                theta, held = moved, wider | ~violated(self.constraints, moved)
            elif len(block) > 1:
                blocks += np.array_split(block, 2)
        return ~held


def _hitting_set(sets: list[Mask]) -> Any:
    from scipy.optimize import LinearConstraint, milp

    ones = np.ones(len(sets[0]))
    return milp(
        ones,
        constraints=LinearConstraint(sparse.csr_array(np.array(sets, dtype=float)), lb=1),
        integrality=ones,
        bounds=(0, 1),
        options={"node_limit": _MOST_NODES},
    )


# How far linear constraints let a parameter go, whatever the units of rows and columns.

#: What `linprog` says of an unbounded program, which it may mistake for an infeasible one.
ENDLESS = (2, 3)
#: The unit is at least this share of the largest slack, so that none becomes huge.
LEAST_UNIT = 1e-8


def furthest_feasible(
    constraints: LinearConstraints, theta: Floats, j: int | Floats, side: int
) -> float:
    """The least θ_j for a `side` of −1, and the greatest for +1. `theta` is a feasible point.

    If `j` is a vector c, the result is the least or greatest cᵀθ.
    """
    direction = j if isinstance(j, np.ndarray) else np.eye(1, len(theta), j)[0]
    equal, slopes = constraints.equality, constraints.matrix @ direction
    if not np.where(equal, slopes != 0, side * slopes < 0).any():
        return side * np.inf
    from scipy.optimize import linprog

    # The objective is scaled along with the rows, and constants of 1 come back as the factors.
    table = np.vstack([constraints.matrix, direction])
    ones = np.ones(len(table))
    scaled = balanced(LinearConstraints(table, ones, ones == 0, ("",) * len(table)))
    rows, goal = scaled.matrix[:-1], scaled.matrix[-1]
    factors, unit = scaled.constant[:-1], scaled.constant[-1]

    # Moves are measured from theta, in a unit that keeps the slacks above the program's tolerance.
    slack = constraints.slack(theta)
    slack = np.where(equal | (slack <= allowance(constraints, theta)), 0.0, slack * factors)
    if slack.any():
        slack /= max(slack[slack > 0].min(), LEAST_UNIT * slack.max())
    free = (None, None)
    found = linprog(-side * goal, -rows[~equal], slack[~equal], rows[equal], slack[equal], free)
    if found.status in ENDLESS:
        return side * np.inf
    if not found.success:
        raise SolverError(f"the range that the constraints allow is unclear. {found.message}")
    # By duality the end is a sum of the constants, so a plain bound comes back exactly.
    weights = np.zeros(len(rows))
    weights[~equal], weights[equal] = -found.ineqlin.marginals, found.eqlin.marginals
    return float(side * (weights * factors) @ constraints.constant / unit) + 0.0
