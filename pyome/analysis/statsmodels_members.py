"""The members of a fit that people who come from statsmodels reach for."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyome._numerics import Floats
from pyome.analysis.compare import likelihood_ratio_test
from pyome.data.design import Design
from pyome.inference.results import Results
from pyome.inference.tests import wald as wald
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.capabilities import ErrorSupports, GoodnessOfFit
from pyome.likelihoods.regression import Regression
from pyome.matrix.base import DenseMatrix


class StatsmodelsMembers(Results):
    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The fitted means, as `predict()` gives them."""
        return self.predict()

    @property
    def resid_response(self) -> pd.Series:
        return self.residuals("response")

    @property
    def resid_pearson(self) -> pd.Series:
        return self.residuals("pearson")

    @property
    def resid_deviance(self) -> pd.Series:
        return self.residuals("deviance")

    @property
    def resid_working(self) -> pd.Series:
        return self.residuals("working")

    @property
    def resid_anscombe(self) -> pd.Series:
        """Over the root of the dispersion, as in statsmodels."""
        ErrorSupports.of(self._likelihood).check_inference("A scaled residual")
        return self.residuals("anscombe") / np.sqrt(self.scale)

    @property
    def pearson_chi2(self) -> float:
        """The sum of squared Pearson residuals."""
        return Regression.required(self._likelihood, "Pearson's X²").pearson(self._estimate.point)

    @cached_property
    def _null_model(self) -> Likelihood | None:
        return _without_predictors(Regression.required(self._likelihood, "A null model"))

    @cached_property
    def _null(self) -> tuple[Likelihood, Floats]:
        ErrorSupports.of(self._likelihood).check_inference("A null model")
        if self._null_model is None:
            return self._likelihood, np.zeros(len(self._names))
        return self._null_model, self._refits.maximum_of(self._null_model).point

    @property
    def df_model(self) -> int:
        """The free parameters, less those of the model with an intercept and no predictors."""
        null = self._null_model
        return self._covariance.free_parameters - (0 if null is None else len(null.names))

    @property
    def null_deviance(self) -> float:
        """The deviance with an intercept, any offset, and no predictors or constraints.

        An estimated α keeps this fit's value, as in R. Deviances at two α cannot be compared.
        """
        regression = Regression.required(self._likelihood, "A null model")
        response = regression.response
        fixed = response.with_fixed_variance(self._estimate.theta[regression.layout.own])
        if fixed is not response:
            null = Regression(_constant_design(regression.design), fixed)
            return float(null.deviance(self._refits.maximum_of(null).point))
        likelihood, point = self._null
        return float(GoodnessOfFit.of(likelihood).deviance(point))

    @property
    def llnull(self) -> float:
        """The `llf` of that same model, with any α estimated anew."""
        likelihood, point = self._null
        return float(likelihood.llf(point))

    def t_test(self, r_matrix: Any) -> wald.TTest:
        """A Wald test of each equality, given as constraint text, a matrix R, or a pair (R, q)."""
        ErrorSupports.of(self._likelihood).check_inference("A test")
        return wald.t_test(self._covariance, r_matrix)

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> wald.JointTest:
        """One Wald test of all the equalities: F if there is a dispersion, and otherwise χ².

        `scalar` is taken for statsmodels' sake. The statistic is always a plain number.
        """
        ErrorSupports.of(self._likelihood).check_inference("A test")
        return wald.wald_test(self._covariance, r_matrix, use_f)

    def compare_lr_test(self, restricted: Results) -> wald.JointTest:
        """The likelihood-ratio test of this fit and a nested one, or F if there is a dispersion."""
        for fit in (self, restricted):
            if isinstance(fit, Results):
                ErrorSupports.of(fit._likelihood).check_inference("A likelihood-ratio test")
        return likelihood_ratio_test(self, restricted)


def _without_predictors(regression: Regression) -> Regression | None:
    """The same regression on a constant alone. None if that has no parameter, as in Cox's."""
    design, response = regression.design, regression.response
    if response.intercept_shift is not None and not response.ancillary_names:
        return None
    return type(regression)(_constant_design(design), response)


def _constant_design(design: Design) -> Design:
    constant = DenseMatrix(np.ones((len(design.y), 1)))
    return replace(design, X=constant, names=("Intercept",), factors={})
