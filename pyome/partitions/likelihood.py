"""The likelihood of a regression whose rows are in partitions: ℓ, U and −∇U are sums over them.

Each new point costs a pass over the data. So the start is the fit of a weighted sample, results
are cached, and all that only affects the speed of a solve is taken from the sample.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
import pandas as pd

from pyome._numerics import Floats
from pyome.data.columns import Rows
from pyome.data.design import Design
from pyome.errors import ArgumentError
from pyome.families.base import Inputs, Observations, ResponseModel
from pyome.families.glm import Family
from pyome.families.power import Gaussian
from pyome.fitting.newton.step import maximize
from pyome.fitting.newton.warm_start import CLOSE, ROUGH, find_warm_start
from pyome.likelihoods import starts as guesses
from pyome.likelihoods.base import Evaluation
from pyome.likelihoods.domain import DomainConstraints, IdentifiabilityConstraints
from pyome.likelihoods.regression import Regression
from pyome.likelihoods.separation import Separation
from pyome.likelihoods.smoothing import find_smooths
from pyome.matrix.base import DesignMatrix, scale_rows
from pyome.matrix.basis import Polyhedron
from pyome.partitions.absent import AbsentMatrix, AbsentRows, refuse
from pyome.partitions.parts import Coded, Coding, Parts
from pyome.partitions.passes import Combine, Partitions, added, combined
from pyome.partitions.sample import Sample
from pyome.partitions.separation import separation_of

#: The relative error of the information that is accepted to spare a pass. ℓ and U have its square.
SERIES_ERROR = 1e-8
#: The sums at this many points are kept.
CACHED_POINTS = 24
#: Where a column's mean is this many times its spread, its variance is summed about that mean.
LARGE_MEAN = 100.0
#: The members that do not depend on the rows, or only set a scale, and are the sample's.
FROM_SAMPLE = (
    *("response", "layout", "names", "title", "basis", "null_space", "dependence"),
    *("has_dispersion", "adjustments", "adjusted_as", "falling_link", "spread_parameters"),
    "edge_meaning",
)


class Totals(NamedTuple):
    """Sums over the rows that do not depend on θ. w is a row's whole weight."""

    #: The rows that count, the observations that they stand for, and those left out.
    rows: int = 0
    observations: int = 0
    incomplete: int = 0
    weightless: int = 0
    #: Σ freq_weight·weight, Σ weight, and the rows whose response is at an end of its range.
    prior_weight: float = 0.0
    given_weight: float = 0.0
    extreme: int = 0
    #: What the terms of `llf` that depend on y add to those of `_one_row`.
    constant: float = 0.0
    #: Σ w for each level of a categorical response, or else Σ w alone.
    weight: Any = 0.0
    #: Σ w·(v − c) and Σ w·(v − c)² about the centres c, for y and each column v of X.
    sums: Any = 0.0
    squares: Any = 0.0
    #: Σ w·offset, or under the log link Σ w·exp(offset − the sample's greatest).
    offset: float = 0.0


