"""The result of a simulation, which prints as the paper's Tables 3 and 4."""

import math
from dataclasses import dataclass

import pandas as pd

from pyome._report import Report, Table
from pyome.studies.simulation.estimators import ESTIMATORS, FAILED

#: So many failed fits are spelled out. The table of estimates has them all.
FAILURES_SHOWN = 3
#: A larger number would not fit its column without an exponent.
WIDEST = 1e6


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    #: A row for each cell and estimator.
    summary: pd.DataFrame
    #: A row for each cell, replicate and estimator.
    estimates: pd.DataFrame
    #: The true coefficients of each cell.
    truth: pd.DataFrame

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self._reports()))

    def _repr_html_(self) -> str:
        return "".join(report._repr_html_() for report in self._reports())

    def _reports(self) -> list[Report]:
        replicates = self.summary.replicates.iloc[0]
        rates = f"Table 3. Separation and non-convergence (nc), in {replicates} replicates"
        errors = "Table 4. Bias B, variance V, and MSE = V + B^2 with its Monte Carlo error"
        return [
            Report(rates, [], [self._rates()], []),
            Report(errors, [], [self._errors()], self._failures()),
        ]

    def _rates(self) -> Table:
        rows = [
            [str(cell.n.iloc[0]), str(cell.p.iloc[0])]
            + [f"{rate:.3f}" for rate in (cell.separation_rate.iloc[0], *cell.nonconvergence_rate)]
            for _, cell in self.summary.groupby(["n", "p"], sort=False)
        ]
        names = self.summary.estimator.unique()
        return Table(["n", "p", "separated", *(f"nc {name}" for name in names)], rows, 0)

    def _errors(self) -> Table:
        rows = [
            [f"{row.n}, {row.p}" if row.estimator == ESTIMATORS[0] else "", row.estimator]
            + [_fixed(x) for x in (row.bias, row.variance, row.bias**2, row.mse, row.mse_se)]
            + [str(row.failed)]
            for row in self.summary.itertuples()
        ]
        return Table(["n, p", "estimator", "B", "V", "B^2", "MSE", "error", "failed"], rows, 2)

    def _failures(self) -> list[str]:
        failed = self.estimates[self.estimates.status == FAILED]
        if failed.empty:
            return ["No fit failed."]
        return [
            f"Failed fits: {len(failed)}. They have no estimate, so B, V and MSE describe the other"
            " replicates only, and may flatter the estimator. estimates.csv.gz lists each.",
            *(
                f"n = {row.n}, p = {row.p}, replicate {row.replicate}, {row.estimator}:"
                f" {row.message}"
                for row in failed.head(FAILURES_SHOWN).itertuples()
            ),
        ]


def _fixed(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:z.3f}" if abs(value) < WIDEST else f"{value:.2e}"
