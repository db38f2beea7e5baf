"""The small public tables that are installed with pyome."""

import re
from pathlib import Path

import pandas as pd

from pyome.errors import check_choice

#: A wheel holds a copy of the folder models/data here. An editable install reads the original.
PACKAGED = Path(__file__).with_name("example_tables")
FOLDER = PACKAGED if PACKAGED.is_dir() else Path(__file__).parents[1] / "models" / "data"
#: A line of the table of credits in that folder's README: the file, what it holds, and its source.
CREDIT = re.compile(r"^\| `(\w+)\.csv` \| (.+) \| (.+) \|$", re.MULTILINE)


def example_data(name: str) -> pd.DataFrame:
    """Load one of the small public tables that the manual's examples use.

    Parameters
    ----------
    name : str
        The table's name, such as "esoph", "finney", "insurance", "lung" or "sleepstudy". The
        error for an unknown name lists them all.

    Returns
    -------
    DataFrame
        A new copy of the table. ``attrs["description"]`` says what it holds, and
        ``attrs["source"]`` whom to credit.

    Examples
    --------
    >>> import pyome
    >>> data = pyome.example_data("esoph")
    >>> data.shape, data.attrs["source"]
    ((88, 6), 'Breslow and Day (1980)')
    """
    lines = CREDIT.findall((FOLDER / "README.md").read_text("utf-8"))
    credits = {table: {"description": what, "source": source} for table, what, source in lines}
    check_choice("example table", name, credits)
    data = pd.read_csv(FOLDER / f"{name}.csv")
    data.attrs.update(credits[name])
    return data
