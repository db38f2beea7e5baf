"""A negative binomial regression that estimates α. Its wall is α ≥ 0, the Poisson model."""

from functools import cached_property
from typing import Any, Self

import numpy as np

from pyome._arrays import Floats, Indices
from pyome.data.matrix import DenseMatrix
from pyome.families.estimated_alpha import EstimatedAlpha
from pyome.likelihoods.equations import Evaluation
from pyome.likelihoods.least_squares import LeastSquares
from pyome.likelihoods.regression import Regression
from pyome.likelihoods.turned import turned
from pyome.likelihoods.walls import Walls

#: α is lent this share of the curvature that it has in the model with no predictors.
LENT = 1e-6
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

    def altered(self, **parts: Any) -> Self:
        other = super().altered(**parts)
        vars(other).pop("walls", None)
        return other

    @cached_property
    def walls(self) -> Walls:
        row, (y, weights, _) = np.eye(len(self.names))[-1:], self.data
        mean, alpha = self.response.null_mean(self.data), self.response.null_inputs(self.data)[1]
        total = len(y) if weights is None else weights.sum()
        curvature = total * (mean / (1 + alpha * mean)) ** 2 / 2
        wall = DenseMatrix(row)
        return Walls(wall, np.zeros(1), wall, 1 / (1 + mean), LENT * curvature * row.T @ row)

    def wall_labels(self, chosen: Indices) -> list[str]:
        return ["alpha >= 0"] * len(chosen)

    def feasible_ranges(self) -> tuple[Floats, Floats]:
        low, high = super().feasible_ranges()
        low[-1] = 0.0
        return low, high

    def stiffened(self, found: Evaluation, dispersion: float = 1.0) -> Evaluation:
        """ℓ is concave in the coefficients, but not in α. Only α's curvature is mended."""
        information = found.information.copy()
        if np.isfinite(found.value):
            cross = information[-1, :-1]
            try:
                left = information[-1, -1] - cross @ np.linalg.solve(information[:-1, :-1], cross)
            except np.linalg.LinAlgError:
                left = information[-1, -1]
            information[-1, -1] += abs(left) - left
        return super().stiffened(found._replace(information=information), dispersion)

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

    def leverage(self, point: Floats, axes: Floats) -> Floats:
        """That of the coefficients alone, as in R."""
        return super().leverage(point, np.vstack([axes[:-1], 0 * axes[-1:]]))

    def least_squares_for(self, point: Floats, contrasts: Floats) -> LeastSquares | None:
        """α is orthogonal to the coefficients, so their contrasts may take it as known."""
        if contrasts[:, -1].any():
            return None
        fixed = self.response.at(point[-1])
        layout = type(self.layout)(self.design.names, fixed)
        known = self.altered(response=fixed, layout=layout)
        vars(known)["walls"] = None
        found = known.least_squares(point[:-1])
        assert found is not None
        return found._replace(columns=turned(found.columns, np.eye(len(point))[:-1]))
