"""Cox's (1972) partial likelihood, in which each event is compared with those still at risk."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from pyome._numerics import Floats, Indices, Mask
from pyome.data.design import Design
from pyome.data.survival import follow_up_times
from pyome.errors import ArgumentError, DataError, check_choice
from pyome.families.backend import Maths
from pyome.families.base import SeparationRows
from pyome.families.cox import ProportionalHazards
from pyome.likelihoods.base import Evaluation, Likelihood
from pyome.likelihoods.collinearity import Comparisons, examine_any_columns
from pyome.likelihoods.cox.entry import DelayedRiskSets
from pyome.likelihoods.cox.risk_sets import (
    PartialFormulas,
    RiskSets,
    Shares,
    mixed_rows,
    risk_order,
    running_maximum,
)
from pyome.likelihoods.regression import MOST_ROWS, Regression, written_out
from pyome.likelihoods.smoothing import PenalizedScore, with_straight_lines
from pyome.matrix.base import DenseMatrix, DesignMatrix
from pyome.matrix.rank import (
    RANK_TOLERANCE,
    SLIGHT_SHARE,
    first_dependence,
    how_to_remove,
    upper_root,
)
from pyome.matrix.sparse import SplitMatrix
from pyome.matrix.views import RowDifferences

#: With less information than this at θ = 0, relative to the columns, their rank is examined.
LOW_INFORMATION = 1e-9
#: With less than this, a Newton step is mostly the score's rounding error, and proves nothing.
ROUNDED_AWAY = 1e-12
#: The kinds of residual that are tables, which `analysis/hazards.py` makes.
SCHOENFELD = ("schoenfeld", "scaled_schoenfeld")


class PartialLikelihood(Regression):
    """ℓ(θ) = Σ_events w_i·(η_i − log Σ_(j at risk) w_j·exp(η_j)), with a rule for tied events.

    `kept` lists the rows in the order of their risk sets, so that they are sorted only once.
    """

    # Every member that would need the terms of single observations is overridden here.
    response: ProportionalHazards  # type: ignore[assignment]
    kept: Indices
    shows_ratios = True

    def __init__(self, design: Design, response: ProportionalHazards) -> None:
        order, self.sets = _sorted_risk_sets(design, response)
        try:
            super().__init__(design, response)  # type: ignore[arg-type]
        except DataError:
            # That message speaks of an intercept, which this model does not have.
            if design.check_rank:
                self._check_comparisons(order)
            raise
        positions = np.empty(len(design.y), np.intp)
        positions[self.kept] = np.arange(len(order))
        self.kept, self.X = order, self.X.rows(positions[order])
        self.data = self.data.take(positions[order])
        self.repeats = None if design.freq_weights is None else design.freq_weights[order]
        with self.one_thread():
            self._examine_rank()

    @classmethod
    def required(cls, likelihood: Likelihood, purpose: str) -> Self:
        if not isinstance(likelihood, cls):
            raise ArgumentError(f"{purpose} is for a Cox model, and this is a {likelihood.title}.")
        return likelihood

    def _examine_rank(self) -> None:
        """Columns that differ over all the data may still be collinear within the risk sets."""
        if self.design.offset is None:
            # A fit starts at this point, and finds the evaluation cached.
            information = self.evaluate(np.zeros(len(self.names))).information
        else:
            information = self.sets.shares(np.zeros(len(self.sets))).information(self.X)
        if self._least_information(information) >= LOW_INFORMATION:
            return
        pairs = RowDifferences(self.user_columns(self.kept), *self.sets.orderings()[:2])
        if self.design.check_rank or not pairs.nonzero().any():
            self._check_comparisons(self.kept)
            return
        columns, found = examine_any_columns(DenseMatrix(pairs.dense()), None, self.names)
        if found is not None:
            self.null_space = self.basis.to_working(columns.basis.to_user(found.free))
            self.dependence = found._replace(kept=np.append(0, found.kept + 1))

    def user_columns(self, rows: Indices) -> DesignMatrix:
        """These rows of the design, without the constant."""
        return self.design.X.rows(rows).columns(slice(1, None))

    def _check_comparisons(self, order: Indices) -> None:
        X, names = with_straight_lines(self.design, self.design.X.rows(order))
        check_comparisons(X.columns(slice(1, None)), self.sets, names[1:])

    @cached_property
    def _column_sizes(self) -> Floats:
        """About the root of the information that each column would have if it were centred."""
        share = self.sets.tie_weight.sum() / self.sets.weights.sum()
        return np.sqrt(share * self.X.gram(self.data.weights).diagonal())

    def _least_information(self, information: Floats) -> float:
        sizes = np.where(self._column_sizes > 0, self._column_sizes, 1.0)
        return float(np.linalg.eigvalsh(information / sizes / sizes[:, None])[0])

    def shares(self, point: Floats) -> Shares:
        """The risk sets at this point."""
        with np.errstate(all="ignore"):
            return self.sets.shares(self.inputs(point)[0])

    def _evaluate(self, point: Floats) -> Evaluation:
        shares = self.shares(point)
        score = self.X.rmatvec(shares.slopes)
        return Evaluation(shares.value, score, shares.information(self.X))

    def least_squares(self, point: Floats) -> None:
        return None

    def score_matrix(self, point: Floats) -> DesignMatrix:
        return self.shares(point).score_matrix(self.X)

    def expected_information(self, point: Floats) -> Floats:
        return self.evaluate(point).information

    def curvature(self, point: Floats, direction: Floats) -> Floats:
        return Likelihood.curvature(self, point, direction)

    def drawn(self, point: Floats, dispersion: float, random: np.random.Generator) -> Self:
        if self.sets.entry is not None:
            raise ArgumentError(
                "Survival times cannot be drawn with delayed entry, since an earlier event would"
                " change which later rows exist. Test without the bootstrap, or fit with a robust"
                " cov_type, whose wild bootstrap draws no times."
            )
        if (self.sets.weights != (1 if self.repeats is None else self.repeats)).any():
            raise ArgumentError(
                "Survival times cannot be drawn with case weights. If the weights count"
                " observations, repeat the rows or give them as freq_weights."
            )
        if self.repeats is not None:
            (rows, data), sets = written_out(self.data, self.repeats), self.sets
            sets = RiskSets(
                sets.time[rows], sets.event[rows], sets.stratum[rows], None, self.response.efron
            )
            each = self.altered(
                sets=sets, X=self.X.rows(rows), data=data, kept=self.kept[rows], repeats=None
            )
            return each.drawn(point, dispersion, random)
        shares, event = self.shares(point), np.zeros(1, bool)
        # Data with no event have no likelihood, and would not have been analysed.
        while not event.any():
            time, event = shares.drawn(self.inputs(point)[0], random)
        order, stratum = risk_order(time, event, self.sets.stratum), self.sets.stratum
        sets = RiskSets(time[order], event[order], stratum[order], None, self.response.efron)
        data = self.data._replace(y=time).take(order)
        return self.altered(sets=sets, X=self.X.rows(order), data=data, kept=self.kept[order])

    def similar_design(self, point: Floats) -> DesignMatrix:
        """That of a Poisson regression of the events, with x centred in its risk sets."""
        shares, repeats = self.shares(point), 1.0 if self.repeats is None else self.repeats
        roots = np.sqrt(shares.expected / repeats)[:, None]
        divisors = np.where(roots > 0, np.sqrt(shares.expected * repeats)[:, None], 1.0)
        centred = mixed_rows(
            self.X,
            lambda cells: shares.hessian_times(cells) / divisors,
            lambda cells: shares.hessian_times(cells / divisors),
        )
        if centred.is_dense:
            return DenseMatrix(np.hstack([roots, centred.dense()]))
        return SplitMatrix(centred, DenseMatrix(roots), np.arange(len(point) + 1) == 0)

    def pearson(self, point: Floats) -> float:
        return np.nan

    def leverage(self, point: Floats, whitener: Floats) -> Floats:
        """Σ_e weight_e·p_ei·‖z_i − z̄_e‖² for z = Tᵀx: observation i's part of the information."""
        shares = self.shares(point)
        squares, crossed, mean_squares = shares.second_moments(self.X, whitener)
        return (
            shares.expected * squares - 2 * crossed + shares.shared_out(mean_squares[:, None])[:, 0]
        )

    def coupled_residuals(self, point: Floats, kind: str) -> Floats:
        """As R's `residuals.coxph`. An observation of weight 0 is in no risk set, and gets nan."""
        check_choice("kind of residual", kind, ("deviance", "martingale", *SCHOENFELD))
        sets, found = self.sets, np.full(len(self.design.y), np.nan)
        expected = self.shares(point).expected / sets.weights
        values = sets.event - expected
        if kind == "deviance":
            with np.errstate(divide="ignore"):
                lost = -2 * (values + np.log(np.where(sets.event, expected, 1.0)))
            values = np.sign(values) * np.sqrt(np.maximum(lost, 0))
        found[self.kept] = values
        return found

    def _formulas(self, theta: Sequence[Any], f: Maths) -> PartialFormulas:
        cells = self.user_columns(self.kept).dense()
        return PartialFormulas(self.sets, cells, self.data.offset, theta, f)

    def value_formula(self, theta: Sequence[Any], f: Maths) -> Any:
        return self._formulas(theta, f).value()

    def score_formula(self, theta: Sequence[Any], f: Maths) -> Sequence[Any]:
        return self._formulas(theta, f).score()

    def formula_size(self) -> int:
        sums = max(len(self.sets), len(self.sets.source), len(self.sets.events))
        return sums * (len(self.names) + 1) * (10 + sums.bit_length())

    def with_response(self, response: Any) -> Self:
        """Other times, with the same events and strata."""
        return type(self)(self.design.with_response(response), self.response)

    def quasi_newton_start(self) -> None:
        """None, since it needs ℓ as a sum over single observations."""
        return None

    def surrogate(self) -> None:
        """None, since a subsample would break up small strata, such as matched pairs."""
        return None

    def proves_maximum(self, point: Floats, step: Floats) -> bool:
        """U − I·step = Σ_ej p_ej·(1 + δ_j − δ̄_e)·(x_e − x_j), where δ = X·step.

        The step makes that 0. If every factor is positive, no direction raises every x_e above x_j.
        """
        # With delayed entry these ranges are over more rows than are at risk, which is safe.
        moves, opens = self.X.matvec(step), self.sets.opens
        ranges = running_maximum(moves, opens) + running_maximum(-moves, opens)
        if not ranges[self.sets.last].max() < 0.5:
            return False
        equations = self if self.smoothing is None else PenalizedScore(self)
        return self._least_information(equations.evaluate(point).information) > ROUNDED_AWAY

    def separation_rows(self) -> SeparationRows:
        """ℓ is monotone along d if each event has the highest xᵀd of its risk set."""
        higher, lower, tied = self.sets.orderings()
        pairs = RowDifferences(self.user_columns(self.kept), higher, lower, self.basis.matrix)
        differ = pairs.nonzero()
        return SeparationRows(pairs.rows(differ), np.where(tied, 0.0, 1.0)[differ], _monotone)

    def counts(self) -> dict[str, int]:
        found = {"events": round(self.sample_size())}
        return found | ({"strata": int(self.sets.opens.sum())} if self._stratified else {})

    @property
    def _stratified(self) -> bool:
        return bool(self.response.follow_up.strata)

    def sample_size(self) -> float:
        """As in R's `BIC`: censored observations add little."""
        event = self.sets.event
        return float(event.sum() if self.repeats is None else self.repeats @ event)


