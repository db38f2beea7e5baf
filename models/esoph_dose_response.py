"""The risk of oesophageal cancer, constrained to rise with age, alcohol and tobacco."""

from pathlib import Path

import pandas as pd

import pyome

data = pd.read_csv(Path(__file__).parent / "data" / "esoph.csv")
model = pyome.GLM.from_formula("ncases ~ agegp + alcgp + tobgp", data, "binomial", trials="n")
fit = model.fit(constraints=["increasing(agegp)", "increasing(alcgp)", "increasing(tobgp)"])

print(fit.summary(), fit.test_constraints(), sep="\n\n")
