"""Robust covariances over partitions, with their warnings and the robust tests of constraints.

Without clusters, each is a sum of what the code in `inference/` gives for the parts. A cluster may
lie in many partitions, so its rows are first added up in a table that has a row for each cluster.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyome._numerics import Floats
from pyome.data.columns import NUMERIC_KINDS, read_labels
from pyome.data.table import Table
from pyome.errors import ArgumentError, DataError
from pyome.families.base import are_counts
from pyome.fitting.newton.step import whitening
from pyome.inference import covariance, covariance_warnings
from pyome.inference.covariance import CovarianceChoice
from pyome.inference.covariance_warnings import LEVERAGE_ONE, gram_whitening, own_directions
from pyome.inference.sandwich import FULL_LEVERAGE, sampling_weights
from pyome.inference.tests import moments
from pyome.inference.tests.moments import ClusterSums, Moments, ResidualSums, inverse_root
from pyome.inference.tests.robust import ContrastCovariance, contrast_covariance
from pyome.likelihoods.capabilities import LeastSquares
from pyome.likelihoods.regression import Regression
from pyome.matrix.base import DenseMatrix, DesignMatrix
from pyome.matrix.rank import upper_factor, upper_root
from pyome.matrix.views import reparametrized, scaled
from pyome.partitions.absent import CountedClusters
from pyome.partitions.likelihood import PartitionedRegression

#: The table of the clusters' sums may have this many cells, which is 200 MB.
MOST_CELLS = 25_000_000

#: From a part and the matrix that adds up each of its clusters, a row for each cluster.
ByCluster = Callable[[Regression, sparse.csr_array], Floats]


def _stacked(first: Floats, second: Floats) -> Floats:
    return upper_factor(np.vstack([first, second]))


def _whitener(whole: PartitionedRegression) -> Floats:
    """That of XᵀX without weights, by which the warnings measure leverage."""
    if "whitener" not in whole.known:
        whole.known["whitener"] = gram_whitening(whole.reduce(lambda part: part.design.X.gram()))
    return whole.known["whitener"]  # type: ignore[no-any-return]


def _clusters(column: Any, part: Regression) -> tuple[pd.Index, sparse.csr_array]:
    """A part's clusters, and the matrix that adds up the observations of each."""
    table, rows, what = part.design.table, part.design.rows, f"groups (column {column!r})"
    assert table is not None
    labels = table.frame[column]
    if labels.dtype.kind not in NUMERIC_KINDS:
        labels = pd.Series(read_labels(labels, what, table.rows).values)
    codes, distinct = pd.factorize(rows.take(labels.array))
    if (codes < 0).any():
        raise DataError(
            f"In {rows.first(codes < 0)}, {what} has no value. Fill it in, or leave the row out of"
            " the data."
        )
    totals = CovarianceChoice("cluster", codes).totals(np.ones(len(codes)))
    return pd.Index(np.asarray(distinct)), totals


def _part_table(column: Any, sums: ByCluster, part: Regression) -> pd.DataFrame:
    labels, totals = _clusters(column, part)
    return pd.DataFrame(sums(part, totals), labels)


