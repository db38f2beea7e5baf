"""Σ_i w_i·J_iᵀ·C_i·J_i, as a pass over the rows gives the curvatures C_i block by block."""

from typing import Any

import numpy as np

from pyome._arrays import Floats
from pyome.data.matrix import DesignMatrix, scale_rows
from pyome.families.response import Triangle
from pyome.likelihoods.layout import Layout


class CurvatureSum:
    """A dense block is summed while it is in the cache.

    A compact X is summed once, at the end: each sum has a cost that does not shrink with the rows.
    """

    def __init__(self, layout: Layout, X: DesignMatrix) -> None:
        self.layout, self.X, self._done = layout, X, 0
        self._total = np.zeros((len(layout.names), len(layout.names)))
        self._waiting: list[list[Any]] = [[None] * (a + 1) for a in range(len(layout.parts))]

    def add(self, block: DesignMatrix, curvatures: Triangle, weights: Floats | None) -> None:
        """The blocks must come in the order of their rows."""
        if not self.X.is_compact:
            self.layout.add_curvatures(self._total, block, curvatures, weights)
            return
        rows = slice(self._done, self._done + len(block))
        for a, b, curvature in self.layout.entries(curvatures):
            if self._waiting[a][b] is None:
                self._waiting[a][b] = np.zeros(len(self.X))
            self._waiting[a][b][rows] = scale_rows(curvature, weights)
        self._done = rows.stop

    def total(self) -> Floats:
        if self.X.is_compact:
            self.layout.add_curvatures(self._total, self.X, self._waiting, None)
        return self._total
