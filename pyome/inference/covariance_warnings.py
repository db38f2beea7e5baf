"""Warnings that the chosen standard errors do not suit the data.

Model-based errors take weights as counts, which sampling weights are not. Robust errors are far too
small for a coefficient that one observation or one cluster determines: the fit makes its score 0
in that direction, so the sandwich measures no variance there. They are also too small if a few
clusters do.
"""

from functools import singledispatch

import numpy as np

from pyome._numerics import Floats, Indices
from pyome.families.base import are_counts
from pyome.families.glm import Family
from pyome.fitting.estimate import Estimate
from pyome.inference.covariance import CovarianceChoice
from pyome.inference.sandwich import sampling_weights
from pyome.likelihoods.capabilities import ErrorSupports
from pyome.likelihoods.regression import Regression
from pyome.matrix.base import BLOCK_CELLS, DesignMatrix, blocks

#: A leverage above this is 1 but for the rounding of XᵀX.
LEVERAGE_ONE = 1 - 1e-6
#: An eigenvalue of the scaled XᵀX below this is that of collinear columns.
COLLINEAR = 1e-11
#: A column is named if the sandwich misses this fraction of its coefficient's variance.
MISSED_FRACTION = 0.2
#: Weights whose mean is this near 1 give about the estimate that normalized ones would.
NORMALIZED = 0.1
#: With fewer effective clusters than this, t on G − 1 degrees of freedom rejects a true null about
#: three times as often as it should, or more.
FEW_CLUSTERS = 5
MOST_NAMED = 10
FRACTIONAL_WEIGHTS = "Some weights are not whole numbers."


def standard_error_warnings(estimate: Estimate, choice: CovarianceChoice) -> list[str]:
    """The warnings that a fit gives, and that its summary repeats."""
    likelihood = estimate.spec.likelihood
    # GME has no standard errors.
    if not isinstance(likelihood, Regression) or isinstance(likelihood, ErrorSupports):
        return []
    found = _weight_warnings(estimate, likelihood, choice)
    # HC3 refuses an observation with leverage 1.
    if choice.kind not in ("nonrobust", "HC3"):
        found += full_leverage_warnings(likelihood, choice) or _few_clusters(likelihood, choice)
    return found


@singledispatch
def weight_totals(likelihood: Regression) -> tuple[float, float, bool] | None:
    """The sum and the mean of any sampling weights, and whether all are whole numbers."""
    weights = sampling_weights(likelihood)
    return None if weights is None else (weights.sum(), weights.mean(), are_counts(weights))


def _weight_warnings(
    estimate: Estimate, likelihood: Regression, choice: CovarianceChoice
) -> list[str]:
    # An estimated dispersion absorbs the scale of the weights.
    if likelihood.has_dispersion or (totals := weight_totals(likelihood)) is None:
        return []
    total, mean, are_whole = totals
    # The weight of a rate or a proportion is its exposure or its trials, as the model assumes.
    if isinstance(likelihood.response, Family) and not are_counts(likelihood.design.y):
        return []
    if choice.kind == "nonrobust":
        return [
            f"{FRACTIONAL_WEIGHTS} In these standard errors, tests and intervals the weights count"
            f" rows, {total:.6g} in all. For sampling or propensity weights, only a robust"
            ' cov_type is valid: use cov_type="HC1", or --cov-type HC1.'
        ] * (not are_whole)
    if (estimate.penalty or estimate.method.adjusts) and abs(mean - 1) > NORMALIZED:
        return [
            "A penalized or bias-reduced estimate, and so its robust error, depends on the scale of"
            f" the weights, whose mean is {mean:.6g}. If they are sampling weights,"
            " divide them by that mean."
        ]
    return []


def full_leverage_warnings(likelihood: Regression, choice: CovarianceChoice) -> list[str]:
    """A warning that names the coefficients which rest on one observation or one cluster."""
    missed = missed_fractions(likelihood, choice)
    if not (affected := np.flatnonzero(missed > MISSED_FRACTION)).size:
        return []
    shown = _named(likelihood, affected)
    unit = "cluster" if choice.cluster_count else "row"
    return [
        f"The robust standard errors of {shown} can be far too small. These rest on a level that"
        f" has a single {unit}, whose noise a robust error cannot see. Merge that level with"
        " another, or do not use those errors."
    ]


