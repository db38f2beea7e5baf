"""What the families share that state a mean and a variance φ·V(μ), and no density."""

import numpy as np

from pyome._arrays import Floats
from pyome._passages import Written, words
from pyome.data.design import Design
from pyome.families.family import Family
from pyome.families.response import Inputs, Observations, ResponseModel

#: Separation can take the deviance to 0. It then counts as this share of a typical row's.
LEAST_DEVIANCE = 1e-3


class Quasi(Family):
    """ℓ is Wedderburn's (1974) quasi-likelihood, ∫ (y − μ)/V(μ) dμ."""

    has_dispersion = True
    adjustments: tuple[str, ...] = ()

    def log_likelihood(self, design: Design, deviance: float) -> float:
        return np.nan

    def dispersion(self, design: Design, deviance: float) -> float:
        """The mean deviance, which maximizes Nelder and Pregibon's extended quasi-likelihood."""
        y, counted = design.y, np.ones(len(design.y), bool)
        if design.trials is not None:
            y, counted = y / np.maximum(design.trials, 1), design.trials > 0
        if design.weights is not None:
            counted &= design.weights > 0
        rows, extreme = design.total(counted, weighted=False), self.extreme(y)
        if extreme.any():
            mean, weight = self.nudged(y.mean(keepdims=True), 0.5), design.total(counted) / rows
            typical = weight * float((mean**2 / self.variance(mean))[0])
            if extreme.all():
                # Responses that are all 0 or 1 say nothing of a dispersion.
                return weight
            deviance = max(deviance, LEAST_DEVIANCE * typical)
        return deviance / rows

    def draw(
        self, data: Observations, inputs: Inputs, dispersion: float, random: np.random.Generator
    ) -> Floats:
        return ResponseModel.draw(self, data, inputs, dispersion, random)

    def written(self, design: Design, data: Observations, dispersion: float) -> Written:
        found = super().written(design, data, dispersion)
        found.likelihood.append(
            words(
                r"Here $\ell$ is a quasi-likelihood. It rests only on the mean and on the variance"
                rf" $\phi \, {self.written_variance}$, and is the logarithm of no density."
            )
        )
        return found
