"""Likelihood-ratio tests of linear constraints, with chi-bar-square p-values.

See Silvapulle and Sen (2005), Constrained Statistical Inference, chapters 3 and 4.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from pyome._arrays import Floats, Mask
from pyome.errors import ArgumentError, InfeasibleError, SeparationError
from pyome.formulation.ascent import whitening
from pyome.formulation.feasibility import check_feasible
from pyome.formulation.linear import LinearConstraints
from pyome.formulation.projection import DEPENDENT, independent_rows
from pyome.results.estimate import Estimate, Peak, Refits
from pyome.results.profile import linear_constraints
from pyome.results.report import Report, Table, p_value


@dataclass(frozen=True, eq=False)
class ChiBarTest:
    """P(T ≥ statistic) = Σ_k weights[k]·P(χ²_k ≥ statistic)."""

    statistic: float
    weights: Floats

    @property
    def pvalue(self) -> float:
        if self.statistic <= 0:
            return 1.0
        return float(self.weights[1:] @ chdtrc(np.arange(1, len(self.weights)), self.statistic))


@dataclass(frozen=True, eq=False, repr=False)
class ConstraintTests:
    #: All constraints hold as equalities, against the constraints.
    type_a: ChiBarTest
    #: The constraints hold, against no restriction.
    type_b: ChiBarTest
    #: How many draws gave the weights, or 0 if they are exact.
    draws: int

    def _report(self) -> Report:
        rows = [
            [name, null, other, f"{test.statistic:.4f}", p_value(test.pvalue)]
            for name, null, other, test in [
                ("A", "all hold as equalities", "the constraints hold", self.type_a),
                ("B", "the constraints hold", "no restriction", self.type_b),
            ]
        ]
        origin = f"simulated from {self.draws:,} draws" if self.draws else "exact"
        return Report(
            "Likelihood-ratio tests of the constraints",
            [],
            [Table(["Type", "Null", "Alternative", "Statistic", "p-value"], rows, text_columns=3)],
            [
                f"P-values are chi-bar-square, with weights that are {origin}.",
                "Evidence for the constraints is a small p-value for A with a large one for B.",
            ],
        )

    def __repr__(self) -> str:
        return str(self._report())

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()


def constraint_tests(estimate: Estimate, refits: Refits, draws: int, seed: int) -> ConstraintTests:
    stated = linear_constraints(estimate, "A test of constraints")
    if not len(stated):
        raise ArgumentError("This fit has no constraints on its parameters to test.")
    if not isinstance(draws, int) or draws < 100:
        raise ArgumentError(f"draws must be a whole number of at least 100, not {draws!r}.")
    equalities = replace(stated, equality=np.ones(len(stated), bool))
    try:
        check_feasible(equalities)
    except InfeasibleError as error:
        raise ArgumentError(
            "The tests need constraints that can all hold as equalities, and these cannot:"
            f" {'; '.join(error.conflict)}. Test a fit without one of them."
        ) from None
    null = refits.peak(equalities)
    if not null.attained:
        raise SeparationError(
            "The data are separated even with all constraints as equalities, so the tests have no"
            ' weights. Test a fit with method="firth".'
        )
    held, free = refits.peak(stated), refits.peak(LinearConstraints.none(len(estimate.theta)))
    axes = whitening(estimate.spec.equations.expected_information(null.point))[0]
    weights, rank, used = cone_weights(estimate.gradients @ axes, stated.equality, draws, seed)
    reverse = np.append(np.zeros(rank + 1 - len(weights)), weights[::-1])
    return ConstraintTests(
        ChiBarTest(_ratio(estimate, held, null), weights),
        ChiBarTest(_ratio(estimate, free, held), reverse),
        used,
    )


def _ratio(estimate: Estimate, higher: Peak, lower: Peak) -> float:
    gain, likelihood = higher.value - lower.value, estimate.spec.likelihood
    # The same maximum, found twice, must give the statistic 0 and the p-value 1.
    if gain <= 1e-13 * abs(lower.value) + 1e-12 * estimate.dispersion:
        return 0.0
    if likelihood.has_dispersion:
        gain = likelihood.llf(higher.point) - likelihood.llf(lower.point)
    return 2 * gain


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
    walls = walls[~np.triu(walls @ walls.T > 1 - 1e-14, 1).any(axis=0)]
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
    points = (random.standard_normal(size) for _ in range(draws))
    used = [np.count_nonzero(nnls(rays, x, maxiter=30 * len(walls))[0] > 1e-10) for x in points]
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
