"""The null distributions of the tests of constraints: mixtures over the faces of a cone.

Each method takes the statistics of types A and B as `a` and `b`, and gives the two tests.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, chdtrc

from pyome._arrays import Floats
from pyome._pickling import Picklable

#: Discrete data give tied statistics. Two that differ by this fraction are tied but for rounding.
TIED = 1e-6


@dataclass(frozen=True, eq=False)
class ChiBarTest(Picklable):
    """A test whose null distribution is a mixture, such as chi-bar-square.

    P(T ≥ statistic) = Σ_k weights[k]·P(T_k ≥ statistic), where T_k has k degrees of freedom.

    Attributes
    ----------
    statistic : float
        The likelihood ratio, or the Wald distance.
    weights : ndarray
        The probabilities of 0, 1, 2, … degrees of freedom.
    distribution : str
        The mixture's name.
    """

    statistic: float
    weights: Floats
    distribution: str = "chi-bar-square"
    #: P(T_k ≥ statistic) for k = 1, 2, …, unless T_k is χ²_k.
    _tails: Floats | None = None

    @property
    def pvalue(self) -> float:
        """The probability of a statistic at least this large under the null."""
        if self.statistic <= 0:
            return 1.0
        tails = self._tails
        if tails is None:
            tails = chdtrc(np.arange(1, len(self.weights)), self.statistic)
        return float(self.weights[1:] @ tails)

    def origin(self, draws: int) -> str:
        """A sentence that says how the p-value was found."""
        weights = f"simulated from {draws:,} draws" if draws else "exact"
        return f"P-values are {self.distribution}, with weights that are {weights}."


@dataclass(frozen=True, eq=False)
class BootstrapTest(Picklable):
    """A test whose null distribution is simulated.

    Attributes
    ----------
    statistic : float
        The likelihood ratio, or nan if the constraints have no test of this type.
    replicates : ndarray
        The statistic of each simulated data set.
    distribution : str
        The method's name.
    """

    statistic: float
    replicates: Floats
    distribution: str = "parametric bootstrap"

    @property
    def pvalue(self) -> float:
        """(1 + the replicates that reach the statistic)/(1 + all replicates)."""
        if np.isnan(self.statistic):
            return np.nan
        reached = np.count_nonzero(self.replicates >= self.statistic * (1 - TIED))
        return float((1 + reached) / (1 + len(self.replicates)))

    def origin(self, draws: int) -> str:
        """A sentence that says how the p-value was found."""
        return f"P-values are from a {self.distribution} of {draws:,} data sets."


Pair = tuple[ChiBarTest, ChiBarTest]


class Mixture:
    """The mixing weights and degrees of freedom of both tests, from `cone_weights`."""

    def __init__(self, weights: Floats, rank: int, draws: int) -> None:
        self.rank, self.draws = rank, draws
        self.weights_a = weights
        self.weights_b = np.append(np.zeros(rank + 1 - len(weights)), weights[::-1])
        self.k_a, self.k_b = np.arange(1.0, len(weights)), np.arange(1.0, rank + 1)

    def chi_bar(self, a: float, b: float) -> Pair:
        """For a known variance."""
        return ChiBarTest(a, self.weights_a), ChiBarTest(b, self.weights_b)

    def e_bar(self, a: float, b: float, pearson: float, df: int, nobs: int) -> Pair:
        """For drops in deviance, beside the free fit's Pearson X² on `df` degrees of freedom.

        The statistics are n·log(1 + a/(X² + b)) and n·log(1 + b/X²). In a Gaussian linear model
        those are the likelihood ratios, and the p-values are exact.
        """
        ratio_a, ratio_b = a / (pearson + b), b / pearson
        tails_a = _ratio_tails(ratio_a, self.k_a, df + self.rank - self.k_a)
        tails_b = _ratio_tails(ratio_b, self.k_b, df)
        a, b = (nobs * float(np.log1p(ratio)) for ratio in (ratio_a, ratio_b))
        return self._pair("E-bar-square (a mixture of betas)", a, b, tails_a, tails_b)

    def f_bar(self, a: float, b: float, df: float) -> Pair:
        """For statistics that were divided by a variance on `df` degrees of freedom."""
        tails = _ratio_tails(a / df, self.k_a, df), _ratio_tails(b / df, self.k_b, df)
        return self._pair("F-bar", a, b, *tails)

    def hotelling(self, a: float, b: float, bias: float, df: float) -> Pair:
        """For distances in the metric of a covariance that is `bias` times a Wishart(df)/df.

        On a face, b is Hotelling's T² in k dimensions, and a is what the other dimensions add.
        """
        unit = df / bias
        tails_a = _ratio_tails(a / (unit + b), self.k_a, df - self.rank + 1)
        tails_b = _ratio_tails(b / unit, self.k_b, df - self.k_b + 1)
        return self._pair("F-bar (a mixture of Hotelling's T²)", a, b, tails_a, tails_b)

    def _pair(self, name: str, a: float, b: float, tails_a: Floats, tails_b: Floats) -> Pair:
        return (
            ChiBarTest(a, self.weights_a, name, tails_a),
            ChiBarTest(b, self.weights_b, name, tails_b),
        )


def _ratio_tails(ratio: float, above: Floats, below: Floats | float) -> Floats:
    """P(χ²_above / χ²_below ≥ ratio), for independent χ²."""
    return betainc(below / 2, above / 2, 1 / (1 + ratio))
