"""Comparisons of a factor's levels, with limits and p-values that hold for all of them together.

The means are those of `effects`. The limits come from the fit without inequalities, in three steps.

1. Dunnett's critical value c is the quantile of the largest of the comparisons' correlated |t|.
2. Each mean m gets its score limits l and u at c. For a proportion they are Wilson's, which hold
   also for a group with no events, where the standard error is 0.
3. The method of variance estimates recovery joins them (Newcombe 1998; Zou and Donner 2008). The
   lower limit of μ₁ − R·μ₀ is m₁ − R·m₀ − √((m₁ − l₁)² + R²·(u₀ − m₀)²). A difference has R = 1,
   and the limits of a ratio are the R at which a limit of that contrast is 0.

For Gaussian means these are Dunnett's intervals of differences, and Fieller's of ratios. Where the
constraints order the levels from the control on, the p-values come from closed testing instead
(Marcus, Peritz and Gabriel 1976).
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pyome._numerics import Floats, Indices
from pyome._progress import counted
from pyome.analysis.effects import (
    EDGE_DECIMALS,
    Axis,
    averages,
    axis_at,
    conditional_on,
    counterfactuals,
    grid_axes,
    moves_offset,
)
from pyome.constraints.feasibility import furthest_feasible
from pyome.constraints.linear import LinearConstraints, concatenated
from pyome.errors import ArgumentError, ConstraintWarning, DataError, check_choice, warn
from pyome.fitting.identification import in_kept_columns
from pyome.inference.intervals.constrained import BRACKET, least_multiple
from pyome.inference.predict.means import mean_family
from pyome.inference.results import Results
from pyome.inference.tests.hypotheses import Hypotheses
from pyome.inference.tests.order import compare_maxima, distances
from pyome.inference.tests.robust import information_whitening
from pyome.likelihoods.regression import Regression

#: A number with at most this many distinct values has them compared as levels.
MOST_VALUES = 20
#: A mean that stands for fewer events than this is 0, which its estimate only tends to.
NO_EVENTS = 1e-6
#: Šidák's bound replaces Dunnett's integral for more comparisons than this, where that is slow,
MOST_INTEGRATED = 20
#: and for a probability below this, where the integral has no correct digit.
LEAST_INTEGRATED = 5e-4
#: The points of that integral, which leave an error of about 1e-4, and the draws of each test A.
POINTS, DRAWS = 10_000, 10_000
#: On this many degrees of freedom, Student's t is the Normal distribution.
NORMAL_DF = 1e8
#: A critical value is found to this accuracy, which is finer than that of its integral.
CUT_TOLERANCE = 1e-5
#: An interaction with a number gives each row its own contrast. Of more than this many, those that
#: are extreme in some column stand for all.
MOST_CONTRASTS = 50


def compare_levels(
    fit: Results, column: str, control: Any, scale: str, alpha: float, exposure: float | None
) -> pd.DataFrame:
    """The table of `Fit.compare_levels`, which describes the arguments."""
    check_choice("scale of comparison", scale, ("difference", "ratio"))
    estimate, is_ratio = fit._estimate, scale == "ratio"
    regression = Regression.required(estimate.spec.likelihood, "A comparison of levels")
    fit._free.covariance.quantile(alpha)  # This checks alpha.
    axis = _level_axis(fit, regression, column)
    levels, bases = _pairs(axis, control)
    fitted = np.array([each.fitted for each in averages(regression, estimate, [axis], exposure)])
    if regression.response.mean_is_relative and not is_ratio:
        raise ArgumentError('This model gives hazards only up to a factor. Use scale="ratio".')
    if is_ratio and fitted.min() < -NO_EVENTS * fitted.max():
        raise DataError(f'A mean of {column} is below 0, so use scale="difference", not ratios.')
    with np.errstate(all="ignore"):
        value = (np.divide if is_ratio else np.subtract)(fitted[levels], fitted[bases]).ravel()
        free = Comparisons(fit, free_means(fit, axis, exposure), levels, bases, is_ratio)
        ends, p_values = free.limits(alpha), free.p_values()
    null, index = float(is_ratio), axis.labels[levels]
    against = "the level before" if control is None else f"{column} = {axis.labels[bases[0]]}"
    notes = [f"Each level against {against}, with simultaneous {100 * (1 - alpha):g}% limits."]
    if estimate.separation:
        notes.append("The data are separated, so the estimates are penalized. The limits are not.")
    attrs: dict[str, Any] = {"method": "single-step", "notes": notes}

    ordering = Ordering(fit, regression, axis)
    if (allowed := ordering.ranges(levels, bases, null)) is not None:
        if ((ends[:, 1] < allowed[:, 0]) | (ends[:, 0] > allowed[:, 1])).any():
            warn(
                f"The data contradict the constraints on {column}: a whole interval lies outside"
                " them, and is cut to nothing. See test_constraints().",
                ConstraintWarning,
            )
        ends = np.clip(ends.T, *allowed.T).T
        # A difference in a direction that the constraints forbid is no evidence of an effect.
        p_values[np.where(free.difference > 0, allowed[:, 1], allowed[:, 0]) == null] = 1.0
        notes.append("The limits are Dunnett's, cut by the constraints.")
        # The chi-bar-square distribution does not allow for the penalty of a smooth curve.
        can_step = control is not None and (axis.predictor.is_factor or not regression.smoothing)
        if can_step and (stepped := ordering.step_down(bases[0])) is not None:
            p_values = stepped[levels]
            effective = [k for k in levels if stepped[k] <= alpha]
            least = min(effective, key=lambda k: abs(k - bases[0]), default=None)
            dose = None if least is None else axis.labels.tolist()[least]
            attrs |= {"method": "step-down", "minimum_effective_dose": dose}
            named = "none" if dose is None else dose
            notes.append(
                "The p-values are one-sided and step down the ordering, so they can find an effect"
                f" that the limits do not. Minimum effective dose: {named}."
            )
        p_values[allowed[:, 0] == allowed[:, 1]] = np.nan
    if names := regression.response.mean_names:
        index = pd.MultiIndex.from_product(
            [index, pd.Index(names, name=regression.design.response)]
        )
    # Constraints or a penalty can take an estimate outside the free fit's limits.
    lower, upper = np.fmin(ends[:, 0], value), np.fmax(ends[:, 1], value)
    table = pd.DataFrame({scale: value, "lower": lower, "upper": upper, "p_value": p_values}, index)
    table.attrs = attrs | conditional_on(fit)
    return table


def _level_axis(fit: Results, regression: Regression, column: str) -> Axis:
    """A factor's levels in their order, or the few values that a number has."""
    (axis,) = grid_axes(regression, fit._estimate.constraints.tangent, column, None, None)
    if not axis.predictor.is_factor:
        axis = axis_at(axis.predictor, np.unique(axis.predictor.values)[: MOST_VALUES + 1])
        if len(axis.labels) > MOST_VALUES:
            raise ArgumentError(
                f"{column} is a number with over {MOST_VALUES} values, and has no levels to"
                " compare. Use effects or dose_at."
            )
    if len(axis.labels) < 2:
        raise DataError(f"{column} has only one level, so there is nothing to compare.")
    return axis


