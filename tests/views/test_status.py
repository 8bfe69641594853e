import pytest

from fedab.views.status import live_status, status_text, step_bars, summary
from tests.views.results import HOSTILE, changed, status

WAVES = {"planned": 5000, "ended": ("released", "aborted")}
BETWEEN = {"state": "enrolling", **WAVES}


@pytest.mark.parametrize(
    ("shown", "words"),
    [
        (status(), "step 3 of 4, 42 s left"),
        (status(seconds_left=6 * 86_400), "step 3 of 4, 6 days left"),
        (status(step=4, seconds_left=None), "unmasking"),
        (status(step=4, missing_shares=7), "step 4 of 4, 7 shares missing, 42 s left"),
        (status(**WAVES, waves=(), next_wave_seconds=9), "wave 3, step 3 of 4, 42 s left"),
        (status(**BETWEEN, next_wave_seconds=3 * 3600), "enrolling, next wave in 3 h"),
        (
            status(**BETWEEN, next_wave_seconds=0),
            "enrolling, next wave when enough devices are ready",
        ),
        (changed(status(**BETWEEN), state="collecting"), "closed, awaiting the last wave"),
        (status(masks="trustee", step=4, seconds_left=None), "checking reports with the trustee"),
    ],
)
def test_summary_says_what_is_being_waited_for(shown, words):
    assert summary(shown) == words


def test_status_shows_declines_missing_shares_lost_waves_and_warnings():
    shown = status(HOSTILE, **WAVES, declined=9, step=4, missing_shares=7, warnings=(HOSTILE,))
    text = status_text(shown)
    heads, first = (line.split() for line in text.splitlines()[1:3])
    assert (
        dict(zip(heads, first, strict=True)).items() >= {"declined": "9", "roster": "100"}.items()
    )
    for words in (
        "lacks 7 shares",
        "Wave 2 was aborted. Too many",
        "190 of 5,000",
        "Warning: <img",
    ):
        assert words in text
    assert "\x1b" not in text


def test_reason_is_given_once():
    shown = status(ended=("aborted",), state="aborted", reason="Too many dropped out. Retry.")
    assert status_text(shown).count("Too many dropped out.") == 1
    assert status_text(shown).endswith("Wave 1 was aborted. Too many dropped out. Retry.")
    assert "Too many dropped out." in status_text(changed(shown, waves=()))


def test_trustee_mode_has_no_steps(capsys):
    running = status(masks="trustee", step=4, seconds_left=None)
    assert status_text(running).splitlines()[1].split() == [
        "arm",
        "enrolled",
        "uploaded",
        "counted",
    ]
    with live_status() as show:
        show(running)
        show(changed(running, state="released"))
    assert capsys.readouterr().err == "enrol: 1,000 devices\ncheck reports: 122 devices\n"


def test_a_log_gets_one_line_for_each_wave(capsys):
    with live_status() as show:
        for ended in ((), ("released",), ("released",), ("released", "set-aside")):
            show(status(planned=5000, ended=ended))
    assert capsys.readouterr().err == "wave 1: 190 of 220 devices counted\nwave 2: set aside\n"


def test_a_log_gets_one_line_for_each_step(capsys):
    with step_bars(10, ("enrol", "report")) as show:
        for current in (0, 1, 1, 2):
            show((10, 9), current, "")
    assert capsys.readouterr().err == "enrol: 10 devices\nreport: 9 devices\n"


def test_a_terminal_gets_bars_for_the_experiment_and_its_running_wave(capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("COLUMNS", "120")
    with live_status() as show:
        for shown in (status(planned=5000), status(**BETWEEN), status(**WAVES)):
            show(shown)
    drawn = capsys.readouterr().err
    for words in ("1000/5000", "190/5000", "122/220", "wave 3, step 3 of 4"):
        assert words in drawn
