"""Relativities: the ratio of each level of a factor to its base level, with the level's totals.

Level l adds e_lᵀθ to the linear predictor, so its relativity is exp((e_l − e_base)ᵀθ).
"""

from functools import singledispatch

import numpy as np
import pandas as pd

from pyome._numerics import Floats
from pyome.constraints.feasibility import furthest_feasible
from pyome.data.columns import listing
from pyome.data.design import Factor
from pyome.data.reference_grid import value_in_rows
from pyome.errors import ArgumentError, DataWarning, warn
from pyome.families.cox import ProportionalHazards
from pyome.families.links import LINKS
from pyome.fitting.profile_maxima import Quantity
from pyome.inference.intervals.limits import Quantities
from pyome.inference.results import Results
from pyome.likelihoods.regression import Regression


def relativities(fit: Results, alpha: float, method: str | None) -> pd.DataFrame:
    """The table of `Fit.relativities`."""
    regression = Regression.required(fit._likelihood, "A relativity")
    response, layout = regression.response, regression.layout
    response.ratio_name()  # It raises an error for a link that gives no ratios.
    labels: list[tuple[str, ...]] = []
    contrasts, totals = [], []
    for variable, factor in _rating_factors(regression).items():
        order = list(factor.order.positions)
        labels += [(factor.column or variable, level) for level in factor.order.levels]
        contrasts.append(factor.effects[order] - factor.effects[_base(factor)])
        totals.append(level_totals(regression, variable)[order])
    count, names = len(response.predictors), ["factor", "level"]
    in_theta = np.vstack([layout.in_theta(np.vstack(contrasts), k) for k in range(count)])
    if any(response.predictors):
        # A multinomial model has a set of ratios for each level of the response but the first.
        labels = [(outcome, *label) for outcome in response.link_names for label in labels]
        names.insert(0, regression.design.response)
    ends, used = _log_limits(fit, in_theta, alpha, method)
    with np.errstate(over="ignore"):
        ratios = np.exp(np.column_stack([in_theta @ fit.params.to_numpy(), ends]))
    table = pd.DataFrame(
        np.hstack([ratios, np.vstack(totals * count)]),
        _in_given_order(labels, names),
        ["ratio", "lower", "upper", "exposure", "events"],
    )
    return fit._labelled(table, used)


def _in_given_order(labels: list, names: list[str]) -> pd.MultiIndex:
    """An index whose levels are not sorted as text, which would put R10 before R2."""
    columns = zip(*labels, strict=True)
    codes, levels = zip(*(pd.factorize(pd.Index(each)) for each in columns), strict=True)
    return pd.MultiIndex(levels, codes, names=names)


def _rating_factors(regression: Regression) -> dict[str, Factor]:
    """The factors whose ratios are the same at all values of the other columns."""
    factors = regression.design.factors
    if not factors:
        raise ArgumentError(
            "Relativities are for the factors of a formula, and this model has no main effect of"
            " one. Write C(band) for a factor that is coded by numbers, or use ratios()."
        )
    alone = {name: factor for name, factor in factors.items() if not factor.in_interaction}
    if left_out := [name for name in factors if name not in alone]:
        message = (
            f"There are no relativities for {listing(left_out)}: in an interaction, a level's ratio"
            " depends on the other column. Use effects(column, by=...), or join the factors in one"
            " column that has a level for each cell."
        )
        if not alone:
            raise ArgumentError(message)
        warn(message, DataWarning)
    return alone


def _base(factor: Factor) -> int:
    """The position of the reference level, or of the lowest if the contrasts have none."""
    references = np.flatnonzero(~factor.effects.any(axis=1))
    return int(references[0]) if len(references) == 1 else factor.order.positions[0]


def _log_limits(
    fit: Results, contrasts: Floats, alpha: float, method: str | None
) -> tuple[Floats, str]:
    """The limits of each contrast, and their method. A coefficient's are those of `conf_int`."""
    coefficients = fit.conf_int(alpha, method)
    used, sizes = coefficients.attrs["method"], np.count_nonzero(contrasts, axis=1)
    is_coefficient = (sizes == 1) & (contrasts.sum(axis=1) == 1)
    ends = np.zeros((len(contrasts), 2))
    ends[is_coefficient] = coefficients.to_numpy()[contrasts[is_coefficient].argmax(axis=1)]
    if (others := (sizes > 0) & ~is_coefficient).any():
        rows = contrasts[others]
        quantities = Quantities(
            lambda theta, factor: (rows @ theta, np.linalg.norm(rows @ factor, axis=1)),
            lambda i: Quantity.linear("a relativity", rows[i], 0.0),
        )
        ends[others] = fit._limits(alpha, used).ends(quantities)
        if used == "constrained":
            low, high = _feasible_ranges(fit, rows)
            ends[others] = np.clip(ends[others].T, low, high).T
    return ends, used


def _feasible_ranges(fit: Results, contrasts: Floats) -> list[list[float]]:
    """The least and the greatest value that the linear constraints allow each contrast."""
    state, theta = fit._estimate.constraints, fit._estimate.theta
    linear = state.tangent.take(np.flatnonzero(state.is_linear))
    return [[furthest_feasible(linear, theta, row, side) for row in contrasts] for side in (-1, 1)]


@singledispatch
def level_totals(regression: Regression, variable: str) -> Floats:
    """The exposure and the events of each of a factor's `levels`, as two columns."""
    factor = regression.design.factors[variable]
    if factor.totals is not None:
        return factor.totals
    codes = value_in_rows(regression.design, variable).labels.codes
    amounts = _exposure_and_events(regression)
    return np.column_stack([np.bincount(codes, each, len(factor.levels)) for each in amounts])


def _exposure_and_events(regression: Regression) -> tuple[Floats, Floats]:
    """Those of each row, with its weights and trials. Their ratio is the row's observed rate."""
    design, response = regression.design, regression.response
    y, weights = response.read(design)
    counted = np.ones(len(y))
    for each in (weights, response.repeats(design)):
        counted = counted if each is None else counted * each
    if isinstance(response, ProportionalHazards):
        at_risk = y if design.entry is None else y - design.entry
        return counted * at_risk, counted * response.follow_up.events(design)
    if response.mean_names:
        return counted, np.full(len(y), np.nan)
    if design.exposure is not None:
        return counted * design.exposure, counted * y
    if design.offset is not None and response.mean_link() is LINKS["log"]:
        return counted * np.exp(design.offset), counted * y
    return counted, counted * y
