"""Profiles of means and of combinations, and their critical values under inequalities."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

import pyome
from pyome.cli.main import main
from pyome.fitting.profile_maxima import Quantity
from pyome.inference.intervals.calibration import root_distribution
from pyome.matrix.basis import Polyhedron

pytestmark = pytest.mark.filterwarnings("ignore::pyome.SeparationWarning")
Z = stats.norm.ppf(0.975)
LIMITS = ["lower", "upper"]


def doses(events, trials, link=None):
    data = {"dose": range(len(events)), "k": events, "n": [trials] * len(events)}
    return pyome.GLM.from_formula("k ~ C(dose)", data, "binomial", link, trials="n")


def with_covariate(empty_group=False):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(90) % 3, "x": random.normal(size=90)})
    data["y"] = 1 * (random.random(90) < special.expit(data.x - 0.5))
    return data.assign(y=data.y * (data.g > 0)) if empty_group else data


@pytest.mark.parametrize("count", [2, 6, 20])
def test_the_critical_value_agrees_with_isotonic_regression(count):
    """For the highest of equal means, both maxima come from pooling adjacent violators."""
    roots = []
    for z in np.random.default_rng(1).normal(size=(6000, count)):
        fitted = optimize.isotonic_regression(z).x
        held = np.append(np.minimum(optimize.isotonic_regression(z[:-1]).x, 0), 0)
        squared = ((z - held) ** 2).sum() - ((z - fitted) ** 2).sum()
        roots.append(np.sign(fitted[-1]) * np.sqrt(max(squared, 0)))
    rows = Polyhedron(
        np.diff(np.eye(count), axis=0), np.zeros(count - 1), np.zeros(count - 1, bool)
    )
    found = root_distribution(rows, np.eye(count)[-1], None)
    # Twice the two simulations' standard error.
    assert found.critical_value(Z) == pytest.approx(np.quantile(roots, 0.975), abs=0.13)
    assert found.usual_value(found.critical_value(3.5)) == pytest.approx(3.5)


def test_constraints_far_from_binding_change_nothing():
    model = doses([100, 300, 500, 700], 1000)
    free, ordered = model.fit(), model.fit(constraints="increasing(dose)")
    assert_allclose(ordered.conf_int(method="profile"), free.conf_int(method="profile"), rtol=1e-7)
    bands = [fit.effects("dose", method="profile")[LIMITS] for fit in (ordered, free)]
    assert_allclose(*bands, rtol=1e-7)


def test_the_end_of_a_flat_run_is_covered():
    """The last of 16 equal rates lies below a much higher one."""
    random, count = np.random.default_rng(0), 16
    X, truth = np.eye(count + 1), np.append(np.zeros(count), 8.0)
    order = [f"x{j} <= x{j + 1}" for j in range(count)]
    last, missed = [Quantity.linear("last", X[count - 1])], []
    for _ in range(120):
        counts = random.poisson(1000 + truth * np.sqrt(1000))
        profile = pyome.GLM(counts, X, "poisson").fit(constraints=order)._profile
        roots = [profile.roots(np.log(1000), last, calibrate=how)[0] for how in (True, False)]
        missed.append(np.array(roots) > Z)
    calibrated, usual = np.mean(missed, axis=0)
    assert calibrated <= 0.075 < usual


@pytest.mark.filterwarnings("ignore::pyome.ConstraintWarning")
def test_a_p_value_is_the_alpha_at_which_the_interval_reaches_zero():
    y = np.random.default_rng(2).normal(size=30) + 0.5
    data = {"g": np.arange(30) % 6, "y": y}
    model = pyome.GLM.from_formula("y ~ 0 + C(g)", data, "gaussian")
    fit = model.fit(constraints="increasing(g)")
    alpha = fit.to_frame(interval="profile").p_value.iloc[-1]
    assert fit.conf_int(alpha, "profile").lower.iloc[-1] == pytest.approx(0, abs=1e-6)
    usual = fit._profile.roots(calibrate=False)[-1]
    assert alpha > 2 * (2 * stats.t.sf(usual, fit.df_resid))


def test_a_flat_band_keeps_the_order_and_is_short_and_reproducible():
    fit = doses([7, 5, 6, 4, 8, 6], 20).fit(constraints="increasing(dose)")
    band, plain = fit.effects("dose", method="profile"), fit.effects("dose")
    assert np.diff(band[LIMITS], axis=0).min() >= 0
    assert (band.upper - band.lower).mean() < 0.75 * (plain.upper - plain.lower).mean()
    assert_array_equal(band[["mean", "free"]], plain[["mean", "free"]])
    assert_array_equal(pickle.loads(pickle.dumps(fit)).effects("dose", method="profile"), band)


@pytest.mark.parametrize(
    ("events", "trials"), [([0, 0, 0, 11, 31, 38, 40, 40], 40), ([0, 0, 0, 0, 1, 1], 20)]
)
def test_a_band_with_several_empty_groups(events, trials):
    fit = doses(events, trials).fit(constraints="increasing(dose)")
    band, shares = fit.effects("dose", method="profile"), np.array(events) / trials
    assert np.diff(band[LIMITS], axis=0).min() >= 0
    assert_array_equal(band.lower == 0, shares == 0)
    assert_array_equal(band.upper == 1, shares == 1)
    assert ((band.lower <= shares) & (shares <= band.upper)).all()


def test_the_band_of_a_monotone_curve_keeps_the_order():
    model = pyome.GLM.from_formula("y ~ bs(x, df=5) + C(g)", with_covariate())
    fit = model.fit(constraints="increasing(x)")
    band = fit.effects("x", at=np.linspace(-1.5, 1.5, 13), method="profile")
    assert np.diff(band[LIMITS], axis=0).min() >= 0
    assert ((band.lower < band["mean"]) & (band["mean"] < band.upper)).all()


@pytest.mark.filterwarnings("ignore::pyome.ConstraintWarning")
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "identity"])
def test_groups_with_no_events_or_only_events_get_exact_limits(link):
    band = doses([0, 12, 40], 40, link).fit().effects("dose", method="profile")
    exact = stats.binomtest(0, 40).proportion_ci().high
    assert_allclose(band[LIMITS].iloc[[0, 2]], [[0, exact], [1 - exact, 1]], atol=1e-6)


def test_a_prediction_has_the_limits_of_a_coefficient_that_equals_it():
    data = with_covariate(empty_group=True)
    fit = pyome.GLM.from_formula("y ~ C(g) + x", data).fit()
    new = {"g": [1, 0, 1], "x": [2.0, 0.0, 2.0]}
    found = fit.predict(new, "link", interval=True, method="profile")[LIMITS]
    moved = pyome.GLM.from_formula("y ~ 0 + C(g) + I(x - 2)", data).fit()
    assert_allclose(found.iloc[[0, 2]], moved.conf_int(method="profile").iloc[[1, 1]], rtol=1e-5)
    assert found.lower[1] == -np.inf < found.upper[1] < 0


@pytest.mark.parametrize("empty_group", [False, True])
def test_an_averaged_mean_agrees_with_another_maximizer(empty_group):
    data = with_covariate(empty_group)
    band = pyome.GLM.from_formula("y ~ C(g) + x", data).fit().effects("g", method="profile")
    g, x, y = (data[name].to_numpy() for name in "gxy")

    def deviance(theta):
        return -2 * special.log_expit((2 * y - 1) * (theta[g] + theta[3] * x)).sum()

    def least(*constraints):
        settings = {"method": "SLSQP", "constraints": constraints, "tol": 1e-11}
        return optimize.minimize(deviance, np.zeros(4), **settings).fun

    def drop(group, mean):
        def gap(theta):
            return special.expit(theta[group] + theta[3] * x).mean() - mean

        return least({"type": "eq", "fun": gap}) - least()

    assert_allclose([drop(1, end) for end in band.loc["1", LIMITS]], Z**2, atol=1e-4)
    cut = -2 * np.log(0.025) if empty_group else Z**2
    assert drop(0, band.upper.iloc[0]) == pytest.approx(cut, abs=1e-4)
    assert (band.lower.iloc[0] == 0) == empty_group


def test_a_level_of_a_multinomial_response_has_the_binomial_limits():
    data = {"g": np.repeat(["a", "b"], 12), "y": [0] * 12 + [0] * 3 + [1] * 4 + [2] * 5}
    band = pyome.Multinomial.from_formula("y ~ g", data).fit().effects("g", method="profile")
    binomial = doses([0, 4], 12).fit().effects("dose", method="profile")
    assert_allclose(band[LIMITS].iloc[[1, 4]], binomial[LIMITS], atol=1e-5)


def test_a_separated_ordinal_profile_does_not_break_off():
    """R's mtcars."""
    data = {
        "gear": list(map(int, "44433334444333333444333334555554")),
        "carb": ["L" + c for c in "44112142244333444121122421224682"],
        "hp": [
            *(110, 110, 93, 110, 175, 105, 245, 62, 95, 123, 123, 180, 180, 180, 205, 215),
            *(230, 66, 52, 65, 97, 150, 150, 245, 175, 66, 91, 113, 264, 175, 335, 109),
        ],
    }
    model = pyome.Ordinal.from_formula("gear ~ carb + bs(hp, df=5)", data, "probit")
    shapes = "umbrella(carb, order=[L1, L2, L8, L6, L4, L3], peak=L2); increasing(hp)"
    fit = model.fit(constraints=shapes)
    j = list(fit.params.index).index("carb[T.L4]")
    assert_allclose(fit._profile.limits(Z, calibrate=False)[j], [-1.3908, 1.0108], atol=1e-3)


