import csv
import io
import subprocess
import sys
from argparse import ArgumentParser

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import DATA, load

from pyome import read_table
from pyome.cli.flags import add_table_flags, read_from_flags
from pyome.errors import ArgumentError, DataError, DataWarning
from pyome.files import delimited

CLEAN = "größe,n,city\n1.5,1200,Köln\n-0.25,3,Zürich\n"
EXPECTED = {"größe": [1.5, -0.25], "n": [1200, 3], "city": ["Köln", "Zürich"]}


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table"

    def write(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return str(path)

    return write


def cells(frame):
    return {name: [None if pd.isna(cell) else cell for cell in frame[name]] for name in frame}


def from_flags(path, formula, *flags):
    parser = ArgumentParser()
    add_table_flags(parser)
    parser.add_argument("--weights")
    return read_from_flags(parser.parse_args([path, *flags]), formula)


@pytest.mark.parametrize("name", sorted(path.stem for path in DATA.glob("*.csv")))
def test_clean_files_read_as_in_pandas(name):
    frame = read_table(str(DATA / f"{name}.csv"))
    pd.testing.assert_frame_equal(frame.reset_index(drop=True), load(name), rtol=1e-14)


@pytest.mark.filterwarnings("ignore:.*could be in line 1")
@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(CLEAN.replace(",", separator) for separator in ("\t", ";", "|", " ", " , ")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", ",\n", "\n\n,,\n")),
        *(title + CLEAN for title in ("Survey\n", "A, b, c\n\n", "Year,2024,\n", "sep=,\n")),
        CLEAN + "\nSource: a survey\n",
        CLEAN.replace("ö", "o\u0308").replace("1.5", "\u00a0１．５"),
        "Survey, 2024, final\ngröße;n;city\n1,5;1.200;Köln\n−0,25;3;Zürich\n",
        'größe,n,city\n1.5,"$1,200",Köln\n-.25,$3, "Zürich" \n',
        "größe;n;city\n150%;1\u202f200;Köln\n-25 %;3;Zürich",
        ",größe,n,city\n0,1.5,1'200,Köln\n1,-0.25,3,Zürich\n",
        '"größe" "n" "city"\n"1" 1.5 1200 "Köln"\n"2" -0.25 3 "Zürich"\n',
    ],
)
def test_spellings_of_one_table(write, content):
    assert cells(read_table(write(content))) == EXPECTED


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("y,x\n1,1.234\n", {}, [1.234]),
        ("x\n1.234\n", {}, [1.234]),
        ("x\n1,5\n2\n", {}, [1.5, 2]),
        (",x\n0,5\n1,6\n", {}, [5, 6]),
        ("y;x\n0.5;1.234\n", {}, [1.234]),
        ("y;x\n1;1.234\n", {"decimal": ","}, [1234]),
        ("y;x\n1;1.234.567,5\n1;1,234\n", {}, [1234567.5, 1.234]),
        ("y,x\n1,2\n1,NA\n1,n/a\n1,.\n1,-\n1,\n1,NULL\n", {}, [2] + [None] * 6),
        ("y,x\n1,2.5\n1,None\n1,-999.0\n", {"missing": ["-999"]}, [2.5, None, None]),
        ("y,x\n1,None\n1,1\n1,2\n", {}, ["None", "1", "2"]),
        ("y,x\n1,None\n1,mild\n1,NA\n1,\n", {}, ["None", "mild", None, None]),
        ("y,x\n1,+\n1,-\n", {}, ["+", "-"]),
        ("y,x\nn/a,low\n1,n/a\n", {}, ["low", None]),
        ("y,x\nNA,EU\n1,NA\n", {"missing": [""]}, ["EU", "NA"]),
        ("y,x\n1,EU\n1,NA\n", {"missing": ["NA"]}, ["EU", None]),
        ("y,x\n1,YES\n1, no\n1,Yes\n1,N/A\n", {}, ["yes", "no", "yes", None]),
        ("y;x\n1;1,5\n1;oops\n1;2,5\n1;-\n", {}, ["1.5", "oops", "2.5", None]),
        ("y,x\n1,9007199254740995\n1,\n", {}, ["9007199254740995", None]),
        ("y,x\n\na,b\nc,\n", {}, ["b", None]),
        ("y,x\n1,05.02.2024\n1,15.02.2024\n", {}, ["05.02.2024", "15.02.2024"]),
        ('y,x\nScore,"Your\nage"\n"{""ImportId"":""Q1""}","{""ImportId"":""Q2""}"\n2,21', {}, [21]),
        ("StartDate,x\nStart Date,Your age\n2024-02-05,21\n", {}, [21]),
        ("y,x\n[cm],(mg)\n1,2\n3,4\n", {}, [2, 4]),
        ("y,x\n,(none)\n1,a\n", {}, ["(none)", "a"]),
        ("y,x\n1,2\n1,3\nSource: a survey\n", {"last_line": 3}, [2, 3]),
        ("a,b\ny,x\n1,2\n", {"header_line": 2}, [2]),
        ("ann,3\nbo,4\n", {"names": ["who", "x"]}, [3, 4]),
        ("1 2\n3 4\n", {"names": ["y", "x"]}, [2, 4]),
        ("a,b\n1,2\n", {"names": ["y", "x"], "header_line": 1}, [2]),
        ("y:x\n1:2\n", {"sep": ":"}, [2]),
        ("y,x\n1,Москва\n".encode("cp1251"), {"encoding": "cp1251"}, ["Москва"]),
        ("y,x\n1,Genève\n".encode("cp1252"), {"encoding": "cp1252"}, ["Genève"]),
    ],
)
def test_values(write, content, options, expected):
    assert cells(read_table(write(content), **options))["x"] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("y;x\n1;5\n1;1.234\n", r"'1.234' in line 3.*--decimal '\.'.*1\.234.*1234"),
        ('y,x\n1,"1,234"\n', "'1,234' in line 2.*--decimal"),
        ("y;x\n1;1.5\n1;2,5\n", "mixes decimal marks.*line 2.*line 3"),
        ("y,x\n1,5%\n1,6\n", "mixes units"),
        ("y,x\nNA,EU\n1,NA\n", "'NA' in line 3.*--missing"),
        ("y,x\n-,drug\n1,-\n", "'-' in line 3.*--missing"),
        ("y,x\n1,Genève\n".encode("cp1252"), "--encoding cp1252 reads 'Genève'.*cp1250"),
        (CLEAN.encode() + b"1,2,\xe9\n", "Line 4 is not utf-8"),
        ("x,y,x\n1,2,3\n", "Columns 1 and 3 are all named 'x'"),
        ("y,x\n1,2\n1,2,5\n3,4\n", "Line 3 has 3 cells.*--sep"),
        ("y,x\n7,2,5\n4,3,25\n", "Line 2 has 3 cells"),
        ("y,x,z\n1,2,3\n1,2\n", "Line 3 has 2 cells"),
        ('y,x\n1,"a\n2,b\n3,c\n', "Line 2 opens a quote"),
        ('y,x,z\n1,2,"\n2,3,"\n3,4,c\n', "Line 2 opens a quote"),
        ("g,x\na,1\nb,2\nTotal,3\n", r"line 4\) holds the total"),
        ("1,2\n3,4\n", "no column names"),
        ("y,x\n", "no rows"),
        (" \n", "empty"),
        (b"\x1f\x8b\x08", "compressed"),
        (b"\xd0\xcf\x11\xe0", "xls or ods workbook"),
        ("<!DOCTYPE html>\n<p>Sign in</p>", "HTML"),
    ],
)
def test_doubtful_files_are_refused(write, content, message):
    with pytest.raises(DataError, match=message):
        from_flags(write(content), None)


