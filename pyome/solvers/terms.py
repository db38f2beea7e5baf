"""Splits a Pyomo expression into a constant, a linear part, and the terms that remain."""

from typing import Any

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import value
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes


class Terms:
    """constant + Σ factor·variable + Σ factor·expression."""

    __slots__ = ("constant", "linear", "nonlinear")

    def __init__(self) -> None:
        self.constant = 0.0
        self.linear: list[tuple[float, Any]] = []
        self.nonlinear: list[tuple[float, Any]] = []


def constant_value(expression: Any) -> float | None:
    """The value of a number, parameter or fixed variable, or of an expression of parameters."""
    if expression.__class__ in native_numeric_types:
        return expression
    if not hasattr(expression, "is_potentially_variable"):
        return float(expression)
    if expression.is_variable_type():
        return value(expression) if expression.fixed else None
    return None if expression.is_potentially_variable() else value(expression)


def split(expression: Any, factor: float, terms: Terms, open_names: bool = True) -> None:
    """Add factor·expression to `terms`.

    A named expression under a coefficient stays whole, since other rows may share it.
    """
    kind = expression.__class__
    if kind is nodes.LinearExpression or kind is nodes.SumExpression:
        linear = terms.linear
        for arg in expression.args:
            # Most terms of most models are of these three kinds, so they skip the general case.
            if arg.__class__ is VarData and not arg.fixed:
                linear.append((factor, arg))
                continue
            if arg.__class__ is nodes.MonomialTermExpression:
                number, variable = arg.args
                if number.__class__ is float and not variable.fixed:
                    linear.append((factor * number, variable))
                    continue
            elif arg.__class__ is nodes.ProductExpression:
                variable, function = arg.args
                is_free = variable.__class__ is VarData and not variable.fixed
                if is_free and function.__class__ is nodes.UnaryFunctionExpression:
                    terms.nonlinear.append((factor, arg))
                    continue
            split(arg, factor, terms, open_names)
    elif kind is nodes.MonomialTermExpression or kind is nodes.ProductExpression:
        left, right = expression.args
        if (number := constant_value(left)) is not None:
            split(right, factor * number, terms, False)
        elif (number := constant_value(right)) is not None:
            split(left, factor * number, terms, False)
        else:
            terms.nonlinear.append((factor, expression))
    elif (number := constant_value(expression)) is not None:
        terms.constant += factor * number
    elif expression.is_variable_type():
        terms.linear.append((factor, expression))
    elif kind is nodes.NegationExpression:
        split(expression.arg(0), -factor, terms, open_names)
    elif kind is nodes.DivisionExpression and (number := constant_value(expression.arg(1))):
        split(expression.arg(0), factor / number, terms, open_names)
    elif open_names and expression.is_named_expression_type():
        split(expression.expr, factor, terms)
    elif factor:
        terms.nonlinear.append((factor, expression))
