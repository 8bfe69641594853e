"""Made-up results and statuses for the views to show."""

import math
from itertools import pairwise
from statistics import NormalDist

from fedab_common.result import (
    ArmCounts,
    Decision,
    Distribution,
    Effect,
    Guarantee,
    Lift,
    Range,
    Result,
    SegmentEffect,
    SegmentTest,
    WaveResult,
)
from fedab_common.spec import Analysis
from fedab_common.status import ArmStatus, Status, WaveStatus

HOSTILE = '<img src=x onerror="document.title=1">{0}{{7*7}}[red]:smile:\u202e\x1b[2J'
RATE = Range(lower=0, upper=1)


def changed(record, **fields):
    return record.model_copy(update=fields)


def arm(name, enrolled=20_000):
    advertised, shared, reported, revealed = (int(enrolled * f) for f in (0.97, 0.95, 0.9, 0.88))
    return ArmCounts(
        name=name,
        enrolled=enrolled,
        advertised=advertised,
        shared=shared,
        reported=reported,
        revealed=revealed,
        min_honest=int(advertised * 0.75),
        colluders=math.ceil(advertised * 0.05),
    )


def effect(metric="visit", arm="b", mean=0.2, estimate=0.02, error=0.005, **changes):
    p = 2 * NormalDist().cdf(-abs(estimate) / error)
    lower, upper = estimate - 1.96 * error, estimate + 1.96 * error
    size = abs(mean)
    fields = {
        "metric": metric,
        "arm": arm,
        "kind": "mean",
        "control_mean": mean,
        "arm_mean": mean + estimate,
        "estimate": estimate,
        "lower": lower,
        "upper": upper,
        "p_value": p,
        "p_value_holm": p,
        "sampling_error": error * math.sqrt(0.9),
        "privacy_error": error * math.sqrt(0.1),
        "lift": Lift(estimate=estimate / size, lower=lower / size, upper=upper / size),
    }
    made = Effect(**fields | changes)
    return made.with_finding(made.finding or _finding(made))


def _finding(made):
    if made.guardrail:
        return made.guardrail_state
    if made.p_value_holm >= 0.05:
        return "unconfirmed" if made.p_value < 0.05 else "unclear"
    if made.goal:
        return "better" if (made.estimate > 0) == (made.goal == "higher") else "worse"
    return "higher" if made.estimate > 0 else "lower"


def result(*effects, control="a", empty=(), epsilon=1.0, warnings=(), name="checkout", **analysis):
    names = dict.fromkeys((control, *(e.arm for e in effects)))
    return Result(
        experiment=name,
        privacy=Guarantee(
            epsilon=epsilon,
            delta=1e-6,
            accountant="tight",
            mechanism="pbm",
            max_dropout=0.2,
            max_colluding=0.05,
        ),
        analysis=Analysis(**analysis),
        arms=(*map(arm, names), *(arm(name, 0) for name in empty)),
        effects=effects,
        warnings=warnings,
        scope="Effects are on the clipped outcome, among the counted devices.",
    )


def varied():
    """Every kind of metric and of verdict, a withheld lift and an empty arm."""
    withheld = {"lift": None, "lift_withheld": "The control's mean cannot be told from zero."}
    return result(
        effect("visit", "one page", 0.106, 0.0766, 0.0034),
        effect("visit", "wallet", 0.106, -0.0452, 0.0033),
        effect("spend", "one page", 0.65, 0.77, 0.35, kind="cuped", p_value_holm=0.11, **withheld),
        effect("spend", "wallet", 0.65, 0.12, 0.33, kind="cuped", p_value_holm=1, **withheld),
        effect("order value", "one page", 1140, 31.5, 48, kind="ratio", p_value_holm=1),
        effect(
            "order value",
            "wallet",
            1140,
            -12.5,
            51,
            kind="ratio",
            p_value_holm=1,
            attrition_bounds=Range(lower=-310, upper=280),
        ),
        control="current",
        empty=["voice"],
        warnings=("The arms' sizes do not fit the intended split (p < 0.001).",),
    )


def in_waves(shown, count=14, lost=(), **fields):
    """The same result, reached in equal waves. `lost` maps a wave to its state and reason."""
    lost, waves, looks = dict(lost), [], 0
    released = count - len(lost)
    for number in range(1, count + 1):
        if number in lost:
            state, reason = lost[number]
            waves.append(
                WaveResult(number=number, state=state, reported=0, effects=(), reason=reason)
            )
            continue
        looks += 1
        effects = tuple(_earlier(e, released / looks) for e in shown.effects)
        reported = sum(arm.reported for arm in shown.arms) // released
        waves.append(
            WaveResult(number=number, state="released", reported=reported, effects=effects)
        )
    sequential = changed(shown.analysis, interval="sequential")
    defaults = {"planned": 50_000, "finished": False, "safe_to_stop": True, "analysis": sequential}
    return changed(shown, waves=tuple(waves), **defaults | fields)


def _earlier(final, fewer):
    error = (final.upper - final.lower) / 3.92 * fewer**0.75
    estimate = final.estimate + error * 0.6 * math.sin(7 * (fewer - 1))
    return effect(final.metric, final.arm, final.control_mean, estimate, error, goal=final.goal)


