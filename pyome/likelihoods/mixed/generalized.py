"""Mixed models whose marginal likelihood needs quadrature: binomial, count and ordinal ones."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag

from pyome._document import Formulas, ModelFormulas, Prose
from pyome._numerics import Floats
from pyome.errors import DataError
from pyome.families.backend import Maths
from pyome.likelihoods import starts as guesses
from pyome.likelihoods.base import Evaluation
from pyome.likelihoods.mixed.base import MixedRegression
from pyome.likelihoods.mixed.blocks import Blocks
from pyome.likelihoods.mixed.quadrature import NODE_COUNTS, Batch, Quadrature, batches
from pyome.likelihoods.ordinal import OrdinalRegression

#: The error that a group's quadrature may have (see `Quadrature`), and that which will do for a
#: start. Where even the finest rule leaves the second, the variance is too large to estimate.
TOLERANCE, ROUGH_TOLERANCE = 3e-7, 1e-3
#: The nodes need to be centred only to this many of their standard deviations.
CENTRING_TOLERANCE = 0.2
#: The standard deviation from which the random effects start, in log odds.
FIRST_DEVIATION = 0.7


class GeneralizedMixed(MixedRegression):
    """A response model with one linear predictor, in which its ℓ is concave on the whole line."""

    tolerance = TOLERANCE
    #: The largest error of any group's quadrature in the latest evaluation.
    _latest_error = 0.0

    def _check_response(self) -> None:
        group, y = self.grouping.column, self.data.y
        if self.Z.shape[1] not in NODE_COUNTS:
            raise DataError(
                f"Each level of {group} has {self.Z.shape[1]} random effects. Only a Gaussian"
                f" model takes more than {max(NODE_COUNTS)}, as in (1 + x | {group})."
            )
        # Such a response tells only in which interval a latent variable lies.
        is_level = self.response.mean_names or self.response.extreme(y).all()
        example = np.empty(len(self.groups))
        example[self.codes] = y
        if is_level and (y == example[self.codes]).all() and np.ptp(y) > 0:
            raise DataError(
                f"{self.design.response} never varies within a level of {group}, so the variance"
                " between the groups is infinite or not identified. Fit one row for each group,"
                " with no random effects."
            )

    @cached_property
    def _guess(self) -> Floats:
        null = guesses.null_model(self.layout, self.columns, self.data)
        point = self.basis.to_working(null)
        fitted = guesses.least_squares(self.response, self.X, self.data)
        if fitted is not None:
            point[: len(fitted)] = fitted
        # Much of the variance that α explains without the groups lies between them.
        alpha = point[self.fixed_count - self.own_variances : self.fixed_count]
        alpha /= 2 * (1 + alpha)
        F = FIRST_DEVIATION * self.response.effect_size * np.eye(self.Z.shape[1])
        point[self.fixed_count :] = self.factor.entries(F)
        return point

    def _start(self) -> Floats:
        return self._guess.copy()

    def _linearized(self, point: Floats) -> Blocks:
        """The working model of penalized quasi-likelihood (Breslow and Clayton 1993)."""
        inputs = self.inputs_given(point, self.posterior(point, CENTRING_TOLERANCE).modes)
        with np.errstate(all="ignore"):
            curvatures: Any = self.response.row_terms(self.data.y, inputs).curvature[0][0]
        weights = self.weights * np.maximum(curvatures, 0)
        columns = self.columns.working.dense()
        return Blocks.of(self.totals, self.codes, self.Z, columns, weights, self.nobs)

    @cached_property
    def _batches(self) -> list[Batch]:
        return list(batches(self.codes, self.X.dense(), self.Z, self.data))

    def _integrated(self, point: Floats) -> Quadrature | None:
        """None where ℓ is not defined."""
        posterior = self.posterior(point, CENTRING_TOLERANCE)
        if not np.isfinite(posterior.modes).all():
            return None
        fixed, F = point[: self.fixed_count], self.factor.at(point)
        found = Quadrature(self.response, fixed, F, posterior, self.tolerance)
        with np.errstate(all="ignore"):
            for batch in self._batches:
                found.add(batch)
        return found

    def _evaluate(self, point: Floats) -> Evaluation:
        try:
            found = self._integrated(point)
        except np.linalg.LinAlgError:
            found = None
        if found is None:
            return Evaluation.undefined(len(point))
        self._latest_error = found.errors.max()
        directions = self.factor.directions.mT.reshape(len(self.factor.names), -1)
        chain = block_diag(np.eye(self.fixed_count), directions)
        return Evaluation(found.value, chain @ found.score, chain @ found.information @ chain.T)

    def surrogate(self) -> Self | None:
        """A subsample, or with two random effects a coarser quadrature."""
        can_coarsen = self.Z.shape[1] > 1 and self.tolerance < ROUGH_TOLERANCE
        coarser = self.altered(tolerance=ROUGH_TOLERANCE) if can_coarsen else None
        return super().surrogate() or coarser

    def merit(self, point: Floats) -> Callable[[Floats], float]:
        """A step may about double the standard deviations. Far beyond, quadrature is slow."""
        own = slice(self.fixed_count, None)
        reach = np.linalg.norm(point[own]) + FIRST_DEVIATION

        def value(trial: Floats) -> float:
            is_near = np.linalg.norm(trial[own] - point[own]) <= reach
            return self.evaluate(trial).value if is_near else -np.inf

        return value

    def quadratic_model(self, point: Floats) -> Evaluation:
        """Also ends an iteration in which the variance grows without end."""
        found, own = super().quadratic_model(point), slice(self.fixed_count, None)
        if self._latest_error > ROUGH_TOLERANCE and found.score[own] @ point[own] > 0:
            raise DataError(
                f"The variance between the levels of {self.grouping.column} is infinite, or too"
                f" large to estimate: within them, the model gives {self.design.response} almost"
                " exactly. Use fewer random effects, bound their parameters by constraints, or use"
                ' method="penalized".'
            )
        return found

    def why_stuck(self, point: Floats) -> str:
        return super().why_stuck(point) or (
            'With form="algebraic", the nodes of the quadrature are fixed near the free estimate,'
            " which may not suit a fit that the constraints move far."
        )

    # The algebraic form, whose nodes cannot follow θ.

    @cached_property
    def _fixed_rule(self) -> Quadrature:
        """The quadrature near the maximum without constraints."""
        from scipy.optimize import minimize

        def loss(point: Floats) -> tuple[float, Floats]:
            value, score, _ = self.evaluate(point)
            return -value, -score

        low = self.feasible_ranges()[0]
        low[-1] = -np.inf
        bounds = [(end, None) for end in low]
        point = minimize(loss, self._start(), jac=True, method="SLSQP", bounds=bounds).x
        point[self.fixed_count :] = self.factor.entries(self.factor.at(point))
        found = self._integrated(point) or self._integrated(self._start())
        assert found is not None
        counts = np.array(NODE_COUNTS[self.Z.shape[1]])
        # One rule more than is needed there leaves room for the constraints to move θ.
        found.counts = counts[np.minimum(counts.searchsorted(found.counts) + 1, len(counts) - 1)]
        return found

    def _node_formulas(self, theta: Sequence[Any], f: Maths) -> Iterator[tuple[Any, ...]]:
        """For each group: its rows, its nodes, each row's inputs at each node, and the mixture.

        The terms of the mixture are divided by a constant, so that they do not underflow.
        """
        rule, F = self._fixed_rule, self._factor_formula(theta)
        cells, formulas = self._row_formulas(theta, f)
        point = np.append(rule.fixed, self.factor.entries(rule.F))
        at_modes = self.response.row_value(self.data.y, self.inputs_given(point, rule.modes))
        for g, constant in enumerate(self.totals @ (self.weights * at_modes)):
            rows = np.flatnonzero(self.codes == g)
            [nodes], [log_weights] = rule.nodes(np.array([g]), rule.counts[g])
            given, terms = [], []
            for u, log_weight in zip(nodes, log_weights, strict=True):
                pairs = zip((formulas[i] for i in rows), self.Z[rows] @ (F @ u), strict=True)
                given.append([(y, [eta + shift, *own]) for (y, (eta, *own)), shift in pairs])
                values = [self.response.row_value(y, inputs, f) for y, inputs in given[-1]]
                terms.append(f.exp(f.dot(self.weights[rows], values) + (log_weight - constant)))
            yield rows, cells[rows], nodes, given, f.named(f"mixture_{g}", terms), constant

    def value_formula(self, theta: Sequence[Any], f: Maths) -> Any:
        groups = self._node_formulas(theta, f)
        return sum(f.log(sum(terms)) + float(constant) for *_, terms, constant in groups)

    def score_formula(self, theta: Sequence[Any], f: Maths) -> Sequence[Any]:
        total: list[Any] = [0.0] * len(theta)
        for g, (rows, cells, nodes, given, terms, _) in enumerate(self._node_formulas(theta, f)):
            [mass], weights = f.named(f"likelihood_{g}", [sum(terms)]), self.weights[rows]
            slopes = [self.response.row_score(y, x, f) for node in given for y, x in node]
            shares = [term / mass for term in terms for _ in rows]
            # An entry of L acts like a coefficient whose column is z_i·u_j.
            effects = self.grouping.Z[self.kept][rows][:, self.factor.rows]
            loadings = np.vstack([effects * u[self.factor.columns] for u in nodes])
            columns = np.column_stack([np.tile(cells, (len(nodes), 1)), loadings]).T
            weights, scores = np.tile(weights, len(nodes)), []
            for a, each in enumerate(zip(*slopes, strict=True)):
                products = [share * slope for share, slope in zip(shares, each, strict=True)]
                products = list(f.named(f"row_score_{g}_{a}", products))
                scores.append([f.dot(c * weights, products) for c in (columns if a == 0 else [1])])
            width, (first, *own) = cells.shape[1], scores
            ordered = [*first[:width], *(each for [each] in own), *first[width:]]
            total = [a + b for a, b in zip(total, ordered, strict=True)]
        return total

    def formula_size(self) -> int:
        nodes = self._fixed_rule.counts[self.codes] ** self.Z.shape[1]
        return int(nodes.sum()) * (len(self.names) + self.response.formula_terms())

    def formulas(self, dispersion: float, shown: Sequence[int]) -> ModelFormulas:
        text = (
            r"Given its $t_i$, a row has the log-likelihood $\ell_i$ of the model without groups"
            r" (%s). Adaptive Gauss–Hermite quadrature replaces the integral over $b_g = L u$ by a"
            r" sum over nodes $u_{gk}$ with weights $v_{gk}$."
        )
        model = Formulas(
            r"f_{gk} = v_{gk} \exp \sum_{i \in g} \ell_i(x_i^\top \beta + z_i^\top L u_{gk} + o_i)",
            r"\ell(\theta) = \sum_g \log \sum_k f_{gk}",
        )
        score = r"U(\theta) = \sum_g \sum_k \frac{f_{gk}}{\sum_m f_{gm}} \nabla \log f_{gk}"
        mean = Prose("That is the score given the group's effects, averaged over their posterior.")
        likelihood = [*self._model_text(), Prose(text, self.response.title), model]
        return ModelFormulas(likelihood, [Formulas(score), mean])


class OverdispersedMixed(GeneralizedMixed):
    """A negative binomial response whose α is estimated."""

    own_variances = 1


class OrdinalMixed(GeneralizedMixed, OrdinalRegression):
    """An ordinal response, as in R's `clmm`."""
