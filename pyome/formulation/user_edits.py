"""Checks what a user has done to a compiled model, so that no edit is silently lost.

A solve honours smooth constraints on continuous variables, and refuses any other kind of component
by name. It rewrites some parts of the model each time, so it refuses an edit to those too.

`find_auxiliary` sorts the user's own variables. An auxiliary one only helps to state constraints on
θ, as t does in a ≤ t, b ≤ t, t ≤ 1, and so shapes the region in which ℓ is maximized. One that is
tied to p, to the objective or to a parameter with no score equation is part of the entropy problem
instead, and is left to the solver.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import compress
from math import inf, isfinite
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr import identify_variables
from pyomo.repn import generate_standard_repn

from pyome.errors import ConstraintError, SeparationError
from pyome.formulation.model import Problem, in_force

#: A solver is given the first four. The others hold data, or matter only inside those.
KNOWN_KINDS = (
    pyo.Var,
    pyo.Constraint,
    pyo.Objective,
    pyo.Block,
    pyo.Expression,
    pyo.ExternalFunction,
    pyo.Param,
    pyo.Set,
    pyo.SetOf,
    pyo.RangeSet,
    pyo.BooleanVar,
    pyo.BuildAction,
    pyo.BuildCheck,
    pyo.Suffix,
)
#: A fixed value may pass its bound by this much, as a solver's own result can.
BOUND_TOLERANCE = 1e-9
#: What a solve writes into `m.active_set`. Earlier releases named `held` "idle".
ACTIVE_SET_PARTS = ("row", "nu", "balance", "held", "idle", "complementarity")


def check_components(model: Any, continuous: Sequence[Any]) -> None:
    """Raise a ConstraintError for an active component, in any block, that no solver would see.

    It is also an error if one of the variables `continuous` is not.
    """
    for component in model.component_objects(active=True, descend_into=True):
        if component.ctype is pyo.Var:
            for variable in component.values():
                if variable.fixed:
                    _check_fixed(variable)
        elif component.ctype is pyo.Suffix and component.local_name == "sosno" and len(component):
            # This suffix is AMPL's way to state special ordered sets.
            raise _refusal(component, "SOSConstraint")
        elif not _is_known(component) and _has_active_part(component):
            raise _refusal(component, component.ctype.__name__)
    for variable in continuous:
        if not variable.is_continuous():
            raise ConstraintError(
                f"{variable.name} must be continuous, and has the domain {variable.domain}."
                " To compare whole numbers, fix it at each in turn."
            )


def _is_known(component: Any) -> bool:
    # A ContinuousSet has a kind of its own, and is a plain set all the same.
    return component.ctype in KNOWN_KINDS or isinstance(component, pyo.Set)


def _has_active_part(component: Any) -> bool:
    return not component.is_indexed() or any(part.active for part in component.values())


def _refusal(component: Any, kind: str) -> ConstraintError:
    return ConstraintError(
        f"pyome cannot honour {component.name}, a component of the kind {kind}. It solves smooth"
        " constraints on continuous variables. Deactivate or delete it, and state what it means"
        " with Constraint. For a choice among alternatives, solve each and compare the fits."
    )


def _check_fixed(variable: Any) -> None:
    level, (low, high) = variable.value, variable.bounds
    if level is None or not isfinite(level):
        raise ConstraintError(f"{variable.name} is fixed at {level}. Fix it at a finite number.")
    low, high = -inf if low is None else low, inf if high is None else high
    if not low - BOUND_TOLERANCE <= level <= high + BOUND_TOLERANCE:
        raise ConstraintError(
            f"{variable.name} is fixed at {level:g}, outside its bounds of {low:g} and {high:g}."
        )


def check_own_parts(problem: Problem) -> None:
    """Raise a ConstraintError if a part that a solve reads or rewrites was changed."""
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
    """The active set, and the penalized objective of method="auto", last until the next solve."""
    block = problem.active_set
    if block is not None and block.parent_block() is not None:
        for part in block.component_objects(descend_into=False):
            if part.local_name not in ACTIVE_SET_PARTS:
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


def find_auxiliary(problem: Problem, added: Sequence[Any]) -> tuple[list[Any], set[int]]:
    """The auxiliary variables of the user's constraints, and the `id` of each that has any."""
    theta = {id(variable) for variable in problem.theta}
    found: dict[int, Any] = {}
    uses: dict[int, set[int]] = {}
    for each in added:
        used = {id(v): v for v in identify_variables(each.expr) if id(v) in theta or not v.fixed}
        if not used.keys() <= theta:
            uses[id(each)] = set(used)
            found |= used
    if not uses:
        return [], set()

    tied = _connected(_in_entropy_problem(problem), uses.values(), theta)
    uses = {key: used for key, used in uses.items() if not used & tied}
    _drop_definitions(uses, {id(each): each for each in added}, theta)
    linked = _connected(theta, uses.values(), theta) - theta
    chosen = {key for key, used in uses.items() if used & linked}
    return [variable for key, variable in found.items() if key in linked], chosen


def _in_entropy_problem(problem: Problem) -> set[int]:
    """p, the parameters with no score equation, and the variables of any edited part."""
    parts = problem.objectives() if not problem.objective_intact() else []
    for name in ("normalization", "expectation", "score"):
        built = zip(getattr(problem, name), problem.intact(name), strict=True)
        parts += [equation for equation, intact in built if in_force(equation) and not intact]
    used = {id(v) for part in parts for v in identify_variables(part.expr)}
    used.update(map(id, problem.errors.w if problem.errors else ()))
    unscored = list(compress(problem.theta, ~problem.has_score()))
    return used.difference(map(id, problem.theta)).union(map(id, problem.p + unscored))


def _connected(seeds: set[int], uses: Iterable[set[int]], theta: set[int]) -> set[int]:
    """The seeds, and each variable that a chain of constraints joins to them, but not through θ."""
    reached, size = set(seeds), -1
    while len(reached) > size:
        size = len(reached)
        for used in uses:
            if used & reached:
                reached |= used - theta
    return reached


def _drop_definitions(uses: dict[int, set[int]], added: dict[int, Any], theta: set[int]) -> None:
    """total == a + b restricts nothing, if `total` is unbounded and in no other constraint."""
    size = -1
    while len(uses) != size:
        size, counts = len(uses), Counter(v for used in uses.values() for v in used)
        for key, used in list(uses.items()):
            if lone := {v for v in used - theta if counts[v] == 1}:
                form = generate_standard_repn(added[key].body, quadratic=False)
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
