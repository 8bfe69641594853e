import gzip
import subprocess
import sys

import pytest

from fedab.data import read_rows
from fedab_common.errors import InvalidInput
from tests.files.reading import plain, spec
from tests.support.outside import DATA, needs

CLEAN = "id,arm,x\n1,old,2.5\n2,café,40\n3,old,-1\n"
SPEC = spec(arms=("old", "café"))
SAVED = {
    "clean": CLEAN,
    **{
        codec: CLEAN.encode(codec)
        for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850")
    },
    "mac roman": CLEAN.encode("mac-roman"),
    "stray byte": CLEAN.encode().replace(b"1,old", b"\xff,old"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    "dos end mark": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title rows": 'Export of "arm, x\nrun 3;final,,\n\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n \n"),
    "empty column": CLEAN.replace(",", ",,"),
    "trailing separators": "id,arm,x\n1,old,2.5,\n2,café,40,\n3,old,-1,\n",
    "spaces": CLEAN.replace(",", " ,\xa0"),
    "upper case": CLEAN.upper(),
    "decomposed accent": CLEAN.replace("é", "e\u0301"),
    "padded quotes": 'id, "arm", x\n"1,\n""1""" , "old" ,2.5\n2, "café","40"\n3,old, "-1" \n',
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_file_reads_the_same_however_it_was_saved(read, content):
    rows = read(content, SPEC)
    assert plain(rows) == ([0, 1, 0], {"x": [2.5, 40, -1]})
    assert rows.warnings == ()


@pytest.mark.parametrize(
    ("arms", "codec"),
    [(("контроль", "тест"), "cp1251"), (("stará", "černá"), "cp1250"), (("対照", "表示"), "cp932")],
)
def test_code_page_is_the_one_in_which_the_arms_appear(read, arms, codec):
    content = f"arm,x\n{arms[1]},1\n{arms[0]},2\n".encode(codec)
    assert read(content, spec(arms)).arms.tolist() == [1, 0]


@pytest.mark.parametrize("codec", ["utf-16-le", "utf-16-be", "utf-32-le"])
def test_encoding_option_needs_no_byte_order(read, codec):
    assert read(CLEAN.encode(codec), SPEC, encoding=codec[:6]).arms.tolist() == [0, 1, 0]


def test_encoding_option_reads_a_code_page_that_is_not_tried(read):
    content, experiment = "arm,x\nда,1\nнет,2\n".encode("iso8859-5"), spec(("да", "нет"))
    with pytest.raises(InvalidInput, match="--encoding"):
        read(content, experiment)
    assert read(content, experiment, encoding="iso8859-5").arms.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "there is no data"),
        ("arm,x\n", {}, "a header but no rows"),
        ("title\narms,x\na,1\n", {}, "line 2: there is no column 'arm' .the nearest is 'arms'"),
        ("arm,x,x\na,1,2\n", {}, "columns 2 and 3 are both named 'x'"),
        ("arm,x\na,1\nb,1,5\n", {}, "line 3: the row has 3 cells and the header 2"),
        ('arm,x,note\na,1,"oops\nb,2,\nb,3,"ok"\n', {}, "line 2: a cell cannot be read"),
        ('t\n\narm,x,note\na,1,"two\nlines"\n\nb,one,\n', {}, "line 7, column 'x': 'one'"),
        ("arm,x,y\na,1,2\narm,y,x\nb,3,4\n", {}, "line 3, column 'x': a second header has 'y'"),
        ("arm,x\nc,1\nd,2\n", {}, r"no row is in an arm .*'a', 'b'.* holds 'c', 'd'"),
        (b"arm,x\na,1\0\nb,2\n", {}, "line 2: there is a zero byte"),
        (b"arm,x\n\xe9,1\n", {"encoding": "utf-8"}, "line 2: this is not utf-8"),
        ("arm,x\na,1\n", {"encoding": "klingon"}, "not a text encoding"),
        ("arm,x\na,1\n", {"decimal": ";"}, "--decimal must be"),
        ("arm,x\na,1\n", {"sheet": "one"}, "not a workbook"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", {}, "old .xls"),
        (b"PK\x03\x04broken", {}, "not a readable .xlsx"),
        (b"PAR1\x15broken", {}, "not a readable Parquet"),
        (b"\x1f\x8bbroken", {}, "damaged gzip"),
    ],
)
def test_bad_file_is_refused_with_the_cause(read, content, options, message):
    with pytest.raises(InvalidInput, match=message):
        read(content, **options)


