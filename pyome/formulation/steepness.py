"""Nonlinear constraints with no finite slope at a point, such as √b at b = 0.

Multipliers and tolerances come from a constraint's tangent, which says nothing there.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pyomo.core.expr import (
    ExpressionReplacementVisitor,
    PowExpression,
    UnaryFunctionExpression,
    identify_variables,
)

from pyome._arrays import Floats, Mask
from pyome.constraints.linear import LinearConstraints

#: A move of θ, relative to its size plus its standard error, that is well above rounding error.
NUDGE = 1e-11


def values(expressions: Sequence[Any]) -> list[float]:
    """nan where an expression is undefined."""
    found = []
    for expression in expressions:
        try:
            found.append(float(expression() if callable(expression) else expression))
        except (ArithmeticError, ValueError, TypeError):
            found.append(np.nan)
    return found


class SteepTermsAsNumbers(ExpressionReplacementVisitor):
    """Puts its value in place of a term of fixed parameters that has no finite slope in them."""

    def __init__(self, fixed: Sequence[Any], gradient: Callable[[Any], list[Any]]) -> None:
        super().__init__()
        self.fixed, self.gradient = {id(variable) for variable in fixed}, gradient

    def exitNode(self, node: Any, data: Any) -> Any:
        new = super().exitNode(node, data)
        if not isinstance(new, PowExpression | UnaryFunctionExpression):
            return new
        if any(id(v) not in self.fixed for v in identify_variables(new, include_fixed=False)):
            return new
        level, *slopes = values([new, *self.gradient(new)])
        return level if np.isfinite(level) and not np.isfinite(slopes).all() else new


def unsteady(tangent: Callable[[Floats], LinearConstraints], theta: Floats, errors: Floats) -> Mask:
    """The rows whose slope at θ is not finite, or changes by half when θ is nudged."""
    slopes = tangent(theta).matrix * errors
    steady, nudge = np.ones(len(slopes), bool), NUDGE * (abs(theta) + errors)
    # The last call puts θ back into the model.
    for moved in (theta + nudge, theta - nudge, theta):
        change = np.linalg.norm(tangent(moved).matrix * errors - slopes, axis=1)
        steady &= change <= np.linalg.norm(slopes, axis=1) / 2
    return ~steady
