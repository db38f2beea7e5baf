"""What pyome relies on in formulaic, beyond its documented interface.

If one of these fails after an upgrade of formulaic, mend `pyome/data/formula/internals.py`.
"""

import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
from formulaic.parser.types import OrderedSet
from formulaic.transforms import TRANSFORMS, C

import pyome
from pyome.data.formula import internals

X = pd.Series(np.linspace(0, 1, 9))


def test_the_layout_says_which_factors_are_reduced():
    row = {"g": C(pd.Series(pd.Categorical(["a"], ["a", "b", "c"]))), "x": np.ones(1)}
    assert internals.term_layouts([(), ("x", "g"), ("g",)], row) == [
        (["Intercept"], [{}]),
        (["x:g[a]", "x:g[b]", "x:g[c]"], [{"x": False, "g": False}]),
        (["g[T.b]", "g[T.c]"], [{"g": True}]),
    ]


def test_a_basis_that_spans_the_intercept_loses_its_first_column():
    basis = TRANSFORMS["bs"](X, df=4, include_intercept=True, **{internals.STATE_KEYWORD: {}})
    assert type(internals.unwrap(basis)) is dict
    np.testing.assert_allclose(sum(internals.basis_columns(basis).values()), np.ones(9))
    assert internals.dropped_position(basis) == 0
    layouts = internals.term_layouts([(), ("s",)], {"s": internals.first_row(basis)})
    assert layouts[1] == (["s[1]", "s[2]", "s[3]"], [{"s": True}])


def test_a_stateful_transform_keeps_what_it_learns_in_our_dict():
    state = {internals.STATE_KEYWORD: {}}
    TRANSFORMS["center"](X, **state)
    assert list(TRANSFORMS["center"](pd.Series([2.0]), **state)) == [1.5]
    assert internals.is_stateful(TRANSFORMS["center"])
    assert not internals.is_stateful(TRANSFORMS["I"])


def test_contrasts():
    table = internals.contrast_table(["a", "b", "c"], TRANSFORMS["Sum"](), True)
    assert table.tolist() == [[1, 0], [0, 1], [-1, -1]]
    assert internals.has_reference(TRANSFORMS["Treatment"]("b"))
    assert not internals.has_reference(TRANSFORMS["Treatment"]())


def test_terms_are_added_in_order():
    assert list(internals.add_terms(OrderedSet("ba"), OrderedSet("ac"))) == ["b", "a", "c"]


def test_no_other_module_uses_these_names():
    private = re.compile("__wrapped__|__formulaic_|__is_stateful|scoped_terms|model_spec")
    files = (Path(pyome.__file__).parent / "data").rglob("*.py")
    users = [file for file in files if private.search(file.read_text(encoding="utf-8"))]
    assert users == [Path(inspect.getfile(internals))]
