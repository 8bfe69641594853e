import pytest

from fedab.views.findings import conclusion
from tests.views.results import effect, result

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
            result(effect(estimate=0.011), confidence=0.99),
            "b showed no clear difference in visit compared with a.",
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
        (result(empty=["b"]), "No arm could be compared with a."),
    ],
)
def test_conclusion_claims_only_what_the_adjusted_tests_allow(shown, sentence):
    assert str(conclusion(shown)) == sentence
