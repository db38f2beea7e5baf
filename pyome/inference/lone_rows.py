"""Coefficients that rest on one row or one cluster, whose robust errors are far too small.

The fit makes that row's score, or that cluster's, 0 in the direction that it alone determines. So
the sandwich sees no noise there.
"""

import numpy as np

from pyome._arrays import Floats
from pyome.data.matrix import DesignMatrix
from pyome.inference.covariance import CovarianceChoice
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.regression import Regression

#: A leverage above this is 1 but for the rounding of XᵀX.
ALONE = 1 - 1e-6
#: An eigenvalue of the scaled XᵀX below this is that of collinear columns.
COLLINEAR = 1e-11
#: A column is named if this share of its coefficient's variance goes unseen.
UNSEEN_SHARE = 0.2
MOST_NAMED = 10


def lone_row_notes(likelihood: Likelihood, choice: CovarianceChoice) -> list[str]:
    # HC3 refuses such a row.
    if choice.kind in ("nonrobust", "HC3") or not isinstance(likelihood, Regression):
        return []
    X = likelihood.design.X
    shares = _unseen_shares(X.rows(likelihood.kept) if len(likelihood.X) < len(X) else X, choice)
    names = [likelihood.design.names[j] for j in np.flatnonzero(shares > UNSEEN_SHARE)]
    if not names:
        return []
    shown = ", ".join(names[:MOST_NAMED])
    shown += f" and {len(names) - MOST_NAMED:,} more" * (len(names) > MOST_NAMED)
    unit = "row" if choice.clusters is None else "cluster"
    return [
        f"The robust standard errors of {shown} can be far too small. These rest on a level that"
        f" has a single {unit}, whose noise a robust error cannot see. Merge that level with"
        " another, or do not use those errors."
    ]


def _unseen_shares(X: DesignMatrix, choice: CovarianceChoice) -> Floats:
    """The share of each diagonal entry of (XᵀX)⁻¹ from directions that move one group alone."""
    gram = X.gram()
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    sizes, axes = np.linalg.eigh(gram / np.outer(lengths, lengths))
    whiten = axes[:, sizes > COLLINEAR] / np.sqrt(sizes[sizes > COLLINEAR]) / lengths[:, None]
    groups = np.arange(len(X)) if choice.clusters is None else choice.clusters
    unseen = np.zeros(len(whiten))
    # Leverages add up to the rank, so no more groups than that are looked at.
    for group in np.flatnonzero(np.bincount(groups, X.row_lengths(whiten) ** 2) > ALONE):
        directions = _own_directions(X.rows(np.flatnonzero(groups == group)), whiten)
        unseen += ((whiten @ directions) ** 2).sum(axis=1)
    variances = (whiten**2).sum(axis=1)
    return np.divide(unseen, variances, out=np.zeros(len(unseen)), where=variances > 0)


def _own_directions(rows: DesignMatrix, whiten: Floats) -> Floats:
    """The whitened directions in which these rows have a leverage of 1, as columns."""
    # A cluster touches few of a factor's columns, so the matrices here are small.
    cells = rows.sparse().tocsc()
    used = np.flatnonzero(np.diff(cells.indptr))
    root = np.linalg.qr(cells[:, used].toarray(), mode="r")
    _, lengths, directions = np.linalg.svd(root @ whiten[used], full_matrices=False)
    return directions[lengths**2 > ALONE].T
