"""The tables that hold for a whole experiment."""

import math
import re
from collections.abc import Callable
from fractions import Fraction
from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, ValidationError, field_validator, model_validator

from fedab_common import limits
from fedab_common.errors import InvalidInput
from fedab_common.secagg.step import Step
from fedab_common.spec.fields import (
    Accountant,
    Alternative,
    Devices,
    Estimand,
    IntervalKind,
    Masks,
    MechanismName,
    Number,
    Reports,
    Seconds,
    SinceEnrolment,
    Table,
)
from fedab_common.spec.modes import MODES
from fedab_common.spec.wording import explain

Looks = int | tuple[float, ...]


class Privacy(Table):
    """The guarantee for the whole release, and how the noise is made and priced."""

    epsilon: Annotated[Number, Field(gt=0, le=10_000)]
    delta: Annotated[Number, Field(ge=1e-100, lt=1)]
    accountant: Accountant = "tight"
    mechanism: MechanismName = "pbm"
    mean_share: Annotated[Number, Field(gt=0, lt=1)] | None = None
    m: Annotated[int, Field(strict=True, ge=1, le=limits.MAX_TRIALS)] | None = None

    @field_validator("delta", mode="before")
    @classmethod
    def _delta_is_not_zero(cls, delta: object) -> object:
        if delta == 0:
            raise ValueError("must be above 0: most mechanisms and masks need some; 1e-6 is usual")
        return delta

    @model_validator(mode="after")
    def _share_needs_renyi(self) -> Self:
        if self.mean_share is not None and self.accountant != "renyi":
            raise ValueError('mean_share needs accountant = "renyi": the tight one splits nothing')
        return self

    @model_validator(mode="after")
    def _laplace_takes_no_settings(self) -> Self:
        if self.mechanism == "laplace" and self.accountant == "renyi":
            raise ValueError(
                'mechanism = "laplace" gives its ε directly, and accountant = "renyi" would only '
                "add noise. Leave accountant out"
            )
        if self.mechanism == "laplace" and self.m:
            raise ValueError(
                'mechanism = "laplace" chooses m for each channel, to share out ε. Leave m out'
            )
        return self

    @property
    def graph_risk(self) -> float:
        """The part of δ set aside for the chance of drawing a weak masking graph."""
        return min(2.0**-40, self.delta / 1024)

    @property
    def noise_delta(self) -> float:
        """The part of δ left for the noise, rounded down."""
        return (self.delta - self.graph_risk) * (1 - 2.0**-50)


class Aggregation(Table):
    """Whom a device masks with, what a wave must survive, and how long its steps stay open."""

    max_dropout: Annotated[Number, Field(ge=0, lt=1)] = 0.2
    max_colluding: Annotated[Number, Field(ge=0, lt=1)] = 0.05
    step_seconds: tuple[Seconds, Seconds, Seconds, Seconds] = (600.0, 600.0, 600.0, 600.0)
    min_devices: Devices | None = None  # read it as `Spec.min_devices`
    masks: Masks = "peers"
    trustee: Annotated[str, Field(strict=True)] | None = None  # its public key, in hexadecimal
    reports: Reports = "full"

    @field_validator("trustee")
    @classmethod
    def _is_a_key(cls, key: str | None) -> str | None:
        if key is not None and not re.fullmatch("[0-9a-fA-F]{64}", key):
            raise ValueError("must be the trustee's public key: 64 hexadecimal digits")
        return key and key.lower()

    @field_validator("step_seconds", mode="before")
    @classmethod
    def _one_number_serves_all_steps(cls, seconds: object) -> object:
        return seconds if isinstance(seconds, list | tuple) else (seconds,) * len(Step)

    @model_validator(mode="after")
    def _someone_is_left(self) -> Self:
        if self.max_dropout + self.max_colluding >= 1:
            raise ValueError("max_dropout + max_colluding must be below 1, or no device is left")
        if self.trustee and not MODES[self.masks].has_trustee:
            raise ValueError('a trustee needs masks = "trustee" or "both"')
        if self.reports == "compact" and not MODES[self.masks].takes_reports:
            raise ValueError(
                f'reports = "compact" needs masks = "trustee": with "{self.masks}", devices send '
                "no reports. Leave reports out"
            )
        return self


class Waves(Table):
    """The schedule by which ready devices are collected while enrolment stays open."""

    devices: Devices  # the planned total, over which a sequential interval spends its risk
    window_seconds: SinceEnrolment = 0.0
    every_seconds: Seconds = 86_400.0
    # A count, or shares of `devices`. With them, a wave is cut as each share is ready.
    looks: Annotated[int, Field(strict=True)] | tuple[Number, ...] | None = None

    @field_validator("looks", mode="wrap")
    @classmethod
    def _rise_to_one(cls, given: object, check: Callable[[object], Looks | None]) -> Looks | None:
        try:
            looks = check(given)
        except ValidationError:
            looks = 0
        if looks is None:
            return None
        if not 1 <= (looks if isinstance(looks, int) else len(looks)) <= limits.MAX_LOOKS:
            raise ValueError(
                f"must be a count from 1 to {limits.MAX_LOOKS:,}, or shares of the devices such as "
                f"[0.1, 0.5, 1] (found {given!r:.60})"
            )
        if isinstance(looks, tuple) and (
            looks[-1] != 1 or any(a >= b for a, b in pairwise((0, *looks)))
        ):
            raise ValueError("must be shares that rise from above 0 to 1, such as [0.1, 0.5, 1]")
        return looks

    @property
    def shares(self) -> tuple[Fraction, ...]:
        """The share of `devices` at each planned look; none without `looks`."""
        if isinstance(self.looks, int):
            return tuple(Fraction(look + 1, self.looks) for look in range(self.looks))
        return tuple(Fraction(str(share)) for share in self.looks or ())

    def next_look(self, taken: int) -> int | None:
        """How many must enrol for the first planned look beyond `taken` devices, if any is."""
        marks = (math.ceil(share * self.devices) for share in self.shares)
        return next((mark for mark in marks if mark > taken), None)


class Analysis(Table):
    """How sums become intervals. Changing it after a release costs no privacy."""

    confidence: Annotated[Number, Field(ge=0.5, le=1 - 1e-12)] = 0.95
    estimand: Estimand = "pate"
    interval: IntervalKind = "asymptotic"
    alternative: Alternative = "two-sided"
    # The analyst's word that the missing are like the rest. Only the server reads it.
    missing_at_random: Annotated[bool, Field(strict=True)] = False

    @field_validator("confidence", mode="before")
    @classmethod
    def _is_no_percentage(cls, confidence: object) -> object:
        if isinstance(confidence, int | float) and confidence >= 1:
            raise ValueError("must be a fraction below 1, such as 0.95")
        return confidence

    def changed(self, **changes: object) -> "Analysis":
        """A copy with the given settings; None leaves one as it is."""
        given = {key: value for key, value in changes.items() if value is not None}
        try:
            return Analysis.model_validate(self.model_dump() | given)
        except ValidationError as error:
            raise InvalidInput(explain(error, {"": Analysis})) from None
