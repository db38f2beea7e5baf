import pytest
from pandas.testing import assert_frame_equal
from samples import DATA

import pyome


@pytest.mark.parametrize("path", sorted(DATA.glob("*.csv")), ids=lambda path: path.stem)
def test_every_table_is_offered_whole_with_its_source(path):
    data = pyome.example_data(path.stem)
    assert len(data) == len(path.read_text().splitlines()) - 1
    assert data.attrs["source"] and data.attrs["description"]


def test_each_call_gives_a_new_copy():
    first, second = pyome.example_data("finney"), pyome.example_data("finney")
    first["Y"] = 0
    assert_frame_equal(pyome.example_data("finney"), second)


@pytest.mark.parametrize("name", ["esop", "../README", None])
def test_an_unknown_name_lists_the_tables(name):
    with pytest.raises(pyome.ArgumentError, match="endometrial, epil, esoph"):
        pyome.example_data(name)
