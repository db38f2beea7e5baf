"""How often tests reject a true null at 5%, when they assume another ordering or have caps.

Run it as `python benchmarks/assumed_levels.py [DATA_SETS]`. The dose has no effect, and is strongly
confounded with age, whose ordering is assumed. That ordering binds if the slope in age is 0.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import pyome

CELLS = np.repeat(np.arange(9), [24, 3, 1, 3, 22, 3, 1, 3, 24])
ORDERED = "increasing(age); increasing(dose)"
#: By label: the slope in age, the constraints, and the keywords of the fit and of the test.
DESIGNS = {
    "binding": (0.0, ORDERED, {}, {}),
    "binding, against the confounding": (0.0, "decreasing(age); increasing(dose)", {}, {}),
    "near binding": (0.4, ORDERED, {}, {}),
    "far from binding": (5.0, ORDERED, {}, {}),
    "binding, HC1": (0.0, ORDERED, {"cov_type": "HC1"}, {}),
    "binding, wild bootstrap": (0.0, ORDERED, {"cov_type": "HC1"}, {"bootstrap": 199}),
    "binding, bootstrap": (0.0, ORDERED, {}, {"bootstrap": 59}),
    "capped steps": (0.0, "increasing(dose, max_step=0.3)", {}, {}),
}


def rejections(label: str, count: int) -> np.ndarray:
    """The rates of types A and B."""
    slope, constraints, fit_keywords, keywords = DESIGNS[label]
    data, random = pd.DataFrame({"age": CELLS // 3, "dose": CELLS % 3}), np.random.default_rng(0)
    only, found = "increasing(dose)" if "age" in constraints else None, []
    for seed in range(count):
        data["y"] = slope * data.age + random.normal(size=len(data))
        model = pyome.GLM.from_formula("y ~ C(age) + C(dose)", data, "gaussian")
        fit = model.fit(constraints=constraints, **fit_keywords)
        tests = fit.test_constraints(only=only, draws=200, seed=seed, **keywords)
        found.append([tests.type_a.pvalue, tests.type_b.pvalue])
    return (np.array(found) <= 0.05).mean(axis=0)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 400
    print(f"| {count} data sets each | Type A | Type B |\n| --- | --- | --- |")
    for label in sys.argv[2:] or DESIGNS:
        print(
            f"| {label} | {' | '.join(f'{x:.3f}' for x in rejections(label, count))} |", flush=True
        )
