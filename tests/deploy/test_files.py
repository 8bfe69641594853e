import os
import re
import shutil
import subprocess
import sysconfig
import tomllib

import pytest
import typer.main
from cryptography import x509
from typer.testing import CliRunner

from fedab.main import app
from fedab_server.serving.server import GRACE_SECONDS
from tests.deploy import containers
from tests.deploy.containers import ADDRESS, COMPOSE, DEPLOY, MANIFESTS, ROOT

DEPLOYMENTS = {name: containers.kubernetes(name) for name in containers.NAMESPACES}
DEPLOYMENTS["fedab"]["aggregator"].variables |= containers.trustee_variables()
DEPLOYMENTS["compose"] = containers.compose()
EVERY = {f"{kind}-{name}": c for kind, found in DEPLOYMENTS.items() for name, c in found.items()}
FEDAB = {name: container for name, container in EVERY.items() if container.is_fedab}
# Whose credentials a container may see, if they are not those of its own name.
ROLES = {
    "aggregator": ["aggregator", "trustee-client"],
    "experiment": ["analyst"],
    "fleet": ["device"],
    "trustee-key": ["trustee"],
}


def validate(program, install, *arguments):
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    if not (found := shutil.which(program, path=path)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is missing: {install}")
    return subprocess.run([found, *arguments], capture_output=True, text=True)


@pytest.mark.slow
def test_docker_compose_accepts_the_file_and_refuses_a_misspelt_one(tmp_path):
    def config(path):
        return validate("docker-compose", "apt-get install docker-compose", "-f", path, "config")

    checked = config(COMPOSE)
    assert (checked.returncode, checked.stderr) == (0, "")
    (wrong := tmp_path / "wrong.yml").write_text(COMPOSE.read_text().replace("cap_drop", "capdrop"))
    assert "capdrop" in config(wrong).stderr


@pytest.mark.slow
def test_kubernetes_validate_accepts_the_manifests_and_refuses_a_misspelt_one(tmp_path):
    def check(*paths):
        options = ("--strict", "--kubernetes-version", "1.33")
        return validate("kubernetes-validate", "pip install kubernetes-validate", *options, *paths)

    checked = check(*MANIFESTS)
    assert checked.returncode == 0, checked.stdout
    documents = sum(len(re.findall("^kind:", p.read_text(), re.MULTILINE)) for p in MANIFESTS)
    assert checked.stdout.count(" passed ") == documents
    text = (DEPLOY / "kubernetes/example/fleet.yaml").read_text()
    (wrong := tmp_path / "wrong.yaml").write_text(text.replace("completionMode", "completionKind"))
    assert check(wrong).returncode != 0


@pytest.mark.parametrize("container", FEDAB.values(), ids=FEDAB)
def test_every_command_flag_and_variable_exists(container):
    assert container.fedab_calls
    read = set()
    for words in container.fedab_calls:
        command = typer.main.get_command(app)
        while hasattr(command, "commands"):
            command, words = command.commands[words[0]], words[1:]
        flags = {flag for parameter in command.params for flag in parameter.opts}
        assert {word.partition("=")[0] for word in words if word.startswith("-")} <= flags
        read |= {parameter.envvar for parameter in command.params}
    assert {name for name in container.variables if name.startswith("FEDAB_")} <= read
    assert "INSECURE" not in str(container).upper()


@pytest.mark.parametrize("container", EVERY.values(), ids=EVERY)
def test_a_container_gets_only_its_own_roles_credentials(container):
    kind = re.sub(r"-\d$", "", container.name)
    mounted = [s for s in container.mounts.values() if re.search("^secret/|-credentials$", s)]
    roles = ROLES.get(kind, [kind])
    if not kind.endswith("credentials"):
        assert [re.sub("^secret/fedab-|-credentials$", "", source) for source in mounted] == roles
    if "trustee-key" in container.mounts.values():
        assert roles == ["trustee"]
    folders = tuple(f"{folder}/" for folder in container.mounts)
    for name, value in container.variables.items():
        if re.search("TOKEN|KEY|PASSWORD", name):
            assert value.lstrip("@").startswith(folders), "a secret in the file"
        assert not re.search(r"://[^/@]*:[^/@]*@", value), "a password in an address"


def certified(call, folder):
    command, _, *options = call
    assert CliRunner().invoke(app, [command, str(folder), *options]).exit_code == 0
    found = {}
    for role in folder.iterdir():
        if (pem := role / f"{role.name}.pem").exists():
            extensions = x509.load_pem_x509_certificate(pem.read_bytes()).extensions
            names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
            found[role.name] = set(names.get_values_for_type(x509.DNSName))
    return found


@pytest.mark.parametrize("kind", ["compose", "kubernetes"])
def test_the_certificates_name_exactly_the_hosts_that_are_dialled(kind, tmp_path):
    if kind == "compose":
        found = list(DEPLOYMENTS[kind].values())
        calls = [c.fedab_calls[0] for c in found if c.name.endswith("credentials")]
        hosts = set(DEPLOYMENTS[kind])
    else:
        found = [c for name in containers.NAMESPACES for c in DEPLOYMENTS[name].values()]
        calls = list(map(containers.kubernetes_certs_call, containers.NAMESPACES))
        hosts = {*containers.resources("Service"), "trustee.fedab-trustee"}
    dialled = {m.groups() for c in found for text in c.texts for m in ADDRESS.finditer(text)}
    dialled = {(host, port) for host, port in dialled if host not in ("0.0.0.0", "localhost")}
    assert {host for host, _ in dialled} <= hosts
    ports = {"aggregator": "7070", "estimator": "7071", "trustee": "7072", "postgres": "5432"}
    assert dialled == {
        (host, ports[daemon])
        for number, call in enumerate(calls)
        for daemon, names in certified(call, tmp_path / str(number)).items()
        for host in names - {"localhost"}
    }
    for container in found:
        if database := container.variables.get("FEDAB_DATABASE"):
            assert "sslmode=verify-full" in database


@pytest.mark.parametrize("container", FEDAB.values(), ids=FEDAB)
def test_a_probe_expects_the_daemons_own_certificate_whatever_it_names(container):
    speaks_grpc = container.name != "dashboard"
    own = speaks_grpc and container.variables.get("FEDAB_TLS_CERT")
    assert (container.probe or [])[-2:] == (["--expect-cert", own] if own else [])


@pytest.mark.parametrize("name", ["compose-aggregator-1", "fedab-aggregator"])
def test_an_aggregator_that_faces_browsers_limits_each_address(name):
    wanted = {"FEDAB_HTTP", "FEDAB_SOURCE_ENROLMENTS", "FEDAB_SOURCE_CALLS"}
    assert wanted <= set(EVERY[name].variables)


def test_compose_publishes_its_web_ports_on_loopback_only():
    services = containers.compose_services().values()
    published = [port.split(":") for service in services for port in service.get("ports", ())]
    assert {(host, inner) for host, _, inner in published} == {
        ("127.0.0.1", "7080"),
        ("127.0.0.1", "7090"),
    }


def test_only_the_trustee_shares_a_network_with_its_database():
    services = containers.compose_services()
    [network] = services["trustee-postgres"]["networks"]
    members = {name for name, service in services.items() if network in service.get("networks", ())}
    assert members == {"trustee-postgres", "trustee-key", "trustee"}


def test_nothing_runs_as_root_and_no_image_names_a_registry():
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    assert re.findall(r"^USER (.*)", dockerfile.rpartition("\nFROM ")[2], re.M) == ["999:999"]
    assert {service["user"] for service in containers.compose_services().values()} == {"999:999"}
    for workload in containers.workloads().values():
        assert workload["spec"]["template"]["spec"]["securityContext"]["runAsNonRoot"]
    images = re.findall(r"^FROM (\S+)", dockerfile, re.M) + [c.image for c in EVERY.values()]
    assert not [image for image in images if "/" in image or ":" not in image]


def test_the_image_is_given_all_that_the_package_is_built_from():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    needed = {package.partition("/")[0] for package in packages}
    needed |= {"pyproject.toml", "constraints.txt", project["project"]["readme"]}
    lines = re.findall(r"^COPY ([^-].*) \S+$", (DEPLOY / "Dockerfile").read_text(), re.M)
    assert set(" ".join(lines).split()) == needed
    needed.add(project["tool"]["hatch"]["version"]["path"])
    assert set(re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.M)) == needed


