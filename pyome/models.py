"""The statistical models that users build."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from pyome.constraints.linear import LinearConstraints
from pyome.constraints.text import parse_constraints
from pyome.data.arrays import design_from_arrays, sample
from pyome.errors import ArgumentError
from pyome.families import get_family
from pyome.fit import Fit
from pyome.fitting.plan import check_constraints, find_separation, working_rows
from pyome.fitting.start import prepare
from pyome.formulation.problem import Problem
from pyome.formulation.restrictions import Restrictions
from pyome.formulation.specification import Specification
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.glm import GLMLikelihood
from pyome.likelihoods.samples import CountSample, GammaSample, NormalSample
from pyome.likelihoods.separation import Separation
from pyome.solvers.run import SolverChoice
from pyome.solving import solve

ConstraintText = str | Sequence[str] | None


class Model:
    """A likelihood that can be compiled to a Pyomo model and fitted."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names."""
        return self._likelihood.names

    def __repr__(self) -> str:
        likelihood = self._likelihood
        return f"<{likelihood.title}: {likelihood.nobs} rows, {len(self.names)} parameters>"

    def _read(self, constraints: ConstraintText) -> LinearConstraints:
        if constraints is None:
            return LinearConstraints.none(len(self.names))
        design = self._likelihood.design
        factors = design.factors if design else {}
        return parse_constraints(constraints, self.names, factors, self._falling_link())

    def _falling_link(self) -> str | None:
        """The link's name, if the mean falls as the linear predictor rises."""
        return None

    def compile(
        self,
        form: str = "kernel",
        *,
        support: Any = None,
        points: int = 7,
        prior: Any = None,
        constraints: ConstraintText = None,
        method: str = "auto",
        penalty: float = 1.0,
    ) -> Any:
        """The ME-score problem as a Pyomo ConcreteModel, to read, change and give to `solve`.

        `form="kernel"` holds the score as an external function, whose size does not depend on the
        rows. `form="algebraic"` holds plain expressions. The other arguments are those of `fit`.
        """
        stated = self._read(constraints)
        problem = Problem(
            Specification(self._likelihood, stated, support, points, prior, method, penalty, form)
        )
        with Restrictions(problem).lifted() as restrictions:
            prepare(restrictions)
        return problem.model

    def fit(
        self,
        support: Any = None,
        points: int = 7,
        prior: Any = None,
        constraints: ConstraintText = None,
        method: str = "auto",
        penalty: float = 1.0,
        solver: str = "ipopt",
        options: Mapping[str, Any] | None = None,
        start: str = "auto",
        cov_type: str = "nonrobust",
        *,
        cov_kwds: Mapping[str, Any] | None = None,
        form: str | None = None,
    ) -> Fit:
        """Maximize H(p) subject to Σ_k p_jk = 1, θ_j = z_jᵀp_j and U(θ) = 0.

        Args:
            support: None, a (low, high) pair, three or more points, or a dict of these by name.
            points: how many points a support has, unless it lists its own.
            prior: a positive weight for each point, or a dict of such lists by name.
            constraints: text such as "a >= b" or "increasing(dose)", or a list of such.
            method: "exact", "penalized", "firth", or "auto": exact if it exists, else penalized.
            penalty: τ in the penalized objective H(p) + ℓ(θ)/τ.
            solver: a name from `pyome solvers`.
            options: passed to the solver.
            start: "auto", or "uniform" for equal probabilities.
            cov_type: "nonrobust", "HC0", "HC1", "HC3" or "cluster".
            cov_kwds: for "cluster", {"groups": a column's name or a label for each row}.
            form: "kernel" or "algebraic". By default, the one that the solver needs.
        """
        choice = SolverChoice(solver)
        if method == "firth":
            choice.check_form("kernel")
        stated, form = self._read(constraints), form or choice.form
        spec = Specification(
            self._likelihood, stated, support, points, prior, method, penalty, form
        )
        with Problem(spec) as problem:
            return solve(
                problem.model,
                solver,
                options=options,
                start=start,
                cov_type=cov_type,
                cov_kwds=cov_kwds,
            )

    def separation(self, constraints: ConstraintText = None) -> Separation:
        """Whether the maximum-likelihood estimate is infinite, within any constraints."""
        stated = self._read(constraints)
        check_constraints(self._likelihood, stated)
        return find_separation(self._likelihood, working_rows(self._likelihood, stated))


class Normal(Model):
    """A Normal sample, with the parameter `mu`, and `sigma` too unless it is given."""

    def __init__(self, y: Any, sigma: float | None = None) -> None:
        super().__init__(NormalSample(sample(y), sigma))


class Poisson(Model):
    """A sample of counts, with the parameter `rate`."""

    def __init__(self, y: Any) -> None:
        super().__init__(CountSample(sample(y), "poisson", "rate"))


class Gamma(Model):
    """A sample of positive values, with the parameters `shape` and `rate`."""

    def __init__(self, y: Any) -> None:
        super().__init__(GammaSample(sample(y)))


class Binomial(Model):
    """Successes out of `trials`, with the parameter `prob`."""

    def __init__(self, y: Any, trials: Any = 1) -> None:
        single = isinstance(trials, int) and trials == 1
        design = sample(y, binary=True, trials=None if single else trials)
        super().__init__(CountSample(design, "binomial", "prob"))


class GLM(Model):
    """A generalized linear model: g(E y) = Xθ + offset. No intercept is added to X.

    With `trials`, y counts successes. `weights` are prior weights, as in R's `glm`.
    """

    _likelihood: GLMLikelihood

    def __init__(
        self,
        y: Any,
        X: Any,
        family: str = "binomial",
        link: str | None = None,
        weights: Any = None,
        offset: Any = None,
        trials: Any = None,
    ) -> None:
        if isinstance(y, str):
            raise ArgumentError("For a formula, use GLM.from_formula(formula, data).")
        chosen = get_family(family, link)
        design = design_from_arrays(
            y, X, binary=chosen.name == "binomial", weights=weights, offset=offset, trials=trials
        )
        super().__init__(GLMLikelihood(design, chosen))

    def _falling_link(self) -> str | None:
        family = self._likelihood.family
        return family.link_name if (family.link.power or 0) < 0 else None

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        family: str = "binomial",
        link: str | None = None,
        weights: Any = None,
        offset: Any = None,
        trials: Any = None,
    ) -> Self:
        """`weights`, `offset` and `trials` may name columns. A formula runs as Python code."""
        from pyome.data.formula import design_from_formula

        chosen, model = get_family(family, link), cls.__new__(cls)
        binary = chosen.name == "binomial"
        design = design_from_formula(
            formula, data, binary=binary, weights=weights, offset=offset, trials=trials
        )
        Model.__init__(model, GLMLikelihood(design, chosen))
        return model
