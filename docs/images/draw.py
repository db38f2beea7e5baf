"""Draws the manual's images again: python docs/images/draw.py"""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import pyome

HERE = Path(__file__).parent
DATA = HERE.parent.parent / "models" / "data"


def blank(width, height):
    return Figure((width, height), dpi=110, layout="constrained")


def save(figure, name):
    figure.savefig(HERE / f"{name}.png")


model = pyome.GLM.from_formula("breaks ~ 0 + wool", pd.read_csv(DATA / "warpbreaks.csv"), "poisson")
fit = model.fit(constraints="wool[B] >= wool[A]")
save(fit.plot_likelihood(ax=blank(6.4, 4.6).subplots()).figure, "constrained_fit")

finney = pyome.GLM.from_formula("Y ~ log(Volume) + log(Rate)", pd.read_csv(DATA / "finney.csv"))
save(finney.fit().plot(figure=blank(8.5, 2.9)), "probabilities")
save(
    finney.fit(points=3).plot_simplex("log(Rate)", ax=blank(5.2, 4.4).subplots()).figure, "simplex"
)
save(finney.fit().plot_sensitivity(["log(Rate)"], figure=blank(8.5, 2.9)), "sensitivity")

esoph = pd.read_csv(DATA / "esoph.csv")
model = pyome.GLM.from_formula("ncases ~ agegp + alcgp + tobgp", esoph, trials="n")
fit = model.fit(constraints="increasing(agegp)")
save(fit.plot_effect("agegp", ax=blank(7.5, 4.0).subplots()).figure, "dose_response")
