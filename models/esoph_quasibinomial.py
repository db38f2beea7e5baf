"""Oesophageal cancer by age and tobacco. Leaving out alcohol makes the cases overdispersed."""

from pathlib import Path

import pandas as pd

import pyome

data = pd.read_csv(Path(__file__).parent / "data" / "esoph.csv")
model = pyome.GLM.from_formula("ncases ~ agegp + tobgp", data, "quasibinomial", trials="n")
by_tobacco = "increasing(tobgp, order=[a0-9, b10-19, c20-29, d30+])"
fit = model.fit(constraints=["increasing(agegp)", by_tobacco])

print(fit.summary(), fit.test_constraints(), sep="\n\n")
