"""The change of variables and rows that puts a ConcreteModel on the scale of standard errors."""

from dataclasses import dataclass, field
from typing import Any

from pyome._arrays import Floats
from pyome.likelihoods.base import Likelihood


@dataclass(frozen=True, eq=False)
class Scaling:
    """A solver sees u in place of θ, where the working point is origin + axes·u.

    None of this changes the solution, and values and duals go back in the model's own units.
    Components are keyed by `id`.
    """

    theta: list[Any]
    likelihood: Likelihood
    origin: Floats
    axes: Floats
    #: The working point at which the solver starts.
    start: Floats
    #: Rows that are replaced by `mixing` times themselves.
    mixed_rows: list[Any]
    mixing: Floats
    #: (row, other, c): subtract c times the other row. This centres a support that is far from 0.
    shifts: list[tuple[Any, Any, float]] = field(default_factory=list)
    row_factors: dict[int, float] = field(default_factory=dict)
    #: Variables that occur in mixed rows, each with its typical size.
    sizes: list[tuple[Any, float]] = field(default_factory=list)
    #: Whether the start is near the solution, and the constraints alone fix θ. The score's
    #: curvature then has no effect on the steps of θ or p, and is left out of the Hessian.
    warm: bool = False
