"""A fit's constraints as the user stated them, a row each."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import entr

from pyome._document import Table, number
from pyome._pickling import Picklable
from pyome.constraints.linear import stated_label
from pyome.errors import ArgumentError
from pyome.fitting.estimate import Estimate, FittedErrors
from pyome.fitting.newton.step import whitening
from pyome.inference.covariance import Covariance, CovarianceChoice
from pyome.likelihoods.capabilities import BiasReduction, ErrorSupports, Reporting, RestrictedDomain
from pyome.likelihoods.gme import BoundedErrors

# A fit's constraints as the user stated them, a row each.

#: A constraint on more than θ has no standard error to judge by. It binds within this.
NO_SLACK = 1e-8


def row_table(estimate: Estimate) -> pd.DataFrame:
    """The rows as they were solved."""
    state = estimate.constraints
    labels = [*state.tangent.labels, *(other.label for other in estimate.others)]
    slack, duals = np.array([other[1:] for other in estimate.others]).reshape(-1, 2).T
    columns = {
        "slack": np.append(estimate.slack, slack),
        "binds": np.append(estimate.binds, abs(slack) < NO_SLACK),
        "multiplier": np.append(state.reported(), duals),
    }
    return pd.DataFrame(columns, pd.Index(labels, name="constraint", dtype=str))


def constraint_table(estimate: Estimate) -> pd.DataFrame:
    """A constraint with abs() has the least slack of its sign rows, and their total multiplier."""
    table = row_table(estimate)
    labels = list(table.index)
    stated = [stated_label(label) for label in labels]
    if stated == labels:
        return table
    split = {whole for whole, label in zip(stated, labels, strict=True) if whole != label}
    groups = np.array(
        [stated.index(label) if label in split else k for k, label in enumerate(stated)]
    )
    merged = table.groupby(groups).agg({"slack": "min", "binds": "any", "multiplier": "sum"})
    return merged.set_axis(pd.Index(stated, name="constraint", dtype=str)[np.unique(groups)])


# What a fit says when it lies on the edge of its likelihood's domain.

#: The summary lists this many edges.
MOST_LISTED = 10


def edge_table(estimate: Estimate) -> pd.DataFrame:
    """The walls that bind. Identical ones were solved as one, and share its multiplier equally."""
    likelihood = estimate.spec.equations
    shares: dict[int, float] = {}
    if estimate.edges is not None and likelihood.domain_constraints is not None:
        multipliers = estimate.edges.reported()
        for i in np.flatnonzero(estimate.on_edge):
            copies = likelihood.domain_constraints.copies(estimate.domain_constraints[i]).tolist()
            shares |= dict.fromkeys(copies, multipliers[i] / len(copies))
    order = np.array(sorted(shares), np.intp)
    labels = pd.Index(
        RestrictedDomain.of(likelihood).domain_labels(order) if shares else [],
        name="edge",
        dtype=str,
    )
    return pd.DataFrame(
        {"multiplier": [shares[domain_constraint] for domain_constraint in order]},
        labels,
        dtype=float,
    )


def edge_summary(edges: pd.DataFrame) -> Table:
    rows = [[label, number(nu)] for label, nu in edges.head(MOST_LISTED).itertuples()]
    if len(edges) > MOST_LISTED:
        rows.append([f"and {len(edges) - MOST_LISTED:,} more in fit.edges", ""])
    return Table(["On the edge", "Multiplier"], rows)


def edge_note(estimate: Estimate, robust: bool) -> str:
    edges = edge_table(estimate)
    remedy = 'conf_int(method="profile") lets the fit leave the edge.'
    if estimate.penalty and not estimate.separation:
        remedy = 'A fit with method="exact" has profile intervals, which let it leave the edge.'
    elif robust:
        remedy = "With the default cov_type, profile intervals let the fit leave the edge."
    more = f", and {len(edges) - 1:,} more" * (len(edges) > 1)
    return (
        f"The estimate is on the edge of what the model allows ({edges.index[0]}{more})."
        " Standard errors treat the edge as known, so they can be too small, and Wald tests and"
        f" intervals are not valid. {remedy}"
    )


# What a fit says of errors that have a support: their probabilities, multipliers and entropy.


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
    if not isinstance(likelihood, ErrorSupports):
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
    if not isinstance(likelihood, ErrorSupports):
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


# Data that are nearly separated: the maximum-likelihood estimate is finite, but wild.

#: A slope is wild if its standard error exceeds this many log odds per unit of its column's spread,
VAGUE = 2.0
#: and is this many times what it would be if all slopes were 0. Few rows or collinear columns
#: raise both errors alike, so only fitted values near the ends of their range can do that.
COLLAPSE = 3.0


def wild_slopes(covariance: Covariance) -> list[str]:
    estimate, likelihood = covariance.estimate, covariance.likelihood
    if estimate.penalty or estimate.method.adjusts or likelihood.has_dispersion:
        return []
    if (units := Reporting.of(likelihood).slope_units()) is None:
        return []
    if covariance.choice.kind != "nonrobust":
        covariance = Covariance(estimate, CovarianceChoice("nonrobust"))
    errors = np.linalg.norm(covariance.user_factor, axis=1)
    wild = errors > VAGUE * units
    if wild.any():
        whitener = whitening(likelihood.expected_information(likelihood.starts()[0]))[0]
        wild &= errors > COLLAPSE * np.linalg.norm(likelihood.basis.to_user(whitener), axis=1)
    return [likelihood.names[j] for j in np.flatnonzero(wild)]


def near_separation_notes(covariance: Covariance) -> list[str]:
    if not (names := wild_slopes(covariance)):
        return []
    shown = ", ".join(names[:10]) + f" and {len(names) - 10} more" * (len(names) > 10)
    others = "".join(
        f', or method="{name}"' for name in BiasReduction.of(covariance.likelihood).adjustments[:1]
    )
    return [
        f"The data are nearly separated: a few rows decide the estimates of {shown}, which are"
        " likely to be far too large. Wald tests and intervals mislead here. Consider"
        f' method="penalized" with penalty="auto"{others}.'
    ]
