"""Rows that were left out, or that may not be people, must not decide a verdict.

The logs in `faults/logs` are synthetic, and have so large an ε that noise hides nothing.
"""

import json
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import fedab
from fedab.data import ReadOptions, load_spec, read_rows
from fedab.local_run import left_out, sources
from fedab_common import combine
from fedab_common.errors import InvalidInput
from fedab_common.spec import Spec
from fedab_fleet.availability import Availability
from tests.files.reading import by, plain, said, spec
from tests.statistics.support import release_of, result_of, spec_of

LOGS = Path(__file__).parent / "faults/logs"
BY_TIME = {"id_column": "user_id", "time_column": "timestamp"}
GA4 = {"id_column": "user_pseudo_id", "time_column": "event_timestamp"}
BOUGHT = {"name": "x", "bounds": [0, 1], "missing": 0, "combine": "max", "goal": "higher"}
DAY = 86_400


def judged(experiment, rows, waves=1):
    """The result that `run` gives for these rows, from sums with seeded noise."""
    parts = np.array_split(np.arange(len(rows.arms)), waves)
    arms = [[part[rows.arms[part] == arm] for arm in range(len(experiment.arms))] for part in parts]
    values = [[{key: x[own] for key, x in rows.values.items()} for own in wave] for wave in arms]
    release = release_of(experiment, values, finished=True)
    caveats = rows.caveats or (*left_out.caveats(experiment, rows, experiment, release),)
    return fedab.Result(**dict(result_of(experiment, replace(release, caveats=caveats))))


def files(name):
    return LOGS / name / "spec.toml", *(LOGS / name).glob("*.gz")


def replayed(name, arm_column="variant", **options):
    written, data = files(name)
    experiment = load_spec(written)
    rows = read_rows(data, experiment, arm_column, ReadOptions.parse(**options))
    return rows, judged(experiment, rows)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        (
            "id-at-login",
            BY_TIME | {"id_column": "anonymous_id"},
            "80 rows with an outcome and no id in 'anonymous_id'",
        ),
        ("late-exposure", BY_TIME, "outcomes from up to 1 minute before the exposure"),
        ("daily-totals", {}, "the rows look like totals"),
        ("open-window", {"id_column": "user_id"}, "window was still open"),
    ],
)
def test_a_log_that_gave_a_wrong_verdict_gives_none_and_names_the_cause(name, options, cause):
    result = replayed(name, **options)[1]
    (decision,), (effect,) = result.decisions, result.effects
    assert (decision.verdict, decision.obstacle) == ("not-yet-known", "data")
    assert cause in decision.reason and effect.finding == "withheld"
    assert str(result).startswith(f"{name}\nNot known whether to ship countdown.")


@pytest.mark.parametrize(
    ("name", "options", "people", "right"),
    [
        ("open-window", BY_TIME, 180, 0.0),
        ("day-n-retention", BY_TIME, 300, -0.2),
        ("key-value-params", GA4 | {"arm_column": "event_params.variation_id"}, 100, 8.0),
    ],
)
def test_a_log_gives_its_right_value(name, options, people, right):
    rows, result = replayed(name, **options)
    (values,) = map(np.nan_to_num, rows.values.values())
    assert len(rows.arms) == people and not result.caveats
    assert values[rows.arms == 1].mean() - values[rows.arms == 0].mean() == pytest.approx(right)
    assert said(rows, "Left out 420 people whose window was still open") == (people == 180)


@pytest.mark.slow
def test_a_real_run_withholds_the_verdict_in_every_view():
    result = fedab.run(*files("late-exposure"), arm_column="variant", **BY_TIME)
    (decision,), (effect,) = result.decisions, result.effects
    assert effect.estimate == pytest.approx(-0.295, abs=0.01) and effect.finding == "withheld"
    assert decision.obstacle == "data" and result.caveats == (decision.reason,)
    assert said(result, "0 in 'control', 59 in 'countdown'") and result.source == "events.csv.gz"
    for view in (" ".join(str(result).split()), result._repr_html_(), result.model_dump_json()):
        assert "Log the exposure at the same moment" in view and "Do not ship" not in view


@pytest.mark.slow
def test_a_real_run_gives_two_days_of_one_column():
    written, data = files("day-n-retention")
    table = json.loads(load_spec(written).to_json())
    ever = table["metrics"][0] | {"name": "ever", "column": "opened", "window_seconds": None}
    table["metrics"].append(ever)
    result = fedab.run(table, data, arm_column="variant", **BY_TIME)
    assert [e.estimate for e in result.effects] == pytest.approx([-0.2, 0.4], abs=0.01)
    assert result.decisions[0].verdict == "do-not-ship"