@pytest.mark.parametrize(
    "options",
    [{"sep": "ab"}, {"decimal": ";"}, {"header_line": 0}, {"sheet": 1}, {"encoding": "x"}],
)
def test_bad_flags(write, options):
    with pytest.raises(ArgumentError, match=f"{next(iter(options))}="):
        read_table(write(CLEAN), **options)


def test_a_file_that_is_open_as_text_is_not_decoded_again():
    assert cells(read_table(io.StringIO(CLEAN))) == EXPECTED
    with pytest.raises(ArgumentError, match="already open as text"):
        read_table(io.StringIO(CLEAN), encoding="cp1252")


def test_a_misspelt_file():
    with pytest.raises(DataError, match=r"Did you mean .*finney\.csv"):
        read_table(str(DATA / "finny.csv"))


def test_standard_input_is_indexed_by_line(monkeypatch):
    text = b'Title\n\ny,x\n1,"two\nlines"\n\n2,b\n'
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text)))
    index = read_table("-").index
    assert (index.name, index.tolist()) == ("line", [4, 7])


def test_only_needed_columns_can_stop_a_fit(write):
    path = write("y;body mass;w;d;d;town\n1;2;1.234;0;0;Genève\n".encode("cp1252"))
    assert cells(from_flags(path, "y ~ log(`body mass`)"))["body mass"] == [2]
    for formula, flags in ("y ~ w", []), ("y ~ .", []), ("y ~ 1", ["--weights", "w"]):
        with pytest.raises(DataError, match="--decimal"):
            from_flags(path, formula, *flags)
    assert cells(from_flags(path, "y ~ w", "--decimal", ","))["w"] == [1234]