@pytest.mark.parametrize(("row", "message"), [("b,2", "fewer cells"), ("b,1,234,", "more cells")])
def test_row_that_may_be_cut_or_split_is_pointed_out(read, row, message):
    (warning,) = read(f"arm,x,note\na,1,\n{row}\na,1,\n").warnings
    assert f"1 row had {message} than the header, first on line 3" in warning


def test_absent_file_and_folder_are_named(tmp_path):
    with pytest.raises(InvalidInput, match=r"gone\.csv does not exist"):
        read_rows(tmp_path / "gone.csv", SPEC, "arm")
    with pytest.raises(InvalidInput, match="is a folder"):
        read_rows(tmp_path, SPEC, "arm")


def test_reading_csv_loads_no_workbook_or_frame_library(tmp_path):
    (tmp_path / "d.csv").write_text("arm,x\na,1\nb,2\n")
    code = (
        "import sys; from fedab.data import ReadOptions, read_profile;"
        "read_profile('d.csv', 'arm', (), ReadOptions());"
        "print({'openpyxl', 'pyarrow', 'pandas', 'polars'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path).strip() == b"set()"


@needs("cookie_cats.csv")
def test_real_file_gives_its_published_difference():
    path = DATA / "cookie_cats.csv"
    rows = read_rows(path, spec(("gate_30", "gate_40"), ["retention_7"]), "version")
    control, treated = (rows.values["retention_7"][rows.arms == arm] for arm in (0, 1))
    assert len(rows.arms) == 90_189
    assert treated.mean() - control.mean() == pytest.approx(-0.00820, abs=5e-6)


def test_a_very_long_cell_is_read(tmp_path):
    cell = "{" + '""key"": 1,\n' * 20_000 + "}"
    (tmp_path / "d.csv").write_text(f'arm,properties,x\na,"{cell}",1\nb,,2\n')
    assert plain(read_rows(tmp_path / "d.csv", spec(), "arm")) == ([0, 1], {"x": [1, 2]})


@pytest.mark.parametrize("pack", [str.encode, lambda text: gzip.compress(text.encode("utf-16"))])
def test_json_lines_are_read_with_nested_and_late_keys(read, pack):
    lines = (
        '{"who": 9007199254740993, "arm": "a", "tags": [1]}\n\n'
        '{"who": 9007199254740992, "arm": "b"}\n'
        '{"who": "9007199254740993", "arm": null, "order": {"total": 2.5}}\n'
    )
    rows = read(pack(lines), spec(columns=["order.total"]), id_column="who")
    assert plain(rows) == ([0, 1], {"order.total": [2.5, None]})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"arm": "a", "x": 1}\n{"arm": "b", "x"\n', "line 2: this is not one JSON object"),
        ('[{"arm": "a", "x": 1}]', "line 1: .* convert an array"),
        ('[\n  {\n    "arm": "a"\n  }\n]', "line 1: .* convert an array"),
        ('{"arm": "a", "x": [1]}\n', "line 1, column 'x': .* is not a number"),
        ('{"arm": "a", "p": {"x": 1}}\n', "no column 'x'.* 'arm', 'p.x'"),
    ],
)
def test_json_that_is_no_table_is_refused(read, content, message):
    with pytest.raises(InvalidInput, match=message):
        read(content)
