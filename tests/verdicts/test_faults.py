"""Inputs that once gave a wrong verdict, and their right values.

All are synthetic. Most have a very large ε, so that noise hides nothing.
"""

import json
import re
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import fedab
from fedab.data import ReadOptions, load_spec, read_rows
from fedab.planning.schedule import equal_parts, with_waves
from fedab_common.release import edges_of
from fedab_common.spec import Spec
from fedab_common.wire import rpcs
from fedab_fleet.crowd import Crowd
from tests.statistics.support import analyse, binary, release_of, result_of, spec_of, warns
from tests.support.system import KEY
from tests.support.system import spec as table

FAULTS = Path(__file__).parent / "faults"


def written(name):
    return tomllib.loads((FAULTS / name / "spec.toml").read_text())


def run(name, spec=None, waves=1, id_column=None, **analysis):
    """Reads the file as `fedab run` does, and draws each wave's sums with seeded noise."""
    (data,) = (FAULTS / name).glob("*.csv")
    arm_column = "variant" if "variant" in data.read_text().partition("\n")[0] else "arm"
    spec = load_spec(spec or written(name)).model_copy(update={"assignment": "device"})
    rows = read_rows(data, spec, arm_column, ReadOptions(id_column=id_column))
    if waves > 1 and not spec.waves:
        spec = with_waves(spec, len(rows.arms))
    ends = edges_of(spec.looks or equal_parts(waves), len(rows.arms))
    needed = [v.key for m in spec.metrics if not m.skips for v in m.variables if v.missing is None]
    counted = ~np.isnan([rows.values[key] for key in needed] or [0.0 * rows.arms]).any(axis=0)
    parts, due = [], []
    for part in np.split(np.arange(len(rows.arms)), ends[1:-1]):
        arms = [part[rows.arms[part] == arm] for arm in range(len(spec.arms))]
        parts.append(
            [{key: x[own[counted[own]]] for key, x in rows.values.items()} for own in arms]
        )
        due.append(list(map(len, arms)))
    release = release_of(spec, parts, finished=True, due=due)
    return fedab.Result(**dict(result_of(spec, release, **analysis)))


def test_a_ramp_between_waves_is_compared_within_them_and_still_warns():
    result = run("ramp-up", waves=2)
    # The noise in a difference is about 0.06.
    own = [wave.own_effects[0].estimate for wave in result.waves]
    assert own == pytest.approx([1.091, 2.11], abs=0.35)
    assert result.effects[0].estimate == pytest.approx(1.59, abs=0.25)
    assert result.decisions[0].verdict == "not-yet-known"
    assert warns(result, "differs from the spec's weights: test had 20.0% of the devices")


@pytest.mark.slow
def test_a_ramp_inside_a_wave_gives_no_verdict_though_the_aggregator_misses_it(monkeypatch):
    def blurred(*arguments):
        rows = replayed(*arguments)
        order = np.random.default_rng(0).permutation(len(rows))
        outcomes = tuple({key: x[order] for key, x in each.items()} for each in rows.outcomes)
        return replace(rows, arms=rows.arms[order], outcomes=outcomes)

    replayed = Crowd.replayed
    monkeypatch.setattr(Crowd, "replayed", blurred)
    result = fedab.run(
        written("ramp-up"), FAULTS / "ramp-up/people.csv", arm_column="variant", waves=1
    )
    assert result.effects[0].lower > 0 and result.decisions[0].verdict == "not-yet-known"
    assert "The split moved inside wave 1" in result.decisions[0].reason
    assert result.effects[0].finding == "withheld" and "must be run again" in str(result)


@pytest.mark.slow
def test_an_export_that_is_sorted_by_arm_is_no_ramp_also_with_looks(tmp_path):
    path = tmp_path / "sorted.csv"
    path.write_text("arm,conv\n" + "old,0\n" * 150 + "new,1\n" * 150)
    spec = written("win-taken-back") | {"waves": {"devices": 300, "looks": [0.2, 0.5, 1]}}
    result = fedab.run(spec, path, arm_column="arm")
    assert [wave.reported for wave in result.waves] == [60, 90, 150]
    assert result.effects[0].estimate == pytest.approx(1, abs=0.005)  # no first report is counted
    assert result.decisions[0].verdict == "ship" and not warns(result, "split")


