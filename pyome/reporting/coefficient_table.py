"""The coefficient table, for other programs and for papers."""

from typing import Any

import pandas as pd

from pyome._report import Table, number
from pyome._writing import write_file
from pyome.errors import ConstraintWarning, warn
from pyome.inference.statsmodels_members import Habits
from pyome.reporting.summary import coefficient_rows


class Exports(Habits):
    def to_frame(
        self, alpha: float = 0.05, interval: str = "wald", *, ratios: bool = False
    ) -> pd.DataFrame:
        """Each `estimate`, `std_error`, `statistic` (z or t), `p_value`, `lower` and `upper`.

        `interval` is a method of `conf_int`. `ratios` adds exp(θ) and its interval, as `ratio`,
        `ratio_lower` and `ratio_upper`.
        """
        columns = {"estimate": self.params, "std_error": self.bse}
        columns |= {"statistic": self.tvalues, "p_value": self.pvalues}
        parts = [pd.DataFrame(columns), self.conf_int(alpha, interval)]
        if ratios:
            names = ["ratio", "ratio_lower", "ratio_upper"]
            parts.append(self.ratios(alpha, interval).set_axis(names, axis=1))
        if self._estimate.inequality_binds and self._likelihood.errors is None:
            # The summary says so in a note, but a bare table has no notes.
            warn(_BINDS + _USE_CONSTRAINED * (interval != "constrained"), ConstraintWarning)
        return pd.concat(parts, axis=1).rename_axis("term")

    def to_csv(
        self, path: Any = None, alpha: float = 0.05, interval: str = "wald", *, ratios: bool = False
    ) -> str:
        """`to_frame` as CSV with every digit. The text is also written to any `path`."""
        from pyome.reporting.safe_text import as_csv

        return written(as_csv(self.to_frame(alpha, interval, ratios=ratios)), path)

    def to_markdown(
        self, path: Any = None, alpha: float = 0.05, interval: str = "wald", *, ratios: bool = False
    ) -> str:
        """The same as a Markdown table, rounded as in the summary."""
        from pyome.reporting.safe_text import as_markdown

        return written(as_markdown(self._rounded(alpha, interval, ratios)), path)

    def to_latex(
        self, path: Any = None, alpha: float = 0.05, interval: str = "wald", *, ratios: bool = False
    ) -> str:
        """The same as a LaTeX tabular, rounded as in the summary."""
        from pyome.reporting.safe_text import as_latex

        return written(as_latex(self._rounded(alpha, interval, ratios)), path)

    def _rounded(self, alpha: float, interval: str, ratios: bool) -> Table:
        frame = self.to_frame(alpha, interval, ratios=ratios)
        table = coefficient_rows(self, alpha, frame[["lower", "upper"]])
        header = ["Term", *table.header[1:4], "p", *table.header[5:]]
        header += ["Ratio", "Ratio lower", "Ratio upper"] * ratios
        more = frame.filter(like="ratio").to_numpy()
        pairs = zip(table.rows, more, strict=True)
        return Table(header, [[*row, *map(number, values)] for row, values in pairs])


_BINDS = (
    "An inequality binds, so the table's standard errors, p-values and any Wald intervals are not"
    " valid: they take the binding constraints as equalities."
)
_USE_CONSTRAINED = ' For valid intervals use interval="constrained", or --interval constrained.'


def written(text: str, path: Any) -> str:
    if path is not None:
        write_file(path, text)
    return text