class PartitionedRegression(AbsentRows):
    """A GLM, ordinal or multinomial regression over a Dask DataFrame.

    `sample` is the same model for the rows `sampled`, and has the working coordinates of the whole.
    """

    reason = (
        "all in memory, and this model's are in partitions. Those offer no residuals, diagnostics,"
        ' bootstrap, bias reduction, penalty="auto" or algebraic form, and no robust errors for'
        " separated data. For these, fit a sample, such as data.sample(frac=0.01).compute()."
    )

    def __init__(
        self, partitions: Partitions, coding: Coding, sample: Regression, sampled: Sample
    ) -> None:
        if sample.domain_constraints is not None and not sample.spread_parameters:
            raise ArgumentError(
                f"In this model ({sample.title}), each row whose mean can reach an end of its range"
                " is a constraint. Partitions do not offer that: use the family's default link."
            )
        vars(self).update({name: getattr(sample, name) for name in FROM_SAMPLE})
        self.partitions, self.sample, self.sampled = partitions, sample, sampled
        self.parts = Parts(coding, sample)
        self.repeats = None if sample.repeats is None else np.zeros(0)
        #: What the analyses have summed that does not depend on θ.
        self.known: dict[Any, Any] = {}
        self._cache: dict[bytes, dict[str, Any]] = {}
        weights = sampled.weights_of(sample.design.index[sample.kept])
        weights = weights if sample.data.weights is None else weights * sample.data.weights
        self._weighted = sample.altered(data=sample.data._replace(weights=weights))
        with sample.one_thread():
            self.known_start = self._start = _ridge_estimate(self._weighted)
        with np.errstate(all="ignore"):
            #: Whether standard errors use another information than the observed one.
            self._has_expected = bool(sample.expected_curvatures(next(sample.blocks(self._start))))
        self._first_pass()

    def reduce(
        self, function: Callable[[Regression], Any], combine: Combine = added, also: Any = None
    ) -> Any:
        """Make a pass: the function of each part of the rows, as a regression, and combined.

        The function is sent to the workers, so it must not refer to this object.
        """
        of_partition = partial(self.parts.reduced, function, combine)
        return self.partitions.reduce(of_partition, combine, also, self.parts.designs)

    def rebuilt(self, change: Callable[[Design], Design], response: ResponseModel) -> Self:
        coding = replace(self.parts.coding, changes=(*self.parts.coding.changes, change))
        sample = self.sample.rebuilt(change, response)
        return type(self)(self.partitions, coding, sample, self.sampled)

    # The sums that do not depend on θ.

    def _first_pass(self) -> None:
        """Find the totals, and ℓ at the start."""
        sample, columns = self.sample, self.sample.columns
        centres = np.where(abs(columns.mean) > LARGE_MEAN * columns.spread, columns.mean, 0.0)
        centres = np.append(np.mean(sample.data.y), centres * (columns.spread > 0))
        top = 0.0 if sample.data.offset is None else sample.data.offset.max()
        totals, found = self.partitions.reduce(
            partial(_partition_totals, self.parts, centres, top, self._start),
            prepare=self.parts.designs,
        )
        self.totals: Totals = totals
        self._sums_at(self._start)["evaluation"] = found
        self._describe(sample.design, totals.observations)
        self.design = replace(self.design, dropped_elsewhere=totals.incomplete)
        weight = np.sum(totals.weight)
        means = totals.sums / weight
        spreads = np.sqrt(np.maximum(totals.squares / weight - means**2, 0))
        means += centres
        X = sample.design.X.rows(sample.kept)
        # The spread of a column with two values is their distance, and that of a smooth's is fixed.
        is_fixed = np.array([len(pd.unique(X.column(j))) <= 2 for j in range(X.shape[1])])
        for smooth in find_smooths(sample.design, sample.design.names):
            is_fixed[smooth.positions] = True
        spread = np.where(is_fixed, columns.spread, spreads[1:])
        absent = AbsentMatrix(self.design.X.shape, self.reason)
        self.columns = replace(columns, working=absent, mean=means[1:], spread=spread, gram=None)
        self._summary = self._summarized(means[0], spreads[0], totals.offset / weight, top)

    def _summarized(self, mean: float, spread: float, offset: float, top: float) -> Observations:
        """A few observations that have the data's model with no predictors, and their scale."""
        response, weights = self.response, self.totals.weight
        if isinstance(response, Family):
            y, weights = mean + spread * np.array([-1.0, 1.0]), None
            if self.totals.extreme == self.totals.rows and not np.ptp(self.sample.data.y):
                y = response.nudged(self.sample.data.y[:1], 0.5 / self.totals.rows)
            offset = top + np.log(offset) if response.link_name == "log" else offset
        else:
            y = np.arange(float(len(weights)))
        offsets = None if self.sample.data.offset is None else np.full(len(y), offset)
        return Observations(y, weights, offsets)

    def _whole(self, y: float = 1.0) -> Design:
        return _one_row(self, self.totals.prior_weight, y)

    def default_supports(self) -> tuple[Floats, Floats]:
        low, high = guesses.supports(self.layout, self.columns, self._summary)
        if self.spread_parameters:
            low[-1:], high[-1:] = self.response.ancillary_supports(self._null_alpha, 0.0)
        return low, high

    @property
    def _null_alpha(self) -> Floats:
        """The negative binomial's moment estimate with no predictors, which sizes its support."""
        level = self.response.null_inputs(self._summary)[0]

        def sums(part: Regression) -> Floats:
            offset = np.zeros(len(part.X)) if part.data.offset is None else part.data.offset
            return part.response.moment_sums(part.data, level + offset)  # type: ignore[attr-defined]

        if "alpha" not in self.known:
            self.known["alpha"] = max(np.divide(*self.reduce(sums)), 0.0)
        return np.array([self.known["alpha"]])

    def slope_units(self) -> Floats:
        return guesses.slope_units(self.layout, self.columns, self._summary)

    def notes(self) -> list[str]:
        sample, unused = self.sample, self.totals.weightless
        # Only the counts of rows differ from the sample's, which has no incomplete ones.
        found = sample.altered(design=replace(self.design, y=sample.data.y)).notes()
        return found + [f"Rows with no weight or no trials: {unused}."] * (unused > 0)

    # The sums at a point.

    def _sums_at(self, point: Floats) -> dict[str, Any]:
        """What has been summed at this point. The caller adds to it."""
        if (key := point.tobytes()) not in self._cache and len(self._cache) >= CACHED_POINTS:
            del self._cache[next(iter(self._cache))]
        return self._cache.setdefault(key, {})

    def _evaluate(self, point: Floats) -> Evaluation:
        """A pass, unless a Taylor series from an earlier one is exact to `SERIES_ERROR`.

        A step that moves the inputs by δ changes the information by a fraction of about δ. The
        sample's third derivatives give that change, to one part in the root of its rows by column.
        """
        sample = self._weighted
        unit = self.response.predictor_unit(self._summary, True)
        reach = SERIES_ERROR * unit * np.sqrt(len(sample.X) / len(point))
        for key, sums in reversed(self._cache.items()):
            if "evaluation" not in sums:
                continue
            (value, score, information), step = sums["evaluation"], point - np.frombuffer(key)
            if not step.any():
                return sums["evaluation"]  # type: ignore[no-any-return]
            if max(np.max(abs(move)) for move in self.layout.inputs(sample.X, step)) <= reach:
                moved = information - sample.curvature(point, step)
                change = (information + moved) @ step / 2
                return Evaluation(value + (score - change / 2) @ step, score - change, moved)
        found = self._sums_at(point)["evaluation"] = self.reduce(lambda part: part._evaluate(point))
        return found  # type: ignore[no-any-return]

    def _statistic(self, name: str, point: Floats) -> Any:
        """One of the sums that standard errors need. All of them take one pass together."""
        if name not in (sums := self._sums_at(point)):
            names = ["expected_information"] * self._has_expected
            names += ["pearson"] * isinstance(self.response, Family)
            names += ["deviance"] * bool(self.spread_parameters)
            found = self.reduce(lambda part: [getattr(part, each)(point) for each in names])
            sums.update(zip(names, found, strict=True))
        return sums[name]

    def expected_information(self, point: Floats) -> Floats:
        if not self._has_expected:
            return self.evaluate(point).information
        found = self._statistic("expected_information", point)
        return found if self.identifiability is None else found + self.identifiability.information

    def pearson(self, point: Floats) -> float:
        if not isinstance(self.response, Family):
            return self.sample.pearson(point)  # It says that this model has no residuals.
        return float(self._statistic("pearson", point))

    def deviance(self, point: Floats) -> float:
        if self.spread_parameters:
            return float(self._statistic("deviance", point))
        own = point[self.layout.own]
        return self.response.deviance(self._whole(), self.evaluate(point).value, own)

    def llf(self, point: Floats) -> float:
        value, own = self.evaluate(point).value, point[self.layout.own]
        return self.response.llf(self._whole(), value, own) + self.totals.constant

    def dispersion(self, point: Floats) -> float:
        if not self.has_dispersion:
            return 1.0
        # A quasi-likelihood asks whether every response is at an end of its range.
        whole = self._whole(0.0 if self.totals.extreme == self.totals.rows else 0.5)
        return Regression.dispersion(self.altered(design=whole), point)

    # Whether a maximum exists.

    @cached_property
    def _sample_overlaps(self) -> bool:
        """If the sample is not separated, then neither are all the data."""
        sample = self.sample.identified_by(self.identifiability)
        if sample.separation_rows() is None:
            return True
        return find_warm_start(sample, Polyhedron.none(len(self.names)), ROUGH).proven

    def allows(self, point: Floats) -> bool:
        if np.isinf(getattr(self.response, "eta_range", np.inf)).all():
            return True
        return not self.reduce(lambda part: int(not part.allows(point)))

    def proves_maximum(self, point: Floats, step: Floats) -> bool:
        if self._sample_overlaps:
            return self.allows(point + 2 * step)
        return not self.reduce(lambda part: int(not part.proves_maximum(point, step)))

    def separation(self, rows: Polyhedron, hint: Floats | None, directions: bool) -> Separation:
        return (
            Separation() if self._sample_overlaps else separation_of(self, rows, hint, directions)
        )

    # What the sample supplies.

    def starts(self) -> list[Floats]:
        """The model with no predictors comes first, as it does in memory."""
        null = guesses.null_model(self.layout, self.columns, self._summary)
        if self.spread_parameters:
            null[-1:] = self._null_alpha
        return [self.basis.to_working(null), self._start]

    def surrogate(self) -> None:
        return None

    def quasi_newton_start(self) -> Floats:
        return self._start

    def example_rows(self) -> Regression:
        return self.sample

    def along(self, whitener: Floats) -> None:
        return None

    def curvature(self, point: Floats, direction: Floats) -> Floats:
        return self._weighted.curvature(point, direction)

    @property
    def domain_constraints(self) -> DomainConstraints | None:
        return self._weighted.domain_constraints

    def domain_labels(self, chosen: Any) -> list[str]:
        return self.sample.domain_labels(chosen)

    def regularized(self, found: Evaluation, dispersion: float = 1.0) -> Evaluation:
        return self._weighted.regularized(found, dispersion)

    def feasible_ranges(self) -> tuple[Floats, Floats]:
        return self.sample.feasible_ranges()

    def open_limits(self) -> dict[str, Floats]:
        return self.sample.open_limits()

    def user_inputs(self, X: DesignMatrix, theta: Floats, offset: Floats | None) -> Inputs:
        return self.sample.user_inputs(X, theta, offset)

    def of_full_rank(self) -> Regression:
        if self.dependence is None:
            return self
        return self.rebuilt(self.dependence.without_repeats, self.response)

    def formula_size(self) -> NoReturn:
        refuse(self.reason)


