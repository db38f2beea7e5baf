"""Chooses a GLM's likelihood class, and has those whose maximum can lie on the domain's boundary.

Every GLM starts in `glm_likelihood`. Most then use the plain `Regression`.

Under the log link, a binomial observation of all successes has ℓ = η, which is finite at η = 0. So
η ≤ 0 is a domain constraint, which a solve treats like any linear constraint. An observation with
a failure has ℓ = −∞ there, and needs none. The negative binomial's α ≥ 0 is one too.
"""

from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from pyome._numerics import Floats, Indices
from pyome.data.design import Design
from pyome.errors import DataError
from pyome.families.base import Inputs, RowTerms, Triangle
from pyome.families.glm import Family
from pyome.families.negative_binomial import EstimatedAlpha
from pyome.likelihoods.base import Equations, Evaluation
from pyome.likelihoods.capabilities import LeastSquares
from pyome.likelihoods.domain import TOUCHING, DomainConstraints
from pyome.likelihoods.regression import Block, Regression
from pyome.matrix.base import DenseMatrix, DesignMatrix
from pyome.matrix.views import reparametrized, scaled

#: α's curvature is regularized by this fraction of what it is in the model with no predictors.
ALPHA_REGULARIZATION = 1e-6
#: The search for other maxima tries values of α that are this factor apart, up to this one.
ALPHA_SPACING, LARGEST_ALPHA = 3.0, 10.0
#: An observation with a domain constraint is given this fraction of a typical one's curvature.
BOUNDARY_REGULARIZATION = 1e-3
#: The expected information is infinite on the boundary, so it is taken this far inside, relatively.
INSIDE_BOUNDARY = 1e-8
#: An η has reached an open end of its range at this fraction of the average distance from it.
AT_THE_END = 1e-5
#: A range has no interior if some η must be within this fraction of a typical η of its end.
NO_ROOM = 1e-9
#: The relative error of a sum of products.
PRODUCT_ROUNDING = 1e-14


def glm_likelihood(design: Design, family: Family) -> Regression:
    """The likelihood of a GLM, of the class that its family and link need."""
    if family.ancillary_names:
        return OverdispersedRegression(design, family)
    unbounded = family.eta_range == (-np.inf, np.inf)
    return (Regression if unbounded else BoundedRegression)(design, family)


class OverdispersedRegression(Regression):
    """A negative binomial regression that estimates α, the last entry of θ and of a point."""

    response: EstimatedAlpha
    spread_parameters = 1
    edge_meaning = (
        "alpha is at its bound of 0: the counts vary no more than Poisson counts do, so this is"
        ' the Poisson fit. In an exact fit with the default cov_type, conf_int(method="profile")'
        " shows how large alpha could be."
    )

    @cached_property
    def domain_constraints(self) -> DomainConstraints:
        row, (y, weights, _) = np.eye(len(self.names))[-1:], self.data
        mean, alpha = self.response.null_mean(self.data), self.response.null_inputs(self.data)[1]
        total = len(y) if weights is None else weights.sum()
        curvature = total * (mean / (1 + alpha * mean)) ** 2 / 2
        matrix, added = DenseMatrix(row), ALPHA_REGULARIZATION * curvature * row.T @ row
        return DomainConstraints(matrix, np.zeros(1), matrix, 1 / (1 + mean), added)

    def domain_labels(self, chosen: Indices) -> list[str]:
        return ["alpha >= 0"] * len(chosen)

    def feasible_ranges(self) -> tuple[Floats, Floats]:
        low, high = super().feasible_ranges()
        low[-1] = 0.0
        return low, high

    def regularized(self, found: Evaluation, dispersion: float = 1.0) -> Evaluation:
        """ℓ is concave in the coefficients but not in α, so only α's curvature is changed."""
        information = found.information.copy()
        if np.isfinite(found.value):
            cross = information[-1, :-1]
            try:
                left = information[-1, -1] - cross @ np.linalg.solve(information[:-1, :-1], cross)
            except np.linalg.LinAlgError:
                left = information[-1, -1]
            information[-1, -1] += abs(left) - left
        return super().regularized(found._replace(information=information), dispersion)

    def starts(self) -> list[Floats]:
        guesses = super().starts()
        for guess in guesses[1:]:
            guess[-1] = self.response.moment_estimate(self.data, self.inputs(guess)[0])
        return guesses

    def levels_to_search(self) -> Floats:
        """Large and small counts may favour different α. It affects a count y from 1/y on."""
        least = 1 / max(self.data.y.max(), 1.0)
        count = int(np.log(LARGEST_ALPHA / least) / np.log(ALPHA_SPACING)) + 1
        return np.append(0.0, least * ALPHA_SPACING ** np.arange(count))

    def leverage(self, point: Floats, whitener: Floats) -> Floats:
        """That of the coefficients alone, as in R."""
        return super().leverage(point, np.vstack([whitener[:-1], 0 * whitener[-1:]]))

    def least_squares_for(self, point: Floats, contrasts: Floats) -> LeastSquares | None:
        """α is orthogonal to the coefficients, so their contrasts may take it as known."""
        if contrasts[:, -1].any():
            return None
        fixed = self.response.at(point[-1])
        layout = type(self.layout)(self.design.names, fixed)
        known = self.altered(response=fixed, layout=layout, domain_constraints=None)
        found = known.least_squares(point[:-1])
        assert found is not None
        return found._replace(columns=reparametrized(found.columns, np.eye(len(point))[:-1]))