def test_daily_totals_are_called_a_summary_and_people_with_dates_are_not(read):
    assert said(replayed("daily-totals")[0], "summary table: it has 1 row for each 'Date' and arm")
    split = "".join(f"{week},{arm},{os},40\n" for week in range(4) for arm in "ab" for os in "xyz")
    assert said(read("Week,arm,os,x\n" + split), "3 rows for each 'Week' and arm")
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"date": rng.integers(28, size=90), "arm": rng.choice(["a", "b"], 90)})
    assert not read_rows(people.assign(x=1), spec(), "arm").warnings


def events(buyers, *more, people=200):
    """In each arm, so many of the people buy a minute after their exposure."""
    rows = list(more)
    for who in range(people * len(buyers)):
        place, arm = divmod(who, len(buyers))
        rows.append((who, "abc"[arm], 100 * who, None))
        if place * buyers[arm] % people < buyers[arm]:
            rows.append((who, None, 100 * who + 60, 1))
    frame = pd.DataFrame(rows, columns=["user_id", "arm", "timestamp", "x"])
    return frame.assign(timestamp=frame.timestamp + 1_770_000_000)


def verdicts(frame, metric=BOUGHT, waves=1, options=None, **tables):
    experiment = spec_of(metric, epsilon=100, assignment="device", **tables)
    rows = read_rows(frame, experiment, "arm", ReadOptions.parse(**BY_TIME, **options or {}))
    result = judged(experiment, rows, waves)
    return [d.obstacle or d.verdict for d in result.decisions] or bool(result.caveats)


def without_id(rows, arm=None):
    return [(None, arm, 0, 1)] * rows


@pytest.mark.parametrize(
    ("buyers", "more", "expected"),
    [
        # The same count of strays is harmless beside a clear effect, and decisive beside another.
        ((40, 120), without_id(30), "ship"),
        ((40, 70), without_id(30), "data"),
        ((40, 70), without_id(3), "ship"),
        ((70, 40), without_id(3), "do-not-ship"),
        ((70, 40), without_id(30), "data"),
        ((40, 70), without_id(30, "b"), "ship"),
        ((40, 70), without_id(30, "a"), "data"),
        ((40, 40), without_id(3), "unclear"),
        ((40, 40), without_id(30), "data"),
        ((40, 70), [(1000 + n, arm, 0, 1) for n in range(3) for arm in "ab"], "ship"),
        ((40, 70), [(1000 + n, arm, 0, 1) for n in range(40) for arm in "ab"], "data"),
        ((40, 70), [(1000 + n, "$multiple", 0, 1) for n in range(40)], "data"),
        # Customers who never saw the experiment, and history that both arms share, are no strays.
        ((40, 70), [(1000 + n, None, 0, 1) for n in range(300)], "ship"),
        ((40, 70), [(n, None, 100 * n - 5, 1) for n in range(301)], "ship"),
        # Late stamps in one arm matter only if they can have made its verdict.
        ((40, 70), [(n, None, 100 * n - 5, 1) for n in range(0, 100, 2)], "data"),
        ((40, 70), [(n, None, 100 * n - 5, 1) for n in range(1, 100, 2)], "ship"),
    ],
)
def test_a_verdict_stands_if_it_survives_the_strays_falling_in_the_worst_way(
    buyers, more, expected
):
    assert verdicts(events(buyers, *more)) == [expected]


@pytest.mark.parametrize(
    "keys",
    [
        {"combine": "sum", "bounds": [0, 5]},
        {"combine": "count"},
        {"combine": "last", "above": 0.5},
        {"goal": "lower"},
        {"guardrail": 0.01},
        {"denominator": {"column": "y", "bounds": [0, 2], "missing": 1, "combine": "max"}},
        {"covariate": {"column": "y", "bounds": [0, 2], "missing": 1}},
        {"quantile": 0.7, "buckets": [0.1, 0.9]},
    ],
    ids=str,
)
def test_the_rule_holds_for_every_kind_of_metric(keys):
    few, many = (events((30, 100), *without_id(n)).assign(y=None) for n in (2, 70))
    assert verdicts(few, BOUGHT | keys) == ["do-not-ship" if "goal" in keys else "ship"]
    assert verdicts(many, BOUGHT | keys) == ["data"]


