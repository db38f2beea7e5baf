"""What a fit says when it lies on the edge of its likelihood's domain."""

import numpy as np
import pandas as pd

from pyome._report import Table, number
from pyome.fitting.estimate import Estimate

#: The summary lists this many edges.
MOST_LISTED = 10


def edge_table(estimate: Estimate) -> pd.DataFrame:
    """The walls that bind. Identical ones were solved as one, and share its multiplier equally."""
    likelihood = estimate.spec.equations
    shares: dict[int, float] = {}
    if estimate.edges is not None and likelihood.walls is not None:
        multipliers = estimate.edges.reported()
        for i in np.flatnonzero(estimate.on_edge):
            copies = likelihood.walls.copies(estimate.walls[i]).tolist()
            shares |= dict.fromkeys(copies, multipliers[i] / len(copies))
    order = np.array(sorted(shares), np.intp)
    labels = pd.Index(likelihood.wall_labels(order) if shares else [], name="edge", dtype=str)
    return pd.DataFrame({"multiplier": [shares[wall] for wall in order]}, labels, dtype=float)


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
