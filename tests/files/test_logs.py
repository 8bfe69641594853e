"""Event logs: their order in time, repeated events, other experiments, and joined tables."""

import gzip

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import fedab
from fedab.data import ReadOptions, read_rows
from fedab.data.tables import table
from fedab.local_run import sources
from fedab.main import app
from fedab_common.errors import InvalidInput
from fedab_fleet.availability import Availability
from tests.files.reading import by, plain, said, spec

HOUR = 3600
BY_TIME = {"id_column": "who", "time_column": "timestamp"}


def log(*rows, head="who,arm,timestamp,x"):
    """Each row's third cell is a day of March."""
    lines = [head]
    for who, arm, day, rest in (row.split(",", 3) for row in rows):
        lines.append(f"{who},{arm},2026-03-{day:0>2} 09:00:00,{rest}")
    return "\n".join(lines)


def with_window(hours, **keys):
    return {"waves": {"devices": 100, "window_seconds": hours * HOUR}, **keys}


def test_a_log_with_the_newest_first_gives_each_persons_last_value(read):
    content = log("2,b,9,5", "1,a,8,4", "2,b,3,1", "1,a,2,2")
    rows = read(content, **BY_TIME)
    assert plain(rows) == ([0, 1], {"x": [4, 5]}) and not rows.caveats
    assert plain(read(content, by("first"), **BY_TIME))[1] == {"x\tfirst": [2, 1]}
    unaided = read(content, id_column="who")
    assert said(unaided, "for 2 people, the last value of 'x'", "--time-column 'timestamp'")
    assert "by the order of the rows" in unaided.caveats[0]


def test_a_segment_that_depends_on_the_order_is_pointed_out(read):
    content = log("1,a,8,1,paid", "1,a,2,1,free", "2,b,2,1,free", head="who,arm,timestamp,x,plan")
    plans = by("sum", segments=[{"name": "plan", "values": ["free", "paid"], "combine": "first"}])
    assert said(read(content, plans, id_column="who"), "first value of 'plan'", "--time-column")
    assert plain(read(content, plans, **BY_TIME))[1]["plan"] == [0, 0]


def test_outcomes_from_before_the_exposure_are_left_out_and_counted(read):
    content = log("1,,1,30", "1,,2,7", "1,a,2,", "2,,1,50", "2,b,4,", "2,,5,8", "2,b,6,", "3,,1,9")
    rows = read(content, by("sum"), **BY_TIME)
    assert plain(rows) == ([0, 1], {"x\tsum": [7, 8]})
    assert said(rows, "in 2 rows from before their person's first exposure") and not rows.caveats
    unaided = read(content, by("sum"), id_column="who")
    assert said(unaided, "before the first exposure", "2 people", "--time-column 'timestamp'")
    assert unaided.caveats


def test_the_window_ends_outcomes_and_segments_but_no_covariate(read):
    before = {"column": "y", "bounds": [0, 99], "combine": "sum", "missing": 0}
    metric = {"name": "x", "bounds": [0, 99], "combine": "sum", "missing": 0, "covariate": before}
    segments = [{"name": "s", "values": ["de", "fr"]}]
    experiment = spec(metrics=[metric], **with_window(48, segments=segments))
    rows = ("1,,1,1,10,de", "1,a,2,,,", "1,,4,2,,", "1,,5,4,20,fr", "2,b,2,8,,fr")
    content = log(*rows, head="who,arm,timestamp,x,y,s")
    found = read(content, experiment, **BY_TIME)
    values = {key: sorted(column[found.arms == 0]) for key, column in found.values.items()}
    assert values == {"x\tsum": [2], "y\tsum": [30], "s": [0]}
    assert said(found, "1 row from after the spec's window of 172,800 seconds")
    assert said(read(content, experiment, id_column="who"), "after the spec's window", "--time-col")