@pytest.mark.parametrize(("name", "page"), [("année", "cp1252"), ("počet", "cp1250")])
def test_the_formula_settles_the_code_page(write, name, page):
    path = write(f"y,{name}\n1,2\n".encode(page))
    assert cells(from_flags(path, f"y ~ {name}")) == {"y": [1], name: [2]}


def outcome(path):
    try:
        frame = read_table(path)
    except DataError as error:
        return str(error)
    return cells(frame), frame.index.tolist()


@pytest.mark.parametrize("marks", [",.", ";,", "\t."])
@pytest.mark.parametrize(
    "late",
    [
        *("1|2^5|a", "", "||", " | | ", "NA|n/a|NA", "1|2|", "1|2", "1|2|a|b", "oops|True| b "),
        *('1|2|"a\n\n""b""\n"\n2|3|5"', '"1\n"|2|', '1|"2\n"'),
        *("1.234|3|a", '1|"1,234.5"|a', '1|2|"a\nb"', '1|2|"a', "inf|1e-320|a", "9" * 30 + "|1|a"),
    ],
)
def test_long_files_read_as_short_ones_do(write, monkeypatch, marks, late):
    rows = [f"{k}|{k}^25|g{k % 3}" for k in range(1100)]
    text = "\n".join(["Title", "n|x|g", *rows, late, *rows[:2]])
    path = write(text.translate(str.maketrans("|^", marks)))
    quick = outcome(path)
    monkeypatch.setattr(delimited, "read_by_pandas", lambda *arguments: None)
    assert quick == outcome(path)


def test_a_long_clean_file_is_left_to_pandas_and_read_exactly(write, monkeypatch):
    monkeypatch.delattr(delimited, "_read_by_record")
    x = np.random.default_rng(0).normal(size=2000) * np.logspace(-20, 5, 2000)
    frame = from_flags(write(pd.DataFrame({"x": x, "g": "a "}).to_csv()), "x ~ 1")
    assert set(frame["g"]) == {"a"}
    assert np.array_equal(frame["x"], x) and frame.index[-1] == 2001


def test_a_long_column_of_few_doubtful_numbers_is_not_guessed(write):
    with pytest.raises(DataError, match="decimal="):
        read_table(write("y;x\n" + "1;1.250\n2;2.500\n" * 600))


def test_negative_numbers_as_accounts_write_them(write):
    path = write('y,x\n1,2.5\n1,"($1,200.50)"\n1,3-\n1,n/a\n')
    with pytest.warns(DataWarning, match="line 3, which is read as a negative number"):
        assert cells(read_table(path))["x"] == [2.5, -1200.5, -3, None]
    assert cells(read_table(path, labels="x", missing="n/a"))["x"][2] == "3-"
    assert cells(read_table(write("x\n1-\n2\n2+\n")))["x"] == ["1-", "2", "2+"]


def test_quoted_line_breaks_stay_with_pandas(write, monkeypatch):
    monkeypatch.delattr(delimited, "_read_by_record")
    notes = ["plain"] * 2000
    notes[3], notes[1500], notes[1999] = "two\nlines", 'a "quote",\n\nand more', "last\nrow"
    frame = read_table(write(pd.DataFrame({"x": range(2000), "note": notes}).to_csv()))
    assert cells(frame) == {"x": list(range(2000)), "note": notes}
    assert frame.index[[3, 4, 1500, 1501, 1999]].tolist() == [5, 7, 1503, 1506, 2004]


def test_in_python_messages_name_arguments_and_columns_can_be_chosen(write):
    path = write("y;x\n1;1.234\n")
    with pytest.raises(DataError, match=r"Give decimal='\.' .*columns="):
        read_table(path)
    assert cells(read_table(path, columns=["y"])) == {"y": [1]}


@pytest.mark.filterwarnings("ignore::pyome.errors.DataWarning")
@settings(max_examples=300)
@given(st.binary() | st.text('ab1.,;\t"\n -%eNA$é').map(str.encode))
def test_any_bytes_give_a_table_or_a_data_error(write, content):
    result = outcome(write(content))
    assert result.startswith("Cannot read") if isinstance(result, str) else min(result[1]) > 1


