"""What every model can do: compile, fit, compare hypotheses, and test for separation."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial, wraps
from inspect import signature
from typing import Any, Self, TypeVar, cast

import pandas as pd

from pyome._pickling import Picklable
from pyome._progress import working
from pyome.analysis.compare import goric_table
from pyome.constraints.read import read_constraints
from pyome.data.columns import lined_up
from pyome.data.design import Design, ModelCall
from pyome.data.roles import dotted_cluster, warn_of_two_roles
from pyome.data.table import is_partitioned
from pyome.errors import DataError, DataWarning, warn
from pyome.fit import Fit, solve
from pyome.fitting.identification import identified
from pyome.fitting.plan import check_constraints, find_separation, working_polyhedron
from pyome.fitting.run import prepare
from pyome.fitting.smoothing import choose_smoothing, with_unit_penalty
from pyome.formulation.model import Problem
from pyome.formulation.model_constraints import ModelConstraints
from pyome.formulation.specification import Specification
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.collinearity import without_aliased
from pyome.likelihoods.methods import METHODS
from pyome.likelihoods.regression import Regression
from pyome.likelihoods.separation import Separation
from pyome.solvers.run import SolverChoice

#: Text, SciPy's LinearConstraint or Bounds, a list of these, or None.
Constraints = Any
Constructor = TypeVar("Constructor", bound=Callable[..., Any])


def remembers_call(build: Constructor) -> Constructor:
    """Decorate a model's `__init__` or `from_formula`, so that its fits can be saved.

    The likelihood's design keeps the arguments, and loading a fit repeats the call with them. The
    data may be a Dask DataFrame if the class says whether it has a `_categorical_response`.
    """
    names = list(signature(build).parameters)[1:]

    @wraps(build)
    def build_and_remember(owner: Any, *positional: Any, **named: Any) -> Any:
        # Converted once and here, so that the call can be saved without polars or Arrow.
        given = lined_up(dict(enumerate(positional)) | named)
        positional = tuple(given[k] for k in range(len(positional)))
        named = {name: given[name] for name in named}
        arguments = dict(zip(names, positional, strict=False)) | named
        with working("Checking the data"):
            if is_partitioned(arguments.get("data")) and hasattr(owner, "_categorical_response"):
                from pyome.partitions.model import partitioned_model  # imports formulaic

                signature(build).bind(owner, *positional, **named)
                categorical = owner._categorical_response
                made = partitioned_model(partial(build, owner), arguments, categorical)
            else:
                made = build(owner, *positional, **named)
        model = owner if made is None else made
        # A user's own subclass is saved as the model of ours that it builds on.
        ours = next(kind for kind in type(model).__mro__ if kind.__module__ == build.__module__)
        call = ModelCall.of(ours, arguments)
        model._likelihood.design = replace(model._likelihood.design, call=call)
        return made

    return cast(Constructor, build_and_remember)


class Model(Picklable):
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
        try:
            likelihood = build(design)
        except DataError:
            # Most designs have full rank, so aliased columns are sought only after a refusal.
            interacts = any(len(term) > 1 for term in design.column_terms)
            design = reduce(design) if interacts and design.check_rank else design
            if design.aliasing is None:
                raise
            likelihood = build(design)
            warn(design.aliasing.note, DataWarning)
        # The public __init__ takes arrays, so it is passed over.
        model = cls.__new__(cls)
        Model.__init__(model, likelihood)
        return model

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, which constraints use and which label `Fit.params`."""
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
        """The maximum-entropy problem as a Pyomo model, to read, change and give to `pyome.solve`.

        Parameters
        ----------
        form : {"kernel", "algebraic"}, default "kernel"
            "kernel" holds the score as an external function, so the model does not grow with the
            data. "algebraic" holds plain expressions, which can be read or written to a .nl file.
        support : pair, list or dict, optional
            The values z whose mean is θ: a (low, high) pair, three or more rising points, or a dict
            of these by name. By default pyome chooses them. Only a penalized fit depends on them.
        points : int, default 7
            How many evenly spaced points a support has, unless it lists its own.
        prior : list or dict of lists, optional
            A positive weight for each point. The objective is then minus the divergence from them.
        constraints : str, LinearConstraint, Bounds or a list of these, optional
            Restrictions on θ, such as ``"a >= b"``, ``"a + b == 1"`` or ``"increasing(dose)"``.
            The columns of SciPy's classes are the parameters, in the order of `names`.
        method : {"auto", "exact", "penalized", "firth", "median", "reml"}, default "auto"
            "exact" is maximum likelihood, and "penalized" maximizes H(p) + ℓ(θ)/τ. "auto" is exact,
            or penalized with a warning if the data are separated. "firth" and "median" reduce the
            mean and the median bias of binomial and Poisson GLMs. Cox and multinomial models take
            "firth". "reml" is for a Gaussian model with random effects.
        penalty : float or "auto", default 1.0
            τ, which counts only in a penalized fit. "auto" chooses it from the data.

        Returns
        -------
        pyomo.environ.ConcreteModel
            With the variables ``p`` and ``theta``, the objective ``entropy``, and the constraints
            ``normalization``, ``expectation`` and ``score``.

        Examples
        --------
        >>> import pyome
        >>> m = pyome.Poisson([5, 7, 7, 4]).compile()
        >>> m.theta["rate"].setub(5)
        >>> pyome.solve(m).params.round(3).to_dict()
        {'rate': 5.0}
        """
        stated = read_constraints(constraints, self._likelihood, l1_constraints=True)
        spec = Specification(
            self._likelihood, stated, support, points, prior, method, penalty, form
        )
        with working("Compiling"):
            problem = Problem(spec)
            choose_smoothing(problem)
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
        """Estimate the parameters, under any constraints.

        Each parameter θ_j is the mean of a distribution p_j on a support z_j. The solver maximizes
        the entropy H(p) subject to the score equations U(θ) = 0, so θ is the maximum-likelihood
        estimate, or with constraints, the maximum of the likelihood within them.

        Parameters
        ----------
        support : pair, list or dict, optional
            The values z whose mean is θ: a (low, high) pair, three or more rising points, or a dict
            of these by name. By default pyome chooses them. Only a penalized fit depends on them.
        points : int, default 7
            How many evenly spaced points a support has, unless it lists its own.
        prior : list or dict of lists, optional
            A positive weight for each point. The objective is then minus the divergence from them.
        constraints : str, LinearConstraint, Bounds or a list of these, optional
            Restrictions on θ, such as ``"a >= b"``, ``"a + b == 1"`` or ``"increasing(dose)"``.
            The columns of SciPy's classes are the parameters, in the order of `names`.
        method : {"auto", "exact", "penalized", "firth", "median", "reml"}, default "auto"
            "exact" is maximum likelihood, and "penalized" maximizes H(p) + ℓ(θ)/τ. "auto" is exact,
            or penalized with a warning if the data are separated. "firth" and "median" reduce the
            mean and the median bias of binomial and Poisson GLMs. Cox and multinomial models take
            "firth". "reml" is for a Gaussian model with random effects.
        penalty : float or "auto", default 1.0
            τ, which counts only in a penalized fit. "auto" chooses it from the data.
        solver : str, default "ipopt"
            One of the names that the command ``pyome solvers`` lists.
        options : dict, optional
            The solver's own options, such as ``{"max_iter": 50}``.
        start : {"auto", "uniform"}, default "auto"
            A warm start by Newton's method, or equal probabilities.
        cov_type : {"nonrobust", "HC0", "HC1", "HC3", "cluster"}, default "nonrobust"
            Model-based standard errors, or sandwich ones.
        cov_kwds : dict, optional
            For "cluster", ``{"groups": g}``, where g is a column's name or a label for each row.
        form : {"kernel", "algebraic"}, optional
            As in `compile`. By default, the one that the solver needs.
        assist : bool, default True
            False leaves the inequalities to the solver, with a uniform start and no scaling.
        tee : bool, default False
            Whether to print the solver's own log, as in Pyomo.

        Returns
        -------
        Fit
            The certified solution, with `params`, `summary`, `conf_int`, `predict` and the tests.

        Raises
        ------
        ConstraintError
            If the constraints cannot be read. `InfeasibleError` names those that conflict.
        SeparationError
            If method="exact", and the estimate is infinite.
        SupportError
            If the estimate lies outside a support that you gave.
        SolverError
            If the solver fails, or its answer does not pass pyome's check of optimality.

        Examples
        --------
        >>> import pyome
        >>> yarn = pyome.example_data("warpbreaks")
        >>> model = pyome.GLM.from_formula("breaks ~ tension", yarn, "poisson")
        >>> fit = model.fit(constraints="decreasing(tension, order=[L, M, H])")
        >>> fit.predict({"tension": ["L", "M", "H"]}).round(1).tolist()
        [36.4, 26.4, 21.7]
        """
        choice, likelihood = SolverChoice(solver), self._without_clusters(cov_kwds)
        if isinstance(method, str) and method in METHODS and METHODS[method].adjusts:
            choice.check_form("kernel")
        stated = read_constraints(constraints, likelihood, l1_constraints=True)
        form = form or choice.form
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
        complement: bool = False,
        draws: int = 10_000,
        seed: int = 0,
        **arguments: Any,
    ) -> pd.DataFrame:
        """Rank several sets of constraints by the GORIC, which is the AIC for inequalities.

        Parameters
        ----------
        hypotheses : dict
            By name, constraints in any form that `fit` takes. "unconstrained" is added.
        constraints : optional
            Constraints that are assumed under every hypothesis.
        complement : bool, default False
            Whether to set a single hypothesis against all that it excludes. The row "complement"
            then takes the place of "unconstrained".
        draws : int, default 10000
            The penalty is exact for up to three inequalities, and else rests on this many draws.
        seed : int, default 0
            The seed of those draws.
        **arguments
            Passed to `fit`.

        Returns
        -------
        DataFrame
            The `llf`, `penalty`, `goric` and `weight` of each hypothesis. The weights add up to 1.

        Examples
        --------
        >>> import pyome
        >>> model = pyome.Poisson([5, 7, 7, 4])
        >>> table = model.compare_constraints({"low": "rate <= 3", "high": "rate >= 3"})
        >>> table["weight"].idxmax()
        'high'
        """

        def fit_under(own: Any) -> Fit:
            parts = [part for part in (constraints, own) if part is not None]
            lists = [part if isinstance(part, list | tuple) else [part] for part in parts]
            return self.fit(constraints=[each for part in lists for each in part], **arguments)

        return goric_table(fit_under, hypotheses, draws, seed, complement)

    def separation(self, constraints: Constraints = None) -> Separation:
        """Test whether the maximum-likelihood estimate is infinite, without fitting.

        Parameters
        ----------
        constraints : str, LinearConstraint, Bounds or a list of these, optional
            Restrictions on θ, such as ``"a >= b"``, ``"a + b == 1"`` or ``"increasing(dose)"``.
            The columns of SciPy's classes are the parameters, in the order of `names`.

        Returns
        -------
        Separation
            True if the data are separated within the constraints. It prints the cause, and names
            the coefficients that diverge. Its `kind` is "unknown" if the model has no such test.

        Examples
        --------
        >>> import pyome
        >>> data = {"y": [0, 0, 1, 1], "x": [1, 2, 3, 4]}
        >>> pyome.GLM.from_formula("y ~ x", data).separation().kind
        'complete'
        """
        stated = read_constraints(constraints, self._likelihood)
        check_constraints(self._likelihood, stated)
        likelihood = identified(self._likelihood, stated)
        return find_separation(
            with_unit_penalty(likelihood), working_polyhedron(likelihood, stated)
        )
