"""A GLM whose link allows only some linear predictors, so that a maximum can lie on an edge.

Under the log link, a row of all successes has ℓ = η, which is finite at η = 0. So η ≤ 0 is a
wall: a linear constraint. A row with any failure has ℓ = −∞ there, and keeps away by itself.
"""

from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from pyome._numerics import Floats, Indices
from pyome.data.design import Design
from pyome.errors import DataError
from pyome.families.base import Inputs, Triangle
from pyome.families.glm import Family
from pyome.families.negative_binomial import EstimatedAlpha
from pyome.likelihoods.base import Equations, Evaluation
from pyome.likelihoods.capabilities import LeastSquares
from pyome.likelihoods.domain import TOUCHING, DomainConstraints
from pyome.likelihoods.regression import Block, Regression
from pyome.matrix.base import DenseMatrix, DesignMatrix
from pyome.matrix.views import reparametrized, scaled

# A negative binomial regression that estimates α. Its wall is α ≥ 0, the Poisson model.

#: α is lent this share of the curvature that it has in the model with no predictors.
ALPHA_REGULARIZATION = 1e-6
#: The search for a higher peak tries values of α that are this factor apart, up to this one.
SPACING, MOST_SEARCHED = 3.0, 10.0


class OverdispersedRegression(Regression):
    """α is the last entry of both θ and a working point."""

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
        domain_constraint = DenseMatrix(row)
        return DomainConstraints(
            domain_constraint,
            np.zeros(1),
            domain_constraint,
            1 / (1 + mean),
            ALPHA_REGULARIZATION * curvature * row.T @ row,
        )

    def domain_labels(self, chosen: Indices) -> list[str]:
        return ["alpha >= 0"] * len(chosen)

    def feasible_ranges(self) -> tuple[Floats, Floats]:
        low, high = super().feasible_ranges()
        low[-1] = 0.0
        return low, high

    def regularized(self, found: Evaluation, dispersion: float = 1.0) -> Evaluation:
        """ℓ is concave in the coefficients, but not in α. Only α's curvature is mended."""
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
            eta = self.layout.inputs(self.X, guess, self.data.offset)[0]
            guess[-1] = self.response.moment_estimate(self.data, eta)
        return guesses

    def levels_to_search(self) -> Floats:
        """Large counts may favour one α and small counts another. A count y feels α from 1/y on."""
        least = 1 / max(self.data.y.max(), 1.0)
        count = int(np.log(MOST_SEARCHED / least) / np.log(SPACING)) + 1
        return np.append(0.0, least * SPACING ** np.arange(count))

    def leverage(self, point: Floats, whitener: Floats) -> Floats:
        """That of the coefficients alone, as in R."""
        return super().leverage(point, np.vstack([whitener[:-1], 0 * whitener[-1:]]))

    def least_squares_for(self, point: Floats, contrasts: Floats) -> LeastSquares | None:
        """α is orthogonal to the coefficients, so their contrasts may take it as known."""
        if contrasts[:, -1].any():
            return None
        fixed = self.response.at(point[-1])
        layout = type(self.layout)(self.design.names, fixed)
        known = self.altered(response=fixed, layout=layout)
        vars(known)["domain_constraints"] = None
        found = known.least_squares(point[:-1])
        assert found is not None
        return found._replace(columns=reparametrized(found.columns, np.eye(len(point))[:-1]))


# A GLM whose link allows only some linear predictors, so that a maximum can lie on an edge.

#: A row with a wall is lent this share of the curvature that a typical row has.
LENT = 1e-3
#: The expected information is infinite on the edge. It is taken this share of a typical η inside.
INSIDE = 1e-8
#: A row with less than this share of the average room to an end that is no wall has reached it.
AT_THE_END = 1e-5
#: Less room than this share of a typical η, between a row and the end of its range, is none.
NO_ROOM = 1e-9
#: The relative error of a sum of products.
ROUNDING = 1e-14


def glm_likelihood(design: Design, family: Family) -> Regression:
    if family.ancillary_names:
        return OverdispersedRegression(design, family)
    unbounded = family.eta_range == (-np.inf, np.inf)
    return (Regression if unbounded else BoundedRegression)(design, family)


class BoundedRegression(Regression):
    response: Family
    #: Whether a row may reach an end of the link's range at which its ℓ is finite.
    closed = True

    def without_walls(self) -> Self:
        return self.altered(closed=False)

    def in_range(self, block: Block) -> bool:
        (low, high), eta = self.response.eta_range, block.inputs[0]
        inside = np.array([low < eta, eta < high])
        if self.closed:
            inside |= self.response.on_edge(block.y)
        return bool(inside.all())

    def allows(self, point: Floats) -> bool:
        return super().allows(point) and all(map(self.in_range, self.blocks(point)))

    def _walled_rows(self) -> tuple[Indices, Floats, Floats]:
        """The rows with a wall, the sign s in s·(η − end) ≥ 0, and the value of that at θ = 0."""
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
        rows, signs, constant = self._walled_rows()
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
        return DomainConstraints(matrix, constant, in_theta, typical, LENT * curvature * gram)

    def domain_labels(self, chosen: Indices) -> list[str]:
        rows, signs, _ = self._walled_rows()
        return self._labels(rows[chosen], signs[chosen])

    def limits_broken(self, point: Floats) -> dict[str, Floats]:
        """For each end of the range, the row that is furthest beyond it."""
        eta, found = self.per_row(point, lambda block: block.inputs[0]), {}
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
        """On a wall, a large number stands in for infinity."""
        margin = 0.0 if self.domain_constraints is None else INSIDE * self.domain_constraints.scale
        low, high = self.response.eta_range
        eta = np.clip(block.inputs[0], low + margin, high - margin)
        return self.response.row_expected(block.y, [eta])

    def user_inputs(self, X: DesignMatrix, theta: Floats, offset: Floats | None) -> Inputs:
        """A row on the edge is exactly there, not a rounding error to either side."""
        inputs = super().user_inputs(X, theta, offset)
        if self.domain_constraints is not None:
            margin = TOUCHING * self.domain_constraints.scale + ROUNDING * X.absolute_matvec(
                abs(theta)
            )
            for end in self.response.eta_range:
                inputs[0][abs(inputs[0] - end) <= margin] = end
        return inputs

    def starts(self) -> list[Floats]:
        guesses = super().starts()
        if self.domain_constraints is not None:
            guesses = [
                guess for guess in guesses if not self.domain_constraints.crossed(guess).size
            ]
        if any(np.isfinite(self.evaluate(guess).value) for guess in guesses):
            return guesses
        return [self._inside_the_range()]

    def _inside_the_range(self) -> Floats:
        """A point that keeps every row's η as far as it can from the ends of its range."""
        from scipy.optimize import linprog

        family, X = self.response, self.X.sparse()
        scale, norms = (
            abs(family.link.eta(family.null_mean(self.data))),
            abs(X).max(axis=0).toarray(),
        )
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
        """A subsample's estimate may put other rows out of range."""
        return None

    def continuation(self) -> list[Equations]:
        """Moving y off the edge of its range adds a logarithmic barrier to ℓ."""
        y, nudged = self.data.y, self.response.nudged
        if self.domain_constraints is not None or np.array_equal(nudged(y, 0.1), y):
            return []
        return [self.altered(data=self.data._replace(y=nudged(y, 10.0**-k))) for k in range(1, 10)]

    def check_interior(self, point: Floats) -> None:
        # Where rows have walls, ℓ falls without limit at every other end.
        if self.domain_constraints is not None:
            return
        family, eta = self.response, self.per_row(point, lambda block: block.inputs[0])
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
