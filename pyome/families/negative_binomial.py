"""The negative binomial family, with α given or estimated.

The textbook form of ℓ, with log Γ(y + 1/α) − log Γ(1/α), cancels to noise as α → 0. So ℓ is
written with two functions, `log_ratio` and `saturated`, that are accurate and smooth down to α = 0
and across it. Each gives a value and its first two derivatives, or for Pyomo only the first.
"""

from collections.abc import Sequence
from copy import copy
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy import sparse
from scipy.special import gammaln, xlogy

from pyome._document import Formulas, ModelFormulas, Prose
from pyome._numerics import Floats, Mask
from pyome._pickling import Picklable
from pyome.data.design import Design
from pyome.errors import ArgumentError
from pyome.families.backend import BERNOULLI, NUMPY, Maths
from pyome.families.base import (
    Inputs,
    Observations,
    RowTerms,
    SeparationRows,
    Triangle,
    fractional,
    refuse_rows,
)
from pyome.families.glm import Family, family_constant
from pyome.matrix.base import DesignMatrix
from pyome.matrix.sparse import from_sparse

#: Below this size, log(1 + x)/x is its series. Above, the closed forms keep 12 digits.
SERIES_BELOW = 0.02
SERIES = [polynomial.polyder([(-1) ** n / (n + 1) for n in range(12)], k) for k in range(3)]
#: Sixteen Gauss–Legendre nodes integrate (1 + x)^s to rounding error for 1e-9 < 1 + x < 1e9.
NODES = [((float(s) + 1) / 2, float(w) / 2) for s, w in zip(*legendre.leggauss(16), strict=True)]
#: From this count on, the Euler–Maclaurin series is exact to rounding error.
SUMMED = 10
#: Counts below this are looked up in a table, which all blocks of observations share.
TABULATED = 512


class NegativeBinomial(Family, Picklable):
    """The negative binomial family, for counts with the variance μ + αμ², and the log link.

    Parameters
    ----------
    alpha : float, optional
        A known α ≥ 0. By default the fit estimates it, as its last parameter. R's θ is 1/α.

    Notes
    -----
    ℓ = y·log(μ/y) − (y + 1/α)·log((1 + αμ)/(1 + αy)).

    Examples
    --------
    >>> import pyome
    >>> family = pyome.families.NegativeBinomial(0.1)
    >>> pyome.GLM.from_formula("breaks ~ wool", pyome.example_data("warpbreaks"), family).names
    ('Intercept', 'wool[T.B]')
    """

    name = "negative_binomial"
    links = ("log",)
    log_ratio_name = "rate_ratio"
    written_value = r"y_i \log \mu_i - (y_i + 1/\alpha) \log(1 + \alpha \mu_i)"
    written_variance = r"\mu + \alpha \mu^2"

    def __init__(self, alpha: float | None = None) -> None:
        super().__init__("log")
        self.alpha_given = alpha is not None
        self.estimates_constant = not self.alpha_given
        self.alpha: Any = 0.0 if alpha is None else family_constant("alpha", alpha, least=0)
        if self.alpha_given:
            self.title = f"GLM, {self.name} family (alpha = {self.alpha:.12g}), log link"

    def constants(self) -> tuple[float, ...]:
        return (self.alpha,) if self.alpha_given else ()

    def __repr__(self) -> str:
        return f"NegativeBinomial({self.alpha if self.alpha_given else ''})"

    def response(self, design: Design) -> tuple[Floats, Floats | None]:
        refuse_rows(design, design.y < 0, "a count cannot be negative")
        advice = (
            "a negative binomial count is a whole number. For a rate, give the count and an"
            " exposure. The quasipoisson family takes any number from 0 up"
        )
        refuse_rows(design, fractional(design.y), advice)
        return design.y, design.weights

    def value(self, y: Any, eta: Any, f: Maths = NUMPY) -> Any:
        """The second term of ℓ is (μ − y)·L(u), with u = α(μ − y)/(1 + αy) and L = log(1 + u)/u."""
        gap = f.exp(eta) - y
        shrink = log_ratio(self.alpha * gap / (1 + self.alpha * y), f)[0]
        return f.weigh(y, eta - np.log(y + (y == 0))) - gap * shrink

    def score(self, y: Any, eta: Any, f: Maths = NUMPY) -> Any:
        mean = f.exp(eta)
        return (y - mean) / (1 + self.alpha * mean)

    def observed(self, y: Floats, eta: Floats) -> Floats:
        return self.expected(eta) * (1 + self.alpha * y) * self.expected_growth(eta)

    def third(self, y: Floats, eta: Floats) -> Floats:
        return self.observed(y, eta) * (1 - 2 * self.expected_growth(eta))

    def expected(self, eta: Floats) -> Floats:
        return 1 / (np.exp(-eta) + self.alpha)

    def expected_growth(self, eta: Floats) -> Floats:
        return 1 / (1 + self.alpha * np.exp(eta))

    def variance(self, mu: Floats) -> Floats:
        return mu + self.alpha * mu**2

    def formula_terms(self) -> int:
        return 40

    def log_likelihood(self, design: Design, deviance: float) -> float:
        y = design.y
        poisson = xlogy(y, y) - y - gammaln(y + 1)
        return design.total(poisson + saturated(y, self.alpha)[0]) - deviance / 2

    def nudged(self, y: Floats, share: float) -> Floats:
        return np.where(y > 0, y, share * (y.mean() or 1.0))

    def separation_signs(self, y: Floats) -> Floats:
        return -1.0 * (y == 0)

    def draw(
        self, data: Observations, inputs: Inputs, dispersion: float, random: np.random.Generator
    ) -> Floats:
        """A Poisson count whose mean is itself drawn from a gamma distribution."""
        if data.weights is not None and (data.weights != 1).any():
            raise ArgumentError(
                "Negative binomial counts cannot be drawn with prior weights. If the weights count"
                " rows, give them as freq_weights."
            )
        mean = self.mean(inputs)
        if self.alpha > 0:
            mean = random.gamma(1 / self.alpha, self.alpha * mean)
        return random.poisson(mean).astype(float)

    def formulas(self, design: Design, data: Observations, dispersion: float) -> ModelFormulas:
        found = super().formulas(design, data, dispersion)
        if self.alpha_given:
            found.likelihood.append(Prose(r"$\alpha$ is held at %s.", f"{self.alpha:.12g}"))
        return found


