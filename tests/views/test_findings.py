import pytest

from fedab.views.findings import headline
from fedab_common.result import Decision
from tests.views.results import RATE, changed, effect, result

FLAT = {"estimate": 0.001}


@pytest.mark.parametrize(
    ("shown", "sentence"),
    [
        (result(effect()), "b raised visit by about 10.0% compared with a."),
        (result(effect(estimate=-0.02, lift=None)), "b lowered visit compared with a."),
        (result(effect(mean=-0.2)), "b raised visit compared with a."),
        (result(effect(**FLAT)), "b showed no clear difference in visit compared with a."),
        (
            result(effect(estimate=-0.02, p_value=1, p_value_holm=1), alternative="greater"),
            "b showed no clear increase in visit compared with a.",
        ),
        (
            result(changed(effect(), finding="")),
            "The server is too old to give findings, so read the intervals.",
        ),
        (
            result(effect(estimate=0.011, p_value_holm=0.056), effect("spend", **FLAT)),
            "None of the 2 comparisons with a showed a clear difference.",
        ),
        (
            result(effect(), effect(arm="c"), effect("spend", **FLAT)),
            "b and c raised visit compared with a; "
            "the other comparison showed no clear difference.",
        ),
        (
            result(effect(), effect("spend", estimate=-0.02)),
            "b raised visit but lowered spend compared with a.",
        ),
        (
            result(*(effect(f"m{i}") for i in range(9)), effect(**FLAT)),
            "9 of the 10 comparisons with a showed a clear difference: 9 higher.",
        ),
        (result(effect(bounds=RATE)), "b raised visit by about 2 points compared with a."),
        (result(effect(goal="lower")), "b worsened visit by about 10.0% compared with a."),
        (
            result(
                effect(estimate=-0.02, goal="lower"), effect("spend"), effect("x", goal="lower")
            ),
            "b improved visit, raised spend but worsened x compared with a.",
        ),
        (
            changed(result(effect(**FLAT)), finished=False),
            "b showed no clear difference in visit compared with a, so far.",
        ),
        (result(empty=["b"]), "No arm could be compared with a."),
    ],
)
def test_without_goals_the_headline_claims_only_what_the_findings_say(shown, sentence):
    assert str(headline(shown)) == sentence


@pytest.mark.parametrize(
    ("verdicts", "sentence"),
    [
        (["ship"], "Ship b."),
        (["not-yet-known"], "Not known whether to ship b."),
        (["do-not-ship", "ship", "ship"], "Ship c or d. Do not ship b."),
        (["do-not-ship"] * 5, "Do not ship any of 5 arms."),
    ],
)
def test_headline_is_the_decision_where_there_is_one(verdicts, sentence):
    decisions = [
        Decision(arm=a, verdict=v, reason="") for a, v in zip("bcdef", verdicts, strict=False)
    ]
    assert str(headline(changed(result(effect()), decisions=decisions))) == sentence