def _pairs(axis: Axis, control: Any) -> tuple[Indices, Indices]:
    """The positions of the levels that get a row, and of the one that each is compared with."""
    every = np.arange(len(axis.labels))
    if control is None:
        return every[1:], every[:-1]
    chosen = axis.labels.get_indexer(axis_at(axis.predictor, control).labels)
    if len(chosen) > 1 or chosen[0] < 0:
        raise ArgumentError(f"control must be one level of {axis.labels.name}, not {control!r}.")
    return np.delete(every, chosen), np.repeat(chosen, len(every) - 1)


class Means(NamedTuple):
    """The means of the free fit, with a row for each level and a column for each kind of mean."""

    values: Floats
    #: Their gradients in θ, along a third axis.
    gradients: Floats
    #: Factors of θ's covariance. A standard error is the largest that any of them gives.
    factors: list[Floats]
    #: The least and the greatest mean that the response allows.
    bounds: tuple[float, float]
    #: 1/n for the effective sample size n: a mean's variance over m·(1 − m), m or 1.
    dispersions: Floats
    #: For a variance of μ^power with 1 < power < 2: the same over m^power, and the power.
    tweedie: tuple[Floats, float] | None
    #: Whether no estimate is infinite or on an edge, so that correlations can be trusted.
    is_regular: bool

    def margins(self, chosen: Indices, cut: Floats) -> tuple[Floats, Floats]:
        """How far each mean is from the lower and the upper μ with (m − μ)² = cut²·V(μ)/n."""
        m, a = self.values[chosen].ravel(), cut**2 * self.dispersions[chosen].ravel()
        if self.bounds[0] < 0:
            return np.sqrt(a), np.sqrt(a)
        bend = 1 / self.bounds[1]
        upper = (m + a / 2 + np.sqrt(a * m * (1 - bend * m) + a**2 / 4)) / (1 + bend * a)
        # The product of the two roots gives the lower one without cancellation.
        lower = np.nan_to_num(m**2 / (1 + bend * a) / upper)
        if self.tweedie is not None:
            dispersions, power = self.tweedie
            upper = np.fmax(upper, (cut**2 * dispersions[chosen].ravel()) ** (1 / (2 - power)))
        return m - lower, upper - m


