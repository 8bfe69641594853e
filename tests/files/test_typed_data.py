"""Workbooks, Parquet files and data frames."""

import datetime
import io
import subprocess
import sys
import zipfile
from decimal import Decimal

import openpyxl
import pandas as pd
import polars as pl
import pyarrow.parquet
import pytest

from fedab.data import read_rows
from fedab_common.errors import InvalidInput
from tests.files.reading import plain, spec

ROWS = [["arm", "x"], ["a", 1], ["b", 2]]


CALCULATED = (b' fullCalcOnLoad="1"', b"")


def stored(result):
    return b"<v></v>", b"<v>%d</v>" % result


def workbook(*edits, **sheets):
    """`edits` change the XML, for what other programs write and openpyxl does not."""
    book, saved, edited = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(saved)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(edited, "w") as new:
        for name in old.namelist():
            part = old.read(name).replace(b"<v />", b"<v></v>")
            for edit in edits:
                part = part.replace(*edit)
            new.writestr(name, part)
    return edited.getvalue()


def test_workbook_is_read_below_its_title_with_typed_and_text_cells(read):
    rows = [["Export"], [], [None, " Arm", "X"], [None, 1.0, True], [], [None, 0, "2,5"], [3, "1"]]
    content = workbook(notes=[["arm"]], data=rows)
    assert plain(read(content, spec(("0", "1")))) == ([1, 0, 1], {"x": [1, 2.5, None]})


def test_two_fitting_sheets_need_a_choice(read):
    content = workbook(May=ROWS, June=ROWS[:2])
    with pytest.raises(InvalidInput, match=r"'May', 'June' all have the columns.*--sheet"):
        read(content)
    with pytest.raises(InvalidInput, match="no sheet 'July'"):
        read(content, sheet="July")
    assert read(content, sheet="june").arms.tolist() == [0]


def test_formula_gives_its_stored_result_and_is_never_taken_for_blank(read):
    rows = [*ROWS, ["b", "=B2+B3"]]
    found = read(workbook(stored(3), CALCULATED, data=rows))
    assert (found.values["x"].tolist(), found.warnings) == ([1, 2, 3], ())
    empty_text = workbook((b'<c r="B4">', b'<c r="B4" t="str">'), CALCULATED, data=rows)
    assert plain(read(empty_text))[1] == {"x": [1, 2, None]}
    with pytest.raises(InvalidInput, match="row 4, column 'x': the formula has no stored result"):
        read(workbook(data=rows))


def test_formulas_that_were_never_calculated_are_not_read_as_zero(read):
    rows = [*ROWS, ["b", "=B2+B3"]]
    with pytest.raises(InvalidInput, match=r"row 4, column 'x'.*never calculated.*recalculate"):
        read(workbook(stored(0), data=rows))
    assert "may be out of date" in read(workbook(stored(3), data=rows)).warnings[0]
    assert "every formula gives 0" in read(workbook(stored(0), CALCULATED, data=rows)).warnings[0]


def test_uncalculated_formulas_in_a_column_that_is_not_used_do_no_harm(read):
    rows = [["user_id", "arm", "x"], *(["=ROW()", arm, 1] for arm in "aab")]
    assert read(workbook(stored(0), data=rows)).warnings == ()


def test_typed_durations_are_seconds(read):
    short, long = datetime.time(0, 8, 41), datetime.timedelta(hours=25)
    content = workbook(data=[["arm", "x"], ["a", short], ["b", long]])
    assert read(content).values["x"].tolist() == [521, 90_000]
    frame = pd.DataFrame({"arm": ["a", "b"], "x": pd.to_timedelta(["00:08:41", None])})
    assert plain(read_rows(frame, spec(), "arm"))[1] == {"x": [521, None]}


def test_rows_beyond_a_wrongly_stated_range_are_read(read):
    content = workbook((b'ref="A1:B3"', b'ref="A1:B2"'), data=ROWS)
    assert read(content).arms.tolist() == [0, 1]


def test_number_that_became_a_date_is_refused(read):
    with pytest.raises(InvalidInput, match=r"sheet 'data', row 4, column 'x'.* is a date"):
        read(workbook(data=[*ROWS, ["a", datetime.date(2024, 5, 1)]]))


COLUMNS = {
    "Arm": [1, 0, None, 1],
    "x": [True, None, True, False],
    "y": [Decimal("1.234"), Decimal("2"), None, Decimal("3")],
}
FRAMES = {
    "pandas": lambda: pd.DataFrame(COLUMNS, index=[9, 8, 7, 6]),
    "pandas nullable": lambda: pd.DataFrame(COLUMNS).convert_dtypes(),
    "pandas categories": lambda: pd.DataFrame(COLUMNS).astype("category"),
    "polars": lambda: pl.DataFrame(COLUMNS),
    "polars lazy": lambda: pl.LazyFrame(COLUMNS),
}
EXPECTED = ([1, 0, 1], {"x": [1, None, 0], "y": [1.234, 2, 3]})
SPEC = spec(("0", "1"), ("x", "y"))


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_frames_are_read_with_their_own_kinds_of_missing(frame):
    assert plain(read_rows(frame(), SPEC, "arm")) == EXPECTED


def test_parquet_is_read_and_says_what_it_needs(read, monkeypatch):
    pl.DataFrame(COLUMNS).write_parquet(buffer := io.BytesIO())
    assert plain(read(buffer.getvalue(), SPEC)) == EXPECTED
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InvalidInput, match="parquet extra"):
        read(buffer.getvalue(), SPEC)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({1, 2}, "not set"),
        ([], "is empty"),
        (pd.DataFrame({"arm": ["a"], "x": [10**400]}, dtype=object), "not a number"),
        (pl.DataFrame({"arm": ["a"], "x": [[1]]}), "position 0, column 'x'"),
    ],
)
def test_what_is_no_table_of_numbers_is_refused(source, message):
    with pytest.raises(InvalidInput, match=message):
        read_rows(source, spec(), "arm")


def test_parquet_with_nanoseconds_needs_no_pandas(tmp_path):
    nanos = [1_770_000_000_000_000_001, 1_770_000_001_000_000_001]
    stamps = pyarrow.array(nanos, pyarrow.timestamp("ns", "Europe/Berlin"))
    columns = {
        "user_id": [1, 2],
        "arm": ["a", "b"],
        "timestamp": stamps,
        "wait": pyarrow.array([1_500_000_001, 2], pyarrow.duration("ns")),
        "nested": pyarrow.StructArray.from_arrays([stamps], ["at"]),
    }
    pyarrow.parquet.write_table(pyarrow.table(columns), tmp_path / "d.parquet")
    code = (
        "import sys\n"
        "class NoPandas:\n"
        "    def find_spec(name, *_):\n"
        "        if name == 'pandas': raise ImportError\n"
        "sys.meta_path.insert(0, NoPandas)\n"
        "from fedab.data import ReadOptions, read_profile\n"
        "found = read_profile('d.parquet', 'arm', (), ReadOptions(id_column='user_id'))\n"
        "print(found.options.time_columns, found.columns['wait'].total.tolist())"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed == "('timestamp',) [1.5, 0.0]\n"
