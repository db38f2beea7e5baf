"""Warn of a predictor that also has another role, such as the outcome, weights or clusters.

Such a model can be fitted, but is almost never what was meant. The usual cause is a "." in the
formula. A column that is a predictor only because of a "." is called dotted here.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyome.data.design import Design
from pyome.data.reference_grid import cells, encoder_of, offset_columns
from pyome.errors import DataWarning, warn

_ROLES = ("weights", "freq_weights", "trials", "exposure", "offset", "entry")
# In fewer rows than this, a predictor may equal the response by chance.
_FEWEST_COMPARED = 10
# So many rows rule out nearly every column, which saves a pass over each.
_FIRST_ROWS = 50


def warn_of_two_roles(design: Design) -> None:
    """Warn if the outcome is among the predictors, or if "." took in a column with another role."""
    if name := _term_of_outcome(design) or _copy_of_outcome(design):
        message = (
            f"The predictor {name} comes from the outcome that the model is to explain, so the"
            " estimates and p-values mean nothing. Take it out of the model."
        )
        if "event" in design.labels:
            message += (
                " A Cox model takes each predictor as known at time 0, so the survival time cannot"
                " stand in for an effect that changes with time. For that, split the follow-up"
                " into rows, and write Surv(start, stop, event)."
            )
        warn(message, DataWarning)
    if design.table is None or not (formula := encoder_of(design).formula).dotted:
        return
    from pyome.data.formula.column_warnings import warn_of_dotted  # imports formulaic

    roles = {role: getattr(design, role) for role in _ROLES}
    roles |= {role: labels.values for role, labels in design.labels.items() if role != "event"}
    for role, values in roles.items():
        if values is not None and (name := _dotted_column(design, values)):
            warn_of_dotted(name, f"also gives the {role}")
    for name in sorted(offset_columns(design).intersection(formula.dotted)):
        warn_of_dotted(name, "offset() reads too")


def warn_of_dotted_cluster(design: Design, cov_kwds: Any) -> None:
    """Warn if the clusters are a dotted column. A compiled model can no longer leave it out."""
    if name := dotted_cluster(design, cov_kwds):
        from pyome.data.formula.column_warnings import warn_of_dotted  # imports formulaic

        warn_of_dotted(name, "also gives the clusters")


def dotted_cluster(design: Design | None, cov_kwds: Any) -> str | None:
    """Return the column of a fit's clusters, if it is a dotted one."""
    if design is None or design.table is None or not encoder_of(design).formula.dotted:
        return None
    if not isinstance(cov_kwds, Mapping) or (groups := cov_kwds.get("groups")) is None:
        return None
    if isinstance(groups, str):
        name = design.table.names[design.table.position(groups)]
        return name if name in encoder_of(design).formula.dotted else None
    return _dotted_column(design, design.aligned(groups, "groups"))


def _dotted_column(design: Design, values: Any) -> str | None:
    """Return the dotted column that holds these values in the design's rows, if there is one."""
    dotted = encoder_of(design).formula.dotted
    return next((name for name in dotted if _holds(design, name, values)), None)


def _holds(design: Design, column: str, values: Any) -> bool:
    """Return True if the column has these values, which may have been read as labels."""
    for rows in (np.arange(min(len(values), _FIRST_ROWS)), np.arange(len(values))):
        own, given = np.asarray(cells(design, column, rows)), np.asarray(values[rows])
        if not (np.array_equal(own, given) or np.array_equal(own.astype(str), given.astype(str))):
            return False
    return True


def _term_of_outcome(design: Design) -> str | None:
    """Return a formula's variable that reads the event, or every column of the response."""
    if design.table is None:
        return None
    formula = encoder_of(design).formula
    sources = [{key.column for key in side.inputs} for side in formula.left]
    total = set.union(*sources) if formula.failures else None
    if "event" in design.labels:
        event = design.labels["event"].values
        used = {key.column for variable in formula.right for key in variable.inputs}
        sources += [{name} for name in used if _holds(design, name, event)]
    for variable in formula.right:
        read = {key.column for key in variable.inputs}
        # The total of cbind(successes, failures) is fixed in advance, and is no outcome.
        is_total = read == total and "+" in variable.name and "/" not in variable.name
        if any(columns <= read for columns in sources) and not is_total:
            return variable.name
    return None


def _copy_of_outcome(design: Design) -> str | None:
    """Return a column of X that equals the event or the response.

    A copy of a binary response under another name is left to the test for separation.
    """
    outcomes = [design.labels["event"].values.codes] if "event" in design.labels else []
    if design.response in design.names or len(set(design.y[:_FIRST_ROWS].tolist())) > 2:
        outcomes.append(design.y)
    head = design.X.rows(slice(_FIRST_ROWS)).dense()
    for outcome in outcomes if len(design.y) >= _FEWEST_COMPARED else ():
        for j in np.flatnonzero((head == outcome[:_FIRST_ROWS, None]).all(axis=0)).tolist():
            if np.array_equal(design.X.column(j), outcome):
                return design.names[j]
    return None
