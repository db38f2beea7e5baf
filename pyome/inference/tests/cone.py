"""The null distributions of the tests of constraints (Silvapulle and Sen 2005, section 3.5).

If the constraints describe a cone, a statistic is a mixture over the cone's faces. The weight of
k degrees of freedom is the probability that a standard Normal vector projects onto a face of
dimension k. With a known variance, the mixture is called chi-bar-square.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betainc, chdtrc

from pyome._numerics import SUM_ROUNDING, Floats, Mask
from pyome._pickling import Picklable
from pyome._progress import counted
from pyome.constraints.linear import LinearConstraints
from pyome.constraints.projection import DEPENDENT, independent_rows
from pyome.errors import ArgumentError
from pyome.inference.feasible_set import nearest_feasible

#: A ray with less weight than this in a projection has only rounding error.
ZERO_WEIGHT = 1e-10
#: Discrete data give tied statistics. Two that differ by this fraction are tied but for rounding.
TIED = 1e-6


def check_draws(count: int, seed: int, argument: str = "draws", least: int = 100) -> None:
    """Check the size and the seed of a simulation."""
    if not isinstance(count, int | np.integer) or count < least:
        raise ArgumentError(
            f"{argument} must be a whole number of at least {least}, not {count!r}."
        )
    try:
        np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ArgumentError(f"seed must be a whole number from 0 up, not {seed!r}.") from None


def cone_weights(stated: LinearConstraints, whitener: Floats, draws: int, seed: int) -> "Mixture":
    """The weights of the constraints' cone, for an estimate with the covariance whitener·whitenerᵀ.

    Dimensions are counted without the subspace in which all constraints hold as equalities.
    """
    gradients, equality = stated.matrix @ whitener, stated.equality
    gradients = gradients / np.linalg.norm(gradients, axis=1, keepdims=True)
    rank = len(independent_rows(gradients)[0])
    if stated.l1_constraints:
        return Mixture(_l1_weights(stated, whitener, rank, draws, seed), rank, draws)
    facets = gradients[~equality] @ independent_rows(gradients[equality])[1]
    lengths = np.linalg.norm(facets, axis=1)
    facets = facets[lengths > DEPENDENT] / lengths[lengths > DEPENDENT, None]
    facets = facets[~np.triu(facets @ facets.T > 1 - SUM_ROUNDING, 1).any(axis=0)]
    size = len(independent_rows(facets)[0])
    if size == len(facets) <= 3:
        return Mixture(_exact_weights(facets @ facets.T), rank, 0)
    in_their_span = facets @ np.linalg.svd(facets)[2][:size].T
    return Mixture(_simulated_weights(in_their_span, draws, seed), rank, draws)


def squared_projections(gradients: Floats, equality: Mask, points: Floats) -> Floats:
    """The squared length of each point's projection on the cone gradients·x ≥ 0, or = 0.

    It is the point's squared distance from the polar cone.
    """
    from scipy.optimize import nnls

    free = independent_rows(gradients[equality])[1]
    facets, points = gradients[~equality] @ free, points @ free
    lengths = np.linalg.norm(gradients[~equality], axis=1)
    rays = -facets[np.linalg.norm(facets, axis=1) > DEPENDENT * lengths].T
    if not rays.size:
        return np.asarray((points**2).sum(axis=1))
    return np.array([nnls(rays, x, maxiter=30 * rays.shape[1])[1] ** 2 for x in points])


def _l1_weights(
    stated: LinearConstraints, whitener: Floats, rank: int, draws: int, seed: int
) -> Floats:
    """Counts the facets that a projection lies on, where these are too many to write out."""
    apex, random = np.linalg.lstsq(stated.matrix, -stated.constant)[0], np.random.default_rng(seed)
    dimensions = []
    for _ in counted("Simulating weights", range(draws)):
        theta = apex + whitener @ random.standard_normal(whitener.shape[1])
        dimensions.append(rank - len(nearest_feasible(stated, theta, whitener).binding))
    return np.bincount(dimensions) / draws


def _simulated_weights(facets: Floats, draws: int, seed: int) -> Floats:
    """Counts the extreme rays that a projection combines, or else the facets that it lies on.

    An ordering's projection combines few rays, so that way is much faster where it applies.
    """
    from scipy.optimize import nnls

    size, random = facets.shape[1], np.random.default_rng(seed)
    by_rays = len(facets) == size
    rays = np.ascontiguousarray(np.linalg.inv(facets) if by_rays else facets.T)
    rays /= np.linalg.norm(rays, axis=0)
    used = np.zeros(draws, np.intp)
    for i in counted("Simulating weights", range(draws)):
        amounts = nnls(rays, random.standard_normal(size), maxiter=30 * len(facets))[0]
        used[i] = np.count_nonzero(amounts > ZERO_WEIGHT)
    frequencies = np.bincount(used, minlength=size + 1) / draws
    return frequencies if by_rays else frequencies[::-1]


def _exact_weights(covariance: Floats) -> Floats:
    """The end weights are orthant probabilities, and alternate weights sum to 1/2."""
    size = len(covariance)
    if size < 2:
        return np.full(size + 1, 1 / (size + 1))

    def orthant(matrix: Floats) -> float:
        scale = np.sqrt(matrix.diagonal())
        angles = np.arcsin((matrix / scale / scale[:, None])[np.triu_indices(size, 1)])
        return float(2.0**-size + angles.sum() / (2 ** (size - 1) * np.pi))

    first, last = orthant(np.linalg.inv(covariance)), orthant(covariance)
    middle = [0.5] if size == 2 else [0.5 - last, 0.5 - first]
    return np.array([first, *middle, last])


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
    #: If a variance was estimated, the statistic on the scale of χ², which is F times its df.
    _square: float | None = None
    #: The factor by which assumed inequalities can raise the p-value. See `hypotheses.py`.
    _tail_ratio: float = 1.0

    @property
    def pvalue(self) -> float:
        """The probability of a statistic at least this large under the null."""
        if self.statistic <= 0:
            return 1.0
        tails = self._tails
        if tails is None:
            tails = chdtrc(np.arange(1, len(self.weights)), self.statistic)
        return min(float(self.weights[1:] @ tails) * self._tail_ratio, 1.0)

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
    #: These two are as in `ChiBarTest`.
    _square: float | None = None
    _tail_ratio: float = 1.0

    @property
    def pvalue(self) -> float:
        """(1 + the replicates that reach the statistic)/(1 + all replicates)."""
        if np.isnan(self.statistic):
            return np.nan
        reached = np.count_nonzero(self.replicates >= self.statistic * (1 - TIED))
        return min(float((1 + reached) / (1 + len(self.replicates))) * self._tail_ratio, 1.0)

    def origin(self, draws: int) -> str:
        """A sentence that says how the p-value was found."""
        return f"P-values are from a {self.distribution} of {draws:,} data sets."


Pair = tuple[ChiBarTest, ChiBarTest]


class Mixture:
    """The mixing weights of both tests, the rank of the constraints, and the draws that were used.

    Each method takes the statistics of types A and B as `a` and `b`, and gives the two tests.
    """

    def __init__(self, weights: Floats, rank: int, draws: int) -> None:
        self.rank, self.draws = rank, draws
        self.weights_a = weights
        self.weights_b = np.append(np.zeros(rank + 1 - len(weights)), weights[::-1])
        self.k_a, self.k_b = np.arange(1.0, len(weights)), np.arange(1.0, rank + 1)

    def chi_bar(self, a: float, b: float) -> Pair:
        """For a known variance."""
        return ChiBarTest(a, self.weights_a), ChiBarTest(b, self.weights_b)

    def e_bar(self, a: float, b: float, pearson: float, df: float, nobs: int) -> Pair:
        """For drops in deviance, beside the free fit's Pearson X² on `df` degrees of freedom.

        The statistics are n·log(1 + a/(X² + b)) and n·log(1 + b/X²). In a Gaussian linear model
        those are the likelihood ratios, and the p-values are exact.
        """
        ratio_a, ratio_b = a / (pearson + b), b / pearson
        tails_a = _ratio_tails(ratio_a, self.k_a, df + self.rank - self.k_a)
        tails_b = _ratio_tails(ratio_b, self.k_b, df)
        lr_a, lr_b = (nobs * float(np.log1p(ratio)) for ratio in (ratio_a, ratio_b))
        type_a, type_b = self._pair(
            "E-bar-square (a mixture of betas)", lr_a, lr_b, tails_a, tails_b
        )
        return replace(type_a, _square=a * df / pearson), replace(type_b, _square=b * df / pearson)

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
            ChiBarTest(a, self.weights_a, name, tails_a, a),
            ChiBarTest(b, self.weights_b, name, tails_b, b),
        )


def _ratio_tails(ratio: float, above: Floats, below: Floats | float) -> Floats:
    """P(χ²_above / χ²_below ≥ ratio), for independent χ²."""
    return betainc(below / 2, above / 2, 1 / (1 + ratio))
