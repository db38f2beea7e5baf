"""The loss of a fit on rows that were held out: their deviance over their number.

A model with no deviance has minus twice the log-likelihood in its place. The new rows are read and
checked as the fitted ones were, and every parameter keeps its fitted value.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyome._numerics import Floats
from pyome.data.columns import Rows, as_vector, listing, read_column
from pyome.data.design import Design
from pyome.data.extras import Extras
from pyome.data.reference_grid import encoder_of
from pyome.data.response import code_response, numbers_as_labels
from pyome.data.table import Table, as_frame
from pyome.errors import ArgumentError, DataError
from pyome.families.base import ResponseModel
from pyome.families.cox import ProportionalHazards
from pyome.inference.results import Results
from pyome.likelihoods.capabilities import ErrorSupports, RandomEffects
from pyome.likelihoods.regression import Regression

#: The arguments of a model that weigh each row, and those that describe its follow-up.
WEIGHTS, FOLLOW_UP = ("weights", "freq_weights", "trials"), ("event", "strata", "entry")
_REMEDY = "Fill it in, or leave the row out. Scores can be compared only on the same rows."


def held_out_score(fit: Results, data: Any, y: Any, given: Mapping[str, Any]) -> float:
    """The arguments are those of `Fit.score`."""
    regression = Regression.required(fit._likelihood, "A score on new rows")
    ErrorSupports.of(regression).check_inference("A score on new rows")
    design, response, given = regression.design, regression.response, dict(given)
    if (y is None) != (design.formula is not None):
        raise ArgumentError(
            "A model from a formula takes the response from the new data: score(new_data). A model"
            " from arrays needs it as well: score(X, y)."
        )
    shifts = {role: given.pop(role, None) for role in ("offset", "exposure")}
    new, theta = design.new_rows(data, **shifts), fit._estimate.theta
    rows = Rows(new.index, isinstance(data, pd.DataFrame))
    if not len(rows):
        raise DataError("The new data have no rows to score.")
    _check_complete(rows, {"a predictor, offset or exposure": ~new.complete})
    table = None if design.formula is None else Table(data)
    arguments = _row_arguments(design, table, given)
    inputs = regression.user_inputs(new.X, theta, new.offset)
    if isinstance(response, ProportionalHazards):
        return _partial_likelihood_score(design, data, y, arguments, inputs[0])
    assert isinstance(response, ResponseModel)
    response.check_predictors(inputs, new.index)
    extras = Extras(rows, table, arguments)
    _check_complete(rows, extras.missing)
    fields: dict[str, Any] = dict.fromkeys(WEIGHTS)
    fields |= extras.fields(rows) | _response(design, table, y, rows)
    held_out = replace(design, X=new.X, rows=rows, **fields)
    # A categorical response's own check wants every level to occur, as a fit does.
    values, weights = (held_out.y, None) if design.levels else response.read(held_out)
    repeats = response.repeats(held_out)
    if design.levels and repeats is None:
        weights = held_out.weights
    weights, repeats = (np.ones(len(rows)) if each is None else each for each in (weights, repeats))
    if not (counts := (weights > 0) & (repeats > 0)).any():
        raise DataError("Every new row has a weight of zero, so there is nothing to score.")
    own = theta[regression.layout.own]
    with np.errstate(all="ignore"):
        if RandomEffects.of(regression).variance_names:
            each = _at_means(response, values, fit.predict(data, **shifts), own, rows)
        else:
            each = response.row_terms(values, inputs).value
    value = float((weights * repeats)[counts] @ np.asarray(each)[counts])
    if np.isnan(loss := response.deviance(held_out, value, own)):
        loss = -2 * response.llf(held_out, value, own)
    return float(loss / repeats[counts].sum())


def _at_means(response: ResponseModel, y: Floats, predicted: Any, own: Floats, rows: Rows) -> Any:
    """Each row's ℓ at a mixed model's prediction: for its group, or averaged if that is new."""
    means = predicted.to_numpy().reshape(len(y), -1)
    _check_complete(rows, {"a column of the random effects": np.isnan(means[:, 0])})
    if response.mean_names:
        return np.log(means[np.arange(len(y)), y.astype(np.intp)])
    return response.row_terms(y, [response.mean_link().eta(means[:, 0]), *own]).value


def _check_complete(rows: Rows, missing: Mapping[str, Any]) -> None:
    for what, marked in missing.items():
        if marked.any():
            raise DataError(
                f"In {rows.first(marked)} of the new data, {what} is missing. {_REMEDY}"
            )


def _row_arguments(design: Design, table: Table | None, given: dict[str, Any]) -> dict[str, Any]:
    """The weights and the like of the new rows: as given, or else from the fit's own columns."""
    assert design.call is not None
    fitted = {role: design.call.arguments.get(role) for role in (*WEIGHTS, *FOLLOW_UP)}
    found = {role: value for role, value in fitted.items() if value is not None}
    if unknown := [
        role for role, value in given.items() if value is not None and role not in found
    ]:
        raise ArgumentError(f"The model was fitted without {unknown[0]}, so score cannot take it.")
    for role, value in found.items():
        are_columns = isinstance(value, list) and table and all(str(v) in table for v in value)
        if given.get(role) is not None:
            found[role] = given[role]
        elif not (np.isscalar(value) or are_columns):
            raise DataError(
                f"The model's {role} came as an array, so the new rows need theirs too:"
                f" score(..., {role}=...), with the values or the name of a column."
            )
    return found


