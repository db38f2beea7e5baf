"""Small logistic designs. Each replicate draws its own X and β."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import expit

SIZES = ((20, 2), (30, 5), (60, 10), (200, 10))
SPREADS = (0.5, 1.0, 2.5)
KINDS = {
    "main": ("independent", "correlated", "half binary", "rare events", "one effect"),
    "other": ("skewed columns", "a factor", "heavy tails"),
}


class Design(NamedTuple):
    n: int
    p: int
    #: The standard deviation of the slopes.
    spread: float
    kind: str

    def draw(self, random):
        """X with the constant first, y, and the true slopes."""
        X = self._columns(random)
        while np.linalg.matrix_rank(X) <= self.p:
            X = self._columns(random)
        slopes = self.spread * random.normal(size=self.p)
        if self.kind == "heavy tails":
            slopes = self.spread * random.standard_t(3, self.p) / np.sqrt(3)
        if self.kind == "one effect":
            slopes[1:] = 0.0
        eta = X[:, 1:] @ slopes - 2.0 * (self.kind == "rare events")
        return X, 1.0 * (random.random(self.n) < expit(eta)), slopes

    def _columns(self, random):
        n, p = self.n, self.p
        X = random.normal(size=(n, p))
        if self.kind == "correlated":
            X = np.sqrt(0.4) * X + np.sqrt(0.6) * random.normal(size=(n, 1))
        if self.kind == "half binary":
            X[:, : p // 2] = X[:, : p // 2] > 0
        if self.kind == "skewed columns":
            X = (np.exp(X) - np.exp(0.5)) / np.sqrt(np.e**2 - np.e)
        if self.kind == "a factor":
            levels = min(p, 5)
            X[:, :levels] = random.integers(levels + 1, size=(n, 1)) == np.arange(1, levels + 1)
        return np.column_stack([np.ones(n), X])


def designs(name):
    return [Design(*size, *rest) for size, *rest in product(SIZES, SPREADS, KINDS[name])]
