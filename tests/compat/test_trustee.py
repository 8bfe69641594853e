"""Released trustees and devices, and what their servers stored, against today's aggregator."""

import time
from contextlib import ExitStack, contextmanager

import pytest

from fedab import Analyst
from fedab_common.errors import InvalidInput
from tests.compat.releases import EXACT, FORMAT_2, FORMAT_3, NEW, daemon, run, server, since
from tests.support.system import spec

pytestmark = pytest.mark.compat

METRICS = [{"name": "x", "bounds": [0, 1], "missing": 0, "goal": "higher"}]
_REPORTING = """
import sys
from fedab_client import Device, Policy

server, name, arms = sys.argv[1:]
for arm in arms:
    with Device(server, state=None, policy=Policy(max_epsilon=10_000)) as device:
        device.enrol(name, arm=arm)
        device.record(name, {"x": 0.25 if arm == "a" else 0.75})
        assert device.step(name).state == "reported"
"""


class Trustee:
    """Its key and database are made by the release `old`."""

    def __init__(self, old, folder, database=None):
        database = database or folder / "trustee.db"
        self._flags = ["--key", str(folder / "trustee.secret"), "--database", str(database)]
        key = run(old, "-m", "fedab", "trustee-key", *self._flags).strip()
        self.aggregation = {"masks": "trustee", "trustee": key}

    @contextmanager
    def running(self, python, listen="127.0.0.1:0"):
        with daemon(python, "trustee", *self._flags, listen=listen) as address:
            yield address

    def spec(self, name, **waves):
        tables = {"privacy": EXACT, "aggregation": self.aggregation, "metrics": METRICS}
        return spec(name, waves=waves, **tables)


def report(python, address, name, arms):
    run(python, "-c", _REPORTING, address, name, arms)


def assert_exact(result, counted):
    assert [wave.reported for wave in result.waves] == counted
    assert result.effects[0].estimate == pytest.approx(0.5, abs=0.02)


@since(FORMAT_2)
def test_the_servers_own_keys_shut_out_no_released_device_or_trustee(old, estimator, tmp_path):
    trustee = Trustee(old, tmp_path)
    with (
        trustee.running(old) as helper,
        server(NEW, str(tmp_path / "fedab.db"), estimator, "--trustee", helper) as address,
        Analyst(address) as analyst,
    ):
        written = trustee.spec("shop", devices=20, looks=[0.4, 1], window_seconds=2)
        written["metrics"] = [METRICS[0] | {"relative_guardrail": 0.02}]
        analyst.create(written | {"analysis": {"missing_at_random": True}})
        report(old, address, "shop", "ab" * 10)
        assert analyst.wait("shop", timeout=60).state == "released"
        assert_exact(result := analyst.result("shop"), [8, 12])
        assert result.effects[0].relative_guardrail and result.analysis.missing_at_random


def test_a_trustee_of_format_2_is_named_too_old_for_compact_reports_and_none_is_lost(
    estimator, tmp_path
):
    trustee = Trustee(FORMAT_2, tmp_path)
    trustee.aggregation["reports"] = "compact"
    too_old = 'too old for reports = "compact"'
    with ExitStack() as old:
        helper = old.enter_context(trustee.running(FORMAT_2))
        with (
            server(NEW, str(tmp_path / "fedab.db"), estimator, "--trustee", helper) as address,
            Analyst(address) as analyst,
        ):
            with pytest.raises(InvalidInput, match=too_old):
                analyst.create(trustee.spec("shop", devices=20))
            old.close()  # a trustee that is down cannot be asked
            analyst.create(trustee.spec("shop", devices=20))
            with pytest.raises(AssertionError, match=r"aggregation.*reports"):
                report(FORMAT_2, address, "shop", "a")
            report(NEW, address, "shop", "ab" * 10)
            with trustee.running(FORMAT_2, helper):
                analyst.collect("shop")
                while too_old not in " ".join(analyst.status("shop").warnings):
                    time.sleep(0.1)
            with trustee.running(NEW, helper):
                analyst.wait("shop", wave=1, timeout=60)
            assert_exact(analyst.result("shop"), [20])


@since(FORMAT_3)
def test_compact_reports_that_the_release_stored_are_summed_with_its_trustee(
    old, estimator, tmp_path
):
    trustee, database = Trustee(old, tmp_path), str(tmp_path / "fedab.db")
    trustee.aggregation["reports"] = "compact"
    with trustee.running(old) as helper:
        with (
            server(old, database, estimator, "--trustee", helper) as address,
            Analyst(address) as analyst,
        ):
            analyst.create(trustee.spec("shop", devices=40))
            report(old, address, "shop", "ab" * 5)
        with (
            server(NEW, database, estimator, "--trustee", helper) as address,
            Analyst(address) as analyst,
        ):
            for python in (old, NEW):
                report(python, address, "shop", "ab" * 5)
            analyst.collect("shop")
            analyst.wait("shop", wave=1, timeout=60)
            assert_exact(analyst.result("shop"), [30])


@since(FORMAT_2)
def test_a_released_trustee_and_device_refuse_laplace_noise(old, estimator, tmp_path):
    trustee = Trustee(old, tmp_path)
    laplace = trustee.spec("shop", devices=20) | {"privacy": EXACT | {"mechanism": "laplace"}}
    with ExitStack() as running:
        helper = running.enter_context(trustee.running(old))
        with (
            server(NEW, str(tmp_path / "fedab.db"), estimator, "--trustee", helper) as address,
            Analyst(address) as analyst,
        ):
            with pytest.raises(InvalidInput, match='too old for mechanism = "laplace"'):
                analyst.create(laplace)
            running.close()  # a trustee that is down cannot be asked
            analyst.create(laplace)
            with pytest.raises(AssertionError, match=r"privacy.*mechanism"):
                report(old, address, "shop", "a")


@since(FORMAT_2)
def test_both_servers_databases_open_with_a_wave_of_reports_under_way(
    old, any_database, estimator, tmp_path, request
):
    on_postgres = "://" in any_database or "dbname" in any_database
    own = request.getfixturevalue("shared_postgres").new_database() if on_postgres else None
    trustee = Trustee(old, tmp_path, own)
    with ExitStack() as stack:
        helper = stack.enter_context(trustee.running(old))
        with (
            server(old, any_database, estimator, "--trustee", helper) as address,
            Analyst(address) as analyst,
        ):
            for name, arms in (("steady", "ab" * 30), ("ramped", "a" * 30 + "b" * 30)):
                analyst.create(trustee.spec(name, devices=80))
                report(old, address, name, arms)
                analyst.collect(name)
                analyst.wait(name, wave=1)
            report(old, address, "steady", "ab" * 5)
            stack.close()  # so the next wave waits for the trustee
            assert analyst.collect("steady").step == 4
    with (
        trustee.running(NEW) as helper,
        server(NEW, any_database, estimator, "--trustee", helper) as address,
        Analyst(address) as analyst,
    ):
        assert analyst.wait("steady", wave=2, timeout=60).step == 4
        assert_exact(analyst.result("steady"), [60, 10])
        assert analyst.result("steady").decisions[0].verdict == "ship"
        assert "split moved inside wave 1" in analyst.result("ramped").decisions[0].reason
