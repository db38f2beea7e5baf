"""The linear mixed model, whose marginal likelihood has a closed form.

    ℓ = −½·Σ_g (log det V_g + r_gᵀV_g⁻¹r_g),   r = y − Xβ,   V_g = σ²·1 + Z_g·LLᵀ·Z_gᵀ

REML adds −½·log det(XᵀV⁻¹X). That term does not depend on β, so it is an adjustment like Firth's,
and keeps its meaning under constraints on β.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pyome._document import CONSTANT, Formulas, ModelFormulas, Prose, TextBlock
from pyome._numerics import Floats
from pyome.data.design import Design
from pyome.errors import DataError
from pyome.families.backend import Maths
from pyome.families.base import ResponseModel
from pyome.likelihoods.base import Evaluation
from pyome.likelihoods.mixed.base import MixedRegression
from pyome.likelihoods.mixed.blocks import Blocks, Whitened, components

#: Residuals below this fraction of the response are rounding error.
NO_RESIDUALS = 1e-13
#: A start takes this many steps of Fisher scoring in the variance components.
START_STEPS = 3
#: It keeps each variance above this fraction of a group's sampling variance, and σ² above this
#: fraction of its last value.
LEAST_START = 0.1


class LinearMixed(MixedRegression):
    """Gaussian responses with the identity link. σ stands before L in θ."""

    residual_names = ("sd(Residual)",)

    def __init__(self, design: Design, response: ResponseModel) -> None:
        super().__init__(design, response)
        self.adjustments, self.adjusted_as = ("reml",), "mixed"

    @cached_property
    def blocks_of_data(self) -> Blocks:
        y = self.data.y if self.data.offset is None else self.data.y - self.data.offset
        columns = np.column_stack([self.X.dense(), y])
        return Blocks.of(self.totals, self.codes, self.Z, columns, self.weights, self.nobs)

    def _linearized(self, point: Floats) -> Blocks:
        return self.blocks_of_data

    def residual_variance(self, point: Floats) -> float:
        return float(point[self.fixed_count] ** 2)

    def ranges(self) -> tuple[Floats, Floats]:
        low, high = super().ranges()
        low[self.fixed_count] = 0.0
        return low, high

    def allows(self, point: Floats) -> bool:
        return bool(point[self.fixed_count] > 0)

    @cached_property
    def _within_squares(self) -> float:
        """The residual sum of squares if each group has its own fixed effects."""
        blocks = self.blocks_of_data
        X, y = blocks.remainder[:, :-1], blocks.remainder[:, -1]
        lengths = np.linalg.norm(blocks.columns[..., :-1], axis=(0, 1))
        X = X[:, np.linalg.norm(X, axis=0) > np.sqrt(NO_RESIDUALS) * lengths]
        return float(((y - X @ np.linalg.lstsq(X, y)[0]) ** 2).sum())

    def _check_response(self) -> None:
        blocks, group = self.blocks_of_data, self.grouping.column
        if self.nobs <= blocks.rank:
            raise DataError(
                f"No level of {group} has more rows than random effects, so their variance is not"
                " identified: it cannot be told from the residual variance. Group the rows more"
                " coarsely, or use fewer random effects."
            )
        if self._within_squares <= NO_RESIDUALS**2 * (blocks.columns[..., -1] ** 2).sum():
            raise DataError(
                f"Within each level of {group} the model fits {self.design.response} exactly, so"
                " the residual variance is 0 and the likelihood has no maximum. If the response is"
                " a property of the group, fit one row for each group."
            )

    @cached_property
    def _guess(self) -> Floats:
        blocks, size = self.blocks_of_data, self.Z.shape[1]
        residual = self._within_squares / (self.nobs - blocks.rank)
        sampling = residual * len(self.groups) / self.weights.sum()
        F = np.sqrt(sampling) * np.eye(size)
        for _ in range(START_STEPS):
            phi = components(residual, F @ F.T)
            found = self._whitened(blocks, phi)
            beta = found.covariance @ (found.stacked.T @ found.columns[..., -1].ravel())
            score = self._in_components(found, beta, False).score[len(beta) :]
            information = found.expected_information(False)
            sizes = np.sqrt(information.diagonal()).clip(min=np.finfo(float).tiny)
            phi += np.linalg.lstsq(information / sizes / sizes[:, None], score / sizes)[0] / sizes
            variances, vectors = np.linalg.eigh(np.tensordot(phi[1:], self._matrices, 1))
            F = vectors * np.sqrt(np.maximum(variances, LEAST_START * sampling))
            residual = max(phi[0], LEAST_START * residual)
        return np.concatenate([beta, [np.sqrt(residual)], self.factor.entries(F)])

    def _start(self) -> Floats:
        return self._guess.copy()

    def surrogate(self) -> None:
        """None, since one pass over the rows has left little to save."""
        return None

    @staticmethod
    def _in_components(found: Whitened, beta: Floats, restricted: bool) -> Evaluation:
        """ℓ with its derivatives in β and φ. REML adds the hat matrix to each r·rᵀ."""
        r = found.columns @ np.append(-beta, 1.0)[:, None]
        value, squares, identity = -(found.log_det + (r**2).sum()) / 2, r @ r.mT, np.eye(r.shape[1])
        if restricted:
            value, squares = value - np.linalg.slogdet(found.H)[1] / 2, squares + found.leverage
        score = np.append(r.ravel() @ found.stacked, found.traces(squares - identity, -1) / 2)
        cross = (found.D @ r).reshape(len(found.D), -1) @ found.stacked
        own = found.double_traces(squares - identity / 2, -0.5)
        own = own - found.slope_products if restricted else own
        return Evaluation(float(value), score, np.block([[found.H, cross.T], [cross, own]]))

    def _evaluate(self, point: Floats) -> Evaluation:
        """The chain rule from φ, which is quadratic in σ and F."""
        width, F, directions = self.fixed_count, self.factor.at(point), self.factor.directions
        if not self.allows(point):
            return Evaluation.undefined(len(point))
        try:
            found = self._whitened(self.blocks_of_data, self._components(point))
            value, score, information = self._in_components(found, point[:width], self.restricted)
        except np.linalg.LinAlgError:
            return Evaluation.undefined(len(point))
        own, (rows, columns) = slice(width + 1, None), np.triu_indices(len(F))
        jacobian, first = np.eye(len(point)), directions @ F.T
        jacobian[width, width] = 2 * point[width]
        jacobian[own, own] = (first + first.mT)[:, rows, columns].T
        second = directions[:, None] @ directions.mT
        information = jacobian.T @ information @ jacobian
        information[width, width] -= 2 * score[width]
        information[own, own] -= (second + second.mT)[..., rows, columns] @ score[own]
        return Evaluation(value, score @ jacobian, information)

    def expected_information(self, point: Floats) -> Floats:
        """As in lme4, the coefficients have XᵀV⁻¹X, and are orthogonal to the variances."""
        here, width = self.evaluate(point), self.fixed_count
        information = here.information.copy()
        information[:width, width:] = information[width:, :width] = 0
        return self.regularized(here._replace(information=information)).information

    def llf(self, point: Floats) -> float:
        """For REML, with XᵀV⁻¹X of the user's columns, as in lme4."""
        repeats = np.ones(len(self.codes)) if self.repeats is None else self.repeats
        constant = repeats @ np.log(self.weights / repeats / (2 * np.pi)) / 2
        if self.restricted:
            width = self.fixed_count
            columns = self.basis.to_user(np.eye(len(point)))[:width, :width]
            constant += width * np.log(2 * np.pi) / 2 + np.linalg.slogdet(columns)[1]
        return float(self.evaluate(point).value + constant)

    # The algebraic form.

    def _block_formulas(self, theta: Sequence[Any], f: Maths) -> list[tuple[Any, ...]]:
        """For each block: R, the user's columns, the residuals, V⁻¹ and log det V."""
        blocks, width, F = self.blocks_of_data, self.fixed_count, self._factor_formula(theta)
        to_working, found = self.basis.to_working(np.eye(len(theta)))[:width, :width], []
        for R, columns in zip(blocks.R, blocks.columns, strict=True):
            X, size = columns[:, :-1] @ to_working, len(R)
            fitted = [f.dot(x, theta[:width]) for x in X]
            r = _expressions([y - mean for y, mean in zip(columns[:, -1], fitted, strict=True)])
            V = R @ F @ (R @ F).T + np.diag(_expressions([theta[width] ** 2] * size))
            found.append((R, X, r, *_inverse_and_log_det(V, f)))
        return found

    def value_formula(self, theta: Sequence[Any], f: Maths) -> Any:
        parts = self._block_formulas(theta, f)
        total = sum(log_det + r @ inverse @ r for _, _, r, inverse, log_det in parts)
        return -total / 2 - self.blocks_of_data.spare * f.log(theta[self.fixed_count])

    def score_formula(self, theta: Sequence[Any], f: Maths) -> Sequence[Any]:
        sigma, slopes = theta[self.fixed_count], []
        residual, covariance = -self.blocks_of_data.spare / sigma**2, np.zeros(1, object)
        for R, X, r, inverse, _ in self._block_formulas(theta, f):
            scaled = inverse @ r
            excess = np.outer(scaled, scaled) - inverse
            slopes.append(scaled @ X)
            residual, covariance = residual + excess.trace(), covariance + R.T @ excess @ R
        own = self._factor_scores(covariance @ self._factor_formula(theta))
        return [*np.sum(slopes, axis=0), sigma * residual, *own]

    def formula_size(self) -> int:
        return self.blocks_of_data.R.size * self.Z.shape[1] * len(self.names) ** 2

    def formulas(self, dispersion: float, shown: Sequence[int]) -> ModelFormulas:
        text = (
            r"The response is Normal around $t_i$, with the variance $\sigma^2$ over any weight. So"
            r" the residuals $r_g$ from the fixed effects have a covariance $V_g$ in each group."
        )
        value = r"-\frac{1}{2} \sum_g \left( \log \det V_g + r_g^\top V_g^{-1} r_g \right)"
        trace = r"r_g^\top V_g^{-1} D_{gk} V_g^{-1} r_g - \text{tr}(V_g^{-1} D_{gk})"
        model = Formulas(
            r"V_g = \sigma^2 W_g^{-1} + Z_g L L^\top Z_g^\top", rf"\ell(\theta) = {value}{CONSTANT}"
        )
        score = Formulas(
            r"U_\beta = \sum_g X_g^\top V_g^{-1} r_g",
            rf"U_k = \frac{{1}}{{2}} \sum_g \left( {trace} \right)",
        )
        slope = Prose(r"$D_{gk}$ is the derivative of $V_g$ in the variance parameter $k$.")
        return ModelFormulas([*self._model_text(), Prose(text), model], [score, slope])

    @property
    def objective_name(self) -> str:  # type: ignore[override]
        return f"the {'restricted ' * self.restricted}log-likelihood"

    def adjustment_text(self) -> list[TextBlock]:
        text = (
            r"REML allows for the degrees of freedom that $\beta$ takes. It adds this term to"
            r" $\ell$, and the term's gradient to the score of the variance parameters."
        )
        term = r"-\frac{1}{2} \log \det \sum_g X_g^\top V_g^{-1} X_g"
        return [Prose(text), Formulas(term)] if self.restricted else []


def _expressions(entries: list[Any]) -> Any:
    """An array of them. NumPy must not look inside an entry."""
    return np.fromiter(entries, object, len(entries))


def _inverse_and_log_det(matrix: Any, f: Maths) -> tuple[Any, Any]:
    """Of a positive definite matrix of expressions, by Gauss–Jordan elimination."""
    size, log_det = len(matrix), 0.0
    table = np.hstack([matrix, np.eye(size)])
    for k in range(size):
        log_det = log_det + f.log(table[k, k])
        row = table[k] / table[k, k : k + 1]
        table = table - np.outer(table[:, k], row)
        table[k] = row
    return table[:, size:], log_det
