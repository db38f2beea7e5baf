"""Cox's (1972) proportional hazards: the hazard is h0(t)·exp(η), for any baseline h0."""

import numpy as np
import pandas as pd

from pyome._document import Formulas, ModelFormulas, Prose
from pyome._numerics import Floats
from pyome.data.design import Design
from pyome.data.survival import FollowUp
from pyome.errors import DataError, check_choice
from pyome.families.base import Inputs, Observations, Response, refuse_rows

#: Beyond this, exp(η) is no floating-point number.
LARGEST_EXPONENT = 700.0


class ProportionalHazards(Response):
    """No observation has an ℓ of its own: `PartialLikelihood` compares them in risk sets."""

    # The baseline hazard takes up any constant.
    intercept_shift = np.zeros(0)
    centres_supports = False
    # As for the cloglog link, whose slopes are log hazard ratios too.
    effect_size = 0.7
    mean_is_relative = True
    adjustments, adjusted_as = ("firth",), "cox"

    def __init__(self, follow_up: FollowUp, ties: str) -> None:
        check_choice("rule for ties", ties, ("efron", "breslow"))
        self.follow_up, self.efron = follow_up, ties == "efron"
        self.title = f"Cox regression ({ties.capitalize()} ties)"

    def read(self, design: Design) -> tuple[Floats, Floats | None]:
        refuse_rows(design, design.y < 0, "a survival time cannot be negative")
        return design.y, design.weights

    def null_inputs(self, data: Observations) -> Floats:
        return np.zeros(1)

    def mean(self, inputs: Inputs) -> Floats:
        """The hazard, relative to that of a row whose columns are all 0."""
        with np.errstate(over="ignore"):
            return np.exp(inputs[0])

    def check_predictors(self, inputs: Inputs, labels: pd.Index) -> None:
        if (far := abs(inputs[0]) > LARGEST_EXPONENT).any():
            raise DataError(
                f"The hazard of row {labels[far.argmax()]} is exp({inputs[0][far.argmax()]:.4g})"
                " times that of a row whose predictors are all 0, which is beyond the range of"
                ' numbers. Centre the predictors, or use which="link".'
            )

    def ratio_name(self) -> str:
        return "hazard ratio"

    def formulas(self, design: Design, data: Observations, dispersion: float) -> ModelFormulas:
        weighted, offset = design.weights is not None, data.offset is not None
        text = (
            rf"The response %s has $n = {len(data.y)}$ rows. Row $i$ has the predictors $x_i$, and"
            " $r_i$ times the baseline hazard, which the partial likelihood leaves out. $D$ holds"
            " the rows that had the event. The risk set $R_i$ holds the rows"
            f"{' of the same stratum' * bool(self.follow_up.strata)} that were followed at least as"
            f" long as row $i${', and had entered before its time' * (design.entry is not None)}."
        )
        text += " $o_i$ is an offset." * offset
        text += " $a_i$ is a weight, and $b_i$ its mean over tied events." * weighted
        if design.freq_weights is not None:
            text += " A row with a frequency weight stands for that many rows."
        if self.efron:
            text += (
                " By Efron's rule, if row $i$ is number $m$, counted from 0, of $d$ events at"
                " one time, each of those counts $f_{ij} = 1 - m/d$. Every other $f_{ij}$ is 1."
            )
        else:
            text += " By Breslow's rule, events at one time all have the same risk set."
        own, mean = ("a_i ", "b_i ") if weighted else ("", "")
        risk = rf"\sum_{{j \in R_i}} {'f_{ij} ' * self.efron}{'a_j ' * weighted}r_j"
        share = rf"\frac{{{mean.strip() or 1}}}{{S_i}}"
        each = r"\sum_{i \in D} \left("
        return ModelFormulas(
            [
                Prose(text, design.response),
                Formulas(
                    rf"r_i = \exp(x_i^\top \theta{' + o_i' * offset}), \quad S_i = {risk}",
                    rf"\ell(\theta) = {each} {own}\log r_i - {mean}\log S_i \right)",
                ),
            ],
            [Formulas(rf"U(\theta) = {each} {own}x_i - {share} {risk} x_j \right)")],
        )
