"""The changes that a solve makes to the ConcreteModel of `declarations.py`.

pull is Σ ν_i·∇g_i over the binding constraints, and 0 until a solve has found them. The penalized
problem deactivates `entropy` and `score`, and maximizes `penalized`: H(p) + ℓ(θ)/(φτ).
Where the errors have a support, there is no `score`, and `joint_entropy` is H(p) + H(w).
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr import identify_variables
from pyomo.core.expr.numeric_expr import (
    LinearExpression,
    MonomialTermExpression,
    SumExpression,
)

from pyome._numerics import Floats, Mask
from pyome._pickling import Picklable, reduce_component
from pyome.errors import ArgumentError, ConstraintWarning, warn
from pyome.families.gme import explained
from pyome.formulation.expressions import (
    Kernel,
    PyomoMaths,
    add_beside,
    check_algebraic_size,
    equal,
    linear_expression,
    refusal,
    remove,
    x_log_x,
)
from pyome.formulation.specification import Specification
from pyome.formulation.supports import Supports
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.capabilities import AlgebraicForm, ErrorSupports
from pyome.likelihoods.gme import BoundedErrors

# Pyomo classes that notice what a user does to a compiled model without going through pyome.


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


# The variables, objective and rows of an ME-score problem, as a new ConcreteModel has them.
#
# maximize    entropy:        H(p) = −Σ p·log p, or −Σ p·log(p/w) with a prior
# subject to  normalization:  Σ_k p_jk = 1
#             expectation:    Σ_k z_jk·p_jk − θ_j = 0
#             score:          U_j(θ)/φ + pull_j = 0
#             stated:         the constraints given as text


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
        elif isinstance(spec.likelihood, ErrorSupports):
            scores = [0.0] * size
        else:
            scores = AlgebraicForm.of(spec.likelihood).score_formula(self.theta, self._maths)
            if (identifiability := spec.likelihood.identifiability) is not None:
                scores = identifiability.added_to(
                    scores, spec.likelihood.basis, self.theta, self._maths
                )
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
            m.stated, l1_constraints = (
                pyo.Constraint(range(len(stated))),
                dict(stated.l1_constraints),
            )
            for i, equality in enumerate(stated.equality):
                g = linear_expression(stated.matrix[i], self.theta, stated.constant[i])
                for term in l1_constraints[i].terms if i in l1_constraints else ():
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


# The algebraic form of a model whose errors have a support, as GME is usually written.
#
# error_entropy:        H(w) = −Σ w·log w, or −Σ w·log(w/u) with a prior
# error_normalization:  Σ_m w_im = 1
# observation:          x_iᵀθ + Σ_m v_m·w_im = y_i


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


# The changes that a solve makes to the ConcreteModel of `declarations.py`.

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
        self.came_identified = spec.likelihood.identifiability is not None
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
        if isinstance(spec.likelihood, ErrorSupports):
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

    def has_score(self) -> Mask:
        """The parameters that the likelihood determines: all, unless a score row was changed."""
        return self.intact("score") | bool(self.penalty)

    @property
    def penalty(self) -> float:
        """τ, or 0 unless the penalized objective is the active one."""
        if isinstance(self.spec.likelihood, ErrorSupports):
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
                value = AlgebraicForm.of(self.spec.likelihood).value_formula(
                    self.theta, self._maths
                )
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
                not isinstance(self.spec.likelihood, ErrorSupports)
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
