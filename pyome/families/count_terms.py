"""The parts of the negative binomial's ℓ, accurate and smooth in α down to 0 and across it.

The textbook form, with log Γ(y + 1/α) − log Γ(1/α), cancels to noise as α → 0.
Each function gives a value and its first two derivatives. An expression has no second one.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre, polynomial

from pyome._arrays import Floats
from pyome.families.maths import BERNOULLI, NUMPY, Maths

#: Below this size, log(1 + x)/x is its series. Above, the closed forms keep 12 digits.
SMALL = 0.02
SERIES = [polynomial.polyder([(-1) ** n / (n + 1) for n in range(12)], k) for k in range(3)]
#: Sixteen Gauss–Legendre nodes integrate (1 + x)^s to rounding error for 1e-9 < 1 + x < 1e9.
NODES = [((float(s) + 1) / 2, float(w) / 2) for s, w in zip(*legendre.leggauss(16), strict=True)]
#: From this count on, the Euler–Maclaurin series is exact to rounding error.
SUMMED = 10
#: Counts below this are looked up in a table, which all blocks of rows share.
TABULATED = 512


def log_ratio(x: Any, f: Maths = NUMPY) -> tuple[Any, Any, Any]:
    """L(x) = log(1 + x)/x, which is 1 at 0."""
    if f is not NUMPY:
        # An expression cannot branch at 0, and 1/L = ∫₀¹ (1 + x)^s ds need not.
        value = 1 / sum(w * (1 + x) ** s for s, w in NODES)
        return value, -(value**2) * sum(w * s * (1 + x) ** (s - 1) for s, w in NODES), None
    x = np.atleast_1d(x)
    small = np.flatnonzero(abs(x) < SMALL)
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
    value, slope, bend = _saturated(counts, alpha)
    return value, slope, bend


@lru_cache(maxsize=4)
def _table(alpha: float) -> Floats:
    # Just below α = 0, counts larger than any in the data may have no value.
    with np.errstate(all="ignore"):
        return _saturated(np.arange(float(TABULATED)), alpha)


def _saturated(counts: Floats, alpha: float) -> Floats:
    j = np.arange(min(counts.max(), SUMMED) + 1)
    x, ratio = alpha * j, j / (1 + alpha * j)
    terms = np.array([np.log1p(x), ratio, -(ratio**2)])
    L, slope, bend = log_ratio(x)
    integral = [
        j * ((1 + x) * L - 1),
        j**2 * (L + (1 + x) * slope),
        j**3 * (2 * slope + (1 + x) * bend),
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
    bend = sum(b * (k - 2) / k * r ** (k - 3) for k, b in BERNOULLI.items() if k > 2)
    return (
        series - f.log(1 + alpha * y) / 2,
        slope * q**2 - y * q / 2,
        bend * q**4 - 2 * y * slope * q**3 + (y * q) ** 2 / 2,
    )
