"""Finds a user's variables that only help to state constraints on θ, as t in a ≤ t, b ≤ t, t ≤ 1.

They shape the region in which ℓ is maximized. A variable that is tied to p, to the objective or to
a parameter with no score row is part of the entropy problem instead, and is left to the solver.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from math import inf
from typing import Any

from pyomo.core.expr import identify_variables
from pyomo.repn import generate_standard_repn

from pyome.formulation.problem import Problem, in_force


def find_auxiliary(problem: Problem, rows: Sequence[Any]) -> tuple[list[Any], set[int]]:
    """The auxiliary variables of the user's constraints, and the `id` of each row that has any."""
    theta = {id(variable) for variable in problem.theta}
    found: dict[int, Any] = {}
    uses: dict[int, set[int]] = {}
    for row in rows:
        used = {id(v): v for v in identify_variables(row.expr) if id(v) in theta or not v.fixed}
        if not used.keys() <= theta:
            uses[id(row)] = set(used)
            found |= used
    if not uses:
        return [], set()

    tied = _spread(_in_entropy_problem(problem), uses.values(), theta)
    uses = {key: used for key, used in uses.items() if not used & tied}
    _drop_definitions(uses, {id(row): row for row in rows}, theta)
    linked = _spread(theta, uses.values(), theta) - theta
    chosen = {key for key, used in uses.items() if used & linked}
    return [variable for key, variable in found.items() if key in linked], chosen


def _in_entropy_problem(problem: Problem) -> set[int]:
    """p, the parameters with no score row, and the variables of the objective or of edited rows."""
    parts = problem.objectives() if not problem.objective_intact() else []
    for name in ("normalization", "expectation", "score"):
        built = zip(getattr(problem, name), problem.intact(name), strict=True)
        parts += [row for row, intact in built if in_force(row) and not intact]
    used = {id(v) for part in parts for v in identify_variables(part.expr)}
    used.update(map(id, problem.errors.w if problem.errors else ()))
    unscored = [v for v, scored in zip(problem.theta, problem.scored(), strict=True) if not scored]
    return used.difference(map(id, problem.theta)).union(map(id, problem.p + unscored))


def _spread(seeds: set[int], rows: Iterable[set[int]], theta: set[int]) -> set[int]:
    """The seeds, and each variable that a chain of rows joins to them. No chain passes θ."""
    reached, size = set(seeds), -1
    while len(reached) > size:
        size = len(reached)
        for used in rows:
            if used & reached:
                reached |= used - theta
    return reached


def _drop_definitions(uses: dict[int, set[int]], rows: dict[int, Any], theta: set[int]) -> None:
    """A row such as total == a + b restricts nothing, if `total` is free and in no other row."""
    size = -1
    while len(uses) != size:
        size, counts = len(uses), Counter(v for used in uses.values() for v in used)
        for key, used in list(uses.items()):
            if lone := {v for v in used - theta if counts[v] == 1}:
                form = generate_standard_repn(rows[key].body, quadratic=False)
                lone.difference_update(map(id, form.nonlinear_vars))
                if any(id(v) in lone and v.bounds == (None, None) for v in form.linear_vars):
                    del uses[key]


def start_inside(variables: Sequence[Any]) -> None:
    """Give each a value off its bounds, where a logarithm or a root of it may be undefined."""
    for variable in variables:
        low, high = variable.bounds
        low, high = -inf if low is None else low, inf if high is None else high
        level, step = variable.value or 0.0, min(1.0, (high - low) / 2)
        if not low < level < high:
            level = low + step if level <= low else high - step
        variable.set_value(level, skip_validation=True)
