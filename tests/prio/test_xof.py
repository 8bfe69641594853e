"""Which library gives TurboSHAKE128 depends on Python's version, and must not show."""

import runpy
import sys
from unittest import mock

import pytest

from fedab_common.prio import xof

pytest.importorskip("xoflib")
pytest.importorskip("Cryptodome.Hash.TurboSHAKE128")


def test_both_libraries_give_the_same_stream():
    with mock.patch.object(sys, "version_info", (3, 15)):
        later = runpy.run_path(xof.__file__)
    assert "TurboSHAKE128" in later
    for length in (0, 1, 166, 167, 168, 169, 1000):  # around the sponge's rate
        message = bytes(index % 251 for index in range(length))
        one, other = xof._turbo_shake(message), later["_turbo_shake"](message)
        assert all(one(count) == other(count) for count in (32, 0, 136, 1, 500))
