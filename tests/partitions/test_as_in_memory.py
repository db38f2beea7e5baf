"""A fit to partitions is the fit in memory, whose own tests compare it with R and statsmodels."""

import io
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pyome
from pyome import GLM, Multinomial, Ordinal
from pyome.errors import ArgumentError, DataError, PyomeError

pytestmark = pytest.mark.filterwarnings("ignore::pyome.errors.ConstraintWarning")
FALLING = {"constraints": "decreasing(band)"}
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}


def policies(count=1200):
    """No partition has every band, and each has its own range of x."""
    random = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "band": np.sort(random.choice(["R1", "R2", "R5", "R10", "R20"], count)),
            "x": np.sort(random.uniform(1, 9, count)),
            "z": random.normal(size=count),
            "years": random.uniform(0.5, 2, count),
            "count": random.integers(0, 4, count),
            "tries": random.integers(0, 5, count),
            "firm": random.integers(0, 40, count),
            "year": random.integers(2000, 2020, count),
            "grade": random.integers(1, 4, count),
            "lapsed": random.choice(["no", "yes"], count),
        }
    )
    data["claims"] = random.poisson(np.exp(data.x / 9) * random.gamma(3, 1 / 3, count))
    data["cost"] = random.gamma(3, 1 + data.x / 5)
    data["hits"] = random.binomial(data.tries, 0.3)
    data.loc[::50, "z"] = np.nan
    return data


DATA = policies()


def both(kind, formula, data=DATA, partitions=2, fit=None, **arguments):
    """The fits to partitions and in memory, which must give the same warnings."""
    found = []
    for rows in (dd.from_pandas(data, npartitions=partitions), data):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found.append(kind.from_formula(formula, rows, **arguments).fit(**fit or {}))
        found.append([str(each.message) for each in caught if "pyome" in each.category.__module__])
    assert found[1] == found[3]
    return found[0], found[2]


def assert_same(spread, whole):
    assert list(spread.params.index) == list(whole.params.index)
    for name in ("params", "bse", "llf", "deviance", "nobs", "support", "probabilities"):
        assert_allclose(getattr(spread, name), getattr(whole, name), 1e-8, 1e-8, err_msg=name)
    for name in ("constraints", "score", "normalization"):
        found, expected = (getattr(fit.multipliers, name) for fit in (spread, whole))
        assert_allclose(found, expected, 1e-8, 1e-8, err_msg=name)
    lines = [
        [line for line in str(fit.summary()).splitlines() if not line.startswith(("Solv", "Cert"))]
        for fit in (spread, whole)
    ]
    assert lines[0] == lines[1]


def assert_same_tests(spread, whole):
    tests = [fit.test_constraints(draws=1000) for fit in (spread, whole)]
    found, expected = ([(t.statistic, t.pvalue) for t in (e.type_a, e.type_b)] for e in tests)
    assert_allclose(found, expected, 1e-8, 1e-8)
    assert tests[0].notes == tests[1].notes


@pytest.mark.parametrize(
    "formula, arguments",
    [
        ("claims ~ band + center(x) + z", {"family": "poisson", "exposure": "years"}),
        ("claims ~ band + offset(log(years))", {"family": "negative_binomial"}),
        ("claims ~ band + cr(z, df=4, constraints='center')", {"family": "quasipoisson"}),
        ("lapsed ~ band + bs(log(x), df=6)", {"weights": "count"}),
        ("lapsed ~ band + poly(x, 3) + scale(z)", {"link": "probit", "freq_weights": "count"}),
        ("cbind(hits, tries - hits) ~ band + bs(center(year), df=5)", {}),
        ("I(hits > 0) ~ band + C(year // 7)", {"family": "quasibinomial"}),
        ("cost ~ band + z", {"family": "gamma", "weights": "years"}),
        ("cost ~ band + year + I(year**2)", {"family": "gaussian", "weights": "years"}),
    ],
)
def test_glm(formula, arguments):
    assert_same(*both(GLM, formula, fit=FALLING, **arguments))


def test_a_smooth_of_many_crowded_values(monkeypatch):
    monkeypatch.setattr("pyome.data.formula.smooth.MOST_VALUES", 100)
    data, rising = DATA.assign(size=np.exp(DATA.x)), {"constraints": "increasing(size)"}
    spread, whole = both(GLM, "claims ~ band + s(size, k=6)", data, fit=rising, family="poisson")
    assert_same(spread, whole)
    assert_allclose(spread.edf, whole.edf, 1e-8)


