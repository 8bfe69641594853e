import re
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from fedab.commands.init import init
from fedab.data import load_spec, read_rows
from fedab_common.errors import InvalidInput

DATA = """userId;Group;paid;Spend;rounds;city;year
7;"b ""new"" \\ 😀";yes;-3,5;1.234;Ulm;2024
3;control;no;130,25;7;Bonn;2024
9;Control ;no;;12;Ulm;2024
5;control;no;0;9;Ulm;2024
;Total;1;126,75;1.262;;
"""
SPEC = "experiment.toml"
FROM_DATA = ("--data", "data.csv", "--arm-column", "group")


@pytest.fixture
def run(tmp_path, monkeypatch, blocks):
    monkeypatch.chdir(tmp_path)
    Path("data.csv").write_text(DATA, "utf-8")
    app = typer.Typer()
    app.command()(init)
    return lambda *words: CliRunner().invoke(app, words, catch_exceptions=False).output


def test_example_is_valid_and_its_comments_show_the_true_defaults(run):
    run()
    spec, path = load_spec("experiment.toml"), Path("experiment.toml")
    for left_out in ("covariate", "denominator"):
        text = path.read_text("utf-8")
        text = re.sub(rf"^# (?!{left_out})(\w+ = |\[+\w+\]+$)", r"\1", text, flags=re.M)
        if left_out == "covariate":  # segments do not split a ratio
            text = text.partition("[[segments]]")[0]
        Path("all.toml").write_text(text, "utf-8")
        full = load_spec("all.toml")
        assert full.metrics[0].kind.name != "mean"
        assert bool(full.segments) == (left_out == "denominator")
        assert full.waves and full.metrics[0].goal and full.min_devices
        assert full.aggregation.model_copy(update={"min_devices": None}) == spec.aggregation
        assert full.analysis == spec.analysis


@pytest.mark.parametrize("masks", ["peers", "both", "trustee"])
def test_a_spec_for_reports_asks_for_compact_ones(run, masks):
    run("--masks", masks)
    spec = load_spec(SPEC)
    assert (spec.mode.name, spec.is_compact) == (masks, masks == "trustee")


def test_existing_file_is_never_overwritten(run):
    with pytest.raises(InvalidInput, match="already exists"):
        run("data.csv")
    assert Path("data.csv").read_text("utf-8") == DATA


def test_spec_made_from_a_file_reads_that_file(run):
    output = run("shop.toml", *FROM_DATA)
    spec = load_spec("shop.toml")
    assert (spec.name, spec.arms) == ("shop", ("control", 'b "new" \\ 😀'))
    bounds = {metric.name: metric.bounds for metric in spec.metrics}
    assert bounds == {"paid": (0, 1), "Spend": (-5, 200), "rounds": (0, 2000)}
    assert read_rows("data.csv", spec, "group").arms.tolist() == [1, 0, 0, 0]
    assert "without looking at private" in Path("shop.toml").read_text("utf-8")
    assert "fedab run shop.toml --data data.csv --arm-column group" in output


def test_an_arm_that_looks_like_a_typing_mistake_is_pointed_out(run):
    Path("data.csv").write_text("group,x\n" + "old,1\nnew,0\n" * 50 + "nwe,1\n")
    assert "Arm nwe has very few rows" in run(*FROM_DATA)


def test_metrics_and_control_can_be_chosen(run):
    run(*FROM_DATA, "--metric", "year", "--metric", "paid", "--control", 'B "new" \\ 😀')
    spec = load_spec("experiment.toml")
    assert (spec.columns, spec.arms[1]) == (("year", "paid"), "control")


