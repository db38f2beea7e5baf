"""A Tweedie tariff: claims per holder rise with the engine's size, and fall with age."""

from pathlib import Path

import pandas as pd

import pyome

data = pd.read_csv(Path(__file__).parent / "data" / "insurance.csv")
data["rate"] = data.Claims / data.Holders
family = pyome.families.Tweedie(1.5)
model = pyome.GLM.from_formula("rate ~ District + Group + Age", data, family, weights="Holders")
fit = model.fit(constraints=["increasing(Group)", "decreasing(Age)"])

print(fit.summary(), fit.ratios(), sep="\n\n")
