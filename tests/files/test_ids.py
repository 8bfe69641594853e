"""Ids that were spelt in two ways, rounded, or given to many people."""

import uuid

import pytest

from fedab_common.errors import InvalidInput
from tests.files.reading import by, plain, said


def people(ids):
    return "who,arm,x\n" + "".join(f"{who},{'ab'[i % 2]},\n" for i, who in enumerate(ids))


def test_a_uuid_matches_in_any_letter_case(read):
    first, second = str(uuid.UUID(int=0xABC << 100)), uuid.UUID(int=0xDEF).hex
    orders = f"who,x\n{first.upper()},5\n{second.upper()},7\n"
    rows = read([people([first, second]), orders], id_column="who")
    assert (plain(rows), rows.caveats) == (([0, 1], {"x": [5, 7]}), ())


@pytest.mark.parametrize(
    ("exposed", "ordered", "cause"),
    [
        ("0075", "75", "leading zeros"),
        ("ann@example.com", "Ann@example.com", "letter case"),
        (str(uuid.UUID(int=5 << 124)), uuid.UUID(int=5 << 124).hex, "punctuation"),
    ],
)
def test_ids_that_differ_only_in_spelling_are_named_as_the_cause(read, exposed, ordered, cause):
    rows = read([people([exposed, "9"]), f"who,x\n9,1\n{ordered},5\n"], id_column="who")
    assert said(rows, f"differ only by {cause}, such as '{exposed}' and '{ordered}'", "(1 pair)")
    (lost,) = rows.strays
    assert "another spelling" in lost.cause and lost.values["x"].tolist() == [5]


def test_spellings_that_are_in_different_arms_are_different_people(read):
    rows = read([people(["aB", "Ab", "cd"]), "who,x\naB,1\nCd,1\n"], id_column="who")
    assert len(rows.arms) == 3 and not said(rows, "differ only")


@pytest.mark.parametrize(
    "ids",
    [
        [f"18000000000000{n}0000" for n in range(3)],
        [f"1800000000000001{n}00" for n in range(3)],
        ["1.80000000000001E18", "1.8E18"],
        ["1,8E+18", "7"],
    ],
    ids=["spreadsheet", "javascript", "spark", "comma"],
)
@pytest.mark.parametrize("flag", ["id_column", "event_id_column"])
def test_rounded_ids_are_refused(read, ids, flag):
    content = "who;arm;x\n" + "".join(f"{who};a;1\n" for who in ids)
    with pytest.raises(InvalidInput, match=r"column 'who'.*rounded as.* merges (people|events)"):
        read(content, **{flag: "who"})


@pytest.mark.parametrize(
    "ids",
    [
        [*(f"18000000000000{n}0000" for n in range(3)), "1800000000000000001"],
        ["1800000000000000000", "7"],
        ["1e234567", "12e45678"],
    ],
)
def test_ids_that_only_look_rounded_are_read(read, ids):
    assert len(read(people(ids), id_column="who").arms) == len(ids)


def test_a_short_id_in_scientific_notation_is_that_id(read):
    rows = read([people(["12345670", "2"]), "who,x\n1.234567E7,5\n"], id_column="who")
    assert plain(rows)[1] == {"x": [5, None]}


@pytest.mark.parametrize(("arms", "fate"), [("ab", "left out"), ("aa", "counted as one person")])
def test_a_placeholder_is_named_with_its_rows(read, arms, fate):
    content = people(range(1, 37)) + "".join(f"guest,{arm},1\n" for arm in arms * 6)
    rows = read(content, by("sum"), id_column="who")
    assert said(rows, "The id 'guest' has 12 of the 48 rows", fate)
    assert not said(rows, "check the assignment")
