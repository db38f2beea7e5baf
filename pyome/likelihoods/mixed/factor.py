"""The parameters of the random effects' covariance Σ = LLᵀ: the entries of its Cholesky factor.

Every L gives a valid Σ, and ℓ is smooth in L where Σ is singular. So a variance of 0 or a
correlation of ±1 is an ordinary maximum, at which the last diagonal entry of L is 0. For a single
effect, L is its standard deviation.
"""

import numpy as np

from pyome._numerics import Floats
from pyome.errors import DataError
from pyome.matrix.basis import Basis
from pyome.matrix.rank import RANK_TOLERANCE


class CholeskyFactor:
    """L in the user's coordinates, and F = R·L for the working columns Z·R⁻¹.

    The working columns are orthogonal and of unit size, and F = Σ_k point_k·directions[k] for
    orthonormal directions. So neither depends on the unit or the origin of a column.
    """

    def __init__(self, group: str, effects: tuple[str, ...], Z: Floats) -> None:
        size = len(effects)
        self.root = _upper_root(Z / np.sqrt(len(Z)))
        lengths = np.linalg.norm(self.root, axis=0)
        if len(Z) < size or (self.root.diagonal() <= RANK_TOLERANCE * lengths).any():
            raise DataError(
                f"The random effects {', '.join(effects)} of {group} are collinear, or one has a"
                " column of zeros, so their variances are not identified. Leave one out."
            )
        self.columns, self.rows = np.triu_indices(size)
        pairs = list(zip(self.rows, self.columns, strict=True))
        self.names = tuple(f"chol({group})[{effects[i]},{effects[j]}]" for i, j in pairs)
        if size == 1:
            self.names = (f"sd({group})",)
        changes = np.array([np.outer(self.root[:, i], np.eye(size)[j]).ravel() for i, j in pairs])
        to_working = _upper_root(changes.T)
        self.basis = Basis(np.linalg.inv(to_working), to_working)
        self.directions = self.basis.gradients_to_working(changes.T).T.reshape(-1, size, size)

    def working_columns(self, Z: Floats) -> Floats:
        """Z·R⁻¹."""
        return Z @ np.linalg.inv(self.root)

    def at(self, point: Floats) -> Floats:
        """F, from the last entries of a point."""
        return np.tensordot(point[-len(self.names) :], self.directions, 1)

    def in_user_units(self, point: Floats) -> Floats:
        """L, from the last entries of a point."""
        return np.linalg.solve(self.root, self.at(point))

    def entries(self, F: Floats) -> Floats:
        """The working parameters for which the working columns' effects have the covariance FFᵀ."""
        L = _upper_root(np.linalg.solve(self.root, F).T).T
        return self.basis.to_working(L[self.rows, self.columns])


def _upper_root(matrix: Floats) -> Floats:
    """The R of a QR factorization, with no negative number on its diagonal."""
    R = np.asarray(np.linalg.qr(matrix, mode="r"))
    return R * np.where(R.diagonal() < 0, -1.0, 1.0)[:, None]
