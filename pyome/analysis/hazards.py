"""Whether a Cox model's hazards are proportional: Schoenfeld's residuals, and a score test.

The test is that of γ = 0 in β(t) = β + γ·g(t), for a transform g of time (Grambsch and Therneau
1994), with the exact information as in R's `cox.zph`. The score and the information of γ are those
of β in a partial likelihood whose events count g(t) times, so the same risk sets give them.

With binding constraints or a penalty, the score U of β is not 0 at the estimate. The statistic
therefore uses the efficient score U_γ − I_γβ·I⁻¹·U (Neyman's C(α) test). Without that, a constraint
that binds would pass for an effect that changes with time.
"""

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import orth

from pyome._numerics import Floats
from pyome.errors import DataError, check_choice
from pyome.fitting.estimate import Estimate
from pyome.inference.covariance import CovarianceChoice
from pyome.likelihoods.cox.likelihood import PartialLikelihood
from pyome.likelihoods.smoothing import smooths_of
from pyome.matrix.views import reparametrized

TRANSFORMS = ("km", "rank", "identity", "log")
#: A direction with less than this fraction of the usual information has none but rounding error.
NO_INFORMATION = 1e-10


def schoenfeld_residuals(estimate: Estimate, kind: str) -> pd.DataFrame:
    """r_i = x_i − x̄(t_i) for each event, or scaled, β + d·I⁻¹·r_i for d events.

    The mean of the scaled ones near a time t is about β(t).
    """
    cox = PartialLikelihood.required(estimate.spec.likelihood, "A Schoenfeld residual")
    shares, sets = cox.shares(estimate.point), cox.sets
    if kind == "schoenfeld":
        values = shares.schoenfeld(cox.user_columns(cox.kept).dense())
    else:
        whitener = _whitener(shares.information(cox.X))
        steps = shares.schoenfeld(cox.X.matvec(whitener)) @ cox.basis.to_user(whitener).T
        values = estimate.theta + sets.tie_weight.sum() * steps
    rows, times = cox.kept[sets.event], cox.design.y[cox.kept[sets.event]]
    order = np.lexsort((rows, times))
    labels = [times[order], cox.design.index[rows[order]].to_flat_index()]
    index = pd.MultiIndex.from_arrays(labels, names=["time", "row"])
    return pd.DataFrame(values[order], index, list(cox.names))


