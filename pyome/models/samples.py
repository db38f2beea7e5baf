"""Models of one sample, with no predictors."""

from typing import Any

from pyome.data.build import sample
from pyome.likelihoods.samples import CountSample, GammaSample, NormalSample
from pyome.models.base import Model


class Normal(Model):
    """A Normal sample, with the parameter `mu`, and `sigma` too unless it is given."""

    def __init__(self, y: Any, sigma: float | None = None) -> None:
        super().__init__(NormalSample(sample(y), sigma))


class Poisson(Model):
    """A sample of counts, with the parameter `rate`."""

    def __init__(self, y: Any) -> None:
        super().__init__(CountSample(sample(y), "poisson", "rate"))


class Gamma(Model):
    """A sample of positive values, with the parameters `shape` and `rate`."""

    def __init__(self, y: Any) -> None:
        super().__init__(GammaSample(sample(y)))


class Binomial(Model):
    """Successes out of `trials`, with the parameter `prob`."""

    def __init__(self, y: Any, trials: Any = 1) -> None:
        single = isinstance(trials, int) and trials == 1
        design = sample(y, binary=True, trials=None if single else trials)
        super().__init__(CountSample(design, "binomial", "prob"))
