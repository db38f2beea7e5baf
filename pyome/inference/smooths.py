"""The effective degrees of freedom of a fit's terms, and a smooth's one line in a table."""

import numpy as np
import pandas as pd

from pyome.inference.covariance import Covariance
from pyome.likelihoods.smoothing import smooths_of

#: Beyond these decimals lies rounding error, which would make a flat curve's 0 negative.
EDF_DECIMALS = 10


def effective_df(covariance: Covariance) -> pd.Series:
    """The table of `Fit.edf`. A parameter that belongs to no term has a row of its own."""
    likelihood = covariance.likelihood
    design = likelihood.design
    terms = dict(zip(design.names, map(":".join, design.column_terms), strict=False))
    labels = np.array([terms.get(name) or name for name in likelihood.names], object)
    for smooth in smooths_of(likelihood):
        labels[smooth.positions] = smooth.label
    totals = pd.Series(covariance.parameter_df, name="edf").groupby(labels, sort=False).sum()
    return totals.round(EDF_DECIMALS) + 0.0


def one_row_each(table: pd.DataFrame, covariance: Covariance) -> pd.DataFrame:
    """A table by parameter, with one row for each curve. That is empty but for a column `edf`."""
    if not (smooths := smooths_of(covariance.likelihood)):
        return table
    names, edf = covariance.likelihood.names, effective_df(covariance)
    labels = {names[j]: smooth.label for smooth in smooths for j in smooth.positions}
    kept = table.index.map(lambda name: labels.get(name, name)).unique()
    return table.reindex(kept).assign(edf=edf[[smooth.label for smooth in smooths]])


def smooth_lines(covariance: Covariance, width: int) -> dict[str, list[list[str]]]:
    """The rows of text for each B-spline's coefficient: one at a curve's first, and else none."""
    names, found = covariance.likelihood.names, {}
    for label, (first, *others), _ in smooths_of(covariance.likelihood):
        edf = effective_df(covariance)[label]
        found[names[first]] = [[label, f"EDF {edf:.2f}", *[""] * (width - 2)]]
        found |= {names[j]: [] for j in others}
    return found


def smooth_notes(covariance: Covariance) -> list[str]:
    """What a reader of a table must know about its smooth terms."""
    note = (
        "Each smooth is a penalized spline whose smoothness was chosen from the data. EDF is its"
        " effective degrees of freedom: 1 for a straight line. The intercept is the level at the"
        " low end of each smooth. Intervals take the penalty as a prior."
    )
    return [note] if smooths_of(covariance.likelihood) else []