def test_the_rule_holds_over_waves_for_the_best_arm_and_without_goals():
    waves = {"devices": 400, "looks": 3}
    experiment = spec_of(BOUGHT, epsilon=100, assignment="device", waves=waves)
    no_goal = BOUGHT | {"goal": None}
    for strays, decides in ((2, False), (40, True)):
        frame = events((40, 90), *without_id(strays))
        rows = read_rows(frame, experiment, "arm", ReadOptions.parse(**BY_TIME))
        assert judged(experiment, rows, 3).decisions[0].obstacle == "data" * decides
        assert verdicts(frame, no_goal) == decides
        three = verdicts(events((10, 120, 160), *without_id(strays)), arms=("a", "b", "c"))
        assert three == ["data" if decides else "ship"] * 2


@pytest.mark.parametrize("how", ["sum", "max", "min", "last", "first", "mean"])
@pytest.mark.parametrize("missing", [0, "skip"])
@pytest.mark.parametrize("sign", [1, -1])
def test_no_way_of_giving_the_rows_to_people_moves_a_mean_further(how, missing, sign):
    keys = {"name": "x", "bounds": [0, 10], "missing": missing, "combine": how}
    (metric,) = spec_of(keys).metrics
    (variable,), values, loose = metric.variables, np.array([np.nan, 2, 9, 5]), (7.0, 1.0)

    def level(people):
        return np.nanmean(variable.reported_by_all(np.array(people)))

    def given(owners):
        running = [None if np.isnan(x) else combine.add(how, None, x) for x in values]
        for owner, value in zip(owners, loose, strict=True):
            running[owner] = combine.add(how, running[owner], value)
        return [np.nan if each is None else combine.result(each) for each in running]

    worst = left_out._given(metric, variable, values, np.array(loose), sign, level(values))
    furthest = max(sign * level(given(owners)) for owners in product(range(4), repeat=2))
    assert sign * level(worst) >= furthest - 1e-9


def test_an_id_that_changes_at_login_is_found_by_the_id_that_does_not():
    frame = events((70, 70)).assign(device_id=lambda log: log.user_id)
    frame.loc[frame.x.notna() & (frame.user_id % 2 == 1) & (frame.user_id < 200), "user_id"] += 1000
    assert verdicts(frame) == ["data"]
    colleagues = events((40, 70), *((1000 + n, None, 0, 1) for n in range(300)))
    assert verdicts(colleagues.assign(account_id=colleagues.user_id % 50)) == ["ship"]


def test_events_that_are_lost_to_a_reused_event_id_are_strays():
    frame = events((70, 70)).assign(event=lambda log: log.index)
    frame.loc[frame.x.notna() & (frame.user_id % 2 == 1) & (frame.user_id < 200), "event"] = 0
    frame = pd.concat([frame, frame[frame.event > 0]])
    assert verdicts(frame, options={"event_id_column": "event"}) == ["data"]


def bought(who, rows, arm=None, at=0):
    return [(who, arm, at + n, 1) for n in range(rows)]


# Customers who buy so often that a placeholder does not stand out by its rows.
REGULARS = [row for who in range(1000, 1005) for row in bought(who, 20)]


@pytest.mark.parametrize(
    ("more", "expected"),
    [
        (bought("guest", 30) + REGULARS, "data"),
        (bought("Anonymous", 30, "a") + REGULARS, "data"),
        (bought(0, 30) + REGULARS, "data"),  # a real person has this id too
        (bought(9999, 30), "data"),
        (bought(9999, 30, "a"), "data"),
        (bought(9999, 15, "a") + bought(9999, 15, "b"), "data"),
        (bought("guest", 3), "ship"),
        (bought("guest", 30, "b"), "ship"),
        (bought("guest", 30, at=-DAY), "ship"),
    ],
)
def test_the_rows_of_an_id_that_may_not_be_a_person_are_strays(more, expected):
    assert verdicts(events((40, 70), *more)) == [expected]


def log_of(frame, window=0, metric=BOUGHT):
    waves = {"waves": {"devices": 400, "window_seconds": window}} if window else {}
    experiment = spec_of(metric, epsilon=100, assignment="device", **waves)
    return read_rows(frame, experiment, "arm", ReadOptions.parse(**BY_TIME))


@pytest.mark.parametrize(
    ("more", "strays"),
    [
        (bought(2, 100, at=300), []),  # a heavy user
        (bought(2, 100, "a", at=300) + REGULARS, []),
        (bought(0, 5, "a"), []),
        (bought(9999, 100) + REGULARS, []),  # a large customer who was never exposed
        (bought(9999, 12), ["12 rows with an outcome and an id that may not be a person ('9999')"]),
    ],
)
def test_real_people_with_many_rows_cost_no_verdict_and_bring_no_warning(more, strays):
    frame = events((40, 120), *more)
    rows = log_of(frame)
    assert [each.cause for each in rows.strays] == strays and not said(rows, "placeholder")
    assert verdicts(frame) == ["ship"]


