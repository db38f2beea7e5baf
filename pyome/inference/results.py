"""`Results`: what a solve found, under the parameters' names, and the inference that follows.

This is the part of `Fit` that the reports and analyses read. It also decides which kind of interval
is the default: Wald's where that is valid, and otherwise the constrained one.
"""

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
from pyome.fitting.estimate import Estimate
from pyome.fitting.refits import Refitter
from pyome.inference import tables
from pyome.inference.covariance import Covariance, CovarianceChoice
from pyome.inference.covariance_warnings import standard_error_warnings
from pyome.inference.intervals.constrained import (
    ConstrainedCoefficients,
    ConstrainedLimits,
    FreeFit,
)
from pyome.inference.intervals.limits import Limits, ProfileLimits, WaldLimits
from pyome.inference.intervals.profile import Profile
from pyome.inference.predict import lazy
from pyome.inference.predict import means as prediction
from pyome.inference.predict.groups import predict_groups
from pyome.inference.predict.survival import survival_curves
from pyome.inference.smooths import effective_df, smooth_lines
from pyome.inference.tests.order import ConstraintTests
from pyome.inference.tests.selection import selected_tests
from pyome.likelihoods.capabilities import ErrorSupports, GoodnessOfFit, RandomEffects
from pyome.solvers.run import SolverReport

METHODS = ("wald", "profile", "constrained")
#: The words that `interval=` takes for True. R's `predict` has "confidence".
ASKS_FOR_LIMITS = ("confidence", "conf", "ci", "mean", "true", "yes")


@dataclass(frozen=True, eq=False)
class Multipliers(Picklable):
    """The Lagrange multipliers of a fit, in the user's units.

    The Lagrangian is L = H + λ0ᵀ(1 − Σp) + ηᵀ(zᵀp − θ) + λᵀ(U + Σ ν·∇g).

    Attributes
    ----------
    score : Series
        λ. It is nan in a penalized fit, which has no score constraint.
    normalization : Series
        λ0.
    expectation : Series
        η, the exponent in p_jk ∝ w_jk·exp(η_j·z_jk).
    constraints : Series
        ν, for each scalar constraint in written order.
    recovered : bool
        True if the solver gave no duals, so that they were recovered from the KKT system.
    rows : Series or None
        In a GME fit, the λ of each observation, with w ∝ exp(λ·v). None in any other.
    """

    score: pd.Series
    normalization: pd.Series
    expectation: pd.Series
    constraints: pd.Series
    recovered: bool
    rows: pd.Series | None = None


@lru_cache(maxsize=16)
def _index(names: tuple[str, ...]) -> pd.Index:
    # Making an index of strings takes a twentieth of a small fit's time.
    return pd.Index(names)


