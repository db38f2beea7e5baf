import numpy as np
import pytest

import pyome

X = np.arange(1.0, 13)
DATA = {"y": np.sqrt(X) + np.sin(X), "x": X, "g": list("abc") * 4, "body mass": np.cos(X)}


@pytest.mark.parametrize(
    ("term", "text", "name"),
    [
        ("I(x**2)", "I(x**2)", "I(x ** 2)"),
        ("I(x**2)", "`I( x**2 )`", "I(x ** 2)"),
        ("{x**2}", "{x**2}", "x ** 2"),
        ("I((x)/1e1)", "I((x)/1e1)", "I(x / 10.0)"),
        ("bs(x,df=4)", "bs(x,df=4)[2]", "bs(x, df=4)[2]"),
        ("np.log(x+1)*g", "g[T.b]:np.log(x+1)", "np.log(x + 1):g[T.b]"),
        ('C(g,Treatment("b"))', 'C(g,Treatment("b"))[T.a]', "C(g, Treatment('b'))[T.a]"),
        ('C(g,Treatment("b"))', 'C(g,Treatment("b"))[a]', "C(g, Treatment('b'))[T.a]"),
        ("x:`body mass`", "x:`body mass`", "x:body mass"),
        ("I(`body mass`*2)", "I(`body mass`*2)", "I(`body mass` * 2)"),
    ],
)
def test_a_term_may_be_spelt_as_in_the_formula(term, text, name):
    model = pyome.GLM.from_formula(f"y ~ {term}", DATA, "gaussian")
    assert model.fit(constraints=f"2*{text} == 0.5").params[name] == pytest.approx(0.25)
    free = model.fit()
    assert np.ravel(free.t_test(f"{text} == 0").effect) == pytest.approx([free.params[name]])
