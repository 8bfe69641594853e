"""The four steps of a wave."""

from enum import IntEnum


class Step(IntEnum):
    ADVERTISE = 1  # devices send their public keys; those who do are the roster
    SHARE = 2  # they seal shares of their secrets for their neighbours
    UPLOAD = 3  # they send their masked counts
    REVEAL = 4  # the survivors give up the shares that remove the masks
