"""The kernel form: ℓ and U as Pyomo external functions over vectorized NumPy."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import ExternalFunction
from pyomo.core.expr.numeric_expr import ExternalFunctionExpression

from pyome._pickling import reduce_component
from pyome.errors import ArgumentError
from pyome.likelihoods.equations import Equations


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
