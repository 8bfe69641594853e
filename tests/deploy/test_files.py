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
from tests.deploy import containers
from tests.deploy.containers import ADDRESS, COMPOSE, DEPLOY, MANIFESTS, ROOT

DEPLOYMENTS = {"compose": containers.compose(), "kubernetes": containers.kubernetes()}
EVERY = {f"{kind}-{name}": c for kind, found in DEPLOYMENTS.items() for name, c in found.items()}
FEDAB = {name: container for name, container in EVERY.items() if container.is_fedab}
# Whose credentials a container may see, by the first word of its name.
ROLES = {"fleet": "device", "experiment": "analyst"}


def validate(program, install, *arguments):
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    if not (found := shutil.which(program, path=path)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is missing: {install}")
    return subprocess.run([found, *arguments], capture_output=True, text=True)


def test_docker_compose_accepts_the_file_and_refuses_a_misspelt_one(tmp_path):
    def config(path):
        return validate("docker-compose", "apt-get install docker-compose", "-f", path, "config")

    checked = config(COMPOSE)
    assert (checked.returncode, checked.stderr) == (0, "")
    (wrong := tmp_path / "wrong.yml").write_text(COMPOSE.read_text().replace("cap_drop", "capdrop"))
    assert "capdrop" in config(wrong).stderr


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
    kind = container.name.partition("-")[0]
    mounted = [s for s in container.mounts.values() if re.search("^secret/|-credentials$", s)]
    role = ROLES.get(kind, kind)
    if kind != "credentials":
        assert mounted in ([f"{role}-credentials"], [f"secret/fedab-{role}"])
    for name, value in container.variables.items():
        if re.search("TOKEN|KEY|PASSWORD", name):
            assert value.lstrip("@").startswith(f"/etc/fedab/{role}/"), "a secret in the file"
        assert not re.search(r"://[^/@]*:[^/@]*@", value), "a password in an address"


@pytest.mark.parametrize("kind", DEPLOYMENTS)
def test_each_certificate_names_its_own_daemons_hosts_and_no_others(kind, tmp_path):
    found = DEPLOYMENTS[kind]
    if kind == "compose":
        [[command, _, *options]] = found["credentials"].fedab_calls
    else:
        command, _, *options = containers.kubernetes_certs_call()
    assert CliRunner().invoke(app, [command, str(tmp_path), *options]).exit_code == 0
    dialled = {m[1] for c in found.values() for text in c.texts for m in ADDRESS.finditer(text)}
    dialled -= {"0.0.0.0", "localhost"}
    assert dialled <= set(found if kind == "compose" else containers.resources("Service"))
    for daemon in ("aggregator", "estimator", "postgres"):
        pem = (tmp_path / daemon / f"{daemon}.pem").read_bytes()
        extensions = x509.load_pem_x509_certificate(pem).extensions
        names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        own = {host for host in dialled if host.startswith(daemon)}
        assert own and set(names.get_values_for_type(x509.DNSName)) == {"localhost", *own}
    for container in found.values():
        if database := container.variables.get("FEDAB_DATABASE"):
            assert "sslmode=verify-full" in database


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
    assert set(re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.M)) == needed


def test_services_find_their_pods_and_all_shards_run_at_once():
    workloads = containers.workloads()
    for name, service in containers.resources("Service").items():
        pod = workloads[name]["spec"]["template"]
        assert service["spec"]["selector"] == pod["metadata"]["labels"]
        ports = {port["containerPort"] for port in pod["spec"]["containers"][0]["ports"]}
        assert {port["port"] for port in service["spec"]["ports"]} <= ports
    count = workloads["fleet"]["spec"]["parallelism"]
    shards = [w for c in DEPLOYMENTS["kubernetes"].values() for w in c.command if "--shard" in w]
    assert shards == [f"--shard={index}/{count}" for index in range(count)]
