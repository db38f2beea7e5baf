"""Which Pyomo components a solve honours. It refuses any other by name, and drops none."""

import math
from typing import Any

import pyomo.core as pyo

from pyome.errors import ConstraintError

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


def check_components(model: Any) -> None:
    """Raise a ConstraintError for an active component, in any block, that no solver would see."""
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
    if level is None or not math.isfinite(level):
        raise ConstraintError(f"{variable.name} is fixed at {level}. Fix it at a finite number.")
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    if not low - BOUND_TOLERANCE <= level <= high + BOUND_TOLERANCE:
        raise ConstraintError(
            f"{variable.name} is fixed at {level:g}, outside its bounds of {low:g} and {high:g}."
        )


def add_beside(block: Any, name: str, component: Any) -> Any:
    """Add a component of pyome's. If the user has taken its name, it gets underscores after it."""
    while hasattr(block, name):
        name += "_"
    block.add_component(name, component)
    return component


def remove(component: Any) -> None:
    """Delete a component of pyome's, unless the user has already deleted or replaced it."""
    if (block := component.parent_block()) is not None:
        block.del_component(component)
