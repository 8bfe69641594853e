"""The analyst's API: plan, simulate and run an experiment, or drive a running server."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fedab.analysis import analyse
    from fedab.analyst import Analyst
    from fedab.local_run.api import run
    from fedab.planning.api import plan
    from fedab.printable import Result, Simulation, Sizing, Status
    from fedab.simulation.api import simulate
    from fedab_common.errors import (
        Aborted,
        AccessDenied,
        FedabError,
        InvalidInput,
        NotFound,
        OutOfStep,
        Unavailable,
    )

__all__ = [
    "Aborted",
    "AccessDenied",
    "Analyst",
    "FedabError",
    "InvalidInput",
    "NotFound",
    "OutOfStep",
    "Result",
    "Simulation",
    "Sizing",
    "Status",
    "Unavailable",
    "analyse",
    "plan",
    "run",
    "simulate",
]

# Loaded on first use, so that the `fedab` command starts quickly.
_HOMES = {
    "Analyst": "fedab.analyst",
    "Result": "fedab.printable",
    "Simulation": "fedab.printable",
    "Sizing": "fedab.printable",
    "Status": "fedab.printable",
    "analyse": "fedab.analysis",
    "plan": "fedab.planning.api",
    "run": "fedab.local_run.api",
    "simulate": "fedab.simulation.api",
}


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'fedab' has no attribute {name!r}")
    return getattr(import_module(_HOMES.get(name, "fedab_common.errors")), name)


def __dir__() -> list[str]:
    return __all__
