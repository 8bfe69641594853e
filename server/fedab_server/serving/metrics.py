"""Prometheus metrics. No label holds a user's text, or tells one device from another."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from prometheus_client import REGISTRY, Counter, Gauge, Histogram
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

REQUESTS = Counter("fedab_requests", "Calls that have ended.", ["method", "code"])
LATENCY = Histogram("fedab_request_seconds", "Time to answer a call.", ["method"])
IN_FLIGHT = Gauge("fedab_calls_in_flight", "Calls that have begun and not ended.")
JOBS = Counter("fedab_jobs", "Leased batches run by this replica.", ["kind", "outcome"])
SOURCE_REFUSALS = Counter("fedab_source_refusals", "Calls over an address's limit.", ["limit"])


class StepProgress(NamedTuple):
    """How far a running wave's present step has come."""

    experiment: int  # its number in the database, as a name is a user's text
    step: int
    answered: int
    expected: int
    seconds_left: float | None  # None if the step has closed, or has no deadline


class _Reading(Collector):
    """A gauge that a daemon exports only once it has set it."""

    def __init__(self, name: str, meaning: str, *labels: str) -> None:
        self._name, self._meaning, self._labels = name, meaning, labels
        self._values: Mapping[tuple[Any, ...], float] | None = None
        REGISTRY.register(self)

    def set(self, value: float) -> None:
        self.replace({(): value})

    def replace(self, values: Mapping[tuple[Any, ...], float]) -> None:
        self._values = values

    def collect(self) -> Iterator[GaugeMetricFamily]:
        if self._values is not None:
            family = GaugeMetricFamily(self._name, self._meaning, labels=self._labels)
            for labels, value in self._values.items():
                family.add_metric(list(map(str, labels)), float(value))
            yield family


STORE_UP = _Reading("fedab_store_up", "1 while the database takes writes.")
TRUSTEE_UP = _Reading("fedab_trustee_up", "1 while it answers with its key.", "trustee")
WAVES_OVERDUE = _Reading("fedab_waves_overdue", "Experiments whose wave is late or held up.")
REPORTS_WAITING = _Reading("fedab_reports_waiting", "That no wave has taken.", "experiment")
_RUNNING = _Reading("fedab_collections_running", "Waves that have not ended.")
_STEP = ("experiment", "step")
_ANSWERED = _Reading("fedab_step_answered", "Devices that have answered the step.", *_STEP)
_EXPECTED = _Reading("fedab_step_expected", "Devices that the step waits for.", *_STEP)
_SECONDS_LEFT = _Reading("fedab_step_seconds_left", "Until the step's deadline.", *_STEP)


def show_waves(running: Iterable[StepProgress]) -> None:
    """Sets the gauges from all running waves, so that the series of any other disappear."""
    waves: dict[tuple[int, ...], StepProgress] = {(w.experiment, int(w.step)): w for w in running}
    _RUNNING.set(len(waves))
    _ANSWERED.replace({key: wave.answered for key, wave in waves.items()})
    _EXPECTED.replace({key: wave.expected for key, wave in waves.items()})
    _SECONDS_LEFT.replace(
        {key: wave.seconds_left for key, wave in waves.items() if wave.seconds_left is not None}
    )
