"""The ConcreteModel of a maximum-entropy score problem, and the changes that a solve makes to it.

    maximize    entropy:        H(p) = −Σ p·log p, or −Σ p·log(p/w) with a prior
    subject to  normalization:  Σ_k p_jk = 1
                expectation:    Σ_k z_jk·p_jk − θ_j = 0
                score:          U_j(θ)/φ + pull_j = 0
                stated:         the constraints given as text

Each parameter θ_j is the mean of probabilities p_jk on support points z_jk, with prior weights w.
U = ∇ℓ is the score, and φ is the dispersion. The score equations alone determine θ, and the entropy
then chooses p. `pull` is the Lagrange term Σ ν_i·∇g_i of the constraints g_i(θ) ≥ 0 that bind, with
multipliers ν. It is 0 until a solve has found them: see `fitting/active_set.py`.

The penalized problem deactivates `entropy` and `score`, and maximizes `penalized`, which is
H(p) + ℓ(θ)/(φτ) for the penalty τ. In generalized maximum entropy (GME), the errors have a support
too. There is then no `score`, and `joint_entropy` adds the errors' entropy to H(p).

`Declarations` builds the model. `Problem` adds what a solve needs to change it, and to tell its own
parts from a user's. Pickles hold their attributes by name: see `RENAMED` in `saving/pickles.py`.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, Self

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr import identify_variables
from pyomo.core.expr.numeric_expr import (
    LinearExpression,
    MaxExpression,
    SumExpression,
)

from pyome._numerics import Floats, Mask
from pyome._pickling import Picklable, reduce_component
from pyome.constraints.linear import L1Constraint
from pyome.errors import ArgumentError, ConstraintWarning, warn
from pyome.families.gme import explained
from pyome.formulation.expressions import (
    Kernel,
    PyomoMaths,
    add_beside,
    check_algebraic_size,
    equal,
    kernel_refusal,
    linear_expression,
    remove,
    x_log_x,
)
from pyome.formulation.pyomo_internals import change_class
from pyome.formulation.specification import Specification
from pyome.formulation.supports import Supports
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.capabilities import AlgebraicForm, ErrorSupports
from pyome.likelihoods.gme import BoundedErrors

#: The components that a solve reads or writes by name.
NEEDED = ("theta", "p", "pull", "U", "dispersion")


class Declarations:
    """A new ConcreteModel, with its parts in lists and each relation as it was built."""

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
            "normalization", [equal(LinearExpression(list(p)), 1) for p in self.p_rows]
        )
        self.expectation = self._indexed("expectation", list(map(self._mean, range(size))))
        pulled = zip(scores, self.pull, strict=True)
        self.score = self._indexed(
            "score", [equal(SumExpression([self._in_nats(u), pull]), 0) for u, pull in pulled]
        )
        self.stated = []
        if count := len(spec.constraints):
            m.stated, sums = pyo.Constraint(range(count)), dict(spec.constraints.l1_constraints)
            self.stated = [m.stated.add(i, self._stated(i, sums.get(i))) for i in range(count)]
        self._as_built = {
            part: [each.expr for each in getattr(self, part)]
            for part in ("normalization", "expectation", "score", "stated")
        }

    def _stated(self, i: int, l1: L1Constraint | None) -> Any:
        def affine(slopes_and_constant: Floats) -> Any:
            return linear_expression(slopes_and_constant[:-1], self.theta, slopes_and_constant[-1])

        stated = self.spec.constraints
        g = linear_expression(stated.matrix[i], self.theta, stated.constant[i])
        for pieces in l1.pieces() if l1 else ():
            is_absolute = l1 and l1.groups is None
            terms = tuple(map(affine, pieces))
            g = g - (abs(terms[0]) if is_absolute else MaxExpression(terms))
        return g == 0 if stated.equality[i] else g >= 0

    def _indexed(self, name: str, relations: list[Any]) -> list[Any]:
        component = pyo.Constraint(self.model.parameters)
        self.model.add_component(name, component)
        return [component.add(*pair) for pair in zip(self.supports.names, relations, strict=True)]

    def _mean(self, j: int) -> Any:
        p = self.p_rows[j]
        coefficients = np.append(self.supports.points[j, : len(p)], -1.0)
        return equal(linear_expression(coefficients, [*p, self.theta[j]]), 0)

    def _in_nats(self, term: Any) -> Any:
        """Divide ℓ or U by φ, which puts it in the units of a log-likelihood and of the entropy."""
        return term / self.model.dispersion if self.spec.likelihood.has_dispersion else term


class Problem(Declarations, Picklable):
    """Builds a ConcreteModel and stays attached to it, to tell its own parts from a user's."""

    #: Whether a solve of pyome's is under way.
    solving = False
    #: Whether no user holds the model, so that there are no edits to look for.
    private = False
    #: In GME's algebraic form, the errors' probabilities and the observations' equations.
    errors: "ErrorRows | None" = None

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
        """The Problem of a compiled model. `function` names the caller in an error."""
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
        """Mark the model as `private`, which skips the search for a user's edits.

        The end of the `with` block releases the data, so the model cannot be used after it.
        """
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
        change_class(self.model, pyo.ConcreteModel)
        self.model.dual.clear()
        return self.model

    def _add_error_entropy(self) -> None:
        """A solve treats this as the penalized problem at τ = 1. The model holds no τ."""
        m = self.model
        # Pyomo can clone the constraints in `self.score` only while their component lives.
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
        """Which constraints of `normalization`, `expectation`, `score` or `stated` are as built."""
        if self.private and part != "stated" and (part != "score" or not self.penalty):
            return np.ones(len(self.theta), bool)
        pairs = zip(getattr(self, part), self._as_built[part], strict=True)
        return np.array([in_force(each) and each.expr is built for each, built in pairs], bool)

    def added_constraints(self) -> list[Any]:
        """The active Pyomo constraints that the user has added or rewritten."""
        if self.private:
            return []
        own = [*self.normalization, *self.expectation, *self.score]
        own += [*compress(self.stated, self.intact("stated")), *getattr(self.errors, "rows", ())]
        ids, active = set(map(id, own)), self.model.component_data_objects(pyo.Constraint, True)
        return [each for each in active if id(each) not in ids]

    def has_score(self) -> Mask:
        """The parameters that the likelihood determines: all whose score equation is intact."""
        return self.intact("score") | bool(self.penalty)

    @property
    def penalty(self) -> float:
        """τ, or 0 unless the penalized objective is the active one."""
        if isinstance(self.spec.likelihood, ErrorSupports):
            return 1.0
        return self.tau.value if self.penalized is not None and in_force(self.penalized) else 0.0

    def objectives(self) -> list[Any]:
        """The active objectives."""
        return list(self.model.component_data_objects(pyo.Objective, active=True))

    def penalize(self, penalty: float) -> None:
        """Suspend the objective and the score equations, and maximize H + ℓ/(φτ) instead."""
        m = self.model
        parts = [*self.objectives(), *self.score]
        self.suspended = [part for part in parts if part.active]
        for part in self.suspended:
            part.deactivate()
            if type(part) is ConstraintData:
                change_class(part, SuspendedRow)
        if self.penalized is None or self.penalized.parent_block() is None:
            if self.spec.form == "kernel":
                value = m.U.of(self.theta)
            else:
                form = AlgebraicForm.of(self.spec.likelihood)
                value = form.value_formula(self.theta, self._maths)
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
        """Set τ."""
        self.tau.set_value(penalty)
        self.penalty_as_set = penalty

    def unpenalize(self) -> None:
        """Undo `penalize`."""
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
            if type(part) is SuspendedRow:
                change_class(part, ConstraintData)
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
            or (self.errors is not None and self.errors.edited())
        )

    def set_supports(self, supports: Supports) -> None:
        """Rewrite the equations zᵀp = θ whose support points have moved."""
        old, self.supports = self.supports, supports
        if supports is not old:
            moved = (supports.points != old.points).any(axis=1) & self.intact("expectation")
            for j in np.flatnonzero(moved):
                self.expectation[j].set_value(self._mean(int(j)))
                self._as_built["expectation"][j] = self.expectation[j].expr

    def set_pull(self, expressions: Sequence[Any]) -> None:
        """Put Σ ν_i·∇g_i into the score equations."""
        for pull, expression in zip(self.pull, expressions, strict=True):
            pull.set_value(expression)
        self.pull_as_set = [pull.expr for pull in self.pull]

    def set_dispersion(self, dispersion: float) -> None:
        """Set φ, if the likelihood has one."""
        if self.spec.likelihood.has_dispersion:
            self.model.dispersion.set_value(dispersion)

    def set_response(self, response: Any) -> None:
        """Put another response into the kernel."""
        if self.spec.form != "kernel":
            raise ArgumentError('Only form="kernel" can take another response.')
        self.spec = self.spec.with_response(response)
        self.model.U.likelihood = self.spec.equations

    def set_likelihood(self, likelihood: Likelihood) -> None:
        """Put in a variant of the likelihood, such as one with identifiability constraints."""
        if likelihood is not self.spec.likelihood:
            self.spec = replace(self.spec, likelihood=likelihood)
            if self.spec.form == "kernel":
                self.model.U.likelihood = self.spec.equations

    def set_values(self, theta: Floats, p: Floats) -> None:
        """Give θ and p these values, unless they are fixed."""
        if self.errors is not None:
            self.errors.set_start(theta)
        _set_unfixed(self.theta + self.p, np.concatenate([theta, p[self.supports.used]]))

    def set_uniform(self) -> Floats:
        """Make all points of each support equally likely, and give the θ that follows."""
        p = self.supports.uniform
        theta = self.supports.mean(p)
        self.set_values(theta, p)
        if self.errors is not None:
            self.errors.set_uniform()
        return theta

    def probabilities(self) -> Floats:
        """The model's p, with a row for each parameter."""
        p = np.zeros(self.supports.points.shape)
        p[self.supports.used] = [variable.value for variable in self.p]
        return p


