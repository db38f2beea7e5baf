"""The inference that follows from a fit's estimates."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyome._progress import working
from pyome.errors import ArgumentError, ConstraintWarning, check_choice, warn
from pyome.fitting.certificate import Certificate
from pyome.fitting.estimate import Estimate, Refits
from pyome.inference import prediction
from pyome.inference.bootstrap import bootstrap_tests
from pyome.inference.chi_bar import ConstraintTests, constraint_tests
from pyome.inference.constrained_intervals import Bias, constrained_intervals, free_covariance
from pyome.inference.covariance import Covariance, CovarianceChoice
from pyome.inference.lone_rows import standard_error_warnings
from pyome.inference.predicted_limits import ConstrainedLimits, Limits, WaldLimits
from pyome.inference.profile import linear_constraints, profile_intervals
from pyome.inference.solved_values import SolvedValues
from pyome.inference.survival_curves import survival_curves
from pyome.inference.wald_intervals import quantile, two_tails, wald_ends
from pyome.solvers.run import SolverReport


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
    def _free(self) -> Covariance:
        return free_covariance(self._covariance, self._refits)

    @cached_property
    def _lone_row_notes(self) -> list[str]:
        return standard_error_warnings(self._estimate, self._covariance_choice)

    @cached_property
    def llf(self) -> float:
        """The log-likelihood at the estimate, with no penalty."""
        return float(self._likelihood.llf(self._estimate.point))

    @cached_property
    def deviance(self) -> float:
        return float(self._likelihood.deviance(self._estimate.point))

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
        errors = self.bse
        return self.params / errors.where(errors > 0)

    @property
    def pvalues(self) -> pd.Series:
        return self._series(two_tails(self._covariance, self.tvalues.to_numpy()))

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Intervals of level 1 − alpha, as the columns `lower` and `upper`.

        `method` is "wald", "profile", or "constrained", which keeps its level under inequalities.
        An end of a profile interval that does not exist is infinite, and `attrs["unbounded"]`
        lists each such (name, column).
        """
        check_choice("method of interval", method, ("wald", "profile", "constrained"))
        if method != "wald":
            self._likelihood.check_inference(f"A {method} interval")
        estimate, cut = self._estimate, quantile(self._covariance, alpha)
        if method == "wald":
            ends = wald_ends(self._covariance, alpha)
        elif method == "constrained":
            ends = constrained_intervals(estimate, self._free, alpha)
        elif self.cov_type != "nonrobust":
            raise ArgumentError(
                f"A profile trusts the likelihood, so it cannot follow cov_type={self.cov_type!r}."
                ' Use method="wald", or a fit with the default cov_type.'
            )
        else:
            ends = profile_intervals(estimate, self._refits, cut, self.scale)
        table = pd.DataFrame(ends, self._names, ["lower", "upper"])
        endless = zip(*np.nonzero(np.isinf(ends)), strict=True)
        table.attrs["unbounded"] = [(self._names[j], table.columns[k]) for j, k in endless]
        return table

    def ratios(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """exp(θ) with its interval: odds ratios for a logit link, rate ratios for a log link."""
        name, table = prediction.ratio_name(self._estimate), self.conf_int(alpha, method)
        table.insert(0, name, self.params)
        with np.errstate(over="ignore"):
            return table.iloc[prediction.coefficients(self._estimate)].apply(np.exp)

    def predict(
        self,
        new_data: Any = None,
        which: str = "mean",
        *,
        interval: bool = False,
        alpha: float = 0.05,
        offset: Any = None,
        exposure: Any = None,
        method: str = "wald",
    ) -> pd.Series | pd.DataFrame:
        """The "mean" or the "link" for each row, by default of the fitted data.

        With `interval`, a table that adds the `lower` and `upper` confidence limits. A row with a
        missing value gives nan. An ordinal or multinomial mean is a table with each level's
        probability, and with `interval` there are three: `mean`, `lower` and `upper`.
        `method` is "wald", or "constrained" for limits that keep their level under inequalities.
        """
        check_choice("method of interval", method, ("wald", "constrained"))
        if method != "wald" and not interval:
            raise ArgumentError(f"method={method!r} is for intervals, so add interval=True.")
        limits = self._limits(alpha, method) if interval else None
        found = prediction.predict(self._estimate, new_data, offset, which, limits, exposure)
        if interval and method == "wald":
            self._warn_if_binding('Use method="constrained", or --interval constrained.')
        return found

    def _limits(self, alpha: float, method: str) -> Limits:
        self._likelihood.check_inference("An interval")
        covariance = self._covariance if method == "wald" else self._free
        factor = covariance.likelihood.basis.to_user(covariance.factor)
        wald = WaldLimits(covariance.estimate.theta, quantile(covariance, alpha) * factor)
        if covariance is self._covariance:
            return wald
        return ConstrainedLimits(self._estimate.theta, wald, Bias(self._estimate))

    def _warn_if_binding(self, remedy: str) -> None:
        if self._estimate.inequality_binds:
            warn(
                "An inequality binds, so these intervals may be too narrow: they take the binding"
                f" constraints as equalities. {remedy}",
                ConstraintWarning,
            )

    def survival(
        self,
        new_data: Any = None,
        times: Any = None,
        *,
        interval: bool = False,
        alpha: float = 0.05,
        strata: Any = None,
        offset: Any = None,
    ) -> pd.DataFrame:
        """A Cox model's survival curves: a row for each time, and a column for each row of data.

        `times` are by default those of the events. After a stratum's longest time, a curve is nan.
        With `interval`, the columns are grouped under "survival", "lower" and "upper".
        """
        covariance = self._covariance
        spread = (quantile(covariance, alpha), covariance.factor) if interval else None
        curves = survival_curves(self._estimate, new_data, times, strata, offset, spread)
        if interval:
            self._warn_if_binding("Those of the fit without inequalities are valid.")
        return curves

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
        self._likelihood.check_inference("A test of constraints")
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
