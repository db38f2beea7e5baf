"""A saved fit says all that the fit said, and a bad file says what is wrong with it."""

import dataclasses
import datetime
import json
import pickle
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.core as pyo
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from samples import endometrial, finney, load, regression
from scipy import sparse

import pyome
from pyome.saving import codec

glm = pyome.GLM.from_formula
BREAKS = load("warpbreaks").assign(x=np.linspace(1, 9, 54), secret="patient 4711")


@pytest.fixture
def reloaded(tmp_path):
    def save_and_load(fit):
        fit.save(tmp_path / "fit")
        loaded = pyome.load(tmp_path / "fit")
        assert loaded.to_json() == fit.to_json()
        assert str(loaded.summary()) == str(fit.summary())
        return loaded

    return save_and_load


def contents(path):
    with zipfile.ZipFile(path) as file:
        return b"".join(map(file.read, file.namelist()))


def test_it_predicts_profiles_and_tests_as_before(reloaded):
    model = glm("breaks ~ bs(x, df=3) + scale(log(x)):wool + tension", BREAKS, "poisson")
    fit = model.fit(constraints="tension[T.M] >= tension[T.L]")
    loaded, new = reloaded(fit), BREAKS[[False, True] * 27][:4]
    assert_frame_equal(loaded.predict(new, interval=True), fit.predict(new, interval=True))
    assert_allclose(loaded.conf_int(method="profile"), fit.conf_int(method="profile"))
    assert str(loaded.test_constraints()) == str(fit.test_constraints())


@pytest.mark.parametrize("formula", ["breaks ~ wool + x", "breaks ~ . - secret"])
def test_it_holds_only_the_columns_in_use_and_names_no_module(formula, reloaded, tmp_path):
    reloaded(glm(formula, BREAKS, "poisson").fit())
    stored = contents(tmp_path / "fit")
    assert b"4711" not in stored and b"pyome." not in stored
    assert (b"secret" in stored) == ("secret" in formula)


LEVELS = np.tile([2, 0, 1], 18)
DAYS = pd.date_range("2024-03-01", periods=3)


@pytest.mark.parametrize(
    "column",
    [
        pd.Categorical.from_codes(LEVELS, ["z", "m", "b"], ordered=True),
        pd.Categorical(LEVELS, [2, 1, 0]),
        pd.cut(LEVELS, 3),
        pd.array([None, *LEVELS[1:]], "Int64"),
        pd.array([None, *(LEVELS[1:] > 0)], "boolean"),
        pd.array([None, *LEVELS[1:].astype(str)], "string"),
        np.array([None, *np.array(["é", "=1+1", "<b>"])[LEVELS[1:]]], object),
        DAYS[LEVELS],
        DAYS.tz_localize("UTC")[LEVELS],
        DAYS.to_period("D")[LEVELS],
        [datetime.date(2024, 3, 1 + k) for k in LEVELS],
    ],
    ids=lambda column: str(getattr(column, "dtype", "dates"))[:12],
)
def test_every_kind_of_column_and_index(column, reloaded):
    data = BREAKS.assign(g=column).set_index(["secret", pd.Index(DAYS[LEVELS], name="day")])
    fit = glm("breaks ~ C(g)", data, "poisson").fit()
    loaded = reloaded(fit)
    assert_allclose(loaded.predict(data), fit.predict(data))
    assert loaded.predict().index.equals(fit.predict().index)


def test_an_arrow_dictionary_keeps_its_order(reloaded, tmp_path):
    ordered = pd.Categorical(BREAKS.tension, ["L", "M", "H"], ordered=True)
    BREAKS.assign(tension=ordered).to_parquet(tmp_path / "d")
    data = pd.read_parquet(tmp_path / "d", dtype_backend="pyarrow")
    fit = glm("breaks ~ tension", data, "poisson").fit(constraints="decreasing(tension)")
    assert list(reloaded(fit).effects("tension").index) == ["L", "M", "H"]


@pytest.mark.filterwarnings("ignore")
def test_other_kinds_of_fit(reloaded):
    X, y = np.c_[np.ones(54), BREAKS.x], BREAKS.breaks
    edited = finney().compile()
    edited.ball = pyo.Constraint(expr=edited.theta["log(Rate)"] ** 2 <= 9)
    edited.cap = pyo.Constraint(expr=edited.p["Intercept", 0] <= 0.5)
    counts = pyome.GLM(y, X, "poisson")
    for fit in [
        endometrial().fit(support={"NV": (-9, 9)}, prior=range(1, 8)),
        pyome.GLM(list(y), sparse.csc_matrix(X), pyome.families.Tweedie(1.5)).fit(),
        pyome.GLM(y, X, pyome.families.NegativeBinomial(0.5), exposure=BREAKS.x).fit(),
        counts.fit(cov_type="cluster", cov_kwds={"groups": BREAKS.tension}, solver="slsqp"),
        pyome.solve(counts.compile(), response=y[::-1].to_numpy()),
        pyome.solve(edited),
        pyome.GLM([5, 9, 16, 20], np.c_[np.ones(4), range(4)], link="log", trials=20).fit(),
        pickle.loads(pickle.dumps(regression("trees", "Volume ~ Girth", family="gamma").fit())),
    ]:
        reloaded(fit)


def test_a_refilled_response_is_saved_as_it_was_fitted(reloaded):
    y = BREAKS.breaks.to_numpy(float, copy=True)
    fit = pyome.GLM(y, np.c_[np.ones(54), BREAKS.x], "poisson").fit()
    y[:] = -1
    reloaded(fit)


