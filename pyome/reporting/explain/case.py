"""The fit that is being explained, with what several steps need to know of it."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from pyome._document import Table, number
from pyome._numerics import Floats
from pyome.fitting import reference as newton
from pyome.fitting.closed_forms import closed_forms
from pyome.inference.results import Results
from pyome.likelihoods.capabilities import ErrorSupports, Explainable
from pyome.reporting.selection import positions

#: How many rows a table has, unless the user names the parameters.
MOST_ROWS = 10


class Case:
    def __init__(self, fit: Results, names: Iterable[str] | None) -> None:
        self.fit, self.estimate = fit, fit._estimate
        estimate = self.estimate
        self.likelihood, self.supports = estimate.spec.likelihood, estimate.supports
        self.names, self.state = self.supports.names, estimate.constraints
        self.chosen = names is not None
        self.shown = positions(self.names, names)[: None if self.chosen else MOST_ROWS]
        self.penalized, self.adjusted = bool(estimate.penalty), estimate.method.adjusts
        self.binding = bool(estimate.with_edges.constraints.imposed.any())
        #: The symbol of the score that is solved, and the sum that binding constraints add to it.
        self.U = Explainable.of(estimate.spec.equations).score_symbol
        self.pull = r" + \sum_{c \in A} \nu_c \nabla g_c(\theta)" * self.binding
        #: The letter of the prior weights. Where the errors have a support, w is theirs.
        self.prior = "w" if not isinstance(self.likelihood, ErrorSupports) else "q"
        self.newton = newton.same_problem(estimate)
        point = estimate.point if self.newton.point is None else self.newton.point
        self.closed = closed_forms(estimate, point)

    def table(self, columns: Mapping[str, Floats | Sequence[str]], digits: int = 6) -> Table:
        """A row for each parameter that is shown."""
        cells = [[self.names[j], *(column[j] for column in columns.values())] for j in self.shown]
        rows = [[c if isinstance(c, str) else number(c, digits) for c in row] for row in cells]
        return Table(["Parameter", *columns], rows)


def largest(differences: Floats) -> str:
    """The largest magnitude, to one digit. nan marks what does not apply."""
    size = abs(differences[~np.isnan(differences)]).max(initial=0)
    return f"{size:.1g}"


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - MOST_ROWS} more" if len(names) > MOST_ROWS else ""
    return ", ".join(names[:MOST_ROWS]) + more
