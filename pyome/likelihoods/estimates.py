"""The Normal likelihood of estimates from another analysis: ℓ(θ) = −½(θ − b)ᵀV⁻¹(θ − b).

Its constrained maximum is the projection of b in the metric of V⁻¹, and its likelihood-ratio
statistics are the Wald statistics of Silvapulle and Sen (2005, chapter 4).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.linalg import solve_triangular

from pyome._document import Formulas, ModelFormulas, Prose
from pyome._numerics import Floats
from pyome.data.design import Factor
from pyome.families.backend import Maths
from pyome.likelihoods.base import Evaluation, Likelihood
from pyome.likelihoods.capabilities import (
    AlgebraicForm,
    Explainable,
    GoodnessOfFit,
    Reporting,
    Simulator,
)
from pyome.matrix.basis import Basis


class NormalEstimates(Likelihood, AlgebraicForm, Explainable, Simulator, GoodnessOfFit, Reporting):
    """With V = LLᵀ, the working point is u = L⁻¹θ, and ℓ = −½‖u − L⁻¹b‖²."""

    title = "Normal model of given estimates"

    def __init__(
        self,
        names: tuple[str, ...],
        values: Floats,
        covariance: Floats,
        df: float | None,
        factors: dict[str, Factor],
    ) -> None:
        self.names, self.nobs, self.reference_df = names, len(names), df
        root = np.linalg.cholesky(covariance)
        self.whitener = solve_triangular(root, np.eye(len(names)), lower=True)
        self.basis, self.whitened = Basis(root, self.whitener), self.whitener @ values
        # Two fits can be compared only if their designs have the same y.
        self.design = replace(self.design, y=self.whitened, factors=factors)

    def _evaluate(self, point: Floats) -> Evaluation:
        gap = self.whitened - point
        return Evaluation(-float(gap @ gap) / 2, gap, np.eye(len(point)))

    def starts(self) -> list[Floats]:
        return [self.whitened.copy()]

    def deviance(self, point: Floats) -> float:
        return float(np.sum((self.whitened - point) ** 2))

    def sample_size(self) -> float:
        """The original sample's is not known, so there is no BIC."""
        return np.nan

    def drawn(self, point: Floats, dispersion: float, random: np.random.Generator) -> Self:
        """Normal estimates, or multivariate t ones if the covariance has degrees of freedom."""
        errors, df = random.standard_normal(len(point)), self.reference_df
        scale = 1.0 if df is None else np.sqrt(df / random.chisquare(df))
        return self.altered(whitened=point + scale * errors)

    def _gaps(self, theta: Sequence[Any], f: Maths) -> list[Any]:
        pairs = zip(self.whitened.tolist(), self.whitener, strict=True)
        return [value - f.dot(row, theta) for value, row in pairs]

    def value_formula(self, theta: Sequence[Any], f: Maths) -> Any:
        return -sum(gap**2 for gap in self._gaps(theta, f)) / 2

    def score_formula(self, theta: Sequence[Any], f: Maths) -> Sequence[Any]:
        gaps = f.named("whitened_error", self._gaps(theta, f))
        return [f.dot(column, gaps) for column in self.whitener.T]

    def formula_size(self) -> int:
        return self.whitener.size

    def notes(self) -> list[str]:
        return [
            "The observations are the given estimates, which are taken to be Normal. The deviance"
            " is the Wald statistic of their distance from this fit."
        ]

    def formulas(self, dispersion: float, shown: Sequence[int]) -> ModelFormulas:
        data = Prose("The data are %s estimates $b$, with the covariance matrix $V$.", self.nobs)
        value = Formulas(r"\ell(\theta) = -\frac{1}{2} (\theta - b)^\top V^{-1} (\theta - b)")
        return ModelFormulas([data, value], [Formulas(r"U(\theta) = V^{-1} (b - \theta)")])
