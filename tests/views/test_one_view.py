"""Generated experiments, through the real statistics, in every medium that shows a result."""

import re
from dataclasses import replace
from functools import cache
from html.parser import HTMLParser

import numpy as np
import pytest

import fedab
from fedab.commands.output import deliver
from fedab.dashboard import pages
from fedab.dashboard.watcher import Cached
from fedab.views import report
from fedab.views.result import of_result
from tests.statistics.support import release_of, result_of, spec_of

SEEDS = range(60)
METRICS = (
    {"name": "bought", "bounds": [0, 1], "missing": 0, "goal": "higher"},
    {"name": "crashed", "bounds": [0, 1], "missing": 0, "goal": "lower", "guardrail": 0.05},
    {"name": "rated", "bounds": [0, 1], "missing": "skip", "goal": "higher"},
    {"name": "seen", "bounds": [0, 1], "missing": 0},
    {"name": "size", "bounds": [0, 1], "missing": 0, "quantile": 0.8, "buckets": [0.5]},
)


@cache
def generated(seed):
    """With effects that change from wave to wave, and now and then something broken."""
    rng = np.random.default_rng(seed)
    metrics = [METRICS[i] for i in sorted(rng.choice(5, rng.integers(1, 4), replace=False))]
    arms, count = "abc"[: rng.integers(2, 4)], rng.integers(1, 4)
    tables = {"waves": {"devices": 6_000}, "assignment": "device"}
    if rng.random() < 0.3 and "quantile" not in metrics[0]:
        tables["segments"] = [{"name": "s", "values": ["x"]}]
    spec = spec_of(*metrics, arms=arms, epsilon=rng.choice([2.0, 50.0]), **tables)
    shifts = rng.choice([-0.07, 0, 0.02, 0.07], (len(arms), len(metrics)), p=[0.1, 0.4, 0.2, 0.3])
    lopsided, skipping = rng.random(2) < 0.15

    def people(arm, fading):
        n = 1_000 + 400 * (lopsided and arm == 1)
        rows = {"s": rng.integers(0, 2, n) * 1.0}
        for metric, shift in zip(metrics, shifts[arm] * fading, strict=True):
            values = (rng.random(n) < 0.3 + shift) * 1.0
            values[: 300 * (skipping and arm == 1 and metric["missing"] == "skip")] = np.nan
            rows[metric["name"]] = values
        return rows

    fadings = [1, *rng.choice([1, 1, 0, -1], count - 1)]
    waves = [[people(arm, fading) for arm in range(len(arms))] for fading in fadings]
    release = release_of(spec, waves, finished=rng.random() < 0.5, seed=seed)
    if rng.random() < 0.1:
        release = with_ramp_inside(release)
    if release.finished and rng.random() < 0.5:
        release = replace(release, show="a", cancelled=rng.random() < 0.5)
    interval = "asymptotic" if rng.random() < 0.1 else None
    return fedab.Result(**dict(result_of(spec, release, interval=interval)))


def with_ramp_inside(release):
    control, *treated = release.waves[0].totals
    totals = (
        replace(control, by_arrival=(750, 250)),
        *(replace(arm, by_arrival=(250, 750)) for arm in treated),
    )
    return replace(release, waves=(replace(release.waves[0], totals=totals), *release.waves[1:]))


class _Text(HTMLParser):
    """A page's words, without its pictures, their explanations and its links."""

    def __init__(self, page):
        super().__init__()
        self.words, self._hidden = [], []
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        furniture = tag in ("head", "svg", "figure", "nav") or ("hidden", None) in attributes
        if furniture or ("class", "help") in attributes or tag in self._hidden:
            self._hidden.append(tag)
        if ("class", "warning") in attributes:
            self.words.append("Warning:")

    def handle_endtag(self, tag):
        if self._hidden[-1:] == [tag]:
            self._hidden.pop()

    def handle_data(self, data):
        self.words += [] if self._hidden else [data]


