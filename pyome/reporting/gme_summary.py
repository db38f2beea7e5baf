"""The parts of a summary and of the JSON for a fit whose errors have a support."""

from typing import Any

import numpy as np

from pyome._report import Table, number
from pyome.inference.error_terms import bounded_errors
from pyome.inference.results import Results

#: Within this share of the width from an end of its support, a value is reported as near it.
NEAR = 0.01
MOST_LISTED = 7
#: A prior mean within this share of the support's width from 0 is not worth a note.
CENTRED = 1e-9


def facts(fit: Results) -> list[tuple[str, str]]:
    errors, shares = bounded_errors(fit._estimate).errors, fit.normalized_entropy
    points = [f"{point:.5g}" for point in errors.points]
    if len(points) > MOST_LISTED:
        points = [f"{len(points)} points from {points[0]} to {points[-1]}"]
    origin = " (3 standard deviations of the response)" * errors.automatic
    return [
        ("Error entropy", f"{fit.error_entropy:.4f}" + " (-KL from the prior)" * errors.weighted),
        ("Normalized entropy", f"{shares.signal:.4f} coefficients, {shares.noise:.4f} errors"),
        ("Error support", ", ".join(points) + origin),
    ]


def coefficients(fit: Results) -> Table:
    supports, shares = fit._estimate.supports, fit.normalized_entropy.parameters
    centre = supports.shown_prior_mean()
    columns = np.column_stack([fit.params, centre, supports.low, supports.high])
    rows = [
        [name, *map(number, values), f"{shares[name]:.4f}"]
        for name, values in zip(supports.names, columns, strict=True)
    ]
    return Table(["", "Estimate", "Prior mean", "Support from", "to", "Norm. entropy"], rows)


def notes(fit: Results) -> list[str]:
    estimate, likelihood = fit._estimate, bounded_errors(fit._estimate)
    errors, supports = likelihood.errors, estimate.supports
    found = [
        "GME estimates depend on the supports of the coefficients and of the errors, and are drawn"
        " towards the prior means. Report the supports with them.",
        "There are no standard errors, intervals or tests: the supports bias the estimates by an"
        " unknown amount. There is no likelihood or AIC either.",
    ]
    if supports.automatic.any():
        found.append("Supports that you did not give were sized from the data.")
    if errors.weighted or supports.weighted:
        found.append("With a prior, the method is also called generalized cross entropy.")
    if likelihood.dependence is not None:
        rank, size = len(likelihood.dependence.kept), len(supports.names)
        found.append(
            f"The data determine only {rank} combinations of the {size} coefficients. The supports"
            " and any constraints decide the rest."
        )
    if abs(mean := errors.prior @ errors.points) > CENTRED * errors.width:
        found.append(f"The errors' prior mean is {mean:.4g}, not 0. Predictions leave it out.")
    if near := list(fit.params.index[supports.near_an_end(estimate.theta, NEAR)]):
        found.append(f"Near an end of its support, which may decide it: {', '.join(near)}.")
    pressed = np.flatnonzero(errors.excess(likelihood.residuals(estimate.point)) > -NEAR)
    if pressed.size:
        found.append(
            f"Residuals near an end of the error support: {pressed.size}, the first in"
            f" {likelihood.row(int(pressed[0]))}. Such rows can decide the whole fit. Compare it"
            " with one that has a wider error_support."
        )
    if estimate.binds.any():
        found.append("A multiplier is the entropy gained per unit its constraint is loosened.")
    if estimate.edited:
        found.append("The model was edited after it was compiled.")
    if fit.solver.recovered:
        found.append(f"{fit.solver.name} gives no duals: they were recovered from the KKT system.")
    return found


def record(fit: Results) -> dict[str, Any]:
    """Lists by row follow the order of the fitted rows."""
    errors, shares = bounded_errors(fit._estimate).errors, fit.normalized_entropy
    rows = fit.multipliers.rows
    assert rows is not None
    return {
        "errors": {
            "support": errors.points.tolist(),
            "prior": errors.prior.tolist(),
            "entropy": fit.error_entropy,
            "rows": list(map(str, rows.index)),
            "probabilities": fit.error_probabilities.to_numpy().tolist(),
            "multipliers": rows.tolist(),
        },
        "normalized_entropy": {
            "signal": shares.signal,
            "noise": shares.noise,
            "parameters": shares.parameters.to_dict(),
        },
    }