def test_a_fit_that_could_not_be_loaded_is_not_saved(tmp_path):
    fit = glm("breaks ~ I(x + np.random.rand(54))", BREAKS, "poisson").fit()
    with pytest.raises(pyome.DataError, match="random numbers"):
        fit.save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())


def test_an_interrupted_save_leaves_the_old_file(tmp_path, monkeypatch):
    finney().fit().save(tmp_path / "fit")
    before = (tmp_path / "fit").read_bytes()

    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "save", interrupt)
    with pytest.raises(KeyboardInterrupt):
        pyome.Poisson([5, 7]).fit().save(tmp_path / "fit")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_no_damage_gives_another_fit(tmp_path):
    fit, path = finney().fit(), tmp_path / "fit"
    fit.save(path)
    whole, refused = path.read_bytes(), 0
    for place in range(0, len(whole), 37):
        flipped = whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :]
        for content in (whole[:place], flipped):
            path.write_bytes(content)
            try:
                assert pyome.load(path).to_json() == fit.to_json()
            except pyome.DataError as error:
                assert "damaged" in str(error)
                refused += 1
    assert refused > len(whole) / 37


@pytest.mark.parametrize("version", [2, 99])
def test_files_that_are_no_fit_of_this_release(tmp_path, version):
    with zipfile.ZipFile(tmp_path / "newer", "w") as file:
        head = {"format": "pyome fit", "format_version": version, "pyome_version": "9.0"}
        file.writestr("fit.json", json.dumps(head))
    (tmp_path / "json").write_text(finney().fit().to_json())
    (tmp_path / "list").write_bytes(pickle.dumps([1]))
    causes = {"newer": r"newer pyome \(9.0\)", "json": "no data", "list": "a list", "no": "Cannot"}
    for name, cause in causes.items():
        with pytest.raises(pyome.DataError, match=cause):
            pyome.load(tmp_path / name)
    with pytest.raises(pyome.DataError, match="Cannot save"):
        finney().fit().save(tmp_path / "no" / "folder")


def test_version_1_of_the_format_still_opens():
    fit = pyome.load(Path(__file__).parent / "format_1.pyome")
    direct = finney().fit(constraints="log(Rate) >= log(Volume)", cov_type="HC1")
    assert_allclose(fit.params, direct.params)
    assert_allclose(fit.bse, direct.bse)
    assert_frame_equal(fit.constraints, direct.constraints, atol=1e-9)


def test_warnings_about_the_data_are_not_given_again(tmp_path):
    with pytest.warns(pyome.DataWarning):
        fit = glm("breaks ~ wool * tension", BREAKS[9:], "poisson").fit()
    with warnings.catch_warnings(action="error"):
        fit.save(tmp_path / "fit")
        pickle.loads(pickle.dumps(pyome.load(tmp_path / "fit")))


def records_in(node):
    """Each dict of a record whose keys are names of the format, and not of a value's kind."""
    if isinstance(node, dict) and len(node) > 1:
        yield node
    if isinstance(node, dict | list):
        for part in node.values() if isinstance(node, dict) else node:
            yield from records_in(part)


def test_a_missing_or_unknown_key_is_refused(tmp_path):
    model = pyome.GLM([1, 3, 2, 5], pd.DataFrame({"one": 1, "x": [1.0, 2, 3, 4]}), "poisson")
    model.fit(constraints="x <= 0.1").save(path := tmp_path / "fit")
    with zipfile.ZipFile(path) as file:
        members = {name: file.read(name) for name in file.namelist()}
    whole = json.loads(members["fit.json"])

    def opened():
        with zipfile.ZipFile(path, "w") as file:
            for name, content in (members | {"fit.json": json.dumps(whole)}).items():
                file.writestr(name, content)
        return pyome.load(path)

    keys = set()
    for record in list(records_in(whole)):
        for key in record.keys() - {"pyome_version"}:
            value = record.pop(key)
            with pytest.raises(pyome.DataError):
                opened()
            record[key] = value
            keys.add(key)
        record["surplus"] = 1
        with pytest.raises(pyome.DataError, match=r"surplus|lacks"):
            opened()
        del record["surplus"]
    assert {"budgets", "tuning", "reading", "height"} <= keys
    assert opened().params["x"] == pytest.approx(0.1)


@pytest.mark.parametrize("kind", codec.SCHEMA)
def test_the_schema_lists_every_field(kind):
    listed = {field for _, field in codec.keys_and_fields(kind) if field}
    assert listed == codec.field_defaults(codec.SCHEMA[kind][0]).keys()


def test_a_renamed_field_needs_only_its_entry_in_the_schema(monkeypatch):
    renamed = dataclasses.make_dataclass("Renamed", ["w", ("nu", object, None)])
    stored = {"fitted errors": {"w": 1, "multipliers": 2}}
    monkeypatch.setitem(codec.KINDS, renamed, "fitted errors")
    monkeypatch.setitem(codec.SCHEMA, "fitted errors", (renamed, "w multipliers"))
    with pytest.raises(NotImplementedError, match="SCHEMA"):
        codec.Reader().unpack(stored)
    with pytest.raises(NotImplementedError, match="SCHEMA"):
        codec.Packer().pack(renamed(1, 2))
    monkeypatch.setitem(codec.SCHEMA, "fitted errors", (renamed, "w multipliers=nu"))
    assert codec.Reader().unpack(stored) == renamed(1, 2)
    assert codec.Packer().pack(renamed(1, 2)) == stored
