"""Made-up results for the views to show."""

import math
from statistics import NormalDist

from fedab_common.result import ArmCounts, Effect, Guarantee, Lift, Range, Result
from fedab_common.spec import Analysis

HOSTILE = '<img src=x onerror="document.title=1">{0}{{7*7}}[red]:smile:\u202e\x1b[2J'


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
    )


def effect(metric="visit", arm="b", mean=0.2, estimate=0.02, error=0.005, **changes):
    p = 2 * NormalDist().cdf(-abs(estimate) / error)
    lower, upper = estimate - 1.96 * error, estimate + 1.96 * error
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
        "lift": Lift(estimate=estimate / mean, lower=lower / mean, upper=upper / mean),
    }
    return Effect(**fields | changes)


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
        scope="Effects are on the clipped outcome, among the devices that reported.",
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


def hostile():
    return result(
        effect(HOSTILE, "W" * 128),
        effect(HOSTILE, "زر جديد", estimate=-0.03, lift=None, lift_withheld=HOSTILE),
        effect("名" * 128, HOSTILE + "!", 3e11, 1.2e10, 4e9),
        effect("tiny", "W" * 128, 3e-30, 1e-31, 4e-31),
        effect("huge", "W" * 128, 3e40, 1e39, 4e38),
        control="</style></title><script>document.title=1</script>",
        name="</title>" + HOSTILE,
        warnings=(HOSTILE, "x" * 300),
    )
