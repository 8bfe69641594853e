import io
import json
import sys

import numpy as np
import pytest

from fedab.views import figures, terminal
from fedab.views.result import result_text, show_result
from tests.views.results import effect, hostile, result, varied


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
