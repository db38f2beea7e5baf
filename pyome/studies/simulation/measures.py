"""A cell's fits as rows of the summary, and of the table of estimates."""

from typing import Any

import numpy as np
import pandas as pd

from pyome._arrays import Floats
from pyome.studies.simulation.cells import Cell
from pyome.studies.simulation.estimators import FAILED, NOT_CONVERGED, Fits


def coefficient_names(p: int) -> list[str]:
    return [f"beta{j}" for j in range(p + 1)]


def summary_rows(cell: Cell, fits: Fits) -> list[dict[str, Any]]:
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
    """Over replicates and coefficients: B = mean e, V = mean (e − B)², MSE = mean e² = V + B².

    Replicates are independent and coefficients are not, so the MSE's standard error is that of
    the replicates' own mean squares.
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


def estimate_rows(cell: Cell, fits: Fits) -> pd.DataFrame:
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


def truth_row(cell: Cell) -> dict[str, Any]:
    return {"n": cell.n, "p": cell.p} | dict(zip(coefficient_names(cell.p), cell.beta, strict=True))