@singledispatch
def cluster_variances(likelihood: Regression, choice: CovarianceChoice) -> Floats:
    """Σγ_g and Σγ_g² for each coefficient, to whose variance cluster g adds γ_g."""
    X = likelihood.design.X.rows(likelihood.kept)
    totals = choice.totals(np.ones(len(X)))
    whitener = gram_whitening(X.gram())
    inverse, sums = whitener @ whitener.T, np.zeros((2, X.shape[1]))
    for columns in blocks(X.shape[1], max(BLOCK_CELLS // len(X), 1)):
        variances = totals @ X.matvec(inverse[:, columns]) ** 2
        sums[:, columns] = variances.sum(axis=0), (variances**2).sum(axis=0)
    return sums


def _few_clusters(likelihood: Regression, choice: CovarianceChoice) -> list[str]:
    """A coefficient has (Σγ_g)²/Σγ_g² effective clusters."""
    if not choice.cluster_count:
        return []
    sums = cluster_variances(likelihood, choice)
    effective = np.full(sums.shape[1], np.inf)
    np.divide(sums[0] ** 2, sums[1], out=effective, where=sums[1] > 0)
    # An intercept rests on the reference level alone, but is seldom tested.
    is_slope = likelihood.columns.spread > 0
    if not (few := np.flatnonzero((effective < FEW_CLUSTERS) & is_slope)).size:
        return []
    return [
        f"The robust standard errors of {_named(likelihood, few)} rest on very few clusters, in"
        f" effect {effective[few].min():.1f} at the least. So their p-values can be far too small,"
        " and their intervals too short. To test a coefficient, fit with a constraint that sets it"
        " to 0 and call test_constraints(), which allows for that."
    ]


def _named(likelihood: Regression, columns: Indices) -> str:
    shown = ", ".join(likelihood.design.names[j] for j in columns[:MOST_NAMED])
    return shown + f" and {len(columns) - MOST_NAMED:,} more" * (len(columns) > MOST_NAMED)


def gram_whitening(gram: Floats) -> Floats:
    """T, for which TTᵀ is a generalized inverse of XᵀX."""
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    sizes, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    return vectors[:, sizes > COLLINEAR] / np.sqrt(sizes[sizes > COLLINEAR]) / lengths[:, None]


@singledispatch
def missed_fractions(likelihood: Regression, choice: CovarianceChoice) -> Floats:
    """The fraction of each diagonal entry of (XᵀX)⁻¹ from directions that move one group alone."""
    X = likelihood.design.X.rows(likelihood.kept)
    whitener = gram_whitening(X.gram())
    groups = np.arange(len(X)) if choice.clusters is None else choice.clusters
    missed = np.zeros(len(whitener))
    # Leverages add up to the rank, so no more groups than that are looked at.
    leverages = np.bincount(groups, X.row_lengths(whitener) ** 2)
    for group in np.flatnonzero(leverages > LEVERAGE_ONE):
        directions = own_directions(X.rows(np.flatnonzero(groups == group)), whitener)
        missed += ((whitener @ directions) ** 2).sum(axis=1)
    variances = (whitener**2).sum(axis=1)
    return np.divide(missed, variances, out=np.zeros(len(missed)), where=variances > 0)


def own_directions(rows: DesignMatrix, whitener: Floats) -> Floats:
    """The whitened directions in which these rows have a leverage of 1, as columns."""
    # A cluster touches few of a factor's columns, so the matrices here are small.
    cells = rows.sparse().tocsc()
    used = np.flatnonzero(np.diff(cells.indptr))
    root = np.linalg.qr(cells[:, used].toarray(), mode="r")
    _, lengths, directions = np.linalg.svd(root @ whitener[used], full_matrices=False)
    return directions[lengths**2 > LEVERAGE_ONE].T