def segment(value, estimate, error, size, name="country", metric="converted", arm="one page"):
    sizes = {"control_size": size, "arm_size": size * 1.01}
    found = {"withheld": "Too few devices to tell from noise."}
    if estimate is not None:
        found = {"estimate": estimate, "lower": estimate - 2 * error, "upper": estimate + 2 * error}
    return SegmentEffect(segment=name, value=value, metric=metric, arm=arm, **sizes, **found)


def distribution():
    edges = (0, 0, *(20 * 500 ** (k / 31) for k in range(31)), 10_000, 10_000)

    def shares(median, clipped):
        logs = NormalDist(math.log(median), 0.8)
        inner = [
            logs.cdf(math.log(b)) - logs.cdf(math.log(a or 1)) for a, b in pairwise(edges[1:-1])
        ]
        return (-0.001, *inner, clipped)

    return Distribution(edges=edges, control=shares(480, 0.012), arm=shares(560, 0.019))


def decided():
    """Waves, goals, a guardrail, a quantile and segments."""
    load = {
        "kind": "quantile",
        "quantile": 0.95,
        "goal": "lower",
        "guardrail": 150,
        "bounds": Range(lower=0, upper=10_000),
        "distribution": distribution(),
    }
    converted = {"goal": "higher", "bounds": RATE}
    shown = result(
        effect("converted", "one page", 0.106, 0.0166, 0.0034, **converted),
        effect("converted", "wallet", 0.106, 0.0021, 0.0033, **converted),
        effect("load", "one page", 1790, 12, 41, guardrail_state="held", **load),
        effect("load", "wallet", 1790, 298, 45, guardrail_state="broken", **load),
        control="current",
    )
    return in_waves(
        shown,
        lost={
            4: ("aborted", "Arm wallet has 870 survivors and needs 1,040."),
            9: ("set-aside", "Its sums are impossible: a device is faulty."),
        },
        date="2026-03-09T07:30:00+01:00",
        source="visits.csv",
        segments=(
            segment("de", 0.031, 0.005, 9012.4),
            segment("li", None, None, -12.3),
            segment("fr", 0.004, 0.006, 6120),
            segment("other", -0.002, 0.009, 2890),
        ),
        segment_tests=(
            SegmentTest(
                segment="country",
                metric="converted",
                arm="one page",
                p_value=2e-4,
                p_value_holm=2e-4,
            ),
        ),
        decisions=(
            Decision(arm="one page", verdict="ship", reason="It improved converted, safely."),
            Decision(arm="wallet", verdict="do-not-ship", reason="It broke the guardrail of load."),
        ),
    )


def masked(masks, invalid=0):
    shown = result(effect())
    arms = tuple(changed(arm, invalid=invalid) for arm in shown.arms)
    return changed(shown, privacy=changed(shown.privacy, masks=masks), arms=arms)


def status(name="checkout", ended=(), declined=0, **changes):
    """In step 3. `ended` gives the earlier waves' states."""
    counts = {"enrolled": 500, "invited": 110, "advertised": 100, "shared": 98, "revealed": 0}
    counts |= {"uploaded": 61, "reported": 61, "counted": 95 * ended.count("released")}
    waves = [
        WaveStatus(
            number=number,
            state=state,
            invited=220,
            reported=190 * (state == "released"),
            code="",
            reason="Too many dropped out." if state == "aborted" else "",
        )
        for number, state in enumerate((*ended, "running"), 1)
    ]
    fields = {
        "name": name,
        "state": "collecting",
        "attempt": len(waves),
        "step": 3,
        "seconds_left": 42,
        "can_collect": False,
        "reason": "",
        "arms": [ArmStatus(name=arm, declined=declined, **counts) for arm in "ab"],
        "warnings": (),
        "waves": waves,
    }
    if changes.get("state", "collecting") != "collecting":
        fields |= {"waves": waves[:-1], "attempt": len(ended), "seconds_left": None}
        fields["can_collect"] = changes["state"] == "enrolling"
    return Status(**fields | changes)


def hostile():
    shown = result(
        effect(HOSTILE, "W" * 128, distribution=distribution()),
        effect(HOSTILE, "زر جديد", estimate=-0.03, lift=None, lift_withheld=HOSTILE),
        effect("名" * 128, HOSTILE + "!", 3e11, 1.2e10, 4e9),
        effect("tiny", "W" * 128, 3e-30, 1e-31, 4e-31),
        effect("huge", "W" * 128, 3e40, 1e39, 4e38),
        control="</style></title><script>document.title=1</script>",
        name="</title>" + HOSTILE,
        warnings=(HOSTILE, "x" * 300),
    )
    return in_waves(
        shown,
        3,
        {2: ("aborted", HOSTILE)},
        source=HOSTILE,
        caveats=(HOSTILE,),
        segments=(segment(HOSTILE, 0.01, 0.01, 5e5, HOSTILE, HOSTILE, "W" * 128),),
        decisions=(Decision(arm=HOSTILE + "!", verdict="not-yet-known", reason=HOSTILE),),
    )
