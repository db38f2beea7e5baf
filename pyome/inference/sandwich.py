"""What the sandwich covariance needs beyond its formula: leverages, and a floor under separation.

A sandwich estimates the variance of the score from the residuals. A group with no events has
residuals of 0 whatever its true variance is, so the sandwich alone would report that group as
known exactly. In such separated directions, the variance is therefore at least that of the model
times the largest design effect that the other observations show (Rao and Scott 1981).

Both the standard errors of a fit and the robust tests of its constraints use `Sandwich`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from pyome._numerics import Floats
from pyome.constraints.projection import DEPENDENT
from pyome.errors import DataError
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.capabilities import GoodnessOfFit, UnitScores
from pyome.likelihoods.regression import Regression
from pyome.likelihoods.separation import diverging_directions
from pyome.matrix.base import BLOCK_CELLS, DenseMatrix, DesignMatrix, blocks, scale_rows
from pyome.matrix.rank import upper_root
from pyome.matrix.views import reparametrized

#: An observation whose leverage is above this alone determines a parameter.
FULL_LEVERAGE = 1 - 1e-8


class Sandwich(NamedTuple):
    """The residuals' estimate rootᵀroot of the covariance at a point.

    Its coordinates are the columns of `whitener`, in which the model's own covariance at this
    `dispersion` is the identity. So its eigenvalues are design effects.
    """

    likelihood: Likelihood
    point: Floats
    whitener: Floats
    root: Floats
    dispersion: float = 1.0

    def mean_weight(self, directions: Floats) -> float:
        """Σ w_i·I_i/Σ I_i, where I_i is observation i's information along the directions.

        It is the design effect that sampling weights alone cause, as Kish's Σw²/Σw is for a mean.
        """
        if (weights := sampling_weights(self.likelihood)) is None:
            return 1.0
        regression = Regression.required(self.likelihood, "A weight")
        information = np.maximum(regression.leverage(self.point, self.whitener @ directions), 0)
        return float(np.average(weights, weights=information if information.any() else weights))

    def unweighted_design_effect(self) -> float:
        """The largest design effect apart from what the weights cause, and at least the model's."""
        likelihood, assumed = self.likelihood, 1.0
        if likelihood.has_dispersion:
            weights, df = sampling_weights(likelihood), likelihood.nobs - self.whitener.shape[1]
            assumed = GoodnessOfFit.of(likelihood).pearson(self.point) / max(df, 1)
            assumed /= 1.0 if weights is None else weights.mean()
        variances, directions = np.linalg.eigh(self.root.T @ self.root)
        largest = float(variances.max(initial=0.0)) / self.mean_weight(directions[:, -1:])
        return max(largest, assumed / self.dispersion)

    def floored_root(self, separated: Floats, effect: float) -> Floats:
        """`root`, extended so that no `separated` direction has too small a variance.

        The least variance is the unweighted design `effect` times the mean weight there.
        """
        basis = np.linalg.qr(separated)[0]
        variances, directions = np.linalg.eigh((self.root @ basis).T @ (self.root @ basis))
        missing = np.maximum(effect * self.mean_weight(basis) - variances, 0)
        return np.vstack([self.root, (basis @ directions * np.sqrt(missing)).T])


def sampling_weights(likelihood: Likelihood) -> Floats | None:
    """The user's weights of the fitted observations, unless they count repeated observations."""
    if not isinstance(likelihood, Regression) or likelihood.design.weights is None:
        return None
    are_repeats = likelihood.repeats is not None and likelihood.design.freq_weights is None
    return None if are_repeats else likelihood.design.weights[likelihood.kept]


