"""Which coefficients a partial likelihood cannot estimate, and why."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from pyome.data.matrix import DesignMatrix
from pyome.data.row_differences import RowDifferences
from pyome.errors import DataError
from pyome.likelihoods.conditioning import RANK_TOLERANCE, SLIGHT_SHARE, how_to_remove, upper_factor
from pyome.likelihoods.risk_sets import RiskSets


def check_comparisons(X: DesignMatrix, sets: RiskSets, names: Sequence[str]) -> None:
    """Raise a DataError for a column that adds nothing to the differences within risk sets."""
    rows, within = np.arange(1, len(X)), ~sets.opens[1:]
    places = {"": (rows, rows - 1)}
    if not within.all():
        places[" within each stratum"] = (rows[within], rows[within] - 1)
    places[" among the rows at risk at each event"] = sets.orderings()[:2]
    sizes = np.sqrt(X.gram().diagonal())
    for place, pairs in places.items():
        triangle = np.zeros((len(names), len(names)))
        for _, cells in RowDifferences(X, *pairs).dense_blocks():
            triangle = upper_factor(np.vstack([triangle, cells / np.where(sizes > 0, sizes, 1)]))
        dependent = np.flatnonzero(abs(triangle.diagonal()) < RANK_TOLERANCE)
        if not dependent.size:
            continue
        j = int(dependent[0])
        if np.linalg.norm(triangle[:, j]) < RANK_TOLERANCE:
            raise DataError(
                f"The column {names[j]} is constant{place}, so its coefficient cannot be estimated:"
                " a Cox model only compares rows that are at risk together, and has no intercept."
                " Remove the column."
            )
        shares = abs(solve_triangular(triangle[:j, :j], triangle[:j, j]))
        others = ", ".join(
            names[k] for k in np.flatnonzero(shares > SLIGHT_SHARE * shares.max()).tolist()
        )
        raise DataError(
            f"The column {names[j]} is a linear combination of {others} and a constant{place}. The"
            f" data cannot tell collinear columns' coefficients apart: {how_to_remove(names[j])}"
        )
