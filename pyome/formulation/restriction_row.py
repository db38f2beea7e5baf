"""One constraint on θ as a Pyomo expression, and its derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException, reverse_sd

from pyome._arrays import Floats, Indices
from pyome.errors import ConstraintError
from pyome.formulation.hyperbolics import WithoutHyperbolics


@dataclass(frozen=True, eq=False)
class Restriction:
    """g(θ) ≥ 0, or g(θ) = 0. `source` is the Pyomo constraint or variable that states it."""

    label: str
    source: Any
    g: Any
    equality: bool
    #: The positions in θ that g depends on.
    involves: Indices
    #: For a g that is linear in θ alone, its coefficients followed by its constant.
    linear: Floats | None
    #: The positions among the auxiliary variables that g depends on.
    auxiliary: Indices = field(default_factory=lambda: np.zeros(0, np.intp))

    def relation(self, equality: bool) -> Any:
        return self.g == 0 if equality else self.g >= 0


def differentiate(expression: Any, variables: Sequence[Any], label: str) -> list[Any]:
    """The slope in each variable, as an expression. `label` names the constraint in an error."""
    if not pyo.is_potentially_variable(expression):
        return [0.0] * len(variables)
    try:
        found = reverse_sd(WithoutHyperbolics().walk_expression(expression))
    except (DifferentiationException, TypeError) as error:
        raise ConstraintError(
            f"The constraint {label} must be a smooth function of theta that Pyomo can"
            f" differentiate: {error}"
        ) from error
    return [found.get(variable, 0.0) for variable in variables]
