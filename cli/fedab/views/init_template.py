"""The spec that `fedab init` writes."""

import json
import re
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from jinja2 import Environment, PackageLoader, StrictUndefined

from fedab.data import PERCENTILE, Profile, ProposedMetric, proposal
from fedab.views.figures import share
from fedab.views.terminal import safe
from fedab_common import limits
from fedab_common.errors import InvalidInput
from fedab_common.privacy import calibrate, mechanism
from fedab_common.spec import Masks, Spec

_NO_ARM = re.compile(r"(?i)multiple|mixed|several|unknown|excluded")
_NO_ZERO = 'a blank is not a zero, set missing = "skip"'
_COMBINED = {
    "max": "whether it ever happened",
    "sum": "a person's total",
    "mean": "a person's average",
    "last": "it is the same in all of a person's rows",
}


@dataclass(frozen=True, slots=True)
class Draft:
    """A spec that `fedab init` is about to write, with what it learned from the data."""

    name: str
    arms: list[str]
    metrics: list[ProposedMetric]
    # The rest is for a draft from a file.
    sizes: list[int] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    segment: tuple[str, list[str]] | None = None
    id_column: str | None = None
    warnings: tuple[str, ...] = ()

    @property
    def noun(self) -> str:
        """What the `sizes` count: "people" if there is an id column, and otherwise "rows"."""
        return "people" if self.id_column else "rows"

    def toml(self, masks: Masks | None = None) -> str:
        """The spec's text, checked to be valid."""
        environment = Environment(
            loader=PackageLoader("fedab.views"),
            undefined=StrictUndefined,
            trim_blocks=True,
            keep_trailing_newline=True,
        )
        environment.filters.update(toml=_toml, share=share)
        template = environment.get_template("spec.toml.jinja")
        render = partial(template.render, draft=self, masks=masks, combined=_COMBINED)
        try:
            usual = Spec.parse(tomllib.loads(render(laplace=False)))
            return render(laplace=_laplace_is_better(usual))
        except InvalidInput as error:
            raise InvalidInput(
                f"No spec can be made from these names and values. {error}"
            ) from None

    def advice(self) -> list[str]:
        """Returns the lines that tell the user what was chosen for them, and what to check."""
        if not self.sizes:
            return ["Edit its arms and metrics."]
        rows = dict(zip(self.arms, self.sizes, strict=True))
        listed = ", ".join(f"{arm} ({size:,})" for arm, size in rows.items())
        return [
            f"Arms and {self.noun}: {listed}. The first is the control; check that it is right.",
            *(
                f"Arm {arm} has very few {self.noun}. If it is a typing mistake, take it out of "
                "`arms`."
                for arm, size in rows.items()
                if size < 10 and 20 * size < max(self.sizes)
            ),
            *(
                f"If nobody was assigned to {arm} on purpose, take it out of `arms`."
                for arm in self.arms
                if _NO_ARM.fullmatch(arm)
            ),
            f"Metrics: {', '.join(metric.name for metric in self.metrics)}.",
            *(line for metric in self.metrics for line in self._choices(metric)),
            "The bounds were read off the data. For a private result, choose your own.",
            *(f"Warning: {warning}" for warning in self.warnings),
        ]

    def _choices(self, metric: ProposedMetric) -> Iterator[str]:
        if metric.clipped:
            yield (
                f"{metric.name} has a long tail, so its bounds stop at about the {PERCENTILE}th "
                f"percentile of the values that are not 0. That clips {share(metric.clipped)} of "
                "its total, and needs far fewer people than the maximum would."
            )
        if metric.combine:
            reason = _COMBINED[metric.combine]
            yield f'Set combine = "{metric.combine}" for {metric.name}: {reason}.'
        if metric.missing is not None:
            other = "they count as 0, set missing = 0" if metric.missing == "skip" else _NO_ZERO
            yield (
                f"Set missing = {_toml(metric.missing)} for {metric.name}, which is blank for "
                f"{metric.gaps:,} of the {self.noun}: without a rule they would be left out of "
                f"every metric. If {other}."
            )


def example(name: str) -> Draft:
    """Returns the draft that `init` writes without data: two arms and one yes-or-no metric."""
    return Draft(_name(name), ["control", "treatment"], [ProposedMetric("converted", (0, 1))])


def from_profile(name: str, profile: Profile, control: str | None, chosen: bool) -> Draft:
    """Drafts a spec from data. If the user has `chosen` the metrics, none is passed over."""
    metrics, skipped = proposal.metrics(profile, chosen)
    arms = proposal.arms(profile, control)
    sizes, segment = [profile.arms[arm] for arm in arms], proposal.segment(profile)
    id_column = profile.options.id_column
    return Draft(_name(name), arms, metrics, sizes, skipped, segment, id_column, profile.warnings)


def _laplace_is_better(spec: Spec) -> bool:
    """Whether Laplace noise on the first metric has clearly less variance than the default's."""
    if spec.mode.masks_twice:
        return False
    laplace = spec.privacy.model_copy(update={"mechanism": "laplace"})
    variances = [
        mechanism(own).variance(calibrate(own, devices=1_000, min_honest=750).channels[0], 1_000)
        for own in (spec.model_copy(update={"privacy": laplace}), spec)
    ]
    return variances[0] < 0.8 * variances[1]  # with room for its heavier tails


def _name(stem: str) -> str:
    return safe(stem).replace("\n", " ")[: limits.MAX_NAME_LENGTH].strip() or "experiment"


def _toml(value: str | float | list[str] | tuple[float, float]) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, str):
        # TOML reads JSON's escapes, but unlike JSON it forbids a bare DEL.
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return str(int(value)) if value == int(value) and abs(value) < 1e15 else f"{value:g}"
