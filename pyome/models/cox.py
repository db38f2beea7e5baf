"""`pyome.Cox`: the proportional hazards model."""

import re
from dataclasses import replace
from functools import reduce
from typing import Any, Self

import numpy as np

from pyome.data.build import design_from_arrays, design_from_formula, with_constant
from pyome.data.survival import FollowUp, without_surv
from pyome.data.table import Table
from pyome.errors import ArgumentError, DataError
from pyome.families.cox import ProportionalHazards
from pyome.likelihoods.collinearity import without_aliased
from pyome.likelihoods.cox.likelihood import PartialLikelihood, comparisons
from pyome.models.base import Model, remembers_call

_AS_IN_R = re.compile(r"(?<![\w.`])(Surv|strata|cluster)\(")
_INSTEAD = {
    "Surv": 'Surv(time, event) must be the whole left side, or be left out for event="dead".',
    "strata": 'Give the strata as an argument, as in strata="centre" or --strata centre.',
    "cluster": 'Use fit(cov_type="cluster", cov_kwds={"groups": "id"}), or --cluster id.',
}


class Cox(Model):
    """Cox's proportional hazards, h(t) = h0(t)·exp(xᵀβ + offset), for right-censored times.

    The baseline hazard h0 takes the place of the intercept. `Cox.from_formula` builds the model
    from a table.

    Parameters
    ----------
    time : array
        The time until the event or censoring.
    X : DataFrame, array or sparse matrix
        The predictors, with a row for each observation. It needs no column of ones.
    event : array, optional
        1 where the time ended in the event, and 0 where it was censored. Booleans, or yes and
        no, will do too.
    strata : array, optional
        Labels of the groups that each have their own baseline hazard.
    ties : {"efron", "breslow"}, default "efron"
        The rule for events at the same time.
    weights : array, optional
        Case weights, as in R's ``coxph``.
    offset : array, optional
        Added to the linear predictor.
    entry : array, optional
        The time after which a row is at risk, for delayed entry. A predictor that changes with
        time takes a row for each interval (entry, time] in which it is constant.
    freq_weights : array, optional
        How many identical rows each row stands for.
    check_rank : bool, default True
        False allows collinear columns, which equality constraints or a penalty must then identify.

    Examples
    --------
    >>> import pyome
    >>> lung = pyome.example_data("lung")
    >>> pyome.Cox(lung["time"], lung[["sex"]], lung["dead"]).fit().params.round(2).to_dict()
    {'sex': -0.53}
    """

    @remembers_call
    def __init__(
        self,
        time: Any,
        X: Any,
        event: Any = None,
        strata: Any = None,
        ties: str = "efron",
        weights: Any = None,
        offset: Any = None,
        *,
        entry: Any = None,
        freq_weights: Any = None,
        check_rank: bool = True,
    ) -> None:
        if isinstance(time, str):
            raise ArgumentError("For a formula, use Cox.from_formula(formula, data, event).")
        follow_up, labels = FollowUp.given(event, strata, None)
        response = ProportionalHazards(follow_up, ties)
        design = design_from_arrays(
            time,
            X,
            binary=False,
            weights=weights,
            offset=offset,
            entry=entry,
            freq_weights=freq_weights,
            labels=labels,
            check_rank=check_rank,
        )
        design = with_constant(design, "the baseline")
        super().__init__(PartialLikelihood(design, response))

    @classmethod
    @remembers_call
    def from_formula(
        cls,
        formula: str,
        data: Any,
        event: Any = None,
        strata: Any = None,
        ties: str = "efron",
        weights: Any = None,
        offset: Any = None,
        *,
        entry: Any = None,
        freq_weights: Any = None,
        check_rank: bool = True,
    ) -> Self:
        """A Cox model from a formula and a table.

        Observations with a missing value are dropped, and the summary counts them. A formula runs
        as Python code, so use only one that you trust.

        Parameters
        ----------
        formula : str
            The time on the left, such as ``"time ~ age + C(ecog)"``. As in R, the left side may
            also be ``Surv(time, event)`` or ``Surv(start, stop, event)``.
        data : DataFrame or dict
            The columns. A polars or Arrow table will do too.
        event : array or column name, optional
            1 where the time ended in the event, and 0 where it was censored. Booleans, or yes and
            no, will do too. For other codes, say which is the event: ``"status == 2"``.
        strata : array or column name, optional
            Labels of the groups that each have their own baseline hazard. A list names several
            columns.
        ties : {"efron", "breslow"}, default "efron"
            The rule for events at the same time.
        weights : array or column name, optional
            Case weights, as in R's ``coxph``.
        offset : array or column name, optional
            Added to the linear predictor.
        entry : array or column name, optional
            The time after which a row is at risk, for delayed entry. A predictor that changes with
            time takes a row for each interval (entry, time] in which it is constant.
        freq_weights : array or column name, optional
            How many identical rows each row stands for.
        check_rank : bool, default True
            False allows collinear columns, which equality constraints or a penalty must then
            identify.

        Returns
        -------
        Cox
            The model, ready to `fit`.

        Examples
        --------
        >>> import pyome
        >>> lung = pyome.example_data("lung")
        >>> model = pyome.Cox.from_formula("time ~ age", lung, event="dead", strata="sex")
        >>> model.fit().params.round(3).to_dict()
        {'age': 0.016}
        >>> heart = pyome.example_data("heart")
        >>> model = pyome.Cox.from_formula("Surv(start, stop, event) ~ age + transplant", heart)
        >>> model.fit().params.round(3).to_dict()
        {'age': 0.031, 'transplant': -0.004}
        """
        table, given = Table(data), {"event": event, "entry": entry}
        plain, computed_from = _as_in_r(formula, data, given)
        follow_up, labels = FollowUp.given(given["event"], strata, table)
        response = ProportionalHazards(follow_up, ties)
        design = design_from_formula(
            plain,
            data,
            binary=False,
            intercept=True,
            takes_offsets=True,
            weights=weights,
            offset=offset,
            entry=given["entry"],
            freq_weights=freq_weights,
            labels=labels,
            check_rank=check_rank,
        )
        for name in computed_from:
            design.table[name]  # type: ignore[index]  # A saved fit keeps the columns that were read.
        return cls._from_design(
            replace(design, formula=formula),
            lambda kept: PartialLikelihood(kept, response),
            lambda whole: without_aliased(whole, comparisons(whole, response)),
        )


def _as_in_r(formula: str, data: Any, given: dict[str, Any]) -> tuple[str, list[str]]:
    """Move the event and the entry from any Surv() to the arguments that are `given`.

    Return the formula that is left, and the columns from which those two were computed.
    """
    from pyome.data.formula.expressions import expression_variable  # imports formulaic
    from pyome.data.formula.parse import leaving_out

    if not isinstance(formula, str):
        return formula, []
    table, sources = Table(data), []
    formula, written = without_surv(formula, table)
    if call := _AS_IN_R.search(formula):
        raise DataError(f"A formula has no {call[1]}() among its terms. {_INSTEAD[call[1]]}")
    for role, text in written.items():
        if given[role] is not None:
            raise ArgumentError(f"Surv() gives the {role} already, so leave out that argument.")
        given[role] = text.strip("`")
        if given[role] not in table:
            computed = design_from_formula(f"I({text}) ~ 1", data)
            given[role] = np.full(len(table.rows), np.nan)
            given[role][computed.rows.take(np.arange(len(table.rows)))] = computed.y
            sources += [used.column for used in expression_variable(text, table).inputs]
    return reduce(leaving_out, sources, formula), sources