def _ridge_estimate(sample: Regression) -> Floats:
    """The sample's fit with a Normal prior on the slopes, which keeps it finite if it is separated.

    A strong effect costs half a unit of ℓ.
    """
    start = max(sample.starts(), key=lambda guess: sample.evaluate(guess).value)
    roots = np.sqrt(sample.dispersion(start)) / sample.slope_units()
    matrix = sample.basis.gradients_to_working(np.diag(roots))
    ridge = sample.identified_by(IdentifiabilityConstraints(matrix, 0 * roots, matrix))
    found = maximize(ridge, start, Polyhedron.none(len(start)), CLOSE)
    return start if found is None else found.newton.target


def _one_row(regression: Regression, weight: float, y: float = 1.0) -> Design:
    """One row that stands for all a regression's observations, of this total weight.

    A family's dispersion depends on the rows only through those totals, and so does its `llf`,
    apart from a sum that does not involve the deviance.
    """
    # Normal weights are precisions, so they are all in that sum.
    each = 1.0 if isinstance(regression.response, Gaussian) else weight / regression.nobs
    weights, repeats = np.array([each]), np.array([float(regression.nobs)])
    numbers: dict[str, Any] = {"weights": weights, "freq_weights": repeats, "trials": None}
    return replace(regression.design, y=np.array([y]), rows=Rows.of(1), **numbers)