def media(result, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "2000")
    deliver(result, False, None)
    drawn = r"(?m) [.=|o]{21} *$|─+|^- "
    html = {
        "notebook": result._repr_html_(),
        "report": report.page(result),
        "dashboard": pages.experiment("test", Cached(), Cached(result)),
    }
    texts = {name: "".join(_Text(page).words) for name, page in html.items()}
    return texts | {"terminal": re.sub(drawn, "", capsys.readouterr().out)}


@pytest.mark.parametrize(
    "seed", [*SEEDS[:15], *(pytest.param(seed, marks=pytest.mark.slow) for seed in SEEDS[15:])]
)
def test_every_medium_has_the_same_words_and_figures(seed, capsys, monkeypatch):
    result = generated(seed)
    texts = {name: "".join(x.split()) for name, x in media(result, capsys, monkeypatch).items()}
    assert texts == dict.fromkeys(texts, texts["terminal"])
    needed = [*(d.reason for d in result.decisions), *result.warnings, *result.caveats, "Assumed"]
    needed += ["no meaningful protection"] * (result.privacy.epsilon > 10)
    needed += ["was cancelled" if result.cancelled else "was stopped"] * bool(result.show)
    assert [words for words in needed if "".join(words.split()) not in texts["terminal"]] == []


def summary(result):
    """The finding in each row under the headline, by metric and arm."""
    (table,) = (part for part in of_result(result)[0].parts if hasattr(part, "rows"))
    return {row.cells[0].names: row.cells[-1] for row in table.rows}


@pytest.mark.parametrize("seed", SEEDS)
def test_no_row_contradicts_the_verdict(seed):
    result, rows = generated(seed), summary(generated(seed))
    for decision in result.decisions:
        own = [e for e in result.effects if e.arm == decision.arm and e.goal]
        aims, guards = (
            [rows[e.metric, e.arm] for e in own if bool(e.guardrail) == kind] for kind in (0, 1)
        )
        harm = any(row.startswith(("worse", "guardrail broken")) for row in aims + guards)
        gain = any(row.startswith("better") for row in aims) or not aims
        safe = all(row.startswith("guardrail held") for row in guards)
        safe &= "not comparable" not in aims
        expected = "do-not-ship" if harm else "ship" if gain and safe else "not-yet-known"
        assert decision.verdict == expected
    if result.finished:
        assert not re.search(r"\byet\b|so far\.|Further waves", str(result))


def test_the_generated_results_have_every_verdict_and_finding():
    results = list(map(generated, SEEDS))
    assert len({d.verdict for result in results for d in result.decisions}) == 3
    findings = {effect.finding for result in results for effect in result.effects}
    assert findings >= {"better", "worse", "held", "broken", "higher", "lower", "unclear"}
    assert findings >= {"unconfirmed", "unlike", "withheld"}
    assert any(effect.finding_wave for result in results for effect in result.effects)


def test_a_ramp_inside_a_wave_says_that_no_verdict_can_come():
    spec = spec_of(METRICS[0], waves={"devices": 8_000}, assignment="device")
    wave = [{"bought": (np.arange(1_000) < ones) * 1.0} for ones in (200, 400)]
    result = result_of(spec, with_ramp_inside(release_of(spec, [wave])))
    words = " ".join(str(fedab.Result(**dict(result))).split())
    assert "must be run again" in words and "No further verdict can come" in words
    assert not re.search(r"Further waves|yet known", words)
    assert summary(result) == {("bought", "b"): "no finding"}


def test_each_waves_own_effect_is_a_figure_on_the_page():
    spec = spec_of(METRICS[0], epsilon=1_000, waves={"devices": 4_000})
    waves = [[{"bought": (np.arange(1_000) < n) * 1.0} for n in (300, x)] for x in (470, 330)]
    words = " ".join(_Text(report.page(result_of(spec, release_of(spec, waves)))).words).split()
    assert {"+17.0", "+3.0"} <= set(words)
