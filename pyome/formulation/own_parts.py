"""A solve rewrites some parts of the model. An edit to one is refused, since it would be lost."""

import pyomo.core as pyo

from pyome.errors import ConstraintError, SeparationError
from pyome.formulation.problem import Problem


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
    turned = problem.suspended and problem.penalty
    if turned and (problem.penalty != written or not problem.objective_intact()):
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
