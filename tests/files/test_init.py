import re
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from fedab.commands.init import init
from fedab.data import read_rows
from fedab.data.specfile import load_spec
from fedab_common.errors import InvalidInput

DATA = """userId;Group;paid;Spend;rounds;city;year
7;"b ""new"" \\ 😀";yes;-3,5;1.234;Ulm;2024
3;control;no;130,25;7;Bonn;2024
9;Control ;no;;12;Ulm;2024
5;control;no;0;9;Ulm;2024
;Total;1;126,75;1.262;;
"""
FROM_DATA = ("--data", "data.csv", "--arm-column", "group")


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data.csv").write_text(DATA, "utf-8")
    app = typer.Typer()
    app.command()(init)
    return lambda *words: CliRunner().invoke(app, words, catch_exceptions=False).output


def test_example_is_valid_and_its_comments_show_the_true_defaults(run):
    run()
    spec, path = load_spec("experiment.toml"), Path("experiment.toml")
    for left_out in ("covariate", "denominator"):
        text = re.sub(rf"^# (?!{left_out})(\w+ = )", r"\1", path.read_text("utf-8"), flags=re.M)
        Path("all.toml").write_text(text, "utf-8")
        full = load_spec("all.toml")
        assert full.metrics[0].kind != "mean"
        assert (full.aggregation, full.analysis) == (spec.aggregation, spec.analysis)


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
