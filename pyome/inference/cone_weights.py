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
from pyome.fitting.estimate import Estimate

#: A ray with less weight than this in a projection has only rounding error.
ZERO_WEIGHT = 1e-10


def check_draws(count: int, seed: int, argument: str = "draws", least: int = 100) -> None:
    if not isinstance(count, int | np.integer) or count < least:
        raise ArgumentError(
            f"{argument} must be a whole number of at least {least}, not {count!r}."
        )
    try:
        np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ArgumentError(f"seed must be a whole number from 0 up, not {seed!r}.") from None


def without_implied(stated: LinearConstraints, estimate: Estimate) -> LinearConstraints:
    """The same feasible set, without the inequalities that keep it from being written as a cone.

    Of `a >= 0; a >= 1`, only the second can bind. By Farkas's lemma, an inequality is implied if it
    is a positive constant plus a combination of the others with no negative weight on an
    inequality. `estimate` must be feasible, and gives each constraint's scale.
    """
    if not equality_conflict(stated):
        return stated
    from scipy.optimize import nnls

    axes = estimate.spec.likelihood.basis.to_user(estimate.whitened[0])
    terms = np.column_stack([stated.matrix @ axes, stated.slack(estimate.theta)])
    terms /= np.linalg.norm(terms, axis=1, keepdims=True)
    always = np.vstack([-terms[stated.equality], np.eye(terms.shape[1])[-1]])
    kept = np.ones(len(stated), bool)
    for i in np.flatnonzero(~stated.equality):
        kept[i] = False
        others = np.vstack([terms[kept], always])
        kept[i] = nnls(others.T, terms[i], maxiter=30 * len(others))[1] > DEPENDENT
    return stated.take(np.flatnonzero(kept))


def equality_conflict(stated: LinearConstraints, tight: Mask | None = None) -> tuple[str, ...]:
    """The constraints that conflict if all, or the `tight` ones, are made equalities.

    There are none if the constraints describe a cone.
    """
    try:
        check_feasible(
            replace(stated, equality=np.ones(len(stated), bool) if tight is None else tight)
        )
    except InfeasibleError as error:
        return tuple(error.conflict)
    return ()


def cone_weights(
    gradients: Floats, equality: Mask, draws: int, seed: int
) -> tuple[Floats, int, int]:
    """The chance that a standard Normal vector projects onto a face of each dimension.

    The cone is gradients·x ≥ 0, or = 0, without the subspace on which all of these are 0. Also
    gives the rank of the gradients and the number of draws used.
    """
    gradients = gradients / np.linalg.norm(gradients, axis=1, keepdims=True)
    rank = len(independent_rows(gradients)[0])
    facets = gradients[~equality] @ independent_rows(gradients[equality])[1]
    lengths = np.linalg.norm(facets, axis=1)
    facets = facets[lengths > DEPENDENT] / lengths[lengths > DEPENDENT, None]
    facets = facets[~np.triu(facets @ facets.T > 1 - SUM_ROUNDING, 1).any(axis=0)]
    size = len(independent_rows(facets)[0])
    if size == len(facets) <= 3:
        return _exact_weights(facets @ facets.T), rank, 0

    in_their_span = facets @ np.linalg.svd(facets)[2][:size].T
    return _simulated_weights(in_their_span, draws, seed), rank, draws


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
