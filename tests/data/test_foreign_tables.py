"""polars and Arrow tables give the fit that the same pandas table gives."""

import datetime
import decimal
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sympy
from numpy.testing import assert_allclose

import pyome

RNG = np.random.default_rng(3)
DOSES = ["placebo", "drug", "both"]
FRAME = pd.DataFrame(
    {
        "y": RNG.integers(0, 2, 60),
        "time": RNG.exponential(size=60),
        "x": RNG.normal(size=60),
        "w": RNG.integers(1, 4, 60),
        "site": pd.array([None, *RNG.integers(1, 4, 59)], "Int64"),
        "flag": pd.array([*(RNG.random(59) < 0.5), None], "boolean"),
        "word": [*RNG.choice(["b", "a"], 58), None, "a"],
        "dose": pd.Categorical([*RNG.choice(DOSES, 57), None, *DOSES[:2]], DOSES, ordered=True),
    }
)
CELLS = {name: [None if pd.isna(c) else c for c in FRAME[name].tolist()] for name in FRAME}
POLARS = pl.DataFrame(CELLS, schema_overrides={"dose": pl.Enum(DOSES)})
WHOLE = pa.Table.from_pandas(FRAME).replace_schema_metadata()
ARROW = pa.concat_tables([WHOLE.slice(0, 25), WHOLE.slice(25)])
either = pytest.mark.parametrize("table", [POLARS, ARROW], ids=["polars", "arrow"])

BUILDERS = {
    "formula": lambda t, _: pyome.GLM.from_formula(
        "y ~ dose + C(site) + flag + word", t, weights=t["w"]
    ),
    "arrays": lambda t, X: pyome.GLM(t["y"], X, offset=t["time"]),
    "ordinal": lambda t, X: pyome.Ordinal(t["dose"], X),
    "multinomial": lambda t, _: pyome.Multinomial.from_formula("dose ~ x", t),
    "cox": lambda t, X: pyome.Cox(t["time"], X, t["y"], strata=t["word"]),
}


@either
@pytest.mark.parametrize("kind", BUILDERS)
def test_a_model_fits_predicts_and_is_saved(table, kind, tmp_path):
    expected = BUILDERS[kind](FRAME, FRAME[["x", "w"]]).fit()
    BUILDERS[kind](table, table.select(["x", "w"])).fit().save(tmp_path / "fit")
    fit = pyome.load(tmp_path / "fit")
    pd.testing.assert_series_equal(fit.params, expected.params)
    assert fit.nobs == expected.nobs
    offsets = (table["time"], FRAME["time"]) if kind == "arrays" else (None, None)
    assert_allclose(
        fit.predict(table, offset=offsets[0]), expected.predict(FRAME, offset=offsets[1])
    )


@either
def test_an_enum_keeps_its_order_and_integers_their_spelling(table):
    model = pyome.GLM.from_formula("y ~ dose + C(site)", table)
    assert model.names[1:] == ("dose[T.drug]", "dose[T.both]", "C(site)[T.2]", "C(site)[T.3]")
    assert pyome.Ordinal.from_formula("dose ~ 1", table).names == ("placebo|drug", "drug|both")


@either
def test_samples_and_custom_models(table):
    assert_allclose(pyome.Poisson(table["site"]).fit().params, FRAME.site.mean())
    rate, time = sympy.symbols("rate time")
    model = pyome.Custom(sympy.log(rate) - rate * time, {rate: (0, None)}, table)
    assert_allclose(model.fit().params, 1 / FRAME.time.mean())


@either
def test_a_column_without_an_index_goes_by_position(table):
    indexed = FRAME.set_axis(np.arange(60)[::-1])

    def fit(weights, groups):
        model = pyome.GLM.from_formula("y ~ x", indexed, weights=weights)
        return model.fit(cov_type="cluster", cov_kwds={"groups": groups})

    assert_allclose(fit(table["w"], table["w"]).bse, fit("w", "w").bse)
    assert pyome.GLM(table["y"], indexed[["x"]]).fit().predict().index.equals(indexed.index)


def test_other_types_of_column():
    cells = {
        "y": [1.0, 2.0, 4.0, 3.0],
        "price": [decimal.Decimal(text) for text in ("0.5", "1.5", "2.5")] + [None],
        "day": [datetime.date(2024, 1, day) for day in (1, 2, 3, 4)],
        "nested": [[1], [2, 3], [], None],
        "empty": [None] * 4,
    }
    for table in (pl.LazyFrame(cells), pa.record_batch(cells)):
        fit = pyome.GLM.from_formula("y ~ price", table, family="gaussian").fit()
        assert_allclose(fit.params["price"], 1.5)
        for column, message in [("day", "date"), ("nested", "neither"), ("empty", "No rows")]:
            with pytest.raises(pyome.DataError, match=message):
                pyome.GLM.from_formula(f"y ~ {column}", table, family="gaussian")


def test_polars_needs_no_pyarrow():
    code = """
import sys; sys.modules["pyarrow"] = None
import polars as pl
from pyome.data.table import as_frame
kinds = {"e": pl.Enum(["b", "a"]), "c": pl.Categorical, "s": pl.String}
table = pl.DataFrame({name: ["a", None, "b"] for name in kinds}, kinds).with_columns(i=1)
frame = as_frame(table)
print(frame.e.cat.codes.tolist(), frame.c.cat.codes.tolist(), frame.s.isna().tolist())
"""
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert shown.stdout == "[1, -1, 0] [0, -1, 1] [False, True, False]\n", shown.stderr
