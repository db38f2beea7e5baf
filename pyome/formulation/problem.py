"""The changes that a solve makes to the ConcreteModel of `declarations.py`.

pull is Σ ν_i·∇g_i over the binding constraints, and 0 until a solve has found them. The penalized
problem deactivates `entropy` and `score`, and maximizes `penalized`: H(p) + ℓ(θ)/(φτ).
Where the errors have a support, there is no `score`, and `joint_entropy` is H(p) + H(w).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.constraint import ConstraintData

from pyome._arrays import Floats, Mask
from pyome._pickling import Picklable
from pyome.errors import ArgumentError
from pyome.formulation.components import add_beside, remove
from pyome.formulation.declarations import Declarations
from pyome.formulation.error_rows import ErrorRows
from pyome.formulation.handover import SuspendedRow
from pyome.formulation.specification import Specification
from pyome.formulation.supports import Supports
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.bounded_errors import BoundedErrors

NEEDED = ("theta", "p", "pull", "U", "dispersion")


class Problem(Declarations, Picklable):
    """Builds a ConcreteModel and stays attached to it, to tell its own parts from a user's."""

    #: Whether a solve of pyome's is under way.
    solving = False
    #: Whether no user holds the model, so that there are no edits to look for.
    private = False
    #: The w and the data rows, in the algebraic form of a model whose errors have a support.
    errors: ErrorRows | None = None

    def __init__(self, spec: Specification) -> None:
        super().__init__(spec)
        m = self.model
        m._pyome = self
        #: A refit keeps the equalities that identified the fit, also if it drops all constraints.
        self.came_pinned = spec.likelihood.pins is not None
        #: The parts that a solve reads or writes by name, so that a user may not replace them.
        self.needed = {name: part for name in NEEDED if (part := m.component(name)) is not None}
        #: The parts that come later. Each gets another name if the user has taken its own.
        self.active_set: Any = None
        self.penalized: Any = None
        self.tau: Any = None
        #: The τ that pyome last wrote, which tells a user's change from its own.
        self.penalty_as_set = spec.penalty
        #: What a solve deactivated in turning to the penalized problem, to give back later.
        self.suspended: list[Any] = []
        if spec.likelihood.errors is not None:
            self._add_error_entropy()
        elif spec.first_method.penalized:
            self.penalize(spec.penalty)
            self._release()

    @staticmethod
    def of(model: Any, function: str = "solve") -> "Problem":
        problem = getattr(model, "_pyome", None)
        if not isinstance(problem, Problem):
            plain = isinstance(model, pyo.ConcreteModel)
            raise ArgumentError(
                f"pyome.{function} takes the ConcreteModel that a model's compile() returns,"
                f" not this {type(model).__name__}."
                + (" One from standalone is for Pyomo's solvers." if plain else "")
            )
        return problem

    def __enter__(self) -> Self:
        """For a model that no user holds, and that is not used after the block."""
        self.private = True
        return self

    def __exit__(self, *error: object) -> None:
        # A Pyomo model refers to itself, and would keep the data until a full garbage collection.
        del self.model._pyome, self.spec
        if (kernel := self.needed.get("U")) is not None:
            del kernel.likelihood

    def detached(self) -> Any:
        """The model, with nothing of pyome's left in it."""
        self._release()
        del self.model._pyome
        self.model.__class__ = pyo.ConcreteModel
        self.model.dual.clear()
        return self.model

    def _add_error_entropy(self) -> None:
        """A solve treats this as the penalized problem at τ = 1. The model holds no τ."""
        m = self.model
        # Pyomo can clone the rows in `self.score` only while their component lives.
        self._unused = m.score, m.pull
        for part in self._unused:
            m.del_component(part)
        self.needed.pop("pull")
        if self.spec.form == "algebraic":
            likelihood = BoundedErrors.required(self.spec.likelihood, "An error support")
            self.errors = ErrorRows(m, likelihood, self.theta)
            self.needed["w"] = m.w
        value = m.U.of(self.theta) if self.errors is None else self.errors.entropy
        m.error_entropy = self.needed["error_entropy"] = pyo.Expression(expr=value)
        m.entropy.deactivate()
        m.joint_entropy = pyo.Objective(expr=m.entropy + m.error_entropy, sense=pyo.maximize)
        self.penalized, self._penalized_as_built = m.joint_entropy, m.joint_entropy.expr
        self._error_entropy_as_built = m.error_entropy.expr

    def intact(self, part: str) -> Mask:
        """Which rows of `normalization`, `expectation`, `score` or `stated` are as built."""
        if self.private and part in ("normalization", "expectation"):
            return np.ones(len(self.theta), bool)
        rows = zip(getattr(self, part), self._as_built[part], strict=True)
        return np.array([in_force(row) and row.expr is built for row, built in rows], bool)

    def scored(self) -> Mask:
        """The parameters that the likelihood determines: all, unless a score row was changed."""
        return self.intact("score") | bool(self.penalty)

    @property
    def penalty(self) -> float:
        """τ, or 0 unless the penalized objective is the active one."""
        if self.spec.likelihood.errors is not None:
            return 1.0
        return self.tau.value if self.penalized is not None and in_force(self.penalized) else 0.0

    def objectives(self) -> list[Any]:
        return list(self.model.component_data_objects(pyo.Objective, active=True))

    def penalize(self, penalty: float) -> None:
        m = self.model
        parts = [*self.objectives(), *self.score]
        self.suspended = [part for part in parts if part.active]
        for part in self.suspended:
            part.deactivate()
            if part.__class__ is ConstraintData:
                part.__class__ = SuspendedRow
        if self.penalized is None or self.penalized.parent_block() is None:
            if self.spec.form == "kernel":
                value = m.U.of(self.theta)
            else:
                value = self.spec.likelihood.value_formula(self.theta, self._maths)
            tau = pyo.Param(initialize=penalty, mutable=True, within=pyo.PositiveReals)
            self.tau = add_beside(m, "tau", tau)
            objective = pyo.Objective(
                expr=self.entropy + self._in_nats(value) / tau, sense=pyo.maximize
            )
            self.penalized = add_beside(m, "penalized", objective)
            self._penalized_as_built = objective.expr
        self.set_penalty(penalty)
        self.penalized.activate()

    def set_penalty(self, penalty: float) -> None:
        self.tau.set_value(penalty)
        self.penalty_as_set = penalty

    def unpenalize(self) -> None:
        if self.suspended and self.spec.first_method.penalized:
            self.penalized.deactivate()
        elif self.suspended:
            remove(self.penalized)
            remove(self.tau)
            self.penalized = self.tau = None
        for part in self._release():
            part.activate()

    def _release(self) -> list[Any]:
        """The suspended parts, which are ordinary ones from now on."""
        parts, self.suspended = self.suspended, []
        for part in parts:
            if part.__class__ is SuspendedRow:
                part.__class__ = ConstraintData
        return parts

    def objective_intact(self) -> bool:
        """Whether the objective in force is the one that pyome built."""
        own = self.penalized if self.penalty else self.entropy
        return (
            in_force(own)
            and own.sense == pyo.maximize
            and self.entropy.expr is self._entropy_as_built
            and (not self.penalty or own.expr is self._penalized_as_built)
            and (
                self.spec.likelihood.errors is None
                or self.model.error_entropy.expr is self._error_entropy_as_built
            )
        )

    def edited(self) -> bool:
        """Whether the user has changed what pyome built, other than by adding to it."""
        if self.private:
            return False
        parts = ["normalization", "expectation"] + ([] if self.penalty else ["score"])
        return (
            not self.objective_intact()
            or not all(self.intact(part).all() for part in parts)
            or any(p.fixed for p in self.p)
            or (self.errors is not None and self.errors.edited(in_force))
        )

    def set_supports(self, supports: Supports) -> None:
        old, self.supports = self.supports, supports
        if supports is not old:
            moved = (supports.points != old.points).any(axis=1) & self.intact("expectation")
            for j in np.flatnonzero(moved):
                self.expectation[j].set_value(self._mean(int(j)))
                self._as_built["expectation"][j] = self.expectation[j].expr

    def set_pull(self, expressions: Sequence[Any]) -> None:
        for pull, expression in zip(self.pull, expressions, strict=True):
            pull.set_value(expression)
        self.pull_as_set = [pull.expr for pull in self.pull]

    def set_dispersion(self, dispersion: float) -> None:
        if self.spec.likelihood.has_dispersion:
            self.model.dispersion.set_value(dispersion)

    def set_response(self, response: Any) -> None:
        if self.spec.form != "kernel":
            raise ArgumentError('Only form="kernel" can take another response.')
        self.spec = self.spec.with_response(response)
        self.model.U.likelihood = self.spec.equations

    def set_likelihood(self, likelihood: Likelihood) -> None:
        if likelihood is not self.spec.likelihood:
            self.spec = replace(self.spec, likelihood=likelihood)
            if self.spec.form == "kernel":
                self.model.U.likelihood = self.spec.equations

    def set_values(self, theta: Floats, p: Floats) -> None:
        values = np.concatenate([theta, p[self.supports.used]]).tolist()
        if self.errors is not None:
            self.errors.set_start(theta)
        for variable, value in zip(self.theta + self.p, values, strict=True):
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)

    def set_uniform(self) -> Floats:
        """Make all points of each support equally likely, and give the θ that follows."""
        p = self.supports.uniform
        theta = self.supports.mean(p)
        self.set_values(theta, p)
        if self.errors is not None:
            self.errors.set_uniform()
        return theta

    def probabilities(self) -> Floats:
        p = np.zeros(self.supports.points.shape)
        p[self.supports.used] = [variable.value for variable in self.p]
        return p


def in_force(row: Any) -> bool:
    """Active, and not deleted from its model."""
    return (
        row.active
        and (owner := row.parent_component()) is not None
        and owner.parent_block() is not None
    )
