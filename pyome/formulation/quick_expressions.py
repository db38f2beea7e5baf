"""Pyomo expressions made directly, which is much faster than by its operators."""

import math
from collections.abc import Sequence
from typing import Any

from pyomo.core.expr.numeric_expr import (
    LinearExpression,
    MonomialTermExpression,
    ProductExpression,
    UnaryFunctionExpression,
)
from pyomo.core.expr.relational_expr import EqualityExpression

from pyome._arrays import Floats


def linear_expression(coefficients: Floats, variables: Sequence[Any], constant: float = 0.0) -> Any:
    pairs = zip(coefficients.tolist(), variables, strict=True)
    terms = [MonomialTermExpression(pair) for pair in pairs if pair[0]]
    return LinearExpression([*terms, float(constant)] if constant else terms)


def x_log_x(x: Any) -> Any:
    """As x * log(x), without Pyomo's look at the kind of each operand."""
    return ProductExpression((x, UnaryFunctionExpression((x,), "log", math.log)))


def equal(body: Any, level: float) -> Any:
    return EqualityExpression((body, level))
