"""`Fit`, and `solve`, which makes one from a ConcreteModel or says why there is none."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from pyome._document import Report
from pyome._pickling import Picklable
from pyome.analysis.effects import find_effects
from pyome.data.roles import warn_of_dotted_cluster
from pyome.errors import ConstraintWarning, DataWarning, SeparationWarning, warn
from pyome.fitting.estimate import Estimate
from pyome.fitting.plan import alternatives
from pyome.fitting.refits import Refitter
from pyome.fitting.solve import attempt
from pyome.formulation.model import Problem
from pyome.inference.covariance import CovarianceChoice
from pyome.inference.tables import edge_note
from pyome.likelihoods.capabilities import RestrictedDomain
from pyome.reporting.export import Exports, to_json
from pyome.reporting.summary import summarize
from pyome.solvers.run import Journal, SolverChoice

if TYPE_CHECKING:
    from pyome.reporting.explain.document import Explanation


class Fit(Exports, Picklable):
    """A certified solution, with its inference and the ways to show it."""

    #: The flags with which `pyome fit` read the data file, by name. `pyome predict` uses them.
    _reading_options: dict[str, Any] | None = None

    def summary(self, alpha: float = 0.05, interval: str | None = None) -> Report:
        """A page that prints as text, and shows as tables in a notebook.

        `interval` is a method of `conf_int`, and has the same default.
        """
        return summarize(self, alpha, interval)

    def explain(self, names: Sequence[str] | None = None) -> "Explanation":
        """The formulation, step by step. `names` picks the parameters that its tables show."""
        from pyome.reporting.explain.steps import explain

        return explain(self, names)

    def plot(self, names: Sequence[str] | None = None, *, figure: Any = None) -> Any:
        """p̂ over each support, against the prior. Returns the matplotlib figure."""
        from pyome.reporting.plots.entropy import plot_probabilities

        return plot_probabilities(self._estimate, names, figure)

    def plot_simplex(self, name: str | None = None, *, ax: Any = None) -> Any:
        """Entropy contours and the score constraint, for three support points. Returns the axes."""
        from pyome.reporting.plots.entropy import plot_simplex

        return plot_simplex(self._estimate, name, ax)

    def plot_likelihood(self, *, ax: Any = None) -> Any:
        """Likelihood contours and the feasible region, for two parameters. Returns the axes."""
        from pyome.reporting.plots.likelihood import plot_likelihood

        return plot_likelihood(self._estimate, ax)

    def plot_sensitivity(self, names: Sequence[str] | None = None, *, figure: Any = None) -> Any:
        """The estimates of refits with other K, support widths and τ. Returns the figure."""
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
    ) -> Any:
        """`effects`, with the observed means and any levels that were pooled. Returns the axes."""
        from pyome.reporting.plots.effect import plot_effect

        return plot_effect(find_effects(self, column, by, at, alpha, method), alpha, ax)

    def effects(
        self,
        column: str,
        *,
        by: str | None = None,
        at: Any = None,
        alpha: float = 0.05,
        method: str = "constrained",
    ) -> pd.DataFrame:
        """The fitted `mean` by level of a column or on a grid, averaged over the other columns.

        `lower` and `upper` keep their level under the constraints, and `free` is the mean without
        them. `by` splits the effect by a second column, and `at` picks the values. With
        `method="profile"` the limits are the profile likelihood's, which keep an ordering and are
        shorter where it pools levels.
        """
        return find_effects(self, column, by, at, alpha, method).table

    def save(self, path: Any) -> None:
        """Write the fit to a file that `pyome.load` and `pyome predict` open.

        The file holds the solver's results, the columns that the model uses and the row labels.
        Later releases open it. The write is atomic: if it fails, an older file is left whole.

        Parameters
        ----------
        path : str, path or open binary file
            Where to write. By convention, the name ends in ".pyome".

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

        save(self, path)

    def to_json(self) -> str:
        return to_json(self)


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

    `response` puts another response into a GLM first, so that one compiled design serves a whole
    simulation or bootstrap. The other arguments are those of `fit`.
    """
    problem = Problem.of(model)
    choice = SolverChoice(solver, {} if options is None else options, assist=assist)
    covariance = CovarianceChoice.read(cov_type, cov_kwds, problem.spec.likelihood)
    warn_of_dotted_cluster(problem.spec.likelihood.design, cov_kwds)
    if response is not None:
        problem.set_response(response)
    result = attempt(problem, replace(choice, journal=Journal(tee=True)) if tee else choice, start)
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
