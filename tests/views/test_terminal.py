import io
import json
import sys

import numpy as np
import pytest

from fedab.commands.output import deliver
from fedab.printable import Result
from fedab.views import figures, sections, terminal
from fedab.views.result import of_result
from tests.views.results import (
    RATE,
    changed,
    decided,
    effect,
    hostile,
    in_waves,
    masked,
    result,
    varied,
)


def result_text(shown):
    return sections.text(of_result(shown))


def show_result(shown, truth=None):
    sections.show(of_result(shown, truth))


def test_safe_escapes_what_steers_a_terminal_and_keeps_other_text():
    assert terminal.safe("\x1b[2J\r\x9b\u202e\udc80") == r"\x1b[2J\r\x9b\u202e\udc80"
    assert terminal.safe("ε 名 زر [red]") == "ε 名 زر [red]"


@pytest.mark.parametrize(
    ("x", "text"),
    [
        (-0.0, "0"),
        (12345678, "12,345,678"),
        (-0.0082013, "-0.008201"),
        (1e-6, "1e-6"),
        (2e30, "2e30"),
    ],
)
def test_number_is_short_and_readable(x, text):
    assert terminal.number(x) == text


def test_privacy_parameters_are_never_rounded_down():
    shown = [figures.at_most(x) for x in (1.0, 0.99999, 1.00001, 1.23401e-6)]
    assert shown == ["1", "1", "1.001", "1.235e-6"]


def test_json_is_one_object_without_nan(capsys):
    terminal.print_json({"x": [np.float64("nan"), np.int64(3)], "result": varied()})
    printed = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert printed == {"x": [None, 3], "result": varied().model_dump(mode="json")}


@pytest.mark.parametrize("columns", [30, 60, 80, 200])
def test_no_number_is_cut_at_any_width(capsys, monkeypatch, columns):
    monkeypatch.setenv("COLUMNS", str(columns))
    show_result(hostile())
    shown = capsys.readouterr().out
    for figure in ("[+0.0102, +0.0298]", "[+4,160,000,000, +19,840,000,000]", "[+5.1%, +14.9%]"):
        assert figure in shown
    assert "…" not in shown


def test_text_fits_80_columns_and_holds_every_caveat():
    text = result_text(varied())
    assert max(map(len, text.splitlines())) <= 80
    for part in (*varied().warnings, varied().scope, "lift withheld", "not confirmed", "voice"):
        assert part in " ".join(text.split())


def test_names_stay_text():
    text = result_text(hostile())
    assert r"{0}{{7*7}}[red]:smile:\u202e\x1b[2J" in text
    assert not {"\x1b", "\u202e"} & set(text)


@pytest.mark.parametrize(("truth", "side"), [(0.015, "inside"), (0.0, "outside")])
def test_known_effect_is_shown_beside_the_interval(capsys, truth, side):
    show_result(result(effect()), {("visit", "b"): truth})
    assert f"{truth:.4f} {side} the interval" in " ".join(capsys.readouterr().out.split())


def test_one_sided_interval_is_open():
    assert "+0.0102 or more" in result_text(result(effect(upper=1), alternative="greater"))
    assert "+0.0298 or less" in result_text(result(effect(lower=-1), alternative="less"))


def test_result_is_printed_where_only_ascii_can_be(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), "ascii"))
    show_result(result(effect()))
    assert b"[+0.0102, +0.0298]" in raw.getvalue()


def words_of(shown):
    return " ".join(result_text(shown).split())


def test_rate_reads_as_a_percentage_and_its_change_as_points():
    words = words_of(result(effect(bounds=RATE)))
    assert "rate; bounds 0 to 1" in words
    assert "b 20.0% 22.0% +2.0 points [+1.0, +3.0]" in words
    assert "-0.4 points" in words_of(result(effect(estimate=-0.004, error=0.1, bounds=RATE)))
    assert "points" not in words_of(result(effect(bounds=RATE, kind="ratio")))


