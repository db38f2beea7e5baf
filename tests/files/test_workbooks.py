import datetime
from decimal import Decimal

import pandas as pd
import pytest
from samples import load

from pyome import DataError, read_table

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


@pytest.mark.parametrize("value", [None, " ", "stray", 7])
@pytest.mark.parametrize("address", ["BZ1000000", "XFD5000", "XFD1048576", "ZZ3"])
def test_a_stray_cell_far_away_is_ignored(path, address, value):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write_column("B3", ["x", 1, 2])
        sheet.write("E3", "g")
        sheet.merge_range("E4:E5", "a")
        sheet.write(address, value, book.add_format({"bg_color": "red"}))
    frame = read_table(path, columns=["x", "g"])
    assert frame.to_dict() == {"x": {4: 1, 5: 2}, "g": {4: "a", 5: "a"}}


def test_a_formula_keeps_its_address_beside_a_stray_cell(path):
    book = workbook(data=[[], ["x", None, "y"], [1, None, 2], [3, None, "=A3*2"]])
    book["data"]["XFD1048576"] = "stray"
    book.save(path)
    with pytest.raises(DataError, match="C4 of column 'y' holds a formula"):
        read_table(path)


def test_a_sheet_without_a_header(path):
    workbook(data=[[], [None, "ann", 3], [None, "bo", 4]]).save(path)
    assert read_table(path, names=["who", "x"])["x"].to_dict() == {2: 3, 3: 4}
    for names in ["who"], ["who", "x", "y"]:
        with pytest.raises(DataError, match=f"2 columns, but names=… has {len(names)}"):
            read_table(path, names=names)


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
