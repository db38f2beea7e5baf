"""Exact first and second derivatives of Pyomo expressions, by automatic differentiation in NumPy.

Pyomo's own differentiation walks each expression again for every point and every pair of
variables. Here `split` first takes out the constant and linear terms. A `Recorder` numbers the
distinct subexpressions that remain, and groups them in layers by depth and operation. A `Tape`
then evaluates each layer in one array operation. Gradients are propagated forward, and the Hessian
of a weighted sum of the outputs is accumulated in one reverse sweep.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import value
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from scipy.sparse import csr_array

from pyome._numerics import Floats
from pyome.errors import ConstraintError

#: Each function f by its name in Pyomo, and its derivatives f′ and f″ in terms of x and f(x).
UNARY: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "exp": (np.exp, lambda x, f: (f, f)),
    "log": (np.log, lambda x, f: (1 / x, -1 / x**2)),
    "log10": (np.log10, lambda x, f: (1 / x / np.log(10), -1 / x**2 / np.log(10))),
    "sqrt": (np.sqrt, lambda x, f: (0.5 / f, -0.25 / (x * f))),
    "abs": (np.abs, lambda x, f: (np.sign(x), 0 * x)),
    "sin": (np.sin, lambda x, f: (np.cos(x), -f)),
    "cos": (np.cos, lambda x, f: (-np.sin(x), -f)),
    "tan": (np.tan, lambda x, f: (1 + f**2, 2 * f * (1 + f**2))),
    "sinh": (np.sinh, lambda x, f: (np.cosh(x), f)),
    "cosh": (np.cosh, lambda x, f: (np.sinh(x), f)),
    "tanh": (np.tanh, lambda x, f: (np.cosh(x) ** -2, -2 * f * np.cosh(x) ** -2)),
    "asin": (np.arcsin, lambda x, f: ((1 - x**2) ** -0.5, x * (1 - x**2) ** -1.5)),
    "acos": (np.arccos, lambda x, f: (-((1 - x**2) ** -0.5), -x * (1 - x**2) ** -1.5)),
    "atan": (np.arctan, lambda x, f: (1 / (1 + x**2), -2 * x / (1 + x**2) ** 2)),
    "asinh": (np.arcsinh, lambda x, f: ((1 + x**2) ** -0.5, -x * (1 + x**2) ** -1.5)),
    "acosh": (np.arccosh, lambda x, f: ((x**2 - 1) ** -0.5, -x * (x**2 - 1) ** -1.5)),
    "atanh": (np.arctanh, lambda x, f: (1 / (1 - x**2), 2 * x / (1 - x**2) ** 2)),
}


class Terms:
    """An expression written as constant + Σ factor·variable + Σ factor·(nonlinear expression)."""

    __slots__ = ("constant", "linear", "nonlinear")

    def __init__(self) -> None:
        self.constant = 0.0
        self.linear: list[tuple[float, Any]] = []
        self.nonlinear: list[tuple[float, Any]] = []


def constant_value(expression: Any) -> float | None:
    """The value of a number, a fixed variable or an expression of parameters. Otherwise None."""
    if expression.__class__ in native_numeric_types:
        return expression
    if not hasattr(expression, "is_potentially_variable"):
        return float(expression)
    if expression.is_variable_type():
        return value(expression) if expression.fixed else None
    return None if expression.is_potentially_variable() else value(expression)


def split(expression: Any, factor: float, terms: Terms, open_names: bool = True) -> None:
    """Add factor·expression to `terms`.

    A named expression is expanded only if `open_names` is true. One that is multiplied by a
    coefficient stays whole, so that constraints that share it also share its evaluation.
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


