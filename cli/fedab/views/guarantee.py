"""The section on the privacy guarantee. docs/protocol/threat-model.md has the arguments."""

import math
from dataclasses import dataclass

from fedab.views import figures
from fedab.views.sections import Line, Section, Sentence
from fedab_common.prose import listed
from fedab_common.result import Result

_MEANINGFUL_EPSILON = 10
_LIARS = "Devices that lie about their outcome. They can distort the result."
_POLICY = Sentence(
    "An aggregator that cheats can show devices a larger ε and δ than those given here. Against "
    "it, the guarantee is the largest that each device’s policy allows."
)


@dataclass(frozen=True, slots=True)
class _Description:
    name: str
    how: str  # what became of an outcome
    trust: str  # who must behave
    excluded: tuple[str, ...]


_DESCRIPTIONS = {
    "peers": _Description(
        "masked among peers",
        "Each device added noise to its outcome and masked it with its neighbours before sending. "
        "The aggregator could unmask only each arm’s noisy total.",
        "The aggregator follows the protocol, though it may read everything that it receives.",
        (
            "An aggregator that lies about keys or about who dropped out, or invents devices.",
            _LIARS,
        ),
    ),
    "both": _Description(
        "masked among peers and with a trustee",
        "Each device added noise to its outcome and masked it twice before sending: with its "
        "neighbours, and with the trustee, which added the full noise again. The aggregator could "
        "unmask only each arm’s noisy total.",
        "The trustee follows the protocol and keeps its key and noise to itself, and devices pin "
        "its key. Then the aggregator may cheat, and any number of devices collude.",
        ("An aggregator that cheats with the trustee’s help.", _LIARS),
    ),
    "trustee": _Description(
        "split between the aggregator and a trustee",
        "Each device split its outcome into two shares that mean nothing apart, one for the "
        "aggregator and one for the trustee. Each server added the full noise to its share of each "
        "arm’s total.",
        "The aggregator and the trustee do not pool what they see, and devices pin the trustee’s "
        "key. Either server may cheat, if the other follows the protocol.",
        (
            "The two servers working together. They could then read every outcome.",
            "A server that falsifies the result, or one person posing as many devices.",
            "Devices that lie about their outcome. Each can claim any value within the bounds and, "
            "unless reports are compact, do so in every bucket and segment at once.",
        ),
    ),
}


def section(result: Result) -> Section:
    """The ε and δ, what they assume in the experiment's mode, and what they leave out."""
    privacy, mode = result.privacy, _DESCRIPTIONS[result.privacy.masks]
    promise = (
        f"Outcomes were {mode.name}. The whole release is differentially private with "
        f"ε = {figures.at_most(privacy.epsilon)}, δ = {figures.at_most(privacy.delta)} "
        f"({privacy.mechanism}, {privacy.accountant} accountant); smaller is more private. "
        "Each further experiment on the same people adds to both."
    )
    meaning = Line("An ε this large gives one person no meaningful protection.", "caveat")
    if privacy.epsilon <= _MEANINGFUL_EPSILON:
        meaning = Line(
            "Had one device held any other values, the chance of any given result would be at "
            f"most {figures.at_most(math.exp(privacy.epsilon), 3)} times as large, plus δ."
        )
    excluded = (
        "Who took part, in which arm, and when each device called. The aggregator knows these.",
        *mode.excluded,
        "Bounds or segment values that were taken from the data, which are shown with no noise.",
        "Copies of the data kept elsewhere, such as a file from which devices were replayed, and "
        "any exact counts of its rows in the warnings.",
    )
    assumed = _assumed(result) + _dropouts(result)
    card = Section(
        "",
        promise,
        meaning,
        Line("", "terms", "Assumed:"),
        *(Line(words, "item note") for words in assumed),
        Line("", "terms", "Not covered:"),
        *(Line(words, "item note") for words in excluded),
    )
    return Section("The privacy guarantee", Line(mode.how, "help"), card, anchor="guarantee")


def _dropouts(result: Result) -> list[Sentence]:
    privacy, honest = result.privacy, [arm.min_honest for arm in result.arms if arm.reported]
    if not (privacy.mode.among_peers and honest):
        return []
    words = (
        f"At most {figures.percent(privacy.max_dropout)} of an arm’s roster drop out; with more, "
        f"the wave releases nothing. The noise of {min(honest):,} honest devices is enough for "
        "the smallest roster."
    )
    return [Sentence(words)]


def _assumed(result: Result) -> list[Sentence]:
    mode = result.privacy.mode
    trust = Sentence(_DESCRIPTIONS[mode.name].trust)
    if mode.takes_reports:
        return [trust, _POLICY]
    if not mode.has_trustee:
        return [trust, _colluders(result)]
    fallback = "Or else the aggregator follows the protocol. Then the two may pool what they see. "
    return [trust, Sentence(fallback) + _colluders(result), _POLICY]


def _colluders(result: Result) -> Sentence:
    privacy = result.privacy
    if not privacy.max_colluding:
        return Sentence("No device shares what it knows with the aggregator.")
    roster = "roster in each wave" if result.planned else "roster"
    words = (
        f"At most {figures.percent(privacy.max_colluding)} of an arm’s {roster} share what they "
        "know with the aggregator"
    )
    arms = [arm for arm in result.arms if arm.colluders]
    if not arms:
        return Sentence(f"{words}.")
    counts = listed([f"{figures.count(arm.colluders, 'device')} in {{}}" for arm in arms])
    least = ", in the wave that allows fewest" if result.planned else ""
    return Sentence(f"{words}: {counts}{least}.", tuple(arm.name for arm in arms))