def _monotone(separated: Mask) -> str:
    return (
        "the partial likelihood is monotone, because some combination of the predictors is at"
        " every event highest in the row that had it"
    )


def comparisons(design: Design, response: ProportionalHazards) -> Comparisons:
    """What decides which of a design's columns are aliased, in the design's own order."""
    order, sets = _sorted_risk_sets(design, response)
    higher, lower, _ = sets.orderings()
    strata = response.follow_up.stratum_codes(design)
    examples = np.unique(strata, return_index=True)[1]
    # The observation with a stratum's longest time is at risk at its last event.
    examples[sets.stratum[sets.opens]] = order[sets.opens]
    return Comparisons(order[higher], order[lower], strata, examples)


def _sorted_risk_sets(design: Design, response: ProportionalHazards) -> tuple[Indices, RiskSets]:
    """The observations that have weight, in the order of the risk sets, and those sets."""
    if len(design.names) < 2:
        raise DataError("A Cox model has no intercept, so it needs at least one predictor.")
    weights, repeats = response.read(design)[1], design.freq_weights
    if repeats is not None:
        weights = repeats if weights is None else weights * repeats
    (entry, time), event = follow_up_times(design), response.follow_up.events(design)
    if np.array_equal(time, event):
        raise DataError(
            f"The response {design.response} is the event itself. The response of a Cox model is"
            " the time until the event or censoring."
        )
    stratum = response.follow_up.stratum_codes(design)
    order = risk_order(time, event, stratum)
    if weights is not None:
        order = order[weights[order] > 0]
        weights = weights[order]
    if not event[order].any():
        raise DataError(
            f"There are no events: {design.labels['event'].what} says that every row"
            f"{' with any weight' * bool(event.any())} is censored, so there is nothing to fit."
        )
    time, event, stratum = time[order], event[order], stratum[order]
    repeats = None if repeats is None else repeats[order]
    if response.efron and repeats is not None and repeats @ event > max(MOST_ROWS, len(order)):
        raise DataError(
            "Efron's rule has a term for each event, and the frequency weights count more than"
            f' {MOST_ROWS:,} events. Use ties="breslow".'
        )
    arguments = (time, event, stratum, weights, response.efron, repeats)
    if entry is None or entry[order].max() < time[event].min():
        return order, RiskSets(*arguments)
    return order, DelayedRiskSets(entry[order], *arguments)