@pytest.mark.parametrize("block", [13, 10_000])
def test_a_shuffled_log_gives_what_pandas_does(block, monkeypatch):
    monkeypatch.setattr(table, "BLOCK_ROWS", block)
    rng, size = np.random.default_rng(7), 600
    who = rng.integers(0, 60, size)
    events = pd.DataFrame(
        {
            "event": np.arange(size),
            "who": who,
            "arm": np.where(rng.random(size) < 0.3, np.array(["a", "b"])[who % 2], None),
            "at": 1_770_000_000 + rng.permutation(size) * HOUR,
            "x": np.where(rng.random(size) < 0.3, np.nan, rng.integers(0, 100, size)),
            "test": rng.choice(["ours", "theirs"], size, p=[0.8, 0.2]),
        }
    )
    ways = ("first", "last", "sum", "mean", "min", "max")
    metrics = [
        {"name": w, "column": "x", "bounds": [0, 1], "combine": w, "missing": 0} for w in ways
    ]
    experiment = spec(metrics=metrics, **with_window(200))
    exported = pd.concat([events, events[:150]]).sample(frac=1, random_state=1)
    options = ReadOptions.parse(
        id_column="who", time_column="at", event_id_column="event", where={"test": "ours"}
    )
    rows = read_rows(exported, experiment, "arm", options)

    ours = events[events.test == "ours"].sort_values("at")
    exposed = ours.dropna(subset="arm").groupby("who")["at"].min().sort_values()
    exposed = exposed[exposed + 200 * HOUR <= ours["at"].max()]
    inside = ours[(ours["at"] - ours.who.map(exposed)).between(0, 200 * HOUR)].dropna(subset="x")
    assert rows.arms.tolist() == (exposed.index % 2).tolist()
    for metric in experiment.metrics:
        expected = inside.groupby("who").x.agg(metric.name).reindex(exposed.index)
        np.testing.assert_allclose(rows.values[metric.variables[0].key], expected)


def test_equal_times_follow_the_rows_and_say_so_unless_a_later_time_settles_it(read):
    rows = read(log("1,a,2,1", "1,a,2,3", "2,b,3,1", "2,b,3,2", "2,b,4,6", "2,b,4,6"), **BY_TIME)
    assert plain(rows)[1] == {"x": [3, 6]}
    assert said(rows, "For 1 person, the last time has several values of 'x'")


def test_a_clean_log_gets_no_advice_about_flags(read):
    head = "who,arm,timestamp,x,event_id,experiment_id,uuid,birth_date"
    rows = ("2,b,3,,e1,shop,p2,", "1,a,2,,e2,shop,p1,", "1,,4,5,e3,,p1,2030-01-01")
    content = log(*rows, "1,,5,5,e4,,p1,", "2,,3,5,e5,Shop,p2,", head=head)
    found = read(content, id_column="who")
    assert not said(found, "--") and not found.caveats


@pytest.mark.parametrize("day", ["03/02/2026", "3 Feb 26", "46056"])
def test_times_that_cannot_be_checked_are_pointed_out_only_where_order_matters(read, day):
    content = f"who,arm,date,x\n1,a,{day},1\n1,a,{day},2\n2,b,{day},2\n"
    assert said(read(content, id_column="who"), "could not be checked", "--time-column 'date'")
    assert not said(read(content, by("sum"), id_column="who"), "--time-column")


def test_exposures_without_times_leave_only_the_order_to_check(read):
    exposures = "who,arm\n1,a\n2,b\n"
    orders = ["1,2026-03-02,1\n", "1,2026-03-03,2\n"]
    for rows, warned in ((orders, False), (orders[::-1], True)):
        found = read([exposures, "who,paid_at,x\n" + "".join(rows)], id_column="who")
        assert said(found, "--time-column") == warned


