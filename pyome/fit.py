"""`Fit`, and `solve`, which makes one from a ConcreteModel or says why there is none.

`Fit` adds to `Results` the members that hand a fit to the analyses and the reports, and those that
people who come from statsmodels reach for.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyome._document import Report
from pyome._numerics import Floats
from pyome._pickling import Picklable
from pyome.analysis import groups as by_group
from pyome.analysis.compare import constant_design, likelihood_ratio_test, null_model
from pyome.analysis.diagnostics import diagnostics_table
from pyome.analysis.doses import dose_at
from pyome.analysis.effects import find_effects
from pyome.analysis.hazards import proportional_hazards_table, schoenfeld_residuals
from pyome.analysis.levels import compare_levels
from pyome.analysis.score import held_out_score
from pyome.analysis.tariff import relativities
from pyome.analysis.terms import term_tests
from pyome.data.roles import warn_of_dotted_cluster
from pyome.errors import ConstraintWarning, DataWarning, SeparationWarning, warn
from pyome.families.base import ResponseModel
from pyome.fitting.estimate import Estimate
from pyome.fitting.plan import alternatives
from pyome.fitting.refits import Refitter
from pyome.fitting.smoothing import choose_smoothing
from pyome.fitting.solve import attempt
from pyome.formulation.model import Problem
from pyome.inference.covariance import CovarianceChoice
from pyome.inference.predict.means import residuals
from pyome.inference.results import Results
from pyome.inference.tables import edge_note
from pyome.inference.tests import wald
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.capabilities import (
    ErrorSupports,
    GoodnessOfFit,
    RandomEffects,
    RestrictedDomain,
)
from pyome.likelihoods.cox.likelihood import SCHOENFELD
from pyome.likelihoods.regression import Regression
from pyome.reporting import export
from pyome.reporting.summary import summarize
from pyome.solvers.run import Journal, SolverChoice

if TYPE_CHECKING:
    from pyome.reporting.explain.document import Explanation


class Fit(Results, Picklable):
    """A certified solution, with its inference and the ways to show it.

    A model's `fit` and `pyome.solve` return one. Inference is computed when it is first asked for.

    Attributes
    ----------
    certificate : Certificate
        The check of the optimality conditions at the estimate.
    solver : SolverReport
        The solver's name, status and iterations.
    method : str
        The method that was used, such as "exact", "firth" or "penalized".
    cov_type : str
        The type of the covariance.
    nobs : int
        The number of observations.

    Examples
    --------
    >>> import pyome
    >>> data = {"dose": [0, 1, 2, 3], "dead": [2, 7, 5, 14]}
    >>> model = pyome.GLM.from_formula("dead ~ C(dose)", data, trials=20)
    >>> model.fit(constraints="increasing(dose)").predict().round(2).tolist()
    [0.1, 0.3, 0.3, 0.7]
    """

    #: The flags with which `pyome fit` read the data file, by name. `pyome predict` uses them.
    _reading_options: dict[str, Any] | None = None

    def summary(self, alpha: float = 0.05, interval: str | None = None) -> Report:
        """The estimates with their intervals, the constraints, and notes on both.

        Parameters
        ----------
        alpha : float
            The level of the intervals is 1 − alpha.
        interval : {"wald", "profile", "constrained"}, optional
            The kind of interval, with the same default as in `conf_int`. The p-values go with it.

        Returns
        -------
        Report
            A page that prints as text, and shows as tables in a notebook.
        """
        return summarize(self, alpha, interval)

    def explain(self, names: Sequence[str] | None = None) -> "Explanation":
        """The formulation and its solution, step by step, with this fit's numbers.

        Parameters
        ----------
        names : sequence of str, optional
            The parameters to show, in place of the default selection.

        Returns
        -------
        Explanation
            A document that prints as text, and shows with its figures in a notebook.
        """
        from pyome.reporting.explain.steps import explain

        return explain(self, names)

    def plot(self, names: Sequence[str] | None = None, *, figure: Any = None) -> Any:
        """Draw the probabilities p̂ over each support, against the prior.

        Parameters
        ----------
        names : sequence of str, optional
            The parameters to show, in place of the default selection.
        figure : matplotlib Figure, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.
        """
        from pyome.reporting.plots.entropy import plot_probabilities

        return plot_probabilities(self._estimate, names, figure)

    def plot_simplex(self, name: str | None = None, *, ax: Any = None) -> Any:
        """Draw the entropy contours and the score constraint, for three support points.

        Parameters
        ----------
        name : str, optional
            The parameter to show.
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Axes
            The axes that were drawn on.
        """
        from pyome.reporting.plots.entropy import plot_simplex

        return plot_simplex(self._estimate, name, ax)

    def plot_likelihood(self, *, ax: Any = None) -> Any:
        """Draw the likelihood contours and the feasible region, for two parameters.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Axes
            The axes that were drawn on.
        """
        from pyome.reporting.plots.likelihood import plot_likelihood

        return plot_likelihood(self._estimate, ax)

    def plot_sensitivity(self, names: Sequence[str] | None = None, *, figure: Any = None) -> Any:
        """Draw the estimates of refits with other K, support widths and τ.

        Parameters
        ----------
        names : sequence of str, optional
            The parameters to show, in place of the default selection.
        figure : matplotlib Figure, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.
        """
        from pyome.reporting.plots.entropy import plot_sensitivity

        return plot_sensitivity(self._estimate, self._refits, names, figure)

    def plot_effect(
        self,
        column: str,
        *,
        by: str | None = None,
        at: Any = None,
        alpha: float = 0.05,
        ax: Any = None,
        method: str = "constrained",
        exposure: float | None = None,
    ) -> Any:
        """Draw `effects`, with the observed means and any levels that were pooled.

        Parameters
        ----------
        column : str
            A factor or a number that the model uses.
        by : str, optional
            A second column that splits the effect: by each of its levels, or at its 10%, 50% and
            90% points.
        at : list, optional
            The levels or values to show. By default all levels, or 50 values across a number's
            range, which are geometric for a term such as log(dose).
        alpha : float
            The level of the intervals is 1 − alpha.
        method : {"constrained", "profile", "wald"}
            The kind of limits. The default keeps its level under the constraints. The profile's
            keep an ordering too, and are shorter where it pools levels.
        exposure : float, optional
            An exposure to give every row, so that 1 gives rates. In a model with an offset and no
            exposure, the offset is taken as the logarithm of one.
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Axes
            The axes that were drawn on.
        """
        from pyome.reporting.plots.effect import plot_effect

        return plot_effect(find_effects(self, column, by, at, alpha, method, exposure), alpha, ax)

    def effects(
        self,
        column: str,
        *,
        by: str | None = None,
        at: Any = None,
        alpha: float = 0.05,
        method: str = "constrained",
        exposure: float | None = None,
    ) -> pd.DataFrame:
        """The fitted mean at each value of a column, averaged over the other columns.

        Rows count by their weights and trials, and keep their offset or exposure unless that is the
        column. An ordinal or multinomial model has a row for each level of the response. A Cox
        model gives the hazard relative to that of the data's average row.

        Parameters
        ----------
        column : str
            A factor or a number that the model uses.
        by : str, optional
            A second column that splits the effect: by each of its levels, or at its 10%, 50% and
            90% points.
        at : list, optional
            The levels or values to show. By default all levels, or 50 values across a number's
            range, which are geometric for a term such as log(dose).
        alpha : float
            The level of the intervals is 1 − alpha.
        method : {"constrained", "profile", "wald"}
            The kind of limits. The default keeps its level under the constraints. The profile's
            keep an ordering too, and are shorter where it pools levels.
        exposure : float, optional
            An exposure to give every row, so that 1 gives rates. In a model with an offset and no
            exposure, the offset is taken as the logarithm of one.

        Returns
        -------
        DataFrame
            The `mean`, its `lower` and `upper` limit, and the `free` mean of the fit without
            constraints, which is nan if that fit has none.

        Examples
        --------
        >>> import pyome
        >>> data = {"dose": [0, 1, 2, 3], "dead": [2, 7, 5, 14]}
        >>> model = pyome.GLM.from_formula("dead ~ C(dose)", data, trials=20)
        >>> fit = model.fit(constraints="increasing(dose)")
        >>> fit.effects("dose")["mean"].round(2).tolist()
        [0.1, 0.3, 0.3, 0.7]
        """
        return find_effects(self, column, by, at, alpha, method, exposure).table

    def compare_levels(
        self,
        column: str,
        *,
        control: Any = None,
        scale: str = "difference",
        alpha: float = 0.05,
        exposure: float | None = None,
    ) -> pd.DataFrame:
        """Compare the means of `effects`, with limits and p-values that hold for the whole table.

        They stay valid for groups with no events. If the constraints order the levels from the
        control on, the p-values are one-sided and step down from the last level.

        Parameters
        ----------
        column : str
            A factor, or a number with at most 20 values.
        control : optional
            The level with which all others are compared. By default, each with the one before.
        scale : {"difference", "ratio"}
            A Cox model has only ratios.
        alpha : float
            The familywise error rate. All limits hold together with probability 1 − alpha.
        exposure : float, optional
            As in `effects`.

        Returns
        -------
        DataFrame
            The `difference` or `ratio`, `lower`, `upper` and `p_value`. `attrs["notes"]` says how
            they were found. After stepping down, `attrs["minimum_effective_dose"]` is the first
            level with an effect, or None.

        Examples
        --------
        >>> import pyome
        >>> data = {"dose": [0, 1, 2, 3], "dead": [2, 7, 5, 14]}
        >>> model = pyome.GLM.from_formula("dead ~ C(dose)", data, trials=20)
        >>> table = model.fit(constraints="increasing(dose)").compare_levels("dose", control=0)
        >>> table["difference"].round(2).tolist(), table.attrs["minimum_effective_dose"]
        ([0.2, 0.2, 0.6], '3')
        """
        return compare_levels(self, column, control, scale, alpha, exposure)

    def dose_at(
        self,
        column: str,
        *,
        mean: float | None = None,
        extra_risk: float | None = None,
        alpha: float = 0.05,
        where: Mapping[str, Any] | None = None,
        exposure: float | None = None,
    ) -> pd.Series:
        """The dose at which the curve of `effects` reaches a value: an ED50 or a benchmark dose.

        Parameters
        ----------
        column : str
            A number that the model uses.
        mean : float, optional
            The mean to reach, such as 0.5.
        extra_risk : float, optional
            Or the value of (risk − risk at dose 0)/(1 − risk at dose 0) to reach, such as 0.1.
        alpha : float
            The level of the interval is 1 − alpha. At 0.1, its lower limit is the usual BMDL.
        where : dict, optional
            Values of other columns, as in ``{"sex": "f"}``. The curve is averaged over the rest.
            In an ordinal or multinomial model, it also names a level of the response.
        exposure : float, optional
            As in `effects`.

        Returns
        -------
        Series
            The `dose`, and its `lower` and `upper` limit, which can be infinite. They are the
            profile likelihood's, or Fieller's for a robust covariance or a penalty.

        Raises
        ------
        DataError
            If the curve never reaches the value, or reaches it more than once.

        Examples
        --------
        >>> import pyome
        >>> data = {"dose": [1, 2, 4, 8, 16], "dead": [1, 4, 9, 13, 18]}
        >>> fit = pyome.GLM.from_formula("dead ~ log(dose)", data, trials=20).fit()
        >>> fit.dose_at("dose", mean=0.5).round(1).tolist()
        [4.8, 3.6, 6.6]
        """
        return dose_at(self, column, mean, extra_risk, alpha, where, exposure)

    @property
    def group_covariance(self) -> pd.DataFrame:
        """The covariance of a mixed model's random effects, by term, as lme4's `VarCorr`."""
        return by_group.group_covariance(self._estimate)

    @property
    def group_effects(self) -> pd.DataFrame:
        """The conditional modes of the random effects, a row for each group, as lme4's `ranef`."""
        return by_group.group_effects(self._estimate)

    def residuals(self, kind: str = "deviance") -> Any:
        """The residuals of the fitted rows, as R's `residuals.glm` or `residuals.coxph` gives them.

        Parameters
        ----------
        kind : {"deviance", "pearson", "response", "working", "anscombe"}
            A Cox model has "deviance", "martingale", "schoenfeld" and "scaled_schoenfeld".

        Returns
        -------
        Series or DataFrame
            A residual for each row. With trials, the response is the proportion of successes.
            Schoenfeld's have a row for each event, by time, and a column for each coefficient.
        """
        if kind in SCHOENFELD:
            return schoenfeld_residuals(self._estimate, kind)
        return residuals(self._estimate, kind)

    def diagnostics(self, *, seed: int = 0) -> pd.DataFrame:
        """The leverage, influence and residuals of each fitted row.

        Parameters
        ----------
        seed : int
            The seed that randomizes the quantile residuals of counts, levels and censored times.

        Returns
        -------
        DataFrame
            `leverage`, `cooks_distance`, and those that the model has of `standardized_deviance`,
            `standardized_pearson`, `deviance_residual` and `quantile_residual`. In an ordinal,
            multinomial or Cox model, a leverage is the trace of a matrix, and can exceed 1.

        Examples
        --------
        >>> import pyome
        >>> data = {"dose": [0, 1, 2, 3], "dead": [2, 7, 5, 14]}
        >>> model = pyome.GLM.from_formula("dead ~ C(dose)", data, trials=20)
        >>> model.fit(constraints="increasing(dose)").diagnostics()["leverage"].round(2).tolist()
        [1.0, 0.5, 0.5, 1.0]
        """
        return diagnostics_table(self._covariance, seed)

    def plot_diagnostics(
        self, names: Sequence[str] | None = None, *, seed: int = 0, figure: Any = None
    ) -> Any:
        """Draw the residuals against the fit and Normal quantiles, their spread, and the influence.

        A Cox model also gets each coefficient's scaled Schoenfeld residuals against time.

        Parameters
        ----------
        names : sequence of str, optional
            The coefficients of a Cox model to show. By default, the first six.
        seed : int
            As in `diagnostics`.
        figure : matplotlib Figure, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.
        """
        from pyome.reporting.plots.diagnostics import plot_diagnostics

        return plot_diagnostics(self._covariance, names, seed, figure)

    def test_proportional_hazards(self, transform: str = "km") -> pd.DataFrame:
        """Test whether each term of a Cox model has an effect that changes with time.

        It is the score test of R's `cox.zph`, or a robust one if the fit has a robust `cov_type`.

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"}
            The function of time in which a coefficient would be linear. The default is the
            Kaplan-Meier estimate of the share that has had the event.

        Returns
        -------
        DataFrame
            The `statistic`, `df` and `p_value` of each term, and of all together as "global".

        Examples
        --------
        >>> import pyome
        >>> lung = pyome.example_data("lung")
        >>> fit = pyome.Cox.from_formula("Surv(time, dead) ~ age + sex + ecog", lung).fit()
        >>> fit.test_proportional_hazards()["p_value"].round(2).to_dict()
        {'age': 0.66, 'sex': 0.13, 'ecog': 0.15, 'global': 0.22}
        """
        return proportional_hazards_table(self._estimate, self._covariance_choice, transform)

    def save(self, path: Any, *, data: bool = True) -> None:
        """Write the fit to a file that `pyome.load` and `pyome predict` open.

        The file holds the solver's results, the columns that the model uses and the row labels.
        Later releases open it. The write is atomic: if it fails, an older file is left whole.

        Parameters
        ----------
        path : str, path or open binary file
            Where to write. By convention, the name ends in ".pyome".
        data : bool, default True
            False leaves out every row of a regression, as saving a fit to partitions always does.
            The loaded fit predicts and prints its tables, and says so if anything needs the rows.

        Raises
        ------
        DataError
            If the file cannot be written. Also if the fit could not be loaded again, because its
            data were changed in place or its formula draws random numbers.

        See Also
        --------
        pyome.load : Open the file.
        to_json : The results alone, without the data.

        Examples
        --------
        >>> import tempfile
        >>> import pyome
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pyome.Poisson([5, 7, 7, 5]).fit().save(f"{folder}/counts.pyome")
        ...     loaded = pyome.load(f"{folder}/counts.pyome")
        >>> loaded.params.round(6).to_dict()
        {'rate': 6.0}
        """
        from pyome.saving.file import save

        save(self, path, data)

    def to_frame(
        self, alpha: float = 0.05, interval: str | None = None, *, ratios: bool = False
    ) -> pd.DataFrame:
        """The coefficient table, with every digit.

        Parameters
        ----------
        alpha : float
            The level of the intervals is 1 − alpha.
        interval : {"wald", "profile", "constrained"}, optional
            The kind of interval, with the same default as in `conf_int`. The p-values go with it.
        ratios : bool
            Whether to add exp(θ) and its interval.

        Returns
        -------
        DataFrame
            The columns `estimate`, `std_error`, `statistic` (z or t), `p_value`, `lower` and
            `upper`. With `ratios`, also `ratio`, `ratio_lower` and `ratio_upper`.
        """
        return export.coefficient_frame(self, alpha, interval, ratios)

    def to_csv(
        self,
        path: Any = None,
        alpha: float = 0.05,
        interval: str | None = None,
        *,
        ratios: bool = False,
        style: str = "plain",
    ) -> str:
        """The coefficient table as CSV, with every digit.

        Parameters
        ----------
        path : str or path, optional
            A file to write the text to.
        alpha : float
            The level of the intervals is 1 − alpha.
        interval : {"wald", "profile", "constrained"}, optional
            The kind of interval, with the same default as in `conf_int`. The p-values go with it.
        ratios : bool
            Whether to add exp(θ) and its interval.
        style : {"plain", "paper"}
            "paper" gives a table for a journal: labels such as "dose: 10 mg", a row for each
            reference level, ratios where the link has them, fewer digits, and notes.

        Returns
        -------
        str
            The text of the table.
        """
        return export.export_table(self, "csv", path, alpha, interval, ratios, style)

    def to_markdown(
        self,
        path: Any = None,
        alpha: float = 0.05,
        interval: str | None = None,
        *,
        ratios: bool = False,
        style: str = "plain",
    ) -> str:
        """The coefficient table in Markdown, rounded as in the summary.

        Parameters
        ----------
        path : str or path, optional
            A file to write the text to.
        alpha : float
            The level of the intervals is 1 − alpha.
        interval : {"wald", "profile", "constrained"}, optional
            The kind of interval, with the same default as in `conf_int`. The p-values go with it.
        ratios : bool
            Whether to add exp(θ) and its interval.
        style : {"plain", "paper"}
            "paper" gives a table for a journal: labels such as "dose: 10 mg", a row for each
            reference level, ratios where the link has them, fewer digits, and notes.

        Returns
        -------
        str
            The text of the table.
        """
        return export.export_table(self, "markdown", path, alpha, interval, ratios, style)

    def to_latex(
        self,
        path: Any = None,
        alpha: float = 0.05,
        interval: str | None = None,
        *,
        ratios: bool = False,
        style: str = "plain",
    ) -> str:
        """The coefficient table as a LaTeX tabular, rounded as in the summary.

        Parameters
        ----------
        path : str or path, optional
            A file to write the text to.
        alpha : float
            The level of the intervals is 1 − alpha.
        interval : {"wald", "profile", "constrained"}, optional
            The kind of interval, with the same default as in `conf_int`. The p-values go with it.
        ratios : bool
            Whether to add exp(θ) and its interval.
        style : {"plain", "paper"}
            "paper" gives a table for a journal: labels such as "dose: 10 mg", a row for each
            reference level, ratios where the link has them, fewer digits, and notes.

        Returns
        -------
        str
            The text of the table.
        """
        return export.export_table(self, "latex", path, alpha, interval, ratios, style)

    def to_json(self) -> str:
        """The results as strict JSON, without the data.

        Returns
        -------
        str
            The text, in which nan and infinity are null. Later releases may add keys.
        """
        return export.to_json(self)

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The fitted means, as `predict()` gives them."""
        return self.predict()

    @property
    def resid_response(self) -> pd.Series:
        """The same as `residuals("response")`."""
        return self.residuals("response")

    @property
    def resid_pearson(self) -> pd.Series:
        """The same as `residuals("pearson")`."""
        return self.residuals("pearson")

    @property
    def resid_deviance(self) -> pd.Series:
        """The same as `residuals("deviance")`."""
        return self.residuals("deviance")

    @property
    def resid_working(self) -> pd.Series:
        """The same as `residuals("working")`."""
        return self.residuals("working")

    @property
    def resid_anscombe(self) -> pd.Series:
        """Anscombe's residuals over the root of the dispersion, as in statsmodels."""
        ErrorSupports.of(self._likelihood).check_inference("A scaled residual")
        return self.residuals("anscombe") / np.sqrt(self.scale)

    @property
    def pearson_chi2(self) -> float:
        """The sum of squared Pearson residuals."""
        return Regression.required(self._likelihood, "Pearson's X²").pearson(self._estimate.point)

    @cached_property
    def _null_model(self) -> Likelihood | None:
        return null_model(Regression.required(self._likelihood, "A null model"))

    @cached_property
    def _null(self) -> tuple[Likelihood, Floats]:
        ErrorSupports.of(self._likelihood).check_inference("A null model")
        if self._null_model is None:
            return self._likelihood, np.zeros(len(self._names))
        return self._null_model, self._refits.maximum_of(self._null_model).point

    @property
    def df_model(self) -> float:
        """The free parameters, less those of the model with an intercept and no predictors."""
        null = self._null_model
        return self._covariance.free_parameters - (0 if null is None else len(null.names))

    @property
    def null_deviance(self) -> float:
        """The deviance with an intercept, any offset, and no predictors or constraints.

        An estimated α keeps this fit's value, as in R. Deviances at two α cannot be compared.
        """
        regression = Regression.required(self._likelihood, "A null model")
        response = fixed = regression.response
        if isinstance(response, ResponseModel):
            fixed = response.with_fixed_variance(self._estimate.theta[regression.layout.own])
        if fixed is not response and not RandomEffects.of(regression).variance_names:
            null = regression.rebuilt(constant_design, fixed)
            return float(null.deviance(self._refits.maximum_of(null).point))
        likelihood, point = self._null
        return float(GoodnessOfFit.of(likelihood).deviance(point))

    @property
    def llnull(self) -> float:
        """The `llf` of the model of `null_deviance`, with any α estimated anew. nan for REML."""
        likelihood, point = self._null
        # Restricted likelihoods with different fixed effects cannot be compared.
        return np.nan if self.method == "reml" else float(likelihood.llf(point))

    def relativities(self, alpha: float = 0.05, method: str | None = None) -> pd.DataFrame:
        """Every level of each factor in its order, with its ratio to the base level.

        The base is the formula's reference level. A factor that is in an interaction has no single
        ratio, and is left out with a warning.

        Parameters
        ----------
        alpha : float
            The level of the intervals is 1 − alpha.
        method : {"wald", "profile", "constrained"}, optional
            The kind of interval, with the same default as in `conf_int`.

        Returns
        -------
        DataFrame
            By factor and level: `ratio`, `lower`, `upper`, and the weighted totals `exposure` and
            `events`. The exposure is the model's own, or else exp(offset) under a log link, the
            trials, the time at risk or the number of rows. The events are the total response, and
            are nan if that is categorical.

        Examples
        --------
        >>> import pyome
        >>> data = {"band": ["R1", "R2", "R10"], "years": [10, 10, 5], "claims": [2, 4, 3]}
        >>> fit = pyome.GLM.from_formula("claims ~ band", data, "poisson", exposure="years").fit()
        >>> fit.relativities().loc["band", "ratio"].round(2).to_dict()
        {'R1': 1.0, 'R2': 2.0, 'R10': 3.0}
        """
        return relativities(self, alpha, method)

    def score(self, new_data: Any, y: Any = None, **by_row: Any) -> float:
        """The mean deviance of rows that were held out. Lower is better.

        It is the deviance, with the rows' weights, over their number, so the fitted rows give
        `deviance / nobs`. A model with no deviance has −2 times the log-likelihood in its place.
        For Cox, that is the partial likelihood in the risk sets of the new rows. With random
        effects, it is the loss of the means that `predict` gives.

        Parameters
        ----------
        new_data : DataFrame, dict or array
            Rows with the columns that the model uses. A missing value is an error.
        y : array, optional
            The response, if the model was built from arrays.
        **by_row
            The `weights`, `freq_weights`, `trials`, `offset`, `exposure`, `event`, `strata` or
            `entry` of the new rows, unless `new_data` has the column that the fit used.

        Returns
        -------
        float
            The mean deviance.

        Examples
        --------
        >>> import pyome
        >>> yarn = pyome.example_data("warpbreaks")
        >>> fit = pyome.GLM.from_formula("breaks ~ tension", yarn[::2], "poisson").fit()
        >>> fit.score(yarn[1::2]) > 0
        True
        """
        return held_out_score(self, new_data, y, by_row)

    def test_terms(self, *, draws: int = 10_000, seed: int = 0) -> pd.DataFrame:
        """A test of each term as a whole, as R's `drop1`, within the constraints.

        A term that an interaction contains is not tested. A term under a shape is tested against
        that shape, as by type A of `test_constraints`. Constraints on other terms are assumed.

        Parameters
        ----------
        draws, seed : int
            Those of any simulated weights, as in `test_constraints`.

        Returns
        -------
        DataFrame
            By term: `statistic`, `df` and `p_value`. The statistic is the likelihood ratio. With a
            dispersion it is F on Pearson's estimate, and with a robust `cov_type` it is Wald's F.
            `df` counts the term's free coefficients.

        Examples
        --------
        >>> import pyome
        >>> yarn = pyome.example_data("warpbreaks")
        >>> fit = pyome.GLM.from_formula("breaks ~ wool + tension", yarn, "poisson").fit()
        >>> fit.test_terms()["statistic"].round(2).to_dict()
        {'wool': 16.04, 'tension': 70.94}
        """
        return term_tests(self, draws, seed)

    def t_test(self, r_matrix: Any) -> wald.TTest:
        """A Wald test of each of some equalities, with the chosen `cov_type`.

        Parameters
        ----------
        r_matrix : str, array or tuple
            Equalities as constraint text, which commas may separate. Or a matrix R for Rθ = 0, or a
            pair (R, q) for Rθ = q.

        Returns
        -------
        TTest
            Each `effect` with its `sd`, `tvalue`, `pvalue` and `conf_int()`.

        Examples
        --------
        >>> import pyome
        >>> data = {"dose": [0, 1, 2, 3], "dead": [2, 7, 5, 14]}
        >>> model = pyome.GLM.from_formula("dead ~ C(dose)", data, trials=20)
        >>> round(float(model.fit().t_test("dose[1] == dose[2]").pvalue.iloc[0]), 2)
        0.49
        """
        ErrorSupports.of(self._likelihood).check_inference("A test")
        return wald.t_test(self._covariance, r_matrix)

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> wald.JointTest:
        """One Wald test of some equalities together, with the chosen `cov_type`.

        Parameters
        ----------
        r_matrix : str, array or tuple
            Equalities as constraint text, which commas may separate. Or a matrix R for Rθ = 0, or a
            pair (R, q) for Rθ = q.
        use_f : bool, optional
            Whether the statistic is F or χ². By default it is F if `use_t`.
        scalar : bool
            Accepted for statsmodels' sake. The statistic is always a plain number.

        Returns
        -------
        JointTest
            The `statistic`, its `pvalue` and its degrees of freedom.
        """
        ErrorSupports.of(self._likelihood).check_inference("A test")
        return wald.wald_test(self._covariance, r_matrix, use_f)

    def compare_lr_test(self, restricted: Results) -> wald.JointTest:
        """The likelihood-ratio test of this fit and a nested one, or F if there is a dispersion.

        Firth fits are both given the larger model's penalty, and penalized fits are compared by
        their plain likelihood.

        Parameters
        ----------
        restricted : Fit
            A fit to the same rows that lacks some columns, fixes them by an offset, or adds
            equalities. In neither fit may an inequality bind or the covariance be robust.

        Returns
        -------
        JointTest
            The `statistic`, its `pvalue` and its degrees of freedom.
        """
        return likelihood_ratio_test(self, restricted)


