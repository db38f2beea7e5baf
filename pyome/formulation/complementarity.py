"""The conditions of a constrained maximum, for a solver that is not told which constraints bind.

    U + Σ ν_i·∇g_i = 0,   g ≥ 0,   ν ≥ 0,   Σ ν_i·g_i ≤ GAP

An auxiliary variable t has no score, so its row is Σ ν_i·∂g_i/∂t = 0.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo

from pyome.constraints.projection import independent_rows
from pyome.formulation.components import add_beside
from pyome.formulation.restrictions import Restrictions

#: Σ ν·g is in nats, and bounds what ℓ lacks of its maximum. So θ is within √GAP standard errors.
#: With 0 an interior-point solver would have no interior, and with 1e-13 IPOPT begins to fail.
GAP = 1e-12


def needed_equalities(restrictions: Restrictions, rows: Sequence[int]) -> list[int]:
    """The equalities among these rows, without the linear ones that follow from others."""
    equalities = [i for i in rows if restrictions.rows[i].equality]
    linear = [i for i in equalities if restrictions.is_linear[i]]
    if not linear:
        return equalities
    matrix = np.array([restrictions.rows[i].linear for i in linear])[:, :-1]
    kept = {linear[k] for k in independent_rows(matrix)[0]}
    return [i for i in equalities if i in kept or i not in linear]


def add_complementarity(block: Any, restrictions: Restrictions, nu: dict[int, Any]) -> None:
    """For each inequality in `nu`, by position: ν ≥ 0, and either ν or the slack is 0."""
    pairs = [(nu[i], restrictions.rows[i].g) for i in nu if not restrictions.rows[i].equality]
    for multiplier, _ in pairs:
        multiplier.setlb(0.0)
    if pairs:
        gap = sum(multiplier * g for multiplier, g in pairs)
        add_beside(block, "complementarity", pyo.Constraint(expr=gap <= GAP))


def add_balance(block: Any, pulls: dict[int, Any]) -> None:
    """Σ ν_i·∂g_i/∂t = 0 for each auxiliary variable t, by position."""
    if pulls := {k: pull for k, pull in pulls.items() if pyo.is_potentially_variable(pull)}:
        balance = add_beside(block, "balance", pyo.Constraint(list(pulls)))
        for k, pull in pulls.items():
            balance[k] = pull == 0
