"""Writes released_pickles/: each fit pickled, with what it reported. Run it with commit 831ec35.

The files here were made with pandas 2.2.2, NumPy 2.0 and SymPy 1.12, the oldest that are allowed.
"""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.core as pyo
import sympy

import pyome

HERE = Path(__file__).resolve().parent
glm = pyome.GLM.from_formula


def table(name):
    return pd.read_csv(HERE.parent.parent / "models" / "data" / f"{name}.csv")


def edited():
    m = glm("Y ~ log(Volume) + log(Rate)", table("finney")).compile()
    m.ball = pyo.Constraint(expr=m.theta["log(Volume)"] ** 2 + m.theta["log(Rate)"] ** 2 <= 25)
    m.cap = pyo.Constraint(expr=m.p["Intercept", 0] <= 0.5)
    return pyome.solve(m)


def fits():
    finney, breaks, trees = table("finney"), table("warpbreaks"), table("trees")
    holed = trees.assign(w=np.arange(31) % 3 + 1.0, o=trees.Height / 100).set_index(trees.index + 7)
    holed.loc[9, "Girth"] = holed.loc[12, "w"] = np.nan
    y, mu = sympy.symbols("y mu")
    yield "formula", glm("Y ~ bs(Volume, df=3) + scale(Rate)", finney, link="probit").fit()
    yield "dot", glm("Volume ~ . - Height", holed, "gamma", "log", weights="w", offset="o").fit()
    model = glm("breaks ~ C(wool, Sum) + tension", breaks, "poisson")
    yield "constrained", model.fit(constraints="tension[T.M] >= tension[T.L]")
    yield "clustered", model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(54) // 3})
    yield "trials", glm("ncases ~ alcgp", table("esoph"), trials="n").fit(points=5)
    yield "labels", glm("Y ~ Rate", finney.assign(Y=np.where(finney.Y, "yes", "no"))).fit()
    yield "firth", glm("HG ~ NV + PI + EH", table("endometrial")).fit(method="firth")
    yield "separated", glm("HG ~ NV + PI + EH", table("endometrial")).fit(prior=range(1, 8))
    yield "frame", pyome.GLM(holed.Volume, holed[["Girth", "Height"]], "gaussian").fit()
    yield "arrays", pyome.GLM(finney.Y.to_numpy(), np.c_[np.ones(39), finney.Rate]).fit()
    yield "edited", edited()
    yield "normal", pyome.Normal([2.6, 4.2, np.nan, 3.1]).fit()
    yield "poisson", pyome.Poisson([5, 7, 7, 4]).fit(support=(0, 9), solver="slsqp")
    yield "gamma", pyome.Gamma([0.3, 1.9, 0.8, 4.1]).fit()
    yield "binomial", pyome.Binomial([1, 3, 2], 5).fit()
    density = -sympy.log(1 + 0.5 * (y - mu) ** 2)
    yield "custom", pyome.Custom(density, {mu: (None, None)}, [1.0, 1.4, 2.9]).fit()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    reported = {}
    for name, fit in fits():
        found = reported[name] = {"json": json.loads(fit.to_json())}
        for key in ("support", "prior", "notes"):
            del found["json"][key]
        if "GLM" in found["json"]["model"]:
            found["predicted"] = fit.predict(interval=True)[:3].reset_index().to_numpy().tolist()
        if name in ("formula", "constrained", "firth", "gamma"):
            found["profile"] = fit.conf_int(method="profile").to_numpy().tolist()
        (HERE / "released_pickles" / f"{name}.pickle").write_bytes(pickle.dumps(fit))
    (HERE / "released_pickles" / "reported.json").write_text(json.dumps(reported) + "\n")
