"""The negative binomial family with α as its last parameter."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np
from scipy import sparse

from pyome._arrays import Floats, Mask
from pyome._passages import Written, display, words
from pyome.data.design import Design
from pyome.data.matrix import DesignMatrix
from pyome.data.sparse_matrix import from_sparse
from pyome.families.count_terms import log_ratio, saturated
from pyome.families.maths import NUMPY, Maths
from pyome.families.negative_binomial import NegativeBinomial
from pyome.families.response import Inputs, Observations, RowTerms, SeparationRows, Triangle


class EstimatedAlpha(NegativeBinomial):
    """ℓ = y·log(μ/y) − d·L(u) + S(α), with d = μ − y and u = αd/(1 + αy).

    L and S are those of `count_terms`. The inherited functions of η alone are the Poisson's, and
    serve only to find a start.
    """

    own_names = ("alpha",)
    written_value = r"\sum_{j < y_i} \log(1 + \alpha j) + " + NegativeBinomial.written_value

    def __init__(self, link: str = "log") -> None:
        super().__init__()

    @staticmethod
    def at(alpha: Any) -> NegativeBinomial:
        """The family at this α, which may be an expression."""
        fixed = copy(_POISSON)
        fixed.alpha = alpha
        return fixed

    def row_value(self, y: Any, inputs: Inputs, f: Maths = NUMPY) -> Any:
        eta, alpha = inputs
        return self.at(alpha).value(y, eta, f) + saturated(y, alpha, f)[0]

    def row_score(self, y: Any, inputs: Inputs, f: Maths = NUMPY) -> Sequence[Any]:
        eta, alpha = inputs
        scaled_gap = (f.exp(eta) - y) / (1 + alpha * y)
        falls = log_ratio(alpha * scaled_gap, f)[1]
        return [self.at(alpha).score(y, eta, f), saturated(y, alpha, f)[1] - scaled_gap**2 * falls]

    def row_terms(self, y: Floats, inputs: Inputs) -> RowTerms:
        eta, alpha = inputs
        mean, stretch = np.exp(eta), 1 + alpha * y
        gap, shrink = mean - y, 1 / (1 + alpha * mean)
        scaled_gap, score, weight = gap / stretch, -gap * shrink, mean * shrink
        (L, dL, d2L), (S, dS, d2S) = log_ratio(alpha * scaled_gap), saturated(y, alpha)
        square = scaled_gap**2
        return RowTerms(
            y * (eta - np.log(y + (y == 0))) - gap * L + S,
            [score, dS - square * dL],
            [
                [weight * stretch * shrink],
                [weight * score, square * (scaled_gap * d2L - 2 * y * dL) / stretch - d2S],
            ],
        )

    def row_expected(self, y: Floats, inputs: Inputs) -> Triangle:
        """As in MASS's glm.nb: expected for the coefficients, and observed for α."""
        eta, alpha = inputs
        return [[self.at(alpha).expected(eta)], [None, self.row_terms(y, inputs).curvature[1][1]]]

    def row_third(self, y: Floats, inputs: Inputs, moves: Inputs) -> None:
        return None

    def formula_terms(self) -> int:
        return 150

    def deviance(self, design: Design, value: float, own: Floats) -> float:
        return max(2 * (design.total(saturated(design.y, own[0])[0]) - value), 0.0)

    def with_fixed_variance(self, own: Floats) -> NegativeBinomial:
        return NegativeBinomial(max(float(own[0]), 0.0))

    def llf(self, design: Design, value: float, own: Floats) -> float:
        return _POISSON.log_likelihood(design, -2 * value)

    def null_inputs(self, data: Observations) -> Floats:
        [level] = super().null_inputs(data)
        eta = level + (np.zeros(len(data.y)) if data.offset is None else data.offset)
        return np.array([level, self.moment_estimate(data, eta)])

    @staticmethod
    def moment_estimate(data: Observations, eta: Floats) -> float:
        """α from E[(y − μ)² − y] = αμ², with less weight on the rows whose mean is below 1."""
        with np.errstate(all="ignore"):
            mean = np.exp(eta)
            weights = (1.0 if data.weights is None else data.weights) / (1 + mean) ** 2
            alpha = weights @ ((data.y - mean) ** 2 - data.y) / (weights @ mean**2)
        return float(alpha) if 0 < alpha < np.inf else 0.0

    def own_supports(self, null: Floats, reach: float) -> tuple[Floats, Floats]:
        """Centred on the Poisson model: 0 must be inside, and is where a uniform start sets out.

        From an α that is too large, the score leads a solver off towards its root at infinity.
        """
        top = 1 + 2 * null
        return -top, top

    def separation_rows(
        self, design: Design, X: DesignMatrix, data: Observations
    ) -> SeparationRows | None:
        """The Poisson's rows, and one more that keeps α still."""
        rows = super().separation_rows(design, X, data)
        if rows is None or not rows.signs.any():
            return None
        matrix = from_sparse(sparse.block_diag([X.sparse(), sparse.eye_array(1)], format="csr"))

        def cause(separated: Mask) -> str:
            return rows.cause(separated[:-1])

        return SeparationRows(matrix, np.append(rows.signs, 0.0), cause)

    def step_proves_overlap(self, y: Floats, inputs: Inputs, moves: Inputs) -> bool:
        """As for any family, with α's part in the Newton equations of the coefficients."""
        zero, (eta, alpha) = y == 0, inputs
        weight = self.at(alpha).expected(eta[zero])
        # At y = 0, ℓ′ = −w, −ℓ″ = w(1 − αw) and −∂ℓ′/∂α = −w².
        return bool(((1 - alpha * weight) * moves[0][zero] - weight * moves[1] > -0.5).all())

    def residuals(self, y: Floats, inputs: Inputs, kind: str) -> Floats:
        return self.at(inputs[1]).residuals(y, inputs, kind)

    def draw(
        self, data: Observations, inputs: Inputs, dispersion: float, random: np.random.Generator
    ) -> Floats:
        return self.at(inputs[1]).draw(data, inputs, dispersion, random)

    def written(self, design: Design, data: Observations, dispersion: float) -> Written:
        found = super().written(design, data, dispersion)
        found.likelihood.append(
            words(
                r"The last parameter is $\alpha \ge 0$, which has no predictor. As it tends to 0,"
                r" $\ell$ becomes the Poisson's."
            )
        )
        weight = "a_i " * (data.weights is not None)
        found.score.extend(
            [
                words(r"That is the score of the coefficients. The score of $\alpha$ is"),
                display(
                    rf"U_\alpha = \sum_i {weight}\left( \sum_{{j < y_i}} \frac{{j}}{{1 + \alpha j}}"
                    r" + \frac{\log(1 + \alpha \mu_i)}{\alpha^2}"
                    r" - \frac{(y_i + 1/\alpha) \mu_i}{1 + \alpha \mu_i} \right)"
                ),
            ]
        )
        return found


_POISSON = NegativeBinomial(0.0)
