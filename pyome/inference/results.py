"""The inference that follows from a fit's estimates."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyome._numerics import Floats
from pyome._pickling import Picklable
from pyome._progress import working
from pyome.errors import (
    ArgumentError,
    ConstraintWarning,
    PyomeError,
    SeparationWarning,
    check_choice,
    warn,
)
from pyome.fitting.certificate import Certificate
from pyome.fitting.estimate import Estimate, Refits
from pyome.inference import tables as error_terms
from pyome.inference.covariance import Covariance, CovarianceChoice, quantile, two_tails, wald_ends
from pyome.inference.covariance_warnings import standard_error_warnings
from pyome.inference.intervals.constrained import (
    ConstrainedCoefficients,
    ConstrainedLimits,
    FreeFit,
    Limits,
    ProfileLimits,
    WaldLimits,
)
from pyome.inference.intervals.profile import Profile, linear_constraints
from pyome.inference.predict import means as prediction
from pyome.inference.predict.survival import survival_curves
from pyome.inference.tables import constraint_table, edge_table
from pyome.inference.tests.order import ConstraintTests, bootstrap_tests, constraint_tests
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.capabilities import ErrorSupports, GoodnessOfFit
from pyome.solvers.run import SolverReport

# What the solve itself found, under the parameters' names: θ, p and the multipliers.


@dataclass(frozen=True, eq=False)
class Multipliers(Picklable):
    """Those of L = H + λ0ᵀ(1 − Σp) + ηᵀ(zᵀp − θ) + λᵀ(U + Σ ν·∇g), in the user's units."""

    #: λ. nan in a penalized fit, which has no score constraint.
    score: pd.Series
    #: λ0.
    normalization: pd.Series
    #: η, the exponent in p_jk ∝ w_jk·exp(η_j·z_jk).
    expectation: pd.Series
    #: ν, for each scalar constraint in written order.
    constraints: pd.Series
    #: True if the solver gave no duals, so that they were recovered from the KKT system.
    recovered: bool
    #: In a GME fit, the λ of each row of data, with w ∝ exp(λ·v). None in any other.
    rows: pd.Series | None = None


@lru_cache(maxsize=16)
def _index(names: tuple[str, ...]) -> pd.Index:
    # Making an index of strings takes a twentieth of a small fit's time.
    return pd.Index(names)


