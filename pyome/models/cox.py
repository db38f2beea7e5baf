"""`pyome.Cox`."""

import re
from typing import Any, Self

from pyome.data.build import design_from_arrays, with_constant
from pyome.data.survival import FollowUp
from pyome.data.table import Table
from pyome.errors import ArgumentError, DataError
from pyome.families.cox import ProportionalHazards
from pyome.likelihoods.collinearity import without_aliased
from pyome.likelihoods.cox.likelihood import PartialLikelihood, comparisons
from pyome.models.base import Model

_AS_IN_R = re.compile(r"(?<![\w.`])(Surv|strata|cluster)\(")
_INSTEAD = {
    "Surv": 'Put the time alone on the left, and name the event: "time ~ x", with event="dead".',
    "strata": 'Give the strata as an argument, as in strata="centre" or --strata centre.',
    "cluster": 'Use fit(cov_type="cluster", cov_kwds={"groups": "id"}), or --cluster id.',
}


class Cox(Model):
    """Cox's proportional hazards, h(t) = h0(t)·exp(xᵀβ + offset), for right-censored times.

    `event` is 1 where the time ended in the event, and 0 where it was censored. Each of the
    `strata` has its own baseline h0, which stands in for the intercept. `ties` is "efron" or
    "breslow". `weights` are case weights, as in R's `coxph`.
    """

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
            labels=labels,
            check_rank=check_rank,
        )
        design = with_constant(design, "the baseline")
        super().__init__(PartialLikelihood(design, response))

    @classmethod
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
        check_rank: bool = True,
    ) -> Self:
        """The response is the time. A formula runs as Python code.

        `event`, `weights` and `offset` may name columns, and `strata` one or a list of them.
        `event="status == 2"` says which value of a column marks the event.
        """
        from pyome.data.build import design_from_formula

        if isinstance(formula, str) and (call := _AS_IN_R.search(formula)):
            raise DataError(f"A formula has no {call[1]}(). {_INSTEAD[call[1]]}")
        follow_up, labels = FollowUp.given(event, strata, Table(data))
        response = ProportionalHazards(follow_up, ties)
        design = design_from_formula(
            formula,
            data,
            binary=False,
            intercept=True,
            takes_offsets=True,
            weights=weights,
            offset=offset,
            labels=labels,
            check_rank=check_rank,
        )
        return cls._from_design(
            design,
            lambda kept: PartialLikelihood(kept, response),
            lambda whole: without_aliased(whole, comparisons(whole, response)),
        )
