"""The Pyomo expressions from which a model is built, in its two forms.

In the kernel form, ℓ and U are one external function, `Kernel`, that NumPy evaluates. In the
algebraic form, `PyomoMaths` turns a likelihood's formulas into plain expressions. The small
functions make expression nodes directly, which is much faster than Pyomo's operators.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import ExpressionReplacementVisitor
from pyomo.core.expr.numeric_expr import (
    ExternalFunctionExpression,
    LinearExpression,
    MonomialTermExpression,
    ProductExpression,
    SumExpression,
    UnaryFunctionExpression,
)
from pyomo.core.expr.relational_expr import EqualityExpression

from pyome._numerics import Floats
from pyome._pickling import reduce_component
from pyome.errors import ArgumentError
from pyome.families.backend import BERNOULLI, Maths, digamma_gap_series
from pyome.formulation.pyomo_internals import PythonFunction
from pyome.likelihoods.base import Equations, Likelihood
from pyome.likelihoods.capabilities import AlgebraicForm

MAX_ALGEBRAIC_TERMS = 1_000_000
#: The recurrences of Γ and ψ move the argument this far, to where their series are exact.
SERIES_SHIFT = 10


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


def check_algebraic_size(likelihood: Likelihood) -> None:
    """Raise an ArgumentError if the algebraic form would be too large to build."""
    if (size := AlgebraicForm.of(likelihood).formula_size()) > MAX_ALGEBRAIC_TERMS:
        raise ArgumentError(
            f"The algebraic form of this model would have about {size:,} terms, and the limit is"
            f' {MAX_ALGEBRAIC_TERMS:,}. Use form="kernel", whose size does not grow with the rows.'
        )


class PyomoMaths(Maths):
    """Builds expressions. Shared terms become named Expression components of `block`."""

    exp = staticmethod(pyo.exp)
    log = staticmethod(pyo.log)

    def __init__(self, block: Any) -> None:
        self.block = block
        self._named: dict[str, Any] = {}

    def expit(self, x: Any) -> Any:
        # Unlike 1/(1 + exp(−x)), this cannot overflow.
        return (1 + pyo.tanh(x / 2)) / 2

    def log_expit(self, x: Any) -> Any:
        return -pyo.log(1 + pyo.exp(-x))

    def log_gompertz(self, x: Any) -> Any:
        return pyo.log(1 - pyo.exp(-pyo.exp(x)))

    def log_one_minus_exp(self, x: Any) -> Any:
        return pyo.log(1 - pyo.exp(x))

    def log_one_plus_exps(self, terms: Sequence[Any]) -> Any:
        return pyo.log(1 + sum(map(pyo.exp, terms)))

    def log_ndtr(self, x: Any) -> Any:
        """Pyomo has no erf. With t = −x/√2, the midpoint rule of step h = 1/2 at nodes a gives

        erfc t = (2ht/π)·exp(−t²)·Σ exp(−a²)/(a² + t²) + 1 − tanh(πt/h), to within exp(−π²/h²).
        """
        t, square = x / -math.sqrt(2), x**2 / 2
        nodes = [(n / 2 + 0.25) ** 2 for n in range(12)]
        series = sum(math.exp(-node) / (node + square) for node in nodes)
        # Kept apart from the other term, which would be rounded away if added to 1.
        pole = (1 - pyo.tanh(2 * math.pi * t)) / 2
        return pyo.log(t * pyo.exp(-square) * series / (2 * math.pi) + pole)

    def log_gamma(self, x: Any) -> Any:
        """log Γ(x) = log Γ(x + n) − Σ log(x + i), with Stirling's series for the first term."""
        far = x + SERIES_SHIFT
        series = sum(b / (k * (k - 1)) * far ** (1 - k) for k, b in BERNOULLI.items())
        stirling = (far - 0.5) * pyo.log(far) - far + math.log(2 * math.pi) / 2 + series
        return stirling - sum(pyo.log(x + i) for i in range(SERIES_SHIFT))

    def digamma_gap(self, x: Any) -> Any:
        """From ψ(x) = ψ(x + n) − Σ 1/(x + i)."""
        steps = sum(1 / (x + i) for i in range(SERIES_SHIFT))
        return digamma_gap_series(x + SERIES_SHIFT) - pyo.log(1 + SERIES_SHIFT / x) + steps

    def elementary(self, name: str, x: Any) -> Any:
        return getattr(pyo, name)(x)

    def weigh(self, weight: Any, value: Any) -> Any:
        return 0 if weight == 0 else weight * value

    def dot(self, weights: Any, terms: Sequence[Any]) -> Any:
        pairs = zip(map(float, weights), terms, strict=True)
        return SumExpression([_times(weight, term) for weight, term in pairs if weight])

    def named(self, name: str, terms: Sequence[Any]) -> Sequence[Any]:
        if name not in self._named:
            named = pyo.Expression(range(len(terms)), initialize=dict(enumerate(terms)))
            self._named[name] = add_beside(self.block, name, named)
        return list(self._named[name].values())