@pytest.mark.parametrize("arm", ["default", "$multiple"])
def test_outcomes_under_another_arm_count_for_the_people_who_are_left_out_for_it(arm):
    frame = events((70, 70))
    frame.loc[frame.x.notna() & (frame.user_id % 2 == 0) & (frame.user_id < 200), "arm"] = arm
    (crossed,) = log_of(frame).strays
    assert crossed.values["x\tmax"].tolist() == [1] * 35 and verdicts(frame) == ["data"]


@pytest.mark.parametrize(("how", "right"), [("first", 1), ("last", 3), ("sum", 6)])
def test_values_under_another_arm_combine_in_their_order(read, how, right):
    content = "who,arm,x\n1,c,1\n1,a,2\n1,c,junk\n1,,3\n2,a,1\n3,c,9\n"
    (crossed,) = read(content, by(how), id_column="who").strays
    assert [*map(list, crossed.values.values())] == [[right]]


LAST, END = 100 * 399, (0, None, 40 * DAY, None)  # the last exposure, and the log's last row


@pytest.mark.parametrize("who", [None, "guest", "007"])
@pytest.mark.parametrize(
    ("at", "own", "counts"),
    [
        (-2, None, False),
        (0, None, True),
        (LAST + DAY, None, True),
        (LAST + DAY + 1, None, False),
        (0, [3600, 7200], False),
        (3600, [3600, 7200], True),
        (LAST + 7200, [3600, 7200], False),
    ],
)
def test_a_row_that_can_be_in_nobodys_window_is_no_stray(who, at, own, counts):
    frame = events((40, 70), END, *bought(who, 2, at=at))
    assert bool(log_of(frame, DAY, BOUGHT | {"window_seconds": own}).strays) == counts


@pytest.mark.parametrize("arm", ["b", "default", "$multiple"])
def test_an_arm_that_is_shown_after_a_persons_window_changes_nothing(arm):
    def shown(after):
        rows = ((who, arm, 100 * who + after, 1) for who in range(0, 400, 4))
        return log_of(events((40, 70), END, *rows), DAY)

    late = shown(DAY + 1)
    assert plain(late) == plain(log_of(events((40, 70), END), DAY))
    assert not late.strays and not said(late, "more than one arm")
    assert said(shown(DAY), "100 people seen in more than one arm")


def test_a_left_out_row_whose_time_cannot_be_read_is_a_stray_and_no_error(read):
    content = (
        "user_id,arm,timestamp,x\n1,a,2026-03-02,\n2,c,soon,1\n,,soon,1\n,,,2\n,,2026-03-01,3\n"
    )
    (lost,) = read(content, by("sum"), **BY_TIME).strays
    assert lost.values["x\tsum"].tolist() == [1, 2]


def test_ordinary_purchases_before_the_exposure_are_no_strays():
    revenue = {"name": "revenue", "bounds": [0, 200], "missing": 0, "combine": "sum"}
    experiment, options = spec(("control", "test"), metrics=[revenue]), ReadOptions.parse(**BY_TIME)
    assert not read_rows(
        LOGS / "before-exposure/events.csv.gz", experiment, "variant", options
    ).strays


@pytest.mark.parametrize("total", ["Total,,,12", ",,Grand Total,12", "TOTAL:,,,twelve"])
def test_a_row_of_totals_is_no_event(read, total):
    content = (
        f"user_id,arm,timestamp,x\n1,a,2026-03-02,5\nsum,b,2026-03-02,\nsum,,2026-03-03,7\n{total}"
    )
    rows = read(content, by("sum"), **BY_TIME)
    assert sorted(plain(rows)[1]["x\tsum"]) == [5, 7] and not rows.strays
    assert said(rows, "Left out 1 row of totals")


def test_parameters_are_read_alike_from_json_parquet_and_frames(tmp_path):
    def event(who, key, **value):
        value = dict.fromkeys(("string_value", "int_value", "double_value")) | value
        return {"who": who, "params": [{"key": key, "value": value}]}

    log = [event(1, "arm", string_value="a"), event(1, "x", int_value=0)]
    log += [event(2, "arm", string_value="b"), event(2, "x", double_value=2.5)]
    text, parquet = tmp_path / "log.jsonl", tmp_path / "log.parquet"
    text.write_text("\n".join(map(json.dumps, log)))
    pd.DataFrame(log).to_parquet(parquet)
    for data in (text, parquet, pd.read_parquet(parquet), pl.read_parquet(parquet)):
        rows = read_rows(
            data, spec(columns=["params.x"]), "params.arm", ReadOptions(id_column="who")
        )
        assert plain(rows) == ([0, 1], {"params.x": [0, 2.5]})
    log[1]["params"] += event(1, "x", int_value=3)["params"]
    with pytest.raises(InvalidInput, match=r"position 1, column 'params\.x'.* is not a number"):
        read_rows(
            pd.DataFrame(log),
            spec(columns=["params.x"]),
            "params.arm",
            ReadOptions(id_column="who"),
        )