def proportional_hazards_table(
    estimate: Estimate, choice: CovarianceChoice, transform: str
) -> pd.DataFrame:
    """uᵀV⁻¹u for the efficient score u of each term's γ, and of all together.

    The model's V is I_γγ − I_γβ·I⁻¹·I_βγ. The robust V is Σ u_k·u_kᵀ over the G observations or
    clusters. That statistic is at most G, and for Normal u_k it is G times a beta variable, which
    keeps the level with few clusters and tends to χ² with many.
    """
    cox = PartialLikelihood.required(estimate.spec.likelihood, "A test of proportional hazards")
    g, eta = _transformed_times(cox, transform), cox.inputs(estimate.point)[0]
    plain, once, twice = (cox.sets.reweighted(g**power).shares(eta) for power in range(3))
    information = plain.information(cox.X)
    # From here on, the coordinates are those in which the information of β is the identity.
    whitener = _whitener(information)
    mixed, second = (whitener.T @ each.information(cox.X) @ whitener for each in (once, twice))
    score = cox.X.rmatvec(once.slopes) @ whitener - cox.X.rmatvec(plain.slopes) @ whitener @ mixed
    variance = modelled = second - mixed @ mixed
    if robust := choice.kind != "nonrobust":
        parts = [
            reparametrized(once.score_matrix(cox.X), whitener),
            reparametrized(plain.score_matrix(cox.X), -whitener @ mixed),
        ]
        root = choice.score_root(parts, np.ones(len(eta)), cox.repeats)
        variance = root.T @ root
    columns = whitener.T @ information @ cox.basis.to_working(np.eye(len(cox.names)))
    for _, own, _ in smooths_of(cox):
        # Few events inform each B-spline, so the test is of a change in the fitted curve's size.
        columns[:, own] = columns[:, own] @ estimate.theta[own, None]
    columns /= np.linalg.norm(columns, axis=0).clip(min=np.finfo(float).tiny)
    terms = [":".join(term) for term in cox.design.column_terms[1:]] or list(cox.names)
    tested = [(term, columns[:, np.array(terms) == term]) for term in dict.fromkeys(terms)]
    rows, units = [], choice.cluster_count or cox.nobs
    for _, directions in (tested := [*tested, ("global", columns)]):
        # A coefficient that only the events of one time inform cannot be seen to change.
        basis = orth(directions)
        sizes, vectors = np.linalg.eigh(basis.T @ modelled @ basis)
        basis = basis @ vectors[:, sizes > NO_INFORMATION]
        if robust and units <= basis.shape[1]:
            raise DataError(
                f"A robust test of {len(score)} coefficients needs more clusters than that, and"
                f" there are {units}. Use the default cov_type."
            )
        along, df = score @ basis, basis.shape[1]
        inverse = np.linalg.pinv(basis.T @ variance @ basis, hermitian=True)
        statistic = along @ inverse @ along if df else np.nan
        if robust:
            p_value = special.betaincc(df / 2, (units - df) / 2, min(statistic / units, 1.0))
        else:
            p_value = special.chdtrc(df, statistic)
        rows.append((statistic, df, p_value))
    index = pd.Index([name for name, _ in tested], name="term")
    return pd.DataFrame(rows, index, ["statistic", "df", "p_value"])


def _whitener(information: Floats) -> Floats:
    """T with TᵀIT = 1. It has no column for a direction that collinear columns leave free."""
    diagonal = information.diagonal()
    scales = np.sqrt(np.where(diagonal > NO_INFORMATION**2 * diagonal.max(), diagonal, np.inf))
    sizes, vectors = np.linalg.eigh(information / scales / scales[:, None])
    kept = sizes > NO_INFORMATION
    return vectors[:, kept] / np.sqrt(sizes[kept]) / scales[:, None]


def _transformed_times(cox: PartialLikelihood, transform: str) -> Floats:
    """g(t) for each row. The test is the same for any a + b·g, so the events' run from 1 to 2.

    As in R, the ranks and the Kaplan-Meier curve take no notice of strata or of case weights.
    """
    check_choice("transform", transform, TRANSFORMS)
    sets, repeats = cox.sets, np.ones(len(cox.sets)) if cox.repeats is None else cox.repeats
    times, codes = np.unique(sets.time, return_inverse=True)
    leaving = np.bincount(codes, repeats)
    if transform == "km":
        at_risk = leaving[::-1].cumsum()[::-1]
        if sets.entry is not None:
            entering = np.bincount(np.searchsorted(times, sets.entry, "right"), repeats, len(times))
            at_risk -= repeats.sum() - entering.cumsum()
        # If the first to enter all die before the next one enters, the curve would stay at 0 and
        # leave nothing to test. Unlike R, this passes over such a time.
        left = 1 - np.bincount(codes, repeats * sets.event) / at_risk
        surviving = np.cumprod(np.where(left > 0, left, 1.0))
        times = 1 - np.append(1.0, surviving[:-1])
    elif transform == "rank":
        times = leaving.cumsum() - leaving / 2
    elif transform == "log":
        if not sets.time[sets.event].all():
            raise DataError('An event is at time 0, which has no logarithm. Use transform="km".')
        times = np.log(np.where(times > 0, times, 1.0))
    of_events = times[codes[sets.event]]
    if not np.ptp(of_events):
        raise DataError("All the events are at one time, so no effect can be seen to change.")
    return 1 + (times[codes] - of_events.min()) / np.ptp(of_events)