def check_comparisons(X: DesignMatrix, sets: RiskSets, names: Sequence[str]) -> None:
    """Raise a DataError for a column that adds nothing to the differences within risk sets."""
    rows, within = np.arange(1, len(X)), ~sets.opens[1:]
    places = {"": (rows, rows - 1)}
    if not within.all():
        places[" within each stratum"] = (rows[within], rows[within] - 1)
    places[" among the rows at risk at each event"] = sets.orderings()[:2]
    sizes = np.sqrt(X.gram().diagonal())
    for place, pairs in places.items():
        triangle = upper_root(RowDifferences(X, *pairs)) / np.where(sizes > 0, sizes, 1)
        if (dependence := first_dependence(triangle)) is None:
            continue
        j = int(np.flatnonzero(dependence)[-1])
        if np.linalg.norm(triangle[:, j]) < RANK_TOLERANCE:
            raise DataError(
                f"The column {names[j]} is constant{place}, so its coefficient cannot be estimated:"
                " a Cox model only compares rows that are at risk together, and has no intercept."
                " Remove the column."
            )
        shares = abs(dependence[:j])
        others = ", ".join(
            names[k] for k in np.flatnonzero(shares > SLIGHT_SHARE * shares.max()).tolist()
        )
        raise DataError(
            f"The column {names[j]} is a linear combination of {others} and a constant{place}. The"
            f" data cannot tell collinear columns' coefficients apart: {how_to_remove(names[j])}"
        )