def _errors(gradients: Floats, factors: list[Floats]) -> Floats:
    return np.max([np.linalg.norm(gradients @ factor, axis=-1) for factor in factors], axis=0)


def free_means(fit: Results, axis: Axis, exposure: float | None) -> Means:
    """The means at the levels of the axis in the fit without inequalities, and their precision."""
    free, regression = fit._free, Regression.required(fit._likelihood, "A comparison of levels")
    estimate, response = free.covariance.estimate, regression.response
    found = averages(regression, fit._estimate, [axis], exposure)
    eta, slopes = map(np.array, zip(*(each.linked(estimate.theta) for each in found), strict=True))
    if response.mean_is_relative:
        # As shares of their sum, hazards are about as independent as counts, and stay finite.
        eta = eta - special.logsumexp(eta)
        slopes = slopes - np.exp(eta[:, 0]) @ slopes[:, 0]
    family, link = mean_family(regression, estimate.theta), response.mean_link()
    bounds = (0.0, np.inf) if family is None else family.mean_range
    values, gradients = (
        np.clip(link.mean(eta), *bounds),
        slopes * np.asarray(link.slope(eta))[..., None],
    )
    if estimate.mean_on_edge:
        values = np.where(np.isin(values.round(EDGE_DECIMALS), bounds), values.round(), values)
    factors, is_regular = free.factors, not (free.diverges or estimate.mean_on_edge)
    if not is_regular:
        # A group with no events has no residuals, so the model gives the variances.
        plain = free.covariance.model_based
        factors = [plain.factor * np.sqrt(free.scale / plain.scale)]
    variances = _errors(gradients, factors) ** 2
    dispersions = variances / (1 if bounds[0] < 0 else values * (1 - values / bounds[1]))
    power = getattr(family, "k", 1)
    tweedie = (variances / values**power, power) if 1 < power < 2 else None
    if not is_regular and bounds[0] == 0:
        if family is not None and tweedie is None and regression.data.offset is None:
            # Where the information says otherwise, a level still has no more than its own rows.
            rows = axis.positions(regression.kept)
            sizes = np.bincount(rows, regression.data.weights, len(axis.labels))
            dispersions = np.fmax(np.nan_to_num(dispersions, posinf=0), free.scale / sizes[:, None])
        values = np.where(values < NO_EVENTS * dispersions, 0.0, values)
    return Means(values, gradients, factors, bounds, dispersions, tweedie, is_regular)