def ramp(people=400):
    """The split moves from 10% to 90% halfway through, and the rows are in no order."""
    rng = np.random.default_rng(2)
    arms = np.where(rng.random(people) < np.repeat([0.1, 0.9], people // 2), "b", "a")
    frame = pd.DataFrame({"arm": arms, "timestamp": 1_770_000_000 + np.arange(people)})
    return frame.assign(x=np.arange(people)).sample(frac=1, random_state=3)


def test_a_column_of_times_shows_a_ramp_that_the_order_of_the_rows_hides():
    def warnings(**options):
        experiment = spec(metrics=[{"name": "x", "bounds": [0, 400], "missing": 0}])
        found = fedab.simulate(experiment, ramp(), arm_column="arm", repeats=2, **options)
        return " ".join(found.warnings)

    assert "give --time-column 'timestamp' and --waves" in warnings()
    assert "they are not. Give --time-column 'timestamp'" in warnings(waves=2)
    assert "A real run would give no verdict" in warnings(time_column="timestamp")
    assert "split" not in warnings(time_column="timestamp", waves=2)


def test_devices_arrive_in_order_of_time_without_waves():
    options = ReadOptions.parse(time_column="timestamp")
    source = sources.gather(
        spec(assignment="device"), ramp(), "arm", options, (), None, Availability.parse(), 0
    )
    assert source.crowd.outcomes[0]["x"].tolist() == list(range(400))


def test_a_day_that_is_sorted_by_arm_is_no_ramp():
    frame = pd.DataFrame({"arm": ["a"] * 200 + ["b"] * 200, "day": "2026-03-02", "x": 1})
    experiment = spec(metrics=[{"name": "x", "bounds": [0, 1]}])
    found = fedab.simulate(experiment, frame, arm_column="arm", time_column="day", repeats=2)
    assert not said(found, "split")


@pytest.mark.parametrize("name", ["event_id", "$insert_id", "messageId", "uuid", "order_id"])
def test_events_that_two_exports_share_count_once(read, name):
    head = f"who,arm,timestamp,x,{name}"
    weeks = [
        log("1,a,2,5,e1", "2,b,3,7,e2", "2,b,3,1,", head=head),
        log("2,b,3,7,e2", "2,b,4,7,e3", "2,b,5,1,", head=head),
    ]
    rows = read(weeks, by("sum"), id_column="who", event_id_column=name)
    assert plain(rows)[1] == {"x\tsum": [5, 16]} and not rows.caveats
    assert said(rows, f"Left out 1 row whose '{name}' was seen before")
    unaided = read(weeks, by("sum"), id_column="who")
    assert said(unaided, f"Give --event-id-column '{name}'") and unaided.caveats


def test_rows_are_devices_once_without_an_id_column(read):
    content = "user_id,event_id,arm,x\n1,e1,a,1\n1,e1,a,1\n2,e2,b,2\n3,e3,b,3\n"
    rows = read(content, event_id_column="event_id")
    assert (plain(rows), rows.caveats) == (([0, 1, 1], {"x": [1, 2, 3]}), ())


def test_an_event_id_that_names_something_else_is_not_advised_and_not_trusted(read):
    content = "who,arm,x,event_id\n1,a,1,7\n2,b,2,7\n3,b,3,7\n4,b,3,8\n"
    assert not said(read(content, id_column="who"), "--event-id-column")
    rows = read(content, id_column="who", event_id_column="event_id")
    assert said(rows, "In 2 of those rows", "differs") and rows.caveats


def test_exports_that_overlap_without_event_ids_are_pointed_out(read):
    weeks = [log("1,a,2,5", "1,a,2,5", "2,b,3,7"), log("2,b,3,7", "2,b,4,7")]
    assert said(read(weeks, by("sum"), id_column="who"), "The files overlap", "as 1 row,")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_copy_of_a_file_is_refused_unless_its_events_have_ids(read, pack):
    content = b"e,who,arm,x\ne1,1,a,5\ne2,2,b,7\n"
    with pytest.raises(InvalidInput, match=r"data1\.csv is a copy of .*data\.csv"):
        read([content, pack(content)], id_column="who")
    rows = read([content, pack(content)], by("sum"), id_column="who", event_id_column="e")
    assert plain(rows)[1] == {"x\tsum": [5, 7]}
    assert len(read([content, content.replace(b"b,7", b"b,8")]).arms) == 4


def test_a_frame_that_is_given_twice_is_refused():
    with pytest.raises(InvalidInput, match="Data frame 2 is given twice"):
        read_rows([ramp()] * 2, spec(), "arm")


EXPERIMENTS = (
    "who,arm,experiment_id,os,x\n1,a,shop,ios,\n1,b,banner,ios,\n2,b,Shop,web,\n3,a,banner,ios,\n"
    "1,,,,5\n2,,,,7\n3,,,,9\n2,,banner,,100\n2,b,,,100\n"
)


def test_one_of_two_experiments_keeps_the_orders_that_name_none(read):
    rows = read(EXPERIMENTS, by("sum"), id_column="who", where="experiment_id=shop")
    assert plain(rows) == ([0, 1], {"x\tsum": [5, 7]}) and not rows.caveats
    assert said(rows, "matched 2 rows, and left out 4, of which 1 had a blank", "kept 3 rows")
    unaided = read(EXPERIMENTS, by("sum"), id_column="who")
    assert said(unaided, "holds 2 experiments", "--where 'experiment_id=") and unaided.caveats


def test_another_experiments_arms_are_not_blamed_on_the_assignment_alone(read):
    content = "who,arm,experiment,x\n1,a,p,1\n2,b,p,1\n3,b,p,1\n1,on,q,1\n"
    assert said(read(content, id_column="who"), "--where 'experiment=p'")
    assert not said(read("arm,experiment,x\na,old,1\nb,new,1\nb,new,1\n"), "--where")


@pytest.mark.parametrize(
    ("where", "values"),
    [
        (["experiment_id=shop", "os=web"], [7]),
        (["experiment_id = shop", "os=web", "os=IOS"], [5, 7]),
        ({"experiment_id": "shop", "os": ["web", "ios"]}, [5, 7]),
        ("os=", [207]),
    ],
)
def test_values_of_one_column_are_alternatives_and_all_columns_must_match(read, where, values):
    rows = read(EXPERIMENTS, by("sum"), id_column="who", where=where)
    assert plain(rows)[1] == {"x\tsum": values}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "experiment_id=shpo"}, "no row has 'shpo' .* holds 'banner', 'shop'"),
        ({"where": ["experiment_id=banner", "os=web"]}, "no row meets every --where"),
        ({"where": "shop"}, "Write --where as COL=VALUE"),
        ({"where": "os!=web"}, "Write --where as COL=VALUE"),
        ({"where": {"os": []}}, "no value for 'os'"),
        ({"where": "exp=shop"}, "no column 'exp'"),
        ({"event_id_column": "Who"}, "--event-id-column names the column of people's ids"),
        ({"time_column": "arm"}, "--time-column names the arm's column"),
    ],
)
def test_a_flag_that_cannot_be_meant_is_refused(read, options, message):
    with pytest.raises(InvalidInput, match=message):
        read(EXPERIMENTS, id_column="who", **options)


