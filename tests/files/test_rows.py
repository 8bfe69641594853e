import pytest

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
    rows = read("arm,x\na,\nb,1\n", spec(metrics=[{"name": "x", "bounds": [0, 5], "missing": 0}]))
    assert plain(rows)[1] == {"x": [None, 1]}
    assert rows.warnings == ("Counted 1 missing value of 'x' as 0, by the spec's `missing` rule.",)


def test_denominator_and_renamed_column_are_read(read):
    views = {"column": "views", "bounds": [0, 9]}
    metric = {"name": "rate", "column": "clicks", "bounds": [0, 9], "denominator": views}
    rows = read("views,arm,clicks\n4,a,1\n5,b,2\n", spec(metrics=[metric]))
    assert plain(rows)[1] == {"clicks": [1, 2], "views": [4, 5]}


def test_empty_arm_is_a_warning_that_lists_what_the_file_holds(read):
    rows = read("arm,x\na,1\nbee,2\n")
    assert "No row is in arm 'b'. Column 'arm' holds 'a', 'bee'." in rows.warnings
