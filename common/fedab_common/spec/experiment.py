"""A whole spec, and the rules that span its tables."""

import json
from collections.abc import Iterable, Mapping
from fractions import Fraction
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, Field, ValidationError, model_validator

from fedab_common import limits
from fedab_common.errors import InvalidInput
from fedab_common.spec.fields import Masks, Name, Table, Weight, check_distinct
from fedab_common.spec.metrics import Columns, Metric, Segment
from fedab_common.spec.modes import MODES, Mode
from fedab_common.spec.settings import Aggregation, Analysis, Privacy, Waves
from fedab_common.spec.variables import Variable
from fedab_common.spec.wording import explain

_MIN_DEVICES_IN_A_WAVE = 20  # leaves the ten honest devices that a default policy asks for


class Spec(Table):
    """An experiment. The first arm is the control."""

    name: Name
    arms: Annotated[tuple[Name, ...], Field(min_length=2, max_length=limits.MAX_ARMS)]
    weights: tuple[Weight, ...] | None = None
    assignment: Literal["server", "device"] = "server"
    privacy: Privacy
    aggregation: Aggregation = Aggregation()
    analysis: Analysis = Analysis()
    metrics: Annotated[tuple[Metric, ...], Field(min_length=1, max_length=limits.MAX_METRICS)]
    waves: Waves | None = None
    segments: Annotated[tuple[Segment, ...], Field(max_length=limits.MAX_SEGMENTS)] = ()

    @model_validator(mode="before")
    @classmethod
    def _waves_default_to_sequential(cls, table: Any) -> Any:
        """With waves, the default interval is the one that is valid at every look."""
        if isinstance(table, Mapping) and table.get("waves") is not None:
            analysis = table.get("analysis", {})
            if isinstance(analysis, Mapping):
                return {**table, "analysis": {"interval": "sequential", **analysis}}
        return table

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        check_distinct("arm", self.arms)
        check_distinct("metric", (metric.name for metric in self.metrics))
        if self.weights is not None and len(self.weights) != len(self.arms):
            raise ValueError(f"{len(self.arms)} arms need as many weights, not {len(self.weights)}")
        check_distinct("segment", (segment.name for segment in self.segments))
        if shared := {segment.name for segment in self.segments}.intersection(self.columns):
            raise ValueError(f"{min(shared)!r} is both a segment and a metric's column")
        if self.segments and not any(m.kind.is_average for m in self.metrics):
            raise ValueError("segments split means, and no metric here is one")
        needs_tight = self.segments or any(m.quantile or m.skips for m in self.metrics)
        if needs_tight and self.privacy.accountant == "renyi":
            raise ValueError(
                'segments, quantiles and missing = "skip" need the default accountant: '
                "leave privacy.accountant out"
            )
        if self.waves and self.without_missing:
            raise ValueError(f"with [waves], {_needs_missing(self.without_missing)}")
        if self.mode.masks_twice and self.privacy.mechanism == "laplace":
            raise ValueError(
                'masks = "both" takes no mechanism = "laplace": its trustee adds fair coins, which '
                'hide only PBM\'s counts. Use masks = "peers" or "trustee", or leave '
                "privacy.mechanism out"
            )
        if self.mode.has_trustee and self.privacy.mechanism != "laplace":
            for key in ("accountant", "mechanism", "m"):
                if getattr(self.privacy, key) != Privacy.model_fields[key].default:
                    raise ValueError(
                        f'masks = "{self.aggregation.masks}" chooses the noise itself: '
                        f"leave privacy.{key} out"
                    )
        return self

    @model_validator(mode="after")
    def _windows_lie_within_the_waves(self) -> Self:
        allowed = self.waves.window_seconds if self.waves else 0.0
        ends = {m.name: m.window_seconds[1] for m in self.metrics if m.window_seconds}
        if ends and (end := max(ends.values())) > allowed:
            raise ValueError(
                f"the window of {max(ends, key=ends.__getitem__)!r} ends {end:.15g} seconds after "
                f"enrolment, so [waves] needs window_seconds = {end:.15g} or more"
            )
        return self

    def as_written(self) -> Self:
        """Applies the newer rules and defaults to a spec that comes from its author.

        A stored or served spec has been through this already, or predates it, and must keep the
        meaning that its devices gave it.
        """
        self.check_guardrails()
        return self.model_copy(update={"metrics": tuple(map(_combining_alike, self.metrics))})

    def check_guardrails(self) -> None:
        """Raises `InvalidInput` if a guardrail is so wide that it can never break."""
        for metric in self.metrics:
            if metric.guardrail and not metric.guardrail_can_break:
                low, high = metric.kind.extremes(metric)
                remedy = (
                    f"For {metric.guardrail:g} points, write {metric.guardrail / 100:g}."
                    if (low, high) == (0, 1)
                    else "Give the harm that you tolerate in the metric's own unit."
                )
                raise InvalidInput(
                    f"The guardrail of {metric.name!r} can never break: it is "
                    f"{metric.guardrail:g}, and the metric runs from {low:g} to {high:g}. {remedy}"
                )

    def check_deployable(self) -> None:
        """Raises `InvalidInput` if the spec will do for planning, but not for real devices."""
        masks = self.mode.name
        if self.mode.has_trustee and not self.aggregation.trustee:
            raise InvalidInput(
                f'masks = "{masks}" needs the trustee\'s public key. Ask its operator, and set '
                "trustee under [aggregation]."
            )
        if self.mode.has_trustee and self.without_missing:
            raise InvalidInput(f'With masks = "{masks}", {_needs_missing(self.without_missing)}.')

    @property
    def mode(self) -> Mode:
        """The way of masking that `masks` selects."""
        return MODES[self.aggregation.masks]

    @property
    def is_compact(self) -> bool:
        """Whether devices send compact reports."""
        return self.aggregation.reports == "compact"

    @property
    def without_missing(self) -> tuple[str, ...]:
        """The columns with no `missing` rule. A device that lacks one cannot take part."""
        variables = (v for metric in self.metrics if not metric.skips for v in metric.variables)
        return tuple(dict.fromkeys(v.column for v in variables if v.missing is None))

    @property
    def goals(self) -> list[str]:
        """The metrics of which an arm must improve one. With none, it is enough to do no harm."""
        return [metric.name for metric in self.metrics if metric.goal and not metric.has_guardrail]

    @property
    def has_verdict(self) -> bool:
        """Whether a result says what to ship, which it does if any metric has a goal."""
        return any(metric.goal for metric in self.metrics)

    @property
    def min_devices(self) -> int:
        """The fewest devices that each arm needs in a wave; 0 if there is no such floor."""
        among_peers = self.waves and self.mode.among_peers
        return self.aggregation.min_devices or (_MIN_DEVICES_IN_A_WAVE if among_peers else 0)

    @property
    def arm_weights(self) -> tuple[float, ...]:
        """Each arm's weight in the assignment. They are equal unless the spec gives them."""
        return self.weights or (1.0,) * len(self.arms)

    @property
    def split(self) -> tuple[float, ...]:
        """Each arm's intended fraction of the devices."""
        weights = self.arm_weights
        return tuple(weight / sum(weights) for weight in weights)

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the values that a device records, each once."""
        return tuple(dict.fromkeys(v.column for metric in self.metrics for v in metric.variables))

    @cached_property
    def recordable(self) -> Columns:
        """The columns that an app can record.

        This is cached, and `model_copy` would carry it along, so use it only on a served spec.
        """
        return Columns(self.metrics, self.segments)

    @property
    def looks(self) -> tuple[Fraction, ...]:
        """The share of the devices at each planned look; none if waves follow the clock."""
        return self.waves.shares if self.waves else ()

    def with_masks(self, masks: Masks) -> Self:
        """A copy in another mode, without a trustee's key, and without `reports` if unused."""
        table = self.model_dump(exclude_unset=True, exclude_none=True)
        aggregation = table.get("aggregation", {}) | {"masks": masks, "trustee": None}
        if masks != "trustee":
            aggregation.pop("reports", None)
        return self.parse(table | {"aggregation": aggregation})

    def for_devices(self) -> Self:
        """A copy without the keys that only the server reads, which older devices refuse."""
        waves = self.waves and self.waves.model_copy(update={"looks": None})
        metrics = tuple(m.model_copy(update={"relative_guardrail": None}) for m in self.metrics)
        return self.assuming(False).model_copy(update={"waves": waves, "metrics": metrics})

    def assuming(self, missing_at_random: bool | None) -> Self:
        """The spec with this value of `analysis.missing_at_random`; None leaves it as it is."""
        if missing_at_random in (None, self.analysis.missing_at_random):
            return self
        analysis = self.analysis.model_copy(update={"missing_at_random": bool(missing_at_random)})
        return self.model_copy(update={"analysis": analysis})

    def to_json(self) -> str:
        """Returns the canonical text that is stored. Devices get and hash that of `for_devices`.

        Keys that the author left out stay out, except those that set the guarantee: their
        defaults are written down, so that a stored experiment never changes its meaning.
        Released devices refuse keys that they do not know, so newer ones appear only when used.
        """
        table = self.model_dump(mode="json", exclude_defaults=True)
        table["privacy"] = self.privacy.model_dump(mode="json", exclude_none=True)
        table["aggregation"] = table.get("aggregation", {}) | self.aggregation.model_dump(
            mode="json", include={"max_dropout", "max_colluding", "step_seconds"}
        )
        for metric, written in zip(self.metrics, table["metrics"], strict=True):
            if metric.denominator and metric.combine != "last" and not metric.combines_unalike:
                written["denominator"]["combine"] = metric.denominator.combine
        if self.min_devices:
            table["aggregation"]["min_devices"] = self.min_devices
        if self.waves:
            table["waves"] = self.waves.model_dump(mode="json", exclude_none=True)
            table["analysis"] = table.get("analysis", {}) | {"interval": self.analysis.interval}
        return json.dumps(table, sort_keys=True, separators=(",", ":"))

    @classmethod
    def parse(cls, source: str | Mapping[str, Any]) -> Self:
        """A spec from its JSON text, or from a mapping with the TOML file's keys."""
        try:
            if isinstance(source, str):
                return cls.model_validate_json(source)
            return cls.model_validate(source)
        except ValidationError as error:
            raise InvalidInput(f"The spec is not valid. {explain(error, _TABLES)}") from None


def check_size(served: str) -> None:
    """Raises `InvalidInput` if a spec's text is too large. A stored one may predate the limit."""
    if (size := len(served.encode())) > limits.MAX_SPEC_BYTES:
        raise InvalidInput(
            f"The spec takes {size:,} bytes as devices get it, and the limit is "
            f"{limits.MAX_SPEC_BYTES:,}. Use shorter names, or fewer segment values or buckets."
        )


def _combining_alike(metric: Metric) -> Metric:
    if not (metric.denominator and metric.combines_unalike):
        return metric
    denominator = metric.denominator.model_copy(update={"combine": metric.combine})
    return metric.model_copy(update={"denominator": denominator})


def _needs_missing(columns: Iterable[str]) -> str:
    return (
        "every column needs a `missing` rule, or taking part would tell who has an outcome: "
        f"give one to {', '.join(map(repr, columns))}, such as missing = 0"
    )


_TABLES: dict[str, type[BaseModel]] = {
    "": Spec,
    "privacy": Privacy,
    "aggregation": Aggregation,
    "analysis": Analysis,
    "waves": Waves,
    "segments": Segment,
    "metrics": Metric,
    "denominator": Variable,
    "covariate": Variable,
}