@pytest.mark.parametrize(
    "kind, formula, arguments, fit",
    [
        (GLM, "claims ~ band + x", {"family": "poisson"}, FALLING),
        (GLM, "claims ~ band", {"family": "poisson", "weights": "years"}, FALLING | CLUSTERS),
        (GLM, "cost ~ band + z", {"family": "gaussian"}, FALLING | {"cov_type": "HC3"}),
        (GLM, "hits ~ band + z", {"trials": "tries"}, FALLING | {"cov_type": "HC1"}),
        (Ordinal, "grade ~ band", {"weights": "count", "offset": "z"}, FALLING | CLUSTERS),
        (Multinomial, "grade ~ z", {}, {"constraints": "grade[2]:z >= 0.2", "cov_type": "HC3"}),
    ],
)
def test_covariances_tests_and_effects(kind, formula, arguments, fit):
    spread, whole = both(kind, formula, fit=fit, **arguments)
    assert_same(spread, whole)
    assert_same_tests(spread, whole)
    column, at = ("z", [-1, 1]) if kind is Multinomial else ("band", None)
    assert_frame_equal(spread.effects(column, at=at), whole.effects(column, at=at), rtol=1e-8)


@pytest.fixture(scope="module")
def tariff():
    return both(GLM, "claims ~ band + x + z", family="poisson", exposure="years", fit=FALLING)


@pytest.mark.parametrize(
    "result",
    [
        lambda fit: fit.effects("band", by="x", exposure=1),
        lambda fit: fit.relativities(),
        lambda fit: fit.test_terms(),
        lambda fit: fit.compare_levels("band", control="R1"),
        lambda fit: [fit.null_deviance, fit.llnull, fit.pearson_chi2, fit.score(DATA.dropna())],
    ],
)
def test_further_results(tariff, result):
    found, expected = (np.asarray(result(fit), float) for fit in tariff)
    assert_allclose(found, expected, 1e-8, 1e-8)


def test_predictions_are_a_dask_collection(tariff):
    spread, whole = tariff
    assert isinstance(spread.predict(), dd.Series)
    assert_allclose(spread.predict().compute(), whole.predict(), 1e-8)
    new = dd.from_pandas(DATA, npartitions=3)
    for fit in tariff:
        found = fit.predict(new, interval=True, exposure=1).compute()
        assert_frame_equal(found, whole.predict(DATA, interval=True, exposure=1), rtol=1e-8)


def test_the_levels_of_a_lazy_prediction_are_named_as_on_the_command_line():
    spread, whole = both(Ordinal, "grade ~ z")
    found = spread.predict(interval=True).compute()
    assert_allclose(found["upper[3]"], whole.predict(interval=True)["upper", "3"], 1e-8)


def test_it_is_saved_without_its_data(tariff):
    tariff[0].save(file := io.BytesIO())
    loaded = pyome.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(tariff[0].summary())
    assert_allclose(loaded.predict(DATA), tariff[1].predict(DATA), 1e-8)
    with pytest.raises(ArgumentError, match="saved without"):
        loaded.residuals()


def test_an_ordinary_fit_takes_few_passes_and_a_small_sample():
    reads = []

    def counted(rows):
        reads.append(len(rows))
        return rows

    rows = dd.from_pandas(DATA, npartitions=3)
    rows = rows.map_partitions(counted, meta=rows._meta)
    model = GLM.from_formula("claims ~ band + x + z", rows, "poisson", exposure="years")
    assert model.fit(**FALLING).bse.notna().all()
    assert sum(reads) <= 8 * len(DATA)
    assert len(model._likelihood.sampled.rows) < len(DATA) / 3


def test_a_rare_level_and_a_declared_order_come_from_all_partitions():
    order = pd.CategoricalDtype(["none", "R20", "R10", "R5", "R2", "R1", "new"], ordered=True)
    data = DATA.assign(band=DATA.band.astype(order), zone=np.where(DATA.index == 700, "b", "a"))
    data.loc[[3, 1100], "band"], data.loc[[3, 700], "claims"] = "new", 2
    fit = FALLING | {"cov_type": "HC1"}
    assert_same(*both(GLM, "claims ~ band + zone", data, 5, fit, family="poisson"))


def test_a_level_in_one_cluster_gets_the_same_warning():
    data = DATA.assign(zone=np.where(DATA.firm == 3, "b", "a"), firm="f" + DATA.firm.astype(str))
    spread, whole = both(GLM, "claims ~ zone + z", data, fit=CLUSTERS, family="poisson")
    assert "single cluster" in " ".join(str(spread.summary()).split())
    assert_same(spread, whole)


def test_only_columns_that_are_collinear_in_all_rows_are_refused_or_dropped():
    data = DATA.assign(twice=2 * DATA.x, side=np.where(DATA.band == "R1", "yes", DATA.lapsed))
    assert_same(*both(GLM, "claims ~ band * side", data, family="poisson"))
    identified = {"fit": {"constraints": "x == twice"}, "check_rank": False}
    assert_same(*both(GLM, "claims ~ x + twice", data, family="poisson", **identified))
    with pytest.raises(DataError, match="twice is a linear combination of x"):
        GLM.from_formula("claims ~ x + twice", dd.from_pandas(data, npartitions=2), "poisson")
    data.loc[500, "twice"] += 1
    data.loc[500, "claims"] = 2
    assert_same(*both(GLM, "claims ~ x + twice", data, family="poisson"))