def test_rows_that_look_like_a_ramp_are_pointed_out_where_their_order_is_not_used():
    data = FAULTS / "ramp-up/people.csv"
    assert warns(
        fedab.simulate(written("ramp-up"), data, arm_column="variant", repeats=5), "--waves"
    )
    in_one = fedab.simulate(written("ramp-up"), data, arm_column="variant", repeats=5, waves=1)
    assert warns(in_one, "A real run would give no verdict")


def test_skipping_the_slowest_is_no_gain():
    result = run("skip-hides-harm")
    shares, (decision,) = result.effects[0].with_value, result.decisions
    # The noise in a share is 0.006.
    assert (shares.control, shares.arm) == pytest.approx((1, 0.6), abs=0.04) and shares.differ
    assert decision.verdict == "not-yet-known" and "compares different people" in decision.reason
    assert "not comparable" in str(result)


def test_a_treatment_that_moves_people_between_segments_shows_no_harm_in_them():
    result = run("segment-moves", id_column="user_id")
    assert warns(result, "Segment plan has other sizes in test") and warns(result, '"first"')
    assert {part.estimate for part in result.segments} == {None} and not result.segment_tests


def test_a_segment_that_keeps_its_first_value_cannot_be_moved():
    spec = written("segment-moves")
    spec["segments"][0]["combine"], spec["privacy"]["epsilon"] = "first", 10_000
    result = run("segment-moves", spec, id_column="user_id")
    free, paid, _ = result.segments
    assert (free.estimate, paid.estimate) == pytest.approx((0.2407, 0.4299), abs=0.06)
    sizes = [size for part in (free, paid) for size in (part.control_size, part.arm_size)]
    assert sizes == pytest.approx([98, 99, 52, 51], abs=0.3) and not warns(result, "Segment plan")


def test_a_denominator_combines_as_its_metric_does():
    (effect,) = run("ratio-combine", id_column="user_id").effects
    # The noise in a ratio is 0.0007.
    assert (effect.control_mean, effect.arm_mean) == pytest.approx((0.2112, 0.2022), abs=0.004)


def test_a_denominator_may_say_otherwise_and_a_stored_one_keeps_its_meaning():
    def combine(spec):
        return spec.metrics[0].denominator.combine

    own = written("ratio-combine")
    stored = Spec.parse(Spec.parse(own).to_json())
    assert (combine(stored), combine(load_spec(own))) == ("last", "sum")
    rows = {"clicks\tsum": binary(5, 50)["x"], "views": binary(50, 50)["x"]}
    assert warns(analyse(stored, [rows, rows]), "takes each person's last value")
    own["metrics"][0]["denominator"]["combine"] = "last"
    sent = Spec.parse(load_spec(own).to_json())
    assert combine(sent.as_written()) == "last"
    assert not warns(analyse(sent, [rows, rows]), "last value")


async def test_the_server_reads_a_spec_that_was_written_by_hand_as_a_file_is_read(system):
    metrics = written("ratio-combine")["metrics"]
    await system.create(metrics=metrics)
    await system.create(metrics=metrics)
    request = rpcs.ENROL.request(experiment="test", arm="a", credential_hash=bytes(32))
    served = await system.link.call(rpcs.ENROL, request, KEY)
    assert json.loads(served.spec)["metrics"][0]["denominator"]["combine"] == "sum"
    unbreakable = Spec.parse(table("other", metrics=written("guardrail-points")["metrics"]))
    with pytest.raises(fedab.InvalidInput, match="can never break"):
        await system.analyst(rpcs.CREATE_EXPERIMENT, spec=unbreakable.to_json())


def test_a_guardrail_that_cannot_break_is_refused_and_the_one_that_was_meant_breaks():
    with pytest.raises(fedab.InvalidInput, match=r"'scroll' can never break.*write 0\.02"):
        load_spec(FAULTS / "guardrail-points/spec.toml")
    spec = written("guardrail-points")
    spec["metrics"][1]["guardrail"] = 0.02
    result = run("guardrail-points", spec)
    assert result.effects[1].estimate == pytest.approx(-0.1007, abs=0.003)
    assert result.decisions[0].verdict == "do-not-ship"


