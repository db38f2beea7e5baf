"""Writes released/COMMIT.tar.xz: what users of a release may have stored, and what it reported.

Run it in a checkout of that release: `PYTHONPATH=. python path/to/make_released_files.py COMMIT`.
Each NAME has NAME.pickle and NAME.json, and a fit also has NAME.pyome if the release could save.
The tests call `reported` again on what they open. Only public names are used.
"""

import io
import json
import pickle
import sys
import tarfile
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.core as pyo
from scipy import optimize, sparse

import pyome

HERE = Path(__file__).resolve().parent
ORDER = "tension[T.M] >= tension[T.L]"
#: The fits whose profile intervals or likelihood-ratio statistics are recorded. Both need refits.
PROFILED = ("firth", "custom", "ordinal", "gamma")
TESTED = ("text", "matrix", "shape", "spline", "l1_short", "cox", "unassisted")


def table(name):
    return pd.read_csv(HERE.parent.parent / "models" / "data" / f"{name}.csv")


def glm(formula, data, *arguments, **named):
    data = table(data) if isinstance(data, str) else data
    return pyome.GLM.from_formula(formula, data, *arguments, **named)


def drawn(count=48):
    random = np.random.default_rng(1)
    data = pd.DataFrame(random.normal(size=(count, 8)).round(2), columns=list("abcdefgh"))
    return data.assign(
        y=(data.a - data.b + random.normal(size=count)).round(2),
        time=random.integers(1, 20, count),
        dead=random.integers(0, 2, count),
        k=random.negative_binomial(2, 0.3, count),
        site=np.resize(["n", "s"], count),
        grade=pd.Categorical.from_codes(random.integers(0, 3, count), ["lo", "mid", "hi"], True),
    )


def edited(form="kernel"):
    m = glm("Y ~ log(Volume) + log(Rate)", "finney").compile(form)
    m.ball = pyo.Constraint(expr=m.theta["log(Volume)"] ** 2 + m.theta["log(Rate)"] ** 2 <= 25)
    m.cap = pyo.Constraint(expr=m.p["Intercept", 0] <= 0.5)
    return m


def solved(m):
    pyome.solve(m)
    return m


def raised(call):
    try:
        call()
    except pyome.PyomeError as error:
        return error


def of_both_releases():
    import sympy

    y, mu = sympy.symbols("y mu")
    breaks = glm("breaks ~ wool + tension", "warpbreaks", "poisson")
    separated = glm("HG ~ NV + PI + EH", "endometrial")
    fit = breaks.fit(constraints=ORDER)
    custom = pyome.Custom(-sympy.log(1 + 0.5 * (y - mu) ** 2), {mu: (None, None)}, [1.0, 1.4, 2.9])
    yield "text", fit
    yield "custom", custom.fit()
    yield "model", breaks
    yield "model_arrays", pyome.GLM([1, 0, 1, 1, 0], np.c_[np.ones(5), range(5)], link="cloglog")
    yield "model_custom", custom
    yield "model_normal", pyome.Normal([2.6, 4.2, np.nan, 3.1])
    yield "model_binomial", pyome.Binomial([1, 3, 2], 5)
    yield "model_poisson", pyome.Poisson([5, 7, 7, 4])
    yield "model_gamma", pyome.Gamma([0.3, 1.9, 0.8, 4.1])
    yield "compiled", edited()
    yield "compiled_algebraic", solved(edited("algebraic"))
    yield "compiled_solved", solved(breaks.compile(constraints=ORDER))
    yield "compiled_separated", solved(separated.compile())
    yield "compiled_penalized", glm("Volume ~ Girth", "trees", "gamma").compile(method="penalized")
    yield "compiled_firth", separated.compile(method="firth")
    yield "constraint_tests", fit.test_constraints()
    yield "summary", fit.summary()
    yield "explanation", fit.explain(["wool[T.B]"])
    yield "multipliers", fit.multipliers
    yield "certificate", fit.certificate
    yield "solver", fit.solver
    yield "separation", separated.separation()
    yield "solver_result", pyome.SolverResult(np.ones(2), pyome.Status.OPTIMAL, iterations=3)
    yield "error", raised(lambda: breaks.fit(constraints="Intercept >= 1; Intercept <= 0"))
    with tempfile.TemporaryDirectory() as out:
        yield "study", pyome.simulate(out, n=[20], p=[1], replicates=2, workers=1, progress=False)


