"""Record the results of a few hundred fits, to show that a change of the source alters none.

    python benchmarks/golden_master.py record before.json
    python benchmarks/golden_master.py compare before.json [PATTERN]

PATTERN is a regular expression that picks fits by name. Only the public interface is used, so a
record can be made with any release. The exit status of `compare` is 1 if any result differs. This
shows that two versions agree. That they are right is for the tests to show.
"""

import json
import re
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import sweep

import pyome

#: The certificate allows an error of 1e-7 standard errors, and profiles magnify it.
RELATIVE, ABSOLUTE = 2e-5, 2e-6
DATA = Path(__file__).resolve().parents[1] / "models" / "data"
glm = pyome.GLM.from_formula


def table(name):
    return pd.read_csv(DATA / f"{name}.csv")


def simulated(seed, rows=120):
    """A factor, two numbers, clusters, and a response for every kind of model."""
    random = np.random.default_rng(seed)
    g, (x, z) = np.arange(rows) % 4, random.normal(size=(2, rows))
    eta = np.array([0, 0.5, 0.3, 0.8])[g] + 0.4 * x
    return pd.DataFrame(
        {
            "g": g,
            "x": x,
            "z": z,
            "site": np.arange(rows) // 6,
            "w": random.integers(1, 4, rows),
            "binary": 1 * (eta + random.logistic(size=rows) > 0.5),
            "count": random.poisson(np.exp(eta) * random.gamma(2, 0.5, rows)),
            "amount": random.gamma(5, np.exp(eta) / 5),
            "grade": np.digitize(eta + random.logistic(size=rows), [-0.3, 1.2]),
            "time": np.ceil(20 * random.exponential(np.exp(-eta))),
            "dead": 1 * (random.random(rows) < 0.8),
            "separated": 1 * (x + 0.3 * g > 0.4),
            "sparse": 1 * ((g > 0) & (random.random(rows) < 0.4)),
        }
    )


def regression_models():
    right = " ~ C(g) + x + z"
    families = {
        "binomial": ("binary", ["logit", "probit", "cloglog", "log", "identity"]),
        "poisson": ("count", ["log", "identity", "sqrt"]),
        "negative_binomial": ("count", ["log"]),
        "quasipoisson": ("count", ["log"]),
        "quasibinomial": ("binary", ["logit"]),
        "gaussian": ("amount", ["identity", "log"]),
        "gamma": ("amount", ["log", "inverse"]),
        "inverse_gaussian": ("amount", ["log"]),
    }
    models = {
        f"{family} {link}": partial(glm, y + right, family=family, link=link)
        for family, (y, links) in families.items()
        for link in links
    }
    return models | {
        "tweedie": partial(glm, "count" + right, family=pyome.families.Tweedie(1.5)),
        "weighted": partial(glm, "count" + right, family="poisson", freq_weights="w", offset="z"),
        "spline": partial(glm, "binary ~ C(g) + bs(z, df=4) + x"),
        "separated": partial(glm, "separated" + right),
        "empty group": partial(glm, "sparse" + right),
        "ordinal": partial(pyome.Ordinal.from_formula, "grade" + right),
        "ordinal probit": partial(pyome.Ordinal.from_formula, "grade" + right, link="probit"),
        "multinomial": partial(pyome.Multinomial.from_formula, "grade" + right),
        "cox": partial(pyome.Cox.from_formula, "time" + right, event="dead"),
        "cox strata": partial(
            pyome.Cox.from_formula, "time" + right, event="dead", strata="binary", ties="breslow"
        ),
        "gme": partial(pyome.GME.from_formula, "amount" + right),
    }


def _fit(build, seed, **arguments):
    return build(simulated(seed)).fit(**arguments)


def regression_fits():
    for seed, (name, build) in enumerate(regression_models().items()):
        x = "`grade[1]:x`" if name == "multinomial" else "x"
        shape = "decreasing(g, category=2)" if name == "multinomial" else "decreasing(g)"
        variants = {
            "free": {},
            "ordered": {"constraints": shape},
            "bounded": {"constraints": f"abs({x}) <= 0.1", "form": "algebraic"},
            "held": {"constraints": f"{x} == 0.05", "cov_type": "HC1"},
            "clustered": {"cov_type": "cluster", "cov_kwds": {"groups": "site"}},
            "penalized": {"constraints": shape, "method": "penalized"},
            "firth": {"constraints": shape, "method": "firth"},
            "unassisted": {"constraints": f"{x} <= 0", "assist": False},
        }
        if seed % 3 == 0:
            variants["tuned"] = {"method": "penalized", "penalty": "auto"}
            variants["median"] = {"method": "median"}
            variants["uniform"] = {"constraints": shape, "start": "uniform"}
        for variant, arguments in variants.items():
            yield f"{name}, {variant}", partial(_fit, build, seed, **arguments)


def _edited(edit):
    model = glm("Y ~ Volume + Rate", table("finney")).compile(form="algebraic")
    theta = model.theta
    if edit == "nonlinear":
        model.rule = pyo.Constraint(expr=theta["Volume"] * theta["Rate"] <= 4)
    elif edit == "auxiliary":
        model.t = pyo.Var(bounds=(0, 2))
        model.first = pyo.Constraint(expr=theta["Volume"] <= model.t)
        model.second = pyo.Constraint(expr=theta["Rate"] <= model.t)
    elif edit == "probability":
        model.rule = pyo.Constraint(expr=model.p["Rate", 6] <= 0.15)
    elif edit == "score":
        model.score["Rate"].deactivate()
    else:
        theta["Rate"].fix(1)
    return pyome.solve(model)


