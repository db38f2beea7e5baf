"""Anscombe's residuals, for any variance function."""

from collections.abc import Callable

import numpy as np

from pyome._arrays import Floats


def anscombe_residuals(y: Floats, mean: Floats, variance: Callable[[Floats], Floats]) -> Floats:
    """∫ V(t)^(−1/3) dt from μ to y, over V(μ)^(1/6). The tanh-sinh rule bears a V of 0 at y."""
    step, total = 1 / 16, np.zeros(len(y))
    for u in np.arange(-3, 3 + step / 2, step):
        share = 1 / (1 + np.exp(np.pi * np.sinh(u)))
        spread = variance(y + share * (mean - y))
        height = np.divide(1, np.cbrt(spread), out=np.zeros(len(y)), where=spread > 0)
        total += step * np.pi * np.cosh(u) * share * (1 - share) * height
    return (y - mean) * total / variance(mean) ** (1 / 6)
