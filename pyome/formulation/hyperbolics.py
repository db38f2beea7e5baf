"""Hyperbolic functions in a form that Pyomo can differentiate."""

from collections.abc import Callable
from typing import Any, ClassVar

import pyomo.core as pyo
from pyomo.core.expr import ExpressionReplacementVisitor, UnaryFunctionExpression


class WithoutHyperbolics(ExpressionReplacementVisitor):
    """Pyomo cannot differentiate these, so they are written with exp and log."""

    FORMULAS: ClassVar[dict[str, Callable[[Any], Any]]] = {
        "sinh": lambda x: (pyo.exp(x) - pyo.exp(-x)) / 2,
        "cosh": lambda x: (pyo.exp(x) + pyo.exp(-x)) / 2,
        "tanh": lambda x: 1 - 2 / (1 + pyo.exp(2 * x)),
        "asinh": lambda x: pyo.log(x + pyo.sqrt(x**2 + 1)),
        "acosh": lambda x: pyo.log(x + pyo.sqrt(x**2 - 1)),
        "atanh": lambda x: pyo.log((1 + x) / (1 - x)) / 2,
    }

    def exitNode(self, node: Any, data: Any) -> Any:
        new = super().exitNode(node, data)
        formula = isinstance(new, UnaryFunctionExpression) and self.FORMULAS.get(new.getname())
        return formula(new.arg(0)) if formula else new