def fits_of_62e0418():
    data, finney = drawn(), glm("Y ~ log(Volume) + log(Rate)", "finney")
    X, ones = data[["a", "b"]], np.c_[np.ones(48), data.a, data.b]
    breaks = glm("breaks ~ wool + tension", "warpbreaks", "poisson")
    separated = glm("HG ~ NV + PI + EH", "endometrial")
    wide = glm("y ~ " + "+".join("abcdefgh"), data, "gaussian")
    cox = pyome.Cox.from_formula("time ~ a + b", data, "dead", "site")
    levels = pyome.Multinomial.from_formula("grade ~ a", data)
    gme = pyome.GME.from_formula("y ~ a + b", data, error_prior=[1, 2, 1])
    holed = data.assign(w=np.arange(48) % 3 + 1.0).set_index(data.index + 7)
    holed.loc[9, "a"] = holed.loc[12, "w"] = np.nan
    yield "matrix", finney.fit(constraints=optimize.LinearConstraint([[0, 1, -1]], ub=0))
    yield "bounds", finney.fit(constraints=optimize.Bounds(-9, 4), solver="slsqp")
    yield "shape", glm("k ~ grade", data, "poisson").fit(constraints="increasing(grade)")
    yield "spline", glm("y ~ bs(c, df=4)", data, "gaussian").fit(constraints="increasing(c)")
    yield "l1_short", wide.fit(constraints="abs(a) + abs(b) <= 1")
    yield "l1_long", wide.fit(constraints="+".join(f"abs({x})" for x in "abcdefgh") + "<= 1.5")
    yield (
        "edge",
        pyome.GLM([5, 9, 16, 20], np.c_[np.ones(4), range(4)], link="log", trials=20).fit(),
    )
    yield "edited", pyome.solve(edited())
    yield "unassisted", finney.fit(constraints="log(Rate) >= log(Volume)", assist=False)
    yield "hc1", finney.fit(cov_type="HC1", options={"max_iter": 99})
    yield "hc3", breaks.fit(cov_type="HC3")
    yield "cluster", breaks.fit(cov_type="cluster", cov_kwds={"groups": np.arange(54) // 3})
    yield "firth", separated.fit(method="firth")
    yield "median", separated.fit(method="median")
    yield "separated", separated.fit(support={"NV": (-9, 9)}, prior=range(1, 8))
    yield "penalized", finney.fit(method="penalized", penalty=2.0)
    yield "auto", separated.fit(penalty="auto")
    yield "dropped", glm("y ~ scale(a) + poly(b, 2)", holed, "gaussian", weights="w").fit()
    yield "repeats", glm("k ~ b + offset(c)", holed, "quasipoisson", freq_weights="w").fit()
    yield "trials", glm("ncases ~ alcgp", "esoph", link="probit", trials="n").fit(points=5)
    yield "quasibinomial", glm("ncases ~ alcgp", "esoph", "quasibinomial", trials="n").fit()
    yield "inverse_gaussian", glm("Volume ~ Girth", "trees", "inverse_gaussian", "log").fit()
    yield "alpha", glm("k ~ a", data, "negative_binomial", exposure="time").fit()
    yield "alpha_class", glm("k ~ a", data, pyome.families.NegativeBinomial).fit()
    yield "alpha_given", pyome.GLM(data.k, ones, pyome.families.NegativeBinomial(0.5)).fit()
    yield "tweedie", pyome.GLM(data.k, sparse.csr_array(ones), pyome.families.Tweedie(1.5)).fit()
    yield "response", pyome.solve(breaks.compile(), response=np.arange(54) % 7)
    collinear = pyome.GLM(data.y, np.c_[ones, data.a + data.b], "gaussian", check_rank=False)
    yield "collinear", collinear.fit(constraints="x3 == 0")
    holes = table("warpbreaks")[9:]
    empty_cell = glm("breaks ~ wool * tension", holes, "poisson", check_rank=False)
    yield "empty_cell", empty_cell.fit(method="penalized")
    yield "cox", cox.fit(constraints="a >= b")
    yield "cox_firth", pyome.Cox(data.time, X, data.dead, ties="breslow").fit(method="firth")
    yield "ordinal", pyome.Ordinal.from_formula("grade ~ a + site", data).fit(constraints="a == 0")
    yield "ordinal_arrays", pyome.Ordinal(data.grade, X, "probit").fit()
    yield "multinomial", levels.fit()
    yield "multinomial_firth", levels.fit(method="firth")
    yield "gme", gme.fit(support=(-5, 5), constraints="a <= 0.5")
    yield "gme_algebraic", gme.fit(support=(-5, 5), form="algebraic")
    yield "normal", pyome.Normal([2.6, 4.2, np.nan, 3.1]).fit()
    yield "poisson", pyome.Poisson([0, 0, 0]).fit()
    yield "gamma", pyome.Gamma([0.3, 1.9, 0.8, 4.1]).fit()
    yield "binomial", pyome.Binomial([1, 3, 2], 5).fit()
    # Large designs of factors, and large sparse ones, are stored in classes of their own.
    row = np.arange(6000)
    many = pd.DataFrame({"k": row % 7, "u": row % 40, "v": row // 200, "x": row % 11})
    yield "coded", glm("k ~ C(u) + C(v) + x", many, "poisson").fit(points=2)
    indicators = sparse.csr_array((np.ones(6000), (row, many.u)))
    yield "sparse", pyome.GLM(many.k, indicators, "poisson").fit(points=2)
    mixed = sparse.hstack([indicators, many[["x"]].to_numpy() + 1.0])
    yield "split", pyome.GLM(many.k, mixed, "poisson").fit(points=2)


def others_of_62e0418():
    from pyome.sklearn import MEClassifier, MERegressor

    data = drawn()
    X, free = data[["a", "b"]], glm("y ~ a + b", data, "gaussian")
    gme = pyome.GME.from_formula("y ~ a + b", data)
    counts = glm("k ~ a", data, "poisson").fit(constraints="a >= 0")
    yield "model_cox", pyome.Cox.from_formula("time ~ a + b", data, "dead", "site")
    yield "model_ordinal", pyome.Ordinal.from_formula("grade ~ a", data)
    yield "model_multinomial", pyome.Multinomial(data.grade, X)
    yield "model_gme", gme
    collinear = glm("y ~ a + I(2 * a)", data, "gaussian", check_rank=False)
    yield "compiled_collinear", solved(collinear.compile("algebraic", constraints="a == 0"))
    yield "compiled_gme", gme.compile("algebraic", support=(-5, 5))
    yield "t_test", free.fit().t_test("a = 1, b = -1")
    yield "z_test", glm("k ~ a", data, "poisson").fit().t_test("a = 0")
    yield "wald_test", free.fit().wald_test("a = 1, b = -1")
    yield "e_bar_tests", free.fit(constraints="a >= 0; b >= 0").test_constraints()
    yield "bootstrap_tests", counts.test_constraints(bootstrap=19)
    yield "normalized_entropy", gme.fit(support=(-5, 5)).normalized_entropy
    yield "family", pyome.families.Tweedie(1.5)
    yield "family_alpha", pyome.families.NegativeBinomial(0.5)
    yield "classifier", MEClassifier("a >= 0").fit(X, data.dead)
    yield "regressor", MERegressor(family=pyome.families.Tweedie(1.5)).fit(X, data.k)
    yield "functions", [pyome.solve, pyome.load, pyome.read_table, pyome.GLM.from_formula]


def changed_in_place():
    """Before pandas 3, a change to a table also reaches the shallow copy that a model keeps."""
    models = {
        "dropped": lambda d: glm("y ~ a + log(k + 1)", d, "gaussian", weights="time"),
        "cox": lambda d: pyome.Cox.from_formula("time ~ a", d, "dead", "site"),
        "ordinal": lambda d: pyome.Ordinal.from_formula("grade ~ a", d),
        "multinomial": lambda d: pyome.Multinomial.from_formula("grade ~ a", d),
        "gme": lambda d: pyome.GME.from_formula("y ~ a", d),
        "alpha": lambda d: glm("k ~ a", d, "negative_binomial", exposure="time"),
        "trials": lambda d: glm("dead ~ a", d, trials="time"),
    }
    for name, build in models.items():
        data = drawn()
        data.loc[3, "a"] = np.nan
        yield name, (build(data).fit(support=(-5, 5) if name == "gme" else None), data)


ATTRIBUTES = """params bse llf nobs df_resid scale method penalty cov_type entropy probabilities
support prior constraints edges multipliers certificate solver error_probabilities score
normalization expectation recovered rows passed stationarity drift name status message iterations
kind diverging directions type_a type_b draws statistic pvalue weights replicates effect sd df_num
df_denom signal noise parameters x conflict estimates truth coef_ intercept_ result_"""


def reported(value, name="", depth=0):
    """What a user can read from a value, as JSON can hold it."""
    if isinstance(value, pd.DataFrame | pd.Series):
        rows = pd.DataFrame(value).iloc[:12].reset_index()
        return rows.astype(object).where(rows.notna(), None).to_numpy().tolist()
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if value is None or isinstance(value, str | int | float | dict):
        return value
    if isinstance(value, list | tuple):
        return [getattr(item, "__name__", item) for item in value]
    if isinstance(value, pyo.ConcreteModel):
        before = [pyo.value(row.body) for row in value.score.values()] if "gme" not in name else []
        return {"score rows": before, "solved": _solution(pyome.solve(value))}
    if name.startswith("model"):
        return {"names": list(value.names), "solved": _solution(value.fit())}
    found = {"class": type(value).__name__}
    for attribute in ATTRIBUTES.split():
        with suppress(AttributeError, pyome.PyomeError):
            if not callable(part := getattr(value, attribute)):
                found[attribute] = reported(part, depth=depth + 1)
    if name in ("summary", "error") or name.startswith("family"):
        found["text"] = str(value)
    if name == "explanation":
        found["text"] = "1 of the 4 parameters" in str(value)
    if name in ("t_test", "z_test"):
        found["frame"] = reported(value.summary_frame(0.1))
    if name in ("classifier", "regressor"):
        found["predicted"] = value.predict(drawn()[["a", "b"]]).tolist()
    if isinstance(value, pyome.Fit) and not depth:
        found |= _inference(value, name)
    return found


def _solution(fit):
    parts = {"params": fit.params, "method": fit.method, "constraints": fit.constraints}
    return {key: reported(part) for key, part in parts.items()}


def _inference(fit, name):
    calls = {"predicted": fit.predict}
    if fit.cov_type == "nonrobust":
        calls["wald"] = lambda: fit.conf_int(method="wald")
    if name in PROFILED:
        calls["profile"] = lambda: fit.conf_int(method="profile")
    if name in TESTED:
        calls["solved"] = lambda: fit.test_constraints(draws=1000).type_b.statistic
    if name in ("cox", "cox_firth"):
        calls["survival"] = lambda: fit.survival(times=[3, 9]).iloc[:, :4]
    if name in ("dropped", "spline", "ordinal", "multinomial", "alpha", "gme"):
        calls["new rows"] = lambda: fit.predict(drawn()[5:9])
    found = {}
    for key, call in calls.items():
        with suppress(pyome.ArgumentError):
            found[key] = reported(call())
    return found


def main(commit):
    groups = [of_both_releases] + [fits_of_62e0418, others_of_62e0418] * (commit != "831ec35")
    files = {}
    for name, value in (pair for group in groups for pair in group()):
        if isinstance(value, pyome.Fit) and hasattr(value, "save"):
            with tempfile.TemporaryDirectory() as folder:
                value.save(path := Path(folder, "fit"))
                files[f"{name}.pyome"] = path.read_bytes()
        # A fit keeps what it has computed, and that gets into its pickle too.
        if isinstance(value, pyome.Fit):
            reported(value, name), value.summary()
            with suppress(pyome.PyomeError, TypeError):
                value.conf_int(method="constrained")
        files[f"{name}.pickle"] = pickle.dumps(value)
        files[f"{name}.json"] = json.dumps(reported(value, name)).encode()
    for name, (fit, data) in changed_in_place() if commit != "831ec35" else ():
        files[f"{name}_changed.json"] = json.dumps(reported(fit)).encode()
        data.loc[:, "a"] = data.a * 2
        files[f"{name}_changed.bytes"] = pickle.dumps(fit)
    with tarfile.open(HERE / "released" / f"{commit}.tar.xz", "w:xz") as archive:
        for name, content in sorted(files.items(), key=lambda pair: Path(pair[0]).suffix):
            (member := tarfile.TarInfo(name)).size = len(content)
            archive.addfile(member, io.BytesIO(content))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1])
