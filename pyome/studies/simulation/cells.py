"""The cells of the study: each has one design, one true β, and many responses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pyome._arrays import Floats, Mask

BETA_DEVIATION = 2.5
#: How many distinct responses a chunk holds. This is part of the stored format.
CHUNK = 100


@dataclass(frozen=True, eq=False)
class Cell:
    X: Floats
    beta: Floats
    #: A row for each replicate.
    responses: Mask

    @property
    def n(self) -> int:
        return self.X.shape[0]

    @property
    def p(self) -> int:
        return self.X.shape[1] - 1

    @property
    def name(self) -> str:
        return cell_name(self.n, self.p)

    @cached_property
    def distinct_index(self) -> NDArray[np.intp]:
        """For each replicate, its response's place among the distinct ones, as first seen."""
        seen: dict[bytes, int] = {}
        return np.array([seen.setdefault(y.tobytes(), len(seen)) for y in self.responses])

    def chunks(self) -> list[Mask]:
        """The distinct responses, in batches. Small samples repeat, and need only one fit."""
        distinct = self.responses[np.unique(self.distinct_index, return_index=True)[1]]
        return [distinct[start : start + CHUNK] for start in range(0, len(distinct), CHUNK)]


def cell_name(n: int, p: int) -> str:
    return f"n{n}_p{p}"


def draw_cell(n: int, p: int, replicates: int, seed: int) -> Cell:
    """X = [1 | N(0, I)], β ~ N(0, 2.5²·I), y ~ Bernoulli(1 / (1 + exp(−Xβ))).

    Each cell has its own stream, so it is the same whichever others are in the study.
    """
    random = np.random.default_rng([seed, n, p])
    X = np.column_stack([np.ones(n), random.standard_normal((n, p))])
    beta = random.normal(0, BETA_DEVIATION, p + 1)
    return Cell(X, beta, random.logistic(size=(replicates, n)) < X @ beta)
