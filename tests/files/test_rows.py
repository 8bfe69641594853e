import pytest

from fedab.data import read_rows
from fedab_common.errors import InvalidInput
from tests.files.reading import plain, spec


@pytest.mark.parametrize(
    ("arms", "labels", "expected"),
    [
        (("0", "1"), ["1.0", "0,00", "01", "TRUE", "false"], [1, 0, 1, 1, 0]),
        (("No Mail", "b"), [" no  mail ", "B.", "\u200bb"], [0, 1, 1]),
        (("a", "A"), ["A", "a"], [1, 0]),
        (("None", "NA"), ["NA", "none", ""], [1, 0]),
        (("0.5", "1.1"), ["0,5", "1.10", "1.1"], [0, 1]),
        (("1", "2"), ["1.000", "2"], [1]),
    ],
)
def test_arm_is_matched_despite_its_spelling(read, arms, labels, expected):
    content = "arm;x\n" + "".join(f"{label};1\n" for label in labels)
    assert read(content, spec(arms)).arms.tolist() == expected


def test_label_that_fits_two_arms_is_refused(read):
    with pytest.raises(InvalidInput, match=r"line 3.*'AB' can be any of the arms 'ab', 'Ab'"):
        read("arm,x\nab,1\nAB,1\n", spec(("ab", "Ab")))


def test_rows_left_out_and_values_clipped_are_counted(read):
    content = "arm,x\na,-1\nb,7\nb,9\na,\n,1\nNA,1\nTotal,sixteen\n"
    rows = read(content, spec(metrics=[{"name": "x", "bounds": [0, 5]}]))
    assert plain(rows) == ([0, 1, 1, 0], {"x": [-1, 7, 9, None]})
    no_arm, other_arm, no_outcome, clipped = rows.warnings
    assert no_arm == "Left out 2 rows with no arm."
    assert other_arm == "Left out 1 row with an arm not in the spec: 'Total'."
    assert no_outcome.startswith("1 row had no outcome")
    assert clipped == "Clipped 3 values of 'x' to [0, 5]: 1 below, 2 above."


def test_missing_rule_is_left_to_the_device_and_is_no_attrition(read):
    experiment = spec(metrics=[{"name": "x", "bounds": [0, 5], "missing": 0}])
    rows = read("arm,x\na,\nb,1\nb,1\n", experiment)
    assert plain(rows)[1] == {"x": [None, 1, 1]}
    assert rows.warnings == ("Counted 1 missing value of 'x' as 0, by the spec's `missing` rule.",)


def test_denominator_and_renamed_column_are_read(read):
    views = {"column": "views", "bounds": [0, 9]}
    metric = {"name": "rate", "column": "clicks", "bounds": [0, 9], "denominator": views}
    rows = read("views,arm,clicks\n4,a,1\n5,b,2\n", spec(metrics=[metric]))
    assert plain(rows)[1] == {"clicks": [1, 2], "views": [4, 5]}


def test_empty_arm_is_a_warning_that_lists_what_the_file_holds(read):
    rows = read("arm,x\na,1\nbee,2\n")
    assert "No row is in arm 'b'. Column 'arm' holds 'a', 'bee'." in rows.warnings


def test_several_files_are_one_table_matched_by_name(read):
    parts = ["arm,x,y\na,1,2\nb,1.234,4\n", "Y;note;ARM;x\n6;hi;b;1.234,5\n"]
    rows = read(parts, spec(columns=("x", "y")))
    assert plain(rows) == ([0, 1, 1], {"x": [1, 1.234, 1234.5], "y": [2, 4, 6]})
    assert (rows.source, rows.warnings) == ("data.csv, data1.csv", ())


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("arm,y\nb,1\n", r"data1\.csv, line 1: there is no column 'x'"),
        ("arm,x\na,$1\n", r"data1\.csv is a copy of .*data\.csv"),
        ("arm,x\nb,€2\n", r"data1\.csv, line 2.* is not in \$"),
    ],
)
def test_a_second_file_that_does_not_fit_is_named(read, second, message):
    with pytest.raises(InvalidInput, match=message):
        read(["arm,x\na,$1\n", second])


def test_one_file_is_not_counted_twice(tmp_path):
    (tmp_path / "a.csv").write_text("arm,x\na,1\n")
    with pytest.raises(InvalidInput, match="given twice"):
        read_rows([tmp_path / "a.csv", f"{tmp_path}/./a.csv"], spec(), "arm")


def test_without_an_arm_column_all_rows_are_in_the_first_arm(tmp_path):
    (tmp_path / "a.csv").write_text("x\n1\n2\n")
    rows = read_rows(tmp_path / "a.csv", spec(), None)
    assert (plain(rows), rows.warnings) == (([0, 0], {"x": [1, 2]}), ())


def test_blanks_that_remove_rows_from_another_metric_qualify_the_headline(read):
    content = "arm,x,y\na,1,5\na,0,\nb,1,7\nb,0,\nb,0,\n"
    rows = read(content, spec(columns=("x", "y")))
    assert rows.caveats == ("This holds only for the 2 of 5 rows with a value in 'y'.",)
    assert "left out of 'x' as well" in rows.warnings[0] and "missing = 0" in rows.warnings[0]
    assert read(content, spec(columns=("y",))).caveats == ()


def test_skipped_values_remove_nobody_from_other_metrics(read):
    metrics = [{"name": "x", "bounds": [0, 1]}, {"name": "y", "bounds": [0, 9], "missing": "skip"}]
    rows = read("arm,x,y\na,1,5\na,2,\nb,0,\n", spec(metrics=metrics))
    clipped, skipped = rows.warnings
    assert clipped.startswith("Clipped 1 value of 'x'")
    assert skipped.startswith("Skipped 2 rows with no value of 'y'")
    assert rows.caveats == ()


def test_segment_is_its_place_in_the_spec_and_all_else_is_other(read):
    experiment = spec(segments=[{"name": "region", "values": ["eu", "NA", "asia"]}])
    rows = read("arm,x,Region\na,1, EU\nb,1,NA\na,1,\nb,1,mars\nc,1,asia\n", experiment)
    assert plain(rows)[1]["region"] == [0, 1, None, 3]
    assert rows.warnings[1:] == (
        "Segment 'region' counts 2 rows as 'other': 1 with no value; 1 with 'mars'.",
        "No row has 'asia' in 'region'. Check the spelling.",
    )


def test_mark_of_several_arms_is_pointed_out_even_if_the_spec_lists_it(read):
    content = "arm,x\na,1\nb,1\nb,0\n$multiple,1\n"
    assert "'$multiple': that is no arm" in read(content).warnings[0]
    assert "not a randomized arm" in read(content, spec(("a", "b", "$multiple"))).caveats[0]


def test_column_is_found_when_its_name_is_written_as_words(read):
    experiment = spec(columns=("load_ms",))
    assert read("arm,Load MS\na,1\n", experiment).values["load_ms"].tolist() == [1]
    assert read("arm,load ms,LOAD_MS\na,1,2\n", experiment).values["load_ms"].tolist() == [2]
