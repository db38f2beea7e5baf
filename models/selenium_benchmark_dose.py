"""The benchmark dose of a form of selenium in flies, at which the extra risk of death is 10%."""

import pyome

data = pyome.example_data("selenium").query("type == 4")

# Which concentrations are toxic, assuming only that the risk does not fall?
groups = pyome.GLM.from_formula("dead ~ C(conc)", data, trials="total")
levels = groups.fit(constraints="increasing(conc)").compare_levels("conc", control=0)
print(levels.round(4), *levels.attrs["notes"], sep="\n")

# Between the concentrations, the log odds follow a parabola that may not turn down.
model = pyome.GLM.from_formula("dead ~ conc + I(conc**2)", data, trials="total")
curve = model.fit(constraints="increasing(conc)")
benchmark = curve.dose_at("conc", extra_risk=0.1, alpha=0.1)
print("\nBMD {dose:.1f}, BMDL {lower:.1f}, BMDU {upper:.1f}".format(**benchmark))

ax = curve.plot_effect("conc")
ax.axvspan(benchmark["lower"], benchmark["upper"], color="grey", alpha=0.25, linewidth=0)
ax.axvline(benchmark["dose"], color="black", linewidth=1)
ax.annotate("  BMD, with its 90% interval", (benchmark["upper"], 0.6), fontsize="small")
ax.figure.savefig("selenium.png")
