"""What passes between a fleet and its worker processes."""

from dataclasses import dataclass, field
from pathlib import Path

from fedab_client.fleet.crowd import Crowd
from fedab_common.errors import FedabError
from fedab_common.spec import Spec


@dataclass(frozen=True)
class Orders:
    spec: Spec
    crowd: Crowd = field(repr=False)
    server: str
    delay: tuple[float, ...] = (0.0,) * 4
    enrolment_key: str | None = field(default=None, repr=False)
    ca: Path | None = None
    insecure: bool = False
    patience: float = 30.0
    wait: bool = False  # for the experiment to be created
    batched: bool = True  # several devices' calls travel in one RPC


@dataclass
class Tally:
    """Step 0 is enrolment."""

    answered: list[int] = field(default_factory=lambda: [0] * 5)
    finished: int = -1  # every device that will answer this step has done so
    endings: dict[tuple[str, str], int] = field(default_factory=dict)  # by state and reason
    error: FedabError | None = None