class SolvedValues:
    """The part of a fit that needs no covariance. `Results` sets these attributes."""

    _estimate: Estimate
    _likelihood: Likelihood
    solver: SolverReport

    @cached_property
    def _names(self) -> pd.Index:
        return _index(self._likelihood.names).view()

    def _series(self, values: Floats) -> pd.Series:
        return pd.Series(values, self._names, copy=True)

    def _by_point(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(np.where(self._estimate.supports.used, values, np.nan), self._names)

    @property
    def params(self) -> pd.Series:
        return self._series(self._estimate.without_dust(self._estimate.theta))

    @property
    def penalty(self) -> float | None:
        """The τ that was used, whether given or chosen. None if the fit is not penalized."""
        if ErrorSupports.of(self._likelihood).own_method or not self._estimate.penalty:
            return None
        return self._estimate.penalty

    @property
    def probabilities(self) -> pd.DataFrame:
        """p̂, a row for each parameter. A shorter support is padded with nan."""
        return self._by_point(self._estimate.p)

    @property
    def support(self) -> pd.DataFrame:
        return self._by_point(self._estimate.supports.points)

    @property
    def prior(self) -> pd.DataFrame:
        return self._by_point(self._estimate.supports.prior)

    @property
    def entropy(self) -> float:
        """H(p̂), or −KL(p̂‖w) with a prior: the value of the model's `entropy`."""
        return self._estimate.supports.entropy(self._estimate.p)

    @property
    def error_probabilities(self) -> pd.DataFrame:
        """Of a GME fit: ŵ, with a row for each row of data and a column for each error point."""
        return error_terms.error_probabilities(self._estimate)

    @property
    def error_entropy(self) -> float:
        """Of a GME fit: H(ŵ), or −KL(ŵ‖u) with a prior."""
        return error_terms.error_entropy(self._estimate)

    @property
    def normalized_entropy(self) -> error_terms.NormalizedEntropy:
        """Of a GME fit: entropy over that of the prior, as `signal`, `noise` and `parameters`."""
        return error_terms.normalized_entropy(self._estimate)

    @property
    def constraints(self) -> pd.DataFrame:
        """Each constraint's slack, whether it binds, and its multiplier."""
        return constraint_table(self._estimate)

    @property
    def edges(self) -> pd.DataFrame:
        """The rows whose fitted mean is at an end of its range, each with its multiplier."""
        return edge_table(self._estimate)

    @property
    def multipliers(self) -> Multipliers:
        score, normalization, expectation = map(self._series, self._estimate.duals)
        nu = self.constraints["multiplier"]
        rows = error_terms.row_multipliers(self._estimate)
        return Multipliers(score, normalization, expectation, nu, self.solver.recovered, rows)


# The inference that follows from a fit's estimates.

METHODS = ("wald", "profile", "constrained")
#: The words that `interval=` takes for True. R's `predict` has "confidence".
ASKS_FOR_LIMITS = ("confidence", "conf", "ci", "mean", "true", "yes")


class Results(SolvedValues):
    """A certified solution. Inference is computed when it is first asked for."""

    def __init__(
        self,
        estimate: Estimate,
        certificate: Certificate,
        solver: SolverReport,
        covariance: CovarianceChoice,
        refits: Refits,
    ) -> None:
        self._estimate, self._covariance_choice, self._refits = estimate, covariance, refits
        self._likelihood = estimate.spec.likelihood
        self.certificate, self.solver = certificate, solver
        self.method, self.cov_type = estimate.method.name, covariance.kind
        self.nobs = self._likelihood.nobs
        #: Whether tests and intervals use Student's t, as they do with a dispersion or clusters.
        self.use_t = self._likelihood.has_dispersion or covariance.clusters is not None

    def __repr__(self) -> str:
        return f"<Fit of {self._likelihood.title}, {self.method}>\n{self.params.to_string()}"

    @cached_property
    def _covariance(self) -> Covariance:
        return Covariance(self._estimate, self._covariance_choice)

    @cached_property
    def _free_or_error(self) -> FreeFit | PyomeError:
        """The fit without inequalities, or why there is none."""
        try:
            ErrorSupports.of(self._likelihood).check_inference("An interval")
            return FreeFit(self._covariance, self._refits)
        except PyomeError as error:
            return error

    @property
    def _free(self) -> FreeFit:
        if isinstance(self._free_or_error, PyomeError):
            raise self._free_or_error
        return self._free_or_error

    @cached_property
    def _constrained(self) -> ConstrainedCoefficients:
        return ConstrainedCoefficients(self._free)

    @cached_property
    def _profile(self) -> Profile:
        if self.cov_type != "nonrobust":
            raise ArgumentError(
                f"A profile trusts the likelihood, so it cannot follow cov_type={self.cov_type!r}."
                ' Use method="wald", or a fit with the default cov_type.'
            )
        return Profile(self._estimate, self._refits, self.scale, self._covariance.df)

    @property
    def _wald_is_valid(self) -> bool:
        """It is not if an inequality binds, and the edge of a likelihood's domain is one too.

        For separated data it is the penalty that decides whether an inequality binds.
        """
        estimate = self._estimate
        undecided = estimate.separation and not estimate.constraints.tangent.equality.all()
        return not (estimate.inequality_binds or estimate.on_edge.any() or undecided)

    @cached_property
    def _default_method(self) -> str:
        """Where Wald's intervals are not valid, the first of the others that the fit has."""
        if not isinstance(self._likelihood, ErrorSupports) and not self._wald_is_valid:
            for method in ("constrained", "profile"):
                with suppress(PyomeError):
                    self._statistics(method)
                    return method
        return "wald"

    def _method(self, method: str | None) -> str:
        if method is None:
            return self._default_method
        check_choice("method of interval", method, METHODS)
        if method != "wald":
            ErrorSupports.of(self._likelihood).check_inference(f"A {method} interval")
        return method

    @cached_property
    def _known_statistics(self) -> dict[str, Floats]:
        return {}

    def _statistics(self, method: str) -> Floats:
        """For each θ_j, the quantile at which its interval reaches 0, with the estimate's sign."""
        known, theta = self._known_statistics, self.params.to_numpy()
        if method == "wald":
            errors = self.bse
            return theta / errors.where(errors > 0).to_numpy()
        if method not in known:
            if method == "constrained":
                sizes = self._constrained.statistics()
            else:
                sizes = self._profile.roots()
            known[method] = np.where(theta < 0, -sizes, sizes) + 0.0
        return known[method]

    def _pvalues(self, method: str) -> Floats:
        covariance = self._free.covariance if method == "constrained" else self._covariance
        return two_tails(covariance, self._statistics(method))

    @cached_property
    def _standard_error_warnings(self) -> list[str]:
        return standard_error_warnings(self._estimate, self._covariance_choice)

    @cached_property
    def llf(self) -> float:
        """The log-likelihood at the estimate, with no penalty."""
        return float(self._likelihood.llf(self._estimate.point))

    @cached_property
    def deviance(self) -> float:
        return float(GoodnessOfFit.of(self._likelihood).deviance(self._estimate.point))

    @property
    def df_resid(self) -> int:
        return self._covariance.df_resid

    @property
    def scale(self) -> float:
        """Pearson's estimate of the dispersion, or 1."""
        return self._covariance.scale

    @property
    def aic(self) -> float:
        """−2·llf + 2k, where k counts the free parameters and any dispersion."""
        size = self._covariance.free_parameters + self._likelihood.has_dispersion
        return -2 * self.llf + 2 * size

    @property
    def bic(self) -> float:
        size = self._covariance.free_parameters + self._likelihood.has_dispersion
        return -2 * self.llf + float(np.log(self._likelihood.sample_size())) * size

    def cov_params(self) -> pd.DataFrame:
        factor = self._covariance.user_factor
        return pd.DataFrame(factor @ factor.T, self._names, self._names)

    @property
    def bse(self) -> pd.Series:
        """Standard errors. 0 for a parameter that the binding constraints fix."""
        return self._series(np.linalg.norm(self._covariance.user_factor, axis=1))

    @property
    def tvalues(self) -> pd.Series:
        """The z or t statistics of `pvalues`. Where no inequality binds, `params` over `bse`."""
        return self._series(self._statistics(self._default_method))

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, of θ_j = 0: the least alpha at which `conf_int(alpha)` leaves out 0.

        It is nan for a parameter that the constraints fix, or keep away from 0.
        """
        return self._series(self._pvalues(self._default_method))

    def conf_int(self, alpha: float = 0.05, method: str | None = None) -> pd.DataFrame:
        """Confidence intervals of the parameters.

        Parameters
        ----------
        alpha : float
            The level is 1 − alpha.
        method : {"wald", "profile", "constrained"}, optional
            By default "constrained" if an inequality binds, since that keeps its level there, and
            otherwise "wald".

        Returns
        -------
        DataFrame
            The columns `lower` and `upper`. `attrs["method"]` names the method. A limit that does
            not exist is infinite, and `attrs["unbounded"]` lists each such (name, column).
        """
        cut, used = quantile(self._covariance, alpha), self._method(method)
        if used == "wald":
            ends = wald_ends(self._covariance, alpha)
        elif used == "profile":
            ends = self._profile.limits(cut)
        else:
            ends = self._constrained.ends(alpha)
            if method and self._free.diverges and not self._estimate.separation:
                warn(self._free.note(), SeparationWarning)
        table = pd.DataFrame(self._estimate.without_dust(ends.T).T, self._names, ["lower", "upper"])
        endless = zip(*np.nonzero(np.isinf(ends)), strict=True)
        table.attrs["unbounded"] = [(self._names[j], table.columns[k]) for j, k in endless]
        table.attrs["method"] = used
        return table

    def ratios(self, alpha: float = 0.05, method: str | None = None) -> pd.DataFrame:
        """exp(θ) with its interval: odds ratios for a logit link, rate ratios for a log link."""
        prediction.ratio_name(self._estimate)
        return self._as_ratios(self.conf_int(alpha, method))

    def _as_ratios(self, ends: pd.DataFrame) -> pd.DataFrame:
        table = ends.copy()
        table.insert(0, prediction.ratio_name(self._estimate), self.params)
        with np.errstate(over="ignore"):
            table = table.iloc[prediction.coefficients(self._estimate)].apply(np.exp)
        table.attrs = ends.attrs
        return table

    def predict(
        self,
        new_data: Any = None,
        which: str = "mean",
        *,
        interval: bool | str = False,
        alpha: float = 0.05,
        offset: Any = None,
        exposure: Any = None,
        method: str | None = None,
    ) -> pd.Series | pd.DataFrame:
        """The "mean" or the "link" for each row, by default of the fitted data.

        With `interval`, a table that adds the `lower` and `upper` confidence limits. A row with a
        missing value gives nan. An ordinal or multinomial mean is a table with each level's
        probability, and with `interval` there are three: `mean`, `lower` and `upper`.
        `method` is as in `conf_int`, with the same default. The limits are those of the mean, and
        not of a new observation.
        """
        used = self._band_method(interval, method, alpha)
        limits = None if used is None else self._limits(alpha, used)
        found = prediction.predict(self._estimate, new_data, offset, which, limits, exposure)
        return found if used is None else self._labelled(found, used, method is None)

    def _band_method(self, interval: Any, method: str | None, alpha: float) -> str | None:
        """The method of the limits that `interval` and `method` ask for, or None for no limits."""
        if method is not None:
            check_choice("method of interval", method, METHODS)
        word = interval.lower() if isinstance(interval, str) else None
        if word in METHODS and method in (None, word):
            return word
        if not interval or word == "none":
            if method not in (None, "wald"):
                raise ArgumentError(f"method={method!r} is for intervals, so add interval=True.")
            return None
        if word is None and interval != 1:
            if not isinstance(interval, Real) or not np.isclose(float(interval), 1 - alpha):
                raise ArgumentError(
                    f"interval must be True or False, not {interval!r}. The level is 1 - alpha, so"
                    " use interval=True with alpha=0.1 for 90% limits."
                )
        elif word is not None and word not in ASKS_FOR_LIMITS:
            raise ArgumentError(
                f"interval={interval!r} is not offered. interval=True gives confidence limits of"
                ' the mean, by method="wald" or "constrained". There is no prediction interval for'
                " a new observation."
            )
        if method is not None or self._wald_is_valid:
            return method or "wald"
        return self._valid_band_method

    @property
    def _valid_band_method(self) -> str:
        """The constrained one if there is a free fit, and otherwise what the coefficients have."""
        if isinstance(self._free_or_error, FreeFit):
            return "constrained"
        return self._default_method

    def _limits(self, alpha: float, method: str) -> Limits:
        ErrorSupports.of(self._likelihood).check_inference("An interval")
        if method == "wald":
            return WaldLimits(self._covariance, alpha)
        if method == "profile":
            return ProfileLimits(self._profile, quantile(self._covariance, alpha))
        return ConstrainedLimits(self._free, alpha)

    def _labelled(self, table: Any, method: str, by_default: bool = False) -> Any:
        """A table of limits, with its method in `attrs`.

        Where an inequality binds, a warning says what the default chose, or that Wald's mislead.
        """
        table.attrs["method"] = method
        if method == "constrained" and by_default and self._estimate.inequality_binds:
            warn(
                "An inequality binds, so Wald's limits would be too narrow. These are the limits of"
                ' method="constrained", or --interval constrained.',
                ConstraintWarning,
            )
        if method == "wald" and self._estimate.inequality_binds:
            remedy = 'Use method="constrained", or --interval constrained.'
            if isinstance(self._free_or_error, PyomeError):
                remedy = f"There are no constrained ones. {self._free_or_error}"
            warn(
                "An inequality binds, so these intervals may be too narrow: they take the binding"
                f" constraints as equalities. {remedy}",
                ConstraintWarning,
            )
        return table

    def survival(
        self,
        new_data: Any = None,
        times: Any = None,
        *,
        interval: bool | str = False,
        alpha: float = 0.05,
        strata: Any = None,
        offset: Any = None,
        method: str | None = None,
    ) -> pd.DataFrame:
        """A Cox model's survival curves: a row for each time, and a column for each row of data.

        `times` are by default those of the events. After a stratum's longest time, a curve is nan.
        With `interval`, the columns are grouped under "survival", "lower" and "upper". `method` is
        "wald" or "constrained", with the same default as in `predict`.
        """
        used = self._band_method(interval, method, alpha)
        if used == "profile" and method is None and interval != "profile":
            used = "wald"
        if used is not None:
            check_choice("method of interval for a survival curve", used, ("wald", "constrained"))
        limits = None if used is None else self._limits(alpha, used)
        curves = survival_curves(self._estimate, new_data, times, strata, offset, limits)
        return curves if used is None else self._labelled(curves, used, method is None)

    def residuals(self, kind: str = "deviance") -> pd.Series:
        """The "deviance", "pearson", "response" or "working" residuals of the fitted rows.

        A Cox model has "deviance" and "martingale" residuals.
        """
        return prediction.residuals(self._estimate, kind)

    def test_constraints(
        self, *, draws: int = 10_000, seed: int = 0, bootstrap: int = 0
    ) -> ConstraintTests:
        """Tests of the constraints, as `type_a` and `type_b`.

        They are likelihood-ratio tests, or Wald tests if the fit has a robust `cov_type`.
        Weights are exact for up to three independent inequalities, and otherwise simulated.
        With `bootstrap`, p-values come from that many data sets drawn from the model instead.
        """
        ErrorSupports.of(self._likelihood).check_inference("A test of constraints")
        tests, count = (bootstrap_tests, bootstrap) if bootstrap else (constraint_tests, draws)
        stated = linear_constraints(self._estimate, "A test of constraints")
        estimate, refits = self._refits.of_full_rank()
        if len(stated) and not len(estimate.constraints.tangent):
            raise ArgumentError(
                "These constraints only identify the coefficients. They restrict no fitted value,"
                " so there is nothing to test."
            )
        with working("Testing the constraints"):
            return tests(estimate, refits, self._covariance_choice, count, seed)