def in_force(part: Any) -> bool:
    """Whether a constraint or objective is active, and has not been deleted from its model."""
    owner = part.parent_component()
    return bool(part.active and owner is not None and owner.parent_block() is not None)


def _set_unfixed(variables: list[Any], values: Floats) -> None:
    for variable, value in zip(variables, values.tolist(), strict=True):
        if not variable.fixed:
            variable.set_value(value, skip_validation=True)


class ErrorRows:
    """The errors' part of GME's algebraic form, as GME is usually written.

        error_entropy:        H(w) = −Σ w·log w, or −Σ w·log(w/u) with a prior
        error_normalization:  Σ_m w_im = 1
        observation:          x_iᵀθ + Σ_m v_m·w_im = y_i

    i counts the observations from 0, and m the points of the errors' support.
    """

    def __init__(self, m: Any, likelihood: BoundedErrors, theta: list[Any]) -> None:
        self.likelihood, errors, design = likelihood, likelihood.errors, likelihood.design
        count, size = len(design.y), len(errors.points)
        m.rows, m.error_points = pyo.RangeSet(0, count - 1), pyo.RangeSet(0, size - 1)
        m.w = pyo.Var(m.rows, m.error_points, domain=pyo.NonNegativeReals, initialize=1 / size)
        self.w = list(m.w.values())
        terms = list(map(x_log_x, self.w))
        if errors.weighted:
            terms.append(linear_expression(np.tile(-errors.log_weights, count), self.w))
        self.entropy = -SumExpression(terms)
        m.error_normalization, m.observation = pyo.Constraint(m.rows), pyo.Constraint(m.rows)
        y = explained(design.y, design.offset).tolist()
        for i, x in enumerate(design.X.dense()):
            own = self.w[i * size : (i + 1) * size]
            m.error_normalization[i] = LinearExpression(list(own)) == 1
            m.observation[i] = linear_expression(np.append(x, errors.points), theta + own) == y[i]
        self.normalization = list(m.error_normalization.values())
        self.observation = list(m.observation.values())
        self.rows = self.normalization + self.observation
        self._as_built = [each.expr for each in self.rows]

    def edited(self) -> bool:
        """Whether the user has changed any of these parts."""
        pairs = zip(self.rows, self._as_built, strict=True)
        intact = all(in_force(each) and each.expr is built for each, built in pairs)
        return not intact or any(w.fixed or w.bounds != (0, None) for w in self.w)

    def constraint_factors(self) -> dict[int, float]:
        """By the `id` of each observation's equation, what frees it of the response's unit."""
        return dict.fromkeys(map(id, self.observation), 2 / self.likelihood.errors.width)

    def set_uniform(self) -> None:
        """Make all points of the errors' support equally likely."""
        _set_unfixed(self.w, np.full(len(self.w), 1 / len(self.likelihood.errors.points)))

    def set_start(self, theta: Floats) -> None:
        """Start from the w of most entropy for the residuals at θ."""
        likelihood, errors = self.likelihood, self.likelihood.errors
        found = errors.tilt(likelihood.residuals(likelihood.basis.to_working(theta)))
        shared = Supports(("",), errors.points[None], errors.prior[None], np.zeros(1, bool), False)
        _set_unfixed(self.w, shared.start(found.multiplier).ravel())

    def probabilities(self) -> Floats:
        """The model's w, with a row for each observation."""
        return np.array([w.value for w in self.w], float).reshape(len(self.observation), -1)


class CompiledModel(pyo.ConcreteModel):
    """A ConcreteModel that says what to do when it is written out for a Pyomo solver."""

    __reduce_ex__ = reduce_component

    def write(self, *arguments: Any, **named: Any) -> Any:
        problem = getattr(self, "_pyome", None)
        if problem is not None and not problem.penalty and any(r.active for r in problem.score):
            if isinstance(self.component("U"), Kernel):
                raise kernel_refusal()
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
    if any(v.fixed or v.has_lb() or v.has_ub() for v in problem.theta):
        return True
    constraints = [*problem.added_constraints(), *filter(in_force, problem.stated)]
    return any(id(v) in theta for each in constraints for v in identify_variables(each.expr))


class SuspendedRow(ConstraintData):
    """A score equation that a penalized fit has deactivated for the time being.

    If the user deactivates it too, it stays inactive when the next solve restores the others.
    """

    __slots__ = ()
    __reduce_ex__ = reduce_component

    def deactivate(self) -> None:
        super().deactivate()
        problem = self.model()._pyome
        problem.suspended = [part for part in problem.suspended if part is not self]
        change_class(self, ConstraintData)