class Recorder:
    """Numbers the distinct subexpressions, and groups them by depth and operation."""

    def __init__(self) -> None:
        self.variables: dict[int, tuple[int, Any]] = {}
        self.layers: dict[tuple[int, str], list[tuple[Any, ...]]] = defaultdict(list)
        self.depth: list[int] = []
        # The expression is stored beside its node, so that Python cannot reuse its id.
        self._seen: dict[int, tuple[int, Any]] = {}

    def sum_of(self, terms: Iterable[tuple[float, Any]], constant: float = 0.0) -> int:
        """The node of constant + Σ factor·expression."""
        parts = [(factor, self.node(term)) for factor, term in terms]
        if len(parts) == 1 and parts[0][0] == 1 and not constant:
            return parts[0][1]
        return self._add("sum", [node for _, node in parts], parts, constant)

    def node(self, expression: Any) -> int:
        """The node of an expression, which is recorded if it is new."""
        if id(expression) not in self._seen:
            self._seen[id(expression)] = self._record(expression), expression
        return self._seen[id(expression)][0]

    def _add(self, operation: str, inputs: list[int], *details: Any) -> int:
        self.depth.append(1 + max((self.depth[i] for i in inputs), default=0))
        self.layers[self.depth[-1], operation].append((len(self.depth) - 1, *details))
        return len(self.depth) - 1

    def _power(self, base: int, exponent: float) -> int:
        return base if exponent == 1 else self._add("power", [base], base, exponent)

    def _product(self, left: int, right: int) -> int:
        return self._add("product", [left, right], left, right)

    def _unary(self, name: str, argument: int) -> int:
        return self._add(name, [argument], argument)

    def _record(self, expression: Any) -> int:
        if getattr(expression, "is_named_expression_type", bool)():
            return self.node(expression.expr)
        terms = Terms()
        split(expression, 1.0, terms, open_names=False)
        whole = [term for _, term in terms.linear + terms.nonlinear if term is expression]
        if not whole:
            return self.sum_of(terms.linear + terms.nonlinear, terms.constant)
        if terms.linear:
            self.depth.append(0)
            self.variables[id(expression)] = len(self.depth) - 1, expression
            return len(self.depth) - 1
        args = expression.args
        if isinstance(expression, nodes.ProductExpression):
            return self._product(self.node(args[0]), self.node(args[1]))
        if isinstance(expression, nodes.DivisionExpression):
            return self._product(self.node(args[0]), self._power(self.node(args[1]), -1))
        if isinstance(expression, nodes.PowExpression):
            if getattr(args[1], "is_fixed", lambda: True)():
                return self._power(self.node(args[0]), value(args[1]))
            logarithm = self._unary("log", self.node(args[0]))
            return self._unary("exp", self._product(self.node(args[1]), logarithm))
        if isinstance(expression, nodes.UnaryFunctionExpression) and expression.name in UNARY:
            return self._unary(expression.name, self.node(args[0]))
        raise ConstraintError(
            f"The model holds {str(expression)[:80]}, which pyome cannot differentiate."
            " Write it with arithmetic, powers and Pyomo's smooth functions."
        )


class Tape:
    """Evaluates the nodes `outputs`, and their derivatives, as functions of `variables`."""

    def __init__(self, recorder: Recorder, outputs: list[int], variables: list[Any]) -> None:
        self.size, self.outputs = len(recorder.depth), np.array(outputs)
        column = {id(variable): j for j, variable in enumerate(variables)}
        self.inputs = np.array([node for node, _ in recorder.variables.values()], np.intp)
        self.columns = np.array([column[key] for key in recorder.variables], np.intp)
        self.width = len(variables)
        self.layers = [
            (operation, self._arrays(operation, entries))
            for (_, operation), entries in sorted(recorder.layers.items())
        ]

    def _arrays(self, operation: str, entries: list[tuple[Any, ...]]) -> list[Any]:
        fields = list(zip(*entries, strict=True))
        if operation != "sum":
            return [np.array(field) for field in fields]
        starts = np.cumsum([0, *map(len, fields[1])])
        parts = np.array([part for parts in fields[1] for part in parts]).reshape(-1, 2)
        shape = (len(entries), self.size)
        matrix = csr_array((parts[:, 0], parts[:, 1].astype(np.intp), starts), shape=shape)
        return [np.array(fields[0]), matrix, np.array(fields[2])]

    def evaluate(self, x: Floats, directions: Floats) -> tuple[Floats, Floats]:
        """The outputs, and their derivatives along the columns of `directions`."""
        values, slopes = np.zeros(self.size), np.zeros((self.size, self.width))
        values[self.inputs], slopes[self.inputs] = x[self.columns], directions[self.columns]
        self._values, self._slopes, self._local = values, slopes, []
        for operation, (out, first, *rest) in self.layers:
            local: Any = None
            if operation == "sum":
                values[out], slopes[out] = first @ values + rest[0], first @ slopes
            elif operation == "product":
                a, b = values[first], values[rest[0]]
                values[out] = a * b
                slopes[out] = b[:, None] * slopes[first] + a[:, None] * slopes[rest[0]]
            else:
                values[out], *local = _apply(operation, values[first], *rest)
                slopes[out] = local[0][:, None] * slopes[first]
            self._local.append(local)
        return values[self.outputs], slopes[self.outputs]

    def hessian(self, weights: Floats) -> Floats:
        """Σ weights_i·∇²output_i at the point last evaluated, along the same directions."""
        values, slopes = self._values, self._slopes
        adjoint, total = np.zeros(self.size), np.zeros((self.width, self.width))
        np.add.at(adjoint, self.outputs, weights)
        for (operation, arrays), local in zip(self.layers[::-1], self._local[::-1], strict=True):
            weight, first = adjoint[arrays[0]], arrays[1]
            if operation == "sum":
                adjoint += first.T @ weight
            elif operation == "product":
                cross = (slopes[first].T * weight) @ slopes[arrays[2]]
                total += cross + cross.T
                np.add.at(adjoint, first, weight * values[arrays[2]])
                np.add.at(adjoint, arrays[2], weight * values[first])
            else:
                total += (slopes[first].T * (weight * local[1])) @ slopes[first]
                np.add.at(adjoint, first, weight * local[0])
        return total


def _apply(operation: str, x: Floats, exponent: Any = None) -> tuple[Floats, Floats, Floats]:
    """A power or a function of one argument, with its first and second derivatives."""
    if operation == "power":
        first = exponent * x ** (exponent - 1)
        return x**exponent, first, exponent * (exponent - 1) * x ** (exponent - 2)
    function, derivatives = UNARY[operation]
    result = function(x)
    return result, *derivatives(x, result)