def test_fits_that_have_no_profile_band():
    data = with_covariate()
    with pytest.raises(pyome.ArgumentError, match="cannot follow cov_type"):
        pyome.GLM.from_formula("y ~ x", data).fit(cov_type="HC1").effects("x", method="profile")
    cox = pyome.Cox.from_formula("t ~ x", data.assign(t=np.arange(1.0, 91)), "y").fit()
    with pytest.raises(pyome.ArgumentError, match="survival curve"):
        cox.survival({"x": [0]}, interval=True, method="profile")


def test_the_command_line_predicts_with_profile_limits(tmp_path, capsys):
    fit = doses([0, 5, 6], 20).fit()
    fit.save(tmp_path / "fit")
    (tmp_path / "new.csv").write_text("dose,site\n0,a\n1,b\n")
    main(["predict", str(tmp_path / "fit"), str(tmp_path / "new.csv"), "--interval", "profile"])
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    band = fit.effects("dose", at=[0, 1], method="profile")
    assert_allclose(printed[LIMITS], band[LIMITS], rtol=1e-5)


def test_the_command_line_prints_and_draws_the_band(tmp_path, capsys):
    data = pd.DataFrame({"dose": range(4), "k": [7, 5, 6, 8], "n": 20})
    data.to_csv(tmp_path / "doses.csv", index=False)
    flags = ["--trials", "n", "--constraint", "increasing(dose)", "--effects", "dose", "--profile"]
    picture = tmp_path / "band.png"
    main(["fit", str(tmp_path / "doses.csv"), "k ~ C(dose)", *flags, "--plot", str(picture)])
    band = doses(data.k, 20).fit(constraints="increasing(dose)").effects("dose", method="profile")
    printed = capsys.readouterr().out.strip().splitlines()[-4:]
    assert_allclose([[float(x) for x in line.split()[1:]] for line in printed], band, rtol=1e-3)
    assert picture.stat().st_size
