"""The device SDK: enrol, record an outcome, and take part in a collection."""

from fedab_client.device import AsyncDevice, Device
from fedab_client.participant import Progress, Spent
from fedab_client.policy import Policy
from fedab_common.errors import AccessDenied, FedabError, InvalidInput, OutOfStep, Unavailable

__all__ = [
    "AccessDenied",
    "AsyncDevice",
    "Device",
    "FedabError",
    "InvalidInput",
    "OutOfStep",
    "Policy",
    "Progress",
    "Spent",
    "Unavailable",
]