class Results:
    """A certified solution. Inference is computed when it is first asked for."""

    def __init__(
        self,
        estimate: Estimate,
        certificate: Certificate,
        solver: SolverReport,
        covariance: CovarianceChoice,
        refits: Refitter,
    ) -> None:
        self._estimate, self._covariance_choice, self._refits = estimate, covariance, refits
        self._likelihood = estimate.spec.likelihood
        self.certificate, self.solver = certificate, solver
        self.method, self.cov_type = estimate.method.name, covariance.kind
        self.nobs = self._likelihood.nobs
        self._known_statistics: dict[str, Floats] = {}

    def __repr__(self) -> str:
        return f"<Fit of {self._likelihood.title}, {self.method}>\n{self.params.to_string()}"

    @cached_property
    def _names(self) -> pd.Index:
        return _index(self._likelihood.names).view()

    def _series(self, values: Floats) -> pd.Series:
        return pd.Series(values, self._names, copy=True)

    def _by_point(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(np.where(self._estimate.supports.used, values, np.nan), self._names)

    @property
    def params(self) -> pd.Series:
        """The estimates of θ, by name."""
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
        """The support points z, a row for each parameter. A shorter one is padded with nan."""
        return self._by_point(self._estimate.supports.points)

    @property
    def prior(self) -> pd.DataFrame:
        """The prior probabilities w of the support points, laid out as `support`."""
        return self._by_point(self._estimate.supports.prior)

    @property
    def entropy(self) -> float:
        """H(p̂), or −KL(p̂‖w) with a prior: the value of the model's `entropy`."""
        return self._estimate.supports.entropy(self._estimate.p)

    @property
    def error_probabilities(self) -> pd.DataFrame:
        """Of a GME fit: ŵ, with a row for each row of data and a column for each error point."""
        return tables.error_probabilities(self._estimate)

    @property
    def error_entropy(self) -> float:
        """Of a GME fit: H(ŵ), or −KL(ŵ‖u) with a prior."""
        return tables.error_entropy(self._estimate)

    @property
    def normalized_entropy(self) -> tables.NormalizedEntropy:
        """Of a GME fit: entropy over that of the prior, as `signal`, `noise` and `parameters`."""
        return tables.normalized_entropy(self._estimate)

    @property
    def constraints(self) -> pd.DataFrame:
        """Each constraint's slack, whether it binds, and its multiplier."""
        return tables.constraint_table(self._estimate)

    @property
    def edges(self) -> pd.DataFrame:
        """The rows whose fitted mean is at an end of its range, each with its multiplier."""
        return tables.edge_table(self._estimate)

    @property
    def multipliers(self) -> Multipliers:
        """The Lagrange multipliers of the solved problem, from the solver."""
        score, normalization, expectation = map(self._series, self._estimate.duals)
        nu = self.constraints["multiplier"]
        rows = tables.row_multipliers(self._estimate)
        return Multipliers(score, normalization, expectation, nu, self.solver.recovered, rows)

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use Student's t, as they do with a dispersion or clusters."""
        return self._covariance.df is not None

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
        return Profile(self._estimate, self._refits, self._covariance.scale, self._covariance.df)

    @property
    def _wald_is_valid(self) -> bool:
        """Whether no inequality binds, and no mean is on the edge of its range.

        For separated data it is the penalty that decides whether an inequality binds, so any
        inequality counts.
        """
        estimate = self._estimate
        undecided = estimate.separation and not estimate.constraints.tangent.equality.all()
        on_edge = estimate.on_edge.any() and not self._covariance.is_variance.any()
        return not (estimate.inequality_binds or on_edge or undecided)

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
        """The checked name of a method of intervals, or the default's."""
        if method is None:
            return self._default_method
        check_choice("method of interval", method, METHODS)
        if method != "wald":
            ErrorSupports.of(self._likelihood).check_inference(f"A {method} interval")
        return method

    def _statistics(self, method: str) -> Floats:
        """For each θ_j, the quantile at which its interval reaches 0, with the estimate's sign."""
        known, theta = self._known_statistics, self.params.to_numpy()
        if method == "wald":
            errors = self._test_errors
            return theta / np.where(errors > 0, errors, np.nan)
        if method not in known:
            if method == "constrained":
                sizes = self._constrained.statistics()
            else:
                sizes = self._profile_statistics()
            sizes = np.where(self._covariance.is_variance, np.nan, sizes)
            known[method] = np.where(theta < 0, -sizes, sizes) + 0.0
        return known[method]

    @property
    def _test_errors(self) -> Floats:
        """The standard errors of Wald's tests and intervals, or nan where those are not valid."""
        errors = np.linalg.norm(self._covariance.test_factor, axis=1)
        return np.where(self._covariance.is_variance, np.nan, errors)

    def _profile_statistics(self) -> Floats:
        if (own := self._covariance.coefficients) is None:
            return self._profile.roots()
        count = int(np.count_nonzero(~self._covariance.is_variance))
        roots = self._profile.roots(0.0, self._profile.coefficients()[:count])
        return np.sqrt(own.wald(np.pad(roots, (0, len(own.df) - count)) ** 2))

    def _profile_ends(self, cuts: Any, chosen: Any = slice(None)) -> Floats:
        """The profile's limits of all parameters, or in a mixed model of the `chosen` ones."""
        if (own := self._covariance.coefficients) is None:
            return self._profile.limits(cuts)
        cuts, each = np.sqrt(own.ratio(cuts**2)), self._profile.coefficients()
        positions = np.arange(len(each))[chosen]
        return np.vstack([self._profile.limits(cuts[j], [each[j]]) for j in positions])

    def _covariance_of(self, method: str) -> Covariance:
        """The one whose degrees of freedom go with a method's statistics."""
        return self._free.covariance if method == "constrained" else self._covariance

    def _pvalues(self, method: str) -> Floats:
        covariance = self._covariance_of(method)
        return covariance.pvalues(self._statistics(method), covariance.coefficient_df)

    @cached_property
    def _standard_error_warnings(self) -> list[str]:
        return standard_error_warnings(self._estimate, self._covariance_choice)

    @cached_property
    def llf(self) -> float:
        """The log-likelihood at the estimate, with no penalty. For REML, the restricted one."""
        equations = self._estimate.spec.equations
        likelihood: Any = equations if RandomEffects.of(equations).restricted else self._likelihood
        return float(likelihood.llf(self._estimate.point))

    @cached_property
    def deviance(self) -> float:
        """Twice the log-likelihood lost against the saturated model, or nan if there is none."""
        return float(GoodnessOfFit.of(self._likelihood).deviance(self._estimate.point))

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each term, whose sum `aic` and `df_resid` use.

        A smooth has one entry for each of its curves. Binding constraints count as equalities.
        """
        ErrorSupports.of(self._likelihood).check_inference("A count of degrees of freedom")
        return effective_df(self._covariance)

    @property
    def df_resid(self) -> float:
        """The observations less the free parameters, or less the sum of `edf` with smooths."""
        return self._covariance.df_resid

    @property
    def scale(self) -> float:
        """Pearson's estimate of the dispersion, a linear mixed model's σ², or 1."""
        residual = RandomEffects.of(self._likelihood).residual_variance(self._estimate.point)
        return residual or self._covariance.scale

    @property
    def aic(self) -> float:
        """−2·llf + 2k, where k counts the free parameters and any dispersion."""
        size = self._covariance.free_parameters + self._likelihood.has_dispersion
        return -2 * self.llf + 2 * size

    @property
    def bic(self) -> float:
        """−2·llf + k·log n, with the k of `aic`. For a Cox model, n counts the events."""
        size = self._covariance.free_parameters + self._likelihood.has_dispersion
        return -2 * self.llf + float(np.log(self._likelihood.sample_size())) * size

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates, of the chosen `cov_type`.

        Returns
        -------
        DataFrame
            A row and a column for each parameter. Binding constraints count as equalities.
        """
        factor = self._covariance.user_factor
        return pd.DataFrame(factor @ factor.T, self._names, self._names)

    @property
    def bse(self) -> pd.Series:
        """Standard errors. 0 for a parameter that the binding constraints fix."""
        return self._series(self._covariance.errors)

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

        Examples
        --------
        >>> import pyome
        >>> pyome.Poisson([5, 7, 7, 5]).fit().conf_int(method="profile").round(2)
              lower  upper
        rate   3.91   8.73
        """
        cut = self._covariance.quantile(alpha, self._covariance.coefficient_df)
        used = self._method(method)
        if used == "wald":
            ends = self._estimate.theta[:, None] + np.outer(cut * self._test_errors, [-1, 1])
        elif used == "profile":
            ends = self._profile_ends(cut)
        else:
            ends = self._constrained.ends(alpha)
            ends[self._covariance.is_variance] = np.nan
            if method and self._free.diverges and not self._estimate.separation:
                warn(self._free.note(), SeparationWarning)
        at_zero = self._covariance.is_variance & (self.params.to_numpy() == 0)
        if at_zero.any() and used != "profile" and method != "wald":
            # A variance of 0 with no limits beside it would look certain.
            with suppress(PyomeError):
                ends[at_zero] = self._profile_ends(cut, at_zero)
        table = pd.DataFrame(self._estimate.without_dust(ends.T).T, self._names, ["lower", "upper"])
        endless = zip(*np.nonzero(np.isinf(ends)), strict=True)
        table.attrs["unbounded"] = [(self._names[j], table.columns[k]) for j, k in endless]
        table.attrs["method"] = used
        return table

    def ratios(self, alpha: float = 0.05, method: str | None = None) -> pd.DataFrame:
        """exp(θ) with its interval: odds ratios for a logit link, rate ratios for a log link.

        Parameters
        ----------
        alpha : float
            The level of the intervals is 1 − alpha.
        method : {"wald", "profile", "constrained"}, optional
            The kind of interval, with the same default as in `conf_int`.

        Returns
        -------
        DataFrame
            A row for each coefficient: the ratio under its usual name, `lower` and `upper`.
        """
        prediction.ratio_name(self._estimate)
        return self._as_ratios(self.conf_int(alpha, method))

    def _as_ratios(self, ends: pd.DataFrame) -> pd.DataFrame:
        table = ends.copy()
        table.insert(0, prediction.ratio_name(self._estimate), self.params)
        with np.errstate(over="ignore"):
            table = table.iloc[prediction.coefficients(self._estimate)].apply(np.exp)
        # The coefficient of a B-spline is no log ratio.
        table = table.drop(list(smooth_lines(self._covariance, 0)))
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
        groups: str = "own",
    ) -> pd.Series | pd.DataFrame:
        """Predictions, with or without confidence limits of the mean.

        Parameters
        ----------
        new_data : DataFrame, dict or array, optional
            Rows with the columns that the model uses. By default, the fitted rows. A row with a
            missing value gives nan. For a Dask DataFrame, the result is Dask's too.
        which : {"mean", "link"}
            The mean of the response, or the linear predictor.
        interval : bool
            Whether to add confidence limits. They are not those of a new observation.
        alpha : float
            The level of the intervals is 1 − alpha.
        offset, exposure : array or str, optional
            Those of the new rows, unless `new_data` has the column that the fit used.
        method : {"wald", "profile", "constrained"}, optional
            The kind of interval, with the same default as in `conf_int`.
        groups : {"own", "average", "typical"}
            With random effects, "own" is conditional on a row's group if that was fitted, and is
            otherwise averaged over the groups. "average" is always averaged, and "typical" is for
            random effects of 0. The result's ``attrs["groups"]`` says which it is.

        Returns
        -------
        Series or DataFrame
            With `interval`, a table that adds `lower` and `upper`. An ordinal or multinomial model
            has a column for each level under each of these.

        Examples
        --------
        >>> import pyome
        >>> data = {"dose": [0, 1, 2, 3], "dead": [2, 7, 5, 14]}
        >>> model = pyome.GLM.from_formula("dead ~ C(dose)", data, trials=20)
        >>> model.fit().predict({"dose": [3]}, interval=True).round(2)
           mean  lower  upper
        0   0.7   0.47   0.86
        """
        if (frame := lazy.partitioned_rows(self._likelihood, new_data)) is not None:
            options = {"which": which, "interval": interval, "alpha": alpha, "groups": groups}
            return lazy.predict(
                self, frame, offset=offset, exposure=exposure, method=method, **options
            )
        used = self._band_method(interval, method, alpha)
        limits = None if used is None else self._limits(alpha, used)
        if groups != "own" or RandomEffects.of(self._likelihood).variance_names:
            given = offset, exposure
            found = predict_groups(self._covariance, new_data, which, given, groups, limits, alpha)
        else:
            found = prediction.predict(self._estimate, new_data, offset, exposure, which, limits)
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
        """What gives the limits of any functions of θ, by this method and at this level."""
        ErrorSupports.of(self._likelihood).check_inference("An interval")
        if method == "wald":
            return WaldLimits(self._covariance, alpha)
        if method == "profile":
            return ProfileLimits(self._profile, self._covariance.quantile(alpha))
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
        """The survival curves of a Cox model, as R's `survfit.coxph` gives them.

        Parameters
        ----------
        new_data : DataFrame, dict or array, optional
            A row for each curve. By default, the fitted rows.
        times : float or array, optional
            By default, those of the events. After its stratum's longest time, a curve is nan.
        interval : bool
            Whether to add confidence limits.
        alpha : float
            The level of the intervals is 1 − alpha.
        strata, offset : array or str, optional
            Those of the new rows, unless `new_data` has the column that the fit used.
        method : {"wald", "constrained"}, optional
            The kind of limits, with the same default as in `conf_int`.

        Returns
        -------
        DataFrame
            A row for each time, and a column for each curve. With `interval`, the columns are
            grouped under "survival", "lower" and "upper".
        """
        used = self._band_method(interval, method, alpha)
        if used == "profile" and method is None and interval != "profile":
            used = "wald"
        if used is not None:
            check_choice("method of interval for a survival curve", used, ("wald", "constrained"))
        limits = None if used is None else self._limits(alpha, used)
        curves = survival_curves(self._estimate, new_data, times, strata, offset, limits)
        return curves if used is None else self._labelled(curves, used, method is None)

    def test_constraints(
        self, *, only: Any = None, draws: int = 10_000, seed: int = 0, bootstrap: int = 0
    ) -> ConstraintTests:
        """Tests of whether the data support the constraints.

        They are likelihood-ratio tests, or Wald tests if the fit has a robust `cov_type`.

        Parameters
        ----------
        only : str, LinearConstraint, Bounds or a list of these, optional
            Some of the fit's constraints, such as ``"increasing(dose)"``. These are tested, and the
            others are assumed. By default, all are tested jointly.
        draws : int
            How many draws simulate the chi-bar-square weights. These are exact for up to three
            independent inequalities.
        seed : int
            The seed of those draws, or of the bootstrap.
        bootstrap : int
            If not 0, the p-values come from this many data sets drawn from the model, or with a
            robust `cov_type` from a wild bootstrap. 999 is usual.

        Returns
        -------
        ConstraintTests
            `type_a` tests the constraints as equalities against the constraints, and `type_b` the
            constraints against no restriction.

        Examples
        --------
        >>> import pyome
        >>> data = {"dose": [0, 1, 2, 3], "dead": [2, 7, 5, 14]}
        >>> model = pyome.GLM.from_formula("dead ~ C(dose)", data, trials=20)
        >>> fit = model.fit(constraints="increasing(dose)")
        >>> tests = fit.test_constraints()
        >>> tests.type_a.pvalue < 0.001 and tests.type_b.pvalue > 0.5
        True
        """
        ErrorSupports.of(self._likelihood).check_inference("A test of constraints")
        with working("Testing the constraints"):
            return selected_tests(
                self._refits, self._covariance_choice, only, draws, seed, bootstrap
            )