def _times(weight: float, term: Any) -> Any:
    """weight·term, with a weight of 1 kept before a named term, which is then evaluated only once.

    Equations that rounded it differently would disagree, and ill-conditioning magnifies that.
    """
    shared = weight == 1 and getattr(term, "is_named_expression_type", bool)()
    return ProductExpression((weight, term)) if shared else weight * term


def kernel_refusal() -> ArgumentError:
    """The error for a kernel that is handed to a solver outside pyome."""
    return ArgumentError(
        "This model holds its score as a kernel, which only pyome.solve can evaluate. For a Pyomo"
        ' solver or an .nl file, use pyome.standalone(model.compile(form="algebraic")).'
    )


class Kernel(PythonFunction):
    """`kernel(j, θ…)` is U_j(θ), and `kernel(θ…)` is ℓ(θ).

    Pyomo can evaluate and differentiate these calls. pyome's bridge recognizes them, and gets all
    from one pass over the data.
    """

    __reduce_ex__ = reduce_component

    def __init__(self, likelihood: Equations) -> None:
        super().__init__()
        self.likelihood = likelihood

    def of(self, arguments: Sequence[Any]) -> Any:
        """Like a call, without the check of each argument that would cost J² in all."""
        return ExternalFunctionExpression(list(arguments), self)

    def library_name(self) -> str:
        raise kernel_refusal()

    def derivatives(self, arguments: list[Any], order: int) -> tuple[float, Any, Any]:
        likelihood, basis = self.likelihood, self.likelihood.basis
        extra = len(arguments) - len(likelihood.names)
        point = basis.to_working(np.array(arguments[extra:], float))
        found = likelihood.evaluate(point)
        score, slopes = basis.gradients_to_user(found.score), -found.information
        if not extra:
            value, gradient, hessian = found.value, score, slopes
        else:
            j = int(arguments[0])
            value, gradient = score[j], basis.hessian_to_user(slopes)[j]
            direction = basis.to_working(np.eye(len(point))[j])
            hessian = likelihood.curvature(point, direction) if order == 2 else slopes
        padded = np.pad(basis.hessian_to_user(hessian), (extra, 0))
        triangle = padded[np.tril_indices(len(arguments))]
        return float(value), [0.0] * extra + gradient.tolist(), triangle

    def facts(self) -> list[tuple[str, Any]]:
        return [("Model", self.likelihood.title), ("Rows", self.likelihood.nobs)]


def linear_expression(coefficients: Floats, variables: Sequence[Any], constant: float = 0.0) -> Any:
    """Σ coefficient·variable + constant, without the terms that are 0."""
    used = coefficients.nonzero()[0]
    pairs = zip(coefficients[used].tolist(), used.tolist(), strict=True)
    terms = [MonomialTermExpression((factor, variables[k])) for factor, k in pairs]
    return LinearExpression([*terms, float(constant)] if constant else terms)


def x_log_x(x: Any) -> Any:
    """The expression x * log(x)."""
    return ProductExpression((x, UnaryFunctionExpression((x,), "log", math.log)))


def equal(body: Any, level: float) -> Any:
    """The relation body == level."""
    return EqualityExpression((body, level))


class WithoutHyperbolics(ExpressionReplacementVisitor):
    """Writes hyperbolic functions, which Pyomo cannot differentiate, with exp and log."""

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
