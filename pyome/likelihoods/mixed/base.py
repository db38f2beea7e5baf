"""What every regression with random effects shares.

    η_i = x_iᵀβ + z_iᵀb_g + offset_i,   b_g = L·u_g,   u_g ~ N(0, 1) for each group g

Given u_g, the observations of group g are independent, and follow the response model. ℓ is the
marginal likelihood, in which each u_g is integrated out: in closed form in `gaussian.py`, and by
quadrature in `generalized.py`. So the groups add no parameter, and θ is that of the regression
without groups, then any residual standard deviation, and then L.

What `Regression` derives from the linear predictor, such as a mean, is for a group with b = 0.
"""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from pyome._document import Formulas, ModelFormulas, Prose, TextBlock
from pyome._numerics import HEIGHT_ROUNDING, Floats, Indices
from pyome.data.design import Design, check_distinct
from pyome.errors import ArgumentError, DataError
from pyome.families.base import Inputs, ResponseModel, SeparationRows
from pyome.likelihoods.base import Evaluation, Likelihood
from pyome.likelihoods.capabilities import CovarianceError, RandomEffects, UnitScores
from pyome.likelihoods.domain import DomainConstraints
from pyome.likelihoods.mixed.blocks import (
    Blocks,
    Whitened,
    component_matrices,
    components,
    outer_products,
)
from pyome.likelihoods.mixed.factor import CholeskyFactor
from pyome.likelihoods.regression import STRIDES, Regression, written_out
from pyome.matrix.base import DenseMatrix
from pyome.matrix.basis import Basis
from pyome.matrix.sparse import from_sparse

#: The conditional modes are found to this many of their standard deviations, by default.
MODE_TOLERANCE = 1e-7
#: Newton's method lowers too large a log mean by about 1 a step, so it may need this many.
MOST_MODE_STEPS = 200
#: A scaled eigenvalue of an information below this counts as 0.
SINGULAR = 1e-10
#: Where ℓ is not concave, Newton's model lets no two estimates be more correlated than this.
MOST_CORRELATION = 0.7
#: An entry of L below this fraction of a group's own standard error is near the boundary.
NEAR_ZERO = 1e-2
#: From there, a warm start moves on to the boundary by this many standard errors, or away from it
#: by this fraction of a group's standard error.
ONTO_BOUNDARY, OFF_BOUNDARY = 1e-5, 0.3
#: A subsample that gives a start has at least this many groups and this many observations.
SUBSAMPLE_GROUPS, SUBSAMPLE_ROWS = 200, 2000
#: An automatic support reaches this many times the start of a standard deviation. That of L's last
#: entry goes below 0 only by this fraction.
SUPPORT_REACH, BELOW_ZERO = 4.0, 0.05


class Posterior(NamedTuple):
    """Each group's most probable u given its data, and minus the Hessian of its log density."""

    modes: Floats
    precision: Floats