def separated_directions(likelihood: Likelihood, point: Floats, whitener: Floats) -> Floats:
    """Columns, in the coordinates of `whitener`, that span the directions of separation.

    They move only observations whose response is at an end of its range, and towards that end.
    """
    X: DesignMatrix
    if not isinstance(likelihood, Regression):
        # With no design to test, they are those in which no observation's log-likelihood falls.
        scores = UnitScores.of(likelihood).row_scores(point)
        lengths = np.linalg.norm(scores, axis=1, keepdims=True)
        X, signs = DenseMatrix(scores / np.where(lengths > 0, lengths, 1)), np.ones(len(scores))
    elif likelihood.domain_constraints is not None:
        # This link reaches the end of the range at a finite value, but the residuals vanish alike.
        y = likelihood.data.y
        X, signs = likelihood.X, np.where(y > 0, 1.0, -1.0) * likelihood.response.extreme(y)
        whitener = whitener[: X.shape[1]]
    elif (tested := likelihood.separation_rows()) is not None:
        X, signs = tested.matrix, tested.signs
    else:
        return np.zeros((whitener.shape[1], 0))
    # Collinear columns leave directions that move no observation at all.
    root = upper_root(X)
    units = np.where(root.any(axis=0), np.linalg.norm(root, axis=0), 1.0)[:, None]
    allowed = orth(whitener * units) / units
    moving = allowed @ orth((root @ allowed).T, DEPENDENT)
    if not moving.size:
        return np.zeros((whitener.shape[1], 0))
    found = moving @ diverging_directions(reparametrized(X, moving), signs)
    return np.linalg.pinv(whitener * units) @ (found * units)


def leave_one_out_steps(
    regression: Regression,
    point: Floats,
    whitener: Floats,
    scores: DesignMatrix,
    refuses: bool = True,
) -> Iterator[Floats]:
    """HC3 for ordinal and multinomial models, where an observation's leverage is a matrix.

    HC3 is the jackknife in which one Newton step stands for each refit. With the information
    whitened to 1, leaving out an observation moves θ by (1 − MᵀCM)⁻¹s = s + Mᵀ(1 − CMMᵀ)⁻¹CMs.
    Here s is its score, M the Jacobian of its linear predictors and cuts, and C its negative
    Hessian in them. With one linear predictor and the leverage h, that is the usual s/(1 − h).
    The steps come in blocks of observations, and their squares sum to the covariance. An
    observation that alone determines a parameter is an error if `refuses`, and otherwise gets nan.
    """
    layout, size = regression.layout, len(regression.layout.parts)
    for part in blocks(len(scores), max(BLOCK_CELLS // (size * len(point)), 1)):
        X, data = regression.X.rows(part), regression.data.take(part)
        with np.errstate(all="ignore"):
            terms = regression.response.row_terms(data.y, layout.inputs(X, point, data.offset))
        C = np.zeros((len(X), size, size))
        for a, b, entry in layout.entries(terms.curvature):
            C[:, a, b] = C[:, b, a] = entry
        if regression.repeats is None and data.weights is not None:
            # A sampling weight is left out whole. Of a row's repeats, only one is.
            C *= data.weights[:, None, None]
        M = np.stack(np.broadcast_arrays(*layout.inputs(X, whitener)), axis=1)
        hat, s = C @ M @ M.transpose(0, 2, 1), scores.rows(part).matvec(whitener)
        for i in np.flatnonzero(np.trace(hat, axis1=1, axis2=2) > FULL_LEVERAGE):
            if np.linalg.eigvals(hat[i]).real.max() > FULL_LEVERAGE:
                if refuses:
                    raise full_leverage_error(regression, part.start + int(i))
                hat[i], s[i] = 0, np.nan
        correction = np.linalg.solve(np.eye(size) - hat, C @ (M @ s[:, :, None]))
        single = None if regression.repeats is None else 1 / np.sqrt(regression.repeats[part])
        yield scale_rows(s + (correction * M).sum(axis=1), single)


def full_leverage_error(regression: Regression, row: int) -> DataError:
    """The refusal of HC3 for an observation whose leverage is 1."""
    return DataError(
        f"HC3 is undefined, because {regression.row(row)} alone determines a coefficient (its"
        " leverage is 1). Use HC1, or merge that row's level with another."
    )
