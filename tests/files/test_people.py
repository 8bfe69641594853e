"""Rows that are not people: noticing them, and rolling them up."""

import tracemalloc
from typing import get_args

import numpy as np
import pandas as pd
import pytest

from fedab.data import ReadOptions, read_rows
from fedab.data.cells.ids import Ids
from fedab.data.formats import textfile
from fedab.data.tables import table
from fedab_common import combine
from fedab_common.errors import InvalidInput
from fedab_common.spec import Combine
from tests.files.reading import by, plain, spec


def log(name, people=12, rows=2):
    lines = [f"p{i},{'ab'[i % 2]},1\n" for _ in range(rows) for i in range(people)]
    return f"{name},arm,x\n" + "".join(lines)


@pytest.mark.parametrize(
    "name", ["user_id", "userId", "USERID", "Visitor", "distinct_id", "Kunden-Nr", "email", "id"]
)
def test_repeated_ids_are_pointed_out_by_name(read, name):
    rows = read(log(name))
    (warning,) = rows.warnings
    assert f"'{name}' repeats: 24 rows have 12 ids" in warning
    assert "ε and the interval hold for rows, not people" in warning
    assert rows.caveats == (f"This counts rows, not people: '{name}' repeats.",)


@pytest.mark.parametrize(
    "content",
    [
        log("user_id", rows=1),
        log("campaign_id"),
        log("paid"),
        log("customer", people=2),
        "user_id,arm,x\n,a,1\nNULL,b,1\n,a,1\n",
        "user_id,school_id,arm,x\n" + "".join(f"{i},{i % 12},{'ab'[i % 2]},1\n" for i in range(24)),
    ],
    ids=["unique", "a thing", "no id", "a category", "blank", "users are unique"],
)
def test_what_repeats_but_is_no_person_raises_no_alarm(read, content):
    assert read(content).warnings == ()


def test_ids_that_repeat_across_files_and_arms_are_counted(read):
    rows = read(["user_id,arm,x\n1,a,1\n2,b,1\n", "x,arm,USER_ID\n1,b,1\n1,b,2\n"])
    assert "4 rows have 2 ids" in rows.warnings[0]
    assert rows.warnings[1].startswith("1 id of 'user_id' appeared in more than one arm")


def test_rows_without_an_arm_whose_people_have_one_are_not_lost_in_silence(read):
    content = "user_id,arm,x\n1,a,\n2,b,0\n1,,5\n3,,7\n"
    assert "leaves out the rows that have no arm" in read(content).caveats[0]
    rows = read(content, id_column="user_id")
    assert plain(rows) == ([0, 1], {"x": [5, 0]})
    assert "Left out 1 person with no arm in any" in rows.warnings[1]


@pytest.mark.parametrize(
    "content", ["arm,x\na,0.31\nb,0.35\n", "day,arm,users,x\n1,a,90,4\n1,b,80,5\n2,a,70,6\n"]
)
def test_summary_table_is_not_taken_for_people_in_silence(read, content):
    rows = read(content)
    assert "looks like a summary table" in rows.warnings[0] and "totals" in rows.caveats[0]


@pytest.mark.parametrize(
    ("header", "advice"), [("arm,visitors,orders", "summary table"), ("uid,arm,event", "event log")]
)
def test_missing_column_comes_with_advice_for_the_tables_shape(read, header, advice):
    with pytest.raises(InvalidInput, match=f"no column 'x'.*{advice}"):
        read(f"{header}\n1,2,3\n")


@pytest.mark.parametrize("block", [7, 10_000])
def test_a_replay_gives_each_person_the_very_values_that_a_device_would(block, monkeypatch):
    monkeypatch.setattr(table, "BLOCK_ROWS", block)
    rng, ways = np.random.default_rng(3), get_args(Combine)
    people = rng.integers(0, 300, 900)
    values = np.where(rng.random(900) < 0.3, np.nan, rng.normal(0, 100, 900))
    metrics = [{"name": how, "column": "x", "bounds": [0, 1], "combine": how} for how in ways]
    experiment = spec(("0", "1"), metrics=metrics)
    frame = pd.DataFrame({"who": people, "arm": people % 2, "x": values})
    arms, found = plain(read_rows(frame, experiment, "arm", ReadOptions(id_column="who")))
    assert arms == [person % 2 for person in dict.fromkeys(people)]
    for metric in experiment.metrics:
        devices = dict.fromkeys(people)
        for person, value in zip(people, values.tolist(), strict=True):
            if not np.isnan(value):
                devices[person] = combine.add(metric.combine, devices[person], value)
        expected = [running and combine.result(running) for running in devices.values()]
        assert None in expected
        assert found[metric.variables[0].key] == expected


