"""effects and plot_effect, against averages of predictions."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special

import pyome

DOSES = ["placebo", "5 mg", "10 mg"]


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"dose": np.tile(DOSES, 40), "sex": np.repeat(["f", "m"], 60)})
    table["age"], table["w"] = random.uniform(20, 70, 120), random.integers(0, 4, 120)
    table["y"] = random.poisson(np.tile([2, 5, 4], 40) * table.age / 45)
    table["grade"], table["years"] = np.digitize(table.y, [3, 5]), random.uniform(1, 2, 120)
    table.loc[7, "age"] = np.nan
    return table.assign(ended=1)


def poisson(formula, data, **more):
    return pyome.GLM.from_formula(formula, data, family="poisson", **more)


def averaged(fit, data, **values):
    rows = data.dropna()
    return np.average(fit.predict(rows.assign(**values)), axis=0, weights=rows.w)


@pytest.mark.filterwarnings("ignore::pyome.DataWarning")
@pytest.mark.parametrize(
    "build",
    [
        lambda d: poisson("y ~ dose + bs(age, df=4)", d, weights="w", exposure="years"),
        lambda d: poisson("y ~ dose * sex + dose:age", d, freq_weights="w"),
        lambda d: pyome.GLM.from_formula(
            "y ~ dose + age", d, family="negative_binomial", weights="w"
        ),
        lambda d: pyome.Ordinal.from_formula("grade ~ dose + age", d, weights="w"),
        lambda d: pyome.Multinomial.from_formula("grade ~ dose + age", d, weights="w"),
    ],
)
def test_means_are_averages_of_predictions(data, build):
    model = build(data)
    category = ", category=2" * isinstance(model, pyome.Multinomial)
    fit, free = model.fit(constraints=f"increasing(dose{category})"), model.fit()
    table = fit.effects("dose")
    assert table.index.unique("dose").tolist() == DOSES
    for column, source in [("mean", fit), ("free", free)]:
        known = [averaged(source, data, dose=dose) for dose in DOSES]
        assert_allclose(table[column], np.ravel(known), rtol=1e-7)
    assert ((table.lower < table["mean"]) & (table["mean"] < table.upper)).all()


@pytest.mark.filterwarnings("ignore::pyome.DataWarning")
@pytest.mark.parametrize("formula", ["grade ~ dose + age", "grade ~ dose * age"])
def test_an_interval_is_the_delta_methods(data, formula):
    rows = data.dropna()
    fit = pyome.Ordinal.from_formula(formula, rows).fit(cov_type="HC1")
    X = fit._likelihood.design.new_rows(rows.assign(dose="placebo")).X.dense()[:, 1:]

    def log_odds(theta):
        low, high = special.expit(theta[-2:, None] - X @ theta[:-2]).mean(axis=1)
        return special.logit(high - low)

    theta, steps = fit.params.to_numpy(), 1e-6 * np.eye(len(fit.params))
    slope = np.array([log_odds(theta + h) - log_odds(theta - h) for h in steps]) / 2e-6
    half = special.ndtri(0.95) * np.sqrt(slope @ fit.cov_params().to_numpy() @ slope)
    found = fit.effects("dose", alpha=0.1).loc["placebo"].iloc[1]
    assert_allclose(
        found[["lower", "upper"]], special.expit(log_odds(theta) + np.array([-half, half])), 1e-6
    )


def test_pooled_levels_keep_the_margins_of_the_free_fit(data):
    model = poisson("y ~ dose", data)
    table = model.fit(constraints="increasing(dose)").effects("dose")
    assert_allclose(table.loc["5 mg", "mean"], data.y[data.dose != "placebo"].mean())
    known = model.fit().predict(pd.DataFrame({"dose": DOSES}), interval=True)
    assert_allclose(table["free"], known["mean"])
    assert_allclose(table.upper / table.lower, known.upper / known.lower)


def test_free_is_without_the_equalities_too(data):
    table = poisson("y ~ dose", data).fit(constraints="dose[5 mg] == dose[10 mg]").effects("dose")
    assert_allclose(table["free"], data.groupby("dose").y.mean()[DOSES])


def test_a_grid_and_a_split(data):
    rows = data.dropna()
    fit = poisson("y ~ dose * log(age) + sex", rows).fit()
    assert_allclose(fit.effects("age").index[[0, -1]], [rows.age.min(), rows.age.max()])
    found = fit.effects("age", by="dose", at=[30, 60]).loc[(60, "5 mg"), "mean"]
    assert_allclose(found, fit.predict(rows.assign(age=60, dose="5 mg")).mean())


def test_another_column_may_be_centred_in_the_formula(data):
    plain, centred = (
        poisson(f"y ~ dose * {years}", data).fit() for years in ("years", "I(years - years.mean())")
    )
    assert_allclose(centred.effects("dose"), plain.effects("dose"), rtol=1e-6)
    with pytest.raises(pyome.DataError, match="depends on the other"):
        centred.effects("years")


def test_levels_come_in_the_order_that_the_constraint_gave(data):
    order = ["5 mg", "placebo", "10 mg"]
    fit = poisson("y ~ dose", data).fit(
        constraints=f"increasing(dose, order={order})".replace("'", "")
    )
    assert fit.effects("dose").index.tolist() == order


def test_hazards_are_relative_to_the_average_row(data):
    rows = data.dropna()
    fit = pyome.Cox.from_formula("years ~ age + sex", rows, event="ended").fit()
    table = fit.effects("age", at=[rows.age.mean() + 1])
    assert_allclose(table.iloc[0, :3], fit.ratios().loc["age"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"column": "dos"}, "Did you mean 'dose'"),
        ({"column": "dose", "at": ["1 g"]}, "no level of dose"),
        ({"column": "dose", "by": "dose"}, "another column"),
        ({"column": "years", "at": ["long"]}, "finite numbers"),
        ({"column": ["dose", "years"]}, "by="),
        ({"column": "years", "at": [-1e3, 1e3]}, "gives no mean"),
        ({"column": "dose", "alpha": 5}, "alpha must"),
    ],
)
def test_refusals(data, arguments, message):
    with pytest.raises(pyome.PyomeError, match=message):
        poisson("y ~ dose + years", data, link="identity").fit().effects(**arguments)


def drawn(ax, **wanted):
    return [
        line.get_xydata()
        for line in ax.lines
        if len(line.get_xydata()) and all(line.properties()[k] == v for k, v in wanted.items())
    ]


def test_the_picture_shows_observed_means_and_pools(data):
    fit = poisson("y ~ dose", data, exposure="years").fit(constraints="increasing(dose)")
    ax = fit.plot_effect("dose", ax=Figure().subplots())
    assert [tick.get_text() for tick in ax.get_xticklabels()] == DOSES
    # With one factor, the observed rates are those of the free fit.
    assert_allclose(drawn(ax, marker="x")[0][:, 1], fit.effects("dose")["free"])
    assert drawn(ax, gid="pooled", marker="o")[0][:, 0].tolist() == [1, 2]
    assert not drawn(
        poisson("y ~ dose", data).fit().plot_effect("dose", ax=Figure().subplots()), gid="pooled"
    )


def test_long_labels_go_down_the_side_and_stay_distinct():
    names = [f"{'a' * 30} ${k}$ {'z' * 30}" for k in range(12)]
    table = pd.DataFrame({"g": names, "y": np.arange(1, 13)})
    ax = poisson("y ~ g", table).fit().plot_effect("g", ax=Figure().subplots())
    assert len({tick.get_text() for tick in ax.get_yticklabels()}) == 12


@pytest.mark.parametrize(
    ("term", "shift"),
    [
        ("log(x)", 0),
        ("np.log10(x) + I(np.log10(x)**2)", 0),
        ("bs(log(x), df=3)", 0),
        ("log(x + 0.5)", 0.5),
        ("np.log1p(x)", 1),
        ("x + log(x)", None),
        ("x + log(x2)", None),
    ],
)
def test_the_default_grid_follows_the_term(term, shift):
    x = np.geomspace(0.01, 100, 9)
    fit = poisson(f"y ~ {term}", {"x": x, "x2": x[::-1] + 1, "y": np.arange(3, 12)}).fit()
    grid = fit.effects("x").index.to_numpy()
    assert (grid[0], grid[-1]) == (x[0], x[-1])
    steps = np.diff(grid if shift is None else np.log(grid + shift))
    assert_allclose(steps, steps[0])
    axis = fit.plot_effect("x", ax=Figure().subplots()).get_xscale()
    assert axis == ("log" if shift == 0 else "linear")


@pytest.mark.parametrize("term", ["", " + offset(log(years))"])
def test_an_exposure_of_one_gives_rates(data, term):
    fit = poisson("y ~ dose" + term, data, exposure=None if term else "years").fit()
    totals = data.groupby("dose")[["y", "years"]].sum().loc[DOSES]
    rates = totals.y / totals.years
    assert_allclose(fit.effects("dose", exposure=1)["mean"], rates)
    assert_allclose(fit.compare_levels("dose", exposure=10).difference, 10 * np.diff(rates))
    lines = fit.plot_effect("dose", exposure=1, ax=Figure().subplots()).lines
    assert_allclose(next(each for each in lines if each.get_marker() == "x").get_ydata(), rates)
    with pytest.raises(pyome.ArgumentError, match="above 0"):
        fit.effects("dose", exposure=0)
    with pytest.raises(pyome.ArgumentError, match="has none"):
        poisson("y ~ dose", data).fit().effects("dose", exposure=1)
