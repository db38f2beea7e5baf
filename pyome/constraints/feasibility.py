"""Whether linear constraints can all hold, which of them conflict, and how far they let θ go.

No answer depends on the units of the constraints or of the parameters. A conflict is reported as an
irreducible infeasible subsystem (IIS): constraints that cannot all hold, though they can once any
one is removed (Chinneck 2008, Feasibility and Infeasibility in Optimization). Its proof is Farkas's
lemma: weights y ≥ 0 with Aᵀy = 0 and bᵀy < 0, by which the constraints add up to 0 ≥ 1.

scipy.optimize is slow to import, so it is loaded only when a linear program is needed.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyome._numerics import SUM_ROUNDING, Floats, Indices, Mask
from pyome.constraints.linear import LinearConstraints
from pyome.constraints.projection import project
from pyome.errors import ConstraintError, InfeasibleError, SolverError

#: A slack is trusted to this share of its terms' sizes, which is some hundreds of roundings.
SLACK_ROUNDING = 1e-13
#: Scaling is skipped if it would multiply a constant by a larger power of two than this.
LARGEST_EXPONENT = 900
#: Makes the scaling's normal equations regular, and is too small to move a rounded exponent.
SCALING_RIDGE = 1e-9
#: The most linear programs that refine one feasible point.
MOST_REFINEMENTS = 40
#: A constraint whose slack is this many times the worst violation is left out of such a program.
IRRELEVANT_SLACK = 1e9
#: Constraints cancel if their weighted sum is this share of its terms' sizes.
FARKAS_ROUNDING = 1e-12
#: A constraint with a smaller weight than this takes no part in a linear dependence.
LEAST_WEIGHT = 1e-8
#: The search for a smaller conflict is limited by counts, so that its answer is repeatable.
MOST_TRIALS, CONSTRAINTS_PER_TRIAL, MOST_NODES = 300, 500, 200
#: The unit of a range's program is at least this share of the largest slack.
LEAST_UNIT = 1e-8
MOST_LISTED = 20
#: The statuses of `linprog`. It may mistake an unbounded program for an infeasible one.
INFEASIBLE, UNBOUNDED = 2, 3


def check_feasible(constraints: LinearConstraints) -> None:
    """Raise an InfeasibleError unless some θ meets every constraint, up to rounding."""
    matrix, constant = constraints.matrix, constraints.constant
    finite = np.isfinite(matrix).all(axis=1) & np.isfinite(constant)
    if not finite.all():
        label = constraints.labels[int(np.argmin(finite))]
        raise ConstraintError(f"The constraint {label} holds a number that is not finite.")
    # The point nearest the origin settles the usual cases without a linear program.
    with np.errstate(all="ignore"):
        near = project(np.zeros(matrix.shape[1]), matrix, constant, constraints.equality)
        if near is not None and not _violated(constraints, near.point).any():
            return
    conflict = constraints.take(_smallest_conflict(_scaled(constraints))).labels
    if len(conflict) == 1:
        problem = f"The constraint {conflict[0]} can never hold. Correct it or remove it."
        raise InfeasibleError(problem, conflict=conflict)
    if lines := list(conflict):
        if len(lines) > MOST_LISTED:
            half = MOST_LISTED // 2
            lines[half:-half] = [f"... and {len(lines) - MOST_LISTED} more ..."]
        raise InfeasibleError(
            f"These {len(conflict)} constraints contradict each other."
            " Remove or loosen at least one of them:\n    " + "\n    ".join(lines),
            conflict=conflict,
        )


def furthest_feasible(
    constraints: LinearConstraints, theta: Floats, j: int | Floats, side: int
) -> float:
    """The least θ_j for a `side` of −1, and the greatest for +1. `theta` is a feasible point.

    If `j` is a vector c, the result is the least or greatest cᵀθ.
    """
    direction = j if isinstance(j, np.ndarray) else np.eye(1, len(theta), j)[0]
    equality, slopes = constraints.equality, constraints.matrix @ direction
    if not np.where(equality, slopes != 0, side * slopes < 0).any():
        return side * np.inf
    # The objective is scaled along with the constraints.
    table, exponents = _equilibrated(np.vstack([constraints.matrix, direction]))
    factors = np.ldexp(1.0, exponents[-1] - exponents[:-1])
    # Moves are measured from theta, in a unit that keeps the slacks above the program's tolerance.
    slack = constraints.slack(theta)
    slack = np.where(equality | (slack <= _allowance(constraints, theta)), 0.0, slack * factors)
    if slack.any():
        slack /= max(slack[slack > 0].min(), LEAST_UNIT * slack.max())
    found, weights = _linear_program(-side * table[[-1]].toarray()[0], table[:-1], slack, equality)
    if found.status in (INFEASIBLE, UNBOUNDED):
        return side * np.inf
    if not found.success:
        raise SolverError(f"the range that the constraints allow is unclear. {found.message}")
    # By duality the end is a weighted sum of the constants, so a plain bound comes back exactly.
    return float(side * (weights * factors) @ constraints.constant) + 0.0


def _linear_program(
    cost: Floats, matrix: Any, constant: Floats, equality: Mask, lowest: float | None = None
) -> tuple[Any, Floats]:
    """Minimize costᵀx for x ≥ `lowest` and matrix·x + constant ≥ 0, or = 0. With the duals."""
    from scipy.optimize import linprog

    others, duals = ~equality, np.zeros(len(constant))
    parts = -matrix[others], constant[others], matrix[equality], -constant[equality]
    found = linprog(cost, *parts, bounds=(lowest, None))
    if found.success:
        duals[others], duals[equality] = -found.ineqlin.marginals, found.eqlin.marginals
    return found, duals


def _allowance(constraints: LinearConstraints, theta: Floats) -> Floats:
    """How far rounding alone could move each slack: a multiple of |A||θ| + |b|."""
    return SLACK_ROUNDING * (abs(constraints.matrix) @ abs(theta) + abs(constraints.constant))


def _violated(constraints: LinearConstraints, theta: Floats) -> Mask:
    slack = constraints.slack(theta)
    return ~(np.where(constraints.equality, abs(slack), -slack) <= _allowance(constraints, theta))


def _equilibrated(matrix: Floats) -> tuple[sparse.csr_array, Indices]:
    """The matrix with entries near 1, and the power of two by which each row was divided.

    Exponents r and c minimize Σ (log₂|A_ij| − r_i − c_j)² over the nonzero entries (Curtis and Reid
    1972), which undoes any change of units. Scaling by powers of two is exact.
    """
    from scipy.sparse.linalg import spsolve

    entries, (count, size) = sparse.coo_array(matrix), matrix.shape
    (i, j), logs = entries.coords, np.log2(abs(entries.data))
    # The least-squares design has a row for each entry, with a 1 for its r and a 1 for its c.
    places = np.tile(np.arange(len(logs)), 2), np.append(i, count + j)
    design = sparse.csc_array((np.ones(2 * len(logs)), places), (len(logs), count + size))
    normal = design.T @ design + SCALING_RIDGE * sparse.eye_array(count + size)
    columns = np.rint(spsolve(normal, design.T @ logs)[count:]).astype(int)
    largest = np.where(matrix.any(axis=1), -np.inf, 0.0)
    np.maximum.at(largest, i, logs - columns[j])
    rows = np.rint(largest).astype(int)
    entries.data = np.ldexp(entries.data, -rows[i] - columns[j])
    return entries.tocsr(), rows


def _scaled(constraints: LinearConstraints) -> LinearConstraints:
    """The same constraints on the parameters that they involve, in equilibrated units."""
    matrix, constant = constraints.matrix[:, constraints.matrix.any(axis=0)], constraints.constant
    if matrix.size:
        table, exponents = _equilibrated(matrix)
        if abs(np.frexp(constant)[1] - exponents)[constant != 0].max(initial=0) <= LARGEST_EXPONENT:
            matrix, constant = table.toarray(), np.ldexp(constant, -exponents)
    return replace(constraints, matrix=matrix, constant=constant)


def _feasible_point(constraints: LinearConstraints, theta: Floats | None = None) -> Floats | None:
    """A point near θ that meets the constraints. None if a linear program proves there is none.

    A solver's tolerance is absolute, so each round magnifies the worst remaining violation to 1
    and takes the shortest step that mends it. That finds a conflict of 1e-9 beside a bound of 1e9.
    """
    theta = np.zeros(constraints.matrix.shape[1]) if theta is None else theta
    for _ in range(MOST_REFINEMENTS):
        if not _violated(constraints, theta).any():
            break
        if not theta.size:
            return None
        matrix, slack, unit = _magnified(constraints, theta)[:3]
        both_ways, equality = sparse.hstack([matrix, -matrix], "csr"), np.zeros(len(slack), bool)
        found = _linear_program(np.ones(2 * theta.size), both_ways, slack, equality, 0)[0]
        if not found.success:
            return None if found.status == INFEASIBLE else theta
        step = unit * (found.x[: theta.size] - found.x[theta.size :])
        theta = np.where(abs(theta + step) < SUM_ROUNDING * abs(step), 0, theta + step)
    return theta


def _magnified(
    constraints: LinearConstraints, theta: Floats
) -> tuple[sparse.csr_array, Floats, float, Indices]:
    """Inequalities matrix·δ + slack ≥ 0 on a step unit·δ from θ, and the source of each."""
    sources = np.append(np.arange(len(constraints)), np.flatnonzero(constraints.equality))
    signs = np.where(np.arange(len(sources)) < len(constraints), 1.0, -1.0)
    slack = signs * constraints.slack(theta)[sources] + _allowance(constraints, theta)[sources] / 2
    unit = -float(slack.min())
    near = slack / IRRELEVANT_SLACK < unit
    matrix = sparse.csr_array(signs[near, None] * constraints.matrix[sources[near]])
    return matrix, slack[near] / unit, unit, sources[near]


def _smallest_conflict(constraints: LinearConstraints) -> Indices:
    """An IIS, which is the smallest unless the search runs out first. Empty if all can hold."""
    conflict = np.arange(len(constraints))
    if _feasible_point(constraints) is not None:
        return conflict[:0]
    # The constraints with y > 0 at a vertex of y ≥ 0, Aᵀy = 0, bᵀy = −1 are usually an IIS.
    matrix, slack, _, sources = _magnified(constraints, np.zeros(constraints.matrix.shape[1]))
    system = sparse.vstack([matrix.T, sparse.csr_array(slack[None])], "csr")
    constant = np.append(np.zeros(matrix.shape[1]), 1)
    found = _linear_program(np.ones(len(slack)), system, constant, constant >= 0, 0)[0]
    if found.success and _contradict(constraints, vertex := np.unique(sources[found.x > 0])):
        conflict = vertex
    if not _is_proven(constraints, conflict, LEAST_WEIGHT):
        conflict = _deletion_filter(constraints, conflict)
        if not _is_proven(constraints, conflict):
            return conflict[:0]
    if len(conflict) in (1, len(constraints)):
        return conflict
    return _HittingSetSearch(constraints).fewer_than(conflict)


def _contradict(constraints: LinearConstraints, chosen: Indices) -> bool:
    return _feasible_point(_scaled(constraints.take(chosen))) is None


def _is_proven(constraints: LinearConstraints, chosen: Indices, least_weight: float = 0.0) -> bool:
    """Check Farkas's proof apart from the solver, which drops tiny coefficients.

    With a `least_weight`, also check that the proof needs every one of the chosen constraints.
    """
    constraints = _scaled(constraints.take(chosen))
    matrix, constant = constraints.matrix, constraints.constant
    directions, singular, _ = np.linalg.svd(matrix)
    weights, rank = directions[:, -1], np.count_nonzero(singular > least_weight)
    if least_weight and (rank != len(chosen) - 1 or abs(weights).min() < least_weight):
        return False
    # A second pass, on constraints weighted by the first, gets the small weights right as well.
    weighted = weights[:, None] * matrix
    sizes = abs(weighted).sum(axis=0)
    weights = weights * np.linalg.svd(weighted / np.where(sizes > 0, sizes, 1))[0][:, -1]
    weights *= -np.sign(weights @ constant)
    return bool(
        (weights[~constraints.equality] > 0).all()
        and (abs(weights @ matrix) <= FARKAS_ROUNDING * (abs(weights) @ abs(matrix))).all()
        and -weights @ constant > SLACK_ROUNDING * abs(weights) @ abs(constant) / 2
    )


def _deletion_filter(constraints: LinearConstraints, conflict: Indices) -> Indices:
    """Drop every block of constraints that the conflict can do without, halving the others."""
    blocks = [conflict]
    while blocks:
        block = blocks.pop()
        if _contradict(constraints, rest := np.setdiff1d(conflict, block)):
            conflict = rest
        elif len(block) > 1:
            blocks += np.array_split(block, 2)
    return conflict


class _HittingSetSearch:
    """The implicit hitting-set method for the smallest conflict.

    Every conflict holds one of the constraints that any given θ violates. So the fewest constraints
    that meet all such sets found so far are either a smallest conflict, or lead to a new set.
    """

    def __init__(self, constraints: LinearConstraints) -> None:
        self.constraints, self.trials = constraints, 0

    def fewer_than(self, known: Indices) -> Indices:
        from scipy.optimize import LinearConstraint, milp

        ones, sets = np.ones(len(self.constraints)), []
        chosen = ones == 0
        while self.trials < MOST_TRIALS and chosen.sum() < len(known):
            if (theta := self._try(chosen, None)) is None:
                conflict = np.flatnonzero(chosen)
                return conflict if _is_proven(self.constraints, conflict) else known
            sets.append(self._left_out(chosen, theta))
            hit = LinearConstraint(sparse.csr_array(np.array(sets, float)), lb=1)
            limit = {"node_limit": MOST_NODES}
            found = milp(ones, constraints=hit, integrality=ones, bounds=(0, 1), options=limit)
            if not found.success:
                break
            chosen = found.x > 0.5
        return known

    def _try(self, chosen: Mask, theta: Floats | None) -> Floats | None:
        self.trials += 1 + len(self.constraints) // CONSTRAINTS_PER_TRIAL
        return _feasible_point(self.constraints.take(np.flatnonzero(chosen)), theta)

    def _left_out(self, chosen: Mask, theta: Floats) -> Mask:
        """The constraints that remain when as many as possible join those that hold at θ."""
        held = chosen | ~_violated(self.constraints, theta)
        blocks = [np.flatnonzero(~held)]
        while blocks and self.trials < MOST_TRIALS:
            block, wider = blocks.pop(), held.copy()
            wider[block] = True
            if not wider.all() and (moved := self._try(wider, theta)) is not None:
                theta, held = moved, wider | ~_violated(self.constraints, moved)
            elif len(block) > 1:
                blocks += np.array_split(block, 2)
        return ~held