@pytest.mark.parametrize(
    "kind, formula, arguments, expected",
    [
        (GLM, "I(claims * (band != 'R5')) ~ band + z", {"family": "poisson"}, "quasi-complete"),
        (
            GLM,
            "I(claims * (band != 'R5')) ~ band + s(tries)",
            {"family": "poisson"},
            "quasi-complete",
        ),
        (GLM, "split ~ x + z", {}, "complete"),
        (GLM, "nearly ~ x + z", {}, "none"),
        (Multinomial, "I(grade * (band != 'R5')) ~ C(band == 'R5')", {}, "quasi-complete"),
    ],
)
def test_separation(kind, formula, arguments, expected):
    data = DATA.assign(
        split=DATA.x + DATA.z > 5, nearly=(DATA.x + DATA.z > 5) ^ (DATA.index == 301)
    )
    rows = dd.from_pandas(data, npartitions=2)
    with warnings.catch_warnings(action="ignore"):
        spread, whole = (kind.from_formula(formula, each, **arguments) for each in (rows, data))
    assert spread.separation().kind == expected
    assert spread.separation() == whole.separation()


def test_separated_data_get_the_same_penalized_fit():
    data = DATA.assign(claims=DATA.claims * (DATA.band != "R5"))
    spread, whole = both(GLM, "claims ~ band + z", data, family="poisson")
    assert spread.method == "penalized"
    assert_same(spread, whole)


def test_each_member_answers_as_in_memory_or_raises_a_pyome_error():
    spread, whole = both(GLM, "claims ~ band", family="poisson")
    calls = {"effects": ["band"], "compare_levels": ["band"], "compare_lr_test": [spread]}
    calls |= {"plot_effect": ["band"], "score": [DATA], "t_test": ["band[R2] == 0"]}
    skipped = ("plot", "save", "dose_at", "wald_test", "predict", "fittedvalues")
    names = [name for name in dir(whole) if name[0] != "_" and not name.startswith(skipped)]
    for name in [*names, "plot_effect", "plot_diagnostics"]:

        def answer(fit, name=name):
            member = getattr(fit, name)
            return member(*calls.get(name, ())) if callable(member) else member

        try:
            found = answer(spread)
        except PyomeError:
            continue
        if isinstance(found, float | int | pd.Series | pd.DataFrame):
            expected = np.asarray(answer(whole), float)
            assert_allclose(np.asarray(found, float), expected, 1e-7, 1e-8, err_msg=name)


ROWS = dd.from_pandas(DATA, npartitions=2)


@pytest.mark.parametrize(
    "ask, message",
    [
        (lambda m: m.fit(method="firth"), "bias reduction"),
        (lambda m: m.fit(form="algebraic"), "algebraic form"),
        (lambda m: m.fit(method="penalized", penalty="auto"), 'penalty="auto"'),
        (lambda m: m.fit().residuals(), "`residuals` needs the fitted rows"),
        (lambda m: m.fit().compare_lr_test(m.fit()), "`compare_lr_test` needs the fitted rows"),
        (lambda m: m.fit(constraints="z >= 0").test_constraints(bootstrap=99), "bootstrap"),
        (lambda m: m.fit(cov_type="cluster", cov_kwds={"groups": ROWS.firm}), "column's name"),
        (lambda m: GLM.from_formula("hits ~ z", ROWS, trials=ROWS.tries), "column's name"),
        (lambda m: GLM.from_formula("lapsed ~ z + (1 | firm)", ROWS), "Random effects"),
        (lambda m: GLM.from_formula("lapsed ~ I(z - z.mean())", ROWS), "depends on the other rows"),
        (lambda m: GLM.from_formula("I(z > z.mean()) ~ x", ROWS), "depends on the other rows"),
        (lambda m: GLM.from_formula("lapsed ~ z", ROWS, link="log"), "default link"),
        (lambda m: GLM(ROWS.lapsed, ROWS[["x"]]), "no Dask collection"),
        (lambda m: pyome.Cox.from_formula("years ~ z", ROWS, event="lapsed"), "no Dask collection"),
        (lambda m: pyome.GME.from_formula("cost ~ z", ROWS), "no Dask collection"),
    ],
)
def test_what_is_not_offered_says_so(ask, message):
    with pytest.raises(PyomeError, match=message):
        ask(GLM.from_formula("lapsed ~ z", ROWS))


def test_a_column_of_ids_is_refused_before_it_is_gathered(monkeypatch):
    monkeypatch.setattr("pyome.partitions.sample.MAX_PARAMETERS", 700)
    with pytest.raises(DataError, match="over 700 levels"):
        GLM.from_formula("lapsed ~ C(x)", ROWS)
