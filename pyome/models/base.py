"""What every model can do: compile, fit, and test for separation."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import wraps
from inspect import signature
from typing import Any, Self

import pandas as pd

from pyome._pickling import Picklable
from pyome._progress import working
from pyome.analysis.compare import goric_table
from pyome.constraints.read import read_constraints
from pyome.data.columns import lined_up
from pyome.data.design import Design, ModelCall
from pyome.data.roles import dotted_cluster, warn_of_two_roles
from pyome.errors import DataError, DataWarning, warn
from pyome.fit import Fit, solve
from pyome.fitting.identification import identified
from pyome.fitting.plan import check_constraints, find_separation, working_polyhedron
from pyome.fitting.run import prepare
from pyome.formulation.model import Problem
from pyome.formulation.model_constraints import ModelConstraints
from pyome.formulation.specification import Specification
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.collinearity import without_aliased
from pyome.likelihoods.methods import METHODS
from pyome.likelihoods.regression import Regression
from pyome.likelihoods.separation import Separation
from pyome.solvers.run import SolverChoice

# Makes every model remember the call that built it, so that its fits can be saved.


class RemembersItsCall:
    def __init_subclass__(cls) -> None:
        # A user's own subclass is saved as the model of ours that it builds on.
        if not cls.__module__.startswith("pyome.") or RemembersItsCall in cls.__bases__:
            return
        cls.__init__ = _remembered(cls, cls.__init__)  # type: ignore[method-assign]
        if by_formula := vars(cls).get("from_formula"):
            cls.from_formula = classmethod(_remembered(cls, by_formula.__func__))  # type: ignore[attr-defined]


def _remembered(model_class: type, build: Callable[..., Any]) -> Callable[..., Any]:
    names = list(signature(build).parameters)[1:]

    @wraps(build)
    def build_and_remember(owner: Any, *positional: Any, **named: Any) -> Any:
        # Converted once and here, so that the call can be saved without polars or Arrow.
        given = lined_up(dict(enumerate(positional)) | named)
        positional = tuple(given[k] for k in range(len(positional)))
        named = {name: given[name] for name in named}
        with working("Checking the data"):
            made = build(owner, *positional, **named)
        likelihood = (owner if made is None else made)._likelihood
        call = ModelCall.of(model_class, dict(zip(names, positional, strict=False)) | named)
        likelihood.design = replace(likelihood.design, call=call)
        return made

    return build_and_remember


# What every model can do: compile, fit, and test for separation.

#: Text, SciPy's LinearConstraint or Bounds, a list of these, or None.
Constraints = Any


class Model(RemembersItsCall, Picklable):
    """A likelihood that can be compiled to a Pyomo model and fitted."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood
        if isinstance(likelihood, Regression):
            warn_of_two_roles(likelihood.design)

    @classmethod
    def _from_design(
        cls,
        design: Design,
        build: Callable[[Design], Likelihood],
        reduce: Callable[[Design], Design] = without_aliased,
    ) -> Self:
        """The model of a formula's design, less any aliased columns of its interactions."""
        model = cls.__new__(cls)
        try:
            Model.__init__(model, build(design))
            return model
        except DataError:
            # Most designs have full rank, so aliased columns are sought only after a refusal.
            interacts = any(len(term) > 1 for term in design.column_terms)
            design = reduce(design) if interacts and design.check_rank else design
            if design.aliasing is None:
                raise
        Model.__init__(model, build(design))
        warn(design.aliasing.note, DataWarning)
        return model

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names."""
        return self._likelihood.names

    def __repr__(self) -> str:
        likelihood = self._likelihood
        return f"<{likelihood.title}: {likelihood.nobs} rows, {len(self.names)} parameters>"

    def compile(
        self,
        form: str = "kernel",
        *,
        support: Any = None,
        points: int = 7,
        prior: Any = None,
        constraints: Constraints = None,
        method: str = "auto",
        penalty: float | str = 1.0,
    ) -> Any:
        """The ME-score problem as a Pyomo ConcreteModel, to read, change and give to `solve`.

        `form="kernel"` holds the score as an external function, whose size does not depend on the
        rows. `form="algebraic"` holds plain expressions. The other arguments are those of `fit`.
        """
        stated = read_constraints(constraints, self._likelihood, l1_constraints=True)
        spec = Specification(
            self._likelihood, stated, support, points, prior, method, penalty, form
        )
        with working("Compiling"):
            problem = Problem(spec)
            with ModelConstraints(problem).lifted() as restrictions:
                prepare(restrictions)
        return problem.model

    def fit(
        self,
        support: Any = None,
        points: int = 7,
        prior: Any = None,
        constraints: Constraints = None,
        method: str = "auto",
        penalty: float | str = 1.0,
        solver: str = "ipopt",
        options: Mapping[str, Any] | None = None,
        start: str = "auto",
        cov_type: str = "nonrobust",
        *,
        cov_kwds: Mapping[str, Any] | None = None,
        form: str | None = None,
        assist: bool = True,
        tee: bool = False,
    ) -> Fit:
        """Maximize H(p) subject to Σ_k p_jk = 1, θ_j = z_jᵀp_j and U(θ) = 0.

        Args:
            support: None, a (low, high) pair, three or more points, or a dict of these by name.
            points: how many points a support has, unless it lists its own.
            prior: a positive weight for each point, or a dict of such lists by name.
            constraints: text such as "a >= b" or "increasing(dose)", SciPy's LinearConstraint
                or Bounds, or a list of these.
            method: "exact", "penalized", "firth", "median", or "auto": exact if it exists, else
                penalized.
            penalty: τ in the penalized objective H(p) + ℓ(θ)/τ, or "auto" to choose it from the
                data. It counts only where the fit is penalized.
            solver: a name from `pyome solvers`.
            options: passed to the solver.
            start: "auto", or "uniform" for equal probabilities.
            cov_type: "nonrobust", "HC0", "HC1", "HC3" or "cluster".
            cov_kwds: for "cluster", {"groups": a column's name or a label for each row}.
            form: "kernel" or "algebraic". By default, the one that the solver needs.
            assist: False gives the solver the inequalities, a uniform start and no scaling.
            tee: True prints the solver's own log, as in Pyomo.
        """
        choice, likelihood = SolverChoice(solver), self._without_clusters(cov_kwds)
        if isinstance(method, str) and method in METHODS and METHODS[method].adjusts:
            choice.check_form("kernel")
        stated, form = (
            read_constraints(constraints, likelihood, l1_constraints=True),
            form or choice.form,
        )
        spec = Specification(likelihood, stated, support, points, prior, method, penalty, form)
        with working("Fitting"), Problem(spec) as problem:
            return solve(
                problem.model,
                solver,
                options=options,
                start=start,
                cov_type=cov_type,
                cov_kwds=cov_kwds,
                assist=assist,
                tee=tee,
            )

    def _without_clusters(self, cov_kwds: Any) -> Likelihood:
        """The likelihood, built again if the formula's "." took in the column of the clusters."""
        design = self._likelihood.design
        if design.call is None or (name := dotted_cluster(design, cov_kwds)) is None:
            return self._likelihood
        from pyome.data.formula.parse import leaving_out  # imports formulaic

        formula = leaving_out(design.call.arguments["formula"], name)
        warn(
            f"The column {name!r} gives the clusters, so this fit leaves it out of the . in the"
            f" formula: {formula}. To keep it as a predictor, name it in the formula.",
            DataWarning,
        )
        call = design.call._replace(arguments={**design.call.arguments, "formula": formula})
        model: Model = call.repeat()
        return model._likelihood

    def compare_constraints(
        self,
        hypotheses: Mapping[str, Any],
        *,
        constraints: Any = None,
        draws: int = 10_000,
        seed: int = 0,
        **arguments: Any,
    ) -> pd.DataFrame:
        """The `llf`, `penalty`, `goric` and `weight` of each hypothesis, and of "unconstrained".

        `hypotheses` gives constraints by name, and any `constraints` hold in every row. The
        penalty is exact for up to three inequalities, and otherwise simulated with `draws` and
        `seed`. Other `arguments` go to `fit`.
        """

        def fit_under(own: Any) -> Fit:
            parts = [part for part in (constraints, own) if part is not None]
            lists = [part if isinstance(part, list | tuple) else [part] for part in parts]
            return self.fit(constraints=[each for part in lists for each in part], **arguments)

        return goric_table(fit_under, hypotheses, draws, seed)

    def separation(self, constraints: Constraints = None) -> Separation:
        """Whether the maximum-likelihood estimate is infinite, within any constraints."""
        stated = read_constraints(constraints, self._likelihood)
        check_constraints(self._likelihood, stated)
        likelihood = identified(self._likelihood, stated)
        return find_separation(likelihood, working_polyhedron(likelihood, stated))