def _added_tables(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    table = pd.concat([first, second]).groupby(level=0, sort=False).sum()
    if table.size > MOST_CELLS:
        raise ArgumentError(
            f"There are over {len(table):,} clusters, and their sums would not fit in memory. Use"
            ' larger clusters, or add up the rows of each cluster and use cov_type="HC1".'
        )
    return table


def by_cluster(whole: PartitionedRegression, column: Any, sums: ByCluster) -> pd.DataFrame:
    """Make a pass that adds up each cluster."""
    return whole.reduce(partial(_part_table, column, sums), _added_tables, column)


@covariance.read_clusters.register
def _read_clusters(whole: PartitionedRegression, groups: Any) -> CovarianceChoice:
    """One pass counts the clusters, and finds what the warnings need of them."""
    if not isinstance(groups, str):
        raise ArgumentError("With partitions, give the groups as a column's name.")
    empty, whitener = Table(whole.partitions.frame._meta), _whitener(whole)
    column = empty.frame.columns[empty.position(groups)]

    def influence(part: Regression, totals: sparse.csr_array) -> Floats:
        Z = part.design.X.matvec(whitener)
        return totals @ np.column_stack([(Z**2).sum(axis=1), (Z @ whitener.T) ** 2])

    table = by_cluster(whole, column, influence)
    variances = table.to_numpy()[:, 1:]
    whole.known["clusters", column] = {
        "variances": np.array([variances.sum(axis=0), (variances**2).sum(axis=0)]),
        "influential": table.index[table[0] > LEVERAGE_ONE],
    }
    return CountedClusters("cluster", None, len(table), column)


@covariance.residual_root.register
def _residual_root(
    whole: PartitionedRegression,
    equations: Any,
    choice: Any,
    point: Floats,
    free: Floats,
    dispersion: float,
) -> Floats:
    def of_part(part: Regression) -> Floats:
        return covariance.residual_root(part, part, choice, point, free, dispersion)

    def of_clusters(part: Regression, totals: sparse.csr_array) -> Floats:
        return part.score_matrix(point).combined_rows(totals) @ free / dispersion

    if not choice.cluster_count:
        return whole.reduce(of_part, _stacked)
    return upper_factor(by_cluster(whole, choice.column, of_clusters).to_numpy())


# The warnings


@covariance_warnings.weight_totals.register
def _weight_totals(whole: PartitionedRegression) -> tuple[float, float, bool] | None:
    if (weights := sampling_weights(whole.sample)) is None:
        return None
    total = whole.totals.given_weight
    return total, total / whole.totals.rows, are_counts(weights)


@covariance_warnings.cluster_variances.register
def _cluster_variances(whole: PartitionedRegression, choice: Any) -> Floats:
    return whole.known["clusters", choice.column]["variances"]


@covariance_warnings.missed_fractions.register
def _missed_fractions(whole: PartitionedRegression, choice: Any) -> Floats:
    column, whitener = getattr(choice, "column", None), _whitener(whole)
    facts = whole.known.setdefault(("clusters", column), {})
    influential, width = facts.get("influential"), len(whitener)

    def of_rows(part: Regression) -> Floats:
        alone = part.design.X.row_lengths(whitener) ** 2 > LEVERAGE_ONE
        return ((part.design.X.rows(alone).dense() @ whitener @ whitener.T) ** 2).sum(axis=0)

    def roots(part: Regression) -> list[Floats]:
        labels, totals = _clusters(column, part)
        rows: Any = [totals[[k]].indices if k >= 0 else [] for k in labels.get_indexer(influential)]
        X = part.design.X
        return [upper_root(X.rows(each)) if len(each) else np.zeros((0, width)) for each in rows]

    if "missed" not in facts:
        missed = np.zeros(width) if column is not None else whole.reduce(of_rows)
        if influential is not None and len(influential):
            for root in whole.reduce(roots, lambda a, b: list(map(_stacked, a, b)), column):
                missed += ((whitener @ own_directions(DenseMatrix(root), whitener)) ** 2).sum(1)
        variances = (whitener**2).sum(axis=1)
        facts["missed"] = np.divide(missed, variances, out=0 * missed, where=variances > 0)
    return facts["missed"]


# The robust tests of constraints


@dataclass(frozen=True)
class _Linearized:
    """The least-squares problem of Fisher scoring, for any part. The passes fill in its fields."""

    point: Floats
    whitener: Floats
    #: The tested constraints' gradients, or None for a response of levels.
    gradients: Floats | None
    #: The small-sample factor, or None for that of HC3.
    inflation: float | None
    #: Whether the residuals' variances are proportional to the weights.
    by_weights: bool = False
    sums: ResidualSums | None = None

    def of(self, part: Regression) -> tuple[LeastSquares, DesignMatrix, Floats]:
        """The problem, its whitened columns Z for single observations, and their repeats."""
        assert self.gradients is not None
        linear = part.least_squares_for(self.point, self.gradients)
        assert linear is not None
        repeats = np.ones(len(part.X)) if part.repeats is None else part.repeats
        Z = reparametrized(scaled(linear.columns, 1 / np.sqrt(repeats)), self.whitener)
        return linear, Z, repeats

    def corrections(self, Z: DesignMatrix) -> Floats:
        if self.inflation is not None:
            return np.full(len(Z), self.inflation)
        leverage = moments.leverages(Z)
        return np.divide(1, 1 - leverage, out=np.zeros(len(Z)), where=leverage < FULL_LEVERAGE)

    def shape(self, linear: LeastSquares) -> Any:
        return linear.given_weights if self.by_weights else 1.0

    def working_model(self, part: Regression) -> tuple[DesignMatrix, Floats, Floats, Any]:
        """Z, the variance and the repeats of each of its rows, and their observations."""
        if self.gradients is None:
            columns, rows, repeats = moments.level_columns(part, self.point)
            return reparametrized(columns, self.whitener), np.ones(len(rows)), repeats, rows
        (linear, Z, repeats), sums = self.of(part), self.sums
        assert sums is not None
        return Z, self.shape(linear) * sums.variances(Z), repeats, slice(None)


class PartitionedContrasts(ContrastCovariance):
    """`ContrastCovariance`, with each of its sums as a pass."""

    likelihood: PartitionedRegression  # type: ignore[assignment]
    choice: Any

    @property
    def _linearized(self) -> _Linearized:
        whole = self.likelihood
        gradients = whole.basis.gradients_to_working(self.tested.matrix)
        is_linear = whole.sample.least_squares_for(self.point, gradients) is not None
        inflation = self.choice.inflation(whole.nobs, self.df_resid)
        is_hc3 = is_linear and self.choice.kind == "HC3"
        given = gradients if is_linear else None
        return _Linearized(self.point, self.whitener, given, None if is_hc3 else inflation)

    def _residual_root(self, directions: Floats) -> Floats:
        whole, model, choice = self.likelihood, self._linearized, self.choice
        score, along = whole.evaluate(self.point).score, self.whitener @ directions
        step = score @ self.whitener

        def scores(part: Regression) -> tuple[DesignMatrix, Floats]:
            if model.gradients is None:
                return part.score_matrix(model.point), np.full(len(part.X), model.inflation)
            # Under the null, one scoring step takes the tested effect out of the residuals.
            linear, Z, repeats = model.of(part)
            residuals = linear.residuals - np.sqrt(repeats) * Z.matvec(step)
            return scaled(linear.columns, residuals), model.corrections(Z)

        def of_part(part: Regression) -> Floats:
            matrix, factors = scores(part)
            return choice.score_root([reparametrized(matrix, along)], factors, part.repeats)

        def of_clusters(part: Regression, totals: sparse.csr_array) -> Floats:
            return model.inflation * (totals @ scores(part)[0].matvec(along))

        if not choice.cluster_count:
            return whole.reduce(of_part, _stacked)
        return upper_factor(by_cluster(whole, choice.column, of_clusters).to_numpy())

    def _moments(self) -> Moments:
        whole, model, contrasts = self.likelihood, self._linearized, self.contrasts
        if model.gradients is not None:
            model = _with_variances(whole, model, contrasts)
        elif not (self.choice.cluster_count and whole.response.mean_names):
            return self._balanced_moments()
        middle = whole.reduce(partial(_middle, model))
        if model.gradients is None:
            # So far the whitener is that of the observed information, and this is the expected.
            expected = whitening(middle)[0]
            model = replace(model, whitener=model.whitener @ expected)
            contrasts, middle = expected.T @ contrasts, np.eye(len(middle))
        contrasts = contrasts @ inverse_root(contrasts.T @ middle @ contrasts)
        if self.choice.cluster_count:
            return _cluster_moments(whole, self.choice.column, model, contrasts, middle)
        return _observation_moments(whole, model, contrasts, middle)


contrast_covariance.register(PartitionedRegression, lambda whole: PartitionedContrasts)


def _with_variances(
    whole: PartitionedRegression, model: _Linearized, contrasts: Floats
) -> _Linearized:
    """The sums of `moments.weight_variances`, and then those of `moments.working_variances`."""

    def of_weights(part: Regression) -> Floats:
        linear, _, repeats = model.of(part)
        squares, weights = linear.residuals**2, np.asarray(linear.given_weights)
        return np.array([squares.sum(), squares @ (1 / weights), repeats @ np.log(weights)])

    def of_residuals(part: Regression) -> ResidualSums:
        linear, Z, repeats = model.of(part)
        squares = linear.residuals**2 / repeats / model.shape(linear)
        return ResidualSums.of(squares, Z, contrasts, repeats)

    if whole.design.weights is not None:
        plain, relative, logs = whole.reduce(of_weights)
        model = replace(model, by_weights=relative * np.exp(logs / whole.nobs) < plain)
    return replace(model, sums=whole.reduce(of_residuals))


def _middle(model: _Linearized, part: Regression) -> Floats:
    Z, variances, repeats, _ = model.working_model(part)
    return Z.gram(repeats * variances)


def _cluster_moments(
    whole: PartitionedRegression, column: Any, model: _Linearized, contrasts: Floats, middle: Floats
) -> Moments:
    """`moments.sandwich_moments` for clusters."""
    width, size = contrasts.shape

    def of_clusters(part: Regression, totals: sparse.csr_array) -> Floats:
        Z, variances, repeats, rows = model.working_model(part)
        sums = ClusterSums(Z, contrasts, variances, middle, repeats)
        found = sums.of(model.inflation * totals[:, rows])
        return np.concatenate(found, axis=2).reshape(totals.shape[0], -1)

    table = by_cluster(whole, column, of_clusters).to_numpy().reshape(-1, size, 2 * width + size)
    P, R, own = np.split(table, [width, 2 * width], axis=2)
    cross = P @ R.transpose(0, 2, 1)
    covariances = own - cross - cross.transpose(0, 2, 1)
    bias, root = moments.bias_factor(covariances.sum(axis=0)), inverse_root(covariances.sum(axis=0))
    covariances, once = root.T @ covariances @ root, np.ones(len(table))
    top = moments.most_influential(np.einsum("gii->g", covariances), size)
    within = moments.total_variance(covariances, once)
    return Moments(bias, moments.wishart_df(within, root.T @ P[top], root.T @ R[top], once[top]))


def _observation_moments(
    whole: PartitionedRegression, model: _Linearized, contrasts: Floats, middle: Floats
) -> Moments:
    """`moments.sandwich_moments` without clusters."""
    size = contrasts.shape[1]

    def sums_of(part: Regression) -> tuple[ClusterSums, Floats, Floats, Floats]:
        Z, variances, repeats, _ = model.working_model(part)
        sums, factors = (
            ClusterSums(Z, contrasts, variances, middle, 1 + 0 * repeats),
            model.corrections(Z),
        )
        return sums, sums.residual_variances() * factors**2, repeats, factors

    def expectation(part: Regression) -> Floats:
        sums, own, repeats, _ = sums_of(part)
        return contrasts.T @ sums.Z.gram(repeats * own) @ contrasts

    mean = whole.reduce(expectation)
    bias, root = moments.bias_factor(mean), inverse_root(mean)

    def influential(part: Regression) -> list[Any]:
        sums, own, repeats, factors = sums_of(part)
        traces = own * sums.Z.row_lengths(contrasts @ root) ** 2
        top = moments.most_influential(traces, size)
        P, R, _ = sums.of(sparse.diags_array(factors, format="csr")[top])
        return [2 * repeats @ traces**2, traces[top], root.T @ P, root.T @ R, repeats[top]]

    def joined(first: list[Any], second: list[Any]) -> list[Any]:
        both = list(map(np.concatenate, zip(first[1:], second[1:], strict=True)))
        top = moments.most_influential(both[0], size)
        return [first[0] + second[0], *(each[top] for each in both)]

    within, _, P, R, copies = whole.reduce(influential, joined)
    return Moments(bias, moments.wishart_df(within, P, R, copies))