def test_adding_the_flags_imports_nothing_heavy():
    script = (
        "import argparse, sys; from pyome.cli.flags import add_table_flags;"
        "add_table_flags(argparse.ArgumentParser());"
        "assert not {'pandas', 'numpy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.filterwarnings("error::pyome.errors.DataWarning")
@pytest.mark.parametrize("header", ["a b y", "a\tb\ty", "a b\ty ", " a\t\tb\ty", '"a" \t"b" "y"'])
@pytest.mark.parametrize(
    "rows",
    [
        "p q 10\nr s 20",
        "p\tq\t10\nr\ts\t20",
        "1 5 10 \n2 3 \t 20 ",
        "1\t\t5\t10\n2\t3\t\t20",
        "1 5\t10\n2 3\t20",
        '\t"p\t q" 5 10\n2\t3\t20\t',
    ],
)
@pytest.mark.parametrize("sep", [None, "space"])
def test_any_run_of_spaces_and_tabs_is_one_separator(write, header, rows, sep):
    frame = read_table(write(f"{header}\n{rows}\n"), sep=sep)
    assert list(frame) == ["a", "b", "y"] and frame["y"].tolist() == [10, 20]


def test_a_space_among_tabs_may_come_late_in_a_long_file(write):
    frame = read_table(write("g\tx\ty\n" + "a\t1\t2\n" * 1500 + "b 3\t4\n"))
    assert len(frame) == 1501 and frame.iloc[-1].tolist() == ["b", 3, 4]
    with pytest.raises(DataError, match="Line 1502 has 2 cells"):
        read_table(write("g\tx\ty\n" + "a\t1\t2\n" * 1500 + "3\t4\n"))


def test_a_tab_separated_file_keeps_its_empty_cells_and_spaces(write):
    frame = read_table(write("My own data\nhome town\ta\tb\nNew York\t\t1\nLa Paz\t1 200\t\n"))
    assert cells(frame) == {"home town": ["New York", "La Paz"], "a": [None, 1200], "b": [1, None]}


@pytest.mark.filterwarnings("error::pyome.errors.DataWarning")
@pytest.mark.parametrize(
    "content",
    [
        "dose,cured,\ncontrol,no,late visit\n5,yes,\n10,no,\n",
        ",dose,cured\nr1,control,no\nr2,5,yes\nr3,10,no\n",
        ",,dose,cured\nA,1,0,no\nA,2,5,yes\nB,1,10,no\n",
        "dose,,,cured\n0,1,1,no\n5,2,2,yes\n10,3,3,no\n",
        "dose,cured,,\n0,no,a,b\n5,yes,c,d\n10,no,e,f\n",
        "dose,cured\n\ncontrol,no\n5,yes\n10,no\n",
        "Trial,final,\n\nid,dose,cured\na,0,no\nb,5,yes\nc,10,no\n",
        "cured,2019,2020\nno,1,2\nyes,3,5\nno,8,2\n",
    ],
)
def test_the_header_is_told_from_the_first_row_of_data(write, content):
    assert read_table(write(content))["cured"].tolist() == ["no", "yes", "no"]


@pytest.mark.parametrize(
    ("content", "options", "message", "length"),
    [
        ("ann,3,1.5\nbo,4,2.5\ncy,6,2\n", {}, "line 1, which looks like data.*names=", 2),
        ("ann,no\nbo,yes\ncy,no\n", {}, "looks like data", 2),
        ("dose,who\n\ncontrol,ann\n5,bo\n9,cy\n", {}, "line 1, but could be in line 3", 3),
        ("dose,day\n\ncontrol,first\n5,1\n9,2\n", {}, "line 1, but could be in line 3", 3),
        ("id,2019\nann,absent\nbo,4\ncy,7\n", {}, "line 2, but could be in line 1", 2),
        ("a,b\n1,2\n3,5\n", {"names": ["x", "y"]}, "looks like a header.*header_line=1", 3),
    ],
)
def test_an_uncertain_header_gives_a_warning(write, content, options, message, length):
    with pytest.warns(DataWarning, match=message):
        assert len(read_table(write(content), **options)) == length


@pytest.mark.parametrize("repeats", [1, 600])
def test_names_on_the_command_line(write, repeats):
    path = write("ann;1,5\nbo;2,5\n" * repeats)
    frame = from_flags(path, "y ~ who", "--names", "who, y")
    assert cells(frame) == {"who": ["ann", "bo"] * repeats, "y": [1.5, 2.5] * repeats}
    with pytest.raises(DataError, match="Line 1 has 2 cells, but --names has 3"):
        from_flags(path, "y ~ who", "--names", "who,x,y")


def test_a_very_long_cell_leaves_the_limit_of_the_csv_module_alone(write):
    limit = csv.field_size_limit()
    assert len(read_table(write(f'y,x\n1,"{"a" * 200_000}"\n'))["x"].item()) == 200_000
    assert csv.field_size_limit() == limit < 200_000


@settings(max_examples=200)
@given(st.text('a ,"\n'))
def test_records_are_split_as_the_csv_module_splits_them(text):
    lines = text.split("\n")
    expected = csv.reader((line + "\n" for line in lines), skipinitialspace=True)
    found = (record.cells for record in delimited._all_records(lines, ",", 0))
    assert [[c.lstrip(" ") for c in row] for row in found] == [
        [c.lstrip(" ") for c in row or [""]] for row in expected
    ]