class Comparisons:
    """The single-step limits and p-values of some means against their bases, in the free fit."""

    def __init__(
        self, fit: Results, means: Means, levels: Indices, bases: Indices, is_ratio: bool
    ) -> None:
        self.means, self.levels, self.bases, self.is_ratio = means, levels, bases, is_ratio
        self.level, self.base = means.values[levels].ravel(), means.values[bases].ravel()
        self.difference, self.ones = self.level - self.base, np.ones(len(self.level))
        self.gradients = [np.vstack(list(means.gradients[each])) for each in (levels, bases)]
        self.centre = self.level / self.base if is_ratio and means.is_regular else self.ones
        contrasts = self.gradients[0] - self.centre[:, None] * self.gradients[1]
        rows = contrasts @ means.factors[0]
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        # A comparison that equalities fix is no member of the family.
        rows = rows[np.isfinite(rows).all(axis=1) | (not means.is_regular)]
        covariance = fit._free.covariance
        each_df = covariance.df_of(lambda factor: _errors(contrasts, [factor]))
        df = (covariance.df or NORMAL_DF) if each_df is None else np.nanmin(each_df)
        correlation = rows @ rows.T if means.is_regular else None
        self.largest = LargestT(max(len(rows), 1), correlation, min(df, NORMAL_DF))

    def _contrast_limits(self, ratio: Floats, cut: Floats) -> tuple[Floats, Floats]:
        """The lower and the upper limit of μ₁ − ratio·μ₀.

        For correlated means, the critical value is multiplied by the contrast's standard error
        over that of independent ones. Positive means vary together on the scale of logarithms,
        so for their ratio that factor is taken at the estimate.
        """
        (first, second), factors = self.gradients, self.means.factors
        second = second * (ratio if self.means.bounds[0] < 0 else self.centre)[:, None]
        apart = np.hypot(_errors(first, factors), _errors(second, factors))
        factor = np.nan_to_num(_errors(first - second, factors) / apart, nan=1.0)
        cut = cut * (factor if self.means.is_regular else np.fmax(factor, 1))
        below, above = self.means.margins(self.levels, cut)
        base_below, base_above = self.means.margins(self.bases, cut)
        middle = self.level - ratio * self.base
        down, up = np.hypot(below, ratio * base_above), np.hypot(above, ratio * base_below)
        return middle - down, middle + up

    def limits(self, alpha: float) -> Floats:
        """A row for each comparison, with its lower and its upper limit."""
        cut, count = self.ones * self.largest.quantile(alpha), len(self.ones)
        if not self.is_ratio:
            return np.column_stack(self._contrast_limits(self.ones, cut))
        lower = least_multiple(lambda R: self._contrast_limits(R, cut)[0] <= 0, count, *BRACKET)
        upper = least_multiple(lambda R: self._contrast_limits(R, cut)[1] < 0, count, *BRACKET)
        return np.column_stack([np.where(lower < 2 * BRACKET[0], 0.0, lower), upper])

    def p_values(self) -> Floats:
        """For each comparison, the least alpha at which its limits leave out equal means."""

        def holds_zero(cut: Floats) -> Any:
            lower, upper = self._contrast_limits(self.ones, cut)
            return (lower <= 0) & (upper >= 0)

        cuts = least_multiple(holds_zero, len(self.ones), *BRACKET)
        return np.array([self.largest.tail(cut) for cut in cuts])


@dataclass(frozen=True, eq=False)
class LargestT:
    """The distribution of the largest |t| of some comparisons (Dunnett 1955)."""

    count: int
    #: None if it is unknown. Šidák's bound holds whatever it is.
    correlation: Floats | None
    df: float

    def tail(self, cut: float) -> float:
        """The probability that some |t| exceeds the cut."""
        from scipy.stats import multivariate_t

        single = 2 * float(special.stdtr(self.df, -cut))
        bound = -float(special.expm1(self.count * special.log1p(-single)))
        is_integrated = 1 < self.count <= MOST_INTEGRATED and LEAST_INTEGRATED < bound < 1
        if self.correlation is None or not is_integrated:
            return bound
        box, joint = np.full(self.count, cut), multivariate_t.cdf
        # The seed is fixed, so that a fit always gives the same table.
        settings = {"df": self.df, "allow_singular": True, "maxpts": POINTS, "random_state": 0}
        inside = joint(box, shape=self.correlation, lower_limit=-box, **settings)
        return min(max(1 - float(inside), single, LEAST_INTEGRATED), bound)

    def quantile(self, alpha: float) -> float:
        """The cut whose `tail` is alpha. It lies between one comparison's and Bonferroni's."""
        from scipy.optimize import brentq

        least, most = -special.stdtrit(self.df, alpha / 2 / np.array([1, self.count]))
        if self.count == 1:
            return float(least)
        return brentq(
            lambda cut: np.log(self.tail(cut) / alpha), least / 2, most, xtol=CUT_TOLERANCE
        )


