"""The tables and notes of a fit that need no interval.

They are its constraints, the observations whose mean is on the edge of its range, the errors of a
GME fit, and the note that data are nearly separated.
"""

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
from pyome.inference.covariance import Covariance
from pyome.likelihoods.capabilities import BiasReduction, ErrorSupports, Reporting, RestrictedDomain
from pyome.likelihoods.gme import BoundedErrors

#: A constraint on more than θ has no standard error to judge by. It binds within this slack.
NO_SLACK = 1e-8
#: The summary lists this many edges.
MOST_LISTED = 10
#: A slope is nearly separated if its standard error exceeds this many log odds per unit of its
#: column's spread,
LARGE_ERROR = 2.0
#: and is this many times what it would be if all slopes were 0. Few observations or collinear
#: columns raise both errors alike, so only fitted values near the ends of their range can do that.
ERROR_INFLATION = 3.0


def row_table(estimate: Estimate) -> pd.DataFrame:
    """The constraints as they were solved, with a row for each facet of an ℓ1 constraint."""
    state = estimate.constraints
    labels = [*state.tangent.labels, *(other.label for other in estimate.others)]
    slack, duals = np.array([other[1:] for other in estimate.others]).reshape(-1, 2).T
    as_stated = estimate.spec.constraints.slack_as_stated(state.tangent.labels, estimate.slack)
    columns = {
        "slack": np.append(as_stated, slack),
        "binds": np.append(estimate.binds, abs(slack) < NO_SLACK),
        "multiplier": np.append(state.reported(), duals),
    }
    return pd.DataFrame(columns, pd.Index(labels, name="constraint", dtype=str))


def constraint_table(estimate: Estimate) -> pd.DataFrame:
    """The constraints as stated. An ℓ1 constraint has its facets' least slack and total ν."""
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


def edge_table(estimate: Estimate) -> pd.DataFrame:
    """The binding domain constraints. Identical ones were solved as one, and share its ν."""
    equations = estimate.spec.equations
    shares: dict[int, float] = {}
    if estimate.edges is not None and equations.domain_constraints is not None:
        multipliers = estimate.edges.reported()
        for i in np.flatnonzero(estimate.on_edge):
            copies = equations.domain_constraints.copies(estimate.domain_constraints[i]).tolist()
            shares |= dict.fromkeys(copies, multipliers[i] / len(copies))
    order = np.array(sorted(shares), np.intp)
    labels = RestrictedDomain.of(equations).domain_labels(order) if shares else []
    index = pd.Index(labels, name="edge", dtype=str)
    return pd.DataFrame({"multiplier": [shares[k] for k in order]}, index, dtype=float)


def edge_summary(edges: pd.DataFrame) -> Table:
    """The first rows of `edge_table`, for the summary."""
    rows = [[label, number(nu)] for label, nu in edges.head(MOST_LISTED).itertuples()]
    if len(edges) > MOST_LISTED:
        rows.append([f"and {len(edges) - MOST_LISTED:,} more in fit.edges", ""])
    return Table(["On the edge", "Multiplier"], rows)


def edge_note(estimate: Estimate, robust: bool) -> str:
    """The warning for a fit in which a mean is on the edge of its range."""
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


@dataclass(frozen=True, eq=False)
class NormalizedEntropy(Picklable):
    """Shannon's entropy over that of the prior, as `Fit.normalized_entropy` gives it.

    It is 1 where the data changed nothing, and 0 at certainty. With unequal prior weights it can
    exceed 1.

    Attributes
    ----------
    signal : float
        Of all the coefficients together, S(p).
    noise : float
        Of all the errors together, S(w).
    parameters : Series
        Of each coefficient.
    """

    signal: float
    noise: float
    parameters: pd.Series


def bounded_errors(estimate: Estimate, purpose: str = "This") -> BoundedErrors:
    """The fit's GME likelihood, or an ArgumentError that names the `purpose`."""
    likelihood = estimate.spec.likelihood
    if not isinstance(likelihood, ErrorSupports):
        raise ArgumentError(
            f"{purpose} is for pyome.GME, with its error support. This is a {likelihood.title}."
        )
    return BoundedErrors.required(likelihood, purpose)


def fitted_errors(estimate: Estimate) -> FittedErrors:
    """ŵ and its multipliers: the solver's in the algebraic form, and else from the residuals."""
    if estimate.errors is not None:
        return estimate.errors
    likelihood = bounded_errors(estimate)
    multipliers = likelihood.errors.tilt(likelihood.residuals(estimate.point)).multiplier
    return FittedErrors(likelihood.errors.probabilities(multipliers), multipliers)


def error_probabilities(estimate: Estimate) -> pd.DataFrame:
    """ŵ of a GME fit, by observation and error point."""
    likelihood = bounded_errors(estimate, "error_probabilities")
    points = pd.Index(likelihood.errors.points, name="error")
    return pd.DataFrame(fitted_errors(estimate).w, likelihood.design.index, points, copy=True)


def row_multipliers(estimate: Estimate) -> pd.Series | None:
    """The multiplier of each observation's equation in a GME fit, and None in any other."""
    likelihood = estimate.spec.likelihood
    if not isinstance(likelihood, ErrorSupports):
        return None
    return pd.Series(fitted_errors(estimate).multipliers, likelihood.design.index, copy=True)


def error_entropy(estimate: Estimate) -> float:
    """H(ŵ), or −KL(ŵ‖u) with a prior u."""
    errors = bounded_errors(estimate, "error_entropy").errors
    w = fitted_errors(estimate).w.clip(min=0)
    return float(entr(w).sum() + (w @ errors.log_weights).sum())


def normalized_entropy(estimate: Estimate) -> NormalizedEntropy:
    """The entropies of a GME fit, each over that of its prior."""
    errors = bounded_errors(estimate, "normalized_entropy").errors
    own, most = (entr(p.clip(min=0)).sum(axis=1) for p in (estimate.p, estimate.supports.prior))
    noise = np.mean(entr(fitted_errors(estimate).w.clip(min=0)).sum(axis=1))
    return NormalizedEntropy(
        float(own.sum() / most.sum()),
        float(noise / entr(errors.prior).sum()),
        pd.Series(own / most, list(estimate.supports.names)),
    )


def near_separation_notes(covariance: Covariance) -> list[str]:
    """A note on the slopes whose estimate is finite, but which a few observations decide."""
    estimate, likelihood = covariance.estimate, covariance.likelihood
    if estimate.penalty or estimate.method.adjusts or likelihood.has_dispersion:
        return []
    if (
        likelihood.smoothing is not None
        or (units := Reporting.of(likelihood).slope_units()) is None
    ):
        return []
    errors = covariance.model_based.errors
    if (large := errors > LARGE_ERROR * units).any():
        whitener = whitening(likelihood.expected_information(likelihood.starts()[0]))[0]
        at_zero = np.linalg.norm(likelihood.basis.to_user(whitener), axis=1)
        large &= errors > ERROR_INFLATION * at_zero
    if not (names := [likelihood.names[j] for j in np.flatnonzero(large)]):
        return []
    shown = ", ".join(names[:10]) + f" and {len(names) - 10} more" * (len(names) > 10)
    adjustments = BiasReduction.of(likelihood).adjustments
    others = f', or method="{adjustments[0]}"' if adjustments else ""
    return [
        f"The data are nearly separated: a few rows decide the estimates of {shown}, which are"
        " likely to be far too large. Wald tests and intervals mislead here. Consider"
        f' method="penalized" with penalty="auto"{others}.'
    ]