def _response(design: Design, table: Table | None, y: Any, rows: Rows) -> dict[str, Any]:
    """The new rows' response, and any trials that cbind() gives, as fields of a design."""
    what = f"the response {design.response!r}"
    if table is None:
        rows.check_match(y, len(vector := as_vector(y, what)), what)
        column = read_column(vector, what, rows, "")
        _check_complete(rows, {what: column.missing})
        return {"y": _coded(design, column.values, rows)}
    from pyome.data.formula import spec  # imports formulaic
    from pyome.data.formula.expressions import Categorical

    formula = encoder_of(design).formula
    left = replace(formula, variables={each.name: each for each in formula.left}, offsets=())
    columns = spec.read_inputs(left, table, binary=True)
    _check_complete(rows, {f"column {key.column!r}": each.missing for key, each in columns.items()})
    if formula.failures is not None:
        return spec.read_response(formula, columns, rows, table, True, False)
    encoder, values, _ = spec.learn(left, columns, rows, {})
    if isinstance(value := values[formula.response.name], Categorical):
        return {"y": _coded(design, value.labels, rows)}
    if encoder.unrepeatable or any(encoder.states.values()):
        raise DataError(
            f"New rows cannot be scored, because {what} in one row depends on the other rows."
            " Compute it as a column before the data are split."
        )
    return {"y": _coded(design, value.columns[0], rows)}


def _coded(design: Design, values: Any, rows: Rows) -> Floats:
    """The response in the fit's coding, whichever of its labels the new rows have."""
    what, are_labels = f"the response {design.response!r}", isinstance(values, pd.Categorical)
    if design.levels is not None:
        return design.levels.positions(
            values if are_labels else numbers_as_labels(values), what, rows
        )
    if not are_labels or design.event is None:
        return code_response(values, design.response, rows, binary=False)[0]
    labels = pd.Index(values.astype(str)).str.strip().str.casefold()
    is_event = np.asarray(labels == design.event.strip().casefold())
    if len(others := labels[~is_event].unique()) > 1:
        raise DataError(
            f"The event is {design.event!r}, and one other label can mark its absence. In the new"
            f" data, {what} has several: {listing(list(others))}."
        )
    return 1.0 * is_event


def _partial_likelihood_score(
    design: Design, data: Any, time: Any, arguments: dict[str, Any], eta: Floats
) -> float:
    """−2ℓ/n, for the partial likelihood ℓ in the risk sets of the new rows alone.

    That is ℓ of a Cox model with the offset η, where the coefficient of an arbitrary column is 0.
    """
    assert design.call is not None
    arbitrary = np.arange(len(eta), dtype=float)
    arguments = {**design.call.arguments, **arguments, "offset": eta}
    if design.formula is None:
        arguments |= {"time": time, "X": arbitrary}
    else:
        formula = f"{arguments['formula'].partition('~')[0]} ~ row_number_"
        arguments |= {"formula": formula, "data": as_frame(data).assign(row_number_=arbitrary)}
    likelihood = design.call._replace(arguments=arguments).repeat()._likelihood
    if likelihood.design.dropped:
        kept = np.isin(arbitrary, likelihood.design.rows.kept)
        _check_complete(Rows(likelihood.design.rows.labels), {"a time, event or stratum": ~kept})
    return float(-2 * likelihood.llf(np.zeros(1)) / likelihood.nobs)
