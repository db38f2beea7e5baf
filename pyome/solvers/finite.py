"""Keeps nan and inf in a derivative from every solver. IPOPT's linear solver crashes on them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pyome._arrays import Floats
from pyome.solvers.bridge import Bridge
from pyome.solvers.program import Program


class UndefinedDerivative(Exception):
    """Raised from a callback, which stops any in-process solver."""


def with_finite_derivatives(program: Program) -> Program:
    """Stop the solve at a point that has values but no derivatives, such as √x at 0.

    Where the values are undefined too, the solver will step back, and gets zeros meanwhile.
    """

    def checked(derivative: Callable[..., Floats]) -> Callable[..., Floats]:
        def call(x: Floats, *others: Any, **named: Any) -> Floats:
            values = derivative(x, *others, **named)
            finite = np.isfinite(values)
            if finite.all():
                return values
            if np.isfinite(program.objective(x)) and np.isfinite(program.constraints(x)).all():
                raise UndefinedDerivative
            return np.where(finite, values, 0.0)

        return call

    return replace(
        program,
        gradient=checked(program.gradient),
        jacobian=checked(program.jacobian),
        hessian=checked(program.hessian),
    )


def _label(row: Any) -> str:
    labels = getattr(row.parent_block(), "_pyome_labels", None)
    return (
        row.name
        if labels is None or row.parent_component().local_name != "row"
        else labels[row.index()]
    )


def describe_undefined(bridge: Bridge, program: Program, x: Floats) -> str:
    """Name a row that has no derivative at x."""
    rows = program.jacobian_structure[0][~np.isfinite(program.jacobian(x))]
    if len(rows):
        name = _label(bridge.reading.constraints[rows[0]])
        what = f"The constraint {name} has no finite derivative"
    elif not np.isfinite(program.gradient(x)).all():
        what = "The objective has no finite derivative"
    else:
        what = "A constraint or the objective has no finite second derivative"
    return (
        f"{what} at the point reached, so pyome stopped the solver. If it holds a root or a power,"
        " start its variables elsewhere with set_value, or write it without the root."
    )
