from contextlib import suppress

import numpy as np
import pytest

from fedab.data.tables import table
from fedab_common.errors import InvalidInput
from tests.files.reading import plain, spec


def column(cells, separator=","):
    return f"arm{separator}x\n" + "".join(f'a{separator}"{cell}"\n' for cell in cells)


@pytest.mark.parametrize(
    ("cells", "separator", "expected"),
    [
        (["True", "FALSE", "yes", " No", "WAHR", "faux"], ",", [1, 0, 1, 0, 1, 0]),
        (["", "NA", "n/a", "NaN", "null", "#N/A", "1"], ",", [None] * 6 + [1]),
        (
            ["1e3", "1,5E-02", "+2", "−3", "(4)", "5-", "'6", "７"],
            ";",
            [1e3, 0.015, 2, -3, -4, -5, 6, 7],
        ),
        (["$1,234.50", "-$2", "($3)", "$ 4"], ",", [1234.5, -2, -3, 4]),
        (["1.234,50 €", "2 €"], ";", [1234.5, 2]),
        (["1 234,5", "1\u202f234", "1'234"], ";", [1234.5, 1234, 1234]),
        (["12,34,567", "1,234"], ",", [1234567, 1234]),
        (["1,234", "2.5"], "\t", [1234, 2.5]),
        (["1.234", "2,5"], "\t", [1234, 2.5]),
        (["1,234", "0,125"], ",", [1.234, 0.125]),
        (["1.234", "1.234.567"], ",", [1234, 1234567]),
        (["1.234", "7"], ",", [1.234, 7]),
        (["1,200", "7"], ",", [1200, 7]),
        (["1.200", "7"], ";", [1200, 7]),
        (["1.5", "2,5"], ";", [1.5, 2.5]),
        (["12%", "0.7 %", "(5%)", "0", ""], ",", [0.12, 0.007, -0.05, 0, None]),
        (["12,5%", "1.234%"], ";", [0.125, 12.34]),
        (["00:08:41", "100:00:00", "-0:00:01.5", "0"], ",", [521, 360_000, -1.5, 0]),
        (["0 days 00:08:41", "1 day, 0:00:01", "-1 days +23:59:59"], ",", [521, 86_401, -1]),
    ],
)
def test_numbers_are_read_as_they_were_meant(read, cells, separator, expected):
    assert plain(read(column(cells, separator)))[1]["x"] == expected


@pytest.mark.parametrize(
    ("cells", "separator"),
    [
        (["1,234", "7"], ","),
        (["1,234", "7"], ";"),
        (["1.234", "7"], ";"),
        (["1.234", "7"], "\t"),
        (["1.200", "7"], ","),
        (["1.234", "1.5", "2,5"], ";"),
    ],
)
def test_number_with_two_readings_is_refused(read, cells, separator):
    with pytest.raises(InvalidInput, match=r"line 2, column 'x': '1.2..' can be .* --decimal"):
        read(column(cells, separator))


def test_decimal_option_settles_it_and_is_held_to(read):
    assert read(column(["1,234", "7"]), decimal=",").values["x"][0] == 1.234
    assert read(column(["1,234", "7"]), decimal=".").values["x"][0] == 1234
    with pytest.raises(InvalidInput, match=r"line 2.*'0\.5' is no number with --decimal ','"):
        read(column([f"{i}.5" for i in range(200)]), decimal=",")


def test_another_column_of_the_spec_can_prove_the_mark_but_no_other(read):
    content = "arm;x;y\na;1.234;0,5\nb;7;1\n"
    assert read(content, spec(columns=("x", "y"))).values["x"][0] == 1234
    with pytest.raises(InvalidInput, match="--decimal"):
        read(content)


def test_decimal_comma_taken_from_the_semicolons_alone_is_pointed_out(read):
    rows = read("arm;x\na;1,234\nb;2,500\n")
    assert rows.values["x"].tolist() == [1.234, 2.5]
    assert "'1,234'" in rows.warnings[0]


@pytest.mark.parametrize("blocks", [None])
@pytest.mark.parametrize("filler", [["$1"], [f"{i}.5" for i in range(200)]], ids=["slow", "fast"])
@pytest.mark.parametrize(
    "cell",
    [
        "12%",
        "-",
        "inf",
        "1e999",
        "10²",
        "1_000",
        "1 2",
        "1.2.3",
        "#DIV/0!",
        "3 kg",
        "<5",
        "0:00:01",
    ],
)
def test_what_is_no_number_is_refused_with_its_line(read, cell, filler):
    with pytest.raises(InvalidInput, match=f"line {len(filler) + 2}, column 'x': '"):
        read(column([*filler, cell]))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["12%", "12"], "'12' is not a percentage"),
        (["0:01:00", "5"], "'5' is not a duration"),
        (["0:01:00", "8:41"], "minutes and seconds, or hours and minutes"),
        (["0:01:00", "0:61:00"], "is not a number"),
    ],
)
def test_what_could_be_in_another_unit_is_refused(read, cells, message):
    with pytest.raises(InvalidInput, match=f"line 3.*{message}"):
        read(column(cells))


def test_a_note_says_how_percentages_and_durations_were_read(read):
    rows = read("arm,x,y\na,0%,00:08:41\nb,12%,\nb,1%,0\n", spec(columns=("x", "y")))
    assert rows.warnings[:2] == (
        "Read the percentages in 'x' as fractions: '12%' is 0.12.",
        "Read the durations in 'y' as seconds: '00:08:41' is 521.",
    )


def test_the_last_cell_of_a_long_file_can_overturn_the_guessed_mark(read, monkeypatch):
    monkeypatch.setattr(table, "BLOCK_ROWS", 150)
    cells = [f"{i}.125" for i in range(1, 301)]
    assert read(column([*cells, "0,5"])).values["x"][:2].tolist() == [1125, 2125]
    with pytest.raises(InvalidInput, match=r"line 2, .* can be 1.125 or 1125"):
        read(column([*cells[:149], "0.5", "0,5"]))


@pytest.mark.parametrize("size", [1, 200])
def test_mixed_currencies_are_refused(read, size):
    with pytest.raises(InvalidInput, match=r"'€2' is not in \$"):
        read(column([*(f"${i}" for i in range(size)), "€2"]))


@pytest.mark.parametrize("blocks", [None])
@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize(
    ("group", "mark"), [("", "."), ("", ","), (",", "."), (".", ","), (" ", ",")]
)
def test_formatted_columns_are_never_misread(read, separator, group, mark):
    rng, accepted = np.random.default_rng(1), 0
    for decimals in range(5):
        for size, scale in ((30, 10), (30, 3000), (300, 3000), (30, 1e7)):
            values = rng.normal(0, scale, size).round(decimals)
            marks = str.maketrans({",": group, ".": mark})
            cells = [f"{value:,.{decimals}f}".translate(marks) for value in values]
            with suppress(InvalidInput):
                assert read(column(cells, separator)).values["x"].tolist() == values.tolist()
                accepted += 1
    assert accepted >= 18
