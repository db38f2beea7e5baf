"""Overdispersed breaks in yarn, constrained to fall as the tension rises."""

from pathlib import Path

import pandas as pd

import pyome

data = pd.read_csv(Path(__file__).parent / "data" / "warpbreaks.csv")
for family in ("negative_binomial", "quasipoisson"):
    # For wool A alone, the free estimates are out of order.
    model = pyome.GLM.from_formula("breaks ~ tension", data[data.wool == "A"], family)
    fit = model.fit(constraints="decreasing(tension, order=[L, M, H])")
    print(fit.summary(), fit.test_constraints(), "", sep="\n\n")
