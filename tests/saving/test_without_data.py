"""`save(data=False)`: the loaded fit reports what the fit did, and the file holds no row."""

import io
import json
import pickle
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pyome
from pyome.cli.main import main
from pyome.errors import ArgumentError, ConstraintWarning, DataError, DataWarning, PyomeError

pytestmark = pytest.mark.filterwarnings("ignore::pyome.errors.ConstraintWarning")
FALLING = {"constraints": "decreasing(band)"}


def customers(count=240):
    random = np.random.default_rng(1)
    data = pd.DataFrame(
        {
            "band": random.choice(["R1", "R2", "R10"], count),
            "age": random.uniform(20, 80, count),
            "income": random.lognormal(10, 1, count),
            "years": random.uniform(0.2, 2, count),
            "firm": [f"firm-{k}" for k in random.integers(0, 30, count)],
            "grade": random.integers(1, 4, count),
            "dead": random.integers(0, 2, count),
            "cost": random.gamma(3, 100, count),
        },
        [f"customer-{k}" for k in range(count)],
    )
    data["claims"] = random.poisson(data.years * np.where(data.band == "R2", 2, 1))
    data["none_in_r2"] = data.claims * (data.band != "R2")
    data["even"] = 2 + data.dead
    data["side"] = np.where(data.band == "R10", "a", random.choice(["a", "b"], count))
    data.loc["customer-5", "income"] = np.nan
    return data


DATA = customers()
glm = pyome.GLM.from_formula
FITS = {
    "tariff": lambda: glm(
        "claims ~ band + center(age) + log(income)", DATA, "poisson", exposure="years"
    ).fit(**FALLING),
    "splines": lambda: glm("cost ~ band + bs(age, df=5) + poly(years, 2)", DATA, "gamma").fit(),
    "smooth": lambda: glm("cost ~ band + s(age)", DATA, "gamma", "log").fit(**FALLING),
    "clusters": lambda: glm("claims ~ band + offset(log(years))", DATA, "quasipoisson").fit(
        **FALLING, cov_type="cluster", cov_kwds={"groups": "firm"}
    ),
    "no events": lambda: glm("none_in_r2 ~ band", DATA, "poisson").fit(**FALLING),
    "alpha of 0": lambda: glm("even ~ band + age", DATA, "negative_binomial").fit(),
    "firth": lambda: glm("dead ~ C(band, Sum) + age", DATA, weights=DATA.grade).fit(method="firth"),
    "aliased": lambda: glm("dead ~ band * side", DATA).fit(),
    "ordinal": lambda: pyome.Ordinal.from_formula("grade ~ band + age", DATA).fit(**FALLING),
    "multinomial": lambda: pyome.Multinomial.from_formula("grade ~ band", DATA).fit(cov_type="HC3"),
    "cox": lambda: pyome.Cox.from_formula(
        "years ~ band * side + scale(age)", DATA, event="dead", strata="grade"
    ).fit(),
    "mixed": lambda: glm("cost ~ band + age + (1 | firm)", DATA, "gaussian").fit(**FALLING),
    "mixed counts": lambda: glm("claims ~ band + (1 | firm)", DATA, "poisson").fit(),
    "gme": lambda: pyome.GME.from_formula("years ~ band + age", DATA).fit(),
    "arrays": lambda: pyome.GLM(DATA.claims, DATA[["age", "years"]], "poisson").fit(
        constraints="age >= 0.01"
    ),
}


def saved(fit):
    fit.save(file := io.BytesIO(), data=False)
    return file.getvalue()


@pytest.fixture(scope="module", params=FITS)
def case(request):
    with warnings.catch_warnings(action="ignore"):
        fit = FITS[request.param]()
    content = saved(fit)
    return request.param, fit, pyome.load(io.BytesIO(content)), content


def test_it_prints_what_the_fit_printed(case):
    name, fit, loaded, _ = case
    assert str(loaded.summary()) == str(fit.summary())
    assert loaded.to_markdown() == fit.to_markdown()
    assert_frame_equal(loaded.to_frame(), fit.to_frame(), rtol=1e-10)
    assert_frame_equal(loaded.constraints, fit.constraints)
    if name != "gme":
        assert loaded.to_latex(style="paper") == fit.to_latex(style="paper")
        assert json.loads(loaded.to_json())["aic"] == json.loads(fit.to_json())["aic"]
    if name not in ("no events", "alpha of 0"):
        assert_allclose(loaded.conf_int(0.2), fit.conf_int(0.2), rtol=1e-9)


def test_it_predicts_what_the_fit_predicted(case):
    name, fit, loaded, _ = case
    new = DATA.drop(columns="firm").head(12)
    # With no events, the limits of some means need a profile.
    interval = name not in ("gme", "no events")
    expected = fit.predict(new, interval=interval, alpha=0.1)
    assert_allclose(loaded.predict(new, interval=interval, alpha=0.1), expected, rtol=1e-7)
    again = pickle.loads(pickle.dumps(pyome.load(io.BytesIO(saved(loaded)))))
    assert_allclose(again.predict(new, interval=interval, alpha=0.1), expected, rtol=1e-7)


def numbers_and_text(content):
    numbers = []
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        text = archive.read("fit.json").decode()
        json.loads(text, parse_float=lambda number: numbers.append(float(number)))
        arrays = [np.load(archive.open(name)) for name in archive.namelist() if ".npy" in name]
    return np.concatenate([numbers, *(array.ravel() for array in arrays)]), text, arrays


