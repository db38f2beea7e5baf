"""Rival sets of constraints, ranked by GORIC (Kuiper, Hoijtink and Silvapulle 2011)."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from pyome._arrays import Floats
from pyome._progress import counted
from pyome.constraints.linear import LinearConstraints
from pyome.errors import ArgumentError, ConstraintError, PyomeError, SeparationWarning
from pyome.inference.cone_weights import (
    check_draws,
    cone_weights,
    equality_conflict,
    without_implied,
)
from pyome.inference.profile import linear_constraints
from pyome.inference.results import Results
from pyome.inference.robust_tests import information_whitening

FREE = "unconstrained"


def goric_table(
    fit_under: Callable[[Any], Results], hypotheses: Mapping[str, Any], draws: int, seed: int
) -> pd.DataFrame:
    """goric = 2·(penalty − llf), and weights in proportion to exp(−goric/2)."""
    _check_hypotheses(hypotheses)
    check_draws(draws, seed)
    with warnings.catch_warnings():
        # No estimate is reported, and the supremum of ℓ exists even for separated data.
        warnings.simplefilter("ignore", SeparationWarning)
        free = fit_under(None)
        _check_comparable(free)
        fits = {}
        for name, given in counted("Fitting the hypotheses", hypotheses.items()):
            fits[name] = _fitted(fit_under, name, given)
    likelihood, rows = free._likelihood, {}
    if likelihood.free_directions is None:
        axes = likelihood.basis.to_user(information_whitening(likelihood, free._estimate.point))
    else:
        # Only the information with the identifying equalities in it can be inverted.
        axes = likelihood.basis.to_user(free._estimate.whitened[0])
    for name, fit in counted("Weighing the hypotheses", (fits | {FREE: free}).items()):
        state = fit._estimate.constraints
        # Unlike a test, GORIC accepts an adjusted score that is the gradient of no objective.
        stated = (
            state.tangent if state.is_linear.all() else linear_constraints(fit._estimate, "GORIC")
        )
        stated = without_implied(stated, fit._estimate)
        if conflict := equality_conflict(stated):
            raise ConstraintError(
                "GORIC is defined for constraints that can all hold as equalities, and in"
                f" {name!r} these cannot: {'; '.join(conflict)}."
            )
        penalty = _dimension(stated, axes, draws, seed) + likelihood.has_dispersion
        rows[name] = _highest_llf(fit), penalty
    table = pd.DataFrame(rows.values(), pd.Index(rows, name="hypothesis"), ["llf", "penalty"])
    table["goric"] = 2 * (table["penalty"] - table["llf"])
    table["weight"] = softmax(-table["goric"].to_numpy() / 2)
    return table


def _check_hypotheses(hypotheses: object) -> None:
    if not isinstance(hypotheses, Mapping) or not hypotheses:
        raise ArgumentError(
            'Give a name and constraints for each hypothesis, as in {"rising": "increasing(dose)"}.'
        )
    if FREE in hypotheses:
        raise ArgumentError(f"The hypothesis {FREE!r} is always added. Give yours another name.")


def _check_comparable(free: Results) -> None:
    if free.cov_type != "nonrobust":
        raise ArgumentError("GORIC trusts the likelihood, so it cannot follow a robust cov_type.")
    if np.isnan(free.llf):
        raise ArgumentError(
            f"GORIC needs a log-likelihood, and this model has none: {free._likelihood.title}."
            " test_constraints() works without one."
        )
    if free._likelihood.has_dispersion and not free.scale > 0:
        raise ArgumentError("GORIC needs a dispersion, and no residual variation is left.")


def _fitted(fit_under: Callable[[Any], Results], name: str, given: Any) -> Results:
    try:
        return fit_under(given)
    except PyomeError as error:
        error.args = (f"In the hypothesis {name!r}: {error}",)
        raise


def _highest_llf(fit: Results) -> float:
    """A penalized fit, as for separated data, is short of the likelihood's supremum."""
    if not fit._estimate.penalty:
        return fit.llf
    return fit._likelihood.llf(fit._refits.peak(fit._estimate.constraints.tangent).point)


def _dimension(stated: LinearConstraints, axes: Floats, draws: int, seed: int) -> float:
    """How many parameters are left free, on average, when all constraints hold as equalities."""
    if not len(stated):
        return float(len(axes))
    weights, rank, _ = cone_weights(stated.matrix @ axes, stated.equality, draws, seed)
    return len(axes) - rank + float(weights @ np.arange(len(weights)))
