"""What a fit says of errors that have a support: their probabilities, multipliers and entropy."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import entr

from pyome._pickling import Picklable
from pyome.errors import ArgumentError
from pyome.fitting.estimate import Estimate, FittedErrors
from pyome.likelihoods.bounded_errors import BoundedErrors


@dataclass(frozen=True, eq=False)
class NormalizedEntropy(Picklable):
    """Shannon's entropy over that of the prior: 1 where the data changed nothing, 0 at certainty.

    With unequal prior weights it can exceed 1.
    """

    #: Of all the coefficients together, S(p).
    signal: float
    #: Of all the errors together, S(w).
    noise: float
    #: Of each coefficient.
    parameters: pd.Series


def bounded_errors(estimate: Estimate, purpose: str = "This") -> BoundedErrors:
    likelihood = estimate.spec.likelihood
    if likelihood.errors is None:
        raise ArgumentError(
            f"{purpose} is for pyome.GME, with its error support. This is a {likelihood.title}."
        )
    return BoundedErrors.required(likelihood, purpose)


def fitted_errors(estimate: Estimate) -> FittedErrors:
    """The solver's own, if it was given the rows. A kernel finds them from the residuals."""
    if estimate.errors is not None:
        return estimate.errors
    likelihood = bounded_errors(estimate)
    multipliers = likelihood.errors.tilt(likelihood.residuals(estimate.point)).multiplier
    return FittedErrors(likelihood.errors.probabilities(multipliers), multipliers)


def error_probabilities(estimate: Estimate) -> pd.DataFrame:
    likelihood = bounded_errors(estimate, "error_probabilities")
    points = pd.Index(likelihood.errors.points, name="error")
    return pd.DataFrame(fitted_errors(estimate).w, likelihood.design.index, points, copy=True)


def row_multipliers(estimate: Estimate) -> pd.Series | None:
    likelihood = estimate.spec.likelihood
    if likelihood.errors is None:
        return None
    return pd.Series(fitted_errors(estimate).multipliers, likelihood.design.index, copy=True)


def error_entropy(estimate: Estimate) -> float:
    errors = bounded_errors(estimate, "error_entropy").errors
    w = fitted_errors(estimate).w.clip(min=0)
    return float(entr(w).sum() + (w @ errors.log_weights).sum())


def normalized_entropy(estimate: Estimate) -> NormalizedEntropy:
    errors = bounded_errors(estimate, "normalized_entropy").errors
    own, most = (entr(p.clip(min=0)).sum(axis=1) for p in (estimate.p, estimate.supports.prior))
    noise = np.mean(entr(fitted_errors(estimate).w.clip(min=0)).sum(axis=1))
    return NormalizedEntropy(
        float(own.sum() / most.sum()),
        float(noise / entr(errors.prior).sum()),
        pd.Series(own / most, list(estimate.supports.names)),
    )