def _lasso(columns):
    random = np.random.default_rng(columns)
    X = random.normal(size=(80, columns))
    bound = " + ".join(f"abs(x{j})" for j in range(columns)) + " <= 1.2"
    model = pyome.GLM(X[:, 0] - X[:, 1] + random.normal(size=80), X, "gaussian")
    return model.fit(constraints=bound)


def _collinear(**arguments):
    X = np.c_[np.ones(6), np.repeat(np.eye(3), 2, axis=0)]
    return pyome.GLM([1, 2, 4, 5, 7, 9], X, "poisson", check_rank=False).fit(**arguments)


def _cauchy(**arguments):
    import sympy

    y, centre = sympy.symbols("y centre")
    density = -sympy.log(1 + (y - centre) ** 2)
    return pyome.Custom(density, {centre: None}, [-9, -8.5, 0, 7, 7.4, 8]).fit(**arguments)


def _many_rows(build):
    return build(simulated(0, rows=60_000)).fit(constraints="increasing(g)")


def other_fits():
    values, counts = [0.3, 1.9, 0.8, 4.1, 1.2], [0, 3, 1, 4, 2]
    samples = {
        "normal": pyome.Normal(values),
        "gamma": pyome.Gamma(values),
        "poisson": pyome.Poisson(counts),
        "binomial": pyome.Binomial(counts, 6),
    }
    for name, model in samples.items():
        yield f"{name} sample", model.fit
        yield f"{name} sample, bounded", partial(model.fit, constraints=f"{model.names[0]} <= 0.3")
        yield f"{name} sample, penalized", partial(model.fit, method="penalized")
    for edit in ("nonlinear", "auxiliary", "probability", "score", "fixed"):
        yield f"edited, {edit}", partial(_edited, edit)
    for columns in (3, 12, 40):
        yield f"lasso of {columns}", partial(_lasso, columns)
    yield "collinear, identified", partial(_collinear, constraints="sum(x1, x2, x3) == 0; x1 >= x2")
    yield "collinear, penalized", partial(_collinear, method="penalized")
    yield "custom", _cauchy
    yield "custom, bounded", partial(_cauchy, constraints="centre <= 5")
    finney = glm("Y ~ Volume + Rate", table("finney"))
    for solver in ("slsqp", "trust-constr", "lbfgs"):
        yield f"solver {solver}", partial(finney.fit, constraints="Rate >= Volume", solver=solver)
    for shape in ("increasing(x)", "concave(x)", "umbrella(x, peak=0.5)"):
        curve = partial(glm, "amount ~ bs(x, df=6) + C(g)", family="gaussian")
        yield f"curve, {shape}", partial(_fit, curve, 1, constraints=shape)
    for name in ("binomial logit", "ordinal", "cox"):
        yield f"many rows, {name}", partial(_many_rows, regression_models()[name])
    for seed in range(90):
        yield f"sweep {seed}", lambda seed=seed: sweep.fit(sweep.draw(seed))


def _tests(fit):
    found = fit.test_constraints(draws=500)
    return [[each.statistic, each.pvalue] for each in (found.type_a, found.type_b)]


ESTIMATES = {
    "params": lambda fit: fit.params,
    "errors": lambda fit: fit.bse,
    "fit": lambda fit: [fit.llf, fit.deviance, fit.aic, fit.df_resid, fit.scale, fit.entropy],
    "penalty": lambda fit: fit.penalty or 0,
    "probabilities": lambda fit: fit.probabilities,
    "supports": lambda fit: fit.support,
    "score multipliers": lambda fit: fit.multipliers.score,
    "constraints": lambda fit: fit.constraints,
}
INFERENCE = {
    "intervals": lambda fit: fit.conf_int(),
    "p-values": lambda fit: fit.pvalues,
    "predictions": lambda fit: fit.predict().head(3),
    "effects": lambda fit: fit.effects("g"),
    "tests": _tests,
}
PROFILES = {"profiles": lambda fit: fit.conf_int(method="profile")}


def results(name, make):
    """Each quantity as a list of numbers, or else the class of the error that refuses it."""
    try:
        fit = make()
    except pyome.PyomeError as error:
        return {"params": type(error).__name__}
    wanted = ESTIMATES if name.startswith(("sweep", "many")) else ESTIMATES | INFERENCE
    found = {"method": fit.method}
    for key, read in (wanted | PROFILES if name.endswith(("ordered", "held")) else wanted).items():
        try:
            found[key] = np.asarray(read(fit), float).ravel().tolist()
        except pyome.PyomeError as error:
            found[key] = type(error).__name__
    return found


def difference(old, new):
    """How two results differ, or "" if they agree."""
    if not (isinstance(old, list) and isinstance(new, list) and len(old) == len(new)):
        return "" if old == new else f"{str(old)[:40]} became {str(new)[:40]}"
    apart = np.flatnonzero(~np.isclose(new, old, RELATIVE, ABSOLUTE, equal_nan=True))
    return f"{old[apart[0]]:.8g} became {new[apart[0]]:.8g}" if len(apart) else ""


def main(action, path, pattern=""):
    warnings.simplefilter("ignore")
    fits = [
        (name, f) for name, f in (*regression_fits(), *other_fits()) if re.search(pattern, name)
    ]
    if action == "record":
        Path(path).write_text(json.dumps({name: results(name, make) for name, make in fits}))
        print(f"Recorded {len(fits)} fits.")
        return 0
    recorded, differing = json.loads(Path(path).read_text()), 0
    for name, make in fits:
        old, new = recorded[name], results(name, make)
        faults = [f"{key}: {how}" for key in old if (how := difference(old[key], new.get(key)))]
        if faults:
            differing += 1
            print(f"{name}: {'; '.join(faults[:3])}", flush=True)
    print(f"{differing} of {len(fits)} fits differ.")
    return int(differing > 0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