@pytest.mark.parametrize(("guardrail", "verdict"), [(2, "not-yet-known"), (0.5, "ship")])
def test_a_stored_guardrail_that_guards_nothing_opens_and_says_so(guardrail, verdict):
    spec = spec_of({"name": "x", "bounds": [0, 1], "goal": "higher", "guardrail": guardrail})
    result = analyse(spec, [binary(600, 2_000), binary(400, 2_000)])
    assert result.decisions[0].verdict == verdict and warns(result, "it can worsen by 0.")


def test_a_win_stands():
    result = run("win-taken-back", waves=15)
    (decision,) = result.decisions
    assert result.effects[0].lower < 0 < result.waves[13].effects[0].lower
    assert (decision.verdict, decision.wave) == ("ship", 14)
    assert "better as of wave 14" in str(result)


def test_no_row_says_that_a_guardrail_held_under_a_verdict_that_doubts_it():
    result = run("guardrail-row")
    assert all("refunds guardrail is not shown to hold" in d.reason for d in result.decisions)
    assert "guardrail held" not in str(result) and "guardrail in doubt" in str(result)


def test_each_arm_is_shown_beside_its_own_control_level():
    result = run("control-level")
    assert result.effects[1].control_mean == pytest.approx(0.422, abs=0.003)
    (row,) = re.findall(r"\nc +([\d.]+)% +([\d.]+)% +\+([\d.]+) points", str(result))
    assert list(map(float, row)) == pytest.approx([42.2, 52.2, 10.0], abs=0.3)
    assert result.decisions[1].verdict == "not-yet-known"
    assert result.effects[1].finding == "withheld"


@pytest.mark.parametrize(
    ("name", "way_out"),
    [("churn", "trustee"), ("crash-guardrail", "trustee"), ("skipped-tail", "`missing` a number")],
)
def test_no_verdict_rests_on_who_stayed(name, way_out):
    result = run(name)
    (decision,) = result.decisions
    assert (decision.verdict, decision.obstacle) == ("not-yet-known", "missing")
    assert way_out in decision.reason and "missing_at_random" in decision.reason
    assert decision.reason.count(". ") == 0 and "depends on the missing" in str(result)
    (assumed,) = run(name, missing_at_random=True).decisions
    assert assumed.verdict == "ship" and "assumes that the missing" in assumed.reason


@pytest.mark.slow
def test_the_real_protocol_gives_the_uncounted_as_the_reason():
    result = fedab.run(written("churn"), FAULTS / "churn/people.csv", arm_column="arm")
    assert "who was not counted (234 in new, 200 in old)" in result.decisions[0].reason
    (shares,) = result.counted_shares
    assert shares.estimate == pytest.approx(-34 / result.arms[1].enrolled)
    assert shares.lower < shares.estimate < shares.upper


def test_a_win_is_withdrawn_when_a_later_wave_shows_harm_by_itself():
    result = run("reversal")
    (decision,) = result.decisions
    assert decision.verdict == "not-yet-known"
    assert "wave 2 by itself shows harm to bought" in decision.reason
    assert result.effects[0].finding == "reversed"


def test_the_best_arm_is_the_one_that_beats_the_others():
    result = run("best-arm")
    assert [decision.verdict for decision in result.decisions] == ["ship", "ship"]
    assert result.best_arm == "one click" and "Ship one click, which beats banner." in str(result)


def test_plan_opens_with_how_few_of_a_daily_apps_people_would_be_counted():
    habits = {"session": 180, "away": 57_600, "returning": 0.96}
    sizing = fedab.plan(written("daily-app"), mean="10%", effect="15%", **habits)
    opening = " ".join(str(sizing).partition("Settings")[0].split())
    assert opening.startswith("daily-app About 0.0% of the people who enrol would be counted.")
    assert "You need" not in opening and 'masks = "trustee"' in opening
    proposed = {name: getattr(sizing.proposal, name) for name in ("step_seconds", "max_dropout")}
    better = fedab.plan(written("daily-app") | {"aggregation": proposed}, [900, 900], **habits)
    assert better.counted == pytest.approx(sizing.proposal.counted) and better.counted > 0.1
