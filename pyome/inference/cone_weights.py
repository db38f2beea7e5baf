"""The chi-bar-square weights of a cone (Silvapulle and Sen 2005, section 3.5)."""

from dataclasses import replace

import numpy as np

from pyome._arrays import Floats, Mask
from pyome._progress import counted
from pyome._rounding import SUM_ROUNDING
from pyome.constraints.feasibility import check_feasible
from pyome.constraints.linear import LinearConstraints
from pyome.constraints.projection import DEPENDENT, independent_rows
from pyome.errors import ArgumentError, InfeasibleError

#: A ray with less weight than this in a projection has only rounding error.
UNUSED = 1e-10


def check_draws(count: int, seed: int, argument: str = "draws", least: int = 100) -> None:
    if not isinstance(count, int | np.integer) or count < least:
        raise ArgumentError(
            f"{argument} must be a whole number of at least {least}, not {count!r}."
        )
    try:
        np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ArgumentError(f"seed must be a whole number from 0 up, not {seed!r}.") from None


def corner_conflict(stated: LinearConstraints, tight: Mask | None = None) -> tuple[str, ...]:
    """Rows that cannot hold with all, or the `tight` ones, as equalities. A cone has none."""
    try:
        check_feasible(
            replace(stated, equality=np.ones(len(stated), bool) if tight is None else tight)
        )
    except InfeasibleError as error:
        return tuple(error.conflict)
    return ()


def cone_weights(rows: Floats, equality: Mask, draws: int, seed: int) -> tuple[Floats, int, int]:
    """The chance that a standard Normal vector projects onto a face of each dimension.

    The cone is rows·x ≥ 0, or = 0, without the subspace on which all rows are 0. Also gives the
    rank of the rows and the number of draws used.
    """
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    rank = len(independent_rows(rows)[0])
    walls = rows[~equality] @ independent_rows(rows[equality])[1]
    lengths = np.linalg.norm(walls, axis=1)
    walls = walls[lengths > DEPENDENT] / lengths[lengths > DEPENDENT, None]
    walls = walls[~np.triu(walls @ walls.T > 1 - SUM_ROUNDING, 1).any(axis=0)]
    size = len(independent_rows(walls)[0])
    if size == len(walls) <= 3:
        return _exact_weights(walls @ walls.T), rank, 0

    return _simulated_weights(walls @ np.linalg.svd(walls)[2][:size].T, draws, seed), rank, draws


def _simulated_weights(walls: Floats, draws: int, seed: int) -> Floats:
    """Counts the edges that a projection uses, or else the walls that it rests on.

    An ordering's projection uses few edges, so that way is much faster where it applies.
    """
    from scipy.optimize import nnls

    size, random = walls.shape[1], np.random.default_rng(seed)
    by_edges = len(walls) == size
    rays = np.ascontiguousarray(np.linalg.inv(walls) if by_edges else walls.T)
    rays /= np.linalg.norm(rays, axis=0)
    used = np.zeros(draws, np.intp)
    for i in counted("Simulating weights", range(draws)):
        amounts = nnls(rays, random.standard_normal(size), maxiter=30 * len(walls))[0]
        used[i] = np.count_nonzero(amounts > UNUSED)
    shares = np.bincount(used, minlength=size + 1) / draws
    return shares if by_edges else shares[::-1]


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
