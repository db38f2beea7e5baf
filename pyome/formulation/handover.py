"""Pyomo classes that notice what a user does to a compiled model without going through pyome."""

from typing import Any

import pyomo.core as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr import identify_variables

from pyome._pickling import reduce_component
from pyome.errors import ConstraintWarning, warn
from pyome.formulation.kernel import Kernel, refusal


class CompiledModel(pyo.ConcreteModel):
    """A ConcreteModel that says what to do when it is written out for a Pyomo solver."""

    __reduce_ex__ = reduce_component

    def write(self, *arguments: Any, **named: Any) -> Any:
        problem = getattr(self, "_pyome", None)
        if problem is not None and not problem.penalty and any(r.active for r in problem.score):
            if isinstance(self.component("U"), Kernel):
                raise refusal()
            if problem.active_set is None and not problem.solving and _restricts_theta(problem):
                warn(
                    "The score rows fix theta, so a solver will call this model infeasible if a"
                    " constraint on theta binds. Give it pyome.standalone(m), which holds the"
                    " conditions of the constrained maximum.",
                    ConstraintWarning,
                )
        return super().write(*arguments, **named)


def _restricts_theta(problem: Any) -> bool:
    theta = {id(variable) for variable in problem.theta}
    own = {id(row) for row in problem.expectation + problem.score}
    return any(v.fixed or v.has_lb() or v.has_ub() for v in problem.theta) or any(
        id(row) not in own and not theta.isdisjoint(map(id, identify_variables(row.expr)))
        for row in problem.model.component_data_objects(pyo.Constraint, active=True)
    )


class SuspendedRow(ConstraintData):
    """A score row that rests during a penalized fit. Deactivated by the user, it stays so."""

    __slots__ = ()
    __reduce_ex__ = reduce_component

    def deactivate(self) -> None:
        super().deactivate()
        problem = self.model()._pyome
        problem.suspended = [part for part in problem.suspended if part is not self]
        self.__class__ = ConstraintData
