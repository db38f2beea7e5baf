"""The coefficient table, for other programs and for papers."""

from typing import Any

import pandas as pd

from pyome._report import Table, number
from pyome._writing import write_file
from pyome.errors import ConstraintWarning, warn
from pyome.inference.statsmodels_members import Habits
from pyome.reporting.summary import coefficient_rows, interval_note


class Exports(Habits):
    def to_frame(
        self, alpha: float = 0.05, interval: str | None = None, *, ratios: bool = False
    ) -> pd.DataFrame:
        """Each `estimate`, `std_error`, `statistic` (z or t), `p_value`, `lower` and `upper`.

        `interval` is a method of `conf_int`, and has the same default. The statistic and p-value
        go with that interval. `ratios` adds exp(θ) and its interval, as `ratio`, `ratio_lower` and
        `ratio_upper`.
        """
        ends = self.conf_int(alpha, interval)
        method = ends.attrs["method"]
        columns = {"estimate": self.params, "std_error": self.bse}
        columns |= {"statistic": self._statistics(method), "p_value": self._pvalues(method)}
        parts = [pd.DataFrame(columns), ends]
        if ratios:
            names = ["ratio", "ratio_lower", "ratio_upper"]
            parts.append(self._as_ratios(ends).set_axis(names, axis=1))
        if self._estimate.inequality_binds and self._likelihood.errors is None:
            # The summary says so in a note, but a bare table has no notes.
            warn(interval_note(self, method), ConstraintWarning)
        table = pd.concat(parts, axis=1).rename_axis("term")
        table.attrs["method"] = method
        return table

    def to_csv(
        self,
        path: Any = None,
        alpha: float = 0.05,
        interval: str | None = None,
        *,
        ratios: bool = False,
    ) -> str:
        """`to_frame` as CSV with every digit. The text is also written to any `path`."""
        from pyome.reporting.safe_text import as_csv

        return written(as_csv(self.to_frame(alpha, interval, ratios=ratios)), path)

    def to_markdown(
        self,
        path: Any = None,
        alpha: float = 0.05,
        interval: str | None = None,
        *,
        ratios: bool = False,
    ) -> str:
        """The same as a Markdown table, rounded as in the summary."""
        from pyome.reporting.safe_text import as_markdown

        return written(as_markdown(self._rounded(alpha, interval, ratios)), path)

    def to_latex(
        self,
        path: Any = None,
        alpha: float = 0.05,
        interval: str | None = None,
        *,
        ratios: bool = False,
    ) -> str:
        """The same as a LaTeX tabular, rounded as in the summary."""
        from pyome.reporting.safe_text import as_latex

        return written(as_latex(self._rounded(alpha, interval, ratios)), path)

    def _rounded(self, alpha: float, interval: str | None, ratios: bool) -> Table:
        frame = self.to_frame(alpha, interval, ratios=ratios)
        table, method = (
            coefficient_rows(self, alpha, frame[["lower", "upper"]]),
            frame.attrs["method"],
        )
        # The table will be read far from any warning, so its heading names the method.
        named = "" if method == "wald" else f" ({method})"
        header = ["Term", *table.header[1:4], "p", *(limit + named for limit in table.header[5:])]
        header += ["Ratio", "Ratio lower", "Ratio upper"] * ratios
        more = frame.filter(like="ratio").to_numpy()
        pairs = zip(table.rows, more, strict=True)
        return Table(header, [[*row, *map(number, values)] for row, values in pairs])


def written(text: str, path: Any) -> str:
    if path is not None:
        write_file(path, text)
    return text