def test_people_in_several_arms_and_rows_without_an_id_are_left_out_and_counted(read):
    content = (
        "who,arm,x\nz,b,1\nboth,a,1\n y ,a,2\nboth,b,1\n,a,9\nNULL,b,9\nz,b,4\nwho,arm,x\n"
        "marked,a,1\nmarked,$multiple,1\nstray,a,1\nstray,c,junk\ny,a,1\nY,a,7\n"
    )
    rows = read(content, by("sum"), id_column="who")
    assert plain(rows) == ([1, 0, 0], {"x\tsum": [5, 3, 7]})
    assert "up to 3 people by 'who', with each metric's `combine`: 'x' by sum" in rows.warnings[0]
    assert rows.warnings[1].startswith("Left out 3 people seen in more than one arm")
    assert rows.warnings[2] == "Left out 2 rows with no id in 'who'."
    assert rows.caveats == ()


def test_segment_is_a_persons_last_value_that_is_not_blank(read):
    experiment = spec(segments=[{"name": "s", "values": ["de", "fr"]}])
    content = "who,arm,x,s\n1,a,1,de\n1,a,1,fr\n1,a,1,\n2,b,1,de\n2,b,1,it\n3,b,1,\n"
    assert plain(read(content, experiment, id_column="who"))[1]["s"] == [1, 2, None]


def test_text_can_be_counted_and_a_row_alone_is_one_record(read):
    content = "who,arm,x\n1,a,A-17\n1,a,A-18\n2,b,\n"
    assert plain(read(content, by("count"), id_column="who"))[1] == {"x\tcount": [2, None]}
    assert plain(read(content, by("count")))[1] == {"x\tcount": [1, 1, None]}


def test_an_id_is_the_same_in_a_frame_and_in_a_file(tmp_path):
    (tmp_path / "a.csv").write_text("who,arm,x\n1001,a,1\n1001.0,a,2\n")
    frame = pd.DataFrame({"who": [1001.0, None], "arm": "a", "x": 4})
    rows = read_rows([tmp_path / "a.csv", frame], by("sum"), "arm", ReadOptions(id_column="who"))
    assert plain(rows) == ([0], {"x\tsum": [7]})


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        ("who,arm,x\n1,a,1\n1.23457E+15,a,1\n", "who", "line 3.* was rounded"),
        ("who,arm,x\n1,a,1\n1,b,1\n", "who", "every id .* more than one arm"),
        ("who,arm,x\n,a,1\n,b,1\n", "who", "every id .* is blank"),
        ("who,arm,x\n1,a,1\n", "whom", "no column 'whom'"),
        ("who,arm,x\n1,a,1\n", "Arm", "names the arm's column"),
    ],
)
def test_ids_that_cannot_name_people_are_refused(read, content, column, message):
    with pytest.raises(InvalidInput, match=message):
        read(content, id_column=column)


def test_ids_keep_their_numbers_while_the_table_grows():
    ids, known = Ids(), {}
    for block in np.random.default_rng(5).integers(0, 20_000, (30, 1000)).astype(str).tolist():
        assert ids.number(block).tolist() == [known.setdefault(i, len(known)) for i in block]


def test_memory_does_not_grow_with_the_rows_of_the_same_people(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "BLOCK_ROWS", 500)
    monkeypatch.setattr(textfile, "PIECE_BYTES", 4096)
    peaks = []
    for rows in (20, 100):
        (tmp_path / "log.csv").write_text(log("who", people=100, rows=rows))
        tracemalloc.start()
        read_rows(tmp_path / "log.csv", by("mean"), "arm", ReadOptions(id_column="who"))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]