def test_no_secret_inside_a_package_enters_the_image():
    rules = (ROOT / ".dockerignore").read_text().splitlines()
    assert not any(rule.startswith("!") for rule in rules[rules.index("**/*.secret") :])


def test_services_find_their_pods_and_all_shards_run_at_once():
    workloads = containers.workloads()
    for name, service in containers.resources("Service").items():
        pod = workloads[name]["spec"]["template"]
        assert service["spec"]["selector"] == pod["metadata"]["labels"]
        ports = {port["containerPort"] for port in pod["spec"]["containers"][0]["ports"]}
        assert {port["port"] for port in service["spec"]["ports"]} <= ports
    count = workloads["fleet"]["spec"]["parallelism"]
    shards = [w for c in DEPLOYMENTS["fedab"].values() for w in c.command if "--shard" in w]
    assert shards == [f"--shard={index}/{count}" for index in range(count)]


def test_an_aggregator_is_replaced_whole_and_outlives_its_endpoint():
    deployment = containers.workloads()["aggregator"]["spec"]
    drain = float(DEPLOYMENTS["fedab"]["aggregator"].variables["FEDAB_DRAIN_SECONDS"])
    assert deployment["strategy"] == {"type": "Recreate"}
    allowed = deployment["template"]["spec"]["terminationGracePeriodSeconds"]
    assert drain >= 5 and drain + 3 * GRACE_SECONDS < allowed  # it has three ports