class Ordering:
    """What a fit's linear constraints imply about the order of the levels' means."""

    def __init__(self, fit: Results, regression: Regression, axis: Axis) -> None:
        self.fit, self.regression, state = fit, regression, fit._estimate.constraints
        self.linear = state.tangent.take(np.flatnonzero(state.is_linear))
        # Neither the probability of a middle category nor an offset need keep an order.
        follows = not (regression.response.mean_names or moves_offset(regression.design, [axis]))
        examples = regression.example_rows()
        self.rows = list(counterfactuals(examples, [axis])) if follows and self.linear else []

    def contrasts(self, level: int, base: int) -> Floats:
        """The distinct rows c for which cᵀθ ≥ 0 says that no mean is lower at the level."""
        first, second = self.rows[level], self.rows[base]
        rows = first.shift.dense() - second.shift.dense()
        if first.X is not second.X:
            rows = np.unique(first.X.dense() - second.X.dense(), axis=0)
        if len(rows) > MOST_CONTRASTS:
            rows = rows[np.union1d(rows.argmin(axis=0), rows.argmax(axis=0))]
        return self.regression.layout.in_theta(rows) * (-1 if self.regression.falling_link else 1)

    def implied(self, level: int, base: int) -> list[bool]:
        """Whether the level's mean cannot be below the base's, and whether it cannot be above."""
        rows, theta = self.contrasts(level, base), self.fit._estimate.theta
        return [
            all(side * furthest_feasible(self.linear, theta, row, side) <= 0 for row in rows)
            for side in (-1, 1)
        ]

    def ranges(self, levels: Indices, bases: Indices, null: float) -> Floats | None:
        """The least and greatest value that each comparison may have, or None if all are free."""
        signs = np.array([*map(self.implied, levels, bases)] if self.rows else [])
        return np.where(signs, null, [-np.inf, np.inf]) if signs.any() else None

    def step_down(self, control: int) -> Floats | None:
        """Each level's adjusted p-value, or None if the levels are not ordered from the control.

        A level has an effect if "flat up to here" is rejected at it and at every later level.
        """
        chain = np.arange(len(self.rows))[:: -1 if control else 1]
        signs: Any = np.array([self.implied(level, base) for base, level in pairwise(chain)])
        if chain[0] != control or not signs.all(axis=0).any():
            return None
        steps, direction = [], 1 if signs[:, 0].all() else -1
        for (base, level), is_flat in zip(pairwise(chain), signs.all(axis=1), strict=True):
            table = np.pad(direction * self.contrasts(level, base), ((0, 0), (0, 1)))
            table = table[table.any(axis=1)]
            steps.append(LinearConstraints.from_table(table, ["order"] * len(table), is_flat))
        places = counted("Stepping down", range(len(steps), 0, -1))
        downwards = [self._test_flat(concatenated(steps[:k])) for k in places]
        found = np.ones(len(chain))
        found[chain[:0:-1]] = np.maximum.accumulate(downwards)
        return found

    def _test_flat(self, stated: LinearConstraints) -> float:
        """The p-value of test A of these constraints, with all others left out.

        With few events the likelihood ratio rejects too often. So where it has the chi-bar-square
        distribution, the score statistic takes its place if that is smaller.
        """
        if stated.equality.all():
            return 1.0
        estimate, refits = self.fit._refits.of_full_rank()
        if self.regression.null_space is not None:
            stated = in_kept_columns(self.regression, stated)
        choice, likelihood = self.fit._covariance_choice, estimate.spec.likelihood
        hypotheses = Hypotheses.of_cone(stated)
        test: Any = compare_maxima(estimate, refits, hypotheses, choice, DRAWS, 0).type_a
        if test.distribution == "chi-bar-square" and test.statistic:
            null, to_user = refits.maximum(hypotheses.null).point, likelihood.basis.to_user
            whitener = information_whitening(likelihood, null)
            step = whitener @ (estimate.spec.equations.evaluate(null).score @ whitener)
            score = distances(hypotheses, to_user(null + step), to_user(whitener))[0]
            test = replace(test, statistic=min(test.statistic, score))
        return float(test.pvalue)
