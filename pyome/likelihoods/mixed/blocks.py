"""A linear mixed model, reduced to one small block for each group.

Group g has the covariance σ²·1 + Z_g·Σ·Z_gᵀ. With Z_g = Q_g·R_g, its data split into q rows
Q_gᵀ[X y] with the covariance V_g = σ²·1 + R_g·Σ·R_gᵀ, and a remainder with the covariance σ²·1.
Only the cross-products of the remainders matter, so a few more blocks with R = 0 stand for all of
them. After that one pass, no step depends on the number of rows.

V is linear in the variance components φ, which are σ² and the distinct entries of Σ. With
D_k = ∂V/∂φ_k, the formulas are those of Harville (1977, JASA 72, 320–338).
"""

from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from pyome._numerics import Floats, Indices
from pyome.matrix.base import DenseMatrix
from pyome.matrix.rank import upper_root

#: An eigenvalue of Z_gᵀZ_g below this fraction of the largest is 0 but for rounding.
NO_RANK = 1e-12


def component_matrices(size: int) -> Floats:
    """The symmetric matrices E_k for which Σ = Σ_k φ_k·E_k, if φ lists Σ's upper triangle."""
    rows, columns = np.triu_indices(size)
    found, each = np.zeros((len(rows), size, size)), np.arange(len(rows))
    found[each, rows, columns] = found[each, columns, rows] = 1
    return found


def components(residual: float, covariance: Floats) -> Floats:
    """φ, from σ² and Σ."""
    return np.append(residual, covariance[np.triu_indices(len(covariance))])


def outer_products(first: Floats, second: Floats) -> Floats:
    """The outer product of the two vectors along the last axes, as one long vector."""
    return (first[..., :, None] * second[..., None, :]).reshape(*first.shape[:-1], -1)


class Blocks(NamedTuple):
    """Each block's R and its rows of the columns. The groups' blocks come first."""

    R: Floats
    columns: Floats
    #: The observations less the blocks' rows. Each adds only −½·log σ² to ℓ.
    spare: float
    #: Σ_g rank(Z_g), and the root of the cross-products of the remainders.
    rank: int
    remainder: Floats

    @classmethod
    def of(
        cls, totals: Any, codes: Indices, Z: Floats, columns: Floats, weights: Floats, nobs: int
    ) -> Self:
        """Reduce weighted rows. `totals` is the sparse matrix that sums the rows of each group."""
        size, width = Z.shape[1], columns.shape[1]
        weighted = [totals * (weights * z) for z in Z.T]
        squares, vectors = np.linalg.eigh(np.stack([each @ Z for each in weighted], axis=1))
        kept = squares > NO_RANK * squares[:, -1:]
        roots = np.sqrt(np.where(kept, squares, 1.0))
        inverse = vectors * (kept / roots)[:, None]
        between = inverse.mT @ np.stack([each @ columns for each in weighted], axis=1)
        slopes = inverse @ between
        within = columns - sum(z[:, None] * slopes[codes, j] for j, z in enumerate(Z.T))
        remainder = upper_root(DenseMatrix(within), weights)
        padded = np.pad(remainder, [(0, -len(remainder) % size), (0, 0)]).reshape(-1, size, width)
        R = np.pad((kept * roots)[..., None] * vectors.mT, [(0, len(padded)), (0, 0), (0, 0)])
        rows = np.concatenate([between, padded])
        return cls(R, rows, nobs - len(R) * size, int(kept.sum()), remainder)


class Whitened:
    """The blocks at one φ, each multiplied by V^(−1/2). Their first `width` columns are X."""

    def __init__(self, blocks: Blocks, phi: Floats, width: int) -> None:
        size = blocks.R.shape[1]
        self.spare, self.residual, matrices = blocks.spare, phi[0], component_matrices(size)
        V = blocks.R @ np.tensordot(phi[1:], matrices, 1) @ blocks.R.mT + phi[0] * np.eye(size)
        root = np.linalg.cholesky(V)
        inverse = np.linalg.inv(root)
        self.log_det = 2 * np.log(root.diagonal(0, 1, 2)).sum() + self.spare * np.log(phi[0])
        R, self.columns = inverse @ blocks.R, inverse @ blocks.columns
        self.D = np.stack([inverse @ inverse.mT, *(R @ each @ R.mT for each in matrices)])
        self.X = self.columns[..., :width]
        self.stacked = self.X.reshape(-1, width)
        #: XᵀV⁻¹X, the information of β.
        self.H = self.stacked.T @ self.stacked

    def traces(self, M: Floats, spare: float) -> Floats:
        """Σ tr(D_k·M) over the blocks. Each spare observation has M = `spare`."""
        found = (self.D * M).sum(axis=(1, 2, 3))
        found[0] += spare * self.spare / self.residual
        return found

    def double_traces(self, M: Floats, spare: float) -> Floats:
        """Σ tr(D_k·D_l·M), in the same way."""
        count = len(self.D)
        found = self.D.reshape(count, -1) @ (self.D @ M).reshape(count, -1).T
        found[0, 0] += spare * self.spare / self.residual**2
        return found

    @cached_property
    def covariance(self) -> Floats:
        """H⁻¹, the covariance of β's estimate."""
        return np.linalg.pinv(self.H, hermitian=True)

    @cached_property
    def leverage(self) -> Floats:
        """Each block's part of the hat matrix, X·H⁻¹·Xᵀ."""
        return (self.stacked @ self.covariance).reshape(self.X.shape) @ self.X.mT

    @cached_property
    def _relative_slopes(self) -> Floats:
        """H⁻¹·P_k, where P_k = XᵀD_k·X = −∂H/∂φ_k."""
        products = (self.D @ self.X).reshape(len(self.D), *self.stacked.shape)
        return self.covariance @ (self.stacked.T @ products)

    @property
    def covariance_slopes(self) -> Floats:
        """∂H⁻¹/∂φ_k."""
        return self._relative_slopes @ self.covariance

    @property
    def slope_products(self) -> Floats:
        """½·tr(H⁻¹·P_k·H⁻¹·P_l), a part of the curvature of REML's term −½·log det H."""
        return np.einsum("kij,lji->kl", self._relative_slopes, self._relative_slopes) / 2

    def expected_information(self, restricted: bool) -> Floats:
        """That of φ, in the likelihood or in the restricted likelihood."""
        half = np.eye(self.D.shape[-1]) / 2
        if not restricted:
            return self.double_traces(half, 0.5)
        return self.double_traces(half - self.leverage, 0.5) + self.slope_products
