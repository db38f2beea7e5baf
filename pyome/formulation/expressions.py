"""The algebraic form: a likelihood's formulas as plain Pyomo expressions."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import pyomo.core as pyo
from pyomo.core import ExternalFunction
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
from pyome.errors import ArgumentError, ConstraintError
from pyome.families.backend import BERNOULLI, Maths, digamma_gap_series
from pyome.likelihoods.base import Equations, Likelihood
from pyome.likelihoods.capabilities import AlgebraicForm

# Which Pyomo components a solve honours. It refuses any other by name, and drops none.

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


# The algebraic form: a likelihood's formulas as plain Pyomo expressions.

MAX_ALGEBRAIC_TERMS = 1_000_000
#: The recurrences of Γ and ψ move the argument this far, to where their series are exact.
SHIFT = 10


def check_algebraic_size(likelihood: Likelihood) -> None:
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
        far = x + SHIFT
        series = sum(b / (k * (k - 1)) * far ** (1 - k) for k, b in BERNOULLI.items())
        stirling = (far - 0.5) * pyo.log(far) - far + math.log(2 * math.pi) / 2 + series
        return stirling - sum(pyo.log(x + i) for i in range(SHIFT))

    def digamma_gap(self, x: Any) -> Any:
        """From ψ(x) = ψ(x + n) − Σ 1/(x + i)."""
        steps = sum(1 / (x + i) for i in range(SHIFT))
        return digamma_gap_series(x + SHIFT) - pyo.log(1 + SHIFT / x) + steps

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
    """Keeps a factor of 1 before a shared term, so that the bridge evaluates it once for all rows.

    Rows that round it differently would disagree, and an ill-conditioned design magnifies that.
    """
    shared = weight == 1 and getattr(term, "is_named_expression_type", bool)()
    return ProductExpression((weight, term)) if shared else weight * term


# The kernel form: ℓ and U as Pyomo external functions over vectorized NumPy.


def refusal() -> ArgumentError:
    return ArgumentError(
        "This model holds its score as a kernel, which only pyome.solve can evaluate. For a Pyomo"
        ' solver or an .nl file, use pyome.standalone(model.compile(form="algebraic")).'
    )


class Kernel(ExternalFunction):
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

    @property
    def _function(self) -> str:
        """Pyomo's writers ask for this name, to find the function in a compiled library."""
        raise refusal()

    def _evaluate(self, args: list[Any], fixed: Any, fgh: int) -> tuple[float, Any, Any]:
        likelihood, basis = self.likelihood, self.likelihood.basis
        extra = len(args) - len(likelihood.names)
        point = basis.to_working(np.array(args[extra:], float))
        found = likelihood.evaluate(point)
        score, slopes = basis.gradients_to_user(found.score), -found.information
        if not extra:
            value, gradient, hessian = found.value, score, slopes
        else:
            j = int(args[0])
            value, gradient = score[j], basis.hessian_to_user(slopes)[j]
            direction = basis.to_working(np.eye(len(point))[j])
            hessian = likelihood.curvature(point, direction) if fgh == 2 else slopes
        padded = np.pad(basis.hessian_to_user(hessian), (extra, 0))
        return float(value), [0.0] * extra + gradient.tolist(), padded[np.tril_indices(len(args))]

    def _pprint(self) -> tuple[Any, ...]:
        return [("Model", self.likelihood.title), ("Rows", self.likelihood.nobs)], None, None, None


# Pyomo expressions made directly, which is much faster than by its operators.


def linear_expression(coefficients: Floats, variables: Sequence[Any], constant: float = 0.0) -> Any:
    pairs = zip(coefficients.tolist(), variables, strict=True)
    terms = [MonomialTermExpression(pair) for pair in pairs if pair[0]]
    return LinearExpression([*terms, float(constant)] if constant else terms)


def x_log_x(x: Any) -> Any:
    """As x * log(x), without Pyomo's look at the kind of each operand."""
    return ProductExpression((x, UnaryFunctionExpression((x,), "log", math.log)))


def equal(body: Any, level: float) -> Any:
    return EqualityExpression((body, level))


# Hyperbolic functions in a form that Pyomo can differentiate.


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
