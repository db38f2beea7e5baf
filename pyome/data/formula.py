"""A design from a formula and a table."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from pyome.data.design import Design
from pyome.data.extras import Extra, checked_extras, missing_extras, read_extras, read_row_labels
from pyome.data.response import code_response
from pyome.data.rows import Rows
from pyome.data.table import Table
from pyome.errors import DataError

if TYPE_CHECKING:
    from pyome.data.syntax import Formula


def design_from_formula(
    formula: str,
    data: Any,
    *,
    binary: bool = False,
    levelled: bool = False,
    intercept: bool = False,
    takes_offsets: bool = False,
    weights: Any = None,
    offset: Any = None,
    trials: Any = None,
    freq_weights: Any = None,
    exposure: Any = None,
    check_rank: bool = True,
    labels: Mapping[str, Any] | None = None,
) -> Design:
    """Weights and the like are each a column's name, a value for each row, or a scalar.

    A "." stands for every column but the response's and those named by these arguments.
    A `levelled` response is coded by its levels. With `intercept`, "0 +" is overruled, as in a
    model where something else stands in for the intercept. `labels` become the design's.
    Only a model that `takes_offsets` may have offset() in its formula.
    """
    # These import formulaic, which a fit from arrays should not wait for.
    from pyome.data.encoding import check_terms, encode, main_effects
    from pyome.data.recipe import (
        learn,
        read_inputs,
        response_counts,
        response_levels,
        response_values,
        total_offset,
    )
    from pyome.data.syntax import parse

    table = Table(data)
    given = {"weights": weights, "offset": offset, "trials": trials}
    given |= {"freq_weights": freq_weights, "exposure": exposure}
    named = [*given.values(), *(labels or {}).values()]
    parsed = parse(formula, table, [name for name in named if isinstance(name, str)])
    _check_applies(parsed, binary, takes_offsets, trials)
    if intercept and () not in parsed.terms:
        parsed = replace(parsed, terms=((), *parsed.terms))
    columns = read_inputs(parsed, table, binary=binary or levelled)
    extras = read_extras(table.rows, table, **given)
    extras += read_row_labels(table.rows, table, labels or {})
    missing = {f"column {key.column!r}": column.missing for key, column in columns.items()}
    rows = table.rows.complete(missing | missing_extras(extras))

    response, event, levels = parsed.response.name, None, None
    if levelled:
        response = parsed.response.column or response
        y, levels = response_levels(parsed, columns, rows, table)
    elif parsed.failures is not None:
        y, failures = response_counts(parsed, columns, rows)
        what = f"the total of cbind({response}, {parsed.failures.name})"
        trials = Extra("trials", what, y + failures).checked(Rows(rows.index))
    else:
        given_y = response_values(parsed, columns, rows)
        y, event = code_response(given_y, response, rows, binary=binary)
    recipe, values = learn(parsed, columns, rows)
    offsets = [values.pop(variable.name) for variable in parsed.offsets]
    checked = checked_extras(extras, rows, total_offset(parsed.offsets, offsets))
    if parsed.failures is not None:
        checked["trials"] = trials
    room = len(rows) if check_rank else sys.maxsize
    check_terms(parsed.terms, values, room, grouped=trials is not None or freq_weights is not None)
    X, names, spans = encode(parsed.terms, values, rows)
    return Design(
        y,
        X,
        names,
        response,
        event,
        rows,
        recipe,
        formula=formula,
        factors=main_effects(parsed, table, values, X, spans),
        table=table,
        offset_column=offset if isinstance(offset, str) else None,
        exposure_column=exposure if isinstance(exposure, str) else None,
        levels=levels,
        check_rank=check_rank,
        column_terms=tuple(t for t, span in zip(parsed.terms, spans, strict=True) for _ in span),
        **checked,
    )


def _check_applies(parsed: "Formula", binary: bool, takes_offsets: bool, trials: Any) -> None:
    if parsed.offsets and not takes_offsets:
        raise DataError(f"This model takes no offset, so it cannot have {parsed.offsets[0].name}.")
    if parsed.failures is not None and not binary:
        raise DataError(
            "cbind(successes, failures) gives the trials of a binomial or quasibinomial GLM. Any"
            " other model has one response."
        )
    if parsed.failures is not None and trials is not None:
        raise DataError("cbind(successes, failures) gives the trials already. Leave out trials.")
