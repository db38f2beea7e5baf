"""A design from a formula and a table."""

from typing import Any

from pyome.data.design import Design
from pyome.data.extras import checked_extras, missing_extras, read_extras
from pyome.data.response import code_response
from pyome.data.table import Table


def design_from_formula(
    formula: str,
    data: Any,
    *,
    binary: bool,
    weights: Any = None,
    offset: Any = None,
    trials: Any = None,
    freq_weights: Any = None,
    exposure: Any = None,
) -> Design:
    """Weights and the like are each a column's name, a value for each row, or a scalar.

    A "." stands for every column but the response's and those named by these arguments.
    """
    # These import formulaic, which a fit from arrays should not wait for.
    from pyome.data.encoding import check_terms, encode, main_effects
    from pyome.data.recipe import learn, read_inputs, response_values
    from pyome.data.syntax import parse

    table = Table(data)
    given = {"weights": weights, "offset": offset, "trials": trials}
    given |= {"freq_weights": freq_weights, "exposure": exposure}
    parsed = parse(formula, table, [name for name in given.values() if isinstance(name, str)])
    columns = read_inputs(parsed, table, binary=binary)
    extras = read_extras(table.rows, table, **given)
    missing = {f"column {key.column!r}": column.missing for key, column in columns.items()}
    rows = table.rows.complete(missing | missing_extras(extras))

    response = parsed.response.name
    y, event = code_response(response_values(parsed, columns, rows), response, rows, binary=binary)
    checked = checked_extras(extras, rows)
    recipe, values = learn(parsed, columns, rows)
    check_terms(
        parsed.terms, values, len(rows), grouped=trials is not None or freq_weights is not None
    )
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
        **checked,
    )
