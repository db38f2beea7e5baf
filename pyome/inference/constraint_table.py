"""A fit's constraints as the user stated them, a row each."""

import numpy as np
import pandas as pd

from pyome.constraints.absolute import stated_label
from pyome.fitting.estimate import Estimate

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