def test_arms_in_an_unnamed_code_page_are_not_guessed(run):
    Path("data.csv").write_bytes("group,x\nstará,1\nčerná,0\n".encode("cp1250"))
    with pytest.raises(InvalidInput, match="--encoding"):
        run(*FROM_DATA)
    run(*FROM_DATA, "--encoding", "cp1250")
    assert set(load_spec("experiment.toml").arms) == {"stará", "černá"}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--data", "data.csv"), "both --data and --arm-column"),
        (("--metric", "paid"), "both --data and --arm-column"),
        ((*FROM_DATA, "--metric", "city"), "line 2, column 'city'"),
        ((*FROM_DATA, "--control", "c"), "no arm 'c'"),
        (("--data", "data.csv", "--arm-column", "year"), "1 distinct value"),
        (("gone/spec.toml",), "cannot be written"),
    ],
)
def test_bad_request_writes_nothing(run, words, message):
    with pytest.raises(InvalidInput, match=message):
        run(*words)
    assert [path.name for path in Path().iterdir()] == ["data.csv"]


def rules(*keys):
    return {m.name: tuple(getattr(m, key) for key in keys) for m in load_spec(SPEC).metrics}


def test_blanks_that_would_remove_rows_from_other_metrics_get_a_rule(run):
    Path("data.csv").write_text("group,paid,revenue,rating\na,1,9.5,4\nb,0,,\na,0,,2\nb,1,3,\n")
    output = run(*FROM_DATA)
    assert rules("missing") == {"paid": (None,), "revenue": (0,), "rating": ("skip",)}
    assert "Set missing = 0 for revenue, which is blank for 2 of the rows" in output


def test_rows_with_no_outcome_at_all_stay_attrition(run):
    Path("data.csv").write_text("group,x,y\na,1,2\nb,0,1\na,,\n")
    run(*FROM_DATA)
    assert rules("missing") == {"x": (None,), "y": (None,)}


def test_a_log_gets_an_id_column_and_a_combine_with_bounds_for_people(run):
    rows = [
        f"{100 + i},{'ab'[i % 2]},2024-05-0{day},{day % 2},{int(day == i)},{day * 3},{day * 100},"
        f"{20 + i},{'xy'[i > 2]}"
        for day in range(1, 5)
        for i in range(6)
    ]
    head = "user_id,group,date,clicked,paid,spend,load_ms,height,plan"
    Path("data.csv").write_text("\n".join([head, *rows]))
    output = run(*FROM_DATA)
    assert rules("combine", "bounds") == {
        "clicked": ("mean", (0, 1)),
        "paid": ("max", (0, 1)),
        "spend": ("sum", (0, 50)),
        "load_ms": ("mean", (0, 500)),
        "height": ("last", (0, 50)),
    }
    assert "Arms and people: a (3), b (3)" in output
    assert "Column 'user_id' repeats" in output and "hold for rows, not people" in output
    assert "--id-column user_id --time-column date --report" in output
    assert '# name = "plan"\n# values = ["x", "y"]' in Path(SPEC).read_text("utf-8")


def test_a_log_that_names_the_arm_once_keeps_its_other_rows(run):
    Path("data.csv").write_text(
        "user_id,group,bought,item\n1,a,,\n2,b,,\n3,b,,\n2,,1,hat\n2,,1,cap\n9,,1,hat\n"
    )
    assert "--id-column user_id --report" in run(*FROM_DATA)
    assert rules("combine", "missing") == {"bought": ("max", 0)}


def test_id_column_can_be_named(run):
    Path("data.csv").write_text("who,group,x\n1,a,2\n1,a,9\n2,b,1\n")
    assert "--id-column who" in run(*FROM_DATA, "--id-column", "who")
    assert rules("combine", "bounds") == {"x": ("sum", (0, 20))}


@pytest.mark.parametrize("mark", ["$multiple", "__multiple__", "Multiple variants", "(not set)"])
def test_an_exports_own_marks_are_no_arms(run, mark):
    Path("data.csv").write_text(f"group,x\n{mark},1\nsingle,0\nmultiple,1\nsingle,1\n")
    assert "Left out 1 row" in run(*FROM_DATA)
    assert set(load_spec(SPEC).arms) == {"single", "multiple"}


