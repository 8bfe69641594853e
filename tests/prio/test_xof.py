"""Which library gives TurboSHAKE128 depends on the platform, and must not show."""

import runpy
import sys
import tomllib
from pathlib import Path
from unittest import mock

import pytest
from packaging.requirements import Requirement

from fedab_common.prio import xof

pytest.importorskip("xoflib")
pytest.importorskip("Cryptodome.Hash.TurboSHAKE128")


def test_both_libraries_give_the_same_stream():
    with mock.patch.dict(sys.modules, xoflib=None):
        later = runpy.run_path(xof.__file__)
    assert "TurboSHAKE128" in later
    for length in (0, 1, 166, 167, 168, 169, 1000):  # around the sponge's rate
        message = bytes(index % 251 for index in range(length))
        one, other = xof._turbo_shake(message), later["_turbo_shake"](message)
        assert all(one(count) == other(count) for count in (32, 0, 136, 1, 500))


@pytest.mark.parametrize("project", ["pyproject.toml", "client/pyproject.toml"])
@pytest.mark.parametrize(
    ("python", "machine", "library"),
    [
        ("3.11", "x86_64", "xoflib"),
        ("3.13", "arm64", "xoflib"),
        ("3.13", "ARM64", "pycryptodomex"),  # Windows
        ("3.13", "riscv64", "pycryptodomex"),
        ("3.14", "arm64", "pycryptodomex"),
        ("3.14", "AMD64", "pycryptodomex"),
    ],
)
def test_xoflib_is_asked_for_only_where_it_has_a_wheel(project, python, machine, library):
    text = (Path(__file__).parents[2] / project).read_text()
    needed = map(Requirement, tomllib.loads(text)["project"]["dependencies"])
    platform = {"python_version": python, "platform_machine": machine}
    either = [each for each in needed if each.name in ("xoflib", "pycryptodomex")]
    assert [each.name for each in either if each.marker.evaluate(platform)] == [library]