def test_one_sided_lift_opens_the_way_that_its_effect_does():
    assert "+5.1% or more" in words_of(result(effect(mean=-0.2), alternative="greater"))


def test_caveat_follows_the_headline():
    shown = changed(result(effect()), caveats=("This counts rows.",))
    assert "compared with a. This counts rows." in words_of(shown)


@pytest.mark.parametrize(
    ("quantile", "name"), [(0.5, "median"), (0.11, "11th"), (0.91, "91st"), (0.999, "99.9th")]
)
def test_quantile_is_named(quantile, name):
    assert f"visit {name}" in words_of(result(effect(kind="quantile", quantile=quantile)))


def test_decision_guardrails_segments_and_waves_fit_80_columns():
    assert max(map(len, result_text(decided()).splitlines())) <= 80
    for words in (
        "Ship one page. Do not ship wallet.",
        "wallet: It broke the guardrail of load.",
        "wallet: guardrail broken. The data show a rise of more than 150.",
        "de 9,012 9,103 +3.1 points [+2.1, +4.1]",
        "li 0 0 too small to tell",
        "The effect differs between segments",
        "14 54,000 +1.66 points [+0.99, +2.33]",
        "Wave 9 was set aside. Its sums are impossible",
    ):
        assert words in words_of(decided())


def test_each_look_is_drawn_and_lost_waves_with_one_cause_are_told_once():
    text = result_text(
        in_waves(result(effect()), 14, dict.fromkeys((3, 4, 5), ("aborted", "Few.")))
    )
    drawn = [line.count("=") for line in text.partition("Wave by")[2].splitlines() if "|" in line]
    assert len(drawn) == 11
    assert drawn[0] > 2 * drawn[-1]
    assert "Waves 3 to 5 were aborted. Few." in text


@pytest.mark.parametrize(
    ("state", "words"),
    [
        ({}, "4,000 of the 40,000 enrolled devices (10%) are not counted so far."),
        ({}, "36,000 devices were counted in 4 waves"),
        ({}, "It is safe to stop."),
        ({"safe_to_stop": False}, "It is not safe to stop"),
        ({"finished": True}, "4,000 of the 40,000 enrolled devices (10%) were never counted."),
    ],
)
def test_waves_say_who_is_left_and_whether_to_stop(state, words):
    assert words in words_of(in_waves(result(effect()), 4, **state))


def test_safe_to_stop_is_not_passed_off_as_settled():
    undecided = words_of(in_waves(result(effect(estimate=0.001))))
    assert "Not all is clear" in undecided and "safe to stop" not in undecided
    assert "Not all is clear" not in words_of(in_waves(result(effect())))


def test_the_verdict_is_said_once_and_a_row_for_each_metric_follows():
    lines = result_text(decided()).splitlines()
    assert " ".join(lines).lower().count("do not ship") == 1
    table = lines[next(i for i, line in enumerate(lines) if "──" in line) + 1 :][:4]
    assert [line.split(",")[0] for line in table] == [e.metric for e in decided().effects]
    assert table[-1].endswith("guardrail broken")


def test_a_p_value_that_allows_for_looks_is_not_shown_as_one_beside_a_near_miss():
    near_miss = in_waves(result(effect(estimate=0.009, p_value=1.0, p_value_holm=1.0)))
    assert ">0.05" in words_of(near_miss) and "1.00" not in words_of(near_miss).split()


def test_trustee_mode_gives_its_own_assumption_and_the_reports_dropped():
    words = words_of(masked("trustee", invalid=2))
    assert "4 invalid reports were dropped" in words
    assert "do not pool what they see" in words
    assert "roster" not in words


def test_json_is_the_record_in_its_own_units_with_any_known_effects(capsys):
    shown = Result.model_validate(decided().model_dump())
    deliver(shown, True, None, {("converted", "wallet"): 0.002})
    printed = json.loads(capsys.readouterr().out)
    assert [e.pop("truth") for e in printed["effects"]] == [None, 0.002, None, None]
    assert printed == decided().model_dump(mode="json")
