import datetime
from decimal import Decimal

import pandas as pd
import pytest
from samples import load

from pyome.errors import DataError
from pyome.files.formats import read_table

openpyxl = pytest.importorskip("openpyxl")
xlsxwriter = pytest.importorskip("xlsxwriter")
pytest.importorskip("pyarrow")
pytest.importorskip("python_calamine")


@pytest.fixture
def path(tmp_path):
    return str(tmp_path / "misnamed.csv")


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


def test_a_sheet_with_a_title_typed_cells_and_merged_labels(path):
    day = datetime.datetime(2024, 1, 31)
    rows = [["Trial"], [], [" g ", "x", "ok", "day"], ["a", 1.234, True, day], []]
    book = workbook(data=[*rows, ["b", "2,5", "FALSE", day], [None, "n/a", False, day]])
    book["data"].merge_cells("A6:A7")
    book.save(path)
    expected = pd.DataFrame(
        {"g": [*"abb"], "x": [1.234, 2.5, None], "ok": ["true", "false", "false"]},
        index=pd.Index([4, 6, 7], name="row"),
    )
    pd.testing.assert_frame_equal(read_table(path), expected.assign(day="2024-01-31"))


def test_several_sheets_need_a_choice(path):
    workbook(first=[["x"], [1]], second=[["x"], [2]]).save(path)
    with pytest.raises(DataError, match=r"'first', 'second'.*sheet="):
        read_table(path)
    with pytest.raises(DataError, match="Did you mean 'second'"):
        read_table(path, sheet="secnd")
    assert [read_table(path, sheet=sheet)["x"].item() for sheet in ("first", 3)] == [1, 2]


def test_a_sheet_of_notes_is_passed_over(path):
    workbook(notes=[["Read me"], ["Sent in May"]], data=[["x"], [2]]).save(path)
    assert read_table(path)["x"].tolist() == [2]


def test_a_formula_without_a_result_is_not_a_missing_value(path):
    workbook(data=[["x", "y"], [1, 2], [3, "=A3*2"]]).save(path)
    with pytest.raises(DataError, match="B3 of column 'y' holds a formula"):
        read_table(path)
    assert read_table(path, columns="x")["x"].tolist() == [1, 3]


def test_a_formula_that_was_never_computed_is_not_zero(path):
    def write(*results):
        with xlsxwriter.Workbook(path) as book:
            sheet = book.add_worksheet()
            sheet.write_row("B2", ["x", "y"])
            for row, result in enumerate(results, 3):
                sheet.write(f"B{row}", row - 3)
                sheet.write_formula(f"C{row}", f"=B{row}*2", None, result)

    write(0, 0)
    with pytest.raises(DataError, match="C3 of column 'y' holds a formula that was never"):
        read_table(path)
    write(0, 2)
    assert read_table(path)["y"].tolist() == [0, 2]
    write(1, "#DIV/0!", "#N/A")
    assert read_table(path)["y"].dropna().tolist() == ["1", "#DIV/0!"]


def test_colour_far_away_is_harmless_but_a_value_there_is_refused(path):
    def write(value):
        with xlsxwriter.Workbook(path) as book:
            sheet = book.add_worksheet()
            sheet.write_column("A1", ["x", 1, 2])
            sheet.write("BZ1000000", value, book.add_format({"bg_color": "red"}))

    write(None)
    assert read_table(path)["x"].tolist() == [1, 2]
    write("stray")
    with pytest.raises(DataError, match="as far as BZ1000000"):
        read_table(path)


def test_ods_and_xls(path):
    pytest.importorskip("odf")
    xlwt = pytest.importorskip("xlwt")
    table = load("trees").assign(kind="cherry").set_axis(pd.RangeIndex(2, 33, name="row"))
    with open(path, "wb") as file:
        table.to_excel(file, engine="odf", index=False)
    pd.testing.assert_frame_equal(read_table(path), table)
    book = xlwt.Workbook()
    sheet = book.add_sheet("trees")
    for row, cells in enumerate([table.columns, *table.to_numpy()]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    book.save(path)
    pd.testing.assert_frame_equal(read_table(path), table)


@pytest.mark.parametrize("save", ["to_parquet", "to_excel"])
def test_typed_files_match_the_clean_table(path, save):
    with open(path, "wb") as file:
        getattr(load("esoph"), save)(file)
    pd.testing.assert_frame_equal(read_table(path).reset_index(drop=True), load("esoph"))


def test_parquet_types(path):
    dose = pd.Categorical(["low", "high"], ["low", "high"], ordered=True)
    columns = {"dose": dose, "x": [Decimal("1.5"), None], "s": ["1.234", " 2"], "ok": [True, None]}
    pd.DataFrame(columns | {"nested": [[1], [2, 3]]}, index=[7, 3]).to_parquet(path)
    frame = read_table(path)
    assert frame["dose"].cat.categories.tolist() == ["low", "high"]
    assert frame.loc[1, ["x", "s", "ok"]].tolist() == [1.5, 1.234, "true"]
    assert frame.loc[2, ["x", "ok"]].isna().all() and len(frame.columns) == 5


@pytest.mark.parametrize("content", [b"PK\x03\x04 cut short", b"PAR1\0\0 cut short"])
def test_damaged_files(path, content):
    with open(path, "wb") as file:
        file.write(content)
    with pytest.raises(DataError, match="damaged"):
        read_table(path)