def solve(
    model: Any,
    solver: str = "ipopt",
    *,
    options: Mapping[str, Any] | None = None,
    start: str = "auto",
    cov_type: str = "nonrobust",
    cov_kwds: Mapping[str, Any] | None = None,
    response: Any = None,
    assist: bool = True,
    tee: bool = False,
) -> Fit:
    """Solve a compiled model as it now stands, and load its values and `model.dual`.

    Parameters
    ----------
    model : ConcreteModel
        The result of a model's `compile`, with any changes of yours.
    solver, options, start, cov_type, cov_kwds, assist, tee
        As in a model's `fit`.
    response : array, optional
        Another response to put into a GLM first, so that one compiled design serves a whole
        simulation.

    Returns
    -------
    Fit
        The certified solution.

    Examples
    --------
    >>> import pyome
    >>> pyome.solve(pyome.Poisson([5, 7, 7, 5]).compile()).params.round(6).to_dict()
    {'rate': 6.0}
    """
    problem = Problem.of(model)
    choice = SolverChoice(solver, {} if options is None else options, assist=assist)
    covariance = CovarianceChoice.read(cov_type, cov_kwds, problem.spec.likelihood)
    warn_of_dotted_cluster(problem.spec.likelihood.design, cov_kwds)
    if response is not None:
        problem.set_response(response)
    shown = replace(choice, journal=Journal(tee=True)) if tee else choice
    result = attempt(problem, shown, start, hint=choose_smoothing(problem))
    result.check(start)
    estimate = result.estimate
    if estimate.separation:
        warn(_separation_warning(estimate), SeparationWarning)
    on_edge = estimate.edges is not None and estimate.on_edge.any()
    if on_edge and not RestrictedDomain.of(estimate.spec.likelihood).edge_meaning:
        warn(edge_note(estimate, covariance.kind != "nonrobust"), ConstraintWarning)
    refits = Refitter(estimate, choice if assist else replace(choice, assist=True))
    fit = Fit(estimate, result.certificate, result.report, covariance, refits)
    for note in fit._standard_error_warnings:
        warn(note, DataWarning)
    return fit


def _separation_warning(estimate: Estimate) -> str:
    head = f'{estimate.separation} This fit is method="penalized" with penalty={estimate.penalty:g}'
    others = alternatives(estimate.spec.likelihood)
    if estimate.tuning is not None:
        return f"{head}, which was chosen from the data. Alternatives: {others}."
    return (
        f'{head}, which depends on the supports. penalty="auto" chooses it from the data, and is'
        f" usually more accurate. Alternatives: other supports, {others}."
    )