def test_no_value_of_any_row_is_in_the_file(case):
    name, _, _, content = case
    numbers, text, arrays = numbers_and_text(content)
    cells = DATA[["age", "income", "years", "cost"]].dropna()
    if name in ("splines", "smooth"):
        # The outer knots of a spline are the ends of its column's range.
        cells = cells[(cells.age > DATA.age.min()) & (cells.age < DATA.age.max())]
    values = np.append(cells, np.log(cells))
    assert not np.isclose(values[:, None], np.unique(numbers), rtol=1e-12, atol=0).any()
    assert "customer-" not in text and "firm-" not in text
    assert max(max(array.shape, default=0) for array in arrays) < len(DATA) / 4


def test_that_search_finds_the_rows_of_a_whole_fit():
    FITS["tariff"]().save(file := io.BytesIO())
    numbers, text, _ = numbers_and_text(file.getvalue())
    assert np.isin(DATA.age, numbers).all() and "customer-7" in text


def test_each_member_answers_as_the_fit_does_or_raises_a_pyome_error(case):
    _, fit, loaded, _ = case
    calls = {"effects": ["band"], "compare_levels": ["band"], "score": [DATA.dropna()]}
    calls |= {"t_test": [np.eye(len(fit.params))[-2:-1]], "compare_lr_test": [loaded]}
    skipped = ("plot", "save", "dose_at", "wald_test", "to_", "group_effects", "summary")
    for name in (name for name in dir(fit) if name[0] != "_" and not name.startswith(skipped)):

        def answer(each, name=name):
            member = getattr(each, name)
            return member(*calls.get(name, ())) if callable(member) else member

        with warnings.catch_warnings(action="ignore"):
            try:
                found = answer(loaded)
            except PyomeError:
                continue
            is_numeric = isinstance(found, float | int | pd.Series | pd.DataFrame)
            if is_numeric and not (name == "score" and case[0].startswith("mixed")):
                expected = np.asarray(answer(fit), float)
                assert_allclose(np.asarray(found, float), expected, 1e-7, 1e-12, err_msg=name)


@pytest.fixture(scope="module")
def tariff():
    fit = FITS["tariff"]()
    return fit, pyome.load(io.BytesIO(saved(fit)))


def test_a_tariff_keeps_its_relativities_and_scores_new_rows(tariff):
    fit, loaded = tariff
    assert_frame_equal(loaded.relativities(), fit.relativities(), rtol=1e-10)
    assert loaded.score(DATA.dropna()) == pytest.approx(fit.deviance / fit.nobs)


@pytest.mark.parametrize(
    "name, arguments",
    [
        ("residuals", ()),
        ("predict", ()),
        ("effects", ("band",)),
        ("test_constraints", ()),
        ("diagnostics", ()),
        ("explain", ()),
        ("conf_int", (0.05, "profile")),
    ],
)
def test_it_names_what_needs_the_rows(tariff, name, arguments):
    with pytest.raises(ArgumentError, match=f"`{name}` needs the fitted rows.* saved without"):
        getattr(tariff[1], name)(*arguments)


def test_a_limit_that_needs_a_new_profile_warns():
    loaded = pyome.load(io.BytesIO(saved(FITS["no events"]())))
    with pytest.warns(ConstraintWarning, match="only approximate.*saved without its data"):
        loaded.conf_int(0.2)


def test_a_mixed_model_says_that_it_lost_its_groups():
    fit = FITS["mixed counts"]()
    with pytest.warns(DataWarning, match="averaged over the groups"):
        found = pyome.load(io.BytesIO(saved(fit))).predict(DATA)
    assert_allclose(found, fit.predict(DATA, groups="average"))


def test_a_fit_on_the_edge_would_reveal_rows_and_is_refused():
    fit = glm("y ~ x", {"y": [0, 0, 1, 3, 6], "x": [0, 1, 2, 3, 4.5]}, "poisson", "identity").fit()
    with pytest.raises(ArgumentError, match="would have to hold those rows"):
        saved(fit)


def test_an_unknown_key_is_refused(tariff):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(saved(tariff[0]))) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'"df_resid"', b'"df_error"'))
    with pytest.raises(DataError, match="lacks the key 'df_resid'"):
        pyome.load(io.BytesIO(file.getvalue()))


def test_the_command_line_predicts_the_same_without_data(tmp_path, capsys):
    DATA.to_csv(file := str(tmp_path / "policies.csv"), index=False)
    fit = ["fit", file, "claims ~ band + bs(age, df=4)", "--family", "poisson"]
    fit += ["--exposure", "years", "--constraint", "decreasing(band)", "--save"]
    tables = []
    for name, more in [("whole.pyome", []), ("bare.pyome", ["--no-data"])]:
        assert main([*fit, str(tmp_path / name), *more]) == 0
        capsys.readouterr()
        assert main(["predict", str(tmp_path / name), file]) == 0
        tables.append(pd.read_csv(io.StringIO(capsys.readouterr().out)))
    assert_frame_equal(*tables, rtol=1e-9)
    with pytest.raises(ArgumentError, match="saved without"):
        pyome.load(tmp_path / "bare.pyome").residuals()
    assert main([*fit[:-1], "--no-data"]) != 0