@pytest.mark.parametrize("call", [fedab.plan, fedab.simulate, fedab.run])
@pytest.mark.parametrize("option", ["time_column", "where", "event_id_column"])
def test_a_flag_for_logs_needs_data(call, option):
    with pytest.raises(
        InvalidInput, match=f"--{option.replace('_', '-')} names a column of --data"
    ):
        call(spec(), **{option: "a=b"})


@pytest.mark.parametrize("command", ["run", "simulate", "plan", "init", "fleet"])
def test_every_command_takes_the_flags(command, tmp_path):
    (tmp_path / "log.csv").write_text("arm,x\na,1\n")
    (tmp_path / "spec.toml").write_text(
        'name = "t"\narms = ["a", "b"]\nprivacy = { epsilon = 1, delta = 1e-6 }\n'
        'metrics = [{ name = "x", bounds = [0, 1] }]'
    )
    words = [command, f"{tmp_path}/spec.toml", f"--data={tmp_path}/log.csv", "--arm-column=arm"]
    for flag in ("--time-column=gone", "--event-id-column=gone", "--where=gone=1"):
        assert "no column 'gone'" in str(CliRunner().invoke(app, [*words, flag]).exception)


EXPOSURES = "user_id,arm,timestamp,test\n1,a,2026-03-02 09:00,p\n2,b,2026-03-03 09:00,p\n"
ORDERS = (
    "x;User ID;created_at\n4;2;2026-03-02 12:00\n1,5;1;2026-03-02 12:00\n2;2;2026-03-04 12:00\n"
)