def test_several_files_give_the_columns_that_all_have(run):
    Path("data.csv").write_text("group,x,y\na,1,5\nb,2,6\n")
    Path("more.csv").write_text("Z;X;Group\n1;70;b\n")
    assert "--data data.csv --data more.csv" in run(*FROM_DATA, "--data", "more.csv")
    assert rules("bounds") == {"x": ((0, 100),)}
    assert '"y": not in every file' in Path(SPEC).read_text("utf-8")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("group,visitors,orders\na,5000,300\nb,5100,350\n", "summary table.*fedab plan"),
        ("userId,group,event\n1,a,view\n1,a,buy\n2,b,view\n", "event log.*--id-column 'userId'"),
    ],
)
def test_a_table_of_another_shape_gets_advice_that_fits(run, content, message):
    Path("data.csv").write_text(content)
    with pytest.raises(InvalidInput, match=message):
        run(*FROM_DATA)


def test_one_value_column_for_several_kinds_of_event_is_pointed_out(run):
    rows = "1,a,buy,20,2024\n1,a,load,350,2024\n2,b,buy,5,2024\n"
    Path("data.csv").write_text("user_id,group,event,value,year\n" + rows)
    assert "Give each metric a column of its own" in run(*FROM_DATA)
    assert load_spec(SPEC).columns == ("value",)


@pytest.mark.parametrize("prices", [(9.99, 9.99), (9.99, 19.99)])
def test_a_price_that_is_paid_again_is_added_up(run, prices):
    orders = "".join(f"{who},,{price},\n" * (who + 2) for who, price in enumerate(prices))
    Path("data.csv").write_text("user_id,group,paid,height\n" + "0,a,,170\n1,b,,180\n" * 2 + orders)
    run(*FROM_DATA)
    assert rules("combine") == {"paid": ("sum",), "height": ("last",)}


def test_the_printed_command_has_every_flag_that_a_log_needs(run):
    Path("data.csv").write_text(
        "event_id,user_id,group,client_time,experiment,spend\ne0,1,,1770000000,,900\n"
        "e1,1,a,1770000001,my shop,\ne2,2,b,1770000002,my shop,\ne3,3,b,1770000002,my shop,\n"
        "e4,1,on,1770000003,banner,\ne5,2,off,1770000003,banner,\n" + "e6,2,,1770000004,,8\n" * 2
    )
    output = run(*FROM_DATA)
    assert rules("combine", "bounds") == {"spend": ("sum", (0, 10))}
    assert "run init with --where 'experiment=banner'" in output
    assert output.endswith(
        "--id-column user_id --time-column client_time --event-id-column event_id "
        "--where 'experiment=my shop' --report report.html\n"
    )


def test_two_tables_give_the_metrics_of_both(run):
    Path("data.csv").write_text("user_id,group,timestamp\n1,a,2026-03-02\n2,b,2026-03-02\n")
    Path("orders.csv").write_text("user_id,paid_at,spend\n1,2026-03-03,4\n1,2026-03-04,3\n")
    output = run(*FROM_DATA, "--data", "orders.csv", "--id-column", "user_id")
    assert rules("combine", "missing") == {"spend": ("sum", 0)}
    assert "--time-column timestamp --time-column paid_at" in output


def test_rounded_ids_are_refused_before_they_are_named(run):
    rows = "".join(f"18000000000000{n // 2}0000,{'ab'[n % 2]},{n}\n" for n in range(8))
    Path("data.csv").write_text("user_id,group,x\n" + rows)
    with pytest.raises(InvalidInput, match="rounded as numbers"):
        run(*FROM_DATA)


def test_a_very_wide_file_is_not_read_whole(run):
    names, blanks = ",".join(f"p{n}" for n in range(600)), "," * 599
    Path("data.csv").write_text(f"group,x,{names}\na,1,{blanks}5\nb,2,{blanks}6\n")
    assert "Only the first 500 columns" in run(*FROM_DATA)
    assert load_spec(SPEC).columns == ("x",)
    run("named.toml", *FROM_DATA, "--metric", "p599")
    assert load_spec("named.toml").columns == ("p599",)
