"""Relativities, against closed forms and pandas' own totals."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pyome
from pyome.cli.main import main

CLAIMS = pyome.example_data("insurance")
BANDS = pd.DataFrame({"band": ["R10", "R1", "R2"], "years": [5, 20, 10], "claims": [30, 40, 40]})


def tariff(formula="Claims ~ District + Group + Age", **arguments):
    return pyome.GLM.from_formula(formula, CLAIMS, "poisson", **arguments)


@pytest.mark.parametrize(
    ("term", "base"),
    [("band", 0), ("C(band, Treatment('R2'))", 1), ("C(band, Sum)", 0), ("0 + band", 0)],
)
def test_any_contrasts_give_the_ratios_of_rates_in_the_levels_order(term, base):
    fit = pyome.GLM.from_formula(f"claims ~ {term}", BANDS, "poisson", exposure="years").fit()
    table, events = fit.relativities(alpha=0.1).loc["band"], np.array([40, 40, 30])
    assert list(table.index) == ["R1", "R2", "R10"]
    ratios = np.array([2, 4, 6]) / [2, 4, 6][base]
    margins = 1.6448536 * np.sqrt(1 / events + 1 / events[base]) * (np.arange(3) != base)
    limits = [ratios * np.exp(-margins), ratios * np.exp(margins)]
    assert_allclose(table.T, [ratios, *limits, [20, 10, 5], events], rtol=1e-6)


def test_every_way_to_give_an_exposure_has_the_same_table():
    wanted = tariff(exposure="Holders").fit().relativities()
    totals = CLAIMS.groupby("Age")[["Holders", "Claims"]].sum()
    assert_allclose(wanted.loc["Age", ["exposure", "events"]], totals)
    rates = tariff("I(Claims / Holders) ~ District + Group + Age", weights="Holders")
    for model in (tariff(offset="logHolders"), rates):
        assert_allclose(model.fit().relativities(), wanted, rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_the_limits_allow_for_the_constraints_and_the_covariance(cov_type):
    capped = "increasing(Group, max_step=0.15)"
    fit = tariff(exposure="Holders").fit(constraints=capped, cov_type=cov_type)
    table = fit.relativities()
    assert table.attrs["method"] == "constrained"
    assert_allclose(table.loc["Group"].iloc[1:, :3], fit.ratios().filter(like="Group", axis=0))
    assert table.loc[("Group", "g2"), "upper"] <= np.exp(0.15) + 1e-9
    no_intercept = tariff("Claims ~ 0 + Group + District + Age", exposure="Holders")
    other = no_intercept.fit(constraints=capped, cov_type=cov_type).relativities()
    assert_allclose(other.loc["Group", "upper"], table.loc["Group", "upper"], rtol=1e-6)


def test_trials_times_at_risk_and_categories_have_their_own_totals():
    esoph, lung = pyome.example_data("esoph"), pyome.example_data("lung")
    table = pyome.GLM.from_formula("ncases ~ tobgp", esoph, trials="n").fit().relativities()
    assert_allclose(table.iloc[:, 3:], esoph.groupby("tobgp")[["n", "ncases"]].sum())
    table = pyome.Cox.from_formula("time ~ C(ecog)", lung, event="dead").fit().relativities()
    assert_allclose(table.loc["ecog"].iloc[:, 3:], lung.groupby("ecog")[["time", "dead"]].sum())
    data = {"g": list("aaabbb"), "y": list("xyzxyz"), "n": [10, 20, 30, 10, 40, 15]}
    table = pyome.Multinomial.from_formula("y ~ g", data, weights="n").fit().relativities()
    assert table.ratio.round(6).to_dict() == {
        ("y", "g", "a"): 1, ("y", "g", "b"): 2, ("z", "g", "a"): 1, ("z", "g", "b"): 0.5
    }  # fmt: skip
    assert list(table.exposure) == [60, 65, 60, 65] and table.events.isna().all()


def test_a_fit_without_its_data_keeps_its_relativities_and_scores(tmp_path):
    lung = pyome.example_data("lung").dropna()
    cox = pyome.Cox.from_formula("time ~ C(ecog)", lung, event="dead", strata="sex")
    for model, rows in [(tariff(exposure="Holders"), CLAIMS), (cox, lung)]:
        (fit := model.fit()).save(tmp_path / "fit.pyome", data=False)
        loaded = pyome.load(tmp_path / "fit.pyome")
        pd.testing.assert_frame_equal(loaded.relativities(), fit.relativities())
        assert loaded.score(rows) == pytest.approx(fit.score(rows))


def test_what_has_no_relativities_says_so():
    with pytest.warns(pyome.DataWarning, match="no relativities for 'Group', 'Age'"):
        table = tariff("Claims ~ District + Group * Age").fit().relativities()
    assert list(table.index.unique("factor")) == ["District"]
    with pytest.raises(pyome.ArgumentError, match="no main effect"):
        tariff("Claims ~ logHolders").fit().relativities()
    with pytest.raises(pyome.ArgumentError, match="no ratio"):
        pyome.GLM.from_formula("Claims ~ Age", CLAIMS, "gaussian").fit().relativities()


def test_the_flags_give_the_same_numbers(tmp_path, capsys):
    CLAIMS[::3].to_csv(new := tmp_path / "new.csv", index=False)
    CLAIMS.to_csv(file := tmp_path / "claims.csv", index=False)
    words = f"fit {file} Claims~Age --family poisson --exposure Holders --json --relativities"
    main([*words.split(), "--test-terms", "--score", str(new), "--complement", "decreasing(Age)"])
    record, fit = (
        json.loads(capsys.readouterr().out),
        tariff("Claims ~ Age", exposure="Holders").fit(),
    )
    assert_allclose([row["ratio"] for row in record["relativities"]], fit.relativities().ratio)
    assert record["held_out"]["score"] == pytest.approx(fit.score(CLAIMS[::3]))
    assert record["terms"][0]["statistic"] == pytest.approx(fit.null_deviance - fit.deviance)
    assert record["complement"][1]["at"] == {"hypothesis": "complement"}
