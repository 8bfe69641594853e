"""The deployments' own commands and variables, as processes on loopback."""

import json
import signal
import ssl
from contextlib import closing
from graphlib import TopologicalSorter

import httpx
import psycopg
import pytest

from fedab.analyst import Analyst
from fedab_common.errors import Unavailable
from fedab_common.wire import rpcs
from fedab_common.wire.connection import Connection
from tests.chaos.processes import PATIENCE, Process, until
from tests.deploy import containers
from tests.deploy.local import Host

pytestmark = pytest.mark.chaos


@pytest.fixture
def host(monkeypatch):
    monkeypatch.setenv("CI", "1")  # no chaos test may skip
    with Host() as host:
        yield host


def up(host, services):
    """Starts each service once its conditions hold, and waits for the jobs among them."""
    running, met = {}, set()
    order = TopologicalSorter({name: service.after for name, service in services.items()})
    order.prepare()
    while ready := order.get_ready():
        for name in ready:
            for other, condition in services[name].after.items() - met:
                if condition == "service_healthy":
                    host.await_healthy(services[other], running[other])
                else:
                    assert running[other].wait() == 0, running[other].output
                met.add((other, condition))
            running[name] = host.start(services[name])
        order.done(*ready)
    await_jobs(services, running)
    return running


def await_jobs(services, running):
    for name, process in running.items():
        if not services[name].is_daemon:
            assert process.wait() == 0, process.output


def stop(services, running):
    for name, process in reversed(running.items()):
        if services[name].is_daemon:
            process.signal(signal.SIGTERM if services[name].is_fedab else signal.SIGINT)
            assert process.wait() == 0, process.output


def check_results(host, aggregator, credentials, running, count):
    address = f"127.0.0.1:{host.ports[aggregator, 7070]}"
    token = (credentials / "analyst.token").read_text()
    with Analyst(address, token=token, ca=credentials / "ca.pem", patience=PATIENCE) as analyst:
        found = analyst.experiments()
        assert [status.state for status in found] == ["released"] * count
        result = analyst.result(found[-1].name, confidence=1 - 1e-7)  # the false-alarm rate
    assert sum(arm.reported for arm in result.arms) == 1000
    assert result.effects[0].lower < 0.15 < result.effects[0].upper
    assert found[-1].name in running["analyst"].output
    assert "bought" in running["analyst"].output


def check_web_ports(host, aggregator, credentials, running):
    def get(service, port, path, ca, **options):
        trust = ssl.create_default_context(cafile=credentials / ca)
        url = f"https://127.0.0.1:{host.ports[service, port]}{path}"
        return httpx.get(url, verify=trust, trust_env=False, **options)

    assert get(aggregator, 7080, "/healthz", "ca.pem").text == "serving\n"
    running["dashboard"].await_output("is listening on")
    login = ("me", (credentials / "dashboard.password").read_text().strip())
    assert get("dashboard", 7090, "/", "dashboard-ca.pem").status_code == 401
    until(
        lambda: "checkout" in get("dashboard", 7090, "/", "dashboard-ca.pem", auth=login).text,
        "the dashboard to list the experiment",
    )


def check_no_link_is_plain(host, daemons, running):
    for name, port in daemons:
        with (
            Analyst(f"127.0.0.1:{host.ports[name, port]}", patience=0) as plain,
            pytest.raises(Unavailable),
        ):
            plain.experiments()
        events = [json.loads(e) for e in running[name].output.splitlines() if e.startswith("{")]
        assert [event["tls"] for event in events if event["event"] == "listening"] == [True]
    database = f"host=127.0.0.1 port={host.ports['postgres', 5432]} user=fedab passfile=none"
    with pytest.raises(psycopg.OperationalError, match="no encryption"):
        psycopg.connect(database, sslmode="disable")
    with pytest.raises(psycopg.OperationalError, match="password authentication failed"):
        psycopg.connect(database, sslmode="require", password="not the password")


def test_compose_prints_a_result_over_tls_and_a_second_up_adds_another(host):
    services, credentials = containers.compose(), host.volumes / "analyst-credentials"
    running = up(host, services)
    check_results(host, "aggregator-1", credentials, running, 1)
    check_web_ports(host, "aggregator-2", host.volumes / "dashboard-credentials", running)
    daemons = [
        ("aggregator-1", 7070),
        ("aggregator-2", 7070),
        ("estimator", 7071),
        ("trustee", 7072),
    ]
    check_no_link_is_plain(host, daemons, running)
    key = (host.volumes / "trustee-public/trustee.hex").read_text()
    assert key.strip() in (host.volumes / "experiment/spec.toml").read_text()
    stop(services, running)

    running = up(host, services)
    assert "Nothing was changed" in running["credentials"].output
    assert (host.volumes / "trustee-public/trustee.hex").read_text() == key
    check_results(host, "aggregator-2", credentials, running, 2)
    stop(services, running)


def fill_namespace(host, namespace, tmp_path):
    """Makes its Secrets and ConfigMaps, and gives its containers."""
    command, _, *options = containers.kubernetes_certs_call(namespace)
    assert Process.python("fedab", [command, tmp_path, *options], {}).wait() == 0
    for role in tmp_path.iterdir():
        secret = host.volumes / f"secret/fedab-{role.name}"
        secret.mkdir(parents=True)
        for file in role.iterdir():
            (secret / file.name).touch(0o600)
            (secret / file.name).write_bytes(file.read_bytes())
    for name, config in containers.resources("ConfigMap").items():
        (folder := host.volumes / f"configmap/{name}").mkdir(parents=True)
        for key, text in config["data"].items():
            (folder / key).write_text(text)
    return containers.kubernetes(namespace)


def test_the_trustees_manifests_make_a_key_and_serve_it(host, tmp_path):
    pods = fill_namespace(host, "fedab-trustee", tmp_path)
    running = {"postgres": host.start(pods["postgres"])}
    host.await_healthy(pods["postgres"], running["postgres"])
    assert (first := host.start(pods["trustee-key"])).wait() == 0, first.output
    running["trustee"] = host.start(pods["trustee"])
    host.await_healthy(pods["trustee"], running["trustee"])
    handed = tmp_path / "trustee-client"
    link = Connection(f"127.0.0.1:{host.ports['trustee', 7072]}", ca=handed / "ca.pem")
    with closing(link):
        token = (handed / "trustee.token").read_text().strip()
        reply = link.call(rpcs.GET_KEY, rpcs.GET_KEY.request(), token)
    assert reply.public_key.hex() == first.output.strip()
    check_no_link_is_plain(host, [("trustee", 7072)], running)
    stop(pods, running)


def test_the_manifests_print_a_result_from_a_sharded_fleet(host, tmp_path):
    pods, running = fill_namespace(host, "fedab", tmp_path), {}
    pods["aggregator"].variables["FEDAB_DRAIN_SECONDS"] = "1"  # only to save time
    # A cluster has no order, and restarts an aggregator until the database is there.
    for name in ("postgres", "estimator", "aggregator"):
        running[name] = host.start(pods[name])
        host.await_healthy(pods[name], running[name])
    running |= {name: host.start(pod) for name, pod in pods.items() if name not in running}
    await_jobs(pods, running)
    for index in range(4):
        assert "250 of 250 devices uploaded" in running[f"fleet-{index}"].output
    check_results(host, "aggregator", host.volumes / "secret/fedab-analyst", running, 1)
    check_web_ports(host, "aggregator", host.volumes / "secret/fedab-dashboard", running)
    check_no_link_is_plain(host, [("aggregator", 7070), ("estimator", 7071)], running)
    stop(pods, running)
