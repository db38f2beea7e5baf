"""Models of one sample, with no predictors."""

from typing import Any

from pyome.data.build import sample
from pyome.likelihoods.samples import CountSample, GammaSample, NormalSample
from pyome.models.base import Model, remembers_call


class Normal(Model):
    """A Normal sample, with the parameters `mu` and `sigma`.

    Parameters
    ----------
    y : array
        The values.
    sigma : float, optional
        A known standard deviation, which leaves `mu` as the one parameter.

    Examples
    --------
    >>> import pyome
    >>> pyome.Normal([1.0, 2.0, 6.0]).fit().params.round(3).to_dict()
    {'mu': 3.0, 'sigma': 2.16}
    """

    @remembers_call
    def __init__(self, y: Any, sigma: float | None = None) -> None:
        super().__init__(NormalSample(sample(y), sigma))


class Poisson(Model):
    """A Poisson sample, with the parameter `rate`.

    Parameters
    ----------
    y : array
        The counts.

    Examples
    --------
    >>> import pyome
    >>> pyome.Poisson([5, 7, 7, 4]).fit().params.round(3).to_dict()
    {'rate': 5.75}
    """

    @remembers_call
    def __init__(self, y: Any) -> None:
        super().__init__(CountSample(sample(y), "poisson", "rate"))


class Gamma(Model):
    """A Gamma sample, with the parameters `shape` and `rate`. Its mean is shape/rate.

    Parameters
    ----------
    y : array
        The values, which must be above 0 and not all equal.

    Examples
    --------
    >>> import pyome
    >>> pyome.Gamma([1.0, 2.0, 6.0]).fit(constraints="shape == 1").params.round(3).to_dict()
    {'shape': 1.0, 'rate': 0.333}
    """

    @remembers_call
    def __init__(self, y: Any) -> None:
        super().__init__(GammaSample(sample(y)))


class Binomial(Model):
    """A binomial sample, with the parameter `prob`.

    Parameters
    ----------
    y : int or array
        The numbers of successes.
    trials : int or array, default 1
        The number of trials of each.

    Examples
    --------
    >>> import pyome
    >>> pyome.Binomial([3, 5], trials=10).fit().params.round(3).to_dict()
    {'prob': 0.4}
    """

    @remembers_call
    def __init__(self, y: Any, trials: Any = 1) -> None:
        single = isinstance(trials, int) and trials == 1
        design = sample(y, binary=True, trials=None if single else trials)
        super().__init__(CountSample(design, "binomial", "prob"))
