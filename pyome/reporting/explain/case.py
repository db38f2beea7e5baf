"""The fit that is being explained, with what several steps need to know of it."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from pyome._document import Table, cell
from pyome._numerics import Floats, Indices
from pyome.fitting import reference
from pyome.fitting.closed_forms import closed_forms
from pyome.inference.results import Results
from pyome.likelihoods.capabilities import ErrorSupports, Explainable, Reporting
from pyome.reporting.selection import positions

#: How many parameters a table lists, unless the user names them. Constrained ones may double it.
MOST_ROWS = 10


class Case:
    """A fit, its values by the closed forms, and the parameters and symbols that the page uses."""

    def __init__(self, fit: Results, names: Iterable[str] | None) -> None:
        self.fit, self.estimate = fit, fit._estimate
        estimate = self.estimate
        self.likelihood, self.supports = estimate.spec.likelihood, estimate.supports
        self.names, self.state = self.supports.names, estimate.constraints
        self.is_gme = isinstance(self.likelihood, ErrorSupports)
        self.penalized, self.adjusted = bool(estimate.penalty), estimate.method.adjusts
        self.smoothed = self.likelihood.smoothing is not None
        self.adjusted |= self.smoothed
        self.binding = bool(estimate.with_edges.constraints.imposed.any())
        #: The positions of the parameters in the tables, and the same with the most instructive
        #: first, for where there is room for only a few.
        self.chosen = names is not None
        self.shown = self.leading = positions(self.names, names)
        if not self.chosen:
            self.shown, self.leading = self._default_parameters()
        #: The symbol of the score that is solved, and the sum that binding constraints add to it.
        self.U = Explainable.of(estimate.spec.equations).score_symbol
        self.constraint_sum = r" + \sum_c \nu_c \nabla g_c(\theta)" * self.binding
        #: The letter of the prior weights, and what the entropy takes the logarithm of. In GME, w
        #: stands for the probabilities of the errors.
        self.prior = "q" if self.is_gme else "w"
        relative = rf"\frac{{p_{{jk}}}}{{{self.prior}_{{jk}}}}"
        self.relative_p = relative if self.supports.weighted else "p_{jk}"
        #: The same problem solved by Newton's method, and p and the multipliers from that θ.
        self.newton = reference.same_problem(estimate)
        point = estimate.point if self.newton.point is None else self.newton.point
        self.closed = closed_forms(estimate, point)

    def _default_parameters(self) -> tuple[list[int], list[int]]:
        """Those in a binding constraint, then those in any other, and then the first of the rest.

        Among equals, the slope that the data move furthest from its support's centre leads. The
        sliders follow the very first, so that is not one which a bound keeps from moving.
        """
        involved, supports = self.state.tangent.matrix != 0, self.supports
        rank = involved.any(axis=0).astype(int) + involved[self.estimate.binds].any(axis=0)
        count = np.clip(np.count_nonzero(rank), MOST_ROWS, 2 * MOST_ROWS)
        shown = sorted(np.argsort(-rank, kind="stable")[:count].tolist())
        units = Reporting.of(self.likelihood).slope_units()
        is_slope = np.ones(len(rank), bool) if units is None else np.isfinite(units)
        moved = abs(self.estimate.theta - supports.mean(supports.prior))
        moved /= supports.high - supports.low
        leading = sorted(shown, key=lambda j: (rank[j], is_slope[j], moved[j]), reverse=True)
        binding = involved[self.estimate.binds]
        on_a_bound = binding[binding.sum(axis=1) == 1].any(axis=0)
        first = min(leading, key=lambda j: on_a_bound[j])
        return shown, list(dict.fromkeys([first, *leading]))

    def table(
        self,
        columns: Mapping[str, Floats | Sequence[str]],
        digits: int = 6,
        shown: Sequence[int] = (),
    ) -> Table:
        """A row for each parameter that is shown, and one that counts the others."""
        rows = [
            [self.names[j], *(cell(column[j], digits) for column in columns.values())]
            for j in shown or self.shown
        ]
        if more := len(self.names) - len(rows):
            rows.append([f"({more} more left out)", *[""] * len(columns)])
        return Table(["Parameter", *columns], rows)


def evenly(count: int, most: int) -> Indices:
    """At most so many of the positions 0, …, count − 1, evenly spaced and with both ends."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def largest(differences: Floats) -> str:
    """The largest magnitude, to one digit. nan marks what does not apply."""
    return f"{abs(differences[~np.isnan(differences)]).max(initial=0):.1g}"


def listed(names: Iterable[str], separator: str = ", ") -> str:
    """The first few distinct names, and a count of the rest."""
    distinct = list(dict.fromkeys(names))
    more = f" and {len(distinct) - MOST_ROWS} more" if len(distinct) > MOST_ROWS else ""
    return separator.join(distinct[:MOST_ROWS]) + more