def _partition_totals(
    parts: Parts, centres: Floats, top: float, start: Floats, designs: Iterable[Coded]
) -> tuple[Totals, Evaluation]:
    def of_part(design: Design | None, incomplete: int, weightless: int) -> tuple[Totals, Any]:
        if design is None:
            return Totals(incomplete=incomplete, weightless=weightless), Evaluation(0.0, 0, 0)  # type: ignore[arg-type]
        part = parts.regression_of(design)
        totals = _totals(part, centres, top)._replace(incomplete=incomplete, weightless=weightless)
        return totals, part._evaluate(start)

    return combined((of_part(*coded) for coded in designs), added)


def _totals(part: Regression, centres: Floats, top: float) -> Totals:
    design, response, (y, weights, offset) = part.design, part.response, part.data
    each, X = np.ones(len(y)) if weights is None else weights, design.X
    sums = np.append(0.0, design.X.rmatvec(each))
    if X.is_dense:
        squares = np.append(0.0, [column @ scale_rows(column, weights) for column in X.dense().T])
    else:
        squares = np.append(0.0, X.gram(weights).diagonal())
    for j in {0, *np.flatnonzero(centres).tolist()}:
        centred = (design.X.column(j - 1) if j else y) - centres[j]
        sums[j], squares[j] = each @ centred, each @ centred**2
    offset = np.zeros(len(y)) if offset is None else offset
    if getattr(response, "link_name", None) == "log":
        offset = np.exp(offset - top)
    # Any deviance will do. One of 1 for each observation keeps the terms small.
    value, own = -part.nobs / 2, np.ones(len(response.ancillary_names))
    one_row = _one_row(part, design.total(1.0))
    levels = len(response.mean_names)
    return Totals(
        rows=len(y),
        observations=part.nobs,
        prior_weight=design.total(1.0),
        given_weight=0.0 if design.weights is None else design.weights.sum(),
        extreme=int(response.extreme(y).sum()),
        constant=response.llf(design, value, own) - response.llf(one_row, value, own),
        weight=np.bincount(y.astype(np.intp), each, levels) if levels else each.sum(),
        sums=sums,
        squares=squares,
        offset=float(each @ offset),
    )