class MixedRegression(Regression, RandomEffects):
    """A regression with correlated random effects for the levels of one factor."""

    edge_meaning = "This is a valid fit on the boundary, where a variance parameter is 0."
    #: The parameters that come between the response model's own and L.
    residual_names: tuple[str, ...] = ()
    #: How many of the response model's own parameters describe its variance, as α does.
    own_variances = 0

    def __init__(self, design: Design, response: ResponseModel) -> None:
        super().__init__(design, response)
        assert design.grouping is not None
        self.grouping = grouping = design.grouping
        self.title, self.adjustments = f"{response.title}, random effects", ()
        self.has_dispersion = False
        used, self.codes = np.unique(grouping.codes[self.kept], return_inverse=True)
        self.groups = grouping.levels[used]
        if len(used) < 2:
            raise DataError(
                f"The grouping factor {grouping.column} has only the level '{self.groups[0]}' in"
                " the rows used. A variance between groups needs at least two."
            )
        self.factor = CholeskyFactor(grouping.column, grouping.names, grouping.Z[self.kept])
        self.Z = self.factor.working_columns(grouping.Z[self.kept])
        self.fixed_count, added = len(self.names), self.residual_names + self.factor.names
        self.variance_names = added
        self.spread_parameters = len(added) + self.own_variances
        self.layout.extend(added)
        self.names = self.layout.names
        check_distinct(self.names)
        fixed = self.basis.to_user(np.eye(self.fixed_count))
        whole = block_diag(fixed, np.eye(len(self.residual_names)), self.factor.basis.matrix)
        self.basis = Basis(whole, np.linalg.inv(whole))
        with self.one_thread():
            self._check_response()
            start = self._start()
            blocks = self._linearized(start)
            self._check_identified(self._whitened(blocks, self._components(start)))
        R = blocks.R[: len(used)]
        #: The standard error of a typical group's effect, from its own data.
        self._unit = float(np.sqrt(self._variance(start) * R[..., 0].size / (R**2).sum()))

    @classmethod
    def required(cls, likelihood: Likelihood, purpose: str) -> Self:
        if not isinstance(likelihood, cls):
            raise ArgumentError(
                f"{purpose} is for a model with random effects, such as (1 | group) in its formula."
            )
        return likelihood

    # What each kind of response states.

    @abstractmethod
    def _check_response(self) -> None:
        """Raise a DataError if the variation within the groups leaves ℓ without a maximum."""

    @abstractmethod
    def _start(self) -> Floats:
        """A guess at the maximum, with a covariance of full rank."""

    @abstractmethod
    def _linearized(self, point: Floats) -> Blocks:
        """The linear mixed model that has about this one's information at the point."""

    def _variance(self, point: Floats) -> float:
        """The dispersion of an observation given its group's effects."""
        return self.residual_variance(point) or 1.0

    # The groups.

    @cached_property
    def totals(self) -> Any:
        """The sparse matrix that sums the observations of each group."""
        count = len(self.codes)
        return sparse.csc_array((np.ones(count), self.codes, np.arange(count + 1)))

    @cached_property
    def weights(self) -> Floats:
        return np.ones(len(self.codes)) if self.data.weights is None else self.data.weights

    def inputs_given(self, point: Floats, u: Floats) -> Inputs:
        """Every observation's inputs, if the groups have these standardized effects."""
        eta, *own = self.inputs(point)
        effects = u @ self.factor.at(point).T
        return [eta + (self.Z * effects[self.codes]).sum(axis=1), *own]

    def posterior(self, point: Floats, tolerance: float = MODE_TOLERANCE) -> Posterior:
        """Maximize Σ w_i·ℓ_i − ½‖u‖² in each group, by Newton's method. It is concave in u.

        The modes are nan where ℓ is not defined.
        """
        (eta, *own), loadings = self.inputs(point), self.Z @ self.factor.at(point)
        size, weights = loadings.shape[1], self.weights / self._variance(point)
        squares = outer_products(loadings, loadings)

        def newton(u: Floats) -> tuple[Floats, Floats, Floats]:
            shifted = eta + (loadings * u[self.codes]).sum(axis=1)
            terms: Any = self.response.row_terms(self.data.y, [shifted, *own])
            value, scores, curvatures = terms
            slopes = self.totals @ ((weights * scores[0])[:, None] * loadings) - u
            precision = self.totals @ ((weights * curvatures[0][0])[:, None] * squares)
            value = self.totals @ (weights * value) - (u**2).sum(axis=1) / 2
            return value, slopes, precision.reshape(-1, size, size) + np.eye(size)

        u, fractions = np.zeros((len(self.groups), size)), np.ones(len(self.groups))
        with np.errstate(all="ignore"):
            value, slopes, precision = newton(u)
            for _ in range(MOST_MODE_STEPS):
                if not np.isfinite(value.sum() + precision.sum()):
                    return Posterior(u * np.nan, precision)
                step = np.linalg.solve(precision, slopes[..., None])[..., 0]
                if (step * slopes).sum(axis=1).max() < tolerance**2:
                    return Posterior(u + step, precision)
                trial = u + fractions[:, None] * step
                reached = newton(trial)
                better = reached[0] >= value - HEIGHT_ROUNDING * (self.totals @ weights - value)
                for held, new in zip((u, value, slopes, precision), (trial, *reached), strict=True):
                    held[better] = new[better]
                fractions = np.where(better, np.minimum(2 * fractions, 1), fractions / 4)
        return Posterior(u, precision)

    def group_effects(self, point: Floats) -> Floats:
        """The conditional modes of b, as a row for each group."""
        return self.posterior(point).modes @ self.factor.in_user_units(point).T

    def design_codes(self) -> Indices:
        """Each of the design's rows' position in `groups`, or −1 if its group has no weight."""
        positions = np.full(len(self.grouping.levels), -1)
        positions[self.grouping.codes[self.kept]] = self.codes
        return positions[self.grouping.codes]

    def design_inputs(self, theta: Floats) -> Inputs:
        """Those of the design's rows, given the conditional modes of their groups."""
        eta, *own = super().design_inputs(theta)
        effects = np.pad(self.group_effects(self.basis.to_working(theta)), [(0, 1), (0, 0)])
        return [eta + (self.grouping.Z * effects[self.design_codes()]).sum(axis=1), *own]

    def _taking(self, rows: Indices, **changes: Any) -> Self:
        """The same model of these observations, which may repeat."""
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        own = {"X": self.X.rows(rows), "Z": self.Z[rows], "data": self.data.take(rows)}
        return self.altered(codes=codes, groups=self.groups[used], **own | changes)

    def surrogate(self) -> Self | None:
        """A subsample of whole groups."""
        most = min(len(self.groups) / SUBSAMPLE_GROUPS, len(self.codes) / SUBSAMPLE_ROWS)
        stride = next((each for each in STRIDES if each <= most), None)
        if stride is None or self.repeats is not None:
            return None
        rows = np.flatnonzero(self.codes % stride == 0)
        return self._taking(rows, nobs=len(rows))

    def drawn(self, point: Floats, dispersion: float, random: np.random.Generator) -> Self:
        if self.repeats is not None:
            rows, data = written_out(self.data, self.repeats)
            return self._taking(rows, data=data, repeats=None).drawn(point, dispersion, random)
        u = random.standard_normal((len(self.groups), self.Z.shape[1]))
        inputs = self.inputs_given(point, u)
        y = self.response.draw(self.data, inputs, self._variance(point), random)
        return self.altered(data=self.data._replace(y=y))

    # The uncertainty of the variances.

    def _whitened(self, blocks: Blocks, phi: Floats) -> Whitened:
        return Whitened(blocks, phi, len(self.design.names))

    def _components(self, point: Floats) -> Floats:
        F = self.factor.at(point)
        return components(self._variance(point), F @ F.T)

    @property
    def _estimated(self) -> slice:
        """The variance components that are estimated: σ² is known unless it is a parameter."""
        return slice(0 if self.residual_names else 1, None)

    def _check_identified(self, found: Whitened) -> None:
        """The restricted likelihood must have information on every variance component."""
        own = self._estimated
        sizes = np.sqrt(found.expected_information(False).diagonal()[own])
        information = found.expected_information(True)[own, own]
        if (
            not sizes.all()
            or np.linalg.eigvalsh(information / np.outer(sizes, sizes))[0] < SINGULAR
        ):
            group = self.grouping.column
            raise DataError(
                f"The variance of the random effects of {group} is not identified. Either the"
                f" fixed effects already tell all the groups apart, as C({group}) does, or a column"
                " with a random slope does not vary within the groups. Take that term out."
            )

    def covariance_error(self, point: Floats) -> CovarianceError:
        """How the covariance H⁻¹ of the coefficients suffers from the estimate of φ.

        Maximum likelihood makes φ too small. One scoring step on REML's term −½·log det H corrects
        that, and in a balanced design gives REML's estimate. The error of φ then gives H⁻¹ an
        error by the delta method (Satterthwaite 1946; Giesbrecht and Burns 1985).
        """
        blocks, phi, own = self._linearized(point), self._components(point), self._estimated
        fitted = found = self._whitened(blocks, phi)
        if not self.restricted:
            information = found.expected_information(True)[own, own]
            phi[own] += np.linalg.lstsq(information, found.traces(found.leverage, 0)[own] / 2)[0]
            sizes, vectors = np.linalg.eigh(np.tensordot(phi[1:], self._matrices, 1))
            # A step may leave the covariances that are possible.
            residual = max(phi[0], fitted.residual)
            phi = components(residual, vectors * np.maximum(sizes, 0) @ vectors.T)
            found = self._whitened(blocks, phi)
        information = found.expected_information(True)[own, own]
        root = np.linalg.inv(_absolute_root(information))
        noise = np.tensordot(root, found.covariance_slopes[own], 1)
        into = self.layout.directions(np.eye(len(self.design.names)))
        bias = found.covariance - fitted.covariance
        return CovarianceError(into @ bias @ into.T, into @ noise @ into.T)

    @property
    def _matrices(self) -> Floats:
        return component_matrices(self.Z.shape[1])

    # The boundary, and Newton's method near it.

    def _bounded(self) -> list[int]:
        """The parameters that cannot be negative. The signs of L's other columns are arbitrary."""
        own = range(self.fixed_count - self.own_variances, self.fixed_count)
        return [*own, len(self.names) - 1]

    @cached_property
    def domain_constraints(self) -> DomainConstraints:
        rows = np.eye(len(self.names))[self._bounded()]
        matrix = DenseMatrix(self.basis.gradients_to_working(rows))
        scale = self._unit * matrix.dense()[-1, -1]
        return DomainConstraints(matrix, np.zeros(len(rows)), DenseMatrix(rows), scale)

    def domain_labels(self, chosen: Indices) -> list[str]:
        return [f"{self.names[self._bounded()[k]]} >= 0" for k in chosen]

    def feasible_ranges(self) -> tuple[Floats, Floats]:
        low, high = super().feasible_ranges()
        low[self._bounded()] = 0.0
        return low, high

    def regularized(self, found: Evaluation, dispersion: float = 1.0) -> Evaluation:
        """ℓ is concave in the coefficients, but not in the variances or in both together.

        The curvature of each part is kept as far as possible. So Newton's method stays fast where
        constraints hold the other part.
        """
        if not np.isfinite(found.value) or _is_definite(information := found.information):
            return found
        parts = first, second = slice(-self.spread_parameters), slice(-self.spread_parameters, None)
        root = block_diag(*(_absolute_root(information[part, part]) for part in parts))
        scaled = np.linalg.solve(root, np.linalg.solve(root, information).T)
        left, correlations, right = np.linalg.svd(scaled[first, second], full_matrices=False)
        repaired = np.eye(len(root))
        repaired[first, second] = left * np.minimum(correlations, MOST_CORRELATION) @ right
        repaired[second, first] = repaired[first, second].T
        return found._replace(information=root @ repaired @ root.T)

    def quadratic_model(self, point: Floats) -> Evaluation:
        """The score is 0 wherever a column of L is, whether ℓ has a maximum or a minimum there.

        So Newton's method is moved off a minimum, and is made to end exactly on a maximum.
        """
        here, own = self.evaluate(point), slice(-len(self.factor.names), None)
        found = self.regularized(here)
        if not (np.isfinite(here.value) and abs(point[-1]) < NEAR_ZERO * self._unit):
            return found
        sizes, vectors = np.linalg.eigh(here.information[own, own])
        least, score = vectors[:, 0], here.score.copy()
        if sizes[0] < 0 and abs(least @ score[own]) < -sizes[0] * NEAR_ZERO * self._unit:
            score[own] += np.copysign(sizes[0] * OFF_BOUNDARY * self._unit, least[-1]) * least
        elif (curvature := here.information[-1, -1]) > 0:
            score[-1] -= ONTO_BOUNDARY * np.sqrt(curvature)
        return found._replace(score=score)

    def expected_information(self, point: Floats) -> Floats:
        """The observed information, as in lme4."""
        return self.regularized(self.evaluate(point)).information

    def curvature(self, point: Floats, direction: Floats) -> Floats:
        return super(Regression, self).curvature(point, direction)

    def starts(self) -> list[Floats]:
        return [self._start()]

    def default_supports(self) -> tuple[Floats, Floats]:
        """Those of L hold 0. The last reaches hardly below, where ℓ has a mirror image."""
        own = slice(self.fixed_count, None)
        low, high = (ends[: self.fixed_count] for ends in super().default_supports())
        start = self._start()
        centre = self.basis.to_user(start)[own]
        lengths = np.linalg.norm(self.factor.in_user_units(start), axis=1)[self.factor.rows]
        # A residual standard deviation must stay above 0.
        half = np.append(centre[: len(self.residual_names)] / 2, SUPPORT_REACH * lengths)
        low, high = np.append(low, centre - half), np.append(high, centre + half)
        low[-1] = -BELOW_ZERO * high[-1]
        return low, high

    def separation_rows(self) -> SeparationRows | None:
        """Those of the regression without groups, and more rows that keep the variances still."""
        if (rows := super().separation_rows()) is None or not rows.signs.any():
            return None
        count = len(self.variance_names)
        matrix = sparse.block_diag([rows.matrix.sparse(), sparse.eye_array(count)], format="csr")
        signs = np.append(rows.signs, np.zeros(count))
        return SeparationRows(from_sparse(matrix), signs, lambda found: rows.cause(found[:-count]))

    def quasi_newton_start(self) -> None:
        return None

    def along(self, whitener: Floats) -> None:
        return None

    # What needs independent observations.

    def check_independent(self, purpose: str) -> None:
        raise ArgumentError(
            f"{purpose} is not offered with random effects, since it takes the rows as independent."
        )

    def row_slopes(self, point: Floats) -> Any:
        self.check_independent("The score of each row")

    def leverage(self, point: Floats, whitener: Floats) -> Any:
        self.check_independent("The leverage")

    least_squares = UnitScores.least_squares

    # What is said of a fit.

    def deviance(self, point: Floats) -> float:
        return np.nan

    def pearson(self, point: Floats) -> float:
        """That of the residuals given the groups' conditional modes."""
        inputs = self.inputs_given(point, self.posterior(point).modes)
        return float(self.weights @ self.response.residuals(self.data.y, inputs, "pearson") ** 2)

    def counts(self) -> dict[str, int]:
        return {"groups": len(self.groups)}

    def _model_text(self) -> list[TextBlock]:
        """What `explain` says of the linear predictor and the random effects."""
        text = (
            rf"The model is %s. Its ${len(self.codes)}$ rows fall into ${len(self.groups)}$ groups."
            r" Row $i$ of group $g$ has the predictors $x_i$, the columns $z_i$ whose effects vary"
            r" by group, and any offset $o_i$. The groups' effects $b_g$ are independent and"
            r" Normal, with the mean 0 and the covariance $L L^\top$. They are integrated out, so"
            r" $\theta$ holds only the coefficients $\beta$, any parameters of the response, and"
            r" the lower triangle of $L$."
        )
        formula = r"t_i = x_i^\top \beta + z_i^\top b_g + o_i"
        return [Prose(text, str(self.design.formula)), Formulas(formula)]

    @abstractmethod
    def formulas(self, dispersion: float, shown: Sequence[int]) -> ModelFormulas: ...

    def _factor_formula(self, theta: Sequence[Any]) -> Any:
        """F as a matrix of expressions."""
        L = np.zeros(self.factor.root.shape, object)
        for k, place in enumerate(zip(self.factor.rows, self.factor.columns, strict=True)):
            L[place] = theta[k - len(self.factor.names)]
        return self.factor.root @ L

    def _factor_scores(self, slopes: Any) -> list[Any]:
        """The score of L's entries, from the matrix of ℓ's derivatives in the entries of F."""
        return list((self.factor.root.T @ slopes)[self.factor.rows, self.factor.columns])


def _scaled(information: Floats) -> tuple[Floats, Floats]:
    """The matrix with a diagonal of ±1, and the factors that give it back."""
    sizes = np.sqrt(abs(information.diagonal()))
    sizes[sizes == 0] = 1.0
    return information / np.outer(sizes, sizes), sizes


def _is_definite(information: Floats) -> bool:
    return bool(np.linalg.eigvalsh(_scaled(information)[0])[0] > 0)


def _absolute_root(information: Floats) -> Floats:
    """A square C for which CCᵀ is the matrix with the signs of its scaled eigenvalues dropped."""
    scaled, sizes = _scaled(information)
    values, vectors = np.linalg.eigh(scaled)
    return sizes[:, None] * vectors * np.sqrt(np.maximum(abs(values), SINGULAR))
