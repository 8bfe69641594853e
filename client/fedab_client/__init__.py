"""The device SDK: enrol, record an outcome, and take part in a wave."""

from fedab_client.device import AsyncDevice, Device
from fedab_client.policy import Policy
from fedab_client.progress import Progress, Spent
from fedab_common.errors import (
    AccessDenied,
    FedabError,
    InvalidInput,
    NotFound,
    OutOfStep,
    Unavailable,
)

__all__ = [
    "AccessDenied",
    "AsyncDevice",
    "Device",
    "FedabError",
    "InvalidInput",
    "NotFound",
    "OutOfStep",
    "Policy",
    "Progress",
    "Spent",
    "Unavailable",
]
