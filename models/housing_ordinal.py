"""Tenants' satisfaction, constrained to rise with their influence on the management."""

from pathlib import Path

import pandas as pd

import pyome

data = pd.read_csv(Path(__file__).parent / "data" / "housing.csv")
model = pyome.Ordinal.from_formula("Sat ~ Infl + Type + Cont", data, weights="Freq")
fit = model.fit(constraints="increasing(Infl)")

print(fit.summary(), fit.ratios(), fit.test_constraints(), sep="\n\n")
