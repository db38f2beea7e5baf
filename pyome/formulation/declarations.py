"""The variables, objective and rows of an ME-score problem, as a new ConcreteModel has them.

maximize    entropy:        H(p) = −Σ p·log p, or −Σ p·log(p/w) with a prior
subject to  normalization:  Σ_k p_jk = 1
            expectation:    Σ_k z_jk·p_jk − θ_j = 0
            score:          U_j(θ)/φ + pull_j = 0
            stated:         the constraints given as text
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.numeric_expr import (
    LinearExpression,
    MonomialTermExpression,
    SumExpression,
)

from pyome.formulation.algebra import PyomoMaths, check_algebraic_size
from pyome.formulation.handover import CompiledModel
from pyome.formulation.kernel import Kernel
from pyome.formulation.quick_expressions import equal, linear_expression, x_log_x
from pyome.formulation.specification import Specification


class Declarations:
    """A new ConcreteModel, with its parts in lists and each row's expression as it was built."""

    def __init__(self, spec: Specification) -> None:
        self.spec, self.supports = spec, spec.supports
        if spec.form == "algebraic":
            check_algebraic_size(spec.likelihood)
        m = self.model = CompiledModel(name="ME-score problem")
        self._maths = PyomoMaths(m)
        self._declare_variables()
        self._declare_objective()
        self._declare_constraints()
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

    def _declare_variables(self) -> None:
        m, names = self.model, self.supports.names
        counts = self.supports.used.sum(axis=1).tolist()
        pairs = [(name, k) for name, count in zip(names, counts, strict=True) for k in range(count)]
        m.parameters = pyo.Set(initialize=names, dimen=1)
        m.support_points = pyo.Set(initialize=pairs, dimen=2)
        m.p = pyo.Var(m.support_points, domain=pyo.NonNegativeReals)
        m.theta = pyo.Var(m.parameters)
        self.theta, self.p = list(m.theta.values()), list(m.p.values())
        ends = np.cumsum(counts).tolist()
        self.p_rows = [self.p[end - count : end] for end, count in zip(ends, counts, strict=True)]
        if self.spec.likelihood.has_dispersion:
            m.dispersion = pyo.Param(initialize=1.0, mutable=True, within=pyo.PositiveReals)

    def _declare_objective(self) -> None:
        terms = [x_log_x(p) for p in self.p]
        if self.supports.weighted:
            terms.append(linear_expression(-self.supports.log_prior[self.supports.used], self.p))
        self.model.entropy = pyo.Objective(expr=-SumExpression(terms), sense=pyo.maximize)
        self.entropy, self._entropy_as_built = self.model.entropy, self.model.entropy.expr

    def _declare_constraints(self) -> None:
        m, spec, size = self.model, self.spec, len(self.theta)
        if spec.form == "kernel":
            m.U = Kernel(spec.equations)
            scores: Sequence[Any] = [m.U.of([j, *self.theta]) for j in range(size)]
        elif spec.likelihood.errors is not None:
            scores = [0.0] * size
        else:
            scores = spec.likelihood.score_formula(self.theta, self._maths)
            if (pins := spec.likelihood.pins) is not None:
                scores = pins.added_to(scores, spec.likelihood.basis, self.theta, self._maths)
        m.pull = pyo.Expression(m.parameters, initialize=0.0)
        self.pull = list(m.pull.values())
        self.pull_as_set = [pull.expr for pull in self.pull]
        self.normalization = self._indexed(
            "normalization", [equal(LinearExpression(list(row)), 1) for row in self.p_rows]
        )
        self.expectation = self._indexed("expectation", [self._mean(j) for j in range(size)])
        pulled = zip(scores, self.pull, strict=True)
        self.score = self._indexed(
            "score", [equal(SumExpression([self._in_nats(u), pull]), 0) for u, pull in pulled]
        )
        stated, self.stated = spec.constraints, []
        if len(stated):
            m.stated, budgets = pyo.Constraint(range(len(stated))), dict(stated.budgets)
            for i, equality in enumerate(stated.equality):
                g = linear_expression(stated.matrix[i], self.theta, stated.constant[i])
                for term in budgets[i].terms if i in budgets else ():
                    g = g - abs(linear_expression(term[:-1], self.theta, term[-1]))
                m.stated[i] = g == 0 if equality else g >= 0
            self.stated = list(m.stated.values())
        self._as_built = {
            part: [row.expr for row in getattr(self, part)]
            for part in ("normalization", "expectation", "score", "stated")
        }

    def _indexed(self, name: str, relations: list[Any]) -> list[Any]:
        component = pyo.Constraint(self.model.parameters)
        self.model.add_component(name, component)
        return [component.add(*row) for row in zip(self.supports.names, relations, strict=True)]

    def _mean(self, j: int) -> Any:
        row = self.p_rows[j]
        pairs = zip(self.supports.points[j].tolist(), row, strict=False)
        terms = [MonomialTermExpression(pair) for pair in pairs if pair[0]]
        return equal(LinearExpression([*terms, MonomialTermExpression((-1.0, self.theta[j]))]), 0)

    def _in_nats(self, term: Any) -> Any:
        return term / self.model.dispersion if self.spec.likelihood.has_dispersion else term