def test_a_log_gives_the_values_that_devices_give_within_metrics_windows():
    vectors = json.loads((Path(__file__).parents[1] / "vectors/windows.json").read_text())
    experiment, log = Spec.parse(vectors["spec"]), []
    for who, person in enumerate(vectors["people"]):
        start = 1_770_000_000 + who
        log.append({"user_id": who, "arm": "a", "timestamp": start})
        log += [
            {"user_id": who, "timestamp": start + record["seconds"], **record["values"]}
            for record in person["records"]
        ]
    log.append({"user_id": 0, "timestamp": 1_780_000_000})
    found = plain(
        read_rows(pd.DataFrame(log[::-1]), experiment, "arm", ReadOptions.parse(**BY_TIME))
    )
    for who, person in enumerate(vectors["people"]):
        own = {m.name: [found[1][v.key][who] for v in m.variables] for m in experiment.metrics}
        assert own == person["combined"], person["name"]


def days(*windows):
    metrics = [
        BOUGHT | {"name": f"day {start}", "column": "x", "window_seconds": [start * DAY, end * DAY]}
        for start, end in windows
    ]
    return spec(
        metrics=metrics, assignment="device", waves={"devices": 2000, "window_seconds": 2 * DAY}
    )


DATED = "user_id,arm,timestamp,x\n1,a,2026-03-02,\n1,,2026-03-03,1\n2,b,2026-03-03,1\n"


def test_dates_fill_whole_days_and_a_window_that_closes_with_the_last_day_is_closed(read):
    rows = read(DATED, days((0, 1), (1, 2)), **BY_TIME)
    assert [*plain(rows)[1].values()] == [[None], [1]] and said(rows, "Left out 1 person whose")
    with pytest.raises(InvalidInput, match="no time of day"):
        read(DATED, days((0, 0.5)), **BY_TIME)
    with pytest.raises(
        InvalidInput, match=r"every person's window .* still open .* 2026-03-02 23:59"
    ):
        read(DATED.replace("03-03", "03-02"), days((0, 1)), **BY_TIME)


def test_a_table_with_one_row_for_each_person_has_no_open_windows(read):
    content = "user_id,arm,timestamp,x\n1,a,2026-03-02,1\n2,b,2026-03-03,1\n"
    experiment = spec(metrics=[BOUGHT], waves={"devices": 2, "window_seconds": 7 * DAY})
    assert len(read(content, experiment, **BY_TIME).arms) == 2
    log = content + "1,,2026-03-08,1\n3,other,2026-03-02,\n4,other,2026-03-02,\n"
    assert len(read(log, experiment, **BY_TIME).arms) == 1


@pytest.mark.parametrize("call", [fedab.run, fedab.plan, fedab.simulate])
@pytest.mark.parametrize("option", BY_TIME)
def test_a_metrics_window_needs_a_log_with_times(call, option):
    written, data = files("day-n-retention")
    with pytest.raises(InvalidInput, match="give --id-column and --time-column"):
        call(written, data=data, arm_column="variant", **{option: BY_TIME[option]})


def test_plan_and_simulate_take_a_metrics_window_from_a_log():
    written, data = files("day-n-retention")
    (effect,) = fedab.simulate(written, data, arm_column="variant", repeats=2, **BY_TIME).effects
    assert effect.truth == pytest.approx(-0.2)
    sizing = fedab.plan(written, data=data, arm_column="variant", **BY_TIME)
    assert sizing.assumptions[0].mean == pytest.approx(0.4)


def test_without_data_each_window_of_a_column_goes_by_its_metrics_name():
    experiment = days((0, 1), (1, 2))
    outcomes = ["day 0=bernoulli(1)", "day 1=bernoulli(0);bernoulli(0.5)"]
    found = fedab.simulate(experiment, outcomes=outcomes, repeats=2)
    assert [effect.truth for effect in found.effects] == [0, 0.5]
    crowd = sources.synthetic(experiment, outcomes, 5, Availability.parse(), 0).crowd
    first, second = (crowd.outcomes[0][m.variables[0].key] for m in experiment.metrics)
    assert (first.tolist(), second.tolist()) == ([1] * 5, [0] * 5)