class BoundedRegression(Regression):
    """A GLM whose link gives a valid mean only on a part of the line."""

    response: Family
    #: Whether an observation may reach an end of the link's range at which its ℓ is finite.
    closed = True

    def interior(self) -> Self:
        return self.altered(closed=False)

    def _in_range(self, block: Block) -> bool:
        (low, high), eta = self.response.eta_range, block.inputs[0]
        inside = np.array([low < eta, eta < high])
        if self.closed:
            inside |= self.response.on_edge(block.y)
        return bool(inside.all())

    def _row_terms(self, block: Block) -> RowTerms | None:
        return super()._row_terms(block) if self._in_range(block) else None

    def allows(self, point: Floats) -> bool:
        return all(map(self._in_range, self.blocks(point)))

    def _bounded_rows(self) -> tuple[Indices, Floats, Floats]:
        """The observations that need s·(η − end) ≥ 0, with s and the value of that at θ = 0."""
        at_low, at_high = self.response.on_edge(self.data.y)
        rows, offset = np.flatnonzero(at_low | at_high), self.data.offset
        signs = np.where(at_low[rows], 1.0, -1.0)
        ends = np.where(at_low[rows], *self.response.eta_range)
        constant = signs * ((0.0 if offset is None else offset[rows]) - ends)
        # A row of zeros that is in range restricts nothing.
        needed = (self.X.absolute_matvec(np.ones(self.X.shape[1]))[rows] > 0) | (constant < 0)
        return rows[needed], signs[needed], constant[needed] + 0.0

    @cached_property
    def domain_constraints(self) -> DomainConstraints | None:
        rows, signs, constant = self._bounded_rows()
        if not (self.closed and rows.size):
            return None
        matrix = in_theta = scaled(self.X.rows(rows), signs)
        if self.basis.matrix is not None:
            in_theta = scaled(self.design.X.rows(self.kept).rows(rows), signs)
        family, weights, typical, curvature = self.response, self.data.weights, 1.0, 1.0
        if family.link.power is not None:
            typical = float(family.link.eta(family.null_mean(self.data)))
            curvature = float(family.expected(np.array(typical)))
        gram = matrix.gram(None if weights is None else weights[rows])
        return DomainConstraints(
            matrix, constant, in_theta, typical, BOUNDARY_REGULARIZATION * curvature * gram
        )

    def domain_labels(self, chosen: Indices) -> list[str]:
        rows, signs, _ = self._bounded_rows()
        return self._labels(rows[chosen], signs[chosen])

    def limits_broken(self, point: Floats) -> dict[str, Floats]:
        """For each end of the range, the observation that is furthest beyond it."""
        eta, found = self.inputs(point)[0], {}
        for sign, end in zip((1.0, -1.0), self.response.eta_range, strict=True):
            row = np.array([(sign * eta).argmin()])
            if sign * (eta[row] - end) < 0:
                offset = 0.0 if self.data.offset is None else self.data.offset[row]
                cells = self.design.X.rows(self.kept).rows(row).dense()
                [label] = self._labels(row, np.array([sign]))
                found[label] = sign * np.append(cells, offset - end)
        return found

    def _labels(self, rows: Indices, signs: Floats) -> list[str]:
        places = np.arange(len(self.design.y))[self.kept][rows].tolist()
        return [
            f"mean {'>= 0' if sign > 0 else '<= 1'} in {self.design.row(place)}"
            for place, sign in zip(places, signs, strict=True)
        ]

    def expected_curvatures(self, block: Block) -> Triangle | None:
        """On the boundary, a large number replaces infinity."""
        margin = (
            0.0
            if self.domain_constraints is None
            else INSIDE_BOUNDARY * self.domain_constraints.scale
        )
        low, high = self.response.eta_range
        eta = np.clip(block.inputs[0], low + margin, high - margin)
        return self.response.row_expected(block.y, [eta])

    def user_inputs(self, X: DesignMatrix, theta: Floats, offset: Floats | None) -> Inputs:
        """An η on the boundary is put exactly there, free of rounding error."""
        inputs = super().user_inputs(X, theta, offset)
        if (domain := self.domain_constraints) is not None:
            margin = TOUCHING * domain.scale + PRODUCT_ROUNDING * X.absolute_matvec(abs(theta))
            for end in self.response.eta_range:
                inputs[0][abs(inputs[0] - end) <= margin] = end
        return inputs

    def starts(self) -> list[Floats]:
        guesses = super().starts()
        if (domain := self.domain_constraints) is not None:
            guesses = [guess for guess in guesses if not domain.crossed(guess).size]
        if any(np.isfinite(self.evaluate(guess).value) for guess in guesses):
            return guesses
        return [self._inside_the_range()]

    def _inside_the_range(self) -> Floats:
        """A point that keeps every η as far as it can from the ends of its range."""
        from scipy.optimize import linprog

        family, X = self.response, self.X.sparse()
        scale = abs(family.link.eta(family.null_mean(self.data)))
        norms = abs(X).max(axis=0).toarray()
        offset = np.zeros(len(self.X)) if self.data.offset is None else self.data.offset
        sides = zip((-1, 1), family.eta_range, strict=True)
        ends = [(sign, end) for sign, end in sides if np.isfinite(end)]
        room = sparse.csr_array(np.ones((len(offset), 1)))
        found = linprog(
            np.append(np.zeros(len(norms)), -1.0),
            A_ub=sparse.vstack([sparse.hstack([X.multiply(s / norms), room]) for s, _ in ends]),
            b_ub=np.concatenate([s * (end - offset) / scale for s, end in ends]),
            bounds=[(None, None)] * len(norms) + [(None, 0.1)],
        )
        if not found.success or found.x[-1] < NO_ROOM:
            raise DataError(
                f"With the {family.link_name} link, no coefficients give every row a mean inside"
                f" the range of the {family.name} family. Add an intercept, or use another link."
            )
        return found.x[:-1] / norms * scale

    def surrogate(self) -> None:
        """None, since a subsample's estimate may put other observations out of range."""
        return None

    def continuation(self) -> list[Equations]:
        """Moving y away from the end of its range adds a logarithmic barrier to ℓ."""
        y, nudged = self.data.y, self.response.nudged
        if self.domain_constraints is not None or np.array_equal(nudged(y, 0.1), y):
            return []
        return [self.altered(data=self.data._replace(y=nudged(y, 10.0**-k))) for k in range(1, 10)]

    def check_interior(self, point: Floats) -> None:
        # Where there are domain constraints, ℓ tends to −∞ at every other end.
        if self.domain_constraints is not None:
            return
        family, eta = self.response, self.inputs(point)[0]
        room = abs(eta[:, None] - np.array(family.eta_range))
        row, end = np.unravel_index(room.argmin(), room.shape)
        typical = max(room.min(axis=1).mean(), 0 if self.has_dispersion else 0.1)
        if room[row, end] < AT_THE_END * typical:
            mean = family.mean([np.float64(family.eta_range[end])])
            raise DataError(
                f"The likelihood is largest on the edge of what the {family.link_name} link"
                f" allows: the fitted mean of {self.design.response} in {self.row(int(row))}"
                f" reaches {mean:g}. The score has no root there, and standard errors do not apply."
                f" Use the {family.links[0]} link, or constraints that keep the mean inside its"
                " range."
            )
