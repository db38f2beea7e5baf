"""Tenants' satisfaction: more influence raises the odds of each level against the lowest."""

from pathlib import Path

import pandas as pd

import pyome

data = pd.read_csv(Path(__file__).parent / "data" / "housing.csv")
model = pyome.Multinomial.from_formula("Sat ~ Infl + Cont", data, weights="Freq")
fit = model.fit(constraints=["increasing(Infl, category=2)", "increasing(Infl, category=3)"])
influence = ["Low", "Medium", "High"]
tenants = pd.DataFrame({"Infl": influence, "Cont": "High"}, index=influence)

print(fit.summary(), fit.test_constraints(), fit.predict(tenants), sep="\n\n")
