"""The results of a simulation: their bias, variance and MSE, and the paper's Tables 3 and 4."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyome._document import Report, Table
from pyome._numerics import Floats
from pyome._pickling import Picklable
from pyome.studies.simulation.design import Cell
from pyome.studies.simulation.estimators import ESTIMATORS, FAILED, NOT_CONVERGED, Fits

#: The printed report describes this many failed fits. The table of estimates has them all.
FAILURES_SHOWN = 3
#: A larger number would not fit its column without an exponent.
WIDEST = 1e6


@dataclass(frozen=True, eq=False, repr=False)
class Study(Picklable):
    """What `simulate` returns. It prints as the paper's Tables 3 and 4.

    Attributes
    ----------
    summary : DataFrame
        A row for each cell and estimator, with its rates of separation and non-convergence, and
        its bias, variance and mean squared error.
    estimates : DataFrame
        A row for each cell, replicate and estimator, with the coefficients or why the fit failed.
    truth : DataFrame
        The true coefficients of each cell.
    """

    summary: pd.DataFrame
    estimates: pd.DataFrame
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


def summarize(fitted: Sequence[tuple[Cell, Fits]]) -> Study:
    """The study that consists of these cells and their fits."""
    truth = [
        {"n": cell.n, "p": cell.p} | dict(zip(coefficient_names(cell.p), cell.beta, strict=True))
        for cell, _ in fitted
    ]
    return Study(
        pd.DataFrame([row for pair in fitted for row in summary_rows(*pair)]),
        pd.concat([_estimate_rows(*pair) for pair in fitted], ignore_index=True),
        pd.DataFrame(truth),
    )


def coefficient_names(p: int) -> list[str]:
    return [f"beta{j}" for j in range(p + 1)]


def summary_rows(cell: Cell, fits: Fits) -> list[dict[str, Any]]:
    """A cell's rows of the summary, one for each estimator."""
    rows = []
    for column, estimator in enumerate(fits.estimators):
        status = fits.status[:, column]
        failed = status == FAILED
        counts = {
            "n": cell.n,
            "p": cell.p,
            "estimator": estimator,
            "replicates": len(status),
            "failed": int(failed.sum()),
            "separation_rate": fits.separated.mean(),
            "nonconvergence_rate": (failed | (status == NOT_CONVERGED)).mean(),
            "penalized_rate": (status == "penalized").mean(),
        }
        rows.append(counts | _moments(fits.estimate[~failed, column] - cell.beta))
    return rows


def _moments(errors: Floats) -> dict[str, float]:
    """The bias B = mean e, the variance V = mean (e − B)², and MSE = mean e² = V + B².

    The means are over replicates and coefficients. Only the replicates are independent, so the
    standard error of the MSE comes from each replicate's own mean square.
    """
    if not len(errors):
        return dict.fromkeys(("bias", "variance", "mse", "mse_se"), np.nan)
    squares = np.square(errors).mean(axis=1)
    return {
        "bias": errors.mean(),
        "variance": errors.var(),
        "mse": squares.mean(),
        "mse_se": squares.std(ddof=1) / np.sqrt(len(squares)) if len(squares) > 1 else np.nan,
    }


def _estimate_rows(cell: Cell, fits: Fits) -> pd.DataFrame:
    replicates, width = len(fits.separated), len(fits.estimators)
    labels = {
        "n": cell.n,
        "p": cell.p,
        "replicate": np.arange(1, replicates + 1).repeat(width),
        "estimator": np.tile(fits.estimators, replicates),
        "separated": fits.separated.repeat(width),
        "status": fits.status.ravel(),
        "message": fits.message.ravel(),
    }
    values = fits.estimate.reshape(-1, cell.p + 1).T
    return pd.DataFrame(labels | dict(zip(coefficient_names(cell.p), values, strict=True)))
