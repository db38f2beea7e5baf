"""A solve rewrites some parts of the model. An edit to one is refused, since it would be lost."""

from collections import Counter
from collections.abc import Iterable, Sequence
from math import inf
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr import identify_variables
from pyomo.repn import generate_standard_repn

from pyome.errors import ConstraintError, SeparationError
from pyome.formulation.model import Problem, in_force

# A solve rewrites some parts of the model. An edit to one is refused, since it would be lost.


def check_own_parts(problem: Problem) -> None:
    model = problem.model
    for name, part in problem.needed.items():
        if model.component(name) is not part:
            raise ConstraintError(
                f"pyome's own component {name} was replaced or deleted. Compile again, and give"
                " your component another name."
            )
    if not isinstance(model.component("dual"), pyo.Suffix):
        raise ConstraintError(
            "A solve stores its multipliers in dual, which must be a Suffix. Write"
            " m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)."
        )
    for pull, as_set in zip(problem.pull, problem.pull_as_set, strict=True):
        # A pickled number is equal to what it was, but is another object.
        if pull.expr is not as_set and str(pull.expr) != str(as_set):
            raise ConstraintError(
                f"Each solve writes {pull.name} anew. Add your term to the score row instead."
            )
    _check_last_solve(problem)


def _check_last_solve(problem: Problem) -> None:
    """The binding rows, and the penalized objective of method="auto", last until the next solve."""
    block = problem.active_set
    if block is not None and block.parent_block() is not None:
        for part in block.component_objects(descend_into=False):
            if part.local_name not in ("row", "nu", "balance", "idle", "complementarity"):
                raise ConstraintError(
                    f"Each solve writes {block.name} anew. Move {part.name} to another block."
                )
    chosen = problem.spec.chooses_penalty
    written = problem.penalty_as_set if chosen else problem.spec.penalty
    if chosen and problem.penalty and problem.penalty != written:
        raise ConstraintError(
            f'With penalty="auto", each solve chooses {problem.tau.name} anew. To set it yourself,'
            ' compile with method="penalized" and a number as the penalty.'
        )
    converted = problem.suspended and problem.penalty
    if converted and (problem.penalty != written or not problem.objective_intact()):
        raise ConstraintError(
            f"The last solve added {problem.penalized.name} and {problem.tau.name}, and each"
            ' solve writes them anew. To change them, compile with method="penalized".'
        )


def check_objective_is_entropy(problem: Problem, separation: str) -> None:
    """Before method="auto" turns to the penalized objective, which takes the place of any other."""
    objectives = problem.objectives()
    if len(objectives) != 1 or not problem.objective_intact():
        names = ", ".join(objective.name for objective in objectives) or "none is active"
        raise SeparationError(
            f"{separation} A penalized fit would set aside your objective ({names})."
            ' Bound what diverges, or compile with method="penalized" and edit m.penalized.'
        )


# Finds a user's variables that only help to state constraints on θ, as t in a ≤ t, b ≤ t, t ≤ 1.
#
# They shape the region in which ℓ is maximized. A variable that is tied to p, to the objective or
# to
# a parameter with no score row is part of the entropy problem instead, and is left to the solver.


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
    unscored = [
        v for v, has_score in zip(problem.theta, problem.has_score(), strict=True) if not has_score
    ]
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
