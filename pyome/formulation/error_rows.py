"""The algebraic form of a model whose errors have a support, as GME is usually written.

error_entropy:        H(w) = −Σ w·log w, or −Σ w·log(w/u) with a prior
error_normalization:  Σ_m w_im = 1
observation:          x_iᵀθ + Σ_m v_m·w_im = y_i
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression, SumExpression

from pyome._arrays import Floats
from pyome.families.error_entropy import explained
from pyome.formulation.supports import Supports
from pyome.likelihoods.bounded_errors import BoundedErrors


def _terms(coefficients: Floats, variables: list[Any]) -> list[Any]:
    pairs = zip(coefficients.tolist(), variables, strict=True)
    return [MonomialTermExpression(pair) for pair in pairs if pair[0]]


class ErrorRows:
    """Declares these parts in a model. i counts the fitted rows from 0, and m the points."""

    def __init__(self, m: Any, likelihood: BoundedErrors, theta: list[Any]) -> None:
        self.likelihood, errors, design = likelihood, likelihood.errors, likelihood.design
        count, size = len(design.y), len(errors.points)
        m.rows, m.error_points = pyo.RangeSet(0, count - 1), pyo.RangeSet(0, size - 1)
        m.w = pyo.Var(m.rows, m.error_points, domain=pyo.NonNegativeReals, initialize=1 / size)
        self.w = list(m.w.values())
        terms = [w * pyo.log(w) for w in self.w]
        if errors.weighted:
            terms.append(LinearExpression(_terms(np.tile(-errors.log_weights, count), self.w)))
        self.entropy = -SumExpression(terms)
        m.error_normalization, m.observation = pyo.Constraint(m.rows), pyo.Constraint(m.rows)
        y = explained(design.y, design.offset).tolist()
        for i, x in enumerate(design.X.dense()):
            own = self.w[i * size : (i + 1) * size]
            m.error_normalization[i] = LinearExpression(list(own)) == 1
            m.observation[i] = (
                LinearExpression(_terms(x, theta) + _terms(errors.points, own)) == y[i]
            )
        self.normalization = list(m.error_normalization.values())
        self.observation = list(m.observation.values())
        self.rows = self.normalization + self.observation
        self._as_built = [row.expr for row in self.rows]

    def edited(self, in_force: Callable[[Any], bool]) -> bool:
        rows = zip(self.rows, self._as_built, strict=True)
        intact = all(in_force(row) and row.expr is built for row, built in rows)
        return not intact or any(w.fixed or w.bounds != (0, None) for w in self.w)

    def row_factors(self) -> dict[int, float]:
        """By the `id` of each data row, what frees it of the response's unit."""
        return dict.fromkeys(map(id, self.observation), 2 / self.likelihood.errors.width)

    def set_uniform(self) -> None:
        self._set(np.full(len(self.w), 1 / len(self.likelihood.errors.points)))

    def set_start(self, theta: Floats) -> None:
        """The w of most entropy for the residuals at θ."""
        likelihood, errors = self.likelihood, self.likelihood.errors
        found = errors.tilt(likelihood.residuals(likelihood.basis.to_working(theta)))
        shared = Supports(("",), errors.points[None], errors.prior[None], np.zeros(1, bool), False)
        self._set(shared.start(found.multiplier).ravel())

    def _set(self, values: Floats) -> None:
        for variable, value in zip(self.w, values.tolist(), strict=True):
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)

    def probabilities(self) -> Floats:
        return np.array([w.value for w in self.w], float).reshape(len(self.observation), -1)