class EstimatedAlpha(NegativeBinomial):
    """ℓ = y·log(μ/y) − d·L(u) + S(α), with d = μ − y and u = αd/(1 + αy).

    L and S are `log_ratio` and `saturated`. The inherited functions of η alone are the Poisson's,
    and
    serve only to find a start.
    """

    ancillary_names = ("alpha",)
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
        """α from E[(y − μ)² − y] = αμ², with less weight where the mean is below 1."""
        with np.errstate(all="ignore"):
            alpha = np.divide(*EstimatedAlpha.moment_sums(data, eta))
        return float(alpha) if 0 < alpha < np.inf else 0.0

    @staticmethod
    def moment_sums(data: Observations, eta: Floats) -> tuple[float, float]:
        """The numerator and the denominator of `moment_estimate`."""
        mean = np.exp(eta)
        weights = (1.0 if data.weights is None else data.weights) / (1 + mean) ** 2
        return weights @ ((data.y - mean) ** 2 - data.y), weights @ mean**2

    def ancillary_supports(self, null: Floats, reach: float) -> tuple[Floats, Floats]:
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

    def formulas(self, design: Design, data: Observations, dispersion: float) -> ModelFormulas:
        found = super().formulas(design, data, dispersion)
        found.likelihood.append(
            Prose(
                r"The last parameter is $\alpha \ge 0$, which has no predictor. As it tends to 0,"
                r" $\ell$ becomes the Poisson's."
            )
        )
        weight = "a_i " * (data.weights is not None)
        found.score.extend(
            [
                Prose(r"That is the score of the coefficients. The score of $\alpha$ is"),
                Formulas(
                    rf"U_\alpha = \sum_i {weight}\left( \sum_{{j < y_i}} \frac{{j}}{{1 + \alpha j}}"
                    r" + \frac{\log(1 + \alpha \mu_i)}{\alpha^2}"
                    r" - \frac{(y_i + 1/\alpha) \mu_i}{1 + \alpha \mu_i} \right)"
                ),
            ]
        )
        return found


_POISSON = NegativeBinomial(0.0)


