"""The experiment spec: one TOML file, parsed once into checked types."""

from fedab_common.spec.experiment import Spec, check_size
from fedab_common.spec.fields import (
    Accountant,
    Alternative,
    Combine,
    Estimand,
    Goal,
    IntervalKind,
    Masks,
    MechanismName,
    MetricKind,
)
from fedab_common.spec.kinds import KINDS, Kind
from fedab_common.spec.metrics import OTHER, Metric, Segment
from fedab_common.spec.modes import MODES, Mode
from fedab_common.spec.settings import Aggregation, Analysis, Privacy, Waves
from fedab_common.spec.variables import Indicator, Variable

__all__ = [
    "KINDS",
    "MODES",
    "OTHER",
    "Accountant",
    "Aggregation",
    "Alternative",
    "Analysis",
    "Combine",
    "Estimand",
    "Goal",
    "Indicator",
    "IntervalKind",
    "Kind",
    "Masks",
    "MechanismName",
    "Metric",
    "MetricKind",
    "Mode",
    "Privacy",
    "Segment",
    "Spec",
    "Variable",
    "Waves",
    "check_size",
]
