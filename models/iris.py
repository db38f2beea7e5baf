"""The paper's example of separation: its Table 2 beside pyome's estimates."""

from pathlib import Path

import pandas as pd
from scipy.special import expit

import pyome

data = pd.read_csv(Path(__file__).parent / "data" / "iris.csv")
model = pyome.GLM.from_formula("setosa ~ length + width", data, family="binomial")
print(model.separation())

table = pd.DataFrame(
    {
        "paper ME": [17.892, -10.091, 12.229],
        "penalized": model.fit(method="penalized", support=(-25, 25)).params,
        "paper NRF": [12.539, -6.151, 6.890],
        "firth": model.fit(method="firth").params,
        "paper NR": [445.917, -166.637, 140.570],
    }
)
print(f"\n{table.round(3)}\n")

X = data.assign(Intercept=1)[table.index]
score = X.T @ (data["setosa"] - expit(X @ table["paper ME"]))
print(f"The score at the paper's ME estimate is {score.round(3).tolist()}, so it is not a root.")