def log_ratio(x: Any, f: Maths = NUMPY) -> tuple[Any, Any, Any]:
    """L(x) = log(1 + x)/x, which is 1 at 0."""
    if f is not NUMPY:
        # An expression cannot branch at 0, and 1/L = ∫₀¹ (1 + x)^s ds need not.
        value = 1 / sum(w * (1 + x) ** s for s, w in NODES)
        return value, -(value**2) * sum(w * s * (1 + x) ** (s - 1) for s, w in NODES), None
    x = np.atleast_1d(x)
    small = np.flatnonzero(abs(x) < SERIES_BELOW)
    safe = x.copy()
    safe[small] = 1.0
    value, inverse = np.log1p(safe) / safe, 1 / (1 + safe)
    slope = (inverse - value) / safe
    found = value, slope, -(inverse**2 + 2 * slope) / safe
    for part, series in zip(found, SERIES, strict=True):
        part[small] = polynomial.polyval(x[small], series)
    return found


def saturated(y: Any, alpha: Any, f: Maths = NUMPY) -> tuple[Any, Any, Any]:
    """S(α): the log-probability of a count y at the mean y, less the Poisson's.

    S = Σ_{j<y} log(1 + αj) − ∫₀^y log(1 + αj) dj.
    """
    if f is not NUMPY:
        return _saturated_expression(round(y), alpha, f)
    counts = np.rint(y)
    if counts.max() < TABULATED:
        table, rows = _table(float(alpha)), counts.astype(np.intp)
        return table[0][rows], table[1][rows], table[2][rows]
    value, slope, second = _saturated(counts, alpha)
    return value, slope, second


@lru_cache(maxsize=4)
def _table(alpha: float) -> Floats:
    # Just below α = 0, counts larger than any in the data may have no value.
    with np.errstate(all="ignore"):
        return _saturated(np.arange(float(TABULATED)), alpha)


def _saturated(counts: Floats, alpha: float) -> Floats:
    j = np.arange(min(counts.max(), SUMMED) + 1)
    x, ratio = alpha * j, j / (1 + alpha * j)
    terms = np.array([np.log1p(x), ratio, -(ratio**2)])
    L, slope, second = log_ratio(x)
    integral = [
        j * ((1 + x) * L - 1),
        j**2 * (L + (1 + x) * slope),
        j**3 * (2 * slope + (1 + x) * second),
    ]
    table = terms.cumsum(axis=1) - terms - np.array(integral)
    found = table[:, np.minimum(counts, SUMMED).astype(np.intp)]
    if (large := counts > SUMMED).any():
        ends = np.array(_end_terms(np.append(counts[large], SUMMED), alpha, NUMPY))
        found[:, large] += ends[:, :-1] - ends[:, -1:]
    return np.asarray(found)


def _saturated_expression(y: int, alpha: Any, f: Maths) -> tuple[Any, Any, Any]:
    if y == 0:
        return 0.0, 0.0, None
    top = min(y, SUMMED)
    L, falls, _ = log_ratio(alpha * top, f)
    value = sum(f.log(1 + alpha * j) for j in range(1, top)) - top * ((1 + alpha * top) * L - 1)
    slope = sum(j / (1 + alpha * j) for j in range(1, top))
    slope -= top**2 * (L + (1 + alpha * top) * falls)
    if y > top:
        far, near = _end_terms(y, alpha, f), _end_terms(top, alpha, f)
        value, slope = value + far[0] - near[0], slope + far[1] - near[1]
    return value, slope, None


def _end_terms(y: Any, alpha: Any, f: Maths) -> tuple[Any, Any, Any]:
    """Euler–Maclaurin's: −½·log(1 + αy) + Σ B_k·r^(k−1)/(k(k − 1)), with r = α/(1 + αy)."""
    q = 1 / (1 + alpha * y)
    r = alpha * q
    series = sum(b / (k * (k - 1)) * r ** (k - 1) for k, b in BERNOULLI.items() if k > 2) + r / 12
    slope = sum(b / k * r ** (k - 2) for k, b in BERNOULLI.items() if k > 2) + 1 / 12
    second = sum(b * (k - 2) / k * r ** (k - 3) for k, b in BERNOULLI.items() if k > 2)
    return (
        series - f.log(1 + alpha * y) / 2,
        slope * q**2 - y * q / 2,
        second * q**4 - 2 * y * slope * q**3 + (y * q) ** 2 / 2,
    )