def test_exposures_and_orders_are_joined_by_the_id(read):
    rows = read([ORDERS, EXPOSURES], by("sum"), id_column="user_id", where="test=p")
    assert plain(rows) == ([1, 0], {"x\tsum": [6, 1.5]})
    assert said(rows, "Joined the tables by 'user_id'", "'arm' in", "'x' in")
    assert said(rows, "--time-column 'timestamp' --time-column 'created_at'")
    times = ["timestamp", "created_at"]
    rows = read([ORDERS, EXPOSURES], by("sum"), id_column="user_id", time_column=times)
    assert plain(rows) == ([0, 1], {"x\tsum": [1.5, 2]})


def test_a_table_of_segments_needs_no_times(read):
    experiment = by("sum", segments=[{"name": "s", "values": ["de", "fr"]}])
    tables = [log("1,a,2,1", "2,b,3,1"), "who,s\n2,de\n1,fr\n"]
    assert plain(read(tables, experiment, **BY_TIME))[1]["s"] == [1, 0]


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        (ORDERS, {"id_column": None}, "no column 'x'.*--id-column 'user_id' joins them"),
        (ORDERS, {"time_column": "timestamp"}, r"data1\.csv has .* no column of times"),
        (ORDERS, {"where": "created_at=1"}, r"data\.csv, line 1: there is no column 'created_at'"),
        ("user_id,arm,xx\n3,a,1\n", {}, "no column 'x' .the nearest is 'xx'"),
        ("who,x\n1,1\n", {}, r"data1\.csv, line 1: there is no column 'user_id'"),
    ],
)
def test_tables_that_cannot_be_joined_are_refused(read, second, options, message):
    with pytest.raises(InvalidInput, match=message):
        read([EXPOSURES, second], **{"id_column": "user_id"} | options)


def test_a_table_with_nothing_but_ids_is_refused(read):
    with pytest.raises(InvalidInput, match=r"data2\.csv, line 1: there is no column"):
        read([EXPOSURES, ORDERS, "user_id,price\n1,2\n"], id_column="user_id")


def test_tables_whose_ids_never_meet_give_no_headline(read):
    rows = read([EXPOSURES, "user_id,x\nc-1,5\n"], id_column="user_id")
    assert said(rows, "Nobody in an arm has a value of 'x'") and rows.caveats


@pytest.mark.parametrize(
    "empty",
    [b"arm,x\n", b"", gzip.compress(b"arm,x\n"), gzip.compress(b"")],
    ids=["header", "nothing", "packed header", "packed nothing"],
)
def test_empty_shards_are_passed_over(read, empty):
    rows = read([empty, "arm,x\na,1\n", empty, "arm,x\nb,2\nb,3\n"])
    assert plain(rows) == ([0, 1, 1], {"x": [1, 2, 3]}) and said(rows, "There are no rows in")
    with pytest.raises(InvalidInput, match="have no rows"):
        read([empty, empty])
